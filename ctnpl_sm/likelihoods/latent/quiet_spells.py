"""The pieces of an event history in which some changes go unseen: quiet spells, and the events that end them.

A quiet spell's chance is an entry of the exponential of Q with the dated moves' off-diagonal entries removed. Those
moves lead instead to an extra state, from which nothing returns.
"""

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, timing_of
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods.seen.events import EventLikelihood
from ctnpl_sm.likelihoods.terms import Term
from ctnpl_sm.markov import Graph, indicator, rows_matrix
from ctnpl_sm.panels import Panel


class QuietSpells(Term):
    """A cell for each distinct quiet spell, then those of `EventLikelihood` for the events, whose gap is 0."""

    def __init__(self, game: BaseGame, panel: Panel, dated: Array) -> None:

        graph, size, quiet = game.primitives.graph, game.table.n_local, panel.gap > 0

        def padded(state: Array) -> Array:
            return state + state // size

        origin, is_seen = padded(graph.origin), dated[graph.origin] != dated[graph.target]
        target = np.where(is_seen, origin // (size + 1) * (size + 1) + size, padded(graph.target))
        chain = Graph(graph.n_states + graph.n_blocks, origin, target, graph.n_blocks)
        self.to_chain = indicator(chain.find(origin, target), chain.n_edges)
        spells = panel.take(quiet)
        self.spells, cell = timing_of(game).pairs_on(
            chain, padded(spells.origin), padded(spells.target), spells.gap, spells.times
        )
        self.events = EventLikelihood(game, panel.take(~quiet))
        both = sparse.block_diag(
            [rows_matrix(np.ones((len(cell), 1)), cell, len(self.spells.gap)), self.events.loadings], format="csr"
        )
        self.loadings = both[np.argsort(np.argsort(~quiet, kind="stable"))]

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "QuietEvaluation":
        """Compute the chances of the spells, and the rates of the events."""
        return QuietEvaluation(self, params, choices)


class QuietEvaluation:
    """The log chances of the spells and the log rates of the events, at one point."""

    def __init__(self, likelihood: QuietSpells, params: Array, choices: ChoiceProbabilities) -> None:
        self._spells = likelihood.spells
        self._to_chain = likelihood.to_chain
        self._events = likelihood.events.evaluate(params, choices)
        self._rates = self._to_chain @ self._events.edges.rates
        self.cells = np.append(self._spells.log_probabilities(self._rates), self._events.cells)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in θ at fixed y, and in y."""
        quiet, events = np.split(weights, [len(self._spells.gap)])
        first = self._events.edges.reverse(self._to_chain.T @ self._spells.gradient(self._rates, quiet)[1])
        second = self._events.gradient(events)
        return first[0] + second[0], first[1] + second[1]

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        d_rates = self._to_chain @ self._events.edges.forward(d_params, d_index)
        return np.vstack([self._spells.derivatives(self._rates, d_rates), self._events.scores(d_params, d_index)])
