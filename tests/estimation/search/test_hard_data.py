import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests import samples
from tests.samples import DUOPOLY, SCHEMES, duopoly

ESTIMATORS = [ct.NPL, ct.MLE]


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"profit": {"A": "size", "B": "2 * size", "C": "rivals"}}, "'A', 'B'\\."),
        ({"profit": {"FC": "1", "RS": "size"}, "exit": {"SV": "1"}}, "'FC', 'EC', 'SV'\\."),
        ({"profit": {"FC": "1", "never": "size > 5"}}, "'never'\\."),
    ],
)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_unidentified_payoffs_are_named(options, names, estimator):
    kind, data, _ = samples.sample("snapshots", 100)
    with pytest.raises(ct.SpecificationError, match=f"Not identified: {names}"):
        estimator(kind(data, duopoly(**options))).fit()


def test_a_constant_in_every_state_is_named_and_can_be_fixed():
    switch = ct.Action("switch", lambda s, player: {"x": 1 - s.x}, "1")
    game = ct.Game(ct.state_space(x=[0, 1]), ["p"], "x", [switch])
    model = ct.EventModel(ct.solve(game, [0, 1, -1]).simulate_events(100, horizon=9, seed=0), game)
    with pytest.raises(ct.SpecificationError, match=r"'flow.Intercept'.*0 \+"):
        model.fit()
    assert model.fit(fixed={"flow.Intercept": 0}).converged


def test_a_parameter_of_states_never_visited_is_named():
    def game(profit):
        return ct.entry_exit_game(["a", "b"], [ct.Ladder("region", [0, 1, 2])], profit, {"EC": "-1"})

    pooled = game({"FC": "1", "R": "region", "RN": "rivals"})
    data = ct.solve(pooled, [-0.5, 0.5, -1, 1]).simulate_snapshots(600, 5, seed=0).query("region < 2")
    results = ct.NPL(ct.SnapshotModel(data, pooled)).fit()
    assert results.wald_test((np.eye(4), [-0.5, 0.5, -1, 1])).pvalue > 1e-3
    with pytest.raises(ct.SpecificationError, match="by these data: 'far'"):
        ct.NPL(ct.SnapshotModel(data, game({"FC": "1", "far": "region == 2", "RN": "rivals"}))).fit()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("level", "heading"), [(0, "-infinity"), (1, r"\+infinity")])
@pytest.mark.parametrize("fit", [lambda m: ct.NPL(m).fit(), lambda m: ct.MLE(m).fit(), lambda m: m.fit()])
def test_a_firm_that_never_enters_or_never_exits_is_diagnosed(scheme, level, heading, fit):
    kind, data, game = samples.sample(scheme, 300)
    # With one firm always in or out, the other cannot tell competition from its fixed cost.
    game = duopoly(profit={"FC1": "player == 'firm1'", "FC2": "player == 'firm2'", "RS": "size"})
    game = ct.DiscreteTimeGame(game, transitions={"size": np.full((2, 2), 0.5)}) if scheme == "discrete" else game
    with pytest.warns(ct.ConvergenceWarning, match=f"'FC2' to {heading}"):
        results = fit(kind(data.assign(firm2=level), game))
    assert not results.converged
    assert results.bse.isna().all()


@pytest.mark.parametrize("scheme", ["snapshots", "events"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_rate_that_runs_to_zero_is_diagnosed(scheme, estimator):
    kind, data, _ = samples.sample(scheme, 300)
    data["size"] = data.groupby("market")["size"].transform("first")
    with pytest.warns(ct.ConvergenceWarning, match="'gamma' to zero"):
        assert not estimator(kind(data, duopoly(rate=ct.Rate("gamma", 0.3)))).fit().converged


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_rate_that_runs_to_infinity_is_diagnosed(estimator):
    # Size alternates at every snapshot, which only ever faster jumps can come near to explaining.
    kind, data, _ = samples.sample("snapshots", 300)
    data["size"] = 1 + (data["time"] + data["market"]) % 2
    with pytest.warns(ct.ConvergenceWarning, match="'gamma' to infinity"):
        results = estimator(kind(data, duopoly(ct.Rate("gamma", 0.3), profit={"FC": "1"}))).fit()
    assert not results.converged


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("scale", [1e9, 1e-7])
def test_a_regressors_units_change_nothing(estimator, scale):
    kind, data, game = samples.sample("snapshots", 400)
    profit = {
        "FC1": "player == 'firm1'",
        "FC2": "player == 'firm2'",
        "RS": f"size * {scale}",
        "RN": "-log_rivals",
    }
    plain, raw = (estimator(kind(data, g)).fit() for g in (game, duopoly(profit=profit)))
    units = np.array([1, 1, scale, 1, 1])
    np.testing.assert_allclose(raw.params * units, plain.params, rtol=1e-6)
    np.testing.assert_allclose(raw.bse * units, plain.bse, rtol=1e-5)
    assert raw.wald_test("RS = 0, EC = 0").statistic == pytest.approx(
        plain.wald_test("RS = 0, EC = 0").statistic, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_far_starts_reach_the_same_fit(scheme):
    model = samples.model(scheme, 400)
    expected, available = ct.NPL(model).fit(tol=1e-9).params, (model.ccp > 0).astype(float)
    for options in (
        {"start": available},
        {"start": 0 * available},
        {"start": model.ccp.round()},
        {"start_params": [50, -50, 30, -40, 60]},
        {"start_params": np.full(5, 1e6)},
    ):
        np.testing.assert_allclose(ct.NPL(model).fit(**options, tol=1e-9).params, expected, atol=1e-5)
    np.testing.assert_allclose(ct.MLE(model).fit([50, -50, 30, -40, 60]).params, ct.MLE(model).fit().params, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1e-6, 1e6])
def test_far_starts_of_rates_reach_the_same_fit(start):
    kind, data, _ = samples.sample("snapshots", 2000)
    near, far = (duopoly(ct.Rate("gamma", s), move_rate=ct.Rate("lam", s)) for s in (1.0, start))
    pd.testing.assert_series_equal(*(ct.NPL(kind(data, game)).fit().params for game in (near, far)), atol=1e-5)


def test_choices_that_are_certain_in_some_states():
    game = ct.entry_exit_game(["a"], [ct.Ladder("x", [-900, -1, 0, 1, 900])], {"FC": "1", "R": "x"}, {"EC": "-1"})
    equilibrium = ct.solve(game, [0.2, 1, 1])
    assert equilibrium.ccp.max().max() == 1
    results = ct.NPL(ct.SnapshotModel(equilibrium.simulate_snapshots(1000, 5, seed=0), game)).fit()
    with pytest.warns(ct.InferenceWarning, match="far from quadratic"):
        assert results.wald_test((np.eye(3), [0.2, 1, 1])).pvalue > 1e-3


def test_a_frequency_start_on_thin_data_is_flagged():
    game, params = ct.catalog.five_firm(2)
    model = ct.EventModel(ct.solve(game, params).simulate_events(400, n_events=1, seed=0), game)
    with pytest.warns(ct.InferenceWarning, match="never visited"):
        ct.NPL(model).fit("frequency", steps=1)


def test_more_parameters_than_the_equilibrium_has_probabilities():
    game = ct.entry_exit_game(["a"], profit={"FC": "1"}, entry={"EC": "-1"}, move_rate=ct.Rate("lam", 1.0))
    data = ct.solve(game, [0.1, 1, 1]).simulate_events(200, horizon=5, seed=0)
    with pytest.raises(ct.SpecificationError, match="by these data.*'lam'"):
        ct.NPL(ct.EventModel(data, game)).fit()


def test_one_transition_cannot_identify_five_parameters():
    data = ct.solve(duopoly(), DUOPOLY).simulate_snapshots(1, 2, seed=0)
    with pytest.raises(ct.SpecificationError, match="by these data"):
        ct.NPL(ct.SnapshotModel(data, duopoly())).fit()
