import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import GenericLikelihoodModel

import ctnpl_sm as ct
from tests import samples


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_a_model_is_a_statsmodels_model_that_nothing_mutates(scheme):
    model = samples.model(scheme, 200)
    assert isinstance(model, GenericLikelihoodModel)
    assert model.exog_names == list(samples.DUOPOLY)
    before, truth = model.loglike(samples.DUOPOLY), ct.solve(model.game, samples.DUOPOLY)
    other = model.with_ccp(truth.ccp)
    pd.testing.assert_frame_equal(other.ccp, truth.ccp)
    ct.NPL(model).fit()
    assert model.loglike(samples.DUOPOLY) == before != other.loglike(samples.DUOPOLY)
    assert pickle.loads(pickle.dumps(model)).nloglike(samples.DUOPOLY) == -before


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_fit_is_one_step_at_the_models_beliefs(scheme):
    model = samples.model(scheme, 200)
    for beliefs, start in [(model, "logit"), (model.with_ccp(model.ccp * 0.9), model.ccp * 0.9)]:
        results, npl = beliefs.fit(disp=0), ct.NPL(model).fit(start, steps=1)
        np.testing.assert_allclose(beliefs.score(results.params), 0, atol=1e-4)
        pd.testing.assert_frame_equal(results.cov_params(), npl.cov_params())


def test_the_wrong_kind_of_game_is_refused():
    _, panel, game = samples.sample("discrete", 5)
    with pytest.raises(ct.SpecificationError, match="needs a Game"):
        ct.SnapshotModel(panel, game)
