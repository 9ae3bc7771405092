"""The few states through which a slow chain can pass between two snapshots.

A state is described by its *digits*, one integer for each state variable. The distance between two states is the sum of
the absolute differences between their digits. For a given pair of an origin and a target, a jump is *direct* if it
brings the chain nearer to the target. Any other jump is a *detour*, and a jump that leads far away counts as several.

Some pairs cannot be joined without a few detours. A pair's *corridor* holds the states on the paths that take at most a
*margin* of detours beyond those that the pair needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.graph import expand_ranges, leads_to

# A jump counts as one more detour for each time that it adds this much to the distance from the target.
_DISTANCE_PER_DETOUR = 4
# The most detours that a pair may need to be joined at all, as when like firms pass through a level.
_MAX_NEEDED_DETOURS = 4
# Two numbers are packed into one integer, in which the second takes this many of the lowest bits.
_LOW_BITS = 31


class TooWideError(Exception):
    """The corridors would hold too many states."""


def _pack(high: Array, low: Array) -> Array:
    """Return one integer for each two, which sorts by `high` and then by `low`."""
    return (high.astype(np.int64, copy=False) << _LOW_BITS) + low


def _pair_of(node: Array) -> Array:
    """Return the pair of each node. A node is a pair's number and a state, packed into one integer."""
    return node >> _LOW_BITS


def _state_of(node: Array) -> Array:
    """Return the state of each node. A node is a pair's number and a state, packed into one integer."""
    return node & (2**_LOW_BITS - 1)


class Corridors(NamedTuple):
    """The corridors of some distinct pairs of states.

    Attributes
    ----------
    origin, target : ndarray, shape (n_pairs,)
        The pairs, sorted by origin and then by target.
    starts : ndarray, shape (n_pairs + 1,)
        The corridor of pair n is ``state[starts[n]:starts[n + 1]]``. It is empty if no path joins the pair.
    state : ndarray
        The states of the corridors, one corridor after another.
    depth : ndarray
        For each entry of `state`, the margin that a path needs in order to reach it.
    """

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
        """Return the number of each pair's corridor, or -1 if the pair is not listed or no path joins it."""
        listed = pd.Index(_pack(self.origin, self.target))
        corridor = listed.get_indexer(_pack(origin, target))
        sizes = np.append(np.diff(self.starts), 0)  # the last entry serves the pairs that are not listed
        return np.where(sizes[corridor] > 0, corridor, -1)

    def narrowed(self) -> "Corridors":
        """Return the corridors of the same pairs, with a margin that is smaller by one."""
        is_kept = self.depth < self.margin
        starts = np.append(0, np.cumsum(is_kept))[self.starts]
        return Corridors(self.origin, self.target, starts, self.state[is_kept], self.depth[is_kept])


class _ExploredChain:
    """The states of a chain that have been met so far, numbered in the order in which they were met.

    The jumps out of a state are computed when they are first asked for, and then kept. The arguments are described in
    `find_corridors`.

    Attributes
    ----------
    keys : pandas.Index
        The key of each state.
    digits : ndarray
        The digits, with a row for each state.
    """

    def __init__(
        self, keys: Array, jumps: Callable[[Array], tuple[Array, Array]], digits: Callable[[Array], Array]
    ) -> None:
        self.keys = pd.Index(keys)
        self.digits = digits(keys)
        self._compute_jumps = jumps
        self._compute_digits = digits
        # The state that each known jump leads to.
        self._jump_target = np.empty(0, np.int64)
        # The start and the stop of each state's jumps in that list. Both are -1 until the jumps are computed.
        self._jump_range = np.full((len(keys), 2), -1)

    def successors(self, state: Array) -> tuple[Array, Array]:
        """List the jumps out of some states. Return the position in `state` of each jump's origin, and its target."""
        unexplored = np.unique(state[self._jump_range[state, 0] < 0])
        if len(unexplored):
            self._explore(unexplored)
        starts, stops = self._jump_range[state].T
        position, jump = expand_ranges(starts, stops)
        return position, self._jump_target[jump]

    def _explore(self, states: Array) -> None:
        """Compute and keep the jumps out of some distinct states, and number the new states that they lead to."""
        position, target_keys = self._compute_jumps(self.keys.to_numpy()[states])
        cuts = len(self._jump_target) + np.searchsorted(position, np.arange(len(states) + 1))
        self._jump_range[states] = np.column_stack([cuts[:-1], cuts[1:]])

        new_keys = pd.unique(target_keys[self.keys.get_indexer(target_keys) < 0])
        self.keys = self.keys.append(pd.Index(new_keys))
        self.digits = np.vstack([self.digits, self._compute_digits(new_keys)])
        self._jump_range = np.vstack([self._jump_range, np.full((len(new_keys), 2), -1)])
        self._jump_target = np.append(self._jump_target, self.keys.get_indexer(target_keys))


def _distance(digits: Array, state: Array, target: Array, pair: Array) -> Array:
    """Return the distance from each ``state[n]`` to the target of its pair, which is ``target[pair[n]]``."""
    distance = np.zeros(len(state), np.int32)
    for digit in digits.T:
        distance = distance + np.abs(digit[state] - digit[target][pair])
    return distance


def _merge(node: Array, detours: Array, reached: Array, reached_detours: Array) -> tuple[Array, Array, Array]:
    """Add the nodes that were just reached to the known nodes, keeping the fewest detours for each.

    Return the sorted nodes, their detours, and a mask of those that are new or were reached with fewer detours.
    """
    all_nodes = np.append(node, reached)
    all_detours = np.append(detours, reached_detours)
    order = np.lexsort((all_detours, all_nodes))  # the sort is stable, so the known nodes win ties
    best = order[np.diff(all_nodes[order], prepend=-1) > 0]
    return all_nodes[best], all_detours[best], best >= len(node)


def _spread(
    chain: _ExploredChain, origin: Array, target: Array, max_detours: Array, max_nodes: int
) -> tuple[Array, Array, Array]:
    """Search outward from each pair's origin, and keep the states from which the jumps found lead to its target.

    Parameters
    ----------
    chain : _ExploredChain
    origin, target, max_detours : ndarray, shape (n_pairs,)
        The two states of each pair, and the most detours that its search may take.
    max_nodes : int
        `TooWideError` is raised if the searches of all pairs together reach more states than this.

    Returns
    -------
    pair, state, detours : ndarray
        An entry for each state that a pair keeps, sorted by pair and state, with the fewest detours that reach it.
    """
    node = _pack(np.arange(len(origin), dtype=np.int64), origin)
    detours = np.zeros(len(node), np.int64)
    frontier = node
    frontier_detours = detours
    arcs = []
    while len(frontier):
        if len(node) > max_nodes:
            raise TooWideError
        parent, state = chain.successors(_state_of(frontier))
        pair = _pair_of(frontier[parent])
        parent_distance = _distance(chain.digits, _state_of(frontier), target, _pair_of(frontier))
        growth = _distance(chain.digits, state, target, pair) - parent_distance[parent]
        reached_detours = frontier_detours[parent] + np.where(growth < 0, 0, 1 + growth // _DISTANCE_PER_DETOUR)

        is_allowed = reached_detours <= max_detours[pair]
        reached = _pack(pair[is_allowed], state[is_allowed])
        reached_detours = reached_detours[is_allowed]
        arcs.append(np.array([frontier[parent[is_allowed]], reached]))

        node, detours, is_improved = _merge(node, detours, reached, reached_detours)
        frontier = node[is_improved]
        frontier_detours = detours[is_improved]

    is_target = _state_of(node) == target[_pair_of(node)]
    is_useful = leads_to(_adjacency(node, np.hstack(arcs)), is_target)
    return _pair_of(node[is_useful]), _state_of(node[is_useful]), detours[is_useful]


def _adjacency(node: Array, arcs: Array) -> Sparse:
    """Return the adjacency matrix of some sorted nodes. The two rows of `arcs` hold the nodes that each arc joins."""
    rows, columns = np.searchsorted(node, arcs)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(node), len(node)))


def _needed_detours(chain: _ExploredChain, origin: Array, target: Array, max_nodes: int) -> Array:
    """Return the fewest detours that join each pair, or `_MAX_NEEDED_DETOURS` if even that many do not."""
    needed = np.zeros(len(origin), np.int64)
    unjoined = np.arange(len(origin))
    for n_detours in range(_MAX_NEEDED_DETOURS + 1):
        needed[unjoined] = n_detours
        joined = _spread(chain, origin[unjoined], target[unjoined], needed[unjoined], max_nodes)[0]
        unjoined = np.delete(unjoined, joined)
        if not len(unjoined):
            break
    return needed


def find_corridors(
    keys: Array,
    origin: Array,
    target: Array,
    margin: int,
    most: int,
    jumps: Callable[[Array], tuple[Array, Array]],
    digits: Callable[[Array], Array],
) -> tuple[Array, Corridors]:
    """Find the corridors of some pairs of states, in a chain whose states are too many to list.

    Parameters
    ----------
    keys : ndarray
        The integers that identify the states known so far.
    origin, target : ndarray
        The two states of each pair, as positions in `keys`. Pairs may be repeated.
    margin : int
        The detours that a path may take beyond those that its pair needs.
    most : int
        The most states that the corridors may have together.
    jumps : callable
        Takes some keys and lists the jumps out of those states. It returns the position of each jump's origin among
        those keys, in ascending order, and the key of each jump's target.
    digits : callable
        Takes some keys and returns their digits, with a row for each key.

    Returns
    -------
    keys : ndarray
        The given keys, followed by the keys of the other states in the corridors.
    corridors : Corridors
        The corridors of the distinct pairs. Their states are positions in the returned keys.

    Raises
    ------
    TooWideError
        If the search for the corridors reaches more than `most` states in all.
    """
    n_known = len(keys)
    origin, target = np.divmod(np.unique(origin.astype(np.int64) * n_known + target), n_known)
    chain = _ExploredChain(keys, jumps, digits)
    needed = _needed_detours(chain, origin, target, most)
    pair, state, detours = _spread(chain, origin, target, needed + margin, most)
    used = np.union1d(np.arange(n_known), state)
    corridors = Corridors(
        origin=origin,
        target=target,
        starts=np.searchsorted(pair, np.arange(len(origin) + 1)),
        state=np.searchsorted(used, state),
        depth=np.maximum(detours - needed[pair], 0),
    )
    return chain.keys.to_numpy()[used], corridors
