"""A cheap check for the traces that hidden types would leave in a fit that has none.

In a Markov game an observation's score is uncorrelated with anything in its market's past. Types break that in two
ways, and each has a one-sided test whose variance is summed by market:

1. Firms enter more, and leave less, where the market has been active before.
2. A market's scores are correlated with one another, as they are if its rates are its own.
"""

import numpy as np
import pandas as pd
from scipy import special

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.markov import indicator

# About the most observations that are used. More would add time, and no power that matters.
_MOST_OBSERVATIONS = 200_000
# The markets with several observations that are needed for a sum over markets to be near normal.
_FEWEST_MARKETS = 50


def persistence_pvalue(point: Objective) -> float:
    """Return twice the smaller p-value of the two tests, or 1 if too few markets have several observations."""
    likelihood = point.likelihood
    panel = likelihood.units
    # Only the first markets of a large sample are used, each of them whole.
    last_market = panel.market[min(_MOST_OBSERVATIONS, len(panel.market) - 1)]
    n_used = int(np.searchsorted(panel.market, last_market, "right"))
    market = np.cumsum(np.diff(panel.market[:n_used], prepend=-1) != 0) - 1  # numbered from 0, with no gaps
    if np.count_nonzero(np.bincount(market) > 1) < max(_FEWEST_MARKETS, 5 * len(point.z)):
        return 1.0

    # The parameters' scores, rotated so that their information is the identity.
    eigenvalues, eigenvectors = np.linalg.eigh(point.unit_steps.T @ point.outer_products @ point.unit_steps)
    whitening = point.unit_steps @ eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-9))
    loadings = likelihood.loadings[:n_used]
    scores = (loadings @ point.scores) @ whitening
    sum_by_market = indicator(market, market[-1] + 1)
    market_scores = sum_by_market @ scores
    _, first_rows = np.unique(market, return_index=True)
    weight = likelihood.weights[:n_used][first_rows]

    # The first test takes the score of more moves up and fewer moves down, times the market's past activity.
    growth_score = loadings @ (point.shift_scores[:, 0] - point.shift_scores[:, 1])
    past = _past_activity(point, panel.origin[:n_used], market)
    activity_terms = sum_by_market @ (past * growth_score)
    # The second takes the products of the scores of different observations in one market.
    cross_products = (market_scores**2).sum(axis=1) - sum_by_market @ (scores**2).sum(axis=1)

    statistics = []
    for terms in (activity_terms, cross_products):
        # The regression allows for the error in the estimated parameters.
        residuals = terms - market_scores @ np.linalg.lstsq(market_scores, terms, rcond=None)[0]
        statistics.append(weight @ terms / (np.linalg.norm(weight * residuals) + 1e-300))
    return float(min(2 * special.ndtr(-max(statistics)), 1.0))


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
