"""The one way in for a panel: read the rows, reduce them to observations, and check those."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm.exceptions import DataError, check_option, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.listing import Listing, Occupancy
from ctnpl_sm.panels import observations
from ctnpl_sm.panels.checking import calendar_time, selection, time_scale
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.incomplete_rows import IncompleteRows
from ctnpl_sm.panels.reading.keys import Keys, Layout
from ctnpl_sm.panels.reading.rows import SortedRows


class _Scheme(NamedTuple):
    remedy: str  # for a missing value
    reduce: Callable[[SortedRows, BaseGame], Panel]
    checks: Sequence[Callable[[SortedRows, BaseGame, Panel], Iterator[str]]]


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

    Also give the game on the panel's clock; and if it is not listed, on the states that the observations need.
    """
    remedy, reduce, checks = _SCHEMES[scheme]
    keys = Keys(data, layout, game.clock.unit)
    if scheme != "discrete time":  # whose clock is complete only once the period is known
        game = game.on_clock(keys.clock)
    rows = _read_rows(keys, game, remedy)
    game = game if game.table.is_whole else _on_sample(game, rows, scheme)
    panel = reduce(rows, game)
    if scheme == "events":
        selection.check_ends(rows, game, panel)
    if scheme == "discrete time":
        game = game.on_clock(panel.sample.clock)
    for check in checks:
        for complaint in check(rows, game, panel):
            rows.source.remark(complaint, warning=True)
    return game, rows.finish(panel)


def _read_rows(keys: Keys, game: BaseGame, remedy: str) -> SortedRows:
    """Read the rows, as incomplete ones only if something is in fact unseen."""
    layout = keys.layout
    check_option("ties", layout.ties, ("raise", "any"))
    own, lagged = game.player_columns if layout.lagged is not None else [], layout.lagged
    if lagged is not None and (not isinstance(lagged, Mapping) or set(lagged) != set(own) - set(layout.hidden or ())):
        raise DataError(f"lagged must map each of {listing(own)} to the column that holds its previous value.")
    if layout.hides and (rows := IncompleteRows(keys, game.table, remedy)).hides_something:
        rows.fixed = game.fixed_columns
        return rows
    return SortedRows(keys, game.table, remedy)


def _on_sample(game: BaseGame, rows: SortedRows, scheme: str) -> BaseGame:
    """Compile a game on the rows' states and any corridors between them."""
    rules, keys = game.rules, rows.table.numbers
    hidden = rows.hidden if isinstance(rows, IncompleteRows) else ()
    if moving := set(hidden) - set(rules.layout.fixed):
        game.require_listed(f"A hidden column that changes, as {listing(moving)} does,", "Hide only permanent types.")
    state = (
        pd.Index(keys).get_indexer(rules.space.with_all_levels(keys, hidden).ravel()).reshape(len(keys), -1)[rows.state]
    )
    needed, later = Listing(keys, len(keys)), np.flatnonzero(np.diff(rows.market) == 0) + 1
    if len(later) and (scheme == "snapshots" or rows.layout.ties == "any"):
        pairs = np.array([state[later - 1].ravel(), state[later].ravel()])
        origin, target = pairs[:, pairs.min(axis=0) >= 0]
        needed = needed.joining(rules, origin, target, margin=int(scheme == "snapshots"))
    return needed.bare(game, Occupancy.of(keys[state[state >= 0]]))
