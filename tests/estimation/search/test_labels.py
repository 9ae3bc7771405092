"""The order of hidden types, and the mirror images that put a fit in that order."""

import numpy as np
import pytest

import ctnpl_sm as ct
from benchmarks import random_games
from ctnpl_sm.estimation.hidden.labels import Labels
from ctnpl_sm.estimation.search.problem import Problem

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
