"""Efforts: moves whose rate the player chooses, at a flow cost of ``cost · rate ** power / power``.

An effort's index is its gain in value over its cost. The best rate is then ``index ** (1 / (power − 1))``, or 0 if
there is no gain, and that rate stands where other moves have a choice probability.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.link import Link
from ctnpl_sm.equilibrium.operator.turns import Turns
from ctnpl_sm.games import LOG_FLOOR, Primitives

# An effort that gains nothing keeps a trace of a rate, which falls with its loss. Where such a move was seen, the
# likelihood is then very low and not -inf, and its gradient leads back to where the move can happen.
_TRACE = 1e-12  # the rate at an index of 0
_TRACE_SLOPE = 10.0  # the fall in the log of that rate for each unit by which the index is below 0


def link_of(primitives: Primitives) -> Link:
    """Return the link that suits a game's moves."""
    return EffortLink(primitives) if primitives.efforts else Link(primitives)


class EffortLink(Link):
    """The link of a game that has efforts, beside any moves that are made at turns.

    Attributes
    ----------
    moves, power : ndarray
        By effort: its number among the moves, and the power in its cost.
    """

    def __init__(self, primitives: Primitives) -> None:
        super().__init__(primitives)
        self.moves = primitives.efforts.moves
        self.power = primitives.efforts.power[self.moves]

    def merged(self, by_move: Array, by_effort: Array | float) -> Array:
        """Return a copy of an array by move, with other entries for the efforts."""
        merged = by_move.copy()
        merged[self.moves] = by_effort
        return merged

    def turns(self, index: Array) -> Turns:
        """Return the choices at turns, together with the rates of the efforts."""
        return WithEfforts(self, index, super().turns(self.merged(index, -np.inf)))

    def index_of(self, probability: Array, staying: Array | None = None) -> Array:
        """Invert the choice probabilities and the efforts' rates."""
        return self.merged(super().index_of(probability, staying), probability[self.moves] ** (self.power - 1))

    def blended(self, first: Turns, second: Turns, weight: float) -> Array:
        """Mix the choices by their probabilities, and the efforts by their indices."""
        efforts = (1 - weight) * first.index[self.moves] + weight * second.index[self.moves]
        return self.merged(super().blended(first, second, weight), efforts)

    def where_bounded(self, bounded: Array, unbounded: Array | float) -> Array:
        """Take the first array for the moves that are made at turns, and the second for the efforts."""
        return self.merged(bounded, np.broadcast_to(unbounded, len(bounded))[self.moves])

    def rare_index(self) -> Array:
        """Return an index at which every move is rather rare, and every effort has the rate 0.1."""
        return self.merged(super().rare_index(), 0.1 ** (self.power - 1))

    def shifted(self, rough: Array, shift: Array) -> tuple[Array, Array]:
        """Shift the log of each effort's rate, so that it stays positive."""
        elasticity = self.power - 1
        efforts = rough[self.moves] * np.exp(np.clip(elasticity * shift[self.moves], -50, 50))
        slope = self.merged(np.ones(len(rough)), elasticity * efforts)
        return self.merged(rough + shift, efforts), slope[:, None]

    def shift_between(self, rough: Array, index: Array) -> Array:
        """Return about the shift that leads from a rough index to another."""
        ratio = np.maximum(index[self.moves] / rough[self.moves], 0.05)
        return self.merged(index - rough, np.log(ratio) / (self.power - 1))

    def near_data(self, index: Array, is_seen: Array) -> Array:
        """Cap the efforts at twice the largest index of any that was seen, since a log-linear rate explodes."""
        seen = self.moves[is_seen[self.moves]]
        if not len(seen):
            return index
        return self.merged(index, np.minimum(index[self.moves], 2 * index[seen].max()))

    def ceilings(self, usual: Array) -> list[Array]:
        """Cap the efforts at eight times, twice and once their usual index."""
        return [self.merged(np.full(len(usual), np.inf), times * usual[self.moves]) for times in (8, 2, 1)]

    def impossible_moves(self, index: Array) -> Array:
        """Return the efforts that gain nothing."""
        return self.moves[index[self.moves] <= 0]


class WithEfforts(Turns):
    """The choices that are made at turns, with the entries of the efforts filled in."""

    def __init__(self, link: EffortLink, index: Array, turns: Turns) -> None:
        super().__init__(link.primitives, index)
        self._link = link
        self._turns = turns
        self._gain = index[link.moves]
        highest = 1e12 ** np.minimum(link.power - 1, 1)
        self._rate = np.clip(self._gain, 0.0, highest) ** (1 / (link.power - 1))
        self._trace = _TRACE * np.exp(np.clip(_TRACE_SLOPE * self._gain, LOG_FLOOR, 0.0))
        self.acting = link.merged(turns.acting, self._rate + self._trace)
        self.staying = turns.staying

    def exact_acting(self) -> Array:
        """Return the probabilities and rates, with no trace of the efforts that gain nothing."""
        return self._link.merged(self.acting, self._rate)

    def _rate_slopes(self, gain: Array) -> Array:
        """Return the derivative of each effort's best rate in its index, at some gains that are held above 0."""
        power = self._link.power
        return np.maximum(gain, 1e-12) ** (1 / (power - 1) - 1) / (power - 1)

    @cached_property
    def _effort_density(self) -> Array:
        return np.where(self._gain > 0, self._rate_slopes(self._gain), _TRACE_SLOPE * self._trace)

    def density(self) -> Array:
        """Differentiate each probability, or rate, in its own index."""
        return self._link.merged(self._turns.density(), self._effort_density)

    def expected_shock(self) -> Array:
        """Return the mean shock of the option chosen. An effort has no shock."""
        return self._link.merged(self._turns.expected_shock(), 0.0)

    def exertion(self) -> Array:
        """Return each move's flow cost, for a cost of 1."""
        power = self._link.power
        return self._link.merged(np.zeros(len(self.index)), self._rate**power / power)

    def unit(self) -> Array:
        """Count as 1 the change in an effort's index that about doubles the usual rate of its action."""
        action = self.primitives.move_action[self._link.moves]
        usual = np.bincount(action, np.abs(self._gain)) / np.maximum(np.bincount(action), 1)
        return self._link.merged(np.ones(len(self.index)), (self._link.power - 1) * usual[action] + 1e-9)

    def information(self, density: Array) -> Array:
        """Return about slope² / rate for an effort, smoothed where the rate is near 0."""
        slopes = self._rate_slopes(np.maximum(self._gain, 0.3 * self.unit()[self._link.moves]))
        return self._link.merged(density, slopes**2 / (self._rate + 0.3 * self._rate.mean() + 1e-6))

    def slope_matrix(self) -> Sparse:
        """Return the Jacobian. An effort's rate depends on its own index alone."""
        efforts = sparse.diags_array(self._link.merged(np.zeros(len(self.index)), self._effort_density))
        return (self._turns.slope_matrix() + efforts).tocsr()

    def slope(self, batch: Array) -> Array:
        """Multiply a batch by the Jacobian of the probabilities and rates in the index."""
        product = self._turns.slope(batch)
        product[self._link.moves] = self._effort_density[:, None] * batch[self._link.moves]
        return product

    def inverse_slope(self, batch: Array) -> Array:
        """Multiply a batch by the inverse of the Jacobian of the probabilities and rates in the index."""
        product = self._turns.inverse_slope(self._link.merged(batch, 0.0))
        product[self._link.moves] = batch[self._link.moves] / self._effort_density[:, None]
        return product
