"""Turn opening and closing dates into an event history, or into snapshots."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._reading.zones import Written
from ctnpl_sm._typing import Column, Key, Time
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.panels.converting.outlets import Limit, Outlets
from ctnpl_sm.panels.converting.records import MarketIds, given_times


def events_from_dates(
    data: pd.DataFrame,
    start: Limit,
    end: Limit,
    firm: Column = "firm",
    market: Key = "market",
    opened: Column = "opened",
    closed: Column = "closed",
    states: pd.DataFrame | None = None,
    time: Column = "time",
    firms: Sequence[Hashable] | None = None,
    counts: bool = False,
    sampled: Sequence[str] = (),
    markets: MarketIds = None,
) -> pd.DataFrame:
    """Turn opening and closing dates into an event history.

    A firm is active in a market while it has any outlet open there.

    Parameters
    ----------
    data : DataFrame
        A row for each outlet.
    start, end : number, date, str or Series
        When observation begins and ends: one time, a column of `states` or `data`, or a time by
        market. What happened up to `start` makes the first row.
    firm, market, opened, closed : str
        Columns of `data`. A missing closing date, or ``closed=None``, means still open. A list of
        columns can name the market. With ``firm=None`` all outlets go in one column, "n".
    states : DataFrame, optional
        Market variables by market and `time`, each row holding from its time on; or by market alone
        for fixed traits. Its markets with no outlet are included.
    time : str
        The name of the time column, in `states` and in the result.
    firms : list, optional
        The firms, in the order wanted, with any that never appear.
    counts : bool, default False
        Give each firm's number of outlets, for a game with `max_outlets`, in place of 0 or 1.
    sampled : list of str, optional
        Columns of `states` that are readings, such as a yearly population, and do not hold until the next.
        They are left blank in the other rows, for ``EventModel(sampled=...)``.
    markets : DataFrame or list, optional
        The sample's markets: their ids, or a table of them such as a game takes. Those with no outlet are included.
        Rows with another market, or with none, are left out with a warning, which ``attrs["notes"]`` repeats.

    Returns
    -------
    DataFrame
        A row at `start`, one for each change or reading, and a closing row at `end`.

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
    if start is None or end is None:
        raise DataError("An event history needs both start= and end=, the times between which markets were watched.")
    records = Outlets(data, states, market, time, markets)
    records.read(start, end, opened, closed, Written(np.empty(0)))
    if (bad := records.first >= records.last).any():
        row = bad.argmax()
        raise DataError(
            f"start ({records.first[row]}) must come before end ({records.last[row]}), in market {records.labels[row]}."
        )
    number, names = records.firms(firm, firms)
    records.check_firms(number, names)
    records.check_records(number, [firm, market, opened, closed])
    records.warn_unseen(records.opens == records.closes, "at one time")
    everywhere = np.arange(len(records.labels))
    moments = [
        (everywhere, records.first),
        (everywhere, records.last),
        (records.market, records.opens),
        (records.market, records.closes),
        records.changes,
    ]
    where, when = (np.concatenate(part) for part in zip(*moments, strict=True))
    watched = (when >= records.first[where]) & (when <= records.last[where])
    grid = pd.MultiIndex.from_arrays([where[watched], when[watched]]).unique().sort_values()
    where, when = (grid.get_level_values(level).to_numpy() for level in (0, 1))
    readings = records.readings(sampled)
    if records.is_dated:
        records.check_states_last([name for name in records.variables if name not in readings])
    variables, outlets = records.at(
        where, when, number, names, needs_states=not readings or len(readings) < len(records.variables)
    )
    history = records.panel(where, when, variables, outlets if counts else np.minimum(outlets, 1), names)
    state = history.iloc[:, records.labels.nlevels + 1 :].drop(columns=readings)
    changed = state.ne(state.shift()).fillna(True).any(axis=1).to_numpy()
    if readings:
        history[readings] = history[readings].where(
            pd.Series(grid.isin(pd.MultiIndex.from_arrays(records.changes))), axis=0
        )
        changed = changed | history[readings].notna().any(axis=1).to_numpy()
    return history[changed | (when == records.first[where]) | (when == records.last[where])].reset_index(drop=True)


def snapshots_from_dates(
    data: pd.DataFrame,
    periods: Sequence[Time],
    firm: Column = "firm",
    market: Key = "market",
    opened: Column = "opened",
    closed: Column = "closed",
    states: pd.DataFrame | None = None,
    time: Column = "time",
    firms: Sequence[Hashable] | None = None,
    start: Limit | None = None,
    end: Limit | None = None,
    counts: bool = False,
    markets: MarketIds = None,
) -> pd.DataFrame:
    """Turn opening and closing dates into snapshots. Use this where the dates are coarse, such as whole years.

    Parameters
    ----------
    data, firm, market, opened, closed, states, time, firms, counts, markets
        As for `events_from_dates`.
    periods : list
        The times of the snapshots. Each shows what opened up to that time and has not closed by it.
    start, end : number, date, str or Series, optional
        As for `events_from_dates`. A market has rows only for the periods from its start to its end.

    Returns
    -------
    DataFrame
        The market, the time, the states, and a column for each firm.

    Examples
    --------
    >>> stores = pd.DataFrame({"firm": ["a", "b"], "market": 1, "opened": [1999, 2001], "closed": [2002, None]})
    >>> snapshots_from_dates(stores, [2000, 2001, 2002])
       market  time  a  b
    0       1  2000  1  0
    1       1  2001  1  1
    2       1  2002  0  1
    """
    if isinstance(periods, str) or not isinstance(periods, Iterable) or not len(periods := list(periods)):
        raise DataError(f"periods must list the times of the snapshots, as in range(2000, 2011), not {periods!r}.")
    records = Outlets(data, states, market, time, markets)
    written = given_times(periods, "periods")
    records.read(start, end, opened, closed, written._replace(values=np.unique(written.values)))
    number, names = records.firms(firm, firms)
    records.check_firms(number, names)
    records.check_records(number, [firm, market, opened, closed])
    where, period = np.nonzero((records.periods >= records.first[:, None]) & (records.periods <= records.last[:, None]))
    if (bad := np.bincount(where, minlength=len(records.labels)) == 0).any():
        raise DataError(
            f"No period lies between the start and the end of market {records.labels[bad.argmax()]}; correct them, "
            "or drop it."
        )
    records.warn_unseen(
        np.searchsorted(records.periods, records.opens) == np.searchsorted(records.periods, records.closes),
        "between two snapshots",
    )
    if records.is_dated:
        records.check_states_last(records.variables)
    variables, outlets = records.at(where, records.periods[period], number, names)
    return records.panel(
        where, records.periods[period], variables, outlets if counts else np.minimum(outlets, 1), names
    )


def counts_from_dates(
    data: pd.DataFrame,
    periods: Sequence[Time] | None = None,
    market: Key = "market",
    opened: Column = "opened",
    closed: Column = "closed",
    markets: MarketIds = None,
    kind: Column = None,
    time: Column = "time",
    start: Limit | None = None,
    end: Limit | None = None,
) -> pd.DataFrame:
    """Turn opening and closing dates into counts of anonymous firms.

    Parameters
    ----------
    data, market, opened, closed, markets, time, start, end
        As for `events_from_dates`.
    periods : list, optional
        The times of snapshots. Without them the result is an event history from `start` to `end`.
    kind : str, optional
        A column of kinds of firms, each of which gets a column of counts. By default there is one, "n".

    Returns
    -------
    DataFrame
        The market, the time and the counts.

    Examples
    --------
    >>> stalls = pd.DataFrame({"market": "x", "opened": [1999, 2001], "closed": [2002, None]})
    >>> counts_from_dates(stalls, [2001, 2002], markets=["x", "y"])["n"].tolist()
    [2, 1, 0, 0]
    """
    shared: dict[str, Any] = {"time": time, "start": start, "end": end, "counts": True, "markets": markets}
    shared |= {"firm": kind, "market": market, "opened": opened, "closed": closed}
    return events_from_dates(data, **shared) if periods is None else snapshots_from_dates(data, periods, **shared)
