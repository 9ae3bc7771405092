"""Variables that follow the calendar."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_CALENDAR_CHANGES
from ctnpl_sm._reading.cells import Typed
from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.frames import Place, Source
from ctnpl_sm._reading.ids import read_ids
from ctnpl_sm._reading.times import are_years, one_period, read_time, read_times
from ctnpl_sm._reading.zones import Written
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.dated.checks import are_far_apart
from ctnpl_sm.games.states.markets import differ, read_covariate, without_strays
from ctnpl_sm.games.states.schedule import Regular, Schedule

FORESIGHT = {"always": -np.inf, "never": np.inf}  # as the date from which firms know the path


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
    known : {"always", "never"} or date, optional
        Firms foresee the whole path; or expect today's values to last, so that each change is a surprise; or do that
        until a date, and then learn the whole path. The default is "always", or in a counterfactual the fit's own.
    time_unit : str, optional
        The rates' unit. The default is the game's, or the fit's.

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
        known: Time | None = None,
        time_unit: str | None = None,
    ) -> None:
        source = Source(data, "The rows of a Calendar").without_empty_rows()
        when = [source.column(name, "the date; set time= to its name") for name in source.key(time)]
        role = "the market; set market= to its name, or leave it out for a path that all share"
        ids = [] if market is None else [source.column(name, role) for name in source.key(market)]

        def place(row: int) -> str:
            where, date = ("/".join(str(column.iloc[row]) for column in key) for key in (ids, when))
            return f"market {where}, date {date}" if ids else f"date {date}"

        owner, labels = (np.zeros(len(source), int), None) if market is None else read_ids(source, market, role)
        times = read_times(source, time, "the date", place)
        if (blank := (owner < 0) | pd.isna(times.values)).any():
            row = int(blank.argmax())
            raise DataError(
                f"A Calendar's row at {place(row)} ({source.place(row)}) lacks its "
                f"{'market' if owner[row] < 0 else 'date'}. Fill it in, or drop the row."
            )
        keys = [source.matches(name)[0] for name in (*source.key(time), *(source.key(market) if ids else ()))]
        variables = _read_variables(source, keys, place)
        rows = _distinct_rows(owner, times.values, variables, place, has_markets=bool(ids))

        # The dates wait for a clock, so for now each stands as its rank among the distinct ones.
        distinct, rank = np.unique(times.values[rows], return_inverse=True)
        columns = {name: found.values[rows] for name, found in variables.items()}
        self._ranked = dataclasses.replace(
            Schedule.of_rows("calendar", labels, owner[rows], rank, columns),
            categories={name: (x.levels, x.is_ordered) for name, x in variables.items() if x.levels is not None},
            complaints={name: x.complaint for name, x in variables.items() if x.complaint},
        )
        self._times, self._known, self.time_unit = times._replace(values=distinct), known, time_unit
        self._has_every_date = len(rows) >= 0.8 * len(distinct) * (owner.max() + 1)
        _check_length(self._ranked)
        self.schedule(self.clock, {})  # it refuses a known= that cannot be read

    def __repr__(self) -> str:
        return f"<Calendar: {describe(self.schedule(self.clock, {}))}>"

    @property
    def clock(self) -> Clock:
        """The clock on which the calendar is read, unless a game or a fit supplies another."""
        return Clock(self.time_unit or "year", self._times.values.dtype.kind == "M", self._times.zone)

    def schedule(self, clock: Clock, foresight: Mapping[str, float]) -> Schedule:
        """Put the calendar on a clock. If it does not say what firms foresee, that is looked up by variable."""
        times = clock.times(self._times)
        dates = clock.on_scale(times)
        usual = {foresight.get(name, FORESIGHT["always"]) for name in self._ranked.columns}
        if self._known is None and len(usual) > 1:
            raise SpecificationError(
                f"In the fit, firms foresee {listing(self._ranked.columns)} from different dates. Give each its own "
                "Calendar, or say what they foresee with known=."
            )
        return dataclasses.replace(
            self._ranked,
            date=dates[self._ranked.date],
            known=usual.pop() if self._known is None else _read_known(self._known, times, clock),
            unit=clock.unit if times.dtype.kind in "mM" and clock.has_dates else None,
            regular=_spacing(dates) if self._has_every_date else None,
        )


def _read_variables(source: Source, keys: list[Column], place: Place) -> dict[str, Typed]:
    frame = without_strays(source.frame.drop(columns=keys, errors="ignore"))
    if frame.columns.has_duplicates or not frame.shape[1] or not all(isinstance(x, str) for x in frame.columns):
        raise DataError(
            f"A Calendar needs one or more columns besides {listing(keys)}, with distinct names that are strings."
        )
    own = Source(frame)
    return {name: read_covariate(own.column(name, "a variable"), name, "a Calendar", place) for name in frame.columns}


def _distinct_rows(owner: Array, times: Array, variables: dict[str, Typed], place: Place, has_markets: bool) -> Array:
    """List the rows in order of market and date, without copies. Refuse two values for one date."""
    order = np.lexsort((times, owner))
    repeats = np.append(False, (np.diff(owner[order]) == 0) & (times[order][1:] == times[order][:-1]))
    for name, found in variables.items():
        values = found.values[order]
        if (clash := repeats & differ(values, np.roll(values, 1))).any():
            row = int(clash.argmax())
            advice = "" if has_markets else " If each market has its own path, name the column of ids with market=."
            raise DataError(
                f"A Calendar gives {name!r} two values at {place(order[row])}: {values[row - 1]} and "
                f"{values[row]}. Keep one row for each date.{advice}"
            )
    return order[~repeats]


def _check_length(schedule: Schedule) -> None:
    if (changes := int(np.diff(schedule.starts).max())) > MAX_CALENDAR_CHANGES:
        raise SpecificationError(
            f"On one path, {schedule.title} changes {changes:,} times; the limit is {MAX_CALENDAR_CHANGES:,}. Average "
            "it over longer periods, or round its values. Firms hardly respond to changes between their turns."
        )


def _spacing(dates: Array) -> Regular | None:
    """Describe sorted dates, if there are several and they come at regular intervals."""
    gaps = np.diff(dates)
    is_regular = len(gaps) >= 2 and one_period(gaps).all()
    return Regular(float(dates[-1]), float(gaps.max())) if is_regular else None


def _read_known(known: Time, times: Array, clock: Clock) -> float:
    """Put the date from which firms foresee a calendar on the same scale as its own times."""
    if isinstance(known, str) and not re.search(r"\d", known):
        if known not in FORESIGHT:
            raise SpecificationError(f"known must be 'always', 'never' or a date, not {known!r}.")
        return FORESIGHT[known]
    own = Clock.of(Written(times), clock.unit)
    given = dataclasses.replace(own, zone=clock.zone).times_nearby(read_time(known, "known="))
    date, dates = clock.on_scale(given), clock.on_scale(times)
    is_like = (given.dtype.kind == "M") == own.has_dates and not are_far_apart(dates, date)
    if not is_like and not (own.counts_years and are_years(date / clock.per_year)):
        raise DataError(
            f"known={known!r} is on another scale than the Calendar's dates. Write it as they are written, or as "
            "'always' or 'never'."
        )
    return float(date[0])


def describe(schedule: Schedule) -> str:
    """Say what a calendar holds, and what firms know of it."""
    first, last = map(schedule.clock.show, (schedule.listed_dates.min(), schedule.listed_dates.max()))
    paths = "common to all markets" if schedule.labels is None else f"{schedule.path.max() + 1:,} distinct path(s)"
    known = {-np.inf: "known='always': foreseen", np.inf: "known='never': each change a surprise"}.get(schedule.known)
    known = known or f"known={schedule.clock.show(schedule.known)}: foreseen from then"
    return f"{', '.join(schedule.columns)}; {paths}, {first}{'' if first == last else f' to {last}'}; {known}"


def describe_schedule(schedule: Schedule) -> str | None:
    """Give a summary's line on one schedule."""
    if schedule.role == "deadline":
        dates = schedule.listed_dates
        ends = dict.fromkeys(map(schedule.clock.show, (dates.min(), dates.max())))
        return f"Deadline: {' to '.join(ends)}."
    if schedule.role == "markets":
        return f"Covariates: {', '.join(schedule.columns)}."
    title = {"calendar": "Calendar", "revision": "New calendar"}.get(schedule.role)
    return None if title is None else f"{title}: {describe(schedule)}."


Calendars: TypeAlias = Calendar | Sequence[Calendar] | None


def listed_calendars(calendar: Calendars) -> tuple[Calendar, ...]:
    """Read the argument calendar=."""
    if calendar is None:
        return ()
    listed = [calendar] if isinstance(calendar, Calendar | pd.DataFrame) else calendar
    if not isinstance(listed, Sequence) or not all(isinstance(one, Calendar) for one in listed):
        raise SpecificationError(
            f"calendar= must be a Calendar or a list of them, as in Calendar(table, time='year'), not "
            f"{type(calendar).__name__}."
        )
    return tuple(listed)
