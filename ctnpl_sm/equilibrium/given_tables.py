"""Read tables that are labelled by state: choice probabilities, and starting states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading import MISSING, Source, as_frame, read_levels
from ctnpl_sm._typing import Array, Initial, Key
from ctnpl_sm.equilibrium.operator.efforts import link_of
from ctnpl_sm.exceptions import DataError, SpecificationError, check_count, listing
from ctnpl_sm.games import BaseGame, StateTable, Task, plain


def _locate(table: StateTable, labels: pd.Index) -> Array:
    """Number the row of the game's tables that each label names; -1 for none. With no market, it is the first's."""
    frame = labels.to_frame(index=False)
    if lacking := [name for name in table.names if name not in frame.columns]:
        raise SpecificationError(
            f"The ccp table's index must be labelled by the state's columns, but lacks {listing(lacking)}."
        )
    local = table.find({name: table.encode(name, plain(frame[name])) for name in table.names})
    market = None if table.markets is None else table.markets.of_rows(Source(frame))
    return local if market is None else np.where(local >= 0, market * table.n_local + local, -1)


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
    table = game.table
    if "date" in ccp.index.names:
        table.require(Task.BELIEFS_BY_DATE)
    if not ccp.index.is_(table.index):
        row = _locate(table, ccp.index)
        # A table of one market's states serves for all.
        found = np.bincount(
            row[row >= 0], minlength=table.n_local if ccp.index.nlevels == len(table.names) else len(table.rows)
        )
        if (found != 1).any():
            bad = int((found != 1).argmax())
            raise SpecificationError(
                f"The ccp table has {found[bad]} rows for state ({table.describe(table.rows[bad])}); it needs "
                "exactly one."
            )
        values = np.resize(values[np.argsort(row)[-len(found) :]], (len(table.rows), len(columns)))
    return table.from_rows(values)


def read_ccp(game: BaseGame, ccp: pd.DataFrame) -> Array:
    """Turn a table of choice probabilities into an index. An exact 0 or 1 is moved just inside."""
    p = game.primitives
    probability = _ccp_array(game, ccp).reshape(p.n_states, p.n_players, -1)[
        p.move_origin, p.move_player, p.move_action
    ]
    valid = (probability >= 0) & (probability < np.inf) & (link_of(p).chance_of_acting(probability) <= 1 + 1e-9)
    if not valid.all():
        move = int(valid.argmin())
        raise SpecificationError(
            f"In the ccp table, player {game.players[p.move_player[move]]!r} has probability "
            f"{probability[move]} in state ({game.table.describe(p.move_origin[move])}). Probabilities "
            "cannot be negative or missing, and a player's cannot sum to more than 1."
        )
    return link_of(p).index_of(np.where(probability > 0, probability, 1e-15))


def as_rows(initial: Initial) -> pd.DataFrame:
    """Write starting states that were given as a mapping, or as any data frame, as a DataFrame."""
    if isinstance(initial, Mapping | pd.Series):
        initial = pd.DataFrame({name: pd.Series(np.atleast_1d(value)) for name, value in initial.items()}).ffill()
    if (rows := as_frame(initial)) is None or rows.empty:
        raise SpecificationError(
            "initial must be a state (a mapping), a DataFrame of states, or a Series of weights by state."
        )
    return rows


def read_states(table: StateTable, initial: Initial, key: Key = None) -> tuple[Array, Array | None]:
    """Do as `StateTable.read`, for starting states given as a mapping or as the rows of a DataFrame."""
    rows = as_rows(initial)
    try:
        return table.read(Source(rows, "The rows of initial"), key)
    except DataError as error:
        raise SpecificationError(f"initial holds what is not a state of the game. {error}") from None


def given_starts(table: StateTable, n_markets: int, initial: Initial | None) -> tuple[Array | None, Array]:
    """Give each simulated market's first state, if that is given; and its row in the table of markets."""
    check_count("n_markets", n_markets)
    market, local = np.arange(n_markets), None
    if initial is not None:
        local, named = read_states(table, initial)
        if len(local) not in (1, n_markets):
            raise SpecificationError(
                f"initial has {len(local)} rows; give one, or one for each of {n_markets} markets."
            )
        local, market = np.resize(local, n_markets), market if named is None else np.resize(named, n_markets)
    if table.markets is not None and (market.max() >= len(table.markets.labels) or len(np.unique(market)) < n_markets):
        raise SpecificationError(
            f"Each simulated market is a row of markets=, used once, and it has {len(table.markets.labels):,}. "
            "Simulate no more than that, or build the game on a longer table."
        )
    return local, market


def is_distribution(table: StateTable, initial: Initial) -> bool:
    """Tell weights by state from a single state that is given as a Series."""
    return isinstance(initial, pd.Series) and set(initial.index.names) >= set(table.names)


def read_distribution(table: StateTable, initial: Initial, key: Key = None) -> Array:
    """Turn weights by state, or some states, into a distribution over the table's rows.

    A state that names no market stands for that state in every market.
    """
    weights = None
    if isinstance(initial, pd.Series) and is_distribution(table, initial):
        weights, initial = initial.to_numpy(dtype=float), initial.index.to_frame(index=False)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise SpecificationError("The weights in initial must be finite and not negative, with some positive.")
    local, market = read_states(table, initial, key)
    if market is None:
        mass = np.resize(np.bincount(local, weights, table.n_local), len(table.rows))
    else:
        mass = np.bincount(market * table.n_local + local, weights, len(table.rows))
    return mass / mass.sum()


def carry_distribution(
    shares: Array, old: StateTable, new: StateTable, levels: Mapping[str, int] | None = None
) -> Array:
    """Move a distribution over one table's rows to another's states, market by market; see `match_local`."""
    if new is old:
        return old.collapse(shares)
    market, local = np.divmod(np.flatnonzero(shares), old.n_local)
    state, mass = old.match_local(new, levels)[local], shares[shares != 0]
    if state.min() < 0:
        raise SpecificationError(
            f"The new game lacks the state ({old.describe(int(local[state.argmin()]))}), so markets there have "
            "nowhere to start. Keep the state and forbid the moves into it with when=, or pass paths() an initial= "
            "that both games have."
        )
    if new.markets is None or old.markets is None:
        return (
            new.collapse(np.resize(np.bincount(state, mass, new.n_local), len(new.rows))) * new.n_local / len(new.rows)
        )
    present, market = np.unique(market, return_inverse=True)
    block = new.markets.block[new.markets.require(old.markets.labels[present])][market]
    return np.bincount(block * new.n_local + state, mass, new.n_states)


class Group(NamedTuple):
    """Some of the starts that a user gave: their share of all, and their levels in the columns that a new game adds."""

    initial: Any
    share: float
    levels: dict[str, int]


def by_added_columns(initial: Initial | str, added: Mapping[str, Array]) -> list[Group]:
    """Split starts by what they say of some columns, given with their levels, that the fitted game lacks."""
    if isinstance(initial, str) or not added:
        return [Group(initial, 1.0, {})]
    is_weights = isinstance(initial, pd.Series) and bool(set(initial.index.names) & set(added))
    rows = initial.index.to_frame(index=False) if isinstance(initial, pd.Series) and is_weights else as_rows(initial)
    source = Source(rows, "The rows of initial")
    codes = {
        name: read_levels(source, name, levels, source.place) for name, levels in added.items() if source.matches(name)
    }
    if not codes:
        return [Group(initial, 1.0, {})]
    for name, levels in codes.items():
        source.refuse(levels == MISSING, f"Column {name!r} is missing", "Fill it in, or leave the column out.")
    starts = pd.Series(initial) if is_weights else source.frame
    weights = starts.to_numpy(dtype=float) if is_weights else np.ones(len(source))
    groups = pd.DataFrame(codes).groupby(list(codes)).indices.values()
    return [
        Group(starts.iloc[own], weights[own].sum() / weights.sum(), {name: x[own[0]] for name, x in codes.items()})
        for own in groups
        if weights[own].any()
    ]
