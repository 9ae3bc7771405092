"""A checked panel, reduced to its transitions."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column, Groups
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.panels.columns import get_column, read_ids


@dataclass(frozen=True)
class Sample:
    """What a summary says of the data. It outlives the data themselves.

    `digest` tells samples apart, whatever the order of their rows or of the game's states.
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


@dataclass(frozen=True, eq=False)
class MarketColumns:
    """The panel's other columns, kept so that one can be named later for clustering.

    `market` numbers each row's market, with -1 for a row that was not used.
    """

    columns: pd.DataFrame
    market: Array
    market_name: Column
    labels: pd.Index

    def clusters(self, groups: Groups) -> Array:
        """Number each market's cluster, from a column's name or a value for each row of the data."""
        if groups is None or (isinstance(groups, Hashable) and groups == self.market_name):
            return np.arange(len(self.labels))
        if isinstance(groups, Hashable) and not isinstance(groups, tuple | range):
            name, column = groups, get_column(self.columns, groups, "the clusters, constant within a market")
        else:
            name, column = "groups", pd.Series(groups)
            if len(column) != len(self.market):
                raise DataError(f"groups has {len(column):,} values for {len(self.market):,} rows; name a column.")
            if isinstance(groups, pd.Series) and not groups.index.equals(self.columns.index):
                raise DataError("groups is a Series with another index than the data's; name a column instead.")
        used = self.market >= 0
        codes, market = read_ids(column, name)[0][used], self.market[used]
        cluster = np.zeros(len(self.labels), dtype=np.int64)
        cluster[market] = codes
        if (bad := (codes < 0) | (cluster[market] != codes)).any():
            raise DataError(
                f"Column {name!r} is missing or changes within market {listing([self.labels[market[bad.argmax()]]])}. "
                "A cluster is a set of whole markets: give each market one value."
            )
        return cluster

    def by_market(self) -> dict[str, Array]:
        """Give the clusters of every column that could serve."""
        found = {}
        for name in self.columns.columns:
            try:
                found[str(name)] = self.clusters(name)
            except DataError:
                continue
        return found


@dataclass(frozen=True, eq=False)
class Panel:
    """Observations in order of market and time.

    Each goes from state `origin` to state `target` in the time `gap`. A censored spell has the two
    equal. In discrete time they are the states before and after one period's choices. `weight`
    counts each observation's copies, where that is not 1.
    """

    origin: Array
    target: Array
    gap: Array
    market: Array
    sample: Sample
    traits: MarketColumns
    weight: Array | None = None

    @property
    def first(self) -> Array:
        """Mark each market's first observation."""
        return np.diff(self.market, prepend=-1) != 0

    @property
    def last(self) -> Array:
        """Mark each market's last observation."""
        return np.diff(self.market, append=-1) != 0

    def weighted(self, weight: Array) -> "Panel":
        """Repeat each observation as often as `weight` says."""
        kept = weight > 0
        parts: dict[str, Any] = {name: getattr(self, name)[kept] for name in ("origin", "target", "gap", "market")}
        return dataclasses.replace(self, weight=weight[kept].astype(float), **parts)
