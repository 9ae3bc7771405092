"""Summaries, and tables of the sample beside the fit."""
