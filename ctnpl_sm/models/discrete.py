"""Simultaneous moves: ``Σ ln σ(choice)`` over periods and players. Nature's terms are left out."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.choices import Choices
from ctnpl_sm.equilibrium.discrete import DiscreteTimeEquilibrium
from ctnpl_sm.equilibrium.timing import options_against_staying
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.primitives import rows_matrix
from ctnpl_sm.inference.protocol import Likelihood, Tally
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.markov.sampling import RowSampler
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.continuous import tally_from_edges
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.rows import Layout
from ctnpl_sm.panels.schemes import own_targets, read_choices


class ChoiceLikelihood(Likelihood):
    """A cell for what a player can be seen to do: take an edge, or leave a state as it is."""

    game: DiscreteTimeGame

    def __init__(self, game: DiscreteTimeGame, panel: Panel) -> None:
        super().__init__(game, panel)
        p = game.primitives
        n_edges, self.sees_moves = p.graph.n_edges, p.moves_are_observable
        edge = p.graph.find(panel.origin[:, None], own_targets(game, panel.origin, panel.target))
        stays = n_edges + panel.origin[:, None] * p.n_players + np.arange(p.n_players)
        self.loadings = rows_matrix(np.ones(edge.shape), np.where(edge >= 0, edge, stays), n_edges + p.n_decisions)
        move_cell = np.where(p.move_edge >= 0, p.move_edge, n_edges + p.move_decision)
        self.by_cell = indicator(np.append(move_cell, n_edges + np.arange(p.n_decisions)), n_edges + p.n_decisions)
        self.cell_slopes = (self.by_cell @ options_against_staying(p).T).tocsr()
        self._cell_state = np.append(p.graph.origin, np.arange(p.n_decisions) // p.n_players)

    def evaluate(self, params: Array, choices: Choices) -> "ChoiceEvaluation":
        """Evaluate the cells."""
        return ChoiceEvaluation(self, choices)

    @cached_property
    def tally(self) -> Tally:
        """Read the moves and the visits to each state off the cells."""
        p = self.game.primitives
        by_edge = indicator(np.append(np.arange(p.graph.n_edges), np.full(p.n_decisions, -1)), p.graph.n_edges)
        return tally_from_edges(p, by_edge, indicator(self._cell_state, p.n_states) / p.n_players)

    @cached_property
    def visits(self) -> Array:
        """The number of periods that begin in each cell's state."""
        return (self.tally.exposure @ self.counts)[self._cell_state]

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Sum the chances that the players raise the variable, and lower it."""
        p = self.game.primitives
        expected = (self.tally.exposure @ self.counts)[p.move_origin] * equilibrium._hazards
        change = level[p.move_target] - level[p.move_origin]
        return np.array([expected[change > 0].sum(), expected[change < 0].sum()])

    def simulate(self, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw as many periods for each market, from its first state."""
        assert isinstance(equilibrium, DiscreteTimeEquilibrium)
        players, nature = RowSampler(equilibrium._timing.joint_step), RowSampler(self.game._nature)
        origin, target, last = self.panel.origin.copy(), self.panel.target.copy(), self.panel.last
        rows = np.flatnonzero(self.panel.first)
        while len(rows):
            target[rows] = players.draw(origin[rows], rng)
            rows = rows[~last[rows]] + 1
            origin[rows] = nature.draw(target[rows - 1], rng)
        return dataclasses.replace(self.panel, origin=origin, target=target)


class ChoiceEvaluation:
    """The log probabilities of the choices at one point."""

    def __init__(self, likelihood: ChoiceLikelihood, choices: Choices) -> None:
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


class DiscreteTimeModel(PseudoModel):
    """The pseudo likelihood of a simultaneous-move game in discrete time.

    A row holds a period's choices. They were made in the state that has nature's columns from that
    row, and the players' from the row before. The likelihood is that of the choices alone.

    Parameters
    ----------
    data, market, time, time_unit, ccp
        As for `SnapshotModel`. The shortest gap is one period.
    game : DiscreteTimeGame
    missing : {"raise", "drop"}
        "drop" leaves out rows with a missing value, and the choices that follow a gap. The summary
        counts both.
    lagged : mapping, optional
        For each player's column, the column that holds its value a period earlier. With it, each
        market's first row counts as a choice too.
    """

    _game_type = DiscreteTimeGame
    _likelihood_type = ChoiceLikelihood

    def __init__(
        self,
        data: pd.DataFrame,
        game: DiscreteTimeGame,
        market: Any = "market",
        time: Any = "time",
        time_unit: str = "year",
        missing: str = "raise",
        ccp: Any = None,
        lagged: Mapping[str, Any] | None = None,
    ) -> None:
        self._check_game(game)
        panel = read_choices(data, game, Layout(market, time, time_unit, missing), lagged)
        self._assemble(game, panel.sample, panel, ccp)
