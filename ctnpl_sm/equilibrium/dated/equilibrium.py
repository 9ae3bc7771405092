"""An equilibrium along a calendar.

A *path* is the history of the calendar in a market. Time is cut into steps, each of which is a block of states, and a
*visit* is a stretch of time during which one block is in force. A panel's states are numbered in the first block of
their path, which is called its *home*. See `games.states.timeline`.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ctnpl_sm._reading import are_years, read_time
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Initial, Time
from ctnpl_sm.equilibrium.continuous import Equilibrium, Moment
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import BaseGame, Moves, Primitives, Timeline, checked_dates, take_blocks, timeline_of
from ctnpl_sm.markov import Pieces, PiecewiseChain, Visits, long_run_distribution, sample_jumps


class _Visited(NamedTuple):
    """The blocks that history passes through, as a game of their own. Surprises can leave most blocks only expected.

    Attributes
    ----------
    blocks, moves : ndarray
        Their numbers, and those of their moves, in the whole game.
    primitives : Primitives
    chain : PiecewiseChain
    """

    blocks: Array
    moves: Array | slice
    primitives: Primitives
    chain: PiecewiseChain


# A forecast has an equilibrium of the same game at each step of the delta method, and they all share this.
_VISITED: WeakKeyDictionary[BaseGame, _Visited] = WeakKeyDictionary()


def _visited_blocks(game: BaseGame) -> _Visited:
    if game not in _VISITED:
        p = game.primitives
        blocks = np.flatnonzero(np.bincount(timeline_of(game.table).visit_block))
        if 2 * len(blocks) > p.n_blocks:  # A copy would save little.
            _VISITED[game] = _Visited(np.arange(p.n_blocks), slice(None), p, PiecewiseChain(p.graph))
        else:
            # Only the rates are needed, and the flow payoffs would take most of the memory.
            no_flows = dataclasses.replace(p.payoffs, flow=p.payoffs.flow[:, :0], known_flow=None)
            part = take_blocks(dataclasses.replace(p, payoffs=no_flows), blocks)
            _VISITED[game] = _Visited(blocks, p.moves_of(blocks), part, PiecewiseChain(part.graph))
    return _VISITED[game]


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
    def _rates(self) -> Array:
        """The edges' rates in the blocks that are visited, laid out for their chain."""
        visited = _visited_blocks(self.game)
        choices = ChoiceProbabilities(visited.primitives, self.index[visited.moves]).exact()
        return visited.chain.by_block(EdgeRates(self.theta, choices).rates[:, None])

    def _pieces(self, path: Array, start: Array, end: Array) -> Pieces:
        """Cut some stretches of time into pieces, whose blocks are numbered among those that are visited."""
        pieces = self.timeline.pieces(path, start, end)
        return pieces._replace(block=np.searchsorted(_visited_blocks(self.game).blocks, pieces.block))

    def _dates(self, times: Array, argument: str, path: Array) -> Array:
        """Return one time as a date on each of some paths. `argument` names it in the message if it is refused."""
        markets = self.game.table.markets

        def place(row: int) -> str:
            market = "" if markets is None else f", for {markets.describe(path[row])}"
            return f"{argument}{times[0]}{market}"

        return checked_dates(self.timeline, path, times.repeat(len(path)), place, self.game.clock)

    @cached_property
    def values_by_block(self) -> Array:
        """The values at the middle of each time step, with a column for each of a market's seats."""
        p = self.game.primitives
        values = np.empty((p.n_blocks, p.n_seats // p.n_blocks))
        for part, place in self.slices():
            values[place.blocks] = part.response.values.reshape(-1, values.shape[1])
        return values

    def values_at(self, path: Array, date: Array) -> Array:
        """Return the values at some dates, with a row for each (path, date) and a column for each of a market's seats.

        Within a time step, the values lie on the line through those at the step's start and at its middle.
        """
        timeline = self.timeline
        at_middle = self.values_by_block
        visit = timeline.visit_at(path, date)
        block = timeline.visit_block[visit]
        share_of_step = ((date - timeline.visit_date[visit]) / timeline.length[block])[:, None]
        at_start = timeline.chain.starts(at_middle)[block]
        return at_start + 2 * share_of_step * (at_middle[block] - at_start)

    def at(self, date: Time) -> Moment:
        """Return the choice probabilities, the hazards and the values at a date; see `Equilibrium.at`."""
        timeline = self.timeline
        table = self.game.table
        path = np.arange(len(timeline.spans.begin))
        time = self.game.clock.times_nearby(read_time(date, "date="))
        dates = self._dates(time, "date=", path)

        # The game at that date has one block for each path. Its players respond best to the values at that date.
        blocks = timeline.visit_block[timeline.visit_at(path, dates)]
        game = self.game.of(self.game.compiled.take_blocks(blocks))
        p = game.primitives
        values = self.values_at(path, dates).ravel()
        moves = Moves(p, self.theta)
        probability = ChoiceProbabilities(p, moves.index(values)).exact().probability
        probability *= ~timeline.is_ended[blocks][p.move_block]

        def move_table(by_move: Array) -> pd.DataFrame:
            return pd.DataFrame(game.by_state(by_move)[table.rows], table.index, game.move_columns)

        ccp = move_table(probability)
        hazards = move_table(probability * moves.pace)
        values_by_row = p.seats.by_state(np.where(p.seats.lasts, values, 0.0))[table.rows]
        return Moment(ccp, hazards, pd.DataFrame(values_by_row, table.index, pd.Index(game.players, name="player")))

    def carry(self, mass: Array, path: Array, start: Array, end: Array) -> Array:
        """Return some distributions over a market's states, carried along their paths from one date to another.

        Parameters
        ----------
        mass : ndarray, shape (n_rows, game.n_states)
            A distribution in each row.
        path, start, end : ndarray, shape (n_rows,)
            The path that each distribution follows, and its first and last dates.
        """
        return _visited_blocks(self.game).chain.carry(self._rates, mass, self._pieces(path, start, end))

    def accumulate(self, mass: Array, rates: Array, path: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """Return what `carry` does, and then the expected integral on the way of each column of rates by state."""
        visited = _visited_blocks(self.game)
        by_block = rates.reshape(self.timeline.n_blocks, mass.shape[1], -1)[visited.blocks]
        return visited.chain.accumulate(self._rates, mass, self._pieces(path, start, end), by_block)

    def chances_ahead(self, state: Array, span: Array | float, times: Array | None = None) -> Array:
        """Return the probability of each of a market's states, a time `span` after some rows of a panel."""
        assert times is not None
        path, local = np.divmod(state, self.game.n_states)
        start = self.timeline.dates(times)
        check_memory(16.0 * len(state) * self.game.n_states, "These probabilities", "Predict for fewer rows.")
        return self.carry(local[:, None] == np.arange(self.game.n_states), path, start, start + span)

    def means_ahead(self, values: Array, state: Array, span: Array | float, times: Array | None = None) -> Array:
        """Return the means of columns of values by state, a time `span` after some rows."""
        assert times is not None
        size = self.game.n_states
        chances = self.chances_ahead(state, span, times)
        by_block = values.reshape(-1, size, values.shape[1])
        if (by_block == by_block[0]).all():
            return chances @ by_block[0]
        block = self.timeline.placed(state, size, self.timeline.dates(times) + span) // size
        return np.einsum("rs,rsk->rk", chances, by_block[block])

    def jumps(
        self, starts: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator, times: Array | None
    ) -> tuple[Array, Array, Array]:
        """Sample histories through the blocks in force. Return the history, time and state of each start and jump.

        The states that are returned are numbered in their paths' homes, as `starts` is.
        """
        assert times is not None
        timeline = self.timeline
        size = self.game.n_states
        begin = timeline.dates(times)
        visits = Visits(
            first=timeline.visit_at(starts // size, begin),
            block=timeline.visit_block,
            end=timeline.visit_end,
            begin=begin,
            size=size,
        )
        first_states = timeline.placed(starts, size, begin)
        history, time, state = sample_jumps(self.generator, first_states, horizon, n_jumps, rng, visits=visits)
        return history, time, starts[history] // size * size + state % size

    def _first_time(self, start: Time | None) -> Array:
        """Return the time of a simulation's first rows. A calendar's default is the date when every path has begun."""
        spans = self.timeline.spans
        if start is None:
            if any(schedule.role == "calendar" for schedule in spans.schedules):
                return spans.clock.off_scale(spans.begin.max(keepdims=True))
            if len(spans.listed_dates) and (spans.clock.has_dates or are_years(spans.listed_dates)):
                raise SpecificationError("A game with only a deadline has no first date. Give the simulation start=.")
        return super()._first_time(start)

    def _draw_starts(
        self, n_markets: int, initial: Initial | None, rng: np.random.Generator, start: Array | None = None
    ) -> tuple[Array, Array]:
        assert start is not None
        state, market = super()._draw_starts(n_markets, initial, rng, start)
        self._dates(start, "start=", state // self.game.n_states)  # refuses a start before a market's path begins
        return state, market

    def _usual_starts(self, start: Array | None) -> Array:
        """Return, by row, the steady state that each market would have if its hazards stayed as they are at `start`."""
        assert start is not None
        table = self.game.table
        n_paths = len(self.timeline.spans.begin)
        home_states = np.arange(n_paths * self.game.n_states)
        states = table.at_times(home_states, start.repeat(len(home_states)))
        shares = long_run_distribution(self.generator[states][:, states]).reshape(-1, table.n_local)
        return (shares / shares.sum(axis=1, keepdims=True)).ravel()[table.rows]

    def move_weights(self) -> Array:
        """Return weights by move that count all the states alike, and each time step by the length of its visits."""
        timeline = self.timeline
        length = np.where(np.isinf(timeline.visit_end), timeline.step, timeline.visit_end - timeline.visit_date)
        by_block = np.bincount(timeline.visit_block, length, timeline.n_blocks) * ~timeline.is_ended
        return by_block[self.game.primitives.move_block]
