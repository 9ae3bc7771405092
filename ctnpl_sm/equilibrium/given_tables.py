"""Read the tables that users label by state: choice probabilities, and starting states.

A *local* state is a state's number within one market. The *rows* of a game's tables run over the markets, and within
each market over the local states. Markets that share a block have separate rows, but the same states.
"""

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
    """Return the row of the game's tables that each label names, or -1 if it names none.

    Labels that name no market are taken to be in the first market.
    """
    frame = labels.to_frame(index=False)
    lacking = [name for name in table.names if name not in frame.columns]
    if lacking:
        raise SpecificationError(
            f"The ccp table's index must be labelled by the state's columns, but lacks {listing(lacking)}."
        )
    local = table.find({name: table.encode(name, plain(frame[name])) for name in table.names})
    market = None if table.markets is None else table.markets.of_rows(Source(frame))
    if market is None:
        return local
    return np.where(local >= 0, market * table.n_local + local, -1)


def _in_order_of_rows(table: StateTable, labels: pd.Index, values: Array) -> Array:
    """Put the rows of a ccp table in the order of the game's tables. Rows that name no state are dropped."""
    row = _locate(table, labels)
    is_one_market = labels.nlevels == len(table.names)
    n_needed = table.n_local if is_one_market else len(table.rows)
    counts = np.bincount(row[row >= 0], minlength=n_needed)
    if (counts != 1).any():
        bad = int((counts != 1).argmax())
        raise SpecificationError(
            f"The ccp table has {counts[bad]} rows for state ({table.describe(table.rows[bad])}); it needs exactly one."
        )
    order = np.argsort(row)[-len(counts) :]  # The rows that name no state sort first.
    # A table of one market's states is repeated for every market.
    return np.resize(values[order], (len(table.rows), values.shape[1]))


def _ccp_array(game: BaseGame, ccp: pd.DataFrame) -> Array:
    """Check a user's ccp table, and return it as an array by state and (player, action)."""
    columns = game.move_columns
    if not isinstance(ccp, pd.DataFrame):
        raise SpecificationError(
            "Choice probabilities must be a DataFrame like Equilibrium.ccp, with a row for each state and "
            f"columns (player, action), not {type(ccp).__name__}."
        )
    if not ccp.columns.equals(columns):
        lacking = [column for column in columns if column not in set(ccp.columns)]
        if lacking:
            raise SpecificationError(f"The ccp table lacks the (player, action) columns {listing(lacking)}.")
        ccp = ccp[list(columns)]
    values = ccp.to_numpy(dtype=float, na_value=np.nan)
    table = game.table
    if "date" in ccp.index.names:
        table.require(Task.BELIEFS_BY_DATE)
    if not ccp.index.is_(table.index):
        values = _in_order_of_rows(table, ccp.index, values)
    return table.from_rows(values)


def read_ccp(game: BaseGame, ccp: pd.DataFrame) -> Array:
    """Turn a table of choice probabilities into an index. An exact 0 or 1 is moved just inside."""
    p = game.primitives
    by_action = _ccp_array(game, ccp).reshape(p.n_states, p.n_players, -1)
    probability = by_action[p.move_origin, p.move_player, p.move_action]
    del by_action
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
    rows = as_frame(initial)
    if rows is None or rows.empty:
        raise SpecificationError(
            "initial must be a state (a mapping), a DataFrame of states, or a Series of weights by state."
        )
    return rows


def read_states(table: StateTable, initial: Initial, key: Key = None) -> tuple[Array, Array | None]:
    """Return the local state and the market of each start, given as a mapping or as the rows of a DataFrame.

    The markets are None if the starts name none. `key` is passed to `StateTable.read`.
    """
    rows = as_rows(initial)
    try:
        return table.read(Source(rows, "The rows of initial"), key)
    except DataError as error:
        raise SpecificationError(f"initial holds what is not a state of the game. {error}") from None


def given_starts(table: StateTable, n_markets: int, initial: Initial | None) -> tuple[Array | None, Array]:
    """Return each simulated market's first local state, and its row in the table of markets.

    The states are None if `initial` is None. Unless `initial` names the markets, they are the first `n_markets`.
    """
    check_count("n_markets", n_markets)
    market = np.arange(n_markets)
    local = None
    if initial is not None:
        local, named_market = read_states(table, initial)
        if len(local) not in (1, n_markets):
            raise SpecificationError(
                f"initial has {len(local)} rows; give one, or one for each of {n_markets} markets."
            )
        local = np.resize(local, n_markets)
        if named_market is not None:
            market = np.resize(named_market, n_markets)
    if table.markets is not None:
        n_listed = len(table.markets.labels)
        if market.max() >= n_listed or len(np.unique(market)) < n_markets:
            raise SpecificationError(
                f"Each simulated market is a row of markets=, used once, and it has {n_listed:,}. "
                "Simulate no more than that, or build the game on a longer table."
            )
    return local, market


def is_distribution(table: StateTable, initial: Initial) -> bool:
    """Tell whether `initial` is a Series of weights by state. A Series can also be a single state."""
    return isinstance(initial, pd.Series) and set(initial.index.names) >= set(table.names)


def read_distribution(table: StateTable, initial: Initial, key: Key = None) -> Array:
    """Turn weights by state, or some states, into a distribution over the table's rows.

    A state that names no market stands for that state in every market.
    """
    weights = None
    if isinstance(initial, pd.Series) and is_distribution(table, initial):
        weights = initial.to_numpy(dtype=float)
        initial = initial.index.to_frame(index=False)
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
    """Turn a distribution over an old table's rows into one over a new table's states, market by market.

    A column that only the new table has takes its first level, unless `levels` gives the number of another.
    """
    if new is old:
        return old.collapse(shares)
    market, local = np.divmod(np.flatnonzero(shares), old.n_local)
    new_local = old.match_local(new, levels)[local]
    mass = shares[shares != 0]
    if new_local.min() < 0:
        lacking = old.describe(int(local[new_local.argmin()]))
        raise SpecificationError(
            f"The new game lacks the state ({lacking}), so markets there have "
            "nowhere to start. Keep the state and forbid the moves into it with when=, or pass paths() an initial= "
            "that both games have."
        )
    if new.markets is None or old.markets is None:
        # The markets cannot be matched, so each new market gets an equal share of the pooled distribution.
        pooled = np.bincount(new_local, mass, new.n_local)
        return new.collapse(np.resize(pooled, len(new.rows))) * new.n_local / len(new.rows)
    old_markets, position = np.unique(market, return_inverse=True)
    new_markets = new.markets.require(old.markets.labels[old_markets])
    block = new.markets.block[new_markets][position]
    return np.bincount(block * new.n_local + new_local, mass, new.n_states)


class Group(NamedTuple):
    """The starts, among those that a user gave, that agree in the columns that a new game adds.

    Attributes
    ----------
    initial
        Those starts, in a form that `initial=` accepts.
    share : float
        Their share of the weight of all the starts.
    levels : dict
        The number of their level in each added column that the user gave.
    """

    initial: Any
    share: float
    levels: dict[str, int]


def by_added_columns(initial: Initial | str, added: Mapping[str, Array]) -> list[Group]:
    """Split some starts into groups, by their levels in the columns that a new game has and the fitted game lacks.

    `added` maps each such column to its levels. Starts that mention none of those columns form one group. A group that
    has no weight is left out.
    """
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
    groups = []
    for members in pd.DataFrame(codes).groupby(list(codes)).indices.values():
        if weights[members].any():
            share = weights[members].sum() / weights.sum()
            group_levels = {name: column[members[0]] for name, column in codes.items()}
            groups.append(Group(starts.iloc[members], share, group_levels))
    return groups
