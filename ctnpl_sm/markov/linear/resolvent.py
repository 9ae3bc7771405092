"""The discounted value of a flow under a generator.

With a generator Q, a discount rate ρ and a flow b, the value v solves (ρI − Q) v = b. The inverse of ρI − Q is called
the resolvent.

Small chains use dense algebra. Larger ones are factored where that fills in little, as the module `plans` decides.
Product state spaces do fill in, so they get Krylov iterations, which start from a guess and are preconditioned by
relaxation.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov.kernels.dispatch import choose_kernels
from ctnpl_sm.markov.linear.elimination import BlockSolver
from ctnpl_sm.markov.linear.krylov import solve_batch
from ctnpl_sm.markov.linear.plans import Band, Plan

# A chain with at most this many states is solved by dense algebra.
DENSE_STATES = 700

# Up to this many states, a dense inverse is so cheap that no other way is considered.
_MAX_ALWAYS_INVERTED_STATES = 64
# Up to this many states, a sparse LU is an affordable last resort when iteration fails.
_MAX_RESCUE_STATES = 12_000
# The most columns that are iterated together. This many fill the lanes of a compiled kernel.
_MAX_BATCH_COLUMNS = 16


class BandedLU:
    """The LU factors of ``diag(shift) − matrix``, with partial pivoting.

    Parameters
    ----------
    matrix : csr_array
    shift : ndarray or float
        A number for each row, or one for all rows.
    band : Band
        The band of the matrix. The pieces between its cuts are factored and solved on separate threads.
    """

    def __init__(self, matrix: Sparse, shift: Array | float, band: Band) -> None:
        shifts = np.full(matrix.shape[0], shift, dtype=float)
        pieces = list(itertools.pairwise(band.cuts.tolist()))
        factor_band = choose_kernels(len(shifts) * band.work).factor_band
        self._solvers = thread_map(lambda piece: factor_band(matrix, shifts, band, *piece), pieces)

    def solve(self, rhs: Array) -> Array:
        """Return the solution for each column of `rhs`. Where the matrix is singular, the result is not finite."""
        rhs = np.ascontiguousarray(rhs, dtype=float)
        solution = np.empty(rhs.shape)
        thread_map(lambda solve_piece: solve_piece(rhs, solution), self._solvers)
        return solution


class Resolvent:
    """The inverse of ρI − Q.

    Parameters
    ----------
    generator : csr_array
        The generator Q.
    shift : float
        The discount rate ρ. It may be 0 if the generator is restricted to transient states, so that mass leaks out.
    plan : Plan, optional
        The plan for the generator's pattern, if other generators share it.
    """

    def __init__(self, generator: Sparse, shift: float, plan: Plan | None = None) -> None:
        self.generator = generator
        self.shift = float(shift)
        self.n_states = generator.shape[0]
        self.plan = Plan(generator) if plan is None else plan
        self._has_shared_plan = plan is not None

    @cached_property
    def method(self) -> str:
        """The way in which the system is solved if `blocks` is None. It is "dense", or else the plan's method."""
        return "dense" if self.n_states <= DENSE_STATES else self.plan.method

    @cached_property
    def blocks(self) -> BlockSolver | None:
        """The solver that works block by block, or None unless there are many blocks and compiled kernels."""
        if self.n_states <= DENSE_STATES:
            return None
        elimination = self.plan.elimination
        if elimination is None:
            return None
        kernel = choose_kernels(100 * self.generator.nnz)
        solver: BlockSolver | None = kernel.block_solver(self.generator, self.shift, elimination)
        return solver

    @property
    def is_direct(self) -> bool:
        """Whether a solve is a substitution and not an iteration."""
        return self.blocks is not None or self.method != "iterative"

    @cached_property
    def _dense(self) -> Array:
        """The matrix ρI − Q as a dense array."""
        matrix = -self.generator.toarray()
        matrix.flat[:: self.n_states + 1] += self.shift
        return matrix

    @cached_property
    def _inverse(self) -> Array:
        """The dense inverse of ρI − Q."""
        return np.linalg.inv(self._dense)

    @cached_property
    def _factors(self) -> linalg.SuperLU:
        """The sparse LU factors of ρI − Q. For the method "ordered", the states are in the plan's order."""
        matrix = self.shift * sparse.eye_array(self.n_states, format="csr") - self.generator
        if self.method != "ordered":
            return linalg.splu(sparse.csc_matrix(matrix))
        order = self.plan.downstream_first
        return linalg.splu(sparse.csc_matrix(matrix[order][:, order]), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    @cached_property
    def _banded(self) -> BandedLU:
        """The banded factors of ρI − Q."""
        return BandedLU(self.generator, self.shift, self.plan.band)

    @cached_property
    def _banded_transpose(self) -> BandedLU:
        """The banded factors of the transpose of ρI − Q."""
        return BandedLU(self.generator.T.tocsr(), self.shift, self.plan.band.transposed())

    @cached_property
    def _diagonal(self) -> Array:
        """The diagonal of ρI − Q."""
        return self.shift - self.generator.diagonal()

    @cached_property
    def _transposed(self) -> "Resolvent":
        """The resolvent of the transposed generator, which is used only to iterate."""
        return Resolvent(self.generator.T.tocsr(), self.shift, self.plan)

    def correction(self, guess: Array, rhs: Array | None = None) -> Array:
        """Return the change that one relaxation step makes to a guess at the solution. `rhs` is 0 by default.

        The change is the guess's residual, cheaply preconditioned. The rows may run over (state, player).
        """
        rhs_by_state = None if rhs is None else rhs.reshape(self.n_states, -1)
        guess_by_state = guess.reshape(self.n_states, -1)
        kernel = choose_kernels(self.generator.nnz * guess_by_state.shape[1])
        change = kernel.correction(self.generator, self.shift, self._diagonal, guess_by_state, rhs_by_state)
        return change.reshape(guess.shape)

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Return the solution for each column of `rhs`, in the shape of `rhs`.

        Parameters
        ----------
        rhs : ndarray
            The right-hand sides, as columns. The rows may run over (state, player).
        transpose : bool
            Whether to solve with the transpose of ρI − Q.
        guess : ndarray, optional
            The solution from which an iterative solve starts. A direct solve ignores it.
        tolerance : float
            The relative tolerance of an iterative solve. A direct solve ignores it.
        """
        guess_by_state = None if guess is None else guess.reshape(self.n_states, -1)
        solution = self._solve(rhs.reshape(self.n_states, -1), transpose, guess_by_state, tolerance)
        return solution.reshape(rhs.shape)

    def _solve(self, rhs: Array, transpose: bool, guess: Array | None, tolerance: float) -> Array:
        """Return the solution for right-hand sides with one row for each state, by whichever method applies."""
        if self.blocks is not None:
            return self.blocks.solve(rhs, transpose)
        if self.method == "dense":
            return self._solve_small(rhs, transpose)
        if self.method == "banded":
            return self._solve_banded(rhs, transpose)
        superlu_mode = "T" if transpose else "N"
        if self.method == "ordered":
            order = self.plan.downstream_first
            solution = np.empty(rhs.shape)
            solution[order] = self._factors.solve(rhs[order], trans=superlu_mode)
            return solution
        if not self.is_direct:
            resolvent = self._transposed if transpose else self
            try:
                return resolvent.iterate(rhs, guess, tolerance)
            except ConvergenceError:
                if self.n_states > _MAX_RESCUE_STATES:
                    raise
                self.method = "sparse"  # this solve and all later ones use a sparse LU
        return self._factors.solve(rhs, trans=superlu_mode)

    def _solve_small(self, rhs: Array, transpose: bool) -> Array:
        """Return the solution for a chain that is small enough to invert. For a few columns there are quicker ways."""
        has_few_columns = rhs.shape[-1] < self.n_states / 2
        if self.n_states > _MAX_ALWAYS_INVERTED_STATES and has_few_columns:
            if self._has_shared_plan and self.plan.band.is_cheap:
                return self._solve_banded(rhs, transpose)
            # Most systems are solved only once, which takes half as long as an inverse.
            is_first_solve = "_dense" not in vars(self)
            if is_first_solve:
                return np.linalg.solve(self._dense.T if transpose else self._dense, rhs)
        inverse = self._inverse.T if transpose else self._inverse
        return inverse @ rhs

    def _solve_banded(self, rhs: Array, transpose: bool) -> Array:
        """Return the solution by a banded LU."""
        factors = self._banded_transpose if transpose else self._banded
        return factors.solve(rhs)

    def iterate(self, rhs: Array, guess: Array | None, tolerance: float) -> Array:
        """Return the solution for each column of `rhs` by Krylov iterations, with a few columns on each thread.

        At the solution x, a relaxation step changes nothing. The step's change is linear in x and in `rhs`, so the
        system that is iterated is ``correction(x) = −correction(0, rhs)``.
        """
        solution = np.zeros(rhs.shape)
        nonzero_columns = np.flatnonzero(rhs.any(axis=0))
        if not len(nonzero_columns):
            return solution

        def bicgstab(residual: Array, goal: float) -> Array:
            kernel = choose_kernels(30 * self.generator.nnz * residual.shape[1])
            return kernel.undo_correction(self.generator, self.shift, self._diagonal, residual, goal)

        def solve_columns(columns: Array) -> None:
            preconditioned_rhs = -self.correction(np.zeros((self.n_states, len(columns))), rhs[:, columns])
            start = None if guess is None else guess[:, columns]
            solution[:, columns] = solve_batch(self.correction, preconditioned_rhs, tolerance, start, lean=bicgstab)

        n_batches = -(-len(nonzero_columns) // _MAX_BATCH_COLUMNS)  # rounded up
        if n_batches > 1:
            n_batches += n_batches % 2  # two threads share an even number of batches equally
        thread_map(solve_columns, np.array_split(nonzero_columns, n_batches))
        return solution
