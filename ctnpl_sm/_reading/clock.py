"""The clock, which says how a study measures time.

A fit owns one clock, and every date and duration that the fit meets passes through it. Two terms are used here:

- The clock's *scale* is the line of numbers whose differences are in the rates' unit. A panel's numeric times are on
  the scale already. A real date is put on it as a year with a fraction, times the number of units in a year.
- The *game's time* is counted in the rates' unit in continuous time, and in periods in discrete time.
"""

import dataclasses
import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading.times import DAYS, EARLIEST_YEAR, LATEST_YEAR, are_years, as_years, from_years, read_time
from ctnpl_sm._reading.zones import NEVER, Written, Zone
from ctnpl_sm._typing import Array, Span
from ctnpl_sm.exceptions import DataError, check_option, listing

# The most by which a number may precede the sample and still be a date. A smaller number is a duration. This is in
# years if the sample lies in the calendar, and otherwise in the rates' unit.
_MAX_TIME_BEFORE_SAMPLE = 100
# A number above this, and yet too small to be a year of the study, shows that the numbers given with it are a long
# grid of durations, which merely passes through the range of years.
_LONG_DURATION = EARLIEST_YEAR / 3
# A span that is within this many periods of a whole number is rounded, since real periods differ a little in length.
_PERIOD_TOLERANCE = 0.1
_MICROSECONDS_PER_DAY = 86_400e6
_MONTHS_PER_CENTURY = 1200
_DURATION_TYPES = (datetime.timedelta, np.timedelta64, pd.offsets.BaseOffset)
# The length in days of each of pandas' offsets that has a usual length.
_OFFSET_DAYS = {
    (pd.offsets.YearBegin, pd.offsets.YearEnd): DAYS["year"],
    (pd.offsets.QuarterBegin, pd.offsets.QuarterEnd): DAYS["quarter"],
    (pd.offsets.MonthBegin, pd.offsets.MonthEnd): DAYS["month"],
    (pd.offsets.Week,): DAYS["week"],
    (pd.offsets.Day,): DAYS["day"],
}


class Moments(NamedTuple):
    """Times that a user gave as arguments, each of which is either a date or a duration.

    Attributes
    ----------
    values : ndarray
        The dates, on the clock's scale, and the durations, in the game's time.
    is_date : ndarray of bool
        Whether each value is a date.
    """

    values: Array
    is_date: Array

    def dates(self, origin: float) -> Array:
        """Return each moment as a date. A duration is counted from `origin`."""
        return np.where(self.is_date, self.values, origin + self.values)

    def since(self, origin: Array | float) -> Array:
        """Return each moment as a duration. A date becomes the time since `origin`."""
        return np.where(self.is_date, self.values - origin, self.values)


@dataclass(frozen=True)
class Clock:
    """The unit, the zone and the extent of a study's time.

    Attributes
    ----------
    unit : str
        The rates' unit.
    has_dates : bool
        Whether the sample's times are real dates.
    zone : Zone or None
        The zone in which the dates are written, if they have one.
    first, last : float or None
        Where the sample begins and ends on the scale, if there is a sample.
    period : float or None
        In discrete time, the length of one period in the rates' unit.
    """

    unit: str = "year"
    has_dates: bool = False
    zone: Zone | None = None
    first: float | None = None
    last: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        check_option("time_unit", self.unit, DAYS)

    @classmethod
    def of(cls, written: Written, unit: str) -> "Clock":
        """Return the clock of a column of times, whose sample runs from the earliest of them to the latest."""
        known = written.values[~pd.isna(written.values)]
        clock = cls(unit, has_dates=written.values.dtype.kind == "M", zone=written.zone)
        return clock.covering(known, known) if len(known) else clock

    def covering(self, starts: Array, ends: Array) -> "Clock":
        """Return a copy of the clock whose sample runs from the earliest of `starts` to the latest of `ends`."""
        first, last = self.on_scale(np.array([starts.min(), ends.max()]))
        return dataclasses.replace(self, first=float(first), last=float(last))

    @property
    def per_year(self) -> float:
        """The number of the rates' units in a year."""
        return DAYS["year"] / DAYS[self.unit]

    @property
    def counts_years(self) -> bool:
        """Whether the sample lies in the calendar: its times are real dates, or numbers that are years."""
        if self.first is None or self.last is None:
            return self.has_dates
        return self.has_dates or (self.unit == "year" and are_years(np.array([self.first, self.last])))

    @property
    def year(self) -> float:
        """The length of a year in the game's time."""
        if self.period is None:
            return self.per_year
        if self.counts_years or self.unit != "year":
            return self.per_year / self.period
        return 1.0  # the data do not tell how long a period is, so it counts as a year

    # Dates

    def on_scale(self, times: Array) -> Array:
        """Put times on the clock's scale. Dates must be in the clock's zone, and numbers keep their values."""
        factor = self.per_year if times.dtype.kind in "mM" else 1.0
        return as_years(times) * factor

    def off_scale(self, dates: Array) -> Array:
        """Return points of the scale as real dates if the sample has real dates, and otherwise unchanged."""
        return from_years(dates / self.per_year) if self.has_dates else dates

    def show(self, date: float) -> str:
        """Write one point of the scale for a message: as a day, such as 2020-04-03, or else as a number."""
        if not self.has_dates:
            return f"{date:.7g}"
        timestamp = self.off_scale(np.array([date]))[0]
        return str(timestamp)[: len("yyyy-mm-dd")]

    def times(self, written: Written) -> Array:
        """Return parsed times in the form that the sample's times have.

        Dates are converted to the clock's zone. If the sample has real dates and the unit is not the year, numbers
        that are years become real dates, since they would otherwise pass for points of the scale.
        """
        times = written.in_zone(self.zone)
        if self.has_dates and self.unit != "year" and times.dtype.kind not in "mM" and are_years(times):
            return from_years(times)
        return times

    def times_nearby(self, written: Written) -> Array:
        """Return parsed times that may lie in the future, in the form that the sample's times have.

        This differs from `times` only for dates with two-digit years, which parsing puts in the past. Each is moved to
        the century that brings it nearest to the sample's end, or to today if the sample does not lie in the calendar.
        """
        if not written.lacks_century:
            return self.times(written)
        dates = written.values
        if self.counts_years and self.last is not None:
            target_year = self.last / self.per_year
        else:
            target_year = as_years(np.array([np.datetime64("today")], dates.dtype))[0]
        centuries = np.round((target_year - as_years(dates)) / 100)
        centuries = np.where(dates < NEVER, centuries, 0).astype(np.int64)
        months = dates.astype("M8[M]")
        moved = (months + _MONTHS_PER_CENTURY * centuries).astype(dates.dtype) + (dates - months)
        return self.times(written._replace(values=moved))

    def later(self, times: Array, spans: Array) -> Array:
        """Add spans, which are in the rates' unit, to times that may be numbers, dates or durations."""
        if times.dtype.kind not in "mM":
            return times + spans
        return times + np.round(spans * DAYS[self.unit] * _MICROSECONDS_PER_DAY).astype("m8[us]")

    # Arguments

    def duration(self, span: Span) -> float:
        """Return a duration in the game's time. A plain number is taken to be in the game's time already."""
        if not isinstance(span, _DURATION_TYPES):
            return span
        in_units = _days_in(span) / DAYS[self.unit]
        return float(self.in_periods(np.array(in_units)))

    def in_periods(self, spans: Array) -> Array:
        """Convert spans from the rates' unit to the game's time.

        In continuous time the spans are unchanged. In discrete time a span that is nearly a whole number of periods is
        rounded, because periods differ a little in length.
        """
        if self.period is None:
            return spans
        periods = spans / self.period
        is_nearly_whole = np.abs(periods - periods.round()) < _PERIOD_TOLERANCE
        return np.where(is_nearly_whole, periods.round(), periods)

    def moments(self, given: Sequence[Any], argument: str, numbers_are_dates: bool = False) -> Moments:
        """Read each of the times in an argument as a date or as a duration, according to its own type.

        A plain number is a date if it is a year and the sample lies in the calendar. Otherwise it is a duration,
        unless `numbers_are_dates` says differently.

        Parameters
        ----------
        given : sequence
            Numbers, dates and durations, in any mixture.
        argument : str
            The argument's name, for messages.
        numbers_are_dates : bool, default False
            If the sample does not lie in the calendar, whether a number is a date unless it is long before the sample.
            A game with a calendar needs this.
        """
        # NumPy's durations count as numbers, so they are ruled out by their type.
        is_number = np.array(
            [isinstance(time, numbers.Real) and not isinstance(time, _DURATION_TYPES) for time in given], bool
        )
        values = np.zeros(len(given))
        is_date = np.zeros(len(given), bool)

        plain_numbers = np.array([time for time, is_plain in zip(given, is_number, strict=True) if is_plain], float)
        values[is_number], is_date[is_number] = self._read_numbers(plain_numbers, argument, numbers_are_dates)
        for position in np.flatnonzero(~is_number).tolist():
            values[position], is_date[position] = self._read_moment(given[position], argument, numbers_are_dates)
        return Moments(values, is_date)

    def _read_moment(self, given: Any, argument: str, numbers_are_dates: bool) -> tuple[float, bool]:
        """Read one time that is not a plain number. Return its value, and whether it is a date."""
        if isinstance(given, _DURATION_TYPES):
            return self.duration(given), False
        times = self.times_nearby(read_time(given, argument))
        if times.dtype.kind != "M":  # it is a number that was written as text
            values, is_date = self._read_numbers(times.astype(float), argument, numbers_are_dates)
            return values[0], is_date[0]
        if not self.counts_years:
            raise DataError(
                f"{argument} is the date {given!r}, and the fit's times are not real dates or years, so it is on "
                "another scale. Give a number in the rates' unit, or a duration."
            )
        return self.on_scale(times)[0], True

    def _read_numbers(self, values: Array, argument: str, numbers_are_dates: bool) -> Moments:
        """Decide which of some plain numbers are dates, and put those on the scale. The others are durations."""
        if self.first is None:
            return Moments(values, np.zeros(len(values), bool))
        if not self.counts_years:
            is_near_sample = values >= self.first - _MAX_TIME_BEFORE_SAMPLE
            return Moments(values, numbers_are_dates & is_near_sample)

        earliest_year = max(self.first / self.per_year - _MAX_TIME_BEFORE_SAMPLE, EARLIEST_YEAR)
        is_year = (values >= earliest_year) & (values < LATEST_YEAR)
        is_grid_of_durations = np.any((values > _LONG_DURATION) & (values < earliest_year))
        if is_grid_of_durations:
            is_year[:] = False
        if is_year.any() and DAYS[self.unit] < DAYS["month"]:
            raise DataError(
                f"{argument} has {listing(values[is_year], 1)}, which could be a year or so many {self.unit}s. Give a "
                "date, as in pd.Timestamp('2020-01-01'); or a duration, as in pd.Timedelta(days=2020)."
            )
        return Moments(np.where(is_year, values * self.per_year, values), is_year)


def _days_in(span: Any) -> float:
    """Return the length in days of a duration of pandas, NumPy or Python, and refuse one that has no fixed length."""
    for offset_types, days in _OFFSET_DAYS.items():
        if isinstance(span, offset_types):
            return float(span.n * days)

    if isinstance(span, np.timedelta64):
        # pd.Timedelta does not take NumPy's years and months.
        numpy_unit = np.datetime_data(span.dtype)[0]
        if numpy_unit == "Y":
            return float(span.astype(np.int64) * DAYS["year"])
        if numpy_unit == "M":
            return float(span.astype(np.int64) * DAYS["month"])

    if isinstance(span, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        return float(pd.Timedelta(span) / pd.Timedelta(days=1))

    # A DateOffset's plural keywords, such as years=1, add time. Its singular ones, such as year=2020, set a date.
    days_by_keyword = {f"{unit}s": days for unit, days in DAYS.items()}
    if type(span) is pd.DateOffset and span.kwds and set(span.kwds) <= set(days_by_keyword):
        return float(span.n * sum(count * days_by_keyword[keyword] for keyword, count in span.kwds.items()))
    raise DataError(f"{span!r} has no fixed length. Give a duration such as pd.DateOffset(years=1), or a number.")
