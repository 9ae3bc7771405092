"""One fit from end to end: a first stage, the search, the covariance and the intervals, and the notes."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis import cautions, doubts
from ctnpl_sm.estimation.diagnosis.adviser import adviser_for
from ctnpl_sm.estimation.ending import MLE_TOLERANCE, Ending, finish
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, FittedSample, Note, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.fitted_sample import summarize_sample
from ctnpl_sm.estimation.inference.fixed import with_refitted_effects
from ctnpl_sm.estimation.inference.scored import Scored
from ctnpl_sm.estimation.recording import (
    Noted,
    cluster_sizes,
    note_on_convergence,
    note_on_failure,
    record,
    remarks_on_data,
)
from ctnpl_sm.estimation.refining.grid import Grid
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import add_random_starts, find
from ctnpl_sm.estimation.search.state import Search
from ctnpl_sm.exceptions import InferenceWarning, listing
from ctnpl_sm.likelihoods import Likelihood


def find_estimate(grid: Grid, settings: Settings, options: FitOptions, given: Array | None = None) -> Estimate:
    """Fit by NPL or by maximum likelihood, from the first stage that the settings name or from a given index."""
    estimate = _fit(grid, settings, options, given).announced()
    if options.fixed_errors is not None and estimate.settings.steps is not None and estimate.converged:
        return with_refitted_effects(estimate, options, lambda moved: _fit(grid, settings, moved, given).estimate)
    return estimate


def _fit(grid: Grid, settings: Settings, options: FitOptions, given: Array | None = None) -> Noted:
    """Fit all the markets at once."""
    likelihood = grid.likelihood
    rng = np.random.default_rng(options.seed)
    is_mle = settings.estimator == "MLE"
    if is_mle:  # NPL then only has to say where the climb should start.
        problem = Problem.rough(likelihood, options.base, options.free)
    else:
        problem = Problem(likelihood, settings, options.base, options.free)

    # 1. Estimate the players' beliefs from the data, and search from there for the best NPL fixed point.
    has_default_search = settings.steps is None and settings.start == "logit" and settings.method == "auto"
    if grid.start is not None and has_default_search:  # The fits that chose the grid have found the way.
        first = grid.start
        search = find(problem, first, thorough=problem.primitives.n_moves <= tolerances.LARGE)
    else:
        first = first_stage(problem, settings.start, given, rng)
        if settings.steps is not None and settings.start == "logit" and first.flaw is not None:
            return _fit_to_convergence(grid, settings, options, first.flaw)
        search = find(problem, first, None if is_mle else options.guess)
    fixed_points = add_random_starts(search, options.n_starts - 1, rng)
    give_memory_back(problem.primitives.n_moves)

    # 2. Add the covariance and the intervals. Their profiles explore the likelihood too, and may find a higher peak.
    end = finish(search, first, settings, options)
    best_before = search.best
    if _learns_from_profiles(search, end):
        if is_mle or search.best is not best_before:  # Otherwise the estimates, and so their profiles, are unchanged.
            end = finish(search, first, settings, options)
        fixed_points = add_random_starts(search, 0, rng)

    # 3. If NPL has failed where maximum likelihood has not, report that instead.
    notes = remarks_on_data(likelihood) + _notes_on_fixed_values(likelihood, options)
    if end.failure is None:
        notes += grid.notes
    end, why_mle = _or_mle(search, first, end, options)
    notes += why_mle
    if end.settings.estimator == "MLE":
        fixed_points = []

    # 4. Say what the user should know, and keep what the results need.
    sample = summarize_sample(end.pseudo, options.clusters, has_errors=end.cov is not None)
    notes += cautions.few_clusters(cluster_sizes(likelihood, options))
    if end.failure is None:
        notes += notes_on_estimate(search, end, first, sample, options, len(fixed_points), [end.point])
    else:
        notes.append(note_on_failure(end.failure))
    start_is_not_from_data = settings.steps is not None and settings.start in ("given", "random")
    return record(
        end,
        options,
        sample=sample,
        notes=notes,
        start_label=label_of_start(first, search, end.settings, options),
        fixed_points=fixed_points,
        start_index=first.index if start_is_not_from_data else None,
        approximation_error=grid.errors,
    )


def _or_mle(search: Search, first: Start, end: Ending, options: FitOptions) -> tuple[Ending, list[Note]]:
    """Fit by maximum likelihood if NPL has failed or fallen short. Return the fit to report, and any note on why."""
    settings = end.settings
    reason = doubts.needs_mle(search, end.failure) if options.fallback and settings.estimator != "MLE" else None
    if reason is None:
        return end, []
    by_mle = Settings("MLE", settings.start, None, "auto", settings.maxiter, MLE_TOLERANCE)
    end_of_mle = finish(search, first, by_mle, dataclasses.replace(options, guess=None))
    if end_of_mle.cov is None:
        return end, []
    return end_of_mle, [(reason, InferenceWarning)]


def _notes_on_fixed_values(likelihood: Likelihood, options: FitOptions) -> list[Note]:
    """Say which of the fixed values came with errors of their own."""
    if options.fixed_errors is None:
        return []
    uncertain = np.array(likelihood.parameters.names)[options.fixed_errors.any(axis=1)]
    return [(f"All errors allow for that of {listing(uncertain, 40)}, as estimated from other data.", None)]


def _learns_from_profiles(search: Search, end: Ending) -> bool:
    """Tell a search of the peaks that the profiles met. Return whether one is higher than the fit's own."""
    if end.settings.method == "iterate":
        return False
    if end.printed.top is not None and end.settings.estimator == "NPL":
        search.note_peak(end.printed.top)
    if end.printed.higher is None:
        return False
    search.add_peak(end.printed.higher)
    search.searched.append("the profiles")
    return True


def _fit_to_convergence(grid: Grid, settings: Settings, options: FitOptions, flaw: str) -> Noted:
    """Iterate until the start no longer matters, in place of a few steps that would keep its bias."""
    found, notes = _fit(grid, dataclasses.replace(settings, steps=None), options)
    text, _ = note_on_convergence(settings.steps, flaw)
    return Noted(dataclasses.replace(found, notes=(text, *found.notes)), notes)


def default_beliefs(likelihood: Likelihood) -> Array:
    """Return the logit first stage, for a model that was given no beliefs."""
    parameters = likelihood.parameters
    problem = Problem.rough(likelihood, parameters.starts, np.ones(len(parameters), dtype=bool))
    return first_stage(problem.with_settings(steps=1), "logit", None, np.random.default_rng(0)).index


def label_of_start(first: Start, search: Search, settings: Settings, options: FitOptions) -> str:
    """Say where the fit started, and what else it tried."""
    label = first.name
    if settings.estimator == "MLE":
        label = "NPL" if options.guess is None else "NPL, and the given parameters"
    if options.n_starts > 1:
        label += f", and {options.n_starts - 1} random"
    if search.searched:
        label += f". Searched: {'; '.join(search.searched)}"
    return label


def notes_on_estimate(
    search: Search,
    end: Ending,
    first: Start,
    sample: FittedSample,
    options: FitOptions,
    n_fixed_points: int,
    tested: Sequence[Scored],
) -> list[Note]:
    """List what may be wrong with a converged estimate, with the likelier causes before their symptoms.

    The markets in `tested`, if there are any, are tested for drift and for persistent differences.
    """
    adviser = adviser_for(search.problem.likelihood)
    of_search = list(_doubts_about_search(search, end, first))
    notes = [
        *adviser.on_errors(end.pseudo, options.cov_type),
        *adviser.on_equilibria(end.pseudo, search.interaction),
        *(cautions.drift(tested, has_doubts=bool(of_search)) if tested else ()),
        *of_search,
        *cautions.near_cap(end.point, sample),
        *end.printed.notes,
        *adviser.on_model(search.problem, end.problem, end.point),
        *(adviser.on_persistence(tested) if tested else ()),
    ]
    if n_fixed_points > 1:
        text = f"{n_fixed_points} NPL fixed points were found. This has the highest likelihood; see fixed_points."
        notes.append((text, None))
    return notes


def _doubts_about_search(search: Search, end: Ending, first: Start) -> Iterator[Note]:
    """Warn if the estimate may not be unique, or may not be the best."""
    if end.weak:
        yield (
            f"No standard errors: in equilibrium, {listing(end.weak)} can change with next to no effect on the fit, "
            "so the estimates are not locally unique. Hold some with fixed=.",
            InferenceWarning,
        )
    if end.settings.steps is not None:
        yield from cautions.poor_start(first)
    elif end.settings.method == "iterate":
        yield from doubts.unchecked_iteration(search, first)
    else:
        doubt = doubts.wrong_branch(search, end.point.llf)
        if doubt is not None:
            yield doubt
        if end.cov is not None:
            yield from doubts.rival_peaks(search, end.point, end.params_cov, end.printed.curves)
