"""The few states through which a slow chain can pass between two snapshots.

A step is *direct* if it brings the state's digits nearer to the pair's target, in the sum of their differences. A
pair's *corridor* holds the states on the paths that take at most a *margin* of other steps, beyond those that it needs.
A step that leads far away counts as several.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import expand_ranges, leads_to

_FAR = 4  # the growth in distance that counts as one step more
_DETOUR = 4  # the margin that a pair may need to be joined at all, as when like firms pass through a level
_BITS = 31


class TooWideError(Exception):
    """The corridors would hold too many states."""


class Corridors(NamedTuple):
    """Distinct pairs, sorted; the states of each, ``state[starts[n]:starts[n + 1]]``; and the margin those need."""

    origin: Array
    target: Array
    starts: Array
    state: Array
    depth: Array

    @property
    def margin(self) -> int:
        """The widest margin that added a state."""
        return int(self.depth.max(initial=0))

    def find(self, origin: Array, target: Array) -> Array:
        """Number the corridor of each pair; -1 where no path joins it."""
        listed, wanted = ((a.astype(np.int64) << _BITS) + b for a, b in ((self.origin, self.target), (origin, target)))
        found = pd.Index(listed).get_indexer(wanted)
        return np.where(np.append(np.diff(self.starts), 0)[found] > 0, found, -1)

    def narrowed(self) -> "Corridors":
        """Give the same with the margin one less."""
        kept = self.depth < self.margin
        starts = np.append(0, np.cumsum(kept))[self.starts]
        return Corridors(self.origin, self.target, starts, self.state[kept], self.depth[kept])


class _Explored:
    """A chain's states as they are met, numbered in that order, with the jumps of those that were left."""

    def __init__(
        self, keys: Array, jumps: Callable[[Array], tuple[Array, Array]], digits: Callable[[Array], Array]
    ) -> None:
        self.keys, self.digits, self._jumps, self._digits = pd.Index(keys), digits(keys), jumps, digits
        self._bounds, self._target = np.full((len(keys), 2), -1), np.empty(0, np.int64)

    def successors(self, state: Array) -> tuple[Array, Array]:
        """List the jumps from some states: each one's position among them, and where it leads."""
        if len(new := np.unique(state[self._bounds[state, 0] < 0])):
            origin, keys = self._jumps(self.keys.to_numpy()[new])
            cuts = len(self._target) + np.searchsorted(origin, np.arange(len(new) + 1))
            self._bounds[new] = np.column_stack([cuts[:-1], cuts[1:]])
            met = pd.unique(keys[self.keys.get_indexer(keys) < 0])
            self.keys, self.digits = self.keys.append(pd.Index(met)), np.vstack([self.digits, self._digits(met)])
            self._bounds = np.vstack([self._bounds, np.full((len(met), 2), -1)])
            self._target = np.append(self._target, self.keys.get_indexer(keys))
        owner, jump = expand_ranges(*self._bounds[state].T)
        return owner, self._target[jump]


def _spread(chain: _Explored, origin: Array, target: Array, margin: Array, most: int) -> tuple[Array, Array, Array]:
    """Give the nodes, (pair, state) as one sorted number, from which a path within the margin gets to the target."""

    def distance(pair: Array, state: Array) -> Array:
        return sum(
            (np.abs(digit[state] - digit[target][pair]) for digit in chain.digits.T), np.zeros(len(state), np.int32)
        )

    node = fresh = (np.arange(len(origin), dtype=np.int64) << _BITS) + origin
    depth = fresh_depth = np.zeros(len(node), np.int64)
    arcs = []
    while len(fresh):
        if len(node) > most:
            raise TooWideError
        parent, state = chain.successors(fresh & (2**_BITS - 1))
        pair = fresh[parent] >> _BITS
        growth = distance(pair, state) - distance(fresh >> _BITS, fresh & (2**_BITS - 1))[parent]
        steps = fresh_depth[parent] + np.where(growth < 0, 0, 1 + growth // _FAR)
        kept = steps <= margin[pair]
        reached, steps = (pair[kept] << _BITS) + state[kept], steps[kept]
        arcs.append(np.array([fresh[parent[kept]], reached]))
        order = np.lexsort((np.append(depth, steps), every := np.append(node, reached)))  # known ones win ties
        first = order[np.diff(every[order], prepend=-1) > 0]
        is_new, node, depth = first >= len(node), every[first], np.append(depth, steps)[first]
        fresh, fresh_depth = node[is_new], depth[is_new]
    links = sparse.csr_array(
        (np.ones((ends := np.hstack(arcs)).shape[1]), tuple(np.searchsorted(node, ends))), (len(node),) * 2
    )
    is_useful = leads_to(links, (node & (2**_BITS - 1)) == target[node >> _BITS])
    return node[is_useful] >> _BITS, node[is_useful] & (2**_BITS - 1), depth[is_useful]


def find_corridors(
    keys: Array,
    origin: Array,
    target: Array,
    margin: int,
    most: int,
    jumps: Callable[[Array], tuple[Array, Array]],
    digits: Callable[[Array], Array],
) -> tuple[Array, Corridors]:
    """Join pairs of positions among `keys`. Give those keys followed by the others needed, and corridors in them.

    `jumps` lists, for some keys, the position of each jump's origin, ascending, and its target's key.

    Raises
    ------
    TooWideError
        If the corridors have over `most` states together.
    """
    origin, target = np.divmod(np.unique(origin.astype(np.int64) * len(keys) + target), len(keys))
    chain, needed, left = _Explored(keys, jumps, digits), np.zeros(len(origin), np.int64), np.arange(len(origin))
    for detour in range(_DETOUR + 1):
        needed[left] = detour
        if not len(left := np.delete(left, _spread(chain, origin[left], target[left], needed[left], most)[0])):
            break
    pair, state, depth = _spread(chain, origin, target, needed + margin, most)
    used = np.union1d(np.arange(len(keys)), state)
    starts, depth = np.searchsorted(pair, np.arange(len(origin) + 1)), np.maximum(depth - needed[pair], 0)
    return chain.keys.to_numpy()[used], Corridors(origin, target, starts, np.searchsorted(used, state), depth)
