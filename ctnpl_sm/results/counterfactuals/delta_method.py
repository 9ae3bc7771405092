"""The delta method through an equilibrium: small steps of the estimates, and the equilibria that go with them."""

from collections.abc import Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.estimation.estimate import Estimate

STEP = 1e-3  # of a standard deviation


def perturbations(estimate: Estimate) -> list[Array]:
    """Step each way along each principal axis of the covariance; none if there is no covariance."""
    free, params, n_params = estimate.free, estimate.params, len(estimate.params)
    cov = estimate.cov[np.ix_(free, free)]
    if not np.isfinite(cov).all():
        return []
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    axes = np.zeros((len(cov), n_params))
    axes[:, free] = (vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]).T
    return [params + sign * STEP * axis for axis in axes for sign in (1, -1)]


def along_tangent(centre: BaseEquilibrium, params: Sequence[Array]) -> list[Array]:
    """Give the index at nearby parameters, to first order. Central differences cancel the second."""
    response = BestResponse(centre.response.valuation, centre.theta)
    steps = np.column_stack(params) - centre.theta[:, None]
    return list(centre.index + response.equilibrate(response.psi_theta(steps)).T)


def standard_errors(values: Array) -> Array:
    """Turn a statistic at each of the `perturbations` into its standard error."""
    errors = np.sqrt((((values[::2] - values[1::2]) / (2 * STEP)) ** 2).sum(axis=0))
    return np.where(errors < 1e-11 * np.abs(values[0]).max(axis=-1, keepdims=True), 0.0, errors)  # rounding
