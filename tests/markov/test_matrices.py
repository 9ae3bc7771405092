"""Sparse matrices that are built without scipy's checks, against dense ones."""

import numpy as np

from ctnpl_sm.markov import FixedPattern, indicator, rows_matrix, scaled_rows, transposed


def test_matrices_of_one_shape_do_not_share_their_entries():
    first = rows_matrix(np.array([[1.0, 2], [3, 4]]), np.array([[2, 0], [1, 1]]), 3)
    second = rows_matrix(np.array([[5.0], [6]]), np.array([[0], [2]]), 3)
    scaled = scaled_rows(first, np.array([10, -1.0]))
    scaled.sum_duplicates()  # sorts its own arrays in place
    np.testing.assert_array_equal(first.toarray(), [[2, 0, 1], [0, 7, 0]])
    np.testing.assert_array_equal((first + second).toarray(), [[7, 0, 1], [0, 7, 6]])
    np.testing.assert_array_equal(transposed(scaled).toarray(), [[20, 0], [0, -7], [10, 0]])
    np.testing.assert_array_equal(transposed(indicator(np.array([1, -1, 0]), 2)) @ np.array([3, 4]), [4, 0, 3])


def test_a_fixed_pattern_adds_the_values_that_share_a_place():
    rng = np.random.default_rng(0)
    rows, columns, values = rng.integers(1, 5, 30), rng.integers(4, size=30), rng.normal(size=30)
    expected = np.zeros((6, 4))
    np.add.at(expected, (rows, columns), values)
    np.testing.assert_allclose(FixedPattern(rows, columns, (6, 4)).filled(values).toarray(), expected)
