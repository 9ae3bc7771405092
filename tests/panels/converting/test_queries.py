"""Records that would convert to a misleading panel."""

import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import EVENTS, ROWS, SIZES, outlets

STORES = outlets(EVENTS).drop(columns="n")


def late(rows, column, old, new, time="time"):
    return rows.assign(**{column: rows[column].astype(str).mask((rows[column] == old) & (rows[time] >= 4), new)})


@pytest.mark.parametrize("new", ["a Inc", "The A Company", "a stores", "Zenith"])
def test_one_firm_under_two_names(new):
    with pytest.warns(ct.InferenceWarning, match="firms.*'a'.*one under two names"):
        ct.snapshots_from_rows(late(ROWS, "firm", "a", new), states=SIZES)


def test_one_market_under_two_names():
    named = ROWS.assign(market="Town " + ROWS["market"].astype(str))
    town = named.groupby("market")["time"].nunique().idxmax()
    with pytest.warns(ct.InferenceWarning, match=f"markets '{town}', '{town} North'"):
        ct.snapshots_from_rows(late(named, "market", town, f"{town} North"))
    with pytest.warns(ct.InferenceWarning, match="markets.*two names"):
        ct.counts_from_rows(ROWS.assign(market=ROWS["market"] + 1000 * (ROWS["time"] >= 4)))


def test_a_store_list_with_a_misspelt_firm():
    with pytest.warns(ct.InferenceWarning, match="firms.*'a, Inc.'"):
        ct.events_from_dates(late(STORES, "firm", "a", "a, Inc.", "opened"), 0, 8)


def test_a_real_newcomer_is_not_queried():
    assert "b" in ct.snapshots_from_rows(ROWS.query("firm == 'a' or time >= 4"), states=SIZES)


@pytest.mark.parametrize("short", [SIZES.query("time <= 3"), SIZES.query("time <= 3 or market > 0")])
def test_a_table_of_states_that_ends_early(short):
    stores = STORES.assign(opened=STORES["opened"].round(), closed=STORES["closed"].round()).query("opened != closed")
    with pytest.warns(ct.InferenceWarning, match="'size' are carried on"):
        ct.snapshots_from_dates(stores, range(8), states=short)
    with pytest.warns(ct.InferenceWarning, match="'size' are carried on"):
        ct.events_from_dates(STORES, 0, 8, states=short)
    assert ct.events_from_dates(STORES, 0, 8, states=short, sampled=["size"])["size"].isna().any()
    assert ct.events_from_dates(STORES, 0, 8, states=SIZES)["size"].notna().all()


@pytest.mark.parametrize(
    ("opened", "periods"),
    [
        ([36954, 37300], range(2001, 2005)),
        ([2001, 2003], range(4)),
        ([2001, 2003], [36954, 37001, 37300]),
        ([1, 3], [2001, 2004]),
    ],
)
def test_dates_on_another_scale(opened, periods):
    stores = pd.DataFrame({"firm": "a", "market": [1, 2], "opened": opened})
    with pytest.raises(ct.DataError, match=f"from {opened[0]}.* to {opened[1]}.* from {min(periods)}"):
        ct.snapshots_from_dates(stores, periods, closed=None)
    with pytest.raises(ct.DataError, match="one scale"):
        ct.events_from_dates(stores, min(periods), max(periods), closed=None)


@pytest.mark.parametrize(
    ("opened", "closed"),
    [
        (["2001-03-04", "2002"], ["2003-06-25", None]),
        (["04/03/2001", "01/01/2002"], ["25/06/2003", None]),
        (["03/04/2001", "01/01/2002"], ["06/25/2003", ""]),
    ],
)
def test_both_columns_settle_how_the_dates_are_written(opened, closed):
    stores = pd.DataFrame({"market": 1, "opened": opened, "closed": closed})
    history = ct.events_from_dates(stores, "2001-01-01", "2004-01-01", firm=None, counts=True)
    assert history["time"].dt.strftime("%Y-%m-%d").tolist()[1:4] == ["2001-03-04", "2002-01-01", "2003-06-25"]
    yearly = ct.snapshots_from_dates(stores, pd.date_range("2001", "2004", freq="YS"), firm=None, counts=True)
    assert yearly["n"].tolist() == [0, 2, 2, 1]
