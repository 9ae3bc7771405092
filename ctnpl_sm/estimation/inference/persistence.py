"""A cheap check for what hidden types would leave in a fit that has none.

In a Markov game an observation's score is uncorrelated with anything in its market's past. Types break that in two
ways, and each has a one-sided test with its variance by market: firms enter more, and leave less, where the market
has been active before; and a market's scores resemble one another, as when its rates are its own.
"""

import numpy as np
import pandas as pd
from scipy import special

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.markov import indicator

_MOST_OBSERVATIONS = 200_000  # more would add time, and no power that matters
_FEWEST_MARKETS = 50


def persistence_pvalue(point: Objective) -> float:
    """Give twice the smaller p-value of the two tests; 1 if too few markets have several observations."""
    likelihood, panel = point.likelihood, point.likelihood.units
    used = int(np.searchsorted(panel.market, panel.market[min(_MOST_OBSERVATIONS, len(panel.market) - 1)], "right"))
    market = np.cumsum(np.diff(panel.market[:used], prepend=-1) != 0) - 1
    if np.count_nonzero(np.bincount(market) > 1) < max(_FEWEST_MARKETS, 5 * len(point.z)):
        return 1.0
    values, vectors = np.linalg.eigh(point.unit_steps.T @ point.outer_products @ point.unit_steps)
    loadings, add = likelihood.loadings[:used], indicator(market, market[-1] + 1)
    scores = (loadings @ point.scores) @ (point.unit_steps @ vectors / np.sqrt(np.maximum(values, 1e-9)))
    sums, weight = add @ scores, likelihood.weights[:used][np.unique(market, return_index=True)[1]]
    growth = loadings @ (point.shift_scores[:, 0] - point.shift_scores[:, 1])
    past = _past_activity(point, panel.origin[:used], market)
    statistics = []
    for terms in (add @ (past * growth), (sums**2).sum(axis=1) - add @ (scores**2).sum(axis=1)):
        rest = terms - sums @ np.linalg.lstsq(sums, terms, rcond=None)[0]  # allows for θ's being estimated
        statistics.append(weight @ terms / (np.linalg.norm(weight * rest) + 1e-300))
    return float(min(2 * special.ndtr(-max(statistics)), 1.0))


def _past_activity(point: Objective, origin: Array, market: Array) -> Array:
    """Give each market's mean activity so far, beyond what nature's columns and the present state would suggest."""
    game, table = point.likelihood.game, point.likelihood.game.table
    nature = [table.codes[name][origin] for name in table.names if name not in game.player_columns] or [0 * origin]
    level = pd.Series(game.activity[origin])
    by_market = (level - level.groupby(nature).transform("mean")).groupby(market)
    past = by_market.cumsum() / (by_market.cumcount() + 1)
    # The mean in a state that few markets visit would hold their own futures.
    state = origin % table.n_local
    like = [state] if 5 * len(np.unique(state)) <= market[-1] else [*nature, level.to_numpy()]
    return (past - past.groupby(like).transform("mean")).to_numpy()
