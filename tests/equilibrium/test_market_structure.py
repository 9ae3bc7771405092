import numpy as np
import pytest

import ctnpl_sm as ct
from tests.samples import DUOPOLY, discrete_duopoly, duopoly

# The paper's steady-state table, which it computed by simulation; a column for each experiment.
PAPER = np.array(
    [
        [3.7107, 2.7744, 2.0468, 2.7351, 2.8027, 2.8214],
        [1.4427, 1.5338, 1.2510, 1.3921, 1.6612, 1.8139],
        [0.8012, 0.7879, 0.6909, 0.6720, 0.8648, 0.9381],
        [0.3783, 0.5024, 0.5388, 0.6514, 0.3653, 0.1861],
        [0.3779, 0.5008, 0.5385, 0.6464, 0.3667, 0.1870],
        [0.2025, 0.3096, 0.3798, 0.4770, 0.1768, 0.0413],
        [-0.0030, -0.0859, -0.0669, -0.1240, -0.0607, -0.0545],
        [0.7030, 0.4980, 0.3352, 0.5032, 0.4878, 0.4567],
        [0.7237, 0.5286, 0.3694, 0.5263, 0.5244, 0.5045],
        [0.7449, 0.5530, 0.4115, 0.5468, 0.5611, 0.5549],
        [0.7602, 0.5806, 0.4443, 0.5687, 0.5953, 0.6179],
        [0.7790, 0.6141, 0.4863, 0.5902, 0.6341, 0.6875],
    ]
)


@pytest.mark.parametrize("experiment", range(1, 7))
def test_the_steady_state_matches_the_papers_table(experiment):
    exact = ct.market_structure(ct.solve(*ct.catalog.five_firm(experiment)))
    np.testing.assert_allclose(exact, PAPER[:, experiment - 1], atol=0.015)


@pytest.mark.parametrize("game", [duopoly, discrete_duopoly])
def test_a_large_panel_has_the_equilibriums_structure(game):
    equilibrium = ct.solve(game(), DUOPOLY)
    panel = equilibrium.simulate_snapshots(50_000, 4, delta=2, seed=0)
    empirical = ct.market_structure(panel, ["firm1", "firm2"])
    np.testing.assert_allclose(empirical, ct.market_structure(equilibrium, delta=2), atol=0.008)
    count = panel["firm1"] + panel["firm2"]
    before = count.groupby(panel["market"]).shift().dropna()
    assert empirical["AR(1) of active firms"] == pytest.approx(np.polyfit(before, count[before.index], 1)[0])


def test_unequal_gaps_need_a_choice():
    panel = ct.solve(duopoly(), DUOPOLY).simulate_snapshots(20, 4, seed=0).drop(1)
    with pytest.raises(ct.DataError, match="delta="):
        ct.market_structure(panel, ["firm1", "firm2"])
    entries = (panel.groupby("market")["firm1"].diff() > 0)[panel.groupby("market")["time"].diff() == 1]
    assert ct.market_structure(panel, ["firm1"], delta=1)["entrants"] == pytest.approx(entries.mean())
