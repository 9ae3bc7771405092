"""Sums over the paths of a trellis, against products of dense matrices."""

import numpy as np
import pytest

from ctnpl_sm.markov import Trellis
from tests.reference import differences


@pytest.mark.parametrize("seed", range(3))
def test_the_sums_and_their_derivatives_match_dense_products(seed, backend):
    rng = np.random.default_rng(seed)
    layer, source, target = np.nonzero((rng.random((4, 3, 3)) < 0.5) | np.eye(3, dtype=bool))
    shuffled = rng.permutation(len(layer))
    layer, source, target = layer[shuffled], source[shuffled], target[shuffled]
    log_weights = rng.normal(size=len(layer))

    def dense(log_weights):
        matrices = np.zeros((4, 3, 3))
        matrices[layer, source, target] = np.exp(log_weights)
        sums = [np.ones(3)]
        for matrix in matrices:
            sums.append(sums[-1] @ matrix)
        return np.log(sums).ravel()

    trellis = Trellis(3 * layer + source, 3 * layer + 3 + target, layer)
    log_sums, shares = trellis.forward(log_weights)
    np.testing.assert_allclose(log_sums, dense(log_weights), atol=1e-12)
    jacobian = differences(dense, log_weights)
    seeds, changes = rng.normal(size=15), rng.normal(size=(len(layer), 2))
    np.testing.assert_allclose(trellis.backward(shares, seeds)[0], seeds @ jacobian, atol=1e-7)
    np.testing.assert_allclose(trellis.tangent(shares, changes), jacobian @ changes, atol=1e-7)
