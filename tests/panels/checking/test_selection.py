"""Panels that can be fitted, but whose rows or columns are not what the model takes them for."""

import numpy as np
import pytest

import ctnpl_sm as ct
from tests.faults import CHOICES, GAME, SNAPSHOTS, YEARLY, game


def test_rows_that_exist_only_where_a_firm_does():
    with pytest.warns(ct.InferenceWarning):
        results = ct.NPL(ct.SnapshotModel(SNAPSHOTS.query("a + b > 0"), GAME)).fit()
    assert "selected on the outcome" in results.notes[0]
    assert not any("wrong branch" in note for note in results.notes)
    for kind, data, built, options in (
        (ct.DiscreteTimeModel, CHOICES.query("a + b > 0"), YEARLY, {"missing": "drop"}),
        (ct.SnapshotModel, SNAPSHOTS.query("a > 0"), game("size", firms="a"), {}),
        (
            ct.SnapshotModel,
            SNAPSHOTS.eval("n = a + b").query("n > 0"),
            ct.anonymous_entry_game({"n": 2}, profit="rivals"),
            {},
        ),
    ):
        with pytest.warns(ct.InferenceWarning, match="selected on the outcome"):
            kind(data, built, **options)


def test_holes_at_random_in_markets_that_are_never_empty_are_not_queried():
    never_empty = SNAPSHOTS.assign(a=1).sample(frac=0.85, random_state=0)
    assert not ct.SnapshotModel(never_empty, GAME).sample.remarks


@pytest.mark.parametrize(
    ("column", "ladder", "sign"),
    [
        (SNAPSHOTS["time"], ct.Ladder("x", range(8), up=1.0), "rises by one"),
        (
            np.minimum(SNAPSHOTS["time"] + SNAPSHOTS["market"] % 3, 7),
            ct.Ladder("x", range(8), up=ct.Rate("g", 1.0)),
            "rises by one",
        ),
        (SNAPSHOTS["time"] >= 4, ct.Ladder("x", [0, 1], up=1e-5), "same dates"),
        (SNAPSHOTS["time"].between(3, 5), ct.Ladder("x", [0, 1], 0.1, 0.1), "same dates"),
    ],
)
def test_a_column_that_follows_the_calendar(column, ladder, sign):
    with pytest.warns(ct.InferenceWarning, match=f"'x'.*{sign}.*Calendar") as caught:
        ct.SnapshotModel(SNAPSHOTS.assign(x=column), ct.entry_exit_game(["a", "b"], [ladder], "x", "1"))
    assert len(caught) == 1


@pytest.mark.parametrize("times", [(0, 30, 90), (0, 12, 90), (0, 15, 30, 95)])
def test_days_are_not_taken_for_two_digit_years(times):
    panel = SNAPSHOTS.query(f"time < {len(times)}")
    slow = ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [1, 2, 3], 0.003, 0.003)], "size", "1", move_rate=0.03)
    model = ct.SnapshotModel(panel.assign(time=np.array(times)[panel["time"].astype(int)]), slow)
    assert set(model.likelihood.panel.gap) == set(np.diff(times))
