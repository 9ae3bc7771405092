"""The posterior of the unseen part of rows that were not in the sample."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading import Source, count_ticks, match_ids, read_levels, read_times, require_ids
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, timing_of
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood
from ctnpl_sm.likelihoods.latent.filter import FilterLikelihood
from ctnpl_sm.likelihoods.latent.first_rows import FirstRows
from ctnpl_sm.markov import log_shares
from ctnpl_sm.panels import MarketColumns, Panel, Unseen, state_groups


def posterior_states(
    likelihood: Likelihood,
    source: Source,
    params: Array,
    choices: ChoiceProbabilities,
    game: BaseGame,
    listed: Array | None,
) -> tuple[Array, Array, Array]:
    """List the states of one market that each of a user's rows may be in: the row, the state and its chance.

    A market of the sample has its hidden columns at their posterior at its last row. Any other has the distribution
    of `initial=` at its first row, filtered through its later ones if they have a time. `listed` places the rows
    among the markets of `game`, which may be the fitted game on other markets.
    """
    assert isinstance(likelihood, LatentLikelihood)
    table, panel, size = likelihood.game.table, likelihood.panel, likelihood.game.n_states
    if not table.local_index.equals(game.table.local_index):
        raise DataError(
            f"In a game with other states, the rows need the hidden columns {listing(likelihood.hidden)} too."
        )
    key, market, fitted = list(panel.traits.labels.names), np.arange(len(source)), np.full(len(source), -1)
    if all(source.matches(name) for name in key):
        market, ids = require_ids(source, key, "the market")
        fitted = np.append(
            np.where(
                np.isin(np.arange(len(panel.traits.labels)), panel.market), np.arange(len(panel.traits.labels)), -1
            ),
            -1,
        )
        fitted = fitted[match_ids(ids, panel.traits.labels)][market]
    unseen, pattern = _read(likelihood, source)
    example = np.zeros(len(source), dtype=np.int64)
    if table.markets is not None and game.table.markets is not None and listed is not None:
        example = (
            np.append(table.markets.block, -1)[match_ids(game.table.markets.labels, table.markets.labels)][listed]
            * size
        )
        if example.min() < 0:
            warn(
                "The fitted game lacks some of these markets, so their hidden columns take the sample's shares, "
                "whatever "
                "their covariates and history. To choose, give the rows those columns.",
                InferenceWarning,
            )
    row, state = unseen.candidates(pattern, np.maximum(example, 0))
    kind = state_groups(table, likelihood.hidden)[:size]
    owner, last, weight = likelihood.last_states(params, choices)
    posterior = sparse.csr_array(
        (weight, (owner, kind[last % size])), shape=(len(panel.traits.labels) + 1, kind.max() + 1)
    ).toarray()
    posterior[-1] = posterior.sum(axis=0)
    # The rows' own distribution is computed for all, since it also says how to share a kind's chance among blanks.
    history = np.where((fitted < 0) & (example >= 0), market, market.max() + 1 + np.arange(len(market)))
    chance = _filtered(likelihood, source, unseen, pattern, np.maximum(example, 0), history, params, choices)[
        row, state % size
    ]
    cell = row * (kind.max() + 1) + kind[state % size]
    given = posterior[fitted[row], kind[state % size]] * chance / np.maximum(np.bincount(cell, chance)[cell], 1e-300)
    is_given = ((fitted >= 0) | (example < 0))[row] & (np.bincount(row, given)[row] > 0)
    chance = np.where(is_given, given, chance)
    return row, state % size, chance / np.bincount(row, chance)[row]


def _read(likelihood: LatentLikelihood, source: Source) -> tuple[Unseen, Array]:
    """Read what the rows show of the state's columns, hidden ones too."""
    table, unseen = likelihood.game.table, likelihood.unseen
    names = [
        name for name in table.names if source.matches(name) or (name in unseen.names and name not in likelihood.hidden)
    ]
    shown = np.column_stack([read_levels(source, name, table.levels[name], source.place) for name in names])
    is_dated = np.array([name in unseen.names and unseen.is_dated[unseen.names.index(name)] for name in names])
    measures = np.array([table.codes[name][: table.n_local] for name in names])
    unseen, pattern = dataclasses.replace(unseen, names=tuple(names), measures=measures, is_dated=is_dated).showing(
        shown
    )
    source.refuse(
        (np.diff(unseen.allowed.indptr) == 0)[pattern], "The columns make a state that the game lacks", "Correct it."
    )
    return unseen, pattern


def _filtered(
    likelihood: LatentLikelihood,
    source: Source,
    unseen: Unseen,
    pattern: Array,
    example: Array,
    history: Array,
    params: Array,
    choices: ChoiceProbabilities,
) -> Array:
    """Give each row's chance of each state of its market, given the rows of its history up to it."""
    game, sample, size = likelihood.game, likelihood.panel.sample, likelihood.game.n_states
    check_memory(8.0 * len(source) * size, "The posterior of these rows", "Predict for fewer rows at a time.")
    times, order = np.zeros(len(source)), np.arange(len(source))
    has_histories = len(np.unique(history)) < len(history) or not timing_of(game).has_constant_hazards
    if is_timed := bool(source.matches(sample.time_name)) and has_histories:
        times = sample.clock.times(read_times(source, sample.time_name, "the time", source.place))
        source.refuse(pd.isna(times), f"Column {sample.time_name!r} is missing", "Fill it in, or drop the row.")
        order = np.lexsort((times, history))
    ticks, per_unit = count_ticks(times, sample.clock.unit, periodic=sample.scheme != "events")
    gap = np.diff(ticks[order]) / per_unit
    follows = is_timed & (np.diff(history[order]) == 0) & (gap > 0)
    if sample.clock.period is not None:  # in discrete time a history starts again after a hole
        follows &= np.isclose(gap, sample.clock.period, rtol=0.3)
    market, before, after = np.cumsum(np.append(0, ~follows)), order[:-1][follows], order[1:][follows]
    first, out = order[np.append(True, ~follows)], np.zeros((len(source), size))
    traits = MarketColumns(pd.DataFrame(), market, pd.RangeIndex(len(first)))

    def observations(before: Array, after: Array, gap: Array, market: Array) -> Panel:
        ends: dict[str, Any] = {
            "start": times[before],
            "time": times[after],
            "origin_pattern": pattern[before],
            "target_pattern": pattern[after],
        }
        return Panel(example[before], example[after], gap, market, sample, traits, unseen=unseen, **ends)

    rows = FirstRows(
        game,
        observations(first, first, np.ones(len(first)), np.arange(len(first))),
        np.arange(len(first)),
        np.ones(len(first)),
    )
    out[first[rows.owner], rows.state % size] = log_shares(rows.evaluate(params, choices).cells, rows.owner)[1]
    if len(after):
        later = FilterLikelihood(game, observations(before, after, gap[follows], market[1:][follows]))
        out[after[later.end_observation], later.end_state % size] = later.evaluate(params, choices).filtered
    return out
