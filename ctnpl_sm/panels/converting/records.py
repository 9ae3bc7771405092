"""The raw tables that every converter starts from: rows about firms, and market states, with their ids matched."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading import (
    Source,
    Written,
    Zone,
    aligned,
    as_frame,
    match_ids,
    parse_times,
    read_ids,
    read_times,
    require_ids,
)
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn

MarketIds: TypeAlias = pd.DataFrame | Iterable[Hashable] | None  # a converter's markets=: a table, or a list of ids


def required_times(source: Source, name: Key, remedy: str = "Fill it in, or drop the row.") -> Written:
    """Read a column of times, and refuse a row whose time is missing."""
    times = read_times(source, name, "a time", source.place)
    source.refuse(pd.isna(times.values), f"Column {name!r} is missing", remedy)
    return times


def given_times(values: Iterable[Time], argument: str) -> Written:
    """Read the times that were given for an argument, and refuse a missing one."""
    times = parse_times(pd.Series(list(values)), argument, lambda _: f"the argument {argument}=")
    if pd.isna(times.values).any():
        raise DataError(f"{argument}= has a missing time; fill it in.")
    return times


def _table_of_ids(markets: MarketIds, key: list[Column]) -> Source:
    """Return the ids in the argument markets= as a table whose columns are named by `key`.

    The argument may be a table that has the ids as columns or as its index, or it may be a list of ids.
    """
    frame = None if isinstance(markets, pd.Series) else as_frame(markets)
    if frame is not None and all(Source(frame).matches(name) for name in key):
        source = Source(frame).without_empty_rows()
        return Source(pd.DataFrame({name: source.column(name, "the market") for name in key}), "The rows of markets=")

    if frame is not None:
        ids = frame.index
    elif isinstance(markets, Iterable) and not isinstance(markets, str):
        ids = pd.Index(list(markets))
    else:
        ids = pd.Index([])
    if not len(ids) or ids.nlevels != len(key):
        raise DataError(
            f"markets= must list the ids, or be a table that has {listing(key)} as columns or as its index."
        )
    return Source(ids.to_frame(index=False).set_axis(key, axis=1), "The rows of markets=")


class Records:
    """Rows about firms, and an optional table of market states, with the markets numbered alike in both.

    Attributes
    ----------
    rows : Source
        The rows about firms.
    states : Source or None
        The table of states. If there is none and the sample's markets were given, it is the table of their ids.
    time : str
        The name of the time column.
    is_dated : bool
        Whether the table of states has a time column.
    labels : Index
        Every market's id. A market's number is its position here.
    market : ndarray
        The number of each row's market.
    table : DataFrame
        The states' variables, sorted and indexed by market number, and by time too if `is_dated`. Without a table of
        states it has a row for each market, and no columns.
    notes : list of str
        The sentences that go in the panel's ``attrs["notes"]``.
    zone : Zone or None
        The zone in which all the times are compared, once they have been aligned.
    """

    def __init__(
        self, data: pd.DataFrame, states: pd.DataFrame | None, market: Key, time: Column, markets: MarketIds = None
    ) -> None:
        self.rows = Source(data).without_empty_rows()
        self.states = None if states is None else Source(states, "The market states").without_empty_rows()
        self.time = time
        self.is_dated = False
        self.notes: list[str] = []
        self.zone: Zone | None = None
        if markets is not None:
            self._restrict_to(_table_of_ids(markets, self.rows.key(market)), market)
        self.market, self.labels = require_ids(self.rows, market, "the market")
        self.table = pd.DataFrame(index=pd.RangeIndex(len(self.labels)))
        if self.states is not None:
            self._read_states(self.states, market)

    def warn_and_note(self, text: str) -> None:
        """Issue a warning, and keep its text for the panel's `attrs`."""
        self.notes.append(text)
        warn(text, InferenceWarning)

    @property
    def state_times(self) -> Written:
        """The time of each row of the table of states. It is empty if the table is not dated."""
        if not self.is_dated:
            return Written(np.empty(0))
        return Written(self.table.index.get_level_values(1).to_numpy(), self._states_zone)

    def align(self, times: dict[Column, Written]) -> list[Array]:
        """Put some named sets of times, and the times of the states, on one scale, and keep their common zone.

        The result has an array for each of the sets in order, followed by one for the table of states.
        """
        arrays, self.zone = aligned(times | {"the states' times": self.state_times})
        return arrays

    def _restrict_to(self, ids: Source, market: Key) -> None:
        """Make the markets in the table `ids` the sample, in both the rows and the table of states."""
        _, wanted = require_ids(ids, market, "the market")
        self._restrict_rows(wanted, market)
        if self.states is None:
            self.states = ids  # as a table of states with no variables, it brings in the markets that have no row
            return

        codes, seen = require_ids(self.states, market, "the market")
        lacking = wanted[match_ids(wanted, seen) < 0]
        if len(lacking):
            raise DataError(
                f"states= has no row for market {listing(lacking, 3)} of markets=. Add it there, or drop it."
            )
        is_wanted = match_ids(seen, wanted) >= 0
        self.states = Source(self.states.frame[is_wanted[codes]], "The market states")

    def _restrict_rows(self, wanted: pd.Index, market: Key) -> None:
        """Drop the rows whose market is missing or is not among the `wanted` ids, and say how many they are."""
        codes, seen = read_ids(self.rows, market, "the market")
        position = np.append(match_ids(seen, wanted), -1)  # a row with no market has the code -1, and picks the last
        if position.max() < 0:
            raise DataError(
                f"No row's market is in markets=: the rows have {listing(seen, 3)}, and it has {listing(wanted, 3)}."
            )
        is_kept = position[codes] >= 0
        unwanted = seen[position[:-1] < 0]
        if unwanted.dtype.kind == "f" and (unwanted % 1 == 0).all():  # blanks turn a column of integers into floats
            unwanted = unwanted.astype(np.int64)

        reasons = []
        if codes.min() < 0:
            reasons.append(f"{np.sum(codes < 0):,} with no market")
        if len(unwanted):
            n_unwanted_rows = np.sum(~is_kept & (codes >= 0))
            reasons.append(f"{n_unwanted_rows:,} of {len(unwanted):,} markets that it lacks ({listing(unwanted, 3)})")
        if reasons:
            self.warn_and_note(f"Of {len(codes):,} rows, markets= leaves out {' and '.join(reasons)}.")
            self.rows = Source(self.rows.frame[is_kept])

        n_with_rows = len(set(position) - {-1})
        self.notes.append(
            f"Markets with no row, which are kept as empty: {len(wanted) - n_with_rows:,} of {len(wanted):,}."
        )

    def _read_states(self, states: Source, market: Key) -> None:
        """Read the table of states into `table`, and number the rows' markets as that table does."""
        codes, labels = require_ids(states, market, "the market")
        self.market = match_ids(self.labels, labels)[self.market]
        self.labels = labels
        self.rows.refuse(
            self.market < 0, f"Column {market!r} has a market that the table of states lacks", "Add it there."
        )

        key_columns = [match for name in (*states.key(market), self.time) for match in states.matches(name)]
        self.is_dated = bool(states.matches(self.time))
        if self.is_dated:
            times = required_times(states, self.time)
            self._states_zone = times.zone
            index = pd.MultiIndex.from_arrays([codes, times.values])
            problem = "The market states repeat a market and time"
            remedy = "Keep one."
        else:
            index = pd.Index(codes)
            problem = "The market states give a market a second set of values"
            remedy = f"A fixed trait has one value a market; for one that changes, add a column {self.time!r}."
        table = states.frame.drop(columns=key_columns).set_axis(index)

        # An exact copy of an earlier row is dropped. A row that repeats a key with other values is refused.
        is_copy = table.reset_index(allow_duplicates=True).astype(str).duplicated().to_numpy()
        states.refuse(index.duplicated() & ~is_copy, problem, remedy)
        self.table = table[~is_copy].sort_index()

    def firms(self, firm: Column, firms: Sequence[Hashable] | None, argument: str = "firms") -> tuple[Array, list[str]]:
        """Decide which column of the panel each row counts towards.

        Parameters
        ----------
        firm : str or None
            The column of the firms' ids. If this and `firms` are both None, all rows go in one column, "n".
        firms : list or None
            The firms in the order wanted. The default is those in the data, in sorted order.
        argument : str, default "firms"
            The name of the user's argument that gave `firms`, for messages.

        Returns
        -------
        firm_of_row : ndarray
            The position of each row's firm in `names`.
        names : list of str
            The names of the firms' columns.
        """
        if firm is None and firms is None:
            return np.zeros(len(self.rows), dtype=np.int64), ["n"]
        codes, seen = require_ids(self.rows, firm, "the firm")
        if pd.api.types.is_float_dtype(seen.dtype) and (seen % 1 == 0).all():
            seen = seen.astype(np.int64)  # so that the column of firm 7.0 is named "7"
        names = [str(name).strip() for name in (seen if firms is None else firms)]

        other_columns = [*self.labels.names, self.time, *self.table.columns]
        clashes = [name for name in names if name in other_columns or names.count(name) > 1]
        if clashes:
            raise DataError(f"Two columns of the panel would be named {clashes[0]!r}; rename one of them.")

        firm_of_row = match_ids(seen, pd.Index(names))[codes]
        self.rows.refuse(
            firm_of_row < 0,
            f"Column {firm!r} has a value outside {listing(names)}",
            f"Add it to {argument}=, or drop it.",
        )
        return firm_of_row, names

    def panel(
        self, market: Array, times: Array, variables: pd.DataFrame, counts: Array, names: list[str]
    ) -> pd.DataFrame:
        """Return a panel, whose columns are the market's id, the time, the market's variables and the firms.

        Parameters
        ----------
        market, times : ndarray, shape (n_rows,)
            The market's number and the time, for each row of the panel.
        variables : DataFrame, with n_rows rows
        counts : ndarray, shape (n_rows, len(names))
            The firms' columns.
        names : list of str
            The names of the firms' columns.
        """
        keys = self.labels[market].to_frame(index=False)
        keys[self.time] = times
        if self.zone is not None and self.zone.offset is not None:
            # The times are instants, and not calendar dates, so they get their time zone back.
            keys[self.time] = self.zone.aware(times)
        panel = pd.concat([keys, variables.reset_index(drop=True), pd.DataFrame(counts, columns=names)], axis=1)
        panel.attrs = {"notes": list(self.notes)} if self.notes else {}
        return panel
