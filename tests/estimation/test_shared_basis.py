"""Named firms that share one basis, and large samples whose basis is grown on a part."""

import functools
import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.unlisted.compiling.basis import Likeness
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.solving.play import Play

NAMES = list("abcdef")
TRAIT = dict(zip(NAMES, [-1.0, -0.7, 0.0, 0.1, 0.6, 1.0], strict=True))
COMMON = {"RS": "size", "RN": "-log_rivals"}
PROFITS = {
    "trait": ({"FC": "1", "FX": "trait"}, [-0.5, 0.3]),
    "own": ({f"FC_{name}": f"player == '{name}'" for name in NAMES}, [-0.5 + 0.3 * x for x in TRAIT.values()]),
}


def firms(profit, approximate=True, **options):
    def features(s, player):
        return {"trait": TRAIT[player], "neighbour": s[NAMES[NAMES.index(player) - 1]]}

    size = ct.Ladder("size", range(3), 0.15, 0.1)
    return ct.entry_exit_game(
        NAMES, [size], profit | COMMON, {"EC": "-1"}, features=features, approximate=approximate, **options
    )


@pytest.fixture
def many(monkeypatch):
    """Count six firms as many, since their game can also be listed."""
    for module in ("traits", "rules", "listing"):
        monkeypatch.setattr(f"ctnpl_sm.unlisted.compiling.{module}.MANY_FIRMS", len(NAMES))


@functools.cache
def sample(name):
    profit, params = PROFITS[name]
    game = firms(profit, approximate=False)
    data = ct.solve(game, [*params, 0.4, 0.9, 2.5]).simulate_events(400, horizon=4, seed=0)
    return data, ct.NPL(ct.EventModel(data, game)).fit()


def check(rough, exact):
    apart = (rough.params - exact.params).abs() / exact.bse
    assert (apart < 3 * rough.approximation_error + 0.02).all()
    assert rough.approximation_error.max() < 0.25
    np.testing.assert_allclose(rough.bse, exact.bse, rtol=0.03)


def traits_of(game, params=()):
    vector = game.primitives.default_params + np.pad(params, (0, len(game.param_names) - len(params)))
    return rules_of(game).with_traits(Likeness(np.zeros(len(NAMES))), vector).traits


def test_traits_are_what_the_firms_differ_by():
    assert traits_of(firms({"FC": "1"})).shape == (6, 0)
    for profit, params in PROFITS.values():
        (found,) = traits_of(firms(profit), params).T
        assert abs(np.corrcoef(found, list(TRAIT.values()))[0, 1]) == pytest.approx(1)
    assert traits_of(firms({"FC": "1", "RB": "neighbour"})) is None
    assert traits_of(firms({"FC": "1"}, move_rate=ct.Rate("lam", 1.0, by="player"))) is None
    assert traits_of(firms({"FC": "1"}, max_outlets=dict.fromkeys(NAMES, 1) | {"a": 2})) is None


@pytest.mark.slow
@pytest.mark.usefixtures("many")
@pytest.mark.parametrize("name", PROFITS)
def test_a_shared_basis_comes_near_the_exact_fit_and_is_saved(name):
    data, exact = sample(name)
    rough = ct.NPL(ct.EventModel(data, firms(PROFITS[name][0]))).fit()
    assert len(projected_seats(rough.model.game.primitives).basis.parts) == 2
    check(rough, exact)
    rough.save(file := io.BytesIO())
    loaded, rows = ct.load(file, game=firms(PROFITS[name][0])), rough.model.game.states.head(50)
    there = loaded.equilibrium.at_states(rows)
    np.testing.assert_allclose(there.ccp, rough.equilibrium.ccp.head(50), atol=1e-7)
    np.testing.assert_allclose(there.ccp, exact.equilibrium.ccp.loc[pd.MultiIndex.from_frame(rows)], atol=0.01)
    # A change in one firm's payoff stays that firm's, wherever its play is carried.
    game, change = rough.model.game, 0.05 * np.eye(len(rough.params))[1]
    moved = BestResponse.at(game, rough.params.to_numpy() + change, rough.estimate.index, expand=False)
    np.testing.assert_allclose(Play.of([moved]).indices_in(game)[0], moved.index, atol=1e-7)
    listed = BestResponse.at(exact.model.game, exact.params.to_numpy() + change, exact.estimate.index)
    expected = exact.model.game.move_table(listed.index - exact.estimate.index).loc[pd.MultiIndex.from_frame(rows)]
    np.testing.assert_allclose(game.move_table(moved.index - rough.estimate.index).head(50), expected, atol=0.003)


@pytest.mark.slow
def test_a_few_firms_share_a_basis_once_their_own_would_be_too_large(monkeypatch):
    monkeypatch.setattr("ctnpl_sm.unlisted.compiling.basis._MOST_MONOMIALS", 25)
    exact, rough = (ct.NPL(ct.EventModel(sample("trait")[0], firms({"FC": "1"}, x))).fit() for x in (False, True))
    assert projected_seats(rough.model.game.primitives).likeness.traits is not None
    check(rough, exact)


def test_a_basis_grown_on_a_part_serves_the_whole_sample(monkeypatch):
    monkeypatch.setattr("ctnpl_sm.unlisted.growth._PILOT_MOVES", 300)
    data, exact = sample("trait")
    rough = ct.NPL(ct.EventModel(data, firms(PROFITS["trait"][0]))).fit()
    check(rough, exact)
    assert rough.llf == pytest.approx(exact.llf, abs=0.1)
