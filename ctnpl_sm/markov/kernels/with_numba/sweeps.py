"""Uniformization of a whole chain, with a lane for each origin.

The module `with_numpy` defines the matrix Z and a power, a tangent and an adjoint. Here each of those three is a flat
array in which the lanes of each state lie side by side. A pair's `position` is its place in such an array.

The derivatives along the directions come in one of two ways. If pairs share lanes, each direction takes a forward
sweep. If each pair has a lane of its own, one reverse sweep serves every direction. It finds each edge's *gain*, which
is the derivative of a lane's probability in the edge's entry of Z. A slope is then the sum over the edges of the gain
times the edge's change.
"""

import math
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.sweep_inputs import ROUGH, Lanes, Steps
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    SPARE_NUMBERS,
    accumulate_products,
    add_scaled,
    aligned,
    aligned_within,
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

# Up to this Poisson mean, each weight is computed from the one before. Above it the first weight, exp(−mean), nears
# underflow, so each weight is computed from its log.
RECURSION_MEAN = 600.0
# Up to this many edges, a vector for each edge stays in the cache, so the gradient is accumulated lane by lane.
_MAX_CACHED_EDGES = 4_000
# The terms of a reverse sweep whose adjoints are kept, so that their gains are computed together.
_KEPT_TERMS = 8
# The edges whose gains are collected before they are added to the slopes together.
_BOOKED_EDGES = 64
# The numbers that pad each stored power, because rows a whole number of pages apart would collide in the cache.
_ROW_PADDING = 144


def lanes(n_states: int, itemsize: int) -> int:
    """Return the number of origins in a batch, which is the lanes in a vector of numbers of `itemsize` bytes."""
    return LANES * 8 // itemsize


@inner
def _push(steps: Steps, power: Array, out: Array) -> None:
    """Write the next power, ``power Z``, into `out`."""
    n_lanes = lanes_of(out)
    stay = steps.stay
    starts = steps.in_starts
    source = steps.in_state
    step = steps.in_step
    for state in range(len(stay)):
        total = scale(stay[state], load(power, n_lanes * state))
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total = add_scaled(total, step[edge], load(power, n_lanes * source[edge]))
        store(out, n_lanes * state, total)


@inner
def _push_tangent(steps: Steps, direction: int, power: Array, tangent: Array, out: Array) -> None:
    """Write the next tangent, ``tangent Z + power dZ``, into `out`. Here dZ is the change in Z along one direction."""
    n_lanes = lanes_of(out)
    stay = steps.stay
    starts = steps.in_starts
    source = steps.in_state
    step = steps.in_step
    stay_change = steps.stay_change[direction]
    step_change = steps.in_change[direction]
    for state in range(len(stay)):
        from_tangent = scale(stay[state], load(tangent, n_lanes * state))
        from_change = scale(stay_change[state], load(power, n_lanes * state))
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            from_tangent = add_scaled(from_tangent, step[edge], load(tangent, n_lanes * source[edge]))
            from_change = add_scaled(from_change, step_change[edge], load(power, n_lanes * source[edge]))
        store(out, n_lanes * state, add_scaled(from_tangent, 1.0, from_change))


@inner
def _pull(steps: Steps, power: Array, adjoint: Array, out: Array, gradient: Array) -> None:
    """Write the earlier adjoint, ``Z adjoint``, into `out`, and add this term's part to each edge's `gradient`.

    That part is the power at the edge's origin times the rise in the adjoint along the edge, summed over the lanes.
    """
    n_lanes = lanes_of(out)
    stay = steps.stay
    starts = steps.out_starts
    target = steps.out_state
    step = steps.out_step
    for state in range(len(stay)):
        mass = load(power, n_lanes * state)
        adjoint_here = load(adjoint, n_lanes * state)
        total = scale(stay[state], adjoint_here)
        by_diagonal = dot(mass, adjoint_here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            adjoint_there = load(adjoint, n_lanes * target[edge])
            total = add_scaled(total, step[edge], adjoint_there)
            gradient[edge] += dot(mass, adjoint_there) - by_diagonal
        store(out, n_lanes * state, total)


@inner
def _pull_by_lane(steps: Steps, power: Array, adjoint: Array, out: Array, by_lane: Array) -> None:
    """Write the earlier adjoint, ``Z adjoint``, into `out`, and add this term's part of the gradient to `by_lane`.

    `by_lane` has a row of running sums for each edge, one for every two lanes. The caller adds up each row at the end.
    """
    stay = steps.stay
    starts = steps.out_starts
    target = steps.out_state
    step = steps.out_step
    n_lanes = lanes_of(out)
    for state in range(len(stay)):
        mass = load(power, n_lanes * state)
        adjoint_here = load(adjoint, n_lanes * state)
        total = scale(stay[state], adjoint_here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            adjoint_there = load(adjoint, n_lanes * target[edge])
            total = add_scaled(total, step[edge], adjoint_there)
            rise = add_scaled(adjoint_there, -1.0, adjoint_here)
            accumulate_products(by_lane, n_lanes // 2 * np.int64(edge), mass, rise)
        store(out, n_lanes * state, total)


@compiled
def _is_enough_on_average(
    powers: Array, n_states: int, weight: Array, position: Array, total: Array, largest_mean: float, accuracy: float
) -> bool:
    """Return whether a rough series' remaining terms are within `accuracy` of the probabilities, on average over pairs.

    The function of the same name in `with_numpy` derives the bound. `weight` is each pair's last Poisson weight, and
    `total` is its sum so far.
    """
    n_lanes = lanes_of(powers)
    growth = len(powers) / (2 * largest_mean)
    power = powers[-1]
    previous_power = powers[-2]
    if accuracy < ROUGH or growth < 1:
        return False
    # The pairs' relative errors are taken from their joint allowance in two parts, of which the first is cheaper.
    allowance = accuracy * len(total)
    for pair in range(len(total)):
        allowance -= weight[pair] / total[pair] * power[np.uint64(position[pair])]
    if not allowance >= 0:
        return False
    excess = scale(0.0, load(power, 0))
    excess_by_lane = np.empty(n_lanes, powers.dtype)
    for offset in range(0, n_states * n_lanes, n_lanes):
        excess = add_scaled(
            excess, 1.0, positive(add_scaled(load(power, offset), -growth, load(previous_power, offset)))
        )
    store(excess_by_lane, 0, excess)
    for pair in range(len(total)):
        allowance -= weight[pair] / total[pair] * 2 * excess_by_lane[position[pair] % n_lanes]
    return allowance >= 0


@inner
def _tail(r: int, mean: float) -> float:
    """Return the sum of the Poisson weights after the r-th, divided by the r-th."""
    term = total = mean / (r + 1)
    while term > 1e-8 * total:
        r += 1
        term *= mean / (r + 1)
        total += term
    return total


@inner
def _poisson_weights(r: int, mean: Array, largest_mean: float, poisson: Array) -> None:
    """Write each pair's r-th Poisson weight into row r of `poisson`, whose earlier rows must be filled in."""
    weight = poisson[r]
    if r == 0 or largest_mean > RECURSION_MEAN:
        log_factorial = math.lgamma(r + 1.0)
        for pair in range(len(mean)):
            weight[pair] = math.exp((r * math.log(mean[pair]) if r else 0.0) - mean[pair] - log_factorial)
    else:
        previous_weight = poisson[r - 1]
        inverse_r = 1.0 / r
        for pair in range(len(mean)):
            weight[pair] = previous_weight[pair] * mean[pair] * inverse_r


@compiled
def _series(
    steps: Steps, position: Array, mean: Array, accuracy: float, powers: Array, poisson: Array, total: Array
) -> int:
    """Sum one batch's series until its pairs are accurate. Return the number of terms, or 0 if the rows ran out.

    Parameters
    ----------
    steps : Steps
    position, mean : ndarray, shape (n_pairs,)
        Each pair's place in a power, and its Poisson mean.
    accuracy : float
        The relative error that is allowed in a probability.
    powers : ndarray
        A row for each term. The first holds the starting distributions, and the others receive the powers.
    poisson : ndarray
        Receives the Poisson weights, by term and pair.
    total : ndarray, shape (n_pairs,)
        Receives the probabilities.
    """
    largest_mean = 0.0
    for pair in range(len(mean)):
        largest_mean = max(largest_mean, mean[pair])
        total[pair] = 0.0
    for r in range(len(powers)):
        power = powers[r]
        weight = poisson[r]
        if r:
            _push(steps, powers[r - 1], power)
        _poisson_weights(r, mean, largest_mean, poisson)
        for pair in range(len(mean)):
            total[pair] += weight[pair] * power[np.uint64(position[pair])]
        if r <= largest_mean:
            continue
        # Past the mean, the weights that remain are below a geometric series with the ratio mean / (r + 1).
        is_accurate = True
        for pair in range(len(mean)):
            if weight[pair] > accuracy * total[pair] * (1 - mean[pair] / (r + 1)):
                is_accurate = False
                break
        if is_accurate or _is_enough_on_average(
            powers[: r + 1], len(steps.stay), weight, position, total, largest_mean, accuracy
        ):
            # The last power takes the weights that remain, so no mass is lost. Neighbours with one mean share a tail.
            tail = 0.0
            for pair in range(len(mean)):
                tail = tail if pair and mean[pair] == mean[pair - 1] else _tail(r, mean[pair])
                remaining_weight = weight[pair] * tail
                weight[pair] += remaining_weight
                total[pair] += remaining_weight * power[np.uint64(position[pair])]
            return r + 1
    return 0


@inner
def _pull_and_keep(steps: Steps, adjoint: Array, out: Array, kept: Array, term: int) -> None:
    """Write the earlier adjoint, ``Z adjoint``, into `out`, and copy `adjoint` itself into `kept`.

    `kept` is laid out by state, kept term and lane. `term` is this adjoint's place among the kept terms.
    """
    n_lanes = lanes_of(out)
    stay = steps.stay
    starts = steps.out_starts
    target = steps.out_state
    step = steps.out_step
    for state in range(len(stay)):
        adjoint_here = load(adjoint, n_lanes * state)
        store(kept, (state * _KEPT_TERMS + term) * n_lanes, adjoint_here)
        total = scale(stay[state], adjoint_here)
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total = add_scaled(total, step[edge], load(adjoint, n_lanes * target[edge]))
        store(out, n_lanes * state, total)


@inner
def _overlap(mass: Array, kept: Array, state: int, n_terms: int) -> Any:
    """Return the sum over the kept terms of `mass` times the adjoint at one state, lane by lane.

    `mass` has a vector for each term. The terms are taken two at a time, so that two running sums hide each other's
    latency. If `n_terms` is odd, the next vector of `mass` must therefore be 0.
    """
    n_lanes = lanes_of(mass)
    state_offset = state * _KEPT_TERMS * n_lanes
    even = odd = scale(0.0, load(mass, 0))
    for offset in range(0, n_terms * n_lanes, 2 * n_lanes):
        even = add_scaled(even, 1.0, multiply(load(mass, offset), load(kept, state_offset + offset)))
        odd = add_scaled(odd, 1.0, multiply(load(mass, offset + n_lanes), load(kept, state_offset + offset + n_lanes)))
    return add_scaled(even, 1.0, odd)


@inner
def _book(changes: Array, gains: Array, first_edge: int, n_edges: int, lane_slopes: Array) -> None:
    """Add the gains of `n_edges` consecutive edges, times their changes, to the slopes along each direction.

    `changes` is by edge and direction. `gains` has a vector for each edge from `first_edge` on, and `lane_slopes` has a
    vector for each direction. The directions are taken two at a time, and an odd last one is paired with itself.
    """
    n_lanes = lanes_of(gains)
    for direction in range(0, len(lane_slopes), 2):
        partner = min(direction + 1, len(lane_slopes) - 1)
        slope = load(lane_slopes, direction * n_lanes)
        partner_slope = load(lane_slopes, partner * n_lanes)
        for number in range(n_edges):
            gain = load(gains, number * n_lanes)
            edge = np.uint64(first_edge + number)
            slope = add_scaled(slope, changes[edge, np.uint64(direction)], gain)
            partner_slope = add_scaled(partner_slope, changes[edge, np.uint64(partner)], gain)
        store(lane_slopes, direction * n_lanes, slope)
        store(lane_slopes, partner * n_lanes, partner_slope)


@compiled
def _credit(steps: Steps, powers: Array, kept: Array, lane_slopes: Array) -> None:
    """Add the kept terms' part of the slopes to `lane_slopes`, which is by direction and lane.

    `kept` holds those terms' adjoints, and each row of `powers` is the power that comes just before one of them.
    """
    n_lanes = lanes_of(kept)
    first_edge = 0
    n_collected = 0
    mass = aligned(_KEPT_TERMS, n_lanes, kept)
    gains = aligned(_BOOKED_EDGES, n_lanes, kept)
    mass.fill(0.0)
    for state in range(len(steps.stay)):
        for term in range(len(powers)):
            store(mass, term * n_lanes, load(powers, term * powers.shape[1] + state * n_lanes))
        by_diagonal = _overlap(mass, kept, state, len(powers))
        for edge in range(np.uint64(steps.out_starts[state]), np.uint64(steps.out_starts[state + 1])):
            by_entry = _overlap(mass, kept, steps.out_state[edge], len(powers))
            store(gains, n_collected * n_lanes, add_scaled(by_entry, -1.0, by_diagonal))
            n_collected += 1
            if n_collected == _BOOKED_EDGES:
                _book(steps.out_change, gains, first_edge, n_collected, lane_slopes)
                first_edge = first_edge + n_collected
                n_collected = 0
    _book(steps.out_change, gains, first_edge, n_collected, lane_slopes)


def sweep(steps: Steps, batches: Lanes, chosen: Array, means: Array, weights: Array, terms: int, *more: object) -> Any:
    """Sum and differentiate the series of the chosen batches, and return for which of them `terms` terms were enough.

    `with_numpy.sweep` describes the arguments. `more` holds its last four: `accuracy`, `probability`, `gradient` and
    `slopes`.
    """
    row_width = len(steps.stay) * lanes(0, steps.stay.itemsize) + _ROW_PADDING
    # The memory has two rows of working space, then the kept adjoints if each pair has a lane, and then the powers.
    first_power = 2 + _KEPT_TERMS * batches.by_pair
    n_rows = first_power + terms
    # It is allocated outside compiled code, because NumPy asks the system for huge pages.
    memory = aligned_within(np.empty(n_rows * row_width + SPARE_NUMBERS, steps.stay.dtype), n_rows, row_width)
    return _sweep(
        steps, batches, chosen, means, weights, memory[:2], memory[2:first_power], memory[first_power:], *more
    )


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
    lane_slopes: Array,
    gradient: Array,
) -> None:
    """Differentiate one batch's probabilities, each times its seed, by a reverse sweep.

    The result is added to the first of `by_lane`, `lane_slopes` and `gradient` that is not empty.

    Parameters
    ----------
    steps : Steps
    position, seeds : ndarray
        Each pair's place in a power, and the factor on its probability.
    powers, poisson : ndarray
        The terms that `_series` used, with a row for each.
    work : ndarray
        Two rows of zeros, which take turns to hold the adjoint.
    kept : ndarray
        Room for the adjoints of `_KEPT_TERMS` terms. It is needed only for `lane_slopes`.
    by_lane : ndarray
        The gradient in the entries of Z, with a row of partial sums for each edge.
    lane_slopes : ndarray
        The derivatives, by direction and lane.
    gradient : ndarray
        The gradient in the entries of Z, by edge.
    """
    n_terms = len(powers)
    for r in range(n_terms - 1, 0, -1):
        adjoint = work[r % 2]
        weight = poisson[r]
        for pair in range(len(position)):
            adjoint[np.uint64(position[pair])] += weight[pair] * seeds[pair]
        if len(by_lane):
            _pull_by_lane(steps, powers[r - 1], adjoint, work[1 - r % 2], by_lane)
            continue
        if not len(lane_slopes):
            _pull(steps, powers[r - 1], adjoint, work[1 - r % 2], gradient)
            continue
        _pull_and_keep(steps, adjoint, work[1 - r % 2], kept, (r - 1) % _KEPT_TERMS)
        if (r - 1) % _KEPT_TERMS == 0:
            _credit(steps, powers[r - 1 : min(r - 1 + _KEPT_TERMS, n_terms - 1)], kept, lane_slopes)


@compiled
def _forward(
    steps: Steps, direction: int, position: Array, powers: Array, poisson: Array, work: Array, slope: Array
) -> None:
    """Add to `slope` the derivative of each of one batch's probabilities along one direction, by a forward sweep.

    `powers` and `poisson` hold the terms that `_series` used. The two rows of `work` take turns to hold the tangent.
    """
    work.fill(0.0)
    for r in range(1, len(powers)):
        tangent = work[r % 2]
        weight = poisson[r]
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
    """Sweep the chosen batches one after another, and return for which of them `powers` had enough rows.

    `work`, `kept` and `powers` are the memory that `sweep` allocates. `with_numpy.sweep` describes the other arguments.
    """
    n_lanes = lanes_of(steps.stay)
    max_terms = len(powers)
    # Each of these two arrays is empty unless the reverse sweep is to fill it.
    lane_slopes = aligned(len(slopes) if batches.by_pair else 0, n_lanes, steps.stay)
    is_by_lane = len(weights) > 0 and len(gradient) <= _MAX_CACHED_EDGES
    by_lane = aligned(len(gradient) if is_by_lane else 0, n_lanes // 2, steps.stay)
    by_lane.fill(0.0)
    kept.fill(0.0)
    max_pairs = 0
    for batch in chosen:
        max_pairs = max(max_pairs, batches.starts[batch + 1] - batches.starts[batch])
    poisson = np.empty((max_terms, max_pairs))
    seeds = np.ones(max_pairs)  # without weights, a reverse sweep differentiates the probabilities themselves
    is_done = np.zeros(len(chosen), dtype=np.bool_)
    for number, batch in enumerate(chosen):
        first, last = batches.starts[batch], batches.starts[batch + 1]
        position = batches.position[first:last]
        total = probability[first:last]
        powers[0].fill(0.0)
        for lane, origin in enumerate(batches.origins[batch]):
            if origin >= 0:
                powers[0, origin * n_lanes + lane] = 1.0
        n_terms = _series(steps, position, means[first:last], accuracy, powers, poisson, total)
        is_done[number] = n_terms > 0

        if n_terms and (len(weights) or len(lane_slopes)):
            for pair in range(len(total) if len(weights) else 0):
                seeds[pair] = weights[first + pair] / total[pair] if total[pair] > 1e-290 else 0.0
            work.fill(0.0)
            lane_slopes.fill(0.0)
            _reverse(steps, position, seeds, powers[:n_terms], poisson, work, kept, by_lane, lane_slopes, gradient)
            for direction in range(len(lane_slopes)):
                for pair in range(len(total)):
                    slopes[direction, first + pair] = lane_slopes[direction, pair]

        # This loop covers every direction if pairs share lanes, and none if the reverse sweep has served them.
        for direction in range(len(lane_slopes), len(slopes)):
            _forward(steps, direction, position, powers[:n_terms], poisson, work, slopes[direction, first:last])

    for edge in range(len(by_lane)):
        for running_sum in by_lane[edge]:
            gradient[edge] += running_sum
    return is_done
