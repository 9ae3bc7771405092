"""Monomials in some variables, each of which is an earlier one times a variable."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array

_CHUNK = 4096


class Monomials(NamedTuple):
    """A named tuple, because numba takes it as it is.

    Attributes
    ----------
    chosen : ndarray
        The variables used.
    frame : ndarray
        Rows of their lowest and highest values, beyond which the monomials are flat, and their centres and scales.
    parent, factor : ndarray
        Monomial 0 is 1, and monomial n is monomial ``parent[n]`` times variable ``factor[n]``.
    """

    chosen: Array
    frame: Array
    parent: Array
    factor: Array

    def in_chunks(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """Yield a few rows of the points, and the monomials there."""
        low, high, centre, scale = self.frame[:, :, None]
        for first in range(0, len(points), _CHUNK):
            rows = slice(first, first + _CHUNK)
            x = (np.clip(points[rows, self.chosen].T, low, high, order="C") - centre) / scale
            table = np.empty((len(self.parent), x.shape[1]))
            table[0] = 1.0
            for n in range(1, len(table)):
                np.multiply(table[self.parent[n]], x[self.factor[n]], out=table[n])
            yield rows, table.T

    def at(self, points: Array) -> Array:
        """Evaluate them, with a row for each point."""
        out = np.empty((len(points), len(self.parent)))
        for rows, table in self.in_chunks(points):
            out[rows] = table
        return out
