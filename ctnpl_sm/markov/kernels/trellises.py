"""The passes over a `markov.trellis.Trellis` in NumPy, which takes one layer of all its graphs at a time.

All three take the arcs in the trellis's own order, which is by layer and then by target.
"""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array


class Layer(NamedTuple):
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
    def of(cls, arcs: slice, source: Array, target: Array) -> "Layer":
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


class SortedArcs(NamedTuple):
    """The node that each arc leaves, the node that it leads to, and the same arcs divided into layers."""

    source: Array
    target: Array
    layers: list[Layer]


def trellis_forward(arcs: SortedArcs, log_weights: Array, log_sums: Array) -> Array:
    """Write the log of each node's sum into `log_sums`, which must start at 0. Return each arc's share."""
    shares = np.empty(len(log_weights))
    for layer in arcs.layers:
        terms = log_sums[layer.source] + log_weights[layer.arcs]
        largest = np.maximum.reduceat(terms, layer.target_starts)
        terms = np.exp(terms - largest[layer.target_number])
        total = np.add.reduceat(terms, layer.target_starts)
        log_sums[layer.distinct_targets] = largest + np.log(total)
        shares[layer.arcs] = terms / total[layer.target_number]
    return shares


def trellis_backward(arcs: SortedArcs, shares: Array, by_node: Array) -> Array:
    """Turn the seeds in `by_node` into a gradient in the nodes' log sums. Return that in the arcs' log weights."""
    by_arc = np.empty(len(shares))
    for layer in reversed(arcs.layers):
        flow = shares[layer.arcs] * by_node[layer.distinct_targets][layer.target_number]
        by_arc[layer.arcs] = flow
        by_node[layer.distinct_sources] += np.bincount(layer.source_number, flow)
    return by_arc


def trellis_tangent(arcs: SortedArcs, shares: Array, changes: Array, d_log_sums: Array) -> None:
    """Write into `d_log_sums`, which must start at 0, the effect of each column of changes in the log weights."""
    for layer in arcs.layers:
        terms = shares[layer.arcs, None] * (d_log_sums[layer.source] + changes[layer.arcs])
        d_log_sums[layer.distinct_targets] = np.add.reduceat(terms, layer.target_starts)
