import numpy as np
import pytest
from scipy import linalg, stats

from ctnpl_sm.markov import uniformization
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.uniformization import TransitionProbabilities, propagate

pytestmark = pytest.mark.usefixtures("backend")


def random_chain(seed, n_states=40):
    rng = np.random.default_rng(seed)
    ring = np.arange(n_states)
    extra = rng.integers(n_states, size=(2, 3 * n_states))
    graph = Graph(n_states, np.r_[ring, extra[0]], np.r_[(ring + 1) % n_states, extra[1]])
    return rng, graph, rng.uniform(0.05, 2, graph.n_edges)


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_and_derivatives_match_the_dense_exponential(seed):
    rng, graph, rates = random_chain(seed)
    origin, target = np.sort(rng.integers(40, size=50)), rng.integers(40, size=50)
    gap, weights = rng.uniform(0.3, 3, 50), rng.normal(size=50)
    directions = rng.normal(size=(graph.n_edges, 2))
    q, dq = graph.generator(rates).toarray(), graph.generator(directions[:, 1]).toarray()
    dense = [linalg.expm_frechet(t * q, t * dq) for t in gap]
    p, dp = np.array([[m[k, j] for m in both] for both, k, j in zip(dense, origin, target, strict=True)]).T

    pairs = TransitionProbabilities(graph, origin, target, gap)
    logs, gradient = pairs.gradient(rates, weights)
    np.testing.assert_allclose(logs, np.log(p), rtol=1e-9)
    np.testing.assert_allclose(pairs.derivatives(rates, directions)[:, 1], dp / p, rtol=1e-7)
    assert gradient @ directions[:, 1] == pytest.approx(weights @ (dp / p))


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "jumps"), [(0.01, 6), (0.5, 70), (900.0, 880)])
def test_a_pure_birth_chain_is_poisson_however_small_the_probability(gap, jumps):
    graph = Graph(1200, np.arange(1199), np.arange(1, 1200))
    pairs = TransitionProbabilities(graph, np.array([0]), np.array([jumps]), np.array([gap]))
    logs, gradient = pairs.gradient(np.ones(1199), np.ones(1))
    assert logs[0] == pytest.approx(stats.poisson.logpmf(jumps, gap), abs=1e-9)
    assert gradient.sum() == pytest.approx(jumps - gap, abs=1e-7)


def test_an_origin_with_more_gaps_than_a_block_holds():
    gap = np.linspace(0.1, 3, 10_000)
    pairs = TransitionProbabilities(
        Graph(2, np.array([0, 1]), np.array([1, 0])), np.zeros(10_000, int), np.ones(10_000, int), gap
    )
    np.testing.assert_allclose(np.exp(pairs.log_probabilities(np.array([1.0, 3.0]))), -np.expm1(-4 * gap) / 4)


def test_rates_too_fast_for_the_series_give_minus_infinity():
    _, graph, rates = random_chain(0)
    assert (
        TransitionProbabilities(graph, np.array([0]), np.array([1]), np.array([1e9])).log_probabilities(rates)
        == -np.inf
    )


def test_propagate_takes_expectations_at_each_rows_own_time():
    rng, graph, rates = random_chain(1)
    q, batch = graph.generator(rates), rng.normal(size=(40, 3))
    rows, times = np.array([3, 3, 17]), np.array([0.0, 2.5, 0.4])
    expected = [(linalg.expm(t * q.toarray()) @ batch)[k] for k, t in zip(rows, times, strict=True)]
    np.testing.assert_allclose(propagate(q, batch, rows, times), expected, atol=1e-12)
    with pytest.raises(ValueError, match="unit of time"):
        propagate(q, batch, rows, 1e9)


@pytest.mark.parametrize("accuracy", [0.0, 1e-6])
def test_many_directions_and_single_precision_match_the_dense_exponential(accuracy, monkeypatch):
    """With many directions each pair is swept in reverse; and a large chain's rough sweeps are in single precision."""
    monkeypatch.setattr(uniformization, "_SINGLE_WORK", (0, 0))
    rng, graph, rates = random_chain(3)
    origin, target, gap = np.sort(rng.integers(40, size=37)), rng.integers(40, size=37), rng.uniform(0.3, 3, 37)
    directions, q = rng.normal(size=(graph.n_edges, 9)), graph.generator(rates).toarray()
    dense = [linalg.expm_frechet(t * q, t * graph.generator(directions[:, -1]).toarray()) for t in gap]
    p, dp = np.array([[m[k, j] for m in both] for both, k, j in zip(dense, origin, target, strict=True)]).T
    pairs = TransitionProbabilities(graph, origin, target, gap)
    with uniformization.series_accuracy(accuracy):
        (logs, gradient), slopes = pairs.gradient(rates, gap), pairs.derivatives(rates, directions)
    bound = 30 * accuracy + 1e-8
    np.testing.assert_allclose(logs, np.log(p), atol=bound)
    np.testing.assert_allclose(slopes[:, -1], dp / p, atol=bound)
    assert gradient @ directions[:, -1] == pytest.approx(gap @ (dp / p), abs=10 * bound)


def test_a_probability_too_small_for_single_precision_is_still_right(monkeypatch):
    monkeypatch.setattr(uniformization, "_SINGLE_WORK", (0, 0))
    pairs = TransitionProbabilities(
        Graph(90, np.arange(89), np.arange(1, 90)), np.array([0]), np.array([20]), np.ones(1)
    )
    with uniformization.series_accuracy(1e-6):
        found = pairs.log_probabilities(np.append(np.full(88, 1e-3), 1.0))
    assert found[0] == pytest.approx(stats.poisson.logpmf(20, 1e-3), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_series_loses_no_mass_and_is_accurate_on_average(seed):
    _, graph, rates = random_chain(seed)
    pairs = TransitionProbabilities(graph, *np.divmod(np.arange(1600), 40), np.ones(1600))
    with uniformization.series_accuracy(1e-3):
        found = np.exp(pairs.log_probabilities(rates)).reshape(40, 40)
    errors = np.abs(found / linalg.expm(graph.generator(rates).toarray()) - 1)
    assert 1e-6 < errors.mean() < 1e-3  # rough enough to have stopped early
    assert np.abs(found.sum(axis=1) - 1).max() < 1e-10


def test_a_rough_series_waits_for_a_long_route_that_is_likelier_than_a_short_one():
    """The last state is 1 jump away at a tiny rate, and 16 at the usual one."""
    graph = Graph(17, np.r_[:16, 0], np.r_[1:17, 16])
    rates = np.where(graph.target - graph.origin > 1, 1e-16, 1.0)
    pairs = TransitionProbabilities(graph, np.array([0]), np.array([16]), np.array([2.0]))
    with uniformization.series_accuracy(1e-3):
        assert pairs.log_probabilities(rates)[0] == pytest.approx(stats.poisson.logsf(15, 2.0), abs=1e-3)
