"""What changes on known dates: a calendar of variables, and a deadline."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import Typed
from ctnpl_sm._reading.frames import Place, Source
from ctnpl_sm._reading.ids import read_ids
from ctnpl_sm._reading.times import DAYS, parse_times, read_times
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, SpecificationError, check_option, listing
from ctnpl_sm.games.specification import Deadline
from ctnpl_sm.games.states.markets import Markets, differ, read_covariate, without_strays
from ctnpl_sm.games.states.schedule import ENDED, Schedule, on_clock, show_date
from ctnpl_sm.games.states.timeline import Timeline

_FAR = 100.0  # discount times, beyond which a deadline has no effect in double precision
_FARTHEST = 1e4  # units of time, beyond which a very patient firm's values would swamp their differences
_OTHER_SCALE = 5.0  # so many times their own spans apart, two sets of dates are on different scales


def read_date(date: Time, argument: str, unit: str = "year") -> tuple[float, bool]:
    """Put one such date on the clock; also tell whether it is a real date."""
    times = read_time(date, argument)
    return float(on_clock(times, unit)[0]), times.dtype.kind == "M"


def checked_dates(timeline: Timeline, path: Array, times: Array, place: Place, unit: str | None = None) -> Array:
    """Put times of some paths on a timeline's clock. Refuse any before its path begins, or on another scale."""
    spans, dates, is_real = timeline.spans, timeline.clock(times), times.dtype.kind == "M"
    own, listed = spans.unit or "year", spans.listed_dates
    if times.dtype.kind in "mM" and unit not in (None, own):
        raise DataError(
            f"The rates' unit is the {unit} here, and the {own} in the game's calendar. Give the Calendar, and any "
            f"Deadline, real dates and time_unit={unit!r}."
        )
    mixed = is_real != (spans.unit is not None) and not (own == "year" and are_years(np.append(dates, listed)))
    has_changes = len(spans.date) > len(spans.begin)
    is_early = dates < spans.begin[path] - 1e-9
    if mixed or (has_changes and dates.min() > listed.max() and are_far_apart(dates, listed)):
        first, last = (show_date(date, spans.unit) for date in (listed.min(), listed.max()))
        raise DataError(
            f"The date at {place(0)} is on another scale than the game's calendar, which runs from {first} to {last}. "
            "Write both in the same way, and in the rates' unit."
        )
    if is_early.any():
        row = int(is_early.argmax())
        raise DataError(
            f"The calendar begins only at {show_date(spans.begin[path[row]], spans.unit)}, and is needed at "
            f"{place(row)} ({is_early.sum():,} in all). Give every Calendar a row at or before that date, on the same "
            "scale; or leave out what comes earlier."
        )
    return np.maximum(dates, spans.begin[path])


def are_far_apart(first: Array, second: Array) -> bool:
    """Tell whether two sets of dates lie so far apart that they cannot be on one scale."""
    between = max(first.min() - second.max(), second.min() - first.max())
    return bool(between > max(_OTHER_SCALE * (np.ptp(first) + np.ptp(second)), 100.0))


def are_years(dates: Array) -> bool:
    """Tell whether numbers can stand beside real dates."""
    return bool(np.all((dates > 1500) & (dates < 2500)))


def read_time(date: Time, argument: str) -> Array:
    """Read one date that is given as an argument, as an array of one."""
    is_one = pd.api.types.is_scalar(date) and not isinstance(date, bool) and not pd.isna(date)
    if not is_one or pd.isna(times := parse_times(pd.Series([date]), argument, lambda _: "the argument")).any():
        raise DataError(f"{argument} must be one date, as a number or a real date, not {date!r}.")
    return times


class Calendar:
    """Variables that follow the calendar, and what firms foresee of them.

    A row holds from its date to the next, and the last for ever. Payoffs, features, rates and `when` see the columns.

    Parameters
    ----------
    data : DataFrame
        A row for each date, or for each market and date, in any order. Every other column is a variable, and may be
        continuous. It is never changed.
    time : str, default "time"
        The column of dates: numbers or real dates, as in a panel. They need not be the panel's own.
    market : str, optional
        The column of ids, if each market has its own path.
    known : {"always", "never"} or date, default "always"
        Firms foresee the whole path; or expect today's values to last, so that each change is a surprise; or do that
        until a date, and then learn the whole path.
    time_unit : str, default "year"
        The rates' unit, as in `SnapshotModel`. It matters only for real dates.

    Raises
    ------
    DataError
        If a value or a date is missing, or one date has two values. The message names the market and the date.

    Examples
    --------
    >>> Calendar(pd.DataFrame({"year": [2010, 2016], "tax": [0, 1]}), time="year", known=2014)
    <Calendar: tax; common to all markets, 2010 to 2016; known=2014: foreseen from then>
    """

    def __init__(
        self,
        data: pd.DataFrame,
        time: Key = "time",
        market: Key = None,
        known: Time = "always",
        time_unit: str = "year",
    ) -> None:
        check_option("time_unit", time_unit, DAYS)
        source = Source(data, "The rows of a Calendar").without_empty_rows()
        when = [source.column(name, "the date; set time= to its name") for name in source.key(time)]
        role = "the market; set market= to its name, or leave it out for a path that all share"
        ids = [] if market is None else [source.column(name, role) for name in source.key(market)]

        def place(row: int) -> str:
            where, date = ("/".join(str(column.iloc[row]) for column in key) for key in (ids, when))
            return f"market {where}, date {date}" if ids else f"date {date}"

        owner, labels = (np.zeros(len(source), int), None) if market is None else read_ids(source, market, role)
        times = read_times(source, time, "the date", place)
        if (blank := (owner < 0) | pd.isna(times)).any():
            row = int(blank.argmax())
            raise DataError(
                f"A Calendar's row at {place(row)} ({source.place(row)}) lacks its "
                f"{'market' if owner[row] < 0 else 'date'}. Fill it in, or drop the row."
            )
        if times.dtype.kind == "m" and time_unit != "year":
            raise DataError(f"Column {time!r} of a Calendar holds durations. Give them as numbers of {time_unit}s.")
        keys = [source.matches(name)[0] for name in (*source.key(time), *(source.key(market) if ids else ()))]
        read = _read_variables(source, keys, place)
        dates = on_clock(times, time_unit)
        order = np.lexsort((dates, owner))
        columns = {name: found.values[order] for name, found in read.items()}
        repeats = np.append(False, (np.diff(owner[order]) == 0) & (np.diff(dates[order]) == 0))
        for name, values in columns.items():
            if (clash := repeats & differ(values, np.roll(values, 1))).any():
                row = int(clash.argmax())
                advice = "" if ids else " If each market has its own path, name the column of ids with market=."
                raise DataError(
                    f"A Calendar gives {name!r} two values at {place(order[row])}: {values[row - 1]} and "
                    f"{values[row]}. Keep one row for each date.{advice}"
                )
        columns = {name: values[~repeats] for name, values in columns.items()}
        self.schedule = dataclasses.replace(
            Schedule.of_rows("calendar", labels, owner[order[~repeats]], dates[order[~repeats]], columns),
            categories={name: (x.levels, x.is_ordered) for name, x in read.items() if x.levels is not None},
            known=_read_known(known, dates, times.dtype.kind == "M", time_unit),
            unit=time_unit if times.dtype.kind == "M" else None,
        )

    def __repr__(self) -> str:
        return f"<Calendar: {describe(self.schedule)}>"


def _read_variables(source: Source, keys: list[Column], place: Place) -> dict[str, Typed]:
    frame = without_strays(source.frame.drop(columns=keys, errors="ignore"))
    if frame.columns.has_duplicates or not frame.shape[1] or not all(isinstance(x, str) for x in frame.columns):
        raise DataError(
            f"A Calendar needs one or more columns besides {listing(keys)}, with distinct names that are strings."
        )
    own = Source(frame)
    return {name: read_covariate(own.column(name, "a variable"), name, "a Calendar", place) for name in frame.columns}


def _read_known(known: Time, dates: Array, are_real: bool, unit: str) -> float:
    if isinstance(known, str) and not re.search(r"\d", known):
        if known not in ("always", "never"):
            raise SpecificationError(f"known must be 'always', 'never' or a date, not {known!r}.")
        return -np.inf if known == "always" else np.inf
    date, is_real = read_date(known, "known=", unit)
    if is_real != are_real and unit == "year" and are_years(np.append(dates, date)):
        return date
    if is_real != are_real or are_far_apart(dates, np.array([date])):
        raise DataError(
            f"known={known!r} is on another scale than the Calendar's dates. Write it as they are written, or as "
            "'always' or 'never'."
        )
    return date


def describe(schedule: Schedule) -> str:
    """Say what a calendar holds, and what firms know of it."""
    first, last = (show_date(date, schedule.unit) for date in (schedule.date.min(), schedule.date.max()))
    paths = "common to all markets" if schedule.labels is None else f"{schedule.path.max() + 1:,} distinct path(s)"
    known = {-np.inf: "known='always': foreseen", np.inf: "known='never': each change a surprise"}.get(schedule.known)
    known = known or f"known={show_date(schedule.known, schedule.unit)}: foreseen from then"
    return f"{', '.join(schedule.columns)}; {paths}, {first}{'' if first == last else f' to {last}'}; {known}"


def describe_schedule(schedule: Schedule) -> str | None:
    """Give a summary's line on one schedule."""
    if schedule.role == "deadline":
        dates = schedule.listed_dates
        ends = dict.fromkeys(show_date(date, schedule.unit) for date in (dates.min(), dates.max()))
        return f"Deadline: {' to '.join(ends)}."
    if schedule.role == "markets":
        return f"Covariates: {', '.join(schedule.columns)}."
    return f"Calendar: {describe(schedule)}." if schedule.role == "calendar" else None


def deadline_schedule(deadline: Deadline, markets: Markets | None, discount_rate: float) -> Schedule:
    """Give the column that marks the end, from so long before it that firms do not yet care."""
    check_option("time_unit", deadline.time_unit, DAYS)
    if markets is not None and isinstance(deadline.date, str) and deadline.date in markets.covariates:
        labels = markets.labels
        times = parse_times(markets.frame()[deadline.date], deadline.date, lambda row: f"market {markets.labels[row]}")
        dates, is_real = on_clock(times, deadline.time_unit), times.dtype.kind == "M"
    elif isinstance(deadline.date, str) and not re.search(r"\d\d", deadline.date) and not deadline.date.isdigit():
        raise DataError(f"The Deadline's date, {deadline.date!r}, is neither a date nor a column of markets=.")
    else:
        date, is_real = read_date(deadline.date, "The Deadline's date", deadline.time_unit)
        labels, dates = None, np.array([date])
    reach = min(_FAR / discount_rate, max(_FARTHEST, 10 * np.abs(dates).max()))
    if is_real:  # a real date cannot be written from before the year 1
        reach = min(reach, 0.9 * dates.min())
    market, ended = np.divmod(np.arange(2 * len(dates)), 2)
    rows = Schedule.of_rows("deadline", labels, market, dates[market] - reach * (1 - ended), {ENDED: ended})
    return dataclasses.replace(rows, unit=deadline.time_unit if is_real else None)


Calendars: TypeAlias = Calendar | Sequence[Calendar] | None


def schedules_of(calendar: Calendars) -> list[Schedule]:
    """Read the argument calendar=."""
    listed = [calendar] if isinstance(calendar, Calendar | pd.DataFrame) else [] if calendar is None else calendar
    if not isinstance(listed, Sequence) or not all(isinstance(one, Calendar) for one in listed):
        raise SpecificationError(
            f"calendar= must be a Calendar or a list of them, as in Calendar(table, time='year'), not "
            f"{type(calendar).__name__}."
        )
    return [one.schedule for one in listed]


def check_together(schedules: Sequence[Schedule], states: Sequence[str]) -> None:
    """Refuse schedules that use one name twice, or whose dates are on different scales."""
    names = pd.Index([*states, "player", "np", *(name for one in schedules for name in one.columns)])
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
                f"The dates of {one.title}, from {show_date(first.min(), one.unit)}, and those of {other.title}, from "
                f"{show_date(second.min(), other.unit)}, are on different scales, or the game ends before it begins. "
                "Write them alike, with one time_unit=."
            )
