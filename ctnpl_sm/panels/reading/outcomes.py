"""Read the columns of a panel that hold measured outcomes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ctnpl_sm._reading import Place, Source, code_complaint, distinct, numbers_of
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games import BaseGame, outcome_columns


def read_outcomes(source: Source, game: BaseGame, position: Array, place: Place) -> Array:
    """Return a column for each of a game's outcomes' columns, with NaN for a blank.

    The rows are those of `source` at `position`, and `place` names each of them in a message.
    """
    columns = {}
    for name, outcome in outcome_columns(game.primitives.outcomes).items():
        given = source.column(name, f"a measurement of the outcome {outcome.name!r}, with blanks where there is none")
        values = numbers_of(given, name)[position]
        is_blank = distinct(given)[0][position] < 0
        is_bad = ~is_blank & ~np.isfinite(values)
        if is_bad.any():
            row = int(is_bad.argmax())
            raise DataError(
                f"Column {name!r} is {given.iloc[position[row]]} at {place(row)} ({is_bad.sum():,} in all), which is "
                "not a finite number. Correct it or leave it blank; the log of sales of 0 is -inf."
            )
        filled = np.flatnonzero(~is_blank)
        if len(filled):
            _refuse_codes(values[filled], name, partial(_place_among, place, filled))
        columns[name] = values

    for outcome in game.primitives.outcomes:
        n_values = sum(np.count_nonzero(~np.isnan(columns[name])) for name in outcome.columns)
        if n_values <= len(outcome.params):
            raise DataError(
                f"The data have {n_values} values of the outcome {outcome.name!r}, which are too few for its "
                f"{len(outcome.params)} coefficients. Fill in {listing(outcome.columns)}, or leave the outcome out."
            )
        per = "firm" if outcome.is_per_firm else "market"
        source.remark(f"Outcome {outcome.name!r}: {n_values:,} values by {per}, with independent normal errors.")
    return np.column_stack(list(columns.values()))


def _refuse_codes(values: Array, name: str, place: Place) -> None:
    """Refuse a column in which a number such as -999 seems to stand for a blank."""
    complaint = code_complaint(values, f"Column {name!r}", place, "Leave those cells blank.")
    if complaint:
        raise DataError(complaint)


def check_active(values: Array, game: BaseGame, row: Array, state: Array, place: Place) -> None:
    """Refuse a firm's outcome in a row where it cannot be active. `row` and `state` list the states that rows allow."""
    p = game.primitives
    for column, (name, outcome) in zip(values.T, outcome_columns(p.outcomes).items(), strict=True):
        may_be_active = np.bincount(row, outcome.seat_of(name, p.seats, state) >= 0, len(column)) > 0
        is_bad = ~np.isnan(column) & ~may_be_active
        if is_bad.any():
            first = int(is_bad.argmax())
            raise DataError(
                f"Column {name!r} is {column[first]:g} at {place(first)}, where "
                f"{game.players[outcome.columns[name]]!r} is not active ({is_bad.sum():,} in all). Leave it blank "
                f"there, even if it is 0; or correct the state."
            )


def _place_among(place: Callable[[int], str], rows: Array, number: int) -> str:
    """Describe one of some rows, given its number among them."""
    return place(rows[number])
