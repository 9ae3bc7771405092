"""The forward filter: multiply by each gap's transition matrix, and zero the states that the row rules out.

A cell is the log chance of one row given those before it, so scores come by observation, as for a seen panel.
"""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._reading import MISSING
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, timing_of
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods.latent.base import Arcs, LatentLikelihood, Posterior, arc_logs, pair_up
from ctnpl_sm.likelihoods.latent.first_rows import FirstRows
from ctnpl_sm.likelihoods.latent.quiet_spells import QuietSpells
from ctnpl_sm.likelihoods.terms import Term, TermsAt, with_further_terms
from ctnpl_sm.markov import Graph, Trellis, indicator, log_shares
from ctnpl_sm.panels import Panel, can_follow, state_groups


class FilterLikelihood(LatentLikelihood):
    """A trellis with a node for each state that each row allows. An event takes two steps: its spell, and itself."""

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        unseen, first, second = panel.patterns
        observation, gap, n_obs = np.arange(len(first)), panel.gap, len(first)
        self._dated = None
        if panel.sample.scheme == "events":
            self._dated = np.tile(unseen.dated, game.table.n_blocks)
            is_event = (unseen.patterns[first] != unseen.patterns[second])[:, unseen.is_dated].any(axis=1)
            observation = np.repeat(observation, 1 + is_event)
            is_spell = np.diff(observation, prepend=-1) > 0
            just_before = np.where(unseen.is_dated, unseen.patterns[first], MISSING)[observation]
            ends = np.where(
                (is_spell & is_event[observation])[:, None], just_before, unseen.patterns[second[observation]]
            )
            (unseen, second), gap = unseen.showing(ends), gap[observation] * is_spell
        opens = np.diff(panel.market[observation], prepend=-1) != 0
        path = np.cumsum(opens) - 1
        self.first_rows = rows = FirstRows(game, panel, np.flatnonzero(panel.first), self.weights[panel.first])
        self.first_states = panel.market[panel.first][rows.owner], rows.state

        # Nodes: the first rows' candidates, then each step's, then one root.
        step, state = unseen.candidates(second, panel.origin[observation])
        n_first, root = len(rows.state), len(rows.state) + len(state)
        feeds = np.append(np.flatnonzero(opens)[rows.owner], np.where(np.append(opens[1:], True)[step], -1, step + 1))
        node = np.flatnonzero(feeds >= 0)[np.argsort(feeds[feeds >= 0], kind="stable")]
        arcs = pair_up((feeds[node], np.append(rows.state, state)[node]), (step, state))
        arcs, steps, known = self.seen_steps(
            arcs._replace(source=node[arcs.source], sink=n_first + arcs.sink), observation, gap
        )
        layer = 1 + np.arange(len(opens)) - np.flatnonzero(opens)[path]
        alive = self._reached(arcs, n_first, root)
        if (dead := np.bincount(step, alive[n_first:root], len(opens)) == 0).any():
            raise DataError(
                f"No state of the game can produce the row at {panel.place(observation[dead.argmax()])}, given the "
                "rows before it: no sequence of moves leads there. Correct the rows, or give the game a move that does."
            )
        kept = alive[arcs.source]
        arcs, self.steps, self.known = arcs.take(kept), steps.take(kept), known[kept]
        transitions: Term = (
            self.seen_type(game, self.steps) if self._dated is None else QuietSpells(game, self.steps, self._dated)
        )
        ends_observation = np.diff(observation, append=-1) != 0
        self.inner = with_further_terms(transitions, game, self.steps, ends_observation[arcs.step])
        source, sink = np.append(np.full(n_first, root), arcs.source), np.append(np.arange(n_first), arcs.sink)
        self.trellis = Trellis(source, sink, np.append(np.zeros(n_first, int), layer[arcs.step]))
        closes = np.flatnonzero(alive[n_first:root] & ends_observation[step])
        self.ends, self.end_observation, self.end_state = n_first + closes, observation[step[closes]], state[closes]
        self.loadings = sparse.eye_array(n_obs, format="csr")

    @staticmethod
    def _reached(arcs: Arcs, n_first: int, root: int) -> Array:
        """Mark the nodes to which some path leads."""
        source, sink = np.append(np.full(n_first, root), arcs.source), np.append(np.arange(n_first), arcs.sink)
        links = sparse.csr_matrix(
            (np.ones(len(source), bool), (source.astype(np.int32), sink.astype(np.int32))), (root + 1,) * 2
        )
        return np.isin(np.arange(root + 1), csgraph.breadth_first_order(links, root, return_predecessors=False))

    def _are_possible(self, steps: Panel) -> Array:
        if self._dated is None:
            return super()._are_possible(steps)
        game, graph, quiet = self.game, self.game.primitives.graph, steps.gap > 0
        unseen, spells = self._dated[graph.origin] == self._dated[graph.target], steps.take(quiet)
        possible = graph.find(*timing_of(game).at_events(steps.origin, steps.target, steps.times)) >= 0
        undated = Graph(graph.n_states, graph.origin[unseen], graph.target[unseen], graph.n_blocks)
        possible[quiet] = timing_of(game).reachable(undated, spells.origin, spells.target, spells.times)
        if self.unseen.allows_ties:  # several dated changes at once, during which nothing else changes
            shown = np.array(self.unseen.names)[self.unseen.is_dated]
            same = state_groups(game.table, [name for name in game.table.names if name not in shown])
            tied = ~quiet & ~possible & (same[steps.origin] == same[steps.target])
            possible[tied] = super()._are_possible(steps.take(tied))
        return possible

    def _as_seen(self, chances: Array) -> Panel:
        """For events, spend half of each quiet spell in each of its ends, with any unseen jump between them."""
        steps = super()._as_seen(chances)
        if self._dated is None:
            return steps
        changes = (steps.gap > 0) & (steps.origin != steps.target)
        arc = np.repeat(np.arange(len(changes)), 1 + 2 * changes)
        piece, parts = np.where(changes[arc], np.arange(len(arc)) - np.searchsorted(arc, arc), -1), steps.take(arc)
        origin = np.where(piece == 2, parts.target, parts.origin)
        target = np.where(piece == 0, parts.origin, parts.target)
        parts = dataclasses.replace(
            parts, origin=origin, target=target, gap=parts.gap * np.array([0.5, 0, 0.5, 1])[piece]
        )
        return parts.take((piece != 1) | can_follow(self.game, "events", origin, target, times=parts.times))

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "FilterEvaluation":
        """Run the filter."""
        return FilterEvaluation(self, params, choices)

    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Give the prior log chance of each of `first_states`."""
        return self.first_rows.evaluate(params, choices).cells

    def posterior(self, params: Array, choices: ChoiceProbabilities) -> Posterior:
        """Run the filter forward and back."""
        by_arc, by_node = self.evaluate(params, choices).backward(np.ones(len(self.panel.gap)))
        first, arcs = np.split(by_arc, [len(self.first_rows.state)])
        return Posterior(arcs, self.end_observation, self.end_state, by_node[self.ends], first)


class FilterEvaluation:
    """The filter at one point."""

    def __init__(self, likelihood: FilterLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        self._likelihood = likelihood
        self._terms = TermsAt([likelihood.inner, likelihood.first_rows], params, choices)
        inner, first_rows = self._terms.parts
        with np.errstate(invalid="ignore"):
            arcs = likelihood.inner.loadings @ arc_logs(inner.cells) + likelihood.known
            sums, self._shares = likelihood.trellis.forward(np.append(first_rows.cells, arcs))
            totals, self.filtered = log_shares(sums[likelihood.ends], likelihood.end_observation)
        self.cells = self._increments(totals)

    def _increments(self, totals: Array) -> Array:
        before = np.roll(totals, 1, axis=0)
        before[self._likelihood.panel.first] = 0.0
        return totals - before

    def backward(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in the arcs' log weights and in the nodes' sums."""
        likelihood, seeds = self._likelihood, np.zeros(self._likelihood.trellis.n_nodes)
        on_totals = weights - np.where(likelihood.panel.last, 0.0, np.roll(weights, -1))
        seeds[likelihood.ends] = on_totals[likelihood.end_observation] * self.filtered
        return likelihood.trellis.backward(self._shares, seeds)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in θ at fixed y, and in y."""
        first, arcs = np.split(self.backward(weights)[0], [len(self._likelihood.first_rows.state)])
        return self._terms.gradient_of([self._likelihood.inner.loadings.T @ arcs, first])

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        likelihood = self._likelihood
        inner, first_rows = self._terms.scores_by_term(d_params, d_index)
        arcs = likelihood.inner.loadings @ np.nan_to_num(inner, posinf=0, neginf=0)
        nodes = likelihood.trellis.tangent(self._shares, np.vstack([first_rows, arcs]))
        return self._increments(
            indicator(likelihood.end_observation, len(self.cells), self.filtered) @ nodes[likelihood.ends]
        )

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Use the outer product of the scores."""
        return np.sqrt(self._likelihood.counts)[:, None] * self.scores(d_params, d_index)
