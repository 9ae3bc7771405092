"""Simulations of a whole map, against the exact chain of a ring of three markets."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import ctnpl_sm as ct
from tests.networks.maps import events, game_on, ring_edges, ring_generator, ring_mean
from tests.reference import differences

N = 150
EMPTY = pd.DataFrame({"market": range(N), "time": 4.0, "a": 0, "b": 0})


def fit_on_rings(weights=(1.0, 1.0)):
    game = game_on(ring_edges(N, 3, weights))
    return ct.NPL(ct.EventModel(events(game, N), game)).fit()


@pytest.fixture(scope="module")
def results():
    return fit_on_rings()


def subsidy(params):
    return {"FC": params["FC"] + 0.3}


def subsidised(params):
    return dict(params) | subsidy(params)


@pytest.mark.parametrize(
    "weights",
    [
        (1.0, 1.0),
        pytest.param((1.0, 0.5), marks=pytest.mark.slow),
        pytest.param((1.0, 0.5**0.5), marks=pytest.mark.slow),
    ],
)
def test_a_policy_agrees_with_the_exact_chain_of_the_ring(weights):
    fit = fit_on_rings(weights)
    policy = fit.counterfactual(subsidy)
    row = policy.paths([3], EMPTY).loc["a", 3]
    before, after = (ring_mean(params, 3, weights) for params in (fit.params, subsidised(fit.params)))
    assert row["before"] == pytest.approx(before, abs=0.012)
    assert abs(row["change"] - (after - before)) < 3 * row["monte_carlo_se"] < 0.1 * row["change"]
    policy.n_paths = 2
    assert ("interpolated" in str(policy.summary())) == (weights[1] not in (1.0, 0.5))


@pytest.mark.slow
def test_the_errors_are_those_of_the_exact_chain(results):
    def levels(vector):
        params = pd.Series(vector, results.params.index)
        before, after = ring_mean(params, 3), ring_mean(subsidised(params), 3)
        return np.array([before, after - before])

    slopes = differences(levels, results.params.to_numpy())
    expected = np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))
    policy = results.counterfactual(subsidy)
    policy.n_paths = 4000
    np.testing.assert_allclose(policy.paths([3], EMPTY).loc[("a", 3), ["se_before", "se"]], expected, rtol=0.1)


@pytest.mark.slow
def test_counts_and_present_values_agree_with_the_exact_chain(results):
    generator, outlets = ring_generator(results.params)
    level = outlets[:, :, 0].mean(axis=1)
    opening = (generator * np.maximum(level - level[:, None], 0)).sum(axis=1)
    policy = results.counterfactual(subsidy, statistics={"openings": ct.Count("entry", when="player == 'a'")})

    total = integrate.quad(lambda time: linalg.expm(time * generator)[0] @ opening, 0, 3)[0]
    assert policy.paths([1, 3], EMPTY).loc[("openings", 3), "before"] == pytest.approx(total, rel=0.03)
    value = linalg.solve(0.3 * np.eye(64) - generator, level)[0]
    policy.n_paths = 300
    assert policy.discounted({"a": "a"}, EMPTY, 0.3).loc["a", "before"] == pytest.approx(value, rel=0.03)


def test_predictions_and_simulated_panels_move_the_whole_map():
    game = game_on(ring_edges(N, 3))  # With these values, the effects of the two firms' outlets nearby do not cancel.
    results = ct.NPL(ct.EventModel(events(game, N), game)).fit(fixed={"own": 0.8, "other": 0.3})
    expected = ring_mean(results.params, 3)
    predicted = results.predict(EMPTY, horizon=3)
    assert predicted["a"].mean() == pytest.approx(expected, abs=0.012)
    assert predicted.attrs["monte_carlo_se"]["a"] == pytest.approx(predicted["a"].std(), rel=0.25)

    many = ct.solve(game_on(ring_edges(3000, 3)), results.params)
    panel = many.simulate_snapshots(3000, 2, delta=3, seed=0, initial={"a": 0, "b": 0})
    assert list(panel) == ["market", "time", "a", "b"]
    assert panel.query("time == 3")["a"].mean() == pytest.approx(expected, abs=0.035)


@pytest.mark.slow
def test_the_feedback_is_all_that_moves_a_market_which_a_ban_leaves_alone():
    game = game_on(ring_edges(N, 3), markets=pd.DataFrame({"banned": np.arange(N) % 3 == 0}))
    fit = ct.NPL(ct.EventModel(events(game, N), game)).fit(fixed={"own": 0.8})
    spread, cut_off = (
        fit.counterfactual(forbid={"entry": "banned == 1"}, feedback=feedback).paths([4], EMPTY, by="banned")
        for feedback in (True, False)
    )
    assert spread.loc[(0, "a", 4), "upper"] < 0
    assert cut_off.loc[(0, "a", 4), "change"] == 0
    assert cut_off.loc[(1, "a", 4), "after"] == 0


@pytest.mark.parametrize("feedback", [True, False])
def test_both_kinds_of_kernel_simulate_the_same_map(monkeypatch, feedback):
    pytest.importorskip("numba")
    game = game_on(ring_edges(60, 3, (1.0, 0.5**0.5)))
    fit = ct.NPL(ct.EventModel(events(game, 60), game)).fit(fixed={"RN": -0.5, "other": -0.3, "own": 0.5})
    tables = []
    for setting in "01":
        monkeypatch.setenv("CTNPL_NO_NUMBA", setting)
        policy = fit.counterfactual(subsidy, statistics={"a": "a", "in": ct.Count("entry")}, feedback=feedback)
        policy.n_paths = 12
        tables.append(policy.paths([1, 2]))
    assert (tables[0]["change"] != 0).all()
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_what_needs_one_markets_chain_is_refused(results):
    policy = results.counterfactual(subsidy)
    with pytest.raises(ct.SpecificationError, match="whole map is simulated"):
        _ = policy.steady_state
    with pytest.raises(ct.SpecificationError, match="leaves out how a change spreads"):
        policy.values()
    with pytest.raises(ct.SpecificationError, match="Use which='mean'"):
        results.predict(which="prob")
    with pytest.raises(ct.DataError, match="neighbour 0, which is not among the starting rows"):
        results.predict(EMPTY[1:])
    with pytest.raises(ct.SpecificationError, match="fitted game's markets and Network"):
        results.counterfactual(game=game_on(ring_edges(N)))
    plain = ct.entry_exit_game(["a", "b"], profit={"FC": "1"}, entry={"EC": "-1"})
    with pytest.raises(ct.SpecificationError, match="must have a network="):
        results.counterfactual(game=plain)
    with pytest.raises(ValueError, match="needs network="):
        ct.NPL(ct.EventModel(events(plain, 50, params=[0, 1]), plain)).fit().counterfactual({}, feedback=False)


@pytest.mark.slow
def test_a_merger_its_sensitivity_and_the_pictures_work_on_a_map(results):
    merger = results.counterfactual(owners={"a": "ab", "b": "ab"}, start=1)
    table = merger.sensitivity("active firms", time=5, move_rate=[2.0], progress=False).table
    assert (table["change"] < 0).all()
    pytest.importorskip("matplotlib")
    assert ct.plots.counterfactual(merger, observed=True).get_ylabel() == "active firms"
    assert len(ct.plots.structure(results, n=3).lines) > 0
