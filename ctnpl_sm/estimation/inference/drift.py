"""A cheap check for misfit that changes over time.

It is a score test against choice indices that shift by period: one shift for the moves that raise a market's activity,
and one for the rest. Periods have equal time at risk. The shifts' means, and the parameters, are allowed for by
regression, and the variance is the sample's own: by market, if there are enough.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ctnpl_sm._reading import as_years
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation.objectives import Objective, activity_shifts, scores_of_shifts
from ctnpl_sm.exceptions import listing
from ctnpl_sm.likelihoods import SeenLikelihood
from ctnpl_sm.markov import indicator
from ctnpl_sm.panels import Panel

_MOST_OBSERVATIONS = 30_000  # more would add time, and no power that matters
_MOST_PERIODS, _MOVES_A_PERIOD = 8, 60  # with fewer moves, a period's score is too skewed for a χ² test
_MARKETS_A_TERM = 10
_SIDES = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])  # from the `activity_shifts` to the two that are tested
_N_WORST, _NOTABLE = 3, 2.5  # how many years a note names, and the z statistic that it takes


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


class _Scores(NamedTuple):
    """The scores of the two shifts, by observation: in all, and the part that is due to the time at risk."""

    panel: Panel
    whole: Array
    at_risk: Array

    @classmethod
    def of(cls, point: Objective, seen: SeenLikelihood, used: Array | slice = slice(None)) -> "_Scores":
        p, shifts = point.choices.primitives, activity_shifts(point.likelihood.game)
        if seen is point.likelihood:
            cells = point.shift_scores
        else:
            cells = scores_of_shifts(seen.evaluate(point.params[: p.n_params], point.choices), p.n_params, shifts)
        cells, loadings = np.nan_to_num(cells, posinf=0, neginf=0) @ _SIDES[: shifts.shape[1]], seen.loadings[used]
        whole, n_states = loadings @ cells, p.seats.n_inner
        at_risk = loadings[:, :n_states] @ cells[:n_states] if seen.panel.sample.scheme == "events" else 0 * whole
        return cls(seen.panel.take(np.arange(len(seen.panel.gap))[used]), whole, at_risk)

    def up_to(self, edges: Array, side: int) -> Array:
        """Give one shift's scores if it ends at each of some dates. A spell's hazard must be constant."""
        start, end = as_years(self.panel.starts), as_years(self.panel.ends)
        if self.panel.sample.scheme != "events":
            return self.whole[:, [side]] * (start[:, None] <= edges)
        share = np.clip((edges - start[:, None]) / np.maximum(end - start, 1e-300)[:, None], 0, 1)
        return (self.whole - self.at_risk)[:, [side]] * (end[:, None] <= edges) + self.at_risk[:, [side]] * share


def _shift_terms(point: Objective, seen: SeenLikelihood, used: Array) -> Array:
    """Give each used observation's scores for shifts that end at the periods' edges, and then for lasting ones."""
    likelihood, panel, weight = point.likelihood, seen.panel.take(used), seen.weights[used]
    shifts, is_events = activity_shifts(likelihood.game), panel.sample.scheme == "events"
    made = (seen.move_counts.moves @ (seen.loadings[used].T @ weight)) @ shifts @ _SIDES[: shifts.shape[1]]
    n_periods = np.minimum(made / likelihood.design_effect // _MOVES_A_PERIOD, _MOST_PERIODS).astype(int)
    edges = [_edges(as_years(panel.starts), as_years(panel.ends), n, is_events) for n in n_periods]
    if is_events and not timing_of(likelihood.game).has_constant_hazards:
        pieces, spell, _ = panel.cut_at(np.unique(np.concatenate(edges)))
        scores, add = _Scores.of(point, type(seen)(seen.game, pieces)), indicator(spell, len(used), weight[spell])
    else:
        scores, add = _Scores.of(point, seen, used), indicator(np.arange(len(used)), len(used), weight)
    return add @ np.column_stack([*(scores.up_to(own, side) for side, own in enumerate(edges)), scores.whole])


def drift_pvalue(point: Objective) -> float:
    """Give the test's p-value; 1 where the data are too few."""
    likelihood = point.likelihood
    if likelihood.panel.times is None:
        return 1.0
    seen = likelihood.completed(point.params, point.choices)
    every = -(-len(likelihood.panel.gap) // _MOST_OBSERVATIONS)
    used, own = (np.flatnonzero(x.market % every == x.market[0] % every) for x in (seen.panel, likelihood.units))
    panel = seen.panel.take(used)
    if panel.sample.scheme != "events" and panel.starts.min() == panel.starts.max():
        return 1.0
    terms = _shift_terms(point, seen, used)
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


def worst_years(point: Objective) -> list[str]:
    """Say in which years, or whole units of time, the data are furthest from the fit."""
    seen = point.likelihood.completed(point.params, point.choices)
    year = np.floor(as_years(seen.panel.ends)).astype(np.int64)
    if seen.panel.sample.scheme == "events":
        pieces, year = seen.panel.cut_at_years()
        seen = type(seen)(seen.game, pieces)
    scores = seen.weights[:, None] * _Scores.of(point, seen).whole
    sums, squares = (pd.DataFrame(x).groupby(year).sum() for x in (scores, scores**2))
    # A year with no moves has hardly any variance of its own, so the size of its shortfall counts too.
    z = (sums / np.sqrt(squares + sums.abs() + 1e-12)).stack()
    worst = z[z.abs().nlargest(2 * _N_WORST).index]
    sentences = []
    for side, moves in enumerate(("entries, or other moves up,", "exits, or other moves down,")):
        for sign, amount in ((-1, "fewer"), (1, "more")):
            years = sorted([year for (year, own), x in worst.items() if own == side and sign * x > _NOTABLE][:_N_WORST])
            if years:
                sentences.append(f"The data have {amount} {moves} than are fitted in {listing(years)}.")
    return sentences
