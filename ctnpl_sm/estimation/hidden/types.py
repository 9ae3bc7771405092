"""Ways to split markets into types, and to tell what a fit has made of them."""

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
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood
from ctnpl_sm.markov import indicator

N_TRAITS = 3  # the splits that follow one trait each; later ones are random
_CONFIDENCE = 0.85  # the weight that a split gives to a market's own group


class Types:
    """The types of one likelihood."""

    def __init__(self, likelihood: Likelihood) -> None:
        assert isinstance(likelihood, LatentLikelihood)
        self.likelihood = likelihood
        self.primitives = likelihood.game.primitives
        self._table = likelihood.game.table

    def other_orders(self) -> Iterator[dict[str, Array]]:
        """List the ways to reorder one type column: all for up to three levels, else its reverse and adjacent swaps."""
        for name in self.likelihood.types:
            levels = list(range(len(self._table.levels[name])))
            swaps = [[*levels[:first], first + 1, first, *levels[first + 2 :]] for first in levels[:-1]]
            orders = list(itertools.permutations(levels))[1:] if len(levels) <= 3 else [levels[::-1], *swaps]
            for order in orders:
                yield {name: np.array(order)}

    @cached_property
    def _traits(self) -> list[Array]:
        """For each market: how active it is, how much it grows and how much it changes, beyond what nature explains."""
        panel, table = self.likelihood.imputed.panel, self._table
        level = self.likelihood.game.activity
        time = indicator(panel.market, len(panel.traits.labels), panel.weight * panel.gap)
        count, total = indicator(panel.market, len(panel.traits.labels), panel.weight), time.sum(axis=1) + 1e-300
        skipped = {*self.likelihood.game.player_columns, *self.likelihood.hidden}
        given = [x for name, x in table.numeric(covariates=True).items() if term_of(name) not in skipped]
        known = np.column_stack([total > 1e-200, *(time @ x[panel.origin] / total for x in given)])
        change = level[panel.target] - level[panel.origin]
        traits = [
            time @ (level[panel.origin] + change / 2) / total,
            count @ change / total,
            count @ np.abs(change) / total,
        ]
        return [trait - known @ np.linalg.lstsq(known, trait, rcond=None)[0] for trait in traits]

    def split(self, number: int, rng: np.random.Generator) -> dict[str, Array]:
        """Rank the markets by a trait, and cut the ranking into a group for each level of each type column."""
        shares = {}
        for shift, name in enumerate(self.likelihood.types):
            n_levels, scaled = len(self._table.levels[name]), [trait / (trait.std() + 1e-300) for trait in self._traits]
            trait = (
                scaled[(number + shift) % 3]
                if number < N_TRAITS
                else rng.normal(size=3) @ scaled + rng.normal(size=len(scaled[0]))
            )
            # Cutting between the trait's means in rank groups lets a rare type have a small group.
            means = (
                pd.Series(trait)
                .groupby(stats.rankdata(trait, "ordinal") * n_levels // (len(trait) + 1))
                .mean()
                .to_numpy()
            )
            group = np.searchsorted((means[1:] + means[:-1]) / 2, trait)
            shares[name] = np.where(
                group[:, None] == np.arange(n_levels), _CONFIDENCE, (1 - _CONFIDENCE) / max(n_levels - 1, 1)
            )
        return shares

    def relabelled(self, point: PseudoLikelihood, orders: Mapping[str, Array]) -> Array | None:
        """Find the coefficients that give the same play with the levels in another order; None if none do."""
        p, table = self.primitives, self._table
        state = table.find(table.codes | {name: order[table.codes[name]] for name, order in orders.items()})
        moves = pd.MultiIndex.from_arrays([p.move_origin, p.move_player, p.move_action])
        twin = moves.get_indexer(pd.MultiIndex.from_arrays([state[p.move_origin], p.move_player, p.move_action]))
        if min(state.min(), twin.min()) < 0:
            return None
        pattern = timing_of(self.likelihood.game).pattern()  # it holds nature's matrices, in discrete time
        if abs(pattern[state][:, state] - pattern).max() > 1e-9:
            return None
        beliefs = ChoiceProbabilities(p, point.choices.index[twin])
        edge = p.graph.find(state[p.graph.origin], state[p.graph.target])
        if edge.min() < 0 or not np.allclose(
            EdgeRates(point.params, beliefs).rates, EdgeRates(point.params, point.choices).rates[edge]
        ):
            return None
        valuation = Valuation(self.likelihood.game, point.params, beliefs)
        params = point.coordinates.params(point.z + point.offsetting(valuation, beliefs.index, point.params))
        return params if BestResponse(valuation, params).gap < 10 * tolerances.ROUGH else None

    def disorder(self, params: Array) -> dict[str, Array]:
        """Give the right order of each column whose levels are not in it."""
        orders = {name: self._order(params, name) for name in self.likelihood.types}
        return {name: order for name, order in orders.items() if np.any(np.diff(order) < 0)}

    def _order(self, params: Array, name: str) -> Array:
        """Rank a column's levels by mean flow payoff; failing that, by lump sums, move rates or nature's rates."""
        p, level = self.primitives, self._table.codes[name]
        jumps = np.bincount(p.jumps.origin, p.jump_rates(params), p.n_states) * (
            name in self.likelihood.game.fixed_columns
        )
        for values, state in (
            (p.flow_payoffs(params), p.seats.state),
            (p.lump_payoffs(params), p.move_origin),
            (p.move_rates(params), p.seats.state),
            (jumps, np.arange(p.n_states)),
        ):
            is_measured = state % self._table.n_local < self.likelihood.unseen.measures.shape[1]  # at every level alike
            sums, counts = (np.bincount(level[state], x * is_measured, level.max() + 1) for x in (values, 1.0))
            means = sums / np.maximum(counts, 1)
            if np.ptp(means) > 1e-9 * np.abs(means).max():
                return np.argsort(means, kind="stable")
        return np.arange(level.max() + 1)
