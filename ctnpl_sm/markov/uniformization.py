"""Entries of exp(tQ), and their derivatives, without forming the matrix.

Let Q be a generator, t a gap of time, and η a rate that is at least the largest rate of leaving any state. Then
Z = I + Q/η is a transition matrix, and uniformization is the series

    exp(tQ) = Σ_r Poisson(r; ηt) Z^r.

Every term is nonnegative, so tiny probabilities keep their relative accuracy. The Poisson mean ηt, which the code also
calls rate × gap, decides how many terms are needed.

A *pair* is an origin state and a target state, with the gap between them. A *sweep* is one pass over the terms of the
series. The forward sweep multiplies a batch of origins by Z again and again, and all gaps share the resulting powers.
One reverse sweep then gives the gradient of a weighted sum of log probabilities in every rate. A *direction* is a
vector of changes in the rates. The derivative of each pair along each direction takes either a forward sweep for each
direction or a reverse sweep for each pair.
"""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.corridors import Corridors
from ctnpl_sm.markov.graph import Graph, expand_ranges
from ctnpl_sm.markov.kernels import with_numpy
from ctnpl_sm.markov.kernels.dispatch import choose_kernels
from ctnpl_sm.markov.kernels.sweep_inputs import ChainSums, Lanes, Pairs, Steps, Subchains
from ctnpl_sm.markov.matrices import indicator

# The largest rate × gap for which a series is summed. The series takes a little more than this many terms.
MAX_RATE_GAP = 5_000.0
# The usual bound on the error of each probability, relative to its own size.
ACCURACY = 1e-10

# The largest rate × gap when only the paths within corridors count, as they are meant for slow chains.
_MAX_CORRIDOR_RATE_GAP = MAX_RATE_GAP / 10
# The largest rate × gap in `propagate` and `means_over_time`, which store no powers and so can afford more terms.
_MAX_PROPAGATION_RATE_GAP = 20 * MAX_RATE_GAP
# The least η, which keeps Q/η defined when every rate is 0.
_MIN_ETA = 1e-300
# The bytes that the stored powers of all threads may take together.
_MAX_SWEEP_BYTES = 4 * 2**30
# The bytes that one stored power takes for each state: a batch of 16 vectors in double precision.
_POWER_BYTES_PER_STATE = 8 * 16
# The terms for which a sweep has room beyond the expected number. Room that is not used is never touched.
_SPARE_TERMS = 24
# The most Poisson weights that `means_over_time` holds at once.
_MAX_POISSON_WEIGHTS = 1_000_000

# The most pairs in a batch. This bounds the table of Poisson weights, which has an entry for each term and pair.
_MAX_BATCH_PAIRS = 4096
# If the gaps differ, a compiled sweep has smaller batches, so that short gaps get short series. Each batch computes
# the powers afresh, so it keeps this many pairs for each edge, and at least `_MIN_BATCH_PAIRS`, to spread that cost.
_BATCH_PAIRS_PER_EDGE = 4
_MIN_BATCH_PAIRS = 256
# Below this many multiplications, threads cost more than they save.
_THREAD_WORK = 5e7
# A larger sweep of the whole chain is split into at most this many tasks, whatever the number of threads.
_MAX_TASKS = 8
# A sweep of subchains is split into tasks of at most about this many links.
_LINKS_PER_TASK = 200_000
# `TransitionProbabilities.linearized` has 16 pairs in a task, and 16 more for each time that a block's edges go into
# this number. Tasks thus cost about the same for blocks of any size.
_TASK_EDGES = 8_000

# Single precision halves a sweep's time, and is good to about this relative error.
_SINGLE_ACCURACY = 1e-7
# A log likelihood adds those errors up, so a game of middling size takes single precision only for loose sweeps. These
# are the sweeps for derivatives, and the rough early iterations, which allow at least this relative error.
_LOOSE_ACCURACY = 2e-6
# The multiplications above which single precision is used: first for a loose sweep, and then for any other.
_SINGLE_WORK = (5e6, 3e8)
# A sweep in single precision is repeated in double unless every probability is above this, for fear of underflow.
_MIN_SINGLE_PROBABILITY = 1e-25

# A pair's reverse sweep costs as much as an origin's forward sweeps in this many directions.
_REVERSE_SWEEP_COST = 2

# Up to this many states, cutting subchains out usually costs more than it saves.
_MAX_UNCUT_STATES = 200
# It still pays if the origins have more pairs than this on average, since a subchain sums their series side by side.
_MAX_UNCUT_PAIRS_PER_ORIGIN = 20
# State for state, sweeping the whole chain in batches is about this many times quicker than sweeping subchains.
_WHOLE_CHAIN_SPEEDUP = 4
# A graph with at least this many blocks is never swept whole, since each pair needs only its own block. Its pairs are
# swept in subchains, or each by itself.
_MANY_BLOCKS = 4

# Within the four limits below, each pair is swept by itself, at the rates of its own block.
_MAX_PAIRS_PER_ORIGIN = 4  # on average; with more, it is cheaper for the pairs to share their origin's powers
_MAX_PAIRWISE_STATES = 1_000  # in a block
_MAX_PAIRWISE_RATE_GAP = 500.0  # the first Poisson weight, exp(−rate × gap), must not underflow
_MAX_PAIRWISE_SLOPES = 30_000_000  # pairs × edges of a block, all of which are stored

# The relative error that is allowed at present.
_accuracy = ContextVar("accuracy", default=ACCURACY)


@contextmanager
def series_accuracy(accuracy: float) -> Iterator[None]:
    """Let the probabilities that the enclosed code computes have a larger relative error than usual, on average."""
    token = _accuracy.set(max(accuracy, ACCURACY))
    try:
        yield
    finally:
        _accuracy.reset(token)


def allowed_error(accuracy: float = ACCURACY) -> float:
    """Return the larger of `accuracy` and the error that `series_accuracy` allows.

    Call this before handing work to other threads, which do not inherit that setting.
    """
    return max(accuracy, _accuracy.get())


def is_rough() -> bool:
    """Return whether a search has asked for less than the usual accuracy."""
    return _accuracy.get() > ACCURACY


def rougher_series(accuracy: float) -> AbstractContextManager[None]:
    """Return a context that allows an error as large as `accuracy`, but only if the series are already rough."""
    if not is_rough():
        return series_accuracy(0.0)
    return series_accuracy(allowed_error(accuracy))


def series_length(mean: float) -> int:
    """Return a number of terms that leaves a tail below 1e-20 in a Poisson distribution with the given mean."""
    return int(mean + 10 * np.sqrt(mean) + 22)


def max_rate_gap(n_states: int) -> float:
    """Return the largest rate × gap that a chain with so many states may have, if its stored powers are to fit."""
    n_terms = _MAX_SWEEP_BYTES / (_POWER_BYTES_PER_STATE * n_states)
    root_of_mean = np.sqrt(n_terms + 3) - 5  # this inverts `series_length`, which is (√mean + 5)² − 3
    return min(MAX_RATE_GAP, max(root_of_mean, 1.0) ** 2)


class _Part(NamedTuple):
    """The part of a graph that some subchains use: their states, and all the edges out of those states.

    Attributes
    ----------
    chains : Subchains
        The subchains, with their states and edges numbered within the part.
    edges : ndarray
        The number in the whole graph of each of the part's edges.
    leaving : sparse array
        The matrix that sums over the edges out of each of the part's states.
    """

    chains: Subchains
    edges: Array
    leaving: Sparse

    @classmethod
    def of(cls, graph: Graph, chains: Subchains) -> "_Part":
        """Return the part for subchains whose states and edges are numbered as in the whole graph."""
        is_used = np.bincount(chains.state, minlength=graph.n_states) > 0
        states = np.flatnonzero(is_used)
        edge_origin, edges = expand_ranges(graph.starts[states], graph.starts[states + 1])
        state_number = np.cumsum(is_used) - 1
        edge_number = np.empty(graph.n_edges, np.int64)
        edge_number[edges] = np.arange(len(edges))
        renumbered = chains._replace(state=state_number[chains.state], link_edge=edge_number[chains.link_edge])
        return cls(renumbered, edges, indicator(edge_origin, len(states)))


class TransitionProbabilities:
    """The log transition probabilities of fixed pairs, as functions of the rates of a graph's edges.

    Where the rates are too fast for the series, every log probability is -inf, which an optimizer reads as a step too
    far. The derivatives are then NaN.

    The series is summed in one of three ways. If there are many small blocks with the same edges, and few pairs for
    each origin, each pair is swept by itself. If only a few states lie between an origin and its targets, those states
    are cut out as a subchain. Otherwise the whole chain is swept, for a batch of origins at a time.

    Parameters
    ----------
    graph : Graph
    origin, target, gap : ndarray, shape (n_pairs,)
        The first state of each pair, its second state, and the time between them. The pairs must be sorted by origin.
    corridors : Corridors, optional
        If they are given, only the paths within the corridors count.
    """

    def __init__(
        self, graph: Graph, origin: Array, target: Array, gap: Array, corridors: Corridors | None = None
    ) -> None:
        self.graph = graph
        self.origin = origin
        self.target = target
        self.gap = gap
        self._corridors = corridors
        self._longest_gap = float(gap.max())
        self._n_origins = int(np.count_nonzero(np.diff(origin, prepend=-1)))
        # The pairs' batches, by the arguments of `_batches_of`.
        self._batches: dict[tuple[int, bool, bool], Lanes] = {}
        if corridors is None:
            self._max_rate_gap = max_rate_gap(graph.n_states // graph.n_blocks)
        else:
            self._max_rate_gap = _MAX_CORRIDOR_RATE_GAP
        self._pairs = self._pairwise_layout()

    def _pairwise_layout(self) -> Pairs | None:
        """Return the pairs laid out so that each is swept by itself, or None if that would not pay."""
        block = self.graph.template
        if block is None or self.graph.n_blocks < _MANY_BLOCKS or not 1 < block.n_states <= _MAX_PAIRWISE_STATES:
            return None
        max_pairs = min(_MAX_PAIRS_PER_ORIGIN * self._n_origins, _MAX_PAIRWISE_SLOPES / max(block.n_edges, 1))
        if len(self.gap) > max_pairs or not block.is_irreducible:
            return None
        return Pairs.build(block, self.origin, self.target, self.gap)

    @cached_property
    def _part(self) -> _Part | None:
        """The part of the graph that the pairs' subchains use, or None if it is quicker to sweep the whole chain."""
        graph = self.graph
        if self._corridors is not None:
            return _Part.of(graph, Subchains.along(graph, self._corridors, self.origin, self.target))
        has_few_pairs = len(self.gap) <= _MAX_UNCUT_PAIRS_PER_ORIGIN * self._n_origins
        is_small = graph.n_states <= _MAX_UNCUT_STATES and has_few_pairs
        if graph.n_blocks == 1 and (is_small or graph.is_irreducible):
            return None
        max_mean_nodes = graph.n_states / _WHOLE_CHAIN_SPEEDUP if graph.n_blocks < _MANY_BLOCKS else np.inf
        chains = Subchains.build(graph, self.origin, self.target, max_mean_nodes)
        return None if chains is None else _Part.of(graph, chains)

    @property
    def edges(self) -> Array | slice:
        """The edges whose rates matter. The directions passed to `derivatives` may leave the other edges out."""
        if self._pairs is not None or self._part is None:
            return slice(None)
        return self._part.edges

    @cached_property
    def _edges_of_pairs(self) -> Array:
        """The numbers of all the edges in each pair's block, one pair after another."""
        assert self._pairs is not None
        edges_per_block = len(self._pairs.out_state)
        first_edge = self._pairs.block.astype(np.int32)[:, None] * edges_per_block
        return (first_edge + np.arange(edges_per_block, dtype=np.int32)).ravel()

    def linearized(self, rates: Array) -> tuple[Array, Sparse] | None:
        """Return the log probabilities, and their Jacobian in the rates, with a row for each pair.

        The Jacobian costs no more than a gradient when each pair is swept by itself. In any other case return None.
        """
        pairs = self._pairs
        if pairs is None:
            return None
        rates_by_block = rates.reshape(self.graph.n_blocks, -1)
        eta = np.maximum((self.graph.overlaid.leaving @ rates_by_block.T).max(axis=0), _MIN_ETA)
        if not eta.max() * self._longest_gap <= _MAX_PAIRWISE_RATE_GAP:
            return None

        n_pairs = len(self.gap)
        edges_per_block = rates_by_block.shape[1]
        probability = np.empty(n_pairs)
        slopes = np.empty((n_pairs, edges_per_block))
        pair_slopes = choose_kernels(100.0 * slopes.size).pair_slopes
        pairs_per_task = 16 * (1 + _TASK_EDGES // edges_per_block)
        accuracy = allowed_error()

        def sweep_task(first: int) -> None:
            last = min(first + pairs_per_task, n_pairs)
            pair_slopes(pairs, rates_by_block, eta, accuracy, probability, slopes, first, last)

        thread_map(sweep_task, range(0, n_pairs, pairs_per_task))
        row_starts = np.arange(n_pairs + 1, dtype=np.int32) * edges_per_block
        jacobian = sparse.csr_array((slopes.ravel(), self._edges_of_pairs, row_starts), shape=(n_pairs, len(rates)))
        with np.errstate(divide="ignore"):
            return np.log(probability), jacobian

    def log_probabilities(self, rates: Array) -> Array:
        """Return ``ln exp(gap · Q)[origin, target]`` for each pair, where Q has the given rate on each edge."""
        logs, _, _ = self._sweep(rates, weights=np.empty(0), directions=np.empty((len(rates), 0)))
        return logs

    def gradient(self, rates: Array, weights: Array) -> tuple[Array, Array]:
        """Return the log probabilities, and the gradient in the rates of their sum with a weight for each pair."""
        logs, gradient, _ = self._sweep(rates, weights, directions=np.empty((len(rates), 0)))
        return logs, gradient

    def derivatives(self, rates: Array, directions: Array, accuracy: float = ACCURACY) -> Array:
        """Return the derivative of each log probability along each direction, with a row for each pair.

        Parameters
        ----------
        rates : ndarray, shape (n_edges,)
        directions : ndarray
            A column for each direction. There is a row for each of the graph's edges, or only for each of `edges`.
        accuracy : float
            The relative error that is allowed in the probabilities.
        """
        _, _, derivatives = self._sweep(rates, weights=np.empty(0), directions=directions, accuracy=accuracy)
        return derivatives

    def _sweep(
        self, rates: Array, weights: Array, directions: Array, accuracy: float = ACCURACY
    ) -> tuple[Array, Array, Array]:
        """Return the log probabilities, their weighted sum's gradient, and their derivatives along the directions.

        If `weights` is empty, no gradient is computed, and the second result means nothing. `directions` may have no
        columns.
        """
        linearized = self.linearized(rates)
        if linearized is not None:
            logs, jacobian = linearized
            gradient = weights @ jacobian if len(weights) else weights
            return logs, gradient, jacobian @ directions

        part = self._part
        accuracy = allowed_error(accuracy)
        n_pairs = len(self.gap)
        n_directions = directions.shape[1]
        exit_rates = self.graph.leaving @ rates if part is None else part.leaving @ rates[part.edges]
        rate_gap = exit_rates.max() * self._longest_gap
        if not rate_gap <= self._max_rate_gap:
            return np.full(n_pairs, -np.inf), np.full(len(rates), np.nan), np.full((n_pairs, n_directions), np.nan)
        if part is not None:
            return self._sweep_subchains(
                part, rates, exit_rates, weights=weights, directions=directions, accuracy=accuracy
            )

        work = self._n_origins * series_length(rate_gap) * len(rates)
        if _suits_single_precision(work, accuracy, n_directions):
            logs, gradient, derivatives = self._sweep_whole_chain(
                rates, exit_rates, weights=weights, directions=directions, accuracy=accuracy, dtype=np.float32
            )
            if logs.min() > np.log(_MIN_SINGLE_PROBABILITY):
                return logs, gradient, derivatives
        return self._sweep_whole_chain(
            rates, exit_rates, weights=weights, directions=directions, accuracy=accuracy, dtype=float
        )

    def _batches_of(self, width: int, by_pair: bool, is_compiled: bool) -> Lanes:
        """Return the pairs in batches with so many columns. Each arrangement is worked out once."""
        key = width, by_pair, is_compiled
        if key not in self._batches:
            most_pairs = _MAX_BATCH_PAIRS
            if is_compiled and self.gap.min() < self._longest_gap / 2:
                most_pairs = int(np.clip(_BATCH_PAIRS_PER_EDGE * self.graph.n_edges, _MIN_BATCH_PAIRS, most_pairs))
            self._batches[key] = Lanes.arrange(self.origin, self.target, self.gap, width, most_pairs, by_pair)
        return self._batches[key]

    def _sweep_whole_chain(
        self, rates: Array, exit_rates: Array, weights: Array, directions: Array, accuracy: float, dtype: type
    ) -> tuple[Array, Array, Array]:
        """Return the log probabilities, the gradient and the derivatives, by sweeping batches of origins.

        `exit_rates` is the rate of leaving each state, and `dtype` is the precision of the powers.
        """
        graph = self.graph
        n_pairs = len(self.gap)
        n_directions = directions.shape[1]
        eta = max(float(exit_rates.max()), _MIN_ETA)
        expected_terms = series_length(eta * self._longest_gap)
        work = self._n_origins * expected_terms * len(rates) * (1 + n_directions)
        kernel = choose_kernels(work)

        itemsize = np.dtype(dtype).itemsize
        width = kernel.lanes(graph.n_states, itemsize)
        # Only the compiled kernel can take the derivatives by a reverse sweep for each pair.
        by_pair = kernel is not with_numpy and bool(_REVERSE_SWEEP_COST * n_pairs < self._n_origins * n_directions)
        batches = self._batches_of(width, by_pair, is_compiled=kernel is not with_numpy)
        steps = Steps.build(graph, rates / eta, 1 - exit_rates / eta, directions / eta, dtype)
        means = eta * self.gap[batches.order]
        weights = weights[batches.order].astype(float, copy=False) if len(weights) else np.empty(0)
        probability = np.zeros(n_pairs)
        slopes = np.zeros((n_directions, n_pairs))

        def sweep_task(unfinished: Array) -> Array:
            """Fill in some batches' probabilities and slopes, and return their gradient in the entries of Z."""
            gradient = np.zeros(len(rates))
            max_terms = expected_terms + _SPARE_TERMS
            while len(unfinished):
                is_done = kernel.sweep(
                    steps, batches, unfinished, means, weights, max_terms, accuracy, probability, gradient, slopes
                )
                # An improbable pair needs a longer series than the rest, so its batch is swept again.
                unfinished = unfinished[~is_done]
                max_terms *= 2
            return gradient

        # The split into tasks does not depend on the number of threads, so neither does the rounding.
        n_batches = len(batches.origins)
        n_tasks = min(n_batches, _MAX_TASKS) if work > _THREAD_WORK else 1
        tasks = np.array_split(np.arange(n_batches), n_tasks) if n_tasks > 1 else [np.arange(n_batches)]
        max_threads = _MAX_SWEEP_BYTES // (itemsize * width * graph.n_states * expected_terms)
        gradient = np.sum(thread_map(sweep_task, tasks, max_threads), axis=0) / eta
        logs = np.empty(n_pairs)
        derivatives = np.empty((n_pairs, n_directions))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs[batches.order] = np.log(probability)
            derivatives[batches.order] = (slopes / probability).T
        return logs, gradient, derivatives

    def _sweep_subchains(
        self, part: _Part, rates: Array, exit_rates: Array, weights: Array, directions: Array, accuracy: float
    ) -> tuple[Array, Array, Array]:
        """Return the log probabilities, the gradient and the derivatives, by sweeping the subchains of a part.

        `rates` covers the whole graph, whereas `exit_rates` is the rate of leaving each of the part's states.
        """
        chains, edges, leaving = part
        n_pairs = len(self.gap)
        n_links = len(chains.link_edge)
        n_directions = directions.shape[1]
        if len(directions) != len(edges):
            directions = directions[edges]
        sums = ChainSums(
            probability=np.zeros(n_pairs),
            by_link=np.zeros(n_links),
            by_node=np.zeros(len(chains.state)),
            slopes=np.zeros((n_pairs, n_directions)),
        )
        d_rates = np.ascontiguousarray(directions)
        d_exits = np.ascontiguousarray(leaving @ directions)
        part_rates = rates[edges]
        weights = np.ascontiguousarray(weights, dtype=float)
        kernel = choose_kernels(30.0 * n_links * (2 + n_directions))

        def sweep_task(bounds: tuple[int, int]) -> None:
            first, last = bounds
            kernel.sweep_chains(
                chains, part_rates, exit_rates, self.gap, weights, d_rates, d_exits, accuracy, sums, first, last
            )

        n_tasks = 1 + n_links // _LINKS_PER_TASK
        cuts = sorted({len(chains.origin) * task // n_tasks for task in range(n_tasks + 1)})
        thread_map(sweep_task, list(itertools.pairwise(cuts)))

        gradient = np.zeros(len(rates) if len(weights) else 0)
        if len(weights):
            # An edge's rate enters Q twice: as the edge's own entry, and negated on its origin's diagonal.
            by_state = np.bincount(chains.state, sums.by_node, len(exit_rates))
            gradient[edges] = np.bincount(chains.link_edge, sums.by_link, len(edges)) - by_state @ leaving
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(sums.probability), gradient, sums.slopes / sums.probability[:, None]


def _suits_single_precision(work: int, accuracy: float, n_directions: int) -> bool:
    """Return whether a sweep of `work` multiplications should be tried in single precision, which needs numba."""
    min_loose_work, min_other_work = _SINGLE_WORK
    is_loose = accuracy >= _LOOSE_ACCURACY or n_directions > 0
    min_work = min_loose_work if is_loose else min_other_work
    return accuracy >= _SINGLE_ACCURACY and work > min_work and choose_kernels(work) is not with_numpy


def _uniformization_rate(generator: Sparse) -> float:
    """Return η, the largest rate of leaving any state."""
    return max(float(-generator.diagonal().min()), _MIN_ETA)


def propagate(generator: Sparse, batch: Array, rows: Array, times: Array | float) -> Array:
    """Return an array whose row j is row ``rows[j]`` of ``expm(times[j] * generator) @ batch``.

    Parameters
    ----------
    generator : sparse array, shape (n_states, n_states)
        Pass Q to take expectations of the columns of `batch`, or its transpose to carry them forward as distributions.
    batch : ndarray, shape (n_states, n_columns)
    rows : ndarray
        The states whose rows are wanted.
    times : ndarray or float
        A time for each of `rows`, or one time for all.
    """
    eta = _uniformization_rate(generator)
    means = np.atleast_1d(eta * np.asarray(times, dtype=float))
    if not means.max() <= _MAX_PROPAGATION_RATE_GAP:
        raise ValueError(
            f"A span of {np.max(times):g} is {means.max():.3g} times the chain's shortest mean spell; the "
            f"limit is {_MAX_PROPAGATION_RATE_GAP:,.0f}. Give it in the rates' unit of time, or use the steady state."
        )
    step = (sparse.eye_array(generator.shape[0]) + generator / eta).tocsr()
    total = np.zeros((len(rows), batch.shape[1]))
    for r in range(series_length(means.max())):
        poisson = np.exp(special.xlogy(r, means) - means - special.gammaln(r + 1))
        total += poisson[:, None] * batch[rows]
        batch = step @ batch
    return total


def means_over_time(
    generator: Sparse, initial: Array, values: Array, times: Array, is_total: Array | None = None
) -> Array:
    """Return ``initial @ expm(t * generator) @ values``, with a row for each time t. One series serves all the times.

    Parameters
    ----------
    generator : sparse array, shape (n_states, n_states)
    initial : ndarray, shape (n_states,)
        The distribution at time 0.
    values : ndarray, shape (n_states, n_columns)
        The functions of the state whose means are wanted.
    times : ndarray
        The times, in ascending order.
    is_total : ndarray of bool, optional
        The columns for which the mean's integral from time 0 is wanted, in place of the mean.
    """
    eta = _uniformization_rate(generator)
    has_totals = is_total is not None and is_total.any()
    if eta * times.max() > _MAX_PROPAGATION_RATE_GAP:
        if has_totals:
            raise ValueError(
                f"A count up to the time {times.max():g} spans over {_MAX_PROPAGATION_RATE_GAP:,.0f} of the chain's "
                "shortest mean spells. Give times in the rates' unit; or for the long run, use steady_state."
            )
        return _means_span_by_span(generator, initial, values, times)

    step = (sparse.eye_array(len(initial), format="csr") + generator / eta).T
    terms = np.arange(series_length(eta * times.max()))
    terms = terms[: 2 + np.count_nonzero(stats.poisson.sf(terms, eta * times.max()) > np.finfo(float).eps)]
    means_by_term = np.empty((len(terms), values.shape[1]))
    distribution = initial
    for r in terms:
        means_by_term[r] = distribution @ values
        distribution = step @ distribution
    chunks = np.array_split(times, 1 + len(times) * len(terms) // _MAX_POISSON_WEIGHTS)
    means = np.vstack([stats.poisson.pmf(terms, eta * chunk[:, None]) @ means_by_term for chunk in chunks])
    if has_totals:
        # Up to time t, the expected time spent after exactly r steps is Pr(more than r steps by t) / η.
        rates_by_term = means_by_term[:, is_total] / eta
        means[:, is_total] = np.vstack(
            [stats.poisson.sf(terms, eta * chunk[:, None]) @ rates_by_term for chunk in chunks]
        )
    return means


def _means_span_by_span(generator: Sparse, initial: Array, values: Array, times: Array) -> Array:
    """Return the means of `values` at each time, by carrying the distribution from each time to the next.

    The spans between the times may be short enough for a series even when the whole horizon is not.
    """
    states = np.arange(len(initial))
    distribution = initial
    means = []
    for span in np.diff(times, prepend=0.0):
        distribution = propagate(generator.T, distribution[:, None], states, span)[:, 0]
        means.append(distribution @ values)
    return np.array(means)
