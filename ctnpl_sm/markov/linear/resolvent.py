"""Solve (ρI − Q) v = b: the discounted value of a flow b under the generator Q.

Small chains use dense algebra. Larger ones are factored where that fills in little (see `plans`). Product
state spaces do fill in, so they get warm-started Krylov iterations, preconditioned by relaxation.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov.kernels.dispatch import kernels
from ctnpl_sm.markov.linear.elimination import BlockSolver
from ctnpl_sm.markov.linear.krylov import solve_batch
from ctnpl_sm.markov.linear.plans import Band, Plan

DENSE_STATES = 700

_RESCUE_STATES = 12_000  # up to here, LU is an affordable last resort
_BATCH_COLUMNS = 16


class BandedLU:
    """The factors of ``diag(shift) − matrix``, with partial pivoting."""

    def __init__(self, matrix: Sparse, shift: Array | float, band: Band) -> None:
        shifts = np.ascontiguousarray(np.broadcast_to(np.asarray(shift, dtype=float), matrix.shape[0]))
        pieces = list(itertools.pairwise(band.cuts.tolist()))
        factor = kernels(len(shifts) * band.work).factor_band
        self._solvers = thread_map(lambda piece: factor(matrix, shifts, band, *piece), pieces)

    def solve(self, rhs: Array) -> Array:
        """Solve for each column. Where the matrix is singular, the result is not finite."""
        rhs, out = np.ascontiguousarray(rhs, dtype=float), np.empty(rhs.shape)
        thread_map(lambda solver: solver(rhs, out), self._solvers)
        return out


class Resolvent:
    """The inverse of ρI − Q.

    Parameters
    ----------
    generator : csr_array
    shift : float
        ρ. It may be 0 if the generator leaks, that is, is restricted to transient states.
    plan : Plan, optional
        That of the generator's pattern, if it is shared with others.
    """

    def __init__(self, generator: Sparse, shift: float, plan: Plan | None = None) -> None:
        self.generator = generator
        self.shift = float(shift)
        self.n_states = generator.shape[0]
        self.plan, self._is_planned = plan or Plan(generator), plan is not None

    @cached_property
    def method(self) -> str:
        """How the whole is solved, unless `blocks` does it: "dense", or the plan's way."""
        return "dense" if self.n_states <= DENSE_STATES else self.plan.method

    @cached_property
    def blocks(self) -> BlockSolver | None:
        """Each block's factors, if there are many blocks and compiled kernels."""
        if self.n_states <= DENSE_STATES or (shared := self.plan.elimination) is None:
            return None
        solver: BlockSolver | None = kernels(100 * self.generator.nnz).block_solver(self.generator, self.shift, shared)
        return solver

    @property
    def is_direct(self) -> bool:
        """Whether a solve is a substitution and not an iteration."""
        return self.blocks is not None or self.method != "iterative"

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._dense)

    @cached_property
    def _dense(self) -> Array:
        matrix = -self.generator.toarray()
        matrix.flat[:: self.n_states + 1] += self.shift
        return matrix

    @cached_property
    def _factors(self) -> linalg.SuperLU:
        matrix = self.shift * sparse.eye_array(self.n_states, format="csr") - self.generator
        if self.method != "ordered":
            return linalg.splu(sparse.csc_matrix(matrix))
        order = self.plan.downstream_first
        return linalg.splu(sparse.csc_matrix(matrix[order][:, order]), "NATURAL", 0.0)

    @cached_property
    def _banded(self) -> BandedLU:
        return BandedLU(self.generator, self.shift, self.plan.band)

    @cached_property
    def _banded_transpose(self) -> BandedLU:
        return BandedLU(self.generator.T.tocsr(), self.shift, self.plan.band.transposed())

    @cached_property
    def _diagonal(self) -> Array:
        return self.shift - self.generator.diagonal()

    @cached_property
    def _transposed(self) -> "Resolvent":
        return Resolvent(self.generator.T.tocsr(), self.shift, self.plan)

    def correction(self, guess: Array, rhs: Array | None = None) -> Array:
        """Give the change to a guess from one relaxation step: the residual, cheaply preconditioned."""
        wide = None if rhs is None else rhs.reshape(self.n_states, -1)
        return (
            kernels(self.generator.nnz * (guess.size // self.n_states))
            .correction(self.generator, self.shift, self._diagonal, guess.reshape(self.n_states, -1), wide)
            .reshape(guess.shape)
        )

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Solve for each column of `rhs`, whose rows may run over (state, player). Only iterations use the rest."""
        start = None if guess is None else guess.reshape(self.n_states, -1)
        return self._solve(rhs.reshape(self.n_states, -1), transpose, start, tolerance).reshape(rhs.shape)

    def _solve(self, rhs: Array, transpose: bool, guess: Array | None, tolerance: float) -> Array:
        if self.blocks is not None:
            return self.blocks.solve(rhs, transpose)
        if self.method == "dense":
            is_narrow = self.n_states > 64 and rhs.shape[-1] < self.n_states / 2
            if is_narrow and self._is_planned and self.plan.band.is_cheap:
                return (self._banded_transpose if transpose else self._banded).solve(rhs)
            # Most systems are solved only once, which takes half as long as an inverse.
            if is_narrow and "_dense" not in vars(self):
                return np.linalg.solve(self._dense.T if transpose else self._dense, rhs)
            return (self._inverse.T if transpose else self._inverse) @ rhs
        if self.method == "banded":
            return (self._banded_transpose if transpose else self._banded).solve(rhs)
        if self.method == "ordered":
            out, order = np.empty(rhs.shape), self.plan.downstream_first
            out[order] = self._factors.solve(rhs[order], trans="T" if transpose else "N")
            return out
        if not self.is_direct:
            try:
                return (self._transposed if transpose else self).iterate(rhs, guess, tolerance)
            except ConvergenceError:
                if self.n_states > _RESCUE_STATES:
                    raise
                self.method = "sparse"
        return self._factors.solve(rhs, trans="T" if transpose else "N")

    def iterate(self, rhs: Array, guess: Array | None, tolerance: float) -> Array:
        """Solve by Krylov iterations, a few columns to a thread."""
        solution = np.zeros(rhs.shape)
        live = np.flatnonzero(rhs.any(axis=0))

        def lean(residual: Array, goal: float) -> Array:
            kernel = kernels(30 * self.generator.nnz * residual.shape[1])
            return kernel.undo_correction(self.generator, self.shift, self._diagonal, residual, goal)

        def solve_columns(columns: Array) -> None:
            batch = -self.correction(np.zeros((self.n_states, len(columns))), rhs[:, columns])
            start = None if guess is None else guess[:, columns]
            solution[:, columns] = solve_batch(self.correction, batch, tolerance, start, lean)

        n_batches = -(-len(live) // _BATCH_COLUMNS)
        if n_batches:
            thread_map(solve_columns, np.array_split(live, n_batches + (n_batches % 2 if n_batches > 1 else 0)))
        return solution
