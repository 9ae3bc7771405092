"""A game as arrays.

A *decision* is a (state, player), numbered ``state * n_players + player``. A *move* is an action that
is available at a decision; moves are sorted by decision and then action. Staying is not a move.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.graph import Graph, indicator


@dataclass(frozen=True, eq=False)
class Primitives:
    """Everything about a game that the mathematics needs.

    Attributes
    ----------
    n_states, n_players : int
    errors : str
        "logit" or "probit".
    discount : ndarray
        The discount rate of each player.
    move_decision, move_action, move_target : ndarray
        Where each move is made, which action it is, and the state that it leads to.
    slots : ndarray
        For each player, the payoff parameters that it depends on, padded with 0. Each of 15 firms
        may have a fixed cost of its own, and yet only a few parameters to solve for.
    flow, lump : ndarray
        What multiplies the parameter in each slot, by decision and by move. Padding holds 0.
    n_payoffs : int
        The number of payoff parameters. The estimated rates follow them.
    rate_starts : ndarray
        The starting value of each estimated rate.
    move_rate, move_rate_param : ndarray
        By decision: the known rate, or else the number of its parameter (-1 where it is known).
    jump_origin, jump_target, jump_rate, jump_rate_param : ndarray
        Nature's jumps, with their rates in the same form.
    """

    n_states: int
    n_players: int
    errors: str
    discount: Array
    move_decision: Array
    move_action: Array
    move_target: Array
    slots: Array
    flow: Array
    lump: Array
    n_payoffs: int
    rate_starts: Array
    move_rate: Array
    move_rate_param: Array
    jump_origin: Array
    jump_target: Array
    jump_rate: Array
    jump_rate_param: Array

    @property
    def n_params(self) -> int:
        """The number of payoff parameters and estimated rates."""
        return self.n_payoffs + len(self.rate_starts)

    @property
    def default_params(self) -> Array:
        """Zero payoffs, and the rates' starts."""
        return np.concatenate([np.zeros(self.n_payoffs), self.rate_starts])

    @property
    def n_moves(self) -> int:
        """The number of moves."""
        return len(self.move_decision)

    @property
    def n_decisions(self) -> int:
        """The number of decisions."""
        return self.n_states * self.n_players

    @cached_property
    def move_origin(self) -> Array:
        """The state in which each move is made."""
        return self.move_decision // self.n_players

    @cached_property
    def move_player(self) -> Array:
        """The player who makes each move."""
        return self.move_decision % self.n_players

    @cached_property
    def is_binary(self) -> bool:
        """Whether no decision has more than one move."""
        return bool(np.all(np.diff(self.move_decision) > 0))

    @cached_property
    def is_move_rate(self) -> Array:
        """Which parameters are move rates."""
        return np.isin(np.arange(self.n_params), self.move_rate_param)

    @cached_property
    def is_live(self) -> Array:
        """Which moves can happen at all: those whose player's rate is not known to be zero."""
        return ((self.move_rate > 0) | (self.move_rate_param >= 0))[self.move_decision]

    @cached_property
    def graph(self) -> Graph:
        """The changes of state that players or nature can make."""
        origin = np.concatenate([self.move_origin[self.is_live], self.jump_origin])
        return Graph(self.n_states, origin, np.concatenate([self.move_target[self.is_live], self.jump_target]))

    @cached_property
    def move_edge(self) -> Array:
        """The edge that each move takes; -1 if it never changes the state."""
        return np.where(self.is_live, self.graph.find(self.move_origin, self.move_target), -1)

    @cached_property
    def moves_by_edge(self) -> Sparse:
        """The matrix that sums over the moves along each edge."""
        return indicator(self.move_edge, self.graph.n_edges)

    @cached_property
    def jumps_by_edge(self) -> Sparse:
        """The matrix that sums over nature's jumps along each edge."""
        return indicator(self.graph.find(self.jump_origin, self.jump_target), self.graph.n_edges)

    @cached_property
    def moves_by_decision(self) -> Sparse:
        """The matrix that sums over the moves at each decision."""
        return indicator(self.move_decision, self.n_decisions)

    @cached_property
    def n_movers(self) -> Array:
        """How many moves and jumps share each edge."""
        return self.moves_by_edge.sum(axis=1) + self.jumps_by_edge.sum(axis=1)

    @cached_property
    def moves_are_observable(self) -> bool:
        """Whether each move changes the state in a way that nothing else does."""
        return bool(np.all(self.move_edge[self.is_live] >= 0) and np.all(self.n_movers @ self.moves_by_edge <= 1))

    @cached_property
    def own_gain(self) -> Sparse:
        """The matrix from values by decision to each mover's gain in value from its move."""
        ends = np.column_stack([self.move_target * self.n_players + self.move_player, self.move_decision])
        return rows_matrix(np.tile([1.0, -1.0], (self.n_moves, 1)), ends, self.n_decisions)

    @cached_property
    def rate_indicators(self) -> tuple[Array, Array, Array]:
        """For each estimated rate, a column that marks its decisions, its moves, and the edges of its jumps."""
        estimated = np.arange(self.n_payoffs, self.n_params)
        by_decision = self.move_rate_param[:, None] == estimated
        natures = self.jumps_by_edge @ (self.jump_rate_param[:, None] == estimated)
        return by_decision, by_decision[self.move_decision], natures

    @cached_property
    def move_slots(self) -> Array:
        """The slots of each move's player."""
        return self.slots.astype(np.int32)[self.move_player]

    @cached_property
    def _slot_cells(self) -> Array:
        return (np.arange(self.n_moves)[:, None] * self.n_params + self.move_slots).ravel()

    def by_parameter(self, by_slot: Array) -> Sparse | Array:
        """Spread each move's slots over all the parameters: sparsely, unless dense is small and so quicker."""
        size = self.n_moves * self.n_params
        if size > 50_000:
            return rows_matrix(by_slot, self.move_slots, self.n_params)
        return np.bincount(self._slot_cells, by_slot.ravel(), size).reshape(self.n_moves, -1)

    def move_rates(self, params: Array) -> Array:
        """Give the rate of each decision."""
        return self.move_rate + np.append(params, 0.0)[self.move_rate_param]

    def jump_rates(self, params: Array) -> Array:
        """Give the rate of each of nature's jumps."""
        return self.jump_rate + np.append(params, 0.0)[self.jump_rate_param]

    def flow_payoffs(self, params: Array) -> Array:
        """Give the flow payoff at each decision."""
        by_player = self.flow.reshape(self.n_states, self.n_players, -1)
        return np.einsum("kis,is->ki", by_player, params[self.slots]).ravel()

    def lump_payoffs(self, params: Array) -> Array:
        """Give the lump sum of each move."""
        return np.einsum("ms,ms->m", self.lump, params[self.move_slots])


def rows_matrix(values: Array, columns: Array, n_columns: int) -> Sparse:
    """Build a sparse matrix with as many entries in every row, from their values and columns."""
    n_rows, width = values.shape
    starts = np.arange(n_rows + 1, dtype=np.int32) * width
    return sparse.csr_array(
        (values.ravel(), columns.astype(np.int32, copy=False).ravel(), starts), shape=(n_rows, n_columns)
    )
