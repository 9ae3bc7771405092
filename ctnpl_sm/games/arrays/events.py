"""The tables of what can happen in a game: the events that players bring about, and nature's jumps.

A move leads to one *event*, or to one of several by chance. Code that reads a game's events need not know which.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.rates import Rates, take_rows
from ctnpl_sm.markov import expand_ranges, indicator

# In place of a known chance, this marks an event that takes whatever chance the move's other events leave.
REST = -1.0


@dataclass(frozen=True, eq=False)
class Events:
    """The events of moves that are sure. Each move has one event, which has the move's own number.

    Attributes
    ----------
    target : ndarray
        The state that each event leads to.
    """

    target: Array

    @property
    def move(self) -> Array | slice:
        """An index that picks each event's entry from an array by move."""
        return slice(None)

    @property
    def first(self) -> Array | slice:
        """An index that picks each move's first entry from an array by event."""
        return slice(None)

    @property
    def chance(self) -> Rates:
        """The chance of each event, given that its move is made."""
        size = len(self.target)
        return Rates(np.broadcast_to(1.0, size), np.broadcast_to(-1, size))

    def starts_of(self, moves: Array) -> Array:
        """Return the number of the first event of each of some moves. The move after the last may be among them."""
        return moves

    def largest_by_move(self, by_event: Array) -> Array:
        """Return the largest value among each move's events."""
        return by_event

    def any_by_move(self, by_event: Sparse) -> Sparse:
        """Merge the columns of a matrix of 0 and 1 that belong to the events of one move."""
        return by_event

    def of_moves(self, moves: Array) -> "Events":
        """Return the events of some moves, which are numbered afresh in the order given."""
        return Events(self.target[moves])

    def with_chance(self, chance: Rates) -> "Events":
        """Return the same events with new chances. These events are sure, so they stay as they are."""
        return self


@dataclass(frozen=True, eq=False)
class ChanceEvents(Events):
    """The events of a game in which some moves may fail, or have several results. They are sorted by move.

    Attributes
    ----------
    moves : ndarray
        The move of each event.
    chances : Rates
        The chance of each event, or `REST`.
    """

    moves: Array
    chances: Rates

    @property
    def move(self) -> Array:
        """An index that picks each event's entry from an array by move."""
        return self.moves

    @cached_property
    def first(self) -> Array:
        """An index that picks each move's first entry from an array by event."""
        return np.flatnonzero(np.diff(self.moves, prepend=-1))

    @property
    def chance(self) -> Rates:
        """The chance of each event, given that its move is made."""
        return self.chances

    def starts_of(self, moves: Array) -> Array:
        """Return the number of the first event of each of some moves. The move after the last may be among them."""
        return np.append(self.first, len(self.moves))[moves]

    def largest_by_move(self, by_event: Array) -> Array:
        """Return the largest value among each move's events."""
        return np.maximum.reduceat(by_event, self.first)

    def any_by_move(self, by_event: Sparse) -> Sparse:
        """Merge the columns of a matrix of 0 and 1 that belong to the events of one move."""
        return (by_event @ indicator(self.moves, len(self.first)).T).sign()

    def of_moves(self, moves: Array) -> "ChanceEvents":
        """Return the events of some moves, which are numbered afresh in the order given."""
        renumbered, rows = expand_ranges(self.starts_of(moves), self.starts_of(moves + 1))
        return ChanceEvents(self.target[rows], renumbered, self.chances.take(rows))

    def with_chance(self, chance: Rates) -> "ChanceEvents":
        """Return the same events with new chances."""
        return dataclasses.replace(self, chances=chance)


@dataclass(frozen=True, eq=False)
class Efforts:
    """The moves whose rate the player chooses, at a flow cost. The object is truthy if the game has any.

    Attributes
    ----------
    power : ndarray
        By move, the power of the rate in the cost, and 0 for a move that is made at a turn.
    pace : ndarray
        By move, 1 while the game lasts, and 0 once it has ended. Both arrays are empty if the game has no effort.
    """

    power: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    pace: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.moves)

    @cached_property
    def moves(self) -> Array:
        """The numbers of the moves that are efforts."""
        return np.flatnonzero(self.power)

    def of_moves(self, moves: Array) -> "Efforts":
        """Return the efforts among some moves."""
        if not len(self.power):
            return self
        return Efforts(take_rows(self.power, moves), take_rows(self.pace, moves))


@dataclass(frozen=True, eq=False)
class Windfalls:
    """What nature's jumps pay: a row for each jump and each seat that it pays, sorted by jump.

    Their amounts follow the moves' lump sums among the payoffs.
    """

    jump: Array
    seat: Array


@dataclass(frozen=True, eq=False)
class Jumps:
    """Nature's jumps: the state in which each can happen, the state that it leads to, and its rate for one firm."""

    origin: Array
    target: Array
    rate: Rates
    windfalls: Windfalls | None = None

    @classmethod
    def none(cls) -> "Jumps":
        """Return the jumps of a game in which nature never jumps."""
        no_states = np.empty(0, np.int64)
        return cls(no_states, no_states, Rates.given(np.empty(0)))

    def __len__(self) -> int:
        return len(self.origin)

    def by_block(self, states_per_block: int, n_blocks: int) -> tuple[Array, Array]:
        """Return the jumps in the order of their blocks, and where each block's jumps start in that order."""
        if n_blocks not in self._orders:  # A game is cut into many slices, and sorting would take longest.
            block = self.origin // states_per_block
            starts = np.append(0, np.cumsum(np.bincount(block, minlength=n_blocks)))
            self._orders[n_blocks] = np.argsort(block, kind="stable"), starts
        return self._orders[n_blocks]

    @cached_property
    def _orders(self) -> dict[int, tuple[Array, Array]]:
        """The results of `by_block` so far, by the number of blocks."""
        return {}
