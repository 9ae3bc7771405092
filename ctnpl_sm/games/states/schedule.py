"""The one form of all that differs by market or by date: covariates, calendars, deadlines and policies."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.ids import match_ids
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games.states.markets import Markets

ENDED, POLICY = "(ended)", "(policy)"  # the columns of a deadline and of a policy, which no user's can be called


def pair_keys(owner: Array, date: Array) -> Array:
    """Make keys that sort by owner and then by date: complex numbers do."""
    keys = np.empty(np.broadcast(owner, date).shape, complex)
    keys.real, keys.imag = owner, date
    return keys


def number_rows(*columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of some columns in order of appearance; also give the first of each."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        level, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + level)[0].astype(np.int64)
    return codes, np.unique(codes, return_index=True)[1]


class Regular(NamedTuple):
    """The last of some dates that come at regular intervals, and the longest gap between them."""

    end: float
    gap: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rows of values, each of which holds from its date to the next. Markets with the same rows share a *path*.

    Attributes
    ----------
    role : str
        "markets", "calendar", "deadline" or "policy"; "revision" for one whose rows, but for row 0, overrule those of
        the schedules before it; or "dates" for one that only cuts time where another does.
    labels : Index or None
        The markets; None if all share one path.
    path : ndarray
        By market.
    owner, date, row : ndarray
        The changes, in order of path and date.
    columns, categories : dict
        The values by row, and the levels of those that came as a Categorical.
    known : float
        The date from which firms foresee the changes.
    unit : str or None
        The rates' unit, if the dates came as real dates.
    given : ndarray, optional
        The row of every line of the user's table. Statistics such as a mean are taken over these.
    regular : Regular, optional
        How the lines are spaced, if there is one for every period.
    complaints : dict
        What is wrong with any column, if a game uses it as an amount.
    """

    role: str
    labels: pd.Index | None
    path: Array
    owner: Array
    date: Array
    row: Array
    columns: dict[str, Array]
    categories: dict[str, tuple[list[Level], bool]] = field(default_factory=dict)
    known: float = -np.inf
    unit: str | None = None
    given: Array | None = None
    regular: Regular | None = None
    complaints: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_rows(
        cls, role: str, labels: pd.Index | None, market: Array, date: Array, columns: dict[str, Array]
    ) -> "Schedule":
        """Reduce rows that are in order of market and date: drop those that change nothing, and merge like paths."""
        row, first = number_rows(*columns.values())
        given = row
        changes = (np.diff(market, prepend=-1) != 0) | (np.diff(row, prepend=-1) != 0)
        market, date, row = market[changes], date[changes], row[changes]
        change = number_rows(date, row)[0]
        # Two random sums of a market's changes tell its path from all that differ.
        marks = np.random.default_rng(0).integers(2**63, size=(change.max() + 1, 2), dtype=np.uint64)[change]
        path, examples = number_rows(*np.add.reduceat(marks, np.flatnonzero(np.diff(market, prepend=-1))).T)
        kept, values = np.isin(market, examples), {name: x[first] for name, x in columns.items()}
        return cls(role, labels, path, path[market[kept]], date[kept], row[kept], values, given=given)

    @classmethod
    def of_markets(cls, markets: Markets) -> "Schedule":
        """Give fixed covariates as rows that have always held."""
        blocks = np.arange(len(markets.sizes))
        always = np.full(len(blocks), -np.inf)
        return cls(
            "markets",
            markets.labels,
            markets.block,
            blocks,
            always,
            blocks,
            markets.covariates,
            markets.categories,
            given=markets.block,
        )

    @classmethod
    def of_policy(cls, begin: float, start: float, until: float, known: float) -> "Schedule":
        """Give a column that is 1 from one date until another."""
        dates = np.array([begin, start, until])
        kept = dates < np.append(dates[1:], np.inf)
        rows = cls.of_rows("policy", None, np.zeros(kept.sum(), int), dates[kept], {POLICY: np.array([0, 1, 0])[kept]})
        return dataclasses.replace(rows, known=known)

    @property
    def dates_only(self) -> "Schedule":
        """The same changes, of nothing."""
        return dataclasses.replace(self, role="dates", columns={}, categories={})

    @property
    def clock(self) -> Clock:
        """A clock that writes the dates as they were given."""
        return Clock(self.unit or "year", has_dates=self.unit is not None)

    @property
    def title(self) -> str:
        """Its name in a message."""
        return f"the Calendar of {listing(self.columns)}" if self.role in ("calendar", "revision") else f"{self.role}="

    @property
    def listed_dates(self) -> Array:
        """The dates that the user gave."""
        if ENDED in self.columns:
            return self.date[self.columns[ENDED][self.row] > 0]
        return self.date[self.row > 0] if self.role == "revision" else self.date[np.isfinite(self.date)]

    @cached_property
    def starts(self) -> Array:
        """Where each path's changes start, and where the last one's end."""
        return np.searchsorted(self.owner, np.arange(self.owner[-1] + 2))

    def row_at(self, path: Array, date: Array) -> Array:
        """Find the row that holds on some paths at some dates, none before its path begins."""
        return self.row[np.searchsorted(pair_keys(self.owner, self.date), pair_keys(path, date), "right") - 1]

    def is_dated_like(self, other: "Schedule") -> bool:
        """Tell whether two readings of one table put its changes, and the news of them, at the same dates."""
        return (self.unit, self.known) == (other.unit, other.known) and np.array_equal(self.date, other.date)

    def paths_of(self, labels: pd.Index | None) -> Array:
        """Give some markets' paths."""
        if labels is None or self.labels is None:
            return np.zeros(1 if labels is None else len(labels), dtype=np.int64)
        found = match_ids(labels, self.labels)
        if found.min() < 0:
            raise DataError(
                f"Market {listing([labels[found.argmin()]])} has no path in {self.title} "
                f"({np.count_nonzero(found < 0):,} in all), whose markets are {listing(self.labels, 4)}. Give it rows "
                "there, or leave it out of the game's other tables."
            )
        return self.path[found]
