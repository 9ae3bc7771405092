"""What a fit keeps of its sample: where the markets ended, and where they spent their time."""

from functools import singledispatch

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.estimation.estimate import FittedSample
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import indicator
from ctnpl_sm.panels import Panel


def market_weights(panel: Panel) -> Array:
    """Return each market's weight, which is 0 if it has no observation."""
    weight = np.zeros(len(panel.traits.labels))
    weight[panel.market] = 1.0 if panel.weight is None else panel.weight
    return weight


class Summary:
    """Where a sample's markets ended, gathered from points that each hold some of the markets.

    A likelihood that keeps more of its sample has a subclass.

    Parameters
    ----------
    likelihood : Likelihood
        That of all the markets, on any time steps.
    clusters : ndarray or None
    has_errors : bool
        Whether the fit has a covariance.
    """

    def __init__(self, likelihood: Likelihood, clusters: Array | None, has_errors: bool) -> None:
        self.likelihood = likelihood
        self.clusters = clusters
        self.has_errors = has_errors
        self._last_states: list[tuple[Array, Array, Array]] = []

    def add(self, point: PseudoLikelihood) -> None:
        """Take in some markets, at the estimates. If the data hide nothing, a point near the estimates will do."""
        self._last_states.append(point.likelihood.last_states(point.params, point.choices))

    def result(self, exposure: Array) -> FittedSample:
        """Return what the fit keeps, given the time that the sample spent in each state."""
        chance = np.concatenate([chance for _, _, chance in self._last_states])
        totals = self._by_row @ chance
        return FittedSample(totals / totals.sum(), exposure)

    @property
    def _by_row(self) -> Sparse:
        """The matrix that adds up the listed last states by row of the game's tables, with their markets' weights."""
        table, panel = self.likelihood.game.table, self.likelihood.panel
        market, state, _ = map(np.concatenate, zip(*self._last_states, strict=True))
        row = table.row_of(state, panel.traits.labels, market)
        return indicator(row, len(table.rows), market_weights(panel)[market])


@singledispatch
def summary_for(likelihood: Likelihood) -> type[Summary]:
    """Return the class that summarizes a likelihood's sample. Another kind of likelihood may register its own."""
    return Summary


def exposure_at(point: PseudoLikelihood) -> Array:
    """Return the time that a point's markets spent in each state, or are expected to have spent if it is not seen."""
    return point.likelihood.completed(point.params, point.choices).exposure


def summarize_sample(point: PseudoLikelihood, clusters: Array | None, has_errors: bool) -> FittedSample:
    """Reduce the sample, at the estimates, to what results need of it once its rows are gone."""
    summary = summary_for(point.likelihood)(point.likelihood, clusters, has_errors)
    summary.add(point)
    return summary.result(exposure_at(point))
