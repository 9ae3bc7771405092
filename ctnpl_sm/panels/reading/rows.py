"""Check a panel's rows one column at a time, and put them in order of market and time."""

import dataclasses
import hashlib
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._reading import MISSING, Place, Source, count_ticks, numbers_of, read_levels
from ctnpl_sm._typing import Array, Column, Key
from ctnpl_sm.exceptions import DataError, check_option
from ctnpl_sm.games import BLOCK, BaseGame, StateTable
from ctnpl_sm.panels.panel import MarketColumns, Panel, Sample
from ctnpl_sm.panels.reading.covariates import check_covariates, locate_markets, only_market
from ctnpl_sm.panels.reading.dates import check_dates
from ctnpl_sm.panels.reading.keys import Keys


class SortedRows:
    """A panel's usable rows.

    Parameters
    ----------
    keys : Keys
    table : StateTable
    remedy : str
        What to advise about a missing value.


    Attributes
    ----------
    source : Source
    market, times, state : ndarray
    position : ndarray
        Each row's place in the user's data.
    extra : dict of ndarray
        The levels in the `lagged` columns.
    """

    def __init__(self, keys: Keys, table: StateTable, remedy: str) -> None:
        layout, source, data = keys.layout, keys.source, keys.source.frame
        extra = {column: name for name, column in (layout.lagged or {}).items()}
        check_option("missing", layout.missing, ("raise", "drop", "integrate"))
        self.source, self.table, self.layout = source, table, layout
        self.clock, self.unit_in_words, self.place_in_data = keys.clock, keys.unit_in_words, keys.place
        market, times = keys.market, keys.times
        labels = only_market(table.markets) if keys.labels is None else keys.labels
        codes, optional = self._read_columns()
        codes |= {name: read_levels(source, name, table.levels[of], self.place_in_data) for name, of in extra.items()}
        absent = [(layout.market, market < 0)] if keys.labels is not None else []
        absent += [
            (layout.time, pd.isna(times)),
            *(
                (name, levels == MISSING)
                for name, levels in codes.items()
                if name not in optional and not (layout.missing == "integrate" and name in extra)
            ),
        ]
        usable = self._usable(absent, remedy)

        self.position = self._sort(market, times, usable)
        take = slice(None) if self._in_order else self.position
        self.market, self.times = market[take], times[take]
        self.codes = {str(name): levels[take] for name, levels in codes.items() if name not in extra}
        if table.markets is not None:
            present = np.flatnonzero(np.bincount(self.market))
            listed = np.full(len(labels) + 1, -1)
            listed[present] = locate_markets(table.markets, source, layout.market, labels[present])
            check_covariates(table.markets, source, listed[market], self.place_in_data)
            self.codes[BLOCK] = table.markets.block[listed[self.market]]
        check_dates(table, source, self.codes, self.times, self.position, self.market, self.place, self.clock)
        table = self.table = table.showing(self.codes)
        self.state = self._find_states()
        self._weights = (
            None
            if layout.weights is None
            else read_weights(source, layout.weights, self.position, self.market, self.place)
        )
        self.extra = {name: codes[name][take] for name in extra}
        self._n_markets = int(np.count_nonzero(np.bincount(market[market >= 0])))
        # A copy, so that later edits to the data cannot reach the model. Of the states, only fixed
        # traits could serve as clusters.
        follows = np.flatnonzero(np.diff(self.market[:10_000]) == 0)
        used = [*labels.names, *source.key(layout.time), *table.changed(self.state[follows], self.state[follows + 1])]
        spare = [name not in used for name in data.columns]
        others = data.loc[:, spare].copy() if any(spare) else pd.DataFrame(index=data.index)
        self._traits = MarketColumns(others, np.where(usable, market, -1), labels)
        self.durations_hint = self._hint_of_durations()

    def _read_columns(self) -> tuple[dict[Column, Array], Collection[Column]]:
        """Number the levels in each column that tells of the state; also name those that may be blank."""
        role, levels = "a state variable; if the data cannot show it, name it in hidden=", self.table.levels
        return {name: read_levels(self.source, name, levels[name], self.place_in_data, role) for name in levels}, ()

    def _find_states(self) -> Array:
        return self.table.require_states(self.codes, self.place)

    def _hint_of_durations(self) -> str:
        """Notice times that scramble a history which is smoother in the order of the rows."""
        if self._in_order:
            return ""
        as_given = np.lexsort((self.position, self.market))
        follows = np.diff(self.market) == 0
        given, by_time = (
            sum(np.count_nonzero(follows & (np.diff(codes[state]) != 0)) for codes in self.table.codes.values())
            for state in (self.state[as_given], self.state)
        )
        if by_time - given < 4 * np.sqrt(by_time + 1):
            return ""
        return (
            f"The states change far less in the order of the rows than in that of column {self.layout.time!r}. "
            "If it holds durations, and not times, add them up within each market with groupby(...).cumsum(). "
        )

    def _usable(self, absent: list[tuple[Key, Array]], remedy: str) -> Array:
        incomplete = np.logical_or.reduce([lacks for _, lacks in absent])
        empty = np.logical_and.reduce([lacks for _, lacks in absent])
        self._n_empty, self._n_dropped = int(empty.sum()), int(incomplete.sum() - empty.sum())
        if self._n_dropped and self.layout.missing == "raise":
            row = int((incomplete & ~empty).argmax())
            name = next(name for name, lacks in absent if lacks[row])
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

    def place(self, row: int) -> str:
        """Name one of the sorted rows."""
        return self.place_in_data(self.position[row])

    is_complete = True  # whether every row shows the whole state

    def shows(self, name: str) -> Array:
        """Mark the rows that show a state column."""
        return self.codes[name] != MISSING if name in self.codes else np.zeros(len(self.state), dtype=bool)

    def dated(self, state: Array) -> Array:
        """Number what event data show of each state."""
        return state

    @property
    def has_reading(self) -> Array:
        """Mark the rows that show a column whose changes are not dated."""
        return np.zeros(len(self.state), dtype=bool)

    def count_ties(self, game: BaseGame, origin: Array, target: Array) -> int:
        """Count the changes that no single move makes."""
        graph = game.primitives.graph
        size, (before, after) = np.int64(graph.n_states), (self.dated(origin), self.dated(target))
        return int(
            np.count_nonzero(
                (before != after)
                & ~np.isin(before * size + after, self.dated(graph.origin) * size + self.dated(graph.target))
            )
        )

    def attach(
        self,
        panel: Panel,
        before: Array,
        after: Array,
        closing: Array | None = None,
        ties: bool = False,
        lags: Mapping[str, Array] | None = None,
    ) -> Panel:
        """Add what the rows at each observation's two ends show, if that is not the whole state."""
        return panel

    def keep_last_at_each_time(self) -> None:
        """Of a market's rows at one time, keep the last in the data's order, which shows all their changes."""
        kept = np.append((np.diff(self.market) != 0) | (self.times[1:] != self.times[:-1]), True)
        if not kept.all():
            self.source.remark(
                "Rows followed by another at the same time, which is taken as the outcome: "
                f"{np.count_nonzero(~kept):,}."
            )
            for name, codes in self.codes.items():  # a reading in any of them still counts
                run = np.cumsum(np.append(0, kept[:-1]))
                self.codes[name] = (
                    pd.Series(codes)
                    .mask(codes == MISSING)
                    .groupby(run)
                    .ffill()
                    .fillna(MISSING)
                    .to_numpy(dtype=np.int64)
                )
            self.state = self._find_states()
            self.market = self.market[kept]
            self.times = self.times[kept]
            self.state = self.state[kept]
            self.position = self.position[kept]
            self.codes, self._in_order = {name: codes[kept] for name, codes in self.codes.items()}, False

    def successors(self, remedy: str) -> Array:
        """List the rows that follow another of the same market, which must be at a later time."""
        follows = self.market[1:] == self.market[:-1]
        if (tied := follows & (self.times[1:] == self.times[:-1])).any():
            if tied.sum() > 0.4 * follows.sum() and len(pd.unique(self.times)) <= 3:
                remedy += " If the column holds durations, and not times, add them up within each market."
            raise DataError(
                f"The data have duplicate rows for {self.place(int(tied.argmax()))} (columns "
                f"{self.layout.market!r} and {self.layout.time!r}); {int(tied.sum()):,} rows repeat a market "
                f"and time. {self.durations_hint}{remedy}"
            )
        return np.flatnonzero(follows) + 1

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The rows that follow another of their market, and the gap before each."""
        later = self.successors("Keep one row for each; rows by firm can be converted with snapshots_from_rows.")
        ticks, per_unit = count_ticks(self.times, self.clock.unit, periodic=True)
        return later, (ticks[later] - ticks[later - 1]) / per_unit

    def panel(
        self,
        scheme: str,
        origin: Array,
        target: Array,
        gap: Array,
        market: Array,
        time: tuple[Array, Array],
        row: Array,
        n_skipped: int = 0,
    ) -> Panel:
        """Bundle observations, each with its two times and its sorted row, and the counts that a summary reports."""
        if not len(origin):
            raise DataError(
                f"No market is seen at two times, so the data hold no transitions. Check that column "
                f"{self.layout.market!r} names markets, and not rows."
            )
        n_markets = int(np.count_nonzero(np.diff(market))) + 1
        left, reached = (
            np.bincount(ends if self.table.n_blocks == 1 else ends % self.table.n_local) for ends in (origin, target)
        )
        profile = [np.sort(counts[counts > 0]).tolist() for counts in (left, reached)]
        sample = Sample(
            scheme=scheme,
            nobs=len(origin),
            n_markets=n_markets,
            n_visited=int(np.count_nonzero(left)),
            time_unit=self.unit_in_words,
            digest=hashlib.sha256(f"{scheme} {profile} {gap.sum():.8g}".encode()).hexdigest()[:16],
            n_seen_once=self._n_markets - n_markets,
            n_dropped=self._n_dropped,
            n_empty=self._n_empty,
            n_skipped=n_skipped,
            clock=self.clock.covering(*time),
            time_name=str(self.layout.time),
        )
        row = (row if self._in_order else self.position[row]).astype(np.int32 if len(self.source) < 2**31 else np.int64)
        return Panel(origin, target, gap, market, sample, self._traits, start=time[0], time=time[1], row=row)

    def finish(self, panel: Panel) -> Panel:
        """Add the weights, and what was remarked on during the reading."""
        if self._weights is not None:
            panel = apply_weights(panel, self._weights, self.source, self.layout.weights)
        sample = dataclasses.replace(
            panel.sample, remarks=tuple(self.source.remarks), is_queried=self.source.has_warned
        )
        return dataclasses.replace(panel, sample=sample)


def read_weights(source: Source, name: Column, position: Array, market: Array, place: Place) -> Array:
    """Give each market's weight, from the rows at some positions and their markets."""
    given, weights = numbers_of(source.column(name, "the sampling weights"), name)[position], np.zeros(market.max() + 1)
    weights[market] = given
    if (bad := ~np.isfinite(given) | (given < 0) | (weights[market] != given)).any() or not given.any():
        raise DataError(
            f"Column {name!r} is missing, negative, all zero or changing within its market at "
            f"{place(int(bad.argmax()))}. Give each market one sampling weight on all its rows."
        )
    return weights


def apply_weights(panel: Panel, by_market: Array, source: Source, name: Column) -> Panel:
    """Weight the observations, scaled to a mean of 1, and leave out those of weight 0 with a remark."""
    weights = by_market[panel.market]
    if not weights.any():
        raise DataError(f"Every market with a transition has weight 0 in column {name!r}.")
    scale, idle = float(weights[weights > 0].mean()), len(np.unique(panel.market[weights == 0]))
    which = f", which gives {idle:,} markets no weight" if idle else ""
    source.remark(
        f"Sampling weights: column {name!r}{which}. The log likelihood is weighted. "
        "AIC and BIC scale the weights to a mean of 1, and are only a rough guide."
    )
    sample = dataclasses.replace(panel.sample, weight_scale=scale, nobs=int(np.count_nonzero(weights)))
    return dataclasses.replace(panel, sampling=weights / scale, sample=sample).weighted(weights / scale)
