"""Equilibria along a calendar, against differential equations and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ctnpl_sm as ct
from ctnpl_sm.equilibrium import solver_of
from ctnpl_sm.equilibrium.dated.time_steps import step_error
from ctnpl_sm.equilibrium.solving.solver import as_equilibrium, find_fixed_point
from ctnpl_sm.games import moves_at_level
from ctnpl_sm.markov.linear import chain
from tests.calendars import PROFIT, TAX, TRUTH, ByODE, growing, moving, taxed
from tests.reference import differences

KNOWN = [("always", "always"), ("always", 2012.25), ("never", "always"), (2012, "never"), ("never", "never")]


def as_dates(known):
    return [{"always": -np.inf, "never": np.inf}.get(x, x) for x in known]


@pytest.mark.slow
@pytest.mark.parametrize("known", KNOWN)
@pytest.mark.parametrize("firms", ["a", "ab"])
def test_play_and_values_match_an_ode_solver(firms, known):
    found, reference = ct.solve(taxed(known=known, firms=firms), TRUTH), ByODE(len(firms), as_dates(known))
    assert found.step_error < 1e-5
    for date in (2010, 2011.9, 2012.25, 2013.6, 2014, 2030):
        assert_allclose(moving(found.at(date).ccp), reference.ccp(date), atol=2e-5)
        assert_allclose(found.at(date).values, reference.values_from(date)(date), atol=2e-4)


def test_the_reported_error_is_the_real_one():
    game, truth = taxed(), ByODE(2).ccp(2013)
    coarse, fine = (solver_of(game.at_level(n)).equilibrium(game.param_vector(TRUTH)) for n in (1, 2))
    real = np.abs(moving(fine.at(2013).ccp) - truth).max()
    assert 0.3 < step_error(coarse, fine, moves_at_level(coarse.game.compiled, fine.game.compiled)) / real < 10


@pytest.mark.slow
@pytest.mark.parametrize("known", KNOWN[:3])
def test_the_likelihood_of_snapshots_is_kolmogorovs(known, backend):
    equilibrium, reference = ct.solve(taxed(known=known), TRUTH), ByODE(2, as_dates(known))
    times = [2010.3, 2012, 2015.5, 2019]
    data = pd.DataFrame({"market": 0, "time": times, "a": [0, 1, 1, 0], "b": [0, 1, 0, 1]})
    state = 2 * data["a"] + data["b"]
    expected = [np.log(reference.transition(*times[n : n + 2])[state[n], state[n + 1]]) for n in range(3)]
    assert_allclose(ct.SnapshotModel(data, taxed(known=known), ccp=equilibrium).loglikeobs(TRUTH), expected, atol=5e-5)


@pytest.mark.slow
def test_the_likelihood_of_events_integrates_the_hazards():
    equilibrium, reference = ct.solve(taxed(firms="a"), TRUTH), ByODE(1)
    data = pd.DataFrame({"market": 0, "time": [2011, 2012.3, 2013.7], "a": [0, 1, 1]})
    exposure = [
        integrate.quad(lambda t, s=state: reference.ccp(t)[s, 0], *span, points=[2011.5, 2013], epsabs=1e-6)[0]
        for state, span in enumerate([(2011, 2012.3), (2012.3, 2013.7)])
    ]
    expected = np.log(reference.ccp(2012.3)[0, 0]) - exposure[0], -exposure[1]
    assert_allclose(ct.EventModel(data, equilibrium.game, ccp=equilibrium).loglikeobs(TRUTH), expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("events", [False, True])
def test_simulated_markets_follow_the_equations(events):
    equilibrium, first = ct.solve(taxed(known=KNOWN[1]), TRUTH), {"a": 0, "b": 1}
    if events:
        panel = equilibrium.simulate_events(40_000, horizon=3.5, seed=0, initial=first, start=2011)
    else:
        panel = equilibrium.simulate_snapshots(40_000, 2, delta=3.5, seed=0, initial=first, start=2011)
    last = panel.groupby("market").tail(1)
    assert (last["time"] == 2014.5).all()
    assert (last[["pop", "tax"]] == [1.0, 1]).all(axis=None)
    expected = ByODE(2, as_dates(KNOWN[1])).transition(2011, 2014.5)[1]
    assert stats.chisquare(np.bincount(2 * last["a"] + last["b"]), 40_000 * expected / expected.sum()).pvalue > 1e-3


@pytest.mark.parametrize("firms", ["ab", {"n": 3}])
def test_a_constant_calendar_is_the_stationary_game(firms):
    table = pd.DataFrame({"pop": np.arange(300) % 3 - 1.0, "tax": np.arange(300) % 2})
    build = ct.anonymous_entry_game if isinstance(firms, dict) else ct.entry_exit_game
    names, profit = firms if isinstance(firms, dict) else list(firms), "center(pop) + log_rivals + tax"
    rows = pd.concat([table.assign(time=year) for year in (0, 2, 3)]).rename_axis("market")
    still, dated = (
        build(names, [], profit, "1", **x)
        for x in ({"markets": table}, {"calendar": ct.Calendar(rows, market="market")})
    )
    truth = ct.solve(still, [0.2, 0.6, -0.8, -0.5, -2])
    assert_allclose(ct.solve(dated, truth.params).at(1.5).ccp, truth.ccp, atol=1e-10)
    data = truth.simulate_snapshots(300, 5, seed=0)
    expected, found = (ct.NPL(ct.SnapshotModel(data, game)).fit(tol=1e-9) for game in (still, dated))
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], atol=1e-6)
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)


def test_a_deadline_matches_its_closed_form():
    """A lone, patient firm can only enter, and gets a last payoff if it is in."""
    scrap, cost, rate = 1.5, 0.7, 0.8
    game = ct.entry_exit_game(
        ["a"],
        entry={"EC": "-1"},
        move_rate=rate,
        discount_rate=1e-9,
        reversible=False,
        deadline=ct.Deadline(10, {"S": "1"}),
    )
    found = ct.solve(game, {"EC": cost, "S": scrap})
    for left in (0.0, 0.4, 3.0):
        # With g = V_in − V_out − cost, dg/ds = −λ ln(1 + e^g), whose inverse is an integral.
        gain = found.at(10 - left).values["a"].diff().iloc[1] - cost
        assert integrate.quad(lambda g: 1 / (rate * np.logaddexp(0, g)), gain, scrap - cost)[0] == pytest.approx(
            left, abs=2e-4
        )
        assert found.at(10 - left).values.loc[1, "a"] == pytest.approx(scrap, abs=1e-6)
    assert not found.at(10.5).hazards.to_numpy().any()


def test_a_deadline_by_market_discounts_each_ones_last_payoff():
    markets = pd.DataFrame({"end": pd.to_datetime(["2012-01-01", "2030-01-01"])}, ["x", "y"])
    game = ct.entry_exit_game(
        ["a"],
        [],
        {"F": "1"},
        {-1: "1"},
        discount_rate=0.1,
        reversible=False,
        markets=markets,
        deadline=ct.Deadline("end", "1"),
    )
    values = ct.solve(game, {"F": 0.3, "deadline.Intercept": 2.0}).at("2010-01-01").values.xs(1, level="a")["a"]
    kept = np.exp(-0.1 * np.array([2, 20]))
    assert_allclose(values, 0.3 / 0.1 * (1 - kept) + 2 * kept, atol=1e-4)


def test_anonymous_firms_are_named_ones_counted():
    named, counted = (ct.solve(taxed(known=KNOWN[1], firms=x), TRUTH).at(2012.5).ccp for x in ("abc", {"n": 3}))
    assert counted.loc[1, ("entrant", "entry")] == pytest.approx(named.loc[(0, 1, 0), ("a", "entry")], abs=1e-5)
    assert counted.loc[2, ("n", "exit")] == pytest.approx(named.loc[(1, 1, 0), ("a", "exit")], abs=1e-5)


def test_markets_with_one_path_are_solved_once_and_as_if_alone():
    rows = growing(12, n_paths=3)
    together = taxed(rows, known=("never", 2012))
    assert together.table.n_blocks == taxed(rows[rows["market"] < 3], known=("never", 2012)).table.n_blocks
    alone = taxed(rows[rows["market"] == 7].drop(columns="market"), known=("never", 2012))
    assert_allclose(ct.solve(together, TRUTH).at(2012.7).ccp.loc[7], ct.solve(alone, TRUTH).at(2012.7).ccp, atol=1e-5)


def random_game(seed):
    """Draw a game whose rates, choices and payoffs all follow a calendar."""
    rng = np.random.default_rng(seed)
    known = [rng.choice(["always", "never", "2012"]) for _ in range(2)]
    ladder = ct.Ladder("size", [0, 1], up=lambda s: 0.2 + 0.3 * s["tax"], down=ct.Rate("down", 0.3, by="tax"))
    calendar = [ct.Calendar(growing(40, 3), market="market", known=known[0]), ct.Calendar(TAX, known=known[1])]
    options = {
        "move_rate": ct.Rate("lam", 1.0),
        "discount_rate": ct.Rate("rho", 0.1),
        "reentry": bool(seed % 3),
        "parameters": {"alpha": 0.5},
        "calendar": calendar,
        "deadline": ct.Deadline(2015.5, {"S": "1 + size"}) if seed % 4 < 2 else None,
    }
    profit = PROFIT | {"RS": "np.exp(alpha * pop) + size"}
    if seed % 2:
        game = ct.anonymous_entry_game({"n": 3}, [ladder], profit, {"EC": "-1"}, **options)
    else:
        rates = {"a": ct.Rate("rho", 0.1), "b": 0.2}
        game = ct.entry_exit_game(["a", "b"], [ladder], profit, {"EC": "-1"}, **options | {"discount_rate": rates})
    return game, pd.Series(rng.uniform(0.3, 0.9, len(game.param_names)), game.param_names)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_gradients_match_differences(seed, backend, monkeypatch):
    if seed >= 6:  # as for blocks too large to invert
        monkeypatch.setattr(chain, "_DENSE_SIZE", 0)
        monkeypatch.setattr(chain, "_DENSE_ENTRIES", 0)
    game, params = random_game(seed)
    theta, index = params.to_numpy(), find_fixed_point(game, params.to_numpy()).index
    truth = as_equilibrium(game, theta, index)
    data = (
        truth.simulate_events(40, horizon=6, seed=0) if seed % 3 == 1 else truth.simulate_snapshots(40, 5, 1.5, seed=0)
    )
    model = (ct.EventModel if seed % 3 == 1 else ct.SnapshotModel)(data, game, ccp=truth)
    assert_allclose(model.score(theta), differences(model.loglike, theta), rtol=1e-5, atol=1e-6)
    assert_allclose(model.score_obs(theta).sum(axis=0), model.score(theta), rtol=1e-7, atol=1e-8)
    step, point = np.cos(np.arange(len(theta))), model.point(theta)
    moved = [find_fixed_point(game, theta + h * step, index).index for h in (1e-5, -1e-5)]
    path = point.response.equilibrate(point.response.psi_theta(step[:, None]))[:, 0]
    assert_allclose(path, (moved[0] - moved[1]) / 2e-5, rtol=1e-4, atol=1e-5)
    left, right = np.random.default_rng(0).normal(size=(2, len(index), 1))
    assert np.sum(left * point.response.psi_x(right)) == pytest.approx(
        np.sum(point.response.psi_x_transposed(left) * right)
    )


@pytest.mark.slow
def test_the_stationary_end_chooses_among_equilibria():
    rivalry = ct.Calendar(pd.DataFrame({"time": [0, 3], "k": [0.5, 1.0]}))
    values, firms = {"FC": 2.0, "RN": 6.0, "EC": 1.0}, ["a", "b"]
    still = ct.entry_exit_game(firms, [], {"FC": "1", "RN": "-rivals"}, {"EC": "-1"})
    dated = ct.entry_exit_game(firms, [], {"FC": "1", "RN": "-rivals * k"}, {"EC": "-1"}, calendar=rivalry)
    ends = [sorted(x.at(5).ccp.iloc[0, 0] for x in ct.find_equilibria(game, values, 20, 0)) for game in (still, dated)]
    assert len(ends[0]) == 3
    assert_allclose(*ends, atol=1e-8)


def test_what_needs_a_steady_state_is_refused():
    found = ct.solve(taxed(), TRUTH)
    for call in (
        lambda: found.stationary_distribution,
        found.expected_durations,
        found.transition_matrix,
        lambda: ct.market_structure(found),
    ):
        with pytest.raises(ct.SpecificationError, match=r"at\(date\)"):
            call()
    with pytest.raises(ct.SpecificationError, match="Discrete time takes no calendar"):
        ct.DiscreteTimeGame(found.game)
    with pytest.raises(ct.SpecificationError, match="Pass the equilibrium itself"):
        ct.solve(found.game, TRUTH, start=found.ccp)
    assert_allclose(ct.solve(found.game, TRUTH, start=found.at(2012).ccp).at(2011).ccp, found.at(2011).ccp, atol=1e-5)
