"""The number of firms and their turnover, exactly, in an equilibrium's steady state."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import InferenceWarning, SpecificationError, listing, warn
from ctnpl_sm.games import BaseGame, StateTable, Task
from ctnpl_sm.markov import indicator, long_run_distribution

_MAX_STATES = 25_000  # the work grows with the number of pairs of states
_BATCH = 128


def firm_columns(game: BaseGame) -> list[str]:
    """Name the columns that count firms or outlets; none unless a builder said, or each player has one of 0/1."""
    if game.about.kinds:
        return list(game.about.kinds)
    columns = [own[0] for own in game.own_columns.values() if len(own) == 1]
    binary = all(game.table.levels[name].tolist() == [0, 1] or name in game.about.capped for name in columns)
    return columns if binary and len(set(columns)) == len(game.players) else []


def activity(table: StateTable, firms: Sequence[str]) -> Array:
    """Give the firms' columns side by side, in each state."""
    counts = [
        name in table.names and table.levels[name].dtype.kind != "O" and set(table.levels[name]) <= set(range(10_000))
        for name in firms
    ]
    if not firms or not all(counts):
        raise SpecificationError(
            "Market structure needs a column of 0/1 or of counts for each firm; pass firms=, from "
            f"{listing(table.names)}."
        )
    return np.column_stack([table.columns[name] for name in firms]).astype(np.int64)


def turnover(was: Array, now: Array, weight: Array, kinds: Mapping[str, str]) -> pd.Series:
    """Sum weights by (firms or outlets before, entrants, exits), over pairs of rows of `activity`.

    Columns of one kind are levels of like firms, between which a move is neither entry nor exit.
    """
    change = (now - was) @ pd.get_dummies(pd.Series(kinds)).to_numpy(dtype=np.int64)
    return (
        pd.Series(weight)
        .groupby([was.sum(axis=1), np.maximum(change, 0).sum(axis=1), np.maximum(-change, 0).sum(axis=1)])
        .sum()
    )


def structure_statistics(firms: Sequence[str], active: Array, shares: Array, histogram: pd.Series) -> pd.Series:
    """Compute the rows of the paper's table, from rows of `activity` with their shares, and their `turnover`."""
    before, entrants, exits = (histogram.index.get_level_values(level).to_numpy() for level in range(3))
    weight = histogram.to_numpy() / histogram.sum()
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
    statistics |= {f"P({name} active)": p for name, p in zip(firms, shares @ (active > 0), strict=True)}
    if active.max() > 1:
        statistics |= {f"mean of {name}": mean for name, mean in zip(firms, shares @ active, strict=True)}
    return pd.Series(statistics)


def exact_structure(
    equilibrium: BaseEquilibrium, kinds: Mapping[str, str], delta: float, start: Array | None
) -> pd.Series:
    """Sum over all pairs of states a time `delta` apart, in the long run from a distribution over the table's rows."""
    equilibrium.game.table.require(Task.MARKET_STRUCTURE)
    table, firms = equilibrium.game.table, list(kinds)
    active = activity(table, firms)
    size = table.n_local
    if size > _MAX_STATES:
        raise SpecificationError(
            f"Exact turnover sums over all pairs of {size:,} states; the limit is {_MAX_STATES:,} "
            "states. Pass a large simulated panel instead."
        )
    if start is None:
        _ = equilibrium.stationary_distribution  # for its warning of several closed classes
    shares = equilibrium.as_recorded(
        equilibrium.steady_state
        if start is None
        else long_run_distribution(equilibrium.generator, table.collapse(start))
    )
    if (equilibrium.generator.diagonal()[shares > 1e-12] > -1e-12).all():
        warn(
            "The steady state is absorbing, so it says nothing of an industry that is still growing. Describe "
            "a simulated panel instead.",
            InferenceWarning,
        )
    states, parts = np.arange(table.n_states), []
    patterns, pattern = np.unique(active[:size], axis=0, return_inverse=True)
    pattern = np.tile(pattern.ravel(), table.n_blocks)
    visited = np.unique(pattern[shares > 0])
    for origins in np.array_split(visited, -(-len(visited) // _BATCH)):
        pairs = equilibrium.propagate((pattern[:, None] == origins) * shares[:, None], states, delta, forward=True)
        pairs = indicator(pattern, len(patterns)) @ pairs
        now, was = pairs.nonzero()
        parts.append(turnover(patterns[origins[was]], patterns[now], pairs[now, was], kinds))
    return structure_statistics(firms, active, shares, pd.concat(parts))
