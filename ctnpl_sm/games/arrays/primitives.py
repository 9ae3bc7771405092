"""A game as arrays.

A *move* is an action that is available at a seat; moves are sorted by seat and then action. Staying is not a move.
Every move has a rate, *outcomes* and a payoff. A *choice* is made at a turn; an *effort*'s rate is itself chosen. An
outcome is a target with its chance, and a *windfall* is what one of nature's jumps pays to one seat.
"""

import copy
import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.projected import ProjectedSeats
from ctnpl_sm.games.arrays.scales import PLAIN, RATE
from ctnpl_sm.games.arrays.seats import Cut, LinkedSeats, ListedSeats, Seats
from ctnpl_sm.games.shocks import BinaryChoice, Shocks
from ctnpl_sm.markov.graph import Graph, expand_ranges, indicator
from ctnpl_sm.markov.linear.plans import Band, Plan

REST = -1.0
# The fields that have a row for each of something.
ROWS = {
    "seat": ("move_rate", "move_rate_param", "move_rate_terms"),
    "move": ("move_seat", "move_action", "move_target", "effort_power", "effort_pace", "index_scale"),
    "outcome": ("outcome_move", "outcome_target", "outcome_chance", "outcome_param", "outcome_terms"),
    "jump": ("jump_origin", "jump_target", "jump_rate", "jump_rate_param", "jump_rate_terms"),
    "windfall": ("windfall_jump", "windfall_seat"),
}


@dataclass(frozen=True, eq=False)
class Primitives:
    """Everything about a game that the mathematics needs.

    Attributes
    ----------
    seats : Seats
    payoffs : Payoffs
    shocks : Shocks
    discount, discount_param : ndarray
        By player: the known discount rate, or else the number of its parameter (-1 where it is known).
    move_seat, move_action, move_target : ndarray
        Where each move is made, which action it is, and the state that it leads to: the first, if there are several.
    rate_starts : ndarray
        The starting value of each parameter of a rate, a chance or a cost. They follow the payoffs' parameters in θ.
    move_rate, move_rate_param : ndarray
        By seat: one firm's rate, in the same form.
    jump_origin, jump_target, jump_rate, jump_rate_param : ndarray
        Nature's jumps, with their rates in the same form.
    n_blocks : int
        The states fall into so many equal runs, between which nothing moves.
    rate_scales : ndarray or None
        The scale of each of `rate_starts`, unless all are rates.
    move_rate_terms, jump_rate_terms, outcome_terms : ndarray or None
        What is added to the log rate, or the log odds: a column for each of `rate_starts`, and last a known one.
    outcome_move, outcome_target, outcome_chance, outcome_param : ndarray or None
        Sorted by move, with the chances in the form of the rates; `REST` is what the others leave. None if each
        move has one outcome, which is sure.
    effort_power, effort_pace : ndarray or None
        By move: the power, which is 0 for a choice; and 1, or 0 once the game has ended.
    index_scale : ndarray or None
        By move and as terms, what divides its advantage to give its index: an effort's cost, or the scale of a
        choice's shock. None if that is always 1.
    windfall_jump, windfall_seat : ndarray or None
        Sorted by jump. Their lump sums follow the moves' among the payoffs.
    """

    seats: Seats
    payoffs: Payoffs
    shocks: Shocks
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
    rate_scales: Array | None = None
    move_rate_terms: Array | None = None
    jump_rate_terms: Array | None = None
    outcome_move: Array | None = None
    outcome_target: Array | None = None
    outcome_chance: Array | None = None
    outcome_param: Array | None = None
    outcome_terms: Array | None = None
    effort_power: Array | None = None
    effort_pace: Array | None = None
    index_scale: Array | None = None
    windfall_jump: Array | None = None
    windfall_seat: Array | None = None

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
        """Which parameters are rates or chances, and so must be positive."""
        return self.scales != PLAIN

    @cached_property
    def scales(self) -> Array:
        """The scale on which each parameter is estimated."""
        own = np.full(len(self.rate_starts), RATE) if self.rate_scales is None else self.rate_scales
        return np.append(np.full(self.n_params - len(own), PLAIN), own)

    @property
    def is_plain(self) -> bool:
        """Whether there is no effort, scale of shocks, chance or windfall."""
        return self.outcome_move is None and self.index_scale is None and self.windfall_jump is None

    @cached_property
    def efforts(self) -> Array:
        """The moves that are efforts."""
        return np.empty(0, np.int64) if self.effort_power is None else np.flatnonzero(self.effort_power)

    @property
    def of_outcome(self) -> Array | slice:
        """What picks each outcome's move."""
        return slice(None) if self.outcome_move is None else self.outcome_move

    @property
    def targets(self) -> Array:
        """The state that each outcome leads to."""
        return self.move_target if self.outcome_target is None else self.outcome_target

    @cached_property
    def first_outcome(self) -> Array:
        """Where each move's outcomes start, and their number."""
        return np.searchsorted(np.arange(self.n_moves)[self.of_outcome], np.arange(self.n_moves + 1))

    @cached_property
    def outcome_edge(self) -> Array:
        """The edge that each outcome takes; -1 if it changes nothing."""
        return np.where(
            self.is_live[self.of_outcome], self.graph.find(self.move_origin[self.of_outcome], self.targets), -1
        )

    @cached_property
    def outcomes_by_edge(self) -> Sparse:
        """The matrix that sums over the outcomes along each edge."""
        return indicator(self.outcome_edge, self.graph.n_edges).tocsr()

    def params_in(self, param: Array | None, terms: Array | None, rows: Array | slice = slice(None)) -> Array:
        """Mark the parameters on which some rows of rates, of chances or of costs depend."""
        marks = np.isin(np.arange(self.n_params), [] if param is None else param[rows])
        if terms is not None:
            marks[self.n_params - len(self.rate_starts) :] |= terms[rows, :-1].any(axis=0)
        return marks

    def sum_of(self, terms: Array, params: Array) -> Array:
        """Add up some terms."""
        return terms @ np.append(params[self.n_params - len(self.rate_starts) : self.n_params], 1.0)

    def _rates(self, known: Array, param: Array, terms: Array | None, params: Array) -> Array:
        rates = known + np.append(params, 0.0)[param]
        return rates if terms is None else rates * np.exp(np.clip(self.sum_of(terms, params), -200, 200))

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
    def n_choices(self) -> Array:
        """The number of moves at each seat, efforts left out."""
        return np.bincount(np.delete(self.move_seat, self.efforts), minlength=self.n_seats)

    @cached_property
    def has_one_choice_a_seat(self) -> bool:
        """Whether no seat has more than one choice."""
        return bool(np.all(np.diff(np.delete(self.move_seat, self.efforts)) > 0))

    @property
    def is_binary(self) -> bool:
        """Whether every turn is a choice between one action and staying."""
        return self.shocks.are_separate or self.has_one_choice_a_seat

    @cached_property
    def common_binary_choice(self) -> BinaryChoice | None:
        """The formulas of such a choice, if they are the same for all the actions."""
        first, *rest = self.shocks.binary_choices
        return first if all(other is first for other in rest) else None

    @cached_property
    def is_move_rate(self) -> Array:
        """Which parameters set how often a choice of given probability changes the state: move rates and chances."""
        return self.params_in(self.move_rate_param, self.move_rate_terms) | self.params_in(
            self.outcome_param, self.outcome_terms
        )

    @cached_property
    def is_live(self) -> Array:
        """Which moves can happen at all: those whose player's rate is not known to be zero."""
        is_live = ((self.move_rate > 0) | (self.move_rate_param >= 0))[self.move_seat]
        if self.effort_pace is not None:
            is_live[self.efforts] = self.effort_pace[self.efforts] > 0
        return is_live

    @cached_property
    def graph(self) -> Graph:
        """The changes of state that players or nature can make."""
        is_live = self.is_live[self.of_outcome]
        origin = np.concatenate([self.move_origin[self.of_outcome][is_live], self.jump_origin])
        return Graph(self.n_states, origin, np.concatenate([self.targets[is_live], self.jump_target]), self.n_blocks)

    @cached_property
    def move_edge(self) -> Array:
        """An edge that each move may take; -1 if it never changes the state."""
        return (
            self.outcome_edge
            if self.outcome_move is None
            else np.maximum.reduceat(self.outcome_edge, self.first_outcome[:-1])
        )

    @cached_property
    def moves_by_edge(self) -> Sparse:
        """The matrix that sums over the moves that may take each edge."""
        if self.outcome_move is None:
            return self.outcomes_by_edge
        return (self.outcomes_by_edge @ indicator(self.outcome_move, self.n_moves).T).sign()

    @cached_property
    def jumps_by_edge(self) -> Sparse:
        """The matrix that sums over nature's jumps along each edge."""
        return indicator(self.graph.find(self.jump_origin, self.jump_target), self.graph.n_edges)

    @cached_property
    def moves_by_seat(self) -> Sparse:
        """The matrix that sums over the moves at each seat."""
        return indicator(self.move_seat, self.n_seats)

    def sum_by_seat(self, by_move: Array) -> Array:
        """Multiply by `moves_by_seat`. Where each seat has one move, that gives the argument itself."""
        is_identity = self.n_moves == self.n_seats and self.has_one_choice_a_seat and not len(self.efforts)
        return by_move if is_identity else self.moves_by_seat @ by_move

    @cached_property
    def n_movers(self) -> Array:
        """How many moves and jumps share each edge."""
        return self.moves_by_edge @ np.ones(self.n_moves) + self.jumps_by_edge @ np.ones(len(self.jump_origin))

    @cached_property
    def moves_are_observable(self) -> bool:
        """Whether each move changes the state in a way that nothing else does."""
        return bool(np.all(self.move_edge[self.is_live] >= 0) and np.all(self.n_movers @ self.moves_by_edge <= 1))

    @property
    def move_landing(self) -> Array:
        """The seat that each move's first outcome takes its mover to; -1 is out of the game, or not listed."""
        return self._landing if self.outcome_move is None else self._landing[self.first_outcome[:-1]]

    @cached_property
    def own_gain(self) -> Sparse:
        """The matrix from values, by seat or by node, to each mover's gain in value from each outcome."""
        seat = self.move_seat[self.of_outcome]
        if (seats := self.projected) is not None:
            ends, width = np.column_stack([seats.landing_node, seats.seat_node[seat]]), len(seats.node_player)
        else:
            ends, width = np.column_stack([self._landing, np.where(self.seats.lasts[seat], seat, -1)]), self.n_seats
        return rows_matrix((ends >= 0) * np.array([1.0, -1.0]), np.maximum(ends, 0), width)

    @cached_property
    def _move_params(self) -> Array:
        return self.payoffs.own_params.astype(np.int32)[self.move_player]

    @cached_property
    def term_places(self) -> Array:
        """By player, the term in each column of W; past the last term for none. Sparse columns are its own terms."""
        own, size = self.payoffs.own_params, self.n_moves * self.n_params
        (n_players, width), is_padding = own.shape, np.diff(own, axis=1, prepend=-1) <= 0
        if size > 50_000 and width < self.n_params and (size > 15_000_000 or 3 * width < 2 * self.n_params):
            return np.tile(np.arange(width), (n_players, 1))
        places, (player, term) = (
            np.full((n_players, self.n_params), width),
            np.nonzero(~is_padding & (self.n_linear > 0)),
        )
        places[player, own[player, term]] = term
        return places

    @cached_property
    def _dense_positions(self) -> Array:
        width = self.payoffs.own_params.shape[1]
        return np.arange(self.n_moves)[:, None] * (width + 1) + self.term_places[self.move_player]

    def by_parameter(self, by_term: Array) -> Sparse | Array:
        """Spread columns for each mover's own terms over all of θ. A spare last column is overwritten."""
        places, width = self.term_places, by_term.shape[1] - 1
        if places.shape[1] == width == self.n_params and (places == np.arange(width)).all():
            return by_term[:, :-1]
        if places.shape[1] < self.n_params:
            return self.from_places(by_term[:, :-1])
        by_term[:, -1] = 0.0
        return by_term.take(self._dense_positions) if np.ptp(places, axis=0).any() else by_term.take(places[0], axis=1)

    def from_places(self, columns: Array) -> Sparse | Array:
        """Make W of the columns that `term_places` describes."""
        return columns if columns.shape[1] == self.n_params else rows_matrix(columns, self._move_params, self.n_params)

    @property
    def linked(self) -> LinkedSeats | None:
        """The seats, if they have a chain of their own; None if every player follows the market's."""
        return self.seats if isinstance(self.seats, LinkedSeats) else None

    @property
    def projected(self) -> ProjectedSeats | None:
        """The seats, if the game is not listed."""
        return self.seats if isinstance(self.seats, ProjectedSeats) else None

    @cached_property
    def values_by_term(self) -> bool:
        """Whether players share a basis but not their coefficients, so that only each term's value lies in its span."""
        seats = self.projected
        return (
            seats is not None
            and seats.likeness.traits is not None
            and bool(np.ptp(self.payoffs.own_params, axis=0).any())
        )

    @cached_property
    def seat_plan(self) -> Plan:
        """How to solve for the values."""
        return self.graph.plan if self.linked is None else Plan(self.linked.pattern, self.n_blocks, is_generator=True)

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
    def move_starts(self) -> Array:
        """Where each block's moves start, and their number."""
        return np.searchsorted(self.move_origin, np.arange(self.n_blocks + 1) * (self.n_states // self.n_blocks))

    @cached_property
    def seat_band(self) -> Band:
        """An order of the seats that keeps a matrix narrow, if it links only seats of neighbouring states."""
        band, per_state = self.graph.plan.band, np.bincount(self.seats.state, minlength=self.n_states)
        order, most = np.argsort(band.position[self.seats.state], kind="stable"), int(per_state.max())
        cuts = np.unique(np.append(0, np.cumsum(per_state[band.order]))[band.cuts])
        return Band(order, np.argsort(order), (band.lower + 1) * most - 1, (band.upper + 1) * most - 1, cuts)

    def move_rates(self, params: Array) -> Array:
        """Give the rate of one firm's turns in each seat."""
        return self._rates(self.move_rate, self.move_rate_param, self.move_rate_terms, params)

    @cached_property
    def known_paces(self) -> tuple[Array, Array] | None:
        """The rate of one firm's turns, by seat and by move, if no parameter changes it."""
        if self.move_rate_param.max() >= 0 or self.move_rate_terms is not None or self.effort_power is not None:
            return None
        if np.ptp(self.move_rate):
            return self.move_rate, self.move_rate[self.move_seat]
        return np.broadcast_to(self.move_rate[0], self.n_seats), np.broadcast_to(self.move_rate[0], self.n_moves)

    def turn_rates(self, params: Array) -> Array:
        """Give the rate at which some firm in each seat has a turn."""
        rates = self.move_rates(params)
        return rates * self.seats.firms if isinstance(self.seats, ListedSeats) else rates

    def discount_rates(self, params: Array) -> Array:
        """Give each player's discount rate."""
        return self.discount + np.append(params, 0.0)[self.discount_param]

    def jump_rates(self, params: Array) -> Array:
        """Give the rate of each of nature's jumps."""
        return self._rates(self.jump_rate, self.jump_rate_param, self.jump_rate_terms, params) * self.jump_firms

    @cached_property
    def _known_edge_rates(self) -> Array | None:
        is_known = self.jump_rate_terms is None and self.jump_rate_param.max(initial=-1) < 0
        return self.jumps_by_edge @ self.jump_rates(self.default_params) if is_known else None

    def natures_rates(self, params: Array) -> Array:
        """Add nature's rates up by edge."""
        return (
            self.jumps_by_edge @ self.jump_rates(params) if self._known_edge_rates is None else self._known_edge_rates
        )

    def flow_payoffs(self, params: Array) -> Array:
        """Give the flow payoff at each seat, with what it expects of windfalls."""
        return self.payoffs_at(params).flows(params, self.seats.player)

    def lump_payoffs(self, params: Array) -> Array:
        """Give the lump sum of each move."""
        return self.payoffs_at(params).lumps(params, self.move_player)

    @cached_property
    def _landing(self) -> Array:
        if self.projected is not None:
            return np.full(len(self.targets), -1)
        linked = self.linked
        return self.seats.find(self.targets, self.move_player[self.of_outcome]) if linked is None else linked.landing

    def windfall_flows(self, jump_rates: Array) -> Sparse:
        """Build the matrix from the windfalls' amounts to the flows that seats expect of them."""
        assert self.windfall_seat is not None
        return indicator(self.windfall_seat, self.n_seats, jump_rates[self.windfall_jump])

    def payoffs_at(self, params: Array) -> Payoffs:
        """Give the linear payoffs at some shape parameters and rates, with windfalls as flows."""
        linear = self.payoffs.at(params)
        return linear if self.windfall_jump is None else linear.folded(self.windfall_flows(self.jump_rates(params)))

    def on_first(self, n_states: int) -> "Primitives":
        """Keep what happens in the first so many states of a game whose seats are not yet linked."""
        p, old = self, self.seats
        seats, moves = (np.arange(np.searchsorted(x, n_states)) for x in (old.state, p.move_origin))
        place = old.state[seats] * p.n_players + old.player[seats]
        listed = ListedSeats(n_states, p.n_players, place, old.firms[seats], old.lasts[seats])
        return self._taken(listed, seats, moves, np.flatnonzero(p.jump_origin < n_states))

    def _taken(self, new: Seats, seats: Array, moves: Array, jumps: Array) -> "Primitives":
        """Take some seats, moves and jumps, without renumbering the states and seats that they point to."""
        rows, fields, lumps = {"seat": seats, "move": moves, "jump": jumps}, dict[str, Any](), moves
        if self.outcome_move is not None:
            fields["outcome_move"], rows["outcome"] = expand_ranges(
                self.first_outcome[moves], self.first_outcome[moves + 1]
            )
        if self.windfall_jump is not None:
            bounds = (np.searchsorted(self.windfall_jump, jumps, side) for side in ("left", "right"))
            fields["windfall_jump"], rows["windfall"] = expand_ranges(*bounds)
            lumps = np.append(moves, self.n_moves + rows["windfall"])
        taken: dict[str, Any] = {
            name: _rows_of(x, which)
            for kind, which in rows.items()
            for name in ROWS[kind]
            if (x := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, seats=new, payoffs=self.payoffs.take(lumps, seats), **taken | fields)

    def with_moves(self, moves: Array) -> "Primitives":
        """Keep only some moves of a game whose moves are plain. It has their rates, but its values would be wrong."""
        taken: dict[str, Any] = {name: x[moves] for name in ROWS["move"] if (x := getattr(self, name)) is not None}
        return dataclasses.replace(self, payoffs=self.payoffs.take(moves, slice(None)), **taken)

    def retargeted(self, seats: Seats, targets: Array) -> "Primitives":
        """Give the same game on other seats, with other numbers for where its outcomes, and then its jumps, lead."""
        outcomes, jumps = np.split(targets, [len(self.targets)])
        if self.outcome_move is None:
            return dataclasses.replace(self, seats=seats, move_target=outcomes, jump_target=jumps)
        moves = outcomes[self.first_outcome[:-1]]
        return dataclasses.replace(self, seats=seats, move_target=moves, outcome_target=outcomes, jump_target=jumps)

    @cached_property
    def _jumps_by_block(self) -> tuple[Array, Array]:
        block = self.jump_origin // (self.n_states // self.n_blocks)
        return np.argsort(block, kind="stable"), np.append(0, np.cumsum(np.bincount(block, minlength=self.n_blocks)))

    def take_blocks(self, blocks: Array) -> "Primitives":
        """Stack some blocks, in any order and with repeats."""
        size, width, every = self.n_states // self.n_blocks, self.n_seats // self.n_blocks, np.arange(self.n_blocks + 1)
        starts = np.searchsorted(self.move_seat, every * width)
        cut = Cut(blocks, starts if self.outcome_move is None else self.first_outcome[starts], *self._jumps_by_block)
        owner, moves = cut.select(starts)
        p = self._taken(self.seats.take_blocks(cut), cut.select(every * width)[1], moves, cut.jumps)
        targets = cut.shifted(np.append(p.targets, p.jump_target), np.append(cut.move_owner, cut.jump_owner), size)
        paid = None if p.windfall_seat is None else cut.shifted(p.windfall_seat, cut.jump_owner[p.windfall_jump], width)
        return dataclasses.replace(
            p.retargeted(p.seats, targets),
            move_seat=cut.shifted(p.move_seat, owner, width),
            jump_origin=cut.shifted(p.jump_origin, cut.jump_owner, size),
            windfall_seat=paid,
            n_blocks=len(blocks),
        )

    def sharing(self, other: "Primitives") -> "Primitives":
        """Give this game on another's arrays and all that it has worked out, if only their payoffs' values differ."""
        if not (_are_alike(self, other, "seats", "payoffs") and _are_alike(self.seats, other.seats)):
            return self
        twin = copy.copy(other)
        vars(twin)["payoffs"] = self.payoffs
        return twin

    def moves_of(self, blocks: Array) -> Array:
        """List the moves of some blocks, in their order."""
        return expand_ranges(*(np.searchsorted(self.move_block, blocks, side) for side in ("left", "right")))[1]

    def agrees_with(self, other: "Primitives") -> bool:
        """Tell whether two games have the same moves and shocks, and the same payoffs and rates at arbitrary values."""
        if (self.n_params, self.shocks) != (other.n_params, other.shocks):
            return False
        is_coefficient = np.arange(self.n_params) < self.n_linear
        params = self.default_params + np.sqrt(np.arange(2, self.n_params + 2)) * is_coefficient
        pairs = zip(self._fingerprint(params), other._fingerprint(params), strict=True)  # noqa: SLF001
        return all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-10, 1e-12) for a, b in pairs)

    def _fingerprint(self, params: Array) -> list[Array]:
        """List all that decides play at some parameters."""
        rates = [self.move_rates(params), self.jump_rates(params), self.discount_rates(params)]
        structure = [self.targets, self.jump_target, self.seats.firms, self.seats.lasts]
        optional = [self.move_rate_terms, self.jump_rate_terms, self.outcome_chance, self.outcome_terms]
        optional += [self.effort_power, self.index_scale]
        payoffs = [self.flow_payoffs(params), self.lump_payoffs(params)]
        return [*rates, *structure, *payoffs, *(np.zeros(0) if x is None else x for x in optional)]


def rows_matrix(values: Array, columns: Array, n_columns: int) -> Sparse:
    """Build a sparse matrix with as many entries in every row, from their values and columns."""
    n_rows, width = values.shape
    starts = np.arange(n_rows + 1, dtype=np.int32) * width
    return sparse.csr_array(
        (values.ravel(), columns.astype(np.int32, copy=False).ravel(), starts), shape=(n_rows, n_columns)
    )


def _rows_of(values: Array, which: Array) -> Array:
    """Take some rows. One number for all of them stays one number."""
    is_one = values.ndim == 1 and len(values) and not values.strides[0]
    return np.broadcast_to(values[0], len(which)) if is_one else values[which]


def _are_alike(first: Primitives | Seats, second: Primitives | Seats, *but: str) -> bool:
    names = [field.name for field in dataclasses.fields(first) if field.name not in but]
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names)
