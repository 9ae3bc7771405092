"""The inner loops, compiled. `with_numpy` is the readable twin, and documents them.

A batch of vectors is a flat array with the lanes of each state side by side.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels.simd import LANES, add_scaled, compiled, dot, load, multiply, scale, store
from ctnpl_sm.markov.kernels.sweep_inputs import ChainSums, Lanes, Steps, Subchains
from ctnpl_sm.markov.linear.plans import Band

_KEPT = 12  # terms of a reverse sweep that are credited to the directions together


def lanes(n_states: int) -> int:
    """Give the number of origins pushed at once."""
    return LANES


@compiled
def _aligned(rows: int, width: int, like: Array) -> Array:
    """Allocate rows that start on cache lines, since a load across two lines costs double."""
    raw = np.empty(rows * width + 16, like.dtype)
    skip = (64 - np.int64(raw.ctypes.data) % 64) % 64 // raw.itemsize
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
def _pull_and_keep(steps: Steps, adjoint: Array, out: Array, kept: Array, term: int) -> None:
    stay, starts, target, step = steps.stay, steps.out_starts, steps.out_state, steps.out_step
    for state in range(len(stay)):
        here = load(adjoint, LANES * state)
        store(kept, (state * _KEPT + term) * LANES, here)
        total = scale(stay[state], here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total = add_scaled(total, step[edge], load(adjoint, LANES * target[edge]))
        store(out, LANES * state, total)


@compiled
def _overlap(mass: Array, kept: Array, state: int) -> Any:
    """Sum the products of two series, lane by lane. Two running sums hide each other's latency."""
    at = state * _KEPT * LANES
    even = odd = scale(0.0, load(mass, 0))
    for term in range(0, _KEPT * LANES, 2 * LANES):
        even = add_scaled(even, 1.0, multiply(load(mass, term), load(kept, at + term)))
        odd = add_scaled(odd, 1.0, multiply(load(mass, term + LANES), load(kept, at + term + LANES)))
    return add_scaled(even, 1.0, odd)


@compiled
def _credit(steps: Steps, powers: Array, kept: Array, mass: Array, sums: Array) -> None:
    """Add some terms' part to the slopes, by direction and lane."""
    mass.fill(0.0)
    for state in range(len(steps.stay)):
        for term in range(len(powers)):
            store(mass, term * LANES, load(powers, term * powers.shape[1] + state * LANES))
        staying = _overlap(mass, kept, state)
        for edge in range(np.uint64(steps.out_starts[state]), np.uint64(steps.out_starts[state + 1])):
            gain = add_scaled(_overlap(mass, kept, steps.out_state[edge]), -1.0, staying)
            for n in range(len(sums)):
                store(sums, n * LANES, add_scaled(load(sums, n * LANES), steps.out_change[edge, n], gain))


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
    """Do what `with_numpy.sweep` does. Where each pair has a lane, one reverse sweep serves every direction."""
    width = len(steps.stay) * LANES + 144  # rows a whole number of pages apart would collide in the cache
    powers, work = _aligned(terms, width, steps.stay), _aligned(2, width, steps.stay)
    kept, mass = _aligned(_KEPT * batches.by_pair, width, steps.stay), _aligned(_KEPT, LANES, steps.stay)
    sums = _aligned(len(slopes) if batches.by_pair else 0, LANES, steps.stay)
    kept.fill(0.0)
    most = 0
    for batch in chosen:
        most = max(most, batches.starts[batch + 1] - batches.starts[batch])
    poisson, seeds = np.empty((terms, most)), np.ones(most)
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
        if used and (len(weights) or len(sums)):
            for pair in range(len(total) if len(weights) else 0):
                seeds[pair] = weights[first + pair] / total[pair] if total[pair] > 1e-290 else 0.0
            work.fill(0.0)
            sums.fill(0.0)
            for r in range(used - 1, 0, -1):
                adjoint, weight = work[r % 2], poisson[r]
                for pair in range(len(total)):
                    adjoint[np.uint64(position[pair])] += weight[pair] * seeds[pair]
                if not len(sums):
                    _pull(steps, powers[r - 1], adjoint, work[1 - r % 2], gradient)
                    continue
                _pull_and_keep(steps, adjoint, work[1 - r % 2], kept, (r - 1) % _KEPT)
                if (r - 1) % _KEPT == 0:
                    _credit(steps, powers[r - 1 : min(r - 1 + _KEPT, used - 1)], kept, mass, sums)
            for direction in range(len(sums)):
                for pair in range(len(total)):
                    slopes[direction, first + pair] = sums[direction, pair]
        for direction in range(len(sums), len(slopes)):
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
    """Do what `with_numpy.correction` does, by Gauss-Seidel, which needs about half the iterations."""
    given = np.empty((0, 0)) if rhs is None else np.ascontiguousarray(rhs)
    parts = (generator.indptr, generator.indices, generator.data)
    relax = _gauss_seidel_narrow if guess.shape[1] <= 4 else _gauss_seidel
    return relax(*parts, shift, diagonal, np.ascontiguousarray(guess), given)


@compiled
def drift(starts: Array, target: Array, rate: Array, values: Array, column: Array, bonus: Array) -> Array:
    """Do what `with_numpy.drift` does."""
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


RECURSION_MEAN = 600.0  # above it exp(-mean) nears underflow, and each weight is taken from its log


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
                for link in range(len(edge)):
                    for direction in range(len(slope)):
                        slope[direction] += by_link[link] * d_rates[np.uint64(edge[link]), direction]
                for n in range(len(state)):
                    for direction in range(len(slope)):
                        slope[direction] -= by_node[n] * d_exits[np.uint64(state[n]), direction]
            continue
        for direction in range(d_rates.shape[1]):  # with many pairs, a forward sweep for each direction is quicker
            tangent, following = np.zeros(len(state)), np.zeros(len(state))
            for r in range(1, len(powers)):
                for n in range(len(state)):
                    following[n] = stay[n] * tangent[n] - d_exits[state[n], direction] / eta * powers[r - 1, n]
                for link in range(len(edge)):
                    following[node[link]] += (
                        step[link] * tangent[source[link]]
                        + d_rates[edge[link], direction] / eta * powers[r - 1, source[link]]
                    )
                tangent, following = following, tangent
                for pair in range(len(total)):
                    sums.slopes[pair0 + pair, direction] += poisson[r, pair] * tangent[ends[pair]]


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


@compiled
def _factor_band(
    starts: Array, columns: Array, entries: Array, shift: Array, band: Band, first: int, last: int
) -> tuple[Array, Array, Array]:
    """Eliminate row by row. Row i holds columns from i − lower on, with its multipliers before the diagonal."""
    size, lower = last - first, band.lower
    width = 2 * lower + band.upper + 1
    flat, top = np.zeros(size * width + LANES), np.zeros(width + LANES)  # with room for a vector past the end
    rows, pivots = flat[: size * width].reshape(size, width), np.arange(size)
    reach = np.zeros(size, dtype=np.int64)  # the last column in use, which spares most of the band
    for i in range(size):
        state = band.order[first + i]
        rows[i, lower], reach[i] = shift[state], i
        for entry in range(starts[state], starts[state + 1]):
            j = band.position[columns[entry]] - first
            rows[i, j - i + lower] -= entries[entry]
            reach[i] = max(reach[i], j)
    for k in range(size):
        below, best = min(k + lower + 1, size), k
        for i in range(k + 1, below):
            if abs(rows[i, k - i + lower]) > 4 * abs(rows[best, k - best + lower]):
                best = i
        if best != k:
            for j in range(k, max(reach[k], reach[best]) + 1):
                rows[k, j - k + lower], rows[best, j - best + lower] = (
                    rows[best, j - best + lower],
                    rows[k, j - k + lower],
                )
            pivots[k], reach[k], reach[best] = best, reach[best], reach[k]
        inverse, count = 1.0 / rows[k, lower], reach[k] - k if lower else 0
        rows[k, lower] = inverse
        for j in range(count):
            top[np.uint64(j)] = flat[np.uint64(k * width + lower + 1 + j)]
        for i in range(k + 1, below):
            at = i * width + k - i + lower
            if flat[np.uint64(at)] != 0.0:
                factor = flat[np.uint64(at)] * inverse
                flat[np.uint64(at)], reach[np.uint64(i)] = factor, max(reach[np.uint64(i)], k + count)
                for j in range(0, count, LANES):
                    store(flat, at + 1 + j, add_scaled(load(flat, at + 1 + j), -factor, load(top, j)))
        for j in range(count):
            top[np.uint64(j)] = 0.0
    return rows, pivots, reach


@compiled
def _solve_band(rows: Array, pivots: Array, reach: Array, lower: int, order: Array, rhs: Array, out: Array) -> None:
    size, width = len(rows), rhs.shape[1]
    work, spare = np.zeros(size * LANES), np.zeros(LANES)
    for first in range(0, width, LANES):
        used = min(LANES, width - first)
        for i in range(size):
            for lane in range(used):
                work[np.uint64(i * LANES + lane)] = rhs[np.uint64(order[i]), np.uint64(first + lane)]
        for k in range(size if lower else 0):
            here = load(work, pivots[k] * LANES)
            store(work, pivots[k] * LANES, load(work, k * LANES))
            store(work, k * LANES, here)
            for i in range(k + 1, min(k + lower + 1, size)):
                factor = rows[np.uint64(i), np.uint64(k - i + lower)]
                if factor != 0.0:
                    store(work, i * LANES, add_scaled(load(work, i * LANES), -factor, here))
        for k in range(size - 1, -1, -1):
            total, row = load(work, k * LANES), rows[k]
            for j in range(reach[k] - k, 0, -1):
                entry = row[np.uint64(lower + j)]
                if entry != 0.0:
                    total = add_scaled(total, -entry, load(work, (k + j) * LANES))
            total = scale(row[lower], total)
            store(work, k * LANES, total)
            store(spare, 0, total)
            for lane in range(used):
                out[np.uint64(order[k]), np.uint64(first + lane)] = spare[lane]


def factor_band(matrix: Sparse, shift: Array, band: Band, first: int, last: int) -> Callable[[Array, Array], None]:
    """Do what `with_numpy.factor_band` does, skipping the zeros within the band."""
    factors = _factor_band(matrix.indptr, matrix.indices, matrix.data, shift, band, first, last)
    solve = partial(_solve_band, *factors, band.lower, band.order[first:last])
    solve(np.empty((0, 0)), np.empty((0, 0)))  # compile now, while a failure can still fall back
    return solve


_TILE = 32  # lanes whose numbers stay in the first cache through a whole series


@compiled
def _tile(source: Array, first: int, out: Array) -> None:
    """Copy some lanes of an array whose last axis is the lanes, padded with zeros."""
    count = min(_TILE, source.shape[1] - first)
    for row in range(len(source)):
        for lane in range(_TILE):
            out[row * _TILE + lane] = source[row, first + lane] if lane < count else 0.0


@compiled
def _untile(tile: Array, first: int, out: Array) -> None:
    for row in range(len(out)):
        for lane in range(min(_TILE, out.shape[1] - first)):
            out[row, first + lane] = tile[row * _TILE + lane]


@compiled
def _step_lanes(origin: Array, target: Array, rates: Array, width: int, now: Array, out: Array) -> None:
    """Multiply a tile by its Z."""
    for at in range(0, len(now), LANES):
        store(out, at, load(now, at))
    for edge in range(len(origin)):
        own, source, sink = (edge * width * _TILE, origin[edge] * width * _TILE, target[edge] * width * _TILE)
        for lane in range(0, _TILE, LANES):
            rate, held = load(rates, own + lane), load(now, source + lane)
            for column in range(width):
                at = column * _TILE + lane
                flow = multiply(load(rates, own + at), held)
                if column:
                    flow = add_scaled(flow, 1.0, multiply(rate, load(now, source + at)))
                store(out, sink + at, add_scaled(load(out, sink + at), 1.0, flow))
                store(out, source + at, add_scaled(load(out, source + at), -1.0, flow))


@compiled
def run_series(origin: Array, target: Array, rates: Array, weights: Array, state: Array) -> Array:
    """Sum a series for lanes that each have their own rates."""
    size, width, n_lanes = state.shape
    out, own = np.empty((size * width, n_lanes)), _aligned(1, max(len(origin), 1) * width * _TILE, rates)[0]
    work = _aligned(3, size * width * _TILE, rates)
    total, now, then = work[0], work[1], work[2]
    for first in range(0, n_lanes, _TILE):
        _tile(rates.reshape(len(origin) * width, n_lanes), first, own)
        _tile(state.reshape(size * width, n_lanes), first, now)
        total[:] = 0.0
        for term in range(len(weights)):
            if term:
                _step_lanes(origin, target, own, width, now, then)
                now, then = then, now
            for at in range(0, len(now), LANES):
                store(total, at, add_scaled(load(total, at), weights[term], load(now, at)))
        _untile(total, first, out)
    return out.reshape(size, width, n_lanes)


@compiled
def retrace_series(
    origin: Array, target: Array, rates: Array, weights: Array, state: Array, adjoint: Array
) -> tuple[Array, Array]:
    """Carry a gradient in that sum back to the lanes' starts and rates."""
    out, by_edge = np.empty(state.shape), np.empty(rates.shape)
    powers, work = _aligned(len(weights) - 1, len(state) * _TILE, rates), _aligned(3, len(state) * _TILE, rates)
    edges = _aligned(2, max(len(origin), 1) * _TILE, rates)
    seed, back, then, own, sums = work[0], work[1], work[2], edges[0], edges[1]
    for first in range(0, state.shape[1], _TILE):
        _tile(rates, first, own)
        _tile(state, first, powers[0])
        _tile(adjoint, first, seed)
        for term in range(1, len(powers)):
            _step_lanes(origin, target, own, 1, powers[term - 1], powers[term])
        sums[:] = 0.0
        for at in range(0, len(seed), LANES):
            store(back, at, scale(weights[-1], load(seed, at)))
        for term in range(len(powers) - 1, -1, -1):
            power = powers[term]
            for at in range(0, len(seed), LANES):
                store(then, at, add_scaled(load(back, at), weights[term], load(seed, at)))
            for edge in range(len(origin)):
                for lane in range(0, _TILE, LANES):
                    at, source = edge * _TILE + lane, origin[edge] * _TILE + lane
                    gain = add_scaled(load(back, target[edge] * _TILE + lane), -1.0, load(back, source))
                    store(sums, at, add_scaled(load(sums, at), 1.0, multiply(load(power, source), gain)))
                    store(then, source, add_scaled(load(then, source), 1.0, multiply(load(own, at), gain)))
            back, then = then, back
        _untile(back, first, out)
        _untile(sums, first, by_edge)
    return out, by_edge


@compiled
def invert_blocks(starts: Array, columns: Array, data: Array, diagonal: Array, blocks: Array, out: Array) -> None:
    """Invert diagonal blocks by Gauss-Jordan elimination in place, with partial pivoting."""
    size = out.shape[1]
    pivots, lead = np.empty(size, np.int64), np.empty(size)
    for number in range(len(blocks)):
        own, first = out[number], blocks[number] * size
        own[:] = 0.0
        for row in range(size):
            own[row, row] = diagonal[first + row]
            for entry in range(starts[first + row], starts[first + row + 1]):
                own[row, columns[entry] - first] -= data[entry]
        for step in range(size):
            best = step
            for row in range(step + 1, size):
                best = row if abs(own[row, step]) > abs(own[best, step]) else best
            pivots[step], factor = best, 1 / own[best, step] if own[best, step] else np.nan
            own[best, step] = 1.0
            for column in range(size):
                lead[column], own[best, column] = own[best, column] * factor, own[step, column]
            for row in range(size):
                weight, own[row, step] = own[row, step], 0.0
                if weight:
                    for column in range(size):
                        own[row, column] -= weight * lead[column]
            for column in range(size):
                own[step, column] = lead[column]
        for step in range(size - 1, -1, -1):
            if pivots[step] != step:
                for row in range(size):
                    own[row, step], own[row, pivots[step]] = own[row, pivots[step]], own[row, step]
