"""Markets watched continuously: ``Σ ln(rate of the jump) − Σ (time in a state)(rate out of it)``."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, Equilibrium, timing_of
from ctnpl_sm.games import BaseGame, list_orders
from ctnpl_sm.likelihoods.base import MoveCounts, SeenLikelihood
from ctnpl_sm.likelihoods.seen.rates import RateEvaluation, count_moves
from ctnpl_sm.markov import distinct_keys, indicator, rows_matrix
from ctnpl_sm.panels import Panel

_ENOUGH_EDGES = 200_000  # to measure the information well enough for a search


class EventLikelihood(SeenLikelihood):
    """A cell for minus the exit rate of every state that has moves, then one for the log rate of each edge taken.

    Last comes one for each change of several steps at one time: the log of the sum, over their orders, of the
    product of their rates.
    """

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        p = game.primitives
        self.sees_moves, self.n_spells = p.edges.reveal_moves, p.seats.n_inner
        self.leaving = p.graph.leaving if self.n_spells == p.n_states else indicator(p.graph.origin, self.n_spells)
        origin, target = timing_of(game).at_events(panel.origin, panel.target, panel.times)
        edge = p.graph.find(origin, target)
        jumped = edge >= 0
        self.taken, cell = distinct_keys(edge[jumped], p.graph.n_edges)
        cells = np.column_stack([origin, origin])
        cells[jumped, 1] = self.n_spells + cell
        self.orders, self.n_single, n_ties = None, self.n_spells + len(self.taken), 0
        if (tied := ~jumped & (origin != target)).any():
            ties, cell = np.unique(origin[tied].astype(np.int64) * p.n_states + target[tied], return_inverse=True)
            self.orders, n_ties = list_orders(game, ties // p.n_states, ties % p.n_states), len(ties)
            cells[tied, 1] = self.n_single + cell
        self.loadings = rows_matrix(np.column_stack([panel.gap, jumped | tied]), cells, self.n_single + n_ties)
        time_at_risk = timing_of(game).time_at_risk(panel.origin, panel.gap, panel.times)
        if time_at_risk is not None:
            jumps = rows_matrix(1.0 * (jumped | tied)[:, None], cells[:, 1:], self.loadings.shape[1])
            self.loadings = sparse.csr_array(time_at_risk, shape=jumps.shape) + jumps

    def tied_edges(self, rates: Array) -> tuple[Array, Sparse]:
        """Give the cells of the ties, and the chance that each (column) took each edge (row)."""
        if self.orders is None:
            return np.empty(0), sparse.csc_array((len(rates), 0))
        trellis, ends = self.orders.trellis, self.orders.ends
        sums, shares = trellis.forward(np.log(rates[self.orders.edge]))
        cells, shares = sums[ends], trellis.backward(shares, np.bincount(ends, minlength=trellis.n_nodes) * 1.0)[0]
        return cells, sparse.csc_array((shares, (self.orders.edge, self.orders.change)), shape=(len(rates), len(cells)))

    @cached_property
    def at_risk(self) -> tuple[Array, Array]:
        """The edges out of the states visited, and the time spent there. Of very many, a weighted sample."""
        time = self.counts[self.game.primitives.graph.origin]
        if np.count_nonzero(time) <= 5 * _ENOUGH_EDGES:
            return np.flatnonzero(time), time[time > 0]
        chance = np.minimum(_ENOUGH_EDGES * time / time.sum(), 1.0)
        chance[self.taken] = time[self.taken] > 0  # so that no rare move is lost
        edges = np.flatnonzero(np.random.default_rng(0).random(len(time)) < chance)
        return edges, time[edges] / chance[edges]

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "EventEvaluation":
        """Compute the rates of the jumps seen, and of leaving each state."""
        return EventEvaluation(self, params, choices)

    @cached_property
    def _by_edge(self) -> Sparse:
        """The edges that each cell takes."""
        p = self.game.primitives
        by_edge = indicator(np.concatenate([np.full(self.n_spells, -1), self.taken]), p.graph.n_edges)
        if self.orders is not None:
            by_edge = sparse.hstack([by_edge, self.tied_edges(np.ones(p.graph.n_edges))[1]], format="csc")
        return by_edge

    def observed_changes(self, level: Array) -> Array:
        """Count every step, also of several at one timestamp."""
        change = level[self.game.primitives.graph.target] - level[self.game.primitives.graph.origin]
        return self.loadings @ (self._by_edge.T @ np.column_stack([change > 0, change < 0]).astype(float))

    @cached_property
    def move_counts(self) -> MoveCounts:
        """Read the jumps and the time in each state straight off the cells."""
        p, by_edge = self.game.primitives, self._by_edge
        exposure = indicator(
            np.concatenate([np.arange(self.n_spells), np.full(by_edge.shape[1] - self.n_spells, -1)]), p.n_states
        )
        return count_moves(p, by_edge, exposure)

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Give the rates of a rise and of a fall, on the cells that the spells load by their length."""
        q = equilibrium.generator[: self.n_spells].tocoo()
        change = level[q.col] - level[q.row]
        return indicator(q.row, self.loadings.shape[1], q.data) @ np.column_stack([change > 0, change < 0])

    @staticmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw histories of the same length if they were censored, and else with as many events."""
        assert isinstance(equilibrium, Equilibrium)
        path, censored = np.cumsum(panel.first) - 1, (panel.origin == panel.target)[panel.last]
        horizon = np.where(censored, np.bincount(path, panel.gap), np.inf)
        n_events = np.where(censored, np.inf, np.bincount(path))
        path, time, state = equilibrium.sample_histories(
            panel.origin[panel.first], horizon, n_events, rng, panel.first_times
        )
        later = np.flatnonzero(np.diff(path) == 0) + 1
        design = panel.take(np.flatnonzero(panel.first)[path[later]])
        drawn = dataclasses.replace(
            design, origin=state[later - 1], target=state[later], gap=time[later] - time[later - 1]
        )
        return drawn if panel.start is None else dated_like(panel, drawn, time[later], censored)


class EventEvaluation(RateEvaluation):
    """The exit rates and log jump rates at one point."""

    def __init__(self, likelihood: EventLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        super().__init__(params, choices)
        self._likelihood, self._graph = likelihood, choices.primitives.graph
        self._taken_rates = self.edges.rates[likelihood.taken]
        self._ties = None if likelihood.orders is None else likelihood.tied_edges(self.edges.rates)

    @cached_property
    def cells(self) -> Array:
        """Minus the rate out of each state, then the log rate of each jump seen."""
        return np.concatenate(
            [
                -(self._likelihood.leaving @ self.edges.rates),
                np.log(self._taken_rates),
                self._ties[0] if self._ties else [],
            ]
        )

    def _rate_gradient(self, weights: Array) -> Array:
        gradient = -weights[self._graph.origin]
        gradient[self._likelihood.taken] += (
            weights[self._likelihood.n_spells : self._likelihood.n_single] / self._taken_rates
        )
        if self._ties is not None:
            gradient += self._ties[1] @ weights[self._likelihood.n_single :] / self.edges.rates
        return gradient

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Differentiate each cell along each direction."""
        d_rates = self.edges.forward(d_params, d_index)
        tied = [] if self._ties is None else [self._ties[1].T @ (d_rates / self.edges.rates[:, None])]
        return np.vstack(
            [-(self._likelihood.leaving @ d_rates), d_rates[self._likelihood.taken] / self._taken_rates[:, None], *tied]
        )

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Use the information expected from the time at risk."""
        edges, time = self._likelihood.at_risk
        root = self.edges.forward(d_params, d_index, edges)
        root *= np.sqrt(time / self.edges.rates[edges])[:, None]
        return root


def dated_like(sample: Panel, drawn: Panel, elapsed: Array, is_censored: Array) -> Panel:
    """Date simulated spells. A history that was watched for as long as the sample's ends on the sample's own date."""
    path = np.searchsorted(sample.market[sample.first], drawn.market)
    start, end = sample.starts[sample.first][path], sample.ends[sample.last][path]
    ends = sample.sample.clock.later(start, elapsed)
    ends = np.where(is_censored[path] & (drawn.last | (ends > end)), end, ends)
    return dataclasses.replace(drawn, start=np.where(drawn.first, start, np.roll(ends, 1)), time=ends)
