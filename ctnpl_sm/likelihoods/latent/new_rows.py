"""The posterior of the unseen part of the rows that a user passes for a prediction."""

import dataclasses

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

_PERIOD_TOLERANCE = 0.3  # the relative difference within which a gap counts as one period, since calendars are uneven


def posterior_states(
    likelihood: Likelihood,
    source: Source,
    params: Array,
    choices: ChoiceProbabilities,
    game: BaseGame,
    listed: Array | None,
) -> tuple[Array, Array, Array]:
    """Return the states that each of a user's rows may be in, with their probabilities.

    If a row's market is in the sample, its hidden columns have their posterior at the market's last row in the sample.
    Any other market starts from the distribution of `initial=` at its first row. That distribution is filtered through
    the market's later rows, if they have a time.

    Parameters
    ----------
    likelihood : LatentLikelihood
        The likelihood of the fitted sample.
    source : Source
        The user's rows.
    params : ndarray
    choices : ChoiceProbabilities
    game : Game or DiscreteTimeGame
        The game in which to predict, which may be the fitted game on other markets.
    listed : ndarray, shape (n_rows,), or None
        The position of each row's market among the markets of `game`.

    Returns
    -------
    row, state, chance : ndarray
        For each candidate: its row, its number among the states of one market, and its probability.
    """
    assert isinstance(likelihood, LatentLikelihood)
    table = likelihood.game.table
    n_local = likelihood.game.n_states
    if not table.local_index.equals(game.table.local_index):
        raise DataError(
            f"In a game with other states, the rows need the hidden columns {listing(likelihood.hidden)} too."
        )
    market, in_sample = _find_markets(likelihood.panel, source)
    unseen, pattern = _read_patterns(likelihood, source)

    # Each row's `example` is the first state of its market's block in the fitted game, or negative if it has none.
    example = np.zeros(len(source), dtype=np.int64)
    if table.markets is not None and game.table.markets is not None and listed is not None:
        in_fitted_game = match_ids(game.table.markets.labels, table.markets.labels)
        example = np.append(table.markets.block, -1)[in_fitted_game][listed] * n_local
        if example.min() < 0:
            warn(
                "The fitted game lacks some of these markets, so their hidden columns take the sample's shares, "
                "whatever their covariates and history. To choose, give the rows those columns.",
                InferenceWarning,
            )
    row, state = unseen.candidates(pattern, np.maximum(example, 0))
    state = state % n_local
    hidden_part = state_groups(table, likelihood.hidden)[:n_local]
    posterior = _posterior_at_last_rows(likelihood, hidden_part, params, choices)

    # Only a market that the fitted game has, and that the sample lacks, is filtered through its rows. Every other row
    # is a history of its own, whose distribution is needed to share a hidden part's probability among the blanks.
    is_filtered = (in_sample < 0) & (example >= 0)
    history = np.where(is_filtered, market, market.max() + 1 + np.arange(len(market)))
    chance = _filtered(
        likelihood,
        source,
        unseen=unseen,
        pattern=pattern,
        example=np.maximum(example, 0),
        history=history,
        params=params,
        choices=choices,
    )[row, state]

    # Those other rows take their hidden part from the sample's posterior, unless that rules out all their candidates.
    group = row * (hidden_part.max() + 1) + hidden_part[state]
    group_chance = np.maximum(np.bincount(group, chance)[group], 1e-300)
    from_sample = posterior[in_sample[row], hidden_part[state]] * chance / group_chance
    uses_sample = ~is_filtered[row] & (np.bincount(row, from_sample)[row] > 0)
    chance = np.where(uses_sample, from_sample, chance)
    return row, state, chance / np.bincount(row, chance)[row]


def _find_markets(panel: Panel, source: Source) -> tuple[Array, Array]:
    """Return a number for each row's market, and that market's number in the panel, or -1 if it was not observed.

    If the rows have no ids, each is a market of its own.
    """
    labels = panel.traits.labels
    key = list(labels.names)
    if not all(source.matches(name) for name in key):
        return np.arange(len(source)), np.full(len(source), -1)
    market, ids = require_ids(source, key, "the market")
    numbers = np.arange(len(labels))
    if_observed = np.where(np.isin(numbers, panel.market), numbers, -1)
    # An unknown id has the position -1, which reads the entry that is appended.
    return market, np.append(if_observed, -1)[match_ids(ids, labels)][market]


def _posterior_at_last_rows(
    likelihood: LatentLikelihood, hidden_part: Array, params: Array, choices: ChoiceProbabilities
) -> Array:
    """Return the posterior of each value of the hidden columns (column) at the end of each market's history (row).

    `hidden_part` numbers those values in the states of one market. An extra last row holds the sum over the markets.
    """
    market, state, chance = likelihood.last_states(params, choices)
    shape = len(likelihood.panel.traits.labels) + 1, hidden_part.max() + 1
    column = hidden_part[state % likelihood.game.n_states]
    posterior = sparse.csr_array((chance, (market, column)), shape=shape).toarray()
    posterior[-1] = posterior.sum(axis=0)
    return posterior


def _read_patterns(likelihood: LatentLikelihood, source: Source) -> tuple[Unseen, Array]:
    """Read what the rows show of the state's columns, including any hidden ones that they have.

    Return an `Unseen` that holds the rows' distinct patterns, and the number of each row's pattern.
    """
    table = likelihood.game.table
    unseen = likelihood.unseen
    names = [
        name for name in table.names if source.matches(name) or (name in unseen.names and name not in likelihood.hidden)
    ]
    shown = np.column_stack([read_levels(source, name, table.levels[name], source.place) for name in names])
    is_dated = np.array([name in unseen.names and unseen.is_dated[unseen.names.index(name)] for name in names])
    measures = np.array([table.codes[name][: table.n_local] for name in names])
    unseen = dataclasses.replace(unseen, names=tuple(names), measures=measures, is_dated=is_dated)
    unseen, pattern = unseen.showing(shown)
    allows_no_state = np.diff(unseen.allowed.indptr) == 0
    source.refuse(allows_no_state[pattern], "The columns make a state that the game lacks", "Correct it.")
    return unseen, pattern


def _order_in_time(likelihood: LatentLikelihood, source: Source, history: Array) -> tuple[Array, Array, Array, Array]:
    """Sort the rows by history and time, if their times matter, and find those that continue a history.

    Return the rows' times, and the order that sorts the rows. Then return, for each sorted row but the first, the gap
    since the row before it, and whether it continues that row's history.
    """
    sample = likelihood.panel.sample
    times = np.zeros(len(source))
    order = np.arange(len(source))
    times_matter = len(np.unique(history)) < len(history) or not timing_of(likelihood.game).has_constant_hazards
    is_timed = bool(source.matches(sample.time_name)) and times_matter
    if is_timed:
        times = sample.clock.times(read_times(source, sample.time_name, "the time", source.place))
        source.refuse(pd.isna(times), f"Column {sample.time_name!r} is missing", "Fill it in, or drop the row.")
        order = np.lexsort((times, history))
    ticks, per_unit = count_ticks(times, sample.clock.unit, periodic=sample.scheme != "events")
    gap = np.diff(ticks[order]) / per_unit
    follows = is_timed & (np.diff(history[order]) == 0) & (gap > 0)
    if sample.clock.period is not None:  # In discrete time, a history starts again after an absent period.
        follows &= np.isclose(gap, sample.clock.period, rtol=_PERIOD_TOLERANCE)
    return times, order, gap, follows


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
    """Return each row's probability of each state of its market (column), given its history up to that row.

    Parameters
    ----------
    likelihood : LatentLikelihood
    source : Source
    unseen : Unseen
        It holds the rows' distinct patterns.
    pattern, example, history : ndarray, shape (n_rows,)
        For each row: the number of its pattern, any state of its block, and the number of its history.
    params : ndarray
    choices : ChoiceProbabilities
    """
    game = likelihood.game
    n_local = game.n_states
    check_memory(8.0 * len(source) * n_local, "The posterior of these rows", "Predict for fewer rows at a time.")
    times, order, gap, follows = _order_in_time(likelihood, source, history)
    market = np.cumsum(np.append(0, ~follows))  # Each unbroken run of sorted rows counts as a market.
    first = order[np.append(True, ~follows)]
    n_runs = len(first)
    traits = MarketColumns(pd.DataFrame(), market, pd.RangeIndex(n_runs))

    def panel_between(before: Array, after: Array, gap: Array, market: Array) -> Panel:
        """Return the observations that lead from the rows `before` to the rows `after`."""
        return Panel(
            origin=example[before],
            target=example[after],
            gap=gap,
            market=market,
            sample=likelihood.panel.sample,
            traits=traits,
            start=times[before],
            time=times[after],
            origin_pattern=pattern[before],
            target_pattern=pattern[after],
            unseen=unseen,
        )

    chances = np.zeros((len(source), n_local))
    # `FirstRows` reads the starts of observations, so each first row is written as an observation of its own.
    openings = panel_between(first, first, gap=np.ones(n_runs), market=np.arange(n_runs))
    first_rows = FirstRows(game, openings, observations=np.arange(n_runs), weight=np.ones(n_runs))
    priors = log_shares(first_rows.evaluate(params, choices).cells, first_rows.owner)[1]
    chances[first[first_rows.owner], first_rows.state % n_local] = priors

    before, after = order[:-1][follows], order[1:][follows]
    if len(after):
        later = FilterLikelihood(game, panel_between(before, after, gap[follows], market[1:][follows]))
        chances[after[later.end_observation], later.end_state % n_local] = later.evaluate(params, choices).filtered
    return chances
