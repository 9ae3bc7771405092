"""An order of Gaussian elimination, and the entries that it fills in, worked out once for blocks that share a pattern.

With its rows and columns in that order, each block is factored as L D U. Here L is lower triangular, D is diagonal and
U is upper triangular, and both triangles have 1 on their diagonals. A block's factors are stored in one flat array, and
the place of an entry in that array is its *slot*.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._typing import Array, Sparse


class Triangles(NamedTuple):
    """The pattern of the entries of L, D and U together, listed row by row.

    Attributes
    ----------
    starts : ndarray, shape (n_rows + 1,)
        The entries of row i are ``starts[i]:starts[i + 1]``, in order of column.
    diagonal : ndarray, shape (n_rows,)
        The entry of each row that lies on the diagonal.
    column, slot : ndarray, shape (n_entries,)
        Each entry's column, and its slot among a block's factors.
    """

    starts: Array
    diagonal: Array
    column: Array
    slot: Array

    @classmethod
    def of(cls, slots: Sparse) -> "Triangles":
        """Return the pattern of a CSR matrix in which each entry holds its slot plus 1, so that none is 0."""
        slots.sort_indices()
        rows = np.repeat(np.arange(slots.shape[0]), np.diff(slots.indptr))
        return cls(
            starts=slots.indptr.astype(np.uint32),
            diagonal=np.flatnonzero(rows == slots.indices).astype(np.uint32),
            column=slots.indices.astype(np.uint32),
            slot=(slots.data - 1).astype(np.uint32),
        )


class Elimination(NamedTuple):
    """The order in which a block's rows are eliminated, and the pattern of the factors that results.

    Attributes
    ----------
    order, position : ndarray, shape (n_rows,)
        The block's rows in the order of elimination, and each row's place in that order.
    entries, transposed : Triangles
        The pattern of the factors, and the pattern of their transpose. Both refer to the same slots.
    """

    order: Array
    position: Array
    entries: Triangles
    transposed: Triangles

    @classmethod
    def of(cls, links: Sparse, downstream_first: Array) -> "Elimination":
        """Return the elimination of blocks whose entries lie where the matrix `links` has them. Nothing is pivoted.

        Two orders are tried, and the one that fills in less is taken. One is `downstream_first`, which goes by
        communicating classes. The other is the order of minimum degree.
        """
        links = sparse.csr_array(links, dtype=float)
        # This matrix has the blocks' pattern and a dominant diagonal, so that it can be factored without pivoting.
        example = sparse.diags_array(links.sum(axis=1) + 1.0) - links + sparse.diags_array(links.diagonal() + 0.01)
        trials = [
            _trial_factorization(example, downstream_first, "NATURAL"),
            _trial_factorization(example, np.arange(example.shape[0]), "MMD_AT_PLUS_A"),
        ]
        order, filled = min(trials, key=lambda trial: trial[1].nnz)

        # An entry that underflowed to 0 in the example may not do so in a real block. The pattern is therefore grown
        # until elimination adds nothing to it.
        filled = filled + (example.tocsr()[order][:, order] != 0)
        n_entries = -1
        while filled.nnz > n_entries:
            n_entries = filled.nnz
            filled = filled + sparse.tril(filled, -1) @ sparse.triu(filled, 1)

        slots = sparse.csr_array(filled, dtype=np.int64)
        slots.sort_indices()
        slots.data = np.arange(1, slots.nnz + 1)
        return cls(
            order=order.astype(np.uint32),
            position=np.argsort(order).astype(np.uint32),
            entries=Triangles.of(slots),
            transposed=Triangles.of(slots.T.tocsr()),
        )


def _trial_factorization(matrix: Sparse, initial_order: Array, reordering: str) -> tuple[Array, Sparse]:
    """Factor a matrix with SuperLU. Return the order of elimination, and a Boolean matrix of the factors' entries.

    The rows and columns are first put in `initial_order`. SuperLU then reorders them by the rule named `reordering`.
    """
    ordered = sparse.csc_matrix(matrix.tocsr()[initial_order][:, initial_order])
    ordered.indices = ordered.indices.astype(np.int32)
    ordered.indptr = ordered.indptr.astype(np.int32)
    factors = linalg.splu(ordered, permc_spec=reordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    order = initial_order[np.argsort(factors.perm_c)]
    return order, sparse.csr_array(abs(factors.L) + abs(factors.U)) > 0


class Terms(NamedTuple):
    """The right-hand sides for `BlockSolver.value_terms`, and the layout of its results.

    Each *term* is one right-hand side. The last term is called the *rest*. An *effect* is a linear combination of the
    rows of a solution, so each effect has one value for each term.

    Attributes
    ----------
    flow : ndarray, shape (n_rows, n_terms)
        The right-hand side of each term but the rest, which has the number `n_terms` and starts at 0. The rows may run
        over (state, player).
    more : ndarray, shape (n_rows, len(columns))
        What is added to the right-hand sides of some terms before the solve.
    direct : ndarray, shape (n_effects, len(columns))
        What is added to the effects of the same terms after the solve.
    columns : ndarray
        The numbers of the terms that `more` and `direct` add to.
    owner : ndarray, shape (n_effects,)
        The row of `place` and of `weights` that each effect uses.
    place : ndarray, shape (n_owners, n_slopes)
        Column j of the slopes of effect n receives term ``place[owner[n], j]``, or 0 if that term is the rest.
    weights : ndarray, shape (n_owners, n_slopes) or (1, n_slopes)
        The weight of each column of the slopes in an effect's total.
    """

    flow: Array
    more: Array
    direct: Array
    columns: Array
    owner: Array
    place: Array
    weights: Array


class BlockSolver(Protocol):
    """The factors of a block-diagonal matrix with many blocks, and the solves that use them."""

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Return the solution for each column of `rhs`, with the matrix or with its transpose."""

    def value_terms(self, terms: Terms, effect: Sparse, rows: Array, slopes: Array) -> tuple[Array, Array]:
        """Compute ``effect @ solve(terms)``, without storing the solutions.

        Parameters
        ----------
        terms : Terms
        effect : sparse array, shape (n_effects, n_rows)
        rows : ndarray, shape (n_blocks + 1,)
            The effects of block b are ``rows[b]:rows[b + 1]``.
        slopes : ndarray, shape (n_effects, n_slopes)
            Receives the effects of the terms, in the columns that ``terms.place`` gives them.

        Returns
        -------
        rest, total : ndarray, shape (n_effects,)
            The effects of the last term, and those effects plus the weighted sum of the slopes.
        """

    def echoes(self, maps: tuple[Sparse, Sparse, Sparse], rows: Array, batch: Array, tolerance: float) -> Array | None:
        """Return x + Ax + A²x + ... for each column x of a batch, or None unless these *echoes* die out soon.

        Parameters
        ----------
        maps : tuple of sparse array
            The matrices `slope`, `flows` and `effect` that define ``Ax = effect @ solve(flows @ slope @ x)``.
        rows : ndarray, shape (n_blocks + 1,)
            The rows of the batch that belong to block b are ``rows[b]:rows[b + 1]``.
        batch : ndarray, shape (n_effects, n_columns)
        tolerance : float
            The norm of an echo, relative to that of x, at which a block's sum stops.
        """
