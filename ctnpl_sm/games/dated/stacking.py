"""Lay a compiled game along a timeline, with one block of states for each time step."""

import numpy as np

from ctnpl_sm._runtime import check_memory, usable_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.selecting import take_blocks
from ctnpl_sm.games.dated.table import DatedTable, timeline_of
from ctnpl_sm.games.states.schedule import number_rows
from ctnpl_sm.games.states.table import MAX_DECISIONS
from ctnpl_sm.games.states.timeline import Spans, Timeline

_BYTES_A_SEAT = 900  # the peak of a solve along a calendar, for each state, player and time step


def first_step(game: Compiled) -> float:
    """Return the time step to try first: a game's own, or else the mean wait for its quickest event or discounting."""
    if isinstance(game.table, DatedTable):
        return game.table.timeline.step
    p = game.primitives
    start = p.default_params
    discount = p.discount_rates(start)
    rates = [p.move_rates(start), p.jump_rates(start) / p.seats.firms_struck, discount]
    if not p.has_bounded_hazards(np.zeros(p.n_params, bool)):  # Such rates are not known until the game is solved.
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
    halvings = int(timeline.has_steps and not timeline.level)  # One is needed, to measure the steps' error.
    check_memory(
        _BYTES_A_SEAT * size * 2**halvings,
        f"Solving the game in each of {timeline.n_blocks * 2**halvings:,} time steps along the calendar",
        "Use fewer dates or markets, or round the calendar's values so that more markets share a path.",
        SpecificationError,
    )
    primitives = take_blocks(game.primitives, block[timeline.setting])
    return game._replace(table=DatedTable(game.table.given_columns, timeline), primitives=primitives)


def along_spans(game: Compiled, spans: Spans) -> Compiled:
    """Lay a game that has a block for each setting of some calendars along their first time steps."""
    return stacked(game, Timeline(spans, first_step(game)), np.arange(len(spans.settings)))


def along(game: Compiled, timeline: Timeline, first: int = 0) -> Compiled:
    """Lay a game along a timeline whose schedules, from the `first` on, are its own. The others only add dates."""
    rows = timeline.spans.settings[:, first : first + len(game.table.schedules)]
    if not isinstance(game.table, DatedTable):
        return stacked(game, timeline, rows.sum(axis=1))  # That is the row of markets=, if there is one.
    own = game.table.timeline
    number, _ = number_rows(*np.vstack([own.spans.settings, rows]).T)
    setting = number[len(own.spans.settings) :]
    _, block_of_setting = np.unique(own.setting, return_index=True)
    return stacked(game, timeline, block_of_setting[setting])


def at_level(game: Compiled, level: int) -> Compiled:
    """Return a game on its first time steps, halved so many times. A game without time steps stays as it is."""
    if not isinstance(game.table, DatedTable) or level == game.table.level:
        return game
    timeline = game.table.timeline
    return along(game, Timeline(timeline.spans, timeline.step, level))


def top_level(game: Compiled) -> int:
    """Return the most halvings of a game's time steps that keep it within the limit on its size and the memory."""
    timeline = timeline_of(game.table)
    n_steps = np.count_nonzero(timeline.following >= 0)
    if not n_steps:
        return timeline.level
    most_seats = min(MAX_DECISIONS, usable_memory() / _BYTES_A_SEAT)
    room = most_seats // (game.table.n_local * game.primitives.n_players) - (timeline.n_blocks - n_steps)
    return timeline.level + int(np.log2(max(room / n_steps, 1)))
