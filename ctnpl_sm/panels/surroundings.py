"""What a game takes from a panel besides its observations. Only a game whose markets see one another takes anything."""

from collections.abc import Iterator
from functools import singledispatch

import pandas as pd

from ctnpl_sm.games import BaseGame, StateTable
from ctnpl_sm.panels.panel import Panel


class Surroundings:
    """The surroundings of markets that are independent, and so need nothing of one another."""

    def in_markets(self, game: BaseGame, labels: pd.Index | None) -> BaseGame:
        """Return the game that reads the rows of the markets with some ids. None stands for a single market."""
        return game

    def along_panel(self, game: BaseGame, panel: Panel) -> tuple[BaseGame, Panel]:
        """Return the game in the surroundings that a panel shows, and the panel as that game reads it."""
        return game, panel

    def complaints(self, game: BaseGame, panel: Panel) -> Iterator[str]:
        """Yield a warning for whatever the panel shows too roughly."""
        yield from ()


@singledispatch
def surroundings_for(table: StateTable) -> Surroundings:
    """Return the surroundings for a game's table. A further kind of table may register its own."""
    return Surroundings()
