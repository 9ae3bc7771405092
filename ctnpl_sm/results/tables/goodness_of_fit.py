"""Tables that put the sample beside what the fitted equilibrium expects of it."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source, as_years
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.estimation import Fit
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.likelihoods import Likelihood, SeenLikelihood
from ctnpl_sm.markov import indicator
from ctnpl_sm.panels import Panel
from ctnpl_sm.results.tables.outcomes import outcome_table

# A sample with more distinct times than this is followed on an even grid, since it would crowd a picture.
_MAX_SAMPLE_TIMES = 60
# The number of times on that grid.
_N_GRID_TIMES = 40
# About this many observations are simulated, to find the share of moves that snapshots show.
_N_SIMULATED_OBSERVATIONS = 400_000
# The most copies of the sample that are simulated for that purpose.
_MAX_SIMULATED_COPIES = 200
# This many moves are added above and below the line of that share, which draws it toward 1 where moves are rare.
_PRIOR_MOVES = 5


def _groups(likelihood: SeenLikelihood, by: Column) -> tuple[SeenLikelihood, Array]:
    """Return a likelihood, and the value of the column `by` in each of its observations.

    The likelihood is the given one, unless events are grouped by time. Their spells are then cut at whole years.
    """
    panel = likelihood.panel
    table = likelihood.game.table
    if isinstance(by, str) and (by in table.names or by in table.covariates):
        return likelihood, table.variable(by, table.at_times(panel.origin, panel.start))
    if by in panel.traits.labels.names:
        return likelihood, panel.traits.labels.get_level_values(by).to_numpy()[panel.market]

    source = Source(panel.traits.columns)
    is_time_column = by == panel.sample.time_name
    if is_time_column or (by == "year" and not source.matches(by)):
        if panel.sample.scheme == "events":
            pieces, year = panel.cut_at_years()
            return type(likelihood)(likelihood.game, pieces), year
        if is_time_column:
            return likelihood, panel.ends
        return likelihood, np.floor(as_years(panel.ends)).astype(np.int64)

    if panel.row is None:
        raise DataError(
            f"A saved file keeps the time, the states and the covariates, but not the values of column {by!r}. "
            "Fit again."
        )
    return likelihood, source.column(by, "the groups for the table").to_numpy()[panel.row]


def fit_table(source: Likelihood, params: Array, equilibrium: BaseEquilibrium, by: Column) -> pd.DataFrame:
    """Count each state variable's rises and falls, as observed and as the equilibrium expects.

    The rows are labelled by the variable, by "up" or "down", and by the value of the column `by` unless that is None.
    A direction that is neither observed nor expected has no rows. A measured outcome has the row "mean".
    """
    likelihood = source.completed(params, equilibrium.response.beliefs)
    group = np.zeros(len(likelihood.panel.gap), dtype=np.int64)
    labels = pd.RangeIndex(1)
    if by is not None:
        likelihood, values = _groups(likelihood, by)
        group, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    table = likelihood.game.table
    weights = likelihood.weights * (likelihood.panel.sample.weight_scale or 1.0)
    sum_by_group = indicator(group, len(labels), weights)

    parts = {}
    for name in source.panel.countable_columns(table):
        level = table.codes[name]
        observed = sum_by_group @ likelihood.observed_changes(level)
        expected = sum_by_group @ likelihood.loadings @ likelihood.expected_changes(equilibrium, level)
        for direction, seen, fitted in zip(("up", "down"), observed.T, expected.T, strict=True):
            if seen.any() or fitted.sum() > 0:
                counts = seen.round().astype(np.int64) if np.allclose(seen, seen.round()) else seen
                parts[name, direction] = pd.DataFrame({"observed": counts, "fitted": fitted}, pd.Index(labels, name=by))
    if source.panel.outcomes is not None:
        means = outcome_table(source, params, equilibrium.response.beliefs, by)[["observed", "fitted"]]
        parts |= {(name, "mean"): means.xs(name) for name in means.index.unique("variable")}
    if not parts:
        raise DataError("Every column that changes is hidden or sampled, so there are no observed changes to count.")
    changes = pd.concat(parts, names=["variable", "change"])
    return changes.droplevel(-1) if by is None else changes


def sample_times(panel: Panel) -> Array:
    """Return the times at which to follow a sample: its own, or an even grid if it has many. Dates become years."""
    times = np.unique(as_years(np.append(panel.starts, panel.ends)))
    return times if len(times) <= _MAX_SAMPLE_TIMES else np.linspace(times[0], times[-1], _N_GRID_TIMES)


def mean_over_time(panel: Panel, values: tuple[Array, Array], grid: Array) -> Array:
    """Return a value's mean at each of some times, over the markets that are being watched then.

    Parameters
    ----------
    panel : Panel
    values : pair of ndarray
        The value at the start of each observation, and the value at its end.
    grid : ndarray
        The times, in increasing order, with dates as years. The mean is NaN at a time when no market is watched.
    """
    at_start, at_end = values
    starts = as_years(panel.starts)
    ends = as_years(panel.ends)
    weight = np.ones(len(ends)) if panel.weight is None else panel.weight

    # A state holds from its observation's start until just before its end. A market's last state holds at its last end
    # alone, and is appended as one more stretch. A stretch covers the grid from `first` until just before `stop`.
    held = np.append(np.where(panel.first, at_start, np.roll(at_end, 1)), at_end[panel.last])
    weight = np.append(weight, weight[panel.last])
    first = np.searchsorted(grid, np.append(starts, ends[panel.last]))
    stop = np.append(np.searchsorted(grid, ends), np.searchsorted(grid, ends[panel.last], "right"))

    def sum_at_each_time(amounts: Array) -> Array:
        steps = np.bincount(first, amounts, len(grid) + 1) - np.bincount(stop, amounts, len(grid) + 1)
        return np.cumsum(steps)[:-1]

    mass = sum_at_each_time(weight)
    return sum_at_each_time(weight * held) / np.where(mass > 1e-9, mass, np.nan)


def observed_means(fit: Fit, by_state: pd.DataFrame) -> pd.Series:
    """Return the sample's mean of some statistics, by statistic and time. `by_state` has a column for each."""
    likelihood = fit.likelihood
    panel = likelihood.panel
    grid = sample_times(panel)
    clock = fit.sample.clock
    is_in_years = panel.ends.dtype.kind in "mM"
    times = clock.off_scale(grid * clock.per_year if is_in_years else grid)
    means = {}
    for name, values in by_state.items():
        at_both_ends = likelihood.states_seen(fit.estimate.params, fit.choices, values.to_numpy())
        means[name] = pd.Series(mean_over_time(panel, at_both_ends, grid), times)
    return pd.concat(means, names=["statistic", "time"]).rename("observed")


def hazard_table(equilibrium: BaseEquilibrium, source: Fit | None, level: Array) -> pd.DataFrame:
    """Return the hazard of each action, by player and by the level of some variable.

    Parameters
    ----------
    equilibrium : Equilibrium
    source : Fit or None
        The fit whose sample weights the states of one level. Without it, the equilibrium weights them.
    level : ndarray
        The variable's value in each state.

    Returns
    -------
    DataFrame
        Indexed by the action's number, the player's number and the level. The column "fitted" is the mean hazard. If
        there are data, "moves" counts the observed moves, and the observed hazard is that count times "per_move".
    """
    primitives = equilibrium.game.primitives
    hazards = equilibrium.move_hazards * equilibrium.moves.success  # A move that fails is not seen.
    counts: dict[str, Array] = {}
    if source is None:
        weight = equilibrium.move_weights() * primitives.move_firms
    elif source.has_data:
        counts, weight = _counts_in_sample(equilibrium, source, hazards)
    else:
        kept = source.estimate.sample
        time = equilibrium.game.table.collapse(kept.last_states) if kept.exposure is None else kept.exposure
        weight = time[primitives.move_origin] * primitives.move_firms

    by_move = pd.DataFrame(counts | {"fitted": weight * hazards, "weight": weight})
    groups = [primitives.move_action, primitives.move_player, level[primitives.move_origin]]
    sums = by_move.groupby(groups).sum().query("weight > 0")
    moves_per_count = 1.0
    if "shown" in sums:
        moves_per_count = (sums["made"] + _PRIOR_MOVES) / (sums["shown"] + _PRIOR_MOVES)
    return sums.assign(fitted=sums["fitted"] / sums["weight"], per_move=moves_per_count / sums["weight"])


def _counts_in_sample(equilibrium: BaseEquilibrium, fit: Fit, hazards: Array) -> tuple[dict[str, Array], Array]:
    """Return some counts of each move, by name, and the time for which the sample's firms could have made it.

    "moves" is the count in the sample. Snapshots miss a move that is undone before the next one. To correct for that,
    "made" and "shown" count the moves that firms make in samples drawn from the fit, and those that snapshots show.
    """
    primitives = equilibrium.game.primitives
    params = fit.estimate.params

    def tally(likelihood: Likelihood) -> tuple[Array, Array]:
        seen = likelihood.completed(params, equilibrium.response.beliefs)
        return seen.move_counts.moves @ seen.counts, seen.exposure[primitives.move_origin] * primitives.move_firms

    counts = {}
    counts["moves"], time_at_risk = tally(fit.likelihood)
    if fit.sample.scheme == "snapshots":
        copies = int(np.clip(_N_SIMULATED_OBSERVATIONS // len(fit.likelihood.panel.gap), 1, _MAX_SIMULATED_COPIES))
        drawn = fit.likelihood.simulated_copies(equilibrium, params, np.random.default_rng(0), copies)
        counts["shown"], simulated_time = tally(drawn)
        counts["made"] = simulated_time * hazards
    return counts, time_at_risk
