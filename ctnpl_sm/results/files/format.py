"""Results to plain arrays and names, and back.

The fields are spelled out, and not read off the classes, so that no change to a class changes the format unnoticed.
To change it, raise VERSION and convert older files in `read`; the saved files among the tests must keep opening.
"""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._names import plain_name
from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.times import DAYS
from ctnpl_sm._reading.zones import Zone
from ctnpl_sm._typing import Array
from ctnpl_sm._version import __version__
from ctnpl_sm.estimation.estimate import Estimate, FittedSample, Settings
from ctnpl_sm.games.anonymous import AnonymousGame
from ctnpl_sm.games.arrays.basis import Basis, Likeness, Nodes, Polynomials
from ctnpl_sm.games.arrays.compiled import About, Compiled, LadderError
from ctnpl_sm.games.arrays.nonlinear import Curve
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.projected import ProjectedSeats
from ctnpl_sm.games.arrays.seats import LinkedSeats, Seats
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.game import Game
from ctnpl_sm.games.shocks import Shocks
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.space import PartialTable, Space
from ctnpl_sm.games.states.table import StateTable, plain
from ctnpl_sm.games.states.timeline import Spans, Timeline
from ctnpl_sm.markov.corridors import Corridors
from ctnpl_sm.markov.kernels.monomials import Monomials
from ctnpl_sm.panels.measurements import Unseen
from ctnpl_sm.panels.panel import MarketColumns, Panel, Sample
from ctnpl_sm.results.files import archive
from ctnpl_sm.results.files.consistency import check_consistent
from ctnpl_sm.results.files.labels import pack_index, pack_label, unpack_index, unpack_label

_HEADER = {
    "projected": "n_listed",
    "sample": "scheme nobs n_markets n_visited time_unit digest n_seen_once n_dropped n_empty "
    "n_skipped weight_scale time_name counts_first_rows",
    "unseen": "is_steady allows_ties",
    "clock": "unit has_dates first last period",
    "fitted": "has_starts",
    "recipe": "estimator start steps method maxiter tol override",
    "estimate": "llf converged cov_type cov_label start_label df n_held",
}
_ARRAYS = {
    "payoffs": "known_flow known_lump shape_starts",
    "seats": "place count is_lasting landing jump_firms link_starts link_seat link_cause link_firms "
    "loss_seat loss_cause loss_firms",
    "projected": "place count is_lasting node_starts node_player seat_node landing_node jump_firms anchor_seat "
    "anchor_weight link_starts link_node link_cause link_firms",
    "likeness": "strengths traits",
    "nodes": "kind level variables",
    "corridors": "origin target starts state depth",
    "game": "discount discount_param move_action move_target rate_starts move_rate "
    "move_rate_param jump_origin jump_target jump_rate jump_rate_param rate_scales move_rate_terms jump_rate_terms "
    "outcome_move outcome_target outcome_chance outcome_param outcome_terms effort_power effort_pace "
    "windfall_jump windfall_seat",
    "estimate": "params cov free index start_index clusters profiles approximation_error ridges ladder_effects",
    "fitted": "last_states exposure last_slopes type_shares",
    "panel": "origin target gap market weight sampling start time origin_pattern target_pattern",
    "unseen": "measures is_dated patterns regressors terms block",
}


class Contents:
    """A header and arrays, with the fields of each part put in or taken out together."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.header, self.arrays = header, arrays

    def put(self, part: str, source: object) -> None:
        """Add a part's fields."""
        self.header[part] = {name: np.asarray(getattr(source, name)).item() for name in _HEADER.get(part, "").split()}
        for name in _ARRAYS.get(part, "").split():
            if (value := getattr(source, name)) is not None:
                self.arrays[f"{part}/{name}"] = value

    def take(self, part: str) -> dict[str, Any]:
        """Give a part's fields, with None for an array that it lacks."""
        return self.header[part] | {name: self.arrays.get(f"{part}/{name}") for name in _ARRAYS.get(part, "").split()}

    def put_named(self, part: str, columns: dict[str, Array]) -> None:
        """Add arrays with names of the user's."""
        self.header[part] = list(columns)
        for number, values in enumerate(columns.values()):
            self.arrays[f"{part}/{number}"] = values.astype(str) if values.dtype.kind == "O" else values

    def take_named(self, part: str) -> dict[str, Array]:
        """Give them back."""
        return {name: self.arrays[f"{part}/{number}"] for number, name in enumerate(self.header[part])}


_MONOMIALS = ("chosen", "frame", "parent", "factor")
_ABOUT = ("learned", "capped", "kinds", "centres", "year", "depends_on_unit")
_LADDER = ("origin", "target", "cov")
_SPREADS = ("seats", "moves")
_SCHEDULE = ("path", "owner", "date", "row")


def put_game(out: Contents, game: BaseGame) -> None:
    """Add a game's names and arrays."""
    p = game.primitives
    out.header["names"] = [game.players, game.action_names, game.param_names]
    _put_about(out, game.about)
    out.header["shock"] = p.shocks.record
    out.put("game", p)
    out.put("payoffs", p.payoffs)
    out.header["game"] |= {"n_states": p.n_states, "n_players": p.n_players, "n_payoffs": p.n_linear}
    out.arrays |= {"game/move_decision": p.move_seat, "game/slots": p.payoffs.own_params}
    if p.index_scale is not None:
        out.arrays["game/effort_cost"] = p.index_scale
    out.arrays |= {"game/flow": p.payoffs.flow, "game/lump": p.payoffs.lump}
    if p.linked is not None:
        out.put("seats", p.linked)
    out.header["curves"] = [[c.code, c.coefficient, c.tree, c.seats.shape[1]] for c in p.payoffs.curves]
    for number, curve in enumerate(p.payoffs.curves):
        out.arrays[f"curves/{number}/leaves"] = curve.leaves
        for name in _SPREADS:
            entries = getattr(curve, name).tocoo()
            out.arrays[f"curves/{number}/{name}"] = np.array([entries.data, entries.row, entries.col])
    if isinstance(game.table, PartialTable) and p.projected is not None:
        _put_unlisted(out, game.table, p.projected)
    else:
        out.put_named("states", game.table.local)
    if (timeline := game.table.timeline) is not None:
        _put_timeline(out, timeline)
    elif (markets := game.table.markets) is not None:
        out.put_named("covariates", markets.covariates)
        out.header["categories"] = markets.categories
        out.header["game_markets"], out.arrays["game/blocks"] = pack_index(markets.labels), markets.block
    if game.transitions is not None:
        out.put_named("transitions", game.transitions)


def _put_about(out: Contents, about: About) -> None:
    out.header["about"] = {name: getattr(about, name) for name in _ABOUT} | {"ladders": list(about.ladders)}
    for number, error in enumerate(about.ladders.values()):
        if error is not None:
            out.arrays |= {f"ladders/{number}/{name}": getattr(error, name) for name in _LADDER}


def _take_about(saved: Contents, clock: Clock) -> About:
    said, ladders = saved.header["about"], dict[str, LadderError | None]()
    for number, name in enumerate(said["ladders"]):
        parts = [saved.arrays.get(f"ladders/{number}/{part}") for part in _LADDER]
        ladders[name] = None if parts[0] is None else LadderError(*map(np.asarray, parts))
    fields: dict[str, Any] = {name: said[name] for name in _ABOUT} | {"capped": tuple(said["capped"])}
    return About(**fields, ladders=ladders, clock=clock)


def _put_clock(out: Contents, clock: Clock) -> None:
    out.put("clock", clock)
    out.header["zone"] = None if clock.zone is None else clock.zone.spelling()


def _take_clock(saved: Contents) -> Clock:
    zone = saved.header["zone"]
    return Clock(**saved.take("clock"), zone=None if zone is None else Zone.from_spelling(*zone))


def _put_unlisted(out: Contents, table: PartialTable, seats: ProjectedSeats) -> None:
    space = table.space
    out.put("projected", seats)
    out.put("nodes", seats.nodes)
    out.put("likeness", seats.likeness)
    out.put_named("levels", space.levels)
    out.header["space"] = {
        "labels": list(space.labels),
        "totals": space.totals,
        "n_shown": table.n_shown,
        "degree": seats.basis.degree,
    }
    out.arrays |= {"space/keys": table.keys, "basis/group": seats.basis.group}
    out.arrays |= {} if space.allowed is None else {"space/allowed": space.allowed}
    for number, part in enumerate(seats.basis.parts):
        out.arrays |= {f"basis/{number}/{name}": getattr(part.terms, name) for name in _MONOMIALS}
        out.arrays[f"basis/{number}/rotation"] = part.rotation
    if table.corridors is not None:
        out.put("corridors", table.corridors)


def _take_unlisted(
    saved: Contents, markets: Markets | None, sizes: tuple[int, int]
) -> tuple[PartialTable, ProjectedSeats]:
    header, arrays, group = saved.header["space"], saved.arrays, saved.arrays["basis/group"]
    levels = {name: x if x.dtype == bool else plain(x) for name, x in saved.take_named("levels").items()}
    space = Space(levels, header["labels"], header["totals"], arrays.get("space/allowed"), markets)
    corridors = Corridors(**saved.take("corridors")) if "corridors" in saved.header else None
    parts = [
        Polynomials(
            Monomials(*(np.ascontiguousarray(arrays[f"basis/{n}/{name}"]) for name in _MONOMIALS)),
            arrays[f"basis/{n}/rotation"],
        )
        for n in range(group.max() + 1)
    ]
    seats = ProjectedSeats(
        *sizes,
        basis=Basis(header["degree"], group, parts),
        nodes=Nodes(**saved.take("nodes")),
        likeness=Likeness(**saved.take("likeness")),
        **saved.take("projected"),
    )
    return PartialTable(space, arrays["space/keys"], header["n_shown"], corridors), seats


def _put_timeline(out: Contents, timeline: Timeline) -> None:
    listed = []
    for number, one in enumerate(timeline.spans.schedules):
        out.arrays |= {f"schedules/{number}/{name}": getattr(one, name) for name in _SCHEDULE}
        out.put_named(f"schedules/{number}/columns", one.columns)
        labels = None if one.labels is None else pack_index(one.labels)
        listed.append([one.role, labels, one.categories, str(one.known), one.unit])
    out.header["timeline"] = {"schedules": listed, "step": timeline.step, "level": timeline.level}
    out.arrays["timeline/setting"] = timeline.setting


def _take_timeline(saved: Contents) -> Timeline:
    header, schedules = saved.header["timeline"], []
    for number, (role, labels, categories, known, unit) in enumerate(header["schedules"]):
        path, owner, date, row = (saved.arrays[f"schedules/{number}/{name}"] for name in _SCHEDULE)
        columns = {name: plain(x) for name, x in saved.take_named(f"schedules/{number}/columns").items()}
        ids = None if labels is None else unpack_index(labels)
        schedules.append(Schedule(role, ids, path, owner, date, row, columns, categories, float(known), unit))
    timeline = Timeline(Spans(schedules), header["step"], header["level"])
    if not np.array_equal(timeline.setting, saved.arrays["timeline/setting"]):
        raise ValueError("its time steps do not fit its calendars")
    return timeline


def _payoffs(saved: Contents, n_linear: int) -> Payoffs:
    arrays, curves = saved.arrays, []
    designs = arrays["game/flow"], arrays["game/lump"]
    for number, (code, coefficient, tree, width) in enumerate(saved.header["curves"]):
        entries = (arrays[f"curves/{number}/{name}"] for name in _SPREADS)
        seats, moves = (
            sparse.csr_array((part[0], tuple(part[1:].astype(np.int64))), shape=(len(design), width))
            for part, design in zip(entries, designs, strict=True)
        )
        curves.append(Curve(code, coefficient, tree, arrays[f"curves/{number}/leaves"], seats, moves))
    return Payoffs(n_linear, arrays["game/slots"], *designs, curves=tuple(curves), **saved.take("payoffs"))


def take_game(saved: Contents, clock: Clock) -> BaseGame:
    """Rebuild a game from them."""
    header, fields, arrays, markets = saved.header, saved.take("game"), saved.arrays, None
    sizes = fields.pop("n_states"), fields.pop("n_players")
    payoffs = _payoffs(saved, fields.pop("n_payoffs"))
    if "covariates" in header:
        covariates = {name: plain(values) for name, values in saved.take_named("covariates").items()}
        markets = Markets(
            unpack_index(header["game_markets"]), arrays["game/blocks"], covariates, header.get("categories", {})
        )
    table: StateTable
    seats: Seats
    if "space" in header:
        table, seats = _take_unlisted(saved, markets, sizes)
    else:
        table = StateTable(saved.take_named("states"), _take_timeline(saved) if "timeline" in header else markets)
        seats = LinkedSeats(*sizes, **saved.take("seats")) if "seats" in header else Seats(*sizes)
    players, actions, params = header["names"]
    power = fields["effort_power"]
    efforts = set() if power is None else set(fields["move_action"][power > 0].tolist())
    choices = [name for number, name in enumerate(actions) if number not in efforts]
    fields |= {"move_seat": arrays["game/move_decision"], "index_scale": arrays.get("game/effort_cost")}
    shocks = Shocks.from_record(header["shock"], actions, choices)
    primitives = Primitives(seats, payoffs, shocks, n_blocks=table.n_blocks, **fields)
    about = _take_about(saved, clock)
    transitions = saved.take_named("transitions") if "transitions" in header else None
    kind: type[BaseGame] = AnonymousGame if about.kinds else Game
    if transitions is not None:
        kind = DiscreteTimeGame
    return kind.of(Compiled(table, primitives, (players, actions, [*map(plain_name, params)]), about, transitions))


VERSION = 5
_LISTS = ("remarks", "hidden", "initial_names")
_TABLES = ("history", "fixed_points")


class Saved(NamedTuple):
    """All that a file holds."""

    game: BaseGame
    sample: Sample
    panel: Panel | None
    estimate: Estimate
    npl_radius: float | None


def write(file: archive.File, saved: Saved) -> None:
    """Write the current format."""
    game, sample, panel, estimate, npl_radius = saved
    out = Contents({"version": VERSION, "written_by": __version__}, {"beliefs": estimate.beliefs})
    put_game(out, game)
    _put_clock(out, sample.clock)
    out.header |= {"notes": list(estimate.notes), "npl_radius": npl_radius} | {
        name: list(getattr(sample, name)) for name in _LISTS
    }
    for part, source in {
        "sample": sample,
        "recipe": estimate.settings,
        "estimate": estimate,
        "fitted": estimate.sample,
    }.items():
        out.put(part, source)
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


def _panel(saved: Contents, sample: Sample) -> Panel | None:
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


def _upgrade_1(saved: Contents) -> None:
    """Bring format 1 up to 2. It kept ids as arrays, and the unit of time only in words."""
    header = saved.header
    header |= {"about": {"learned": None, "capped": [], "kinds": {}}, "shape_notes": None}
    header |= {"payoffs": {}, "curves": []}
    saved.arrays["payoffs/shape_starts"] = np.empty(0)
    saved.arrays["game/discount_param"] = np.full(header["game"]["n_players"], -1)
    words = header["sample"]["time_unit"]
    unit, period = re.search(rf"(?:^|\()({'|'.join(DAYS)})\)*$", words), re.match(r"one period = (\S+)", words)
    header["sample"] |= {"unit": unit[1] if unit else "year", "period": float(period[1]) if period else None}
    if "panel" in header:
        ((name, labels),) = saved.take_named("markets").items()
        header["markets"] = pack_index(pd.Index(labels, name=name or None))


def _upgrade_2(saved: Contents) -> None:
    """Bring format 2 up to 3. It kept what the fit knew of its sample in three places."""
    header, arrays = saved.header, saved.arrays
    header |= {"fitted": {}, "notes": header["notes"] + (header["shape_notes"] or [])}
    header["estimate"]["n_held"] = 0
    arrays["fitted/last_states"] = arrays.pop("estimate/state_shares")
    if "type_shares" in arrays:
        arrays["fitted/type_shares"] = arrays.pop("type_shares")


def _upgrade_3(saved: Contents) -> None:
    """Bring format 3 up to 4. In it, no named players shared a basis."""
    if "space" in saved.header:
        saved.header["likeness"], saved.arrays["likeness/strengths"] = {}, saved.arrays.pop("projected/strengths")


def _upgrade_4(saved: Contents) -> None:
    """Bring format 4 up to 5. In it, logit shocks had the mean γ, and default rates were per unit of time."""
    header, about = saved.header, saved.header["about"]
    kind = header["game"].pop("errors")
    header["shock"] = {"kind": kind, "mean": np.euler_gamma if kind == "logit" else 0.0}
    about |= {"ladders": about.pop("refitted", []), "centres": {}, "year": 1.0, "depends_on_unit": False}
    header["fitted"]["has_starts"] = True

    clock = Clock(header["sample"].pop("unit"), period=header["sample"].pop("period"))
    if (ends := saved.arrays.get("panel/time")) is not None:
        clock = dataclasses.replace(clock, has_dates=ends.dtype.kind == "M").covering(
            saved.arrays.get("panel/start", ends), ends
        )
    elif "timeline" in header:
        clock = dataclasses.replace(clock, has_dates=any(unit for *_, unit in header["timeline"]["schedules"]))
    _put_clock(saved, clock)


def read(fname: archive.File) -> Saved:
    """Read a file of this format or any earlier one."""
    with archive.refusing_damage(fname):
        saved = Contents(*archive.read(fname))
        header, is_newer = saved.header, saved.header["version"] > VERSION
    if is_newer:
        raise ValueError(
            f"{fname} was saved by ctnpl_sm {header['written_by']} in format {header['version']}, and this version "
            f"reads formats up to {VERSION}. Upgrade ctnpl_sm."
        )
    with archive.refusing_damage(fname):
        for upgrade in (_upgrade_1, _upgrade_2, _upgrade_3, _upgrade_4)[header["version"] - 1 :]:
            upgrade(saved)
        found = _take_all(saved)
        check_consistent(found.game, found.sample, found.panel, found.estimate)
    return found


def _take_all(saved: Contents) -> Saved:
    header = saved.header
    lists: dict[str, Any] = {name: tuple(map(plain_name, header.get(name, ()))) for name in _LISTS}
    sample = Sample(**saved.take("sample"), **lists, clock=_take_clock(saved))
    tables = {}
    for name in _TABLES:
        values, layout = saved.arrays[name], header[name]
        index = pd.RangeIndex(layout["first"], layout["first"] + len(values), name=layout["index"])
        tables[name] = pd.DataFrame(values, index, [*map(plain_name, layout["columns"])])
    estimate = Estimate(
        Settings(**saved.take("recipe")),
        beliefs=saved.arrays["beliefs"],
        notes=tuple(header["notes"]),
        sample=FittedSample(**saved.take("fitted")),
        **tables,
        **saved.take("estimate"),
    )
    return Saved(take_game(saved, sample.clock), sample, _panel(saved, sample), estimate, header["npl_radius"])
