"""Raw frequencies: the frequency first stage, and the rough starting values of everything else."""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, link_of
from ctnpl_sm.games import Moves
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import indicator

_PRIOR_TURNS = 0.5  # keeps an unvisited state, or an action never seen, off 0 and 1


class Frequencies:
    """How often each move was made, against how often its player had a turn.

    Parameters
    ----------
    likelihood : Likelihood
    params : ndarray
        Holds the fixed rates, and the starts of the others.
    free : ndarray of bool
        The rates that the frequencies may revise.


    Attributes
    ----------
    params : ndarray
        The same, with the free rates brought into line with the data.
    time : ndarray
        By state.
    turns, moves : ndarray
        By move: how often it would have been seen if always chosen, or an effort's time at risk; and how often it was.
    move_hazard : ndarray
        For each estimated move rate, the rate of the moves seen where it applies; NaN elsewhere.
    """

    def __init__(self, likelihood: Likelihood, params: Array, free: Array) -> None:
        p = self.primitives = likelihood.game.primitives
        self.likelihood = likelihood
        self.link = link_of(p)
        seen = likelihood.imputed
        self.time = seen.exposure
        self.moves = seen.move_counts.moves @ seen.counts
        self._jumps = seen.move_counts.jumps @ seen.counts
        self.group = p.move_player * (p.move_action.max() + 1) + p.move_action
        self.move_hazard = np.full(len(params), np.nan)
        self.params = (
            np.where(free & ~likelihood.parameters.is_uncounted, self._rates_from_counts(params), params)
            if len(p.rate_params.starts)
            else params
        )
        self.turns = Moves(p, self.params).tries(self.time)

    def _rates_from_counts(self, params: Array) -> Array:
        p = self.primitives

        def by_param(param: Array, values: Array) -> Array:
            return np.bincount(param + 1, values, len(params) + 1)[1:]

        jumps = by_param(p.jumps.rate.param, self._jumps)
        rates, own = Moves(p, params), np.append(params, 1.0)
        per_unit = p.jump_rates(params) / own[p.jumps.rate.param] * (p.jumps.origin != p.jumps.target)
        at_risk = by_param(p.jumps.rate.param, self.time[p.jumps.origin] * per_unit)
        rough = np.divide(np.maximum(jumps, 0.5), at_risk, out=params.copy(), where=at_risk > 0)
        # Only the product λσ is seen, so the data give only a floor for a move rate: the rate of moves
        # in the busiest state, less two standard errors.
        count = p.sum_by_seat(self.link.where_bounded(self.moves / np.maximum(rates.success, 1e-3), 0.0))
        time = self.time[p.seats.state] * p.seats.firms * rates.turn_rate / own[p.turns.param]
        moves, at_risk = by_param(p.turns.param, count), by_param(p.turns.param, time)
        seen, busiest = moves > 0, np.zeros(len(params) + 1)
        hazard = self.move_hazard[seen] = moves[seen] / at_risk[seen]
        lowest = np.divide(count - 2 * np.sqrt(count), time, out=np.zeros(len(time)), where=time > 0)
        np.maximum.at(busiest, p.turns.param, lowest)
        floor, panel = np.maximum(busiest[:-1][seen], hazard), self.likelihood.panel
        if panel.sample.scheme == "snapshots":  # they show at most one of a gap's moves, and miss round trips
            floor = np.maximum(floor, -1.5 * np.log1p(-np.minimum(floor * panel.gap.mean(), 0.8)) / panel.gap.mean())
        rough[seen] = 1.1 * floor
        return rough

    def _within(self, shares: Array, room: Array | float) -> Array:
        """Scale a seat's choices down where they take more of its turns than there is room for."""
        return shares / np.maximum(self.link.chance_of_acting(shares) / room, 1.0)

    def _index(self, shares: Array) -> Array:
        return self.link.index_of(self._within(shares, 1 - 0.25 / (1 + self.turns)))

    @cached_property
    def pooled_shares(self) -> Array:
        """Each player's share of each action, over all the states in which it can be seen."""
        p = self.primitives
        turns = np.bincount(self.group, self.turns * (p.edges.of_move >= 0))
        shares = ((np.bincount(self.group, self.moves) + 0.5) / (turns + 2))[self.group]
        capped = self.link.where_bounded(np.minimum(shares, 0.9), shares)
        return self._within(capped, 0.9)

    @cached_property
    def pooled_index(self) -> Array:
        """The index of `pooled_shares`."""
        return self.link.index_of(self.pooled_shares)

    @cached_property
    def _denominator(self) -> Array:
        return self.turns * (self.primitives.edges.of_move >= 0) + _PRIOR_TURNS

    @cached_property
    def index(self) -> Array:
        """The index of each move's own share."""
        return self._index((self.moves + _PRIOR_TURNS * self.pooled_shares) / self._denominator)

    def influence(self, batch: Array) -> Array:
        """Give each cell's influence on ``batch.T @ index``."""
        p, move_counts = self.primitives, self.likelihood.imputed.move_counts
        choices = ChoiceProbabilities(p, self.index)
        per_move = choices.inverse_slope(batch) / self._denominator[:, None]
        rates = choices.probability * Moves(p, self.params).tries(np.ones(p.n_states))
        by_state = indicator(p.move_origin, p.n_states, rates) @ per_move
        return move_counts.moves.T @ per_move - move_counts.exposure.T @ by_state
