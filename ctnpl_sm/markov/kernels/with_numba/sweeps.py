"""Uniformization of a whole chain, with a lane for each origin."""

import math
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import ROUGH, Lanes, Steps
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    aligned,
    compiled,
    dot,
    inner,
    lanes_of,
    load,
    multiply,
    positive,
    scale,
    store,
)

RECURSION_MEAN = 600.0  # above it exp(-mean) nears underflow, and each weight is taken from its log
_FEW_EDGES = 4_000  # up to which a vector for each stays in the cache
_KEPT, _BOOKED = 8, 64  # terms of a reverse sweep, and edges, that are credited to the directions together


def lanes(n_states: int, itemsize: int) -> int:
    """Give the number of origins pushed at once."""
    return LANES * 8 // itemsize


@inner
def _push(steps: Steps, power: Array, out: Array) -> None:
    lanes = lanes_of(out)
    stay, starts, source, step = steps.stay, steps.in_starts, steps.in_state, steps.in_step
    for state in range(len(stay)):
        total = scale(stay[state], load(power, lanes * state))
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total = add_scaled(total, step[edge], load(power, lanes * source[edge]))
        store(out, lanes * state, total)


@inner
def _push_tangent(steps: Steps, direction: int, power: Array, tangent: Array, out: Array) -> None:
    lanes = lanes_of(out)
    stay, starts, source, step = steps.stay, steps.in_starts, steps.in_state, steps.in_step
    stay_change, change = steps.stay_change[direction], steps.in_change[direction]
    for state in range(len(stay)):
        carried = scale(stay[state], load(tangent, lanes * state))
        fresh = scale(stay_change[state], load(power, lanes * state))
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            carried = add_scaled(carried, step[edge], load(tangent, lanes * source[edge]))
            fresh = add_scaled(fresh, change[edge], load(power, lanes * source[edge]))
        store(out, lanes * state, add_scaled(carried, 1.0, fresh))


@inner
def _pull(steps: Steps, power: Array, adjoint: Array, out: Array, gradient: Array) -> None:
    lanes = lanes_of(out)
    stay, starts, target, step = steps.stay, steps.out_starts, steps.out_state, steps.out_step
    for state in range(len(stay)):
        mass, here = load(power, lanes * state), load(adjoint, lanes * state)
        total, staying = scale(stay[state], here), dot(mass, here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            there = load(adjoint, lanes * target[edge])
            total = add_scaled(total, step[edge], there)
            gradient[edge] += dot(mass, there) - staying
        store(out, lanes * state, total)


@inner
def _pull_by_lane(steps: Steps, power: Array, adjoint: Array, out: Array, by_lane: Array) -> None:
    """Do as `_pull`, but leave the lanes of the gradient to be added up later."""
    stay, starts, target, step, lanes = steps.stay, steps.out_starts, steps.out_state, steps.out_step, lanes_of(out)
    for state in range(len(stay)):
        mass, here = load(power, lanes * state), load(adjoint, lanes * state)
        total = scale(stay[state], here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            there, at = load(adjoint, lanes * target[edge]), lanes * np.int64(edge)
            total = add_scaled(total, step[edge], there)
            store(by_lane, at, add_scaled(load(by_lane, at), 1.0, multiply(mass, add_scaled(there, -1.0, here))))
        store(out, lanes * state, total)


@compiled
def _is_enough_on_average(
    powers: Array, size: int, weight: Array, position: Array, total: Array, longest: float, accuracy: float
) -> bool:
    lanes, growth, power, before = lanes_of(powers), len(powers) / (2 * longest), powers[-1], powers[-2]
    if accuracy < ROUGH or growth < 1:
        return False
    room = accuracy * len(total)
    for pair in range(len(total)):
        room -= weight[pair] / total[pair] * power[np.uint64(position[pair])]
    if not room >= 0:
        return False
    sums, excess = scale(0.0, load(power, 0)), np.empty(lanes, powers.dtype)
    for at in range(0, size * lanes, lanes):
        sums = add_scaled(sums, 1.0, positive(add_scaled(load(power, at), -growth, load(before, at))))
    store(excess, 0, sums)
    for pair in range(len(total)):
        room -= weight[pair] / total[pair] * 2 * excess[position[pair] % lanes]
    return room >= 0


@inner
def _tail(r: int, mean: float) -> float:
    """Add up the Poisson weights after the r-th, relative to it."""
    term = total = mean / (r + 1)
    while term > 1e-8 * total:
        r += 1
        term *= mean / (r + 1)
        total += term
    return total


@inner
def _poisson_weights(r: int, mean: Array, longest: float, poisson: Array) -> None:
    """Fill in the r-th weights: by recursion, unless the first ones underflow."""
    weight = poisson[r]
    if r == 0 or longest > RECURSION_MEAN:
        log_factorial = math.lgamma(r + 1.0)
        for pair in range(len(mean)):
            weight[pair] = math.exp((r * math.log(mean[pair]) if r else 0.0) - mean[pair] - log_factorial)
    else:
        previous, inverse = poisson[r - 1], 1.0 / r
        for pair in range(len(mean)):
            weight[pair] = previous[pair] * mean[pair] * inverse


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
        _poisson_weights(r, mean, longest, poisson)
        for pair in range(len(mean)):
            total[pair] += weight[pair] * power[np.uint64(position[pair])]
        if r <= longest:
            continue
        is_done = True
        for pair in range(len(mean)):
            if weight[pair] > accuracy * total[pair] * (1 - mean[pair] / (r + 1)):
                is_done = False
                break
        if is_done or _is_enough_on_average(
            powers[: r + 1], len(steps.stay), weight, position, total, longest, accuracy
        ):
            tail = 0.0
            for pair in range(len(mean)):
                tail = tail if pair and mean[pair] == mean[pair - 1] else _tail(r, mean[pair])
                rest = weight[pair] * tail
                weight[pair] += rest
                total[pair] += rest * power[np.uint64(position[pair])]
            return r + 1
    return 0


@inner
def _pull_and_keep(steps: Steps, adjoint: Array, out: Array, kept: Array, term: int) -> None:
    lanes = lanes_of(out)
    stay, starts, target, step = steps.stay, steps.out_starts, steps.out_state, steps.out_step
    for state in range(len(stay)):
        here = load(adjoint, lanes * state)
        store(kept, (state * _KEPT + term) * lanes, here)
        total = scale(stay[state], here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total = add_scaled(total, step[edge], load(adjoint, lanes * target[edge]))
        store(out, lanes * state, total)


@inner
def _overlap(mass: Array, kept: Array, state: int, count: int) -> Any:
    """Sum the products of two series, lane by lane. Two running sums hide each other's latency."""
    lanes = lanes_of(mass)
    at = state * _KEPT * lanes
    even = odd = scale(0.0, load(mass, 0))
    for term in range(0, count * lanes, 2 * lanes):
        even = add_scaled(even, 1.0, multiply(load(mass, term), load(kept, at + term)))
        odd = add_scaled(odd, 1.0, multiply(load(mass, term + lanes), load(kept, at + term + lanes)))
    return add_scaled(even, 1.0, odd)


@inner
def _book(changes: Array, gains: Array, first: int, count: int, sums: Array) -> None:
    """Add some edges' gains, times their changes, to each direction's sums."""
    lanes = lanes_of(gains)
    for n in range(0, len(sums), 2):
        other = min(n + 1, len(sums) - 1)
        a, b = load(sums, n * lanes), load(sums, other * lanes)
        for edge in range(count):
            gain, row = load(gains, edge * lanes), np.uint64(first + edge)
            a, b = add_scaled(a, changes[row, np.uint64(n)], gain), add_scaled(b, changes[row, np.uint64(other)], gain)
        store(sums, n * lanes, a)
        store(sums, other * lanes, b)


@compiled
def _credit(steps: Steps, powers: Array, kept: Array, sums: Array) -> None:
    """Add some terms' part to the slopes, by direction and lane."""
    lanes, first, count = lanes_of(kept), 0, 0
    mass, gains = aligned(_KEPT, lanes, kept), aligned(_BOOKED, lanes, kept)
    mass.fill(0.0)
    for state in range(len(steps.stay)):
        for term in range(len(powers)):
            store(mass, term * lanes, load(powers, term * powers.shape[1] + state * lanes))
        staying = _overlap(mass, kept, state, len(powers))
        for edge in range(np.uint64(steps.out_starts[state]), np.uint64(steps.out_starts[state + 1])):
            there = _overlap(mass, kept, steps.out_state[edge], len(powers))
            store(gains, count * lanes, add_scaled(there, -1.0, staying))
            count += 1
            if count == _BOOKED:
                _book(steps.out_change, gains, first, count, sums)
                first, count = first + count, 0
    _book(steps.out_change, gains, first, count, sums)


def sweep(steps: Steps, batches: Lanes, chosen: Array, means: Array, weights: Array, terms: int, *more: object) -> Any:
    """Do what `with_numpy.sweep` does. Where each pair has a lane, one reverse sweep serves every direction."""
    # Rows a whole number of pages apart would collide in the cache.
    width, first = len(steps.stay) * lanes(0, steps.stay.itemsize) + 144, 2 + _KEPT * batches.by_pair
    room = aligned.py_func(first + terms, width, steps.stay)  # type: ignore[attr-defined]  # NumPy asks for huge pages
    return _sweep(steps, batches, chosen, means, weights, room[:2], room[2:first], room[first:], *more)


@compiled
def _reverse(
    steps: Steps,
    position: Array,
    seeds: Array,
    powers: Array,
    poisson: Array,
    work: Array,
    kept: Array,
    by_lane: Array,
    sums: Array,
    gradient: Array,
) -> None:
    """Carry one batch's seeds back through its series. The slopes go to `by_lane` or `sums`, or else to `gradient`."""
    used = len(powers)
    for r in range(used - 1, 0, -1):
        adjoint, weight = work[r % 2], poisson[r]
        for pair in range(len(position)):
            adjoint[np.uint64(position[pair])] += weight[pair] * seeds[pair]
        if len(by_lane):
            _pull_by_lane(steps, powers[r - 1], adjoint, work[1 - r % 2], by_lane)
            continue
        if not len(sums):
            _pull(steps, powers[r - 1], adjoint, work[1 - r % 2], gradient)
            continue
        _pull_and_keep(steps, adjoint, work[1 - r % 2], kept, (r - 1) % _KEPT)
        if (r - 1) % _KEPT == 0:
            _credit(steps, powers[r - 1 : min(r - 1 + _KEPT, used - 1)], kept, sums)


@compiled
def _forward(
    steps: Steps, direction: int, position: Array, powers: Array, poisson: Array, work: Array, slope: Array
) -> None:
    """Carry one direction of change forward through a batch's series."""
    work.fill(0.0)
    for r in range(1, len(powers)):
        tangent, weight = work[r % 2], poisson[r]
        _push_tangent(steps, direction, powers[r - 1], work[1 - r % 2], tangent)
        for pair in range(len(position)):
            slope[pair] += weight[pair] * tangent[np.uint64(position[pair])]


@compiled
def _sweep(
    steps: Steps,
    batches: Lanes,
    chosen: Array,
    means: Array,
    weights: Array,
    work: Array,
    kept: Array,
    powers: Array,
    accuracy: float,
    probability: Array,
    gradient: Array,
    slopes: Array,
) -> Array:
    lanes, terms = lanes_of(steps.stay), len(powers)
    sums = aligned(len(slopes) if batches.by_pair else 0, lanes, steps.stay)
    by_lane = aligned(len(gradient) + 1 if len(weights) and len(gradient) <= _FEW_EDGES else 0, lanes, steps.stay)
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
                powers[0, origin * lanes + lane] = 1.0
        used = _series(steps, position, means[first:last], accuracy, powers, poisson, total)
        done[number] = used > 0
        if used and (len(weights) or len(sums)):
            for pair in range(len(total) if len(weights) else 0):
                seeds[pair] = weights[first + pair] / total[pair] if total[pair] > 1e-290 else 0.0
            work.fill(0.0)
            sums.fill(0.0)
            by_lane.fill(0.0)
            _reverse(steps, position, seeds, powers[:used], poisson, work, kept, by_lane, sums, gradient)
            by_lane[len(gradient) :] = 1.0
            for edge in range(len(by_lane) - 1):
                gradient[edge] += dot(load(by_lane, edge * lanes), load(by_lane, len(gradient) * lanes))
            for direction in range(len(sums)):
                for pair in range(len(total)):
                    slopes[direction, first + pair] = sums[direction, pair]
        for direction in range(len(sums), len(slopes)):
            _forward(steps, direction, position, powers[:used], poisson, work, slopes[direction, first:last])
    return done
