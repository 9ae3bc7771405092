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

_MOST_ENTRIES = 20_000_000  # in the equilibrium's derivative, which every worker is sent
_CONTRACTION = 0.6  # a step that is not so much shorter than the last calls for a full search


class Tangent(NamedTuple):
    """An estimate, with its derivatives in the coordinates.

    Attributes
    ----------
    by_market : ndarray
        The influence of one more copy of each market.
    inverse : ndarray
        What turns a score into Newton's step.
    path : ndarray
        The equilibrium's derivative.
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
        """Differentiate at the estimate; None if that fails, or the game is too large."""
        likelihood = problem.likelihood
        if problem.primitives.n_moves * problem.free.sum() <= _MOST_ENTRIES:
            with suppress(*SAMPLE_ERRORS):
                point = problem.npl.point(estimate.beliefs, problem.coordinates.locate(estimate.params))
                full = FullLikelihood(point, tolerance=tolerances.PATH)
                inverse = np.linalg.inv(observed_bread(full))
                add = indicator(likelihood.units.market, len(likelihood.panel.traits.labels), likelihood.weights)
                by_market = add @ (likelihood.loadings @ point.scores) @ inverse.T
                errors, weights = np.linalg.norm(by_market, axis=0), point.choices.weights + 1e-3
                return cls(point.z, estimate.index, by_market, inverse, full.path, errors, weights / weights.sum())
        return None

    def refit(self, problem: Problem, copies: Array) -> tuple[PseudoLikelihood, Array] | None:
        """Give a resample's last point and its parameters; None unless the steps shrink quickly."""
        step, z, index, before = (copies - 1) @ self.by_market, self.z, self.beliefs, np.inf
        while True:
            z, beliefs = z + step, index + self.path @ step
            if not is_valid(point := problem.npl.point(beliefs, z)):
                return None
            step, index = self.inverse @ point.gradient, point.choices.index
            gap = np.sqrt(problem.frequencies.moves.sum() * self.weights @ (index - beliefs) ** 2)
            if (size := max(np.abs(step / self.errors).max(), gap / 2)) < 3 * tolerances.DRAWN:
                return point, problem.coordinates.params(z + step)
            if not size < min(_CONTRACTION * before, 3.0):
                return None
            before = size
            point.lighten()
