"""Choose the time step of a fit along a calendar, by how far the estimates move when it is halved."""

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
    """Estimate the largest effect of the finer steps on an estimate, in its own standard errors."""
    if not (coarse.is_estimate and fine.is_estimate and np.array_equal(coarse.problem.free, fine.problem.free)):
        return np.inf
    inverse = np.linalg.inv(fine.point.outer_products + tolerances.WEAK * fine.point.metric)
    change = np.abs(fine.z - coarse.z)
    if not is_events:  # the error goes by the step's square, so it is a third of the change
        return float(np.max(change / 3 / np.sqrt(np.diag(inverse)), initial=0))
    # An event takes its step's rate, wherever in the step it falls. Those errors are noise that goes by the step, and
    # one draw of it may be small by luck, so its spread counts too.
    old, new = (x.point.likelihood.loadings @ x.point.scores for x in (coarse, fine))
    spread = np.sqrt(fine.point.likelihood.weights @ ((new - old) @ inverse) ** 2)
    return float(np.max(np.maximum(change, 2 * spread) / np.sqrt(3 * np.diag(inverse)), initial=0))


def _on(game: BaseGame, found: FixedPoint) -> Start:
    start = Start.at(found.params, carried(found.problem.likelihood.game, found.index, game))
    return dataclasses.replace(start, free=found.problem.free)


@refine.register
def choose_time_steps(table: DatedTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Fit roughly by NPL on ever shorter steps, until Richardson's estimate of the error left is small."""
    game = likelihood.game
    if not table.timeline.has_steps:
        return Grid(likelihood)
    is_events = likelihood.panel.sample.scheme == "events"
    is_exact = settings.estimator == "MLE" and not is_events
    goal, ratio = tolerances.STEP_MLE if is_exact else tolerances.STEP_NPL, 2.0 if is_events else 4.0

    def rough(level: int) -> Problem:
        problem = Problem.rough(likelihood.at_level(level), options.base, options.free)
        return problem.with_settings(tol=tolerances.ROUGH)

    problem = rough(0)
    first = first_stage(problem, "logit", None, np.random.default_rng(0))
    found, level, error = find(problem, first, options.guess).best, 0, np.inf
    while error > goal * ratio and level < top_level(game.compiled) and (level < 2 or np.isfinite(error)):
        report(f"time steps halved {level + 1} time(s)")
        level, coarse, problem = level + 1, found, rough(level + 1)
        start = _on(problem.likelihood.game, coarse) if coarse.is_estimate else None
        with suppress(*SAMPLE_ERRORS):
            found = converge(problem, start or first_stage(problem, "logit", None, np.random.default_rng(0)))
        error = np.inf if found is coarse else _error(coarse, found, is_events)
        if is_exact:  # likelihoods get compared too
            error = max(error, abs(found.llf - coarse.llf) / 3 * goal / tolerances.STEP_LLF)
    last = max(min(level + int(goal < error < np.inf), top_level(game.compiled)), game.table.level)
    final, error = problem.likelihood.at_level(last), error / ratio ** (last - level)
    start = dataclasses.replace(_on(final.game, found), name=first.name, fit=first.fit) if found.is_estimate else None
    return Grid(final, start, [_note(final.game, error)])


def _note(game: BaseGame, error: float) -> Note:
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
