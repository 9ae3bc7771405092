"""Profiles along curved ridges, round folds and across poles, where a straight step soon loses its way."""

import numpy as np
import pytest

import ctnpl_sm as ct
from benchmarks import random_games
from ctnpl_sm.estimation.search.climb import point_at, point_nearest
from ctnpl_sm.estimation.search.problem import Problem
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
