"""Matrix-free linear algebra on batches of vectors.

All columns of a batch meet the same operator, so one Krylov polynomial serves them all: the batch
is solved as one long vector, after each column is scaled to unit length.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import ConvergenceError

Operator = Callable[[Array], Array]


def _length(batch: Array) -> float:
    flat = batch.ravel()
    return float(np.sqrt(np.einsum("i,i", flat, flat)))


def _bicgstab(operator: Operator, residual: Array, goal: float, most: int) -> Array:
    """Run BiCGSTAB from zero, overwriting `residual`, until its length is below `goal`."""
    # scipy's calls threaded BLAS, which would fight the threads that solve other batches.
    shape = residual.shape
    r = residual.reshape(-1)
    shadow, p, x, work = r.copy(), r.copy(), np.zeros_like(r), np.empty_like(r)
    rho = np.einsum("i,i", shadow, r)
    for _ in range(most):
        v = operator(p.reshape(shape)).reshape(-1)
        pivot = np.einsum("i,i", shadow, v)
        if pivot == 0 or rho == 0 or not np.isfinite(pivot):
            break
        alpha = rho / pivot
        x += np.multiply(p, alpha, out=work)
        r -= np.multiply(v, alpha, out=work)
        t = operator(r.reshape(shape)).reshape(-1)
        square = np.einsum("i,i", t, t)
        omega = np.einsum("i,i", t, r) / square if square > 0 else 0.0
        x += np.multiply(r, omega, out=work)
        r -= np.multiply(t, omega, out=t)
        if omega == 0 or _length(r) <= goal:
            break
        previous, rho = rho, np.einsum("i,i", shadow, r)
        p -= np.multiply(v, omega, out=v)
        p *= rho / previous * alpha / omega
        p += r
    return x.reshape(shape)


def _gmres(operator: Operator, residual: Array, goal: float, most: int) -> Array:
    """Run one cycle of GMRES from zero. On small games scipy's own overhead would exceed the operator's."""
    size = _length(residual)
    basis, hessenberg = np.empty((most + 1, residual.size)), np.zeros((most + 1, most))
    basis[0] = residual.ravel() / size
    null = np.ones(most + 1)  # the Hessenberg matrix's left null vector, whose length gives the residual
    for used in range(1, most + 1):
        new, known = operator(basis[used - 1].reshape(residual.shape)).ravel(), basis[:used]
        for _ in range(2):  # once is not orthogonal enough
            overlap = known @ new
            new = new - overlap @ known
            hessenberg[:used, used - 1] += overlap
        length = hessenberg[used, used - 1] = _length(new)
        if not length > 1e-100:
            break
        basis[used], null[used] = new / length, -(null[:used] @ hessenberg[:used, used - 1]) / length
        if size <= goal * _length(null[: used + 1]):
            break
    if not np.isfinite(length):
        return np.zeros_like(residual)
    weights = np.linalg.lstsq(hessenberg[: used + 1, :used], size * np.eye(used + 1)[0], rcond=None)[0]
    return (weights @ basis[:used]).reshape(residual.shape)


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
    best = np.inf
    for _ in range(40):
        size = _length(residual)
        # Rounding alone leaves a residual in proportion to the solution.
        goal = max(tolerance, min(1e-14 * _length(solution), 1e-7))
        if size <= goal:
            return solution * scale
        if not np.isfinite(size) or (size > 0.9 * best and not lean):
            break
        lean = lean and size < 0.5 * best
        best = size
        if lean:
            step = _bicgstab(operator, np.ascontiguousarray(residual), 0.5 * goal, 1000)
        else:
            step = _gmres(operator, residual, 0.5 * goal, int(np.clip(2**26 // target.size, 20, 300)))
        solution += step
        residual = target - operator(solution)
    raise ConvergenceError(
        f"An iterative linear solve stalled at a relative residual of {_length(residual):.1e}: the system "
        "is close to singular. Check that the discount rate and the other rates use one unit of time."
    )


def spectral_radius(operator: Operator, size: int) -> float:
    """Find the largest modulus of an eigenvalue of an operator on batches with `size` rows."""
    if size <= 200:
        return float(np.abs(np.linalg.eigvals(operator(np.eye(size)))).max())
    probe = np.random.default_rng(0).standard_normal((size, 1))
    gain = _length(operator(probe)) / _length(probe)
    if gain < 1e-7:
        return gain  # zero but for solver error, on which Arnoldi would break down
    # Symmetry among players clusters the top of the spectrum, so ask for several.
    wrapped = linalg.LinearOperator((size, size), lambda v: operator(v.reshape(size, 1)), dtype=float)
    values = linalg.eigs(wrapped, k=4, ncv=30, v0=probe.ravel(), tol=1e-7, return_eigenvectors=False)
    return float(np.abs(values).max())
