"""A game keeps what the user gave as it was when it was given."""

import types

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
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
