"""The covariance of estimates that maximise a user's likelihood.

That likelihood is a sum over the observations, plus an *extra term*: whatever `loglike` adds to the sum of
`loglikeobs`. The variance of the sum's score is estimated from the observations' scores, as always. The extra term is
taken to be the log likelihood of other, independent data, or a log prior, so the variance of its score is minus its
Hessian.
"""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import FitOptions, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference import covariance
from ctnpl_sm.estimation.overrides.objectives import UsersFullLikelihood, UsersPseudoLikelihood


def _by_observation(point: UsersPseudoLikelihood) -> Array:
    """Return each observation's log likelihood, times its weight."""
    if point.functions.loglikeobs is not None:
        return point.functions.loglikeobs(point.params)
    return point.likelihood.weights * (point.likelihood.loadings @ point.evaluation.cells)


def _extra_term(point: UsersPseudoLikelihood) -> float:
    """Return what the user's log likelihood adds to the sum over the observations."""
    if point.functions.loglikeobs is None:
        return point.llf - point.plain_llf
    return point.llf - _by_observation(point).sum()


def _variance(point: UsersPseudoLikelihood, influence: Array, options: FitOptions) -> Array:
    """Sum the outer products of the observations' influences, which come with their weights."""
    likelihood = point.likelihood
    return covariance.variance_by_observation(likelihood, influence / likelihood.weights[:, None], options.clusters)


class _Step(covariance.NPLJacobian):
    """The linearisation of one NPL step that maximises the user's likelihood."""

    point: UsersPseudoLikelihood

    @cached_property
    def scores(self) -> Array:
        """Each observation's score, at fixed beliefs."""
        return self.point.differentiate(lambda step: _by_observation(self.point.moved(step)))

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        # The derivative of an unbiased moment is minus its covariance with the true score.
        point = self.point
        weights = point.likelihood.loadings.T @ self.scores
        by_index = np.column_stack([point.evaluation.gradient(column)[1] for column in weights.T])
        return point.information, point.response.psi_x_transposed(by_index)

    @property
    def extra_variance(self) -> Array:
        """The variance of the extra term's score."""

        def gradient(step: Array) -> Array:
            there = self.point.moved(step)
            return self.point.differentiate(lambda further: np.array([_extra_term(there.moved(further))]))[0]

        return -self.point.differentiate(gradient)


def extra_term_uses_beliefs(point: UsersPseudoLikelihood) -> bool:
    """Tell whether other beliefs change the extra term."""
    shift = 0.1 * np.cos(np.arange(len(point.choices.index)) ** 2.0) * point.choices.unit
    there = point.moved(np.zeros_like(point.z), shift)
    return not abs(_extra_term(there) - _extra_term(point)) <= 1e-9 * (1 + abs(point.llf))


def npl_covariance(point: UsersPseudoLikelihood, first: Start, settings: Settings, options: FitOptions) -> Array:
    """Return the coordinates' covariance, by Proposition 3 after fixed steps and by Proposition 4 at convergence."""
    step = _Step(point, observed=True)
    if settings.steps is None:
        bread = -UsersFullLikelihood(point).slopes(lambda there: there.gradient)
        on_score = np.linalg.inv(bread).T
        inherited = None
    else:
        on_score, on_beliefs = covariance.fixed_step_loadings(step, settings.steps)
        inherited = first.influence(on_beliefs, options.is_robust)
    influence = step.scores @ on_score
    if inherited is not None:
        influence += point.likelihood.weights[:, None] * (point.likelihood.loadings @ inherited)
    return _variance(point, influence, options) + on_score.T @ step.extra_variance @ on_score


def mle_covariance(full: UsersFullLikelihood, options: FitOptions) -> Array:
    """Return the inverse Hessian, the inverse variance of the score, or their sandwich, as `cov_type` asks."""
    inverse = np.linalg.inv(full.information)
    if options.cov_type == "hessian":
        return inverse
    meat = _variance(full.pseudo, full.slopes(_by_observation), options) - full.second_slopes(_extra_term)
    return np.linalg.inv(meat) if options.cov_type == "opg" else inverse @ meat @ inverse
