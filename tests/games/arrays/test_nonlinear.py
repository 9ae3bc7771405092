"""Known terms, nonlinear payoffs and an estimated discount rate."""

import numpy as np
import pytest
from scipy import optimize

import ctnpl_sm as ct
from ctnpl_sm.games.arrays.nonlinear import differentiate, parse
from tests.reference import differences

POP = ct.Ladder("pop", [0, 1, 2, 4, 8], up=0.3, down=0.3)
TRUTH = {"FC": -1.0, "RS": 0.8, "RN": -0.9, "EC": -1.5, "alpha": 0.6}


def market(size="pop ** alpha", **options):
    options = {"parameters": {"alpha": 1.0} if "alpha" in size else None} | options
    return ct.entry_exit_game(["a", "b"], [POP], {"FC": "1", "RS": size, "RN": "rivals"}, {"EC": "1"}, **options)


@pytest.fixture(scope="module")
def data():
    return ct.solve(market(), TRUTH).simulate_snapshots(1500, 5, seed=0)


@pytest.mark.parametrize(
    "code",
    [
        "x ** a",
        "(b * x) ** a - +b / (1 + a * x)",
        "np.exp(-a * x) * np.expm1(b) + np.log(a + x) + np.log1p(b * x)",
        "np.sqrt(a * x) + np.square(b - x) + np.tanh(a * b) + np.logaddexp(a, b * x) + np.power(a, x)",
        "np.where(x > 0, np.log(a * x), b)",
    ],
)
def test_derivatives_are_exact_even_at_zero(code):
    x, values = np.array([0.0, 0.5, 3.0]), np.array([0.7, 1.3])
    tree, parts = parse(code, ["a", "b"], "a test")
    leaves = np.array([np.broadcast_to(eval(part, {"x": x}), 3) for part in parts], dtype=float)

    def direct(values):
        with np.errstate(all="ignore"):
            return eval(code, {"np": np, "x": x, "a": values[0], "b": values[1]})

    out, slopes = differentiate(tree, leaves, values)
    np.testing.assert_allclose(out, direct(values))
    np.testing.assert_allclose(slopes.T, differences(direct, values), atol=1e-7)


def test_known_terms_are_fixed_parameters(data):
    fixed = ct.NPL(ct.SnapshotModel(data, market("pop"))).fit(fixed={"RS": 0.3, "EC": -1.5})
    forms = [({"FC": "1", 0.3: "pop", "RN": "rivals"}, {-1.5: "1"}), ("offset(0.3 * pop) + rivals", "0 + offset(-1.5)")]
    for profit, entry in forms:
        known = ct.NPL(ct.SnapshotModel(data, ct.entry_exit_game(["a", "b"], [POP], profit, entry))).fit()
        np.testing.assert_allclose(known.params, fixed.params[["FC", "RN"]], atol=1e-7)
        np.testing.assert_allclose(known.bse, fixed.bse[["FC", "RN"]], atol=1e-7)


def check_against_the_profile(results, name, linear_game, data):
    def profile(value):
        return ct.MLE(ct.SnapshotModel(data, linear_game(float(value)))).fit().llf

    estimate, se = results.params[name], results.bse[name]
    best = optimize.minimize_scalar(
        lambda x: -profile(x), bounds=(estimate - se, estimate + 2 * se), options={"xatol": se / 1e3}
    )
    assert best.x == pytest.approx(estimate, abs=se / 100)
    assert -best.fun == pytest.approx(results.llf, abs=1e-5)
    bend = (2 * results.llf - profile(estimate - se / 20) - profile(estimate + se / 20)) / (se / 20) ** 2
    assert bend**-0.5 == pytest.approx(se, rel=0.01)


def test_an_exponent_maximises_the_profile_over_linear_fits(data):
    results = ct.MLE(ct.SnapshotModel(data, market())).fit()
    assert (np.abs(results.params - list(TRUTH.values())) < 3 * results.bse).all()
    check_against_the_profile(results, "alpha", lambda alpha: market(f"pop ** {alpha!r}"), data)


def test_a_discount_rate_maximises_the_profile_over_linear_fits():
    game = market("pop", discount_rate=ct.Rate("rho", 0.05))
    data = ct.solve(game, [-1.0, 0.5, -0.9, -2.5, 0.3]).simulate_snapshots(20_000, 5, seed=0)
    for estimator in (ct.NPL, ct.MLE):
        results = estimator(ct.SnapshotModel(data, game)).fit()
        assert abs(results.params["rho"] - 0.3) < 3 * results.bse["rho"] < 0.3
    assert "discount rate" not in str(results.summary())
    check_against_the_profile(results, "rho", lambda rho: market("pop", discount_rate=rho), data)


def test_discrete_time_takes_nonlinear_payoffs():
    steps = 0.6 * np.eye(5) + 0.08
    game = ct.DiscreteTimeGame(market(max_outlets=2), 0.9, {"pop": steps}, max_repeats=2)
    truth = ct.solve(game, TRUTH)
    linear = ct.DiscreteTimeGame(market("pop ** 0.6", max_outlets=2), 0.9, {"pop": steps}, max_repeats=2)
    np.testing.assert_allclose(truth.ccp, ct.solve(linear, truth.params[:4]).ccp, atol=1e-10)
    model = ct.DiscreteTimeModel(truth.simulate_snapshots(100, 4, seed=0), game, ccp=truth)
    np.testing.assert_allclose(
        model.score(truth.params), differences(model.loglike, truth.params.to_numpy()), atol=1e-5
    )


def test_every_parameter_may_be_inside_an_expression(data):
    profit, entry = {1: "FC + RS * pop ** alpha + RN * rivals"}, {1: "EC"}
    starts = {"FC": 0.0, "RS": 0.1, "RN": 0.0, "EC": 0.0, "alpha": 1.0}
    game = ct.entry_exit_game(["a", "b"], [POP], profit, entry, parameters=starts)
    inside, outside = (ct.NPL(ct.SnapshotModel(data, x)).fit(tol=1e-9) for x in (game, market()))
    np.testing.assert_allclose([inside.params, inside.bse], [outside.params, outside.bse], atol=1e-6)


@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_an_undefined_trial_is_backed_away_from(estimator, monkeypatch):
    from ctnpl_sm.games.arrays.nonlinear import Curve

    game, tried, at = market("np.log(pop + alpha)", parameters={"alpha": 3.0}), [], Curve.at
    data = ct.solve(game, TRUTH | {"alpha": 0.05}).simulate_snapshots(1500, 5, seed=0)
    monkeypatch.setattr(Curve, "at", lambda curve, values: tried.append(values[0]) or at(curve, values))
    results = estimator(ct.SnapshotModel(data, game)).fit()
    assert min(tried) < 0
    assert abs(results.params["alpha"] - 0.05) < 3 * results.bse["alpha"]


def test_an_undefined_start_is_named(data):
    with pytest.raises(ct.SpecificationError, match=r"undefined at the start alpha=-1, in state \(pop=0"):
        market(parameters={"alpha": -1})
    model = ct.SnapshotModel(data, market())
    for call in (
        lambda: ct.NPL(model).fit(fixed={"alpha": -1}),
        lambda: ct.MLE(model).fit(start_params=TRUTH | {"alpha": -1}),
        lambda: ct.solve(market(), TRUTH | {"alpha": -1}),
        lambda: ct.NPL(model).fit().counterfactual({"alpha": -1}),
    ):
        with pytest.raises(ct.SpecificationError, match=r"'pop \*\* alpha'.*alpha=-1"):
            call()


def test_a_discount_rate_that_payoffs_can_mimic_is_refused():
    game = ct.entry_exit_game(["a"], profit="1", entry="1", discount_rate=ct.Rate("rho", 0.05))
    data = ct.solve(game, [0.2, -1.0, 0.1]).simulate_snapshots(300, 4, seed=0)
    with pytest.raises(ct.SpecificationError, match="Not identified: the discount rate 'rho'"):
        ct.NPL(ct.SnapshotModel(data, game)).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_a_weak_discount_rate_points_to_the_profile(seed):
    game = market("pop", discount_rate=ct.Rate("rho", 0.05))
    data = ct.solve(game, [-1.0, 0.3, -0.9, -1.5, 0.05]).simulate_snapshots(200, 5, seed=seed)
    results = ct.NPL(ct.SnapshotModel(data, game)).fit()
    assert any("'rho'" in note and "profile" in note for note in results.notes)


@pytest.mark.parametrize(
    ("profit", "parameters", "message"),
    [
        ({"b": "np.floor(alpha * pop)"}, {"alpha": 1}, "no smooth derivative"),
        ({"b": "pop > alpha"}, {"alpha": 1}, "no smooth derivative"),
        ("I(pop ** alpha)", {"alpha": 1}, "in a mapping"),
        ({"b": "pop"}, {"alpha": 1}, "in no payoff"),
        ({"alpha": "pop ** alpha"}, {"alpha": 1}, "also a coefficient"),
        ({"b": "pop"}, {"pop": 1}, "also names a variable"),
        ({"b": "pop ** alpha"}, ["alpha"], "finite starts"),
        ("offset(pop):rivals", None, "by itself"),
        ({1: "pop"}, None, "no parameter"),
    ],
)
def test_a_bad_term_is_named(profit, parameters, message):
    with pytest.raises(ct.SpecificationError, match=message):
        ct.entry_exit_game(["a"], [POP], profit, parameters=parameters)
