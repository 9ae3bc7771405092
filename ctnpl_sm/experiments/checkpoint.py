"""A file of finished replications: a JSON line with the root of the random streams, and one for each replication."""

import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

# By estimator: the reason why it failed; or by parameter, the estimate, its standard error and the p-value of the
# truth. Files of formats 1 to 3 lack the p-value.
Fits: TypeAlias = dict[str, dict[str, list[float]] | str]

_MARK, _VERSION = "ctnpl_sm monte_carlo", 4
_SAME = 0.01  # the difference, in standard errors, that another machine or another release may make


class Checkpoint:
    """An open file of one study.

    Attributes
    ----------
    root : int
        The root of the random streams.
    finished : dict
        The outcome of each finished replication.
    """

    def __init__(self, stream: IO[bytes], path: Path, root: int, seeded: bool) -> None:
        self._stream, self._path = stream, path
        stream.seek(0)
        content = stream.read()
        whole = content[: content.rfind(b"\n") + 1]  # an interruption can cut the last line short
        header = {_MARK: _VERSION, "root": root}
        try:
            lines: list[dict[str, Any]] = list(map(json.loads, whole.splitlines())) if content else [header]
            self.root: int = lines[0]["root"]
            # Two runs of an earlier release that began together each wrote a header, so any line may be one.
            self.finished: dict[int, Fits] = {
                line["replication"]: line["outcome"] for line in lines if _MARK not in line
            }
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(
                f"{path} is not a Monte Carlo checkpoint, and was left as it is. Use another path."
            ) from error
        if seeded and self.root != root:
            raise self._of_another_study()
        stream.truncate(len(whole))
        if not content:
            self._append(header)

    def _of_another_study(self) -> ValueError:
        return ValueError(
            f"{self._path} holds a study with another equilibrium, design, seed or set of estimators. Use another "
            "path, or delete the file to start over."
        )

    def confirm(self, replicate: Callable[[int], Fits]) -> None:
        """Repeat the first of the replications with the fewest failures, and refuse the file unless it agrees."""
        if not self.finished:
            return
        number = min(sorted(self.finished), key=lambda n: sum(isinstance(x, str) for x in self.finished[n].values()))
        stored, repeated = self.finished[number], replicate(number)
        if set(stored) != set(repeated) or not all(_agree(stored[name], repeated[name]) for name in stored):
            raise self._of_another_study()

    def _append(self, record: Mapping[str, object]) -> None:
        self._stream.write(json.dumps(record).encode() + b"\n")
        self._stream.flush()
        os.fsync(self._stream.fileno())

    def add(self, replication: int, outcome: Fits) -> None:
        """Put one finished replication on disk."""
        self._append({"replication": replication, "outcome": outcome})


def _agree(stored: dict[str, list[float]] | str, repeated: dict[str, list[float]] | str) -> bool:
    """Tell whether two fits both failed, or have the same estimates and standard errors."""
    if isinstance(stored, str) or isinstance(repeated, str):
        return isinstance(stored, str) and isinstance(repeated, str)
    if list(stored) != list(repeated):
        return False
    old, new = (np.array([figures[:2] for figures in fit.values()]) for fit in (stored, repeated))
    return np.allclose(old, new, rtol=1e-6, atol=_SAME * np.nan_to_num(old[:, 1:]), equal_nan=True)


def _lock(stream: IO[bytes]) -> None:
    """Take a lock that ends with the process, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        stream.seek(0)
        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def open_checkpoint(file: str | os.PathLike[str], root: int, seeded: bool) -> Iterator[Checkpoint]:
    """Open a study's file, or begin one, for this process alone. If `seeded`, an old file must have this `root`."""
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
