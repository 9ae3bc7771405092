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
from ctnpl_sm.panels.reading.outcomes import check_active, read_outcomes

_ROWS_SEARCHED_FOR_CHANGES = 10_000  # enough rows to find the state columns that change, and so cannot be clusters


class SortedRows:
    """A panel's usable rows, in order of market and time.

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
        Each sorted row's market, time and state.
    position : ndarray
        Each sorted row's place in the user's data.
    codes : dict of ndarray
        The numbers of the sorted rows' levels, in each column that measures the state.
    extra : dict of ndarray
        The numbers of their levels in the `lagged` columns.
    outcomes : ndarray or None
        The sorted rows' measured outcomes, once they are read.
    durations_hint : str
        Advice to add to a message if the time column seems to hold durations. It is otherwise empty.
    """

    outcomes: Array | None = None

    def __init__(self, keys: Keys, table: StateTable, remedy: str) -> None:
        layout = keys.layout
        source = keys.source
        lag_of = {column: name for name, column in (layout.lagged or {}).items()}
        check_option("missing", layout.missing, ("raise", "drop", "integrate"))
        self.source = source
        self.table = table
        self.layout = layout
        self.clock = keys.clock
        self.unit_in_words = keys.unit_in_words
        self.place_in_data = keys.place
        market = keys.market
        labels = only_market(table.markets) if keys.labels is None else keys.labels

        # Read the columns, and find the rows that lack no value that is needed.
        codes, optional = self._read_columns()
        for column, name in lag_of.items():
            codes[column] = read_levels(source, column, table.levels[name], self.place_in_data)
        if layout.missing == "integrate":
            optional = [*optional, *lag_of]
        absent: list[tuple[Key, Array]] = []
        if keys.labels is not None:
            absent.append((layout.market, market < 0))
        absent.append((layout.time, pd.isna(keys.times)))
        absent.extend((name, levels == MISSING) for name, levels in codes.items() if name not in optional)
        usable = self._usable(absent, remedy)

        self.position = self._sort(market, keys.times, usable)
        take = slice(None) if self._in_order else self.position
        self.market = market[take]
        self.times = keys.times[take]
        self.codes = {str(name): levels[take] for name, levels in codes.items() if name not in lag_of}

        # Find each row's block, and then its state.
        if table.markets is not None:
            present = np.flatnonzero(np.bincount(self.market))
            table_row = np.full(len(labels) + 1, -1)  # The extra entry is read by the rows whose market is -1.
            table_row[present] = locate_markets(table.markets, source, layout.market, labels[present])
            check_covariates(table.markets, source, table_row[market], self.place_in_data)
            self.codes[BLOCK] = table.markets.block[table_row[self.market]]
        check_dates(
            table,
            source,
            codes=self.codes,
            times=self.times,
            position=self.position,
            market=self.market,
            place=self.place,
            clock=self.clock,
        )
        self.table = table.showing(self.codes)
        self.state = self._find_states()

        self._weights = None
        if layout.weights is not None:
            self._weights = read_weights(source, layout.weights, self.position, self.market, self.place)
        self.extra = {column: codes[column][take] for column in lag_of}
        self._n_markets = int(np.count_nonzero(np.bincount(market[market >= 0])))
        self._traits = MarketColumns(self._other_columns(labels), np.where(usable, market, -1), labels)
        self.durations_hint = self._hint_of_durations()

    def _other_columns(self, labels: pd.Index) -> pd.DataFrame:
        """Return the columns that might serve as clusters: all but the ids, the time and the states seen to change.

        The result is a copy, so that later edits to the data cannot reach the model.
        """
        data = self.source.frame
        earlier = np.flatnonzero(np.diff(self.market[:_ROWS_SEARCHED_FOR_CHANGES]) == 0)
        changing = self.table.changed(self.state[earlier], self.state[earlier + 1])
        used = [*labels.names, *self.source.key(self.layout.time), *changing]
        is_spare = [name not in used for name in data.columns]
        return data.loc[:, is_spare].copy() if any(is_spare) else pd.DataFrame(index=data.index)

    def _read_columns(self) -> tuple[dict[Column, Array], Collection[Column]]:
        """Return the numbers of the levels in each column that measures the state, and the columns that may be blank.

        The rows are still in the order of the user's data.
        """
        role = "a state variable; if the data cannot show it, name it in hidden="
        levels = self.table.levels
        return {name: read_levels(self.source, name, levels[name], self.place_in_data, role) for name in levels}, ()

    def _find_states(self) -> Array:
        return self.table.require_states(self.codes, self.place)

    def _hint_of_durations(self) -> str:
        """Return advice if the states change much more often in order of time than in the order of the user's rows.

        That happens when the time column holds durations, so that sorting by it scrambles each history.
        """
        if self._in_order:
            return ""
        as_given = np.lexsort((self.position, self.market))
        follows = np.diff(self.market) == 0

        def count_changes(state: Array) -> int:
            columns = self.table.codes.values()
            return sum(int(np.count_nonzero(follows & (np.diff(codes[state]) != 0))) for codes in columns)

        n_as_given = count_changes(self.state[as_given])
        n_by_time = count_changes(self.state)
        if n_by_time - n_as_given < 4 * np.sqrt(n_by_time + 1):  # four Poisson standard deviations
            return ""
        return (
            f"The states change far less in the order of the rows than in that of column {self.layout.time!r}. "
            "If it holds durations, and not times, add them up within each market with groupby(...).cumsum(). "
        )

    def _usable(self, absent: list[tuple[Key, Array]], remedy: str) -> Array:
        """Mark the rows that lack no value, and count the others. Refuse partly blank rows if `missing` is "raise".

        `absent` pairs the name of each required column with a mask of the rows that lack it.
        """
        incomplete = np.logical_or.reduce([lacks for _, lacks in absent])
        empty = np.logical_and.reduce([lacks for _, lacks in absent])
        self._n_empty = int(empty.sum())
        self._n_dropped = int(incomplete.sum() - empty.sum())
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
        """Return the positions of the usable rows, in order of market and time.

        `_in_order` records whether those are all the rows as they stand, in which case no column needs to be copied.
        """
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
        """Return a number for what event data show of each state. Complete rows show the state itself."""
        return state

    @property
    def has_reading(self) -> Array:
        """Mark the rows that show a column whose changes are not dated."""
        return np.zeros(len(self.state), dtype=bool)

    @property
    def has_outcome(self) -> Array:
        """Mark the rows that measure some outcome."""
        if self.outcomes is None:
            return np.zeros(len(self.state), bool)
        return np.asarray(~np.isnan(self.outcomes).all(axis=1))

    def read_outcomes(self, game: BaseGame) -> None:
        """Read the columns of any outcomes that a game has."""
        if game.primitives.outcomes:
            self.outcomes = read_outcomes(self.source, game, self.position, self.place)
            row, state = self._candidates()
            check_active(self.outcomes, game, row, self.table.at_times(state, self.times[row]), self.place)

    def _candidates(self) -> tuple[Array, Array]:
        """List the states that the rows allow. Return each one's row, and then the state."""
        return np.arange(len(self.state)), self.state

    def count_ties(self, game: BaseGame, origin: Array, target: Array) -> int:
        """Count the changes from `origin` to `target`, in the dated measurements, that no single move makes."""
        graph = game.primitives.graph
        n_states = np.int64(graph.n_states)
        before, after = self.dated(origin), self.dated(target)
        edge_keys = self.dated(graph.origin) * n_states + self.dated(graph.target)
        is_one_move = np.isin(before * n_states + after, edge_keys)
        return int(np.count_nonzero((before != after) & ~is_one_move))

    def attach(
        self,
        panel: Panel,
        before: Array,
        after: Array,
        closing: Array | None = None,
        ties: bool = False,
        lags: Mapping[str, Array] | None = None,
    ) -> Panel:
        """Return the panel with what the rows show at each observation's two ends, besides the whole state.

        Parameters
        ----------
        panel : Panel
        before, after : ndarray, shape (n_observations,)
            The sorted rows at the start and at the end of each observation.
        closing : ndarray of bool, shape (n_observations,), optional
            The observations that end in a row that was added to close a history.
        ties : bool
            Whether an event may be several moves at one timestamp.
        lags : dict of ndarray, optional
            For each of the players' columns, its level one period before each sorted row.
        """
        if self.outcomes is None:
            return panel
        rows = np.column_stack([before, after])
        outcomes = self.outcomes[rows]
        outcomes[~panel.first, 0] = np.nan  # That row ends the observation before, and counts there.
        if closing is not None:
            outcomes[closing, 1] = np.nan
        digest = hashlib.sha256(f"{panel.sample.digest} {np.nansum(outcomes):.8g}".encode()).hexdigest()[:16]
        sample = dataclasses.replace(panel.sample, digest=digest)
        return dataclasses.replace(panel, sample=sample, outcomes=outcomes, outcome_rows=self.position[rows])

    def keep_last_at_each_time(self) -> None:
        """Of a market's rows at one time, keep the last in the data's order, which shows all their changes."""
        kept = np.append((np.diff(self.market) != 0) | (self.times[1:] != self.times[:-1]), True)
        if kept.all():
            return
        self.source.remark(
            f"Rows followed by another at the same time, which is taken as the outcome: {np.count_nonzero(~kept):,}."
        )
        # A reading in any of the rows at one time still counts, so it is carried forward into the last of them.
        run = np.cumsum(np.append(0, kept[:-1]))
        if self.outcomes is not None:
            is_lost = (~np.isnan(self.outcomes) & (self.outcomes != self.outcomes[kept][run])).any(axis=1)
            if is_lost.any():
                raise DataError(
                    f"An outcome at {self.place(int(is_lost.argmax()))} is in a row that another at the same time "
                    "replaces. Move it to the last row at that time."
                )
            self.outcomes = self.outcomes[kept]
        for name, codes in self.codes.items():
            filled = pd.Series(codes).mask(codes == MISSING).groupby(run).ffill()
            self.codes[name] = filled.fillna(MISSING).to_numpy(dtype=np.int64)
        self.state = self._find_states()
        self.market = self.market[kept]
        self.times = self.times[kept]
        self.state = self.state[kept]
        self.position = self.position[kept]
        self.codes = {name: codes[kept] for name, codes in self.codes.items()}
        self._in_order = False

    def successors(self, remedy: str) -> Array:
        """Return the rows that follow another of the same market. Refuse two at one time, and advise `remedy`."""
        follows = self.market[1:] == self.market[:-1]
        tied = follows & (self.times[1:] == self.times[:-1])
        if tied.any():
            # Many repeats of very few distinct times suggest a column of durations.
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
        """Return a `Panel` of observations, with the counts that a summary reports.

        Parameters
        ----------
        scheme : {"snapshots", "events", "discrete time"}
        origin, target, gap, market : ndarray, shape (n_observations,)
            The fields of the `Panel`.
        time : tuple of ndarray
            When each observation begins, and when it ends.
        row : ndarray, shape (n_observations,)
            The sorted row that describes each observation.
        n_skipped : int
            The number of choices that were left out because they follow an absent period.
        """
        if not len(origin):
            raise DataError(
                f"No market is seen at two times, so the data hold no transitions. Check that column "
                f"{self.layout.market!r} names markets, and not rows."
            )
        n_markets = int(np.count_nonzero(np.diff(market))) + 1
        left = self._count_visits(origin)
        reached = self._count_visits(target)
        # The digest uses sorted counts, so that it depends on the order of neither the rows nor the states.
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
        if not self._in_order:
            row = self.position[row]
        start, end = time
        return Panel(
            origin=origin,
            target=target,
            gap=gap,
            market=market,
            sample=sample,
            traits=self._traits,
            start=start,
            time=end,
            row=row.astype(np.int32 if len(self.source) < 2**31 else np.int64),
        )

    def _count_visits(self, state: Array) -> Array:
        """Count how often each state of one market occurs, over all the blocks."""
        return np.bincount(state if self.table.n_blocks == 1 else state % self.table.n_local)

    def weighted(self, panel: Panel) -> Panel:
        """Add any sampling weights."""
        return panel if self._weights is None else apply_weights(panel, self._weights, self.source, self.layout.weights)

    def with_remarks(self, panel: Panel) -> Panel:
        """Add what was remarked on during the reading."""
        sample = dataclasses.replace(
            panel.sample, remarks=tuple(self.source.remarks), is_queried=self.source.has_warned
        )
        return dataclasses.replace(panel, sample=sample)


def read_weights(source: Source, name: Column, position: Array, market: Array, place: Place) -> Array:
    """Return each market's sampling weight, from the rows of `source` at `position`, whose markets are `market`."""
    given = numbers_of(source.column(name, "the sampling weights"), name)[position]
    weights = np.zeros(market.max() + 1)
    weights[market] = given
    bad = ~np.isfinite(given) | (given < 0) | (weights[market] != given)
    if bad.any() or not given.any():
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
    scale = float(weights[weights > 0].mean())
    n_weightless = len(np.unique(panel.market[weights == 0]))
    which = f", which gives {n_weightless:,} markets no weight" if n_weightless else ""
    source.remark(
        f"Sampling weights: column {name!r}{which}. The log likelihood is weighted. "
        "AIC and BIC scale the weights to a mean of 1, and are only a rough guide."
    )
    sample = dataclasses.replace(panel.sample, weight_scale=scale, nobs=int(np.count_nonzero(weights)))
    return dataclasses.replace(panel, sampling=weights / scale, sample=sample).weighted(weights / scale)
