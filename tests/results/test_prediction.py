"""Rows to predict from, event tables at their edges, and counterfactuals at theirs."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import EVENTS, GAME, SNAPSHOTS, THETA, TRUTH, TYPED, game, typed_fit, typed_panel

MARKETS = pd.DataFrame({"x": np.resize([-1.0, 1.0], 200)})


def test_a_covariate_in_the_rows_is_never_ignored():
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, game("size + x", markets=MARKETS))).fit()
    row, change = SNAPSHOTS.head(1), results.counterfactual({"entry.Intercept": -1.0})
    for call in (
        lambda rows: results.predict(rows, 5),
        lambda rows: results.model.predict(results.params, rows.rename(columns={"x": "X"})),
        lambda rows: change.paths([1], rows),
        lambda rows: results.equilibrium.simulate_snapshots(1, 2, seed=0, initial=rows),
    ):
        pd.testing.assert_frame_equal(call(row.assign(x=-1)), call(row))
        with pytest.raises(ValueError, match="'x' is not what markets= holds for market 0"):
            call(row.assign(x=1))
    moved = [results.predict(row.assign(x=x), 5, markets=pd.DataFrame({"x": [3.0]})) for x in (-1, 3)]
    pd.testing.assert_frame_equal(*moved)


def dense_posterior(results, history):
    """The chance of the high type after each row, summing over blanks."""
    states, step = TYPED.states, results.equilibrium.transition_matrix(1.0).to_numpy()
    first = history.iloc[0]
    odds = results.params.filter(like="initial").to_numpy() @ [1, first["size"], first["a"], first["b"]]
    chance, out = np.exp(odds * states["type"].to_numpy()), []
    for _, row in history[["size", "a", "b"]].iterrows():
        chance = chance * (states[row.dropna().index] == row.dropna()).all(axis=1).to_numpy()
        out.append(chance / chance.sum())
        chance = chance @ step
    return np.array(out)


def test_a_new_markets_history_and_blanks_give_its_posterior():
    results = typed_fit()
    history = typed_panel(2, seed=5).assign(market=lambda rows: rows["market"] + 1000)
    history.loc[[3, 7, 12], "a"] = np.nan
    expected = np.vstack([dense_posterior(results, rows) for _, rows in history.groupby("market")])
    found = results.predict(history.sample(frac=1, random_state=0), 0.0, "prob").sort_index()
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert np.ptp(expected[:8] @ TYPED.states["type"]) > 0.1


def test_a_blank_in_a_row_of_the_sample_keeps_the_markets_posterior():
    results = typed_fit()
    rows = typed_panel().groupby("market").tail(1).assign(a=np.nan)
    np.testing.assert_allclose(results.predict(rows, 0.0)["type"], results.posterior[1], atol=1e-9)


def test_the_fit_table_books_events_to_their_year_and_counts_every_step():
    dates = pd.to_datetime(["2001-01-01", "2002-01-01", "2002-06-01", "2004-01-01"])
    history = pd.DataFrame({"market": -1, "time": dates, "size": [1, 1, 3, 3], "a": [0, 1, 1, 1], "b": 0})
    others = EVENTS.assign(time=pd.Timestamp("2011") + pd.to_timedelta(365.25 * EVENTS["time"], "D"))
    table = ct.NPL(ct.EventModel(pd.concat([history, others]), GAME, ties="any")).fit().fit_table("year")["observed"]
    assert (table["a", "up", 2001], table["a", "up", 2002], table["size", "up", 2002]) == (0, 1, 2)


def test_simulated_events_end_on_the_samples_own_dates():
    ends = 1 + np.arange(200) / 40
    events = TRUTH.simulate_events(200, horizon=ends, seed=0)
    np.testing.assert_array_equal(events.groupby("market")["time"].max(), ends)
    monthly = events.assign(time=pd.Timestamp("2011") + pd.to_timedelta(365.25 * events["time"], "D"))
    likelihood = ct.EventModel(monthly, GAME).likelihood
    drawn = likelihood.simulated(TRUTH, np.array(THETA), np.random.default_rng(0)).panel
    np.testing.assert_array_equal(drawn.ends[drawn.last], likelihood.panel.ends[likelihood.panel.last])
    assert (drawn.starts <= drawn.ends).all()


def sized(up, down, **options):
    return ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [1, 2, 3], up, down)], "size + rivals", "1", **options)


@pytest.mark.parametrize(("name", "known", "size"), [("down", "up", 3), ("up", "down", 1)])
def test_a_counterfactual_can_take_a_move_away(name, known, size):
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, sized(ct.Rate("up", 0.1), ct.Rate("down", 0.1)))).fit()
    change = results.counterfactual({name: 0})
    without = sized(**{name: None, known: results.params[known]})
    np.testing.assert_allclose(change.after.ccp, ct.solve(without, results.params[:4]).ccp, atol=1e-8)
    assert change.steady_state.loc["size", "after"] == pytest.approx(size)
    assert change.steady_state.loc["a", "se"] > 0


@pytest.mark.parametrize(("fitted", "new"), [(True, False), (False, True)])
def test_a_counterfactual_that_changes_only_reentry(fitted, new):
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, game(reentry=fitted))).fit()
    change = results.counterfactual(game=game(reentry=new))
    np.testing.assert_allclose(change.after.ccp, ct.solve(game(reentry=new), results.params).ccp, atol=1e-8)
    assert change.continuous
    assert change.steady_state.loc["active firms", "se"] > 0


@pytest.mark.parametrize(
    "statistic",
    [
        lambda e: e.simulate_snapshots(50, 2, seed=0)["a"].mean(),
        lambda e: e.simulate_snapshots(50_000, 2, seed=0)["a"].mean(),
        lambda e: e.simulate_snapshots(500, 2)["a"].mean(),
        lambda e: e.ccp.iloc[0, 0].round(2),
    ],
)
def test_a_statistic_with_no_derivative_is_refused(statistic):
    change = ct.NPL(ct.SnapshotModel(SNAPSHOTS, GAME)).fit().counterfactual({"entry.Intercept": -1.0})
    with pytest.raises(ValueError, match="not a smooth function"):
        change.compare(statistic)
    constant = change.compare(lambda e: pd.Series({"states": e.game.n_states, "entry": e.ccp.iloc[0, 0]}))["se"]
    assert constant["states"] == 0 < constant["entry"]
