"""Fixed covariates by market. Markets with equal rows share a *block*: one copy of the game's states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import Place, Source, as_numbers, as_text, distinct
from ctnpl_sm._reading.ids import match_ids, require_ids
from ctnpl_sm._typing import Array, Column, Key
from ctnpl_sm.exceptions import DataError, listing


@dataclass(frozen=True, eq=False)
class Markets:
    """A checked table of markets.

    Attributes
    ----------
    labels : Index
        The markets' ids, in the table's order.
    block : ndarray
        Each market's block.
    covariates : dict of ndarray
        By block.
    """

    labels: pd.Index
    block: Array
    covariates: dict[str, Array]

    @classmethod
    def from_frame(cls, table: pd.DataFrame) -> "Markets":
        """Check a user's table, which is indexed by market id or has a column "market"."""
        frame = Source(table, "The rows of markets=").frame
        if frame.index.names == [None] and "market" in frame.columns:
            frame = frame.set_index("market")
        if (
            frame.columns.has_duplicates
            or not len(frame.columns)
            or not all(isinstance(name, str) for name in frame.columns)
        ):
            raise DataError("markets= needs one or more columns of covariates, with distinct names that are strings.")
        names = [
            name or ("market" if frame.index.nlevels == 1 else f"market{n}") for n, name in enumerate(frame.index.names)
        ]
        labels = frame.index.set_names(names)
        ids = require_ids(Source(labels.to_frame(index=False), "The ids of markets="), names, "the market")[0]
        if (twice := pd.Index(ids).duplicated()).any():
            raise DataError(
                f"markets= has more than one row for market {labels[twice.argmax()]}. Covariates are fixed: give each "
                "market one row, as with panel.groupby(...).mean()."
            )
        columns = {name: _covariate(Source(frame).column(name, "a covariate"), name, labels) for name in frame.columns}
        block = pd.DataFrame(columns).groupby(list(columns), sort=False).ngroup().to_numpy(dtype=np.int64)
        first = np.unique(block, return_index=True)[1]
        return cls(labels, block, {name: values[first] for name, values in columns.items()})

    @cached_property
    def sizes(self) -> Array:
        """The number of markets in each block."""
        return np.bincount(self.block)

    @cached_property
    def first(self) -> Array:
        """The first market of each block."""
        return np.unique(self.block, return_index=True)[1]

    def frame(self) -> pd.DataFrame:
        """Give the table back."""
        return pd.DataFrame({name: values[self.block] for name, values in self.covariates.items()}, self.labels)

    def updated(self, changes: pd.DataFrame) -> pd.DataFrame:
        """Give the table with some markets' covariates changed, and any new markets added."""
        table, new = self.frame(), Markets.from_frame(changes).frame()
        if unknown := set(new.columns) - set(table.columns):
            raise DataError(f"markets= has {listing(unknown)}, and the game's covariates are {listing(table.columns)}.")
        row = match_ids(new.index, self.labels)
        source = np.arange(len(table))
        source[row[row >= 0]] = len(table) + np.flatnonzero(row >= 0)
        for name in new.columns:
            table[name] = np.concatenate([table[name].to_numpy(), new[name].to_numpy()])[source]
        return pd.concat([table, new[row < 0].rename_axis(self.labels.names)]) if row.min() < 0 else table

    def require(self, labels: pd.Index) -> Array:
        """Find the row of the table for each of some distinct ids."""
        found = match_ids(labels, self.labels)
        if found.min() < 0:
            raise DataError(
                f"Market {listing([labels[found.argmin()]])} has no row in the game's markets= table "
                f"({np.count_nonzero(found < 0):,} markets in all), whose ids are {listing(self.labels, 4)}. Index the "
                "table by the panel's market ids, and give every market a row. To predict a new market, pass markets=."
            )
        return found

    def of_rows(self, source: Source, key: Key = None) -> Array | None:
        """Find each row's market, by a given key, the table's own or "market"; None if the rows name none."""
        candidates: list[list[Column]] = [source.key(key), list(self.labels.names), ["market"]]
        for names in candidates:
            if all(source.matches(name) for name in names):
                codes, labels = require_ids(source, names, "the market")
                return self.require(labels)[codes]
        return None

    def check_constant(self, source: Source, market: Array, place: Place) -> None:
        """Refuse a covariate that changes within a market in a user's rows; remark on one that is not the table's."""
        rows = np.flatnonzero(market >= 0)
        for name, values in self.covariates.items():
            if name not in source.names:
                continue
            codes, seen = distinct(source.column(name, "a covariate"))
            known = rows[codes[rows] >= 0]
            given = (as_text(seen).to_numpy() if values.dtype.kind == "O" else as_numbers(seen))[codes[known]]
            first = pd.Series(given).groupby(market[known]).transform("first").to_numpy(dtype=given.dtype)
            if (varies := _differ(given, first)).any():
                raise DataError(
                    f"Covariate {name!r} changes within its market at {place(known[varies.argmax()])}, and markets= "
                    "holds fixed covariates. Make it a state, with a Ladder; or, to use the table's value, drop the "
                    "column from the panel."
                )
            if _differ(given, values[self.block[market[known]]]).any():
                source.remark(f"Column {name!r} is not the same in the data as in markets=, whose values are used.")


def _differ(first: Array, second: Array) -> Array:
    return first != second if first.dtype.kind == "O" else ~np.isclose(first, second, 1e-6, 0, equal_nan=True)


def _covariate(column: pd.Series, name: str, labels: pd.Index) -> Array:
    codes, seen = distinct(column)
    numbers = as_numbers(seen)
    values = seen.to_numpy() if pd.api.types.is_integer_dtype(seen.dtype) else numbers
    if np.isnan(numbers).all() or (isinstance(column.dtype, pd.CategoricalDtype) and seen.inferred_type == "string"):
        values, numbers = as_text(seen).to_numpy(dtype=object), np.zeros(len(seen))
    if (bad := ~np.isfinite(np.append(numbers, np.nan))[codes]).any():
        raise DataError(
            f"In markets=, covariate {name!r} is {column.iloc[bad.argmax()]} for market {labels[bad.argmax()]} "
            f"({bad.sum():,} markets in all). It must be all finite numbers or all text, none missing: correct it, or "
            "drop the market or the column."
        )
    return (values.astype(np.int64) if values.dtype.kind in "iu" else values)[codes]
