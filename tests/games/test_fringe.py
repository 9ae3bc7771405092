"""Named chains beside a fringe of anonymous single stores."""

import io

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct

PROFIT = {"chain": "outlets * (player == 'a')", "shop": "player == 'shop'", "RN": "-outlets * log_rivals"}
ENTRY = {"EC": "-1 * (player == 'a')", "EF": "-1 * (player == 'shop')"}
TRUTH = {"chain": 0.3, "shop": 0.1, "RN": 0.5, "EC": 2.5, "EF": 1.5}


def town(**options):
    return ct.entry_exit_game(["a"], profit=PROFIT, entry=ENTRY, max_outlets=2, fringe={"shop": 3}, **options)


def written_out(reentry, entrants):
    """The same game with the chain as a kind of one firm, whose levels count its outlets."""

    def features(s, player):
        own = {"a1": 1, "a2": 2, "shop": 1}.get(player, 0)
        return {"own": own, "rivals": np.maximum(s.a1 + 2 * s.a2 + s.shop - own, 0), "is_a": player[0] == "a"}

    return ct.AnonymousGame(
        None,
        [
            ct.Kind("a", ["a1", "a2"], 1, reentry, 1 if reentry else entrants),
            ct.Kind("shop", ["shop"], 3, False, entrants),
        ],
        {"chain": "own * is_a", "shop": "1 - is_a", "RN": "-own * np.log1p(rivals)"},
        [
            ct.Action(
                "entry", {"a_entrant": "a1", "a1": "a2", "shop_entrant": "shop"}, {"EC": "-is_a", "EF": "is_a - 1"}
            ),
            ct.Action("exit", {"a1": "out", "a2": "a1", "shop": "out"}),
        ],
        features=features,
    )


@pytest.fixture(scope="module")
def results():
    game = town()
    panel = ct.solve(game, TRUTH).simulate_snapshots(600, 5, seed=0)
    with pytest.warns(ct.InferenceWarning, match="cap on outlets"):
        return ct.NPL(ct.SnapshotModel(panel, game)).fit()


@pytest.mark.parametrize(("reentry", "entrants"), [(True, 1), (True, 3), (False, 2)])
def test_the_chain_of_states_is_that_of_the_game_written_out(reentry, entrants):
    ours = ct.solve(town(reentry=reentry, entrants=entrants), TRUTH)
    theirs = ct.solve(written_out(reentry, entrants), TRUTH)
    order = np.argsort(theirs.game.states.eval("4 * (a1 + 2 * a2) + shop").to_numpy())
    np.testing.assert_allclose(
        ours.intensity_matrix.toarray(), theirs.intensity_matrix.toarray()[np.ix_(order, order)], atol=1e-9
    )


def test_tables_use_the_datas_own_columns(results):
    assert ((results.params - pd.Series(TRUTH)) / results.bse).abs().max() < 3
    assert list(results.fit_table().index.unique("variable")) == ["a", "shop"]
    assert list(results.predict()) == ["a", "shop"]
    means = results.counterfactual({}).steady_state["before"]
    shares = results.equilibrium.stationary_distribution
    assert means["all outlets"] == pytest.approx(means["a"] + means["shop"])
    assert means["active firms"] == pytest.approx(1 - shares.loc[0].sum() + means["shop"])


def test_conditions_know_an_entrant_by_its_kind_in_a_saved_fit_too(results):
    stream = io.BytesIO()
    results.save(stream)
    loaded = ct.load(io.BytesIO(stream.getvalue()), game=town())
    openings = {name: ct.Count("entry", when=f"player == '{name}'") for name in ("a", "shop")}
    ban = loaded.counterfactual(forbid={"entry": lambda s, player: player == "shop"}, statistics=openings)
    rates = ban.steady_state
    assert rates.loc["shop", "before"] > 0.05
    assert rates.loc["shop", "after"] == 0 < rates.loc["a", "after"]


def test_a_kinds_rates_hold_for_its_entrants():
    by_kind = ct.solve(town(move_rate={"a": 1.0, "shop": 2.0}), TRUTH)
    by_player = ct.solve(town(move_rate={"a": 1.0, "shop": 2.0, "shop_entrant": 2.0}), TRUTH)
    pd.testing.assert_frame_equal(by_kind.hazards, by_player.hazards)


def test_a_list_of_stores_becomes_the_games_panel():
    stores = pd.DataFrame({"firm": ["a", "a", "shop", "shop"], "market": 1, "opened": [1, 3, 1, 2], "closed": np.nan})
    panel = ct.snapshots_from_dates(stores, [1, 2, 3], counts=True)
    assert panel[["a", "shop"]].to_numpy().tolist() == [[1, 1], [1, 2], [2, 2]]
    assert ct.SnapshotModel(panel, town()).nobs == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fringe": ["shop"]}, "must map each column"),
        ({"fringe": {"a": 2}}, "distinct names"),
        ({"fringe": {"shop": 0}}, "whole number from 1"),
        ({"fringe": {"shop": 2}, "approximate": True}, "takes no fringe="),
        ({"fringe": {"shop": 2}, "owners": {"shop": "a"}}, "fringe have no owners"),
    ],
)
def test_a_bad_fringe_is_refused(options, message):
    with pytest.raises(ct.SpecificationError, match=message):
        ct.entry_exit_game(["a"], profit="1", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning")
def test_dollar_stores_match_the_game_written_out_by_hand(data_folder):
    caps = {"dg": 3, "walmart": 1, "super": 4, "grocer": 4}
    panel = ct.datasets.load("dollar_towns").data
    panel = panel.assign(**{name: panel[name].clip(upper=cap) for name, cap in caps.items()})
    pop = (3 * np.log(panel.groupby("market")["population"].first() / 5000)).round() / 3
    terms = {"const": "1", "pop": "pop", "RN": "log_rivals"}
    profit = {
        f"{name}.{kind}": f"outlets * {term} * (player == '{kind}')" for name, term in terms.items() for kind in caps
    }
    game = ct.entry_exit_game(
        ["dg", "walmart"],
        profit=profit | {"own": "outlets * (outlets - 1)"},
        entry={f"EC.{kind}": f"-1 * (player == '{kind}')" for kind in caps},
        max_outlets={"dg": 3, "walmart": 1},
        fringe={"super": 4, "grocer": 4},
        markets=pop.to_frame("pop"),
    )
    results = ct.NPL(ct.SnapshotModel(panel, game, time="year")).fit()
    expected = [
        *(0.30040, 0.22948, 0.18728, -0.01734),
        *(0.04581, 0.06597, 0.04179, 0.04869),
        *(-0.00175, 0.01468, -0.05997, 0.00936),
        -0.03369,
        *(8.92482, 11.54140, 6.48035, 5.07153),
    ]
    assert results.llf == pytest.approx(-19823.6135, abs=5e-3)
    assert ((results.params - expected) / results.bse).abs().max() < 0.01
