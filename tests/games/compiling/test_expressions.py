"""A payoff means what it says on paper, in a formula, a mapping or a function."""

import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import SNAPSHOTS, game, reloaded


def flows(one, name):
    """What a parameter multiplies, for firm a alone in the smallest size, by market."""
    p, unit = one.primitives, 1.0 * (np.array(one.param_names) == name)
    assert unit.any()
    by_state = p.seats.by_state(p.flow_payoffs(unit))[one.table.rows, 0].reshape(-1, one.n_states)
    return by_state[:, one.states.query("size == size.min() and a == 1 and b == 0").index[0]]


def on(x, profit, **options):
    return game(profit, markets=pd.DataFrame({"x": x}), **options)


@pytest.mark.parametrize(
    ("profit", "spelling"),
    [
        ("I(size^2)", r"I\(size\*\*2\)"),
        ("size^2", r"\*\*"),
        ("I(1.5 * size^2)", r"\*\*"),
        ("(size + rivals)^2", r"\*\*"),
        ({"q": "a ^ 1"}, r"\*\*"),
        ("size + offset(size ^ 2)", r"\*\*"),
        ("size + size**2", r"I\(size\*\*2\)"),
        ("rivals + size*size", r"I\(size\*\*2\)"),
        ("size + size:size", r"I\(size\*\*2\)"),
        ("np.log(size)**2", r"I\(np.log\(size\)\*\*2\)"),
        ("size - rivals", r"\+ rivals"),
    ],
)
def test_a_spelling_that_would_be_misread_is_refused_with_the_right_one(profit, spelling):
    with pytest.raises(ct.SpecificationError, match=spelling):
        game(profit)


def test_what_those_operators_do_mean_still_works():
    assert game("(size + rivals)**2 - size:rivals").param_names[1:3] == ["profit.size", "profit.rivals"]
    assert flows(game({"either": "a ^ b", "also": "(a == 1) ^ (b == 0)"}), "either") == [1]


@pytest.mark.parametrize(
    ("code", "right"),
    [
        ("x**2 / 1e20", lambda x: x**2 / 1e20),
        ("x**-1", lambda x: 1 / x),
        ("x * x * x / 1e30", lambda x: x**3 / 1e30),
        ("np.square(x) / 1e20", lambda x: x**2 / 1e20),
        ("np.power(x, -2)", lambda x: x**-2),
        ("2 ** (x // 10**8) / 1e30", lambda x: 2 ** (x // 1e8) / 1e30),
    ],
)
def test_integers_do_not_wrap(code, right):
    x = np.arange(1, 201, dtype=np.int64) * 50_000_000
    np.testing.assert_allclose(flows(on(x, {"c": code}), "c"), right(1.0 * x), rtol=1e-12)
    formula = on(x, f"I({code})")
    np.testing.assert_allclose(flows(formula, formula.param_names[1]), right(1.0 * x), rtol=1e-12)


def test_integers_do_not_wrap_in_a_function_and_still_index():
    x = np.array([10**10, 3 * 10**10])
    squared = on(x, "z", features=lambda s, player: {"z": s.x**2 / 1e20})
    np.testing.assert_allclose(flows(squared, "profit.z"), [1, 9])
    indexed = on(x, "z", features=lambda s, player: {"z": np.array([0, 5, 0, 7])[s.x // 10**10]})
    np.testing.assert_allclose(flows(indexed, "profit.z"), [5, 7])


X = np.repeat([0.0, 10.0], [190, 10])


@pytest.mark.parametrize(
    ("profit", "options", "right"),
    [
        ("center(x)", {}, X - 0.5),
        ("standardize(x)", {}, (X - 0.5) / X.std()),
        ("center(x * size)", {}, X - 1),
        ("I(x - x.mean())", {}, X - 0.5),
        ({"FC": "1", "c": "x * (x > np.median(x) + 6)"}, {}, X),
        ({"FC": "1", "c": "(x + size) / np.mean(x + size)"}, {}, (X + 1) / 2.5),
        ("z", {"features": lambda s, player: {"z": s.x - s.x.mean()}}, X - 0.5),
    ],
)
def test_statistics_are_over_markets_and_not_over_distinct_rows(profit, options, right):
    built = on(X, profit, **options)
    np.testing.assert_allclose(flows(built, built.param_names[1]), right, atol=1e-12)


def test_numbers_that_came_as_categories_give_dummies():
    x = pd.Categorical(np.resize([3, 1, 2], 200), [2, 1, 3])
    for profit in ("x", "C(x)", "Q('x')"):
        built = on(x, profit)
        assert built.param_names[1:3] == [f"profit.{profit}[T.1]", f"profit.{profit}[T.3]"]
        np.testing.assert_array_equal(flows(built, built.param_names[2]), x == 3)
    np.testing.assert_array_equal(flows(on(x, "I(2 * x)"), "profit.I(2 * x)"), 2 * np.asarray(x))
    moved = on(x, "x").with_markets(pd.DataFrame({"x": np.full(200, 3)}))
    np.testing.assert_array_equal(flows(moved, "profit.x[T.3]"), 1)
    with pytest.raises(ct.DataError, match="level 4"):
        on(x, "x").with_markets(pd.DataFrame({"x": [4]}))
    states = ct.state_space(z=[1, 2, 3], a=[0, 1]).astype({"z": "category"})
    switch = ct.Action("switch", lambda s, player: {"a": 1 - s.a}, "z")
    assert ct.Game(states, ["a"], actions=[switch]).param_names[1:] == ["switch.z[T.2]", "switch.z[T.3]"]


def test_ordered_categories_keep_their_order():
    x = pd.Categorical(np.resize(["mid", "high", "low"], 200), ["low", "mid", "high"], ordered=True)
    np.testing.assert_array_equal(flows(on(x, 'I(x > "low")'), 'profit.I(x > "low")[T.True]'), x != "low")
    np.testing.assert_array_equal(flows(on(x, {"c": "x < 'high'"}), "c"), x != "high")
    by_function = on(x, "z", features=lambda s, player: {"z": s.x > "low"})
    np.testing.assert_array_equal(flows(by_function, "profit.z"), x != "low")
    loaded = reloaded(ct.NPL(ct.SnapshotModel(SNAPSHOTS, on(x, "size + x"))).fit())
    share = loaded.counterfactual({}, statistics={"top": "x > 'mid'"}).steady_state.loc["top", "before"]
    assert share == pytest.approx(np.mean(x == "high"))
    with pytest.raises(ct.SpecificationError, match="ordered pd.Categorical"):
        on(np.asarray(x), 'I(x > "low")')


def test_a_covariates_header_is_read_as_a_panels_is():
    table = pd.DataFrame({"X ": [1.0, 2.0]})
    np.testing.assert_array_equal(flows(game("x", markets=table), "profit.x"), [1, 2])
    np.testing.assert_array_equal(flows(game("z", markets=table, features=lambda s, p: {"z": s.x}), "profit.z"), [1, 2])
    np.testing.assert_array_equal(
        flows(game("x", markets=table).with_markets(pd.DataFrame({"x": [5.0]})), "profit.x"), [5, 2]
    )
    for index_col in (None, 0):
        with pytest.raises(ct.DataError, match="sep="):
            game("x", markets=pd.read_csv(io.StringIO("market;x\n0;1.5\n1;2.5\n"), index_col=index_col))


def test_levels_are_named_plainly():
    assert game("C(size)").param_names[1] == "profit.C(size)[T.2]"
    assert game("C(size / 2)").param_names[1] == "profit.C(size / 2)[T.1.0]"
