"""The state table of a game whose markets see their neighbours."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame, DatedTable, Task, Timeline

_ON_A_MAP = "With network=, a market's future depends on its neighbours, so there is no {what}. {remedy}"
_SIMULATE = "Use results.predict or a counterfactual's paths, which simulate the whole map."


def nearby_name(column: str) -> str:
    """Return the name of the variable that adds up a firm's column over a market's neighbours."""
    return f"{column}_nearby"


class Neighbours(NamedTuple):
    """Which markets see which others, and what they see of them.

    Attributes
    ----------
    weights : sparse array
        The weight that each of the game's markets (row) gives to each neighbour (column).
    columns : tuple of str
        The state's columns that count outlets.
    """

    weights: Sparse
    columns: tuple[str, ...]

    def are_like(self, other: "Neighbours") -> bool:
        """Tell whether both have the same edges and columns. Either may have further markets, which see none."""
        ours, theirs = self.weights.tocoo(), other.weights.tocoo()
        pairs = zip((ours.row, ours.col, ours.data), (theirs.row, theirs.col, theirs.data), strict=True)
        return self.columns == other.columns and all(np.array_equal(*pair) for pair in pairs)


class NetworkTable(DatedTable):
    """A dated table whose last schedule holds the outlets near each market.

    Every market has a path of its own, so a state's home block is its market. The states of a panel therefore keep
    their numbers when the game is compiled along another history of the neighbours.
    """

    has_network = True
    qualifier = ", which see their neighbours"
    refusals: ClassVar[Mapping[Task, str]] = {
        **DatedTable.refusals,
        Task.STEADY_STATE: _ON_A_MAP.format(what="steady state of one market", remedy=_SIMULATE),
        Task.MARKET_STRUCTURE: _ON_A_MAP.format(what="steady state of one market", remedy=_SIMULATE),
        Task.WHOLE_CHAIN: _ON_A_MAP.format(what="{what} of one market", remedy=_SIMULATE),
        Task.STATE_PROBABILITIES: _ON_A_MAP.format(what="exact probability of a state", remedy="Use which='mean'."),
        Task.STEADY_FIRST_ROWS: _ON_A_MAP.format(what="steady state to draw from", remedy="Use the default initial=."),
        Task.BEST_RESPONSE: "best_response is not available with network=. Use solve, and its equilibrium's at(date).",
        Task.DISCRETE_TIME: "Discrete time takes no network=. Use SnapshotModel with the continuous-time game.",
        Task.RESAMPLED_MARKETS: (
            "With network=, markets are not independent, so they cannot be resampled. Use kind='parametric'."
        ),
    }

    def __init__(self, columns: Mapping[str, ArrayLike], timeline: Timeline, neighbours: Neighbours) -> None:
        super().__init__(columns, timeline)
        self.neighbours = neighbours

    def with_columns(self, columns: Mapping[str, ArrayLike]) -> "NetworkTable":
        """Return a table that has other states in each of the same blocks."""
        return NetworkTable(columns, self.timeline, self.neighbours)

    def on_timeline(self, timeline: Timeline) -> "NetworkTable":
        """Return a table that has the same states in other time steps."""
        return NetworkTable(self.given_columns, timeline, self.neighbours)

    @property
    def n_separate_paths(self) -> int:
        """One, since the markets see each other."""
        return 1

    @property
    def labels(self) -> pd.Index:
        """The markets' ids."""
        assert self.markets is not None
        return self.markets.labels

    @cached_property
    def outlets(self) -> Array:
        """The outlets that the neighbours see, by state of one market and by firm's column."""
        return np.column_stack([self.local[name] for name in self.neighbours.columns])

    def require_neighbours(self, is_present: Array, where: str, remedy: str) -> None:
        """Refuse a set of markets, which a mask gives, if one of them sees a market that is not in it."""
        edges = self.neighbours.weights.tocoo()
        is_unseen = is_present[edges.row] & ~is_present[edges.col]
        if is_unseen.any():
            edge = is_unseen.argmax()
            raise DataError(
                f"Market {self.labels[edges.row[edge]]} has the neighbour {self.labels[edges.col[edge]]}, which is not "
                f"{where} ({len(np.unique(edges.col[is_unseen])):,} in all). {remedy}"
            )


def network_table(game: BaseGame) -> NetworkTable:
    """Return the table of a game that is known to have a network."""
    assert isinstance(game.table, NetworkTable)
    return game.table
