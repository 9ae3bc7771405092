"""Every feature, and every pair of features, through every part of the package."""

import functools
import io
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctnpl_sm as ct

FEATURES = ["covariates", "outlets", "types", "blanks", "anonymous", "for good", "nonlinear", "weights"]
ROWS = [(one,) for one in FEATURES] + list(itertools.combinations(FEATURES, 2))
ROWS += [("calendar",), *(("calendar", one) for one in FEATURES)]
MOVING = [("moves",), *(("moves", one) for one in [*FEATURES, "calendar"])]
N_MARKETS, N_PERIODS = 500, 7

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets", "ignore:The likelihood may be far from quadratic")


def build_game(row, **options):
    exogenous = [ct.Ladder("size", [0, 1, 4], up=0.3, down=0.3)] + [ct.Ladder("type", [0, 1])] * ("types" in row)
    profit = {"FC": "1", "RS": "size ** alpha" if "nonlinear" in row else "size", "RN": "rivals"}
    values = {"FC": -1.2, "RS": 0.4, "RN": -0.5, "EC": -1.5}
    if "nonlinear" in row:
        values, options["parameters"] = values | {"FC": -1.6, "RS": 0.9, "alpha": 0.5}, {"alpha": 1.0}
    if "types" in row:
        profit["shift"], values["shift"], values["FC"] = "type", 2.0, values["FC"] - 0.7
    if "covariates" in row:
        profit["X"], values["X"] = "x", 0.3
        options["markets"] = pd.DataFrame({"x": np.arange(N_MARKETS) % 3 - 1.0}).rename_axis("market")
    if "calendar" in row:
        profit["TAX"], values["TAX"] = "tax", -0.4
        options["calendar"] = ct.Calendar(pd.DataFrame({"time": [0, 3], "tax": [0, 1]}), known=1)
    if "outlets" in row:
        profit["second"], values["second"] = "player == 'two'" if "anonymous" in row else "outlets == 2", -0.3
    if "for good" in row:  # staying in is then worth all the future shocks, so it must cost more
        values["FC"] -= 0.5
    reentry, entry = "for good" not in row, {"EC": "1"}
    if "moves" in row:
        return with_rich_moves(row, exogenous, profit, reentry, options), values | {"up": 0.3, "slope": -0.3}
    if "anonymous" not in row:
        most = {"a": 1 + ("outlets" in row), "b": 1}
        return ct.entry_exit_game(
            list(most), exogenous, profit, entry, max_outlets=most, reentry=reentry, **options
        ), values
    if "outlets" not in row:
        return ct.anonymous_entry_game({"n": 3}, exogenous, profit, entry, reentry=reentry, **options), values
    actions = [
        ct.Action("entry", {"entrant": "one", "one": "two"}, entry),
        ct.Action("exit", {"one": "out", "two": "one"}),
    ]
    game = ct.AnonymousGame(
        ct.state_space(**{ladder.name: ladder.levels for ladder in exogenous}),
        [ct.Kind("chain", ["one", "two"], 2, reentry)],
        profit,
        actions,
        exogenous[0].jumps(),
        features=lambda s, player: {"rivals": s.one + s.two - 1},
        **options,
    )
    return game, values


def with_rich_moves(row, exogenous, profit, reentry, options):
    """Entry may fail, an effort is a second way in, and growth has a rate with terms and pays the active firms."""
    up, down = exogenous[0].jumps()
    rate, levels = ct.Rate("up", 0.2, terms={"slope": "size"}), {ladder.name: ladder.levels for ladder in exogenous}
    nature = [ct.Jump(up.to, rate, up.when, payoff={0.5: "outlets > 0"}), down]
    flow = {name: f"(outlets > 0) * ({term})" for name, term in profit.items()}
    if "anonymous" in row:
        grow, shrink = {"entrant": "n"}, {"n": "out"}
        build = functools.partial(ct.AnonymousGame, levels, [ct.Kind("n", ["n"], 3, reentry)])
        options["features"] = lambda s, firm: {"outlets": int(firm == "n"), "rivals": s.n - (firm == "n")}
    else:
        grow, shrink = (lambda s, firm, step=step: {firm: s[firm] + step} for step in (1, -1))
        build = functools.partial(ct.Game, levels | {"a": range(2 + ("outlets" in row)), "b": range(2)}, ["a", "b"])
        options["features"] = lambda s, firm: {"outlets": s[firm], "rivals": s.a + s.b - s[firm]}
        options["absent"] = None if reentry else lambda s, firm: s[firm] == 0
    actions = [
        ct.Action("entry", grow, {"EC": "1"}, chance=0.8),
        ct.Action("exit", shrink),
        ct.Effort("push", grow, 20),
    ]
    return build(flow, actions, nature, **options)


def draw(row, truth, rng):
    """Start uniformly, so that a type's odds are even whatever the first row."""
    first = truth.game.states.sample(N_MARKETS, replace=True, random_state=rng).reset_index(drop=True)
    data = truth.simulate_snapshots(N_MARKETS, N_PERIODS, seed=rng, initial=first).drop(columns="type", errors="ignore")
    if "blanks" in row:
        columns = [name for name in truth.game.states if name != "type"]
        data[columns] = data[columns].mask((rng.random(data[columns].shape) < 0.1) & (data[["time"]].to_numpy() > 0))
    return data.assign(weight=1 + data["market"] % 2, pair=data["market"] // 2)


def model_options(row):
    options = {
        "types": {"hidden": ["type"], "initial": "1"},
        "blanks": {"missing": "integrate"},
        "weights": {"weights": "weight"},
    }
    return {name: value for feature in row for name, value in options.get(feature, {}).items()}


class Case(NamedTuple):
    truth: ct.Equilibrium
    data: pd.DataFrame
    model: ct.SnapshotModel
    npl: ct.Results


@functools.cache
def case(row):
    truth = ct.solve(*build_game(row))
    data = draw(row, truth, np.random.default_rng([*ROWS, *MOVING].index(row)))
    model = ct.SnapshotModel(data, truth.game, **model_options(row))
    return Case(truth, data, model, ct.NPL(model).fit())


def recovers(params, errors, truth):
    names = truth.params.index
    return ((params[names] - truth.params).abs() < 4 * errors[names]).all() and (errors[["RN", "EC"]] < 0.4).all()


def check_npl(row, truth, data, model, npl):
    assert npl.converged
    assert recovers(npl.params, npl.bse, truth)


def check_mle_and_profile(row, truth, data, model, npl):
    mle = ct.MLE(model).fit()
    assert recovers(mle.params, mle.bse, truth)
    assert -1e-6 < mle.llf - npl.llf < 3
    low, high = mle.conf_int(cols=["EC"], method="profile").loc["EC"]
    np.testing.assert_allclose([low, high], mle.conf_int().loc["EC"], atol=0.5 * mle.bse["EC"])
    if "weights" not in row:
        assert 2 * (mle.llf - ct.MLE(model).fit(fixed={"EC": high}).llf) == pytest.approx(
            stats.chi2.isf(0.05, 1), abs=0.02
        )


def check_clusters(row, truth, data, model, npl):
    """A market clustered with a copy of itself says no more than it did alone."""
    half = data[data["market"] < N_MARKETS // 2 - 1].assign(twin=lambda rows: rows["market"])
    twins = pd.concat([half, half.assign(market=half["market"] + N_MARKETS // 2 - 1)])  # of the same covariate
    once, twice = (
        ct.NPL(ct.SnapshotModel(rows, truth.game, **model_options(row))).fit(
            cov_type="cluster", groups="twin", intervals="wald"
        )
        for rows in (half, twins)
    )
    np.testing.assert_allclose(twice.bse, once.bse, rtol=0.02)


def check_bootstrap(row, truth, data, model, npl):
    serial, parallel = (npl.bootstrap(2, seed=0, n_jobs=jobs, progress=False).draws for jobs in (None, 2))
    np.testing.assert_allclose(parallel, serial, atol=1e-6)
    redrawn = npl.bootstrap(2, seed=0, kind="parametric", progress=False).draws
    distances = (pd.concat([serial, redrawn]) - npl.params).abs() / npl.bse
    assert len(distances) == 4
    assert 0.2 < distances["EC"].max() < 4.5


def counted(truth):
    return truth.game.states.columns[-1]


def check_simulation_and_predict(row, truth, data, model, npl):
    """Simulate the fitted game from the fit's own idea of the last states, and compare with its predictions."""
    name, last = counted(truth), data.dropna().groupby("market").tail(1).query(f"time == {N_PERIODS - 1}")
    starts, rng = last.drop(columns=["x", "tax"], errors="ignore"), np.random.default_rng(0)
    means = []
    for _ in range(8):
        if "types" in row:
            starts["type"] = rng.binomial(1, npl.posterior.loc[last["market"], 1])
        later = npl.equilibrium.simulate_snapshots(
            len(starts), 2, delta=2.0, seed=rng, initial=starts, start=N_PERIODS - 1
        )
        means.append(later[name].to_numpy()[1::2])
    predicted = npl.predict(last, horizon=2.0)[name]
    for moment in (np.array(means) - predicted.to_numpy()) * [[np.ones(len(last))], [predicted - predicted.mean()]]:
        assert abs(moment.mean()) < 4 * moment.std() / np.sqrt(moment.size)


def check_counterfactual_and_plots(row, truth, data, model, npl):
    change = npl.counterfactual({"FC": npl.params["FC"] + 0.3})
    direct = ct.solve(truth.game, npl.equilibrium.params + 0.3 * (truth.params.index == "FC"))
    np.testing.assert_allclose(change.after.at(N_PERIODS).ccp, direct.at(N_PERIODS).ccp, atol=1e-7)
    times = np.array([0, 3]) + (N_PERIODS - 1) * ("calendar" in row)
    for table in (change.paths(times[1:], "sample").loc["active firms"].iloc[0], change.values().loc["all firms"]):
        assert table["se"] > 0
    late = change.paths([50]).xs(50, level="time") if "calendar" in row else change.steady_state
    assert late.loc["active firms", "change"] > 0
    announced = npl.counterfactual({"FC": npl.params["FC"] + 0.3}, start=times[1], known=times[0])
    assert (
        0
        < announced.paths(times[1:], "sample").loc["active firms", "change"].item()
        < late.loc["active firms", "change"]
    )
    pyplot = pytest.importorskip("matplotlib.pyplot")
    drawn = ct.plots.counterfactual(change, "active firms", times=times, initial="sample").lines
    expected = change.paths(times, "sample").loc["active firms", "after"]
    assert any(np.allclose(line.get_ydata(), expected) for line in drawn)
    for axes in (
        ct.plots.hazards(npl, by="size"),
        ct.plots.fit(npl),
        ct.plots.structure(npl, n=3),
        ct.plots.history(npl),
    ):
        assert np.isfinite(axes.dataLim.bounds).all()
    pyplot.close("all")


def check_monte_carlo(row, truth, data, model, npl):
    study = ct.monte_carlo(truth, functools.partial(draw, row), {"NPL": model_options(row)}, 2, seed=0, progress=False)
    assert study.n_failed.sum() == 0
    assert recovers(study.mean().loc["NPL"], npl.bse, truth)


def check_saving(row, truth, data, model, npl):
    file = io.BytesIO()
    npl.save(file)
    file.seek(0)
    loaded = ct.load(file)
    assert str(loaded.summary()) == str(npl.summary())
    assert type(loaded.model.game) is type(truth.game)
    assert loaded.model.loglike(npl.params + 0.01) == pytest.approx(npl.model.loglike(npl.params + 0.01), abs=1e-8)
    pd.testing.assert_frame_equal(loaded.predict(), npl.predict())


CHECKS = {name.removeprefix("check_"): check for name, check in list(globals().items()) if name.startswith("check_")}


@pytest.mark.slow
@pytest.mark.parametrize(("row", "column"), [pytest.param(r, c, id=f"{'+'.join(r)}-{c}") for r in ROWS for c in CHECKS])
def test_a_cell(row, column):
    CHECKS[column](row, *case(row))


@pytest.mark.slow
@pytest.mark.parametrize("row", MOVING, ids="+".join)
def test_richer_moves_with_each_feature(row):
    """The estimators do not branch on the kind of move, so each pair takes the quicker checks."""
    for column in CHECKS if len(row) == 1 else ("npl", "simulation_and_predict", "saving"):
        CHECKS[column](row, *case(row))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FEATURES, "calendar", "moves"])
def test_an_unlisted_game_with_each_feature(name):
    (_, data, _, exact), options = case((name,)), model_options((name,))

    def fit():
        return ct.NPL(ct.SnapshotModel(data, build_game((name,), approximate=True)[0], **options)).fit(intervals="wald")

    if name in ("blanks", "calendar"):
        with pytest.raises(ValueError, match="approximate=True"):
            fit()
        return
    rough = fit()
    assert ((rough.params - exact.params).abs() / exact.bse).max() < 0.05
    np.testing.assert_allclose(rough.bse, exact.bse, rtol=0.02)


def test_the_manuals_refusals():
    (_, data, model, _), (_, gappy, gappy_model, _) = case(("types",)), case(("blanks",))
    weighted_model = case(("weights",)).model
    plain, steps = weighted_model.game, {"size": 0.7 * np.eye(3) + 0.1}
    yearly = ct.DiscreteTimeGame(model.game, 0.95, steps)
    file = io.BytesIO()
    case(("covariates",)).npl.save(file)
    file.seek(0)
    refusals = {
        "sampled=": lambda: ct.EventModel(gappy, plain, missing="integrate"),
        "period": lambda: ct.DiscreteTimeModel(data[data["time"] != 3], yearly, hidden=["type"]),
        "start='logit'": lambda: ct.NPL(gappy_model).fit("frequency"),
        "compare_bootstrap_test": lambda: (
            ct.MLE(model).fit().compare_lr_test(ct.MLE(ct.SnapshotModel(data, plain)).fit())
        ),
        "weights=": lambda: ct.NPL(weighted_model).fit(steps=1, cov_type="prop3"),
        "last rows, summing over": lambda: case(("blanks",)).npl.predict(gappy),
        "wald_test": lambda: (
            ct.MLE(weighted_model).fit().compare_lr_test(ct.MLE(weighted_model).fit(fixed={plain.param_names[1]: 0}))
        ),
        "no blank cells": lambda: case(("blanks",)).npl.compare_vuong(
            ct.NPL(ct.DiscreteTimeModel(gappy, ct.DiscreteTimeGame(plain, 0.95, steps), missing="integrate")).fit()
        ),
        "game=": lambda: ct.load(file).counterfactual(markets=pd.DataFrame({"x": [2.0]})),
        "discount_factor": lambda: ct.DiscreteTimeGame(plain, ct.Rate("beta", 0.9), steps),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()
