"""A game with covariates is the game that has them as a fixed state column."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.solving import fixed_point

X = [0.0, 0.5, 1.5]
MARKETS = pd.DataFrame({"x": np.tile(X, 100)}, pd.Index([f"m{n}" for n in range(300)], name="town"))
PROFIT, THETA = (
    {"FC": "outlets", "RS": "outlets * size", "RX": "outlets * x", "RN": "outlets * rivals"},
    [-0.9, 0.4, 0.3, -0.3, -1.5],
)


def twins(scheme, markets=MARKETS, levels=X):
    size, options = ct.Ladder("size", [1, 2], lambda s: 0.2 + 0.1 * s.x, 0.3), {"max_outlets": {"a": 2, "b": 1}}
    games = [
        ct.entry_exit_game(["a", "b"], [size], PROFIT, {"EC": "1"}, markets=markets, **options),
        ct.entry_exit_game(["a", "b"], [ct.Ladder("x", levels), size], PROFIT, {"EC": "1"}, **options),
    ]
    return (
        [ct.DiscreteTimeGame(game, 0.9, {"size": [[0.8, 0.2], [0.3, 0.7]]}) for game in games]
        if scheme == "discrete"
        else games
    )


def simulate(scheme, game):
    equilibrium = ct.solve(game, THETA)
    if scheme == "events":
        return ct.EventModel, equilibrium.simulate_events(300, horizon=5, seed=0)
    return ct.DiscreteTimeModel if scheme == "discrete" else ct.SnapshotModel, equilibrium.simulate_snapshots(
        300, 6, seed=0
    )


pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["snapshots", "events", "discrete"])
@pytest.mark.parametrize("dense_states", [700, 0])
def test_fits_predictions_and_counterfactuals_are_those_of_a_state_column(scheme, dense_states, monkeypatch, backend):
    monkeypatch.setattr("ctnpl_sm.markov.linear.resolvent.DENSE_STATES", dense_states)
    games = twins(scheme)
    kind, data = simulate(scheme, games[0])
    for estimator in (ct.MLE, ct.NPL):
        blocks, column = (estimator(kind(data, game)).fit() for game in games)
        assert blocks.llf == pytest.approx(column.llf, abs=1e-6)
        np.testing.assert_allclose([blocks.params, blocks.bse], [column.params, column.bse], atol=1e-5)
    np.testing.assert_allclose(blocks.ccp.loc["m4"], column.ccp.loc[0.5], atol=1e-6)
    np.testing.assert_allclose(
        blocks.equilibrium.transition_matrix(2).loc["m5"],
        column.equilibrium.transition_matrix(2).loc[1.5, 1.5],
        atol=1e-6,
    )
    np.testing.assert_allclose(blocks.predict(data, 2), column.predict(data, 2).drop(columns="x"), atol=1e-6)
    np.testing.assert_allclose(
        blocks.predict(which="prob"), column.predict(which="prob").T.groupby(["size", "a", "b"]).sum().T, atol=1e-6
    )
    np.testing.assert_allclose(blocks.fit_table("x"), column.fit_table("x"), atol=1e-3)
    ours, theirs = (fit.counterfactual({"EC": -1.0}).paths([0, 3]).loc[["a", "b"]] for fit in (blocks, column))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(
        ct.market_structure(blocks.equilibrium),
        ct.market_structure(column.equilibrium, initial=data.groupby("market").head(1)),
        atol=1e-5,
    )


@pytest.fixture(scope="module")
def results():
    game = twins("snapshots")[0]
    return ct.NPL(ct.SnapshotModel(simulate("snapshots", game)[1], game)).fit()


def test_covariates_change_and_new_markets_are_predicted(results, tmp_path):
    other = ct.solve(twins("snapshots", levels=[0.5, 1.5, 3.0])[1], results.params)
    row = pd.DataFrame({"town": ["new"], "size": 1, "a": 0, "b": 1})
    found = results.predict(row, 2, "prob", markets=pd.DataFrame({"x": [3.0]}, ["new"]))
    np.testing.assert_allclose(found.iloc[0], other.transition_matrix(2).loc[(3.0, 1, 0, 1), 3.0], atol=1e-8)
    richer = MARKETS.assign(x=np.tile([3.0, 0.5, 1.5], 100))
    change = results.counterfactual(markets=richer[richer["x"] == 3])
    np.testing.assert_allclose(change.after.ccp.loc["m0"], other.ccp.loc[3.0], atol=1e-8)
    expected = (
        other.long_run_distribution(pd.DataFrame({"x": [3.0, 0.5, 1.5], "size": 1, "a": 0, "b": 0}))
        @ other.game.states["a"].to_numpy()
    )
    assert change.steady_state.loc["a", "after"] == pytest.approx(expected)

    results.save(tmp_path / "fit")
    loaded = ct.load(tmp_path / "fit")
    with pytest.raises(ct.SpecificationError, match="pass that as game="):
        loaded.counterfactual(markets=richer)
    pd.testing.assert_frame_equal(
        loaded.counterfactual(game=twins("snapshots", richer)[0]).steady_state, change.steady_state
    )
    pd.testing.assert_frame_equal(loaded.predict(), results.predict())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).ccp, results.ccp)


REGIONS = MARKETS.assign(region=np.resize(["east", "north", "west", "west"], 300))


def regional(profit, markets=REGIONS):
    return ct.entry_exit_game(["a"], profit=profit, entry="1", markets=markets)


@pytest.fixture(scope="module")
def regional_panel():
    return ct.solve(regional("x + C(region)"), [-0.5, 0.3, 0.6, 1, -1]).simulate_snapshots(300, 4, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("profit", ["center(x) + C(region)", "standardize(x) + C(region, Sum)", "x + region"])
def test_new_covariates_keep_the_fitted_centres_and_levels(regional_panel, profit):
    written_out = {"one": "1", "x": "x", "north": "region == 'north'", "west": "region == 'west'"}
    ours, plain = (ct.NPL(ct.SnapshotModel(regional_panel, regional(form))).fit() for form in (profit, written_out))
    changed, row = REGIONS.assign(x=2 * REGIONS["x"] + 1, region="west"), pd.DataFrame({"town": ["new"], "a": 0})
    np.testing.assert_allclose(*(fit.counterfactual(markets=changed).steady_state for fit in (ours, plain)), atol=1e-5)
    new = pd.DataFrame({"town": ["new"], "x": 4.0, "region": "north"})
    np.testing.assert_allclose(*(fit.predict(row, 2, markets=new) for fit in (ours, plain)), atol=1e-6)
    with pytest.raises(ct.SpecificationError, match="'south' does not match any of the expected levels"):
        ours.predict(row, 2, markets=new.assign(region="south"))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(ours)).ccp, ours.ccp)


@pytest.mark.parametrize("profit", ["center(x)", "I(x - np.mean(x))", {"one": "1", "x": "x - x.mean()"}])
def test_a_covariate_is_not_recentred_in_silence(regional_panel, profit):
    results, richer = ct.NPL(ct.SnapshotModel(regional_panel, regional(profit))).fit(), REGIONS.assign(x=MARKETS.x + 1)
    with pytest.raises(ct.SpecificationError, match="means something else"):
        results.counterfactual(game=regional(profit, richer))
    if profit != "center(x)":
        with pytest.raises(ct.SpecificationError, match="means something else"):
            results.counterfactual(markets=richer)


def test_a_categorical_covariate_names_its_own_reference_level():
    table = REGIONS.assign(region=pd.Categorical(REGIONS["region"], ["west", "unused", "east", "north"]))
    assert regional("C(region)", table).param_names[1:3] == ["profit.C(region)[T.east]", "profit.C(region)[T.north]"]


def test_markets_are_not_matched_to_the_wrong_rows_in_silence():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=40)}).rename_axis("county")
    game = regional("x", table["x"])
    panel = ct.solve(game, [0, 1, -1]).simulate_snapshots(40, 4, seed=0).rename(columns={"market": "county"})
    shuffled = table.reset_index().sample(frac=1, random_state=0, ignore_index=True)
    with pytest.raises(ct.DataError, match=r"set_index\('county'\)"):
        ct.SnapshotModel(panel, regional("x", shuffled), market="county")
    with pytest.warns(ct.InferenceWarning, match=r"set_index\('fips'\)"):
        ct.SnapshotModel(panel.drop(columns="x"), regional("x", shuffled.rename(columns={"county": "fips"})), "county")
    with pytest.warns(ct.InferenceWarning, match="do not even follow each other"):
        ct.SnapshotModel(panel, regional("x", shuffled[["x"]]), market="county")
    for recoded in (np.exp(-table), (table > 0) * 1.0, table.round(), shuffled.set_index("county", drop=False)):
        assert ct.SnapshotModel(panel, regional("x", recoded), market="county").nobs == 120


def test_a_table_from_a_spreadsheet_is_read_as_a_panel_is():
    clean = REGIONS.rename_axis("market")
    text = clean.reset_index().to_csv().replace(",x,", ", x ,").replace("\n", ",\n") + ",,,,\n"
    pd.testing.assert_frame_equal(regional("x", pd.read_csv(io.StringIO(text))).markets, regional("x", clean).markets)
    commas = regional("x", clean.assign(x=clean["x"].astype(str).str.replace(".", ",")))
    pd.testing.assert_frame_equal(commas.markets, regional("x", clean).markets)
    with pytest.warns(ct.InferenceWarning, match="'region'.*'east', 'East' differ only in case"):
        merged = regional("region", clean.assign(region=clean["region"].mask(clean.index == "m4", "East")))
    assert merged.param_names == regional("region", clean).param_names


def test_one_market_without_an_id_needs_a_table_of_one():
    game = regional("0 + x", MARKETS.loc[["m2"]])
    panel = ct.solve(game, [0.2, -1]).simulate_snapshots(1, 300, seed=0)
    unnamed, named = (ct.NPL(ct.SnapshotModel(panel, game, market=key)).fit() for key in (None, "market"))
    np.testing.assert_allclose(unnamed.predict(), named.predict())
    with pytest.raises(ct.DataError, match="markets= lists 300"):
        ct.SnapshotModel(panel, regional("0 + x", MARKETS.reset_index(drop=True)), market=None)


def test_a_counterfactual_says_when_its_markets_are_not_the_samples(results):
    with pytest.warns(ct.InferenceWarning, match="has no market 0, 1, 2"):
        results.counterfactual(markets=MARKETS.reset_index(drop=True) + 1)


def test_faults_in_the_table_or_the_panel():
    game = twins("snapshots")[0]
    data = simulate("snapshots", game)[1]
    for call, message in [
        (lambda: ct.SnapshotModel(data.replace({"market": {"m7": "m777"}}), game), "'m777' has no row"),
        (
            lambda: ct.SnapshotModel(data.assign(x=data["x"] + data["time"]), game),
            "'x' changes within its market at market m0, time 1",
        ),
        (
            lambda: twins("snapshots", MARKETS.assign(x=MARKETS["x"].mask(MARKETS.index == "m3"))),
            "'x' is nan for market m3",
        ),
        (lambda: twins("snapshots", pd.concat([MARKETS, MARKETS.tail(1)])), "more than one row for market m299"),
    ]:
        with pytest.raises(ct.DataError, match=message):
            call()


def test_blocks_that_newtons_method_cannot_solve_are_traced(monkeypatch):
    game, newton = twins("snapshots")[0], fixed_point._newton
    expected = ct.solve(game, THETA).ccp

    def fails_in_one(problem, index, most, warm, persist, goal):
        response, solved = newton(problem, index, most, warm, persist, goal)
        return response, solved & (np.arange(len(solved)) != (1 if persist else -1))

    monkeypatch.setattr(fixed_point, "_newton", fails_in_one)
    pd.testing.assert_frame_equal(ct.solve(game, THETA).ccp, expected)
