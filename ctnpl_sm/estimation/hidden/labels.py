"""The labels of hidden types, which are arbitrary unless something that is known tells the types apart.

An *order* lists a column's old levels in their new places: the new level n is the old level ``order[n]``. The *twin* of
a state is the state that has level ``order[n]`` where it has level n. Moves and edges have twins in the same way.

In a fit's *mirror image*, each state takes the play and the rates that its twin had. The image fits the data as well as
the fit itself, once the log odds of the types have been changed to match.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, EdgeRates, Valuation, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import Coordinates, PseudoLikelihood
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood

# The most Gauss-Newton steps that fit the rates of a mirror image.
_MOST_RATE_STEPS = 30
# This is added to a rate before its logarithm is taken.
_TINY = 1e-300


class _Twins(NamedTuple):
    """The twin of each state, of each move and of each edge."""

    state: Array
    move: Array
    edge: Array


class Labels:
    """The orders of the types in one likelihood."""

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

    def _twins(self, orders: Mapping[str, Array]) -> _Twins | None:
        """Return the twins under some orders, or None if the game's structure tells the levels apart."""
        p = self.primitives
        table = self._table
        state = table.find(table.codes | {name: order[table.codes[name]] for name, order in orders.items()})
        moves = pd.MultiIndex.from_arrays([p.move_origin, p.move_player, p.move_action])
        move = moves.get_indexer(pd.MultiIndex.from_arrays([state[p.move_origin], p.move_player, p.move_action]))
        if min(state.min(), move.min()) < 0:
            return None
        pattern = timing_of(self.likelihood.game).pattern()  # In discrete time, it holds nature's matrices.
        if abs(pattern[state][:, state] - pattern).max() > 1e-9:
            return None
        edge = p.graph.find(state[p.graph.origin], state[p.graph.target])
        return None if edge.min() < 0 else _Twins(state, move, edge)

    def mirror_image(self, point: PseudoLikelihood, orders: Mapping[str, Array]) -> Start | None:
        """Return the game's parameters and the play in a fixed point's mirror image, or None if none is found.

        Any parameters after the game's, such as the log odds of the types, are left as they are.
        """
        twins = self._twins(orders)
        if twins is None:
            return None
        beliefs = ChoiceProbabilities(self.primitives, point.choices.index[twins.move])
        params = self._with_twin_rates(point, beliefs, twins.edge)
        if params is not None:
            params = self._with_twin_outcomes(params, point.coordinates.free, twins.state)
        if params is None:
            return None

        # Some coefficients must make the relabelled play an equilibrium.
        valuation = Valuation(self.likelihood.game, params, beliefs)
        step = point.offsetting(valuation, beliefs.index, params)
        params = point.coordinates.params(point.coordinates.locate(params) + step)
        is_equilibrium = BestResponse(valuation, params).gap < 10 * tolerances.ROUGH
        return Start.at(params, beliefs.index) if is_equilibrium else None

    def mirrors_at_same_rates(self, point: PseudoLikelihood, orders: Mapping[str, Array]) -> bool:
        """Tell whether a point has a mirror image with the same rates as its own."""
        image = self.mirror_image(point, orders)
        is_rate = self.likelihood.parameters.is_rate
        return image is not None and np.allclose(image.params[is_rate], point.params[is_rate])

    def _with_twin_rates(self, point: PseudoLikelihood, beliefs: ChoiceProbabilities, twin_edge: Array) -> Array | None:
        """Return the parameters with which `beliefs` give each edge its twin's rate, or None if none are found."""
        p = self.primitives
        is_fitted = point.coordinates.free.copy()
        is_fitted[: p.n_linear] = False  # the payoffs' coefficients
        is_fitted[p.n_params :] = False  # the log odds of the types
        coordinates = Coordinates(self.likelihood.parameters.scales, point.params, is_fitted)
        wanted = np.log(EdgeRates(point.params, point.choices).rates[twin_edge] + _TINY)
        params = point.params
        for _ in range(_MOST_RATE_STEPS):
            edges = EdgeRates(params, beliefs)
            gaps = wanted - np.log(edges.rates + _TINY)
            if np.abs(gaps).max() < tolerances.NUMERICAL:
                return params
            slopes = edges.rate_slopes @ coordinates.jacobian(params)[p.n_linear : p.n_params]
            step = np.linalg.lstsq(slopes / (edges.rates[:, None] + _TINY), gaps, rcond=None)[0]
            length = np.abs(step).max(initial=0)
            if length < tolerances.EXACT:
                break
            step *= min(tolerances.LONG / length, 1.0)  # A long step can overshoot.
            params = coordinates.params(coordinates.locate(params) + step)
        return None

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
