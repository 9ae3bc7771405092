"""Games that are not listed, against the same games listed."""

import dataclasses
import functools
import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.unlisted import growth
from ctnpl_sm.unlisted.compiling.listing import Occupancy
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.solving import fixed_point
from tests import samples

PARAMS = {"FC": -0.6, "RS": 0.4, "RN": 0.9, "EC": 2.5}


def firms(n=5, exogenous=(), profit=None, **options):
    size, profit = (
        ct.Ladder("size", range(3), 0.15, 0.1),
        {"FC": "1", "RS": "size", "RN": "-log_rivals"} | (profit or {}),
    )
    return ct.entry_exit_game(list("abcdefghij"[:n]), [size, *exogenous], profit, {"EC": "-1"}, **options)


def both(build, params, kind=ct.EventModel, n_markets=300, length=4, delta=0.3, estimator=ct.NPL, **options):
    """Fit one sample exactly and approximately."""
    truth = ct.solve(build(), params)
    if kind is ct.EventModel:
        data = truth.simulate_events(n_markets, horizon=length, seed=0)
    else:
        data = truth.simulate_snapshots(n_markets, 6, delta, seed=0)
    data = data.drop(columns=options.get("hidden", []))
    return data, *(estimator(kind(data, build(approximate=x), **options)).fit(intervals="wald") for x in (False, True))


@functools.cache
def five():
    return both(firms, PARAMS)


def distance(exact, rough):
    return ((rough.params - exact.params).abs() / exact.bse).max()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_a_basis_that_spans_the_states_gives_the_exact_fit(estimator):
    _, exact, rough = both(samples.duopoly, samples.DUOPOLY, estimator=estimator)
    assert distance(exact, rough) < 1e-4
    np.testing.assert_allclose(rough.bse, exact.bse, rtol=1e-4)
    assert rough.llf == pytest.approx(exact.llf, abs=1e-5)


@pytest.mark.slow
def test_a_users_terms_join_the_basis():
    data, exact, plain = five()
    richer = ct.NPL(ct.EventModel(data, firms(approximate=True, basis={"pair": "a * b * c * d * e"}))).fit()
    assert richer.llf != plain.llf
    assert distance(exact, richer) < 0.05


MARKETS = pd.DataFrame({"x": np.arange(300) % 3 - 1.0}).rename_axis("market")
CASES = {
    "slow snapshots": (functools.partial(firms, 3), PARAMS, {"kind": ct.SnapshotModel}),
    "markets": (functools.partial(firms, 4, profit={"X": "x"}, markets=MARKETS), PARAMS | {"X": 0.3}, {}),
    "types": (
        functools.partial(firms, 3, [ct.Ladder("type", [0, 1])], {"T": "type"}),
        PARAMS | {"FC": -1.2, "T": 2.0},
        {"hidden": ["type"], "initial": "1", "length": 15},
    ),
    "for good": (functools.partial(firms, 4, reentry=False), PARAMS, {}),
    "anonymous": (
        functools.partial(ct.anonymous_entry_game, {"m": 6, "n": 6}, profit="log_rivals", entry="1"),
        [1.0, -0.6, -2.0],
        {},
    ),
    "rich moves": (samples.research_game, samples.RESEARCH, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_near_the_exact_one_and_says_how_near(name):
    build, params, options = CASES[name]
    _, exact, rough = both(build, params, **options)
    apart = (rough.params - exact.params).abs() / exact.bse
    assert (apart < 3 * rough.approximation_error + 0.02).all()
    assert rough.approximation_error.max() < 0.25
    np.testing.assert_allclose(rough.bse, exact.bse, rtol=0.05)
    assert f"{rough.approximation_error.max():.2g} standard errors" in " ".join(rough.notes)


@pytest.mark.slow
def test_thirty_firms(data_folder):
    """The figures are from an independent projection on cubics, with the rates known."""
    game, truth = ct.catalog.quality_ladder(30, 1.55, approximate=True)
    rates = truth[[name for name in truth.index if name not in ("kappa", "eta", "fc")]]
    fit = ct.NPL(ct.EventModel(pd.read_csv(data_folder / "ladder30_events.csv"), game)).fit(fixed=rates, disp=False)
    apart = (fit.params[["kappa", "eta", "fc"]] - [0.79650, 4.03217, 0.89820]).abs() / fit.bse
    assert apart.max() < 0.25
    assert fit.llf == pytest.approx(-9289.56, abs=0.2)


def test_the_same_seed_gives_the_same_fit():
    data, _, first = five()
    pd.testing.assert_series_equal(ct.NPL(ct.EventModel(data, firms(approximate=True))).fit().params, first.params)


def test_a_poor_basis_warns(monkeypatch):
    monkeypatch.setattr("ctnpl_sm.unlisted.growth._MOST_DEGREE", 2)
    with pytest.warns(ct.InferenceWarning, match="too large to ignore"):
        _, exact, rough = both(firms, PARAMS | {"FC": 2.5, "RN": 3.0}, n_markets=3000)
    assert distance(exact, rough) < rough.approximation_error.max()


@pytest.mark.slow
@pytest.mark.parametrize("n_wild", [1, 2, 6], ids=["once", "with damping too", "at every attempt"])
def test_a_stage_whose_play_runs_wild_is_drawn_again_or_passed_over(monkeypatch, n_wild):
    (data, exact, _), converge, degrees = five(), growth.converge, []

    def unlucky(problem, start, *args, **options):
        degrees.append(projected_seats(problem.primitives).basis.degree)
        if degrees[-1] == 2 and degrees.count(2) <= n_wild:
            start = dataclasses.replace(start, index=start.index + 9, params=0 * start.params)
            return dataclasses.replace(converge(problem.with_settings(maxiter=1), start), problem=problem)
        return converge(problem, start, *args, **options)

    def following(growth, last, *args):
        assert last.spread is not None
        return original(growth, last, *args)

    original = growth._Growth.following
    monkeypatch.setattr(growth._Growth, "following", following)
    monkeypatch.setattr(growth, "converge", unlucky)
    results = ct.NPL(ct.EventModel(data, firms(approximate=True))).fit()
    assert degrees.count(2) == min(n_wild + 1, 6)  # three sets of anchors, each with and without damping
    assert max(distance(exact, results), results.approximation_error.max()) < 0.1


@pytest.mark.parametrize(("n_poor", "n_anchor_sets"), [(1, 1), (2, 2)], ids=["undamped", "damped too"])
def test_a_stage_that_settles_on_a_poor_fixed_point_is_fitted_again(monkeypatch, n_poor, n_anchor_sets):
    (data, exact, _), converge, games = five(), growth.converge, []

    def unlucky(problem, start, *args, **options):
        found = converge(problem, start, *args, **options)
        if projected_seats(problem.primitives).basis.degree != 2:
            return found
        games.append(problem.likelihood.game)
        if len(games) > n_poor:
            return found
        # A wrong entry cost stands in for a poor fixed point. The damped run is a little better, and never falls.
        is_cost = np.array(problem.likelihood.parameters.names) == "EC"
        params = found.params + is_cost * (1 - 0.1 * len(games))
        poor = converge(problem.holding(params, ~is_cost), dataclasses.replace(start, params=params, free=None))
        assert poor.is_estimate and poor.llf < found.llf - 20
        history = found.history[:1] + poor.history if len(games) == 1 else poor.history[-1:]
        return dataclasses.replace(poor, problem=problem, history=history)

    monkeypatch.setattr(growth, "converge", unlucky)
    results = ct.NPL(ct.EventModel(data, firms(approximate=True))).fit()
    assert (len(games), len(set(games))) == (n_poor + 1, n_anchor_sets)
    assert distance(exact, results) < 0.1


def test_the_basis_stops_growing_once_the_estimates_move_more_than_before(monkeypatch):
    def change(before, after):
        degrees.append(after.play.basis.degree)
        return np.full(len(after.z), {2: 0.2, 3: 0.15}.get(degrees[-1], 0.22))

    degrees = []
    monkeypatch.setattr(growth, "_change", change)
    results = ct.NPL(ct.EventModel(five()[0], firms(approximate=True))).fit()
    assert max(degrees) == 4
    np.testing.assert_allclose(results.approximation_error, 0.2)


def test_solving_does_not_settle_for_a_rough_equilibrium_when_newtons_method_fails(monkeypatch):
    monkeypatch.setattr(fixed_point, "newton", lambda *args, **options: None)
    monkeypatch.setattr(fixed_point, "_POOR", fixed_point._SETTLED)
    assert ct.solve(firms(approximate=True), PARAMS).approximation_error < fixed_point._SETTLED


@pytest.mark.slow
def test_solving_and_simulating():
    exact, rough = (ct.solve(firms(approximate=x), PARAMS) for x in (False, True))
    there = rough.at_states(exact.game.states)
    np.testing.assert_allclose(there.hazards.fillna(0), exact.hazards.fillna(0), atol=3e-3)
    np.testing.assert_allclose(there.values, exact.values, atol=5e-3)
    first = pd.DataFrame(0, range(4000), exact.game.states.columns)
    later = rough.simulate_snapshots(4000, 2, 3.0, seed=0, initial=first).iloc[1::2][first.columns]
    expected = exact.transition_matrix(3.0).iloc[0].to_numpy() @ exact.game.states
    assert ((later.mean() - expected).abs() < 4 * later.sem()).all()


@pytest.mark.slow
def test_predictions_and_counterfactuals_agree_with_exact_ones():
    data, exact, rough = five()
    predicted = rough.predict(data.head(20), 2.0)
    noise = pd.Series(predicted.attrs["monte_carlo_se"])
    assert ((predicted - exact.predict(data.head(20), 2.0)).abs() < 4.5 * noise + 0.01).all(axis=None)
    listed, simulated = (fit.counterfactual(lambda p: {"FC": p["FC"] + 0.4}) for fit in (exact, rough))
    truth, found = (x.paths([1, 5], "sample").loc["active firms"] for x in (listed, simulated))
    assert ((found["change"] - truth["change"]).abs() < 4 * found["monte_carlo_se"]).all()
    np.testing.assert_allclose(np.hypot(truth["se"], found["monte_carlo_se"]), found["se"], rtol=0.3)
    np.testing.assert_allclose(simulated.values()[listed.values().columns], listed.values(), rtol=0.02)


def test_the_bootstrap_and_clusters_agree_with_exact_ones():
    _, exact, rough = five()
    first, second = (fit.bootstrap(2, seed=0, progress=False).draws for fit in (exact, rough))
    assert ((first - second).abs() / exact.bse).max(axis=None) < 0.1
    np.testing.assert_allclose(*(ct.NPL(fit.model).fit(cov_type="cluster").bse for fit in (rough, exact)), rtol=0.02)


def test_a_saved_fit_opens():
    data, _, rough = five()
    rough.save(file := io.BytesIO())
    loaded = ct.load(file)
    assert str(loaded.summary()) == str(rough.summary())
    pd.testing.assert_series_equal(loaded.approximation_error, rough.approximation_error)
    with pytest.raises(ct.SpecificationError, match="game="):
        loaded.predict(data.head(3), 1.0)
    pd.testing.assert_frame_equal(
        ct.load(file, game=firms(approximate=True)).predict(data.head(3), 1.0), rough.predict(data.head(3), 1.0)
    )


@pytest.mark.slow
def test_what_needs_a_list_is_refused_by_name():
    data, _, rough = five()
    game, many = rough.model.game, [f"f{n}" for n in range(30)]
    fast = pd.DataFrame(np.random.default_rng(0).integers(2, size=(40, 30)), columns=many)
    fast["market"], fast["time"] = np.divmod(fast.index, 2)
    for call in (
        lambda: firms(approximate=True, calendar=ct.Calendar(pd.DataFrame({"time": [0, 1], "tax": [0, 1]}))),
        lambda: ct.DiscreteTimeGame(game, 0.9, {"size": np.eye(3)}),
        lambda: ct.SnapshotModel(data.mask(data == 2), game, missing="integrate"),
        lambda: ct.find_equilibria(game, PARAMS),
        lambda: rough.equilibrium.stationary_distribution,
        lambda: rough.predict(data.head(1), which="prob"),
        lambda: rough.counterfactual({"FC": 0}, start=2),
        lambda: rough.bootstrap(2, kind="parametric"),
        lambda: ct.NPL(ct.SnapshotModel(fast, ct.entry_exit_game(many, profit="1", entry="1", approximate=True))).fit(),
        lambda: ct.entry_exit_game(many, profit="1"),
    ):
        with pytest.raises(ValueError, match="approximate=True"):
            call()


@pytest.mark.slow
def test_the_clubs_whose_second_and_third_degrees_agree_by_luck(data_folder):
    """Their futures also miss some states, so solving needs those as anchors to go past the second degree."""
    panel, size = pd.read_csv(data_folder / "clubstore_county.csv"), ct.Ladder("pop", range(1, 6), 0.0075, 0.003)
    build = functools.partial(ct.entry_exit_game, ["active1", "active2", "active3"], [size], entry="1")
    games = (build("0 + C(player) + pop + log_rivals", approximate=x) for x in (False, True))
    exact, rough = (ct.NPL(ct.SnapshotModel(panel, game, time="year")).fit() for game in games)
    assert distance(exact, rough) < min(0.05, rough.approximation_error.max())
    starts = Occupancy.of(rough.model.game.table.numbers[: rough.model.game.table.n_shown])
    assert fixed_point.solve_unlisted(rough.model.game, rough.params.to_numpy(), starts)[1] < 0.01
