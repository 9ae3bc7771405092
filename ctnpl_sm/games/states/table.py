"""The table of a game's states, and the ways to find states in it.

Each state variable has a list of *levels*, and a *code* is the position of a value in that list. A *local* state is a
state of one market, without regard to its block.
"""

import copy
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

# The most states that a listed game may have over all its blocks, so that it fits in memory.
MAX_STATES = 2_000_000

# The most states × players that a listed game may have over all its blocks, so that it fits in memory.
MAX_DECISIONS = 12_000_000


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
    return pd.DataFrame(product_of(levels), copy=False)


def product_of(levels: Mapping[str, Iterable[Level]]) -> dict[str, pd.Index]:
    """Return the columns of the `state_space` of some levels."""
    listed: dict[str, Sized] = {}
    for name, values in levels.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise SpecificationError(f"The levels of {name!r} must be a list or a range, not {values!r}.")
        listed[name] = values if isinstance(values, Sized) else list(values)
    if not listed:
        raise SpecificationError("state_space needs a variable, as in state_space(size=[1, 2, 3]).")
    n_states = math.prod(len(values) for values in listed.values())
    check_size(n_states)
    columns = {}
    run = n_states  # how many consecutive states share a level of the current variable
    for name, own_levels in listed.items():
        run //= max(len(own_levels), 1)
        level_of_state = np.arange(n_states) // run % len(own_levels)
        columns[name] = pd.Index(own_levels, tupleize_cols=False).infer_objects().take(level_of_state)
    return columns


def plain(values: ArrayLike) -> Array:
    """Turn a column into int64, float64 or objects, so that arithmetic cannot wrap or act as logic."""
    array = np.asarray(values)
    if array.dtype.kind == "O":
        array = pd.Series(array.ravel(), dtype=object).infer_objects().to_numpy().reshape(array.shape)
    if array.dtype.kind in "biu":
        return array.astype(np.int64, copy=False)
    return array.astype(float if array.dtype.kind == "f" else object, copy=False)


def _is_categorical(values: ArrayLike) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def _copy_of_column(values: ArrayLike) -> Array:
    """Return a copy of a state column. Booleans keep their type, and any other column is made `plain`."""
    array = np.asarray(values)
    return array.copy() if array.dtype == bool else plain(array).copy()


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
    local : dict of ndarray
        Each variable's value in the states of one market.
    codes : dict of ndarray
        The number of each variable's level in every state. With markets, it also has `BLOCK`.
    """

    is_whole = True  # whether every state of the game is here
    has_network = False  # whether the markets see their neighbours
    refusals: ClassVar[Mapping[Task, str]] = {}  # the message for each task that such a game cannot do
    qualifier = ""  # what a game's description adds to the number of its states
    level = 0  # the number of times that the time steps have been halved, if there are any
    first_date = np.inf  # the date before which the game is not defined, if it has dates

    def __init__(self, columns: Mapping[str, ArrayLike], markets: Markets | None = None) -> None:
        # These are the names of the columns that came as a Categorical.
        self._labels = {name for name, values in columns.items() if _is_categorical(values)}
        self.local = {name: _copy_of_column(values) for name, values in columns.items()}
        self.names = list(self.local)
        self.markets = markets
        self.n_blocks = 1
        self.n_states = self.n_local = len(self.local[self.names[0]])
        self.levels: dict[str, Array] = {}
        self.codes: dict[str, Array] = {}
        for name, values in self.local.items():
            values.flags.writeable = False
            is_numeric = values.dtype.kind != "O"
            is_valid = np.isfinite(values).all() if is_numeric else all(isinstance(value, str) for value in set(values))
            if not is_valid:
                raise SpecificationError(
                    f"State column {name!r} must hold only finite numbers or only strings, none missing."
                )
            self.codes[name], self.levels[name] = pd.factorize(plain(values), sort=is_numeric)
        self._build_lookup()
        if markets is not None:
            self._check_names(markets.covariates)
            check_size(self.n_local, 1, len(markets.sizes))
            self._stack(len(markets.sizes))

    def _check_names(self, covariates: Collection[str]) -> None:
        """Refuse a covariate or a market id that has the name of a state variable, or a name that payoffs reserve."""
        ids = () if self.markets is None else self.markets.labels.names
        if taken := {*covariates, *ids} & {*self.names, "player", "np"}:
            raise SpecificationError(
                f"{listing(taken)} is in markets= and also names a state variable; rename or drop one."
            )

    def _stack(self, n_blocks: int) -> None:
        """Repeat the states for each block."""
        self.n_blocks = n_blocks
        self.n_states = self.n_local * self.n_blocks
        self.codes = {name: np.tile(values, self.n_blocks) for name, values in self.codes.items()}
        self.codes[BLOCK] = np.repeat(np.arange(self.n_blocks, dtype=np.int64), self.n_local)

    @property
    def has_steps(self) -> bool:
        """Whether time is cut into steps, as it is where firms foresee a change."""
        return False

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
        """The schedules of the variables that differ by market or by date."""
        return () if self.markets is None else (Schedule.of_markets(self.markets),)

    @property
    def uneven_markets(self) -> Markets | None:
        """The markets, if the blocks stand for unequal numbers of them."""
        return self.markets if self.markets is not None and np.ptp(self.markets.sizes) else None

    def variable(self, name: str, states: Array | slice = slice(None)) -> Array:
        """Return the values of a state column, or of a covariate, in some states."""
        if name in self.names:
            return self.columns[name][states]
        return self.covariates[name][self.codes[BLOCK][states]]

    def variables(self, states: Array | slice = slice(None)) -> dict[str, Array]:
        """Return the values of every state column and every covariate in some states, by name."""
        return {name: self.variable(name, states) for name in (*self.names, *self.covariates)}

    @classmethod
    def from_frame(cls, states: pd.DataFrame, markets: Markets | None = None) -> "StateTable":
        """Check a user's DataFrame of states, and return it as a table."""
        states = as_frame(states)
        if states is None or states.empty:
            raise SpecificationError("states must be a DataFrame with one row a state; see state_space.")
        check_size(len(states))
        if states.columns.has_duplicates or not all(isinstance(name, str) for name in states.columns):
            raise SpecificationError("The state table's columns need distinct names that are strings.")
        return cls(dict(states.items()), markets)

    @classmethod
    def from_levels(cls, levels: Mapping[str, Iterable[Level]], markets: Markets | None = None) -> "StateTable":
        """Return the table of every combination of some variables' levels."""
        columns = product_of(levels)
        if not all(isinstance(name, str) and len(values) for name, values in columns.items()):
            raise SpecificationError("Each state variable needs a name that is a string, and at least one level.")
        return cls(columns, markets)

    def _build_lookup(self) -> None:
        """Give each state the integer key by which `find` looks it up, and refuse a state that is listed twice.

        A key is a mixed-radix number whose digits are the state's codes. Whenever the next column would make the keys
        overflow, the distinct keys so far are first renumbered from 0.
        """
        self._renumber: dict[str, pd.Index] = {}  # by column, the distinct keys that were renumbered just before it
        key = np.zeros(self.n_states, dtype=np.int64)
        n_possible_keys = 1
        for name in self.names:
            n_levels = len(self.levels[name])
            if n_possible_keys * n_levels >= 2**62:
                key, distinct = pd.factorize(key)
                self._renumber[name] = pd.Index(distinct)
                n_possible_keys = len(distinct)
            key = key * n_levels + self.codes[name]
            n_possible_keys *= n_levels
        self._keys = pd.Index(key)
        if self._keys.has_duplicates:
            twice = self.describe(int(self._keys.duplicated().argmax()))
            raise SpecificationError(f"The state table lists ({twice}) twice; drop the duplicate rows.")

    @cached_property
    def _keys_are_states(self) -> bool:
        """Whether each possible key is the number of its state, as it is in a `state_space` of ascending levels."""
        n_possible_keys = math.prod(len(levels) for levels in self.levels.values())
        return n_possible_keys == len(self._keys) and self._keys.is_monotonic_increasing

    def encode(self, name: str, values: Array) -> Array:
        """Return the code of each of some values of the column `name`, or -1 for a value that is no level."""
        return match_levels(self.levels[name], values)

    def read(self, source: Source, key: Key = None) -> tuple[Array, Array | None]:
        """Return the local state of each row of a user's table, and then each row's market or None if none is named."""
        remedy = "a fit can instead start from its sample's last rows, summing over what they leave unseen"
        role = f"a state variable; {remedy}"
        codes = {name: read_levels(source, name, self.levels[name], source.place, role) for name in self.names}
        for name, levels in codes.items():
            source.refuse(levels == MISSING, f"Column {name!r} is missing", f"Fill it in, or drop the row; {remedy}.")
        return self.require_states(codes, source.place), self.markets_of(source, key)

    def markets_of(self, source: Source, key: Key = None) -> Array | None:
        """Return each row's market, or None if none is named. Refuse a row that contradicts its market's covariates."""
        if self.markets is None:
            return None
        market = self.markets.of_rows(source, key)
        if market is None:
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
        """The type of each categorical variable, which is one that holds text or that came as a Categorical.

        The categories of a state column are ordered, and those of a covariate that holds plain text are not.
        """
        levels_and_order: dict[str, tuple[list[Level], bool]] = {}
        for name, levels in self.levels.items():
            if levels.dtype.kind == "O" or name in self._labels:
                levels_and_order[name] = (list(levels), True)
        for name, values in self.covariates.items():
            if values.dtype.kind == "O":
                levels_and_order[name] = (sorted(set(values)), False)
        levels_and_order |= self._categories_of_covariates
        return {name: pd.CategoricalDtype(*arguments) for name, arguments in levels_and_order.items()}

    @property
    def _categories_of_covariates(self) -> dict[str, tuple[list[Level], bool]]:
        """For each covariate that came as a Categorical, its categories and whether they are ordered."""
        return {} if self.markets is None else self.markets.categories

    @property
    def given_columns(self) -> dict[str, ArrayLike]:
        """The columns of one market, with those that came as categories restored."""
        return {name: pd.Categorical(values) if name in self._labels else values for name, values in self.local.items()}

    def with_markets(self, markets: Markets | None) -> "StateTable":
        """Return the same states in other markets."""
        return StateTable(self.given_columns, markets)

    def with_columns(self, columns: Mapping[str, ArrayLike]) -> "StateTable":
        """Return a table that has other states in each of the same blocks."""
        return StateTable(columns, self.markets)

    # Paths share nothing but the parameters, so a large game can be taken a few paths at a time.

    @property
    def n_separate_paths(self) -> int:
        """The number of paths, or 1 if they cannot be taken apart. Without dates, each block is a path."""
        return self.n_blocks

    def on_paths(self, paths: Array, level: int) -> "StateTable":
        """Return the table of some paths alone, with any time steps halved `level` times. `paths` must be ascending."""
        assert self.markets is not None
        return self.with_markets(self.markets.take(paths))

    def blocks_of(self, part: "StateTable", paths: Array) -> Array:
        """Return the block here that corresponds to each block of a part that `on_paths` made."""
        return paths

    def sharing_states(self, other: "StateTable") -> "StateTable":
        """Return this table, made to share the codes of another that has as many blocks of the same states."""
        twin = copy.copy(self)
        twin.codes = other.codes
        return twin

    def require_states(self, codes: Mapping[str, Array], place: Place) -> Array:
        """Return the state of each row of data, given its codes, and refuse a row that is no state of the game."""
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
        """Return the state that has each combination of codes, or -1 where the table has none.

        The states are local ones, unless `codes` also gives their blocks under `BLOCK`.
        """
        key = np.zeros((), dtype=np.int64)
        is_known = np.ones((), dtype=bool)
        for name in self.names:
            if name in self._renumber:
                key = self._renumber[name].get_indexer(key)
                is_known = is_known & (key >= 0)
            key = key * len(self.levels[name]) + codes[name]
            is_known = is_known & (codes[name] >= 0)
        local = np.where(is_known, key if self._keys_are_states else self._keys.get_indexer(key), -1)
        if BLOCK not in codes:
            return local
        return np.where(local >= 0, local + self.n_local * codes[BLOCK], -1)

    @property
    def size(self) -> int:
        """The number of states that one market has."""
        return self.n_local

    @property
    def numbers(self) -> Array:
        """The number by which `after` refers to each state. Here that is the state's position in the table."""
        return np.arange(self.n_states)

    def after(self, changes: Mapping[str, Array]) -> Array:
        """Return the state that each state turns into when some columns take new codes, or -1 if there is none."""
        return self.find({**self.codes, **changes})

    def block_of(self, state: Array) -> Array:
        """Return the block of each of some states."""
        return self.codes[BLOCK][state] if BLOCK in self.codes else np.zeros(len(state), np.int64)

    def showing(self, codes: Mapping[str, Array]) -> "StateTable":
        """Return a table that includes the states with some codes. This table has every state, so it returns itself."""
        return self

    def row_of(self, state: Array, labels: pd.Index, market: Array) -> Array:
        """Return the rows, in the tables that users see, of some states in the markets with ids ``labels[market]``."""
        if self.markets is None:
            return state
        return match_ids(labels, self.markets.labels)[market] * self.n_local + state % self.n_local

    def match_local(self, other: "StateTable", levels: Mapping[str, int] | None = None) -> Array:
        """Return the local state of `other` that matches each local state of this table, or -1 if there is none.

        A column that only `other` has is held at its first level, unless `levels` gives another code for it.
        """
        codes = {}
        for name in other.names:
            if name in self.names:
                code_in_other = other.encode(name, self.levels[name])
                codes[name] = code_in_other[self.codes[name][: self.n_local]]
            else:
                codes[name] = np.full(self.n_local, (levels or {}).get(name, 0))
        return other.find(codes)

    def locate_in(self, other: "StateTable") -> Array:
        """Return the state of `other` that matches each state of this table, or -1 if there is none.

        A block is matched to the block that its first market has in `other`.
        """
        block = self.blocks_in(other)[:, None]
        local = self.match_local(other)
        return np.where((block >= 0) & (local >= 0), block * other.n_local + local, -1).ravel()

    def blocks_in(self, other: "StateTable") -> Array:
        """Return, for each block, the block that its first market has in `other`, or -1 if it has none there."""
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
        """Return labels for all the local states in each of some markets.

        `market` holds positions in the table of markets. If `dates` is given, it holds a date for each of them.
        """
        outer_levels: dict[object, object] = {}
        if self.markets is not None:
            ids = self.markets.labels[market].repeat(self.n_local)
            for position, name in enumerate(ids.names):
                outer_levels[name] = ids.get_level_values(position)
        if dates is not None:
            outer_levels["date"] = dates.repeat(self.n_local)
        states = [np.tile(values, len(market)) for values in self.local.values()]
        return pd.MultiIndex.from_arrays([*outer_levels.values(), *states], names=[*outer_levels, *self.names])

    def frame(self) -> pd.DataFrame:
        """Return a new DataFrame of every state, with its covariates."""
        return pd.DataFrame(self.variables(), copy=True)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Each variable's value in every state."""
        if self.n_blocks == 1:
            return self.local
        return {name: np.tile(values, self.n_blocks) for name, values in self.local.items()}

    @cached_property
    def rows(self) -> Array:
        """The state in each row of the tables that users see, which have a row for each market and local state."""
        block = np.zeros(1, dtype=np.int64) if self.markets is None else self.markets.block
        return (block[:, None] * self.n_local + np.arange(self.n_local)).ravel()

    def collapse(self, by_row: Array) -> Array:
        """Return weights by state, each of which is the sum of the weights of that state's rows."""
        return np.bincount(self.rows, by_row, self.n_states)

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
        states, index = self.shown
        return pd.DataFrame(by_state[states], index, columns)

    def at_times(self, state: Array, times: Array | None, just_before: bool = False) -> Array:
        """Return a panel's states in the blocks that are in force at their times. Without dates, no state moves."""
        return state

    def in_settings(self, state: Array, times: Array | None = None) -> Array:
        """Return states renumbered by the values of their covariates at some times.

        In this table each block already has values of its own, so the numbers do not change.
        """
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
        """Return the state columns, and the covariates too if asked, as floats by state.

        Text, and a categorical covariate, become one indicator for each level. The names in `without` are left out.
        """
        names = [*self.names, *self.covariates] if covariates else self.names
        columns: dict[str, Array] = {}
        for name in names:
            if name in without:
                continue
            values = self.variable(name)
            if values.dtype.kind == "O" or (name in self.covariates and name in self.categories):
                levels = self.levels[name] if name in self.levels else self.covariates[name]
                for level in pd.unique(levels):
                    columns[f"{name}[{level}]"] = (values == level).astype(float)
            else:
                columns[name] = values.astype(float)
        return columns
