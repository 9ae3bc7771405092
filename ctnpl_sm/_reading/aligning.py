"""Make several sets of times comparable with each other.

Aligned times are all of one kind (numbers, dates or durations) and in one time zone. Numbers that differ only by
rounding, such as 2010.0833 and 2010 + 1/12, are made exactly equal.
"""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.times import are_years
from ctnpl_sm._reading.zones import Written, Zone
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, listing

# The relative error that adding up fractions leaves in a time, as in np.arange(2010, 2020, 1 / 12).
_ARITHMETIC_ERROR = 1e-13
# The numbers of decimals to which a year may have been rounded. A year that is written with fewer is taken as exact.
_ROUNDED_DECIMALS = range(3, 9)
# The further error, in years, of a year with four decimals, which are all that single precision keeps.
_SINGLE_PRECISION_ERROR = 1.3e-4


def aligned(times: dict[Column, Written]) -> tuple[list[Array], Zone | None]:
    """Put several sets of times on one scale, which is that of the first set that has any times.

    A set that is empty, or in which every time is missing, fits any scale.

    Parameters
    ----------
    times : dict
        The sets of times, each under the name by which an error message should call it.

    Returns
    -------
    arrays : list of ndarray
        The aligned times of each set, in the order given.
    zone : Zone or None
        The zone in which they are written, or None if no set has a zone.
    """
    known = {name: written for name, written in times.items() if not pd.isna(written.values).all()}
    kinds = {_kind_of(written.values) for written in known.values()}
    if len(kinds) > 1:
        raise DataError(f"{listing(known)} must be all numbers or all dates; convert them to one kind.")

    zone = _common_zone([written.zone for written in known.values() if written.zone is not None])
    values = {name: written.in_zone(zone) for name, written in known.items()}

    reference = next(iter(values.values()), np.empty(0))
    if reference.dtype.kind in "mM":
        blank = np.array("NaT", dtype=reference.dtype)
    else:
        blank = np.array(np.nan)
        for name, numbers in values.items():
            if numbers is not reference:
                values[name] = _snapped(numbers, reference)

    arrays = [values[name] if name in known else np.full(len(written.values), blank) for name, written in times.items()]
    return arrays, zone


def _kind_of(times: Array) -> str:
    """Return NumPy's letter for a kind of time: "M" for dates, "m" for durations, and "f" for numbers of any type."""
    return times.dtype.kind if times.dtype.kind in "mM" else "f"


def _common_zone(zones: list[Zone]) -> Zone | None:
    """Return the zone in which to compare the times of several zones, or None if there are no zones.

    If the zones are all the same, that zone serves. Otherwise the times are compared as instants, at the fixed offset
    from UTC of the first zone.
    """
    if not zones:
        return None
    if all(zone == zones[0] for zone in zones):
        return zones[0]
    return Zone.of_instants(zones[0].tz)


def _snapped(times: Array, reference: Array) -> Array:
    """Replace each numeric time by the nearest of the `reference` times, if the two differ only by rounding."""
    reference = np.unique(reference[~np.isnan(reference)])
    if times.dtype.kind != "f" and reference.dtype.kind != "f":
        return times
    midpoints = (reference[1:] + reference[:-1]) / 2
    nearest = reference[np.searchsorted(midpoints, times)]

    arithmetic_error = _ARITHMETIC_ERROR * np.abs(reference).max() * np.sqrt(len(reference))
    tolerance = arithmetic_error + _rounding_error(times) + _rounding_error(reference)
    is_near = (times != nearest) & (np.abs(times - nearest) <= tolerance)
    if not is_near.any():
        return times
    return np.where(is_near, nearest, times)


def _rounding_error(times: Array) -> float:
    """Return the most by which some decimal years can have been rounded, judging by how many decimals they have.

    The result is zero if the times are not years, or have too few or too many decimals to look rounded.
    """
    years = times[~np.isnan(times)]
    if not are_years(years) or np.array_equal(years, years.round(_ROUNDED_DECIMALS.start - 1)):
        return 0.0
    for decimals in _ROUNDED_DECIMALS:
        if np.array_equal(years, years.round(decimals)):
            error = 0.5 * 10.0**-decimals
            if decimals == 4:
                error += _SINGLE_PRECISION_ERROR
            return error
    return 0.0
