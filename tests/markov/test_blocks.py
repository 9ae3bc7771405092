"""Many blocks that share a pattern, against dense algebra on each."""

import numpy as np
import pytest
from scipy import linalg

from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.linear.resolvent import Resolvent
from ctnpl_sm.markov.uniformization import TransitionProbabilities

SIZE, BLOCKS = 21, 37


def stacked(rng, kind):
    """Draw a block's edges, and repeat them. In ragged blocks, some are missing."""
    ring, extra = np.arange(SIZE), rng.integers(SIZE, size=(2, SIZE))
    ends = np.array([np.r_[ring, extra[0]], np.r_[(ring + 1) % SIZE, extra[1]]])
    ends = rng.permutation(SIZE)[np.sort(ends, axis=0) if kind == "acyclic" else ends]
    ends = (ends[:, None] + SIZE * np.arange(BLOCKS)[:, None]).reshape(2, -1)
    graph = Graph(SIZE * BLOCKS, *ends[:, rng.random(ends.shape[1]) < (0.8 if kind == "ragged" else 1)], BLOCKS)
    return graph, rng.lognormal(-1, 1, graph.n_edges)


@pytest.mark.parametrize("kind", ["cyclic", "ragged"])
def test_every_pair_of_states_finds_its_edge_or_none(kind):
    graph, _ = stacked(np.random.default_rng(0), kind)
    expected = np.full((graph.n_states,) * 2, -1)
    expected[graph.origin, graph.target] = np.arange(graph.n_edges)
    np.testing.assert_array_equal(graph.find(*np.indices(expected.shape).reshape(2, -1)), expected.ravel())


@pytest.mark.parametrize("kind", ["cyclic", "acyclic", "ragged"])
@pytest.mark.parametrize("width", [1, 17, 40])
def test_solves_match_dense_ones(kind, width):
    pytest.importorskip("numba")
    graph, rates = stacked(rng := np.random.default_rng(width), kind)
    resolvent, rhs = Resolvent(graph.generator(rates), 0.05, graph.plan), rng.normal(size=(graph.n_states, width))
    matrix = 0.05 * np.eye(graph.n_states) - graph.generator(rates).toarray()
    assert resolvent.blocks is not None
    np.testing.assert_allclose(matrix @ resolvent.solve(rhs), rhs, atol=1e-11)
    np.testing.assert_allclose(matrix.T @ resolvent.solve(rhs, transpose=True), rhs, atol=1e-11)


@pytest.mark.parametrize("kind", ["cyclic", "acyclic", "ragged"])
@pytest.mark.parametrize("longest", [0.05, 12.0])
def test_probabilities_and_slopes_match_dense_exponentials(kind, longest, backend):
    graph, rates = stacked(rng := np.random.default_rng(0), kind)
    block, direction = np.sort(rng.integers(BLOCKS, size=45)), rng.normal(size=graph.n_edges)
    origin, target = np.sort(SIZE * block + rng.integers(SIZE, size=45)), SIZE * block + rng.integers(SIZE, size=45)
    gap, expected = rng.uniform(0.5, 1, 45) * longest, []
    q, dq = (graph.generator(x).toarray() for x in (rates, direction))
    for first, start, end, length in zip(SIZE * block, origin, target, gap, strict=True):
        own = slice(first, first + SIZE)
        both = linalg.expm_frechet(length * q[own, own], length * dq[own, own])
        expected.append([x[start - first, end - first] for x in both])
    p, dp = np.array(expected).T
    np.testing.assert_array_equal(graph.reachable(origin, target)[p > 1e-11], True)
    assert kind != "acyclic" or not graph.reachable(origin, target).all()

    kept = p > 1e-11
    pairs = TransitionProbabilities(graph, origin[kept], target[kept], gap[kept])
    assert (pairs.linearized(rates) is not None) == (kind == "cyclic")
    logs, gradient = pairs.gradient(rates, gap[kept])
    np.testing.assert_allclose(logs, np.log(p[kept]), atol=1e-6)
    np.testing.assert_allclose(
        pairs.derivatives(rates, direction[:, None])[:, 0], (dp / np.where(kept, p, 1))[kept], atol=1e-5
    )
    assert gradient @ direction == pytest.approx(gap[kept] @ (dp[kept] / p[kept]), rel=1e-6)


@pytest.mark.parametrize("few", [0, 1000], ids=["sparse", "dense"])
def test_the_states_between_two_are_those_that_powers_of_the_graph_find(few, monkeypatch):
    monkeypatch.setattr("ctnpl_sm.markov.graph._FEW_CLASSES", few)
    graph = Graph(30, *np.random.default_rng(0).integers(30, size=(2, 45)))
    leads = graph.generator(np.ones(graph.n_edges)).toarray() > 0
    leads = np.linalg.matrix_power(leads | np.eye(30, dtype=bool), 30)
    origin, target = np.divmod(np.arange(900), 30)
    np.testing.assert_array_equal(graph.reachable(origin, target), leads.ravel())
    np.testing.assert_array_equal(graph.between(origin, target).toarray() > 0, leads[origin] & leads.T[target])
