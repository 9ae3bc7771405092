import numpy as np
import pytest
from scipy import sparse

from ctnpl_sm.markov.kernels.dispatch import choose_kernels
from ctnpl_sm.markov.kernels.monomials import Monomials

pytestmark = pytest.mark.usefixtures("backend")
FRAME = np.array([[-1.0, -9.0], [9.0, 1.5], [0.5, 0.0], [2.0, 0.5]])
TERMS = Monomials(np.array([2, 0]), FRAME, np.array([0, 0, 0, 1, 3]), np.array([0, 0, 1, 0, 1]))
POINTS = np.random.default_rng(0).normal(0, 2, (4_131, 3)).astype(np.float32)
X, Y = (np.maximum(POINTS[:, 2].astype(float), -1) - 0.5) / 2, 2 * np.clip(POINTS[:, 0].astype(float), -9, 1.5)
TABLE = np.column_stack([X**0, X, Y, X**2, X**2 * Y])


@pytest.mark.parametrize("width", [1, 6])
def test_values_are_those_of_the_written_out_polynomial(width):
    coefficients, out = np.random.default_rng(1).normal(size=(5, width)), np.empty((len(POINTS), width))
    choose_kernels(0).polynomial_values(TERMS, POINTS, coefficients, out)
    np.testing.assert_allclose(out, TABLE @ coefficients, atol=1e-12)


def test_sums_over_rows_of_unequal_length():
    rng = np.random.default_rng(2)
    matrix = sparse.csr_array(rng.normal(size=(35, len(POINTS))) * (rng.random((35, len(POINTS))) < 5e-4))
    parts = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    assert np.diff(matrix.indptr).min() == 0
    np.testing.assert_allclose(choose_kernels(0).monomial_sums(TERMS, POINTS, *parts), matrix @ TABLE, atol=1e-12)
