"""Uniformization of many small chains, one at a time.

The module `with_numpy` defines the matrix Z and a power, a tangent and an adjoint. The private kernels here take one
subchain, whose nodes, links and pairs are numbered from 0:

- `stay` is the diagonal of Z, by node.
- `source`, `target` and `step` are the node that each link leaves, the node that it leads to, and its entry of Z.
- `pair_node` is the node at which each pair ends.
- `powers` holds the powers by term and node, and `poisson` holds the Poisson weights by term and pair.
"""

import math

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import ChainSums, Subchains
from ctnpl_sm.markov.kernels.with_numba.simd import (
    compiled,
)
from ctnpl_sm.markov.kernels.with_numba.sweeps import RECURSION_MEAN

# With at most this many pairs for each direction, a reverse sweep for each pair is quicker than a forward sweep for
# each direction.
_MAX_PAIRS_PER_DIRECTION = 2


@compiled
def _chain_series(
    stay: Array, source: Array, target: Array, step: Array, origin: int, pair_node: Array, mean: Array, accuracy: float
) -> tuple[Array, Array, Array]:
    """Sum one subchain's series, and return its powers, its Poisson weights and its pairs' probabilities.

    The subchain starts at the node `origin`, and `mean` is each pair's Poisson mean. If some pair is not accurate when
    the room for terms runs out, the series starts again with twice the room.
    """
    largest_mean = mean.max()
    max_terms = int(largest_mean + 10 * math.sqrt(largest_mean)) + 30
    while True:
        powers = np.empty((max_terms, len(stay)))
        poisson = np.empty((max_terms, len(mean)))
        total = np.zeros(len(mean))
        powers[0] = 0.0
        powers[0, origin] = 1.0
        for r in range(max_terms):
            power = powers[r]
            is_done = r > largest_mean
            if r:
                previous_power = powers[r - 1]
                for node in range(len(stay)):
                    power[node] = stay[node] * previous_power[node]
                for link in range(len(step)):
                    power[target[link]] += step[link] * previous_power[source[link]]
            for pair in range(len(mean)):
                if r == 0 or largest_mean > RECURSION_MEAN:
                    poisson[r, pair] = math.exp(
                        (r * math.log(mean[pair]) if r else 0.0) - mean[pair] - math.lgamma(r + 1.0)
                    )
                else:
                    poisson[r, pair] = poisson[r - 1, pair] * mean[pair] / r
                total[pair] += poisson[r, pair] * power[pair_node[pair]]
                # Past the mean, the weights that remain are below a geometric series with the ratio mean / (r + 1).
                is_done = is_done and not poisson[r, pair] > accuracy * total[pair] * (1 - mean[pair] / (r + 1))
            if is_done:
                return powers[: r + 1], poisson[: r + 1], total
        max_terms *= 2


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

        pair_node = chains.pair_node[first_pair:last_pair] - first_node
        origin = chains.origin[chain] - first_node
        mean = eta * gap[first_pair:last_pair]
        powers, poisson, total = _chain_series(stay, source, target, step, origin, pair_node, mean, accuracy)
        sums.probability[first_pair:last_pair] = total

        # The seeds are divided by η, so that the gradients are in the rates and not in the entries of Z.
        seeds = np.zeros(len(total))
        if len(weights):
            for pair in range(len(total)):
                seeds[pair] = weights[first_pair + pair] / total[pair] / eta if total[pair] > 1e-290 else 0.0
            _chain_reverse(
                stay,
                source,
                target,
                step,
                pair_node,
                powers,
                poisson,
                seeds,
                sums.by_link[first_link:],
                sums.by_node[first_node:],
            )

        if len(total) <= _MAX_PAIRS_PER_DIRECTION * d_rates.shape[1]:
            for pair in range(len(total)):
                by_link = np.zeros(len(edge))
                by_node = np.zeros(len(state))
                slope = sums.slopes[first_pair + pair]
                _chain_reverse(
                    stay,
                    source,
                    target,
                    step,
                    pair_node[pair : pair + 1],
                    powers,
                    poisson[:, pair : pair + 1].copy(),
                    np.full(1, 1 / eta),
                    by_link,
                    by_node,
                )
                _add_slopes(slope, by_link, d_rates, edge, 1.0)
                _add_slopes(slope, by_node, d_exits, state, -1.0)
            continue
        for direction in range(d_rates.shape[1]):
            d_step = d_rates[:, direction][edge] / eta
            d_exit = d_exits[:, direction][state] / eta
            by_pair = sums.slopes[first_pair:last_pair, direction]
            _chain_forward(stay, source, target, step, pair_node, powers, poisson, d_step, d_exit, by_pair)


@compiled
def _add_slopes(slope: Array, partials: Array, changes: Array, rows: Array, sign: float) -> None:
    """Add ``sign * partials @ changes[rows]`` to `slope`, which has an entry for each direction."""
    for n in range(len(rows)):
        for direction in range(len(slope)):
            slope[direction] += sign * partials[n] * changes[np.uint64(rows[n]), direction]


@compiled
def _chain_forward(
    stay: Array,
    source: Array,
    target: Array,
    step: Array,
    pair_node: Array,
    powers: Array,
    poisson: Array,
    d_step: Array,
    d_exit: Array,
    slope: Array,
) -> None:
    """Add to `slope` the derivative of each pair's probability along one direction, by a forward sweep.

    Along that direction, `step` rises by `d_step` and `stay` falls by `d_exit`.
    """
    tangent = np.zeros(len(stay))
    next_tangent = np.zeros(len(stay))
    for r in range(1, len(powers)):
        for node in range(len(stay)):
            next_tangent[node] = stay[node] * tangent[node] - d_exit[node] * powers[r - 1, node]
        for link in range(len(step)):
            next_tangent[target[link]] += (
                step[link] * tangent[source[link]] + d_step[link] * powers[r - 1, source[link]]
            )
        tangent, next_tangent = next_tangent, tangent
        for pair in range(len(pair_node)):
            slope[pair] += poisson[r, pair] * tangent[pair_node[pair]]


@compiled
def _chain_reverse(
    stay: Array,
    source: Array,
    target: Array,
    step: Array,
    pair_node: Array,
    powers: Array,
    poisson: Array,
    seeds: Array,
    by_link: Array,
    by_node: Array,
) -> None:
    """Differentiate the sum of the pairs' probabilities, each times its seed, by a reverse sweep.

    The gradient in `step` is added to `by_link`, and the gradient in `stay` is added to `by_node`.
    """
    adjoint = np.zeros(len(stay))
    earlier_adjoint = np.zeros(len(stay))
    for r in range(len(powers) - 1, 0, -1):
        power = powers[r - 1]
        for pair in range(len(pair_node)):
            adjoint[pair_node[pair]] += poisson[r, pair] * seeds[pair]
        for node in range(len(stay)):
            by_node[node] += power[node] * adjoint[node]
            earlier_adjoint[node] = stay[node] * adjoint[node]
        for link in range(len(step)):
            adjoint_there = adjoint[target[link]]
            by_link[link] += power[source[link]] * adjoint_there
            earlier_adjoint[source[link]] += step[link] * adjoint_there
        adjoint, earlier_adjoint = earlier_adjoint, adjoint
