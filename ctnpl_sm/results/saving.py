"""Results to plain arrays and names, and back.

The names below are the saved format. They are spelled out, and not read off the classes, so that a
change to a class cannot change the format unnoticed. To change it, raise VERSION and convert older
headers and arrays in `read`; the saved files among the tests must keep opening.
"""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm._version import __version__
from ctnpl_sm.estimation.estimate import Estimate, Settings
from ctnpl_sm.games.base import About, BaseGame
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.game import Game
from ctnpl_sm.games.markets import Markets
from ctnpl_sm.games.payoffs import Payoffs
from ctnpl_sm.games.primitives import Primitives
from ctnpl_sm.games.seats import Seats
from ctnpl_sm.games.states import StateTable, plain
from ctnpl_sm.panels.panel import MarketColumns, Panel, Sample
from ctnpl_sm.panels.times import DAYS
from ctnpl_sm.panels.unseen import Unseen
from ctnpl_sm.results import archive
from ctnpl_sm.results.labels import pack_index, pack_label, unpack_index, unpack_label

VERSION = 2
_HEADER = {
    "game": "errors",
    "sample": "scheme nobs n_markets n_visited time_unit digest n_seen_once n_dropped n_empty "
    "n_skipped unit period weight_scale time_name counts_first_rows",
    "unseen": "is_steady allows_ties",
    "recipe": "estimator start steps method maxiter tol",
    "estimate": "llf converged cov_type cov_label start_label df",
}
_ARRAYS = {
    "game": "discount move_action move_target rate_starts move_rate "
    "move_rate_param jump_origin jump_target jump_rate jump_rate_param",
    "estimate": "params cov free index start_index clusters state_shares",
    "panel": "origin target gap market weight sampling start time origin_pattern target_pattern",
    "unseen": "measures is_dated patterns regressors terms",
}
_LISTS = ("remarks", "hidden", "initial_names")
_TABLES = ("history", "fixed_points")


class _Contents:
    """A header and arrays, with the fields of each part put in or taken out together."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.header, self.arrays = header, arrays

    def put(self, part: str, source: object) -> None:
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


class Saved(NamedTuple):
    """All that a file holds."""

    game: BaseGame
    sample: Sample
    panel: Panel | None
    estimate: Estimate
    npl_radius: float | None
    shape_notes: list[str] | None
    type_shares: Array | None


def write(file: archive.File, saved: Saved) -> None:
    """Write the current format."""
    game, sample, panel, estimate, npl_radius, shape_notes, type_shares = saved
    p = game.primitives
    out = _Contents({"version": VERSION, "written_by": __version__}, {"beliefs": estimate.beliefs})
    out.header["names"] = [game.players, game.action_names, game.param_names]
    out.header |= {"notes": list(estimate.notes), "npl_radius": npl_radius} | {
        name: list(getattr(sample, name)) for name in _LISTS
    }
    out.header |= {"about": dataclasses.asdict(game.about), "shape_notes": shape_notes}
    for part, source in (("game", p), ("sample", sample), ("recipe", estimate.settings), ("estimate", estimate)):
        out.put(part, source)
    out.header["game"] |= {"n_states": p.n_states, "n_players": p.n_players, "n_payoffs": p.n_linear}
    out.arrays |= {"game/move_decision": p.move_seat, "game/slots": p.payoffs.own_params}
    out.arrays |= {"game/flow": p.payoffs.flow, "game/lump": p.payoffs.lump}
    out.put_named("states", game.table.local)
    if (markets := game.table.markets) is not None:
        out.put_named("covariates", markets.covariates)
        out.header["game_markets"], out.arrays["game/blocks"] = pack_index(markets.labels), markets.block
    if game.transitions is not None:
        out.put_named("transitions", game.transitions)
    if type_shares is not None:
        out.arrays["type_shares"] = type_shares
    for name in _TABLES:
        table = getattr(estimate, name)
        out.header[name] = {"columns": list(table.columns), "index": table.index.name, "first": table.index.start}
        out.arrays[name] = table.to_numpy(dtype=float)
    if panel is None:
        out.arrays.pop("estimate/clusters", None)
    else:
        out.put("panel", panel)
        if panel.unseen is not None:
            out.put("unseen", panel.unseen)
            out.header["measurements"] = list(panel.unseen.names)
        traits = panel.traits.by_market()
        out.header |= {"markets": pack_index(panel.traits.labels), "traits": list(map(pack_label, traits))}
        out.arrays |= {f"traits/{number}": codes for number, codes in enumerate(traits.values())}
    archive.write(file, out.header, out.arrays)


def _game(saved: _Contents) -> BaseGame:
    fields, arrays = saved.take("game"), saved.arrays
    seats = Seats(fields.pop("n_states"), fields.pop("n_players"))
    payoffs = Payoffs(fields.pop("n_payoffs"), arrays["game/slots"], arrays["game/flow"], arrays["game/lump"])
    header, markets = saved.header, None
    if "covariates" in header:
        covariates = {name: plain(values) for name, values in saved.take_named("covariates").items()}
        markets = Markets(unpack_index(header["game_markets"]), arrays["game/blocks"], covariates)
    table = StateTable(saved.take_named("states"), markets)
    primitives = Primitives(seats, payoffs, move_seat=arrays["game/move_decision"], n_blocks=table.n_blocks, **fields)
    about = About(header["about"]["learned"], tuple(header["about"]["capped"]), header["about"]["kinds"])
    kind: type[BaseGame] = DiscreteTimeGame if "transitions" in header else Game
    players, actions, params = header["names"]
    game = kind.from_arrays(table, primitives, players, actions, params, about)
    game.set_transitions(saved.take_named("transitions") if "transitions" in header else None)
    return game


def _panel(saved: _Contents, sample: Sample) -> Panel | None:
    if "panel" not in saved.header:
        return None
    labels = unpack_index(saved.header["markets"])
    columns = {
        unpack_label(name): saved.arrays[f"traits/{number}"] for number, name in enumerate(saved.header["traits"])
    }
    traits = MarketColumns(pd.DataFrame(columns, range(len(labels))), np.arange(len(labels)), labels)
    unseen = (
        None
        if "unseen" not in saved.header
        else Unseen(sample.hidden, tuple(saved.header["measurements"]), **saved.take("unseen"))
    )
    return Panel(sample=sample, unseen=unseen, traits=traits, **saved.take("panel"))


def _upgrade_1(saved: _Contents) -> None:
    """Bring format 1 up to 2. It kept ids as arrays, and the unit of time only in words."""
    header = saved.header
    header |= {"about": {"learned": None, "capped": [], "kinds": {}}, "shape_notes": None}
    words = header["sample"]["time_unit"]
    unit, period = re.search(rf"(?:^|\()({'|'.join(DAYS)})\)*$", words), re.match(r"one period = (\S+)", words)
    header["sample"] |= {"unit": unit[1] if unit else "year", "period": float(period[1]) if period else None}
    if "panel" in header:
        ((name, labels),) = saved.take_named("markets").items()
        header["markets"] = pack_index(pd.Index(labels, name=name or None))


def read(fname: archive.File) -> Saved:
    """Read a file of this format or any earlier one."""
    saved = _Contents(*archive.read(fname))
    header = saved.header
    if header["version"] > VERSION:
        raise ValueError(
            f"{fname} was saved by ctnpl_sm {header['written_by']} in format {header['version']}, and this version "
            f"reads formats up to {VERSION}. Upgrade ctnpl_sm."
        )
    if header["version"] == 1:
        _upgrade_1(saved)
    sample = Sample(**saved.take("sample"), **{name: tuple(header.get(name, ())) for name in _LISTS})  # type: ignore[arg-type]
    tables = {}
    for name in _TABLES:
        values, layout = saved.arrays[name], header[name]
        index = pd.RangeIndex(layout["first"], layout["first"] + len(values), name=layout["index"])
        tables[name] = pd.DataFrame(values, index, layout["columns"])
    estimate = Estimate(
        Settings(**saved.take("recipe")),
        beliefs=saved.arrays["beliefs"],
        notes=tuple(header["notes"]),
        **tables,
        **saved.take("estimate"),
    )
    return Saved(
        _game(saved),
        sample,
        _panel(saved, sample),
        estimate,
        header["npl_radius"],
        header["shape_notes"],
        saved.arrays.get("type_shares"),
    )
