"""Policy valuation Υ: the players' values when everyone follows some beliefs.

The values solve the linear system that `dynamics` states, so each term of the payoffs can be valued by itself. There is
a term for each coefficient, and a last term, called the *rest*, for the known payoffs and the shocks. The index of the
best responses at parameters θ is then Wθ + e, where the coefficients' terms give the matrix W, and the rest gives e.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._runtime import take_step
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.games import BaseGame
from ctnpl_sm.markov import BlockSolver, Terms, solve_normal_equations

# The rows of a dense W that enter a Gram matrix at a time. So few stay in the cache.
_DENSE_GRAM_ROWS = 4096
# The rows of a sparse W that enter at a time. Each holds only a few entries.
_SPARSE_GRAM_ROWS = 64 * _DENSE_GRAM_ROWS


class WarmStart(dict[str, Array]):
    """What one valuation hands on to the next: starting values for a large game's solves, and the tolerances.

    Each key is the purpose of a solve, and its value is the last solution that had this purpose. The key "spare" holds
    the memory of a W that is not needed any more (see `Valuation.release`).

    Attributes
    ----------
    tolerance : float
        The tolerance of a solve.
    series : float
        The error that a search can bear in a transition's probability.
    """

    tolerance = 1e-12
    series = 0.0

    @contextmanager
    def loosened(self) -> Iterator[None]:
        """Let a search change the tolerances, and restore them afterwards."""
        try:
            yield
        finally:
            self.tolerance = WarmStart.tolerance
            self.series = WarmStart.series
            self.pop("spare", None)


class Valuation:
    """The linear system for the players' values, at given beliefs and rates.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    params : ndarray
        The coefficients among them do not matter.
    beliefs : ChoiceProbabilities
    warm : WarmStart, optional

    Attributes
    ----------
    rates : ndarray
        The game's parameters after the coefficients.
    turn_rate : ndarray, shape (n_seats, 1)
        The rate of one firm's turns.
    """

    def __init__(
        self, game: BaseGame, params: Array, beliefs: ChoiceProbabilities, warm: WarmStart | None = None
    ) -> None:
        take_step()  # Every search is made of valuations, so they measure its work.
        p = game.primitives
        self.primitives = p
        self.game = game
        self.beliefs = beliefs
        self.warm = WarmStart() if warm is None else warm
        self.rates = params[p.n_linear : p.n_params]
        self._params = params[: p.n_params].copy()
        self._index: Array | None = None  # Wθ + e at `_params`, if it was computed together with W
        timing = timing_of(game)
        self.dynamics = timing.dynamics(params, beliefs)
        self.moves = self.dynamics.moves
        self.turn_rate = self.moves.turn_rate[:, None]
        self.discount = p.discount_rates(params)
        self.payoffs = p.payoffs_at(params)
        if beliefs.flow_cost is not None:  # At given beliefs, what the moves cost is a known flow.
            known_flow = -(p.moves_by_seat @ (self.moves.pace * beliefs.flow_cost * self.moves.scale))
            if self.payoffs.known_flow is not None:
                known_flow += self.payoffs.known_flow
            self.payoffs = dataclasses.replace(self.payoffs, known_flow=known_flow)
        self.system = timing.value_system(self.dynamics, self.discount)

    def for_params(self, params: Array) -> "Valuation":
        """Return this valuation if `params` has the same rates, and otherwise a new one at the same beliefs."""
        if np.array_equal(params[self.primitives.n_linear : self.primitives.n_params], self.rates):
            return self
        return Valuation(self.game, params, self.beliefs, self.warm)

    def solve(self, rhs: Array, purpose: str) -> Array:
        """Return the values of each column of `rhs`, starting from the last solution that had the same purpose.

        Where the parameters make no game, or leave a curve undefined, the values are NaN. A search backs away from NaN.
        """
        if self.moves.fault or (self.primitives.payoffs.curves and np.isnan(rhs).any()):
            return np.full((self.dynamics.own_effect.shape[1], rhs.shape[1]), np.nan)
        solution = self.system.solve(rhs, guess=self.warm.get(purpose), tolerance=self.warm.tolerance)
        if not self.system.is_direct:
            self.warm[purpose] = solution
        return solution

    def value(self, flow: Array, turn: Array, purpose: str) -> Array:
        """Return the values of some columns of flow payoffs together with payoffs from a turn. Both are by seat."""
        return self.solve(self.dynamics.flow_scale * flow + self.dynamics.spread(self.turn_rate * turn), purpose)

    def effect_of_payoffs(self, d_flow: Array, d_lump: Array) -> Array:
        """Return the changes in the best responses' index from columns of changes in the flows and the lump sums."""
        d_turn = self.primitives.sum_by_seat(self.beliefs.probability[:, None] * d_lump)
        d_values = self.value(d_flow, d_turn, "changes")
        self.warm.pop("changes", None)  # The next changes are others, so this is no start for them.
        return self.moves.scaled(d_lump) + self.dynamics.own_effect @ d_values

    def _turn_terms(self) -> Array:
        """Return what the turns add to the right-hand sides, by seat.

        There is a column for each term that is paid on moves, and a last one for the rest. The last column also holds
        the known flow payoffs.
        """
        p = self.primitives
        payoffs = self.payoffs
        probability = self.beliefs.probability
        _, lumps = payoffs.paid_on_moves
        by_term = np.empty((p.n_seats, lumps.shape[1] + 1))
        by_term[:, -1] = self.beliefs.shock_payoff(self.moves.scale)
        for term, lump in enumerate(lumps.T):
            by_term[:, term] = p.sum_by_seat(probability * lump)
        if payoffs.known_lump is not None:
            by_term[:, -1] += p.sum_by_seat(probability * payoffs.known_lump)
        for column in by_term.T:
            column *= self.turn_rate[:, 0]
        by_term = self.dynamics.spread(by_term)
        if payoffs.known_flow is not None:
            by_term[:, -1:] += payoffs.known_flow[:, None] * self.dynamics.flow_scale
        return by_term

    @cached_property
    def basis(self) -> tuple[Array | None, Sparse, Array]:
        """The values of the payoffs' terms, the matrix W and the vector e, in that order.

        The first is what `ValueSystem.kept` keeps of the terms' values. It is None if they are not kept.
        """
        paid_terms, _ = self.payoffs.paid_on_moves
        rest_term = self.payoffs.flow.shape[1]
        turn_columns = [*paid_terms, rest_term]
        blocks = self.system.blocks
        if blocks is not None and not self.moves.fault:
            return self._basis_by_block(blocks, turn_columns)
        return self._basis_at_once(turn_columns)

    def _basis_by_block(self, blocks: BlockSolver, turn_columns: list[int]) -> tuple[None, Sparse, Array]:
        """Compute `basis` without storing any values. `turn_columns` numbers the terms of `_turn_terms`."""
        p = self.primitives
        payoffs = self.payoffs
        places = p.slope_layout.places
        n_stored = places.shape[1]
        # A sparse W stores each player's own terms alone, and a dense one has a column for every parameter.
        weights = self._params[payoffs.own_params] if n_stored < p.n_params else self._params[None]
        terms = Terms(
            flow=payoffs.flow,
            more=self._turn_terms(),
            direct=self.moves.scaled(payoffs.paid_with_rest),
            columns=np.array(turn_columns),
            owner=p.move_player,
            place=places,
            weights=weights,
        )
        slopes = self.warm.pop("spare") if "spare" in self.warm else np.empty((p.n_moves, n_stored))
        rest, self._index = blocks.value_terms(terms, self.dynamics.own_effect, p.move_starts, slopes)
        return None, p.slope_layout.from_stored(slopes), rest

    def _basis_at_once(self, turn_columns: list[int]) -> tuple[Array | None, Sparse, Array]:
        """Compute `basis` by one solve of the whole game. `turn_columns` numbers the terms of `_turn_terms`."""
        p = self.primitives
        payoffs = self.payoffs
        rhs = np.zeros((p.n_seats, payoffs.flow.shape[1] + 1))
        np.multiply(payoffs.flow, self.dynamics.flow_scale, out=rhs[:, :-1])
        for column, from_turns in zip(turn_columns, self._turn_terms().T, strict=True):
            rhs[:, column] += from_turns
        del from_turns  # A large game's arrays are worth freeing as soon as they are used.
        values = self.solve(rhs, "basis")
        del rhs
        effect = self.dynamics.own_effect @ values
        kept = self.system.kept(values)
        del values

        # A move's own lump sum also enters its index directly.
        paid_terms, lumps = payoffs.paid_on_moves
        for column, direct in zip(paid_terms, self.moves.scaled(lumps).T, strict=True):
            effect[:, column] += direct
        rest = effect[:, -1] + (0.0 if payoffs.known_lump is None else self.moves.scaled(payoffs.known_lump))
        return kept, p.slope_layout.from_terms(effect), rest

    def index_at(self, params: Array) -> Array:
        """Return the best responses' index, Wθ + e.

        A solve block by block yields that index together with W, for the θ at which the valuation was made. The first
        call uses it if θ is the same, which spares a pass over W.
        """
        _, slope, rest = self.basis
        index = self._index
        self._index = None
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
        """Return W' diag(weights) W, or W'W if `weights` is None. The sum is taken a few rows at a time."""
        _, slope, _ = self.basis
        n_params = self.primitives.n_params
        n_rows = slope.shape[0]
        step = _SPARSE_GRAM_ROWS if sparse.issparse(slope) else _DENSE_GRAM_ROWS
        total = np.zeros((n_params, n_params))
        for first in range(0, n_rows, step):
            chunk = slice(first, first + step)
            rows = slope if n_rows <= step else slope[chunk]
            gram = rows.T @ (rows if weights is None else rows * weights[chunk, None])
            total += gram.toarray() if sparse.issparse(gram) else gram
        return total

    @cached_property
    def plain_gram(self) -> Array:
        """The unweighted Gram matrix, W'W."""
        return self.payoff_gram(None)

    def regress(self, batch: Array, weights: Array, chosen: Array) -> Array:
        """Return the coefficients of a weighted least-squares regression of some indices on some columns of W.

        Parameters
        ----------
        batch : ndarray, shape (n_moves, n_columns)
            The indices to fit.
        weights : ndarray, shape (n_moves,)
        chosen : ndarray
            The columns of W that are the regressors.
        """
        _, slope, _ = self.basis
        gram = self.payoff_gram(weights)[np.ix_(chosen, chosen)]
        moments = slope.T @ (weights[:, None] * batch)
        return solve_normal_equations(gram, moments[chosen])
