"""An order of elimination, and the entries that it fills in, worked out once for blocks that share a pattern."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._typing import Array, Sparse


class Triangles(NamedTuple):
    """The entries of L, D and U, by row: each one's column and its slot among a block's factors."""

    starts: Array
    diagonal: Array
    column: Array
    slot: Array

    @classmethod
    def of(cls, slots: Sparse) -> "Triangles":
        """Take a matrix that holds each entry's slot, plus 1."""
        slots.sort_indices()
        rows = np.repeat(np.arange(slots.shape[0]), np.diff(slots.indptr))
        parts = slots.indptr, np.flatnonzero(rows == slots.indices), slots.indices, slots.data - 1
        return cls(*(x.astype(np.uint32) for x in parts))


class Elimination(NamedTuple):
    """A block's rows in their order and each one's place in it; and the factors' entries, then their transpose's."""

    order: Array
    position: Array
    entries: Triangles
    transposed: Triangles

    @classmethod
    def of(cls, links: Sparse, downstream_first: Array) -> "Elimination":
        """Take the order that fills in less: by communicating classes, or by minimum degree. Nothing is pivoted."""
        links = sparse.csr_array(links, dtype=float)
        matrix = sparse.diags_array(links.sum(axis=1) + 1.0) - links + sparse.diags_array(links.diagonal() + 0.01)
        choices = []
        for first, how in ((downstream_first, "NATURAL"), (np.arange(matrix.shape[0]), "MMD_AT_PLUS_A")):
            ordered = sparse.csc_matrix(matrix.tocsr()[first][:, first])
            ordered.indices, ordered.indptr = ordered.indices.astype(np.int32), ordered.indptr.astype(np.int32)
            lu = linalg.splu(ordered, how, 0.0, options={"SymmetricMode": True})
            choices.append((first[np.argsort(lu.perm_c)], sparse.csr_array(abs(lu.L) + abs(lu.U)) > 0))
        order, filled = min(choices, key=lambda choice: choice[1].nnz)
        filled, size = filled + (matrix.tocsr()[order][:, order] != 0), -1
        while filled.nnz > size:  # an entry that underflowed in this matrix may not in another
            filled, size = filled + sparse.tril(filled, -1) @ sparse.triu(filled, 1), filled.nnz
        slots = sparse.csr_array(filled, dtype=np.int64)
        slots.sort_indices()
        slots.data = np.arange(1, slots.nnz + 1)
        return cls(
            order.astype(np.uint32),
            np.argsort(order).astype(np.uint32),
            Triangles.of(slots),
            Triangles.of(slots.T.tocsr()),
        )


class Terms(NamedTuple):
    """Right-hand sides, and where the effects of their solutions go.

    Attributes
    ----------
    flow : ndarray
        A column for each term. One more term, the *rest*, starts at 0. Its rows may run over (state, player).
    more, direct : ndarray
        Added to some terms before the solve, and to their effects after it.
    columns : ndarray
        Those terms.
    owner, place : ndarray
        Effect n holds term ``place[owner[n], j]`` in column j; or 0, if that is the rest.
    weights : ndarray
        For each owner, or for all, the weight of each column in a total.
    """

    flow: Array
    more: Array
    direct: Array
    columns: Array
    owner: Array
    place: Array
    weights: Array


class BlockSolver(Protocol):
    """The factors of many blocks. `rows` says where each block's effects start."""

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for each column."""

    def value_terms(self, terms: Terms, effect: Sparse, rows: Array, slopes: Array) -> tuple[Array, Array]:
        """Compute ``effect @ solve(terms)``: put the terms' columns in `slopes`, and give the rest and the total."""

    def echoes(self, maps: tuple[Sparse, Sparse, Sparse], rows: Array, batch: Array, tolerance: float) -> Array | None:
        """Sum the powers of ``x → effect @ solve(flows @ slope @ x)`` on a batch; None unless they die out soon.

        `maps` are the slope, the flows and the effect.
        """
