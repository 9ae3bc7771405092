"""Run NPL from one start to the fixed point that it leads to."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.first_stages.starts import Start, require_valid
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.candidate import Candidate, FixedPoint, end_of_run
from ctnpl_sm.estimation.search.identification import check_discount, check_payoffs, check_scale
from ctnpl_sm.estimation.search.npl_map import NPLMap, Run
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status, is_valid
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.markov import series_accuracy

Route: TypeAlias = Callable[[NPLMap, PseudoLikelihood, int], Run]


def converge(problem: Problem, start: Start, guess: Array | None = None, check: bool = False) -> FixedPoint:
    """Run from one start, by the route that the problem's settings name.

    Parameters
    ----------
    problem : Problem
    start : Start
    guess : ndarray, optional
        Parameters to try first. The default fits the payoffs to the start's beliefs.
    check : bool
        Whether to refuse, first, parameters that are not identified.
    """
    if start.free is not None:
        problem = problem.holding(start.params, start.free)
    route = _route(problem.settings)
    is_accelerated = route is npl_map.accelerate
    if guess is None and start.has_payoffs:
        guess = start.params
    if guess is None and is_accelerated:
        start, guess = _start_from_subsample(problem, start, check)

    def checked(point: PseudoLikelihood) -> PseudoLikelihood:
        if check:
            check_payoffs(point.response.valuation, problem.free)
        require_valid(point)
        if check:
            check_scale(point)
        if check and guess is None:
            check_discount(point)
        return point

    npl = problem.npl
    most = problem.settings.steps or problem.settings.maxiter
    run = None
    with series_accuracy(min(npl.tol / 10, tolerances.SERIES) if is_accelerated else 0.0):
        if guess is not None:
            guessed = npl.point(start.index, problem.coordinates.locate(guess))
            run = route(npl, checked(guessed), most) if is_valid(guessed) else None
        if run is None or run.status in (Status.FLAT, Status.STALLED):  # A guess may be on a plateau.
            run = route(npl, checked(problem.first_point(start)), most)
    found = end_of_run(problem, run)
    held = holding_divergent(found)
    if held is None:
        return found
    return converge(held, Start.at(found.point.params, found.point.response.beliefs.index))


def _route(settings: Settings) -> Route:
    if settings.steps:
        return npl_map.fixed_steps
    return npl_map.iterate if settings.method == "iterate" else npl_map.accelerate


def _start_from_subsample(problem: Problem, start: Start, check: bool) -> tuple[Start, Array | None]:
    """Fit a part of the sample roughly, if that saves time. Return the start and the guess that it gives."""
    subsample = problem.likelihood.subsample
    if subsample is None:
        return start, None
    rough = Problem.rough(subsample, problem.coordinates.base, problem.free).with_settings(tol=10 * tolerances.ROUGH)
    found = converge(rough, start, check=check)
    if not found.has_converged or not found.fall < tolerances.SHORTFALL:
        return start, None
    return dataclasses.replace(start, index=found.index), found.params


def holding_divergent(found: Candidate[Any]) -> Problem | None:
    """Return the problem with one more parameter held, if all that ran off are log odds that may diverge.

    The one that is held is the largest. Such odds make some outcome certain, and the rest of the fit is unharmed.
    """
    problem, point = found.problem, found.point
    parameters = problem.likelihood.parameters
    if not parameters.may_diverge.any() or found.status is Status.LIMIT:
        return None
    is_weak = np.isin(parameters.names, problem.undetermined(point))
    if found.status is Status.FLAT and not is_weak.any() and problem.npl.is_separated(point.params):
        is_weak = parameters.may_diverge & problem.free
    if not is_weak.any() or (is_weak & ~parameters.may_diverge).any():
        return None
    if problem.likelihood.flaw(point.params, point.choices) is not None:
        return None
    reach = np.abs(point.params) * np.sqrt(np.diag(parameters.metric)) * is_weak
    return problem.holding(point.params, problem.free & (np.arange(len(reach)) != reach.argmax()))


def off_plateau(found: FixedPoint) -> FixedPoint | None:
    """Start again with the coefficients that ran off set to 0. Return None unless that fits better.

    Poor first beliefs can carry a coefficient past its maximum, to where the likelihood is flat.
    """
    problem, point = found.problem, found.point
    if problem.likelihood.is_multimodal or np.abs(found.index).max() <= tolerances.CERTAIN:
        return None
    is_lost = np.isin(problem.likelihood.parameters.names, problem.undetermined(point))
    is_lost[problem.primitives.n_linear :] = False
    if is_lost.any():
        with suppress(*SAMPLE_ERRORS):
            back = converge(problem, Start.at(np.where(is_lost, 0.0, point.params), point.choices.index))
            if back.llf > found.llf + tolerances.SAME:
                return back
    return None
