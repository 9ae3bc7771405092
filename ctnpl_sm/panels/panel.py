"""A checked panel, reduced to its transitions."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.frames import Source, as_frame
from ctnpl_sm._reading.ids import combine_ids, number_ids, read_ids
from ctnpl_sm._reading.times import as_years, from_years
from ctnpl_sm._typing import Array, Column, Groups, Times
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.markov.graph import expand_ranges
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
    n_seen_once: int = 0
    n_dropped: int = 0
    n_empty: int = 0
    n_skipped: int = 0
    clock: Clock = dataclasses.field(default_factory=Clock)
    remarks: tuple[str, ...] = ()
    weight_scale: float | None = None  # the mean sampling weight, if there are any; a panel's own have mean 1
    time_name: str = ""
    counts_first_rows: bool = False
    hidden: tuple[str, ...] = ()
    initial_names: tuple[str, ...] = ()  # the parameters of the hidden columns' first distribution
    is_queried: bool = False  # whether a remark warns of something that would explain a poor fit


@dataclass(frozen=True, eq=False)
class MarketColumns:
    """The panel's other columns, kept so that one can be named later for clustering.

    `market` numbers each row's market, with -1 for a row that was not used.
    """

    columns: pd.DataFrame
    market: Array
    labels: pd.Index

    def clusters(self, groups: Groups) -> Array:
        """Number each market's cluster, from the names of columns or a value for each row of the data."""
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
        if name in self.labels.names:
            return np.arange(len(self.labels)) if self.labels.nlevels == 1 else self._key_part(name)
        return self._of_markets(read_ids(Source(self.columns), name, "the clusters, constant within a market")[0], name)

    def _key_part(self, name: Column) -> Array:
        return number_ids(pd.Series(self.labels.get_level_values(name)), name)[0]

    def _of_markets(self, codes: Array, name: Column) -> Array:
        used = self.market >= 0
        codes, market = codes[used], self.market[used]
        cluster = np.zeros(len(self.labels), dtype=np.int64)
        cluster[market] = codes
        if (bad := (codes < 0) | (cluster[market] != codes)).any():
            raise DataError(
                f"Column {name!r} is missing or changes within market {listing([self.labels[market[bad.argmax()]]])}. "
                "A cluster is a set of whole markets: give each market one value."
            )
        return cluster

    def by_market(self) -> dict[Column, Array]:
        """Give the clusters of every column that could serve."""
        found = {}
        for name in Source(self.columns).names:
            try:
                found[name] = self._named(name)
            except DataError:
                continue
        return found


@dataclass(frozen=True, eq=False)
class Panel:
    """Observations in order of market and time.

    Each goes from state `origin` to state `target` in the time `gap`. A censored spell has the two
    equal. In discrete time they are the states before and after one period's choices. `weight`
    is what each counts for, where that is not 1; `sampling` is the part of it that is a sampling weight, and
    not a number of copies. `start` and `time` are when each begins and ends. `row` is the
    row of the user's data that describes it.

    If something is `unseen`, `origin` and `target` are only examples of what the rows allow, and `origin_pattern`
    and `target_pattern` number what they show.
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

    @property
    def first(self) -> Array:
        """Mark each market's first observation."""
        return np.diff(self.market, prepend=-1) != 0

    @property
    def last(self) -> Array:
        """Mark each market's last observation."""
        return np.diff(self.market, append=-1) != 0

    def take(self, which: Array) -> "Panel":
        """Keep some observations, or repeat them."""
        names = [field.name for field in dataclasses.fields(self) if field.name not in ("sample", "traits", "unseen")]
        parts: dict[str, Any] = {name: values[which] for name in names if (values := getattr(self, name)) is not None}
        return dataclasses.replace(self, **parts)

    def weighted(self, weight: Array) -> "Panel":
        """Repeat each observation as often as `weight` says."""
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
        """When each observation begins and ends. Without them, its states are already in the blocks in force."""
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

    def place(self, observation: int) -> str:
        """Name the row that ends an observation."""
        return (
            f"market {self.traits.labels[self.market[observation] % len(self.traits.labels)]}, time "
            f"{self.ends[observation]}"
        )

    def repeated(self, copies: int) -> "Panel":
        """Stack copies of the sample, as further markets."""
        market = (self.market + len(self.traits.labels) * np.arange(copies, dtype=np.int64)[:, None]).ravel()
        return dataclasses.replace(self.take(np.tile(np.arange(len(self.gap)), copies)), market=market)

    def cut_at(self, years: Array) -> tuple["Panel", Array, Array]:
        """Cut spells at some sorted dates, written as `as_years` does, so that each piece has its own time at risk.

        Also give each piece's spell, and the number of the dates that are at or before its start.
        """
        starts, ends = as_years(self.starts), as_years(self.ends)
        first = np.searchsorted(years, starts, "right")
        # An event on one of the dates belongs to the period that starts then, though no time at risk does.
        last = np.where(self.origin != self.target, np.searchsorted(years, ends, "right"), np.searchsorted(years, ends))
        spell, period = expand_ranges(first, np.maximum(last, first) + 1)
        bounds = np.concatenate([[-np.inf], years, [np.inf]])
        start, end = np.maximum(starts[spell], bounds[period]), np.minimum(ends[spell], bounds[period + 1])
        share = (end - start) / np.maximum(ends - starts, 1e-300)[spell]
        if self.ends.dtype.kind == "M":
            start, end = from_years(start), from_years(end)
        elif self.ends.dtype.kind == "m":
            start, end = (Clock().later(np.zeros(1, self.ends.dtype), x) for x in (start, end))
        pieces, is_last = self.take(spell), np.diff(spell, append=-1) != 0
        target = np.where(is_last, pieces.target, pieces.origin)
        return dataclasses.replace(pieces, gap=pieces.gap * share, target=target, start=start, time=end), spell, period

    def cut_at_years(self) -> tuple["Panel", Array]:
        """Cut spells where a year, or a unit of numeric time, ends; also give each piece's year."""
        first = int(np.floor(as_years(self.starts).min()))
        pieces, _, period = self.cut_at(np.arange(first + 1, as_years(self.ends).max() + 1))
        return pieces, first + period
