"""Solve a game."""

import dataclasses
from collections.abc import Mapping
from typing import overload

import numpy as np
import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Params, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium, Beliefs
from ctnpl_sm.equilibrium.calendar import CalendarEquilibrium
from ctnpl_sm.equilibrium.continuous import Equilibrium
from ctnpl_sm.equilibrium.discrete import DiscreteTimeEquilibrium
from ctnpl_sm.equilibrium.given_tables import read_ccp
from ctnpl_sm.equilibrium.operator.choices import random_index
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.solving.continuation import carry_index
from ctnpl_sm.equilibrium.solving.fixed_point import Equation, find_fixed_point, newton
from ctnpl_sm.equilibrium.solving.time_steps import settle
from ctnpl_sm.equilibrium.timing import CalendarTiming, DiscreteTiming, ProjectedTiming, Timing, timing_of
from ctnpl_sm.equilibrium.unlisted.equilibrium import ApproximateEquilibrium
from ctnpl_sm.equilibrium.unlisted.play import Play
from ctnpl_sm.exceptions import SpecificationError, check_count
from ctnpl_sm.games.base import BaseGame, is_first_row_param
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.game import Game

_EQUILIBRIA: dict[type[Timing], type[BaseEquilibrium]] = {
    Timing: Equilibrium,
    DiscreteTiming: DiscreteTimeEquilibrium,
    CalendarTiming: CalendarEquilibrium,
    ProjectedTiming: ApproximateEquilibrium,
}


def as_equilibrium(game: BaseGame, params: Array, index: Array) -> BaseEquilibrium:
    """Wrap a fixed point in the class that suits the game's timing."""
    return _EQUILIBRIA[type(timing_of(game))](game, params, index)


def settled(root: BestResponse) -> BaseEquilibrium:
    """Wrap a fixed point, on time steps that are short enough if it has any."""
    root, error = settle(root)
    equilibrium = as_equilibrium(root.game, root.params, root.beliefs.index)
    equilibrium.step_error = error
    return equilibrium


def read_beliefs(game: BaseGame, given: Beliefs) -> Array:
    """Take the index from an equilibrium or a table of choice probabilities."""
    if not isinstance(given, BaseEquilibrium):
        return read_ccp(game, given)
    if isinstance(given, ApproximateEquilibrium) and given.game is not game:
        return _play_in(game, given).indices_in(game)[0]
    if given.game is game or (
        game.table.timeline is not None and given.game.table.local_index.equals(game.table.local_index)
    ):
        return carry_index(given, game)
    return read_ccp(game, given.ccp)


def _play_in(game: BaseGame, given: Beliefs) -> Play:
    """Take the play of an equilibrium of the same game that is not listed."""
    if not isinstance(given, ApproximateEquilibrium) or given.game.recipe is not game.recipe:
        raise SpecificationError("With approximate=True, beliefs must be an equilibrium of the very same game.")
    return given.play


def checked_vector(game: BaseGame, params: Params) -> Array:
    """Put a game's parameters in order, and refuse values at which it is undefined."""
    if not isinstance(game, BaseGame):
        raise SpecificationError(f"Expected a Game or a DiscreteTimeGame, not {type(game).__name__}.")
    if isinstance(params, Mapping | pd.Series):  # a fit with hidden columns also has their first-row logit
        params = {name: x for name, x in params.items() if name in game.param_names or not is_first_row_param(name)}
    game.check_defined(vector := game.param_vector(params))
    return vector


def on_clock_of(params: Params, game: BaseGame) -> BaseGame:
    """Read a game in the unit of time in which some parameters were estimated, if they are a fit's."""
    unit, year = getattr(params, "attrs", {}).get("time", (game.clock.unit, game.about.year))
    if (unit, year) == (game.clock.unit, game.about.year):
        return game
    return game.under(
        dataclasses.replace(
            game.conventions(Clock(unit, game.clock.has_dates, game.clock.zone)), year=year, foresight={}
        )
    )


@overload
def solve(game: Game, params: Params, start: Beliefs | None = None) -> Equilibrium: ...
@overload
def solve(game: DiscreteTimeGame, params: Params, start: Beliefs | None = None) -> DiscreteTimeEquilibrium: ...
@overload
def solve(game: BaseGame, params: Params, start: Beliefs | None = None) -> BaseEquilibrium: ...
def solve(game: BaseGame, params: Params, start: Beliefs | None = None) -> BaseEquilibrium:
    """Find a Markov perfect equilibrium, by damped best responses and Newton's method, or else a homotopy.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    params : mapping, Series or array
        By name, or in the order of ``game.param_names``. A fit's `params` bring its unit of time with them.
    start : DataFrame or Equilibrium, optional
        Choice probabilities near the equilibrium wanted, which may be unstable.

    Returns
    -------
    Equilibrium or DiscreteTimeEquilibrium

    Raises
    ------
    ConvergenceError
        If no equilibrium is found. A near miss is never returned.

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> ct.solve(*ct.catalog.two_firm(1)).ccp.loc[(0, 0), ("firm1", "entry")].round(4).item()
    0.8326
    """
    vector = checked_vector(game, params)
    game = on_clock_of(params, game)
    with progress_line("solve"):
        if not game.table.is_whole:
            return ApproximateEquilibrium.solved(game, vector, near=None if start is None else _play_in(game, start))
        found = find_fixed_point(game, vector, None if start is None else read_beliefs(game, start))
        return settled(found)


def find_equilibria(game: BaseGame, params: Params, n_starts: int = 100, seed: Seed = None) -> list[BaseEquilibrium]:
    """Search for all equilibria, stable or not, by Newton's method from random starts.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    params : mapping, Series or array
    n_starts : int, default 100
        No number of starts can prove that none was missed.
    seed : int or Generator, optional

    Returns
    -------
    list of Equilibrium
        Distinct ones, the first being that of `solve`.
    """
    vector, rng = checked_vector(game, params), np.random.default_rng(seed)
    game = on_clock_of(params, game)
    check_count("n_starts", n_starts)
    game.require_listed("find_equilibria", "Use solve, from other equilibria as start=.")
    with progress_line("find_equilibria"):
        found = [find_fixed_point(game, vector)]
        for _ in range(n_starts):
            root = _from_anywhere(game, vector, random_index(game.primitives, rng))
            if root is not None and all(root.beliefs.distance(known.beliefs) > 1e-6 for known in found):
                found.append(root)
        return list(map(settled, found))


def _from_anywhere(game: BaseGame, params: Array, index: Array) -> BestResponse | None:
    """Run Newton's method. Along a calendar only the stationary ends can differ, so it runs on those."""
    if (timeline := game.table.timeline) is None:
        return newton(Equation(game, params), index)
    ends = game.primitives.moves_of(timeline.stationary)
    if not len(ends) or (last := newton(Equation(game.stationary_part, params), index[ends])) is None:
        return None
    index[ends] = last.beliefs.index
    return find_fixed_point(game, params, index)
