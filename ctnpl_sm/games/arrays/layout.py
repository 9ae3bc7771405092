"""The storage of W, the derivative of the choice index in θ.

A move's index depends only on the mover's own coefficients, so values are computed for each player's own terms. This
module spreads such columns over all of θ. W is sparse if players have few of the parameters each, and otherwise dense.
"""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov import rows_matrix

_SMALL = 50_000  # entries of W, up to which it is always dense
_HUGE = 15_000_000  # entries of W, above which it is sparse however little that saves


class SlopeLayout:
    """Where each player's own terms stand in W.

    Parameters
    ----------
    own_params : ndarray
        By player, the coefficients that it depends on, as in `Payoffs`.
    move_player : ndarray
    n_linear, n_params : int
        The number of coefficients, and the length of θ.
    """

    def __init__(self, own_params: Array, move_player: Array, n_linear: int, n_params: int) -> None:
        self._own_params = own_params
        self._move_player = move_player
        self._n_linear = n_linear
        self._n_params = n_params

    @cached_property
    def places(self) -> Array:
        """By player, the term in each stored column of W. A number past the last term stands for none.

        If W is sparse, the stored columns are simply the player's own terms.
        """
        n_players, n_terms = self._own_params.shape
        n_entries = len(self._move_player) * self._n_params
        saves_enough = n_entries > _HUGE or 3 * n_terms < 2 * self._n_params
        if n_entries > _SMALL and n_terms < self._n_params and saves_enough:
            return np.tile(np.arange(n_terms), (n_players, 1))
        is_padding = np.diff(self._own_params, axis=1, prepend=-1) <= 0
        player, term = np.nonzero(~is_padding & (self._n_linear > 0))
        places = np.full((n_players, self._n_params), n_terms)
        places[player, self._own_params[player, term]] = term
        return places

    @cached_property
    def _sparse_columns(self) -> Array:
        return self._own_params.astype(np.int32)[self._move_player]

    @cached_property
    def _dense_positions(self) -> Array:
        row_length = self._own_params.shape[1] + 1
        return np.arange(len(self._move_player))[:, None] * row_length + self.places[self._move_player]

    def from_terms(self, by_term: Array) -> Sparse | Array:
        """Return W, from a column for each of the mover's own terms. A spare last column is overwritten."""
        n_stored = self.places.shape[1]
        n_terms = by_term.shape[1] - 1
        if n_stored == n_terms == self._n_params and (self.places == np.arange(n_terms)).all():
            return by_term[:, :-1]
        if n_stored < self._n_params:
            return self.from_stored(by_term[:, :-1])
        by_term[:, -1] = 0.0
        if np.ptp(self.places, axis=0).any():
            return by_term.take(self._dense_positions)
        return by_term.take(self.places[0], axis=1)

    def from_stored(self, columns: Array) -> Sparse | Array:
        """Return W, from the columns that `places` describes."""
        if columns.shape[1] == self._n_params:
            return columns
        return rows_matrix(columns, self._sparse_columns, self._n_params)
