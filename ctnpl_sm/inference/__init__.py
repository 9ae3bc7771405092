"""Covariances, results and summaries."""
