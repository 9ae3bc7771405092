"""Covariances, intervals, tests and the bootstrap."""
