"""Numbers and ids that came as text."""

import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm._reading.cells import as_numbers
from ctnpl_sm._reading.ids import match_ids
from tests.faults import GAME, SNAPSHOTS, game, loglike


def covariate(values):
    return game("x", markets=pd.DataFrame({"x": values})).markets["x"].tolist()


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (["4%", "12.5 %", "-1%"], [0.04, 0.125, -0.01]),
        (["4 500", "12\u00a0400", "950"], [4500, 12400, 950]),
        (["1.234.567", "6.923", "950"], [1234567, 6923, 950]),
        (["6.923", "12.4", "950"], [6.923, 12.4, 950]),
        (["6,923", "0,5", "1.200,25"], [6.923, 0.5, 1200.25]),
        (["$1,200.50", "($300)", "\u2212 4"], [1200.5, -300, -4]),
        (["1'200", "\uff11\uff12", "1e3"], [1200, 12, 1000]),
    ],
)
def test_text_is_read_as_numbers_where_the_column_settles_it(text, right):
    assert covariate(text) == pytest.approx(right)


@pytest.mark.parametrize("text", [["6.923", "12.400", "950"], ["6,923", "12,400"], ["1,500", "3"]])
def test_a_column_that_does_not_settle_it_is_refused(text):
    with pytest.raises(ct.DataError, match=r"'x'.*may be.*thousands="):
        covariate(text)


def test_amounts_with_a_unit_are_queried():
    with pytest.warns(ct.InferenceWarning, match="remove the unit"):
        covariate(["4 km", "12 km", "7.5 km"])


def test_weights_and_times_are_typed_alike():
    plain = SNAPSHOTS.assign(w=1000 * (1 + SNAPSHOTS["market"] % 3), time=SNAPSHOTS["time"] + 0.5)
    text = plain.assign(
        w=plain["w"].map("{:,} €".format).str.replace(",", " "), time=plain["time"].astype(str).str.replace(".", ",")
    )
    assert loglike(ct.SnapshotModel, text, GAME, weights="w") == loglike(ct.SnapshotModel, plain, GAME, weights="w")


def test_the_name_of_a_file_is_refused_with_the_remedy(tmp_path):
    path = tmp_path / "panel.csv"
    SNAPSHOTS.to_csv(path, index=False)
    with pytest.raises(ct.DataError, match="pd.read_csv"):
        ct.SnapshotModel(path, GAME)
    with pytest.raises(ct.DataError, match="pd.read_csv"):
        game("x", markets=str(path))


@pytest.mark.parametrize("spelling", ["TOWN 7", "Town\u00a07 ", "<b>Town 7</b>", "Ｔown 7"])
def test_one_id_in_two_spellings_is_one_market_unless_both_have_a_row_at_once(spelling):
    named = SNAPSHOTS.assign(market="Town " + SNAPSHOTS["market"].astype(str))
    odd = named.assign(market=named["market"].mask((named["market"] == "Town 7") & (named["time"] == 3), spelling))
    with pytest.warns(ct.InferenceWarning, match="read as one"):
        assert loglike(ct.SnapshotModel, odd, GAME) == pytest.approx(loglike(ct.SnapshotModel, named, GAME))
    with pytest.raises(ct.DataError, match="differ only in case"):
        ct.SnapshotModel(named.replace("Town 8", spelling), GAME)


def test_a_number_among_text_with_decimal_commas_keeps_its_value():
    assert as_numbers(pd.Index(["1,5", "2,25", "0,5", 1.125], dtype=object)).tolist() == [1.5, 2.25, 0.5, 1.125]


def test_an_id_that_could_be_either_of_two_matches_neither():
    assert match_ids(pd.Index([1, 2]), pd.Index(["01", "001", "02"])).tolist() == [-1, 2]
