"""Sample many paths of a chain side by side. The loops run over time, never over paths."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse


class RowSampler:
    """Draw a column from rows of a nonnegative matrix, in proportion to the entries."""

    def __init__(self, weights: Sparse | Array) -> None:
        matrix = sparse.csr_array(weights, copy=True)
        matrix.data[matrix.data < 0] = 0.0  # a generator's diagonal
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self.totals = matrix.sum(axis=1)
        # Each nonempty row takes one unit of a single cumulative scale.
        self._cumulative = np.cumsum(matrix.data / np.repeat(self.totals, np.diff(matrix.indptr)))
        self._first, self._last = matrix.indptr[:-1], matrix.indptr[1:] - 1
        self._offset = np.concatenate([[0.0], self._cumulative])[self._first]
        self._columns = matrix.indices.astype(np.int64)

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        """Draw one column for each of the rows, none of which may be empty."""
        found = self._cumulative.searchsorted(self._offset[rows] + rng.random(len(rows)), side="right")
        return self._columns[np.minimum(found, self._last[rows])]


def sample_steps(matrix: Sparse | Array, initial: Array, n_steps: int, rng: np.random.Generator) -> Array:
    """Sample a discrete-time chain. Each row of the result is a path, its start included."""
    sampler = RowSampler(matrix)
    paths = np.empty((n_steps + 1, len(initial)), dtype=np.int64)
    paths[0] = initial
    for step in range(n_steps):
        paths[step + 1] = sampler.draw(paths[step], rng)
    return paths.T


class Visits(NamedTuple):
    """The blocks of a generator that paths go through: each path's first visit, and each visit's block and end.

    A visit is followed by the next in the list. `begin` is when each path starts, and `size` the states of a block.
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
    """Sample each path until its horizon or its number of jumps, either of which may be infinite.

    Returns
    -------
    path, time, state : ndarray
        One entry for each start and each jump, sorted by path and time. Times count from each path's start.
    """
    sampler = RowSampler(generator)
    mean_wait = np.divide(1, sampler.totals, out=np.full(len(sampler.totals), np.inf), where=sampler.totals > 0)
    path, time, state = np.arange(len(initial)), np.zeros(len(initial)), initial
    records, made = [(path, time, state)], np.zeros(len(initial))
    visit = None if visits is None else visits.first.copy()
    while len(path):
        time, jumps = time + rng.standard_exponential(len(path)) * mean_wait[state], np.ones(len(path), bool)
        if visits is not None and visit is not None:  # a wait that outlasts its block starts afresh in the next
            limit = visits.end[visit[path]] - visits.begin[path]
            jumps = (time < limit) | np.isinf(limit)
            time, visit[path] = np.minimum(time, limit), visit[path] + ~jumps
            state = visits.block[visit[path]] * visits.size + state % visits.size
        going = (time < horizon[path]) & (made[path] < n_jumps[path])
        path, time, state, jumps = path[going], time[going], state[going], jumps[going]
        state[jumps] = sampler.draw(state[jumps], rng)
        made[path] += jumps
        records.append((path[jumps], time[jumps], state[jumps]))
    path, time, state = (np.concatenate(parts) for parts in zip(*records, strict=True))
    order = np.argsort(path, kind="stable")
    return path[order], time[order], state[order]
