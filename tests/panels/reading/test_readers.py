"""One reader each for ids, times and states: what one model accepts, all do, and so do the converters."""

import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import CHOICES, EVENTS, GAME, MODELS, SNAPSHOTS, YEARLY, game, loglike, outlets

CLEAN = loglike(ct.SnapshotModel, SNAPSHOTS, GAME)
each_model = pytest.mark.parametrize(("kind", "data", "game"), MODELS)


def dated(data, day="12-31"):
    return pd.to_datetime((2005 + data["time"].astype(int)).astype(str) + f"-{day}")


@pytest.mark.parametrize(
    "form",
    ["%b %Y", "%B %Y", "%b-%y", "%d%b%Y", "%d %b %Y", "%B %d, %Y", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y",
     "%Y/%m/%d", "%m/%Y", "%d-%b-%y", "%A, %d %B %Y", "%m/%d/%Y %I:%M %p", "%d%b%Y %H:%M:%S", "Q4 %Y", "%Yh2"],
)  # fmt: skip
def test_a_spelling_that_the_column_settles(form):
    assert loglike(ct.SnapshotModel, SNAPSHOTS.assign(time=dated(SNAPSHOTS).dt.strftime(form)), GAME) == pytest.approx(
        CLEAN, rel=1e-13
    )


def test_two_digit_years_lie_in_the_past_and_a_far_closing_date_is_read():
    stores = pd.DataFrame({"firm": "a", "market": [1, 2], "opened": ["7/21/62", "1/15/05"], "closed": "9999-12-31"})
    history = ct.events_from_dates(stores, "1960-01-01", "31 Dec 2010")
    assert history.loc[history["a"].diff() == 1, "time"].astype(str).tolist() == ["1962-07-21", "2005-01-15"]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((96 + SNAPSHOTS["time"]) % 100, "99 to 00"),
        (SNAPSHOTS["time"].map(dict(enumerate([9909, 9910, 9911, 9912, 1, 2, 3, 4]))), "yymm"),
        (SNAPSHOTS["time"].map(dict(enumerate([*range(202049, 202053), *range(202101, 202105)]))), "yyyyww"),
        (dated(SNAPSHOTS).dt.strftime("%m%d%Y").astype(int) - 10_000 * (SNAPSHOTS["time"] % 2), "mmddyyyy"),
        (dated(SNAPSHOTS, "03-04").dt.strftime("%m/%d/%Y"), "ambiguous"),
    ],
)
def test_packed_wrapped_and_ambiguous_times_are_refused(times, message):
    with pytest.raises(ct.DataError, match=message):
        ct.SnapshotModel(SNAPSHOTS.assign(time=times), GAME)


def test_a_time_in_two_columns():
    data = SNAPSHOTS.assign(year=2000 + SNAPSHOTS["time"] // 4, quarter=1 + SNAPSHOTS["time"] % 4)
    quarterly = game(move_rate=1.0, discount_rate=0.05)
    assert loglike(ct.SnapshotModel, data, quarterly, time=["year", "quarter"], time_unit="quarter") == pytest.approx(
        CLEAN, rel=1e-13
    )


def labelled_stata_file(data):
    file = io.BytesIO()
    labels = {
        "a": {0: "not there", 1: "there"},
        "b": {0: "No", 1: "Yes"},
        "size": {1: "small", 2: "medium", 3: "large"},
    }
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def polars_frame(data):
    return pytest.importorskip("polars").DataFrame(data.to_dict("list"))


def arrow_categories(data):
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table({name: arrow.array(column.astype(str)).dictionary_encode() for name, column in data.items()})
    return table.to_pandas(types_mapper=pd.ArrowDtype)


FORMS = {
    "yes and no": lambda d: d.assign(a=d["a"].map({0: "No", 1: "Yes"}), b=d["b"].map({0: " n", 1: "Y"})),
    "value labels": labelled_stata_file,
    "header": lambda d: d.rename(columns={"market": " Market", "size": "SIZE "}),
    "tuple ids": lambda d: d.assign(market=list(zip(d["market"] // 7, d["market"] % 7, strict=True))),
    "polars": polars_frame,
    "lazy polars": lambda d: polars_frame(d).lazy(),
    "arrow": arrow_categories,
}


@each_model
@pytest.mark.parametrize("form", FORMS)
def test_every_model_reads_the_form(kind, data, game, form):
    assert loglike(kind, FORMS[form](data), game) == pytest.approx(loglike(kind, data, game), rel=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_predictions_paths_and_simulations_read_the_form(form):
    results, rows = ct.NPL(ct.SnapshotModel(SNAPSHOTS, GAME)).fit(), FORMS[form](SNAPSHOTS)
    np.testing.assert_array_equal(results.predict(rows), results.predict(SNAPSHOTS))
    change = results.counterfactual({"profit.size": 1.0})
    pd.testing.assert_frame_equal(change.paths([1], rows), change.paths([1], SNAPSHOTS))
    first = results.equilibrium.simulate_snapshots(1600, 1, initial=rows)
    np.testing.assert_array_equal(first[["size", "a", "b"]], SNAPSHOTS[["size", "a", "b"]])


def test_what_was_interpreted_is_in_the_summary():
    results = ct.NPL(ct.SnapshotModel(FORMS["header"](labelled_stata_file(SNAPSHOTS)), GAME)).fit()
    assert "Column ' Market' was read as 'market'." in results.notes
    assert "'small', 'medium', 'large' as 1, 2, 3" in " ".join(str(results.summary()).split())


@each_model
def test_keys_of_two_columns(kind, data, game):
    split = data.assign(state=data["market"] // 4, county=data["market"] % 4, urban=data["market"] % 2)
    two = ct.NPL(kind(split, game, market=["state", "county"])).fit(cov_type="cluster", groups=["state", "urban"])
    one = ct.NPL(kind(split.assign(both=2 * split["state"] + split["urban"]), game)).fit(
        cov_type="cluster", groups="both"
    )
    pd.testing.assert_series_equal(two.bse, one.bse)
    assert two.predict().index.names == ["state", "county"]


@pytest.mark.parametrize("other", [1001, "1001", 1001.0])
def test_one_id_spelt_two_ways(other):
    ids = SNAPSHOTS["market"].astype(str).astype(object)
    ids.iloc[:4], ids.iloc[4:8] = "01001", other
    with pytest.raises(ct.DataError, match="leading zeros or type"):
        ct.SnapshotModel(SNAPSHOTS.assign(market=ids), GAME)


def test_padded_ids_with_rows_at_one_time_are_two_markets():
    ids = SNAPSHOTS["market"].astype(str).replace({"0": "01"})
    assert loglike(ct.SnapshotModel, SNAPSHOTS.assign(market=ids), GAME) == pytest.approx(CLEAN)


@pytest.mark.parametrize("respell", [lambda m: m.astype(float), lambda m: m.astype(str).str.zfill(5)])
def test_two_tables_ids_are_matched_across_types(respell):
    stores = outlets(EVENTS)
    history = ct.events_from_dates(
        stores.assign(market=respell(stores["market"])), 0, 8, states=EVENTS[["market", "time", "size"]]
    )
    pd.testing.assert_frame_equal(history, EVENTS)


@pytest.mark.parametrize(
    "times",
    [
        dated(CHOICES, "03-01") + pd.to_timedelta(CHOICES["market"] % 28, unit="D"),
        dated(CHOICES, "03-01") + pd.to_timedelta(np.random.default_rng(0).integers(31, size=1600), unit="D"),
        pd.Timestamp("2005-01-29") + pd.to_timedelta(7 * (52 * CHOICES["time"] + (CHOICES["time"] > 2)), unit="D"),
    ],
)
def test_uneven_calendars_keep_every_choice(times):
    model = ct.DiscreteTimeModel(CHOICES.assign(time=times), YEARLY)
    assert model.nobs == 1400
    assert ct.market_structure(CHOICES.assign(time=times), ["a", "b"]).equals(ct.market_structure(CHOICES, ["a", "b"]))


@each_model
def test_a_horizon_may_be_a_duration(kind, data, game):
    results = ct.NPL(kind(data, game)).fit()
    pd.testing.assert_frame_equal(results.predict(data, pd.Timedelta(days=730.5)), results.predict(data, 2))
    change = results.counterfactual({"profit.size": 1.0})
    pd.testing.assert_frame_equal(change.paths(pd.to_timedelta([365.25], unit="D")), change.paths([1]))


def durations(data):
    return data.assign(time=data.groupby("market")["time"].diff().fillna(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.SnapshotModel(SNAPSHOTS.assign(a=SNAPSHOTS["a"] * SNAPSHOTS["time"]), GAME), "max_outlets=7"),
        (lambda: ct.entry_exit_game(["a"], [ct.Ladder("town size", [1, 2])], "town size"), r'Q\("town size"\)'),
        (lambda: ct.EventModel(durations(EVENTS), GAME), "holds durations"),
        (lambda: ct.SnapshotModel(durations(SNAPSHOTS), GAME), "holds durations"),
        (
            lambda: ct.events_from_dates(outlets(EVENTS), 0, 8, states=EVENTS[["market", "size"]]),
            "second set of values",
        ),
        (lambda: ct.EventModel(EVENTS.assign(time=EVENTS["time"] // 1), GAME), "snapshots_from_dates"),
    ],
)
def test_advice_names_the_real_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_calendar_offset_is_a_horizon():
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, GAME)).fit()
    pd.testing.assert_frame_equal(
        results.predict(horizon=pd.DateOffset(years=1, months=6)), results.predict(horizon=1.5)
    )


def test_weights_are_named_and_not_passed():
    with pytest.raises(ct.DataError, match="column's name for the sampling weights, and not a Series"):
        ct.SnapshotModel(SNAPSHOTS, GAME, weights=1 + SNAPSHOTS["market"])
