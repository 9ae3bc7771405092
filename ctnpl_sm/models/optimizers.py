"""Maximise a model's likelihood at fixed beliefs with one of statsmodels' optimizers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import FitOptions, Problem, Settings, check_payoffs, given_start, require_valid
from ctnpl_sm.games import Task
from ctnpl_sm.models.base import PseudoModel

METHODS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
_ORIGIN = 20.0  # Nelder and Mead's first simplex spans 5% of the start, which is then one standard error
_IN_OTHER_UNITS = ("gopt", "Hinv", "score", "Hessian", "direc", "allvecs", "x0")


class Optimized(NamedTuple):
    """The parameters at which an optimizer stopped, and statsmodels' record of its run."""

    params: Array
    retvals: dict[str, Any]
    settings: dict[str, Any]


class _Standardized(LikelihoodModel):
    """The likelihood in the free parameters, with rates in logs and all in units of about a standard error.

    A general optimizer then keeps the rates positive, and its tolerances mean the same for any regressors.
    """

    def __init__(self, model: PseudoModel, settings: Settings, options: FitOptions) -> None:
        super().__init__(np.zeros(1))
        problem = Problem(model.likelihood, settings, options.base, options.free)
        if options.guess is None:
            point = problem.first_point(given_start(problem.frequencies, model.beliefs.index))
        else:
            point = model.point(options.guess, options.free)
        check_payoffs(point.response.valuation, options.free)
        require_valid(point)
        sizes, axes = np.linalg.eigh(point.unit_steps.T @ point.information @ point.unit_steps)
        self._axes = point.unit_steps @ axes / np.sqrt(np.maximum(sizes, 1.0))
        self._model, self._start, self._coordinates = model, point.z, point.coordinates
        self._scale = model.sample.weight_scale or 1.0

    def params(self, standardized: Array) -> Array:
        """Turn the optimizer's vector into the model's parameters."""
        return self._coordinates.params(self._start + self._axes @ (standardized - _ORIGIN))

    def loglike(self, params: Array) -> float:
        """Evaluate the model's own `loglike`."""
        return float(np.nan_to_num(self._model.loglike(self.params(params)) / self._scale, nan=-np.inf, neginf=-np.inf))

    def score(self, params: Array) -> Array:
        """Carry the model's own `score` over."""
        levels = self.params(params)
        return self._model.score(levels) @ self._coordinates.jacobian(levels) @ self._axes / self._scale

    def hessian(self, params: Array) -> Array:
        """Differentiate that score."""
        steps = 1e-2 * np.eye(len(params))
        slopes = np.column_stack([self.score(params + step) - self.score(params - step) for step in steps]) / 2e-2
        return (slopes + slopes.T) / 2


def optimize(
    model: PseudoModel,
    settings: Settings,
    options: FitOptions,
    method: str,
    callback: Callable[[Array], object] | None,
    keywords: dict[str, Any],
) -> Optimized:
    """Run an optimizer from the user's start, or else from the least-squares fit to the beliefs."""
    model.game.table.require(Task.OPTIMIZER, f"method={method!r}")
    standardized = _Standardized(model, settings, options)
    start = np.full(int(options.free.sum()), _ORIGIN)
    found = standardized.fit(
        start,
        method,
        settings.maxiter,
        disp=False,
        callback=None if callback is None else lambda vector, *_: callback(standardized.params(vector)),
        skip_hessian=True,
        warn_convergence=False,
        **keywords,
    )
    retvals = {name: value for name, value in found.mle_retvals.items() if name not in _IN_OTHER_UNITS}
    record = found.mle_settings | {"start_params": standardized.params(start), "callback": callback}
    return Optimized(standardized.params(found.params), retvals, record)
