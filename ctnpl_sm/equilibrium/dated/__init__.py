"""Equilibria along a calendar. Importing the package registers its timing and its solver for a `DatedTable`."""

from ctnpl_sm.equilibrium.dated import solver, timing

__all__ = ["solver", "timing"]
