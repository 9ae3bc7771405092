"""One fit from end to end: search, covariance, intervals and notes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import give_memory_back, report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import cautions, slices, tolerances
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings, ladder_variance
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.fitted_sample import summarize_sample
from ctnpl_sm.estimation.inference import covariance
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.intervals import Printed, printed_intervals
from ctnpl_sm.estimation.inference.ladders import ladder_effects
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective, PseudoLikelihood
from ctnpl_sm.estimation.refining.grid import Grid
from ctnpl_sm.estimation.search import diagnosis
from ctnpl_sm.estimation.search.diagnosis import Note
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.npl_map import Run
from ctnpl_sm.estimation.search.outcome import Outcome, is_in_doubt
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import add_random_starts, find, first_stage, maximum
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceError, ConvergenceWarning, InferenceWarning, listing, warn
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.markov.uniformization import series_accuracy

MLE_TOLERANCE = 10 * tolerances.EXACT
NPL_COVARIANCES = ("sandwich", "HC0", "cluster", "prop2", "prop3")
MLE_COVARIANCES = {
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "sandwich": "Hessian around the outer product of the scores",
    "HC0": "Hessian around the outer product of the scores",
    "cluster": "Hessian around the scores",
}


class _End(NamedTuple):
    """Where an estimator ended, why that is no estimate if it is none, and its covariance in the coordinates."""

    problem: Problem
    point: Objective
    pseudo: PseudoLikelihood
    history: list[Array]
    failure: str | None
    cov_label: str
    cov: Array | None = None
    weak: Sequence[str] = ()
    ladder_effects: Array | None = None


def estimate(grid: Grid, settings: Settings, options: FitOptions, given: Array | None = None) -> Estimate:
    """Fit by NPL or by maximum likelihood, from the first stage that the settings name or from a given index."""
    found, notes = _by_slices(grid.likelihood, settings, options) or _at_once(grid, settings, options, given)
    for text, category in notes:
        if category is not None:
            warn(text, category)
    return found


def _by_slices(likelihood: Likelihood, settings: Settings, options: FitOptions) -> tuple[Estimate, list[Note]] | None:
    """Fit some of very many markets, and carry that over to all; None if the fit of those has anything to warn of."""
    if (pilot := slices.pilot(likelihood, settings, options)) is None:
        return None
    with suppress(*SAMPLE_ERRORS):
        (first, notes), count = _at_once(Grid(pilot), settings, options), np.count_nonzero(pilot.panel.first)
        del pilot
        give_memory_back()
        if not any(category for _, category in notes) and (
            end := slices.carry(likelihood, first.params, settings, options)
        ):
            *params, llf, _ = end.history[-1]
            return dataclasses.replace(
                first,
                params=np.array(params),
                cov=(end.cov + end.cov.T) / 2 + ladder_variance(first.ladder_effects),
                llf=llf * (likelihood.panel.sample.weight_scale or 1.0),
                start_label=f"a fit of {count:,} of the markets, from {first.start_label}",
                history=history_table(likelihood, end.history, "ccp_change", "iteration", 1),
                fixed_points=history_table(likelihood, [np.array([*params, llf, 1])], "n_starts", "fixed_point", 0),
                beliefs=end.beliefs,
                index=end.responses,
                sample=end.sample,
            ), notes
    return None


def _at_once(
    grid: Grid, settings: Settings, options: FitOptions, given: Array | None = None
) -> tuple[Estimate, list[Note]]:
    likelihood = grid.likelihood
    rng, is_mle = np.random.default_rng(options.seed), settings.estimator == "MLE"
    if likelihood.panel.sampling is not None and options.cov_type in ("hessian", "opg"):
        options = dataclasses.replace(options, cov_type="sandwich")  # neither alone holds with weights
    asked = (
        Problem.rough(likelihood, options.base, options.free)
        if is_mle
        else Problem(likelihood, settings, options.base, options.free)
    )
    is_searched = settings.steps is None and settings.start == "logit" and settings.method == "auto"
    if grid.start is not None and is_searched:  # the refinement has found the way
        first, outcome = grid.start, find(asked, grid.start, thorough=asked.primitives.n_moves <= tolerances.LARGE)
    else:
        first = first_stage(asked, settings.start, given, rng)
        if settings.steps is not None and settings.start == "logit" and first.flaw is not None:
            return _to_convergence(grid, settings, options, first.flaw)
        outcome = find(asked, first, None if is_mle else options.guess)
    fixed_points = add_random_starts(asked, outcome, options.n_starts - 1, rng)
    give_memory_back(asked.primitives.n_moves)
    end, printed = _finish(outcome, first, settings, options)
    if settings.steps is None and settings.method != "iterate" and printed.top is not None and not is_mle:
        outcome.peak = max(outcome.peak or printed.top, printed.top, key=lambda peak: peak.llf)
    if printed.higher is not None and settings.method != "iterate":  # a profile is a search too
        outcome.add_peak(printed.higher)
        outcome.searched.append("the profiles")
        (end, printed), fixed_points = (
            _finish(outcome, first, settings, options),
            add_random_starts(asked, outcome, 0, rng),
        )
    notes: list[Note] = [(text, None) for text in likelihood.panel.sample.remarks]
    notes += grid.notes if end.failure is None else []
    if not is_mle and options.fallback and (reason := diagnosis.needs_mle(outcome, end.failure)) is not None:
        full = Settings("MLE", settings.start, None, "auto", settings.maxiter, MLE_TOLERANCE)
        if (other := _finish(outcome, first, full, dataclasses.replace(options, guess=None)))[0].cov is not None:
            settings, is_mle, (end, printed) = full, True, other
            notes.append((reason, InferenceWarning))
    point, sample = end.point, summarize_sample(end.pseudo, options.clusters, end.cov is not None)
    sizes = (
        None
        if options.clusters is None
        else ClusterSizes.of(likelihood.panel, options.clusters[likelihood.panel.market])
    )
    notes += [] if sizes is None else cautions.few_clusters(sizes)
    if end.failure is not None:
        notes.append(
            (f"NOT CONVERGED: these are not estimates, and have no standard errors. {end.failure}", ConvergenceWarning)
        )
    else:
        doubts = list(_doubts(asked, outcome, end, first, settings, printed))
        notes += cautions.understated_errors(end.pseudo, options.cov_type)
        notes += [*cautions.drift(point, bool(doubts)), *doubts, *cautions.near_cap(point, sample), *printed.notes]
        notes += diagnosis.about_types(asked, end.problem, point) if likelihood.hidden else cautions.misfit(point)
        if len(fixed_points) > 1 and not is_mle:
            notes.append(
                (
                    f"{len(fixed_points)} NPL fixed points were found. This has the highest likelihood; see "
                    "fixed_points.",
                    None,
                )
            )
    cov = np.full((len(point.params),) * 2, np.nan) if end.cov is None else point.jacobian @ end.cov @ point.jacobian.T
    start = first.name
    if is_mle:
        start = "NPL" if options.guess is None else "NPL, and the given parameters"
    start += f", and {options.n_starts - 1} random" if options.n_starts > 1 else ""
    return Estimate(
        settings=settings,
        params=point.params,
        cov=(cov + cov.T) / 2 + ladder_variance(end.ladder_effects),
        free=end.problem.free,
        llf=point.llf * (likelihood.panel.sample.weight_scale or 1.0),
        converged=end.failure is None,
        cov_type=options.cov_type,
        cov_label=end.cov_label,
        start_label=start + (f". Searched: {'; '.join(outcome.searched)}" if outcome.searched else ""),
        notes=tuple(text for text, _ in notes),
        history=history_table(likelihood, end.history, "ccp_change", "iteration", 1),
        fixed_points=history_table(likelihood, [] if is_mle else fixed_points, "n_starts", "fixed_point", 0),
        beliefs=end.pseudo.response.beliefs.index,
        index=point.choices.index,
        start_index=first.index if settings.steps is not None and settings.start in ("given", "random") else None,
        clusters=options.clusters,
        sample=sample,
        df=None if sizes is None else sizes.df,
        profiles=printed.curves,
        ridges=printed.ridges,
        ladder_effects=end.ladder_effects,
        approximation_error=grid.errors,
        n_held=int(asked.free.sum() - end.problem.free.sum()),
    ), notes


def _to_convergence(grid: Grid, settings: Settings, options: FitOptions, flaw: str) -> tuple[Estimate, list[Note]]:
    """Iterate until the start no longer matters, in place of a few steps that would keep its bias."""
    found, notes = _at_once(grid, dataclasses.replace(settings, steps=None), options)
    return dataclasses.replace(found, notes=(note_on_convergence(settings.steps, flaw), *found.notes)), notes


def note_on_convergence(steps: int | None, flaw: str) -> str:
    """Explain why a fit did not stop after the steps that were asked for."""
    return (
        f"NPL was run to convergence, and not for {steps} step(s), because the logit first stage is "
        f"inconsistent here ({flaw}). To stop early, give consistent beliefs as start= or ccp=."
    )


def default_beliefs(likelihood: Likelihood) -> Array:
    """Give the logit first stage of a model that was given no beliefs."""
    problem = Problem.rough(likelihood, likelihood.default_params, np.ones(len(likelihood.param_names), dtype=bool))
    return first_stage(problem.with_settings(steps=1), "logit", None, np.random.default_rng(0)).index


def _finish(outcome: Outcome, first: Start, settings: Settings, options: FitOptions) -> tuple[_End, Printed]:
    """Take the estimator's end of a search, with its covariance and its intervals."""
    end = (_finish_mle if settings.estimator == "MLE" else _finish_npl)(outcome, first, settings, options)
    if end.cov is None:
        return end, Printed()
    cov, end = end.cov, end._replace(ladder_effects=ladder_effects(end.pseudo, settings))
    if settings.steps is not None:
        return end, Printed()
    return end, printed_intervals(end.problem, end.point, cov, end.ladder_effects, options.clusters, options.intervals)


def _finish_npl(outcome: Outcome, first: Start, settings: Settings, options: FitOptions) -> _End:
    problem, run, point = outcome.best.problem, outcome.best.run, outcome.best.point
    label, compute, follows_path = _npl_covariance(run, first, settings, options)
    is_plain = not options.is_robust and settings.steps is None and problem.npl.tol > settings.tol
    with series_accuracy(tolerances.SCORES if is_plain else 0.0):  # finite differences need every digit
        if is_plain and follows_path and outcome.best.is_estimate:
            with suppress(np.linalg.LinAlgError, ConvergenceError):
                _ = point.equilibrium_scores  # asked for first, they bring the plain scores along
        failure = diagnosis.failure(problem, point, run.status, len(run.history), outcome.peak)
        return _with_covariance(_End(problem, point, point, run.history, failure, label), compute)


def _finish_mle(outcome: Outcome, first: Start, settings: Settings, options: FitOptions) -> _End:
    problem, peak = maximum(
        outcome, settings.tol, settings.maxiter, [] if options.guess is None else [(options.guess, first.index)]
    )
    failure = diagnosis.failure(problem, peak.point, peak.status, len(peak.history))
    label = MLE_COVARIANCES[options.cov_type] + (f", {options.cluster_label}" if options.cluster_label else "")
    end = _End(problem, peak.point, peak.point.pseudo, peak.history, failure, label)
    return _with_covariance(end, lambda: _mle_covariance(peak.point, options.cov_type, options.clusters))


def _with_covariance(end: _End, compute: Callable[[], Array]) -> _End:
    """Add the covariance, or else the parameters that leave it singular."""
    if end.failure is not None:
        return end
    report("standard errors")
    try:
        cov = compute()
        weak = weak_parameters(end.point, np.linalg.inv((cov + cov.T) / 2), end.problem.names)
    except (np.linalg.LinAlgError, ConvergenceError):
        weak = end.problem.names.tolist()
    return end._replace(cov=None if weak else cov, weak=weak)


def _npl_covariance(
    run: Run, first: Start, settings: Settings, options: FitOptions
) -> tuple[str, Callable[[], Array], bool]:
    """Choose the formula: its description, a function that computes it, and whether that follows the equilibrium."""
    point, steps, clusters = run.last.point, settings.steps, options.clusters
    observed, single = options.is_robust, point.choices.primitives.n_players == 1

    def inverse_information() -> Array:
        inverse = np.linalg.inv(point.outer_products)
        is_weighted = point.likelihood.panel.sampling is not None
        return covariance.variance(point.likelihood, point.scores @ inverse) if is_weighted else inverse

    def compute() -> Array:
        if steps is None:
            influence = covariance.converged_influence(point, observed)
        else:
            influence = covariance.fixed_step_influence(point, first, steps, observed)
        return covariance.variance(point.likelihood, influence, clusters)

    if options.cov_type == "prop2" or (single and options.cov_type == "sandwich"):
        caveat = "" if single else ", which ignores the error in the beliefs"
        return f"Proposition 2{caveat}", inverse_information, False
    if options.cov_type == "prop3":
        if point.likelihood.panel.sampling is not None:
            raise ValueError("Proposition 3 as printed has no form for weights=. Use the default covariance.")
        label = f"Proposition 3 as printed, for {len(run.history)} step(s), which omits a cross term"
        return label, lambda: covariance.printed_proposition_3(point, first, len(run.history)), False
    label = "Proposition 4" if steps is None else "Proposition 3 with its cross term"
    by_market = point.likelihood.units is not point.likelihood.panel or point.likelihood.sums_by_market
    if clusters is not None:
        label += f", {options.cluster_label}"
    else:
        label += ", with observed derivatives" if observed else ""
        label += ", by market" if by_market else ""
    return label, compute, steps is None


def _mle_covariance(point: FullLikelihood, cov_type: str, clusters: Array | None) -> Array:
    if cov_type == "opg":
        return np.linalg.inv(point.outer_products)
    inverse = np.linalg.inv(-covariance.full_hessian(point))
    return inverse if cov_type == "hessian" else covariance.variance(point.likelihood, point.scores @ inverse, clusters)


def _doubts(
    asked: Problem, outcome: Outcome, end: _End, first: Start, settings: Settings, printed: Printed
) -> Iterator[Note]:
    """Warn of what may be wrong with a converged estimate."""
    if end.weak:
        yield (
            f"No standard errors: in equilibrium, {listing(end.weak)} can change with next to no effect on the fit, "
            "so the estimates are not locally unique. Hold some with fixed=.",
            InferenceWarning,
        )
    if settings.steps is not None:
        yield from cautions.poor_start(first)
    elif settings.method == "iterate" and not asked.likelihood.hidden:
        # The paper's algorithm is run as it stands, but the search may still tell that it went wrong.
        outcome.interaction = max(outcome.best.run.interaction, asked.first_point(first).response.interaction())
        is_doubted = outcome.interaction >= tolerances.STRONG or is_in_doubt(outcome)
        best = find(asked.with_settings(method="auto"), first).best if is_doubted else outcome.best
        if (gain := best.run.llf - end.point.llf) > tolerances.SHORTFALL:
            yield (
                f"Iteration has drifted to a wrong fixed point: method='auto' is {gain:,.1f} higher.",
                InferenceWarning,
            )
    else:
        if (doubt := diagnosis.doubt(outcome, end.point.llf)) is not None:
            yield doubt
        if end.cov is not None:
            yield from diagnosis.rival_peaks(
                outcome, end.point, end.point.jacobian @ end.cov @ end.point.jacobian.T, printed.curves
            )


def history_table(likelihood: Likelihood, rows: Sequence[Array], extra: str, name: str, first: int) -> pd.DataFrame:
    """Label rows that hold the parameters, the log likelihood and one figure more."""
    columns = [*likelihood.param_names, "llf", extra]
    values = np.array(rows, dtype=float).reshape(len(rows), len(columns))
    values[:, -2] *= likelihood.panel.sample.weight_scale or 1.0
    return pd.DataFrame(values, pd.RangeIndex(first, first + len(rows), name=name), columns)
