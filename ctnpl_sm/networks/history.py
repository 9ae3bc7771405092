"""Read the outlets near each market from a panel, and compile the game along them."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ctnpl_sm._reading import match_ids
from ctnpl_sm._runtime import check_memory
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games import BaseGame, number_rows
from ctnpl_sm.markov import expand_ranges
from ctnpl_sm.networks.recipe import History, recipe_of
from ctnpl_sm.networks.table import NetworkTable, nearby_name, network_table
from ctnpl_sm.panels import Panel, Surroundings, surroundings_for

# The decimal places to which sums of weights are rounded, so that equal sums share one game whatever their order.
_DECIMALS = 9
# The share of the neighbours' effect that holding them at the last snapshot may hide, before a warning is given.
_MOST_ATTENUATION = 0.03
# The bytes that are allowed for each change in a neighbour, as one market sees it.
_BYTES_PER_CHANGE = 400.0


class NetworkSurroundings(Surroundings):
    """What a game with a network takes from a panel: its markets if it lists none, and the neighbours' history."""

    def in_markets(self, game: BaseGame, labels: pd.Index | None) -> BaseGame:
        """Return the game with the panel's markets among its own. A market that no edge names has no neighbours."""
        if labels is None:
            raise DataError("With network=, the data need the markets' ids. Set market= to their column's name.")
        recipe = recipe_of(game)
        if recipe.listed_markets is not None:
            return game
        named = recipe.network.markets
        others = named[match_ids(named, labels) < 0] if len(named) else labels[:0]
        everywhere = labels.append(others).set_names(labels.names)
        return game.of(*dataclasses.replace(recipe, labels=everywhere, history=None).compile_game())

    def along_panel(self, game: BaseGame, panel: Panel) -> tuple[BaseGame, Panel]:
        """Return the game along the history that a panel shows, and the panel as that game reads it."""
        old = network_table(game)
        _check_panel(old, panel)
        game = game.of(*recipe_of(game).along(_history(old, panel))).at_level(old.level)
        if panel.unseen is None:
            return game, panel
        # The regressors of the first rows' logit are kept by setting, and the neighbours have split the settings.
        old_settings, new_settings = (table.timeline.spans.settings for table in (old, network_table(game)))
        settings = np.vstack([old_settings, new_settings])
        settings[:, -1] = 0  # The last column tells the neighbours apart.
        number, first = number_rows(*settings.T)
        by_setting = panel.unseen.regressors.reshape(len(old_settings), old.n_local, -1)
        regressors = by_setting[first[number[len(old_settings) :]]].reshape(-1, by_setting.shape[2])
        return game, dataclasses.replace(panel, unseen=dataclasses.replace(panel.unseen, regressors=regressors))

    def complaints(self, game: BaseGame, panel: Panel) -> Iterator[str]:
        """Warn if the neighbours change so much between snapshots that holding them still biases the fit.

        Over a gap, a variable's mean lies about halfway between its values at the two ends. The regression of that on
        the first value has a slope below 1 if the variable reverts to its mean, which attenuates its coefficient. If
        the variable drifts instead, its level is understated.
        """
        if panel.sample.scheme != "snapshots":
            return
        table = network_table(game)
        at_start, at_end = table.at_times(panel.origin, panel.start), table.at_times(panel.origin, panel.time)
        for name in map(nearby_name, table.neighbours.columns):
            before, after = table.variable(name, at_start), table.variable(name, at_end)
            attenuation = np.mean((after - before) ** 2) / (4 * before.var() + 1e-12)
            if attenuation > _MOST_ATTENUATION:
                yield (
                    f"The neighbours are held at their last snapshot, and {name} changes much from one to the next. "
                    f"That biases its effect, by about {min(attenuation, 1):.0%}. Use more frequent snapshots, or "
                    f"dated events, for which the likelihood is exact."
                )
                return


@surroundings_for.register
def _surroundings_on_a_network(table: NetworkTable) -> Surroundings:
    return NetworkSurroundings()


def _check_panel(table: NetworkTable, panel: Panel) -> None:
    """Refuse a panel that does not show every neighbour's outlets for as long as they are needed."""
    unseen = [name for name in table.neighbours.columns if name not in panel.complete_columns(table)]
    if unseen:
        raise DataError(
            f"With network=, every row must show the firms' outlets, and {listing(unseen)} is hidden, sampled or "
            f"blank. Fill it in, or drop those rows."
        )
    market = panel.origin[panel.first] // table.n_local
    is_present = np.bincount(market, minlength=len(table.labels)) > 0
    remedy = "Give it rows at two or more times, even if it never had a firm; or build the Network without it."
    table.require_neighbours(is_present, "in the data", remedy)

    # A snapshot needs its neighbours only at the start of its gap, and a spell needs them to its end.
    needed_until = panel.starts if panel.sample.scheme == "snapshots" else panel.ends
    first, last, needed = np.zeros((3, len(table.labels)))
    first[market] = table.timeline.dates(panel.starts[panel.first])
    last[market] = table.timeline.dates(panel.ends[panel.last])
    needed[market] = table.timeline.dates(needed_until[panel.last])
    edges = table.neighbours.weights.tocoo()
    is_unseen = (first[edges.col] > first[edges.row] + 1e-9) | (last[edges.col] < needed[edges.row] - 1e-9)
    is_unseen &= is_present[edges.row]
    if is_unseen.any():
        own, other = edges.row[is_unseen.argmax()], edges.col[is_unseen.argmax()]
        show = panel.sample.clock.show
        raise DataError(
            f"Market {table.labels[own]} is watched from {show(first[own])} to {show(last[own])}, and its neighbour "
            f"{table.labels[other]} only from {show(first[other])} to {show(last[other])}. Give neighbours the same "
            "first and last times; for events, pass end=."
        )


def _history(table: NetworkTable, panel: Panel) -> History:
    """Return the outlets near each market, from the first rows and from every later change in a neighbour."""
    n_markets = len(table.labels)
    market, origin = np.divmod(panel.origin, table.n_local)
    at_first = np.zeros((n_markets, table.outlets.shape[1]))
    at_first[market[panel.first]] = table.outlets[origin[panel.first]]
    change = table.outlets[panel.target % table.n_local] - table.outlets[origin]
    changed = np.flatnonzero(change.any(axis=1))
    dates = table.timeline.dates(panel.ends[changed])
    if panel.sample.scheme == "events":  # An event cannot be the cause of another at the very same time.
        dates = np.nextafter(dates, np.inf)

    # Each change counts once for every market that sees it.
    watchers = table.neighbours.weights.tocsc()
    low, high = watchers.indptr[market[changed]], watchers.indptr[market[changed] + 1]
    check_memory(_BYTES_PER_CHANGE * (high - low).sum(), "The neighbours' history", "Use fewer neighbours.")
    event, edge = expand_ranges(low, high)
    watcher = np.append(np.arange(n_markets), watchers.indices[edge])
    date = np.append(np.full(n_markets, -np.inf), dates[event])
    steps = np.vstack([watchers @ at_first, watchers.data[edge, None] * change[changed[event]]])

    totals = pd.DataFrame(steps).groupby([watcher, date]).sum().groupby(level=0).cumsum()
    nearby = np.abs(totals.to_numpy().round(_DECIMALS))  # This also turns −0 into 0.
    watcher, date = (totals.index.get_level_values(level).to_numpy() for level in (0, 1))
    return History(table.labels, watcher, date, nearby)
