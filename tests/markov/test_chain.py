"""Values that are solved for back in time, against one dense system for all the steps."""

import numpy as np
import pytest
from scipy import linalg, sparse

from ctnpl_sm.markov import Chain, ChainResolvent


@pytest.mark.parametrize("width", [2, 16, 37])
def test_the_sweep_solves_the_equations_of_all_the_steps_at_once(width, backend):
    rng = np.random.default_rng(width)
    following, depth = np.array([2, -1, 1, -1, 2, 3]), np.array([2, 0, 1, 0, 2, 1])
    length = np.where(following < 0, np.inf, rng.uniform(0.1, 1, 6))
    blocks = rng.uniform(size=(6, 3, 3)) * (rng.random((6, 3, 3)) < 0.6)
    generator = linalg.block_diag(*(blocks - np.eye(3) * blocks.sum(axis=2, keepdims=True)))
    flows = rng.normal(size=(18, width))

    # The unknowns are the values M at the middles, and then S at the starts. The value at a step's end is V = E S.
    pull = np.diag((2 / length).repeat(3))
    ends = np.kron(following[:, None] == np.arange(6), np.eye(3))
    twice = np.diag(np.where(following < 0, 1.0, 2.0).repeat(3))
    system = np.block([[0.1 * np.eye(18) + pull - generator, -pull @ ends], [-twice, np.eye(18) + ends]])
    expected = linalg.solve(system, np.vstack([flows, 0 * flows]))[:18]

    resolvent = ChainResolvent(sparse.csr_array(generator), np.full(18, 0.1), Chain(following, depth, length))
    np.testing.assert_allclose(resolvent.solve(flows), expected)


@pytest.mark.parametrize("size", [1, 4, 17])
def test_many_blocks_are_inverted_whether_or_not_they_need_pivoting(size, backend):
    rng = np.random.default_rng(size)
    blocks = rng.normal(size=(37, size, size))
    shift = np.abs(blocks).sum(axis=2) + 0.1
    shift[::3] = np.diagonal(blocks[::3], axis1=1, axis2=2) + (size == 1)  # a diagonal of 0, which pivoting avoids
    matrix = linalg.block_diag(*blocks)
    chain = Chain(np.full(37, -1), np.zeros(37, int), np.full(37, np.inf))
    flows = rng.normal(size=(37 * size, 19))
    found = ChainResolvent(sparse.csr_array(matrix), shift.ravel(), chain).solve(flows)
    np.testing.assert_allclose((np.diag(shift.ravel()) - matrix) @ found, flows, atol=1e-9)
