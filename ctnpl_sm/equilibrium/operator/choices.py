"""Choice probabilities, held as indices: each move's advantage over staying.

Indices are unconstrained, and keep the precision of probabilities that are close to 0 or 1.
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.primitives import Primitives

_LOG_FLOOR = -600.0  # keeps every probability positive, so that it can be divided by
_FLOOR = np.exp(_LOG_FLOOR)


class ChoiceProbabilities:
    """The probabilities that the shocks give to an index.

    Attributes
    ----------
    index, probability : ndarray
        By move.
    stay : ndarray
        By seat.
    """

    def __init__(self, primitives: Primitives, index: Array) -> None:
        self.primitives, self.index = primitives, index
        seat, n_seats = primitives.move_seat, primitives.n_seats
        if primitives.errors == "logit" and not primitives.is_binary:
            best = np.zeros(n_seats)
            with np.errstate(invalid="ignore"):  # NaN marks a trial at which a payoff is undefined
                np.maximum.at(best, seat, index)
            move, stay = np.exp(index - best[seat]), np.exp(-best)
            total = stay + np.bincount(seat, move, n_seats)
            move, stay = move / total[seat], stay / total
        else:
            if primitives.errors == "probit":
                move, staying = special.ndtr(index), special.ndtr(-index)
            else:
                odds = np.exp(np.clip(index, _LOG_FLOOR, -_LOG_FLOOR))
                move, staying = odds / (1 + odds), 1 / (1 + odds)
            stay = np.ones(n_seats)
            stay[seat] = staying
        self.probability, self.stay = np.maximum(move, _FLOOR), np.maximum(stay, _FLOOR)

    @cached_property
    def density(self) -> Array:
        """The derivative of each probability in its own index."""
        p = self.primitives
        if p.errors == "probit":
            return np.exp(np.maximum(-0.5 * self.index**2, _LOG_FLOOR)) / np.sqrt(2 * np.pi)
        return self.probability * (self.stay[p.move_seat] if p.is_binary else 1 - self.probability)

    @cached_property
    def expected_shock(self) -> Array:
        """The mean shock of the option chosen, by seat."""
        p = self.primitives
        if p.errors == "probit":
            return p.moves_by_seat @ self.density
        moves = p.moves_by_seat @ (self.probability * np.log(self.probability))
        return np.euler_gamma - self.stay * np.log(self.stay) - moves

    @cached_property
    def log_options(self) -> Array:
        """The log probability of every move, and then of staying at every seat."""
        return np.log(np.concatenate([self.probability, self.stay]))

    def slope(self, batch: Array) -> Array:
        """Multiply by the Jacobian of the probabilities in the index, which is symmetric."""
        p = self.primitives
        if p.is_binary:
            return self.density[:, None] * batch
        weighted = self.probability[:, None] * batch
        return weighted - self.probability[:, None] * (p.moves_by_seat @ weighted)[p.move_seat]

    def slope_matrix(self) -> Sparse:
        """Give `slope` as a matrix."""
        if self.primitives.is_binary:
            return sparse.diags_array(self.density).tocsr()
        spread = self.primitives.moves_by_seat @ sparse.diags_array(self.probability)
        return (sparse.diags_array(self.probability) - spread.T @ spread).tocsr()

    def inverse_slope(self, batch: Array) -> Array:
        """Undo `slope`."""
        p = self.primitives
        if p.is_binary:
            return batch / self.density[:, None]
        return batch / self.probability[:, None] + (p.moves_by_seat @ batch / self.stay[:, None])[p.move_seat]

    def distance(self, other: "ChoiceProbabilities") -> float:
        """Measure the largest difference in a probability."""
        return float(np.abs(self.probability - other.probability).max())

    def blend(self, other: "ChoiceProbabilities", weight: float) -> Array:
        """Give the index of a mixture that puts `weight` on the other probabilities."""
        move = (1 - weight) * self.probability + weight * other.probability
        return to_index(self.primitives, move, (1 - weight) * self.stay + weight * other.stay)


def to_index(primitives: Primitives, probability: Array, stay: Array | None = None) -> Array:
    """Invert positive choice probabilities. Passing `stay` keeps the precision of a small one."""
    if stay is None:
        stay = np.maximum(1 - primitives.moves_by_seat @ probability, 1e-15)
    staying = stay[primitives.move_seat]
    if primitives.errors == "probit":
        return np.where(probability < staying, 1, -1) * special.ndtri(np.minimum(probability, staying))
    return np.log(probability) - np.log(staying)


def random_index(primitives: Primitives, rng: np.random.Generator) -> Array:
    """Draw each seat's probabilities uniformly from the simplex."""
    move, stay = rng.standard_exponential(primitives.n_moves), rng.standard_exponential(primitives.n_seats)
    total = stay + primitives.moves_by_seat @ move
    return to_index(primitives, move / total[primitives.move_seat], stay / total)


def index_gap(index: Array, other: Array) -> float:
    """Measure the largest difference between two indices, relative to their size once that is large."""
    return float(np.max(np.abs(index - other) / (1 + np.abs(index))))
