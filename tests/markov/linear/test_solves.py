import numpy as np
import pytest
from scipy import sparse

from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov.graph import Graph, closed_classes
from ctnpl_sm.markov.linear.krylov import solve_batch, spectral_radius
from ctnpl_sm.markov.linear.plans import Plan
from ctnpl_sm.markov.linear.resolvent import BandedLU, Resolvent
from ctnpl_sm.markov.long_run import long_run_distribution, waiting_times


def cube(bits, on, off):
    """Independent switches: the graph on which sparse LU fills in."""
    origin = np.repeat(np.arange(2**bits), bits)
    graph = Graph(2**bits, origin, origin ^ np.tile(2 ** np.arange(bits), 2**bits))
    return graph.generator(np.where(graph.target > graph.origin, on, off))


def line(n, up, down):
    graph = Graph(n, np.r_[0 : n - 1, 1:n], np.r_[1:n, 0 : n - 1])
    return graph.generator(np.where(graph.target > graph.origin, up, down))


@pytest.mark.parametrize("q", [cube(4, 0.3, 0.8), cube(10, 0.3, 0.8), line(900, 1.0, 0.7)])
@pytest.mark.parametrize("transpose", [False, True])
def test_every_kind_of_solve_matches_a_dense_one(q, transpose, backend):
    n = q.shape[0]
    rhs = np.random.default_rng(0).normal(size=(n, 2, 3)) * [1e6, 1, 0]
    for player, shift in enumerate([0.05, 0.2]):
        found = Resolvent(q, shift).solve(rhs.reshape(-1, 3), transpose).reshape(rhs.shape)
        matrix = shift * np.eye(n) - q.toarray()
        expected = np.linalg.solve(matrix.T if transpose else matrix, rhs[:, player])
        np.testing.assert_allclose(found[:, player] / [1e6, 1, 1], expected / [1e6, 1, 1], atol=1e-8)


def test_product_spaces_are_iterated_and_lines_are_factored():
    assert not Resolvent(cube(10, 1.0, 1.0), 0.05).is_direct
    assert Resolvent(line(5000, 1.0, 1.0), 0.05).is_direct


def test_a_system_with_no_solution_is_reported():
    with pytest.raises(ConvergenceError, match="singular"):
        solve_batch(lambda v: v - v.mean(axis=0), np.arange(5.0)[:, None], 1e-10)


@pytest.mark.parametrize("bits", [3, 11])
def test_steady_state_of_independent_switches(bits, backend):
    n_on = np.array([bin(k).count("1") for k in range(2**bits)])
    expected = 0.2**n_on * 0.8 ** (bits - n_on)
    np.testing.assert_allclose(long_run_distribution(cube(bits, 0.1, 0.4)), expected, atol=1e-11)


def test_steady_state_of_a_long_queue_is_geometric():
    np.testing.assert_allclose(long_run_distribution(line(2000, 1.0, 2.0))[:30], 0.5 ** np.arange(1, 31))


def test_mass_drains_into_closed_classes_in_proportion_to_the_rates():
    graph = Graph(4, np.array([0, 0, 2, 3]), np.array([1, 2, 3, 2]))
    q = graph.generator(np.array([1.0, 3.0, 1.0, 2.0]))
    assert closed_classes(q)[0] == -1
    np.testing.assert_allclose(long_run_distribution(q, np.eye(4)[0]), [0, 0.25, 0.5, 0.25])
    assert graph.reachable(np.array([0, 1, 3, 2]), np.array([3, 2, 2, 0])).tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_waiting_times_add_up_along_a_path_and_are_infinite_off_it():
    q = Graph(4, np.array([0, 2, 2]), np.array([1, 1, 3])).generator(np.array([2.0, 1.0, 1.0]))
    np.testing.assert_allclose(waiting_times(q, np.array([0, 4.0, 0, 0])), [0.75, 0.25, np.inf, np.inf])


@pytest.mark.parametrize("size", [20, 300])
def test_spectral_radius_matches_dense_eigenvalues(size):
    matrix = np.random.default_rng(0).normal(size=(size, size)) + 0.5
    assert spectral_radius(matrix.dot, size) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max())


def ladders(n, dimensions, slip):
    """Firms that climb one rung at a time; with `slip`, all fall back together."""
    levels = np.indices([n] * dimensions).reshape(dimensions, -1)
    moved = [np.minimum(levels + step[:, None], n - 1) for step in np.eye(dimensions, dtype=int)]
    moved += [np.maximum(levels - 1, 0)] * slip
    target = np.concatenate([np.ravel_multi_index(rungs, [n] * dimensions) for rungs in moved])
    graph = Graph(n**dimensions, np.tile(np.arange(n**dimensions), len(moved)), target)
    return graph.generator(np.random.default_rng(0).uniform(0.1, 1, graph.n_edges))


def resets(n):
    graph = Graph(n, np.r_[0 : n - 1, 1:n], np.r_[1:n, np.zeros(n - 1, int)])
    return graph.generator(np.ones(graph.n_edges))


@pytest.mark.parametrize(
    ("q", "method"),
    [
        (ladders(30, 3, slip=True), "iterative"),
        (ladders(25, 3, slip=False), "ordered"),
        (ladders(40, 2, slip=False), "banded"),
        (sparse.block_diag([cube(4, 0.3, 0.8)] * 3000, format="csr"), "banded"),
        (resets(3000), "sparse"),
    ],
)
def test_the_method_follows_the_fill_and_solves_the_system(q, method, backend):
    resolvent, rhs = (
        Resolvent(q, 0.05),
        np.random.default_rng(0).normal(size=(q.shape[0], 19 if method == "banded" else 1)),
    )
    assert resolvent.method == method
    for matrix, transpose in ((q, False), (q.T, True)):
        found = resolvent.solve(rhs, transpose)
        np.testing.assert_allclose(0.05 * found - matrix @ found, rhs, atol=1e-7)


def test_a_banded_system_that_needs_pivots(backend):
    rng = np.random.default_rng(0)
    matrix = sparse.diags_array([rng.normal(size=60 - abs(k)) for k in (-3, -1, 2)], offsets=[-3, -1, 2], format="csr")
    rhs, shift = rng.normal(size=(60, 2)), 0.01 * rng.normal(size=60)
    found = BandedLU(matrix, shift, Plan(matrix).band).solve(rhs)
    np.testing.assert_allclose(found, np.linalg.solve(np.diag(shift) - matrix.toarray(), rhs), rtol=1e-6)
