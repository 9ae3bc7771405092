"""The term of an event history in which some changes go unseen.

A move is *dated* if the data show it whenever it happens. A *quiet spell* is a stretch of time without a dated move.
The history is made of quiet spells and of the events that end them.

Let Q be the generator, and let Q₀ be Q without the off-diagonal entries of the dated moves. The probability of a quiet
spell of length t from state k to state l is ``exp(t Q₀)[k, l]``. It is computed in a chain in which the dated moves
lead instead to an extra, absorbing state.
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
    """A term with a cell for each distinct quiet spell, followed by the cells of an `EventLikelihood` for the events.

    Parameters
    ----------
    game : Game
    panel : Panel
        Fully seen steps. One with a positive gap is a quiet spell, and one with a gap of 0 is an event.
    dated : ndarray, shape (n_states,)
        A number for what the dated measurements show of each state.
    """

    def __init__(self, game: BaseGame, panel: Panel, dated: Array) -> None:
        graph = game.primitives.graph
        block_size = game.table.n_local

        def in_chain(state: Array) -> Array:
            """Renumber states to make room for an absorbing state at the end of each block."""
            return state + state // block_size

        origin = in_chain(graph.origin)
        is_dated = dated[graph.origin] != dated[graph.target]
        absorbing = origin // (block_size + 1) * (block_size + 1) + block_size
        target = np.where(is_dated, absorbing, in_chain(graph.target))
        del absorbing
        chain = Graph(graph.n_states + graph.n_blocks, origin, target, graph.n_blocks)
        self.to_chain = indicator(chain.find(origin, target), chain.n_edges)  # sums the game's rates into the chain's
        self.from_chain = self.to_chain.T

        is_quiet = panel.gap > 0
        spells = panel.take(is_quiet)
        self.spells, cell = timing_of(game).pairs_on(
            chain, in_chain(spells.origin), in_chain(spells.target), spells.gap, spells.times
        )
        self.events = EventLikelihood(game, panel.take(~is_quiet))

        # Stack the spells' loadings above the events', and then put the rows back in the panel's order.
        spell_loadings = rows_matrix(np.ones((len(cell), 1)), cell, len(self.spells.gap))
        stacked = sparse.block_diag([spell_loadings, self.events.loadings], format="csr")
        self.loadings = stacked[np.argsort(np.argsort(~is_quiet, kind="stable"))]

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "QuietEvaluation":
        """Compute the chances of the spells, and the rates of the events."""
        return QuietEvaluation(self, params, choices)


class QuietEvaluation:
    """The log chances of the spells and the log rates of the events, at one point."""

    def __init__(self, likelihood: QuietSpells, params: Array, choices: ChoiceProbabilities) -> None:
        self._spells = likelihood.spells
        self._to_chain = likelihood.to_chain
        self._from_chain = likelihood.from_chain
        self._events = likelihood.events.evaluate(params, choices)
        self._rates = self._to_chain @ self._events.edges.rates
        self.cells = np.append(self._spells.log_probabilities(self._rates), self._events.cells)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells: in θ at fixed y, and then in y."""
        spell_weights, event_weights = np.split(weights, [len(self._spells.gap)])
        by_rate = self._from_chain @ self._spells.gradient(self._rates, spell_weights)[1]
        spells_by_param, spells_by_index = self._events.edges.reverse(by_rate)
        events_by_param, events_by_index = self._events.gradient(event_weights)
        return spells_by_param + events_by_param, spells_by_index + events_by_index

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        d_rates = self._to_chain @ self._events.edges.forward(d_params, d_index)
        return np.vstack([self._spells.derivatives(self._rates, d_rates), self._events.scores(d_params, d_index)])
