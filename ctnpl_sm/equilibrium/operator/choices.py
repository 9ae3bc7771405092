"""Choice probabilities, held as indices: each move's advantage over staying, in units of its shock's scale.

Indices are unconstrained, and keep the precision of probabilities that are close to 0 or 1. An effort's index
is its gain over its cost, and what stands for its probability is the rate chosen, ``index ** (1 / (power − 1))``.
"""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.turns import turns_of
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.shocks import LOG_FLOOR

# An effort that gains nothing keeps a trace of a rate, which falls with its loss. Where such a move was seen, the
# likelihood is then very low and not -inf, and its gradient leads back to where the move can happen.
_TRACE, _TRACE_SLOPE = 1e-12, 10.0


class ChoiceProbabilities:
    """The choices that an index leads to: those made at turns, and the rates of any efforts.

    Attributes
    ----------
    index, probability : ndarray
        By move.
    """

    def __init__(self, primitives: Primitives, index: Array) -> None:
        self.primitives, self.index = primitives, index
        if len(primitives.efforts):
            index = self._with_efforts(index, -np.inf)
        self._turns = turns_of(primitives)(primitives, index)
        self.probability = self._turns.acting
        if len(primitives.efforts):
            self.probability = self._with_efforts(self.probability, self._chosen + self._trace)

    @property
    def staying(self) -> Array:
        """For each move, the probability of staying at its turn."""
        return self._turns.staying

    @cached_property
    def stay(self) -> Array:
        """The probability of staying, by seat. It is for discrete time, where a seat has one turn and no effort."""
        out = np.ones(self.primitives.n_seats)
        out[self.primitives.move_seat] = self.staying
        return out

    def _with_efforts(self, by_move: Array, by_effort: Array | float) -> Array:
        out = by_move.copy()
        out[self.primitives.efforts] = by_effort
        return out

    @cached_property
    def _power(self) -> Array:
        return _powers(self.primitives)

    @cached_property
    def _chosen(self) -> Array:
        return np.clip(self.index[self.primitives.efforts], 0.0, 1e12 ** np.minimum(self._power - 1, 1)) ** (
            1 / (self._power - 1)
        )

    @property
    def _trace(self) -> Array:
        return _TRACE * np.exp(np.clip(_TRACE_SLOPE * self.index[self.primitives.efforts], LOG_FLOOR, 0.0))

    def exact(self) -> "ChoiceProbabilities":
        """Give the same with no trace of the efforts that gain nothing."""
        if not len(self.primitives.efforts):
            return self
        out = copy.copy(self)
        out.probability = self._with_efforts(self.probability, self._chosen)
        return out

    @cached_property
    def exertion(self) -> Array:
        """Each move's flow cost, for a cost of 1; 0 for a choice."""
        return self._with_efforts(np.zeros(len(self.index)), self._chosen**self._power / self._power)

    @cached_property
    def weights(self) -> Array:
        """How much each index matters to the likelihood, for a unit of time at risk."""
        if not len(efforts := self.primitives.efforts):
            return self.density
        return self._with_efforts(
            self.density,
            self._slopes(np.maximum(self.index[efforts], 0.3 * self.unit[efforts])) ** 2
            / (self._chosen + 0.3 * self._chosen.mean() + 1e-6),
        )

    @cached_property
    def unit(self) -> Array:
        """The change in each index that counts as 1: for an effort, about what doubles its action's usual rate."""
        p = self.primitives
        action, size = p.move_action[p.efforts], np.abs(self.index[p.efforts])
        usual = (np.bincount(action, size) / np.maximum(np.bincount(action), 1))[action]
        return self._with_efforts(np.ones(len(self.index)), (self._power - 1) * usual + 1e-9)

    def _slopes(self, index: Array) -> Array:
        return np.maximum(index, 1e-12) ** (1 / (self._power - 1) - 1) / (self._power - 1)

    @cached_property
    def density(self) -> Array:
        """The derivative of each probability in its own index."""
        density, efforts = self._turns.density(), self.primitives.efforts
        if len(efforts):
            gain = self.index[efforts]
            density[efforts] = np.where(gain > 0, self._slopes(gain), _TRACE_SLOPE * self._trace)
        return density

    @cached_property
    def expected_shock(self) -> Array:
        """Each move's share of the mean shock of the option chosen, for a scale of 1 and a mean of 0."""
        return self._turns.expected_shock()

    def shock_payoff(self, scale: Array | None) -> Array:
        """Give what each seat expects of the shocks at a turn, given any scale of each move."""
        p = self.primitives
        payoff = p.sum_by_seat(self.expected_shock if scale is None else scale * self.expected_shock)
        if not p.shocks.mean:
            return payoff
        return payoff + p.shocks.mean * (np.maximum(p.n_choices, 1) if p.shocks.are_separate else 1)

    @cached_property
    def log_options(self) -> Array:
        """The log probability of every move, and then of staying at every seat."""
        return np.log(np.concatenate([self.probability, self.stay]))

    def slope(self, batch: Array) -> Array:
        """Multiply by the Jacobian of the probabilities in the index, which is symmetric."""
        p = self.primitives
        if p.is_binary:
            return self.density[:, None] * batch
        out = self._turns.slope(batch)
        if len(p.efforts):
            out[p.efforts] = self.density[p.efforts, None] * batch[p.efforts]
        return out

    def slope_matrix(self) -> Sparse:
        """Give `slope` as a matrix."""
        p = self.primitives
        if p.is_binary:
            every = np.arange(p.n_moves + 1, dtype=np.int32)
            return sparse.csr_array((self.density, every[:-1], every), shape=(p.n_moves,) * 2)
        matrix = self._turns.slope_matrix()
        if len(p.efforts):
            matrix = matrix + sparse.diags_array(self._with_efforts(np.zeros(p.n_moves), self.density[p.efforts]))
        return matrix.tocsr()

    def inverse_slope(self, batch: Array) -> Array:
        """Undo `slope`."""
        p = self.primitives
        if p.is_binary:
            return batch / self.density[:, None]
        out = self._turns.inverse_slope(self._with_efforts(batch, 0.0))
        out[p.efforts] = batch[p.efforts] / self.density[p.efforts, None]
        return out

    def distance(self, other: "ChoiceProbabilities") -> float:
        """Measure the largest difference in a probability."""
        change = self.probability - other.probability
        return float(max(change.max(), -change.min()))

    def blend(self, other: "ChoiceProbabilities", weight: float) -> Array:
        """Give the index of a mixture that puts `weight` on the other probabilities. Efforts mix by their indices."""
        p = self.primitives
        acting = (1 - weight) * self.probability + weight * other.probability
        index = to_index(p, acting, (1 - weight) * self.staying + weight * other.staying)
        index[p.efforts] = (1 - weight) * self.index[p.efforts] + weight * other.index[p.efforts]
        return index


def _powers(p: Primitives) -> Array:
    return np.empty(0) if p.effort_power is None else p.effort_power[p.efforts]


def sum_of_choices(primitives: Primitives, by_move: Array) -> Array:
    """Add up a value over each seat's moves, efforts left out."""
    by_move = by_move.copy()
    by_move[primitives.efforts] = 0.0
    return primitives.sum_by_seat(by_move)


def chance_of_acting(primitives: Primitives, probability: Array) -> Array:
    """Give, for each move, the probability that the player takes some action at that move's turn."""
    if not primitives.shocks.are_separate:
        return sum_of_choices(primitives, probability)[primitives.move_seat]
    chance = probability.copy()
    chance[primitives.efforts] = 0.0
    return chance


def to_index(primitives: Primitives, probability: Array, staying: Array | None = None) -> Array:
    """Invert positive choice probabilities. Passing `staying`, by move, keeps the precision of a small one."""
    if staying is None:
        staying = np.maximum(1 - chance_of_acting(primitives, probability), 1e-15)
    index = turns_of(primitives).invert(primitives, probability, staying)
    index[primitives.efforts] = probability[primitives.efforts] ** (_powers(primitives) - 1)
    return index


def random_index(primitives: Primitives, rng: np.random.Generator) -> Array:
    """Draw each seat's probabilities uniformly from the simplex."""
    move, stay = rng.standard_exponential(primitives.n_moves), rng.standard_exponential(primitives.n_seats)
    total = stay + primitives.moves_by_seat @ move
    return to_index(primitives, move / total[primitives.move_seat], (stay / total)[primitives.move_seat])


def index_gap(index: Array, other: Array) -> float:
    """Measure the largest difference between two indices, relative to their size once that is large."""
    change, size = index - other, np.abs(index)
    size += 1.0
    change /= size
    return float(max(change.max(), -change.min()))
