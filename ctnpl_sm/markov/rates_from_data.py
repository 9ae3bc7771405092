"""Estimate the rates of a small chain from its transitions."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.uniformization import TransitionProbabilities

_LEAST = 1e-9  # of a rate's rough error: no rate is quite 0, so that every transition stays possible
_FEWEST_MOVES = 0.01  # a rate at which the sample would show fewer moves is at its bound of 0
_MARKETS_A_RATE = 4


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


def log_rate_covariance(rates: Array, origin: Array, target: Array, gap: Array, market: Array) -> tuple[Array, Array]:
    """Mark the fitted rates that are not at 0, and give the covariance of their logarithms.

    A binned column is not quite a Markov chain, so with enough markets the scores are summed by market.
    """
    is_inside = rates * np.bincount(origin, gap, len(rates))[:, None] > _FEWEST_MOVES
    rows, columns = (rates > 0).nonzero()
    graph = Graph(len(rates), rows, columns)
    by_edge, used = rates[graph.origin, graph.target], is_inside[graph.origin, graph.target]
    cell, cells = pd.MultiIndex.from_arrays([origin, target, gap]).factorize(sort=True)
    chances = TransitionProbabilities(graph, *(cells.get_level_values(n).to_numpy() for n in range(3)))
    scores = chances.derivatives(by_edge, np.diag(by_edge)[chances.edges][:, used])

    information = (scores.T * np.bincount(cell)) @ scores
    # Rates that the data cannot tell apart get an error of about 3 in their logs, which is as far as a slope can tell.
    inverse = np.linalg.inv(information + 0.1 * np.eye(len(information)))
    number, present = pd.factorize(market)
    if len(present) < _MARKETS_A_RATE * max(len(inverse), 5):
        return is_inside, inverse
    sums = sparse.csr_array((np.ones(len(cell)), (number, cell))) @ scores
    return is_inside, inverse @ (sums.T @ sums + 0.1 * np.eye(len(inverse))) @ inverse
