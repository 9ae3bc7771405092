"""What a saved file holds, what it replaces, and which game it takes back."""

import functools
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctnpl_sm as ct
from tests.defaults.cases import REPEAL, TAX, chains_fit, duopoly, fit, tax_fit, tax_panel, taxed
from tests.faults import reloaded

IDS = [f"Town{n:03}" for n in range(200)]
TOWNS = pd.DataFrame({"pop": np.linspace(-1, 1, 200), "owner": [f"Secret{n % 7}" for n in range(200)]}, IDS)
TOWNS = TOWNS.assign(sales=12345.678 + np.arange(200)).rename_axis("market")
TAXES = TAX.merge(pd.DataFrame({"market": IDS}), how="cross").assign(auditor="SecretAuditor")
GAMES = {
    "covariates": lambda: duopoly("rivals + pop", markets=TOWNS),
    "features": lambda: duopoly("rivals + z", markets=TOWNS, features=lambda s, firm: {"z": s["pop"]}),
    "unlisted": lambda: duopoly("rivals + pop", markets=TOWNS[["pop", "sales"]], approximate=True),
    "calendars": lambda: duopoly(
        "rivals + pop + offset(-tax)", markets=TOWNS, calendar=ct.Calendar(TAXES, market="market")
    ),
}
CUT = {"entry.Intercept": -1}


def town_panel(seed=0):
    panel = ct.solve(GAMES["covariates"](), [0.4, -0.6, 0.8, -1.5]).simulate_snapshots(200, 3, seed=seed, start=2014)
    return panel[["market", "time", "a", "b"]]


@functools.cache
def town_fit(kind):
    return fit(town_panel(), GAMES[kind]())


def saved(results, **options):
    results.save(file := io.BytesIO(), **options)
    return io.BytesIO(file.getvalue())


def contents(file):
    with zipfile.ZipFile(file) as archive:
        return b"".join(map(archive.read, archive.namelist()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAMES)
def test_a_file_without_the_data_holds_no_ids_and_no_unused_columns(kind):
    secrets = [b"Town0", b"sales", np.float64(12345.678).tobytes(), b"Secret", "Secret".encode("utf-32-le")]
    assert all(secret in contents(saved(town_fit(kind))) for secret in secrets[:3])
    emptied = ct.load(saved(town_fit(kind)), game=GAMES[kind]())
    emptied.remove_data()
    for file in (saved(town_fit(kind), remove_data=True), saved(emptied)):
        assert not any(secret in contents(file) for secret in secrets)
        assert_allclose(ct.load(file).params, town_fit(kind).params)


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAMES)
def test_a_file_without_the_data_holds_no_rows(kind):
    """Nothing by state differs between two markets' states, apart from what the estimates make of them."""
    kept = reloaded(town_fit(kind), remove_data=True).estimate.sample
    assert kept.exposure is None
    assert np.ptp(kept.last_states) < 1e-15
    with pytest.raises(ct.DataError, match="initial="):
        ct.load(saved(town_fit(kind), remove_data=True), game=GAMES[kind]()).counterfactual(CUT).values()


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAMES)
def test_the_game_gives_a_file_its_ids_back(kind):
    loaded, rows = ct.load(saved(town_fit(kind), remove_data=True), game=GAMES[kind]()), town_panel().tail(9)
    assert_allclose(loaded.predict(rows, 2), town_fit(kind).predict(rows, 2), atol=0.03 if kind == "unlisted" else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["covariates", "features"])
def test_without_ids_rows_are_placed_by_their_covariates(kind):
    results, loaded = town_fit(kind), reloaded(town_fit(kind), remove_data=True)
    rows = town_panel().tail(9).join(TOWNS["pop"], on="market")
    assert_allclose(loaded.predict(rows, 2), results.predict(rows, 2))
    found, expected = (x.counterfactual(CUT) for x in (loaded, results))
    assert_allclose(found.paths([2], rows), expected.paths([2], rows), atol=1e-9)
    assert_allclose(found.steady_state, expected.steady_state, atol=1e-9)
    for wrong in (rows.drop(columns="pop"), rows.assign(pop=0.123)):
        with pytest.raises(ct.DataError, match="game="):
            loaded.predict(wrong)


def test_notes_name_no_market_once_the_data_are_removed():
    results = fit(town_panel().assign(tax=7), GAMES["calendars"]())
    assert "Town000" in str(results.summary())
    assert b"Town0" not in contents(saved(results, remove_data=True))


@pytest.mark.slow
def test_one_calendar_for_all_markets_needs_only_the_shares_of_their_last_states():
    found, expected = (x.counterfactual({"profit.tax": 0}) for x in (reloaded(tax_fit(), remove_data=True), tax_fit()))
    for table in (lambda x: x.values(), lambda x: x.paths([2022]), lambda x: x.discounted({"a": "a"})):
        assert_allclose(table(found), table(expected))
    assert str(found.summary()) == str(expected.summary())
    repeal = ct.load(saved(tax_fit(), remove_data=True), game=taxed()).counterfactual(calendar=REPEAL)
    assert_allclose(repeal.values("sample"), tax_fit().counterfactual(calendar=REPEAL).values("sample"))
    with pytest.raises(ct.DataError, match="initial="):
        repeal.values()


def test_markets_that_end_at_several_dates_have_no_common_start():
    results = fit(tax_panel().query("market < 150 or time < 2017"), taxed())
    with pytest.raises(ct.DataError, match="initial="):
        reloaded(results, remove_data=True).counterfactual({"profit.tax": 0}).values()


@pytest.mark.slow
@pytest.mark.parametrize("approximate", [False, True])
@pytest.mark.parametrize(
    "other", [{"discount_rate": 0.3}, {"reentry": False}, {"errors": "probit"}, {"errors": ct.Shock("logit", mean=1)}]
)
def test_load_refuses_another_game(other, approximate):
    results = fit(tax_panel(), duopoly(approximate=approximate))
    with pytest.raises(ct.SpecificationError, match="not the game that was saved"):
        ct.load(saved(results), game=duopoly(approximate=approximate, **other))
    assert ct.load(saved(results), game=duopoly(approximate=approximate)).llf == results.llf


@pytest.mark.parametrize("other", [taxed(known="never"), taxed(TAX.assign(time=[2010.01, 2015.01])), "a game"])
def test_load_refuses_another_calendar(other):
    with pytest.raises(ct.SpecificationError, match="the game that was saved"):
        ct.load(saved(tax_fit()), game=other)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("market,time\n"),
        lambda path: np.savez(path, header=[1]),
        lambda path: np.savez(path, x=[1]),
    ],
)
def test_only_saved_results_are_replaced(tmp_path, write):
    write(path := tmp_path / "mine.npz")
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="does not hold saved results"):
        chains_fit().save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["fit.npz", "fit.pkl"])
def test_saved_results_are_replaced_unless_they_are_read_only(tmp_path, name):
    (path := tmp_path / name).touch()
    chains_fit().save(path)
    tax_fit().save(path)
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        chains_fit().save(path)
    assert ct.load(path).llf == tax_fit().llf


def test_neither_the_order_of_the_markets_nor_an_unused_column_shapes_a_file_without_the_data():
    markets = pd.DataFrame({"x": np.arange(300) % 3})
    shuffled = markets.assign(unused=np.arange(300) / 7).sample(frac=1, random_state=0)
    fits = [ct.MLE(ct.SnapshotModel(tax_panel(), duopoly("rivals + x", markets=x))).fit() for x in (markets, shuffled)]
    plain, other = (np.load(saved(results, remove_data=True)) for results in fits)
    for name in ("game/blocks", "covariates/0", "game/flow", "fitted/last_states", "beliefs"):
        assert_allclose(other[name], plain[name], atol=1e-6)
    loaded = ct.load(saved(fits[1], remove_data=True), game=duopoly("rivals + x", markets=shuffled))
    assert_allclose(loaded.counterfactual(CUT).values(), fits[1].counterfactual(CUT).values(), atol=1e-8)
    assert_allclose(loaded.predict(tax_panel()[::97]), fits[1].predict(tax_panel()[::97]), atol=1e-8)
