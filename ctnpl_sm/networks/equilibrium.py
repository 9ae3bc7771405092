"""The equilibrium of a game whose markets see their neighbours. Its simulations cover the whole map."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import (
    BaseEquilibrium,
    CalendarEquilibrium,
    CalendarSolver,
    CalendarTiming,
    Solver,
    Timing,
    solver_for,
    timing_for,
)
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame, timeline_of
from ctnpl_sm.markov import MapLanes
from ctnpl_sm.networks.atlas import Atlas
from ctnpl_sm.networks.simulation import Channels, MapSimulation, largest_by_block
from ctnpl_sm.networks.table import NetworkTable, network_table


class NetworkTiming(CalendarTiming):
    """The timing of a game with a network, in which each change in the neighbours is a surprise."""

    drift_advice = "Something may change over time besides the neighbours, which biases the fit: give it in a Calendar."

    def describe_blocks(self) -> list[str]:
        """Say what firms assume of their neighbours, after what they foresee of any calendar."""
        weights = network_table(self.game).neighbours.weights
        assumption = (
            f"Network: the mean number of neighbours is {weights.nnz / weights.shape[0]:.3g}. A firm takes its "
            "neighbours' outlets to last, and ignores its own effect on them."
        )
        return [*super().describe_blocks(), assumption]


@timing_for.register
def _timing_on_a_network(table: NetworkTable, game: BaseGame) -> Timing:
    return NetworkTiming(game)


class MapPlay(NamedTuple):
    """One equilibrium in every neighbourhood of a map."""

    atlas: Atlas
    equilibrium: BaseEquilibrium

    def simulation(self, states: Array, begin: Array, rng: np.random.Generator) -> tuple[MapSimulation, Channels]:
        """Start a simulation that has a replication for each row of `states`. Return it with its channels."""
        game = self.equilibrium.game
        channels = Channels([game])
        hazards = channels.hazards(self.equilibrium)
        each = np.arange(len(states))
        simulation = MapSimulation(
            self.atlas,
            timeline_of(game.table),
            channels,
            hazards=hazards[None],
            bounds=largest_by_block(hazards, game.table.n_blocks),
            lanes=MapLanes(play=0 * each, replication=each, sees=each, states=states),
            begin=begin,
            n_replications=len(states),
            rng=rng,
        )
        return simulation, channels


class NetworkEquilibrium(CalendarEquilibrium):
    """The equilibrium of a game with a network, as `solve` returns it.

    Its tables give the play along the history of the neighbours that the game has met: a fit's sample, or else no
    outlets nearby. Its simulations move all the markets together, each in response to its neighbours.
    """

    @cached_property
    def on_map(self) -> MapPlay:
        """The same equilibrium in every neighbourhood that could arise."""
        atlas = Atlas([self.game])
        return MapPlay(atlas, atlas.solved(self))

    @property
    def market_by_market(self) -> CalendarEquilibrium:
        """The same play, with simulations that hold each market's neighbours to their history."""
        return CalendarEquilibrium(self.game, self.theta, self.index)

    def jumps(
        self, starts: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator, times: Array | None
    ) -> tuple[Array, Array, Array]:
        """Sample one history of the whole map. Return the market's position, the time and the state of each row."""
        assert times is not None
        if np.isfinite(n_jumps).any():
            raise DataError(
                "With network=, markets are simulated together until some date, and not for a number of events. Give "
                "horizon= alone; or for a bootstrap, close every history with end=."
            )
        table = network_table(self.game)
        market, local = np.divmod(starts, table.n_local)
        dates = self.timeline.dates(times)
        begin = first_dates(table, market, dates, "among the simulated markets")
        states = np.zeros((1, len(begin)), np.int64)
        states[0, market] = local
        simulation, channels = self.on_map.simulation(states, begin, rng)

        position = np.zeros(len(begin), np.int64)
        position[market] = np.arange(len(market))
        rows = [(np.arange(len(market)), np.zeros(len(market)), starts)]
        for events in simulation.advance(float((dates + horizon).max())):
            target = events.state % table.n_local + channels.offset[events.channel]
            elapsed = events.date - begin[events.market]
            rows.append((position[events.market], elapsed, events.market * table.n_local + target))
        history, time, state = map(np.concatenate, zip(*rows, strict=True))
        kept = np.flatnonzero(time <= horizon[history])
        kept = kept[np.argsort(history[kept], kind="stable")]
        return history[kept], time[kept], state[kept]

    def _panel(self, market: Array, time: Array, state: Array) -> pd.DataFrame:
        # The table's outlets nearby are those of another history than the simulated one.
        return super()._panel(market, time, state).drop(columns=list(self.game.table.schedules[-1].columns))


def first_dates(table: NetworkTable, market: Array, dates: Array, where: str) -> Array:
    """Return the date at which each of a table's markets starts, or infinity, given those of some markets.

    Refuse a market that starts twice, and one whose neighbour does not start at all. `where` names the markets.
    """
    counts = np.bincount(market, minlength=len(table.labels))
    if counts.max() > 1:
        raise DataError(
            f"With network=, the whole map is simulated from one row for each market, and market "
            f"{table.labels[counts.argmax()]} comes {counts.max()} times {where}. Keep one row for each."
        )
    table.require_neighbours(counts > 0, where, "The whole map is simulated together, so include every neighbour.")
    begin = np.full(len(table.labels), np.inf)
    begin[market] = dates
    return begin


class NetworkSolver(CalendarSolver):
    """The solver of a game with a network, which is solved as a calendar is."""

    equilibrium_type = NetworkEquilibrium


@solver_for.register
def _solver_on_a_network(timing: NetworkTiming) -> Solver:
    return NetworkSolver(timing.game)
