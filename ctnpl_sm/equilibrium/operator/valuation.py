"""Policy valuation: the players' values when everyone follows some beliefs."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.games.base import BaseGame


class WarmStart(dict[str, Array]):
    """The last solution for each purpose, which a large game's next valuation starts from, and how exact to be."""

    tolerance = 1e-12

    @contextmanager
    def loosened(self) -> Iterator[None]:
        """Let a search change the tolerance, and restore it afterwards."""
        try:
            yield
        finally:
            self.tolerance = WarmStart.tolerance


class Valuation:
    """The linear system for the players' values, at given beliefs and rates.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    params : ndarray
        The coefficients among them do not matter.
    beliefs : ChoiceProbabilities
    warm : dict, optional
    """

    def __init__(
        self, game: BaseGame, params: Array, beliefs: ChoiceProbabilities, warm: WarmStart | None = None
    ) -> None:
        p = self.primitives = game.primitives
        self.game, self.beliefs, self.warm = game, beliefs, WarmStart() if warm is None else warm
        self.rates = params[p.n_linear : p.n_params]
        self.dynamics = timing_of(game).dynamics(params, beliefs)
        self.moves, self.turn_rate = self.dynamics.moves, self.dynamics.moves.turn_rate[:, None]
        self.discount, self.payoffs = p.discount_rates(params), p.payoffs_at(params)
        if len(p.efforts):  # at given beliefs, their cost is a known flow
            known = self.moves.effort_flows(beliefs.exertion) + (
                0.0 if self.payoffs.known_flow is None else self.payoffs.known_flow
            )
            self.payoffs = dataclasses.replace(self.payoffs, known_flow=known)
        self.resolvent = self.dynamics.resolvent(self.discount)

    def for_params(self, params: Array) -> "Valuation":
        """Give this valuation if it has the right rates, and else one that does."""
        if np.array_equal(params[self.primitives.n_linear : self.primitives.n_params], self.rates):
            return self
        return Valuation(self.game, params, self.beliefs, self.warm)

    def solve(self, rhs: Array, purpose: str) -> Array:
        """Solve the system, starting from the last solution that had the same purpose."""
        if self.moves.fault or (self.primitives.payoffs.curves and np.isnan(rhs).any()):  # a search backs away from NaN
            return np.full((self.dynamics.own_effect.shape[1], rhs.shape[1]), np.nan)
        solution = self.resolvent.solve(rhs, guess=self.warm.get(purpose), tolerance=self.warm.tolerance)
        if not self.resolvent.is_direct:
            self.warm[purpose] = solution
        return solution

    def value(self, flow: Array, turn: Array, purpose: str) -> Array:
        """Value columns of flow payoffs together with columns of payoffs from a turn."""
        return self.solve(self.dynamics.flow_scale * flow + self.dynamics.spread(self.turn_rate * turn), purpose)

    @cached_property
    def basis(self) -> tuple[Array, Sparse, Array]:
        """The values of each coefficient's term and of the rest (known terms and shocks), then W and e."""
        p = self.primitives
        payoffs, dynamics = self.payoffs, self.dynamics
        paid, lump = payoffs.paid_on_moves
        turn = np.column_stack(
            [p.moves_by_seat @ (self.beliefs.probability[:, None] * lump), self.beliefs.expected_shock]
        )
        rhs = np.zeros((p.n_seats, payoffs.flow.shape[1] + 1))
        np.multiply(payoffs.flow, dynamics.flow_scale, out=rhs[:, :-1])
        if payoffs.known_flow is not None:
            rhs[:, -1:] = payoffs.known_flow[:, None] * dynamics.flow_scale
        if payoffs.known_lump is not None:
            turn[:, -1] += p.moves_by_seat @ (self.beliefs.probability * payoffs.known_lump)
        for column, values in zip([*paid, -1], dynamics.spread(self.turn_rate * turn).T, strict=True):
            rhs[:, column] += values
        values = self.solve(rhs, "basis")
        effect = dynamics.own_effect @ values
        for column, direct in zip(paid, lump.T, strict=True):
            effect[:, column] += direct
        if payoffs.known_lump is not None:
            effect[:, -1] += payoffs.known_lump
        return values, p.by_parameter(effect[:, :-1]), effect[:, -1].copy()

    def payoff_gram(self, weights: Array) -> Array:
        """Compute W' diag(weights) W."""
        slope = self.basis[1]
        gram = slope.T @ (slope * weights[:, None])
        return gram.toarray() if sparse.issparse(gram) else gram

    def regress(self, batch: Array, weights: Array, chosen: Array) -> Array:
        """Fit columns of indices by some columns of W, by weighted least squares."""
        gram, moments = self.payoff_gram(weights)[np.ix_(chosen, chosen)], self.basis[1].T @ (weights[:, None] * batch)
        scale = np.sqrt(np.diag(gram))[:, None] + 1e-150
        return np.linalg.solve(gram / (scale * scale.T) + 1e-12 * np.eye(len(scale)), moments[chosen] / scale) / scale
