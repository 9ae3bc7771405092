"""Read tables that are labelled by state: choice probabilities, and starting states."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import Source, as_frame
from ctnpl_sm._typing import Array, Initial
from ctnpl_sm.equilibrium.choices import to_index
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.states import StateTable, plain


def locate(table: StateTable, frame: pd.DataFrame, what: str) -> Array:
    """Number the state in each row of a frame; -1 where the game has none such."""
    if lacking := [name for name in table.names if name not in frame.columns]:
        raise SpecificationError(f"{what} must be labelled by the state's columns, but lacks {listing(lacking)}.")
    return table.find({name: table.encode(name, plain(frame[name])) for name in table.names})


def _ccp_array(game: BaseGame, ccp: pd.DataFrame) -> Array:
    columns = game.move_columns
    if not isinstance(ccp, pd.DataFrame):
        raise SpecificationError(
            "Choice probabilities must be a DataFrame like Equilibrium.ccp, with a row for each state and "
            f"columns (player, action), not {type(ccp).__name__}."
        )
    if not ccp.columns.equals(columns):
        if lacking := [column for column in columns if column not in set(ccp.columns)]:
            raise SpecificationError(f"The ccp table lacks the (player, action) columns {listing(lacking)}.")
        ccp = ccp[list(columns)]
    values = ccp.to_numpy(dtype=float, na_value=np.nan)
    if ccp.index.is_(game.table.index):
        return values
    state = locate(game.table, ccp.index.to_frame(index=False), "The ccp table's index")
    rows = np.bincount(state[state >= 0], minlength=game.n_states)
    if (rows != 1).any():
        bad = int((rows != 1).argmax())
        raise SpecificationError(
            f"The ccp table has {rows[bad]} rows for state ({game.table.describe(bad)}); it needs exactly one."
        )
    return values[np.argsort(state)[-game.n_states :]]


def read_ccp(game: BaseGame, ccp: pd.DataFrame) -> Array:
    """Turn a table of choice probabilities into an index. An exact 0 or 1 is moved just inside."""
    p = game.primitives
    probability = _ccp_array(game, ccp).reshape(p.n_states, p.n_players, -1)[
        p.move_origin, p.move_player, p.move_action
    ]
    valid = (probability >= 0) & (p.moves_by_seat @ probability <= 1 + 1e-9)[p.move_seat]
    if not valid.all():
        move = int(valid.argmin())
        raise SpecificationError(
            f"In the ccp table, player {game.players[p.move_player[move]]!r} has probability "
            f"{probability[move]} in state ({game.table.describe(p.move_origin[move])}). Probabilities "
            "cannot be negative or missing, and a player's cannot sum to more than 1."
        )
    return to_index(p, np.where(probability > 0, probability, 1e-15))


def read_states(table: StateTable, initial: Initial) -> Array:
    """Number the starting states given as a mapping, or as the rows of a DataFrame."""
    if isinstance(initial, Mapping | pd.Series):
        initial = pd.DataFrame({name: pd.Series(np.atleast_1d(value)) for name, value in initial.items()}).ffill()
    if (rows := as_frame(initial)) is None or rows.empty:
        raise SpecificationError(
            "initial must be a state (a mapping), a DataFrame of states, or a Series of weights by state."
        )
    try:
        return table.read(Source(rows, "The rows of initial"))
    except DataError as error:
        raise SpecificationError(f"initial holds what is not a state of the game. {error}") from None


def is_distribution(table: StateTable, initial: Initial) -> bool:
    """Tell weights by state from a single state that is given as a Series."""
    return isinstance(initial, pd.Series) and set(initial.index.names) == set(table.names)


def read_distribution(table: StateTable, initial: Initial) -> Array:
    """Turn weights by state, or some states, into a distribution."""
    if isinstance(initial, pd.Series) and is_distribution(table, initial):
        weights = initial.to_numpy(dtype=float)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise SpecificationError("The weights in initial must be finite and not negative, with some positive.")
        mass = np.bincount(read_states(table, initial.index.to_frame(index=False)), weights, table.n_states)
    else:
        mass = np.bincount(read_states(table, initial), minlength=table.n_states)
    return mass / mass.sum()
