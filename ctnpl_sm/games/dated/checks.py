"""Check that all the dates of a study lie on one scale.

A user may write a calendar in years and a panel in periods 1, 2, 3, or mix real dates with numbers. Nothing would fail
in that case, but every change would happen at the wrong time. These checks compare a game's schedules with each other,
and with the dates of a panel, a prediction or a counterfactual.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock, Place, are_years
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.timeline import Timeline

# Two sets of dates are taken to be on different scales if the gap between them exceeds both of these limits. The first
# is a multiple of the sum of their ranges. The second is in the rates' unit, and protects sets with little or no range.
_MAX_GAP_IN_RANGES = 5.0
_MAX_GAP_IN_UNITS = 100.0

# The most by which a date may precede its path's beginning through rounding error, in the rates' unit.
_BEGINNING_TOLERANCE = 1e-9


def are_far_apart(first: Array, second: Array) -> bool:
    """Tell whether two sets of dates lie so far apart that they cannot be on one scale."""
    gap = max(first.min() - second.max(), second.min() - first.max())
    total_range = np.ptp(first) + np.ptp(second)
    return bool(gap > max(_MAX_GAP_IN_RANGES * total_range, _MAX_GAP_IN_UNITS))


def _on_another_scale(where: str, title: str, listed: Array, clock: Clock) -> DataError:
    """Return the error for a date at `where` that does not fit the dates `listed` in the schedule called `title`."""
    first = clock.show(listed.min())
    last = clock.show(listed.max())
    extent = f"is at {first}" if first == last else f"runs from {first} to {last}"
    return DataError(
        f"The date at {where} is on another scale than {title}, which {extent}. Write both in the same way, and "
        "in the rates' unit."
    )


def checked_dates(timeline: Timeline, path: Array, times: Array, place: Place, clock: Clock) -> Array:
    """Return some times as dates on a timeline's scale.

    Real dates are refused if the timeline has numbers, and numbers if it has real dates, unless all the numbers are
    years. A time that comes before its path begins is refused too.

    Parameters
    ----------
    timeline : Timeline
    path, times : ndarray
        The path and the time of each row. The times are real dates or numbers.
    place : callable
        Describes a row for a message, given its number.
    clock : Clock
        The clock on which the times are read.
    """
    spans = timeline.spans
    dates = clock.on_scale(times)
    is_same_kind = (times.dtype.kind == "M") == spans.clock.has_dates
    if not is_same_kind:
        all_are_years = clock.unit == "year" and are_years(np.append(dates, spans.listed_dates))
        if not all_are_years:
            raise _on_another_scale(place(0), "the game's calendar", spans.listed_dates, spans.clock)
    return dates_within(timeline, path, dates, place)


def dates_within(timeline: Timeline, path: Array, dates: Array, place: Place) -> Array:
    """Return dates that are already on the timeline's scale, and refuse any that comes before its `path` begins.

    A date that is early only by rounding error is moved to its path's beginning.
    """
    spans = timeline.spans
    is_early = dates < spans.begin[path] - _BEGINNING_TOLERANCE
    if is_early.any():
        row = int(is_early.argmax())
        raise DataError(
            f"The calendar begins only at {spans.clock.show(spans.begin[path[row]])}, and is needed at "
            f"{place(row)} ({is_early.sum():,} in all). Give every Calendar a row at or before that date, on the same "
            "scale; or leave out what comes earlier."
        )
    return np.maximum(dates, spans.begin[path])


def check_sample_scale(schedule: Schedule, clock: Clock, where: str) -> None:
    """Refuse a schedule whose dates are so far from a sample's that none of its changes could matter.

    `clock` is the sample's clock, and `where` names the sample's first row in the message.
    """
    if clock.first is None or clock.last is None:
        return
    listed = schedule.listed_dates
    if not len(listed):
        return
    schedule_counts_years = schedule.unit is not None or (clock.unit == "year" and are_years(listed))
    if schedule_counts_years and clock.counts_years:
        return

    if schedule.role == "deadline":
        # A deadline may well be far ahead. But it cannot be a calendar year if the sample's times are not years.
        is_suspect = schedule_counts_years
    elif schedule.role == "revision":
        is_suspect = schedule_counts_years or clock.counts_years
    else:
        # A calendar is suspect if it does change, and all its changes are over before the sample begins.
        n_paths = len(schedule.starts) - 1
        is_suspect = len(schedule.date) > n_paths and clock.first > listed.max()
    if is_suspect and are_far_apart(np.array([clock.first, clock.last]), listed):
        raise _on_another_scale(where, schedule.title, listed, schedule.clock)


def check_together(schedules: Sequence[Schedule], states: Sequence[str]) -> None:
    """Refuse a game's schedules if they use one name twice, or if their dates are on different scales.

    `states` holds the names of the state's columns, which no schedule may use. Any deadline must come after the
    calendars in `schedules`.
    """
    variables = [name for schedule in schedules if schedule.role != "revision" for name in schedule.columns]
    names = pd.Index([*states, "player", "np", *variables])
    if names.has_duplicates:
        raise SpecificationError(
            f"{listing(names[names.duplicated()])} is in a Calendar and also in another, in markets= or among the "
            "states. Each variable needs one source: rename or drop one."
        )

    dated = [schedule for schedule in schedules if schedule.role in ("calendar", "deadline")]
    for first, second in itertools.combinations(dated, 2):
        first_start = first.listed_dates.min()
        ends_before_start = second.role == "deadline" and second.listed_dates.max() <= first_start
        if _are_on_different_scales(first, second) or ends_before_start:
            raise DataError(
                f"The dates of {first.title}, from {first.clock.show(first_start)}, and those of {second.title}, from "
                f"{second.clock.show(second.listed_dates.min())}, are on different scales, or the game ends before it "
                "begins. Write them alike."
            )


def _are_on_different_scales(calendar: Schedule, other: Schedule) -> bool:
    """Tell whether the dates of a calendar cannot be on one scale with those of another calendar or a deadline."""
    dates = calendar.listed_dates
    other_dates = other.listed_dates
    if calendar.unit != other.unit:
        # Real dates can be mixed with numbers only if the unit is the year and the numbers are years.
        mixes_dates_and_numbers = {calendar.unit, other.unit} == {"year", None}
        return not (mixes_dates_and_numbers and are_years(np.append(dates, other_dates)))
    # Distance is no sign of a mistake for a deadline, or for a calendar that has a single date.
    both_change = min(np.ptp(dates), np.ptp(other_dates)) > 0
    return bool(other.role == "calendar" and both_change and are_far_apart(dates, other_dates))
