"""Effects by group of markets."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.results.counterfactuals import fits

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")
SHARES = fits.REGION.value_counts(normalize=True)
STATISTICS = {"a": "a", "openings": ct.Count("entry")}


def whole(by_group):
    return sum(share * by_group.loc[group] for group, share in SHARES.items())


@pytest.mark.parametrize("feature", fits.LISTED)
def test_the_groups_average_to_the_whole(feature):
    change = fits.fit(feature).counterfactual(fits.subsidy, statistics=STATISTICS)
    tables = [
        lambda **by: fits.changes(change, **by),
        lambda **by: change.discounted(STATISTICS, **by),
        lambda **by: change.values(**by).loc[lambda table: table.index.get_level_values(-1) == "all firms"],
    ]
    for table in tables:
        by_group = table(by=fits.REGION)[["before", "after"]]
        assert by_group.index.names[0] == "region"
        np.testing.assert_allclose(whole(by_group), table()[["before", "after"]], rtol=1e-6)
        assert not np.allclose(by_group.loc["north"], by_group.loc["south"], rtol=1e-4)


@pytest.mark.parametrize("feature", ["plain", "covariates", "hidden", "calendar"])
def test_the_joint_covariance_gives_the_error_of_the_whole(feature):
    change = fits.fit(feature).counterfactual(fits.subsidy, statistics={"a": "a"})
    weights = SHARES[["north", "south"]].to_numpy()
    cov = change.cov([8], "sample", by=fits.REGION)
    assert np.sqrt(weights @ cov @ weights) == pytest.approx(change.paths([8], "sample")["se"].item(), rel=1e-3)
    cov = change.cov(by=fits.REGION, of={"a": "a"})
    assert np.sqrt(weights @ cov @ weights) == pytest.approx(change.discounted({"a": "a"})["se"].item(), rel=1e-3)
    np.testing.assert_allclose(
        np.diag(change.cov(by=fits.REGION, of="values")), change.values(by=fits.REGION)["se"] ** 2
    )


@pytest.mark.parametrize("feature", ["plain", "covariates"])
@pytest.mark.parametrize("dates", [{}, {"start": 1}])
def test_a_group_is_its_own_rows(feature, dates):
    change = fits.fit(feature).counterfactual(fits.subsidy, **dates)
    last = fits.panel(feature).query("time == 6")
    expected = change.paths([3], last[last["market"].map(fits.REGION) == "north"])
    for initial in ("sample", last):
        pd.testing.assert_frame_equal(change.paths([3], initial, by=fits.REGION).loc["north"], expected, rtol=1e-6)


def test_a_column_of_markets_picks_out_the_markets_of_a_ban(tmp_path):
    fits.fit("covariates").save(tmp_path / "fit.npz")
    ban = ct.load(tmp_path / "fit.npz").counterfactual(forbid={"entry": "x < 0"})
    effects = ban.paths([5], by="x").xs("active firms", level="statistic")["change"]
    assert effects.index.get_level_values("x").tolist() == [-1, 0, 1]
    assert effects.iloc[0] < -0.1
    np.testing.assert_allclose(effects.iloc[1:], 0, atol=1e-10)


def test_each_group_has_the_steady_state_of_its_own_types():
    results = fits.fit("hidden")
    is_high = (results.posterior.iloc[:, 1] > 0.5).rename("high")
    kinds = results.counterfactual(fits.subsidy).paths([0], "steady", by=is_high).xs("kind", level="statistic")
    np.testing.assert_allclose(kinds["before"], results.posterior.iloc[:, 1].groupby(is_high).mean(), rtol=1e-5)


@pytest.mark.slow
def test_an_unlisted_game_has_the_groups_of_the_listed_one():
    by = fits.panel("plain").groupby("market")["a"].last()
    listed, simulated = (fits.fit(x).counterfactual(fits.subsidy, statistics=STATISTICS) for x in ("plain", "unlisted"))
    exact, found = fits.changes(listed, by=by), fits.changes(simulated, by=by)
    assert found.index.equals(exact.index)
    assert ((found["change"] - exact["change"]).abs() < 4 * found["monte_carlo_se"]).all()
    np.testing.assert_allclose(simulated.values(by=by), listed.values(by=by).assign(monte_carlo_se=0.0), atol=0.05)


def test_ids_may_be_written_otherwise_and_repeated():
    change = fits.fit("plain").counterfactual(fits.subsidy)
    by_row = fits.panel("plain")["market"].map(fits.REGION).set_axis(fits.panel("plain")["market"].astype(str))
    pd.testing.assert_frame_equal(change.values(by=by_row.rename("region")), change.values(by=fits.REGION))


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("region", "which has only 'x'"),
        (fits.REGION.iloc[1:], "no group to market 0"),
        (fits.REGION.where(fits.REGION.index != 7), "no group to market 7"),
        (pd.concat([fits.REGION, pd.Series({3: "east"})]), "market 3 in more than one group"),
    ],
)
def test_bad_groups_are_refused(by, message):
    with pytest.raises(ValueError, match=message):
        fits.fit("covariates").counterfactual(fits.subsidy).paths([1], by=by)
