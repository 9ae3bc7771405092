"""The rates, the chances and the scales of a game's moves at given parameters, and their derivatives.

One firm brings an event about at the rate ``pace · σ · chance``. For a move that is made at a turn, the pace is the
rate of the turns and σ is the choice probability. For an effort, the pace is 1 and σ is the rate chosen. A move's
*index* is its lump sum plus its expected gain in value, divided by a scale: that of its shock, or the cost of an
effort. So one operator serves both kinds of move, and it is linear in the payoffs' coefficients.
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.events import REST, ChanceEvents
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.rates import Rates, sum_of_terms
from ctnpl_sm.games.arrays.scales import PLAIN, scale_slope, to_scale
from ctnpl_sm.markov import compressed, indicator, scaled_rows

# This is added to a divisor, so that a rate of 0 causes no division by 0.
_TINY = 1e-300


class Moves:
    """A game's moves at some parameters. Derivatives have a column for each parameter after the coefficients.

    Attributes
    ----------
    turn_rate, pace : ndarray
        The rate of one firm's turns by seat, and its pace by move.
    chance : ndarray or None
        By event. It is None if every move is sure.
    scale : ndarray or None
        By move. It is None if every scale is 1.
    fault : (str, int) or None
        If the parameters make no game, what is wrong and at which move. The arrays then hold harmless values.
    """

    def __init__(self, p: Primitives, params: Array) -> None:
        self.primitives = p
        self.params = params[: p.n_params]
        self.fault: tuple[str, int] | None = None
        if p.constant_paces is None:
            self.turn_rate = p.move_rates(params)
            self.pace = self.turn_rate[p.move_seat]
            self.pace[p.efforts.moves] = p.efforts.pace[p.efforts.moves]
        else:
            self.turn_rate, self.pace = p.constant_paces
        self.chance = self._checked_chances(p.events) if isinstance(p.events, ChanceEvents) else None
        self.scale = None if p.index_scale is None else self._checked_scales(p.index_scale)

    @classmethod
    def fault_at(cls, p: Primitives, params: Array) -> tuple[str, int] | None:
        """Return the `fault` at some parameters. A plain game can have none, so no work is done for it."""
        return None if p.is_plain else cls(p, params).fault

    def _checked_chances(self, events: ChanceEvents) -> Array:
        """Return each event's chance. If a move's chances add up to more than 1, record the fault and rescale them."""
        chances = events.chances
        log_odds = np.append(to_scale(self.primitives.scales, self.params), 0.0)[chances.param]
        if chances.terms is not None:
            log_odds += sum_of_terms(chances.terms, self.params)
        chance = np.where(chances.param >= 0, special.expit(log_odds), np.maximum(chances.known, 0.0))
        total = np.bincount(events.moves, chance)
        if total.max(initial=0) > 1 + 1e-9:
            self.fault = f"its chances add up to {total.max():.3g}, which is more than 1", int(total.argmax())
            chance /= np.maximum(total, 1.0)[events.moves]
        chance_left = np.maximum(1 - total, 0.0)
        return np.where(chances.known == REST, chance_left[events.moves], chance)

    def _checked_scales(self, terms: Array) -> Array:
        """Return each move's scale. If any is not positive, record the fault and return scales of 1."""
        scale = sum_of_terms(terms, self.params)
        is_positive = scale > 0
        if is_positive.all():
            return scale
        move = int(is_positive.argmin())
        what = "cost" if move in self.primitives.efforts.moves else "shock's scale"
        self.fault = f"its {what} is {scale[move]:.3g}, and must be positive", move
        return np.ones(len(scale))

    # From events to moves

    @cached_property
    def _expectation(self) -> Sparse:
        """The matrix that takes each move's expectation over its events."""
        p = self.primitives
        assert self.chance is not None
        n_events = len(self.chance)
        starts = p.events.starts_of(np.arange(p.n_moves + 1)).astype(np.int32)
        events = np.arange(n_events, dtype=np.int32)
        return compressed(sparse.csr_array, self.chance, events, starts, (p.n_moves, n_events))

    @property
    def are_sure(self) -> bool:
        """Whether each move has one event, so that arrays by event are also arrays by move."""
        return self.chance is None

    def expected(self, by_event: Array | Sparse) -> Sparse:
        """Return each move's expectation of something that has a row for each event."""
        return by_event if self.are_sure else self._expectation @ by_event

    def _expected_rows(self, by_event: Sparse) -> Sparse:
        """Return each move's expectation of the rows of a CSR matrix. Entries that share a place are left unsummed."""
        if self.chance is None:
            return by_event
        p = self.primitives
        weighted = scaled_rows(by_event, self.chance)
        starts = weighted.indptr[p.events.starts_of(np.arange(p.n_moves + 1))]
        return compressed(sparse.csr_array, weighted.data, weighted.indices, starts, (p.n_moves, by_event.shape[1]))

    def expected_columns(self, by_event: Sparse) -> Sparse:
        """Return each move's expectation of something that has a column for each event."""
        if self.chance is None:
            return by_event
        # Each entry goes to the column of its event's move, where those of several events add up.
        p = self.primitives
        by_event = by_event.tocsr()
        data = by_event.data * self.chance[by_event.indices]
        move = np.arange(p.n_moves, dtype=np.int32)[p.events.move][by_event.indices]
        return compressed(sparse.csr_array, data, move, by_event.indptr.copy(), (by_event.shape[0], p.n_moves))

    @cached_property
    def success(self) -> Array | float:
        """The chance that each move changes the state. It is 1 for a move that never can."""
        if self.are_sure:
            return 1.0
        edges = self.primitives.edges
        return np.where(edges.of_move >= 0, self.expected(1.0 * (edges.of_event >= 0)), 1.0)

    # The index

    def scaled(self, lumps: Array) -> Array:
        """Return the part of the index that is due to some lump sums, which have a row for each move."""
        return lumps if self.scale is None else (lumps.T / self.scale).T

    def index(self, values: Array) -> Array:
        """Return each move's index, given the players' values."""
        return self.scaled(self.primitives.lump_payoffs(self.params)) + self.effect @ values

    @cached_property
    def gain(self) -> Sparse:
        """The matrix from the values to each mover's expected gain."""
        return self._expected_rows(self.primitives.own_gain)

    @cached_property
    def effect(self) -> Sparse:
        """The matrix from the values to their part of the index."""
        p = self.primitives
        gain = self.gain if p.stakes is None else self._expected_rows(p.weighted_gain)
        return gain if self.scale is None else scaled_rows(gain, 1 / self.scale)

    def sisters_part(self, values: Array) -> Array | float:
        """Return the part of each move's advantage that goes to the firms in which the mover has a stake."""
        gain = self.primitives.sisters_gain
        return 0.0 if gain is None else self.expected(gain @ values)

    # The rates

    @cached_property
    def by_edge(self) -> Sparse:
        """The matrix from the rates of the moves to those of the edges."""
        return self.expected_columns(self.primitives.edges.sum_of_events)

    def tries(self, exposure: Array) -> Array:
        """Return how often each move would be seen if its σ were 1, given the time spent in each state."""
        return self.pace * self.success * self.primitives.move_firms * exposure[self.primitives.move_origin]

    def causes(self, probability: Array) -> Array:
        """Return one firm's rate of each event, followed by that of each jump."""
        p = self.primitives
        rates = (self.pace * probability)[p.events.move]
        if self.chance is not None:
            rates = rates * self.chance
        return np.append(rates, p.jump_rates(self.params) / p.seats.firms_struck)

    # Derivatives

    def _term_slopes(self, terms: Array) -> Array:
        """Return the derivatives of a sum of terms."""
        n_shapes = len(self.primitives.payoffs.shape_starts)
        return np.hstack([np.zeros((len(terms), n_shapes)), terms[:, :-1]])

    def _log_slopes(self, param: Array, terms: Array | None) -> Array:
        """Return the derivatives of some log rates, or of some log odds."""
        p = self.primitives
        log_slope = 1 / (scale_slope(p.scales, self.params)[p.n_linear :] + _TINY)
        slopes = p.intercept_slopes(param) * log_slope
        return slopes if terms is None else slopes + self._term_slopes(terms)

    def _rate_slopes(self, rates: Rates) -> Array:
        """Return the derivatives of some rates themselves, and not of their logs."""
        slopes = self.primitives.intercept_slopes(rates.param)
        if rates.terms is None:
            return slopes
        slopes += self._term_slopes(rates.terms * rates.intercepts(self.params)[:, None])
        return rates.factors(self.params)[:, None] * slopes

    @cached_property
    def turn_slopes(self) -> Array:
        """The derivatives of the rate of one firm's turns, by seat."""
        return self._rate_slopes(self.primitives.turns)

    @cached_property
    def jump_slopes(self) -> Array:
        """The derivatives of each jump's rate for one firm."""
        return self._rate_slopes(self.primitives.jumps.rate)

    @property
    def natures_slopes(self) -> Array:
        """The derivatives of nature's rates, added up by edge. The result may be read-only."""
        kept = self.primitives.constant_natures_slopes
        return self.primitives.jumps_by_edge(self.jump_slopes) if kept is None else kept

    @cached_property
    def _chance_slopes(self) -> Array:
        """The derivatives of each event's chance. An event that takes the rest loses what the others gain."""
        events = self.primitives.events
        assert self.chance is not None and isinstance(events, ChanceEvents)
        log_odds_slopes = self._log_slopes(events.chances.param, events.chances.terms)
        slopes = (self.chance * (1 - self.chance))[:, None] * log_odds_slopes
        gain_of_move = indicator(events.moves, self.primitives.n_moves) @ slopes
        return slopes - (events.chances.known == REST)[:, None] * gain_of_move[events.moves]

    def event_slopes(self, probability: Array) -> Array:
        """Return the derivatives of one firm's rate of each event, at fixed choice probabilities."""
        p = self.primitives
        by_move = self.turn_slopes.take(p.move_seat, axis=0) * probability[:, None]
        by_move[p.efforts.moves] = 0.0
        if self.chance is None:
            return by_move
        hazard = (self.pace * probability)[p.events.move, None]
        return by_move[p.events.move] * self.chance[:, None] + hazard * self._chance_slopes

    def index_slopes(self, values: Array) -> Array | float:
        """Return the derivatives of `index` in the chances and the scales, at fixed values."""
        p = self.primitives
        slopes: Array | float = 0.0
        if isinstance(p.events, ChanceEvents):
            slopes = self.scaled(indicator(p.events.moves, p.n_moves, p.weighted_gain @ values) @ self._chance_slopes)
        if self.scale is not None:
            slopes = slopes - (self.index(values) / self.scale)[:, None] * self._scale_slopes
        return slopes

    @property
    def _scale_slopes(self) -> Array:
        """The derivatives of each move's scale."""
        assert self.primitives.index_scale is not None
        return self._term_slopes(self.primitives.index_scale)

    def flow_slopes_in_scales(self, unit_payoff: Array) -> Array:
        """Return the derivatives of the seats' flows in the scales, given what each move pays at a scale of 1."""
        return self.primitives.moves_by_seat @ ((self.pace * unit_payoff)[:, None] * self._scale_slopes)

    def windfall_slopes(self) -> Array:
        """Return the derivatives, in nature's rates, of the flows that the seats expect of windfalls."""
        p = self.primitives
        windfalls = p.jumps.windfalls
        assert windfalls is not None
        payee = p.seats.player[p.lump_seat]
        amounts = p.payoffs.lumps(self.params, payee)[p.n_moves :]
        return indicator(windfalls.seat, p.n_seats, amounts) @ self.jump_slopes[windfalls.jump]

    @cached_property
    def metric(self) -> Array:
        """The matrix M by which a small change d in θ has the squared size d'Md.

        That size adds up the mean squares of the changes in the log rates, the log odds and the logs of the costs.
        """
        p = self.primitives
        slopes = []
        for rates in (p.turns, p.jumps.rate, p.events.chance):
            if rates.terms is not None:
                has_terms = np.isin(rates.param, rates.param[rates.terms[:, :-1].any(axis=1)])
                slopes.append(self._log_slopes(rates.param[has_terms], rates.terms[has_terms]))
        if self.scale is not None:
            slopes.append((self._scale_slopes / self.scale[:, None])[p.efforts.moves])
        metric = np.zeros((p.n_params, p.n_params))
        for rows in slopes:
            metric[p.n_linear :, p.n_linear :] += rows.T @ rows / max(len(rows), 1)
        # A rate that has no terms is measured by its own log.
        own_log = (p.scales != PLAIN) / (scale_slope(p.scales, self.params) ** 2 + _TINY)
        return metric + np.diag(own_log * (metric.diagonal() == 0))
