"""Sampling weights, one for each market."""

import dataclasses

import numpy as np

from ctnpl_sm._reading.frames import Place, Source, as_numbers, distinct
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.panels.panel import Panel


def read_weights(source: Source, name: Column, position: Array, market: Array, place: Place) -> Array:
    """Give each market's weight, from the rows at some positions and their markets."""
    codes, values = distinct(source.column(name, "the sampling weights"))
    given, weights = np.append(as_numbers(values), np.nan)[codes[position]], np.zeros(market.max() + 1)
    weights[market] = given
    if (bad := ~np.isfinite(given) | (given < 0) | (weights[market] != given)).any() or not given.any():
        raise DataError(
            f"Column {name!r} is missing, negative, all zero or changing within its market at "
            f"{place(int(bad.argmax()))}. Give each market one sampling weight on all its rows."
        )
    return weights


def apply_weights(panel: Panel, by_market: Array, source: Source, name: Column) -> Panel:
    """Weight the observations, scaled to a mean of 1, and leave out those of weight 0 with a remark."""
    weights = by_market[panel.market]
    if not weights.any():
        raise DataError(f"Every market with a transition has weight 0 in column {name!r}.")
    scale, idle = float(weights[weights > 0].mean()), len(np.unique(panel.market[weights == 0]))
    which = f", which gives {idle:,} markets no weight" if idle else ""
    source.remark(
        f"Sampling weights: column {name!r}{which}. The log likelihood is weighted, so AIC and BIC have no meaning."
    )
    sample = dataclasses.replace(panel.sample, weight_scale=scale, nobs=int(np.count_nonzero(weights)))
    return dataclasses.replace(panel, sampling=weights / scale, sample=sample).weighted(weights / scale)
