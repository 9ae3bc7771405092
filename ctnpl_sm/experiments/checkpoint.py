"""A file of finished replications: a JSON line that names the study, and one for each replication."""

import hashlib
import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.games.base import BaseGame


def _describe(thing: Any) -> Any:
    """Reduce part of a study to plain data that are the same in another process."""
    if isinstance(thing, BaseEquilibrium):
        return _describe(
            [thing.game, thing.theta, round(float(np.abs(thing.index).mean()), 4), thing.index[:3].round(3)]
        )
    if isinstance(thing, BaseGame):
        p = thing.primitives
        arrays = [p.move_target, p.payoffs.flow, p.payoffs.lump, p.move_rate, p.jump_rate, p.discount]
        return _describe([type(thing), thing.param_names, p.errors, arrays, thing.transitions])
    if isinstance(thing, pd.DataFrame | pd.Series):
        return _describe([thing.index.astype(object).map(str).to_numpy(), thing.to_numpy()])
    if isinstance(thing, np.ndarray):
        values = (thing.astype(float).round(8) + 0.0) if thing.dtype.kind in "biuf" else thing.astype(str)
        return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()
    if isinstance(thing, Mapping):
        return sorted([str(key), _describe(value)] for key, value in thing.items())
    if isinstance(thing, list | tuple):
        return [_describe(item) for item in thing]
    if isinstance(thing, partial):
        return _describe([thing.func, thing.args, thing.keywords])
    return getattr(thing, "__name__", type(thing).__name__) if callable(thing) else str(thing)


class Checkpoint:
    """Open a study's file, or begin one.

    Parameters
    ----------
    path : path
    study : list
        All that defines the study. A function counts by its name alone.
    root : int
        The root of the random streams, for a new file.
    seeded : bool
        Whether the user chose `root`, so that an existing file must have the same.

    Attributes
    ----------
    root : int
    finished : dict
        The outcome of each finished replication.
    """

    def __init__(self, path: str | os.PathLike[str], study: list[Any], root: int, seeded: bool) -> None:
        self.path = Path(path).expanduser()
        digest = hashlib.sha256(json.dumps(_describe(study)).encode()).hexdigest()
        header: Any = {"ctnpl_sm monte_carlo": 1, "study": digest, "root": root}
        content = self.path.read_bytes() if self.path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]  # an interruption can cut the last line short
        try:
            first, *lines = map(json.loads, whole.splitlines()) if content else [header]
            matches = first["study"] == digest and (first["root"] == root or not seeded)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a Monte Carlo checkpoint, and was left as it is. Use another path."
            ) from error
        if not matches:
            raise ValueError(
                f"{path} holds a study with another equilibrium, design, seed or set of estimators. Use another "
                "path, or delete the file to start over."
            )
        self.root: int = first["root"]
        self.finished: dict[int, Any] = {line["replication"]: line["outcome"] for line in lines}
        if not content:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._append(header)
        elif len(whole) < len(content):
            os.truncate(self.path, len(whole))

    def _append(self, record: dict[str, Any]) -> None:
        with self.path.open("a", encoding="utf-8") as stream:
            stream.write(json.dumps(record) + "\n")
            stream.flush()
            os.fsync(stream.fileno())

    def add(self, replication: int, outcome: Any) -> None:
        """Put one finished replication on disk."""
        self._append({"replication": replication, "outcome": outcome})
