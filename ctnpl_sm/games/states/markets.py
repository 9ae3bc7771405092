"""Fixed covariates by market. Markets with equal rows share a *block*: one copy of the game's states."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import Typed, as_numbers, as_text, distinct, typed
from ctnpl_sm._reading.codes import NINES, code_complaint
from ctnpl_sm._reading.frames import Place, Source
from ctnpl_sm._reading.ids import match_ids, number_ids, require_ids
from ctnpl_sm._reading.times import parse_times
from ctnpl_sm._typing import Array, Column, Key, Level
from ctnpl_sm.exceptions import DataError, listing

REMOVED = "(removed)"  # the name of the numbers that stand in for ids that were removed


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
    categories : dict
        For each covariate that came as a Categorical, its levels and whether they are ordered.
    origin : str
        Where the user listed the markets, for messages.
    tables : dict
        Where the blocks combine the rows of several of the user's tables: for each table's columns, a block that has
        each line's values, and a line that has each block's.
    complaints : dict
        What is wrong with any covariate, if a game uses it as an amount.
    """

    labels: pd.Index
    block: Array
    covariates: dict[str, Array]
    categories: dict[str, tuple[list[Level], bool]] = field(default_factory=dict)
    origin: str = "markets="
    tables: dict[frozenset[str], tuple[Array, Array]] = field(default_factory=dict)
    complaints: dict[str, str] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, table: pd.DataFrame, key: Sequence[Column] = (), deadline: object = None) -> "Markets":
        """Check a user's table, which is indexed by market id or has the columns of `key`, or one named "market".

        If `deadline` names a column, that may have blanks.
        """
        frame = _indexed(table, key)
        if len(header := [*frame.index.names, *frame.columns]) <= 2 and re.search(r"\w[;\t|]\w", str(header[-1])):
            raise DataError(
                f"The header of markets= was read as one name, {header[-1]!r}: read the file with the right sep=."
            )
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
        source, read = Source(frame), {}
        for name in frame.columns:
            reader = _read_deadlines if name == deadline else read_covariate
            read[name] = reader(
                source.column(name, "a covariate"), name, "markets=", lambda row: f"market {labels[row]}"
            )
        columns = {name: found.values for name, found in read.items()}
        block = pd.DataFrame(columns).groupby(list(columns), sort=False).ngroup().to_numpy(dtype=np.int64)
        first = np.unique(block, return_index=True)[1]
        categories = {
            name: (found.levels, found.is_ordered) for name, found in read.items() if found.levels is not None
        }
        complaints = {name: found.complaint for name, found in read.items() if found.complaint}
        covariates = {name: values[first] for name, values in columns.items()}
        return cls(labels, block, covariates, categories, complaints=complaints)

    @classmethod
    def numbered(cls, count: int) -> "Markets":
        """Give so many markets, each a block of its own, with no covariates."""
        return cls(pd.RangeIndex(count, name="market"), np.arange(count), {})

    def take(self, blocks: Array) -> "Markets":
        """Give the markets of some blocks, which are in order."""
        is_kept, covariates = np.isin(self.block, blocks), {name: x[blocks] for name, x in self.covariates.items()}
        block = np.searchsorted(blocks, self.block[is_kept])
        return Markets(self.labels[is_kept], block, covariates, self.categories, self.origin)

    def without(self, names: Collection[str]) -> "Markets":
        """Leave out some covariates. The blocks stay as they are."""
        covariates = {name: x for name, x in self.covariates.items() if name not in names}
        categories = {name: x for name, x in self.categories.items() if name not in names}
        return dataclasses.replace(self, covariates=covariates, categories=categories, complaints={})

    def in_order_of_covariates(self) -> "Markets":
        """Merge the blocks that have the same covariates, and sort the markets by them."""
        columns = pd.DataFrame(self.covariates, range(len(self.sizes))).assign(**{REMOVED: 0})
        merged = columns.groupby(list(columns), sort=True).ngroup().to_numpy(dtype=np.int64)
        order, first = np.argsort(merged[self.block], kind="stable"), np.unique(merged, return_index=True)[1]
        covariates = {name: values[first] for name, values in self.covariates.items()}
        return Markets(self.labels[order], merged[self.block][order], covariates, self.categories)

    @property
    def is_anonymous(self) -> bool:
        """Whether the ids were removed."""
        return self.labels.names == [REMOVED]

    def _by_covariates(self, source: Source) -> Array | None:
        """Find a market that has each row's covariates; None if the rows tell of no market at all."""
        shown = [name for name in self.covariates if source.matches(name)]
        if not shown and not source.matches("market"):
            return None
        remedy = (
            "The ids were removed with the data. To restore them, build the game again and give it to load as game=."
        )
        if len(shown) < len(self.covariates):
            raise DataError(f"The rows need the covariates {listing(self.covariates)}, to tell their markets. {remedy}")
        if self.origin != "markets=":
            raise DataError(f"Each market has its own calendar, which its rows cannot tell. {remedy}")
        if not shown:
            return np.zeros(len(source), np.int64)
        known = _comparable(list(self.covariates.values()))
        first = np.flatnonzero(~known.duplicated())
        found = known[first].get_indexer(
            _comparable([read_like(x, source, name)[0] for name, x in self.covariates.items()])
        )
        source.refuse(found < 0, "The covariates are those of no market of the fit", remedy)
        return self.first[first[found]]

    def describe(self, block: int) -> str:
        """Name a block for a message."""
        label = self.labels[self.first[block]]
        if self.labels.names[-1] != "(date)":
            return f"market {label}"
        return ", ".join(f"{name[1:-1]} {part}" for name, part in zip(self.labels.names, label, strict=True))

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

    def updated(self, changes: pd.DataFrame, deadline: object = None) -> "Markets":
        """Give the table with some markets' covariates changed, and any new markets added."""
        table, new = self.frame(), Markets.from_frame(changes, self.labels.names, deadline).frame()
        new = new.rename(columns=lambda name: next(iter(Source(table).matches(name)), name))
        if unknown := set(new.columns) - set(table.columns):
            raise DataError(f"markets= has {listing(unknown)}, and the game's covariates are {listing(table.columns)}.")
        row = match_ids(new.index, self.labels)
        source = np.arange(len(table))
        source[row[row >= 0]] = len(table) + np.flatnonzero(row >= 0)
        for name in new.columns:
            if self.covariates[name].dtype.kind == "O" and name != deadline:  # its codes may look like numbers
                new[name] = _as_codes(new[name], self.covariates[name])
            table[name] = np.concatenate([table[name].to_numpy(), new[name].to_numpy()])[source]
        if row.min() < 0:
            if new.index.nlevels != self.labels.nlevels:
                raise DataError(f"Index markets= by the game's market ids, {listing(self.labels.names)}.")
            table = pd.concat([table, new[row < 0].rename_axis(self.labels.names)])
        kinds = {name: pd.CategoricalDtype(*kind) for name, kind in self.categories.items()}
        for name, values in self.covariates.items():  # text stays text, even if no leading zero is left to show it
            if values.dtype.kind == "O" and name not in kinds and name != deadline:
                kinds[name] = pd.CategoricalDtype(sorted({*values, *table[name].dropna().map(str)}))
        for name, kind in kinds.items():
            if len(strays := set(table[name].dropna()) - set(kind.categories)):
                raise DataError(
                    f"markets= gives {name!r} the level {listing(strays)}, and its levels are "
                    f"{listing(kind.categories)}."
                )
        return Markets.from_frame(table.astype(kinds), deadline=deadline)

    def require(self, labels: pd.Index) -> Array:
        """Find the row of the table for each of some distinct ids."""
        if self.is_anonymous and labels.names != [REMOVED]:
            raise DataError("The markets' ids were removed with the data. Give load the game again, as game=.")
        if labels.names == [REMOVED] and not self.is_anonymous:
            raise DataError("The fit's market ids were removed with the data. Give load the fitted game, as game=.")
        found = match_ids(labels, self.labels)
        if found.min() < 0 and self.origin != "markets=":
            raise DataError(
                f"Market {listing([labels[found.argmin()]])} has no path in the game's {self.origin} "
                f"({np.count_nonzero(found < 0):,} in all), whose markets are {listing(self.labels, 4)}. Give every "
                "market its rows there, under the panel's ids."
            )
        if found.min() < 0:
            raise DataError(
                f"Market {listing([labels[found.argmin()]])} has no row in the game's markets= table "
                f"({np.count_nonzero(found < 0):,} in all), whose ids are {listing(self.labels, 4)}. Index the "
                "table by the panel's market ids, and give every market a row. To predict a new market, pass markets=."
            )
        return found

    def of_rows(self, source: Source, key: Key = None) -> Array | None:
        """Find each row's market, by a given key, the table's own or "market"; None if the rows name none."""
        if self.is_anonymous and not source.matches(REMOVED):
            return self._by_covariates(source)
        candidates: list[list[Column]] = [source.key(key), list(self.labels.names), ["market"]]
        for names in candidates:
            if all(source.matches(name) for name in names):
                codes, labels = require_ids(source, names, "the market")
                return self.require(labels)[codes]
        return None

    def contradicted(self, source: Source, market: Array) -> dict[str, int]:
        """Give the first row at which each covariate in a user's rows is not that of the row's market."""
        found = {}
        for name in (name for name in self.covariates if source.matches(name)):
            given, is_blank = read_like(self.covariates[name], source, name)
            if (wrong := ~is_blank & (market >= 0) & differ(given, self.covariates[name][self.block[market]])).any():
                found[name] = int(wrong.argmax())
        return found


def _comparable(columns: Sequence[Array]) -> pd.MultiIndex:
    """Index rows of covariates, to the precision that any file keeps."""
    return pd.MultiIndex.from_arrays([x if x.dtype.kind == "O" else x.astype(np.float32) for x in columns])


def _indexed(table: pd.DataFrame, key: Sequence[Column]) -> pd.DataFrame:
    """Index a table by its ids, and leave out the empty rows and stray columns that a spreadsheet adds."""
    source = Source(table.to_frame() if isinstance(table, pd.Series) else table, "The rows of markets=")
    frame = source.frame
    for names in (key, ["market"]):
        if frame.index.names == [None] and names and all(len(source.matches(name)) == 1 for name in names):
            frame = frame.set_index([source.matches(name)[0] for name in names]).rename_axis(names)
    is_empty = frame.isna().all(axis=1).to_numpy() & frame.index.to_frame().isna().all(axis=1).to_numpy()
    return without_strays(frame[~is_empty])


def without_strays(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim the columns' names, and leave out the columns that a spreadsheet adds."""
    frame = frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    unnamed = frame.filter(regex=r"^Unnamed: \d+$")  # a saved row number would pass for a covariate
    is_stray = unnamed.isna().all() | unnamed.eq(np.arange(len(frame)), axis=0).all()
    return frame.drop(columns=unnamed.columns[is_stray.to_numpy(dtype=bool)])


def read_like(values: Array, source: Source, name: str) -> tuple[Array, Array]:
    """Read a user's column as numbers or as text, like some values of that covariate; also mark its blanks."""
    codes, seen = distinct(source.column(name, "a covariate"))
    is_text = values.dtype.kind == "O"
    return np.append(as_text(seen).to_numpy() if is_text else as_numbers(seen, name), np.nan)[codes], codes < 0


def differ(first: Array, second: Array) -> Array:
    """Mark where two columns disagree, beyond what single precision loses."""
    return first != second if first.dtype.kind == "O" else ~np.isclose(first, second, 1e-6, 0, equal_nan=True)


def read_covariate(column: pd.Series, name: str, table: str, place: Place) -> Typed:
    """Read a column of numbers or of text, in which nothing may be missing."""
    found = typed(column, name)
    is_text = found.values.dtype.kind == "O"
    if (bad := pd.isna(found.values) if is_text else ~np.isfinite(found.values)).any():
        raise DataError(
            f"In {table}, covariate {name!r} is {column.iloc[bad.argmax()]} for {place(int(bad.argmax()))} "
            f"({bad.sum():,} in all). It must be all finite numbers or all text, none missing: correct it, or "
            "drop the market or the column."
        )
    if is_text:
        codes, levels = number_ids(pd.Series(found.values), name)  # one level may be typed in two ways
        return found._replace(values=levels.to_numpy(dtype=object)[codes])
    if found.levels is None:
        remedy = "Fill in the true values, drop those markets, or make the column a pd.Categorical."
        return found._replace(complaint=code_complaint(found.values, f"In {table}, covariate {name!r}", place, remedy))
    return found


def _read_deadlines(column: pd.Series, name: str, table: str, place: Place) -> Typed:
    """Read a column of deadlines. Where there is none, it gets the code that data sets use for that."""
    codes, seen = distinct(column)
    is_never = np.append(as_text(seen).str.lower().isin(["inf", "never"]), True)[codes]
    times = parse_times(column.mask(is_never), name, place).values
    if times.dtype.kind in "mM":
        return Typed(np.where(is_never, "9999-12-31", np.append(as_text(seen), "")[codes]).astype(object))
    largest = times[~is_never & ~np.isin(times, NINES)].max(initial=0)
    code = NINES[2:][NINES[2:] > 4 * largest][0]
    return Typed(np.where(is_never, code, times) if is_never.any() else times)


def _as_codes(given: pd.Series, known: Array) -> Array:
    """Spell new values of a column of text as the game does, though one be 2134 where it has "02134"."""
    codes, values = pd.factorize(given)
    levels = pd.Index(pd.unique(known), dtype=object)
    found = match_ids(values, levels)
    return np.where(found >= 0, levels[found], as_text(values))[codes]
