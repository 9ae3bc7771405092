import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.solving import fixed_point
from tests.reference import CASES, RandomGame
from tests.samples import DUOPOLY, SIZE_MATRIX, discrete_duopoly, duopoly, switching, unstable


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scale", [1, 12])
def test_a_solution_is_a_fixed_point_of_the_dense_twin(case, scale):
    twin = RandomGame(*case)
    theta = twin.params.copy()
    theta[["own", "rival", "demand"]] *= scale if case[2] == "logit" else min(scale, 3)
    equilibrium = ct.solve(twin.game, theta)
    ccp = equilibrium.ccp.to_numpy().reshape(twin.random_ccp().shape) * (1 - 1e-15)
    q = twin.generator(theta, ccp)
    np.testing.assert_allclose(twin.psi(theta, ccp), ccp, atol=1e-9)
    np.testing.assert_allclose(equilibrium.values, twin.values(theta, ccp))
    np.testing.assert_allclose(equilibrium.intensity_matrix.toarray(), q, atol=1e-12)
    np.testing.assert_allclose(equilibrium.stationary_distribution @ q, 0, atol=1e-12)
    for delta in (0.7, 300.0):
        np.testing.assert_allclose(equilibrium.transition_matrix(delta), linalg.expm(delta * q), atol=1e-11)


def test_specification_1_matches_the_paper():
    expected = [[0.8326, 0.3990, 0.1436, 0.5619], [0.8326, 0.1436, 0.3990, 0.5619]]
    (only,) = ct.find_equilibria(*ct.catalog.two_firm(1), n_starts=20, seed=0)
    np.testing.assert_allclose(switching(only).T, expected, atol=5e-5)


def test_specification_2_has_the_papers_three_equilibria():
    found = ct.find_equilibria(*ct.catalog.two_firm(2), n_starts=40, seed=0)
    found.sort(key=lambda equilibrium: switching(equilibrium)[0, 0])
    expected = [
        [0.6677, 0.1020, 0.1753, 0.7794],
        [0.9577, 0.4469, 0.0131, 0.3570],
        [0.9952, 0.8526, 0.0010, 0.0608],
    ]
    np.testing.assert_allclose([switching(equilibrium)[:, 0] for equilibrium in found], expected, atol=5e-5)
    assert [equilibrium.spectral_radius > 1 for equilibrium in found] == [False, True, False]
    for equilibrium in found:
        again = ct.solve(*ct.catalog.two_firm(2), start=equilibrium.ccp.round(2))
        pd.testing.assert_frame_equal(again.ccp, equilibrium.ccp)


def test_the_unstable_logit_equilibrium():
    np.testing.assert_allclose(switching(unstable())[:, 0], [0.8644, 0.3166, 0.0546, 0.4426], atol=5e-5)
    assert unstable().spectral_radius == pytest.approx(1.47, abs=5e-3)


@pytest.mark.parametrize(
    ("is_discrete", "rn", "radius"),
    [
        *[(False, rn, r) for rn, r in {0: 0, 1: 0.207, 2: 0.423, 3: 0.673, 5: 1.088}.items()],
        *[(True, rn, r) for rn, r in {1: 0.462, 2: 0.924, 2.2: 1.022}.items()],
    ],
)
def test_spectral_radii_of_the_five_firm_game(is_discrete, rn, radius):
    game, params = ct.catalog.five_firm(1)
    game = ct.DiscreteTimeGame(game, 0.95, {"size": SIZE_MATRIX}) if is_discrete else game
    assert ct.solve(game, {**params, "RN": rn}).spectral_radius == pytest.approx(radius, abs=6e-4)


def test_failure_to_solve_is_an_error(monkeypatch):
    monkeypatch.setattr(fixed_point, "EXACT_RESIDUAL", 0)
    monkeypatch.setattr(fixed_point, "_ADEQUATE", 0)
    monkeypatch.setattr(fixed_point, "newton", lambda *args, **kwargs: None)
    with pytest.raises(ct.ConvergenceError, match="No equilibrium"):
        ct.solve(duopoly(), DUOPOLY)


def test_a_fixed_trait_gives_a_steady_state_for_each_mix():
    game = ct.entry_exit_game(["a"], [ct.Ladder("region", [1, 2])], profit={"x": "region"}, entry={"c": "1"})
    equilibrium = ct.solve(game, [0.2, -1])
    with pytest.warns(ct.InferenceWarning, match="2 closed classes"):
        np.testing.assert_allclose(equilibrium.stationary_distribution.groupby("region").sum(), 0.5)
    mix = equilibrium.long_run_distribution(pd.DataFrame({"region": [1, 2, 2, 2], "a": 0}))
    entry, leave = equilibrium.hazards.loc[2].sum()
    assert mix[2, 1] == pytest.approx(0.75 * entry / (entry + leave))


@pytest.mark.parametrize("is_discrete", [False, True])
def test_with_nothing_else_moving_a_duration_is_one_over_the_hazard(is_discrete):
    game = ct.entry_exit_game(["a"], profit="1", entry="1", move_rate=0.7)
    equilibrium = ct.solve(ct.DiscreteTimeGame(game) if is_discrete else game, [0.2, -1])
    np.testing.assert_allclose(equilibrium.expected_durations()["a"], 1 / equilibrium.hazards.sum(axis=1))


@pytest.mark.parametrize("game", [duopoly, discrete_duopoly])
def test_durations_match_simulated_first_entries(game):
    equilibrium, start = ct.solve(game(), DUOPOLY), {"size": 1, "firm1": 0, "firm2": 1}
    if game is duopoly:
        panel = equilibrium.simulate_events(4000, horizon=100, seed=0, initial=start)
    else:
        panel = equilibrium.simulate_snapshots(4000, 100, seed=0, initial=start, record="states")
    waits = panel[panel["firm1"] == 1].groupby("market")["time"].min()
    assert equilibrium.expected_durations().loc[(1, 0, 1), "firm1"] == pytest.approx(waits.mean(), abs=4 * waits.sem())
