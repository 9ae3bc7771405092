"""The protocol that estimators see, and one file for each way of observing a game."""

from ctnpl_sm.likelihoods.base import MANY_MARKETS, Evaluation, Likelihood, SeenLikelihood
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood, Posterior
from ctnpl_sm.likelihoods.latent.mixture import MixtureLikelihood, likelihood_of
from ctnpl_sm.likelihoods.latent.new_rows import posterior_states
from ctnpl_sm.likelihoods.latent.simulation import with_rows
from ctnpl_sm.likelihoods.outcomes import least_squares, mean_residuals

__all__ = [
    "MANY_MARKETS",
    "Evaluation",
    "LatentLikelihood",
    "Likelihood",
    "MixtureLikelihood",
    "Posterior",
    "SeenLikelihood",
    "least_squares",
    "likelihood_of",
    "mean_residuals",
    "posterior_states",
    "with_rows",
]
