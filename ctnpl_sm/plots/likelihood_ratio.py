"""Plot the profile likelihood of one parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctnpl_sm.models import Results
from ctnpl_sm.plots.canvas import add_legend, axes_or_new, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Positive values are drawn on a log scale if the greatest is more than this many times the least.
_MAX_RATIO_ON_LINEAR_SCALE = 10


def profile(
    results: Results, name: str, values: Sequence[float] | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot the likelihood-ratio statistic in one parameter, beside the parabola that Wald's interval assumes.

    Parameters
    ----------
    results : Results
    name, values
        As for `Results.profile`.
    alpha : float, default 0.05
        The interval is where the statistic lies below this level's line.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = results.profile(name, values)
    critical_ratio = results.estimate.critical_value(alpha) ** 2
    low, high = table.index[0], table.index[-1]
    is_wide = low > 0 and high > _MAX_RATIO_ON_LINEAR_SCALE * low
    grid = np.geomspace(low, high, 200) if is_wide else np.linspace(low, high, 200)
    parabola = ((grid - results.params[name]) / results.bse[name]) ** 2

    owns_figure = ax is None
    ax = axes_or_new(ax)
    ax.plot(table.index, table["lr"], marker="o", markersize=4, label="profile")
    ax.plot(grid, parabola, ls="--", label="Wald")
    ax.axhline(critical_ratio, color="gray", linewidth=0.8, label=f"{100 * (1 - alpha):g}% limit")
    ax.set(
        xlabel=plain_text(name),
        ylabel="likelihood-ratio statistic",
        xscale="log" if is_wide else "linear",
        ylim=(0, 2.2 * critical_ratio),
    )
    add_legend(ax, owns_figure)
    return ax
