"""Products with a sparse generator, for iterative solves."""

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


@compiled
def _padded(batch: Array) -> Array:
    """Copy a contiguous batch, with room for the lanes that a load of its last row reads past the end."""
    flat, out = batch.reshape(-1), np.empty(batch.size + LANES)
    for entry in range(len(flat)):
        out[entry] = flat[entry]
    out[len(flat) :].fill(0.0)
    return out


@compiled
def _gauss_seidel(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    n_states, width = guess.shape
    change, sums, current = np.empty((n_states, width)), np.zeros(LANES), _padded(guess)
    for state in range(n_states):
        inverse = 1.0 / diagonal[state]
        for first in range(0, width, LANES):
            here = state * width + first
            total = scale(-shift, load(current, here))
            for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                total = add_scaled(total, rates[edge], load(current, columns[edge] * width + first))
            store(sums, 0, total)
            for lane in range(min(LANES, width - first)):
                step = (sums[lane] + (rhs[state, first + lane] if len(rhs) else 0.0)) * inverse
                change[state, first + lane] = step
                current[np.uint64(here + lane)] += step
    return change


@compiled
def _gauss_seidel_narrow(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    """Do the same for up to four columns, where most of the lanes would be wasted."""
    n_states, width = guess.shape
    change, sums, current = np.empty((n_states, width)), np.zeros(4), _padded(guess)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for state in range(n_states):
        a = b = c = d = 0.0
        edges = range(np.uint64(starts[state]), np.uint64(starts[state + 1]))
        if width == 1:
            for edge in edges:
                a += rates[edge] * current[np.uint64(columns[edge])]
        else:
            for edge in edges:
                at, rate = np.uint64(columns[edge] * width), rates[edge]
                a, b = a + rate * current[at], b + rate * current[at + one]
                c, d = c + rate * current[at + two], d + rate * current[at + three]
        sums[0], sums[1], sums[2], sums[3], inverse = a, b, c, d, 1.0 / diagonal[state]
        for lane in range(width):
            here = np.uint64(state * width + lane)
            step = (sums[lane] - shift * current[here] + (rhs[state, lane] if len(rhs) else 0.0)) * inverse
            change[state, lane] = step
            current[here] += step
    return change


@compiled
def _relax(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, guess: Array, rhs: Array
) -> Array:
    if guess.shape[1] <= 4:
        return _gauss_seidel_narrow(starts, columns, rates, shift, diagonal, guess, rhs)
    return _gauss_seidel(starts, columns, rates, shift, diagonal, guess, rhs)


def correction(generator: Sparse, shift: float, diagonal: Array, guess: Array, rhs: Array | None) -> Array:
    """Do what `with_numpy.correction` does, by Gauss-Seidel, which needs about half the iterations."""
    given = np.empty((0, 0)) if rhs is None else np.ascontiguousarray(rhs)
    parts = (generator.indptr, generator.indices, generator.data)
    return _relax(*parts, shift, diagonal, np.ascontiguousarray(guess), given)


@compiled
def drift(starts: Array, target: Array, rate: Array, values: Array, column: Array, bonus: Array) -> Array:
    """Do what `with_numpy.drift` does."""
    n_states, width = values.shape
    out, sums, padded = np.empty((n_states, width)), np.zeros(LANES), _padded(values)
    for state in range(n_states):
        edges = range(np.uint64(starts[state]), np.uint64(starts[state + 1]))
        for first in range(0, width, LANES):
            here = load(padded, state * width + first)
            total, leaving = scale(0.0, here), 0.0
            for edge in edges:
                total = add_scaled(total, rate[edge], load(padded, target[edge] * width + first))
                leaving += rate[edge]
            store(sums, 0, add_scaled(total, -leaving, here))
            for lane in range(min(LANES, width - first)):
                out[state, first + lane] = sums[lane]
        for edge in edges:
            out[state, column[edge]] += rate[edge] * bonus[edge]
    return out


@compiled
def _bicgstab(
    starts: Array, columns: Array, rates: Array, shift: float, diagonal: Array, residual: Array, goal: float
) -> Array:
    none, shape, left = np.empty((0, 0)), residual.shape, residual.copy().reshape(-1)
    shadow, direction, out = left.copy(), left.copy(), np.zeros(len(left))
    overlap = shadow @ left
    for _ in range(1000):
        image = _relax(starts, columns, rates, shift, diagonal, direction.reshape(shape), none).reshape(-1)
        length = overlap / (shadow @ image)
        for n in range(len(left)):
            left[n] -= length * image[n]
        turned = _relax(starts, columns, rates, shift, diagonal, left.reshape(shape), none).reshape(-1)
        weight = (turned @ left) / (turned @ turned + 1e-300)
        if not np.isfinite(length + weight):
            break
        for n in range(len(left)):
            out[n] += length * direction[n] + weight * left[n]
            left[n] -= weight * turned[n]
        if not left @ left > goal**2:
            break
        overlap, before = shadow @ left, overlap
        carried = overlap / before * length / weight
        for n in range(len(left)):
            direction[n] = left[n] + carried * (direction[n] - weight * image[n])
    return out.reshape(shape)


def undo_correction(generator: Sparse, shift: float, diagonal: Array, residual: Array, goal: float) -> Array:
    """Do what `with_numpy.undo_correction` does. On a small chain, scipy's own loop costs more than the products."""
    parts = generator.indptr, generator.indices, generator.data
    return _bicgstab(*parts, shift, diagonal, np.ascontiguousarray(residual), goal)
