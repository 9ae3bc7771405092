"""Uniformization in lanes that each have their own rates."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    aligned,
    compiled,
    load,
    multiply,
    scale,
    store,
)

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
    out, own = np.empty((size * width, n_lanes)), aligned(1, max(len(origin), 1) * width * _TILE, rates)[0]
    work = aligned(3, size * width * _TILE, rates)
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
    powers, work = aligned(len(weights) - 1, len(state) * _TILE, rates), aligned(3, len(state) * _TILE, rates)
    edges = aligned(2, max(len(origin), 1) * _TILE, rates)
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
