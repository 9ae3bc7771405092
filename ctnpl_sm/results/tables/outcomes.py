"""Put the measured outcomes beside the means that a fit gives them."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source, as_years
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import StateTable, outcome_columns
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.panels import Panel


def outcome_table(likelihood: Likelihood, params: Array, choices: ChoiceProbabilities, by: Column) -> pd.DataFrame:
    """Return each column's count of values, their mean and the mean of their fitted values, in each group of rows.

    The index has the column's name and the group. Hidden columns are averaged over, by the posterior.
    """
    game, panel = likelihood.game, likelihood.panel
    p, table = game.primitives, game.table
    assert panel.outcomes is not None
    weight = np.tile(np.ones(len(panel.gap)) if panel.weight is None else panel.weight, 2)

    def in_rows(by_state: Array) -> Array:
        """Return an array's expected value in the rows that start the observations, and then in those that end them."""
        return np.concatenate(likelihood.states_seen(params, choices, by_state))

    # A state column may be unseen, so a row can belong in part to each of its levels.
    if isinstance(by, str) and by in table.names:
        splits = [(1.0 * (table.columns[by] == level), np.full(len(weight), level)) for level in table.levels[by]]
    else:
        splits = [(np.ones(table.n_states), _groups_of_rows(panel, table, by))]

    sums = {}
    for number, (column, outcome) in enumerate(outcome_columns(p.outcomes).items()):
        values = panel.outcomes[:, :, number].T.ravel()
        is_filled = ~np.isnan(values)
        mean = outcome.mean(params)[outcome.seat_of(column, p.seats, np.arange(p.n_states))]
        parts = []
        for is_in_part, group in splits:
            share = weight * in_rows(is_in_part)
            totals = {"count": share, "observed": share * values, "fitted": weight * in_rows(is_in_part * mean)}
            parts.append(pd.DataFrame(totals)[is_filled].groupby(group[is_filled], dropna=False).sum())
        sums[column] = pd.concat(parts).query("count > 1e-9")
    joined = pd.concat(sums, names=["variable", by])
    return joined.assign(observed=joined["observed"] / joined["count"], fitted=joined["fitted"] / joined["count"])


def _groups_of_rows(panel: Panel, table: StateTable, by: Column) -> Array:
    """Return the value of the column `by` in the rows that start the observations, and then in those that end them."""
    if by is None:
        return np.zeros(2 * len(panel.gap), np.int64)
    if isinstance(by, str) and by in table.covariates:
        return table.variable(by, np.concatenate([panel.states_at_end(end, table) for end in (0, 1)]))
    if by in panel.traits.labels.names:
        return np.tile(panel.traits.labels.get_level_values(by).to_numpy()[panel.market], 2)
    times = np.append(panel.starts, panel.ends)
    if by == panel.sample.time_name and panel.sample.scheme != "events":
        return times
    source = Source(panel.traits.columns)
    if by == panel.sample.time_name or (by == "year" and not source.matches(by)):
        return np.floor(as_years(times)).astype(np.int64)
    if panel.outcome_rows is None:
        raise DataError(f"A saved file does not keep the values of column {by!r}. Fit again.")
    return source.column(by, "the groups for the table").to_numpy()[panel.outcome_rows.T.ravel()]
