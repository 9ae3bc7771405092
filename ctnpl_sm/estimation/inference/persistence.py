"""A cheap check for the traces that hidden types would leave in a fit that has none.

In a Markov game an observation's score is uncorrelated with anything in its market's past. Types break that in two
ways, and each has a one-sided test whose variance is summed by market:

1. Firms enter more, and leave less, where the market has been active before.
2. A market's scores are correlated with one another, as they are if its rates are its own.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.estimation.inference.scored import Scored
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods import Likelihood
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
    origin, target, weights : ndarray
        The states and the weight of each observation in those markets.
    market : ndarray
        Each such observation's market, numbered from 0 with no gaps.
    are_enough : bool
        Whether enough markets have several observations for a test.
    """

    def __init__(self, parts: Sequence[Scored]) -> None:
        self._parts = parts
        self._used: list[tuple[Scored, slice]] = []  # the first parts, each with its observations that are used
        room = _MOST_OBSERVATIONS
        for part in parts:
            market = part.likelihood.units.market
            if room >= 0:
                n_used = int(np.searchsorted(market, market[min(room, len(market) - 1)], "right"))
                self._used.append((part, slice(n_used)))
                room -= n_used
        self.origin = self._joined(lambda likelihood: likelihood.units.origin)
        self.target = self._joined(lambda likelihood: likelihood.units.target)
        self.weights = self._joined(lambda likelihood: likelihood.weights)
        market = self._joined(lambda likelihood: likelihood.units.market)
        self.market = np.cumsum(np.diff(market, prepend=-1) != 0) - 1
        n_free = parts[0].unit_steps.shape[1]
        self.are_enough = np.count_nonzero(np.bincount(self.market) > 1) >= max(_FEWEST_MARKETS, 5 * n_free)

    def _joined(self, by_observation: Callable[[Likelihood], Array]) -> Array:
        return np.concatenate([by_observation(part.likelihood)[used] for part, used in self._used])

    def by_observation(self, by_cell: Callable[[Scored], Array]) -> Array:
        """Return the sum, for each observation that is used, of some scores that a function gives by cell."""
        return np.concatenate([part.likelihood.loadings[used] @ by_cell(part) for part, used in self._used])

    @cached_property
    def sum_by_market(self) -> Sparse:
        """The matrix that adds up each market's observations."""
        return indicator(self.market, self.market[-1] + 1)

    @cached_property
    def scores(self) -> Array:
        """The parameters' scores by observation, rotated so that their information is the identity."""
        unit_steps = self._parts[0].unit_steps
        outer_products = sum(part.outer_products for part in self._parts)
        eigenvalues, eigenvectors = np.linalg.eigh(unit_steps.T @ outer_products @ unit_steps)
        whitening = unit_steps @ eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-9))
        return np.vstack([part.scores_of(used) for part, used in self._used]) @ whitening

    def cross_products(self, scores: Array) -> Array:
        """Return, for each market, the sum of the products of some scores in different observations."""
        return ((self.sum_by_market @ scores) ** 2).sum(axis=1) - self.sum_by_market @ (scores**2).sum(axis=1)

    def statistic(self, terms: Array) -> float:
        """Return the z statistic of a sum over the markets, whose terms have a mean of 0 if the game is true."""
        _, first_rows = np.unique(self.market, return_index=True)
        weight = self.weights[first_rows]
        # The regression allows for the error in the estimated parameters.
        market_scores = self.sum_by_market @ self.scores
        residuals = terms - market_scores @ np.linalg.lstsq(market_scores, terms, rcond=None)[0]
        return float(weight @ terms / (np.linalg.norm(weight * residuals) + 1e-300))


def persistence_pvalue(parts: Sequence[Scored]) -> float:
    """Return twice the smaller p-value of the two tests, or 1 if too few markets have several observations."""
    markets = MarketScores(parts)
    if not markets.are_enough:
        return 1.0
    # The first test takes the score of more moves up and fewer moves down, times the market's past activity.
    growth_score = markets.by_observation(lambda part: part.shift_scores[:, 0] - part.shift_scores[:, 1])
    past = _past_activity(parts[0].likelihood.game, markets.origin, markets.market)
    of_activity = markets.statistic(markets.sum_by_market @ (past * growth_score))
    of_rates = markets.statistic(markets.cross_products(markets.scores))
    return float(min(2 * special.ndtr(-max(of_activity, of_rates)), 1.0))


def _past_activity(game: BaseGame, origin: Array, market: Array) -> Array:
    """Return, for each observation, its market's mean activity so far, beyond what the present state would suggest.

    `origin` and `market` hold each observation's state and market. Activity is measured from its mean at the same
    levels of nature's columns.
    """
    table = game.table
    state = origin % table.n_local
    nature = [table.codes[name][state] for name in table.names if name not in game.player_columns]
    if not nature:
        nature = [0 * state]
    activity = pd.Series(game.activity[state])
    excess = activity - activity.groupby(nature).transform("mean")
    by_market = excess.groupby(market)
    past = by_market.cumsum() / (by_market.cumcount() + 1)

    # The mean in a state that few markets visit would hold their own futures. So if the states are many, they are
    # grouped by nature's columns and the activity.
    groups = [state] if 5 * len(np.unique(state)) <= market[-1] else [*nature, activity.to_numpy()]
    return (past - past.groupby(groups).transform("mean")).to_numpy()
