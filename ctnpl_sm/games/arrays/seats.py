"""The seats of a game, on which its values are defined.

A *seat* is a state together with a player's place in it. Each seat has a value, a move rate and its own choices. A
named, long-lived player stays the same player, so its seat simply follows the market's Markov chain. Anonymous firms,
and firms that leave for good, need a chain of their own over the seats. These words describe that chain:

- A *cause* is an event of a move, or one of nature's jumps. The events are numbered first, and then the jumps.
- A *link* says which seat a cause takes a firm to, and how many firms can bring that cause about. If m firms share a
  seat, their move links that seat twice: with m − 1 firms as a rival's move, and with one firm as the firm's own move.
- A *loss* is a link that leads out of the game, to a value of 0.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._runtime import check_memory, thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.markov import compressed, expand_ranges, with_entries

# The number of seats that are linked at once. It is small enough that the temporaries stay in the CPU's cache.
_SEATS_PER_CHUNK = 40_000

# The bytes that each link needs, with all that a solve holds. A game whose links would not fit in memory is refused.
_BYTES_PER_LINK = 120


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
        """The number of states that have seats. They come first in the table."""
        return self.n_states

    @cached_property
    def state(self) -> Array:
        """The state of each seat, ascending."""
        return np.repeat(np.arange(self.n_states, dtype=np.int64), self.n_players)

    @cached_property
    def player(self) -> Array:
        """The player in each seat."""
        return np.tile(np.arange(self.n_players, dtype=np.int32), self.n_states)

    def state_of(self, seat: Array) -> Array:
        """Return the state of each of some seats."""
        return seat.astype(np.int64, copy=False) // self.n_players

    def find(self, state: Array, player: Array) -> Array:
        """Return the seat of each player in the corresponding state."""
        return state * self.n_players + player

    def take_blocks(self, cut: "Cut") -> "Seats":
        """Return the seats of some blocks."""
        return Seats(self.n_states // cut.n_old_blocks * len(cut.blocks), self.n_players)

    def with_only_events(self, is_kept: Array) -> "Seats":
        """Return the seats of a game that keeps only the events that are marked."""
        return self

    @property
    def firms(self) -> Array:
        """The number of like firms in each seat."""
        return np.broadcast_to(1, self.size)

    @property
    def lasts(self) -> Array:
        """Whether each seat holds a firm with a future. A short-lived entrant has no future unless it enters."""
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
        """Return the row of the values that holds the mover's value after each event, and then the row before it.

        By event, `mover` is the mover's seat and `target` is the state reached. A row of -1 stands for a value of 0.
        """
        return self.landing_seats(target, self.player[mover]), np.where(self.lasts[mover], mover, -1)


@dataclass(frozen=True, eq=False)
class ListedSeats(Seats):
    """Seats for a list of (state, player) pairs, which need not include every pair.

    Attributes
    ----------
    place : ndarray
        ``state * n_players + player`` for each seat, ascending.
    count : ndarray
        The number of like firms in each seat.
    is_lasting : ndarray
        Whether each seat holds a firm with a future.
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
        """The number of each seat, by state and player, with -1 where there is no seat."""
        return self.by_state(np.arange(self.size, dtype=np.int32), -1)

    def state_of(self, seat: Array) -> Array:
        """Return the state of each of some seats."""
        return self.state[seat]

    def find(self, state: Array, player: Array) -> Array:
        """Return the seat of each player in the corresponding state, or -1 if the player has none there."""
        return self._numbers[state, player]

    def by_state(self, values: Array, fill: float = np.nan) -> Array:
        """Lay a value for each seat out by state and player, with `fill` where there is no such seat."""
        by_place = np.full(self.n_inner * self.n_players, fill, dtype=values.dtype)
        by_place[self.place] = values
        return by_place.reshape(self.n_inner, self.n_players)


@dataclass(frozen=True, eq=False)
class LinkedSeats(ListedSeats):
    """Listed seats, with the links that make their own Markov chain.

    The links are sorted by the seat that they leave. Each seat's first link leads to the seat itself and has no firms.
    That link only keeps a place for the diagonal of the generator.

    Attributes
    ----------
    landing : ndarray
        By event, the seat that the mover reaches, or -1 if it leaves the game.
    jump_firms : ndarray
        By jump, the number of firms that it may strike. It is 1 for a jump that strikes the market.
    link_starts : ndarray
        The first link of each seat, followed by the number of links.
    link_seat, link_cause, link_firms : ndarray
        By link: the seat that it leads to, its cause, and the number of firms that can bring that cause about.
    loss_seat, loss_cause, loss_firms : ndarray
        By loss: the seat that it leaves, its cause, and the number of firms that can bring that cause about.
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
        """The number of events and jumps."""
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
        """Return one firm's generator, given each cause's rate for one firm. A row sums to minus its rate of loss."""
        matrix = with_entries(self.pattern, rates[self.link_cause])
        diagonal = self.link_starts[:-1]
        matrix.data *= self.link_firms
        matrix.data[diagonal] = -np.add.reduceat(matrix.data, diagonal) - self.losses @ rates
        return matrix

    def gains(self, values: Array) -> Sparse:
        """Return the derivative of ``generator @ values`` in the causes' rates, without the part due to losses."""
        change = values[self.link_seat]
        change -= np.repeat(values, np.diff(self.link_starts))
        change *= self.link_firms
        return compressed(sparse.csr_array, change, self.link_cause, self.link_starts, (self.size, self.n_causes))

    def take_blocks(self, cut: "Cut") -> "LinkedSeats":
        """Return the seats of some blocks, with their links."""
        states_per_block = self.n_states // cut.n_old_blocks
        seats_per_block = self.size // cut.n_old_blocks
        seat_starts = np.arange(cut.n_old_blocks + 1) * seats_per_block
        seat_owner, seats = cut.select(seat_starts)
        link_owner, links = cut.select(self.link_starts[seat_starts])

        # Unlike the links, the losses are not stored in order of their seats.
        loss_order = np.argsort(self.loss_seat, kind="stable")
        loss_owner, losses = cut.select(np.searchsorted(self.loss_seat[loss_order], seat_starts))
        losses = loss_order[losses]

        landing = self.landing[cut.events]
        link_firms = self.link_firms[links]
        return LinkedSeats(
            n_states=states_per_block * len(cut.blocks),
            n_players=self.n_players,
            place=cut.shifted(self.place[seats], seat_owner, states_per_block * self.n_players),
            count=self.count[seats],
            is_lasting=self.is_lasting[seats],
            landing=np.where(landing < 0, -1, cut.shifted(landing, cut.event_owner, seats_per_block)),
            jump_firms=self.jump_firms[cut.jumps],
            link_starts=np.append(0, np.cumsum(np.diff(self.link_starts)[seats])).astype(np.int32),
            link_seat=cut.shifted(self.link_seat[links], link_owner, seats_per_block).astype(np.int32),
            # A link with no firms is a diagonal's, and has no real cause to renumber.
            link_cause=np.where(link_firms > 0, cut.causes(self.link_cause[links], link_owner), 0).astype(np.int32),
            link_firms=link_firms,
            loss_seat=cut.shifted(self.loss_seat[losses], loss_owner, seats_per_block),
            loss_cause=cut.causes(self.loss_cause[losses], loss_owner),
            loss_firms=self.loss_firms[losses],
        )

    def with_only_events(self, is_kept: Array) -> "LinkedSeats":
        """Return the seats of a game that keeps only the events that are marked, without the others' links."""
        new_cause = renumbered_causes(is_kept, len(self.jump_firms))
        is_diagonal = self.link_firms == 0
        is_link = is_diagonal | (new_cause[self.link_cause] >= 0)
        is_loss = new_cause[self.loss_cause] >= 0
        return dataclasses.replace(
            self,
            landing=self.landing[is_kept],
            link_starts=np.append(0, np.cumsum(is_link))[self.link_starts].astype(np.int32),
            link_seat=self.link_seat[is_link],
            link_cause=np.where(is_diagonal, 0, new_cause[self.link_cause])[is_link],
            link_firms=self.link_firms[is_link],
            loss_seat=self.loss_seat[is_loss],
            loss_cause=new_cause[self.loss_cause[is_loss]],
            loss_firms=self.loss_firms[is_loss],
        )


def renumbered_causes(is_kept_event: Array, n_jumps: int) -> Array:
    """Return each cause's new number once only some events are kept, with all the jumps. The others get -1."""
    is_kept = np.append(is_kept_event, np.ones(n_jumps, bool))
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1).astype(np.int32)


class Cut:
    """A selection of an old game's blocks, which makes a new game, with the events and jumps of those blocks.

    The *owner* of a seat, an event or any other item is its block in the new game, which is a position in `blocks`.

    Parameters
    ----------
    blocks : ndarray
        The old blocks to take, in any order and with repeats.
    event_starts : ndarray
        The first event of each old block, followed by the number of events.
    jump_order : ndarray
        The old jumps, in the order of their blocks.
    jump_starts : ndarray
        Where each old block starts in `jump_order`, followed by the number of jumps.

    Attributes
    ----------
    events, event_owner : ndarray
        For each event of the new game, its old number and its owner.
    jumps, jump_owner : ndarray
        For each jump of the new game, its old number and its owner.
    """

    def __init__(self, blocks: Array, event_starts: Array, jump_order: Array, jump_starts: Array) -> None:
        self.blocks = blocks
        self.n_old_blocks = len(event_starts) - 1
        self._event_starts = event_starts
        self._jump_order = jump_order
        self._jump_starts = jump_starts
        self.event_owner, self.events = self.select(event_starts)
        self.jump_owner, positions = self.select(jump_starts)
        self.jumps = jump_order[positions]

    def select(self, starts: Array) -> tuple[Array, Array]:
        """Return the owner and the old number of each item taken, given where each old block's items start."""
        return expand_ranges(starts[self.blocks], starts[self.blocks + 1])

    def shifted(self, numbers: Array, owner: Array, per_block: int) -> Array:
        """Return the new numbers of some items, such as states or seats, of which every block has `per_block`."""
        shift_of_block = (np.arange(len(self.blocks)) - self.blocks) * per_block
        return numbers + shift_of_block[owner]

    def causes(self, old: Array, owner: Array) -> Array:
        """Return the new numbers of some causes, given their old numbers and their owners."""
        new_blocks = np.arange(len(self.blocks))
        new_event_starts = np.searchsorted(self.event_owner, new_blocks)
        new_jump_starts = len(self.events) + np.searchsorted(self.jump_owner, new_blocks)
        event_offset = new_event_starts - self._event_starts[self.blocks]
        jump_offset = new_jump_starts - self._jump_starts[self.blocks]

        # Every cause is also looked up as if it were a jump. The spare entry serves a game that has no jumps.
        n_old_events = self._event_starts[-1]
        position_of_jump = np.zeros(len(self._jump_order) + 1, np.int64)
        position_of_jump[self._jump_order] = np.arange(len(self._jump_order))
        as_jump = position_of_jump[np.maximum(old - n_old_events, 0)] + jump_offset[owner]
        return np.where(old < n_old_events, old + event_offset[owner], as_jump)


class Causes(NamedTuple):
    """A list of events or jumps, and what each does to the firms.

    Attributes
    ----------
    origin, target : ndarray
        The state in which the cause happens, and the state that it leads to.
    mover : ndarray
        The seat of the one firm that moves, or -1 if no single firm does.
    becomes : ndarray
        The player that the mover becomes, or -1 for none, which is out of the game.
    shift : ndarray
        The row of the compiler's `shifts` that says which player each other firm becomes.
    """

    origin: Array
    target: Array
    mover: Array
    becomes: Array
    shift: Array


class _Links(NamedTuple):
    """The links and losses out of a run of seats. `n_links` is by seat, and the rest are fields of `LinkedSeats`."""

    n_links: Array
    link_seat: Array
    link_cause: Array
    link_firms: Array
    loss_seat: Array
    loss_cause: Array
    loss_firms: Array


def _links_out_of(chunk: Array, seat: Array, cause: Array, reached: Array, n_firms: Array) -> _Links:
    """Sort what can happen to the firms in a run of seats into links and losses.

    Parameters
    ----------
    chunk : ndarray
        The run of consecutive seats.
    seat, cause, reached, n_firms : ndarray
        For each thing that can happen: the firm's seat, the cause, the seat that the firm reaches or -1, and the
        number of firms that can bring the cause about.
    """
    is_link = (n_firms > 0) & (reached >= 0) & (reached != seat)
    is_loss = (n_firms > 0) & (reached < 0)

    # Every seat gets a link to itself, for the diagonal, which the stable sort keeps ahead of its other links.
    zeros = np.zeros_like(chunk)
    source = np.append(chunk, seat[is_link])
    by_source = np.argsort(source, kind="stable")
    return _Links(
        n_links=np.bincount(source - chunk[0]),
        link_seat=np.append(chunk, reached[is_link])[by_source],
        link_cause=np.append(zeros, cause[is_link])[by_source],
        link_firms=np.append(zeros, n_firms[is_link])[by_source].astype(np.int16),
        loss_seat=seat[is_loss],
        loss_cause=cause[is_loss],
        loss_firms=n_firms[is_loss],
    )


def link_seats(seats: ListedSeats, causes: Causes, n_events: int, shifts: Array) -> LinkedSeats:
    """Follow the firm in each seat through every cause in its state, and return the seats with their links.

    Parameters
    ----------
    seats : ListedSeats
    causes : Causes
        The game's `n_events` events, followed by its jumps.
    n_events : int
    shifts : ndarray, shape (shifts, players)
        Each row says which player the firms of each player become, apart from the mover.
    """
    # By state and player, this is the seat of a firm that has a future, or else -1. The last column is for player -1.
    lasting_seat = seats.by_state(np.where(seats.lasts, np.arange(seats.size, dtype=np.int32), np.int32(-1)), -1)
    lasting_seat = np.column_stack([lasting_seat, np.full(seats.n_states, -1, np.int32)])
    cause_firms = np.append(seats.firms, 1)[causes.mover].astype(np.int32)  # A cause with no mover counts once.
    landing = lasting_seat[causes.target, causes.becomes]

    # The causes that a seat meets are cause_order[low:high]. That range is empty if its firm has no future.
    cause_order = np.argsort(causes.origin, kind="stable").astype(np.int32)
    state_starts = np.append(0, np.cumsum(np.bincount(causes.origin, minlength=seats.n_states)))
    low, high = state_starts[seats.state], state_starts[seats.state + seats.lasts]
    remedy = "Use fewer firms or levels."
    check_memory(_BYTES_PER_LINK * float((high - low).sum()), "Solving this game", remedy, SpecificationError)

    def link_chunk(first_seat: int) -> _Links:
        chunk = np.arange(first_seat, min(first_seat + _SEATS_PER_CHUNK, seats.size), dtype=np.int32)
        seat, position = expand_ranges(low[chunk], high[chunk])
        seat = chunk[seat]
        cause = cause_order[position]

        # First, the firm looks on while nature or another firm brings the cause about.
        is_own = causes.mover[cause] == seat
        reached = lasting_seat[causes.target[cause], shifts[causes.shift[cause], seats.player[seat]]]
        n_firms = cause_firms[cause] - is_own

        # Second, where the mover's seat is the firm's own, that one firm may be the mover itself.
        reached = np.append(reached, landing[cause[is_own]])
        n_firms = np.append(n_firms, np.ones(np.count_nonzero(is_own), n_firms.dtype))
        seat = np.append(seat, seat[is_own])
        cause = np.append(cause, cause[is_own])
        return _links_out_of(chunk, seat, cause, reached, n_firms)

    chunks_by_field = zip(*thread_map(link_chunk, range(0, seats.size, _SEATS_PER_CHUNK)), strict=True)
    links = _Links(*map(np.concatenate, chunks_by_field))
    return LinkedSeats(
        n_states=seats.n_states,
        n_players=seats.n_players,
        place=seats.place,
        count=seats.count,
        is_lasting=seats.is_lasting,
        landing=landing[:n_events],
        jump_firms=cause_firms[n_events:],
        link_starts=np.append(0, np.cumsum(links.n_links)).astype(np.int32),
        link_seat=links.link_seat,
        link_cause=links.link_cause,
        link_firms=links.link_firms,
        loss_seat=links.loss_seat,
        loss_cause=links.loss_cause,
        loss_firms=links.loss_firms,
    )
