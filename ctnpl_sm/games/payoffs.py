"""How payoffs depend on θ: the flow u of each seat, and the lump sum ψ of each move."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse


@dataclass(frozen=True, eq=False)
class Payoffs:
    """Payoffs that are linear in their parameters.

    Attributes
    ----------
    n_linear : int
        The number of coefficients. They come first in θ.
    own_params : ndarray
        For each player, the coefficients that it depends on, padded with 0. Each of 15 firms may
        have a fixed cost of its own, and yet only a few terms to value.
    flow, lump : ndarray
        What multiplies each of the player's own coefficients, by seat and by move. Padding holds 0.
    """

    n_linear: int
    own_params: Array
    flow: Array
    lump: Array

    @cached_property
    def paid_on_moves(self) -> tuple[list[int], Array]:
        """The columns of `lump` that are not all zero, which are few, and their values."""
        columns = np.flatnonzero(self.lump.any(axis=0))
        return columns.tolist(), self.lump[:, columns]

    def combined(self, moves: Sparse, seats: Sparse | None = None) -> "Payoffs":
        """Give the payoffs of new moves and seats, each of which a row of a matrix makes out of old ones."""
        return dataclasses.replace(self, lump=moves @ self.lump, flow=self.flow if seats is None else seats @ self.flow)

    def flows(self, params: Array, player: Array) -> Array:
        """Compute u, given the player of each seat."""
        return np.einsum("st,st->s", self.flow, params[self.own_params].take(player, axis=0))

    def lumps(self, params: Array, player: Array) -> Array:
        """Compute ψ, given the player of each move."""
        columns, lump = self.paid_on_moves
        return np.einsum("mt,mt->m", lump, params[self.own_params[:, columns]].take(player, axis=0))
