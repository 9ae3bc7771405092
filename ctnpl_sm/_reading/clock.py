"""The clock: how a study measures time. A fit owns one, and every date and duration that it meets passes through it.

The clock's *scale* is the line of numbers whose differences are in the rates' unit. A panel's numeric times are on it
already. A real date is put on it as a year with a fraction, times the number of units in a year.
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

_LONG_BEFORE = 100  # a number so far below the sample's dates is a duration
_DURATIONS = (datetime.timedelta, np.timedelta64, pd.offsets.BaseOffset)
_OFFSETS = {  # the length in days of those of pandas' offsets that have a usual one
    (pd.offsets.YearBegin, pd.offsets.YearEnd): DAYS["year"],
    (pd.offsets.QuarterBegin, pd.offsets.QuarterEnd): DAYS["quarter"],
    (pd.offsets.MonthBegin, pd.offsets.MonthEnd): DAYS["month"],
    (pd.offsets.Week,): DAYS["week"],
    (pd.offsets.Day,): DAYS["day"],
}


class Moments(NamedTuple):
    """Times that a user gave as arguments. Each is a date on the clock's scale, or a duration."""

    values: Array
    is_date: Array

    def dates(self, origin: float) -> Array:
        """Give each as a date, counting the durations from an origin."""
        return np.where(self.is_date, self.values, origin + self.values)

    def since(self, origin: Array | float) -> Array:
        """Give each as the time since an origin."""
        return np.where(self.is_date, self.values - origin, self.values)


@dataclass(frozen=True)
class Clock:
    """The unit, the zone and the extent of a study's time.

    Attributes
    ----------
    unit : str
        The rates' unit.
    has_dates : bool
        Whether the times are real dates.
    zone : Zone or None
    first, last : float or None
        Where the sample begins and ends on the scale, if there is a sample.
    period : float or None
        In discrete time, the length of one period in the unit.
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
        """Make the clock of a column of times."""
        known = written.values[~pd.isna(written.values)]
        clock = cls(unit, written.values.dtype.kind == "M", written.zone)
        return clock.covering(known, known) if len(known) else clock

    def covering(self, starts: Array, ends: Array) -> "Clock":
        """Give the clock of a sample that runs from the first of some times to the last of others."""
        first, last = self.on_scale(np.array([starts.min(), ends.max()]))
        return dataclasses.replace(self, first=float(first), last=float(last))

    @property
    def per_year(self) -> float:
        """The number of units in a year."""
        return DAYS["year"] / DAYS[self.unit]

    @property
    def counts_years(self) -> bool:
        """Whether the sample lies in the calendar: its times are real dates, or numbers that are years."""
        if self.first is None or self.last is None:
            return self.has_dates
        return self.has_dates or (self.unit == "year" and are_years(np.array([self.first, self.last])))

    @property
    def year(self) -> float:
        """The length of a year in the game's time. A period whose length the data do not tell counts as a year."""
        if self.period is None:
            return self.per_year
        return self.per_year / self.period if self.counts_years or self.unit != "year" else 1.0

    # Dates

    def on_scale(self, times: Array) -> Array:
        """Put times that are in the clock's zone on its scale."""
        return as_years(times) * (self.per_year if times.dtype.kind in "mM" else 1.0)

    def off_scale(self, dates: Array) -> Array:
        """Undo `on_scale`."""
        return from_years(dates / self.per_year) if self.has_dates else dates

    def show(self, date: float) -> str:
        """Write one date of the scale for a message."""
        return str(self.off_scale(np.array([date]))[0])[:10] if self.has_dates else f"{date:.7g}"

    def times(self, written: Written) -> Array:
        """Write times as the sample's are written: in its zone, and with years as real dates if it has such."""
        times = written.in_zone(self.zone)
        if self.has_dates and self.unit != "year" and times.dtype.kind not in "mM" and are_years(times):
            return from_years(times)
        return times

    def times_nearby(self, written: Written) -> Array:
        """Do as `times`, for dates that may lie ahead. Two-digit years go to the century nearest the sample's end."""
        if not written.lacks_century:
            return self.times(written)
        dates = written.values
        now = as_years(np.array([np.datetime64("today")], dates.dtype))[0]
        end = self.last / self.per_year if self.counts_years and self.last is not None else now
        centuries = np.where(dates < NEVER, np.round((end - as_years(dates)) / 100), 0).astype(np.int64)
        months = dates.astype("M8[M]")
        return self.times(written._replace(values=(months + 1200 * centuries).astype(dates.dtype) + (dates - months)))

    def later(self, times: Array, spans: Array) -> Array:
        """Add spans, in the rates' unit, to times of any kind."""
        if times.dtype.kind not in "mM":
            return times + spans
        return times + np.round(spans * DAYS[self.unit] * 86_400e6).astype("m8[us]")

    # Arguments

    def duration(self, span: Span) -> float:
        """Put a duration in the game's time: the rates' unit, or periods. A number is that already."""
        if not isinstance(span, _DURATIONS):
            return span
        return float(self.in_periods(np.array(_days_in(span) / DAYS[self.unit])))

    def in_periods(self, spans: Array) -> Array:
        """Turn spans on the scale into the game's time. Periods differ a little in length, so they are rounded."""
        if self.period is None:
            return spans
        periods = spans / self.period
        return np.where(np.abs(periods - periods.round()) < 0.1, periods.round(), periods)

    def moments(self, given: Sequence[Any], argument: str, numbers_are_dates: bool = False) -> Moments:
        """Read each of some arguments by its own type, as a date or as a duration.

        A number is a date if it is a year and the sample lies in the calendar. With `numbers_are_dates`, as in a game
        with a calendar, so is a number on the scale of any other sample.
        """
        is_number = np.array([isinstance(x, numbers.Real) and not isinstance(x, _DURATIONS) for x in given], bool)
        values, is_date = np.zeros(len(given)), np.zeros(len(given), bool)
        plain = np.array([x for x, number in zip(given, is_number, strict=True) if number], float)
        values[is_number], is_date[is_number] = self._numbers(plain, argument, numbers_are_dates)
        for place in np.flatnonzero(~is_number).tolist():
            values[place], is_date[place] = self._moment(given[place], argument, numbers_are_dates)
        return Moments(values, is_date)

    def _moment(self, given: Any, argument: str, numbers_are_dates: bool) -> tuple[float, bool]:
        """Read one argument that is not a plain number."""
        if isinstance(given, _DURATIONS):
            return self.duration(given), False
        times = self.times_nearby(read_time(given, argument))
        if times.dtype.kind != "M":  # a number, written as text
            values, is_date = self._numbers(times.astype(float), argument, numbers_are_dates)
            return values[0], is_date[0]
        if not self.counts_years:
            raise DataError(
                f"{argument} is the date {given!r}, and the fit's times are not real dates or years, so it is on "
                "another scale. Give a number in the rates' unit, or a duration."
            )
        return self.on_scale(times)[0], True

    def _numbers(self, values: Array, argument: str, numbers_are_dates: bool) -> Moments:
        """Tell which of some numbers are dates, and put those on the scale."""
        if self.first is None:
            return Moments(values, np.zeros(len(values), bool))
        if not self.counts_years:
            return Moments(values, numbers_are_dates & (values >= self.first - _LONG_BEFORE))
        earliest = max(self.first / self.per_year - _LONG_BEFORE, EARLIEST_YEAR)
        is_year = (values >= earliest) & (values < LATEST_YEAR)
        if np.any((values > EARLIEST_YEAR / 3) & (values < earliest)):  # a long grid of durations, passing by
            is_year[:] = False
        if is_year.any() and DAYS[self.unit] < DAYS["month"]:
            raise DataError(
                f"{argument} has {listing(values[is_year], 1)}, which could be a year or so many {self.unit}s. Give a "
                "date, as in pd.Timestamp('2020-01-01'); or a duration, as in pd.Timedelta(days=2020)."
            )
        return Moments(np.where(is_year, values * self.per_year, values), is_year)


def _days_in(span: Any) -> float:
    """Measure a duration of any of pandas', NumPy's or Python's kinds in days."""
    for kinds, days in _OFFSETS.items():
        if isinstance(span, kinds):
            return float(span.n * days)
    if isinstance(span, np.timedelta64) and (code := np.datetime_data(span.dtype)[0]) in "YM":
        return float(span.astype(np.int64) * DAYS["year" if code == "Y" else "month"])
    if isinstance(span, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        return float(pd.Timedelta(span) / pd.Timedelta(days=1))
    if type(span) is pd.DateOffset and span.kwds and set(span.kwds) <= {f"{name}s" for name in DAYS}:
        return float(span.n * sum(count * DAYS[name[:-1]] for name, count in span.kwds.items()))
    raise DataError(f"{span!r} has no fixed length. Give a duration such as pd.DateOffset(years=1), or a number.")
