"""The likelihoods of rows that show the whole state."""
