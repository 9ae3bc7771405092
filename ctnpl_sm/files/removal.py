"""Remove from a fit all that tells of single markets: their rows, their ids, and the columns that it does not use."""

import dataclasses
import re
from collections.abc import Collection
from functools import singledispatch

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Estimate, Fit, Observations
from ctnpl_sm.games import REMOVED, BaseGame, Markets, StateTable, number_rows, take_blocks

FEWEST_POOLED = 10  # markets, whose shares over the states may be kept
_PLACE = r"market .*?, time [^\s,]*\w( \d\d:[\d:.+-]*\d)?( \(row .*?\))?"  # as a note names a row


def without_rows(fit: Fit) -> Fit:
    """Drop the observations, and whatever summary of them would give back a single market's."""
    if not fit.has_data and not fit.estimate.sample.has_starts:
        return fit
    sample = dataclasses.replace(fit.sample, remarks=_without_places(fit.sample.remarks))
    game, estimate = remover_for(fit.game.table).pooled(fit)
    estimate = dataclasses.replace(estimate, clusters=None, notes=_without_places(estimate.notes))
    return Fit(Observations(game, sample, None), estimate)


def _without_places(notes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(re.sub(_PLACE, "one row", note) for note in notes)


def anonymous(fit: Fit) -> Fit:
    """Put numbers in place of the markets' ids in a fit that has no rows, and keep only the covariates that it uses."""
    table = fit.game.table
    markets = table.markets
    if markets.is_anonymous if markets is not None else not table.covariates:
        return fit
    remover = remover_for(table)
    unused = unused_covariates(fit.game)
    game, estimate = remover.reordered(fit, unused)
    labels = None if markets is None else pd.RangeIndex(len(markets.labels), name=REMOVED)
    game = on_table(game, remover.relabelled(game.table, labels, unused))
    return Fit(fit.observations._replace(game=game), estimate)


def restored(saved: BaseGame, game: BaseGame) -> BaseGame:
    """Give a game from a file the code of the same game, built again, and its ids too if they were removed."""
    ours, theirs = saved.table.markets, game.table.markets
    if ours is None or theirs is None or not ours.is_anonymous or len(ours.labels) != len(theirs.labels):
        return remover_for(saved.table).with_code(saved, game)
    return remover_for(saved.table).with_ids_of(saved, game, theirs)


def unused_covariates(game: BaseGame) -> list[str]:
    """Name the covariates without which the game is the same. Without its code, name those that no parameter does."""
    if game.recipe is None:
        words = set(re.findall(r"\w+", " ".join(game.param_names)))
        return [name for name in game.table.covariates if name not in words]
    compiled = game.at_level(0).compiled
    return [name for name in game.table.covariates if game.recipe.ignores(name, compiled)]


def on_table(game: BaseGame, table: StateTable) -> BaseGame:
    """Return a game with another table of the same states."""
    return game.of(game.compiled._replace(table=table), game.recipe)


def mix_only(by_market: Array) -> Array:
    """Spread each market's weight evenly over its states, given a row of weights for each market."""
    n_states = by_market.shape[1]
    return np.repeat(by_market.sum(axis=1) / by_market.sum() / n_states, n_states)


class Remover:
    """What removal does to a listed, stationary game. Any other kind of table overrides what differs."""

    def pooled(self, fit: Fit) -> tuple[BaseGame, Estimate]:
        """Share the last states among like markets. If those are few, or end at several dates, keep only their mix."""
        table = fit.game.table
        kept = fit.estimate.sample
        group = _like_markets(fit.game)
        by_market = kept.last_states.reshape(-1, table.n_local)
        sizes = np.bincount(group, by_market.any(axis=1)) if table.markets else np.array([fit.sample.n_markets])

        def shared(by_row: Array) -> Array:
            """Give every market the mean of its group."""
            means = pd.DataFrame(by_row.reshape(len(group), -1)).groupby(group).transform("mean")
            return means.to_numpy().reshape(by_row.shape)

        if sizes[sizes > 0].min() < FEWEST_POOLED or not self._can_pool_last_rows(fit):
            kept = kept.without_starts(mix_only(shared(by_market)))
        else:
            is_split_by_unused = table.markets is not None and len(table.markets.sizes) > len(sizes)
            kept = dataclasses.replace(
                kept,
                last_states=shared(kept.last_states),
                last_slopes=None if kept.last_slopes is None else shared(kept.last_slopes),
                exposure=None if is_split_by_unused else kept.exposure,
            )
        return fit.game, dataclasses.replace(fit.estimate, sample=kept)

    def _can_pool_last_rows(self, fit: Fit) -> bool:
        return True

    def reordered(self, fit: Fit, unused: Collection[str]) -> tuple[BaseGame, Estimate]:
        """Sort the markets by the covariates in use and merge their blocks, so that no order tells who is who."""
        game, estimate = fit.game, fit.estimate
        old = game.table.markets
        assert old is not None
        new = old.without(unused).in_order_of_covariates()
        market = old.require(new.labels)
        blocks = old.block[market[new.first]]
        local = np.arange(game.table.n_local)
        rows = (market[:, None] * len(local) + local).ravel()
        states = (blocks[:, None] * len(local) + local).ravel()
        moves = game.primitives.moves_of(blocks)

        def taken(values: Array | None, which: Array) -> Array | None:
            return None if values is None else values[which]

        kept = dataclasses.replace(
            estimate.sample,
            last_states=estimate.sample.last_states[rows],
            last_slopes=taken(estimate.sample.last_slopes, rows),
            exposure=taken(estimate.sample.exposure, states),
        )
        estimate = dataclasses.replace(
            estimate,
            beliefs=estimate.beliefs[moves],
            index=estimate.index[moves],
            start_index=taken(estimate.start_index, moves),
            sample=kept,
        )
        primitives = take_blocks(game.primitives, blocks)
        return game.of(game.compiled._replace(table=game.table.with_markets(new), primitives=primitives)), estimate

    def relabelled(self, table: StateTable, labels: pd.Index | None, unused: Collection[str] = ()) -> StateTable:
        """Return a table with other ids for its markets, and without some covariates."""
        assert table.markets is not None
        return table.with_markets(dataclasses.replace(table.markets.without(unused), labels=labels))

    def with_code(self, saved: BaseGame, game: BaseGame) -> BaseGame:
        """Give a game that still has its ids the code of the same game, built again."""
        return saved.with_code_of(game)

    def with_ids_of(self, saved: BaseGame, game: BaseGame, markets: Markets) -> BaseGame:
        """Give a game whose ids were removed those of the same game, built again on some markets, and its code."""
        markets = markets.without(set(markets.covariates) - set(saved.table.covariates)).in_order_of_covariates()
        return on_table(saved, self.relabelled(saved.table, markets.labels)).with_code_of(game.on_markets(markets))


@singledispatch
def remover_for(table: StateTable) -> Remover:
    """Return the remover for a game's table. Each further kind of table registers its own."""
    return Remover()


def _like_markets(game: BaseGame) -> Array:
    """Number the groups of markets that differ in nothing that the game uses."""
    markets = game.table.markets
    if markets is None:
        return np.zeros(1, np.int64)
    used = markets.without(unused_covariates(game)).covariates.values()
    paths = [schedule.paths_of(markets.labels) for schedule in game.table.schedules if schedule.role != "markets"]
    group, _ = number_rows(0 * markets.block, *(values[markets.block] for values in used), *paths)
    return group
