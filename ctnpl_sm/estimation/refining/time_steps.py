"""Choose the time step of a fit along a calendar, by how far the estimates move when it is halved.

The *level* is the number of times that the steps have been halved. With snapshots, the error that the steps cause is in
proportion to their square, so each level divides it by 4. With events it is in proportion to the step, and each level
divides it by 2. The change in the estimates between two levels therefore tells what error is left, as in Richardson
extrapolation.
"""

import dataclasses
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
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
from ctnpl_sm.games import BaseGame, DatedTable, moves_at_level, timeline_of, top_level
from ctnpl_sm.likelihoods import Likelihood


class RoughFit(NamedTuple):
    """What is kept of the fit at one level, to compare it with the next.

    Attributes
    ----------
    z : ndarray
        The coordinates of the `free` parameters.
    free : ndarray of bool
    llf : float
    scores, weights : ndarray
        Each observation's score and its weight.
    metric : ndarray
        That of the search.
    """

    z: Array
    free: Array
    llf: float
    scores: Array
    weights: Array
    metric: Array

    @classmethod
    def of(cls, fit: FixedPoint) -> "RoughFit | None":
        """Return what is kept of a fixed point, or None if it is no estimate."""
        if not fit.is_estimate:
            return None
        point = fit.point
        return cls(fit.z, fit.problem.free, fit.llf, point.scores_of(), point.likelihood.weights, point.metric)


class StepChoice:
    """The rule that says how often to halve the steps of a game, from the rough fits at the levels so far.

    Attributes
    ----------
    level : int
        The level of the last fit.
    error : float
        The largest error that its steps leave in an estimate, in standard errors. It is infinite while it is unknown.
    """

    def __init__(self, likelihood: Likelihood, settings: Settings, first_fit: RoughFit | None) -> None:
        self.level = 0
        self.error = np.inf
        self._last_fit = first_fit
        self._lowest_level = likelihood.game.table.level
        self._top_level = top_level(likelihood.game.compiled)
        self._is_events = likelihood.panel.sample.scheme == "events"
        self._is_mle_on_snapshots = settings.estimator == "MLE" and not self._is_events
        self._goal = tolerances.STEP_MLE if self._is_mle_on_snapshots else tolerances.STEP_NPL
        self._fall_per_level = 2.0 if self._is_events else 4.0

    @property
    def needs_another_fit(self) -> bool:
        """Whether to fit roughly at the next level. The final fit can take one last level itself."""
        cannot_be_measured = self.level >= 2 and not np.isfinite(self.error)
        is_far = self.error > self._goal * self._fall_per_level
        return is_far and self.level < self._top_level and not cannot_be_measured

    def add(self, fine: RoughFit | None) -> None:
        """Take in the fit at the next level, or None if that failed."""
        coarse = self._last_fit
        self.level += 1
        self.error = np.inf
        if coarse is not None and fine is not None and np.array_equal(coarse.free, fine.free):
            self.error = self._error_left(coarse, fine)
        self._last_fit = fine

    def _error_left(self, coarse: RoughFit, fine: RoughFit) -> float:
        cov = np.linalg.inv((fine.scores.T * fine.weights) @ fine.scores + tolerances.WEAK * fine.metric)
        change = np.abs(fine.z - coarse.z)
        if self._is_events:
            # An event takes its step's rate, wherever in the step it falls. Those errors are noise in proportion to the
            # step. One draw of the noise may be small by luck, so its standard deviation counts too.
            deviation = np.sqrt(fine.weights @ ((fine.scores - coarse.scores) @ cov) ** 2)
            return float(np.max(np.maximum(change, 2 * deviation) / np.sqrt(3 * np.diag(cov)), initial=0))
        # The error fell from 4e to e, so what is left is a third of the change.
        error = float(np.max(change / 3 / np.sqrt(np.diag(cov)), initial=0))
        if self._is_mle_on_snapshots:  # Users compare such fits' log likelihoods, so those must be accurate too.
            return max(error, abs(fine.llf - coarse.llf) / 3 * self._goal / tolerances.STEP_LLF)
        return error

    @property
    def final_level(self) -> int:
        """The level for the fit itself."""
        wanted = self.level + 1 if self._goal < self.error < np.inf else self.level
        return max(min(wanted, self._top_level), self._lowest_level)

    def note(self, game: BaseGame) -> Note:
        """Return the summary's note on the final game's time step. It is a warning if the error is large or unknown."""
        error = self.error / self._fall_per_level ** (self.final_level - self.level)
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


def _start_on(game: BaseGame, fit: FixedPoint) -> Start:
    """Return a fit as a start for the same game on other time steps."""
    start = Start.at(fit.params, fit.index[moves_at_level(fit.problem.likelihood.game.compiled, game.compiled)])
    return dataclasses.replace(start, free=fit.problem.free)


def _logit_start(problem: Problem) -> Start:
    return first_stage(problem, "logit", None, np.random.default_rng(0))


@refine.register
def choose_time_steps(table: DatedTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Fit roughly by NPL on ever shorter steps, and return the grid on which the error that is left is small."""
    if not table.has_steps:
        return Grid(likelihood)

    def rough_problem(level: int) -> Problem:
        problem = Problem.rough(likelihood.at_level(level), options.base, options.free)
        return problem.with_settings(tol=tolerances.ROUGH)

    problem = rough_problem(0)
    first = _logit_start(problem)
    fit = find(problem, first, options.guess).best
    choice = StepChoice(likelihood, settings, RoughFit.of(fit))
    while choice.needs_another_fit:
        report(f"time steps halved {choice.level + 1} time(s)")
        problem = rough_problem(choice.level + 1)
        start = _start_on(problem.likelihood.game, fit) if fit.is_estimate else None
        kept = None
        with suppress(*SAMPLE_ERRORS):
            fit = converge(problem, start or _logit_start(problem))
            kept = RoughFit.of(fit)
        choice.add(kept)

    final = problem.likelihood.at_level(choice.final_level)
    start = None
    if fit.is_estimate:
        start = dataclasses.replace(_start_on(final.game, fit), name=first.name, fit=first.fit)
    return Grid(final, start, [choice.note(final.game)])
