"""From choice probabilities and rate parameters to the rate of each change of state."""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.games import Moves

# In a game with more moves than this, it pays to pick out the few edges that are wanted before multiplying.
_MOVES_WORTH_PICKING_EDGES = 20_000


class EdgeRates:
    """The off-diagonal entries of the intensity matrix Q(σ), and their derivatives.

    An edge's rate is the sum, over the events along it, of one firm's rate times the number of firms that can make the
    move. The rates of nature's jumps along the edge are added.

    Attributes
    ----------
    rates : ndarray, shape (n_edges,)
    turn_rate : ndarray, shape (n_moves,)
        The rate of the turns at which each move is offered, summed over the firms that can make it.
    """

    def __init__(self, params: Array, choices: ChoiceProbabilities) -> None:
        p = choices.primitives
        self.primitives = p
        self.choices = choices
        self.graph = p.graph
        self.moves = Moves(p, params)
        self.turn_rate = self.moves.pace if isinstance(p.move_firms, float) else self.moves.pace * p.move_firms
        self.rates = self.moves.by_edge @ (self.turn_rate * choices.probability)
        self.rates += p.natures_rates(params)

    @cached_property
    def rate_slopes(self) -> Array:
        """The derivative of each edge's rate in each parameter after the coefficients, at fixed probabilities."""
        p = self.primitives
        if not p.is_move_rate.any():
            return self.moves.natures_slopes
        by_event = self.moves.event_slopes(self.choices.probability * p.move_firms)
        return self.moves.natures_slopes + p.edges.sum_of_events @ by_event

    def _through_choices(self, by_move: Sparse) -> Sparse:
        """Turn a CSR matrix of slopes in the moves' hazards into slopes in the index. The argument is overwritten."""
        by_move.data *= self.turn_rate[by_move.indices]
        if not self.primitives.is_binary:
            return by_move @ self.choices.slope_matrix()
        by_move.data *= self.choices.density[by_move.indices]
        return by_move

    def carried_back(self, by_edge: Sparse) -> Sparse:
        """Turn rows of slopes in the edges' rates into slopes in the index."""
        return self._through_choices((by_edge @ self.moves.by_edge).tocsr())

    def forward(self, d_params: Array, d_index: Array, edges: Array | slice = slice(None)) -> Array:
        """Return the changes in the edges' rates that follow from changes in the parameters and in the index.

        Parameters
        ----------
        d_params : ndarray, shape (n_params, n_columns)
        d_index : ndarray, shape (n_moves, n_columns)
        edges : ndarray or slice, optional
            The edges whose rows are wanted. An array that is as long as the list of all edges stands for that list.
        """
        p = self.primitives
        wants_few_edges = isinstance(edges, np.ndarray) and 4 * len(edges) < self.graph.n_edges
        if wants_few_edges and p.n_moves > _MOVES_WORTH_PICKING_EDGES:
            d_rates = self._through_choices(self.moves.by_edge.tocsr()[edges]) @ d_index
        else:
            d_hazards = self.choices.slope(d_index)
            d_hazards *= self.turn_rate[:, None]
            d_rates = self.moves.by_edge @ d_hazards
            lists_every_edge = isinstance(edges, np.ndarray) and len(edges) == len(d_rates)
            if not lists_every_edge:
                d_rates = d_rates[edges]
        if p.n_params > p.n_linear:
            d_rates += self.rate_slopes[edges] @ d_params[p.n_linear :]
        return d_rates

    def reverse(self, gradient: Array) -> tuple[Array, Array]:
        """Return the gradients in the parameters and in the index, given a gradient in the edges' rates."""
        p = self.primitives
        # An event that changes no state has the edge -1, and so reads the appended 0.
        by_event = np.append(gradient, 0.0)[p.edges.of_event]
        by_param = np.zeros(p.n_params)
        if p.n_params > p.n_linear:
            by_param[p.n_linear :] = gradient @ self.rate_slopes
        by_move = self.moves.expected(by_event)
        by_move *= self.turn_rate
        return by_param, self.choices.slope(by_move[:, None])[:, 0]
