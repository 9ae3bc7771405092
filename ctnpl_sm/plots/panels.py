"""Provide a picture with several panels: on a new figure, on a user's list of axes, or in the place of one axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctnpl_sm.plots.canvas import add_legend, import_pyplot, legend_shape, size_in_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COLUMNS = 4
# The least width, and the height, of one panel of a new figure, in inches.
_PANEL_WIDTH = 2.4
_PANEL_HEIGHT = 2.3
# The height of the strip that holds the legend, where a user's axes are subdivided.
_LEGEND_STRIP_POINTS = 45
# The gaps between panels as shares of a panel's size, on a figure that has no layout engine to make room for labels.
_GAPS = {"wspace": 0.4, "hspace": 0.5}


def make_panels(ax: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    """Return `count` axes. They are those of a new figure if `ax` is None, and otherwise `ax` or its subdivisions."""
    n_columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), _MAX_COLUMNS)
    n_rows = math.ceil(count / n_columns)
    if ax is None:
        figure = import_pyplot().figure(layout="constrained")
        if count > 1:
            width = max(figure.get_figwidth(), n_columns * _PANEL_WIDTH)
            figure.set_size_inches(width, n_rows * _PANEL_HEIGHT)
        return [figure.add_subplot(n_rows, n_columns, position + 1) for position in range(count)]

    given = _listed(ax)
    if len(given) >= count:
        return given[:count]
    if len(given) != 1:
        raise ValueError(f"ax has {len(given)} axes, and the picture has {count} panels. Give one axes, or {count}.")
    return _subdivide(given[0], n_rows, n_columns, count)


def _subdivide(ax: Axes, n_rows: int, n_columns: int, count: int) -> list[Axes]:
    """Fill the place of `ax` with a grid of panels. `ax` itself becomes a frameless strip above them, for a legend."""
    figure: Any = ax.figure
    _, height = size_in_points(ax)
    options: dict[str, Any] = {"height_ratios": [_LEGEND_STRIP_POINTS, *[height / n_rows] * n_rows]}
    if figure.figure.get_layout_engine() is None:
        options |= _GAPS
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, right, top = ax.get_position().extents
        grid = figure.add_gridspec(1 + n_rows, n_columns, left=left, bottom=bottom, right=right, top=top, **options)
    else:
        grid = place.subgridspec(1 + n_rows, n_columns, **options)
    ax.set_subplotspec(grid[0, :])
    ax.set_axis_off()
    return [figure.add_subplot(grid[n_columns + position]) for position in range(count)]


def label_outer_panels(panels: list[Axes], xlabel: str, ylabel: str) -> None:
    """Label the horizontal axis of each column's lowest panel, and the vertical axis of each row's first panel."""
    lowest: dict[object, Axes] = {}
    for panel in panels:
        place = panel.get_subplotspec()
        column = panel if place is None else (place.get_gridspec(), place.colspan.start)
        lowest[column] = panel
        if place is None or place.is_first_col() or panel is panels[0]:
            panel.set_ylabel(ylabel)
    for panel in panels:
        if panel in lowest.values():
            panel.set_xlabel(xlabel)
        else:
            panel.tick_params(labelbottom=False)


def add_shared_legend(ax: Axes | Sequence[Axes] | None, panels: list[Axes]) -> None:
    """Add one legend for all the panels that `make_panels` made from `ax`."""
    fullest = max(panels, key=lambda panel: len(panel.lines))  # Another panel may lack some of the entries.
    host = None if ax is None else _listed(ax)[0]
    if host is None or host in panels:
        add_legend(fullest, owns_figure=ax is None)
        return
    handles, labels = fullest.get_legend_handles_labels()
    width, _ = size_in_points(host)
    _, n_columns = legend_shape(labels, width)
    host.legend(handles, labels, loc="lower center", borderaxespad=0, ncols=n_columns, fontsize="small", frameon=False)


def _listed(ax: Axes | Sequence[Axes]) -> list[Axes]:
    return np.ravel(np.array(ax, dtype=object)).tolist()
