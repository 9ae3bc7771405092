"""Read columns of times, and measure the gaps between times.

Numbers are taken as they are. Dates, periods and durations, and text that spells dates, are parsed, and their gaps are
measured in a stated unit. Numbers that look like dates in disguise, such as 202004 for April 2020, are refused.

Months and years differ in length. Dates that sit on a monthly, quarterly or yearly calendar are therefore counted in
whole months, so that their gaps come out exactly equal.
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

# The length of each unit of time, in days.
DAYS = {
    "year": 365.25,
    "quarter": 365.25 / 4,
    "month": 365.25 / 12,
    "week": 7.0,
    "day": 1.0,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86400,
}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}  # the length of the longer units, in months
_MICROSECONDS_PER_DAY = 86_400e6

# A number may be a year if it lies strictly between these two.
EARLIEST_YEAR = 1500
LATEST_YEAR = 2500
# The narrower range in which a number is taken for a year when it stands among dates, or is part of a packed date.
_FIRST_LIKELY_YEAR = 1700
_LAST_LIKELY_YEAR = 2200
_LIKELY_YEARS = (_FIRST_LIKELY_YEAR, _LAST_LIKELY_YEAR)

# The most that one period of a calendar can exceed the shortest, as a ratio. Retailers have months of 4, 4 and 5 weeks.
_MAX_CALENDAR_PERIOD_RATIO = 1.3
# The same ratio for gaps that count periods, which may differ only by rounding.
_MAX_COUNTED_PERIOD_RATIO = 1.001
# Whole gaps count periods if the shortest is below this. 4 periods and 5 are different gaps, but 28 days and 31 are
# both a month.
_COUNTED_GAP_LIMIT = 20

# Every packed date is below this number. The largest begin with 3112, for 31 December.
_PACKED_DATE_LIMIT = 31_130_000
# The range of the day numbers that are recognised, and the days from which spreadsheets and Stata count.
_LOWEST_DAY_NUMBER = 3000
_HIGHEST_DAY_NUMBER = 60_000
_DAY_NUMBER_EPOCHS = ("1899-12-30", "1960-01-01")
# Two-digit years that pass from 99 to 00 leave one jump of more than this many years when they are sorted.
_HALF_CENTURY = 50
# The longest gap, in years, that such two-digit years may have apart from that jump.
_MAX_TWO_DIGIT_GAP = 10


class _PackedForm(NamedTuple):
    """A way to pack a date into a whole number, as ``head * base + tail``.

    Attributes
    ----------
    name : str
    base : int
    heads, tails : tuple of int
        The least and the greatest value of each of the two parts.
    min_distinct : int
        The number of distinct times that it takes to recognise the form.
    head_must_vary : bool
        Whether it also takes more than one value of the head.
    """

    name: str
    base: int
    heads: tuple[int, int]
    tails: tuple[int, int]
    min_distinct: int
    head_must_vary: bool = False

    def fits(self, values: Array) -> bool:
        """Tell whether sorted, distinct whole numbers look like dates in this form."""
        head, tail = np.divmod(values, self.base)
        heads_fit = self.heads[0] <= head[0] and head[-1] <= self.heads[1]
        tails_fit = self.tails[0] <= tail.min() and tail.max() <= self.tails[1]
        are_enough = len(values) >= self.min_distinct and (head[0] < head[-1] or not self.head_must_vary)
        return bool(heads_fit and tails_fit and are_enough)


_PACKED_FORMS = (
    _PackedForm("yyyyq", 10, heads=_LIKELY_YEARS, tails=(1, 4), min_distinct=5),
    _PackedForm("yyyymm", 100, heads=_LIKELY_YEARS, tails=(1, 12), min_distinct=2),
    _PackedForm("yyyyww", 100, heads=_LIKELY_YEARS, tails=(1, 53), min_distinct=4, head_must_vary=True),
    _PackedForm("yyyyddd", 1000, heads=_LIKELY_YEARS, tails=(1, 366), min_distinct=4),
    _PackedForm("yyyymmdd", 10_000, heads=_LIKELY_YEARS, tails=(101, 1231), min_distinct=2),
    _PackedForm("mmyyyy or mmddyyyy", 10_000, heads=(1, 3112), tails=(1900, 2100), min_distinct=6, head_must_vary=True),
    _PackedForm("yymm", 100, heads=(0, 99), tails=(1, 12), min_distinct=8, head_must_vary=True),
    _PackedForm("yymmdd", 10_000, heads=(0, 99), tails=(101, 1231), min_distinct=8, head_must_vary=True),
)


class Ticks(NamedTuple):
    """Times as counts of a *tick*, which is a month or a microsecond. Numeric times are their own counts.

    Attributes
    ----------
    counts : ndarray
    per_unit : float
        The number of ticks in the rates' unit. A difference of counts, divided by this, is a gap in that unit.
    """

    counts: Array
    per_unit: float


def read_times(source: Source, key: Key, role: str, place: Place) -> Written:
    """Read a table's times from one column, or from a column of years together with one of months or quarters.

    The first letter of the second column's name says whether it holds months or quarters. In messages, `role` says
    what the times are needed for and `place` describes a row.
    """
    names = source.key(key)
    columns = [source.column(name, role) for name in names]
    if len(columns) == 1:
        return parse_times(columns[0], names[0], place)

    letter = str(names[-1]).strip().lower()[:1]
    if len(columns) != 2 or letter not in ("m", "q"):
        raise DataError(f"A time in two columns must be like ['year', 'month'] or ['year', 'quarter'], not {key!r}.")
    year_codes, years = distinct(columns[0])
    part_codes, parts = distinct(columns[1])

    # Join the two columns as text, such as "2010 q1", "2010 m3" or "2010 March".
    year_text = as_text(years).str[:4]
    part_text = as_text(parts).str.replace(r"\.0$", "", regex=True)
    part_text = part_text.str.replace(r"^[Qq]?(?=\d)", letter, regex=True)
    text = np.append(year_text, "")[year_codes] + " " + np.append(part_text, "")[part_codes]
    return parse_times(pd.Series(text).where((year_codes >= 0) & (part_codes >= 0)), str(key), place)


def read_time_pair(source: Source, first: Column, second: Column, role: str) -> tuple[Written, Written]:
    """Read two columns of times, such as openings and closings, and return the times of each.

    If one column is text, and the other is text or years, they are parsed as one column, so that either can settle how
    both are written. `role` says in messages what the second column is needed for.
    """
    columns = [source.column(first, "a time"), source.column(second, role)]
    is_text = [_holds_text(column) for column in columns]
    is_years = [_holds_years(column) for column in columns]
    if not any(is_text) or not all(np.logical_or(is_text, is_years)):
        return parse_times(columns[0], first, source.place), parse_times(columns[1], second, source.place)

    n_rows = len(source)
    stacked = pd.concat([column.astype(object) for column in columns], ignore_index=True)

    def place(stacked_row: int) -> str:
        name = first if stacked_row < n_rows else second
        return f"{source.place(stacked_row % n_rows)}, column {name!r}"

    times = parse_times(stacked, f"{first} or {second}", place)
    return times._replace(values=times.values[:n_rows]), times._replace(values=times.values[n_rows:])


def _holds_text(column: pd.Series) -> bool:
    """Tell whether a column holds strings, or a mixture of types."""
    if is_plain_numeric(column):
        return False
    _, values = distinct(column)
    return values.inferred_type in ("string", "mixed", "mixed-integer")


def _holds_years(column: pd.Series) -> bool:
    """Tell whether a column is numeric, and every entry that is not missing is likely to be a year."""
    return is_plain_numeric(column) and bool(column.dropna().between(_FIRST_LIKELY_YEAR, _LAST_LIKELY_YEAR).all())


def parse_times(column: pd.Series, name: Column, place: Place) -> Written:
    """Read a column as numbers, datetime64 or timedelta64, with NaN or NaT where an entry is missing.

    In messages, `name` is the column's name and `place` describes a row.
    """
    if is_plain_numeric(column):
        return Written(_checked_numbers(column.to_numpy(), name, place))

    codes, values = distinct(column)

    def refuse(is_bad: Array, reason: str) -> DataError:
        first_bad = int(np.argmax(is_bad))
        row = int(np.argmax(codes == first_bad))
        return DataError(f"Column {name!r} is {listing([values[first_bad]])} at {place(row)}. {reason}")

    parsed = _parse_distinct(values, name, refuse)
    are_numbers = parsed.values.dtype.kind not in "mM"
    blank = np.array("nan" if are_numbers else "NaT").astype(parsed.values.dtype)
    times = np.append(parsed.values, blank)[codes]
    if are_numbers:
        return Written(_checked_numbers(times, name, place))
    return parsed._replace(values=times)


def _checked_numbers(times: Array, name: Column, place: Place) -> Array:
    """Return numeric times as float64 or int64, and refuse times that are infinite or that look like packed dates."""
    if times.dtype == np.float32:
        # Converting by way of the shortest spelling keeps 2010.1 from becoming 2010.0999755859375.
        codes, values = pd.factorize(times, use_na_sentinel=False)
        times = values.astype(str).astype(float)[codes]
    times = times.astype(float if times.dtype.kind == "f" else np.int64, copy=False)
    if np.isinf(times).any():
        raise DataError(f"Column {name!r} is infinite at {place(int(np.isinf(times).argmax()))}; correct it.")

    form = _packed_form(times)
    if form is not None:
        way_out = "add 100 to it" if np.nanmax(times) < 100 else "subtract its minimum"
        raise DataError(
            f"Column {name!r} looks like dates written as {form} (at {place(int(np.nanargmin(times)))}), whose "
            "differences are not times in the rates' unit. Convert it with pd.to_datetime or to periods; if it "
            f"really counts time in that unit, {way_out}."
        )
    return times


def _packed_form(times: Array) -> str | None:
    """Name the form in which numeric times seem to pack calendar dates, or return None if they look like real times."""
    low, high = np.fmin.reduce(times), np.fmax.reduce(times)
    if not 0 <= low < high < _PACKED_DATE_LIMIT or high < _HALF_CENTURY:
        return None
    values = np.sort(pd.unique(times[~np.isnan(times)]))

    if high < 100:
        return "two-digit years that pass from 99 to 00" if _wrap_at_century(values) else None
    if low >= _FIRST_LIKELY_YEAR and high < _LAST_LIKELY_YEAR + 1:
        return _decimal_form(values)
    if np.any(values % 1):
        return None
    for form in _PACKED_FORMS:
        if form.fits(values):
            return form.name
    if _are_day_numbers(values):
        return "the day numbers of a spreadsheet or of Stata"
    return None


def _wrap_at_century(values: Array) -> bool:
    """Tell whether sorted, distinct numbers below 100 look like two-digit years that pass from 99 to 00.

    They do if they have one long jump, and the gap from the largest round to the smallest is like the other gaps.
    """
    gaps = np.sort(np.diff(values))
    jump = gaps[-1]
    longest_other_gap = max(gaps[:-1].max(initial=0), 1)
    gap_across_century = values[0] + 100 - values[-1]
    return bool(jump > _HALF_CENTURY and gap_across_century <= longest_other_gap <= _MAX_TWO_DIGIT_GAP)


def _decimal_form(years: Array) -> str | None:
    """Name the form of distinct years whose decimals are a quarter (2010.4) or a month (2010.12), or return None."""
    hundredths = np.round(years % 1 * 100, 1)
    are_enough = len(set(years // 1)) > 1 and len(set(hundredths)) > 2
    if not are_enough:
        return None
    if np.isin(hundredths, (10, 20, 30, 40)).all():
        return "yyyy.q"
    if np.isin(hundredths, range(1, 13)).all():
        return "yyyy.mm"
    return None


def _are_day_numbers(values: Array) -> bool:
    """Tell whether sorted, distinct whole numbers, read as days since an epoch, all fall on one day of the month."""
    if values[0] <= _LOWEST_DAY_NUMBER or values[-1] >= _HIGHEST_DAY_NUMBER or len(values) <= 2:
        return False
    days = values.astype(np.int64)
    return any(_on_calendar(np.datetime64(epoch, "D") + days, business_days=False) for epoch in _DAY_NUMBER_EPOCHS)


def _parse_distinct(values: pd.Index, name: Column, refuse: Refusal) -> Written:
    """Parse a column's distinct values as dates, durations or numbers. A period stands for its start."""
    if values.dtype == object and len(values):
        values = _with_inferred_type(values)
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        return Written.of_dates(values)
    if isinstance(values, pd.TimedeltaIndex):
        return Written(values.to_numpy().astype("m8[us]"))

    numbers = as_numbers(values, name)
    text = as_text(values).str.normalize("NFKC")
    is_number = ~np.isnan(numbers)
    if is_number.all():
        return Written(numbers)
    is_year = (numbers % 1 == 0) & (numbers >= _FIRST_LIKELY_YEAR) & (numbers <= _LAST_LIKELY_YEAR)
    if np.array_equal(is_year, is_number):
        # Among dates, a bare year stands for its first day.
        text = text.where(~is_year, text.str[:4] + "-01-01")
        is_number = np.zeros(len(text), bool)
    return parse_dates(text, is_number, refuse)


def _with_inferred_type(values: pd.Index) -> pd.Index:
    """Return an index of objects as one of dates, periods, durations or numbers, if its values are all of one kind.

    Dates are converted to the time zone of the first one, if it has a zone.
    """
    if not all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return pd.Index(values.tolist())
    tz = getattr(values[0], "tzinfo", None)
    dates = pd.DatetimeIndex(pd.to_datetime(values, utc=tz is not None))
    return dates if tz is None else dates.tz_convert(tz)


def read_time(date: Time, argument: str) -> Written:
    """Read the one time that was given for an argument, and return it as an array of length one."""
    is_one_value = pd.api.types.is_scalar(date) and not isinstance(date, bool) and not pd.isna(date)
    if is_one_value:
        written = parse_times(pd.Series([date]), argument, lambda _: "the argument")
        if not pd.isna(written.values):
            return written
    raise DataError(f"{argument} must be one date, as a number or a real date, not {date!r}.")


def are_years(dates: Array) -> bool:
    """Tell whether some numbers could all be calendar years, and so could be compared with real dates."""
    return bool(np.all((dates > EARLIEST_YEAR) & (dates < LATEST_YEAR)))


def _on_calendar(dates: Array, business_days: bool) -> bool:
    """Tell whether dates all have the same time of day and fall on the same day of their months.

    A month that is too short for that day has its last day instead. With `business_days`, the dates may also all be
    the first business day of their months, or all be the last.
    """
    dates = pd.unique(dates)
    days = dates.astype("M8[D]")
    if np.ptp(dates - days) != np.timedelta64(0):
        return False

    months = dates.astype("M8[M]")
    first_day = months.astype("M8[D]")
    last_day = (months + 1).astype("M8[D]") - 1
    days_into_month = (days - first_day).max()
    schedules = [np.minimum(first_day + days_into_month, last_day)]
    if business_days:
        schedules.append(np.busday_offset(first_day, 0, roll="forward"))
        schedules.append(np.busday_offset(last_day, 0, roll="backward"))
    return any(np.array_equal(days, schedule) for schedule in schedules)


def count_ticks(times: Array, unit: str, periodic: bool) -> Ticks:
    """Return parsed times as counts from which gaps in the rates' `unit` can be computed. No time may be missing.

    Dates are counted in months if the unit is a month or longer and they all fall on the same day of their months.
    With `periodic`, the first or the last business day counts as such a day. Other dates, and durations, are counted in
    microseconds. Numbers stay as they are.
    """
    if times.dtype.kind not in "mM":
        return Ticks(times, 1.0)
    if times.dtype.kind == "M" and unit in _MONTHS and _on_calendar(times, business_days=periodic):
        return Ticks(times.astype("M8[M]").astype(np.int64), _MONTHS[unit])
    return Ticks(times.astype(np.int64), _MICROSECONDS_PER_DAY * DAYS[unit])


def one_period(gaps: Array) -> Array:
    """Mark the gaps that are one period long: as short as the shortest, allowing for the unevenness of a calendar."""
    shortest = gaps.min(initial=np.inf)
    gaps_count_periods = shortest < _COUNTED_GAP_LIMIT and not np.any(gaps % 1)
    ratio = _MAX_COUNTED_PERIOD_RATIO if gaps_count_periods else _MAX_CALENDAR_PERIOD_RATIO
    return gaps < shortest * ratio


def calendar_gaps(times: Array) -> Array:
    """Return the gaps between sorted times in the ticks of `count_ticks`, which are months for dates on a calendar."""
    return np.diff(count_ticks(times, "year", periodic=True).counts).astype(float)


def as_years(times: Array) -> Array:
    """Return dates as years with a fraction, durations in years, and numbers as floats of the same value."""
    if times.dtype.kind == "M":
        year = times.astype("M8[Y]")  # NumPy counts years from 1970
        start, end = year.astype(times.dtype), (year + 1).astype(times.dtype)
        return 1970 + year.astype(np.int64) + (times - start) / (end - start)
    if times.dtype.kind == "m":
        return times / np.timedelta64(8766, "h")  # the hours in 365.25 days
    return times.astype(float)


def from_years(years: Array) -> Array:
    """Return years with a fraction as dates, to the nearest second. This is the inverse of `as_years` for dates."""
    whole_years = np.floor(years)
    year = (whole_years - 1970).astype(np.int64).astype("M8[Y]")
    start, end = year.astype("M8[s]"), (year + 1).astype("M8[s]")
    time_into_year = np.round((years - whole_years) * (end - start).astype(float)).astype("m8[s]")
    return (start + time_into_year).astype("M8[us]")
