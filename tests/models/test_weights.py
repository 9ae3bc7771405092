import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests import samples
from tests.reference import differences


def weighted_and_repeated(scheme):
    kind, data, game = samples.sample(scheme, 2000)
    data = data.assign(w=data["market"] % 4, original=data["market"])
    copies = [data[data["w"] > n].assign(market=lambda d, n=n: d["market"] + 2000 * n) for n in range(3)]
    return (
        kind(data, game, weights="w"),
        kind(pd.concat(copies), game),
        kind(data.assign(w=data["w"] / 1e6), game, weights="w"),
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
@pytest.mark.parametrize("estimator", [ct.NPL, ct.MLE])
def test_integer_weights_equal_repeated_markets(scheme, estimator):
    weighted, repeated, tiny = weighted_and_repeated(scheme)
    ours, theirs = (estimator(model).fit(cov_type="cluster", groups="original") for model in (weighted, repeated))
    assert ours.llf == pytest.approx(theirs.llf) == ours.model.loglike(ours.params)
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-5)
    np.testing.assert_allclose(ours.fit_table(), theirs.fit_table(), rtol=1e-5)
    np.testing.assert_allclose(
        *(fit.counterfactual({"EC": 2}).paths([1], "sample") for fit in (ours, theirs)), atol=1e-5
    )
    # The default errors depend neither on the weights' scale nor on pretending that copies are new markets.
    default = estimator(weighted).fit().bse
    np.testing.assert_allclose(default, estimator(tiny).fit().bse, rtol=1e-5)
    np.testing.assert_allclose(default, ours.bse, rtol=0.2)


@pytest.mark.parametrize("kind", ["market", "parametric"])
def test_the_bootstrap_keeps_the_weights(kind):
    model_class, data, game = samples.sample("events", 600)
    results = ct.NPL(model_class(data.assign(w=np.where(data["market"] % 4, 1, 30)), game, weights="w")).fit()
    assert (results.bse > 1.5 * ct.NPL(model_class(data, game)).fit().bse).all()
    np.testing.assert_allclose(results.bootstrap(60, seed=0, kind=kind, progress=False).bse, results.bse, rtol=0.3)


@pytest.mark.parametrize("w", [lambda d: d["time"], lambda d: -1, lambda d: 0, lambda d: np.nan])
def test_bad_weights(w):
    kind, data, game = samples.sample("snapshots", 10)
    with pytest.raises(ct.DataError, match="one sampling weight"):
        kind(data.assign(w=w), game, weights="w")


def test_with_few_markets_each_observations_weight_is_squared():
    game = ct.entry_exit_game(["a"], profit="1", entry="1")
    panel = (
        ct.solve(game, [0.1, -1.0]).simulate_snapshots(4, 200, seed=0).assign(w=lambda rows: 1 + rows["market"] ** 2)
    )
    results = ct.MLE(ct.SnapshotModel(panel, game, weights="w")).fit()
    states, weight = panel["a"].to_numpy().reshape(4, -1), np.repeat(1.0 + np.arange(4) ** 2, 199)

    def logs(theta):
        return np.log(ct.solve(game, theta).transition_matrix(1).to_numpy()[states[:, :-1], states[:, 1:]]).ravel()

    scores = differences(logs, results.params.to_numpy())
    bread = np.linalg.inv(scores.T @ (weight[:, None] * scores))  # the model is saturated, so this is the Hessian
    np.testing.assert_allclose(results.cov_params(), bread @ (scores.T * weight**2) @ scores @ bread, rtol=1e-3)
