"""How the payoffs depend on the parameters θ.

Each seat has a flow payoff u, and each move has a lump sum ψ. The vector θ holds the coefficients β, then the *shape*
parameters α, which appear inside the nonlinear terms called *curves*, and then the rates. In any one seat or move, the
payoff is

    z'β + z₀ + Σ_c b_c f_c(α),

where z holds the linear terms, z₀ is the sum of the known terms, f_c is the value of curve c, and b_c is that curve's
coefficient, which is one of β or a known number. At a given α, the payoffs are therefore linear in β.
"""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.nonlinear import Curve
from ctnpl_sm.markov import rows_matrix

# In the size by which a curve's slopes are divided, the weight of the norm of those slopes beside the norm of its
# values. It keeps the relative slopes bounded where the curve's values are near 0.
_SLOPE_WEIGHT_IN_SIZE = 0.1

# This is added to a divisor, so that 0 / 0 gives 0.
_TINY = 1e-300


def empty_lumps(n_moves: int, n_terms: int) -> Array:
    """Return a matrix of zeros for the lump sums' terms.

    It is stored column by column. Most terms pay no lump sum, and columns that are never written take no memory.
    """
    return np.zeros((n_moves, n_terms), order="F")


def _as_slice(rows: Array | slice) -> Array | slice:
    """Return two or more consecutive row numbers as a slice, which indexes without a copy. Others stay as they are."""
    if isinstance(rows, slice) or len(rows) < 2:
        return rows
    are_consecutive = rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all()
    return slice(rows[0], rows[-1] + 1) if are_consecutive else rows


def _known_or_zeros(known: Array | None, size: int) -> Array:
    """Return the known part of some payoffs, or `size` zeros if there is none."""
    return np.zeros(size) if known is None else known


@dataclass(frozen=True, eq=False)
class Payoffs:
    """The terms of a game's payoffs.

    The matrices have a column for each of a player's *own* coefficients, and not for every coefficient. Each of 15
    firms may have a fixed cost of its own, and yet each has only a few terms to value.

    Attributes
    ----------
    n_linear : int
        The number of coefficients.
    own_params : ndarray, shape (players, columns)
        The position in θ of the coefficient that each player has in each column. A player that needs fewer columns is
        padded with 0. If there are curves, every player has all the coefficients.
    flow : ndarray, shape (seats, columns)
        What multiplies each of the player's own coefficients in the flow payoff. A column of padding holds 0.
    lump : ndarray, shape (moves, columns)
        What multiplies each of the player's own coefficients in the lump sum. A column of padding holds 0.
    known_flow, known_lump : ndarray or None
        The sum of the terms that have no coefficient to estimate, by seat and by move. None stands for zeros.
    curves : tuple of Curve
        The nonlinear terms.
    shape_starts : ndarray
        The starting value of each shape parameter.
    """

    n_linear: int
    own_params: Array
    flow: Array
    lump: Array
    known_flow: Array | None = None
    known_lump: Array | None = None
    curves: tuple[Curve, ...] = ()
    shape_starts: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def paid_on_moves(self) -> tuple[list[int], Array]:
        """The numbers of the few columns of `lump` that are not all zero, and a matrix of those columns."""
        is_constant = self.lump.strides[0] == 0  # as `take` leaves it, if no move pays anything
        columns = np.flatnonzero((self.lump[:1] if is_constant else self.lump).any(axis=0))
        if len(columns) == 1:  # a single column can be a view, and need not be copied
            return columns.tolist(), self.lump[:, columns[0], None]
        return columns.tolist(), self.lump[:, columns]

    @cached_property
    def paid_with_rest(self) -> Array:
        """The matrix of `paid_on_moves`, with the known lump sums as one more column at the end."""
        _, paid = self.paid_on_moves
        return np.column_stack([paid, _known_or_zeros(self.known_lump, len(self.lump))])

    @property
    def shape(self) -> slice:
        """The positions of the shape parameters in θ."""
        return slice(self.n_linear, self.n_linear + len(self.shape_starts))

    def at(self, params: Array) -> "Payoffs":
        """Return the linear payoffs that hold at the shape parameters in `params`.

        Each curve's values are added to its coefficient's column. They are NaN where the curve is undefined.
        """
        if not self.curves:
            return self
        # The known terms go in a last column, which is the one that a curve with the coefficient -1 then adds to.
        flow = np.column_stack([self.flow, _known_or_zeros(self.known_flow, len(self.flow))])
        lump = np.column_stack([self.lump, _known_or_zeros(self.known_lump, len(self.lump))])
        for curve in self.curves:
            values = curve.at(params[self.shape])[0]
            flow[:, curve.coefficient] += curve.seats @ values
            lump[:, curve.coefficient] += curve.moves @ values
        return Payoffs(
            n_linear=self.n_linear,
            own_params=self.own_params,
            flow=flow[:, :-1],
            lump=lump[:, :-1],
            known_flow=flow[:, -1],
            known_lump=lump[:, -1],
        )

    def folded(self, flows: Sparse) -> "Payoffs":
        """Return linear payoffs in which the last lump sums, those that nature's jumps pay, have become flows.

        `flows` has a row for each seat and a column for each of those lump sums. It holds the rate at which the seat
        receives the lump sum. The payoffs must have no curves.
        """
        n_moves = len(self.lump) - flows.shape[1]
        known_lump = _known_or_zeros(self.known_lump, len(self.lump))
        old_known_flow = 0.0 if self.known_flow is None else self.known_flow
        known_flow = flows @ known_lump[n_moves:] + old_known_flow
        return Payoffs(
            n_linear=self.n_linear,
            own_params=self.own_params,
            flow=self.flow + flows @ self.lump[n_moves:],
            lump=self.lump[:n_moves],
            known_flow=known_flow,
            known_lump=known_lump[:n_moves],
        )

    def shape_slopes(self, params: Array) -> tuple[Array, Array]:
        """Return the derivatives of u, by seat, and then of ψ, by move, with a column for each shape parameter."""
        flow = np.zeros((len(self.flow), len(self.shape_starts)))
        lump = np.zeros((len(self.lump), len(self.shape_starts)))
        for curve in self.curves:
            coefficient = np.append(params, 1.0)[curve.coefficient]  # a known one is in the curve's matrices already
            slopes = curve.at(params[self.shape])[1] * coefficient
            flow += curve.seats @ slopes
            lump += curve.moves @ slopes
        return flow, lump

    def relative_slopes(self, params: Array) -> Array:
        """Return the curves' derivatives in the shape parameters, each relative to the size of its curve.

        The result R stacks the rows of all the curves, and has a column for each shape parameter. For a small change d
        in those parameters, the squared norm of R d is about the sum of the curves' squared relative changes.
        """
        by_curve = [np.empty((0, len(self.shape_starts)))]
        for curve in self.curves:
            values, slopes = curve.at(params[self.shape])
            size = np.linalg.norm(values) + _SLOPE_WEIGHT_IN_SIZE * np.linalg.norm(slopes) + _TINY
            by_curve.append(slopes / size)
        return np.vstack(by_curve)

    def take(self, moves: Array | slice, seats: Array | slice) -> "Payoffs":
        """Return the payoffs of some moves and some seats. Consecutive moves, or seats, are not copied."""
        moves = _as_slice(moves)
        seats = _as_slice(seats)
        if isinstance(moves, slice):
            lump = self.lump[moves]
        elif not self.paid_on_moves[0]:
            lump = np.broadcast_to(0.0, (len(moves), self.lump.shape[1]))
        else:
            # Only the columns that are not all zero are written, so that the others still take no memory.
            lump = empty_lumps(len(moves), self.lump.shape[1])
            columns, paid = self.paid_on_moves
            lump[:, columns] = paid[moves]
        curves = tuple(curve._replace(seats=curve.seats[seats], moves=curve.moves[moves]) for curve in self.curves)
        return dataclasses.replace(
            self,
            flow=self.flow[seats] if isinstance(seats, slice) else self.flow.take(seats, axis=0),
            lump=lump,
            known_flow=None if self.known_flow is None else self.known_flow[seats],
            known_lump=None if self.known_lump is None else self.known_lump[moves],
            curves=curves,
        )

    def combined(self, moves: Sparse, seats: Sparse | None = None) -> "Payoffs":
        """Return the payoffs of new moves and seats, each of which is a linear combination of the old ones.

        Parameters
        ----------
        moves : sparse array, shape (new moves, old moves)
            The weight of each old lump sum in each new one.
        seats : sparse array, shape (new seats, old seats), optional
            The weight of each old flow payoff in each new one. By default the flow payoffs stay as they are.
        """

        def combine(weights: Sparse | None, old: Array | Sparse | None) -> Array | Sparse:
            return old if weights is None or old is None else weights @ old

        curves = tuple(
            curve._replace(seats=combine(seats, curve.seats), moves=combine(moves, curve.moves))
            for curve in self.curves
        )
        return dataclasses.replace(
            self,
            flow=combine(seats, self.flow),
            lump=combine(moves, self.lump),
            known_flow=combine(seats, self.known_flow),
            known_lump=combine(moves, self.known_lump),
            curves=curves,
        )

    def with_common_columns(self, seat_player: Array, lump_player: Array) -> "Payoffs":
        """Return the same payoffs with every coefficient among each player's own, given the player of each row."""
        common = np.tile(np.arange(max(self.n_linear, 1)), (len(self.own_params), 1))
        if np.array_equal(common, self.own_params):
            return self

        def spread(terms: Array, player: Array) -> Array:
            # Entries that fall on one place are added, so a column of padding, which holds 0, does no harm.
            return rows_matrix(terms, self.own_params[player], common.shape[1]).toarray()

        flow = spread(self.flow, seat_player)
        lump = np.asfortranarray(spread(self.lump, lump_player))
        return dataclasses.replace(self, own_params=common, flow=flow, lump=lump)

    def flows(self, params: Array, player: Array) -> Array:
        """Return the flow payoff u of each seat, given θ and the player of each seat."""
        linear = self.at(params)
        by_player = params[self.own_params]
        if (by_player == by_player[0]).all():
            estimated = linear.flow @ by_player[0]
        else:
            estimated = np.einsum("st,st->s", linear.flow, by_player.take(player, axis=0))
        return estimated if linear.known_flow is None else estimated + linear.known_flow

    def lumps(self, params: Array, player: Array) -> Array:
        """Return the lump sum ψ of each move, given θ and the player of each move."""
        linear = self.at(params)
        columns, paid = linear.paid_on_moves
        by_player = params[self.own_params[:, columns]]
        if (by_player == by_player[0]).all():
            estimated = paid @ by_player[0] if columns else np.zeros(len(paid))
        else:
            estimated = np.einsum("mt,mt->m", paid, by_player.take(player, axis=0))
        return estimated if linear.known_lump is None else estimated + linear.known_lump
