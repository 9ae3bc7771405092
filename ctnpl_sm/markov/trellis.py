"""Sums over the paths through layered graphs: the forward and backward passes of a filter.

Each arc has a weight, and the weight of a path is the product of its arcs' weights. A node's *sum* is the total weight
of the paths to it from a root. It is 1 at a root, and at any other node

    sum(node) = Σ weight(arc) × sum(the arc's source),

where Σ runs over the arcs into the node. An arc's *share* is its term's fraction of that sum. The sums are kept in
logs, node by node, so that no length of path can underflow.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array


class _Layer(NamedTuple):
    """The arcs of one layer, sorted by target.

    Attributes
    ----------
    arcs : slice
        The place of the layer's arcs among all the sorted arcs.
    source : ndarray
        The node that each arc leaves.
    distinct_sources, source_number : ndarray
        The distinct nodes that the arcs leave, and each arc's position among those nodes.
    distinct_targets, target_number : ndarray
        The distinct nodes that the arcs lead to, and each arc's position among those nodes.
    target_starts : ndarray
        The first of the layer's arcs into each of the distinct targets.
    """

    arcs: slice
    source: Array
    distinct_sources: Array
    source_number: Array
    distinct_targets: Array
    target_number: Array
    target_starts: Array

    @classmethod
    def of(cls, arcs: slice, source: Array, target: Array) -> "_Layer":
        """Return the layer that holds a slice of the sorted arcs, given the sources and targets of all of them."""
        is_new_target = np.diff(target[arcs], prepend=-1) != 0
        distinct_sources, source_number = np.unique(source[arcs], return_inverse=True)
        return cls(
            arcs=arcs,
            source=source[arcs],
            distinct_sources=distinct_sources,
            source_number=source_number,
            distinct_targets=target[arcs][is_new_target],
            target_number=np.cumsum(is_new_target) - 1,
            target_starts=np.flatnonzero(is_new_target),
        )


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
        self._layers = [_Layer.of(slice(first, last), source, target) for first, last in itertools.pairwise(cuts)]

    def forward(self, log_weights: Array) -> tuple[Array, Array]:
        """Return the log of each node's sum, and each arc's share, given the log of each arc's weight.

        The shares are in the trellis's own order of the arcs, which is how `backward` and `tangent` take them.
        """
        sorted_weights = log_weights[self._order]
        log_sums = np.zeros(self.n_nodes)
        shares = np.empty(len(log_weights))
        for layer in self._layers:
            terms = log_sums[layer.source] + sorted_weights[layer.arcs]
            largest = np.maximum.reduceat(terms, layer.target_starts)
            terms = np.exp(terms - largest[layer.target_number])
            total = np.add.reduceat(terms, layer.target_starts)
            log_sums[layer.distinct_targets] = largest + np.log(total)
            shares[layer.arcs] = terms / total[layer.target_number]
        return log_sums, shares

    def backward(self, shares: Array, seeds: Array) -> tuple[Array, Array]:
        """Return the gradient of ``seeds @ log_sums`` in the arcs' log weights, and in the nodes' log sums.

        `shares` comes from `forward`, and `seeds` has an entry for each node. With a seed of 1 on a graph's last node,
        the results are the posterior probabilities that the path takes each arc, and that it passes each node.
        """
        by_node = seeds.copy()
        by_arc = np.empty(len(shares))
        for layer in reversed(self._layers):
            flow = shares[layer.arcs] * by_node[layer.distinct_targets][layer.target_number]
            by_arc[self._order[layer.arcs]] = flow
            by_node[layer.distinct_sources] += np.bincount(layer.source_number, flow)
        return by_arc, by_node

    def tangent(self, shares: Array, changes: Array) -> Array:
        """Return the change in each node's log sum that each column of changes in the arcs' log weights causes.

        `shares` comes from `forward`.
        """
        d_log_sums = np.zeros((self.n_nodes, changes.shape[1]))
        for layer in self._layers:
            d_log_sums[layer.distinct_targets] = np.add.reduceat(
                shares[layer.arcs, None] * (d_log_sums[layer.source] + changes[self._order[layer.arcs]]),
                layer.target_starts,
            )
        return d_log_sums


def log_shares(values: Array, group: Array) -> tuple[Array, Array]:
    """Return the log of each group's sum of ``exp(values)``, and each value's share in its group's sum."""
    largest = np.full(group.max() + 1, -np.inf)
    np.maximum.at(largest, group, values)
    terms = np.exp(values - largest[group])
    total = np.bincount(group, terms)
    return largest + np.log(np.maximum(total, 1e-300)), terms / total[group]
