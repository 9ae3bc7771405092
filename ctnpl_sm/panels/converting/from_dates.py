"""Turn outlets' opening and closing dates into an event history, or into snapshots."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Written
from ctnpl_sm._typing import Array, Column, Key, Time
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
        A table with a row for each outlet.
    start, end : number, date, str or Series
        When observation begins and ends. Each is one time for all markets, the name of a column of `states` or `data`,
        or a Series of times by market. A market's first row shows all that happened up to `start`.
    firm, market, opened, closed : str
        The names of columns of `data`. A list of columns can name the market. An outlet is still open if its closing
        date is missing, or if ``closed=None``. With ``firm=None`` all outlets go in one column, "n".
    states : DataFrame, optional
        A table of market variables. If it is by market and `time`, each row holds from its time on. If it is by market
        alone, it holds fixed traits. Its markets are in the result even if they have no outlet.
    time : str
        The name of the time column, in `states` and in the result.
    firms : list, optional
        The firms, in the order wanted for their columns. The list may include firms that never appear.
    counts : bool, default False
        Whether to give each firm's number of outlets, for a game with `max_outlets`, in place of 0 or 1.
    sampled : list of str, optional
        Columns of `states` that are readings at a moment, such as a yearly population, and that do not hold until the
        next reading. They are left blank in the other rows, as ``EventModel(sampled=...)`` expects.
    markets : DataFrame or list, optional
        The sample's markets, as a list of ids or as a table of markets such as a game takes. They are in the result
        even if they have no outlet. Rows of `data` with another market, or with none, are left out with a warning,
        which the result's ``attrs["notes"]`` repeats.

    Returns
    -------
    DataFrame
        For each market, a row at `start`, a row for each change or reading, and a closing row at `end`.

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
    records.read(start=start, end=end, opened=opened, closed=closed, periods=Written(np.empty(0)))
    is_never_observed = records.first >= records.last
    if is_never_observed.any():
        bad = is_never_observed.argmax()
        raise DataError(
            f"start ({records.first[bad]}) must come before end ({records.last[bad]}), in market {records.labels[bad]}."
        )
    firm_of_outlet, names = records.firms(firm, firms)
    records.check_renaming(firm_of_outlet, names)
    records.check_repeats(firm_of_outlet, [firm, market, opened, closed])
    records.warn_unseen(records.opens == records.closes, "at one time")

    grid = _possible_events(records)
    row_market = grid.get_level_values(0).to_numpy()
    row_time = grid.get_level_values(1).to_numpy()
    readings = records.readings(sampled)
    lasting_variables = [name for name in records.variables if name not in readings]
    if records.is_dated:
        records.warn_if_states_end_early(lasting_variables)
    # Readings may begin after the start. Variables that hold until the next row must be known from the start.
    needs_states = not readings or len(readings) < len(records.variables)
    variables, outlets = records.state_at(row_market, row_time, firm_of_outlet, names, needs_states=needs_states)
    history = records.panel(row_market, row_time, variables, _firm_columns(outlets, counts), names)

    # Keep the rows in which the state changes or a reading is taken, and each market's first and last.
    n_key_columns = records.labels.nlevels + 1  # the market's id, and the time
    state = history.iloc[:, n_key_columns:].drop(columns=readings)
    has_news = state.ne(state.shift()).fillna(True).any(axis=1).to_numpy()
    if readings:
        is_time_of_reading = pd.Series(grid.isin(pd.MultiIndex.from_arrays(records.state_keys)))
        history[readings] = history[readings].where(is_time_of_reading, axis=0)
        has_news = has_news | history[readings].notna().any(axis=1).to_numpy()
    is_start_or_end = (row_time == records.first[row_market]) | (row_time == records.last[row_market])
    return history[has_news | is_start_or_end].reset_index(drop=True)


def _possible_events(records: Outlets) -> pd.MultiIndex:
    """Return the sorted (market, time) pairs at which an event history may need a row.

    They are each market's start and end, and the openings, closings and rows of the table of states between the two.
    """
    all_markets = np.arange(len(records.labels))
    state_markets, state_times = records.state_keys
    market = np.concatenate([all_markets, all_markets, records.market, records.market, state_markets])
    times = np.concatenate([records.first, records.last, records.opens, records.closes, state_times])
    is_observed = (times >= records.first[market]) & (times <= records.last[market])
    return pd.MultiIndex.from_arrays([market[is_observed], times[is_observed]]).unique().sort_values()


def _firm_columns(outlets: Array, counts: bool) -> Array:
    """Return the firms' numbers of outlets if `counts` is true, and otherwise 1 for a firm that has any outlet."""
    return outlets if counts else np.minimum(outlets, 1)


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
        These are described under `events_from_dates`.
    periods : list
        The times of the snapshots. A snapshot shows the outlets that have opened by its time and have not closed by it.
    start, end : number, date, str or Series, optional
        When observation begins and ends, in the forms that `events_from_dates` takes. A market has rows only for the
        periods from its start to its end.

    Returns
    -------
    DataFrame
        A row for each market and period, with the market, the time, the states, and a column for each firm.

    Examples
    --------
    >>> stores = pd.DataFrame({"firm": ["a", "b"], "market": 1, "opened": [1999, 2001], "closed": [2002, None]})
    >>> snapshots_from_dates(stores, [2000, 2001, 2002])
       market  time  a  b
    0       1  2000  1  0
    1       1  2001  1  1
    2       1  2002  0  1
    """
    if isinstance(periods, Iterable) and not isinstance(periods, str):
        periods = list(periods)
    if not isinstance(periods, list) or not periods:
        raise DataError(f"periods must list the times of the snapshots, as in range(2000, 2011), not {periods!r}.")
    records = Outlets(data, states, market, time, markets)
    given_periods = given_times(periods, "periods")
    sorted_periods = given_periods._replace(values=np.unique(given_periods.values))
    records.read(start=start, end=end, opened=opened, closed=closed, periods=sorted_periods)
    firm_of_outlet, names = records.firms(firm, firms)
    records.check_renaming(firm_of_outlet, names)
    records.check_repeats(firm_of_outlet, [firm, market, opened, closed])

    row_market, row_time = _observed_periods(records)
    records.warn_unseen(
        np.searchsorted(records.periods, records.opens) == np.searchsorted(records.periods, records.closes),
        "between two snapshots",
    )
    if records.is_dated:
        records.warn_if_states_end_early(records.variables)
    variables, outlets = records.state_at(row_market, row_time, firm_of_outlet, names)
    return records.panel(row_market, row_time, variables, _firm_columns(outlets, counts), names)


def _observed_periods(records: Outlets) -> tuple[Array, Array]:
    """Return the market and the time of each snapshot, and refuse a market that is observed in no period."""
    is_observed = (records.periods >= records.first[:, None]) & (records.periods <= records.last[:, None])
    market, period = np.nonzero(is_observed)
    has_no_period = np.bincount(market, minlength=len(records.labels)) == 0
    if has_no_period.any():
        raise DataError(
            f"No period lies between the start and the end of market {records.labels[has_no_period.argmax()]}; correct "
            "them, or drop it."
        )
    return market, records.periods[period]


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
        These are described under `events_from_dates`.
    periods : list, optional
        The times of the snapshots. Without them the result is an event history from `start` to `end`.
    kind : str, optional
        The name of a column that holds each firm's kind. Each kind gets a column of counts. By default one column,
        "n", counts all the firms.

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
    # Each kind is treated as one firm, whose outlets are counted.
    options: dict[str, Any] = {
        "firm": kind,
        "market": market,
        "opened": opened,
        "closed": closed,
        "time": time,
        "start": start,
        "end": end,
        "counts": True,
        "markets": markets,
    }
    if periods is None:
        return events_from_dates(data, **options)
    return snapshots_from_dates(data, periods, **options)
