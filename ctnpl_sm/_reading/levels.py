"""Read a column as the levels of a state variable."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_numbers, as_text, distinct, is_plain_numeric, numbers_of
from ctnpl_sm._reading.frames import Place, Source
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, listing

MISSING, INVALID = -2, -1
_WORDS = dict.fromkeys(["yes", "y", "t", "on", "in", "active", "open", "present"], 1.0)
_WORDS |= dict.fromkeys(["no", "n", "f", "off", "out", "inactive", "closed", "absent"], 0.0)


def match_levels(levels: Array, values: Array) -> Array:
    """Number the level that each value equals; -1 for none. Numeric levels must ascend."""
    if "O" in (levels.dtype.kind, values.dtype.kind):
        return pd.Index(levels, dtype=object).get_indexer(pd.Index(values, dtype=object))
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, values)
    if levels.dtype.kind == values.dtype.kind == "i":
        return np.where(levels[nearest] == values, nearest, -1)
    # Grids such as 0.1, 0.2, ... survive neither addition nor single-precision files exactly.
    spacing = np.diff(levels).min() if len(levels) > 1 else 1.0
    slack = np.minimum(2e-7 * np.maximum(np.abs(levels), spacing), 1e-2 * spacing)
    return np.where(np.abs(levels[nearest] - values) <= slack[nearest], nearest, -1)


def _match_text(levels: Array, seen: pd.Index) -> Array:
    found = match_levels(levels, seen.to_numpy(dtype=object))
    text = as_text(seen).str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    found = np.where(found >= 0, found, match_levels(levels, text.to_numpy(dtype=object)))
    folded = as_text(pd.Index(levels)).str.casefold()
    return found if folded.has_duplicates else np.where(found >= 0, found, folded.get_indexer(text.str.casefold()))


def _match_numbers(levels: Array, seen: pd.Index) -> Array:
    values = as_numbers(seen, seen.name)
    if set(levels) <= {0, 1}:
        values = np.where(np.isnan(values), as_text(seen).str.casefold().map(_WORDS).to_numpy(dtype=float), values)
    return match_levels(levels, values)


def _by_order(source: Source, column: pd.Series, name: Column, levels: Array) -> Array | None:
    """Read ordered labels, as Stata's value labels and `pd.cut` give, if there is one for each level."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.cat.ordered:
        return None
    labels = column.cat.categories
    known = _match_numbers(levels, labels)
    agrees = np.where(known >= 0, known == np.arange(len(labels)), np.isnan(as_numbers(labels)))
    if len(labels) != len(levels) or not agrees.all():
        return None
    source.remark(
        f"Column {name!r} was read by the order of its labels: {listing(map(str, labels))} as {listing(levels)}."
    )
    return np.where(column.cat.codes < 0, MISSING, column.cat.codes).astype(np.int64)


def read_levels(source: Source, name: Column, levels: Array, place: Place, role: str = "a state variable") -> Array:
    """Number the level in each row of a column, or mark it MISSING. Any other value is refused."""
    column, is_text = source.column(name, role), levels.dtype.kind == "O"
    if not is_text and is_plain_numeric(column):
        values = column.to_numpy()
        if values.dtype.kind == "f":
            codes = np.where(np.isnan(values), MISSING, match_levels(levels, values))
        else:
            codes = match_levels(levels, values.astype(np.int64, copy=False))
    else:
        which, seen = distinct(column)
        codes = np.append((_match_text if is_text else _match_numbers)(levels, seen.rename(name)), MISSING)[which]
    if codes.min() < 0 and (codes == INVALID).any():
        if is_text or (ordered := _by_order(source, column, name, levels)) is None:
            raise _level_error(column, levels, name, codes, place)
        return ordered
    return codes


def _level_error(column: pd.Series, levels: Array, name: Column, codes: Array, place: Place) -> DataError:
    rows = np.flatnonzero(codes == INVALID)
    value, strays = column.iloc[rows[0]], np.unique(numbers_of(column, name)[rows])
    whole = np.isfinite(strays).all() and not np.any(strays % 1)
    if whole and levels.tolist() == list(range(len(levels))) and strays.min() == len(levels) and strays.max() < 1000:
        remedy = (
            f"If it counts a firm's outlets, build the game with max_outlets={strays.max():.0f} or more; if it counts "
            "anonymous firms, allow that many; if only presence matters, compare it with 0. Otherwise recode it, or "
            "add the levels to the game."
        )
    elif np.isfinite(strays).all() and (len(strays) > len(levels) or not whole):
        remedy = "If the variable is continuous, bin it into the levels first, with pd.cut or pd.qcut."
    elif isinstance(column.dtype, pd.CategoricalDtype) and levels.dtype.kind != "O" and np.isnan(strays).all():
        remedy = (
            "Its labels do not say which level each is: map them to numbers, or read a Stata file with "
            "convert_categoricals=False."
        )
    else:
        remedy = "Recode the value, or add it to the game's states."
    return DataError(
        f"Column {name!r} is {listing([value])} at {place(rows[0])}, which is not among the game's levels "
        f"({listing(levels)}); {len(rows):,} rows are affected. {remedy}"
    )
