"""Plot the observed and the fitted numbers of each state variable's rises and falls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Column
from ctnpl_sm.models import Results
from ctnpl_sm.plots.canvas import plain_text, space_ticks
from ctnpl_sm.plots.panels import add_shared_legend, label_outer_panels, make_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each direction's word, colour, marker and dashes. The last two tell the directions apart in black and white.
_STYLES = {"up": ("rises", "C0", "^", "-"), "down": ("falls", "C1", "v", "--")}
# The most categories that are named along an axis. If there are more, only some are named.
_MAX_NAMED_CATEGORIES = 10


def fit(results: Results, ax: Axes | Sequence[Axes] | None = None, by: Column = None) -> Axes:
    """Plot the observed against the fitted rises and falls of each state variable.

    Without `by`, the totals are drawn as bars. With it, each variable has a panel of its own, in which triangles are
    the observed counts and lines are the fitted ones.

    Parameters
    ----------
    results : Results
    ax : Axes or list of Axes, optional
        Where to draw. One axes is divided into as many panels as are needed.
    by : str, optional
        As for `Results.fit_table`, such as "year".

    Returns
    -------
    Axes
        The axes that were given, or else the first panel. Its ``figure.axes`` lists all the panels.
    """
    table = results.fit_table(by).query("change != 'mean'")  # Outcomes have a plot of their own.
    variables = table.index.unique(0)
    panels = make_panels(ax, 1 if by is None else len(variables))
    if by is None:
        _draw_totals(panels[0], table)
    else:
        groups = table.index.unique(2)
        for panel, variable in zip(panels, variables, strict=True):
            _draw_variable(panel, table.xs(variable), groups)
            panel.set_title(plain_text(variable), fontsize="medium")
        label_outer_panels(panels, plain_text(by), "number of changes")
    add_shared_legend(ax, panels)
    return panels[0] if ax is None or isinstance(ax, Sequence | np.ndarray) else ax


def _draw_totals(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a pair of bars for each variable and direction."""
    rows = np.arange(len(table))
    ax.barh(rows - 0.2, table["observed"], height=0.4, label="observed", color="C0")
    ax.barh(rows + 0.2, table["fitted"], height=0.4, label="fitted", color="lightgray", edgecolor="gray", linewidth=0.5)
    ax.set_yticks(rows, [plain_text(f"{variable} {direction}") for variable, direction in table.index])
    ax.set(xlabel="number of changes", ylim=(len(table) - 0.4, -0.6))


def _draw_variable(ax: Axes, table: pd.DataFrame, groups: pd.Index) -> None:
    """Draw one variable's counts. The table has a row for each direction and each of the groups, in their order."""
    are_categories = groups.dtype.kind not in "iufM"
    x = np.arange(len(groups)) if are_categories else groups
    for direction, counts in table.groupby(level=0, sort=False):
        word, color, marker, dashes = _STYLES[direction]
        observed = counts["observed"].to_numpy()
        ax.plot(x, observed, marker, color=color, markersize=4, clip_on=False, label=f"{word}, observed")
        (line,) = ax.plot(x, counts["fitted"].to_numpy(), color=color, ls=dashes, label=f"{word}, fitted")
        if are_categories or len(groups) == 1:  # A line would suggest an order, or would not show.
            line.set(linestyle="", marker="_", markersize=10)
    if are_categories:
        step = int(np.ceil(len(groups) / _MAX_NAMED_CATEGORIES))
        ax.set_xticks(x[::step], [plain_text(group) for group in groups[::step]], rotation=90)
        ax.set_xlim(-0.5, len(groups) - 0.5)
    else:
        space_ticks(ax, groups)
    ax.set_ylim(0, 1.1 * table.to_numpy().max())
    ax.locator_params(axis="y", integer=True)
