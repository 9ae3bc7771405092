"""Pictures of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._reading import as_years
from ctnpl_sm._typing import Array, Column, Initial, Seed
from ctnpl_sm.equilibrium import BaseEquilibrium, firm_columns
from ctnpl_sm.exceptions import check_count, check_option
from ctnpl_sm.games import Rows, evaluate
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.models import Results
from ctnpl_sm.results import Counterfactual, hazard_table, mean_over_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["counterfactual", "fit", "hazards", "history", "profile", "structure"]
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


def hazards(
    source: Results | BaseEquilibrium, by: str | None = None, action: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each player's hazards against one state variable.

    Each point averages over the states in which the action is available. A fit weights them by the time
    that its sample spent in each. An equilibrium
    weights them by its steady state; if the action ends there, by the time spent on the way from the first state.
    Along a calendar it weights all states alike, and each date by its length.

    Dots and bars are the sample's own rates, with 95% Poisson intervals.

    Parameters
    ----------
    source : Results or Equilibrium
    by : str, optional
        A state column or covariate, or an expression in them such as ``"firm1 + firm2"``. The default
        is the first column. One with over 100 values, or a covariate with over 12, is cut into tenths.
    action : str, optional
        The one action to show.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    ax = _axes(ax)
    from matplotlib.transforms import ScaledTranslation

    equilibrium = source.equilibrium if isinstance(source, Results) else source
    game, table = equilibrium.game, equilibrium.game.table
    if action is not None:
        check_option("action", action, game.action_names)
    fitted = source.as_fit if isinstance(source, Results) else None
    if by is None:
        seen = table.names if fitted is None else fitted.sample.seen(table.names)
        by = (seen or table.names)[0]
    named = by in table.names or by in table.covariates
    level = table.variable(by) if named else evaluate(by, Rows.every(table), "by=")
    if level.dtype.kind != "O" and len(np.unique(level)) > (100 if not table.covariates or by in table.names else 12):
        level = (
            pd.Series(level).groupby(pd.qcut(level, 10, labels=False, duplicates="drop")).transform("mean").to_numpy()
        )
    lines = hazard_table(equilibrium, fitted, level).groupby(level=[0, 1])
    for number, ((j, i), line) in enumerate(lines):
        if action not in (None, game.action_names[j]):
            continue
        x = line.index.get_level_values(2).map(lambda x: _text(x) if isinstance(x, str) else x)
        marker = "_" if len(line) == 1 else ""
        if len(line) < 20 and "moves" not in line:
            marker = "o"
        label = _text(f"{game.players[i]}: {game.action_names[j]}")
        ax.plot(
            x,
            line["fitted"].to_numpy(),
            label=label,
            markersize=4,
            color=f"C{i % 10}",
            ls=_DASHES[0 if action else j % 4],
            marker=marker,
        )
        if "moves" in line:
            # Each series is nudged sideways, so that the bars do not hide each other.
            nudge = ax.transData + ScaledTranslation((number - len(lines) / 2 + 0.5) / 36, 0, ax.figure.dpi_scale_trans)
            count, place = line["moves"].to_numpy(), ax.convert_xunits(np.asarray(x))
            low, high = (
                np.nan_to_num(stats.gamma.ppf(q, count + more)) * line["per_move"]
                for q, more in ((0.025, 0), (0.975, 1))
            )
            ax.vlines(place, low, high, color=f"C{i % 10}", linewidth=0.8, alpha=0.6, transform=nudge)
            ax.scatter(place, count * line["per_move"], 12, f"C{i % 10}", marker="osD^"[j % 4], transform=nudge)
    if level.dtype.kind in "biu":
        _whole_ticks(ax)
    top = max((np.max(line.get_ydata()) for line in ax.lines), default=1.0)
    ax.set(xlabel=_text(by), ylabel="hazard", ylim=(0, top * (1.6 if isinstance(source, Results) else 1.3)))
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


def fit(results: Results, ax: Axes | None = None, by: Column = None) -> Axes:
    """Plot the observed against the fitted rises and falls of each state variable.

    Parameters
    ----------
    results : Results
    ax : Axes, optional
    by : str, optional
        As for `Results.fit_table`, such as "year". Dots are then the observed counts, and lines the fitted ones.

    Returns
    -------
    Axes
    """
    table, ax = results.fit_table(by), _axes(ax)
    if by is not None:
        for number, ((name, change), part) in enumerate(table.groupby(level=[0, 1], sort=False)):
            x, color = (
                part.index.get_level_values(2).map(lambda x: _text(x) if isinstance(x, str) else x),
                f"C{number % 10}",
            )
            ax.plot(
                x,
                part["observed"].to_numpy(),
                "o",
                color=color,
                markersize=4,
                label=_text(f"{name} {change}: observed"),
            )
            ax.plot(x, part["fitted"].to_numpy(), color=color, label=_text(f"{name} {change}: fitted"))
        if table.index.get_level_values(2).dtype.kind in "iu":
            _whole_ticks(ax)
        ax.set(xlabel=_text(by), ylabel="number of changes", ylim=(0, 1.3 * table.to_numpy().max()))
        ax.legend(fontsize="small", ncols=min(len(ax.lines) // 2, 3))
        return ax
    rows = np.arange(len(table))
    for shift, column in ((-0.2, "observed"), (0.2, "fitted")):
        ax.barh(rows + shift, table[column], height=0.4, label=column)
    ax.set_yticks(rows, [_text(f"{name} {change}") for name, change in table.index])
    ax.set(xlabel="number of changes", ylim=(len(table) - 0.4, -0.6))
    ax.legend(fontsize="small")
    return ax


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
    likelihood, equilibrium, table = results.model.likelihood, results.equilibrium, results.model.game.table
    names = firm_columns(equilibrium.game) or sorted(equilibrium.game.player_columns)
    rows = Rows.every(table)
    params = results.estimate.params
    beliefs = equilibrium.response.beliefs
    if statistic is None:
        values = {
            name: table.codes[name] if table.columns[name].dtype.kind == "O" else table.columns[name] for name in names
        }
    else:
        values = {statistic: evaluate(statistic, rows, "statistic=")}
    grid = np.unique(as_years(np.append(likelihood.panel.starts, likelihood.panel.ends)))
    grid = grid if len(grid) <= 60 else np.linspace(grid[0], grid[-1], 40)
    rng, ax = np.random.default_rng(seed), _axes(ax)

    def means(of: Likelihood) -> Array:
        return np.array([mean_over_time(of.panel, of.states_seen(params, beliefs, x), grid) for x in values.values()])

    drawn = np.array([means(likelihood.simulated(equilibrium, params, rng)) for _ in range(n)])
    for number, (name, seen) in enumerate(zip(values, means(likelihood), strict=True)):
        color, paths = f"C{number % 10}", pd.DataFrame(drawn[:, number])
        ax.plot(grid, seen, "o", color=color, markersize=4, label=_text(f"{name}: observed"))
        ax.plot(grid, paths.mean(), color=color, label=_text(f"{name}: simulated"))
        ax.fill_between(grid, paths.quantile(0.025), paths.quantile(0.975), color=color, alpha=0.2, linewidth=0)
    if not np.any(grid % 1):
        _whole_ticks(ax)
    ax.set(xlabel=_text(likelihood.panel.sample.time_name), ylabel="mean over markets")
    ax.legend(fontsize="small", ncols=1 + len(values) // 4)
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

    The dates of a policy are marked.

    Parameters
    ----------
    result : Counterfactual
    statistic : str, optional
        The default is the first.
    times, initial
        As for `Counterfactual.paths`. Markets start from the sample's last rows if the steady state is far from them.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    paths = result.paths(times, "sample" if initial is None and result.caveat else initial)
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
    marks = pd.Series(result.dates, dtype=object)
    for date, names_there in marks.groupby(marks).groups.items():
        if path.index[0] <= date <= path.index[-1]:
            ax.axvline(date, color="gray", linewidth=0.8, ls=":")
            words, place = " " + ", ".join(names_there), ax.get_xaxis_transform()
            ax.text(date, 1, words, rotation=35, rotation_mode="anchor", size="small", color="gray", transform=place)
    if path.index.dtype.kind == "f" and not np.any(path.index % 1):
        _whole_ticks(ax)
    ax.set(
        xlabel="time" if len(marks) else "time since the change",
        ylabel=_text(statistic),
        title=None if result.continuous else "Path broken",
    )
    ax.legend(fontsize="small")
    return ax
