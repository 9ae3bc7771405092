"""Check that the dates of a panel lie within the game's calendar, and that its columns agree with that."""

import numpy as np

from ctnpl_sm._reading import Clock, Place, Source
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BLOCK, DatedTable, StateTable, Timeline, check_sample_scale, checked_dates, differ, read_like

OTHER_PATH = "Column {!r} is not the same in the data as in its Calendar, whose values are used."


def other_than_calendar(
    timeline: Timeline, source: Source, path: Array, dates: Array, position: Array
) -> dict[str, int]:
    """Give, for each of the calendars' variables, the first of some rows at which a user's table has another value."""
    block, found = timeline.visit_block[timeline.visit_at(path, dates)], {}
    for name in (name for one in timeline.spans.schedules if one.role == "calendar" for name in one.columns):
        if source.matches(name):
            values = timeline.covariates[name]
            given, is_blank = read_like(values, source, name)
            if (wrong := ~is_blank[position] & differ(given[position], values[block])).any():
                found[name] = int(wrong.argmax())
    return found


def check_dates(
    table: StateTable,
    source: Source,
    codes: dict[str, Array],
    times: Array,
    position: Array,
    market: Array,
    place: Place,
    clock: Clock,
) -> None:
    """Refuse sorted rows that lie outside the game's time; remark on columns that are not the calendar's.

    A game without dates has nothing to check. In any other, every row's `codes` get a block: the home of its path.
    """
    if not isinstance(table, DatedTable):
        return
    timeline = table.timeline
    path = codes.setdefault(BLOCK, np.zeros(len(market), np.int64))
    for schedule in timeline.spans.schedules:
        check_sample_scale(schedule, clock, place(0))
    dates = checked_dates(timeline, path, times, place, clock)
    _check_reach(timeline, source, dates.max())
    is_over = timeline.is_ended[timeline.visit_block[timeline.visit_at(path, dates)]]
    if (late := is_over[:-1] & (np.diff(market) == 0)).any():
        raise DataError(
            f"The game has ended before {place(int(late.argmax()) + 1)}, and by the row before it ({late.sum():,} in "
            "all). Keep at most one row of a market from its deadline on, or move the deadline."
        )
    for name, row in other_than_calendar(timeline, source, path, dates, position).items():
        source.remark(f"{OTHER_PATH.format(name)} They first differ at {place(row)}.")


def _check_reach(timeline: Timeline, source: Source, last: float) -> None:
    """Warn of a calendar that has a row for every period, and that stops before the panel does."""
    for one in timeline.spans.schedules:
        if one.regular is not None and last > one.regular.end + 1.01 * one.regular.gap:
            source.remark(
                f"The rows of {one.title} come at regular dates and then stop, at {one.clock.show(one.regular.end)}. "
                f"The panel goes on to {one.clock.show(last)}, so the last values are carried on, as if frozen. Add "
                "the later rows, or end the panel sooner. If the values really stay, repeat them in one last row.",
                warning=True,
            )
