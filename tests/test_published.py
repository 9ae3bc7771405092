"""Numbers from other people's work: real data, other code, and the paper's population values."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import ctnpl_sm as ct
from benchmarks.cases import demand_game
from examples import bus_engines, uk_burgers, warehouse_clubs
from tests.reference import differences
from tests.samples import SIZE_MATRIX, population, switching

# From the replication logs of Blevins, "Identification and Estimation of Continuous-Time Dynamic
# Discrete Choice Games": beta, mu, the move rates and gamma; their errors; and the log likelihood.
BUS = {
    "monthly": (None, [-0.533, -8.081, 0.526], [0.052, 0.393, 0.006], -13947.5502),
    "free": ("0", [-1.257, -8.072, 0.032, 0.526], [0.285, 1.345, 0.005, 0.006], -13938.5071),
    "split": (
        "mileage >= 45",
        [-1.711, -9.643, 0.022, 0.033, 0.526],
        [0.493, 2.189, 0.004, 0.005, 0.006],
        -13937.6582,
    ),
}


@pytest.fixture(scope="module")
def buses(data_folder):
    return ct.datasets.load("buses").data


def bus_model(buses, column, start=0.1):
    by = BUS[column][0]
    return bus_engines.bus_model(buses, 1.0 if by is None else ct.Rate("lam", start, by))


@pytest.mark.slow
@pytest.mark.parametrize("column", BUS)
@pytest.mark.parametrize("start", [0.01, 1.0])
def test_bus_engines_by_npl(buses, column, start):
    results = ct.NPL(bus_model(buses, column, start)).fit()
    assert results.nobs == 15_406
    np.testing.assert_allclose(results.params, BUS[column][1], atol=1e-3)
    assert results.llf == pytest.approx(BUS[column][3], abs=1e-3)


def dense_bus_loglike(theta, counts):
    beta, mu, *rates, gamma = theta
    rate = np.where(np.arange(90) < 45, rates[0], rates[-1]) if rates else np.ones(90)
    nature = gamma * (np.eye(90, k=1) - np.diag(np.arange(90) < 89))
    replace, values = np.eye(90)[[0] * 90] - np.eye(90), np.zeros(90)
    for _ in range(12):
        ccp = special.expit(mu + values[0] - values)
        q = nature + (rate * ccp)[:, None] * replace
        turn = ccp * mu + np.euler_gamma + special.entr(ccp) + special.entr(1 - ccp)
        values = np.linalg.solve(0.05 * np.eye(90) - q, beta * np.arange(90) / 90 + rate * turn)
    return counts[counts > 0] @ np.log(linalg.expm(q)[counts > 0])


@pytest.mark.slow
@pytest.mark.parametrize("column", BUS)
def test_bus_engines_hessian_errors(buses, column):
    results = ct.MLE(bus_model(buses, column)).fit()
    theta, errors = results.params.to_numpy(), results.bse.to_numpy()
    pairs = buses.assign(before=buses.groupby("bus")["mileage"].shift()).dropna()
    counts = np.histogram2d(pairs["before"], pairs["mileage"], np.arange(91))[0]

    def score(z):
        return differences(lambda w: dense_bus_loglike(theta + errors * w, counts), z, 3e-3)

    np.testing.assert_allclose(np.diag(np.linalg.inv(-differences(score, 0 * theta, 3e-3))), 1, rtol=1e-3)
    # With a free move rate the published errors differ from both computations: see docs/replication.md.
    np.testing.assert_allclose(errors, BUS[column][2], rtol=0 if column == "monthly" else 0.08, atol=1.1e-3)


def test_bus_engines_with_monthly_decisions(buses):
    assert ct.NPL(bus_model(buses, "monthly")).fit().llf == pytest.approx(BUS["monthly"][3], abs=1e-3)


def test_warehouse_clubs_in_continuous_time(data_folder):
    results = warehouse_clubs.continuous_time(pd.read_csv(data_folder / "clubstore_county.csv"))
    np.testing.assert_allclose(results.params, [-0.12881, -0.12039, -0.19841, 0.10510, 0.11762, 8.81558], atol=1e-5)
    np.testing.assert_allclose(results.bse, [0.03141, 0.03320, 0.03538, 0.00903, 0.02520, 0.12874], atol=1e-5)
    assert (results.nobs, results.llf, results.spectral_radius) == pytest.approx((17_710, -2514.8758, 0.1997), abs=1e-4)


def test_warehouse_clubs_reject_a_common_scale_of_shocks(data_folder):
    errors = {"entry": "logit", "exit": ct.Shock("logit", ct.Rate("scale", 1.0))}
    panel = pd.read_csv(data_folder / "clubstore_county.csv")
    model = ct.SnapshotModel(panel, warehouse_clubs.club_game(errors=errors), time="year")
    results = ct.MLE(model).fit(cov_type="opg", intervals="wald")
    assert results.llf == pytest.approx(-2488.747, abs=1e-3)
    np.testing.assert_allclose(results.params[:5], [0.1789, 0.1651, 0.0732, 0.1266, 0.1284], atol=2e-4)
    assert (results.params["EC"], results.bse["EC"]) == pytest.approx((16.70, 2.72), abs=0.01)
    scale, error = results.params["scale"], results.bse["scale"]
    assert (np.log(scale), error / scale) == pytest.approx((1.108, 0.221), abs=1e-3)
    last = panel[panel["year"] == 2021]
    for change, percent in ((lambda p: {"EC": 0.9 * p["EC"]}, 36.04), (lambda p: {"EC": p["EC"] - 0.5}, 7.99)):
        paths = results.counterfactual(change).paths([10], last)
        assert paths.loc[("active firms", 10), "percent"] == pytest.approx(percent, abs=0.01)


@pytest.mark.parametrize(
    ("estimator", "published"),
    [
        (ct.NPL, [-0.1346, -0.1286, -0.1967, 0.1055, 0.1385, 8.8616]),
        (ct.MLE, [-0.1364, -0.1299, -0.1971, 0.1056, 0.1368, 8.8555]),
    ],
)
def test_warehouse_clubs_match_dearing_and_blevins_in_discrete_time(data_folder, estimator, published):
    """Their NPL estimates, and their efficient pseudo likelihood ones, which converge to maximum likelihood.

    Both are for the observed sample, in application/clubstore.log of github.com/jrblevin/epl-replication at e41f5f1.
    """
    clubs = ct.datasets.load("clubs")
    results = estimator(warehouse_clubs.discrete_model(clubs.data, clubs.size_transitions)).fit()
    assert results.nobs == 19_320
    np.testing.assert_allclose(results.params, published, atol=5e-5, rtol=0)


def test_the_demand_game_matches_ctcomps_equilibrium(data_folder):
    equilibrium = ct.solve(demand_game(), {"EC": -2, "RN": -0.5, "D": 2, "lam": 1, "gamma": 0.3})
    expected = pd.read_csv(data_folder / "demand_game_ccp.csv", index_col=list(range(6)))
    np.testing.assert_allclose(switching(equilibrium), expected.loc[equilibrium.ccp.index], atol=1e-10)


def test_the_demand_games_maximum_likelihood(data_folder):
    results = ct.MLE(ct.SnapshotModel(pd.read_csv(data_folder / "demand_game_sample.csv"), demand_game())).fit()
    order = ["EC", "RN", "D", "lam", "gamma"]
    np.testing.assert_allclose(results.params[order], [-2.47082, -0.48843, 1.96280, 1.14469, 0.28117], atol=1e-5)
    np.testing.assert_allclose(results.bse[order], [0.2498, 0.0305, 0.0990, 0.0892, 0.0087], atol=3e-4)
    assert results.llf == pytest.approx(-7760.2435, abs=1e-4)


@pytest.mark.parametrize(
    ("experiment", "reverse", "expected"),
    [(2, False, [-0.915, 0.414, 2.273, 0.244]), (1, True, [-5.115, 1.488, -1.219, -1.896])],
)
def test_the_wrong_timing_in_the_population(experiment, reverse, expected):
    game, params = ct.catalog.five_firm(experiment)
    discrete = ct.DiscreteTimeGame(game, 0.95, {"size": SIZE_MATRIX})
    if reverse:
        model = population(ct.SnapshotModel, ct.solve(discrete, params), game)
    else:
        model = population(ct.DiscreteTimeModel, ct.solve(game, params), discrete)
    np.testing.assert_allclose(ct.NPL(model).fit().params[["FC1", "RS", "EC", "RN"]], expected, atol=6e-4)


@pytest.mark.parametrize(("experiment", "expected"), [(1, 3.894), (2, 2.956), (3, 2.194), (5, 3.197), (6, 3.674)])
def test_the_subsidy(experiment, expected):
    game, params = ct.catalog.five_firm(experiment)
    truth = ct.solve(game, params)
    results = ct.NPL(population(ct.EventModel, truth, game)).fit(truth)
    change = results.counterfactual(lambda p: p.filter(like="FC") + 0.2 * p["EC"])
    assert change.steady_state.loc["active firms", "after"] == pytest.approx(expected, abs=6e-4)


@pytest.fixture(scope="module")
def burgers(data_folder):
    return pd.read_csv(data_folder / "uk_burgers.csv")


@pytest.mark.slow
def test_uk_burgers(burgers):
    model = uk_burgers.burger_model(burgers)
    npl, mle = ct.NPL(model).fit(), ct.MLE(model).fit()
    expected = [
        [-0.33112, -0.44520, -0.02447, -0.01559, 0.04224, 0.10031, 0.16030, 0.00924, 0.03814, 0.00964, 0.03461],
        [-0.32036, -0.42869, -0.04127, -0.01471, 0.04043, 0.11097, 0.14934, 0.01018, 0.03789, 0.00085, 0.04062],
    ]
    np.testing.assert_allclose([npl.params, mle.params], expected, atol=2e-5)
    errors = [0.0488, 0.0651, 0.0563, 0.0060, 0.0114, 0.0439, 0.0427, 0.0042, 0.0266, 0.0505, 0.0542]
    np.testing.assert_allclose(mle.bse, errors, atol=6e-5)
    assert (npl.llf, mle.llf) == pytest.approx((-954.2267, -954.1056), abs=1e-4)


def test_uk_burgers_in_eight_bins_with_a_cap_of_30(burgers):
    panel = burgers.assign(pop=burgers.groupby(pd.qcut(burgers["pop"], 8, labels=False))["pop"].transform("mean"))
    profit = dict(list(uk_burgers.PROFIT.items())[:7])
    game = ct.entry_exit_game(
        ["mcd", "bk"], [ct.Ladder("pop", sorted(set(panel["pop"])))], profit, max_outlets=30, reversible=False
    )
    results = ct.NPL(ct.SnapshotModel(panel, game, "district", "year")).fit()
    assert results.converged
    np.testing.assert_allclose(results.model.score(results.params) * results.bse, 0, atol=1e-4)
    np.testing.assert_allclose(results.ccp, results.model.ccp, atol=1e-7)
