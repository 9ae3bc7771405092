"""Continuous time along a calendar, which is cut into steps. Each step is a block of states.

A *path* is the history of the calendar in a market (see `games.states.spans`). A panel's states are numbered in the
first block of their path, so dividing a state by the size of a block gives its path. A *stretch* is a distinct interval
of time on one path, and its *pieces* are the parts into which the time steps cut it.
"""

from collections.abc import Callable

import numpy as np

from ctnpl_sm._typing import Array, Times
from ctnpl_sm.equilibrium.operator.dynamics import Dynamics
from ctnpl_sm.equilibrium.operator.feedback import ECHO_TOLERANCE, WORTH_ECHOES, Feedback, echo_series
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.operator.system import Linearization, ValueSystem
from ctnpl_sm.equilibrium.timing import Timing, timing_for
from ctnpl_sm.games import BaseGame, DatedTable, describe_schedule, number_rows, timeline_of
from ctnpl_sm.markov import (
    ChainResolvent,
    Graph,
    PiecewiseProbabilities,
    Probabilities,
    distinct_piecewise_pairs,
    solve_batch,
)


def last_games(game: BaseGame) -> tuple[BaseGame, Array] | None:
    """Return the stationary games in which a calendar's paths end, and their moves. None means that all paths stop."""
    blocks = timeline_of(game.table).stationary
    return (game.on_blocks(blocks), game.primitives.moves_of(blocks)) if len(blocks) else None


class DatedSystem(ValueSystem):
    """Values that are solved for back in time, step by step. Once a game has ended, a value is its last payoff."""

    def __init__(self, dynamics: Dynamics, discount: Array, game: BaseGame) -> None:
        super().__init__(dynamics, discount)
        self._game = game
        self._timeline = timeline_of(game.table)
        generator = dynamics.generator if discount.min() == discount.max() else dynamics.seat_generator()
        copies = self.primitives.n_seats // generator.shape[0]
        self._resolvent = ChainResolvent(generator, self.shifts[::copies], self._timeline.chain)

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Return the values of each column of flows, or multiply by the transpose of that map."""
        return self._resolvent.solve(rhs, transpose, guess, tolerance)

    @property
    def is_discounted(self) -> Array:
        """The seats before any deadline."""
        return _before_deadline(self._game)

    @property
    def shifts(self) -> Array:
        """The discount rate at each seat, or 1 where the game has ended."""
        if not self._timeline.is_ended.any():
            return super().shifts
        return np.where(self.is_discounted, super().shifts, 1.0)

    def _equilibrate(self, feedback: Feedback, batch: Array, tolerance: float, guess: Array | None) -> Array:
        """Add up the rounds of responses if they soon die out. Otherwise solve for the values with the feedback."""
        if len(batch) > WORTH_ECHOES and tolerance >= ECHO_TOLERANCE:
            summed = echo_series(feedback, batch, tolerance)
            if summed is not None:
                return summed
        n_blocks = self._timeline.n_blocks
        if not ChainResolvent.inverts(self.primitives.n_seats // n_blocks, n_blocks):
            return solve_batch(lambda columns: columns - feedback.product(columns), batch, tolerance, guess)
        closed_loop = ChainResolvent(feedback.closed_loop_generator(), self.shifts, self._timeline.chain)
        return feedback.add_responses(batch, closed_loop.solve)

    def _in_last_games(self, point: Linearization, measure: Callable[[BestResponse], float]) -> float:
        """Measure Ψ in the games in which the calendar ends. Given the play there, the way to them is unique."""
        last = last_games(self._game)
        if last is None:
            return 0.0
        game, moves = last
        return measure(BestResponse.at(game, point.params, point.beliefs.index[moves], expand=False))

    def interaction(self, point: Linearization) -> float:
        """Estimate r(Ψ_x) in the games in which the calendar ends."""
        return self._in_last_games(point, BestResponse.interaction)

    def spectral_radius(self, point: Linearization) -> float:
        """Compute r(Ψ_x) in the games in which the calendar ends."""
        return self._in_last_games(point, BestResponse.spectral_radius)


def _before_deadline(game: BaseGame) -> Array:
    """Return a mask of the seats at which the game has not yet ended."""
    timeline = timeline_of(game.table)
    return np.repeat(~timeline.is_ended, game.primitives.n_seats // timeline.n_blocks)


class CalendarTiming(Timing):
    """The timing of a game with a calendar or a deadline."""

    drift_advice = (
        "The calendar leaves out something that changes, which biases the fit; or those years are ill recorded."
    )
    impossible = "which the game makes impossible at that date"
    has_constant_hazards = False
    wrong_branch_shows = False  # The data say too little of the play where the calendar ends.

    def __init__(self, game: BaseGame) -> None:
        super().__init__(game)
        self.timeline = timeline_of(game.table)

    def value_system(self, dynamics: Dynamics, discount: Array) -> ValueSystem:
        """Return the linear system for the values, which is solved back in time if firms foresee any change."""
        if len(self.timeline.stationary) == self.timeline.n_blocks:
            return super().value_system(dynamics, discount)
        return DatedSystem(dynamics, discount, self.game)

    @property
    def independent_blocks(self) -> tuple[Array, int]:
        """One part for the whole game, since each time step depends on the next."""
        return np.zeros(self.game.primitives.n_moves, np.int64), 1

    @property
    def needs_present_values(self) -> bool:
        """True, since firms foresee payoffs that differ from today's."""
        return True

    @property
    def playing(self) -> Array:
        """The seats before any deadline."""
        return _before_deadline(self.game)

    def reachable(self, graph: Graph, origin: Array, target: Array, times: Times) -> Array:
        """Tell which pairs of states the graph can join, allowing for moves that are open only at some dates."""
        timeline = self.timeline
        size = self.game.n_states
        is_possible = graph.overlaid.reachable(origin % size, target % size)
        edges_a_step = np.bincount(graph.origin // size, minlength=timeline.n_blocks)[~timeline.is_ended]
        if times is None or edges_a_step.min() >= graph.overlaid.n_edges or not is_possible.any():
            return is_possible
        # A pair is possible if it has a positive probability at arbitrary rates.
        origin, target = origin[is_possible], target[is_possible]
        start, end = timeline.dates(times[0][is_possible]), timeline.dates(times[1][is_possible])
        stretch, first = number_rows(origin // size, start, end)
        pieces = timeline.pieces(origin[first] // size, start[first], end[first])
        pieces = pieces._replace(length=np.ones(len(pieces.length)))
        rates = np.full(graph.n_edges, 1 / max(np.diff(graph.starts).max(), 1))
        pairs = PiecewiseProbabilities(graph, origin, target, stretch, pieces)
        is_possible[is_possible] = np.isfinite(pairs.log_probabilities(rates))
        return is_possible

    def pairs_on(
        self, graph: Graph, origin: Array, target: Array, gap: Array, times: Times
    ) -> tuple[Probabilities, Array]:
        """Return the distinct transitions, each cut at the time steps, and each observation's number among them.

        A transition's states are numbered in the block that is in force at its middle.
        """
        if times is None:
            return super().pairs_on(graph, origin, target, gap, times)
        timeline = self.timeline
        size = graph.n_states // graph.n_blocks
        start, end = timeline.dates(times[0]), timeline.dates(times[1])
        stretch, first = number_rows(origin // size, start, end, gap)
        pieces = timeline.pieces(origin[first] // size, start[first], end[first], gap[first])
        shift = timeline.placed(origin, size, (start + end) / 2) - origin
        return distinct_piecewise_pairs(graph, origin + shift, target + shift, stretch, pieces)

    def at_events(self, origin: Array, target: Array, times: Times) -> tuple[Array, Array]:
        """Return the states just before and just after some events, numbered in the block in force at each event.

        If the move is closed from that very date, the block that was in force just before is used.
        """
        if times is None:
            return origin, target
        table = self.game.table
        shift_then = table.at_times(origin, times[1]) - origin
        shift_before = table.at_times(origin, times[1], just_before=True) - origin
        is_closed = self.game.primitives.graph.find(origin + shift_then, target + shift_then) < 0
        shift = np.where(is_closed, shift_before, shift_then)
        return origin + shift, target + shift

    def time_at_risk(self, origin: Array, gap: Array, times: Times) -> tuple[Array, Array, Array] | None:
        """Return the spells' time in each state, as the data, indices and row starts of a CSR matrix.

        Each spell's time is shared among the steps that it crosses, and none of it counts after a deadline. Without
        `times`, the result is None.
        """
        if times is None:
            return None
        timeline = self.timeline
        size = self.game.n_states
        path, local = np.divmod(origin, size)
        pieces = timeline.pieces(path, timeline.dates(times[0]), timeline.dates(times[1]), gap)
        time = pieces.length * ~timeline.is_ended[pieces.block]
        return time, pieces.block * size + local[pieces.owner], pieces.starts

    def describe_blocks(self) -> list[str]:
        """Say what the firms foresee of each calendar."""
        descriptions = map(describe_schedule, self.timeline.spans.schedules)
        return [text for text in descriptions if text]


@timing_for.register
def _timing_along_calendar(table: DatedTable, game: BaseGame) -> Timing:
    return CalendarTiming(game)
