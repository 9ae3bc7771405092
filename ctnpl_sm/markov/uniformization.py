"""Entries of exp(tQ), and their derivatives, without forming the matrix.

With η at least the largest exit rate and Z = I + Q/η, ``exp(tQ) = Σ_r Poisson(r; ηt) Z^r``. Every
term is nonnegative, so tiny probabilities keep their relative accuracy. Batches of origin states are
pushed through Z, and all gaps share the same powers. One reverse sweep gives the gradient in every
rate. The derivatives pair by pair take a forward sweep for each direction, or a reverse sweep for each pair.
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
from ctnpl_sm.markov.graph import Graph, expand_ranges, indicator
from ctnpl_sm.markov.kernels import with_numpy
from ctnpl_sm.markov.kernels.dispatch import kernels
from ctnpl_sm.markov.kernels.sweep_inputs import ChainSums, Lanes, Pairs, Steps, Subchains

MAX_RATE_GAP = 5_000.0
_SMALL = 200  # states, up to which cutting subchains out costs more than it saves
ACCURACY = 1e-10  # a bound on the error of each probability, relative to its own size
_SWEEP_BYTES = 4 * 2**30  # for the stored powers of all threads together
_THREAD_WORK = 5e7  # multiplications below which threads cost more than they save
# Single precision halves a sweep's time, and is good to about 1e-7. A log likelihood adds those errors up, so a game of
# middling size takes it only for slopes, and for the rough early iterations.
_SINGLE_WORK, _SINGLE_ACCURACY, _SINGLE_FLOOR = (5e6, 3e8), (1e-7, 2e-6), 1e-25
_PAIR_COST = 2  # a pair's reverse sweep costs as much as an origin's forward sweeps in so many directions
# Each pair gets a lane of its own up to so many pairs an origin, states a block, rate × gap, and pairs × edges.
_PAIRS_AN_ORIGIN, _PAIRED_STATES, _PAIRED_MEAN, _PAIRED_ENTRIES = 4, 1_000, 500.0, 30_000_000
_accuracy = ContextVar("accuracy", default=ACCURACY)


@contextmanager
def series_accuracy(accuracy: float) -> Iterator[None]:
    """Let the probabilities that are computed meanwhile have a larger relative error than usual, on average."""
    token = _accuracy.set(max(accuracy, ACCURACY))
    try:
        yield
    finally:
        _accuracy.reset(token)


def is_rough() -> bool:
    """Tell whether a search has asked for less than the usual accuracy."""
    return _accuracy.get() > ACCURACY


def rougher_series(accuracy: float) -> AbstractContextManager[None]:
    """Allow an error that is larger still, if a search has already allowed some."""
    return series_accuracy(max(accuracy, _accuracy.get()) if is_rough() else 0.0)


def series_length(mean: float) -> int:
    """Count the terms that leave a Poisson tail below 1e-20."""
    return int(mean + 10 * np.sqrt(mean) + 22)


def max_rate_gap(n_states: int) -> float:
    """Find the largest rate × gap whose stored powers fit in memory."""
    terms = _SWEEP_BYTES / (8 * 16 * n_states)
    return min(MAX_RATE_GAP, max(np.sqrt(terms + 3) - 5, 1.0) ** 2)


class _Part(NamedTuple):
    """Subchains that number only their own states and those states' edges; and those edges in the whole graph."""

    chains: Subchains
    edges: Array
    leaving: Sparse

    @classmethod
    def of(cls, graph: Graph, chains: Subchains) -> "_Part":
        is_used = np.bincount(chains.state, minlength=graph.n_states) > 0
        states, number = np.flatnonzero(is_used), np.empty(graph.n_edges, np.int64)
        owner, edges = expand_ranges(graph.starts[states], graph.starts[states + 1])
        number[edges] = np.arange(len(edges))
        own = chains._replace(state=(np.cumsum(is_used) - 1)[chains.state], link_edge=number[chains.link_edge])
        return cls(own, edges, indicator(owner, len(states)))


class TransitionProbabilities:
    """The log probabilities of fixed (origin, target, gap) triples, as functions of edge rates.

    The triples must be sorted by origin. Where the rates are too fast for the series, every log
    probability is -inf, which an optimizer reads as a step too far. With `corridors`, only the paths within them count.
    """

    def __init__(
        self, graph: Graph, origin: Array, target: Array, gap: Array, corridors: Corridors | None = None
    ) -> None:
        self.graph = graph
        self.origin, self.target, self.gap = origin, target, gap
        self._longest = float(gap.max())
        self._batches: dict[tuple[int, bool], Lanes] = {}
        self._n_origins = int(np.count_nonzero(np.diff(origin, prepend=-1)))
        self._corridors, block = corridors, graph.template
        self._most = max_rate_gap(graph.n_states // graph.n_blocks) if corridors is None else MAX_RATE_GAP / 10
        is_paired = (
            block is not None
            and graph.n_blocks >= 4
            and 1 < block.n_states <= _PAIRED_STATES
            and len(gap) <= min(_PAIRS_AN_ORIGIN * self._n_origins, _PAIRED_ENTRIES / max(block.n_edges, 1))
            and block.is_irreducible
        )
        self._pairs = Pairs.build(block, origin, target, gap) if block is not None and is_paired else None

    @cached_property
    def _part(self) -> _Part | None:
        graph, ends = self.graph, (self.origin, self.target)
        if self._corridors is not None:
            return _Part.of(graph, Subchains.along(graph, self._corridors, *ends))
        if graph.n_blocks == 1 and (graph.n_states <= _SMALL or graph.is_irreducible):
            return None
        # Lanes make a whole chain about four times quicker, state for state.
        chains = Subchains.build(graph, *ends, graph.n_states / 4 if graph.n_blocks < 4 else np.inf)
        return None if chains is None else _Part.of(graph, chains)

    @property
    def edges(self) -> Array | slice:
        """The edges whose rates matter. Directions may leave the others out."""
        return slice(None) if self._pairs is not None or self._part is None else self._part.edges

    @cached_property
    def _own_edges(self) -> Array:
        assert self._pairs is not None
        count = len(self._pairs.out_state)
        return (self._pairs.block.astype(np.int32)[:, None] * count + np.arange(count, dtype=np.int32)).ravel()

    def linearized(self, rates: Array) -> tuple[Array, Sparse] | None:
        """Give the log probabilities and all their slopes in the rates, where those cost no more than a gradient."""
        if (pairs := self._pairs) is None:
            return None
        by_block, count = rates.reshape(self.graph.n_blocks, -1), len(self.gap)
        eta = np.maximum((self.graph.overlaid.leaving @ by_block.T).max(axis=0), 1e-300)
        if not eta.max() * self._longest <= _PAIRED_MEAN:
            return None
        probability, slopes = np.empty(count), np.empty((count, by_block.shape[1]))
        run, width = kernels(100.0 * slopes.size).pair_slopes, 16 * (1 + 8_000 // by_block.shape[1])
        given = pairs, by_block, eta, _accuracy.get(), probability, slopes
        thread_map(lambda first: run(*given, first, min(first + width, count)), range(0, count, width))
        starts = np.arange(count + 1, dtype=np.int32) * by_block.shape[1]
        with np.errstate(divide="ignore"):
            return np.log(probability), sparse.csr_array((slopes.ravel(), self._own_edges, starts), (count, len(rates)))

    def log_probabilities(self, rates: Array) -> Array:
        """Compute ln exp(gap · Q)[origin, target]."""
        return self._sweep(rates, np.empty(0), np.empty((len(rates), 0)))[0]

    def gradient(self, rates: Array, weights: Array) -> tuple[Array, Array]:
        """Compute the log probabilities, and the gradient in the rates of their weighted sum."""
        return self._sweep(rates, weights, np.empty((len(rates), 0)))[:2]

    def derivatives(self, rates: Array, directions: Array, accuracy: float = ACCURACY) -> Array:
        """Differentiate each log probability along each column of changes in the rates."""
        return self._sweep(rates, np.empty(0), directions, accuracy)[2]

    def _sweep(
        self, rates: Array, weights: Array, directions: Array, accuracy: float = ACCURACY
    ) -> tuple[Array, Array, Array]:
        if (linear := self.linearized(rates)) is not None:
            return linear[0], weights @ linear[1] if len(weights) else weights, linear[1] @ directions
        part, accuracy, n_pairs = self._part, max(accuracy, _accuracy.get()), len(self.gap)
        exits = self.graph.leaving @ rates if part is None else part.leaving @ rates[part.edges]
        if not exits.max() * self._longest <= self._most:
            return (
                np.full(n_pairs, -np.inf),
                np.full(len(rates), np.nan),
                np.full((n_pairs, directions.shape[1]), np.nan),
            )
        if part is not None:
            return self._sweep_chains(part, rates, exits, weights, directions, accuracy)
        work = self._n_origins * series_length(exits.max() * self._longest) * len(rates)
        is_loose = accuracy >= _SINGLE_ACCURACY[1] or directions.shape[1] > 0
        if accuracy >= _SINGLE_ACCURACY[0] and work > _SINGLE_WORK[not is_loose] and kernels(work) is not with_numpy:
            found = self._sweep_lanes(rates, exits, weights, directions, accuracy, np.float32)
            if found[0].min() > np.log(_SINGLE_FLOOR):
                return found
        return self._sweep_lanes(rates, exits, weights, directions, accuracy, float)

    def _sweep_lanes(
        self, rates: Array, exits: Array, weights: Array, directions: Array, accuracy: float, dtype: type
    ) -> tuple[Array, Array, Array]:
        graph, n_pairs, n_directions = self.graph, len(self.gap), directions.shape[1]
        probability, slopes, eta = np.zeros(n_pairs), np.zeros((n_directions, n_pairs)), max(float(exits.max()), 1e-300)
        expected = series_length(eta * self._longest)
        work = self._n_origins * expected * len(rates) * (1 + n_directions)
        kernel = kernels(work)
        lanes = kernel.lanes(graph.n_states, size := np.dtype(dtype).itemsize)
        by_pair = kernel is not with_numpy and bool(_PAIR_COST * n_pairs < self._n_origins * n_directions)
        if (lanes, by_pair) not in self._batches:
            self._batches[lanes, by_pair] = Lanes.arrange(self.origin, self.target, lanes, by_pair)
        batches = self._batches[lanes, by_pair]
        steps = Steps.build(graph, rates / eta, 1 - exits / eta, directions / eta, dtype)
        means, weights = eta * self.gap, np.ascontiguousarray(weights, dtype=float)

        def run(chosen: Array) -> Array:
            gradient, terms = np.zeros(len(rates)), expected + 24  # room that is not used is never touched
            while len(chosen):  # an improbable pair needs a longer series than the rest
                done = kernel.sweep(
                    steps, batches, chosen, means, weights, terms, accuracy, probability, gradient, slopes
                )
                chosen, terms = chosen[~done], 2 * terms
            return gradient

        # The split does not depend on the threads, so neither does the rounding.
        n_batches = len(batches.origins)
        shares = np.array_split(np.arange(n_batches), min(n_batches, 8) if work > _THREAD_WORK else 1)
        affordable = _SWEEP_BYTES // (size * lanes * graph.n_states * expected)
        gradient = np.sum(thread_map(run, shares, affordable), axis=0) / eta
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(probability), gradient, (slopes / probability).T

    def _sweep_chains(
        self, part: _Part, rates: Array, exits: Array, weights: Array, directions: Array, accuracy: float
    ) -> tuple[Array, Array, Array]:
        (chains, edges, leaving), n_pairs, n_chains = part, len(self.gap), len(part.chains.origin)
        directions = directions if len(directions) == len(edges) else directions[edges]
        sums = ChainSums(
            np.zeros(n_pairs),
            np.zeros(len(chains.link_edge)),
            np.zeros(len(chains.state)),
            np.zeros((n_pairs, directions.shape[1])),
        )
        changes = np.ascontiguousarray(directions), np.ascontiguousarray(leaving @ directions)
        given = (
            chains,
            rates[edges],
            exits,
            self.gap,
            np.ascontiguousarray(weights, dtype=float),
            *changes,
            accuracy,
            sums,
        )
        cuts = np.unique(np.linspace(0, n_chains, 2 + len(chains.link_edge) // 200_000).astype(int)).tolist()
        kernel = kernels(30.0 * len(chains.link_edge) * (2 + directions.shape[1]))
        thread_map(lambda piece: kernel.sweep_chains(*given, *piece), list(itertools.pairwise(cuts)))
        gradient = np.zeros(len(rates) if len(weights) else 0)
        if len(weights):
            by_state = np.bincount(chains.state, sums.by_node, len(exits))
            gradient[edges] = np.bincount(chains.link_edge, sums.by_link, len(edges)) - by_state @ leaving
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(sums.probability), gradient, sums.slopes / sums.probability[:, None]


def propagate(generator: Sparse, batch: Array, rows: Array, times: Array | float) -> Array:
    """Compute row ``rows[j]`` of ``expm(times[j] * generator) @ batch``.

    A transposed generator carries distributions forward; an ordinary one takes expectations.
    """
    eta = max(float(-generator.diagonal().min()), 1e-300)
    means = np.atleast_1d(eta * np.asarray(times, dtype=float))
    if not means.max() <= 20 * MAX_RATE_GAP:
        raise ValueError(
            f"A span of {np.max(times):g} is {means.max():.3g} times the chain's shortest mean spell; the "
            f"limit is {20 * MAX_RATE_GAP:,.0f}. Give it in the rates' unit of time, or use the steady state."
        )
    step = (sparse.eye_array(generator.shape[0]) + generator / eta).tocsr()
    out = np.zeros((len(rows), batch.shape[1]))
    for r in range(series_length(means.max())):
        out += np.exp(special.xlogy(r, means) - means - special.gammaln(r + 1))[:, None] * batch[rows]
        batch = step @ batch
    return out


def means_over_time(generator: Sparse, initial: Array, values: Array, times: Array) -> Array:
    """Compute ``initial @ expm(t * generator) @ values`` for each time, from one series."""
    eta = max(float(-generator.diagonal().min()), 1e-300)
    if eta * times.max() > 20 * MAX_RATE_GAP:  # too long for one series, but perhaps not span by span
        out, states = [], np.arange(len(initial))
        for span in np.diff(times, prepend=0.0):
            initial = propagate(generator.T, initial[:, None], states, span)[:, 0]
            out.append(initial @ values)
        return np.array(out)
    step = (sparse.eye_array(len(initial)) + generator / eta).T.tocsr()
    terms = np.arange(series_length(eta * times.max()))
    means = np.empty((len(terms), values.shape[1]))
    for r in terms:
        means[r], initial = initial @ values, step @ initial
    batches = np.array_split(times, 1 + len(times) * len(terms) // 1_000_000)
    return np.vstack([stats.poisson.pmf(terms, eta * batch[:, None]) @ means for batch in batches])
