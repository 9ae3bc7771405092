"""Sample many paths of a chain side by side. The loops run over time, never over paths."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse


class RowSampler:
    """Draws of a column from the rows of a matrix, with chances in proportion to each row's entries.

    Parameters
    ----------
    weights : sparse array or ndarray
        The matrix. Negative entries count as 0, so a generator can be passed with its diagonal.

    Attributes
    ----------
    totals : ndarray
        The sum of each row's positive entries.
    """

    def __init__(self, weights: Sparse | Array) -> None:
        matrix = sparse.csr_array(weights, copy=True)
        matrix.data[matrix.data < 0] = 0.0
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self.totals = matrix.sum(axis=1)
        # All rows share one cumulative scale, on which each nonempty row takes an interval of length 1. One search
        # therefore serves the draws from all rows.
        self._cumulative = np.cumsum(matrix.data / np.repeat(self.totals, np.diff(matrix.indptr)))
        self._first = matrix.indptr[:-1]  # each row's first entry
        self._last = matrix.indptr[1:] - 1  # each row's last entry
        self._offset = np.concatenate([[0.0], self._cumulative])[self._first]  # where each row's interval begins
        self._columns = matrix.indices.astype(np.int64)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return one column drawn from each of the given rows, none of which may be empty."""
        entry = self._cumulative.searchsorted(self._offset[rows] + rng.random(len(rows)), side="right")
        return self._columns[np.minimum(entry, self._last[rows])]  # rounding could carry a draw into the next row


def sample_steps(matrix: Sparse | Array, initial: Array, n_steps: int, rng: np.random.Generator) -> Array:
    """Sample a discrete-time chain with the given transition matrix, from each of the states in `initial`.

    Return the states, with a row for each path and ``n_steps + 1`` columns, the first of which is the path's start.
    """
    sampler = RowSampler(matrix)
    paths = np.empty((n_steps + 1, len(initial)), dtype=np.int64)
    paths[0] = initial
    for step in range(n_steps):
        paths[step + 1] = sampler.draw(paths[step], rng)
    return paths.T


class Visits(NamedTuple):
    """The blocks of a generator that paths go through as time passes.

    A *visit* is a spell during which one block is in force. When a visit ends, the next visit in the list begins.

    Attributes
    ----------
    first : ndarray, shape (n_paths,)
        The visit in which each path starts.
    block, end : ndarray, shape (n_visits,)
        The block that is in force during each visit, and the date at which the visit ends.
    begin : ndarray, shape (n_paths,)
        The date at which each path starts.
    size : int
        The number of states in a block.
    """

    first: Array
    block: Array
    end: Array
    begin: Array
    size: int


def sample_jumps(
    generator: Sparse,
    initial: Array,
    horizon: Array,
    n_jumps: Array,
    rng: np.random.Generator,
    visits: Visits | None = None,
) -> tuple[Array, Array, Array]:
    """Sample paths of a continuous-time chain, each until it reaches its horizon or has made its number of jumps.

    Parameters
    ----------
    generator : sparse array, shape (n_states, n_states)
    initial : ndarray, shape (n_paths,)
        The state in which each path starts.
    horizon, n_jumps : ndarray, shape (n_paths,)
        The longest that each path may last, and the most jumps that it may make. Either may be infinite.
    rng : numpy.random.Generator
    visits : Visits, optional
        The blocks that the paths go through, if the rates change at known dates.

    Returns
    -------
    path, time, state : ndarray
        One entry for each start and each jump, sorted by path and time. Times count from each path's start.
    """
    sampler = RowSampler(generator)
    exit_rates = sampler.totals
    mean_wait = np.divide(1, exit_rates, out=np.full(len(exit_rates), np.inf), where=exit_rates > 0)
    # These two arrays have an entry for every path.
    jumps_made = np.zeros(len(initial))
    visit = None if visits is None else visits.first.copy()
    # These three have an entry for each path that is still running.
    path = np.arange(len(initial))
    time = np.zeros(len(initial))
    state = initial

    records = [(path, time, state)]
    while len(path):
        time = time + rng.standard_exponential(len(path)) * mean_wait[state]
        is_jump = np.ones(len(path), bool)
        if visits is not None and visit is not None:
            # A wait that outlasts its visit ends without a jump, and starts afresh in the next visit's block.
            visit_end = visits.end[visit[path]] - visits.begin[path]
            is_jump = (time < visit_end) | np.isinf(visit_end)
            time = np.minimum(time, visit_end)
            visit[path] = visit[path] + ~is_jump
            state = visits.block[visit[path]] * visits.size + state % visits.size

        is_running = (time < horizon[path]) & (jumps_made[path] < n_jumps[path])
        path = path[is_running]
        time = time[is_running]
        state = state[is_running]
        is_jump = is_jump[is_running]

        state[is_jump] = sampler.draw(state[is_jump], rng)
        jumps_made[path] += is_jump
        records.append((path[is_jump], time[is_jump], state[is_jump]))

    paths, times, states = zip(*records, strict=True)
    path = np.concatenate(paths)
    time = np.concatenate(times)
    state = np.concatenate(states)
    order = np.argsort(path, kind="stable")
    return path[order], time[order], state[order]
