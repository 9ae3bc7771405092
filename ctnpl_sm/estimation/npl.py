"""The NPL estimate of one sample, with its covariance and cautions."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.estimation import covariance
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.iteration import Run
from ctnpl_sm.estimation.optimize import Status
from ctnpl_sm.estimation.outcome import Outcome, beats
from ctnpl_sm.estimation.reporting import Findings
from ctnpl_sm.estimation.search import SHORTFALL, Search
from ctnpl_sm.estimation.types import search_for
from ctnpl_sm.exceptions import InferenceWarning
from ctnpl_sm.likelihoods.protocol import Likelihood

NPL_COVARIANCES = ("sandwich", "cluster", "prop2", "prop3")


def estimate_npl(likelihood: Likelihood, settings: Settings, options: FitOptions, given: Array | None) -> Estimate:
    """Run NPL from the first stage that the settings name, or from a given index."""
    out, rng, n_starts = Findings(likelihood, options), np.random.default_rng(options.seed), options.n_starts
    search = search_for(likelihood, settings, options.base, options.free)
    first = search.start(settings.start, given, rng)
    outcome = search.find(first, options.guess, check=True)
    fixed_points = add_random_starts(search, outcome, n_starts - 1, rng)
    run = outcome.runs[0]
    point = run.last.point
    report("standard errors")
    failure = search.failure(point, run.status, len(run.history), outcome.peak)
    out.free = search.coordinates.free
    label, compute = _covariance(run, first, settings, options)
    cov = out.covariance(point, compute, failure)
    if failure is None:
        out.check_caps(point)
        out.add(search.cautions(point))
        _add_cautions(out, search, outcome, first, len(fixed_points))
    start_label = first.name + (f", and {n_starts - 1} random" if n_starts > 1 else "")
    reusable = first.index if settings.steps is not None and settings.start in ("given", "random") else None
    beliefs = point.response.beliefs.index
    return out.estimate(
        settings, point, beliefs, cov, failure is None, (label, start_label), run.history, fixed_points, reusable
    )


def add_random_starts(search: Search, outcome: Outcome, count: int, rng: np.random.Generator) -> list[Array]:
    """Take the quick route from random beliefs; list the distinct fixed points, each with its llf and its starts."""
    found: list[tuple[ChoiceProbabilities, Array]] = []

    def enter(run: Run, starts: int) -> None:
        if run.status is Status.CONVERGED and search.settings.steps is None:
            choices = run.last.point.choices
            row = next((row for known, row in found if known.distance(choices) < 1e4 * search.settings.tol), None)
            if row is None:
                found.append((choices, row := np.append(run.last.point.params, [run.llf, 0])))
            row[-1] += starts

    for place, run in enumerate(outcome.runs):
        enter(run, place == 0)
    for _ in range(count):
        other = search.quickly(search.start("random", None, rng))
        enter(other.runs[0], 1)
        if beats(other.runs[0], outcome.runs[0]):
            outcome.runs[0] = other.runs[0]
    return sorted((row for _, row in found), key=lambda row: -row[-2])


def _covariance(run: Run, first: Start, settings: Settings, out: FitOptions) -> tuple[str, Callable[[], Array]]:
    """Choose the formula: its description, and a function that computes it."""
    point, steps, clusters = run.last.point, settings.steps, out.clusters
    observed, single = clusters is not None, point.choices.primitives.n_players == 1
    if out.cov_type == "prop2" or (single and out.cov_type == "sandwich"):
        caveat = "" if single else ", which ignores the error in the beliefs"
        if point.likelihood.panel.sampling is not None:
            return f"Proposition 2{caveat}", lambda: covariance.variance(
                point.likelihood, point.scores @ np.linalg.inv(point.outer_products)
            )
        return f"Proposition 2{caveat}", lambda: np.linalg.inv(point.outer_products)
    if out.cov_type == "prop3":
        if point.likelihood.panel.sampling is not None:
            raise ValueError("Proposition 3 as printed has no form for weights=. Use the default covariance.")
        label = f"Proposition 3 as printed, for {len(run.history)} step(s), which omits a cross term"
        return label, lambda: covariance.printed_proposition_3(point, first, len(run.history))

    def compute() -> Array:
        if steps is None:
            influence = covariance.converged_influence(point, observed)
        else:
            influence = covariance.fixed_step_influence(point, first, steps, observed)
        return covariance.variance(point.likelihood, influence, clusters)

    label = "Proposition 4" if steps is None else "Proposition 3 with its cross term"
    label += ", by market" if point.likelihood.units is not point.likelihood.panel and not observed else ""
    return label + (f", {out.cluster_label}" if observed else ""), compute


def _add_cautions(out: Findings, search: Search, outcome: Outcome, first: Start, n_fixed_points: int) -> None:
    run, settings = outcome.runs[0], search.settings
    if settings.steps is not None:
        remedy = "Run to convergence (steps=None), where the start does not matter."
        if first.flaw is not None:
            out.note(
                f"The standard errors are not valid, and the estimates are biased: the start is inconsistent "
                f"({first.flaw}). {remedy}",
                InferenceWarning,
            )
        elif first.caution is not None:
            out.note(
                f"The start is too noisy for the standard errors to be trusted: {first.caution}. {remedy}",
                InferenceWarning,
            )
        return
    if n_fixed_points > 1:
        out.note(f"{n_fixed_points} NPL fixed points were found. This has the highest likelihood; see fixed_points.")
    if settings.method == "iterate" and not search.likelihood.hidden:
        # The paper's algorithm is run as it stands, but the search may still tell that it went wrong.
        careful = Search(search.likelihood, dataclasses.replace(settings, method="auto"), out.options.base, out.free)
        outcome.interaction = max(
            run.last.point.response.interaction(), search.first_point(first).response.interaction()
        )
        best = run if careful.is_safe(outcome) else careful.find(first).runs[0]
        if (gain := best.llf - run.llf) > SHORTFALL:
            out.note(
                f"Iteration has drifted to a wrong fixed point: method='auto' is {gain:,.1f} higher.", InferenceWarning
            )
    elif (doubt := search.doubt(outcome, run.llf)) is not None:
        out.note(doubt, InferenceWarning)
