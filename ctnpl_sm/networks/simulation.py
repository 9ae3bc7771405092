"""Simulate all the markets of a map together, exactly, and under several equilibria with common random numbers.

A *channel* is one kind of change in a market's state, such as an opening by one chain. In every market and channel,
*candidates* arrive at a constant rate that bounds the hazard, and each has a height that is uniform up to that bound.
A candidate becomes an event if the hazard at that moment exceeds its height. This is Poisson thinning.

A *replication* is one draw of the candidates, and a *lane* is one replication under one equilibrium. Lanes that share a
replication differ only where their hazards straddle a candidate's height, so their difference has little noise.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, EdgeRates
from ctnpl_sm.games import BaseGame, Timeline
from ctnpl_sm.markov import LONGEST_WINDOW, Candidates, MapLanes, Spillovers, choose_kernels
from ctnpl_sm.networks.atlas import Atlas

# About the most candidates that are drawn at a time, over all the replications.
_CANDIDATES_AT_ONCE = 1_000_000
# The most candidates in one replication, which come one after another.
_MAX_CANDIDATES = 20_000_000


class Channels:
    """The channels of some games on one atlas. Each adds a fixed `offset` to the number of a market's state."""

    def __init__(self, games: Sequence[BaseGame]) -> None:
        graphs = [game.primitives.graph for game in games]
        self.offset = np.unique(np.concatenate([graph.target - graph.origin for graph in graphs]))

    def table(self, game: BaseGame, by_edge: Array) -> Array:
        """Lay an array by edge out by state and channel, with 0 where there is no edge."""
        graph = game.primitives.graph
        table = np.zeros((graph.n_states, len(self.offset), *by_edge.shape[1:]))
        table[graph.origin, np.searchsorted(self.offset, graph.target - graph.origin)] = by_edge
        return table

    def hazards(self, equilibrium: BaseEquilibrium) -> Array:
        """Return an equilibrium's hazards, by state and channel."""
        choices = ChoiceProbabilities(equilibrium.game.primitives, equilibrium.index)
        return self.table(equilibrium.game, EdgeRates(equilibrium.theta, choices).rates)


class Jumped(NamedTuple):
    """Some events: each one's lane, market and date, its state in the atlas just before, and its channel."""

    lane: Array
    market: Array
    date: Array
    state: Array
    channel: Array


class MapSimulation:
    """The markets of a map, in several lanes, as time passes.

    Parameters
    ----------
    atlas : Atlas
    timeline : Timeline
        That of the games on the atlas.
    channels : Channels
    hazards : ndarray, shape (plays, states, channels)
    bounds : ndarray, shape (blocks, channels)
        No less than any hazard in each block. Simulations that share these and a seed share their candidates.
    lanes : MapLanes
    begin : ndarray, shape (markets,)
        The date at which each market starts to move. It is infinite for a market that is left out.
    n_replications : int
        The number that are drawn, of which the lanes may use fewer.
    rng : numpy.random.Generator
    """

    def __init__(
        self,
        atlas: Atlas,
        timeline: Timeline,
        channels: Channels,
        *,
        hazards: Array,
        bounds: Array,
        lanes: MapLanes,
        begin: Array,
        n_replications: int,
        rng: np.random.Generator,
    ) -> None:
        self._atlas = atlas
        self._timeline = timeline
        self._hazards = hazards
        self._bounds = bounds
        self._lanes = lanes._replace(states=lanes.states.copy())
        self._begin = begin
        self._rng = rng
        self._n_replications = n_replications
        self._first_visit = np.searchsorted(timeline.visit_path, np.arange(len(timeline.spans.begin)))
        self._changes = np.unique(np.append(timeline.visit_date, begin))
        self.date = float(begin.min())

        table = atlas.table
        watchers = table.neighbours.weights.tocsc() / atlas.unit
        self._spillovers = Spillovers(channels.offset, table.outlets, watchers.indptr, watchers.indices, watchers.data)
        self._nearby = np.empty((*lanes.states.shape, table.outlets.shape[1]))
        for column, outlets in enumerate(table.outlets.T):
            self._nearby[:, :, column] = (watchers @ outlets[lanes.states].T).T

    def _blocks(self) -> Array:
        """Return the block that is now in force in each neighbourhood. Those of a group change at the same dates."""
        first = self._atlas.first
        visits_so_far = self._timeline.visit_at(first, np.full(len(first), self.date)) - self._first_visit[first]
        sizes = np.diff(first, append=len(self._first_visit))
        return self._timeline.visit_block[self._first_visit + visits_so_far.repeat(sizes)]

    def states(self, play: int) -> Array:
        """Return each market's state in the atlas, with a row for each lane under one table of hazards."""
        lanes = np.flatnonzero(self._lanes.play == play)
        market = np.arange(len(self._begin))
        # The same rounding under every table keeps it out of their differences, and leaves the candidates alone.
        dither = self._atlas.draw_dither((len(lanes), len(market)), np.random.default_rng(0))
        neighbourhood = self._atlas.neighbourhoods.number(market, self._nearby[self._lanes.sees[lanes]], dither)
        return self._blocks()[neighbourhood] * self._atlas.table.n_local + self._lanes.states[lanes]

    def advance(self, until: float) -> Iterator[Jumped]:
        """Move on to a date, and yield the events on the way. Within a lane they come in order of date."""
        while self.date < until:
            blocks = self._blocks()
            bounds = np.maximum.reduceat(self._bounds[blocks], self._atlas.first)[self._atlas.group].astype(float)
            bounds[self._begin > self.date] = 0.0
            rate = bounds.sum()
            if rate * (until - self.date) > _MAX_CANDIDATES:
                raise ValueError(
                    f"Simulating the map that far would take {rate * (until - self.date):.2g} steps; the limit is "
                    f"{_MAX_CANDIDATES:,}. Check that times are in the rates' unit, or ask for earlier ones."
                )
            longest = _CANDIDATES_AT_ONCE / self._n_replications / max(rate, 1e-300)
            next_change = self._changes[self._changes > self.date].min(initial=np.inf)
            end = min(until, next_change, self.date + longest)
            report(f"simulating the map, {until - self.date:.3g} to go")
            if rate > 0:
                yield self._thin(self._draw_candidates(bounds, end), blocks)
            self.date = end

    def _draw_candidates(self, bounds: Array, end: float) -> Candidates:
        """Draw every replication's candidates from now until `end`, given their rates by market and channel."""
        rng = self._rng
        counts = rng.poisson(bounds.sum() * (end - self.date), self._n_replications)
        shape = len(counts), counts.max() + LONGEST_WINDOW
        is_real = np.arange(shape[1]) < counts[:, None]

        # One uniform number picks the market and the channel, and what is left of it is the height.
        rates = bounds.ravel()
        tops = np.cumsum(rates)
        position = rng.random(shape) * tops[-1]
        chosen = np.minimum(np.searchsorted(tops, position, "right"), len(tops) - 1)
        market, channel = np.divmod(chosen, bounds.shape[1])
        height = np.where(is_real, tops[chosen] - position, np.inf)
        share = np.sort(np.where(is_real, rng.random(shape), 1.0), axis=1)
        date = self.date + share * (end - self.date)
        return Candidates(market, channel, date, height, self._atlas.draw_dither(shape, rng))

    def _thin(self, candidates: Candidates, blocks: Array) -> Jumped:
        """Make the candidates that become events in every lane, and return these."""
        lanes = self._lanes
        kernel = choose_kernels(100.0 * len(lanes.play) * candidates.height.shape[1])
        lane, position, state = kernel.thin(
            candidates, lanes, self._nearby, self._atlas.neighbourhoods, blocks, self._hazards, self._spillovers
        )
        at = lanes.replication[lane], position
        return Jumped(lane, candidates.market[at], candidates.date[at], state, candidates.channel[at])


def largest_by_block(hazards: Array, n_blocks: int) -> Array:
    """Return the largest hazard in each block and channel, given a table by state and channel."""
    return hazards.reshape(n_blocks, -1, hazards.shape[1]).max(axis=1)
