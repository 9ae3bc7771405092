"""Sample many paths of a chain side by side. The loops run over time, never over paths."""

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


def sample_jumps(
    generator: Sparse, initial: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Sample each path until its horizon or its number of jumps, either of which may be infinite.

    Returns
    -------
    path, time, state : ndarray
        One entry for each start and each jump, sorted by path and time.
    """
    sampler = RowSampler(generator)
    mean_wait = np.divide(1, sampler.totals, out=np.full(len(sampler.totals), np.inf), where=sampler.totals > 0)
    path, time, state = np.arange(len(initial)), np.zeros(len(initial)), initial
    records = [(path, time, state)]
    while len(path):
        time = time + rng.standard_exponential(len(path)) * mean_wait[state]
        going = (time < horizon[path]) & (len(records) <= n_jumps[path])
        path, time = path[going], time[going]
        state = sampler.draw(state[going], rng)
        records.append((path, time, state))
    path, time, state = (np.concatenate(parts) for parts in zip(*records, strict=True))
    order = np.argsort(path, kind="stable")
    return path[order], time[order], state[order]


def sample_at(generator: Sparse, initial: Array, path: Array, time: Array, rng: np.random.Generator) -> Array:
    """Sample the state of path ``path[j]`` at ``time[j]``, all paths starting at time 0."""
    horizon = np.zeros(len(initial))
    np.maximum.at(horizon, path, time)
    owner, when, state = sample_jumps(generator, initial, horizon, np.full(len(initial), np.inf), rng)
    # Complex numbers sort by real part first, so one search finds each path's latest jump.
    return state[np.searchsorted(owner + 1j * when, path + 1j * time, side="right") - 1]
