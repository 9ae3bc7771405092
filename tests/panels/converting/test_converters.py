import itertools

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests import faults, samples

FIRMS = ["firm1", "firm2"]


def long_rows(panel):
    return panel.melt(["market", "time", "size"], var_name="firm", value_name="on").sample(frac=1, random_state=0)


def test_firm_rows_round_trip():
    _, panel, _ = samples.sample("snapshots", 100)
    rows, sizes = long_rows(panel), panel[["market", "time", "size"]]
    assert (panel[FIRMS].sum(axis=1) == 0).any()
    pd.testing.assert_frame_equal(ct.snapshots_from_rows(rows.query("on == 1"), states=sizes), panel)
    pd.testing.assert_frame_equal(ct.snapshots_from_rows(rows.set_index("market"), active="on", states=["size"]), panel)
    with pytest.raises(ct.DataError, match="'size' has 0 values.*table"):
        ct.snapshots_from_rows(rows.query("on == 1"), states=["size"])


ROWS = pd.DataFrame({"firm": ["a", "b", "a"], "market": [1, 1, 2], "time": [2001, 2002, 2004]})


def test_absent_periods_markets_and_firms():
    with pytest.raises(ct.DataError, match="skips the time after 2002"):
        ct.snapshots_from_rows(ROWS)
    traits = pd.DataFrame({"market": [1, 2, 3], "region": list("xyx")})
    panel = ct.snapshots_from_rows(ROWS, states=traits, firms=list("bac"), periods=range(2001, 2005))
    assert list(panel.columns) == ["market", "time", "region", "b", "a", "c"]
    assert panel["a"].tolist() == [1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0]
    assert panel["c"].sum() == 0


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ROWS, {"firms": ["a"]}, "outside 'a' in row 1"),
        (ROWS, {"periods": [2001, 2002]}, "period that"),
        (ROWS, {"states": pd.DataFrame({"market": [1], "x": [0]})}, "table of states lacks in row 2"),
        (ROWS.assign(firm=["a", None, "a"]), {}, "'firm' is missing in row 1"),
        (ROWS.assign(firm="time"), {}, "named 'time'"),
        (ROWS.assign(on=[1, 2, 0]), {"active": "on"}, "not 0 or 1 in row 1"),
        (pd.concat([ROWS.assign(on=1), ROWS.assign(on=0)]), {"active": "on"}, "both active and inactive"),
    ],
)
def test_bad_firm_rows(data, options, message):
    with pytest.raises(ct.DataError, match=message):
        ct.snapshots_from_rows(data, **{"periods": range(2001, 2005)} | options)


@pytest.mark.parametrize("dated", [False, True])
def test_opening_and_closing_dates_round_trip(dated):
    _, history, _ = samples.sample("events", 100)
    start, end = 0, 3
    if dated:
        start, end = "2000-01-01", pd.Timestamp("2000-01-04")
        history["time"] = (pd.Timestamp(start) + pd.to_timedelta(history["time"], unit="D")).astype("M8[us]")
    spells = []
    for (market, firm), rows in long_rows(history).sort_values("time").groupby(["market", "firm"]):
        change = np.diff(rows["on"], prepend=0)
        closings = [*rows["time"][change < 0], None]
        spells += [(market, firm, *pair) for pair in zip(rows["time"][change > 0], closings, strict=False)]
    outlets = pd.DataFrame(spells, columns=["market", "firm", "opened", "closed"])
    pd.testing.assert_frame_equal(
        ct.events_from_dates(outlets, start, end, states=history[["market", "time", "size"]]), history
    )


def test_a_firm_is_active_while_any_outlet_is_open():
    outlets = pd.DataFrame({"firm": "a", "market": 1, "opened": [-5, 1, 2, 6, 20], "closed": [-1, 4, 6, 7, None]})
    history = ct.events_from_dates(outlets, 0, 10)
    assert history[["time", "a"]].to_numpy().tolist() == [[0, 0], [1, 1], [7, 0], [10, 0]]
    assert ct.events_from_dates(outlets.iloc[1:], 0, 10, closed=None)["a"].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"closed": 0}, {}, "earlier than 'opened'"),
        ({"opened": None}, {}, "'opened' is missing"),
        ({"opened": "2001-05-01"}, {}, "all numbers or all dates"),
        ({}, {"end": 0}, "must come before"),
        ({}, {"states": pd.DataFrame({"market": [1], "time": [2], "x": [1]})}, "begin after start"),
    ],
)
def test_bad_dates(changes, options, message):
    outlets = pd.DataFrame([{"firm": "a", "market": 1, "opened": 1, "closed": 5} | changes])
    with pytest.raises(ct.DataError, match=message):
        ct.events_from_dates(outlets, **{"start": 0, "end": 9} | options)


def test_rows_for_inactive_firms_show_when_a_market_was_observed():
    _, panel, _ = samples.sample("snapshots", 100)
    late = panel[(panel["market"] % 2 == 0) | (panel["time"] > 0)].reset_index(drop=True)
    rows = long_rows(late).assign(on=lambda d: d["on"].map({0: "no", 1: "yes"}))
    pd.testing.assert_frame_equal(ct.snapshots_from_rows(rows, active="on", states=["size"]), late)
    with pytest.warns(ct.InferenceWarning, match="50 periods.*left out as not observed"):
        pd.testing.assert_frame_equal(
            ct.snapshots_from_rows(rows, active="on", states=panel[["market", "time", "size"]]), late
        )
    with pytest.warns(ct.InferenceWarning, match="ambiguous"):
        ct.snapshots_from_rows(rows[(rows["on"] == "yes") | (rows["time"] == 3)], active="on")


def test_whole_year_dates_give_the_yearly_snapshots():
    stores, sizes = faults.outlets(faults.EVENTS), faults.EVENTS[["market", "time", "size"]]
    years = pd.DataFrame(itertools.product(range(200), np.arange(9.0)), columns=["market", "time"])
    expected = pd.merge_asof(years.sort_values("time"), faults.EVENTS.sort_values("time"), on="time", by="market")
    coarse = stores.assign(opened=np.ceil(stores["opened"]), closed=np.ceil(stores["closed"]))
    with pytest.warns(ct.InferenceWarning, match=f"^{(coarse['opened'] == coarse['closed']).sum()} outlet"):
        panel = ct.snapshots_from_dates(coarse, np.arange(9.0), states=sizes)
    pd.testing.assert_frame_equal(panel, expected.sort_values(["market", "time"], ignore_index=True))


def test_each_market_has_its_own_start_and_end():
    stores = pd.DataFrame({"firm": "a", "state": 1, "county": [1, 2], "opened": [2001, 2003], "closed": [2005, None]})
    markets = pd.DataFrame({"state": 1, "county": [1, 2], "from": [2000, 2004], "rural": [0, 1]})
    options = {"market": ["state", "county"], "states": markets, "start": "from", "end": {(1, 1): 2006, (1, 2): 2005}}
    history = ct.events_from_dates(stores, **options)
    assert list(history.columns) == ["state", "county", "time", "rural", "a"]
    assert history[["time", "a"]].to_numpy().tolist() == [
        [2000, 0],
        [2001, 1],
        [2005, 0],
        [2006, 0],
        [2004, 1],
        [2005, 1],
    ]
    assert ct.snapshots_from_dates(stores, [2000, 2002, 2004, 2006], **options)["a"].tolist() == [0, 1, 1, 0, 1]


def test_an_outlet_that_opens_and_closes_at_once_is_counted():
    stores = pd.DataFrame({"firm": "a", "market": 1, "opened": [2012, 2014], "closed": [2012, None]})
    with pytest.warns(ct.InferenceWarning, match="1 outlet.*row 0"):
        ct.events_from_dates(stores, 2010, 2020)


@pytest.fixture(scope="module")
def stores_and_census():
    """A simulated history as a user would hold it: a list of stores, and the market's size at each new year."""
    game = ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [1, 2, 3], 0.6, 0.6)], "size + rivals", "1")
    events = ct.solve(game, [-1.5, 1.0, -0.8, -2.0]).simulate_events(1500, horizon=5, seed=0)
    lives = []
    for firm in "ab":
        change = events[events[firm] != events.groupby("market")[firm].shift(fill_value=0)]
        change = change.assign(closed=change.groupby("market")["time"].shift(-1), firm=firm)
        lives.append(change.loc[change[firm] == 1, ["firm", "market", "time", "closed"]])
    years = pd.merge(pd.Series(np.arange(6.0), name="time"), pd.Series(range(1500), name="market"), "cross")
    readings = pd.merge_asof(years, events.sort_values("time"), "time", by="market")
    moves = events[events.groupby("market")[["a", "b"]].diff().abs().sum(axis=1) > 0]
    by_hand = pd.concat([readings, moves.assign(size=np.nan)]).sort_values(["market", "time"], ignore_index=True)
    return game, pd.concat(lives).rename(columns={"time": "opened"}), readings[["market", "time", "size"]], by_hand


def test_a_yearly_variable_stays_a_reading_beside_exact_dates(stores_and_census):
    game, stores, census, by_hand = stores_and_census
    history = ct.events_from_dates(stores, 0, 5, states=census, sampled=["size"])
    pd.testing.assert_frame_equal(history, by_hand[history.columns], check_dtype=False)
    results = ct.NPL(ct.EventModel(history, game, sampled=["size"])).fit()
    assert (np.abs(results.params - [-1.5, 1.0, -0.8, -2.0]) < 3 * results.bse).all()
    table = results.fit_table()
    assert "size" not in table.index
    np.testing.assert_allclose(table["observed"], table["fitted"], rtol=0.07)
    with pytest.warns(ct.InferenceWarning, match="'size' is filled in at events.*carried forward"):
        ct.EventModel(ct.events_from_dates(stores, 0, 5, states=census), game, sampled=["size"])


def test_readings_may_begin_after_the_start(stores_and_census):
    _, stores, census, by_hand = stores_and_census
    history = ct.events_from_dates(stores, 0, 5, states=census[census["time"] > 0], sampled="size")
    np.testing.assert_array_equal(history["size"], by_hand["size"].where(by_hand["time"] > 0))
    with pytest.raises(ct.DataError, match="sampled= names 'pop'"):
        ct.events_from_dates(stores, 0, 5, states=census, sampled=["pop"])
