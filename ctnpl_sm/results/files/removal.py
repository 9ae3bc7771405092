"""Remove from a fit all that tells of single markets: their rows, their ids, and the columns that it does not use."""

import dataclasses
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.unlisted.equilibrium import ApproximateEquilibrium
from ctnpl_sm.estimation.estimate import Estimate, FittedSample
from ctnpl_sm.exceptions import SpecificationError, muted
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.unlisted import Rules
from ctnpl_sm.games.states.markets import REMOVED, Markets
from ctnpl_sm.games.states.schedule import number_rows
from ctnpl_sm.games.states.space import PartialTable
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.timeline import Spans, Timeline
from ctnpl_sm.results.model import Fit, PseudoModel

_FEWEST = 10  # markets, whose shares over the states may be kept
_PLACE = r"market .*?, time [^\s,]*\w( \d\d:[\d:.+-]*\d)?( \(row .*?\))?"  # as a note names a row


def without_rows(fit: Fit) -> Fit:
    """Drop the observations, and whatever summary of them would give back a market's own."""
    model, estimate = fit
    if model.endog is None and not estimate.sample.has_starts:
        return fit
    game, beliefs = model.game, estimate.beliefs
    sample = dataclasses.replace(model.sample, remarks=_without_places(model.sample.remarks))
    estimate = dataclasses.replace(estimate, clusters=None, notes=_without_places(estimate.notes))
    if game.table.is_whole:
        estimate = dataclasses.replace(estimate, sample=_pooled(fit))
    elif game.table.markets is None and model.sample.n_markets >= _FEWEST:
        game = _on_table(game, _without_corridors(game.table))
    else:  # the states on which it was compiled are the markets' own rows
        solved = _solved_afresh(fit)
        game, beliefs = solved.game, solved.index
        kept = FittedSample(
            _mix_only(np.ones((1, len(game.table.rows)))), type_shares=estimate.sample.type_shares, has_starts=False
        )
        estimate = dataclasses.replace(estimate, beliefs=beliefs, index=beliefs, start_index=None, sample=kept)
    return Fit(PseudoModel.from_parts(game, sample, None).with_index(beliefs), estimate)


def _without_places(notes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(re.sub(_PLACE, "one row", note) for note in notes)


def _pooled(fit: Fit) -> FittedSample:
    """Share the last states among like markets; or if they are few or end at several dates, drop those."""
    (model, estimate), table = fit, fit.model.game.table
    kept, group = estimate.sample, _like_markets(model.game)
    by_market = kept.last_states.reshape(-1, table.n_local)
    counts = np.bincount(group, by_market.any(axis=1)) if table.markets else np.array([model.sample.n_markets])

    def shared(by_row: Array) -> Array:
        """Give every market the mean of its group."""
        means = pd.DataFrame(by_row.reshape(len(group), -1)).groupby(group).transform("mean")
        return means.to_numpy().reshape(by_row.shape)

    ends_together = True
    if table.timeline is not None and model.endog is not None:
        panel = model.likelihood.panel
        ends_together = panel.ends[panel.last].min() == panel.ends.max()
    if counts[counts > 0].min() < _FEWEST or not ends_together:
        return FittedSample(_mix_only(shared(by_market)), type_shares=kept.type_shares, has_starts=False)
    slopes = None if kept.last_slopes is None else shared(kept.last_slopes)
    is_split = table.markets is not None and len(table.markets.sizes) > len(counts)  # by columns that are not used
    exposure = None if is_split else kept.exposure
    return dataclasses.replace(kept, last_states=shared(kept.last_states), last_slopes=slopes, exposure=exposure)


def _like_markets(game: BaseGame) -> Array:
    """Number the groups of markets that differ in nothing that the game uses."""
    if (markets := game.table.markets) is None:
        return np.zeros(1, np.int64)
    used = markets.without(_unused_columns(game)).covariates.values()
    paths = [one.paths_of(markets.labels) for one in game.compiled.schedules if one.role != "markets"]
    return number_rows(0 * markets.block, *(values[markets.block] for values in used), *paths)[0]


def _mix_only(by_market: Array) -> Array:
    """Spread each market's weight evenly over the states."""
    return np.repeat(by_market.sum(axis=1) / by_market.sum() / by_market.shape[1], by_market.shape[1])


def _without_corridors(table: StateTable) -> PartialTable:
    assert isinstance(table, PartialTable)
    return PartialTable(table.space, table.keys, table.n_shown)


def _solved_afresh(fit: Fit) -> ApproximateEquilibrium:
    """Solve a game that is not listed at the estimates, on states of the solver's own choosing."""
    game = fit.model.game
    if not isinstance(rules := game.recipe, Rules):
        raise SpecificationError(
            "With approximate=True, the states of a fit are its markets' own rows, and replacing them needs the game's "
            "code. Build the game again, and pass it to load as game=."
        )
    if rules.space.markets is not None:
        rules = rules.with_markets(rules.space.markets.without(_unused_columns(game)).in_order_of_covariates())
    with muted():
        params = fit.estimate.params[: game.primitives.n_params]
        return ApproximateEquilibrium.solved(game.of(rules.bare(), rules), params)


def _unused_columns(game: BaseGame) -> list[str]:
    """Name the covariates without which the game is the same. With no code to tell, those that no parameter names."""
    if game.recipe is None:
        words = set(re.findall(r"\w+", " ".join(game.param_names)))
        return [name for name in game.table.covariates if name not in words]
    compiled = game.at_level(0).compiled
    return [name for name in game.table.covariates if game.recipe.ignores(name, compiled)]


def anonymous(fit: Fit) -> tuple[BaseGame, Estimate]:
    """Put numbers in place of the markets' ids, and keep only the covariates that are used."""
    game, estimate = fit.model.game, fit.estimate
    markets = game.table.markets
    if (markets is not None and markets.is_anonymous) or (markets is None and not game.table.covariates):
        return game, estimate
    unused = _unused_columns(game)
    if markets is not None and game.table.is_whole and game.table.timeline is None:
        game, estimate = _on_sorted_markets(fit, markets.without(unused).in_order_of_covariates())
    labels = None if markets is None else pd.RangeIndex(len(markets.labels), name=REMOVED)
    return _relabelled(game, labels, unused), estimate


def _on_sorted_markets(fit: Fit, markets: Markets) -> tuple[BaseGame, Estimate]:
    """Move a fit to the same markets in another order and in merged blocks, so that neither tells which is which."""
    game, estimate, old = fit.model.game, fit.estimate, fit.model.game.table.markets
    assert old is not None
    market, size = old.require(markets.labels), game.table.n_local
    blocks = old.block[market[markets.first]]
    moves = game.primitives.moves_of(blocks)
    rows, states = ((own[:, None] * size + np.arange(size)).ravel() for own in (market, blocks))

    def taken(values: Array | None, which: Array) -> Array | None:
        return None if values is None else values[which]

    kept = estimate.sample
    kept = dataclasses.replace(
        kept,
        last_states=kept.last_states[rows],
        last_slopes=taken(kept.last_slopes, rows),
        exposure=taken(kept.exposure, states),
    )
    estimate = dataclasses.replace(
        estimate,
        beliefs=estimate.beliefs[moves],
        index=estimate.index[moves],
        start_index=taken(estimate.start_index, moves),
        sample=kept,
    )
    compiled = game.compiled._replace(
        table=game.table.with_markets(markets), primitives=game.primitives.take_blocks(blocks)
    )
    return game.of(compiled), estimate


def _relabelled(game: BaseGame, labels: pd.Index | None, unused: Collection[str] = ()) -> BaseGame:
    table = game.table
    if (timeline := table.timeline) is not None:
        schedules = [
            dataclasses.replace(
                one,
                labels=None if one.labels is None else labels,
                path=one.path if one.labels is None else one.paths_of(timeline.spans.labels),
                columns={name: x for name, x in one.columns.items() if name not in unused},
                categories={name: x for name, x in one.categories.items() if name not in unused},
            )
            for one in timeline.spans.schedules
        ]
        return _on_table(game, table.with_markets(Timeline(Spans(schedules), timeline.step, timeline.level)))
    assert table.markets is not None
    markets = dataclasses.replace(table.markets.without(unused), labels=labels)
    if isinstance(table, PartialTable):
        return _on_table(
            game, PartialTable(dataclasses.replace(table.space, markets=markets), table.keys, table.n_shown)
        )
    return _on_table(game, table.with_markets(markets))


def _on_table(game: BaseGame, table: StateTable) -> BaseGame:
    return game.of(game.compiled._replace(table=table), game.recipe)


def restored(saved: BaseGame, game: BaseGame) -> BaseGame:
    """Give a game from a file the code of the same game, built again; and its ids too, if they were removed."""
    ours, theirs = saved.table.markets, game.table.markets
    if ours is None or theirs is None or not ours.is_anonymous or len(ours.labels) != len(theirs.labels):
        return saved.with_code_of(game)
    if saved.table.timeline is not None:
        _relabelled(saved, theirs.labels).with_code_of(game)  # it refuses any other game
        return game.at_level(saved.level)
    markets = theirs.without(set(theirs.covariates) - set(ours.covariates)).in_order_of_covariates()
    again = game.on_markets(markets)
    return _relabelled(saved, markets.labels).with_code_of(again)
