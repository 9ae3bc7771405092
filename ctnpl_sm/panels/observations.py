"""Step two: reduce sorted rows to observations, as snapshots, as events or as the choices of a period."""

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

_TWO_MOVERS = (
    "Event data take one mover at a time, and two movers at one timestamp have no order: give them "
    "distinct times, or pass ties='any' to take them in every order. If the dates are coarse, such as whole "
    "years, make snapshots at regular periods with "
    "snapshots_from_dates for SnapshotModel; a history of changes alone would bias it."
)


def _impossible(rows: SortedRows, game: BaseGame, row: int, origin: int, target: int, remedy: str) -> DataError:
    table = rows.table
    names = table.changed(np.array([origin]), np.array([target]))
    changes = " and ".join(
        f"column {name!r} goes from {table.columns[name][origin]} to {table.columns[name][target]}" for name in names
    )
    return DataError(f"At {rows.place(row)}, {changes}, {timing_of(game).impossible}. {rows.durations_hint}{remedy}")


def read_transitions(rows: SortedRows) -> tuple[Array, Panel]:
    """Pair each snapshot with the one before; also give the rows that end a pair."""
    later, gap = rows.pairs
    states, times = (rows.state[later - 1], rows.state[later]), (rows.times[later - 1], rows.times[later])
    return later, rows.panel("snapshots", *states, gap, rows.market[later], times, later)


def snapshots(rows: SortedRows, game: BaseGame) -> Panel:
    """Pair rows that give the state at some instants."""
    (later, panel), layout = read_transitions(rows), rows.layout
    if (
        rows.is_complete
        and not (possible := can_follow(game, "snapshots", panel.origin, panel.target, times=panel.times)).all()
    ):
        bad = int(possible.argmin())
        remedy = "No sequence of moves leads there: correct the rows, or give the game an action or a rate that does."
        remedy += " With reversible=False nothing closes." if game.action_names == ["entry"] else ""
        raise _impossible(rows, game, later[bad], panel.origin[bad], panel.target[bad], remedy)
    longest = int(panel.gap.argmax())
    where = f"In column {layout.time!r}, the gap before {rows.place(later[longest])}"
    refuse_long_gaps(
        game,
        panel.gap[longest],
        timing_of(game).longest_series,
        where,
        panel.sample.time_unit,
    )
    return rows.attach(panel, later - 1, later)


def can_follow(
    game: BaseGame, scheme: str, origin: Array, target: Array, ties: bool = False, times: Times = None
) -> Array:
    """Tell which observations the game can make. Along a calendar that depends on their times."""
    graph = game.primitives.graph
    if scheme == "snapshots":
        return timing_of(game).reachable(graph, origin, target, times)
    if scheme == "discrete time":
        alone = own_targets(game, origin, target)
        return (((alone >= 0) & (graph.find(origin[:, None], alone) >= 0)) | (alone == origin[:, None])).all(axis=1)
    origin, target = timing_of(game).at_events(origin, target, times)
    possible = (origin == target) | (graph.find(origin, target) >= 0)
    if ties and not possible.all():
        possible[~possible] = list_orders(game, origin[~possible], target[~possible]).is_possible
    return possible


def _read_ends(rows: SortedRows, end: Time, last: Array) -> Array:
    """Give the time at which each market's history closes."""
    name = str(rows.layout.time)
    if isinstance(end, str) and (rows.source.matches(end) or not re.search(r"\d\d", end)):
        given = read_times(rows.source, end, "the end of each history", rows.place_in_data).in_zone(rows.clock.zone)
        given = given[rows.position]
        ends = given[last]
        if (bad := given != np.repeat(ends, np.diff(last, prepend=-1))).any():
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
    if (late := rows.times[last] > ends).any():
        raise DataError(
            f"Column {name!r} passes the end of the history at {rows.place(last[late.argmax()])}. Move end= "
            "later, or drop the rows after it."
        )
    return ends


def events(rows: SortedRows, game: BaseGame) -> Panel:
    """Make spells of rows that give the state from each instant on."""
    layout, end, ties = rows.layout, rows.layout.end, rows.layout.ties
    if ties == "any":
        rows.keep_last_at_each_time()
    later = rows.successors(f"If they are copies, keep one. {_TWO_MOVERS}")
    origin, target = rows.state[later - 1], rows.state[later]
    possible, when = np.ones(len(later), bool), (rows.times[later - 1], rows.times[later])
    if rows.is_complete:
        possible = can_follow(game, "events", origin, target, ties == "any", when)
    if ties == "any" and (tied := rows.count_ties(game, origin, target)):
        rows.source.remark(f"Timestamps with several changes, which are taken in every order: {tied:,}.")
    if not possible.all():
        bad = int(possible.argmin())
        several = ties == "raise" and list_orders(game, origin[bad : bad + 1], target[bad : bad + 1]).is_possible[0]
        remedy = _TWO_MOVERS if several else "No single move does that: add the missed events, or use SnapshotModel."
        raise _impossible(rows, game, later[bad], origin[bad], target[bad], remedy)

    market, times, state, row = rows.market, rows.times, rows.state, np.arange(len(rows.state))
    if end is not None:
        last = np.flatnonzero(np.diff(market, append=-1))
        ends = _read_ends(rows, end, last)
        still_open = ends > times[last]
        after = last[still_open] + 1
        times = np.insert(times.astype(np.result_type(times, ends)), after, ends[still_open])
        market, state, row = (np.insert(values, after, values[after - 1]) for values in (market, state, row))
    is_closing = np.diff(row, prepend=-1) == 0
    ticks, per_unit = count_ticks(times, rows.clock.unit, periodic=False)
    # A row that changes nothing continues its spell, unless it closes the history.
    boundary = np.diff(market, prepend=-1, append=-1) != 0
    kept = boundary[:-1] | boundary[1:] | (np.diff(rows.dated(state), prepend=-1) != 0) | rows.has_reading[row]
    market, ticks, state = market[kept], ticks[kept], state[kept]
    later = np.flatnonzero(np.diff(market) == 0) + 1
    gap = (ticks[later] - ticks[later - 1]) / per_unit
    panel = rows.panel(
        "events",
        state[later - 1],
        state[later],
        gap,
        market[later],
        (times[kept][later - 1], times[kept][later]),
        row[kept][later - 1],
    )
    refuse_long_gaps(
        game,
        float(np.median(gap)),
        20 * MAX_RATE_GAP,
        f"In column {layout.time!r}, the median spell",
        rows.unit_in_words,
    )
    return rows.attach(
        panel, row[kept][later - 1], row[kept][later], closing=is_closing[kept][later], ties=ties == "any"
    )


def _check_nature(rows: SortedRows, game: BaseGame, later: Array) -> None:
    """Refuse a change in a column that no player moves, if no run of nature's steps makes it."""
    table = game.table
    for name in set(table.names) - set(game.player_columns):
        matrix = timing_of(game).transitions.get(name, np.eye(len(table.levels[name])))
        before, after = (table.codes[name][rows.state[row]] for row in (later - 1, later))
        odd = np.flatnonzero(matrix[before, after] == 0)
        odd = (
            odd[~Graph(len(matrix), matrix.nonzero()[0], matrix.nonzero()[1]).reachable(before[odd], after[odd])]
            if len(odd)
            else odd
        )
        if len(odd):
            row = later[odd[0]]
            remedy = f"Correct the rows, or give the game a transition matrix for {name!r} that allows it."
            raise DataError(
                f"At {rows.place(row)}, column {name!r} goes from {table.levels[name][before[odd[0]]]} to "
                f"{table.levels[name][after[odd[0]]]}, which the game makes impossible. {remedy}"
            )


def own_targets(game: BaseGame, origin: Array, target: Array) -> Array:
    """Find, for each pair and player, the state after that player's part of the change alone."""
    table = game.table
    before = {name: codes[origin] for name, codes in table.codes.items()}
    parts = [before | {name: table.codes[name][target] for name in own} for own in game.own_columns.values()]
    return np.column_stack([table.find(part) for part in parts])


def choices(rows: SortedRows, game: BaseGame) -> Panel:
    """Read each row as the choices made, given nature's columns now and the players' a period ago."""
    table, own, layout, lagged = game.table, game.player_columns, rows.layout, rows.layout.lagged
    later, gap = rows.pairs
    next_period = one_period(gap)
    period = float(np.median(gap[next_period])) if len(gap) else 1.0
    if rows.is_complete:
        _check_nature(rows, game, later)
    elif not next_period.all():
        raise DataError(
            f"In column {layout.time!r}, the gap before {rows.place(later[next_period.argmin()])} is longer than one "
            "period. Where part of the state is unseen, add a blank row for each period that is absent, and pass "
            "missing='integrate'."
        )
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
            wrong = (rows.extra[column][chosen] != before[name]) & rows.shows(name)[chosen - 1]
            if (wrong & (rows.extra[column][chosen] != MISSING)).any():
                raise DataError(
                    f"At {rows.place(chosen[wrong.argmax()])}, column {column!r} differs from {name!r} in the "
                    "period before. Correct one of them."
                )
        chosen, before = np.arange(len(rows.state)), {name: rows.extra[column] for name, column in lagged.items()}
    origin = target = rows.state[chosen]
    if len(chosen) and rows.is_complete:
        now = {name: codes[target] for name, codes in table.codes.items()}
        origin = table.require_states(now | before, lambda row: rows.place(chosen[row]))
        if not (possible := can_follow(game, "discrete time", origin, target)).all():
            bad = int(possible.argmin())
            raise _impossible(
                rows,
                game,
                chosen[bad],
                origin[bad],
                target[bad],
                "No action does that in one period. If a firm can take one several times, as in opening two "
                "outlets, build the DiscreteTimeGame with max_repeats=.",
            )
    previous = np.where(np.diff(rows.market, prepend=-1)[chosen] == 0, chosen - 1, chosen)
    skipped = 0 if lagged is not None else int((~next_period).sum())
    panel = rows.panel(
        "discrete time",
        origin,
        target,
        np.ones(len(chosen)),
        rows.market[chosen],
        (rows.times[previous], rows.times[chosen]),
        chosen,
        skipped,
    )
    clock = dataclasses.replace(panel.sample.clock, period=period)
    sample = dataclasses.replace(
        panel.sample, clock=clock, time_unit=f"one period = {period:.3g} ({rows.unit_in_words})"
    )
    panel = dataclasses.replace(panel, sample=sample)
    return rows.attach(panel, previous, chosen, lags={name: rows.extra[x] for name, x in (lagged or {}).items()})
