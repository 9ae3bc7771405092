"""Lay a counterfactual's calendar over the fitted paths.

The new calendar becomes a *revision*, which is a schedule that overrules the game's own schedules except while its row
0 holds. The fitted paths therefore stay in force in the markets, and at the dates, that the new calendar omits.
"""

import dataclasses

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock, match_ids
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, listing, warn
from ctnpl_sm.games.dated.checks import check_sample_scale
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.table import StateTable


def as_revision(new: Schedule, table: StateTable, clock: Clock, sampled: pd.Index | None) -> Schedule:
    """Return the schedule of a `new` calendar as a revision of the game whose state table is `table`.

    The revision's row 0 revises nothing. A path that begins late holds that row until its own first date. The markets
    that the calendar omits share one further path, which holds that row for ever. `sampled` holds the ids of the
    sample's markets, which are used if the game itself does not tell markets apart.
    """
    _check_columns(new, table)
    check_sample_scale(new, clock, "the sample's first row")
    if new.unit is not None and not clock.counts_years:
        raise DataError(f"The dates of {new.title} are real dates, on another scale than the fit's. Write them alike.")
    labels, path = _paths(new, table, sampled)

    begin = min(table.first_date, new.date.min(), np.inf if clock.first is None else clock.first)
    begins_late = new.date[new.starts[:-1]] > begin
    omits_markets = path.max() > new.path.max()
    # These paths get a change to row 0 at `begin`, which is inserted ahead of their other changes.
    needs_row_zero = np.append(begins_late, omits_markets)
    place = new.starts[needs_row_zero]
    if np.isnan(new.known) and new.announced is None:
        new = _without_foresight(new, begin)
    return dataclasses.replace(
        new,
        role="revision",
        labels=labels,
        path=path,
        owner=np.insert(new.owner, place, np.flatnonzero(needs_row_zero)),
        date=np.insert(new.date, place, begin),
        row=np.insert(new.row + 1, place, 0),
        # Row 0 is never applied, so its values only fill the place.
        columns={name: np.append(values[:1], values) for name, values in new.columns.items()},
        categories={},
        given=None,
        announced=None if new.announced is None else np.insert(np.maximum(new.announced, begin), place, begin),
    )


def _without_foresight(new: Schedule, begin: float) -> Schedule:
    """Settle what firms foresee of a new calendar that leaves it to a fit whose changes had dates of announcement."""
    if new.date.max() > begin:
        raise SpecificationError(
            f"In the fit, each change of {listing(new.columns)} has its own date of announcement. Say when firms learn "
            "of the new calendar's changes with its known=, which may name such a column too."
        )
    return dataclasses.replace(new, known=-np.inf)  # It never changes, so there is nothing to foresee.


def _check_columns(new: Schedule, table: StateTable) -> None:
    """Refuse a new calendar's column if the game lacks it, or if it holds text in only one of the two."""
    if unknown := set(new.columns) - set(table.covariates):
        raise SpecificationError(
            f"calendar= has {listing(unknown)}, and the game's calendars and markets= have "
            f"{listing(table.covariates) or 'nothing'}. To change a parameter for a time, give params= and start=."
        )
    for name, values in new.columns.items():
        if (values.dtype.kind == "O") != (table.covariates[name].dtype.kind == "O"):
            raise DataError(f"Column {name!r} holds text in only one of calendar= and the game. Write them alike.")


def _paths(new: Schedule, table: StateTable, sampled: pd.Index | None) -> tuple[pd.Index | None, Array]:
    """Return the markets' ids, which are None if all markets share one path, and then each market's path.

    A market that the new calendar omits gets the path whose number follows the calendar's last.
    """
    if new.labels is None:
        return None, new.path
    labels = sampled if table.markets is None else table.markets.labels
    if labels is None:
        return new.labels, new.path
    position = match_ids(labels, new.labels)
    if position.max() < 0:
        raise DataError(
            f"calendar= has the markets {listing(new.labels, 4)}, and the fit has {listing(labels, 4)}. Use its ids."
        )
    strays = new.labels.delete(position[position >= 0])
    if len(strays):
        warn(f"The fit has no market {listing(strays, 4)}, so calendar= changes nothing there.", InferenceWarning)
    return labels, np.append(new.path, new.path.max() + 1)[position]
