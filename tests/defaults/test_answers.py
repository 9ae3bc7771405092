"""Estimates and policy answers under the default settings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.defaults.cases import SIZE, TAX, TRUTH, chains, chains_fit, chains_panel, duopoly, fit, tax_panel, taxed
from tests.faults import reloaded

PUBLISHED = ct.Shock("logit", mean=np.euler_gamma)


def test_a_merger_loses_no_multiple_of_eulers_constant():
    values = chains_fit().counterfactual(game=chains("ab")).values()
    assert values.loc["all firms", "change"] == pytest.approx(-2.22, abs=0.005)
    assert ct.solve(chains("a"), [-1, 0.8, 1.2, 60]).values.loc[(1, 0), "a"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", ["logit", "probit"])
@pytest.mark.parametrize("options", [{}, {"move_rate": 2.0, "discount_rate": 0.1}, {"discount_rate": 0.5}])
def test_the_shocks_mean_is_a_flow_payoff(kind, options):
    plain, paid = (ct.solve(chains("ab", errors=x, **options), TRUTH) for x in (kind, ct.Shock(kind, mean=0.3)))
    assert_allclose(paid.ccp, plain.ccp, atol=1e-8)
    assert_allclose(paid.values - plain.values, 0.3 * options.get("move_rate", 1) / options.get("discount_rate", 0.05))


@pytest.mark.slow
def test_more_turns_do_not_pay_firms_to_stay():
    panel = ct.solve(chains(reentry=False, errors=PUBLISHED), [-1.5, 0.8, 1.2, 6]).simulate_snapshots(1000, 6, seed=0)
    plain, published = (fit(panel, chains(reentry=False, errors=x)) for x in ("logit", PUBLISHED))
    assert_allclose(plain.params - published.params, [np.euler_gamma, 0, 0, 0], atol=1e-3)
    quicker = chains(reentry=False, move_rate=2.0)
    changes = [x.counterfactual(game=quicker).steady_state.loc["active firms", "change"] for x in (plain, published)]
    assert changes == pytest.approx([0.066, 0.943], abs=1e-3)  # the second takes its mean from the fit
    assert "mean 0.5772" in str(reloaded(published).summary())


@pytest.mark.parametrize(
    "given", [{"kind": "gumbel"}, {"kind": "logit", "mean": np.nan}, {"kind": "logit", "mean": "0"}]
)
def test_a_bad_shock_is_refused(given):
    with pytest.raises(ct.SpecificationError, match="Shock"):
        ct.Shock(**given)


def with_column(**options):
    profit = {"FC": "1", "RS": "size", "RN": "-log_rivals", 0.5: "m"}
    return ct.entry_exit_game(list("abc"), [SIZE, ct.Ladder("m", [0, 1, 2])], profit, {"EC": "-1"}, **options)


ROWS = pd.DataFrame({"size": [1, 2, 3, 3], "a": [0, 1, 1, 0], "b": 0, "c": 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "mean"),
    [
        (ROWS.assign(m=1), 1),
        (ROWS.assign(m=[0, 2, 2, 1]), 1.25),
        ({"size": 1, "a": 0, "b": 0, "c": 0, "m": 2}, 2),
        (ROWS.assign(m=[0, 2, 2, 1], w=[1, 1, 1, 5]).set_index([*ROWS, "m"])["w"], 9 / 8),
        (ROWS, 0),
    ],
)
def test_a_new_games_column_starts_where_it_is_said_to(initial, mean):
    paths = chains_fit().counterfactual(game=with_column()).paths([0, 3], initial=initial)
    assert_allclose(paths.loc["m", "after"], mean, atol=1e-12)


@pytest.mark.slow
def test_a_new_column_starts_where_it_is_said_to_along_a_calendar_and_in_simulations():
    wider = duopoly("rivals + tax + offset(m)", [ct.Ladder("m", [0, 1])], calendar=ct.Calendar(TAX))
    rows = pd.DataFrame({"time": 2012, "a": [0, 1, 1, 0], "b": 0, "m": [1, 1, 1, 0]})
    assert fit(tax_panel(), taxed()).counterfactual(game=wider).paths([2013], rows).loc[
        "m", "after"
    ].item() == pytest.approx(0.75)
    unlisted = fit(chains_panel(), chains(approximate=True)).counterfactual(game=with_column(approximate=True))
    assert unlisted.paths([1], ROWS.assign(m=[0, 2, 2, 1])).loc["m", "after"].item() == pytest.approx(1.25, abs=0.01)
    with pytest.raises(ct.DataError, match="'m'"):
        unlisted.paths([1], ROWS.assign(m=7))


@pytest.mark.slow
@pytest.mark.parametrize("as_covariate", [False, True])
def test_fixed_traits_keep_the_samples_mix(as_covariate):
    rich = 1 * (np.arange(600) % 10 == 0)
    if as_covariate:  # the table also has markets that the sample lacks
        game = duopoly("rivals + rich", markets=pd.DataFrame({"rich": np.r_[rich, np.ones(600, int)]}))
    else:
        game = duopoly("rivals + rich", [ct.Ladder("rich", [0, 1])])
    starts = pd.DataFrame({"market": range(600), "rich": rich, "a": 0, "b": 0})
    results = fit(ct.solve(game, [-0.5, -0.5, 1.5, -2]).simulate_snapshots(600, 6, seed=0, initial=starts), game)
    policy = results.counterfactual({"entry.Intercept": -1})
    expected = policy.steady_state.loc["active firms", "before":"se"]
    assert_allclose(policy.compare(ct.market_structure).loc["active firms", "before":"se"], expected, rtol=1e-5)
    for source in (results, results.equilibrium, policy.before):
        assert ct.market_structure(source)["active firms"] == pytest.approx(expected["before"])
    far_ahead = results.predict(starts, 300)[["a", "b"]].sum(axis=1).mean()
    assert expected["before"] == pytest.approx(far_ahead)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimate", [lambda x: x.fit(), lambda x: ct.NPL(x).fit(steps=1), lambda x: ct.NPL(x).fit(steps=3)]
)
def test_few_steps_from_an_inconsistent_start_go_on_to_convergence(estimate):
    game = chains("ab", move_rate=ct.Rate("lam", 1.0))
    results = estimate(ct.SnapshotModel(ct.solve(game, [*TRUTH, 3.0]).simulate_snapshots(20_000, 6, 0.5, seed=0), game))
    assert (np.abs(results.params - [*TRUTH, 3.0]) < 3 * results.bse).all()
    assert "run to convergence" in results.notes[0]


def test_few_steps_from_a_consistent_start_stay_few():
    assert ct.SnapshotModel(chains_panel(), chains()).fit().n_iterations == 1


def wearing(built, terms):
    return ct.Game(
        ct.state_space(a=range(4)),
        ["a"],
        flow={"B": "a"},
        actions=[ct.Action("up", lambda s, f: {"a": s.a + 1}, {"K": "-1"})],
        nature=[ct.Jump(lambda s: {"a": s.a - 1}, ct.Rate("wear", 0.3, terms=terms))],
        markets=pd.DataFrame({"built": built}).rename_axis("market"),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "terms"), [(1990, {"slope": "built"}), (-500, {"slope": "built"}), (1e6, "built")])
def test_a_rates_term_may_lie_far_from_zero(origin, terms):
    x = np.arange(200) % 5 - 2.0
    truth = ct.solve(wearing(x, {"slope": "built"}), {"B": 0.5, "K": 2.0, "wear": 0.3, "slope": 0.2})
    panel = truth.simulate_snapshots(200, 6, seed=0).drop(columns="built")
    near, far = (fit(panel, wearing(x + shift, terms)) for shift in (0, origin))
    assert far.llf == pytest.approx(-811.98, abs=0.005)
    assert_allclose(far.params, near.params, atol=1e-4)
    assert f"measured from {origin:.10g}" in " ".join(str(reloaded(far).summary()).split())
    newer = (y.counterfactual(markets=y.model.game.markets + 3).steady_state for y in (near, far))
    pd.testing.assert_frame_equal(*newer, atol=1e-3)


@pytest.mark.parametrize("initial", [{"size": 1}, {"size": 3}, {"size": 6}])
def test_an_unlisted_game_may_have_levels_that_the_data_never_reach(initial):
    listed, unlisted = (
        ct.entry_exit_game(
            list("abc"), [ct.Ladder("size", range(1, 7), 0.02, 0.02)], "size + rivals", "1", approximate=x
        )
        for x in (False, True)
    )
    panel = ct.solve(listed, [-0.5, 0.1, -0.1, -2]).simulate_snapshots(
        60, 3, seed=0, initial=initial | {"a": 1, "b": 0, "c": 0}
    )
    assert ct.SnapshotModel(panel, unlisted).nobs == 120


LATE_TAX = pd.DataFrame({"time": range(2010, 2020), "tax": [0] * 8 + [2] * 2})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profit", "options"),
    [
        ("rivals + center(tax)", {}),
        ("rivals + I(tax - tax.mean())", {}),
        ("rivals + z", {"features": lambda s, firm: {"z": s.tax - s.tax.mean()}}),
        ("rivals + center(tax)", {"deadline": ct.Deadline(2400)}),
        ("rivals + center(tax)", {"markets": pd.DataFrame({"unused": np.arange(300) % 3})}),
    ],
)
def test_a_calendars_column_is_centred_at_the_mean_of_its_rows(profit, options):
    found = fit(tax_panel(), duopoly(profit, calendar=ct.Calendar(LATE_TAX), **options))
    assert_allclose(found.params, fit(tax_panel(), taxed(LATE_TAX, "rivals + I(tax - 0.4)")).params, atol=2e-3)


@pytest.mark.parametrize(
    "game",
    [
        ct.anonymous_entry_game({"n": 6}, [], "log_rivals", "1", reversible=False),
        duopoly(reversible=False, exogenous=[SIZE]),
        duopoly(reversible=False, approximate=True),
        duopoly("rivals + offset(tax)", reversible=False, calendar=ct.Calendar(TAX)),
    ],
)
def test_irreversible_entry_is_not_simulated_from_a_full_market_in_silence(game):
    truth = ct.solve(game, [0.2, -0.5, -3])
    with pytest.warns(ct.InferenceWarning, match="initial="):
        truth.simulate_snapshots(100, 6, seed=0)
    empty = dict.fromkeys(game.player_columns, 0) | {"size": 1}
    assert truth.simulate_events(100, 6, seed=0, initial=empty)[game.player_columns].to_numpy().any()


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["snapshots", "events"])
def test_a_calendar_fit_is_tested_for_misfit_over_time(sampling):
    def note(game):
        model = (ct.SnapshotModel if sampling == "snapshots" else ct.EventModel)(data, game)
        return " ".join(text for text in ct.NPL(model).fit().notes if "poor over time" in text)

    ban = pd.DataFrame({"time": [2010, 2018], "ban": [0, 1]})
    calendars = [ct.Calendar(TAX), ct.Calendar(ban, known="never")]
    whole = ct.entry_exit_game(["a", "b"], [], "rivals + tax", "ban", calendar=calendars)
    truth = ct.solve(whole, [0.4, -0.6, -0.6, -2.5, -3])
    data = (
        truth.simulate_snapshots(2000, 10, seed=0)
        if sampling == "snapshots"
        else truth.simulate_events(2000, 9, seed=0)
    )
    assert not note(whole)
    year = 2019 if sampling == "snapshots" else 2018  # as fit_table dates them
    assert f"fewer entries, or other moves up, than are fitted in {year}" in note(taxed())
