"""Tables of the hidden columns."""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.estimation.fitted_sample import hidden_kinds, posterior_by_row
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood
from ctnpl_sm.results.model import Fit


def posterior_table(fit: Fit) -> pd.DataFrame:
    """Do the work of `Results.posterior`."""
    (model, estimate), game = fit, fit.model.game
    (kind, labels), likelihood = hidden_kinds(game.table, model.sample.hidden), model.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    found = likelihood.posterior(estimate.params, ChoiceProbabilities(game.primitives, estimate.index))
    chances, market, times = posterior_by_row(likelihood, found, kind)
    index = likelihood.panel.traits.labels[market]
    if not set(model.sample.hidden) <= set(game.fixed_columns):
        levels = [*map(index.get_level_values, range(index.nlevels)), times]
        index = pd.MultiIndex.from_arrays(levels, names=[*index.names, model.sample.time_name])
    return pd.DataFrame(chances, index, labels)


def share_table(fit: Fit) -> pd.DataFrame:
    """Do the work of `Results.type_shares`."""
    labels = hidden_kinds(fit.model.game.table, fit.model.sample.hidden)[1]
    return pd.DataFrame(fit.estimate.sample.type_shares, labels, ["share", "se"], copy=True)


def averaged(fit: Fit, by_move: Array) -> pd.DataFrame:
    """Label a value of each move, averaged over the hidden columns by the sample's posterior time in each state."""
    table, hidden, sample = fit.model.game.table, fit.model.sample.hidden, fit.estimate.sample
    full = fit.model.game.move_table(by_move)
    if not hidden or len(hidden) == len(full.index.names):
        return full
    kind, last = hidden_kinds(table, hidden)[0], table.collapse(sample.last_states)
    unvisited = 1e-9 * np.bincount(kind, last)[kind] + 1e-300
    weight = (unvisited + (last if sample.exposure is None else sample.exposure))[table.shown[0], None]
    seen = [full.index.get_level_values(name) for name in full.index.names if name not in hidden]
    sums = pd.DataFrame(np.hstack([weight * full.to_numpy(), weight])).groupby(seen, sort=False).sum()
    return sums.iloc[:, :-1].div(sums.iloc[:, -1], axis=0).set_axis(full.columns, axis=1)
