"""Measured outcomes, as a term of the likelihood and in everything that is made from a fit."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, special, stats

import ctnpl_sm as ct
from ctnpl_sm.estimation.hidden.labels import Labels
from ctnpl_sm.estimation.search.problem import Problem
from tests.reference import differences

SIZE = ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2)
MEAN = {"s0": "1", "s_size": "size", "s_rivals": "log_rivals"}
SALES = ct.Outcome("log_sales", MEAN, per="firm")
TYPED_SALES = ct.Outcome("log_sales", MEAN | {"s_type": "type"}, per="firm")
PROFIT = {"b": "np.exp(log_sales)", "FC": "-1"}
TRUTH = {"b": 0.6, "FC": 1.0, "EC": 2.5, "s0": 0.0, "s_size": 0.3, "s_rivals": -0.5, "log_sales.sd": 0.3}


def shops(sales=SALES, exogenous=(SIZE,), firms="ab", profit=PROFIT, **options):
    return ct.entry_exit_game(list(firms), exogenous, profit, {"EC": "-1"}, outcomes=[sales], **options)


def snapshots(game, truth=TRUTH, n=400, **options):
    return ct.solve(game, truth).simulate_snapshots(n, 4, seed=0, **options)


@pytest.fixture(scope="module")
def panel():
    return snapshots(shops())


@pytest.fixture(scope="module")
def results(panel):
    return ct.NPL(ct.SnapshotModel(panel, shops())).fit()


def mean_sales(params, states, firm):
    rivals = states["a"] + states["b"] - states[firm]
    return params["s0"] + params["s_size"] * states["size"] + params["s_rivals"] * np.log1p(rivals)


def test_the_sales_sample_by_maximum_likelihood(data_folder):
    game = shops(TYPED_SALES, [SIZE, ct.Ladder("type", [0, 1])], "abc")
    data = pd.read_csv(data_folder / "sales_sample.csv")
    fit = ct.MLE(ct.SnapshotModel(data, game, hidden=["type"], initial="size + I(a + b + c)")).fit(cov_type="opg")
    names = ["s0", "s_size", "s_rivals", "s_type", "log_sales.sd", "b", "FC", "EC"]
    estimates = [0.0002, 0.2993, -0.5006, 0.6009, 0.2971, 0.5660, 1.0388, 2.4880]
    errors = [0.0081, 0.0033, 0.0076, 0.0061, 0.0018, 0.0307, 0.0591, 0.0519]
    assert fit.llf == pytest.approx(-17276.700, abs=1e-3)
    np.testing.assert_allclose(fit.params[names], estimates, atol=1e-4)
    np.testing.assert_allclose(fit.bse[names], errors, atol=1e-4)


@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
@pytest.mark.parametrize("kind", [ct.SnapshotModel, ct.EventModel])
def test_an_outcome_in_no_payoff_is_least_squares_beside_the_plain_fit(estimator, kind):
    options = {"profit": "size + rivals", "entry": "1"}
    plain = ct.entry_exit_game(["a", "b"], [SIZE], **options)
    game = ct.entry_exit_game(["a", "b"], [SIZE], **options, outcomes=[ct.Outcome("price", "size + I(a + b)")])
    truth = ct.solve(game, [-0.5, 0.3, -0.5, -2, 5000, 2, -3, 0.5])
    data = truth.simulate_events(300, 4, seed=0) if kind is ct.EventModel else truth.simulate_snapshots(300, 5, seed=0)
    data["price"] = data["price"].mask(np.arange(len(data)) % 7 == 0)

    alone, joint = (estimator(kind(data, one)).fit() for one in (plain, game))
    ols = sm.formula.ols("price ~ size + I(a + b)", data).fit()
    np.testing.assert_allclose(joint.params[:4], alone.params, atol=1e-4)
    np.testing.assert_allclose(joint.params[4:], [*ols.params, np.sqrt(ols.ssr / ols.nobs)], atol=1e-5, rtol=0)
    np.testing.assert_allclose(joint.bse[4:7], ols.bse, rtol=0.15)
    assert joint.llf == pytest.approx(alone.llf + ols.llf, abs=1e-3)


def test_the_sales_count_inside_the_sum_over_a_hidden_demand():
    game = shops(TYPED_SALES, [SIZE, ct.Ladder("type", [0, 1], up=0.3, down=0.2)])
    truth = ct.solve(game, TRUTH | {"s_type": 0.6})
    data = truth.simulate_snapshots(12, 4, seed=0)
    step = linalg.expm(truth.intensity_matrix.toarray())
    states = game.states

    expected = 0.0
    for _, rows in data.groupby("market"):
        mass = special.expit(0.4 * (2 * states["type"].to_numpy() - 1))
        for number, row in enumerate(rows.to_dict("records")):
            mass = (mass @ step if number else mass) * (
                states[["size", "a", "b"]] == pd.Series(row)[["size", "a", "b"]]
            ).all(axis=1)
            for firm in [firm for firm in "ab" if row[firm]]:
                mass *= stats.norm.pdf(
                    row[f"log_sales_{firm}"], mean_sales(TRUTH, states, firm) + 0.6 * states["type"], 0.3
                )
        expected += np.log(mass.sum())
    model = ct.SnapshotModel(data.drop(columns="type"), game, hidden=["type"], initial="1", ccp=truth)
    assert model.loglike([*truth.params, 0.4]) == pytest.approx(expected)


def design(name):
    """Give a model whose outcome meets one other feature, with the true parameters."""
    n, truth, options, start = 300, dict(TRUTH), {}, {}
    game = shops()
    if "types" in name or "hidden demand" in name:
        rate = 0.1 * ("demand" in name)
        game = shops(TYPED_SALES, [SIZE, ct.Ladder("type", [0, 1], up=rate, down=rate)])
        truth |= {"s_type": 0.8, "FC": 1.5}
        options = {"hidden": ["type"], "initial": "1"}
        start = {"initial": pd.DataFrame({"size": 2, "type": np.arange(n) % 2, "a": np.arange(n) % 3 % 2, "b": 0})}
    elif name == "anonymous":
        game = ct.anonymous_entry_game({"n": 4}, [SIZE], PROFIT, {"EC": "-1"}, outcomes=[SALES])
    elif name == "fringe":
        game = shops(firms="a", fringe={"shop": 3})
    elif name == "covariates and a calendar":
        game = shops(
            ct.Outcome("log_sales", MEAN | {"s_x": "x", "s_t": "t"}, per="firm"),
            markets=pd.DataFrame({"x": np.arange(n) % 2}),
            calendar=ct.Calendar(pd.DataFrame({"time": [0, 2], "t": [0, 1]})),
        )
        truth |= {"s_x": 0.2, "s_t": -0.3}
    elif name == "two outcomes":
        price = ct.Outcome("price", {"p0": "1", "p_n": "a + b"})
        profit = {"b": "price * np.exp(log_sales)", "FC": "-1"}
        game = ct.entry_exit_game(["a", "b"], [SIZE], profit, {"EC": "-1"}, outcomes=[SALES, price])
        truth |= {"p0": 1.2, "p_n": -0.2, "price.sd": 0.1}

    equilibrium = ct.solve(game, truth)
    if "events" in name:
        data = equilibrium.simulate_events(n, 4, seed=0, **start)
    else:
        data = equilibrium.simulate_snapshots(n, 5, seed=0, **start)
    if name == "weights":
        data["w"], options = 1 + data["market"] % 3, {"weights": "w"}
    if name == "blank states":
        data["a"], options = data["a"].mask(data["time"] == 2), {"missing": "integrate"}
    data = data.drop(columns="type", errors="ignore")
    if name == "events, hidden demand":  # The unseen changes leave no row, and so no outcome.
        changes = data.groupby("market")[["size", "a", "b"]].diff().ne(0).any(axis=1)
        data = data[changes | (data["time"] == 4)]
    return (ct.EventModel if "events" in name else ct.SnapshotModel)(data, game, **options), pd.Series(truth)


DESIGNS = ["events", "types", "events, types", "hidden demand", "events, hidden demand", "anonymous", "fringe"]
DESIGNS += ["covariates and a calendar", "two outcomes", "weights", "blank states"]


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_outcomes_work_with_every_feature(name):
    model, truth = design(name)
    fit = ct.NPL(model).fit()
    assert ((fit.params - truth) / fit.bse).abs().max() < 3.5
    near = fit.params.to_numpy() + 0.02
    np.testing.assert_allclose(fit.model.score(near), differences(fit.model.loglike, near), rtol=1e-4, atol=1e-3)
    assert ct.MLE(model).fit(cov_type="cluster").llf >= fit.llf - 1e-6

    means = fit.fit_table().xs("mean", level="change")
    np.testing.assert_allclose(means["fitted"], means["observed"], atol=0.03)
    draws = fit.bootstrap(12, seed=0, kind="parametric", n_jobs=1, progress=False)
    assert 0.4 < draws.bse["s_size"] / fit.bse["s_size"] < 1.8
    assert abs(draws.draws["log_sales.sd"].mean() - fit.params["log_sales.sd"]) < fit.bse["log_sales.sd"]

    stream = io.BytesIO()
    fit.save(stream)
    loaded = ct.load(io.BytesIO(stream.getvalue()))
    assert loaded.model.loglike(loaded.params) == pytest.approx(fit.llf)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict(), check_index_type=False)
    totals = loaded.counterfactual(lambda p: {"s0": p["s0"] + 0.1}, start=5).paths([6], "sample")
    assert totals.loc["log_sales, all firms", "lower"].iloc[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cov_type": "cluster"}, {"steps": 1}, {"steps": 2}])
def test_every_covariance_gives_like_errors(results, options):
    np.testing.assert_allclose(ct.NPL(results.model).fit(**options).bse, results.bse, rtol=0.3)


def test_a_mean_over_like_firms_has_a_smaller_error():
    game = ct.anonymous_entry_game({"n": 4}, [SIZE], PROFIT, {"EC": "-1"}, outcomes=[SALES])
    data = snapshots(game, n=3000).query("n > 0")
    errors = data["log_sales_n"] - 0.3 * data["size"] + 0.5 * np.log(data["n"])
    np.testing.assert_allclose(errors.groupby(data["n"]).std()[:3], 0.3 / np.sqrt([1, 2, 3]), rtol=0.1)


def test_readings_between_events_count_and_are_simulated_again():
    events = ct.solve(shops(), TRUTH).simulate_events(100, 3, seed=0)
    readings = events[events["time"] < 1.5].groupby("market").tail(1).assign(time=1.5)
    events[["log_sales_a", "log_sales_b"]] = np.nan
    model = ct.EventModel(pd.concat([events, readings]), shops())
    assert np.isfinite(model.likelihood.panel.outcomes).sum() == readings[["a", "b"]].sum().sum()

    truth = ct.solve(model.game, TRUTH)
    drawn = model.likelihood.simulated(truth, truth.theta, np.random.default_rng(0)).panel
    assert set(drawn.ends[np.isfinite(drawn.outcomes).any(axis=(1, 2))].round(9)) == {1.5}


def test_relabelled_types_take_their_sales_with_them():
    game = shops(TYPED_SALES, [SIZE, ct.Ladder("type", [0, 1])])
    truth = ct.solve(game, TRUTH | {"s_type": 0.6})
    model = ct.SnapshotModel(
        snapshots(game, truth.params, 100).drop(columns="type"), game, hidden=["type"], initial="1"
    )
    params = np.append(truth.params, 0.0)

    def relabelled(free):
        problem = Problem.rough(model.likelihood, params, free)
        point = problem.npl.point(truth.index, problem.coordinates.locate(params))
        return Labels(model.likelihood).mirror_image(point, {"type": np.array([1, 0])})

    expected = pd.Series(TRUTH | {"s0": 0.6, "s_type": -0.6})[game.param_names]
    np.testing.assert_allclose(relabelled(np.ones(len(params), bool)).params[:-1], expected, atol=1e-6)
    assert relabelled(np.array(model.param_names) != "s_type") is None


def test_a_prediction_is_the_mean_given_that_the_firm_is_active(results):
    states = results.model.game.states
    chances = results.predict(states, horizon=2, which="prob").to_numpy() * states["a"].to_numpy()
    expected = chances @ mean_sales(results.params, states, "a") / chances.sum(axis=1)
    np.testing.assert_allclose(results.predict(states, horizon=2)["log_sales_a"], expected)


def test_revenue_under_a_policy_carries_the_error_of_the_sales_equation(results):
    def revenue(params):
        equilibrium = ct.solve(shops(), params)
        states = equilibrium.game.states
        by_state = sum(
            states[firm] * np.exp(mean_sales(params, states, firm) + params.iloc[-1] ** 2 / 2) for firm in "ab"
        )
        value = linalg.solve(0.05 * np.eye(12) - equilibrium.intensity_matrix.toarray(), by_state)[0]
        return np.array([equilibrium.stationary_distribution.to_numpy() @ by_state, value])

    def change(vector):
        params = pd.Series(vector, results.params.index)
        return revenue(params - (params.index == "EC")) - revenue(params)

    flows = {"revenue": "np.exp(log_sales + log_sales_sd**2 / 2)"}
    policy = results.counterfactual(lambda p: {"EC": p["EC"] - 1}, statistics=flows)
    table = pd.concat([policy.steady_state, policy.discounted(flows, {"size": 1, "a": 0, "b": 0})])
    slopes = differences(change, results.params.to_numpy())
    np.testing.assert_allclose(table["change"], change(results.params.to_numpy()), rtol=1e-6)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(slopes @ results.cov_params() @ slopes.T)), rtol=1e-3)


def test_a_dated_policy_moves_an_outcome_only_once_it_starts(results):
    statistics = {"sales": "log_sales * (player == 'a')", "a": "a"}
    policy = results.counterfactual(lambda p: {"s0": p["s0"] + 1}, statistics=statistics, start=2)
    paths = policy.paths([1, 2], "sample")
    assert paths.loc[("sales", 1), "change"] == pytest.approx(0, abs=1e-9)
    assert paths.loc[("sales", 2), "change"] == pytest.approx(paths.loc[("a", 2), "before"])


@pytest.mark.parametrize("by", ["size", "time", "wave"])
def test_the_fit_table_compares_means_in_each_group(panel, by):
    data = panel.assign(wave=panel["time"] < 1)
    fit = ct.NPL(ct.SnapshotModel(data, shops())).fit()
    rows = data.assign(fitted=mean_sales(fit.params, data, "a")).query("a == 1")
    expected = rows.groupby(by)[["log_sales_a", "fitted"]].mean()
    np.testing.assert_allclose(fit.fit_table(by).xs("log_sales_a"), expected)


def test_the_plot_draws_the_fit_table(results):
    pytest.importorskip("matplotlib")
    fitted, observed, *_ = ct.plots.outcomes(results, by="size").lines
    table = results.fit_table("size").xs("log_sales_a")
    np.testing.assert_allclose([fitted.get_ydata(), observed.get_ydata()], table[["fitted", "observed"]].T)


def with_first_row(panel, **values):
    changed = panel.astype(dict.fromkeys(values, object))
    changed.loc[0, list(values)] = list(values.values())
    return changed


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": 0, "log_sales_a": 0.0}, "'log_sales_a' is 0 at market 0, time 0.0, where 'a' is not active"),
        ({"a": 1, "log_sales_a": "high"}, "is high at market 0, time 0.0 .* not a finite number"),
        ({"a": 1, "log_sales_a": -np.inf}, "is -inf at market 0, time 0.0"),
        ({"a": 1, "log_sales_a": -999}, "is -999 at market 0, time 0.0"),
    ],
)
def test_a_bad_value_names_its_market_and_date(panel, values, message):
    with pytest.raises(ct.DataError, match=message):
        ct.SnapshotModel(with_first_row(panel, **values), shops())


def test_missing_columns_are_refused_and_typed_numbers_are_read(panel, results):
    with pytest.raises(ct.DataError, match="log_sales_b"):
        ct.SnapshotModel(panel.drop(columns="log_sales_b"), shops())
    with pytest.raises(ct.DataError, match="0 values of the outcome"):
        ct.SnapshotModel(panel.assign(log_sales_a=np.nan, log_sales_b=np.nan), shops())
    typed = panel.assign(log_sales_a=panel["log_sales_a"].map(lambda value: "" if np.isnan(value) else f" {value!r}"))
    model = ct.SnapshotModel(typed[::-1], shops(), ccp=results.model.ccp)
    assert model.loglike(results.params) == pytest.approx(results.llf)


BAD_GAMES = {
    "must be 'market' or 'firm'": lambda: ct.Outcome("y", "1", per="store"),
    "needs a plain name": lambda: ct.Outcome("log sales", "1"),
    "use 'log_sales' in a mapping": lambda: shops(profit="np.exp(log_sales)"),
    "where the firm is not active": lambda: ct.entry_exit_game(
        ["a"], [SIZE], PROFIT, {"E": "log_sales"}, outcomes=[SALES]
    ),
    "distinct names": lambda: shops(ct.Outcome("size", "1"), profit="1"),
    "'s0' is in outcomes=": lambda: shops(profit={"s0": "1"}),
    "approximate=True takes no outcomes=": lambda: shops(approximate=True),
    "Discrete time takes no outcomes=": lambda: ct.DiscreteTimeGame(shops()),
}


@pytest.mark.parametrize("message", BAD_GAMES)
def test_a_bad_outcome_is_refused(message):
    with pytest.raises(ct.SpecificationError, match=message):
        BAD_GAMES[message]()


# Payoffs in money


def test_payoffs_in_money_are_ratios_with_their_errors(results):
    table = results.in_money("b")
    ratios = results.get_nlfun(lambda p: p[["b", "FC", "EC"]] / p["b"])
    np.testing.assert_allclose(table[["estimate", "se"]][:3], ratios, rtol=1e-5, atol=1e-9)
    assert table.loc["unit of shocks", "estimate"] == 1 / results.params["b"]
    assert table["rests_on_scrap"].tolist() == [False, True, True, False]

    known = results.in_money({"EC": 250_000})
    assert known.loc["EC"].tolist() == [
        pytest.approx(250_000),
        0,
        pytest.approx(250_000),
        pytest.approx(250_000),
        False,
    ]
    assert known["rests_on_scrap"].drop("EC").all()


def test_values_in_money_rest_on_the_scrap_value_as_a_refit_shows(panel, results):
    def in_money(fit, change):
        return fit.in_money("b", fit.counterfactual(change))

    other = ct.NPL(ct.SnapshotModel(panel, shops(exit={1: "1"}))).fit()
    for change, rests in ((lambda p: {"EC": p["EC"] - 1}, False), (lambda p: {"EC": p["EC"] / 2}, True)):
        ours, theirs = in_money(results, change), in_money(other, change)
        assert ours["levels_rest_on_scrap"].all() and not np.allclose(ours["before"], theirs["before"], rtol=1e-3)
        assert (ours["change_rests_on_scrap"] == rests).all()
        assert np.allclose(ours["change"], theirs["change"], rtol=1e-3) != rests

    policy = results.counterfactual({"EC": 2.0})
    states = {"size": 2, "a": 1, "b": 0}
    expected = results.get_nlfun(lambda p: ct.solve(shops(), p).values.loc[(2, 1, 0), "a"] / p["b"])
    np.testing.assert_allclose(
        policy.in_money("b", states).loc["a", ["before", "se_before"]].astype(float), expected.iloc[0], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("unit", "message"),
    [("s0", "no payoff's coefficient"), ({"EC": -1}, "same sign"), ({"b": 1, "EC": 1}, "one payoff's")],
)
def test_a_bad_unit_is_refused(results, unit, message):
    with pytest.raises(ct.SpecificationError, match=message):
        results.in_money(unit)
