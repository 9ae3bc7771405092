"""The number of firms and their turnover, from an equilibrium, a fit or a panel."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock, Source, as_numbers, distinct, one_period, read_levels
from ctnpl_sm._typing import Initial, Key, Span
from ctnpl_sm.equilibrium import (
    BaseEquilibrium,
    activity,
    exact_structure,
    firm_columns,
    read_distribution,
    structure_statistics,
    turnover,
)
from ctnpl_sm.exceptions import DataError, check_positive
from ctnpl_sm.games import StateTable, checked_names
from ctnpl_sm.models import Results
from ctnpl_sm.panels import Keys, Layout, SortedRows, read_transitions


def market_structure(
    source: BaseEquilibrium | Results | pd.DataFrame,
    firms: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    delta: Span | None = None,
    initial: Initial | None = None,
    market: Key = "market",
    time: Key = "time",
    time_unit: str | None = None,
) -> pd.Series:
    """Describe the number of firms and their turnover, as in the paper's steady-state table.

    Parameters
    ----------
    source : Equilibrium, Results or DataFrame
        An equilibrium gives the exact steady-state values, and a panel of snapshots the sample's. Results
        give those of their equilibrium, with the sample's mix of markets and of hidden types.
    firms : list of str or mapping, optional
        The firms' columns, of 0/1 or of counts. A mapping lists them by kind of anonymous firm, so that a
        change of level is neither entry nor exit. An equilibrium of an entry or anonymous game knows them.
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
        entrants, exits and excess turnover (entrants + exits − abs(entrants − exits)); the correlation
        of entrants and exits; and each firm's probability of being active. With counts, these are of
        outlets, changes are net within each column or kind, and each column's mean is added.
    """
    clock = Clock(time_unit or "year")
    if isinstance(source, Results):
        clock, source = source.model.sample.clock, source.equilibrium
    elif isinstance(source, BaseEquilibrium) and time_unit is None:
        clock = source.game.clock
    if delta is not None:
        delta = clock.duration(delta)
        check_positive("delta", delta)
    if isinstance(firms, Mapping):
        kinds = {name: kind for kind, levels in firms.items() for name in checked_names(levels, f"firms[{kind!r}]")}
    elif isinstance(source, BaseEquilibrium):
        columns = firm_columns(source.game) if firms is None else checked_names(firms, "firms")
        kinds = {name: source.game.about.kinds.get(name, name) for name in columns}
    else:
        kinds = {name: name for name in checked_names(firms, "For a panel, firms")}
    if isinstance(source, BaseEquilibrium):
        start = None if initial is None else read_distribution(source.game.table, initial)
        return exact_structure(source, kinds, delta or 1.0, start)
    return sample_structure(source, kinds, delta, Layout(market, time, time_unit))


def sample_structure(data: pd.DataFrame, kinds: dict[str, str], delta: float | None, layout: Layout) -> pd.Series:
    """Count firms and turnover in snapshots; `kinds` gives the kind of firm that each column counts."""
    source, columns, firms = Source(data), {}, list(kinds)
    for name in firms:  # the game's states would be too many to list, so the table holds those that occur
        most = np.nanmax(as_numbers(distinct(source.column(name, "a firm's column"))[1]), initial=1)
        columns[name] = read_levels(source, name, np.arange(int(min(most, 9_999)) + 1), source.place)
    table = StateTable.from_frame(pd.DataFrame(columns).clip(lower=0).drop_duplicates())
    rows = SortedRows(Keys(data, layout), table, "Fill them in, or drop those rows.")
    _, panel = read_transitions(rows)
    used = one_period(panel.gap) if delta is None else np.isclose(panel.gap, delta, rtol=0.02)
    if not (used.all() if delta is None else used.any()):
        raise DataError(
            f"The gaps in column {layout.time!r} run from {panel.gap.min():g} to {panel.gap.max():g}, and "
            "turnover is measured over one length of time. Set delta= to a gap that the data have."
        )
    active = activity(table, firms)
    was, now = active[panel.origin[used]], active[panel.target[used]]
    shares = np.bincount(rows.state, minlength=table.n_states) / len(rows.state)
    return structure_statistics(firms, active, shares, turnover(was, now, np.ones(len(was)), kinds))
