"""Poisson thinning of many markets whose hazards depend on their neighbours, in NumPy.

The module `networks.simulation` defines a channel, a candidate, a replication and a lane. The module `networks.atlas`
defines a group and a neighbourhood.
"""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import expand_ranges

# About the candidates that a round examines, over all the lanes. With fewer, NumPy's overhead would dominate.
_CANDIDATES_A_ROUND = 3_000
# The most candidates that a round examines in one lane. Those after the first event are examined again.
LONGEST_WINDOW = 32


class MapLanes(NamedTuple):
    """The lanes of a simulation. Each field has an entry, or a row, for each lane.

    Attributes
    ----------
    play : ndarray
        The number of its table of hazards.
    replication : ndarray
    sees : ndarray
        The lane in which its markets see their neighbours. That is its own, unless the feedback is cut.
    states : ndarray, shape (lanes, markets)
        Each market's state, among those of one market.
    """

    play: Array
    replication: Array
    sees: Array
    states: Array


class Candidates(NamedTuple):
    """Candidates by replication and in order of date. `LONGEST_WINDOW` or more of infinite height end each row."""

    market: Array
    channel: Array
    date: Array
    height: Array
    dither: Array


class Neighbourhoods(NamedTuple):
    """How to number a market's neighbourhood. Each field has a row for each market.

    Attributes
    ----------
    first : ndarray, shape (markets,)
        The number of the neighbourhood in which no outlet is nearby.
    top, stride : ndarray, shape (markets, columns)
        The last point of the grid for each firm, and how far one step of it moves the number.
    """

    first: Array
    top: Array
    stride: Array

    def number(self, market: Array, nearby: Array, dither: Array) -> Array:
        """Return the neighbourhood of each of some markets, given the outlets nearby in steps of the grid.

        `dither` is added before the steps are rounded down. If it is uniform from 0 to 1, each of the two nearest
        points is taken with the probability that makes the expected hazard a linear interpolation.
        """
        steps = np.minimum((nearby + dither).astype(np.int64), self.top[market])
        return self.first[market] + (steps * self.stride[market]).sum(axis=-1)


class Spillovers(NamedTuple):
    """What an event changes.

    Attributes
    ----------
    offset : ndarray, shape (channels,)
        What each channel adds to the number of the market's state.
    outlets : ndarray, shape (states of one market, columns)
    starts, watcher, weight : ndarray
        The markets that see market m are ``watcher[starts[m]:starts[m + 1]]``. An outlet in m moves their outlets
        nearby by `weight` steps of the grid.
    """

    offset: Array
    outlets: Array
    starts: Array
    watcher: Array
    weight: Array


def thin(
    candidates: Candidates,
    lanes: MapLanes,
    nearby: Array,
    neighbourhoods: Neighbourhoods,
    blocks: Array,
    hazards: Array,
    spillovers: Spillovers,
) -> Array:
    """Go through the candidates in every lane, and make those that become events.

    Parameters
    ----------
    candidates : Candidates
    lanes : MapLanes
        Their states are changed in place.
    nearby : ndarray, shape (lanes, markets, columns)
        The outlets nearby in steps of the grid, which are changed in place.
    neighbourhoods : Neighbourhoods
    blocks : ndarray
        The block that is in force in each neighbourhood.
    hazards : ndarray, shape (plays, states, channels)
    spillovers : Spillovers

    Returns
    -------
    ndarray, shape (3, events)
        Each event's lane, its candidate's position in the row, and the state of the atlas that it leaves. Within a lane
        they come in order of date.
    """
    n_local = len(spillovers.outlets)
    n_candidates = np.isfinite(candidates.height).sum(axis=1)[lanes.replication]
    lane = np.arange(len(lanes.play))
    window = np.arange(np.clip(_CANDIDATES_A_ROUND // len(lane), 1, LONGEST_WINDOW))
    # Lanes that watch one another must keep in step, so they examine one candidate at a time.
    if (lanes.sees != lane).any():
        window = window[:1]

    # All the lanes advance together, by at most one event each in a round.
    position = np.zeros(len(lane), np.int64)
    events = []
    while len(lane):
        at = lanes.replication[lane, None], position[:, None] + window
        market, channel = candidates.market[at], candidates.channel[at]
        neighbourhood = neighbourhoods.number(market, nearby[lanes.sees[lane, None], market], candidates.dither[at])
        state = blocks[neighbourhood] * n_local + lanes.states[lane[:, None], market]
        is_event = candidates.height[at] < hazards[lanes.play[lane, None], state, channel]

        # Only a lane's first event stands, since it may change the hazards of the candidates after it.
        row = np.flatnonzero(is_event.any(axis=1))
        column = is_event[row].argmax(axis=1)
        events.append([lane[row], position[row] + column, state[row, column]])
        _make(lane[row], market[row, column], channel[row, column], lanes.states, nearby, spillovers)

        position += len(window)
        position[row] -= len(window) - 1 - column
        goes_on = position < n_candidates[lane]
        lane, position = lane[goes_on], position[goes_on]
    return np.hstack(events)


def _make(lane: Array, market: Array, channel: Array, states: Array, nearby: Array, spillovers: Spillovers) -> None:
    """Change the states of some markets, at most one in a lane, and tell the markets that see them."""
    before = states[lane, market]
    after = before + spillovers.offset[channel]
    states[lane, market] = after
    event, edge = expand_ranges(spillovers.starts[market], spillovers.starts[market + 1])
    change = (spillovers.outlets[after] - spillovers.outlets[before])[event]
    nearby[lane[event], spillovers.watcher[edge]] += spillovers.weight[edge, None] * change
