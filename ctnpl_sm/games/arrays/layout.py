"""The storage of W, the derivative of the choice index in θ.

A move's index depends only on the mover's own coefficients, so values are computed for each player's own terms. This
module spreads such columns over all of θ. W is sparse if players have few of the parameters each, and otherwise dense.
"""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov import rows_matrix

# W is always dense if it has at most this many entries, since sparse storage would then save too little.
_MOST_ENTRIES_ALWAYS_DENSE = 50_000

# With more entries than this, W is sparse however small a share of its memory that saves.
_MOST_ENTRIES_DENSE_BY_CHOICE = 15_000_000


class SlopeLayout:
    """Where each player's own terms stand in W.

    Parameters
    ----------
    own_params : ndarray
        By player, the coefficients that it depends on, as in `Payoffs`.
    move_player : ndarray
        The player who makes each move. W has a row for each move.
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
        if self._is_sparse:
            return np.tile(np.arange(n_terms), (n_players, 1))
        is_padding = np.diff(self._own_params, axis=1, prepend=-1) <= 0
        player, term = np.nonzero(~is_padding & (self._n_linear > 0))
        places = np.full((n_players, self._n_params), n_terms)
        places[player, self._own_params[player, term]] = term
        return places

    @property
    def _is_sparse(self) -> bool:
        """Whether W is stored as a sparse matrix."""
        n_terms = self._own_params.shape[1]
        n_entries = len(self._move_player) * self._n_params
        if n_entries <= _MOST_ENTRIES_ALWAYS_DENSE or n_terms >= self._n_params:
            return False
        # A sparse entry takes 12 bytes with its column's number, and a dense one takes 8.
        return n_entries > _MOST_ENTRIES_DENSE_BY_CHOICE or 3 * n_terms < 2 * self._n_params

    @cached_property
    def _sparse_columns(self) -> Array:
        """By move, the column of W in which each of the mover's own terms stands."""
        return self._own_params.astype(np.int32)[self._move_player]

    @cached_property
    def _dense_positions(self) -> Array:
        """For each entry of a dense W, its position in the flattened argument of `from_terms`."""
        row_length = self._own_params.shape[1] + 1
        return np.arange(len(self._move_player))[:, None] * row_length + self.places[self._move_player]

    @cached_property
    def _terms_are_in_place(self) -> bool:
        """Whether every player has a term for each parameter, in the order of θ."""
        n_terms = self._own_params.shape[1]
        return n_terms == self._n_params and bool((self.places == np.arange(n_terms)).all())

    @cached_property
    def _players_differ(self) -> bool:
        """Whether the players' terms stand in different columns."""
        return bool(np.ptp(self.places, axis=0).any())

    def from_terms(self, by_term: Array) -> Sparse | Array:
        """Return W, given a row for each move and a column for each of the mover's own terms.

        `by_term` must have one spare last column, which may be overwritten.
        """
        if self._terms_are_in_place:
            return by_term[:, :-1]
        if self.places.shape[1] < self._n_params:
            return self.from_stored(by_term[:, :-1])
        by_term[:, -1] = 0.0  # The parameters on which a player does not depend read this column.
        if self._players_differ:
            return by_term.take(self._dense_positions)
        return by_term.take(self.places[0], axis=1)

    def from_stored(self, columns: Array) -> Sparse | Array:
        """Return W, from the columns that `places` describes."""
        if columns.shape[1] == self._n_params:
            return columns
        return rows_matrix(columns, self._sparse_columns, self._n_params)
