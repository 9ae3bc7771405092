"""A game keeps what the user gave as it was when it was given."""

import copy
import functools
import pickle
import threading
import types
from collections import Counter, OrderedDict, defaultdict

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.games.arrays.selecting import are_same_game
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from tests.faults import SNAPSHOTS, game

MARKETS = pd.DataFrame({"x": np.resize([-1.0, 1.0], 200)})
SCALE = {"by": 1.0}


def scaled(values):
    return SCALE["by"] * values


class Feature:
    def __init__(self):
        self.weights = np.ones(1)

    def __call__(self, s, player):
        return {"z": self.weights[0] * s.x}


def edits():
    profit, held, feature = {"FC": "1", "c": "x"}, [1.0], Feature()
    yield {"profit": profit}, lambda: profit.update(c="3 * x")
    yield {"features": lambda s, p: {"z": held[0] * s.x}}, lambda: held.insert(0, 3.0)
    yield {"features": lambda s, p: {"z": scaled(s.x)}}, lambda: SCALE.update(by=3 * SCALE["by"])
    yield {"features": feature}, lambda: feature.weights.fill(3.0)
    rates = {"a": 1.0, "b": 1.0}
    yield {"profit": "x", "move_rate": rates}, lambda: rates.update(a=3.0)


@pytest.mark.parametrize(("options", "edit"), list(edits()))
def test_a_later_edit_does_not_reach_a_counterfactual(options, edit):
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, game(**{"profit": "z"} | options, markets=MARKETS))).fit()
    edit()
    np.testing.assert_allclose(results.counterfactual(markets=MARKETS).steady_state["change"], 0, atol=1e-9)


def test_a_change_that_no_copy_can_keep_out_is_refused():
    settings = types.ModuleType("settings")
    settings.by = 1.0
    built = game("z", features=lambda s, p: {"z": settings.by * s.x}, markets=MARKETS)
    settings.by = 3.0
    with pytest.raises(ct.SpecificationError, match="no longer give"):
        built.with_markets(MARKETS)


def test_a_function_that_writes_in_its_table_changes_no_other_functions():
    def untidy(s, player):
        s.loc[:, "a"] = 1
        s["b"] += 5
        return {"x": 1.0}

    plain, other = (ct.entry_exit_game(["a", "b"], profit="rivals", entry="1", features=f) for f in (None, untidy))
    pd.testing.assert_frame_equal(*(ct.solve(x, [0.5, -1.0, -2.0]).ccp for x in (plain, other)))


def crowd(s, player):
    return s.n**2


def test_a_function_reads_its_own_array_of_an_open_archive(tmp_path):
    np.savez(tmp_path / "tables.npz", **{f"key{n}": np.full(3, float(n)) for n in range(12)})
    tables = np.load(tmp_path / "tables.npz")
    for number in range(12):
        built = game(
            {"FC": "1", 1: "z"},
            features=lambda s, player, key=f"key{number}": {"z": tables[key][s["size"] - 1]},
            approximate=True,
        )
        for one in (built, pickle.loads(pickle.dumps(built))):
            assert (
                rules_of(one).specification.features(pd.DataFrame({"size": [1], "a": 0, "b": 0}), "a")["z"][0] == number
            )
    assert tables["key3"][0] == 3  # no copy has closed it


@pytest.mark.parametrize(
    "weights",
    [Counter(a=2), defaultdict(float, a=2), OrderedDict(a=2, b=0), pd.Series({"a": 2, "b": 0})],
    ids=lambda weights: type(weights).__name__,
)
def test_a_mapping_that_a_feature_reads_keeps_its_type(weights):
    built = game("z", features=lambda s, firm: {"z": weights[firm] * s.x}, markets=MARKETS)
    expected = game("z", features=lambda s, firm: {"z": 2 * (firm == "a") * s.x}, markets=2 * MARKETS)
    assert are_same_game(built.with_markets(2 * MARKETS).primitives, expected.primitives)


def test_what_cannot_be_copied_is_shared_and_the_rest_is_still_copied():
    lock, held = threading.Lock(), [1.0]

    def features(s, player):
        with lock:
            return {"z": held[0] * s.x}

    built = game("z", features=features, markets=MARKETS)
    held[0] = 3.0
    assert are_same_game(built.with_markets(MARKETS).primitives, built.primitives)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copied_results_keep_the_games_code(duplicate):
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, game("x", markets=MARKETS))).fit()
    found, expected = (x.counterfactual(markets=MARKETS + 1).steady_state for x in (duplicate(results), results))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("term", [crowd, lambda s, player: s.n**2, functools.partial(crowd)])
def test_a_function_among_the_basis_terms_pickles(term):
    built = ct.anonymous_entry_game({"n": 9}, [], "log_rivals", "1", approximate=True, basis={"crowd": term})
    again = pickle.loads(pickle.dumps(built))
    assert rules_of(again).terms["crowd"](pd.DataFrame({"n": [3]}), "n")[0] == 9


def test_a_basis_term_may_be_a_function():
    terms = crowd, "n ** 2", "n ** 5"
    games = [ct.anonymous_entry_game({"n": 30}, [], "log_rivals", "1", approximate=True, basis={"x": x}) for x in terms]
    keys, player = np.arange(1, 9), np.zeros(8, int)
    given, written, other = (
        rules_of(x).variables(keys, player, projected_seats(x.primitives).likeness)[0] for x in games
    )
    assert np.array_equal(given, written) and not np.array_equal(given, other)
