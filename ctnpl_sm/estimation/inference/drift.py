"""A cheap check for misfit that changes over time.

It is a score test against choice indices that shift from period to period. There are two shifts, called *sides*: side 0
is for the moves that raise a market's activity, and side 1 is for all other moves. The periods have equal time at risk.

A regression removes the part of the scores that is explained by lasting shifts and by the parameters. The variance is
the sample's own, summed by market if there are enough markets.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ctnpl_sm._reading import as_years
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation.inference.scored import Scored
from ctnpl_sm.estimation.objectives import activity_shifts, scores_of_shifts
from ctnpl_sm.exceptions import listing
from ctnpl_sm.likelihoods import SeenLikelihood
from ctnpl_sm.markov import indicator
from ctnpl_sm.panels import Panel

# About the most observations that are used. More would add time, and no power that matters.
_MOST_OBSERVATIONS = 30_000
# The most periods for each side, which bounds the test's degrees of freedom.
_MOST_PERIODS = 8
# The moves that a period needs. With fewer, its score is too skewed for a χ² test.
_MOVES_PER_PERIOD = 60
# The markets needed for each column of scores, if the variance is to be summed by market.
_MARKETS_PER_COLUMN = 10
# This matrix takes the columns of `activity_shifts` (up, down, neither) to the two sides.
_SIDES = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])
# The most years that one sentence of a note names.
_MOST_YEARS_NAMED = 3
# The z statistic that a year must exceed to be named.
_NOTABLE_Z = 2.5


def _period_ends(start: Array, end: Array, n_periods: int, is_events: bool) -> Array:
    """Return the dates that cut the time at risk, or the snapshots, into equal parts.

    `start` and `end` hold the times of each observation.
    """
    shares = np.arange(1, n_periods) / n_periods
    if not is_events:
        return np.unique(np.quantile(start, shares, method="lower"))
    grid = np.linspace(start.min(), end.max(), 257)
    n_at_risk = np.cumsum(np.histogram(start, grid)[0] - np.histogram(end, grid)[0]) + 1e-9
    return np.interp(shares, np.cumsum(n_at_risk) / n_at_risk.sum(), grid[1:])


def _axes(columns: Array, least: float) -> Array:
    """Return an orthonormal basis of some columns, without the directions whose singular value is `least` or less."""
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns)
    is_kept = eigenvalues > least**2
    return columns @ (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]))


class _Scores(NamedTuple):
    """The scores of the two shifts.

    Attributes
    ----------
    panel : Panel
        The observations.
    whole : ndarray, shape (n_observations, 2)
    at_risk : ndarray, shape (n_observations, 2)
        The part of `whole` that is due to the time at risk. It is 0 unless the data are events.
    """

    panel: Panel
    whole: Array
    at_risk: Array

    @classmethod
    def of(cls, point: Scored, seen: SeenLikelihood, used: Array | slice = slice(None)) -> "_Scores":
        """Compute the scores of the `used` observations of `seen`, at a point's parameters and choices."""
        p = point.choices.primitives
        shifts = activity_shifts(point.likelihood.game)
        if seen is point.likelihood:
            by_cell = point.shift_scores
        else:
            by_cell = scores_of_shifts(seen.evaluate(point.params[: p.n_params], point.choices), p.n_params, shifts)
        by_cell = np.nan_to_num(by_cell, posinf=0, neginf=0) @ _SIDES[: shifts.shape[1]]
        loadings = seen.loadings_of(used)
        whole = loadings @ by_cell
        if seen.panel.sample.scheme == "events":
            n_states = p.seats.n_inner  # the first cells are those of the time spent in each state
            at_risk = loadings[:, :n_states] @ by_cell[:n_states]
        else:
            at_risk = 0 * whole
        return cls(seen.panel.take(used), whole, at_risk)

    def up_to(self, dates: Array, side: int) -> Array:
        """Return the scores, by date and observation, of a shift on one side that lasts until that date.

        With events, the hazards must be constant within each spell.
        """
        start = as_years(self.panel.starts)
        end = as_years(self.panel.ends)
        dates = dates[:, None]
        if self.panel.sample.scheme != "events":
            return self.whole[:, side] * (start <= dates)
        # A spell's jump counts if it comes by the date. Its time at risk counts by the share that lies before the date.
        share = np.clip((dates - start) / np.maximum(end - start, 1e-300), 0, 1)
        of_jump = self.whole[:, side] - self.at_risk[:, side]
        return of_jump * (end <= dates) + self.at_risk[:, side] * share

    def of_periods(self, ends_by_side: Sequence[Array]) -> Array:
        """Return a column for each shift that stops at a period's end, and then one for each lasting shift."""
        temporary_shifts = (self.up_to(ends, side) for side, ends in enumerate(ends_by_side))
        return np.vstack([*temporary_shifts, self.whole.T]).T


class _Thinned(NamedTuple):
    """A part of the sample, and those of its observations that the test uses.

    With hidden columns, the rows of the completed likelihood `seen` differ from the likelihood's own units. So `used`
    selects among the former, and `units` among the latter.
    """

    point: Scored
    seen: SeenLikelihood
    used: Array | slice
    units: Array | slice

    @classmethod
    def of(cls, point: Scored, every: int) -> "_Thinned":
        """Take every so many markets of a part."""
        seen = point.likelihood.completed(point.params, point.choices)
        return cls(point, seen, _every_nth_market(seen.panel, every), _every_nth_market(point.likelihood.units, every))

    @property
    def moves_by_side(self) -> Array:
        """The number of moves on each side, in the observations that are used."""
        seen = self.seen
        shifts = activity_shifts(seen.game)
        moves = seen.move_counts.moves @ (seen.loadings_of(self.used).T @ seen.weights[self.used])
        return moves @ shifts @ _SIDES[: shifts.shape[1]] / self.point.likelihood.design_effect


def _shift_terms(part: _Thinned, ends_by_side: Sequence[Array]) -> Array:
    """Return the weighted scores of the shifts, with a row for each observation that is used."""
    point, seen, used, _ = part
    weight = seen.weights[used]
    if seen.panel.sample.scheme != "events" or timing_of(seen.game).has_constant_hazards:
        scores = _Scores.of(point, seen, used)
        return weight[:, None] * scores.of_periods(ends_by_side)
    # `up_to` cannot share out these spells by time, so they are cut at the periods' ends.
    pieces, spell, _ = seen.panel.take(used).cut_at(np.unique(np.concatenate(ends_by_side)))
    scores = _Scores.of(point, type(seen)(seen.game, pieces))
    sum_by_spell = indicator(spell, len(weight), weight[spell])
    return sum_by_spell @ scores.of_periods(ends_by_side)


def _terms_and_scores(part: _Thinned, ends_by_side: Sequence[Array], by_market: bool) -> tuple[Array, Array]:
    """Return the scores of the shifts, and then those of the parameters, by observation or else by market."""
    point = part.point
    likelihood = point.likelihood
    terms = _shift_terms(part, ends_by_side)
    scores = likelihood.weights[part.units, None] * (point.scores_of(part.units) @ point.unit_steps)
    if not by_market:
        return terms, scores
    present, market = np.unique(part.seen.panel.market[part.used], return_inverse=True)
    market_of_unit = np.searchsorted(present, likelihood.units.market[part.units])
    return indicator(market, len(present)) @ terms, indicator(market_of_unit, len(present)) @ scores


def drift_pvalue(points: Sequence[Scored]) -> float:
    """Return the test's p-value, or 1 if the data have no times or are too few."""
    likelihood = points[0].likelihood
    if likelihood.panel.times is None:
        return 1.0
    every = math.ceil(sum(len(point.likelihood.panel.gap) for point in points) / _MOST_OBSERVATIONS)
    parts = [_Thinned.of(point, every) for point in points]
    starts = np.concatenate([as_years(part.seen.panel.starts[part.used]) for part in parts])
    ends = np.concatenate([as_years(part.seen.panel.ends[part.used]) for part in parts])
    is_events = likelihood.panel.sample.scheme == "events"
    if not is_events and starts.min() == starts.max():
        return 1.0

    moves_by_side = np.sum([part.moves_by_side for part in parts], axis=0)
    n_periods = np.minimum(moves_by_side // _MOVES_PER_PERIOD, _MOST_PERIODS).astype(int)
    ends_by_side = [_period_ends(starts, ends, n, is_events) for n in n_periods]
    n_tested = sum(map(len, ends_by_side))
    n_columns = n_tested + 2 + points[0].unit_steps.shape[1]
    n_markets = sum(len(np.unique(part.seen.panel.market[part.used])) for part in parts)
    by_market = n_markets >= _MARKETS_PER_COLUMN * n_columns or parts[0].seen is not likelihood
    by_part = [_terms_and_scores(part, ends_by_side, by_market) for part in parts]
    terms, scores = map(np.vstack, zip(*by_part, strict=True))
    if not n_tested or len(terms) < 3 * n_columns:
        return 1.0

    # Partial out the lasting shifts and the parameters. A shift that the parameters can make adds only numerical error
    # to their span, so such directions are dropped.
    tested = terms[:, :n_tested]
    nuisance = np.asfortranarray(np.column_stack([terms[:, n_tested:], scores]))  # for quick sums down the columns
    nuisance = nuisance[:, np.abs(nuisance).max(axis=0) > 1e-9]
    nuisance = _axes(nuisance / np.linalg.norm(nuisance, axis=0), 1e-4)
    axes = _axes(tested - nuisance @ (nuisance.T @ tested), 1e-4 * max(np.abs(terms).max(), 1e-6))
    if not axes.size:
        return 1.0
    # The statistic is the explained sum of squares in a regression of ones on the scores.
    statistic = np.sum((np.ones(len(tested)) @ axes) ** 2)
    return float(special.chdtrc(axes.shape[1], statistic))


def _every_nth_market(panel: Panel, every: int) -> Array | slice:
    """Select the observations in the first market, and in every so many markets after it."""
    return slice(None) if every == 1 else np.flatnonzero(panel.market % every == panel.market[0] % every)


def _scores_by_year(point: Scored) -> tuple[Array, Array]:
    """Return the weighted scores of the two lasting shifts, and the year of each row. Spells are cut by year."""
    seen = point.likelihood.completed(point.params, point.choices)
    year = np.floor(as_years(seen.panel.ends)).astype(np.int64)
    if seen.panel.sample.scheme == "events":
        pieces, year = seen.panel.cut_at_years()
        seen = type(seen)(seen.game, pieces)
    return seen.weights[:, None] * _Scores.of(point, seen).whole, year


def worst_years(points: Sequence[Scored]) -> list[str]:
    """Return sentences that name the years, or whole units of time, in which the data are furthest from the fit."""
    scores, year = map(np.concatenate, zip(*map(_scores_by_year, points), strict=True))
    sums = pd.DataFrame(scores).groupby(year).sum()
    squares = pd.DataFrame(scores**2).groupby(year).sum()
    # A year with no moves has hardly any variance of its own, so the size of its shortfall counts too.
    z = (sums / np.sqrt(squares + sums.abs() + 1e-12)).stack()  # by year and side
    worst = z[z.abs().nlargest(2 * _MOST_YEARS_NAMED).index]

    sentences = []
    for side, moves in enumerate(("entries, or other moves up,", "exits, or other moves down,")):
        for sign, amount in ((-1, "fewer"), (1, "more")):
            notable = [
                its_year
                for (its_year, its_side), statistic in worst.items()
                if its_side == side and sign * statistic > _NOTABLE_Z
            ]
            years = sorted(notable[:_MOST_YEARS_NAMED])
            if years:
                sentences.append(f"The data have {amount} {moves} than are fitted in {listing(years)}.")
    return sentences
