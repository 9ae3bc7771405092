"""Direct solves of a banded matrix, by Gaussian elimination.

A band is stored by rows. Row i starts at column ``i − lower``, so entry (i, j) is ``rows[i, j − i + lower]``. The
*reach* of a row is the last column that it uses. Stopping there spares most of the band.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    compiled,
    load,
    scale,
    store,
)
from ctnpl_sm.markov.linear.plans import Band

# A row of a band replaces the pivot row only if its entry is more than this many times as large. Each swap may lengthen
# a row's reach, so small gains in stability are not worth it.
_MIN_PIVOT_GAIN = 4


@compiled
def _lay_out(
    starts: Array, columns: Array, entries: Array, shift: Array, band: Band, first: int, rows: Array, reach: Array
) -> None:
    """Write a piece of ``diag(shift) − matrix`` into `rows`, which must start at 0, and each row's reach into `reach`.

    `starts`, `columns` and `entries` are the matrix in CSR form. The piece begins at place `first` of the band's order.
    """
    size = len(rows)
    lower = band.lower
    for i in range(size):
        state = band.order[first + i]
        rows[i, lower] = shift[state]
        reach[i] = i
        for entry in range(starts[state], starts[state + 1]):
            j = band.position[columns[entry]] - first
            rows[i, j - i + lower] -= entries[entry]
            reach[i] = max(reach[i], j)


@compiled
def _factor_band(
    starts: Array, columns: Array, entries: Array, shift: Array, band: Band, first: int, last: int
) -> tuple[Array, Array, Array]:
    """Factor the piece of ``diag(shift) − matrix`` in rows ``band.order[first:last]``, for a matrix in CSR form.

    Returns
    -------
    rows : ndarray
        The factors. Each row holds its multipliers, then the inverse of its pivot, and then the rest of its row of U.
    pivots : ndarray
        The row that was swapped with row k at step k.
    reach : ndarray
        The reach of each row of U.
    """
    size = last - first
    lower = band.lower
    width = 2 * lower + band.upper + 1
    # Both of these arrays have room for a vector that runs past the end.
    flat = np.zeros(size * width + LANES)
    pivot_row = np.zeros(width + LANES)  # the pivot row's entries right of the diagonal, followed by zeros
    rows = flat[: size * width].reshape(size, width)
    pivots = np.arange(size)
    reach = np.zeros(size, dtype=np.int64)
    _lay_out(starts, columns, entries, shift, band, first, rows, reach)
    for k in range(size):
        # Choose the pivot among the rows that can have an entry in column k, and swap it into row k.
        stop = min(k + lower + 1, size)
        best = k
        for i in range(k + 1, stop):
            if abs(rows[i, k - i + lower]) > _MIN_PIVOT_GAIN * abs(rows[best, k - best + lower]):
                best = i
        if best != k:
            for j in range(k, max(reach[k], reach[best]) + 1):
                rows[k, j - k + lower], rows[best, j - best + lower] = (
                    rows[best, j - best + lower],
                    rows[k, j - k + lower],
                )
            pivots[k] = best
            reach[k], reach[best] = reach[best], reach[k]

        # Subtract a multiple of the pivot row from each row below it. If `lower` is 0, there are no such rows.
        inverse_pivot = 1.0 / rows[k, lower]
        n_right = reach[k] - k if lower else 0
        rows[k, lower] = inverse_pivot
        for j in range(n_right):
            pivot_row[np.uint64(j)] = flat[np.uint64(k * width + lower + 1 + j)]
        for i in range(k + 1, stop):
            offset = i * width + k - i + lower
            if flat[np.uint64(offset)] != 0.0:
                multiplier = flat[np.uint64(offset)] * inverse_pivot
                flat[np.uint64(offset)] = multiplier
                reach[np.uint64(i)] = max(reach[np.uint64(i)], k + n_right)
                for j in range(0, n_right, LANES):
                    store(flat, offset + 1 + j, add_scaled(load(flat, offset + 1 + j), -multiplier, load(pivot_row, j)))
        for j in range(n_right):
            pivot_row[np.uint64(j)] = 0.0
    return rows, pivots, reach


@compiled
def _solve_band(rows: Array, pivots: Array, reach: Array, lower: int, order: Array, rhs: Array, out: Array) -> None:
    """Solve one piece of a band for each column of `rhs`, with a lane for each column.

    `rows`, `pivots` and `reach` come from `_factor_band`. `order` lists the piece's rows of `rhs`, and the solution is
    written into the same rows of `out`.
    """
    size = len(rows)
    width = rhs.shape[1]
    work = np.zeros(size * LANES)
    solved_row = np.zeros(LANES)
    for first_column in range(0, width, LANES):
        n_used_lanes = min(LANES, width - first_column)
        for i in range(size):
            for lane in range(n_used_lanes):
                work[np.uint64(i * LANES + lane)] = rhs[np.uint64(order[i]), np.uint64(first_column + lane)]
        # The forward substitution repeats the swaps and subtractions of the factorization.
        for k in range(size if lower else 0):
            at_pivot = load(work, pivots[k] * LANES)
            store(work, pivots[k] * LANES, load(work, k * LANES))
            store(work, k * LANES, at_pivot)
            for i in range(k + 1, min(k + lower + 1, size)):
                multiplier = rows[np.uint64(i), np.uint64(k - i + lower)]
                if multiplier != 0.0:
                    store(work, i * LANES, add_scaled(load(work, i * LANES), -multiplier, at_pivot))
        # The back substitution solves with U.
        for k in range(size - 1, -1, -1):
            total = load(work, k * LANES)
            row = rows[k]
            for j in range(reach[k] - k, 0, -1):
                entry = row[np.uint64(lower + j)]
                if entry != 0.0:
                    total = add_scaled(total, -entry, load(work, (k + j) * LANES))
            total = scale(row[lower], total)
            store(work, k * LANES, total)
            store(solved_row, 0, total)
            for lane in range(n_used_lanes):
                out[np.uint64(order[k]), np.uint64(first_column + lane)] = solved_row[lane]


def factor_band(matrix: Sparse, shift: Array, band: Band, first: int, last: int) -> Callable[[Array, Array], None]:
    """Factor the piece of ``diag(shift) − matrix`` in rows ``band.order[first:last]``, and return its solver.

    `with_numpy.factor_band` describes the solver. Unlike that twin, this kernel skips the zeros within the band.
    """
    factors = _factor_band(matrix.indptr, matrix.indices, matrix.data, shift, band, first, last)
    solve = partial(_solve_band, *factors, band.lower, band.order[first:last])
    # An empty solve compiles the solver here, where a failure of numba can still fall back on NumPy.
    solve(np.empty((0, 0)), np.empty((0, 0)))
    return solve
