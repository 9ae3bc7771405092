"""Estimate the rates of a small chain from its transitions, by maximum likelihood.

If every jump is seen, the estimate of a rate is the number of its jumps over the time spent in their origin. If only
snapshots are seen, that ratio is the start of a numerical search.
"""

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.uniformization import TransitionProbabilities

# The least rate, as a multiple of its rough standard error. No rate is quite 0, so every transition stays possible.
_MIN_SCALED_RATE = 1e-9
# The least rate at which the search starts, in the same unit, so that it starts away from that bound.
_MIN_SCALED_START = 1e-2
# The search may raise a state's rates by at most about this many jumps in the longest gap, which keeps series short.
_MAX_EXTRA_JUMPS = 200
# The share of the sample's time that is added to the time in every state, so that no state has none.
_ADDED_SHARE_OF_TIME = 1e-9
# A rate at which the sample would show no more than this many jumps counts as being at its bound of 0.
_MIN_EXPECTED_JUMPS = 0.01
# The information that is added for each log rate. Rates that the data cannot tell apart thus get a standard error of
# about 3 in their logs, which is as far as a slope can tell.
_ADDED_INFORMATION = 0.1
# The scores are summed by market only if there are at least this many markets for each rate.
_MIN_MARKETS_PER_RATE = 4
# However few the rates are, summing by market takes at least this many markets.
_MIN_MARKETS = 20


def fit_rates(
    is_possible: Array, origin: Array, target: Array, gap: Array, weight: Array, is_events: bool = False
) -> Array:
    """Return the matrix of rates under which some transitions are likeliest. Its diagonal is 0.

    Parameters
    ----------
    is_possible : ndarray of bool, shape (n_states, n_states)
        The jumps that may have a positive rate.
    origin, target, gap, weight : ndarray, shape (n_transitions,)
        The state before each transition, the state after it, the time between them, and the transition's weight.
    is_events : bool
        Whether the transitions are spells in which every jump is seen, and not pairs of snapshots.
    """
    n_states = len(is_possible)
    rows, columns = is_possible.nonzero()
    graph = Graph(n_states, rows, columns)

    distinct = pd.Series(weight).groupby([origin, target, gap]).sum()
    origin = distinct.index.get_level_values(0).to_numpy().astype(np.int64)
    target = distinct.index.get_level_values(1).to_numpy().astype(np.int64)
    gap = distinct.index.get_level_values(2).to_numpy()
    counts = distinct.to_numpy(dtype=float)

    time_in_state = np.bincount(origin, counts * gap, n_states) + _ADDED_SHARE_OF_TIME * (counts @ gap)
    exposure = time_in_state[graph.origin]
    # The first bin collects the transitions that are not edges, and is dropped.
    n_jumps = np.bincount(graph.find(origin, target) + 1, counts, graph.n_edges + 1)[1:]
    crude_rates = n_jumps / exposure
    rough_error = np.sqrt(np.maximum(n_jumps, 1.0)) / exposure
    rates = np.maximum(crude_rates, _MIN_SCALED_RATE * rough_error)

    if not is_events:
        takes_time = gap > 0
        probabilities = TransitionProbabilities(graph, origin[takes_time], target[takes_time], gap[takes_time])
        scale = np.minimum(rough_error, 1 / np.average(gap, weights=counts))
        upper_bound = _MAX_EXTRA_JUMPS / n_states / gap.max() / scale + crude_rates / scale
        rates = scale * _maximize_likelihood(probabilities, counts[takes_time], scale, rates / scale, upper_bound)

    matrix = np.zeros((n_states, n_states))
    matrix[graph.origin, graph.target] = rates
    return matrix


def _maximize_likelihood(
    probabilities: TransitionProbabilities, counts: Array, scale: Array, start: Array, upper_bound: Array
) -> Array:
    """Return the rates under which some pairs of snapshots are likeliest, given the count of each pair.

    The result, `start` and `upper_bound` have an entry for each edge, and are measured in units of the edge's `scale`.
    """

    def loss(scaled_rates: Array) -> tuple[float, Array]:
        logs, gradient = probabilities.gradient(scaled_rates * scale, counts)
        return -float(counts @ logs), -gradient * scale

    bounds = optimize.Bounds(_MIN_SCALED_RATE, upper_bound)
    start = np.clip(start, _MIN_SCALED_START, bounds.ub)
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13}).x


def log_rate_covariance(rates: Array, origin: Array, target: Array, gap: Array, market: Array) -> tuple[Array, Array]:
    """Return a mask of the fitted rates that are not at their bound of 0, and the covariance of their logarithms.

    A binned column of data is not quite a Markov chain. With enough markets, the covariance is therefore a sandwich
    whose scores are summed by market.

    Parameters
    ----------
    rates : ndarray, shape (n_states, n_states)
        The rates from `fit_rates`.
    origin, target, gap, market : ndarray, shape (n_transitions,)
        The two states of each pair of snapshots, the time between them, and the market that they come from.

    Returns
    -------
    is_interior : ndarray of bool, shape (n_states, n_states)
    covariance : ndarray
        A row and a column for each marked rate, in order of origin and then of target.
    """
    n_states = len(rates)
    expected_jumps = rates * np.bincount(origin, gap, n_states)[:, None]
    is_interior = expected_jumps > _MIN_EXPECTED_JUMPS
    rows, columns = (rates > 0).nonzero()
    graph = Graph(n_states, rows, columns)
    edge_rates = rates[graph.origin, graph.target]
    is_interior_edge = is_interior[graph.origin, graph.target]

    cell, cells = pd.MultiIndex.from_arrays([origin, target, gap]).factorize(sort=True)
    probabilities = TransitionProbabilities(
        graph,
        origin=cells.get_level_values(0).to_numpy(),
        target=cells.get_level_values(1).to_numpy(),
        gap=cells.get_level_values(2).to_numpy(),
    )
    # A unit change in the log of a rate changes the rate by its own size.
    directions = np.diag(edge_rates)[probabilities.edges][:, is_interior_edge]
    scores = probabilities.derivatives(edge_rates, directions)

    information = (scores.T * np.bincount(cell)) @ scores
    n_rates = len(information)
    added_information = _ADDED_INFORMATION * np.eye(n_rates)
    inverse = np.linalg.inv(information + added_information)
    market_number, markets = pd.factorize(market)
    if len(markets) < max(_MIN_MARKETS_PER_RATE * n_rates, _MIN_MARKETS):
        return is_interior, inverse
    market_scores = sparse.csr_array((np.ones(len(cell)), (market_number, cell))) @ scores
    return is_interior, inverse @ (market_scores.T @ market_scores + added_information) @ inverse
