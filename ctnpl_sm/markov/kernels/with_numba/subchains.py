"""Uniformization of many small chains."""

import math

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import ChainSums, Subchains
from ctnpl_sm.markov.kernels.with_numba.simd import (
    compiled,
)
from ctnpl_sm.markov.kernels.with_numba.sweeps import RECURSION_MEAN


@compiled
def _chain_series(
    stay: Array, source: Array, node: Array, step: Array, origin: int, ends: Array, mean: Array, accuracy: float
) -> tuple[Array, Array, Array]:
    """Give the powers, the Poisson weights and the probabilities of one subchain."""
    longest = mean.max()
    room = int(longest + 10 * math.sqrt(longest)) + 30
    while True:
        powers, poisson, total = np.empty((room, len(stay))), np.empty((room, len(mean))), np.zeros(len(mean))
        powers[0] = 0.0
        powers[0, origin] = 1.0
        for r in range(room):
            power, done = powers[r], r > longest
            if r:
                before = powers[r - 1]
                for n in range(len(stay)):
                    power[n] = stay[n] * before[n]
                for link in range(len(step)):
                    power[node[link]] += step[link] * before[source[link]]
            for pair in range(len(mean)):
                if r == 0 or longest > RECURSION_MEAN:
                    poisson[r, pair] = math.exp(
                        (r * math.log(mean[pair]) if r else 0.0) - mean[pair] - math.lgamma(r + 1.0)
                    )
                else:
                    poisson[r, pair] = poisson[r - 1, pair] * mean[pair] / r
                total[pair] += poisson[r, pair] * power[ends[pair]]
                done = done and not poisson[r, pair] > accuracy * total[pair] * (1 - mean[pair] / (r + 1))
            if done:
                return powers[: r + 1], poisson[: r + 1], total
        room *= 2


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
    """Do what `with_numpy.sweep_chains` does, a chain at a time. The pairs' derivatives come by reverse sweeps."""
    for chain in range(first, last):
        low, high = chains.starts[chain], chains.starts[chain + 1]
        link0, pair0, pair1 = chains.link_starts[low], chains.pair_starts[chain], chains.pair_starts[chain + 1]
        state, edge = chains.state[low:high], chains.link_edge[link0 : chains.link_starts[high]]
        eta = 1e-300
        for n in range(len(state)):
            eta = max(eta, exits[state[n]])
        stay, step = np.empty(len(state)), np.empty(len(edge))
        source, node = np.empty(len(edge), dtype=np.uint64), np.empty(len(edge), dtype=np.uint64)
        for n in range(len(state)):
            stay[n] = 1 - exits[state[n]] / eta
            for link in range(chains.link_starts[low + n] - link0, chains.link_starts[low + n + 1] - link0):
                source[link], node[link], step[link] = n, chains.link_node[link0 + link] - low, rates[edge[link]] / eta
        ends = chains.pair_node[pair0:pair1] - low
        powers, poisson, total = _chain_series(
            stay, source, node, step, chains.origin[chain] - low, ends, eta * gap[pair0:pair1], accuracy
        )
        sums.probability[pair0:pair1] = total
        seeds = np.zeros(len(total))
        if len(weights):
            for pair in range(len(total)):
                seeds[pair] = weights[pair0 + pair] / total[pair] / eta if total[pair] > 1e-290 else 0.0
            _chain_reverse(
                stay, source, node, step, ends, powers, poisson, seeds, sums.by_link[link0:], sums.by_node[low:]
            )
        if len(total) <= 2 * d_rates.shape[1]:
            for pair in range(len(total)):
                by_link, by_node, slope = np.zeros(len(edge)), np.zeros(len(state)), sums.slopes[pair0 + pair]
                _chain_reverse(
                    stay,
                    source,
                    node,
                    step,
                    ends[pair : pair + 1],
                    powers,
                    poisson[:, pair : pair + 1].copy(),
                    np.full(1, 1 / eta),
                    by_link,
                    by_node,
                )
                _add_slopes(slope, by_link, d_rates, edge, 1.0)
                _add_slopes(slope, by_node, d_exits, state, -1.0)
            continue
        for direction in range(d_rates.shape[1]):  # with many pairs, a forward sweep for each direction is quicker
            d_step, d_exit = d_rates[:, direction][edge] / eta, d_exits[:, direction][state] / eta
            by_pair = sums.slopes[pair0:pair1, direction]
            _chain_forward(stay, source, node, step, ends, powers, poisson, d_step, d_exit, by_pair)


@compiled
def _add_slopes(slope: Array, partials: Array, changes: Array, rows: Array, sign: float) -> None:
    """Apply the chain rule: add the partial derivatives, times some rows of the changes, to each direction's slope."""
    for n in range(len(rows)):
        for direction in range(len(slope)):
            slope[direction] += sign * partials[n] * changes[np.uint64(rows[n]), direction]


@compiled
def _chain_forward(
    stay: Array,
    source: Array,
    node: Array,
    step: Array,
    ends: Array,
    powers: Array,
    poisson: Array,
    d_step: Array,
    d_exit: Array,
    slope: Array,
) -> None:
    """Carry one direction of change forward through a subchain's series."""
    tangent, following = np.zeros(len(stay)), np.zeros(len(stay))
    for r in range(1, len(powers)):
        for n in range(len(stay)):
            following[n] = stay[n] * tangent[n] - d_exit[n] * powers[r - 1, n]
        for link in range(len(step)):
            following[node[link]] += step[link] * tangent[source[link]] + d_step[link] * powers[r - 1, source[link]]
        tangent, following = following, tangent
        for pair in range(len(ends)):
            slope[pair] += poisson[r, pair] * tangent[ends[pair]]


@compiled
def _chain_reverse(
    stay: Array,
    source: Array,
    node: Array,
    step: Array,
    ends: Array,
    powers: Array,
    poisson: Array,
    seeds: Array,
    by_link: Array,
    by_node: Array,
) -> None:
    adjoint, earlier = np.zeros(len(stay)), np.zeros(len(stay))
    for r in range(len(powers) - 1, 0, -1):
        power = powers[r - 1]
        for pair in range(len(ends)):
            adjoint[ends[pair]] += poisson[r, pair] * seeds[pair]
        for n in range(len(stay)):
            by_node[n] += power[n] * adjoint[n]
            earlier[n] = stay[n] * adjoint[n]
        for link in range(len(step)):
            there = adjoint[node[link]]
            by_link[link] += power[source[link]] * there
            earlier[source[link]] += step[link] * there
        adjoint, earlier = earlier, adjoint
