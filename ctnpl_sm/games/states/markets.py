"""The table of markets, which holds each market's fixed covariates.

Markets that have equal covariates play the same game. They therefore share a *block*, which is one copy of the game's
states. This module reads and checks the user's table, and finds the market of each row of other tables.
"""

import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._reading import (
    NINES,
    Place,
    Source,
    Typed,
    as_numbers,
    as_text,
    code_complaint,
    distinct,
    match_ids,
    number_ids,
    parse_times,
    require_ids,
    typed,
)
from ctnpl_sm._typing import Array, Column, Key, Level
from ctnpl_sm.exceptions import DataError, listing

# When a fit's data are removed, numbers stand in for the markets' ids. This is the name of their index.
REMOVED = "(removed)"

# The largest relative difference at which two values of a covariate are the same. A file may keep single precision.
_COVARIATE_TOLERANCE = 1e-6

# The code for "no deadline" is more than this many times the latest true deadline, so that it cannot pass for a date.
_MIN_NEVER_CODE_RATIO = 4


@dataclass(frozen=True, eq=False)
class Markets:
    """A checked table of markets.

    Attributes
    ----------
    labels : Index
        The markets' ids, in the table's order.
    block : ndarray
        The block of each market.
    covariates : dict of ndarray
        Each covariate's value in each block.
    categories : dict
        For each covariate that came as a Categorical, its levels and whether they are ordered.
    origin : str
        The argument in which the user listed the markets, for messages.
    tables : dict
        This is filled only if the blocks combine the lines of the user's separate tables, such as `markets=` and a
        calendar. Each key is the set of one table's columns. Its value is two arrays: for each line of that table, a
        block that has the line's values; and for each block, a line that has the block's values.
    complaints : dict
        For each covariate that seems to hold a code for missing values, the error message to give if a game uses that
        covariate as an amount.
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
        """Read and check a user's table of markets.

        Parameters
        ----------
        table : DataFrame
            A row for each market. The ids are its index, or else its columns `key`, or else its column "market".
        key : sequence, optional
            The names of the columns that may hold the ids.
        deadline : object, optional
            The date of the game's deadline. If that is the name of a column, the column may have blanks.
        """
        frame = _indexed(table, key)
        _check_header(frame)
        labels = _checked_labels(frame.index)

        def place(row: int) -> str:
            return f"market {labels[row]}"

        source = Source(frame)
        columns = {}
        for name in frame.columns:
            reader = _read_deadlines if name == deadline else read_covariate
            columns[name] = reader(source.column(name, "a covariate"), name, "markets=", place)

        by_market = {name: column.values for name, column in columns.items()}
        block = pd.DataFrame(by_market).groupby(list(by_market), sort=False).ngroup().to_numpy(dtype=np.int64)
        first_market = np.unique(block, return_index=True)[1]
        covariates = {name: values[first_market] for name, values in by_market.items()}
        categories = {
            name: (column.levels, column.is_ordered) for name, column in columns.items() if column.levels is not None
        }
        complaints = {name: column.complaint for name, column in columns.items() if column.complaint}
        return cls(labels, block, covariates, categories, complaints=complaints)

    @classmethod
    def numbered(cls, count: int) -> "Markets":
        """Return `count` markets that have no covariates, each in a block of its own."""
        return cls(pd.RangeIndex(count, name="market"), np.arange(count), {})

    def take(self, blocks: Array) -> "Markets":
        """Return the markets of some blocks, with the blocks numbered afresh. `blocks` must be ascending."""
        is_kept = np.isin(self.block, blocks)
        new_block = np.searchsorted(blocks, self.block[is_kept])
        covariates = {name: values[blocks] for name, values in self.covariates.items()}
        return Markets(self.labels[is_kept], new_block, covariates, self.categories, self.origin)

    def without(self, names: Collection[str]) -> "Markets":
        """Return the markets without some of their covariates. The blocks stay as they are."""
        covariates = {name: values for name, values in self.covariates.items() if name not in names}
        categories = {name: levels for name, levels in self.categories.items() if name not in names}
        return dataclasses.replace(self, covariates=covariates, categories=categories, complaints={})

    def in_order_of_covariates(self) -> "Markets":
        """Return the markets sorted by their covariates, after merging any blocks that have the same covariates."""
        # The constant column leaves something to group by when there are no covariates.
        by_block = pd.DataFrame(self.covariates, range(len(self.sizes))).assign(**{REMOVED: 0})
        merged = by_block.groupby(list(by_block), sort=True).ngroup().to_numpy(dtype=np.int64)
        first_old_block = np.unique(merged, return_index=True)[1]
        covariates = {name: values[first_old_block] for name, values in self.covariates.items()}

        new_block = merged[self.block]
        order = np.argsort(new_block, kind="stable")
        return Markets(self.labels[order], new_block[order], covariates, self.categories)

    @property
    def is_anonymous(self) -> bool:
        """Whether the markets' ids were removed with the data."""
        return self.labels.names == [REMOVED]

    def _by_covariates(self, source: Source) -> Array | None:
        """Return, for each of a user's rows, a market that has the row's covariates.

        This takes the place of matching by id once the ids are removed. The result is None if the rows have neither a
        covariate nor a column "market".
        """
        present = [name for name in self.covariates if source.matches(name)]
        if not present and not source.matches("market"):
            return None
        remedy = (
            "The ids were removed with the data. To restore them, build the game again and give it to load as game=."
        )
        if len(present) < len(self.covariates):
            raise DataError(f"The rows need the covariates {listing(self.covariates)}, to tell their markets. {remedy}")
        if self.origin != "markets=":
            raise DataError(f"Each market has its own calendar, which its rows cannot tell. {remedy}")
        if not present:  # there are no covariates, so any market will do
            return np.zeros(len(source), np.int64)

        by_block = _comparable(list(self.covariates.values()))
        by_row = _comparable([read_like(values, source, name)[0] for name, values in self.covariates.items()])
        distinct_blocks = np.flatnonzero(~by_block.duplicated())
        position = by_block[distinct_blocks].get_indexer(by_row)
        source.refuse(position < 0, "The covariates are those of no market of the fit", remedy)
        return self.first[distinct_blocks[position]]

    def describe(self, block: int) -> str:
        """Return the words that name a block in a message, which are those of its first market."""
        label = self.labels[self.first[block]]
        if self.labels.names[-1] != "(date)":
            return f"market {label}"
        # The blocks are a calendar's settings, whose labels have the levels "(market)" and "(date)", or only the last.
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
        """Return the covariates as a DataFrame with a row for each market, indexed by id."""
        return pd.DataFrame({name: values[self.block] for name, values in self.covariates.items()}, self.labels)

    def updated(self, changes: pd.DataFrame, deadline: object = None) -> "Markets":
        """Return the markets with the covariates that a user's table of `changes` gives them.

        Markets and covariates that `changes` lacks keep their values, and its new markets are added at the end.
        `deadline` is the date of the game's deadline, which may be the name of a column.
        """
        table = self.frame()
        new = Markets.from_frame(changes, self.labels.names, deadline).frame()
        new = _with_columns_of(table, new)

        # Each market takes its value from the old column followed by the new one, at the position `origin`.
        market = match_ids(new.index, self.labels)
        is_listed = market >= 0
        origin = np.arange(len(table))
        origin[market[is_listed]] = len(table) + np.flatnonzero(is_listed)
        for name in new.columns:
            if self.covariates[name].dtype.kind == "O" and name != deadline:  # its codes may look like numbers
                new[name] = _as_codes(new[name], self.covariates[name])
            table[name] = np.concatenate([table[name].to_numpy(), new[name].to_numpy()])[origin]

        if market.min() < 0:
            if new.index.nlevels != self.labels.nlevels:
                raise DataError(f"Index markets= by the game's market ids, {listing(self.labels.names)}.")
            table = pd.concat([table, new[~is_listed].rename_axis(self.labels.names)])
        return Markets.from_frame(self._with_categories(table, deadline), deadline=deadline)

    def _with_categories(self, table: pd.DataFrame, deadline: object) -> pd.DataFrame:
        """Return an updated table with its categories and its text as Categoricals. Refuse a category's new level."""
        dtypes = {name: pd.CategoricalDtype(*category) for name, category in self.categories.items()}
        # As a Categorical, text is read as text again, even if no leading zero is left to show that it is text.
        for name, values in self.covariates.items():
            if values.dtype.kind == "O" and name not in dtypes and name != deadline:
                dtypes[name] = pd.CategoricalDtype(sorted({*values, *table[name].dropna().map(str)}))
        for name, dtype in dtypes.items():
            new_levels = set(table[name].dropna()) - set(dtype.categories)
            if new_levels:
                raise DataError(
                    f"markets= gives {name!r} the level {listing(new_levels)}, and its levels are "
                    f"{listing(dtype.categories)}."
                )
        return table.astype(dtypes)

    def require(self, labels: pd.Index) -> Array:
        """Return the position in this table of each of some distinct ids, and refuse an id that is not here."""
        if self.is_anonymous and labels.names != [REMOVED]:
            raise DataError("The markets' ids were removed with the data. Give load the game again, as game=.")
        if labels.names == [REMOVED] and not self.is_anonymous:
            raise DataError("The fit's market ids were removed with the data. Give load the fitted game, as game=.")
        market = match_ids(labels, self.labels)
        if market.min() >= 0:
            return market

        first_missing = listing([labels[market.argmin()]])
        n_missing = np.count_nonzero(market < 0)
        if self.origin != "markets=":
            raise DataError(
                f"Market {first_missing} has no path in the game's {self.origin} ({n_missing:,} in all), whose markets "
                f"are {listing(self.labels, 4)}. Give every market its rows there, under the panel's ids."
            )
        raise DataError(
            f"Market {first_missing} has no row in the game's markets= table ({n_missing:,} in all), whose ids are "
            f"{listing(self.labels, 4)}. Index the table by the panel's market ids, and give every market a row. To "
            "predict a new market, pass markets=."
        )

    def of_rows(self, source: Source, key: Key = None) -> Array | None:
        """Return the position in this table of the market of each of a user's rows, or None if the rows name none.

        The ids are looked for in the columns `key`, then in columns named like this table's ids, and then in "market".
        """
        if self.is_anonymous and not source.matches(REMOVED):
            return self._by_covariates(source)
        candidates: list[list[Column]] = [source.key(key), list(self.labels.names), ["market"]]
        for names in candidates:
            if all(source.matches(name) for name in names):
                codes, labels = require_ids(source, names, "the market")
                return self.require(labels)[codes]
        return None

    def contradicted(self, source: Source, market: Array) -> dict[str, int]:
        """Return each covariate on which a user's rows contradict this table, with the first row that does so.

        `market` holds the position of each row's market, or -1 for a row that is to be skipped. A blank contradicts
        nothing.
        """
        first_rows = {}
        for name, values in self.covariates.items():
            if not source.matches(name):
                continue
            given, is_blank = read_like(values, source, name)
            is_wrong = ~is_blank & (market >= 0) & differ(given, values[self.block[market]])
            if is_wrong.any():
                first_rows[name] = int(is_wrong.argmax())
        return first_rows


def _comparable(columns: Sequence[Array]) -> pd.MultiIndex:
    """Return an index of the rows of some covariates. Numbers are cut to single precision, which any file keeps."""
    rounded = [values if values.dtype.kind == "O" else values.astype(np.float32) for values in columns]
    return pd.MultiIndex.from_arrays(rounded)


def _indexed(table: pd.DataFrame, key: Sequence[Column]) -> pd.DataFrame:
    """Return a table of markets indexed by its ids, without the empty rows and stray columns of a spreadsheet."""
    if isinstance(table, pd.Series):
        table = table.to_frame()
    source = Source(table, "The rows of markets=")
    frame = source.frame
    for names in (key, ["market"]):
        lacks_ids = frame.index.names == [None]
        if lacks_ids and names and all(len(source.matches(name)) == 1 for name in names):
            id_columns = [source.matches(name)[0] for name in names]
            frame = frame.set_index(id_columns).rename_axis(names)
    has_no_values = frame.isna().all(axis=1).to_numpy()
    has_no_id = frame.index.to_frame().isna().all(axis=1).to_numpy()
    return without_strays(frame[~(has_no_values & has_no_id)])


def _check_header(frame: pd.DataFrame) -> None:
    """Refuse a table of markets that was read with the wrong separator, or whose columns lack proper names."""
    header = [*frame.index.names, *frame.columns]
    if len(header) <= 2 and re.search(r"\w[;\t|]\w", str(header[-1])):
        raise DataError(
            f"The header of markets= was read as one name, {header[-1]!r}: read the file with the right sep=."
        )
    are_strings = all(isinstance(name, str) for name in frame.columns)
    if frame.columns.has_duplicates or not len(frame.columns) or not are_strings:
        raise DataError("markets= needs one or more columns of covariates, with distinct names that are strings.")


def _checked_labels(index: pd.Index) -> pd.Index:
    """Return the markets' ids with a name for every level, and refuse an id that is missing or comes twice."""
    default_names = ["market"] if index.nlevels == 1 else [f"market{level}" for level in range(index.nlevels)]
    names = [name or default for name, default in zip(index.names, default_names, strict=True)]
    labels = index.set_names(names)
    codes, _ = require_ids(Source(labels.to_frame(index=False), "The ids of markets="), names, "the market")
    is_repeat = pd.Index(codes).duplicated()
    if is_repeat.any():
        raise DataError(
            f"markets= has more than one row for market {labels[is_repeat.argmax()]}. Covariates are fixed: give each "
            "market one row, as with panel.groupby(...).mean()."
        )
    return labels


def _with_columns_of(table: pd.DataFrame, changes: pd.DataFrame) -> pd.DataFrame:
    """Return `changes` with its columns spelled as in `table`, and refuse a column that `table` lacks."""

    def spelling(name: Column) -> Column:
        matches = Source(table).matches(name)
        return matches[0] if matches else name

    renamed = changes.rename(columns=spelling)
    unknown = set(renamed.columns) - set(table.columns)
    if unknown:
        raise DataError(f"markets= has {listing(unknown)}, and the game's covariates are {listing(table.columns)}.")
    return renamed


def without_strays(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its columns' names trimmed, and without the stray columns that a spreadsheet adds.

    A stray column has no name, and is either empty or a saved row number, which would pass for a covariate.
    """
    frame = frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    unnamed = frame.filter(regex=r"^Unnamed: \d+$")
    is_empty = unnamed.isna().all()
    is_row_number = unnamed.eq(np.arange(len(frame)), axis=0).all()
    is_stray = (is_empty | is_row_number).to_numpy(dtype=bool)
    return frame.drop(columns=unnamed.columns[is_stray])


def read_like(values: Array, source: Source, name: str) -> tuple[Array, Array]:
    """Read a user's column `name` as text if the covariate's known `values` are text, and otherwise as numbers.

    Return the value in each row, with NaN for a blank, and then a mask of the blanks.
    """
    codes, entries = distinct(source.column(name, "a covariate"))
    is_text = values.dtype.kind == "O"
    parsed = as_text(entries).to_numpy() if is_text else as_numbers(entries, name)
    return np.append(parsed, np.nan)[codes], codes < 0  # a blank has the code -1


def differ(first: Array, second: Array) -> Array:
    """Mark the rows in which two columns disagree, by more than single precision loses if they hold numbers."""
    if first.dtype.kind == "O":
        return first != second
    return ~np.isclose(first, second, rtol=_COVARIATE_TOLERANCE, atol=0, equal_nan=True)


def read_covariate(column: pd.Series, name: str, table: str, place: Place) -> Typed:
    """Read a covariate, which must be all finite numbers or all text, with nothing missing.

    For messages, `table` names the table that the column is in, and `place` describes a row given its number.
    """
    covariate = typed(column, name)
    is_text = covariate.values.dtype.kind == "O"
    is_bad = pd.isna(covariate.values) if is_text else ~np.isfinite(covariate.values)
    if is_bad.any():
        row = int(is_bad.argmax())
        raise DataError(
            f"In {table}, covariate {name!r} is {column.iloc[row]} for {place(row)} ({is_bad.sum():,} in all). It must "
            "be all finite numbers or all text, none missing: correct it, or drop the market or the column."
        )
    if is_text:
        codes, levels = number_ids(pd.Series(covariate.values), name)  # one level may be typed in two ways
        return covariate._replace(values=levels.to_numpy(dtype=object)[codes])
    if covariate.levels is None:
        remedy = "Fill in the true values, drop those markets, or make the column a pd.Categorical."
        complaint = code_complaint(covariate.values, f"In {table}, covariate {name!r}", place, remedy)
        return covariate._replace(complaint=complaint)
    return covariate


def _read_deadlines(column: pd.Series, name: str, table: str, place: Place) -> Typed:
    """Read a column of deadlines, which takes the same arguments as `read_covariate` but may have blanks.

    A blank, "inf" or "never" means that the market has no deadline. It is replaced by the code that data sets use for
    that: 9999-12-31 among dates, which stay as text, and 9999 or a longer run of nines among numbers.
    """
    codes, entries = distinct(column)
    says_never = as_text(entries).str.lower().isin(["inf", "never"])
    is_never = np.append(says_never, True)[codes]  # a blank has the code -1
    times = parse_times(column.mask(is_never), name, place).values
    if times.dtype.kind in "mM":
        text = np.append(as_text(entries), "")[codes]
        return Typed(np.where(is_never, "9999-12-31", text).astype(object))

    if not is_never.any():
        return Typed(times)
    is_true_deadline = ~is_never & ~np.isin(times, NINES)
    latest = times[is_true_deadline].max(initial=0)
    never_codes = NINES[2:]  # 9999, 99999 and so on
    never_codes = never_codes[never_codes > _MIN_NEVER_CODE_RATIO * latest]
    if not len(never_codes):
        raise DataError(
            f"Column {name!r} of {table} has the deadline {latest:g}, which is too large for a number of periods. "
            "If it counts milliseconds, convert it with pd.to_datetime(column, unit='ms')."
        )
    return Typed(np.where(is_never, never_codes[0], times))


def _as_codes(given: pd.Series, known: Array) -> Array:
    """Return new values of a covariate of text, spelled like its `known` values. For example, 2134 becomes "02134"."""
    codes, values = pd.factorize(given)
    levels = pd.Index(pd.unique(known), dtype=object)
    level = match_ids(values, levels)
    spelled = np.where(level >= 0, levels[level], as_text(values))
    return spelled[codes]
