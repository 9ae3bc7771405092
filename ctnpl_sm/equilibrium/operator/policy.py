"""The policy operator Ψ: value the believed play, then best respond to those values.

Ψ maps an index x (see `choices`) to an index y. With the rest of θ fixed, y = Wθ + e is linear in the
payoffs' coefficients, so one solve for W serves a whole maximisation. Its Jacobian in x is never
formed. A change in a move's probability changes each player's flow by that move's effect on the
player; for the mover the lump sum and the shock come too, which leaves y − x. That vanishes at a
fixed point, and with one player nothing else is left (the paper's Proposition 1).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._runtime import report, thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities, index_gap
from ctnpl_sm.equilibrium.operator.projection import ProjectedResolvent
from ctnpl_sm.equilibrium.operator.valuation import Valuation, WarmStart
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.states.timeline import Timeline
from ctnpl_sm.markov.linear.chain import ChainResolvent
from ctnpl_sm.markov.linear.krylov import Operator, bicgstab, solve_batch, spectral_radius
from ctnpl_sm.markov.linear.plans import WORTH_PLANNING
from ctnpl_sm.markov.linear.resolvent import BandedLU, Resolvent

_DENSE_MOVES = 200  # up to here, forming Ψ_x is quicker than iterating with it
_MANY_MOVES, _ROUGH = 20_000, 1e-7  # from which a few products with Ψ_x may be quicker than factoring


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
        self._is_expanded = expand or p.values_by_term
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
            return valuation.dynamics.combined(kept, self.term_weights)
        flow = valuation.payoffs.flows(self.params, self.primitives.seats.player)
        return valuation.value(flow[:, None], self.turn_payoff[:, None], "values")[:, 0]

    def value_table(self) -> pd.DataFrame:
        """Label the values by state and player, with 0 for a short-lived entrant."""
        seats = self.primitives.seats
        values = np.where(seats.lasts, self.valuation.dynamics.before_turns(self.values, self.turn_payoff), 0.0)
        return self.game.table.label(seats.by_state(values), pd.Index(self.game.players, name="player"))

    @cached_property
    def _rate_slopes(self) -> Array:
        """Ψ's derivative in the parameters after the coefficients."""
        p, valuation, dynamics = self.primitives, self.valuation, self.valuation.dynamics
        rhs = dynamics.rate_effects(self.values) + valuation.moves.turn_slopes * self.turn_payoff[:, None]
        if p.discount_param.max() >= 0:
            is_discount = p.discount_param[:, None] == np.arange(p.n_linear, p.n_params)
            rhs -= is_discount[p.seats.player] * (dynamics.at_seats(self.values) * dynamics.is_discounted)[:, None]
        if size := len(p.payoffs.shape_starts):
            flow, lump = p.payoffs.shape_slopes(self.params)
            if p.windfall_jump is not None:
                flow, lump = flow + p.windfall_flows(p.jump_rates(self.params)) @ lump[p.n_moves :], lump[: p.n_moves]
            turn = p.moves_by_seat @ (self.beliefs.probability[:, None] * lump)
            rhs[:, :size] = dynamics.flow_scale * flow + dynamics.spread(valuation.turn_rate * turn)
        if not p.is_plain:
            rhs += valuation.moves.flow_slopes(self.beliefs.expected_shock - self.beliefs.exertion)
        slopes = dynamics.own_effect @ valuation.solve(rhs, "rates") + valuation.moves.index_slopes(self.values)
        if size:
            slopes[:, :size] += valuation.moves.scaled(lump)
        return slopes

    def psi_theta(self, d_params: Array) -> Array:
        """Multiply by Ψ_θ. The result may be read-only."""
        d_params, slope = d_params[: len(self.params)], self.valuation.basis[1]
        d_rates = d_params[self.primitives.n_linear :]
        is_whole = (
            isinstance(slope, np.ndarray) and slope.size > _MANY_MOVES and d_params.shape == (slope.shape[1],) * 2
        )
        if is_whole and not len(d_rates) and np.array_equal(d_params, np.eye(len(d_params))):
            return np.broadcast_to(slope, slope.shape)
        out = slope @ d_params
        return out + self._rate_slopes @ d_rates if d_rates.any() else out

    def psi_theta_transposed(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_θ."""
        slope = self.valuation.basis[1]
        is_long = isinstance(slope, np.ndarray) and len(batch) > _MANY_MOVES and batch.shape[1] == 1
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
    def _flow_changes(self) -> Sparse:
        """The change in every player's flow from a change in each move's probability."""
        return self.valuation.dynamics.flow_changes(*self._feedback_terms)

    @property
    def _feedback_terms(self) -> tuple[Array, Array, Array]:
        moves, own = self.valuation.moves, self.index - self.beliefs.index
        return self.values, own if moves.scale is None else own * moves.scale, moves.pace

    @cached_property
    def _rival_effect(self) -> Sparse | None:
        return self.valuation.dynamics.rival_effect(self.values)

    def psi_x(self, batch: Array, tolerance: float = 1e-12, feedback: Callable[[Array], Array] | None = None) -> Array:
        """Multiply by Ψ_x. For one column, the dynamics' `feedback` spares a large game a matrix."""
        dynamics, change = self.valuation.dynamics, self.beliefs.slope(batch)
        flows = self._flow_changes @ change if feedback is None else feedback(change[:, 0])[:, None]
        out = dynamics.own_effect @ self.valuation.resolvent.solve(dynamics.spread(flows), tolerance=tolerance)
        return out if self._rival_effect is None else out + self._rival_effect @ change

    def psi_x_transposed(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_x."""
        dynamics = self.valuation.dynamics
        adjoint = self.valuation.resolvent.solve(dynamics.own_effect.T @ batch, transpose=True)
        out = self._flow_changes.T @ dynamics.spread(adjoint, transpose=True)
        return self.beliefs.slope(out if self._rival_effect is None else out + self._rival_effect.T @ batch)

    def equilibrate(self, batch: Array, tolerance: float = 1e-10, guess: Array | None = None) -> Array:
        """Multiply by the inverse of I − Ψ_x: add to an impulse all the responses that it sets off.

        A writeable batch may be overwritten. Only small games use the guess.
        """
        if len(batch) <= _DENSE_MOVES and self.valuation.resolvent.is_direct:
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(np.eye(len(batch)) - self.psi_x(np.eye(len(batch))), batch)
        if (blocks := self.valuation.blocks) is not None:
            maps = self.beliefs.slope_matrix(), self._flow_changes, self.valuation.dynamics.own_effect
            if (out := blocks.echoes(maps, self.primitives.move_starts, batch, tolerance)) is not None:
                return out
        elif (
            tolerance >= _ROUGH
            and len(batch) > _MANY_MOVES
            and self._has_cycles
            and (out := self._echoes(batch, tolerance)) is not None
        ):
            return out
        batch = batch if batch.flags.writeable else batch.copy()
        if (substitute := self._substitution(tolerance, batch.shape[1])) is not None:
            impulse = self._flow_changes @ self.beliefs.slope(batch)
            batch += self.valuation.dynamics.own_effect @ substitute(impulse)
            if not np.isfinite(batch).all():
                raise ConvergenceError("Two equilibria merge here, so the equilibrium has no derivative.")
            return batch
        if self.valuation.resolvent.is_direct or self._rival_effect is not None:
            return solve_batch(lambda x: x - self.psi_x(x), batch, tolerance, guess)
        # Each product with Ψ_x would be an iterative solve of its own. Solving for the values instead
        # folds the two iterations into one.
        assert isinstance(self.valuation.resolvent, Resolvent)
        relax, effect = self.valuation.resolvent.correction, self.valuation.dynamics.own_effect
        flows, n_columns = self.valuation.dynamics.feedback(*self._feedback_terms), batch.shape[1]

        def feedback(d_index: Array) -> Array:
            return flows(self.beliefs.slope(d_index[:, None])[:, 0])[:, None]

        def system(d_values: Array) -> Array:
            return relax(d_values, feedback(effect @ d_values[:, 0]))

        def solve_column(column: int) -> None:
            impulse = feedback(batch[:, column])
            d_values = solve_batch(
                system, -relax(np.zeros_like(impulse), impulse), max(tolerance, 1e-8), lean=partial(bicgstab, system)
            )
            batch[:, column] += effect @ d_values[:, 0]

        for first in range(0, n_columns, 4):
            report(f"equilibrium derivatives, {first} of {n_columns}")
            thread_map(solve_column, range(first, min(first + 4, n_columns)))
        return batch

    @property
    def _has_cycles(self) -> bool:
        """Whether the values are solved by a band that has to be eliminated, which for all players at once is dear."""
        resolvent = self.valuation.resolvent
        return isinstance(resolvent, Resolvent) and resolvent.method == "banded" and resolvent.plan.band.lower > 0

    def _echoes(self, batch: Array, tolerance: float) -> Array | None:
        """Add up the rounds of responses, a few columns at a time; None unless they die out quickly."""
        rounds, width = [], max(16 // self.primitives.n_players, 1)
        for first in range(0, batch.shape[1], width):
            echo = np.ascontiguousarray(batch[:, first : first + width])
            scale, size, total = np.linalg.norm(echo, axis=0) + 1e-300, 1.0, echo.copy()
            while size > tolerance:
                total += (echo := self.psi_x(echo))
                size, before = float((np.sqrt(np.einsum("mc,mc->c", echo, echo)) / scale).max()), size
                if not size < 0.3 * before:
                    return None
            rounds.append(total)
        return np.hstack(rounds)

    def _substitution(self, tolerance: float, n_columns: int) -> Callable[[Array], Array] | None:
        """Factor the values' own linear system, feedback included, if a band or a lack of cycles makes that cheap."""
        p, dynamics = self.primitives, self.valuation.dynamics
        resolvent = self.valuation.resolvent
        if isinstance(resolvent, ProjectedResolvent):
            return partial(resolvent.solve_around, self._loop[0], tolerance)
        # Where players respond strongly, iterating can take twenty times as long as even a wide band.
        is_wide = resolvent.method in ("sparse", "iterative")
        if resolvent.method == "dense" or self._rival_effect is not None:
            return None
        if is_wide and not (p.n_states <= WORTH_PLANNING and p.seat_band.pays_for(n_columns)):
            return None
        matrix = (
            dynamics.seat_generator() + self._flow_changes @ (self.beliefs.slope_matrix() @ dynamics.own_effect)
        ).tocsr()
        shift = dynamics.shifts(self.valuation.discount)
        if isinstance(resolvent, ChainResolvent):
            return ChainResolvent(matrix, shift, resolvent.chain).solve
        if (is_wide or p.graph.plan.method == "banded") and p.seat_band.is_affordable:
            return BandedLU(matrix, shift, p.seat_band).solve
        if p.graph.plan.method != "ordered":
            return None
        # Upstream first, the matrix is triangular but for small squares, within which any pivot stays.
        order = np.argsort(-np.argsort(p.graph.plan.downstream_first)[p.seats.state], kind="stable")
        factors = linalg.splu(
            sparse.csc_matrix((sparse.diags_array(shift) - matrix).tocsr()[order][:, order]), "NATURAL"
        )
        return lambda rhs: factors.solve(rhs[order])[np.argsort(order)]

    def _cyclic_part(self) -> Callable[[Array], Array] | None:
        """Give Ψ_x without its links from one communicating class to another; None if it has none.

        Such links make it triangular. They leave its eigenvalues as they are, but hide them from iterative methods.
        """
        p, dynamics = self.primitives, self.valuation.dynamics
        if (label := p.graph.transient_labels) is None or self._rival_effect is not None:
            return None

        def within(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
            out = matrix.tocsr().copy()
            out.data *= np.repeat(rows, np.diff(out.indptr)) == columns[out.indices]
            out.eliminate_zeros()
            return out

        by_seat, copies = label[p.seats.state], p.n_seats // dynamics.generator.shape[0]
        generator = within(dynamics.generator, by_seat[::copies], by_seat[::copies])
        effect, shift = (
            within(dynamics.own_effect, label[p.move_origin], by_seat),
            self.valuation.discount[p.seats.player],
        )
        if generator.nnz == np.count_nonzero(generator.diagonal()):
            diagonal = (shift - np.repeat(generator.diagonal(), copies))[:, None]
            return lambda batch: effect @ (self._flow_changes @ self.beliefs.slope(batch) / diagonal)
        whole = sparse.kron(generator, sparse.eye_array(copies)) - sparse.diags_array(shift)
        solve = Resolvent(sparse.csr_array(whole), 0.0).solve
        return lambda batch: effect @ solve(self._flow_changes @ self.beliefs.slope(batch))

    @property
    def _loop(self) -> tuple[Operator, int]:
        """An operator with the eigenvalues of Ψ_x, in a form that shows them well; and its size."""
        resolvent, effect = self.valuation.resolvent, self.valuation.dynamics.own_effect
        if isinstance(resolvent, ProjectedResolvent):
            return resolvent.loop(self._flow_changes, self.beliefs.slope_matrix(), effect), int(
                resolvent.seats.basis.starts[-1]
            )
        return self._cyclic_part() or self.psi_x, self.primitives.n_moves

    def _at_the_end(self, timeline: Timeline, measure: Callable[["BestResponse"], float]) -> float:
        """Measure Ψ in the stationary games in which a calendar ends. Given their play, the way there is unique."""
        index = self.beliefs.index[self.primitives.moves_of(timeline.stationary)]
        return (
            measure(BestResponse.at(self.game.stationary_part, self.params, index, expand=False)) if len(index) else 0.0
        )

    def interaction(self) -> float:
        """Estimate r(Ψ_x) by a few steps of the power method: how strongly players respond to each other."""
        p = self.primitives
        if p.n_players == 1:
            return 0.0
        if self.game.table.timeline is not None:
            return self._at_the_end(self.game.table.timeline, BestResponse.interaction)
        is_direct, size = self.valuation.resolvent.is_direct, p.n_moves
        steps, operator = 5 if is_direct else 3, None
        if p.projected is not None:  # steps are cheap there, and the first may grow much though no eigenvalue is large
            (operator, size), steps = self._loop, 16
        if (operator := operator or self._cyclic_part()) is None:
            feedback = None if is_direct else self.valuation.dynamics.feedback(*self._feedback_terms)
            operator = partial(self.psi_x, tolerance=1e-3, feedback=feedback)
        probe, gains = np.resize(np.cos(np.arange(min(size, 10_007), dtype=float) ** 2), size)[:, None], []
        for _ in range(steps):
            probe = operator(probe / (np.linalg.norm(probe) + 1e-300))
            gains.append(np.linalg.norm(probe))
        return float(np.prod(np.power(last := gains[-max(2, steps // 2) :], 1 / len(last))))

    def spectral_radius(self) -> float:
        """Compute r(Ψ_x), which at a fixed point is r(Ψ_σ)."""
        if self.game.table.timeline is not None:
            return self._at_the_end(self.game.table.timeline, BestResponse.spectral_radius)
        return spectral_radius(*self._loop)
