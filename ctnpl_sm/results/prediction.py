"""What an equilibrium predicts: for given states, and for the sample."""

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.likelihoods.protocol import Likelihood

_MAX_CELLS = 200_000_000


def predict(equilibrium: BaseEquilibrium, state: Array, index: pd.Index, horizon: float, which: str) -> pd.DataFrame:
    """Predict from each of some states: the variables' means, or the states' probabilities."""
    check_option("which", which, ("mean", "prob"))
    if np.ndim(horizon) or not 0 <= horizon < np.inf:
        raise ValueError(f"horizon must be one finite number, not negative; got {horizon!r}.")
    table = equilibrium.game.table
    origins, row = np.unique(state, return_inverse=True)
    if which == "mean":
        variables = table.numeric()
        means = equilibrium.propagate(np.column_stack(list(variables.values())), origins, horizon)
        return pd.DataFrame(means[row], index, list(variables))
    if len(state) * table.n_states > _MAX_CELLS:
        raise ValueError(
            f"{len(state):,} rows by {table.n_states:,} states is more than {_MAX_CELLS:,} probabilities. "
            "Predict for fewer rows, or use which='mean'."
        )
    check_memory(
        24.0 * len(state) * table.n_states, "These probabilities", "Predict for fewer rows, or use which='mean'."
    )
    states = np.arange(table.n_states)
    starts = (states[:, None] == origins).astype(float)
    return pd.DataFrame(equilibrium.propagate(starts, states, horizon, forward=True).T[row], index, table.index)


def fit_table(likelihood: Likelihood, equilibrium: BaseEquilibrium) -> pd.DataFrame:
    """Count each state variable's rises and falls, as observed and as the equilibrium expects."""
    panel, rows = likelihood.panel, {}
    for name, level in likelihood.game.table.codes.items():
        change = level[panel.target] - level[panel.origin]
        observed = [np.count_nonzero(change > 0), np.count_nonzero(change < 0)]
        expected = likelihood.expected_changes(equilibrium, level)
        for direction, seen, fitted in zip(("up", "down"), observed, expected, strict=True):
            if seen or fitted > 0:
                rows[name, direction] = (seen, fitted)
    index = pd.MultiIndex.from_tuples(list(rows), names=["variable", "change"])
    return pd.DataFrame(list(rows.values()), index, ["observed", "fitted"])
