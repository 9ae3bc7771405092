"""The one way in for a panel: read the rows, reduce them to observations, and check those."""

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch
from typing import NamedTuple

import pandas as pd

from ctnpl_sm.exceptions import check_option
from ctnpl_sm.games import BaseGame, StateTable
from ctnpl_sm.panels import observations
from ctnpl_sm.panels.checking import calendar_time, selection, time_scale
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.incomplete_rows import IncompleteRows
from ctnpl_sm.panels.reading.keys import Keys, Layout
from ctnpl_sm.panels.reading.rows import SortedRows
from ctnpl_sm.panels.surroundings import surroundings_for


class _Scheme(NamedTuple):
    """How to read the rows of one sampling scheme."""

    remedy: str  # what to advise about a missing value
    reduce: Callable[[SortedRows, BaseGame], Panel]  # turns the rows into observations
    checks: Sequence[Callable[[SortedRows, BaseGame, Panel], Iterator[str]]]  # each yields the texts of warnings


_SCHEMES = {
    "snapshots": _Scheme(
        "Fill them in, pass missing='drop' to bridge the longer gaps, or pass missing='integrate' to use the rest "
        "of each row.",
        observations.snapshots,
        (
            selection.check_snapshot_times,
            selection.check_empty_rows,
            calendar_time.check_calendar,
            time_scale.check_time_scale,
            selection.check_empty_markets,
        ),
    ),
    "events": _Scheme(
        "An event history cannot bridge a missing row: fill it in, cut the history before it, or use SnapshotModel. "
        "If the column changes unseen and is only read now and then, name it in sampled=.",
        observations.events,
        (
            calendar_time.check_calendar,
            time_scale.check_time_scale,
            selection.check_readings,
            selection.check_empty_markets,
        ),
    ),
    "discrete time": _Scheme(
        "Fill them in, or pass missing='drop' to leave out the choices that they touch.",
        observations.choices,
        (
            selection.check_snapshot_times,
            selection.check_empty_rows,
            time_scale.check_period,
            selection.check_empty_markets,
        ),
    ),
}


def read_panel(data: pd.DataFrame, game: BaseGame, layout: Layout, scheme: str) -> tuple[BaseGame, Panel]:
    """Turn a user's table into checked observations, and warn of whatever would bias a fit to them.

    Return the game and the observations. The game that is returned is on the panel's clock. If its states are not
    listed, it has those that the observations need.
    """
    remedy, reduce, checks = _SCHEMES[scheme]
    keys = Keys(data, layout, game.clock.unit)
    if scheme != "discrete time":  # In discrete time, the clock is complete only once the period is known.
        game = game.on_clock(keys.clock)
    surroundings = surroundings_for(game.table)
    game = surroundings.in_markets(game, keys.labels)
    rows = _read_rows(keys, game, remedy)
    game = game_on_sample(game.table, game, rows, scheme)
    rows.read_outcomes(game)
    panel = reduce(rows, game)
    if scheme == "events":
        selection.check_ends(rows, game, panel)
    if scheme == "discrete time":
        game = game.on_clock(panel.sample.clock)
    for check in checks:
        for complaint in check(rows, game, panel):
            rows.source.remark(complaint, warning=True)
    game, panel = surroundings.along_panel(game, rows.weighted(panel))
    for complaint in surroundings.complaints(game, panel):
        rows.source.remark(complaint, warning=True)
    return game, rows.with_remarks(panel)


def _read_rows(keys: Keys, game: BaseGame, remedy: str) -> SortedRows:
    """Read the rows, as incomplete ones only if something is in fact unseen."""
    layout = keys.layout
    check_option("ties", layout.ties, ("raise", "any"))
    layout.check_lagged(game.player_columns)
    if layout.hides:
        rows = IncompleteRows(keys, game.table, remedy)
        if rows.hides_something:
            rows.fixed = game.fixed_columns
            return rows
    return SortedRows(keys, game.table, remedy)


@singledispatch
def game_on_sample(table: StateTable, game: BaseGame, rows: SortedRows, scheme: str) -> BaseGame:
    """Return the game on all the states that some rows need. A listed game has them already."""
    return game
