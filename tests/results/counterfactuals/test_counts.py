"""Counts of moves, against dense matrices, simulated events and the stock that the moves add up to."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ctnpl_sm as ct
from tests.reference import differences
from tests.results.counterfactuals import fits

pytestmark = pytest.mark.filterwarnings("ignore:The cap on outlets")
START = {"size": 2, "a": 0, "b": 1}
COST = ct.Count("entry", when="player == 'a'", amount="0.5 * size")
FLOWS = {"openings": ct.Count("entry"), "closings": ct.Count("exit")}


def dense(equilibrium):
    """Return the cost's total by time 3, its long-run rate and its present value, from `START`."""
    generator = equilibrium.intensity_matrix.toarray()
    hazards = equilibrium.hazards[("a", "entry")]
    rate = (hazards * 0.5 * hazards.index.get_level_values("size")).to_numpy()
    start = hazards.index.get_loc(tuple(START.values()))
    with_counter = np.block([[generator, rate[:, None]], [np.zeros((1, 13))]])
    present_value = np.linalg.solve(0.05 * np.eye(12) - generator, rate)[start]
    return np.array(
        [linalg.expm(3 * with_counter)[start, -1], linalg.expm(500 * generator)[start] @ rate, present_value]
    )


def test_a_count_and_its_error_match_dense_matrices():
    results = fits.fit("plain")
    change = results.counterfactual(fits.subsidy, statistics={"cost": COST})
    found = pd.concat([change.paths([3], START), change.steady_state, change.discounted({"cost": COST}, START)])

    def effect(theta):
        params = pd.Series(theta, results.params.index)
        sides = [ct.solve(results.model.game, x) for x in (params, dict(params) | fits.subsidy(params))]
        return dense(sides[1]) - dense(sides[0])

    np.testing.assert_allclose(found["after"], dense(change.after), rtol=1e-8)
    slopes = differences(effect, results.params.to_numpy())
    np.testing.assert_allclose(found["se"], np.sqrt(np.diag(slopes @ results.cov_params() @ slopes.T)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dates", [{}, {"known": 0, "start": 1, "until": 2}])
def test_counts_under_a_ban_match_simulated_events(dates):
    ban = fits.fit("plain").counterfactual(forbid={"entry": "rivals > 0"}, statistics=FLOWS, **dates)
    events = ban.after.simulate_events(20_000, horizon=3.0, initial=START, seed=0, **({"start": 0} if dates else {}))
    moves = (events["a"] + events["b"]).groupby(events["market"]).diff()
    for name, sign in (("openings", 1), ("closings", -1)):
        counts = (moves == sign).groupby(events["market"]).sum()
        assert ban.paths([3], START).loc[name, "after"].item() == pytest.approx(counts.mean(), abs=3.5 * counts.sem())


@pytest.mark.parametrize("feature", fits.LISTED)
def test_openings_less_closings_are_the_growth_in_firms(feature):
    firms = "a" if feature == "anonymous" else "a + b"
    change = fits.fit(feature).counterfactual(fits.subsidy, statistics=FLOWS | {"firms": firms})
    paths = fits.changes(change, [0, 2, 5])["after"]
    assert paths["openings"].iloc[0] == 0 < paths["closings"].iloc[1]
    np.testing.assert_allclose(
        paths["openings"] - paths["closings"], paths["firms"] - paths["firms"].iloc[0], atol=1e-9
    )

    # By parts, the present value of the growth is the rate times that of the stock, less the stock at the start.
    totals = change.discounted(FLOWS | {"firms": firms}, "sample", discount_rate=0.1)["after"]
    rate = 0.1 / 1.1 if feature == "discrete" else 0.1
    growth = totals["openings"] - totals["closings"]
    assert growth == pytest.approx(rate * totals["firms"] - paths["firms"].iloc[0], abs=1e-8)


@pytest.mark.slow
def test_an_unlisted_game_has_the_counts_of_the_listed_one():
    statistics = FLOWS | {"cost": COST, "a": "a"}
    listed, simulated = (fits.fit(x).counterfactual(fits.subsidy, statistics=statistics) for x in ("plain", "unlisted"))
    simulated.n_paths = 8_000
    for table in (fits.changes, lambda change: change.discounted(statistics)):
        exact, found = table(listed), table(simulated)
        np.testing.assert_allclose(found["after"], exact["after"], rtol=0.04)
        np.testing.assert_allclose(found["se_after"], exact["se_after"], rtol=0.35)


@pytest.mark.slow
def test_the_bootstrap_of_a_count_agrees_with_the_delta_method():
    change = fits.fit("plain").counterfactual(fits.subsidy, forbid={"exit": "size == 3"}, statistics=FLOWS)
    drawn = change.bootstrap(100, seed=0, progress=False, of={"cost": COST}, by=fits.REGION)
    np.testing.assert_allclose(drawn.bse, change.discounted({"cost": COST}, by=fits.REGION)["se"], rtol=0.25)


@pytest.mark.parametrize("feature", ["plain", pytest.param("unlisted", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("count", "message"),
    [
        (ct.Count("enter"), "actions are 'entry', 'exit'"),
        (ct.Count("entry", when="pop > 1"), "'size', 'a', 'b', 'player'"),
        (ct.Count("entry", when="player != 'A'"), "one of 'a', 'b'"),
        (ct.Count("entry", when="size"), "True or False"),
        (ct.Count("entry", amount="1 / rivals"), "is inf in"),
    ],
)
def test_a_bad_count_is_refused_with_the_valid_names(feature, count, message):
    with pytest.raises(ct.SpecificationError, match=message):
        fits.fit(feature).counterfactual(fits.subsidy, statistics={"moves": count})
