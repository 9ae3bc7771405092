"""Results to plain arrays and names, and back.

The names below are the saved format. They are spelled out, and not read off the classes, so that a
change to a class cannot change the format unnoticed. To change it, raise VERSION and convert older
headers and arrays in `load`; the saved files among the tests must keep opening.
"""

from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm._version import __version__
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.game import Game
from ctnpl_sm.games.primitives import Primitives
from ctnpl_sm.games.states import StateTable
from ctnpl_sm.inference.estimate import Estimate, Recipe
from ctnpl_sm.inference.results import Results
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.discrete import DiscreteTimeModel
from ctnpl_sm.models.events import EventModel
from ctnpl_sm.models.snapshots import SnapshotModel
from ctnpl_sm.panels.panel import Panel, Sample, Traits
from ctnpl_sm.storage import archive

VERSION = 1
_MODELS: dict[str, type[PseudoModel]] = {
    "snapshots": SnapshotModel,
    "events": EventModel,
    "discrete time": DiscreteTimeModel,
}
_HEADER = {
    "game": "n_states n_players errors n_payoffs",
    "sample": "scheme nobs n_markets n_visited time_unit digest n_seen_once n_dropped n_empty n_skipped",
    "recipe": "estimator start steps method maxiter tol",
    "estimate": "llf converged cov_type cov_label start_label",
}
_ARRAYS = {
    "game": "discount move_decision move_action move_target slots flow lump rate_starts move_rate "
    "move_rate_param jump_origin jump_target jump_rate jump_rate_param",
    "estimate": "params cov free index start_index clusters state_shares",
    "panel": "origin target gap market",
}
_TABLES = ("history", "fixed_points")


class _Contents:
    """A header and arrays, with the fields of each part put in or taken out together."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.header, self.arrays = header, arrays

    def put(self, part: str, source: Any) -> None:
        self.header[part] = {name: np.asarray(getattr(source, name)).item() for name in _HEADER.get(part, "").split()}
        for name in _ARRAYS.get(part, "").split():
            if (value := getattr(source, name)) is not None:
                self.arrays[f"{part}/{name}"] = value

    def take(self, part: str) -> dict[str, Any]:
        return self.header[part] | {name: self.arrays.get(f"{part}/{name}") for name in _ARRAYS.get(part, "").split()}

    def put_named(self, part: str, columns: dict[str, Array]) -> None:
        self.header[part] = list(columns)
        for number, values in enumerate(columns.values()):
            self.arrays[f"{part}/{number}"] = values.astype(str) if values.dtype.kind == "O" else values

    def take_named(self, part: str) -> dict[str, Array]:
        return {name: self.arrays[f"{part}/{number}"] for number, name in enumerate(self.header[part])}


def save(results: Results, file: archive.File, remove_data: bool) -> None:
    """Do the work of `Results.save`."""
    model, estimate, game = results.model, results._estimate, results.model.game
    out = _Contents({"version": VERSION, "written_by": __version__}, {"beliefs": model.beliefs.index})
    out.header["names"] = [game.players, game.action_names, game.param_names]
    out.header["notes"] = list(estimate.notes)
    out.header["npl_radius"] = vars(results).get("npl_radius")  # it needs the data, so keep it if it is known
    for part, source in (
        ("game", game.primitives),
        ("sample", model.sample),
        ("recipe", estimate.recipe),
        ("estimate", estimate),
    ):
        out.put(part, source)
    out.put_named("states", game.table.columns)
    if isinstance(game, DiscreteTimeGame):
        out.put_named("transitions", game._transitions)
    for name in _TABLES:
        table = getattr(estimate, name)
        out.header[name] = {"columns": list(table.columns), "index": table.index.name, "first": table.index.start}
        out.arrays[name] = table.to_numpy(dtype=float)
    if remove_data or model.endog is None:
        out.arrays.pop("estimate/clusters", None)
    else:
        panel = model.likelihood.panel
        out.put("panel", panel)
        out.put_named("markets", {str(panel.traits.market_name or ""): panel.traits.labels.to_numpy()})
        out.put_named("traits", panel.traits.by_market())
    archive.write(file, out.header, out.arrays)


def _game(saved: _Contents) -> BaseGame:
    parts = (StateTable(saved.take_named("states")), Primitives(**saved.take("game")), *saved.header["names"])
    if "transitions" not in saved.header:
        return Game._from_arrays(*parts)
    game = DiscreteTimeGame._from_arrays(*parts)
    game._set_timing(saved.take_named("transitions"))
    return game


def _panel(saved: _Contents, sample: Sample) -> Panel | None:
    if "panel" not in saved.header:
        return None
    ((name, labels),) = saved.take_named("markets").items()
    traits = Traits(pd.DataFrame(saved.take_named("traits")), np.arange(len(labels)), name or None, pd.Index(labels))
    return Panel(sample=sample, traits=traits, **saved.take("panel"))


def load(fname: archive.File) -> Results:
    """Open results that `Results.save` wrote, in this version or any earlier one.

    The file holds only arrays and names, so opening it runs no code.

    Parameters
    ----------
    fname : path or binary file

    Returns
    -------
    Results
    """
    saved = _Contents(*archive.read(fname))
    header = saved.header
    if header["version"] > VERSION:
        raise ValueError(
            f"{fname} was saved by ctnpl_sm {header['written_by']} in format {header['version']}, and this version "
            f"reads formats up to {VERSION}. Upgrade ctnpl_sm."
        )
    sample = Sample(**saved.take("sample"))
    model = _MODELS[sample.scheme].from_parts(_game(saved), sample, _panel(saved, sample))
    tables = {}
    for name in _TABLES:
        values, layout = saved.arrays[name], header[name]
        index = pd.RangeIndex(layout["first"], layout["first"] + len(values), name=layout["index"])
        tables[name] = pd.DataFrame(values, index, layout["columns"])
    estimate = Estimate(
        Recipe(**saved.take("recipe")), notes=tuple(header["notes"]), **tables, **saved.take("estimate")
    )
    results = Results(model.with_index(saved.arrays["beliefs"]), estimate)
    if header["npl_radius"] is not None:
        results.npl_radius = header["npl_radius"]
    return results
