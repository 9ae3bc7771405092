"""The sample beside what the fitted equilibrium expects of it."""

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


def _groups(likelihood: SeenLikelihood, by: Column) -> tuple[SeenLikelihood, Array]:
    """Give each observation's value of a column, and the likelihood whose observations those are."""
    panel, table = likelihood.panel, likelihood.game.table
    if isinstance(by, str) and (by in table.names or by in table.covariates):
        return likelihood, table.variable(by, table.at_times(panel.origin, panel.start))
    if by in panel.traits.labels.names:
        return likelihood, panel.traits.labels.get_level_values(by).to_numpy()[panel.market]
    source = Source(panel.traits.columns)
    if by == panel.sample.time_name or (by == "year" and not source.matches(by)):
        if panel.sample.scheme == "events":
            pieces, year = panel.cut_at_years()
            return type(likelihood)(likelihood.game, pieces), year
        times = panel.ends
        return likelihood, times if by == panel.sample.time_name else np.floor(as_years(times)).astype(np.int64)
    if panel.row is None:
        raise DataError(
            f"A saved file keeps the time, the states and the covariates, but not the values of column {by!r}. "
            "Fit again."
        )
    return likelihood, source.column(by, "the groups for the table").to_numpy()[panel.row]


def fit_table(source: Likelihood, params: Array, equilibrium: BaseEquilibrium, by: Column) -> pd.DataFrame:
    """Count each state variable's rises and falls, as observed and as the equilibrium expects."""
    likelihood = source.completed(params, equilibrium.response.beliefs)
    codes, labels = np.zeros(len(likelihood.panel.gap), dtype=np.int64), pd.RangeIndex(1)
    if by is not None:
        likelihood, values = _groups(likelihood, by)
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    panel, table, parts = likelihood.panel, likelihood.game.table, {}
    total = indicator(codes, len(labels), likelihood.weights * (panel.sample.weight_scale or 1.0))
    for name in source.panel.countable_columns(table):
        level = table.codes[name]
        observed = total @ likelihood.observed_changes(level)
        expected = total @ likelihood.loadings @ likelihood.expected_changes(equilibrium, level)
        for direction, seen, fitted in zip(("up", "down"), observed.T, expected.T, strict=True):
            if seen.any() or fitted.sum() > 0:
                seen = seen.round().astype(np.int64) if np.allclose(seen, seen.round()) else seen
                parts[name, direction] = pd.DataFrame({"observed": seen, "fitted": fitted}, pd.Index(labels, name=by))
    if not parts:
        raise DataError("Every column that changes is hidden or sampled, so there are no observed changes to count.")
    out = pd.concat(parts, names=["variable", "change"])
    return out.droplevel(-1) if by is None else out


def mean_over_time(panel: Panel, values: tuple[Array, Array], grid: Array) -> Array:
    """Average a value, given at each observation's start and end, over the markets being watched at some times."""
    starts, ends = as_years(panel.starts), as_years(panel.ends)
    weight = np.ones(len(ends)) if panel.weight is None else panel.weight
    # A state holds from its observation's start up to its end, and a market's last holds at that end itself.
    held = np.where(panel.first, values[0], np.roll(values[1], 1))
    first = np.searchsorted(grid, np.append(starts, ends[panel.last]))

    last = np.append(np.searchsorted(grid, ends), np.searchsorted(grid, ends[panel.last], "right"))
    weight, held = np.append(weight, weight[panel.last]), np.append(held, values[1][panel.last])
    total, mass = (
        np.cumsum(np.bincount(first, x, len(grid) + 1) - np.bincount(last, x, len(grid) + 1))[:-1]
        for x in (weight * held, weight)
    )
    return total / np.where(mass > 1e-9, mass, np.nan)


def hazard_table(equilibrium: BaseEquilibrium, source: Fit | None, level: Array) -> pd.DataFrame:
    """Give the fitted rate by action, player and level; and, where there are data, the observed one and its count."""
    p, columns = equilibrium.game.primitives, dict[str, Array]()
    hazards = equilibrium.move_hazards * equilibrium.moves.success  # failures are not seen

    def tally(of: SeenLikelihood) -> tuple[Array, Array]:
        return of.move_counts.moves @ of.counts, of.exposure[p.move_origin] * p.move_firms

    if source is None:
        weight = equilibrium.move_weights() * p.move_firms
    elif not source.has_data:
        kept = source.estimate.sample
        time = equilibrium.game.table.collapse(kept.last_states) if kept.exposure is None else kept.exposure
        weight = time[p.move_origin] * p.move_firms
    else:
        seen = source.likelihood.completed(source.estimate.params, equilibrium.response.beliefs)
        columns["moves"], weight = tally(seen)
        if seen.panel.sample.scheme == "snapshots":
            copies = int(np.clip(400_000 // len(seen.panel.gap), 1, 200))
            drawn = source.likelihood.simulated(equilibrium, source.estimate.params, np.random.default_rng(0), copies)
            columns["shown"], time = tally(drawn.completed(source.estimate.params, equilibrium.response.beliefs))
            columns["made"] = time * hazards
    moves = pd.DataFrame(columns | {"fitted": weight * hazards, "weight": weight})
    sums = moves.groupby([p.move_action, p.move_player, level[p.move_origin]]).sum().query("weight > 0")
    # Snapshots miss round trips. The share that they show, in samples drawn from the fit, corrects for that.
    missed = ((sums["made"] + 5) / (sums["shown"] + 5)) if "shown" in sums else 1.0
    return sums.assign(fitted=sums["fitted"] / sums["weight"], per_move=missed / sums["weight"])
