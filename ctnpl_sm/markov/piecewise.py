"""Chains whose rates change at known times: products of exponentials, and their derivatives.

Each block b of a graph has a generator Q_b that may be in force for a while. A *stretch* of time is cut into *pieces*,
during each of which one block is in force. If the pieces have blocks b_1, ..., b_n and lengths h_1, ..., h_n, then the
stretch takes a distribution p over one block's states to

    p exp(h_1 Q_{b_1}) ··· exp(h_n Q_{b_n}).

Many distributions advance side by side, each through its own stretch. Each exponential is summed by uniformization, as
the module `uniformization` describes.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph, expand_ranges
from ctnpl_sm.markov.kernels.dispatch import choose_kernels
from ctnpl_sm.markov.matrices import indicator
from ctnpl_sm.markov.uniformization import ACCURACY, MAX_RATE_GAP, allowed_error, series_length

# The edges × columns × distributions that advance at once, so that the temporaries stay in the cache.
_CHUNK_ENTRIES = 60_000
# The distributions that advance at once even so, unless the next limit forbids it.
_MIN_CHUNK_WIDTH = 32
# The overhead of one call of a kernel, as the edges × columns × distributions that advance in the same time.
_CALL_COST_IN_ENTRIES = 3_000
# The most edges × distributions × pieces whose rates are kept for a reverse sweep.
_MAX_TAPE_ENTRIES = 8_000_000
# The least Poisson mean of a piece's series. The rates are divided by the mean, so it must not be 0.
_MIN_MEAN = 1e-3
# The Poisson weight at which `PiecewiseChain.carry` ends a series. What is left out is below the rounding error.
_CARRY_TAIL = 1e-18
# A probability below this needs a longer series to keep its relative accuracy.
_RARE_PROBABILITY = 1e-6
# A series that suits probabilities below this is not lengthened again, so that an impossible pair ends the search.
_NEGLIGIBLE_PROBABILITY = 1e-100


class Pieces(NamedTuple):
    """Stretches of time, each cut into pieces.

    Attributes
    ----------
    starts : ndarray, shape (n_stretches + 1,)
        The pieces of stretch s are ``starts[s]:starts[s + 1]``.
    block, length : ndarray, shape (n_pieces,)
        The block that is in force during each piece, and the time that the piece lasts.
    """

    starts: Array
    block: Array
    length: Array

    @property
    def owner(self) -> Array:
        """The stretch that each piece belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def side_by_side(self, stretch: Array) -> tuple[Array, Array]:
        """Return the blocks and the lengths of some stretches' pieces, with a column for each stretch.

        A stretch with fewer pieces than the others is padded with pieces of length 0.
        """
        first, stop = self.starts[stretch], self.starts[stretch + 1]
        place = first + np.arange((stop - first).max())[:, None]
        piece = np.minimum(place, stop - 1)
        return self.block[piece], self.length[piece] * (place < stop)


def _poisson_weights(mean: float, tail: float) -> Array:
    """Return the Poisson probabilities of 0, 1, 2 and so on, ending one past the last that exceeds `tail`."""
    count = np.arange(series_length(mean) + int(-np.log(tail)))
    weights = np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))
    last_above_tail = np.flatnonzero(weights > tail)[-1]
    return weights[: last_above_tail + 2]


def _groups_of_like_length(rows: Array, n_pieces: Array, cost: float) -> list[Array]:
    """Divide some rows into groups, so that short stretches are not padded to the length of long ones.

    The rows must be sorted by `n_pieces`. Every further group needs its own call of a kernel for each of its pieces,
    and one such call takes as long as advancing `cost` rows by a piece.
    """
    # These are the effects of a cut after each row.
    n_before = np.arange(1, len(rows) + 1)
    padding_saved = n_before * (n_pieces[-1] - n_pieces)
    saving = padding_saved - cost * n_pieces
    if saving.max() <= 0:
        return [rows]
    cut = n_before[saving.argmax()]
    shorter = _groups_of_like_length(rows[:cut], n_pieces[:cut], cost)
    return shorter + _groups_of_like_length(rows[cut:], n_pieces[cut:], cost)


class PiecewiseChain:
    """A chain on one market's states, whose rates are those of one block of a graph after another.

    The chain has every edge that any block has. These are the *local* edges. A block that lacks a local edge has a rate
    of 0 on it.

    Attributes
    ----------
    size, n_blocks : int
        The number of states in a block, and the number of blocks.
    local : Graph
        The graph of the local edges.
    slot : ndarray
        The place of each edge of the whole graph in a flattened table by block and local edge.
    """

    def __init__(self, graph: Graph) -> None:
        self.size = graph.n_states // graph.n_blocks
        self.n_blocks = graph.n_blocks
        self.local = graph.overlaid
        self.slot = graph.overlay_slots
        self._leaving = self.local.leaving.tocsr()
        self._origin = self.local.origin
        self._target = self.local.target

    def by_block(self, by_edge: Array) -> Array:
        """Rearrange values with a row for each edge of the whole graph into a table by block, local edge and column."""
        n_columns = by_edge.shape[1]
        table = np.zeros((self.n_blocks * self.local.n_edges, n_columns))
        table[self.slot] = by_edge
        return table.reshape(self.n_blocks, -1, n_columns)

    def chunks(self, pieces: Pieces, stretch: Array, n_columns: int = 1) -> list[Array]:
        """Split distributions into chunks that advance together, and return the distributions' numbers in each chunk.

        `stretch` is the stretch of each distribution, and `n_columns` is the number of columns in the table of rates.
        The distributions in a chunk have about as many pieces each, so that little padding is needed.
        """
        n_pieces = np.diff(pieces.starts)[stretch]
        n_edges = max(self.local.n_edges, 1)
        width_for_cache = max(_CHUNK_ENTRIES // (n_columns * n_edges), _MIN_CHUNK_WIDTH)
        width_for_memory = _MAX_TAPE_ENTRIES // (n_edges * max(n_pieces.max(), n_columns))
        width = max(min(width_for_cache, width_for_memory), 1)
        order = np.argsort(n_pieces, kind="stable")
        groups = _groups_of_like_length(order, n_pieces[order], _CALL_COST_IN_ENTRIES / (n_columns * n_edges))
        return [chunk for group in groups for chunk in np.array_split(group, math.ceil(len(group) / width))]

    def advance(
        self, table: Array, mass: Array, block: Array, length: Array, tail: float, tape: list[Any] | None = None
    ) -> Array:
        """Carry distributions through their pieces, together with their derivatives.

        Parameters
        ----------
        table : ndarray, shape (n_blocks, n_local_edges, n_columns)
            The first column holds the rates. Any others are directions of change in which to differentiate.
        mass : ndarray, shape (size, n_distributions)
            The distributions at the start.
        block, length : ndarray, shape (n_pieces, n_distributions)
            The pieces of each distribution, from `Pieces.side_by_side`.
        tail : float
            The Poisson weight at which each series ends.
        tape : list, optional
            If a list is given, what `retrace` needs of each piece is appended to it.

        Returns
        -------
        ndarray, shape (size, n_columns, n_distributions)
            The final distributions in the first column, and their derivatives in the others. If the rates are too fast
            for the series, every entry is NaN.
        """
        current = np.zeros((self.size, table.shape[2], mass.shape[1]))
        current[:, 0] = mass
        for piece_block, piece_length in zip(block, length, strict=True):
            rates = np.ascontiguousarray(table[piece_block].transpose(1, 2, 0))
            # All the distributions share one Poisson mean, which is the largest rate × length that any of them has.
            mean = max(float((self._leaving @ rates[:, 0] * piece_length).max(initial=0)), _MIN_MEAN)
            if not mean <= MAX_RATE_GAP:
                return current * np.nan
            scale = piece_length / mean
            rates *= scale  # the rates become entries of the uniformized transition matrix Z
            poisson = _poisson_weights(mean, tail)
            if tape is not None:
                tape.append((scale, rates[:, 0], poisson, current[:, 0]))
            kernel = choose_kernels(5 * rates.size * len(poisson))
            current = kernel.run_series(self._origin, self._target, rates, poisson, current)
        return current

    def retrace(self, tape: list[Any], adjoint: Array) -> Array:
        """Return a function's gradient in the rates, by piece, distribution and local edge.

        `adjoint` is the function's gradient in the final distributions, by state and distribution. `tape` is the list
        that `advance` filled.
        """
        gradients = []
        for scale, steps, poisson, start in reversed(tape):
            kernel = choose_kernels(10 * steps.size * len(poisson))
            adjoint, by_edge = kernel.retrace_series(self._origin, self._target, steps, poisson, start, adjoint)
            gradients.append((by_edge * scale).T)
        return np.array(gradients[::-1])

    def carry(self, table: Array, mass: Array, pieces: Pieces) -> Array:
        """Return the distributions at the ends of their stretches, with a row for each.

        Parameters
        ----------
        table : ndarray, shape (n_blocks, n_local_edges, 1)
            The rates, from `by_block`.
        mass : ndarray, shape (n_distributions, size)
            The distributions at the start. Row n is carried through stretch n.
        pieces : Pieces
        """
        final = np.empty(mass.shape)

        def carry_chunk(rows: Array) -> None:
            block, length = pieces.side_by_side(rows)
            final[rows] = self.advance(table, mass[rows].T, block, length, _CARRY_TAIL)[:, 0].T

        thread_map(carry_chunk, self.chunks(pieces, np.arange(len(mass))))
        if np.isnan(final).any():
            raise ValueError(
                f"A span of {pieces.length.max():g} is over {MAX_RATE_GAP:,.0f} times the chain's shortest mean spell. "
                "Give it in the rates' unit of time."
            )
        return final

    def accumulate(self, table: Array, mass: Array, pieces: Pieces, flows: Array) -> tuple[Array, Array]:
        """Carry distributions as `carry` does, and integrate the means of some flows on the way.

        `flows` has the shape (n_blocks, size, n_columns). The results are the final distributions, and the integrals.
        Both have a row for each distribution.
        """
        final = mass.astype(float)
        totals = np.zeros((len(mass), flows.shape[2]))
        net_inflow = indicator(self._target, self.size) - self._leaving
        for rows in self.chunks(pieces, np.arange(len(mass))):
            current = final[rows].T
            for block, length in zip(*pieces.side_by_side(rows), strict=True):
                rates = table[block, :, 0].T * length
                mean = max(float((self._leaving @ rates).max(initial=0)), _MIN_MEAN)
                poisson = _poisson_weights(mean, _CARRY_TAIL)
                # The share of a piece that is spent after exactly r steps is Pr(more than r steps) / mean.
                shares = special.pdtrc(np.arange(len(poisson)), mean) / mean
                term, current, time_spent = current, np.zeros_like(current), np.zeros_like(current)
                for weight, share in zip(poisson, shares, strict=True):
                    current += weight * term
                    time_spent += share * term
                    term = term + net_inflow @ (rates * term[self._origin]) / mean
                totals[rows] += np.einsum("sn,nsk->nk", time_spent * length, flows[block])
            final[rows] = current.T
        return final, totals


class _Chunk(NamedTuple):
    """Some distributions that advance together, and the pairs that they serve.

    Attributes
    ----------
    mass, block, length : ndarray
        As in `PiecewiseChain.advance`.
    pairs, distribution, target : ndarray
        For each pair: its number, its distribution's position in the chunk, and its target within a block.
    """

    mass: Array
    block: Array
    length: Array
    pairs: Array
    distribution: Array
    target: Array


class PiecewiseProbabilities:
    """The log transition probabilities of pairs of states at the two ends of some stretches, as functions of the rates.

    The class has the same methods as `TransitionProbabilities`. Where the rates are too fast for the series, every log
    probability is -inf, which an optimizer reads as a step too far.

    Parameters
    ----------
    graph : Graph
    origin, target : ndarray, shape (n_pairs,)
        The states at the start and at the end of each pair's stretch. Only a state's place within its block counts.
    stretch : ndarray, shape (n_pairs,)
        The stretch of each pair.
    pieces : Pieces

    Attributes
    ----------
    gap : ndarray, shape (n_pairs,)
        The length of each pair's stretch.
    edges : slice
        The edges whose rates matter, which are all of them.
    """

    edges: Array | slice = slice(None)

    def __init__(self, graph: Graph, origin: Array, target: Array, stretch: Array, pieces: Pieces) -> None:
        self.graph = graph
        self.origin = origin
        self.target = target
        self.pieces = pieces
        self.gap = np.add.reduceat(pieces.length, pieces.starts[:-1])[stretch]
        self._chain = PiecewiseChain(graph)

        # Pairs with the same stretch and the same origin share one distribution.
        size = self._chain.size
        keys, distribution = np.unique(stretch.astype(np.int64) * size + origin % size, return_inverse=True)
        self._stretch, self._start_state = np.divmod(keys, size)
        # The pairs of distribution n are ``_pair_order[_pair_starts[n]:_pair_starts[n + 1]]``.
        self._pair_order = np.argsort(distribution, kind="stable")
        self._pair_starts = np.searchsorted(distribution[self._pair_order], np.arange(len(keys) + 1))

    def linearized(self, rates: Array) -> None:
        """Return None, because the Jacobian of the pairs in every rate would cost more than a gradient."""

    def log_probabilities(self, rates: Array) -> Array:
        """Return each pair's log probability, given the rate of each edge."""
        logs, _, _ = self._sweep(rates[:, None])
        return logs

    def gradient(self, rates: Array, weights: Array) -> tuple[Array, Array]:
        """Return the log probabilities, and the gradient in the rates of their sum with a weight for each pair."""
        logs, gradient, _ = self._sweep(rates[:, None], weights)
        return logs, gradient

    def derivatives(self, rates: Array, directions: Array, accuracy: float = ACCURACY) -> Array:
        """Return the derivative of each log probability, by row, along each column of changes in the edges' rates."""
        _, _, derivatives = self._sweep(np.column_stack([rates, directions]), None, accuracy)
        return derivatives

    @cached_property
    def _plain_chunks(self) -> list[_Chunk]:
        """The chunks for a sweep with no directions, which a search makes at every step."""
        return self._chunks_for(n_columns=1)

    def _chunks_for(self, n_columns: int) -> list[_Chunk]:
        """Return the chunks for a table of rates with so many columns."""
        return list(map(self._chunk, self._chain.chunks(self.pieces, self._stretch, n_columns)))

    def _chunk(self, distributions: Array) -> _Chunk:
        """Lay out some distributions side by side."""
        size = self._chain.size
        distribution, place = expand_ranges(self._pair_starts[distributions], self._pair_starts[distributions + 1])
        pairs = self._pair_order[place]
        block, length = self.pieces.side_by_side(self._stretch[distributions])
        mass = np.arange(size)[:, None] == self._start_state[distributions]
        return _Chunk(mass, block, length, pairs, distribution, self.target[pairs] % size)

    def _sweep(
        self, by_edge: Array, weights: Array | None = None, accuracy: float = ACCURACY
    ) -> tuple[Array, Array, Array]:
        """Return the log probabilities, their weighted sum's gradient, and their derivatives along the directions.

        The first column of `by_edge` holds the rates, and any others hold the directions. Without `weights`, no
        gradient is computed, and the second result means nothing.
        """
        chain = self._chain
        n_pairs = len(self.gap)
        n_edges, n_columns = by_edge.shape
        by_pair = np.empty((n_pairs, n_columns))
        table = chain.by_block(by_edge)
        accuracy = allowed_error(accuracy)

        def sweep_chunk(chunk: _Chunk) -> tuple[Array, Array] | None:
            return self._sweep_chunk(chunk, table, weights, accuracy, by_pair)

        gradient = np.zeros(table.shape[:2])
        chunks = self._plain_chunks if n_columns == 1 else self._chunks_for(n_columns)
        for contribution in thread_map(sweep_chunk, chunks):
            if contribution is not None:
                blocks, by_block = contribution
                gradient[blocks] += by_block

        probability = by_pair[:, 0]
        slopes = by_pair[:, 1:]
        if np.isnan(probability).any():  # the rates are too fast for the series
            return np.full(n_pairs, -np.inf), np.full(n_edges, np.nan), slopes * np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.maximum(probability, 0)), gradient.ravel()[chain.slot], slopes / probability[:, None]

    def _sweep_chunk(
        self, chunk: _Chunk, table: Array, weights: Array | None, accuracy: float, by_pair: Array
    ) -> tuple[Array, Array] | None:
        """Advance a chunk's distributions, and write their pairs' rows of `by_pair`.

        A row of `by_pair` holds a probability and then its derivatives. Return the blocks that the chunk passes
        through, and its part of the gradient, by those blocks and by local edge. Return None if there are no weights,
        or if the rates are too fast for the series.
        """
        chain = self._chain
        mass, block, length, pairs, distribution, target = chunk

        # The series are long enough for probabilities down to a floor. If a pair turns out to be rarer, the floor is
        # lowered and the chunk starts again.
        floor = _RARE_PROBABILITY
        while True:
            tape: list[Any] | None = None if weights is None else []
            final = chain.advance(table, mass, block, length, tail=accuracy * floor, tape=tape)
            by_pair[pairs] = final[target, :, distribution]
            rarest = by_pair[pairs, 0].min()
            is_below_floor = rarest < floor
            if not is_below_floor or floor < _NEGLIGIBLE_PROBABILITY:
                break
            floor = max(rarest / 2, floor**3)
        if weights is None or tape is None or np.isnan(rarest):
            return None

        probability = by_pair[pairs, 0]
        adjoint = np.zeros(mass.shape)
        # An impossible pair adds nothing to the gradient.
        np.add.at(adjoint, (target, distribution), weights[pairs] / np.where(probability > 0, probability, np.inf))
        blocks, block_of_piece = np.unique(block.ravel(), return_inverse=True)
        by_piece = chain.retrace(tape, adjoint).reshape(len(block_of_piece), -1)
        return blocks, indicator(block_of_piece, len(blocks)) @ by_piece
