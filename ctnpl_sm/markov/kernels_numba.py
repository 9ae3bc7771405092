"""The inner loops, compiled. `kernels_numpy` is the readable twin, and documents them.

A batch of vectors is a flat array with the lanes of each state side by side.
"""

import math

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.bands_numba import factor_band
from ctnpl_sm.markov.chains_numba import RECURSION_MEAN, sweep_chains
from ctnpl_sm.markov.lanes import Lanes, Steps
from ctnpl_sm.markov.simd import LANES, add_scaled, compiled, dot, load, scale, store

__all__ = ["correction", "drift", "factor_band", "lanes", "sweep", "sweep_chains"]


def lanes(n_states: int) -> int:
    """Give the number of origins pushed at once."""
    return LANES


@compiled
def _aligned(rows: int, width: int) -> Array:
    """Allocate rows that start on cache lines, since a load across two lines costs double."""
    raw = np.empty(rows * width + 8)
    skip = (8 - (np.int64(raw.ctypes.data) // 8) % 8) % 8
    return raw[skip : skip + rows * width].reshape(rows, width)


@compiled
def _push(steps: Steps, power: Array, out: Array) -> None:
    stay, starts, source, step = steps.stay, steps.in_starts, steps.in_state, steps.in_step
    for state in range(len(stay)):
        total = scale(stay[state], load(power, LANES * state))
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total = add_scaled(total, step[edge], load(power, LANES * source[edge]))
        store(out, LANES * state, total)


@compiled
def _push_tangent(steps: Steps, direction: int, power: Array, tangent: Array, out: Array) -> None:
    stay, starts, source, step = steps.stay, steps.in_starts, steps.in_state, steps.in_step
    stay_change, change = steps.stay_change[direction], steps.in_change[direction]
    for state in range(len(stay)):
        carried = scale(stay[state], load(tangent, LANES * state))
        fresh = scale(stay_change[state], load(power, LANES * state))
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            carried = add_scaled(carried, step[edge], load(tangent, LANES * source[edge]))
            fresh = add_scaled(fresh, change[edge], load(power, LANES * source[edge]))
        store(out, LANES * state, add_scaled(carried, 1.0, fresh))


@compiled
def _pull(steps: Steps, power: Array, adjoint: Array, out: Array, gradient: Array) -> None:
    stay, starts, target, step = steps.stay, steps.out_starts, steps.out_state, steps.out_step
    for state in range(len(stay)):
        mass, here = load(power, LANES * state), load(adjoint, LANES * state)
        total, staying = scale(stay[state], here), dot(mass, here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            there = load(adjoint, LANES * target[edge])
            total = add_scaled(total, step[edge], there)
            gradient[edge] += dot(mass, there) - staying
        store(out, LANES * state, total)


@compiled
def _series(
    steps: Steps, position: Array, mean: Array, accuracy: float, powers: Array, poisson: Array, total: Array
) -> int:
    """Sum terms until every pair is accurate; return their number, or 0 if room ran out."""
    longest = 0.0
    for pair in range(len(mean)):
        longest, total[pair] = max(longest, mean[pair]), 0.0
    for r in range(len(powers)):
        power, weight = powers[r], poisson[r]
        if r:
            _push(steps, powers[r - 1], power)
        if r == 0 or longest > RECURSION_MEAN:
            log_factorial = math.lgamma(r + 1.0)
            for pair in range(len(mean)):
                weight[pair] = math.exp((r * math.log(mean[pair]) if r else 0.0) - mean[pair] - log_factorial)
        else:
            previous, inverse = poisson[r - 1], 1.0 / r
            for pair in range(len(mean)):
                weight[pair] = previous[pair] * mean[pair] * inverse
        for pair in range(len(mean)):
            total[pair] += weight[pair] * power[np.uint64(position[pair])]
        if r > longest:
            for pair in range(len(mean)):
                if weight[pair] > accuracy * total[pair] * (1 - mean[pair] / (r + 1)):
                    break
            else:
                return r + 1
    return 0


@compiled
def sweep(
    steps: Steps,
    batches: Lanes,
    chosen: Array,
    means: Array,
    weights: Array,
    terms: int,
    accuracy: float,
    probability: Array,
    gradient: Array,
    slopes: Array,
) -> Array:
    """Do what `kernels_numpy.sweep` does."""
    width = len(steps.stay) * LANES + 136  # rows a whole number of pages apart would collide in the cache
    powers, work = _aligned(terms, width), _aligned(2, width)
    most = 0
    for batch in chosen:
        most = max(most, batches.starts[batch + 1] - batches.starts[batch])
    poisson = np.empty((terms, most))
    done = np.zeros(len(chosen), dtype=np.bool_)
    for number, batch in enumerate(chosen):
        first, last = batches.starts[batch], batches.starts[batch + 1]
        position, total = batches.position[first:last], probability[first:last]
        powers[0].fill(0.0)
        for lane, origin in enumerate(batches.origins[batch]):
            if origin >= 0:
                powers[0, origin * LANES + lane] = 1.0
        used = _series(steps, position, means[first:last], accuracy, powers, poisson, total)
        done[number] = used > 0
        if used and len(weights):
            seeds = np.zeros(len(total))
            for pair in range(len(total)):
                if total[pair] > 1e-290:
                    seeds[pair] = weights[first + pair] / total[pair]
            work.fill(0.0)
            for r in range(used - 1, 0, -1):
                adjoint, weight = work[r % 2], poisson[r]
                for pair in range(len(total)):
                    adjoint[np.uint64(position[pair])] += weight[pair] * seeds[pair]
                _pull(steps, powers[r - 1], adjoint, work[1 - r % 2], gradient)
        for direction in range(len(slopes)):
            slope = slopes[direction, first:last]
            work.fill(0.0)
            for r in range(1, used):
                tangent, weight = work[r % 2], poisson[r]
                _push_tangent(steps, direction, powers[r - 1], work[1 - r % 2], tangent)
                for pair in range(len(total)):
                    slope[pair] += weight[pair] * tangent[np.uint64(position[pair])]
    return done


@compiled
def _padded(batch: Array) -> Array:
    """Copy a contiguous batch, with room for the lanes that a load of its last row reads past the end."""
    flat, out = batch.reshape(-1), np.empty(batch.size + LANES)
    for entry in range(len(flat)):
        out[entry] = flat[entry]
    out[len(flat) :].fill(0.0)
    return out


@compiled
def _gauss_seidel(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    n_states, width = guess.shape
    change, sums, current = np.empty((n_states, width)), np.zeros(LANES), _padded(guess)
    for state in range(n_states):
        inverse = 1.0 / diagonal[state]
        for first in range(0, width, LANES):
            here = state * width + first
            total = scale(-shift, load(current, here))
            for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                total = add_scaled(total, rates[edge], load(current, columns[edge] * width + first))
            store(sums, 0, total)
            for lane in range(min(LANES, width - first)):
                step = (sums[lane] + (rhs[state, first + lane] if len(rhs) else 0.0)) * inverse
                change[state, first + lane] = step
                current[np.uint64(here + lane)] += step
    return change


@compiled
def _gauss_seidel_narrow(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    """Do the same for up to four columns, where most of the lanes would be wasted."""
    n_states, width = guess.shape
    change, sums, current = np.empty((n_states, width)), np.zeros(4), _padded(guess)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for state in range(n_states):
        a = b = c = d = 0.0
        edges = range(np.uint64(starts[state]), np.uint64(starts[state + 1]))
        if width == 1:
            for edge in edges:
                a += rates[edge] * current[np.uint64(columns[edge])]
        else:
            for edge in edges:
                at, rate = np.uint64(columns[edge] * width), rates[edge]
                a, b = a + rate * current[at], b + rate * current[at + one]
                c, d = c + rate * current[at + two], d + rate * current[at + three]
        sums[0], sums[1], sums[2], sums[3], inverse = a, b, c, d, 1.0 / diagonal[state]
        for lane in range(width):
            here = np.uint64(state * width + lane)
            step = (sums[lane] - shift * current[here] + (rhs[state, lane] if len(rhs) else 0.0)) * inverse
            change[state, lane] = step
            current[here] += step
    return change


def correction(generator: Sparse, shift: float, diagonal: Array, guess: Array, rhs: Array | None) -> Array:
    """Do what `kernels_numpy.correction` does, by Gauss-Seidel, which needs about half the iterations."""
    given = np.empty((0, 0)) if rhs is None else np.ascontiguousarray(rhs)
    parts = (generator.indptr, generator.indices, generator.data)
    relax = _gauss_seidel_narrow if guess.shape[1] <= 4 else _gauss_seidel
    return relax(*parts, shift, diagonal, np.ascontiguousarray(guess), given)


@compiled
def drift(starts: Array, target: Array, rate: Array, values: Array, column: Array, bonus: Array) -> Array:
    """Do what `kernels_numpy.drift` does."""
    n_states, width = values.shape
    out, sums, padded = np.empty((n_states, width)), np.zeros(LANES), _padded(values)
    for state in range(n_states):
        edges = range(np.uint64(starts[state]), np.uint64(starts[state + 1]))
        for first in range(0, width, LANES):
            here = load(padded, state * width + first)
            total, leaving = scale(0.0, here), 0.0
            for edge in edges:
                total = add_scaled(total, rate[edge], load(padded, target[edge] * width + first))
                leaving += rate[edge]
            store(sums, 0, add_scaled(total, -leaving, here))
            for lane in range(min(LANES, width - first)):
                out[state, first + lane] = sums[lane]
        for edge in edges:
            out[state, column[edge]] += rate[edge] * bonus[edge]
    return out
