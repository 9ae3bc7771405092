"""One fit of a user's likelihood, from end to end."""

import dataclasses
from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis import cautions
from ctnpl_sm.estimation.ending import MLE_COVARIANCES, Ending, sandwich_label
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.fitted_sample import summarize_sample
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.overrides import covariance, search
from ctnpl_sm.estimation.overrides.objectives import Override, UsersFullLikelihood, UsersPseudoLikelihood
from ctnpl_sm.estimation.recording import cluster_sizes, note_on_convergence, note_on_failure, record, remarks_on_data
from ctnpl_sm.estimation.refining.grid import Grid
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find
from ctnpl_sm.estimation.trust_region import Status, is_valid
from ctnpl_sm.exceptions import ConvergenceError, SpecificationError, listing
from ctnpl_sm.games import error_root

_FAILURES = {
    Status.FLAT: "{name} has no maximum: it rises for ever, or is flat, in some direction.",
    Status.STALLED: "No step improves {name}. It must be smooth in the parameters, and any score must be its gradient.",
    Status.LIMIT: "The iterations ran out. Raise maxiter, or try other start_params.",
}


def estimate_override(
    override: Override, grid: Grid, settings: Settings, options: FitOptions, given: Array | None
) -> Estimate:
    """Fit by NPL or by maximum likelihood, starting from the estimate that the model has without its override."""
    likelihood = grid.likelihood
    _refuse_what_cannot_be_honoured(override, grid, options)
    settings = dataclasses.replace(settings, override=override.name)
    notes = remarks_on_data(likelihood)
    problem = Problem(likelihood, settings, options.base, options.free)
    first = first_stage(problem, settings.start, given, np.random.default_rng(options.seed))
    if settings.steps is not None and settings.start == "logit" and first.flaw is not None:
        notes.append(note_on_convergence(settings.steps, first.flaw))
        settings = dataclasses.replace(settings, steps=None)
        problem = problem.with_settings(steps=None)
    problem, start = _starting_point(override, problem, first, options.guess)
    if settings.steps is not None and first.carry is not None and covariance.extra_term_uses_beliefs(start):
        raise SpecificationError(
            f"What {override.name} adds to the sum of loglikeobs depends on the beliefs, so the first stage's error "
            "cannot be carried through a fixed number of steps. Override loglikeobs instead, give beliefs that are "
            "known as ccp=, or run NPL to convergence."
        )

    point, status, history = _search(start, settings)
    failure = _FAILURES.get(status, "").format(name=override.name)
    cov = None
    if not failure:
        _check_score(point)
        failure, cov = _covariance(point, first, settings, options)
    notes += [*grid.notes, *cautions.few_clusters(cluster_sizes(likelihood, options))]
    if settings.steps is not None:
        notes += cautions.poor_start(first)
    notes.append((f"The likelihood is {override.name}, and every interval is Wald's.", None))
    if failure:
        notes.append(note_on_failure(failure))

    label = _covariance_label(settings, options)
    end = Ending(settings, problem, point, point, history, failure or None, label, cov)
    plain = PseudoLikelihood(likelihood, point.coordinates, point.z, point.response.valuation)
    # The errors of any shares in the sample would be those of the plain likelihood.
    sample = summarize_sample(plain, options.clusters, has_errors=cov is not None).without_errors()
    is_fixed_point = not failure and settings.estimator == "NPL" and settings.steps is None
    fixed_points = [np.append(history[-1][:-1], 1)] if is_fixed_point else []
    return record(
        end, options, sample=sample, notes=notes, start_label=first.name, fixed_points=fixed_points
    ).announced()


def _refuse_what_cannot_be_honoured(override: Override, grid: Grid, options: FitOptions) -> None:
    refusal = f"A fit of {override.name} cannot take"
    if options.n_starts > 1:
        raise SpecificationError(f"{refusal} n_starts. Try other start_params.")
    if options.intervals == "profile":
        raise SpecificationError(f"{refusal} intervals='profile'. Its intervals are Wald's.")
    if options.cov_type in ("prop2", "prop3"):
        raise SpecificationError(f"{refusal} cov_type={options.cov_type!r}. Use the default.")
    if len(error_root(grid.likelihood.game.compiled)):
        raise SpecificationError(
            f"{refusal} the error of a ladder that was fitted to data. Estimate the ladder's rates in the game, with "
            "ct.Rate."
        )


def _starting_point(
    override: Override, problem: Problem, first: Start, guess: Array | None
) -> tuple[Problem, UsersPseudoLikelihood]:
    """Fit without the override. Return the problem as that fit has left it, and the point from which to go on.

    Fixed steps and plain iteration must begin at the first stage's beliefs, so for them that fit takes one step.
    Otherwise it is the full search, which also chooses the branch of equilibria.
    """
    settings = problem.settings
    if settings.steps is not None or settings.method == "iterate":
        plain = find(problem.with_settings(steps=1), first, guess).best
    else:
        plain = find(problem, first, guess).best
    problem = plain.problem
    point = UsersPseudoLikelihood.at(override, plain.point if plain.is_estimate else problem.first_point(first))
    if guess is not None:
        guessed = point.at_coordinates(problem.coordinates.locate(guess))
        if is_valid(guessed):
            return problem, guessed
    if not is_valid(point):
        raise SpecificationError(
            f"{override.name} is {point.llf} at or next to the starting values {point.params.round(4).tolist()}. Give "
            "start_params at which it is finite."
        )
    return problem, point


def _search(start: UsersPseudoLikelihood, settings: Settings) -> search.Reached:
    """Run the search that the settings name. By default NPL tries Newton's method, and iterates if that fails."""
    if settings.estimator == "MLE":
        return search.climb(search.in_equilibrium(start), settings.maxiter)
    if settings.steps is None and settings.method != "iterate":
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            reached = search.solve_score(search.in_equilibrium(start), settings.maxiter)
            if reached.status is Status.CONVERGED:
                return reached
    return search.iterate(start, settings.steps, settings.maxiter, max(settings.tol, tolerances.NUMERICAL))


def _check_score(point: UsersPseudoLikelihood) -> None:
    """Refuse a user's score that is not the gradient of the likelihood, by over a hundredth of a standard error."""
    if point.functions.score is not None:
        miss = point.slopes(point.functions.loglike)[0] - point.gradient
        if abs(miss @ np.linalg.lstsq(point.information, miss, rcond=None)[0]) > 0.01**2:
            raise SpecificationError(
                f"The model's score is not the gradient of {point.override.name}. Correct it, or remove it to have "
                "numerical derivatives."
            )


def _covariance(
    point: UsersPseudoLikelihood, first: Start, settings: Settings, options: FitOptions
) -> tuple[str, Array | None]:
    """Return "" and the covariance of the coordinates, or else the reason why the point is no estimate and None."""
    names = np.array(point.likelihood.parameters.names)[point.coordinates.free]
    try:
        full = UsersFullLikelihood(point) if settings.estimator == "MLE" else None
        weak = weak_parameters(point, (full or point).information, names)
        if weak:
            return f"{point.override.name} has no strict maximum in {listing(weak)}.", None
        if full is None:
            cov = covariance.npl_covariance(point, first, settings, options)
        else:
            cov = covariance.mle_covariance(full, options)
        weak = weak_parameters(point, np.linalg.inv((cov + cov.T) / 2), names)
    except (np.linalg.LinAlgError, ConvergenceError):
        weak = names.tolist()
    if weak:
        return f"The covariance is singular, or not positive, in {listing(weak)}.", None
    return "", cov


def _covariance_label(settings: Settings, options: FitOptions) -> str:
    label = MLE_COVARIANCES[options.cov_type] if settings.estimator == "MLE" else sandwich_label(settings)
    return f"{label}, with numerical derivatives" + (f", {options.cluster_label}" if options.cluster_label else "")
