import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import ctnpl_sm as ct
from tests import samples
from tests.reference import differences
from tests.samples import duopoly, population


@pytest.fixture(scope="module")
def results():
    return ct.NPL(samples.model("snapshots", 500)).fit()


def firms(equilibrium):
    return equilibrium.stationary_distribution.to_numpy() @ equilibrium.game.states.filter(like="firm").sum(axis=1)


@pytest.mark.parametrize("change", [{"EC": 3.0}, lambda p: {"EC": 3 * p["EC"]}])
def test_intervals_are_the_delta_method_through_both_equilibria(results, change):
    game = results.model.game

    def levels(theta):
        old = pd.Series(theta, game.param_names)
        before, after = (
            firms(ct.solve(game, p)) for p in (old, {**old, **(change(old) if callable(change) else change)})
        )
        return np.array([before, after, after - before])

    slopes = differences(levels, results.params.to_numpy())
    row = pickle.loads(pickle.dumps(results.counterfactual(change))).steady_state.loc["active firms"]
    np.testing.assert_allclose(row[["before", "after", "change"]], levels(results.params.to_numpy()), rtol=1e-7)
    np.testing.assert_allclose(
        row[["se_before", "se_after", "se"]],
        np.diag(slopes @ results.cov_params() @ slopes.T) ** 0.5,
        rtol=1e-4,
    )
    assert row["upper"] - row["change"] == pytest.approx(1.959964 * row["se"])


def test_values_passed_back_unchanged_keep_their_error(results):
    whole = results.counterfactual({**results.params, "EC": 3.0})
    pd.testing.assert_frame_equal(whole.steady_state, results.counterfactual({"EC": 3.0}).steady_state)


def test_paths_run_from_the_old_steady_state_to_the_new(results):
    change = results.counterfactual({"RN": 1.0}, statistics={"duopoly": "firm1 & firm2"})
    path, steady = change.paths([0, 1.5, 300]).loc["duopoly"], change.steady_state.loc["duopoly"]
    middle = change.before.stationary_distribution @ change.after.transition_matrix(1.5)
    np.testing.assert_allclose(path["after"], [steady["before"], middle.loc[:, 1, 1].sum(), steady["after"]])
    np.testing.assert_allclose(path["before"], steady["before"])
    np.testing.assert_allclose(path["se"].iloc[[0, 2]], [0, steady["se"]], atol=1e-7)
    assert change.paths([0], initial={"size": 1, "firm1": 1, "firm2": 1})["after"].item() == 1
    assert "duopoly" in str(change.summary())


def test_any_statistic_can_be_compared(results):
    change = results.counterfactual({"RN": 1.0})
    pd.testing.assert_series_equal(
        change.compare(ct.market_structure).loc["active firms"],
        change.steady_state.loc["active firms", :"upper"],
        rtol=1e-5,
    )


def other_firms(names):
    return ct.entry_exit_game(
        names,
        [ct.Ladder("size", [1, 2], 0.3, 0.3)],
        {f"FC{name[-1]}": f"player == '{name}'" for name in names} | {"RS": "size", "RN": "-log_rivals"},
        {"EC": "-1"},
    )


@pytest.mark.parametrize(
    ("game", "params"),
    [
        (duopoly(rate=0.05, move_rate=2.0, discount_rate=0.2), {}),
        (other_firms(["firm1"]), {}),
        (other_firms(["firm1", "firm2", "firm3"]), {"FC3": -0.4}),
    ],
)
def test_a_new_game_is_reached_continuously(results, game, params):
    change = results.counterfactual(params, game)
    expected = ct.solve(game, pd.Series({**results.params, **params})[game.param_names])
    assert change.continuous
    assert change.steady_state.loc["active firms", "after"] == pytest.approx(firms(expected))
    assert change.paths([400]).loc["active firms", "after"].item() == pytest.approx(firms(expected))


@pytest.mark.parametrize("branch", range(3))
def test_the_fitted_one_of_several_equilibria_is_followed(branch):
    game, params = ct.catalog.two_firm(2)
    truth = ct.find_equilibria(game, params, 30, seed=0)[branch]
    results = ct.NPL(population(ct.SnapshotModel, truth, game)).fit(truth, fixed={"SV": 0.1})
    stepwise = truth
    for cost in np.linspace(-0.6, -1.5, 30):
        stepwise = ct.solve(game, {**params, "EC": cost}, start=stepwise)
    np.testing.assert_allclose(results.counterfactual({"EC": -1.5}).after.ccp, stepwise.ccp, atol=1e-6)


def test_a_path_that_ends_at_a_fold_says_so():
    game, params = (
        duopoly(rate=None, profit={"FC1": "player == 'firm1'", "FC2": "player == 'firm2'", "RN": "-rivals"}),
        [2, 2, 4, 1],
    )
    truth = max(ct.find_equilibria(game, params, 30, seed=0), key=lambda e: e.ccp["firm1", "entry"].sum())
    results = ct.NPL(ct.SnapshotModel(truth.simulate_snapshots(5000, 2, seed=0), game)).fit(truth)
    with pytest.warns(ct.ConvergenceWarning, match="path breaks"):
        change = results.counterfactual({"FC1": 0.0})
    assert not change.continuous
    assert change.steady_state["se"].isna().all()
    assert "broken" in str(change.summary())
    edge = results.counterfactual({"FC1": (1 - 0.999 * change.reached) * results.params["FC1"]})
    assert edge.after.spectral_radius == pytest.approx(1, abs=0.05)


def test_fixed_traits_keep_the_samples_mix():
    kind, data, game = samples.sample("snapshots", 600, game=duopoly(rate=None))
    data = data[(data["size"] == 1) | (data["market"] < 200)]
    table = ct.NPL(kind(data, game)).fit().counterfactual({"EC": 2.0}).steady_state
    np.testing.assert_allclose(table.loc["size", ["before", "after"]], data["size"].mean())


def test_discrete_time():
    results = ct.NPL(samples.model("discrete", 300)).fit()
    change = results.counterfactual({"EC": 2.0})
    expected = firms(ct.solve(results.model.game, {**results.params, "EC": 2.0}))
    assert change.steady_state.loc["active firms", "after"] == pytest.approx(expected)
    assert change.paths([200]).loc["active firms", "after"].item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="whole number of periods"):
        change.paths([0.5])


@pytest.mark.parametrize("options", [{}, {"params": {"ec": 1}}, {"game": other_firms(["firm1", "firm3"])}])
def test_an_incomplete_change_is_refused(results, options):
    with pytest.raises(ValueError):
        results.counterfactual(**options)


@pytest.mark.parametrize("scheme", ["snapshots", "discrete"])
def test_discounted_totals_add_up_the_paths(scheme):
    results = ct.NPL(samples.model(scheme, 400)).fit()
    change = results.counterfactual({"EC": 2.0}, statistics={"n": "firm1 + firm2"})
    totals = change.discounted({"n": lambda s: s.firm1 + s.firm2, "one": "1"}, discount_rate=0.5)
    times = np.arange(60.0) if scheme == "discrete" else np.linspace(0, 40, 2001)
    paths = change.paths(times, "sample")[["before", "after"]].to_numpy().T
    if scheme == "discrete":
        expected = paths @ 1.5**-times
    else:
        expected = integrate.simpson(paths * np.exp(-0.5 * times), x=times)
    np.testing.assert_allclose(totals.loc["n", ["before", "after"]], expected, rtol=1e-6)
    assert totals.loc["one", "after"] == pytest.approx(3 if scheme == "discrete" else 2)
    assert totals.loc["one", "se"] < 1e-8 < totals.loc["n", "se"]


def test_firms_values_have_delta_method_errors():
    game = ct.anonymous_entry_game({"n": 4}, profit="rivals", entry="1", reentry=False)
    results = ct.NPL(ct.SnapshotModel(ct.solve(game, [0.1, -0.4, -1]).simulate_snapshots(500, 5, seed=0), game)).fit()
    table = results.counterfactual({"entry.Intercept": -2.0}).values({"n": 3})

    def change(params):
        return np.diff([ct.solve(game, [*params[:2], cost]).values.loc[3, "n"] for cost in (params[2], -2.0)])[0]

    slope = differences(change, results.params.to_numpy())
    expected = np.array([change(results.params.to_numpy()), np.sqrt(slope @ results.cov_params() @ slope)])
    assert list(table.index) == ["n", "all firms"]
    np.testing.assert_allclose(table[["change", "se"]], [expected, 3 * expected], rtol=1e-4)
