"""From choice probabilities and rate parameters to the rate of each change of state."""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.games import Moves

_MANY_MOVES = 20_000  # from which it pays to pick a few edges out first


class EdgeRates:
    """The off-diagonal entries of Q(σ): each outcome's rate times its firms, plus nature's rates, by edge."""

    def __init__(self, params: Array, choices: ChoiceProbabilities) -> None:
        p = self.primitives = choices.primitives
        self.choices, self.graph, self.moves = choices, p.graph, Moves(p, params)
        self.turn_rate = self.moves.pace if isinstance(p.move_firms, float) else self.moves.pace * p.move_firms
        self.rates = self.moves.by_edge @ (self.turn_rate * choices.probability)
        self.rates += p.natures_rates(params)

    @cached_property
    def rate_slopes(self) -> Array:
        """The derivative of each edge's rate in each parameter after the coefficients, at fixed probabilities."""
        p = self.primitives
        out = p.edges.sum_of_jumps @ (self.moves.jump_slopes.T * p.seats.firms_struck).T
        if p.is_move_rate.any():
            out += p.edges.sum_of_events @ self.moves.event_slopes(self.choices.probability * p.move_firms)
        return out

    def _through_choices(self, by_move: Sparse) -> Sparse:
        """Turn a new CSR matrix of slopes in the hazards into one of slopes in the index."""
        by_move.data *= self.turn_rate[by_move.indices]
        if not self.primitives.is_binary:
            return by_move @ self.choices.slope_matrix()
        by_move.data *= self.choices.density[by_move.indices]
        return by_move

    def carried_back(self, by_edge: Sparse) -> Sparse:
        """Turn rows of slopes in the edges' rates into slopes in the index."""
        return self._through_choices((by_edge @ self.moves.by_edge).tocsr())

    def forward(self, d_params: Array, d_index: Array, edges: Array | slice = slice(None)) -> Array:
        """Carry columns of changes in the parameters and the index to changes in the rates of some edges, or all."""
        p = self.primitives
        if isinstance(edges, np.ndarray) and p.n_moves > _MANY_MOVES and 4 * len(edges) < self.graph.n_edges:
            out = self._through_choices(self.moves.by_edge.tocsr()[edges]) @ d_index
        else:
            hazards = self.choices.slope(d_index)
            hazards *= self.turn_rate[:, None]
            out = self.moves.by_edge @ hazards
            out = out if isinstance(edges, np.ndarray) and len(edges) == len(out) else out[edges]
        if p.n_params > p.n_linear:
            out += self.rate_slopes[edges] @ d_params[p.n_linear :]
        return out

    def reverse(self, gradient: Array) -> tuple[Array, Array]:
        """Carry a gradient in the rates back to the parameters and the index."""
        p = self.primitives
        by_param, by_event = np.zeros(p.n_params), np.append(gradient, 0.0)[p.edges.of_event]
        if p.n_params > p.n_linear:
            by_param[p.n_linear :] = gradient @ self.rate_slopes
        by_move = self.moves.expected(by_event)
        by_move *= self.turn_rate
        return by_param, self.choices.slope(by_move[:, None])[:, 0]
