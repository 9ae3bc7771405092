"""Market structure in a panel."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import Source, as_numbers, distinct
from ctnpl_sm._reading.levels import read_levels
from ctnpl_sm.equilibrium.structure import (
    activity,
    structure_statistics,
    turnover,
)
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games.states import StateTable
from ctnpl_sm.panels.layout import Layout
from ctnpl_sm.panels.rows import SortedRows
from ctnpl_sm.panels.schemes import read_transitions
from ctnpl_sm.panels.times import one_period


def sample_structure(data: pd.DataFrame, kinds: dict[str, str], delta: float | None, layout: Layout) -> pd.Series:
    """Count firms and turnover in snapshots; `kinds` gives the kind of firm that each column counts."""
    source, columns, firms = Source(data), {}, list(kinds)
    for name in firms:  # the game's states would be too many to list, so the table holds those that occur
        most = np.nanmax(as_numbers(distinct(source.column(name, "a firm's column"))[1]), initial=1)
        columns[name] = read_levels(source, name, np.arange(int(min(most, 9_999)) + 1), source.place)
    table = StateTable.from_frame(pd.DataFrame(columns).clip(lower=0).drop_duplicates())
    rows = SortedRows(data, table, layout, "Fill them in, or drop those rows.")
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
