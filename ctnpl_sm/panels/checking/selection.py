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
_MOST_PAIRS = 100_000  # the pairs of snapshots that are examined, which bounds the time that the check takes
_FEWEST_PAIRS = 20  # with fewer pairs of snapshots, all might show a change by chance


def check_snapshot_times(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Yield a warning if snapshots seem to be out of order, or to have been taken because something changed."""
    later, gap = rows.pairs
    if rows.durations_hint and rows.is_complete:
        yield rows.durations_hint.strip()
    inner = later[np.diff(later, append=-1) == 1][:_MOST_PAIRS]  # the rows that are not a market's first or last
    if len(inner) < _FEWEST_PAIRS or gap.max() < 1.5 * gap.min():  # Regular gaps were not chosen by the outcome.
        return
    before, after = rows.state[inner - 1], rows.state[inner]
    if np.any(after == before):
        return
    n_columns_changed = sum(codes[after] != codes[before] for codes in rows.table.codes.values())
    if np.median(n_columns_changed) == 1:  # Where most rows show one change, some should show none.
        yield (
            "Every row but a market's last shows a change, so the rows seem to have been chosen for that, which "
            "biases a fit to snapshots. Use EventModel for exact dates, or make rows for every period with "
            "snapshots_from_dates."
        )


def check_ends(rows: SortedRows, game: BaseGame, panel: Panel) -> None:
    """Refuse histories that stop at their last event, unless each was watched for the same number of events."""
    if rows.layout.end is not None:
        return
    graph = game.primitives.graph
    final = panel.target[panel.last]
    last_rows = np.flatnonzero(np.diff(rows.market, append=-1))
    last_rows = last_rows[np.isin(rows.market[last_rows], panel.market[panel.last])]
    changes = rows.dated(panel.origin) != rows.dated(panel.target)
    # A history is open if it ends with an event, in a state that can be left, before the panel's last time.
    can_leave = graph.starts[final + 1] > graph.starts[final]
    is_open = changes[panel.last] & can_leave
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
    """Yield a warning for a sampled column that seems to have been carried forward into the rows of events."""
    for name, (before, after) in panel.sampled_readings().items():
        is_event = rows.dated(panel.origin) != rows.dated(panel.target)
        is_read = (before != MISSING) & (after != MISSING)
        # The column should change at the same rate in the spells that end in an event as in the others.
        other_time, event_time = np.bincount(is_event, panel.gap * is_read, 2)
        other_changes, event_changes = np.bincount(is_event, (before != after) * is_read, 2)
        expected = other_changes * event_time / max(other_time, 1e-300)
        if expected > _TOO_MANY_TO_MISS and event_changes < 0.1 * expected:
            yield (
                f"Column {name!r} is filled in at events, but hardly ever differs there from the row "
                "before. If it was carried forward, it passes for readings that nobody took: leave it blank in those "
                "rows, as events_from_dates does with sampled=."
            )


def _entry_hazard(waited: float, entry_gaps: Array, is_events: bool) -> float | None:
    """Return the maximum likelihood estimate of a constant hazard of first entry, or None if it is infinite.

    `waited` is the total length of the observations in which a market stayed empty, and `entry_gaps` holds the lengths
    of those in which it got its first firm.
    """
    if is_events:
        return len(entry_gaps) / (waited + entry_gaps.sum())
    if not waited > 0:
        return None

    # Between snapshots, the entry came at an unknown time within its gap.
    def score(hazard: float) -> float:
        return (entry_gaps / np.expm1(np.minimum(hazard * entry_gaps, 500))).sum() - waited

    low = len(entry_gaps) / (waited + entry_gaps.sum())
    high = 2 * len(entry_gaps) / waited
    return optimize.brentq(score, low, high)


def check_empty_markets(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Yield a warning if no market stays empty, though entry is slow enough that many should.

    That happens when the panel comes from a list of stores, which omits the markets that never had one.
    """
    if "entry" not in game.action_names or not all(rows.shows(name).all() for name in game.player_columns):
        return
    has_firm = game.activity > 0
    starts = np.flatnonzero(panel.first)
    began_empty = ~has_firm[panel.origin[starts]]
    ends_with_firm = has_firm[panel.target]
    if began_empty.sum() < 2 * _TOO_MANY_TO_MISS:
        return
    ever_has_firm = np.logical_or.reduceat(ends_with_firm, starts)
    if not ever_has_firm[began_empty].all():
        return
    is_events = panel.sample.scheme == "events"
    if is_events and (panel.origin != panel.target)[panel.last][began_empty].mean() > 0.5:
        return  # The markets were watched for a number of events, and not for a length of time.

    # An observation is at risk of first entry if its market began empty, and no earlier one of its own had a firm.
    market = np.cumsum(panel.first) - 1
    n_earlier: Array = np.cumsum(ends_with_firm) - ends_with_firm
    at_risk = began_empty[market] & (n_earlier == n_earlier[starts][market])
    waited = panel.gap[at_risk & ~ends_with_firm].sum()
    entry_gaps = panel.gap[at_risk & ends_with_firm]
    hazard = _entry_hazard(waited, entry_gaps, is_events)
    if hazard is None:
        return
    expected = np.exp(-hazard * np.bincount(market, panel.gap)[began_empty]).sum()
    n_entered = len(entry_gaps)
    if expected > max(_TOO_MANY_TO_MISS, 0.02 * n_entered):
        yield (
            f"All {n_entered:,} markets that start empty get a firm, though at their rate of entry {expected:,.0f} or "
            "more should stay empty. If such markets were left out, as a list of stores leaves them, the estimates "
            "are biased: add them, by giving the converter every market in states=."
        )


def check_empty_rows(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Yield a warning if no row is without a firm, and periods are absent just where the last firm could have left."""
    activity = game.activity
    if not all(rows.shows(name).all() for name in game.player_columns) or activity[rows.state].min() != 1:
        return
    # A hole follows a row that is before the panel's last time, and that has no row one period later.
    later, gap = rows.pairs
    is_before_end = rows.times < rows.times.max()
    before_hole = is_before_end.copy()
    before_hole[later[one_period(gap)] - 1] = False
    n_holes = np.count_nonzero(before_hole)

    # A binomial test asks whether holes follow the rows with one firm more often than chance would have it.
    has_one_firm = activity[rows.state] == 1
    share = has_one_firm[is_before_end].mean()
    n_after_one_firm = np.count_nonzero(before_hole & has_one_firm)
    is_unlikely = share == 1 or stats.binom.sf(n_after_one_firm - 1, n_holes, share) < 1e-3
    can_empty = np.any(activity[game.primitives.graph.target] == 0)
    if can_empty and n_holes > _TOO_MANY_TO_MISS and is_unlikely and one_period(gap).mean() > 0.5:
        yield (
            f"No row shows a market without a firm, and {n_holes:,} periods are absent, mostly just after a market had "
            "only one. If rows exist only where a firm does, they are selected on the outcome, which badly biases the "
            "fit: add the empty rows, as snapshots_from_rows does."
        )
