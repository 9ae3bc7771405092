"""Polynomials at many points, with a lane for each point, so that the monomials at all points are never stored.

`variables` holds a vector for each variable, and `table` holds a vector for each monomial.
"""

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
def _place(terms: Monomials, point: Array, lane: int, variables: Array) -> None:
    """Write one point's variables, clipped to their ranges, into one lane of `variables`."""
    frame = terms.frame
    for number, column in enumerate(terms.chosen):
        variables[np.uint64(number * LANES + lane)] = min(
            max(point[np.uint64(column)], frame[0, number]), frame[1, number]
        )


@inner
def _multiply_out(terms: Monomials, variables: Array, table: Array) -> None:
    """Centre and scale the variables in place, and then compute the table of monomials.

    The caller sets the table's first vector, which is the constant monomial. Every other monomial is a multiple of it.
    """
    for n in range(len(terms.chosen)):
        centre = terms.frame[2, n]
        inverse_scale = 1 / terms.frame[3, n]
        for lane in range(LANES):
            offset = np.uint64(n * LANES + lane)
            variables[offset] = (variables[offset] - centre) * inverse_scale
    for n in range(1, len(terms.parent)):
        store(
            table, n * LANES, multiply(load(table, terms.parent[n] * LANES), load(variables, terms.factor[n] * LANES))
        )


@compiled
def polynomial_values(terms: Monomials, points: Array, coefficients: Array, out: Array) -> None:
    """Write the values of some polynomials at some points into `out`.

    `with_numpy.polynomial_values` describes the arguments.
    """
    n_monomials, n_polynomials = coefficients.shape
    variables = aligned(1, (len(terms.chosen) + 1) * LANES, out)[0]
    table = aligned(1, n_monomials * LANES, out)[0]
    sums = np.empty(2 * LANES)
    padded = np.zeros((n_polynomials + 1, n_monomials))  # a row of zeros is the partner of an odd last polynomial
    variables[:] = 0.0
    table[:LANES] = 1.0
    padded[:n_polynomials] = coefficients.T
    for first_point in range(0, len(points), LANES):
        n_used_lanes = min(LANES, len(points) - first_point)
        for lane in range(LANES):  # any spare lanes repeat the last point
            _place(terms, points[first_point + min(lane, n_used_lanes - 1)], lane, variables)
        _multiply_out(terms, variables, table)
        # Two polynomials are summed at a time. Their sums hide each other's latency, and still fit in the registers.
        for column in range(0, n_polynomials, 2):
            total = next_total = scale(0.0, load(table, 0))
            for n in range(np.uint64(n_monomials)):
                monomial = load(table, np.int64(n) * LANES)
                total = add_scaled(total, padded[np.uint64(column), n], monomial)
                next_total = add_scaled(next_total, padded[np.uint64(column + 1), n], monomial)
            store(sums, 0, total)
            store(sums, LANES, next_total)
            for n in range(min(2, n_polynomials - column)):
                for lane in range(n_used_lanes):
                    out[np.uint64(first_point + lane), np.uint64(column + n)] = sums[np.uint64(n * LANES + lane)]


@compiled
def monomial_sums(terms: Monomials, points: Array, starts: Array, chosen: Array, weights: Array) -> Array:
    """Return weighted sums of the monomials over some points, with a row for each sum and a column for each monomial.

    `with_numpy.monomial_sums` describes the arguments. Each sum has a lane, which takes the sum's points in turn.
    """
    n_monomials = len(terms.parent)
    result = np.empty((len(starts) - 1, len(terms.parent)))
    variables = aligned(1, (len(terms.chosen) + 1) * LANES, result)[0]
    memory = aligned(2, n_monomials * LANES, result)
    table = memory[0]
    sums = memory[1]
    for first_row in range(0, len(result), LANES):
        n_used_lanes = min(LANES, len(result) - first_row)
        max_entries = 0
        for row in range(first_row, first_row + n_used_lanes):
            max_entries = max(max_entries, starts[row + 1] - starts[row])
        sums[:] = 0.0
        for step in range(max_entries):
            for lane in range(LANES):
                row = first_row + min(lane, n_used_lanes - 1)
                # A sum that has run out of entries takes an arbitrary point, with a weight of 0.
                has_entry = starts[row] + step < starts[row + 1]
                entry = starts[row] + step if has_entry else 0
                table[lane] = weights[entry] if has_entry else 0.0  # this weight multiplies every monomial
                _place(terms, points[chosen[entry]], lane, variables)
            _multiply_out(terms, variables, table)
            for offset in range(0, n_monomials * LANES, LANES):
                store(sums, offset, add_scaled(load(sums, offset), 1.0, load(table, offset)))
        for lane in range(n_used_lanes):
            for monomial in range(n_monomials):
                result[first_row + lane, monomial] = sums[monomial * LANES + lane]
    return result
