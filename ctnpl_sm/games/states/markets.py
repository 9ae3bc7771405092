"""Fixed covariates by market. Markets with equal rows share a *block*: one copy of the game's states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import COMMA_NUMBER, Source, as_numbers, as_text, distinct
from ctnpl_sm._reading.ids import match_ids, number_ids, require_ids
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
    orders : dict of list
        The order of the levels of each covariate that came as a Categorical.
    """

    labels: pd.Index
    block: Array
    covariates: dict[str, Array]
    orders: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, table: pd.DataFrame, key: Sequence[Column] = ()) -> "Markets":
        """Check a user's table, which is indexed by market id or has the columns of `key`, or one named "market"."""
        frame = _indexed(table, key)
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
        orders = {
            name: as_text(frame[name].cat.categories).unique().tolist()
            for name, values in columns.items()
            if values.dtype.kind == "O" and isinstance(frame[name].dtype, pd.CategoricalDtype)
        }
        return cls(labels, block, {name: values[first] for name, values in columns.items()}, orders)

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

    def updated(self, changes: pd.DataFrame) -> "Markets":
        """Give the table with some markets' covariates changed, and any new markets added."""
        table, new = self.frame(), Markets.from_frame(changes, self.labels.names).frame()
        if unknown := set(new.columns) - set(table.columns):
            raise DataError(f"markets= has {listing(unknown)}, and the game's covariates are {listing(table.columns)}.")
        row = match_ids(new.index, self.labels)
        source = np.arange(len(table))
        source[row[row >= 0]] = len(table) + np.flatnonzero(row >= 0)
        for name in new.columns:
            table[name] = np.concatenate([table[name].to_numpy(), new[name].to_numpy()])[source]
        if row.min() < 0:
            if new.index.nlevels != self.labels.nlevels:
                raise DataError(f"Index markets= by the game's market ids, {listing(self.labels.names)}.")
            table = pd.concat([table, new[row < 0].rename_axis(self.labels.names)])
        return Markets.from_frame(table)

    def require(self, labels: pd.Index) -> Array:
        """Find the row of the table for each of some distinct ids."""
        found = match_ids(labels, self.labels)
        if found.min() < 0:
            raise DataError(
                f"Market {listing([labels[found.argmin()]])} has no row in the game's markets= table "
                f"({np.count_nonzero(found < 0):,} in all), whose ids are {listing(self.labels, 4)}. Index the "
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


def _indexed(table: pd.DataFrame, key: Sequence[Column]) -> pd.DataFrame:
    """Index a table by its ids, and leave out the empty rows and stray columns that a spreadsheet adds."""
    source = Source(table.to_frame() if isinstance(table, pd.Series) else table, "The rows of markets=")
    frame = source.frame
    for names in (key, ["market"]):
        if frame.index.names == [None] and names and all(len(source.matches(name)) == 1 for name in names):
            frame = frame.set_index([source.matches(name)[0] for name in names]).rename_axis(names)
    is_empty = frame.isna().all(axis=1).to_numpy() & frame.index.to_frame().isna().all(axis=1).to_numpy()
    frame = frame[~is_empty].rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    unnamed = frame.filter(regex=r"^Unnamed: \d+$")  # a saved row number would pass for a covariate
    is_stray = unnamed.isna().all() | unnamed.eq(np.arange(len(frame)), axis=0).all()
    return frame.drop(columns=unnamed.columns[is_stray.to_numpy(dtype=bool)])


def _covariate(column: pd.Series, name: str, labels: pd.Index) -> Array:
    codes, seen = distinct(column)
    numbers = as_numbers(seen)
    values = seen.to_numpy() if pd.api.types.is_integer_dtype(seen.dtype) else numbers
    if np.isnan(numbers).all() or (isinstance(column.dtype, pd.CategoricalDtype) and seen.inferred_type == "string"):
        values, numbers = as_text(seen).to_numpy(dtype=object), np.zeros(len(seen))
        number_ids(pd.Series(values), name)  # refuses one level that is typed in two ways
    if (
        seen.inferred_type == "string"
        and (commas := np.asarray(as_text(seen).str.fullmatch(COMMA_NUMBER.pattern), bool)).any()
    ):
        raise DataError(
            f"In markets=, covariate {name!r} has a decimal comma or a thousands separator, as in "
            f"{seen[commas.argmax()]!r}: read the file with decimal= or thousands=."
        )
    if (bad := ~np.isfinite(np.append(numbers, np.nan))[codes]).any():
        raise DataError(
            f"In markets=, covariate {name!r} is {column.iloc[bad.argmax()]} for market {labels[bad.argmax()]} "
            f"({bad.sum():,} in all). It must be all finite numbers or all text, none missing: correct it, or "
            "drop the market or the column."
        )
    return (values.astype(np.int64) if values.dtype.kind in "iu" else values)[codes]
