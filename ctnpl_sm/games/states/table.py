"""The state table, and finding rows in it."""

import math
from collections.abc import Collection, Iterable, Mapping, Sized
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._reading import MISSING, Place, Source, as_frame, match_ids, match_levels, read_levels
from ctnpl_sm._typing import Array, Key, Level
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.tasks import Task

States: TypeAlias = pd.DataFrame | Mapping[str, Iterable[Level]]
BLOCK = "(block)"  # the key of the block's number among a table's codes
MAX_STATES = 2_000_000
MAX_DECISIONS = 12_000_000  # states × players


def check_size(n_states: int, n_players: int = 1, n_blocks: int = 1) -> None:
    """Refuse a game that would not fit in memory, before anything is allocated for it."""
    if n_blocks > 1 and (n_states * n_blocks > MAX_STATES or n_states * n_blocks * n_players > MAX_DECISIONS):
        raise SpecificationError(
            f"The game has {n_states:,} states in each of {n_blocks:,} distinct markets; the limits are {MAX_STATES:,} "
            f"states in all and {MAX_DECISIONS:,} states × players. Round the covariates, so that more markets "
            "share a row, or build the game with approximate=True."
        )
    if n_states > MAX_STATES or n_states * n_players > MAX_DECISIONS:
        players = f" for each of {n_players} players" if n_players > 1 else ""
        raise SpecificationError(
            f"The game has {n_states:,} states{players}; the limits are {MAX_STATES:,} states and "
            f"{MAX_DECISIONS:,} states × players. Build it with approximate=True, which never lists them. Or name "
            "only the largest firms, and count the rest with an AnonymousGame or treat them as an exogenous fringe; or "
            "allow fewer firms, outlets or levels."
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
    """A checked, read-only state table, stacked once for each block of markets.

    State ``block * n_local + k`` is row k of the user's table in that block. The tables that users see have
    a *row* for each market and state instead, since markets may share a block.

    This class is for a stationary game whose states are all listed. A calendar and ``approximate=True`` each have a
    subclass, and the rest of the package chooses its methods by the class of the game's table.

    Parameters
    ----------
    columns : mapping
        The values of each state variable, one entry a state.
    markets : Markets, optional

    Attributes
    ----------
    n_local, n_blocks, n_states : int
        The states of one market, the blocks, and their product.
    columns, codes : dict of ndarray
        Each variable's value, and its level's number, in every state. With markets, `codes` also has `BLOCK`.
    """

    is_whole = True  # whether every state of the game is here
    refusals: ClassVar[Mapping[Task, str]] = {}  # the message for each task that such a game cannot do
    qualifier = ""  # what a game's description adds to the number of its states
    level = 0  # the number of times that the time steps have been halved, if there are any
    first_date = np.inf  # the date before which the game is not defined, if it has dates

    def __init__(self, columns: Mapping[str, ArrayLike], markets: Markets | None = None) -> None:
        self._labels = {
            name for name, x in columns.items() if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
        }
        given = {name: np.asarray(values) for name, values in columns.items()}
        self.columns = {name: (x if x.dtype == bool else plain(x)).copy() for name, x in given.items()}
        self.names = list(self.columns)
        self.markets = markets
        self.n_blocks = 1
        self.n_states = self.n_local = len(self.columns[self.names[0]])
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
        if markets is not None:
            self._check_names(markets.covariates)
            check_size(self.n_local, 1, len(markets.sizes))
            self._stack(len(markets.sizes))

    def _check_names(self, covariates: Collection[str]) -> None:
        ids = () if self.markets is None else self.markets.labels.names
        if taken := {*covariates, *ids} & {*self.names, "player", "np"}:
            raise SpecificationError(
                f"{listing(taken)} is in markets= and also names a state variable; rename or drop one."
            )

    def _stack(self, n_blocks: int) -> None:
        """Repeat the states for each block."""
        self.n_blocks = n_blocks
        self.n_states = self.n_local * self.n_blocks
        self.columns = {name: np.tile(values, self.n_blocks) for name, values in self.columns.items()}
        self.codes = {name: np.tile(values, self.n_blocks) for name, values in self.codes.items()}
        self.codes[BLOCK] = np.repeat(np.arange(self.n_blocks, dtype=np.int64), self.n_local)

    def allows(self, task: Task) -> bool:
        """Tell whether a game on this kind of table can do a task."""
        return task not in self.refusals

    def require(self, task: Task, what: str = "") -> None:
        """Refuse a task that a game on this kind of table cannot do. Some messages name `what` was asked for."""
        if not self.allows(task):
            raise SpecificationError(self.refusals[task].format(what=what))

    @property
    def covariates(self) -> dict[str, Array]:
        """The covariates, by block."""
        return {} if self.markets is None else self.markets.covariates

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        """All that differs by market or by date."""
        return () if self.markets is None else (Schedule.of_markets(self.markets),)

    @property
    def uneven_markets(self) -> Markets | None:
        """The markets, if the blocks stand for unequal numbers of them."""
        return self.markets if self.markets is not None and np.ptp(self.markets.sizes) else None

    def variable(self, name: str, states: Array | slice = slice(None)) -> Array:
        """Give a state column or a covariate, in some states."""
        return self.columns[name][states] if name in self.columns else self.covariates[name][self.codes[BLOCK][states]]

    @classmethod
    def from_frame(cls, states: pd.DataFrame, markets: Markets | None = None) -> "StateTable":
        """Check a user's DataFrame of states."""
        states = as_frame(states)
        if states is None or states.empty:
            raise SpecificationError("states must be a DataFrame with one row a state; see state_space.")
        check_size(len(states))
        if states.columns.has_duplicates or not all(isinstance(name, str) for name in states.columns):
            raise SpecificationError("The state table's columns need distinct names that are strings.")
        return cls(dict(states.items()), markets)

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

    def read(self, source: Source, key: Key = None) -> tuple[Array, Array | None]:
        """Give the state within its market, and the market if one is named, of each row of a user's table."""
        other = "a fit can instead start from its sample's last rows, summing over what they leave unseen"
        role = f"a state variable; {other}"
        codes = {name: read_levels(source, name, self.levels[name], source.place, role) for name in self.names}
        for name, levels in codes.items():
            source.refuse(levels == MISSING, f"Column {name!r} is missing", f"Fill it in, or drop the row; {other}.")
        return self.require_states(codes, source.place), self.markets_of(source, key)

    def markets_of(self, source: Source, key: Key = None) -> Array | None:
        """Find each row's market, if one is named. A row cannot give its market other covariates."""
        if self.markets is None or (market := self.markets.of_rows(source, key)) is None:
            return None
        for name, row in self.markets.contradicted(source, market).items():
            raise DataError(
                f"In {source.place(row)}, {name!r} is not what markets= holds for market "
                f"{self.markets.labels[market[row]]}. "
                "Other covariates make another equilibrium: pass them as markets=, or drop the column from the rows."
            )
        return market

    @cached_property
    def categories(self) -> dict[str, pd.CategoricalDtype]:
        """The variables that are categories: text, and what came as a Categorical. A state's levels are in order."""
        found = {
            name: (list(x), True) for name, x in self.levels.items() if x.dtype.kind == "O" or name in self._labels
        }
        found |= {name: (sorted(set(x)), False) for name, x in self.covariates.items() if x.dtype.kind == "O"}
        found |= self._categories_of_covariates
        return {name: pd.CategoricalDtype(*kind) for name, kind in found.items()}

    @property
    def _categories_of_covariates(self) -> dict[str, tuple[list[Level], bool]]:
        return {} if self.markets is None else self.markets.categories

    @property
    def given_columns(self) -> dict[str, ArrayLike]:
        """The columns of one market, with those that came as categories restored."""
        return {name: pd.Categorical(values) if name in self._labels else values for name, values in self.local.items()}

    def with_markets(self, markets: Markets | None) -> "StateTable":
        """Return the same states in other markets."""
        return StateTable(self.given_columns, markets)

    def require_states(self, codes: Mapping[str, Array], place: Place) -> Array:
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
        found = np.where(known, self._keys.get_indexer(key), -1)
        return found if BLOCK not in codes else np.where(found >= 0, found + self.n_local * codes[BLOCK], -1)

    @property
    def size(self) -> int:
        """The number of states that one market has."""
        return self.n_local

    @property
    def numbers(self) -> Array:
        """What `after` calls each state."""
        return np.arange(self.n_states)

    def after(self, changes: Mapping[str, Array]) -> Array:
        """Number the state that some new levels make of each state; -1 for none."""
        return self.find({**self.codes, **changes})

    def block_of(self, state: Array) -> Array:
        """Give the block of each of some states."""
        return self.codes[BLOCK][state] if BLOCK in self.codes else np.zeros(len(state), np.int64)

    def showing(self, codes: Mapping[str, Array]) -> "StateTable":
        """Give a table that has the states of some rows: this one."""
        return self

    def row_of(self, state: Array, labels: pd.Index, market: Array) -> Array:
        """Find the rows of some states, each in the market that has a given place among some ids."""
        if self.markets is None:
            return state
        return match_ids(labels, self.markets.labels)[market] * self.n_local + state % self.n_local

    def match_local(self, other: "StateTable", levels: Mapping[str, int] | None = None) -> Array:
        """Find one market's states among another table's; -1 if absent.

        A new column takes its first level, unless `levels` numbers another.
        """
        own = {name: codes[: self.n_local] for name, codes in self.codes.items()}
        shared = {name: other.encode(name, self.levels[name])[own[name]] for name in other.names if name in self.names}
        return other.find({name: np.full(self.n_local, (levels or {}).get(name, 0)) for name in other.names} | shared)

    def locate_in(self, other: "StateTable") -> Array:
        """Find every state among another table's, or -1. A block is matched to that of its first market."""
        block = self._blocks_in(other)[:, None]
        local = self.match_local(other)
        return np.where((block >= 0) & (local >= 0), block * other.n_local + local, -1).ravel()

    def _blocks_in(self, other: "StateTable") -> Array:
        if self.markets is None:
            return np.zeros(1, np.int64)
        if other.markets is None:
            return np.zeros(len(self.markets.sizes), np.int64)
        market = match_ids(self.markets.labels, other.markets.labels)[self.markets.first]
        return np.append(other.markets.block, -1)[market]

    def in_blocks(self, local: Array, block: Array | int) -> Array:
        """Return the states that have the columns of some states of one market, and lie in given blocks."""
        return block * self.n_local + local

    @property
    def block_of_local(self) -> Array | None:
        """The block of each of the first `n_local` states, or None if they are the states of every block alike."""
        return None

    def index_at(self, market: Array, dates: Array | None = None) -> pd.Index:
        """Label the states of some markets, by their rows in the table of markets, and perhaps at some dates."""
        levels: dict[object, object] = {}
        if self.markets is not None:
            ids = self.markets.labels[market].repeat(self.n_local)
            levels |= dict(zip(ids.names, map(ids.get_level_values, range(ids.nlevels)), strict=True))
        levels |= {} if dates is None else {"date": dates.repeat(self.n_local)}
        states = [np.tile(x, len(market)) for x in self.local.values()]
        return pd.MultiIndex.from_arrays([*levels.values(), *states], names=[*levels, *self.names])

    def frame(self) -> pd.DataFrame:
        """Copy out every state, with its covariates."""
        return pd.DataFrame({name: self.variable(name) for name in (*self.names, *self.covariates)}, copy=True)

    @cached_property
    def local(self) -> dict[str, Array]:
        """The columns of one market."""
        return {name: values[: self.n_local] for name, values in self.columns.items()}

    @cached_property
    def rows(self) -> Array:
        """The state in each row."""
        block = np.zeros(1, dtype=np.int64) if self.markets is None else self.markets.block
        return (block[:, None] * self.n_local + np.arange(self.n_local)).ravel()

    def collapse(self, by_row: Array) -> Array:
        """Add weights by row up to weights by state."""
        return np.bincount(self.rows, by_row, self.n_states)

    def expand(self, by_state: Array, by_row: Array) -> Array:
        """Share weights by state among each block's markets, as other weights by row share them."""
        if self.markets is None:
            return by_state
        mass = by_row.reshape(-1, self.n_local).sum(axis=1)
        share = mass / np.maximum(np.bincount(self.markets.block, mass), 1e-300)[self.markets.block]
        return by_state[self.rows] * np.repeat(share, self.n_local)

    @cached_property
    def local_index(self) -> pd.Index:
        """One market's states as labels."""
        if len(self.names) == 1:
            return pd.Index(self.local[self.names[0]], name=self.names[0])
        return pd.MultiIndex.from_arrays(list(self.local.values()), names=self.names)

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels: the market, if there are markets, and the state's columns."""
        return self.local_index if self.markets is None else self.index_at(np.arange(len(self.markets.labels)))

    @property
    def shown(self) -> tuple[Array, pd.Index]:
        """The states in the tables that users see, and their labels."""
        return self.rows, self.index

    def from_rows(self, by_row: Array) -> Array:
        """Turn an array that has an entry for each row into one that has an entry for each state."""
        by_state = np.empty((self.n_states, *by_row.shape[1:]))
        by_state[self.rows] = by_row
        return by_state

    def label(self, by_state: Array, columns: pd.Index) -> pd.DataFrame:
        """Turn an array by state into a table for the user."""
        return pd.DataFrame(by_state[self.shown[0]], self.shown[1], columns)

    def at_times(self, state: Array, times: Array | None, just_before: bool = False) -> Array:
        """Return a panel's states in the blocks that are in force at their times. Here those are their own."""
        return state

    def in_settings(self, state: Array, times: Array | None = None) -> Array:
        """Renumber states by the values of their covariates at some times. Here each block has values of its own."""
        return state

    def describe(self, state: int) -> str:
        """Spell out one state for a message."""
        columns = [f"{name}={values[state]}" for name, values in self.columns.items()]
        return ", ".join([*self._describe_block(state // self.n_local), *columns])

    def _describe_block(self, block: int) -> list[str]:
        return [] if self.markets is None else [self.markets.describe(block)]

    def changed(self, origin: Array, target: Array) -> list[str]:
        """Name the columns that differ within any of the pairs of states."""
        return [name for name, codes in self.codes.items() if np.any(codes[origin] != codes[target])]

    def numeric(self, covariates: bool = False, without: Collection[str] = ()) -> dict[str, Array]:
        """Give each column as numbers: itself, or one indicator for each of its strings."""
        out: dict[str, Array] = {}
        for name in (x for x in (*self.names, *(self.covariates if covariates else ())) if x not in without):
            values = self.variable(name)
            if values.dtype.kind == "O" or (name in self.covariates and name in self.categories):
                out |= {
                    f"{name}[{level}]": (values == level).astype(float)
                    for level in pd.unique(self.levels[name] if name in self.levels else self.covariates[name])
                }
            else:
                out[name] = values.astype(float)
        return out
