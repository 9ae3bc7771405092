"""Read a column as the levels of a state variable.

The levels are the values that the game allows the variable to take, and are either numbers or text. Reading a column
gives each row the position of its value among the levels.
"""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_numbers, as_text, distinct, is_plain_numeric, numbers_of
from ctnpl_sm._reading.frames import Place, Source
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, listing

MISSING = -2  # stands for the level of an entry that is missing
INVALID = -1  # stands for the level of an entry that equals none of the levels

# The words that may stand for 1 and for 0, if the variable has no other levels.
_BINARY_WORDS = dict.fromkeys(["yes", "y", "t", "on", "in", "active", "open", "present"], 1.0)
_BINARY_WORDS |= dict.fromkeys(["no", "n", "f", "off", "out", "inactive", "closed", "absent"], 0.0)

# The relative difference within which a number equals a level. Grids such as 0.1, 0.2, ... survive neither addition nor
# single-precision files exactly.
_LEVEL_TOLERANCE = 2e-7
# The most by which a number may miss a level, as a share of the smallest spacing between levels.
_MAX_SHARE_OF_SPACING = 1e-2
# Whole numbers just above the levels may be counts of outlets or firms, if they all stay below this.
_IMPLAUSIBLE_COUNT = 1000


def match_levels(levels: Array, values: Array) -> Array:
    """Return the position of each value among the levels, or -1 if it equals none of them.

    Numeric levels must ascend. A float matches a level from which it differs only by rounding.
    """
    if "O" in (levels.dtype.kind, values.dtype.kind):
        return pd.Index(levels, dtype=object).get_indexer(pd.Index(values, dtype=object))
    midpoints = (levels[1:] + levels[:-1]) / 2
    nearest = np.searchsorted(midpoints, values)
    if levels.dtype.kind == values.dtype.kind == "i":
        return np.where(levels[nearest] == values, nearest, -1)
    spacing = np.diff(levels).min() if len(levels) > 1 else 1.0
    rounding_error = _LEVEL_TOLERANCE * np.maximum(np.abs(levels), spacing)
    tolerance = np.minimum(rounding_error, _MAX_SHARE_OF_SPACING * spacing)
    return np.where(np.abs(levels[nearest] - values) <= tolerance[nearest], nearest, -1)


def _match_text(levels: Array, seen: pd.Index) -> Array:
    """Return the position of each of a column's distinct values among levels that are text, or -1 if it has none.

    A value is tried as it is, then as trimmed text, and at last without regard to case. The last try is skipped if two
    of the levels differ only in case.
    """
    position = match_levels(levels, seen.to_numpy(dtype=object))
    text = as_text(seen).str.replace(r"^(\d+)\.0$", r"\1", regex=True)  # 2.0 matches "2"
    position = np.where(position >= 0, position, match_levels(levels, text.to_numpy(dtype=object)))
    caseless_levels = as_text(pd.Index(levels)).str.casefold()
    if caseless_levels.has_duplicates:
        return position
    return np.where(position >= 0, position, caseless_levels.get_indexer(text.str.casefold()))


def _match_numbers(levels: Array, seen: pd.Index) -> Array:
    """Return the position of each of a column's distinct values among numeric levels, or -1 if it has none.

    If there are no levels but 0 and 1, words such as "yes" and "no" match them too.
    """
    values = as_numbers(seen, seen.name)
    if set(levels) <= {0, 1}:
        from_words = as_text(seen).str.casefold().map(_BINARY_WORDS).to_numpy(dtype=float)
        values = np.where(np.isnan(values), from_words, values)
    return match_levels(levels, values)


def _match_by_order(source: Source, column: pd.Series, name: Column, levels: Array) -> Array | None:
    """Match the labels of an ordered Categorical to numeric levels by their order, and return each row's level.

    Stata's value labels and `pd.cut` give such columns. The result is None unless there is one label for each level,
    and every label that can be read as a number or as a level is the level in its position.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.cat.ordered:
        return None
    labels = column.cat.categories
    position = _match_numbers(levels, labels)
    is_in_place = position == np.arange(len(labels))
    is_not_number = np.isnan(as_numbers(labels))
    fits_order = np.where(position >= 0, is_in_place, is_not_number)
    if len(labels) != len(levels) or not fits_order.all():
        return None
    source.remark(
        f"Column {name!r} was read by the order of its labels: {listing(map(str, labels))} as {listing(levels)}."
    )
    return np.where(column.cat.codes < 0, MISSING, column.cat.codes).astype(np.int64)


def read_levels(source: Source, name: Column, levels: Array, place: Place, role: str = "a state variable") -> Array:
    """Return, for each row of a column, the position of its value among the levels, or MISSING if it is blank.

    A value that is not among the levels is refused. In messages, `place` describes a row and `role` says what the
    column is needed for.
    """
    column = source.column(name, role)
    levels_are_text = levels.dtype.kind == "O"
    if not levels_are_text and is_plain_numeric(column):
        values = column.to_numpy()
        if values.dtype.kind == "f":
            codes = np.where(np.isnan(values), MISSING, match_levels(levels, values))
        else:
            codes = match_levels(levels, values.astype(np.int64, copy=False))
    else:
        value_of_row, seen = distinct(column)
        match = _match_text if levels_are_text else _match_numbers
        level_of_value = match(levels, seen.rename(name))
        codes = np.append(level_of_value, MISSING)[value_of_row]

    has_invalid = codes.min() < 0 and (codes == INVALID).any()
    if not has_invalid:
        return codes
    if not levels_are_text:
        codes_by_order = _match_by_order(source, column, name, levels)
        if codes_by_order is not None:
            return codes_by_order
    raise _level_error(column, levels, name, codes, place)


def _level_error(column: pd.Series, levels: Array, name: Column, codes: Array, place: Place) -> DataError:
    """Return the error for a column in which some rows have the code INVALID."""
    rows = np.flatnonzero(codes == INVALID)
    value = column.iloc[rows[0]]
    strays = np.unique(numbers_of(column, name)[rows])
    remedy = _remedy_for_strays(column, levels, strays)
    return DataError(
        f"Column {name!r} is {listing([value])} at {place(rows[0])}, which is not among the game's levels "
        f"({listing(levels)}); {len(rows):,} rows are affected. {remedy}"
    )


def _remedy_for_strays(column: pd.Series, levels: Array, strays: Array) -> str:
    """Return the advice that suits the likeliest reason why a column has values outside the levels.

    `strays` holds those distinct values as numbers, with NaN for any that are not numbers.
    """
    are_numbers = np.isfinite(strays).all()
    are_whole = are_numbers and not np.any(strays % 1)
    levels_are_counts = levels.tolist() == list(range(len(levels)))
    if are_whole and levels_are_counts and strays.min() == len(levels) and strays.max() < _IMPLAUSIBLE_COUNT:
        return (
            f"If it counts a firm's outlets, build the game with max_outlets={strays.max():.0f} or more; if it counts "
            "anonymous firms, allow that many; if only presence matters, compare it with 0. Otherwise recode it, or "
            "add the levels to the game."
        )
    if are_numbers and (len(strays) > len(levels) or not are_whole):
        return "If the variable is continuous, bin it into the levels first, with pd.cut or pd.qcut."
    if isinstance(column.dtype, pd.CategoricalDtype) and levels.dtype.kind != "O" and np.isnan(strays).all():
        return (
            "Its labels do not say which level each is: map them to numbers, or read a Stata file with "
            "convert_categoricals=False."
        )
    return "Recode the value, or add it to the game's states."
