"""A cheap check for the traces that hidden types would leave in a fit that has none.

In a Markov game an observation's score is uncorrelated with anything in its market's past. Types break that in two
ways, and each has a one-sided test whose variance is summed by market:

1. Firms enter more, and leave less, where the market has been active before.
2. A market's scores are correlated with one another, as they are if its rates are its own.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.markov import indicator

# About the most observations that are used. More would add time, and no power that matters.
_MOST_OBSERVATIONS = 200_000
# The markets with several observations that are needed for a sum over markets to be near normal.
_FEWEST_MARKETS = 50


class MarketScores:
    """The sample's markets, with the parameters' scores, for tests whose terms are summed by market.

    Only the first markets of a large sample are used, each of them whole.

    Attributes
    ----------
    n_used : int
        The number of observations in those markets.
    market : ndarray
        Each such observation's market, numbered from 0 with no gaps.
    are_enough : bool
        Whether enough markets have several observations for a test.
    """

    def __init__(self, point: Objective) -> None:
        self._point = point
        panel = point.likelihood.units
        last_market = panel.market[min(_MOST_OBSERVATIONS, len(panel.market) - 1)]
        self.n_used = int(np.searchsorted(panel.market, last_market, "right"))
        self.market = np.cumsum(np.diff(panel.market[: self.n_used], prepend=-1) != 0) - 1
        self.are_enough = np.count_nonzero(np.bincount(self.market) > 1) >= max(_FEWEST_MARKETS, 5 * len(point.z))

    @cached_property
    def loadings(self) -> Sparse:
        """The matrix from the likelihood's cells to the observations that are used."""
        return self._point.likelihood.loadings[: self.n_used]

    @cached_property
    def sum_by_market(self) -> Sparse:
        """The matrix that adds up each market's observations."""
        return indicator(self.market, self.market[-1] + 1)

    @cached_property
    def scores(self) -> Array:
        """The parameters' scores by observation, rotated so that their information is the identity."""
        point = self._point
        eigenvalues, eigenvectors = np.linalg.eigh(point.unit_steps.T @ point.outer_products @ point.unit_steps)
        whitening = point.unit_steps @ eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-9))
        return (self.loadings @ point.scores) @ whitening

    def cross_products(self, scores: Array) -> Array:
        """Return, for each market, the sum of the products of some scores in different observations."""
        return ((self.sum_by_market @ scores) ** 2).sum(axis=1) - self.sum_by_market @ (scores**2).sum(axis=1)

    def statistic(self, terms: Array) -> float:
        """Return the z statistic of a sum over the markets, whose terms have a mean of 0 if the game is true."""
        _, first_rows = np.unique(self.market, return_index=True)
        weight = self._point.likelihood.weights[first_rows]
        # The regression allows for the error in the estimated parameters.
        market_scores = self.sum_by_market @ self.scores
        residuals = terms - market_scores @ np.linalg.lstsq(market_scores, terms, rcond=None)[0]
        return float(weight @ terms / (np.linalg.norm(weight * residuals) + 1e-300))


def persistence_pvalue(point: Objective) -> float:
    """Return twice the smaller p-value of the two tests, or 1 if too few markets have several observations."""
    markets = MarketScores(point)
    if not markets.are_enough:
        return 1.0
    # The first test takes the score of more moves up and fewer moves down, times the market's past activity.
    growth_score = markets.loadings @ (point.shift_scores[:, 0] - point.shift_scores[:, 1])
    past = _past_activity(point, point.likelihood.units.origin[: markets.n_used], markets.market)
    of_activity = markets.statistic(markets.sum_by_market @ (past * growth_score))
    of_rates = markets.statistic(markets.cross_products(markets.scores))
    return float(min(2 * special.ndtr(-max(of_activity, of_rates)), 1.0))


def _past_activity(point: Objective, origin: Array, market: Array) -> Array:
    """Return, for each observation, its market's mean activity so far, beyond what the present state would suggest.

    `origin` and `market` hold each observation's state and market. Activity is measured from its mean at the same
    levels of nature's columns.
    """
    game = point.likelihood.game
    table = game.table
    nature = [table.codes[name][origin] for name in table.names if name not in game.player_columns]
    if not nature:
        nature = [0 * origin]
    activity = pd.Series(game.activity[origin])
    excess = activity - activity.groupby(nature).transform("mean")
    by_market = excess.groupby(market)
    past = by_market.cumsum() / (by_market.cumcount() + 1)

    # The mean in a state that few markets visit would hold their own futures. So if the states are many, they are
    # grouped by nature's columns and the activity.
    state = origin % table.n_local
    groups = [state] if 5 * len(np.unique(state)) <= market[-1] else [*nature, activity.to_numpy()]
    return (past - past.groupby(groups).transform("mean")).to_numpy()
