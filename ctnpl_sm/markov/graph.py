"""The jumps that a continuous-time chain can make, apart from their rates."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.linear.plans import Plan

_FEW_CLASSES = 1_000


def expand_ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """List every integer of each range, with the number of the range that it belongs to."""
    sizes = stops - starts
    owner = np.repeat(np.arange(len(sizes), dtype=np.int64), sizes)  # callers make keys of it
    return owner, np.arange(len(owner), dtype=np.int64) + (stops - np.cumsum(sizes))[owner]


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
    n_blocks : int
        The number of equal runs of states between which there is no edge.
    """

    def __init__(self, n_states: int, origin: Array, target: Array, n_blocks: int = 1) -> None:
        self.n_states, self.n_blocks = n_states, n_blocks
        keys = np.sort((origin.astype(np.int64) * n_states + target)[origin != target])
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.n_edges = len(self._keys)
        self.starts = np.searchsorted(self._keys, np.arange(n_states + 1, dtype=np.int64) * n_states)

    @cached_property
    def origin(self) -> Array:
        """The state that each edge leaves."""
        return np.repeat(np.arange(self.n_states, dtype=np.int64), np.diff(self.starts))

    @cached_property
    def target(self) -> Array:
        """The state that each edge leads to."""
        return self._keys - self.origin * self.n_states

    def find(self, origin: Array, target: Array) -> Array:
        """Number the edges between pairs of states; -1 where there is none."""
        if (block := self.template) is not None and (size := block.n_states) ** 2 < len(origin):
            numbers, which = np.full((size, size + 2), -self.n_edges - 1), origin // size  # a margin for other blocks
            numbers[block.origin, block.target + 1] = np.arange(block.n_edges)
            found = numbers[origin - which * size, np.clip(target - which * size + 1, 0, size + 1)]
            return np.maximum(found + which * block.n_edges, -1)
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
        return Plan(self._pattern[1], self.n_blocks, is_generator=True)

    def generator(self, rates: Array) -> Sparse:
        """Build the intensity matrix Q from the rate of each edge."""
        order, pattern = self._pattern
        matrix = copy.copy(pattern)  # on small games, the constructor's checks would cost more than the rest
        matrix.data = np.concatenate([rates, -np.bincount(self.origin, rates, self.n_states)])[order]
        return matrix

    @cached_property
    def template(self) -> "Graph | None":
        """The first block, if there are several and all have its edges."""
        size, count = self.n_states // self.n_blocks, self.n_edges // self.n_blocks
        if self.n_blocks == 1 or count * self.n_blocks != self.n_edges:
            return None
        keys = self._keys.reshape(self.n_blocks, count)
        is_alike = (np.diff(keys, axis=0) == size * (self.n_states + 1)).all()
        return Graph(size, *np.divmod(keys[0], self.n_states)) if is_alike else None

    @cached_property
    def _classes(self) -> tuple[int, Array, Sparse]:
        return _condense(self.generator(np.ones(self.n_edges)))

    @property
    def is_irreducible(self) -> bool:
        """Whether every state leads to every other."""
        return self.n_blocks == 1 and self._classes[0] == 1

    @property
    def transient_labels(self) -> Array | None:
        """Each state's communicating class, if some class leads to another; else None."""
        if (block := self.template) is not None:
            own = block.transient_labels
            return None if own is None else (own + block.n_states * np.arange(self.n_blocks)[:, None]).ravel()
        _, label, links = self._classes
        return label if links.nnz else None

    @cached_property
    def overlaid(self) -> "Graph":
        """One block's states, with the edges that any block has."""
        size = self.n_states // self.n_blocks
        return self.template or Graph(size, self.origin % size, self.target % size)

    @cached_property
    def overlay_slots(self) -> Array:
        """Each edge's place in a table by block and by edge of `overlaid`."""
        size, local = self.overlaid.n_states, self.overlaid
        return self.origin // size * local.n_edges + local.find(self.origin % size, self.target % size)

    def between(self, origin: Array, target: Array) -> Sparse:
        """Mark, for each pair, the states of its block that may lie on a path from the one to the other."""
        size, any_block = self.n_states // self.n_blocks, self.overlaid
        n_classes, label, ahead = _condense(any_block.generator(np.ones(any_block.n_edges)))
        ends, pair = np.unique(
            label[origin % size].astype(np.int64) * n_classes + label[target % size], return_inverse=True
        )
        classes = _descendants(ahead, ends // n_classes).multiply(_descendants(ahead.T, ends % n_classes))
        return sparse.csr_array(classes.T @ indicator(label, n_classes))[pair]

    def reachable(self, origin: Array, target: Array) -> Array:
        """Tell, for each pair of states, whether some path leads from the first to the second."""
        if (block := self.template) is not None:
            size = block.n_states
            return (origin // size == target // size) & block.reachable(origin % size, target % size)
        n_classes, label, links = self._classes
        source, goal = label[origin], label[target]
        found = source == goal
        open_pairs = np.flatnonzero(~found)
        if len(open_pairs):
            sources, column = np.unique(source[open_pairs], return_inverse=True)
            width = max(1, 2**24 * self.n_blocks // n_classes)
            for first in range(0, len(sources), width):
                here = (column >= first) & (column < first + width)
                seen = _descendants(links, sources[first : first + width]).tocoo()
                keys = goal[open_pairs[here]].astype(np.int64) * width + column[here] - first
                found[open_pairs[here]] = np.isin(keys, seen.row.astype(np.int64) * width + seen.col)
        return found


def _narrow(links: Sparse) -> Sparse:
    """Give a matrix the narrow indices that Dijkstra's search needs in scipy before 1.15."""
    out = sparse.csr_matrix(links)
    out.indices, out.indptr = out.indices.astype(np.int32), out.indptr.astype(np.int32)
    return out


def _descendants(links: Sparse, sources: Array) -> Sparse:
    """Mark in each column the classes that one source leads to, itself included."""
    if links.shape[0] <= _FEW_CLASSES:  # a search in a dense table is quicker than many sparse products
        distinct, column = np.unique(sources, return_inverse=True)
        is_reached = np.isfinite(csgraph.dijkstra(_narrow(links), indices=distinct, unweighted=True))
        return sparse.csc_array(is_reached.T)[:, column]
    frontier = seen = indicator(sources, links.shape[0]).astype(bool)
    while frontier.nnz:
        frontier = (links.T @ frontier) > seen
        seen = seen + frontier
    return seen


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
    steps = csgraph.dijkstra(_narrow((generator > 0).T), indices=np.flatnonzero(goal), unweighted=True, min_only=True)
    return np.isfinite(steps)


def rows_matrix(values: Array, columns: Array, n_columns: int) -> Sparse:
    """Build a sparse matrix with as many entries in every row, from their values and columns."""
    n_rows, width = values.shape
    starts = np.arange(n_rows + 1, dtype=np.int32) * width
    return sparse.csr_array(
        (values.ravel(), columns.astype(np.int32, copy=False).ravel(), starts), shape=(n_rows, n_columns)
    )
