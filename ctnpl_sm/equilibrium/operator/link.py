"""The link between a game's choice index and its choice probabilities, in the sense of a generalised linear model.

The class here is for games whose every move is made at a turn. `efforts` extends it to moves whose rate is chosen, for
which the "probability" is a rate and has no upper bound.
"""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.turns import Turns, turns_of
from ctnpl_sm.games import Primitives

_RARE = -2.0  # the index of a move that is made at about one turn in ten


class Link:
    """What the solver and the first stages need to know of how an index becomes probabilities. Arrays are by move."""

    def __init__(self, primitives: Primitives) -> None:
        self.primitives = primitives

    def turns(self, index: Array) -> Turns:
        """Return the choices that an index leads to."""
        return turns_of(self.primitives)(self.primitives, index)

    def index_of(self, probability: Array, staying: Array | None = None) -> Array:
        """Invert positive choice probabilities. Passing `staying`, by move, keeps the precision of a small one."""
        if staying is None:
            staying = np.maximum(1 - self.chance_of_acting(probability), 1e-15)
        return turns_of(self.primitives).invert(self.primitives, probability, staying)

    def blended(self, first: Turns, second: Turns, weight: float) -> Array:
        """Return the index of a mixture of two sets of choices, which puts `weight` on the second."""
        acting = (1 - weight) * first.acting + weight * second.acting
        return self.index_of(acting, (1 - weight) * first.staying + weight * second.staying)

    def where_bounded(self, bounded: Array, unbounded: Array | float) -> Array:
        """Take the first array for the moves whose σ is at most 1, and the second for any others."""
        return bounded

    def chance_of_acting(self, probability: Array) -> Array:
        """Return, for each move, the probability that the player takes some action at that move's turn."""
        p = self.primitives
        at_turns = self.where_bounded(probability, 0.0)
        if p.shocks.are_separate:
            return at_turns
        return self.where_bounded(p.sum_by_seat(at_turns)[p.move_seat], 0.0)

    def random_index(self, rng: np.random.Generator) -> Array:
        """Draw each seat's probabilities uniformly from the simplex."""
        p = self.primitives
        move = rng.standard_exponential(p.n_moves)
        stay = rng.standard_exponential(p.n_seats)
        total = stay + p.moves_by_seat @ move
        return self.index_of(move / total[p.move_seat], (stay / total)[p.move_seat])

    def rare_index(self) -> Array:
        """Return an index at which every move is rather rare."""
        return np.full(self.primitives.n_moves, _RARE)

    # The reduced form of a first stage, in which regressors shift the index away from a rough one

    def shifted(self, rough: Array, shift: Array) -> tuple[Array, Array | None]:
        """Return the index after a shift, and its derivative in that shift as a column, or None if that is 1."""
        return rough + shift, None

    def shift_between(self, rough: Array, index: Array) -> Array:
        """Return about the shift that leads from a rough index to another."""
        return index - rough

    def near_data(self, index: Array, is_seen: Array) -> Array:
        """Hold an extrapolated index near what it is at the moves that were seen, where it could otherwise explode."""
        return index

    def ceilings(self, usual: Array) -> list[Array]:
        """List ever lower caps to put on a start at which moves are impossibly fast, given the sample's usual index."""
        return []

    def impossible_moves(self, index: Array) -> Array:
        """Return the moves that players never make at an index, and that keep only a trace of a rate."""
        return np.empty(0, np.int64)
