"""The inputs of the uniformization kernels. They are named tuples, because numba takes those as they are.

The module `markov.uniformization` defines a pair, a sweep and a direction, and the transition matrix Z = I + Q/η of a
generator Q at the rate η. There are three kinds of sweep:

- A whole chain is swept for several origins at once. `Steps` holds its Z, and `Lanes` holds the batches of origins.
- Where a chain has blocks, fixed traits or no cycles, only a small part of it lies between an origin and its targets.
  `Subchains` holds those parts. Mass that leaves a part cannot come back to a target, so it is simply lost.
- Where many blocks have the same edges, each pair may be swept by itself. `Pairs` holds the pairs and those edges.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.corridors import Corridors
from ctnpl_sm.markov.graph import Graph, expand_ranges
from ctnpl_sm.markov.matrices import indicator

# A series that is allowed at least this relative error is rough. It need only be that accurate on average over pairs.
ROUGH = 1e-9


class Steps(NamedTuple):
    """The matrix Z, by row and by column, and its change along each direction.

    Attributes
    ----------
    stay : ndarray, shape (n_states,)
        The diagonal of Z, which is the probability of staying in each state.
    out_starts, out_state, out_step : ndarray
        The edges in order of origin. Those out of state k are ``out_starts[k]:out_starts[k + 1]``. Each has its target
        in `out_state` and its entry of Z in `out_step`.
    in_starts, in_state, in_step : ndarray
        The edges in order of target. Those into state k are ``in_starts[k]:in_starts[k + 1]``. Each has its origin in
        `in_state` and its entry of Z in `in_step`.
    stay_change : ndarray, shape (n_directions, n_states)
        The changes in `stay`.
    in_change : ndarray, shape (n_directions, n_edges)
        The changes in `in_step`.
    out_change : ndarray, shape (n_edges, n_directions)
        The changes in `out_step`.
    """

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
        """Lay out Z and its changes for the kernels.

        Parameters
        ----------
        graph : Graph
        steps : ndarray, shape (n_edges,)
            Each edge's entry of Z.
        stay : ndarray, shape (n_states,)
            The diagonal of Z.
        changes : ndarray, shape (n_edges, n_directions)
            The changes in `steps`. The diagonal changes so that each row of Z keeps its sum.
        dtype : type
            The precision of the sweep.
        """
        by_target, in_starts = graph.incoming
        cast = partial(np.ascontiguousarray, dtype=dtype)
        if changes.size:
            stay_change = cast(-(graph.leaving @ changes).T)
        else:
            stay_change = cast(np.zeros((changes.shape[1], len(stay))))
        return cls(
            stay=cast(stay),
            out_starts=graph.starts,
            out_state=graph.target,
            out_step=cast(steps),
            in_starts=in_starts,
            in_state=graph.origin[by_target],
            in_step=cast(steps[by_target]),
            stay_change=stay_change,
            in_change=cast(changes[by_target].T),
            out_change=cast(changes),
        )


class Lanes(NamedTuple):
    """Pairs cut into batches, whose origins are multiplied by Z together.

    Each column of a batch is a distribution that starts at one origin. In the compiled kernel, each column is a lane.

    Attributes
    ----------
    starts : ndarray, shape (n_batches + 1,)
        Batch b holds the pairs ``starts[b]:starts[b + 1]``.
    origins : ndarray, shape (n_batches, width)
        The origin of each column, or -1 for a column that is not used.
    position : ndarray, shape (n_pairs,)
        The place of each pair's target and column in a flattened array by state and column.
    by_pair : bool
        Whether each pair has a column of its own. Otherwise the pairs with one origin share a column.
    order : ndarray, shape (n_pairs,)
        The pairs in the order in which the batches, and `position`, have them.
    """

    starts: Array
    origins: Array
    position: Array
    by_pair: bool
    order: Array

    @classmethod
    def arrange(cls, origin: Array, target: Array, gap: Array, width: int, most_pairs: int, by_pair: bool) -> "Lanes":
        """Return batches of `width` columns and at most so many pairs, for pairs that are sorted by origin."""
        needs_new_column = (np.diff(origin, prepend=-1) > 0) | by_pair
        group, column = np.divmod(np.cumsum(needs_new_column) - 1, width)
        # A group of `width` columns makes one batch, or several if it has too many pairs. A batch's series is as long
        # as its longest gap needs, so like gaps go together. But pairs with their own columns must stay in their order.
        order = np.arange(len(gap)) if by_pair else np.lexsort([gap, group])
        origin, target, column = origin[order], target[order], column[order]
        starts_batch = (np.arange(len(group)) - np.searchsorted(group, group)) % most_pairs == 0
        origins = np.full((int(starts_batch.sum()), width), -1)
        origins[np.cumsum(starts_batch) - 1, column] = origin
        return cls(
            starts=np.append(np.flatnonzero(starts_batch), len(origin)),
            origins=origins,
            position=target.astype(np.int64) * width + column,
            by_pair=by_pair,
            order=order,
        )


class Subchains(NamedTuple):
    """Small chains that are cut out of a graph and laid end to end. Each serves some pairs with one origin.

    A *node* is a subchain's copy of a state. A *link* is its copy of an edge, and joins two of its nodes.

    Attributes
    ----------
    starts : ndarray, shape (n_chains + 1,)
        Subchain c has the nodes ``starts[c]:starts[c + 1]``.
    state : ndarray, shape (n_nodes,)
        The state that each node stands for.
    link_starts : ndarray, shape (n_nodes + 1,)
        The links out of node n are ``link_starts[n]:link_starts[n + 1]``.
    link_node, link_edge : ndarray, shape (n_links,)
        The node that each link leads to, and the edge that the link stands for.
    origin : ndarray, shape (n_chains,)
        The node at which each subchain starts.
    pair_starts : ndarray, shape (n_chains + 1,)
        Subchain c serves the pairs ``pair_starts[c]:pair_starts[c + 1]``.
    pair_node : ndarray, shape (n_pairs,)
        The node of each pair's target.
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
    def build(cls, graph: Graph, origin: Array, target: Array, max_mean_nodes: float) -> "Subchains | None":
        """Return a subchain for each distinct origin, which holds the states between that origin and its targets.

        The pairs must be sorted by origin. Return None if the subchains would average over `max_mean_nodes` nodes.
        """
        n_states = graph.n_states
        block_size = n_states // graph.n_blocks
        origins, pair_chain = np.unique(origin, return_inverse=True)
        n_chains = len(origins)
        distinct_pairs = np.unique(pair_chain.astype(np.int64) * n_states + target)
        distinct_chain, distinct_target = np.divmod(distinct_pairs, n_states)
        # This matrix has a row for each subchain, which marks the states of its block that it holds.
        members = indicator(distinct_chain, n_chains) @ graph.between(origins[distinct_chain], distinct_target)
        if members.nnz > max_mean_nodes * n_chains:
            return None
        members = sparse.csr_array(members)
        members.sort_indices()
        node_chain = np.repeat(np.arange(n_chains, dtype=np.int64), np.diff(members.indptr))
        state = origins[node_chain] // block_size * block_size + members.indices
        return cls._of_nodes(graph, node_chain, state, pair_chain=pair_chain, origin=origin, target=target)

    @classmethod
    def along(cls, graph: Graph, corridors: Corridors, origin: Array, target: Array) -> "Subchains":
        """Return a subchain for each corridor that some pairs use. The pairs must be sorted by origin and target."""
        used, pair_chain = np.unique(corridors.find(origin, target), return_inverse=True)
        node_chain, position = expand_ranges(corridors.starts[used], corridors.starts[used + 1])
        state = corridors.state[position]
        return cls._of_nodes(graph, node_chain, state, pair_chain=pair_chain, origin=origin, target=target)

    @classmethod
    def _of_nodes(
        cls, graph: Graph, node_chain: Array, state: Array, pair_chain: Array, origin: Array, target: Array
    ) -> "Subchains":
        """Return the subchains that have the given nodes, with a link for every edge that stays within a subchain.

        Parameters
        ----------
        graph : Graph
        node_chain, state : ndarray, shape (n_nodes,)
            The subchain and the state of each node, sorted by subchain and then by state.
        pair_chain, origin, target : ndarray, shape (n_pairs,)
            The subchain of each pair, in ascending order, and the pair's two states.
        """
        n_states = graph.n_states
        n_chains = pair_chain[-1] + 1
        chain_bounds = np.arange(n_chains + 1, dtype=np.int64)
        pair_starts = np.searchsorted(pair_chain, chain_bounds)
        # A node's key is its subchain × n_states + its state. The extra key at the end keeps every search in bounds.
        node_keys = np.append(node_chain * n_states + state, np.iinfo(np.int64).max)

        from_node, edge = expand_ranges(graph.starts[state], graph.starts[state + 1])
        wanted_keys = node_chain[from_node] * n_states + graph.target[edge]
        to_node = np.searchsorted(node_keys, wanted_keys)
        is_link = node_keys[to_node] == wanted_keys
        return cls(
            starts=np.searchsorted(node_chain, chain_bounds),
            state=state,
            link_starts=np.searchsorted(from_node[is_link], np.arange(len(state) + 1)),
            link_node=to_node[is_link],
            link_edge=edge[is_link],
            origin=np.searchsorted(node_keys, chain_bounds[:-1] * n_states + origin[pair_starts[:-1]]),
            pair_starts=pair_starts,
            pair_node=np.searchsorted(node_keys, pair_chain.astype(np.int64) * n_states + target),
        )


class ChainSums(NamedTuple):
    """The arrays that a sweep over subchains fills in. They must start at 0.

    Attributes
    ----------
    probability : ndarray, shape (n_pairs,)
        The transition probability of each pair.
    by_link : ndarray, shape (n_links,)
        The gradient of the weighted sum of the log probabilities in each link's rate, at fixed exit rates.
    by_node : ndarray, shape (n_nodes,)
        The gradient of that sum in each node's diagonal entry of Q, which is minus its exit rate.
    slopes : ndarray, shape (n_pairs, n_directions)
        The derivative of each probability along each direction.
    """

    probability: Array
    by_link: Array
    by_node: Array
    slopes: Array


class Pairs(NamedTuple):
    """Pairs of states in blocks that all have the same edges. States and edges are numbered within a block.

    Attributes
    ----------
    out_starts, out_state : ndarray
        The edges out of state k are ``out_starts[k]:out_starts[k + 1]``. Each has its target in `out_state`.
    in_starts, in_state, in_edge : ndarray
        The edges in order of target. Those into state k are ``in_starts[k]:in_starts[k + 1]``. Each has its origin in
        `in_state` and its number in `in_edge`.
    block, origin, target, gap : ndarray, shape (n_pairs,)
        The block of each pair, its two states, and the time between them.
    """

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
        """Lay out pairs for the kernels.

        `graph` is the graph of one block, whereas `origin` and `target` number the states of all blocks together.
        """
        by_target, in_starts = graph.incoming
        size = graph.n_states
        integers = partial(np.array, dtype=np.int64)
        return cls(
            out_starts=integers(graph.starts),
            out_state=integers(graph.target),
            in_starts=integers(in_starts),
            in_state=integers(graph.origin[by_target]),
            in_edge=integers(by_target),
            block=integers(origin // size),
            origin=integers(origin % size),
            target=integers(target % size),
            gap=np.array(gap, float),
        )
