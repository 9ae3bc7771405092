"""What a counterfactual's calendar does not say is the fit's."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.defaults.cases import REPEAL, TAX, change, fit, on_dates, plain_fit, tax_fit, tax_panel, taxed

BY_MARKET = TAX.merge(pd.DataFrame({"market": range(300)}), how="cross")


@functools.cache
def market_fit():
    return fit(tax_panel(), taxed(BY_MARKET, market="market"))


@pytest.mark.slow
@pytest.mark.parametrize("known", ["never", 2013, "always"])
def test_a_new_calendar_keeps_what_firms_foresaw(known):
    results = fit(tax_panel(), taxed(known=known))
    assert change(results.counterfactual(calendar=ct.Calendar(TAX)), 2014) == pytest.approx(0, abs=1e-7)
    assert change(results.counterfactual(game=taxed()), 2014) == pytest.approx(0, abs=1e-7)
    assert abs(change(results.counterfactual(calendar=ct.Calendar(TAX, known=2013.9)), 2014)) > 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "frequency"), [("quarter", "Q"), ("month", "M"), ("week", "W")])
@pytest.mark.parametrize("is_stated", [True, False])
def test_a_new_calendar_keeps_the_unit_of_time(unit, frequency, is_stated):
    def by_period(rows):
        return rows.assign(time=pd.period_range("2015", periods=10, freq=frequency)[(rows["time"] - 2010).astype(int)])

    calendar = ct.Calendar(by_period(TAX), time_unit=unit if is_stated else None)
    game = ct.entry_exit_game(["a", "b"], [], "rivals + tax", "1", move_rate=1, discount_rate=0.05, calendar=calendar)
    same = fit(by_period(tax_panel()), game, time_unit=unit).counterfactual(calendar=ct.Calendar(by_period(TAX)))
    assert same.values().loc["all firms", "change"] == pytest.approx(0, abs=1e-7)
    assert_allclose(same.paths()["change"], 0, atol=1e-7)
    assert "2015" in str(same.summary())


def test_a_new_calendar_may_be_in_years_where_the_fit_has_dates():
    monthly = fit(on_dates(tax_panel()), taxed(on_dates(TAX)), time_unit="month")
    expected = change(tax_fit().counterfactual(calendar=REPEAL), 2018)
    assert change(monthly.counterfactual(calendar=REPEAL), 2018) == pytest.approx(expected, abs=1e-3)


def test_the_sample_means_its_last_rows():
    repeal = tax_fit().counterfactual(calendar=REPEAL)
    assert change(repeal, 2021, initial="sample") == pytest.approx(0.409, abs=1e-3)
    assert change(repeal, 2021) == change(repeal, 2021, initial="first") == pytest.approx(0.601, abs=1e-3)
    last = tax_panel().query("time == 2019")
    for table in (repeal.values, lambda x: repeal.discounted({"a": "a"}, x)):
        assert_allclose(table("sample"), table(last))


def test_markets_that_join_late_do_not_bend_the_path():
    repeal = fit(tax_panel().query("market < 150 or time >= 2016"), taxed()).counterfactual(calendar=REPEAL)
    with pytest.warns(ct.InferenceWarning, match=r"150 markets \(50%\) join only at 2016"):
        before, after, summary = change(repeal, 2015.99), change(repeal, 2016), str(repeal.summary())
    assert [before, after] == pytest.approx([0.424, 0.424], abs=2e-3)
    assert "150 markets" in summary
    assert change(repeal, 2021, initial="sample") == pytest.approx(0.41, abs=0.03)


def test_a_path_from_rows_of_several_dates_follows_one_set_of_them():
    policy, rows = tax_fit().counterfactual(calendar=REPEAL), pd.DataFrame({"time": [2012, 2016], "a": [0, 1], "b": 0})
    with pytest.warns(ct.InferenceWarning, match="50% of the markets join only at 2016"):
        assert_allclose(policy.paths([2014, 2018], rows), policy.paths([2014, 2018], rows[:1]))
    each = [policy.paths([2018], rows[n : n + 1])["after"] for n in (0, 1)]
    assert_allclose(policy.paths([2018], rows)["after"], np.mean(each, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("results", [market_fit, tax_fit])
def test_markets_that_a_new_calendar_leaves_out_keep_their_paths(results):
    some = BY_MARKET.query("market < 100").assign(tax=0)
    whole = pd.concat([some, BY_MARKET.query("market >= 100")])
    found = change(results().counterfactual(calendar=ct.Calendar(some, market="market")), 2018)
    assert found == pytest.approx(0.185, abs=1e-3)
    assert found == pytest.approx(change(results().counterfactual(game=taxed(whole, market="market")), 2018), abs=1e-6)


def test_a_new_calendars_markets_must_be_the_fits():
    with pytest.raises(ct.DataError, match="Use its ids"):
        market_fit().counterfactual(calendar=ct.Calendar(TAX.assign(market="x"), market="market"))
    with pytest.warns(ct.InferenceWarning, match="no market 777"):
        market_fit().counterfactual(calendar=ct.Calendar(TAX.assign(market=[1, 777]), market="market"))
    with pytest.raises(ct.DataError, match="another scale"):
        tax_fit().counterfactual(calendar=ct.Calendar(TAX.assign(time=[0, 5])))


@pytest.mark.slow
@pytest.mark.parametrize("results", [tax_fit, market_fit])
def test_the_fitted_path_holds_until_a_new_calendars_first_row(results):
    future = pd.DataFrame({"time": [2022], "tax": [0]})
    found = change(results().counterfactual(calendar=ct.Calendar(future)), 2023)
    assert found == pytest.approx(0.431, abs=1e-3)
    assert found == pytest.approx(
        change(results().counterfactual(game=taxed(pd.concat([TAX, future]))), 2023), abs=1e-6
    )


def test_news_of_a_new_calendar_leaves_the_fitted_foresight_until_then():
    future = ct.Calendar(pd.DataFrame({"time": [2022], "tax": [0]}), known=2020)
    found = tax_fit().counterfactual(calendar=future).paths([2014, 2020, 2023])
    same = tax_fit().counterfactual({"profit.tax": 0}, start=2022, known=2020).paths([2014, 2020, 2023], "first")
    assert_allclose(found, same, atol=2e-3)
    assert_allclose(found.loc["active firms", "change"].iloc[:2], 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("results", "params", "dates"),
    [
        (plain_fit, {"profit.rivals": -0.3}, {"start": 2}),
        (plain_fit, lambda p: {"entry.Intercept": p["entry.Intercept"] / 2}, {"start": 1, "until": 3, "known": 0}),
        (tax_fit, {"profit.tax": 0}, {}),
    ],
)
def test_a_dated_change_of_parameters_can_be_bootstrapped(results, params, dates):
    policy = results().counterfactual(params, **dates)
    draws = policy.bootstrap(30, seed=0, progress=False, times=[2022])
    assert draws.n_failed == 0
    assert_allclose(draws.bse, policy.paths([2022])["se"], rtol=0.4)
