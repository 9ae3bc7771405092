"""Lay a compiled game along a timeline, with one block of states for each time step.

A *setting* is a distinct combination of the values of the covariates and the calendars. The game is compiled once for
each setting, and each time step then takes a copy of the block of the setting that is in force.
"""

import numpy as np

from ctnpl_sm._runtime import check_memory, usable_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.selecting import take_blocks
from ctnpl_sm.games.dated.table import DatedTable, timeline_of
from ctnpl_sm.games.states.schedule import number_rows
from ctnpl_sm.games.states.spans import Spans
from ctnpl_sm.games.states.table import MAX_DECISIONS
from ctnpl_sm.games.states.timeline import Timeline

# The bytes that a solve along a calendar needs at its peak, for each state, player and time step.
_BYTES_PER_SEAT = 900


def first_step(game: Compiled) -> float:
    """Return the length of time step to try first.

    A game that already has time steps keeps its own. For any other it is 1 over the largest rate of turns, of one
    firm's jumps or of discounting, at the starting parameters.
    """
    if isinstance(game.table, DatedTable):
        return game.table.timeline.step
    p = game.primitives
    start = p.default_params
    discount = p.discount_rates(start)
    rates = [p.move_rates(start), p.jump_rates(start) / p.seats.firms_struck, discount]
    if not p.has_bounded_hazards(np.zeros(p.n_params, bool)):
        # The rates of efforts are not known until the game is solved, so a guess stands in for them.
        rates.append(10 * discount)
    return 1 / max(float(rate.max(initial=0)) for rate in rates)


def stacked(game: Compiled, timeline: Timeline, block: Array) -> Compiled:
    """Lay a game along a timeline, given the game's block for each of the timeline's settings."""
    size = timeline.n_blocks * game.table.n_local * game.primitives.n_players
    if size > MAX_DECISIONS:
        raise SpecificationError(
            f"Along the calendar the game has {game.table.n_local:,} states in each of {timeline.n_blocks:,} time "
            f"steps, so {size:,} states × players; the limit is {MAX_DECISIONS:,}. Use fewer dates, or round the "
            "calendar's values so that more markets share a path."
        )
    # Steps that were never halved must leave room for one halving, which is needed to measure their error.
    halvings = int(timeline.has_steps and not timeline.level)
    check_memory(
        _BYTES_PER_SEAT * size * 2**halvings,
        f"Solving the game in each of {timeline.n_blocks * 2**halvings:,} time steps along the calendar",
        "Use fewer dates or markets, or round the calendar's values so that more markets share a path.",
        SpecificationError,
    )
    primitives = take_blocks(game.primitives, block[timeline.setting])
    old = game.table
    table = old.on_timeline(timeline) if isinstance(old, DatedTable) else DatedTable(old.given_columns, timeline)
    return game._replace(table=table, primitives=primitives)


def along_spans(game: Compiled, spans: Spans) -> Compiled:
    """Lay a game that has one block for each setting of `spans` along time steps of the length `first_step`."""
    return stacked(game, Timeline(spans, first_step(game)), np.arange(len(spans.settings)))


def along(game: Compiled, timeline: Timeline, first: int = 0) -> Compiled:
    """Lay a game along a timeline that may have more schedules than the game has.

    The game's own schedules are those of the timeline from position `first` on. The others only add dates.
    """
    # For each of the timeline's settings, this holds the row that is in force in each of the game's own schedules.
    rows = timeline.spans.settings[:, first : first + len(game.table.schedules)]
    if not isinstance(game.table, DatedTable):
        # The only schedule is that of markets=, whose row is the block. With no schedule, the sum is block 0.
        return stacked(game, timeline, rows.sum(axis=1))

    # Rows are numbered in order of first appearance, so the old settings keep their numbers and the new ones match.
    old_timeline = game.table.timeline
    old_settings = old_timeline.spans.settings
    number, _ = number_rows(*np.vstack([old_settings, rows]).T)
    old_setting = number[len(old_settings) :]
    _, block_of_setting = np.unique(old_timeline.setting, return_index=True)
    return stacked(game, timeline, block_of_setting[old_setting])


def at_level(game: Compiled, level: int) -> Compiled:
    """Return a game with its initial time steps halved `level` times. A game without time steps stays as it is."""
    if not isinstance(game.table, DatedTable) or level == game.table.level:
        return game
    timeline = game.table.timeline
    return along(game, Timeline(timeline.spans, timeline.step, level))


def moves_at_level(game: Compiled, other: Compiled) -> Array:
    """Return a game's move for each move of `other`, which is the same game at another level of its time steps."""
    theirs = timeline_of(other.table)
    return game.primitives.moves_of(timeline_of(game.table).step_at(theirs.span, theirs.middles))


def top_level(game: Compiled) -> int:
    """Return the most halvings of a game's time steps that keep it within the limit on its size and the memory."""
    timeline = timeline_of(game.table)
    n_steps = np.count_nonzero(timeline.following >= 0)
    if not n_steps:
        return timeline.level
    most_seats = min(MAX_DECISIONS, usable_memory() / _BYTES_PER_SEAT)
    most_blocks = most_seats // (game.table.n_local * game.primitives.n_players)
    most_steps = most_blocks - (timeline.n_blocks - n_steps)  # A block that no other follows is never halved.
    return timeline.level + int(np.log2(max(most_steps / n_steps, 1)))
