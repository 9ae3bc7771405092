"""Plot a statistic's path under a counterfactual."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ctnpl_sm._typing import Initial, Span, Time
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.plots.canvas import add_legend, axes_or_new, font_points, plain_text, size_in_points, space_ticks
from ctnpl_sm.plots.policy_times import TimeAxis
from ctnpl_sm.results import Counterfactual

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The height of each row of date labels, in multiples of their font's size.
_LABEL_ROW_HEIGHT = 1.4
# The gap between a date's label and its line, or the top of the axes, in points.
_LABEL_GAP = 3
# The most of the axes' height that is kept clear of data for those labels.
_MAX_LABEL_SHARE = 0.5


def counterfactual(
    result: Counterfactual,
    statistic: str | None = None,
    times: Sequence[Span | Time] | None = None,
    initial: Initial | str | None = None,
    ax: Axes | None = None,
    *,
    show: str = "levels",
    observed: bool = False,
) -> Axes:
    """Plot one statistic's path with and without the change, or the difference between the two.

    The band is a pointwise interval for the difference. The dates of a policy are marked.

    Parameters
    ----------
    result : Counterfactual
    statistic : str, optional
        The default is the first.
    times, initial
        As for `Counterfactual.paths`. By default, markets start from the sample's last rows if the steady state is far
        from them, or if the observed path leads up to them.
    ax : Axes, optional
    show : {"levels", "change", "percent"}
        Whether to draw both paths, their difference, or their difference in percent of the path without the change.
    observed : bool, default False
        Whether to add to the levels the sample's own means, which are `Counterfactual.observed`.

    Returns
    -------
    Axes
    """
    check_option("show", show, ("levels", "change", "percent"))
    if observed and show != "levels":
        raise ValueError("The sample shows a level, and no difference. Use observed=True with show='levels'.")
    sample_means = result.observed if observed else None
    if initial is None and (result.caveat or (observed and not result.has_calendar)):
        initial = "sample"
    paths = result.paths(times, initial)
    names = list(paths.index.unique("statistic"))
    statistic = names[0] if statistic is None else statistic
    check_option("statistic", statistic, names)
    if sample_means is not None and statistic not in sample_means.index.unique("statistic"):
        raise ValueError(f"The sample's rows do not show {statistic!r}. Leave out observed=True.")
    path = paths.xs(statistic)
    axis = TimeAxis(result, path.index)

    owns_figure = ax is None
    ax = axes_or_new(ax)
    coverage = f"{100 * (1 - result.alpha):g}%"
    if show == "levels":
        _draw_levels(ax, path, statistic, coverage)
    else:
        _draw_difference(ax, path, statistic, coverage, in_percent=show == "percent")
    first = path.index[0]
    if sample_means is not None:
        means = sample_means.xs(statistic)
        places = axis.place(means.index, are_dates=True)
        ax.plot(places, means.to_numpy(), "o", color="black", markersize=3, label="observed")
        first = min(first, places[0])

    space_ticks(ax, path.index)
    ax.set_xlabel(plain_text(axis.label))
    if not result.estimate.converged:
        ax.set_title("Not converged")
    elif not result.continuous:
        ax.set_title("Path broken")
    dates = axis.policy_dates()
    label_share = _mark_dates(ax, dates[dates.between(first, path.index[-1])]) if len(dates) else 0.0
    add_legend(ax, owns_figure, loc="best", bbox_to_anchor=(0, 0, 1, 1 - label_share))
    return ax


def _draw_levels(ax: Axes, path: pd.DataFrame, statistic: str, coverage: str) -> None:
    ax.plot(path.index, path["before"], ls="--", label="without the change")
    (line,) = ax.plot(path.index, path["after"], label="with the change")
    # The two levels' errors are nearly the same error, so a band around each would hide a precise effect.
    lower = path["before"] + path["lower"]
    upper = path["before"] + path["upper"]
    label = f"{coverage} interval for the difference"
    ax.fill_between(path.index, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
    ax.set_ylabel(plain_text(statistic))


def _draw_difference(ax: Axes, path: pd.DataFrame, statistic: str, coverage: str, in_percent: bool) -> None:
    columns = ["percent", "percent_lower", "percent_upper"] if in_percent else ["change", "lower", "upper"]
    effect, lower, upper = path[columns].to_numpy().T
    (line,) = ax.plot(path.index, effect, label="effect of the change")
    label = f"{coverage} interval"
    ax.fill_between(path.index, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
    ax.axhline(0, color="gray", linewidth=0.8, zorder=1)
    ax.set_ylabel(plain_text(f"change in {statistic}" + (" (%)" if in_percent else "")))


def _mark_dates(ax: Axes, dates: pd.Series) -> float:
    """Draw a labelled line at each date. Return the share of the axes' height that the labels take up at the top.

    Each label has a row of its own, whose height is fixed in points. So no two labels can collide, however close their
    dates are and however the figure is resized. Words that share a date share a label.
    """
    if dates.empty:
        return 0.0
    words_by_date = dates.groupby(dates).groups
    row_height = _LABEL_ROW_HEIGHT * font_points("small")
    middle = sum(ax.get_xlim()) / 2
    for row, (date, words) in enumerate(words_by_date.items()):
        ax.axvline(date, color="gray", linewidth=0.8, ls=":")
        x = ax.convert_xunits(date)
        runs_right = x <= middle  # A label runs toward the middle, so that it stays inside the axes.
        ax.annotate(
            ", ".join(words),
            xy=(x, 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(_LABEL_GAP if runs_right else -_LABEL_GAP, -_LABEL_GAP - row * row_height),
            textcoords="offset points",
            ha="left" if runs_right else "right",
            va="top",
            size="small",
            color="dimgray",
            bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 0.5},
        )

    _, height = size_in_points(ax)
    share = min((_LABEL_GAP + len(words_by_date) * row_height) / height, _MAX_LABEL_SHARE)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share))
    return share
