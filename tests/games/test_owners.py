"""Firms that give weight to one another's values."""

import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.equilibrium import BestResponse
from tests.reference import RandomGame, differences

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")

TRUTH = {"base": 0.2, "size": 0.4, "RN": 0.6, "EC": 2.5}
PROFIT = {"base": "outlets", "size": "outlets * size", "RN": "-outlets * log_rivals", -0.1: "outlets ** 2"}
MERGER = {"a": "ab", "b": "ab"}


def chains(**options):
    size = ct.Ladder("size", [0, 1], up=0.2, down=0.2)
    return ct.entry_exit_game(list("abc"), [size], PROFIT, {"EC": "-1"}, max_outlets=2, **options)


def stakes(weight):
    return pd.DataFrame([[1, weight], [weight, 1]], list("ab"), list("ab"))


@pytest.fixture(scope="module")
def results():
    game = chains()
    return ct.NPL(ct.SnapshotModel(ct.solve(game, TRUTH).simulate_snapshots(400, 5, seed=0), game)).fit()


@pytest.mark.parametrize(
    ("owners", "expected"),
    [
        (None, [0.62676, 0.62676, 4.54244, 4.54244]),
        (stakes(0.0), [0.62676, 0.62676, 4.54244, 4.54244]),
        (stakes(0.3), [0.59766, 0.64056, 4.69468, 4.63432]),
        (stakes(1.0), [0.50423, 0.70086, 4.80480, 5.04780]),
        (MERGER, [0.50423, 0.70086, 4.80480, 5.04780]),
        ({"b": "a"}, [0.50423, 0.70086, 4.80480, 5.04780]),
    ],
)
def test_outlets_and_values_under_each_ownership(owners, expected):
    equilibrium = ct.solve(chains(owners=owners), TRUTH)
    outlets = equilibrium.stationary_distribution.to_numpy() @ equilibrium.game.states[["a", "c"]]
    np.testing.assert_allclose([*outlets, *equilibrium.values.loc[0, 0, 0, 0][["a", "c"]]], expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_best_responses_weigh_the_dense_values(seed):
    twin = RandomGame(seed, n_players=2 + seed % 2)
    weights = twin.rng.uniform(0, 1, (len(twin.players),) * 2)
    np.fill_diagonal(weights, 1)
    game = ct.games.with_owners(twin.game, pd.DataFrame(weights, twin.players, twin.players))
    ccp = twin.random_ccp()
    objective = twin.values(twin.params, ccp) @ weights.T
    index = np.full(ccp.shape, -np.inf)
    for k, i, j, target in twin.moves():
        index[k, i, j] = twin.lump(twin.params, k, j) + objective[target, i] - objective[k, i]
    response = ct.best_response(game, twin.params, twin.table(ccp))
    np.testing.assert_allclose(response.ccp, twin.table(twin.choose(index)), atol=1e-10)


def research():
    return ct.Game(
        ct.state_space(a=range(3), b=range(3)),
        ["a", "b"],
        {"own": "mine", "rival": "mine * (a + b)", "extra": "mine * (player == 'a')"},
        [
            ct.Effort("climb", lambda s, p: {p: s[p] + 1}, cost=2.0),
            ct.Action("fall", lambda s, p: {p: s[p] - 1}, {"F": "player == 'b'"}, chance=ct.Chance("p", 0.5)),
        ],
        features=lambda s, p: {"mine": s[p]},
        owners=stakes(0.6),
    )


GAMES = {
    "own terms": lambda: ct.entry_exit_game(list("abc"), profit="0 + C(player) + rivals", entry="1", owners=MERGER),
    "for good": lambda: chains(owners=MERGER, reentry=False, move_rate=ct.Rate("lam", 1.0)),
    "fringe": lambda: ct.entry_exit_game(list("ab"), profit="C(player) + rivals", fringe={"n": 2}, owners=MERGER),
    "markets": lambda: ct.entry_exit_game(
        list("abc"), profit="0 + C(player) + x:rivals", markets=pd.DataFrame({"x": np.arange(60) / 60}), owners=MERGER
    ),
    "calendar": lambda: ct.entry_exit_game(
        list("ab"),
        profit="t + rivals",
        calendar=ct.Calendar(pd.DataFrame({"time": [0, 2], "t": [0, 1]})),
        owners=MERGER,
    ),
    "efforts and chances": research,
}


@pytest.mark.parametrize("name", GAMES)
def test_the_operators_derivatives_allow_for_the_stakes(name):
    game = GAMES[name]()
    p = game.primitives
    rng = np.random.default_rng(0)
    params = p.default_params + rng.uniform(0.1, 0.3, p.n_params)
    index = rng.uniform(0.2, 1, p.n_moves)
    directions = rng.normal(size=(p.n_moves, 2))
    response = BestResponse.at(game, params, index)

    def psi(params, index):
        return BestResponse.at(game, params, index, expand=False).index

    np.testing.assert_allclose(response.index, psi(params, index), atol=1e-9)
    by_param = differences(lambda x: psi(x, index), params)
    np.testing.assert_allclose(response.psi_theta(np.eye(p.n_params)), by_param, atol=1e-6)
    by_index = differences(lambda step: psi(params, index + directions @ step), np.zeros(2))
    np.testing.assert_allclose(response.psi_x(directions), by_index, atol=1e-6)
    total = response.equilibrate(directions.copy())
    np.testing.assert_allclose(total - response.psi_x(total), directions, atol=1e-7)


def test_a_merger_is_the_game_with_those_owners(results):
    merger = results.counterfactual(owners=MERGER)
    np.testing.assert_allclose(merger.after.ccp, ct.solve(chains(owners=MERGER), results.params).ccp, atol=1e-8)
    assert "Owners: ab owns a and b." in str(merger.summary())
    assert not merger.depends_on_normalization

    values = merger.values()
    assert list(values.index) == ["a", "b", "c", "ab", "all firms"]
    levels = values[["before", "after"]]
    np.testing.assert_allclose(levels.loc["ab"], levels.loc["a"] + levels.loc["b"])
    assert values.loc["ab", "se"] > 0


def test_a_partial_stake_is_reported_as_a_weighted_sum(results):
    values = results.counterfactual(owners=stakes(0.3)).values()["after"]
    assert values["a + 0.3 b"] == pytest.approx(values["a"] + 0.3 * values["b"])


def test_a_dated_merger_acts_only_while_it_lasts(results):
    merger = results.counterfactual(owners=MERGER, start=2, until=300, known="never")
    during = results.counterfactual(owners=MERGER).after.ccp
    for date, expected in ((1, results.equilibrium.ccp), (100, during), (301, results.equilibrium.ccp)):
        np.testing.assert_allclose(merger.after.at(date).ccp, expected, atol=1e-7)


def test_firms_that_are_not_named_keep_their_owners():
    game = chains(owners=MERGER)
    fit = ct.NPL(ct.SnapshotModel(ct.solve(game, TRUTH).simulate_snapshots(1000, 5, seed=1), game)).fit()
    assert ((fit.params - pd.Series(TRUTH)) / fit.bse).abs().max() < 3
    stream = io.BytesIO()
    fit.save(stream)
    loaded = ct.load(io.BytesIO(stream.getvalue()))
    assert "ab owns a and b" in str(loaded.summary())

    joined = loaded.counterfactual(owners={"c": "ab"})
    assert joined.notes == ["Owners: ab owns a and b and c."]
    assert list(joined.values().index[3:]) == ["ab", "ab (a + b)", "all firms"]
    split = loaded.counterfactual(owners={"b": "b"})
    np.testing.assert_allclose(split.after.ccp, ct.solve(chains(), fit.params).ccp, atol=1e-8)


@pytest.mark.parametrize(
    ("owners", "message"),
    [
        ({"d": "x"}, "names 'd', but the named firms"),
        (["a", "b"], "must map each of some firms"),
        ({"a": None}, "must map each of some firms"),
        ({"a": "b", "b": "x"}, "ultimate owner"),
        (stakes(-0.1), "'a' gives 'b' the weight -0.1"),
        (stakes("some"), "the weight some"),
        (stakes(0.5) - np.eye(2), "'a' gives 'a' the weight 0"),
    ],
)
def test_bad_owners_are_refused(owners, message):
    with pytest.raises(ct.SpecificationError, match=message):
        chains(owners=owners)


def test_games_that_cannot_have_owners_say_so():
    with pytest.raises(ct.SpecificationError, match="Discrete time takes no owners="):
        ct.DiscreteTimeGame(chains(owners=MERGER))
    with pytest.raises(ct.SpecificationError, match="owners= is not available"):
        chains(owners=MERGER, approximate=True)
    with pytest.raises(ct.SpecificationError, match="needs named firms"):
        ct.games.with_owners(ct.anonymous_entry_game({"n": 2}, profit="1"), {"n": "x"})
