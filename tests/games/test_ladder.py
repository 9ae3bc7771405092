"""A whole matrix of rates, given or estimated from a continuous column."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ctnpl_sm as ct

RATES = np.array([[0, 0.2, 0.1], [0.15, 0, 0.15], [0.1, 0.2, 0]])
GENERATOR = RATES - np.diag(RATES.sum(axis=1))


def game_on(ladder):
    return ct.entry_exit_game(["a"], [ladder], "pop", "1")


def raw_panel(n_markets, n_periods=6):
    """Levels 1, 2 and 3, blurred. Each holds about a third of the rows."""
    truth = ct.solve(game_on(ct.Ladder("pop", [1, 2, 3], rates=RATES)), [-1, 0.5, -1.5])
    panel = truth.simulate_snapshots(n_markets, n_periods, seed=0)
    return panel.assign(pop=panel["pop"] + np.random.default_rng(0).uniform(-0.1, 0.1, len(panel)))


@pytest.mark.parametrize(
    "given", [RATES, GENERATOR, pd.DataFrame(RATES, [1, 2, 3], ["1", "2", "3"]).iloc[::-1], RATES.tolist()]
)
def test_the_variable_follows_the_matrix(given):
    chances = ct.solve(game_on(ct.Ladder("pop", [1, 2, 3], rates=given)), [-1, 0.5, -1.5]).transition_matrix(2.0)
    by_pop = chances.T.groupby("pop").sum().T.groupby("pop").mean()
    np.testing.assert_allclose(by_pop, linalg.expm(2 * GENERATOR), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": RATES[:2]}, "shape"),
        ({"rates": -RATES}, "level 1"),
        ({"rates": linalg.expm(GENERATOR)}, "from_data"),
        ({"rates": RATES, "up": 0.1}, "not both"),
        ({"rates": pd.DataFrame(RATES, list("xyz"), list("xyz"))}, "Label"),
    ],
)
def test_a_wrong_matrix_is_refused(options, message):
    with pytest.raises(ct.SpecificationError, match=message):
        ct.Ladder("pop", [1, 2, 3], **options)


def test_equal_gaps_give_the_logarithm_of_the_frequencies():
    panel = raw_panel(2000)
    before = panel.copy()
    ladder = ct.Ladder.from_data(panel.sample(frac=1, random_state=0), "pop", 3)
    level = ladder.assign(panel)
    shares = pd.crosstab(level.groupby(panel["market"]).shift(), level, normalize="index")
    np.testing.assert_allclose(ladder.rates, linalg.logm(shares.to_numpy()), atol=1e-4)
    np.testing.assert_allclose(ladder.levels, panel["pop"].groupby(level).mean(), atol=1e-3)
    pd.testing.assert_frame_equal(panel, before)


def test_the_rates_follow_the_unit_of_time():
    panel = raw_panel(200)
    dated = panel.assign(time=pd.to_datetime((2000 + panel["time"].astype(int)).astype(str)))
    yearly, monthly = (ct.Ladder.from_data(dated, "pop", 3, time_unit=unit).rates for unit in ("year", "month"))
    np.testing.assert_allclose(yearly, 12 * monthly, rtol=1e-3)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda x, rng: np.exp(3 * x["pop"] + 2 * rng.normal(size=500)[x["market"]]), "keep only"),
        (lambda x, rng: rng.normal(size=500)[x["market"]] + 0.1 * x["time"], "Calendar"),
        (lambda x, rng: rng.normal(size=500)[x["market"]] + rng.normal(0, 0.1, len(x)), "undone at once"),
    ],
)
def test_bins_that_fit_badly_are_noted(column, message):
    panel = raw_panel(500)
    with pytest.warns(ct.InferenceWarning) as caught:
        ladder = ct.Ladder.from_data(panel.assign(pop=column(panel, np.random.default_rng(1))), "pop", 4)
    assert message in " ".join(str(one.message) for one in caught)
    assert message in " ".join(ladder.notes)


def test_a_column_that_cannot_be_binned_is_refused():
    panel = raw_panel(20)
    for data, message in (
        (panel.assign(pop=panel["market"]), "No market moves"),
        (panel.assign(pop=panel["pop"].where(panel.index != 3, np.inf)), "not a finite number"),
        (pd.concat([panel, panel.head(1)]), "twice"),
    ):
        with pytest.raises(ct.DataError, match=message):
            ct.Ladder.from_data(data, "pop", 3)


def test_a_bootstrap_estimates_the_matrix_again():
    """The markets drawn are the same, so only the matrix sets the two bootstraps apart."""
    raw = raw_panel(150)
    ladder = ct.Ladder.from_data(raw, "pop", 3)
    panel, known = raw.assign(pop=ladder.assign), ct.Ladder("pop", ladder.levels, rates=ladder.rates)
    refitted, held = (
        ct.NPL(ct.SnapshotModel(panel, game_on(x))).fit().bootstrap(3, seed=0, progress=False).draws
        for x in (ladder, known)
    )
    apart = (refitted - held).abs()["profit.pop"]
    assert 1e-4 < apart.min() <= apart.max() < 0.1


def test_columns_in_another_order_than_unlabelled_rows_are_refused():
    rates = pd.DataFrame({"high": [0.0, 0.3], "low": [0.1, 0.0]})
    with pytest.raises(ct.SpecificationError, match="both the rows and the columns"):
        ct.Ladder("demand", ["low", "high"], rates=rates)
