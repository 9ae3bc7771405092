"""List the states of anonymous firms: the ways to place up to N like firms on L levels."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._reading.frames import Source
from ctnpl_sm._typing import Array
from ctnpl_sm.games.specification import Kind
from ctnpl_sm.games.states.table import check_size
from ctnpl_sm.markov.graph import expand_ranges


def list_placements(n_levels: int, most: int) -> Array:
    """List the placements in lexicographic order, with a row of counts for each level."""
    counts, room = np.empty((0, 1), dtype=np.int64), np.array([most])
    for _ in range(n_levels):
        parent, count = expand_ranges(0 * room, room + 1)
        counts, room = np.vstack([counts[:, parent], count]), room[parent] - count
    return counts


def with_counts(states: pd.DataFrame | None, kinds: Sequence[Kind], n_players: int) -> dict[str, ArrayLike]:
    """Give the columns of every state: the market's own, and then each kind's placements."""
    own = {} if states is None else {name: column.array for name, column in Source(states).frame.items()}
    sizes = [math.comb(kind.max_firms + len(kind.levels), kind.max_firms) for kind in kinds]
    sizes.insert(0, 1 if states is None else len(states))
    check_size(math.prod(sizes), n_players)
    row, *positions = np.unravel_index(np.arange(math.prod(sizes)), sizes)
    columns = {name: values[row] for name, values in own.items()}
    for kind, position in zip(kinds, positions, strict=True):
        columns |= dict(zip(kind.levels, list_placements(len(kind.levels), kind.max_firms)[:, position], strict=True))
    return columns
