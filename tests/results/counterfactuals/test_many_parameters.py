"""Policies that share the delta method's steps among dummies, and that put off what only a summary needs."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.forecasts import normalization
from ctnpl_sm.forecasts.errors.colouring import Colouring
from tests.reference import differences

TOWNS = pd.DataFrame({"region": np.arange(600) % 15, "x": np.arange(600) % 2})
GAME = ct.entry_exit_game(["a", "b"], profit="x + rivals + C(region)", entry="1", markets=TOWNS)


@pytest.fixture(scope="module")
def results():
    truth = pd.Series(np.random.default_rng(0).normal(0, 0.2, len(GAME.param_names)), GAME.param_names)
    truth[["profit.rivals", "entry.Intercept"]] = -0.5, -2.0
    return ct.NPL(ct.SnapshotModel(ct.solve(GAME, truth).simulate_snapshots(600, 5, seed=0), GAME)).fit()


def cheaper_entry(params):
    return {"entry.Intercept": 0.8 * params["entry.Intercept"]}


def like_another_region(params):
    return {"profit.C(region)[T.1]": params["profit.C(region)[T.2]"] ** 2}


@pytest.mark.slow
def test_the_errors_with_dummies_are_those_of_solving_again(results):
    def change(vector):
        params = pd.Series(vector, results.params.index)
        old, new = (ct.solve(GAME, values).ccp for values in (params, dict(params) | cheaper_entry(params)))
        # Each firm's chain is two states by the other's, so the steady state comes from a small dense solve.
        means = []
        for ccp in (old, new):
            a, b = ccp.to_numpy().reshape(600, 4, 2, -1).sum(axis=3).transpose(2, 0, 1)
            rates, state = np.zeros((600, 4, 4)), np.arange(4)
            rates[:, state, state ^ 2], rates[:, state, state ^ 1], rates[:, state, state] = a, b, -a - b
            rates[:, :, 0] = 1.0
            means.append(np.linalg.inv(rates)[:, 0, 2:].sum(axis=1).mean())
        return np.diff(means)

    slopes = differences(change, results.params.to_numpy())[0]
    expected = np.sqrt(slopes @ results.cov_params().to_numpy() @ slopes)
    assert results.counterfactual(cheaper_entry).steady_state.loc["a", "se"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("change", [cheaper_entry, like_another_region])
def test_shared_steps_give_the_errors_of_separate_ones(results, change, monkeypatch):
    def tables():
        policy = results.counterfactual(change, statistics={"in": ct.Count("entry")})
        return policy.steady_state, policy.paths([1, 4], by="x")

    colourings, colour = [], Colouring.of
    monkeypatch.setattr(Colouring, "of", lambda *given: colourings.append(colour(*given)) or colourings[-1])
    shared = tables()
    assert len(colourings[0].steps) <= 2 * 6
    monkeypatch.setattr(Colouring, "of", lambda *given: None)
    for table, expected in zip(shared, tables(), strict=True):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-4, atol=1e-9)


def test_the_second_normalization_waits_for_a_summary_or_a_pickle(results, monkeypatch):
    solved, forecast_of = [], normalization.forecast_of
    monkeypatch.setattr(normalization, "forecast_of", lambda *given: solved.append(1) or forecast_of(*given))
    policy = results.counterfactual(cheaper_entry, forbid={"entry": "(x == 1) & (player == 'a')"})
    assert policy.depends_on_normalization
    assert not solved
    copy = pickle.loads(pickle.dumps(policy))
    assert solved == [1]
    assert "otherwise" in str(copy.summary())
    again = results.counterfactual(cheaper_entry, forbid={"entry": "(x == 1) & (player == 'a')"})
    assert str(copy.summary()) == str(again.summary())
