"""Gather, from one of the last passes over the slices, all that a fit reports of the whole sample."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import FitOptions, Settings
from ctnpl_sm.estimation.fitted_sample import summary_for
from ctnpl_sm.estimation.inference import covariance
from ctnpl_sm.estimation.inference.ladders import effects_from_bread, ladder_bread
from ctnpl_sm.estimation.inference.scored import KeptScores
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.sliced.slices import in_order_of_markets
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import series_accuracy


class SlicedEnding:
    """The sums over the slices, and the small arrays that are kept of each.

    Attributes
    ----------
    interaction : float
        The largest estimate of r(Ψ_σ) in any slice.
    summary : Summary
    scored : list of KeptScores
    """

    def __init__(self, whole: Likelihood, settings: Settings, options: FitOptions) -> None:
        self._whole = whole
        self._settings = settings
        self._options = options
        self._breads: list[Array] = []
        self._ladder_breads: list[Array] = []
        self._jacobian = np.empty(0)
        self.interaction = 0.0
        self.summary = summary_for(whole)(whole, options.clusters, has_errors=True)
        self.scored: list[KeptScores] = []

    def add(self, point: PseudoLikelihood) -> None:
        """Add one slice's point."""
        if self._options.is_robust:
            with series_accuracy(0.0):  # finite differences need every digit
                self._breads.append(covariance.observed_bread(FullLikelihood(point, tolerance=1e-7)))
        else:
            with series_accuracy(tolerances.SCORES):
                self._breads.append(covariance.expected_bread(point))
        self._ladder_breads.append(ladder_bread(point, self._settings))
        self._jacobian = point.jacobian
        self.interaction = max(self.interaction, point.response.interaction())
        self.summary.add(point)
        self.scored.append(KeptScores.of(point))

    @property
    def own_cov(self) -> Array:
        """The sandwich covariance of all the parameters, which takes any ladders' rates as known."""
        likelihoods = [part.likelihood for part in self.scored]
        scores = in_order_of_markets(likelihoods, [part.scores_of() for part in self.scored])
        influence = scores @ np.linalg.inv(np.sum(self._breads, axis=0)).T
        cov = self._jacobian @ covariance.variance_by_observation(self._whole, influence, self._options.clusters)
        cov = cov @ self._jacobian.T
        return (cov + cov.T) / 2

    @property
    def outside_effects(self) -> Array | None:
        """The change in the estimates along each error of any fitted ladders."""
        return effects_from_bread(self._whole.game, self._jacobian, np.sum(self._ladder_breads, axis=0))
