import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctnpl_sm as ct
from tests import faults, samples


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
@pytest.mark.filterwarnings("ignore:These are maximum likelihood estimates")  # in one of the small samples
def test_the_fit_test_holds_its_size_and_rejects_a_wrong_game(scheme):
    tests = [ct.NPL(samples.model(scheme, 150, seed)).fit().fit_test() for seed in range(30)]
    assert stats.kstest([test.pvalue for test in tests], "uniform").pvalue > 0.01
    kind, data, game = samples.sample(scheme, 1000)
    assert ct.NPL(kind(data, game)).fit(fixed={"RN": 0}).fit_test().pvalue < 1e-6


def test_thin_cells_are_pooled():
    game, params = ct.catalog.five_firm(2)
    truth = ct.solve(game, params)
    tests = [
        ct.NPL(ct.EventModel(truth.simulate_events(400, n_events=1, seed=seed), game)).fit().fit_test()
        for seed in range(20)
    ]
    assert all(10 < test.df < 40 for test in tests)
    assert stats.kstest([test.pvalue for test in tests], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("data", "sign"), [(faults.SNAPSHOTS, 1), (faults.CHOICES, -1)])
def test_vuong_counts_nature_on_both_sides(data, sign):
    matrix = np.array([[0.9, 0.09, 0.01], [0.09, 0.82, 0.09], [0.01, 0.09, 0.9]])
    game = ct.DiscreteTimeGame(faults.GAME, 0.95, {"size": matrix})
    continuous, discrete = (
        ct.NPL(ct.SnapshotModel(data, faults.GAME)).fit(),
        ct.NPL(ct.DiscreteTimeModel(data, game)).fit(),
    )
    sizes = data["size"].to_numpy().reshape(200, 8) - 1
    terms = [fit.model.loglikeobs(fit.params).reshape(200, 7) for fit in (continuous, discrete)]
    by_market = (terms[0] - terms[1] - np.log(matrix[sizes[:, :-1], sizes[:, 1:]])).sum(axis=1)
    test = continuous.compare_vuong(discrete)
    assert test.statistic == pytest.approx(np.sqrt(200) * by_market.mean() / by_market.std())
    assert test.statistic == pytest.approx(-discrete.compare_vuong(continuous).statistic)
    assert np.sign(test.statistic) == sign
    assert discrete.aic < continuous.aic
    assert "leave nature out" in " ".join(str(discrete.summary()).split())


def test_vuong_needs_one_panel():
    fits = [ct.NPL(samples.model("snapshots", 100, seed)).fit() for seed in range(2)]
    with pytest.raises(ValueError, match="same rows"):
        fits[0].compare_vuong(fits[1])
    with pytest.raises(ValueError, match="nothing to choose"):
        fits[0].compare_vuong(fits[0])


@pytest.mark.slow
def test_one_dominant_cluster_is_warned_of_and_covered():
    covered = []
    for seed in range(60):
        kind, data, game = samples.sample("snapshots", 600, seed)
        data["region"] = np.where(data["market"] < 360, 0, 1 + data["market"] % 24)
        with pytest.warns(ct.InferenceWarning, match="25 clusters so unequal that they count as 2.7"):
            results = ct.NPL(kind(data, game)).fit(cov_type="cluster", groups="region")
        limits, truth = results.conf_int(), pd.Series(samples.DUOPOLY)
        covered.append((limits[0] < truth) & (truth < limits[1]))
    assert 0.91 < np.mean(covered) < 0.99
    assert results.t_test("RN = 0").pvalue == pytest.approx(results.pvalues["RN"])
