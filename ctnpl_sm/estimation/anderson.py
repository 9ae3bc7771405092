"""Anderson acceleration: a secant method for u = g(u), which also finds unstable fixed points."""

import numpy as np

from ctnpl_sm._typing import Array

_MEMORY = 8
_LARGE = 1_000_000  # entries in u, past which only half as many iterations are kept


class Anderson:
    """Combine the last few images g(u) so that their residuals cancel as nearly as they can."""

    def __init__(self) -> None:
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    @property
    def depth(self) -> int:
        """The number of iterations remembered."""
        return len(self._images)

    def forget(self) -> None:
        """Start afresh."""
        self._images, self._residuals = [], []

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """Propose the next u from g(u) and a scaled g(u) − u."""
        kept = _MEMORY if len(image) < _LARGE else _MEMORY // 2
        self._images, self._residuals = [*self._images[-kept:], image], [*self._residuals[-kept:], residual]
        if self.depth == 1:
            return image
        changes = np.diff(self._residuals, axis=0)
        gram = changes @ changes.T
        scale = np.sqrt(np.diag(gram)) + 1e-300
        weights = np.linalg.solve(gram / np.outer(scale, scale) + 1e-10 * np.eye(len(gram)), changes @ residual / scale)
        return image - (weights / scale) @ np.diff(self._images, axis=0)
