"""Read a panel as snapshots, as events, or as the choices of a discrete-time game."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column, Time
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.states import StateTable
from ctnpl_sm.markov.uniformization import MAX_RATE_GAP, max_rate_gap
from ctnpl_sm.panels import columns
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.rows import Layout, SortedRows
from ctnpl_sm.panels.times import make_clock, parse_times, same_kind

_ONE_ROW = "Keep one row for each; rows by firm can be converted with snapshots_from_rows."
_TWO_MOVERS = (
    "Event data take one mover at a time, and two movers at one timestamp have no order: give them "
    "distinct times, or use SnapshotModel."
)


def _impossible(rows: SortedRows, row: int, origin: int, target: int, remedy: str) -> DataError:
    table = rows.table
    names = table.changed(np.array([origin]), np.array([target]))
    changes = " and ".join(
        f"column {name!r} goes from {table.columns[name][origin]} to {table.columns[name][target]}" for name in names
    )
    return DataError(f"At {rows.place(row)}, {changes}, which the game makes impossible. {remedy}")


def _check_scale(game: BaseGame, gap: float, limit: float, where: str, unit: str) -> None:
    """Refuse times that are far too long for the known rates, as when their units differ."""
    p = game.primitives
    rates = np.bincount(p.jump_origin, p.jump_rate, p.n_states) + p.seats.by_state(p.move_rate).sum(axis=1)
    if rates.max() * gap > limit:
        raise DataError(
            f"{where} is {gap:.4g} (unit: {unit}) and the game's rates add up to {rates.max():.4g}: rate × gap "
            f"is {rates.max() * gap:.3g}, above the limit of {limit:,.0f}. Put time and rates in one unit: "
            "rescale the time column, set time_unit= for dates, or change the rates."
        )


def read_transitions(data: pd.DataFrame, table: StateTable, layout: Layout) -> tuple[SortedRows, Array, Panel]:
    """Pair each snapshot with the one before; also give the rows, and which of them end a pair."""
    rows = SortedRows(data, table, layout, "Fill them in, or pass missing='drop' to bridge the longer gaps.")
    later = rows.successors(_ONE_ROW)
    ticks, per_unit, unit = make_clock(rows.times, layout.time, layout.time_unit, periodic=True)
    gap = (ticks[later] - ticks[later - 1]) / per_unit
    return rows, later, rows.panel("snapshots", unit, rows.state[later - 1], rows.state[later], gap, rows.market[later])


def read_snapshots(data: pd.DataFrame, game: BaseGame, layout: Layout) -> Panel:
    """Read a panel whose rows give the state at some instants."""
    rows, later, panel = read_transitions(data, game.table, layout)
    possible = game.primitives.graph.reachable(panel.origin, panel.target)
    if not possible.all():
        bad = int(possible.argmin())
        remedy = "No sequence of moves leads there: correct the rows, or give the game an action or a rate that does."
        raise _impossible(rows, later[bad], panel.origin[bad], panel.target[bad], remedy)
    longest = int(panel.gap.argmax())
    where = f"In column {layout.time!r}, the gap before {rows.place(later[longest])}"
    _check_scale(game, panel.gap[longest], max_rate_gap(game.n_states), where, panel.sample.time_unit)
    p = game.primitives
    if (turns := max(p.move_rate.max(), p.jump_rate.max(initial=0)) * panel.gap.min()) > 100:
        warn(
            f"Even the shortest gap in column {layout.time!r} holds {turns:,.0f} turns at the game's known rates. "
            "Check that time and the rates use one unit.",
            InferenceWarning,
        )
    return panel


def _read_ends(data: pd.DataFrame, rows: SortedRows, end: Time | None, last: Array) -> Array:
    """Give the time at which each market's history closes."""
    name = rows.layout.time
    if isinstance(end, str) and (columns.has_column(data, end) or not end[:1].isdigit()):
        given = parse_times(columns.get_column(data, end, "the end of each history"), end, rows.place_in_data)
        given = given[rows.position]
        ends = given[last]
        if (bad := given != np.repeat(ends, np.diff(last, prepend=-1))).any():
            raise DataError(
                f"Column {end!r} is missing, or changes within the market, at {rows.place(int(bad.argmax()))}. "
                "Give each market one closing time on all its rows."
            )
    else:
        ends = np.repeat(parse_times(pd.Series([end]), "end", lambda _: "the argument end="), len(last))
        if pd.isna(ends[0]):
            raise DataError(f"end={end!r} is not a time; give a time, a column's name or None.")
    ends = same_kind({name: rows.times, "end": ends})[1]
    if (late := rows.times[last] > ends).any():
        raise DataError(
            f"Column {name!r} passes the end of the history at {rows.place(last[late.argmax()])}. Move end= "
            "later, or drop the rows after it."
        )
    return ends


def read_events(data: pd.DataFrame, game: BaseGame, layout: Layout, end: Time | None) -> Panel:
    """Read a panel whose rows give the state from each instant on."""
    check = "An event history cannot bridge a missing row: fill it in, cut the history before it, or use SnapshotModel."
    strict = Layout(
        layout.market, layout.time, layout.time_unit, "raise" if layout.missing == "drop" else layout.missing
    )
    rows = SortedRows(data, game.table, strict, check)
    later = rows.successors(f"If they are copies, keep one. {_TWO_MOVERS}")
    origin, target = rows.state[later - 1], rows.state[later]
    possible = (origin == target) | (game.primitives.graph.find(origin, target) >= 0)
    if not possible.all():
        bad = int(possible.argmin())
        several = len(game.table.changed(origin[bad : bad + 1], target[bad : bad + 1])) > 1
        remedy = _TWO_MOVERS if several else "No single move does that: add the missed events, or use SnapshotModel."
        raise _impossible(rows, later[bad], origin[bad], target[bad], remedy)

    market, times, state = rows.market, rows.times, rows.state
    if end is not None:
        last = np.flatnonzero(np.diff(market, append=-1))
        ends = _read_ends(data, rows, end, last)
        still_open = ends > times[last]
        after = last[still_open] + 1
        times = np.insert(times.astype(np.result_type(times, ends)), after, ends[still_open])
        market, state = np.insert(market, after, market[after - 1]), np.insert(state, after, state[after - 1])
    ticks, per_unit, unit = make_clock(times, layout.time, layout.time_unit, periodic=False)
    # A row that changes nothing continues its spell, unless it closes the history.
    boundary = np.diff(market, prepend=-1, append=-1) != 0
    kept = boundary[:-1] | boundary[1:] | (np.diff(state, prepend=-1) != 0)
    market, ticks, state = market[kept], ticks[kept], state[kept]
    later = np.flatnonzero(np.diff(market) == 0) + 1
    gap = (ticks[later] - ticks[later - 1]) / per_unit
    panel = rows.panel("events", unit, state[later - 1], state[later], gap, market[later])
    _check_scale(game, float(np.median(gap)), 20 * MAX_RATE_GAP, f"In column {layout.time!r}, the median spell", unit)
    return panel


def own_targets(game: DiscreteTimeGame, origin: Array, target: Array) -> Array:
    """Find, for each pair and player, the state after that player's part of the change alone."""
    table = game.table
    before = {name: codes[origin] for name, codes in table.codes.items()}
    parts = [before | {name: table.codes[name][target] for name in own} for own in game.own_columns.values()]
    return np.column_stack([table.find(part) for part in parts])


def read_choices(
    data: pd.DataFrame, game: DiscreteTimeGame, layout: Layout, lagged: Mapping[str, Column] | None
) -> Panel:
    """Read each row as the choices made, given nature's columns now and the players' a period ago."""
    table, own = game.table, game.player_columns
    if lagged is not None and (not isinstance(lagged, Mapping) or set(lagged) != set(own)):
        raise DataError(f"lagged must map each of {listing(own)} to the column that holds its previous value.")
    remedy = "Fill them in, or pass missing='drop' to leave out the choices that they touch."
    rows = SortedRows(data, table, layout, remedy, {column: name for name, column in (lagged or {}).items()})
    later = rows.successors(_ONE_ROW)
    ticks, per_unit, unit = make_clock(rows.times, layout.time, layout.time_unit, periodic=True)
    gap = (ticks[later] - ticks[later - 1]) / per_unit
    period = gap.min() if len(gap) else 1.0
    next_period = gap < period * 1.001
    if lagged is None and layout.missing == "raise" and not next_period.all():
        raise DataError(
            f"In column {layout.time!r}, the gap before {rows.place(later[next_period.argmin()])} is longer than "
            f"one period ({period:g}). Discrete time needs consecutive periods: fill the gap, or pass "
            "missing='drop' to leave out the choices that follow gaps."
        )
    chosen = later[next_period]
    before = {name: table.codes[name][rows.state[chosen - 1]] for name in own}
    if lagged is not None:
        for name, column in lagged.items():
            if (wrong := rows.extra[column][chosen] != before[name]).any():
                raise DataError(
                    f"At {rows.place(chosen[wrong.argmax()])}, column {column!r} differs from {name!r} in the "
                    "period before. Correct one of them."
                )
        chosen, before = np.arange(len(rows.state)), {name: rows.extra[column] for name, column in lagged.items()}
    origin = target = rows.state[chosen]
    if len(chosen):
        now = {name: codes[target] for name, codes in table.codes.items()}
        origin = columns.find_states(table, now | before, lambda row: rows.place(chosen[row]))
        alone = own_targets(game, origin, target)
        moved = (alone >= 0) & (game.primitives.graph.find(origin[:, None], alone) >= 0)
        if not (possible := (moved | (alone == origin[:, None])).all(axis=1)).all():
            bad = int(possible.argmin())
            raise _impossible(rows, chosen[bad], origin[bad], target[bad], "No action does that in one period.")
    skipped = 0 if lagged is not None else int((~next_period).sum())
    unit = f"one period = {period:g} ({unit})"
    return rows.panel("discrete time", unit, origin, target, np.ones(len(chosen)), rows.market[chosen], skipped)
