"""Starts for a model with hidden columns.

Like types at even odds are a saddle point. So a start splits the markets by something that they show, or takes an
earlier fit's posterior with its levels in another order, and fits the game as if that were seen.
"""

from collections.abc import Mapping

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.first_stages.starts import Start, logit_start, require_valid
from ctnpl_sm.estimation.hidden.types import Types
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood

SPLIT = "splits of the markets into types"


def _as_if_seen(problem: Problem, seen: Likelihood, estimate_rates: bool, steps: int = 4) -> Start:
    n_game, base = problem.primitives.n_params, problem.coordinates.base
    free = (problem.free & (estimate_rates | ~problem.likelihood.parameters.is_uncounted))[:n_game]
    rough = Problem.rough(seen, base[:n_game], free).with_settings(tol=0.1)
    first = logit_start(rough.frequencies, free, final=False)
    require_valid(point := rough.first_point(first))
    last = npl_map.accelerate(rough.npl, point, steps).last if steps else None
    index, params = (first.index, point.params) if last is None else (last.index, last.point.params)
    return Start(
        index, np.append(params, base[n_game:]), SPLIT, index, "it is only a guess at the types", has_payoffs=True
    )


def split_start(problem: Problem, number: int, rng: np.random.Generator, steps: int = 4) -> Start:
    """Start from one of the splits: by a trait of the markets, or from `N_TRAITS` on at random.

    With no NPL `steps`, the beliefs are those that the split data show, whether or not they are an equilibrium.
    """
    likelihood = problem.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    return _as_if_seen(problem, likelihood.assigned(Types(likelihood).split(number, rng)), False, steps)


def relabelled_start(problem: Problem, point: Objective, orders: Mapping[str, Array]) -> Start:
    """Start from a fit's posterior, with level ``orders[name][n]`` of each column renamed n."""
    likelihood = problem.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    return _as_if_seen(problem, likelihood.relabelled(point.params, point.choices, orders), estimate_rates=True)
