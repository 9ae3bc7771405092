"""The jumps that a continuous-time chain can make, apart from their rates.

The states and the possible jumps form a directed graph. With a rate for each edge, the graph gives the chain's
generator Q. The graph alone settles which states lead to which. A *communicating class* is a largest set of states that
all lead to each other, and a class is *closed* if no edge leaves it.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.linear.plans import Plan
from ctnpl_sm.markov.matrices import compressed, indicator, with_entries

# Up to this many communicating classes, a search that fills a dense table is quicker than many sparse products.
_FEW_CLASSES = 1_000
# `Graph.reachable` searches from a few classes at a time, so that it holds about this many (source, class) pairs.
_MAX_SEARCH_ENTRIES = 2**24
# The links between the classes of a chain that has only one.
_NO_LINKS = sparse.csr_array((1, 1), dtype=bool)


def expand_ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """List the integers of the ranges ``starts[n]:stops[n]``, one range after another.

    Return the number n of the range that each integer belongs to, and then the integers.
    """
    sizes = stops - starts
    owner = np.repeat(np.arange(len(sizes), dtype=np.int64), sizes)  # 64 bits, because callers build keys from it
    return owner, np.arange(len(owner), dtype=np.int64) + (stops - np.cumsum(sizes))[owner]


class Graph:
    """The distinct edges between distinct states, numbered in order of origin and then of target.

    Parameters
    ----------
    n_states : int
        The number of states in all blocks together.
    origin, target : ndarray
        The states that each possible jump leaves and enters, in any order. Repeats and self-loops are dropped.
    n_blocks : int
        The number of blocks. These are equally long runs of states, and no edge leads from one to another.

    Attributes
    ----------
    n_edges : int
    starts : ndarray, shape (n_states + 1,)
        The edges out of state k are ``starts[k]:starts[k + 1]``.
    """

    def __init__(self, n_states: int, origin: Array, target: Array, n_blocks: int = 1) -> None:
        self.n_states = n_states
        self.n_blocks = n_blocks
        # An edge's key is origin × n_states + target, so sorting the keys sorts the edges.
        keys = np.sort((origin.astype(np.int64) * n_states + target)[origin != target])
        is_repeat = keys[1:] == keys[:-1]
        self._keys = keys[np.append(True, ~is_repeat)] if is_repeat.any() else keys
        self.n_edges = len(self._keys)
        self.starts = np.append(0, np.cumsum(np.bincount(self._keys // n_states, minlength=n_states)))

    @cached_property
    def origin(self) -> Array:
        """The state that each edge leaves."""
        return np.repeat(np.arange(self.n_states, dtype=np.int64), np.diff(self.starts))

    @cached_property
    def target(self) -> Array:
        """The state that each edge leads to."""
        return self._keys - self.origin * self.n_states

    def find(self, origin: Array, target: Array) -> Array:
        """Return the number of the edge from each origin to its target, or -1 where there is no such edge."""
        template = self.template
        if template is not None and template.n_states**2 < len(origin):
            return self._find_in_table(template, origin, target)
        keys = origin.astype(np.int64) * self.n_states + target
        edge = np.searchsorted(self._keys, keys)
        is_edge = np.append(self._keys, -1)[edge] == keys
        return np.where(is_edge, edge, -1)

    def _find_in_table(self, template: "Graph", origin: Array, target: Array) -> Array:
        """Return the number of each pair's edge, or -1, from a dense table of the edges that every block has."""
        size = template.n_states
        # The first and last columns stand for targets in other blocks. The entry for a missing edge is so low that it
        # stays negative when any block's offset is added.
        table = np.full((size, size + 2), -self.n_edges - 1)
        table[template.origin, template.target + 1] = np.arange(template.n_edges)
        block = origin // size
        edge_in_block = table[origin - block * size, np.clip(target - block * size + 1, 0, size + 1)]
        return np.maximum(edge_in_block + block * template.n_edges, -1)

    @cached_property
    def leaving(self) -> Sparse:
        """The matrix, by state and edge, that sums over the edges out of each state."""
        return indicator(self.origin, self.n_states)

    @cached_property
    def incoming(self) -> tuple[Array, Array]:
        """The edges' numbers in order of target, and the place in that order at which each state's edges start."""
        order = np.argsort(self.target, kind="stable")
        return order, np.searchsorted(self.target[order], np.arange(self.n_states + 1))

    @cached_property
    def _pattern(self) -> tuple[Array, Sparse]:
        """The order in which a generator stores its entries, and a Boolean matrix that has those entries.

        The order applies to a list of the edges' entries followed by the diagonal's.
        """
        states = np.arange(self.n_states, dtype=np.int64)
        diagonal_keys = states * (self.n_states + 1)
        order = np.argsort(np.concatenate([self._keys, diagonal_keys]), kind="stable")
        columns = np.concatenate([self.target, states])[order].astype(np.int32)
        row_starts = (self.starts + np.arange(self.n_states + 1)).astype(np.int32)
        shape = (self.n_states, self.n_states)
        return order, compressed(sparse.csr_array, np.ones(len(order), bool), columns, row_starts, shape)

    @cached_property
    def plan(self) -> Plan:
        """The plan for linear solves, which all of this graph's generators share."""
        _, pattern = self._pattern
        return Plan(pattern, self.n_blocks, is_generator=True)

    def generator(self, rates: Array) -> Sparse:
        """Return the generator, or intensity matrix, Q that has the given rate on each edge."""
        order, pattern = self._pattern
        diagonal = -np.bincount(self.origin, rates, self.n_states)
        return with_entries(pattern, np.concatenate([rates, diagonal])[order])

    @cached_property
    def template(self) -> "Graph | None":
        """The graph of the first block, if there are several blocks and all have the same edges. Otherwise None."""
        size = self.n_states // self.n_blocks
        edges_per_block = self.n_edges // self.n_blocks
        if self.n_blocks == 1 or edges_per_block * self.n_blocks != self.n_edges:
            return None
        keys = self._keys.reshape(self.n_blocks, edges_per_block)
        key_shift = size * (self.n_states + 1)  # what moving both ends of an edge to the next block adds to its key
        if not (np.diff(keys, axis=0) == key_shift).all():
            return None
        origin, target = np.divmod(keys[0], self.n_states)
        return Graph(size, origin, target)

    @cached_property
    def _classes(self) -> tuple[int, Array, Sparse]:
        """The number of communicating classes, each state's class, and the links between the classes."""
        return _condense(self.generator(np.ones(self.n_edges)))

    @property
    def is_irreducible(self) -> bool:
        """Whether every state leads to every other."""
        if self.n_blocks != 1:
            return False
        n_classes, _, _ = self._classes
        return n_classes == 1

    @property
    def transient_labels(self) -> Array | None:
        """A label for each state's communicating class, or None if no class leads to another."""
        template = self.template
        if template is None:
            _, label, links = self._classes
            return label if links.nnz else None
        label_in_block = template.transient_labels
        if label_in_block is None:
            return None
        block_offsets = template.n_states * np.arange(self.n_blocks)
        return (label_in_block + block_offsets[:, None]).ravel()

    @cached_property
    def overlaid(self) -> "Graph":
        """The graph on one block's states that has every edge that any block has."""
        if self.template is not None:
            return self.template
        size = self.n_states // self.n_blocks
        return Graph(size, self.origin % size, self.target % size)

    @cached_property
    def overlay_slots(self) -> Array:
        """Each edge's place in a flattened table with a row for each block and a column for each edge of `overlaid`."""
        overlaid = self.overlaid
        size = overlaid.n_states
        row_start = self.origin // size * overlaid.n_edges
        return row_start + overlaid.find(self.origin % size, self.target % size)

    def between(self, origin: Array, target: Array) -> Sparse:
        """Mark the states that may lie on a path from each origin to its target.

        The result has a row for each pair and a column for each state of the pair's block. Paths follow the edges of
        `overlaid`, so a block that lacks some of those edges may have too many states marked.
        """
        size = self.n_states // self.n_blocks
        overlaid = self.overlaid
        n_classes, label, links = _condense(overlaid.generator(np.ones(overlaid.n_edges)))
        # Pairs whose ends lie in the same two classes have the same answer.
        class_pairs, class_pair_of = np.unique(
            label[origin % size].astype(np.int64) * n_classes + label[target % size], return_inverse=True
        )
        origin_class, target_class = np.divmod(class_pairs, n_classes)
        # A class lies between two others if the first leads to it and it leads to the second.
        is_between = _descendants(links, origin_class).multiply(_descendants(links.T, target_class))
        return sparse.csr_array(is_between.T @ indicator(label, n_classes))[class_pair_of]

    def descendants(self, states: Array) -> Array:
        """Return a dense table that marks, in a row for each of some states, the states that it leads to."""
        _, label, links = self._classes
        return _descendants(links, label[states]).toarray().T[:, label]

    def reachable(self, origin: Array, target: Array) -> Array:
        """Return whether some path leads from each origin to its target."""
        template = self.template
        if template is not None:
            size = template.n_states
            is_same_block = origin // size == target // size
            return is_same_block & template.reachable(origin % size, target % size)

        n_classes, label, links = self._classes
        origin_class = label[origin]
        target_class = label[target]
        is_reachable = origin_class == target_class
        undecided = np.flatnonzero(~is_reachable)
        if not len(undecided):
            return is_reachable

        sources, source_number = np.unique(origin_class[undecided], return_inverse=True)
        width = max(1, _MAX_SEARCH_ENTRIES * self.n_blocks // n_classes)
        for first in range(0, len(sources), width):
            in_chunk = (source_number >= first) & (source_number < first + width)
            reached = _descendants(links, sources[first : first + width]).tocoo()
            # A key stands for a class together with one of the chunk's sources.
            wanted_keys = target_class[undecided[in_chunk]].astype(np.int64) * width + source_number[in_chunk] - first
            is_reachable[undecided[in_chunk]] = np.isin(wanted_keys, reached.row.astype(np.int64) * width + reached.col)
        return is_reachable


def _with_32_bit_indices(links: Sparse) -> Sparse:
    """Return a matrix with the 32-bit indices that Dijkstra's search needs in scipy before 1.15."""
    matrix = sparse.csr_matrix(links)
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def _descendants(links: Sparse, sources: Array) -> Sparse:
    """Return a matrix whose column j marks the classes that class ``sources[j]`` leads to, itself included."""
    n_classes = links.shape[0]
    if n_classes <= _FEW_CLASSES:
        distinct, column = np.unique(sources, return_inverse=True)
        is_reached = np.isfinite(csgraph.dijkstra(_with_32_bit_indices(links), indices=distinct, unweighted=True))
        return sparse.csc_array(is_reached.T)[:, column]
    # This is a breadth-first search from all the sources at once.
    reached = indicator(sources, n_classes).astype(bool)
    frontier = reached
    while frontier.nnz:
        frontier = (links.T @ frontier) > reached
        reached = reached + frontier
    return reached


def _condense(generator: Sparse) -> tuple[int, Array, Sparse]:
    """Return the number of communicating classes, each state's class, and the links between the classes.

    The links are a Boolean matrix that marks (c, d) if some edge leads from class c to a different class d.
    """
    is_edge = generator > 0
    n_classes, label = csgraph.connected_components(is_edge, connection="strong")
    if n_classes == 1:
        return n_classes, label, _NO_LINKS
    origin, target = is_edge.nonzero()
    origin = label[origin]
    target = label[target]
    crosses = origin != target
    marks = np.ones(int(crosses.sum()), dtype=bool)
    links = sparse.csr_array((marks, (origin[crosses], target[crosses])), shape=(n_classes, n_classes))
    return n_classes, label, links


def closed_classes(generator: Sparse) -> Array:
    """Return the number, from 0, of each state's closed class, or -1 for a transient state."""
    _, label, links = _condense(generator)
    is_closed = np.diff(links.indptr) == 0
    closed_number = np.where(is_closed, np.cumsum(is_closed) - 1, -1)
    return closed_number[label]


def leads_to(generator: Sparse, goal: Array) -> Array:
    """Return whether the chain can get from each state to one of the states that the mask `goal` marks."""
    if not goal.any():
        return goal
    reversed_edges = _with_32_bit_indices((generator > 0).T)
    n_jumps = csgraph.dijkstra(reversed_edges, indices=np.flatnonzero(goal), unweighted=True, min_only=True)
    return np.isfinite(n_jumps)
