"""Signs that a panel's rows, ends or markets were chosen or filled in by what happened, which biases any fit."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, stats

from ctnpl_sm._reading import MISSING, one_period
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.rows import SortedRows

_TOO_MANY_TO_MISS = 12.0  # an expected count; the chance of seeing none of so many is under 1e-5


def check_snapshot_times(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Tell of snapshots that seem to have been taken because something changed, or to be out of order."""
    later, gap = rows.pairs
    if rows.durations_hint and rows.is_complete:
        yield (rows.durations_hint.strip())
    inner = later[np.diff(later, append=-1) == 1][:100_000]
    if len(inner) < 20 or gap.max() < 1.5 * gap.min() or np.any(rows.state[inner] == rows.state[inner - 1]):
        return
    changed = sum(codes[rows.state[inner]] != codes[rows.state[inner - 1]] for codes in rows.table.codes.values())
    if np.median(changed) == 1:  # where most rows show one change, some should show none
        yield (
            "Every row but a market's last shows a change, so the rows seem to have been chosen for that, which "
            "biases a fit to snapshots. Use EventModel for exact dates, or make rows for every period with "
            "snapshots_from_dates."
        )


def check_ends(rows: SortedRows, game: BaseGame, panel: Panel) -> None:
    """Refuse histories that stop at their last event, unless each was watched for so many events."""
    if rows.layout.end is not None:
        return
    final, graph = panel.target[panel.last], game.primitives.graph
    last_rows = np.flatnonzero(np.diff(rows.market, append=-1))
    last_rows = last_rows[np.isin(rows.market[last_rows], panel.market[panel.last])]
    changes = rows.dated(panel.origin) != rows.dated(panel.target)
    is_open = changes[panel.last] & (graph.starts[final + 1] > graph.starts[final])
    is_open &= rows.times[last_rows] < rows.times.max()
    n_events = np.bincount(np.cumsum(panel.first) - 1, changes)[is_open]
    if is_open.mean() > 0.05 and (np.ptp(n_events) > 0 or panel.sample.n_seen_once > 0.05 * len(final)):
        raise DataError(
            f"{is_open.sum():,} of {len(final):,} histories stop at their last event, after unequal numbers of events. "
            "If those markets were watched for longer, the rates would come out far too high: pass end=, or "
            "close each history with a row that changes nothing. If watching really stopped at the last event, pass "
            "end= a column that holds that time."
        )


def check_readings(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Tell of a sampled column that was filled forward into the rows of events, where it passes for readings."""
    for name, (before, after) in panel.sampled_readings().items():
        is_event = rows.dated(panel.origin) != rows.dated(panel.target)
        read = (before != MISSING) & (after != MISSING)
        time, changes = (np.bincount(is_event, x * read, 2) for x in (panel.gap, before != after))
        expected = changes[0] * time[1] / max(time[0], 1e-300)
        if expected > _TOO_MANY_TO_MISS and changes[1] < 0.1 * expected:
            yield (
                f"Column {name!r} is filled in at events, but hardly ever differs there from the row "
                "before. If it was carried forward, it passes for readings that nobody took: leave it blank in those "
                "rows, as events_from_dates does with sampled=."
            )


def check_empty_markets(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Say if no market stays empty, though entry is slow enough that many should. A list of stores omits them."""
    if "entry" not in game.action_names or not all(rows.shows(name).all() for name in game.player_columns):
        return
    is_active, starts = game.activity > 0, np.flatnonzero(panel.first)
    began_empty, fills = ~is_active[panel.origin[starts]], is_active[panel.target]
    if began_empty.sum() < 2 * _TOO_MANY_TO_MISS or not np.logical_or.reduceat(fills, starts)[began_empty].all():
        return
    is_events = panel.sample.scheme == "events"
    if is_events and (panel.origin != panel.target)[panel.last][began_empty].mean() > 0.5:
        return  # watched for so many events, and not for so long
    market = np.cumsum(panel.first) - 1
    earlier: Array = np.cumsum(fills) - fills
    at_risk = began_empty[market] & (earlier == earlier[starts][market])
    waited, last = panel.gap[at_risk & ~fills].sum(), panel.gap[at_risk & fills]
    if is_events:
        hazard = len(last) / (waited + last.sum())
    elif waited > 0:  # the entry came at some time within its gap
        bounds = len(last) / (waited + last.sum()), 2 * len(last) / waited
        hazard = optimize.brentq(lambda h: (last / np.expm1(np.minimum(h * last, 500))).sum() - waited, *bounds)
    else:
        return
    expected = np.exp(-hazard * np.bincount(market, panel.gap)[began_empty]).sum()
    if expected > max(_TOO_MANY_TO_MISS, 0.02 * len(last)):
        yield (
            f"All {len(last):,} markets that start empty get a firm, though at their rate of entry {expected:,.0f} or "
            "more should stay empty. If such markets were left out, as a list of stores leaves them, the estimates "
            "are biased: add them, by giving the converter every market in states=."
        )


def check_empty_rows(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Tell of a panel that has no row without a firm, and whose holes come just where the last firm could leave."""
    activity = game.activity
    if not all(rows.shows(name).all() for name in game.player_columns) or activity[rows.state].min() != 1:
        return
    later, gap = rows.pairs
    before_hole = rows.times < rows.times.max()
    before_hole[later[one_period(gap)] - 1] = False
    graph, is_alone = game.primitives.graph, activity[rows.state] == 1
    can_empty = np.any(activity[graph.target] == 0)
    holes, share = np.count_nonzero(before_hole), is_alone[rows.times < rows.times.max()].mean()
    unlikely = share == 1 or stats.binom.sf(np.count_nonzero(before_hole & is_alone) - 1, holes, share) < 1e-3
    if can_empty and holes > _TOO_MANY_TO_MISS and unlikely and one_period(gap).mean() > 0.5:
        yield (
            f"No row shows a market without a firm, and {holes:,} periods are absent, mostly just after a market had "
            "only "
            "one. If rows exist only where a firm does, they are selected on the outcome, which badly biases the fit: "
            "add the empty rows, as snapshots_from_rows does."
        )
