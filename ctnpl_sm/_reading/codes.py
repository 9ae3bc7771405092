"""Recognise the numbers that data sets use in place of a blank, such as 999 and -99."""

import numpy as np

from ctnpl_sm._reading.frames import Place
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError

NINES = 10.0 ** np.arange(2, 13) - 1  # 99, 999, 9999 and so on, up to twelve digits
# The codes for an end that never comes: 9999, 9998, 8888 and their longer forms, and a few far dates.
NEVER_CODES = np.concatenate([NINES[2:], NINES[2:] - 1, NINES[2:] / 9 * 8, [2999, 3000, 99991231]])
# The codes for a missing value: 99, 99.9, 99.99, 998, 888 and their longer forms, and the negative codes.
_HIGH_CODES = np.concatenate([NINES, NINES + 0.9, NINES + 0.99, NINES[1:] - 1, NINES[1:] / 9 * 8])
_LOW_CODES = -np.concatenate([_HIGH_CODES, [9.0, 88.0, 98.0]])

# How many of a column's smallest distinct values, and how many of its largest, may be codes.
_MAX_CODES_AT_EACH_END = 3
# The relative difference within which a value equals a code. Single precision does not hold 99.9 exactly.
_CODE_TOLERANCE = 1e-7
# How far a code lies beyond all the other values, at the least, as a multiple of their range.
_MIN_RANGES_APART = 3.0
# The fewest distinct values, none of them negative, which show that a column holds amounts that cannot be negative.
_MIN_DISTINCT_AMOUNTS = 5


def missing_codes(values: Array) -> Array:
    """Mark the entries of a numeric column that equal a usual code and lie far from all the other values."""
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    usual_codes = np.append(_HIGH_CODES, _LOW_CODES)
    extremes = np.unique(np.append(distinct[:_MAX_CODES_AT_EACH_END], distinct[-_MAX_CODES_AT_EACH_END:]))
    is_usual_code = np.isclose(extremes[:, None], usual_codes, rtol=_CODE_TOLERANCE, atol=0).any(axis=1)
    suspects = extremes[is_usual_code]
    others = np.setdiff1d(distinct, suspects)
    if len(others) < 2:
        return np.zeros(len(values), bool)

    lowest, highest = others[0], others[-1]
    margin = _MIN_RANGES_APART * np.ptp(others)
    # A high code must also be over twice the highest other value: a price of 99 among prices near 79 is no code.
    is_far_above = suspects > max(highest + margin, 2 * highest)
    is_far_below = suspects < lowest - margin
    others_are_amounts = lowest >= 0 and len(others) >= _MIN_DISTINCT_AMOUNTS
    is_negative_amount = (suspects < 0) & others_are_amounts
    return np.isin(values, suspects[is_far_above | is_far_below | is_negative_amount])


def code_complaint(values: Array, what: str, place: Place, remedy: str) -> str | None:
    """Return a message if a numeric column holds a code for a missing value, and otherwise None.

    Such a code would pass for a measurement. In the message, `what` names the column, `place` describes the first row
    that has a code, and `remedy` is a sentence that tells the user what to do.
    """
    is_code = missing_codes(values)
    if not is_code.any():
        return None
    row = int(is_code.argmax())
    others = values[~is_code]
    return (
        f"{what} is {values[row]:.12g} at {place(row)} ({is_code.sum():,} rows in all), and otherwise runs from "
        f"{np.nanmin(others):g} to {np.nanmax(others):g}. That looks like a code for a missing value. {remedy} If it "
        "is a real value, rescale the column, as by dividing it by 100."
    )


def refuse_missing_codes(values: Array, what: str, place: Place, remedy: str) -> None:
    """Raise a DataError, with the message of `code_complaint`, if a numeric column holds a code for a missing value."""
    complaint = code_complaint(values, what, place, remedy)
    if complaint is not None:
        raise DataError(complaint)
