"""Matrix-free linear algebra on batches of vectors.

An *operator* is a function that applies one linear map to each column of a batch. Since all columns meet the same map,
one Krylov polynomial serves them all. A batch is therefore solved as one long vector, after each column of its
right-hand side is scaled to unit length.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import linalg

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import ConvergenceError

Operator = Callable[[Array], Array]

# The most iterations in one run of BiCGSTAB.
_MAX_BICGSTAB_ITERATIONS = 1000
# One run of GMRES stores a vector for each iteration. It takes as many iterations as fit in this many numbers, but no
# fewer and no more than the two limits after it.
_GMRES_ENTRIES = 2**26
_MIN_GMRES_ITERATIONS = 20
_MAX_GMRES_ITERATIONS = 300
# The most runs of either method in one solve. Each run starts from the true residual that the last one left.
_MAX_RUNS = 40
# A run of GMRES that leaves more than this share of the residual has stalled.
_STALLED_SHARE = 0.9
# The lean method is kept for as long as each of its runs leaves less than this share of the residual.
_MAX_LEAN_SHARE = 0.5
# Rounding alone leaves a residual of about this share of the solution's norm, so such a residual is accepted.
_ROUNDING_SHARE = 1e-14
# However large the solution, rounding excuses no relative residual above this.
_MAX_ROUNDING_RESIDUAL = 1e-7
# Up to this many rows, a spectral radius comes from all the eigenvalues of the dense matrix.
_MAX_DENSE_ROWS = 200
# An operator that shrinks a random vector below this share of its length is zero but for the error of its solves.
_NEGLIGIBLE_GAIN = 1e-7


def _on_flat_vectors(operator: Operator, like: Array) -> linalg.LinearOperator:
    """Return an operator in the form that scipy takes, which treats a batch shaped as `like` as one long vector."""

    def apply(vector: Array) -> Array:
        return operator(vector.reshape(like.shape)).ravel()

    return linalg.LinearOperator((like.size, like.size), apply, dtype=float)


def bicgstab(operator: Operator, rhs: Array, goal: float) -> Array:
    """Return BiCGSTAB's attempt to solve ``operator(x) = rhs`` with a residual whose norm is at most `goal`.

    The method keeps only a fixed handful of vectors. It may fall short of the goal, so the caller checks the residual.
    """
    system = _on_flat_vectors(operator, rhs)
    solution, _ = linalg.bicgstab(system, rhs.ravel(), rtol=0, atol=goal, maxiter=_MAX_BICGSTAB_ITERATIONS)
    return solution.reshape(rhs.shape)


def _gmres(operator: Operator, rhs: Array, goal: float) -> Array:
    """Return the result of one run of GMRES on ``operator(x) = rhs``. It stops early at a residual norm of `goal`.

    scipy's version orthogonalizes one vector at a time in Python, which costs more than a small game's operator.
    """
    most = int(np.clip(_GMRES_ENTRIES // rhs.size, _MIN_GMRES_ITERATIONS, _MAX_GMRES_ITERATIONS))
    norm = np.linalg.norm(rhs)
    basis = np.empty((most + 1, rhs.size))
    basis[0] = rhs.ravel() / norm
    hessenberg = np.zeros((most + 1, most))
    # This spans that matrix's left null space, and starts with 1. The least residual is then `norm` over its length.
    normal = np.ones(most + 1)
    for size in range(1, most + 1):
        vector = operator(basis[size - 1].reshape(rhs.shape)).ravel()
        column = hessenberg[: size + 1, size - 1]
        for _ in range(2):  # A second projection makes Gram-Schmidt accurate.
            overlaps = basis[:size] @ vector
            vector = vector - overlaps @ basis[:size]
            column[:size] += overlaps
        column[size] = np.linalg.norm(vector)
        if not np.isfinite(column[size]):
            return np.full(rhs.shape, np.nan)
        normal[size] = -(column[:size] @ normal[:size]) / column[size]
        if not norm / np.linalg.norm(normal[: size + 1]) > goal:
            break
        basis[size] = vector / column[size]
    weights = np.linalg.lstsq(hessenberg[: size + 1, :size], norm * np.eye(size + 1)[0], rcond=None)[0]
    return (weights @ basis[:size]).reshape(rhs.shape)


def solve_batch(
    operator: Operator,
    rhs: Array,
    tolerance: float,
    guess: Array | None = None,
    lean: Callable[[Array, float], Array] | None = None,
) -> Array:
    """Return the x that solves ``operator(x) = rhs``, by restarted GMRES.

    Parameters
    ----------
    operator : callable
    rhs : ndarray
        The right-hand sides. The last axis runs over the columns.
    tolerance : float
        The largest residual of each column, relative to the norm of its right-hand side.
    guess : ndarray, optional
        The x to start from. The default is 0.
    lean : callable, optional
        `bicgstab` for this operator, as a function of a right-hand side and a goal. It needs less memory than GMRES,
        and is used first, for as long as it does well.

    Raises
    ------
    ConvergenceError
        If the residual stops falling before it is within the tolerance.
    """
    columns = rhs.reshape(-1, rhs.shape[-1])
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    scale[scale == 0] = 1.0
    unit_rhs = np.ascontiguousarray(rhs / scale)
    if guess is None:
        solution = np.zeros_like(unit_rhs)
        residual = unit_rhs.copy()
    else:
        solution = np.ascontiguousarray(guess / scale)
        residual = unit_rhs - operator(solution)

    previous_norm = np.inf
    for _ in range(_MAX_RUNS):
        norm = float(np.linalg.norm(residual))
        rounding = min(_ROUNDING_SHARE * float(np.linalg.norm(solution)), _MAX_ROUNDING_RESIDUAL)
        goal = max(tolerance, rounding)
        if norm <= goal:
            return solution * scale
        has_gmres_stalled = lean is None and norm > _STALLED_SHARE * previous_norm
        if not np.isfinite(norm) or has_gmres_stalled:
            break
        if norm >= _MAX_LEAN_SHARE * previous_norm:
            lean = None
        previous_norm = norm
        method = lean or partial(_gmres, operator)
        with np.errstate(all="ignore"):  # a breakdown shows in the residual
            solution += method(residual, 0.5 * goal)
        residual = unit_rhs - operator(solution)
    raise ConvergenceError(
        f"An iterative linear solve stalled at a relative residual of {np.linalg.norm(residual):.1e}: the system "
        "is close to singular. Check that the discount rate and the other rates use one unit of time."
    )


def spectral_radius(operator: Operator, size: int) -> float:
    """Return the largest modulus of an eigenvalue of an operator on batches with `size` rows."""
    if size <= _MAX_DENSE_ROWS:
        eigenvalues = np.linalg.eigvals(operator(np.eye(size)))
        return float(np.abs(eigenvalues).max())
    probe = np.random.default_rng(0).standard_normal((size, 1))
    gain = np.linalg.norm(operator(probe)) / np.linalg.norm(probe)
    if gain < _NEGLIGIBLE_GAIN:
        return float(gain)  # Arnoldi's method would break down on such an operator
    system = linalg.LinearOperator((size, size), lambda vector: operator(vector.reshape(size, 1)), dtype=float)
    # Symmetry among the players clusters the largest eigenvalues, so several are asked for.
    eigenvalues = linalg.eigs(system, k=4, ncv=30, v0=probe.ravel(), tol=1e-7, return_eigenvectors=False)
    return float(np.abs(eigenvalues).max())
