"""The policy operator Ψ: value the believed play, then best respond to those values.

Ψ maps an index x (see `choices`) to an index y. With the rest of θ fixed, y = Wθ + e is linear in the
payoffs' coefficients, so one solve for W serves a whole maximisation. The Jacobian in x is in `feedback`.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities, index_gap
from ctnpl_sm.equilibrium.operator.feedback import Feedback
from ctnpl_sm.equilibrium.operator.valuation import Valuation, WarmStart
from ctnpl_sm.games import BaseGame

_LONG_COLUMN = 20_000  # moves, above which it pays to avoid needless products with W


class BestResponse:
    """Ψ(θ, x) and its derivatives at one point. Batches have a row for each move.

    Parameters
    ----------
    valuation : Valuation
    params : ndarray
    expand : bool
        Whether to go through W, which pays if payoffs will vary or be differentiated in.


    Attributes
    ----------
    index : ndarray
        y.
    """

    def __init__(self, valuation: Valuation, params: Array, expand: bool = True) -> None:
        self.valuation = valuation = valuation.for_params(params)
        p = self.primitives = valuation.primitives
        self._length, params = len(params), params[: p.n_params]  # a model may have more after the game's
        self.game, self.params, self.beliefs = valuation.game, params, valuation.beliefs
        self._is_expanded = expand or valuation.system.needs_terms
        if self._is_expanded:
            self.index = valuation.index_at(params)
        else:
            self.index = valuation.moves.scaled(self.lump) + valuation.dynamics.own_effect @ self.values

    @classmethod
    def at(
        cls,
        game: BaseGame,
        params: Array,
        index: Array,
        warm: WarmStart | None = None,
        expand: bool = True,
    ) -> "BestResponse":
        """Evaluate Ψ at parameters and an index."""
        return cls(Valuation(game, params, ChoiceProbabilities(game.primitives, index), warm), params, expand)

    @cached_property
    def choices(self) -> ChoiceProbabilities:
        """The best responses' probabilities."""
        return ChoiceProbabilities(self.primitives, self.index)

    @property
    def gap(self) -> float:
        """How far the beliefs are from being an equilibrium."""
        return index_gap(self.beliefs.index, self.index)

    @cached_property
    def lump(self) -> Array:
        """The lump sum of each move."""
        return self.valuation.payoffs.lumps(self.params, self.primitives.move_player)

    @cached_property
    def turn_payoff(self) -> Array:
        """The expected lump sum and shock from a turn, by seat."""
        expected = self.primitives.sum_by_seat(self.beliefs.probability * self.lump)
        return expected + self.beliefs.shock_payoff(self.valuation.moves.scale)

    @property
    def term_weights(self) -> Array:
        """What each player multiplies the values of its own terms by, and that of the rest."""
        p = self.primitives
        return np.column_stack([self.params[p.payoffs.own_params], np.ones(p.n_players)])

    @cached_property
    def values(self) -> Array:
        """The solution of the valuation equation, by seat."""
        valuation = self.valuation
        if self._is_expanded and (kept := valuation.basis[0]) is not None:
            return valuation.system.combined(kept, self.term_weights)
        flow = valuation.payoffs.flows(self.params, self.primitives.seats.player)
        return valuation.value(flow[:, None], self.turn_payoff[:, None], "values")[:, 0]

    def value_table(self) -> pd.DataFrame:
        """Label the values by state and player, with 0 for a short-lived entrant."""
        seats = self.primitives.seats
        at_seats = self.valuation.system.at_seats(self.values)
        values = np.where(seats.lasts, self.valuation.dynamics.before_turns(at_seats, self.turn_payoff), 0.0)
        return self.game.table.label(seats.by_state(values), pd.Index(self.game.players, name="player"))

    @cached_property
    def _rate_slopes(self) -> Array:
        """Ψ's derivative in the parameters after the coefficients."""
        p, valuation, dynamics = self.primitives, self.valuation, self.valuation.dynamics
        rhs = dynamics.rate_effects(self.values) + valuation.moves.turn_slopes * self.turn_payoff[:, None]
        if p.discount.param.max() >= 0:
            is_discount = p.discount.param[:, None] == np.arange(p.n_linear, p.n_params)
            discounted = valuation.system.at_seats(self.values) * valuation.system.is_discounted
            rhs -= is_discount[p.seats.player] * discounted[:, None]
        if size := len(p.payoffs.shape_starts):
            flow, lump = p.payoffs.shape_slopes(self.params)
            if p.jumps.windfalls is not None:
                flow, lump = flow + p.windfall_flows(self.params) @ lump[p.n_moves :], lump[: p.n_moves]
            turn = p.moves_by_seat @ (self.beliefs.probability[:, None] * lump)
            rhs[:, :size] = dynamics.flow_scale * flow + dynamics.spread(valuation.turn_rate * turn)
        if valuation.moves.scale is not None:
            cost = 0.0 if self.beliefs.flow_cost is None else self.beliefs.flow_cost
            rhs += valuation.moves.flow_slopes_in_scales(self.beliefs.expected_shock - cost)
        if p.jumps.windfalls is not None:
            rhs += valuation.moves.windfall_slopes()
        slopes = dynamics.own_effect @ valuation.solve(rhs, "rates") + valuation.moves.index_slopes(self.values)
        if size:
            slopes[:, :size] += valuation.moves.scaled(lump)
        return slopes

    def psi_theta(self, d_params: Array) -> Array:
        """Multiply by Ψ_θ. The result may be read-only."""
        d_params, slope = d_params[: len(self.params)], self.valuation.basis[1]
        d_rates = d_params[self.primitives.n_linear :]
        is_whole = (
            isinstance(slope, np.ndarray) and slope.size > _LONG_COLUMN and d_params.shape == (slope.shape[1],) * 2
        )
        if is_whole and not len(d_rates) and np.array_equal(d_params, np.eye(len(d_params))):
            return np.broadcast_to(slope, slope.shape)
        out = slope @ d_params
        return out + self._rate_slopes @ d_rates if d_rates.any() else out

    def psi_theta_transposed(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_θ."""
        slope = self.valuation.basis[1]
        is_long = isinstance(slope, np.ndarray) and len(batch) > _LONG_COLUMN and batch.shape[1] == 1
        if is_long and 8 * len(rows := np.flatnonzero(batch[:, 0] != 0)) < len(batch):  # the data touch few moves
            out = slope[rows].T @ batch[rows]
        else:
            out = slope.T @ batch
        if self.primitives.n_params > self.primitives.n_linear:
            out[self.primitives.n_linear :] += self._rate_slopes.T @ batch
        return (
            out if len(out) == self._length else np.vstack([out, np.zeros((self._length - len(out), batch.shape[1]))])
        )

    @cached_property
    def feedback(self) -> Feedback:
        """Ψ_x."""
        return Feedback(self.valuation.dynamics, self.valuation.system.solve, self.beliefs, self.index, self.values)

    def psi_x(self, batch: Array) -> Array:
        """Multiply by Ψ_x."""
        return self.feedback.product(batch)

    def psi_x_transposed(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_x."""
        return self.feedback.transposed_product(batch)

    def equilibrate(self, batch: Array, tolerance: float = 1e-10, guess: Array | None = None) -> Array:
        """Multiply by the inverse of I − Ψ_x, which adds to an impulse all the responses that it sets off.

        A writeable batch may be overwritten. Only small games use the guess.
        """
        return self.valuation.system.equilibrate(self.feedback, batch, tolerance, guess)

    def interaction(self) -> float:
        """Estimate r(Ψ_x) cheaply. It measures how strongly the players respond to each other."""
        return 0.0 if self.primitives.n_players == 1 else self.valuation.system.interaction(self)

    def spectral_radius(self) -> float:
        """Compute r(Ψ_x), which at a fixed point is the paper's r(Ψ_σ)."""
        return self.valuation.system.spectral_radius(self)
