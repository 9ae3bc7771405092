"""A sensitivity analysis gives what a user would get by refitting, and the figures of the warehouse clubs."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.results.counterfactuals import fits

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")
COLUMNS = ["change", "lower", "upper", "percent"]


def clubs(data_folder):
    size = ct.Ladder("pop", [1, 2, 3, 4, 5], up=0.0075, down=0.003)
    game = ct.entry_exit_game(
        ["active1", "active2", "active3"], [size], "0 + C(player) + pop + log_rivals", {"EC": "-1"}
    )
    return ct.SnapshotModel(pd.read_csv(data_folder / "clubstore_county.csv"), game, time="year")


@pytest.mark.slow
def test_the_clubs_by_npl(data_folder):
    change = ct.NPL(clubs(data_folder)).fit().counterfactual(lambda p: {"EC": 0.9 * p["EC"]})
    table = change.sensitivity("active firms", 10, scrap=[4], move_rate=[0.25], errors=["probit"], progress=False).table
    np.testing.assert_allclose(table["llf"], [-2514.88, -2514.88, -2511.70, -2506.91], atol=0.005)
    np.testing.assert_allclose(table["percent"], [15.86, 25.89, 9.12, 23.49], atol=0.005)
    np.testing.assert_allclose(table[["percent_lower", "percent_upper"]].iloc[0], [14.0, 17.7], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "percents"),
    [(lambda p: {"EC": 0.9 * p["EC"]}, [15.76, 25.73, 36.04]), (fits.subsidy, [8.01, 8.01, 7.99])],
)
def test_the_clubs_by_maximum_likelihood(policy, percents, data_folder):
    own_scale = {"entry": "logit", "exit": ct.Shock("logit", scale=ct.Rate("exit_scale", 1.0))}
    change = ct.MLE(clubs(data_folder)).fit(intervals="wald").counterfactual(policy)
    table = change.sensitivity(time=10, scrap=4, errors=own_scale, progress=False).table
    np.testing.assert_allclose(table["llf"], [-2514.851, -2514.851, -2488.747], atol=0.001)
    np.testing.assert_allclose(table["percent"], percents, atol=0.01)
    assert table.index[-1] == ("errors", "entry: logit, exit: logit, scale estimated exit_scale")


CASES = [(feature, "scrap", 1.5) for feature in fits.FEATURES] + [
    ("covariates", "move_rate", 0.8),
    ("hidden", "discount_rate", 0.1),
    ("calendar", "errors", "probit"),
    ("short-lived", "entrants", 2),
    ("unlisted", "move_rate", 0.8),
]


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "name", "value"), CASES)
def test_a_row_is_a_refit(feature, name, value):
    policy = {"params": fits.cut, "forbid": {"exit": "rivals > 1" if feature == "anonymous" else "size == 3"}}
    time = 11 if feature == "calendar" else 5
    table = fits.fit(feature).counterfactual(**policy).sensitivity("a", time, **{name: [value]}, progress=False).table
    refitted = fits.refit(feature, **{name: value})
    expected = fits.changes(refitted.counterfactual(**policy), [5]).loc["a", COLUMNS].iloc[0]
    assert table["llf"].iloc[1] == pytest.approx(refitted.llf, abs=0.01)
    np.testing.assert_allclose(table[COLUMNS].iloc[1], expected, rtol=2e-3)
    assert abs(table["change"].iloc[1] / table["change"].iloc[0] - 1) > 0.005


@pytest.mark.slow
def test_the_usual_assumptions_in_parallel_with_new_markets():
    statistics = {"crowded entries": ct.Count("entry", when="rivals > 0")}
    change = fits.fit("covariates").counterfactual(markets=fits.MARKETS + 1, statistics=statistics)
    serial, parallel = (change.sensitivity(n_jobs=n_jobs, progress=False).table for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(parallel, serial)
    kinds = ["as fitted", "scrap", "move_rate", "move_rate", "discount_rate", "discount_rate", "errors"]
    assert serial.index.get_level_values("assumption").tolist() == kinds


def test_fixed_parameters_and_clusters_are_kept():
    options = {"fixed": {"RN": -0.1}, "cov_type": "cluster"}
    fitted, refitted = (
        ct.NPL(ct.SnapshotModel(fits.panel("plain"), fits.game("plain", scrap))).fit(**options) for scrap in (0, 2)
    )
    row = fitted.counterfactual(fits.cut).sensitivity("a", scrap=2, progress=False).table.iloc[1]
    np.testing.assert_allclose(
        row[COLUMNS], refitted.counterfactual(fits.cut).steady_state.loc["a", COLUMNS], rtol=1e-4
    )


def test_a_refit_that_fails_is_reported_and_the_rest_stand():
    change = fits.fit("plain").counterfactual(fits.subsidy)
    with pytest.warns(ct.ConvergenceWarning, match="no answer under 'move_rate = 0.01'"):
        check = change.sensitivity(move_rate=[0.01, 2], progress=False)
    assert check.table["change"].isna().tolist() == [False, True, False]
    assert list(check.failures.index) == [("move_rate", "0.01")]
    assert "Failed, move_rate = 0.01" in repr(check)


def test_progress_is_shown(capsys):
    fits.fit("plain").counterfactual(fits.subsidy).sensitivity(scrap=[1, 2])
    assert "2/2" in capsys.readouterr().err


def test_the_plot_shows_the_tables_numbers_and_marks_a_failure():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    with pytest.warns(ct.ConvergenceWarning):
        check = fits.fit("plain").counterfactual(fits.cut).sensitivity(scrap=2, move_rate=0.01, progress=False)
    ax = ct.plots.sensitivity(check)
    pyplot.close("all")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["as fitted", "scrap = 2", "move rate = 0.01"]
    np.testing.assert_array_equal(ax.lines[-1].get_xdata(), check.table["percent"])
    limits = [segment[:, 0] for segment in ax.collections[0].get_segments()[:2]]
    np.testing.assert_array_equal(limits, check.table[["percent_lower", "percent_upper"]].iloc[:2])
    assert [text.get_text() for text in ax.texts] == ["no answer"]


def test_a_saved_fit_needs_its_game_for_all_but_the_scrap_value(tmp_path):
    fits.fit("plain").save(tmp_path / "fit.npz")
    bare, whole = (ct.load(tmp_path / "fit.npz", game).counterfactual(fits.cut) for game in (None, fits.game("plain")))
    expected = whole.sensitivity(scrap=1, move_rate=2, progress=False).table
    pd.testing.assert_frame_equal(bare.sensitivity(scrap=1, progress=False).table, expected.iloc[:2])
    with pytest.raises(ct.SpecificationError, match="load"):
        bare.sensitivity(move_rate=2)


@pytest.mark.parametrize("method", ["sensitivity", "bootstrap"])
def test_a_function_that_has_since_changed_is_refused(method):
    changes = [fits.fit("plain").counterfactual(lambda p: {"EC": p["EC"] - x}) for x in (1, 2)]  # noqa: B023
    with pytest.raises(ValueError, match="loop's variable"):
        getattr(changes[0], method)()


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"statistic": "firms"}, "'active firms', 'size', 'a'"),
        ({}, {"move_rate": [-1]}, "move_rate"),
        ({}, {"errors": ["gumbel"]}, "'logit'"),
        ({}, {"entrants": [2]}, "reentry=False"),
        ({}, {"scrap": ["4"]}, "finite numbers"),
        ({}, {"scrap": [1, 1.0]}, "Two rows"),
        ({}, {"time": [1, 2]}, "one duration"),
        ({"start": 1}, {}, "Give time="),
        ({"game": fits.game("plain", discount_rate=0.1)}, {"discount_rate": 0.2}, "the change itself"),
    ],
)
def test_a_bad_request_is_refused_before_any_refit(change, arguments, message):
    with pytest.raises(ValueError, match=message):
        fits.fit("plain").counterfactual(fits.cut, **change).sensitivity(**arguments)
