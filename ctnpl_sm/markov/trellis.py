"""Sums over the paths through layered graphs: the forward and backward passes of a filter.

Each arc has a weight, and the weight of a path is the product of its arcs' weights. A node's *sum* is the total weight
of the paths to it from a root. It is 1 at a root, and at any other node

    sum(node) = Σ weight(arc) × sum(the arc's source),

where Σ runs over the arcs into the node. An arc's *share* is its term's fraction of that sum. The sums are kept in
logs, node by node, so that no length of path can underflow.
"""

import itertools

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.dispatch import choose_kernels
from ctnpl_sm.markov.kernels.trellises import Layer, SortedArcs


class Trellis:
    """Many layered graphs side by side, each spreading from a root. A root is a node to which no arc leads.

    Parameters
    ----------
    source, target : ndarray, shape (n_arcs,)
        The node that each arc leaves, and the node that it leads to.
    layer : ndarray, shape (n_arcs,)
        The layer of each arc. All the arcs into a node must share a layer, which must be above the layers of the arcs
        into their sources.
    """

    def __init__(self, source: Array, target: Array, layer: Array) -> None:
        self.n_nodes = int(max(source.max(), target.max())) + 1
        self._order = np.lexsort((target, layer))
        source = source[self._order]
        target = target[self._order]
        layer = layer[self._order]
        cuts = np.flatnonzero(np.diff(layer, prepend=-1, append=layer[-1] + 1))
        layers = [Layer.of(slice(first, last), source, target) for first, last in itertools.pairwise(cuts)]
        self._arcs = SortedArcs(source.astype(np.uint64), target.astype(np.uint64), layers)

    def forward(self, log_weights: Array) -> tuple[Array, Array]:
        """Return the log of each node's sum, and each arc's share, given the log of each arc's weight.

        The shares are in the trellis's own order of the arcs, which is how `backward` and `tangent` take them.
        """
        log_sums = np.zeros(self.n_nodes)
        shares = choose_kernels(50.0 * len(log_weights)).trellis_forward(self._arcs, log_weights[self._order], log_sums)
        return log_sums, shares

    def backward(self, shares: Array, seeds: Array) -> tuple[Array, Array]:
        """Return the gradient of ``seeds @ log_sums`` in the arcs' log weights, and in the nodes' log sums.

        `shares` comes from `forward`, and `seeds` has an entry for each node. With a seed of 1 on a graph's last node,
        the results are the posterior probabilities that the path takes each arc, and that it passes each node.
        """
        by_node = seeds.astype(float)
        by_arc = np.empty(len(shares))
        by_arc[self._order] = choose_kernels(20.0 * len(shares)).trellis_backward(self._arcs, shares, by_node)
        return by_arc, by_node

    def tangent(self, shares: Array, changes: Array) -> Array:
        """Return the change in each node's log sum that each column of changes in the arcs' log weights causes.

        `shares` comes from `forward`.
        """
        d_log_sums = np.zeros((self.n_nodes, changes.shape[1]))
        sorted_changes = changes.take(self._order, axis=0)
        choose_kernels(20.0 * changes.size).trellis_tangent(self._arcs, shares, sorted_changes, d_log_sums)
        return d_log_sums


def log_shares(values: Array, group: Array) -> tuple[Array, Array]:
    """Return the log of each group's sum of ``exp(values)``, and each value's share in its group's sum."""
    largest = np.full(group.max() + 1, -np.inf)
    np.maximum.at(largest, group, values)
    terms = np.exp(values - largest[group])
    total = np.bincount(group, terms)
    return largest + np.log(np.maximum(total, 1e-300)), terms / total[group]
