import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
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


def test_the_fit_over_time(results, ax):
    table = results.fit_table(by="time")
    drawn = [line.get_ydata() for line in ct.plots.fit(results, ax, by="time").lines]
    for _, series in table.groupby(level=[name for name in table.index.names if name != "time"]):
        for column in ("observed", "fitted"):
            assert any(np.allclose(y, series[column]) for y in drawn)
