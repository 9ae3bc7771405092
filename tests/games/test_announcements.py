"""Calendars whose changes were announced at other dates in other markets."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct

TRUTH = {"FC": 0.3, "RT": -0.8, "RN": -0.4, "EC": 2.0}
STARTS, PASSED = np.array([2014, 2014, 2016, 2099]), np.array([2011.5, 2014, 2013, np.nan])


def taxes(n_markets=4):
    table = pd.MultiIndex.from_product([range(n_markets), range(2010, 2019)], names=["market", "time"]).to_frame(False)
    state = table["market"] % 4
    return table.assign(tax=1 * (table["time"] >= STARTS[state]), passed=PASSED[state])


def game(*calendars, profit="tax"):
    return ct.entry_exit_game(
        ["a", "b"], [], {"FC": "1", "RT": profit, "RN": "rivals"}, {"EC": "-1"}, calendar=calendars
    )


def staggered(table):
    return ct.Calendar(table, market="market", known="passed")


def hazards(equilibrium, dates=(2011, 2012, 2013.5, 2015, 2017)):
    return pd.concat({date: equilibrium.at(date).hazards for date in dates})


def test_each_market_plays_as_it_would_with_its_own_date_alone():
    together = hazards(ct.solve(game(staggered(taxes())), TRUTH))
    for market, own in taxes().groupby("market"):
        known = "never" if market == 3 else PASSED[market]
        alone = ct.solve(game(ct.Calendar(own[["time", "tax"]], known=known)), TRUTH)
        np.testing.assert_allclose(together.xs(market, level="market"), hazards(alone), atol=2e-4)
    assert np.abs(together.loc[2012, 0] - together.loc[2012, 1]).to_numpy().max() > 0.005


def test_each_change_may_have_its_own_date():
    rows = {"time": [2010, 2013, 2016], "tax": [0, 1, 3], "passed": [None, 2011.5, 2014.5]}
    one = ct.solve(game(ct.Calendar(pd.DataFrame(rows), known="passed")), TRUTH)
    first = ct.Calendar(pd.DataFrame({"time": [2010, 2013], "tax": [0, 1]}), known=2011.5)
    second = ct.Calendar(pd.DataFrame({"time": [2010, 2016], "rise": [0, 2]}), known=2014.5)
    two = ct.solve(game(first, second, profit="tax + rise"), TRUTH)
    np.testing.assert_allclose(hazards(one), hazards(two), atol=1e-8)


@pytest.mark.parametrize(
    "written",
    [
        lambda table: table.assign(passed=table["passed"].where(table["time"] == 2018)),
        lambda table: table.assign(passed=table["passed"].map(str).replace("nan", "")),
        lambda table: table.sample(frac=1, random_state=0).rename(columns={"passed": "Passed "}),
    ],
)
def test_the_dates_may_be_written_in_any_usual_way(written):
    expected = hazards(ct.solve(game(staggered(taxes())), TRUTH))
    pd.testing.assert_frame_equal(hazards(ct.solve(game(staggered(written(taxes()))), TRUTH)), expected)


def test_real_dates_are_read_too():
    table = taxes().assign(passed=lambda rows: rows["passed"] // 1)
    dated = table.assign(passed=pd.to_datetime(table["passed"].map("{:.0f}-01-01".format), errors="coerce"))
    found, expected = (hazards(ct.solve(game(staggered(x)), TRUTH)) for x in (dated, table))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.fixture(scope="module")
def results():
    built = game(staggered(taxes(400)))
    data = ct.solve(built, TRUTH).simulate_snapshots(400, 9, start=2010, seed=0)
    return ct.NPL(ct.SnapshotModel(data, built)).fit()


def test_a_fit_recovers_the_truth_and_is_saved_whole(results, tmp_path):
    assert ((results.params - pd.Series(TRUTH)) / results.bse).abs().max() < 3
    assert "its own date of announcement" in " ".join(str(results.summary()).split())
    results.save(tmp_path / "fit.npz")
    loaded = ct.load(tmp_path / "fit.npz", game(staggered(taxes(400))))
    assert loaded.model.loglike(results.params) == pytest.approx(results.llf)
    with pytest.raises(ct.SpecificationError, match="not the game that was saved"):
        ct.load(tmp_path / "fit.npz", game(staggered(taxes(400).assign(passed=2011))))


def test_a_staggered_counterfactual_moves_each_market_from_its_own_date(results):
    by = pd.Series(np.arange(400) % 4, name="state")
    repeal = results.counterfactual(calendar=ct.Calendar(pd.DataFrame({"time": [2010], "tax": [0]})))
    effects = repeal.paths([2011, 2012.5, 2013.5, 2017], by=by).xs("active firms", level="statistic")["change"]
    has_moved = effects.abs().unstack().to_numpy() > 1e-5
    np.testing.assert_array_equal(has_moved, PASSED[:, None] < np.array([2011, 2012.5, 2013.5, 2017]))
    gains = repeal.values(by=by).xs("all firms", level=1)["change"]
    assert gains[1] > gains[0] > gains[3] + 1  # Each market's firms are asked when they would have learned.

    earlier = results.counterfactual(calendar=staggered(taxes(400).assign(passed=2010)))
    assert earlier.paths([2013.5], by=by).loc[(1, "active firms"), "change"].item() < -1e-3
    with pytest.raises(ct.SpecificationError, match="known="):
        results.counterfactual(calendar=ct.Calendar(pd.DataFrame({"time": [2010, 2015], "tax": [0, 1]})))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (taxes().assign(passed=lambda t: t["passed"].where(t["market"] != 2)), "tax=1 in market 2 has no date"),
        (taxes().assign(passed=np.nan), "is empty"),
        (taxes().assign(passed=3), "another scale"),
        (pd.concat([taxes(), taxes().head(1).assign(passed=2012)]), "'passed' two values at market 0, date 2010"),
        (
            pd.DataFrame({"market": 5, "time": [2010, 2013, 2016], "tax": [0, 1, 2], "passed": [None, 2012, 2011]}),
            "tax=2 in market 5 has an earlier date",
        ),
    ],
)
def test_bad_dates_are_refused(table, message):
    with pytest.raises(ct.DataError, match=message):
        staggered(table)
