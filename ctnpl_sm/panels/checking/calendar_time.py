"""Notice a column that follows the calendar, where the game has it move at random."""

from collections.abc import Iterator

import numpy as np

from ctnpl_sm.games import BaseGame
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.rows import SortedRows

_FEWEST = 30  # markets, or steps, that must agree
_MOST_ROWS = 100_000


def dated_columns(rows: SortedRows, game: BaseGame) -> dict[str, str]:
    """Describe each of nature's columns that rises like a clock, or that changes in every market at once."""
    market, times, found = rows.market[:_MOST_ROWS], rows.times[:_MOST_ROWS], {}
    follows = np.flatnonzero(np.diff(market) == 0) + 1
    for name in game.table.names:
        if name in game.player_columns or name not in rows.codes:
            continue
        level = rows.codes[name][:_MOST_ROWS]
        pairs = follows[(level[follows] >= 0) & (level[follows - 1] >= 0)]
        step = level[pairs] - level[pairs - 1]
        if np.count_nonzero(step) < _FEWEST:
            continue

        changes, can_rise = pairs[step != 0], level[pairs - 1] < len(game.table.levels[name]) - 1
        dates = np.unique(times[changes], return_counts=True)[1]
        at_those_dates = np.isin(times[pairs], times[changes])
        if step.min() >= 0 and np.mean(step[can_rise] == 1) > 0.98:
            found[name] = "rises by one level from each row to the next"
        elif dates.min() >= _FEWEST and np.mean(step[at_those_dates] != 0) > 0.98 and not at_those_dates.all():
            found[name] = "changes in every market at the same dates"
    return found


def check_calendar(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Tell of such columns."""
    for name, how in dated_columns(rows, game).items():
        yield (
            f"Column {name!r} {how}, and the game has it move at random times in each market, which biases the fit. "
            "Take it out of the states, and give its path in a Calendar."
        )
