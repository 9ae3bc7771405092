"""Direct solves: of a band, and of small dense blocks."""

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


@compiled
def _lay_out(
    starts: Array, columns: Array, entries: Array, shift: Array, band: Band, first: int, rows: Array, reach: Array
) -> None:
    """Write the shift less a CSR matrix into the rows of a band."""
    size, lower = len(rows), band.lower
    for i in range(size):
        state = band.order[first + i]
        rows[i, lower], reach[i] = shift[state], i
        for entry in range(starts[state], starts[state + 1]):
            j = band.position[columns[entry]] - first
            rows[i, j - i + lower] -= entries[entry]
            reach[i] = max(reach[i], j)


@compiled
def _factor_band(
    starts: Array, columns: Array, entries: Array, shift: Array, band: Band, first: int, last: int
) -> tuple[Array, Array, Array]:
    """Eliminate row by row. Row i holds columns from i − lower on, with its multipliers before the diagonal."""
    size, lower = last - first, band.lower
    width = 2 * lower + band.upper + 1
    flat, top = np.zeros(size * width + LANES), np.zeros(width + LANES)  # with room for a vector past the end
    rows, pivots = flat[: size * width].reshape(size, width), np.arange(size)
    reach = np.zeros(size, dtype=np.int64)  # the last column in use, which spares most of the band
    _lay_out(starts, columns, entries, shift, band, first, rows, reach)
    for k in range(size):
        below, best = min(k + lower + 1, size), k
        for i in range(k + 1, below):
            if abs(rows[i, k - i + lower]) > 4 * abs(rows[best, k - best + lower]):
                best = i
        if best != k:
            for j in range(k, max(reach[k], reach[best]) + 1):
                rows[k, j - k + lower], rows[best, j - best + lower] = (
                    rows[best, j - best + lower],
                    rows[k, j - k + lower],
                )
            pivots[k], reach[k], reach[best] = best, reach[best], reach[k]
        inverse, count = 1.0 / rows[k, lower], reach[k] - k if lower else 0
        rows[k, lower] = inverse
        for j in range(count):
            top[np.uint64(j)] = flat[np.uint64(k * width + lower + 1 + j)]
        for i in range(k + 1, below):
            at = i * width + k - i + lower
            if flat[np.uint64(at)] != 0.0:
                factor = flat[np.uint64(at)] * inverse
                flat[np.uint64(at)], reach[np.uint64(i)] = factor, max(reach[np.uint64(i)], k + count)
                for j in range(0, count, LANES):
                    store(flat, at + 1 + j, add_scaled(load(flat, at + 1 + j), -factor, load(top, j)))
        for j in range(count):
            top[np.uint64(j)] = 0.0
    return rows, pivots, reach


@compiled
def _solve_band(rows: Array, pivots: Array, reach: Array, lower: int, order: Array, rhs: Array, out: Array) -> None:
    size, width = len(rows), rhs.shape[1]
    work, spare = np.zeros(size * LANES), np.zeros(LANES)
    for first in range(0, width, LANES):
        used = min(LANES, width - first)
        for i in range(size):
            for lane in range(used):
                work[np.uint64(i * LANES + lane)] = rhs[np.uint64(order[i]), np.uint64(first + lane)]
        for k in range(size if lower else 0):
            here = load(work, pivots[k] * LANES)
            store(work, pivots[k] * LANES, load(work, k * LANES))
            store(work, k * LANES, here)
            for i in range(k + 1, min(k + lower + 1, size)):
                factor = rows[np.uint64(i), np.uint64(k - i + lower)]
                if factor != 0.0:
                    store(work, i * LANES, add_scaled(load(work, i * LANES), -factor, here))
        for k in range(size - 1, -1, -1):
            total, row = load(work, k * LANES), rows[k]
            for j in range(reach[k] - k, 0, -1):
                entry = row[np.uint64(lower + j)]
                if entry != 0.0:
                    total = add_scaled(total, -entry, load(work, (k + j) * LANES))
            total = scale(row[lower], total)
            store(work, k * LANES, total)
            store(spare, 0, total)
            for lane in range(used):
                out[np.uint64(order[k]), np.uint64(first + lane)] = spare[lane]


def factor_band(matrix: Sparse, shift: Array, band: Band, first: int, last: int) -> Callable[[Array, Array], None]:
    """Do what `with_numpy.factor_band` does, skipping the zeros within the band."""
    factors = _factor_band(matrix.indptr, matrix.indices, matrix.data, shift, band, first, last)
    solve = partial(_solve_band, *factors, band.lower, band.order[first:last])
    solve(np.empty((0, 0)), np.empty((0, 0)))  # compile now, while a failure can still fall back
    return solve


@compiled
def _invert(own: Array, pivots: Array, lead: Array) -> None:
    """Invert a matrix in place by Gauss-Jordan elimination, with partial pivoting."""
    size = len(own)
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            best = row if abs(own[row, step]) > abs(own[best, step]) else best
        pivots[step], factor = best, 1 / own[best, step] if own[best, step] else np.nan
        own[best, step] = 1.0
        for column in range(size):
            lead[column], own[best, column] = own[best, column] * factor, own[step, column]
        for row in range(size):
            weight, own[row, step] = own[row, step], 0.0
            if weight:
                for column in range(size):
                    own[row, column] -= weight * lead[column]
        for column in range(size):
            own[step, column] = lead[column]
    for step in range(size - 1, -1, -1):
        if pivots[step] != step:
            for row in range(size):
                own[row, step], own[row, pivots[step]] = own[row, pivots[step]], own[row, step]


@compiled
def invert_blocks(starts: Array, columns: Array, data: Array, diagonal: Array, blocks: Array, out: Array) -> None:
    """Invert some diagonal blocks of a diagonal less a CSR matrix."""
    size = out.shape[1]
    pivots, lead = np.empty(size, np.int64), np.empty(size)
    for number in range(len(blocks)):
        own, first = out[number], blocks[number] * size
        own[:] = 0.0
        for row in range(size):
            own[row, row] = diagonal[first + row]
            for entry in range(starts[first + row], starts[first + row + 1]):
                own[row, columns[entry] - first] -= data[entry]
        _invert(own, pivots, lead)
