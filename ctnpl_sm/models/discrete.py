"""The model of simultaneous choices in discrete time."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ctnpl_sm._typing import Column, Key
from ctnpl_sm.equilibrium.base import Beliefs
from ctnpl_sm.equilibrium.timing import DiscreteTiming
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.panels.layout import Layout
from ctnpl_sm.panels.schemes import read_choices


class DiscreteTimeModel(PseudoModel):
    """The pseudo likelihood of a simultaneous-move game in discrete time.

    A row holds a period's choices. They were made in the state that has nature's columns from that
    row, and the players' from the row before. The likelihood is that of the choices alone.

    Parameters
    ----------
    data, market, time, time_unit, ccp
        As for `SnapshotModel`. The shortest gap is one period.
    game : DiscreteTimeGame
    missing : {"raise", "drop", "integrate"}
        "drop" leaves out rows with a missing value, and the choices that follow a gap. The summary
        counts both. "integrate" sums over blank cells.
    lagged : mapping, optional
        For each player's column, the column that holds its value a period earlier. With it, each
        market's first row counts as a choice too.
    weights, hidden, initial, observed
        As for `SnapshotModel`. Nature's steps count in the likelihood where a row hides them.
    """

    timing_type, _needs = DiscreteTiming, "DiscreteTimeGame"

    def __init__(
        self,
        data: pd.DataFrame,
        game: DiscreteTimeGame,
        market: Key = "market",
        time: Key = "time",
        time_unit: str = "year",
        missing: str = "raise",
        ccp: Beliefs | None = None,
        lagged: Mapping[str, Column] | None = None,
        weights: Column = None,
        hidden: Sequence[str] = (),
        initial: str | None = None,
        observed: Mapping[str, str] | None = None,
    ) -> None:
        self._check_game(game)
        panel = read_choices(
            data, game, Layout(market, time, time_unit, missing, weights, hidden, initial, observed), lagged
        )
        self.assemble(game, panel.sample, panel, ccp)
