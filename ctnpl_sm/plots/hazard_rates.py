"""Plot the players' hazards against a state variable, with the rates that the sample shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.games import Rows, StateTable, evaluate
from ctnpl_sm.models import Results
from ctnpl_sm.plots.canvas import add_legend, axes_or_new, colour, plain_levels, plain_text, space_ticks
from ctnpl_sm.results import hazard_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A player's actions share a colour, and are told apart by these.
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^"
# A variable with more values than this is cut into tenths. The limit is lower for what may depend on a covariate, since
# few markets share each of a covariate's values.
_MAX_STATE_LEVELS = 100
_MAX_COVARIATE_LEVELS = 12
# A line with fewer points than this has them marked, unless the sample's dots are there.
_MAX_MARKED_POINTS = 20
# Neighbouring series' dots and bars are this many inches apart, so that they do not hide each other.
_NUDGE_INCHES = 1 / 36


def hazards(
    source: Results | BaseEquilibrium, by: str | None = None, action: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each player's hazards against one state variable.

    Each point averages over the states in which the action is available. A fit weights those states by the time that
    its sample spent in each. An equilibrium weights them by its steady state. If the action no longer occurs in the
    steady state, the weights are the times spent on the way there from the first state. Along a calendar, an
    equilibrium weights all states alike, and each date by its length.

    Dots and bars are the sample's own rates, with 95% Poisson intervals. Snapshots miss a move that is undone before
    the next one, so their rates are scaled by the share of moves that snapshots show in samples drawn from the fit.
    Those dots therefore depend on the fitted game too.

    Parameters
    ----------
    source : Results or Equilibrium
    by : str, optional
        A state column or covariate, or an expression in them such as ``"firm1 + firm2"``. The default
        is the first column. One with over 100 values, or a covariate with over 12, is cut into tenths.
    action : str, optional
        The one action to show.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    equilibrium = source.equilibrium if isinstance(source, Results) else source
    fit = source.as_fit if isinstance(source, Results) else None
    game = equilibrium.game
    if action is not None:
        check_option("action", action, game.action_names)
    if by is None:
        seen_columns = game.table.names if fit is None else fit.sample.seen(game.table.names)
        by = (seen_columns or game.table.names)[0]
    level = _levels(game.table, by)
    table = hazard_table(equilibrium, fit, level)
    if action is not None:
        table = table[table.index.get_level_values(0) == game.action_names.index(action)]
    series = table.groupby(level=[0, 1])

    owns_figure = ax is None
    ax = axes_or_new(ax)
    for position, ((action_number, player_number), points) in enumerate(series):
        x = plain_levels(points.index.get_level_values(2))
        ax.plot(
            x,
            points["fitted"].to_numpy(),
            label=plain_text(f"{game.players[player_number]}: {game.action_names[action_number]}"),
            color=colour(player_number),
            ls=_DASHES[0 if action else action_number % len(_DASHES)],
            marker=_line_marker(points),
            markersize=4,
        )
        if "moves" in points:
            nudge = (position - (len(series) - 1) / 2) * _NUDGE_INCHES
            _draw_observed(ax, x, points, nudge, colour(player_number), _MARKERS[action_number % len(_MARKERS)])

    if level.dtype.kind in "biu":
        space_ticks(ax, level)
    highest = table["fitted"].max() if len(table) else 1.0
    ax.set(xlabel=plain_text(by), ylabel="hazard", ylim=(0, highest * (1.3 if fit is None else 1.6)))
    add_legend(ax, owns_figure, ncols=1 + len(series) // 8)
    return ax


def _levels(table: StateTable, by: str) -> Array:
    """Return a variable's value in each state. If it has many values, each is replaced by the mean of its tenth."""
    is_column = by in table.names or by in table.covariates
    level = table.variable(by) if is_column else evaluate(by, Rows.every(table), "by=")
    most_levels = _MAX_COVARIATE_LEVELS if table.covariates and by not in table.names else _MAX_STATE_LEVELS
    if level.dtype.kind == "O" or len(np.unique(level)) <= most_levels:
        return level
    tenth = pd.qcut(level, 10, labels=False, duplicates="drop")
    return pd.Series(level).groupby(tenth).transform("mean").to_numpy()


def _line_marker(points: pd.DataFrame) -> str:
    if len(points) < _MAX_MARKED_POINTS and "moves" not in points:
        return "o"
    return "_" if len(points) == 1 else ""  # A line through one point would not show.


def _draw_observed(ax: Axes, x: pd.Index, points: pd.DataFrame, nudge: float, color: str, marker: str) -> None:
    """Draw the sample's rates with their exact Poisson intervals, `nudge` inches to the right of their places."""
    from matplotlib.transforms import ScaledTranslation

    transform = ax.transData + ScaledTranslation(nudge, 0, ax.figure.dpi_scale_trans)
    places = ax.convert_xunits(np.asarray(x))
    counts = points["moves"].to_numpy()
    rate_per_move = points["per_move"].to_numpy()
    low = np.nan_to_num(stats.gamma.ppf(0.025, counts)) * rate_per_move  # A count of zero has the limit zero.
    high = stats.gamma.ppf(0.975, counts + 1) * rate_per_move
    ax.vlines(places, low, high, color=color, linewidth=0.8, alpha=0.6, transform=transform)
    ax.scatter(places, counts * rate_per_move, s=12, color=color, marker=marker, transform=transform)
