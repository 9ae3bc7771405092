"""Raw frequencies, which are the frequency first stage and also give every other start its rough values.

A move's probability is estimated by the number of times that it was made, over the number of turns at which it could
have been. Turns are not seen, so their number is the move rate times the time spent in the state.
"""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, link_of
from ctnpl_sm.games import Moves
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import indicator

# The turns, at the pooled shares, that are added to each move's own. They keep the probabilities of an unvisited state,
# or of an action that was never seen, away from 0 and 1.
_PRIOR_TURNS = 0.5
# The largest probability of acting that the pooled shares may give a seat, so that staying remains possible.
_MAX_POOLED_SHARE = 0.9
# A move rate starts at this multiple of the least that the data allow, so that no choice has to be certain.
_MOVE_RATE_MARGIN = 1.1


class Frequencies:
    """How often each move was made, against how often its player had a turn.

    Parameters
    ----------
    likelihood : Likelihood
    params : ndarray
        A parameter vector that holds the fixed rates, and the starting values of the others.
    free : ndarray of bool
        Marks the rates that the frequencies may revise.

    Attributes
    ----------
    params : ndarray
        The parameter vector, with the free rates brought into line with the data.
    time : ndarray, shape (states,)
        The time that the sample spent in each state.
    turns : ndarray, shape (moves,)
        How often each move would have been seen if it were always chosen. For an effort, this is its time at risk.
    moves : ndarray, shape (moves,)
        How often each move was seen.
    group : ndarray, shape (moves,)
        The number of each move's pair of a player and an action.
    move_hazard : ndarray, shape (parameters,)
        For each estimated move rate, the rate of the moves that were seen where it applies. Other entries are NaN.
    """

    def __init__(self, likelihood: Likelihood, params: Array, free: Array) -> None:
        p = likelihood.game.primitives
        self.primitives = p
        self.likelihood = likelihood
        self.link = link_of(p)
        seen = likelihood.imputed
        self.time = seen.exposure
        self.moves = seen.move_counts.moves @ seen.counts
        self._jumps = seen.move_counts.jumps @ seen.counts
        self.group = p.move_player * (p.move_action.max() + 1) + p.move_action
        self.move_hazard = np.full(len(params), np.nan)
        self.params = params
        if len(p.rate_params.starts):
            is_revised = free & ~likelihood.parameters.is_uncounted
            self.params = np.where(is_revised, self._rates_from_counts(params), params)
        self.turns = Moves(p, self.params).tries(self.time)

    def _rates_from_counts(self, params: Array) -> Array:
        """Return the parameters with rough estimates of the jump rates and move rates, and fill in `move_hazard`."""
        rough = self._with_jump_rates(params)
        is_seen, floor = self._floors_of_move_rates(params)
        rough[is_seen] = _MOVE_RATE_MARGIN * floor
        return rough

    def _with_jump_rates(self, params: Array) -> Array:
        """Return a copy of the parameters in which each jump rate is its number of jumps over its time at risk."""
        p = self.primitives
        rate_param = p.jumps.rate.param
        n_jumps = _sum_by_param(rate_param, self._jumps, len(params))
        changes_state = p.jumps.origin != p.jumps.target
        rate_per_unit = p.jump_rates(params) / _values_of(rate_param, params) * changes_state
        at_risk = _sum_by_param(rate_param, self.time[p.jumps.origin] * rate_per_unit, len(params))
        return np.divide(np.maximum(n_jumps, 0.5), at_risk, out=params.copy(), where=at_risk > 0)

    def _floors_of_move_rates(self, params: Array) -> tuple[Array, Array]:
        """Return a mask of the move rates at which some move was seen, and a lower bound on each of those rates.

        Only the product λσ of a move rate and a choice probability is seen, so the data give only a floor for λ. It is
        the rate of moves in the busiest state less two standard errors, or the mean rate of moves if that is higher.
        The mean rate is stored in `move_hazard`.
        """
        p = self.primitives
        rate_param = p.turns.param
        rates = Moves(p, params)
        count_by_seat = p.sum_by_seat(self.link.where_bounded(self.moves / np.maximum(rates.success, 1e-3), 0.0))
        time_by_seat = self.time[p.seats.state] * p.seats.firms * rates.turn_rate / _values_of(rate_param, params)

        n_moves = _sum_by_param(rate_param, count_by_seat, len(params))
        at_risk = _sum_by_param(rate_param, time_by_seat, len(params))
        is_seen = n_moves > 0
        mean_hazard = n_moves[is_seen] / at_risk[is_seen]
        self.move_hazard[is_seen] = mean_hazard

        low_count = count_by_seat - 2 * np.sqrt(count_by_seat)
        low_hazard = np.divide(low_count, time_by_seat, out=np.zeros(len(time_by_seat)), where=time_by_seat > 0)
        busiest = np.zeros(len(params) + 1)  # The last entry collects the seats whose rate is known.
        np.maximum.at(busiest, rate_param, low_hazard)
        floor = np.maximum(busiest[:-1][is_seen], mean_hazard)

        panel = self.likelihood.panel
        if panel.sample.scheme == "snapshots":
            # Snapshots show at most one of the moves in a gap, and they miss round trips.
            mean_gap = panel.gap.mean()
            chance_of_switch = np.minimum(floor * mean_gap, 0.8)
            floor = np.maximum(floor, -1.5 * np.log1p(-chance_of_switch) / mean_gap)
        return is_seen, floor

    def _within(self, shares: Array, room: Array | float) -> Array:
        """Scale down the shares of any seat whose probability of acting would exceed `room`."""
        return shares / np.maximum(self.link.chance_of_acting(shares) / room, 1.0)

    @cached_property
    def pooled_shares(self) -> Array:
        """Each player's share of each action, over all the states in which it can be seen."""
        p = self.primitives
        turns = np.bincount(self.group, self.turns * (p.edges.of_move >= 0))
        moves = np.bincount(self.group, self.moves)
        shares = ((moves + 0.5) / (turns + 2))[self.group]
        capped = self.link.where_bounded(np.minimum(shares, _MAX_POOLED_SHARE), shares)
        return self._within(capped, _MAX_POOLED_SHARE)

    @cached_property
    def pooled_index(self) -> Array:
        """The index of `pooled_shares`."""
        return self.link.index_of(self.pooled_shares)

    @cached_property
    def _denominator(self) -> Array:
        """The turns at which each move could have been seen, with the prior's turns added."""
        return self.turns * (self.primitives.edges.of_move >= 0) + _PRIOR_TURNS

    @cached_property
    def index(self) -> Array:
        """The index of each move's own share of its turns, shrunk a little toward the pooled share."""
        shares = (self.moves + _PRIOR_TURNS * self.pooled_shares) / self._denominator
        return self.link.index_of(self._within(shares, 1 - 0.25 / (1 + self.turns)))

    def influence(self, batch: Array) -> Array:
        """Return each cell's influence on ``batch.T @ index``, for a batch of columns by move.

        A cell raises a move's share by the moves that it counts, and lowers it by the time that it adds in the state.
        """
        p = self.primitives
        move_counts = self.likelihood.imputed.move_counts
        choices = ChoiceProbabilities(p, self.index)
        per_move = choices.inverse_slope(batch) / self._denominator[:, None]
        hazards = choices.probability * Moves(p, self.params).tries(np.ones(p.n_states))
        per_time = indicator(p.move_origin, p.n_states, hazards) @ per_move
        return move_counts.moves.T @ per_move - move_counts.exposure.T @ per_time


def _sum_by_param(param: Array, values: Array, n_params: int) -> Array:
    """Add up values by the parameter that each belongs to. Values whose parameter is -1 are left out."""
    return np.bincount(param + 1, values, n_params + 1)[1:]


def _values_of(param: Array, params: Array) -> Array:
    """Return the parameters at some positions, with 1 where the position is -1 because the rate is known."""
    return np.append(params, 1.0)[param]
