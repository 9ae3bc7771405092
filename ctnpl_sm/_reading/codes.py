"""Recognise the numbers that data sets use in place of a blank, such as 999 and -99."""

import numpy as np

from ctnpl_sm._reading.frames import Place
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError

NINES = 10.0 ** np.arange(2, 13) - 1
NEVER_CODES = np.concatenate([NINES[2:], NINES[2:] - 1, NINES[2:] / 9 * 8, [2999, 3000, 99991231]])  # for an end
_HIGH_CODES = np.concatenate([NINES, NINES + 0.9, NINES + 0.99, NINES[1:] - 1, NINES[1:] / 9 * 8])  # 99.9, 998, 888
_LOW_CODES = -np.concatenate([_HIGH_CODES, [9.0, 88.0, 98.0]])
_APART = 3.0  # a code lies beyond all the other values by so many times their range
_SEVERAL = 5  # so many distinct values, none negative, show that a column is of amounts


def missing_codes(values: Array) -> Array:
    """Mark the entries of a numeric column that are a usual code, and that lie apart from all the others."""
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    usual = np.append(_HIGH_CODES, _LOW_CODES)
    ends = np.unique(np.append(distinct[:3], distinct[-3:]))
    suspects = ends[np.isclose(ends[:, None], usual, rtol=1e-7, atol=0).any(axis=1)]
    rest = np.setdiff1d(distinct, suspects)
    if len(rest) < 2:
        return np.zeros(len(values), bool)
    spread = _APART * np.ptp(rest)
    is_above = suspects > max(rest[-1] + spread, 2 * rest[-1])  # a price of 99 among others of 79 is no code
    is_below = (suspects < rest[0] - spread) | ((suspects < 0) & (rest[0] >= 0) & (len(rest) >= _SEVERAL))
    return np.isin(values, suspects[is_above | is_below])


def code_complaint(values: Array, what: str, place: Place, remedy: str) -> str | None:
    """Say so, if a numeric column holds a code for a missing value, which would pass for a measurement."""
    if not (is_code := missing_codes(values)).any():
        return None
    row, others = int(is_code.argmax()), values[~is_code]
    return (
        f"{what} is {values[row]:.12g} at {place(row)} ({is_code.sum():,} rows in all), and otherwise runs from "
        f"{np.nanmin(others):g} to {np.nanmax(others):g}. That looks like a code for a missing value. {remedy} If it "
        "is a real value, rescale the column, as by dividing it by 100."
    )


def refuse_missing_codes(values: Array, what: str, place: Place, remedy: str) -> None:
    """Raise that complaint."""
    if (complaint := code_complaint(values, what, place, remedy)) is not None:
        raise DataError(complaint)
