import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.games.test_game import machine
from tests.samples import discrete_duopoly, duopoly

PANEL = pd.DataFrame(
    {
        "market": list("AAABBB"),
        "time": [2001, 2002, 2003] * 2,
        "size": [1, 1, 2, 2, 2, 2],
        "firm1": [0, 1, 1, 0, 0, 1],
        "firm2": 0,
    }
)
WHERE = "market B, time 2002"


def edit(column, value):
    out = PANEL.astype({column: object})
    out.loc[4, column] = value
    return out.infer_objects()


def times(*values):
    return PANEL.assign(time=list(values) * 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ct.SnapshotModel, ct.EventModel, ct.DiscreteTimeModel])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PANEL.drop(columns="size"), "no column 'size'"),
        (PANEL.rename(columns={"size": "Size "}).assign(SIZE=1), "'Size ', 'SIZE' all differ from it only in case"),
        (PANEL.rename(columns={"time": "year"}), "set time="),
        (pd.DataFrame({"market;time;size": ["A;1;1"]}), "sep="),
        (pd.concat([PANEL, PANEL["size"]], axis=1), "2 columns named 'size'"),
        (edit("size", 7), f"'size' is 7 at {WHERE}.*Recode"),
        (edit("size", 1.37), f"'size' is 1.37 at {WHERE}.*bin it"),
        (edit("size", "1,000"), "'size' holds '1,000'.*decimal comma"),
        (edit("size", "1 + 0"), f"{WHERE}.*not among"),
        (edit("firm1", np.nan), f"'firm1' is missing at {WHERE}"),
        (edit("firm1", "."), f"'firm1' is missing at {WHERE}"),
        (edit("market", None), "'market' is missing at .*time 2002 .row 4"),
        (edit("time", np.nan), "'time' is missing at market B"),
        (edit("time", np.inf), "infinite"),
        (edit("time", "soon"), "'soon' at market B"),
        (edit("time", 2003), "duplicate rows for market B, time 2003"),
        (times("03/04/2020", "03/05/2020", "03/06/2020"), "'03/04/2020'.*ambiguous"),
        (times("2020-01-01", "2020-02-30", "2020-03-01"), "'2020-02-30'"),
        (times("2,010", "2,011", "2,012"), "decimal comma"),
        (times(202011, 202012, 202101), "as yyyymm "),
        (times("202011", "202012", "202101"), "as yyyymm "),
        (times(20201101, 20201201, 20210101), "yyyymmdd"),
        (times(2020.3, 2020.4, 2021.1), r"yyyy\.q"),
        (times(42067, 42433, 42798), "day numbers"),
        (times(18263, 18294, 18322), "day numbers"),
        (times("2009-10", "2010-11", "2011-12"), "fiscal year"),
        (PANEL.assign(market=range(6)), "no transitions"),
        (PANEL.iloc[:0], "no rows"),
        (PANEL.to_numpy(), "DataFrame"),
    ],
)
def test_bad_data_are_named_by_market_time_and_column(kind, data, message):
    with pytest.raises(ct.DataError, match=message):
        kind(data, discrete_duopoly() if kind is ct.DiscreteTimeModel else duopoly())


def test_a_combination_that_the_game_lacks():
    game = machine(states=pd.DataFrame({"x": [0, 1, 2, 2], "y": [0, 0, 0, 1]}))
    with pytest.raises(ct.DataError, match=r"market 1, time 5, the columns \(x=0, y=1\)"):
        ct.SnapshotModel(pd.DataFrame({"market": 1, "time": [4, 5], "x": 0, "y": [0, 1]}), game)


@pytest.mark.parametrize("kind", [ct.SnapshotModel, ct.EventModel])
def test_a_fixed_trait_cannot_change(kind):
    with pytest.raises(ct.DataError, match="market A, time 2003, column 'size' goes from 1 to 2.*impossible"):
        kind(PANEL, duopoly(rate=None))


def test_a_player_whose_move_rate_is_zero_cannot_move():
    with pytest.raises(ct.DataError, match="market A, time 2002, column 'firm1'"):
        ct.SnapshotModel(PANEL, duopoly(move_rate={"firm1": 0, "firm2": 1}))


def test_two_movers_at_once_are_snapshots_and_not_events():
    both = PANEL.assign(firm2=PANEL["firm1"])
    assert ct.SnapshotModel(both, duopoly()).nobs == 4
    for data in (both, edit("time", 2003)):
        with pytest.raises(ct.DataError, match="two movers at one timestamp"):
            ct.EventModel(data, duopoly())


@pytest.mark.parametrize("kind", [ct.SnapshotModel, ct.EventModel])
def test_time_in_seconds_with_yearly_rates_is_refused(kind):
    with pytest.raises(ct.DataError, match="rate × gap.*one unit"):
        kind(PANEL.assign(time=PANEL["time"] * 31_557_600), duopoly())


def test_time_in_days_with_yearly_rates_is_queried():
    with pytest.warns(ct.InferenceWarning, match="365 turns"):
        ct.SnapshotModel(times(0, 365, 730), duopoly())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PANEL, {"end": 2002.5}, "passes the end of the history at market A, time 2003"),
        (PANEL, {"end": "2004-01-01"}, "all numbers or all dates"),
        (PANEL, {"end": "stop"}, "no column 'stop'"),
        (PANEL.assign(stop=range(2010, 2016)), {"end": "stop"}, "changes within the market"),
        (edit("size", np.nan), {}, "cannot bridge"),
    ],
)
def test_bad_event_histories(data, options, message):
    with pytest.raises(ct.DataError, match=message):
        ct.EventModel(data, duopoly(), **options)


def test_discrete_time_needs_consecutive_periods():
    with pytest.raises(ct.DataError, match="gap before market B, time 2003"):
        ct.DiscreteTimeModel(PANEL.drop(4), discrete_duopoly())
    sample = ct.DiscreteTimeModel(PANEL.drop(4), discrete_duopoly(), missing="drop").sample
    assert (sample.nobs, sample.n_skipped) == (2, 1)
