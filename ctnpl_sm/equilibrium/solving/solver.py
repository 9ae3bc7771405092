"""The interface through which a game of any kind is solved."""

from functools import singledispatch
from typing import ClassVar

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium, Beliefs
from ctnpl_sm.equilibrium.continuous import Equilibrium
from ctnpl_sm.equilibrium.discrete import DiscreteTimeEquilibrium
from ctnpl_sm.equilibrium.given_tables import read_ccp
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.solving.continuation import carried, carry_index
from ctnpl_sm.equilibrium.solving.fixed_point import Equation, newton, stationary_fixed_point
from ctnpl_sm.equilibrium.timing import DiscreteTiming, Timing, timing_of
from ctnpl_sm.games import BaseGame


class Solver:
    """Finds the equilibria of a listed, stationary game. Any other kind of game overrides what differs."""

    equilibrium_type: ClassVar[type[BaseEquilibrium]] = Equilibrium

    def __init__(self, game: BaseGame) -> None:
        self.game = game

    def fixed_point(self, params: Array, start: Array | None = None, trace: bool = True) -> BestResponse:
        """Find a fixed point of Ψ in the game as it is compiled; see `find_fixed_point`."""
        return stationary_fixed_point(self.game, params, start, trace)

    def newton_from(self, params: Array, index: Array) -> BestResponse | None:
        """Run Newton's method from an arbitrary index. Return None if it finds no fixed point."""
        return newton(Equation(self.game, params), index)

    def equilibrium(self, params: Array, start: Array | None = None, trace: bool = True) -> BaseEquilibrium:
        """Find the same fixed point as `fixed_point`, for a caller that needs no derivatives of Ψ there."""
        root = self.fixed_point(params, start, trace)
        return self.equilibrium_type(self.game, root.params, root.beliefs.index)

    def settled(self, equilibrium: BaseEquilibrium) -> BaseEquilibrium:
        """Make an equilibrium of the game as it is compiled accurate enough for a user."""
        return equilibrium

    def solve(self, params: Array, start: Beliefs | None) -> BaseEquilibrium:
        """Find an equilibrium for a user, near any beliefs that are given."""
        return self.settled(self.equilibrium(params, None if start is None else self.read_beliefs(start)))

    def solve_near(self, params: Array, other: BaseEquilibrium) -> BaseEquilibrium:
        """Find an equilibrium near one of a like game, such as the same game in other markets."""
        return self.settled(self.equilibrium(params, carry_index(other, self.game)))

    def read_beliefs(self, given: Beliefs) -> Array:
        """Return the index of an equilibrium, or of a table of choice probabilities."""
        if not isinstance(given, BaseEquilibrium):
            return read_ccp(self.game, given)
        return given.index if given.game is self.game else read_ccp(self.game, given.ccp)

    def index_after_refining(self, index: Array, refined: BaseGame) -> Array | None:
        """Carry an index to the same game, compiled more finely. Return None if it means nothing there."""
        return carried(self.game, index, refined)


class _DiscreteTimeSolver(Solver):
    equilibrium_type = DiscreteTimeEquilibrium


@singledispatch
def solver_for(timing: Timing) -> Solver:
    """Return the solver for a timing. Each further timing registers its own."""
    return Solver(timing.game)


@solver_for.register
def _solver_in_discrete_time(timing: DiscreteTiming) -> Solver:
    return _DiscreteTimeSolver(timing.game)


def solver_of(game: BaseGame) -> Solver:
    """Return a game's solver."""
    return solver_for(timing_of(game))


def find_fixed_point(game: BaseGame, params: Array, start: Array | None = None, trace: bool = True) -> BestResponse:
    """Find an equilibrium: the one near `start` if Newton's method reaches one, and otherwise any.

    Without `trace`, the search gives up short of the homotopy, which is slow and may end anywhere.
    """
    return solver_of(game).fixed_point(params, start, trace)


def as_equilibrium(game: BaseGame, params: Array, index: Array) -> BaseEquilibrium:
    """Wrap a fixed point, as it is, in the class that suits its game."""
    return solver_of(game).equilibrium_type(game, params, index)
