"""Put the times of a dated counterfactual, and those of a user's rows, on the scale of the calendar."""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np

from ctnpl_sm._reading import Moments, Source, are_years
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Observations
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.forecasts.change import Change, Policy
from ctnpl_sm.forecasts.starting.starts import read_row_times, times_of_rows
from ctnpl_sm.games import FORESIGHT, DatedTable, Schedule, checked_dates, dates_within
from ctnpl_sm.panels import OTHER_PATH, other_than_calendar


class PolicyDates(NamedTuple):
    """When firms learn of a policy, when it starts and when it ends. The first and the last may be infinite."""

    announced: float
    starts: float
    ends: float

    @property
    def finite(self) -> dict[str, float]:
        """Those that are finite, by name."""
        return {name: date for name, date in self._asdict().items() if np.isfinite(date)}


class Dating:
    """The scale of time on which both equilibria of a dated change are solved.

    Without a calendar, and unless the policy has a real date, time counts from the sample's last rows.

    Attributes
    ----------
    calendar : Timeline or None
        That of the new game, or else of the fitted one.
    lists_dates : bool
        Whether the user gave that calendar any dates. A network alone has none.
    has_dates : bool
        Whether the scale is that of the sample's times.
    first, last : float
        The dates at which paths can start: the sample's first and last, or without a calendar only its last.
    policy : PolicyDates or None
        None if the change is a new game or a new calendar.
    """

    def __init__(self, change: Change) -> None:
        tables = [table for table in (change.game.table, change.fitted.game.table) if isinstance(table, DatedTable)]
        self.calendar = tables[0].timeline if tables else None
        self._clock = change.sample.clock
        self.lists_dates = self.calendar is not None and len(self.calendar.spans.listed_dates) > 0
        moments = self._read_policy(change.policy)
        self.has_dates = self.calendar is not None or any(moment.is_date[0] for moment in moments.values())
        self.first, self.last = self._extent() if self.has_dates else (0.0, 0.0)
        self._zero = self.first if change.has_new_game and self.lists_dates else self.last
        self.policy = None if change.has_new_game else self._checked_policy(change.policy, moments)

    def _extent(self) -> tuple[float, float]:
        clock = self._clock
        if clock.first is None or clock.last is None:
            raise DataError("This needs the sample's dates, which the saved file does not hold. Fit again.")
        return clock.last if self.calendar is None else clock.first, clock.last

    def _read_policy(self, policy: Policy) -> dict[str, Moments]:
        """Read those of a policy's arguments that are times, each by its own type."""
        moments = {}
        for name, given in policy._asdict().items():
            if given is None or (name == "known" and str(given) in FORESIGHT):
                continue
            moments[name] = self._clock.moments([given], f"{name}=", numbers_are_dates=self.lists_dates)
            is_duration = isinstance(given, numbers.Real) and not moments[name].is_date[0]
            if (
                is_duration
                and self.calendar is None
                and self._clock.unit == "year"
                and are_years(np.array(float(given)))
            ):
                raise DataError(
                    f"This fit has no calendar, so {name}= must count time from the sample's last rows, as in "
                    f"start=2, unless the sample's times are years or dates near it; got {given!r}."
                )
        return moments

    def _checked_policy(self, policy: Policy, moments: dict[str, Moments]) -> PolicyDates:
        dates = {name: float(self.on_scale(moment, f"{name}=")[0]) for name, moment in moments.items()}
        start = dates.get("start", self._zero)
        until = dates.get("until", np.inf)
        known = FORESIGHT.get(str(policy.known), dates.get("known", start))
        if not -np.inf < start < until or np.isnan(known):
            raise ValueError(f"until= must come after start=, and both must be times; got {policy}.")
        earliest = min(start, known) if np.isfinite(known) else start
        if self.calendar is None and earliest < self.last - 1e-9:
            raise ValueError(
                "The fit has no calendar, so start= and known= count from the sample's last rows. Neither can be "
                "negative, or a date before the sample's end."
            )
        return PolicyDates(known, start, until)

    def on_scale(self, moments: Moments, argument: str) -> Array:
        """Put an argument's times on the scale. A duration runs from the sample's end, or a new game's start."""
        if not self.has_dates:
            return moments.since(self._clock.last or 0.0)
        dates = moments.dates(self._zero)
        if self.calendar is None:
            return dates
        earliest_path = self.calendar.spans.begin.argmin(keepdims=True).repeat(len(dates))
        return dates_within(self.calendar, earliest_path, dates, lambda _: argument)

    @property
    def origin(self) -> float:
        """The date at which paths start by default: the sample's end, unless the change reaches back into it."""
        if self.policy is None:
            return self._zero
        return self.last if min(self.policy.announced, self.policy.starts) >= self.last else self.first

    def policy_schedules(self) -> list[Schedule]:
        """Return the schedule that switches the policy on and off, if there is a policy."""
        if self.policy is None:
            return []
        begin = -np.inf if self.lists_dates else min(self.first, self.policy.starts)
        schedule = Schedule.of_policy(begin, self.policy.starts, self.policy.ends, self.policy.announced)
        has_real_dates = self.calendar is None and self.has_dates and self._clock.has_dates
        return [dataclasses.replace(schedule, unit=self._clock.unit if has_real_dates else None)]


@times_of_rows.register
def _dates_of_rows(
    table: DatedTable, known: Observations, source: Source, market: Array | None, are_needed: bool
) -> Array:
    """Read the dates of a user's rows, and refuse rows that lie outside the calendar or contradict it."""
    times = read_row_times(known, source)
    markets = table.markets
    path = np.zeros(len(times), np.int64) if market is None or markets is None else markets.block[market]

    def place(row: int) -> str:
        where = "" if market is None or markets is None else f"market {markets.labels[market[row]]}, "
        return f"{where}time {times[row]} ({source.place(row)})"

    dates = checked_dates(table.timeline, path, times, place, known.sample.clock)
    fitted = known.game.table
    is_fitted_calendar = isinstance(fitted, DatedTable) and table.timeline.spans is fitted.timeline.spans
    for column, row in other_than_calendar(table.timeline, source, path, dates, np.arange(len(path))).items():
        differed_in_sample = any(OTHER_PATH.format(column) in text for text in known.sample.remarks)
        if is_fitted_calendar and not differed_in_sample:
            raise DataError(
                f"At {place(row)}, {column!r} is not what the game's Calendar holds. Another path makes another "
                "equilibrium: use counterfactual(calendar=...), or drop the column from the rows."
            )
    return times
