"""The error of fixed values that were estimated elsewhere."""

import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.reference import differences

FIXED = {"RN": 0.8, "lam": 1.0}
COV = pd.DataFrame([[0.04, 0.006], [0.006, 0.01]], list(FIXED), list(FIXED))


@pytest.fixture(scope="module")
def model():
    size = ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2)
    profit = {"FC": "-1", "RS": "size", "RN": "-rivals"}
    game = ct.entry_exit_game(["a", "b"], [size], profit, {"EC": "-1"}, move_rate=ct.Rate("lam", 1.0))
    return ct.SnapshotModel(ct.solve(game, [0.5, 0.4, 0.8, 2.0, 1.0]).simulate_snapshots(600, 4, seed=0), game)


@pytest.fixture(scope="module")
def results(model):
    return ct.NPL(model).fit(fixed=FIXED, fixed_cov=COV)


def slopes_of_refits(measure):
    return differences(lambda values: measure(dict(zip(FIXED, values, strict=True))), np.array([0.8, 1.0]), 0.02)


@pytest.mark.parametrize(("estimator", "options"), [(ct.NPL, {}), (ct.MLE, {}), (ct.NPL, {"steps": 2})])
def test_the_covariance_gains_what_the_slopes_of_refits_imply(model, estimator, options):
    def fit(fixed, **more):
        return estimator(model).fit(fixed=fixed, **options, **more)

    slopes = slopes_of_refits(lambda fixed: fit(fixed).params.to_numpy())
    gain = fit(FIXED, fixed_cov=COV).cov_params() - fit(FIXED).cov_params()
    np.testing.assert_allclose(gain, slopes @ COV.to_numpy() @ slopes.T, rtol=0.01, atol=1e-5)


def test_a_policy_carries_the_error_also_from_a_file(model, results):
    def effect(fit):
        return fit.counterfactual(lambda p: {"EC": p["EC"] - 1, "RN": p["RN"] / 2}).steady_state.loc["a"]

    slopes = slopes_of_refits(lambda fixed: effect(ct.NPL(model).fit(fixed=fixed))["change"])
    expected = np.sqrt(effect(ct.NPL(model).fit(fixed=FIXED))["se"] ** 2 + slopes @ COV.to_numpy() @ slopes)
    stream = io.BytesIO()
    results.save(stream)
    for fit in (results, ct.load(io.BytesIO(stream.getvalue()))):
        assert effect(fit)["se"] == pytest.approx(expected, rel=0.01)
    assert "allow for that of 'RN', 'lam'" in " ".join(results.notes)


@pytest.mark.slow
def test_the_bootstrap_and_a_sensitivity_analysis_carry_it_too(results):
    np.testing.assert_allclose(results.bootstrap(100, seed=0, n_jobs=1, progress=False).bse, results.bse, rtol=0.25)
    table = results.counterfactual({"RN": 0.0}).sensitivity(discount_rate=[0.05], progress=False).table
    np.testing.assert_allclose(table.iloc[1], table.iloc[0], rtol=1e-3)


def test_labels_may_come_in_any_order_or_cover_only_some(model, results):
    for cov in (COV.to_numpy(), COV.iloc[::-1]):
        np.testing.assert_allclose(ct.NPL(model).fit(fixed=FIXED, fixed_cov=cov).bse, results.bse)
    errors = ct.NPL(model).fit(fixed=FIXED, fixed_cov=COV.iloc[:1, :1]).bse
    np.testing.assert_allclose(errors[list(FIXED)], [0.2, 0])


@pytest.mark.parametrize(
    ("fixed", "cov", "message"),
    [
        (FIXED, [[0.01, 0.02], [0.02, 0.01]], "not symmetric and positive semidefinite"),
        (FIXED, [[0.01, 0.0], [0.005, 0.01]], "not symmetric and positive semidefinite"),
        (FIXED, [[0.0, 0.001], [0.001, 0.01]], "not symmetric and positive semidefinite"),
        (FIXED, [[np.nan, 0], [0, 1]], "finite numbers"),
        (FIXED, [0.1, 0.1], "2 × 2 matrix"),
        ({"lam": 1.0}, COV, "fixed= holds 'lam'"),
        (None, COV, "give those too"),
    ],
)
def test_a_bad_covariance_is_refused(model, fixed, cov, message):
    with pytest.raises(ct.SpecificationError, match=message):
        ct.NPL(model).fit(fixed=fixed, fixed_cov=cov)
