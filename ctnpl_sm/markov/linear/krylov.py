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


def solve_batch(
    operator: Operator, rhs: Array, tolerance: float, guess: Array | None = None, lean: bool = False
) -> Array:
    """Solve ``operator(x) = rhs`` for columns along the last axis, each to a relative tolerance.

    GMRES is the default. `lean` tries BiCGSTAB first, which keeps a fixed handful of vectors.
    """
    columns = rhs.reshape(-1, rhs.shape[-1])
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    scale[scale == 0] = 1.0
    target = np.ascontiguousarray(rhs / scale)
    solution = np.zeros_like(target) if guess is None else np.ascontiguousarray(guess / scale)
    residual = target.copy() if guess is None else target - operator(solution)
    flat = linalg.LinearOperator((target.size,) * 2, lambda v: operator(v.reshape(target.shape)).ravel(), dtype=float)
    gmres = partial(linalg.gmres, maxiter=1, restart=int(np.clip(2**26 // target.size, 20, 300)))
    best = np.inf
    for _ in range(40):
        size = float(np.linalg.norm(residual))
        # Rounding alone leaves a residual in proportion to the solution.
        goal = max(tolerance, min(1e-14 * np.linalg.norm(solution), 1e-7))
        if size <= goal:
            return solution * scale
        if not np.isfinite(size) or (size > 0.9 * best and not lean):
            break
        lean = lean and size < 0.5 * best
        best = size
        method = partial(linalg.bicgstab, maxiter=1000) if lean else gmres
        with np.errstate(all="ignore"):  # a breakdown shows in the residual
            solution += method(flat, residual.ravel(), rtol=0, atol=0.5 * goal)[0].reshape(target.shape)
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
