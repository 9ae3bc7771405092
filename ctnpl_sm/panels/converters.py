"""Turn the two usual shapes of raw data into panels with a row for each market and time."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column, Time
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.panels.columns import as_numbers, check_frame, distinct, get_column, has_column, read_ids
from ctnpl_sm.panels.times import calendar_ticks, parse_times, same_kind


def _flat(data: pd.DataFrame, what: str) -> pd.DataFrame:
    """Move named index levels to columns, and leave out rows with nothing in them."""
    check_frame(data, what)
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return (data.reset_index(levels) if levels else data).dropna(how="all")


def _refuse_rows(data: pd.DataFrame, bad: Array, problem: str, remedy: str) -> None:
    if bad.any():
        raise DataError(f"{problem} in row {data.index[bad.argmax()]} ({int(bad.sum()):,} in all). {remedy}")


def _ids(data: pd.DataFrame, name: Column, role: str) -> Array:
    codes, labels = read_ids(get_column(data, name, role), name)
    _refuse_rows(data, codes < 0, f"Column {name!r} is missing", "Fill it in, or drop the row.")
    return labels.to_numpy()[codes]


def _times(data: pd.DataFrame, name: Column, remedy: str | None = "Fill it in, or drop the row.") -> Array:
    times = parse_times(get_column(data, name, "a time"), name, lambda row: f"row {data.index[row]}")
    if remedy is not None:
        _refuse_rows(data, pd.isna(times), f"Column {name!r} is missing", remedy)
    return times


def _given_times(values: Sequence[Any], argument: str) -> Array:
    times = parse_times(pd.Series(values), argument, lambda _: f"the argument {argument}=")
    if pd.isna(times).any():
        raise DataError(f"{argument}= has a missing time; fill it in.")
    return times


def _firms(
    data: pd.DataFrame, firm: Column, firms: Sequence[Hashable] | None, taken: list[Any]
) -> tuple[Array, list[str]]:
    """Number each row's firm, and name the firms' columns."""
    codes, seen = read_ids(get_column(data, firm, "the firm"), firm)
    _refuse_rows(data, codes < 0, f"Column {firm!r} is missing", "Fill it in, or drop the row.")
    if pd.api.types.is_float_dtype(seen.dtype) and (seen % 1 == 0).all():
        seen = seen.astype(np.int64)
    names = [str(name).strip() for name in (seen if firms is None else firms)]
    if clash := [name for name in names if name in taken or names.count(name) > 1]:
        raise DataError(f"Two columns of the panel would be named {clash[0]!r}; rename the firm or the column.")
    number = pd.Index(names).get_indexer(seen.astype(str).str.strip())[codes]
    _refuse_rows(
        data, number < 0, f"Column {firm!r} has a firm outside {listing(names)}", "Add it to firms=, or drop it."
    )
    return number, names


def _state_table(states: pd.DataFrame, market: Column, time: Column) -> pd.DataFrame:
    """Check a table of market states, which has a time column unless the states are fixed."""
    states = _flat(states, "The market states")
    keys = {market: _ids(states, market, "the market, in the table of states")}
    if has_column(states, time) or pd.Series(keys[market]).duplicated().any():
        keys[time] = _times(states, time)
    table = states.copy()
    for name, values in keys.items():
        table[name] = values
    _refuse_rows(
        table, table.duplicated(list(keys)).to_numpy(), "The market states repeat a market and time", "Keep one."
    )
    return table


def _check_markets(data: pd.DataFrame, markets: Array, states: pd.DataFrame, market: Column) -> None:
    unknown = ~pd.Index(markets).isin(states[market])
    _refuse_rows(
        data,
        unknown,
        f"Column {market!r} has a market that the table of states lacks",
        "Add it there, and check that both tables' ids have one type.",
    )


def snapshots_from_rows(
    data: pd.DataFrame,
    firm: Column = "firm",
    market: Column = "market",
    time: Column = "time",
    active: Column = None,
    states: Sequence[Column] | pd.DataFrame = (),
    firms: Sequence[Hashable] | None = None,
    periods: Sequence[Time] | None = None,
) -> pd.DataFrame:
    """Turn rows by firm, market and period into snapshots. A firm with no row is inactive.

    Parameters
    ----------
    data : DataFrame
    firm, market, time : str
        Its columns.
    active : str, optional
        A 0/1 column, if the data also have rows for inactive firms.
    states : list of str or DataFrame, optional
        Market variables: columns of `data`, or a table by market and time (by market alone for fixed
        traits). Only a table can tell of markets and periods with no firm at all, and leaving those
        out would select on the outcome.
    firms : list, optional
        The firms, in the order wanted, with any that never appear.
    periods : list, optional
        The periods in which every market was observed. The default is those in the table of states,
        or else those in `data`, which must then be evenly spaced.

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
    data = _flat(data, "The data")
    keys = pd.DataFrame({market: _ids(data, market, "the market"), time: _times(data, time)})
    if isinstance(states, pd.DataFrame):
        table = _state_table(states, market, time)
        _check_markets(data, keys[market].to_numpy(), table, market)
    else:
        table = keys[[market]].drop_duplicates()
    if time not in table.columns:
        table = table.merge(pd.DataFrame({time: _periods(keys[time].to_numpy(), periods, time)}), how="cross")
    elif periods is not None:
        raise DataError("The table of states has a time column, which already gives the periods; omit periods=.")
    same_kind({"the data's times": keys[time].to_numpy(), "the periods": table[time].to_numpy()})
    table = table.sort_values([market, time], ignore_index=True)
    row = pd.MultiIndex.from_frame(table[[market, time]]).get_indexer(pd.MultiIndex.from_frame(keys))
    _refuse_rows(
        data, row < 0, f"Column {time!r} has a period that periods= or the table of states lacks", "Add it there."
    )
    if not isinstance(states, pd.DataFrame):
        for name in [states] if isinstance(states, str) else states:
            table[name] = _carry(data, name, row, table[[market, time]])

    number, names = _firms(data, firm, firms, list(table.columns))
    flags = np.ones(len(data))
    if active is not None:
        codes, values = distinct(get_column(data, active, "whether the firm is active"))
        flags = np.append(as_numbers(values), np.nan)[codes]
        _refuse_rows(data, ~np.isin(flags, (0, 1)), f"Column {active!r} is not 0 or 1", "Recode it.")
    present = np.zeros((len(table), len(names)), dtype=np.int64)
    present[row, number] = flags
    _refuse_rows(
        data, present[row, number] != flags, "A firm is both active and inactive in one period", "Keep one row."
    )
    ordered = table[[market, time, *table.columns.drop([market, time])]]
    return pd.concat([ordered, pd.DataFrame(present, columns=names)], axis=1)


def _periods(seen: Array, periods: Sequence[Time] | None, time: Column) -> Array:
    if periods is not None:
        return np.unique(_given_times(periods, "periods"))
    seen = np.unique(seen)
    gaps = np.diff(calendar_ticks(seen))
    if len(gaps) and gaps.max() > 1.001 * gaps.min():
        raise DataError(
            f"Column {time!r} skips the time after {seen[gaps.argmax()]}: either no firm was active then, or "
            "nothing was observed. List the periods that were observed in periods=."
        )
    return seen


def _carry(data: pd.DataFrame, name: Column, row: Array, keys: pd.DataFrame) -> Any:
    """Take a market's variable from its firms' rows."""
    grouped = get_column(data, name, "a market state").groupby(row)
    counts = grouped.nunique().reindex(keys.index, fill_value=0).to_numpy()
    if (counts != 1).any():
        bad = int((counts != 1).argmax())
        where = f"market {keys.iloc[bad, 0]}, time {keys.iloc[bad, 1]}"
        raise DataError(
            f"Column {name!r} has {counts[bad]} values at {where}, and needs one. Pass states= as a table by "
            "market and time, which also covers the periods with no firm."
        )
    return grouped.first()


def events_from_dates(
    data: pd.DataFrame,
    start: Time,
    end: Time,
    firm: Column = "firm",
    market: Column = "market",
    opened: Column = "opened",
    closed: Column = "closed",
    states: pd.DataFrame | None = None,
    time: Column = "time",
    firms: Sequence[Hashable] | None = None,
) -> pd.DataFrame:
    """Turn opening and closing dates into an event history.

    A firm is active in a market while it has any outlet open there.

    Parameters
    ----------
    data : DataFrame
        A row for each outlet.
    start, end : number or date
        When observation begins and ends. What happened up to `start` makes the first row.
    firm, market, opened, closed : str
        Columns of `data`. A missing closing date, or ``closed=None``, means still open.
    states : DataFrame, optional
        Market variables by market and `time`, each row holding from its time on; or by market alone
        for fixed traits. Its markets with no outlet are included.
    time : str
        The name of the time column, in `states` and in the result.
    firms : list, optional
        The firms, in the order wanted, with any that never appear.

    Returns
    -------
    DataFrame
        A row at `start`, one for each change, and a closing row at `end`.

    Examples
    --------
    >>> stores = pd.DataFrame({"firm": ["a", "b"], "market": 1, "opened": [-2, 3], "closed": [5, None]})
    >>> events_from_dates(stores, start=0, end=8)
       market  time  a  b
    0       1   0.0  1  0
    1       1   3.0  1  1
    2       1   5.0  0  1
    3       1   8.0  0  1
    """
    data = _flat(data, "The data")
    markets = _ids(data, market, "the market")
    table = pd.DataFrame({market: pd.unique(markets)}) if states is None else _state_table(states, market, time)
    _check_markets(data, markets, table, market)
    given: dict[Column, Array] = {
        "start": _given_times([start], "start"),
        "end": _given_times([end], "end"),
        "the openings": _times(data, opened, "If it opened before the data begin, give any time up to start."),
        "the closings": np.full(len(data), np.nan) if closed is None else _times(data, closed, None),
        "the states' times": table[time].to_numpy() if time in table.columns else np.full(len(table), np.nan),
    }
    parsed = same_kind(given)
    (first,), (last,), opens, closes, changes = (part.astype(np.result_type(*parsed)) for part in parsed)
    if not first < last:
        raise DataError(f"start ({start}) must come before end ({end}).")
    _refuse_rows(data, closes < opens, f"Column {closed!r} is earlier than {opened!r}", "Correct the dates.")
    table[time] = np.where(pd.isna(changes), first, changes)
    number, names = _firms(data, firm, firms, list(table.columns))

    # Every time at which anything might change, with the change in each firm's number of outlets.
    everywhere, one = table[market].unique(), np.eye(len(names), dtype=np.int64)[number]
    steps = [(markets, opens, one), (markets, closes, -one), (table[market].to_numpy(), table[time].to_numpy(), 0)]
    steps += [(everywhere, np.full(len(everywhere), edge), 0) for edge in (first, last)]
    frames = [
        pd.DataFrame(change, pd.MultiIndex.from_arrays([where, np.maximum(when, first)]), names)[when <= last]
        for where, when, change in steps
    ]
    outlets = pd.concat(frames).groupby(level=[0, 1]).sum().groupby(level=0).cumsum()
    history = (outlets > 0).astype(np.int64).rename_axis([market, time]).reset_index()

    if (late := table.groupby(market)[time].min() > first).any():
        raise DataError(f"The states of market {late.idxmax()} begin after start; add a row at or before it.")
    history = pd.merge_asof(history.sort_values(time), table.sort_values(time), on=time, by=market)
    variables = [*table.columns.drop([market, time]), *names]
    history = history.sort_values([market, time])[[market, time, *variables]]
    changed = history[variables].ne(history[variables].shift()).fillna(True).any(axis=1)
    return history[changed | history[time].isin([first, last])].reset_index(drop=True)
