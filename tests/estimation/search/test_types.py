"""Fits with hidden types: the search, its diagnoses, and what the results then say."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from benchmarks import random_games
from examples import warehouse_clubs

FIRMS, TRUTH = ["a", "b"], [-1.5, 0.5, -1.2, 1.5, -2.0]


def typed_game(n_types=2, *rates, firms=FIRMS, profit="size + rivals"):
    size = ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2)
    if n_types == 1:
        return ct.entry_exit_game(firms, [size], profit, "1")
    term = " + type" if n_types == 2 else " + C(type)"
    return ct.entry_exit_game(firms, [size, ct.Ladder("type", range(n_types), *rates)], profit + term, "1")


def first_rows(truth, n_markets, seed):
    """Draw from each type's steady state, with 40% of the high type."""
    states = truth.game.states
    start = pd.Series(np.where(states["type"] == 1, 0.4, 0.6), truth.ccp.index)
    weights = (start @ truth.transition_matrix(200)).to_numpy()
    return states.sample(n_markets, replace=True, weights=weights, random_state=seed).reset_index(drop=True)


@pytest.fixture(scope="module")
def data():
    truth = ct.solve(typed_game(), TRUTH)
    return truth.simulate_snapshots(600, 8, seed=0, initial=first_rows(truth, 600, 0))


@pytest.fixture(scope="module")
def results(data):
    return ct.MLE(ct.SnapshotModel(data.drop(columns="type"), typed_game(), hidden=["type"])).fit()


@pytest.fixture(scope="module")
def one_type():
    return ct.solve(typed_game(1), [-1.0, 0.5, -1.2, -2.0])


def covers(results, truth, reach=3.5):
    return (np.abs(results.params.iloc[: len(truth)] - truth) < reach * results.bse.iloc[: len(truth)]).all()


@pytest.mark.parametrize(
    ("initial", "payoffs", "odds", "llf"),
    [
        ("steady", [-1.6437, -1.5180, -1.4108, 0.5334, -1.1736, 1.0250, -1.9032], [-0.3658], -31622.458),
        (
            "size + I(a + b + c)",
            [-1.6195, -1.4885, -1.3835, 0.5216, -1.0882, 0.9668, -1.9205],
            [-0.982, -0.636, 2.004],
            -25868.568,
        ),
    ],
)
def test_the_two_type_sample(data_folder, initial, payoffs, odds, llf):
    game = typed_game(firms=list("abc"), profit="0 + C(player) + size + log_rivals")
    panel = pd.read_csv(data_folder / "two_types_sample.csv")
    found = ct.MLE(ct.SnapshotModel(panel, game, hidden=["type"], initial=initial)).fit()
    np.testing.assert_allclose(found.params.iloc[:7], payoffs, atol=2e-4)
    np.testing.assert_allclose([*found.params.iloc[7:], found.llf], [*odds, llf], atol=1e-3)


@pytest.mark.slow
def test_the_clubs_with_two_types(data_folder):
    panel = pd.read_csv(data_folder / "clubstore_county.csv")
    model = warehouse_clubs.typed_model(panel)
    mle, npl = ct.MLE(model).fit(cov_type="hessian"), ct.NPL(model).fit()
    order = ["FC1", "FC2", "FC3", "RS", "RN", "EC", "shift"]
    np.testing.assert_allclose(
        mle.params[order], [-0.8312, -0.8269, -0.8805, 0.1043, 0.3685, 7.6757, 0.8126], atol=5e-4
    )
    np.testing.assert_allclose(mle.bse[order], [0.1623, 0.1633, 0.1623, 0.0143, 0.0459, 0.1478, 0.1568], atol=5e-4)
    np.testing.assert_allclose(mle.params.iloc[7:], [-5.758, 1.318, 8.101], atol=5e-3)
    np.testing.assert_allclose(mle.bse.iloc[7:], [0.786, 0.244, 2.273], atol=5e-3)
    np.testing.assert_allclose(
        npl.params[order], [-0.8531, -0.8459, -0.9009, 0.1137, 0.3983, 7.6654, 0.8046], atol=5e-4
    )
    assert (mle.llf, npl.llf) == pytest.approx((-2430.809, -2431.270), abs=1e-3)


def test_types_are_found_and_placed(data, results):
    assert results.converged
    assert covers(results, TRUTH)
    truth = data.groupby("market")["type"].first()
    np.testing.assert_allclose(results.posterior.sum(axis=1), 1)
    assert ((results.posterior[1] > 0.5) == truth).mean() > 0.85
    share, se = results.type_shares.loc[1]
    assert share == pytest.approx(results.posterior[1].mean())
    assert abs(share - 0.4) < 3 * se < 0.15
    assert results.bic == pytest.approx(-2 * results.llf + np.log(600) * len(results.params))


@pytest.mark.parametrize("scheme", ["two-step", "events", "discrete"])
def test_every_scheme_finds_the_types(scheme):
    game = typed_game()
    if scheme == "discrete":
        sizes = [[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]]
        game = ct.DiscreteTimeGame(game, 0.95, {"size": sizes, "type": np.eye(2)})
    truth = ct.solve(game, TRUTH)
    first = first_rows(truth, 600, 1)
    if scheme == "events":
        data, kind = truth.simulate_events(600, horizon=7, seed=1, initial=first), ct.EventModel
    else:
        data = truth.simulate_snapshots(600, 8, seed=1, initial=first)
        kind = ct.DiscreteTimeModel if scheme == "discrete" else ct.SnapshotModel
    model = kind(data.drop(columns="type"), game, hidden=["type"])
    found = model.fit() if scheme == "two-step" else ct.NPL(model).fit()
    assert found.converged
    assert covers(found, TRUTH)
    assert found.bse["profit.type"] < 0.4


def test_a_moving_hidden_demand_is_recovered():
    game, params = typed_game(2, ct.Rate("up", 0.2), ct.Rate("down", 0.2)), [-2.0, 0.5, -1.2, 2.5, -2.0, 0.06, 0.1]
    data = ct.solve(game, params).simulate_snapshots(500, 20, seed=2)
    found = ct.NPL(ct.SnapshotModel(data.drop(columns="type"), game, hidden=["type"], initial="steady")).fit()
    assert found.converged
    assert covers(found, params)
    assert (found.bse < 0.4 * np.abs(params)).all()
    assert found.posterior.index.names == ["market", "time"]
    assert np.corrcoef(found.posterior[1], data["type"])[0, 1] > 0.6


@pytest.mark.slow
def test_types_may_differ_in_a_rate_alone():
    kinds = [ct.Ladder("size", [1, 2], 0.2, 0.2), ct.Ladder("type", [0, 1])]
    game = ct.entry_exit_game(FIRMS, kinds, "size + rivals", "1", move_rate=ct.Rate("lam", 1.0, by="type"))
    params = [-0.5, 0.5, -0.5, -1.0, 0.3, 2.0]
    first = game.states.sample(500, replace=True, random_state=0).reset_index(drop=True)
    data = ct.solve(game, params).simulate_events(500, horizon=10, seed=0, initial=first)
    found = ct.NPL(ct.EventModel(data.drop(columns="type"), game, hidden=["type"], initial="1")).fit()
    assert covers(found, params)


def test_blanks_in_a_first_row_are_covered(one_type):
    data = one_type.simulate_snapshots(500, 6, seed=3)
    columns = ["size", *FIRMS]
    data[columns] = data[columns].mask(np.random.default_rng(0).random((len(data), 3)) < 0.2)
    found = ct.NPL(ct.SnapshotModel(data, one_type.game, missing="integrate")).fit()
    assert covers(found, one_type.params)
    assert found.bootstrap(3, seed=0, kind="parametric", progress=False).params.notna().all().all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["market", "parametric"])
def test_draws_keep_the_order_of_the_types(data, kind):
    found = ct.NPL(ct.SnapshotModel(data.drop(columns="type"), typed_game(), hidden=["type"])).fit()
    draws = found.bootstrap(12, seed=0, kind=kind, progress=False)
    assert (draws.params["profit.type"] > 0.8).all()
    assert 0.4 < draws.bse["profit.type"] / found.bse["profit.type"] < 2


def test_too_many_types_are_diagnosed(one_type):
    data = one_type.simulate_snapshots(400, 8, seed=4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ct.NPL(ct.SnapshotModel(data, typed_game(), hidden=["type"])).fit()
    assert any("not support" in str(warning.message) or "more types" in str(warning.message) for warning in caught)


def test_short_histories_are_diagnosed(data):
    with pytest.warns(Warning, match="too short|not support|another peak") as caught:
        ct.NPL(ct.SnapshotModel(data[data["time"] < 2].drop(columns="type"), typed_game(), hidden=["type"])).fit()
    assert any("too short" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_number_of_types_is_tested_by_a_bootstrap(data, results):
    restricted = ct.MLE(ct.SnapshotModel(data.drop(columns="type"), typed_game(1))).fit()
    with pytest.raises(ValueError, match="compare_bootstrap_test"):
        results.compare_lr_test(restricted)
    test = results.compare_bootstrap_test(restricted, n=4, seed=0, progress=False)
    assert test.statistic == pytest.approx(2 * (results.llf - restricted.llf))
    assert test.pvalue == pytest.approx(1 / 5)
    assert (test.draws < 30).all()
    assert results.bic_markets < restricted.bic_markets
    assert any("hidden=" in note for note in restricted.notes)


def test_the_persistence_note_fires_on_the_two_type_sample(data_folder):
    game = typed_game(1, firms=list("abc"), profit="0 + C(player) + size + log_rivals")
    found = ct.NPL(ct.SnapshotModel(pd.read_csv(data_folder / "two_types_sample.csv"), game)).fit()
    assert "hidden=" in str(found.summary())


def test_the_persistence_note_is_rare_with_one_type(one_type):
    fits = (
        ct.NPL(ct.SnapshotModel(one_type.simulate_snapshots(200, 6, seed=n), one_type.game)).fit() for n in range(40)
    )
    assert sum(any("hidden=" in note for note in found.notes) for found in fits) <= 2


def test_predictions_average_over_the_posterior(data, results):
    last, equilibrium = data.groupby("market").tail(1), results.equilibrium
    states, p = equilibrium.game.states, equilibrium.transition_matrix(2.0)
    ahead = p @ states["a"].to_numpy()
    given = [ahead.loc[pd.MultiIndex.from_frame(last.assign(type=z)[list(states)])].to_numpy() for z in (0, 1)]
    expected = (results.posterior.to_numpy().T * given).sum(axis=0)
    np.testing.assert_allclose(results.predict(horizon=2.0)["a"], expected, atol=1e-6)
    np.testing.assert_allclose(results.predict(last.drop(columns="type"), horizon=2.0)["a"], expected, atol=1e-6)


def test_hazards_tables_and_counterfactuals_average_over_the_types(results):
    apart = pd.DataFrame(results.equilibrium.hazards.to_numpy()).groupby(
        [typed_game().states[c].to_numpy() for c in ["size", *FIRMS]]
    )
    assert results.hazards.index.names == ["size", *FIRMS]
    averaged = results.hazards.to_numpy()
    assert ((averaged >= apart.min().to_numpy() - 1e-12) & (averaged <= apart.max().to_numpy() + 1e-12)).all()
    table = results.fit_table()
    assert "type" not in table.index.get_level_values(0)
    np.testing.assert_allclose(table["fitted"], table["observed"], rtol=0.15)
    change = results.counterfactual({"entry.Intercept": -1.0}, statistics={"high": "type", "n": "a + b"})
    assert change.steady_state.loc["high"].iloc[:2].tolist() == pytest.approx([results.type_shares.loc[1, "share"]] * 2)
    ct.plots.hazards(results, by="size")
    ct.plots.fit(results)
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_fit_with_types_is_saved_whole(results, remove_data):
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    file.seek(0)
    loaded = ct.load(file)
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_frame_equal(loaded.type_shares, results.type_shares)
    if not remove_data:
        pd.testing.assert_frame_equal(loaded.posterior, results.posterior)
        pd.testing.assert_frame_equal(loaded.predict(), results.predict())


def test_the_estimates_can_be_passed_back_with_their_first_row_logit(results):
    np.testing.assert_allclose(ct.solve(results.model.game, results.params).ccp, results.equilibrium.ccp, atol=1e-7)
    changed = results.params.copy()
    changed["profit.rivals"] = 0.0
    expected = results.counterfactual({"profit.rivals": 0.0}).steady_state
    pd.testing.assert_frame_equal(results.counterfactual(changed).steady_state, expected)
    with pytest.raises(ct.SpecificationError, match="keep the posterior"):
        results.counterfactual({"initial.type[1].Intercept": 0.0})


def test_a_fits_market_structure_has_the_samples_mix_of_types(results):
    pure = [ct.market_structure(results.equilibrium, initial={"size": 1, "type": z, "a": 0, "b": 0}) for z in (0, 1)]
    expected = results.type_shares["share"].to_numpy() @ [one["active firms"] for one in pure]
    assert ct.market_structure(results)["active firms"] == pytest.approx(expected)


@pytest.mark.slow
def test_log_odds_that_ran_off_on_a_wrong_branch_are_estimated_on_the_right_one():
    model, _, truth, _ = random_games.draw_model(10113)
    results = ct.NPL(model).fit(intervals="wald")
    assert results.converged and (results.bse > 0).all()
    assert ((results.params - random_games.as_labelled(truth, [])).abs() < 3 * results.bse).all()


@pytest.mark.slow
def test_the_better_type_comes_second_even_if_its_refit_fails(monkeypatch):
    def fail(*arguments):
        raise ct.ConvergenceError

    monkeypatch.setattr("ctnpl_sm.estimation.hidden.ordering._mirror_start", fail)
    monkeypatch.setattr("ctnpl_sm.estimation.hidden.ordering.relabelled_start", fail)
    assert ct.NPL(random_games.draw_model(10484)[0]).fit(intervals="wald").params["RH"] > 0
