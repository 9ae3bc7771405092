"""Very many markets, a slice at a time, against the fit of all at once. The sizes that call for it are scaled down."""

import re

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis import cautions
from ctnpl_sm.estimation.sliced import fitting
from ctnpl_sm.estimation.sliced.ending import SlicedEnding
from ctnpl_sm.games import slicing

N = 600
RNG = np.random.default_rng(0)
# A tenth of the markets share their block with another, and the panels list them in another order.
MARKETS = pd.DataFrame({"x": RNG.normal(size=N)[np.arange(N) % 540]}, pd.Index(RNG.permutation(N), name="market"))
PROFIT, ENTRY = {"FC": "1", "RS": "size", "RX": "x", "RN": "-log_rivals"}, {"EC": "-1"}
TRUTH = {"FC": -0.3, "RS": 0.4, "RX": 0.3, "RN": 0.6, "EC": 2.0}


def named(up=0.2, profit=PROFIT, markets=MARKETS):
    return ct.entry_exit_game(
        ["a", "b"], [ct.Ladder("size", range(3), up=up, down=0.2)], profit, ENTRY, markets=markets
    )


def anonymous():
    size = ct.Ladder("size", range(3), up=0.2, down=0.2)
    return ct.anonymous_entry_game({"n": 3}, [size], PROFIT, ENTRY, markets=MARKETS)


def chancy():
    buy = ct.Action("buy", lambda s, player: {player: s[player] + 1}, {"EC": "-1"}, chance=0.7)
    return ct.Game(
        ct.state_space(a=range(3), b=range(3)),
        ["a", "b"],
        features=lambda s, player: {"own": s[player], "rival": s.a + s.b - s[player]},
        flow={"RS": "own", "RX": "own * x", "RN": "-own * rival / 5"},
        actions=[buy],
        nature=[ct.Jump(lambda s, f=f: {f: s[f] - 1}, 0.3) for f in "ab"],
        markets=MARKETS,
    )


def model_of(game, events=False, **options):
    truth = pd.Series(TRUTH | {"up": 0.2, "slope": 0.3})
    equilibrium = ct.solve(game, [truth.get(name, 0.3) for name in game.param_names])
    data = equilibrium.simulate_events(N, horizon=5, seed=1) if events else equilibrium.simulate_snapshots(N, 6, seed=1)
    data = data.assign(
        region=data["market"] % 140,
        few=data["market"].where(data["market"].isin(MARKETS.index[::3]), -1),
        weight=1 + data["market"] % 3,
    )
    return (ct.EventModel if events else ct.SnapshotModel)(data, game, **options)


def in_slices(monkeypatch, model, **options):
    n_moves = model.game.primitives.n_moves
    expected = n_moves * (4 if model.game.table.has_steps else 1)
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "_MANY_MOVES", expected // 2)
        patch.setattr(fitting, "_PILOT_MOVES", expected // 3)
        patch.setattr(slicing, "_SLICE_MOVES", n_moves // 7)
        return ct.NPL(model).fit(**options)


def was_sliced(results):
    return "of the markets, from" in results.estimate.start_label


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "data", "options"),
    [
        (named, {}, {}),
        (named, {"events": True}, {"fixed": {"RN": 0.6}}),
        (named, {}, {"cov_type": "cluster", "groups": "region"}),
        (named, {"weights": "weight"}, {}),
        (lambda: named(up=ct.Rate("up", 0.1, terms={"slope": "x"})), {}, {}),
        (anonymous, {}, {}),
        (chancy, {"events": True}, {}),
    ],
    ids=["snapshots", "events", "clusters", "weights", "rates by market", "anonymous", "chances"],
)
def test_slices_give_the_fit_of_the_whole(monkeypatch, build, data, options):
    model = model_of(build(), **data)
    assert_same_fit(in_slices(monkeypatch, model, **options), ct.NPL(model).fit(tol=1e-9, **options))


def assert_same_fit(sliced, whole, exposure_error=0.0):
    assert was_sliced(sliced) and sliced.converged
    assert ((sliced.params - whole.params).abs() <= 1e-3 * whole.bse).all()
    np.testing.assert_allclose(sliced.cov_params(), whole.cov_params(), atol=3e-4 * np.diag(whole.cov_params()).max())
    np.testing.assert_allclose(sliced.bse, whole.bse, rtol=3e-4)
    np.testing.assert_allclose([sliced.llf, sliced.model.loglike(sliced.params)], whole.llf, atol=1e-3)
    np.testing.assert_allclose(sliced.ccp, whole.ccp, atol=1e-4)
    np.testing.assert_allclose(sliced.estimate.sample.exposure, whole.estimate.sample.exposure, atol=exposure_error)
    np.testing.assert_allclose(
        sliced.estimate.sample.last_states, whole.estimate.sample.last_states, atol=exposure_error / N
    )
    assert sliced.estimate.cov_label == whole.estimate.cov_label
    assert sliced.model.game.table.level == whole.model.game.table.level
    assert list(map(without_figures, sliced.notes)) == list(map(without_figures, whole.notes))


def without_figures(note):
    return re.sub(r"[\d.]+(e-\d+)?", "#", note)


def calendar(known="always", staggered=False):
    """Give each market a path of x. Some paths are shared, and those that end on a tenth share their last blocks."""
    rng = np.random.default_rng(1)
    x = (rng.normal(size=(540, 1)) + rng.normal(0, 0.3, (540, 4)).cumsum(axis=1)).round(1)[np.arange(N) % 540]
    time = np.array([0, 1.5, 3, 4]) + staggered * rng.uniform(0, 0.9, (N, 4)) * [0, 1, 1, 1]
    rows = pd.DataFrame({"market": MARKETS.index.repeat(4), "time": time.ravel(), "x": x.ravel()})
    return ct.Calendar(rows, market="market", known=known)


def dated(types=False, **options):
    kinds = [ct.Ladder("type", [0, 1])] * types
    profit = {"FC": "1", "RX": "x", "RN": "-log_rivals"} | ({"RT": "type"} if types else {})
    return ct.entry_exit_game(["a", "b"], kinds, profit, ENTRY, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "data", "options"),
    [
        ({"calendar": calendar()}, {}, {}),
        ({"calendar": calendar()}, {"events": True}, {"cov_type": "cluster", "groups": "region"}),
        ({"calendar": calendar(staggered=True)}, {"weights": "weight"}, {}),
        ({"calendar": calendar("never")}, {"events": True}, {}),
        ({"calendar": calendar(known=2)}, {}, {}),
        ({"markets": MARKETS, "deadline": ct.Deadline(6)}, {"events": True}, {}),
    ],
    ids=["snapshots", "events", "staggered dates", "unforeseen", "announced", "deadline"],
)
def test_slices_of_a_calendar_give_the_fit_of_the_whole(monkeypatch, game, data, options):
    model = model_of(dated(**game), **data)
    assert_same_fit(in_slices(monkeypatch, model, **options), ct.NPL(model).fit(tol=1e-9, **options))


@pytest.mark.slow
def test_errors_that_are_measured_before_the_last_halving_are_those_of_the_whole(monkeypatch):
    levels = []
    add = SlicedEnding.add
    monkeypatch.setattr(
        SlicedEnding, "add", lambda self, x: levels.append(x.likelihood.game.table.level) or add(self, x)
    )
    monkeypatch.setattr(tolerances, "STEP_NPL", 0.0004)
    model = model_of(dated(calendar=calendar()))
    sliced, whole = in_slices(monkeypatch, model), ct.NPL(model).fit(tol=1e-9)
    assert set(levels) == {whole.model.game.table.level - 1}
    assert ((sliced.params - whole.params).abs() <= 1e-3 * whole.bse).all()
    np.testing.assert_allclose(sliced.bse, whole.bse, rtol=2e-3)
    np.testing.assert_allclose(sliced.estimate.sample.exposure, whole.estimate.sample.exposure)


@pytest.mark.slow
@pytest.mark.parametrize("game", [{"markets": MARKETS}, {"calendar": calendar()}], ids=["stationary", "dated"])
def test_slices_give_the_hidden_types_of_the_whole(monkeypatch, game):
    game = dated(types=True, **game)
    first = pd.DataFrame({"market": MARKETS.index, "a": 0, "b": 0, "type": 1 * (RNG.random(N) < 0.4)})
    truth = {"FC": -1.0, "RX": 0.3, "RN": 0.4, "RT": 2.0, "EC": 2.0}
    data = ct.solve(game, truth).simulate_snapshots(N, 9, seed=1, initial=first).drop(columns="type")
    model = ct.SnapshotModel(data, game, hidden=["type"], initial="x")
    sliced, whole = in_slices(monkeypatch, model), ct.NPL(model).fit(tol=1e-9)
    assert_same_fit(sliced, whole, exposure_error=0.01)
    ours, theirs = sliced.estimate.sample, whole.estimate.sample
    np.testing.assert_allclose(ours.type_shares, theirs.type_shares, rtol=1e-3)
    np.testing.assert_allclose(ours.last_slopes, theirs.last_slopes, atol=5e-3 * np.abs(theirs.last_slopes).max())


@pytest.mark.slow
def test_a_fitted_ladders_error_is_that_of_the_whole(monkeypatch):
    data = ct.solve(named(), TRUTH).simulate_snapshots(N, 6, seed=1)
    data["size"] += RNG.uniform(0, 0.01, len(data))
    size = ct.Ladder.from_data(data, "size", 3)
    model = ct.SnapshotModel(
        data.assign(size=size.assign(data)), ct.entry_exit_game(["a", "b"], [size], PROFIT, ENTRY, markets=MARKETS)
    )
    sliced, whole = in_slices(monkeypatch, model), ct.NPL(model).fit(tol=1e-9)
    assert was_sliced(sliced)
    effects = whole.estimate.outside_effects
    np.testing.assert_allclose(sliced.estimate.outside_effects, effects, atol=1e-3 * np.abs(effects).max())


@pytest.mark.parametrize("events", [False, True])
def test_the_tests_of_misfit_use_every_slice(monkeypatch, events):
    found = []
    for name in ("drift_pvalue", "persistence_pvalue"):
        test = getattr(cautions, name)
        monkeypatch.setattr(cautions, name, lambda parts, test=test: found.append(test(parts)) or 1.0)
    model = model_of(dated(calendar=calendar("never")), events)
    assert was_sliced(in_slices(monkeypatch, model))
    ct.NPL(model).fit()
    assert found[:2] == pytest.approx(found[2:], rel=0.01)
    assert min(found) < 1


def test_the_years_of_a_drift_are_named_from_every_slice(monkeypatch):
    shock = ct.Calendar(pd.DataFrame({"time": [0, 3, 4], "boom": [0, 1, 0]}), known="never")
    game = ct.entry_exit_game(
        ["a", "b"], [], {"FC": "1", "RX": "x", "B": "boom"}, ENTRY, markets=MARKETS, calendar=shock
    )
    data = ct.solve(game, {"FC": -0.3, "RX": 0.3, "B": 1.0, "EC": 2.0}).simulate_snapshots(N, 7, seed=0)
    model = ct.SnapshotModel(data[["market", "time", "a", "b"]], dated(markets=MARKETS))
    sliced, whole = in_slices(monkeypatch, model), ct.NPL(model).fit()
    assert was_sliced(sliced)
    assert any("more entries, or other moves up, than are fitted in 4" in note for note in sliced.notes)
    assert list(map(without_figures, sliced.notes)) == list(map(without_figures, whole.notes))


def test_a_sliced_fit_is_saved_and_used_like_any_other(monkeypatch, tmp_path):
    model = model_of(named())
    sliced, whole = in_slices(monkeypatch, model), ct.NPL(model).fit()
    sliced.save(tmp_path / "fit.npz")
    opened = ct.load(tmp_path / "fit.npz")
    assert was_sliced(opened)
    np.testing.assert_allclose(opened.fit_table(), whole.fit_table(), rtol=1e-3)
    draws = [x.bootstrap(3, seed=0, progress=False).params for x in (sliced, whole)]
    np.testing.assert_allclose(*draws, atol=0.1 * whole.bse.min())


def test_a_term_that_the_pilot_lacks_is_estimated_from_the_whole(monkeypatch):
    is_rare = (np.arange(N) % 540 % 3 == 1) & (MARKETS["x"] > 0)  # the pilot has every third block
    model = model_of(named(profit=PROFIT | {"RR": "rare"}, markets=MARKETS.assign(rare=1.0 * is_rare)))
    results = in_slices(monkeypatch, model)
    assert results.converged and not was_sliced(results)
    np.testing.assert_allclose(results.params, ct.NPL(model).fit().params)


def test_a_strong_interaction_in_any_slice_is_left_to_the_full_search(monkeypatch):
    model = model_of(named())
    add = fitting.SlicedEnding.add

    def with_one_strong_slice(ending, point):
        add(ending, point)
        if len(ending.scored) == 3:
            ending.interaction = tolerances.UNSTABLE

    assert was_sliced(in_slices(monkeypatch, model))
    monkeypatch.setattr(fitting.SlicedEnding, "add", with_one_strong_slice)
    assert not was_sliced(in_slices(monkeypatch, model))


def test_few_clusters_are_counted_in_the_whole_sample(monkeypatch):
    model = model_of(named())
    with pytest.warns(ct.InferenceWarning, match="count as") as caught:
        results = in_slices(monkeypatch, model, cov_type="cluster", groups="few")
    assert len(caught) == 1 and not was_sliced(results)


@pytest.mark.parametrize("options", [{"steps": 2}, {"cov_type": "prop2"}, {"tol": 1e-9}, {"n_starts": 2}])
def test_other_options_take_all_the_markets_at_once(monkeypatch, options):
    assert not was_sliced(in_slices(monkeypatch, model_of(named()), **options))


def test_a_warning_that_only_the_pilot_earns_is_not_given(monkeypatch):
    def on_few_markets(point, sample):
        return [("Too few.", ct.InferenceWarning)] * (point.likelihood.game.table.n_blocks < 540)

    monkeypatch.setattr(cautions, "near_cap", on_few_markets)
    results = in_slices(monkeypatch, model_of(named()))
    assert results.converged and "Too few." not in results.notes
