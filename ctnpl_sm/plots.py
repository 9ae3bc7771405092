"""Pictures of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Initial
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.games.formulas import Rows, evaluate
from ctnpl_sm.markov.long_run import time_on_the_way
from ctnpl_sm.results.counterfactual import Counterfactual
from ctnpl_sm.results.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["counterfactual", "fit", "hazards", "history", "profile"]
_DASHES = ("-", "--", ":", "-.")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the package's 'plot' extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def _text(name: object) -> str:
    """Keep a name from being read as mathematics, or hidden from the legend."""
    return (" " if str(name).startswith("_") else "") + str(name).replace("$", r"\$")


def _whole_ticks(ax: Axes) -> None:
    ax.locator_params(axis="x", integer=True)


def _move_weights(source: Results | BaseEquilibrium) -> Array:
    if isinstance(source, Results):
        model = source.model
        if model.endog is None:
            return source.estimate.state_shares[model.game.primitives.move_origin]
        return (model.likelihood.move_counts.exposure @ model.likelihood.counts)[model.game.primitives.move_origin]
    p = source.game.primitives
    weight = source.steady_state[p.move_origin]
    lasts = (np.bincount(p.move_action, weight) > 0)[p.move_action]
    return weight if lasts.all() else np.where(lasts, weight, time_on_the_way(source.generator)[p.move_origin])


def hazards(
    source: Results | BaseEquilibrium, by: str | None = None, action: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each player's hazards against one state variable.

    Each point averages over the states in which the action is available. A fit weights them by the time
    that its sample spent in each (by the markets' last states, if the data were removed). An equilibrium
    weights them by its steady state; if the action ends there, by the time spent on the way from the first state.

    Parameters
    ----------
    source : Results or Equilibrium
    by : str, optional
        A state column, or an expression in them such as ``"firm1 + firm2"``. The default is the first.
    action : str, optional
        The one action to show.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    equilibrium = source.equilibrium if isinstance(source, Results) else source
    game, p, table = equilibrium.game, equilibrium.game.primitives, equilibrium.game.table
    if action is not None:
        check_option("action", action, game.action_names)
    by = table.names[0] if by is None else by
    level = table.columns[by] if by in table.names else evaluate(by, Rows(table, np.arange(p.n_states)), "by=")
    weight = _move_weights(source)
    moves = pd.DataFrame({"rate": weight * equilibrium.move_hazards, "weight": weight})
    sums = moves.groupby([p.move_action, p.move_player, level[p.move_origin]]).sum().query("weight > 0")
    ax = _axes(ax)
    for (j, i), line in (sums["rate"] / sums["weight"]).groupby(level=[0, 1]):
        if action in (None, game.action_names[j]):
            dashes, marker = _DASHES[0 if action else j % 4], "o" if len(line) < 20 else ""
            label = _text(f"{game.players[i]}: {game.action_names[j]}")
            ax.plot(
                line.index.get_level_values(2).map(lambda x: _text(x) if isinstance(x, str) else x),
                line.to_numpy(),
                label=label,
                markersize=4,
                color=f"C{i % 10}",
                ls=dashes,
                marker=marker,
            )
    if level.dtype.kind in "biu":
        _whole_ticks(ax)
    ax.set(xlabel=_text(by), ylabel="hazard", ylim=(0, ax.get_ylim()[1] * (1.25 if len(ax.lines) > 6 else 1)))
    ax.legend(fontsize="small", ncols=1 + len(ax.lines) // 8)
    return ax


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
    table, n_params = results.history, len(results.params)
    lines = {
        "change in a choice probability": table.iloc[:, -1],
        "distance of a parameter from its last value": (table.iloc[:, :n_params] - results.params).abs().max(axis=1),
    }
    ax = _axes(ax)
    for label, values in lines.items():
        ax.semilogy(values.index, values.where(values > 0), marker="o", markersize=4, label=f"largest {label}")
    _whole_ticks(ax)
    ax.set(xlabel="iteration", title=None if results.converged else "Not converged")
    ax.legend(fontsize="small")
    return ax


def fit(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the observed against the fitted rises and falls of each state variable.

    Parameters
    ----------
    results : Results
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table, ax = results.fit_table(), _axes(ax)
    rows = np.arange(len(table))
    for shift, column in ((-0.2, "observed"), (0.2, "fitted")):
        ax.barh(rows + shift, table[column], height=0.4, label=column)
    ax.set_yticks(rows, [_text(f"{name} {change}") for name, change in table.index])
    ax.set(xlabel="number of changes", ylim=(len(table) - 0.4, -0.6))
    ax.legend(fontsize="small")
    return ax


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
    table, line, ax = results.profile(name, values), results.estimate.critical_value(alpha) ** 2, _axes(ax)
    is_wide = table.index[0] > 0 and table.index[-1] > 10 * table.index[0]
    grid = (np.geomspace if is_wide else np.linspace)(table.index[0], table.index[-1], 200)
    ax.plot(table.index, table["lr"], marker="o", markersize=4, label="profile")
    ax.plot(grid, ((grid - results.params[name]) / results.bse[name]) ** 2, ls="--", label="Wald")
    ax.axhline(line, color="gray", linewidth=0.8, label=f"{1 - alpha:.0%} limit")
    ax.set(
        xlabel=_text(name),
        ylabel="likelihood-ratio statistic",
        xscale="log" if is_wide else "linear",
        ylim=(0, 2.2 * line),
    )
    ax.legend(fontsize="small")
    return ax


def counterfactual(
    result: Counterfactual,
    statistic: str | None = None,
    times: Sequence[float] | None = None,
    initial: Initial | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one statistic's path with and without the change, and a pointwise interval for the difference.

    Parameters
    ----------
    result : Counterfactual
    statistic : str, optional
        The default is the first.
    times, initial
        As for `Counterfactual.paths`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    paths = result.paths(times, initial)
    names = list(paths.index.unique("statistic"))
    statistic = names[0] if statistic is None else statistic
    check_option("statistic", statistic, names)
    path, ax = paths.xs(statistic), _axes(ax)
    ax.plot(path.index, path["before"], label="without the change")
    (line,) = ax.plot(path.index, path["after"], label="with the change")
    # The two levels' errors are nearly the same error, so bands around each would hide a precise effect.
    band = path["before"] + path["lower"], path["before"] + path["upper"]
    label = f"{1 - result.alpha:.0%} interval for the difference"
    ax.fill_between(path.index, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
    ax.set(xlabel="time since the change", ylabel=_text(statistic), title=None if result.continuous else "Path broken")
    ax.legend(fontsize="small")
    return ax
