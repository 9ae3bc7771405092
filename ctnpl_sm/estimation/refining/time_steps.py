"""Choose the time step of a fit along a calendar, by how far the estimates move when it is halved.

The *level* is the number of times that the steps have been halved. With snapshots, the error that the steps cause is in
proportion to their square, so each level divides it by 4. With events it is in proportion to the step, and each level
divides it by 2. The change in the estimates between two levels therefore tells what error is left, as in Richardson
extrapolation.
"""

import dataclasses
from contextlib import suppress

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm.equilibrium import carried
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import FitOptions, Note, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.refining.grid import Grid, refine
from ctnpl_sm.estimation.search.candidate import FixedPoint
from ctnpl_sm.estimation.search.converge import converge
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find
from ctnpl_sm.exceptions import SAMPLE_ERRORS, InferenceWarning
from ctnpl_sm.games import BaseGame, DatedTable, timeline_of, top_level
from ctnpl_sm.likelihoods import Likelihood


def _error(coarse: FixedPoint, fine: FixedPoint, is_events: bool) -> float:
    """Return the largest error that the finer steps leave in an estimate, in its standard errors.

    The result is infinite if the two fits cannot be compared.
    """
    if not (coarse.is_estimate and fine.is_estimate and np.array_equal(coarse.problem.free, fine.problem.free)):
        return np.inf
    cov = np.linalg.inv(fine.point.outer_products + tolerances.WEAK * fine.point.metric)
    change = np.abs(fine.z - coarse.z)
    if not is_events:  # The error fell from 4e to e, so what is left is a third of the change.
        return float(np.max(change / 3 / np.sqrt(np.diag(cov)), initial=0))
    # An event takes its step's rate, wherever in the step it falls. Those errors are noise in proportion to the step.
    # One draw of the noise may be small by luck, so its standard deviation counts too.
    coarse_scores = coarse.point.likelihood.loadings @ coarse.point.scores
    fine_scores = fine.point.likelihood.loadings @ fine.point.scores
    deviation = np.sqrt(fine.point.likelihood.weights @ ((fine_scores - coarse_scores) @ cov) ** 2)
    return float(np.max(np.maximum(change, 2 * deviation) / np.sqrt(3 * np.diag(cov)), initial=0))


def _start_on(game: BaseGame, fit: FixedPoint) -> Start:
    """Return a fit as a start for the same game on other time steps."""
    start = Start.at(fit.params, carried(fit.problem.likelihood.game, fit.index, game))
    return dataclasses.replace(start, free=fit.problem.free)


def _logit_start(problem: Problem) -> Start:
    return first_stage(problem, "logit", None, np.random.default_rng(0))


@refine.register
def choose_time_steps(table: DatedTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Fit roughly by NPL on ever shorter steps, and return the grid on which the error that is left is small."""
    game = likelihood.game
    if not table.timeline.has_steps:
        return Grid(likelihood)
    is_events = likelihood.panel.sample.scheme == "events"
    is_mle_on_snapshots = settings.estimator == "MLE" and not is_events
    goal = tolerances.STEP_MLE if is_mle_on_snapshots else tolerances.STEP_NPL
    fall_per_level = 2.0 if is_events else 4.0

    def rough_problem(level: int) -> Problem:
        problem = Problem.rough(likelihood.at_level(level), options.base, options.free)
        return problem.with_settings(tol=tolerances.ROUGH)

    level = 0
    problem = rough_problem(level)
    first = _logit_start(problem)
    fit = find(problem, first, options.guess).best
    error = np.inf
    # The rough fits may stop one level short of the goal, since the final fit can take that last level itself.
    while error > goal * fall_per_level and level < top_level(game.compiled):
        if level >= 2 and not np.isfinite(error):  # The error cannot be measured, so more levels would tell nothing.
            break
        level += 1
        report(f"time steps halved {level} time(s)")
        problem = rough_problem(level)
        coarse = fit
        start = _start_on(problem.likelihood.game, coarse) if coarse.is_estimate else None
        with suppress(*SAMPLE_ERRORS):
            fit = converge(problem, start or _logit_start(problem))
        error = np.inf if fit is coarse else _error(coarse, fit, is_events)
        if is_mle_on_snapshots:  # Users compare such fits' log likelihoods, so those must be accurate too.
            llf_error = abs(fit.llf - coarse.llf) / 3
            error = max(error, llf_error * goal / tolerances.STEP_LLF)

    wanted_level = level + 1 if goal < error < np.inf else level
    final_level = max(min(wanted_level, top_level(game.compiled)), game.table.level)
    final = problem.likelihood.at_level(final_level)
    final_error = error / fall_per_level ** (final_level - level)
    start = None
    if fit.is_estimate:
        start = dataclasses.replace(_start_on(final.game, fit), name=first.name, fit=first.fit)
    return Grid(final, start, [_note(final.game, final_error)])


def _note(game: BaseGame, error: float) -> Note:
    """Return the summary's note on the time step, which is a warning if its `error` is large or unknown."""
    step = f"Time step: {timeline_of(game.table).longest_step:.3g}"
    if np.isinf(error):
        return f"{step}. Its effect on the estimates could not be measured, and may be large.", InferenceWarning
    text = f"{step}, which moves no estimate by more than about {max(error, 1e-3):.1g} standard errors."
    if error <= 2 * tolerances.STEP_NPL:
        return text, None
    return (
        f"{text} The game is too large for shorter steps: round the calendar, so that markets share paths.",
        InferenceWarning,
    )
