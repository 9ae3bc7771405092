"""The public policy operator, against the dense twins of random games."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import GAME, SNAPSHOTS, THETA, TRUTH, YEARLY, game
from tests.reference import CASES, RandomGame, differences


@pytest.mark.parametrize("case", CASES)
def test_the_operator_and_its_derivatives_are_the_dense_ones(case):
    twin = RandomGame(*case)
    ccp, theta = twin.random_ccp(), twin.params
    moves = tuple(np.array(list(twin.moves()))[:, :3].T)
    response = ct.best_response(twin.game, theta, twin.table(ccp))
    np.testing.assert_allclose(response.ccp, twin.table(twin.psi(theta, ccp)), atol=1e-11)
    np.testing.assert_allclose(response.values, twin.values(theta, ccp), atol=1e-9)
    labels = [(*twin.states[k], twin.players[i], twin.actions[j]) for k, i, j, _ in twin.moves()]
    assert response.d_params.index.tolist() == labels

    by_params = differences(lambda x: twin.psi(pd.Series(x, theta.index), ccp)[moves], theta.to_numpy())
    np.testing.assert_allclose(response.d_params, by_params, atol=1e-7)

    def along(change):
        other = ccp.copy()
        other[moves] += change
        return twin.psi(theta, other)[moves]

    directions = twin.rng.normal(size=(len(labels), 3))
    by_ccp = differences(lambda x: along(directions @ x), np.zeros(3), 1e-6)
    np.testing.assert_allclose(response.d_ccp @ directions, by_ccp, atol=1e-6)
    np.testing.assert_allclose(response.d_ccp @ directions[:, 0], by_ccp[:, 0], atol=1e-6)
    np.testing.assert_allclose((response.d_ccp.T @ directions).T @ directions, directions.T @ by_ccp, atol=1e-5)


@pytest.mark.parametrize("one", [GAME, YEARLY])
def test_an_equilibrium_is_a_fixed_point_with_the_radius_that_it_reports(one):
    equilibrium = ct.solve(one, THETA)
    response = ct.best_response(one, THETA, equilibrium.ccp)
    pd.testing.assert_frame_equal(response.ccp, equilibrium.ccp, atol=1e-10)
    pd.testing.assert_frame_equal(response.values, equilibrium.values, atol=1e-8)
    radius = np.abs(np.linalg.eigvals(response.d_ccp @ np.eye(len(response.moves)))).max()
    assert radius == pytest.approx(equilibrium.spectral_radius, abs=1e-6)


def test_markets_that_share_their_moves_are_labelled_by_the_first():
    markets = pd.DataFrame({"x": [1.0, 0.0, 1.0]}, pd.Index(["p", "q", "r"], name="market"))
    one, theta = game("size + rivals + x", markets=markets), [-0.8, 0.5, -0.5, 0.3, -2.0]
    ccp = ct.solve(one, theta).ccp
    slopes = ct.best_response(one, theta, ccp).d_params
    assert set(slopes.index.get_level_values("market")) == {"p", "q"}
    assert (slopes.loc["q", "profit.x"] == 0).all()
    assert (slopes.loc["p", "profit.x"] != 0).all()


def test_the_papers_algorithm_written_by_a_user_gives_npl():
    model = ct.SnapshotModel(SNAPSHOTS, GAME)
    ccp = model.ccp
    for _ in range(12):
        params = model.with_ccp(ccp).fit(method="bfgs").params
        ccp = ct.best_response(GAME, params, ccp).ccp
    np.testing.assert_allclose(params, ct.NPL(model).fit(tol=1e-10).params, atol=1e-6)


def test_games_whose_play_fits_no_table_are_refused():
    dated = game(deadline=ct.Deadline(5.0))
    for one, reason in ((dated, "deadline"), (game(approximate=True), "approximate")):
        with pytest.raises(ct.SpecificationError, match=f"best_response.*{reason}"):
            ct.best_response(one, THETA, TRUTH.ccp)
