"""Remove from a fit all that tells of single markets: their rows, their ids, and the columns that it does not use."""

import dataclasses
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.unlisted.equilibrium import ApproximateEquilibrium
from ctnpl_sm.estimation.estimate import FittedSample
from ctnpl_sm.exceptions import SpecificationError, muted
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.compile import Recipe
from ctnpl_sm.games.compiling.unlisted import Rules
from ctnpl_sm.games.states.markets import REMOVED, Markets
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
    """Share each block's last states among its markets; or if they are few or end at several dates, drop those."""
    (model, estimate), table = fit, fit.model.game.table
    kept, markets = estimate.sample, table.markets or Markets.numbered(1)
    by_market = kept.last_states.reshape(-1, table.n_local)
    counts = np.bincount(markets.block, by_market.any(axis=1)) if table.markets else np.array([model.sample.n_markets])

    def shared(by_row: Array) -> Array:
        """Give every market the mean of its block."""
        means = pd.DataFrame(by_row.reshape(len(markets.block), -1)).groupby(markets.block).transform("mean")
        return means.to_numpy().reshape(by_row.shape)

    ends_together = True
    if table.timeline is not None and model.endog is not None:
        panel = model.likelihood.panel
        ends_together = panel.ends[panel.last].min() == panel.ends.max()
    if counts[counts > 0].min() < _FEWEST or not ends_together:
        return FittedSample(_mix_only(shared(by_market)), type_shares=kept.type_shares, has_starts=False)
    slopes = None if kept.last_slopes is None else shared(kept.last_slopes)
    return dataclasses.replace(kept, last_states=shared(kept.last_states), last_slopes=slopes)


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
        rules = rules.with_markets(rules.space.markets.without(_unused_columns(game)))
    with muted():
        params = fit.estimate.params[: game.primitives.n_params]
        return ApproximateEquilibrium.solved(game.of(rules.bare(), rules), params)


def _unused_columns(game: BaseGame) -> list[str]:
    """Name the covariates without which the game is the same. With no code to tell, those that no parameter names."""
    if game.recipe is None:
        words = set(re.findall(r"\w+", " ".join(game.param_names)))
        return [name for name in game.table.covariates if name not in words]
    return [name for name in game.table.covariates if _compiles_without(game, name)]


def _compiles_without(game: BaseGame, name: str) -> bool:
    try:
        if isinstance(game.recipe, Recipe):
            compiled, _ = dataclasses.replace(game.recipe, keeps_designs=True).compile(hidden=[name])
            return compiled.primitives.agrees_with(game.at_level(0).primitives)
        rules = game.rules
        assert rules.space.markets is not None
        return (
            rules.with_markets(rules.space.markets.without([name]))
            .bare()
            .primitives.agrees_with(rules.bare().primitives)
        )
    except SpecificationError:
        return False


def anonymous(game: BaseGame) -> BaseGame:
    """Give the same arrays, with numbers in place of the markets' ids and with only the covariates that are used."""
    table = game.table
    if table.markets is not None and table.markets.is_anonymous:
        return game
    labels = None if table.markets is None else pd.RangeIndex(len(table.markets.labels), name=REMOVED)
    return _relabelled(game, labels, _unused_columns(game)) if table.covariates or labels is not None else game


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
    if not saved.table.is_whole and isinstance(rules := game.recipe, Rules):
        rules = rules.with_markets(theirs.without(set(theirs.covariates) - set(ours.covariates)))
        return _relabelled(saved, theirs.labels).with_code_of(game.of(rules.bare(), rules))
    _relabelled(saved, theirs.labels).with_code_of(game)  # it refuses any other game
    return game.at_level(saved.level)
