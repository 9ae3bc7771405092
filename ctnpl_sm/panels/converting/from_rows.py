"""Turn rows by firm, market and period into snapshots."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import numbers_of
from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._reading.levels import read_levels
from ctnpl_sm._reading.times import calendar_gaps, one_period
from ctnpl_sm._reading.zones import Written
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, InferenceWarning, warn
from ctnpl_sm.panels.converting.records import Records, given_times, required_times
from ctnpl_sm.panels.converting.renaming import check_names


def snapshots_from_rows(
    data: pd.DataFrame,
    firm: Column = "firm",
    market: Key = "market",
    time: Column = "time",
    active: Column = None,
    states: Sequence[Column] | pd.DataFrame = (),
    firms: Sequence[Hashable] | None = None,
    periods: Sequence[Time] | None = None,
    counts: bool = False,
) -> pd.DataFrame:
    """Turn rows by firm, market and period into snapshots. A firm with no row is inactive.

    Parameters
    ----------
    data : DataFrame
    firm, market, time : str
        Its columns. A list of columns can name the market.
    active : str, optional
        A 0/1 column, if the data also have rows for inactive firms. Where they list every firm in
        every period, a market with no rows in a period was not observed then.
    states : list of str or DataFrame, optional
        Market variables: columns of `data`, or a table by market and time (by market alone for fixed
        traits). Only a table can tell of markets and periods with no firm at all, and leaving those
        out would select on the outcome.
    firms : list, optional
        The firms, in the order wanted, with any that never appear.
    periods : list, optional
        The periods in which every market was observed. The default is those in the table of states,
        or else those in `data`, which must then be evenly spaced.
    counts : bool, default False
        Count outlets: each row is one, or as many as `active` says.

    Returns
    -------
    DataFrame
        The market, the time, the states, and a 0/1 column for each firm.

    Examples
    --------
    >>> rows = pd.DataFrame({"firm": ["a", "a", "b"], "market": 1, "time": [2001, 2002, 2002]})
    >>> snapshots_from_rows(rows)
       market  time  a  b
    0       1  2001  1  0
    1       1  2002  1  1
    """
    records = Records(data, as_frame(states), market, time)
    rows, (times, observed) = records.rows, _read_times(records, periods)
    number, names = records.firms(firm, firms)
    flags, listed = np.ones(len(rows), dtype=np.int64), None
    if active is not None:
        try:
            flags = read_levels(rows, active, np.arange(2), rows.place, "whether the firm is active")
        except DataError:
            flags = numbers_of(rows.column(active, "whether the firm is active"), active)
        if counts:
            rows.refuse(
                ~((flags >= 0) & (flags % 1 == 0)), f"Column {active!r} is not a number of outlets", "Recode it."
            )
        else:
            rows.refuse(~np.isin(flags, (0, 1)), f"Column {active!r} is not 0 or 1", "Recode it, or pass counts=True.")
        listed = _lists_every_firm(records.market, times, number, flags) if flags.min() == 0 else None
    is_on = flags > 0
    check_names(names, number[is_on], records.market[is_on], times[is_on], times[is_on], "firms")
    grid, row = _grid(records, times, observed, listed)
    present = np.zeros((len(grid), len(names)), dtype=np.int64)
    if counts:
        np.add.at(present, (row, number), flags.astype(np.int64))
    else:
        present[row, number] = flags
        rows.refuse(present[row, number] != flags, "A firm is both active and inactive in one period", "Keep one row.")
    return _assemble(records, grid, row, states, present, names)


def counts_from_rows(
    data: pd.DataFrame,
    level: Column = None,
    firm: Column = "firm",
    market: Key = "market",
    time: Column = "time",
    states: Sequence[Column] | pd.DataFrame = (),
    levels: Mapping[Hashable, str] | Sequence[Hashable] | None = None,
    periods: Sequence[Time] | None = None,
) -> pd.DataFrame:
    """Turn a row for each active firm, market and period into snapshots that count the firms at each level.

    Parameters
    ----------
    data : DataFrame
    level : str, optional
        The column of each firm's level or kind. Without it, one column "n" counts all the firms.
    firm : str or None
        The firms' ids, which serve only to refuse a firm that is listed twice. None skips that check.
    market, time, states, periods
        As for `snapshots_from_rows`.
    levels : list or mapping, optional
        The levels in the order wanted, with any that never appear; or a mapping from them to the game's
        columns, as in ``{1: "q1", 2: "q2"}``. Levels that share a column are counted together.

    Returns
    -------
    DataFrame
        The market, the time, the states, and a column of counts for each level.

    Examples
    --------
    >>> rows = pd.DataFrame({"firm": [7, 7, 8], "market": 1, "time": [2001, 2002, 2002], "quality": [1, 2, 2]})
    >>> counts_from_rows(rows, "quality", levels={1: "q1", 2: "q2"})
       market  time  q1  q2
    0       1  2001   1   0
    1       1  2002   0   2
    """
    records = Records(data, as_frame(states), market, time)
    times, observed = _read_times(records, periods)
    if level is None and levels is not None:
        raise ValueError("levels= needs level=, the column that holds them.")
    number, names = records.firms(level, None if levels is None else list(levels), argument="levels")
    if isinstance(levels, Mapping):
        merged, distinct_names = pd.factorize(np.array(list(levels.values()), dtype=object))
        number, names = merged[number], list(map(str, distinct_names))
    grid, row = _grid(records, times, observed, None)
    if firm is not None:
        twice = pd.DataFrame({"row": row, "firm": records.firms(firm, None)[0]}).duplicated().to_numpy()
        remedy = "Keep one row for each firm, or pass firm=None to count every row."
        records.rows.refuse(twice, f"Column {firm!r} lists a firm twice in one market and period", remedy)
    counts = np.bincount(row * len(names) + number, minlength=len(grid) * len(names)).reshape(len(grid), -1)
    return _assemble(records, grid, row, states, counts, names)


def _read_times(records: Records, periods: Sequence[Time] | None) -> tuple[Array, Array | None]:
    """Give the rows' times and any periods on one scale, which the table of states takes too."""
    listed = Written(np.empty(0)) if periods is None else given_times(periods, "periods")
    given: dict[Column, Written] = {
        "the data's times": required_times(records.rows, records.time),
        "the periods": listed,
    }
    times, observed, changes = records.align(given)
    if records.is_dated:
        records.table = records.table.set_axis(
            pd.MultiIndex.from_arrays([records.table.index.get_level_values(0), changes])
        )
    return times, None if periods is None else observed


def _lists_every_firm(market: Array, times: Array, firm: Array, flags: Array) -> bool:
    """Tell whether firms have rows whether or not they are active, from a market's first period on."""
    rows = pd.DataFrame({"market": market, "time": times, "firm": firm})
    everyone = rows.groupby("market")["firm"].transform("nunique")
    complete = (rows.groupby(["market", "time"])["firm"].transform("nunique") == everyone).all()
    first = (rows["time"] == rows.groupby("market")["time"].transform("min")).to_numpy()
    return bool(complete and (flags[first].min() == 0 or everyone.min() == firm.max() + 1 > 1))


def _grid(records: Records, times: Array, periods: Array | None, listed: bool | None) -> tuple[pd.MultiIndex, Array]:
    """List the (market, time) pairs that were observed, and find each row among them.

    `listed` says whether the rows list every firm, active or not; None if they list only active ones.
    """
    check_names(records.labels, records.market, 0 * records.market, times, times, "markets")
    keys = pd.MultiIndex.from_arrays([records.market, times])
    if records.is_dated:
        if periods is not None:
            raise DataError("The table of states has a time column, which already gives the periods; omit periods=.")
        grid = records.table.index
    else:
        when = np.unique(times if periods is None else periods)
        if periods is None and not listed and not (even := one_period(calendar_gaps(when))).all():
            raise DataError(
                f"Column {records.time!r} skips the time after {when[even.argmin()]}: either no firm was active then, "
                "or "
                "nothing was observed. List the periods that were observed in periods=."
            )
        grid = pd.MultiIndex.from_product([range(len(records.labels)), when])
    problem = f"Column {records.time!r} has a period that periods= or the table of states lacks"
    records.rows.refuse(grid.get_indexer(keys) < 0, problem, "Add it there.")
    blank = ~grid.isin(keys) & np.isin(grid.get_level_values(0), records.market)
    if listed is not None and periods is None and blank.any():
        where = f"{blank.sum():,} periods of markets have no row, as {_where(records, grid, int(blank.argmax()))}"
        if not listed:
            warn(
                f"{where}. Only some inactive firms have rows, so it is ambiguous whether those markets were empty "
                "then, as is assumed, or not observed. Pass periods= if they were empty, or list every firm.",
                InferenceWarning,
            )
        elif records.is_dated:
            warn(
                f"{where}, though the table of states has them. Inactive firms have rows elsewhere, so these are "
                "left out as not observed. If they were empty, add their rows.",
                InferenceWarning,
            )
        grid = grid[~blank] if listed else grid
    return grid, grid.get_indexer(keys)


def _where(records: Records, grid: pd.MultiIndex, row: int) -> str:
    return f"market {records.labels[grid[row][0]]}, time {grid[row][1]}"


def _assemble(
    records: Records,
    grid: pd.MultiIndex,
    row: Array,
    states: Sequence[Column] | pd.DataFrame,
    counts: Array,
    names: list[str],
) -> pd.DataFrame:
    market, times = (grid.get_level_values(level).to_numpy() for level in (0, 1))
    variables = records.table.loc[grid if records.is_dated else market].reset_index(drop=True)
    for name in [] if records.states is not None else [states] if isinstance(states, str) else states:
        grouped = records.rows.column(name, "a market state").groupby(row)
        found = grouped.nunique().reindex(variables.index, fill_value=0).to_numpy()
        if name in names:
            raise DataError(f"Two columns of the panel would be named {name!r}; rename one of them.")
        if (found != 1).any():
            bad = int((found != 1).argmax())
            raise DataError(
                f"Column {name!r} has {found[bad]} values at {_where(records, grid, bad)}, and needs one. Pass states= "
                "as "
                "a table by market and time, which also covers the periods with no firm."
            )
        variables[name] = grouped.first()
    return records.panel(market, times, variables, counts, names)
