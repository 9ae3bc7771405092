"""Choose the time step of a fit along a calendar, by how far the estimates move when it is halved."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm.equilibrium.solving.continuation import carried
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import FitOptions, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.search.diagnosis import Note
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import Found, converge, find, first_stage
from ctnpl_sm.exceptions import SAMPLE_ERRORS, InferenceWarning
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood


class Grid(NamedTuple):
    """A likelihood on time steps that are short enough; a start on them, if one is known; and what to say of them."""

    likelihood: Likelihood
    start: Start | None = None
    notes: Sequence[Note] = ()


def _shift(coarse: Found, fine: Found) -> float:
    """Measure the largest move of an estimate, in its own standard errors."""
    point = fine.point
    if not (coarse.is_estimate and fine.is_estimate and np.array_equal(coarse.problem.free, fine.problem.free)):
        return np.inf
    errors = np.sqrt(np.diag(np.linalg.inv(point.outer_products + tolerances.WEAK * point.metric)))
    return float(np.max(np.abs(fine.run.last.z - coarse.run.last.z) / errors, initial=0))


def _on(game: BaseGame, found: Found) -> Start:
    params, last = found.problem.coordinates.params(found.run.last.z), found.run.last
    start = Start.at(params, carried(found.problem.likelihood.game, last.index, game))
    return dataclasses.replace(start, free=found.problem.free)


def choose_grid(likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Fit roughly by NPL on ever shorter steps, until Richardson's estimate of the error left is small."""
    game, timeline = likelihood.game, likelihood.game.table.timeline
    if timeline is None or not timeline.has_steps:
        return Grid(likelihood)
    goal = tolerances.STEP_MLE if settings.estimator == "MLE" else tolerances.STEP_NPL
    # An event takes its step's rate wherever in the step it falls, which errs by the step and not by its square.
    # Those errors are as good as independent, so the change is √3 times the error left, where it would be 3 times.
    ratio, excess = (2.0, np.sqrt(3)) if likelihood.panel.sample.scheme == "events" else (4.0, 3.0)

    def rough(level: int) -> Problem:
        problem = Problem.rough(likelihood.at_level(level), options.base, options.free)
        return problem.with_settings(tol=tolerances.ROUGH)

    problem = rough(0)
    first = first_stage(problem, "logit", None, np.random.default_rng(0))
    found, level, error = find(problem, first, options.guess).best, 0, np.inf
    while error > goal * ratio and level < game.top_level and (level < 2 or np.isfinite(error)):
        report(f"time steps halved {level + 1} time(s)")
        level, coarse, problem = level + 1, found, rough(level + 1)
        start = _on(problem.likelihood.game, coarse) if coarse.is_estimate else None
        with suppress(*SAMPLE_ERRORS):
            found = converge(problem, start or first_stage(problem, "logit", None, np.random.default_rng(0)))
        error = np.inf if found is coarse else _shift(coarse, found) / excess
        if settings.estimator == "MLE" and ratio == 4:  # likelihoods get compared too
            error = max(error, abs(found.run.llf - coarse.run.llf) / excess * goal / tolerances.STEP_LLF)
    last = max(min(level + int(goal < error < np.inf), game.top_level), game.level)
    final, error = problem.likelihood.at_level(last), error / ratio ** (last - level)
    start = dataclasses.replace(_on(final.game, found), name=first.name, fit=first.fit) if found.is_estimate else None
    return Grid(final, start, [_note(final.game, error)])


def _note(game: BaseGame, error: float) -> Note:
    assert game.table.timeline is not None
    step = f"Time step: {game.table.timeline.longest_step:.3g}"
    if np.isinf(error):
        return f"{step}. Its effect on the estimates could not be measured, and may be large.", InferenceWarning
    text = f"{step}, which moves no estimate by more than about {max(error, 1e-3):.1g} standard errors."
    if error <= 2 * tolerances.STEP_NPL:
        return text, None
    return (
        f"{text} The game is too large for shorter steps: round the calendar, so that markets share paths.",
        InferenceWarning,
    )
