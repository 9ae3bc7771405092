"""Markets seen at some instants: ``Σ ln exp(gap · Q)[origin, target]``."""

import dataclasses
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, timing_of
from ctnpl_sm.games import BaseGame, with_moves_from
from ctnpl_sm.likelihoods.base import Likelihood, MoveCounts, SeenLikelihood
from ctnpl_sm.likelihoods.seen.events import EventLikelihood
from ctnpl_sm.likelihoods.seen.rates import RateEvaluation, count_moves
from ctnpl_sm.markov import ACCURACY, Probabilities, expand_ranges, indicator, is_rough, rows_matrix
from ctnpl_sm.panels import Panel

_SLOW_SWEEP = 5e7  # origins × edges, above which a sweep takes about a second
_MANY_MOVES = 20_000
_ENOUGH_CELLS, _MANY_ORIGINS = 1_500, 300  # for a fit to a subsample to end near the whole sample's


class SnapshotLikelihood(SeenLikelihood):
    """A cell for each distinct (origin, target, gap)."""

    sees_moves = False
    sums_series = True

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        self.pairs, self._cell = timing_of(game).snapshot_pairs(panel.origin, panel.target, panel.gap, panel.times)
        self.loadings = rows_matrix(np.ones((len(self._cell), 1)), self._cell, len(self.pairs.gap))

    @cached_property
    def gram(self) -> Sparse:
        """The counts, on a diagonal: each observation is one cell."""
        return sparse.diags_array(self.counts).tocsr()

    @cached_property
    def thinned(self) -> "SnapshotLikelihood | None":
        """Of many transitions, those from every few origins: a fair sample, since each is given its origin."""
        origin, every = np.unique(self.pairs.origin), min(len(self.pairs.gap) // _ENOUGH_CELLS, 6)
        saves_sweeps = self.pairs.graph.n_blocks == 1 and timing_of(self.game).shares_sweeps
        if every < 3 or len(origin) < _MANY_ORIGINS or not saves_sweeps:
            return None
        return SnapshotLikelihood(
            self.game, self.panel.take(np.flatnonzero(np.isin(self.panel.origin, origin[::every])))
        )

    @property
    def subsample(self) -> "SnapshotLikelihood | None":
        """`thinned`, if sweeps are slow."""
        graph = self.pairs.graph
        n_origins = 1 + np.count_nonzero(np.diff(self.pairs.origin))
        return self.thinned if n_origins * graph.n_edges >= _SLOW_SWEEP else None

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "SnapshotEvaluation":
        """Set up exp(gap · Q), which is computed when first needed."""
        return SnapshotEvaluation(self, params, choices)

    @cached_property
    def _switches(self) -> Sparse:
        """Edges by cells: an edge counts as taken if the next snapshot shows its change, whatever else changed."""
        p, graph = self.game.primitives, self.pairs.graph
        keys, of_cell = np.unique(self.pairs.origin * p.n_states + self.pairs.target, return_inverse=True)
        origin, target = np.divmod(keys, p.n_states)
        ends, edge = expand_ranges(graph.starts[origin], graph.starts[origin + 1])
        before, after, seen = origin[ends], graph.target[edge], target[ends]
        table, times = self.game.table, np.ones(len(edge))
        for name in set(table.names) - set(self.game.about.kinds):
            level = table.codes[name]
            times *= (level[after] == level[before]) | (level[after] == level[seen])
        steps = np.full(len(edge), np.inf)  # counts of like firms may show one edge several times over
        for count in map(table.codes.__getitem__, self.game.about.kinds):
            change = count[after] - count[before]
            steps = np.where(
                change, np.minimum(steps, (count[seen] - count[before]) // (change + (change == 0))), steps
            )
        times *= np.where(np.isinf(steps), 1.0, np.maximum(steps, 0))
        shown = times > 0
        by_ends = sparse.csc_array((times[shown], (edge[shown], ends[shown])), shape=(graph.n_edges, len(origin)))
        return by_ends[:, of_cell]

    @cached_property
    def move_counts(self) -> MoveCounts:
        """Count switches, and the gaps that start in each state."""
        p = self.game.primitives
        return count_moves(p, self._switches, indicator(self.pairs.origin, p.n_states, self.pairs.gap))

    @property
    def approximation(self) -> tuple[Likelihood, Array | slice]:
        """The same switches and times, read as events; in a large game, with moves only in the states visited."""
        graph = self.pairs.graph
        switches, time = self._switches @ self.counts, self.move_counts.exposure @ self.counts
        edges, states = np.flatnonzero(switches), np.flatnonzero(time)
        # A spell of no length for each switch, and a censored one for each state.
        origin, target = np.append(graph.origin[edges], states), np.append(graph.target[edges], states)
        gap, weight = np.append(np.zeros(len(edges)), np.ones(len(states))), np.append(switches[edges], time[states])
        game, p, moves = self.game, self.game.primitives, cast("Array | slice", slice(None))
        if p.n_moves > _MANY_MOVES and 4 * len(states) < p.n_states:
            smaller, moves = with_moves_from(p, time > 0)
            game = game.of(game.compiled._replace(primitives=smaller))
        return EventLikelihood(
            game, Panel(origin, target, gap, 0 * origin, self.panel.sample, self.panel.traits, weight)
        ), moves

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Give the chance that the next snapshot is higher, and lower."""
        levels, cells = np.arange(level.max() + 1), self.panel.take(np.unique(self._cell, return_index=True)[1])
        chances = equilibrium.means_ahead(1.0 * (level[:, None] == levels), cells.origin, cells.gap, cells.start)
        change = levels - level[cells.origin, None]
        return np.column_stack([(chances * side).sum(axis=1) for side in (change > 0, change < 0)])

    @staticmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw new snapshots at the same times."""
        first, path = panel.first, np.cumsum(panel.first) - 1
        time = pd.Series(panel.gap).groupby(path).cumsum().to_numpy()
        target = equilibrium.states_at(panel.origin[first], path, time, rng, panel.first_times)
        return dataclasses.replace(panel, origin=np.where(first, panel.origin, np.roll(target, 1)), target=target)


class SnapshotEvaluation(RateEvaluation):
    """The log transition probabilities at one point."""

    def __init__(self, likelihood: SnapshotLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        super().__init__(params, choices)
        self._likelihood, self._pairs = likelihood, likelihood.pairs

    @cached_property
    def _linear(self) -> tuple[Array, Sparse] | None:
        return self._pairs.linearized(self.edges.rates)

    @cached_property
    def _by_index(self) -> Sparse:
        assert self._linear is not None
        return self.edges.carried_back(self._linear[1])

    @cached_property
    def cells(self) -> Array:
        """Each cell's log probability."""
        return self._pairs.log_probabilities(self.edges.rates) if self._linear is None else self._linear[0]

    def _rate_gradient(self, weights: Array) -> Array:
        if self._linear is not None:
            return weights @ self._linear[1]
        self.cells, gradient = self._pairs.gradient(self.edges.rates, weights)  # the sweep gives both
        return gradient

    def _scores_of(self, pairs: Probabilities, d_params: Array, d_index: Array, accuracy: float) -> Array:
        if self._linear is None:
            return pairs.derivatives(self.edges.rates, self.edges.forward(d_params, d_index, pairs.edges), accuracy)
        out, d_rates = self._by_index @ d_index, d_params[self.edges.primitives.n_linear :]
        return out + self._linear[1] @ self.edges.rate_slopes @ d_rates if d_rates.any() else out

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        return self._scores_of(self._pairs, d_params, d_index, ACCURACY)

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Use the outer product of the scores, from a series half as long as theirs; in a search, of fewer origins."""
        part = (self._likelihood.thinned if is_rough() else None) or self._likelihood
        scores = self._scores_of(part.pairs, d_params, d_index, accuracy=1e-2)
        return np.sqrt(part.counts * (self._likelihood.counts.sum() / part.counts.sum()))[:, None] * scores
