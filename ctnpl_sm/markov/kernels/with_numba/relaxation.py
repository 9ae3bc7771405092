"""Products with a sparse generator, for iterative solves.

The system is ``(shift − generator) x = rhs``, for a batch x with a row for each state. The private kernels take the
generator in CSR form, as `starts`, `columns` and `rates`. `diagonal` is the diagonal of ``shift − generator``. An `rhs`
with no rows stands for 0.
"""

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    compiled,
    load,
    scale,
    store,
)

# The most iterations in one run of BiCGSTAB.
_MAX_BICGSTAB_ITERATIONS = 1000


@compiled
def _padded(batch: Array) -> Array:
    """Return a flat copy of a contiguous batch, followed by zeros for the lanes that a load reads past its last row."""
    flat = batch.reshape(-1)
    padded = np.empty(batch.size + LANES)
    for entry in range(len(flat)):
        padded[entry] = flat[entry]
    padded[len(flat) :].fill(0.0)
    return padded


@compiled
def _gauss_seidel(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    """Return the change that one Gauss-Seidel pass makes to a guess, with a lane for each of its columns."""
    n_states, width = guess.shape
    change = np.empty((n_states, width))
    sums = np.zeros(LANES)
    current = _padded(guess)
    for state in range(n_states):
        inverse_diagonal = 1.0 / diagonal[state]
        for first_column in range(0, width, LANES):
            offset = state * width + first_column
            total = scale(-shift, load(current, offset))
            for entry in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                total = add_scaled(total, rates[entry], load(current, columns[entry] * width + first_column))
            store(sums, 0, total)
            for lane in range(min(LANES, width - first_column)):
                step = (sums[lane] + (rhs[state, first_column + lane] if len(rhs) else 0.0)) * inverse_diagonal
                change[state, first_column + lane] = step
                current[np.uint64(offset + lane)] += step
    return change


@compiled
def _gauss_seidel_narrow(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    """Return the change that one Gauss-Seidel pass makes to a guess with at most four columns.

    Most lanes of a vector would be wasted on so few columns, so each column has a scalar sum.
    """
    n_states, width = guess.shape
    change = np.empty((n_states, width))
    sums = np.zeros(4)
    current = _padded(guess)
    # Unsigned indices spare numba its check for negative ones.
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for state in range(n_states):
        sum0 = sum1 = sum2 = sum3 = 0.0
        entries = range(np.uint64(starts[state]), np.uint64(starts[state + 1]))
        if width == 1:
            for entry in entries:
                sum0 += rates[entry] * current[np.uint64(columns[entry])]
        else:
            for entry in entries:  # with two or three columns, the spare sums are computed but never used
                target_offset = np.uint64(columns[entry] * width)
                rate = rates[entry]
                sum0 = sum0 + rate * current[target_offset]
                sum1 = sum1 + rate * current[target_offset + one]
                sum2 = sum2 + rate * current[target_offset + two]
                sum3 = sum3 + rate * current[target_offset + three]
        sums[0], sums[1], sums[2], sums[3] = sum0, sum1, sum2, sum3
        inverse_diagonal = 1.0 / diagonal[state]
        for column in range(width):
            offset = np.uint64(state * width + column)
            step = (
                sums[column] - shift * current[offset] + (rhs[state, column] if len(rhs) else 0.0)
            ) * inverse_diagonal
            change[state, column] = step
            current[offset] += step
    return change


@compiled
def _relax(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    """Return the change that one Gauss-Seidel pass makes to a guess, by the kernel that suits its width."""
    if guess.shape[1] <= 4:
        return _gauss_seidel_narrow(starts, columns, rates, shift, diagonal, guess, rhs)
    return _gauss_seidel(starts, columns, rates, shift, diagonal, guess, rhs)


def correction(generator: Sparse, shift: float, diagonal: Array, guess: Array, rhs: Array | None) -> Array:
    """Return the change that one Gauss-Seidel pass makes to a guess at the x in ``(shift − generator) x = rhs``.

    `with_numpy.correction` describes the arguments. That twin uses Jacobi's method, which needs about twice as many
    iterations.
    """
    rhs_or_empty = np.empty((0, 0)) if rhs is None else np.ascontiguousarray(rhs)
    csr_arrays = (generator.indptr, generator.indices, generator.data)
    return _relax(*csr_arrays, shift, diagonal, np.ascontiguousarray(guess), rhs_or_empty)


@compiled
def drift(starts: Array, target: Array, rate: Array, values: Array, column: Array, bonus: Array) -> Array:
    """Return, by state and column, the sum over the state's jumps of each jump's rate times the change in value.

    `with_numpy.drift` describes the arguments. Each column of the values has a lane.
    """
    n_states, width = values.shape
    result = np.empty((n_states, width))
    sums = np.zeros(LANES)
    padded = _padded(values)
    for state in range(n_states):
        jumps = range(np.uint64(starts[state]), np.uint64(starts[state + 1]))
        for first_column in range(0, width, LANES):
            value_here = load(padded, state * width + first_column)
            total = scale(0.0, value_here)
            exit_rate = 0.0
            for jump in jumps:
                total = add_scaled(total, rate[jump], load(padded, target[jump] * width + first_column))
                exit_rate += rate[jump]
            store(sums, 0, add_scaled(total, -exit_rate, value_here))
            for lane in range(min(LANES, width - first_column)):
                result[state, first_column + lane] = sums[lane]
        for jump in jumps:
            result[state, column[jump]] += rate[jump] * bonus[jump]
    return result


@compiled
def _bicgstab(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, wanted: Array, goal: float
) -> Array:
    """Return BiCGSTAB's attempt at a batch that `_relax`, with no right-hand side, maps to within `goal` of `wanted`.

    The batch is treated as one long vector. The scalars `rho`, `alpha`, `omega` and `beta` have their usual names in
    this method. The iteration stops early if it breaks down.
    """
    no_rhs = np.empty((0, 0))
    shape = wanted.shape
    residual = wanted.copy().reshape(-1)
    shadow = residual.copy()
    direction = residual.copy()
    solution = np.zeros(len(residual))
    rho = shadow @ residual
    for _ in range(_MAX_BICGSTAB_ITERATIONS):
        direction_image = _relax(starts, columns, rates, shift, diagonal, direction.reshape(shape), no_rhs).reshape(-1)
        alpha = rho / (shadow @ direction_image)
        for n in range(len(residual)):
            residual[n] -= alpha * direction_image[n]
        residual_image = _relax(starts, columns, rates, shift, diagonal, residual.reshape(shape), no_rhs).reshape(-1)
        omega = (residual_image @ residual) / (residual_image @ residual_image + 1e-300)
        if not np.isfinite(alpha + omega):
            break
        for n in range(len(residual)):
            solution[n] += alpha * direction[n] + omega * residual[n]
            residual[n] -= omega * residual_image[n]
        if not residual @ residual > goal**2:
            break
        previous_rho = rho
        rho = shadow @ residual
        beta = rho / previous_rho * alpha / omega
        for n in range(len(residual)):
            direction[n] = residual[n] + beta * (direction[n] - omega * direction_image[n])
    return solution.reshape(shape)


def undo_correction(generator: Sparse, shift: float, diagonal: Array, residual: Array, goal: float) -> Array:
    """Return BiCGSTAB's attempt at a batch whose `correction`, with no right-hand side, is within `goal` of `residual`.

    The whole iteration is compiled, because on a small chain scipy's own loop costs more than the products.
    """
    csr_arrays = generator.indptr, generator.indices, generator.data
    return _bicgstab(*csr_arrays, shift, diagonal, np.ascontiguousarray(residual), goal)
