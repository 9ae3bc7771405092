"""What the stationary and the dated forecasts share: anything is an exact function of the two equilibria.

So its error follows from the equilibria at other values of the estimates. Small steps give the delta method, points
along the fit's profile likelihood give the intervals that follow it, and a bootstrap's draws give its distribution.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import forget, progress_line
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, as_equilibrium, continue_to, find_fixed_point
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceError, InferenceWarning, muted, warn
from ctnpl_sm.forecasts.base import Effects, Forecast, PathTimes
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.errors.delta_method import (
    Case,
    Linearized,
    both_ways,
    check_smooth,
    levels,
    steps_around,
    stretched,
)
from ctnpl_sm.forecasts.errors.intervals import Ridge
from ctnpl_sm.forecasts.prediction import predict_exactly
from ctnpl_sm.forecasts.starting.grouping import Grouping
from ctnpl_sm.forecasts.starting.origins import StartsGiven
from ctnpl_sm.forecasts.statistics import Statistics, check_statistics
from ctnpl_sm.games import Factors

# The moves above which the equilibria of the delta method compute their rates and values afresh for each table.
_MOST_MOVES_CACHED = 200_000


class Pair(NamedTuple):
    """The equilibria before and after the change, at one value of the estimates."""

    before: BaseEquilibrium
    after: BaseEquilibrium
    params: Array

    def lighten(self) -> None:
        """Free what a large game's equilibria have cached, since there is a pair for each step of the delta method."""
        forget(*(side for side in (self.before, self.after) if len(side.index) > _MOST_MOVES_CACHED))


Measure: TypeAlias = Callable[[Pair], tuple[pd.Series, pd.Series]]  # some numbers, before and after
# Some numbers for each group of markets, given the side (0 before the change, and 1 after), the equilibrium there,
# where the groups start in it, and the estimates
OneSided: TypeAlias = Callable[[int, Any, Any, Array], Sequence[pd.Series]]


class _RidgePoint(NamedTuple):
    """A point on a ridge of the likelihood: its signed root, its case, and the steps that the other errors make."""

    root: float
    centre: Case
    steps: list[Case]


class _SolvedPoint(NamedTuple):
    """The equilibria at such a point, and at the steps around it."""

    root: float
    centre: Pair
    nearby: list[Pair]


class ExactForecast(Forecast):
    """A forecast of a listed game."""

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        super().__init__(change, statistics)
        # The change may be a lambda, which would not pickle, so it is applied now wherever the tables will need it.
        self._ridges = [
            [
                _RidgePoint(root, change.case(params), [change.case(step) for step in steps_around(params, cov)])
                for root, params, cov in ridge
            ]
            for ridge in change.estimate.ridge_points(change.critical_value)
        ]
        if self._ridges:
            self.notes = [
                "Intervals: the range over the fit's profile likelihood; errors by the delta method, from the fit's "
                f"covariance ({change.estimate.cov_label})."
            ]

    predict = staticmethod(predict_exactly)

    @abstractmethod
    def _from(self, initial: StartsGiven | None, by: Grouping, function: OneSided) -> Measure:
        """Measure a function under both equilibria from some starts, or by default from where the change takes hold."""

    @abstractmethod
    def _firm_values(self, side: int, equilibrium: Any, start: Any, params: Array) -> list[pd.Series]:
        """Return the firms' mean values in each group, from the starts that `_from` supplies."""

    @abstractmethod
    def _present_values(self, equilibrium: Any, start: Any, flows: Array, rate: float) -> Array:
        """Return the expected discounted total of each column of flows, with a row for each group of the starts."""

    @abstractmethod
    def means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> "MeasuredEffects":
        """Compare the statistics' means, by statistic and time."""

    def headline(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> "MeasuredEffects":
        """Return the effects that a joint covariance or a bootstrap covers."""
        return self.means(times, initial, by)

    def values(self, initial: StartsGiven | None, by: Grouping) -> "MeasuredEffects":
        """Compare the firms' values."""
        return MeasuredEffects(self, self._from(initial, by, self._firm_values))

    def discounted(
        self, flows: Statistics, initial: StartsGiven | None, by: Grouping, discount_rate: float | None
    ) -> Effects:
        """Compare the expected discounted totals of some flows."""
        p = self.before.game.primitives
        if discount_rate is None and np.ptp(p.discount_rates(self.before.theta)) > 0:
            raise ValueError("The players' discount rates differ, so give discount_rate=.")
        check_statistics(flows, [self.before.game, self.after.game], "flows")
        tabulated = self._tabulate(flows, self.before.game, self.after.game, "flows")

        def total(side: int, equilibrium: BaseEquilibrium, start: Any, params: Array) -> list[pd.Series]:
            rate = discount_rate or float(p.discount_rates(params)[0])
            by_group = self._present_values(equilibrium, start, tabulated[side].under(equilibrium, rate), rate)
            return [pd.Series(totals, tabulated[side].names) for totals in by_group]

        return MeasuredEffects(self, self._from(initial, by, total))

    def compared(self, function: Callable[[BaseEquilibrium, BaseEquilibrium], tuple[pd.Series, pd.Series]]) -> Effects:
        """Compare what a user's function makes of the two equilibria. It is refused unless it is smooth."""

        def measure(pair: Pair) -> tuple[pd.Series, pd.Series]:
            for equilibrium, estimated in ((pair.before, self.before), (pair.after, self.after)):
                if estimated.mix is not None:
                    equilibrium.mix = self.origins.carried(self.origins.last_states(pair.params), equilibrium.game)
            return function(pair.before, pair.after)

        return MeasuredEffects(self, measure, may_be_rough=True)

    # The equilibria at other values of the estimates

    @property
    def estimated(self) -> Pair:
        """The equilibria at the estimates."""
        return Pair(self.before, self.after, self.change.estimate.params)

    def followed(self, start: Pair, case: Case) -> Pair:
        """Follow both equilibria, each on its own branch, to another value of the estimates."""
        old_theta, new_theta = self.thetas(case)
        before = _followed(start.before, old_theta, case.factors, "before")
        return Pair(before, _followed(start.after, new_theta, case.factors, "after"), case.params)

    def around(self, centre: Pair, steps: Sequence[Case]) -> list[Pair]:
        """Return both equilibria at some small steps from a pair, which go up and down in turn, to first order."""
        if not steps:
            return []
        old_thetas, new_thetas = zip(*map(self.thetas, steps), strict=True)
        factors = [step.factors for step in steps]
        before = both_ways(centre.before, old_thetas, factors)
        after = both_ways(centre.after, new_thetas, factors)
        return list(map(Pair, before, after, (step.params for step in steps)))

    @cached_property
    def nearby(self) -> list[Pair]:
        """The equilibria at each step of the delta method. The list is empty if there can be no intervals."""
        try:
            with progress_line("counterfactual intervals"):
                return self.around(self.estimated, self.change.steps if self.reached == 1 else [])
        except ConvergenceError:
            warn("An equilibrium vanishes next to the estimates, so there are no intervals.", InferenceWarning)
            return []

    @cached_property
    def along_ridges(self) -> list[list[_SolvedPoint]]:
        """The equilibria at each point of the ridges, found by walking out each way from the highest point."""
        if not self._ridges or not self.nearby:
            return []
        ridges = []
        is_cut_short = False
        for ridge in self._ridges:
            top = int(np.argmin([abs(point.root) for point in ridge]))
            solved: dict[int, _SolvedPoint] = {}
            for way in (range(top, len(ridge)), range(top, -1, -1)):
                pair = self.estimated
                try:
                    for place in way:
                        point = ridge[place]
                        pair = self.followed(pair, point.centre)
                        solved[place] = _SolvedPoint(point.root, pair, self.around(pair, point.steps))
                except SAMPLE_ERRORS:
                    is_cut_short |= abs(point.root) < self.change.critical_value
            if solved:
                ridges.append([solved[place] for place in sorted(solved)])
        if is_cut_short:
            self.notes.append(
                "An equilibrium ceases to exist at some parameters that the data do not reject. The intervals cover "
                "only those up to which it can be followed, so they may be too narrow."
            )
            warn(self.notes[-1], InferenceWarning)
        return ridges


def _followed(start: BaseEquilibrium, params: Array, factors: Factors, side: str) -> BaseEquilibrium:
    """Follow one equilibrium to other parameters, and to other rates of any fitted ladders."""
    reached, index = continue_to(start, start.game, params)
    if reached < 1:
        raise ConvergenceError(f"The equilibrium {side} the change ceases to exist on the way to these estimates.")
    game = start.game.with_scaled_jumps(factors)
    if game is not start.game:
        index = find_fixed_point(game, params, index, trace=False).beliefs.index
    return as_equilibrium(game, params, index)


class MeasuredEffects(Effects):
    """The effects that a measure gives. One that `may_be_rough` is first checked for a derivative."""

    def __init__(self, forecast: ExactForecast, measure: Measure, may_be_rough: bool = False) -> None:
        self._forecast = forecast
        self._measure = measure
        self._may_be_rough = may_be_rough

    def at(self, pair: Pair) -> pd.DataFrame:
        """Return the levels and the change at one value of the estimates."""
        return levels(*self._measure(pair))

    def scaled(self, scale: Callable[[Array], float]) -> "MeasuredEffects":
        """Return the same effects, multiplied by a function of the estimates."""

        def measure(pair: Pair) -> tuple[pd.Series, pd.Series]:
            before, after = self._measure(pair)
            return scale(pair.params) * before, scale(pair.params) * after

        return MeasuredEffects(self._forecast, measure)

    def _around(self, centre: Pair, nearby: Sequence[Pair]) -> Linearized:
        table = self.at(centre)
        values = []
        for pair in nearby:
            with muted():
                values.append(self.at(pair).to_numpy())
            pair.lighten()
        return Linearized.of(table, values)

    def linearized(self) -> Linearized:
        """Return the numbers, and their slopes along each independent error."""
        return self._around(self._forecast.estimated, self._forecast.nearby)

    def table(self) -> pd.DataFrame:
        """Return the numbers, with their standard errors and the change's interval."""
        forecast = self._forecast
        table = self.linearized()
        with progress_line("counterfactual intervals"):
            ridges = forecast.along_ridges
            with muted():
                if self._may_be_rough and forecast.nearby:
                    self._check_smooth(table.centre)
                tables = [self._along(ridge) for ridge in ridges]
        return forecast.with_intervals(table, tables)

    def _along(self, ridge: Sequence[_SolvedPoint]) -> Ridge:
        tables = []
        for point in ridge:
            with suppress(ValueError):  # Far along a ridge, a rate can be too fast for a long path.
                tables.append((point.root, self._around(point.centre, point.nearby)))
        return tables

    def _check_smooth(self, centre: pd.DataFrame) -> None:
        forecast = self._forecast

        def at(number: int, stretch: float) -> Array:
            near = forecast.nearby[number]
            before = stretched(forecast.before, near.before, stretch)
            after = stretched(forecast.after, near.after, stretch)
            return self.at(Pair(before, after, near.params)).to_numpy()

        check_smooth(centre, np.array([at(number, 1.0) for number in range(len(forecast.nearby))]), at)
