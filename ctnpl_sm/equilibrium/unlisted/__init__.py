"""Equilibria of games that are too large to list: their play at any state, and what is simulated from it."""
