"""Efforts, chances, rates with terms, windfalls and entrants, against closed forms and plainer games."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import ctnpl_sm as ct
from tests import samples
from tests.samples import RESEARCH, research_game


def climb(steps):
    return lambda s, player: {player: s[player] + steps}


def lone(actions, nature=(), flow=None, levels=2, **options):
    return ct.Game(ct.state_space(a=range(levels)), ["a"], flow or {"B": "a"}, actions, nature, **options)


FALL = ct.Jump(lambda s: {"a": s.a - 1}, 0.3)


def test_the_research_games_equilibrium():
    """The figures are from an independent dense solution."""
    solved, of_shocks = ct.solve(research_game(), RESEARCH), np.euler_gamma / 0.05  # whose mean was γ there
    found = pd.concat([solved.values["a"] + of_shocks, solved.hazards["a", "research"], solved.ccp["a", "buy"]], axis=1)
    expected = [[21.669579, 0.496327, 0.300681], [22.317016, 0.426951, 0.225100], [29.333699, 0, 0]]
    np.testing.assert_allclose(found.loc[[(0, 0), (1, 2), (4, 0)]].fillna(0), expected, atol=1e-6)


def test_the_research_samples_maximum_likelihood(data_folder):
    model = ct.SnapshotModel(pd.read_csv(data_folder / "research_sample.csv"), research_game())
    mle = ct.MLE(model).fit(cov_type="opg", intervals="wald")
    names, errors = list(RESEARCH), np.array([0.0218, 0.0053, 0.2913, 0.0502, 0.0049, 0.0103])
    assert (abs(mle.params[names] - [0.49909, 0.07927, 2.54253, 0.41676, 0.15115, 0.20373]) < 0.005 * errors).all()
    np.testing.assert_allclose(mle.bse[names], errors, atol=1e-4)
    assert mle.llf == pytest.approx(-39162.9919, abs=1e-3)
    assert (abs(ct.NPL(model).fit(intervals="wald").params - mle.params) < 0.3 * mle.bse).all()


@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_a_lone_firms_effort(power):
    """Success pays B / rho for ever, so rho V = cost h^power (1 - 1 / power), with cost h^(power - 1) = B / rho - V."""
    solved = ct.solve(lone([ct.Effort("try", climb(1), cost=3, power=power)], discount_rate=0.1), [0.7])
    rate = optimize.brentq(lambda h: 3 * h**power * (1 - 1 / power) - 0.1 * (7 - 3 * h ** (power - 1)), 0, 10)
    assert solved.hazards["a", "try"].iloc[0] == pytest.approx(rate, rel=1e-8)
    np.testing.assert_allclose(solved.values["a"], [7 - 3 * rate ** (power - 1), 7], rtol=1e-8)


def test_an_effort_that_would_lose_is_not_made():
    solved = ct.solve(lone([ct.Effort("try", climb(1), cost=3)], [FALL]), [-0.7])
    assert solved.hazards["a", "try"].iloc[0] < 1e-10


@pytest.mark.parametrize("chance", [1, lambda s, player: 1 + 0 * s.a])
def test_a_chance_of_one_is_a_plain_action(chance):
    plain, sure = (
        ct.solve(lone([ct.Action("buy", climb(1), {"K": "-1"}, chance=x)], [FALL], levels=3), [0.5, 2])
        for x in (None, chance)
    )
    pd.testing.assert_frame_equal(sure.hazards, plain.hazards)
    pd.testing.assert_frame_equal(sure.values, plain.values)


def test_several_outcomes_against_the_bellman_equation():
    """One step with chance 0.5 and two with 0.2; a jump pays 1.5 a level. Past the top, an outcome fails."""
    action = ct.Action("buy", [climb(1), climb(2)], {"K": "-1"}, chance=[0.5, 0.2])
    solved = ct.solve(
        lone([action], [dataclasses.replace(FALL, payoff={"W": "a"})], levels=3), {"B": 0.4, "K": 1, "W": 1.5}
    )

    def index(v):
        return np.array([0.5 * (v[1] - v[0]) + 0.2 * (v[2] - v[0]) - 1, 0.5 * (v[2] - v[1]) - 1, -np.inf])

    def bellman(v):
        level = np.arange(3)
        return 0.4 * level + np.logaddexp(0, index(v)) + 0.3 * (1.5 * level - np.diff(v, prepend=v[0])) - 0.05 * v

    values = optimize.fsolve(bellman, np.zeros(3), xtol=1e-12)
    np.testing.assert_allclose(solved.values["a"], values, rtol=1e-8)
    tries = 1 / (1 + np.exp(-index(values)))
    np.testing.assert_allclose(solved.intensity_matrix.toarray()[0, 1:], tries[0] * np.array([0.5, 0.2]), rtol=1e-8)


def test_a_rate_with_terms_is_a_poisson_regression():
    rise = ct.Rate("up", 0.5, terms="x + I(x ** 2)")
    game = ct.entry_exit_game(["a"], [ct.Ladder("x", [-1, 0, 1, 2, 3], rise, 0.6)], {"B": "1"})
    events = ct.solve(game, [0.1, 0.7, 0.4, -0.2]).simulate_events(200, horizon=5, seed=0)
    fit = ct.MLE(ct.EventModel(events, game)).fit()
    spells = (
        events.assign(**events.groupby("market")[["time", "x"]].diff(-1).mul(-1).add_prefix("d_"))
        .dropna()
        .query("x < 3")
    )
    design = np.vander(spells["x"], 3, increasing=True)
    poisson = sm.Poisson((spells["d_x"] > 0).astype(int), design, exposure=spells["d_time"]).fit(disp=False)
    level = fit.params["up"]
    np.testing.assert_allclose([np.log(level), *fit.params.iloc[-2:]], poisson.params, atol=2e-3)
    np.testing.assert_allclose([fit.bse["up"] / level, *fit.bse.iloc[-2:]], poisson.bse, rtol=2e-3)


def test_a_move_rates_terms_equal_the_same_rate_given_as_known():
    estimated = samples.duopoly(move_rate=ct.Rate("lam", 1.0, terms={"g": "size"}))
    known = samples.duopoly(move_rate=lambda s, player: 0.8 * np.exp(0.3 * s["size"]))
    found = ct.solve(estimated, samples.DUOPOLY | {"lam": 0.8, "g": 0.3})
    pd.testing.assert_frame_equal(found.hazards, ct.solve(known, samples.DUOPOLY).hazards)


def test_entrants_multiply_the_rate_of_entry():
    def game(**options):
        return ct.anonymous_entry_game({"n": 4}, profit="log_rivals", entry="1", reentry=False, **options)

    three, quick = (
        ct.solve(game(**x), [-0.5, -0.4, -2]) for x in ({"entrants": 3}, {"move_rate": {"n": 1, "entrant": 3}})
    )
    np.testing.assert_allclose(three.intensity_matrix.toarray(), quick.intensity_matrix.toarray(), rtol=1e-8)
    assert three.intensity_matrix[0, 1] == pytest.approx(3 * three.ccp["entrant", "entry"].iloc[0])


def test_anonymous_firms_make_the_efforts_of_named_ones():
    actions = {"cost": 2, "power": 2.5}, {"payoff": {"K": "-1"}, "chance": 0.6}
    named = ct.Game(
        ct.state_space(a=range(2), b=range(2)),
        ["a", "b"],
        {"B": "own", "R": "-own * (a + b - 1)"},
        [ct.Effort("try", climb(1), **actions[0]), ct.Action("buy", climb(1), **actions[1])],
        [ct.Jump(lambda s, f=f: {f: s[f] - 1}, 0.3) for f in "ab"],
        features=lambda s, player: {"own": s[player]},
    )
    counted = ct.AnonymousGame(
        None,
        [ct.Kind("firm", ["low", "high"], 2)],
        {"B": "player == 'high'", "R": "-(high - 1) * (player == 'high')"},
        [ct.Effort("try", {"low": "high"}, **actions[0]), ct.Action("buy", {"low": "high"}, **actions[1])],
        [ct.FirmJump({"high": "low"}, 0.3)],
    )
    first, second = (ct.solve(game, [1.0, 0.4, 1.5]) for game in (named, counted))
    for state, counts in (((0, 0), (2, 0)), ((0, 1), (1, 1))):
        assert second.values.loc[counts, "low"] == pytest.approx(first.values.loc[state, "a"])
        assert second.ccp.loc[counts, ("low", "try")] == pytest.approx(first.ccp.loc[state, ("a", "try")])
        row = second.game.states.query("low == @counts[0] and high == @counts[1]").index[0]
        assert second.intensity_matrix[row, row] == pytest.approx(first.intensity_matrix[state[1], state[1]])


@pytest.mark.parametrize("kind", [ct.EventModel, ct.SnapshotModel])
def test_the_scores_match_finite_differences(kind):
    buy = ct.Action("buy", [climb(1), climb(2)], {"K": "-1"}, chance=[ct.Chance("p", 0.4, {"pa": "a"}), None])
    fall = ct.Jump(FALL.to, ct.Rate("decay", 0.3, terms={"slope": "a"}), payoff={"W": "a == 1"})
    game = lone([ct.Effort("try", climb(1), {"C": "1", "CA": "a"}, 2.5), buy], [fall], levels=5)
    params = pd.Series({"B": 0.6, "K": 2, "W": 0.3, "C": 2, "CA": 0.5, "p": 0.4, "pa": 0.2, "decay": 0.3, "slope": 0.2})
    truth = ct.solve(game, params)
    data = (
        truth.simulate_events(50, horizon=4, seed=0)
        if kind is ct.EventModel
        else truth.simulate_snapshots(50, 4, seed=0)
    )
    model, at = kind(data, game, ccp=truth), truth.params.to_numpy() * 1.05
    differences = [(model.loglike(at + step) - model.loglike(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    np.testing.assert_allclose(model.score(at), differences, rtol=1e-5, atol=1e-6)


def test_efforts_alone_leave_the_scale_unidentified():
    game = lone([ct.Effort("try", climb(1), cost={"C": "1"})], [FALL], levels=3)
    model = ct.EventModel(ct.solve(game, [0.5, 4]).simulate_events(300, horizon=5, seed=0), game)
    with pytest.raises(ct.SpecificationError, match="scale.*'C'"):
        ct.NPL(model).fit()
    fit = ct.NPL(model).fit(fixed={"C": 4})
    assert abs(fit.params["B"] - 0.5) < 3 * fit.bse["B"] < 0.3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lone([ct.Action("buy", climb(1), chance=1.2)]), "chance"),
        (lambda: lone([ct.Action("buy", climb(1), chance=lambda s, player: s.a - 0.5)]), "chance"),
        (lambda: lone([ct.Action("buy", [climb(1), climb(2)], chance=[0.7, 0.6])], levels=3), "chance"),
        (lambda: ct.Action("buy", [climb(1), climb(2)], chance=0.5), "lists of one length"),
        (lambda: ct.Chance("p", 1.0), "between 0 and 1"),
        (lambda: ct.Effort("try", climb(1), 1, power=1), "power above 1"),
        (lambda: lone([ct.Effort("try", climb(1), 0)]), "positive"),
        (lambda: lone([ct.Effort("try", climb(1), {1: "a - 1"})]), "positive"),
        (lambda: ct.solve(lone([ct.Effort("try", climb(1), {"C": "1"})]), [1, -1]), "positive"),
        (lambda: ct.anonymous_entry_game({"n": 3}, profit="1", entrants=2), "reentry=False"),
        (lambda: ct.DiscreteTimeGame(lone([ct.Effort("try", climb(1), 1)]), 0.9, {}), "[Ee]ffort"),
        (lambda: ct.DiscreteTimeGame(lone([ct.Action("buy", climb(1), chance=0.5)]), 0.9, {}), "chance"),
    ],
)
def test_an_impossible_move_is_refused(build, message):
    with pytest.raises(ct.SpecificationError, match=message):
        build()
