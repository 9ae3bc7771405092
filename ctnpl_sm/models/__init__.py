"""The pseudo likelihoods, as subclasses of statsmodels' GenericLikelihoodModel."""
