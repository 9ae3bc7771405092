"""An equilibrium of a continuous-time game, and data simulated from it."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading import read_time
from ctnpl_sm._typing import Array, Initial, Seed, Sparse, Time
from ctnpl_sm.equilibrium.base import BaseEquilibrium, check_volume
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.exceptions import check_count, check_positive
from ctnpl_sm.games import Task
from ctnpl_sm.markov import DENSE_STATES, Resolvent, means_over_time, propagate, sample_steps


class Moment(NamedTuple):
    """An equilibrium's tables at one date."""

    ccp: pd.DataFrame
    hazards: pd.DataFrame
    values: pd.DataFrame


class Equilibrium(BaseEquilibrium):
    """A Markov perfect equilibrium in continuous time, as `solve` returns it.

    Attributes
    ----------
    game : Game
    params : Series
    ccp, hazards : DataFrame
        By state and (player, action).
    values : DataFrame
        By state and player.
    stationary_distribution : Series
    intensity_matrix : sparse array
    spectral_radius : float
    """

    @cached_property
    def generator(self) -> Sparse:
        """Q itself, which must not be changed."""
        return self.game.primitives.graph.generator(EdgeRates(self.theta, self.choices).rates)

    def present_values(self, flows: Array, rate: float) -> Array:
        """Solve (ρ − Q) v = flows."""
        return Resolvent(self.generator, rate, self.game.primitives.graph.plan).solve(flows)

    @property
    def intensity_matrix(self) -> Sparse:
        """Q, sparse, with rows and columns in the order of the tables' rows."""
        self.game.table.require(Task.WHOLE_CHAIN, "intensity matrix")
        table, entries = self.game.table, self.generator[self.game.table.rows].tocoo()
        column = entries.row // table.n_local * table.n_local + entries.col % table.n_local
        return sparse.csr_array((entries.data, (entries.row, column)), shape=(len(table.rows),) * 2)

    def means_over_time(self, initial: Array, values: Array, times: Array) -> Array:
        """Sum one series for all the times."""
        return means_over_time(self.generator, initial, values, times)

    def propagate(self, batch: Array, rows: Array, times: Array | float, forward: bool = False) -> Array:
        """Take rows of exp(tQ) @ batch, or of its transpose's."""
        self.game.table.require(Task.WHOLE_CHAIN, "exact chances of a later snapshot")
        return propagate(self.generator.T if forward else self.generator, batch, rows, times)

    def _without(self, player: int) -> tuple[Sparse, Array]:
        p = self.game.primitives
        own = self.moves.by_edge @ (self.move_hazards * p.move_firms * (p.move_player == player))
        rest = self.moves.by_edge @ (self.move_hazards * p.move_firms * (p.move_player != player))
        return p.graph.generator(rest + p.edges.sum_of_jumps @ p.jump_rates(self.theta)), p.graph.leaving @ own

    @property
    def _top_rate(self) -> float:
        return float(-self.generator.diagonal().min())

    def _transition_matrix(self, delta: float) -> Array:
        if delta != 0:
            check_positive("delta", delta)
        # Squaring a short step keeps a long span cheap, and every entry nonnegative.
        squarings = int(np.ceil(np.log2(max(self._top_rate * delta / 16, 1.0))))
        states = np.arange(self.game.table.n_states)
        matrix = self.propagate(self._identities, states, delta / 2**squarings).reshape(-1, *[self.game.n_states] * 2)
        for _ in range(squarings):
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=2, keepdims=True)
        return matrix.reshape(len(states), -1)

    def at(self, date: Time) -> Moment:
        """Give the choice probabilities, the hazards and the values at a date.

        Parameters
        ----------
        date : number or date
            Without a calendar or a deadline, it makes no difference.

        Returns
        -------
        ccp, hazards, values : DataFrame
            By market and state, given what firms know at that date.
        """
        return Moment(self.ccp, self.hazards, self.values)

    def _first_time(self, start: Time | None) -> Array:
        """Read the time of a simulation's first rows, as an array of one."""
        return np.zeros(1, np.int64) if start is None else self.game.clock.times_nearby(read_time(start, "start="))

    def _later(self, first: Array, elapsed: Array) -> Array:
        if first.dtype.kind != "M":
            return first + elapsed
        clock = dataclasses.replace(self.game.clock, has_dates=True)
        return clock.off_scale(clock.on_scale(first) + elapsed)

    def simulate_snapshots(
        self,
        n_markets: int,
        n_periods: int,
        delta: float = 1.0,
        seed: Seed = None,
        initial: Initial | None = None,
        start: Time | None = None,
    ) -> pd.DataFrame:
        """Simulate markets that are seen at equal intervals.

        Parameters
        ----------
        n_markets : int
            With `markets=`, the first so many of the table, unless `initial` names others.
        n_periods : int
            The rows for each market, so one more than its transitions.
        delta : float, default 1.0
            The time between rows.
        seed : int or Generator, optional
        initial : mapping, DataFrame or Series, optional
            One first state for all markets, a row for each, or weights by state to draw from. The
            default is the steady state, with closed classes weighted equally. Along a calendar it is the
            steady state of the hazards at `start`.
        start : number or date, optional
            The time of the first rows. The default is 0, or where a calendar begins.

        Returns
        -------
        DataFrame
            With columns market, time and the state's.
        """
        check_count("n_markets", n_markets)
        check_count("n_periods", n_periods)
        check_positive("delta", delta)
        check_volume(self.game, n_markets, n_periods)
        rng = np.random.default_rng(seed)
        first = self._first_time(start)
        starts, number = self._draw_starts(n_markets, initial, rng, first)
        market, time = np.repeat(np.arange(n_markets), n_periods), np.tile(np.arange(n_periods) * delta, n_markets)
        table = self.game.table
        if table.allows(Task.WHOLE_CHAIN) and table.n_states <= DENSE_STATES and table.n_blocks == 1:
            state = sample_steps(self._transition_matrix(delta), starts, n_periods - 1, rng).ravel()
        else:
            check_volume(self.game, n_markets, 1 + self._top_rate * time[-1])
            state = self.states_at(starts, market, time, rng, first.repeat(n_markets))
        return self._panel(number[market], self._later(first, time), state)

    def simulate_events(
        self,
        n_markets: int,
        horizon: float | Sequence[float] | Array | None = None,
        n_events: int | None = None,
        seed: Seed = None,
        initial: Initial | None = None,
        start: Time | None = None,
    ) -> pd.DataFrame:
        """Simulate markets whose every change of state is seen.

        Parameters
        ----------
        n_markets : int
        horizon : float or one for each market, optional
            Watch each market for this long, and close its history with a row that changes nothing.
        n_events : int, optional
            Watch each market for this many events. With both limits, the earlier one applies.
        seed, initial, start
            As for `simulate_snapshots`.

        Returns
        -------
        DataFrame
            With columns market, time and the state's: a row at `start`, and one for each event.
        """
        if horizon is None and n_events is None:
            raise ValueError("Say how long to watch each market: give horizon=, n_events= or both.")

        if n_events is not None:
            check_count("n_events", n_events)
        check_count("n_markets", n_markets)
        end, most = (
            np.full(n_markets, np.inf) if horizon is None else _horizons(horizon, n_markets),
            float(n_events or np.inf),
        )
        check_volume(self.game, n_markets, 1 + min(most, self._top_rate * end.max()))
        rng = np.random.default_rng(seed)
        first = self._first_time(start)
        starts, number = self._draw_starts(n_markets, initial, rng, first)
        market, time, state = self.sample_histories(starts, end, np.full(n_markets, most), rng, first.repeat(n_markets))
        return self._panel(number[market], self._later(first, time), state)

    def sample_histories(
        self, starts: Array, horizon: Array, n_events: Array, rng: np.random.Generator, times: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Sample event histories, closing those that reach their horizon."""
        market, time, state = self.jumps(starts, horizon, n_events, rng, times)
        rows = np.bincount(market)
        censored = np.flatnonzero((rows <= n_events) & np.isfinite(horizon))
        after = np.cumsum(rows)[censored]
        return (
            np.insert(market, after, censored),
            np.insert(time, after, horizon[censored]),
            np.insert(state, after, state[after - 1]),
        )


def _horizons(horizon: float | Sequence[float] | Array, n_markets: int) -> Array:
    if np.ndim(horizon) == 0:
        check_positive("horizon", horizon)
    ends = np.asarray(horizon, dtype=float)
    if ends.shape not in ((), (n_markets,)) or not np.all((ends > 0) & (ends < np.inf)):
        raise ValueError(f"horizon must be one positive number, or one for each of {n_markets} markets.")
    return np.broadcast_to(ends, n_markets)
