import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests import samples
from tests.reference import differences
from tests.samples import DUOPOLY, duopoly, population


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"steps": 1, "cov_type": "prop3"}, [0.0638, 0.0617, 0.0440, 0.0835, 0.0314]),
        ({"steps": 1}, [0.0710, 0.0702, 0.0508, 0.0892, 0.0314]),
        ({}, [0.0674, 0.0668, 0.0486, 0.0860, 0.0314]),
    ],
)
@pytest.mark.parametrize("start", ["frequency", "logit"])
def test_propositions_3_and_4_match_an_independent_dense_computation(options, expected, start):
    model = population(ct.EventModel, ct.solve(duopoly(), DUOPOLY), duopoly(), 20_000)
    np.testing.assert_allclose(ct.NPL(model).fit(start, **options).bse, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("model_class", "expected"),
    [(ct.SnapshotModel, [0.3236, 0.1791, 0.2396, 0.4172]), (ct.EventModel, [0.3570, 0.1952, 0.2247, 0.4779])],
)
def test_asymptotic_errors_of_experiment_2(model_class, expected):
    game, params = ct.catalog.five_firm(2)
    results = ct.NPL(population(model_class, ct.solve(game, params), game, 400)).fit(tol=1e-9)
    np.testing.assert_allclose(results.params, params, atol=1e-6)
    np.testing.assert_allclose(results.bse[["FC1", "RS", "EC", "RN"]], expected, atol=6e-5)


def test_the_npl_radius_is_the_papers_0_6_where_best_responses_diverge():
    game, params = ct.catalog.five_firm(1)
    truth = ct.solve(game, {**params, "RN": 5})
    model = population(ct.EventModel, truth, game, 400)
    panel = model.likelihood.panel  # one event a market; a long history has more from the busier states
    history = panel.weighted(-truth.intensity_matrix.diagonal()[panel.origin])
    results = ct.NPL(ct.EventModel.from_parts(game, model.sample, history)).fit(truth)
    assert (results.npl_radius, results.spectral_radius) == pytest.approx((0.617, 1.088), abs=6e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
@pytest.mark.parametrize(("start", "steps"), [("logit", None), ("logit", 1), ("logit", 3), ("frequency", 2)])
@pytest.mark.filterwarnings("ignore:The standard errors are not valid")
def test_clustered_errors_match_the_effect_of_reweighting_each_cluster(scheme, start, steps):
    """The infinitesimal jackknife, by refitting, knows nothing of the formulas."""
    kind, data, game = samples.sample(scheme, 6000)
    game = game if scheme == "discrete" else duopoly(ct.Rate("gamma", 0.3))
    model = kind(data.assign(region=data["market"] % 8), game)
    panel = model.likelihood.panel

    def refit(weights):
        reweighted = kind.from_parts(game, model.sample, panel.weighted(weights[panel.market % 8]))
        return ct.NPL(reweighted).fit(start, steps, "prop2").params.to_numpy()

    influence = differences(refit, np.ones(8), 0.01)
    with pytest.warns(ct.InferenceWarning, match="only 8 clusters"):
        results = ct.NPL(model).fit(start, steps, "cluster", groups="region")
    # Several steps are linearised around the last alone, which differs from the others by sampling error.
    np.testing.assert_allclose(results.bse, np.sqrt((influence**2).sum(axis=1) * 8 / 7), rtol=0.04 if steps else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_in_a_large_sample_the_formulas_that_should_agree_do(scheme):
    kind, data, game = samples.sample(scheme, 30_000)
    npl = ct.NPL(kind(data, game if scheme == "discrete" else duopoly(ct.Rate("gamma", 0.3))))
    for steps in (1, 2, None):
        np.testing.assert_allclose(npl.fit(steps=steps, cov_type="cluster").bse, npl.fit(steps=steps).bse, rtol=0.04)
    np.testing.assert_allclose(npl.fit(steps=25).bse, npl.fit().bse, rtol=1e-5)


def test_proposition_2_and_the_printed_recursion_match_dense_matrices():
    model = samples.model("events", 500)
    start = ct.solve(model.game, DUOPOLY).ccp
    results = ct.NPL(model).fit(start, 3, "prop3")
    theta, at = results.params.to_numpy(), results.model
    available = start.to_numpy() > 0

    def beliefs(sigma):
        table = np.zeros(start.shape)
        table[available] = sigma
        return at.with_ccp(pd.DataFrame(table, start.index, start.columns))

    sigma, scores = at.ccp.to_numpy()[available], at.score_obs(theta)
    inverse = np.linalg.inv(scores.T @ scores)
    cross = inverse @ scores.T @ differences(lambda s: beliefs(s).loglikeobs(theta), sigma, 1e-6)
    psi_theta = differences(lambda t: at.point(t).choices.probability, theta)
    psi_sigma = differences(lambda s: beliefs(s).point(theta).choices.probability, sigma, 1e-6)
    spread = np.zeros_like(psi_sigma)
    for _ in range(3):
        cov = inverse + cross @ spread @ cross.T
        spread = psi_theta @ cov @ psi_theta.T + psi_sigma @ spread @ psi_sigma.T
    np.testing.assert_allclose(results.cov_params(), cov, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(ct.NPL(model).fit(start, 3, "prop2").cov_params(), inverse)
    expected = np.abs(np.linalg.eigvals(psi_sigma - psi_theta @ cross)).max()
    assert results.npl_radius == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_copies_of_a_market_under_one_cluster_add_no_precision(estimator):
    kind, data, game = samples.sample("snapshots", 300)
    twice = pd.concat([data.assign(pair=data["market"]), data.assign(pair=data["market"], market=data["market"] + 300)])
    once = estimator(kind(data, game)).fit(cov_type="cluster")
    for options in (
        {"groups": "pair"},
        {"cov_kwds": {"groups": twice["pair"]}},
        {"groups": twice["pair"].to_numpy()},
    ):
        np.testing.assert_allclose(
            estimator(kind(twice, game)).fit(cov_type="cluster", **options).bse, once.bse, rtol=1e-5
        )


@pytest.mark.parametrize(
    ("groups", "message"), [("wave", "changes within market 0"), ("one", "more clusters"), ("x", "no column")]
)
def test_bad_clusters_are_refused(groups, message):
    kind, data, game = samples.sample("snapshots", 50)
    with pytest.raises(ct.DataError, match=message):
        ct.NPL(kind(data.assign(wave=data["time"], one=1), game)).fit(cov_type="cluster", groups=groups)
