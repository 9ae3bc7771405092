"""What every picture needs: axes to draw on, labels that stay text, ticks that do not collide, and a legend."""

from __future__ import annotations

import math
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The room that each tick of a time axis gets, in multiples of the font's size. A label such as 2012.25 takes up four.
_TICK_ROOM = 5.5
# The mean width of a letter, and the width of a legend's sample line with its margins, in multiples of the font's size.
_LETTER_WIDTH = 0.56
_LEGEND_KEY_WIDTH = 4.5
# The height of one row of a legend, in multiples of the font's size.
_LEGEND_ROW_HEIGHT = 1.5
_POINTS_PER_INCH = 72


def import_pyplot() -> ModuleType:
    """Return matplotlib's pyplot, or say how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the package's 'plot' extra.") from error
    return pyplot


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the user's axes, or else those of a new figure."""
    if ax is not None:
        return ax
    _, new_axes = import_pyplot().subplots(layout="constrained")
    return new_axes


def plain_text(name: object) -> str:
    """Return a name in a form that matplotlib neither reads as mathematics nor hides from the legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def plain_levels(levels: pd.Index) -> pd.Index:
    """Return the values for an axis, with `plain_text` applied to those that are text."""
    return levels.map(lambda level: plain_text(level) if isinstance(level, str) else level)


def colour(number: int) -> str:
    """Return a colour of matplotlib's cycle, which repeats after ten."""
    return f"C{number % 10}"


def size_in_points(ax: Axes) -> tuple[float, float]:
    """Return the width and the height of the axes."""
    scale = _POINTS_PER_INCH / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def font_points(size: str | float) -> float:
    """Return the points of a font size, which may be a word such as "small"."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def space_ticks(ax: Axes, values: Any) -> None:
    """Give the horizontal axis no more ticks than it has room for. `values` are the numbers or dates drawn along it."""
    from matplotlib import dates, rcParams, ticker

    width, _ = size_in_points(ax)
    n_ticks = int(np.clip(width / (_TICK_ROOM * font_points(rcParams["xtick.labelsize"])), 2, 10))
    values = np.asarray(values)
    if values.dtype.kind == "M":
        # With less than two and a half times its least number of ticks, the locator may find no interval that suits.
        locator = dates.AutoDateLocator(minticks=2, maxticks=max(n_ticks + 1, 5))
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif values.dtype.kind in "biuf":
        are_whole = not np.any(np.nan_to_num(values) % 1)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(n_ticks, steps=[1, 2, 5, 10], integer=are_whole))
        ax.xaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))


def legend_shape(labels: list[str], width: float) -> tuple[int, int]:
    """Return the rows and the columns of the flattest legend that fits a width, which is in points."""
    entry_width = font_points("small") * (_LETTER_WIDTH * max(map(len, labels), default=0) + _LEGEND_KEY_WIDTH)
    most_columns = max(int(width / entry_width), 1)
    n_entries = max(len(labels), 1)
    n_rows = math.ceil(n_entries / most_columns)
    return n_rows, math.ceil(n_entries / n_rows)


def add_legend(ax: Axes, owns_figure: bool, **options: Any) -> None:
    """Add a legend of what is drawn on `ax`.

    On a figure of our own it goes below the axes, where it covers nothing, and the figure grows to hold it. On a user's
    axes it goes inside them, since the space around them is the user's, and `options` are passed to `Axes.legend`.
    """
    if not owns_figure:
        ax.legend(fontsize="small", **options)
        return
    figure: Any = ax.figure
    handles, labels = ax.get_legend_handles_labels()
    n_rows, n_columns = legend_shape(labels, figure.get_figwidth() * _POINTS_PER_INCH)
    figure.legend(handles, labels, loc="outside lower center", ncols=n_columns, fontsize="small", frameon=False)
    legend_height = n_rows * _LEGEND_ROW_HEIGHT * font_points("small")
    figure.set_figheight(figure.get_figheight() + legend_height / _POINTS_PER_INCH)
