"""What a uniformization sweep is given: named tuples, because numba takes them as they are.

A whole chain is swept in `Lanes`, several origins at once. Where a chain has blocks, fixed traits or no cycles, only a
small part of it lies between an origin and its targets, and `Subchains` holds those parts. Mass that leaves a part
cannot come back to a target, so it is simply lost.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.corridors import Corridors
from ctnpl_sm.markov.graph import Graph, expand_ranges, indicator

ROUGH = 1e-9  # the accuracy from which a series need only have it on average
_BATCH_PAIRS = 4096  # bounds the table of Poisson weights


class Steps(NamedTuple):
    """Z = I + Q/η by row and by column, with changes in it (a row of `stay_change` and `in_change` each)."""

    stay: Array
    out_starts: Array
    out_state: Array
    out_step: Array
    in_starts: Array
    in_state: Array
    in_step: Array
    stay_change: Array
    in_change: Array
    out_change: Array

    @classmethod
    def build(cls, graph: Graph, steps: Array, stay: Array, changes: Array, dtype: type = float) -> "Steps":
        """Lay out the probability of each edge, that of staying, and changes in the former."""
        (order, in_starts), cast = graph.incoming, partial(np.ascontiguousarray, dtype=dtype)
        return cls(
            cast(stay),
            graph.starts,
            graph.target,
            cast(steps),
            in_starts,
            graph.origin[order],
            cast(steps[order]),
            cast(-(graph.leaving @ changes).T if changes.size else np.zeros((changes.shape[1], len(stay)))),
            cast(changes[order].T),
            cast(changes),
        )


class Lanes(NamedTuple):
    """Pairs cut into batches whose origins are pushed through Z together, one to a lane.

    Batch b holds pairs ``starts[b]:starts[b + 1]`` and has `origins[b]` in its lanes (-1 for none).
    `position` is a pair's place in a flattened (state, lane) array.
    """

    starts: Array
    origins: Array
    position: Array
    by_pair: bool

    @classmethod
    def arrange(cls, origin: Array, target: Array, lanes: int, by_pair: bool = False) -> "Lanes":
        """Cut up pairs that are sorted by origin. Those with one origin share a lane, unless `by_pair`."""
        group, lane = np.divmod(np.cumsum((np.diff(origin, prepend=-1) > 0) | by_pair) - 1, lanes)
        first = (np.arange(len(group)) - np.searchsorted(group, group)) % _BATCH_PAIRS == 0
        origins = np.full((int(first.sum()), lanes), -1)
        origins[np.cumsum(first) - 1, lane] = origin
        return cls(
            np.append(np.flatnonzero(first), len(origin)), origins, target.astype(np.int64) * lanes + lane, by_pair
        )


class Subchains(NamedTuple):
    """Small chains laid end to end. A named tuple, because numba takes it as it is.

    Chain c has nodes ``starts[c]:starts[c + 1]`` and pairs ``pair_starts[c]:pair_starts[c + 1]``. Node n stands for
    `state[n]`, and has links ``link_starts[n]:link_starts[n + 1]``, each to a node along an edge of the whole graph.
    """

    starts: Array
    state: Array
    link_starts: Array
    link_node: Array
    link_edge: Array
    origin: Array
    pair_starts: Array
    pair_node: Array

    @classmethod
    def build(cls, graph: Graph, origin: Array, target: Array, most: float) -> "Subchains | None":
        """Cut out the chains of pairs that are sorted by origin; None if they would average over `most` nodes."""
        size, n_states = graph.n_states // graph.n_blocks, graph.n_states
        origins, chain = np.unique(origin, return_inverse=True)
        ends = np.unique(chain.astype(np.int64) * n_states + target)
        members = indicator(ends // n_states, len(origins)) @ graph.between(origins[ends // n_states], ends % n_states)
        if members.nnz > most * len(origins):
            return None
        members = sparse.csr_array(members)
        members.sort_indices()
        owner = np.repeat(np.arange(len(origins), dtype=np.int64), np.diff(members.indptr))
        return cls._of_states(graph, owner, origins[owner] // size * size + members.indices, chain, origin, target)

    @classmethod
    def along(cls, graph: Graph, corridors: Corridors, origin: Array, target: Array) -> "Subchains":
        """Take the corridors of pairs that are sorted by origin and target."""
        used, chain = np.unique(corridors.find(origin, target), return_inverse=True)
        owner, position = expand_ranges(corridors.starts[used], corridors.starts[used + 1])
        return cls._of_states(graph, owner, corridors.state[position], chain, origin, target)

    @classmethod
    def _of_states(
        cls, graph: Graph, owner: Array, state: Array, chain: Array, origin: Array, target: Array
    ) -> "Subchains":
        """Link the nodes, given each one's chain and state in ascending order, and each pair's chain."""
        n_states, every = graph.n_states, np.arange(chain[-1] + 2, dtype=np.int64)
        pair_starts = np.searchsorted(chain, every)
        keys = np.append(owner * n_states + state, np.iinfo(np.int64).max)
        node, edge = expand_ranges(graph.starts[state], graph.starts[state + 1])
        wanted = owner[node] * n_states + graph.target[edge]
        found = np.searchsorted(keys, wanted)
        inside = keys[found] == wanted
        return cls(
            np.searchsorted(owner, every),
            state,
            np.searchsorted(node[inside], np.arange(len(state) + 1)),
            found[inside],
            edge[inside],
            np.searchsorted(keys, every[:-1] * n_states + origin[pair_starts[:-1]]),
            pair_starts,
            np.searchsorted(keys, chain.astype(np.int64) * n_states + target),
        )


class ChainSums(NamedTuple):
    """What a sweep over subchains fills in: by pair, by link, by node, and by pair and direction."""

    probability: Array
    by_link: Array
    by_node: Array
    slopes: Array


class Pairs(NamedTuple):
    """One block's edges, by origin and by target; and pairs of its states, each in some block and with a gap."""

    out_starts: Array
    out_state: Array
    in_starts: Array
    in_state: Array
    in_edge: Array
    block: Array
    origin: Array
    target: Array
    gap: Array

    @classmethod
    def build(cls, graph: Graph, origin: Array, target: Array, gap: Array) -> "Pairs":
        """Take the graph that every block has, and pairs of the states of all."""
        (order, in_starts), size = graph.incoming, graph.n_states
        parts = (
            graph.starts,
            graph.target,
            in_starts,
            graph.origin[order],
            order,
            origin // size,
            origin % size,
            target % size,
        )
        return cls(*(np.array(x, np.int64) for x in parts), np.array(gap, float))  # type: ignore[call-arg]
