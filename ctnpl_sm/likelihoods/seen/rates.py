"""What the likelihoods of events and of snapshots share: θ and the choices enter only through the generator Q."""

from abc import ABC, abstractmethod

from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import ChoiceProbabilities, EdgeRates
from ctnpl_sm.games import Primitives
from ctnpl_sm.likelihoods.base import MoveCounts
from ctnpl_sm.markov import transposed


class RateEvaluation(ABC):
    """Cells that are functions of the edges' rates."""

    def __init__(self, params: Array, choices: ChoiceProbabilities) -> None:
        self.edges = EdgeRates(params, choices)

    @abstractmethod
    def _rate_gradient(self, weights: Array) -> Array:
        """Differentiate the weighted sum of the cells in each edge's rate."""

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in θ at fixed y, and in y."""
        return self.edges.reverse(self._rate_gradient(weights))


def count_moves(p: Primitives, by_edge: Sparse, exposure: Sparse) -> MoveCounts:
    """Return the `MoveCounts` that credit each edge's count to its movers, in equal shares if there are several.

    Parameters
    ----------
    p : Primitives
    by_edge : sparse array, shape (n_edges, n_cells)
        How often each cell takes each edge.
    exposure : sparse array, shape (n_states, n_cells)
        The time that each cell spends in each state.
    """
    shared = by_edge
    if p.edges.n_movers.max() != 1:
        shared = sparse.diags_array(1 / p.edges.n_movers) @ by_edge
    moves = transposed(p.edges.sum_of_moves) @ shared
    jumps = transposed(p.edges.sum_of_jumps) @ shared
    return MoveCounts(moves, jumps, exposure)
