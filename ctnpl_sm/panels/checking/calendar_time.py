"""Notice a column that follows the calendar, where the game has it move at random."""

from collections.abc import Iterator

import numpy as np

from ctnpl_sm.games import BaseGame
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.rows import SortedRows

_FEWEST_CHANGES = 30  # the changes needed, in all and at each common date, before chance is ruled out
_LEAST_SHARE = 0.98  # the share of the pairs of rows that must follow the calendar, which allows for a few errors
_MOST_ROWS = 100_000  # the rows that are examined, which bounds the time that the check takes


def dated_columns(rows: SortedRows, game: BaseGame) -> dict[str, str]:
    """Return a description of each of nature's columns that rises like a clock, or changes in every market at once."""
    times = rows.times[:_MOST_ROWS]
    follows = np.flatnonzero(np.diff(rows.market[:_MOST_ROWS]) == 0) + 1
    descriptions = {}
    for name in game.table.names:
        if name in game.player_columns or name not in rows.codes:
            continue
        level = rows.codes[name][:_MOST_ROWS]
        later = follows[(level[follows] >= 0) & (level[follows - 1] >= 0)]  # Both rows of a pair show the column.
        step = level[later] - level[later - 1]
        if np.count_nonzero(step) < _FEWEST_CHANGES:
            continue

        can_rise = level[later - 1] < len(game.table.levels[name]) - 1
        change_dates = times[later[step != 0]]
        changes_per_date = np.unique(change_dates, return_counts=True)[1]
        at_those_dates = np.isin(times[later], change_dates)
        if step.min() >= 0 and np.mean(step[can_rise] == 1) > _LEAST_SHARE:
            descriptions[name] = "rises by one level from each row to the next"
        elif (
            changes_per_date.min() >= _FEWEST_CHANGES
            and np.mean(step[at_those_dates] != 0) > _LEAST_SHARE
            and not at_those_dates.all()
        ):
            descriptions[name] = "changes in every market at the same dates"
    return descriptions


def check_calendar(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Yield a warning for each column that follows the calendar, though the game has it move at random."""
    for name, how in dated_columns(rows, game).items():
        yield (
            f"Column {name!r} {how}, and the game has it move at random times in each market, which biases the fit. "
            "Take it out of the states, and give its path in a Calendar."
        )
