"""Read the date at which a game ends."""

import dataclasses
import numbers
import re

import numpy as np
import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.codes import NINES
from ctnpl_sm._reading.times import parse_times, read_time
from ctnpl_sm._reading.zones import NEVER, Written
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games.specification import Deadline, DiscountRate
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import ENDED, Schedule

_FAR = 100.0  # discount times, beyond which a deadline has no effect in double precision
_FARTHEST = 1e4  # units of time, beyond which a very patient firm's values would swamp their differences


def read_deadline(deadline: Deadline, markets: Markets | None) -> tuple[Written, pd.Index | None]:
    """Read the dates, and give the markets if each has its own."""
    date = deadline.date
    if markets is not None and isinstance(date, str) and date in markets.covariates:
        labels = markets.labels
        return parse_times(markets.frame()[date], date, lambda row: f"market {labels[row]}"), labels
    if pd.api.types.is_scalar(date) and (pd.isna(date) or (isinstance(date, float) and date == np.inf)):
        return Written(NINES[-1:]), None
    if isinstance(date, str) and not re.search(r"\d\d", date) and not date.isdigit():
        raise DataError(f"The Deadline's date, {date!r}, is neither a date nor a column of markets=.")
    return read_time(date, "The Deadline's date"), None


def _is_never(times: Array, clock: Clock) -> Array:
    """Mark the dates that stand for no date: 9999-12-31, and 9999 or more nines unless the sample's times near it."""
    if times.dtype.kind in "mM":
        return times >= NEVER if times.dtype.kind == "M" else np.zeros(len(times), bool)
    is_near = np.zeros(len(times), bool) if clock.counts_years or clock.last is None else times < 2 * clock.last
    return np.isin(times, NINES[2:]) & ~is_near


def deadline_schedule(
    deadline: Deadline, markets: Markets | None, discount_rate: DiscountRate, clock: Clock
) -> Schedule | None:
    """Give the column that marks the end, from so long before it that firms do not yet care; None if none comes."""
    written, labels = read_deadline(deadline, markets)
    ends = ~_is_never(written.values, clock)
    if not ends.any():
        return None
    times = clock.times_nearby(written._replace(values=written.values[ends]))
    dates, is_real = np.full(len(ends), np.inf), times.dtype.kind == "M"
    dates[ends] = clock.on_scale(times)

    reach = min(_FAR / _lowest(discount_rate), max(_FARTHEST, 10 * np.abs(dates[ends]).max()))
    if is_real:  # a real date cannot be written from before the year 1
        reach = min(reach, 0.9 * dates.min())
    begins = np.where(ends, dates, dates.min()) - reach
    if clock.first is not None:
        begins = np.minimum(begins, clock.first)

    market, ended = np.divmod(np.flatnonzero(np.column_stack([np.ones(len(ends)), ends])), 2)
    rows = Schedule.of_rows("deadline", labels, market, np.where(ended, dates[market], begins[market]), {ENDED: ended})
    return dataclasses.replace(rows, unit=clock.unit if is_real else None)


def _lowest(discount_rate: DiscountRate) -> float:
    """Give the most patient player's discount rate, or its start if it is estimated."""
    rates = [getattr(x, "start", x) for x in pd.Series(discount_rate)]
    return min((float(x) for x in rates if isinstance(x, numbers.Real) and float(x) > 0), default=1.0)
