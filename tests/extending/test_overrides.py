"""A subclass's likelihood is what gets maximised, and statsmodels' arguments work."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ctnpl_sm as ct
from tests.faults import GAME, MODELS, SNAPSHOTS, THETA, TRUTH, TYPED, game, reloaded, typed_panel
from tests.reference import differences

PLAIN = ct.SnapshotModel(SNAPSHOTS, GAME)


class Penalised(ct.SnapshotModel):
    def loglike(self, params):
        return super().loglike(params) - 50 * params[2] ** 2


class WithScore(Penalised):
    def score(self, params):
        return super().score(params) - 100 * params[2] * np.eye(4)[2]


class FirstHalf(ct.SnapshotModel):
    def loglikeobs(self, params):
        return super().loglikeobs(params) * (np.arange(self.nobs) < self.nobs // 2)


class FirstHalfNegated(ct.SnapshotModel):
    def nloglikeobs(self, params):
        return super().nloglikeobs(params) * (np.arange(self.nobs) < self.nobs // 2)


def unchanged(kind):
    class Unchanged(kind):
        def loglike(self, params):
            return super().loglike(params)

    return Unchanged


def peak(function):
    return optimize.minimize(lambda x: -function(x), THETA, method="BFGS", jac="3-point").x


def assert_alike(ours, theirs, errors=1e-3):
    assert ours.converged
    assert (np.abs(ours.params - theirs.params) <= 2e-3 * theirs.bse).all()
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=errors)


@pytest.mark.parametrize("kind", [Penalised, WithScore])
def test_fit_maximises_the_override(kind):
    results, plain = kind(SNAPSHOTS, GAME, ccp=TRUTH).fit(), PLAIN.with_ccp(TRUTH)
    best = peak(lambda x: plain.loglike(x) - 50 * x[2] ** 2)
    np.testing.assert_allclose(results.params, best, atol=1e-5)
    assert results.llf == pytest.approx(plain.loglike(best) - 50 * best[2] ** 2)
    prior = np.diag([0, 0, 100.0, 0])
    inverse = np.linalg.inv(prior - plain.hessian(best))
    np.testing.assert_allclose(results.cov_params(), inverse @ (plain.information(best) + prior) @ inverse, rtol=2e-3)


@pytest.mark.parametrize("method", ["auto", "iterate"])
def test_npl_maximises_the_override_at_an_equilibrium(method):
    results = ct.NPL(Penalised(SNAPSHOTS, GAME)).fit(method=method)
    there = PLAIN.with_ccp(ct.solve(GAME, results.params))
    np.testing.assert_allclose(results.params, peak(lambda x: there.loglike(x) - 50 * x[2] ** 2), atol=2e-5)
    assert results.converged
    assert "The likelihood is Penalised.loglike" in str(results.summary())


def test_mle_maximises_the_override_along_the_equilibria():
    def loglike(x):
        return PLAIN.with_ccp(ct.solve(GAME, x, TRUTH)).loglike(x) - 50 * x[2] ** 2

    results = ct.MLE(Penalised(SNAPSHOTS, GAME)).fit()
    best = results.params.to_numpy()
    hessian = differences(lambda x: differences(loglike, x, 1e-3), best, 1e-3)
    np.testing.assert_allclose(np.linalg.solve(hessian, differences(loglike, best)), 0, atol=1e-5)
    np.testing.assert_allclose(results.cov_params(), np.linalg.inv(-hessian), rtol=5e-3)


@pytest.mark.parametrize("kind", [FirstHalf, FirstHalfNegated])
def test_an_override_that_drops_half_the_markets_gives_the_fit_of_the_rest(kind):
    half = ct.SnapshotModel(SNAPSHOTS[SNAPSHOTS["market"] < 100], GAME)
    for estimator in (ct.NPL, ct.MLE):
        assert_alike(estimator(kind(SNAPSHOTS, GAME)).fit(cov_type="HC0"), estimator(half).fit(cov_type="HC0"))
    model, half = kind(SNAPSHOTS, GAME, ccp=TRUTH), half.with_ccp(TRUTH)
    for method in ("loglike", "score", "hessian", "information"):
        np.testing.assert_allclose(getattr(model, method)(THETA), getattr(half, method)(THETA), rtol=1e-3)
    np.testing.assert_allclose(model.score_obs(THETA)[: half.nobs], half.score_obs(THETA), atol=1e-6)


@pytest.mark.parametrize(("kind", "data", "one"), MODELS)
def test_an_override_that_changes_nothing_gives_the_plain_fit(kind, data, one):
    ours, theirs = unchanged(kind)(data, one), kind(data, one)
    options = {"cov_type": "cluster", "fixed": {"profit.size": 0.5}}
    assert_alike(ct.NPL(ours).fit(**options), ct.NPL(theirs).fit(**options))
    assert_alike(ct.MLE(ours).fit(cov_type="opg"), ct.MLE(theirs).fit(cov_type="opg"))


@pytest.mark.parametrize("steps", [1, 2])
def test_the_first_stages_error_is_carried_through_an_override(steps):
    # The two fits estimate its effect in different ways, which agree in a large sample.
    data = TRUTH.simulate_events(20_000, horizon=8.0, seed=0)
    ours, theirs = (ct.NPL(kind(data, GAME)).fit(steps=steps) for kind in (unchanged(ct.EventModel), ct.EventModel))
    assert_alike(ours, theirs, errors=0.01)
    known = ct.NPL(ct.EventModel(data, GAME)).fit(steps=steps, cov_type="prop2")
    assert np.abs(known.bse / theirs.bse - 1).max() > 0.03


@pytest.mark.slow
def test_an_override_works_with_weights_hidden_types_rates_and_calendars():
    weighted = SNAPSHOTS.assign(w=1.0 + SNAPSHOTS["market"] % 3)
    calendar = ct.Calendar(pd.DataFrame({"time": [0, 3], "tax": [0, 1]}), known=1)
    for data, one, options in (
        (weighted, GAME, {"weights": "w"}),
        (typed_panel(), TYPED, {"hidden": ["type"]}),
        (SNAPSHOTS, game(move_rate=ct.Rate("lam", 1.0)), {}),
        (SNAPSHOTS, game("size + rivals + tax", calendar=calendar), {}),
    ):
        ours, theirs = (
            ct.NPL(kind(data, one, **options)).fit(cov_type="HC0", intervals="wald", tol=1e-9)
            for kind in (unchanged(ct.SnapshotModel), ct.SnapshotModel)
        )
        assert_alike(ours, theirs, errors=0.01)
        assert ours.llf == pytest.approx(theirs.llf, abs=0.01)


def test_what_cannot_honour_an_override_refuses_by_name_even_from_a_file():
    results, plain = ct.MLE(Penalised(SNAPSHOTS, GAME)).fit(), ct.MLE(PLAIN).fit()
    for fit in (results, reloaded(results)):
        for attempt in (
            fit.bootstrap,
            fit.counterfactual({"entry.Intercept": -1.0}).bootstrap,
            fit.fit_test,
            lambda fit=fit: fit.profile("profit.size"),
            lambda fit=fit: fit.conf_int(method="profile"),
            lambda fit=fit: plain.compare_lr_test(fit),
            lambda fit=fit: fit.compare_vuong(plain),
            lambda fit=fit: fit.compare_bootstrap_test(plain),
            lambda fit=fit: fit.npl_radius,
            lambda fit=fit: fit.llf_players,
        ):
            with pytest.raises(NotImplementedError, match=r"Penalised\.loglike"):
                attempt()
        assert np.isfinite(fit.counterfactual({"entry.Intercept": -1.0}).paths([1.0]).to_numpy(float)).all()


def subclass(**methods):
    return type("Mine", (ct.SnapshotModel,), methods)(SNAPSHOTS, GAME)


def plain_loglike(model, params):
    return ct.SnapshotModel.loglike(model, params)


def assigned():
    model = ct.SnapshotModel(SNAPSHOTS, GAME)
    model.loglike = lambda params: 0.0
    return model


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ct.NPL(Penalised(SNAPSHOTS, GAME)).fit(n_starts=2), "n_starts"),
        (lambda: ct.NPL(Penalised(SNAPSHOTS, GAME)).fit(cov_type="prop2"), "prop2"),
        (lambda: ct.NPL(Penalised(SNAPSHOTS, GAME)).fit(intervals="profile"), "profile"),
        (lambda: Penalised(SNAPSHOTS, game(approximate=True)).fit(), "Penalised.loglike is not available"),
        (lambda: subclass(loglike=lambda self, x: 2 * plain_loglike(self, x)).fit(), "depends on the beliefs"),
        (lambda: subclass(loglike=lambda self, x: np.nan).fit(), "is nan at"),
        (lambda: subclass(loglike=lambda self, x: None).fit(), "one number.*None"),
        (lambda: subclass(loglikeobs=lambda self, x: -(x**2)).fit(), "1,400 values"),
        (lambda: subclass(nloglike=lambda self, x: 0.0).fit(), "Override loglike"),
        (lambda: assigned().fit(), "Define it in a subclass"),
        (
            lambda: ct.NPL(
                subclass(
                    loglike=lambda self, x: plain_loglike(self, x) - x[2] ** 2,
                    score=lambda self, x: ct.SnapshotModel.score(self, x),
                )
            ).fit(),
            "not the gradient",
        ),
    ],
)
def test_a_fit_that_cannot_be_right_is_refused(attempt, message):
    with pytest.raises(ct.SpecificationError, match=message):
        attempt()


def test_the_error_of_a_fitted_ladder_is_not_silently_dropped():
    panel = SNAPSHOTS.assign(size=SNAPSHOTS["size"] + np.random.default_rng(0).uniform(0, 0.1, len(SNAPSHOTS)))
    ladder = ct.Ladder.from_data(panel, "size", 3)
    with pytest.raises(ct.SpecificationError, match="ladder that was fitted"):
        Penalised(
            panel.assign(size=ladder.assign(panel)), ct.entry_exit_game(["a", "b"], [ladder], "size + rivals", "1")
        ).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit", [lambda model: model.with_ccp(TRUTH).fit(), lambda model: ct.NPL(model).fit(maxiter=20)]
)
def test_an_override_without_a_maximum_is_not_reported_as_converged(fit):
    with pytest.warns(ct.ConvergenceWarning):
        results = fit(subclass(loglike=lambda self, x: plain_loglike(self, x) + 1e4 * (x[2] + 0.5) ** 2))
    assert not results.converged
    assert results.bse.isna().all()


def test_a_score_from_above_the_likelihoods_class_is_not_used():
    class Further(WithScore):
        def loglike(self, params):
            return super().loglike(params) + 50 * params[2] ** 2

    assert_alike(ct.NPL(Further(SNAPSHOTS, GAME)).fit(cov_type="HC0"), ct.NPL(PLAIN).fit(cov_type="HC0"))


@pytest.mark.parametrize("method", ["newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "minimize"])
def test_statsmodels_optimizers_reach_the_maximum_themselves(method):
    path, auto = [], PLAIN.fit()
    results = PLAIN.fit(method=method, callback=path.append, maxiter=1000)
    assert (np.abs(path[-1] - auto.params) < 0.02 * auto.bse).all()
    assert results.mle_retvals["fopt"] == pytest.approx(-auto.llf, abs=1e-3)
    assert results.mle_settings["optimizer"] == method
    assert results.mle_retvals["converged"]
    assert_alike(results, auto)


def test_an_optimizer_sees_the_override_its_own_options_and_what_is_fixed():
    model, fixed = Penalised(SNAPSHOTS, GAME), {"profit.size": 0.4}
    results = model.fit(method="bfgs", fixed=fixed, gtol=1e-3)
    assert results.mle_retvals["fopt"] == pytest.approx(-model.fit(fixed=fixed).llf, abs=1e-4)
    assert results.mle_settings["gtol"] == 1e-3
    with pytest.raises(TypeError, match="gtol"):
        model.fit(gtol=1e-3)
    with pytest.raises(ValueError, match="bfgs"):
        model.fit(method="bgfs")


def test_hc0_is_the_hessian_around_the_outer_product_of_the_scores():
    model = PLAIN.with_ccp(TRUTH)
    results = model.fit(cov_type="HC0")
    best = results.params.to_numpy()
    inverse, scores = np.linalg.inv(differences(model.score, best)), differences(model.loglikeobs, best)
    np.testing.assert_allclose(results.cov_params(), inverse @ scores.T @ scores @ inverse, rtol=1e-4)
    assert results.cov_type == results.mle_settings["cov_type"] == "HC0"
