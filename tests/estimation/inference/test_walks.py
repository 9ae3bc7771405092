"""Profiles along curved ridges, round folds and across poles, where a straight step soon loses its way."""

import numpy as np
import pytest

import ctnpl_sm as ct
from benchmarks import random_games
from ctnpl_sm.estimation import ending
from ctnpl_sm.estimation.profiling import profile, walks
from ctnpl_sm.estimation.profiling.profiles import Profiles
from ctnpl_sm.estimation.search.climb import point_at, point_nearest
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.state import Search
from tests.faults import GAME, SNAPSHOTS, THETA, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")


def restricted_llf(model, fixed):
    return ct.MLE(model).fit(fixed=fixed, intervals="wald").llf


def test_a_bent_step_ends_in_an_equilibrium_near_its_goal():
    likelihood = ct.SnapshotModel(SNAPSHOTS, GAME).likelihood
    problem = Problem.rough(likelihood, np.array(THETA), np.ones(len(THETA), bool))
    start = point_at(problem, np.array(THETA), TRUTH.index)
    step = np.array([0.3, -0.2, -0.5, 0.4])
    goal = start.choices.index + start.path @ step
    bent = point_nearest(problem, start.z + step, goal)
    np.testing.assert_allclose(bent.choices.index, ct.solve(GAME, bent.params).index, atol=1e-7)
    straight = ct.solve(GAME, start.z + step).index
    assert np.linalg.norm(bent.choices.index - goal) < 0.5 * np.linalg.norm(straight - goal)


@pytest.fixture
def profiles():
    results = ct.MLE(ct.SnapshotModel(SNAPSHOTS, GAME)).fit(intervals="wald")
    return Profiles.of_estimate(results.model.likelihood, results.estimate)


def test_a_restricted_fit_falls_back_on_a_straight_step(profiles, monkeypatch):
    own = profiles[0]
    z = own.centre + 2 * own.error
    monkeypatch.setattr(profile, "point_nearest", lambda *args: None)
    expected = restricted_llf(ct.SnapshotModel(SNAPSHOTS, GAME), {GAME.param_names[0]: z})
    assert own.at(z) == pytest.approx(expected, abs=1e-3)


def test_a_side_that_is_known_to_fall_has_a_limit_though_it_looks_endless(profiles, monkeypatch):
    own = profiles[0]
    own.at(own.centre + 3 * own.error)
    monkeypatch.setattr(walks, "_is_endless", lambda *args: True)
    limit = walks.limit(own, 1, critical=1.96, accuracy=0.01)
    assert (limit - own.centre) / own.error == pytest.approx(1.96, abs=0.3)


def test_a_robust_variance_of_zero_leaves_an_interval_as_it_is(profiles, monkeypatch):
    profiles.clusters = np.arange(SNAPSHOTS["market"].nunique())
    monkeypatch.setattr("ctnpl_sm.estimation.profiling.profiles.variance", lambda *args: np.diag([0.0, 1, 1, 1]))
    assert profiles.inflation[0] == 1 < profiles.inflation[1:].min()


@pytest.mark.parametrize(("estimator", "n_walks"), [(ct.NPL, 1), (ct.MLE, 2)])
def test_the_profiles_are_walked_again_only_if_a_higher_peak_can_move_the_estimates(monkeypatch, estimator, n_walks):
    walked = []

    def claiming_a_higher_peak(*args):
        walked.append(printed_intervals(*args))
        return walked[-1]._replace(higher=walked[-1].top)

    printed_intervals = ending.printed_intervals
    monkeypatch.setattr(ending, "printed_intervals", claiming_a_higher_peak)
    estimator(ct.SnapshotModel(SNAPSHOTS, GAME)).fit(intervals="profile")
    assert len(walked) == n_walks


def test_the_profiles_are_walked_again_if_a_higher_peak_leads_npl_to_another_fixed_point(monkeypatch):
    model, walked_from = ct.SnapshotModel(SNAPSHOTS, GAME), []

    def claiming_a_higher_peak(problem, point, *args):
        walked_from.append(point)
        printed = printed_intervals(problem, point, *args)
        return printed._replace(higher=printed.top)

    printed_intervals = ending.printed_intervals
    monkeypatch.setattr(ending, "printed_intervals", claiming_a_higher_peak)
    monkeypatch.setattr(Search, "add", lambda search, found, margin=0: setattr(search, "best", found))
    results = ct.NPL(model).fit(intervals="profile")
    assert len(walked_from) == 2 and walked_from[0] is not walked_from[1]
    np.testing.assert_array_equal(results.params, walked_from[1].params)


# In each, a rate or an exponent is loose, and carries the coefficients along a narrow ridge.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning")
@pytest.mark.parametrize(("seed", "name", "side"), [(10116, "RS", 0), (10116, "RS", 1), (10193, "RD", 0)])
def test_a_restricted_fit_at_a_limit_has_lost_the_critical_amount(seed, name, side):
    model = random_games.draw_model(seed)[0]
    limit = ct.NPL(model).fit().conf_int().loc[name, side]
    assert restricted_llf(model, {}) - restricted_llf(model, {name: limit}) == pytest.approx(1.92, abs=0.3)


@pytest.mark.slow
def test_a_profile_goes_round_a_fold():
    model = random_games.draw_model(10526)[0]
    results = ct.NPL(model).fit()
    # Holding another parameter shows, with no walk in RN, that the data allow a value beyond the fold.
    beyond = ct.MLE(model).fit(fixed={"RX": -2.17}, intervals="wald")
    assert results.llf - beyond.llf < 1.92
    assert results.conf_int().loc["RN", 0] < beyond.params["RN"] < -9.6


@pytest.mark.slow
def test_a_thorough_interval_is_no_narrower_than_the_summarys():
    results = ct.NPL(random_games.draw_model(10162)[0]).fit()
    assert results.conf_int(cols=["RS"], method="profile").to_numpy().tolist() == [[-np.inf, np.inf]]


@pytest.mark.slow
def test_the_coefficients_of_a_power_have_no_limits_if_its_exponent_may_be_zero():
    # As the exponent nears 0 from either side, FC + RS size ** alpha imitates a log with ever larger coefficients.
    limits = ct.NPL(random_games.draw_model(10162)[0]).fit().conf_int()
    assert limits.loc["alpha", 0] < 0 < limits.loc["alpha", 1]
    assert limits.loc[["FC", "RS"]].to_numpy().tolist() == [[-np.inf, np.inf]] * 2
