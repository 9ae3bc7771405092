"""Plot the course of a fit's iterations."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ctnpl_sm.models import Results
from ctnpl_sm.plots.canvas import add_legend, axes_or_new, space_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def history(results: Results, ax: Axes | None = None) -> Axes:
    """Plot how the choice probabilities and the parameters settled, on a log scale.

    Parameters
    ----------
    results : Results
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    iterations = results.history
    params = iterations.iloc[:, : len(results.params)]
    lines = {
        "largest change in a choice probability": iterations.iloc[:, -1],
        "largest distance of a parameter from its last value": (params - results.params).abs().max(axis=1),
    }
    owns_figure = ax is None
    ax = axes_or_new(ax)
    for (label, values), marker in zip(lines.items(), "os", strict=True):
        ax.semilogy(values.index, values.where(values > 0), marker=marker, markersize=4, label=label)
    space_ticks(ax, iterations.index)
    ax.set_xlabel("iteration")
    if not results.converged:
        ax.set_title("Not converged")
    add_legend(ax, owns_figure)
    return ax
