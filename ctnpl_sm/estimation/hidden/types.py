"""Ways to split markets into types, and to tell what a fit has made of them.

A *type column* is a hidden column of the state that no player moves and no measurement shows. Its levels are the types.
A *split* is a guess at each market's types, from which a search can start. It ranks the markets by one of their
*traits*, which here means a statistic of a market's history. The labels of the types are arbitrary, so this module also
relabels fits and puts their types in order.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, EdgeRates, Valuation, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import PseudoLikelihood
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
        self.primitives = likelihood.game.primitives
        self._table = likelihood.game.table

    def other_orders(self) -> Iterator[dict[str, Array]]:
        """Yield other orders of the levels of one type column at a time, each as ``{column: order}``.

        A column of up to three levels gets every other order. A longer one gets its reverse and each adjacent swap.
        """
        for name in self.likelihood.types:
            levels = list(range(len(self._table.levels[name])))
            if len(levels) <= 3:
                orders = [list(order) for order in itertools.permutations(levels)][1:]
            else:
                swaps = [[*levels[:first], first + 1, first, *levels[first + 2 :]] for first in levels[:-1]]
                orders = [levels[::-1], *swaps]
            for order in orders:
                yield {name: np.array(order)}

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

    def relabelled(self, point: PseudoLikelihood, orders: Mapping[str, Array]) -> Array | None:
        """Return the parameters that give a point's play with the levels of the types in other orders.

        Only the coefficients of the payoffs and of the outcomes are changed. The result is None if that is not enough.
        """
        p = self.primitives
        table = self._table
        # A state's or a move's twin is the one that differs from it only by the relabelling.
        twin_state = table.find(table.codes | {name: order[table.codes[name]] for name, order in orders.items()})
        moves = pd.MultiIndex.from_arrays([p.move_origin, p.move_player, p.move_action])
        twin_move = moves.get_indexer(
            pd.MultiIndex.from_arrays([twin_state[p.move_origin], p.move_player, p.move_action])
        )
        if min(twin_state.min(), twin_move.min()) < 0:
            return None

        # The relabelled play must change the state at the same rates as the point's own play does.
        pattern = timing_of(self.likelihood.game).pattern()  # In discrete time, it holds nature's matrices.
        if abs(pattern[twin_state][:, twin_state] - pattern).max() > 1e-9:
            return None
        beliefs = ChoiceProbabilities(p, point.choices.index[twin_move])
        twin_edge = p.graph.find(twin_state[p.graph.origin], twin_state[p.graph.target])
        if twin_edge.min() < 0:
            return None
        if not np.allclose(
            EdgeRates(point.params, beliefs).rates, EdgeRates(point.params, point.choices).rates[twin_edge]
        ):
            return None

        # Some coefficients must give the relabelled outcomes, and make the relabelled play an equilibrium.
        params = self._with_twin_outcomes(point.params, point.coordinates.free, twin_state)
        if params is None:
            return None
        valuation = Valuation(self.likelihood.game, params, beliefs)
        step = point.offsetting(valuation, beliefs.index, params)
        params = point.coordinates.params(point.coordinates.locate(params) + step)
        return params if BestResponse(valuation, params).gap < 10 * tolerances.ROUGH else None

    def _with_twin_outcomes(self, params: Array, free: Array, twin_state: Array) -> Array | None:
        """Return the parameters with which each outcome has its twin state's mean, or None if there are none."""
        seats = self.primitives.seats
        params = params.copy()
        for outcome in self.primitives.outcomes:
            measured = np.flatnonzero(outcome.count > 0)
            mean = outcome.mean(params)
            change = mean[seats.find(twin_state[seats.state[measured]], seats.player[measured])] - mean[measured]
            is_free = free[outcome.params]
            design = outcome.design[measured, :-1][:, is_free]
            step = np.linalg.lstsq(design, change, rcond=None)[0]
            if np.abs(design @ step - change).max() > tolerances.ROUGH * params[outcome.sd.param[0]]:
                return None
            params[outcome.params[is_free]] += step
        return params

    def disorder(self, params: Array) -> dict[str, Array]:
        """Return the usual order of the levels, for each type column whose levels are not in it at some parameters."""
        orders = {name: self._order(params, name) for name in self.likelihood.types}
        return {name: order for name, order in orders.items() if np.any(np.diff(order) < 0)}

    def _order(self, params: Array, name: str) -> Array:
        """Rank a column's levels by mean flow payoff or, if those tie, by lump sums, move rates or nature's rates."""
        p = self.primitives
        level = self._table.codes[name]
        n_levels = level.max() + 1
        is_fixed = name in self.likelihood.game.fixed_columns  # Nature's rates rank only types that never change.
        jump_rates = np.bincount(p.jumps.origin, p.jump_rates(params), p.n_states) * is_fixed
        criteria = (
            (p.flow_payoffs(params), p.seats.state),
            (p.lump_payoffs(params), p.move_origin),
            (p.move_rates(params), p.seats.state),
            (jump_rates, np.arange(p.n_states)),
        )
        for values, state in criteria:
            # Only the states that rows can measure count, and those are alike at every level.
            is_measured = state % self._table.n_local < self.likelihood.unseen.measures.shape[1]
            sums = np.bincount(level[state], values * is_measured, n_levels)
            counts = np.bincount(level[state], 1.0 * is_measured, n_levels)
            means = sums / np.maximum(counts, 1)
            if np.ptp(means) > 1e-9 * np.abs(means).max():
                return np.argsort(means, kind="stable")
        return np.arange(n_levels)


def _cut_into_groups(score: Array, n_groups: int) -> Array:
    """Return each market's group, with the groups in rising order of a score.

    The markets are first ranked into groups of equal size. The final cuts lie midway between those groups' mean scores,
    which lets a rare type have a small group.
    """
    equal_group = stats.rankdata(score, "ordinal") * n_groups // (len(score) + 1)
    means = pd.Series(score).groupby(equal_group).mean().to_numpy()
    return np.searchsorted((means[1:] + means[:-1]) / 2, score)
