"""Refit a resample with the derivatives of the estimate, which spares it most of a search.

The resample's estimates are the estimate plus its markets' influences, to first order. From there Newton's method, with
the estimate's Jacobian in place of its own, gains about a digit a step.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.inference.covariance import observed_bread
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.markov import indicator

# The most entries in the equilibrium's derivative, which is sent to every worker.
_MOST_ENTRIES = 20_000_000
# Each step must be shorter than this share of the step before. Otherwise the resample needs a full search.
_LEAST_CONTRACTION = 0.6
# A step of this many standard errors also calls for a full search, since it is far from the estimate's derivatives.
_LONGEST_STEP = 3.0


class Tangent(NamedTuple):
    """An estimate, with its derivatives in the coordinates.

    Attributes
    ----------
    z : ndarray, shape (n_free,)
        The estimate's coordinates.
    beliefs : ndarray, shape (n_moves,)
        The fitted choice index.
    by_market : ndarray, shape (n_markets, n_free)
        The influence of one more copy of each market.
    inverse : ndarray, shape (n_free, n_free)
        The matrix that turns a score into Newton's step.
    path : ndarray, shape (n_moves, n_free)
        The derivative of the equilibrium's index.
    errors : ndarray, shape (n_free,)
        The standard errors, in which steps are measured.
    weights : ndarray, shape (n_moves,)
        The weights, which sum to 1, with which changes in the index are averaged.
    """

    z: Array
    beliefs: Array
    by_market: Array
    inverse: Array
    path: Array
    errors: Array
    weights: Array

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Tangent | None":
        """Differentiate at the estimate. Return None if that fails, or if the game is too large."""
        if problem.primitives.n_moves * problem.free.sum() > _MOST_ENTRIES:
            return None
        likelihood = problem.likelihood
        with suppress(*SAMPLE_ERRORS):
            point = problem.npl.point(estimate.beliefs, problem.coordinates.locate(estimate.params))
            full = FullLikelihood(point, tolerance=tolerances.PATH)
            inverse = np.linalg.inv(observed_bread(full))
            n_markets = len(likelihood.panel.traits.labels)
            sum_by_market = indicator(likelihood.units.market, n_markets, likelihood.weights)
            by_market = sum_by_market @ (likelihood.loadings @ point.scores) @ inverse.T
            weights = point.choices.weights + 1e-3
            return cls(
                z=point.z,
                beliefs=estimate.index,
                by_market=by_market,
                inverse=inverse,
                path=full.path,
                errors=np.linalg.norm(by_market, axis=0),
                weights=weights / weights.sum(),
            )
        return None

    def refit(self, problem: Problem, copies: Array) -> tuple[PseudoLikelihood, Array] | None:
        """Fit the resample that has so many `copies` of each market.

        Return the last point and the estimated parameters, or None unless the steps shrink quickly.
        """
        z = self.z
        index = self.beliefs
        step = (copies - 1) @ self.by_market
        last_size = np.inf
        while True:
            z = z + step
            beliefs = index + self.path @ step
            point = problem.npl.point(beliefs, z)
            if not is_valid(point):
                return None
            step = self.inverse @ point.gradient
            index = point.choices.index

            # The gap between the beliefs and the best response, in units of 1 / √(moves seen).
            gap = np.sqrt(problem.frequencies.moves.sum() * self.weights @ (index - beliefs) ** 2)
            size = max(np.abs(step / self.errors).max(), gap / 2)
            if size < 3 * tolerances.DRAWN:
                return point, problem.coordinates.params(z + step)
            if not size < min(_LEAST_CONTRACTION * last_size, _LONGEST_STEP):  # true of NaN too
                return None
            last_size = size
            point.lighten()
