"""Choice probabilities, held as indices: each move's advantage over staying.

Indices are unconstrained, and keep the precision of probabilities that are close to 0 or 1. An effort's index
is its gain over its cost, and what stands for its probability is the rate chosen, ``index ** (1 / (power − 1))``.
"""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.primitives import Primitives

_LOG_FLOOR = -600.0  # keeps every probability positive, so that it can be divided by
_FLOOR = np.exp(_LOG_FLOOR)
# An effort that gains nothing keeps a trace of a rate, which falls with its loss. Where such a move was seen, the
# likelihood is then very low and not -inf, and its gradient leads back to where the move can happen.
_TRACE, _TRACE_SLOPE = 1e-12, 10.0


class ChoiceProbabilities:
    """The probabilities that the shocks give to an index.

    Attributes
    ----------
    index, probability : ndarray
        By move.
    """

    def __init__(self, primitives: Primitives, index: Array) -> None:
        self.primitives, self.index = primitives, index
        seat, n_seats, efforts = primitives.move_seat, primitives.n_seats, primitives.efforts
        self._staying: Array | None = None  # by move, for a logit between two options; most games need no more
        if primitives.shock.kind == "logit" and primitives.is_binary and not len(efforts):
            odds = np.clip(index, _LOG_FLOOR, -_LOG_FLOOR)
            total = np.exp(odds, out=odds) + 1.0
            self.probability = self._shares = np.divide(odds, total, out=odds)
            self._staying = np.reciprocal(total, out=total)
            return
        if len(efforts):
            index = index.copy()
            index[efforts] = -np.inf
        if primitives.shock.kind == "logit":
            best = np.zeros(n_seats)
            with np.errstate(invalid="ignore"):  # NaN marks a trial at which a payoff is undefined
                np.maximum.at(best, seat, index)
            move, stay = np.exp(index - best[seat]), np.exp(-best)
            total = stay + np.bincount(seat, move, n_seats)
            move, stay = move / total[seat], stay / total
        else:
            move, staying, stay = special.ndtr(index), special.ndtr(-index), np.ones(n_seats)
            stay[np.delete(seat, efforts) if len(efforts) else seat] = (
                np.delete(staying, efforts) if len(efforts) else staying
            )
        self.probability = self._shares = np.maximum(move, _FLOOR)  # the shares of the turns leave efforts out
        self.stay = np.maximum(stay, _FLOOR)
        if len(efforts):
            self.probability = self._with_efforts(self._shares, self._chosen + self._trace)

    def _at_seats(self, by_move: Array, elsewhere: float) -> Array:
        p = self.primitives
        if p.n_moves == p.n_seats:
            return by_move
        out = np.full(p.n_seats, elsewhere)
        out[p.move_seat] = by_move
        return out

    @cached_property
    def stay(self) -> Array:
        """The probability of staying, by seat."""
        assert self._staying is not None
        return self._at_seats(self._staying, 1.0)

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
        return _TRACE * np.exp(np.clip(_TRACE_SLOPE * self.index[self.primitives.efforts], _LOG_FLOOR, 0.0))

    def exact(self) -> "ChoiceProbabilities":
        """Give the same with no trace of the efforts that gain nothing."""
        if not len(self.primitives.efforts):
            return self
        out = copy.copy(self)
        out.probability = self._with_efforts(self._shares, self._chosen)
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
        p = self.primitives
        if self._staying is not None:
            return self._shares * self._staying
        if p.shock.kind == "probit":
            density = np.exp(np.maximum(-0.5 * self.index**2, _LOG_FLOOR)) / np.sqrt(2 * np.pi)
        else:
            density = self._shares * (self.stay[p.move_seat] if p.is_binary else 1 - self._shares)
        if not len(p.efforts):
            return density
        return self._with_efforts(
            density, np.where((x := self.index[p.efforts]) > 0, self._slopes(x), _TRACE_SLOPE * self._trace)
        )

    @cached_property
    def expected_shock(self) -> Array:
        """The mean shock of the option chosen at a turn, by seat."""
        p = self.primitives
        if self._staying is not None:
            out = np.clip(self.index, _LOG_FLOOR, -_LOG_FLOOR)
            out *= self._shares
            out += np.log(self._staying)
            return self._at_seats(np.subtract(p.shock.mean, out, out=out), p.shock.mean)
        if p.shock.kind == "probit":
            return p.shock.mean + p.moves_by_seat @ self._with_efforts(self.density, 0.0)
        return p.shock.mean - self.stay * np.log(self.stay) - p.moves_by_seat @ (self._shares * np.log(self._shares))

    @cached_property
    def log_options(self) -> Array:
        """The log probability of every move, and then of staying at every seat."""
        return np.log(np.concatenate([self.probability, self.stay]))

    def slope(self, batch: Array) -> Array:
        """Multiply by the Jacobian of the probabilities in the index, which is symmetric."""
        p = self.primitives
        if p.is_binary:
            return self.density[:, None] * batch
        out = self._shares[:, None] * batch
        out -= self._shares[:, None] * (p.moves_by_seat @ out)[p.move_seat]
        if len(p.efforts):
            out[p.efforts] = self.density[p.efforts, None] * batch[p.efforts]
        return out

    def slope_matrix(self) -> Sparse:
        """Give `slope` as a matrix."""
        p = self.primitives
        if p.is_binary:
            every = np.arange(p.n_moves + 1, dtype=np.int32)
            return sparse.csr_array((self.density, every[:-1], every), shape=(p.n_moves,) * 2)
        spread = p.moves_by_seat @ sparse.diags_array(self._with_efforts(self._shares, 0.0))
        return (
            sparse.diags_array(self._with_efforts(self._shares, self.density[p.efforts])) - spread.T @ spread
        ).tocsr()

    def inverse_slope(self, batch: Array) -> Array:
        """Undo `slope`."""
        p = self.primitives
        if p.is_binary:
            return batch / self.density[:, None]
        out = (
            batch / self.probability[:, None]
            + (p.moves_by_seat @ self._with_efforts(batch, 0.0) / self.stay[:, None])[p.move_seat]
        )
        return self._with_efforts(out, batch[p.efforts] / self.density[p.efforts, None])

    def distance(self, other: "ChoiceProbabilities") -> float:
        """Measure the largest difference in a probability."""
        change = self.probability - other.probability
        return float(max(change.max(), -change.min()))

    def blend(self, other: "ChoiceProbabilities", weight: float) -> Array:
        """Give the index of a mixture that puts `weight` on the other probabilities. Efforts mix by their indices."""
        p, move = self.primitives, (1 - weight) * self.probability + weight * other.probability
        index = to_index(p, move, (1 - weight) * self.stay + weight * other.stay)
        index[p.efforts] = (1 - weight) * self.index[p.efforts] + weight * other.index[p.efforts]
        return index


def _powers(p: Primitives) -> Array:
    return np.empty(0) if p.effort_power is None else p.effort_power[p.efforts]


def shares_of_turns(primitives: Primitives, probability: Array) -> Array:
    """Add up each seat's probabilities, efforts left out."""
    shares = probability.copy()
    shares[primitives.efforts] = 0.0
    return primitives.sum_by_seat(shares)


def to_index(primitives: Primitives, probability: Array, stay: Array | None = None) -> Array:
    """Invert positive choice probabilities. Passing `stay` keeps the precision of a small one."""
    if stay is None:
        stay = np.maximum(1 - shares_of_turns(primitives, probability), 1e-15)
    staying = stay[primitives.move_seat]
    if primitives.shock.kind == "probit":
        index = np.where(probability < staying, 1, -1) * special.ndtri(np.minimum(probability, staying))
    else:
        index = np.log(probability) - np.log(staying)
    index[primitives.efforts] = probability[primitives.efforts] ** (_powers(primitives) - 1)
    return index


def random_index(primitives: Primitives, rng: np.random.Generator) -> Array:
    """Draw each seat's probabilities uniformly from the simplex."""
    move, stay = rng.standard_exponential(primitives.n_moves), rng.standard_exponential(primitives.n_seats)
    total = stay + primitives.moves_by_seat @ move
    return to_index(primitives, move / total[primitives.move_seat], stay / total)


def index_gap(index: Array, other: Array) -> float:
    """Measure the largest difference between two indices, relative to their size once that is large."""
    change, size = index - other, np.abs(index)
    size += 1.0
    change /= size
    return float(max(change.max(), -change.min()))
