"""Every usual form of a panel gives the clean panel's observations."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests import samples
from tests.samples import DUOPOLY

STATES = ["size", "firm1", "firm2"]
CLEAN = samples.sample("snapshots", 30)[1]
GAME = samples.duopoly(move_rate=1.0, discount_rate=0.05)  # so that its rates are the same numbers in any unit
CLEAN["time"] = CLEAN["time"].astype(int) + 2011
TRUTH = ct.solve(GAME, DUOPOLY)


def observations(data, kind=ct.SnapshotModel, **options):
    untouched = data.copy(deep=True)
    model = kind(data, GAME, ccp=TRUTH, **options)
    pd.testing.assert_frame_equal(data, untouched)
    return np.sort(model.loglikeobs(DUOPOLY))


def states_as(convert):
    return lambda d: d.assign(**{name: convert(d[name]) for name in STATES})


def time_as(convert):
    return lambda d: d.assign(time=convert(d["time"]))


def dates(pattern):
    return time_as(lambda t: pd.to_datetime(t.map(pattern.format)))


def through_stata(data):
    file = io.BytesIO()
    dates("{}-01-01")(data).to_stata(file, write_index=False, convert_dates={"time": "ty"})
    return pd.read_stata(io.BytesIO(file.getvalue()))


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "indexed": lambda d: d.set_index(["market", "time"]),
    "half indexed": lambda d: d.set_index("time"),
    "index and columns": lambda d: d.set_index(["market", "time"], drop=False),
    "repeated row labels": lambda d: d.set_axis([0] * len(d)),
    "string ids": lambda d: d.assign(market="m" + d["market"].astype(str)),
    "categorical ids": lambda d: d.assign(market=pd.Categorical(d["market"], categories=range(40, -1, -1))),
    "float ids": lambda d: d.assign(market=d["market"] / 2),
    "bool": lambda d: d.astype({"firm1": bool, "firm2": "boolean"}),
    "bool text": lambda d: d.assign(firm1=d["firm1"].map({0: "FALSE", 1: "True"})),
    "float32": states_as(lambda x: x.astype("float32")),
    "uint8": states_as(lambda x: x.astype("uint8")),
    "nullable": lambda d: d.astype("Int64"),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype("category"),
    "digit strings": lambda d: d.astype(str),
    "padded strings": states_as(lambda x: " " + x.astype(float).astype(str)),
    "string categories": states_as(lambda x: x.astype("string").astype("category")),
    "periods": time_as(lambda t: pd.PeriodIndex(t.astype(str), freq="Y")),
    "year starts": dates("{}-01-01"),
    "year ends": dates("{}-12-31"),
    "mid-year noons": dates("{}-06-15 12:00"),
    "February's ends": time_as(lambda t: pd.to_datetime(t.astype(str) + "-03-01") - pd.Timedelta(days=1)),
    "last business days": time_as(lambda t: t.map(lambda year: pd.Timestamp(year, 12, 1) + pd.offsets.BMonthEnd())),
    "time zone": time_as(lambda t: pd.to_datetime(t.astype(str)).dt.tz_localize("Asia/Tokyo")),
    "date objects": time_as(lambda t: t.map(lambda year: datetime.date(year, 7, 1))),
    "categorical dates": time_as(lambda t: pd.to_datetime(t.astype(str)).astype("category")),
    "ISO days": time_as(lambda t: t.astype(str) + "-03-31"),
    "ISO months": time_as(lambda t: t.astype(str) + "-03"),
    "quarter strings": time_as(lambda t: t.astype(str) + "Q2"),
    "Stata months": time_as(lambda t: t.astype(str) + "m7"),
    "Stata file": through_stata,
    "empty rows": lambda d: d.reindex([-1, *d.index[:7], -2, *d.index[7:]]),
    "blank rows": lambda d: d.astype(str).reindex([*d.index, -1], fill_value=" "),
    "extra columns": lambda d: d.assign(note=None, Size=3, lists=[[1]] * len(d)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_panel_in_another_form_reads_the_same(form):
    np.testing.assert_array_equal(observations(FORMS[form](CLEAN)), observations(CLEAN))


@pytest.mark.parametrize("form", ["shuffled", "indexed", "string ids", "digit strings", "empty rows", "categorical"])
def test_events_in_another_form_read_the_same(form):
    _, events, _ = samples.sample("events", 30)
    np.testing.assert_allclose(observations(FORMS[form](events), ct.EventModel), observations(events, ct.EventModel))


@pytest.mark.parametrize(
    ("times", "unit", "gap"),
    [
        (pd.date_range("2020-01-31", periods=4, freq="ME"), "year", 1 / 12),
        (pd.date_range("2020-01-01", periods=4, freq="MS"), "month", 1),
        (pd.to_datetime(["2021-01-30", "2021-02-28", "2021-03-30", "2021-04-30"]), "month", 1),
        (pd.period_range("2020Q3", periods=4, freq="Q"), "year", 0.25),
        (pd.period_range("2020-02-20", periods=4, freq="W"), "week", 1),
        (pd.date_range("2020-02-27", periods=4, freq="D"), "year", 1 / 365.25),
        (pd.date_range("2020-03-28 20:00", periods=4, freq="6h", tz="Europe/Paris"), "day", 0.25),
        (pd.to_timedelta([0, 2, 4, 6], unit="D"), "day", 2),
    ],
)
@pytest.mark.filterwarnings("ignore:Column 'size' changes")  # yearly data are put on each calendar
def test_calendars_give_exactly_equal_gaps(times, unit, gap):
    model = ct.SnapshotModel(CLEAN.assign(time=list(times) * 30), GAME, time_unit=unit)
    assert set(model.likelihood.panel.gap) == {gap}
    assert model.sample.time_unit == unit


def test_dropping_a_snapshot_bridges_the_gap_and_everything_is_counted():
    holes = CLEAN.assign(size=CLEAN["size"].where(~CLEAN.index.isin([1, 4, 5, 6]))).reindex([*CLEAN.index, -1])
    np.testing.assert_array_equal(observations(holes, missing="drop"), observations(CLEAN.drop([1, 4, 5, 6])))
    text = str(ct.NPL(ct.SnapshotModel(holes, GAME, missing="drop")).fit().summary())
    for line in (
        "seen once, and so without a transition: 1.",
        "missing values: 4.",
        "Empty rows ignored: 1.",
    ):
        assert line in text


def test_the_three_ways_to_close_an_event_history_agree():
    _, closed, _ = samples.sample("events", 30)
    expected, open_ended = observations(closed, ct.EventModel), closed[closed["time"] < 3]
    reminders = closed[closed["time"] == 0].assign(time=1e-6)
    for data, end in [
        (open_ended, 3),
        (open_ended.assign(stop=3), "stop"),
        (closed, 3),
        (pd.concat([closed, reminders]), None),
    ]:
        np.testing.assert_allclose(observations(data, ct.EventModel, end=end), expected)
    day_one = pd.Timestamp("2000-01-01")
    dated = open_ended.assign(time=day_one + pd.to_timedelta(open_ended["time"], unit="D"))
    for end in ("2000-01-04", day_one + pd.Timedelta(days=3)):
        np.testing.assert_allclose(observations(dated, ct.EventModel, end=end, time_unit="day"), expected, rtol=1e-6)


def test_lagged_columns_stand_for_an_earlier_row():
    _, data, game = samples.sample("discrete", 30)
    lags = data.groupby("market")[["firm1", "firm2"]].shift().add_prefix("l_")
    lagged = {"firm1": "l_firm1", "firm2": "l_firm2"}
    with_lags = ct.DiscreteTimeModel(data.join(lags).dropna(), game, lagged=lagged)
    assert with_lags.loglike(DUOPOLY) == ct.DiscreteTimeModel(data, game).loglike(DUOPOLY)
    with pytest.raises(ct.DataError, match="'l_firm1' differs from 'firm1'"):
        ct.DiscreteTimeModel(data.join(1 - lags).dropna(), game, lagged=lagged)


@pytest.mark.slow
def test_later_edits_to_the_data_do_not_reach_the_model():
    data = CLEAN.assign(region=CLEAN["market"])
    model = ct.SnapshotModel(data, GAME)
    data.loc[:, ["region", "firm1", "market"]] = 0
    expected = ct.NPL(ct.SnapshotModel(CLEAN, GAME)).fit(cov_type="cluster").bse
    pd.testing.assert_series_equal(ct.NPL(model).fit(cov_type="cluster", groups="region").bse, expected)
