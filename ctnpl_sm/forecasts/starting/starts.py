"""Place the rows from which a forecast starts: the sample's, or a user's, whose hidden columns are filled in."""

import re
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source, distinct, read_times
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.estimation import Observations
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games import BaseGame, StateTable
from ctnpl_sm.likelihoods import posterior_states


class Starts(NamedTuple):
    """The states that some rows may be in. Every array has an entry for each pair of a row and such a state.

    Attributes
    ----------
    labels : Index
        The rows' labels.
    row, state, chance : ndarray
    market : ndarray
        The place in the game's table of markets, or 0 if it has none.
    times : ndarray or None
        The row's time, where that is known.
    """

    labels: pd.Index
    row: Array
    state: Array
    chance: Array
    market: Array
    times: Array | None = None


def needs_posterior(known: Observations) -> bool:
    """Tell whether the sample's rows lack some columns, so that where they are depends on the estimates."""
    return bool(known.sample.hidden)


def sample_starts(
    known: Observations, params: Array, choices: ChoiceProbabilities, table: StateTable, first: bool = False
) -> Starts:
    """Place each market's last row, or its `first`, in the fitted game's table or in one on other markets."""
    likelihood = known.require()
    panel = likelihood.panel
    if first:
        market, state, chance = likelihood.opening_states(params, choices)
        times = panel.first_times
    else:
        market, state, chance = likelihood.last_states(params, choices)
        times = None if panel.time is None else panel.time[panel.last]
    present, row = np.unique(market, return_inverse=True)
    labels = panel.traits.labels[present]
    listed = None if table.markets is None else table.markets.require(labels)
    local = known.game.table.match_local(table)[state % known.game.n_states]
    return _placed(table, labels, listed, times, row=row, local=local, chance=chance)


def row_starts(
    known: Observations,
    rows: pd.DataFrame,
    params: Array,
    choices: ChoiceProbabilities,
    game: BaseGame,
    needs_times: bool = False,
) -> Starts:
    """Place a user's rows in the fitted game, or in the same game on other markets.

    If a row lacks a hidden column, and its market was in the sample, it takes that market's posterior at its last row.
    The row of a new market takes the posterior given that market's own rows so far.
    """
    table = game.table
    source = Source(known.trimmed(rows))
    listed = table.markets_of(source, known.market_key)
    if table.markets is not None and listed is None:
        raise DataError(
            f"Each market has its own equilibrium, so the rows need a column {listing(table.markets.labels.names)}."
        )
    times = times_of_rows(table, known, source, listed, needs_times)
    if needs_posterior(known) and not _show_everything(source, table):
        row, local, chance = posterior_states(known.require(), source, params, choices, game, listed)
    else:
        local, _ = table.read(source, known.market_key)
        row = np.arange(len(local))
        chance = np.ones(len(local))
    return _placed(table, source.frame.index, listed, times, row=row, local=local, chance=chance)


def _placed(
    table: StateTable,
    labels: pd.Index,
    listed: Array | None,
    times: Array | None,
    *,
    row: Array,
    local: Array,
    chance: Array,
) -> Starts:
    """Put states of one market into their rows' blocks, given each row's place among the markets and its time."""
    market = np.zeros(len(row), dtype=np.int64) if listed is None else listed[row]
    state = table.rows[market * table.n_local + local]
    return Starts(labels, row, state, chance, market, None if times is None else times[row])


def _show_everything(source: Source, table: StateTable) -> bool:
    """Tell whether some rows have every state column, with no blank."""
    return all(
        source.matches(name) and distinct(source.column(name, "a state variable"))[0].min() >= 0 for name in table.names
    )


@singledispatch
def times_of_rows(
    table: StateTable, known: Observations, source: Source, market: Array | None, are_needed: bool
) -> Array | None:
    """Return the times of a user's rows if they are needed. A table with dates registers that they always are."""
    return read_row_times(known, source) if are_needed else None


def read_row_times(known: Observations, source: Source) -> Array:
    """Read the times of a user's rows, from the column that held the panel's."""
    name = known.sample.time_name
    names_several_columns = name.startswith("[") and not source.matches(name)
    key = re.findall(r"'(.*?)'", name) if names_several_columns else name
    role = "the date, which a game with a calendar or a deadline needs, and so does a horizon that is a date"
    written = read_times(source, key, role, source.place)
    source.refuse(pd.isna(written.values), f"Column {name!r} is missing", "Fill it in, or drop the row.")
    return known.sample.clock.times(written)
