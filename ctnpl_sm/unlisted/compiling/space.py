"""The states of a game that is too large to list, and tables of some of them.

A state's *key* is one integer, written in a mixed base. Its *digits* are the levels of the state's columns, with the
first column in the lowest place. If the game has markets, the highest digit is the market's block.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from ctnpl_sm._reading import match_levels
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import BLOCK, Kind, Markets, States, StateTable, Task, state_space
from ctnpl_sm.markov import Corridors

# The most levels of one column, since digits are held in 16 bits.
_MOST_LEVELS = 2**15 - 1
_NOT_AVAILABLE = "{} is not available with approximate=True. {}"
NOT_LISTED = (
    "With approximate=True the states are not listed, so there can be no {what}. Simulate a panel, or use "
    "results.predict."
)
# A table of up to this many states keeps each column that it has worked out. A larger one saves the memory.
_MOST_STATES_WITH_CACHE = 1_000_000
# A numeric covariate with up to this many distinct values may be a category, so the examples show every value.
_MOST_CATEGORIES = 200


@dataclass(frozen=True, eq=False)
class Space:
    """Every combination of some columns' levels that the rules allow.

    Attributes
    ----------
    levels : dict of ndarray
    labels : list of str
        The columns that came as categories.
    totals : list of (list of str, int)
        For each kind of anonymous firms, its columns and the most firms. They follow the market's own columns.
    allowed : ndarray or None
        The keys that the market's own columns may make, if not all.
    markets : Markets or None
    """

    levels: dict[str, Array]
    labels: Sequence[str] = ()
    totals: Sequence[tuple[Sequence[str], int]] = ()
    allowed: Array | None = None
    markets: Markets | None = None

    def __post_init__(self) -> None:
        span = math.prod(self.sizes.values())
        if span >= 2**63 or max(map(len, self.levels.values())) > _MOST_LEVELS:
            raise SpecificationError(
                f"The columns' levels and the distinct markets make {float(span):.2g} combinations. Even with "
                f"approximate=True the limit is {2.0**63:.2g}, with {_MOST_LEVELS:,} levels a column. Count the "
                "smaller firms with an AnonymousGame, or use fewer levels."
            )

    @classmethod
    def of(cls, states: States | None, kinds: Sequence[Kind] = (), markets: pd.DataFrame | None = None) -> "Space":
        """Build the space of a user's states, which are each column's levels or a table of their combinations.

        Each kind of anonymous firms adds a column of counts for each of its levels.
        """
        if isinstance(states, Mapping) and states:
            tables = [StateTable.from_frame(state_space(**{name: values})) for name, values in states.items()]
        elif states is None and kinds:
            tables = []
        else:
            tables = [StateTable.from_frame(states)]
        levels = {name: values for table in tables for name, values in table.levels.items()}
        labels = [name for table in tables for name in table.categories]
        allowed = None
        if len(tables) == 1 and tables[0].n_states < math.prod(map(len, levels.values())):
            allowed = np.sort(cls(levels).keys(tables[0].codes))

        levels |= {name: np.arange(kind.max_firms + 1) for kind in kinds for name in kind.levels}
        checked_markets = None if markets is None else Markets.from_frame(markets)
        # A table of one state is built only because it refuses names that clash.
        StateTable({name: values[:1] for name, values in levels.items()}, checked_markets)
        totals = [(list(kind.levels), int(kind.max_firms)) for kind in kinds]
        return cls(levels, labels, totals, allowed, checked_markets)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The base of each digit."""
        blocks = {} if self.markets is None else {BLOCK: len(self.markets.sizes)}
        return {name: len(x) for name, x in self.levels.items()} | blocks

    @cached_property
    def strides(self) -> dict[str, int]:
        """What a step in each digit adds to a key."""
        sizes = list(self.sizes.values())
        return {name: math.prod(sizes[:place]) for place, name in enumerate(self.sizes)}

    @cached_property
    def _own_span(self) -> int:
        """The number of combinations of the market's own columns, which are those that do not count anonymous firms."""
        counted = {name for names, _ in self.totals for name in names}
        return math.prod(len(x) for name, x in self.levels.items() if name not in counted)

    @property
    def size(self) -> int:
        """The number of states of one market."""
        own = self._own_span if self.allowed is None else len(self.allowed)
        return own * math.prod(math.comb(most + len(names), most) for names, most in self.totals)

    def digit(self, keys: Array, name: str) -> Array:
        """Return one column's level in some states."""
        shifted = keys // self.strides[name]
        size = self.sizes[name]
        # Both forms equal `shifted % size`, and are several times quicker.
        return shifted & 1 if size == 2 else shifted - shifted // size * size

    def digits(self, keys: Array) -> Array:
        """Return every digit, with a row for each state."""
        return np.column_stack(
            [self.digit(keys, name).astype(np.int16 if name != BLOCK else np.int32) for name in self.sizes]
        )

    def keys(self, codes: Mapping[str, Array]) -> Array:
        """Return the key of each combination of levels, or -1 if it is no state. A digit that is left out is 0."""
        return self.changed(np.zeros(max(map(np.size, codes.values())), np.int64), codes)

    def changed(self, keys: Array, codes: Mapping[str, Array]) -> Array:
        """Return the keys of some states after putting other levels in some columns, or -1 where that is no state."""
        new_keys = keys.copy()
        is_state = np.ones(len(keys), bool)
        for name, level in codes.items():
            new_keys += (level - self.digit(keys, name)) * self.strides[name]
            is_state &= (level >= 0) & (level < self.sizes[name])
        for names, most in self.totals:
            is_state &= sum(self.digit(new_keys, name) for name in names) <= most
        if self.allowed is not None:
            is_state &= np.isin(new_keys % self._own_span, self.allowed)
        return np.where(is_state, new_keys, -1)

    def with_all_levels(self, keys: Array, names: Sequence[str]) -> Array:
        """Return a row for each state, with its key under every combination of some columns' levels, or -1 for none."""
        columns = []
        for combination in np.ndindex(*(self.sizes[name] for name in names)):
            codes = dict(zip(names, np.array(combination), strict=True))
            columns.append(self.changed(keys, codes))
        return np.column_stack(columns)

    def examples(self, rng: np.random.Generator) -> Array:
        """Draw states that are empty, full and in between, and that show every level and every category of market."""
        blocks = self._example_blocks()
        size = max(96, 3 * max(map(len, self.levels.values())), 3 * len(blocks))

        # The states fill up from the first to the last. Every second one instead takes the levels in a random order.
        fullness = np.linspace(0, 1, size)
        codes = {}
        for name, levels in self.levels.items():
            column = rng.binomial(len(levels) - 1, fullness)
            n_shuffled = len(column[1:-1:2])
            column[1:-1:2] = rng.permutation(np.arange(n_shuffled) % len(levels))
            codes[name] = column

        # Anonymous firms take each total in turn, split at random among their levels.
        for names, most in self.totals:
            total = rng.permutation(np.arange(size) % (most + 1))
            shares = rng.dirichlet([0.5] * len(names), size)
            counts = rng.multinomial(total, shares)
            codes |= dict(zip(names, counts.T, strict=True))
        if self.markets is not None:
            spare = rng.integers(self.sizes[BLOCK], size=size - 2 * len(blocks))
            codes[BLOCK] = rng.permutation(np.concatenate([blocks, blocks, spare]))
        if self.allowed is not None:
            own_keys = rng.permutation(np.resize(rng.permutation(self.allowed), size))
            codes |= {name: self.digit(own_keys, name) for name in self.levels if self.strides[name] < self._own_span}
        return np.unique(self.keys(codes))

    def _example_blocks(self) -> Array:
        """Return block 0, and the first block with each value of each covariate that may be a category."""
        blocks = [np.zeros(1, np.int64)]
        if self.markets is not None:
            for values in self.markets.covariates.values():
                if len(set(values)) <= _MOST_CATEGORIES or values.dtype.kind == "O":
                    blocks.append(np.unique(values, return_index=True)[1])
        return np.unique(np.concatenate(blocks))

    def carried(self, keys: Array, other: "Space", blocks: Array | None) -> Array:
        """Return the keys that some states have in another space, in the given blocks, or -1 where they have none.

        A column that only the other space has takes its first level.
        """
        shared = [name for name in other.levels if name in self.levels]
        codes = {name: match_levels(other.levels[name], self.levels[name])[self.digit(keys, name)] for name in shared}
        if blocks is not None:
            codes[BLOCK] = blocks
        return other.changed(np.zeros(len(keys), np.int64), codes)


class _Columns(Mapping[str, Array]):
    """Arrays that are computed when they are asked for."""

    def __init__(self, names: Iterable[str], compute: Callable[[str], Array]) -> None:
        self._names = dict.fromkeys(names)
        self._compute = compute

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(name)
        return self._compute(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __or__(self, other: Mapping[str, Array]) -> dict[str, Array]:
        return {**self, **other}


class PartialTable(StateTable):
    """Some states of a space, of any markets, as one block. Users see the first `n_shown`.

    Parameters
    ----------
    space : Space
    keys : ndarray
    n_shown : int, optional
    corridors : Corridors, optional
        The states through which each pair of snapshots is followed.
    """

    is_whole = False
    qualifier = ", not listed"
    refusals: ClassVar[Mapping[Task, str]] = {
        Task.STEADY_STATE: NOT_LISTED.format(what="table of the steady state"),
        Task.WHOLE_CHAIN: NOT_LISTED,
        Task.MARKET_STRUCTURE: _NOT_AVAILABLE.format("Exact market structure", "Pass a simulated panel."),
        Task.STATE_PROBABILITIES: _NOT_AVAILABLE.format(
            "A probability for every state", "Use which='mean', or simulate from the rows."
        ),
        Task.BEST_RESPONSE: _NOT_AVAILABLE.format("best_response", "It needs a table of every state. Use solve."),
        Task.ALL_EQUILIBRIA: _NOT_AVAILABLE.format("find_equilibria", "Use solve, from other equilibria as start=."),
        Task.DISCRETE_TIME: _NOT_AVAILABLE.format("Discrete time", "Use SnapshotModel with the continuous-time game."),
        Task.COMMON_OWNERS: _NOT_AVAILABLE.format("owners=", "Allow fewer firms or outlets, and list the states."),
        Task.PARTLY_SEEN_ROWS: (
            "With approximate=True, all that may be unseen is a permanent type, in hidden=. Leave out observed=, "
            "sampled= and initial='steady', and pass missing='drop' for blank cells."
        ),
        Task.SEVERAL_EQUILIBRIA: _NOT_AVAILABLE.format("equilibria=", "Fit a game that is small enough to list."),
        Task.GIVEN_BELIEFS: (
            "With approximate=True the fit chooses its own states, so it takes no given beliefs. Use the default start."
        ),
        Task.OPTIMIZER: _NOT_AVAILABLE.format("{what}", "Leave method out."),
        Task.OVERRIDE: _NOT_AVAILABLE.format("A fit of {what}", "Fit the listed game."),
        Task.SIMULATED_SAMPLES: _NOT_AVAILABLE.format(
            "Drawing new samples in the data's design, as a parametric bootstrap, fit_test and some plots do,",
            "Use bootstrap(kind='market'), or simulate from results.equilibrium and fit again.",
        ),
        Task.NEW_CALENDAR: _NOT_AVAILABLE.format("A calendar", "Change the parameters, or markets=, once and for all."),
        Task.DATED_POLICY: _NOT_AVAILABLE.format("A dated change", "Leave out start=, until= and known=."),
    }

    def __init__(
        self, space: Space, keys: Array, n_shown: int | None = None, corridors: Corridors | None = None
    ) -> None:
        self.space = space
        self.keys = keys
        self.corridors = corridors
        self.n_shown = len(keys) if n_shown is None else n_shown
        self.names = list(space.levels)
        self.levels = space.levels
        self._labels = set(space.labels)
        self.markets = space.markets
        self.n_blocks = 1
        self.n_states = self.n_local = len(keys)
        self._digits: dict[str, Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_index"} | {"_digits": {}}

    def _digit(self, name: str) -> Array:
        """Return one digit in every state, from the cache if the table is small enough to keep one."""
        digit = self._digits.get(name)
        if digit is None:
            digit = self.space.digit(self.keys, name).astype(np.int64 if name == BLOCK else np.int16)
        if len(self.keys) <= _MOST_STATES_WITH_CACHE:
            self._digits[name] = digit
        return digit

    @property
    def codes(self) -> Mapping[str, Array]:  # type: ignore[override]
        """Each column's level in every state, and the block if there are markets."""
        return _Columns(self.space.sizes, self._digit)

    @property
    def columns(self) -> Mapping[str, Array]:  # type: ignore[override]
        """Each column's value in every state."""
        return _Columns(self.names, self.variable)

    def variable(self, name: str, states: Array | slice = slice(None)) -> Array:
        """Return the values of a state column or of a covariate, in some states."""
        if name in self.levels:
            return self.levels[name][self._digit(name)[states]]
        return self.covariates[name][self._digit(BLOCK)[states]]

    @property
    def size(self) -> int:
        """The number of states that one market has, listed or not."""
        return self.space.size

    @property
    def uneven_markets(self) -> None:
        """None, since no expression may take a statistic over markets here."""
        return None

    @property
    def numbers(self) -> Array:
        """The keys, by which moves name their targets until those are listed."""
        return self.keys

    def after(self, changes: Mapping[str, Array]) -> Array:
        """Return the key that each state has once some columns take new levels, or -1 where that is no state."""
        return self.space.changed(self.keys, changes)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.keys)

    def find(self, codes: Mapping[str, Array]) -> Array:
        """Return the position of the state with each combination of levels, or -1 where the table has none."""
        return self._index.get_indexer(self.space.keys(codes))

    def in_blocks(self, local: Array, block: Array | int) -> Array:
        """Return the states that have the columns of some states, and lie in given blocks."""
        codes = {name: self.codes[name][local] for name in self.names}
        return self.find(codes if self.markets is None else codes | {BLOCK: np.asarray(block)})

    @property
    def block_of_local(self) -> Array | None:
        """The block of each state, since the states here are not listed market by market."""
        return self.codes.get(BLOCK)

    def showing(self, codes: Mapping[str, Array]) -> "PartialTable":
        """Return a table of the states of some rows, under every level of the columns that the rows lack."""
        seen = {name: levels for name, levels in codes.items() if name in self.space.sizes}
        unseen = [name for name in self.names if name not in seen]
        # With its unseen columns at level 0, a row need not be an allowed state.
        unrestricted = dataclasses.replace(self.space, allowed=None, totals=())
        keys = self.space.with_all_levels(np.unique(unrestricted.keys(seen)), unseen)
        return PartialTable(self.space, keys[keys >= 0])

    @cached_property
    def local(self) -> dict[str, Array]:  # type: ignore[override]
        """The columns of the states that users see."""
        return {name: self.levels[name][self.space.digit(self.keys[: self.n_shown], name)] for name in self.names}

    @cached_property
    def rows(self) -> Array:
        """The state in each row."""
        return np.arange(self.n_shown)

    def row_of(self, state: Array, labels: pd.Index, market: Array) -> Array:
        """Return the states themselves, since markets with the same covariates share their rows here."""
        return state

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels: the covariates, and the state's columns."""
        if not self.covariates:
            return self.local_index
        columns = {name: self.variable(name, self.rows) for name in self.covariates} | self.local
        return pd.MultiIndex.from_arrays(list(columns.values()), names=list(columns))

    def describe(self, state: int) -> str:
        """Spell out one state for a message."""
        one = PartialTable(self.space, self.keys[[state]])
        market = [] if self.markets is None else [self.markets.describe(one.codes[BLOCK][0])]
        return ", ".join([*market, *(f"{name}={values[0]}" for name, values in one.local.items())])

    def changed(self, origin: Array, target: Array) -> list[str]:
        """Name the columns that differ within any of the pairs of states."""
        before, after = self.keys[origin], self.keys[target]
        digit = self.space.digit
        return [name for name in self.space.sizes if np.any(digit(before, name) != digit(after, name))]


class _ByKey(PartialTable):
    """A table with no states, in which finding a state returns its key."""

    def find(self, codes: Mapping[str, Array]) -> Array:
        return self.space.keys(codes)


def key_reader(space: Space) -> StateTable:
    """Return a table whose `read` turns any rows into their keys, with no market's block in them."""
    return _ByKey(space, np.empty(0, np.int64))


def partial_table(table: StateTable) -> PartialTable:
    """Return the table of a game that is known not to be listed."""
    assert isinstance(table, PartialTable)
    return table
