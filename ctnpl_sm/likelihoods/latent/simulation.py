"""Simulate a partly seen panel. Whole histories are drawn, and their rows then hide what the sample's rows hid."""

import dataclasses

import numpy as np

from ctnpl_sm._reading import MISSING
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, timing_of
from ctnpl_sm.likelihoods.base import SeenLikelihood
from ctnpl_sm.likelihoods.seen.events import dated_like
from ctnpl_sm.markov import RowSampler, indicator
from ctnpl_sm.panels import Panel, Unseen, state_groups


def _shown(unseen: Unseen, template: Array, state: Array) -> Array:
    """Return a row of measurements for each state, with blanks where the same row of `template` has them."""
    n_local = unseen.measures.shape[1]
    return np.where(template == MISSING, MISSING, unseen.measures.T[state % n_local])


def with_rows(panel: Panel, unseen: Unseen, first: Array, rows: Array) -> Panel:
    """Return a panel whose rows show the given measurements.

    Parameters
    ----------
    panel : Panel
    unseen : Unseen
        It says what the measurements are. Its patterns are replaced.
    first : ndarray, shape (n_markets, n_measurements)
        What each market's first row shows.
    rows : ndarray, shape (n_observations, n_measurements)
        What the row that ends each observation shows.
    """
    before = np.roll(rows, 1, axis=0)
    before[panel.first] = first
    unseen, pattern = unseen.showing(np.vstack([before, rows]))
    origin, target = np.split(pattern, 2)
    return dataclasses.replace(panel, origin_pattern=origin, target_pattern=target, unseen=unseen)


def hide_again(
    panel: Panel, equilibrium: BaseEquilibrium, starts: Array, seen_type: type[SeenLikelihood], rng: np.random.Generator
) -> Panel:
    """Return a simulated panel that has the design of `panel`, and that hides the same things.

    `starts` holds each market's whole first state. `seen_type` is the class that simulates fully seen histories.
    """
    unseen, origin_pattern, _ = panel.patterns
    game = equilibrium.game
    if unseen.is_steady:  # The first rows count as observations, so they are drawn too.
        starts = _steady_starts(panel, equilibrium, starts, rng)
    origin = np.where(panel.gap[panel.first] > 0, timing_of(game).natures_step(starts, rng), starts)

    unmeasured = set(game.table.names) - set(unseen.names)
    shows_every_change = unseen.is_dated.all() and unmeasured <= set(game.fixed_columns)
    if panel.sample.scheme == "events" and (not shows_every_change or panel.ends_in_reading.any()):
        drawn, rows = _sampled_events(panel, equilibrium, starts, rng)
    else:
        path = np.cumsum(panel.first) - 1
        stays = panel.origin == panel.target  # This marks a censored spell, so the design must keep it.
        design = dataclasses.replace(panel, origin=origin[path], target=np.where(stays, origin[path], -1))
        drawn = seen_type.simulate(design, equilibrium, rng)
        _, _, target_pattern = drawn.patterns
        rows = _shown(unseen, unseen.patterns[target_pattern], drawn.target)

    first_rows = _shown(unseen, unseen.patterns[origin_pattern[panel.first]], starts)
    has_observations = np.isin(panel.market[panel.first], drawn.market)
    return with_rows(drawn, unseen, first_rows[has_observations], rows)


def _steady_starts(panel: Panel, equilibrium: BaseEquilibrium, starts: Array, rng: np.random.Generator) -> Array:
    """Draw each market's first state from the steady state, given the block and the fixed columns of `starts`."""
    game = equilibrium.game
    group = state_groups(game.table, game.fixed_columns)
    shares = equilibrium.steady_state
    if not (panel.gap == 0).any():  # With `lagged`, a gap of 0 marks a history that starts before the first choices.
        shares = equilibrium.as_recorded(shares)
    return RowSampler(indicator(group, group.max() + 1, shares)).draw(group[starts], rng)


def _sampled_events(
    panel: Panel, equilibrium: BaseEquilibrium, starts: Array, rng: np.random.Generator
) -> tuple[Panel, Array]:
    """Simulate event histories in which some changes go unseen. Each market is watched for as long as in `panel`.

    A history has a row at each dated change, at each time when the sample read a sampled column, and at its end.
    Return the observations, and the measurements in the row that ends each of them.
    """
    unseen, _, target_pattern = panel.patterns
    path = np.cumsum(panel.first) - 1
    elapsed = panel.elapsed
    no_limit = np.full(len(starts), np.inf)
    jump_path, jump_time, state = equilibrium.jumps(starts, elapsed[panel.last], no_limit, rng, panel.first_times)

    # The row of an event shows only the dated measurements.
    changes_dated = np.diff(unseen.dated[state % len(unseen.dated)]) != 0
    events = np.flatnonzero((np.diff(jump_path) == 0) & changes_dated) + 1
    event_template = np.where(unseen.is_dated, 0, MISSING)

    # A reading shows the state after the last jump before it. Complex numbers sort by path first, and then by time.
    has_reading = (unseen.patterns[target_pattern][:, ~unseen.is_dated] != MISSING).any(axis=1)
    readings = np.flatnonzero(panel.last | has_reading | panel.ends_in_reading)
    last_jump = np.searchsorted(jump_path + 1j * jump_time, path[readings] + 1j * elapsed[readings], side="right") - 1

    # Merge the two kinds of row, in order of market and time.
    jump = np.append(events, last_jump)
    templates = np.vstack([np.tile(event_template, (len(events), 1)), unseen.patterns[target_pattern[readings]]])
    times = np.append(jump_time[events], elapsed[readings])
    order = np.lexsort((times, jump_path[jump]))
    jump = jump[order]
    times = times[order]
    templates = templates[order]

    design = panel.take(np.flatnonzero(panel.first)[jump_path[jump]])
    earlier = np.where(design.first, 0.0, np.roll(times, 1))
    origin = np.where(design.first, starts[jump_path[jump]], np.roll(state[jump], 1))
    drawn = dataclasses.replace(design, origin=origin, target=state[jump], gap=times - earlier)
    drawn = dated_like(panel, drawn, times, is_censored=np.ones(len(starts), dtype=bool))
    return drawn, _shown(unseen, templates, state[jump])
