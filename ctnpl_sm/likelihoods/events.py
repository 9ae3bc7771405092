"""Markets watched continuously: ``Σ ln(rate of the jump) − Σ (time in a state)(rate out of it)``."""

import dataclasses
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.continuous import Equilibrium
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.primitives import rows_matrix
from ctnpl_sm.likelihoods.protocol import Likelihood, MoveCounts
from ctnpl_sm.likelihoods.rates import RateEvaluation, count_moves, distinct_keys
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.panels.panel import Panel


class EventLikelihood(Likelihood):
    """A cell for minus the exit rate of every state, then one for the log rate of each edge taken."""

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        p = game.primitives
        self.sees_moves = p.moves_are_observable
        edge = p.graph.find(panel.origin, panel.target)
        jumped = edge >= 0
        self.taken, cell = distinct_keys(edge[jumped], p.graph.n_edges)
        cells = np.column_stack([panel.origin, panel.origin])
        cells[jumped, 1] = p.n_states + cell
        self.loadings = rows_matrix(np.column_stack([panel.gap, jumped]), cells, p.n_states + len(self.taken))

    @cached_property
    def time_at_risk(self) -> Array:
        """The time spent in each edge's origin."""
        return self.counts[self.game.primitives.graph.origin]

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "EventEvaluation":
        """Compute the rates of the jumps seen, and of leaving each state."""
        return EventEvaluation(self, params, choices)

    @cached_property
    def move_counts(self) -> MoveCounts:
        """Read the jumps and the time in each state straight off the cells."""
        p = self.game.primitives
        by_edge = indicator(np.concatenate([np.full(p.n_states, -1), self.taken]), p.graph.n_edges)
        exposure = indicator(np.concatenate([np.arange(p.n_states), np.full(len(self.taken), -1)]), p.n_states)
        return count_moves(p, by_edge, exposure)

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Integrate the rates of a rise and of a fall over the observed spells."""
        q = equilibrium.generator.tocoo()
        expected, change = self.counts[q.row] * q.data, level[q.col] - level[q.row]
        return np.array([expected[change > 0].sum(), expected[change < 0].sum()])

    def simulate(self, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw histories of the same length if they were censored, and else with as many events."""
        assert isinstance(equilibrium, Equilibrium)
        panel = self.panel
        path, censored = np.cumsum(panel.first) - 1, (panel.origin == panel.target)[panel.last]
        horizon = np.where(censored, np.bincount(path, panel.gap), np.inf)
        n_events = np.where(censored, np.inf, np.bincount(path))
        path, time, state = equilibrium.sample_histories(panel.origin[panel.first], horizon, n_events, rng)
        later = np.flatnonzero(np.diff(path) == 0) + 1
        market, gap = panel.market[panel.first][path[later]], time[later] - time[later - 1]
        return dataclasses.replace(panel, origin=state[later - 1], target=state[later], gap=gap, market=market)


class EventEvaluation(RateEvaluation):
    """The exit rates and log jump rates at one point."""

    def __init__(self, likelihood: EventLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        super().__init__(params, choices)
        self._likelihood, self._graph = likelihood, choices.primitives.graph
        self._taken_rates = self.edges.rates[likelihood.taken]

    @cached_property
    def cells(self) -> Array:
        """Minus the rate out of each state, then the log rate of each jump seen."""
        return np.concatenate([-(self._graph.leaving @ self.edges.rates), np.log(self._taken_rates)])

    def _rate_gradient(self, weights: Array) -> Array:
        gradient = -weights[self._graph.origin]
        gradient[self._likelihood.taken] += weights[self._graph.n_states :] / self._taken_rates
        return gradient

    def _rate_scores(self, d_rates: Array) -> Array:
        return np.vstack(
            [-(self._graph.leaving @ d_rates), d_rates[self._likelihood.taken] / self._taken_rates[:, None]]
        )

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Use the information expected from the time at risk."""
        at_risk = self._likelihood.time_at_risk > 0
        root = self.edges.forward(d_params, d_index)[at_risk]
        root *= np.sqrt(self._likelihood.time_at_risk[at_risk] / self.edges.rates[at_risk])[:, None]
        return root
