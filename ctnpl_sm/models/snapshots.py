"""The model of markets that are seen at some instants."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ctnpl_sm._typing import Column, Key
from ctnpl_sm.equilibrium.base import Beliefs
from ctnpl_sm.equilibrium.timing import ContinuousTiming
from ctnpl_sm.games.game import Game
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.panels.layout import Layout
from ctnpl_sm.panels.schemes import read_snapshots


class SnapshotModel(PseudoModel):
    """The pseudo likelihood of a continuous-time game whose markets are seen at some instants.

    Panels may be unbalanced and gaps unequal, and several variables may change between two rows.

    Parameters
    ----------
    data : DataFrame
        A row for each market and time, in any order, with the state's columns. It is never changed.
    game : Game
    market, time : str
        Columns or index levels. ``market=None`` reads the data as one market.
    time_unit : str, default "year"
        The rates' unit, into which dates and periods are converted: "year", "quarter", "month",
        "week", "day", "hour", "minute" or "second". Numeric time is used as it is.
    missing : {"raise", "drop", "integrate"}
        "drop" leaves out each row with a missing value and bridges the longer gap. "integrate" sums
        over a blank cell, and uses the rest of its row. The summary counts both.
    ccp : DataFrame or Equilibrium, optional
        The beliefs. The default is a logit first stage.
    weights : str, optional
        A column of sampling weights, constant within a market.
    hidden : list of str, optional
        State columns that the firms see and the data lack. One with no jumps is a permanent type.
    initial : str, optional
        The hidden columns' distribution at a market's first row. The default is a logit, linear in
        that row's other columns and covariates; or give a formula for it, or "steady". Its
        coefficients follow the game's in the parameters.
    observed : mapping, optional
        Data columns that measure a function of the state, as in ``{"n": "a + b"}``. The columns that
        it uses may then be blank or absent.

    Raises
    ------
    DataError
        If the data cannot be a history of the game. The message names the market, time and column.

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game, params = ct.catalog.five_firm(2)
    >>> panel = ct.solve(game, params).simulate_snapshots(400, 2, seed=0)
    >>> ct.SnapshotModel(panel, game).nobs
    400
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
        weights: Column = None,
        hidden: Sequence[str] = (),
        initial: str | None = None,
        observed: Mapping[str, str] | None = None,
    ) -> None:
        self._check_game(game)
        panel = read_snapshots(data, game, Layout(market, time, time_unit, missing, weights, hidden, initial, observed))
        self.assemble(game, panel.sample, panel, ccp)
