"""One fit of a user's likelihood, from end to end."""

import dataclasses
from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import cautions, tolerances
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.fitted_sample import summarize_sample
from ctnpl_sm.estimation.fitting import MLE_COVARIANCES, history_table, note_on_convergence
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.overrides import covariance, search
from ctnpl_sm.estimation.overrides.objectives import Override, UsersFullLikelihood, UsersPseudoLikelihood
from ctnpl_sm.estimation.refining.grid import Grid
from ctnpl_sm.estimation.search.diagnosis import Note
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, first_stage
from ctnpl_sm.estimation.trust_region import Status, is_valid
from ctnpl_sm.exceptions import ConvergenceError, ConvergenceWarning, SpecificationError, listing, warn
from ctnpl_sm.games.arrays.ladder_rates import error_root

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
    if likelihood.panel.sampling is not None and options.cov_type in ("hessian", "opg"):
        options = dataclasses.replace(options, cov_type="sandwich")  # neither alone holds with weights
    notes: list[Note] = [(text, None) for text in likelihood.panel.sample.remarks]

    problem = Problem(likelihood, settings, options.base, options.free)
    first = first_stage(problem, settings.start, given, np.random.default_rng(options.seed))
    if settings.steps is not None and settings.start == "logit" and first.flaw is not None:
        notes.append((note_on_convergence(settings.steps, first.flaw), None))
        settings = dataclasses.replace(settings, steps=None)
        problem = problem.with_settings(steps=None)
    start = _starting_point(override, problem, first, options.guess)
    if settings.steps is not None and first.carry is not None and covariance.extra_term_uses_beliefs(start):
        raise SpecificationError(
            f"What {override.name} adds to the sum of loglikeobs depends on the beliefs, so the first stage's error "
            "cannot be carried through a fixed number of steps. Override loglikeobs instead, give beliefs that are "
            "known as ccp=, or run NPL to convergence."
        )

    point, status, history = _search(start, settings)
    failure, cov = _FAILURES.get(status, "").format(name=override.name), None
    if not failure:
        _check_score(point)
        failure, cov = _covariance(point, first, settings, options)
    sizes = (
        None
        if options.clusters is None
        else ClusterSizes.of(likelihood.panel, options.clusters[likelihood.panel.market])
    )
    notes += [*grid.notes, *([] if sizes is None else cautions.few_clusters(sizes))]
    notes += [] if settings.steps is None else cautions.poor_start(first)
    notes.append((f"The likelihood is {override.name}, and every interval is Wald's.", None))
    if failure:
        text = f"NOT CONVERGED: these are not estimates, and have no standard errors. {failure}"
        notes.append((text, ConvergenceWarning))
    for text, category in notes:
        if category is not None:
            warn(text, category)

    plain = PseudoLikelihood(likelihood, point.coordinates, point.z, point.response.valuation)
    sample = summarize_sample(plain, options.clusters, cov is not None)
    if sample.type_shares is not None:  # their errors would be those of the plain likelihood
        sample.type_shares[:, 1] = np.nan
    cov = np.full((len(point.params),) * 2, np.nan) if cov is None else point.jacobian @ cov @ point.jacobian.T
    is_fixed_point = not failure and settings.estimator == "NPL" and settings.steps is None
    fixed_points = [np.append(history[-1][:-1], 1)] if is_fixed_point else []
    return Estimate(
        settings=settings,
        params=point.params,
        cov=(cov + cov.T) / 2,
        free=point.coordinates.free,
        llf=point.llf * (likelihood.panel.sample.weight_scale or 1.0),
        converged=not failure,
        cov_type=options.cov_type,
        cov_label=_covariance_label(settings, options),
        start_label=first.name,
        notes=tuple(text for text, _ in notes),
        history=history_table(likelihood, history, "ccp_change", "iteration", 1),
        fixed_points=history_table(likelihood, fixed_points, "n_starts", "fixed_point", 0),
        beliefs=point.response.beliefs.index,
        index=point.choices.index,
        start_index=None,
        clusters=options.clusters,
        sample=sample,
        df=None if sizes is None else sizes.df,
        n_held=int(options.free.sum() - point.coordinates.free.sum()),
    )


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


def _starting_point(override: Override, problem: Problem, first: Start, guess: Array | None) -> UsersPseudoLikelihood:
    """Start from a fit without the override.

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
    if guess is not None and is_valid(guessed := point.at_coordinates(problem.coordinates.locate(guess))):
        return guessed
    if not is_valid(point):
        raise SpecificationError(
            f"{override.name} is {point.llf} at or next to the starting values {point.params.round(4).tolist()}. Give "
            "start_params at which it is finite."
        )
    return point


def _search(start: UsersPseudoLikelihood, settings: Settings) -> search.Reached:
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
    """Give the covariance in the coordinates, or else the reason why the point is no estimate."""
    names = np.array(point.likelihood.param_names)[point.coordinates.free]
    try:
        full = UsersFullLikelihood(point) if settings.estimator == "MLE" else None
        if weak := weak_parameters(point, (full or point).information, names):
            return f"{point.override.name} has no strict maximum in {listing(weak)}.", None
        if full is None:
            cov = covariance.npl_covariance(point, first, settings, options)
        else:
            cov = covariance.mle_covariance(full, options)
        weak = weak_parameters(point, np.linalg.inv((cov + cov.T) / 2), names)
    except (np.linalg.LinAlgError, ConvergenceError):
        weak = names.tolist()
    return (f"The covariance is singular, or not positive, in {listing(weak)}.", None) if weak else ("", cov)


def _covariance_label(settings: Settings, options: FitOptions) -> str:
    if settings.estimator == "MLE":
        label = MLE_COVARIANCES[options.cov_type]
    else:
        label = "Proposition 4" if settings.steps is None else "Proposition 3 with its cross term"
    return f"{label}, with numerical derivatives" + (f", {options.cluster_label}" if options.cluster_label else "")
