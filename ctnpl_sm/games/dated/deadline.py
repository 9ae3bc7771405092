"""Read the date at which a game ends, and turn it into a schedule whose column `ENDED` switches from 0 to 1."""

import dataclasses
import numbers
import re

import numpy as np
import pandas as pd

from ctnpl_sm._reading import NEVER, NINES, Clock, Written, parse_times, read_time
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games.specification import Deadline, DiscountRate
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import ENDED, Schedule

# The longest that a schedule runs before its deadline, in units of 1 / ρ, where ρ is the discount rate. From further
# away, the deadline has no effect in double precision.
_MAX_DISCOUNTED_LEAD = 100.0

# A second limit on that lead, in the rates' unit, beyond which a very patient firm's values would swamp their
# differences. If the deadlines are large numbers, the limit is instead the given multiple of the largest.
_MAX_LEAD = 1e4
_MAX_LEAD_IN_DEADLINES = 10

# With real dates, the lead is at most this share of the time since the year 0, since no date can be written from before
# the year 1.
_MAX_LEAD_SHARE_OF_ERA = 0.9

# A run of nines is a true date, and not a code, if it is less than this many times the sample's last time.
_NEAR_SAMPLE_RATIO = 2


def read_deadline(deadline: Deadline, markets: Markets | None) -> tuple[Written, pd.Index | None]:
    """Return a deadline's dates as they were written, and then the markets' ids.

    If the deadline names a column of `markets`, there is a date for each market. Otherwise there is a single date, and
    None in place of the ids. A date that is blank or infinite becomes a run of nines, the code for "never".
    """
    date = deadline.date
    if markets is not None and isinstance(date, str) and date in markets.covariates:
        labels = markets.labels
        return parse_times(markets.frame()[date], date, lambda row: f"market {labels[row]}"), labels
    is_infinite = isinstance(date, float) and date == np.inf
    if pd.api.types.is_scalar(date) and (pd.isna(date) or is_infinite):
        return Written(NINES[-1:]), None
    if isinstance(date, str) and not re.search(r"\d\d", date) and not date.isdigit():
        raise DataError(f"The Deadline's date, {date!r}, is neither a date nor a column of markets=.")
    return read_time(date, "The Deadline's date"), None


def _is_never(times: Array, clock: Clock) -> Array:
    """Mark the deadlines that are codes for "never".

    The codes are real dates such as 9999-12-31, and the numbers 9999, 99999 and so on. Such a number is a true deadline
    if the sample's own times come near it.
    """
    if times.dtype.kind == "M":
        return times >= NEVER
    if times.dtype.kind == "m":
        return np.zeros(len(times), bool)
    is_code = np.isin(times, NINES[2:])
    if clock.counts_years or clock.last is None:
        return is_code
    is_near_sample = times < _NEAR_SAMPLE_RATIO * clock.last
    return is_code & ~is_near_sample


def deadline_schedule(
    deadline: Deadline, markets: Markets | None, discount_rate: DiscountRate, clock: Clock
) -> Schedule | None:
    """Return the schedule of the column `ENDED`, or None if no market's deadline ever comes.

    Each path begins so long before its deadline that firms do not yet care about it, and no later than the sample.
    """
    written, labels = read_deadline(deadline, markets)
    has_deadline = ~_is_never(written.values, clock)
    if not has_deadline.any():
        return None
    times = clock.times_nearby(written._replace(values=written.values[has_deadline]))
    has_real_dates = times.dtype.kind == "M"
    ends = np.full(len(has_deadline), np.inf)
    ends[has_deadline] = clock.on_scale(times)

    # A market that has no deadline begins together with the market whose deadline is earliest.
    lead = _lead(ends[has_deadline], discount_rate, has_real_dates)
    begins = np.where(has_deadline, ends, ends.min()) - lead
    if clock.first is not None:
        begins = np.minimum(begins, clock.first)

    # Every market has a line with ENDED = 0 at its beginning. If it has a deadline, a line with ENDED = 1 follows.
    has_line = np.column_stack([np.ones(len(has_deadline), bool), has_deadline])
    market, ended = np.nonzero(has_line)
    date = np.where(ended, ends[market], begins[market])
    schedule = Schedule.of_rows("deadline", labels, market, date, {ENDED: ended})
    return dataclasses.replace(schedule, unit=clock.unit if has_real_dates else None)


def _lead(ends: Array, discount_rate: DiscountRate, has_real_dates: bool) -> float:
    """Return how long before its deadline a path begins, given the deadlines `ends` on the clock's scale."""
    until_negligible = _MAX_DISCOUNTED_LEAD / _lowest_rate(discount_rate)
    longest_allowed = max(_MAX_LEAD, _MAX_LEAD_IN_DEADLINES * np.abs(ends).max())
    lead = min(until_negligible, longest_allowed)
    if has_real_dates:
        lead = min(lead, _MAX_LEAD_SHARE_OF_ERA * ends.min())
    return lead


def _lowest_rate(discount_rate: DiscountRate) -> float:
    """Return the most patient player's discount rate. A rate that is to be estimated counts at its starting value.

    Rates that are not positive numbers are skipped, since the compiler refuses them later.
    """
    rates = [getattr(rate, "start", rate) for rate in pd.Series(discount_rate)]
    valid_rates = [float(rate) for rate in rates if isinstance(rate, numbers.Real) and float(rate) > 0]
    return min(valid_rates, default=1.0)
