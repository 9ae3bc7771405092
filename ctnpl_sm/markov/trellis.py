"""Sums over the paths through layered graphs: the forward and backward passes of a filter.

The sums are kept in logs, node by node, so that no length of path can underflow.
"""

import itertools

import numpy as np

from ctnpl_sm._typing import Array


class Trellis:
    """Many graphs side by side, each from a root to an end.

    Parameters
    ----------
    source, target : ndarray
        The nodes that each arc joins. A root is a node to which no arc leads.
    layer : ndarray
        Of each arc. All arcs into a node share a layer, which is above that of the arcs into their sources.
    ends : ndarray
        Each graph's last node.
    """

    def __init__(self, source: Array, target: Array, layer: Array, ends: Array) -> None:
        self.ends, self.n_nodes = ends, int(max(source.max(), target.max())) + 1
        self._order = np.lexsort((target, layer))
        source, target, layer = source[self._order], target[self._order], layer[self._order]
        cuts = np.flatnonzero(np.diff(layer, prepend=-1, append=layer[-1] + 1))
        self._layers = []
        for first, last in itertools.pairwise(cuts):
            is_new = np.diff(target[first:last], prepend=-1) != 0
            nodes, back = np.unique(source[first:last], return_inverse=True)
            into = (np.flatnonzero(is_new), np.cumsum(is_new) - 1, target[first:last][is_new])
            self._layers.append((slice(first, last), source[first:last], *into, nodes, back))

    def sum(self, log_weights: Array) -> tuple[Array, Array]:
        """Give the log of each graph's sum over paths of the product of the weights, and each arc's share in it."""
        weights, forward = np.maximum(log_weights[self._order], -1e200), np.zeros(self.n_nodes)
        shares = np.empty(len(weights))  # first of the arc's own target, and then of the whole
        for arcs, source, starts, which, target, _, _ in self._layers:
            terms = forward[source] + weights[arcs]
            top = np.maximum.reduceat(terms, starts)
            terms = np.exp(terms - top[which])
            total = np.add.reduceat(terms, starts)
            forward[target], shares[arcs] = top + np.log(total), terms / total[which]
        backward = np.zeros(self.n_nodes)
        backward[self.ends] = 1.0
        for arcs, _, _, which, target, nodes, back in reversed(self._layers):
            shares[arcs] *= backward[target][which]
            backward[nodes] += np.bincount(back, shares[arcs])
        out = np.empty(len(shares))
        out[self._order] = shares
        return np.where(forward[self.ends] > -1e199, forward[self.ends], -np.inf), out
