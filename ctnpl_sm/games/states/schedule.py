"""Schedules, the common form of everything that differs by market or by date.

Fixed covariates, calendars, deadlines and a counterfactual's policies all become a `Schedule`. A schedule has a table
of distinct *rows* of values. A *change* says that one of those rows holds from some date until the next change. A
*path* is a sequence of changes, and markets that have the same sequence share one path.
"""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock, match_ids
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games.states.markets import Markets

# The names of the columns that the package adds. The parentheses keep them apart from the user's own.
ENDED = "(ended)"  # 1 from the deadline on, and 0 before it
POLICY = "(policy)"  # 1 while a counterfactual's policy is in force, and otherwise 0


def pair_keys(owner: Array, date: Array) -> Array:
    """Return keys that sort by `owner` and then by `date`.

    The keys are complex numbers, which NumPy sorts by their real part and then by their imaginary part.
    """
    keys = np.empty(np.broadcast(owner, date).shape, complex)
    keys.real = owner
    keys.imag = date
    return keys


def number_rows(*columns: Array) -> tuple[Array, Array]:
    """Number the distinct rows of some columns, in order of first appearance.

    Return the number of each row, and then the position of the first row that has each number.
    """
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        level, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + level)[0].astype(np.int64)
    # A row is the first of its kind if its number exceeds all those before it.
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _number_paths(market: Array, date: Array, row: Array) -> tuple[Array, Array]:
    """Return the path of each market, and then the first market on each path.

    The three arrays list the markets' changes, in order of market and date.
    """
    # Each distinct change gets two random integers. Their sums over a market's changes are a hash of its path.
    change, _ = number_rows(date, row)
    random_pairs = np.random.default_rng(0).integers(2**63, size=(change.max() + 1, 2), dtype=np.uint64)
    market_starts = np.flatnonzero(np.diff(market, prepend=-1))
    hashes = np.add.reduceat(random_pairs[change], market_starts)
    return number_rows(*hashes.T)


class Regular(NamedTuple):
    """The spacing of dates that come at regular intervals.

    Attributes
    ----------
    end : float
        The last date.
    gap : float
        The longest gap between two successive dates.
    """

    end: float
    gap: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """The values that some variables take in each market at each date.

    Attributes
    ----------
    role : str
        What the schedule stands for: "markets", "calendar", "deadline", "policy", "revision", "neighbours" or "dates".
        A revision overrules the schedules before it, except while its row 0 holds. A schedule of dates has no columns,
        and only cuts time where another schedule does.
    labels : Index or None
        The markets' ids, or None if all markets share one path.
    path : ndarray
        The path of each market.
    owner, date, row : ndarray
        For each change, its path, its date and the row that holds from then on. They are sorted by path and date.
    columns : dict of ndarray
        Each variable's value in each row.
    categories : dict
        For each variable that came as a Categorical, its levels and whether they are ordered.
    known : float
        The date from which firms foresee the changes. Minus infinity means always, and infinity means never.
        It is NaN if each change has a date of its own, in `announced`.
    unit : str or None
        The rates' unit if the dates came as real dates, and otherwise None.
    given : ndarray, optional
        The row of each line of the user's table. Statistics such as a mean are taken over those lines.
    regular : Regular, optional
        How the lines are spaced, if the user's table has a line for every period.
    complaints : dict
        For each variable that seems to hold a code for missing values, the error message to give if a game uses that
        variable as an amount.
    announced : ndarray, optional
        For each change, the date at which firms learn of it. Along a path these never fall, or pass their changes.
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
    announced: Array | None = None

    @classmethod
    def of_rows(
        cls,
        role: str,
        labels: pd.Index | None,
        market: Array,
        date: Array,
        columns: dict[str, Array],
        announced: Array | None = None,
    ) -> "Schedule":
        """Return the schedule of a table's lines. Lines that change nothing are dropped, and equal paths are merged.

        Parameters
        ----------
        role : str
            What the schedule stands for.
        labels : Index or None
            The markets' ids, or None if all markets share one path.
        market, date : ndarray
            The market's number and the date of each line. The lines must be sorted by market and then by date.
        columns : dict of ndarray
            Each variable's value in each line.
        announced : ndarray, optional
            The date at which firms learn of each line. Paths are merged only if these agree too.
        """
        row_of_line, first_line = number_rows(*columns.values())
        starts_market = np.diff(market, prepend=-1) != 0
        has_new_values = np.diff(row_of_line, prepend=-1) != 0
        is_change = starts_market | has_new_values
        market = market[is_change]
        date = date[is_change]
        row = row_of_line[is_change]

        # Only the first market on each path keeps its changes.
        news = row if announced is None else number_rows(row, announced[is_change])[0]
        path, first_market = _number_paths(market, date, news)
        is_kept = np.isin(market, first_market)
        return cls(
            role=role,
            labels=labels,
            path=path,
            owner=path[market[is_kept]],
            date=date[is_kept],
            row=row[is_kept],
            columns={name: values[first_line] for name, values in columns.items()},
            given=row_of_line,
            announced=None if announced is None else announced[is_change][is_kept],
        )

    @classmethod
    def of_markets(cls, markets: Markets) -> "Schedule":
        """Return fixed covariates as a schedule, in which each block is a path whose one row has always held."""
        blocks = np.arange(len(markets.sizes))
        return cls(
            role="markets",
            labels=markets.labels,
            path=markets.block,
            owner=blocks,
            date=np.full(len(blocks), -np.inf),
            row=blocks,
            columns=markets.covariates,
            categories=markets.categories,
            given=markets.block,
        )

    @classmethod
    def of_policy(cls, begin: float, start: float, until: float, known: float) -> "Schedule":
        """Return the schedule of a policy that all markets share.

        The schedule begins at the date `begin`. Its column `POLICY` is 1 from `start` until `until`, and otherwise 0.
        Firms foresee the policy from the date `known`.
        """
        dates = np.array([begin, start, until])
        in_force = np.array([0, 1, 0])
        # A stage is left out if it has no length or never comes.
        is_kept = dates < np.append(dates[1:], np.inf)
        market = np.zeros(is_kept.sum(), int)
        schedule = cls.of_rows("policy", None, market, dates[is_kept], {POLICY: in_force[is_kept]})
        return dataclasses.replace(schedule, known=known)

    @property
    def dates_only(self) -> "Schedule":
        """A schedule that changes at the same dates as this one, and has no columns."""
        return dataclasses.replace(self, role="dates", columns={}, categories={})

    @property
    def clock(self) -> Clock:
        """A clock that writes the dates in the form in which the user gave them."""
        return Clock(self.unit or "year", has_dates=self.unit is not None)

    @property
    def title(self) -> str:
        """The schedule's name in a message."""
        if self.role in ("calendar", "revision"):
            return f"the Calendar of {listing(self.columns)}"
        return f"{self.role}="

    @property
    def listed_dates(self) -> Array:
        """The dates of the changes that the user gave, without those that the package added to begin a path."""
        if ENDED in self.columns:
            return self.date[self.columns[ENDED][self.row] > 0]
        if self.role == "revision":
            return self.date[self.row > 0]
        if self.role == "neighbours":  # Its dates come from the panel.
            return self.date[:0]
        return self.date[np.isfinite(self.date)]

    @cached_property
    def starts(self) -> Array:
        """The position of each path's first change, followed by the total number of changes."""
        n_paths = self.owner[-1] + 1
        return np.searchsorted(self.owner, np.arange(n_paths + 1))

    @cached_property
    def announcements(self) -> Array:
        """The date at which firms learn of each change: when it is made known, or at the latest when it happens."""
        return np.minimum(self.known, self.date) if self.announced is None else self.announced

    def row_at(self, path: Array, date: Array, today: Array | None = None) -> Array:
        """Return the row that holds for each pair of a path and a date. No date may come before its path begins.

        With `today`, the result is the row that firms then expect to hold, from the changes that they know of.
        """
        n_changes = np.searchsorted(pair_keys(self.owner, self.date), pair_keys(path, date), "right")
        if today is not None:
            n_known = np.searchsorted(pair_keys(self.owner, self.announcements), pair_keys(path, today), "right")
            n_changes = np.minimum(n_changes, n_known)
        return self.row[n_changes - 1]

    def is_dated_like(self, other: "Schedule") -> bool:
        """Tell whether two readings of one table agree on the unit, the changes' dates and when firms foresee them."""
        has_same_dates = self.unit == other.unit and np.array_equal(self.date, other.date)
        is_known_alike = np.array_equal(self.known, other.known, equal_nan=True)
        return has_same_dates and is_known_alike and np.array_equal(self.announcements, other.announcements)

    def paths_of(self, labels: pd.Index | None) -> Array:
        """Return the path of each of some markets, and refuse a market that has none.

        If `labels` is None, the markets are not told apart, and the result has a single entry.
        """
        if labels is None:
            return np.zeros(1, dtype=np.int64)
        if self.labels is None:
            return np.zeros(len(labels), dtype=np.int64)
        market = match_ids(labels, self.labels)
        if market.min() < 0:
            raise DataError(
                f"Market {listing([labels[market.argmin()]])} has no path in {self.title} "
                f"({np.count_nonzero(market < 0):,} in all), whose markets are {listing(self.labels, 4)}. Give it rows "
                "there, or leave it out of the game's other tables."
            )
        return self.path[market]
