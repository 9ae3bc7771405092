"""Read text as dates.

One date can be ambiguous: 03/04/2020 may be in March or in April. The column as a whole therefore decides the format,
and a column that leaves the format in doubt is refused.
"""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ctnpl_sm._reading.zones import Written
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError

# A function that takes a mask over a column's distinct values and a reason. It returns an error that blames the first
# of the marked values.
Refusal = Callable[[Array, str], DataError]

# An ISO 8601 date, from a bare 2020-04 up to a date with a time of day and an offset from UTC.
_ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?( ?Z|[+-]\d\d:?\d\d)?)?)?"
# The two groups are a day in any spelling, and its time of day if it has one.
_DAY_AND_TIME = r"(?i)^(.*?)(?:[t\s,:]+(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?))?$"
# The two groups are a date with its time of day, and its offset from UTC.
_TIME_AND_OFFSET = r"(?i)^(.*\d:\d\d[\d:.]*\s*(?:[ap]m)?)\s*(z|utc|[+-]\d\d:?\d\d)$"
# A quarter, month, half or week of a year. Groups 0 to 2 are the year, the letter and the number, as in 2010Q1 or
# 2010m3. Groups 3 to 5 are the letter, the number and the year, as in Q1 2010.
_PART_OF_YEAR = r"(?i)^(?:(\d{4})[-:/ ]?([qmhw])[ ]?(\d\d?)|([qmhw])(\d\d?)[-/ ]*(\d{4}))$"
# The length of each part of a year in months. Weeks are counted in days instead.
_MONTHS_IN_PART = {"m": 1, "q": 3, "h": 6, "w": 0}
_MONTH_NAME = r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY_OR_ORDINAL = r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b"

# The orders of the day, the month and the year, once every separator is a space. A month's name shows which part is
# the month. A date that is all numbers may fit several formats.
_NAMED_FORMATS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b", "%d %b %y", "%b %d %y", "%b %y")
_NUMERIC_FORMATS = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %Y", "%Y %m", "%m %d %y", "%d %m %y", "%y %m %d")

# The longest gap, in days, between successive dates with two-digit years. Across a longer gap the dates would be closer
# together if some were in another century.
_MAX_GAP_WITHOUT_CENTURY = 50 * 365
# How many days after today a date with a two-digit year may lie. A later one belongs to the century before.
_MAX_DAYS_AHEAD = 366
_MONTHS_PER_CENTURY = 1200

_UNREADABLE = (
    "Times must be all numbers, or all dates such as 2020-04-03, 3 Apr 2020 or 2020Q2: correct it, or convert the "
    "column with pd.to_datetime(..., format=...)."
)


def parse_dates(text: pd.Index, is_number: Array, refuse: Refusal) -> Written:
    """Parse a column's distinct strings as dates, and refuse any that has no reading or more than one.

    Parameters
    ----------
    text : Index
        The distinct strings.
    is_number : ndarray of bool
        Whether each string is a plain number. A column that mixes numbers with other text is refused.
    refuse : callable
        Makes the error for some marked strings.
    """
    if is_number.any():
        is_in_minority = ~is_number if is_number.mean() >= 0.5 else is_number
        raise refuse(is_in_minority, _UNREADABLE)

    parts = text.str.extract(_PART_OF_YEAR)
    if parts.notna().any(axis=1).all():
        return Written(_parse_parts_of_years(parts, refuse))

    if np.all(text.str.fullmatch(_ISO)):
        if _could_be_fiscal_years(text):
            raise refuse(~is_number, "It could be a month or a fiscal year: give the year as a number, or full dates.")
        return _parse_instants(text, "ISO8601", refuse)

    day_and_time = text.str.extract(_DAY_AND_TIME)
    day_text = pd.Index(day_and_time[0])
    time_of_day = pd.Index(day_and_time[1])
    days = _parse_days(day_text, refuse)
    lacks_century = not np.any(day_text.str.contains(r"\d{4}"))
    if time_of_day.isna().all():
        return Written(days.astype("M8[us]"), lacks_century=lacks_century)
    text = pd.Index(days.astype(str), dtype=object) + " " + time_of_day.fillna("00:00").astype(object)
    return _parse_instants(text, "mixed", refuse)._replace(lacks_century=lacks_century)


def _could_be_fiscal_years(text: pd.Index) -> bool:
    """Tell whether several ISO dates are all like 2010-11, in which the month could be the end of the next year."""
    if len(text) <= 1:
        return False
    next_year = (text.str[:4].astype(int) + 1).astype(str)
    return bool((text.str[5:] == next_year.str[2:]).all())


def _parse_parts_of_years(parts: pd.DataFrame, refuse: Refusal) -> Array:
    """Return the first day of each quarter, month, half or week. `parts` has the groups of `_PART_OF_YEAR`."""
    year = parts[0].where(parts[0].notna(), parts[5])
    letter = parts[1].where(parts[1].notna(), parts[3])
    number = parts[2].where(parts[2].notna(), parts[4])

    months_in_part = letter.str.lower().map(_MONTHS_IN_PART).to_numpy(dtype=int)
    parts_before = number.to_numpy(dtype=int) - 1
    january = year.to_numpy(dtype=str).astype("M8[M]")
    months_before = parts_before * months_in_part
    is_outside_year = (parts_before < 0) | (months_before > 11) | (parts_before > 52)
    if is_outside_year.any():
        raise refuse(is_outside_year, _UNREADABLE)

    days_before = np.where(months_in_part == 0, 7 * parts_before, 0)
    return ((january + months_before).astype("M8[D]") + days_before).astype("M8[us]")


def _parse_instants(text: pd.Index, form: str, refuse: Refusal) -> Written:
    """Parse dates that may have a time of day and an offset from UTC. `form` is the format of `pd.to_datetime`."""
    parts = text.str.extract(_TIME_AND_OFFSET)
    local_time, offset = parts[0], parts[1]
    if offset.nunique(dropna=False) <= 1:
        dates = pd.to_datetime(text, format=form, errors="coerce")
    else:
        # The offset changes, as it does with daylight saving. Midnights are calendar dates, whatever their offsets.
        without_offset = pd.Index(np.where(local_time.isna(), text, local_time.str.strip()))
        dates = pd.to_datetime(without_offset, format=form, errors="coerce")
        if (dates != dates.normalize()).any():
            # Other times are instants, and are all converted to the first offset.
            first = pd.to_datetime(text[offset.notna()][:1], format=form, errors="coerce")
            dates = pd.to_datetime(text, format=form, utc=True, errors="coerce").tz_convert(first.tz)
    written = Written.of_dates(dates)

    # Dates such as 9999-12-31 are beyond the range of pandas 2, so NumPy parses them.
    is_far = np.isnat(written.values) & np.asarray(text.str.fullmatch(r"\d{4}-(12-31|01-01)"))
    written.values[is_far] = text[is_far].to_numpy(dtype=str).astype("M8[us]")
    if np.isnat(written.values).any():
        raise refuse(np.isnat(written.values), _UNREADABLE)
    return written


def _parse_days(text: pd.Index, refuse: Refusal) -> Array:
    """Parse dates that have no time of day, by trying each order of day, month and year on the whole column."""
    text = text.str.replace(_WEEKDAY_OR_ORDINAL, " ", regex=True)
    text = text.str.replace(_MONTH_NAME, r" \1 ", regex=True)
    text = text.str.replace(r"[\s,./'-]+", " ", regex=True).str.strip()

    # The dates that are left after the unambiguous ones must all be in one numeric format.
    unambiguous = _parse_unambiguous_days(text)
    candidates = [_fill_missing(unambiguous, _parse_in_format(text, form)) for form in _NUMERIC_FORMATS]
    readings = [days for days in candidates if not np.isnat(days).any()]
    if not readings:
        fewest_failures = min((np.isnat(days) for days in candidates), key=np.sum)
        raise refuse(fewest_failures, _UNREADABLE)

    days = readings[0]
    is_ambiguous = (np.array(readings) != days).any(axis=0)
    if is_ambiguous.any():
        raise refuse(
            is_ambiguous,
            "Whether the day, the month or the year comes first is ambiguous in every row: convert the column with "
            "pd.to_datetime(..., format='%d/%m/%Y') or format='%m/%d/%Y'.",
        )
    if not np.any(text.str.contains(r"\d{4}")):
        longest_gap = np.diff(np.sort(days)).astype(int).max(initial=0)
        if longest_gap > _MAX_GAP_WITHOUT_CENTURY:
            raise refuse(days == days.min(), "Its century is ambiguous: write the years with four digits.")
    return days


def _parse_unambiguous_days(text: pd.Index) -> Array:
    """Parse the dates that name their month or that begin with a four-digit year, and leave NaT for the others.

    These spellings have one reading each, so a column may mix them. The separators in `text` must be spaces.
    """
    attempts = (_parse_in_format(text, form) for form in (*_NAMED_FORMATS, "%Y %m %d"))
    days = functools.reduce(_fill_missing, attempts)
    # Dates such as 9999-12-31 are beyond the range of pandas 2, so NumPy parses them.
    is_far = np.isnat(days) & np.asarray(text.str.fullmatch(r"\d{4} (12 31|01 01)"))
    days[is_far] = text[is_far].str.replace(" ", "-").to_numpy(dtype=str).astype("M8[D]")
    return days


def _parse_in_format(text: pd.Index, form: str) -> Array:
    """Parse dates in one format, with NaT for those that do not fit it or whose year has the wrong number of digits."""
    days = pd.to_datetime(text, format=form, errors="coerce").to_numpy().astype("M8[D]")
    has_full_year = np.asarray(text.str.contains(r"\b\d{4}\b"))
    needs_full_year = "%Y" in form
    days[has_full_year != needs_full_year] = np.datetime64("NaT")
    return _in_the_past(days) if "%y" in form else days


def _fill_missing(days: Array, fallback: Array) -> Array:
    """Return `days`, with each NaT replaced by the corresponding entry of `fallback`."""
    return np.where(np.isnat(days), fallback, days)


def _in_the_past(days: Array) -> Array:
    """Move back by a century the dates that are over a year ahead: pandas reads an opening in '62 as one in 2062."""
    months = days.astype("M8[M]")
    century_earlier = (months - _MONTHS_PER_CENTURY).astype("M8[D]") + (days - months)
    return np.where(days > np.datetime64("today") + _MAX_DAYS_AHEAD, century_earlier, days)
