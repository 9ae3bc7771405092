"""The number of firms and their turnover, exactly, in an equilibrium's steady state."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import InferenceWarning, SpecificationError, listing, warn
from ctnpl_sm.games import BaseGame, StateTable, Task
from ctnpl_sm.markov import indicator, long_run_distribution

# The most states in a market for which turnover is computed exactly. The work grows with the number of pairs of states.
_MAX_EXACT_STATES = 25_000
# The most distributions that are carried forward at once. Each takes a column with an entry for every state.
_MAX_ORIGINS_AT_ONCE = 128
# A column can count firms or outlets only if its levels are whole numbers from 0 to below this.
_COUNT_LIMIT = 10_000


def firm_columns(game: BaseGame) -> list[str]:
    """Return the names of the columns that count firms or outlets, or an empty list if the game does not tell.

    The game tells if its builder recorded those columns, or if each player has one column of its own that is either
    0/1 or a capped count.
    """
    if game.about.kinds:
        return [*game.compiled.named_players, *game.about.kinds]
    columns = [own[0] for own in game.own_columns.values() if len(own) == 1]
    # A firm that never moves still counts, if a column bears its name.
    columns += [player for player, own in game.own_columns.items() if not own and player in game.table.names]
    are_counts = all(game.table.levels[name].tolist() == [0, 1] or name in game.about.capped for name in columns)
    is_one_each = len(set(columns)) == len(game.players)
    return columns if are_counts and is_one_each else []


def _holds_counts(table: StateTable, name: str) -> bool:
    """Tell whether a table has a column of this name whose levels can be numbers of firms."""
    if name not in table.names:
        return False
    levels = table.levels[name]
    return levels.dtype.kind != "O" and set(levels) <= set(range(_COUNT_LIMIT))


def activity(table: StateTable, firms: Sequence[str]) -> Array:
    """Return the number of firms or outlets, with a row for each state and a column for each of `firms`."""
    are_counts = [_holds_counts(table, name) for name in firms]
    if not firms or not all(are_counts):
        raise SpecificationError(
            "Market structure needs a column of 0/1 or of counts for each firm; pass firms=, from "
            f"{listing(table.names)}."
        )
    return np.column_stack([table.columns[name] for name in firms]).astype(np.int64)


def turnover(was: Array, now: Array, weight: Array, kinds: Mapping[str, str]) -> pd.Series:
    """Return the total weight of some transitions, by the number of firms before, of entrants and of exits.

    Parameters
    ----------
    was, now : ndarray, shape (n_transitions, n_columns)
        The rows of `activity` before and after each transition.
    weight : ndarray, shape (n_transitions,)
    kinds : mapping
        The kind of firm that each column counts. Columns of one kind are levels of like firms, so a move between them
        is neither entry nor exit.
    """
    is_of_kind = pd.get_dummies(pd.Series(kinds)).to_numpy(dtype=np.int64)
    change_by_kind = (now - was) @ is_of_kind
    before = was.sum(axis=1)
    entrants = np.maximum(change_by_kind, 0).sum(axis=1)
    exits = np.maximum(-change_by_kind, 0).sum(axis=1)
    return pd.Series(weight).groupby([before, entrants, exits]).sum()


def structure_statistics(firms: Sequence[str], active: Array, shares: Array, histogram: pd.Series) -> pd.Series:
    """Return the statistics of the paper's table of market structure.

    Parameters
    ----------
    firms : sequence of str
        The names of the firms' columns.
    active : ndarray, shape (n_states, len(firms))
        The result of `activity`.
    shares : ndarray, shape (n_states,)
        The distribution of the state.
    histogram : Series
        The result of `turnover`, or several such results joined.
    """
    before = histogram.index.get_level_values(0).to_numpy()
    entrants = histogram.index.get_level_values(1).to_numpy()
    exits = histogram.index.get_level_values(2).to_numpy()
    after = before + entrants - exits
    weight = histogram.to_numpy() / histogram.sum()
    cov = np.cov([before, after, entrants, exits], aweights=weight, ddof=0)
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
    """Return the statistics of market structure in the long run, by summing over all pairs of states `delta` apart.

    `kinds` gives the kind of firm that each column counts. `start` is the distribution over the table's rows from which
    the long run is reached, or None for the equilibrium's own steady state.
    """
    table = equilibrium.game.table
    table.require(Task.MARKET_STRUCTURE)
    firms = list(kinds)
    active = activity(table, firms)
    if table.n_local > _MAX_EXACT_STATES:
        raise SpecificationError(
            f"Exact turnover sums over all pairs of {table.n_local:,} states; the limit is {_MAX_EXACT_STATES:,} "
            "states. Pass a large simulated panel instead."
        )
    if start is None:
        _ = equilibrium.stationary_distribution  # for its warning of several closed classes
        long_run = equilibrium.steady_state
    else:
        long_run = long_run_distribution(equilibrium.generator, table.collapse(start))
    shares = equilibrium.as_recorded(long_run)
    if (equilibrium.generator.diagonal()[shares > 1e-12] > -1e-12).all():
        warn(
            "The steady state is absorbing, so it says nothing of an industry that is still growing. Describe "
            "a simulated panel instead.",
            InferenceWarning,
        )
    histogram = _exact_turnover(equilibrium, active, shares, kinds, delta)
    return structure_statistics(firms, active, shares, histogram)


def _exact_turnover(
    equilibrium: BaseEquilibrium, active: Array, shares: Array, kinds: Mapping[str, str], delta: float
) -> pd.Series:
    """Return the `turnover` over a time `delta`, given each state's `activity` and its share at the start.

    A *pattern* is a distinct row of `active`. Turnover depends on the patterns alone, so the states that have the same
    pattern are carried forward together, as one distribution.
    """
    table = equilibrium.game.table
    states = np.arange(table.n_states)
    patterns, state_pattern = np.unique(active[: table.n_local], axis=0, return_inverse=True)
    state_pattern = np.tile(state_pattern.ravel(), table.n_blocks)
    visited = np.unique(state_pattern[shares > 0])
    n_batches = math.ceil(len(visited) / _MAX_ORIGINS_AT_ONCE)
    histograms = []
    for origins in np.array_split(visited, n_batches):
        # Each column holds the mass that starts in one pattern. It is carried forward, and then summed by pattern.
        mass = equilibrium.propagate((state_pattern[:, None] == origins) * shares[:, None], states, delta, forward=True)
        mass = indicator(state_pattern, len(patterns)) @ mass
        now, was = mass.nonzero()
        histograms.append(turnover(patterns[origins[was]], patterns[now], mass[now, was], kinds))
    return pd.concat(histograms)
