"""Monomials in some variables. Each is an earlier monomial times one variable, so it costs one multiplication."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array

# The points at which the monomials are evaluated at once, which bounds the size of their table.
_POINTS_PER_CHUNK = 4096


class Monomials(NamedTuple):
    """A list of monomials in standardized variables. It is a named tuple, because numba takes those as they are.

    Attributes
    ----------
    chosen : ndarray, shape (n_variables,)
        The columns of the points that serve as the variables.
    frame : ndarray, shape (4, n_variables)
        The rows are each variable's lowest value, highest value, centre and scale. A variable is clipped to its range,
        so the monomials are flat beyond it. Its centre is then subtracted, and the result is divided by its scale.
    parent, factor : ndarray, shape (n_monomials,)
        Monomial 0 is 1, and monomial n is monomial ``parent[n]`` times variable ``factor[n]``.
    """

    chosen: Array
    frame: Array
    parent: Array
    factor: Array

    def in_chunks(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """Yield a slice of the rows of `points` and the table of monomials there, with a row for each point."""
        low, high, centre, scale = self.frame[:, :, None]
        for first in range(0, len(points), _POINTS_PER_CHUNK):
            rows = slice(first, first + _POINTS_PER_CHUNK)
            variables = (np.clip(points[rows, self.chosen].T, low, high, order="C") - centre) / scale
            table = np.empty((len(self.parent), variables.shape[1]))
            table[0] = 1.0
            for monomial in range(1, len(table)):
                np.multiply(table[self.parent[monomial]], variables[self.factor[monomial]], out=table[monomial])
            yield rows, table.T

    def at(self, points: Array) -> Array:
        """Return the values of the monomials, with a row for each point and a column for each monomial."""
        values = np.empty((len(points), len(self.parent)))
        for rows, table in self.in_chunks(points):
            values[rows] = table
        return values
