"""The one way to call a user's function of the state table, and to check what it gives."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.compiling.expressions import differs
from ctnpl_sm.games.states.table import StateTable, plain

_WIDE = 100_000  # an integer whose powers soon pass 64 bits
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_ONE = ""  # the key of a function's only column


class Caller:
    """Calls functions on one table. As in an expression, integers do not wrap, and statistics are over markets."""

    def __init__(self, table: StateTable) -> None:
        self._table, self._frame = table, table.frame()
        frame = self._frame
        distinct = table.levels | table.covariates
        kinds: dict[str, Any] = {
            name: float for name, x in distinct.items() if x.dtype.kind == "i" and np.abs(x).max() >= _WIDE
        }
        kinds |= {
            name: kind
            for name, kind in table.categories.items()
            if kind.ordered and kind.categories.inferred_type == "string"
        }
        aliases = {name.lower(): frame[name] for name in table.covariates if name.lower() not in frame}
        # Some functions need plain integers or text, so this is tried beside the plain table and not in its place.
        self._typed = frame.astype(kinds).assign(**aliases) if kinds or aliases else None

    def _run(self, function: Callable[..., Any], frame: pd.DataFrame, where: str, *player: str) -> dict[str, Array]:
        try:
            with np.errstate(all="ignore"):
                given = function(frame.copy(deep=not _COPIES_ON_WRITE), *player)
        except Exception as error:
            raise SpecificationError(
                f"{where} failed with {type(error).__name__}: {error}. It is called with "
                f"{'(states, player)' if player else '(states)'}, where states is the whole table, with columns "
                f"{listing(self._frame.columns)}."
            ) from error
        out = {}
        for name, values in given.items() if isinstance(given, Mapping | pd.DataFrame) else [(_ONE, given)]:
            column, what = plain(values), where if name == _ONE else f"{where}, for {name!r},"
            if column.shape not in ((), (len(frame),)):
                raise SpecificationError(
                    f"{what} gave shape {column.shape}; it must give one value, or one for each of the {len(frame)} "
                    "states."
                )
            if isinstance(values, pd.Series) and not values.index.equals(frame.index):
                raise SpecificationError(f"{what} gave a Series in another order than the state table's.")
            out[name] = np.broadcast_to(column, len(frame))
        return out

    def _on(
        self, rows: Array | slice | None, function: Callable[..., Any], where: str, *player: str
    ) -> dict[str, Array]:
        """Call a function on some rows, or on all: on the typed table if it takes that, and else on the plain one."""
        plain_rows, typed_rows = (
            x if rows is None or x is None else x.iloc[rows].reset_index(drop=True) for x in (self._frame, self._typed)
        )
        if typed_rows is not None:
            with suppress(SpecificationError):
                return self._run(function, typed_rows, where, *player)
        return self._run(function, plain_rows, where, *player)

    def learned(self, function: Callable[..., Any], given: Mapping[str, Array], *player: str) -> set[str]:
        """Name the columns, among those that a function gave, whose value in a state depends on the other states."""
        found = set()
        for rows in map(np.array, ([0, 0], [-1, -1], [0, 0, 0, -1], [0, -1, -1, -1])):
            with suppress(SpecificationError, KeyError):  # it may need every row
                found |= {
                    name for name, x in self._on(rows, function, "", *player).items() if differs(x, given[name][rows])
                }
        return found

    def _call(self, function: Callable[..., Any], where: str, *player: str) -> dict[str, Array]:
        given, rows = self._on(None, function, where, *player), self._counted_rows
        if rows is not None and self.learned(function, given, *player):
            remedy, size = "Write its statistics out as numbers.", 32.0 * len(rows) * self._frame.shape[1]
            check_memory(size, f"Calling {where} on every market", remedy, SpecificationError)
            with suppress(SpecificationError):  # it may be written for a table of just this length
                first = np.unique(rows, return_index=True)[1]
                given = {name: x[first] for name, x in self._on(rows, function, where, *player).items()}
        return given

    @cached_property
    def _counted_rows(self) -> Array | None:
        """The states, once for each market or each line of a lone calendar; None if each would come once anyway."""
        table = self._table
        if table.markets is not None and len(table.markets.tables) == 1:
            ((blocks, _),) = table.markets.tables.values()
            if len(np.unique(blocks)) == table.n_blocks:
                return (blocks[:, None] * table.n_local + np.arange(table.n_local)).ravel()
        return None if table.uneven_markets is None else table.rows

    def column(self, function: Callable[..., Any], where: str, *player: str) -> Array:
        """Call a function that gives a value for each state."""
        if list(given := self._call(function, where, *player)) != [_ONE]:
            raise SpecificationError(f"{where} must give a value for each state, and not a mapping.")
        return given[_ONE]

    def columns(self, function: Callable[..., Any], where: str, *player: str) -> dict[str, Array]:
        """Call a function that gives several, by name."""
        if _ONE in (given := self._call(function, where, *player)):
            raise SpecificationError(f"{where} must return a mapping from names to values, as in {{'x': s.x + 1}}.")
        return given

    def columns_at(self, rows: Array, function: Callable[..., Any], where: str, *player: str) -> dict[str, Array]:
        """Do the same on some rows alone, which are ascending."""
        is_run = rows[-1] - rows[0] == len(rows) - 1
        return self._on(slice(rows[0], rows[-1] + 1) if is_run else rows, function, where, *player)

    def mask(self, function: Callable[..., Any], where: str, *player: str) -> Array:
        """Call a function that marks states."""
        if not np.isin(mask := self.column(function, where, *player), (0, 1)).all():
            raise SpecificationError(f"{where} must give True or False for each state.")
        return mask == 1
