"""Uniformization of distributions that each have their own rates, with a lane for each distribution.

The module `with_numpy` defines the matrix Z and a power and an adjoint. The distributions are taken a few at a time. A
*tile* is a flat copy of their part of an array, in which the lanes of each row lie side by side.
"""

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

# The lanes in a tile. They are few enough that their numbers stay in the fastest cache through a whole series.
_TILE_LANES = 32


@compiled
def _tile(source: Array, first: int, out: Array) -> None:
    """Copy the columns of `source` from `first` on into the tile `out`. Any spare lanes are set to 0."""
    n_used_lanes = min(_TILE_LANES, source.shape[1] - first)
    for row in range(len(source)):
        for lane in range(_TILE_LANES):
            out[row * _TILE_LANES + lane] = source[row, first + lane] if lane < n_used_lanes else 0.0


@compiled
def _untile(tile: Array, first: int, out: Array) -> None:
    """Copy a tile's lanes into the columns of `out` from `first` on, leaving out any spare lanes."""
    for row in range(len(out)):
        for lane in range(min(_TILE_LANES, out.shape[1] - first)):
            out[row, first + lane] = tile[row * _TILE_LANES + lane]


@compiled
def _step_lanes(origin: Array, target: Array, steps: Array, n_columns: int, power: Array, out: Array) -> None:
    """Write the next power of a tile, ``power Z``, into `out`, together with its derivatives.

    `steps` is a tile by edge, column and lane, whereas `power` and `out` are tiles by state, column and lane. The first
    column holds the values, and each further column holds their derivatives along one direction.
    """
    for offset in range(0, len(power), LANES):
        store(out, offset, load(power, offset))
    for edge in range(len(origin)):
        at_edge = edge * n_columns * _TILE_LANES
        at_origin = origin[edge] * n_columns * _TILE_LANES
        at_target = target[edge] * n_columns * _TILE_LANES
        for first_lane in range(0, _TILE_LANES, LANES):
            step = load(steps, at_edge + first_lane)
            mass = load(power, at_origin + first_lane)
            for column in range(n_columns):
                offset = column * _TILE_LANES + first_lane
                flow = multiply(load(steps, at_edge + offset), mass)
                if column:  # the product rule gives a derivative a second term
                    flow = add_scaled(flow, 1.0, multiply(step, load(power, at_origin + offset)))
                store(out, at_target + offset, add_scaled(load(out, at_target + offset), 1.0, flow))
                store(out, at_origin + offset, add_scaled(load(out, at_origin + offset), -1.0, flow))


@compiled
def run_series(origin: Array, target: Array, steps: Array, poisson: Array, start: Array) -> Array:
    """Return ``Σ_r poisson[r] · start Z^r`` and its derivatives, for distributions that each have their own Z.

    `with_numpy.run_series` describes the arguments.
    """
    n_states, n_columns, n_distributions = start.shape
    result = np.empty((n_states * n_columns, n_distributions))
    tile_steps = aligned(1, max(len(origin), 1) * n_columns * _TILE_LANES, steps)[0]
    memory = aligned(3, n_states * n_columns * _TILE_LANES, steps)
    total = memory[0]
    power = memory[1]
    next_power = memory[2]
    for first in range(0, n_distributions, _TILE_LANES):
        _tile(steps.reshape(len(origin) * n_columns, n_distributions), first, tile_steps)
        _tile(start.reshape(n_states * n_columns, n_distributions), first, power)
        total[:] = 0.0
        for term in range(len(poisson)):
            if term:
                _step_lanes(origin, target, tile_steps, n_columns, power, next_power)
                power, next_power = next_power, power
            for offset in range(0, len(power), LANES):
                store(total, offset, add_scaled(load(total, offset), poisson[term], load(power, offset)))
        _untile(total, first, result)
    return result.reshape(n_states, n_columns, n_distributions)


@compiled
def retrace_series(
    origin: Array, target: Array, steps: Array, poisson: Array, start: Array, seed: Array
) -> tuple[Array, Array]:
    """Return the gradients in `start` and in `steps` of a function of ``Σ_r poisson[r] · start Z^r``.

    `with_numpy.retrace_series` describes the arguments.
    """
    by_start = np.empty(start.shape)
    by_edge = np.empty(steps.shape)
    powers = aligned(len(poisson) - 1, len(start) * _TILE_LANES, steps)  # every power but the last
    state_memory = aligned(3, len(start) * _TILE_LANES, steps)
    edge_memory = aligned(2, max(len(origin), 1) * _TILE_LANES, steps)
    tile_seed = state_memory[0]
    adjoint = state_memory[1]
    earlier = state_memory[2]  # the adjoint of the term before
    tile_steps = edge_memory[0]
    gradient = edge_memory[1]
    for first in range(0, start.shape[1], _TILE_LANES):
        _tile(steps, first, tile_steps)
        _tile(start, first, powers[0])
        _tile(seed, first, tile_seed)
        for term in range(1, len(powers)):
            _step_lanes(origin, target, tile_steps, 1, powers[term - 1], powers[term])

        gradient[:] = 0.0
        for offset in range(0, len(tile_seed), LANES):
            store(adjoint, offset, scale(poisson[-1], load(tile_seed, offset)))
        for term in range(len(powers) - 1, -1, -1):
            power = powers[term]
            for offset in range(0, len(tile_seed), LANES):
                store(earlier, offset, add_scaled(load(adjoint, offset), poisson[term], load(tile_seed, offset)))
            for edge in range(len(origin)):
                for first_lane in range(0, _TILE_LANES, LANES):
                    offset = edge * _TILE_LANES + first_lane
                    at_origin = origin[edge] * _TILE_LANES + first_lane
                    # This is what the function gains if a unit of mass crosses the edge.
                    gain = add_scaled(
                        load(adjoint, target[edge] * _TILE_LANES + first_lane), -1.0, load(adjoint, at_origin)
                    )
                    store(
                        gradient,
                        offset,
                        add_scaled(load(gradient, offset), 1.0, multiply(load(power, at_origin), gain)),
                    )
                    store(
                        earlier,
                        at_origin,
                        add_scaled(load(earlier, at_origin), 1.0, multiply(load(tile_steps, offset), gain)),
                    )
            adjoint, earlier = earlier, adjoint
        _untile(adjoint, first, by_start)
        _untile(gradient, first, by_edge)
    return by_start, by_edge
