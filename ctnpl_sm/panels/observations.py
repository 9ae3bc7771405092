"""Reduce a panel's sorted rows to observations: pairs of snapshots, spells between events, or a period's choices."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ctnpl_sm._reading import MISSING, Written, aligned, count_ticks, one_period, parse_times, read_times
from ctnpl_sm._typing import Array, Time, Times
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame, list_orders
from ctnpl_sm.markov import MAX_RATE_GAP, Graph
from ctnpl_sm.panels.checking.time_scale import refuse_long_gaps
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.rows import SortedRows

_MAX_RATE_SPELL = 20 * MAX_RATE_GAP  # rate × median spell, above which times and rates cannot be in one unit

_TWO_MOVERS = (
    "Event data take one mover at a time, and two movers at one timestamp have no order: give them "
    "distinct times, or pass ties='any' to take them in every order. If the dates are coarse, such as whole "
    "years, make snapshots at regular periods with "
    "snapshots_from_dates for SnapshotModel; a history of changes alone would bias it."
)


def _impossible(rows: SortedRows, game: BaseGame, row: int, origin: int, target: int, remedy: str) -> DataError:
    """Return the error for a change from `origin` to `target`, ending at a sorted row, that the game cannot make."""
    table = rows.table
    names = table.changed(np.array([origin]), np.array([target]))
    changes = " and ".join(
        f"column {name!r} goes from {table.columns[name][origin]} to {table.columns[name][target]}" for name in names
    )
    return DataError(f"At {rows.place(row)}, {changes}, {timing_of(game).impossible}. {rows.durations_hint}{remedy}")


def read_transitions(rows: SortedRows) -> tuple[Array, Panel]:
    """Pair each snapshot with the one before it. Return the sorted rows that end a pair, and the panel of pairs."""
    later, gap = rows.pairs
    panel = rows.panel(
        "snapshots",
        origin=rows.state[later - 1],
        target=rows.state[later],
        gap=gap,
        market=rows.market[later],
        time=(rows.times[later - 1], rows.times[later]),
        row=later,
    )
    return later, panel


def snapshots(rows: SortedRows, game: BaseGame) -> Panel:
    """Return the transitions between rows that give the state at some instants. Refuse any that is impossible."""
    later, panel = read_transitions(rows)
    if rows.is_complete:
        possible = can_follow(game, "snapshots", panel.origin, panel.target, times=panel.times)
        if not possible.all():
            bad = int(possible.argmin())
            remedy = (
                "No sequence of moves leads there: correct the rows, or give the game an action or a rate that does."
            )
            if game.action_names == ["entry"]:
                remedy += " With reversible=False nothing closes."
            raise _impossible(rows, game, later[bad], origin=panel.origin[bad], target=panel.target[bad], remedy=remedy)
    longest = int(panel.gap.argmax())
    where = f"In column {rows.layout.time!r}, the gap before {rows.place(later[longest])}"
    refuse_long_gaps(game, panel.gap[longest], timing_of(game).longest_series, where, panel.sample.time_unit)
    return rows.attach(panel, later - 1, later)


def can_follow(
    game: BaseGame, scheme: str, origin: Array, target: Array, ties: bool = False, times: Times = None
) -> Array:
    """Mark the observations that the game can make.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    scheme : {"snapshots", "events", "discrete time"}
    origin, target : ndarray, shape (n_observations,)
        The states at the two ends of each observation.
    ties : bool
        Whether an event may be several moves at one timestamp.
    times : tuple of ndarray, optional
        When each observation begins and ends. Along a calendar, what is possible depends on them.
    """
    graph = game.primitives.graph
    if scheme == "snapshots":
        return timing_of(game).reachable(graph, origin, target, times)
    if scheme == "discrete time":
        # Each player's own part of the change must be one move, or nothing.
        own_target = own_targets(game, origin, target)
        is_move = (own_target >= 0) & (graph.find(origin[:, None], own_target) >= 0)
        stays = own_target == origin[:, None]
        return (is_move | stays).all(axis=1)
    origin, target = timing_of(game).at_events(origin, target, times)
    possible = (origin == target) | (graph.find(origin, target) >= 0)
    if ties and not possible.all():
        possible[~possible] = list_orders(game, origin[~possible], target[~possible]).is_possible
    return possible


def _read_ends(rows: SortedRows, end: Time, last: Array) -> Array:
    """Return the time at which each market's history closes.

    `end` is a column's name or one time for all markets. `last` holds each market's last sorted row.
    """
    name = str(rows.layout.time)
    # A string names a column, unless the data have no such column and its digits suggest a date.
    if isinstance(end, str) and (rows.source.matches(end) or not re.search(r"\d\d", end)):
        given = read_times(rows.source, end, "the end of each history", rows.place_in_data).in_zone(rows.clock.zone)
        given = given[rows.position]
        ends = given[last]
        bad = given != np.repeat(ends, np.diff(last, prepend=-1))
        if bad.any():
            raise DataError(
                f"Column {end!r} is missing, or changes within the market, at {rows.place(int(bad.argmax()))}. "
                "Give each market one closing time on all its rows."
            )
    else:
        written = parse_times(pd.Series([end]), "end", lambda _: "the argument end=")
        ends = np.repeat(written.in_zone(rows.clock.zone), len(last))
        if pd.isna(ends[0]):
            raise DataError(f"end={end!r} is not a time; give a time, a column's name or None.")
    (_, ends), _ = aligned({name: Written(rows.times[last]), "end": Written(ends)})
    late = rows.times[last] > ends
    if late.any():
        raise DataError(
            f"Column {name!r} passes the end of the history at {rows.place(last[late.argmax()])}. Move end= "
            "later, or drop the rows after it."
        )
    return ends


def _check_events(rows: SortedRows, game: BaseGame) -> None:
    """Refuse a change between two rows that is not one move, or a tie where ties are allowed. Remark on the ties."""
    ties = rows.layout.ties
    later = rows.successors(f"If they are copies, keep one. {_TWO_MOVERS}")
    origin, target = rows.state[later - 1], rows.state[later]
    possible = np.ones(len(later), bool)
    if rows.is_complete:
        times = rows.times[later - 1], rows.times[later]
        possible = can_follow(game, "events", origin, target, ties=ties == "any", times=times)
    if ties == "any":
        n_ties = rows.count_ties(game, origin, target)
        if n_ties:
            rows.source.remark(f"Timestamps with several changes, which are taken in every order: {n_ties:,}.")
    if not possible.all():
        bad = int(possible.argmin())
        is_tie = ties == "raise" and list_orders(game, origin[bad : bad + 1], target[bad : bad + 1]).is_possible[0]
        remedy = _TWO_MOVERS if is_tie else "No single move does that: add the missed events, or use SnapshotModel."
        raise _impossible(rows, game, later[bad], origin=origin[bad], target=target[bad], remedy=remedy)


def _with_closing_rows(rows: SortedRows) -> tuple[Array, Array, Array, Array]:
    """Return the markets, times, states and numbers of the sorted rows, with a closing row where `end=` needs one.

    A closing row repeats its market's last row, including that row's number, at the time when the history ends.
    """
    market = rows.market
    times = rows.times
    state = rows.state
    row = np.arange(len(state))
    if rows.layout.end is not None:
        last = np.flatnonzero(np.diff(market, append=-1))
        ends = _read_ends(rows, rows.layout.end, last)
        still_open = ends > times[last]
        after = last[still_open] + 1
        times = np.insert(times.astype(np.result_type(times, ends)), after, ends[still_open])
        market = np.insert(market, after, market[after - 1])
        state = np.insert(state, after, state[after - 1])
        row = np.insert(row, after, row[after - 1])
    return market, times, state, row


def events(rows: SortedRows, game: BaseGame) -> Panel:
    """Return the spells between rows, each of which gives the state from its time on."""
    allows_ties = rows.layout.ties == "any"
    if allows_ties:
        rows.keep_last_at_each_time()
    _check_events(rows, game)
    market, times, state, row = _with_closing_rows(rows)
    is_closing = np.diff(row, prepend=-1) == 0
    ticks, per_unit = count_ticks(times, rows.clock.unit, periodic=False)

    # A row that changes nothing continues its spell, unless it opens or closes the history, or holds a reading.
    boundary = np.diff(market, prepend=-1, append=-1) != 0
    is_first_or_last = boundary[:-1] | boundary[1:]
    changes = np.diff(rows.dated(state), prepend=-1) != 0
    kept = is_first_or_last | changes | rows.has_reading[row] | rows.has_outcome[row]
    market = market[kept]
    ticks = ticks[kept]
    state = state[kept]
    times = times[kept]
    row = row[kept]

    later = np.flatnonzero(np.diff(market) == 0) + 1
    gap = (ticks[later] - ticks[later - 1]) / per_unit
    panel = rows.panel(
        "events",
        origin=state[later - 1],
        target=state[later],
        gap=gap,
        market=market[later],
        time=(times[later - 1], times[later]),
        row=row[later - 1],
    )
    where = f"In column {rows.layout.time!r}, the median spell"
    refuse_long_gaps(game, float(np.median(gap)), _MAX_RATE_SPELL, where, rows.unit_in_words)
    return rows.attach(panel, row[later - 1], row[later], closing=is_closing[kept][later], ties=allows_ties)


def _check_nature(rows: SortedRows, game: BaseGame, later: Array) -> None:
    """Refuse a change in a column that no player moves, if no run of nature's steps makes it."""
    table = game.table
    for name in set(table.names) - set(game.player_columns):
        matrix = timing_of(game).transitions.get(name, np.eye(len(table.levels[name])))
        level = table.codes[name]
        before, after = level[rows.state[later - 1]], level[rows.state[later]]
        odd = np.flatnonzero(matrix[before, after] == 0)  # the changes that no single step makes
        if len(odd):
            from_level, to_level = matrix.nonzero()
            odd = odd[~Graph(len(matrix), from_level, to_level).reachable(before[odd], after[odd])]
        if len(odd):
            row = later[odd[0]]
            remedy = f"Correct the rows, or give the game a transition matrix for {name!r} that allows it."
            raise DataError(
                f"At {rows.place(row)}, column {name!r} goes from {table.levels[name][before[odd[0]]]} to "
                f"{table.levels[name][after[odd[0]]]}, which the game makes impossible. {remedy}"
            )


def own_targets(game: BaseGame, origin: Array, target: Array) -> Array:
    """Return, for each observation (row) and player (column), the state after only that player's part of the change.

    An entry is -1 where the game has no such state.
    """
    table = game.table
    before = {name: codes[origin] for name, codes in table.codes.items()}
    parts = [before | {name: table.codes[name][target] for name in own} for own in game.own_columns.values()]
    return np.column_stack([table.find(part) for part in parts])


def _refuse_absent_periods(rows: SortedRows, later: Array, is_next_period: Array, period: float) -> None:
    """Refuse a gap of more than one period, unless the layout says how to treat the choices that follow it."""
    if is_next_period.all():
        return
    layout = rows.layout
    if not rows.is_complete:
        raise DataError(
            f"In column {layout.time!r}, the gap before {rows.place(later[is_next_period.argmin()])} is longer than "
            "one period. Where part of the state is unseen, add a blank row for each period that is absent, and pass "
            "missing='integrate'."
        )
    if layout.lagged is None and layout.missing == "raise":
        raise DataError(
            f"In column {layout.time!r}, the gap before {rows.place(later[is_next_period.argmin()])} is longer than "
            f"one period ({period:g}). Discrete time needs consecutive periods: fill the gap, or pass "
            "missing='drop' to leave out the choices that follow gaps."
        )


def _check_lags(rows: SortedRows, chosen: Array, before: dict[str, Array]) -> None:
    """Refuse a `lagged` column that contradicts the row before. `before` holds the levels in rows ``chosen - 1``."""
    for name, column in (rows.layout.lagged or {}).items():
        wrong = (rows.extra[column][chosen] != before[name]) & rows.shows(name)[chosen - 1]
        if (wrong & (rows.extra[column][chosen] != MISSING)).any():
            raise DataError(
                f"At {rows.place(chosen[wrong.argmax()])}, column {column!r} differs from {name!r} in the "
                "period before. Correct one of them."
            )


def _states_before_choices(
    rows: SortedRows, game: BaseGame, chosen: Array, target: Array, before: dict[str, Array]
) -> Array:
    """Return the states in which the choices in the rows `chosen` were made. Refuse a choice that is impossible.

    Such a state has nature's columns from the row's own state, `target`, and the players' columns from `before`.
    """
    table = game.table
    now = {name: codes[target] for name, codes in table.codes.items()}
    origin = table.require_states(now | before, lambda row: rows.place(chosen[row]))
    possible = can_follow(game, "discrete time", origin, target)
    if not possible.all():
        bad = int(possible.argmin())
        remedy = (
            "No action does that in one period. If a firm can take one several times, as in opening two "
            "outlets, build the DiscreteTimeGame with max_repeats=."
        )
        raise _impossible(rows, game, chosen[bad], origin=origin[bad], target=target[bad], remedy=remedy)
    return origin


def choices(rows: SortedRows, game: BaseGame) -> Panel:
    """Return an observation for each period's choices.

    The players choose given nature's columns in the same row and their own columns one period earlier.
    """
    lagged = rows.layout.lagged
    later, gap = rows.pairs
    is_next_period = one_period(gap)
    period = float(np.median(gap[is_next_period])) if len(gap) else 1.0
    if rows.is_complete:
        _check_nature(rows, game, later)
    _refuse_absent_periods(rows, later, is_next_period, period)

    # `chosen` lists the rows whose choices are observed, and `before` the players' columns one period earlier.
    chosen = later[is_next_period]
    before = {name: game.table.codes[name][rows.state[chosen - 1]] for name in game.player_columns}
    lags = {name: rows.extra[column] for name, column in (lagged or {}).items()}
    if lagged is not None:  # Every row then holds its own previous values.
        _check_lags(rows, chosen, before)
        chosen = np.arange(len(rows.state))
        before = lags
    origin = target = rows.state[chosen]
    if len(chosen) and rows.is_complete:
        origin = _states_before_choices(rows, game, chosen, target, before)

    # A market's first row has no row before it, so it stands for both ends of its observation.
    previous = np.where(np.diff(rows.market, prepend=-1)[chosen] == 0, chosen - 1, chosen)
    panel = rows.panel(
        "discrete time",
        origin=origin,
        target=target,
        gap=np.ones(len(chosen)),
        market=rows.market[chosen],
        time=(rows.times[previous], rows.times[chosen]),
        row=chosen,
        n_skipped=0 if lagged is not None else int((~is_next_period).sum()),
    )
    clock = dataclasses.replace(panel.sample.clock, period=period)
    time_unit = f"one period = {period:.3g} ({rows.unit_in_words})"
    sample = dataclasses.replace(panel.sample, clock=clock, time_unit=time_unit)
    panel = dataclasses.replace(panel, sample=sample)
    return rows.attach(panel, previous, chosen, lags=lags)
