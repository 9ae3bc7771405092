"""A further term of the likelihood brings its own parameters through the estimators, with no other change."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import ctnpl_sm as ct
from ctnpl_sm.likelihoods.terms import Parameters, Term
from tests import samples
from tests.reference import differences

NOISE = np.random.default_rng(0).normal(size=10_000)


def readings(panel):
    """Give each observation a reading, which is the same wherever the observation is copied to."""
    return 1.5 + NOISE[panel.row]


class Reading(Term):
    """Each observation has a normal reading of unit variance. Its mean is μ plus a multiple of the first move's CCP."""

    def __init__(self, game, panel, loading=0.0):
        self.values, self.loading = readings(panel), loading
        self.own_parameters = Parameters.of_term({"mu": 0.0}, np.eye(1))
        self.loadings = sparse.eye_array(len(self.values), format="csr")

    def evaluate(self, params, choices):
        return ReadingAt(self, params, choices.index)


class ReadingAt:
    def __init__(self, term, params, index):
        chance = special.expit(index[0])
        self.errors = term.values - params[-1] - term.loading * chance
        self.cells = stats.norm.logpdf(self.errors)
        self.by_param = np.eye(len(params))[-1]
        self.by_index = np.eye(len(index))[0] * term.loading * chance * (1 - chance)

    def gradient(self, weights):
        return weights @ self.errors * self.by_param, weights @ self.errors * self.by_index

    def scores(self, d_params, d_index):
        return np.outer(self.errors, self.by_param @ d_params + self.by_index @ d_index)


def with_readings(model, loading=0.0):
    panel = model.likelihood.panel
    panel = dataclasses.replace(panel, further_terms=(lambda game, rows: Reading(game, rows, loading),))
    return type(model).from_parts(model.game, panel.sample, panel)


def model_of(scheme):
    if scheme != "hidden":
        return samples.model(scheme, 300)
    kind = ct.Ladder("kind", [0, 1], up=0, down=0)
    game = ct.entry_exit_game(["a", "b"], [kind], "kind + rivals", "1")
    data = ct.solve(game, [-1.0, 2.5, -0.5, -1.5]).simulate_snapshots(300, 12, initial=TYPES, seed=0)
    return ct.SnapshotModel(data.drop(columns="kind"), game, hidden="kind")


TYPES = pd.DataFrame({"kind": np.arange(300) % 2, "a": 0, "b": 0})
SCHEMES = ["snapshots", "events", "discrete", "hidden"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_independent_term_is_estimated_by_its_mean_and_leaves_the_game_alone(scheme):
    model = model_of(scheme)
    plain, joint = (ct.NPL(one).fit(cov_type="cluster") for one in (model, with_readings(model)))
    values = readings(model.likelihood.panel)
    assert joint.params["mu"] == pytest.approx(values.mean(), abs=1e-4)
    assert joint.bse["mu"] == pytest.approx(len(values) ** -0.5, rel=0.2)
    assert ((joint.params - plain.params) / plain.bse).abs().max() < 0.01
    assert joint.llf == pytest.approx(plain.llf + stats.norm.logpdf(values - values.mean()).sum(), abs=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_term_that_depends_on_play_has_the_slopes_of_its_values(scheme):
    plain = model_of(scheme)
    model = with_readings(plain, loading=3.0).with_ccp(plain.ccp)
    params = np.random.default_rng(1).normal(0, 0.3, len(model.param_names))
    scores = differences(model.loglikeobs, params)
    np.testing.assert_allclose(model.score_obs(params), scores, atol=1e-5)
    np.testing.assert_allclose(model.score(params), scores.sum(axis=0), atol=1e-3)
