"""The policy operator Ψ: value the believed play, then best respond to those values.

Ψ maps the believed index x (see `choices`) and the parameters θ to the index y of the best responses. The payoffs'
coefficients come first in θ. With x and the rest of θ fixed, y = Wθ + e is linear in those coefficients. The matrix W
has a row for each move, and the vector e holds what the known payoffs and the shocks contribute. So one solve for W
serves a whole maximisation.

Ψ_θ and Ψ_x are the Jacobians of y in θ and in x, and r(Ψ_x) is a spectral radius. Ψ_x is computed in `feedback`.
"""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities, index_gap
from ctnpl_sm.equilibrium.operator.feedback import Feedback
from ctnpl_sm.equilibrium.operator.valuation import Valuation, WarmStart
from ctnpl_sm.games import BaseGame

# Above this many entries, in W or in a column that multiplies it, it pays to look for a way around the full product.
_LONG_COLUMN = 20_000


class BestResponse:
    """Ψ(θ, x) and its derivatives at one point. A batch has a row for each move.

    Parameters
    ----------
    valuation : Valuation
        The valuation equation at the beliefs x.
    params : ndarray
        θ, which a model may follow with parameters of its own.
    expand : bool
        Whether to compute y as Wθ + e, and not by one solve for the values. That pays if the payoffs' coefficients
        will vary, or if derivatives in them are needed.

    Attributes
    ----------
    beliefs : ChoiceProbabilities
        The choices at x.
    index : ndarray
        The best responses' index y, by move.
    """

    def __init__(self, valuation: Valuation, params: Array, expand: bool = True) -> None:
        valuation = valuation.for_params(params)
        self.valuation = valuation
        self.primitives = valuation.primitives
        self.game = valuation.game
        self.beliefs = valuation.beliefs
        self._n_model_params = len(params)
        self.params = params[: self.primitives.n_params]
        self._is_expanded = expand or valuation.system.needs_terms
        if self._is_expanded:
            self.index = valuation.index_at(self.params)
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
        beliefs = ChoiceProbabilities(game.primitives, index)
        return cls(Valuation(game, params, beliefs, warm), params, expand)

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
        """The weights that add the terms' values up: a row for each player, with its own coefficients and then a 1.

        The 1 is the weight of the last term, which holds the known payoffs and the shocks.
        """
        p = self.primitives
        return np.column_stack([self.params[p.payoffs.own_params], np.ones(p.n_players)])

    @cached_property
    def values(self) -> Array:
        """The solution of the valuation equation, by seat."""
        valuation = self.valuation
        if self._is_expanded:
            term_values, _, _ = valuation.basis
            if term_values is not None:
                return valuation.system.combined(term_values, self.term_weights)
        flow = valuation.payoffs.flows(self.params, self.primitives.seats.player)
        return valuation.value(flow[:, None], self.turn_payoff[:, None], "values")[:, 0]

    def value_table(self) -> pd.DataFrame:
        """Return a table of the values by state and player, with 0 for a short-lived entrant."""
        seats = self.primitives.seats
        at_seats = self.valuation.system.at_seats(self.values)
        values = np.where(seats.lasts, self.valuation.dynamics.before_turns(at_seats, self.turn_payoff), 0.0)
        return self.game.table.label(seats.by_state(values), pd.Index(self.game.players, name="player"))

    @cached_property
    def _rate_slopes(self) -> Array:
        """The derivatives of y, with a column for each parameter after the coefficients.

        Differentiating the valuation equation gives the same system for the derivatives of the values, with another
        right-hand side. The curves' shape parameters have the first columns.
        """
        p = self.primitives
        valuation = self.valuation
        dynamics = valuation.dynamics
        moves = valuation.moves

        # The parameters in the generator, and the rates of the turns
        rhs = dynamics.rate_effects(self.values) + moves.turn_slopes * self.turn_payoff[:, None]

        # The discount rates that are estimated
        if p.discount.param.max() >= 0:
            discount_slopes = p.intercept_slopes(p.discount.param)
            discounted = valuation.system.at_seats(self.values) * valuation.system.is_discounted
            rhs -= discount_slopes[p.seats.player] * discounted[:, None]

        # The shape parameters
        n_shapes = len(p.payoffs.shape_starts)
        if n_shapes:
            d_flow, d_lump = p.payoffs.shape_slopes(self.params)
            if p.jumps.windfalls is not None:  # The lump sums that nature's jumps pay follow those of the moves.
                d_flow = d_flow + p.windfall_flows(self.params) @ d_lump[p.n_moves :]
                d_lump = d_lump[: p.n_moves]
            d_turn = p.moves_by_seat @ (self.beliefs.probability[:, None] * d_lump)
            rhs[:, :n_shapes] = dynamics.flow_scale * d_flow + dynamics.spread(valuation.turn_rate * d_turn)

        # The scales of the shocks, and the costs of the efforts
        if moves.scale is not None:
            cost = 0.0 if self.beliefs.flow_cost is None else self.beliefs.flow_cost
            rhs += moves.flow_slopes_in_scales(self.beliefs.expected_shock - cost)

        # The rates of the jumps that pay lump sums
        if p.jumps.windfalls is not None:
            rhs += moves.windfall_slopes()

        # The index changes through the values, and also directly.
        slopes = dynamics.own_effect @ valuation.solve(rhs, "rates") + moves.index_slopes(self.values)
        if n_shapes:
            slopes[:, :n_shapes] += moves.scaled(d_lump)
        return slopes

    def psi_theta(self, d_params: Array) -> Array:
        """Return Ψ_θ @ d_params, where `d_params` has a row for each parameter. The result may be read-only."""
        d_params = d_params[: len(self.params)]
        d_rates = d_params[self.primitives.n_linear :]
        has_fewer_columns_than_terms = d_params.shape[1] < self.valuation.payoffs.flow.shape[1]
        if has_fewer_columns_than_terms and not self._is_expanded:
            d_index = self._value_changes_in_payoffs(d_params)
        else:
            d_index = self._multiply_by_slope(d_params)
        return d_index + self._rate_slopes @ d_rates if d_rates.any() else d_index

    def _multiply_by_slope(self, d_params: Array) -> Array:
        """Return W @ d_params. If that is W itself and W is large, the result is a read-only view."""
        _, slope, _ = self.valuation.basis
        is_large_and_dense = isinstance(slope, np.ndarray) and slope.size > _LONG_COLUMN
        if is_large_and_dense and np.array_equal(d_params, np.eye(slope.shape[1])):
            return np.broadcast_to(slope, slope.shape)
        return slope @ d_params

    def _value_changes_in_payoffs(self, d_params: Array) -> Array:
        """Return W @ d_params without forming W, by valuing the change in the payoffs that each column makes."""
        p = self.primitives
        terms = dataclasses.replace(self.valuation.payoffs, known_flow=None, known_lump=None)
        d_flow = np.column_stack([terms.flows(column, p.seats.player) for column in d_params.T])
        d_lump = np.column_stack([terms.lumps(column, p.move_player) for column in d_params.T])
        return self.valuation.effect_of_payoffs(d_flow, d_lump)

    def psi_theta_transposed(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_θ. The rows of any parameters that follow the game's are 0."""
        p = self.primitives
        _, slope, _ = self.valuation.basis
        by_param = _transposed_product(slope, batch)
        if p.n_params > p.n_linear:
            by_param[p.n_linear :] += self._rate_slopes.T @ batch
        n_further = self._n_model_params - len(by_param)
        if n_further == 0:
            return by_param
        return np.vstack([by_param, np.zeros((n_further, batch.shape[1]))])

    @cached_property
    def feedback(self) -> Feedback:
        """The Jacobian Ψ_x, as an object that multiplies by it."""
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


def _transposed_product(slope: Array | Sparse, batch: Array) -> Array:
    """Return ``slope.T @ batch``. If the batch is one long column that is mostly 0, its zeros are skipped."""
    if isinstance(slope, np.ndarray) and len(batch) > _LONG_COLUMN and batch.shape[1] == 1:
        rows = np.flatnonzero(batch[:, 0] != 0)
        if 8 * len(rows) < len(batch):  # The data touch few moves.
            return slope[rows].T @ batch[rows]
    return slope.T @ batch
