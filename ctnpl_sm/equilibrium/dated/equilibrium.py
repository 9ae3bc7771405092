"""An equilibrium along a calendar."""

from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._reading import are_years, read_time
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Initial, Time
from ctnpl_sm.equilibrium.continuous import Equilibrium, Moment
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import Moves, Timeline, checked_dates, timeline_of
from ctnpl_sm.markov import PiecewiseChain, Visits, long_run_distribution, sample_jumps


class CalendarEquilibrium(Equilibrium):
    """The equilibrium of a game with a calendar or a deadline, as `solve` returns it.

    Use `at` for one date. It has no steady state, and so none of the tables that rest on one.

    Attributes
    ----------
    ccp, hazards, values : DataFrame
        By market, date and state. A row holds the mean over the time step that starts at its date.
    time_step : float
        The longest step next to a change of the calendar. Steps grow with the distance from it.
    step_error : float
        The estimated error in a choice probability that is due to the steps. It is NaN for a fit, whose summary
        gives their effect on the estimates.
    spectral_radius : float
        That of the stationary games in which the calendar ends.
    """

    def __repr__(self) -> str:
        error = f", error {self.step_error:.1g}" if self.step_error > 0 else ""
        return f"{super().__repr__()[:-1]}; time step {self.time_step:.3g}{error}>"

    @property
    def timeline(self) -> Timeline:
        """The game's time steps."""
        return timeline_of(self.game.table)

    @property
    def time_step(self) -> float:
        """The longest step next to a change; infinite if none is foreseen."""
        return self.timeline.longest_step

    @cached_property
    def _chain(self) -> PiecewiseChain:
        return PiecewiseChain(self.game.primitives.graph)

    @cached_property
    def _rates(self) -> Array:
        return self._chain.by_block(EdgeRates(self.theta, self.choices).rates[:, None])

    def _dates(self, times: Array, argument: str, path: Array) -> Array:
        markets = self.game.table.markets

        def place(row: int) -> str:
            return f"{argument}{times[0]}" + ("" if markets is None else f", for {markets.describe(path[row])}")

        return checked_dates(self.timeline, path, times.repeat(len(path)), place, self.game.clock)

    def values_at(self, path: Array, date: Array) -> Array:
        """Give the values at some dates of some paths, with a column for each of a market's seats."""
        timeline = self.timeline
        middle, visit = self.response.values.reshape(timeline.n_blocks, -1), timeline.visit_at(path, date)
        block = timeline.visit_block[visit]
        share = ((date - timeline.visit_date[visit]) / timeline.length[block])[:, None]
        start = timeline.chain.starts(middle)[block]
        return start + 2 * share * (middle[block] - start)

    def at(self, date: Time) -> Moment:
        """Give the choice probabilities, the hazards and the values at a date; see `Equilibrium.at`."""
        timeline, table = self.timeline, self.game.table
        path = np.arange(len(timeline.spans.begin))
        dates = self._dates(self.game.clock.times_nearby(read_time(date, "date=")), "date=", path)
        game = self.game.of(self.game.compiled.take_blocks(timeline.visit_block[timeline.visit_at(path, dates)]))
        p, values = game.primitives, self.values_at(path, dates).ravel()
        moves = Moves(p, self.theta)
        chances = ChoiceProbabilities(p, moves.index(values)).exact().probability
        chances *= ~timeline.is_ended[timeline.visit_block[timeline.visit_at(path, dates)]][p.move_block]
        parts = (game.by_state(x) for x in (chances, chances * moves.pace))
        ccp, hazards = (pd.DataFrame(x[table.rows], table.index, game.move_columns) for x in parts)
        by_state = p.seats.by_state(np.where(p.seats.lasts, values, 0.0))[table.rows]
        return Moment(ccp, hazards, pd.DataFrame(by_state, table.index, pd.Index(game.players, name="player")))

    def carry(self, mass: Array, path: Array, start: Array, end: Array) -> Array:
        """Carry distributions over a market's states, one a row, along their paths from one date to another."""
        return self._chain.carry(self._rates, mass, self.timeline.pieces(path, start, end))

    def chances_ahead(self, state: Array, span: Array | float, times: Array | None = None) -> Array:
        """Give the chance of each of a market's states, some time after a panel's rows."""
        assert times is not None
        (path, local), start = np.divmod(state, self.game.n_states), self.timeline.dates(times)
        check_memory(16.0 * len(state) * self.game.n_states, "These probabilities", "Predict for fewer rows.")
        return self.carry(local[:, None] == np.arange(self.game.n_states), path, start, start + span)

    def means_ahead(self, values: Array, state: Array, span: Array | float, times: Array | None = None) -> Array:
        """Give the means of columns of values, which must be the same in every block."""
        return self.chances_ahead(state, span, times) @ values[: self.game.n_states]

    def jumps(
        self, starts: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator, times: Array | None
    ) -> tuple[Array, Array, Array]:
        """Sample through the blocks in force, and give each state in its home."""
        assert times is not None
        timeline, size, begin = self.timeline, self.game.n_states, self.timeline.dates(times)
        visits = Visits(timeline.visit_at(starts // size, begin), timeline.visit_block, timeline.visit_end, begin, size)
        path, time, state = sample_jumps(
            self.generator, timeline.placed(starts, size, begin), horizon, n_jumps, rng, visits
        )
        return path, time, starts[path] // size * size + state % size

    def _first_time(self, start: Time | None) -> Array:
        spans = self.timeline.spans
        if start is None:
            if any(one.role == "calendar" for one in spans.schedules):
                return spans.clock.off_scale(spans.begin.max(keepdims=True))
            if spans.clock.has_dates or are_years(spans.listed_dates):
                raise SpecificationError("A game with only a deadline has no first date. Give the simulation start=.")
        return super()._first_time(start)

    def _draw_starts(
        self, n_markets: int, initial: Initial | None, rng: np.random.Generator, start: Array | None = None
    ) -> tuple[Array, Array]:
        assert start is not None
        state, market = super()._draw_starts(n_markets, initial, rng, start)
        self._dates(start, "start=", state // self.game.n_states)
        return state, market

    def _usual_starts(self, start: Array | None) -> Array:
        assert start is not None
        table, homes = self.game.table, np.arange(len(self.timeline.spans.begin) * self.game.n_states)
        states = table.at_times(homes, start.repeat(len(homes)))
        shares = long_run_distribution(self.generator[states][:, states]).reshape(-1, table.n_local)
        return (shares / shares.sum(axis=1, keepdims=True)).ravel()[table.rows]

    def move_weights(self) -> Array:
        """Weight all the states alike, and each time step by its length."""
        timeline = self.timeline
        length = np.where(np.isinf(timeline.visit_end), timeline.step, timeline.visit_end - timeline.visit_date)
        by_block = np.bincount(timeline.visit_block, length, timeline.n_blocks) * ~timeline.is_ended
        return by_block[self.game.primitives.move_block]
