"""The orders in which single moves can make a change of several steps."""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.markov.graph import expand_ranges
from ctnpl_sm.markov.trellis import Trellis

_MOST_STEPS = 50


class Orders(NamedTuple):
    """For each change, a graph whose paths are its shortest sequences of moves. Each arc takes an edge of the game."""

    trellis: Trellis
    edge: Array
    change: Array
    ends: Array  # the last node of each change; -1 if no order makes it

    @property
    def is_possible(self) -> Array:
        """Which changes can be made."""
        return self.ends >= 0


def list_orders(game: BaseGame, origin: Array, target: Array) -> Orders:
    """Spread out from each origin a move at a time, never taking a column outside its range between the two ends."""
    graph, n_states = game.primitives.graph, game.table.n_states
    change, state, node = np.arange(len(origin), dtype=np.int64), origin, np.arange(len(origin))
    ends, n_nodes, arcs, visited = np.full(len(origin), -1), len(origin), [], change * n_states + origin
    for layer in range(_MOST_STEPS):
        parent, edge = expand_ranges(graph.starts[state], graph.starts[state + 1])
        owner, reached = change[parent], graph.target[edge]
        kept = ~np.isin(owner * n_states + reached, visited)
        for name in set(game.table.names) - set(game.about.kinds):
            level = game.table.codes[name]
            kept &= (level[reached] - level[origin[owner]]) * (level[reached] - level[target[owner]]) <= 0
        keys, child = np.unique((owner * n_states + reached)[kept], return_inverse=True)
        arcs.append((node[parent[kept]], n_nodes + child, np.full(len(child), layer), edge[kept], owner[kept]))
        (change, state), node = np.divmod(keys, n_states), n_nodes + np.arange(len(keys))
        arrived, n_nodes, visited = state == target[change], n_nodes + len(keys), np.append(visited, keys)
        ends[change[arrived]] = node[arrived]
        change, state, node = (part[ends[change] < 0] for part in (change, state, node))
        if not len(change):
            break
    # An arc between a spare pair of nodes keeps the trellis from being empty.
    spare = (np.array([n_nodes]), np.array([n_nodes + 1]), np.zeros(1, int), np.zeros(1, int), np.zeros(1, int))
    source, sink, layers, edge, owner = (np.concatenate(part) for part in zip(*arcs, spare, strict=True))
    return Orders(Trellis(source, sink, layers), edge, owner, ends)
