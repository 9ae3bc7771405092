"""How the estimates move with fixed parameters that were estimated in another study.

Let the fixed values a have the covariance W, and be independent of the sample. If D is the slope of all the parameters
in a, their covariance gains D W D'. A converged estimator sets a score to 0 along the equilibrium path, so D follows
from the implicit function theorem, with no refit.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings, outside_variance
from ctnpl_sm.estimation.objectives import Coordinates, FullLikelihood, PseudoLikelihood
from ctnpl_sm.games import from_scale, scale_slope, to_scale

# The step of the central differences, in the metric for the estimates and in standard errors for the fixed values.
_STEP = 1e-4
# The step of a refit, in standard errors. It is long enough that the optimizer's tolerance does not matter.
_REFIT_STEP = 0.05


def fixed_effects(point: PseudoLikelihood, settings: Settings, errors: Array) -> Array:
    """Return the change in all the parameters along each column of `errors`, which moves only fixed ones."""
    free = point.coordinates.free
    varies = free | errors.any(axis=1)
    coordinates = Coordinates(point.likelihood.parameters.scales, point.params, varies)
    z = coordinates.locate(point.params)
    wider = FullLikelihood(PseudoLikelihood(point.likelihood, coordinates, z, point.response.valuation))

    def score(step: Array) -> Array:
        moved = wider.along_tangent(step)
        gradient = FullLikelihood(moved, wider.path).gradient if settings.estimator == "MLE" else moved.gradient
        return gradient[free[varies]]

    def slopes(steps: Array) -> Array:
        return np.column_stack([score(_STEP * step) - score(-_STEP * step) for step in steps.T]) / (2 * _STEP)

    free_steps = np.eye(len(z))[:, free[varies]] @ point.unit_steps
    fixed_steps = errors[varies] / wider.jacobian[varies].diagonal()[:, None]
    response = -free_steps @ np.linalg.solve(slopes(free_steps), slopes(fixed_steps))
    return wider.jacobian @ (fixed_steps + response)


def with_refitted_effects(estimate: Estimate, options: FitOptions, refit: Callable[[FitOptions], Estimate]) -> Estimate:
    """Add the error of the fixed values to a fit of a few steps, by refitting it on each side of them.

    Such a fit solves no single score equation, and even its first stage may depend on what is fixed.
    """
    assert options.fixed_errors is not None

    def params_at(error: Array) -> Array:
        return refit(dataclasses.replace(options, base=options.base + error, fixed_errors=None)).params

    steps = _REFIT_STEP * options.fixed_errors.T
    effects = np.column_stack([params_at(step) - params_at(-step) for step in steps]) / (2 * _REFIT_STEP)
    return dataclasses.replace(
        estimate,
        cov=estimate.cov + outside_variance(effects),
        outside_effects=side_by_side(estimate.outside_effects, effects),
    )


def side_by_side(*effects: Array | None) -> Array | None:
    """Join some matrices of effects column by column, leaving out any that are None. Return None if all are."""
    existing = [part for part in effects if part is not None]
    return np.hstack(existing) if existing else None


def drawn_fixed_values(estimate: Estimate, scales: Array, rng: np.random.Generator) -> Array:
    """Return the parameters with the fixed values drawn from their error. A rate is drawn in logs, to stay positive."""
    errors = estimate.fixed_errors
    if errors is None:
        return estimate.params
    change = errors @ rng.standard_normal(errors.shape[1]) / scale_slope(scales, estimate.params)
    return np.where(change != 0, from_scale(scales, to_scale(scales, estimate.params) + change), estimate.params)
