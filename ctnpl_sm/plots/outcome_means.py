"""Plot a measured outcome beside its fitted mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ctnpl_sm._typing import Column
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.models import Results
from ctnpl_sm.plots.canvas import add_legend, axes_or_new, plain_text, space_ticks
from ctnpl_sm.results import outcome_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def outcomes(results: Results, name: str | None = None, by: Column = "year", ax: Axes | None = None) -> Axes:
    """Plot an outcome's observed means as dots, and its fitted means as lines.

    Parameters
    ----------
    results : Results
    name : str, optional
        The outcome. The default is the first. A firm's outcome has a line for each player.
    by : str, default "year"
        What goes on the horizontal axis, as for `Results.fit_table`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fit = results.as_fit
    by_name = {outcome.name: outcome for outcome in fit.game.primitives.outcomes}
    if not by_name or by is None:
        raise ValueError("This needs a game with outcomes=, and a column as by=.")
    name = next(iter(by_name)) if name is None else name
    check_option("name", name, list(by_name))
    table = outcome_table(fit.likelihood, fit.estimate.params, fit.choices, by)

    owns_figure = ax is None
    ax = axes_or_new(ax)
    for column in table.index.unique("variable").intersection(list(by_name[name].columns)):
        means = table.xs(column)
        (line,) = ax.plot(means.index, means["fitted"], label=plain_text(f"{column}, fitted"))
        ax.plot(means.index, means["observed"], "o", color=line.get_color(), label=plain_text(f"{column}, observed"))
    space_ticks(ax, table.index.unique(1))
    ax.set_xlabel(plain_text(str(by)))
    ax.set_ylabel(plain_text(name))
    add_legend(ax, owns_figure, loc="best")
    return ax
