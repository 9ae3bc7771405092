"""Sums over the paths through layered graphs: the forward and backward passes of a filter.

The sums are kept in logs, node by node, so that no length of path can underflow.
"""

import itertools

import numpy as np

from ctnpl_sm._typing import Array


class Trellis:
    """Many graphs side by side, each spreading from a root.

    Parameters
    ----------
    source, target : ndarray
        The nodes that each arc joins. A root is a node to which no arc leads.
    layer : ndarray
        Of each arc. All arcs into a node share a layer, which is above that of the arcs into their sources.

    """

    def __init__(self, source: Array, target: Array, layer: Array) -> None:
        self.n_nodes = int(max(source.max(), target.max())) + 1
        self._order = np.lexsort((target, layer))
        source, target, layer = source[self._order], target[self._order], layer[self._order]
        cuts = np.flatnonzero(np.diff(layer, prepend=-1, append=layer[-1] + 1))
        self._layers = []
        for first, last in itertools.pairwise(cuts):
            is_new = np.diff(target[first:last], prepend=-1) != 0
            nodes, back = np.unique(source[first:last], return_inverse=True)
            into = (np.flatnonzero(is_new), np.cumsum(is_new) - 1, target[first:last][is_new])
            self._layers.append((slice(first, last), source[first:last], *into, nodes, back))

    def forward(self, log_weights: Array) -> tuple[Array, Array]:
        """Give each node's log sum of the weights of the paths to it, and each arc's share in that sum."""
        weights, sums, shares = log_weights[self._order], np.zeros(self.n_nodes), np.empty(len(log_weights))
        for arcs, source, starts, which, target, _, _ in self._layers:
            terms = sums[source] + weights[arcs]
            top = np.maximum.reduceat(terms, starts)
            terms = np.exp(terms - top[which])
            total = np.add.reduceat(terms, starts)
            sums[target], shares[arcs] = top + np.log(total), terms / total[which]
        return sums, shares

    def backward(self, shares: Array, seeds: Array) -> tuple[Array, Array]:
        """Differentiate ``seeds @ sums`` in each arc's log weight, and in each node's sum.

        With a seed of 1 on a graph's end, these are the chances that its path takes the arc, and passes the node.
        """
        by_node, by_arc = seeds.copy(), np.empty(len(shares))
        for arcs, _, _, which, target, nodes, back in reversed(self._layers):
            by_arc[self._order[arcs]] = flow = shares[arcs] * by_node[target][which]
            by_node[nodes] += np.bincount(back, flow)
        return by_arc, by_node

    def tangent(self, shares: Array, changes: Array) -> Array:
        """Carry columns of changes in the arcs' log weights to the nodes' sums."""
        out = np.zeros((self.n_nodes, changes.shape[1]))
        for arcs, source, starts, _, target, _, _ in self._layers:
            out[target] = np.add.reduceat(shares[arcs, None] * (out[source] + changes[self._order[arcs]]), starts)
        return out


def log_shares(values: Array, group: Array) -> tuple[Array, Array]:
    """Give each group's log sum of exponentials, and each value's share in it."""
    top = np.full(group.max() + 1, -np.inf)
    np.maximum.at(top, group, values)
    terms = np.exp(values - top[group])
    total = np.bincount(group, terms)
    return top + np.log(np.maximum(total, 1e-300)), terms / total[group]
