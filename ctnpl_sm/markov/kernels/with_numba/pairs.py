"""Uniformization of many blocks that share their edges, with a lane for each pair of snapshots."""

import math

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import Pairs
from ctnpl_sm.markov.kernels.with_numba.simd import LANES, add_scaled, aligned, compiled, inner, load, multiply, store


@inner
def _forward(pairs: Pairs, step: Array, stay: Array, now: Array, out: Array) -> None:
    for state in range(len(pairs.out_starts) - 1):
        total = multiply(load(stay, state * LANES), load(now, state * LANES))
        for n in range(np.uint64(pairs.in_starts[state]), np.uint64(pairs.in_starts[state + 1])):
            flow = multiply(load(step, pairs.in_edge[n] * LANES), load(now, pairs.in_state[n] * LANES))
            total = add_scaled(total, 1.0, flow)
        store(out, state * LANES, total)


@inner
def _backward(pairs: Pairs, step: Array, power: Array, adjoint: Array, out: Array, by_edge: Array) -> None:
    for state in range(len(pairs.out_starts) - 1):
        mass, here = load(power, state * LANES), load(adjoint, state * LANES)
        total = here
        for edge in range(pairs.out_starts[state], pairs.out_starts[state + 1]):
            at, gain = edge * LANES, add_scaled(load(adjoint, pairs.out_state[np.uint64(edge)] * LANES), -1.0, here)
            total = add_scaled(total, 1.0, multiply(load(step, at), gain))
            store(by_edge, at, add_scaled(load(by_edge, at), 1.0, multiply(mass, gain)))
        store(out, state * LANES, total)


@inner
def _subtract_exits(pairs: Pairs, step: Array, stay: Array) -> None:
    """Take each state's chances of leaving from its chance of staying."""
    for state in range(len(pairs.out_starts) - 1):
        for edge in range(pairs.out_starts[state], pairs.out_starts[state + 1]):
            store(stay, state * LANES, add_scaled(load(stay, state * LANES), -1.0, load(step, edge * LANES)))


@inner
def _copy_lane(batch: Array, lane: int, factor: float, out: Array) -> None:
    for row in range(len(out)):
        out[row] = batch[np.uint64(row * LANES + lane)] * factor


@compiled
def pair_slopes(
    pairs: Pairs, rates: Array, eta: Array, accuracy: float, probability: Array, slopes: Array, first: int, last: int
) -> None:
    """Do what `with_numpy.pair_slopes` does."""
    size, n_edges = (len(pairs.out_starts) - 1) * LANES, rates.shape[1]
    edges, work = aligned(2, n_edges * LANES, slopes), aligned(3, size, slopes)
    step, by_edge, stay = edges[0], edges[1], work[2]
    powers, poisson = aligned(32, size, slopes), np.empty((32, LANES))
    mean, total, end = np.empty(LANES), np.empty(LANES), np.empty(LANES, np.uint64)
    for low in range(first, last, LANES):
        powers[0], stay[:], r = 0.0, 1.0, 0
        for lane in range(LANES):
            pair = min(low + lane, last - 1)
            own, inverse = rates[pairs.block[pair]], 1 / eta[pairs.block[pair]]
            for edge in range(n_edges):
                step[np.uint64(edge * LANES + lane)] = own[edge] * inverse
            mean[lane], end[lane] = pairs.gap[pair] / inverse, pairs.target[pair] * LANES + lane
            powers[0, pairs.origin[pair] * LANES + lane], poisson[0, lane] = 1.0, math.exp(-mean[lane])
            total[lane] = poisson[0, lane] * powers[0, end[lane]]
        _subtract_exits(pairs, step, stay)
        is_done = False
        while not is_done:
            r, is_done = r + 1, True
            if r == len(powers):
                powers, poisson = np.concatenate((powers, powers)), np.concatenate((poisson, poisson))
            _forward(pairs, step, stay, powers[r - 1], powers[r])
            for lane in range(LANES):
                weight = poisson[r, lane] = poisson[r - 1, lane] * mean[lane] / r
                total[lane] += weight * powers[r, end[lane]]
                if r <= mean[lane] or weight > accuracy * abs(total[lane]) * (1 - mean[lane] / (r + 1)):
                    is_done = False
        work[r % 2], by_edge[:] = 0.0, 0.0
        for term in range(r, 0, -1):
            for lane in range(LANES):
                work[term % 2, end[lane]] += poisson[term, lane]
            _backward(pairs, step, powers[term - 1], work[term % 2], work[1 - term % 2], by_edge)
        for lane in range(min(LANES, last - low)):
            probability[low + lane] = max(total[lane], 0.0)
            factor = 1 / (total[lane] * eta[pairs.block[low + lane]]) if total[lane] > 1e-290 else 0.0
            _copy_lane(by_edge, lane, factor, slopes[low + lane])
