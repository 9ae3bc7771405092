"""The likelihood of markets that are watched continuously.

Let q(k, l) be the rate at which the state jumps from k to l, and q(k) the total rate of leaving k. A spell of length t
in state k adds ``−t q(k)`` to the log likelihood. If it ends in a jump to l, it also adds ``ln q(k, l)``.

A *tie* is a change of several steps at one timestamp. In place of q(k, l), it has the sum, over the possible orders of
its steps, of the product of their rates.
"""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, Equilibrium, timing_of
from ctnpl_sm.games import BaseGame, list_orders, pair_keys
from ctnpl_sm.likelihoods.base import MoveCounts, SeenLikelihood
from ctnpl_sm.likelihoods.seen.rates import RateEvaluation, count_moves
from ctnpl_sm.markov import distinct_keys, indicator, rows_matrix
from ctnpl_sm.panels import Panel

_ENOUGH_EDGES = 200_000  # the size of a sample of edges that measures the information well enough for a search


class EventLikelihood(SeenLikelihood):
    """The likelihood of spells and of the jumps that end them.

    The cells come in three runs: minus the exit rate of each state that has moves, the log rate of each edge that was
    taken, and the log of the sum over the orders of each distinct tie.

    Attributes
    ----------
    n_spells, n_single : int
        The number of cells in the first run, and in the first two runs together.
    leaving : sparse array, shape (n_spells, n_edges)
        It sums the edges' rates into the exit rates.
    taken : ndarray
        The distinct edges that were taken as single jumps.
    orders : Orders or None
        The possible orders of the steps of each tie, if there are ties.
    """

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        p = game.primitives
        timing = timing_of(game)
        self.sees_moves = p.edges.reveal_moves
        self.n_spells = p.seats.n_inner
        self.leaving = p.graph.leaving if self.n_spells == p.n_states else indicator(p.graph.origin, self.n_spells)

        # Each observation has two cells: that of its state's exit rate, and that of its jump. A censored spell has no
        # jump, so its second cell is only a placeholder, whose loading is 0.
        origin, target = timing.at_events(panel.origin, panel.target, panel.times)
        edge = p.graph.find(origin, target)
        jumped = edge >= 0
        self.taken, cell = distinct_keys(edge[jumped], p.graph.n_edges)
        cells = np.column_stack([origin, origin])
        cells[jumped, 1] = self.n_spells + cell
        self.n_single = self.n_spells + len(self.taken)

        self.orders = None
        n_ties = 0
        tied = ~jumped & (origin != target)
        if tied.any():
            ties, cell = np.unique(origin[tied].astype(np.int64) * p.n_states + target[tied], return_inverse=True)
            self.orders = list_orders(game, ties // p.n_states, ties % p.n_states)
            n_ties = len(ties)
            cells[tied, 1] = self.n_single + cell
        self.loadings = rows_matrix(np.column_stack([panel.gap, jumped | tied]), cells, self.n_single + n_ties)

        # Along a calendar, one spell may spend its time in the states of several blocks.
        time_at_risk = timing.time_at_risk(panel.origin, panel.gap, panel.times)
        if time_at_risk is not None:
            jumps = rows_matrix(1.0 * (jumped | tied)[:, None], cells[:, 1:], self.loadings.shape[1])
            self.loadings = sparse.csr_array(time_at_risk, shape=jumps.shape) + jumps

    def tied_edges(self, rates: Array) -> tuple[Array, Sparse]:
        """Return the values of the ties' cells, and the probability that each tie (column) took each edge (row)."""
        if self.orders is None:
            return np.empty(0), sparse.csc_array((len(rates), 0))
        orders = self.orders
        log_sums, shares = orders.trellis.forward(np.log(rates[orders.edge]))
        cells = log_sums[orders.ends]
        seeds = np.bincount(orders.ends, minlength=orders.trellis.n_nodes) * 1.0
        chances = orders.trellis.backward(shares, seeds)[0]
        return cells, sparse.csc_array((chances, (orders.edge, orders.change)), shape=(len(rates), len(cells)))

    @cached_property
    def at_risk(self) -> tuple[Array, Array]:
        """The edges out of the states that were visited, and the time for which each edge was at risk.

        If those edges are very many, they are sampled in proportion to their times. Each time is then divided by the
        edge's probability of being sampled.
        """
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
        """How often each cell (column) takes each edge (row). All the orders of a tie count as equally likely."""
        p = self.game.primitives
        by_edge = indicator(np.concatenate([np.full(self.n_spells, -1), self.taken]), p.graph.n_edges)
        if self.orders is not None:
            by_edge = sparse.hstack([by_edge, self.tied_edges(np.ones(p.graph.n_edges))[1]], format="csc")
        return by_edge

    def observed_changes(self, level: Array) -> Array:
        """Return each observation's rises and falls in `level`, as two columns. Every step of a tie counts."""
        graph = self.game.primitives.graph
        change = level[graph.target] - level[graph.origin]
        by_cell = self._by_edge.T @ np.column_stack([change > 0, change < 0]).astype(float)
        return self.loadings @ by_cell

    @cached_property
    def move_counts(self) -> MoveCounts:
        """The matrices that count the moves, the jumps and the time in each state, from the cells."""
        p = self.game.primitives
        n_jump_cells = self._by_edge.shape[1] - self.n_spells
        state_of_cell = np.concatenate([np.arange(self.n_spells), np.full(n_jump_cells, -1)])
        return count_moves(p, self._by_edge, indicator(state_of_cell, p.n_states))

    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Return the rates of a rise and of a fall in `level`, on the cells that the spells load by their length."""
        q = equilibrium.generator[: self.n_spells].tocoo()
        change = level[q.col] - level[q.row]
        return indicator(q.row, self.loadings.shape[1], q.data) @ np.column_stack([change > 0, change < 0])

    @staticmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Return new histories from the same first states.

        A history that ended in a censored spell is simulated for the same time. Any other has as many events.
        """
        assert isinstance(equilibrium, Equilibrium)
        path = np.cumsum(panel.first) - 1
        censored = (panel.origin == panel.target)[panel.last]
        horizon = np.where(censored, np.bincount(path, panel.gap), np.inf)
        n_events = np.where(censored, np.inf, np.bincount(path, ~panel.ends_in_reading))
        rows = equilibrium.sample_histories(panel.origin[panel.first], horizon, n_events, rng, panel.first_times)
        is_reading = panel.ends_in_reading & ~panel.last
        path, time, state = _with_readings(*rows, path[is_reading], panel.elapsed[is_reading])
        later = np.flatnonzero(np.diff(path) == 0) + 1  # the simulated rows that end a spell
        # Every new spell takes its market and its weight from the market's first observation.
        design = panel.take(np.flatnonzero(panel.first)[path[later]])
        drawn = dataclasses.replace(
            design, origin=state[later - 1], target=state[later], gap=time[later] - time[later - 1]
        )
        return drawn if panel.start is None else dated_like(panel, drawn, time[later], censored)


class EventEvaluation(RateEvaluation):
    """The exit rates and log jump rates at one point."""

    def __init__(self, likelihood: EventLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        super().__init__(params, choices)
        self._likelihood = likelihood
        self._graph = choices.primitives.graph
        self._taken_rates = self.edges.rates[likelihood.taken]
        self._ties = None if likelihood.orders is None else likelihood.tied_edges(self.edges.rates)

    @cached_property
    def cells(self) -> Array:
        """Minus the exit rate of each state, then the log rate of each edge taken, and last the value of each tie."""
        runs = [-(self._likelihood.leaving @ self.edges.rates), np.log(self._taken_rates)]
        if self._ties is not None:
            tie_cells, _ = self._ties
            runs.append(tie_cells)
        return np.concatenate(runs)

    def _rate_gradient(self, weights: Array) -> Array:
        likelihood = self._likelihood
        gradient = -weights[self._graph.origin]
        gradient[likelihood.taken] += weights[likelihood.n_spells : likelihood.n_single] / self._taken_rates
        if self._ties is not None:
            _, edge_chances = self._ties
            gradient += edge_chances @ weights[likelihood.n_single :] / self.edges.rates
        return gradient

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction."""
        likelihood = self._likelihood
        d_rates = self.edges.forward(d_params, d_index)
        of_ties = []
        if self._ties is not None:
            _, edge_chances = self._ties
            of_ties.append(edge_chances.T @ (d_rates / self.edges.rates[:, None]))
        of_spells = -(likelihood.leaving @ d_rates)
        of_jumps = d_rates[likelihood.taken] / self._taken_rates[:, None]
        return np.vstack([of_spells, of_jumps, *of_ties])

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R such that R'R is the expected information, given each edge's time at risk."""
        edges, time = self._likelihood.at_risk
        root = self.edges.forward(d_params, d_index, edges)
        root *= np.sqrt(time / self.edges.rates[edges])[:, None]
        return root


def _with_readings(
    path: Array, time: Array, state: Array, reading_path: Array, reading_time: Array
) -> tuple[Array, Array, Array]:
    """Add a row to some histories at the time of each reading, unless its history has ended by then."""
    place = np.searchsorted(pair_keys(path, time), pair_keys(reading_path, reading_time), "right")
    is_within = np.append(path, -1)[place] == reading_path
    place = place[is_within]
    return (
        np.insert(path, place, reading_path[is_within]),
        np.insert(time, place, reading_time[is_within]),
        np.insert(state, place, state[place - 1]),
    )


def dated_like(sample: Panel, drawn: Panel, elapsed: Array, is_censored: Array) -> Panel:
    """Return simulated spells with their start and end times. A censored history ends when the sample's own does.

    Parameters
    ----------
    sample, drawn : Panel
        The original spells, and the simulated ones.
    elapsed : ndarray, shape (n_drawn,)
        The time from the start of its history to the end of each simulated spell.
    is_censored : ndarray of bool, shape (n_markets,)
        Whether each history was simulated for as long as the sample's was watched.
    """
    path = np.searchsorted(sample.market[sample.first], drawn.market)
    start, end = sample.starts[sample.first][path], sample.ends[sample.last][path]
    ends = sample.sample.clock.later(start, elapsed)
    ends = np.where(is_censored[path] & (drawn.last | (ends > end)), end, ends)
    return dataclasses.replace(drawn, start=np.where(drawn.first, start, np.roll(ends, 1)), time=ends)
