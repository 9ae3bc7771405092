"""What a uniformization sweep is given. Named tuples, because numba takes them as they are."""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import Graph

_BATCH_PAIRS = 4096  # bounds the table of Poisson weights


class Steps(NamedTuple):
    """Z = I + Q/η by row and by column, with changes in it (one row of `*_change` each)."""

    stay: Array
    out_starts: Array
    out_state: Array
    out_step: Array
    in_starts: Array
    in_state: Array
    in_step: Array
    stay_change: Array
    in_change: Array

    @classmethod
    def build(cls, graph: Graph, steps: Array, stay: Array, changes: Array) -> "Steps":
        """Lay out the probability of each edge, that of staying, and changes in the former."""
        order, in_starts = graph.incoming
        return cls(
            stay,
            graph.starts,
            graph.target,
            steps,
            in_starts,
            graph.origin[order],
            steps[order],
            np.ascontiguousarray(-(graph.leaving @ changes).T),
            np.ascontiguousarray(changes[order].T),
        )


class Lanes(NamedTuple):
    """Pairs cut into batches whose origins are pushed through Z together, one to a lane.

    Batch b holds pairs ``starts[b]:starts[b + 1]`` and has `origins[b]` in its lanes (-1 for none).
    `position` is a pair's place in a flattened (state, lane) array.
    """

    starts: Array
    origins: Array
    position: Array

    @classmethod
    def arrange(cls, origin: Array, target: Array, lanes: int) -> "Lanes":
        """Cut up pairs that are sorted by origin."""
        group, lane = np.divmod(np.cumsum(np.diff(origin, prepend=-1) > 0) - 1, lanes)
        first = (np.arange(len(group)) - np.searchsorted(group, group)) % _BATCH_PAIRS == 0
        origins = np.full((int(first.sum()), lanes), -1)
        origins[np.cumsum(first) - 1, lane] = origin
        return cls(np.append(np.flatnonzero(first), len(origin)), origins, target.astype(np.int64) * lanes + lane)
