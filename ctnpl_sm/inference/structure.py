"""Statistics of market structure: exactly from an equilibrium, or empirically from a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import DataError, SpecificationError, check_positive, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.game import checked_names
from ctnpl_sm.games.states import StateTable, state_space
from ctnpl_sm.panels.rows import Layout
from ctnpl_sm.panels.schemes import read_transitions

_MAX_STATES = 25_000  # the work grows with the number of pairs of states
_BLOCK = 128


def firm_columns(game: BaseGame) -> list[str]:
    """Name the players' 0/1 columns; none unless each player moves exactly one, and its own."""
    columns = [own[0] for own in game._own_columns.values() if len(own) == 1]
    binary = all(game.table.levels[name].tolist() == [0, 1] for name in columns)
    return columns if binary and len(set(columns)) == len(game.players) else []


def _activity(table: StateTable, firms: Sequence[str]) -> Array:
    if not firms or any(name not in table.names or not set(table.levels[name]) <= {0, 1} for name in firms):
        raise SpecificationError(
            f"Market structure needs a 0/1 column for each firm; pass firms=, from {listing(table.names)}."
        )
    return np.column_stack([table.columns[name] for name in firms]).astype(float)


def _histogram(before: Array, entrants: Array, exits: Array, weight: Array, n_firms: int) -> Array:
    """Sum weights by (active firms, entrants, exits)."""
    size = n_firms + 1
    key = ((before * size + entrants) * size + exits).astype(np.int64)
    return np.bincount(key.ravel(), weight.ravel(), size**3).reshape(size, size, size)


def _statistics(firms: Sequence[str], active: Array, shares: Array, histogram: Array) -> pd.Series:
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


def _exact(equilibrium: BaseEquilibrium, firms: Sequence[str], delta: float, initial: Any) -> pd.Series:
    table = equilibrium.game.table
    active = _activity(table, firms)
    if table.n_states > _MAX_STATES:
        raise SpecificationError(
            f"Exact turnover sums over all pairs of {table.n_states:,} states; the limit is {_MAX_STATES:,} "
            "states. Pass a large simulated panel instead."
        )
    long_run = equilibrium.stationary_distribution if initial is None else equilibrium.long_run_distribution(initial)
    shares, states = equilibrium._recorded(long_run.to_numpy()), np.arange(table.n_states)
    histogram = np.zeros((len(firms) + 1,) * 3)
    for origins in np.array_split(states, -(-len(states) // _BLOCK)):
        pairs = equilibrium._propagate((states[:, None] == origins) * shares[origins], states, delta, forward=True)
        was = active[origins].T
        histogram += _histogram(was.sum(axis=0), active @ (1 - was), (1 - active) @ was, pairs, len(firms))
    return _statistics(firms, active, shares, histogram)


def _empirical(data: pd.DataFrame, firms: Sequence[str], delta: float | None, layout: Layout) -> pd.Series:
    table = StateTable.from_frame(state_space(**dict.fromkeys(firms, (0, 1))))
    rows, _, panel = read_transitions(data, table, layout)
    used = np.isclose(panel.gap, delta or panel.gap[0], rtol=1e-3)
    if not (used.all() if delta is None else used.any()):
        raise DataError(
            f"The gaps in column {layout.time!r} run from {panel.gap.min():g} to {panel.gap.max():g}, and "
            "turnover is measured over one length of time. Set delta= to a gap that the data have."
        )
    active = _activity(table, firms)
    was, now = active[panel.origin[used]], active[panel.target[used]]
    counts = (was.sum(axis=1), (now > was).sum(axis=1), (now < was).sum(axis=1))
    shares = np.bincount(rows.state, minlength=table.n_states) / len(rows.state)
    return _statistics(firms, active, shares, _histogram(*counts, np.ones(len(was)), len(firms)))


def market_structure(
    source: BaseEquilibrium | pd.DataFrame,
    firms: Sequence[str] | None = None,
    delta: float | None = None,
    initial: Any = None,
    market: Any = "market",
    time: Any = "time",
    time_unit: str = "year",
) -> pd.Series:
    """Describe the number of firms and their turnover, as in the paper's steady-state table.

    Parameters
    ----------
    source : Equilibrium or DataFrame
        An equilibrium gives the exact steady-state values, and a panel of snapshots the sample's.
    firms : list of str, optional
        The firms' 0/1 columns. An equilibrium of an entry game knows them.
    delta : float, optional
        The span over which turnover is counted: by default 1 for an equilibrium, and for a panel its
        gap. Of a panel with unequal gaps, only the pairs this far apart count toward turnover.
    initial : mapping, DataFrame or Series, optional
        For an equilibrium with several closed classes, the start that sets their weights.
    market, time, time_unit
        For a panel, as in `SnapshotModel`.

    Returns
    -------
    Series
        The mean, standard deviation and AR(1) coefficient of the number of active firms; mean
        entrants, exits and excess turnover (entrants + exits − |entrants − exits|); the correlation
        of entrants and exits; and each firm's probability of being active.
    """
    if delta is not None:
        check_positive("delta", delta)
    if isinstance(source, BaseEquilibrium):
        columns = firm_columns(source.game) if firms is None else checked_names(firms, "firms")
        return _exact(source, columns, delta or 1.0, initial)
    return _empirical(source, checked_names(firms, "For a panel, firms"), delta, Layout(market, time, time_unit))
