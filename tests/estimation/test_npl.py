import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.operator.feedback import Feedback
from ctnpl_sm.estimation.diagnosis import cautions
from ctnpl_sm.estimation.search import npl_map
from tests import samples
from tests.reference import RandomGame
from tests.samples import DUOPOLY, SCHEMES, unstable


def assert_recovers(results, truth):
    assert results.converged
    assert results.wald_test((np.eye(len(truth)), np.asarray(truth)), scalar=True).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("experiment", range(1, 7))
@pytest.mark.parametrize("events", [False, True])
def test_every_start_gives_the_same_estimate_in_the_papers_experiments(experiment, events):
    game, params = ct.catalog.five_firm(experiment)
    truth = ct.solve(game, params)
    if events:
        model = ct.EventModel(truth.simulate_events(400, n_events=1, seed=experiment), game)
    else:
        model = ct.SnapshotModel(truth.simulate_snapshots(400, 2, seed=experiment), game)
    results = ct.NPL(model).fit(tol=1e-9)
    assert_recovers(results, params)
    for options in (
        {"start": "frequency"},
        {"start": "random", "seed": 0},
        {"start": truth.ccp, "method": "iterate"},
    ):
        np.testing.assert_allclose(ct.NPL(model).fit(**options, tol=1e-9).params, results.params, atol=5e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_converged_fit_meets_both_conditions_of_a_fixed_point(scheme):
    results = ct.NPL(samples.model(scheme, 500)).fit(tol=1e-9)
    np.testing.assert_allclose(results.model.score(results.params), 0, atol=1e-4)
    np.testing.assert_allclose(ct.solve(results.model.game, results.params).ccp, results.model.ccp, atol=1e-7)
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=1e-9)
    assert len(results.history) == results.n_iterations
    np.testing.assert_array_equal(results.history.iloc[-1, :6], [*results.params, results.llf])


def test_fixed_steps_are_the_papers_iterates():
    model = samples.model("snapshots", 300)
    start = ct.solve(model.game, DUOPOLY).ccp * 0.7
    by_hand = model.with_ccp(model.with_ccp(model.with_ccp(start).fit().ccp).fit().ccp).fit()
    results = ct.NPL(model).fit(start, steps=3)
    assert results.n_iterations == 3
    np.testing.assert_allclose(results.params, by_hand.params, atol=1e-6)
    np.testing.assert_allclose(ct.NPL(model).fit(start, method="iterate").history.iloc[:3], results.history)


def quality_ladder():
    return ct.Game(
        states=ct.state_space(a=range(5), b=range(5)),
        players=["a", "b"],
        features=lambda s, player: {"quality": s[player], "rival": s.a + s.b - s[player]},
        flow="0 + quality + quality:rival",
        actions=[
            ct.Action("invest", lambda s, player: {player: s[player] + 1}, payoff="1"),
            ct.Action("exit", lambda s, player: {player: 0}, payoff="1", when=lambda s, player: s[player] > 0),
        ],
        nature=[ct.Jump(lambda s, firm=firm: {firm: s[firm] - 1}, ct.Rate("decay", 1.0)) for firm in "ab"],
    )


@pytest.mark.parametrize("events", [False, True])
def test_a_quality_ladder_is_recovered(events):
    game, truth = quality_ladder(), [0.4, -0.1, -1.5, -1.0, 0.3]
    equilibrium = ct.solve(game, truth)
    if events:
        model = ct.EventModel(equilibrium.simulate_events(1000, horizon=10, seed=0), game)
    else:
        model = ct.SnapshotModel(equilibrium.simulate_snapshots(1000, 11, seed=0), game)
    results = ct.NPL(model).fit()
    assert_recovers(results, truth)
    assert (results.bse < 0.3 * np.abs(truth)).all()
    assert_recovers(model.fit(), truth)


def test_a_tug_of_war_in_which_the_mover_is_not_seen():
    actions = [
        ct.Action(name, lambda s, player, d=d: {"x": s.x + d}, {name: "1"}) for name, d in (("up", 1), ("down", -1))
    ]
    game = ct.Game(ct.state_space(x=range(4)), ["a", "b"], {"u": "x * (1 - 2 * (player == 'a'))"}, actions)
    model = ct.EventModel(ct.solve(game, [0.6, -1, -0.5]).simulate_events(1000, horizon=8, seed=0), game)
    assert_recovers(ct.NPL(model).fit(start_params={"u": 0.3}), [0.6, -1, -0.5])
    results = model.fit()
    assert results.converged
    assert "cannot tell them apart" in results.notes[0]


@pytest.mark.parametrize("seed", [3, 7])
def test_one_long_market_with_free_rates_by_group(seed):
    """These samples also have worse fixed points, at higher move rates."""
    twin = RandomGame(seed)
    truth = ct.solve(twin.game, twin.params)
    model = ct.EventModel(truth.simulate_events(1, n_events=20_000, seed=0).drop(columns="market"), twin.game, None)
    results = ct.NPL(model).fit()
    assert 0 < 2 * (results.llf - model.with_ccp(truth).loglike(twin.params)) < stats.chi2.isf(1e-3, 9)
    assert ((results.params - twin.params).abs() < 4 * results.bse).all()


def test_the_methods_for_large_games_give_the_same_fit(monkeypatch, iterate):
    twin = RandomGame(8, 3, estimated_rates=False)
    model = ct.EventModel(ct.solve(twin.game, twin.params).simulate_events(300, horizon=5, seed=0), twin.game)
    direct = ct.NPL(model).fit()
    iterate()
    monkeypatch.setattr("ctnpl_sm.estimation.objectives._CHUNK_ENTRIES", 1000)
    iterated = ct.NPL(model).fit()
    np.testing.assert_allclose(iterated.params, direct.params, atol=1e-6)
    np.testing.assert_allclose(iterated.bse, direct.bse, rtol=1e-5)


def test_fixing_a_parameter_is_the_same_as_building_it_in():
    kind, data, game = samples.sample("snapshots", 500)
    free_rate = samples.duopoly(rate=ct.Rate("gamma", 9.0))
    held, known = ct.NPL(kind(data, free_rate)).fit(fixed={"gamma": 0.3}), ct.NPL(kind(data, game)).fit()
    np.testing.assert_allclose(held.params, [*known.params, 0.3], atol=1e-6)
    np.testing.assert_allclose(held.bse, [*known.bse, 0], atol=1e-6)
    assert (held.aic, held.df_model) == pytest.approx((known.aic, 5))
    assert np.isnan(held.pvalues["gamma"])
    assert "(fixed)" in str(held.summary())


@pytest.mark.parametrize("method", ["auto", "iterate"])
def test_stopping_short_is_reported(method):
    with pytest.warns(ct.ConvergenceWarning, match="after 2 iterations"):
        results = ct.NPL(samples.model("events", 200)).fit("random", method=method, seed=0, maxiter=2)
    assert not results.converged
    assert results.bse.isna().all()
    assert "NOT CONVERGED" in str(results.summary())


def test_plain_iteration_goes_wrong_at_an_unstable_fixed_point_and_the_default_does_not():
    truth = unstable()
    model = ct.SnapshotModel(truth.simulate_snapshots(20_000, 2, seed=0), truth.game)
    with pytest.warns(ct.InferenceWarning, match="drifted"):
        wrong = ct.NPL(model).fit(method="iterate")
    assert wrong.converged
    np.testing.assert_allclose(wrong.params, [1.71, -3.12, -1.02], atol=0.1)
    right = ct.NPL(model).fit()
    assert_recovers(right, truth.params)
    assert wrong.npl_radius < 1 < right.npl_radius
    assert right.spectral_radius == pytest.approx(1.47, abs=0.05)

    several = ct.NPL(model).fit(n_starts=6, seed=0)
    np.testing.assert_allclose(several.params, right.params, atol=1e-6)
    assert several.fixed_points["llf"].is_monotonic_decreasing
    assert several.fixed_points["n_starts"].sum() == 6
    assert np.isclose(several.fixed_points["llf"], wrong.llf, rtol=0, atol=1e-4).sum() == 1
    assert "fixed points were found" in str(several.summary())


@pytest.mark.parametrize("seed", [10, 22, 27, 34, 39])
def test_a_noisy_first_stage_does_not_lead_away_from_an_unstable_fixed_point(seed):
    truth = unstable()
    model = ct.SnapshotModel(truth.simulate_snapshots(2000, 2, seed=seed), truth.game)
    np.testing.assert_allclose(*samples.switching(ct.NPL(model).fit().equilibrium)[0], atol=1e-6)


@pytest.mark.parametrize("dense_moves", [200, 0])
def test_the_penalty_path_reaches_the_fixed_point_alone(monkeypatch, dense_moves):
    model = samples.model("snapshots", 300)
    expected = ct.NPL(model).fit(tol=1e-9).params
    monkeypatch.setattr(npl_map, "accelerate", lambda npl, point, most: npl.begin(point))
    monkeypatch.setattr("ctnpl_sm.estimation.search.penalty._DENSE_MOVES", dense_moves)
    results = ct.NPL(model).fit(tol=1e-9)
    assert results.converged
    np.testing.assert_allclose(results.params, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "start", "options", "message"),
    [
        ("events", "random", {}, "not valid.*random"),
        ("snapshots", "frequency", {}, "not valid.*shares of switches"),
        ("events", "frequency", {"move_rate": ct.Rate("lam", 1.0)}, "not valid.*move rate"),
    ],
)
def test_fixed_steps_from_an_inconsistent_start_say_so(scheme, start, options, message):
    kind, data, _ = samples.sample(scheme, 2000)
    with pytest.warns(ct.InferenceWarning, match=message):
        results = ct.NPL(kind(data, samples.duopoly(**options))).fit(start, steps=2, seed=0)
    assert "not valid" in str(results.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"start": "logits"},
        {"steps": 0},
        {"cov_type": "HC3"},
        {"method": "bfgs"},
        {"fixed": {"FC9": 1}},
        {"fixed": DUOPOLY},
        {"steps": 1, "n_starts": 2},
        {"groups": "market"},
        {"start": pd.Series([0.5])},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError):
        ct.NPL(samples.model("events", 20)).fit(**options)


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_the_default_stops_within_a_thousandth_of_an_error(scheme):
    npl = ct.NPL(samples.model(scheme, 2000))
    quick, exact = npl.fit(), npl.fit(tol=1e-11)
    assert quick.n_iterations < exact.n_iterations
    assert ((quick.params - exact.params).abs() / exact.bse).max() < 1e-3
    np.testing.assert_allclose(quick.bse, exact.bse, rtol=1e-4)


def test_rounds_of_responses_give_the_errors_that_factoring_does(monkeypatch):
    markets = pd.DataFrame({"x": np.linspace(-1, 1, 100)})
    game = ct.entry_exit_game(
        ["a", "b"], [ct.Ladder("size", [1, 2], 0.2, 0.2)], "x + size + rivals", "1", markets=markets
    )
    model = ct.SnapshotModel(ct.solve(game, [0, 0.3, 0.3, -0.3, -2]).simulate_snapshots(100, 9, seed=0), game)
    factored = ct.NPL(model).fit()
    monkeypatch.setattr("ctnpl_sm.equilibrium.operator.listed.WORTH_ECHOES", 0)
    monkeypatch.setattr(Feedback, "closed_loop_generator", None)
    np.testing.assert_allclose(ct.NPL(model).fit().bse, factored.bse, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_larger_game_stops_sooner_and_as_near(seed, monkeypatch):
    game, params = ct.catalog.five_firm(2 + seed % 2)
    npl = ct.NPL(ct.SnapshotModel(ct.solve(game, params).simulate_snapshots(500, 3, seed=seed), game))
    quick, exact = npl.fit(), npl.fit(tol=1e-11)
    monkeypatch.setattr("ctnpl_sm.estimation.search.npl_map._is_near_enough", lambda *given: False)
    assert quick.n_iterations <= npl.fit().n_iterations
    assert ((quick.params - exact.params).abs() / exact.bse).max() < 1e-3
    np.testing.assert_allclose(quick.bse, exact.bse, rtol=2e-4)


def test_the_tests_of_misfit_are_the_same_if_their_scores_come_with_the_covariances(monkeypatch):
    def recorded(test):
        return lambda parts: found.append(("shift_scores" in vars(parts[0]), test(parts))) or 1.0

    game, params = ct.catalog.quality_ladder(2)  # some of its moves leave the number of firms as it is
    kinds = [ct.solve(game, params.to_dict() | {"fc": x}).simulate_snapshots(150, 5, seed=0) for x in (0.8, 1.0)]
    model, found = ct.SnapshotModel(pd.concat([kinds[0], kinds[1].eval("market = market + 150")]), game), []
    monkeypatch.setattr(cautions, "drift_pvalue", recorded(cautions.drift_pvalue))
    monkeypatch.setattr(cautions, "excess_variance", lambda point: None)  # it would ask for the scores first
    monkeypatch.setattr(cautions, "persistence_pvalue", recorded(cautions.persistence_pvalue))
    for sums_series in (False, True):
        monkeypatch.setattr(type(model.likelihood), "sums_series", sums_series)
        ct.NPL(model).fit(fixed=params[3:], start_params=params)
    assert [came for came, _ in found[::2]] == [False, True]
    assert [p for _, p in found[2:]] == pytest.approx([p for _, p in found[:2]], rel=1e-3)
    assert max(p for _, p in found) < 1
