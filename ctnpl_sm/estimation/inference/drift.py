"""A cheap check for what calendar time would leave in a stationary fit.

It is a score test against choice indices that shift by period: one shift for the moves that raise a market's activity,
and one for the rest. Periods have equal time at risk. The shifts' means, and the parameters, are allowed for by
regression, and the variance is the sample's own: by market, if there are enough.
"""

import numpy as np
from scipy import special

from ctnpl_sm._reading.times import as_years
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.objectives import Objective, activity_shifts, scores_of_shifts
from ctnpl_sm.markov.graph import indicator

_MOST_OBSERVATIONS = 30_000  # more would add time, and no power that matters
_MOST_PERIODS, _MOVES_A_PERIOD = 8, 60  # with fewer moves, a period's score is too skewed for a χ² test
_MARKETS_A_TERM = 10


def _edges(start: Array, end: Array, n_periods: int, is_events: bool) -> Array:
    """Give the dates that cut the time at risk, or the snapshots, into equal parts."""
    shares = np.arange(1, n_periods) / n_periods
    if not is_events:
        return np.unique(np.quantile(start, shares, method="lower"))
    grid = np.linspace(start.min(), end.max(), 257)
    watched = np.cumsum(np.histogram(start, grid)[0] - np.histogram(end, grid)[0]) + 1e-9
    return np.interp(shares, np.cumsum(watched) / watched.sum(), grid[1:])


def _axes(columns: Array, least: float) -> Array:
    """Give orthonormal axes for some columns, but for those along which their length is under `least`."""
    squares, turn = np.linalg.eigh(columns.T @ columns)
    return columns @ (turn[:, squares > least**2] / np.sqrt(squares[squares > least**2]))


def drift_pvalue(point: Objective) -> float:
    """Give the test's p-value; 1 along a calendar, or where the data are too few."""
    likelihood, game, p = point.likelihood, point.likelihood.game, point.choices.primitives
    if game.table.timeline is not None or likelihood.panel.times is None:
        return 1.0
    seen = likelihood.completed(point.params, point.choices)
    every = -(-len(likelihood.panel.gap) // _MOST_OBSERVATIONS)
    used, own = (np.flatnonzero(x.market % every == x.market[0] % every) for x in (seen.panel, likelihood.units))
    panel, loadings, weight = seen.panel.take(used), seen.loadings[used], seen.weights[used]
    start, end, is_events = as_years(panel.starts), as_years(panel.ends), panel.sample.scheme == "events"
    if not is_events and start.min() == start.max():
        return 1.0
    shifts = activity_shifts(game)
    if seen is likelihood:
        cells = point.shift_scores
    else:
        cells = scores_of_shifts(seen.evaluate(point.params[: p.n_params], point.choices), p.n_params, shifts)
    sides = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])[: shifts.shape[1]]
    cells = np.nan_to_num(cells, posinf=0, neginf=0) @ sides
    whole, columns = loadings @ cells, []
    at_risk = loadings[:, : p.seats.n_inner] @ cells[: p.seats.n_inner] if is_events else 0 * whole
    made = (seen.move_counts.moves @ (loadings.T @ weight)) @ shifts @ sides / likelihood.design_effect
    for side, count in enumerate(made):
        edges = _edges(start, end, int(min(count // _MOVES_A_PERIOD, _MOST_PERIODS)), is_events)
        before = (end if is_events else start)[:, None] <= edges
        share = np.clip((edges - start[:, None]) / np.maximum(end - start, 1e-300)[:, None], 0, 1) if is_events else 0
        columns.append((whole - at_risk)[:, [side]] * before + at_risk[:, [side]] * share)
    terms = weight[:, None] * np.column_stack([*columns, whole])
    scores = likelihood.weights[own, None] * (likelihood.loadings[own] @ (point.scores @ point.unit_steps))
    n_tested, (present, market) = terms.shape[1] - 2, np.unique(panel.market, return_inverse=True)
    if len(present) >= _MARKETS_A_TERM * (terms.shape[1] + scores.shape[1]) or seen is not likelihood:
        terms = indicator(market, len(present)) @ terms
        scores = indicator(np.searchsorted(present, likelihood.units.market[own]), len(present)) @ scores
    if not n_tested or len(terms) < 3 * (terms.shape[1] + scores.shape[1]):
        return 1.0
    tested, rest = terms[:, :n_tested], np.column_stack([terms[:, n_tested:], scores])
    rest = rest[:, np.abs(rest).max(axis=0) > 1e-9]
    rest = _axes(rest / np.linalg.norm(rest, axis=0), 1e-4)  # a shift that the parameters can make leaves only error
    ones, axes = np.ones(len(tested)), _axes(tested - rest @ (rest.T @ tested), 1e-4 * max(np.abs(terms).max(), 1e-6))
    return float(special.chdtrc(axes.shape[1], np.sum((ones @ axes) ** 2))) if axes.size else 1.0
