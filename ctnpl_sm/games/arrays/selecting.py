"""Make games out of parts of a game, and tell whether two games are the same."""

import copy
import dataclasses

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.arrays.events import Jumps, Windfalls
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.seats import Cut, ListedSeats, Seats
from ctnpl_sm.markov import expand_ranges

# The cached results that every valuation needs. Twins share only those that were computed before the copy was made.
_WORTH_SHARING = ("edges", "weighted_gain", "slope_layout", "moves_by_seat", "move_block", "move_starts", "seat_plan")


def _part(p: Primitives, new_seats: Seats, seats: Array, moves: Array, jumps: Array) -> Primitives:
    """Return a game with only some seats, moves and jumps. The states and seats that they point to keep their numbers.

    `seats`, `moves` and `jumps` hold the old numbers of those to keep, and `new_seats` describes the seats that result.
    """
    lumps = moves  # the rows of the lump sums to keep: those of the moves, and then those of any windfalls
    windfalls = p.jumps.windfalls
    if windfalls is not None:
        first = np.searchsorted(windfalls.jump, jumps, "left")
        last = np.searchsorted(windfalls.jump, jumps, "right")
        jump, rows = expand_ranges(first, last)
        windfalls = Windfalls(jump, windfalls.seat[rows])
        lumps = np.append(moves, p.n_moves + rows)
    return dataclasses.replace(
        p,
        seats=new_seats,
        move_seat=p.move_seat[moves],
        move_action=p.move_action[moves],
        events=p.events.of_moves(moves),
        efforts=p.efforts.of_moves(moves),
        index_scale=None if p.index_scale is None else p.index_scale[moves],
        stakes=None if p.stakes is None else p.stakes[moves],
        outcomes=tuple(outcome.take(seats) for outcome in p.outcomes),
        turns=p.turns.take(seats),
        jumps=Jumps(p.jumps.origin[jumps], p.jumps.target[jumps], p.jumps.rate.take(jumps), windfalls),
        payoffs=p.payoffs.take(lumps, seats),
    )


def on_first_states(p: Primitives, n_states: int) -> Primitives:
    """Return the part of a game that happens in its first `n_states` states. Its seats must not be linked yet."""
    seats = np.arange(np.searchsorted(p.seats.state, n_states))
    moves = np.arange(np.searchsorted(p.move_origin, n_states))
    place = p.seats.state[seats] * p.n_players + p.seats.player[seats]
    listed = ListedSeats(n_states, p.n_players, place, p.seats.firms[seats], p.seats.lasts[seats])
    return _part(p, listed, seats, moves, np.flatnonzero(p.jumps.origin < n_states))


def with_moves_from(p: Primitives, is_kept: Array) -> tuple[Primitives, Array | slice]:
    """Drop the moves out of the states that are not marked. Return the smaller game, and the moves that it keeps.

    The result has the right rates out of the marked states, but its values would be wrong. A game that is not plain,
    or that has no seats in some of its states, is returned whole.
    """
    if not p.is_plain or not p.seats.cover_every_state:
        return p, slice(None)
    moves = np.flatnonzero(is_kept[p.move_origin])
    smaller = dataclasses.replace(
        p,
        move_seat=p.move_seat[moves],
        move_action=p.move_action[moves],
        events=p.events.of_moves(moves),
        payoffs=p.payoffs.take(moves, slice(None)),
        stakes=None if p.stakes is None else p.stakes[moves],
    )
    return smaller, moves


def with_only_moves(p: Primitives, is_kept: Array) -> Primitives:
    """Return the game in which the players have only the moves that are marked."""
    seats = p.seats.with_only_events(is_kept[p.events.move])
    return _part(p, seats, np.arange(p.n_seats), np.flatnonzero(is_kept), np.arange(len(p.jumps)))


def retargeted(p: Primitives, seats: Seats, targets: Array) -> Primitives:
    """Return the game on other seats, with new numbers for where its events, and then its jumps, lead."""
    of_events, of_jumps = np.split(targets, [len(p.events.target)])
    return dataclasses.replace(
        p,
        seats=seats,
        events=dataclasses.replace(p.events, target=of_events),
        jumps=dataclasses.replace(p.jumps, target=of_jumps),
    )


def take_blocks(p: Primitives, blocks: Array) -> Primitives:
    """Return the game that consists of some of a game's blocks, which may come in any order and with repeats."""
    states_per_block = p.n_states // p.n_blocks
    seats_per_block = p.n_seats // p.n_blocks
    move_starts = p.move_starts
    jump_order, jump_starts = p.jumps.by_block(states_per_block, p.n_blocks)
    cut = Cut(blocks, p.events.starts_of(move_starts), jump_order, jump_starts)
    move_owner, moves = cut.select(move_starts)
    seats = (blocks[:, None] * np.int64(seats_per_block) + np.arange(seats_per_block)).ravel()
    part = _part(p, p.seats.take_blocks(cut), seats, moves, cut.jumps)
    del seats, moves  # A large game's arrays are worth freeing as soon as they are used.

    # The part still points to the old game's states and seats, so each is shifted to its new block.
    windfalls = part.jumps.windfalls
    if windfalls is not None:
        paid_seat = cut.shifted(windfalls.seat, cut.jump_owner[windfalls.jump], seats_per_block)
        windfalls = Windfalls(windfalls.jump, paid_seat)
    jumps = Jumps(
        origin=cut.shifted(part.jumps.origin, cut.jump_owner, states_per_block),
        target=cut.shifted(part.jumps.target, cut.jump_owner, states_per_block),
        rate=part.jumps.rate,
        windfalls=windfalls,
    )
    event_target = cut.shifted(part.events.target, cut.event_owner, states_per_block)
    return dataclasses.replace(
        part,
        move_seat=cut.shifted(part.move_seat, move_owner, seats_per_block),
        events=dataclasses.replace(part.events, target=event_target),
        jumps=jumps,
        n_blocks=len(blocks),
    )


def sharing_arrays(p: Primitives, other: Primitives) -> Primitives:
    """Return the game `p`, made to share the arrays and the cached results of `other` if only their payoffs differ."""
    structure = [field.name for field in dataclasses.fields(p) if field.name != "payoffs"]
    if not all(_are_identical(getattr(p, name), getattr(other, name)) for name in structure):
        return p
    for name in _WORTH_SHARING:
        getattr(other, name)  # This fills its cache.
    twin = copy.copy(other)
    has_same_lumps = bool(p.payoffs.paid_on_moves[0]) and np.array_equal(p.payoffs.lump, other.payoffs.lump)
    vars(twin)["payoffs"] = dataclasses.replace(p.payoffs, lump=other.payoffs.lump) if has_same_lumps else p.payoffs
    return twin


def _are_identical(first: object, second: object) -> bool:
    """Compare two arrays, or two dataclasses field by field."""
    if not dataclasses.is_dataclass(first):
        return np.array_equal(np.asarray(first), np.asarray(second))
    names = [field.name for field in dataclasses.fields(first)]
    if type(first) is not type(second):
        return False
    return all(_are_identical(getattr(first, name), getattr(second, name)) for name in names)


def are_same_game(first: Primitives, second: Primitives) -> bool:
    """Tell whether two games have the same moves and shocks, and the same payoffs and rates at arbitrary values."""
    if (first.n_params, first.shocks, len(first.outcomes)) != (second.n_params, second.shocks, len(second.outcomes)):
        return False
    # The default coefficients are 0, which would hide the payoffs' terms. Distinct square roots take their place.
    is_coefficient = np.arange(first.n_params) < first.n_linear
    params = first.default_params + np.sqrt(np.arange(2, first.n_params + 2)) * is_coefficient
    pairs = zip(_all_that_decides_play(first, params), _all_that_decides_play(second, params), strict=True)
    return all(
        np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-10, atol=1e-12)
        for ours, theirs in pairs
    )


def _all_that_decides_play(p: Primitives, params: Array) -> list[Array]:
    """Return the arrays by which two games are compared: rates, structure, payoffs and the rates' terms."""
    rates = [p.move_rates(params), p.jump_rates(params), p.discount_rates(params)]
    structure = [p.events.target, p.events.chance.known, p.efforts.power, p.jumps.target, p.seats.firms, p.seats.lasts]
    payoffs = [p.flow_payoffs(params), p.lump_payoffs(params)]
    terms = [p.turns.terms, p.jumps.rate.terms, p.events.chance.terms, p.index_scale, p.stakes]
    payoffs += [outcome.design for outcome in p.outcomes]
    return [*rates, *structure, *payoffs, *(np.zeros(0) if matrix is None else matrix for matrix in terms)]
