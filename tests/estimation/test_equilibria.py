"""Like markets that play different equilibria of one game."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ctnpl_sm as ct
from benchmarks.policies import GAME, TRUTH, mirror_equilibria, split_sample

N_MARKETS = 300


@pytest.fixture(scope="module")
def data():
    return split_sample([N_MARKETS, N_MARKETS], seed=0)


@pytest.fixture(scope="module")
def results(data):
    return ct.NPL(ct.SnapshotModel(data, GAME, equilibria=2)).fit()


def errors(results, truth=TRUTH):
    return ((results.params - truth) / results.bse).dropna().abs()


def test_a_pooled_fit_is_wrong_and_names_the_remedy(data):
    with pytest.warns(ct.InferenceWarning, match="equilibria=2"):
        assert errors(ct.NPL(ct.SnapshotModel(data, GAME)).fit()).max() > 8


def test_a_sample_of_one_equilibrium_gets_no_such_note():
    assert not ct.NPL(ct.SnapshotModel(split_sample([600, 0], seed=0), GAME)).fit().notes


def test_the_fit_finds_the_payoffs_and_each_markets_equilibrium(results):
    assert errors(results).max() < 3
    assert results.type_shares["share"].to_numpy() == pytest.approx(0.5, abs=0.05)
    first = results.posterior.iloc[:N_MARKETS].mean().idxmax()
    assert ((results.posterior[first] > 0.5) == (np.arange(2 * N_MARKETS) < N_MARKETS)).mean() > 0.93
    np.testing.assert_allclose(results.ccp.loc[first], mirror_equilibria()[0].ccp, atol=0.08)


@pytest.mark.slow
def test_a_rare_equilibrium_that_some_first_rows_rule_out_is_found_by_npl():
    common, rare = mirror_equilibria()
    parts = [common.simulate_snapshots(900, 12, seed=2), rare.simulate_snapshots(100, 12, seed=3)]
    data = pd.concat([parts[0], parts[1].assign(market=parts[1]["market"] + 900)])
    results = ct.NPL(ct.SnapshotModel(data, GAME, equilibria=2)).fit()
    assert "all but certain" in " ".join(results.notes)
    assert results.estimate.settings.estimator == "NPL"
    assert sorted(results.type_shares["share"]) == pytest.approx([0.1, 0.9], abs=0.02)


def test_the_likelihood_is_a_mixture_of_two_equilibria_of_the_plain_game(results, data):
    theta, odds = results.params.iloc[:3], results.params.iloc[3:].to_numpy()
    state = (2 * data["a"] + data["b"]).to_numpy().reshape(2 * N_MARKETS, -1)
    logs = []
    for number in (1, 2):
        equilibrium = ct.solve(GAME, theta, start=results.ccp.loc[number])
        logs.append(np.log(equilibrium.transition_matrix().to_numpy()[state[:, :-1], state[:, 1:]]).sum(axis=1))
    chance = special.expit(odds[0] + odds[1] * (state[:, 0] // 2) + odds[2] * (state[:, 0] % 2))
    assert results.llf == pytest.approx(special.logsumexp(logs, axis=0, b=[1 - chance, chance]).sum(), abs=1e-3)


def test_predictions_and_policies_follow_each_markets_own_equilibrium(results, data):
    theta = results.params.iloc[:3]
    new = theta + np.array([0.1, 0, 0])
    last = data.groupby("market").last()
    state = (2 * last["a"] + last["b"]).to_numpy()

    def mean_of_a(params):
        plays = [ct.solve(GAME, params, start=results.ccp.loc[number]) for number in (1, 2)]
        ahead = np.column_stack([play.transition_matrix(8).to_numpy()[state] @ [0, 0, 1, 1] for play in plays])
        return (results.posterior * ahead).sum(axis=1)

    np.testing.assert_allclose(results.predict(horizon=8)["a"], mean_of_a(theta), atol=1e-5)
    side = pd.Series(np.arange(2 * N_MARKETS) // N_MARKETS)
    for change in (results.counterfactual(new), results.counterfactual(new, game=GAME)):
        found = change.paths([8], "sample", by=side).xs("a", level="statistic")["after"]
        np.testing.assert_allclose(found, mean_of_a(new).groupby(side).mean(), atol=1e-5)
    assert "equilibrium" not in change.steady_state.index


@pytest.mark.parametrize("game", [None, GAME])
def test_it_is_saved_whole(results, game, tmp_path):
    results.save(tmp_path / "fit.npz")
    loaded = ct.load(tmp_path / "fit.npz", game)
    pd.testing.assert_frame_equal(loaded.posterior, results.posterior)
    found, expected = (x.counterfactual(game=GAME, forbid={"exit": "a + b == 1"}).values() for x in (loaded, results))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.slow
def test_the_bootstrap_maximum_likelihood_and_a_refit_keep_both_equilibria(results, data):
    np.testing.assert_allclose(results.bootstrap(60, seed=0, progress=False).bse[:3], results.bse[:3], rtol=0.3)
    efficient = ct.MLE(ct.SnapshotModel(data, GAME, equilibria=2)).fit()
    assert results.llf <= efficient.llf < results.llf + 3
    table = results.counterfactual(lambda p: p + 0.05 * (p.index == "entry.Intercept")).sensitivity(scrap=1).table
    np.testing.assert_allclose(table.iloc[1], table.iloc[0], rtol=1e-3)


def variant(feature):
    """Return a game with the mirror equilibria and one more feature, its parameters, and its model's arguments."""
    options, ladders, term = {}, [], ""
    if feature == "covariates":
        options, term = {"markets": pd.DataFrame({"x": np.arange(1200) % 2})}, " + x"
    elif feature == "calendar":
        options, term = {"calendar": ct.Calendar(pd.DataFrame({"time": [0, 6], "x": [0, 1]}))}, " + x"
    elif feature == "hidden":
        ladders = [ct.Ladder("kind", [0, 1])]
        options = {"move_rate": ct.Rate("pace", 1.0, by="kind")}
    if feature == "anonymous":
        game = ct.anonymous_entry_game({"a": 1, "b": 1}, [], "rivals", "1")
    else:
        game = ct.entry_exit_game(["a", "b"], ladders, "rivals" + term, "1", **options)
    others = {name: {"profit.x": 0.2, "pace[0]": 0.5, "pace[1]": 1.1}.get(name) for name in game.param_names}
    return game, pd.Series(others | dict(TRUTH), dtype=float), {"hidden": ["kind"] * (feature == "hidden")}


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["covariates", "calendar", "hidden", "anonymous", "events"])
def test_with_other_features(feature):
    game, truth, arguments = variant(feature)
    parts = []
    for number, leader in enumerate("ab"):
        start = ct.solve(game, truth * (truth.index != "profit.rivals")).ccp
        start = start.groupby(level=game.states.columns.tolist()).first() if feature == "calendar" else start
        is_entry = start.columns.get_level_values("action") == "entry"
        is_leader = start.columns.get_level_values("player").str.startswith(leader)
        equilibrium = ct.solve(game, truth, start=(start > 0) * np.where(is_entry == is_leader, 0.8, 0.1))
        # Every market starts empty, so its first row says nothing of what is hidden.
        initial = pd.DataFrame({"market": np.arange(1200), "a": 0, "b": 0})
        initial = initial.assign(kind=initial["market"] % 2) if feature == "hidden" else initial
        if feature == "events":
            part = equilibrium.simulate_events(1200, horizon=14.0, initial=initial, seed=number)
        else:
            part = equilibrium.simulate_snapshots(1200, 16, initial=initial, seed=number)
        parts.append(part[part["market"] // 600 == number].drop(columns="kind", errors="ignore"))
    model = ct.EventModel if feature == "events" else ct.SnapshotModel
    found = ct.NPL(model(pd.concat(parts), game, equilibria=2, initial="1", **arguments)).fit(intervals="wald")
    assert errors(found, truth).max() < 3.5
    posterior = found.posterior.T.groupby(level="equilibrium").sum().T.iloc[:, 0]
    assert abs(posterior.iloc[:600].mean() - posterior.iloc[600:].mean()) > 0.7
    if feature == "covariates":
        with pytest.raises(ct.SpecificationError, match="no market 5000"):
            found.predict(markets=pd.DataFrame({"x": [1]}, [5000]))


@pytest.mark.parametrize(
    ("game", "equilibria", "message"),
    [
        (GAME, 0, "equilibria"),
        (GAME, 2.5, "equilibria"),
        (GAME, 1000, "the limit is 10"),
        (ct.entry_exit_game(["a", "b"], [], "rivals", "1", approximate=True), 2, "approximate=True"),
        (ct.entry_exit_game(["a", "b"], [ct.Ladder("equilibrium", [0, 1])], "rivals", "1"), 2, "has one already"),
    ],
)
def test_what_is_refused(game, equilibria, message, data):
    with pytest.raises((ValueError, TypeError), match=message):
        ct.SnapshotModel(data, game, equilibria=equilibria)
