"""How payoffs depend on θ: the flow u of each seat, and the lump sum ψ of each move.

θ holds the coefficients, then the *shape* parameters inside nonlinear terms, then the rates. At given shape
parameters, payoffs are linear in the coefficients.
"""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.nonlinear import Curve


def empty_lumps(n_moves: int, n_terms: int) -> Array:
    """Give zeros by column, since most terms pay no lump sum, and zeros that are never written take no memory."""
    return np.zeros((n_moves, n_terms), order="F")


def _as_slice(rows: Array | slice) -> Array | slice:
    if isinstance(rows, slice) or len(rows) < 2 or rows[-1] - rows[0] != len(rows) - 1 or (np.diff(rows) != 1).any():
        return rows
    return slice(rows[0], rows[-1] + 1)


@dataclass(frozen=True, eq=False)
class Payoffs:
    """The terms of the payoffs.

    Attributes
    ----------
    n_linear : int
        The number of coefficients.
    own_params : ndarray
        For each player, the coefficients that it depends on, padded with 0. Each of 15 firms may
        have a fixed cost of its own, and yet only a few terms to value. With curves, each player has them all.
    flow, lump : ndarray
        What multiplies each of the player's own coefficients, by seat and by move. Padding holds 0.
    known_flow, known_lump : ndarray or None
        What has no coefficient to estimate.
    curves : tuple of Curve
    shape_starts : ndarray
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
        """The columns of `lump` that are not all zero, which are few, and their values."""
        columns = np.flatnonzero(self.lump.any(axis=0))
        return columns.tolist(), self.lump[:, columns[0], None] if len(columns) == 1 else self.lump[:, columns]

    @cached_property
    def paid_with_rest(self) -> Array:
        """Those columns, and last the known lump sums."""
        return np.column_stack(
            [self.paid_on_moves[1], np.zeros(len(self.lump)) if self.known_lump is None else self.known_lump]
        )

    @property
    def shape(self) -> slice:
        """The shape parameters' place in θ."""
        return slice(self.n_linear, self.n_linear + len(self.shape_starts))

    def at(self, params: Array) -> "Payoffs":
        """Give the linear payoffs at some shape parameters; they hold NaN where a term is undefined."""
        if not self.curves:
            return self
        flow, lump = (
            np.column_stack([design, np.zeros(len(design)) if known is None else known])
            for design, known in ((self.flow, self.known_flow), (self.lump, self.known_lump))
        )
        for curve in self.curves:
            values = curve.at(params[self.shape])[0]
            flow[:, curve.coefficient] += curve.seats @ values
            lump[:, curve.coefficient] += curve.moves @ values
        return Payoffs(self.n_linear, self.own_params, flow[:, :-1], lump[:, :-1], flow[:, -1], lump[:, -1])

    def folded(self, flows: Sparse) -> "Payoffs":
        """Turn the last lump sums of linear payoffs into flows, by a matrix from those to the seats."""
        cut, known = (
            len(self.lump) - flows.shape[1],
            np.zeros(len(self.lump)) if self.known_lump is None else self.known_lump,
        )
        known_flow = flows @ known[cut:] + (0.0 if self.known_flow is None else self.known_flow)
        return Payoffs(
            self.n_linear,
            self.own_params,
            self.flow + flows @ self.lump[cut:],
            self.lump[:cut],
            known_flow,
            known[:cut],
        )

    def shape_slopes(self, params: Array) -> tuple[Array, Array]:
        """Differentiate u, and ψ, in the shape parameters."""
        flow, lump = (np.zeros((len(design), len(self.shape_starts))) for design in (self.flow, self.lump))
        for curve in self.curves:
            slopes = curve.at(params[self.shape])[1] * np.append(params, 1.0)[curve.coefficient]
            flow += curve.seats @ slopes
            lump += curve.moves @ slopes
        return flow, lump

    def relative_slopes(self, params: Array) -> Array:
        """Give rows whose squares sum to the mean square relative change in the nonlinear terms."""
        rows = [np.empty((0, len(self.shape_starts)))]
        for values, slopes in (curve.at(params[self.shape]) for curve in self.curves):
            rows.append(slopes / (np.linalg.norm(values) + 0.1 * np.linalg.norm(slopes) + 1e-300))
        return np.vstack(rows)

    def take(self, moves: Array | slice, seats: Array | slice) -> "Payoffs":
        """Give the payoffs of some moves and seats. An unbroken run of them is not copied."""
        moves, seats = _as_slice(moves), _as_slice(seats)
        if isinstance(moves, slice):
            lump = self.lump[moves]
        else:
            lump, (columns, paid) = empty_lumps(len(moves), self.lump.shape[1]), self.paid_on_moves
            lump[:, columns] = paid[moves]
        return dataclasses.replace(
            self,
            flow=self.flow[seats],
            lump=lump,
            known_flow=None if self.known_flow is None else self.known_flow[seats],
            known_lump=None if self.known_lump is None else self.known_lump[moves],
            curves=tuple(c._replace(seats=c.seats[seats], moves=c.moves[moves]) for c in self.curves),
        )

    def combined(self, moves: Sparse, seats: Sparse | None = None) -> "Payoffs":
        """Give the payoffs of new moves and seats, each of which a row of a matrix makes out of old ones."""

        def mix(matrix: Sparse | None, old: Array | Sparse | None) -> Array | Sparse:
            return old if matrix is None or old is None else matrix @ old

        return dataclasses.replace(
            self,
            flow=mix(seats, self.flow),
            lump=mix(moves, self.lump),
            known_flow=mix(seats, self.known_flow),
            known_lump=mix(moves, self.known_lump),
            curves=tuple(c._replace(seats=mix(seats, c.seats), moves=mix(moves, c.moves)) for c in self.curves),
        )

    def flows(self, params: Array, player: Array) -> Array:
        """Compute u, given the player of each seat."""
        linear = self.at(params)
        out = np.einsum("st,st->s", linear.flow, params[self.own_params].take(player, axis=0))
        return out if linear.known_flow is None else out + linear.known_flow

    def lumps(self, params: Array, player: Array) -> Array:
        """Compute ψ, given the player of each move."""
        linear = self.at(params)
        columns, lump = linear.paid_on_moves
        out = np.einsum("mt,mt->m", lump, params[self.own_params[:, columns]].take(player, axis=0))
        return out if linear.known_lump is None else out + linear.known_lump
