"""Profiles of the full likelihood, and the intervals and tests that are read off them."""
