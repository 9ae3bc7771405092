"""The search copes with loose rates, plateaus and poor starts."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from benchmarks import random_games, unlisted_games
from tests import samples


def duopoly(**options):
    terms = {"FC": "1", "RS": "size", "RN": "rivals"}
    return ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [-1, 0, 1], 0.2, 0.2)], terms, {"EC": "-1"}, **options)


@pytest.mark.slow
def test_a_slice_of_the_random_games():
    rows = pd.DataFrame([random_games.try_one(seed) for seed in [*range(16, 40), *range(20_000, 20_008)]])
    assert (rows["crash"] == "").all()
    assert not ((rows["short"] > random_games.SHORTFALL) & ~rows["warned"].astype(bool)).any()
    assert rows["converged"].mean() > 0.8


def test_a_move_rate_is_flagged_and_its_profile_interval_inverts_the_likelihood_ratio():
    game = duopoly(move_rate=ct.Rate("lam", 1.0))
    results = ct.NPL(
        ct.EventModel(ct.solve(game, [0.2, 0.3, -0.4, 3, 1]).simulate_events(1000, n_events=5, seed=5), game)
    ).fit()
    assert results.conf_int(method="wald").loc["lam", 1] < 0.5
    assert "far from quadratic in 'lam'" in " ".join(str(results.summary()).split())
    low, high = results.conf_int(cols="lam", method="profile").iloc[0]
    best = ct.MLE(results.model).fit().llf
    for limit in (low, high):
        assert 2 * (best - ct.MLE(results.model).fit(fixed={"lam": limit}).llf) == pytest.approx(3.841, abs=0.03)
    assert results.conf_int(1e-4, "lam", "profile").loc["lam", 1] == np.inf


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_a_profile_is_the_restricted_maxima_and_near_wald_in_a_large_sample(scheme):
    model = samples.model(scheme, 5000)
    results, full = ct.NPL(model).fit(fixed={"EC": 1.0}), ct.MLE(model).fit(fixed={"EC": 1.0})
    expected = [ct.MLE(model).fit(fixed={"EC": 1.0, "RN": value}).llf for value in (2.3, 2.7)]
    np.testing.assert_allclose(results.profile("RN", [2.3, 2.7])["llf"], expected, atol=1e-3)
    assert (results.conf_int(method="profile") - full.conf_int()).abs().le(0.15 * full.bse + 1e-12, axis=0).all().all()
    assert not results.notes


def test_a_rate_that_is_never_seen_has_an_interval_from_zero():
    kind, data, _ = samples.sample("events", 20)
    data["size"] = data.groupby("market")["size"].transform("first")
    with pytest.warns(ct.ConvergenceWarning):
        results = ct.NPL(kind(data, samples.duopoly(ct.Rate("gamma", 0.3), profit={"FC": "1"}))).fit()
    # No jump in 60 years has likelihood exp(-60 gamma).
    assert results.conf_int(cols="gamma", method="profile").iloc[0].tolist() == pytest.approx(
        [0, 3.841 / 2 / 60], rel=0.02
    )


def test_a_first_fit_to_part_of_the_sample_changes_no_estimate(monkeypatch):
    game, params = ct.catalog.five_firm(2)
    model = ct.SnapshotModel(ct.solve(game, params).simulate_snapshots(3000, 2, seed=0), game)
    direct = ct.NPL(model).fit(tol=1e-9)
    vars(model.likelihood).pop("thinned", None)  # it is kept once found
    monkeypatch.setattr("ctnpl_sm.likelihoods.seen.snapshots._SLOW_SWEEP", 0)
    monkeypatch.setattr("ctnpl_sm.likelihoods.seen.snapshots._ENOUGH_CELLS", 300)
    monkeypatch.setattr("ctnpl_sm.likelihoods.seen.snapshots._MANY_ORIGINS", 0)
    assert len(model.likelihood.subsample.panel.gap) < 1500
    np.testing.assert_allclose(ct.NPL(model).fit(tol=1e-9).params, direct.params, atol=1e-6)
    np.testing.assert_allclose(ct.NPL(model).fit().bse, direct.bse, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning", "ignore::ctnpl_sm.ConvergenceWarning")
@pytest.mark.parametrize("seed", [11131, 12971, 13651, 15919])
def test_efforts_that_explode_away_from_the_data_still_give_a_start(seed):
    assert np.isfinite(ct.NPL(random_games.draw_model(seed)[0]).fit(steps=1).llf)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cap on outlets")
def test_a_peak_below_a_ridge_is_called_local(monkeypatch):
    monkeypatch.setattr("ctnpl_sm.estimation.search.search.BRANCH_CHECKS", [])  # They are slow.
    with pytest.warns(ct.InferenceWarning, match=r"only a local maximum: .* 7\.7 higher"):
        assert ct.NPL(random_games.draw_model(12307)[0]).fit(intervals="wald", disp=False).converged


# The plateau is not much lower. Rounding decides whether a run on it counts as converged, and so as a rival peak.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood has another peak, within 1.3")
def test_a_coefficient_that_a_poor_start_throws_onto_a_plateau_comes_back():
    *_, build, model, data, fixed = unlisted_games.draw(1042)
    results = ct.NPL(model(data, build())).fit(fixed=fixed, intervals="wald", disp=False)
    assert "a way back from a plateau" in " ".join(str(results.summary()).split())
    assert results.converged
    assert abs(results.params["eta"] - 4) < 3 * results.bse["eta"] < 5


@pytest.mark.slow
def test_so_it_does_in_a_game_that_is_not_listed():
    *_, build, model, data, fixed = unlisted_games.draw(1042)
    results = ct.NPL(model(data, build(approximate=True))).fit(fixed=fixed, intervals="wald", disp=False)
    assert results.converged
    assert abs(results.params["eta"] - 4) < 3 * results.bse["eta"] < 5
