"""Check that the dates of a game's schedules, and those that meet them later, lie on one scale."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.frames import Place
from ctnpl_sm._reading.times import are_years
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.timeline import Timeline

_OTHER_SCALE = 5.0  # so many times their own spans apart, two sets of dates are on different scales


def are_far_apart(first: Array, second: Array) -> bool:
    """Tell whether two sets of dates lie so far apart that they cannot be on one scale."""
    between = max(first.min() - second.max(), second.min() - first.max())
    return bool(between > max(_OTHER_SCALE * (np.ptp(first) + np.ptp(second)), 100.0))


def _on_another_scale(where: str, schedules: str, listed: Array, clock: Clock) -> DataError:
    first, last = map(clock.show, (listed.min(), listed.max()))
    extent = f"is at {first}" if first == last else f"runs from {first} to {last}"
    return DataError(
        f"The date at {where} is on another scale than {schedules}, which {extent}. Write both in the same way, and "
        "in the rates' unit."
    )


def checked_dates(timeline: Timeline, path: Array, times: Array, place: Place, clock: Clock) -> Array:
    """Put times of some paths on a timeline's scale. Refuse any of another kind, or before its path begins."""
    spans, dates = timeline.spans, clock.on_scale(times)
    is_same_kind = (times.dtype.kind == "M") == spans.clock.has_dates
    if not is_same_kind and not (clock.unit == "year" and are_years(np.append(dates, spans.listed_dates))):
        raise _on_another_scale(place(0), "the game's calendar", spans.listed_dates, spans.clock)
    return dates_within(timeline, path, dates, place)


def dates_within(timeline: Timeline, path: Array, dates: Array, place: Place) -> Array:
    """Refuse dates on the scale that come before their paths begin."""
    spans = timeline.spans
    if (is_early := dates < spans.begin[path] - 1e-9).any():
        row = int(is_early.argmax())
        raise DataError(
            f"The calendar begins only at {spans.clock.show(spans.begin[path[row]])}, and is needed at "
            f"{place(row)} ({is_early.sum():,} in all). Give every Calendar a row at or before that date, on the same "
            "scale; or leave out what comes earlier."
        )
    return np.maximum(dates, spans.begin[path])


def check_sample_scale(schedule: Schedule, clock: Clock, where: str) -> None:
    """Refuse a schedule whose numeric dates are so far from a sample's that none of its changes could matter."""
    if clock.first is None or clock.last is None or not len(listed := schedule.listed_dates):
        return
    sample = np.array([clock.first, clock.last])
    is_in_calendar = schedule.unit is not None or (clock.unit == "year" and are_years(listed))
    if is_in_calendar and clock.counts_years:
        return
    if schedule.role == "deadline":  # it may be far ahead, but it is no year if the sample's times are not
        is_wrong = is_in_calendar and are_far_apart(sample, listed)
    elif schedule.role == "revision":
        is_wrong = (is_in_calendar or clock.counts_years) and are_far_apart(sample, listed)
    else:
        has_changes = len(schedule.date) > len(schedule.starts) - 1
        is_wrong = has_changes and clock.first > listed.max() and are_far_apart(sample, listed)
    if is_wrong:
        raise _on_another_scale(where, schedule.title, listed, schedule.clock)


def check_together(schedules: Sequence[Schedule], states: Sequence[str]) -> None:
    """Refuse schedules that use one name twice, or whose dates are on different scales."""
    sources = [one for one in schedules if one.role != "revision"]
    names = pd.Index([*states, "player", "np", *(name for one in sources for name in one.columns)])
    if names.has_duplicates:
        raise SpecificationError(
            f"{listing(names[names.duplicated()])} is in a Calendar and also in another, in markets= or among the "
            "states. Each variable needs one source: rename or drop one."
        )
    dated = [one for one in schedules if one.role in ("calendar", "deadline")]
    for one, other in itertools.combinations(dated, 2):
        first, second = one.listed_dates, other.listed_dates
        if one.unit == other.unit:
            clash = other.role == "calendar" and are_far_apart(first, second) and min(np.ptp(first), np.ptp(second)) > 0
        else:
            clash = {one.unit, other.unit} != {"year", None} or not are_years(np.append(first, second))
        if clash or (other.role == "deadline" and second.max() <= first.min()):
            raise DataError(
                f"The dates of {one.title}, from {one.clock.show(first.min())}, and those of {other.title}, from "
                f"{other.clock.show(second.min())}, are on different scales, or the game ends before it begins. "
                "Write them alike."
            )
