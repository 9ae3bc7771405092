"""A calendar's column of dates at which its changes were announced."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Place, Source, Written, read_times
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games.states.schedule import Schedule

_BLANK = -1  # the rank of a line that has no date of announcement


class Announcements(NamedTuple):
    """The column that ``Calendar(known=)`` names.

    Attributes
    ----------
    column : str
    times : Written
        The distinct dates in it, in order.
    rank : ndarray
        For each line of the user's table, its date's position among those, or `_BLANK`.
    """

    column: str
    times: Written
    rank: Array

    @classmethod
    def read(cls, source: Source, column: str, market: Array, place: Place) -> "Announcements":
        """Read the column, given each line's market. A market's only date holds for all its lines."""
        if source.column(column, "the dates of announcement").isna().all():
            raise DataError(f"Column {column!r}, which known= names, is empty. Fill it in, or use known='never'.")
        written = read_times(source, column, "the dates of announcement", place)
        rank, distinct = pd.factorize(written.values, sort=True)
        by_market = pd.Series(rank).where(rank != _BLANK).groupby(market)
        earliest = by_market.transform("min").to_numpy()
        has_one_date = earliest == by_market.transform("max").to_numpy()
        return cls(column, written._replace(values=distinct), np.where(has_one_date, earliest, rank).astype(np.int64))

    def as_text(self) -> Array:
        """Return each line's date as text, for messages."""
        return np.append(pd.Index(self.times.values).astype(str).to_numpy(object), "a blank")[self.rank]

    def of_changes(self, ranked: Schedule, dates: Array, announcement_dates: Array) -> Array:
        """Return the date at which firms learn of each change of a schedule, which is never after the change.

        The schedule holds ranks in place of dates. `dates` and `announcement_dates` hold the dates of those ranks.
        """
        assert ranked.announced is not None
        date = dates[ranked.date]
        is_first = np.diff(ranked.owner, prepend=-1) != 0
        self._refuse(ranked, (ranked.announced == _BLANK) & ~is_first, "has no date", "Give the change its date there.")
        announced = np.minimum(np.append(announcement_dates, np.inf)[ranked.announced], date)

        # Firms know where a path begins by the time that they know of its first change.
        has_next = np.diff(ranked.owner, append=-1) == 0
        announced = np.where(is_first & has_next, np.minimum(announced, np.roll(announced, -1)), announced)
        self._refuse(
            ranked,
            (np.diff(announced, prepend=-np.inf) < 0) & ~is_first,
            "has an earlier date than the change before it",
            "Firms must learn of one calendar's changes in their order, so give each policy a Calendar of its own.",
        )
        return announced

    def _refuse(self, ranked: Schedule, is_bad: Array, fault: str, remedy: str) -> None:
        """Refuse the first of the changes that are marked, naming its market and its values."""
        if not is_bad.any():
            return
        change = int(is_bad.argmax())
        values = ", ".join(f"{name}={column[ranked.row[change]]}" for name, column in ranked.columns.items())
        market = ""
        if ranked.labels is not None:
            market = f" in market {listing(ranked.labels[ranked.path == ranked.owner[change]][:1])}"
        raise DataError(f"In the Calendar's column {self.column!r}, the change to {values}{market} {fault}. {remedy}")
