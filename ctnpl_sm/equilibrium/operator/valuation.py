"""Policy valuation: the players' values when everyone follows some beliefs."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.games import BaseGame
from ctnpl_sm.markov import Terms

_ROWS = 4096  # at a time, which stay in the cache


class WarmStart(dict[str, Array]):
    """The last solution for each purpose, which a large game's next valuation starts from, and how exact to be."""

    tolerance, series = 1e-12, 0.0  # of a solve, and what a search can bear in a transition's probability

    @contextmanager
    def loosened(self) -> Iterator[None]:
        """Let a search change the tolerances, and restore them afterwards."""
        try:
            yield
        finally:
            self.tolerance, self.series = WarmStart.tolerance, WarmStart.series
            self.pop("spare", None)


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
        self._params, self._index = params[: p.n_params].copy(), cast("Array | None", None)
        timing = timing_of(game)
        self.dynamics = timing.dynamics(params, beliefs)
        self.moves, self.turn_rate = self.dynamics.moves, self.dynamics.moves.turn_rate[:, None]
        self.discount, self.payoffs = p.discount_rates(params), p.payoffs_at(params)
        if beliefs.flow_cost is not None:  # At given beliefs, what the moves cost is a known flow.
            known = -(p.moves_by_seat @ (self.moves.pace * beliefs.flow_cost * self.moves.scale))
            if self.payoffs.known_flow is not None:
                known += self.payoffs.known_flow
            self.payoffs = dataclasses.replace(self.payoffs, known_flow=known)
        self.system = timing.value_system(self.dynamics, self.discount)

    def for_params(self, params: Array) -> "Valuation":
        """Give this valuation if it has the right rates, and else one that does."""
        if np.array_equal(params[self.primitives.n_linear : self.primitives.n_params], self.rates):
            return self
        return Valuation(self.game, params, self.beliefs, self.warm)

    def solve(self, rhs: Array, purpose: str) -> Array:
        """Solve the system, starting from the last solution that had the same purpose."""
        if self.moves.fault or (self.primitives.payoffs.curves and np.isnan(rhs).any()):  # a search backs away from NaN
            return np.full((self.dynamics.own_effect.shape[1], rhs.shape[1]), np.nan)
        solution = self.system.solve(rhs, guess=self.warm.get(purpose), tolerance=self.warm.tolerance)
        if not self.system.is_direct:
            self.warm[purpose] = solution
        return solution

    def value(self, flow: Array, turn: Array, purpose: str) -> Array:
        """Value columns of flow payoffs together with columns of payoffs from a turn."""
        return self.solve(self.dynamics.flow_scale * flow + self.dynamics.spread(self.turn_rate * turn), purpose)

    def _turn_terms(self) -> Array:
        """Give what turns add to the flows of the terms that moves pay, and last of the rest."""
        p, payoffs, chance = self.primitives, self.payoffs, self.beliefs.probability
        lumps = [*payoffs.paid_on_moves[1].T, payoffs.known_lump]
        turn = np.empty((p.n_seats, len(lumps)))
        turn[:, -1] = self.beliefs.shock_payoff(self.moves.scale)
        for number, lump in enumerate(lumps[:-1]):
            turn[:, number] = p.sum_by_seat(chance * lump)
        if payoffs.known_lump is not None:
            turn[:, -1] += p.sum_by_seat(chance * payoffs.known_lump)
        for column in turn.T:
            column *= self.turn_rate[:, 0]
        turn = self.dynamics.spread(turn)
        if payoffs.known_flow is not None:
            turn[:, -1:] += payoffs.known_flow[:, None] * self.dynamics.flow_scale
        return turn

    @cached_property
    def basis(self) -> tuple[Array | None, Sparse, Array]:
        """What the dynamics keep of the values of each coefficient's term and of the rest; then W and e.

        The rest is the known terms and the shocks.
        """
        p, payoffs, dynamics = self.primitives, self.payoffs, self.dynamics
        paid, lump = payoffs.paid_on_moves
        columns, blocks = [*paid, payoffs.flow.shape[1]], self.system.blocks
        if blocks is not None and not self.moves.fault:
            terms = Terms(
                payoffs.flow,
                self._turn_terms(),
                self.moves.scaled(payoffs.paid_with_rest),
                np.array(columns),
                p.move_player,
                p.slope_layout.places,
                self._params[payoffs.own_params] if p.slope_layout.places.shape[1] < p.n_params else self._params[None],
            )
            slopes = (
                self.warm.pop("spare")
                if "spare" in self.warm
                else np.empty((p.n_moves, p.slope_layout.places.shape[1]))
            )
            rest, self._index = blocks.value_terms(terms, dynamics.own_effect, p.move_starts, slopes)
            return None, p.slope_layout.from_stored(slopes), rest
        rhs = np.zeros((p.n_seats, payoffs.flow.shape[1] + 1))
        np.multiply(payoffs.flow, dynamics.flow_scale, out=rhs[:, :-1])
        for column, more in zip(columns, self._turn_terms().T, strict=True):
            rhs[:, column] += more
        del more  # a large game's arrays are worth freeing as soon as they are used
        values = self.solve(rhs, "basis")
        del rhs
        effect, kept = dynamics.own_effect @ values, self.system.kept(values)
        del values
        for column, direct in zip(paid, self.moves.scaled(lump).T, strict=True):
            effect[:, column] += direct
        rest = effect[:, -1] + (0.0 if payoffs.known_lump is None else self.moves.scaled(payoffs.known_lump))
        return kept, p.slope_layout.from_terms(effect), rest

    def index_at(self, params: Array) -> Array:
        """Compute Wθ + e. Block by block, it came with W for the first θ, which spares a pass over W."""
        _, slope, rest = self.basis
        index, self._index = self._index, None
        if index is None or not np.array_equal(params, self._params):
            index = slope @ params
            index += rest
        return index

    def release(self) -> None:
        """Free W, and let the next valuation write its own there, since fresh memory costs as much as filling it."""
        _, slope, _ = vars(self).pop("basis", (None, None, None))
        if isinstance(slope, np.ndarray) and self.system.blocks is not None:
            self.warm["spare"] = slope

    def payoff_gram(self, weights: Array | None) -> Array:
        """Compute W' diag(weights) W, a few rows at a time."""
        slope, out = self.basis[1], np.zeros((self.primitives.n_params,) * 2)
        step = _ROWS * (64 if sparse.issparse(slope) else 1)
        for first in range(0, slope.shape[0], step):
            rows = slope if slope.shape[0] <= step else slope[first : first + step]
            gram = rows.T @ (rows if weights is None else rows * weights[first : first + step, None])
            out += gram.toarray() if sparse.issparse(gram) else gram
        return out

    @cached_property
    def plain_gram(self) -> Array:
        """W'W."""
        return self.payoff_gram(None)

    def regress(self, batch: Array, weights: Array, chosen: Array) -> Array:
        """Fit columns of indices by some columns of W, by weighted least squares."""
        gram, moments = self.payoff_gram(weights)[np.ix_(chosen, chosen)], self.basis[1].T @ (weights[:, None] * batch)
        scale = np.sqrt(np.diag(gram))[:, None] + 1e-150
        return np.linalg.solve(gram / (scale * scale.T) + 1e-12 * np.eye(len(scale)), moments[chosen] / scale) / scale
