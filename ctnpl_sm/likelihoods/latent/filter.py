"""The likelihood of rows whose unseen part may change over time, by the forward filter of a hidden Markov model.

The filter carries the distribution of the state from one row to the next. It multiplies by the gap's transition
matrix, and sets to zero the states that the new row rules out. A cell is the log probability of one row given the rows
before it, so there is a score for each observation, as there is for a fully seen panel.

The words *candidate*, *step* and *arc* are defined in `likelihoods.latent.base`.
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
from ctnpl_sm.markov import Graph, Trellis, indicator, log_shares, transposed
from ctnpl_sm.panels import Panel, Unseen, can_follow, state_groups


def _split_events(panel: Panel) -> tuple[Unseen, Array, Array, Array]:
    """Cut each observation that ends in a dated change into two steps: the quiet spell, and the event that ends it.

    Return an `Unseen` that holds the steps' patterns, and then for each step its observation, the number of the
    pattern at its end, and its gap. The gap of an event is 0.
    """
    unseen, origin_pattern, target_pattern = panel.patterns
    is_event = (unseen.patterns[origin_pattern] != unseen.patterns[target_pattern])[:, unseen.is_dated].any(axis=1)
    observation = np.repeat(np.arange(len(origin_pattern)), 1 + is_event)
    is_spell = np.diff(observation, prepend=-1) > 0
    # Just before an event, the dated measurements are still those of the earlier row, and the others are unknown.
    just_before = np.where(unseen.is_dated, unseen.patterns[origin_pattern], MISSING)[observation]
    precedes_event = is_spell & is_event[observation]
    shown_at_end = np.where(precedes_event[:, None], just_before, unseen.patterns[target_pattern[observation]])
    unseen, end_pattern = unseen.showing(shown_at_end)
    return unseen, observation, end_pattern, panel.gap[observation] * is_spell


def _arcs_between_nodes(first_rows: FirstRows, step: Array, state: Array, opens_market: Array) -> Arcs:
    """Return an arc from each candidate at the start of a step to each at its end, with nodes as sources and sinks.

    `step` and `state` list the candidates at the ends of the steps. `opens_market` marks each market's first step.
    """
    closes_market = np.append(opens_market[1:], True)
    # The step that starts from each node, or -1 for a node at the end of a market's history.
    next_step = np.append(np.flatnonzero(opens_market)[first_rows.owner], np.where(closes_market[step], -1, step + 1))
    has_next = next_step >= 0
    node = np.flatnonzero(has_next)[np.argsort(next_step[has_next], kind="stable")]
    arcs = pair_up((next_step[node], np.append(first_rows.state, state)[node]), (step, state))
    return arcs._replace(source=node[arcs.source], sink=len(first_rows.state) + arcs.sink)


def _with_root(arcs: Arcs, n_first: int, root: int) -> tuple[Array, Array]:
    """Return the sources and sinks of arcs from the root to the first `n_first` nodes, followed by those of `arcs`."""
    source = np.append(np.full(n_first, root), arcs.source)
    sink = np.append(np.arange(n_first), arcs.sink)
    return source, sink


class FilterLikelihood(LatentLikelihood):
    """A likelihood that sums over the paths through a trellis, which has a node for each state that each row allows.

    The nodes are numbered in this order: the candidates of the first rows, the candidates at the end of each step, and
    one root from which all paths start. In event data, an observation that ends in a dated change takes two steps.

    Attributes
    ----------
    openings : ndarray
        The position of each market's first observation.
    trellis : Trellis
        Its first arcs lead from the root to the first rows' candidates. The others are in the order of `steps`.
    known : ndarray
        For each of `steps`, the log probability of nature's discrete step, which depends on no parameter.
    ends, end_observation, end_state : ndarray
        The reachable nodes that end an observation, with the observation and the state of each.
    """

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        unseen, _, end_pattern = panel.patterns
        n_obs = len(end_pattern)
        observation = np.arange(n_obs)  # of each step
        gap = panel.gap
        self._dated = None  # in event data, a number for what the dated measurements show of each state
        if panel.sample.scheme == "events":
            self._dated = np.tile(unseen.dated, game.table.n_blocks)
            unseen, observation, end_pattern, gap = _split_events(panel)
        opens_market = np.diff(panel.market[observation], prepend=-1) != 0
        n_steps = len(opens_market)
        self.first_rows = FirstRows(game, panel, np.flatnonzero(panel.first), self.weights[panel.first])
        self.first_states = panel.market[panel.first][self.first_rows.owner], self.first_rows.state

        # List the nodes, and the arcs between them that the game can make.
        step, state = unseen.candidates(end_pattern, panel.origin[observation])
        n_first = len(self.first_rows.state)
        root = n_first + len(state)
        arcs = _arcs_between_nodes(self.first_rows, step, state, opens_market)
        arcs, steps, known = self.seen_steps(arcs, observation, gap)

        # Keep only the arcs that some path from the root can take.
        is_reached = self._reached(arcs, n_first, root)
        is_impossible = np.bincount(step, is_reached[n_first:root], n_steps) == 0
        if is_impossible.any():
            place = panel.place(observation[is_impossible.argmax()])
            raise DataError(
                f"No state of the game can produce the row at {place}, given the "
                "rows before it: no sequence of moves leads there. Correct the rows, or give the game a move that does."
            )
        kept = is_reached[arcs.source]
        arcs = arcs.take(kept)
        self.steps = steps.take(kept)
        self.known = known[kept]

        transitions: Term
        if self._dated is None:
            transitions = self.seen_type(game, self.steps)
        else:
            transitions = QuietSpells(game, self.steps, self._dated)
        ends_observation = np.diff(observation, append=-1) != 0
        opens_observation = np.diff(observation, prepend=-1) != 0
        pieces = opens_observation[arcs.step], ends_observation[arcs.step]
        self.inner = with_further_terms(transitions, game, self.steps, pieces)

        # A step's layer is its position within its market, from 1. The arcs from the root are layer 0.
        path = np.cumsum(opens_market) - 1
        layer = 1 + np.arange(n_steps) - np.flatnonzero(opens_market)[path]
        source, sink = _with_root(arcs, n_first, root)
        self.openings = np.flatnonzero(panel.first)
        self.trellis = Trellis(source, sink, np.append(np.zeros(n_first, int), layer[arcs.step]))

        closing = np.flatnonzero(is_reached[n_first:root] & ends_observation[step])
        self.ends = n_first + closing
        self.end_observation = observation[step[closing]]
        self.end_state = state[closing]
        self.loadings = sparse.eye_array(n_obs, format="csr")

    @staticmethod
    def _reached(arcs: Arcs, n_first: int, root: int) -> Array:
        """Mark the nodes to which some path leads from the root."""
        source, sink = _with_root(arcs, n_first, root)
        n_nodes = root + 1
        adjacency = sparse.csr_matrix(
            (np.ones(len(source), bool), (source.astype(np.int32), sink.astype(np.int32))), (n_nodes, n_nodes)
        )
        return np.isin(np.arange(n_nodes), csgraph.breadth_first_order(adjacency, root, return_predecessors=False))

    def _are_possible(self, steps: Panel) -> Array:
        """Mark the steps that the game can make. In event data, a quiet spell may hold any run of undated moves."""
        if self._dated is None:
            return super()._are_possible(steps)
        game = self.game
        graph = game.primitives.graph
        timing = timing_of(game)

        # An event must be one edge of the game.
        possible = graph.find(*timing.at_events(steps.origin, steps.target, steps.times)) >= 0

        # A quiet spell must be a path along edges that change no dated measurement.
        is_quiet = steps.gap > 0
        spells = steps.take(is_quiet)
        is_undated = self._dated[graph.origin] == self._dated[graph.target]
        undated = Graph(graph.n_states, graph.origin[is_undated], graph.target[is_undated], graph.n_blocks)
        possible[is_quiet] = timing.reachable(undated, spells.origin, spells.target, spells.times)

        # A tie is several dated changes at once, during which nothing else changes.
        if self.unseen.allows_ties:
            dated_names = np.array(self.unseen.names)[self.unseen.is_dated]
            others = state_groups(game.table, [name for name in game.table.names if name not in dated_names])
            is_tie = ~is_quiet & ~possible & (others[steps.origin] == others[steps.target])
            possible[is_tie] = super()._are_possible(steps.take(is_tie))
        return possible

    def _as_seen(self, chances: Array) -> Panel:
        """Return the arcs as a panel of fully seen transitions, weighted by `chances`.

        In event data, a quiet spell whose two ends differ is cut into three pieces: half of its time in its origin, a
        jump, and the other half in its target. The jump is left out if no single move makes it.
        """
        steps = super()._as_seen(chances)
        if self._dated is None:
            return steps
        first_half, jump, second_half, whole = 0, 1, 2, -1  # the kinds of piece
        share_of_gap = np.array([0.5, 0, 0.5, 1])  # for each kind
        is_cut = (steps.gap > 0) & (steps.origin != steps.target)
        arc = np.repeat(np.arange(len(is_cut)), 1 + 2 * is_cut)
        kind = np.where(is_cut[arc], np.arange(len(arc)) - np.searchsorted(arc, arc), whole)
        pieces = steps.take(arc)
        origin = np.where(kind == second_half, pieces.target, pieces.origin)
        target = np.where(kind == first_half, pieces.origin, pieces.target)
        pieces = dataclasses.replace(pieces, origin=origin, target=target, gap=pieces.gap * share_of_gap[kind])
        return pieces.take((kind != jump) | can_follow(self.game, "events", origin, target, times=pieces.times))

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "FilterEvaluation":
        """Run the filter."""
        return FilterEvaluation(self, params, choices)

    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Return the log prior probability of each of `first_states`."""
        return self.first_rows.evaluate(params, choices).cells

    def posterior(self, params: Array, choices: ChoiceProbabilities) -> Posterior:
        """Return the posterior given each market's whole history, from a forward and a backward pass."""
        by_arc, by_node = self.evaluate(params, choices).backward(np.ones(len(self.panel.gap)))
        first, arcs = np.split(by_arc, [len(self.first_rows.state)])
        return Posterior(
            arcs=arcs, observation=self.end_observation, state=self.end_state, chance=by_node[self.ends], first=first
        )


class FilterEvaluation:
    """The forward filter at one (θ, y).

    Attributes
    ----------
    cells : ndarray
        The log probability of each observation, given the earlier rows of its market.
    filtered : ndarray
        The probability of each node in `FilterLikelihood.ends`, given its market's rows up to that one.
    """

    def __init__(self, likelihood: FilterLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        self._likelihood = likelihood
        self._terms = TermsAt([likelihood.inner, likelihood.first_rows], params, choices)
        inner, first_rows = self._terms.parts
        with np.errstate(invalid="ignore"):
            log_weights = likelihood.inner.loadings @ arc_logs(inner.cells) + likelihood.known
            log_sums, self._shares = likelihood.trellis.forward(np.append(first_rows.cells, log_weights))
            totals, self.filtered = log_shares(log_sums[likelihood.ends], likelihood.end_observation)
        self.cells = self._increments(totals)

    def _increments(self, totals: Array) -> Array:
        """Return what each observation adds to a running total that starts from 0 in each market."""
        openings = self._likelihood.openings
        increments = np.empty_like(totals)
        np.subtract(totals[1:], totals[:-1], out=increments[1:])
        increments[openings] = totals[openings]
        return increments

    def backward(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells in the arcs' log weights and in the nodes' log sums."""
        likelihood = self._likelihood
        # A running total enters its own cell with a plus sign, and the market's next cell with a minus sign.
        on_totals = np.append(weights[:-1] - weights[1:], weights[-1])
        closings = likelihood.openings[1:] - 1  # A market's last observation has no next cell.
        on_totals[closings] = weights[closings]
        seeds = np.zeros(likelihood.trellis.n_nodes)
        seeds[likelihood.ends] = on_totals[likelihood.end_observation] * self.filtered
        return likelihood.trellis.backward(self._shares, seeds)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells: in θ at fixed y, and then in y."""
        by_arc = self.backward(weights)[0]
        n_first = len(self._likelihood.first_rows.state)
        on_first_rows, on_steps = by_arc[:n_first], by_arc[n_first:]
        return self._terms.gradient_of([transposed(self._likelihood.inner.loadings) @ on_steps, on_first_rows])

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction."""
        likelihood = self._likelihood
        d_inner, d_first_rows = self._terms.scores_by_term(d_params, d_index)
        d_arcs = likelihood.inner.loadings @ np.nan_to_num(d_inner, posinf=0, neginf=0)
        d_nodes = likelihood.trellis.tangent(self._shares, np.vstack([d_first_rows, d_arcs]))
        d_totals = indicator(likelihood.end_observation, len(self.cells), self.filtered) @ d_nodes[likelihood.ends]
        return self._increments(d_totals)

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R such that R'R is the weighted sum of the outer products of the scores."""
        return np.sqrt(self._likelihood.counts)[:, None] * self.scores(d_params, d_index)
