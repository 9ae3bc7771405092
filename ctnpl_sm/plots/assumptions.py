"""Plot one answer of a counterfactual under several assumptions."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from ctnpl_sm.exceptions import check_option
from ctnpl_sm.plots.canvas import axes_or_new, plain_text
from ctnpl_sm.results import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each choice of show=, the table's columns of the effect and of its limits.
_COLUMNS = {"change": ["change", "lower", "upper"], "percent": ["percent", "percent_lower", "percent_upper"]}
_LABEL_WIDTH = 32  # letters, after which an assumption's label goes on to another line
_INCHES_A_LINE = 0.3  # of the labels, in a figure of our own
_INCHES_OF_MARGIN = 1.0


def sensitivity(result: Sensitivity, show: str = "percent", ax: Axes | None = None) -> Axes:
    """Plot an effect and its interval under each assumption, against a line at the fit's own answer.

    Parameters
    ----------
    result : Sensitivity
        From `Counterfactual.sensitivity`.
    show : {"percent", "change"}
        The change in percent of the level before, or in the statistic's own unit.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(result, Sensitivity):
        raise TypeError(f"This draws what counterfactual.sensitivity() returns, not a {type(result).__name__}.")
    check_option("show", show, _COLUMNS)
    effect, lower, upper = result.table[_COLUMNS[show]].to_numpy().T
    if np.isnan(effect[0]):
        raise ValueError(f"{result.statistic!r} is 0 before the change, so it has no percentage. Use show='change'.")
    places = np.arange(len(effect))
    labels = [f"{name.replace('_', ' ')} = {value}" if value else name for name, value in result.table.index]
    labels = [textwrap.fill(plain_text(label), _LABEL_WIDTH) for label in labels]

    owns_figure = ax is None
    ax = axes_or_new(ax)
    ax.axvline(effect[0], color="gray", linewidth=0.8, linestyle="--")
    ax.hlines(places, lower, upper, color="C0")
    ax.plot(effect, places, "o", color="C0")
    for place in places[np.isnan(effect)]:
        ax.annotate("no answer", (effect[0], place), (4, 0), textcoords="offset points", va="center", color="gray")
    ax.set_yticks(places, labels)
    ax.set_ylim(len(places) - 0.5, -0.5)
    ax.set_xlabel(plain_text(result.title) + (", in percent" if show == "percent" else ""))
    if owns_figure:
        most_lines = 1 + max(label.count("\n") for label in labels)
        height = _INCHES_OF_MARGIN + _INCHES_A_LINE * len(places) * (1 + most_lines) / 2
        ax.figure.set_figheight(height)  # type: ignore[union-attr]
    return ax
