"""Notice one outlet that the records hold twice: as a copy, or as one that closes and another that opens."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import Source
from ctnpl_sm._reading.times import are_years, as_years
from ctnpl_sm._typing import Array, Column

_DAYS = 7.5 / 365.25  # in years: how soon an opening must follow a closing to undo it
_BY_CHANCE = 4.0  # so many times more than are undone in later weeks cannot be chance
_FEWEST = 5


def repeated_records(rows: Source, roles: Collection[Column]) -> Array:
    """Mark the rows that repeat an earlier one in every column, if some column otherwise tells outlets apart.

    Without such a column, like rows may well be two outlets that opened in one market in one year.
    """
    frame = pd.DataFrame({name: rows.column(name, "a column").to_numpy() for name in _plain_columns(rows)})
    if not (others := [name for name in frame.columns if name not in roles]):
        return np.zeros(len(rows), bool)
    repeats = frame.duplicated().to_numpy()
    distinct = frame.loc[~repeats, others]
    return repeats & bool((distinct.nunique() > max(0.9 * len(distinct), 1)).any())


def _plain_columns(rows: Source) -> list[Column]:
    """Name the columns that come once and hold single values, and not lists or the like."""
    names = pd.Index(rows.names, dtype=object, tupleize_cols=False).drop_duplicates(keep=False)
    return [name for name in names if pd.api.types.is_scalar(rows.column(name, "a column").iloc[0])]


def undone_closings(owner: Array, opens: Array, closes: Array, counted: Array) -> Array:
    """Mark the counted closings that one owner's opening follows within days, if there are more than chance gives."""
    undone = np.zeros(len(owner), bool)
    if counted.sum() < _FEWEST or (opens.dtype.kind != "M" and not are_years(closes[counted])):
        return undone
    if np.median(as_years(closes[counted]) - as_years(opens[counted])) < 10 * _DAYS:  # here, days are a long time
        return undone
    if np.diff(np.unique(as_years(opens))).min(initial=1.0) > 3 * _DAYS:  # they are known only to the month or year
        return undone
    openings = np.sort(owner + 1j * as_years(opens))
    closings = owner[counted] + 1j * as_years(closes[counted])

    def followed(week: int) -> Array:
        start, end = (np.searchsorted(openings, closings + 1j * _DAYS * x, "right") for x in (week, week + 1))
        return end > start

    soon = followed(0)
    usual = np.mean([followed(week).sum() for week in range(2, 10)])
    undone[counted] = soon & (soon.sum() >= max(_FEWEST, _BY_CHANCE * usual, 0.02 * len(soon)))
    return undone
