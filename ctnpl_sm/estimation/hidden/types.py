"""Ways to split markets into types.

A *type column* is a hidden column of the state that no player moves and no measurement shows. Its levels are the types.
A *split* is a guess at each market's types, from which a search can start. It ranks the markets by one of their
*traits*, which here means a statistic of a market's history.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._typing import Array
from ctnpl_sm.games import term_of
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood, mean_residuals
from ctnpl_sm.markov import indicator

# The number of a market's traits. The first splits follow one trait each, and later ones are random.
N_TRAITS = 3
# The probability that a split gives to a market's own group. It is below 1 because a split is only a guess.
_OWN_GROUP_WEIGHT = 0.85


class Types:
    """The types of one likelihood."""

    def __init__(self, likelihood: Likelihood) -> None:
        assert isinstance(likelihood, LatentLikelihood)
        self.likelihood = likelihood
        self._table = likelihood.game.table

    @cached_property
    def _traits(self) -> list[Array]:
        """Each market's mean activity, its net growth per unit of time, and its total change per unit of time.

        Equilibria often differ in who is active. So if markets may play several, the leading principal component of the
        players' mean levels comes first, and the total change is left out.
        Likewise, if the game has measured outcomes, a market's mean residual goes first and the last trait is dropped.

        Each is a residual from a regression on the market's means of the columns that are seen and that no player sets.
        """
        game = self.likelihood.game
        panel = self.likelihood.imputed.panel
        n_markets = len(panel.traits.labels)
        # These two matrices add up the observations by market, the first in proportion to their durations.
        sum_over_time = indicator(panel.market, n_markets, panel.weight * panel.gap)
        sum_over_rows = indicator(panel.market, n_markets, panel.weight)
        total_time = sum_over_time.sum(axis=1) + 1e-300

        skipped = {*game.player_columns, *self.likelihood.hidden}
        exogenous = [
            column for name, column in self._table.numeric(covariates=True).items() if term_of(name) not in skipped
        ]
        has_data = total_time > 1e-200  # the regression's intercept
        regressors = np.column_stack(
            [has_data, *(sum_over_time @ column[panel.origin] / total_time for column in exogenous)]
        )

        activity = game.activity
        change = activity[panel.target] - activity[panel.origin]
        traits = [
            sum_over_time @ (activity[panel.origin] + change / 2) / total_time,
            sum_over_rows @ change / total_time,
            sum_over_rows @ np.abs(change) / total_time,
        ]

        def residuals(trait: Array) -> Array:
            return trait - regressors @ np.linalg.lstsq(regressors, trait, rcond=None)[0]

        traits = [residuals(trait) for trait in traits]
        if game.primitives.outcomes:
            traits = [residuals(mean_residuals(game, panel, self.likelihood.parameters.starts)), *traits[:-1]]
        if not game.about.label_columns:
            return traits
        levels = np.column_stack([self._table.codes[name][panel.origin] for name in game.player_columns])
        components, *_ = np.linalg.svd(residuals(sum_over_time @ levels / total_time[:, None]), full_matrices=False)
        return [components[:, 0], *traits[:-1]]

    def split(self, number: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return the split of some number: for each type column, a matrix of each market's weight on each level.

        Splits below `N_TRAITS` rank the markets by one trait, and take the next trait for the next column. Later ones
        rank them by a random combination of the traits, with noise.
        """
        weights = {}
        labels = self.likelihood.game.about.label_columns
        for position, name in enumerate(sorted(self.likelihood.types, key=lambda name: name not in labels)):
            n_levels = len(self._table.levels[name])
            traits = [trait / (trait.std() + 1e-300) for trait in self._traits]
            if number < N_TRAITS:
                score = traits[(number + position) % N_TRAITS]
            else:
                score = rng.normal(size=N_TRAITS) @ traits + rng.normal(size=len(traits[0]))
            is_own_group = _cut_into_groups(score, n_levels)[:, None] == np.arange(n_levels)
            weight_of_others = (1 - _OWN_GROUP_WEIGHT) / max(n_levels - 1, 1)
            weights[name] = np.where(is_own_group, _OWN_GROUP_WEIGHT, weight_of_others)
        return weights


def _cut_into_groups(score: Array, n_groups: int) -> Array:
    """Return each market's group, with the groups in rising order of a score.

    The markets are first ranked into groups of equal size. The final cuts lie midway between those groups' mean scores,
    which lets a rare type have a small group.
    """
    equal_group = stats.rankdata(score, "ordinal") * n_groups // (len(score) + 1)
    means = pd.Series(score).groupby(equal_group).mean().to_numpy()
    return np.searchsorted((means[1:] + means[:-1]) / 2, score)
