"""Notice one outlet that the records hold twice.

The second record may be a copy of the first. Or one record may close and another open a few days later, as happens when
an outlet gets a new licence. That opening *undoes* the closing.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source, are_years, as_years
from ctnpl_sm._typing import Array, Column

# The time, in years, within which an opening must follow a closing to undo it. It is half a day more than a week.
_WEEK = 7.5 / 365.25
# The shortest median life, in such weeks, of the outlets that close. Among shorter lives a few days are a long time.
_MIN_WEEKS_OF_LIFE = 10
# If no two distinct openings are within this many weeks of each other, dates are known only to the month or the year.
_MAX_WEEKS_OF_PRECISION = 3
# The weeks after a closing that show how often an opening follows by chance. Week 0 is the one that undoes it.
_CHANCE_WEEKS = range(2, 10)

# Undone closings are reported only if their number meets all of these limits.
_MIN_UNDONE = 5  # the number itself
_MIN_RATIO_TO_CHANCE = 4.0  # as a multiple of the number that an opening follows in an average later week
_MIN_SHARE_UNDONE = 0.02  # as a share of all the closings

# A column tells outlets apart if its number of distinct values is more than this share of the distinct rows.
_MIN_SHARE_DISTINCT = 0.9


def repeated_records(rows: Source, roles: Collection[Column]) -> Array:
    """Mark the rows that repeat an earlier one in every column, if some column otherwise tells the outlets apart.

    Such a column might hold addresses. Without one, two equal rows may well be two outlets that opened in one market in
    one year, so no row is marked. `roles` names the columns of the firm, the market and the dates, which cannot serve.
    """
    frame = pd.DataFrame({name: rows.column(name, "a column").to_numpy() for name in _plain_columns(rows)})
    other_columns = [name for name in frame.columns if name not in roles]
    if not other_columns:
        return np.zeros(len(rows), bool)
    is_repeat = frame.duplicated().to_numpy()
    originals = frame.loc[~is_repeat, other_columns]
    tells_outlets_apart = originals.nunique() > max(_MIN_SHARE_DISTINCT * len(originals), 1)
    return is_repeat & bool(tells_outlets_apart.any())


def _plain_columns(rows: Source) -> list[Column]:
    """List the columns that have a name of their own, and whose first entry is one value and not a list or the like."""
    unique_names = pd.Index(rows.names, dtype=object, tupleize_cols=False).drop_duplicates(keep=False)
    return [name for name in unique_names if pd.api.types.is_scalar(rows.column(name, "a column").iloc[0])]


def undone_closings(owner: Array, opens: Array, closes: Array, counted: Array) -> Array:
    """Mark the outlets whose closing is followed within days by an opening of the same owner.

    No outlet is marked unless there are more such closings than chance would give.

    Parameters
    ----------
    owner : ndarray, shape (n_outlets,)
        A number that is the same for the outlets of one firm in one market.
    opens, closes : ndarray, shape (n_outlets,)
        When each outlet opened and closed.
    counted : ndarray of bool, shape (n_outlets,)
        The outlets whose closings are to be examined.
    """
    is_undone = np.zeros(len(owner), bool)
    if counted.sum() < _MIN_UNDONE or not _days_are_telling(opens, closes, counted):
        return is_undone

    # Complex numbers sort by their real part first, so these are in order of owner and then of time.
    openings = np.sort(owner + 1j * as_years(opens))
    closings = owner[counted] + 1j * as_years(closes[counted])

    def is_followed_in(week: int) -> Array:
        """Mark the closings after which the same owner has an opening in the given week, counted from 0."""
        n_by_start = np.searchsorted(openings, closings + 1j * _WEEK * week, "right")
        n_by_end = np.searchsorted(openings, closings + 1j * _WEEK * (week + 1), "right")
        return n_by_end > n_by_start

    is_followed_at_once = is_followed_in(0)
    n_by_chance = np.mean([is_followed_in(week).sum() for week in _CHANCE_WEEKS])
    threshold = max(_MIN_UNDONE, _MIN_RATIO_TO_CHANCE * n_by_chance, _MIN_SHARE_UNDONE * len(closings))
    if is_followed_at_once.sum() >= threshold:
        is_undone[counted] = is_followed_at_once
    return is_undone


def _days_are_telling(opens: Array, closes: Array, counted: Array) -> bool:
    """Tell whether a gap of a few days means anything in these data.

    The times must be real dates or years, they must be known more finely than to the month, and the `counted` outlets
    must usually have lived for much longer than a few days.
    """
    if opens.dtype.kind != "M" and not are_years(closes[counted]):
        return False
    median_life = np.median(as_years(closes[counted]) - as_years(opens[counted]))
    if median_life < _MIN_WEEKS_OF_LIFE * _WEEK:
        return False
    precision = np.diff(np.unique(as_years(opens))).min(initial=1.0)
    return bool(precision <= _MAX_WEEKS_OF_PRECISION * _WEEK)
