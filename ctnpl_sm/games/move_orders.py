"""List the orders in which single moves can make a change of state that takes several.

In continuous time only one move happens at a time. Yet event data may record several at one date, so that the state
seems to *change* from an origin to a target that no single move reaches. The likelihood of such a tie sums over the
shortest sequences of moves that make the change. This module finds those sequences by a breadth-first search, for many
changes at once.
"""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.markov import Trellis, expand_ranges

# The most moves that one change may take. The search stops there, and a change that needs more counts as impossible.
_MAX_MOVES_IN_CHANGE = 50


class Orders(NamedTuple):
    """A graph for each change, whose paths from its root to its end are the change's shortest sequences of moves.

    A node is a state that is reached on the way, and an arc is a move. Node c is the root of change c.

    Attributes
    ----------
    trellis : Trellis
        The graphs of all the changes, side by side.
    edge : ndarray
        The edge of the game that each arc takes.
    change : ndarray
        The change that each arc belongs to.
    ends : ndarray
        The node at which each change reaches its target, or -1 if no order of moves makes the change.
    """

    trellis: Trellis
    edge: Array
    change: Array
    ends: Array

    @property
    def is_possible(self) -> Array:
        """Whether some order of moves makes each change."""
        return self.ends >= 0


class _Arcs(NamedTuple):
    """Some arcs, each with the two nodes that it joins, its layer, its edge of the game and its change."""

    source: Array
    sink: Array
    layer: Array
    edge: Array
    change: Array


def list_orders(game: BaseGame, origin: Array, target: Array) -> Orders:
    """Return the shortest sequences of moves that lead from each state in `origin` to the matching state in `target`.

    The search spreads out from each origin, one move at a time, until it reaches the target. It never takes a column
    outside the range between its levels at the origin and at the target, unless the column counts anonymous firms.
    """
    graph = game.primitives.graph
    n_states = game.table.n_states
    n_changes = len(origin)

    # The frontier holds the nodes from which the search goes on, each with its change and its state.
    node = np.arange(n_changes)
    change = np.arange(n_changes, dtype=np.int64)
    state = origin

    n_nodes = n_changes
    visited = change * n_states + origin  # a key for each pair of a change and a state that has a node
    ends = np.full(n_changes, -1)
    arcs = []
    for layer in range(_MAX_MOVES_IN_CHANGE):
        # List the edges out of the frontier, and keep those that lead somewhere new and on the way.
        parent, edge = expand_ranges(graph.starts[state], graph.starts[state + 1])
        edge_change = change[parent]
        reached = graph.target[edge]
        keys = edge_change * n_states + reached
        is_kept = ~np.isin(keys, visited)
        is_kept &= _lies_between(game, reached, origin[edge_change], target[edge_change])

        # The edges of one change that reach the same state share a new node.
        new_keys, child = np.unique(keys[is_kept], return_inverse=True)
        arcs.append(
            _Arcs(
                source=node[parent[is_kept]],
                sink=n_nodes + child,
                layer=np.full(len(child), layer),
                edge=edge[is_kept],
                change=edge_change[is_kept],
            )
        )
        node = n_nodes + np.arange(len(new_keys))
        change, state = np.divmod(new_keys, n_states)
        n_nodes += len(new_keys)
        visited = np.append(visited, new_keys)

        # A change that has reached its target leaves the frontier.
        has_arrived = state == target[change]
        ends[change[has_arrived]] = node[has_arrived]
        is_unfinished = ends[change] < 0
        node = node[is_unfinished]
        change = change[is_unfinished]
        state = state[is_unfinished]
        if not len(change):
            break

    # An arc between a spare pair of nodes keeps the trellis from being empty.
    zero = np.zeros(1, int)
    arcs.append(_Arcs(source=np.array([n_nodes]), sink=np.array([n_nodes + 1]), layer=zero, edge=zero, change=zero))
    joined = _Arcs(*map(np.concatenate, zip(*arcs, strict=True)))
    return Orders(Trellis(joined.source, joined.sink, joined.layer), joined.edge, joined.change, ends)


def _lies_between(game: BaseGame, state: Array, origin: Array, target: Array) -> Array:
    """Mark each `state` whose levels all lie between those of the matching states in `origin` and `target`.

    Counts of anonymous firms are exempt, since a firm may pass through a level whose count ends as it began.
    """
    is_between = np.ones(len(state), bool)
    for name in set(game.table.names) - set(game.about.kinds):
        level = game.table.codes[name]
        is_between &= (level[state] - level[origin]) * (level[state] - level[target]) <= 0
    return is_between
