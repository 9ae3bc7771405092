"""Solves with many small generators that share a pattern. Each block's work is finished while it is in the cache.

The module `linear.elimination` describes the factors L D U of a block and their slots. Here `factors` has a row of
slots for each block, in which the diagonal's slots hold the inverse of D. Each kernel that takes `first` and `last`
works on the blocks ``first:last``.

A block's right-hand sides are solved in place, in a flat scratch array called `work`. It has one row for each state, in
the order of elimination. A row takes `stride` numbers, which is a whole number of vectors. A state may have several
*copies*, such as one for each player, which lie side by side in its row. `places` holds the offset in `work` of each
(state, copy), with the states in their own order.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels.with_numba.simd import (
    LANES,
    add_scaled,
    aligned,
    compiled,
    inner,
    load,
    multiply,
    scale,
    store,
)
from ctnpl_sm.markov.linear.elimination import Elimination, Terms, Triangles

# A CSR matrix, as the starts of its rows, its entries' columns, and its entries' values.
Rows = tuple[Array, Array, Array]

# The blocks are split into tasks for the threads: one task, and one more for every so many rows of the matrix.
_ROWS_PER_TASK = 20_000
# The most tasks beyond the first.
_MAX_EXTRA_TASKS = 7
# The most echoes that are summed. If they have not died out by then, the caller must solve in another way.
_MAX_ECHOES = 60


@compiled
def _factor(plan: Elimination, factors: Array, first: int, last: int, matrix: Rows, shift: float) -> None:
    """Factor some blocks of ``shift − matrix`` into their rows of `factors`, with a lane for each block."""
    starts, diagonal, column, _ = plan.entries
    size = len(plan.order)
    one = np.uint32(1)
    # `row` holds the row that is being eliminated, with a vector for each column. It is all zeros between rows.
    row = aligned(1, size * LANES, factors)[0]
    lu = aligned(1, len(column) * LANES, factors)[0]  # a vector for each slot
    row[:] = 0.0
    zero = load(row, 0)
    for first_block in range(first, last, LANES):
        for i in range(size):
            # Read row i of each lane's block. Any spare lanes repeat the last block.
            for lane in range(LANES):
                block_start = min(first_block + lane, last - 1) * size
                row[np.uint64(i * LANES + lane)] = shift
                state = np.uint64(block_start + plan.order[i])
                for entry in range(np.uint64(matrix[0][state]), np.uint64(matrix[0][state + one])):
                    offset = plan.position[np.uint64(matrix[1][entry] - block_start)] * LANES + lane
                    row[np.uint64(offset)] -= matrix[2][entry]
            # Eliminate each entry left of the diagonal with the earlier row k, which gives row i of L.
            for slot in range(starts[i], diagonal[i]):
                k = column[slot]
                leading = load(row, k * LANES)
                store(row, k * LANES, zero)
                store(lu, slot * LANES, multiply(leading, load(lu, diagonal[k] * LANES)))
                for u_slot in range(diagonal[k] + one, starts[k + one]):
                    offset = column[u_slot] * LANES
                    store(row, offset, add_scaled(load(row, offset), -1.0, multiply(leading, load(lu, u_slot * LANES))))
            # What remains gives the inverse of D and row i of U.
            for lane in range(LANES):
                lu[np.uint64(diagonal[i] * LANES + lane)] = 1.0 / row[np.uint64(i * LANES + lane)]
            store(row, i * LANES, zero)
            for slot in range(diagonal[i] + one, starts[i + 1]):
                store(lu, slot * LANES, multiply(load(row, column[slot] * LANES), load(lu, diagonal[i] * LANES)))
                store(row, column[slot] * LANES, zero)
        for lane in range(min(LANES, last - first_block)):
            block_factors = factors[first_block + lane]
            for slot in range(len(block_factors)):
                block_factors[slot] = lu[np.uint64(slot * LANES + lane)]


@inner
def _eliminate(
    entries: Triangles, lu: Array, work: Array, stride: int, row: int, multiplier: float, low: int, high: int
) -> None:
    """Do one row's step of a substitution in `work`, with one block's factors `lu`.

    The row is scaled by `multiplier`. Then, for each of the entries ``low:high``, the entry's value times the row of
    its column is subtracted. Two vectors are handled at a time, so that they share the cost of the loop.
    """
    row_offset = row * stride
    for offset in range(0, stride - LANES, 2 * LANES):
        total = scale(multiplier, load(work, row_offset + offset))
        next_total = scale(multiplier, load(work, row_offset + offset + LANES))
        for entry in range(np.uint64(low), np.uint64(high)):
            weight = -lu[entries.slot[entry]]
            other_offset = entries.column[entry] * stride + offset
            total = add_scaled(total, weight, load(work, other_offset))
            next_total = add_scaled(next_total, weight, load(work, other_offset + LANES))
        store(work, row_offset + offset, total)
        store(work, row_offset + offset + LANES, next_total)
    if stride % (2 * LANES):  # the row has an odd number of vectors, so its last is left over
        total = scale(multiplier, load(work, row_offset + stride - LANES))
        for entry in range(np.uint64(low), np.uint64(high)):
            total = add_scaled(
                total, -lu[entries.slot[entry]], load(work, (entries.column[entry] + 1) * stride - LANES)
            )
        store(work, row_offset + stride - LANES, total)


@inner
def _substitute(entries: Triangles, lu: Array, work: Array, stride: int) -> None:
    """Replace the right-hand sides in `work` with the solutions, by forward and back substitution in one block."""
    starts = entries.starts
    diagonal = entries.diagonal
    for i in range(len(diagonal)):
        if starts[i] < diagonal[i]:
            _eliminate(entries, lu, work, stride, i, 1.0, starts[i], diagonal[i])
    for i in range(len(diagonal) - 1, -1, -1):
        _eliminate(entries, lu, work, stride, i, lu[entries.slot[diagonal[i]]], diagonal[i] + 1, starts[i + 1])


@compiled
def _scratch(plan: Elimination, copies: int, width: int, like: Array) -> tuple[Array, int, Array]:
    """Return `work`, `stride` and `places` for states that have so many copies, each of `width` numbers.

    `work` is filled with zeros in the precision of `like`, and ends with one spare vector.
    """
    stride = -(-copies * width // LANES) * LANES  # rounded up to whole vectors
    places = np.empty(len(plan.order) * copies, np.uint64)
    work = aligned(1, len(plan.order) * stride + LANES, like)[0]
    work[:] = 0.0
    for n in range(len(places)):
        places[n] = plan.position[n // copies] * stride + n % copies * width
    return work, stride, places


@compiled
def _solve(
    plan: Elimination, factors: Array, first: int, last: int, entries: Triangles, rhs: Array, out: Array
) -> None:
    """Write some blocks' solutions into `out`. `entries` is the pattern of the factors, or of their transpose."""
    width = np.uint64(rhs.shape[1])
    work, stride, places = _scratch(plan, 1, rhs.shape[1], out)
    for block in range(first, last):
        for state, offset in enumerate(places):
            for column in range(width):
                work[offset + column] = rhs[np.uint64(block * len(places) + state), column]
        _substitute(entries, factors[block], work, stride)
        for state, offset in enumerate(places):
            for column in range(width):
                out[np.uint64(block * len(places) + state), column] = work[offset + column]


@inner
def _product(matrix: Rows, row: int, work: Array, places: Array, first_column: int, offset: int) -> Any:
    """Return the product of one row of a matrix with vectors that lie in `work`.

    The matrix's column ``first_column + j`` multiplies the vector that starts at ``places[j] + offset``.
    """
    total = load(work, len(work) - LANES)  # the spare vector at the end of a scratch array is 0
    for entry in range(np.uint64(matrix[0][row]), np.uint64(matrix[0][row + 1])):
        column = np.uint64(matrix[1][entry] - first_column)
        if column < np.uint64(len(places)):  # a matrix may store zeros in the columns of other blocks
            total = add_scaled(total, matrix[2][entry], load(work, np.int64(places[column]) + offset))
    return total


@compiled
def _value_terms(
    plan: Elimination,
    factors: Array,
    first: int,
    last: int,
    flows: tuple[Array, Array, Array],
    effect: Rows,
    rows: Array,
    direct: Array,
    layout: tuple[Array, Array, Array],
    slopes: Array,
    rest: Array,
    totals: Array,
) -> None:
    """Solve some blocks for their terms, and write the effects into `slopes`, `rest` and `totals`.

    `flows`, `direct` and `layout` hold the fields of a `Terms`. `BlockSolver.value_terms` describes the other
    arguments.
    """
    flow, more, columns = flows
    owner, place, weights = layout
    seats_per_block = len(flow) // len(factors)
    n_terms = np.uint64(flow.shape[1])  # this is also the number of the last term, the rest
    work, stride, places = _scratch(plan, seats_per_block // len(plan.order), flow.shape[1] + 1, rest)
    by_term = np.empty(flow.shape[1] + 1 + LANES)  # one effect's value for each term, with room for a whole last vector
    for block in range(first, last):
        for seat_in_block, offset in enumerate(places):
            seat = np.uint64(block * seats_per_block + seat_in_block)
            for term in range(n_terms):
                work[offset + term] = flow[seat, term]
            work[offset + n_terms] = 0.0
            for k, term in enumerate(columns):
                work[offset + term] += more[seat, k]
        _substitute(plan.entries, factors[block], work, stride)
        for row in range(np.uint64(rows[block]), np.uint64(rows[block + 1])):
            for first_term in range(0, flow.shape[1] + 1, LANES):
                store(
                    by_term,
                    first_term,
                    _product(effect, np.int64(row), work, places, block * seats_per_block, first_term),
                )
            for k, term in enumerate(columns):
                by_term[term] += direct[row, k]
            total = rest[row] = by_term[n_terms]
            row_owner = np.uint64(owner[row])
            by_term[n_terms] = 0.0  # a column of the slopes that is given the rest receives 0
            for column in range(np.uint64(slopes.shape[1])):
                slopes[row, column] = slope = by_term[place[row_owner, column]]
                total += slope * weights[row_owner, column]
            totals[row] = total


@inner
def _spread_flows(
    slope: Rows,
    flows: Rows,
    low: int,
    high: int,
    first_seat: int,
    echo: Array,
    echo_places: Array,
    places: Array,
    work: Array,
) -> None:
    """Fill `work` with the change in one block's flows that an echo, which is a change in its indices, causes.

    Parameters
    ----------
    slope, flows : Rows
        The matrix `slope` of `BlockSolver.echoes`, and the transpose of its matrix `flows`.
    low, high : int
        The block's rows of both matrices are ``low:high``.
    first_seat : int
        The block's first column in `flows`.
    echo, echo_places : ndarray
        A vector for each of the block's rows, and the offset of each of those vectors.
    places, work : ndarray
        The scratch array's offsets, and the scratch array itself.
    """
    work.fill(0.0)
    for row in range(low, high):
        change = _product(slope, row, echo, echo_places, low, 0)
        for entry in range(np.uint64(flows[0][row]), np.uint64(flows[0][row + 1])):
            seat = np.uint64(flows[1][entry] - first_seat)
            if seat < np.uint64(len(places)):  # a matrix may store zeros in the columns of other blocks
                offset = np.int64(places[seat])
                store(work, offset, add_scaled(load(work, offset), flows[2][entry], change))


@inner
def _have_died_out(norms: Array, n_used_lanes: int) -> bool:
    """Return whether, in every lane in use, the echoes to come are below their goal.

    The rows of `norms` are the squared norms of the goal, of the latest echo, and of the echo before it. A lane has
    died out if its latest echo is within the goal. It has also died out if that echo's square is within 16 times the
    goal's and has just fallen by a factor of 16, since one more such fall would meet the goal.
    """
    for lane in range(n_used_lanes):
        goal = norms[0, lane]
        latest = norms[1, lane]
        previous = norms[2, lane]
        if not (latest <= goal or (latest <= 16 * goal and 16 * latest <= previous)):
            return False
    return True


@compiled
def _echoes(
    plan: Elimination,
    factors: Array,
    first: int,
    last: int,
    maps: tuple[Rows, Rows, Rows],
    rows: Array,
    copies: int,
    batch: Array,
    tolerance: float,
    out: Array,
) -> bool:
    """Write some blocks' sums of echoes into `out`, and return whether the echoes died out in all of those blocks.

    `BlockSolver.echoes` describes the sum and the arguments, except that the second of `maps` is transposed here. Each
    column of the batch has a lane.
    """
    slope, flows, effect = maps
    seats_per_block = len(plan.order) * copies
    max_rows = 0
    work, stride, places = _scratch(plan, copies, LANES, out)
    for block in range(first, last):
        max_rows = max(max_rows, rows[block + 1] - rows[block])
    memory = aligned(2, (max_rows + 1) * LANES, out)  # `_product` needs a spare vector of zeros after the echo
    norms = np.empty((3, LANES))  # the squared norms that `_have_died_out` reads
    echo = memory[0]
    total = memory[1]
    echo_places = (np.arange(max_rows) * LANES).astype(np.uint64)
    for block in range(first, last):
        low, high = rows[block], rows[block + 1]
        for first_column in range(0, batch.shape[1], LANES):
            # The first echo is the batch itself.
            echo[:] = 0.0
            n_used_lanes = min(LANES, batch.shape[1] - first_column)
            zero = squared_norm = load(echo, 0)
            for row in range(high - low):
                for lane in range(n_used_lanes):
                    echo[np.uint64(row * LANES + lane)] = batch[np.uint64(low + row), np.uint64(first_column + lane)]
            for offset in range(0, (high - low) * LANES, LANES):
                store(total, offset, load(echo, offset))
                squared_norm = add_scaled(squared_norm, 1.0, multiply(load(echo, offset), load(echo, offset)))
            store(norms, 0, scale(tolerance**2, squared_norm))
            store(norms, LANES, squared_norm)

            for _ in range(_MAX_ECHOES):
                _spread_flows(slope, flows, low, high, block * seats_per_block, echo, echo_places, places, work)
                _substitute(plan.entries, factors[block], work, stride)
                squared_norm = zero
                for row in range(low, high):
                    new_echo = _product(effect, row, work, places, block * seats_per_block, 0)
                    offset = (row - low) * LANES
                    store(echo, offset, new_echo)
                    store(total, offset, add_scaled(load(total, offset), 1.0, new_echo))
                    squared_norm = add_scaled(squared_norm, 1.0, multiply(new_echo, new_echo))
                store(norms, 2 * LANES, load(norms, LANES))
                store(norms, LANES, squared_norm)
                if _have_died_out(norms, n_used_lanes):
                    break
            else:
                return False

            for row in range(high - low):
                for lane in range(n_used_lanes):
                    out[np.uint64(low + row), np.uint64(first_column + lane)] = total[np.uint64(row * LANES + lane)]
    return True


def _as_input(values: Array, dtype: type = float) -> Array:
    """Return an array in the one form that its kernel is compiled for: contiguous, read-only and of the given type."""
    view: Array = np.ascontiguousarray(values, dtype=dtype).view()
    view.flags.writeable = False
    return view


def _as_rows(matrix: Sparse) -> Rows:
    """Return a sparse matrix as the three CSR arrays that the kernels take."""
    matrix = matrix.tocsr()
    return _as_input(matrix.indptr, np.int32), _as_input(matrix.indices, np.int32), _as_input(matrix.data)


class BlockLU:
    """The factors of each block of ``shift − matrix``.

    The class implements `linear.elimination.BlockSolver`, which describes the arguments of its methods.
    """

    def __init__(self, matrix: Sparse, shift: float, plan: Elimination) -> None:
        n_blocks = matrix.shape[0] // len(plan.order)
        self._plan = plan
        self._factors = np.empty((n_blocks, len(plan.entries.slot)))
        cuts = np.linspace(0, n_blocks, 2 + min(matrix.shape[0] // _ROWS_PER_TASK, _MAX_EXTRA_TASKS)).astype(int)
        self._tasks = list(itertools.pairwise(cuts.tolist()))
        self._run(_factor, _as_rows(matrix), shift)

    def _run(self, kernel: Callable[..., Any], *arguments: object) -> list[Any]:
        """Run a kernel on each task's range of blocks, on several threads, and return the tasks' results."""
        return thread_map(lambda task: kernel(self._plan, self._factors, *task, *arguments), self._tasks)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Return the solution for each column of `rhs`, with the matrix or with its transpose."""
        solution = np.empty(rhs.shape)
        self._run(_solve, self._plan.transposed if transpose else self._plan.entries, _as_input(rhs), solution)
        return solution

    def value_terms(self, terms: Terms, effect: Sparse, rows: Array, slopes: Array) -> tuple[Array, Array]:
        """Write the effects of the terms' solutions into `slopes`. Return the effects of the rest, and the totals."""
        rest = np.empty(effect.shape[0])
        totals = np.empty(effect.shape[0])
        flows = _as_input(terms.flow), _as_input(terms.more), _as_input(terms.columns, np.uint64)
        weights = _as_input(np.broadcast_to(terms.weights, terms.place.shape))
        layout = _as_input(terms.owner, np.int32), _as_input(terms.place, np.uint64), weights
        self._run(
            _value_terms,
            flows,
            _as_rows(effect),
            _as_input(rows, np.int64),
            _as_input(terms.direct),
            layout,
            slopes,
            rest,
            totals,
        )
        return rest, totals

    def echoes(self, maps: tuple[Sparse, Sparse, Sparse], rows: Array, batch: Array, tolerance: float) -> Array | None:
        """Return the sum of a batch and all its echoes, or None unless they die out soon in every block."""
        slope, flows, effect = maps
        total = np.empty(batch.shape)
        copies = flows.shape[0] // (len(self._factors) * len(self._plan.order))
        matrices = _as_rows(slope), _as_rows(flows.T), _as_rows(effect)
        have_died_out = self._run(
            _echoes, matrices, _as_input(rows, np.int64), copies, _as_input(batch), float(tolerance), total
        )
        return total if all(have_died_out) else None


@cache
def _compile() -> None:
    """Run every kernel once on a system with one state, so that any failure of numba comes while it can be caught.

    The methods of a `BlockLU` are later called directly, where nothing falls back on NumPy.
    """
    identity = sparse.csr_array(np.eye(1))
    ones = np.ones((1, 1))
    rows = np.arange(2)
    solver = BlockLU(identity, 4.0, Elimination.of(identity, rows[:1]))
    solver.solve(ones)
    terms = Terms(flow=ones, more=ones, direct=ones, columns=rows[1:], owner=rows[:1], place=0 * ones, weights=ones)
    solver.value_terms(terms, identity, rows, ones.copy())
    solver.echoes((identity, identity, identity), rows, ones, 0.5)


def block_solver(matrix: Sparse, shift: float, plan: Elimination) -> BlockLU:
    """Factor every block of ``shift − matrix``, and return the solver that holds the factors."""
    _compile()
    return BlockLU(matrix, shift, plan)
