"""A checked panel, reduced to its transitions."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock, Source, as_frame, as_years, combine_ids, from_years, number_ids, read_ids
from ctnpl_sm._typing import Array, Column, Groups, Times
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games import BaseGame, StateTable
from ctnpl_sm.markov import expand_ranges
from ctnpl_sm.panels.measurements import Unseen


@dataclass(frozen=True)
class Sample:
    """What a summary says of the data. It outlives the data themselves.

    `digest` tells samples apart, whatever the order of their rows or of the game's states. `time_unit` is
    the unit of the `clock`, worded for a summary.
    """

    scheme: str
    nobs: int
    n_markets: int
    n_visited: int
    time_unit: str
    digest: str
    n_seen_once: int = 0  # the markets that give no observation
    n_dropped: int = 0  # the rows left out for a missing value, apart from the wholly blank ones
    n_empty: int = 0  # the wholly blank rows
    n_skipped: int = 0  # in discrete time, the choices left out because they follow an absent period
    clock: Clock = dataclasses.field(default_factory=Clock)
    remarks: tuple[str, ...] = ()
    weight_scale: float | None = None  # the mean sampling weight, if there are any; a panel's own have mean 1
    time_name: str = ""
    counts_first_rows: bool = False
    hidden: tuple[str, ...] = ()
    initial_names: tuple[str, ...] = ()  # the parameters of the hidden columns' first distribution
    is_queried: bool = False  # whether a remark warns of something that would explain a poor fit

    def seen(self, columns: Iterable[str]) -> list[str]:
        """Return those of some state columns that the data have."""
        return [name for name in columns if name not in self.hidden]

    def n_types(self, table: StateTable) -> int:
        """Return the number of combinations of levels that the hidden columns can take. It is 1 if there are none."""
        return math.prod(len(table.levels[name]) for name in self.hidden)

    @property
    def size_for_bic(self) -> int:
        """The number of independent observations. Where a market has a type, that is the number of markets."""
        return self.n_markets if self.hidden else self.nobs

    def param_names(self, game: BaseGame) -> list[str]:
        """Return the names of a game's parameters, followed by those of the first rows' distribution."""
        return [*game.param_names, *self.initial_names]


@dataclass(frozen=True, eq=False)
class MarketColumns:
    """The panel's other columns, kept so that one can be named later for clustering.

    `market` numbers each row's market, with -1 for a row that was not used.
    """

    columns: pd.DataFrame
    market: Array
    labels: pd.Index

    def clusters(self, groups: Groups) -> Array:
        """Return the number of each market's cluster.

        `groups` is a column's name, a list of names, or a value for each row of the data. With None, each market is a
        cluster of its own.
        """
        if groups is None:
            return np.arange(len(self.labels))
        if isinstance(groups, list | tuple) and len(groups) != len(self.market):
            parts = [(codes, pd.RangeIndex(codes.max() + 1)) for codes in map(self._named, groups)]
            return combine_ids(parts)[0]
        if isinstance(groups, Hashable) and not isinstance(groups, tuple | range):
            return self._named(groups)
        frame = as_frame(groups)
        table = pd.DataFrame(np.asarray(groups)) if frame is None else frame
        if len(table) != len(self.market):
            raise DataError(f"groups has {len(table):,} values for {len(self.market):,} rows; name a column.")
        if isinstance(groups, pd.Series | pd.DataFrame) and not groups.index.equals(self.columns.index):
            raise DataError("groups has another index than the data's; name a column instead.")
        return self._of_markets(read_ids(Source(table), list(table.columns), "groups")[0], "groups")

    def _named(self, name: Column) -> Array:
        """Return each market's cluster according to one column, which may be the market's id or a part of it."""
        if name in self.labels.names:
            return np.arange(len(self.labels)) if self.labels.nlevels == 1 else self._key_part(name)
        return self._of_markets(read_ids(Source(self.columns), name, "the clusters, constant within a market")[0], name)

    def _key_part(self, name: Column) -> Array:
        return number_ids(pd.Series(self.labels.get_level_values(name)), name)[0]

    def _of_markets(self, codes: Array, name: Column) -> Array:
        """Turn a code for each row into one for each market. Refuse a code that is missing or changes in a market."""
        used = self.market >= 0
        codes, market = codes[used], self.market[used]
        cluster = np.zeros(len(self.labels), dtype=np.int64)
        cluster[market] = codes
        bad = (codes < 0) | (cluster[market] != codes)
        if bad.any():
            raise DataError(
                f"Column {name!r} is missing or changes within market {listing([self.labels[market[bad.argmax()]]])}. "
                "A cluster is a set of whole markets: give each market one value."
            )
        return cluster

    def by_market(self) -> dict[Column, Array]:
        """Return the markets' clusters according to each column that could serve for clustering."""
        clusters = {}
        for name in Source(self.columns).names:
            try:
                clusters[name] = self._named(name)
            except DataError:
                continue
        return clusters


@dataclass(frozen=True, eq=False)
class Panel:
    """Observations in order of market and time. Every array has an entry for each observation.

    Attributes
    ----------
    origin, target : ndarray
        The states at the start and at the end. They are equal in a censored spell. In discrete time they are the states
        before and after one period's choices. If something is `unseen`, they are only examples of what the rows allow.
    gap : ndarray
        The time from the start to the end.
    market : ndarray
        The market's number.
    sample : Sample
    traits : MarketColumns
    weight : ndarray or None
        What each observation counts for, if that is not always 1.
    sampling : ndarray or None
        The factor of `weight` that is a sampling weight, and not a number of copies.
    time, start : ndarray or None
        When each observation ends, and when it begins.
    row : ndarray or None
        The row of the user's data that describes the observation.
    origin_pattern, target_pattern : ndarray or None
        If something is `unseen`, the numbers of the patterns that the rows at the two ends show.
    unseen : Unseen or None
    outcomes : ndarray of shape (observations, 2, columns), or None
        The measured outcomes in the rows at the two ends, with NaN for a blank. Only a market's first observation has
        any at its start, so each row counts once.
    outcome_rows : ndarray of shape (observations, 2), or None
        The places of those two rows in the user's data.
    further_terms, opening_terms : tuple of callable
        Each makes a `likelihoods.terms.Term` from a game and some of these observations. If an observation is cut into
        steps, a further term sees the last of them, and an opening term the first.
    """

    origin: Array
    target: Array
    gap: Array
    market: Array
    sample: Sample
    traits: MarketColumns
    weight: Array | None = None
    sampling: Array | None = None
    time: Array | None = None
    start: Array | None = None
    row: Array | None = None
    origin_pattern: Array | None = None
    target_pattern: Array | None = None
    unseen: Unseen | None = None
    outcomes: Array | None = None
    outcome_rows: Array | None = None
    further_terms: tuple[Callable[[BaseGame, "Panel"], Any], ...] = ()
    opening_terms: tuple[Callable[[BaseGame, "Panel"], Any], ...] = ()

    @property
    def first(self) -> Array:
        """Mark each market's first observation."""
        return np.diff(self.market, prepend=-1) != 0

    @property
    def last(self) -> Array:
        """Mark each market's last observation."""
        return np.diff(self.market, append=-1) != 0

    @property
    def elapsed(self) -> Array:
        """The time from the start of its market's history to the end of each observation."""
        return pd.Series(self.gap).groupby(self.market).cumsum().to_numpy()

    @property
    def ends_in_reading(self) -> Array:
        """Mark the observations that end in a row which changes nothing, and measures some outcome."""
        if self.outcomes is None:
            return np.zeros(len(self.gap), bool)
        return (self.origin == self.target) & ~np.isnan(self.outcomes[:, 1]).all(axis=1)

    def states_at_end(self, end: int, table: StateTable) -> Array:
        """Return the state at the start (`end` = 0) or the end (1) of each observation, in the block then in force."""
        return table.at_times(self.target, self.time) if end else table.at_times(self.origin, self.start)

    def take(self, which: Array | slice) -> "Panel":
        """Return the observations that a mask, a slice or an array of positions selects. Positions may repeat."""
        parts: dict[str, Any] = {name: x[which] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **parts)

    def weighted(self, weight: Array) -> "Panel":
        """Return the panel with its weights multiplied by `weight`, less the observations whose weight is then 0."""
        weight = weight.astype(float) if self.weight is None else weight * self.weight
        return dataclasses.replace(self, weight=weight).take(weight > 0)

    @property
    def ends(self) -> Array:
        """When each observation ends."""
        if self.time is None:
            raise DataError("This needs the observations' times, which a file of format 1 does not hold. Fit again.")
        return self.time

    @property
    def starts(self) -> Array:
        """When each observation begins."""
        return self.ends if self.start is None else self.start

    @property
    def times(self) -> Times:
        """When each observation begins and ends, or None. With None, the states are already in the blocks in force."""
        return None if self.start is None or self.time is None else (self.start, self.time)

    @property
    def first_times(self) -> Array | None:
        """When each market's first observation begins."""
        return None if self.start is None else self.start[self.first]

    @property
    def patterns(self) -> tuple[Unseen, Array, Array]:
        """What is unseen, and the patterns at each observation's two ends."""
        assert self.unseen is not None and self.origin_pattern is not None and self.target_pattern is not None
        return self.unseen, self.origin_pattern, self.target_pattern

    @property
    def is_complete(self) -> bool:
        """Whether every row shows the whole state, and nothing else is modelled."""
        return self.unseen is None

    def measured(self, table: StateTable) -> list[str]:
        """Name what the rows measure: state columns, and any functions of the state."""
        return list(table.names if self.unseen is None else self.unseen.names)

    def shown_at_ends(self, table: StateTable) -> dict[str, Array]:
        """Return the level of each measurement in the row that ends each observation. A blank is negative."""
        if self.unseen is None:
            return {name: table.codes[name][self.target] for name in table.names}
        return dict(zip(self.unseen.names, self.unseen.patterns[self.target_pattern].T, strict=True))

    def countable_columns(self, table: StateTable) -> list[str]:
        """Name the state columns whose changes can be counted. Readings among events miss the round trips between."""
        columns = self.sample.seen(table.names)
        if self.unseen is None or self.sample.scheme != "events":
            return columns
        only_read = np.array(self.unseen.names)[~self.unseen.is_dated]
        return [name for name in columns if name not in only_read]

    def complete_columns(self, table: StateTable) -> list[str]:
        """Name the state columns that every row shows."""
        if self.unseen is None:
            return list(table.names)
        is_complete = self.unseen.is_dated & (self.unseen.patterns >= 0).all(axis=0)
        return [name for name in table.names if name in np.array(self.unseen.names)[is_complete]]

    def without_blanks(self) -> "Panel":
        """Keep the observations whose two rows show every measurement, apart from those that are only sampled."""
        if self.unseen is None:
            return self
        is_whole_row = np.all(self.unseen.patterns[:, self.unseen.is_dated] >= 0, axis=1)
        return self.take(is_whole_row[self.origin_pattern] & is_whole_row[self.target_pattern])

    def sampled_readings(self) -> dict[str, tuple[Array, Array]]:
        """Return, for each measurement that is only sampled, its levels at the two ends of each observation."""
        if self.unseen is None:
            return {}
        patterns = self.unseen.patterns
        return {
            self.unseen.names[column]: (patterns[self.origin_pattern, column], patterns[self.target_pattern, column])
            for column in np.flatnonzero(~self.unseen.is_dated)
        }

    def place(self, observation: int) -> str:
        """Name the row that ends an observation."""
        labels = self.traits.labels
        market = self.market[observation] % len(labels)  # A copy of a market has the label of its original.
        return f"market {labels[market]}, time {self.ends[observation]}"

    def repeated(self, copies: int) -> "Panel":
        """Stack copies of the sample, as further markets."""
        market = (self.market + len(self.traits.labels) * np.arange(copies, dtype=np.int64)[:, None]).ravel()
        return dataclasses.replace(self.take(np.tile(np.arange(len(self.gap)), copies)), market=market)

    def cut_at(self, years: Array) -> tuple["Panel", Array, Array]:
        """Cut the spells at some dates, so that each piece has its own time at risk.

        `years` holds the dates in increasing order, as `as_years` writes them. Return the pieces, the spell that each
        piece comes from, and each piece's period, which is the number of the dates at or before its start.
        """
        starts, ends = as_years(self.starts), as_years(self.ends)
        first_period = np.searchsorted(years, starts, "right")
        # An event on one of the dates belongs to the period that starts then, though no time at risk does.
        ends_in_event = self.origin != self.target
        last_period = np.where(ends_in_event, np.searchsorted(years, ends, "right"), np.searchsorted(years, ends))
        spell, period = expand_ranges(first_period, np.maximum(last_period, first_period) + 1)

        bounds = np.concatenate([[-np.inf], years, [np.inf]])
        start = np.maximum(starts[spell], bounds[period])
        end = np.minimum(ends[spell], bounds[period + 1])
        share = (end - start) / np.maximum(ends - starts, 1e-300)[spell]
        if self.ends.dtype.kind == "M":  # dates
            start, end = from_years(start), from_years(end)
        elif self.ends.dtype.kind == "m":  # durations
            zero = np.zeros(1, self.ends.dtype)
            start, end = Clock().later(zero, start), Clock().later(zero, end)

        # Only the last piece of a spell ends in its event. The others are censored.
        pieces = self.take(spell)
        is_last = np.diff(spell, append=-1) != 0
        target = np.where(is_last, pieces.target, pieces.origin)
        return dataclasses.replace(pieces, gap=pieces.gap * share, target=target, start=start, time=end), spell, period

    def cut_at_years(self) -> tuple["Panel", Array]:
        """Cut the spells where a year, or a unit of numeric time, ends. Return the pieces, and the year of each."""
        first = int(np.floor(as_years(self.starts).min()))
        pieces, _, period = self.cut_at(np.arange(first + 1, as_years(self.ends).max() + 1))
        return pieces, first + period
