"""The intervals that a summary prints, and those of the profile."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import GAME, THETA, TRUTH, TYPED, game, reloaded, typed_fit, typed_panel

PATIENT = game(discount_rate=ct.Rate("rho", 0.05))


@pytest.fixture(scope="module")
def bent():
    moving = game(move_rate=ct.Rate("lam", 1.0))
    return ct.NPL(
        ct.EventModel(ct.solve(moving, [*THETA, 1.0]).simulate_events(400, horizon=8.0, seed=0), moving)
    ).fit()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.01])
def test_the_summary_prints_the_profiles_interval_where_walds_is_poor(bent, alpha):
    printed, profile = (bent.conf_int(alpha, method=method) for method in ("summary", "profile"))
    np.testing.assert_allclose(printed.loc["lam"], profile.loc["lam"], rtol=0.05)
    np.testing.assert_allclose(printed[:3], profile[:3], atol=0.05 if alpha > 0.01 else 0.1)  # walked more coarsely
    assert (printed - bent.conf_int(alpha, method="wald")).loc["lam"].abs().max() > 0.3 * bent.bse["lam"]
    assert re.search(
        rf"lam .* {printed.loc['lam', 0]:.3f} +{printed.loc['lam', 1]:.3f}", str(bent.summary(alpha=alpha))
    )
    assert re.search(r"profile likelihood's \(\d+ restricted fits", " ".join(bent.notes))


def test_printing_and_saving_start_no_fit(bent, monkeypatch):
    fresh = ct.NPL(bent.model).fit()
    monkeypatch.setattr("ctnpl_sm.estimation.objectives.Objective.__init__", None)
    assert str(fresh.summary()) == str(bent.summary()) == str(reloaded(fresh, remove_data=True).summary())


def test_the_user_can_choose_the_intervals(bent):
    plain = ct.NPL(bent.model).fit(intervals="wald")
    pd.testing.assert_frame_equal(plain.conf_int(method="summary"), plain.conf_int())
    assert "can mislead" in " ".join(plain.notes)
    model = ct.SnapshotModel(TRUTH.simulate_snapshots(3000, 8, seed=0), GAME)
    assert not ct.MLE(model).fit().notes
    assert "agree with the profile" in ct.MLE(model).fit(intervals="profile").notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster"}, {"weights": "w"}])
def test_a_discount_rate_that_runs_to_zero_has_an_interval_from_zero(options):
    panel = ct.solve(PATIENT, [*THETA, 0.1]).simulate_snapshots(600, 8, seed=0)
    model = ct.SnapshotModel(panel.assign(w=1 + panel["market"] % 2 / 10), PATIENT, weights=options.get("weights"))
    with pytest.warns(ct.ConvergenceWarning, match="'rho' to zero"):
        results = ct.NPL(model).fit(cov_type=options.get("cov_type", "sandwich"))
    low, high = results.conf_int(cols="rho", method="profile").iloc[0]
    assert low == 0
    top, there = (ct.MLE(ct.SnapshotModel(panel, PATIENT)).fit(fixed={"rho": rho}).llf for rho in (1e-4, 3.0))
    assert 2 * (top - there) < 3.84 and high > 3


@pytest.mark.slow
def test_a_discount_rate_that_runs_off_is_not_blamed_on_the_types():
    ladders = [ct.Ladder("size", [1, 2, 3], 0.2, 0.2), ct.Ladder("type", [0, 1])]
    patient = ct.entry_exit_game(["a", "b"], ladders, "size + rivals + type", "1", discount_rate=ct.Rate("rho", 0.05))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = [
            " ".join(
                ct.NPL(ct.SnapshotModel(typed_panel(seed=seed), patient, hidden=["type"], initial="steady"))
                .fit(intervals="wald")
                .notes
            )
            for seed in range(4)
        ]
    assert any("'rho' to zero" in note for note in notes)
    assert not any("many types" in note for note in notes)


@pytest.mark.slow
def test_a_clustered_profile_with_types_is_as_wide_as_its_clusters_make_it():
    once = typed_panel()
    twice = pd.concat(
        [once.assign(pair=once["market"]), once.assign(pair=once["market"], market=once["market"] + 1000)]
    )
    fit = ct.NPL(ct.SnapshotModel(twice, TYPED, hidden=["type"])).fit(cov_type="cluster", groups="pair")
    for name in ("profit.rivals", "profit.size"):
        expected = typed_fit().conf_int(cols=name, method="profile")
        np.testing.assert_allclose(
            fit.conf_int(cols=name, method="profile"), expected, atol=0.35 * typed_fit().bse[name]
        )


@pytest.mark.slow
def test_weights_that_depend_on_the_history_give_errors_that_match_the_spread():
    draws, errors = [], []
    for seed in range(150):
        panel = TRUTH.simulate_snapshots(600, 8, seed=seed)
        entered = (panel.groupby("market")["a"].diff() > 0).groupby(panel["market"]).transform("any")
        kept = entered | (np.random.default_rng(seed).random(600)[panel["market"]] < 0.15)
        results = ct.NPL(
            ct.SnapshotModel(panel.assign(w=np.where(entered, 1, 1 / 0.15))[kept], GAME, weights="w")
        ).fit()
        draws.append(results.params)
        errors.append(results.bse)
    np.testing.assert_allclose(np.mean(errors, axis=0) / np.std(draws, axis=0), 1, atol=0.15)
    assert "by market" in results.cov_kwds["description"]
