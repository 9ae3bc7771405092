"""The model of markets whose every change of state is seen."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ctnpl_sm._typing import Column, Key, Time
from ctnpl_sm.equilibrium.base import Beliefs
from ctnpl_sm.equilibrium.timing import ContinuousTiming
from ctnpl_sm.games.game import Game
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.panels.layout import Layout
from ctnpl_sm.panels.schemes import read_events


class EventModel(PseudoModel):
    """The pseudo likelihood of a continuous-time game whose every change of state is seen.

    A row gives the state from that instant on. A row that changes nothing says that the market was
    still being watched, and so ends a censored spell if it comes last.

    Parameters
    ----------
    data, game, market, time, time_unit, ccp
        As for `SnapshotModel`.
    missing : {"raise", "drop", "integrate"}
        An event history cannot be bridged, so under each a missing value is an error, unless its
        column is `sampled`.
    end : number, date or str, optional
        The time at which every history closes, or a column that gives it for each market. Without it
        or closing rows, a history ends at its last event, which overstates the rates if the market
        was in fact watched for longer.
    weights : str, optional
        As for `SnapshotModel`.
    ties : {"raise", "any"}
        "any" takes several changes at one timestamp in every order, as if the time between them were
        too short to record. The summary counts such timestamps.
    hidden, initial, observed
        As for `SnapshotModel`. Every change in an `observed` column is dated, unless it is `sampled`.
    sampled : list of str, optional
        Columns that change unseen, and are read only in the rows where they are filled in, as a yearly
        population is beside exact opening dates.

    Raises
    ------
    DataError
        If the data cannot be a history of the game. The message names the market, time and column.
    """

    timing_type, _needs = ContinuousTiming, "Game"

    def __init__(
        self,
        data: pd.DataFrame,
        game: Game,
        market: Key = "market",
        time: Key = "time",
        time_unit: str = "year",
        missing: str = "raise",
        ccp: Beliefs | None = None,
        end: Time | None = None,
        weights: Column = None,
        ties: str = "raise",
        hidden: Sequence[str] = (),
        initial: str | None = None,
        observed: Mapping[str, str] | None = None,
        sampled: Sequence[str] = (),
    ) -> None:
        self._check_game(game)
        panel = read_events(
            data, game, Layout(market, time, time_unit, missing, weights, hidden, initial, observed, sampled), end, ties
        )
        self.assemble(game, panel.sample, panel, ccp)
