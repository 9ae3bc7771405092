"""Read and check outlets' opening and closing dates, and the times between which their markets were observed."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading import (
    LATEST_YEAR,
    NEVER,
    NEVER_CODES,
    Written,
    are_years,
    match_ids,
    read_time_pair,
    read_times,
    refuse_missing_codes,
    require_ids,
)
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn
from ctnpl_sm.panels.converting.records import Records, given_times, required_times
from ctnpl_sm.panels.converting.renaming import check_names
from ctnpl_sm.panels.converting.repeats import repeated_records, undone_closings

# The start or the end of observation: one time for all markets, the name of a column, or a time for each market.
Limit: TypeAlias = Time | pd.Series | Mapping[Hashable, Time]

# A heap is one time with suspiciously many openings, or closings. The busiest time must meet all of these limits.
_HEAP_MIN_RATIO = 8  # its count, as a multiple of the third busiest time's
_HEAP_MIN_SHARE = 0.05  # its count, as a share of the total
_HEAP_MIN_COUNT = 20  # its count itself
_HEAP_MIN_TIMES = 5  # the number of distinct times, with fewer of which none can stand out

# How far numeric times may end before the observation begins, as a multiple of the longer of their range and its range.
# Times that lie further back are on another scale.
_MAX_RANGES_BEFORE = 20
# A table of states is regular if its markets have rows for this share of its dates, up to each market's last row.
_REGULAR_MIN_SHARE = 0.8
# How long the last row of states may be carried on without a warning, as a multiple of the table's longest gap.
_MAX_GAPS_CARRIED = 1.5


class Outlets(Records):
    """When each outlet opened and closed, and when each market was observed.

    `read` sets the attributes below, and gives all their times one kind and one scale.

    Attributes
    ----------
    opens, closes : ndarray
        Each outlet's opening and closing. The closing is missing if the outlet is still open.
    first, last : ndarray
        The start and the end of each market's observation.
    periods : ndarray
        The sorted times of the snapshots. It is empty for an event history.
    """

    def read(self, start: Limit | None, end: Limit | None, opened: Column, closed: Column, periods: Written) -> None:
        """Read all the times, put them on one scale, and check them.

        `opened` and `closed` name columns of the data. If `start` is None, observation starts at the first of the
        sorted `periods`. If `end` is None, it ends at the last.
        """
        self._limit_columns: list[Column] = []  # the columns of the table of states that hold a start or an end
        opens, closes = self._read_lives(opened, closed)
        first_period = self._for_every_market(periods._replace(values=periods.values[:1]))
        last_period = self._for_every_market(periods._replace(values=periods.values[-1:]))
        self.periods, *others = self.align(
            {
                "periods": periods,
                "start": first_period if start is None else self._read_limit(start, "start"),
                "end": last_period if end is None else self._read_limit(end, "end"),
                "the openings": opens,
                "the closings": closes,
            }
        )
        dtype = np.result_type(*(times for times in (self.periods, *others) if len(times)))
        first, last, openings, closings, state_times = others
        self.first = first.astype(dtype)
        self.last = last.astype(dtype)
        self.opens = openings.astype(dtype)
        self.closes = closings.astype(dtype)
        self._aligned_state_times = state_times.astype(dtype)

        self.rows.refuse(
            self.closes < self.opens, f"Column {closed!r} is earlier than {opened!r}", "Correct the dates."
        )
        self._check_scale("The openings and closings", np.append(self.opens, self.closes))
        self._check_closings(closed)
        if self.is_dated:
            self._check_scale("The times in states=", self._aligned_state_times)
        self._check_heap(self.opens, "openings")
        self._check_heap(self.closes, "closings")

    def _read_lives(self, opened: Column, closed: Column) -> tuple[Written, Written]:
        """Return each outlet's opening and its closing, and refuse an opening that is missing or is a code."""
        rows = self.rows
        if closed is None:
            opens = read_times(rows, opened, "a time", rows.place)
            closes = Written(np.full(len(rows), np.nan))
        else:
            role = "the closing dates; pass closed=None if nothing closes"
            opens, closes = read_time_pair(rows, opened, closed, role)
        rows.refuse(
            pd.isna(opens.values),
            f"Column {opened!r} is missing",
            "If it opened before the data begin, give any time up to start.",
        )
        self._check_opening_codes(opens.values, opened)
        return opens, closes

    def _for_every_market(self, time: Written) -> Written:
        """Repeat one time for every market."""
        return time._replace(values=np.repeat(time.values, len(self.labels)))

    def _read_limit(self, limit: Limit, argument: str) -> Written:
        """Return each market's start, or each market's end. `argument` is "start" or "end", for messages.

        A string names a column of the table of states or, failing that, of the data. Otherwise it is one time.
        """
        if isinstance(limit, Mapping | pd.Series):
            series = pd.Series(limit)
            market = match_ids(series.index, self.labels)
            times = given_times(series, argument)
        elif isinstance(limit, str) and self.states is not None and self.states.matches(limit):
            market, _ = require_ids(self.states, list(self.labels.names), "the market")
            times = required_times(self.states, limit)
            self._limit_columns += self.states.matches(limit)
        elif isinstance(limit, str) and self.rows.matches(limit):
            market = self.market
            times = required_times(self.rows, limit)
        else:
            return self._for_every_market(given_times([limit], argument))

        by_market = pd.Series(times.values).groupby(market)
        n_times = by_market.nunique().reindex(range(len(self.labels)), fill_value=0).to_numpy()
        if (n_times != 1).any():
            bad = (n_times != 1).argmax()
            raise DataError(
                f"{argument}= gives market {self.labels[bad]} {n_times[bad]} times, and it needs one. "
                "Put it in the table of states, or give a Series by market."
            )
        time_of_market = by_market.first().loc[0:]  # market -1 collects the ids that are not in the sample
        return times._replace(values=time_of_market.to_numpy().astype(times.values.dtype))

    # Checks

    def _check_opening_codes(self, opens: Array, name: Column) -> None:
        """Refuse openings that are codes for an unknown date. Such outlets would never open, or always be there.

        A 0 or a -1 among years may be meant as "before the data begin", so it gets only a warning.
        """
        remedy = "Give the true dates; or for an outlet that opened before the data begin, any time up to start."
        if opens.dtype.kind == "M":
            self.rows.refuse(
                opens >= NEVER, f"Column {name!r} has a code for a missing date, such as 9999-12-31,", remedy
            )
        elif opens.dtype.kind != "m":
            refuse_missing_codes(opens, f"Column {name!r}", self.rows.place, remedy)
            is_blank = np.isin(opens, (0, -1))
            if 0 < is_blank.sum() < len(opens) and are_years(opens[~is_blank]):
                self.warn_and_note(
                    f"Column {name!r} is {opens[is_blank][0]:g} in {is_blank.sum():,} rows, and a year in the rest. "
                    "Those outlets count as open from the start. If their dates are unknown, that biases the fit."
                )

    def _check_closings(self, name: Column) -> None:
        """If the observation is in years, refuse closings that are too large to be years.

        Codes such as 9999 are allowed, since they mean that the outlet never closed.
        """
        if self.closes.dtype.kind in "mM" or not are_years(np.append(self.first, self.last)):
            return
        self.rows.refuse(
            (self.closes >= LATEST_YEAR) & ~np.isin(self.closes, NEVER_CODES),
            f"The observation is in years, and column {name!r} is on another scale",
            "Put both on one scale: spreadsheet day numbers convert with pd.to_datetime(..., unit='D', "
            "origin='1899-12-30'). Leave the date blank for an outlet that is still open.",
        )

    def _is_observed(self, times: Array) -> Array:
        """Mark the outlets whose entry of `times` is after their market's start, and no later than its end."""
        return (times > self.first[self.market]) & (times <= self.last[self.market])

    def _check_heap(self, times: Array, what: str) -> None:
        """Warn if one time has far more openings, or closings, than the others. `what` says which `times` are."""
        counts = pd.Series(times[self._is_observed(times)]).value_counts()  # the busiest time comes first
        if len(counts) < _HEAP_MIN_TIMES:
            return
        busiest_count = counts.iloc[0]
        third_count = counts.iloc[2]
        total = counts.sum()
        if busiest_count >= max(_HEAP_MIN_RATIO * third_count, _HEAP_MIN_SHARE * total, _HEAP_MIN_COUNT):
            busiest = counts.index[0]
            day = busiest.date() if isinstance(busiest, pd.Timestamp) else busiest
            self.warn_and_note(
                f"{busiest_count:,} of the {total:,} {what} fall on {day}. Such a heap is more often a change "
                "in the records than in the markets, and would bias the rates: correct it, or end the observation "
                "before it."
            )

    def _check_scale(self, what: str, times: Array) -> None:
        """Refuse times that all come after the observation, or numbers that all lie absurdly far before it."""
        times = np.sort(times[~pd.isna(times)])
        earliest, latest = times[0], times[-1]
        start, end = self.first.min(), self.last.max()
        is_far_before = False
        if times.dtype.kind not in "mM":
            longer_range = max(latest - earliest, end - start, 1)
            is_far_before = start - latest > _MAX_RANGES_BEFORE * longer_range
        if start < end and (earliest > end or is_far_before):
            raise DataError(
                f"{what} run from {earliest} to {latest}, and the observation from {start} to {end}, so the panel "
                "would show nothing. Put both on one scale: spreadsheet day numbers convert with pd.to_datetime(..., "
                "unit='D', origin='1899-12-30')."
            )

    def check_renaming(self, firm: Array, names: list[str]) -> None:
        """Warn if one firm, or one market, seems to have two names. `firm` is each outlet's position in `names`."""
        latest_time = max(self.opens.max(), self.last.max())
        closes = np.where(pd.isna(self.closes), latest_time, self.closes)
        check_names(names, name=firm, place=self.market, first=self.opens, last=closes, what="firms")
        one_place = np.zeros_like(self.market)
        check_names(self.labels, name=self.market, place=one_place, first=self.opens, last=closes, what="markets")

    def check_repeats(self, firm: Array, used: Sequence[Key]) -> None:
        """Warn of records that seem to be there twice, or to be one outlet under two licences.

        `firm` is the number of each outlet's firm. `used` names the columns of the firm, the market and the dates.
        """
        used_columns = {match for key in used for name in self.rows.key(key) for match in self.rows.matches(name)}
        is_repeat = repeated_records(self.rows, used_columns)
        if is_repeat.any():
            self.warn_and_note(
                f"{is_repeat.sum():,} rows are like an earlier one in every column, the first in "
                f"{self.rows.place(int(is_repeat.argmax()))}. Each counts as another outlet. If they are one record "
                "twice, use data.drop_duplicates()."
            )

        closing_is_observed = self._is_observed(self.closes)
        owner = self.market * (firm.max() + 1) + firm  # a number for each pair of a market and a firm
        is_undone = undone_closings(owner, self.opens, self.closes, closing_is_observed)
        if is_undone.any():
            self.warn_and_note(
                f"{is_undone.sum():,} of the {closing_is_observed.sum():,} closings are undone within days, by an "
                f"opening in the same market; the first is in {self.rows.place(int(is_undone.argmax()))}. If those are "
                "new owners or licences of one outlet, join the two records: as an exit and an entry they understate "
                "the entry cost."
            )

    def warn_if_states_end_early(self, names: Sequence[Column]) -> None:
        """Warn if a dated table of states stops well before the observation does.

        The last values of the variables in `names` would then seem to hold until the end.
        """
        market, times = self.state_keys
        dates = np.unique(times)
        last_row_time = pd.Series(times).groupby(market).max().to_numpy()
        if len(dates) < 2 or not len(names):
            return

        # A regular table has a row for nearly every market and date. Any other table lists changes, which may simply
        # stop in one market, so only the end of the whole table counts.
        dates_until_last_row = np.searchsorted(dates, last_row_time) + 1
        is_regular = len(market) >= _REGULAR_MIN_SHARE * dates_until_last_row.sum() and len(dates) > 2
        states_end = last_row_time if is_regular else np.full(len(last_row_time), dates[-1])
        is_stale = self.last - states_end > _MAX_GAPS_CARRIED * np.diff(dates).max()
        if is_stale.any():
            stale = int(is_stale.argmax())
            warn(
                f"In {is_stale.sum():,} market(s), states= ends long before the observation does: at "
                f"{last_row_time[stale]} against {self.last[stale]} in market {self.labels[stale]}. The last values of "
                f"{listing(names)} are carried on, as if frozen. Add the later rows, or end the observation sooner "
                "with end=.",
                InferenceWarning,
            )

    def warn_unseen(self, unseen: Array, how: str) -> None:
        """Warn of the outlets whose whole life falls within the observation and yet leaves no trace in the panel.

        `unseen` marks the outlets whose opening and closing cancel out. `how` is a phrase that says why they do.
        """
        unseen = unseen & (self.opens >= self.first[self.market]) & (self.closes <= self.last[self.market])
        if unseen.any():
            warn(
                f"{unseen.sum():,} outlet(s) open and close {how}, the first in "
                f"{self.rows.place(int(unseen.argmax()))}, so the panel shows nothing of them.",
                InferenceWarning,
            )

    # The state of the markets

    @property
    def state_keys(self) -> tuple[Array, Array]:
        """The market and the time of each row of the table of states. Both are empty if the table is not dated."""
        times = self._aligned_state_times
        market = self.table.index.get_level_values(0).to_numpy()[: len(times)]
        return market, times

    @property
    def variables(self) -> list[Column]:
        """The columns of the table of states that go into the panel, which are all but those of a start or an end."""
        return [name for name in self.table.columns if name not in self._limit_columns]

    def readings(self, sampled: Sequence[str]) -> list[str]:
        """Return the distinct names in `sampled`, and refuse any that is not a variable of a dated table of states."""
        names = [sampled] if isinstance(sampled, str) else list(dict.fromkeys(sampled))
        if names and not (self.is_dated and set(names) <= set(self.variables)):
            raise DataError(
                f"sampled= names {listing(names)}, so states= needs those columns, beside {self.time!r} for the time "
                "of each reading."
            )
        return names

    def state_at(
        self, market: Array, times: Array, firm: Array, names: list[str], needs_states: bool = True
    ) -> tuple[pd.DataFrame, Array]:
        """Return the market's variables and each firm's number of outlets, just after the time of each row of a panel.

        Parameters
        ----------
        market, times : ndarray, shape (n_rows,)
            The panel's rows, sorted by market and then by time.
        firm : ndarray, shape (n_outlets,)
            The position of each outlet's firm in `names`.
        names : list of str
            The firms.
        needs_states : bool, default True
            Whether to refuse a row that precedes its market's first row in a dated table of states. If such a row is
            not refused, its variables mean nothing.

        Returns
        -------
        variables : DataFrame, with n_rows rows
        outlets : ndarray, shape (n_rows, len(names))
        """
        n_rows = len(market)
        panel_rows = pd.DataFrame({"market": market, "time": times.astype(self.first.dtype), "row": np.arange(n_rows)})
        panel_rows = panel_rows.sort_values("time", kind="stable")

        # Each opening and closing shows first in the next row of its market. Those that come too late for any row are
        # at position -1, so an extra last row collects them.
        net_openings = np.zeros((n_rows + 1, len(names)), dtype=np.int64)
        has_closed = ~pd.isna(self.closes)
        np.add.at(net_openings, (_next_row(panel_rows, self.market, self.opens), firm), 1)
        np.add.at(
            net_openings,
            (_next_row(panel_rows, self.market[has_closed], self.closes[has_closed]), firm[has_closed]),
            -1,
        )
        outlets = pd.DataFrame(net_openings[:-1]).groupby(market).cumsum().to_numpy()

        table = self.table[self.variables]
        if not self.is_dated:
            return table.loc[market], outlets

        # The table is sorted by market and time, so the row of it that is in force is the highest one seen so far.
        newest_state = np.full(n_rows + 1, -1)
        np.maximum.at(newest_state, _next_row(panel_rows, *self.state_keys), np.arange(len(table)))
        state_in_force = pd.Series(newest_state[:-1]).groupby(market).cummax().to_numpy()
        if needs_states and state_in_force.min() < 0:
            late_market = self.labels[market[state_in_force.argmin()]]
            raise DataError(
                f"The states of market {late_market} begin after start. Add a row at or before it, or give that market "
                "a later start: start= takes a column's name, or a Series by market."
            )
        return table.iloc[state_in_force], outlets


def _next_row(panel_rows: pd.DataFrame, market: Array, times: Array) -> Array:
    """Return, for each (market, time) pair, the market's first row of a panel at or after that time, or -1 if none is.

    `panel_rows` has the columns "market", "time" and "row", and is sorted by time.
    """
    pairs = pd.DataFrame({"market": market, "time": times}).sort_values("time", kind="stable")
    row = pd.merge_asof(pairs, panel_rows, on="time", by="market", direction="forward")["row"]
    row = row.fillna(-1).astype(np.int64)
    return row.set_axis(pairs.index).sort_index().to_numpy()  # back in the order given
