"""The number of firms and their turnover, from an equilibrium, a fit or a panel."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ctnpl_sm._typing import Initial, Key, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.structure import exact_structure, firm_columns
from ctnpl_sm.equilibrium.tables import read_distribution
from ctnpl_sm.exceptions import check_positive
from ctnpl_sm.games.game import checked_names
from ctnpl_sm.panels.layout import Layout
from ctnpl_sm.panels.structure import sample_structure
from ctnpl_sm.panels.times import in_unit
from ctnpl_sm.results.fitted import FittedResults


def market_structure(
    source: BaseEquilibrium | FittedResults | pd.DataFrame,
    firms: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    delta: Span | None = None,
    initial: Initial | None = None,
    market: Key = "market",
    time: Key = "time",
    time_unit: str = "year",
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
    if delta is not None:
        delta = in_unit(delta, time_unit)
        check_positive("delta", delta)
    start = None
    if isinstance(source, FittedResults):
        start, source = source.estimate.state_shares, source.equilibrium
    if isinstance(firms, Mapping):
        kinds = {name: kind for kind, levels in firms.items() for name in checked_names(levels, f"firms[{kind!r}]")}
    elif isinstance(source, BaseEquilibrium):
        columns = firm_columns(source.game) if firms is None else checked_names(firms, "firms")
        kinds = {name: source.game.about.kinds.get(name, name) for name in columns}
    else:
        kinds = {name: name for name in checked_names(firms, "For a panel, firms")}
    if isinstance(source, BaseEquilibrium):
        start = start if initial is None else read_distribution(source.game.table, initial)
        return exact_structure(source, kinds, delta or 1.0, start)
    return sample_structure(source, kinds, delta, Layout(market, time, time_unit))
