"""Check a panel's rows one column at a time, and put them in order of market and time."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, check_option
from ctnpl_sm.games.states import StateTable
from ctnpl_sm.panels import columns
from ctnpl_sm.panels.columns import INVALID, MISSING
from ctnpl_sm.panels.panel import MarketColumns, Panel, Sample
from ctnpl_sm.panels.times import parse_times


@dataclass(frozen=True)
class Layout:
    """Which columns say where and when, and what to do about missing values."""

    market: Column = "market"
    time: Column = "time"
    time_unit: str = "year"
    missing: str = "raise"


class SortedRows:
    """A panel's usable rows.

    Parameters
    ----------
    data : DataFrame
    table : StateTable
    layout : Layout
    remedy : str
        What to advise about a missing value.
    extra : mapping, optional
        Further columns to read, each with the state variable whose levels it holds.

    Attributes
    ----------
    market, times, state : ndarray
    position : ndarray
        Each row's place in the user's data.
    extra : dict of ndarray
        The levels in the further columns.
    """

    def __init__(
        self, data: pd.DataFrame, table: StateTable, layout: Layout, remedy: str, extra: Mapping[Any, str] | None = None
    ) -> None:
        check_option("missing", layout.missing, ("raise", "drop"))
        columns.check_frame(data)
        self.table, self.layout = table, layout
        self._ids = None
        if layout.market is not None:
            self._ids = columns.get_column(data, layout.market, "the market; set market= to its name, or to None")
        self._when = columns.get_column(data, layout.time, "the time; set time= to its name")
        self._index = data.index
        variables = {name: name for name in table.names} | dict(extra or {})
        sources = {name: columns.get_column(data, name, "a state variable") for name in variables}

        if self._ids is None:
            market, labels = np.zeros(len(data), dtype=np.int64), pd.RangeIndex(1)
        else:
            market, labels = columns.read_ids(self._ids, layout.market)
        times = parse_times(self._when, layout.time, self.place_in_data)
        codes = {name: columns.read_levels(sources[name], table, level) for name, level in variables.items()}
        absent = {layout.market: market < 0} if self._ids is not None else {}
        absent[layout.time] = pd.isna(times)
        for name, level in variables.items():
            if codes[name].min() < 0 and (codes[name] == INVALID).any():
                raise columns.level_error(sources[name], table.levels[level], name, codes[name], self.place_in_data)
            absent[name] = codes[name] == MISSING
        usable = self._usable(absent, remedy)

        self.position = self._sort(market, times, usable)
        take = slice(None) if self._in_order else self.position
        self.market, self.times = market[take], times[take]
        self.state = columns.find_states(table, {name: codes[name][take] for name in table.names}, self.place)
        self.extra = {name: codes[name][take] for name in extra or {}}
        self._n_markets = int(np.count_nonzero(np.bincount(market[market >= 0])))
        # A copy, so that later edits to the data cannot reach the model. Of the states, only fixed
        # traits could serve as clusters.
        follows = np.flatnonzero(np.diff(self.market[:10_000]) == 0)
        used = [layout.market, layout.time, *table.changed(self.state[follows], self.state[follows + 1])]
        spare = [name not in used for name in data.columns]
        others = data.loc[:, spare].copy() if any(spare) else pd.DataFrame(index=data.index)
        self._traits = MarketColumns(others, np.where(usable, market, -1), layout.market, labels)

    def _usable(self, absent: dict[Any, Array], remedy: str) -> Array:
        incomplete = np.logical_or.reduce(list(absent.values()))
        empty = np.logical_and.reduce(list(absent.values()))
        self._n_empty, self._n_dropped = int(empty.sum()), int(incomplete.sum() - empty.sum())
        if self._n_dropped and self.layout.missing == "raise":
            row = int((incomplete & ~empty).argmax())
            name = next(name for name, lacks in absent.items() if lacks[row])
            raise DataError(
                f"Column {name!r} is missing at {self.place_in_data(row)}; {self._n_dropped:,} rows have a "
                f"missing value. {remedy}"
            )
        if incomplete.all():
            raise DataError("Every row of the data has a missing value in the market, the time or a state column.")
        return ~incomplete

    def _sort(self, market: Array, times: Array, usable: Array) -> Array:
        position = np.flatnonzero(usable)
        complete = len(position) == len(market)
        if not complete:
            market, times = market[position], times[position]
        ordered = np.all((market[1:] > market[:-1]) | ((market[1:] == market[:-1]) & (times[1:] >= times[:-1])))
        self._in_order = bool(complete and ordered)
        return position if ordered else position[np.lexsort((times, market))]

    def place_in_data(self, position: int) -> str:
        """Name a row of the user's data by its market and time."""
        when = self._when.iloc[position]
        where = "" if self._ids is None else f"market {self._ids.iloc[position]}, "
        nameless = pd.isna(when) or (self._ids is not None and pd.isna(self._ids.iloc[position]))
        return f"{where}time {when}" + (f" (row {self._index[position]})" if nameless else "")

    def place(self, row: int) -> str:
        """Name one of the sorted rows."""
        return self.place_in_data(self.position[row])

    def successors(self, remedy: str) -> Array:
        """List the rows that follow another of the same market, which must be at a later time."""
        follows = self.market[1:] == self.market[:-1]
        if (tied := follows & (self.times[1:] == self.times[:-1])).any():
            raise DataError(
                f"The data have duplicate rows for {self.place(int(tied.argmax()))} (columns "
                f"{self.layout.market!r} and {self.layout.time!r}); {int(tied.sum()):,} rows repeat a market "
                f"and time. {remedy}"
            )
        return np.flatnonzero(follows) + 1

    def panel(
        self, scheme: str, unit: str, origin: Array, target: Array, gap: Array, market: Array, n_skipped: int = 0
    ) -> Panel:
        """Bundle observations with the counts that a summary reports."""
        if not len(origin):
            raise DataError(
                f"No market is seen at two times, so the data hold no transitions. Check that column "
                f"{self.layout.market!r} names markets, and not rows."
            )
        n_markets = int(np.count_nonzero(np.diff(market))) + 1
        left, reached = np.bincount(origin), np.bincount(target)
        profile = [np.sort(counts[counts > 0]).tolist() for counts in (left, reached)]
        sample = Sample(
            scheme=scheme,
            nobs=len(origin),
            n_markets=n_markets,
            n_visited=int(np.count_nonzero(left)),
            time_unit=unit,
            digest=hashlib.sha256(f"{scheme} {profile} {gap.sum():.8g}".encode()).hexdigest()[:16],
            n_seen_once=self._n_markets - n_markets,
            n_dropped=self._n_dropped,
            n_empty=self._n_empty,
            n_skipped=n_skipped,
        )
        return Panel(origin, target, gap, market, sample, self._traits)
