"""Where values live.

A *seat* is a state together with a player's place in it. Each has a value, a move rate and its own choices.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array


@dataclass(frozen=True, eq=False)
class Seats:
    """A seat for every named player in every state, numbered ``state * n_players + player``."""

    n_states: int
    n_players: int

    @property
    def size(self) -> int:
        """The number of seats."""
        return self.n_states * self.n_players

    @cached_property
    def state(self) -> Array:
        """The state of each seat, ascending."""
        return np.repeat(np.arange(self.n_states, dtype=np.int64), self.n_players)

    @cached_property
    def player(self) -> Array:
        """The player in each seat."""
        return np.tile(np.arange(self.n_players, dtype=np.int32), self.n_states)

    def find(self, state: Array, player: Array) -> Array:
        """Number the seat of each player in each state."""
        return state * self.n_players + player

    def cut(self, first: int, size: int, moves: Array, jumps: Array) -> "Seats":
        """Give the seats of a run of states, which have the listed moves and jumps."""
        return Seats(size, self.n_players)

    @property
    def firms(self) -> Array:
        """The number of like firms in each seat."""
        return np.broadcast_to(1, self.size)

    @property
    def lasts(self) -> Array:
        """Which seats hold a firm with a future; a short-lived entrant has none unless it enters."""
        return np.broadcast_to(True, self.size)

    def by_state(self, values: Array, fill: float = np.nan) -> Array:
        """Lay a value for each seat out by state and player, with `fill` where there is no such seat."""
        return values.reshape(self.n_states, self.n_players)
