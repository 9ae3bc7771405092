"""Simulate a partly seen panel: whole histories, of which the rows show what the sample's showed."""

import dataclasses

import numpy as np
import pandas as pd

from ctnpl_sm._reading import MISSING
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, timing_of
from ctnpl_sm.likelihoods.base import SeenLikelihood
from ctnpl_sm.likelihoods.seen.events import dated_like
from ctnpl_sm.markov import RowSampler, indicator
from ctnpl_sm.panels import Panel, Unseen, state_groups


def _shown(unseen: Unseen, like: Array, state: Array) -> Array:
    return np.where(like == MISSING, MISSING, unseen.measures.T[state % unseen.measures.shape[1]])


def with_rows(panel: Panel, unseen: Unseen, first: Array, rows: Array) -> Panel:
    """Give a panel the measurements of each market's first row, and of the row that ends each observation."""
    before = np.roll(rows, 1, axis=0)
    before[panel.first] = first
    unseen, pattern = unseen.showing(np.vstack([before, rows]))
    origin, target = np.split(pattern, 2)
    return dataclasses.replace(panel, origin_pattern=origin, target_pattern=target, unseen=unseen)


def hide_again(
    panel: Panel, equilibrium: BaseEquilibrium, starts: Array, seen_type: type[SeenLikelihood], rng: np.random.Generator
) -> Panel:
    """Draw a panel in the same design, from each market's first state."""
    (unseen, first, _), game = panel.patterns, equilibrium.game
    path, like = np.cumsum(panel.first) - 1, unseen.patterns[first[panel.first]]
    if unseen.is_steady:  # the first rows count as observations, so they are drawn too, within their classes
        label = state_groups(game.table, game.fixed_columns)
        shares = (
            equilibrium.steady_state if (panel.gap == 0).any() else equilibrium.as_recorded(equilibrium.steady_state)
        )
        starts = RowSampler(indicator(label, label.max() + 1, shares)).draw(label[starts], rng)
    origin = np.where(panel.gap[panel.first] > 0, timing_of(game).natures_step(starts, rng), starts)
    if panel.sample.scheme == "events" and not (
        unseen.is_dated.all() and set(game.table.names) - set(unseen.names) <= set(game.fixed_columns)
    ):
        drawn, rows = _sampled_events(panel, equilibrium, starts, rng)
    else:
        stays = panel.origin == panel.target  # which marks a censored spell
        design = dataclasses.replace(panel, origin=origin[path], target=np.where(stays, origin[path], -1))
        drawn = seen_type.simulate(design, equilibrium, rng)
        rows = _shown(unseen, unseen.patterns[drawn.patterns[2]], drawn.target)
    return with_rows(
        drawn, unseen, _shown(unseen, like, starts)[np.isin(panel.market[panel.first], drawn.market)], rows
    )


def _sampled_events(
    panel: Panel, equilibrium: BaseEquilibrium, starts: Array, rng: np.random.Generator
) -> tuple[Panel, Array]:
    """Watch each market for as long, keeping the dated events and reading the rest at the same times."""
    unseen, _, second = panel.patterns
    path = np.cumsum(panel.first) - 1
    elapsed = pd.Series(panel.gap).groupby(path).cumsum().to_numpy()
    owner, when, state = equilibrium.jumps(
        starts, elapsed[panel.last], np.full(len(starts), np.inf), rng, panel.first_times
    )
    events = np.flatnonzero((np.diff(owner) == 0) & (np.diff(unseen.dated[state % len(unseen.dated)]) != 0)) + 1
    read = np.flatnonzero(panel.last | (unseen.patterns[second][:, ~unseen.is_dated] != MISSING).any(axis=1))
    at = np.append(events, np.searchsorted(owner + 1j * when, path[read] + 1j * elapsed[read], side="right") - 1)
    like = np.vstack([np.tile(np.where(unseen.is_dated, 0, MISSING), (len(events), 1)), unseen.patterns[second[read]]])
    times = np.append(when[events], elapsed[read])
    order = np.lexsort((times, owner[at]))
    at, times, like = at[order], times[order], like[order]
    design = panel.take(np.flatnonzero(panel.first)[owner[at]])
    earlier = np.where(design.first, 0.0, np.roll(times, 1))
    origin = np.where(design.first, starts[owner[at]], np.roll(state[at], 1))
    drawn = dataclasses.replace(design, origin=origin, target=state[at], gap=times - earlier)
    return dated_like(panel, drawn, times, np.ones(len(starts), dtype=bool)), _shown(unseen, like, state[at])
