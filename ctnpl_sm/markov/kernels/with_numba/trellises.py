"""The passes over a trellis, one arc at a time. `markov.kernels.trellises` documents them."""

import math

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.trellises import SortedArcs
from ctnpl_sm.markov.kernels.with_numba.simd import compiled


@compiled
def _forward(source: Array, target: Array, log_weights: Array, log_sums: Array) -> Array:
    shares = np.empty(len(source))
    first = 0
    while first < len(source):
        # The arcs into one node are those from `first` up to `last`.
        last = first
        largest = -np.inf
        while last < len(source) and target[last] == target[first]:
            shares[last] = log_sums[source[last]] + log_weights[last]
            largest = max(largest, shares[last])
            last += 1
        total = 0.0
        for arc in range(first, last):
            below_largest = shares[arc] - largest
            shares[arc] = 1.0 if below_largest == 0 else math.exp(below_largest)
            total += shares[arc]
        log_sums[target[first]] = largest if total == 1 else largest + math.log(total)
        for arc in range(first, last):
            shares[arc] /= total
        first = last
    return shares


@compiled
def _backward(source: Array, target: Array, shares: Array, by_node: Array) -> Array:
    by_arc = np.empty(len(source))
    for arc in range(len(source) - 1, -1, -1):
        by_arc[arc] = shares[arc] * by_node[target[arc]]
        by_node[source[arc]] += by_arc[arc]
    return by_arc


@compiled
def _tangent(source: Array, target: Array, shares: Array, changes: Array, d_log_sums: Array) -> None:
    for arc in range(len(source)):
        for column in range(changes.shape[1]):
            d_log_sums[target[arc], column] += shares[arc] * (d_log_sums[source[arc], column] + changes[arc, column])


def trellis_forward(arcs: SortedArcs, log_weights: Array, log_sums: Array) -> Array:
    """Write the log of each node's sum into `log_sums`, and return each arc's share."""
    return _forward(arcs.source, arcs.target, log_weights, log_sums)


def trellis_backward(arcs: SortedArcs, shares: Array, by_node: Array) -> Array:
    """Turn the seeds in `by_node` into a gradient in the nodes' log sums. Return that in the arcs' log weights."""
    return _backward(arcs.source, arcs.target, shares, by_node)


def trellis_tangent(arcs: SortedArcs, shares: Array, changes: Array, d_log_sums: Array) -> None:
    """Write into `d_log_sums` the effect of each column of changes in the log weights."""
    _tangent(arcs.source, arcs.target, shares, changes, d_log_sums)
