"""Plot the sample's market structure over time, beside that of samples simulated from the fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium import firm_columns
from ctnpl_sm.exceptions import check_count
from ctnpl_sm.games import BaseGame, Rows, evaluate
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.models import Results
from ctnpl_sm.plots.canvas import add_legend, axes_or_new, colour, plain_text, space_ticks
from ctnpl_sm.results import mean_over_time, sample_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def structure(
    results: Results, statistic: str | None = None, n: int = 100, seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """Plot market structure over time: the sample's, and that of samples simulated from the markets' first rows.

    Parameters
    ----------
    results : Results
    statistic : str, optional
        An expression in the state's columns. The default is each firm's column, or else each that players move.
    n : int, default 100
        The number of samples. The bands hold 95% of them, and leave out the error in the estimates.
    seed : int or Generator, default 0
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_count("n", n, least=2)
    likelihood = results.model.likelihood
    equilibrium = results.equilibrium
    params = results.estimate.params
    statistics = _statistics(results.model.game, statistic)
    grid = sample_times(likelihood.panel)

    def means(sample: Likelihood) -> Array:
        """Return a sample's means, with a row for each statistic and a column for each time."""
        seen = [sample.states_seen(params, equilibrium.response.beliefs, values) for values in statistics.values()]
        return np.array([mean_over_time(sample.panel, values, grid) for values in seen])

    rng = np.random.default_rng(seed)
    simulated = np.array([means(likelihood.simulated(equilibrium, params, rng)) for _ in range(n)])
    observed = means(likelihood)

    owns_figure = ax is None
    ax = axes_or_new(ax)
    for position, name in enumerate(statistics):
        color = colour(position)
        paths = pd.DataFrame(simulated[:, position])
        ax.plot(grid, observed[position], "o", color=color, markersize=4, label=plain_text(f"{name}: observed"))
        ax.plot(grid, paths.mean(), color=color, label=plain_text(f"{name}: simulated"))
        ax.fill_between(grid, paths.quantile(0.025), paths.quantile(0.975), color=color, alpha=0.2, linewidth=0)
    space_ticks(ax, grid)
    ax.set(xlabel=plain_text(likelihood.panel.sample.time_name), ylabel="mean over markets")
    add_legend(ax, owns_figure, ncols=1 + len(statistics) // 4)
    return ax


def _statistics(game: BaseGame, statistic: str | None) -> dict[str, Array]:
    """Return the values in each state of what is to be drawn, by name. A column of text is numbered by its levels."""
    table = game.table
    if statistic is not None:
        return {statistic: evaluate(statistic, Rows.every(table), "statistic=")}
    names = firm_columns(game) or sorted(game.player_columns)
    return {name: table.codes[name] if table.columns[name].dtype.kind == "O" else table.columns[name] for name in names}
