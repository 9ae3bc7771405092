"""Read times: numbers as they are; dates, periods and ISO strings in a stated unit.

Months and years differ in length, so dates that sit on a monthly, quarterly or yearly calendar are
counted in whole months. Their gaps then come out exactly equal.
"""

import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, check_option, listing
from ctnpl_sm.panels.columns import COMMA_NUMBER, Place, as_numbers, as_text, distinct, is_plain_numeric

_DAYS = {"year": 365.25, "quarter": 365.25 / 4, "month": 365.25 / 12, "week": 7.0, "day": 1.0}
_DAYS |= {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z|[+-]\d\d:?\d\d)?)?)?"
_QUARTER_OR_MONTH = r"^(\d{4})[- ]?([QqMm])(\d\d?)$"  # 2010Q1 and Stata's 2010m3


class Clock(NamedTuple):
    """Times as ticks, whose differences divided by `per_unit` are gaps in `unit`."""

    ticks: Array
    per_unit: float
    unit: str


def parse_times(column: pd.Series, name: Column, place: Place) -> Array:
    """Read a column as numbers, datetime64 or timedelta64, with NaN or NaT where it is missing."""
    if is_plain_numeric(column):
        times = column.to_numpy()
    else:
        codes, values = distinct(column)

        def refuse(bad: Array, reason: str) -> DataError:
            first = int(np.argmax(bad))
            row = int(np.argmax(codes == first))
            return DataError(f"Column {name!r} is {listing([values[first]])} at {place(row)}. {reason}")

        parsed = _parse_distinct(values, refuse)
        times = np.append(parsed, np.array("NaT" if parsed.dtype.kind in "mM" else "nan").astype(parsed.dtype))[codes]
    if times.dtype.kind in "mM":
        return times
    times = times.astype(float if times.dtype.kind == "f" else np.int64, copy=False)
    if np.isinf(times).any():
        raise DataError(f"Column {name!r} is infinite at {place(int(np.isinf(times).argmax()))}; correct it.")
    if form := _packed_form(times):
        raise DataError(
            f"Column {name!r} looks like dates written as {form} (at {place(int(np.nanargmin(times)))}), whose "
            "differences are not times in the rates' unit. Convert it with pd.to_datetime or to periods; if it "
            "really counts time in that unit, subtract its minimum."
        )
    return times


def _packed_form(times: Array) -> str | None:
    """Recognise calendar dates that were packed into numbers."""
    low, high = np.fmin.reduce(times), np.fmax.reduce(times)
    if not 1700 <= low < high < 22_010_000:
        return None
    values = pd.unique(times[~np.isnan(times)])
    if high < 2201:
        hundredths = np.round(values % 1 * 100, 1)
        if len(set(values // 1)) > 1 and len(set(hundredths)) > 2:
            for form, parts in (("yyyy.q", (10, 20, 30, 40)), ("yyyy.mm", range(1, 13))):
                if np.isin(hundredths, parts).all():
                    return form
        return None
    for form, width, last, least in (("yyyyq", 10, 4, 5), ("yyyymm", 100, 12, 2), ("yyyymmdd", 10_000, 1231, 2)):
        in_range = 1700 * width <= low and high < 2201 * width and len(values) >= least
        if in_range and np.isin(values % width, np.arange(1, last + 1)).all():
            return form
    if low > 3000 and high < 60_000 and len(values) > 2 and not np.any(values % 1):
        days = values.astype(np.int64)
        if any(_on_calendar(np.datetime64(epoch, "D") + days, False) for epoch in ("1899-12-30", "1960-01-01")):
            return "the day numbers of a spreadsheet or of Stata"
    return None


def _parse_distinct(values: pd.Index, refuse: Any) -> Array:
    if values.dtype == object and len(values):
        if all(isinstance(value, datetime.date | np.datetime64) for value in values):
            values = pd.DatetimeIndex(pd.to_datetime(values, utc=getattr(values[0], "tzinfo", None) is not None))
        else:
            values = pd.Index(values.tolist())
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        return _naive(values)
    if isinstance(values, pd.TimedeltaIndex):
        return values.to_numpy().astype("m8[us]")
    numbers = as_numbers(values)
    if not np.isnan(numbers).any():
        return numbers
    text = as_text(values)
    if (commas := np.asarray(text.str.fullmatch(COMMA_NUMBER.pattern))).any():
        raise refuse(
            commas, "It has a decimal comma or a thousands separator: read the file with decimal= or thousands=."
        )
    if (slashes := np.asarray(text.str.match(r"\d\d?[/.-]\d\d?[/.-]\d\d"))).any():
        raise refuse(
            slashes,
            "Whether the day or the month comes first is ambiguous: convert the column with "
            "pd.to_datetime(..., format='%d/%m/%Y') or format='%m/%d/%Y'.",
        )
    return _parse_text(text, ~np.isnan(numbers), refuse)


def _parse_text(text: pd.Index, is_number: Array, refuse: Any) -> Array:
    parts = text.str.extract(_QUARTER_OR_MONTH)
    if parts[0].notna().all():
        month = np.where(parts[1].str.lower() == "q", 3 * parts[2].astype(int) - 2, parts[2].astype(int))
        text = pd.Index(parts[0].astype(str) + "-" + pd.Series(month).astype(str).str.zfill(2))
    text = text.str.replace(r"^(\d{4})/(\d\d)/(\d\d)", r"\1-\2-\3", regex=True)
    unreadable = ~np.asarray(text.str.fullmatch(_ISO))
    if not unreadable.any():
        if len(text) > 1 and (text.str[5:] == (text.str[:4].astype(int) + 1).astype(str).str[2:]).all():
            raise refuse(~unreadable, "It could be a month or a fiscal year: give the year as a number, or full dates.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", FutureWarning)  # pandas 2 only warns of mixed offsets
                dates = pd.to_datetime(text, format="ISO8601")
        except (ValueError, FutureWarning):
            dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        unreadable = np.asarray(dates.isna())
        if not unreadable.any():
            return _naive(dates)
    culprit = unreadable & ~is_number if (unreadable & ~is_number).any() else unreadable
    raise refuse(
        culprit,
        "Times must be all numbers, or all dates such as 2020-04-03, 2020-04 or 2020Q2: correct "
        "it, or convert the column with pd.to_datetime(..., format=...).",
    )


def _naive(dates: pd.DatetimeIndex) -> Array:
    if dates.tz is not None:
        # Midnights are calendar dates; other times are instants, which daylight saving must not shift.
        local = dates.tz_localize(None)
        dates = local if (local == local.normalize()).all() else dates.tz_convert("UTC").tz_localize(None)
    return dates.to_numpy().astype("M8[us]")


def same_kind(times: dict[Column, Array]) -> list[Array]:
    """Check that several sets of times are all numbers or all dates; one that is all missing fits any."""
    known = {name: values for name, values in times.items() if not pd.isna(values).all()}
    if len({values.dtype.kind if values.dtype.kind in "mM" else "f" for values in known.values()}) > 1:
        raise DataError(f"{listing(known)} must be all numbers or all dates; convert them to one kind.")
    sample = next(iter(known.values()), np.empty(0))
    blank = np.array("NaT", dtype=sample.dtype) if sample.dtype.kind in "mM" else np.nan
    return [values if name in known else np.full(len(values), blank) for name, values in times.items()]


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


def make_clock(times: Array, name: Column, unit: str, periodic: bool) -> Clock:
    """Put parsed times, none missing, on one scale. `periodic` admits first and last business days."""
    unit = unit or "year"
    check_option("time_unit", unit, _DAYS)
    if times.dtype.kind not in "mM":
        # The default unit is no statement about numbers, but any other is the user's own label.
        return Clock(times, 1.0, f"as in column {name!r}" + ("" if unit == "year" else f" ({unit})"))
    if times.dtype.kind == "M" and unit in _MONTHS and _on_calendar(times, periodic):
        return Clock(times.astype("M8[M]").astype(np.int64), _MONTHS[unit], unit)
    return Clock(times.astype(np.int64), 86_400e6 * _DAYS[unit], unit)


def calendar_ticks(times: Array) -> Array:
    """Count time in a way that makes the periods of a regular calendar equally long."""
    return make_clock(times, "", "year", periodic=True).ticks
