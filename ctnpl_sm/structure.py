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

# The most firms or outlets that one column of a panel may count. It is the highest level that `activity` accepts.
_MAX_COUNT = 9_999
# The relative difference by which a panel's gap may miss `delta`, and still count as that long.
_GAP_TOLERANCE = 0.02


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
        clock = source.model.sample.clock
        source = source.equilibrium
    elif isinstance(source, BaseEquilibrium) and time_unit is None:
        clock = source.game.clock
    if delta is not None:
        delta = clock.duration(delta)
        check_positive("delta", delta)
    kinds = _kinds_of_columns(source, firms)
    if isinstance(source, BaseEquilibrium):
        start = None if initial is None else read_distribution(source.game.table, initial)
        return exact_structure(source, kinds, delta or 1.0, start)
    return sample_structure(source, kinds, delta, Layout(market, time, time_unit))


def _kinds_of_columns(
    source: BaseEquilibrium | pd.DataFrame, firms: Sequence[str] | Mapping[str, Sequence[str]] | None
) -> dict[str, str]:
    """Return the kind of firm that each of the firms' columns counts. By default a column is a kind of its own."""
    if isinstance(firms, Mapping):
        return {name: kind for kind, levels in firms.items() for name in checked_names(levels, f"firms[{kind!r}]")}
    if isinstance(source, BaseEquilibrium):
        columns = firm_columns(source.game) if firms is None else checked_names(firms, "firms")
        return {name: source.game.about.kinds.get(name, name) for name in columns}
    return {name: name for name in checked_names(firms, "For a panel, firms")}


def _observed_states(source: Source, firms: Sequence[str]) -> StateTable:
    """Return a table of the combinations of the firms' columns that occur. All of them would be too many to list."""
    columns = {}
    for name in firms:
        values = distinct(source.column(name, "a firm's column"))[1]
        highest = np.nanmax(as_numbers(values), initial=1)
        levels = np.arange(int(min(highest, _MAX_COUNT)) + 1)
        columns[name] = read_levels(source, name, levels, source.place)
    return StateTable.from_frame(pd.DataFrame(columns).clip(lower=0).drop_duplicates())


def sample_structure(data: pd.DataFrame, kinds: dict[str, str], delta: float | None, layout: Layout) -> pd.Series:
    """Return the statistics of market structure in a panel of snapshots.

    `kinds` gives the kind of firm that each column counts. Turnover is counted over the transitions that are `delta`
    long. If `delta` is None, all the transitions must be one period long.
    """
    firms = list(kinds)
    table = _observed_states(Source(data), firms)
    rows = SortedRows(Keys(data, layout), table, "Fill them in, or drop those rows.")
    _, panel = read_transitions(rows)
    if delta is None:
        is_used = one_period(panel.gap)
        gaps_suit = is_used.all()
    else:
        is_used = np.isclose(panel.gap, delta, rtol=_GAP_TOLERANCE)
        gaps_suit = is_used.any()
    if not gaps_suit:
        raise DataError(
            f"The gaps in column {layout.time!r} run from {panel.gap.min():g} to {panel.gap.max():g}, and "
            "turnover is measured over one length of time. Set delta= to a gap that the data have."
        )
    active = activity(table, firms)
    was, now = active[panel.origin[is_used]], active[panel.target[is_used]]
    shares = np.bincount(rows.state, minlength=table.n_states) / len(rows.state)
    histogram = turnover(was, now, np.ones(len(was)), kinds)
    return structure_statistics(firms, active, shares, histogram)
