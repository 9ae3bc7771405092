"""Uniformization of many blocks that share their edges, with a lane for each pair of snapshots.

The module `with_numpy` defines the matrix Z and a power and an adjoint. Here each lane has the Z of its own pair's
block. `step` holds a vector of Z's entries for each edge, and `stay` holds a vector of its diagonal for each state.
"""

import math

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import Pairs
from ctnpl_sm.markov.kernels.with_numba.simd import LANES, add_scaled, aligned, compiled, inner, load, multiply, store

# The terms for which there is room at first. The room is doubled whenever a series needs more.
_INITIAL_TERMS = 32


@inner
def _forward(pairs: Pairs, step: Array, stay: Array, power: Array, out: Array) -> None:
    """Write the next power, ``power Z``, into `out`."""
    for state in range(len(pairs.out_starts) - 1):
        total = multiply(load(stay, state * LANES), load(power, state * LANES))
        for entry in range(np.uint64(pairs.in_starts[state]), np.uint64(pairs.in_starts[state + 1])):
            inflow = multiply(load(step, pairs.in_edge[entry] * LANES), load(power, pairs.in_state[entry] * LANES))
            total = add_scaled(total, 1.0, inflow)
        store(out, state * LANES, total)


@inner
def _backward(pairs: Pairs, step: Array, power: Array, adjoint: Array, out: Array, by_edge: Array) -> None:
    """Write the earlier adjoint, ``Z adjoint``, into `out`, and add this term's part of the gradient to `by_edge`.

    That part is the power at an edge's origin times the rise in the adjoint along the edge.
    """
    for state in range(len(pairs.out_starts) - 1):
        mass = load(power, state * LANES)
        adjoint_here = load(adjoint, state * LANES)
        total = adjoint_here
        for edge in range(pairs.out_starts[state], pairs.out_starts[state + 1]):
            offset = edge * LANES
            rise = add_scaled(load(adjoint, pairs.out_state[np.uint64(edge)] * LANES), -1.0, adjoint_here)
            total = add_scaled(total, 1.0, multiply(load(step, offset), rise))
            store(by_edge, offset, add_scaled(load(by_edge, offset), 1.0, multiply(mass, rise)))
        store(out, state * LANES, total)


@inner
def _subtract_exits(pairs: Pairs, step: Array, stay: Array) -> None:
    """Subtract each state's probabilities of leaving from `stay`, which turns ones into the diagonal of Z."""
    for state in range(len(pairs.out_starts) - 1):
        for edge in range(pairs.out_starts[state], pairs.out_starts[state + 1]):
            store(stay, state * LANES, add_scaled(load(stay, state * LANES), -1.0, load(step, edge * LANES)))


@inner
def _copy_lane(vectors: Array, lane: int, factor: float, out: Array) -> None:
    """Write one lane of each of some consecutive vectors, times a factor, into `out`."""
    for row in range(len(out)):
        out[row] = vectors[np.uint64(row * LANES + lane)] * factor


@compiled
def pair_slopes(
    pairs: Pairs, rates: Array, eta: Array, accuracy: float, probability: Array, slopes: Array, first: int, last: int
) -> None:
    """Compute the probabilities of the pairs ``first:last``, and the gradient of each one's log in its block's rates.

    `with_numpy.pair_slopes` describes the arguments.
    """
    power_size = (len(pairs.out_starts) - 1) * LANES
    n_edges = rates.shape[1]
    edge_memory = aligned(2, n_edges * LANES, slopes)
    work = aligned(3, power_size, slopes)  # the first two rows take turns to hold the adjoint
    step = edge_memory[0]
    by_edge = edge_memory[1]
    stay = work[2]
    powers = aligned(_INITIAL_TERMS, power_size, slopes)
    poisson = np.empty((_INITIAL_TERMS, LANES))
    mean = np.empty(LANES)
    total = np.empty(LANES)
    position = np.empty(LANES, np.uint64)  # the place of each lane's target in a power
    for first_pair in range(first, last, LANES):
        # Give each lane its pair's Z and the first term of its series. Any spare lanes repeat the last pair.
        powers[0] = 0.0
        stay[:] = 1.0
        r = 0
        for lane in range(LANES):
            pair = min(first_pair + lane, last - 1)
            block_rates = rates[pairs.block[pair]]
            inverse_eta = 1 / eta[pairs.block[pair]]
            for edge in range(n_edges):
                step[np.uint64(edge * LANES + lane)] = block_rates[edge] * inverse_eta
            mean[lane] = pairs.gap[pair] / inverse_eta
            position[lane] = pairs.target[pair] * LANES + lane
            powers[0, pairs.origin[pair] * LANES + lane] = 1.0
            poisson[0, lane] = math.exp(-mean[lane])
            total[lane] = poisson[0, lane] * powers[0, position[lane]]
        _subtract_exits(pairs, step, stay)

        # Add terms until every lane is accurate. Past its mean, a lane's weights are below a geometric series.
        is_done = False
        while not is_done:
            r = r + 1
            is_done = True
            if r == len(powers):
                powers = np.concatenate((powers, powers))
                poisson = np.concatenate((poisson, poisson))
            _forward(pairs, step, stay, powers[r - 1], powers[r])
            for lane in range(LANES):
                weight = poisson[r, lane] = poisson[r - 1, lane] * mean[lane] / r
                total[lane] += weight * powers[r, position[lane]]
                if r <= mean[lane] or weight > accuracy * abs(total[lane]) * (1 - mean[lane] / (r + 1)):
                    is_done = False

        # A reverse sweep gives the gradient of each lane's probability in the entries of its Z.
        work[r % 2] = 0.0
        by_edge[:] = 0.0
        for term in range(r, 0, -1):
            for lane in range(LANES):
                work[term % 2, position[lane]] += poisson[term, lane]
            _backward(pairs, step, powers[term - 1], work[term % 2], work[1 - term % 2], by_edge)

        # Dividing by the probability and by η turns that into the gradient of the log in the rates.
        for lane in range(min(LANES, last - first_pair)):
            probability[first_pair + lane] = max(total[lane], 0.0)
            factor = 1 / (total[lane] * eta[pairs.block[first_pair + lane]]) if total[lane] > 1e-290 else 0.0
            _copy_lane(by_edge, lane, factor, slopes[first_pair + lane])
