"""Chains with several outlets, in an industry that only grows."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import ctnpl_sm as ct
from tests.reference import differences

THETA = [-0.07, -0.015, -0.02]


def chains(cap=8, **options):
    profit = {"FC": "outlets", "SQ": "outlets ** 2", "RN": "outlets * rivals"}
    return ct.entry_exit_game(["a", "b"], profit=profit, max_outlets=cap, **{"reversible": False} | options)


TRUTH = ct.solve(chains(), THETA)
EVENTS = TRUTH.simulate_events(1500, horizon=6, seed=0, initial={"a": 0, "b": 0})
PANEL = TRUTH.simulate_snapshots(1500, 7, seed=0, initial={"a": 0, "b": 0})


@pytest.fixture(scope="module")
def results():
    return ct.NPL(ct.SnapshotModel(PANEL, chains())).fit()


def test_one_chain_matches_working_back_from_the_cap():
    def bellman(value, outlets, above):
        return 0.2 * outlets + np.logaddexp(0, above - value - 2) - 0.05 * value

    value, expected = 0.2 * 3 / 0.05, []
    for outlets in (2, 1, 0):
        above = value
        value = optimize.brentq(bellman, -99, 99, (outlets, above))
        expected.insert(0, special.expit(above - value - 2))
    game = ct.entry_exit_game(["a"], profit="0 + outlets", entry="1", max_outlets=3, reversible=False)
    np.testing.assert_allclose(ct.solve(game, [0.2, -2]).ccp["a", "entry"], [*expected, 0])


def test_a_users_own_outlets_wins():
    game = ct.entry_exit_game(["a"], profit="0 + outlets", features=lambda s, player: {"outlets": 2 * s.a})
    pd.testing.assert_frame_equal(ct.solve(game, [0.5]).ccp, ct.solve(ct.entry_exit_game(["a"], profit="1"), [1]).ccp)


def test_a_growing_industry_is_described_by_paths_from_its_markets(results):
    change = results.counterfactual(lambda p: {"FC": 0.9 * p["FC"]})
    text = " ".join(str(change.summary()).split())
    assert "absorbing" in text
    path, last = change.paths([0, 4]).loc["all outlets"], PANEL.groupby("market").tail(1)
    assert path.loc[0, "before"] == pytest.approx((last["a"] + last["b"]).mean())
    assert path.loc[4, "before"] == pytest.approx(results.predict(horizon=4).sum(axis=1).mean())
    assert path.loc[4, "lower"] > 0
    assert f"{path.loc[0, 'before']:.4f}" in text
    with pytest.warns(ct.InferenceWarning, match="absorbing"):
        assert change.steady_state.loc["all outlets", "se"] == 0


def test_a_near_cap_and_a_lack_of_exits_are_named():
    with pytest.warns(ct.InferenceWarning, match="raise max_outlets"):
        ct.NPL(
            ct.SnapshotModel(
                PANEL.clip(upper=pd.Series({"market": 9999, "time": 9, "a": 2, "b": 2}), axis=1), chains(2)
            )
        ).fit(fixed={"SQ": 0})
    game = ct.entry_exit_game(["a", "b"], profit="1", entry="1")
    with pytest.warns(ct.ConvergenceWarning, match="reversible=False"):
        ct.NPL(ct.SnapshotModel(PANEL.assign(a=PANEL["a"] > 0, b=PANEL["b"] > 0), game)).fit()


def test_counts_in_the_converters_and_in_market_structure():
    opened = [EVENTS[EVENTS.groupby("market")[firm].diff() > 0].assign(firm=firm) for firm in "ab"]
    stores = pd.concat(opened)[["market", "firm", "time"]].rename(columns={"time": "opened"})
    options = {"closed": None, "states": pd.DataFrame({"market": range(1500)}), "counts": True}
    pd.testing.assert_frame_equal(ct.events_from_dates(stores, 0, 6, **options), EVENTS)
    yearly = ct.snapshots_from_dates(stores, range(7), **options)
    rows = stores.merge(pd.DataFrame({"time": range(7)}), how="cross").query("opened <= time")
    pd.testing.assert_frame_equal(
        ct.snapshots_from_rows(rows, states=options["states"], periods=range(7), counts=True), yearly
    )
    structure = ct.market_structure(yearly, ["a", "b"])
    assert structure[["entrants", "exits", "mean of a"]].tolist() == pytest.approx(
        [len(stores) / 9000, 0, yearly["a"].mean()]
    )


def test_ties_are_summed_over_their_orders():
    rows = pd.DataFrame({"market": 1, "time": [0, 2, 2, 3], "a": [0, 1, 2, 2], "b": [0, 0, 1, 1]})
    with pytest.raises(ct.DataError, match="ties='any'"):
        ct.EventModel(rows, chains())
    model = ct.EventModel(rows, chains(), ccp=TRUTH, ties="any")
    rate = TRUTH.hazards.droplevel("action", axis=1)
    orders = sum(
        np.prod([rate.loc[(order[:n].count("a"), order[:n].count("b")), firm] for n, firm in enumerate(order)])
        for order in ("aab", "aba", "baa")
    )
    assert model.loglike(THETA) == pytest.approx(np.log(orders) - 2 * rate.loc[0, 0].sum() - rate.loc[2, 1].sum())
    np.testing.assert_allclose(
        model.score_obs(THETA), differences(model.loglikeobs, np.array(THETA)), atol=1e-4, rtol=1e-5
    )
    np.testing.assert_allclose(model.score(THETA), model.score_obs(THETA).sum(axis=0))


def test_monthly_dates_give_nearly_the_exact_fit():
    exact = ct.NPL(ct.EventModel(EVENTS, chains())).fit()
    rounded = ct.NPL(ct.EventModel(EVENTS.assign(time=np.ceil(EVENTS["time"] * 12) / 12), chains(), ties="any")).fit()
    assert ((rounded.params - exact.params).abs() < exact.bse).all()
    assert "Timestamps with several changes" in str(rounded.summary())


def test_several_openings_in_one_period():
    with pytest.raises(ct.DataError, match="max_repeats"):
        ct.DiscreteTimeModel(PANEL, ct.DiscreteTimeGame(chains()))
    game = ct.DiscreteTimeGame(
        ct.entry_exit_game(["a"], profit="0 + outlets", entry="0 + I(1 + outlets)", max_outlets=2, reversible=False),
        0.5,
        max_repeats=2,
    )
    equilibrium = ct.solve(game, [0.3, -1])
    after = 0.3 * np.arange(3) + 0.5 * equilibrium.values["a"].to_numpy()
    np.testing.assert_allclose(
        equilibrium.ccp.loc[0, "a"][["entry", "entry x2"]], special.softmax(after - [0, 1, 1 + 2])[1:]
    )


@pytest.mark.parametrize(("kind", "data"), [(ct.SnapshotModel, PANEL), (ct.EventModel, EVENTS)])
def test_the_table_by_year_shows_a_trend_that_totals_hide(kind, data):
    early = data["time"] <= 3
    frozen = (
        data[early]
        .groupby("market")
        .tail(1)
        .drop(columns="time")
        .merge(pd.DataFrame({"time": [4.0, 5, 6]}), how="cross")
    )
    results = ct.NPL(kind(pd.concat([data[early], frozen]).assign(half=lambda d: d["market"] % 2), chains())).fit()
    total, by_year = results.fit_table(), results.fit_table(by="year").loc["a", "up"]
    np.testing.assert_allclose(total["observed"], total["fitted"], rtol=0.1)
    np.testing.assert_allclose(by_year.sum(), total.loc["a", "up"])
    np.testing.assert_allclose(results.fit_table(by="half").loc["a", "up"].sum(), total.loc["a", "up"])
    assert by_year["observed"].iloc[-1] == 0 < 30 < by_year["fitted"].iloc[-1]


@pytest.mark.parametrize("column", ["outlets", "Outlets"])
def test_a_covariate_called_outlets_takes_the_place_of_the_built_in_feature(column):
    def values(name, profit):
        game = ct.entry_exit_game(["a", "b"], profit=profit, entry="1", markets=pd.DataFrame({name: [3.0, 7.0]}))
        return ct.solve(game, [0.1, 0.5, -1.0]).values.to_numpy()

    np.testing.assert_allclose(values(column, "outlets"), values("x", "x"))
