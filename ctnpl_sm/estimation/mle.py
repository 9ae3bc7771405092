"""The maximum likelihood estimate of one sample, with its covariance and cautions."""

import dataclasses

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import covariance
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.npl import add_random_starts
from ctnpl_sm.estimation.objectives import FullLikelihood
from ctnpl_sm.estimation.reporting import Findings
from ctnpl_sm.estimation.search import Search
from ctnpl_sm.estimation.types import search_for
from ctnpl_sm.exceptions import ConvergenceError, InferenceWarning
from ctnpl_sm.likelihoods.protocol import Likelihood

MLE_COVARIANCES = {
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "sandwich": "Hessian around the outer product of the scores",
    "cluster": "Hessian around the scores",
}


def placing_search(likelihood: Likelihood, base: Array, free: Array, maxiter: int = 300) -> Search:
    """Set up an NPL search that only has to say where to start a climb."""
    return search_for(likelihood, Settings("NPL", "logit", None, "auto", maxiter, 1e-3), base, free)


def estimate_mle(likelihood: Likelihood, settings: Settings, options: FitOptions) -> Estimate:
    """Climb the full likelihood from what the search finds, and from the user's start if there is one."""
    out, rng = Findings(likelihood, options), np.random.default_rng(options.seed)
    if likelihood.panel.sampling is not None and options.cov_type in ("hessian", "opg"):
        out.options = options = dataclasses.replace(options, cov_type="sandwich")  # neither alone holds with weights
    search = placing_search(likelihood, options.base, options.free)
    first = search.start("logit", None, rng)
    outcome = search.find(first, check=True)
    add_random_starts(search, outcome, options.n_starts - 1, rng)
    peak = search.maximum(outcome, settings, [] if options.guess is None else [(options.guess, first.index)])
    if peak is None:
        raise ConvergenceError("No equilibrium was found at the starting values. Give others in start_params=.")
    point = peak.point
    report("standard errors")
    failure = search.failure(point, peak.status, len(peak.history))
    out.free = search.coordinates.free
    cov = out.covariance(point, lambda: _covariance(point, options.cov_type, options.clusters), failure)
    if failure is None and (doubt := search.doubt(outcome, peak.llf)) is not None:
        out.note(doubt, InferenceWarning)
    if failure is None:
        out.check_caps(point)
        out.add(search.cautions(point))
    label = MLE_COVARIANCES[options.cov_type] + (f", {options.cluster_label}" if options.cluster_label else "")
    start_label = "NPL" if options.guess is None else "NPL, and the given parameters"
    beliefs = point.pseudo.response.beliefs.index
    return out.estimate(settings, point, beliefs, cov, failure is None, (label, start_label), peak.history)


def _covariance(point: FullLikelihood, cov_type: str, clusters: Array | None) -> Array:
    if cov_type == "opg":
        return np.linalg.inv(point.outer_products)
    inverse = np.linalg.inv(-covariance.full_hessian(point))
    return inverse if cov_type == "hessian" else covariance.variance(point.likelihood, point.scores @ inverse, clusters)
