"""The likelihood of simultaneous moves in discrete time.

Let σ be a player's probability of what that player is seen to do in a period. The log likelihood is ``Σ ln σ`` over
the periods and the players. The probabilities of nature's steps are left out.
"""

import dataclasses
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, DiscreteTimeEquilibrium, options_against_staying
from ctnpl_sm.games import DiscreteTimeGame
from ctnpl_sm.likelihoods.base import MoveCounts, SeenLikelihood
from ctnpl_sm.likelihoods.seen.rates import count_moves
from ctnpl_sm.markov import RowSampler, indicator, rows_matrix
from ctnpl_sm.panels import Panel, own_targets


class ChoiceLikelihood(SeenLikelihood):
    """A likelihood with a cell for each thing that a player can be seen to do.

    The first cells are the edges, which a player may take. They are followed by one for each seat, in which the player
    leaves the state as it is. An *option* is a move or a stay, and the moves are listed first.

    Attributes
    ----------
    by_cell : sparse array, shape (n_cells, n_options)
        It sums the options' probabilities into the cells'.
    cell_slopes : sparse array, shape (n_cells, n_moves)
        The derivative of each cell's probability in each move's, when staying makes up the difference.
    """

    game: DiscreteTimeGame

    def __init__(self, game: DiscreteTimeGame, panel: Panel) -> None:
        super().__init__(game, panel)
        p = game.primitives
        n_edges = p.graph.n_edges
        n_cells = n_edges + p.n_seats
        self.sees_moves = p.edges.reveal_moves

        # For each period (row) and player (column): the edge that was taken, or -1, and the cell of staying.
        edge = p.graph.find(panel.origin[:, None], own_targets(game, panel.origin, panel.target))
        stay_cell = n_edges + p.seats.find(panel.origin[:, None], np.arange(p.n_players))
        self.loadings = rows_matrix(np.ones(edge.shape), np.where(edge >= 0, edge, stay_cell), n_cells)

        # A move that changes no state looks like staying.
        move_cell = np.where(p.edges.of_move >= 0, p.edges.of_move, n_edges + p.move_seat)
        self.by_cell = indicator(np.append(move_cell, n_edges + np.arange(p.n_seats)), n_cells)
        self.cell_slopes = (self.by_cell @ options_against_staying(p).T).tocsr()
        self._cell_state = np.append(p.graph.origin, p.seats.state)

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "ChoiceEvaluation":
        """Compute the probability of what each player is seen to do."""
        return ChoiceEvaluation(self, choices)

    @cached_property
    def move_counts(self) -> MoveCounts:
        """The matrices that count the moves, and the visits to each state, from the cells."""
        p = self.game.primitives
        by_edge = indicator(np.append(np.arange(p.graph.n_edges), np.full(p.n_seats, -1)), p.graph.n_edges)
        return count_moves(p, by_edge, indicator(self._cell_state, p.n_states) / p.n_players)

    @cached_property
    def visits(self) -> Array:
        """The number of periods that begin in each cell's state."""
        return (self.move_counts.exposure @ self.counts)[self._cell_state]

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Return, by cell, the expected numbers of moves that raise `level` and that lower it.

        A period loads on one cell for each player, so its expectation is shared equally among those cells.
        """
        p = self.game.primitives
        change = level[p.move_target] - level[p.move_origin]
        rises_and_falls = np.column_stack([change > 0, change < 0])
        by_state = indicator(p.move_origin, p.n_states, equilibrium.move_hazards) @ rises_and_falls
        return by_state[self._cell_state] / p.n_players

    @staticmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Return a panel in which each market starts from the same state and is simulated for as many periods."""
        assert isinstance(equilibrium, DiscreteTimeEquilibrium)
        players = RowSampler(equilibrium.dynamics.joint_step)
        nature = RowSampler(equilibrium.game.nature_step)
        origin, target = panel.origin.copy(), panel.target.copy()
        is_last = panel.last
        rows = np.flatnonzero(panel.first)
        while len(rows):  # Each pass draws one period of every market that has one left.
            target[rows] = players.draw(origin[rows], rng)
            rows = rows[~is_last[rows]] + 1
            origin[rows] = nature.draw(target[rows - 1], rng)
        return dataclasses.replace(panel, origin=origin, target=target)


class ChoiceEvaluation:
    """The log probabilities of the choices at one point."""

    def __init__(self, likelihood: ChoiceLikelihood, choices: ChoiceProbabilities) -> None:
        self._likelihood = likelihood
        self._choices = choices
        self._probability = likelihood.by_cell @ np.concatenate([choices.probability, choices.stay])
        self.cells = np.log(self._probability)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells: in θ at fixed y, which are 0, and then in y."""
        by_move = self._likelihood.cell_slopes.T @ (weights / self._probability)
        return np.zeros(self._choices.primitives.n_params), self._choices.slope(by_move[:, None])[:, 0]

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        return self._likelihood.cell_slopes @ self._choices.slope(d_index) / self._probability[:, None]

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R such that R'R is the expected information, given the visits to each state."""
        return np.sqrt(self._likelihood.visits * self._probability)[:, None] * self.scores(d_params, d_index)
