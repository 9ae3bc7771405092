import itertools

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.given_tables import read_ccp
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from tests.reference import CASES, RandomGame, differences


def discrete(twin):
    matrix = [[0.7, 0.3], [0.1, 0.9]]
    return ct.DiscreteTimeGame(twin.game, dict(zip(twin.players, 1 - twin.discount, strict=True)), {"d": matrix})


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("expand", [True, False])
def test_psi_and_values_match_the_dense_twin(case, expand):
    twin = RandomGame(*case)
    ccp, game = twin.random_ccp(), twin.game
    response = BestResponse.at(game, twin.params.to_numpy(), read_ccp(game, twin.table(ccp)), expand=expand)
    np.testing.assert_allclose(response.values, twin.values(twin.params, ccp).ravel())
    np.testing.assert_allclose(game.move_table(response.choices.probability), twin.table(twin.psi(twin.params, ccp)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("timing", [lambda twin: twin.game, discrete])
def test_derivatives_match_finite_differences(case, timing):
    twin = RandomGame(*case)
    game = timing(twin)
    theta, x = twin.params[game.param_names].to_numpy(), read_ccp(game, twin.table(twin.random_ccp()))
    response, rng = BestResponse.at(game, theta, x), twin.rng
    by_param = differences(lambda t: BestResponse.at(game, t, x).index, theta)
    np.testing.assert_allclose(response.psi_theta(np.eye(len(theta))), by_param, atol=1e-7)
    v, w = rng.normal(size=(2, len(x), 3))
    along = differences(lambda t: BestResponse.at(game, theta, x + v @ t).index, np.zeros(3))
    np.testing.assert_allclose(response.psi_x(v), along, atol=1e-7)
    np.testing.assert_allclose(response.psi_x_transposed(w).T @ v, w.T @ along, atol=1e-6)
    np.testing.assert_allclose(response.psi_theta_transposed(w).T, w.T @ by_param, atol=1e-6)
    np.testing.assert_allclose(response.equilibrate(v - along), v, atol=1e-6)


@pytest.mark.parametrize("errors", ["logit", "probit"])
@pytest.mark.parametrize("timing", [lambda twin: twin.game, discrete])
def test_the_jacobian_vanishes_for_one_agent_at_its_optimum_only(errors, timing):
    twin = RandomGame(4, 1, errors)
    game = timing(twin)
    equilibrium = ct.solve(game, twin.params[game.param_names])
    identity = np.eye(len(equilibrium.index))
    assert np.abs(equilibrium.response.psi_x(identity)).max() < 1e-10
    assert np.abs(BestResponse.at(game, equilibrium.theta, equilibrium.index + 1).psi_x(identity)).max() > 1e-3


def test_the_iterative_path_agrees_with_the_direct_one(iterate, backend):
    twin = RandomGame(5, 3)
    theta, x = twin.params.to_numpy(), read_ccp(twin.game, twin.table(twin.random_ccp()))
    batch = twin.rng.normal(size=(len(x), 2))

    def everything():
        response = BestResponse.at(twin.game, theta, x)
        parts = [
            response.psi_x_transposed(batch),
            response.equilibrate(batch.copy()),
            response.psi_theta(np.eye(9)),
        ]
        return response.valuation.system.is_direct, np.column_stack([response.index, *parts])

    _, direct = everything()
    iterate()
    is_direct, iterated = everything()
    assert not is_direct
    np.testing.assert_allclose(iterated, direct, atol=1e-6)


@pytest.mark.parametrize("errors", ["logit", "probit"])
def test_a_discrete_time_equilibrium_satisfies_bellmans_equation(errors):
    twin = RandomGame(6, 2, errors)
    game, nature = discrete(twin), np.array([[0.7, 0.3], [0.1, 0.9]])
    theta = twin.params[game.param_names]
    equilibrium = ct.solve(game, theta)
    values, flow = equilibrium.values.to_numpy(), twin.flow(theta)
    ccp = equilibrium.ccp.to_numpy().reshape(len(values), 2, -1)
    for k, state in enumerate(twin.states):
        # Each option: its probability, its lump sum, and the rung that it leads to.
        options = [[(1 - ccp[k, i].sum(), 0.0, state[i + 1])] for i in range(2)]
        for _, i, j, target in (move for move in twin.moves() if move[0] == k):
            options[i].append((ccp[k, i, j], twin.lump(theta, k, j), twin.states[target][i + 1]))
        for i in range(2):
            worth = np.array([option[1] for option in options[i]])
            for (own, mine), theirs in itertools.product(enumerate(options[i]), options[1 - i]):
                rungs = (mine[2], theirs[2])[:: 1 - 2 * i]
                future = nature[state[0]] @ [values[twin.states.index((d, *rungs)), i] for d in range(2)]
                worth[own] += theirs[0] * (
                    flow[twin.states.index((state[0], *rungs)), i] + (1 - twin.discount[i]) * future
                )
            chances = np.array([option[0] for option in options[i]])
            np.testing.assert_allclose(twin.choose((worth[1:] - worth[0])[None, None])[0, 0], chances[1:])
            assert values[k, i] == pytest.approx(chances @ worth + twin.shock(ccp)[k, i])


def test_a_ccp_table_is_aligned_by_its_labels_and_checked():
    twin = RandomGame(0)
    table = twin.table(twin.random_ccp())
    shuffled = table.sample(frac=1, random_state=0).iloc[:, ::-1].swaplevel()
    np.testing.assert_array_equal(read_ccp(twin.game, shuffled), read_ccp(twin.game, table))
    for bad, message in [
        (table.iloc[1:], "0 rows for state"),
        (pd.concat([table, table.iloc[:1]]), "2 rows for state"),
        (table.iloc[:, 1:], "lacks"),
        (table * 9, "more than 1"),
        (table.reset_index(drop=True), "labelled"),
    ]:
        with pytest.raises(ct.SpecificationError, match=message):
            read_ccp(twin.game, bad)


@pytest.mark.parametrize(("down", "n_sizes", "method"), [(0.0, 4, "banded"), (0.1, 6, "iterative")])
def test_strong_feedback_in_a_wide_band_is_factored_and_not_iterated(down, n_sizes, method, backend, monkeypatch):
    size = ct.Ladder("size", range(n_sizes), 0.1, down)
    game = ct.entry_exit_game(["a", "b"], [size], "outlets + outlets:log_rivals", "1", max_outlets=13)
    rng = np.random.default_rng(0)
    response = BestResponse.at(game, np.array([0.0, 0.5, -0.4, -1.5]), rng.normal(size=game.primitives.n_moves))
    wanted = rng.normal(size=(game.primitives.n_moves, 6))
    impulse = wanted - response.psi_x(wanted)
    monkeypatch.setattr("ctnpl_sm.equilibrium.operator.listed.solve_batch", None)
    assert response.valuation.system.resolvent.method == method
    np.testing.assert_allclose(response.equilibrate(impulse), wanted, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"reentry": False}, {"discount_rate": {"a": 0.05, "b": 0.1, "c": 0.2}}])
@pytest.mark.parametrize("x", [[0.0], [-1.0, 0.5, 2.0]], ids=["one market", "three markets"])
def test_the_dense_closed_loop_inverts_the_feedback(options, x):
    size = ct.Ladder("size", range(2 if len(x) > 1 else 3), 0.2, 0.1)
    markets = pd.DataFrame({"x": x})
    game = ct.entry_exit_game(
        list("abc"), [size], "I(size + x) + rivals", "1", max_outlets=2, markets=markets, **options
    )
    response = ct.solve(game, [-0.2, 0.3, -0.3, -1.0]).response
    impulses = np.random.default_rng(0).normal(size=(game.primitives.n_moves, 3))
    # The tolerance is so loose that only a direct solve would pass.
    changes = response.equilibrate(impulses.copy(), tolerance=0.1)
    np.testing.assert_allclose(changes - response.psi_x(changes), impulses, atol=1e-9)
