"""The number of firms and their turnover, exactly, in an equilibrium's steady state."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Initial
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.states import StateTable

_MAX_STATES = 25_000  # the work grows with the number of pairs of states
_BATCH = 128


def firm_columns(game: BaseGame) -> list[str]:
    """Name the players' 0/1 columns; none unless each player moves exactly one, and its own."""
    columns = [own[0] for own in game.own_columns.values() if len(own) == 1]
    binary = all(game.table.levels[name].tolist() == [0, 1] for name in columns)
    return columns if binary and len(set(columns)) == len(game.players) else []


def activity(table: StateTable, firms: Sequence[str]) -> Array:
    """Give the firms' columns side by side, in each state."""
    if not firms or any(name not in table.names or not set(table.levels[name]) <= {0, 1} for name in firms):
        raise SpecificationError(
            f"Market structure needs a 0/1 column for each firm; pass firms=, from {listing(table.names)}."
        )
    return np.column_stack([table.columns[name] for name in firms]).astype(float)


def turnover_histogram(before: Array, entrants: Array, exits: Array, weight: Array, n_firms: int) -> Array:
    """Sum weights by (active firms, entrants, exits)."""
    size = n_firms + 1
    key = ((before * size + entrants) * size + exits).astype(np.int64)
    return np.bincount(key.ravel(), weight.ravel(), size**3).reshape(size, size, size)


def structure_statistics(firms: Sequence[str], active: Array, shares: Array, histogram: Array) -> pd.Series:
    """Compute the rows of the paper's table, from the states' shares and a `turnover_histogram`."""
    before, entrants, exits = np.indices(histogram.shape).reshape(3, -1)
    weight = histogram.ravel() / histogram.sum()
    cov = np.cov([before, before + entrants - exits, entrants, exits], aweights=weight, ddof=0)
    count = active.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        statistics = {
            "active firms": shares @ count,
            "sd of active firms": np.sqrt(shares @ (count - shares @ count) ** 2),
            "AR(1) of active firms": cov[0, 1] / cov[0, 0],
            "entrants": weight @ entrants,
            "exits": weight @ exits,
            "excess turnover": weight @ (2 * np.minimum(entrants, exits)),
            "corr(entrants, exits)": cov[2, 3] / np.sqrt(cov[2, 2] * cov[3, 3]),
        }
    return pd.Series(statistics | {f"P({name} active)": p for name, p in zip(firms, shares @ active, strict=True)})


def exact_structure(
    equilibrium: BaseEquilibrium, firms: Sequence[str], delta: float, initial: Initial | None
) -> pd.Series:
    """Sum over all pairs of states a time `delta` apart, in the long run from `initial`."""
    table = equilibrium.game.table
    active = activity(table, firms)
    if table.n_states > _MAX_STATES:
        raise SpecificationError(
            f"Exact turnover sums over all pairs of {table.n_states:,} states; the limit is {_MAX_STATES:,} "
            "states. Pass a large simulated panel instead."
        )
    long_run = equilibrium.stationary_distribution if initial is None else equilibrium.long_run_distribution(initial)
    shares, states = equilibrium.as_recorded(long_run.to_numpy()), np.arange(table.n_states)
    histogram = np.zeros((len(firms) + 1,) * 3)
    for origins in np.array_split(states, -(-len(states) // _BATCH)):
        pairs = equilibrium.propagate((states[:, None] == origins) * shares[origins], states, delta, forward=True)
        was = active[origins].T
        histogram += turnover_histogram(was.sum(axis=0), active @ (1 - was), (1 - active) @ was, pairs, len(firms))
    return structure_statistics(firms, active, shares, histogram)
