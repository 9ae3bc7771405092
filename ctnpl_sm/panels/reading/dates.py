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
    """Return, for each variable of a calendar that a user's table contradicts, the first row that contradicts it.

    Parameters
    ----------
    timeline : Timeline
    source : Source
    path, dates, position : ndarray, shape (n_rows,)
        For each row to be checked: its path in the timeline, its date, and its position in `source`. The result
        counts rows in the order of these arrays.
    """
    block = timeline.visit_block[timeline.visit_at(path, dates)]
    calendars = [schedule for schedule in timeline.spans.schedules if schedule.role == "calendar"]
    names = [name for calendar in calendars for name in calendar.columns]
    first_difference = {}
    for name in names:
        if source.matches(name):
            values = timeline.covariates[name]
            given, is_blank = read_like(values, source, name)
            differs = ~is_blank[position] & differ(given[position], values[block])
            if differs.any():
                first_difference[name] = int(differs.argmax())
    return first_difference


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
    """Refuse rows that lie outside the game's time, and remark on columns whose values are not the calendar's.

    A game without dates has nothing to check.

    Parameters
    ----------
    table : StateTable
    source : Source
    codes : dict of ndarray
        The sorted rows' levels, by column. The entry `BLOCK` holds the home block of each row's path, and is added in
        place if it is absent.
    times, position, market : ndarray, shape (n_rows,)
        Each sorted row's time, its position in `source`, and its market.
    place : callable
        It names a sorted row in a message.
    clock : Clock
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
    late = is_over[:-1] & (np.diff(market) == 0)  # The game is over at this row, and the market has another.
    if late.any():
        raise DataError(
            f"The game has ended before {place(int(late.argmax()) + 1)}, and by the row before it ({late.sum():,} in "
            "all). Keep at most one row of a market from its deadline on, or move the deadline."
        )
    for name, row in other_than_calendar(timeline, source, path, dates, position).items():
        source.remark(f"{OTHER_PATH.format(name)} They first differ at {place(row)}.")


def _check_reach(timeline: Timeline, source: Source, last: float) -> None:
    """Warn of a calendar that has a row for every period, and that stops before the panel's `last` date."""
    for schedule in timeline.spans.schedules:
        regular = schedule.regular
        if regular is not None and last > regular.end + 1.01 * regular.gap:
            show = schedule.clock.show
            source.remark(
                f"The rows of {schedule.title} come at regular dates and then stop, at {show(regular.end)}. "
                f"The panel goes on to {show(last)}, so the last values are carried on, as if frozen. Add "
                "the later rows, or end the panel sooner. If the values really stay, repeat them in one last row.",
                warning=True,
            )
