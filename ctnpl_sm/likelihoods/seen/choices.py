"""Simultaneous moves: ``Σ ln σ(choice)`` over periods and players. Nature's terms are left out."""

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
    """A cell for what a player can be seen to do: take an edge, or leave a state as it is."""

    game: DiscreteTimeGame

    def __init__(self, game: DiscreteTimeGame, panel: Panel) -> None:
        super().__init__(game, panel)
        p = game.primitives
        n_edges, self.sees_moves = p.graph.n_edges, p.edges.reveal_moves
        edge = p.graph.find(panel.origin[:, None], own_targets(game, panel.origin, panel.target))
        stays = n_edges + p.seats.find(panel.origin[:, None], np.arange(p.n_players))
        self.loadings = rows_matrix(np.ones(edge.shape), np.where(edge >= 0, edge, stays), n_edges + p.n_seats)
        move_cell = np.where(p.edges.of_move >= 0, p.edges.of_move, n_edges + p.move_seat)
        self.by_cell = indicator(np.append(move_cell, n_edges + np.arange(p.n_seats)), n_edges + p.n_seats)
        self.cell_slopes = (self.by_cell @ options_against_staying(p).T).tocsr()
        self._cell_state = np.append(p.graph.origin, p.seats.state)

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "ChoiceEvaluation":
        """Compute the probability of what each player is seen to do."""
        return ChoiceEvaluation(self, choices)

    @cached_property
    def move_counts(self) -> MoveCounts:
        """Read the moves and the visits to each state off the cells."""
        p = self.game.primitives
        by_edge = indicator(np.append(np.arange(p.graph.n_edges), np.full(p.n_seats, -1)), p.graph.n_edges)
        return count_moves(p, by_edge, indicator(self._cell_state, p.n_states) / p.n_players)

    @cached_property
    def visits(self) -> Array:
        """The number of periods that begin in each cell's state."""
        return (self.move_counts.exposure @ self.counts)[self._cell_state]

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Give the chances that the players raise the variable, and lower it, shared among a period's cells."""
        p = self.game.primitives
        change = level[p.move_target] - level[p.move_origin]
        by_state = indicator(p.move_origin, p.n_states, equilibrium.move_hazards) @ np.column_stack(
            [change > 0, change < 0]
        )
        return by_state[self._cell_state] / p.n_players

    @staticmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw as many periods for each market, from its first state."""
        assert isinstance(equilibrium, DiscreteTimeEquilibrium)
        players, nature = RowSampler(equilibrium.dynamics.joint_step), RowSampler(equilibrium.game.nature_step)
        origin, target, last = panel.origin.copy(), panel.target.copy(), panel.last
        rows = np.flatnonzero(panel.first)
        while len(rows):
            target[rows] = players.draw(origin[rows], rng)
            rows = rows[~last[rows]] + 1
            origin[rows] = nature.draw(target[rows - 1], rng)
        return dataclasses.replace(panel, origin=origin, target=target)


class ChoiceEvaluation:
    """The log probabilities of the choices at one point."""

    def __init__(self, likelihood: ChoiceLikelihood, choices: ChoiceProbabilities) -> None:
        self._likelihood, self._choices = likelihood, choices
        self._probability = likelihood.by_cell @ np.concatenate([choices.probability, choices.stay])
        self.cells = np.log(self._probability)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in θ at fixed y, which is 0, and in y."""
        by_move = self._likelihood.cell_slopes.T @ (weights / self._probability)
        return np.zeros(self._choices.primitives.n_params), self._choices.slope(by_move[:, None])[:, 0]

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        return self._likelihood.cell_slopes @ self._choices.slope(d_index) / self._probability[:, None]

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Use the information expected from the visits to each state."""
        return np.sqrt(self._likelihood.visits * self._probability)[:, None] * self.scores(d_params, d_index)
