"""Build sparse matrices from entries that are already in order.

Several matrices may share one array of indices, so none may be sorted in place, as `sum_duplicates` does.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse

# Up to this many rows and columns, the checks in scipy's constructors cost more than a product with the matrix does.
_MAX_UNCHECKED_SIZE = 20_000


@lru_cache(maxsize=256)
def _empty(kind: type, shape: tuple[int, int]) -> Sparse:
    return kind(shape)


def with_entries(matrix: Sparse, data: Array) -> Sparse:
    """Return a matrix that shares the pattern of another, and has other entries."""
    twin: Sparse = object.__new__(type(matrix))
    vars(twin).update(vars(matrix))
    twin.data = data
    return twin


def compressed(kind: type, data: Array, indices: Array, starts: Array, shape: tuple[int, int]) -> Sparse:
    """Return a `csr_array` or a `csc_array`, whichever `kind` is, given its three arrays. They must be consistent."""
    if max(shape) > _MAX_UNCHECKED_SIZE or not indices.dtype == starts.dtype == np.int32:
        return kind((data, indices, starts), shape=shape)
    matrix = with_entries(_empty(kind, shape), data)
    matrix.indices = indices
    matrix.indptr = starts
    return matrix


def transposed(matrix: Sparse) -> Sparse:
    """Return the transpose of a sparse matrix, which shares its arrays."""
    if matrix.format not in ("csr", "csc"):
        return matrix.T
    kind = sparse.csc_array if matrix.format == "csr" else sparse.csr_array
    return compressed(kind, matrix.data, matrix.indices, matrix.indptr, matrix.shape[::-1])


def scaled_rows(matrix: Sparse, factors: Array) -> Sparse:
    """Return a CSR matrix with each row multiplied by a factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return compressed(sparse.csr_array, data, matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)


def indicator(rows: Array, n_rows: int, values: Array | None = None) -> Sparse:
    """Return the matrix that sums items by group.

    Column j holds ``values[j]``, or 1 by default, in row ``rows[j]``. The column is empty if ``rows[j]`` is -1.
    """
    has_row = rows >= 0
    column_starts = np.arange(len(rows) + 1, dtype=np.int32)
    kept: Array | slice = slice(None)
    if not has_row.all():
        np.cumsum(has_row, out=column_starts[1:])
        kept = has_row
    data = np.ones(column_starts[-1]) if values is None else np.array(values[kept])
    return compressed(sparse.csc_array, data, rows[kept].astype(np.int32), column_starts, (n_rows, len(rows)))


def rows_matrix(values: Array, columns: Array, n_columns: int) -> Sparse:
    """Build a sparse matrix with as many entries in every row, from their values and columns."""
    n_rows, width = values.shape
    starts = np.arange(n_rows + 1, dtype=np.int32) * np.int32(width)
    indices = columns.astype(np.int32, copy=False).ravel()
    return compressed(sparse.csr_array, values.ravel(), indices, starts, (n_rows, n_columns))


def stacked_blocks(matrix: Sparse, width: int) -> Array:
    """Return the blocks of a block-diagonal CSR matrix, each of which has `width` columns, one above another."""
    shape = (matrix.shape[0], width)
    return compressed(sparse.csr_array, matrix.data, matrix.indices % width, matrix.indptr, shape).toarray()


class FixedPattern:
    """The places of some entries, in any order and with repeats, which many matrices fill with values of their own."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        n_rows, n_columns = shape
        places, slot = np.unique(rows.astype(np.int64) * n_columns + columns, return_inverse=True)
        self._slot = slot.astype(np.int32)
        self._columns = (places % n_columns).astype(np.int32)
        self._starts = np.searchsorted(places // n_columns, np.arange(n_rows + 1)).astype(np.int32)
        self._shape = shape

    def filled(self, values: Array) -> Sparse:
        """Return the CSR matrix that has a value for each entry. Those that share a place are added."""
        data = np.bincount(self._slot, values, len(self._columns))
        return compressed(sparse.csr_array, data, self._columns, self._starts, self._shape)
