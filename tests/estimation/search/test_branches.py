"""The search ends on the branch that made the data, or says that it may not have; and checks cheaply if it can."""

import itertools
import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ctnpl_sm as ct
from benchmarks import random_games, strong_games
from ctnpl_sm._runtime import OverBudgetError
from ctnpl_sm.equilibrium.solving.solver import solver_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.search import linearized, penalty, search, strategies
from ctnpl_sm.estimation.search.candidate import Candidate
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.state import Attempt, Search
from ctnpl_sm.estimation.trust_region import Status
from tests.estimation.search.test_search import duopoly

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")

GAME = ct.DiscreteTimeGame(duopoly(), 0.95, {"size": [[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]]})
TRUTH = ct.solve(GAME, [2, 0.3, -4, 2])


def model(seed):
    return ct.DiscreteTimeModel(TRUTH.simulate_snapshots(1000, 6, seed=seed), GAME, ccp=TRUTH)


def check_with(monkeypatch, *checks):
    """Give the search another list of strategies with which to check the branch."""
    monkeypatch.setattr(search, "BRANCH_CHECKS", list(checks))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_a_very_unstable_duopoly(seed, estimator):
    results = estimator(model(seed)).fit()
    assert results.converged
    assert results.llf > model(seed).loglike(TRUTH.params) - 3


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "llf"), [(8, -2457.5), (12, -2449.5), (18, -2383.2)])
@pytest.mark.parametrize("dense_moves", [200, 0])
def test_the_maxima_of_an_independent_penalty_path(seed, llf, dense_moves, monkeypatch):
    monkeypatch.setattr(penalty, "_DENSE_MOVES", dense_moves)
    check_with(monkeypatch, strategies.routes_to_other_equilibria)
    assert ct.MLE(model(seed)).fit().llf == pytest.approx(llf, abs=0.06)


@pytest.mark.slow
def test_restricted_fits_and_bootstrap_draws_stay_on_the_branch():
    results = ct.MLE(model(18)).fit()
    assert results.compare_lr_test(ct.MLE(model(18)).fit(fixed={"RN": -4})).pvalue > 0.01
    draws = ct.NPL(model(12)).fit().bootstrap(8, seed=0, progress=False).draws
    assert (draws["RN"] < -3).all()


@pytest.mark.slow
@pytest.mark.parametrize("n_starts", [1, 3])
def test_a_fit_left_on_the_wrong_branch_warns(n_starts, monkeypatch):
    monkeypatch.setattr(strategies, "climb", lambda *args, **options: None)
    with pytest.warns(ct.InferenceWarning, match="wrong branch"):
        assert ct.NPL(model(12)).fit(n_starts=n_starts, seed=0).llf < -2500


def test_the_papers_designs_take_the_quick_route(monkeypatch):
    check_with(monkeypatch, lambda search: pytest.fail("The branch was checked."))
    game, params = ct.catalog.five_firm(2)
    assert ct.NPL(ct.SnapshotModel(ct.solve(game, params).simulate_snapshots(400, 2, seed=0), game)).fit().converged


def recorded(monkeypatch, module, name):
    """Keep what a function returns."""
    function, returned = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *args: returned.append(function(*args)) or returned[-1])
    return returned


@pytest.mark.parametrize("seed", [10098, 10184, 10283, 10286])
def test_linearized_steps_leave_a_wrong_branch_for_a_maximum_of_the_full_likelihood(seed, monkeypatch):
    ends = recorded(monkeypatch, strategies, "linearized_steps")
    sample, equilibrium, truth, _ = random_games.draw_model(seed)
    ct.NPL(sample).fit(intervals="wald")
    params, index, is_home = ends[0]
    reached = solver_of(sample.game).equilibrium(params, index)
    assert not is_home
    assert np.abs(reached.response.index - index).max() < 0.01
    loglike = sample.with_ccp(reached).loglike
    top = optimize.minimize(lambda x: -loglike(params * x), np.ones(len(params)), options={"maxiter": 20})
    assert sample.with_ccp(equilibrium).loglike(truth) < loglike(params) == pytest.approx(-top.fun, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("n_sizes", "has_markets"), [(3, False), (7, False), (20, False), (4, True)])
def test_a_few_linearized_steps_clear_a_right_estimate_of_any_size(n_sizes, has_markets, monkeypatch):
    size = ct.Ladder("size", np.linspace(-1, 1, n_sizes), up=0.5, down=0.5)
    markets = pd.DataFrame({"x": np.arange(400) % 2}) if has_markets else None
    game = ct.entry_exit_game(list("abcd"), [size], "size + rivals" + " + x" * has_markets, "1", markets=markets)
    sample = ct.SnapshotModel(
        ct.solve(game, [3.0, 0.5, -2.0, *[0.1] * has_markets, -2.0]).simulate_snapshots(400, 5, seed=0), game
    )
    steps = recorded(monkeypatch, linearized, "report")
    results = ct.NPL(sample).fit()
    assert results.equilibrium.response.interaction() > tolerances.UNSTABLE
    assert results.estimate.start_label.endswith("Searched: linearized steps from the data")
    assert len(steps) <= 4
    checked = ct.NPL(sample).fit(method="penalty")
    assert "penalty path" in checked.estimate.start_label
    assert ((results.params - checked.params) / results.bse).abs().max() < 1e-3


def test_moderate_responses_alone_call_for_no_check():
    size = ct.Ladder("size", range(5), up=0.2, down=0.2)
    game = ct.anonymous_entry_game({"n": 10}, [size], "size + log_rivals", "1")
    sample = ct.SnapshotModel(ct.solve(game, [1.0, 0.4, -1.0, -3.0]).simulate_snapshots(200, 5, seed=0), game)
    results = ct.NPL(sample).fit()
    assert results.spectral_radius > tolerances.STRONG
    assert "Searched" not in results.estimate.start_label
    assert results.llf == pytest.approx(ct.NPL(sample).fit(method="penalty").llf, abs=1e-3)


def test_nor_does_a_loose_rate_alone():
    sample = random_games.draw_model(10193)[0]
    results = ct.NPL(sample).fit(intervals="wald")
    assert "far from quadratic in 'rho'" in " ".join(results.notes)
    assert "Searched" not in results.estimate.start_label
    assert results.llf == pytest.approx(ct.NPL(sample).fit(intervals="wald", method="penalty").llf, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10098, 10446, 11532, 11601, 11826, 12189, 12557])
def test_a_wrong_fixed_point_of_a_small_game_is_left(seed):
    sample, equilibrium, truth, _ = random_games.draw_model(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.InferenceWarning)
        results = ct.NPL(sample).fit(intervals="wald")
    assert results.converged
    assert results.llf > sample.with_ccp(equilibrium).loglike(truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [16, 46, 70], ids=["only a slope shows it", "strong responses", "short steps"])
def test_so_is_that_of_a_large_game(seed, monkeypatch):
    check_with(monkeypatch, strategies.linearized_steps_from_data)  # The other routes are slow.
    sample, truth = strong_games.draw_model(seed)
    assert sample.game.primitives.n_moves > tolerances.LARGE
    assert ct.NPL(sample).fit().llf > truth


def test_a_large_game_takes_no_path_once_it_has_found_a_maximum_beside_its_estimate(monkeypatch):
    ends = recorded(monkeypatch, strategies, "linearized_steps")
    sample, truth = strong_games.draw_model(22)
    results = ct.NPL(sample).fit()
    assert results.llf > truth > results.fixed_points["llf"].iloc[1]
    assert "penalty" not in results.estimate.start_label
    assert [is_home for *_, is_home in ends] == [False]


@pytest.mark.filterwarnings("ignore:The fit is poor over time")
def test_a_game_too_large_to_check_warns_of_a_slope_in_the_full_likelihood(monkeypatch):
    monkeypatch.setattr(Problem, "is_checkable", False)
    sample, truth = strong_games.draw_model(52)
    with pytest.warns(ct.InferenceWarning, match="too large for the search to check"):
        assert ct.NPL(sample).fit().llf < truth - 100


def test_a_fit_to_which_no_route_leads_warns(monkeypatch):
    monkeypatch.setattr(strategies, "climb", lambda *args, **options: None)
    monkeypatch.setattr(strategies, "_Routes", lambda search: ())  # They are slow.
    sample, truth = strong_games.draw_model(46)
    with pytest.warns(ct.InferenceWarning, match="no route from the data"):
        assert ct.NPL(sample).fit().llf < truth - 5


def test_inexact_steps_give_up_a_path_whose_residual_has_stopped_falling(monkeypatch):
    penalties = []
    monkeypatch.setattr(penalty, "_DENSE_MOVES", 0)
    monkeypatch.setattr(penalty, "_maximize", lambda current, *args: penalties.append(current.penalty) or current)
    monkeypatch.setattr(tolerances, "SMALL", 0)
    ct.MLE(model(12)).fit()
    assert penalties == pytest.approx([0.1, 1, 10, 100, 1000])


def candidate(objective, llf, status, flaw=None):
    point = mock.Mock(objective, llf=llf, params=None, choices=None)
    problem = SimpleNamespace(likelihood=SimpleNamespace(flaw=lambda *args: flaw))
    return Candidate(problem, point, status, [], None, None)


def test_a_maximum_replaces_an_unfinished_climb_that_is_about_as_high():
    peak = partial(candidate, FullLikelihood)
    assert peak(-0.05, Status.CONVERGED).beats(peak(0, Status.LIMIT), 0.1)
    assert not peak(-1, Status.CONVERGED).beats(peak(0, Status.LIMIT), 0.1)
    assert not peak(0.05, Status.CONVERGED).beats(peak(0, Status.CONVERGED), 0.1)


def test_a_pseudo_likelihood_ranks_only_runs_that_ended_alike():
    run = partial(candidate, PseudoLikelihood)
    best_first = [
        run(-500, Status.CONVERGED),
        run(-600, Status.CONVERGED),
        run(-300, Status.CONVERGED, flaw="a type is empty"),
        run(-200, Status.FLAT),
        run(-100, Status.STALLED),
    ]
    assert all(a.beats(b) and not b.beats(a) for a, b in itertools.combinations(best_first, 2))


def test_a_new_strategy_needs_only_a_place_in_the_list(monkeypatch):
    def from_the_truth(searching):
        yield Attempt(lambda: searching.restart(Start.at(TRUTH.params.to_numpy(), TRUTH.response.index)))
        searching.searched.append("the truth")

    check_with(monkeypatch, from_the_truth)
    results = ct.NPL(model(12)).fit()
    assert results.estimate.start_label.endswith("the truth")
    assert results.llf > model(12).loglike(TRUTH.params) - 3  # With no check, it ends 50 lower.


def test_a_check_that_runs_out_of_its_budget_says_what_it_left(monkeypatch):
    sample = random_games.draw_model(10098)[0]
    monkeypatch.setattr(tolerances, "BUDGET", 2 * sample.game.primitives.n_moves)
    with pytest.warns(ct.InferenceWarning, match="unfinished the linearized steps from data and the routes to other"):
        cut_short = ct.NPL(sample).fit(intervals="wald")
    assert ct.NPL(sample).fit(method="penalty", intervals="wald").llf > cut_short.llf + 2


def test_a_peak_is_kept_though_the_budget_ends_while_its_types_are_ordered(monkeypatch):
    def over_budget(*args, **options):
        raise OverBudgetError

    searching = Search(None, SimpleNamespace(fit=None), thorough=True)
    peak = candidate(FullLikelihood, -100, Status.CONVERGED)
    monkeypatch.setattr(searching, "ordered_peak", over_budget)
    with pytest.raises(OverBudgetError):
        searching.add(peak)
    assert searching.peak is peak


def test_the_papers_algorithm_makes_no_check(monkeypatch):
    checks = recorded(monkeypatch, strategies, "linearized_steps")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = ct.NPL(random_games.draw_model(10098)[0]).fit(method="iterate", maxiter=500, intervals="wald")
    assert not checks
    assert "does not check the branch" in " ".join(results.notes)
