"""Uniformization of many small chains, one at a time.

The module `with_numpy` defines the matrix Z and a power, a tangent and an adjoint. The private kernels here take one
subchain, whose nodes, links and pairs are numbered from 0:

- `stay` is the diagonal of Z, by node.
- `source`, `target` and `step` are the node that each link leaves, the node that it leads to, and its entry of Z.
- `powers` holds the powers by term and node, and `poisson` holds the Poisson weights by term and pair.

A *run* is a few consecutive pairs that end at one node. They share the length of series that their longest gap
needs, and their sums are taken side by side. Pairs are sorted by gap, so that wastes little. A row of `runs` holds a
run's first pair, the pair after its last, its node and its number of terms.
"""

import math
from functools import partial

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import ChainSums, Subchains
from ctnpl_sm.markov.kernels.with_numba.simd import compiled, inner
from ctnpl_sm.markov.kernels.with_numba.sweeps import RECURSION_MEAN

# With at most this many pairs for each direction, a reverse sweep for each pair is quicker than a forward sweep for
# each direction.
_MAX_PAIRS_PER_DIRECTION = 2
# The most pairs in a run.
_MAX_RUN = 64


@compiled
def _runs(pair_node: Array) -> Array:
    """Divide the pairs into runs, given the node at which each ends. The numbers of terms are left at 0."""
    runs = np.zeros((len(pair_node), 4), np.int64)
    n_runs = 0
    for pair in range(len(pair_node)):
        if pair == 0 or pair_node[pair] != pair_node[pair - 1] or pair - runs[n_runs - 1, 0] == _MAX_RUN:
            runs[n_runs, 0] = pair
            runs[n_runs, 2] = pair_node[pair]
            n_runs += 1
        runs[n_runs - 1, 1] = pair + 1
    return runs[:n_runs]


@inner
def _push(stay: Array, source: Array, target: Array, step: Array, powers: Array, r: int) -> None:
    """Fill in the r-th power from the one before it."""
    for node in range(len(stay)):
        powers[r, node] = stay[node] * powers[r - 1, node]
    for link in range(len(step)):
        powers[r, target[link]] += step[link] * powers[r - 1, source[link]]


@inner
def _weigh(r: int, mean: Array, largest_mean: float, poisson: Array, first: int, last: int) -> None:
    """Fill in the r-th Poisson weights of the pairs ``first:last``, whose means are at most `largest_mean`."""
    if r == 0:
        for pair in range(np.uint64(first), np.uint64(last)):
            poisson[0, pair] = math.exp(-mean[pair])
    elif largest_mean > RECURSION_MEAN:
        for pair in range(np.uint64(first), np.uint64(last)):
            poisson[r, pair] = math.exp(r * math.log(mean[pair]) - mean[pair] - math.lgamma(r + 1.0))
    else:
        inverse_r = 1.0 / r
        for pair in range(np.uint64(first), np.uint64(last)):
            poisson[r, pair] = poisson[r - 1, pair] * mean[pair] * inverse_r


@inner
def _add_term(total: Array, poisson: Array, r: int, entry: float, first: int, last: int) -> None:
    """Add the r-th term to the sums of the pairs ``first:last``, given their common entry of the r-th power."""
    for pair in range(np.uint64(first), np.uint64(last)):
        total[pair] += poisson[r, pair] * entry


@inner
def _is_accurate(r: int, mean: Array, poisson: Array, total: Array, accuracy: float, first: int, last: int) -> bool:
    """Tell whether the pairs ``first:last`` need no terms after the r-th, which must be past their means."""
    # The weights that remain are below a geometric series with the ratio mean / (r + 1). The last gap is the longest.
    for pair in range(last - 1, first - 1, -1):
        if poisson[r, pair] * (r + 1) > accuracy * total[pair] * (r + 1 - mean[pair]):
            return False
    return True


@compiled
def _chain_series(
    stay: Array, source: Array, target: Array, step: Array, origin: int, runs: Array, mean: Array, accuracy: float
) -> tuple[Array, Array, Array]:
    """Sum one subchain's series. Return its powers, its Poisson weights and its pairs' probabilities.

    The subchain starts at the node `origin`, and `mean` is each pair's Poisson mean. The numbers of terms are written
    into `runs`. If some pair is not accurate when the room for terms runs out, the series starts again with twice the
    room.
    """
    max_terms = int(mean.max() + 10 * math.sqrt(mean.max())) + 30
    while True:
        powers = np.empty((max_terms, len(stay)))
        poisson = np.empty((max_terms, len(mean)))
        total = np.zeros(len(mean))
        powers[0] = 0.0
        powers[0, origin] = 1.0
        n_powers = 1
        for run in range(len(runs)):
            first, last, node = runs[run, 0], runs[run, 1], runs[run, 2]
            largest_mean = mean[first:last].max()
            for r in range(max_terms):
                if r == n_powers:
                    _push(stay, source, target, step, powers, r)
                    n_powers += 1
                _weigh(r, mean, largest_mean, poisson, first, last)
                _add_term(total, poisson, r, powers[r, node], first, last)
                if r > largest_mean and _is_accurate(r, mean, poisson, total, accuracy, first, last):
                    runs[run, 3] = r + 1
                    break
        if runs[:, 3].all():
            return powers[:n_powers], poisson, total
        max_terms *= 2


@partial(compiled, fastmath={"reassoc", "contract"})
def _seeded(powers: Array, poisson: Array, runs: Array, seeds: Array) -> Array:
    """Return the weight of each entry of the powers in the sum of some runs' probabilities, each times its seed."""
    adjoints = np.zeros(powers.shape)
    for run in range(len(runs)):
        for r in range(runs[run, 3]):
            total = 0.0
            for pair in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
                total += seeds[pair] * poisson[r, pair]
            adjoints[r, runs[run, 2]] += total
    return adjoints


@compiled
def _summed(tangents: Array, poisson: Array, runs: Array) -> Array:
    """Return each pair's series, with `tangents` in place of the powers."""
    total = np.zeros(poisson.shape[1])
    for run in range(len(runs)):
        for r in range(runs[run, 3]):
            _add_term(total, poisson, r, tangents[r, runs[run, 2]], runs[run, 0], runs[run, 1])
    return total


@compiled
def sweep_chains(
    chains: Subchains,
    rates: Array,
    exits: Array,
    gap: Array,
    weights: Array,
    d_rates: Array,
    d_exits: Array,
    accuracy: float,
    sums: ChainSums,
    first: int,
    last: int,
) -> None:
    """Sum and differentiate the series of the subchains ``first:last``, and write the results into `sums`.

    `with_numpy.sweep_chains` describes the arguments. Here each subchain is uniformized at its own fastest exit rate.
    Its pairs' derivatives come from a reverse sweep for each pair, unless it has many pairs.
    """
    for chain in range(first, last):
        first_node, last_node = chains.starts[chain], chains.starts[chain + 1]
        first_link = chains.link_starts[first_node]
        first_pair, last_pair = chains.pair_starts[chain], chains.pair_starts[chain + 1]
        state = chains.state[first_node:last_node]
        edge = chains.link_edge[first_link : chains.link_starts[last_node]]

        # Build this subchain's Z.
        eta = 1e-300
        for node in range(len(state)):
            eta = max(eta, exits[state[node]])
        stay = np.empty(len(state))
        step = np.empty(len(edge))
        source = np.empty(len(edge), dtype=np.uint64)
        target = np.empty(len(edge), dtype=np.uint64)
        for node in range(len(state)):
            stay[node] = 1 - exits[state[node]] / eta
            for link in range(
                chains.link_starts[first_node + node] - first_link,
                chains.link_starts[first_node + node + 1] - first_link,
            ):
                source[link] = node
                target[link] = chains.link_node[first_link + link] - first_node
                step[link] = rates[edge[link]] / eta

        runs = _runs(chains.pair_node[first_pair:last_pair] - first_node)
        origin = chains.origin[chain] - first_node
        mean = eta * gap[first_pair:last_pair]
        powers, poisson, total = _chain_series(stay, source, target, step, origin, runs, mean, accuracy)
        sums.probability[first_pair:last_pair] = total

        # The seeds are divided by η, so that the gradients are in the rates and not in the entries of Z.
        if len(weights):
            seeds = np.empty(len(total))
            for pair in range(len(total)):
                seeds[pair] = weights[first_pair + pair] / total[pair] / eta if total[pair] > 1e-290 else 0.0
            adjoints = _seeded(powers, poisson, runs, seeds)
            by_link = sums.by_link[first_link:]
            _chain_reverse(stay, source, target, step, powers, adjoints, by_link, sums.by_node[first_node:])

        if len(total) <= _MAX_PAIRS_PER_DIRECTION * d_rates.shape[1]:
            for first_of_run, last_of_run, node, n_terms in runs:
                for pair in range(first_of_run, last_of_run):
                    by_link = np.zeros(len(edge))
                    by_node = np.zeros(len(state))
                    adjoints = np.zeros((n_terms, len(state)))
                    adjoints[:, node] = poisson[:n_terms, pair]
                    _chain_reverse(stay, source, target, step, powers, adjoints, by_link, by_node)
                    slope = sums.slopes[first_pair + pair]
                    _add_slopes(slope, by_link, d_rates, edge, 1 / eta)
                    _add_slopes(slope, by_node, d_exits, state, -1 / eta)
            continue
        for direction in range(d_rates.shape[1]):
            d_step = d_rates[:, direction][edge] / eta
            d_exit = d_exits[:, direction][state] / eta
            tangents = _chain_forward(stay, source, target, step, powers, d_step, d_exit)
            sums.slopes[first_pair:last_pair, direction] = _summed(tangents, poisson, runs)


@compiled
def _add_slopes(slope: Array, partials: Array, changes: Array, rows: Array, factor: float) -> None:
    """Add ``factor * partials @ changes[rows]`` to `slope`, which has an entry for each direction."""
    for n in range(len(rows)):
        for direction in range(len(slope)):
            slope[direction] += factor * partials[n] * changes[np.uint64(rows[n]), direction]


@compiled
def _chain_forward(
    stay: Array, source: Array, target: Array, step: Array, powers: Array, d_step: Array, d_exit: Array
) -> Array:
    """Return the derivative of each power along one direction, by a forward sweep.

    Along that direction, `step` rises by `d_step` and `stay` falls by `d_exit`.
    """
    tangents = np.empty(powers.shape)
    tangents[0] = 0.0
    for r in range(1, len(powers)):
        for node in range(len(stay)):
            tangents[r, node] = stay[node] * tangents[r - 1, node] - d_exit[node] * powers[r - 1, node]
        for link in range(len(step)):
            there = source[link]
            tangents[r, target[link]] += step[link] * tangents[r - 1, there] + d_step[link] * powers[r - 1, there]
    return tangents


@compiled
def _chain_reverse(
    stay: Array,
    source: Array,
    target: Array,
    step: Array,
    powers: Array,
    adjoints: Array,
    by_link: Array,
    by_node: Array,
) -> None:
    """Differentiate a weighted sum of the powers' entries, by a reverse sweep.

    `adjoints` holds the weights by term and node, and is overwritten. The gradient in `step` is added to `by_link`, and
    the gradient in `stay` is added to `by_node`.
    """
    for r in range(len(adjoints) - 1, 0, -1):
        for node in range(len(stay)):
            by_node[node] += powers[r - 1, node] * adjoints[r, node]
            adjoints[r - 1, node] += stay[node] * adjoints[r, node]
        for link in range(len(step)):
            adjoint_there = adjoints[r, target[link]]
            by_link[link] += powers[r - 1, source[link]] * adjoint_there
            adjoints[r - 1, source[link]] += step[link] * adjoint_there
