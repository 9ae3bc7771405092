"""Every date and duration passes through the fit's clock."""

import datetime
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.defaults.cases import (
    TAX,
    chains,
    chains_fit,
    chains_panel,
    drifting,
    duopoly,
    fit,
    on_dates,
    plain_fit,
    tax_fit,
    tax_panel,
    taxed,
)
from tests.faults import reloaded

PER_YEAR = {"quarter": 4, "month": 12, "week": 365.25 / 7, "day": 365.25}
CUT = {"profit.tax": 0}


def in_unit(unit, **options):
    rate = 0.2 / PER_YEAR[unit]
    return chains(ladder=ct.Ladder("size", [1, 2, 3], rate, rate), **options)


@functools.cache
def monthly_fit():
    return fit(on_dates(tax_panel()), taxed(on_dates(TAX)), time_unit="month")


# The default rates


@pytest.mark.slow
@pytest.mark.parametrize("unit", PER_YEAR)
def test_the_default_rates_are_yearly_in_any_unit(unit):
    dated = on_dates(chains_panel().assign(time=chains_panel()["time"] + 2000))
    results = fit(dated, in_unit(unit), time_unit=unit)
    assert_allclose(results.params * [*[PER_YEAR[unit]] * 3, 1], chains_fit().params, rtol=2e-3)
    halved = results.counterfactual(lambda p: {"EC": p["EC"] / 2}).steady_state.loc["active firms", "change"]
    assert halved == pytest.approx(0.035, abs=1e-3)
    # A game that is named later, and one that is solved at the estimates, are read in the same unit.
    assert_allclose(results.counterfactual(game=in_unit(unit)).values()["change"], 0, atol=1e-7)
    assert_allclose(ct.solve(in_unit(unit), reloaded(results).params).hazards, results.hazards, rtol=1e-6)


@pytest.mark.slow
def test_a_games_own_unit_is_the_models_unless_the_two_clash():
    game, months = in_unit("month", time_unit="month"), chains_panel().assign(time=12 * chains_panel()["time"])
    assert fit(months, game).llf == pytest.approx(chains_fit().llf)
    assert fit(months, in_unit("month", approximate=True), time_unit="month").llf == pytest.approx(
        chains_fit().llf, abs=0.5
    )
    with pytest.raises(ct.DataError, match="time_unit='month'"):
        fit(months, game, time_unit="year")
    with pytest.raises(ct.DataError, match="pickled"):
        fit(months, pickle.loads(pickle.dumps(in_unit("month"))), time_unit="month")


def test_rates_that_are_given_stay_as_they_are():
    game = chains(move_rate=1.0, discount_rate=0.05)
    assert_allclose(fit(chains_panel(), game, time_unit="month").params, chains_fit().params)


@pytest.mark.parametrize(("frequency", "factor"), [("Q", 0.95**0.25), ("M", 0.95 ** (1 / 12)), ("Y", 0.95)])
def test_the_default_discount_factor_is_yearly(frequency, factor):
    rows = ct.solve(ct.DiscreteTimeGame(duopoly()), [0.4, -0.6, -2]).simulate_snapshots(200, 6, seed=0)
    dated = rows.assign(time=pd.period_range("2001", periods=6, freq=frequency)[rows["time"].astype(int)])
    found = ct.NPL(ct.DiscreteTimeModel(dated, ct.DiscreteTimeGame(duopoly()))).fit()
    assert_allclose(
        found.params, ct.NPL(ct.DiscreteTimeModel(rows, ct.DiscreteTimeGame(duopoly(), factor))).fit().params
    )


@pytest.mark.parametrize("unit", [None, "year", "quarter", "day"])
def test_a_fitted_ladder_is_converted_to_the_fits_unit(unit):
    def by_month(rows):
        return rows.assign(time=pd.period_range("2018-01", periods=12, freq="M").astype(str)[rows["time"].astype(int)])

    def game(unit):
        ladder = ct.Ladder.from_data(by_month(drifting(1)), "x", 5, time_unit=unit)
        return duopoly("x + rivals", [ladder], move_rate=1.0, discount_rate=0.05)

    panel = by_month(ct.solve(game("month"), [0.1, 0.3, -0.3, -2.0]).simulate_snapshots(300, 12, seed=1))
    assert fit(panel, game(unit), time_unit="month").params["profit.x"] == pytest.approx(0.319, abs=2e-3)


# Dates and durations


@pytest.mark.parametrize(
    "known", [pd.Timedelta(days=365), pd.DateOffset(years=1), pd.offsets.Day(365), 1, "2020-01-01"]
)
def test_each_of_a_policys_times_is_read_by_its_own_type(known):
    dates = tax_fit().counterfactual(CUT, start=2023, known=known).dates
    assert dates == pytest.approx({"announced": 2020, "starts": 2023}, abs=1e-3)


def test_each_of_a_paths_times_is_read_by_its_own_type():
    policy = tax_fit().counterfactual(CUT, start=2023)
    mixed = policy.paths([2024, pd.Timedelta(days=730.5), "2026-01-01"])
    pd.testing.assert_frame_equal(mixed, policy.paths([2021, 2024, 2026]))


@pytest.mark.parametrize("start", [2023, "2023", pd.Period("2023"), datetime.date(2023, 1, 1), "1/1/23", 48])
def test_a_year_is_a_date_in_any_unit(start):
    assert monthly_fit().counterfactual(CUT, start=start).dates["starts"] == pd.Timestamp("2023")


def test_a_number_that_could_be_a_year_or_days_is_refused():
    daily = fit(on_dates(tax_panel()), duopoly(), time_unit="day")
    with pytest.raises(ct.DataError, match="a year or so many days"):
        daily.predict(horizon=2024)
    assert_allclose(daily.predict(horizon=pd.Timedelta(days=1000)), daily.predict(horizon=1000))


@pytest.mark.parametrize(
    "horizon", [2024, "2024-01-01", pd.Timestamp("2024"), pd.offsets.YearBegin(5), np.timedelta64(60, "M")]
)
def test_a_horizon_may_be_a_date(horizon):
    row = tax_panel().tail(1)
    assert tax_fit().predict(row, horizon)["a"].item() == pytest.approx(0.330, abs=1e-3)
    assert monthly_fit().predict(row, horizon)["a"].item() == pytest.approx(0.330, abs=1e-3)
    assert_allclose(plain_fit().predict(horizon=horizon), plain_fit().predict(horizon=5))


@pytest.mark.parametrize("which", ["mean", "prob"])
def test_rows_of_several_dates_are_each_carried_to_the_horizon(which):
    rows = tax_panel().tail(3)
    expected = [plain_fit().predict(rows.iloc[[n]], 5 - n, which) for n in range(3)]
    assert_allclose(plain_fit().predict(rows, 2022, which), pd.concat(expected))
    with pytest.raises(ct.DataError, match="horizon is the date 2018"):
        plain_fit().predict(rows, 2018, which)


def test_a_fit_with_no_calendar_reads_dates_from_the_samples_end():
    cut = {"profit.rivals": -0.3}
    plain = plain_fit().counterfactual(cut)
    assert_allclose(plain.paths([2020, 2024]), plain.paths([1, 5]))
    assert plain.paths([2020, 2024]).loc["a"].index.tolist() == [2020, 2024]
    by_date, by_span = (plain_fit().counterfactual(cut, start=x) for x in (2021, 2))
    for times in ([2024], [5]):
        assert_allclose(by_date.paths(times), by_span.paths([5]), atol=1e-6)
        assert_allclose(by_span.paths(times), by_span.paths([5]))
    assert by_date.dates["starts"] == 2021
    with pytest.raises(ct.DataError, match="not real dates or years"):
        chains_fit().predict(horizon="2024-01-01")


def test_the_last_row_of_a_calendar_holds_for_ever():
    early = fit(on_dates(tax_panel()), taxed(on_dates(TAX.assign(time=[2010, 2011]))), time_unit="month")
    assert "2019-01-01" in str(early.counterfactual(CUT).summary())
    far = tax_fit().counterfactual(CUT).paths([2200, 2400]).loc["active firms", "after"]
    stationary = ct.solve(duopoly(), tax_fit().params.drop("profit.tax"))
    assert_allclose(far, ct.market_structure(stationary)["active firms"], atol=1e-6)
    assert_allclose(tax_fit().equilibrium.at(2300).ccp, tax_fit().equilibrium.at(2016).ccp, atol=1e-9)


# Deadlines


@pytest.mark.parametrize("never", [9999, np.inf, None, "9999-12-31", 99999, 5000])
def test_a_deadline_that_never_comes_is_none(never):
    assert fit(tax_panel(), duopoly(deadline=ct.Deadline(never))).llf == pytest.approx(-2371.36, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair",
    [
        (2023, np.inf),
        (2023, np.nan),
        (2023, 9999),
        (pd.Timestamp("2023"), pd.NaT),
        ("1/1/23", ""),
        ("2023-01-01", "9999-12-31"),
    ],
)
def test_a_market_may_have_no_deadline(pair):
    def game(pair):
        return duopoly(markets=pd.DataFrame({"expiry": list(pair) * 150}), deadline=ct.Deadline("expiry"))

    panel, theta = tax_panel(), [0.4, -0.6, -2.5]
    halves = [
        (panel.query("market % 2 == 0"), duopoly(deadline=ct.Deadline(2023))),
        (panel.query("market % 2 == 1"), duopoly()),
    ]
    parts = [
        ct.SnapshotModel(rows, x, ccp=ct.solve(x, theta)).loglike(theta) for rows, x in [(panel, game(pair)), *halves]
    ]
    assert parts[0] == pytest.approx(parts[1] + parts[2], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("written", ["12/31/30", "31 Dec 30", "31dec30"])
def test_a_two_digit_year_that_lies_ahead_is_near_the_sample(written):
    assert fit(on_dates(tax_panel()), duopoly(deadline=ct.Deadline(written))).llf == pytest.approx(-2371.28, abs=5e-3)
    assert monthly_fit().counterfactual(CUT, until=written).dates["ends"] == pd.Timestamp("2030-12-31")
    earlier = on_dates(tax_panel().assign(time=tax_panel()["time"] - 100))
    assert fit(earlier, duopoly(deadline=ct.Deadline(written))).llf == pytest.approx(-2371.28, abs=5e-3)


@pytest.mark.parametrize("deadline", [2021, 2100, "2021-01-01"])
def test_a_deadline_on_another_scale_is_refused(deadline):
    with pytest.raises(ct.DataError, match="another scale"):
        fit(tax_panel().assign(time=tax_panel()["time"] - 2009), duopoly(deadline=ct.Deadline(deadline)))


# Zones and rounding


def in_zone(*times, zone="America/Denver"):
    return pd.to_datetime(list(times), format="ISO8601").tz_localize(zone)


EVE = in_zone("2001-12-31 20:00")
YEARS = in_zone("2001", "2002", "2003")


@pytest.mark.parametrize(
    ("opened", "periods"),
    [
        (EVE, YEARS),
        (EVE.tz_convert("UTC"), YEARS),
        (EVE, YEARS.tz_localize(None)),
        (EVE.astype(str), YEARS.tz_convert("Asia/Tokyo")),
        (EVE.tz_localize(None), YEARS),
    ],
)
def test_openings_and_periods_are_compared_in_one_zone(opened, periods):
    stores = pd.DataFrame({"market": 1, "opened": opened})
    assert ct.counts_from_dates(stores, periods, closed=None)["n"].tolist() == [0, 1, 1]
    later = pd.DataFrame({"market": 1, "opened": in_zone("2002-01-01 02:00", zone="Asia/Tokyo")})
    assert ct.counts_from_dates(later, in_zone("2002", "2003", zone="Asia/Tokyo"), closed=None)["n"].tolist() == [0, 1]


@pytest.mark.slow
def test_a_panel_its_end_and_its_calendar_share_a_zone():
    def loglike(zone, calendar_zone):
        rows = pd.DataFrame({"market": 0, "time": in_zone("2010-07-01 09:00", "2010-07-01 15:00"), "a": [0, 1], "b": 0})
        tax = TAX.assign(time=in_zone("2010-07-01 00:00", "2010-07-01 18:00").tz_convert(calendar_zone))
        game = duopoly("rivals + tax", calendar=ct.Calendar(tax), move_rate=0.2, discount_rate=0.05)
        rows["time"] = rows["time"].dt.tz_convert(zone)
        model = ct.EventModel(rows, game, time_unit="hour", end=in_zone("2010-07-02")[0])
        return reloaded_zone(model.sample.clock.zone), model.with_ccp(ct.solve(model.game, theta)).loglike(theta)

    def reloaded_zone(zone):
        return zone.from_spelling(*zone.spelling()).offset == zone.offset

    theta = [0.4, -0.6, -1.0, -2.5]
    expected = loglike("America/Denver", "America/Denver")
    for zones in (("UTC", "America/Denver"), ("America/Denver", "Asia/Tokyo"), ("Europe/Berlin", "UTC")):
        assert loglike(*zones) == (True, pytest.approx(expected[1], abs=1e-5))


MONTHS = 2010 + np.arange(24) / 12


@pytest.mark.parametrize(
    ("opened", "periods"),
    [
        (MONTHS, np.arange(2010, 2011.95, 1 / 12)),
        (MONTHS.astype(np.float32), MONTHS),
        (MONTHS.round(3), MONTHS),
        (MONTHS, MONTHS.round(4)),
        (np.arange(24) / 10, np.cumsum([0] + [0.1] * 23)),
    ],
)
def test_times_that_differ_by_rounding_are_one(opened, periods):
    stores = pd.DataFrame({"market": range(24), "opened": opened})
    assert ct.counts_from_dates(stores, periods, closed=None)["n"].sum() == 300


def test_times_that_differ_by_a_day_are_two():
    stores = pd.DataFrame({"market": range(24), "opened": MONTHS + 1 / 365})
    assert ct.counts_from_dates(stores, MONTHS, closed=None)["n"].sum() == 276


def test_a_frame_that_only_has_the_interchange_protocol_is_read():
    class Foreign:
        def __dataframe__(self, *args, **options):
            return table.__dataframe__(*args, **options)

    table = pytest.importorskip("pyarrow").Table.from_pandas(chains_panel())
    assert fit(Foreign(), chains()).llf == chains_fit().llf
