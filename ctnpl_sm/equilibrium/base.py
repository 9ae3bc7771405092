"""What an equilibrium offers, in continuous and in discrete time alike.

An equilibrium makes the state a Markov chain. In continuous time, Q is that chain's intensity matrix, and P(t) holds
its transition probabilities over a time t. In discrete time, P is its transition matrix over one period.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Initial, Sparse
from ctnpl_sm.equilibrium.given_tables import given_starts, is_distribution, read_distribution
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.exceptions import InferenceWarning, SpecificationError, warn
from ctnpl_sm.games import BaseGame, Moves, PlacedSlice, StateTable, Task, slices_of
from ctnpl_sm.markov import (
    RowSampler,
    closed_classes,
    indicator,
    long_run_distribution,
    sample_jumps,
    time_on_the_way,
    waiting_times,
)

# The most states for which a transition matrix is returned. It is dense, so its size is their number squared.
MAX_DENSE_STATES = 6_000
# The probability that is spread over all the states, so that markets outside a sample have a steady state too.
_WEIGHT_OUTSIDE_SAMPLE = 1e-14
# The most draws in one simulation, over all its markets. They are all held in memory.
MAX_SIMULATED = 200_000_000
# The most steps in one market's simulated history. They come one after another, so they cannot be vectorised.
_MAX_STEPS_A_MARKET = 5_000_000
# The warning for a simulation whose markets start where the game is all over.
ALL_OVER = (
    "Markets start from the steady state, and in this game no player moves again from there, as when entry is "
    "irreversible. The panel will show no moves. Say where markets start with initial=, such as a state with no firms."
)


class BaseEquilibrium(ABC):
    """A Markov perfect equilibrium: a game, θ and the choice index. Tables are indexed by the state's columns."""

    step_error = 0.0  # the estimated error in a choice probability that is due to a calendar's time steps
    mix: Array | None = None  # a sample's distribution over the states, which weights its markets and closed classes

    def __init__(self, game: BaseGame, params: Array, index: Array) -> None:
        self.game = game
        self.theta = params
        self.index = index

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("game", "theta", "index", "step_error", "mix")}

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<{type(self).__name__} on {self.game.n_states:,} states: {values}>"

    @cached_property
    def response(self) -> BestResponse:
        """The policy operator Ψ and its derivatives, at this equilibrium."""
        return BestResponse.at(self.game, self.theta, self.index, expand=False)

    @cached_property
    def choices(self) -> ChoiceProbabilities:
        """The choice probabilities, by move."""
        return ChoiceProbabilities(self.game.primitives, self.index).exact()

    def slices(self) -> Iterator[tuple["BaseEquilibrium", PlacedSlice]]:
        """Yield the equilibrium in each slice of a large game, with its place in the whole. A small one is not cut."""
        for place in slices_of(self.game):
            if place.game is self.game:
                yield self, place
            else:
                yield type(self)(place.game, self.theta, self.index[place.moves]), place

    @abstractmethod
    def present_values(self, flows: Array, rate: float) -> Array:
        """Return the expected discounted total of each column of flows, from each state that a panel records."""

    @property
    @abstractmethod
    def generator(self) -> Sparse:
        """The generator of the state: Q in continuous time, and P − I in discrete time."""

    @abstractmethod
    def propagate(self, batch: Array, rows: Array, times: Array | float, forward: bool = False) -> Array:
        """Return an array whose row j is row ``rows[j]`` of ``P(times[j]) @ batch``.

        Here P(t) holds the transition probabilities of the chain that a panel records.

        Parameters
        ----------
        batch : ndarray, shape (n_states, n_columns)
        rows : ndarray
            The states whose rows are wanted.
        times : ndarray or float
            A time for each of `rows`, or one time for all.
        forward : bool
            Whether to use the transpose of P(t), which carries the columns forward as distributions.
        """

    def means_ahead(self, values: Array, state: Array, span: Array | float, times: Array | None = None) -> Array:
        """Return the means of some columns of values, a time `span` after some rows of a panel.

        Parameters
        ----------
        values : ndarray, shape (n_states, n_columns)
        state : ndarray, shape (n_rows,)
            The state in each row.
        span : ndarray of shape (n_rows,), or float
        times : ndarray, shape (n_rows,), optional
            The time of each row, which only a calendar needs.
        """
        return self.propagate(values, state, span)

    def chances_ahead(self, state: Array, span: Array, times: Array | None = None) -> Array:
        """Return the probability of each of a market's states, a time `span` after some rows of a panel.

        The arguments hold each row's state, span and time. Only a calendar needs the times.
        """
        chances = np.empty((len(state), self.game.n_states))
        for length in np.unique(span):
            chances[span == length] = self._chances_after(state[span == length], float(length))
        return chances

    def _chances_after(self, state: Array, span: float) -> Array:
        """Return the probability of each of a market's states, a time `span` after each origin in `state`."""
        n_states = self.game.table.n_states
        size = self.game.n_states
        # Blocks do not mix, so the origins that are one state of different blocks share a column.
        local_origins, column = np.unique(state % size, return_inverse=True)
        n_columns = len(local_origins)
        check_memory(24.0 * n_states * n_columns, "These probabilities", "Predict for fewer rows, or use which='mean'.")
        mass = np.zeros((n_states, n_columns))
        mass[state, column] = 1.0
        by_block = self.propagate(mass, np.arange(n_states), span, forward=True).reshape(-1, size, n_columns)
        return by_block[state // size, :, column]

    def jumps(
        self, starts: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator, times: Array | None
    ) -> tuple[Array, Array, Array]:
        """Sample paths of the state, and return the path, the time and the state of each start and each jump.

        Parameters
        ----------
        starts : ndarray, shape (n_paths,)
            The state in which each path starts.
        horizon, n_jumps : ndarray, shape (n_paths,)
            The longest that each path may last, and the most jumps that it may make. Either may be infinite.
        rng : numpy.random.Generator
        times : ndarray of shape (n_paths,), or None
            The time at which each path starts, which only a calendar needs. The times returned count from there.
        """
        return sample_jumps(self.generator, starts, horizon, n_jumps, rng)

    @property
    def market_by_market(self) -> "BaseEquilibrium":
        """The same play, with markets simulated independently. Only a network's equilibrium differs from this."""
        return self

    def states_at(
        self, starts: Array, path: Array, elapsed: Array, rng: np.random.Generator, times: Array | None
    ) -> Array:
        """Sample the state of path ``path[j]`` when ``elapsed[j]`` has passed since its start."""
        horizon = np.zeros(len(starts))
        np.maximum.at(horizon, path, elapsed)
        jump_path, jump_time, state = self.jumps(starts, horizon, np.full(len(starts), np.inf), rng, times)
        # Complex numbers sort by real part first, so one search finds each path's latest jump.
        latest_jump = np.searchsorted(jump_path + 1j * jump_time, path + 1j * elapsed, side="right") - 1
        return state[latest_jump]

    @abstractmethod
    def _without(self, player: int) -> tuple[Sparse, Array]:
        """Return the generator without one player's changes of the state, and the hazard of those changes by state."""

    def as_recorded(self, distribution: Array) -> Array:
        """Turn a distribution of states into that of a panel's rows."""
        return distribution

    @property
    def params(self) -> pd.Series:
        """The parameters, by name."""
        return pd.Series(self.theta, self.game.param_names, copy=True)

    @property
    def ccp(self) -> pd.DataFrame:
        """The probability of each (player, action) at the player's turn, or an effort's rate; 0 if unavailable."""
        return self.game.move_table(self.choices.probability)

    @cached_property
    def moves(self) -> Moves:
        """The moves' rates, chances and costs."""
        return Moves(self.game.primitives, self.theta)

    @cached_property
    def move_hazards(self) -> Array:
        """One firm's rate of each move: the move rate λ times the choice probability σ."""
        return self.moves.pace * self.choices.probability

    @property
    def hazards(self) -> pd.DataFrame:
        """The rate of each (player, action) for one firm: the move rate times `ccp`, failures included."""
        return self.game.move_table(self.move_hazards)

    @property
    def values(self) -> pd.DataFrame:
        """Each player's value of each state: 0 for a short-lived entrant, and NaN where no firm is at a level."""
        return self.response.value_table()

    @cached_property
    def spectral_radius(self) -> float:
        """The spectral radius r(Ψ_σ). Iterating best responses converges to this equilibrium only if it is below 1."""
        return self.response.spectral_radius()

    @cached_property
    def steady_state(self) -> Array:
        """The long-run distribution over the states of all the blocks.

        It starts from a sample's `mix` if there is one. Otherwise it weights markets and closed classes equally.
        """
        table = self.game.table
        table.require(Task.STEADY_STATE)
        if self.mix is not None:
            start = self.mix + _WEIGHT_OUTSIDE_SAMPLE / table.n_states
            return long_run_distribution(self.generator, start) / (1 + _WEIGHT_OUTSIDE_SAMPLE)
        shares = long_run_distribution(self.generator)
        if table.markets is None:
            return shares
        block_shares = table.markets.sizes / len(table.markets.labels)
        return self._by_market(shares) * np.repeat(block_shares, table.n_local)

    @cached_property
    def n_closed_classes(self) -> int:
        """The number of sets of states that play never leaves. Each block of markets has at least one."""
        return int(closed_classes(self.generator).max()) + 1

    @property
    def has_traits(self) -> bool:
        """Whether a market's long run depends on its first state, as it does if a column never changes."""
        return self.n_closed_classes > self.game.table.n_blocks

    def move_weights(self) -> Array:
        """Return weights with which to average over the moves: the steady state of the states in which they are made.

        An action that is never available in the steady state is weighted by the time spent on the way there.
        """
        p = self.game.primitives
        weight = self.steady_state[p.move_origin]
        action_lasts = (np.bincount(p.move_action, weight) > 0)[p.move_action]
        if action_lasts.all():
            return weight
        return np.where(action_lasts, weight, time_on_the_way(self.generator)[p.move_origin])

    def _by_market(self, distribution: Array) -> Array:
        """Make a distribution conditional on the block."""
        blocks = distribution.reshape(self.game.table.n_blocks, -1)
        return (blocks / np.maximum(blocks.sum(axis=1, keepdims=True), 1e-300)).ravel()

    @abstractmethod
    def means_over_time(self, initial: Array, values: Array, times: Array, is_total: Array | None = None) -> Array:
        """Return the means of some columns of values at ascending times, from a distribution of a panel's rows.

        A column that `is_total` marks is a rate, and the result holds its expected total since time 0.
        """

    def rate_of_moves(self, weights: Array, discount_rate: float = 0.0) -> Array:
        """Return the rate at which weighted moves are made in each state, given columns of weights by move.

        Where the moves come only a period after the row that a panel records, they are discounted to it.
        """
        p = self.game.primitives
        return indicator(p.move_origin, p.n_states, self.move_hazards * p.move_firms) @ weights

    @property
    def stationary_distribution(self) -> pd.Series:
        """The steady state; with `markets=`, that of each market.

        If the states fall into several closed classes, as with a fixed trait of the market, there
        are many steady states. The equilibrium of a fit then uses the sample's mix of the classes. Any other
        equilibrium weights them equally, with a warning. `long_run_distribution` takes a mix of your own.
        """
        self.game.table.require(Task.STEADY_STATE)
        n_classes = math.ceil(self.n_closed_classes / self.game.table.n_blocks)  # in one block, on average
        if n_classes > 1 and self.mix is None:
            warn(
                f"The states form {n_classes} closed classes (as with a fixed market trait), so the steady "
                "state depends on the start. This one weights the classes equally; for your own mix, use "
                "long_run_distribution(initial).",
                InferenceWarning,
            )
        return self._label(self.steady_state)

    def long_run_distribution(self, initial: Initial) -> pd.Series:
        """Find where markets end up from a given start.

        Parameters
        ----------
        initial : mapping, DataFrame or Series
            One state, a table with a row for each market, or weights by state.

        Returns
        -------
        Series
        """
        self.game.table.require(Task.STEADY_STATE)
        table = self.game.table
        start = table.collapse(read_distribution(table, initial))
        return self._label(long_run_distribution(self.generator, start))

    def _label(self, distribution: Array) -> pd.Series:
        """Return a distribution over the states as a labelled Series, conditional on the market."""
        table = self.game.table
        return pd.Series(self._by_market(distribution)[table.rows], table.index, name="probability")

    def expected_durations(self) -> pd.DataFrame:
        """Find the expected time until each player next changes the state.

        In an entry game this is an incumbent's remaining life and an outsider's wait, allowing for
        all that may happen meanwhile. It is infinite where the player may never move. For anonymous
        firms it is the time until some firm at that level moves.

        Returns
        -------
        DataFrame
            By state and player.
        """
        self.game.table.require(Task.WHOLE_CHAIN, "table of durations")
        times = [waiting_times(*self._without(i)) for i in range(len(self.game.players))]
        return self.game.table.label(np.column_stack(times), pd.Index(self.game.players, name="player"))

    def transition_matrix(self, delta: float = 1.0) -> pd.DataFrame:
        """Compute P(Δ), the probability of each state (columns) a time Δ after each state (rows).

        Parameters
        ----------
        delta : float, default 1.0

        Returns
        -------
        DataFrame
        """
        self.game.table.require(Task.WHOLE_CHAIN, "transition matrix")
        n_states = self.game.n_states
        table = self.game.table
        check_memory(
            24.0 * len(table.rows) * n_states, "P(Δ) for every market", "Use results.predict.", SpecificationError
        )
        if n_states > MAX_DENSE_STATES:
            raise SpecificationError(
                f"P(Δ) is dense, and the game has {n_states:,} states against a limit of "
                f"{MAX_DENSE_STATES:,}. Use results.predict, or a simulation, for the rows that you need."
            )
        return table.label(self._transition_matrix(delta), table.local_index)

    @abstractmethod
    def _transition_matrix(self, delta: float) -> Array:
        """Return P(Δ), with a row for each state, and a column for each state of the row's own block."""

    @property
    def _identities(self) -> Array:
        """An identity matrix for each block, stacked one above another."""
        return np.tile(np.eye(self.game.n_states), (self.game.table.n_blocks, 1))

    def _usual_starts(self, start: Array | None) -> Array:
        """Return the weights, by row of the tables, from which first states are drawn by default."""
        return self.steady_state[self.game.table.rows]

    def _check_usual_starts(self, weights: Array) -> None:
        """Warn if markets would start where no player has a move left."""
        p = self.game.primitives
        size = self.game.table.n_local
        changes_state = p.edges.of_move >= 0
        can_move = np.bincount(p.move_origin[changes_state] % size, minlength=size) > 0
        if weights.reshape(-1, size)[:, can_move].sum() < 1e-9 * weights.sum():
            warn(ALL_OVER, InferenceWarning)

    def _draw_starts(
        self, n_markets: int, initial: Initial | None, rng: np.random.Generator, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each simulated market's first state, and the market's number.

        If the game has a table of markets, that number is a row of it. `start` is the time of the first rows.
        """
        table = self.game.table
        names_states = initial is not None and not is_distribution(table, initial)
        local, market = given_starts(table, n_markets, initial if names_states else None)
        if local is None:
            if initial is None:
                weights = self._usual_starts(start)
                self._check_usual_starts(weights)
            else:
                weights = read_distribution(table, initial)
            if table.markets is None:
                return rng.choice(table.n_local, n_markets, p=weights), market
            sampler = RowSampler(weights.reshape(-1, table.n_local)[market])
            if sampler.totals.min() == 0:
                raise SpecificationError(
                    f"initial gives no weight to market {table.markets.labels[sampler.totals.argmin()]}."
                )
            local = sampler.draw(np.arange(n_markets), rng)
        if table.markets is None:
            return local, market
        return table.markets.block[market] * table.n_local + local, market

    def _table_of(self, state: Array, time: Array) -> tuple[StateTable, Array]:
        """Return a table that holds some simulated states, and the number of each state in that table."""
        return self.game.table, self.game.table.at_times(state, time)

    def _panel(self, market: Array, time: Array, state: Array) -> pd.DataFrame:
        """Return a simulated panel as a DataFrame, given the market, the time and the state of each row."""
        table = self.game.table
        if {"market", "time"} & {*table.names, *table.covariates}:
            raise SpecificationError("A simulated panel has columns 'market' and 'time'; rename that state column.")
        table, state = self._table_of(state, time)
        columns = table.variables(state)
        ids = market if table.markets is None else table.markets.labels.to_flat_index()[market].to_numpy()
        return pd.DataFrame({"market": ids, "time": time} | columns, copy=False)


def check_volume(game: BaseGame, n_markets: int, per_market: float) -> None:
    """Refuse a simulation that would exhaust memory, or that has one very long history."""
    remedy = "Check that times are in the rates' unit, or simulate more and shorter markets, in batches."
    if not n_markets * per_market <= MAX_SIMULATED:
        raise ValueError(
            f"This simulation needs about {n_markets * per_market:.2g} draws; the limit is {MAX_SIMULATED:,}. {remedy}"
        )
    if per_market > _MAX_STEPS_A_MARKET + 1:
        raise ValueError(
            f"A market would take up to {per_market:.2g} steps; the limit is {_MAX_STEPS_A_MARKET:,}. {remedy}"
        )
    check_memory(8.0 * n_markets * per_market * (len(game.table.names) + 10), "This simulation", remedy)


def minus_identity(matrix: Sparse) -> Sparse:
    """Turn a transition matrix P into the generator P − I, which has the same long run."""
    return (matrix - sparse.eye_array(matrix.shape[0])).tocsr()


Beliefs: TypeAlias = pd.DataFrame | BaseEquilibrium
