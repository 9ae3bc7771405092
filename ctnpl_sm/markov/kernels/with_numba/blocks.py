"""Solves with many small generators that share a pattern. Each block's work is finished while it is in the cache.

A block's vectors lie in a scratch array, row by row in the order of elimination, with whole lanes for each row.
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

Rows = tuple[Array, Array, Array]  # a CSR matrix's starts, columns and entries
_A_THREAD = 20_000  # rows
_MOST_ROUNDS = 60


@compiled
def _factor(plan: Elimination, factors: Array, first: int, last: int, matrix: Rows, shift: float) -> None:
    """Store the unit triangles L and U, and the inverse of D. Here a lane is a block."""
    (starts, diagonal, column, _), size, one = plan.entries, len(plan.order), np.uint32(1)
    row, own = aligned(1, size * LANES, factors)[0], aligned(1, len(column) * LANES, factors)[0]
    row[:] = 0.0
    zero = load(row, 0)
    for low in range(first, last, LANES):
        for i in range(size):
            for lane in range(LANES):
                base = min(low + lane, last - 1) * size
                row[np.uint64(i * LANES + lane)], state = shift, np.uint64(base + plan.order[i])
                for entry in range(np.uint64(matrix[0][state]), np.uint64(matrix[0][state + one])):
                    at = plan.position[np.uint64(matrix[1][entry] - base)] * LANES + lane
                    row[np.uint64(at)] -= matrix[2][entry]
            for slot in range(starts[i], diagonal[i]):
                k = column[slot]
                lead = load(row, k * LANES)
                store(row, k * LANES, zero)
                store(own, slot * LANES, multiply(lead, load(own, diagonal[k] * LANES)))
                for other in range(diagonal[k] + one, starts[k + one]):
                    at = column[other] * LANES
                    store(row, at, add_scaled(load(row, at), -1.0, multiply(lead, load(own, other * LANES))))
            for lane in range(LANES):
                own[np.uint64(diagonal[i] * LANES + lane)] = 1.0 / row[np.uint64(i * LANES + lane)]
            store(row, i * LANES, zero)
            for slot in range(diagonal[i] + one, starts[i + 1]):
                store(own, slot * LANES, multiply(load(row, column[slot] * LANES), load(own, diagonal[i] * LANES)))
                store(row, column[slot] * LANES, zero)
        for lane in range(min(LANES, last - low)):
            out = factors[low + lane]
            for slot in range(len(out)):
                out[slot] = own[np.uint64(slot * LANES + lane)]


@inner
def _eliminate(
    entries: Triangles, own: Array, work: Array, stride: int, row: int, lead: float, low: int, high: int
) -> None:
    """Scale a row, and take from it the rows of some entries. Two vectors share the cost of the loop."""
    at = row * stride
    for lane in range(0, stride - LANES, 2 * LANES):
        a, b = scale(lead, load(work, at + lane)), scale(lead, load(work, at + lane + LANES))
        for n in range(np.uint64(low), np.uint64(high)):
            weight, other = -own[entries.slot[n]], entries.column[n] * stride + lane
            a, b = add_scaled(a, weight, load(work, other)), add_scaled(b, weight, load(work, other + LANES))
        store(work, at + lane, a)
        store(work, at + lane + LANES, b)
    if stride % (2 * LANES):
        a = scale(lead, load(work, at + stride - LANES))
        for n in range(np.uint64(low), np.uint64(high)):
            a = add_scaled(a, -own[entries.slot[n]], load(work, (entries.column[n] + 1) * stride - LANES))
        store(work, at + stride - LANES, a)


@inner
def _substitute(entries: Triangles, own: Array, work: Array, stride: int) -> None:
    starts, diagonal = entries.starts, entries.diagonal
    for i in range(len(diagonal)):
        if starts[i] < diagonal[i]:
            _eliminate(entries, own, work, stride, i, 1.0, starts[i], diagonal[i])
    for i in range(len(diagonal) - 1, -1, -1):
        _eliminate(entries, own, work, stride, i, own[entries.slot[diagonal[i]]], diagonal[i] + 1, starts[i + 1])


@compiled
def _scratch(plan: Elimination, copies: int, width: int, like: Array) -> tuple[Array, int, Array]:
    """Make room for so many vectors of some width in each row. Give it, a row's stride, and each vector's place."""
    stride, places = -(-copies * width // LANES) * LANES, np.empty(len(plan.order) * copies, np.uint64)
    work = aligned(1, len(plan.order) * stride + LANES, like)[0]
    work[:] = 0.0
    for n in range(len(places)):
        places[n] = plan.position[n // copies] * stride + n % copies * width
    return work, stride, places


@compiled
def _solve(
    plan: Elimination, factors: Array, first: int, last: int, entries: Triangles, rhs: Array, out: Array
) -> None:
    width = np.uint64(rhs.shape[1])
    work, stride, places = _scratch(plan, 1, rhs.shape[1], out)
    for block in range(first, last):
        for n, at in enumerate(places):
            for lane in range(width):
                work[at + lane] = rhs[np.uint64(block * len(places) + n), lane]
        _substitute(entries, factors[block], work, stride)
        for n, at in enumerate(places):
            for lane in range(width):
                out[np.uint64(block * len(places) + n), lane] = work[at + lane]


@inner
def _product(matrix: Rows, row: int, work: Array, places: Array, base: int, lane: int) -> Any:
    """Multiply a matrix's row by some vectors, of which the first belongs to column `base`."""
    total = load(work, len(work) - LANES)  # the last lanes of a scratch array are zeros
    for n in range(np.uint64(matrix[0][row]), np.uint64(matrix[0][row + 1])):
        column = np.uint64(matrix[1][n] - base)
        if column < np.uint64(len(places)):  # a matrix may store zeros in any column
            total = add_scaled(total, matrix[2][n], load(work, np.int64(places[column]) + lane))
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
    (flow, more, columns), (owner, place, weights) = flows, layout
    count, width = len(flow) // len(factors), np.uint64(flow.shape[1])
    work, stride, places = _scratch(plan, count // len(plan.order), flow.shape[1] + 1, rest)
    sums = np.empty(flow.shape[1] + 1 + LANES)
    for block in range(first, last):
        for n, at in enumerate(places):
            seat = np.uint64(block * count + n)
            for term in range(width):
                work[at + term] = flow[seat, term]
            work[at + width] = 0.0
            for k, term in enumerate(columns):
                work[at + term] += more[seat, k]
        _substitute(plan.entries, factors[block], work, stride)
        for row in range(np.uint64(rows[block]), np.uint64(rows[block + 1])):
            for lane in range(0, flow.shape[1] + 1, LANES):
                store(sums, lane, _product(effect, np.int64(row), work, places, block * count, lane))
            for k, term in enumerate(columns):
                sums[term] += direct[row, k]
            total = rest[row] = sums[width]
            who, sums[width] = np.uint64(owner[row]), 0.0
            for column in range(np.uint64(slopes.shape[1])):
                slopes[row, column] = slope = sums[place[who, column]]
                total += slope * weights[who, column]
            totals[row] = total


@inner
def _spread_flows(
    slope: Rows,
    flows: Rows,
    low: int,
    high: int,
    first_seat: int,
    echo: Array,
    along: Array,
    places: Array,
    work: Array,
) -> None:
    """Put in `work` what a change in a block's indices does to its seats' flows."""
    work.fill(0.0)
    for row in range(low, high):
        change = _product(slope, row, echo, along, low, 0)
        for n in range(np.uint64(flows[0][row]), np.uint64(flows[0][row + 1])):
            seat = np.uint64(flows[1][n] - first_seat)
            if seat < np.uint64(len(places)):
                place = np.int64(places[seat])
                store(work, place, add_scaled(load(work, place), flows[2][n], change))


@inner
def _have_died_out(norms: Array, used: int) -> bool:
    """Tell whether the echoes to come, as the last two foretell them with a margin, are below their goals."""
    for lane in range(used):
        goal, last, before = norms[0, lane], norms[1, lane], norms[2, lane]
        if not (last <= goal or (last <= 16 * goal and 16 * last <= before)):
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
    (slope, flows, effect), count, longest = maps, len(plan.order) * copies, 0
    work, stride, places = _scratch(plan, copies, LANES, out)
    for block in range(first, last):
        longest = max(longest, rows[block + 1] - rows[block])
    both, norms = aligned(2, (longest + 1) * LANES, out), np.empty((3, LANES))
    echo, total, along = both[0], both[1], (np.arange(longest) * LANES).astype(np.uint64)
    for block in range(first, last):
        low, high = rows[block], rows[block + 1]
        for column in range(0, batch.shape[1], LANES):
            echo[:], used = 0.0, min(LANES, batch.shape[1] - column)
            zero = size = load(echo, 0)
            for row in range(high - low):
                for lane in range(used):
                    echo[np.uint64(row * LANES + lane)] = batch[np.uint64(low + row), np.uint64(column + lane)]
            for at in range(0, (high - low) * LANES, LANES):
                store(total, at, load(echo, at))
                size = add_scaled(size, 1.0, multiply(load(echo, at), load(echo, at)))
            store(norms, 0, scale(tolerance**2, size))
            store(norms, LANES, size)
            for _ in range(_MOST_ROUNDS):
                _spread_flows(slope, flows, low, high, block * count, echo, along, places, work)
                _substitute(plan.entries, factors[block], work, stride)
                size = zero
                for row in range(low, high):
                    new, at = _product(effect, row, work, places, block * count, 0), (row - low) * LANES
                    store(echo, at, new)
                    store(total, at, add_scaled(load(total, at), 1.0, new))
                    size = add_scaled(size, 1.0, multiply(new, new))
                store(norms, 2 * LANES, load(norms, LANES))
                store(norms, LANES, size)
                if _have_died_out(norms, used):
                    break
            else:
                return False
            for row in range(high - low):
                for lane in range(used):
                    out[np.uint64(low + row), np.uint64(column + lane)] = total[np.uint64(row * LANES + lane)]
    return True


def _given(values: Array, dtype: type = float) -> Array:
    """Give an input the one type that its kernel is compiled for."""
    view: Array = np.ascontiguousarray(values, dtype=dtype).view()
    view.flags.writeable = False
    return view


def _rows(matrix: Sparse) -> Rows:
    matrix = matrix.tocsr()
    return _given(matrix.indptr, np.int32), _given(matrix.indices, np.int32), _given(matrix.data)


class BlockLU:
    """The factors of ``shift − matrix``; see `linear.elimination.BlockSolver`."""

    def __init__(self, matrix: Sparse, shift: float, plan: Elimination) -> None:
        n_blocks = matrix.shape[0] // len(plan.order)
        self._plan, self._factors = plan, np.empty((n_blocks, len(plan.entries.slot)))
        cuts = np.linspace(0, n_blocks, 2 + min(matrix.shape[0] // _A_THREAD, 7)).astype(int).tolist()
        self._pieces = list(itertools.pairwise(cuts))
        self._run(_factor, _rows(matrix), shift)

    def _run(self, kernel: Callable[..., Any], *given: object) -> list[Any]:
        return thread_map(lambda piece: kernel(self._plan, self._factors, *piece, *given), self._pieces)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for each column."""
        out = np.empty(rhs.shape)
        self._run(_solve, self._plan.transposed if transpose else self._plan.entries, _given(rhs), out)
        return out

    def value_terms(self, terms: Terms, effect: Sparse, rows: Array, slopes: Array) -> tuple[Array, Array]:
        """Solve for some terms, and keep only their effects."""
        out = np.empty(effect.shape[0]), np.empty(effect.shape[0])
        flows = _given(terms.flow), _given(terms.more), _given(terms.columns, np.uint64)
        weights = _given(np.broadcast_to(terms.weights, terms.place.shape))
        layout = _given(terms.owner, np.int32), _given(terms.place, np.uint64), weights
        self._run(
            _value_terms, flows, _rows(effect), _given(rows, np.int64), _given(terms.direct), layout, slopes, *out
        )
        return out

    def echoes(self, maps: tuple[Sparse, Sparse, Sparse], rows: Array, batch: Array, tolerance: float) -> Array | None:
        """Sum a series of solves."""
        (slope, flows, effect), out = maps, np.empty(batch.shape)
        copies = flows.shape[0] // (len(self._factors) * len(self._plan.order))
        given = (_rows(slope), _rows(flows.T), _rows(effect)), _given(rows, np.int64), copies, _given(batch)
        return out if all(self._run(_echoes, *given, float(tolerance), out)) else None


@cache
def _compile() -> None:
    """Run every kernel once, while a failure can still fall back."""
    one, unit, rows = sparse.csr_array(np.eye(1)), np.ones((1, 1)), np.arange(2)
    solver = BlockLU(one, 4.0, Elimination.of(one, rows[:1]))
    solver.solve(unit)
    solver.value_terms(Terms(unit, unit, unit, rows[1:], rows[:1], 0 * unit, unit), one, rows, unit.copy())
    solver.echoes((one, one, one), rows, unit, 0.5)


def block_solver(matrix: Sparse, shift: float, plan: Elimination) -> BlockLU:
    """Factor every block."""
    _compile()
    return BlockLU(matrix, shift, plan)
