"""Choose the kind of forecast that suits a game, or a change."""

from functools import singledispatch

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Span, Time
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities
from ctnpl_sm.estimation import Observations
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.forecasts.base import Forecast
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.dated import DatedForecast
from ctnpl_sm.forecasts.prediction import Prediction
from ctnpl_sm.forecasts.stationary import StationaryForecast
from ctnpl_sm.forecasts.statistics import Statistics
from ctnpl_sm.games import DatedTable, StateTable, Task


@singledispatch
def forecast_for(table: StateTable) -> type[Forecast]:
    """Return the kind of forecast for a game's table. Each further kind of table registers its own."""
    return StationaryForecast


@forecast_for.register
def _forecast_along_calendar(table: DatedTable) -> type[Forecast]:
    return DatedForecast


def forecast_of(change: Change, statistics: Statistics | None) -> Forecast:
    """Solve the game before and after a change. If either game or the policy has dates, both are solved by date."""
    fitted_table = change.fitted.game.table
    kind = forecast_for(fitted_table)
    if change.policy.is_dated or forecast_for(change.game.table) is DatedForecast:
        fitted_table.require(Task.DATED_POLICY)
        kind = DatedForecast if kind is StationaryForecast else kind
    with progress_line("counterfactual"):
        return kind(change, statistics)


def predict(
    equilibrium: BaseEquilibrium,
    known: Observations,
    rows: pd.DataFrame | None,
    params: Array,
    choices: ChoiceProbabilities,
    *,
    horizon: Span | Time,
    which: str,
) -> pd.DataFrame:
    """Check a user's request, and predict. The arguments are those of `Prediction`."""
    check_option("which", which, ("mean", "prob"))
    if pd.api.types.is_list_like(horizon) or horizon is None:
        raise ValueError(f"horizon must be one duration or one date, not {horizon!r}.")
    ahead = known.sample.clock.moments([horizon], "horizon")
    if not 0 <= ahead.values[0] < np.inf:
        raise ValueError(f"horizon must be one finite number or duration, not negative; got {horizon!r}.")
    table = equilibrium.game.table
    if which == "prob":
        table.require(Task.STATE_PROBABILITIES)
    return forecast_for(table).predict(Prediction(equilibrium, known, rows, params, choices, ahead, which))
