"""Read and check outlets' opening and closing dates, and the times at which their markets were watched."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading.codes import NEVER_CODES, refuse_missing_codes
from ctnpl_sm._reading.ids import match_ids, require_ids
from ctnpl_sm._reading.times import LATEST_YEAR, are_years, read_time_pair, read_times
from ctnpl_sm._reading.zones import NEVER, Written
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn
from ctnpl_sm.panels.converting.records import Records, given_times, required_times
from ctnpl_sm.panels.converting.renaming import check_names
from ctnpl_sm.panels.converting.repeats import repeated_records, undone_closings

Limit: TypeAlias = Time | pd.Series | Mapping[Hashable, Time]  # one time, a column's name, or a time by market
_HEAP = 8  # times the count of the third busiest time


class Outlets(Records):
    """Outlets' lives, and when each market was watched, with all times of one kind.

    Attributes
    ----------
    opens, closes : ndarray
        By outlet. A closing is missing if there was none.
    first, last : ndarray
        By market.
    periods : ndarray
    """

    def read(self, start: Limit | None, end: Limit | None, opened: Column, closed: Column, periods: Written) -> None:
        """Read the times. Without a start or an end, the first or last of the periods serves."""
        rows = self.rows
        self._limits: list[Column] = []
        role = "the closing dates; pass closed=None if nothing closes"
        opens, closes = (
            (read_times(rows, opened, "a time", rows.place), Written(np.full(len(rows), np.nan)))
            if closed is None
            else read_time_pair(rows, opened, closed, role)
        )
        rows.refuse(
            pd.isna(opens.values),
            f"Column {opened!r} is missing",
            "If it opened before the data begin, give any time up to start.",
        )
        self._check_codes(opens.values, opened)
        first, last = (
            periods._replace(values=np.repeat(x, len(self.labels))) for x in (periods.values[:1], periods.values[-1:])
        )
        parsed = self.align(
            {
                "periods": periods,
                "start": first if start is None else self._limit(start, "start"),
                "end": last if end is None else self._limit(end, "end"),
                "the openings": opens,
                "the closings": closes,
            }
        )
        kind = np.result_type(*(part for part in parsed if len(part)))
        self.periods = parsed[0]
        self.first, self.last, self.opens, self.closes, self._changes = (part.astype(kind) for part in parsed[1:])
        rows.refuse(self.closes < self.opens, f"Column {closed!r} is earlier than {opened!r}", "Correct the dates.")
        self._check_scale("The openings and closings", np.append(self.opens, self.closes))
        self._check_closings(closed)
        if self.is_dated:
            self._check_scale("The times in states=", self._changes)
        self._check_heap(self.opens, "openings")
        self._check_heap(self.closes, "closings")

    def _check_codes(self, opens: Array, name: Column) -> None:
        """Refuse opening dates that stand for an unknown one. Such outlets would never open, or always be there."""
        remedy = "Give the true dates; or for an outlet that opened before the data begin, any time up to start."
        if opens.dtype.kind == "M":
            self.rows.refuse(
                opens >= NEVER, f"Column {name!r} has a code for a missing date, such as 9999-12-31,", remedy
            )
        elif opens.dtype.kind != "m":
            refuse_missing_codes(opens, f"Column {name!r}", self.rows.place, remedy)
            is_blank = np.isin(opens, (0, -1))
            if 0 < is_blank.sum() < len(opens) and are_years(opens[~is_blank]):
                self.say(
                    f"Column {name!r} is {opens[is_blank][0]:g} in {is_blank.sum():,} rows, and a year in the rest. "
                    "Those outlets count as open from the start. If their dates are unknown, that biases the fit."
                )

    def _check_closings(self, name: Column) -> None:
        """Refuse closings that are too large to be years, if all else is. Codes such as 9999 mean never."""
        if self.closes.dtype.kind in "mM" or not are_years(np.append(self.first, self.last)):
            return
        self.rows.refuse(
            (self.closes >= LATEST_YEAR) & ~np.isin(self.closes, NEVER_CODES),
            f"The observation is in years, and column {name!r} is on another scale",
            "Put both on one scale: spreadsheet day numbers convert with pd.to_datetime(..., unit='D', "
            "origin='1899-12-30'). Leave the date blank for an outlet that is still open.",
        )

    def check_records(self, firm: Array, used: Sequence[Key]) -> None:
        """Warn of records that seem to be there twice, or to be one outlet under two licences."""
        roles = {found for key in used for name in self.rows.key(key) for found in self.rows.matches(name)}
        if (repeats := repeated_records(self.rows, roles)).any():
            self.say(
                f"{repeats.sum():,} rows are like an earlier one in every column, the first in "
                f"{self.rows.place(int(repeats.argmax()))}. Each counts as another outlet. If they are one record "
                "twice, use data.drop_duplicates()."
            )
        watched = (self.closes > self.first[self.market]) & (self.closes <= self.last[self.market])
        undone = undone_closings(self.market * (firm.max() + 1) + firm, self.opens, self.closes, watched)
        if undone.any():
            self.say(
                f"{undone.sum():,} of the {watched.sum():,} closings are undone within days, by an opening in the same "
                f"market; the first is in {self.rows.place(int(undone.argmax()))}. If those are new owners or "
                "licences of one outlet, join the two records: as an exit and an entry they understate the entry cost."
            )

    def _check_heap(self, times: Array, what: str) -> None:
        """Point out one time that has far more openings, or closings, than any other."""
        watched = (times > self.first[self.market]) & (times <= self.last[self.market])
        counts = pd.Series(times[watched]).value_counts()
        if len(counts) >= 5 and counts.iloc[0] >= max(_HEAP * counts.iloc[2], 0.05 * counts.sum(), 20):
            day = counts.index[0].date() if isinstance(counts.index[0], pd.Timestamp) else counts.index[0]
            self.say(
                f"{counts.iloc[0]:,} of the {counts.sum():,} {what} fall on {day}. Such a heap is more often a change "
                "in the records than in the markets, and would bias the rates: correct it, or end the observation "
                "before it."
            )

    def _check_scale(self, what: str, times: Array) -> None:
        """Refuse times that all come after the observation, or that are absurdly far before it."""
        times, first, last = np.sort(times[~pd.isna(times)]), self.first.min(), self.last.max()
        is_number = times.dtype.kind not in "mM"
        is_far = is_number and first - times[-1] > 20 * max(times[-1] - times[0], last - first, 1)
        if first < last and (times[0] > last or is_far):
            raise DataError(
                f"{what} run from {times[0]} to {times[-1]}, and the observation from {first} to {last}, so the panel "
                "would show nothing. Put both on one scale: spreadsheet day numbers convert with pd.to_datetime(..., "
                "unit='D', origin='1899-12-30')."
            )

    def check_firms(self, number: Array, names: list[str]) -> None:
        """Warn of one firm, or one market, under two names."""
        closes = np.where(pd.isna(self.closes), max(self.opens.max(), self.last.max()), self.closes)
        check_names(names, number, self.market, self.opens, closes, "firms")
        check_names(self.labels, self.market, 0 * self.market, self.opens, closes, "markets")

    def check_states_last(self, names: Sequence[Column]) -> None:
        """Warn if regular readings stop well before the observation does, since the last then seems to hold."""
        market, times = self.changes
        dates, latest = np.unique(times), pd.Series(times).groupby(market).max().to_numpy()
        if len(dates) < 2 or not len(names):
            return
        rows, spans = np.bincount(market), np.searchsorted(dates, latest) + 1
        is_regular = rows.sum() >= 0.8 * spans.sum() and len(dates) > 2  # else it lists changes, which may simply stop
        ends = latest if is_regular else np.full(len(latest), dates[-1])
        if (stale := self.last - ends > 1.5 * np.diff(dates).max()).any():
            row = int(stale.argmax())
            warn(
                f"In {stale.sum():,} market(s), states= ends long before the observation does: at {latest[row]} "
                "against "
                f"{self.last[row]} in market {self.labels[row]}. The last values of {listing(names)} are carried on, "
                "as if "
                "frozen. Add the later rows, or end the observation sooner with end=.",
                InferenceWarning,
            )

    def _limit(self, limit: Limit, argument: str) -> Written:
        """Give each market's start, or its end."""
        if isinstance(limit, Mapping | pd.Series):
            series = pd.Series(limit)
            market, times = match_ids(series.index, self.labels), given_times(series, argument)
        elif isinstance(limit, str) and self.states is not None and self.states.matches(limit):
            market = require_ids(self.states, list(self.labels.names), "the market")[0]
            times = required_times(self.states, limit)
            self._limits += self.states.matches(limit)
        elif isinstance(limit, str) and self.rows.matches(limit):
            market, times = self.market, required_times(self.rows, limit)
        else:
            times = given_times([limit], argument)
            return times._replace(values=np.repeat(times.values, len(self.labels)))
        grouped = pd.Series(times.values).groupby(market)
        found = grouped.nunique().reindex(range(len(self.labels)), fill_value=0).to_numpy()
        if (bad := found != 1).any():
            raise DataError(
                f"{argument}= gives market {self.labels[bad.argmax()]} {found[bad.argmax()]} times, and it needs one. "
                "Put it in the table of states, or give a Series by market."
            )
        return times._replace(values=grouped.first().loc[0:].to_numpy().astype(times.values.dtype))

    @property
    def changes(self) -> tuple[Array, Array]:
        """The market and time of each row of a dated table of states."""
        return self.table.index.get_level_values(0).to_numpy()[: len(self._changes)], self._changes

    @property
    def variables(self) -> list[Column]:
        """The columns of the table of states that go into the panel."""
        return [name for name in self.table.columns if name not in self._limits]

    def readings(self, sampled: Sequence[str]) -> list[str]:
        """Check the names of the sampled columns."""
        names = [sampled] if isinstance(sampled, str) else list(dict.fromkeys(sampled))
        if names and not (self.is_dated and set(names) <= set(self.variables)):
            raise DataError(
                f"sampled= names {listing(names)}, so states= needs those columns, beside {self.time!r} for the time "
                "of each reading."
            )
        return names

    def at(
        self, market: Array, times: Array, firm: Array, names: list[str], needs_states: bool = True
    ) -> tuple[pd.DataFrame, Array]:
        """Give the market's variables and each firm's outlets, just after some sorted (market, time) pairs."""
        keys = pd.DataFrame({"market": market, "time": times.astype(self.first.dtype), "row": np.arange(len(market))})
        keys = keys.sort_values("time", kind="stable")

        def next_row(where: Array, when: Array) -> Array:
            left = pd.DataFrame({"market": where, "time": when}).sort_values("time", kind="stable")
            row = pd.merge_asof(left, keys, on="time", by="market", direction="forward")["row"]
            return row.fillna(-1).astype(np.int64).set_axis(left.index).sort_index().to_numpy()

        steps = np.zeros((len(market) + 1, len(names)), dtype=np.int64)  # the last row takes what comes too late
        ever = ~pd.isna(self.closes)
        np.add.at(steps, (next_row(self.market, self.opens), firm), 1)
        np.add.at(steps, (next_row(self.market[ever], self.closes[ever]), firm[ever]), -1)
        outlets = pd.DataFrame(steps[:-1]).groupby(market).cumsum().to_numpy()
        table = self.table[self.variables]
        if not self.is_dated:
            return table.loc[market], outlets
        latest = np.full(len(market) + 1, -1)
        np.maximum.at(latest, next_row(*self.changes), np.arange(len(table)))
        held = pd.Series(latest[:-1]).groupby(market).cummax().to_numpy()
        if needs_states and held.min() < 0:
            raise DataError(
                f"The states of market {self.labels[market[held.argmin()]]} begin after start. Add a row at or before "
                "it, or give that market a later start: start= takes a column's name, or a Series by market."
            )
        return table.iloc[held], outlets

    def warn_unseen(self, unseen: Array, how: str) -> None:
        """Count the outlets whose whole life falls within the observation and yet leaves no trace."""
        unseen = unseen & (self.opens >= self.first[self.market]) & (self.closes <= self.last[self.market])
        if unseen.any():
            warn(
                f"{unseen.sum():,} outlet(s) open and close {how}, the first in "
                f"{self.rows.place(int(unseen.argmax()))}, "
                "so the panel shows nothing of them.",
                InferenceWarning,
            )
