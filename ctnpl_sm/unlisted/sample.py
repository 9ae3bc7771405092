"""Compile a game that is not listed on the states that a sample needs."""

import numpy as np
import pandas as pd

from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games import BaseGame
from ctnpl_sm.panels import SortedRows, game_on_sample
from ctnpl_sm.unlisted.compiling.listing import Listing, Occupancy
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.space import PartialTable


@game_on_sample.register
def on_sample(table: PartialTable, game: BaseGame, rows: SortedRows, scheme: str) -> BaseGame:
    """Compile a game on the rows' states, under every level of any hidden type, and on the corridors between them."""
    rules = rules_of(game)
    keys = rows.table.numbers
    absent = [name for name in table.names if name not in rows.codes]
    if moving := set(absent) - set(rules.layout.fixed):
        raise SpecificationError(
            f"A hidden column that changes, as {listing(moving)} does, is not available with approximate=True. Hide "
            "only permanent types."
        )
    under_each_type = pd.Index(keys).get_indexer(rules.space.with_all_levels(keys, absent).ravel())
    state = under_each_type.reshape(len(keys), -1)[rows.state]
    needed = Listing(keys, len(keys))
    later = np.flatnonzero(np.diff(rows.market) == 0) + 1
    if len(later) and (scheme == "snapshots" or rows.layout.ties == "any"):
        pairs = np.array([state[later - 1].ravel(), state[later].ravel()])
        origin, target = pairs[:, pairs.min(axis=0) >= 0]
        needed = needed.joining(rules, origin, target, margin=int(scheme == "snapshots"))
    return needed.bare(game, Occupancy.of(keys[state[state >= 0]]))
