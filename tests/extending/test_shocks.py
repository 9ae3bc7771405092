"""Shocks with a scale, by action, and of a user's own kind."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ctnpl_sm as ct
from tests.faults import SNAPSHOTS, THETA, TRUTH, game, reloaded
from tests.reference import RandomGame, differences
from tests.test_features import build_game


class NestedLogit(ct.Shock):
    """All the actions are in one nest, and staying is outside it."""

    def __init__(self, dissimilarity, scale=1.0):
        super().__init__("nested logit", scale)
        self.dissimilarity = dissimilarity

    def inclusive_value(self, advantage):
        return self.dissimilarity * special.logsumexp(advantage / self.dissimilarity, axis=1)

    def surplus(self, advantage):
        return np.logaddexp(0, self.inclusive_value(advantage))

    def probabilities(self, advantage):
        within = special.softmax(advantage.to_numpy() / self.dissimilarity, axis=1)
        return special.expit(self.inclusive_value(advantage))[:, None] * within


class Laplace(ct.Shock):
    """A shock to one action, which sets nothing up."""

    def __init__(self):
        pass

    def probabilities(self, advantage):
        return stats.laplace.cdf(advantage)

    def surplus(self, advantage):
        x = advantage.max(axis=1)
        return np.maximum(x, 0) + np.exp(-np.abs(x)) / 2


SCALE = ct.Rate("s", 1.0)
SURPLUS = {
    "logit": lambda x: np.log(1 + np.exp(x).sum()),
    "probit": lambda x: (x * stats.norm.cdf(x) + stats.norm.pdf(x)).sum(),
    "exponential": lambda x: np.where(x < 0, np.exp(x), x + 1).sum(),
    "nested": lambda x: np.log(1 + np.exp(x / 0.6).sum() ** 0.6),
    "laplace": lambda x: (np.maximum(x, 0) + np.exp(-np.abs(x)) / 2).sum(),
}
# Each case has the shocks, their mean, and for each turn its actions, its surplus and its scale.
EVERY = ("up", "down", "reset")
CASES = {
    "scaled": (ct.Shock("logit", 0.6, 0.2), 0.2, [(EVERY, "logit", 0.6)]),
    "estimated": (ct.Shock("logit", SCALE), 0, [(EVERY, "logit", 1.7)]),
    "nested": (NestedLogit(0.6, SCALE), 0, [(EVERY, "nested", 1.7)]),
    "by action": (
        {"up": ct.Shock("probit", 2), "down": ct.Shock("exponential", SCALE), "reset": Laplace()},
        0,
        [(["up"], "probit", 2), (["down"], "exponential", 1.7), (["reset"], "laplace", 1)],
    ),
    "with means": (dict.fromkeys(EVERY, ct.Shock("logit", mean=0.3)), 0.3, [([x], "logit", 1) for x in EVERY]),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_an_equilibrium_solves_the_bellman_equation(case, seed):
    shocks, mean, turns = CASES[case]
    twin = RandomGame(seed, shocks=shocks)
    theta, equilibrium = twin.params, ct.solve(twin.game, twin.params)
    values, ccp = equilibrium.values.to_numpy(), equilibrium.ccp.to_numpy().reshape(len(twin.states), 2, 3)
    for i in range(2):
        others = ccp * (np.arange(2) != i)[:, None]
        earned = twin.flow(theta)[:, i] + twin.generator(theta, others) @ values[:, i]
        for k in range(len(twin.states)):
            for actions, kind, scale in turns:
                own = [(j, to) for *at, j, to in twin.moves() if at == [k, i] and twin.actions[j] in actions]
                if own:
                    x = np.array([twin.lump(theta, k, j) + values[to, i] - values[k, i] for j, to in own]) / scale
                    earned[k] += twin.move_rate(theta)[k, i] * (mean + scale * SURPLUS[kind](x))
                    np.testing.assert_allclose(ccp[k, i, [j for j, _ in own]], differences(SURPLUS[kind], x), atol=1e-7)
        np.testing.assert_allclose(twin.discount[i] * values[:, i], earned, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_the_operators_derivatives_are_its_finite_differences(case):
    twin = RandomGame(3, shocks=CASES[case][0])
    ccp, theta = twin.random_ccp(), twin.params.to_numpy()
    moves = tuple(np.array(list(twin.moves()))[:, :3].T)

    def psi(params, change=0.0):
        other = ccp.copy()
        other[moves] += change
        return ct.best_response(twin.game, params, twin.table(other)).ccp.to_numpy().reshape(ccp.shape)[moves]

    response, direction = ct.best_response(twin.game, theta, twin.table(ccp)), twin.rng.normal(size=len(moves[0]))
    np.testing.assert_allclose(response.d_params, differences(psi, theta), atol=1e-6)
    along = differences(lambda x: psi(theta, x * direction), np.zeros(1))[:, 0]
    np.testing.assert_allclose(response.d_ccp @ direction, along, atol=1e-5)


@pytest.mark.parametrize("kind", ["logit", "probit", "exponential"])
def test_shocks_by_action_are_the_plain_game_where_no_state_offers_two(kind):
    shock = ct.Shock(kind, mean=0.3)
    plain, mapped = (ct.solve(game(errors=x), THETA) for x in (shock, {"entry": shock, "exit": shock}))
    pd.testing.assert_frame_equal(mapped.ccp, plain.ccp, atol=1e-10)
    pd.testing.assert_frame_equal(mapped.values, plain.values, atol=1e-9)


@pytest.mark.parametrize("kind", ["logit", "probit", "exponential"])
def test_a_subclass_that_changes_nothing_fits_as_its_kind_does(kind):
    class Same(ct.Shock):
        pass

    panel = ct.solve(game(errors=kind), THETA).simulate_snapshots(200, 8, seed=0)
    plain, same = (ct.NPL(ct.SnapshotModel(panel, game(errors=x))).fit(tol=1e-9) for x in (kind, Same(kind)))
    np.testing.assert_allclose(same.params, plain.params, atol=1e-6)
    np.testing.assert_allclose(same.bse, plain.bse, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cap on outlets", "ignore:The likelihood may be far from quadratic")
@pytest.mark.parametrize("feature", ["covariates", "outlets", "anonymous", "for good", "nonlinear", "calendar"])
def test_a_scale_of_two_doubles_the_payoffs_and_leaves_a_policys_effect(feature):
    (plain, truth), (wide, _) = (build_game((feature,), errors=ct.Shock("logit", scale)) for scale in (1, 2))
    panel = ct.solve(plain, truth).simulate_snapshots(500, 6, seed=0, initial=plain.states.iloc[:1].assign(time=0))
    one, two = (ct.NPL(ct.SnapshotModel(panel, x)).fit(tol=1e-9, intervals="wald") for x in (plain, wide))
    factor = np.where(one.params.index == "alpha", 1, 2)
    np.testing.assert_allclose(two.params, factor * one.params, rtol=1e-4)
    np.testing.assert_allclose(two.bse, factor * one.bse, rtol=1e-3)
    first, second = (x.counterfactual(lambda p: {"EC": 0.5 * p["EC"]}).paths([7.0]) for x in (one, two))
    pd.testing.assert_frame_equal(first, second, atol=1e-4)


@pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning")
def test_a_game_that_is_not_listed_takes_shocks_by_action():
    errors, theta = {"entry": "probit", "exit": ct.Shock("logit", SCALE)}, [*THETA, 1.5]
    panel = ct.solve(game(errors=errors), theta).simulate_snapshots(400, 8, seed=0)
    listed, unlisted = (
        ct.NPL(ct.SnapshotModel(panel, game(errors=errors, approximate=x))).fit(intervals="wald") for x in (False, True)
    )
    assert (np.abs(unlisted.params - listed.params) < 0.1 * listed.bse).all()


def test_efforts_and_chances_take_a_users_shock_with_a_scale():
    (plain, truth), (nested, _) = (
        build_game(("moves",), errors=x) for x in (ct.Shock("logit", SCALE), NestedLogit(1, SCALE))
    )
    truth = pd.Series(truth | {"s": 1.4})[plain.param_names]
    ccp = ct.solve(plain, truth).ccp
    pd.testing.assert_frame_equal(ct.solve(nested, truth).ccp, ccp, atol=1e-9)
    model = ct.SnapshotModel(ct.solve(plain, truth).simulate_snapshots(100, 4, seed=0), nested, ccp=0.9 * ccp + 0.001)
    np.testing.assert_allclose(model.score(truth), differences(model.loglike, truth.to_numpy()), rtol=1e-5, atol=1e-5)


def test_an_estimated_scale_is_recovered_saved_and_kept_by_a_new_game():
    errors, theta = {"entry": "logit", "exit": ct.Shock("logit", SCALE)}, [*THETA, 1.5]
    panel = ct.solve(game(errors=errors), theta).simulate_events(1500, horizon=8.0, seed=0)
    results = ct.MLE(ct.EventModel(panel, game(errors=errors))).fit()
    assert (np.abs(results.params - theta) < 3 * results.bse).all()
    assert results.bse["s"] < 0.4
    assert "exit, logit with scale s" in " ".join(str(results.summary()).split())
    again = reloaded(results)
    pd.testing.assert_frame_equal(again.equilibrium.values, results.equilibrium.values)
    pd.testing.assert_frame_equal(results.counterfactual(game=game()).after.ccp, results.equilibrium.ccp, atol=1e-8)
    no_exit = ct.solve(game(reversible=False), results.params.drop("s"))
    pd.testing.assert_frame_equal(results.counterfactual(game=game(reversible=False)).after.ccp, no_exit.ccp, atol=1e-8)


def test_a_saved_fit_keeps_its_estimates_and_asks_for_the_code_of_a_subclass():
    def build(dissimilarity):
        return game(errors=NestedLogit(dissimilarity), max_outlets={"a": 2, "b": 1})

    panel = ct.solve(build(0.6), [-1.8, 0.5, -0.5, -2.0]).simulate_snapshots(200, 8, seed=0)
    results = ct.NPL(ct.SnapshotModel(panel, build(0.6))).fit(intervals="wald")
    results.save(file := io.BytesIO())

    def opened(**options):
        return ct.load(io.BytesIO(file.getvalue()), **options)

    assert str(reloaded(opened()).summary()) == str(results.summary())
    with pytest.raises(ct.SpecificationError, match=r"code of the shock nested logit.*game=game"):
        opened().predict()
    pd.testing.assert_frame_equal(opened(game=build(0.6)).predict(), results.predict())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).predict(), results.predict())
    with pytest.raises(ct.SpecificationError, match="not the game that was saved"):
        opened(game=build(0.7))


def test_a_later_edit_of_a_shock_does_not_reach_the_game():
    shock = ct.Shock("logit")
    built = game(errors=shock)
    shock.mean = 5.0
    pd.testing.assert_frame_equal(ct.solve(built, THETA).values, TRUTH.values)


class Inconsistent(NestedLogit):
    def surplus(self, advantage):
        return 2 * super().surplus(advantage)


class Flat(NestedLogit):
    def probabilities(self, advantage):
        return super().probabilities(advantage).ravel()


class HalfWritten(ct.Shock):
    def probabilities(self, advantage):
        return special.expit(advantage)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ct.Shock("logit", 0), "scale must be a positive"),
        (lambda: ct.Shock("logit", ct.Rate("s", 1, terms="size")), "takes no terms"),
        (lambda: game(errors={"entry": "logit"}), "actions that have shocks are 'entry', 'exit'"),
        (lambda: game(errors={"entry": "logit", "exit": "normal"}), "not 'normal'"),
        (lambda: game(errors={"entry": "logit", "exit": ct.Shock("logit", mean=1)}), "one mean"),
        (lambda: game(errors="exponential", max_outlets=2), "Exponential shocks allow one action"),
        (lambda: game(errors=Inconsistent(0.5)), "not the derivatives of its surplus"),
        (lambda: game(errors={"entry": "logit", "exit": Inconsistent(0.5)}), "not the derivatives of its surplus"),
        (lambda: game(errors=Flat(0.5)), "must return the shape"),
        (lambda: game(errors=HalfWritten()), "must define surplus"),
        (lambda: ct.DiscreteTimeGame(game(errors=ct.Shock("logit", 2))), "no Shock.scale="),
        (lambda: ct.DiscreteTimeGame(game(errors={"entry": "logit", "exit": "probit"}, max_outlets=2)), "own"),
        (lambda: ct.NPL(ct.SnapshotModel(SNAPSHOTS, game(errors=ct.Shock("logit", SCALE)))).fit(), "payoffs' scale"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(attempt, message):
    with pytest.raises(ct.SpecificationError, match=message):
        attempt()
