"""What an equilibrium expects of markets: predictions from rows, and the effects of a change."""

from ctnpl_sm.forecasts import dated
from ctnpl_sm.forecasts.base import Effects, Forecast, Overview, PathTimes, by_time, rows_by_time, with_rows_by_time
from ctnpl_sm.forecasts.change import Change, NewParams, Policy, Request
from ctnpl_sm.forecasts.choosing import forecast_for, forecast_of, predict
from ctnpl_sm.forecasts.counts import Count
from ctnpl_sm.forecasts.dated import DatedForecast
from ctnpl_sm.forecasts.errors.delta_method import STEP, Case, Linearized, along_tangent, levels
from ctnpl_sm.forecasts.errors.intervals import in_levels
from ctnpl_sm.forecasts.exact import ExactForecast, MeasuredEffects, Pair
from ctnpl_sm.forecasts.normalization import (
    Dependence,
    Normalization,
    find_dependence,
    find_normalizations,
    usual_shift,
)
from ctnpl_sm.forecasts.prediction import PredictedVariables, Prediction
from ctnpl_sm.forecasts.starting.grouping import By, Grouping, read_grouping
from ctnpl_sm.forecasts.starting.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.starting.starts import Starts, needs_posterior, read_row_times, row_starts, sample_starts
from ctnpl_sm.forecasts.stationary import StationaryForecast
from ctnpl_sm.forecasts.statistics import Statistics, Tabulated, by_state, check_statistics, counts_among, firm_values

__all__ = [
    "STEP",
    "By",
    "Case",
    "Change",
    "Count",
    "DatedForecast",
    "Dependence",
    "Effects",
    "ExactForecast",
    "Forecast",
    "Grouping",
    "Linearized",
    "MeasuredEffects",
    "NewParams",
    "Normalization",
    "Origins",
    "Overview",
    "Pair",
    "PathTimes",
    "Policy",
    "PredictedVariables",
    "Prediction",
    "Request",
    "Starts",
    "StartsGiven",
    "StationaryForecast",
    "Statistics",
    "Tabulated",
    "along_tangent",
    "by_state",
    "by_time",
    "check_statistics",
    "counts_among",
    "dated",
    "find_dependence",
    "find_normalizations",
    "firm_values",
    "forecast_for",
    "forecast_of",
    "in_levels",
    "levels",
    "needs_posterior",
    "predict",
    "read_grouping",
    "read_row_times",
    "row_starts",
    "rows_by_time",
    "sample_starts",
    "usual_shift",
    "with_rows_by_time",
]
