"""The interface through which a counterfactual, or a prediction, learns what an equilibrium expects.

There are four kinds of forecast: stationary, dated, unlisted and on a network. Each solves the game before and after a
change, and then gives means over time, discounted sums and firms' values under both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Moments
from ctnpl_sm._typing import Array, Span, Time
from ctnpl_sm.equilibrium import (
    BaseEquilibrium,
    as_equilibrium,
    carried,
    continue_to,
    continue_to_ban,
    find_fixed_point,
)
from ctnpl_sm.exceptions import ConvergenceWarning, warn
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.errors.delta_method import Case, Linearized
from ctnpl_sm.forecasts.errors.intervals import Ridge, with_intervals
from ctnpl_sm.forecasts.prediction import Prediction
from ctnpl_sm.forecasts.starting.grouping import Grouping
from ctnpl_sm.forecasts.starting.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.statistics import Statistics, Tabulated, check_statistics
from ctnpl_sm.games import BaseGame

PathTimes: TypeAlias = Sequence[Span | Time]


class Effects(ABC):
    """Some numbers before and after a change, with their estimation error. Each is computed when it is asked for."""

    @abstractmethod
    def linearized(self) -> Linearized:
        """Return the numbers, and their slopes along each independent error."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return the numbers, with their standard errors and the change's interval."""


class Overview(NamedTuple):
    """What a summary shows: its title, a table of `Effects`, and the notes that introduce the table."""

    title: str
    table: pd.DataFrame
    lead: list[str]


class Forecast(ABC):
    """The equilibria before and after a change, and what each expects.

    A subclass takes the `Change` and the user's statistics, and sets `before` and `after` as it is built.

    Attributes
    ----------
    reached : float
        The share of the change up to which the fitted equilibrium could be followed.
    notes : list of str
        What a summary says of the equilibria and of the intervals.
    n_paths : int
        The number of paths under each equilibrium, if the forecast simulates any.
    most_times : int
        The limit on the number of times in a path.
    refusal : str
        The message for `what` this kind of forecast cannot give.
    """

    before: BaseEquilibrium
    after: BaseEquilibrium
    origins: Origins
    n_paths = 2_000
    most_times: ClassVar[int]
    refusal: ClassVar[str] = "{what} is not available for this counterfactual."

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        self.change = change
        self.reached = 1.0
        self.notes = [f"Intervals: delta method, from the fit's covariance ({change.estimate.cov_label})."]
        # A bad expression should fail before the solving, and a user's function would not pickle.
        if statistics is not None:
            check_statistics(statistics, [change.fitted.game, change.game], "statistics=")
        self._tabulated = self._tabulate(statistics, change.fitted.game, change.game)
        self._in_fitted_game = self._tabulated[0]

    @staticmethod
    @abstractmethod
    def predict(asked: Prediction) -> pd.DataFrame:
        """Predict from some rows, under one equilibrium of a game of this kind."""

    @abstractmethod
    def means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Compare the statistics' means, by statistic and time."""

    @abstractmethod
    def discounted(
        self, flows: Statistics, initial: StartsGiven | None, by: Grouping, discount_rate: float | None
    ) -> Effects:
        """Compare the expected discounted totals of some flows."""

    @abstractmethod
    def values(self, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Compare the firms' values."""

    @abstractmethod
    def overview(self) -> Overview:
        """Choose what a summary shows."""

    @property
    @abstractmethod
    def caveat(self) -> str | None:
        """Why the steady state says little of the sample's markets, if it does."""

    def headline(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Return the effects that a joint covariance or a bootstrap covers."""
        return self.means(times, initial, by)

    @property
    def dates(self) -> dict[str, Any]:
        """When the change is announced, starts and ends, if it has dates."""
        return {}

    @property
    def sample_start(self) -> str:
        """The choice of ``initial=`` that follows the sample's markets from where the change takes hold."""
        return "sample"

    @property
    def how_reached(self) -> tuple[str, str]:
        """Whether the path between the equilibria is continuous, and how far it was followed, for a summary."""
        return "continuous" if self.reached == 1 else "broken", f"{self.reached:.0%}"

    @property
    def fitted_statistics(self) -> pd.DataFrame:
        """The statistics in each state of the fitted game, apart from any that depend on the parameters."""
        return self._in_fitted_game.levels.loc[:, self._in_fitted_game.is_fixed]

    def thetas(self, case: Case) -> tuple[Array, Array]:
        """Return the parameters at which `before` and `after` are solved, for one value of the estimates."""
        return case.params[: len(self.change.fitted.theta)], case.new

    @property
    def tabulated(self) -> tuple[Tabulated, Tabulated]:
        """The statistics, laid out on the games of `before` and `after`."""
        return self._tabulated

    @property
    def statistic_names(self) -> list[str]:
        """The names of the statistics that are compared."""
        return list(dict.fromkeys(name for side in self._tabulated for name in side.names))

    def with_intervals(self, table: Linearized, ridges: Sequence[Ridge] = ()) -> pd.DataFrame:
        """Add standard errors and intervals to a table of levels."""
        lowest = pd.concat([side.lowest for side in self._tabulated], axis=1).min(axis=1)
        rows = table.centre.index
        statistic = rows.get_level_values("statistic" if "statistic" in rows.names else -1)
        is_nonnegative = statistic.isin(lowest.index[lowest >= 0])
        outside = self.change.estimate.outside_effects
        n_outside_errors = 0 if outside is None else outside.shape[1]
        return with_intervals(table, self.change.critical_value, is_nonnegative, ridges, n_outside_errors)

    # For subclasses

    def _tabulate(
        self, statistics: Statistics | None, old: BaseGame, new: BaseGame, where: str = "statistics="
    ) -> tuple[Tabulated, Tabulated]:
        """Lay some statistics out on the games before and after the change."""
        return (
            Tabulated(old, statistics, self.change.fitted.game.features, where),
            Tabulated(new, statistics, self.change.game.features, where),
        )

    def _rows_of_paths(self, times: Array) -> tuple[pd.MultiIndex, pd.MultiIndex]:
        """Return the labels of each side's paths. If they agree they are one object, which pandas aligns at once."""
        old, new = (side.names for side in self._tabulated)
        rows = rows_by_time(old, times)
        return rows, rows if new.equals(old) else rows_by_time(new, times)

    def _follow(
        self, origin: BaseEquilibrium, game: BaseGame, params: Array, without_ban: BaseGame | None = None
    ) -> Array:
        """Follow a stationary equilibrium to a new game, and return the index there. Warn if the path breaks.

        If the new game has a ban, the path leads first to the game `without_ban`.
        """
        unbanned = game if without_ban is None else without_ban
        self.reached, index = continue_to(origin, unbanned, params)
        if unbanned.primitives.n_moves > game.primitives.n_moves:
            if self.reached == 1:
                self.reached, index = continue_to_ban(as_equilibrium(unbanned, params, index), game)
            else:
                index = carried(unbanned, index, game)
        if self.reached == 1:
            return index
        self.notes = [
            f"The equilibrium path breaks {self.reached:.1%} of the way to the counterfactual: the fitted "
            "equilibrium ceases to exist there. 'after' is another equilibrium, to which play need not "
            "jump, and has no intervals. find_equilibria lists the candidates."
        ]
        warn(self.notes[0], ConvergenceWarning)
        return find_fixed_point(game, params, index).beliefs.index

    def _read_times(self, times: PathTimes, numbers_are_dates: bool = False) -> Moments:
        """Read the times of a path on the fit's clock."""
        given = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
        given = given if isinstance(given, Sequence | np.ndarray | pd.Index) else list(given)
        if len(given) > self.most_times:
            raise ValueError(
                f"times has {len(given):,} times; the limit here is {self.most_times:,}. Use a coarser grid."
            )
        return self.change.sample.clock.moments(given, "times", numbers_are_dates)

    def _times_since_change(self, times: PathTimes | None) -> tuple[Array, Array]:
        """Return the times since a change that comes at the sample's end, in order, and the labels for them."""
        moments = self._read_times(range(21) if times is None else times)
        clock = self.change.sample.clock
        spans = dates = moments.values
        if moments.is_date.any() and clock.last is not None:
            spans = np.where(moments.is_date, clock.in_periods(moments.values - clock.last), moments.values)
            dates = np.where(moments.is_date, moments.values, clock.last + moments.values * (clock.period or 1.0))
        when, first = np.unique(np.where(np.abs(spans) < 1e-9, 0.0, spans), return_index=True)
        if not len(when) or not 0 <= when[0] <= when[-1] < np.inf:
            raise ValueError(
                "times must hold one or more finite times, none negative and no date before the sample's end."
            )
        return when, clock.off_scale(dates[first]) if moments.is_date.any() else when


def rows_by_time(names: pd.Index, times: Array) -> pd.MultiIndex:
    """Return the labels of some statistics' paths."""
    return pd.MultiIndex.from_product([names, times], names=["statistic", "time"])


def by_time(means: Array, rows: pd.MultiIndex) -> pd.Series:
    """Label means that have a row for each time and a column for each statistic, with the `rows_by_time`."""
    return pd.Series(means.T.ravel(), rows)


def with_rows_by_time(paths: pd.DataFrame, show: Callable[[Any], str] = "{:g}".format) -> pd.DataFrame:
    """Give a table of paths one label for each row, as a summary needs."""
    return paths.set_axis([f"{name}, t = {show(time)}" for name, time in paths.index])
