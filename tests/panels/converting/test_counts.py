"""Counts of anonymous firms from dates, and tables of markets."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct

rng = np.random.default_rng(0)
STORES = pd.DataFrame(
    {"market": rng.integers(20, size=200), "opened": rng.uniform(1990, 2010, 200), "kind": ["x", "y"] * 100}
)
STORES["closed"] = (STORES["opened"] + rng.uniform(6, 30, 200)).where(lambda x: x < 2015)
YEARS = [2000, 2005, 2010]


def open_at(market, time, stores=STORES):
    return ((stores["market"] == market) & (stores["opened"] <= time) & ~(stores["closed"] <= time)).sum()


@pytest.mark.parametrize("when", [{"periods": YEARS}, {"start": 2000, "end": 2010}])
def test_counts_are_the_stores_that_are_open(when):
    panel = ct.counts_from_dates(STORES, markets=range(23), **when)
    assert panel["n"].tolist() == [open_at(*row) for row in zip(panel["market"], panel["time"], strict=True)]
    assert set(panel["market"]) == set(range(23))


def test_each_kind_has_a_column():
    panel = ct.counts_from_dates(STORES, YEARS, kind="kind")
    assert panel["y"].tolist() == [
        open_at(*row, STORES[1::2]) for row in zip(panel["market"], panel["time"], strict=True)
    ]


@pytest.mark.parametrize("as_table", [lambda ids: ids.set_index("market"), lambda ids: ids, lambda ids: ids["market"]])
def test_rows_outside_the_markets_are_counted(as_table):
    stores, ids = (
        STORES.assign(market=STORES["market"].mask(STORES.index < 3)),
        pd.DataFrame({"market": range(18), "x": 1}),
    )
    before, strays = stores.copy(), (stores["market"] >= 18).sum()
    with pytest.warns(ct.InferenceWarning, match=rf"3 .*no market.*{strays} of 2 markets that it lacks \(1\d, 1\d\)"):
        panel = ct.counts_from_dates(stores, YEARS, markets=as_table(ids))
    assert panel.query("time == 2005")["n"].tolist() == [open_at(market, 2005, stores) for market in range(18)]
    assert "no market" in panel.attrs["notes"][0]
    pd.testing.assert_frame_equal(stores, before)


def test_a_heap_of_closings_is_pointed_out():
    heaped = STORES.assign(closed=STORES["closed"].mask(STORES["opened"] < 1995, 2007.25))
    with pytest.warns(
        ct.InferenceWarning, match=rf"{(STORES['opened'] < 1995).sum()} of the \d+ closings fall on 2007.25"
    ):
        ct.counts_from_dates(heaped, YEARS)
