"""Starts for a model with hidden columns.

The point at which all the types behave alike, at even odds, is a saddle point that a search would never leave. A start
therefore guesses each market's type, and fits the game as if that guess were data. The guess is either a split of the
markets by something that they show, or an earlier fit's posterior with its levels in another order.
"""

from collections.abc import Mapping

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.first_stages.starts import Start, logit_start, require_valid
from ctnpl_sm.estimation.hidden.types import Types
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood, least_squares

SPLIT = "splits of the markets into types"


def _as_if_seen(problem: Problem, seen: Likelihood, estimate_rates: bool, steps: int = 4) -> Start:
    """Return the start that a few rough NPL `steps` reach on `seen`, a likelihood in which the types are filled in.

    The rates of what the real data do not show keep their starting values, unless `estimate_rates` is true.
    """
    n_game_params = problem.primitives.n_params
    base = problem.coordinates.base
    free = problem.free
    if not estimate_rates:
        free = free & ~problem.likelihood.parameters.is_uncounted
    # `seen` has only the transitions, so any outcomes are fitted first, by themselves.
    base = np.where(free, least_squares(seen.game, seen.panel, base), base)
    free = free[:n_game_params] & ~problem.primitives.is_outcome_param
    rough = Problem.rough(seen, base[:n_game_params], free).with_settings(tol=0.1)
    first = logit_start(rough.frequencies, free, final=False)
    point = rough.first_point(first)
    require_valid(point)
    index = first.index
    game_params = point.params
    if steps:
        last = npl_map.accelerate(rough.npl, point, steps).last
        index = last.index
        game_params = last.point.params
    return Start(
        index=index,
        params=np.append(game_params, base[n_game_params:]),
        name=SPLIT,
        smooth=index,
        flaw="it is only a guess at the types",
        has_payoffs=True,
    )


def split_start(problem: Problem, number: int, rng: np.random.Generator, steps: int = 4) -> Start:
    """Return the start from the split of some number, which follows one trait if below `N_TRAITS` and else is random.

    With no NPL `steps`, the beliefs are those that the split data show, whether or not they are an equilibrium.
    """
    likelihood = problem.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    seen = likelihood.assigned(Types(likelihood).split(number, rng))
    return _as_if_seen(problem, seen, estimate_rates=False, steps=steps)


def relabelled_start(problem: Problem, point: Objective, orders: Mapping[str, Array]) -> Start:
    """Start from a fit's posterior, with level ``orders[name][n]`` of each column renamed n."""
    likelihood = problem.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    return _as_if_seen(problem, likelihood.relabelled(point.params, point.choices, orders), estimate_rates=True)
