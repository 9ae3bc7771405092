"""The regressors of the logit first stage, which grow richer with the sample.

The smallest set has an intercept for each player and action, and for each action a slope on every
payoff term, before and after the move. Then come the state's columns and products, then slopes by
player, and at last one coefficient for every move, which makes the first stage nonparametric.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games import BaseGame, Primitives
from ctnpl_sm.markov import rows_matrix

Terms = list[tuple[Array, Array]]  # columns of regressors by move, and the group whose slopes they share


class Sieve(NamedTuple):
    """Regressors ``matrix @ rotation``, with unit mean square and no correlation over the moves."""

    matrix: Sparse
    rotation: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.rotation.shape[1])


def _standardized(columns: Iterator[Array], group: Array) -> Array:
    """Centre columns within groups, and drop those that are then constant."""
    sizes, kept = np.maximum(np.bincount(group), 1), []
    for column in columns:
        means = np.bincount(group, column) / sizes
        centred = means.take(group)
        np.subtract(column, centred, out=centred)
        if (spread := max(centred.max(), -centred.min())) > 1e-9 * np.abs(means).max():
            kept.append(np.multiply(centred, 1 / spread, out=centred))
    return np.array(kept).T if kept else np.empty((len(group), 0))


def _payoff_terms(p: Primitives) -> Iterator[Array]:
    payoffs = p.payoffs_at(p.default_params)
    after = p.landing[p.events.first]
    stays = after >= 0
    if payoffs.known_flow is not None:
        yield from (payoffs.known_flow[p.move_seat], payoffs.known_flow[after] * stays)
    if p.index_scale is not None:
        yield from p.index_scale.T
    if p.events.chance.terms is not None:
        yield from p.events.chance.terms[p.events.first].T
    if payoffs.known_lump is not None:
        yield payoffs.known_lump
    flows = np.zeros((payoffs.flow.shape[1], p.n_seats + 1))  # the last seat is out of the game
    flows[:, :-1] = payoffs.flow.T
    earned = ((n, x.take(seats)) for seats in (p.move_seat, after)[: 1 + stays.any()] for n, x in enumerate(flows))
    for number, column in itertools.chain(
        earned, zip(payoffs.paid_on_moves[0], payoffs.paid_on_moves[1].T, strict=True)
    ):
        params = np.unique(own := payoffs.own_params[:, number])
        # A term that is constant for each player, such as its own fixed cost, is in the intercepts.
        if len(params) == 1:
            yield column
        elif not _is_intercept(p, column):
            yield from (column * (own == param)[p.move_player] for param in params)


def _is_intercept(p: Primitives, column: Array) -> bool:
    if not column.any():
        return True
    first = np.zeros((p.n_players, p.move_action.max() + 1))
    first[p.move_player, p.move_action] = column
    return bool(np.array_equal(first[p.move_player, p.move_action], column))


def _with_products(columns: Array) -> Array:
    left, right = np.triu_indices(columns.shape[1])
    return np.column_stack([columns, columns[:, left] * columns[:, right]])


def _assemble(terms: Terms) -> Sieve:
    n_rows, counts = len(terms[0][1]), [group.max() + 1 for _, group in terms]
    offsets = np.cumsum([0, *(x.shape[1] * count for (x, _), count in zip(terms, counts, strict=True))])
    if 4 * sum(x.shape[1] for x, _ in terms) > offsets[-1]:  # full enough for dense products to be quicker
        matrix: Sparse = np.empty((n_rows, offsets[-1]), order="F")
        for (regressors, group), offset, count in zip(terms, offsets, counts, strict=False):
            for number, width in enumerate([regressors.shape[1]] * count):
                np.multiply(
                    regressors, 1.0 * (group == number)[:, None], out=matrix[:, offset + number * width :][:, :width]
                )
    else:
        columns = [
            (offset + group * x.shape[1]).astype(np.int32)[:, None] + np.arange(x.shape[1], dtype=np.int32)
            for (x, group), offset in zip(terms, offsets, strict=False)
        ]
        matrix = rows_matrix(np.hstack([x for x, _ in terms]), np.hstack(columns), offsets[-1])
    gram = matrix.T @ matrix
    variances, axes = np.linalg.eigh((gram.toarray() if sparse.issparse(gram) else gram) / matrix.shape[0])
    kept = variances > 1e-10 * variances.max()
    return Sieve(matrix, axes[:, kept] / np.sqrt(variances[kept]))


def choose_sieve(game: BaseGame, group: Array, budget: int, more: Sequence[Array] = ()) -> Sieve:
    """Take the richest set of regressors with at most `budget` coefficients, or else the smallest.

    `group` numbers each move's (player, action). `more` are regressors to treat like the payoffs' terms.
    """
    p = game.primitives
    if p.n_moves <= budget and p.edges.reveal_moves:
        return Sieve(sparse.eye_array(p.n_moves, format="csr"), np.sqrt(p.n_moves) * np.eye(p.n_moves))
    intercepts, payoffs = (
        (np.ones((p.n_moves, 1)), group),
        _standardized(itertools.chain(_payoff_terms(p), more), group),
    )
    best = _assemble([intercepts, (payoffs, p.move_action)])
    if budget < 2 * best.size:
        return best
    states = _standardized((column[p.move_origin] for column in game.table.numeric(covariates=True).values()), group)
    both = np.column_stack([payoffs, states])
    n_groups, n_actions = group.max() + 1, p.move_action.max() + 1
    # Each entry: the regressors whose products are taken, who shares their slopes, and the plain ones.
    for expanded, sharing, n_sharing, plain in (
        (payoffs, p.move_action, n_actions, (states, p.move_action)),
        (payoffs, p.move_action, n_actions, (both, group)),
        (both, group, n_groups, (both[:, :0], group)),
    ):
        width = expanded.shape[1]
        if n_sharing * width * (width + 3) / 2 > 8 * budget:  # over budget, even after redundant terms go
            break
        richer = _assemble([intercepts, (_with_products(expanded), sharing), plain])
        if richer.size > budget:
            break
        best = richer
    return best
