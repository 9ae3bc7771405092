"""Where each estimator ends, once a search is over: its point, its covariance and its intervals."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis.failure import failure
from ctnpl_sm.estimation.estimate import FitOptions, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference import covariance
from ctnpl_sm.estimation.inference.fixed import fixed_effects, side_by_side
from ctnpl_sm.estimation.inference.intervals import Printed, printed_intervals
from ctnpl_sm.estimation.inference.ladders import ladder_effects
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective, PseudoLikelihood
from ctnpl_sm.estimation.search.candidate import FixedPoint
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import maximum
from ctnpl_sm.estimation.search.state import Search
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov import series_accuracy

MLE_TOLERANCE = 10 * tolerances.EXACT
NPL_COVARIANCES = ("sandwich", "HC0", "cluster", "prop2", "prop3")
MLE_COVARIANCES = {
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "sandwich": "Hessian around the outer product of the scores",
    "HC0": "Hessian around the outer product of the scores",
    "cluster": "Hessian around the scores",
}
# The names of NPL's covariances, which are Propositions 2, 3 (as printed, and with its cross term) and 4 of the paper.
_SINGLE_AGENT = "single-agent formula, from the outer product of the scores"
_AS_PRINTED = "fixed-step formula as Blevins and Kim print it"
_FIXED_STEPS = "sandwich for a fixed number of steps, allowing for the first stage"
_CONVERGED = "sandwich for converged NPL, allowing for the estimated beliefs"
_NUMBERED_LABELS = {
    "Proposition 2": _SINGLE_AGENT,
    "Proposition 3 as printed": _AS_PRINTED,
    "Proposition 3 with its cross term": _FIXED_STEPS,
    "Proposition 4": _CONVERGED,
}


class Ending(NamedTuple):
    """The end of one estimator.

    Attributes
    ----------
    settings : Settings
    problem : Problem
        In it, any parameters that have no maximum are held.
    point, pseudo : Objective
        The likelihood that was maximised, and the pseudo likelihood at the same point. For NPL they are one.
    history : list of ndarray
    failure : str or None
        Why the point is no estimate, if it is none.
    cov_label : str
    cov : ndarray or None
        The covariance of the coordinates, if there is one.
    weak : list of str
        The parameters in which that covariance would be singular.
    outside_effects : ndarray or None
        As in `Estimate`.
    printed : Printed
        Any profiles that replace Wald's intervals.
    """

    settings: Settings
    problem: Problem
    point: Objective
    pseudo: PseudoLikelihood
    history: list[Array]
    failure: str | None
    cov_label: str
    cov: Array | None = None
    weak: Sequence[str] = ()
    outside_effects: Array | None = None
    printed: Printed = Printed()

    @property
    def params_cov(self) -> Array:
        """The covariance of all the parameters, taking any outside estimates as known. It is NaN if there is none."""
        jacobian = self.point.jacobian
        return np.full((len(jacobian),) * 2, np.nan) if self.cov is None else jacobian @ self.cov @ jacobian.T


def finish(search: Search, first: Start, settings: Settings, options: FitOptions) -> Ending:
    """Take the estimator that the settings name to its end, and add the covariance and the intervals."""
    end_of = _end_of_mle if settings.estimator == "MLE" else _end_of_npl
    end = end_of(search, first, settings, options)
    if end.cov is None:
        return end
    parts = [ladder_effects(end.pseudo, settings)]
    if options.fixed_errors is not None and settings.steps is None:
        parts.append(fixed_effects(end.pseudo, settings, options.fixed_errors))
    effects = side_by_side(*parts)
    printed = Printed()
    if settings.steps is None:
        printed = printed_intervals(end.problem, end.point, end.cov, effects, options.clusters, options.intervals)
    return end._replace(outside_effects=effects, printed=printed)


class _Formula(NamedTuple):
    """A covariance: its description, what computes it, and whether that differentiates the equilibrium."""

    label: str
    compute: Callable[[], Array]
    follows_equilibrium: bool


def _end_of_npl(search: Search, first: Start, settings: Settings, options: FitOptions) -> Ending:
    best = search.best
    point = best.point
    formula = _npl_formula(best, first, settings, options)
    # Finite differences need every digit, and so does a user who has asked for more than the usual accuracy.
    may_be_rough = not options.is_robust and settings.steps is None and best.problem.npl.tol > settings.tol
    with series_accuracy(tolerances.SCORES if may_be_rough else 0.0):
        if may_be_rough and formula.follows_equilibrium and best.is_estimate:
            with suppress(np.linalg.LinAlgError, ConvergenceError):
                _ = point.equilibrium_scores  # If they are asked for first, the plain scores come with them.
        why_not = failure(best.problem, point, best.status, len(best.history), search.peak)
        end = Ending(settings, best.problem, point, point, best.history, why_not, formula.label)
        return _with_covariance(end, formula.compute)


def _npl_formula(best: FixedPoint, first: Start, settings: Settings, options: FitOptions) -> _Formula:
    """Choose among the paper's propositions."""
    point = best.point
    likelihood = point.likelihood
    is_weighted = likelihood.panel.sampling is not None
    is_single_agent = point.choices.primitives.n_players == 1

    def inverse_information() -> Array:
        inverse = np.linalg.inv(point.outer_products)
        return covariance.variance(likelihood, point.scores @ inverse) if is_weighted else inverse

    def sandwich() -> Array:
        if settings.steps is None:
            influence = covariance.converged_influence(point, options.is_robust)
        else:
            influence = covariance.fixed_step_influence(point, first, settings.steps, options.is_robust)
        return covariance.variance(likelihood, influence, options.clusters)

    if options.cov_type == "prop2" or (is_single_agent and options.cov_type == "sandwich"):
        caveat = "" if is_single_agent else ", which ignores the error in the beliefs"
        return _Formula(_SINGLE_AGENT + caveat, inverse_information, follows_equilibrium=False)
    if options.cov_type == "prop3":
        if is_weighted:
            raise ValueError("cov_type='prop3' has no form for weights=. Use the default covariance.")
        n_steps = len(best.history)
        label = f"{_AS_PRINTED}, for {n_steps} step(s), which omits a cross term"
        return _Formula(label, partial(covariance.printed_proposition_3, point, first, n_steps), False)
    words = [sandwich_label(settings)]
    if options.clusters is not None:
        words.append(options.cluster_label)
    else:
        if options.is_robust:
            words.append("with observed derivatives")
        if likelihood.units is not likelihood.panel or likelihood.sums_by_market:
            words.append("by market")
    return _Formula(", ".join(words), sandwich, follows_equilibrium=settings.steps is None)


def sandwich_label(settings: Settings) -> str:
    """Name NPL's default covariance."""
    return _CONVERGED if settings.steps is None else _FIXED_STEPS


def covariance_in_words(label: str) -> str:
    """Return a covariance's label in words. A saved file may name the covariance by a proposition's number."""
    name, comma, details = label.partition(",")
    return _NUMBERED_LABELS.get(name, name) + comma + details


def _end_of_mle(search: Search, first: Start, settings: Settings, options: FitOptions) -> Ending:
    guesses = [] if options.guess is None else [(options.guess, first.index)]
    peak = maximum(search, settings.tol, settings.maxiter, guesses)
    why_not = failure(peak.problem, peak.point, peak.status, len(peak.history))
    label = MLE_COVARIANCES[options.cov_type] + (f", {options.cluster_label}" if options.cluster_label else "")
    end = Ending(settings, peak.problem, peak.point, peak.point.pseudo, peak.history, why_not, label)
    return _with_covariance(end, partial(_mle_covariance, peak.point, options))


def _mle_covariance(point: FullLikelihood, options: FitOptions) -> Array:
    if options.cov_type == "opg":
        return np.linalg.inv(point.outer_products)
    inverse = np.linalg.inv(-covariance.full_hessian(point))
    if options.cov_type == "hessian":
        return inverse
    return covariance.variance(point.likelihood, point.scores @ inverse, options.clusters)


def _with_covariance(end: Ending, compute: Callable[[], Array]) -> Ending:
    """Add the covariance to an estimate, or else the parameters that leave it singular."""
    if end.failure is not None:
        return end
    report("standard errors")
    try:
        cov = compute()
        weak = weak_parameters(end.point, np.linalg.inv((cov + cov.T) / 2), end.problem.names)
    except (np.linalg.LinAlgError, ConvergenceError):
        weak = end.problem.names.tolist()
    return end._replace(cov=None if weak else cov, weak=weak)
