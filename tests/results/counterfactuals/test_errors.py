"""A counterfactual's percentages, its joint covariance and its bootstrap."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.forecasts import exact
from tests import samples
from tests.reference import differences


def policy(params):
    return {"EC": 2 * params["EC"], "RN": params["RN"] - 1}


@pytest.fixture(scope="module")
def results():
    return ct.NPL(samples.model("events", 1500)).fit()


@pytest.fixture(scope="module")
def change(results):
    return results.counterfactual(policy)


def means(results, theta):
    """The steady-state means of the first firm and of both, before and after, from equilibria solved afresh."""
    game, old = results.model.game, pd.Series(theta, results.params.index)
    columns = np.column_stack([game.states["firm1"], game.states["firm1"] + game.states["firm2"]])
    return [ct.solve(game, p).stationary_distribution.to_numpy() @ columns for p in (old, {**old, **policy(old)})]


def covariance(results, function):
    slopes = differences(lambda theta: function(*means(results, theta)), results.params.to_numpy())
    return slopes @ results.cov_params().to_numpy() @ slopes.T


ROWS = ["firm1", "active firms"]


def test_percentages_have_their_own_errors(results, change):
    def percent(before, after):
        return 100 * (after / before - 1)

    table = change.steady_state.loc[ROWS]
    np.testing.assert_allclose(table["percent"], percent(*means(results, results.params)), rtol=1e-6)
    np.testing.assert_allclose(table["percent_se"] ** 2, np.diag(covariance(results, percent)), rtol=1e-3)
    ratio, lowest = (100 + table[name] for name in ("percent", "percent_lower"))
    np.testing.assert_allclose(np.log(ratio / lowest), 1.959964 * table["percent_se"] / ratio)
    np.testing.assert_allclose(change.paths([400])["percent_se"], change.steady_state["percent_se"], atol=1e-5)


def test_the_joint_covariance(results, change):
    expected = covariance(results, lambda before, after: after - before)
    np.testing.assert_allclose(change.cov().loc[ROWS, ROWS], expected, rtol=1e-3)
    np.testing.assert_allclose(np.diag(change.cov([1, 2])), change.paths([1, 2])["se"] ** 2, atol=1e-12)


def test_a_function_of_both_equilibria(results, change):
    def first(equilibrium):
        return equilibrium.stationary_distribution.to_numpy() @ equilibrium.game.states["firm1"]

    row = change.compare(lambda before, after: first(after) * first(before)).iloc[0]
    assert row["estimate"] == pytest.approx(np.multiply(*means(results, results.params))[0])
    assert row["se"] ** 2 == pytest.approx(covariance(results, np.multiply)[0, 0], rel=1e-3)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_delta_method(change):
    drawn = change.bootstrap(120, seed=0, progress=False)
    assert (drawn.n_failed, list(drawn.draws)) == (0, list(change.steady_state.index))
    np.testing.assert_allclose(drawn.bse[ROWS], change.steady_state.loc[ROWS, "se"], rtol=0.2)


def test_a_draw_whose_equilibrium_fails_is_counted(change, monkeypatch):
    follow, calls = exact.continue_to, iter(range(99))
    monkeypatch.setattr(exact, "continue_to", lambda *args: (0.5, None) if next(calls) == 3 else follow(*args))
    with pytest.warns(ct.ConvergenceWarning, match="1 of 4"):
        drawn = change.bootstrap(4, seed=0, progress=False)
    assert (drawn.n_failed, len(drawn.draws.dropna())) == (1, 3)
    assert "after the change ceases to exist" in drawn.failures.item()
