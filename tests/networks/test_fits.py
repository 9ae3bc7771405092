"""Fits of markets that see their neighbours."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ctnpl_sm as ct
from tests.networks.maps import PROFIT, TRUTH, events, game_on, hazards_given, ring_edges

EDGES = ring_edges(6, weights=(1.0, 0.5))


@pytest.fixture(scope="module")
def results():
    game = game_on(ring_edges(300))
    return ct.NPL(ct.EventModel(events(game, 300), game)).fit()


def state_at(panel, market, time):
    rows = panel[(panel["market"] == market) & (panel["time"] <= time)]
    return rows[["a", "b"]].to_numpy()[-1]


def generator_at(panel, market, time):
    return hazards_given(
        TRUTH, *(state_at(panel, (market + 1) % 6, time) + 0.5 * state_at(panel, (market - 1) % 6, time))
    )


def llf_at_the_truth(model):
    return model.with_ccp(ct.solve(model.game, TRUTH)).loglike(TRUTH)


@pytest.mark.slow
def test_spells_are_cut_whenever_a_neighbour_changes():
    game = game_on(EDGES)
    panel = events(game, 6, horizon=8)
    times = np.unique(panel["time"])
    expected = 0.0
    for market in range(6):
        for start, end in itertools.pairwise(times):
            origin, target = (state_at(panel, market, time) @ [2, 1] for time in (start, end))
            rates = generator_at(panel, market, start)[origin]
            expected += (end - start) * rates[origin] + (np.log(rates[target]) if target != origin else 0.0)
    assert len(times) > 6
    assert llf_at_the_truth(ct.EventModel(panel, game)) == pytest.approx(expected, abs=1e-7)


def test_snapshots_hold_the_neighbours_at_the_last_one_and_warn_of_the_bias():
    game = game_on(EDGES)
    panel = ct.solve(game, TRUTH).simulate_snapshots(6, 3, delta=2.0, seed=1)
    expected = 0.0
    for market in range(6):
        for start in (0.0, 2.0):
            origin, target = (state_at(panel, market, time) @ [2, 1] for time in (start, start + 2))
            expected += np.log(linalg.expm(2 * generator_at(panel, market, start))[origin, target])
    with pytest.warns(ct.InferenceWarning, match="held at their last snapshot"):
        model = ct.SnapshotModel(panel, game)
    assert llf_at_the_truth(model) == pytest.approx(expected, abs=1e-7)


def test_an_event_is_not_caused_by_one_at_the_same_time():
    panel = pd.DataFrame({"market": [0, 0, 1, 1], "time": [0.0, 1.0] * 2, "a": [0, 1] * 2, "b": 0})
    model = ct.EventModel(panel, game_on(pd.DataFrame({"market": [0, 1], "neighbor": [1, 0]})), end=1.0)
    alone = hazards_given(TRUTH, 0, 0)[0]
    assert llf_at_the_truth(model) == pytest.approx(2 * (alone[0] + np.log(alone[2])))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ct.EventModel, ct.SnapshotModel])
def test_a_network_with_no_edges_is_the_plain_game(kind):
    options = {"profit": "rivals", "entry": "1"}
    plain = ct.entry_exit_game(["a", "b"], **options)
    truth = ct.solve(plain, [0.2, -0.5, -2.0])
    panel = truth.simulate_events(200, 4, seed=0) if kind is ct.EventModel else truth.simulate_snapshots(200, 5, seed=0)
    alone = ct.entry_exit_game(["a", "b"], **options, network=ct.Network(pd.DataFrame(columns=["market", "neighbor"])))
    first, second = (ct.NPL(kind(panel, game)).fit() for game in (plain, alone))
    np.testing.assert_allclose(second.params, first.params, atol=1e-4)
    np.testing.assert_allclose(second.bse, first.bse, rtol=1e-3)

    policies = [fit.counterfactual({"entry.Intercept": -1}) for fit in (first, second)]
    policies[1].n_paths = 4000
    exact, simulated = (policy.paths([1, 3], "sample") for policy in policies)
    assert ((simulated["change"] - exact["change"]).abs() < 4 * simulated["monte_carlo_se"]).all()
    np.testing.assert_allclose(simulated["se"], exact["se"], rtol=0.2)


def test_the_fit_finds_the_truth_and_states_its_assumption(results):
    assert ((results.params - pd.Series(TRUTH)) / results.bse).abs().max() < 3
    assert "takes its neighbours' outlets to last" in " ".join(str(results.summary()).split())
    table = results.fit_table()
    np.testing.assert_allclose(table["fitted"], table["observed"], rtol=0.2)


def test_a_saved_fit_needs_its_game_only_to_simulate(results):
    stream = io.BytesIO()
    results.save(stream)
    bare = ct.load(io.BytesIO(stream.getvalue()))
    assert bare.model.loglike(bare.params) == pytest.approx(results.llf)
    with pytest.raises(ct.SpecificationError, match="pass it to load as game="):
        bare.predict()
    whole = ct.load(io.BytesIO(stream.getvalue()), game=game_on(ring_edges(300)))
    pd.testing.assert_frame_equal(whole.predict(), results.predict())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).predict(), results.predict())
    with pytest.raises(ct.SpecificationError, match="not the game that was saved"):
        ct.load(io.BytesIO(stream.getvalue()), game=game_on(ring_edges(300, 3)))
    with pytest.raises(ct.SpecificationError, match="cannot be removed"):
        results.save(io.BytesIO(), remove_data=True)


@pytest.mark.slow
def test_the_bootstrap_simulates_the_map(results):
    draws = results.bootstrap(20, seed=0, n_jobs=2, progress=False)
    assert (draws.kind, draws.n_failed) == ("parametric", 0)
    np.testing.assert_allclose(draws.bse, results.bse, rtol=0.5)
    with pytest.raises(ct.SpecificationError, match="not independent"):
        results.bootstrap(kind="market")


@pytest.mark.slow
def test_covariates_calendars_and_hidden_types_go_with_a_network():
    n = 600
    game = game_on(
        ring_edges(n),
        PROFIT | {"RX": "x", "RC": "boom", "RH": "type"},
        exogenous=[ct.Ladder("type", [0, 1])],
        markets=pd.DataFrame({"x": np.arange(n) % 3 - 1.0}),
        calendar=ct.Calendar(pd.DataFrame({"time": [0, 3], "boom": [0, 1]})),
    )
    truth = pd.Series(TRUTH | {"FC": -1.0, "RX": 0.3, "RC": 0.3, "RH": 1.5})
    first = pd.DataFrame({"market": range(n), "a": 0, "b": 0, "type": np.random.default_rng(0).integers(2, size=n)})
    panel = ct.solve(game, truth).simulate_events(n, horizon=8, seed=0, initial=first).drop(columns="type")
    fit = ct.NPL(ct.EventModel(panel, game, hidden=["type"])).fit()
    assert ((fit.params - truth) / fit.bse).abs().max() < 3

    policy = fit.counterfactual({"RX": 0.0}, start=4)
    policy.n_paths = 50
    replay = policy.paths([4, 8], by="x").xs("a", level="statistic")
    last = panel.groupby("market").last().groupby("x")["a"].mean()
    np.testing.assert_allclose(replay.xs(8, level="time")["before"], last, atol=0.1)
    assert replay.loc[(-1.0, 8), "change"] > 0 > replay.loc[(1.0, 8), "change"]


def test_the_column_of_neighbours_may_have_either_spelling():
    british = ct.Network(EDGES.rename(columns={"neighbor": "Neighbour"}))
    np.testing.assert_array_equal(british.weights.toarray(), ct.Network(EDGES).weights.toarray())


def test_neighbours_within_a_distance_are_those_by_the_haversine():
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"latitude": rng.uniform(60, 89, 60), "longitude": rng.uniform(-180, 180, 60)})
    phi, lam = np.radians(places.to_numpy().T)
    haversine = (
        np.sin((phi - phi[:, None]) / 2) ** 2
        + np.outer(np.cos(phi), np.cos(phi)) * np.sin((lam - lam[:, None]) / 2) ** 2
    )
    is_near = 2 * 6371 * np.arcsin(np.sqrt(haversine)) <= 1500
    network = ct.Network.within(places.assign(market=[f"m{n}" for n in range(60)]), km=1500)
    np.testing.assert_array_equal(network.weights.toarray(), is_near & ~np.eye(60, dtype=bool))
    assert len(network.edges) == is_near.sum() - 60
    assert network.edges["market"].iloc[0].startswith("m")


def edges_with(**row):
    return pd.concat([EDGES, pd.DataFrame([{"weight": 1.0} | row])])


def model_without(drop):
    panel = events(game_on(EDGES), 6)
    return ct.EventModel(panel[~drop(panel)], game_on(EDGES))


PLACES = pd.DataFrame({"latitude": [40.0, -95.0], "longitude": [-95.0, 40.0]}, ["x", "y"])
BAD_DATA = {
    "market 2 is its own neighbour": lambda: ct.Network(edges_with(market=2, neighbor=2)),
    "market 2 sees 3 in more than one row": lambda: ct.Network(edges_with(market=2, neighbor=3)),
    "market 2 gives 5 a weight": lambda: ct.Network(edges_with(market=2, neighbor=5, weight=-1)),
    "An id is missing": lambda: ct.Network(edges_with(market=2)),
    "latitude of market y is -95": lambda: ct.Network.within(PLACES, 10),
    "is nan for market x": lambda: ct.Network.within(PLACES.assign(longitude=np.nan), 10),
    "Market 5 is in the Network, but not": lambda: game_on(EDGES, markets=pd.DataFrame({"x": range(5)})),
    "neighbour 3, which is not in the data": lambda: model_without(lambda p: p["market"] == 3),
    "neighbour 3 only from 0 to 2": lambda: ct.SnapshotModel(
        ct.solve(game_on(EDGES), TRUTH).simulate_snapshots(6, 5, seed=0).query("market != 3 or time < 3"),
        game_on(EDGES),
    ),
    "not among the simulated markets": lambda: events(game_on(EDGES), 5),
    "not for a number of events": lambda: ct.solve(game_on(EDGES), TRUTH).simulate_events(6, n_events=3),
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_name_the_market(message):
    with pytest.raises(ct.DataError, match=message):
        BAD_DATA[message]()


@pytest.mark.parametrize("profit", ["center(own_nearby)", "C(rivals_nearby)"])
def test_a_term_may_not_learn_from_the_neighbours(profit):
    with pytest.raises(ct.SpecificationError, match="differ in every simulation"):
        game_on(EDGES, profit)


@pytest.mark.slow
def test_walmarts_first_stores(data_folder):
    walmart = ct.datasets.load("walmart")
    counties = walmart.counties
    first = walmart.data.groupby("county", as_index=False)["opened"].min().assign(firm="walmart")
    panel = ct.events_from_dates(
        first, market="county", closed=None, start="1970-01-01", end="2006-02-01", markets=counties.index
    )
    options = {"reversible": False, "markets": np.log(counties["population"] / 25_000).to_frame("pop")}
    alone = ct.entry_exit_game(["walmart"], profit="pop", **options)
    near = ct.entry_exit_game(
        ["walmart"], profit="pop + np.log1p(own_nearby)", network=ct.Network.within(counties, km=100), **options
    )
    without, fit = (ct.MLE(ct.EventModel(panel, game, market="county")).fit() for game in (alone, near))

    # The reference's years all have 365.25 days, and ours are the calendar's.
    np.testing.assert_allclose([without.llf, fit.llf], [-7668.10, -7077.63], atol=0.05)
    np.testing.assert_allclose(without.params, [-0.1770, 0.0510], atol=1e-4)
    np.testing.assert_allclose(fit.params, [-0.2627, 0.0649, 0.0718], atol=1e-4)
    np.testing.assert_allclose(fit.bse, [0.0039, 0.0020, 0.0024], atol=2e-4)

    # The rough effects have simulation errors of 8. The fine ones, from 600 maps with hazards in closed form, of 0.7.
    for feedback, rough, fine in ((True, 103, 116.2), (False, 79, 68.1)):
        subsidy = fit.counterfactual({"profit.Intercept": fit.params.iloc[0] + 0.01}, start=1970, feedback=feedback)
        row = 3020 * subsidy.paths([1990]).loc["walmart"].iloc[0]
        assert row["change"] == pytest.approx(rough, abs=3 * 8)
        assert row["change"] == pytest.approx(fine, abs=3 * np.hypot(0.7, row["monte_carlo_se"]))
        assert row["before"] == pytest.approx(1231, abs=16)
        assert row["monte_carlo_se"] < 0.02 * row["change"]
