"""Turn a table with a row for each firm, market and period into snapshots, with a row for each market and period.

The *grid* is the list of the (market, time) pairs that were observed. Each pair becomes one row of the snapshots.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source, Written, as_frame, calendar_gaps, numbers_of, one_period, read_levels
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
        A table with a row for each firm, market and period.
    firm, market, time : str
        The names of columns of `data`. A list of columns can name the market.
    active : str, optional
        The name of a 0/1 column, if the data also have rows for inactive firms. If the data list every firm in every
        period, a market that has no rows in a period is taken not to have been observed then.
    states : list of str or DataFrame, optional
        The market variables, as names of columns of `data` or as a table by market and time. A table by market alone
        holds fixed traits. Only a table can tell of the markets and periods that have no firm at all, and leaving those
        out would select on the outcome.
    firms : list, optional
        The firms, in the order wanted for their columns. The list may include firms that never appear.
    periods : list, optional
        The periods in which every market was observed. The default is the periods in the table of states, or else
        those in `data`, which must then be evenly spaced.
    counts : bool, default False
        Whether to count each firm's outlets. A row stands for one outlet, or for as many as `active` says.

    Returns
    -------
    DataFrame
        A row for each market and period, with the market, the time, the states, and a 0/1 column for each firm.

    Examples
    --------
    >>> rows = pd.DataFrame({"firm": ["a", "a", "b"], "market": 1, "time": [2001, 2002, 2002]})
    >>> snapshots_from_rows(rows)
       market  time  a  b
    0       1  2001  1  0
    1       1  2002  1  1
    """
    records = Records(data, as_frame(states), market, time)
    times, given_periods = _read_times(records, periods)
    firm_of_row, names = records.firms(firm, firms)

    lists_every_firm = None  # it stays None unless some inactive firm has a row
    if active is None:
        activity = np.ones(len(records.rows), dtype=np.int64)
    else:
        activity = _read_activity(records.rows, active, counts)
        if activity.min() == 0:
            lists_every_firm = _lists_every_firm(records.market, times, firm_of_row, activity)
    is_active = activity > 0
    check_names(
        names,
        name=firm_of_row[is_active],
        place=records.market[is_active],
        first=times[is_active],
        last=times[is_active],
        what="firms",
    )

    grid, snapshot_of_row = _observed_grid(records, times, given_periods, lists_every_firm)
    outlets = np.zeros((len(grid), len(names)), dtype=np.int64)
    if counts:
        np.add.at(outlets, (snapshot_of_row, firm_of_row), activity.astype(np.int64))
    else:
        outlets[snapshot_of_row, firm_of_row] = activity
        records.rows.refuse(
            outlets[snapshot_of_row, firm_of_row] != activity,
            "A firm is both active and inactive in one period",
            "Keep one row.",
        )
    return _assemble(records, grid, snapshot_of_row, states=states, counts=outlets, names=names)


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
        A table with a row for each active firm, market and period.
    level : str, optional
        The name of the column that holds each firm's level or kind. Without it, one column "n" counts all the firms.
    firm : str or None
        The name of the column of firms' ids, which serve only to refuse a firm that is listed twice. None skips that
        check.
    market, time, states, periods
        These are described under `snapshots_from_rows`.
    levels : list or mapping, optional
        A list of the levels in the order wanted, which may include levels that never appear. It can also be a mapping
        from the levels to the game's columns, as in ``{1: "q1", 2: "q2"}``. Levels that share a column are counted
        together.

    Returns
    -------
    DataFrame
        A row for each market and period, with the market, the time, the states, and a count for each level.

    Examples
    --------
    >>> rows = pd.DataFrame({"firm": [7, 7, 8], "market": 1, "time": [2001, 2002, 2002], "quality": [1, 2, 2]})
    >>> counts_from_rows(rows, "quality", levels={1: "q1", 2: "q2"})
       market  time  q1  q2
    0       1  2001   1   0
    1       1  2002   0   2
    """
    records = Records(data, as_frame(states), market, time)
    times, given_periods = _read_times(records, periods)
    if level is None and levels is not None:
        raise ValueError("levels= needs level=, the column that holds them.")
    # Each level gets a column of the snapshots, just as a named firm would.
    column_of_row, names = records.firms(level, None if levels is None else list(levels), argument="levels")
    if isinstance(levels, Mapping):
        column_of_level, distinct_names = pd.factorize(np.array(list(levels.values()), dtype=object))
        column_of_row = column_of_level[column_of_row]
        names = list(map(str, distinct_names))

    grid, snapshot_of_row = _observed_grid(records, times, given_periods, lists_every_firm=None)
    if firm is not None:
        _refuse_repeated_firms(records, firm, snapshot_of_row)
    flat_counts = np.bincount(snapshot_of_row * len(names) + column_of_row, minlength=len(grid) * len(names))
    counts = flat_counts.reshape(len(grid), -1)
    return _assemble(records, grid, snapshot_of_row, states=states, counts=counts, names=names)


def _read_times(records: Records, periods: Sequence[Time] | None) -> tuple[Array, Array | None]:
    """Return the time of each row, and the periods if any were given, on one scale.

    The times in the index of a dated table of states are put on that scale too.
    """
    written_periods = Written(np.empty(0)) if periods is None else given_times(periods, "periods")
    written: dict[Column, Written] = {
        "the data's times": required_times(records.rows, records.time),
        "the periods": written_periods,
    }
    times, aligned_periods, state_times = records.align(written)
    if records.is_dated:
        state_markets = records.table.index.get_level_values(0)
        records.table = records.table.set_axis(pd.MultiIndex.from_arrays([state_markets, state_times]))
    return times, None if periods is None else aligned_periods


def _read_activity(rows: Source, active: Column, counts: bool) -> Array:
    """Read the column `active`, which must hold 0 or 1 in each row, or with `counts` a number of outlets."""
    role = "whether the firm is active"
    try:
        activity = read_levels(rows, active, np.arange(2), rows.place, role)  # this also reads words such as "yes"
    except DataError:
        activity = numbers_of(rows.column(active, role), active)
    if counts:
        is_count = (activity >= 0) & (activity % 1 == 0)
        rows.refuse(~is_count, f"Column {active!r} is not a number of outlets", "Recode it.")
    else:
        rows.refuse(~np.isin(activity, (0, 1)), f"Column {active!r} is not 0 or 1", "Recode it, or pass counts=True.")
    return activity


def _refuse_repeated_firms(records: Records, firm: Column, snapshot_of_row: Array) -> None:
    """Refuse a firm that has two rows in one market and period, since it would be counted twice."""
    firm_of_row, _ = records.firms(firm, None)
    is_repeat = pd.DataFrame({"snapshot": snapshot_of_row, "firm": firm_of_row}).duplicated().to_numpy()
    records.rows.refuse(
        is_repeat,
        f"Column {firm!r} lists a firm twice in one market and period",
        "Keep one row for each firm, or pass firm=None to count every row.",
    )


def _lists_every_firm(market: Array, times: Array, firm: Array, activity: Array) -> bool:
    """Tell whether firms have rows whether or not they are active, from their market's first period on.

    Every period of a market must have a row for each firm that ever appears in that market. In addition, either some
    firm is inactive in its market's first period, or there are several firms and every market lists them all. Each
    argument has an entry for each row of the data.
    """
    rows = pd.DataFrame({"market": market, "time": times, "firm": firm})
    firms_in_market = rows.groupby("market")["firm"].transform("nunique")
    periods_are_complete = (rows.groupby(["market", "time"])["firm"].transform("nunique") == firms_in_market).all()
    is_first_period = (rows["time"] == rows.groupby("market")["time"].transform("min")).to_numpy()
    some_firm_starts_inactive = activity[is_first_period].min() == 0
    n_firms = firm.max() + 1
    markets_list_all_firms = n_firms > 1 and firms_in_market.min() == n_firms
    return bool(periods_are_complete and (some_firm_starts_inactive or markets_list_all_firms))


def _observed_grid(
    records: Records, times: Array, periods: Array | None, lists_every_firm: bool | None
) -> tuple[pd.MultiIndex, Array]:
    """List the (market, time) pairs that were observed, and find each row of the data among them.

    Parameters
    ----------
    records : Records
    times : ndarray
        The time of each row of the data.
    periods : ndarray or None
        The periods that the user listed, if any.
    lists_every_firm : bool or None
        True if every firm has rows, active or not. False if only some inactive firms have rows. None if only active
        firms have rows.

    Returns
    -------
    grid : MultiIndex
        The pairs, with the markets as numbers.
    snapshot_of_row : ndarray
        The position in `grid` of each row of the data.
    """
    check_names(
        records.labels,
        name=records.market,
        place=np.zeros_like(records.market),
        first=times,
        last=times,
        what="markets",
    )
    row_keys = pd.MultiIndex.from_arrays([records.market, times])
    grid = _full_grid(records, times, periods, lists_every_firm)
    records.rows.refuse(
        grid.get_indexer(row_keys) < 0,
        f"Column {records.time!r} has a period that periods= or the table of states lacks",
        "Add it there.",
    )

    # A hole is a period with no row, in a market that has rows in other periods.
    is_hole = ~grid.isin(row_keys) & np.isin(grid.get_level_values(0), records.market)
    if lists_every_firm is not None and periods is None and is_hole.any():
        _warn_of_holes(records, grid, is_hole, lists_every_firm)
        if lists_every_firm:  # an empty market would have had rows, so the holes were not observed
            grid = grid[~is_hole]
    return grid, grid.get_indexer(row_keys)


def _full_grid(records: Records, times: Array, periods: Array | None, lists_every_firm: bool | None) -> pd.MultiIndex:
    """Return the (market, time) pairs of a dated table of states, or else every market in every period.

    Without given `periods`, the periods are the distinct `times`. Unless every firm has rows, they must then be evenly
    spaced, because a period in which no firm was active would leave no trace.
    """
    if records.is_dated:
        if periods is not None:
            raise DataError("The table of states has a time column, which already gives the periods; omit periods=.")
        return records.table.index

    distinct_periods = np.unique(times if periods is None else periods)
    if periods is None and not lists_every_firm:
        is_one_period = one_period(calendar_gaps(distinct_periods))
        if not is_one_period.all():
            raise DataError(
                f"Column {records.time!r} skips the time after {distinct_periods[is_one_period.argmin()]}: either no "
                "firm was active then, or nothing was observed. List the periods that were observed in periods=."
            )
    return pd.MultiIndex.from_product([range(len(records.labels)), distinct_periods])


def _warn_of_holes(records: Records, grid: pd.MultiIndex, is_hole: Array, lists_every_firm: bool) -> None:
    """Warn of the pairs of the grid that have no row, if it is in doubt whether they were empty or not observed."""
    holes = f"{is_hole.sum():,} periods of markets have no row, as {_describe(records, grid, int(is_hole.argmax()))}"
    if not lists_every_firm:
        warn(
            f"{holes}. Only some inactive firms have rows, so it is ambiguous whether those markets were empty "
            "then, as is assumed, or not observed. Pass periods= if they were empty, or list every firm.",
            InferenceWarning,
        )
    elif records.is_dated:
        warn(
            f"{holes}, though the table of states has them. Inactive firms have rows elsewhere, so these are "
            "left out as not observed. If they were empty, add their rows.",
            InferenceWarning,
        )


def _describe(records: Records, grid: pd.MultiIndex, position: int) -> str:
    """Describe one pair of the grid for a message, by its market's id and its time."""
    market, time = grid[position]
    return f"market {records.labels[market]}, time {time}"


def _assemble(
    records: Records,
    grid: pd.MultiIndex,
    snapshot_of_row: Array,
    states: Sequence[Column] | pd.DataFrame,
    counts: Array,
    names: list[str],
) -> pd.DataFrame:
    """Return the snapshots, with the market variables from the table of states or from columns of the data.

    Parameters
    ----------
    records : Records
    grid : MultiIndex
        The (market, time) pair of each snapshot.
    snapshot_of_row : ndarray
        The position in `grid` of each row of the data.
    states : list of str or DataFrame
        The converter's argument of that name.
    counts : ndarray, shape (len(grid), len(names))
        The columns of the firms, or of the levels.
    names : list of str
        The names of those columns.
    """
    market = grid.get_level_values(0).to_numpy()
    times = grid.get_level_values(1).to_numpy()
    variables = records.table.loc[grid if records.is_dated else market].reset_index(drop=True)

    if records.states is None:  # `states` is not a table, so it names columns of the data
        state_columns = [states] if isinstance(states, str) else states
        for name in state_columns:
            by_snapshot = records.rows.column(name, "a market state").groupby(snapshot_of_row)
            n_values = by_snapshot.nunique().reindex(variables.index, fill_value=0).to_numpy()
            if name in names:
                raise DataError(f"Two columns of the panel would be named {name!r}; rename one of them.")
            if (n_values != 1).any():
                bad = int((n_values != 1).argmax())
                raise DataError(
                    f"Column {name!r} has {n_values[bad]} values at {_describe(records, grid, bad)}, and needs one. "
                    "Pass states= as a table by market and time, which also covers the periods with no firm."
                )
            variables[name] = by_snapshot.first()
    return records.panel(market, times, variables, counts, names)
