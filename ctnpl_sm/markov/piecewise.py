"""Chains whose rates change at known times: products of exponentials, and their derivatives.

The blocks of a graph are the generators that may be in force. A *lane* is one distribution, carried through its own
run of (block, length) pieces. Lanes advance side by side, each piece by uniformization.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph, expand_ranges, indicator
from ctnpl_sm.markov.kernels.dispatch import kernels
from ctnpl_sm.markov.uniformization import ACCURACY, MAX_RATE_GAP, series_length

_CHUNK = 60_000  # edges × lanes at once, so that the temporaries stay in the cache
_KEPT = 8_000_000  # edges × lanes × pieces whose rates a reverse sweep keeps
_RARE = 1e-6  # a probability below this needs a longer series to keep its relative accuracy


class Pieces(NamedTuple):
    """Stretches of time, each cut into pieces: where each one's start, and then the pieces' blocks and lengths."""

    starts: Array
    block: Array
    length: Array

    @property
    def owner(self) -> Array:
        """The stretch of each piece."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def side_by_side(self, stretch: Array) -> tuple[Array, Array]:
        """Give blocks and lengths with a column for each of some stretches, padded with pieces of no length."""
        first, stop = self.starts[stretch], self.starts[stretch + 1]
        place = first + np.arange((stop - first).max())[:, None]
        own = np.minimum(place, stop - 1)
        return self.block[own], self.length[own] * (place < stop)


def _poisson(mean: float, tail: float) -> Array:
    """Give Poisson weights, up to where they fall below `tail`."""
    count = np.arange(series_length(mean) + int(-np.log(tail)))
    weights = np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))
    return weights[: np.flatnonzero(weights > tail)[-1] + 2]


class PiecewiseChain:
    """A graph's blocks, laid over one market's states and the edges that any block has."""

    def __init__(self, graph: Graph) -> None:
        self.size, self.n_blocks, self.local = graph.n_states // graph.n_blocks, graph.n_blocks, graph.overlaid
        self.slot = graph.overlay_slots
        self._leaving, self._ends = self.local.leaving.tocsr(), (self.local.origin, self.local.target)

    def by_block(self, by_edge: Array) -> Array:
        """Lay columns of values by edge out by block, local edge and column."""
        table = np.zeros((self.n_blocks * self.local.n_edges, by_edge.shape[1]))
        table[self.slot] = by_edge
        return table.reshape(self.n_blocks, -1, by_edge.shape[1])

    def chunks(self, pieces: Pieces, stretch: Array, n_columns: int = 1) -> list[Array]:
        """Split lanes into batches that have about as many pieces each."""
        counts = np.diff(pieces.starts)[stretch]
        n_edges = max(self.local.n_edges, 1)
        width = min(max(_CHUNK // (n_columns * n_edges), 32), _KEPT // (n_edges * max(counts.max(), n_columns)))
        return np.array_split(np.argsort(counts, kind="stable"), -(-len(stretch) // max(width, 1)))

    def advance(
        self, table: Array, mass: Array, block: Array, length: Array, tail: float, tape: list[Any] | None = None
    ) -> Array:
        """Carry distributions, by state and lane, through their pieces. The result is by state, column and lane.

        The table's first column holds the rates, and any others are directions in which to differentiate. A `tape`
        receives what `retrace` needs. Where the rates are too fast for the series, the result is NaN.
        """
        state = np.zeros((self.size, table.shape[2], mass.shape[1]))
        state[:, 0] = mass
        for here, span in zip(block, length, strict=True):
            rates = np.ascontiguousarray(table[here].transpose(1, 2, 0))
            mean = max(float((self._leaving @ rates[:, 0] * span).max(initial=0)), 1e-3)
            if not mean <= MAX_RATE_GAP:
                return state * np.nan
            rates *= span / mean
            weights = _poisson(mean, tail)
            if tape is not None:
                tape.append((span / mean, rates[:, 0], weights, state[:, 0]))
            state = kernels(5 * rates.size * len(weights)).run_series(*self._ends, rates, weights, state)
        return state

    def retrace(self, tape: list[Any], adjoint: Array) -> Array:
        """Carry a gradient in the final distributions back to the rates, by piece, lane and local edge."""
        out = []
        for scale, *series in reversed(tape):
            adjoint, by_edge = kernels(10 * series[0].size * len(series[1])).retrace_series(
                *self._ends, *series, adjoint
            )
            out.append((by_edge * scale).T)
        return np.array(out[::-1])

    def carry(self, table: Array, mass: Array, pieces: Pieces) -> Array:
        """Carry each row's distribution over one market's states through its own stretch, at a table of rates."""
        out = np.empty(mass.shape)

        def run(lanes: Array) -> None:
            out[lanes] = self.advance(table, mass[lanes].T, *pieces.side_by_side(lanes), 1e-18)[:, 0].T

        thread_map(run, self.chunks(pieces, np.arange(len(mass))))
        if np.isnan(out).any():
            raise ValueError(
                f"A span of {pieces.length.max():g} is over {MAX_RATE_GAP:,.0f} times the chain's shortest mean spell. "
                "Give it in the rates' unit of time."
            )
        return out


class PiecewiseProbabilities:
    """As `TransitionProbabilities`, for pairs of states at the two ends of some stretches.

    Only a state's place within its block counts. Pairs that start alike share a lane.
    """

    edges: Array | slice = slice(None)

    def __init__(self, graph: Graph, origin: Array, target: Array, stretch: Array, pieces: Pieces) -> None:
        self.graph, self.origin, self.target, self.pieces = graph, origin, target, pieces
        self.gap, self._chain = np.add.reduceat(pieces.length, pieces.starts[:-1])[stretch], PiecewiseChain(graph)
        size = self._chain.size
        lanes, self._lane = np.unique(stretch.astype(np.int64) * size + origin % size, return_inverse=True)
        self._stretch, self._start = np.divmod(lanes, size)
        self._order = np.argsort(self._lane, kind="stable")
        self._pairs = np.searchsorted(self._lane[self._order], np.arange(len(lanes) + 1))

    def linearized(self, rates: Array) -> None:
        """Give None: a pair's slopes in every rate would cost more than a gradient."""

    def log_probabilities(self, rates: Array) -> Array:
        """Compute each pair's log probability."""
        return self._sweep(rates[:, None])[0]

    def gradient(self, rates: Array, weights: Array) -> tuple[Array, Array]:
        """Compute the log probabilities, and the gradient in the rates of their weighted sum."""
        return self._sweep(rates[:, None], weights)[:2]

    def derivatives(self, rates: Array, directions: Array, accuracy: float = ACCURACY) -> Array:
        """Differentiate each log probability along each column of changes in the rates."""
        return self._sweep(np.column_stack([rates, directions]), None, accuracy)[2]

    def _sweep(
        self, by_edge: Array, weights: Array | None = None, accuracy: float = ACCURACY
    ) -> tuple[Array, Array, Array]:
        chain, found = self._chain, np.empty((len(self.gap), by_edge.shape[1]))
        table = chain.by_block(by_edge)

        def run(lanes: Array) -> tuple[Array, Array] | None:
            column, place = expand_ranges(self._pairs[lanes], self._pairs[lanes + 1])
            pairs, (block, length) = self._order[place], self.pieces.side_by_side(self._stretch[lanes])
            mass, target, rare = np.arange(chain.size)[:, None] == self._start[lanes], self.target[pairs], _RARE
            while True:
                tape: list[Any] | None = None if weights is None else []
                ends = chain.advance(table, mass, block, length, accuracy * rare, tape)
                found[pairs] = ends[target % chain.size, :, column]
                if not (least := found[pairs, 0].min()) < rare or rare < 1e-100:
                    break
                rare = max(least / 2, rare**3)
            if weights is None or tape is None or np.isnan(least):
                return None
            adjoint, chance = np.zeros(mass.shape), found[pairs, 0]
            np.add.at(adjoint, (target % chain.size, column), weights[pairs] / np.where(chance > 0, chance, np.inf))
            blocks, row = np.unique(block.ravel(), return_inverse=True)
            return blocks, indicator(row, len(blocks)) @ chain.retrace(tape, adjoint).reshape(len(row), -1)

        gradient = np.zeros(table.shape[:2])
        for blocks, part in filter(None, thread_map(run, chain.chunks(self.pieces, self._stretch, found.shape[1]))):
            gradient[blocks] += part
        if np.isnan(found[:, 0]).any():  # an optimizer reads this as a step too far
            return np.full(len(found), -np.inf), np.full(len(by_edge), np.nan), found[:, 1:] * np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.maximum(found[:, 0], 0)), gradient.ravel()[chain.slot], found[:, 1:] / found[:, :1]
