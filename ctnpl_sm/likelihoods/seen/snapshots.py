"""The likelihood of markets that are seen only at some instants.

Let Q be the generator. A market that is seen in state `origin`, and after a time `gap` in state `target`, adds
``ln exp(gap · Q)[origin, target]`` to the log likelihood. The exponential is summed by uniformization. A *sweep* is one
such summation for all the cells, and the cells that share an origin can share its work.
"""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, timing_of
from ctnpl_sm.games import BaseGame, with_moves_from
from ctnpl_sm.likelihoods.base import Likelihood, MoveCounts, SeenLikelihood
from ctnpl_sm.likelihoods.seen.events import EventLikelihood
from ctnpl_sm.likelihoods.seen.rates import RateEvaluation, count_moves
from ctnpl_sm.markov import ACCURACY, Probabilities, compressed, expand_ranges, indicator, is_rough, rows_matrix
from ctnpl_sm.panels import Panel

_SLOW_SWEEP = 5e7  # origins × edges, above which a sweep takes about a second
_MOST_MOVES_TO_KEEP_ALL = 20_000  # with more moves, the approximation saves time by dropping those of unvisited states
_ENOUGH_CELLS = 1_500  # the cells that a subsample needs for its fit to end near the whole sample's
_MANY_ORIGINS = 300  # the distinct origins that a sample needs, for the same reason, before it is thinned
_LEAST_THINNING = 3  # a subsample keeps at most one origin in so many, or it would save too little
_MOST_THINNING = 6  # a subsample keeps at least one origin in so many
_INFORMATION_ACCURACY = 1e-2  # the accuracy of the series behind the information, which makes it about half as long


class SnapshotLikelihood(SeenLikelihood):
    """A likelihood with a cell for each distinct (origin, target, gap). The attribute `pairs` lists those cells."""

    sees_moves = False
    sums_series = True

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        self.pairs, self._cell = timing_of(game).snapshot_pairs(panel.origin, panel.target, panel.gap, panel.times)
        self.loadings = rows_matrix(np.ones((len(self._cell), 1)), self._cell, len(self.pairs.gap))

    @cached_property
    def gram(self) -> Sparse:
        """The diagonal matrix of the counts, since each observation loads on exactly one cell."""
        return rows_matrix(self.counts[:, None], np.arange(len(self.counts)), len(self.counts))

    @cached_property
    def thinned(self) -> "SnapshotLikelihood | None":
        """The likelihood of the transitions from every few origins, or None if that would not save enough work.

        The subsample is fair, because each transition's probability is conditional on its origin.
        """
        origins = np.unique(self.pairs.origin)
        stride = min(len(self.pairs.gap) // _ENOUGH_CELLS, _MOST_THINNING)
        saves_sweeps = self.pairs.graph.n_blocks == 1 and timing_of(self.game).shares_sweeps
        if stride < _LEAST_THINNING or len(origins) < _MANY_ORIGINS or not saves_sweeps:
            return None
        kept = np.flatnonzero(np.isin(self.panel.origin, origins[::stride]))
        return SnapshotLikelihood(self.game, self.panel.take(kept))

    @property
    def subsample(self) -> "SnapshotLikelihood | None":
        """The likelihood `thinned` if a sweep of the whole sample is slow, and otherwise None."""
        graph = self.pairs.graph
        n_origins = 1 + np.count_nonzero(np.diff(self.pairs.origin))
        return self.thinned if n_origins * graph.n_edges >= _SLOW_SWEEP else None

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "SnapshotEvaluation":
        """Set up exp(gap · Q), which is computed when first needed."""
        return SnapshotEvaluation(self, params, choices)

    @cached_property
    def _switches(self) -> Sparse:
        """How often each cell (column) is taken to show each edge (row).

        An edge out of the cell's origin counts if the cell's target shows its change, whatever else has changed.
        """
        n_states = self.game.primitives.n_states
        graph = self.pairs.graph
        table = self.game.table
        firm_counts = self.game.about.kinds  # the columns that count anonymous firms

        # List the distinct (origin, target) pairs, and every edge out of each pair's origin.
        keys, pair_of_cell = np.unique(self.pairs.origin * n_states + self.pairs.target, return_inverse=True)
        origin, target = np.divmod(keys, n_states)
        pair, edge = expand_ranges(graph.starts[origin], graph.starts[origin + 1])
        before, after = origin[pair], graph.target[edge]
        seen = target[pair]

        # Any other column that the edge changes must be seen at the level to which the edge takes it.
        n_times = np.ones(len(edge))
        for name in set(table.names) - set(firm_counts):
            level = table.codes[name]
            n_times *= (level[after] == level[before]) | (level[after] == level[seen])

        # Counts of firms may show one edge several times over: as often as its change fits into the change seen.
        repeats = np.full(len(edge), np.inf)
        for name in firm_counts:
            count = table.codes[name]
            change = count[after] - count[before]
            fits = (count[seen] - count[before]) // (change + (change == 0))
            repeats = np.where(change, np.minimum(repeats, fits), repeats)
        n_times *= np.where(np.isinf(repeats), 1.0, np.maximum(repeats, 0))

        shown = n_times > 0
        starts = np.searchsorted(pair[shown], np.arange(len(origin) + 1)).astype(np.int32)
        shape = (graph.n_edges, len(origin))
        by_pair = compressed(sparse.csc_array, n_times[shown], edge[shown].astype(np.int32), starts, shape)
        return by_pair[:, pair_of_cell]

    @cached_property
    def move_counts(self) -> MoveCounts:
        """The matrices that count the changes between snapshots as moves, and each gap as time in its origin."""
        p = self.game.primitives
        return count_moves(p, self._switches, indicator(self.pairs.origin, p.n_states, self.pairs.gap))

    @property
    def approximation(self) -> tuple[Likelihood, Array | slice]:
        """The likelihood that reads the changes between snapshots as events, and the moves that its game keeps.

        A large game of which the sample visits little keeps only the moves out of the states that were visited.
        """
        graph = self.pairs.graph
        switches = self._switches @ self.counts
        time = self.move_counts.exposure @ self.counts
        edges = np.flatnonzero(switches)
        states = np.flatnonzero(time)

        # Each edge taken becomes a spell of no length, and each state visited becomes a censored spell of length 1.
        origin = np.append(graph.origin[edges], states)
        spells = Panel(
            origin=origin,
            target=np.append(graph.target[edges], states),
            gap=np.append(np.zeros(len(edges)), np.ones(len(states))),
            market=np.zeros_like(origin),
            sample=self.panel.sample,
            traits=self.panel.traits,
            weight=np.append(switches[edges], time[states]),
        )

        game = self.game
        p = game.primitives
        moves: Array | slice = slice(None)
        if p.n_moves > _MOST_MOVES_TO_KEEP_ALL and 4 * len(states) < p.n_states:
            smaller, moves = with_moves_from(p, time > 0)
            game = game.of(game.compiled._replace(primitives=smaller))
        return EventLikelihood(game, spells), moves

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Return, by cell, the probabilities that `level` is higher at the next snapshot, and that it is lower."""
        levels = np.arange(level.max() + 1)
        examples = self.panel.take(np.unique(self._cell, return_index=True)[1])  # one observation for each cell
        is_at_level = 1.0 * (level[:, None] == levels)
        chances = equilibrium.means_ahead(is_at_level, examples.origin, examples.gap, examples.start)
        change = levels - level[examples.origin, None]
        return np.column_stack([(chances * side).sum(axis=1) for side in (change > 0, change < 0)])

    @staticmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw new snapshots at the same times."""
        first = panel.first
        path = np.cumsum(first) - 1
        target = equilibrium.states_at(panel.origin[first], path, panel.elapsed, rng, panel.first_times)
        return dataclasses.replace(panel, origin=np.where(first, panel.origin, np.roll(target, 1)), target=target)


class SnapshotEvaluation(RateEvaluation):
    """The log transition probabilities at one point."""

    def __init__(self, likelihood: SnapshotLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        super().__init__(params, choices)
        self._likelihood = likelihood
        self._pairs = likelihood.pairs

    @cached_property
    def _linearized(self) -> tuple[Array, Sparse] | None:
        """The cells and their Jacobian in the edges' rates, or None if the Jacobian costs more than a gradient."""
        return self._pairs.linearized(self.edges.rates)

    @cached_property
    def _jacobian_in_index(self) -> Sparse:
        assert self._linearized is not None
        _, jacobian = self._linearized
        return self.edges.carried_back(jacobian)

    @cached_property
    def cells(self) -> Array:
        """Each cell's log probability."""
        if self._linearized is None:
            return self._pairs.log_probabilities(self.edges.rates)
        cells, _ = self._linearized
        return cells

    def _rate_gradient(self, weights: Array) -> Array:
        if self._linearized is not None:
            _, jacobian = self._linearized
            return weights @ jacobian
        self.cells, gradient = self._pairs.gradient(self.edges.rates, weights)  # One sweep gives both.
        return gradient

    def _scores_of(self, pairs: Probabilities, d_params: Array, d_index: Array, accuracy: float) -> Array:
        """Return the derivatives of the log probabilities of `pairs` along each direction, from a series.

        If the Jacobian of the likelihood's own cells is at hand, it is used instead, whatever `pairs` and `accuracy`.
        """
        if self._linearized is None:
            d_rates = self.edges.forward(d_params, d_index, pairs.edges)
            return pairs.derivatives(self.edges.rates, d_rates, accuracy)
        through_index = self._jacobian_in_index @ d_index
        d_rate_params = d_params[self.edges.primitives.n_linear :]
        if not d_rate_params.any():
            return through_index
        _, jacobian = self._linearized
        return through_index + jacobian @ self.edges.rate_slopes @ d_rate_params

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        return self._scores_of(self._pairs, d_params, d_index, ACCURACY)

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R such that R'R is roughly the sum of the outer products of the scores.

        The scores come from a short series. When a search has asked for less accuracy, they also come from the thinned
        sample, if there is one, whose counts are scaled up to the whole sample's.
        """
        whole = self._likelihood
        used = whole
        if is_rough() and whole.thinned is not None:
            used = whole.thinned
        scores = self._scores_of(used.pairs, d_params, d_index, accuracy=_INFORMATION_ACCURACY)
        counts = used.counts * (whole.counts.sum() / used.counts.sum())
        return np.sqrt(counts)[:, None] * scores
