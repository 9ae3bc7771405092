"""Read the market and the time of each of a panel's rows, and with them the panel's clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock, Source, read_ids, read_times
from ctnpl_sm._typing import Column, Key, Time
from ctnpl_sm.exceptions import DataError, listing


@dataclass(frozen=True)
class Layout:
    """A model's arguments that say how its data are laid out."""

    market: Key = "market"
    time: Key = "time"
    time_unit: str | None = None
    missing: str = "raise"
    weights: Column = None
    hidden: Sequence[str] = ()
    initial: str | None = None
    observed: Mapping[str, str] | None = None
    sampled: Sequence[str] = ()
    end: Time | None = None
    ties: str = "raise"
    lagged: Mapping[str, Column] | None = None

    @property
    def hides(self) -> bool:
        """Whether a row may show less than the whole state."""
        return bool(
            len(self.hidden or ())
            or self.observed
            or len(self.sampled or ())
            or self.missing == "integrate"
            or self.initial
        )

    def check_lagged(self, player_columns: Sequence[str]) -> None:
        """Refuse `lagged` unless it names each of the players' columns that the data have."""
        if self.lagged is None:
            return
        if not isinstance(self.lagged, Mapping) or set(self.lagged) != set(player_columns) - set(self.hidden or ()):
            raise DataError(
                f"lagged must map each of {listing(player_columns)} to the column that holds its previous value."
            )


class Keys:
    """What can be read of a panel before its game is known.

    Parameters
    ----------
    data : DataFrame
    layout : Layout
    usual_unit : str
        The unit of time, unless the layout states one.

    Attributes
    ----------
    source : Source
    market : ndarray
        The number of each row's market, or -1 if it is missing.
    labels : Index or None
        The markets' ids; None if the data are one market.
    times : ndarray
    clock : Clock
    """

    def __init__(self, data: pd.DataFrame, layout: Layout, usual_unit: str = "year") -> None:
        source = self.source = Source(data)
        self.layout = layout
        market_role = "the market; set market= to its name, or to None"
        time_role = "the time; set time= to its name"
        id_names = [] if layout.market is None else source.key(layout.market)
        self._id_columns = [source.column(name, market_role) for name in id_names]
        self._time_columns = [source.column(name, time_role) for name in source.key(layout.time)]
        self.market = np.zeros(len(source), dtype=np.int64)
        self.labels = None
        if layout.market is not None:
            self.market, self.labels = read_ids(source, layout.market, market_role, self._time_columns[0])
        written = read_times(source, layout.time, time_role, self.place)
        self.times = written.values
        self.clock = Clock.of(written, layout.time_unit or usual_unit)

    def place(self, position: int) -> str:
        """Name a row of the user's data by its market and time. If either is missing, also say where the row is."""
        ids = [column.iloc[position] for column in self._id_columns]
        when = [column.iloc[position] for column in self._time_columns]
        name = f"time {'/'.join(map(str, when))}"
        if ids:
            name = f"market {'/'.join(map(str, ids))}, {name}"
        if any(part is None or part is pd.NA or part != part for part in (*ids, *when)):
            name += f" ({self.source.place(position)})"
        return name

    @property
    def unit_in_words(self) -> str:
        """The unit of time, worded for a summary."""
        if self.times.dtype.kind in "mM":  # dates or durations
            return self.clock.unit
        words = f"as in column {self.layout.time!r}"
        if self.clock.unit != "year":  # A year is the default, so it says nothing about a column of numbers.
            words += f" ({self.clock.unit})"
        return words
