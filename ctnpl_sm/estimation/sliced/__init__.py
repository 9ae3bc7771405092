"""Fits of very many markets, which are taken a slice at a time."""
