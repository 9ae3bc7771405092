"""Input past a stated limit is refused. The benchmark of sizes has the times and the memory."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.defaults.cases import duopoly, fit, plain_fit, tax_fit, tax_panel, taxed

CUT = {"profit.rivals": -0.3}


def ramp(n_rows):
    return pd.DataFrame({"time": np.linspace(2010, 2020, n_rows), "tax": np.linspace(0, 2, n_rows)})


@pytest.mark.slow
def test_a_simulated_forecast_has_a_limit_on_its_horizon():
    results = fit(tax_panel(), duopoly(approximate=True))
    policy = results.counterfactual(CUT)
    calls = [lambda: results.predict(horizon=1e9), lambda: policy.paths([1e7])]
    calls += [lambda: policy.discounted({"a": "a"}, discount_rate=1e-7), lambda: policy.paths(np.linspace(0, 1, 5000))]
    for call in calls:
        with pytest.raises(ValueError, match="the limit"):
            call()


def test_a_path_may_have_many_times():
    policy = plain_fit().counterfactual(CUT)
    table = policy.paths(np.linspace(0, 20, 10_001))
    assert_allclose(table.xs(20.0, level="time"), policy.paths([20]), atol=1e-7)
    for counterfactual in (policy, tax_fit().counterfactual(CUT)):
        with pytest.raises(ValueError, match="the limit"):
            counterfactual.paths(np.linspace(0, 20, 10**6))


@pytest.mark.parametrize("known", ["always", "never"])
def test_a_calendar_has_a_limit_on_its_changes(known):
    with pytest.raises(ct.SpecificationError, match="changes 30,000 times; the limit is 20,000"):
        taxed(ramp(30_000), known=known)
    assert taxed(ramp(30_000).round({"tax": 1}), known=known).n_states == 4


def test_surprises_beside_foreseen_changes_are_counted_before_they_are_listed():
    calendars = [ct.Calendar(ramp(5000)), ct.Calendar(ramp(5001).rename(columns={"tax": "x"}), known="never")]
    with pytest.raises(ct.SpecificationError, match="stretches of time"):
        duopoly("rivals + tax + x", calendar=calendars)


@pytest.mark.parametrize(
    "options",
    [
        {"profit": "C(k)"},
        {"profit": "name"},
        {"profit": "C(k % 100):C(k // 100)"},
        {"move_rate": ct.Rate("lam", 1, by="k")},
        {"profit": "C(k)", "approximate": True},
    ],
)
def test_parameters_are_counted_before_they_are_built(options):
    markets = pd.DataFrame({"k": range(4200)}).assign(name=lambda x: "m" + x["k"].astype(str))
    with pytest.raises(ct.SpecificationError, match=r"have \d,\d{3} parameters or more, and the limit is 1,000"):
        duopoly(markets=markets, **options)


def test_a_huge_header_is_refused_from_its_declared_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("header.npy", b"")
        archive.filelist[0].file_size = 3 * 10**9
    with pytest.raises(ValueError, match="3,000,000,000 bytes"):
        ct.load(tmp_path / "huge.npz")
