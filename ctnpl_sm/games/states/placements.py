"""List the states of a game of anonymous firms.

A *placement* is a way to put at most N identical firms on L levels: a count for each level, with a total of at most N.
There are C(N + L, N) placements. A state is a row of the market's own variables together with a placement of each kind
of firm.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._reading import Source
from ctnpl_sm._typing import Array
from ctnpl_sm.games.specification import Kind
from ctnpl_sm.games.states.table import check_size
from ctnpl_sm.markov import expand_ranges


def list_placements(n_levels: int, most: int) -> Array:
    """Return the placements of at most `most` firms, in lexicographic order, with shape (levels, placements)."""
    counts = np.empty((0, 1), dtype=np.int64)
    room = np.array([most])
    for _ in range(n_levels):
        # Each placement so far is extended by every count for which it still has room.
        parent, count = expand_ranges(np.zeros_like(room), room + 1)
        counts = np.vstack([counts[:, parent], count])
        room = room[parent] - count
    return counts


def with_counts(states: pd.DataFrame | None, kinds: Sequence[Kind], n_players: int) -> dict[str, ArrayLike]:
    """Return the columns of the whole state table: the market's own variables, and then each kind's counts.

    Every row of `states` is combined with every placement of each kind, and the last kind varies fastest. `n_players`
    serves only to refuse a game that is too large.
    """
    market_columns = {}
    n_market_states = 1
    if states is not None:
        market_columns = {name: column.array for name, column in Source(states).frame.items()}
        n_market_states = len(states)
    n_placements = [math.comb(kind.max_firms + len(kind.levels), kind.max_firms) for kind in kinds]
    shape = [n_market_states, *n_placements]
    n_states = math.prod(shape)
    check_size(n_states, n_players)

    market_state, *placement_by_kind = np.unravel_index(np.arange(n_states), shape)
    columns = {name: values[market_state] for name, values in market_columns.items()}
    for kind, placement in zip(kinds, placement_by_kind, strict=True):
        counts = list_placements(len(kind.levels), kind.max_firms)[:, placement]
        columns.update(zip(kind.levels, counts, strict=True))
    return columns
