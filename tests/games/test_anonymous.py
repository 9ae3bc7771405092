"""Anonymous firms and exit for good, against named games, dense valuations and another program."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.games.arrays.scales import PLAIN
from ctnpl_sm.games.states.placements import list_placements
from tests.reference import differences

SIZE = ct.Ladder("size", [1, 2], up=0.2, down=0.3)
LEVELS = [f"q{w}" for w in range(1, 8)]


def random_game(seed, markets=None):
    """Two kinds, with every sort of move, estimated rates, a known term and a nonlinear one."""
    rng = np.random.default_rng(seed)
    game = ct.AnonymousGame(
        ct.state_space(size=[1, 2]),
        [ct.Kind("a", ["lo", "hi"], 3, reentry=bool(seed % 2)), ct.Kind("b", ["one"], 2, reentry=bool(seed // 2 % 2))],
        flow={"size": "size ** alpha", "hi": "player == 'hi'", "crowd": "lo + 2 * hi + one", 0.3: "player == 'one'"},
        actions=[
            ct.Action("entry", {"a_entrant": "lo", "b_entrant": "one"}, {"cost": "-1", 1: "0.1 * size"}),
            ct.Action("grow", {"lo": "hi", "hi": "hi"}, {"cost": "-np.exp(alpha * lo / 4)"}),
            ct.Action("exit", lambda s, player: {"player": None if "entrant" in player else "out", "size": 1}),
        ],
        nature=[
            *SIZE.jumps(),
            ct.FirmJump({"hi": "lo", "one": "out"}, ct.Rate("decay", 0.2)),
            ct.FirmJump({"hi": "lo", "lo": "out"}, ct.Rate("slump", 0.1), lambda s: s["size"] == 1, together=True),
        ],
        move_rate=ct.Rate("lam", 1.0, by="player == 'hi'"),
        discount_rate={
            "lo": ct.Rate("rho", 0.1),
            "hi": ct.Rate("rho", 0.1),
            "a_entrant": 0.1,
            "one": 0.2,
            "b_entrant": 0.2,
        },
        markets=markets,
        parameters={"alpha": 1.0},
    )
    return game, np.where(game.primitives.scales != PLAIN, rng.uniform(0.1, 0.8, 10), rng.normal(0, 0.4, 10))


@pytest.mark.parametrize(("n_levels", "most"), [(1, 5), (3, 4), (5, 2)])
def test_placements_are_listed_in_order(n_levels, most):
    listed = list_placements(n_levels, most)
    every = [row for row in itertools.product(range(most + 1), repeat=n_levels) if sum(row) <= most]
    assert list(map(tuple, listed.T)) == every


def test_the_ladder_matches_ctgames_qe(data_folder):
    equilibrium = ct.solve(*ct.catalog.quality_ladder(4, 0.6))
    for player, rows in pd.read_csv(data_folder / "ladder_equilibrium.csv", index_col=LEVELS).groupby("player"):
        actions = ["invest", "exit", "entry"]
        np.testing.assert_allclose(equilibrium.ccp[player].loc[rows.index, actions], rows[actions], atol=2e-6, rtol=0)
        if player != "entrant":
            np.testing.assert_allclose(equilibrium.values[player].loc[rows.index], rows["value"], atol=1e-5)


def test_the_ladder_sample(data_folder):
    game, params = ct.catalog.quality_ladder(4, 0.6)
    model = ct.SnapshotModel(pd.read_csv(data_folder / "ladder_sample.csv"), game)
    assert model.with_ccp(ct.solve(game, params)).loglike(params) == pytest.approx(-34475.7652, abs=1e-4)
    npl, mle = ct.NPL(model).fit(), ct.MLE(model).fit()
    np.testing.assert_allclose(npl.params, [0.70435, 3.74018, 0.88898, 0.95037, 1.14477, 0.40369], atol=2e-5)
    np.testing.assert_allclose(npl.bse, [0.1396, 0.3593, 0.0243, 0.0774, 0.0760, 0.0066], atol=1e-4)
    np.testing.assert_allclose(mle.params, [0.77969, 3.92518, 0.90057, 0.99393, 1.18730, 0.40393], atol=2e-5)
    np.testing.assert_allclose(mle.bse, [0.1330, 0.3331, 0.0271, 0.0794, 0.0784, 0.0066], rtol=2e-3)
    assert (npl.llf, mle.llf) == pytest.approx((-34475.4562, -34475.2848), abs=1e-4)


@pytest.mark.parametrize("errors", ["logit", "probit"])
def test_long_lived_firms_are_the_named_game_lumped(errors):
    arguments, params = ([SIZE], "size + log_rivals", "1"), [-0.6, 0.6, -0.8, -1.2]
    named = ct.solve(ct.entry_exit_game(list("abc"), *arguments, errors=errors), params)
    lumped = ct.solve(ct.anonymous_entry_game({"n": 3}, *arguments, errors=errors), params)
    states = named.game.states
    row = pd.MultiIndex.from_arrays([states["size"], states[list("abc")].sum(axis=1)])
    for table in ("values", "ccp"):
        ours, theirs = getattr(lumped, table).loc[row], getattr(named, table)["a"]
        active = states["a"].to_numpy().reshape(-1, *[1] * (theirs.ndim - 1))
        np.testing.assert_allclose(np.where(active, ours["n"], ours["entrant"]), theirs, atol=1e-9)

    events = named.simulate_events(300, horizon=3, seed=0)
    counted = events.assign(n=events[list("abc")].sum(axis=1))
    # A count does not say which of m like firms moved, so its event is m times as likely.
    before, change = counted["n"].shift(), counted.groupby("market")["n"].diff()
    choices = np.log(3 - before[change > 0]).sum() + np.log(before[change < 0]).sum()
    for estimator, options in ((ct.NPL, {"tol": 1e-9}), (ct.MLE, {})):
        theirs, ours = (estimator(ct.EventModel(counted, one.game)).fit(**options) for one in (named, lumped))
        np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=2e-6)
        assert ours.llf == pytest.approx(theirs.llf + choices)


def test_a_lone_firm_that_leaves_for_good_has_a_closed_form():
    named = ct.entry_exit_game(["n"], profit="1", entry="1", reentry=False)
    for game in (named, ct.anonymous_entry_game({"n": 1}, profit="1", entry="1", reentry=False)):
        equilibrium = ct.solve(game, [-0.4, -1.0])
        value = equilibrium.values.loc[1, "n"]
        assert 0.05 * value == pytest.approx(-0.4 + np.log1p(np.exp(-value)))
        assert equilibrium.ccp.loc[0].sum() == pytest.approx(1 / (1 + np.exp(1 - value)))
        assert np.nansum(equilibrium.values.loc[0]) == 0


def test_named_firms_that_leave_for_good_are_kinds_of_one():
    arguments, params = ([SIZE], "size + rivals", "1"), [-0.9, 0.4, -0.5, -1.2]
    named = ct.solve(ct.entry_exit_game(["a", "b"], *arguments, reentry=False), params)
    kinds = ct.solve(ct.anonymous_entry_game({"a": 1, "b": 1}, *arguments, reentry=False), params)
    np.testing.assert_allclose(named.intensity_matrix.toarray(), kinds.intensity_matrix.toarray(), atol=1e-10)
    waiting = ct.solve(ct.entry_exit_game(["a", "b"], *arguments), params)
    assert (waiting.ccp - named.ccp).abs().max().max() > 0.05


def test_values_satisfy_bellmans_equation_firm_by_firm():
    """Follow one firm through every event by hand, in the random game with both kinds short-lived."""
    game, theta = random_game(0)
    equilibrium, p = ct.solve(game, theta), dict(zip(game.param_names, theta, strict=True))
    values, ccp, names = equilibrium.values, equilibrium.ccp, ["size", "lo", "hi", "one"]

    def value(state, me):
        return 0.0 if me == "out" else values.loc[tuple(state[name] for name in names), me]

    def moved(state, old, new, **changes):
        return state | {old: state.get(old, 0) - 1} | changes | ({new: state.get(new, 0) + 1} if new != old else state)

    for row, me in itertools.product(game.states.to_dict("records"), ["lo", "hi", "one"]):
        if not row[me]:
            continue
        here, chance = value(row, me), ccp.loc[tuple(row.values())]
        flow = p["size"] * row["size"] ** p["alpha"] + p["hi"] * (me == "hi") + 0.3 * (me == "one")
        total = flow + p["crowd"] * (row["lo"] + 2 * row["hi"] + row["one"])
        total += (0.2 if row["size"] == 1 else 0.3) * (value(row | {"size": 3 - row["size"]}, me) - here)
        moves = [("a_entrant", "entry", "lo"), ("b_entrant", "entry", "one"), ("lo", "grow", "hi")]
        for who, action, new in moves + [(level, "exit", "out") for level in ("lo", "hi", "one")]:
            rate = (row.get(who, 1) - (who == me)) * p[f"lam[{who == 'hi'}]"] * chance[who, action]
            if rate > 0:
                total += rate * (value(moved(row, who, new, **({"size": 1} if new == "out" else {})), me) - here)
        for who, new in (("hi", "lo"), ("one", "out")):
            total += p["decay"] * (value(moved(row, who, new), new) - here) if who == me else 0
            if (others := row[who] - (who == me)) > 0:
                total += p["decay"] * others * (value(moved(row, who, new), me) - here)
        if row["size"] == 1:
            slumped = row | {"lo": row["hi"], "hi": 0}
            total += p["slump"] * (value(slumped, {"hi": "lo", "lo": "out"}.get(me, me)) - here)
        options = [here, 0.0]
        if me != "one":
            options.append(value(moved(row, me, "hi"), "hi") - p["cost"] * np.exp(p["alpha"] * row["lo"] / 4))
        total += p[f"lam[{me == 'hi'}]"] * (np.logaddexp.reduce(options) - here)
        assert total == pytest.approx((0.2 if me == "one" else p["rho"]) * here, abs=1e-8)


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_derivatives_match_finite_differences(seed, iterative, iterate):
    if iterative:
        iterate()
    (game, theta), rng = random_game(seed), np.random.default_rng(seed)
    size = game.primitives.n_moves
    index, steps = rng.normal(size=size), rng.normal(size=(size, 2))
    response = BestResponse.at(game, theta, index)
    np.testing.assert_allclose(response.index, BestResponse.at(game, theta, index, expand=False).index, atol=1e-8)
    slopes = differences(lambda params: BestResponse.at(game, params, index).index, theta)
    np.testing.assert_allclose(response.psi_theta(np.eye(10)), slopes, atol=2e-5)
    np.testing.assert_allclose(response.psi_theta_transposed(steps), slopes.T @ steps, atol=2e-4)
    along = differences(lambda t: BestResponse.at(game, theta, index + steps @ t).index, np.zeros(2))
    np.testing.assert_allclose(response.psi_x(steps), along, atol=2e-5)
    np.testing.assert_allclose(response.psi_x_transposed(steps).T @ steps, steps.T @ along, atol=2e-4)
    solved = response.equilibrate(steps.copy())
    np.testing.assert_allclose(solved - response.psi_x(solved), steps, atol=1e-5)


@pytest.mark.parametrize("scheme", ["snapshots", "events"])
def test_scores_match_finite_differences(scheme):
    game, theta = random_game(1)
    truth = ct.solve(game, theta)
    if scheme == "events":
        model = ct.EventModel(truth.simulate_events(40, horizon=3, seed=0), game, ccp=truth)
    else:
        model = ct.SnapshotModel(truth.simulate_snapshots(40, 4, seed=0), game, ccp=truth)
    np.testing.assert_allclose(model.score_obs(theta), differences(model.loglikeobs, theta), atol=1e-5)
    np.testing.assert_allclose(model.score(theta), model.score_obs(theta).sum(axis=0), atol=1e-7)


def test_a_block_is_the_game_of_one_market():
    game, theta = random_game(2, pd.DataFrame({"x": [1.0, 2.0]}))
    alone = ct.solve(random_game(2)[0], theta).ccp.to_numpy()
    np.testing.assert_allclose(ct.solve(game.of(game.compiled.take_blocks(np.array([1]))), theta).ccp, alone, atol=1e-9)
    np.testing.assert_allclose(ct.solve(game, theta).ccp.loc[1], alone, atol=1e-9)


def test_a_change_of_level_is_not_turnover():
    truth = ct.solve(*ct.catalog.quality_ladder(2, 0.4))
    sample = ct.market_structure(truth.simulate_snapshots(40_000, 10, seed=0), {"firm": LEVELS})
    rows = ["active firms", "entrants", "exits", "mean of q4"]
    np.testing.assert_allclose(sample[rows], ct.market_structure(truth)[rows], rtol=0.06)
    assert sample["excess turnover"] == 0


def test_rows_by_firm_become_counts():
    rows = pd.DataFrame({"firm": list("xyxyz"), "market": 1, "time": [1, 1, 2, 2, 2], "stores": [1, 3, 2, 3, 1]})
    sizes = pd.DataFrame({"market": [1, 1, 2, 2], "time": [1, 2, 1, 2], "size": 1})
    panel = ct.counts_from_rows(rows, "stores", states=sizes, levels={1: "small", 2: "large", 3: "large"})
    assert panel[["small", "large"]].to_numpy().tolist() == [[1, 1], [1, 2], [0, 0], [0, 0]]
    assert ct.counts_from_rows(rows)["n"].tolist() == [2, 3]
    with pytest.raises(ct.DataError, match="lists a firm twice"):
        ct.counts_from_rows(pd.concat([rows, rows.tail(1)]))
    with pytest.raises(ct.DataError, match="levels"):
        ct.counts_from_rows(rows, "stores", levels=[1, 2])


def shop(**changes):
    actions = [ct.Action("entry", {"entrant": "lo"}, "1"), ct.Action("exit", {"lo": "out", "hi": "out"})]
    arguments = {"states": None, "kinds": [ct.Kind("shop", ["lo", "hi"], 2)], "flow": "lo", "actions": actions}
    return ct.AnonymousGame(**arguments | changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: shop(actions=[ct.Action("up", {"lo": "top"})]), "names 'top', but the players are"),
        (lambda: shop(actions=[ct.Action("up", lambda s, player: {"lo": s.lo + 1})]), "which firm moves"),
        (lambda: shop(nature=[ct.Jump(lambda s: {"hi": s.hi - 1}, 0.1)]), "FirmJump"),
        (lambda: shop(nature=[ct.FirmJump({"entrant": "lo"}, 0.1, together=True)]), "cannot enter together"),
        (lambda: shop(kinds=[ct.Kind("shop", ["lo", "hi"], 0)]), "whole number"),
        (lambda: shop(states=ct.state_space(lo=[1, 2])), "distinct names"),
        (lambda: ct.anonymous_entry_game(["n"], profit="1"), "most firms"),
        (lambda: ct.catalog.quality_ladder(40, 1.0), "the limits are"),
        (lambda: ct.DiscreteTimeGame(shop()), "named, long-lived"),
        (lambda: ct.DiscreteTimeGame(ct.entry_exit_game(["a"], profit="1", reentry=False)), "named, long-lived"),
    ],
)
def test_a_bad_specification_is_named(build, message):
    with pytest.raises(ct.SpecificationError, match=message):
        build()


def test_too_many_firms_in_the_data_are_placed():
    with pytest.raises(ct.DataError, match=r"market 1, time 2.*lo=2, hi=1"):
        ct.SnapshotModel(pd.DataFrame({"market": 1, "time": [1, 2], "lo": [1, 2], "hi": [1, 1]}), shop())


@pytest.mark.parametrize("n_firms", [1, 3, 200])
def test_the_ladders_profits_are_those_of_the_best_prices(n_firms):
    firms = np.random.default_rng(0).multinomial(n_firms, np.ones(7) / 7, 20).T
    profits, surplus = ct.catalog._logit_profits(1.0 * firms), np.arange(-4.0, 3.0)[:, None]
    appeal, markups = np.exp(surplus - 1 - profits), np.linspace(0.9, 2.6, 3401)[:, None, None]
    others = 1 + (firms * appeal).sum(axis=0) - appeal * (firms > 0)
    np.testing.assert_allclose(profits, (markups / (1 + others * np.exp(markups - surplus))).max(axis=0), rtol=1e-6)
