"""Polynomials at many points, with a lane for each point, so that no table of monomials is ever stored."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.kernels.monomials import Monomials
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    aligned,
    compiled,
    inner,
    load,
    multiply,
    scale,
    store,
)


@inner
def _place(terms: Monomials, point: Array, lane: int, x: Array) -> None:
    frame = terms.frame
    for n, column in enumerate(terms.chosen):
        x[np.uint64(n * LANES + lane)] = min(max(point[np.uint64(column)], frame[0, n]), frame[1, n])


@inner
def _multiply_out(terms: Monomials, x: Array, table: Array) -> None:
    """Fill the table in from its first row, which multiplies them all."""
    for n in range(len(terms.chosen)):
        centre, inverse = terms.frame[2, n], 1 / terms.frame[3, n]
        for lane in range(LANES):
            at = np.uint64(n * LANES + lane)
            x[at] = (x[at] - centre) * inverse
    for n in range(1, len(terms.parent)):
        store(table, n * LANES, multiply(load(table, terms.parent[n] * LANES), load(x, terms.factor[n] * LANES)))


@compiled
def polynomial_values(terms: Monomials, points: Array, coefficients: Array, out: Array) -> None:
    """Do what `with_numpy.polynomial_values` does."""
    size, width = coefficients.shape
    x, table = aligned(1, (len(terms.chosen) + 1) * LANES, out)[0], aligned(1, size * LANES, out)[0]
    sums, padded = np.empty(2 * LANES), np.zeros((width + 1, size))
    x[:], table[:LANES], padded[:width] = 0.0, 1.0, coefficients.T
    for first in range(0, len(points), LANES):
        used = min(LANES, len(points) - first)
        for lane in range(LANES):
            _place(terms, points[first + min(lane, used - 1)], lane, x)
        _multiply_out(terms, x, table)
        for column in range(0, width, 2):  # two running sums hide each other's latency, and still fit in the registers
            a = b = scale(0.0, load(table, 0))
            for n in range(np.uint64(size)):
                term = load(table, np.int64(n) * LANES)
                a = add_scaled(a, padded[np.uint64(column), n], term)
                b = add_scaled(b, padded[np.uint64(column + 1), n], term)
            store(sums, 0, a)
            store(sums, LANES, b)
            for n in range(min(2, width - column)):
                for lane in range(used):
                    out[np.uint64(first + lane), np.uint64(column + n)] = sums[np.uint64(n * LANES + lane)]


@compiled
def monomial_sums(terms: Monomials, points: Array, starts: Array, chosen: Array, weights: Array) -> Array:
    """Do what `with_numpy.monomial_sums` does, with a lane for each sum."""
    size, out = len(terms.parent), np.empty((len(starts) - 1, len(terms.parent)))
    x, work = aligned(1, (len(terms.chosen) + 1) * LANES, out)[0], aligned(2, size * LANES, out)
    table, sums = work[0], work[1]
    for first in range(0, len(out), LANES):
        used, longest = min(LANES, len(out) - first), 0
        for row in range(first, first + used):
            longest = max(longest, starts[row + 1] - starts[row])
        sums[:] = 0.0
        for step in range(longest):
            for lane in range(LANES):
                row = first + min(lane, used - 1)
                is_live = starts[row] + step < starts[row + 1]
                entry = starts[row] + step if is_live else 0
                table[lane] = weights[entry] if is_live else 0.0
                _place(terms, points[chosen[entry]], lane, x)
            _multiply_out(terms, x, table)
            for at in range(0, size * LANES, LANES):
                store(sums, at, add_scaled(load(sums, at), 1.0, load(table, at)))
        for lane in range(used):
            for n in range(size):
                out[first + lane, n] = sums[n * LANES + lane]
    return out
