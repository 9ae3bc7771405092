"""Full-solution maximum likelihood."""

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.fixed_point import Problem, find_fixed_point, newton
from ctnpl_sm.equilibrium.policy import BestResponse
from ctnpl_sm.estimation import covariance
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.optimize import Optimum, Status, is_valid, maximize
from ctnpl_sm.estimation.reporting import Findings
from ctnpl_sm.estimation.search import Search, rank
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.likelihoods.protocol import Likelihood

MLE_COVARIANCES = {
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "sandwich": "Hessian around the outer product of the scores",
    "cluster": "Hessian around the scores",
}


def climb(search: Search, params: Array, index: Array) -> tuple[Optimum[FullLikelihood], list[Array]] | None:
    """Maximise the likelihood along the branch of equilibria near `index`; None if it cannot start."""
    likelihood, coordinates = search.likelihood, search.coordinates
    history: list[Array] = []
    latest: FullLikelihood

    def evaluate(root: BestResponse, z: Array, near: Array | None = None) -> FullLikelihood:
        return FullLikelihood(PseudoLikelihood(likelihood, coordinates, z, root.valuation), near)

    def objective(z: Array) -> FullLikelihood | None:
        guess = latest.choices.index + latest.path @ (z - latest.z)
        root = newton(Problem(likelihood.game, coordinates.params(z)), guess, most=8, warm=search.npl.warm)
        try:
            return None if root is None else evaluate(root, z, latest.path)
        except ConvergenceError:  # where two equilibria merge, the path has no derivative
            return None

    def accept(point: FullLikelihood) -> None:
        nonlocal latest
        history.append(np.append(point.params, [point.llf, point.choices.distance(latest.choices)]))
        latest = point

    try:
        latest = evaluate(find_fixed_point(likelihood.game, params, index), coordinates.locate(params))
    except ConvergenceError:
        return None
    if not is_valid(latest):
        return None
    accept(latest)
    return maximize(
        objective, latest, None, search.settings.tol, search.settings.maxiter, accept, search.npl.ceiling
    ), history


def estimate_mle(likelihood: Likelihood, settings: Settings, options: FitOptions) -> Estimate:
    """Climb the full likelihood from the NPL estimate, and from the user's start if there is one."""
    out, rng = Findings(likelihood, options), np.random.default_rng(options.seed)
    search = Search(likelihood, settings, options.base, options.free)
    loose = Search(likelihood, Settings("NPL", "logit", None, "auto", 300, 1e-3), options.base, options.free)
    first = loose.start("logit", None, rng)
    runs = loose.run_widely(first, None, rng)
    for _ in range(options.n_starts - 1):
        runs = sorted([runs[0], *loose.run(loose.start("random", None, rng))], key=rank)
    npl = runs[0].last.point
    starts = [(npl.params, npl.choices.index), *([] if options.guess is None else [(options.guess, first.index)])]
    climbs = [found for start in starts if (found := climb(search, *start)) is not None]
    if not climbs:
        raise ConvergenceError("No equilibrium was found at the starting values. Give others in start_params=.")
    best, history = max(climbs, key=lambda found: (found[0].status is Status.CONVERGED, found[0].point.llf))
    point = best.point
    report("standard errors")
    failure = search.failure(point, best.status, len(history))
    cov = out.covariance(point, lambda: _covariance(point, options.cov_type, options.clusters), failure)
    label = MLE_COVARIANCES[options.cov_type] + (f", {options.cluster_label}" if options.cluster_label else "")
    start_label = "NPL" if options.guess is None else "NPL, and the given parameters"
    beliefs = point.pseudo.response.beliefs.index
    return out.estimate(settings, point, beliefs, cov, failure is None, (label, start_label), history)


def _covariance(point: FullLikelihood, cov_type: str, clusters: Array | None) -> Array:
    if cov_type == "opg":
        return np.linalg.inv(point.outer_products)
    inverse = np.linalg.inv(-covariance.full_hessian(point))
    return inverse if cov_type == "hessian" else covariance.variance(point.likelihood, point.scores @ inverse, clusters)
