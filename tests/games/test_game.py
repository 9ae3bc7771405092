import pickle

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.samples import DUOPOLY, duopoly


def machine(**changes):
    return ct.Game(
        **{
            "states": ct.state_space(x=range(4)),
            "players": ["p"],
            "flow": {"a": "x"},
            "actions": [ct.Action("reset", lambda s, player: {"x": 0}, {"b": "1"})],
            "nature": [ct.Jump(lambda s: {"x": s.x + 1}, 0.5)],
        }
        | changes
    )


def test_formulas_and_mappings_describe_the_same_game():
    game = duopoly(profit="0 + C(player) + size + log_rivals", entry="1")
    assert game.param_names == [
        "profit.C(player)[firm1]",
        "profit.C(player)[firm2]",
        "profit.size",
        "profit.log_rivals",
        "entry.Intercept",
    ]
    pd.testing.assert_frame_equal(ct.solve(game, [-0.5, -0.3, 1, -2.5, -1]).ccp, ct.solve(duopoly(), DUOPOLY).ccp)


def test_booleans_count_as_numbers():
    plain = ct.solve(machine(flow={"a": "np.array([0, 0, -1, -2])[x]"}), [1, -1]).ccp
    pd.testing.assert_frame_equal(ct.solve(machine(flow={"a": "-((x > 1) + (x > 2))"}), [1, -1]).ccp, plain)
    pd.testing.assert_frame_equal(ct.solve(machine(flow={"a": "-(x > 1) - (x > 2)"}), [1, -1]).ccp, plain)


def test_boolean_states_stay_boolean():
    def game(levels, to, flow):
        return ct.Game(ct.state_space(on=levels), ["p"], {"a": flow}, [ct.Action("flip", to, {"b": "1"})])

    logical = ct.solve(game([False, True], lambda s, player: {"on": ~s.on}, "~on * (1 + on)"), [1, -1])
    np.testing.assert_allclose(
        logical.ccp, ct.solve(game([0, 1], lambda s, p: {"on": 1 - s.on}, "1 - on"), [1, -1]).ccp
    )
    panel = logical.simulate_snapshots(50, 3, seed=0)
    assert panel["on"].dtype == bool
    assert ct.SnapshotModel(panel.astype(int), logical.game).nobs == 100


def test_one_name_is_one_parameter():
    rate = ct.Rate("g", 0.3)
    game = machine(
        actions=[ct.Action("reset", lambda s, player: {"x": 0}, {"a": "2"})],
        nature=[ct.Jump(lambda s: {"x": s.x + 1}, rate), ct.Jump(lambda s: {"x": s.x - 1}, rate)],
        move_rate=ct.Rate("lam", 1.0, by="x >= 2"),
    )
    assert game.param_names == ["a", "lam[False]", "lam[True]", "g"]
    assert duopoly(move_rate=ct.Rate("lam", 1.0, by="player")).param_names[-2:] == [
        "lam[firm1]",
        "lam[firm2]",
    ]


def test_moves_off_the_table_or_outside_when_are_unavailable():
    grow = ct.Action("grow", lambda s, player: {"x": s.x + 1}, "1", when=lambda s, player: s.x != 1)
    ccp = ct.solve(machine(actions=[grow]), {"a": 0.1, "grow.Intercept": 0}).ccp
    assert (ccp["p", "grow"] > 0).tolist() == [True, False, True, False]


def test_a_payoff_is_evaluated_only_where_it_applies():
    shrink = ct.Action("shrink", lambda s, player: {"x": s.x - 1}, {"b": "np.log(x)"})
    assert np.isfinite(ct.solve(machine(actions=[shrink]), [1, 1]).values).all().all()


def test_string_and_fractional_levels():
    game = ct.entry_exit_game(
        ["a"],
        [ct.Ladder("phase", ["low", "mid", "high"], 0.2, 0.1), ct.Ladder("price", np.arange(3) * 0.1, 0.3)],
        profit="C(phase) + price",
    )
    assert game.param_names[1:3] == ["profit.C(phase)[T.mid]", "profit.C(phase)[T.high]"]
    q = pd.DataFrame(ct.solve(game, np.zeros(4)).intensity_matrix.toarray())
    assert (q.loc[0, 6], q.loc[6, 0], q.loc[0, 2], q.loc[2, 0]) == (0.2, 0.1, 0.3, 0.0)


def test_a_table_too_wide_for_one_integer_key():
    wide = pd.DataFrame({"x": range(4)} | {f"c{i}": [0, 1, 2, 3] for i in range(40)})
    reset = ct.Action("reset", lambda s, player: dict.fromkeys(s.columns, 0), {"b": "1"})
    game = machine(states=wide, actions=[reset], nature=[ct.Jump(lambda s: s + 1, 0.5)])
    np.testing.assert_allclose(ct.solve(game, [-1, -1]).ccp, ct.solve(machine(), [-1, -1]).ccp)


def test_a_game_is_immutable_and_pickles_without_its_lambdas():
    states = ct.state_space(x=range(4))
    game = machine(states=states)
    states["x"] = 9
    game.param_names.append("c")
    with pytest.raises(AttributeError, match="immutable"):
        game.players = []
    copy = pickle.loads(pickle.dumps(game))
    assert (copy.param_names, copy.states["x"].tolist()) == (["a", "b"], [0, 1, 2, 3])
    pd.testing.assert_frame_equal(ct.solve(copy, [-1, -1]).ccp, ct.solve(game, {"b": -1, "a": -1}).ccp)


def test_formulas_do_not_see_the_callers_variables():
    leak = np.arange(4.0)  # noqa: F841
    for flow in ("0 + leak", {"a": "leak"}):
        with pytest.raises(ct.SpecificationError, match="leak.*features="):
            machine(flow=flow)


def two_actions():
    return [ct.Action(name, lambda s, player: {"x": 0}) for name in ("one", "two")]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow": "0 + np.log(x)"}, r"-inf in state \(x=0\)"),
        ({"flow": "0 + I(0 / x)"}, r"nan in state \(x=0\)"),
        ({"flow": "y ~ x"}, "left-hand side"),
        ({"flow": {"a": "player"}}, "not numeric"),
        ({"states": pd.DataFrame({"x": [0, 1, 1]})}, r"\(x=1\) twice"),
        ({"states": pd.DataFrame({"x": [0, np.nan]})}, "none missing"),
        ({"players": "p"}, "list of str"),
        ({"actions": [ct.Action("a", lambda s, player: {"x": 9})]}, "action 'a' is available in no state"),
        ({"actions": [ct.Action("a", lambda s, player: {"y": 0})]}, "changes 'y'"),
        ({"actions": [ct.Action("a", lambda s: {"x": 0})]}, r"called with \(states, player\)"),
        ({"actions": [ct.Action("a", lambda s, player: {"x": [0, 1]})]}, "each of the 4 states"),
        ({"actions": two_actions(), "errors": "probit"}, "one action"),
        ({"nature": [ct.Jump(lambda s: {"x": s.x + 9}, 1.0)]}, "available in no state"),
        ({"nature": [ct.Jump(lambda s: {"x": 0}, lambda s: 2.0 - s.x)]}, r"-1.0 in state \(x=3\)"),
        ({"move_rate": ct.Rate("a", 1.0)}, "both a payoff parameter and a rate"),
        (
            {"move_rate": ct.Rate("g", 1.0), "nature": [ct.Jump(lambda s: {"x": 0}, ct.Rate("g", 2.0))]},
            "one start",
        ),
        ({"discount_rate": 0}, "positive"),
        ({"discount_rate": {"q": 0.05}}, "each player"),
        ({"features": lambda s, player: {"x": 1}}, "hides"),
    ],
)
def test_a_bad_specification_names_its_fault(changes, message):
    with pytest.raises(ct.SpecificationError, match=message):
        machine(**changes)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": 1}, "'b'"),
        ({"a": 1, "b": 1, "c": 1}, "no parameter 'c'"),
        ([1], "Expected 2"),
        ([1, np.nan], "'b' is nan"),
    ],
)
def test_bad_parameters_are_named(params, message):
    with pytest.raises(ct.SpecificationError, match=message):
        ct.solve(machine(), params)


def test_huge_games_are_refused_before_anything_is_built():
    with pytest.raises(ct.SpecificationError, match="1,099,511,627,776 states.*fringe"):
        ct.entry_exit_game([f"f{i}" for i in range(40)], profit="1")
    with pytest.raises(ct.SpecificationError, match="limits"):
        ct.state_space(a=range(10**9), b=range(10**9))
