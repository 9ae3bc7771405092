"""The order of hidden types, and the mirror images that put a fit in that order."""

import numpy as np
import pytest

import ctnpl_sm as ct
from benchmarks import random_games
from ctnpl_sm.estimation.hidden.labels import Labels
from ctnpl_sm.estimation.hidden.search import SearchAmongTypes
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import held_where_divergent

pytestmark = pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning")


def image_of_truth(ladder, profit, truth, order, **options):
    """Give a game, and the parameters and the play of its true equilibrium's mirror image."""
    game = ct.entry_exit_game(["a", "b"], [ladder], profit, {"EC": "-1"}, **options)
    equilibrium = ct.solve(game, truth)
    panel = equilibrium.simulate_snapshots(50, 4, seed=0).drop(columns="type")
    likelihood = ct.SnapshotModel(panel, game, hidden=["type"], initial="1").likelihood
    params = np.append(equilibrium.params, np.zeros(len(order) - 1))
    problem = Problem.rough(likelihood, params, np.ones(len(params), bool))
    point = problem.npl.point(equilibrium.index, problem.coordinates.locate(params))
    return game, Labels(likelihood).mirror_image(point, {"type": np.array(order)})


PROFIT = {"FC": "1", "RH": "type", "RN": "rivals"}


@pytest.mark.parametrize("seed", range(3))
def test_a_mirror_image_swaps_the_rates_of_a_hidden_process(seed):
    fc, rh, rise, fall = np.random.default_rng(seed).uniform(0.05, 1, 4)
    ladder = ct.Ladder("type", [0, 1], ct.Rate("rise", 0.1), ct.Rate("fall", 0.1))
    truth = {"FC": fc, "RH": -rh, "RN": -0.5, "EC": 1.5, "rise": rise, "fall": fall}
    game, image = image_of_truth(ladder, PROFIT, truth, [1, 0])
    expected = ct.solve(game, truth | {"FC": fc - rh, "RH": rh, "rise": fall, "fall": rise})
    np.testing.assert_allclose(image.params[:-1], expected.params, atol=1e-5)
    np.testing.assert_allclose(image.index, expected.index, atol=1e-8)


def test_a_mirror_image_of_three_types_moves_each_to_its_place():
    profit = {f"T{level}": f"type == {level}" for level in range(3)} | {"RN": "rivals"}
    truth = {"T0": 0.5, "T1": -0.4, "T2": 0.1, "RN": -0.5, "EC": 1.5}
    _, image = image_of_truth(ct.Ladder("type", range(3)), profit, truth, [1, 2, 0])
    np.testing.assert_allclose(image.params[:5], [-0.4, 0.1, 0.5, -0.5, 1.5], atol=1e-6)


def test_known_rates_that_tell_the_levels_apart_leave_no_mirror_image():
    truth = {"FC": 0.5, "RH": -0.8, "RN": -0.5, "EC": 1.5}
    assert image_of_truth(ct.Ladder("type", [0, 1], 0.2, 0.2), PROFIT, truth, [1, 0])[1] is not None
    assert image_of_truth(ct.Ladder("type", [0, 1], 0.2, 0.1), PROFIT, truth, [1, 0])[1] is None


def test_a_mirror_image_swaps_rates_that_are_far_apart():
    truth = {"FC": 0.5, "RH": -0.8, "RN": -0.5, "EC": 1.5, "rise": 1e-5, "fall": 0.5}
    ladder = ct.Ladder("type", [0, 1], ct.Rate("rise", 0.1), ct.Rate("fall", 0.1))
    _, image = image_of_truth(ladder, PROFIT, truth, [1, 0])
    np.testing.assert_allclose(image.params[4:6], [0.5, 1e-5], rtol=1e-5)


def reversed_types(*more_ladders, **more_truth):
    """Give an equilibrium whose first type is the better one, and a model of its markets."""
    ladders = [ct.Ladder("type", [0, 1]), *more_ladders]
    profit = PROFIT | {name: ladder.name for name, ladder in zip(more_truth, more_ladders, strict=True)}
    game = ct.entry_exit_game(["a", "b"], ladders, profit, {"EC": "-1"})
    truth = ct.solve(game, {"FC": 1.0, "RH": -1.5, "RN": -0.8, "EC": 2.0} | more_truth)
    hidden = [ladder.name for ladder in ladders]
    panel = truth.simulate_snapshots(200, 15, seed=0).drop(columns=hidden)
    return truth, ct.SnapshotModel(panel, game, hidden=hidden, initial="steady")


def test_ordering_the_types_keeps_the_likelihood():
    truth, model = reversed_types()
    ordered = ct.MLE(model).fit(start_params=dict(truth.params), intervals="wald")
    # Fixing the effect at minus its estimate forces the types into the other order.
    reverse = ct.MLE(model).fit(fixed={"RH": -ordered.params["RH"]}, intervals="wald")
    assert ordered.params["RH"] > 0
    assert reverse.llf == pytest.approx(ordered.llf, abs=1e-5)
    assert reverse.params["FC"] == pytest.approx(ordered.params[["FC", "RH"]].sum(), abs=1e-3)


def test_fixed_log_odds_tell_the_types_apart_however_slightly():
    truth, model = reversed_types()
    odds = model.param_names[-1]
    fits = [
        ct.MLE(model).fit(fixed={odds: value}, start_params=dict(truth.params), intervals="wald")
        for value in (-0.003, 0.003)
    ]
    # In one of the two, the start's labelling fits better than the usual one, and must be kept.
    kept = min(fits, key=lambda fit: fit.params["RH"])
    assert kept.params["RH"] < 0
    assert kept.llf >= max(fit.llf for fit in fits) - 1e-6


@pytest.mark.slow
def test_a_column_that_has_no_mirror_image_does_not_keep_another_out_of_order():
    truth, model = reversed_types(ct.Ladder("slump", [0, 1], 0.03, 0.25), RB=-3.0)
    results = ct.NPL(model).fit(start=truth, intervals="wald")
    assert results.params["RB"] < 0 < results.params["RH"]


@pytest.mark.slow
def test_the_profile_of_a_few_steps_keeps_the_labels_of_their_start():
    truth, model = reversed_types()
    results = ct.NPL(model).fit(start=truth, steps=1)
    limits = results.conf_int(cols=["RH"], method="profile")
    np.testing.assert_allclose(limits, results.conf_int(cols=["RH"], method="wald"), atol=results.bse["RH"])


@pytest.mark.slow
@pytest.mark.parametrize("order", [(0, 2, 1), (1, 2, 0)])
def test_log_odds_that_ran_off_follow_their_type_to_its_place(order):
    profit = {f"T{level}": f"type == {level}" for level in range(3)} | {"RN": "rivals"}
    game = ct.entry_exit_game(["a", "b"], [ct.Ladder("type", range(3))], profit, {"EC": "-1"})
    panel = ct.solve(game, [-1.0, 0.3, 1.6, -0.5, 1.5]).simulate_snapshots(600, 25, seed=0)
    first = panel.groupby("market").transform("first")
    panel = panel[(first["type"] < 2) | (first["a"] == 1)].drop(columns="type")
    results = ct.MLE(ct.SnapshotModel(panel, game, hidden=["type"], initial="I(1 - a)")).fit(intervals="wald")
    estimate = results.estimate
    problem = Problem.rough(results.model.likelihood, estimate.params, np.ones(len(estimate.params), bool))
    point = problem.npl.point(estimate.index, problem.coordinates.locate(estimate.params))
    image = Labels(problem.likelihood).mirror_image(point, {"type": np.array(order)})
    params = np.append(image.params[:5], np.zeros(4))
    peak = held_where_divergent(climb(problem, params, image.index, 1e-7, 300), 1e-7, 300)
    assert peak.params[:3].argsort().tolist() != [0, 1, 2]
    ordered = SearchAmongTypes(problem, image, thorough=False).ordered_peak(peak, 1e-7, 300)
    np.testing.assert_allclose(ordered.params[:5], estimate.params[:5], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "estimator", "intervals"),
    [
        pytest.param(10033, ct.NPL, "wald", id="the check of the branch"),
        pytest.param(10925, ct.MLE, "wald", id="maximum likelihood"),
        pytest.param(10298, ct.NPL, "wald", id="the fallback"),
        pytest.param(10633, ct.NPL, "auto", id="a profile"),
        pytest.param(10785, ct.NPL, "wald", id="hidden rates"),
    ],
)
def test_the_better_type_comes_second_whatever_finds_the_estimates(seed, estimator, intervals):
    results = estimator(random_games.draw_model(seed)[0]).fit(intervals=intervals)
    assert results.converged
    assert results.params["RH"] > 0
