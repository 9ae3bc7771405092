"""What an equilibrium expects of markets: predictions from rows, and the effects of a change."""

from ctnpl_sm.forecasts import dated
from ctnpl_sm.forecasts.base import Effects, Forecast, Overview, PathTimes, by_time, with_rows_by_time
from ctnpl_sm.forecasts.change import Change, NewParams, Policy
from ctnpl_sm.forecasts.choosing import forecast_for, forecast_of, predict
from ctnpl_sm.forecasts.delta_method import Linearized, along_tangent, levels
from ctnpl_sm.forecasts.exact import ExactForecast
from ctnpl_sm.forecasts.intervals import in_levels
from ctnpl_sm.forecasts.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.prediction import Prediction
from ctnpl_sm.forecasts.starts import Starts, read_row_times
from ctnpl_sm.forecasts.stationary import StationaryForecast
from ctnpl_sm.forecasts.statistics import Statistics, by_state, firm_values, tabulate

__all__ = [
    "Change",
    "Effects",
    "ExactForecast",
    "Forecast",
    "Linearized",
    "NewParams",
    "Origins",
    "Overview",
    "PathTimes",
    "Policy",
    "Prediction",
    "Starts",
    "StartsGiven",
    "StationaryForecast",
    "Statistics",
    "along_tangent",
    "by_state",
    "by_time",
    "dated",
    "firm_values",
    "forecast_for",
    "forecast_of",
    "in_levels",
    "levels",
    "predict",
    "read_row_times",
    "tabulate",
    "with_rows_by_time",
]
