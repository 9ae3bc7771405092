"""Lay a counterfactual's calendar over the fitted paths, which hold wherever and whenever it says nothing."""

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
    """Give every path of a new calendar a first row that revises nothing, and other markets a path of that row alone.

    `sampled` holds the ids of the sample's markets, for a game that tells none apart.
    """
    _check_columns(new, table)
    check_sample_scale(new, clock, "the sample's first row")
    if new.unit is not None and not clock.counts_years:
        raise DataError(f"The dates of {new.title} are real dates, on another scale than the fit's. Write them alike.")
    labels, path = _paths(new, table, sampled)

    begin = min(table.first_date, new.date.min(), np.inf if clock.first is None else clock.first)
    is_late = np.append(new.date[new.starts[:-1]] > begin, path.max() > new.path.max())
    late, place = np.flatnonzero(is_late), new.starts[is_late]
    return dataclasses.replace(
        new,
        role="revision",
        labels=labels,
        path=path,
        owner=np.insert(new.owner, place, late),
        date=np.insert(new.date, place, begin),
        row=np.insert(new.row + 1, place, 0),
        columns={name: np.append(values[:1], values) for name, values in new.columns.items()},
        categories={},
        given=None,
    )


def _check_columns(new: Schedule, table: StateTable) -> None:
    if unknown := set(new.columns) - set(table.covariates):
        raise SpecificationError(
            f"calendar= has {listing(unknown)}, and the game's calendars and markets= have "
            f"{listing(table.covariates) or 'nothing'}. To change a parameter for a time, give params= and start=."
        )
    for name, values in new.columns.items():
        if (values.dtype.kind == "O") != (table.covariates[name].dtype.kind == "O"):
            raise DataError(f"Column {name!r} holds text in only one of calendar= and the game. Write them alike.")


def _paths(new: Schedule, table: StateTable, sampled: pd.Index | None) -> tuple[pd.Index | None, Array]:
    """List the markets, and give each one's path: the calendar's own, or one past its last."""
    if new.labels is None:
        return None, new.path
    labels = sampled if table.markets is None else table.markets.labels
    if labels is None:
        return new.labels, new.path
    found = match_ids(labels, new.labels)
    if found.max() < 0:
        raise DataError(
            f"calendar= has the markets {listing(new.labels, 4)}, and the fit has {listing(labels, 4)}. Use its ids."
        )
    if len(strays := new.labels.delete(found[found >= 0])):
        warn(f"The fit has no market {listing(strays, 4)}, so calendar= changes nothing there.", InferenceWarning)
    return labels, np.append(new.path, new.path.max() + 1)[found]
