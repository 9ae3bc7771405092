"""Reading calendars, and panels against them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.calendars import POP, TAX, TRUTH, growing, taxed

ROWS = growing(6)


def play(game, date=2012.4):
    return ct.solve(game, TRUTH).at(date).ccp


def panel(**changes):
    index = pd.MultiIndex.from_product([range(6), [2010, 2012, 2015]], names=["market", "time"])
    return pd.DataFrame({"a": np.arange(18) % 2, "b": 0}, index).reset_index().assign(**changes)


def as_dates(rows):
    return rows.assign(time=pd.to_datetime(rows["time"].astype(str)))


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows.sample(frac=1, random_state=0),
        lambda rows: pd.concat([rows, rows.head(3)]),
        lambda rows: rows.set_index(["market", "time"]),
        lambda rows: rows.astype(str),
        lambda rows: rows.assign(**{"Unnamed: 0": np.arange(len(rows))}),
        lambda rows: rows.reindex(range(len(rows) + 2)),
        lambda rows: rows.rename(columns={"time": "Time ", "pop": " pop"}),
        lambda rows: rows.assign(time=pd.PeriodIndex(rows["time"].astype(str), freq="Y")),
        lambda rows: rows.assign(time=rows["time"].astype(str) + "-01-01"),
        as_dates,
    ],
)
def test_a_calendar_is_read_in_any_form_and_left_as_it_was(form):
    given = form(ROWS)
    kept = given.copy()
    game = ct.entry_exit_game(["a", "b"], [], {"RS": "pop"}, {"EC": "-1"}, calendar=ct.Calendar(given, market="market"))
    clean = ct.entry_exit_game(["a", "b"], [], {"RS": "pop"}, {"EC": "-1"}, calendar=ct.Calendar(ROWS, market="market"))
    found, expected = (ct.SnapshotModel(panel(), x).loglike([0.5, 1.0]) for x in (game, clean))
    assert found == pytest.approx(expected, abs=1e-8)
    pd.testing.assert_frame_equal(given, kept)


def test_real_dates_in_months_are_the_same_game_as_years():
    yearly = ct.solve(taxed(POP.iloc[[0, 2]]), TRUTH)
    tables = (as_dates(x.astype({"time": int})) for x in (POP.iloc[[0, 2]], TAX))
    calendar = [ct.Calendar(x, time_unit="month") for x in tables]
    profit = {"FC": "1 / 12", "RS": "pop / 12", "RN": "-log_rivals / 12", "TAX": "-tax / 12"}
    game = ct.entry_exit_game(
        ["a", "b"], [], profit, {"EC": "-1"}, move_rate=1 / 12, discount_rate=0.05 / 12, calendar=calendar
    )
    monthly = ct.solve(game, TRUTH)
    assert_allclose(monthly.at("2012-01-01").ccp, yearly.at(2012).ccp, atol=1e-5)
    found = ct.SnapshotModel(as_dates(panel()), game, time_unit="month", ccp=monthly).loglike(TRUTH)
    assert found == pytest.approx(ct.SnapshotModel(panel(), yearly.game, ccp=yearly).loglike(TRUTH), abs=1e-3)
    assert monthly.simulate_snapshots(1, 2, delta=12, seed=0)["time"].dt.year.tolist() == [2010, 2011]
    with pytest.raises(ct.DataError, match="time_unit='month'"):
        ct.SnapshotModel(as_dates(panel()), game, time_unit="year")


def test_a_calendar_may_hold_categories():
    regime = ct.Calendar(TAX.assign(tax=pd.Categorical(["old", "new"], ["old", "new"])))
    game = ct.entry_exit_game(["a", "b"], [], "pop + log_rivals + tax", "1", calendar=[ct.Calendar(POP), regime])
    values = {"Intercept": 0.2, "pop": 0.6, "log_rivals": -0.8, "tax[T.new]": -0.5}
    found = ct.solve(game, {f"profit.{name}": x for name, x in values.items()} | {"entry.Intercept": -2})
    assert_allclose(found.at(2012.4).ccp, play(taxed()), atol=1e-9)


def blanked(column):
    return ROWS.assign(**{column: ROWS[column].mask((ROWS["market"] == 2) & (ROWS["time"] == 2013))})


def fit(data, game=None, model=ct.SnapshotModel, **options):
    return model(data, game or taxed(ROWS), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: taxed(blanked("pop")), "'pop' is nan for market 2, date 2013"),
        (lambda: taxed(blanked("time")), r"market 2, date nan \(row 17\) lacks its date"),
        (lambda: taxed(blanked("market")), "date 2013 .* lacks its market"),
        (lambda: taxed(pd.concat([ROWS, ROWS.iloc[[9]].assign(pop=7)])), "'pop' two values at market 1, date 2012"),
        (lambda: ct.Calendar(ROWS.drop(columns="market")), "two values at date 2010.*market="),
        (lambda: ct.Calendar(ROWS[["market", "time"]], market="market"), "one or more columns besides"),
        (lambda: ct.Calendar(ROWS, time="year"), "no column 'year'"),
        (lambda: ct.Calendar(TAX.assign(time=[201001, 201401])), "yyyymm"),
        (lambda: ct.Calendar(TAX, known=4), "known=4 is on another scale"),
        (lambda: taxed(ROWS, TAX.assign(time=[0, 4])), "different scales"),
        (lambda: taxed(ROWS, deadline=ct.Deadline(2005)), "ends before it begins"),
        (lambda: taxed(ROWS, deadline=ct.Deadline("end")), "neither a date nor a column"),
        (lambda: taxed(ROWS, markets=pd.DataFrame({"x": range(8)})), "Market 6 has no path in the Calendar of 'pop'"),
        (lambda: fit(panel(), taxed(ROWS[ROWS["market"] != 4])), "Market 4 has no path"),
        (lambda: fit(panel(), taxed(ROWS.drop(index=21))), "begins only at 2011, and is needed at market 3, time 2010"),
        (lambda: fit(panel(time=lambda x: x["time"] - 2010)), "begins only at 2010.*market 0, time 0"),
        (
            lambda: fit(panel(), taxed(*(x.assign(time=x["time"] - 2010) for x in (ROWS, TAX)))),
            "market 0, time 2010 is on another scale",
        ),
        (
            lambda: fit(as_dates(panel()), taxed(*(x.assign(time=x["time"] - 2010) for x in (ROWS, TAX)))),
            "another scale",
        ),
        (lambda: fit(panel(), taxed(ROWS, deadline=ct.Deadline(2012))), "has ended before market 0, time 2015"),
        (lambda: play(taxed(ROWS), 2009), "needed at date=2009, for market 0"),
        (lambda: ct.solve(taxed(), TRUTH).simulate_events(2, 1, start=1999), "begins only at 2010"),
    ],
)
def test_bad_input_names_the_market_and_the_date(call, message):
    with pytest.raises(ct.DataError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.Calendar(TAX, known="sometimes"), "'always', 'never', a date or a column"),
        (lambda: ct.entry_exit_game(["a"], profit="tax", calendar=TAX), "must be a Calendar"),
        (lambda: ct.entry_exit_game(["a"], profit="1", deadline=2030), "must be a Deadline"),
        (lambda: taxed(tax=POP), "'pop' is in a Calendar and also"),
        (lambda: taxed(firms=["tax", "b"]), "'tax' is in a Calendar and also"),
        (lambda: taxed(ROWS, move_rate=lambda s, p: 1 - 2 * s["tax"]), "is -1 in .*market 0, date 2014"),
    ],
)
def test_a_bad_specification_is_refused(call, message):
    with pytest.raises(ct.SpecificationError, match=message):
        call()


def banned():
    return ct.Game(
        ct.state_space(a=[0, 1], b=[0]),
        ["a"],
        {"F": "a"},
        [
            ct.Action("entry", lambda s, p: {"a": 1}, {"EC": "-1"}, lambda s, p: (s.tax == 0) & (s.a == 0)),
            ct.Action("exit", lambda s, p: {"a": s.a - 1}),
        ],
        calendar=ct.Calendar(TAX),
    )


@pytest.mark.parametrize("model", [ct.SnapshotModel, ct.EventModel])
def test_a_move_can_be_closed_at_some_dates(model):
    rows = pd.DataFrame({"market": "x", "time": [2012, 2014, 2015, 2016], "a": [0, 1, 0, 1], "b": 0})
    assert np.isfinite(model(rows[:3], banned()).loglike([0.1, 1.0]))
    with pytest.raises(ct.DataError, match=r"market x, time 2016, column 'a' goes from 0 to 1.*at that date"):
        model(rows, banned())


def test_a_column_that_is_not_the_calendars_is_remarked_on():
    assert not fit(panel().merge(ROWS)).sample.remarks
    other = panel().merge(ROWS).assign(pop=lambda x: x["pop"].mask(x.index == 4, 9.0))
    assert "first differ at market 1, time 2012" in fit(other).sample.remarks[0]


def test_a_deadline_in_milliseconds_beside_a_blank_is_refused_with_the_remedy():
    markets = pd.DataFrame({"ends": [1.9e12, np.nan]})
    with pytest.raises(ct.DataError, match="milliseconds"):
        ct.entry_exit_game(["a"], [], "1", "1", markets=markets, deadline=ct.Deadline("ends"))
