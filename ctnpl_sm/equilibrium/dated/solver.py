"""Solve a game along a calendar: first the stationary games in which it ends, and then back in time."""

from typing import ClassVar

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium, Beliefs
from ctnpl_sm.equilibrium.dated.equilibrium import CalendarEquilibrium
from ctnpl_sm.equilibrium.dated.time_steps import settle
from ctnpl_sm.equilibrium.dated.timing import CalendarTiming, last_games
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.operator.valuation import WarmStart
from ctnpl_sm.equilibrium.solving.continuation import carry_index
from ctnpl_sm.equilibrium.solving.fixed_point import EXACT_RESIDUAL, Equation, Round, newton, relax
from ctnpl_sm.equilibrium.solving.solver import Solver, find_fixed_point, solver_for
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.games import BaseGame, slices_of

# The rounds of best responses to try, in order. Each is more damped than the last, and goes nearer to the root.
_ROUNDS = (
    Round(weight=1.0, most=12, near=1e-3),
    Round(weight=0.6, most=300, near=1e-4),
    Round(weight=0.2, most=1500, near=1e-6),
)
# The residual that will do in a game so large that it is solved in slices. The time steps cause more error.
_GOAL_IN_SLICES = 1e-9


def _solve_back(
    game: BaseGame, params: Array, index: Array, is_held: Array, goal: float = EXACT_RESIDUAL
) -> BestResponse:
    """Solve a game's time steps to the residual `goal`, starting from `index`.

    `is_held` marks the moves of the last games, which are already solved.
    """
    if is_held.all():  # Firms foresee no change, so there are no steps.
        return BestResponse.at(game, params, index, expand=False)
    # With the ends held, each best response settles the steps a little further back.
    equation = Equation(game, params)
    warm = WarmStart()
    for weight, most, near in _ROUNDS:
        index = relax(equation, index, weight=weight, most=most, near=near, warm=warm, held=is_held)
        root = newton(equation, index, most=15, warm=warm, goal=goal)
        if root is not None:
            return root
    raise ConvergenceError(
        "No equilibrium was found along the calendar, though its last, stationary game has one. Check the payoffs' "
        "scale against the shocks', which is 1."
    )


class CalendarSolver(Solver):
    """The solver of a game with a calendar or a deadline. Only where the calendar ends can equilibria be several."""

    equilibrium_type: ClassVar[type[CalendarEquilibrium]] = CalendarEquilibrium

    def fixed_point(self, params: Array, start: Array | None = None, trace: bool = True) -> BestResponse:
        """Solve the last, stationary games, and then the steps that lead to them."""
        return _solve_back(self.game, params, *self._with_last_games(params, start, trace))

    def equilibrium(self, params: Array, start: Array | None = None, trace: bool = True) -> CalendarEquilibrium:
        """Find the same fixed point, but solve the steps a slice of the paths at a time."""
        first, is_held = self._with_last_games(params, start, trace)
        index = first.copy()
        if not is_held.all():
            for part, _, moves in slices_of(self.game):
                goal = EXACT_RESIDUAL if part is self.game else _GOAL_IN_SLICES
                index[moves] = _solve_back(part, params, first[moves], is_held[moves], goal).beliefs.index
        return self.equilibrium_type(self.game, params[: self.game.primitives.n_params], index)

    def _with_last_games(self, params: Array, start: Array | None, trace: bool) -> tuple[Array, Array]:
        """Return a start in which the last, stationary games are solved, and a mask of their moves."""
        p = self.game.primitives
        index = np.zeros(p.n_moves) if start is None else start.copy()
        is_held = np.zeros(p.n_moves, bool)
        last = last_games(self.game)
        if last is not None:
            game, moves = last
            last_start = None if start is None else start[moves]
            index[moves] = find_fixed_point(game, params, last_start, trace).beliefs.index
            is_held[moves] = True
        return index, is_held

    def newton_from(self, params: Array, index: Array) -> BestResponse | None:
        """Run Newton's method in the last games alone, and solve back from where it ends."""
        last = last_games(self.game)
        if last is None:
            return None
        game, moves = last
        root = newton(Equation(game, params), index[moves])
        if root is None:
            return None
        index[moves] = root.beliefs.index
        return self.fixed_point(params, index)

    def settled(self, equilibrium: BaseEquilibrium) -> BaseEquilibrium:
        """Halve the time steps until their error is small."""
        return settle(equilibrium)

    def read_beliefs(self, given: Beliefs) -> Array:
        """Return the index of some beliefs.

        An equilibrium on the same states is copied date by date. Any other beliefs are taken to hold at every date.
        """
        if isinstance(given, BaseEquilibrium) and given.game.table.local_index.equals(self.game.table.local_index):
            return carry_index(given, self.game)
        return super().read_beliefs(given)


@solver_for.register
def _solver_along_calendar(timing: CalendarTiming) -> Solver:
    return CalendarSolver(timing.game)
