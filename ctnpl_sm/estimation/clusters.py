"""How many clusters a sample has in effect, and what to do when they are few.

With shares h of the observations, G* = 1 / Σh² equal clusters would be as good. A cluster's own score is shrunk by
the fit in proportion to its share, so the sum of squares is too small by (G* − 1) / G*, and it has the degrees of
freedom of Bell and McCaffrey's approximation. With equal clusters these are the usual (G − 1) / G and G − 1.
"""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.panels.panel import Panel

_FEW = 20  # from here on, the t and normal intervals differ by under 7%


class ClusterSizes(NamedTuple):
    """The clusters' shares of a sample's observations."""

    shares: Array

    @classmethod
    def of(cls, panel: Panel, cluster: Array) -> "ClusterSizes":
        """Measure the clusters, given that of each observation."""
        sizes = np.bincount(cluster, panel.weight)
        return cls(sizes[sizes > 0] / sizes.sum())

    @property
    def effective(self) -> float:
        """G*."""
        return float(1 / (self.shares @ self.shares))

    @property
    def are_few(self) -> bool:
        """Whether the normal approximation fails."""
        return self.effective < _FEW - 1e-6

    @property
    def correction(self) -> float:
        """The factor on the sum of squares."""
        count = self.effective if self.are_few else len(self.shares)
        return count / (count - 1)

    @property
    def df(self) -> float | None:
        """The degrees of freedom for t intervals; None if the clusters are many."""
        square, cube = np.sum(self.shares**2), np.sum(self.shares**3)
        return float((1 - square) ** 2 / (square - 2 * cube + square**2)) if self.are_few else None

    def describe(self) -> str:
        """Count the clusters for a message."""
        count = len(self.shares)
        return (
            f"only {count} clusters"
            if self.effective > 0.9 * count
            else f"{count} clusters so unequal that they count as {self.effective:.1f}"
        )
