"""Matrix-free linear algebra on batches of vectors.

All columns of a batch meet the same operator, so one Krylov polynomial serves them all: the batch
is solved as one long vector, after each column is scaled to unit length.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import linalg

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import ConvergenceError

Operator = Callable[[Array], Array]


def _flat(operator: Operator, like: Array) -> linalg.LinearOperator:
    return linalg.LinearOperator((like.size,) * 2, lambda v: operator(v.reshape(like.shape)).ravel(), dtype=float)


def bicgstab(operator: Operator, rhs: Array, goal: float) -> Array:
    """Try to solve to an absolute tolerance, keeping only a fixed handful of vectors."""
    return linalg.bicgstab(_flat(operator, rhs), rhs.ravel(), rtol=0, atol=goal, maxiter=1000)[0].reshape(rhs.shape)


def _gmres(operator: Operator, rhs: Array, goal: float) -> Array:
    restart = int(np.clip(2**26 // rhs.size, 20, 300))
    return linalg.gmres(_flat(operator, rhs), rhs.ravel(), rtol=0, atol=goal, maxiter=1, restart=restart)[0].reshape(
        rhs.shape
    )


def solve_batch(
    operator: Operator,
    rhs: Array,
    tolerance: float,
    guess: Array | None = None,
    lean: Callable[[Array, float], Array] | None = None,
) -> Array:
    """Solve ``operator(x) = rhs`` for columns along the last axis, each to a relative tolerance.

    GMRES is the default. `lean` is tried first, for as long as it does well: it is `bicgstab` for this operator.
    """
    columns = rhs.reshape(-1, rhs.shape[-1])
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    scale[scale == 0] = 1.0
    target = np.ascontiguousarray(rhs / scale)
    solution = np.zeros_like(target) if guess is None else np.ascontiguousarray(guess / scale)
    residual = target.copy() if guess is None else target - operator(solution)
    best = np.inf
    for _ in range(40):
        size = float(np.linalg.norm(residual))
        # Rounding alone leaves a residual in proportion to the solution.
        goal = max(tolerance, min(1e-14 * np.linalg.norm(solution), 1e-7))
        if size <= goal:
            return solution * scale
        if not np.isfinite(size) or (size > 0.9 * best and not lean):
            break
        lean, best = lean if size < 0.5 * best else None, size
        with np.errstate(all="ignore"):  # a breakdown shows in the residual
            solution += (lean or partial(_gmres, operator))(residual, 0.5 * goal)
        residual = target - operator(solution)
    raise ConvergenceError(
        f"An iterative linear solve stalled at a relative residual of {np.linalg.norm(residual):.1e}: the system "
        "is close to singular. Check that the discount rate and the other rates use one unit of time."
    )


def spectral_radius(operator: Operator, size: int) -> float:
    """Find the largest modulus of an eigenvalue of an operator on batches with `size` rows."""
    if size <= 200:
        return float(np.abs(np.linalg.eigvals(operator(np.eye(size)))).max())
    probe = np.random.default_rng(0).standard_normal((size, 1))
    gain = np.linalg.norm(operator(probe)) / np.linalg.norm(probe)
    if gain < 1e-7:
        return float(gain)  # zero but for solver error, on which Arnoldi would break down
    # Symmetry among players clusters the top of the spectrum, so ask for several.
    wrapped = linalg.LinearOperator((size, size), lambda v: operator(v.reshape(size, 1)), dtype=float)
    values = linalg.eigs(wrapped, k=4, ncv=30, v0=probe.ravel(), tol=1e-7, return_eigenvectors=False)
    return float(np.abs(values).max())
