"""The sieve: the regressors of the logit first stage, which grow richer with the sample.

The smallest set has an intercept for each player and action, and for each action a slope on every payoff term, before
and after the move. Richer sets add the state's columns and products of regressors, and then give each player slopes of
its own. The richest has one coefficient for every move, which makes the first stage nonparametric.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games import BaseGame, Primitives
from ctnpl_sm.markov import rows_matrix

# Each term is a matrix of regressors with a row for each move, and each move's group. A group shares its slopes.
Terms = list[tuple[Array, Array]]

# A column whose spread within groups is below this share of its size is constant, but for rounding error.
_MIN_RELATIVE_SPREAD = 1e-9
# A combination of regressors whose variance is below this share of the largest is redundant.
_MIN_RELATIVE_VARIANCE = 1e-10


class Sieve(NamedTuple):
    """Regressors ``matrix @ rotation``, with unit mean square and no correlation over the moves."""

    matrix: Sparse
    rotation: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.rotation.shape[1])


def _standardized(columns: Iterator[Array], group: Array) -> Array:
    """Return a matrix of the columns, centred within groups and scaled to [−1, 1], without those that are constant."""
    group_sizes = np.maximum(np.bincount(group), 1)
    kept = []
    for column in columns:
        means = np.bincount(group, column) / group_sizes
        centred = means.take(group)
        np.subtract(column, centred, out=centred)
        spread = max(centred.max(), -centred.min())
        if spread > _MIN_RELATIVE_SPREAD * np.abs(means).max():
            kept.append(np.multiply(centred, 1 / spread, out=centred))
    return np.array(kept).T if kept else np.empty((len(group), 0))


def _payoff_terms(p: Primitives) -> Iterator[Array]:
    """Yield, as columns by move, the terms of the payoffs, of the shocks' scales and of the events' chances."""
    payoffs = p.payoffs_at(p.default_params)
    seat_after = p.landing[p.events.first]
    stays_in_game = seat_after >= 0
    if payoffs.known_flow is not None:
        yield payoffs.known_flow[p.move_seat]
        yield payoffs.known_flow[seat_after] * stays_in_game
    if p.index_scale is not None:
        yield from p.index_scale.T
    if p.events.chance.terms is not None:
        yield from p.events.chance.terms[p.events.first].T
    if payoffs.known_lump is not None:
        yield payoffs.known_lump

    flows = np.zeros((payoffs.flow.shape[1], p.n_seats + 1))  # Seat -1, which is out of the game, earns nothing.
    flows[:, :-1] = payoffs.flow.T
    before_and_after = [p.move_seat, seat_after] if stays_in_game.any() else [p.move_seat]
    for seats in before_and_after:
        for number, flow in enumerate(flows):
            yield from _by_coefficient(p, flow.take(seats), payoffs.own_params[:, number])
    numbers, lumps = payoffs.paid_on_moves
    for number, lump in zip(numbers, lumps.T, strict=True):
        yield from _by_coefficient(p, lump, payoffs.own_params[:, number])


def _by_coefficient(p: Primitives, column: Array, param_of_player: Array) -> Iterator[Array]:
    """Split a payoff term's column into one for each coefficient that the players have on that term."""
    params = np.unique(param_of_player)
    if len(params) == 1:
        yield column
    elif not _is_intercept(p, column):  # A term such as each player's own fixed cost is already in the intercepts.
        for param in params:
            yield column * (param_of_player == param)[p.move_player]


def _is_intercept(p: Primitives, column: Array) -> bool:
    """Tell whether a column by move is constant for each pair of a player and an action."""
    if not column.any():
        return True
    value_of_pair = np.zeros((p.n_players, p.move_action.max() + 1))
    value_of_pair[p.move_player, p.move_action] = column
    return bool(np.array_equal(value_of_pair[p.move_player, p.move_action], column))


def _with_products(columns: Array) -> Array:
    """Return the columns, followed by their squares and their products in pairs."""
    left, right = np.triu_indices(columns.shape[1])
    return np.column_stack([columns, columns[:, left] * columns[:, right]])


def _design_matrix(terms: Terms) -> Sparse:
    """Lay out the terms side by side, with a copy of each term's regressors for each of its groups."""
    widths = [regressors.shape[1] for regressors, _ in terms]
    group_counts = [group.max() + 1 for _, group in terms]
    offsets = np.cumsum([0, *(width * count for width, count in zip(widths, group_counts, strict=True))])
    n_columns = offsets[-1]
    if 4 * sum(widths) > n_columns:  # With over a quarter of the entries filled, dense products are quicker.
        n_moves = len(terms[0][1])
        matrix: Sparse = np.empty((n_moves, n_columns), order="F")
        for (regressors, group), offset, n_groups in zip(terms, offsets, group_counts, strict=False):
            width = regressors.shape[1]
            for number in range(n_groups):
                first = offset + number * width
                np.multiply(regressors, 1.0 * (group == number)[:, None], out=matrix[:, first : first + width])
        return matrix
    columns = [
        (offset + group * width).astype(np.int32)[:, None] + np.arange(width, dtype=np.int32)
        for (_, group), offset, width in zip(terms, offsets, widths, strict=False)
    ]
    return rows_matrix(np.hstack([regressors for regressors, _ in terms]), np.hstack(columns), n_columns)


def _assemble(terms: Terms) -> Sieve:
    """Return the sieve of some terms, rotated to their principal components and without the redundant ones."""
    matrix = _design_matrix(terms)
    gram = matrix.T @ matrix
    if sparse.issparse(gram):
        gram = gram.toarray()
    variances, axes = np.linalg.eigh(gram / matrix.shape[0])
    kept = variances > _MIN_RELATIVE_VARIANCE * variances.max()
    return Sieve(matrix, axes[:, kept] / np.sqrt(variances[kept]))


def choose_sieve(game: BaseGame, group: Array, budget: int, more: Sequence[Array] = ()) -> Sieve:
    """Return the richest set of regressors that has at most `budget` coefficients, or else the smallest set.

    Parameters
    ----------
    game : BaseGame
    group : ndarray, shape (moves,)
        The number of each move's pair of a player and an action.
    budget : int
    more : sequence of ndarray, each of shape (moves,)
        Further regressors, which are treated like the payoffs' terms.
    """
    p = game.primitives
    if p.n_moves <= budget and p.edges.reveal_moves:
        return Sieve(sparse.eye_array(p.n_moves, format="csr"), np.sqrt(p.n_moves) * np.eye(p.n_moves))
    intercepts = (np.ones((p.n_moves, 1)), group)
    payoffs = _standardized(itertools.chain(_payoff_terms(p), more), group)
    best = _assemble([intercepts, (payoffs, p.move_action)])
    if budget < 2 * best.size:
        return best

    states = _standardized((column[p.move_origin] for column in game.table.numeric(covariates=True).values()), group)
    both = np.column_stack([payoffs, states])
    n_groups = group.max() + 1
    n_actions = p.move_action.max() + 1
    # Each entry holds the regressors whose products are taken, the groups that share their slopes, the number of those
    # groups, and a term that enters without products.
    richer_sets = (
        (payoffs, p.move_action, n_actions, (states, p.move_action)),
        (payoffs, p.move_action, n_actions, (both, group)),
        (both, group, n_groups, (both[:, :0], group)),
    )
    for expanded, sharing, n_sharing, linear_term in richer_sets:
        width = expanded.shape[1]
        n_coefficients = n_sharing * width * (width + 3) / 2
        if n_coefficients > 8 * budget:  # The set would be over budget even without its redundant regressors.
            break
        richer = _assemble([intercepts, (_with_products(expanded), sharing), linear_term])
        if richer.size > budget:
            break
        best = richer
    return best
