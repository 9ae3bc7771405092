"""Poisson thinning of many markets whose hazards depend on their neighbours, one replication at a time."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.thinning import Candidates, MapLanes, Neighbourhoods, Spillovers
from ctnpl_sm.markov.kernels.with_numba.simd import compiled


@compiled
def thin(
    candidates: Candidates,
    lanes: MapLanes,
    nearby: Array,
    neighbourhoods: Neighbourhoods,
    blocks: Array,
    hazards: Array,
    spillovers: Spillovers,
) -> Array:
    """Go through the candidates in every lane, and make those that become events."""
    first, top, stride = neighbourhoods
    offset, outlets, starts, watcher, weight = spillovers
    play, replication, sees, states = lanes
    n_local, n_columns = outlets.shape
    order = np.argsort(replication)
    bounds = np.searchsorted(replication[order], np.arange(len(candidates.height) + 1))

    events = []
    for row in range(len(candidates.height)):
        for position in range(np.isfinite(candidates.height[row]).sum()):
            market, channel = candidates.market[row, position], candidates.channel[row, position]
            # No market is its own neighbour, so a lane that watches another may come before it or after it.
            for entry in range(bounds[row], bounds[row + 1]):
                lane = order[entry]
                neighbourhood = first[market]
                for column in range(n_columns):
                    steps = int(nearby[sees[lane], market, column] + candidates.dither[row, position, column])
                    neighbourhood += min(steps, top[market, column]) * stride[market, column]
                before = states[lane, market]
                state = blocks[neighbourhood] * n_local + before
                if candidates.height[row, position] >= hazards[play[lane], state, channel]:
                    continue
                events.append((lane, position, state))
                after = states[lane, market] = before + offset[channel]
                for column in range(n_columns):
                    change = outlets[after, column] - outlets[before, column]
                    for edge in range(starts[market], starts[market + 1]):
                        nearby[lane, watcher[edge], column] += weight[edge] * change

    table = np.empty((3, len(events)), np.int64)
    for number, event in enumerate(events):
        table[0, number], table[1, number], table[2, number] = event
    return table
