"""What a fit keeps of its sample: where the markets ended, and where they spent their time."""

from functools import singledispatch

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import FittedSample
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.panels import Panel


def market_weights(panel: Panel) -> Array:
    """Return each market's weight, which is 0 if it has no observation."""
    weight = np.zeros(len(panel.traits.labels))
    weight[panel.market] = 1.0 if panel.weight is None else panel.weight
    return weight


def last_shares(likelihood: Likelihood, market: Array, state: Array, chance: Array) -> Array:
    """Turn a list of markets' last states into their distribution over the rows of the game's tables."""
    table, panel = likelihood.game.table, likelihood.panel
    state = table.row_of(state, panel.traits.labels, market)
    shares = np.bincount(state, market_weights(panel)[market] * chance, len(table.rows))
    return shares / shares.sum()


@singledispatch
def summary_for(
    likelihood: Likelihood, point: PseudoLikelihood, clusters: Array | None, has_errors: bool
) -> FittedSample:
    """Return where the markets ended and spent their time. Another kind of likelihood may register a fuller summary."""
    last_states = last_shares(likelihood, *likelihood.last_states(point.params, point.choices))
    return FittedSample(last_states, likelihood.completed(point.params, point.choices).exposure)


def summarize_sample(point: PseudoLikelihood, clusters: Array | None, has_errors: bool) -> FittedSample:
    """Reduce the sample, at the estimates, to what results need of it once its rows are gone."""
    return summary_for(point.likelihood, point, clusters, has_errors)
