"""Fits along a calendar, and the stationary fit's check for what it lacks."""

import functools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ctnpl_sm as ct
from ctnpl_sm.estimation.inference.drift import drift_pvalue
from tests.calendars import PROFIT, TAX, TRUTH, ByODE, growing, taxed

CALENDAR_NOTE = "The fit is poor over time"


@functools.cache
def case(scheme):
    truth = ct.solve(taxed(growing(1500), known=("always", 2012)), TRUTH)
    if scheme == "events":
        data = truth.simulate_events(1500, horizon=7, seed=1)
    else:
        data = truth.simulate_snapshots(1500, 8, seed=1)
    model = (ct.EventModel if scheme == "events" else ct.SnapshotModel)(
        data, taxed(growing(1500), known=("always", 2012))
    )
    return truth, data, model, ct.MLE(model).fit()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["snapshots", "events"])
def test_every_estimator_and_covariance_agrees(scheme):
    truth, _, model, mle = case(scheme)
    assert ((mle.params - truth.params).abs() < 3.5 * mle.bse).all()
    fits = [
        ct.NPL(model).fit(),
        ct.NPL(model).fit(cov_type="cluster"),
        ct.NPL(model).fit(method="iterate"),
        ct.NPL(model).fit(method="penalty"),
        ct.NPL(model).fit(steps=2),
        ct.MLE(model).fit(cov_type="opg"),
        model.fit(),
        ct.NPL(model).fit(truth, steps=1),
    ]
    for fit in fits:
        assert ((fit.params - mle.params).abs() < 0.8 * mle.bse).all()
        assert_allclose(fit.bse, mle.bse, rtol=0.25)
    assert "known=2012: foreseen from then" in " ".join(str(mle.summary()).split())
    assert mle.fit_test().pvalue > 1e-3


@pytest.mark.parametrize("scheme", ["snapshots", "events"])
def test_the_reported_effect_of_the_time_step_holds(scheme):
    _, data, model, _ = case(scheme)
    found = ct.NPL(model).fit()
    reported = float(re.search(r"about (\S+) standard", found.notes[0])[1])
    finer = ct.NPL(type(model)(data, found.model.game.at_level(found.model.game.table.level + 3))).fit()
    assert reported <= 0.05
    assert 0.1 * reported < ((found.params - finer.params).abs() / found.bse).max() < 2.5 * reported


def test_a_game_too_large_for_shorter_steps_says_so(monkeypatch):
    made = case("snapshots")  # before the patch, or the result depends on which test ran first
    monkeypatch.setattr("ctnpl_sm.games.dated.stacking.usable_memory", lambda: 0)
    with pytest.warns(ct.InferenceWarning, match="could not be measured"):
        ct.NPL(made[2]).fit()
    with pytest.warns(ct.InferenceWarning, match="too large for shorter time steps"):
        ct.solve(taxed(), TRUTH)


@pytest.mark.parametrize("scheme", ["snapshots", "events"])
def test_the_fit_by_year_follows_the_data(scheme):
    table = case(scheme)[3].fit_table("year")
    assert ((table["observed"] - table["fitted"]).abs() < 4 * np.sqrt(table["fitted"] + 1)).all()
    assert_allclose(table["fitted"].sum(), case(scheme)[3].fit_table()["fitted"].sum())


def test_predictions_follow_the_calendar():
    game = taxed()
    model = ct.SnapshotModel(ct.solve(game, TRUTH).simulate_snapshots(50, 4, seed=0), game)
    rows = pd.DataFrame({"time": [2010.5, 2013.0], "a": [1, 0], "b": [0, 0]})
    expected = [ByODE(2).transition(date, date + 2.5)[state] for date, state in ((2010.5, 2), (2013.0, 0))]
    assert_allclose(model.predict(TRUTH, rows, 2.5, "prob"), expected, atol=2e-5)
    assert_allclose(model.predict(TRUTH, rows, 2.5)["b"], np.array(expected)[:, [1, 3]].sum(axis=1), atol=2e-5)
    with pytest.raises(ct.DataError, match="no column 'time'"):
        model.predict(TRUTH, rows.drop(columns="time"))
    with pytest.raises(ct.DataError, match=r"time 2013.0 \(row 1\), 'tax' is not what"):
        model.predict(TRUTH, rows.assign(tax=[0, 1]))


@pytest.mark.slow
def test_sampled_columns_and_a_deadline_in_event_data():
    size, deadline = ct.Ladder("size", [0, 1], up=0.3, down=0.3), ct.Deadline(2016, {"S": "1"})
    game = ct.entry_exit_game(
        ["a"],
        [size],
        {"FC": "1", "RS": "size", "TAX": "-tax"},
        {"EC": "-1"},
        calendar=ct.Calendar(TAX),
        deadline=deadline,
    )
    truth = ct.solve(game, {"FC": -0.3, "RS": 1.0, "TAX": 0.6, "EC": 1.0, "S": 1.5})
    data = truth.simulate_events(500, horizon=6.5, seed=0)
    assert data.groupby("market")["time"].nth(-2).max() < 2016
    ends = data["time"].isin([2010, 2016.5])
    sampled = data.assign(size=data["size"].where(ends))[ends | (data["a"].diff() != 0)]
    for found in (
        ct.NPL(ct.EventModel(data, game)).fit(),
        ct.NPL(ct.EventModel(sampled, game, sampled=["size"])).fit(),
    ):
        assert ((found.params - truth.params).abs() < 3.5 * found.bse).all()
        assert found.bse["S"] < 0.3
    assert "Deadline: 2016." in str(found.summary())


def test_a_types_odds_use_the_calendar_at_each_first_row():
    kinds = ct.Ladder("type", [0, 1])
    game = ct.entry_exit_game(["a"], [kinds], {"F": "1", "T": "type"}, {"EC": "-1"}, calendar=ct.Calendar(TAX))
    rows = pd.DataFrame({"market": [0, 0, 1, 1], "time": [2010, 2011, 2015, 2016], "a": 0})
    model = ct.SnapshotModel(rows, game, hidden=["type"], initial="tax", ccp=ct.solve(game, [0, 2, 1]))
    low, high = (model.loglikeobs([0, 2, 1, 0, slope]) for slope in (0, 3))
    assert high[0] == pytest.approx(low[0])
    assert high[1] < low[1] - 0.1
    with pytest.raises(ct.SpecificationError, match="no steady state"):
        ct.SnapshotModel(rows, game, hidden=["type"], initial="steady")


def has_note(results):
    return any(CALENDAR_NOTE in note and "Calendar" in note for note in results.notes)


@pytest.mark.parametrize("scheme", ["snapshots", "events"])
def test_a_stationary_fit_points_to_the_calendar(scheme):
    _, data, model, mle = case(scheme)
    game = ct.entry_exit_game(
        ["a", "b"], [], "pop + log_rivals", "1", markets=growing(1500).groupby("market")[["pop"]].mean()
    )
    assert has_note(ct.NPL(type(model)(data.drop(columns="pop"), game)).fit())
    assert not has_note(mle)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["snapshots", "events"])
def test_the_check_over_time_has_its_size_in_growing_stationary_markets(scheme):
    game = ct.entry_exit_game(["a", "b"], [], "log_rivals", "1")
    truth, pvalues = ct.solve(game, [0.3, -0.8, -2.0]), []
    for seed in range(60):
        options = {"seed": seed, "initial": {"a": 0, "b": 0}}
        if scheme == "events":
            model = ct.EventModel(truth.simulate_events(300, 8, **options), game)
        else:
            model = ct.SnapshotModel(truth.simulate_snapshots(300, 9, **options), game)
        found = ct.NPL(model).fit()
        pvalues.append(drift_pvalue([found.model.point(found.params)]))
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def tax_game(panel, pop, tax):
    calendar = [
        ct.Calendar(panel[["market", "year", "pop"]], time="year", market="market", known=pop),
        ct.Calendar(pd.DataFrame({"year": [2010, 2016], "tax": [0, 1]}), time="year", known=tax),
    ]
    return ct.entry_exit_game(["a", "b", "c"], [], PROFIT, {"EC": "-1"}, calendar=calendar)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("known", "expected", "llf"),
    [
        (("always", "always"), [0.19812, 0.54455, 0.73440, 0.48488, 3.14159], -10237.865),
        (("always", 2014), [0.12144, 0.53831, 0.72056, 0.39821, 3.14117], -10246.848),
        (("never", "never"), [0.08479, 0.53653, 0.68546, 0.35534, 3.16251], -10267.819),
    ],
)
def test_the_tax_sample_gives_the_estimates_of_a_runge_kutta_program(data_folder, known, expected, llf):
    panel = pd.read_csv(data_folder / "calendar_sample.csv")
    found = ct.MLE(ct.SnapshotModel(panel, tax_game(panel, *known), time="year")).fit(cov_type="opg")
    assert ((found.params - expected).abs() < 0.02 * found.bse).all()
    assert found.llf == pytest.approx(llf, abs=0.05)
    if known[1] == "always":
        assert_allclose(found.bse, [0.0249, 0.0231, 0.0521, 0.0319, 0.0463], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by_year", "expected", "llf"),
    [
        (False, [0.12466, 0.09998, 0.20836, 0.16024, 4.50043], -2874.7705),
        (True, [-0.45360 + np.euler_gamma, 0.09909, 0.20596, 0.16030, 4.50100], -2874.6737),
    ],
)
def test_cinemas_give_them_too(data_folder, by_year, expected, llf):
    panel = pd.read_csv(data_folder / "cinemas.csv")
    panel = panel.assign(pop=np.log(panel["population"] / 50_000), income=np.log(panel["income"] / 35_000))
    means = panel.groupby("market")[["pop", "income"]].mean()
    options = {
        "markets": means[["income"]],
        "calendar": ct.Calendar(panel[["market", "year", "pop"]], "year", "market"),
    }
    profit = {"FC": "1", "RS": "pop", "RI": "income", "RN": "-log_rivals"}
    game = ct.anonymous_entry_game(
        {"n": 10}, [], profit, {"EC": "-1"}, reentry=False, **options if by_year else {"markets": means}
    )
    found = ct.MLE(ct.SnapshotModel(panel[["market", "year", "n"]], game, time="year")).fit(cov_type="opg")
    assert ((found.params - expected).abs() < 0.02 * found.bse).all()
    assert found.llf == pytest.approx(llf, abs=0.05)


def test_stationary_fits_to_the_dated_samples_say_so(data_folder):
    panel = pd.read_csv(data_folder / "calendar_sample.csv")
    means = panel.groupby("market")[["pop"]].mean().round(1)
    game = ct.entry_exit_game(["a", "b", "c"], [], "pop + log_rivals", "1", markets=means)
    assert has_note(ct.NPL(ct.SnapshotModel(panel.drop(columns="pop"), game, time="year")).fit())

    stores = pd.read_csv(data_folder / "farmers_markets.csv", parse_dates=["opened", "closed"])
    counties = pd.read_csv(data_folder / "us_counties.csv", index_col="county").query("population < 250_000")
    years = pd.DataFrame({"year": range(2005, 2020), "day": pd.date_range("2005", "2019", freq="YS")})
    pairs = stores.merge(years, how="cross").query("opened <= day and not closed <= day")
    index = pd.MultiIndex.from_product([counties.index, years["year"]])
    counts = pairs.groupby(["county", "year"]).size().reindex(index, fill_value=0).clip(upper=6).rename("n")
    game = ct.anonymous_entry_game(
        {"n": 6},
        [],
        "size + log_rivals",
        "1",
        markets=np.log(counties[["population"]] / 3e4).round(1).set_axis(["size"], axis=1),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.InferenceWarning)
        assert has_note(ct.NPL(ct.SnapshotModel(counts.reset_index(), game, "county", "year")).fit())
