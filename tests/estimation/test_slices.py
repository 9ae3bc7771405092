"""Very many markets, a slice at a time, against the fit of all at once. The sizes that call for it are scaled down."""

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.estimation import slices, tolerances
from ctnpl_sm.estimation.diagnosis import cautions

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
    with monkeypatch.context() as patch:
        for name, share in (("_MANY_MOVES", 2), ("_PILOT_MOVES", 3), ("_SLICE_MOVES", 7)):
            patch.setattr(slices, name, n_moves // share)
        return ct.NPL(model).fit(**options)


def was_sliced(results):
    return "of the markets, from logit" in results.estimate.start_label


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
    sliced, whole = in_slices(monkeypatch, model, **options), ct.NPL(model).fit(tol=1e-9, **options)
    assert was_sliced(sliced) and sliced.converged
    assert ((sliced.params - whole.params).abs() <= 1e-3 * whole.bse).all()
    np.testing.assert_allclose(sliced.cov_params(), whole.cov_params(), atol=3e-4 * np.diag(whole.cov_params()).max())
    np.testing.assert_allclose(sliced.bse, whole.bse, rtol=3e-4)
    np.testing.assert_allclose([sliced.llf, sliced.model.loglike(sliced.params)], whole.llf, atol=1e-3)
    np.testing.assert_allclose(sliced.ccp, whole.ccp, atol=1e-4)
    np.testing.assert_allclose(sliced.estimate.sample.exposure, whole.estimate.sample.exposure)
    np.testing.assert_allclose(sliced.estimate.sample.last_states, whole.estimate.sample.last_states)
    assert sliced.estimate.cov_label == whole.estimate.cov_label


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
    carry = slices.carry

    def touchy(*args):
        with monkeypatch.context() as patch:
            patch.setattr(tolerances, "UNSTABLE", 1e-3)
            return carry(*args)

    monkeypatch.setattr(slices, "carry", touchy)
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
