"""An estimate is carried to another game only where it means the same there."""

import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.games.arrays.compiled import About
from tests.faults import SNAPSHOTS, game


def fit(specification, data=SNAPSHOTS):
    results, file = ct.NPL(ct.SnapshotModel(data, specification)).fit(tol=1e-9), io.BytesIO()
    results.save(file)
    return results, ct.load(file)


THREE = ct.solve(game("size", "abc"), [-0.8, 0.5, -2]).simulate_snapshots(300, 6, seed=0)


@pytest.mark.parametrize(
    "profit",
    [
        "center(size) + rivals",
        "standardize(size)",
        "C(size, Sum)",
        "I(size / size.max())",
        {"F": "1", "R": "size - np.mean(size)"},
        "offset(0.5 * (size - size.mean()))",
        {"F": "1", 0.5: "size - size.mean()"},
    ],
)
def test_a_term_that_learns_from_the_states_is_refused_by_name(profit):
    for results in fit(game(profit)):
        with pytest.raises(ct.SpecificationError, match="size|'R'"):
            results.counterfactual(game=game(profit, sizes=range(1, 6)))
        assert results.counterfactual(game=game(profit, "a")).continuous


def test_a_known_term_may_be_changed_on_purpose():
    results = fit(game({"F": "1", 0.5: "size - size.mean()"}))[0]
    steeper = results.counterfactual(game=game({"F": "1", 1: "size - size.mean()"}))
    expected = ct.solve(game({"F": "1", 1: "size - 2"}), results.params)
    np.testing.assert_allclose(steeper.after.ccp, expected.ccp, atol=1e-8)


def test_a_feature_that_learns_from_the_states():
    def build(sizes):
        ladder = ct.Ladder("size", sizes, 0.1, 0.1)
        return ct.entry_exit_game(
            ["a", "b"], [ladder], "x", "1", features=lambda s, _: {"x": s["size"] - s["size"].mean()}
        )

    with pytest.raises(ct.SpecificationError, match="'profit.x'"):
        fit(build([1, 2, 3]))[0].counterfactual(game=build([1, 2, 3, 4]))


@pytest.mark.parametrize("is_old_file", [False, True])
def test_a_merger_that_removes_the_reference_firm(is_old_file):
    _, results = fit(game("C(player) + size", "abc"), THREE)
    if is_old_file:
        vars(results.model.game)["about"] = About()
    for firms in ("bc", "c"):
        with pytest.raises(ct.SpecificationError, match=r"C\(player\)"):
            results.counterfactual(game=game("C(player) + size", firms))
    plain = fit(game("0 + C(player) + size", "abc"), THREE)[0].counterfactual(game=game("0 + C(player) + size", "ac"))
    np.testing.assert_allclose(
        results.counterfactual(game=game("C(player) + size", "ac")).steady_state, plain.steady_state, atol=1e-5
    )


def test_a_term_may_be_changed_on_purpose():
    results, _ = fit(game({"F": "1", "R": "size"}))
    doubled = results.counterfactual(game=game({"F": "1", "R": "2 * size"}))
    pd.testing.assert_frame_equal(doubled.after.ccp, results.counterfactual({"R": 2 * results.params["R"]}).after.ccp)


@pytest.mark.parametrize(
    "code", ["(size > 1) + (size > 2)", "~b", "-(size > 1)", "(size > 1) - (size > 2)", "~(size > 1) * 2"]
)
def test_booleans_count_alike_in_both_forms(code):
    pd.testing.assert_frame_equal(
        *(ct.solve(game(profit), [0.5, -1]).ccp for profit in (f"0 + I({code})", {"x": code}))
    )


def test_a_product_of_booleans_keeps_its_name():
    assert game("I((size > 1) * (size < 3))").param_names[1] == "profit.I((size > 1) * (size < 3))[T.True]"
