"""Products of exponentials along stretches of time, against dense algebra."""

from functools import reduce

import numpy as np
import pytest
from scipy import linalg

from ctnpl_sm.markov import Graph, Pieces, PiecewiseChain, PiecewiseProbabilities, series_accuracy

SIZE, N_BLOCKS = 3, 5
ORIGIN, TARGET = np.nonzero(np.kron(np.eye(N_BLOCKS), 1 - np.eye(SIZE)))
GRAPH = Graph(SIZE * N_BLOCKS, ORIGIN, TARGET, N_BLOCKS)


def stretches(n_pieces, rng):
    starts = np.append(0, np.cumsum(n_pieces))
    return Pieces(starts, rng.integers(N_BLOCKS, size=starts[-1]), rng.choice([0.25, 0.5, 1.0], starts[-1]))


def dense_logs(pairs, rates):
    generator = GRAPH.generator(rates).toarray().reshape(N_BLOCKS, SIZE, N_BLOCKS, SIZE)
    steps = {(b, h): linalg.expm(h * generator[b, :, b]) for b in range(N_BLOCKS) for h in (0.25, 0.5, 1.0)}
    by_piece = [steps[piece] for piece in zip(pairs.pieces.block, pairs.pieces.length, strict=True)]
    products = np.array([reduce(np.matmul, part) for part in np.split(np.array(by_piece), pairs.pieces.starts[1:-1])])
    return np.log(products[np.arange(len(products)), pairs.origin, pairs.target])


@pytest.fixture
def uneven():
    """Give one pair for each of many stretches, of which most have one piece and a few have many."""
    rng = np.random.default_rng(0)
    n_pieces = rng.permutation(np.repeat([1, 3, 12], [1500, 400, 5]))
    origin, target = rng.integers(SIZE, size=(2, len(n_pieces)))
    pairs = PiecewiseProbabilities(GRAPH, origin, target, np.arange(len(n_pieces)), stretches(n_pieces, rng))
    return pairs, rng.uniform(0.1, 1.0, GRAPH.n_edges), rng


def test_stretches_of_uneven_length_have_the_dense_probabilities_and_slopes(uneven, backend):
    pairs, rates, rng = uneven
    direction = rng.normal(size=len(rates))
    weights = rng.uniform(size=len(pairs.gap))
    slopes = (dense_logs(pairs, rates + 1e-6 * direction) - dense_logs(pairs, rates - 1e-6 * direction)) / 2e-6
    logs, gradient = pairs.gradient(rates, weights)
    np.testing.assert_allclose(logs, dense_logs(pairs, rates), atol=1e-11)
    np.testing.assert_allclose(pairs.derivatives(rates, direction[:, None])[:, 0], slopes, atol=1e-7)
    assert gradient @ direction == pytest.approx(weights @ slopes, rel=1e-6)


def test_short_stretches_are_not_padded_to_the_longest(uneven):
    pieces = uneven[0].pieces
    n_pieces = np.diff(pieces.starts)
    chunks = PiecewiseChain(GRAPH).chunks(pieces, np.arange(len(n_pieces)))
    assert np.array_equal(np.sort(np.concatenate(chunks)), np.arange(len(n_pieces)))
    assert sum(len(chunk) * n_pieces[chunk].max() for chunk in chunks) < 1.1 * n_pieces.sum()


def test_a_rough_search_gets_shorter_series_that_keep_its_accuracy(uneven, backend):
    pairs, rates, _ = uneven
    with series_accuracy(1e-3):
        error = np.abs(pairs.log_probabilities(rates) - dense_logs(pairs, rates)).max()
    assert 1e-12 < error < 1e-3
