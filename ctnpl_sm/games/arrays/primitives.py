"""A game as arrays.

A *move* is an action that is available at a seat; moves are sorted by seat and then action. Staying is not a move.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.projected import ProjectedSeats
from ctnpl_sm.games.arrays.seats import Cut, LinkedSeats, ListedSeats, Seats
from ctnpl_sm.markov.graph import Graph, expand_ranges, indicator
from ctnpl_sm.markov.linear.plans import Band, Plan


@dataclass(frozen=True, eq=False)
class Primitives:
    """Everything about a game that the mathematics needs.

    Attributes
    ----------
    seats : Seats
    payoffs : Payoffs
    errors : str
        "logit" or "probit".
    discount, discount_param : ndarray
        By player: the known discount rate, or else the number of its parameter (-1 where it is known).
    move_seat, move_action, move_target : ndarray
        Where each move is made, which action it is, and the state that it leads to.
    rate_starts : ndarray
        The starting value of each estimated rate. They follow the payoffs' parameters in θ.
    move_rate, move_rate_param : ndarray
        By seat: one firm's rate, in the same form.
    jump_origin, jump_target, jump_rate, jump_rate_param : ndarray
        Nature's jumps, with their rates in the same form.
    n_blocks : int
        The states fall into so many equal runs, between which nothing moves.
    """

    seats: Seats
    payoffs: Payoffs
    errors: str
    discount: Array
    discount_param: Array
    move_seat: Array
    move_action: Array
    move_target: Array
    rate_starts: Array
    move_rate: Array
    move_rate_param: Array
    jump_origin: Array
    jump_target: Array
    jump_rate: Array
    jump_rate_param: Array
    n_blocks: int = 1

    def __post_init__(self) -> None:
        for value in (*vars(self).values(), *vars(self.payoffs).values(), *vars(self.seats).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def n_states(self) -> int:
        """The paper's K."""
        return self.seats.n_states

    @property
    def n_players(self) -> int:
        """The paper's N."""
        return self.seats.n_players

    @property
    def n_linear(self) -> int:
        """The number of parameters, first in θ, in which the index is linear."""
        return self.payoffs.n_linear

    @cached_property
    def default_params(self) -> Array:
        """Zero coefficients, and the starts of the rest."""
        return np.concatenate([np.zeros(self.n_linear), self.payoffs.shape_starts, self.rate_starts])

    @cached_property
    def n_params(self) -> int:
        """The length of θ."""
        return len(self.default_params)

    @cached_property
    def is_rate(self) -> Array:
        """Which parameters are rates, and so must be positive."""
        return np.arange(self.n_params) >= self.n_params - len(self.rate_starts)

    @property
    def n_moves(self) -> int:
        """The number of moves."""
        return len(self.move_seat)

    @property
    def n_seats(self) -> int:
        """The number of seats."""
        return self.seats.size

    @cached_property
    def move_origin(self) -> Array:
        """The state in which each move is made."""
        return self.seats.state[self.move_seat]

    @cached_property
    def move_player(self) -> Array:
        """The player who makes each move."""
        return self.seats.player[self.move_seat]

    @cached_property
    def is_binary(self) -> bool:
        """Whether no seat has more than one move."""
        return bool(np.all(np.diff(self.move_seat) > 0))

    @cached_property
    def is_move_rate(self) -> Array:
        """Which parameters are move rates."""
        return np.isin(np.arange(self.n_params), self.move_rate_param)

    @cached_property
    def is_live(self) -> Array:
        """Which moves can happen at all: those whose player's rate is not known to be zero."""
        return ((self.move_rate > 0) | (self.move_rate_param >= 0))[self.move_seat]

    @cached_property
    def graph(self) -> Graph:
        """The changes of state that players or nature can make."""
        origin = np.concatenate([self.move_origin[self.is_live], self.jump_origin])
        return Graph(
            self.n_states, origin, np.concatenate([self.move_target[self.is_live], self.jump_target]), self.n_blocks
        )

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
    def moves_by_seat(self) -> Sparse:
        """The matrix that sums over the moves at each seat."""
        return indicator(self.move_seat, self.n_seats)

    @cached_property
    def n_movers(self) -> Array:
        """How many moves and jumps share each edge."""
        return self.moves_by_edge.sum(axis=1) + self.jumps_by_edge.sum(axis=1)

    @cached_property
    def moves_are_observable(self) -> bool:
        """Whether each move changes the state in a way that nothing else does."""
        return bool(np.all(self.move_edge[self.is_live] >= 0) and np.all(self.n_movers @ self.moves_by_edge <= 1))

    @cached_property
    def move_landing(self) -> Array:
        """The seat that each move takes its mover to; -1 is out of the game, or beyond what is listed."""
        if self.projected is not None:
            return np.full(self.n_moves, -1)
        linked = self.linked
        return self.seats.find(self.move_target, self.move_player) if linked is None else linked.landing

    @cached_property
    def own_gain(self) -> Sparse:
        """The matrix from values, by seat or by node, to each mover's gain in value from its move."""
        if (seats := self.projected) is not None:
            ends, width = np.column_stack([seats.landing_node, seats.seat_node[self.move_seat]]), len(seats.node_player)
        else:
            here = np.where(self.seats.lasts[self.move_seat], self.move_seat, -1)
            ends, width = np.column_stack([self.move_landing, here]), self.n_seats
        return rows_matrix((ends >= 0) * np.array([1.0, -1.0]), np.maximum(ends, 0), width)

    @cached_property
    def rate_indicators(self) -> tuple[Array, Array, Array]:
        """For each parameter after the coefficients, the seats and moves whose rate it is, and its jumps by edge."""
        estimated = np.arange(self.n_linear, self.n_params)
        by_seat = self.move_rate_param[:, None] == estimated
        natures = self.jumps_by_edge @ ((self.jump_rate_param[:, None] == estimated).T * self.jump_firms).T
        return by_seat, by_seat[self.move_seat], natures

    @cached_property
    def _move_params(self) -> Array:
        return self.payoffs.own_params.astype(np.int32)[self.move_player]

    @cached_property
    def _dense_positions(self) -> Array:
        padding = (np.diff(self.payoffs.own_params, axis=1, prepend=-1) <= 0)[self.move_player]
        return np.where(
            padding, -1, np.arange(self.n_moves, dtype=np.int64)[:, None] * self.n_params + self._move_params
        )

    def by_parameter(self, by_own_param: Array) -> Sparse | Array:
        """Spread columns for each mover's own coefficients over all of θ: sparsely, unless dense is small."""
        size = self.n_moves * self.n_params
        if size > 50_000 and (size > 30_000_000 or 3 * by_own_param.shape[1] < 2 * self.n_params):
            return rows_matrix(by_own_param, self._move_params, self.n_params)
        out = np.zeros(size + 1)  # the last entry takes the padding
        out[self._dense_positions] = by_own_param
        return out[:-1].reshape(self.n_moves, -1)

    @property
    def linked(self) -> LinkedSeats | None:
        """The seats, if they have a chain of their own; None if every player follows the market's."""
        return self.seats if isinstance(self.seats, LinkedSeats) else None

    @property
    def projected(self) -> ProjectedSeats | None:
        """The seats, if the game is not listed."""
        return self.seats if isinstance(self.seats, ProjectedSeats) else None

    @cached_property
    def seat_plan(self) -> Plan:
        """How to solve for the values."""
        return self.graph.plan if self.linked is None else Plan(self.linked.pattern, self.n_blocks)

    @cached_property
    def move_firms(self) -> Array | float:
        """The number of like firms that may make each move."""
        return self.seats.firms[self.move_seat] if isinstance(self.seats, ListedSeats) else 1.0

    @property
    def jump_firms(self) -> Array | float:
        """The number of firms that each jump may strike."""
        return self.seats.jump_firms if isinstance(self.seats, LinkedSeats | ProjectedSeats) else 1.0

    @cached_property
    def move_block(self) -> Array:
        """The block of each move."""
        return self.move_origin // (self.n_states // self.n_blocks)

    @cached_property
    def seat_band(self) -> Band:
        """An order of the seats that keeps a matrix narrow, if it links only seats of neighbouring states."""
        band, per_state = self.graph.plan.band, np.bincount(self.seats.state, minlength=self.n_states)
        order, most = np.argsort(band.position[self.seats.state], kind="stable"), int(per_state.max())
        cuts = np.unique(np.append(0, np.cumsum(per_state[band.order]))[band.cuts])
        return Band(order, np.argsort(order), (band.lower + 1) * most - 1, (band.upper + 1) * most - 1, cuts)

    def move_rates(self, params: Array) -> Array:
        """Give the rate of one firm's turns in each seat."""
        return self.move_rate + np.append(params, 0.0)[self.move_rate_param]

    def turn_rates(self, params: Array) -> Array:
        """Give the rate at which some firm in each seat has a turn."""
        rates = self.move_rates(params)
        return rates * self.seats.firms if isinstance(self.seats, ListedSeats) else rates

    def discount_rates(self, params: Array) -> Array:
        """Give each player's discount rate."""
        return self.discount + np.append(params, 0.0)[self.discount_param]

    def jump_rates(self, params: Array) -> Array:
        """Give the rate of each of nature's jumps."""
        return (self.jump_rate + np.append(params, 0.0)[self.jump_rate_param]) * self.jump_firms

    def flow_payoffs(self, params: Array) -> Array:
        """Give the flow payoff at each seat."""
        return self.payoffs.flows(params, self.seats.player)

    def lump_payoffs(self, params: Array) -> Array:
        """Give the lump sum of each move."""
        return self.payoffs.lumps(params, self.move_player)

    def on_first(self, n_states: int) -> "Primitives":
        """Keep what happens in the first so many states of a game whose seats are not yet linked."""
        p, old = self, self.seats
        seats, moves = (np.arange(np.searchsorted(x, n_states)) for x in (old.state, p.move_origin))
        place = old.state[seats] * p.n_players + old.player[seats]
        listed = ListedSeats(n_states, p.n_players, place, old.firms[seats], old.lasts[seats])
        return self._taken(listed, seats, moves, np.flatnonzero(p.jump_origin < n_states))

    def _taken(self, new: Seats, seats: Array, moves: Array, jumps: Array) -> "Primitives":
        """Take some seats, moves and jumps, without renumbering what they point to."""
        p = self
        return dataclasses.replace(
            p,
            seats=new,
            payoffs=p.payoffs.combined(indicator(moves, p.n_moves).T.tocsr(), indicator(seats, p.n_seats).T.tocsr()),
            **{name: getattr(p, name)[moves] for name in ("move_seat", "move_action", "move_target")},
            **{name: getattr(p, name)[seats] for name in ("move_rate", "move_rate_param")},
            **{
                name: getattr(p, name)[jumps] for name in ("jump_origin", "jump_target", "jump_rate", "jump_rate_param")
            },
        )

    def retargeted(self, seats: Seats, targets: Array) -> "Primitives":
        """Give the same game on other seats, with other numbers for where its moves, and then its jumps, lead."""
        return dataclasses.replace(
            self, seats=seats, move_target=targets[: self.n_moves], jump_target=targets[self.n_moves :]
        )

    def take_blocks(self, blocks: Array) -> "Primitives":
        """Stack some blocks, in any order and with repeats."""
        size, width = self.n_states // self.n_blocks, self.n_seats // self.n_blocks
        cut = Cut(blocks, self.n_blocks, self.move_block, self.jump_origin // size)
        p = self._taken(
            self.seats.take_blocks(cut), cut.select(np.arange(self.n_blocks + 1) * width)[1], cut.moves, cut.jumps
        )
        return dataclasses.replace(
            p,
            move_seat=cut.shifted(p.move_seat, cut.move_owner, width),
            move_target=cut.shifted(p.move_target, cut.move_owner, size),
            jump_origin=cut.shifted(p.jump_origin, cut.jump_owner, size),
            jump_target=cut.shifted(p.jump_target, cut.jump_owner, size),
            n_blocks=len(blocks),
        )

    def moves_of(self, blocks: Array) -> Array:
        """List the moves of some blocks, in their order."""
        return expand_ranges(*(np.searchsorted(self.move_block, blocks, side) for side in ("left", "right")))[1]

    def agrees_with(self, other: "Primitives") -> bool:
        """Tell whether two games have the same moves, and the same payoffs and rates at arbitrary parameters."""
        params = self.default_params + np.sqrt(np.arange(2, self.n_params + 2)) * (
            np.arange(self.n_params) < self.n_linear
        )
        methods = (Primitives.flow_payoffs, Primitives.lump_payoffs, Primitives.move_rates, Primitives.jump_rates)
        return (
            self.n_params == other.n_params
            and np.array_equal(self.move_target, other.move_target)
            and np.array_equal(self.jump_target, other.jump_target)
            and all(np.allclose(method(self, params), method(other, params), 1e-10, 1e-12) for method in methods)
        )


def rows_matrix(values: Array, columns: Array, n_columns: int) -> Sparse:
    """Build a sparse matrix with as many entries in every row, from their values and columns."""
    n_rows, width = values.shape
    starts = np.arange(n_rows + 1, dtype=np.int32) * width
    return sparse.csr_array(
        (values.ravel(), columns.astype(np.int32, copy=False).ravel(), starts), shape=(n_rows, n_columns)
    )
