"""Make several sets of times comparable: of one kind, in one zone, and equal where rounding differs."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.times import are_years
from ctnpl_sm._reading.zones import Written, Zone
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, listing

_ARITHMETIC = 1e-13  # the relative error that sums of fractions leave, as in np.arange(2010, 2020, 1 / 12)
_DECIMALS = range(3, 9)  # a year that is written with fewer is taken as exact


def aligned(times: dict[Column, Written]) -> tuple[list[Array], Zone | None]:
    """Put several sets of times on the scale of the first; also give their zone. One that is all missing fits any."""
    known = {name: written for name, written in times.items() if not pd.isna(written.values).all()}
    if len({x.values.dtype.kind if x.values.dtype.kind in "mM" else "f" for x in known.values()}) > 1:
        raise DataError(f"{listing(known)} must be all numbers or all dates; convert them to one kind.")
    zone = _common_zone([written.zone for written in known.values() if written.zone is not None])
    values = {name: written.in_zone(zone) for name, written in known.items()}
    first = next(iter(values.values()), np.empty(0))
    if first.dtype.kind in "mM":
        blank = np.array("NaT", dtype=first.dtype)
    else:
        blank = np.array(np.nan)
        values = {name: own if own is first else _snapped(own, first) for name, own in values.items()}
    return [values[name] if name in known else np.full(len(x.values), blank) for name, x in times.items()], zone


def _common_zone(zones: list[Zone]) -> Zone | None:
    """Take the first zone: its wall clock if all the times are its midnights, and otherwise a fixed offset."""
    if not zones:
        return None
    if all(zone == zones[0] for zone in zones):
        return zones[0]
    return Zone.of_instants(zones[0].tz)


def _snapped(times: Array, marks: Array) -> Array:
    """Move each number to the nearest mark, if only rounding tells the two apart."""
    marks = np.unique(marks[~np.isnan(marks)])
    if times.dtype.kind != "f" and marks.dtype.kind != "f":
        return times
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, times)]
    tolerance = _ARITHMETIC * np.abs(marks).max() * np.sqrt(len(marks)) + _rounding(times) + _rounding(marks)
    is_near = (times != nearest) & (np.abs(times - nearest) <= tolerance)
    return np.where(is_near, nearest, times) if is_near.any() else times


def _rounding(times: Array) -> float:
    """Give the most by which decimal years were rounded, judging by the digits that they have."""
    years = times[~np.isnan(times)]
    if not are_years(years) or np.array_equal(years, years.round(_DECIMALS.start - 1)):
        return 0.0
    digits = next((n for n in _DECIMALS if np.array_equal(years, years.round(n))), None)
    if digits is None:
        return 0.0
    return 0.5 * 10.0**-digits + 1.3e-4 * (digits == 4)  # four digits are all that single precision keeps of a year
