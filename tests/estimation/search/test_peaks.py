"""The search finds the best peak, and says no more than it knows."""

import warnings

import pandas as pd
import pytest

import ctnpl_sm as ct
from examples import warehouse_clubs
from tests.faults import TYPED, game, typed_panel


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "effect", "seed"), [((0.1, 0.2), -2.0, 0), ((0.2, 0.05), -2.0, 1), ((0.05, 0.2), 2.0, 2)]
)
def test_a_hidden_variable_is_not_its_mirror_image(rates, effect, seed):
    slump = ct.entry_exit_game(["a", "b"], [ct.Ladder("slump", [0, 1], *rates)], "slump + rivals", "1")
    truth = ct.solve(slump, [0.6 if effect < 0 else -0.6, effect, -0.8, -2])
    panel = truth.simulate_snapshots(2000 if seed == 0 else 500, 20, seed=seed).drop(columns="slump")
    model = ct.SnapshotModel(panel, slump, hidden=["slump"], initial="steady", ccp=truth)
    results = ct.NPL(model).fit()
    assert results.llf > model.loglike(truth.params) - 2
    assert results.params["profit.slump"] == pytest.approx(
        -1.77 if seed == 0 else effect, abs=0.01 if seed == 0 else 0.8
    )


def test_a_mirror_image_that_fits_nearly_as_well_is_reported():
    slump = ct.entry_exit_game(["a", "b"], [ct.Ladder("slump", [0, 1], 0.1, 0.105)], "slump + rivals", "1")
    panel = ct.solve(slump, [0.6, -2, -0.8, -2]).simulate_snapshots(400, 15, seed=0).drop(columns="slump")
    with pytest.warns(ct.InferenceWarning, match="another peak.*'profit.(slump|Intercept)'"):
        ct.NPL(ct.SnapshotModel(panel, slump, hidden=["slump"], initial="steady")).fit()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_relabellings_are_one_fixed_point(seed):
    model = ct.SnapshotModel(typed_panel(), TYPED, hidden=["type"])
    results = ct.NPL(model).fit(n_starts=4, seed=seed)
    assert len(results.fixed_points) == 1
    assert results.fixed_points["n_starts"].sum() == 4
    assert min(results.params["profit.type"], ct.MLE(model).fit(n_starts=3, seed=seed).params["profit.type"]) > 1


@pytest.mark.slow
def test_starts_that_disagree_are_noted(data_folder):
    results = ct.NPL(warehouse_clubs.typed_model(pd.read_csv(data_folder / "clubstore_county.csv"))).fit()
    assert any("starts disagreed" in note and "31.3 lower" in note for note in results.notes)
    assert "Searched: 3 splits" in " ".join(str(results.summary()).split())


def test_a_coefficient_that_the_search_holds_is_counted():
    results = ct.NPL(ct.SnapshotModel(typed_panel(60, seed=1), TYPED, hidden=["type"])).fit()
    assert (results.bse == 0).sum() == 1
    assert results.df_model == 9
    assert results.aic == pytest.approx(18 - 2 * results.llf)


def test_a_better_branch_of_two_chains():
    profit = {"n": "outlets", "size": "outlets * size", "rivals": "outlets * log_rivals", "n2": "outlets ** 2"}
    chains = ct.entry_exit_game(
        ["a", "b"], [ct.Ladder("size", [1, 2, 3], 0.36901032, 0.37787942)], profit, "1", max_outlets=3
    )
    truth = ct.solve(chains, [-0.17078065, 0.33026648, -1.34591656, -0.05265321, -1.15691872])
    model = ct.SnapshotModel(truth.simulate_snapshots(828, 8, seed=1223), chains)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The cap on outlets")
        npl, mle = ct.NPL(model).fit(), ct.MLE(model).fit()
    assert npl.llf == pytest.approx(-9326.5, abs=0.1)
    assert mle.llf >= npl.llf


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_an_exponent_that_runs_off_is_not_converged(estimator):
    curved = game({"FC": "1", "RS": "size ** alpha", "RN": "rivals"}, parameters={"alpha": 1.0})
    truth, named = ct.solve(curved, [-0.3, 0.05, -0.5, -2.0, 1.0]), 0
    for seed in range(12):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ct.ConvergenceWarning)
            warnings.simplefilter("ignore", ct.InferenceWarning)
            results = estimator(ct.SnapshotModel(truth.simulate_snapshots(200, 8, seed=seed), curved)).fit(
                intervals="wald"
            )
        assert abs(results.params["alpha"]) < 30 or not results.converged
        named += not results.converged and "'alpha' to" in results.notes[0]
    assert named >= 3


def test_more_entries_than_one_entrant_can_make():
    panel = ct.solve(
        ct.anonymous_entry_game({"n": 12}, profit="log_rivals", entry="1"), [0.3, -0.3, -1.0]
    ).simulate_snapshots(300, 6, seed=0)
    with pytest.warns(Warning) as caught:
        ct.NPL(
            ct.SnapshotModel(
                panel, ct.anonymous_entry_game({"n": 12}, profit="log_rivals", entry="1", reentry=False, move_rate=0.3)
            )
        ).fit()
    assert any("reentry=False" in str(one.message) and "never enters" not in str(one.message) for one in caught)


def test_long_quiet_event_histories_are_not_called_short():
    fixed = ct.entry_exit_game(["a", "b"], [ct.Ladder("type", [0, 1])], "rivals + type", "1")
    quiet = ct.solve(fixed, [-0.3, -0.6, 0.8, -5.0]).simulate_events(1000, horizon=8.0, seed=0).drop(columns="type")
    assert quiet.groupby("market").size().median() <= 3
    assert not any(
        "too short" in note
        for note in ct.NPL(ct.EventModel(quiet, fixed, hidden=["type"], initial="steady")).fit().notes
    )
