"""Read text as dates, in whatever spelling the column as a whole settles."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ctnpl_sm._reading.zones import Written
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError

Refusal = Callable[[Array, str], DataError]  # blames the first of some marked values
_ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?( ?Z|[+-]\d\d:?\d\d)?)?)?"
_CLOCK = r"(?i)^(.*?)(?:[t\s,:]+(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?))?$"
_PART_OF_YEAR = r"(?i)^(?:(\d{4})[-:/ ]?([qmhw])[ ]?(\d\d?)|([qmhw])(\d\d?)[-/ ]*(\d{4}))$"  # 2010Q1, Q1 2010, 2010m3
_MONTH_NAME = r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY_OR_ORDINAL = r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b"
# Orders of the parts, once separators are spaces. A month's name settles which part it is.
_NAMED = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b", "%d %b %y", "%b %d %y", "%b %y")
_NUMERIC = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %Y", "%Y %m", "%m %d %y", "%d %m %y", "%y %m %d")
_UNREADABLE = (
    "Times must be all numbers, or all dates such as 2020-04-03, 3 Apr 2020 or 2020Q2: correct it, or convert the "
    "column with pd.to_datetime(..., format=...)."
)


def parse_dates(text: pd.Index, is_number: Array, refuse: Refusal) -> Written:
    """Parse distinct strings, refusing those that have no reading or two."""
    if is_number.any():
        raise refuse(~is_number if is_number.mean() >= 0.5 else is_number, _UNREADABLE)
    if (parts := text.str.extract(_PART_OF_YEAR)).notna().any(axis=1).all():
        return Written(_parts_of_years(parts, refuse))
    if np.all(text.str.fullmatch(_ISO)):
        if len(text) > 1 and (text.str[5:] == (text.str[:4].astype(int) + 1).astype(str).str[2:]).all():
            raise refuse(~is_number, "It could be a month or a fiscal year: give the year as a number, or full dates.")
        return _instants(text, "ISO8601", refuse)
    day, clock = (pd.Index(part) for _, part in text.str.extract(_CLOCK).items())
    days = _days(day, refuse)
    lacks_century = not np.any(day.str.contains(r"\d{4}"))
    if clock.isna().all():
        return Written(days.astype("M8[us]"), lacks_century=lacks_century)
    text = pd.Index(days.astype(str), dtype=object) + " " + clock.fillna("00:00").astype(object)
    return _instants(text, "mixed", refuse)._replace(lacks_century=lacks_century)


def _parts_of_years(parts: pd.DataFrame, refuse: Refusal) -> Array:
    year, kind, number = (parts[a].where(parts[a].notna(), parts[b]) for a, b in ((0, 5), (1, 3), (2, 4)))
    months = kind.str.lower().map({"m": 1, "q": 3, "h": 6, "w": 0}).to_numpy(dtype=int)
    number, year = number.to_numpy(dtype=int) - 1, year.to_numpy(dtype=str).astype("M8[M]")
    if (bad := (number < 0) | (number * months > 11) | (number > 52)).any():
        raise refuse(bad, _UNREADABLE)
    return ((year + number * months).astype("M8[D]") + 7 * number * (months == 0)).astype("M8[us]")


def _instants(text: pd.Index, form: str, refuse: Refusal) -> Written:
    """Parse dates with a time of day, and perhaps an offset from UTC."""
    parts = text.str.extract(r"(?i)^(.*\d:\d\d[\d:.]*\s*(?:[ap]m)?)\s*(z|utc|[+-]\d\d:?\d\d)$")
    if parts[1].nunique(dropna=False) <= 1:
        dates = pd.to_datetime(text, format=form, errors="coerce")
    else:  # the offset changes, as it does with daylight saving
        on_the_wall = pd.Index(np.where(parts[0].isna(), text, parts[0].str.strip()))
        dates = pd.to_datetime(on_the_wall, format=form, errors="coerce")
        if (dates != dates.normalize()).any():
            first = pd.to_datetime(text[parts[1].notna()][:1], format=form, errors="coerce")
            dates = pd.to_datetime(text, format=form, utc=True, errors="coerce").tz_convert(first.tz)
    written = Written.of_dates(dates)
    far = np.isnat(written.values) & np.asarray(text.str.fullmatch(r"\d{4}-(12-31|01-01)"))  # beyond pandas 2's range
    written.values[far] = text[far].to_numpy(dtype=str).astype("M8[us]")
    if np.isnat(written.values).any():
        raise refuse(np.isnat(written.values), _UNREADABLE)
    return written


def _days(text: pd.Index, refuse: Refusal) -> Array:
    """Try each order of day, month and year on the whole column."""
    text = text.str.replace(_WEEKDAY_OR_ORDINAL, " ", regex=True).str.replace(_MONTH_NAME, r" \1 ", regex=True)
    text = text.str.replace(r"[\s,./'-]+", " ", regex=True).str.strip()

    def parse(form: str) -> Array:
        days = pd.to_datetime(text, format=form, errors="coerce").to_numpy().astype("M8[D]")
        days[np.asarray(text.str.contains(r"\b\d{4}\b")) != ("%Y" in form)] = np.datetime64("NaT")
        return _recent(days) if "%y" in form else days

    # These spellings have one reading each, so a column may mix them.
    settled = functools.reduce(_fill, map(parse, (*_NAMED, "%Y %m %d")))
    far = np.isnat(settled) & np.asarray(text.str.fullmatch(r"\d{4} (12 31|01 01)"))  # beyond pandas 2's range
    settled[far] = text[far].str.replace(" ", "-").to_numpy(dtype=str).astype("M8[D]")
    candidates = [_fill(settled, parse(form)) for form in _NUMERIC]
    readings = [days for days in candidates if not np.isnat(days).any()]
    if not readings:
        raise refuse(min((np.isnat(days) for days in candidates), key=np.sum), _UNREADABLE)
    if (differ := (np.array(readings) != readings[0]).any(axis=0)).any():
        raise refuse(
            differ,
            "Whether the day, the month or the year comes first is ambiguous in every row: convert the column with "
            "pd.to_datetime(..., format='%d/%m/%Y') or format='%m/%d/%Y'.",
        )
    days = readings[0]
    if not np.any(text.str.contains(r"\d{4}")) and np.diff(np.sort(days)).astype(int).max(initial=0) > 50 * 365:
        raise refuse(days == days.min(), "Its century is ambiguous: write the years with four digits.")
    return days


def _fill(first: Array, second: Array) -> Array:
    return np.where(np.isnat(first), second, first)


def _recent(days: Array) -> Array:
    """Put two-digit years in the past: pandas would read an opening in '62 as one in 2062."""
    months = days.astype("M8[M]")
    return np.where(days > np.datetime64("today") + 366, (months - 1200).astype("M8[D]") + (days - months), days)
