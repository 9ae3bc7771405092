"""Direct solves with a banded matrix, such as a stack of small chains, on all cores."""

import itertools

import numpy as np

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels import kernels
from ctnpl_sm.markov.plans import Band


class BandedLU:
    """The factors of ``diag(shift) − matrix``, with partial pivoting."""

    def __init__(self, matrix: Sparse, shift: Array | float, band: Band) -> None:
        shifts = np.ascontiguousarray(np.broadcast_to(np.asarray(shift, dtype=float), matrix.shape[0]))
        pieces = list(itertools.pairwise(band.cuts.tolist()))
        self._solvers = thread_map(lambda piece: kernels().factor_band(matrix, shifts, band, *piece), pieces)

    def solve(self, rhs: Array) -> Array:
        """Solve for each column. Where the matrix is singular, the result is not finite."""
        rhs, out = np.ascontiguousarray(rhs, dtype=float), np.empty(rhs.shape)
        thread_map(lambda solver: solver(rhs, out), self._solvers)
        return out
