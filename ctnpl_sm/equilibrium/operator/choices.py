"""Choice probabilities, held as indices.

A move's *index* is its advantage over staying, in units of its shock's scale. Indices are unconstrained, and they keep
the precision of probabilities that are close to 0 or 1.
"""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.efforts import link_of
from ctnpl_sm.games import Primitives


class ChoiceProbabilities:
    """The choices that an index leads to: the paper's policy improvement Γ.

    Attributes
    ----------
    index, probability : ndarray
        By move. For an effort, the probability is the rate chosen.
    """

    def __init__(self, primitives: Primitives, index: Array) -> None:
        self.primitives = primitives
        self.index = index
        self.link = link_of(primitives)
        self.turns = self.link.turns(index)
        self.probability = self.turns.acting

    def exact(self) -> "ChoiceProbabilities":
        """Return the choices as users should see them, with a probability of exactly 0 for a move never made."""
        probability = self.turns.exact_acting()
        if probability is self.probability:
            return self
        exact = copy.copy(self)
        exact.probability = probability
        return exact

    @cached_property
    def stay(self) -> Array:
        """The probability of staying, by seat. It is for discrete time, where each seat has one turn."""
        stay = np.ones(self.primitives.n_seats)
        stay[self.primitives.move_seat] = self.turns.staying
        return stay

    @cached_property
    def log_options(self) -> Array:
        """The log probability of every move, followed by that of staying at every seat."""
        return np.log(np.concatenate([self.probability, self.stay]))

    # What the choices pay

    @cached_property
    def expected_shock(self) -> Array:
        """Each move's share of the mean shock of the option chosen, for a scale of 1 and a mean of 0."""
        return self.turns.expected_shock()

    @cached_property
    def flow_cost(self) -> Array | None:
        """Each move's flow cost for a scale of 1, or None if no move has one."""
        return self.turns.exertion()

    def shock_payoff(self, scale: Array | None) -> Array:
        """Return what each seat expects of the shocks at a turn, given each move's scale, if there are scales."""
        p = self.primitives
        payoff = p.sum_by_seat(self.expected_shock if scale is None else scale * self.expected_shock)
        if not p.shocks.mean:
            return payoff
        n_turns = np.maximum(p.n_choices, 1) if p.shocks.are_separate else 1
        return payoff + p.shocks.mean * n_turns

    # Derivatives in the index

    @cached_property
    def density(self) -> Array:
        """The derivative of each probability in its own index."""
        return self.turns.density()

    def slope(self, batch: Array) -> Array:
        """Multiply by the Jacobian of the probabilities in the index, which is symmetric."""
        if self.primitives.is_binary:
            return self.density[:, None] * batch
        return self.turns.slope(batch)

    def slope_matrix(self) -> Sparse:
        """Return the Jacobian of the probabilities in the index, as a sparse matrix."""
        p = self.primitives
        if not p.is_binary:
            return self.turns.slope_matrix()
        diagonal = np.arange(p.n_moves + 1, dtype=np.int32)
        return sparse.csr_array((self.density, diagonal[:-1], diagonal), shape=(p.n_moves, p.n_moves))

    def inverse_slope(self, batch: Array) -> Array:
        """Multiply by the inverse of the Jacobian of the probabilities in the index."""
        if self.primitives.is_binary:
            return batch / self.density[:, None]
        return self.turns.inverse_slope(batch)

    # Measures for a search

    @cached_property
    def weights(self) -> Array:
        """About how much each index matters to the likelihood, in a unit of time at risk."""
        return self.turns.information(self.density)

    @property
    def regression_weights(self) -> Array:
        """The `weights`, raised a little so that a regression on the indices still counts choices that are certain."""
        return self.weights + 1e-6

    @cached_property
    def unit(self) -> Array | float:
        """The change in each index that counts as 1 in the length of a step."""
        unit = self.turns.unit()
        return 1.0 if unit is None else unit

    def distance(self, other: "ChoiceProbabilities") -> float:
        """Return the largest difference in a probability."""
        change = self.probability - other.probability
        return float(max(change.max(initial=0), -change.min(initial=0)))

    def blend(self, other: "ChoiceProbabilities", weight: float) -> Array:
        """Return the index of a mixture that puts `weight` on the other choices."""
        return self.link.blended(self.turns, other.turns, weight)


def index_gap(index: Array, other: Array) -> float:
    """Return the largest difference between two indices, relative to their size where that is large."""
    change = index - other
    size = np.abs(index)
    size += 1.0
    change /= size
    return float(max(change.max(initial=0), -change.min(initial=0)))
