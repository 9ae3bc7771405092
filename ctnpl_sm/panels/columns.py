"""Find a panel's columns, and read market ids and states from them whatever their dtype.

Text is parsed once for each distinct value, and is never evaluated.
"""

import re
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games.states import StateTable

Place = Callable[[int], str]  # describes a row, given its position
MISSING, INVALID = -2, -1
_BLANKS = ("", ".")  # an empty cell, and Stata's missing value
_INVISIBLE = r"[\s\x00-\x1f\u200b\ufeff]+"
COMMA_NUMBER = re.compile(r"[+-]?[\d.]*\d,\d[\d,.]*")


def check_frame(data: Any, what: str = "The data") -> None:
    """Insist on a DataFrame with rows."""
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"{what} must be a pandas DataFrame, not {type(data).__name__}.")
    if not len(data):
        raise DataError(f"{what} have no rows.")


def _loosely(name: Column) -> str:
    return re.sub(r"[\s_\ufeff]+", "", str(name)).casefold()


def has_column(data: pd.DataFrame, name: Column) -> bool:
    """Tell whether a name is that of a column or an index level."""
    return isinstance(name, Hashable) and name is not None and (name in data.columns or name in data.index.names)


def get_column(data: pd.DataFrame, name: Column, role: str) -> pd.Series:
    """Take a column or an index level, by position and not by label."""
    if not has_column(data, name):
        raise DataError(_absence(data, name, role))
    column = data[name] if name in data.columns else pd.Series(data.index.get_level_values(name))
    if column.ndim > 1:
        raise DataError(f"The data have {column.shape[1]} columns named {name!r}; keep one.")
    return column


def _absence(data: pd.DataFrame, name: Column, role: str) -> str:
    present = [*data.columns, *(level for level in data.index.names if level is not None)]
    message = f"The data have no column {name!r} ({role})."
    if near := [other for other in present if _loosely(other) == _loosely(name)]:
        return f"{message} Column {near[0]!r} differs from it only in case, spaces or underscores: rename it."
    if any(str(name) in re.split(r"[;\t|,]", str(other)) for other in present):
        return f"{message} The header was read as one name, {present[0]!r}: read the file with the right sep=."
    return f"{message} The columns are {listing(present, 20)}: rename or add one."


def is_plain_numeric(column: pd.Series) -> bool:
    """Tell whether a column is a numpy array of numbers."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    """Number a column's distinct values; -1 marks a missing or blank one."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} must hold single values: {error}.") from error
    values = pd.Index(np.asarray(values)) if isinstance(values, pd.CategoricalIndex) else pd.Index(values)
    if pd.api.types.is_string_dtype(values.dtype):
        blank = np.asarray(values.astype(str).str.strip().isin(_BLANKS))
        if blank.any():
            codes, values = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes], values[~blank]
    return codes, values


def as_text(values: pd.Index) -> pd.Index:
    """Write distinct values as trimmed strings."""
    return values.astype(str).str.strip()


def as_numbers(values: pd.Index) -> Array:
    """Read distinct values as numbers, with NaN for those that are not."""
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float)
    text = pd.Series(as_text(values).str.lower(), dtype=object).replace({"true": "1", "false": "0"})
    return pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def read_ids(column: pd.Series, name: Column) -> tuple[Array, pd.Index]:
    """Number ids in sorted order, so that the order of the rows cannot matter; -1 is missing."""
    if is_plain_numeric(column) and np.all((ids := column.to_numpy())[1:] >= ids[:-1]) and not pd.isna(ids[0]):
        first = np.append(True, ids[1:] != ids[:-1])  # sorted ids need no hashing, which slows on long panels
        return np.cumsum(first) - 1, pd.Index(ids[first])
    codes, labels = distinct(column)
    if pd.api.types.is_string_dtype(labels.dtype):
        # The same id typed twice would silently split one market's history in two.
        loose = pd.Index(as_text(labels), dtype=object).str.normalize("NFKC").str.casefold()
        loose = loose.str.replace(_INVISIBLE, " ", regex=True).str.strip().str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        if loose.has_duplicates:
            twins = labels[loose == loose[loose.duplicated()][0]]
            raise DataError(
                f"In column {name!r}, the ids {listing(twins)} differ only in case, spaces or type. Make "
                "them the same; or, if they really differ, number the ids with pd.factorize."
            )
        order = np.argsort(loose.to_numpy(dtype=str))
    elif labels.is_monotonic_increasing:
        return codes, labels
    else:
        order = labels.argsort()
    return np.append(np.argsort(order), -1)[codes], labels[order]


def read_levels(column: pd.Series, table: StateTable, name: str) -> Array:
    """Number the level in each row of a state column, or mark it MISSING or INVALID."""
    levels = table.levels[name]
    if levels.dtype.kind != "O" and is_plain_numeric(column):
        values = column.to_numpy()
        if values.dtype.kind == "f":
            return np.where(np.isnan(values), MISSING, table.encode(name, values))
        return table.encode(name, values.astype(np.int64, copy=False))
    codes, seen = distinct(column)
    if levels.dtype.kind == "O":
        found = table.encode(name, seen.to_numpy(dtype=object))
        trimmed = as_text(seen).str.replace(r"^(\d+)\.0$", r"\1", regex=True).to_numpy(dtype=object)
        found = np.where(found >= 0, found, table.encode(name, trimmed))
    else:
        found = table.encode(name, as_numbers(seen))
    return np.append(found, MISSING)[codes]


def level_error(column: pd.Series, levels: Array, name: str, codes: Array, place: Place) -> DataError:
    """Explain the first value of a state column that is none of its levels."""
    rows = np.flatnonzero(codes == INVALID)
    value, strays = column.iloc[rows[0]], pd.Index(np.asarray(column.iloc[rows].unique()))
    numbers = as_numbers(strays)
    if isinstance(value, str) and COMMA_NUMBER.fullmatch(value.strip()):
        remedy = "It has a decimal comma or a thousands separator: read the file with decimal= or thousands=."
    elif np.isfinite(numbers).all() and (len(strays) > len(levels) or np.any(numbers % 1)):
        remedy = "If the variable is continuous, bin it into the levels first, with pd.cut or pd.qcut."
    else:
        remedy = "Recode the value, or add it to the game's states."
    return DataError(
        f"Column {name!r} is {listing([value])} at {place(rows[0])}, which is not among the game's levels "
        f"({listing(levels)}); {len(rows):,} rows are affected. {remedy}"
    )


def find_states(table: StateTable, codes: dict[str, Array], place: Place) -> Array:
    """Number each row's state from the levels of its columns."""
    state = table.find(codes)
    if state.min() < 0:
        row = int(state.argmin())
        values = ", ".join(f"{name}={table.levels[name][codes[name][row]]}" for name in table.names)
        raise DataError(
            f"At {place(row)}, the columns ({values}) make a state that the game lacks. Correct the row, or "
            "add the state to the game."
        )
    return state


def read_states(data: pd.DataFrame, table: StateTable) -> Array:
    """Number the state in each row of a table that need have no market or time."""
    check_frame(data)

    def place(row: int) -> str:
        return f"row {listing([data.index[row]])}"

    codes = {}
    for name in table.names:
        column = get_column(data, name, "a state variable")
        codes[name] = read_levels(column, table, name)
        if (codes[name] == INVALID).any():
            raise level_error(column, table.levels[name], name, codes[name], place)
        if (codes[name] == MISSING).any():
            raise DataError(
                f"Column {name!r} is missing at {place(int(codes[name].argmin()))}; fill it or drop the row."
            )
    return find_states(table, codes, place)
