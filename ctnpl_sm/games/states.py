"""The state table, and finding rows in it."""

import math
from collections.abc import Iterable, Mapping, Sized
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._reading.frames import Place, Source, as_frame
from ctnpl_sm._reading.levels import MISSING, match_levels, read_levels
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import DataError, SpecificationError

MAX_STATES = 2_000_000
MAX_DECISIONS = 12_000_000  # states × players


def check_size(n_states: int, n_players: int = 1) -> None:
    """Refuse a game that would not fit in memory, before anything is allocated for it."""
    if n_states > MAX_STATES or n_states * n_players > MAX_DECISIONS:
        players = f" for each of {n_players} players" if n_players > 1 else ""
        raise SpecificationError(
            f"The game has {n_states:,} states{players}; the limits are {MAX_STATES:,} states and "
            f"{MAX_DECISIONS:,} states × players. Keep the largest firms as players and treat the rest "
            "as an exogenous fringe, or use fewer levels of the state variables."
        )


def state_space(**levels: Iterable[Level]) -> pd.DataFrame:
    """List every combination of some variables' levels.

    Parameters
    ----------
    **levels : iterable
        The levels of each state variable, by its name. The last varies fastest.

    Returns
    -------
    DataFrame
        One row a state. Filter it to rule combinations out.

    Examples
    --------
    >>> state_space(size=[1, 2, 3], active=[0, 1]).shape
    (6, 2)
    """
    listed: dict[str, Sized] = {}
    for name, values in levels.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise SpecificationError(f"The levels of {name!r} must be a list or a range, not {values!r}.")
        listed[name] = values if isinstance(values, Sized) else list(values)
    if not listed:
        raise SpecificationError("state_space needs a variable, as in state_space(size=[1, 2, 3]).")
    check_size(math.prod(len(values) for values in listed.values()))
    return pd.MultiIndex.from_product(list(listed.values()), names=list(listed)).to_frame(index=False)


def plain(values: ArrayLike) -> Array:
    """Turn a column into int64, float64 or objects, so that arithmetic cannot wrap or act as logic."""
    array = np.asarray(values)
    if array.dtype.kind == "O":
        array = pd.Series(array.ravel(), dtype=object).infer_objects().to_numpy().reshape(array.shape)
    if array.dtype.kind in "biu":
        return array.astype(np.int64, copy=False)
    return array.astype(float if array.dtype.kind == "f" else object, copy=False)


class StateTable:
    """A checked, read-only state table.

    Parameters
    ----------
    columns : mapping
        The values of each state variable, one entry a state.
    """

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        given = {name: np.asarray(values) for name, values in columns.items()}
        self.columns = {name: (x if x.dtype == bool else plain(x)).copy() for name, x in given.items()}
        self.names = list(self.columns)
        self.n_states = len(self.columns[self.names[0]])
        self.levels: dict[str, Array] = {}
        self.codes: dict[str, Array] = {}
        for name, values in self.columns.items():
            values.flags.writeable = False
            numeric = values.dtype.kind != "O"
            if not (np.isfinite(values).all() if numeric else all(isinstance(v, str) for v in set(values))):
                raise SpecificationError(
                    f"State column {name!r} must hold only finite numbers or only strings, none missing."
                )
            self.codes[name], self.levels[name] = pd.factorize(plain(values), sort=numeric)
        self._build_lookup()

    @classmethod
    def from_frame(cls, states: pd.DataFrame) -> "StateTable":
        """Check a user's DataFrame of states."""
        states = as_frame(states)
        if states is None or states.empty:
            raise SpecificationError("states must be a DataFrame with one row a state; see state_space.")
        check_size(len(states))
        if states.columns.has_duplicates or not all(isinstance(name, str) for name in states.columns):
            raise SpecificationError("The state table's columns need distinct names that are strings.")
        return cls(dict(states.items()))

    def _build_lookup(self) -> None:
        # Rows get mixed-radix keys, renumbered whenever the next column would overflow them.
        self._renumber: dict[str, pd.Index] = {}
        key, span = np.zeros(self.n_states, dtype=np.int64), 1
        for name in self.names:
            if span * len(self.levels[name]) >= 2**62:
                key, distinct = pd.factorize(key)
                self._renumber[name], span = pd.Index(distinct), len(distinct)
            key, span = key * len(self.levels[name]) + self.codes[name], span * len(self.levels[name])
        self._keys = pd.Index(key)
        if self._keys.has_duplicates:
            twice = self.describe(int(self._keys.duplicated().argmax()))
            raise SpecificationError(f"The state table lists ({twice}) twice; drop the duplicate rows.")

    def encode(self, name: str, values: Array) -> Array:
        """Number the level of each value of a column; -1 for a value that is no level."""
        return match_levels(self.levels[name], values)

    def read(self, source: Source) -> Array:
        """Number the state in each row of a user's table, which must be complete."""
        codes = {name: read_levels(source, name, self.levels[name], source.place) for name in self.names}
        for name, levels in codes.items():
            source.refuse(levels == MISSING, f"Column {name!r} is missing", "Fill it in, or drop the row.")
        return self.require(codes, source.place)

    def require(self, codes: Mapping[str, Array], place: Place) -> Array:
        """Do as `find`, for rows of data that must all be states."""
        state = self.find(codes)
        if state.min() < 0:
            row = int(state.argmin())
            values = ", ".join(f"{name}={self.levels[name][codes[name][row]]}" for name in self.names)
            raise DataError(
                f"At {place(row)}, the columns ({values}) make a state that the game lacks. Correct the row, or "
                "add the state to the game."
            )
        return state

    def find(self, codes: Mapping[str, Array]) -> Array:
        """Number the state with each combination of levels; -1 where the table has none."""
        key, known = np.zeros((), dtype=np.int64), np.ones((), dtype=bool)
        for name in self.names:
            if name in self._renumber:
                key = self._renumber[name].get_indexer(key)
                known = known & (key >= 0)
            key, known = key * len(self.levels[name]) + codes[name], known & (codes[name] >= 0)
        return np.where(known, self._keys.get_indexer(key), -1)

    def locate_in(self, other: "StateTable") -> Array:
        """Find each of these states in another table; -1 if absent. A new column takes its first level."""
        lowest = np.zeros(self.n_states, dtype=np.int64)
        shared = {
            name: other.encode(name, self.levels[name])[self.codes[name]] for name in other.names if name in self.names
        }
        return other.find(dict.fromkeys(other.names, lowest) | shared)

    def frame(self, states: Array | slice = slice(None)) -> pd.DataFrame:
        """Copy out some rows, or all."""
        return pd.DataFrame({name: values[states] for name, values in self.columns.items()})

    @cached_property
    def index(self) -> pd.Index:
        """The states as row labels."""
        if len(self.names) == 1:
            return pd.Index(self.columns[self.names[0]], name=self.names[0])
        return pd.MultiIndex.from_arrays(list(self.columns.values()), names=self.names)

    def contents(self) -> dict[str, Array]:
        """Give all that defines the table."""
        return self.columns

    def describe(self, state: int) -> str:
        """Spell out one state for a message."""
        return ", ".join(f"{name}={values[state]}" for name, values in self.columns.items())

    def changed(self, origin: Array, target: Array) -> list[str]:
        """Name the columns that differ within any of the pairs of states."""
        return [name for name, codes in self.codes.items() if np.any(codes[origin] != codes[target])]

    def numeric(self) -> dict[str, Array]:
        """Give each column as numbers: itself, or one indicator for each of its strings."""
        out: dict[str, Array] = {}
        for name, values in self.columns.items():
            if values.dtype.kind == "O":
                out |= {f"{name}[{level}]": (values == level).astype(float) for level in self.levels[name]}
            else:
                out[name] = values.astype(float)
        return out
