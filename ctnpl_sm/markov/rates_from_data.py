"""Estimate the rates of a small chain from its transitions."""

import numpy as np
import pandas as pd
from scipy import optimize

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.uniformization import TransitionProbabilities

_LEAST = 1e-9  # of a rate's rough error: no rate is quite 0, so that every transition stays possible


def fit_rates(
    is_possible: Array, origin: Array, target: Array, gap: Array, weight: Array, is_events: bool = False
) -> Array:
    """Give the matrix of rates, among those marked as possible, under which some snapshots or spells are likeliest."""
    size = len(is_possible)
    rows, columns = is_possible.nonzero()
    graph, out = Graph(size, rows, columns), np.zeros((size, size))
    pairs = pd.Series(weight).groupby([origin, target, gap]).sum()
    origin, target, gap = (pairs.index.get_level_values(n).to_numpy() for n in range(3))
    origin, target, counts = origin.astype(np.int64), target.astype(np.int64), pairs.to_numpy(dtype=float)
    time = (np.bincount(origin, counts * gap, size) + 1e-9 * (counts @ gap))[graph.origin]
    changes = np.bincount(graph.find(origin, target) + 1, counts, graph.n_edges + 1)[1:]
    scale = np.sqrt(np.maximum(changes, 1.0)) / time
    rates = np.maximum(changes / time, _LEAST * scale)
    if not is_events:
        kept = gap > 0
        chances = TransitionProbabilities(graph, origin[kept], target[kept], gap[kept])
        scale = np.minimum(scale, 1 / np.average(gap, weights=counts))

        def loss(scaled: Array) -> tuple[float, Array]:
            logs, gradient = chances.gradient(scaled * scale, counts[kept])
            return -float(counts[kept] @ logs), -gradient * scale

        bounds = optimize.Bounds(_LEAST, 200 / size / gap.max() / scale + changes / time / scale)
        start = np.clip(rates / scale, 1e-2, bounds.ub)
        rates = (
            scale
            * optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13}).x
        )
    out[graph.origin, graph.target] = rates
    return out
