"""The operator on many markets at once, against each market's own small game."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.operator.policy import BestResponse

MARKETS = pd.DataFrame({"x": np.linspace(-1, 1, 70)}).rename_axis("market")
SIZE = ct.Ladder("size", range(3), up=0.2, down=ct.Rate("down", 0.1))
MANY = {f"p{n}": f"np.cos({n + 1} * (x + size + rivals))" for n in range(17)}
OWN = {
    f"{name}{n}": f"(player == '{name}') * ({code})" for name in "abc" for n, code in enumerate(["1", "x", "rivals"])
}
GAMES = {
    "many terms": lambda: ct.entry_exit_game(
        list("ab"), [SIZE], MANY | {0.3: "x"}, {"EC": "-1"}, {0.5: "1"}, markets=MARKETS
    ),
    "own terms": lambda: ct.entry_exit_game(list("abc"), [SIZE], OWN, {"EC": "-1"}, markets=MARKETS),
    "chains": lambda: ct.entry_exit_game(
        list("ab"), [SIZE], "outlets + x + rivals", "1", max_outlets=2, markets=MARKETS
    ),
    "for good": lambda: ct.anonymous_entry_game({"n": 4}, [SIZE], "x + rivals", "1", reentry=False, markets=MARKETS),
}


@pytest.mark.parametrize("name", GAMES)
def test_a_market_among_many_responds_as_it_does_alone(name, backend):
    game, rng = GAMES[name](), np.random.default_rng(0)
    p = game.primitives
    params = p.default_params + rng.normal(0, 0.1, p.n_params) * (np.arange(p.n_params) < p.n_linear)
    index = ct.solve(game, params).index + rng.normal(0, 0.05, p.n_moves)
    whole = BestResponse.at(game, params, index)
    slopes = whole.psi_theta(np.eye(p.n_params))
    path = whole.equilibrate(slopes.copy())
    for block in np.array([[0], [33], [69]]):
        moves = p.moves_of(block)
        alone = BestResponse.at(game.of(game.compiled.take_blocks(block)), params, index[moves])
        own, feedback = alone.psi_theta(np.eye(p.n_params)), alone.psi_x(np.eye(len(moves)))
        np.testing.assert_allclose(whole.index[moves], alone.index, atol=1e-10)
        np.testing.assert_allclose(slopes[moves], own, atol=1e-9)
        np.testing.assert_allclose(path[moves], np.linalg.solve(np.eye(len(moves)) - feedback, own), atol=1e-7)


def test_responses_that_do_not_die_out_are_solved_for():
    game = ct.entry_exit_game(list("ab"), [SIZE], "x + rivals", "1", markets=MARKETS)
    response = BestResponse.at(game, np.array([4.0, 0.1, -8.0, -1.0, 0.1]), np.zeros(game.primitives.n_moves))
    impulse = np.random.default_rng(0).normal(size=(game.primitives.n_moves, 2))
    total = response.equilibrate(impulse.copy())
    assert response.interaction() > 1
    np.testing.assert_allclose(total - response.psi_x(total), impulse, atol=1e-8)


def test_a_gradient_that_touches_few_moves_is_carried_back_like_any_other(monkeypatch):
    monkeypatch.setattr("ctnpl_sm.equilibrium.operator.policy._LONG_COLUMN", 0)
    response = ct.solve(*ct.catalog.five_firm(2)).response
    slopes, batch = response.psi_theta(np.eye(8)), np.zeros((800, 1))
    batch[[3, 500, 799], 0] = 1.0, -2.0, 0.5
    np.testing.assert_allclose(response.psi_theta_transposed(batch), slopes.T @ batch)


def test_many_markets_side_by_side_have_the_means_of_a_dense_exponential(backend):
    rng = np.random.default_rng(0)
    markets = pd.DataFrame({"x": rng.normal(size=260)})
    game = ct.entry_exit_game(["a", "b"], profit="x + rivals", entry="1", markets=markets)
    equilibrium = ct.solve(game, [0.1, 0.5, -0.6, -1.5])
    initial = rng.random((260, 4)) * (rng.random((260, 1)) < 0.9)  # Some markets have no weight.
    values, times = rng.normal(size=(1040, 2)), np.array([0, 0.5, 7])
    blocks = equilibrium.generator.toarray().reshape(260, 4, 260, 4)[range(260), :, range(260)]
    expected = [np.einsum("mi,mij->mj", initial, linalg.expm(time * blocks)).ravel() @ values for time in times]
    np.testing.assert_allclose(equilibrium.means_over_time(initial.ravel(), values, times), expected)
