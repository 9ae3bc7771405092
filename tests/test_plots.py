import functools
import io
import itertools

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.plots.canvas import space_ticks
from tests import samples

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(scope="module")
def results():
    return ct.NPL(samples.model("snapshots", 300)).fit()


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.savefig(io.BytesIO())


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


def test_an_equilibriums_hazards_average_over_the_steady_state(results, ax):
    assert ct.plots.hazards(results.equilibrium, by="size", action="exit", ax=ax) is ax
    weight = results.equilibrium.stationary_distribution.xs(1, level="firm1")
    rate = results.hazards["firm1", "exit"].xs(1, level="firm1")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), (weight * rate).groupby("size").sum() / weight.groupby("size").sum()
    )
    assert [line.get_label() for line in ax.lines] == ["firm1: exit", "firm2: exit"]
    assert len(ct.plots.hazards(results.equilibrium, by="firm1 + firm2").lines) == 4


def test_history(results, ax):
    np.testing.assert_array_equal(ct.plots.history(results, ax).lines[0].get_ydata(), results.history["ccp_change"])


def test_fit(results, ax):
    widths = [bar.get_width() for bar in ct.plots.fit(results, ax).patches]
    np.testing.assert_allclose(widths, results.fit_table().to_numpy().ravel("F"))


def test_counterfactual_with_a_name_that_looks_like_mathematics(results, ax):
    change = results.counterfactual({"EC": 3.0}, statistics={r"$\oops{$": "firm1"})
    ct.plots.counterfactual(change, times=[0, 1, 2], ax=ax)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), change.paths([0, 1, 2])["after"])


def test_a_fits_hazards_are_weighted_by_its_sample(ax):
    grow = ct.Action("entry", lambda s, player: {player: s[player] + 1}, "1")
    states = ct.state_space(band=["$50k_$100k", "$1m^{"], a=range(2), b=range(2))
    game = ct.Game(states, ["a", "b"], {"RN": "mine * a * b"}, [grow], features=lambda s, player: {"mine": s[player]})
    data = ct.solve(game, [0.05, -1.5]).simulate_events(
        400, horizon=3, seed=0, initial=states.query("a + b == 0").iloc[[0, 1] * 200]
    )
    spell = -data.groupby("market")["time"].diff(-1)
    rate = (data.groupby("market")["a"].diff() > 0).sum() / spell[data["a"] == 0].sum()
    line = ct.plots.hazards(ct.NPL(ct.EventModel(data, game)).fit(fixed={"RN": 0.05}), ax=ax).lines[0]
    np.testing.assert_allclose(line.get_ydata(), rate, rtol=0.15)


def test_profile(results, ax):
    values = results.params["RN"] + np.array([-0.3, 0, 0.3])
    np.testing.assert_allclose(
        ct.plots.profile(results, "RN", values, ax=ax).lines[0].get_ydata(),
        results.profile("RN", values)["lr"],
        atol=1e-4,
    )


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_observed_rates_and_structure_lie_near_a_true_fit(scheme, ax):
    kind, data, game = samples.sample(scheme, 3000)
    results = ct.NPL(kind(data, game)).fit()
    ct.plots.hazards(results, "size", "entry", ax)
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 1], ax.lines[0].get_ydata(), rtol=0.1)
    seen, simulated = ct.plots.structure(results, n=5).lines[:2]
    assert seen.get_ydata()[[0, -1]].tolist() == pytest.approx(
        data.groupby("market")["firm1"].agg(["first", "last"]).mean().tolist()
    )
    np.testing.assert_allclose(seen.get_ydata(), simulated.get_ydata(), atol=0.04)


def test_simulated_histories_reach_the_last_date(ax):
    game = ct.entry_exit_game(["a"], profit="1", entry="1")
    data = ct.solve(game, [0.1, -2]).simulate_events(100, horizon=10, seed=0)
    dated = data.assign(time=pd.Timestamp("2000-01-01") + pd.to_timedelta(data["time"] * 365.3, unit="D"))
    dated["time"] = dated["time"].dt.to_period("M").dt.to_timestamp().mask(data["time"] == 10, pd.Timestamp("2010"))
    dated = dated[~dated["market"].isin(dated.loc[dated.duplicated(["market", "time"]), "market"])]
    simulated = ct.plots.structure(ct.NPL(ct.EventModel(dated, game)).fit(), n=3, ax=ax).lines[1]
    assert np.isfinite(simulated.get_ydata()).all()


def boxes(artists):
    """The rectangles that some artists cover once their figure is drawn."""
    artists[0].figure.canvas.draw()
    return [artist.get_window_extent() for artist in artists]


def assert_apart(artists):
    for (one, first), (other, second) in itertools.combinations(zip(artists, boxes(artists), strict=True), 2):
        assert not first.overlaps(second), (one, other)


def tick_labels(ax):
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    return [label for label in ax.get_xticklabels() if low <= label.get_position()[0] <= high]


@pytest.mark.parametrize("where", ["new", "one axes", "one constrained axes", "placed by hand", "a list"])
def test_the_fit_has_a_panel_for_each_variable(results, where):
    given = {
        "new": lambda: None,
        "one axes": lambda: pyplot.subplots()[1],
        "one constrained axes": lambda: pyplot.subplots(layout="constrained")[1],
        "placed by hand": lambda: pyplot.figure().add_axes((0.1, 0.1, 0.8, 0.7)),
        "a list": lambda: pyplot.subplots(3, layout="constrained")[1],
    }[where]()
    ax = ct.plots.fit(results, given, by="time")
    assert where in ("new", "a list") or ax is given
    panels = [panel for panel in ax.figure.axes if panel.axison]
    assert [panel.get_title() for panel in panels] == ["size", "firm1", "firm2"]
    _, data, _ = samples.sample("snapshots", 300)
    for panel in panels:
        drawn = {line.get_label(): line.get_ydata() for line in panel.lines}
        steps = data.groupby("market")[panel.get_title()].diff().dropna()
        np.testing.assert_array_equal(drawn["rises, observed"], (steps > 0).groupby(data["time"]).sum())
        np.testing.assert_array_equal(drawn["falls, observed"], (steps < 0).groupby(data["time"]).sum())
        np.testing.assert_allclose(
            drawn["falls, fitted"], results.fit_table("time")["fitted"][panel.get_title()]["down"]
        )
    (legend,) = ax.figure.legends or [axes.get_legend() for axes in ax.figure.axes if axes.get_legend()]
    assert len(legend.get_texts()) == 4
    if where != "a list":
        ax.set_title("A title of the user's")
        assert_apart([legend, *panels, *{axes.title for axes in ax.figure.axes}])


def test_too_few_axes_are_refused(results):
    with pytest.raises(ValueError, match="2 axes, and the picture has 3 panels"):
        ct.plots.fit(results, pyplot.subplots(2)[1], by="time")


def test_the_fit_by_a_column_of_text():
    kind, data, game = samples.sample("snapshots", 200)
    data["band"] = np.where(data["market"] % 2, "$1m^{", "$50k_$100k")
    ax = ct.plots.fit(ct.NPL(kind(data, game)).fit(), by="band")
    assert [label.get_text() for label in tick_labels(ax)] == [r"\$1m^{", r"\$50k_\$100k"]


@pytest.mark.parametrize(
    ("show", "columns"),
    [("change", ["change", "lower", "upper"]), ("percent", ["percent", "percent_lower", "percent_upper"])],
)
def test_the_difference_and_its_band(results, show, columns):
    change = results.counterfactual({"FC1": 0.5})
    ax = ct.plots.counterfactual(change, "firm1", [1, 2, 5], show=show)
    effect, lower, upper = change.paths([1, 2, 5]).loc["firm1", columns].to_numpy().T
    np.testing.assert_allclose(ax.lines[0].get_ydata(), effect)
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose([band.min(), band.max()], [lower, upper])


@functools.cache
def fit_with_times(scale):
    """A fit to snapshots of 2010 to 2013, whose times are written in some way; and the rows."""
    kind, data, game = samples.sample("discrete" if scale == "periods" else "snapshots", 200)
    years = data["time"].astype(int) + 2010
    times = {"dates": pd.to_datetime(years.astype(str)), "periods": 2 * data["time"]}.get(scale, years)
    if scale == "calendar":
        calendar = ct.Calendar(pd.DataFrame({"time": [2010, 2012], "tax": [0, 1]}))
        game = samples.duopoly(profit={"FC": "1", "RS": "size", "TAX": "tax"}, calendar=calendar)
    return ct.NPL(kind(data.assign(time=times), game)).fit(), data


NEW_YEARS_DAYS = pd.date_range("2010", "2013", freq="YS")
NO_TAX = {"calendar": ct.Calendar(pd.DataFrame({"time": [2010], "tax": [0]}))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "policy", "times", "observed_at", "marks"),
    [
        ("years", {}, [0, 5], [-3, -2, -1, 0], []),
        ("years", {}, [2013, 2020], [2010, 2011, 2012, 2013], []),
        ("years", {"start": 2015}, [0, 5], [-3, -2, -1, 0], [2]),
        ("years", {"start": 2}, [2013, 2020], [2010, 2011, 2012, 2013], [2015]),
        ("periods", {}, [0, 5], [-3, -2, -1, 0], []),
        ("dates", {"start": "2015-01-01"}, [0, 5], [-3, -2, -1, 0], [2]),
        ("dates", {"start": 2}, ["2013-01-01", "2020-01-01"], NEW_YEARS_DAYS, [pd.Timestamp("2015")]),
        ("calendar", NO_TAX, [2010, 2015], [2010, 2011, 2012, 2013], [2010]),
        ("calendar", NO_TAX, [0, 5], [0, 1, 2, 3], [0]),
    ],
)
def test_the_observed_path_and_the_dates_lie_on_the_paths_axis(scale, policy, times, observed_at, marks):
    results, data = fit_with_times(scale)
    params = None if scale == "calendar" else {"EC": 0.5}
    change = results.counterfactual(params, statistics={"both": "firm1 * firm2"}, **policy)
    before, _, observed, *lines = ct.plots.counterfactual(change, times=times, observed=True).lines
    means = (data["firm1"] * data["firm2"]).groupby(data["time"]).mean()
    dots = pd.Series(observed.get_ydata(), observed.get_xdata())
    np.testing.assert_allclose(dots.loc[list(observed_at)].to_numpy()[-3:], np.asarray(means)[-3:])
    assert [line.get_xdata()[0] for line in lines] == marks
    assert before.get_ydata()[0] == pytest.approx(dots[before.get_xdata()[0]])  # the path sets out from the sample


@functools.cache
def brief_policy(known, start, until):
    return fit_with_times("dates")[0].counterfactual({"EC": 0.5}, known=known, start=start, until=until)


@pytest.mark.slow
@pytest.mark.parametrize("width", [3.0, 6.4])
@pytest.mark.parametrize(
    "dates",
    [
        ("2014-01-01", "2014-01-02", "2014-01-03"),
        ("2013-01-01", "2022-12-01", "2023-01-01"),
        ("2017-06-01", "2017-06-01", "2018-06-01"),
    ],
)
def test_date_labels_never_collide(dates, width):
    with pyplot.rc_context({"figure.figsize": (width, 3.0)}):
        ax = ct.plots.counterfactual(brief_policy(*dates), times=pd.date_range("2013", "2023", freq="YS"))
    ax.set_title("A title that is as wide as the axes")
    assert ", ".join(text.get_text() for text in ax.texts) == "announced, starts, ends"
    assert_apart([*ax.texts, ax.title, *ax.figure.legends, *tick_labels(ax)])
    highest = ax.transData.transform(ax.collections[0].get_paths()[0].vertices)[:, 1].max()
    for box in boxes(ax.texts):
        assert ax.bbox.x0 <= box.x0 < box.x1 <= ax.bbox.x1
        assert highest < box.y0


@pytest.mark.parametrize("span", ["36h", "10D", "100D", "400D", "1500D", "9000D", 0.3, 1.2, 7.0, 40.0])
@pytest.mark.parametrize("width", [2.4, 6.4])
def test_the_ticks_of_a_time_axis_never_collide(span, width):
    start = pd.Timestamp("2019-11-20")
    times = (
        np.linspace(2019, 2019 + span, 9)[1:]
        if isinstance(span, float)
        else pd.Index([start, start + pd.Timedelta(span)])
    )
    _, ax = pyplot.subplots(figsize=(width, 2), layout="constrained")
    ax.plot(times, np.arange(len(times)))
    space_ticks(ax, times)
    assert_apart(tick_labels(ax))


def test_an_observed_path_that_cannot_be_drawn_is_refused(results):
    with pytest.raises(ValueError, match="show='levels'"):
        ct.plots.counterfactual(results.counterfactual({"EC": 0.5}), show="change", observed=True)
    file = io.BytesIO()
    results.save(file, remove_data=True)
    with pytest.raises(ct.DataError, match="removed"):
        ct.plots.counterfactual(ct.load(file).counterfactual({"EC": 0.5}), observed=True)
    assert not pyplot.get_fignums()
