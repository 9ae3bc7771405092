"""What the converters share: raw tables of firms and of market states, with their ids matched."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading.aligning import aligned
from ctnpl_sm._reading.frames import Source, as_frame
from ctnpl_sm._reading.ids import match_ids, read_ids, require_ids
from ctnpl_sm._reading.times import parse_times, read_times
from ctnpl_sm._reading.zones import Written, Zone
from ctnpl_sm._typing import Array, Column, Key, Time
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn

MarketIds: TypeAlias = pd.DataFrame | Iterable[Hashable] | None


def required_times(source: Source, name: Key, remedy: str = "Fill it in, or drop the row.") -> Written:
    """Read a column of times, none of which may be missing."""
    times = read_times(source, name, "a time", source.place)
    source.refuse(pd.isna(times.values), f"Column {name!r} is missing", remedy)
    return times


def given_times(values: Iterable[Time], argument: str) -> Written:
    """Read the times in an argument."""
    times = parse_times(pd.Series(list(values)), argument, lambda _: f"the argument {argument}=")
    if pd.isna(times.values).any():
        raise DataError(f"{argument}= has a missing time; fill it in.")
    return times


def _ids_of(markets: MarketIds, key: list[Column]) -> Source:
    """Take the ids from a table of markets, where they are columns or the index, or from a list."""
    if (frame := None if isinstance(markets, pd.Series) else as_frame(markets)) is None:
        index = pd.Index(list(markets) if isinstance(markets, Iterable) and not isinstance(markets, str) else [])
    elif all(Source(frame).matches(name) for name in key):
        source = Source(frame).without_empty_rows()
        return Source(pd.DataFrame({name: source.column(name, "the market") for name in key}), "The rows of markets=")
    else:
        index = frame.index
    if not len(index) or index.nlevels != len(key):
        raise DataError(
            f"markets= must list the ids, or be a table that has {listing(key)} as columns or as its index."
        )
    return Source(index.to_frame(index=False).set_axis(key, axis=1), "The rows of markets=")


class Records:
    """Rows about firms, and an optional table of market states, with the markets numbered alike in both.

    Attributes
    ----------
    rows, states : Source
    labels : Index
        Every market's id.
    market : ndarray
        The market of each row.
    table : DataFrame
        The states' variables, indexed by market number, and by time too if `is_dated`.
    notes : list of str
    zone : Zone or None
        The zone in which all the times are compared, once they have been aligned.
    """

    def __init__(
        self, data: pd.DataFrame, states: pd.DataFrame | None, market: Key, time: Column, markets: MarketIds = None
    ) -> None:
        self.rows, self.time, self.is_dated = Source(data).without_empty_rows(), time, False
        self.states = None if states is None else Source(states, "The market states").without_empty_rows()
        self.notes: list[str] = []
        self.zone: Zone | None = None
        if markets is not None:
            self._keep_to(_ids_of(markets, self.rows.key(market)), market)
        self.market, self.labels = require_ids(self.rows, market, "the market")
        self.table = pd.DataFrame(index=pd.RangeIndex(len(self.labels)))
        if self.states is not None:
            self._read_states(self.states, market)

    def say(self, text: str) -> None:
        """Warn of something, and keep it for the panel's `attrs`."""
        self.notes.append(text)
        warn(text, InferenceWarning)

    @property
    def state_times(self) -> Written:
        """The time of each row of a dated table of states."""
        if not self.is_dated:
            return Written(np.empty(0))
        return Written(self.table.index.get_level_values(1).to_numpy(), self._states_zone)

    def align(self, times: dict[Column, Written]) -> list[Array]:
        """Put some sets of times, and last those of the states, on the scale of the first."""
        values, self.zone = aligned(times | {"the states' times": self.state_times})
        return values

    def _keep_to(self, ids: Source, market: Key) -> None:
        """Make some markets the sample, and say which rows that leaves out."""
        wanted, (codes, seen) = require_ids(ids, market, "the market")[1], read_ids(self.rows, market, "the market")
        found = np.append(match_ids(seen, wanted), -1)
        if found.max() < 0:
            raise DataError(
                f"No row's market is in markets=: the rows have {listing(seen, 3)}, and it has {listing(wanted, 3)}."
            )
        strays, is_kept = seen[found[:-1] < 0], found[codes] >= 0
        if strays.dtype.kind == "f" and (strays % 1 == 0).all():  # whole numbers, in a column that has blanks
            strays = strays.astype(np.int64)
        reasons = [f"{np.sum(codes < 0):,} with no market"] * bool(codes.min() < 0)
        reasons += [
            f"{np.sum(~is_kept & (codes >= 0)):,} of {len(strays):,} markets that it lacks ({listing(strays, 3)})"
        ] * bool(len(strays))
        if reasons:
            self.say(f"Of {len(codes):,} rows, markets= leaves out {' and '.join(reasons)}.")
            self.rows = Source(self.rows.frame[is_kept])
        self.notes.append(
            f"Markets with no row, which are kept as empty: {len(wanted) - len(set(found) - {-1}):,} of "
            f"{len(wanted):,}."
        )
        if self.states is None:
            self.states = ids
            return
        codes, seen = require_ids(self.states, market, "the market")
        if len(lacking := wanted[match_ids(wanted, seen) < 0]):
            raise DataError(
                f"states= has no row for market {listing(lacking, 3)} of markets=. Add it there, or drop it."
            )
        self.states = Source(self.states.frame[match_ids(seen, wanted)[codes] >= 0], "The market states")

    def _read_states(self, states: Source, market: Key) -> None:
        codes, labels = require_ids(states, market, "the market")
        self.market, self.labels = match_ids(self.labels, labels)[self.market], labels
        self.rows.refuse(
            self.market < 0, f"Column {market!r} has a market that the table of states lacks", "Add it there."
        )
        keys = [found for name in (*states.key(market), self.time) for found in states.matches(name)]
        self.is_dated = bool(states.matches(self.time))
        index = pd.Index(codes)
        if self.is_dated:
            times, self._states_zone, _ = required_times(states, self.time)
            index = pd.MultiIndex.from_arrays([codes, times])
        table = states.frame.drop(columns=keys).set_axis(index)
        copies = table.reset_index(allow_duplicates=True).astype(str).duplicated().to_numpy()
        if self.is_dated:
            problem, remedy = "The market states repeat a market and time", "Keep one."
        else:
            problem = "The market states give a market a second set of values"
            remedy = f"A fixed trait has one value a market; for one that changes, add a column {self.time!r}."
        states.refuse(index.duplicated() & ~copies, problem, remedy)
        self.table = table[~copies].sort_index()

    def firms(self, firm: Column, firms: Sequence[Hashable] | None, argument: str = "firms") -> tuple[Array, list[str]]:
        """Number each row's firm, and name the firms' columns. With no column of firms, all are one, "n"."""
        if firm is None and firms is None:
            return np.zeros(len(self.rows), dtype=np.int64), ["n"]
        codes, seen = require_ids(self.rows, firm, "the firm")
        if pd.api.types.is_float_dtype(seen.dtype) and (seen % 1 == 0).all():
            seen = seen.astype(np.int64)
        names = [str(name).strip() for name in (seen if firms is None else firms)]
        taken = [*self.labels.names, self.time, *self.table.columns]
        if clash := [name for name in names if name in taken or names.count(name) > 1]:
            raise DataError(f"Two columns of the panel would be named {clash[0]!r}; rename one of them.")
        number = match_ids(seen, pd.Index(names))[codes]
        self.rows.refuse(
            number < 0, f"Column {firm!r} has a value outside {listing(names)}", f"Add it to {argument}=, or drop it."
        )
        return number, names

    def panel(
        self, market: Array, times: Array, variables: pd.DataFrame, counts: Array, names: list[str]
    ) -> pd.DataFrame:
        """Put the ids, the time, the market's variables and the firms' columns side by side."""
        ids = self.labels[market].to_frame(index=False)
        ids[self.time] = times
        if self.zone is not None and self.zone.offset is not None:  # they are instants, and not calendar dates
            ids[self.time] = self.zone.aware(times)
        panel = pd.concat([ids, variables.reset_index(drop=True), pd.DataFrame(counts, columns=names)], axis=1)
        panel.attrs = {"notes": list(self.notes)} if self.notes else {}
        return panel
