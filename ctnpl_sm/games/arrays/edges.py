"""Which moves and jumps make each change of state.

An *edge* is an off-diagonal entry of the intensity matrix Q. Data show edges, and several moves or jumps may share one.
"""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.events import Events, Jumps
from ctnpl_sm.markov import Graph, indicator


class Edges:
    """The edges of a game's graph, matched to its moves and jumps.

    Parameters
    ----------
    graph : Graph
    move_origin, is_live : ndarray
        By move: the state in which it is made, and whether it can happen at all.
    events : Events
    jumps : Jumps
    """

    def __init__(self, graph: Graph, move_origin: Array, is_live: Array, events: Events, jumps: Jumps) -> None:
        self._graph = graph
        self._move_origin = move_origin
        self._is_live = is_live
        self._events = events
        self._jumps = jumps

    @cached_property
    def of_event(self) -> Array:
        """The edge that each event takes, or -1 if it changes nothing."""
        move = self._events.move
        edge = self._graph.find(self._move_origin[move], self._events.target)
        return np.where(self._is_live[move], edge, -1)

    @cached_property
    def of_move(self) -> Array:
        """An edge that each move may take, or -1 if it never changes the state."""
        return self._events.largest_by_move(self.of_event)

    @cached_property
    def sum_of_events(self) -> Sparse:
        """The matrix that adds up the events along each edge."""
        return indicator(self.of_event, self._graph.n_edges).tocsr()

    @cached_property
    def sum_of_moves(self) -> Sparse:
        """The matrix that adds up the moves that may take each edge."""
        return self._events.any_by_move(self.sum_of_events)

    @cached_property
    def sum_of_jumps(self) -> Sparse:
        """The matrix that adds up nature's jumps along each edge."""
        return indicator(self._graph.find(self._jumps.origin, self._jumps.target), self._graph.n_edges)

    @cached_property
    def n_movers(self) -> Array:
        """The number of moves and jumps that share each edge."""
        return self.sum_of_moves @ np.ones(len(self._move_origin)) + self.sum_of_jumps @ np.ones(len(self._jumps))

    @cached_property
    def reveal_moves(self) -> bool:
        """Whether every move changes the state in a way that nothing else does, so that events identify it."""
        all_change_the_state = np.all(self.of_move[self._is_live] >= 0)
        return bool(all_change_the_state and np.all(self.n_movers @ self.sum_of_moves <= 1))
