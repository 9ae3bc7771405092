"""The functions with which users solve a game: `solve` for one equilibrium, and `find_equilibria` for several."""

import dataclasses
from collections.abc import Mapping
from typing import overload

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock
from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Params, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium, Beliefs
from ctnpl_sm.equilibrium.continuous import Equilibrium
from ctnpl_sm.equilibrium.discrete import DiscreteTimeEquilibrium
from ctnpl_sm.equilibrium.operator.efforts import link_of
from ctnpl_sm.equilibrium.solving.solver import as_equilibrium, solver_of
from ctnpl_sm.exceptions import SpecificationError, check_count
from ctnpl_sm.games import BaseGame, DiscreteTimeGame, Task, is_first_row_param

# Two roots count as one equilibrium unless some choice probability differs by more than this.
_DISTINCT_PROBABILITY = 1e-6


def checked_vector(game: BaseGame, params: Params) -> Array:
    """Return a game's parameters as a vector, in the game's order. Values at which it is undefined are refused."""
    if not isinstance(game, BaseGame):
        raise SpecificationError(f"Expected a Game or a DiscreteTimeGame, not {type(game).__name__}.")
    if isinstance(params, Mapping | pd.Series):
        # A fit with hidden columns also has the parameters of their logit in the first row, which are not the game's.
        params = {
            name: value for name, value in params.items() if name in game.param_names or not is_first_row_param(name)
        }
    vector = game.param_vector(params)
    game.check_defined(vector)
    return vector


def on_clock_of(params: Params, game: BaseGame) -> BaseGame:
    """Return the game in the unit of time in which `params` were estimated. Only a fit's parameters carry a unit."""
    games_time = (game.clock.unit, game.about.year)
    unit, year = getattr(params, "attrs", {}).get("time", games_time)
    if (unit, year) == games_time:
        return game
    clock = Clock(unit, game.clock.has_dates, game.clock.zone)
    conventions = dataclasses.replace(game.conventions(clock), year=year, foresight={})
    return game.under(conventions)


@overload
def solve(game: DiscreteTimeGame, params: Params, start: Beliefs | None = None) -> DiscreteTimeEquilibrium: ...  # type: ignore[overload-overlap]
@overload
def solve(game: BaseGame, params: Params, start: Beliefs | None = None) -> Equilibrium: ...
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
        return solver_of(game).solve(vector, start)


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
    vector = checked_vector(game, params)
    rng = np.random.default_rng(seed)
    game = on_clock_of(params, game)
    check_count("n_starts", n_starts)
    game.table.require(Task.ALL_EQUILIBRIA)
    solver = solver_of(game)
    with progress_line("find_equilibria"):
        roots = [solver.fixed_point(vector)]
        for _ in range(n_starts):
            root = solver.newton_from(vector, link_of(game.primitives).random_index(rng))
            if root is None:
                continue
            if all(root.beliefs.distance(known.beliefs) > _DISTINCT_PROBABILITY for known in roots):
                roots.append(root)
        return [solver.settled(as_equilibrium(game, vector, root.beliefs.index)) for root in roots]
