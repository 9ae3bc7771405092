"""The `Calendar`, in which a user gives variables that change at stated dates.

A calendar is read and checked when it is made. Its dates become numbers only later, when a game or a fit supplies a
clock, and the result is a `Schedule`.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_CALENDAR_CHANGES
from ctnpl_sm._reading import (
    Clock,
    Place,
    Source,
    Typed,
    Written,
    are_years,
    one_period,
    read_ids,
    read_time,
    read_times,
)
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.dated.announcements import Announcements
from ctnpl_sm.games.dated.checks import are_far_apart
from ctnpl_sm.games.states.markets import differ, read_covariate, without_strays
from ctnpl_sm.games.states.schedule import Regular, Schedule

# The words that known= takes, each with the date from which firms then know the path.
FORESIGHT = {"always": -np.inf, "never": np.inf}

# A calendar counts as having a line for every period if it has at least this share of all the pairs of a market and a
# date. A calendar that lists only each market's own changes has far fewer.
_MIN_SHARE_OF_DATES = 0.8


class Calendar:
    """Variables that change at stated dates, together with what firms foresee of them.

    Each row holds from its date until the next row's date, and the last row holds for ever. Payoffs, features, rates
    and `when` can all use the variables.

    Parameters
    ----------
    data : DataFrame
        A row for each date, or for each market and date, in any order. Every column besides the date and the market is
        a variable, and may be continuous. The table is never changed.
    time : str, default "time"
        The column of dates, which are numbers or real dates, as in a panel. They need not be the panel's own dates.
    market : str, optional
        The column of market ids, if each market has its own path.
    known : {"always", "never"}, date or str, optional
        What firms foresee. With "always", they foresee the whole path. With "never", they expect today's values to
        last, so that each change is a surprise. With a date, they expect today's values to last until that date comes,
        and then they learn the whole path. The default is "always", except that a counterfactual keeps
        what firms foresee in the fit.

        It may also name a column of dates, for changes that were announced at different times in different markets.
        Each change is foreseen from the date in its own row. If a market has only one such date, it may stand in any
        of its rows, and a market in which nothing changes may have none.
    time_unit : str, optional
        The rates' unit of time. The default is the game's unit, or the fit's.

    Raises
    ------
    DataError
        If a value or a date is missing, or if one date has two values. The message names the market and the date.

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
        known: Time | None = None,
        time_unit: str | None = None,
    ) -> None:
        source = Source(data, "The rows of a Calendar").without_empty_rows()
        date_columns = [source.column(name, "the date; set time= to its name") for name in source.key(time)]
        market_role = "the market; set market= to its name, or leave it out for a path that all share"
        market_names = [] if market is None else source.key(market)
        id_columns = [source.column(name, market_role) for name in market_names]
        place = _row_describer(id_columns, date_columns)

        if market is None:
            owner = np.zeros(len(source), int)
            labels = None
        else:
            owner, labels = read_ids(source, market, market_role)
        times = read_times(source, time, "the date", place)
        _refuse_blank_keys(source, owner, times.values, place)

        keys = [source.matches(name)[0] for name in (*source.key(time), *market_names)]
        news = None
        if isinstance(known, str) and known not in FORESIGHT and source.matches(known):
            keys.append(source.matches(known)[0])
            news = Announcements.read(source, known, owner, place)
        variables = _read_variables(source, keys, place)
        cells = {name: variable.values for name, variable in variables.items()}
        if news is not None:
            cells[news.column] = news.as_text()
        rows = _distinct_rows(owner, times.values, cells, place, has_markets=bool(id_columns))

        # The dates become numbers only once there is a clock. Until then, each stands as its rank among the dates.
        distinct_times, rank = np.unique(times.values[rows], return_inverse=True)
        columns = {name: variable.values[rows] for name, variable in variables.items()}
        categories = {
            name: (variable.levels, variable.is_ordered)
            for name, variable in variables.items()
            if variable.levels is not None
        }
        complaints = {name: variable.complaint for name, variable in variables.items() if variable.complaint}
        ranked = Schedule.of_rows(
            "calendar", labels, owner[rows], rank, columns, None if news is None else news.rank[rows]
        )
        self._ranked = dataclasses.replace(ranked, categories=categories, complaints=complaints)
        self._times = times._replace(values=distinct_times)
        self._known = known
        self._news = news
        self.time_unit = time_unit
        n_markets = owner.max() + 1
        self._has_every_date = len(rows) >= _MIN_SHARE_OF_DATES * len(distinct_times) * n_markets

        _check_length(self._ranked)
        self.schedule(self.clock, {})  # this refuses a known= that cannot be read

    def __repr__(self) -> str:
        return f"<Calendar: {describe(self.schedule(self.clock, {}))}>"

    @property
    def clock(self) -> Clock:
        """The clock on which the calendar is read, unless a game or a fit supplies another."""
        has_dates = self._times.values.dtype.kind == "M"
        return Clock(self.time_unit or "year", has_dates, self._times.zone)

    def schedule(self, clock: Clock, foresight: Mapping[str, float]) -> Schedule:
        """Return the calendar as a schedule, with its dates on the scale of `clock`.

        `foresight` holds, for some variables, the date from which firms foresee them in a fit. It is used only if the
        calendar was made without `known`.
        """
        times = clock.times(self._times)
        dates = clock.on_scale(times)
        announced = None
        if self._news is not None:
            known = np.nan
            announced = self._news.of_changes(
                self._ranked, dates, _on_scale(self._news.times, times, clock, self._known)
            )
        elif self._known is None:
            known = self._known_in_fit(foresight)
        else:
            known = _read_known(self._known, times, clock)
        has_real_dates = times.dtype.kind in "mM" and clock.has_dates
        return dataclasses.replace(
            self._ranked,
            date=dates[self._ranked.date],
            known=known,
            announced=announced,
            unit=clock.unit if has_real_dates else None,
            regular=_spacing(dates) if self._has_every_date else None,
        )

    def _known_in_fit(self, foresight: Mapping[str, float]) -> float:
        """Return the one date from which firms foresee all of the variables, which is "always" for one not listed."""
        dates = np.unique([foresight.get(name, FORESIGHT["always"]) for name in self._ranked.columns])
        if len(dates) > 1:
            raise SpecificationError(
                f"In the fit, firms foresee {listing(self._ranked.columns)} from different dates. Give each its own "
                "Calendar, or say what they foresee with known=."
            )
        return float(dates[0])


def _row_describer(id_columns: list[pd.Series], date_columns: list[pd.Series]) -> Place:
    """Return a function that names a calendar's row in a message, by its market and date as the user wrote them."""

    def place(row: int) -> str:
        market = "/".join(str(column.iloc[row]) for column in id_columns)
        date = "/".join(str(column.iloc[row]) for column in date_columns)
        return f"market {market}, date {date}" if id_columns else f"date {date}"

    return place


def _refuse_blank_keys(source: Source, owner: Array, times: Array, place: Place) -> None:
    """Refuse a row that lacks its date or its market. `owner` holds the number of each row's market, or -1."""
    is_blank = (owner < 0) | pd.isna(times)
    if is_blank.any():
        row = int(is_blank.argmax())
        missing = "market" if owner[row] < 0 else "date"
        raise DataError(
            f"A Calendar's row at {place(row)} ({source.place(row)}) lacks its {missing}. Fill it in, or drop the row."
        )


def _read_variables(source: Source, keys: list[Column], place: Place) -> dict[str, Typed]:
    """Read every column of a calendar except the `keys`, which hold its dates and its markets."""
    frame = without_strays(source.frame.drop(columns=keys, errors="ignore"))
    are_strings = all(isinstance(name, str) for name in frame.columns)
    if frame.columns.has_duplicates or not frame.shape[1] or not are_strings:
        raise DataError(
            f"A Calendar needs one or more columns besides {listing(keys)}, with distinct names that are strings."
        )
    variables = Source(frame)
    return {
        name: read_covariate(variables.column(name, "a variable"), name, "a Calendar", place) for name in frame.columns
    }


def _distinct_rows(owner: Array, times: Array, cells: dict[str, Array], place: Place, has_markets: bool) -> Array:
    """Return the positions of a calendar's rows in order of market and date, with one row for each such pair.

    `owner` holds the number of each row's market, and `times` holds its date. Rows that share both must agree on every
    variable, or they are refused.
    """
    order = np.lexsort((times, owner))
    has_same_market = np.diff(owner[order]) == 0
    has_same_date = times[order][1:] == times[order][:-1]
    repeats_previous = np.append(False, has_same_market & has_same_date)
    for name, column in cells.items():
        values = column[order]
        contradicts_previous = repeats_previous & differ(values, np.roll(values, 1))
        if contradicts_previous.any():
            row = int(contradicts_previous.argmax())
            advice = "" if has_markets else " If each market has its own path, name the column of ids with market=."
            raise DataError(
                f"A Calendar gives {name!r} two values at {place(order[row])}: {values[row - 1]} and "
                f"{values[row]}. Keep one row for each date.{advice}"
            )
    return order[~repeats_previous]


def _check_length(schedule: Schedule) -> None:
    """Refuse a calendar that changes more often on one path than the stated limit."""
    most_changes = int(np.diff(schedule.starts).max())
    if most_changes > MAX_CALENDAR_CHANGES:
        raise SpecificationError(
            f"On one path, {schedule.title} changes {most_changes:,} times; the limit is {MAX_CALENDAR_CHANGES:,}. "
            "Average it over longer periods, or round its values. Firms hardly respond to changes between their turns."
        )


def _spacing(dates: Array) -> Regular | None:
    """Return the spacing of sorted dates if there are at least three and they come regularly, and otherwise None."""
    gaps = np.diff(dates)
    if len(gaps) >= 2 and one_period(gaps).all():
        return Regular(end=float(dates[-1]), gap=float(gaps.max()))
    return None


def _read_known(known: Time, times: Array, clock: Clock) -> float:
    """Return the date from which firms foresee a calendar, on the clock's scale.

    `known` is the user's argument. If it is a date, it must be on the same scale as the calendar's own `times`.
    """
    if isinstance(known, str) and not re.search(r"\d", known):
        if known not in FORESIGHT:
            raise SpecificationError(
                f"known must be 'always', 'never', a date or a column of the Calendar, not {known!r}."
            )
        return FORESIGHT[known]
    return float(_on_scale(read_time(known, "known="), times, clock, known)[0])


def _on_scale(written: Written, times: Array, clock: Clock, known: Time | None) -> Array:
    """Put the dates of ``known=`` on a clock's scale, and refuse them unless they are like the calendar's `times`."""
    # The date is read on a clock that covers the calendar, so that a two-digit year gets the calendar's century.
    calendar_clock = Clock.of(Written(times), clock.unit)
    known_time = dataclasses.replace(calendar_clock, zone=clock.zone).times_nearby(written)
    known_date = clock.on_scale(known_time)
    dates = clock.on_scale(times)

    is_same_kind = (known_time.dtype.kind == "M") == calendar_clock.has_dates
    is_written_alike = is_same_kind and not are_far_apart(dates, known_date)
    both_are_years = calendar_clock.counts_years and are_years(known_date / clock.per_year)
    if not is_written_alike and not both_are_years:
        raise DataError(
            f"known={known!r} is on another scale than the Calendar's dates. Write it as they are written, or as "
            "'always' or 'never'."
        )
    return known_date


def _extent(schedule: Schedule) -> str:
    """Return the range of the dates that the user gave, as in "2010 to 2016", or the date if there is only one."""
    dates = schedule.listed_dates
    first = schedule.clock.show(dates.min())
    last = schedule.clock.show(dates.max())
    return first if first == last else f"{first} to {last}"


def describe(schedule: Schedule) -> str:
    """Return one line that states a calendar's variables, its paths, its dates and what firms foresee."""
    extent = _extent(schedule)
    paths = "common to all markets" if schedule.labels is None else f"{schedule.path.max() + 1:,} distinct path(s)"
    if schedule.announced is not None:
        foresight = "each change foreseen from its own date of announcement"
    elif schedule.known == FORESIGHT["always"]:
        foresight = "known='always': foreseen"
    elif schedule.known == FORESIGHT["never"]:
        foresight = "known='never': each change a surprise"
    else:
        foresight = f"known={schedule.clock.show(schedule.known)}: foreseen from then"
    return f"{', '.join(schedule.columns)}; {paths}, {extent}; {foresight}"


def describe_schedule(schedule: Schedule) -> str | None:
    """Return the line of a summary that describes one schedule, or None if its role has no such line."""
    if schedule.role == "deadline":
        return f"Deadline: {_extent(schedule)}."
    if schedule.role == "markets":
        return f"Covariates: {', '.join(schedule.columns)}."
    title = {"calendar": "Calendar", "revision": "New calendar"}.get(schedule.role)
    return None if title is None else f"{title}: {describe(schedule)}."


Calendars: TypeAlias = Calendar | Sequence[Calendar] | None


def listed_calendars(calendar: Calendars) -> tuple[Calendar, ...]:
    """Return the argument ``calendar=`` as a tuple of calendars, which is empty for None."""
    if calendar is None:
        return ()
    calendars = [calendar] if isinstance(calendar, Calendar | pd.DataFrame) else calendar
    if not isinstance(calendars, Sequence) or not all(isinstance(item, Calendar) for item in calendars):
        raise SpecificationError(
            f"calendar= must be a Calendar or a list of them, as in Calendar(table, time='year'), not "
            f"{type(calendar).__name__}."
        )
    return tuple(calendars)
