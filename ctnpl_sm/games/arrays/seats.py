"""Where values live.

A *seat* is a state together with a player's place in it. Each has a value, a move rate and its own choices. Named,
long-lived players follow the market's chain. Anonymous firms, and firms that leave for good, need a chain of their own:

A *cause* is an outcome of a move, or one of nature's jumps, outcomes first. A *link* says where a cause takes a
firm, and how many firms can bring it about. If m firms share a seat, their move links that seat twice: m − 1 times as a
rival's move, and once as the firm's own. A *loss* is a link that leads out of the game, to a value of 0.
"""

import copy
import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._runtime import check_memory, thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.markov import expand_ranges


@dataclass(frozen=True, eq=False)
class Seats:
    """A seat for every named player in every state, numbered ``state * n_players + player``."""

    n_states: int
    n_players: int

    @property
    def size(self) -> int:
        """The number of seats."""
        return self.n_states * self.n_players

    @property
    def n_inner(self) -> int:
        """The number of states, first in the table, that have seats."""
        return self.n_states

    @cached_property
    def state(self) -> Array:
        """The state of each seat, ascending."""
        return np.repeat(np.arange(self.n_states, dtype=np.int64), self.n_players)

    @cached_property
    def player(self) -> Array:
        """The player in each seat."""
        return np.tile(np.arange(self.n_players, dtype=np.int32), self.n_states)

    def find(self, state: Array, player: Array) -> Array:
        """Number the seat of each player in each state."""
        return state * self.n_players + player

    def take_blocks(self, cut: "Cut") -> "Seats":
        """Give the seats of some blocks."""
        return Seats(self.n_states // cut.n_old * len(cut.blocks), self.n_players)

    @property
    def firms(self) -> Array:
        """The number of like firms in each seat."""
        return np.broadcast_to(1, self.size)

    @property
    def lasts(self) -> Array:
        """Which seats hold a firm with a future; a short-lived entrant has none unless it enters."""
        return np.broadcast_to(True, self.size)

    def by_state(self, values: Array, fill: float = np.nan) -> Array:
        """Lay a value for each seat out by state and player, with `fill` where there is no such seat."""
        return values.reshape(self.n_states, self.n_players)

    @property
    def cover_every_state(self) -> bool:
        """Whether the game is compiled in full, with no state that is only the target of moves."""
        return True

    @property
    def firms_struck(self) -> Array | float:
        """The number of firms that each of nature's jumps may strike. It is 1 for a jump that strikes the market."""
        return 1.0

    @property
    def pattern(self) -> Sparse | None:
        """The entries of the seats' own generator, or None if every firm simply follows the market's chain."""
        return None

    @property
    def n_values(self) -> int:
        """The length of a vector of values."""
        return self.size

    def landing_seats(self, target: Array, player: Array) -> Array:
        """Return the seat that each event takes its mover to, given each event's target and player."""
        return self.find(target, player)

    def value_rows(self, mover: Array, target: Array) -> tuple[Array, Array]:
        """Return where the mover's value stands after each event, and before it. -1 stands for a value of 0."""
        return self.landing_seats(target, self.player[mover]), np.where(self.lasts[mover], mover, -1)


_CHUNK = 40_000  # seats linked at once, so that the temporaries stay in the cache
_BYTES_A_LINK = 120  # with all that a solve holds


@dataclass(frozen=True, eq=False)
class ListedSeats(Seats):
    """Some of the (state, player) pairs.

    Attributes
    ----------
    place : ndarray
        ``state * n_players + player`` for each seat, ascending.
    count, is_lasting : ndarray
        As `firms` and `lasts`.
    """

    place: Array
    count: Array
    is_lasting: Array

    @property
    def size(self) -> int:
        """The number of seats."""
        return len(self.place)

    @cached_property
    def state(self) -> Array:
        """The state of each seat, ascending."""
        return self.place // self.n_players

    @cached_property
    def player(self) -> Array:
        """The player in each seat."""
        return (self.place % self.n_players).astype(np.int32)

    @property
    def firms(self) -> Array:
        """The number of like firms in each seat."""
        return self.count

    @property
    def lasts(self) -> Array:
        """Which seats hold a firm with a future."""
        return self.is_lasting

    @cached_property
    def _numbers(self) -> Array:
        return self.by_state(np.arange(self.size, dtype=np.int32), -1)

    def find(self, state: Array, player: Array) -> Array:
        """Number the seat of each player in each state; -1 for none."""
        return self._numbers[state, player]

    def by_state(self, values: Array, fill: float = np.nan) -> Array:
        """Lay a value for each seat out by state and player, with `fill` where there is no such seat."""
        out = np.full(self.n_inner * self.n_players, fill, dtype=values.dtype)
        out[self.place] = values
        return out.reshape(self.n_inner, self.n_players)


@dataclass(frozen=True, eq=False)
class LinkedSeats(ListedSeats):
    """Listed seats with their links.

    Attributes
    ----------
    landing : ndarray
        The seat that each outcome takes its own mover to; -1 is out of the game.
    jump_firms : ndarray
        The number of firms that each jump may strike; 1 if it strikes the market.
    link_starts, link_seat, link_cause, link_firms : ndarray
        The links, by the seat that they leave. Each seat's first leads to itself, and holds the diagonal's place.
    loss_seat, loss_cause, loss_firms : ndarray
    """

    landing: Array
    jump_firms: Array
    link_starts: Array
    link_seat: Array
    link_cause: Array
    link_firms: Array
    loss_seat: Array
    loss_cause: Array
    loss_firms: Array

    @property
    def n_causes(self) -> int:
        """The number of moves and jumps."""
        return len(self.landing) + len(self.jump_firms)

    @property
    def firms_struck(self) -> Array:
        """The number of firms that each of nature's jumps may strike."""
        return self.jump_firms

    def landing_seats(self, target: Array, player: Array) -> Array:
        """Return the seat that each event takes its mover to, which the links have recorded."""
        return self.landing

    @cached_property
    def pattern(self) -> Sparse:
        """The entries of the seats' generator, some of them more than once."""
        return sparse.csr_array((self.link_firms, self.link_seat, self.link_starts), shape=(self.size,) * 2)

    @cached_property
    def losses(self) -> Sparse:
        """The matrix from the causes' rates to each seat's rate of leaving the game."""
        entries = (self.loss_firms.astype(float), (self.loss_seat, self.loss_cause))
        return sparse.csr_array(entries, shape=(self.size, self.n_causes))

    def generator(self, rates: Array) -> Sparse:
        """Build one firm's generator from each cause's rate for one firm. Its rows sum to minus the rate of loss."""
        matrix, first = copy.copy(self.pattern), self.link_starts[:-1]
        matrix.data = rates[self.link_cause]
        matrix.data *= self.link_firms
        matrix.data[first] = -np.add.reduceat(matrix.data, first) - self.losses @ rates
        return matrix

    def gains(self, values: Array) -> Sparse:
        """Differentiate ``generator @ values`` in the causes' rates, losses left out."""
        change = values[self.link_seat]
        change -= np.repeat(values, np.diff(self.link_starts))
        change *= self.link_firms
        return sparse.csr_array((change, self.link_cause, self.link_starts), shape=(self.size, self.n_causes))

    def take_blocks(self, cut: "Cut") -> "LinkedSeats":
        """Give the seats of some blocks, with their links."""
        size, width = self.n_states // cut.n_old, self.size // cut.n_old
        bounds = np.arange(cut.n_old + 1) * width
        (owner, seats), (link_owner, links) = (cut.select(x) for x in (bounds, self.link_starts[bounds]))
        by_seat = np.argsort(self.loss_seat, kind="stable")
        loss_owner, lost = cut.select(np.searchsorted(self.loss_seat[by_seat], bounds))
        lost, landing = by_seat[lost], self.landing[cut.moves]
        firms = self.link_firms[links]
        return LinkedSeats(
            size * len(cut.blocks),
            self.n_players,
            cut.shifted(self.place[seats], owner, size * self.n_players),
            self.count[seats],
            self.is_lasting[seats],
            np.where(landing < 0, -1, cut.shifted(landing, cut.move_owner, width)),
            self.jump_firms[cut.jumps],
            np.append(0, np.cumsum(np.diff(self.link_starts)[seats])).astype(np.int32),
            cut.shifted(self.link_seat[links], link_owner, width).astype(np.int32),
            np.where(firms > 0, cut.causes(self.link_cause[links], link_owner), 0).astype(np.int32),
            firms,
            cut.shifted(self.loss_seat[lost], loss_owner, width),
            cut.causes(self.loss_cause[lost], loss_owner),
            self.loss_firms[lost],
        )


class Cut:
    """Some blocks of a game, in any order and with repeats, and the moves and jumps that come with them.

    An *owner* is a place in the list of blocks. Of the old game it takes where each block's moves start, the jumps in
    order of their blocks, and where each block's start among those.
    """

    def __init__(self, blocks: Array, move_starts: Array, jump_order: Array, jump_starts: Array) -> None:
        self.blocks, self.n_old = blocks, len(move_starts) - 1
        self._move_starts, self._jump_order, self._jump_starts = move_starts, jump_order, jump_starts
        (self.move_owner, self.moves), (self.jump_owner, jumps) = self.select(move_starts), self.select(jump_starts)
        self.jumps = jump_order[jumps]

    def select(self, starts: Array) -> tuple[Array, Array]:
        """List the owner and the old number of each item, given where each old block's items start."""
        return expand_ranges(starts[self.blocks], starts[self.blocks + 1])

    def shifted(self, numbers: Array, owner: Array, width: int) -> Array:
        """Renumber things of which each block has so many."""
        return numbers + (owner - self.blocks[owner]) * width

    def causes(self, old: Array, owner: Array) -> Array:
        """Renumber moves and jumps, counted moves first."""
        moves, jumps = (np.searchsorted(x, np.arange(len(self.blocks))) for x in (self.move_owner, self.jump_owner))
        n_moves, place = self._move_starts[-1], np.zeros(len(self._jump_order) + 1, np.int64)
        place[self._jump_order] = np.arange(len(self._jump_order))
        as_jump = (
            place[np.maximum(old - n_moves, 0)] + (len(self.moves) + jumps - self._jump_starts[self.blocks])[owner]
        )
        return np.where(old < n_moves, old + (moves - self._move_starts[self.blocks])[owner], as_jump)


class Causes(NamedTuple):
    """Moves or jumps, and what they do to the firms.

    Attributes
    ----------
    origin, target : ndarray
        The states.
    mover, becomes : ndarray
        The seat of the one firm that moves, and the player that it becomes; -1 for none, and for out of the game.
    shift : ndarray
        The row of `shifts` that says which player each other firm becomes.
    """

    origin: Array
    target: Array
    mover: Array
    becomes: Array
    shift: Array


def link_seats(seats: ListedSeats, causes: Causes, n_moves: int, shifts: Array) -> LinkedSeats:
    """Follow the firm in each seat through every cause in its state."""
    future = seats.by_state(np.where(seats.lasts, np.arange(seats.size, dtype=np.int32), np.int32(-1)), -1)
    future = np.column_stack([future, np.full(seats.n_states, -1, np.int32)])  # for player -1
    firms = np.append(seats.firms, 1)[causes.mover].astype(np.int32)
    landing = future[causes.target, causes.becomes]
    order = np.argsort(causes.origin, kind="stable").astype(np.int32)
    starts = np.append(0, np.cumsum(np.bincount(causes.origin, minlength=seats.n_states)))
    low, high = starts[seats.state], starts[seats.state + seats.lasts]
    remedy = "Use fewer firms or levels."
    check_memory(_BYTES_A_LINK * float((high - low).sum()), "Solving this game", remedy, SpecificationError)

    def link(first: int) -> tuple[Array, ...]:
        here = np.arange(first, min(first + _CHUNK, seats.size), dtype=np.int32)
        seat, position = expand_ranges(low[here], high[here])
        seat, cause = here[seat], order[position]
        own = causes.mover[cause] == seat
        reached = future[causes.target[cause], shifts[causes.shift[cause], seats.player[seat]]]
        reached, number = np.append(reached, landing[cause[own]]), np.append(firms[cause] - own, own[own])
        seat, cause = np.append(seat, seat[own]), np.append(cause, cause[own])
        kept, lost = (number > 0) & (reached >= 0) & (reached != seat), (number > 0) & (reached < 0)
        rows = np.append(here, seat[kept])
        by_row = np.argsort(rows, kind="stable")
        links = (np.append(*pair)[by_row] for pair in ((here, reached[kept]), (0 * here, cause[kept])))
        number_kept = np.append(0 * here, number[kept])[by_row].astype(np.int16)
        return np.bincount(rows - first), *links, number_kept, seat[lost], cause[lost], number[lost]

    parts = zip(*thread_map(link, range(0, seats.size, _CHUNK)), strict=True)
    sizes, *arrays = map(np.concatenate, parts)
    listed = (getattr(seats, field.name) for field in dataclasses.fields(ListedSeats))
    link_starts = np.append(0, np.cumsum(sizes)).astype(np.int32)
    return LinkedSeats(*listed, landing[:n_moves], firms[n_moves:], link_starts, *arrays)  # type: ignore[call-arg]
