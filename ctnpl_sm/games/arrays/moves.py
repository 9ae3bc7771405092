"""What the rates, the chances and the costs of a game's moves are at some parameters, and their derivatives.

One firm brings an outcome about at the rate ``pace · σ · chance``. For a choice, the pace is that of the turns and σ
its probability. For an effort, the pace is 1 and σ the rate chosen. A move's index is its lump sum plus its expected
gain, over a scale: an effort's cost, or the scale of a choice's shock. So one operator serves both, and it is linear in
the payoffs' coefficients.
"""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse, special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.primitives import REST, Primitives
from ctnpl_sm.games.arrays.scales import scale_slope, to_scale
from ctnpl_sm.markov.graph import indicator


class Moves:
    """A game's moves at some parameters. Derivatives have a column for each parameter after the coefficients.

    Attributes
    ----------
    pace : ndarray
        By move, for one firm.
    chance, scale : ndarray or None
        By outcome, and by move.
    fault : (str, int) or None
        If the parameters make no game, what is wrong and at which move. The arrays then hold harmless values.
    """

    def __init__(self, p: Primitives, params: Array) -> None:
        self.primitives, self.params, self.fault = p, params[: p.n_params], cast("tuple[str, int] | None", None)
        self.turn_rate, self.pace = p.known_paces or (rates := p.move_rates(params), rates[p.move_seat])
        self.chance, self.scale = self._chances(), None
        if p.effort_pace is not None:
            self.pace[p.efforts] = p.effort_pace[p.efforts]
        if p.index_scale is not None:
            self.scale = p.sum_of(p.index_scale, params)
            if not (is_valid := self.scale > 0).all():
                move = int(is_valid.argmin())
                what = "cost" if move in p.efforts else "shock's scale"
                self.fault = f"its {what} is {self.scale[move]:.3g}, and must be positive", move
                self.scale = np.ones(p.n_moves)

    def scaled(self, lumps: Array) -> Array:
        """Give the part of the index that is due to some lump sums, which have a row for each move."""
        return lumps if self.scale is None else (lumps.T / self.scale).T

    def index(self, values: Array) -> Array:
        """Give each move's index, from the players' values."""
        return self.scaled(self.primitives.lump_payoffs(self.params)) + self.effect @ values

    def _chances(self) -> Array | None:
        p = self.primitives
        if p.outcome_chance is None or p.outcome_param is None or p.outcome_move is None:
            return None
        odds = np.append(to_scale(p.scales, self.params), 0.0)[p.outcome_param]
        odds += 0.0 if p.outcome_terms is None else p.sum_of(p.outcome_terms, self.params)
        chance = np.where(p.outcome_param >= 0, special.expit(odds), np.maximum(p.outcome_chance, 0.0))
        if (total := np.bincount(p.outcome_move, chance)).max(initial=0) > 1 + 1e-9:
            self.fault = f"its chances add up to {total.max():.3g}, which is more than 1", int(total.argmax())
            chance /= np.maximum(total, 1.0)[p.outcome_move]
        return np.where(p.outcome_chance == REST, np.maximum(1 - total, 0.0)[p.outcome_move], chance)

    @cached_property
    def mix(self) -> Sparse | None:
        """The matrix that takes each move's expectation over its outcomes; None if those are the moves."""
        p = self.primitives
        return None if p.outcome_move is None else indicator(p.outcome_move, p.n_moves, self.chance).tocsr()

    @cached_property
    def gain(self) -> Sparse:
        """The matrix from values to each mover's expected gain."""
        return self.primitives.own_gain if self.mix is None else self.mix @ self.primitives.own_gain

    @cached_property
    def effect(self) -> Sparse:
        """The matrix from values to their part of the index."""
        return self.gain if self.scale is None else (sparse.diags_array(1 / self.scale) @ self.gain).tocsr()

    @cached_property
    def by_edge(self) -> Sparse:
        """The matrix from the rates of the moves to those of the edges."""
        return self.primitives.outcomes_by_edge if self.mix is None else self.primitives.outcomes_by_edge @ self.mix.T

    @cached_property
    def success(self) -> Array | float:
        """The chance that each move changes the state; 1 for one that cannot."""
        if self.mix is None:
            return 1.0
        return np.where(self.primitives.move_edge >= 0, self.mix @ (1.0 * (self.primitives.outcome_edge >= 0)), 1.0)

    def tries(self, exposure: Array) -> Array:
        """Give how often each move would be seen if its σ were 1, from the time spent in each state."""
        return self.pace * self.success * self.primitives.move_firms * exposure[self.primitives.move_origin]

    def causes(self, probability: Array) -> Array:
        """Give one firm's rate of each outcome, and then of each jump."""
        p, hazards = self.primitives, (self.pace * probability)[self.primitives.of_outcome]
        return np.append(
            hazards if self.chance is None else hazards * self.chance, p.jump_rates(self.params) / p.jump_firms
        )

    def _linear(self, param: Array | None, terms: Array | None, own: Array | float = 1.0) -> Array:
        """Lay out the derivatives of each row's own parameter, times `own`, plus its terms."""
        p, estimated = self.primitives, np.arange(self.primitives.n_linear, self.primitives.n_params)
        rows = len(param if param is not None else cast(Array, terms))
        out = np.zeros((rows, len(estimated))) if param is None else (param[:, None] == estimated) * own
        if terms is not None:
            out[:, len(estimated) - len(p.rate_starts) :] += terms[:, :-1]
        return out

    def _log_slopes(self, param: Array, terms: Array | None) -> Array:
        p = self.primitives
        return self._linear(param, terms, 1 / (scale_slope(p.scales, self.params)[p.n_linear :] + 1e-300))

    def _rate_slopes(self, known: Array, param: Array, terms: Array | None) -> Array:
        if terms is None:
            return self._linear(param, None)
        factor = np.exp(np.clip(self.primitives.sum_of(terms, self.params), -200, 200))[:, None]
        base = known + np.append(self.params, 0.0)[param]
        return factor * self._linear(param, terms * base[:, None])

    @cached_property
    def turn_slopes(self) -> Array:
        """The derivatives of the rate of one firm's turns, by seat."""
        p = self.primitives
        return self._rate_slopes(p.move_rate, p.move_rate_param, p.move_rate_terms)

    @cached_property
    def jump_slopes(self) -> Array:
        """The derivatives of each jump's rate for one firm."""
        p = self.primitives
        return self._rate_slopes(p.jump_rate, p.jump_rate_param, p.jump_rate_terms)

    @cached_property
    def _chance_slopes(self) -> Array:
        p = self.primitives
        assert self.chance is not None and p.outcome_param is not None and p.outcome_move is not None
        slopes = (self.chance * (1 - self.chance))[:, None] * self._log_slopes(p.outcome_param, p.outcome_terms)
        return (
            slopes
            - (np.asarray(p.outcome_chance) == REST)[:, None]
            * (indicator(p.outcome_move, p.n_moves) @ slopes)[p.outcome_move]
        )

    def outcome_slopes(self, probability: Array) -> Array:
        """Differentiate one firm's rate of each outcome, at fixed probabilities."""
        p, slopes = self.primitives, self.turn_slopes[self.primitives.move_seat] * probability[:, None]
        slopes[p.efforts] = 0.0
        if self.chance is None:
            return slopes
        return (
            slopes[p.of_outcome] * self.chance[:, None]
            + (self.pace * probability)[p.of_outcome, None] * self._chance_slopes
        )

    def index_slopes(self, values: Array) -> Array | float:
        """Differentiate `index` in the chances and the scales, at fixed values."""
        p, out = self.primitives, cast("Array | float", 0.0)
        if p.outcome_move is not None:
            out = self.scaled(indicator(p.outcome_move, p.n_moves, p.own_gain @ values) @ self._chance_slopes)
        if self.scale is not None:
            out = out - (self.index(values) / self.scale)[:, None] * self._linear(None, p.index_scale)
        return out

    def effort_flows(self, exertion: Array) -> Array:
        """Give what efforts add to each seat's flow, given each move's flow cost for a cost of 1."""
        return -(self.primitives.moves_by_seat @ (self.pace * exertion * self.scale))

    def flow_slopes(self, unit_payoff: Array) -> Array | float:
        """Differentiate the flows in the scales, and those of windfalls in nature's rates.

        `unit_payoff` is what each move pays at a scale of 1: its expected shock, or minus its exertion.
        """
        p, out = self.primitives, cast("Array | float", 0.0)
        if self.scale is not None:
            out = p.moves_by_seat @ ((self.pace * unit_payoff)[:, None] * self._linear(None, p.index_scale))
        if p.windfall_seat is not None:
            amounts = p.payoffs.lumps(self.params, p.seats.player[np.append(p.move_seat, p.windfall_seat)])[p.n_moves :]
            out = out + indicator(p.windfall_seat, p.n_seats, amounts) @ self.jump_slopes[p.windfall_jump]
        return out

    @cached_property
    def metric(self) -> Array:
        """The mean square effect of a change in θ on the log rates, the log odds and the log costs."""
        p, parts = self.primitives, []
        for param, terms in (
            (p.move_rate_param, p.move_rate_terms),
            (p.jump_rate_param, p.jump_rate_terms),
            (p.outcome_param, p.outcome_terms),
        ):
            if param is not None and terms is not None:
                rows = np.isin(param, param[terms[:, :-1].any(axis=1)])
                parts.append(self._log_slopes(param[rows], terms[rows]))
        if self.scale is not None:
            parts.append((self._linear(None, p.index_scale) / self.scale[:, None])[p.efforts])
        tail = slice(p.n_linear, None)
        out, own = np.zeros((p.n_params,) * 2), p.is_rate / (scale_slope(p.scales, self.params) ** 2 + 1e-300)
        for rows in parts:
            out[tail, tail] += rows.T @ rows / max(len(rows), 1)
        return out + np.diag(own * (out.diagonal() == 0))
