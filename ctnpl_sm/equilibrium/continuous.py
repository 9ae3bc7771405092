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
from ctnpl_sm.games import Task, draw_outcomes
from ctnpl_sm.markov import (
    DENSE_STATES,
    MAX_RATE_GAP,
    Pieces,
    PiecewiseChain,
    Resolvent,
    means_over_time,
    propagate,
    sample_steps,
)

# The longest step over which a transition matrix is summed as a series, in mean spells of the state that is left
# fastest. A longer span is reached by squaring, since the series grows with the step.
_MAX_SPELLS_A_STEP = 16
# With at least so many blocks and at most so many times, it is quicker to carry the blocks side by side from each time
# to the next than to sum one series for all the times.
_MANY_BLOCKS = 200
_FEW_TIMES = 6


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
        """The intensity matrix Q over the states of all the blocks. It is cached, so callers must not change it."""
        return self.game.primitives.graph.generator(EdgeRates(self.theta, self.choices).rates)

    def present_values(self, flows: Array, rate: float) -> Array:
        """Return the present values v of some columns of flows, which solve (rate · I − Q) v = flows."""
        return Resolvent(self.generator, rate, self.game.primitives.graph.plan).solve(flows)

    @property
    def intensity_matrix(self) -> Sparse:
        """Q, sparse, with rows and columns in the order of the tables' rows."""
        self.game.table.require(Task.WHOLE_CHAIN, "intensity matrix")
        table = self.game.table
        n_rows = len(table.rows)
        entries = self.generator[table.rows].tocoo()
        # Markets may share a block of the generator, but here each market has columns of its own.
        column = entries.row // table.n_local * table.n_local + entries.col % table.n_local
        return sparse.csr_array((entries.data, (entries.row, column)), shape=(n_rows, n_rows))

    def means_over_time(self, initial: Array, values: Array, times: Array, is_total: Array | None = None) -> Array:
        """Follow only the blocks in which markets start.

        Many blocks are carried side by side to a few times. Otherwise one series is summed for all the times.
        """
        table = self.game.table
        is_occupied = initial.reshape(table.n_blocks, -1).any(axis=1)
        has_totals = is_total is not None and is_total.any()
        if np.count_nonzero(is_occupied) >= _MANY_BLOCKS and len(times) <= _FEW_TIMES and not has_totals:
            means = self._means_side_by_side(initial, values, times, np.flatnonzero(is_occupied))
            if means is not None:
                return means
        if is_occupied.all():
            return means_over_time(self.generator, initial, values, times, is_total)
        states = np.flatnonzero(is_occupied.repeat(table.n_local))
        return means_over_time(self.generator[states][:, states], initial[states], values[states], times, is_total)

    def _means_side_by_side(self, initial: Array, values: Array, times: Array, blocks: Array) -> Array | None:
        """Carry some blocks together from each time to the next. Return None if a series would have too many terms."""
        graph = self.game.primitives.graph
        rates = EdgeRates(self.theta, self.choices).rates
        if not (graph.leaving @ rates).max() * times.max() <= MAX_RATE_GAP:
            return None
        chain = PiecewiseChain(graph)
        table = chain.by_block(rates[:, None])
        mass = initial.reshape(graph.n_blocks, -1).astype(float)
        means = []
        for span in np.diff(times, prepend=0.0):
            pieces = Pieces(np.arange(len(blocks) + 1), blocks, np.full(len(blocks), span))
            mass[blocks] = chain.carry(table, mass[blocks], pieces)
            means.append(mass.ravel() @ values)
        return np.array(means)

    def propagate(self, batch: Array, rows: Array, times: Array | float, forward: bool = False) -> Array:
        """Return some rows of exp(tQ) @ batch. If `forward` is true, the transpose of Q is used."""
        self.game.table.require(Task.WHOLE_CHAIN, "exact chances of a later snapshot")
        return propagate(self.generator.T if forward else self.generator, batch, rows, times)

    def _without(self, player: int) -> tuple[Sparse, Array]:
        p = self.game.primitives
        own_rates = self.moves.by_edge @ (self.move_hazards * p.move_firms * (p.move_player == player))
        rivals_rates = self.moves.by_edge @ (self.move_hazards * p.move_firms * (p.move_player != player))
        other_rates = rivals_rates + p.edges.sum_of_jumps @ p.jump_rates(self.theta)
        return p.graph.generator(other_rates), p.graph.leaving @ own_rates

    @property
    def _top_rate(self) -> float:
        """The highest rate at which any state is left."""
        return float(-self.generator.diagonal().min())

    def _transition_matrix(self, delta: float) -> Array:
        if delta != 0:
            check_positive("delta", delta)
        # Squaring a short step keeps a long span cheap, and every entry nonnegative.
        squarings = int(np.ceil(np.log2(max(self._top_rate * delta / _MAX_SPELLS_A_STEP, 1.0))))
        size = self.game.n_states
        states = np.arange(self.game.table.n_states)
        matrix = self.propagate(self._identities, states, delta / 2**squarings).reshape(-1, size, size)
        for _ in range(squarings):
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=2, keepdims=True)
        return matrix.reshape(len(states), -1)

    def at(self, date: Time) -> Moment:
        """Return the choice probabilities, the hazards and the values at a date.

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
        """Return the time of a simulation's first rows, as an array with one entry."""
        if start is None:
            return np.zeros(1, np.int64)
        return self.game.clock.times_nearby(read_time(start, "start="))

    def _later(self, first: Array, elapsed: Array) -> Array:
        """Return the times at which some spans have elapsed since `first`. They are dates if `first` is a date."""
        if first.dtype.kind != "M":
            return first + elapsed
        clock = dataclasses.replace(self.game.clock, has_dates=True)
        return clock.off_scale(clock.on_scale(first) + elapsed)

    def _panel_with_outcomes(self, market: Array, time: Array, state: Array, rng: np.random.Generator) -> pd.DataFrame:
        """Return a simulated panel, with a draw of any measured outcomes in every row."""
        p = self.game.primitives
        panel = self._panel(market, time, state)
        if not p.outcomes:
            return panel
        return panel.assign(
            **draw_outcomes(p.outcomes, p.seats, self.theta, self.game.table.at_times(state, time), rng)
        )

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
            With columns market, time, the state's and any outcomes'.
        """
        check_count("n_markets", n_markets)
        check_count("n_periods", n_periods)
        check_positive("delta", delta)
        check_volume(self.game, n_markets, n_periods)
        rng = np.random.default_rng(seed)
        first = self._first_time(start)
        starts, market_number = self._draw_starts(n_markets, initial, rng, first)
        market = np.repeat(np.arange(n_markets), n_periods)
        time = np.tile(np.arange(n_periods) * delta, n_markets)
        # A small game draws each row from its transition matrix. Any other samples every jump between the rows.
        table = self.game.table
        if table.allows(Task.WHOLE_CHAIN) and table.n_states <= DENSE_STATES and table.n_blocks == 1:
            state = sample_steps(self._transition_matrix(delta), starts, n_periods - 1, rng).ravel()
        else:
            check_volume(self.game, n_markets, 1 + self._top_rate * time[-1])
            state = self.states_at(starts, market, time, rng, first.repeat(n_markets))
        return self._panel_with_outcomes(market_number[market], self._later(first, time), state, rng)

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
            With columns market, time, the state's and any outcomes': a row at `start`, and one for each event.
        """
        if horizon is None and n_events is None:
            raise ValueError("Say how long to watch each market: give horizon=, n_events= or both.")

        if n_events is not None:
            check_count("n_events", n_events)
        check_count("n_markets", n_markets)
        horizons = np.full(n_markets, np.inf) if horizon is None else _horizons(horizon, n_markets)
        most_events = float(n_events or np.inf)
        check_volume(self.game, n_markets, 1 + min(most_events, self._top_rate * horizons.max()))
        rng = np.random.default_rng(seed)
        first = self._first_time(start)
        starts, market_number = self._draw_starts(n_markets, initial, rng, first)
        market, time, state = self.sample_histories(
            starts, horizons, np.full(n_markets, most_events), rng, first.repeat(n_markets)
        )
        return self._panel_with_outcomes(market_number[market], self._later(first, time), state, rng)

    def sample_histories(
        self, starts: Array, horizon: Array, n_events: Array, rng: np.random.Generator, times: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Sample event histories, and return the market, the time and the state of each row.

        The arguments are those of `jumps`. A history that reaches its horizon is closed by a row at that time, which
        repeats the last state.
        """
        market, time, state = self.jumps(starts, horizon, n_events, rng, times)
        n_rows = np.bincount(market)  # A market has one row more than it has events.
        censored = np.flatnonzero((n_rows <= n_events) & np.isfinite(horizon))
        after_last_row = np.cumsum(n_rows)[censored]
        return (
            np.insert(market, after_last_row, censored),
            np.insert(time, after_last_row, horizon[censored]),
            np.insert(state, after_last_row, state[after_last_row - 1]),
        )


def _horizons(horizon: float | Sequence[float] | Array, n_markets: int) -> Array:
    """Check a user's `horizon`, and return it with an entry for each market."""
    if np.ndim(horizon) == 0:
        check_positive("horizon", horizon)
    ends = np.asarray(horizon, dtype=float)
    if ends.shape not in ((), (n_markets,)) or not np.all((ends > 0) & (ends < np.inf)):
        raise ValueError(f"horizon must be one positive number, or one for each of {n_markets} markets.")
    return np.broadcast_to(ends, n_markets)
