import numpy as np
import pytest
from scipy import stats

import ctnpl_sm as ct
from tests import samples
from tests.reference import RandomGame, differences


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_the_maximum_and_its_covariances_match_differences_of_the_solved_likelihood(scheme):
    model = samples.model(scheme, 300)
    results = ct.MLE(model).fit()
    theta = results.params.to_numpy()

    def loglikeobs(params):
        return model.with_ccp(ct.solve(model.game, params, results.equilibrium)).loglikeobs(params)

    scores = differences(loglikeobs, theta)
    inverse = np.linalg.inv(-differences(lambda t: differences(loglikeobs, t, 1e-3).sum(axis=0), theta, 1e-3))
    assert results.llf == pytest.approx(loglikeobs(theta).sum()) == results.model.loglike(theta)
    assert results.llf > ct.NPL(model).fit().llf
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-3)
    for cov_type, expected in [
        ("hessian", inverse),
        ("opg", np.linalg.inv(scores.T @ scores)),
        ("sandwich", inverse @ scores.T @ scores @ inverse),
    ]:
        np.testing.assert_allclose(ct.MLE(model).fit(cov_type=cov_type).cov_params(), expected, rtol=1e-3, atol=1e-5)


def test_for_one_agent_npl_is_maximum_likelihood_even_with_free_rates():
    twin = RandomGame(9, 1)
    model = ct.SnapshotModel(ct.solve(twin.game, twin.params).simulate_snapshots(4000, 10, 0.5, seed=0), twin.game)
    fixed = {"reset": twin.params["reset"], "own": twin.params["own"], "down": twin.params["down"]}
    npl, mle = ct.NPL(model).fit(fixed=fixed), ct.MLE(model).fit(cov_type="opg", fixed=fixed)
    np.testing.assert_allclose(npl.params, mle.params, atol=1e-5)
    np.testing.assert_allclose(npl.bse, mle.bse, rtol=1e-4)
    assert "Covariance: single-agent formula, from the outer product of the scores." in str(npl.summary())


def test_it_follows_an_unstable_equilibrium():
    truth = samples.unstable()
    results = ct.MLE(ct.EventModel(truth.simulate_events(5000, n_events=1, seed=0), truth.game)).fit()
    assert results.spectral_radius > 1
    assert results.wald_test((np.eye(3), truth.params)).pvalue > 1e-3


def test_the_likelihood_ratio_test():
    model = samples.model("events", 1000)
    full, nested = ct.MLE(model).fit(), ct.MLE(model).fit(fixed={"RN": 2.5, "EC": 1})
    statistic, pvalue, df = full.compare_lr_test(nested)
    assert (statistic, pvalue, df) == pytest.approx((2 * (full.llf - nested.llf), stats.chi2.sf(statistic, 2), 2))
    assert statistic == pytest.approx(full.wald_test("RN = 2.5, EC = 1").statistic, rel=0.1)
    for other, message in [
        (full, "fewer free parameters"),
        (ct.NPL(model).fit(fixed={"EC": 1}), "ct.MLE"),
        (ct.MLE(samples.model("events", 1000, seed=1)).fit(fixed={"EC": 1}), "same observations"),
    ]:
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(other)
