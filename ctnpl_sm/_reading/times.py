"""Read times: numbers as they are; dates, periods and their spellings in a stated unit.

Months and years differ in length, so dates that sit on a monthly, quarterly or yearly calendar are
counted in whole months. Their gaps then come out exactly equal.
"""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_numbers, as_text, distinct, is_plain_numeric
from ctnpl_sm._reading.dates import Refusal, parse_dates
from ctnpl_sm._reading.frames import Place, Source
from ctnpl_sm._reading.zones import Written
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, listing

DAYS = {"year": 365.25, "quarter": 365.25 / 4, "month": 365.25 / 12, "week": 7.0, "day": 1.0}
DAYS |= {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
EARLIEST_YEAR, LATEST_YEAR = 1500, 2500  # between which a number may be a year
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_CALENDAR_SLACK = 1.3  # the longest period of a calendar over its shortest, as for retailers' 4-4-5 weeks
# Each packed form: its name, the width and the range of its last part, the range of the rest, and the distinct
# values that it takes to recognise it.
_PACKED = (
    ("yyyyq", 10, (1, 4), (1700, 2200), 5),
    ("yyyymm", 100, (1, 12), (1700, 2200), 2),
    ("yyyyww", 100, (1, 53), (1700, 2200), 4),
    ("yyyyddd", 1000, (1, 366), (1700, 2200), 4),
    ("yyyymmdd", 10_000, (101, 1231), (1700, 2200), 2),
    ("mmyyyy or mmddyyyy", 10_000, (1900, 2100), (1, 3112), 6),
    ("yymm", 100, (1, 12), (0, 99), 8),
    ("yymmdd", 10_000, (101, 1231), (0, 99), 8),
)


class Ticks(NamedTuple):
    """Times as whole counts, whose differences divided by `per_unit` are gaps in the rates' unit."""

    counts: Array
    per_unit: float


def read_times(source: Source, key: Key, role: str, place: Place) -> Written:
    """Read one column with `parse_times`, or a year's column together with a month's or a quarter's."""
    names = source.key(key)
    parts = [source.column(name, role) for name in names]
    if len(parts) == 1:
        return parse_times(parts[0], names[0], place)
    kind = str(names[-1]).strip().lower()[:1]
    if len(parts) != 2 or kind not in ("m", "q"):
        raise DataError(f"A time in two columns must be like ['year', 'month'] or ['year', 'quarter'], not {key!r}.")
    (year, years), (part, labels) = map(distinct, parts)
    part_text = as_text(labels).str.replace(r"\.0$", "", regex=True).str.replace(r"^[Qq]?(?=\d)", kind, regex=True)
    text = np.append(as_text(years).str[:4], "")[year] + " " + np.append(part_text, "")[part]
    return parse_times(pd.Series(text).where((year >= 0) & (part >= 0)), str(key), place)


def read_time_pair(source: Source, first: Column, second: Column, role: str) -> tuple[Written, Written]:
    """Read two columns of times, such as openings and closings, so that either can settle how both are written."""
    columns = [source.column(first, "a time"), source.column(second, role)]
    is_text = [
        not is_plain_numeric(x) and distinct(x)[1].inferred_type in ("string", "mixed", "mixed-integer")
        for x in columns
    ]
    is_years = [is_plain_numeric(x) and x.dropna().between(1700, 2200).all() for x in columns]
    if not any(is_text) or not all(np.logical_or(is_text, is_years)):
        return parse_times(columns[0], first, source.place), parse_times(columns[1], second, source.place)
    both = pd.concat([column.astype(object) for column in columns], ignore_index=True)

    def place(row: int) -> str:
        return f"{source.place(row % len(source))}, column {(first, second)[row // len(source)]!r}"

    times = parse_times(both, f"{first} or {second}", place)
    return times._replace(values=times.values[: len(source)]), times._replace(values=times.values[len(source) :])


def parse_times(column: pd.Series, name: Column, place: Place) -> Written:
    """Read a column as numbers, datetime64 or timedelta64, with NaN or NaT where it is missing."""
    if is_plain_numeric(column):
        times = column.to_numpy()
    else:
        codes, values = distinct(column)

        def refuse(bad: Array, reason: str) -> DataError:
            first = int(np.argmax(bad))
            row = int(np.argmax(codes == first))
            return DataError(f"Column {name!r} is {listing([values[first]])} at {place(row)}. {reason}")

        parsed = _parse_distinct(values, name, refuse)
        blank = np.array("NaT" if parsed.values.dtype.kind in "mM" else "nan").astype(parsed.values.dtype)
        times = np.append(parsed.values, blank)[codes]
        if times.dtype.kind in "mM":
            return parsed._replace(values=times)
    if times.dtype == np.float32:  # by way of its shortest spelling, so that 2010.1 stays 2010.1
        codes, values = pd.factorize(times, use_na_sentinel=False)
        times = values.astype(str).astype(float)[codes]
    times = times.astype(float if times.dtype.kind == "f" else np.int64, copy=False)
    if np.isinf(times).any():
        raise DataError(f"Column {name!r} is infinite at {place(int(np.isinf(times).argmax()))}; correct it.")
    if form := _packed_form(times):
        raise DataError(
            f"Column {name!r} looks like dates written as {form} (at {place(int(np.nanargmin(times)))}), whose "
            "differences are not times in the rates' unit. Convert it with pd.to_datetime or to periods; if it "
            f"really counts time in that unit, {'add 100 to it' if np.nanmax(times) < 100 else 'subtract its minimum'}."
        )
    return Written(times)


def _packed_form(times: Array) -> str | None:
    """Recognise calendar dates that were packed into numbers."""
    low, high = np.fmin.reduce(times), np.fmax.reduce(times)
    if not 0 <= low < high < 31_130_000 or high < 50:
        return None
    values = np.sort(pd.unique(times[~np.isnan(times)]))
    if high < 100:
        gaps = np.sort(np.diff(values))
        wraps = gaps[-1] > 50 and low + 100 - high <= max(gaps[:-1].max(initial=0), 1) <= 10
        return "two-digit years that pass from 99 to 00" if wraps else None
    if low >= 1700 and high < 2201:
        hundredths = np.round(values % 1 * 100, 1)
        if len(set(values // 1)) > 1 and len(set(hundredths)) > 2:
            for form, parts in (("yyyy.q", (10, 20, 30, 40)), ("yyyy.mm", range(1, 13))):
                if np.isin(hundredths, parts).all():
                    return form
        return None
    for form, width, (first, last), (earliest, latest), least in _PACKED if not np.any(values % 1) else ():
        rest, part = np.divmod(values, width)
        in_range = earliest <= rest[0] and rest[-1] <= latest and first <= part.min() and part.max() <= last
        if in_range and len(values) >= least and (rest[0] < rest[-1] or (earliest == 1700 and form != "yyyyww")):
            return form
    if low > 3000 and high < 60_000 and len(values) > 2 and not np.any(values % 1):
        days = values.astype(np.int64)
        if any(_on_calendar(np.datetime64(epoch, "D") + days, False) for epoch in ("1899-12-30", "1960-01-01")):
            return "the day numbers of a spreadsheet or of Stata"
    return None


def _parse_distinct(values: pd.Index, name: Column, refuse: Refusal) -> Written:
    if values.dtype == object and len(values):
        if all(isinstance(value, datetime.date | np.datetime64) for value in values):
            tz = getattr(values[0], "tzinfo", None)
            values = pd.DatetimeIndex(pd.to_datetime(values, utc=tz is not None))
            values = values if tz is None else values.tz_convert(tz)
        else:
            values = pd.Index(values.tolist())
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        return Written.of_dates(values)
    if isinstance(values, pd.TimedeltaIndex):
        return Written(values.to_numpy().astype("m8[us]"))
    numbers, text = as_numbers(values, name), as_text(values).str.normalize("NFKC")
    if not np.isnan(numbers).any():
        return Written(numbers)
    is_year = (numbers % 1 == 0) & (numbers >= 1700) & (numbers <= 2200)
    if np.array_equal(is_year, ~np.isnan(numbers)):  # beside dates, a bare year is its first day
        return parse_dates(text.where(~is_year, text.str[:4] + "-01-01"), np.zeros(len(text), bool), refuse)
    return parse_dates(text, ~np.isnan(numbers), refuse)


def read_time(date: Time, argument: str) -> Written:
    """Read one date that is given as an argument, as an array of one."""
    is_one = pd.api.types.is_scalar(date) and not isinstance(date, bool) and not pd.isna(date)
    if is_one and not pd.isna((written := parse_times(pd.Series([date]), argument, lambda _: "the argument")).values):
        return written
    raise DataError(f"{argument} must be one date, as a number or a real date, not {date!r}.")


def are_years(dates: Array) -> bool:
    """Tell whether numbers can stand beside real dates."""
    return bool(np.all((dates > EARLIEST_YEAR) & (dates < LATEST_YEAR)))


def _on_calendar(dates: Array, business_days: bool) -> bool:
    """Tell whether dates all sit at the same point of their months."""
    dates = pd.unique(dates)
    days, months = dates.astype("M8[D]"), dates.astype("M8[M]")
    first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
    if np.ptp(dates - days) != np.timedelta64(0):
        return False
    anchors = [np.minimum(first + (days - first).max(), last)]
    if business_days:
        anchors += [np.busday_offset(first, 0, roll="forward"), np.busday_offset(last, 0, roll="backward")]
    return any(np.array_equal(days, anchor) for anchor in anchors)


def count_ticks(times: Array, unit: str, periodic: bool) -> Ticks:
    """Put parsed times, none missing, on one scale. `periodic` admits first and last business days."""
    if times.dtype.kind not in "mM":
        return Ticks(times, 1.0)
    if times.dtype.kind == "M" and unit in _MONTHS and _on_calendar(times, periodic):
        return Ticks(times.astype("M8[M]").astype(np.int64), _MONTHS[unit])
    return Ticks(times.astype(np.int64), 86_400e6 * DAYS[unit])


def one_period(gaps: Array) -> Array:
    """Mark the gaps that are as short as the shortest, but for the unevenness of a calendar."""
    shortest = gaps.min(initial=np.inf)
    counted = shortest < 20 and not np.any(gaps % 1)  # 4 periods and 5 are different; 28 days and 31 are not
    return gaps < shortest * (1.001 if counted else _CALENDAR_SLACK)


def calendar_gaps(times: Array) -> Array:
    """Measure the gaps between sorted times, in whole months if they sit on a calendar."""
    return np.diff(count_ticks(times, "year", periodic=True).counts).astype(float)


def as_years(times: Array) -> Array:
    """Write dates as years with a fraction, and durations in years. Numbers stay as they are."""
    if times.dtype.kind == "M":
        year = times.astype("M8[Y]")
        start, end = year.astype(times.dtype), (year + 1).astype(times.dtype)
        return 1970 + year.astype(np.int64) + (times - start) / (end - start)
    return times / np.timedelta64(8766, "h") if times.dtype.kind == "m" else times.astype(float)


def from_years(years: Array) -> Array:
    """Undo `as_years` for dates, to the nearest second."""
    whole = np.floor(years)
    year = (whole - 1970).astype(np.int64).astype("M8[Y]")
    start, end = year.astype("M8[s]"), (year + 1).astype("M8[s]")
    return (start + np.round((years - whole) * (end - start).astype(float)).astype("m8[s]")).astype("M8[us]")
