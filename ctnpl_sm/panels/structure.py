"""Market structure in a panel, beside that of an equilibrium."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Initial, Key, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.structure import (
    activity,
    exact_structure,
    firm_columns,
    structure_statistics,
    turnover_histogram,
)
from ctnpl_sm.exceptions import DataError, check_positive
from ctnpl_sm.games.game import checked_names
from ctnpl_sm.games.states import StateTable, state_space
from ctnpl_sm.panels.rows import Layout
from ctnpl_sm.panels.schemes import read_transitions
from ctnpl_sm.panels.times import in_unit, one_period


def _empirical(data: pd.DataFrame, firms: Sequence[str], delta: float | None, layout: Layout) -> pd.Series:
    table = StateTable.from_frame(state_space(**dict.fromkeys(firms, (0, 1))))
    rows, _, panel = read_transitions(data, table, layout)
    used = one_period(panel.gap) if delta is None else np.isclose(panel.gap, delta, rtol=0.02)
    if not (used.all() if delta is None else used.any()):
        raise DataError(
            f"The gaps in column {layout.time!r} run from {panel.gap.min():g} to {panel.gap.max():g}, and "
            "turnover is measured over one length of time. Set delta= to a gap that the data have."
        )
    active = activity(table, firms)
    was, now = active[panel.origin[used]], active[panel.target[used]]
    counts = (was.sum(axis=1), (now > was).sum(axis=1), (now < was).sum(axis=1))
    shares = np.bincount(rows.state, minlength=table.n_states) / len(rows.state)
    return structure_statistics(firms, active, shares, turnover_histogram(*counts, np.ones(len(was)), len(firms)))


def market_structure(
    source: BaseEquilibrium | pd.DataFrame,
    firms: Sequence[str] | None = None,
    delta: Span | None = None,
    initial: Initial | None = None,
    market: Key = "market",
    time: Key = "time",
    time_unit: str = "year",
) -> pd.Series:
    """Describe the number of firms and their turnover, as in the paper's steady-state table.

    Parameters
    ----------
    source : Equilibrium or DataFrame
        An equilibrium gives the exact steady-state values, and a panel of snapshots the sample's.
    firms : list of str, optional
        The firms' 0/1 columns. An equilibrium of an entry game knows them.
    delta : float or Timedelta, optional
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
        delta = in_unit(delta, time_unit)
        check_positive("delta", delta)
    if isinstance(source, BaseEquilibrium):
        columns = firm_columns(source.game) if firms is None else checked_names(firms, "firms")
        return exact_structure(source, columns, delta or 1.0, initial)
    return _empirical(source, checked_names(firms, "For a panel, firms"), delta, Layout(market, time, time_unit))
