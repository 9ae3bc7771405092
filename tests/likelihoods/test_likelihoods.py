import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests import samples
from tests.reference import CASES, RandomGame, differences


def build(case, events):
    """An unbalanced panel with unequal gaps or censored spells, at beliefs that are no equilibrium."""
    twin = RandomGame(*case)
    equilibrium, ccp = ct.solve(twin.game, twin.params), twin.random_ccp()
    if events:
        panel = equilibrium.simulate_events(8, horizon=4.0, seed=0)
    else:
        panel = equilibrium.simulate_snapshots(8, 12, delta=0.3, seed=0).sample(frac=0.5, random_state=0)
    return (
        twin,
        ccp,
        panel,
        (ct.EventModel if events else ct.SnapshotModel)(panel, twin.game, ccp=twin.table(ccp)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("events", [False, True])
def test_the_likelihood_matches_the_dense_twin_and_its_derivatives_match_differences(case, events, backend):
    twin, ccp, panel, model = build(case, events)
    expected, theta = twin.loglikeobs(twin.params, ccp, panel, events), twin.params.to_numpy()
    assert model.nobs == len(expected)
    np.testing.assert_allclose(model.loglikeobs(twin.params), expected, rtol=1e-9)
    assert model.loglike(theta) == pytest.approx(expected.sum(), rel=1e-11)
    scores = differences(model.loglikeobs, theta)
    np.testing.assert_allclose(model.score_obs(theta), scores, atol=1e-6)
    np.testing.assert_allclose(model.score(theta), scores.sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(model.information(theta), scores.T @ scores, atol=1e-4)
    np.testing.assert_allclose(model.hessian(theta), differences(model.score, theta), rtol=1e-5, atol=1e-4)


def test_the_compiled_and_numpy_paths_agree(monkeypatch):
    pytest.importorskip("numba")
    twin, _, _, model = build(CASES[3], events=False)
    both = []
    for disabled in "01":
        monkeypatch.setenv("CTNPL_NO_NUMBA", disabled)
        both.append(np.r_[model.loglike(twin.params), model.score(twin.params), model.score_obs(twin.params).ravel()])
    np.testing.assert_allclose(*both, rtol=1e-9, atol=1e-11)


def test_the_discrete_likelihood_sums_the_choices_log_probabilities():
    _, panel, game = samples.sample("discrete", 20)
    equilibrium, theta = ct.solve(game, samples.DUOPOLY), np.array(list(samples.DUOPOLY.values()))
    model, firms = ct.DiscreteTimeModel(panel, game, ccp=equilibrium), ["firm1", "firm2"]
    before = panel.groupby("market")[firms].shift().dropna().astype(int)
    now = panel.loc[before.index]
    switch = samples.switching(equilibrium)[(now["size"] - 1) * 4 + before @ [2, 1]]
    expected = np.log(np.where(now[firms] != before, switch, 1 - switch)).sum(axis=1)
    np.testing.assert_allclose(model.loglikeobs(theta), expected)
    np.testing.assert_allclose(model.score_obs(theta), differences(model.loglikeobs, theta), atol=1e-7)
    np.testing.assert_allclose(model.score(theta), differences(model.loglike, theta), atol=1e-6)


def test_two_moves_at_one_time_sum_over_their_orders():
    game = ct.entry_exit_game(["a", "b"], profit="rivals", entry="1")
    truth = ct.solve(game, [0.3, -0.8, -1.0])
    rows = pd.DataFrame({"market": 0, "time": [0, 1.5, 2], "a": [0, 1, 1], "b": [0, 1, 1]})
    model, q = ct.EventModel(rows, game, ties="any", ccp=truth), truth.intensity_matrix.toarray()
    expected = 1.5 * q[0, 0] + np.log(q[0, 1] * q[1, 3] + q[0, 2] * q[2, 3]) + 0.5 * q[3, 3]
    assert model.loglike(truth.params) == pytest.approx(expected)
    slopes = differences(lambda theta: np.array([model.loglike(theta)]), truth.params.to_numpy())
    np.testing.assert_allclose(model.score(truth.params), slopes[0], rtol=1e-5)


def test_a_sample_of_the_edges_gives_nearly_the_information_of_all(monkeypatch):
    game, params = ct.catalog.five_firm(2)
    truth = ct.solve(game, params)
    events = truth.simulate_events(60, n_events=5, seed=0)
    whole = ct.EventModel(events, game, ccp=truth).point(params).information
    monkeypatch.setattr("ctnpl_sm.likelihoods.seen.events._ENOUGH_EDGES", 100)
    point = ct.EventModel(events, game, ccp=truth).point(params)
    assert len(point.likelihood.at_risk[0]) < 0.6 * np.count_nonzero(
        point.likelihood.counts[game.primitives.graph.origin]
    )
    np.testing.assert_allclose(np.diag(point.information), np.diag(whole), rtol=0.35)
