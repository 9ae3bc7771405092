import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctnpl_sm as ct
from ctnpl_sm.equilibrium import continuous
from tests.samples import DUOPOLY, discrete_duopoly, duopoly


@pytest.fixture(scope="module")
def equilibrium():
    return ct.solve(duopoly(), DUOPOLY)


def number(panel):
    return ((panel["size"] - 1) * 4 + panel["firm1"] * 2 + panel["firm2"]).to_numpy()


def assert_pairs_follow(equilibrium, first, second, delta):
    expected = equilibrium.stationary_distribution.to_numpy()[:, None] * equilibrium.transition_matrix(delta).to_numpy()
    assert stats.chisquare(np.bincount(first * 8 + second, minlength=64), len(first) * expected.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("dense_states", [700, 0])
def test_snapshots_follow_the_steady_state_and_the_transition_matrix(equilibrium, monkeypatch, dense_states):
    monkeypatch.setattr(continuous, "DENSE_STATES", dense_states)
    panel = equilibrium.simulate_snapshots(40_000, 3, delta=1.5, seed=0)
    assert panel["time"].tolist()[:4] == [0, 1.5, 3, 0]
    assert_pairs_follow(equilibrium, number(panel)[1::3], number(panel)[2::3], 1.5)


def test_events_end_where_the_transition_matrix_says(equilibrium):
    panel = equilibrium.simulate_events(40_000, horizon=2.0, seed=0)
    by_market = panel.groupby("market")
    assert (by_market["time"].last() == 2).all()
    np.testing.assert_array_equal(number(by_market.nth(-1)), number(by_market.nth(-2)))
    assert_pairs_follow(equilibrium, number(by_market.first()), number(by_market.last()), 2.0)


def test_discrete_time_states_follow_their_transition_matrix():
    equilibrium = ct.solve(discrete_duopoly(), DUOPOLY)
    states = number(equilibrium.simulate_snapshots(40_000, 2, delta=2, seed=0, record="states"))
    assert_pairs_follow(equilibrium, states[::2], states[1::2], 2)


def test_the_earlier_limit_ends_a_history(equilibrium):
    assert (equilibrium.simulate_events(50, n_events=3, seed=0).groupby("market").size() == 4).all()
    ends = (
        equilibrium.simulate_events(200, horizon=2, n_events=2, seed=0).groupby("market")["time"].agg(["size", "max"])
    )
    assert ((ends["size"] == 3) | (ends["max"] == 2)).all()
    assert ends["size"].max() == 3


def test_an_absorbing_state_ends_a_history():
    leave = ct.Action("exit", lambda s, player: {"alive": s.alive - 1})
    equilibrium = ct.solve(ct.Game(ct.state_space(alive=[0, 1]), ["p"], {"a": "alive"}, [leave]), [0.0])
    assert equilibrium.simulate_events(5, n_events=9, seed=0, initial={"alive": 1})["alive"].tolist() == [1, 0] * 5
    assert equilibrium.stationary_distribution.tolist() == [1, 0]


def test_seeds_and_initial_states(equilibrium):
    first = equilibrium.simulate_snapshots(3, 5, seed=1)
    pd.testing.assert_frame_equal(first, equilibrium.simulate_snapshots(3, 5, seed=1))
    assert not first.equals(equilibrium.simulate_snapshots(3, 5, seed=2))
    rows = first.groupby("market").tail(1)
    np.testing.assert_array_equal(number(equilibrium.simulate_snapshots(3, 1, initial=rows)), number(rows))
    weights = equilibrium.stationary_distribution.iloc[[5]]
    assert set(number(equilibrium.simulate_snapshots(9, 1, initial=weights))) == {5}
    with pytest.raises(ct.SpecificationError, match="not a state"):
        equilibrium.simulate_snapshots(3, 2, initial={"size": 7, "firm1": 0, "firm2": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "how long"),
        ({"horizon": 3e7}, "unit"),
        ({"horizon": -1}, "positive"),
        ({"n_events": 1.5}, "whole number"),
    ],
)
def test_bad_designs_are_refused(equilibrium, options, message):
    with pytest.raises(ValueError, match=message):
        equilibrium.simulate_events(1, **options)
