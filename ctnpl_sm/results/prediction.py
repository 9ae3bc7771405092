"""What an equilibrium predicts from given states."""

import numbers

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._runtime import check_memory
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.results.starts import Starts

_MAX_CELLS = 200_000_000


def predict(equilibrium: BaseEquilibrium, starts: Starts, horizon: float, which: str) -> pd.DataFrame:
    """Predict the variables' means, or the states' probabilities."""
    check_option("which", which, ("mean", "prob"))
    if not isinstance(horizon, numbers.Real) or not 0 <= horizon < np.inf:
        raise ValueError(f"horizon must be one finite number or duration, not negative; got {horizon!r}.")
    table, size = equilibrium.game.table, equilibrium.game.n_states
    origins, column = np.unique(starts.state, return_inverse=True)
    mix = sparse.csr_array((starts.chance, (starts.row, column)), shape=(len(starts.labels), len(origins)))
    if which == "mean":
        variables = table.numeric()
        means = equilibrium.propagate(np.column_stack(list(variables.values())), origins, horizon)
        return pd.DataFrame(mix @ means, starts.labels, list(variables))
    remedy = "Predict for fewer rows, or use which='mean'."
    if len(starts.labels) * size > _MAX_CELLS:
        raise ValueError(
            f"{len(starts.labels):,} rows by {size:,} states is more than {_MAX_CELLS:,} probabilities. {remedy}"
        )
    # Blocks do not mix, so the origins that are one state of different blocks share a column.
    shared, lane = np.unique(origins % size, return_inverse=True)
    check_memory(24.0 * (len(starts.labels) * size + table.n_states * len(shared)), "These probabilities", remedy)
    mass = np.zeros((table.n_states, len(shared)))
    mass[origins, lane] = 1.0
    ahead = equilibrium.propagate(mass, np.arange(table.n_states), horizon, forward=True).reshape(-1, size, len(shared))
    return pd.DataFrame(mix @ ahead[origins // size, :, lane], starts.labels, table.local_index)
