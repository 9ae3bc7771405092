"""Chains that reach only a few states from each origin, as they do in quiet spells, against dense exponentials."""

import functools

import numpy as np
import pytest
from scipy import linalg

from ctnpl_sm.markov import Graph, Pieces, distinct_pairs, distinct_piecewise_pairs
from ctnpl_sm.markov.reachable_parts import ProbabilitiesInParts, reachable_parts

pytestmark = pytest.mark.usefixtures("backend")

SIZE = 13


def leaking_rings(n_blocks):
    """Give each block four rings of three states, all of which leak into its last state. Block 1 lacks an edge."""
    state = np.arange(SIZE - 1)
    origin = np.r_[state, state] + SIZE * np.arange(n_blocks)[:, None]
    target = np.r_[state // 3 * 3 + (state + 1) % 3, np.full(SIZE - 1, SIZE - 1)] + SIZE * np.arange(n_blocks)[:, None]
    is_kept = (origin != SIZE + 4) | (target != 2 * SIZE - 1)
    return Graph(SIZE * n_blocks, origin[is_kept], target[is_kept], n_blocks)


def ends_in_rings(rng, n_pairs):
    origin = rng.integers(SIZE - 1, size=n_pairs)
    return origin, origin // 3 * 3 + rng.integers(3, size=n_pairs)


def assert_like_dense(pairs, cell, log_probabilities, rng):
    """Compare with a function of the rates that gives each observation's log probability."""
    rates = rng.uniform(0.1, 1.5, pairs.graph.n_edges)
    directions = rng.normal(size=(len(rates), 2))
    weights = rng.normal(size=len(cell))
    step = 1e-6 * directions[:, 1]
    slopes = (log_probabilities(rates + step) - log_probabilities(rates - step)) / 2e-6

    logs, gradient = pairs.gradient(rates, np.bincount(cell, weights))
    np.testing.assert_allclose(logs[cell], log_probabilities(rates), rtol=1e-8, atol=1e-9)
    np.testing.assert_array_equal(pairs.log_probabilities(rates), logs)
    np.testing.assert_allclose(pairs.derivatives(rates, directions)[cell, 1], slopes, atol=1e-5)
    assert gradient @ directions[:, 1] == pytest.approx(weights @ slopes, rel=1e-5)


def test_very_many_gaps_from_each_origin():
    rng = np.random.default_rng(0)
    graph = leaking_rings(1)
    origin, target = ends_in_rings(rng, 450)
    origin[:200], target[:200] = 0, 2  # more than one run of gaps
    gap = 10 ** rng.uniform(-2, 1, 450)
    pairs, cell = distinct_pairs(graph, origin, target, gap)

    def log_probabilities(rates):
        return np.log(linalg.expm(gap[:, None, None] * graph.generator(rates).toarray())[range(450), origin, target])

    assert_like_dense(pairs, cell, log_probabilities, rng)


def test_parts_along_a_calendar():
    rng = np.random.default_rng(1)
    graph = leaking_rings(3)
    pieces = Pieces(np.array([0, 1, 3, 6]), np.array([2, 0, 1, 1, 2, 0]), rng.uniform(0.2, 2, 6))
    origin, target = ends_in_rings(rng, 40)
    stretch = rng.integers(3, size=40)
    pairs, cell = distinct_piecewise_pairs(graph, origin, target, stretch, pieces)
    assert isinstance(pairs, ProbabilitiesInParts)

    def log_probabilities(rates):
        blocks = graph.generator(rates).toarray().reshape(3, SIZE, 3, SIZE)[range(3), :, range(3)]
        steps = linalg.expm(pieces.length[:, None, None] * blocks[pieces.block])
        products = np.array([functools.reduce(np.matmul, run) for run in np.split(steps, pieces.starts[1:-1])])
        return np.log(products[stretch, origin, target])

    assert_like_dense(pairs, cell, log_probabilities, rng)


def test_parts_of_very_unequal_sizes_are_not_cut_out():
    # Half the states form a line, and each of the others is a part by itself, which would be padded to that length.
    line = np.arange(19)
    graph = Graph(40, np.r_[line, line + 1], np.r_[line + 1, line], 1)
    assert reachable_parts(graph, np.arange(40), np.arange(40)) is None
    assert reachable_parts(graph, np.arange(22), np.arange(22)) is not None
