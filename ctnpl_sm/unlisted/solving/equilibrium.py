"""An equilibrium of a game that is not listed."""

from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_SIMULATED_JUMPS
from ctnpl_sm._runtime import check_memory, progress_line
from ctnpl_sm._typing import Array, Initial, Key
from ctnpl_sm.equilibrium import (
    ALL_OVER,
    BaseEquilibrium,
    Beliefs,
    EdgeRates,
    Equilibrium,
    Moment,
    Solver,
    given_starts,
    is_distribution,
    read_states,
    solver_for,
)
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, listing, warn
from ctnpl_sm.games import BLOCK, BaseGame, StateTable
from ctnpl_sm.unlisted.compiling.listing import Occupancy, anchors_of
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable, key_reader
from ctnpl_sm.unlisted.solving.fixed_point import solve_unlisted
from ctnpl_sm.unlisted.solving.play import Play, leaps, walk
from ctnpl_sm.unlisted.solving.projection import ProjectedTiming


class ApproximateEquilibrium(Equilibrium):
    """The equilibrium of a game with `approximate=True`, as `solve` returns it.

    It simulates as any other does. Use `at_states` for states of your own. It has no table that needs every state.

    Attributes
    ----------
    ccp, hazards, values : DataFrame
        At a fit's states, or else at those on which the game was solved.
    approximation_error : float
        The relative change in the hazards, as a root mean square, when the basis last grew. It is NaN for a fit,
        which has its own.
    """

    approximation_error = np.nan

    @classmethod
    def solved(
        cls, game: BaseGame, params: Array, starts: Occupancy | None = None, near: Play | None = None
    ) -> "ApproximateEquilibrium":
        """Solve for the futures of some states; see `solve_unlisted`."""
        root, error = solve_unlisted(game, params, starts, near)
        equilibrium = cls(root.game, params, root.beliefs.index)
        equilibrium.approximation_error = error
        return equilibrium

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"approximation_error": self.approximation_error}

    @cached_property
    def play(self) -> Play:
        """The equilibrium's play at any state."""
        return Play.of([self.response])

    def covering(self, keys: Array) -> "ApproximateEquilibrium":
        """Return this equilibrium if its basis covers some states. Otherwise solve it again, for their futures."""
        if self.play.covers(keys):
            return self
        return self.solved(self.game, self.theta, Occupancy.of(keys), self.play)

    def check_horizon(self, horizon: float, n_paths: int) -> None:
        """Refuse to simulate a forecast so far ahead that its paths would hardly end."""
        remedy = "Ask for an earlier time, and check that it is in the rates' unit."
        n_jumps = self._top_rate * horizon
        if n_jumps > MAX_SIMULATED_JUMPS:
            raise ValueError(
                f"By the time {horizon:g}, a simulated market makes up to {n_jumps:.2g} moves; with "
                f"approximate=True the limit is {MAX_SIMULATED_JUMPS:,}. {remedy}"
            )
        check_memory(80.0 * n_jumps * n_paths, "The simulated paths", remedy)

    def read(self, rows: Initial, key: Key = None) -> Array:
        """Return the keys of the states in a user's rows, each in its own market's block."""
        space = rules_of(self.game).space
        keys, market = read_states(key_reader(space), rows, key)
        if space.markets is None:
            return keys
        if market is None:
            raise DataError(
                f"Each market has its own equilibrium, so the rows need a column {listing(space.markets.labels.names)}."
            )
        return space.changed(keys, {BLOCK: space.markets.block[market]})

    def at_states(self, rows: pd.DataFrame) -> Moment:
        """Return the choice probabilities, the hazards and the values at any states.

        Parameters
        ----------
        rows : DataFrame
            With the state's columns, and the market if the game has `markets=`. If they are unlike the states on
            which the game was solved, it is solved again for them.

        Returns
        -------
        ccp, hazards, values : DataFrame
            With the rows' index.
        """
        state, keys = pd.factorize(self.read(rows))
        play = self.covering(keys).play
        game = play.compiled_at(keys)
        there = ApproximateEquilibrium(game, self.theta, play.indices_in(game)[0])
        seats = projected_seats(game.primitives)
        by_seat = np.append(play.values_in(game), 0.0)[seats.seat_node]  # the node -1 has the value 0
        values = pd.DataFrame(seats.by_state(by_seat), columns=pd.Index(game.players, name="player"))
        index = rows.index if isinstance(rows, pd.DataFrame) else pd.RangeIndex(len(state))
        return Moment(*(table.iloc[state].set_axis(index) for table in (there.ccp, there.hazards, values)))

    def jumps(
        self, starts: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator, times: Array | None
    ) -> tuple[Array, Array, Array]:
        """Simulate from the keys `starts`. Return the path, the time and the key of each start and each jump."""
        with progress_line("simulate"):
            paths = walk(self.covering(starts).play, starts, horizon, n_jumps, rng)
        return paths.path, paths.time, paths.key

    @property
    def _top_rate(self) -> float:
        """The highest total rate at which any compiled state is left."""
        p = self.game.primitives
        return float(np.bincount(p.graph.origin, EdgeRates(self.theta, self.choices).rates).max())

    def _table_of(self, state: Array, time: Array) -> tuple[StateTable, Array]:
        return PartialTable(rules_of(self.game).space, state), np.arange(len(state))

    def _draw_starts(
        self, n_markets: int, initial: Initial | None, rng: np.random.Generator, start: Array | None = None
    ) -> tuple[Array, Array]:
        space = rules_of(self.game).space
        if initial is not None and is_distribution(self.game.table, initial):
            raise SpecificationError(
                "With approximate=True the states are not listed, so there can be no weights by state. Draw a row for "
                "each market, and pass those."
            )
        keys, market = given_starts(key_reader(space), n_markets, initial)
        anchors = anchors_of(self.game)
        if keys is None:
            keys = rng.permutation(anchors.keys[anchors.draw(n_markets, rng)])
        if space.markets is not None:
            keys = space.changed(keys, {BLOCK: space.markets.block[market]})
        if initial is None:
            keys = self._long_after(keys, rng)
            if not self.play.compiled_at(np.unique(keys)).primitives.n_moves:
                warn(ALL_OVER, InferenceWarning)
        return keys, market

    def _long_after(self, keys: Array, rng: np.random.Generator) -> Array:
        """Return the keys that paths from some states reach in the long run.

        The paths leap far ahead. They then go on exactly for about two moves a firm, which undoes the leaps' roughness.
        """
        *_, last_leap = leaps(self.play, keys, rng)
        keys, _ = last_leap
        changes = self.play.changes(np.unique(keys))
        n_jumps = 2 * changes.firms.mean()
        n_paths = len(keys)
        # The horizon is the time that so many jumps take, at the states' mean total rate.
        horizon = np.full(n_paths, n_jumps * len(changes.firms) / (changes.rates.sum() + 1e-300))
        paths = walk(self.play, keys, horizon, np.full(n_paths, 4 * n_jumps), rng)
        return paths.at(np.arange(n_paths), horizon)[0]


class ApproximateSolver(Solver):
    """The solver of a game that is not listed. It chooses its own anchors and basis."""

    equilibrium_type = ApproximateEquilibrium

    def solve(self, params: Array, start: Beliefs | None) -> ApproximateEquilibrium:
        """Solve on a basis that grows until the hazards settle."""
        return ApproximateEquilibrium.solved(self.game, params, near=None if start is None else self._play_of(start))

    def solve_near(self, params: Array, other: BaseEquilibrium) -> ApproximateEquilibrium:
        """Solve afresh, since another game's coefficients belong to another basis."""
        return self.solve(params, None)

    def _play_of(self, given: Beliefs) -> Play:
        if not isinstance(given, ApproximateEquilibrium) or given.game.recipe is not self.game.recipe:
            raise SpecificationError("With approximate=True, beliefs must be an equilibrium of the very same game.")
        return given.play

    def read_beliefs(self, given: Beliefs) -> Array:
        """Evaluate the play of an equilibrium of the same game at the states that are compiled."""
        if not isinstance(given, BaseEquilibrium):
            raise SpecificationError(
                "A table of choice probabilities is not available with approximate=True. Pass the equilibrium itself."
            )
        return given.index if given.game is self.game else self._play_of(given).indices_in(self.game)[0]

    def index_after_refining(self, index: Array, refined: BaseGame) -> None:
        """Return None, since a finer basis comes with other states."""
        return None


@solver_for.register
def _solver_on_a_basis(timing: ProjectedTiming) -> Solver:
    return ApproximateSolver(timing.game)
