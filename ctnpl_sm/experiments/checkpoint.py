"""A file of finished replications: a JSON line that names the study, and one for each replication."""

import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

from ctnpl_sm.exceptions import InferenceWarning, warn
from ctnpl_sm.experiments.digest import study_digest

Fits: TypeAlias = dict[str, dict[str, list[float]] | str]  # by estimator: [estimate, se] by name, or a reason
_MARK, _VERSION = "ctnpl_sm monte_carlo", 3


class Checkpoint:
    """An open file of one study.

    Attributes
    ----------
    root : int
        The root of the random streams.
    finished : dict
        The outcome of each finished replication.
    """

    def __init__(self, stream: IO[bytes], path: Path, study: object, root: int, seeded: bool) -> None:
        self._stream = stream
        stream.seek(0)
        content = stream.read()
        whole = content[: content.rfind(b"\n") + 1]  # an interruption can cut the last line short
        header = {_MARK: _VERSION, "study": study_digest(study, _VERSION), "root": root}
        try:
            lines: list[dict[str, Any]] = list(map(json.loads, whole.splitlines())) if content else [header]
            # Two runs of an earlier release that began together each wrote a header.
            headers, version = [line for line in lines if _MARK in line], lines[0][_MARK]
            digest = study_digest(study, version)
            matches = all(line["study"] == digest and (line["root"] == root or not seeded) for line in headers)
            self.finished: dict[int, Fits] = {
                line["replication"]: line["outcome"] for line in lines if _MARK not in line
            }
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(
                f"{path} is not a Monte Carlo checkpoint, and was left as it is. Use another path."
            ) from error
        if not matches:
            raise ValueError(
                f"{path} holds a study with another equilibrium, design, seed or set of estimators. Use another "
                "path, or delete the file to start over."
            )
        if version < _VERSION:
            warn(
                f"{path} is from a release that recorded only part of a game, or of what a function reads, so a change "
                "in "
                "those would not be noticed. Delete it if the study has changed.",
                InferenceWarning,
            )
        self.root: int = headers[0]["root"]
        stream.truncate(len(whole))
        if not content:
            self._append(header)

    def _append(self, record: Mapping[str, object]) -> None:
        self._stream.write(json.dumps(record).encode() + b"\n")
        self._stream.flush()
        os.fsync(self._stream.fileno())

    def add(self, replication: int, outcome: Fits) -> None:
        """Put one finished replication on disk."""
        self._append({"replication": replication, "outcome": outcome})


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
def open_checkpoint(file: str | os.PathLike[str], study: object, root: int, seeded: bool) -> Iterator[Checkpoint]:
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
        yield Checkpoint(stream, path, study, root, seeded)
