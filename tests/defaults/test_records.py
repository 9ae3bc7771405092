"""Records that would mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.defaults.cases import TRUTH, chains, chains_panel, drifting, duopoly, fit, tax_panel, taxed

RNG = np.random.default_rng(0)
STORES = pd.DataFrame({"id": range(200), "market": RNG.integers(0, 80, 200), "opened": RNG.integers(1990, 2015, 200)})
PATHS = pd.MultiIndex.from_product([range(300), range(2010, 2020)], names=["market", "time"]).to_frame(index=False)
PATHS = PATHS.eval("tax = (market % 3) * (time - 2010) / 9")


def totals(stores):
    return ct.counts_from_dates(stores, [2000, 2015], closed=None).groupby("time")["n"].sum().tolist()


@pytest.mark.parametrize(
    "form", [lambda x: x, lambda x: x.set_index("id"), lambda x: x.assign(id="store " + x["id"].astype(str), size=1)]
)
def test_records_that_are_there_twice_are_counted(form):
    with pytest.warns(ct.InferenceWarning, match="50 rows are like an earlier one"):
        totals(form(pd.concat([STORES, STORES[:50]])))
    assert totals(form(STORES)) == [80, 200]


def test_like_records_with_no_id_may_be_two_outlets():
    assert totals(pd.concat([STORES, STORES[:50]]).drop(columns="id")) == [102, 250]


def resold(days, as_years=False):
    opened = pd.Timestamp("2000") + pd.to_timedelta(STORES["id"] * 17, "D")
    sold = opened + pd.Timedelta(days=900)
    rows = pd.concat([STORES.assign(opened=opened, closed=sold), STORES.assign(opened=sold + pd.Timedelta(days=days))])
    if as_years:
        rows = rows.assign(
            **{x: 2000 + (rows[x] - pd.Timestamp("2000")).dt.days / 365.25 for x in ("opened", "closed")}
        )
    return ct.counts_from_dates(rows, start=1999 if as_years else "1999-01-01", end=2015 if as_years else "2015-01-01")


@pytest.mark.parametrize(("days", "as_years"), [(1, False), (3, False), (7, False), (1, True)])
def test_closings_that_are_undone_within_days_are_counted(days, as_years):
    with pytest.warns(ct.InferenceWarning, match="200 of the 200 closings are undone within days"):
        resold(days, as_years)
    assert not resold(200, as_years).attrs


@pytest.mark.parametrize("code", [999, -99, 9999, -999, 99.9, 99999])
def test_a_missing_value_code_in_a_covariate_is_refused(code):
    with pytest.raises(ct.DataError, match=f"'tax' is {code} at market 0, date 2017 .30 rows"):
        taxed(PATHS.assign(tax=PATHS["tax"].mask(PATHS.index % 100 == 7, code)), market="market")
    with pytest.raises(ct.DataError, match=f"'x' is {code} at market 3"):
        duopoly("x", markets=pd.DataFrame({"x": [1, 2, 5, code]}).astype(str))


@pytest.mark.parametrize(
    "values", [[0, 99], [10, 50, 99], [-99, -20, 40], [3, 400, 999], [1, 2, 1000], [49, 59, 99], [79, 79.5, 99]]
)
def test_a_value_like_a_code_among_its_like_is_a_value(values):
    assert duopoly("x", markets=pd.DataFrame({"x": values})).markets["x"].tolist() == values


@pytest.mark.parametrize("code", [9999, -99, -9, 999])
def test_a_missing_value_code_among_opening_dates_is_refused(code):
    with pytest.raises(ct.DataError, match=f"'opened' is {code} at row 0 .30 rows"):
        totals(STORES.assign(opened=STORES["opened"].mask(STORES["id"] < 30, code)))


def test_other_stand_ins_for_an_opening_date_are_pointed_out():
    dates = (STORES["opened"].astype(str) + "-06-01").mask(STORES["id"] < 30, "9999-12-31")
    with pytest.raises(ct.DataError, match="9999-12-31.*30 in all"):
        ct.counts_from_dates(STORES.assign(opened=dates), ["2000-01-01", "2015-01-01"], closed=None)
    with pytest.warns(ct.InferenceWarning, match="is 0 in 30 rows"):
        totals(STORES.assign(opened=STORES["opened"].mask(STORES["id"] < 30, 0)))


@pytest.mark.parametrize("code", [-99, 999, -9999])
def test_a_missing_value_code_in_a_column_to_bin_is_refused(code):
    rows = drifting(3).eval("x = 80 + 10 * x")
    with pytest.raises(ct.DataError, match=f"'x' is {code} "):
        ct.Ladder.from_data(rows.assign(x=rows["x"].mask(rows.index % 50 == 7, code)), "x", 4)


@pytest.mark.parametrize("closed", [[34700, 35431, None], [12784, 13515, None], [1995, 35431, None]])
def test_closings_on_another_scale_are_refused(closed):
    stores = pd.DataFrame({"market": 7, "opened": [1991, 1992, 1992], "closed": closed})
    with pytest.raises(ct.DataError, match="scale"):
        ct.counts_from_dates(stores, [1993, 1996, 1999])
    assert ct.counts_from_dates(stores.assign(closed=[1995, 1997, 9999]), [1993, 1996, 1999])["n"].tolist() == [3, 2, 1]


@pytest.mark.parametrize("n_levels", [3, 4, 10])
def test_a_column_with_few_values_keeps_them(n_levels):
    assert ct.Ladder.from_data(chains_panel(), "size", n_levels).levels == [1, 2, 3]


@pytest.mark.parametrize(
    "tie", [lambda x: x.clip(upper=-0.8), lambda x: -x.clip(upper=-0.8), lambda x: x.where(x.abs() > 1.2, 0)]
)
def test_a_heap_of_ties_leaves_as_many_levels(tie):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.InferenceWarning)
        ladder = ct.Ladder.from_data(rows := drifting(2).assign(x=lambda x: tie(x["x"])), "x", 4)
    assert len(ladder.levels) == 4
    assert ladder.assign(rows).value_counts().min() > 100


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_codes_that_are_text_are_categories(dtype):
    markets = pd.DataFrame({"zip": ["02134", "10001", "94110"] * 100}).astype(dtype)
    results = fit(tax_panel(), duopoly("zip", markets=markets))
    assert list(results.params.index[1:3]) == ["profit.zip[T.10001]", "profit.zip[T.94110]"]
    moved = results.predict(horizon=2, markets=markets.assign(zip="10001"))
    assert_allclose(moved[1::3], results.predict(horizon=2)[1::3], atol=1e-8)


def test_amounts_that_are_text_are_numbers():
    assert "profit.x" in duopoly("x", markets=pd.DataFrame({"x": ["0", "0.5", "10"]})).param_names


@pytest.mark.parametrize("last", [2013, 2017])
@pytest.mark.parametrize("market", ["market", None])
def test_a_regular_calendar_that_stops_early_is_pointed_out(last, market):
    paths = PATHS if market else PATHS.query("market == 1").drop(columns="market")
    with pytest.warns(ct.InferenceWarning, match=f"then stop, at {last}"):
        ct.SnapshotModel(tax_panel(), taxed(paths.query(f"time <= {last}"), market=market))
    assert not ct.SnapshotModel(tax_panel(), taxed(paths.query("time <= 2018"), market=market)).sample.remarks


def test_a_dated_policy_is_not_a_calendar_that_stops():
    for dates in ([2010, 2012], [2010, 2011, 2014]):
        game = taxed(pd.DataFrame({"time": dates, "tax": range(len(dates))}))
        assert not ct.SnapshotModel(tax_panel(), game).sample.remarks


@pytest.mark.parametrize("horizon", [0.5, 2, 10])
def test_histories_with_no_end_are_refused(horizon):
    events = ct.solve(chains(), TRUTH).simulate_events(1000, horizon=horizon, seed=0)
    cut = events.groupby("market").head(-1)
    with pytest.raises(ct.DataError, match="end="):
        ct.EventModel(cut, chains())
    assert ct.EventModel(cut, chains(), end=horizon).loglike(TRUTH) == pytest.approx(
        ct.EventModel(events, chains()).loglike(TRUTH)
    )


@pytest.mark.slow
@pytest.mark.parametrize("approximate", [False, True])
def test_a_code_matters_only_in_a_column_that_is_used_as_an_amount(approximate):
    markets = pd.DataFrame({"x": [1.0, 2, 3] * 100, "kind": [1, 2, 99] * 100})
    for profit in ("x", "C(kind)"):
        assert duopoly(profit, markets=markets, approximate=approximate).n_states == 4
    with pytest.raises(ct.DataError, match="'kind' is 99"):
        duopoly("z", markets=markets, approximate=approximate, features=lambda s, firm: {"z": s["kind"]})
    results = fit(tax_panel(), duopoly("x", markets=markets, approximate=approximate))
    with pytest.raises(ct.DataError, match="'x' is 999"):
        results.counterfactual(markets=pd.DataFrame({"x": [999]}))


def test_codes_are_also_known_by_their_name():
    markets = pd.DataFrame(dict.fromkeys(["county_fips", "people"], ("60601", "10001", "94110")))
    assert len(duopoly("county_fips", markets=markets).param_names) == 4
    assert len(duopoly("people", markets=markets).param_names) == 3


def test_dates_that_are_known_only_to_the_year_undo_no_closing():
    stores = STORES.assign(market=STORES["id"] % 3, closed=(STORES["opened"] + 4).astype(str) + "-12-31")
    stores["opened"] = stores["opened"].astype(str) + "-01-01"
    assert not ct.counts_from_dates(stores, start="1989-01-01", end="2020-01-01").attrs
