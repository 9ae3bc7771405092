"""Each question has one interval, and it carries every error."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from ctnpl_sm.exceptions import muted
from tests.defaults.cases import SIZE, TRUTH, chains, chains_fit, chains_panel, drifting, duopoly, fit, tax_panel, taxed
from tests.faults import reloaded
from tests.reference import differences

FREE_RATE = chains("ab", move_rate=ct.Rate("lam", 1.0))
MOVING = ct.solve(FREE_RATE, [*TRUTH, 1.0])


@functools.cache
def with_rate(seed):
    with muted():  # one of these falls back to maximum likelihood, and says so
        return fit(MOVING.simulate_snapshots(400, 6, seed=seed), FREE_RATE)


def printed(results, alpha=0.05):
    return results.summary2(alpha=alpha).tables[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 13])
def test_a_rate_that_runs_off_is_not_held_in_the_other_profiles(seed):
    limits = printed(with_rate(seed)).iloc[:, -2:]
    low, high = limits.loc["EC"]
    assert low < 2 < with_rate(seed).params["EC"] < high
    assert limits.loc["lam"].iloc[0] > 0.3
    # The entry cost grows with the log of the rate, so neither has an upper limit.
    assert high == limits.loc["lam"].iloc[1] == np.inf
    # At the lower limit, a fit that holds the entry cost there has lost 1.92 from the top.
    at = [ct.MLE(with_rate(seed).model).fit(fixed=x, intervals="wald").llf for x in ({"EC": low}, {"lam": 300})]
    assert at[1] - at[0] == pytest.approx(1.92, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 0.05, 0.01, 0.001])
@pytest.mark.parametrize("seed", [0, 1, 2, 13])
def test_the_summary_and_the_methods_agree(seed, alpha):
    results = with_rate(seed)
    table, limits = printed(results, alpha), results.conf_int(alpha)
    assert_allclose(table.iloc[:, -2:], limits, atol=1e-5)
    assert_allclose(table.iloc[:, 2:4], np.column_stack([results.tvalues, results.pvalues]))
    assert ((limits[0] <= results.params) & (results.params <= limits[1])).all()
    payoffs = limits.drop("lam")
    assert ((results.pvalues.drop("lam") < alpha) == ((payoffs[0] > 0) | (payoffs[1] < 0))).all()


def test_a_rates_interval_is_its_profiles():
    assert with_rate(0).conf_int().loc["lam"].tolist() == [pytest.approx(0.53, abs=0.02), np.inf]
    assert with_rate(0).conf_int(method="wald").loc["lam", 0] < 0


@pytest.mark.parametrize("name", ["FC", "EC", "lam"])
def test_a_test_of_an_intervals_limit_has_its_level(name):
    results = with_rate(0)
    low = results.conf_int(0.1).loc[name, 0]
    test = results.t_test(f"2 * {name} = {2 * low}")
    assert float(test.pvalue) == pytest.approx(0.1, abs=1e-6)
    assert_allclose(test.conf_int(0.1)[0], 2 * results.conf_int(0.1).loc[name])


@pytest.mark.slow
def test_a_studys_coverage_is_that_of_the_printed_intervals():
    panels = []

    def design(equilibrium, rng):
        panels.append(equilibrium.simulate_snapshots(400, 6, seed=rng))
        return panels[-1]

    study = ct.monte_carlo(MOVING, design, {"NPL": lambda x: fit(x, FREE_RATE)}, 3, seed=0, progress=False)
    for alpha in (0.05, 0.4, 0.7):
        limits = [fit(panel, FREE_RATE).conf_int(alpha) for panel in panels]
        covers = np.mean([(x[0] <= MOVING.params) & (MOVING.params <= x[1]) for x in limits], axis=0)
        assert_allclose(study.coverage(alpha).iloc[0], covers)


@pytest.mark.slow
def test_a_payoff_gets_its_profile_where_snapshots_are_far_apart():
    results = fit(ct.solve(chains("ab"), TRUTH).simulate_snapshots(150, 4, delta=4, seed=1), chains("ab"))
    limits, errors = results.conf_int(), results.bse.to_numpy()[:, None]
    assert (np.abs(limits - results.conf_int(method="wald")) / errors).max().max() > 0.3
    assert (np.abs(limits - results.conf_int(method="profile")) / errors).max().max() < 0.1
    assert_allclose(chains_fit().conf_int(), chains_fit().conf_int(method="wald"))


@pytest.mark.slow
@pytest.mark.parametrize("dates", [{}, {"start": 1}])
def test_a_counterfactuals_interval_holds_every_fit_that_is_not_rejected(dates):
    results, times = with_rate(2), [30]
    row = results.counterfactual({"EC": 1.0}, **dates).paths(times).loc["active firms"].iloc[0]
    top, changes = ct.MLE(results.model).fit(intervals="wald").llf, []
    for rate in (0.4, 0.5, 0.6, 0.8, 1.5, 4):
        held = ct.MLE(results.model).fit(fixed={"lam": rate}, intervals="wald")
        if top - held.llf < 1.92:
            there = held.counterfactual({"EC": 1.0}).steady_state.loc["active firms"]
            changes += [there["change"] + x * np.sqrt(3.84 - 2 * (top - held.llf)) * there["se"] for x in (-1, 1)]
    assert row["lower"] - 0.01 < min(changes) < row["change"] - 2.5 * row["se"]
    assert row["upper"] + 0.01 > max(changes)
    assert row["lower"] > min(changes) - 0.1


@pytest.mark.slow
def test_a_saved_or_pickled_counterfactual_still_follows_the_profile():
    made = with_rate(2).counterfactual(lambda p: {"EC": p["EC"] / 2})
    pickled = pickle.loads(pickle.dumps(made))
    loaded = reloaded(with_rate(2), remove_data=True).counterfactual(lambda p: {"EC": p["EC"] / 2})
    for other in (pickled, loaded):
        pd.testing.assert_frame_equal(other.steady_state, made.steady_state, atol=1e-6)


@pytest.mark.parametrize("statistic", ["a * b", "a", "(a + b) ** 4"])
def test_what_cannot_be_negative_cannot_fall_by_over_100_percent(statistic):
    few = ct.NPL(ct.SnapshotModel(tax_panel().query("market < 12"), taxed())).fit(intervals="wald")
    policy = few.counterfactual({"profit.Intercept": -0.5}, start=2020, statistics={"x": statistic, "net": "a - b - 2"})
    table = policy.paths([2025]).droplevel("time")
    x, net = table.loc["x"], table.loc["net"]
    assert -100 < x["percent_lower"] < x["percent"] < x["percent_upper"]
    ratio = x["after"] / x["before"]
    assert np.log((1 + x["percent_upper"] / 100) / ratio) == pytest.approx(1.96 * x["percent_se"] / 100 / ratio, 1e-3)
    assert net["percent_upper"] - net["percent"] == pytest.approx(1.96 * net["percent_se"], 1e-3, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_markets", "kind"), [(1, "parametric"), (3, "parametric"), (15, "parametric"), (40, "market")]
)
def test_few_markets_are_bootstrapped_by_simulation(n_markets, kind):
    results = fit(ct.solve(chains(), TRUTH).simulate_snapshots(n_markets, 1200 // n_markets, seed=0), chains())
    draws = results.bootstrap(60, seed=0, progress=False)
    assert draws.kind == results.counterfactual({"EC": 1}).bootstrap(2, seed=0, progress=False).kind == kind
    assert draws.bse["RS"] == pytest.approx(results.bse["RS"], rel=0.3)


# Ladders that were fitted beforehand


@functools.cache
def slow_panel():
    slow = ct.Ladder("size", [1, 2, 3], up=0.05, down=0.05)
    return ct.solve(chains(ladder=slow), [-1.6, 0.8, 1.2, 4]).simulate_snapshots(300, 6, seed=0)


def with_rates(ladder, logs):
    """The same ladder, with its uncertain rates known and multiplied by exp(logs)."""
    rates = ladder.rates.to_numpy().copy()
    np.fill_diagonal(rates, 0)
    rates[tuple(np.searchsorted(ladder.levels, x) for x in ladder.error[:2])] *= np.exp(logs)
    return ct.Ladder(ladder.name, ladder.levels, rates=rates)


def test_a_ladders_error_is_that_of_its_counts():
    panel = ct.solve(chains("a", ct.Ladder("size", [1, 2], 0.01, 0.01)), [-1, 0.8, 0, 2])
    panel = panel.simulate_snapshots(20_000, 2, seed=0)
    moves = panel.groupby("market")["size"].diff().value_counts()
    ladder = ct.Ladder.from_data(panel, "size", 2)
    assert_allclose(np.diag(ladder.error.cov), 1 / moves[[1, -1]], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [lambda x: ct.NPL(x).fit(tol=1e-10), lambda x: ct.MLE(x).fit()])
def test_a_ladders_error_enters_as_actual_refits_say(estimate):
    ladder = ct.Ladder.from_data(slow_panel(), "size", 6)

    def figures(ladder):
        results = estimate(ct.SnapshotModel(slow_panel(), chains(ladder=ladder)))
        row = results.counterfactual(lambda p: {"RS": p["RS"] + 0.2}).steady_state.loc["active firms"]
        return np.r_[results.params, row[["before", "change"]]], np.r_[results.bse, row[["se_before", "se"]]]

    none = np.zeros(len(ladder.error.cov))
    slopes = differences(lambda logs: figures(with_rates(ladder, logs))[0], none, 1e-2)
    known, whole = figures(with_rates(ladder, none))[1], figures(ladder)[1]
    assert_allclose(whole, np.sqrt(known**2 + np.diag(slopes @ ladder.error.cov @ slopes.T)), rtol=0.03)
    assert whole[-2] > 2 * known[-2]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["the same panel", "another panel"])
def test_a_ladders_error_enters_the_bootstrap(source):
    rows = slow_panel() if source == "the same panel" else slow_panel().query("market < 100")
    policy = fit(slow_panel(), chains(ladder=ct.Ladder.from_data(rows, "size", 3))).counterfactual({"RS": 1.0})
    draws = policy.bootstrap(60, seed=0, progress=False)
    assert draws.bse["active firms"] == pytest.approx(policy.steady_state.loc["active firms", "se"], rel=0.3)


@pytest.mark.slow
def test_a_ladders_error_reaches_dated_simulated_and_saved_counterfactuals():
    ladder = ct.Ladder.from_data(slow_panel(), "size", 3)
    listed = fit(slow_panel(), chains(ladder=ladder))
    expected = listed.counterfactual({"RS": 1.0}).paths([15], "sample").loc["size", "se_before"].item()
    assert expected > 0.05  # nothing but the ladder's rates moves size
    others = [listed.counterfactual({"RS": 1.0}, start=2), reloaded(listed).counterfactual({"RS": 1.0})]
    others.append(fit(slow_panel(), chains(ladder=ladder, approximate=True)).counterfactual({"RS": 1.0}))
    for other in others:
        assert other.paths([15], "sample").loc["size", "se_before"].item() == pytest.approx(expected, rel=0.2)


def test_a_ladders_error_reaches_a_fit_with_hidden_types():
    types = ct.Ladder("type", [0, 1])
    truth = ct.solve(duopoly("size + rivals + type", [SIZE, types]), [-1.5, 0.5, -1.2, 1.5, -2.0])
    panel = truth.simulate_snapshots(300, 8, seed=0).drop(columns="type")
    ladder = ct.Ladder.from_data(panel.query("market < 20"), "size", 3)
    whole, known = (
        fit(panel, duopoly("size + rivals + type", [x, types]), hidden=["type"]).bse["profit.size"]
        for x in (ladder, with_rates(ladder, 0.0))
    )
    assert 1.02 * known < whole < 2 * known


# What the errors assume


def decaying(lost):
    game = ct.Game(
        ct.state_space(a=range(9)),
        ["a"],
        flow={1: "a"},
        actions=[ct.Action("stay", lambda s, f: {"a": s.a})],
        nature=[ct.Jump(lambda s: {"a": s.a - 1}, ct.Rate("decay", 0.5))],
    )
    rows = {
        "market": np.tile(range(400), 2),
        "time": np.repeat([0, 2], 400),
        "a": np.r_[[8] * 400, 8 - lost.clip(max=8)],
    }
    return ct.SnapshotModel(pd.DataFrame(rows), game)


@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_markets_that_differ_too_much_are_pointed_to_clusters(estimator):
    def is_noted(lost, **options):
        return any("cov_type='cluster'" in note for note in estimator(decaying(lost)).fit(**options).notes)

    uneven = np.random.default_rng(3).negative_binomial(1, 0.4, 400)
    assert is_noted(uneven)
    assert not is_noted(uneven, cov_type="cluster")
    assert not any(is_noted(np.random.default_rng(seed).poisson(1.5, 400)) for seed in range(5))


@pytest.mark.parametrize("scale", [1e-3, 1000])
def test_information_criteria_are_free_of_the_weights_scale(scale):
    panel = chains_panel().assign(w=lambda x: 1 + x["market"] % 3)
    plain, scaled = (fit(panel.assign(w=x * panel["w"]), chains(), weights="w") for x in (1, scale))
    assert (scaled.aic, scaled.bic, scaled.bic_markets) == pytest.approx((plain.aic, plain.bic, plain.bic_markets))
    assert fit(panel.assign(w=scale), chains(), weights="w").aic == pytest.approx(chains_fit().aic)


@pytest.mark.parametrize("test", ["wald_test", "f_test", "t_test"])
def test_what_was_not_estimated_is_not_tested(test):
    model = ct.SnapshotModel(chains_panel(), chains())
    held = ct.NPL(model).fit(fixed={"RN": 1.2})
    if test == "t_test":  # it tests each hypothesis by itself
        assert np.isnan(held.t_test("RN = 0, RS = 0.8").pvalue).tolist() == [True, False]
    else:
        with pytest.raises(ValueError, match="'RN' was fixed"):
            getattr(held, test)("RN = 0, RS = 0.8")
    assert 0 < float(getattr(held, test)("RN = RS").pvalue) < 1
    assert list(held.wald_test_terms().table.index) == ["FC", "RS", "EC"]
    with pytest.warns(ct.ConvergenceWarning):
        failed = ct.NPL(model).fit(maxiter=1, method="iterate")
    with pytest.raises(ValueError, match="did not converge"):
        getattr(failed, test)("RS = 0.8")


def test_a_ladder_of_a_continuous_column_has_an_error_for_each_rate():
    ladder = ct.Ladder.from_data(drifting(1), "x", 5)
    assert len(ladder.error.origin) >= 8
    assert (np.linalg.eigvalsh(ladder.error.cov) > 0).all()


def test_every_test_of_one_parameter_agrees_with_its_interval():
    results = with_rate(1)
    pvalues = [getattr(results, test)("RN = 0").pvalue for test in ("t_test", "wald_test", "f_test")]
    assert_allclose([*pvalues, results.wald_test_terms().table.loc["RN", "pvalue"]], results.pvalues["RN"])
    with pytest.warns(ct.InferenceWarning, match="compare_lr_test"):
        results.wald_test("RN = 0, RS = 0")
