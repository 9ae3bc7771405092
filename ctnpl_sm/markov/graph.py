"""The jumps that a continuous-time chain can make, apart from their rates."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.plans import Plan


def expand_ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """List every integer of each range, with the number of the range that it belongs to."""
    sizes = stops - starts
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(sizes))[owner]


def indicator(rows: Array, n_rows: int, values: Array | None = None) -> Sparse:
    """Build the matrix that adds item j, times ``values[j]``, to row ``rows[j]``; -1 is no row."""
    kept = rows >= 0
    data = np.ones(int(kept.sum())) if values is None else values[kept]
    pointers = np.concatenate([[0], np.cumsum(kept)])
    return sparse.csc_array((data, rows[kept].astype(np.int32), pointers.astype(np.int32)), shape=(n_rows, len(rows)))


class Graph:
    """Distinct edges between distinct states, sorted by origin and then target.

    Parameters
    ----------
    n_states : int
    origin, target : ndarray
        Possible jumps, in any order. Repeats and self-loops are dropped.
    """

    def __init__(self, n_states: int, origin: Array, target: Array) -> None:
        self.n_states = n_states
        keys = np.sort((origin.astype(np.int64) * n_states + target)[origin != target])
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.origin, self.target = np.divmod(self._keys, n_states)
        self.n_edges = len(self._keys)
        self.starts = np.searchsorted(self.origin, np.arange(n_states + 1))

    def find(self, origin: Array, target: Array) -> Array:
        """Number the edges between pairs of states; -1 where there is none."""
        keys = origin.astype(np.int64) * self.n_states + target
        found = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, -1)[found] == keys, found, -1)

    @cached_property
    def leaving(self) -> Sparse:
        """The matrix that sums over the edges out of each state."""
        return indicator(self.origin, self.n_states)

    @cached_property
    def incoming(self) -> tuple[Array, Array]:
        """The edges in order of target, and where each target's run starts."""
        order = np.argsort(self.target, kind="stable")
        return order, np.searchsorted(self.target[order], np.arange(self.n_states + 1))

    @cached_property
    def _pattern(self) -> tuple[Array, Sparse]:
        states = np.arange(self.n_states, dtype=np.int64)
        order = np.argsort(np.concatenate([self._keys, states * (self.n_states + 1)]), kind="stable")
        columns = np.concatenate([self.target, states])[order].astype(np.int32)
        pointers = (self.starts + np.arange(self.n_states + 1)).astype(np.int32)
        return order, sparse.csr_array((np.ones(len(order), bool), columns, pointers), shape=(self.n_states,) * 2)

    @cached_property
    def plan(self) -> Plan:
        """How to solve with this graph's generators."""
        return Plan(self._pattern[1])

    def generator(self, rates: Array) -> Sparse:
        """Build the intensity matrix Q from the rate of each edge."""
        order, pattern = self._pattern
        matrix = copy.copy(pattern)  # on small games, the constructor's checks would cost more than the rest
        matrix.data = np.concatenate([rates, -np.bincount(self.origin, rates, self.n_states)])[order]
        return matrix

    def reachable(self, origin: Array, target: Array) -> Array:
        """Tell, for each pair of states, whether some path leads from the first to the second."""
        n_classes, label, links = _condense(self.generator(np.ones(self.n_edges)))
        source, goal = label[origin], label[target]
        found = source == goal
        open_pairs = np.flatnonzero(~found)
        sources, column = np.unique(source[open_pairs], return_inverse=True)
        width = max(1, 2**24 // n_classes)
        for first in range(0, len(sources), width):
            frontier = seen = indicator(sources[first : first + width], n_classes).astype(bool)
            while frontier.nnz:
                frontier = (links.T @ frontier) > seen
                seen = seen + frontier
            here = (column >= first) & (column < first + width)
            found[open_pairs[here]] = seen.toarray()[goal[open_pairs[here]], column[here] - first]
        return found


def _condense(generator: Sparse) -> tuple[int, Array, Sparse]:
    """Find the communicating classes, and the links between them."""
    moves = generator > 0
    n_classes, label = csgraph.connected_components(moves, connection="strong")
    origin, target = (label[end] for end in moves.nonzero())
    across = origin != target
    links = (np.ones(int(across.sum()), dtype=bool), (origin[across], target[across]))
    return n_classes, label, sparse.csr_array(links, shape=(n_classes, n_classes))


def closed_classes(generator: Sparse) -> Array:
    """Number the closed class of each state from 0; -1 marks a transient state."""
    _, label, links = _condense(generator)
    closed = np.diff(links.indptr) == 0
    return np.where(closed, np.cumsum(closed) - 1, -1)[label]


def leads_to(generator: Sparse, goal: Array) -> Array:
    """Mark the states from which the chain can get to one that `goal` marks."""
    if not goal.any():
        return goal
    backward = sparse.csr_matrix((generator > 0).T)
    # scipy before 1.15 takes only narrow indices here.
    backward.indices, backward.indptr = backward.indices.astype(np.int32), backward.indptr.astype(np.int32)
    steps = csgraph.dijkstra(backward, indices=np.flatnonzero(goal), unweighted=True, min_only=True)
    return np.isfinite(steps)
