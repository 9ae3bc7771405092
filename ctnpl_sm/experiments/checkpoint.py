"""The checkpoint file of a Monte Carlo study, from which an interrupted study can resume.

Each line of the file is a JSON object. The first is a header, with the format's version and the *root*: the integer
from which all the study's random streams are derived. Every later line holds one finished replication.
"""

import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

# The outcome of one replication, by estimator. A failed fit is a string that gives the reason. Any other fit maps each
# parameter to its estimate, its standard error and the p-value of its true value. Files of formats 1 to 3 lack the
# p-value.
Fits: TypeAlias = dict[str, dict[str, list[float]] | str]

_HEADER_KEY = "ctnpl_sm monte_carlo"  # this key marks a line as a header, and its value is the format's version
_VERSION = 4
# A repeated fit agrees with a stored one within the sum of these two tolerances, which allow for the difference that
# another machine or another release may make.
_TOLERANCE_IN_STANDARD_ERRORS = 0.01
_RELATIVE_TOLERANCE = 1e-6


class Checkpoint:
    """The open checkpoint file of one study.

    Parameters
    ----------
    stream : file
        The file, open for reading and appending bytes. If it is empty, a header is written.
    path : Path
        The file's path, for messages.
    root : int
        The root for a new file.
    seeded : bool
        Whether the user gave a seed. If so, an existing file must have the same `root`.

    Attributes
    ----------
    root : int
        The root in the file's header.
    finished : dict
        The outcome of each replication that the file held when it was opened, by the replication's number.
    """

    def __init__(self, stream: IO[bytes], path: Path, root: int, seeded: bool) -> None:
        self._stream = stream
        self._path = path
        stream.seek(0)
        content = stream.read()
        whole_lines = content[: content.rfind(b"\n") + 1]  # an interruption can cut the last line short
        header = {_HEADER_KEY: _VERSION, "root": root}
        try:
            lines: list[dict[str, Any]] = list(map(json.loads, whole_lines.splitlines())) if content else [header]
            self.root: int = lines[0]["root"]
            # In an earlier release, two runs that began together each wrote a header, so any line may be one.
            self.finished: dict[int, Fits] = {
                line["replication"]: line["outcome"] for line in lines if _HEADER_KEY not in line
            }
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(
                f"{path} is not a Monte Carlo checkpoint, and was left as it is. Use another path."
            ) from error
        if seeded and self.root != root:
            raise self._other_study_error()
        stream.truncate(len(whole_lines))
        if not content:
            self._append(header)

    def _other_study_error(self) -> ValueError:
        """Return the error for a file that belongs to another study."""
        return ValueError(
            f"{self._path} holds a study with another equilibrium, design, seed or set of estimators. Use another "
            "path, or delete the file to start over."
        )

    def confirm(self, replicate: Callable[[int], Fits]) -> None:
        """Run one stored replication again, and refuse the file unless the outcome agrees with the stored one.

        `replicate` runs a replication of the present study, given its number. The one that is repeated is the first of
        those with the fewest failed fits.
        """
        if not self.finished:
            return

        def n_failures(number: int) -> int:
            return sum(isinstance(fit, str) for fit in self.finished[number].values())

        chosen = min(sorted(self.finished), key=n_failures)
        stored = self.finished[chosen]
        repeated = replicate(chosen)
        if set(stored) != set(repeated) or not all(_agree(stored[name], repeated[name]) for name in stored):
            raise self._other_study_error()

    def _append(self, record: Mapping[str, object]) -> None:
        """Add one line to the file, and wait until it is on the disk."""
        self._stream.write(json.dumps(record).encode() + b"\n")
        self._stream.flush()
        os.fsync(self._stream.fileno())

    def add(self, replication: int, outcome: Fits) -> None:
        """Write one finished replication to the file."""
        self._append({"replication": replication, "outcome": outcome})


def _agree(stored: dict[str, list[float]] | str, repeated: dict[str, list[float]] | str) -> bool:
    """Tell whether two fits both failed, or have the same parameters, estimates and standard errors."""
    if isinstance(stored, str) or isinstance(repeated, str):
        return isinstance(stored, str) and isinstance(repeated, str)
    if list(stored) != list(repeated):
        return False
    # Each array has a row for each parameter, with its estimate and its standard error.
    stored_figures = np.array([figures[:2] for figures in stored.values()])
    repeated_figures = np.array([figures[:2] for figures in repeated.values()])
    standard_errors = np.nan_to_num(stored_figures[:, 1:])
    tolerance = _TOLERANCE_IN_STANDARD_ERRORS * standard_errors
    return np.allclose(stored_figures, repeated_figures, rtol=_RELATIVE_TOLERANCE, atol=tolerance, equal_nan=True)


def _lock(stream: IO[bytes]) -> None:
    """Lock an open file without waiting. The operating system releases the lock however the process ends."""
    if sys.platform == "win32":
        import msvcrt

        stream.seek(0)
        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def open_checkpoint(file: str | os.PathLike[str], root: int, seeded: bool) -> Iterator[Checkpoint]:
    """Open a study's checkpoint file, or create it, and lock it against other studies.

    A new file records `root`. If `seeded` is true, an existing file must have recorded the same `root`.
    """
    path = Path(file).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as stream:
        try:
            _lock(stream)
        except (BlockingIOError, PermissionError):
            raise ValueError(
                f"{file} is in use by another study that is still running. Wait for it, or use another path."
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        yield Checkpoint(stream, path, root, seeded)
