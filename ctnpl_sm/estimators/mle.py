"""Full-solution maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctnpl_sm._runtime import progress_line, report
from ctnpl_sm._typing import Array, Params, Seed
from ctnpl_sm.equilibrium.fixed_point import Problem, find_fixed_point, newton
from ctnpl_sm.equilibrium.policy import Response
from ctnpl_sm.estimators.optimize import Optimum, Status, is_valid, maximize
from ctnpl_sm.estimators.reporting import Report, check_model
from ctnpl_sm.estimators.search import Search, rank
from ctnpl_sm.exceptions import ConvergenceError, check_count, check_option
from ctnpl_sm.inference import covariance
from ctnpl_sm.inference.estimate import Recipe
from ctnpl_sm.inference.points import PathPoint, PseudoPoint
from ctnpl_sm.inference.results import Results
from ctnpl_sm.models.base import PseudoModel

_LABELS = {
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "sandwich": "Hessian around the outer product of the scores",
    "cluster": "Hessian around the scores",
}


def climb(search: Search, params: Array, index: Array) -> tuple[Optimum[PathPoint], list[Array]] | None:
    """Maximise the likelihood along the branch of equilibria near `index`; None if it cannot start."""
    likelihood, coordinates = search.likelihood, search.coordinates
    history: list[Array] = []
    latest: PathPoint

    def evaluate(root: Response, z: Array, near: Array | None = None) -> PathPoint:
        return PathPoint(PseudoPoint(likelihood, coordinates, z, root.valuation), near)

    def objective(z: Array) -> PathPoint | None:
        guess = latest.choices.index + latest.path @ (z - latest.z)
        root = newton(Problem(likelihood.game, coordinates.params(z)), guess, most=8, warm=search.npl.warm)
        try:
            return None if root is None else evaluate(root, z, latest.path)
        except ConvergenceError:  # where two equilibria merge, the path has no derivative
            return None

    def accept(point: PathPoint) -> None:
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
        objective, latest, None, search.recipe.tol, search.recipe.maxiter, accept, search.npl.ceiling
    ), history


class MLE:
    """Estimate a model by maximum likelihood, solving for the equilibrium at every trial.

    It starts from the NPL estimate and follows that equilibrium, stable or not, with analytic
    gradients. It is efficient and allows likelihood-ratio tests; NPL is quicker.

    Parameters
    ----------
    model : SnapshotModel, EventModel or DiscreteTimeModel
    """

    def __init__(self, model: PseudoModel) -> None:
        check_model(model, "MLE")
        self.model = model

    def fit(
        self,
        start_params: Params | None = None,
        cov_type: str = "hessian",
        fixed: Mapping[str, float] | None = None,
        *,
        n_starts: int = 1,
        seed: Seed = None,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 300,
        disp: bool = True,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : mapping, Series or array, optional
            A start to try besides the NPL estimate. The higher maximum is kept.
        cov_type : {"hessian", "opg", "sandwich", "cluster"}
            The inverse Hessian; the inverse outer product of the scores; or the Hessian around that
            product, summed by observation or by cluster.
        fixed, n_starts, seed, groups, cov_kwds, maxiter, disp
            As for `NPL.fit`.

        Returns
        -------
        Results
        """
        check_option("cov_type", cov_type, _LABELS)
        check_count("maxiter", maxiter)
        check_count("n_starts", n_starts)
        out = Report(self.model, fixed, start_params, cov_type, groups, cov_kwds)
        likelihood, rng = self.model.likelihood, np.random.default_rng(seed)
        recipe = Recipe("MLE", "logit", None, "auto", int(maxiter), 1e-7)
        search = Search(likelihood, recipe, out.base, out.free)
        rough = Search(likelihood, Recipe("NPL", "logit", None, "auto", 300, 1e-3), out.base, out.free)

        with progress_line("MLE", disp):
            first = rough.start("logit", None, rng)
            runs = rough.run_widely(first, None, rng)
            for _ in range(n_starts - 1):
                runs = sorted([runs[0], *rough.run(rough.start("random", None, rng))], key=rank)
            npl = runs[0].last.point
            starts = [(npl.params, npl.choices.index), *([] if out.guess is None else [(out.guess, first.index)])]
            climbs = [found for start in starts if (found := climb(search, *start)) is not None]
            if not climbs:
                raise ConvergenceError("No equilibrium was found at the starting values. Give others in start_params=.")
            best, history = max(climbs, key=lambda found: (found[0].status is Status.CONVERGED, found[0].point.llf))
            point = best.point
            report("standard errors")
            failure = search.failure(point, best.status, len(history))
            cov = out.covariance(point, lambda: _covariance(point, cov_type, out.clusters), failure)
        label = _LABELS[cov_type] + (f", {out.cluster_label}" if out.cluster_label else "")
        start_label = "NPL" if out.guess is None else "NPL, and the given parameters"
        beliefs = point.pseudo.response.beliefs.index
        return out.results(recipe, point, beliefs, cov, failure is None, (label, start_label), history)


def _covariance(point: PathPoint, cov_type: str, clusters: Array | None) -> Array:
    if cov_type == "opg":
        return np.linalg.inv(point.outer_products)
    inverse = np.linalg.inv(-covariance.full_hessian(point))
    return inverse if cov_type == "hessian" else covariance.variance(point.likelihood, point.scores @ inverse, clusters)
