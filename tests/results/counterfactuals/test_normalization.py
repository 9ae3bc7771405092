"""A counterfactual knows whether its answer depends on the scrap value, as a refit at another one would show."""

import pickle
import re

import numpy as np
import pytest

import ctnpl_sm as ct
from benchmarks import policies
from tests.results.counterfactuals import fits

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")


def other_answers(counterfactual):
    """Read the summary's changes under the other normalization."""
    header, *rows = counterfactual.summary().tables[1].data
    assert header[-1] == "otherwise"
    return np.array([float(row[-1]) for row in rows])


def own_answers(counterfactual):
    return np.array([float(row[3]) for row in counterfactual.summary().tables[1].data[1:]])


@pytest.mark.parametrize("feature", fits.QUICK_FEATURES)
def test_a_flat_subsidy_and_a_ban_are_identified_and_a_proportional_cut_is_not(feature):
    results = fits.fit(feature)
    for identified in (results.counterfactual(fits.subsidy), results.counterfactual(forbid={"entry": "size == 1"})):
        assert not identified.depends_on_normalization
    assert results.counterfactual(fits.cut).depends_on_normalization


@pytest.mark.slow
@pytest.mark.parametrize("feature", fits.FEATURES)
def test_the_other_answer_is_that_of_a_refit(feature):
    change = fits.fit(feature).counterfactual(fits.cut)
    shift = float(f"{fits.fit(feature).params['EC'] / 2:.1g}")
    assert f"scrap value that is {shift:g} higher" in " ".join(str(change).split())
    refitted = fits.refit(feature, scrap=shift).counterfactual(fits.cut)
    moved = np.abs(own_answers(refitted) - own_answers(change)).max()
    assert np.abs(other_answers(change) - own_answers(refitted)).max() < 0.1 * moved


def test_an_identified_answer_says_nothing_of_it():
    text = str(fits.fit("plain").counterfactual(fits.subsidy))
    assert "scrap" not in text and "otherwise" not in text


def test_iterative_solves_give_the_same_verdicts(iterate):
    results = fits.refit("outlets")
    iterate()
    assert [results.counterfactual(x).depends_on_normalization for x in (fits.subsidy, fits.cut)] == [False, True]


def test_a_journal_table_says_which_answers_are_not_identified():
    flat, proportional = (ct.table([fits.fit("plain").counterfactual(x)]).as_latex() for x in (fits.subsidy, fits.cut))
    assert "scrap value" in proportional and "scrap value" not in flat


@pytest.mark.parametrize(
    ("arguments", "depends"),
    [
        ({"params": {"EC": 1.0}}, True),
        ({"params": {"RN": 0.0}}, False),
        ({"params": lambda p: {name: 0.9 * p[name] for name in fits.PROFIT}}, True),
        ({"params": fits.subsidy, "start": 1, "until": 3, "known": 0}, False),
        ({"params": fits.cut, "start": 1, "until": 3, "known": 0}, True),
        ({"game": fits.game("plain", discount_rate=0.1)}, True),
        ({"game": fits.game("plain", move_rate=2.0)}, False),
        ({"game": fits.game("plain", scrap=0.5)}, False),
    ],
)
def test_other_kinds_of_change(arguments, depends):
    assert fits.fit("plain").counterfactual(**arguments).depends_on_normalization is depends


def fit_with(fixed=None, **payoffs):
    game = ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [1, 2, 3], 0.2, 0.2)], **payoffs)
    return ct.NPL(ct.SnapshotModel(fits.panel("plain"), game)).fit(fixed=fixed)


def test_a_scrap_value_that_is_a_fixed_parameter_moves_with_the_rest():
    payoffs = {"profit": fits.PROFIT, "entry": {"EC": "-1"}, "exit": {"SV": "1"}}
    results = fit_with({"SV": 0.0}, **payoffs)
    assert not results.counterfactual(lambda p: {"SV": p["SV"] + 1}).depends_on_normalization
    change = results.counterfactual({"SV": 0.5})
    assert "SV fixed at 1." in " ".join(str(change).split())
    refitted = fit_with({"SV": 1.0}, **payoffs).counterfactual({"SV": 0.5})
    np.testing.assert_allclose(other_answers(change), own_answers(refitted), atol=2e-4)
    by_sensitivity = change.sensitivity("a", scrap=1, progress=False).table["change"].iloc[1]
    assert by_sensitivity == pytest.approx(refitted.steady_state.loc["a", "change"], rel=1e-5)


def test_a_fixed_cost_of_zero_is_a_normalization_too():
    results = fit_with(profit={"RS": "size", "RN": "rivals"}, entry={"EC": "-1"}, exit={"SV": "1"})
    assert re.search(
        r"flow payoff that is \S+ higher while active", " ".join(str(results.counterfactual(fits.cut)).split())
    )
    assert not results.counterfactual(fits.subsidy).depends_on_normalization


def test_a_scrap_value_that_the_payoffs_cannot_absorb_is_no_normalization():
    results = fit_with(profit={"RS": "size", "RN": "rivals"}, entry={"EC": "-1"})
    shifted = fit_with(profit={"RS": "size", "RN": "rivals"}, entry={"EC": "-1"}, exit={1: 1.0})
    assert abs(results.llf - shifted.llf) > 0.01
    assert not results.counterfactual(fits.cut).depends_on_normalization


def test_each_firm_may_have_a_scrap_value_of_its_own():
    results = fit_with(profit="0 + C(player) + size + rivals", entry="0 + C(player)")
    first, second = (name for name in results.params.index if name.startswith("entry"))
    assert "differs by firm" in " ".join(str(results.counterfactual(lambda p: {first: p[second]})).split())


def test_the_check_outlives_the_data_and_a_pickle(tmp_path):
    results = fits.fit("covariates")
    results.save(tmp_path / "fit.npz")
    expected = other_answers(results.counterfactual(fits.cut))
    change = ct.load(tmp_path / "fit.npz").counterfactual(lambda p: fits.cut(p))
    np.testing.assert_array_equal(other_answers(pickle.loads(pickle.dumps(change))), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_policies_in_random_games(seed):
    trials = policies.normalization_trials(seed)
    assert trials
    assert [trial for trial in trials if trial.is_flagged != trial.differs] == []
