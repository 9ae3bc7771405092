"""Data that would give a plausible and wrong fit are queried. Every other test fails on a needless warning."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import CHOICES, EVENTS, GAME, SNAPSHOTS, TRUTH, YEARLY


@pytest.mark.parametrize(("kind", "data"), [(ct.EventModel, EVENTS), (ct.SnapshotModel, SNAPSHOTS)])
@pytest.mark.parametrize(
    ("factor", "advice"), [(365.25, "in days"), (12, "in months"), (4, "in quarters"), (1 / 12, "per month")]
)
def test_the_unit_that_would_fit_is_named(kind, data, factor, advice):
    with pytest.warns(ct.InferenceWarning, match=advice):
        model = kind(data.assign(time=100_000.5 + data["time"] * factor), GAME)
    assert advice in model.sample.remarks[0]


def test_dates_are_told_which_time_unit_to_pass():
    dated = EVENTS.assign(time=pd.Timestamp("2000-01-01") + pd.to_timedelta(EVENTS["time"] * 365.25, unit="D"))
    with pytest.warns(ct.InferenceWarning, match="time_unit='year'"):
        ct.EventModel(dated, GAME, time_unit="month")


@pytest.mark.parametrize(("factor", "advice"), [(365.25, "in days"), (1 / 52, "Raise move_rate")])
def test_with_no_nature_the_turns_set_the_scale(factor, advice):
    game = ct.entry_exit_game(["a", "b"], profit="1", entry="1")
    data = ct.solve(game, [0.1, -2]).simulate_events(200, horizon=8, seed=0)
    with pytest.warns(ct.InferenceWarning, match=advice):
        ct.EventModel(data.assign(time=data["time"] * factor), game)


def test_yearly_matrices_on_monthly_choices():
    monthly = ct.DiscreteTimeGame(GAME, 0.95, {"size": np.eye(3) + (YEARLY.transitions["size"] - np.eye(3)) / 12})
    data = ct.solve(monthly, [-0.8, 0.5, -0.5, -2]).simulate_snapshots(500, 8, seed=0)
    with pytest.warns(ct.InferenceWarning, match="as a month is beside a year"):
        ct.DiscreteTimeModel(data, YEARLY)


@pytest.mark.parametrize(("kind", "data"), [(ct.EventModel, EVENTS), (ct.SnapshotModel, SNAPSHOTS)])
def test_a_placeholder_date(kind, data):
    with pytest.warns(ct.InferenceWarning, match="time 1900.*placeholder"):
        kind(data.assign(time=(2010 + data["time"]).mask((data["time"] == 0) & (data["market"] < 9), 1900)), GAME)


def test_histories_with_no_end():
    with pytest.raises(ct.DataError, match="stop at their last event"):
        ct.EventModel(EVENTS.groupby("market").head(-1), GAME)
    for design in ({"n_events": 3}, {"n_events": 3, "horizon": 5}):
        assert not ct.EventModel(TRUTH.simulate_events(200, seed=0, **design), GAME).sample.remarks


def test_a_history_of_changes_is_not_snapshots():
    with pytest.warns(ct.InferenceWarning, match="chosen for that"):
        ct.SnapshotModel(EVENTS, GAME)


def test_a_fixed_trait_cannot_change_in_discrete_time():
    fixed = ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [1, 2, 3])], "size + rivals", "1")
    with pytest.raises(ct.DataError, match="column 'size' goes from . to ., which the game makes impossible"):
        ct.DiscreteTimeModel(CHOICES, ct.DiscreteTimeGame(fixed))


@pytest.mark.parametrize("scheme", ["snapshots", "events", "discrete"])
def test_markets_that_no_firm_entered_were_left_out(scheme):
    game = ct.entry_exit_game(["a", "b"], profit="1", reversible=False)
    game = ct.DiscreteTimeGame(game, 0.95) if scheme == "discrete" else game
    truth, empty = ct.solve(game, [-0.17]), {"a": 0, "b": 0}
    kind = {"snapshots": ct.SnapshotModel, "events": ct.EventModel, "discrete": ct.DiscreteTimeModel}[scheme]
    if scheme == "events":
        data = truth.simulate_events(400, horizon=15, seed=0, initial=empty)
        assert not kind(truth.simulate_events(400, n_events=1, seed=0, initial=empty), game).sample.remarks
    else:
        data = truth.simulate_snapshots(400, 16, seed=0, initial=empty)
    assert not kind(data, game).sample.remarks
    with pytest.warns(ct.InferenceWarning, match="markets that start empty get a firm"):
        kind(data[(data["a"] + data["b"]).groupby(data["market"]).transform("max") > 0], game)


def test_markets_that_all_fill_quickly_are_not_queried():
    truth = ct.solve(ct.entry_exit_game(["a", "b"], profit="1", reversible=False), [1.0])
    data = truth.simulate_snapshots(400, 1001, delta=0.01, seed=0, initial={"a": 0, "b": 0})
    sparse = data[(data["time"] < 0.035) | (data["time"] > 9.995)]  # short gaps in which few enter, then a long one
    assert (sparse.groupby("market")[["a", "b"]].last().sum(axis=1) > 0).all()
    assert not ct.SnapshotModel(sparse, truth.game).sample.remarks
