"""Call a user's function of the state table, and check what it returns.

Every such function, whether it is a `to`, a `when`, a rate or the features, is called through this module. It gets
the same protection as an expression does: large integers do not overflow, and a statistic such as a mean is taken over
markets.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.compiling.expressions import PROBE_ROWS, differs
from ctnpl_sm.games.states.table import StateTable, plain
from ctnpl_sm.games.statewise import Statewise

# An integer column that reaches this size is passed as floats, because its powers would soon overflow 64 bits.
_MIN_INTEGER_PASSED_AS_FLOAT = 100_000

# The bytes that are allowed for each entry of the table and its copies, when a function is called on every market.
_BYTES_PER_ENTRY = 32.0

# From version 3, pandas copies on write, so a shallow copy protects the table from a function that edits it.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

# The name under which a result is kept if the function returned a single column, and not a mapping.
_UNNAMED = ""


def _lower_case_names(table: StateTable) -> dict[str, str]:
    """Return the covariates by their names in lower case, where no column already has that name."""
    taken = {*table.names, *table.covariates}
    return {name.lower(): name for name in table.covariates if name.lower() not in taken}


def _typed_frame(table: StateTable, frame: pd.DataFrame) -> pd.DataFrame | None:
    """Return a version of the table's `frame` on which more functions work as meant, or None if it would be the same.

    In that version, large integers are floats, text with an order is an ordered Categorical, and each covariate can
    also be named in lower case.
    """
    dtypes: dict[str, Any] = {}
    for name, values in (table.levels | table.covariates).items():
        if values.dtype.kind == "i" and np.abs(values).max() >= _MIN_INTEGER_PASSED_AS_FLOAT:
            dtypes[name] = float
    for name, dtype in table.categories.items():
        if dtype.ordered and dtype.categories.inferred_type == "string":
            dtypes[name] = dtype
    aliases = {alias: frame[name] for alias, name in _lower_case_names(table).items()}
    if not dtypes and not aliases:
        return None
    return frame.astype(dtypes).assign(**aliases)


def _take_rows(frame: pd.DataFrame, rows: Array | slice | None) -> pd.DataFrame:
    """Return some rows of a frame, numbered from 0. If `rows` is None, return the frame itself."""
    return frame if rows is None else frame.iloc[rows].reset_index(drop=True)


def _checked_column(values: Any, n_rows: int, what: str) -> Array:
    """Return one column of a function's result, as an array with a value for each of the rows that it was given."""
    column = plain(values)
    if column.shape not in ((), (n_rows,)):
        raise SpecificationError(
            f"{what} gave shape {column.shape}; it must give one value, or one for each of the {n_rows} states."
        )
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(n_rows)):
        raise SpecificationError(f"{what} gave a Series in another order than the state table's.")
    return np.broadcast_to(column, n_rows)


class Caller:
    """An object that calls the user's functions on one state table.

    Its methods share three arguments. `function` is the user's function, and `where` names it in messages. `player` is
    a player's name if the function takes ``(states, player)``, and is left out if the function takes only ``(states)``.
    """

    def __init__(self, table: StateTable) -> None:
        self._table = table

    @cached_property
    def _columns(self) -> dict[str, Array]:
        """Each variable's value in every state, under each of its names."""
        columns = self._table.variables()
        return columns | {alias: columns[name] for alias, name in _lower_case_names(self._table).items()}

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._table.frame()

    @cached_property
    def _typed(self) -> pd.DataFrame | None:
        """The frame that is tried first. Some functions need plain integers or text, and so fail on it."""
        return _typed_frame(self._table, self._frame)

    def _call_on(
        self, function: Callable[..., Any], states: pd.DataFrame | dict[str, Array], where: str, *player: str
    ) -> dict[str, Array]:
        """Call a function on some states, and return its checked columns by name. A DataFrame is copied first."""
        if isinstance(states, pd.DataFrame):
            n_rows = len(states)
            states = states.copy(deep=not _COPIES_ON_WRITE)
        else:
            n_rows = len(states[self._table.names[0]])
        try:
            with np.errstate(all="ignore"):
                result = function(states, *player)
        except Exception as error:
            arguments = "(states, player)" if player else "(states)"
            raise SpecificationError(
                f"{where} failed with {type(error).__name__}: {error}. It is called with {arguments}, where states is "
                f"the whole table, with columns {listing(self._frame.columns)}."
            ) from error

        if not isinstance(result, Mapping | pd.DataFrame):
            result = {_UNNAMED: result}
        columns = {}
        for name, values in result.items():
            what = where if name == _UNNAMED else f"{where}, for {name!r},"
            columns[name] = _checked_column(values, n_rows, what)
        return columns

    def _call_on_rows(
        self, rows: Array | slice | None, function: Callable[..., Any], where: str, *player: str
    ) -> dict[str, Array]:
        """Call a function on some rows of the table, or on all if `rows` is None, and return its columns by name.

        The typed frame is tried first. If the function fails on that, it is called again on the plain frame.
        """
        if isinstance(function, Statewise):
            states = self._columns if rows is None else {name: column[rows] for name, column in self._columns.items()}
            return self._call_on(function, states, where, *player)
        plain_rows = _take_rows(self._frame, rows)
        if self._typed is not None:
            typed_rows = _take_rows(self._typed, rows)
            with suppress(SpecificationError):
                return self._call_on(function, typed_rows, where, *player)
        return self._call_on(function, plain_rows, where, *player)

    def learned(self, function: Callable[..., Any], given: Mapping[str, Array], *player: str) -> set[str]:
        """Return the names of a function's columns whose value in one state depends on the other states.

        `given` holds the columns that the function returned for the whole table.
        """
        names: set[str] = set()
        if isinstance(function, Statewise):
            return names
        for probe in map(np.array, PROBE_ROWS):
            with suppress(SpecificationError, KeyError):  # the function may fail unless it has every row
                alone = self._call_on_rows(probe, function, "", *player)
                names |= {name for name, values in alone.items() if differs(values, given[name][probe])}
        return names

    def _call(self, function: Callable[..., Any], where: str, *player: str) -> dict[str, Array]:
        """Return a function's columns by name, with a value for each state and with statistics taken over markets."""
        columns = self._call_on_rows(None, function, where, *player)
        rows = self._rows_over_markets
        if rows is None or not self.learned(function, columns, *player):
            return columns

        n_bytes = _BYTES_PER_ENTRY * len(rows) * self._frame.shape[1]
        remedy = "Write its statistics out as numbers."
        check_memory(n_bytes, f"Calling {where} on every market", remedy, SpecificationError)
        with suppress(SpecificationError):  # the function may be written for a table of just the original length
            first_row_of_state = np.unique(rows, return_index=True)[1]
            over_markets = self._call_on_rows(rows, function, where, *player)
            columns = {name: values[first_row_of_state] for name, values in over_markets.items()}
        return columns

    @cached_property
    def _rows_over_markets(self) -> Array | None:
        """The states, repeated so that a statistic over them has the right weights; None if no repeats are needed.

        A block's states come once for each of its markets. If the game's only table of covariates is one calendar, they
        come once for each line of that calendar.
        """
        table = self._table
        if table.markets is not None and len(table.markets.tables) == 1:
            block_of_line, _ = next(iter(table.markets.tables.values()))
            has_every_block = np.bincount(block_of_line, minlength=table.n_blocks).all()
            if has_every_block:
                return (block_of_line[:, None] * table.n_local + np.arange(table.n_local)).ravel()
        return None if table.uneven_markets is None else table.rows

    def column(self, function: Callable[..., Any], where: str, *player: str) -> Array:
        """Call a function that must return a single column, and return its value in each state."""
        columns = self._call(function, where, *player)
        if list(columns) != [_UNNAMED]:
            raise SpecificationError(f"{where} must give a value for each state, and not a mapping.")
        return columns[_UNNAMED]

    def columns(self, function: Callable[..., Any], where: str, *player: str) -> dict[str, Array]:
        """Call a function that must return a mapping of columns, and return each column's value in each state."""
        columns = self._call(function, where, *player)
        if _UNNAMED in columns:
            raise SpecificationError(f"{where} must return a mapping from names to values, as in {{'x': s.x + 1}}.")
        return columns

    def features(self, function: Callable[..., Any], players: Sequence[str]) -> dict[str, Array]:
        """Call a game's ``features=`` for every player, and return each feature as a matrix by state and player."""
        by_player = [self.columns(function, "features=", player) for player in players]
        if any(set(columns) != set(by_player[0]) for columns in by_player):
            raise SpecificationError("features= must give the same names for every player.")
        return {name: np.column_stack([columns[name] for columns in by_player]) for name in by_player[0]}

    def columns_at(self, rows: Array, function: Callable[..., Any], where: str, *player: str) -> dict[str, Array]:
        """Call a function on only some rows of the table, and return its columns by name. `rows` must be ascending."""
        are_consecutive = rows[-1] - rows[0] == len(rows) - 1
        selection = slice(rows[0], rows[-1] + 1) if are_consecutive else rows
        return self._call_on_rows(selection, function, where, *player)

    def mask(self, function: Callable[..., Any], where: str, *player: str) -> Array:
        """Call a function that must return True or False for each state, and return those as a boolean array."""
        marks = self.column(function, where, *player)
        if not ((marks == 0) | (marks == 1)).all():
            raise SpecificationError(f"{where} must give True or False for each state.")
        return marks == 1
