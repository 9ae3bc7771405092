"""Equilibria on such a basis, and their play at any state."""
