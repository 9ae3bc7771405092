"""The likelihoods of rows that leave part of the state unseen."""
