"""Policies with dates, and rewritten calendars."""

import functools
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import ctnpl_sm as ct
from ctnpl_sm.games import slicing
from tests.calendars import TAX, TRUTH, ByODE, growing, taxed
from tests.reference import differences

FIRMS = {"firms": "a + b"}


def stationary_game(**options):
    size = ct.Ladder("size", [1, 2], up=ct.Rate("up", 0.3), down=0.3)
    profit = {"FC": "1", "RS": "size ** alpha", "RN": "-rivals"}
    return ct.entry_exit_game(["a", "b"], [size], profit, {"EC": "-1"}, parameters={"alpha": 1.0}, **options)


@functools.cache
def stationary(reentry=True):
    game = stationary_game(reentry=reentry)
    truth = ct.solve(game, {"FC": -1.2, "RS": 0.7, "RN": 0.5, "EC": 1.5, "alpha": 1.0, "up": 0.3})
    return ct.NPL(ct.SnapshotModel(truth.simulate_snapshots(2000, 5, seed=0), game)).fit(fixed={"alpha": 1.0})


@functools.cache
def dated():
    data = ct.solve(taxed(), TRUTH).simulate_snapshots(800, 7, seed=0)
    return data, ct.NPL(ct.SnapshotModel(data, taxed())).fit()


@pytest.mark.slow
@pytest.mark.parametrize("reentry", [True, False])
def test_an_unannounced_permanent_policy_is_the_stationary_counterfactual(reentry):
    def change(p):
        return {"EC": 0.5 * p["EC"], "alpha": 1.2, "up": 0.6}

    plain, timed = (stationary(reentry).counterfactual(change, **x) for x in ({}, {"start": 0}))
    for table in (
        lambda x: x.paths([0, 0.5, 7]),
        lambda x: x.paths([2], "sample"),
        lambda x: x.values(),
        lambda x: x.discounted(FIRMS),
    ):
        pd.testing.assert_frame_equal(table(timed), table(plain), atol=1e-4)
    later = stationary(reentry).counterfactual(change, start=3)
    assert_allclose(later.paths([3.5, 10]), plain.paths([0.5, 7]), atol=1e-4)


def test_firms_act_on_news_and_not_before():
    change = stationary().counterfactual(
        {"FC": 0.0}, statistics=FIRMS, start=3, until=pd.Timedelta(days=6 * 365.25), known=1
    )
    path = change.paths(np.arange(0, 12.1, 0.25)).loc["firms", "change"]
    assert (path.loc[:1].abs() < 1e-10).all()
    assert path[3] > 0.1
    assert 3 < path.idxmax() < 6
    assert change.dates == pytest.approx({"announced": 1, "starts": 3, "ends": 6})
    assert "announced at 1, starts at 3, ends at 6" in str(change.summary())
    pytest.importorskip("matplotlib")
    axes = ct.plots.counterfactual(change)
    assert [text.get_text().strip() for text in axes.texts] == ["announced", "starts", "ends"]
    assert [line.get_xdata()[0] for line in axes.lines[2:]] == [1, 3, 6]


def mean_firms(reference, data, date):
    first = data[data["time"] == 2010]
    return np.bincount(2 * first["a"] + first["b"]) / len(first) @ reference.transition(2010, date) @ [0, 1, 1, 2]


@pytest.mark.slow
def test_a_rewritten_history_and_its_errors_match_the_equations():
    data, fit = dated()
    change = fit.counterfactual(calendar=ct.Calendar(TAX, known=2013), statistics=FIRMS)
    found = change.paths([2014.5]).iloc[0]

    def levels(theta):
        params = dict(zip(fit.params.index, theta, strict=True))
        return np.array([mean_firms(ByODE(2, (-np.inf, known), params), data, 2014.5) for known in (-np.inf, 2013)])

    assert_allclose(found[["before", "after"]], levels(fit.params.to_numpy()), atol=1e-4)
    slope = differences(lambda theta: np.diff(levels(theta))[0], fit.params.to_numpy(), 1e-4)
    assert found["se"] == pytest.approx(np.sqrt(slope @ fit.cov_params() @ slope), rel=2e-3)


@pytest.mark.slow
def test_a_policy_is_the_calendar_that_does_the_same():
    _, fit = dated()
    policy = fit.counterfactual({"TAX": 0.0}, statistics=FIRMS, start=2015, until=2018, known="always")
    holiday = ct.Calendar(pd.DataFrame({"time": [2010, 2014, 2015, 2018], "tax": [0, 1, 0, 1]}))
    rewritten = fit.counterfactual(calendar=holiday, statistics=FIRMS)
    for table in (lambda x: x.paths([2012, 2017, 2025]), lambda x: x.values(), lambda x: x.discounted({"paid": "a"})):
        pd.testing.assert_frame_equal(table(policy), table(rewritten), atol=1e-4)


@pytest.mark.slow
def test_welfare_is_the_integral_of_the_paths():
    _, fit = dated()
    change = fit.counterfactual(calendar=ct.Calendar(TAX.assign(tax=[0, 2])), statistics={"revenue": "tax * (a + b)"})
    times = 2014 + np.linspace(0, 30, 241)
    path = change.paths(times).loc["revenue", "after"]
    expected = integrate.simpson(path * np.exp(-0.5 * (times - 2010)), x=times)
    assert change.discounted({"revenue": "tax * (a + b)"}, discount_rate=0.5)["after"].item() == pytest.approx(
        expected, rel=1e-4
    )
    data = dated()[0].query("time == 2010")
    values = ct.solve(taxed(tax=TAX.assign(tax=[0, 2])), fit.params).at(2010).values
    assert change.values().loc["a", "after"] == pytest.approx(
        values["a"].to_numpy()[2 * data["a"] + data["b"]].mean(), abs=1e-4
    )


def test_a_future_policy_starts_from_the_last_rows():
    data, fit = dated()
    by_date, by_span = (fit.counterfactual({"EC": 1.0}, statistics=FIRMS, start=x) for x in (2018, 2))
    pd.testing.assert_frame_equal(by_date.paths(), by_span.paths())
    first = by_date.paths().loc["firms"].iloc[0]
    assert (first.name, first["after"]) == (2016, pytest.approx(data.query("time == 2016").eval("a + b").mean()))
    assert by_date.paths([2018]).iloc[0]["before"] == pytest.approx(fit.predict(horizon=2).sum(axis=1).mean(), abs=2e-3)
    with pytest.raises(ValueError, match="initial='first'"):
        by_date.paths([2012])
    assert_allclose(pickle.loads(pickle.dumps(by_date)).paths([2020]), by_date.paths([2020]))


def test_a_stationary_fits_covariate_can_be_given_a_path():
    means = growing(200).groupby("market")[["pop"]].mean()
    game = ct.entry_exit_game(["a", "b"], [], "pop + log_rivals", "1", markets=means)
    fit = ct.NPL(ct.SnapshotModel(ct.solve(game, [0.2, 0.6, -0.8, -2]).simulate_snapshots(200, 4, seed=0), game)).fit()
    boom = pd.concat([means.assign(time=0), (means + 1).assign(time=3)])
    found = fit.counterfactual(calendar=ct.Calendar(boom, market="market", known="never")).paths([5], "last")
    assert_allclose(found, fit.counterfactual(markets=means + 1).paths([2], "sample"), atol=1e-4)


def test_a_saved_fit_still_takes_a_policy():
    _, fit = dated()
    fit.save(file := io.BytesIO())
    loaded = ct.load(io.BytesIO(file.getvalue()))
    found, expected = (x.counterfactual({"EC": 1.0}, start=2018, known=2016).paths([2019]) for x in (loaded, fit))
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ct.SpecificationError, match="game="):
        loaded.counterfactual(calendar=ct.Calendar(TAX, known="never"))
    found, expected = (
        loaded.counterfactual(game=taxed(known=("always", "never"))),
        fit.counterfactual(calendar=ct.Calendar(TAX, known="never")),
    )
    pd.testing.assert_frame_equal(found.paths([2015]), expected.paths([2015]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stationary().counterfactual({"EC": 1}, start=3, until=2), "until= must come after"),
        (lambda: stationary().counterfactual({"EC": 1}, start=2025), "no calendar, so start="),
        (lambda: stationary().counterfactual({"EC": 1}, start=-1), "negative"),
        (lambda: stationary().counterfactual(game=stationary_game(), start=1), "calendar= alone"),
        (lambda: stationary().counterfactual({"EC": 1}, start=1).steady_state, "no single steady state"),
        (lambda: stationary().counterfactual(calendar=ct.Calendar(TAX)), "params= and start="),
        (lambda: dated()[1].counterfactual({"EC": 1}, start=2005), "begins only at 2010"),
    ],
)
def test_bad_dates_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def fit_on_many_paths(known):
    """Fit 60 markets whose paths of x are rounded, so that many end alike and share their last blocks."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(60), [2010, 2012, 2015]], names=["market", "time"]).to_frame(index=False)
    calendar = ct.Calendar(rows.assign(x=rng.normal(size=180).round(1)), market="market", known=known)
    game = ct.entry_exit_game(["a", "b"], [], {"FC": "1", "RX": "x", "RN": "-rivals"}, {"EC": "-1"}, calendar=calendar)
    data = ct.solve(game, {"FC": 0.2, "RX": 0.4, "RN": 0.4, "EC": 2.0}).simulate_snapshots(60, 9, seed=0)
    return ct.NPL(ct.SnapshotModel(data, game)).fit()


@pytest.mark.slow
@pytest.mark.parametrize("known", ["always", "never"])
def test_a_policy_that_is_solved_by_slices_is_that_of_the_whole(monkeypatch, known):
    results = fit_on_many_paths(known)

    def answers():
        policy = results.counterfactual({"FC": -0.1}, known=2011, start=2013, until=2016.5)
        return policy, policy.paths([2010.5, 2012, 2014, 2020]), policy.values()

    whole, *expected = answers()
    monkeypatch.setattr(slicing, "_SLICE_MOVES", 100)
    assert len(list(whole.after.slices())) > 5
    sliced, *found = answers()
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    assert_allclose(sliced.after.ccp, whole.after.ccp, atol=1e-11)
    assert sliced.notes == whole.notes


def test_firms_that_foresee_nothing_need_no_steps_before_the_change():
    results = fit_on_many_paths("never")
    policy = results.counterfactual({"FC": -0.1}, known=2011, start=2013, until=2016.5)
    assert policy.before.time_step == np.inf > policy.after.time_step
    assert policy.before.ccp.index.equals(policy.after.ccp.index)
    assert_allclose(policy.before.at(2013.7).values, results.equilibrium.at(2013.7).values)
    early = policy.paths([2010.5, 2012]).loc["active firms"]
    assert (early.loc[2010.5, ["change", "se"]] == 0).all()
    assert early.loc[2012, "se"] > 0
