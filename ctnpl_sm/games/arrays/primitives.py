"""A game as arrays.

A *seat* is a state together with a player's place in it, and a *move* is an action that is available at a seat.
Staying is not a move. A move is made at the player's turn, unless it is an effort, whose rate the player chooses.
Every move has a payoff, and leads to one of its *events*. Nature's *jumps* change the state too.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.edges import Edges
from ctnpl_sm.games.arrays.events import ChanceEvents, Efforts, Events, Jumps
from ctnpl_sm.games.arrays.layout import SlopeLayout
from ctnpl_sm.games.arrays.outcomes import OutcomeMean
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.rates import RateParams, Rates
from ctnpl_sm.games.arrays.scales import PLAIN
from ctnpl_sm.games.arrays.seats import ListedSeats, Seats
from ctnpl_sm.games.shocks import Shocks
from ctnpl_sm.markov import Band, Graph, Plan, expand_ranges, indicator, rows_matrix

# A small game saves time by keeping the derivatives of nature's rates. In a larger one, memory matters more.
_MOST_EDGES_TO_KEEP_SLOPES = 10_000


@dataclass(frozen=True, eq=False)
class Primitives:
    """Everything about a game that the mathematics needs.

    Attributes
    ----------
    seats : Seats
    move_seat, move_action : ndarray
        Where each move is made, and which action it is. Moves are sorted by seat and then by action.
    events : Events
        Where the moves lead.
    efforts : Efforts
        The moves whose rate the player chooses.
    jumps : Jumps
        Nature's jumps.
    turns : Rates
        By seat, the rate of one firm's turns: the paper's λ.
    discount : Rates
        By player, the discount rate: the paper's ρ.
    payoffs : Payoffs
    shocks : Shocks
    index_scale : ndarray or None
        A matrix of terms (see `rates`) with a row for each move. The row's sum of terms is the scale that divides the
        move's advantage to give its index: that of its shock, or the cost of an effort. It is None if every scale is 1.
    rate_params : RateParams
    n_blocks : int
        The states fall into this many equal runs, between which nothing moves.
    stakes : ndarray or None
        By move and player, the weight that the mover gives to that other player's value. It is None if all are 0.
    outcomes : tuple of OutcomeMean
        What a panel measures besides the state.
    """

    seats: Seats
    move_seat: Array
    move_action: Array
    events: Events
    efforts: Efforts
    jumps: Jumps
    turns: Rates
    discount: Rates
    payoffs: Payoffs
    shocks: Shocks
    index_scale: Array | None
    rate_params: RateParams
    n_blocks: int
    stakes: Array | None = None
    outcomes: tuple[OutcomeMean, ...] = ()

    def __post_init__(self) -> None:
        _make_read_only(self)

    # Sizes

    @property
    def n_states(self) -> int:
        """The number of states, which is the paper's K."""
        return self.seats.n_states

    @property
    def n_players(self) -> int:
        """The number of players, which is the paper's N."""
        return self.seats.n_players

    @property
    def n_seats(self) -> int:
        """The number of seats."""
        return self.seats.size

    @property
    def n_moves(self) -> int:
        """The number of moves."""
        return len(self.move_seat)

    # The parameters

    @property
    def n_linear(self) -> int:
        """The number of coefficients, which come first in θ. The index is linear in them."""
        return self.payoffs.n_linear

    @cached_property
    def n_params(self) -> int:
        """The length of θ."""
        return len(self.default_params)

    @cached_property
    def default_params(self) -> Array:
        """Coefficients of zero, followed by the starting values of the other parameters."""
        return np.concatenate([np.zeros(self.n_linear), self.payoffs.shape_starts, self.rate_params.starts])

    @cached_property
    def scales(self) -> Array:
        """The scale on which each parameter is estimated."""
        return np.append(np.full(self.payoffs.shape.stop, PLAIN), self.rate_params.scales)

    @cached_property
    def is_move_rate(self) -> Array:
        """Which parameters set how often a choice of a given probability changes the state: move rates and chances."""
        return self.turns.depend_on(self.n_params) | self.events.chance.depend_on(self.n_params)

    @cached_property
    def is_outcome_param(self) -> Array:
        """Which parameters are the coefficients or the standard deviation of a measured outcome."""
        is_used = np.zeros(self.n_params, bool)
        for outcome in self.outcomes:
            is_used[outcome.params] = True
            is_used[outcome.sd.param] = True
        return is_used

    def has_bounded_hazards(self, free: Array) -> bool:
        """Tell whether no move can become arbitrarily fast as the parameters that are marked free vary."""
        return not self.efforts and not self.turns.depend_on(self.n_params)[free[: self.n_params]].any()

    # Rates and payoffs at given parameters. A model's vector may go on after the game's θ.

    def move_rates(self, params: Array) -> Array:
        """Return the rate of one firm's turns at each seat."""
        return self.turns.at(params[: self.n_params])

    def jump_rates(self, params: Array) -> Array:
        """Return the rate of each of nature's jumps, over all the firms that it may strike."""
        return self.jumps.rate.at(params[: self.n_params]) * self.seats.firms_struck

    def discount_rates(self, params: Array) -> Array:
        """Return each player's discount rate."""
        return self.discount.at(params)

    def natures_rates(self, params: Array) -> Array:
        """Return nature's rates, added up by edge."""
        if self._constant_natures_rates is not None:
            return self._constant_natures_rates
        return self.edges.sum_of_jumps @ self.jump_rates(params)

    @cached_property
    def _constant_natures_rates(self) -> Array | None:
        """Nature's rates by edge if they depend on no parameter, and otherwise None."""
        if not self.jumps.rate.are_constants:
            return None
        return self.edges.sum_of_jumps @ self.jump_rates(self.default_params)

    def intercept_slopes(self, param: Array) -> Array:
        """Return the derivatives of some rates, each of which is the parameter at a place in θ, or is known.

        There is a column for each parameter after the coefficients. A row has a 1 in its own parameter's column. The
        row of a known rate, whose place is -1, is all zeros.
        """
        n_places = self.n_params + 1  # The extra row, at the end, is the one that -1 picks.
        row_of_place = np.eye(n_places, self.n_params - self.n_linear, k=-self.n_linear)
        return row_of_place.take(param, axis=0)

    def jumps_by_edge(self, by_jump: Array) -> Array:
        """Add up a matrix's rows, one for each jump, by edge. A jump counts once for each firm that it may strike."""
        return self.edges.sum_of_jumps @ (by_jump.T * self.seats.firms_struck).T

    @cached_property
    def constant_natures_slopes(self) -> Array | None:
        """The derivatives of nature's rates by edge. It is None if they change with θ, or are too large to keep."""
        if self.jumps.rate.terms is not None or self.graph.n_edges > _MOST_EDGES_TO_KEEP_SLOPES:
            return None
        slopes = self.jumps_by_edge(self.intercept_slopes(self.jumps.rate.param))
        slopes.flags.writeable = False
        return slopes

    @cached_property
    def constant_paces(self) -> tuple[Array, Array] | None:
        """The rate of one firm's turns by seat, and then by move. It is None if there are efforts or unknown rates."""
        if self.efforts or not self.turns.are_constants:
            return None
        rates = self.turns.known
        if np.ptp(rates):
            return rates, rates[self.move_seat]
        # A rate that is the same everywhere is stored as one number.
        return np.broadcast_to(rates[0], self.n_seats), np.broadcast_to(rates[0], self.n_moves)

    def payoffs_at(self, params: Array) -> Payoffs:
        """Return payoffs that are linear in the coefficients, with windfalls turned into the flows expected of them."""
        linear = self.payoffs.at(params)
        return linear if self.jumps.windfalls is None else linear.folded(self.windfall_flows(params))

    def windfall_flows(self, params: Array) -> Sparse:
        """Return the matrix from the windfalls' amounts to the flows that the seats expect of them."""
        windfalls = self.jumps.windfalls
        assert windfalls is not None
        return indicator(windfalls.seat, self.n_seats, self.jump_rates(params)[windfalls.jump])

    def flow_payoffs(self, params: Array) -> Array:
        """Return the flow payoff at each seat, with what it expects of windfalls."""
        return self.payoffs_at(params).flows(params, self.seats.player)

    def lump_payoffs(self, params: Array) -> Array:
        """Return the lump sum of each move."""
        return self.payoffs_at(params).lumps(params, self.move_player)

    # The moves

    @cached_property
    def move_origin(self) -> Array:
        """The state in which each move is made."""
        return self.seats.state_of(self.move_seat)

    @cached_property
    def move_player(self) -> Array:
        """The player who makes each move."""
        return self.seats.player[self.move_seat]

    @property
    def lump_seat(self) -> Array:
        """The seat that receives each lump sum: those of the moves, and then any windfalls."""
        windfalls = self.jumps.windfalls
        return self.move_seat if windfalls is None else np.append(self.move_seat, windfalls.seat)

    @cached_property
    def move_target(self) -> Array:
        """The state that each move's first event leads to."""
        return self.events.target[self.events.first]

    @cached_property
    def move_firms(self) -> Array | float:
        """The number of like firms that may make each move."""
        return self.seats.firms[self.move_seat] if isinstance(self.seats, ListedSeats) else 1.0

    @cached_property
    def move_block(self) -> Array:
        """The block of each move."""
        return self.move_origin // (self.n_states // self.n_blocks)

    @cached_property
    def move_starts(self) -> Array:
        """The first move of each block, followed by the number of moves."""
        return np.searchsorted(self.move_seat, np.arange(self.n_blocks + 1) * (self.n_seats // self.n_blocks))

    def moves_of(self, blocks: Array) -> Array:
        """Return the moves of some blocks, in the order of those blocks."""
        return expand_ranges(self.move_starts[blocks], self.move_starts[blocks + 1])[1]

    @cached_property
    def is_live(self) -> Array:
        """Whether each move can happen at all, which it can unless its rate is known to be zero."""
        is_live = ((self.turns.known > 0) | (self.turns.param >= 0))[self.move_seat]
        is_live[self.efforts.moves] = self.efforts.pace[self.efforts.moves] > 0
        return is_live

    @property
    def is_plain(self) -> bool:
        """Whether the game is of the paper's own form, with no effort, chance, scale of shocks or windfall."""
        return not isinstance(self.events, ChanceEvents) and self.index_scale is None and self.jumps.windfalls is None

    @cached_property
    def n_choices(self) -> Array:
        """The number of moves that each seat chooses among at its turns."""
        return np.bincount(np.delete(self.move_seat, self.efforts.moves), minlength=self.n_seats)

    @cached_property
    def has_one_choice_a_seat(self) -> bool:
        """Whether no seat has more than one move to choose at a turn."""
        return bool(np.all(np.diff(np.delete(self.move_seat, self.efforts.moves)) > 0))

    @property
    def is_binary(self) -> bool:
        """Whether every turn is a choice between one action and staying."""
        return self.shocks.are_separate or self.has_one_choice_a_seat

    @cached_property
    def moves_by_seat(self) -> Sparse:
        """The matrix that adds up the moves at each seat."""
        return indicator(self.move_seat, self.n_seats)

    def sum_by_seat(self, by_move: Array) -> Array:
        """Multiply by `moves_by_seat`. If each seat has exactly one move, the result is the argument itself."""
        is_identity = self.n_moves == self.n_seats and self.has_one_choice_a_seat and not self.efforts
        return by_move if is_identity else self.moves_by_seat @ by_move

    # The structures that the solvers work on

    @cached_property
    def graph(self) -> Graph:
        """The changes of state that the players or nature can make."""
        is_live = self.is_live[self.events.move]
        origin = np.concatenate([self.move_origin[self.events.move][is_live], self.jumps.origin])
        target = np.concatenate([self.events.target[is_live], self.jumps.target])
        return Graph(self.n_states, origin, target, self.n_blocks)

    @cached_property
    def edges(self) -> Edges:
        """The edges of that graph, matched to the moves and the jumps."""
        return Edges(self.graph, self.move_origin, self.is_live, self.events, self.jumps)

    @cached_property
    def slope_layout(self) -> SlopeLayout:
        """Where each player's terms stand in the derivative of the index."""
        return SlopeLayout(self.payoffs.own_params, self.move_player, self.n_linear, self.n_params)

    @property
    def landing(self) -> Array:
        """The seat that each event takes its mover to. It is -1 if the mover leaves the game, or has no seat there."""
        return self.seats.landing_seats(self.events.target, self.move_player[self.events.move])

    @cached_property
    def own_gain(self) -> Sparse:
        """The matrix from the values to the mover's gain in value from each event."""
        mover = self.move_seat[self.events.move]
        # A row has +1 for the value after the event and -1 for the value before it, unless that value is simply 0.
        after_and_before = np.column_stack(self.seats.value_rows(mover, self.events.target))
        signs = (after_and_before >= 0) * np.array([1.0, -1.0])
        return rows_matrix(signs, np.maximum(after_and_before, 0), self.seats.n_values)

    @cached_property
    def sisters_gain(self) -> Sparse | None:
        """The matrix from the values to the other firms' gain from each event, weighted by the mover's stakes."""
        if self.stakes is None:
            return None
        stakes = self.stakes[self.events.move]
        event, sister = np.nonzero(stakes)
        after = self.seats.find(self.events.target[event], sister)
        before = self.seats.find(self.move_origin[self.events.move][event], sister)
        seat = np.append(after, before)
        # A place that is vacant has no value.
        weights = np.append(stakes[event, sister], -stakes[event, sister]) * self.seats.lasts[seat]
        positions = np.tile(event, 2).astype(np.int32), seat.astype(np.int32)
        return sparse.csr_array((weights, positions), shape=self.own_gain.shape)

    @cached_property
    def weighted_gain(self) -> Sparse:
        """The matrix from the values to each event's gain in what its mover maximises."""
        return self.own_gain if self.sisters_gain is None else self.own_gain + self.sisters_gain

    @cached_property
    def seat_plan(self) -> Plan:
        """The plan for solving the linear system whose solution is the values."""
        if self.seats.pattern is None:
            return self.graph.plan
        return Plan(self.seats.pattern, self.n_blocks, is_generator=True)

    @cached_property
    def seat_band(self) -> Band:
        """An order of the seats in which a matrix is banded, if it links only the seats of neighbouring states."""
        band = self.graph.plan.band
        seats_per_state = np.bincount(self.seats.state, minlength=self.n_states)
        most_seats = int(seats_per_state.max())
        # The seats follow the order of their states, so each state of the band widens into its seats.
        order = np.argsort(band.position[self.seats.state], kind="stable")
        state_starts = np.append(0, np.cumsum(seats_per_state[band.order]))
        return Band(
            order=order,
            position=np.argsort(order),
            lower=(band.lower + 1) * most_seats - 1,
            upper=(band.upper + 1) * most_seats - 1,
            cuts=np.unique(state_starts[band.cuts]),
        )

    def with_rates(self, rewrite: Callable[[Rates, Array], Rates]) -> "Primitives":
        """Return the game with its move rates, nature's rates, chances and scales each rewritten by one function.

        That function takes the rates, and the state to which each of their rows belongs.
        """
        index_scale = self.index_scale
        if index_scale is not None:
            as_rates = Rates(np.zeros(self.n_moves), np.full(self.n_moves, -1), index_scale)
            index_scale = rewrite(as_rates, self.move_origin).terms
        return dataclasses.replace(
            self,
            turns=rewrite(self.turns, self.seats.state),
            jumps=dataclasses.replace(self.jumps, rate=rewrite(self.jumps.rate, self.jumps.origin)),
            events=self.events.with_chance(rewrite(self.events.chance, self.move_origin[self.events.move])),
            index_scale=index_scale,
        )


def _make_read_only(holder: object) -> None:
    """Protect the arrays of a dataclass, and of the dataclasses within it, since games share them."""
    for value in vars(holder).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        elif dataclasses.is_dataclass(value):
            _make_read_only(value)
