"""Invert the small dense blocks of a chain of time steps, and carry values back through them."""

from typing import Any

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    aligned,
    compiled,
    inner,
    load,
    load_first,
    multiply,
    scale,
    store,
    store_first,
)


@compiled
def _invert_with_pivots(matrix: Array, pivots: Array, pivot_row: Array) -> None:
    """Invert a dense matrix in place by Gauss-Jordan elimination, with partial pivoting.

    `pivots` and `pivot_row` are scratch arrays with an entry for each row. A singular matrix gives NaN.
    """
    size = len(matrix)
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            best = row if abs(matrix[row, step]) > abs(matrix[best, step]) else best
        pivots[step] = best
        inverse_pivot = 1 / matrix[best, step] if matrix[best, step] else np.nan
        matrix[best, step] = 1.0  # the column that is being cleared makes room for a column of the inverse
        # The scaled pivot row is set aside, and row `step` takes its place.
        for column in range(size):
            pivot_row[column] = matrix[best, column] * inverse_pivot
            matrix[best, column] = matrix[step, column]
        for row in range(size):
            multiplier = matrix[row, step]
            matrix[row, step] = 0.0
            if multiplier:
                for column in range(size):
                    matrix[row, column] -= multiplier * pivot_row[column]
        for column in range(size):
            matrix[step, column] = pivot_row[column]
    # Each swap of two rows of the matrix is undone by swapping the same two columns of the inverse.
    for step in range(size - 1, -1, -1):
        if pivots[step] != step:
            for row in range(size):
                matrix[row, step], matrix[row, pivots[step]] = matrix[row, pivots[step]], matrix[row, step]


@inner
def _invert_side_by_side(matrices: Array, size: int, inverse_pivots: Array) -> None:
    """Invert a matrix in each lane, in place and without pivoting. `inverse_pivots` is a scratch vector."""
    for step in range(size):
        pivot_row = step * size * LANES
        for lane in range(LANES):
            pivot = np.uint64(pivot_row + step * LANES + lane)
            inverse_pivots[lane] = 1 / matrices[pivot]
            matrices[pivot] = 1.0  # the column that is being cleared makes room for a column of the inverse
        for entry in range(pivot_row, pivot_row + size * LANES, LANES):
            store(matrices, entry, multiply(load(matrices, entry), load(inverse_pivots, 0)))
        for row in range(0, size * size * LANES, size * LANES):
            if row != pivot_row:
                multipliers = load(matrices, row + step * LANES)
                store(matrices, row + step * LANES, scale(0.0, multipliers))
                for column in range(0, size * LANES, LANES):
                    product = multiply(multipliers, load(matrices, pivot_row + column))
                    store(matrices, row + column, add_scaled(load(matrices, row + column), -1.0, product))


@inner
def _lay_out(
    starts: Array, columns: Array, data: Array, diagonal: Array, first: int, size: int, dense: Array, stride: int
) -> bool:
    """Add the block that begins at row `first` to every `stride`-th entry of `dense`.

    Return whether each diagonal entry outweighs the rest of its row, in which case elimination needs no pivoting.
    """
    is_dominant = True
    for row in range(size):
        state = np.uint64(first + row)
        row_total = 0.0
        on_diagonal = np.uint64((row * size + row) * stride)
        for entry in range(np.uint64(starts[state]), np.uint64(starts[state + np.uint64(1)])):
            place = np.uint64((row * size + columns[entry] - first) * stride)
            dense[place] -= data[entry]
            row_total += 0.0 if place == on_diagonal else abs(data[entry])
        dense[on_diagonal] += diagonal[state]
        is_dominant &= dense[on_diagonal] > row_total
    return is_dominant


@compiled
def invert_blocks(starts: Array, columns: Array, data: Array, diagonal: Array, blocks: Array, out: Array) -> None:
    """Write the inverses of some blocks of ``diag(diagonal) − matrix`` into `out`, with a lane for each block.

    `with_numpy.invert_blocks` describes the arguments. Here a singular block gives NaN only in its own inverse.
    """
    size = out.shape[1]
    inverses = out.reshape(len(blocks), size * size)
    matrices = np.empty(size * size * LANES)
    inverse_pivots = np.empty(LANES)
    is_dominant = np.empty(LANES, np.bool_)
    pivots = np.empty(size, np.int64)
    pivot_row = np.empty(size)
    for first in range(0, len(blocks), LANES):
        n_used_lanes = min(LANES, len(blocks) - first)
        matrices[:] = 0.0
        for lane in range(n_used_lanes):
            first_row = blocks[first + lane] * size
            is_dominant[lane] = _lay_out(starts, columns, data, diagonal, first_row, size, matrices[lane:], LANES)
        _invert_side_by_side(matrices, size, inverse_pivots)
        for lane in range(n_used_lanes):
            number = first + lane
            if is_dominant[lane]:
                for entry in range(size * size):
                    inverses[np.uint64(number), np.uint64(entry)] = matrices[np.uint64(entry * LANES + lane)]
            else:
                inverses[number] = 0.0
                _lay_out(starts, columns, data, diagonal, blocks[number] * size, size, inverses[number], 1)
                _invert_with_pivots(out[number], pivots, pivot_row)


@inner
def _row_times(inverses: Array, block: int, row: int, vectors: Array) -> Any:
    """Return a row of one of the inverses, times a batch that has a vector for each state."""
    total = scale(inverses[np.uint64(block), np.uint64(row), 0], load(vectors, 0))
    for other in range(1, inverses.shape[1]):
        weight = inverses[np.uint64(block), np.uint64(row), np.uint64(other)]
        total = add_scaled(total, weight, load(vectors, other * LANES))
    return total


@compiled
def sweep_back(
    starts: Array, order: Array, walk: Array, following: Array, pull: Array, inverses: Array, rhs: Array
) -> Array:
    """Return the values at the middles of a chain's time steps. `with_numpy.sweep_back` describes the arguments."""
    n_blocks, size, width = rhs.shape
    middles = np.empty(rhs.shape)
    # The value at a step's end is the value at the start of the block that follows. Most often that block is the one
    # just solved, whose value is still in row 0. Only the others need a row of their own.
    row_of = np.zeros(n_blocks, np.int64)
    n_rows = 1
    for place in range(1, n_blocks):
        later = following[walk[place]]
        if later >= 0 and later != walk[place - 1] and not row_of[later]:
            row_of[later] = n_rows
            n_rows += 1

    # These have a vector for each state, with a lane for each column.
    at_start = aligned(n_rows, size * LANES, rhs)
    total = aligned(1, size * LANES, rhs)
    for first_column in range(0, width, LANES):
        n_columns = min(LANES, width - first_column)
        for block in walk:
            weight = pull[block]
            first = block * size * width + first_column
            own = row_of[block] * size * LANES
            then = row_of[following[block]] * size * LANES
            for row in range(size):
                flow = load_first(rhs, first + row * width, n_columns)
                if weight > 0:
                    flow = add_scaled(flow, weight, load(at_start, then + row * LANES))
                store(total, row * LANES, flow)
            for row in range(size):
                value = _row_times(inverses, block, row, total)
                store_first(middles, first + row * width, value, n_columns)
                if weight > 0:
                    value = add_scaled(scale(2.0, value), -1.0, load(at_start, then + row * LANES))
                store(at_start, own + row * LANES, value)
    return middles
