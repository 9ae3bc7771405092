"""Transition probabilities along a calendar, when a chain can reach only a few states from each origin.

That is so of the quiet spells between events, in which only hidden columns move, and of markets whose traits are fixed.
A *part* is the set of a block's states that some origin leads to. Each part of each block becomes a block of a new
graph, in which a distribution has far fewer states to cross.
"""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph, expand_ranges
from ctnpl_sm.markov.matrices import indicator
from ctnpl_sm.markov.piecewise import Pieces, PiecewiseProbabilities
from ctnpl_sm.markov.uniformization import ACCURACY

# Parts are cut out only if the largest is at most this share of a block.
_MAX_SHARE_OF_BLOCK = 0.5
# The most states in a block for which parts are looked for, since the search fills a dense table.
_MAX_SEARCHED_STATES = 2_000


class ProbabilitiesInParts:
    """The results of `PiecewiseProbabilities`, computed in the parts that the origins lead to.

    Parameters
    ----------
    graph, origin, target, stretch, pieces
        As in `PiecewiseProbabilities`.
    members : ndarray of bool, shape (n_parts, block size)
        The states of each part. No edge leads out of a part.
    part : ndarray, shape (n_pairs,)
        The part that holds each pair's two states.
    """

    edges: Array | slice = slice(None)

    def __init__(
        self, graph: Graph, origin: Array, target: Array, stretch: Array, pieces: Pieces, members: Array, part: Array
    ) -> None:
        self.graph = graph
        self.origin = origin
        self.target = target
        n_parts, size = members.shape
        part_size = int(members.sum(axis=1).max())
        place = np.cumsum(members, axis=1) - 1  # each state's number within each part that has it

        # Each part of a block has a copy of the edges out of its states.
        member, member_part = np.nonzero(members.T)
        member_starts = np.searchsorted(member, np.arange(size + 1))
        edge, position = expand_ranges(member_starts[graph.origin % size], member_starts[graph.origin % size + 1])
        edge_part = member_part[position]
        first_state = (graph.origin[edge] // size * n_parts + edge_part) * part_size
        new_origin = first_state + place[edge_part, graph.origin[edge] % size]
        new_target = first_state + place[edge_part, graph.target[edge] % size]
        n_blocks = graph.n_blocks * n_parts
        in_parts = Graph(n_blocks * part_size, new_origin, new_target, n_blocks)
        self._original_edge = edge[np.argsort(in_parts.find(new_origin, new_target))]
        self._sum_of_copies = indicator(self._original_edge, graph.n_edges)

        # A stretch has a copy for each part in which some pair passes through it.
        copies, new_stretch = np.unique(stretch.astype(np.int64) * n_parts + part, return_inverse=True)
        old_stretch, stretch_part = np.divmod(copies, n_parts)
        owner, piece = expand_ranges(pieces.starts[old_stretch], pieces.starts[old_stretch + 1])
        new_pieces = Pieces(
            starts=np.searchsorted(owner, np.arange(len(copies) + 1)),
            block=pieces.block[piece] * n_parts + stretch_part[owner],
            length=pieces.length[piece],
        )
        ends = place[part, origin % size], place[part, target % size]
        self._in_parts = PiecewiseProbabilities(in_parts, *ends, new_stretch, new_pieces)
        self.gap = self._in_parts.gap

    def linearized(self, rates: Array) -> None:
        """Return None, because the Jacobian of the pairs in every rate would cost more than a gradient."""

    def log_probabilities(self, rates: Array) -> Array:
        """Return each pair's log probability, given the rate of each edge."""
        return self._in_parts.log_probabilities(rates[self._original_edge])

    def gradient(self, rates: Array, weights: Array) -> tuple[Array, Array]:
        """Return the log probabilities, and the gradient in the rates of their sum with a weight for each pair."""
        logs, by_copy = self._in_parts.gradient(rates[self._original_edge], weights)
        return logs, self._sum_of_copies @ by_copy

    def derivatives(self, rates: Array, directions: Array, accuracy: float = ACCURACY) -> Array:
        """Return the derivative of each log probability, by row, along each column of changes in the edges' rates."""
        return self._in_parts.derivatives(rates[self._original_edge], directions[self._original_edge], accuracy)


def reachable_parts(graph: Graph, origin: Array, target: Array) -> tuple[Array, Array] | None:
    """Return the `members` and the `part` of `ProbabilitiesInParts`, or None unless they save much work."""
    block = graph.overlaid
    size = block.n_states
    if size > _MAX_SEARCHED_STATES or block.is_irreducible:
        return None
    starts, start_of_pair = np.unique(origin % size, return_inverse=True)
    members, part_of_start = np.unique(block.descendants(starts), axis=0, return_inverse=True)
    part = part_of_start.ravel()[start_of_pair]
    # Every part is padded to the largest, so parts that overlap much or are uneven take more memory than the whole.
    largest = members.sum(axis=1).max()
    are_small = largest <= _MAX_SHARE_OF_BLOCK * size and len(members) * largest <= 2 * size
    return (members, part) if are_small and members[part, target % size].all() else None
