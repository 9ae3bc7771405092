"""Forbidden moves, against a prohibitive cost and against a dense solution of the smaller game."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import ctnpl_sm as ct
from tests.results.counterfactuals import fits

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")
COLUMNS = ["after", "se"]


def test_a_ban_solves_the_bellman_equations_without_its_moves():
    results = fits.fit("plain")
    theta = results.params
    states = [(size, a, b) for size in (1, 2, 3) for a in (0, 1) for b in (0, 1)]
    size, *active = np.array(states).T
    switched = [np.arange(12) ^ 2, np.arange(12) ^ 1]
    is_allowed = [(active[0] == 1) | (size == 3), np.ones(12, bool)]
    nature = 0.2 * (np.eye(12, k=4) + np.eye(12, k=-4))

    def generator(chances):
        rates = nature + sum(chance[:, None] * np.eye(12)[to] for chance, to in zip(chances, switched, strict=True))
        return rates - np.diag(rates.sum(axis=1))

    chances = np.zeros((2, 12))
    for _ in range(300):
        for i in (0, 1):
            flow = active[i] * (theta["FC"] + theta["RS"] * size + theta["RN"] * active[1 - i])
            lump = -theta["EC"] * (1 - active[i])
            at_turn = chances[i] * lump + special.entr(chances[i]) + special.entr(1 - chances[i])
            values = np.linalg.solve(0.05 * np.eye(12) - generator(chances), flow + at_turn)
            chances[i] = is_allowed[i] * special.expit(lump + values[switched[i]] - values)
    expected = linalg.expm(4 * generator(chances))[states.index((2, 0, 1))] @ np.column_stack(active)

    ban = results.counterfactual(forbid={"entry": "(player == 'a') & (size < 3)"})
    found = ban.paths([4], {"size": 2, "a": 0, "b": 1}).loc[["a", "b"], "after"]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert "Forbidden: entry where (player == 'a') & (size < 3)." in str(ban)


@pytest.mark.parametrize("feature", [feature for feature in fits.LISTED if feature != "calendar"])
def test_a_ban_is_a_prohibitive_cost(feature):
    results, condition = fits.fit(feature), "(rivals > 0) & (size < 3)"
    ban = results.counterfactual(forbid={"entry": condition})
    costly = results.counterfactual(game=fits.game(feature, barred=condition))
    np.testing.assert_allclose(fits.changes(ban)[COLUMNS], fits.changes(costly)[COLUMNS], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(ban.values()[COLUMNS], costly.values()[COLUMNS], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["plain", "covariates", "hidden", "anonymous", "calendar"])
def test_a_dated_ban_is_a_dated_prohibitive_cost(feature):
    results, shift = fits.fit(feature), 6 * (feature == "calendar")
    dates = {"known": 1 + shift, "start": 2 + shift, "until": 4 + shift}
    ban = fits.changes(results.counterfactual(forbid="entry", **dates), [1, 2, 3, 6])
    costly = fits.changes(results.counterfactual({"EC": 40.0}, **dates), [1, 2, 3, 6])
    np.testing.assert_allclose(ban[COLUMNS], costly[COLUMNS], atol=2e-4)
    firms = ban.loc["active firms", "change"].to_numpy()
    assert abs(firms[0]) < 1e-4 < firms[1]  # Firms hurry to enter once they know.
    assert firms[2] < 0


@pytest.mark.slow
@pytest.mark.parametrize("condition", [True, "size < 3", "player == 'a'"])
def test_an_unlisted_game_has_the_ban_of_the_listed_one(condition):
    listed, simulated = (fits.fit(x).counterfactual(forbid={"entry": condition}) for x in ("plain", "unlisted"))
    exact, found = fits.changes(listed), fits.changes(simulated)
    assert ((found["change"] - exact["change"]).abs() <= 4 * found["monte_carlo_se"] + 1e-9).all()
    np.testing.assert_allclose(simulated.values()["change"], listed.values()["change"], atol=0.02)


@pytest.mark.parametrize("dates", [{}, {"start": 0}])
def test_a_ban_may_leave_nothing_to_choose(dates):
    results = fits.fit("plain")
    frozen = results.counterfactual(forbid=["entry", "exit"], **dates)
    last = fits.panel("plain").groupby("market").last()
    np.testing.assert_allclose(fits.changes(frozen).loc["a", "after"], last["a"].mean())


@pytest.mark.parametrize("feature", ["plain", "outlets", pytest.param("unlisted", marks=pytest.mark.slow)])
@pytest.mark.parametrize("condition", ["player == 'a'", True])
def test_a_firm_that_may_never_move_again_is_still_counted(feature, condition):
    ban = fits.fit(feature).counterfactual(forbid=dict.fromkeys(["entry", "exit"], condition))
    after = fits.changes(ban)["after"]
    total = after["all outlets" if feature == "outlets" else "active firms"]
    np.testing.assert_allclose(total, after["a"] + after["b"])
    assert after["a"].to_numpy() == pytest.approx(fits.panel(feature).query("time == 6")["a"].mean(), abs=0.01)


def test_repeated_entries_are_forbidden_too():
    game = ct.DiscreteTimeGame(fits.game("outlets"), 0.95, {"size": np.full((3, 3), 1 / 3)}, max_repeats=2)
    data = ct.solve(game, pd.Series(fits.TRUTH)[game.param_names]).simulate_snapshots(300, 5, seed=0)
    ban = ct.NPL(ct.DiscreteTimeModel(data, game)).fit().counterfactual(forbid="entry")
    assert ban.before.ccp[("a", "entry x2")].max() > 0 == ban.after.ccp[("a", "entry x2")].max()


def test_a_function_and_a_saved_fit_give_the_same_ban(tmp_path):
    results = fits.fit("covariates")
    expected = results.counterfactual(forbid={"entry": "(x < 0) & (player == 'b')"}).steady_state
    by_function = results.counterfactual(forbid={"entry": lambda s, player: (s.x < 0) & (player == "b")})
    pd.testing.assert_frame_equal(by_function.steady_state, expected)
    results.save(tmp_path / "fit.npz")
    loaded = ct.load(tmp_path / "fit.npz").counterfactual(forbid={"entry": "(x < 0) & (player == 'b')"})
    pd.testing.assert_frame_equal(loaded.steady_state, expected)


@pytest.mark.parametrize(
    ("forbid", "message"),
    [
        ("enter", "actions are 'entry', 'exit'"),
        ({"entry": "population < 3"}, "'size', 'a', 'b', 'player', 'outlets', 'rivals'"),
        ({"entry": "(player == 'c') | (size < 2)"}, "'a', 'b'"),
        ({"entry": "player.isin(['a', 'c'])"}, "compared with 'c'"),
        ({"entry": "market == 3"}, "a column that marks those markets"),
        ({"entry": "size"}, "True or False"),
        ({"exit": "outlets == 0"}, "forbids nothing"),
        ({}, "must be an action's name"),
        (3, "must be an action's name"),
    ],
)
def test_a_bad_ban_is_refused_with_the_valid_names(forbid, message):
    with pytest.raises(ct.SpecificationError, match=message):
        fits.fit("plain").counterfactual(forbid=forbid)
