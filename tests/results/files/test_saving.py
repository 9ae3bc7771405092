import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.files import archive
from ctnpl_sm.files import format as saved_format
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from tests import samples

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


def fit(scheme):
    kind, data, game = samples.sample(scheme, 120)
    data = data.assign(region=data["market"] // 2, market="m" + data["market"].astype(str))
    if scheme == "events":
        return ct.MLE(kind(data, samples.duopoly(ct.Rate("gamma", 0.3)))).fit(fixed={"EC": 1.0})
    if scheme == "discrete":
        return ct.NPL(kind(data, game)).fit(ct.solve(game, samples.DUOPOLY), steps=2)
    return ct.NPL(kind(data, game)).fit(cov_type="cluster", groups="region")


def figures(results, with_data):
    """Exercise everything that a saved file must still be able to do."""
    out = {
        "params": results.params,
        "cov": results.cov_params(),
        "fit": [results.llf, results.aic, results.nobs, results.converged, results.spectral_radius],
        "history": results.history,
        "ccp": results.ccp,
        "predict": results.predict(results.model.game.states, 2),
        "counterfactual": results.counterfactual({"RS": 2.0}).steady_state.loc[:, :"upper"],
    }
    if with_data:
        out["loglike"] = [results.model.loglike(results.params), results.npl_radius]
        out["fit_table"] = results.fit_table()
        out["clustered"] = ct.NPL(results.model).fit(cov_type="cluster", groups="region").bse
        out["bootstrap"] = results.bootstrap(2, seed=0, progress=False).draws
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in out.items()}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
@pytest.mark.parametrize("with_data", [True, False])
def test_a_round_trip_keeps_everything(scheme, with_data, tmp_path):
    results = fit(scheme)
    results.save(tmp_path / "fit", remove_data=not with_data)
    loaded = type(results).load(str(tmp_path / "fit"))
    assert str(loaded.summary()) == str(results.summary())
    assert figures(loaded, with_data) == figures(results, with_data)
    pd.testing.assert_frame_equal(loaded.history, results.history)
    pd.testing.assert_frame_equal(loaded.fixed_points, results.fixed_points)
    assert results.model.loglike(results.params) == pytest.approx(results.llf)
    if with_data:
        pd.testing.assert_frame_equal(loaded.predict(), results.predict())
    else:
        assert not any(name.startswith(("panel", "markets", "traits")) for name in np.load(tmp_path / "fit").files)
        with pytest.raises(ct.DataError, match="removed"):
            loaded.fit_table()
    again = io.BytesIO()
    loaded.save(again)
    assert figures(ct.load(again), with_data) == figures(loaded, with_data)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_files_saved_by_every_release_still_open(name):
    """Never regenerate these files: add new ones when the format changes."""
    results, expected = ct.load(SAVED / name), EXPECTED[name]
    assert list(results.params.index)[:5] == list(samples.DUOPOLY)
    assert "Covariance" in str(results.summary())
    found = figures(results, "loglike" in expected)
    for figure, values in expected.items():
        np.testing.assert_allclose(found[figure], values, rtol=1e-4, atol=1e-6, err_msg=figure)


def test_a_format_2_file_with_every_new_feature_still_opens():
    """Covariates, anonymous firms that leave for good, a curve, a known term, types, blanks and weights."""
    results = ct.load(SAVED / "format2_features.npz")
    expected = json.loads((SAVED / "format2_features.json").read_text())
    assert isinstance(results.model.game, ct.AnonymousGame)
    for figure, values in new_figures(results).items():
        np.testing.assert_allclose(values, expected[figure], rtol=1e-4, atol=1e-6, err_msg=figure)


def new_figures(results):
    out = {
        "params": results.params,
        "bse": results.bse,
        "loglike": [results.llf, results.model.loglike(results.params + 0.01)],
        "posterior": results.posterior.head(),
        "shares": results.type_shares,
        "predict": results.predict().head(),
        "values": results.counterfactual({"alpha": 0.7}).values(),
    }
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in out.items()}


def test_string_states_survive(tmp_path):
    game = ct.entry_exit_game(["a"], [ct.Ladder("phase", ["low", "high"], 0.3, 0.3)], "C(phase)", "1")
    results = ct.SnapshotModel(ct.solve(game, [0, 1, -1]).simulate_snapshots(200, 3, seed=0), game).fit()
    results.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(ct.load(tmp_path / "fit").predict(game.states), results.predict(game.states))


def test_a_failed_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    results, path = fit("snapshots"), tmp_path / "fit"
    results.save(path)
    before = path.read_bytes()

    def full_disk(stream, *args):
        stream.write(b"half a file")
        raise OSError("no space left")

    monkeypatch.setattr(archive, "_pack", full_disk)
    with pytest.raises(OSError, match="no space"):
        results.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_foreign_damaged_and_newer_files_are_refused(tmp_path, monkeypatch):
    results, path = fit("snapshots"), tmp_path / "fit"
    with monkeypatch.context() as future:
        future.setattr(saved_format, "VERSION", 99)
        results.save(path)
    with pytest.raises(ValueError, match="Upgrade"):
        ct.load(path)
    for content in (path.read_bytes()[:-500], pickle.dumps(results), b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or was not written"):
            ct.load(path)


@pytest.mark.parametrize(
    "ids",
    [
        lambda m: m.astype(object),
        lambda m: m.map(lambda n: (n // 5, "abcde"[n % 5])),
        lambda m: m.map(lambda n: n if n % 2 else f"m{n}"),
        lambda m: pd.Timestamp("2000-01-01") + pd.to_timedelta(m, unit="D"),
        lambda m: m.astype("Int32"),
    ],
)
def test_ids_come_back_as_they_were(ids, tmp_path):
    kind, data, game = samples.sample("snapshots", 60)
    results = kind(data.assign(market=ids(data["market"])), game).fit()
    results.save(tmp_path / "fit")
    pd.testing.assert_index_equal(ct.load(tmp_path / "fit").predict().index, results.predict().index, exact=True)


def test_errors_name_the_users_path_and_the_right_loader(tmp_path, monkeypatch):
    results = fit("snapshots")
    results.save(tmp_path / "fit.pickle")
    assert ct.load(tmp_path / "fit.pickle").llf == results.llf
    with pytest.raises(AttributeError, match="open it with ctnpl_sm.load"):
        pickle.loads((tmp_path / "fit.pickle").read_bytes())

    def read_only(path, *args):
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(Path, "open", read_only)
    with pytest.raises(PermissionError, match=r"Permission denied.*mine\.npz'$"):
        results.save(tmp_path / "mine.npz")


def format_3_figures(name, results):
    change = {"calendar": {"TAX": 0.0}, "moves": {"K": 2.0}, "unlisted": {"FC1": 0.0}}[name]
    out = {"params": results.params, "bse": results.bse, "llf": [results.llf], "error": results.approximation_error}
    out["intervals"] = results.conf_int(method="summary")
    if name != "unlisted":  # whose simulations need the game's code
        out["loglike"] = [results.model.loglike(1.01 * results.params)]
        out["predict"] = results.predict().head()
        out["values"] = results.counterfactual(change).values()[["before", "after", "se"]]
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in out.items()}


@pytest.mark.parametrize("name", ["calendar", "moves", "unlisted"])
def test_a_format_3_file_still_opens(name):
    results = ct.load(SAVED / f"format3_{name}.npz")
    assert "Covariance" in str(results.summary())
    expected = json.loads((SAVED / "format3.json").read_text())[name]
    found = format_3_figures(name, results)
    for figure, values in expected.items():
        np.testing.assert_allclose(found[figure], values, rtol=1e-4, atol=1e-6, err_msg=figure)


def test_a_format_3_file_that_is_not_listed_takes_its_game_again():
    results = ct.load(SAVED / "format3_unlisted.npz", game=samples.duopoly(approximate=True))
    exact = ct.solve(samples.duopoly(), results.params)
    np.testing.assert_allclose(results.equilibrium.at_states(exact.game.states).ccp, exact.ccp, atol=1e-6)


def alike_firms(approximate=True):
    profit = {f"FC_{name}": f"player == '{name}'" for name in "abcd"} | {"RN": "-log_rivals"}
    return ct.entry_exit_game(list("abcd"), [], profit, {"EC": "-1"}, approximate=approximate)


def test_a_format_4_file_with_a_shared_basis_still_opens():
    results = ct.load(SAVED / "format4_shared.npz", game=alike_firms())
    assert projected_seats(results.model.game.primitives).likeness.traits.shape == (4, 1)
    found = format_3_figures("unlisted", results)
    for figure, values in json.loads((SAVED / "format4.json").read_text()).items():
        np.testing.assert_allclose(found[figure], values, rtol=1e-4, atol=1e-6, err_msg=figure)
    exact = ct.solve(alike_firms(approximate=False), results.params)
    np.testing.assert_allclose(results.equilibrium.at_states(exact.game.states).ccp, exact.ccp, atol=2e-3)


def format_5_game():
    """A game on real dates in months, with a fitted ladder, a move rate to estimate, and shocks with a mean."""
    rows = ct.solve(samples.duopoly(), samples.DUOPOLY).simulate_snapshots(600, 6, seed=1, start="2010-01-01")
    rows["time"] = rows["time"].dt.tz_localize("America/Denver")
    ladder, options = ct.Ladder.from_data(rows, "size", 5), {"move_rate": ct.Rate("lam", 0.1)}
    shock = ct.Shock("logit", mean=0.2)
    return rows, ct.entry_exit_game(["firm1", "firm2"], [ladder], "size + rivals", "1", errors=shock, **options)


def format_5_figures(results):
    policy = results.counterfactual({"profit.rivals": 0.0})
    out = {"params": results.params, "bse": results.bse, "intervals": results.conf_int(), "pvalues": results.pvalues}
    out |= {"values": policy.values(), "paths": policy.paths([2020]), "predict": results.predict(horizon=2020).head()}
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in out.items()}


@pytest.mark.slow
def test_a_format_5_file_still_opens():
    results = ct.load(SAVED / "format5_monthly.npz")
    assert str(results.model.sample.clock.zone.tz) == "America/Denver"
    found = format_5_figures(results)
    for figure, values in json.loads((SAVED / "format5.json").read_text()).items():
        np.testing.assert_allclose(found[figure], values, rtol=1e-4, atol=1e-6, err_msg=figure)
    assert ct.load(SAVED / "format5_monthly.npz", game=format_5_game()[1]).llf == results.llf


def format_6_figures(results):
    ban = results.counterfactual(forbid={"entry": "player == 'a'"})
    figures = [results.params, results.bse, results.predict(horizon=2).head(), ban.values(), results.llf]
    return np.concatenate([np.ravel(figure) for figure in figures]).tolist()


@pytest.mark.parametrize("name", ["format6_announcements", "format6_equilibria"])
def test_a_format_6_file_still_opens(name):
    results = ct.load(SAVED / f"{name}.npz")
    expected = json.loads((SAVED / "format6.json").read_text())[name]
    np.testing.assert_allclose(format_6_figures(results), expected, rtol=1e-4, atol=1e-6)
    assert results.model.loglike(results.params) == pytest.approx(results.llf)


def format_7_games():
    """Build a game with a fringe, partial stakes and sales, and one on a ring of markets."""
    stakes = pd.DataFrame([[1, 0.3], [0.3, 1]], ["a", "b"], ["a", "b"])
    sales = ct.Outcome("log_sales", {"s0": "1", "s_rivals": "rivals"}, per="firm")
    profit = {"b": "np.exp(log_sales)", "FC": "-1"}
    chains = ct.entry_exit_game(["a", "b"], [], profit, "1", fringe={"n": 2}, owners=stakes, outcomes=[sales])
    ring = ct.Network(pd.DataFrame({"market": range(40), "neighbor": np.roll(range(40), 1)}))
    near = ct.entry_exit_game(["a", "b"], [], "rivals + own_nearby", "1", network=ring)
    return {"format7_chains": chains, "format7_network": near}


def format_7_figures(name, results):
    figures = [results.params, results.bse, results.llf, results.fit_table()]
    if name == "format7_chains":
        merger = results.counterfactual(owners={"a": "ab", "b": "ab"})
        figures += [results.predict(horizon=2).head(), merger.values(), results.in_money("b")["se"]]
    return np.concatenate([np.ravel(figure) for figure in figures]).tolist()


@pytest.mark.parametrize("name", ["format7_chains", "format7_network"])
def test_a_format_7_file_still_opens(name):
    results = ct.load(SAVED / f"{name}.npz")
    expected = json.loads((SAVED / "format7.json").read_text())[name]
    np.testing.assert_allclose(format_7_figures(name, results), expected, rtol=1e-4, atol=1e-6)
    assert results.model.loglike(results.params) == pytest.approx(results.llf)
    assert ct.load(SAVED / f"{name}.npz", game=format_7_games()[name]).predict(horizon=1).notna().any().all()


def test_a_format_4_file_keeps_its_monthly_defaults_and_its_shocks_mean():
    game = ct.entry_exit_game(["a", "b"], [], "rivals", "1", reentry=False)
    results, expected = ct.load(SAVED / "format4_monthly.npz", game=game), (SAVED / "format4_monthly.json").read_text()
    found = [*results.params, *results.predict(horizon=3).mean(), *results.counterfactual(game=game).values()["after"]]
    np.testing.assert_allclose(found, json.loads(expected), rtol=1e-6)
