"""Change the parameters or the game, and compare the equilibria before and after."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from ctnpl_sm._runtime import progress_line, report
from ctnpl_sm._typing import Array, Initial, Seed, Span, Time
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.estimation import Drawn, Fit, draw_estimates, resampling_kind
from ctnpl_sm.exceptions import (
    SAMPLE_ERRORS,
    InferenceWarning,
    SpecificationError,
    check_count,
    check_positive,
    muted,
    warn,
)
from ctnpl_sm.forecasts import ExactForecast, Forecast, StationaryForecast, Statistics, in_levels
from ctnpl_sm.games import DatedTable
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.tables.escaping import Summary
from ctnpl_sm.results.tables.goodness_of_fit import observed_means
from ctnpl_sm.results.tables.summary import build_summary, interval_header, number

_CONDITIONAL = (
    "Levels and their errors are conditional on the known rates, and on the sample's mix of markets: neither is "
    "treated as uncertain."
)
AnyForecast = TypeVar("AnyForecast", bound=Forecast)


class Counterfactual:
    """The fitted equilibrium beside the one that follows a change; see `Results.counterfactual`.

    Tables have the columns before, after and change; the standard error of each (se_before, se_after,
    se); and an interval for the change (lower, upper). The errors are by the delta method, and carry
    the estimation error through both equilibria. Where the fit's intervals follow its profile likelihood, so do these.
    `steady_state` and `paths` also give the change in percent of the level before (percent, percent_se, percent_lower,
    percent_upper).

    A dated change has paths, and no steady state. Nor has a fit with ``approximate=True``, whose means are simulated.
    Its standard errors include the simulation's own, which for the change is also the column monte_carlo_se.

    Attributes
    ----------
    before, after : Equilibrium
    continuous : bool
        Whether `after` was reached by following `before` without a break.
    reached : float
        The share of the change up to which it could be followed.
    steady_state : DataFrame
        The long-run mean of each statistic.
    caveat : str or None
        Why the steady state says little of the sample's markets, if it does. The summary and the plot
        then show paths from those markets.
    dates : dict
        When a dated change is announced, starts and ends.
    n_paths : int
        With ``approximate=True``, the paths simulated under each equilibrium. Raise it for a smaller monte_carlo_se.
    """

    def __init__(self, forecast: Forecast) -> None:
        self._forecast = forecast
        self.before = forecast.before
        self.after = forecast.after
        self.reached = forecast.reached
        self.estimate = forecast.change.estimate
        self.alpha = forecast.change.alpha

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _forecast_that_is(self, kind: type[AnyForecast], what: str) -> AnyForecast:
        """Return the forecast, or refuse `what` was asked for if it needs another kind."""
        if not isinstance(self._forecast, kind):
            raise SpecificationError(self._forecast.refusal.format(what=what))
        return self._forecast

    @property
    def as_fit(self) -> Fit:
        """The estimate and its observations, for the tables and plots."""
        return Fit(self._forecast.change.observations, self.estimate)

    @property
    def has_calendar(self) -> bool:
        """Whether the fitted game or the new one follows a calendar. A policy's own dates are not a calendar."""
        change = self._forecast.change
        return any(isinstance(game.table, DatedTable) for game in (change.fitted.game, change.game))

    @property
    def observed(self) -> pd.Series:
        """The sample's own mean of each statistic, by statistic and time, over the markets that it has at that time."""
        forecast = self._forecast_that_is(ExactForecast, "The observed path")  # type: ignore[type-abstract]
        return observed_means(self.as_fit, forecast.fitted_statistics)

    @property
    def continuous(self) -> bool:
        """Whether `after` was reached by following `before` without a break."""
        return self.reached == 1

    @property
    def dates(self) -> dict[str, Any]:
        """When a dated change is announced, starts and ends, on the scale of `paths`."""
        return self._forecast.dates

    @property
    def caveat(self) -> str | None:
        """Why the steady state says little of the sample's markets, or None if it is near them."""
        return self._forecast.caveat

    @property
    def n_paths(self) -> int:
        """With ``approximate=True``, the number of paths that are simulated under each equilibrium."""
        return self._forecast.n_paths

    @n_paths.setter
    def n_paths(self, value: int) -> None:
        self._forecast.n_paths = value

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The long-run mean of each statistic, before and after."""
        forecast = self._forecast_that_is(StationaryForecast, "A steady state")
        if forecast.origins.is_absorbing:
            warn(f"{self.caveat} Use paths().", InferenceWarning)
        return forecast.steady_state

    def paths(self, times: Sequence[Span | Time] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without the change.

        Parameters
        ----------
        times : sequence, optional
            Durations since the change, which comes at the sample's end; or dates. The default is 0, 1, ..., 20.
            For a dated change it runs until well after the last date.
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start: a state, a row for each market, weights by state, the sample's last
            rows, or the steady state before the change. That is the default, unless it is absorbing.
            Along a calendar, give the sample's "first" rows; its "last", for which "sample" is another name; or rows
            with their dates. The default is then the last if the change lies wholly after them, and otherwise the
            first. Markets that start late are left out, with a warning.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        return self._forecast.means(times, initial).table()

    def values(self, initial: Initial | str | None = None) -> pd.DataFrame:
        """Compare the firms' values at the moment at which they learn of the change.

        Values are in the shocks' units, and count what a firm gains by choosing after it sees them.

        Parameters
        ----------
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start, as for `paths`. The default is the sample's last rows; or its first, if the change
            reaches back into a calendar.

        Returns
        -------
        DataFrame
            The mean value of one firm, by player; and "all firms", the mean total in a market.
        """
        return in_levels(self._forecast.values(initial).table())

    def discounted(
        self, flows: Statistics, initial: Initial | str | None = None, discount_rate: float | None = None
    ) -> pd.DataFrame:
        """Compare the expected discounted totals of some flows in a market, such as consumer surplus.

        Parameters
        ----------
        flows : mapping
            By name, an expression in the state's columns or a function of the state table: an amount per
            unit of time.
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start, as for `paths`. The default is the sample's last rows; or its first, if the change
            reaches back into a calendar.
        discount_rate : float, optional
            The default is the firms' own in the fitted game. In discrete time, the factor is 1 / (1 + rate).

        Returns
        -------
        DataFrame
        """
        if discount_rate is not None:
            check_positive("discount_rate", discount_rate)
        return in_levels(self._forecast.discounted(flows, initial, discount_rate).table())

    def compare(self, statistic: Callable[..., float | pd.Series]) -> pd.DataFrame:
        """Compare any smooth function of an equilibrium, such as `market_structure`; or estimate a function of both.

        Parameters
        ----------
        statistic : callable
            From an equilibrium, or from ``(before, after)``, to a number or a Series. One that simulates has no
            derivative, and is refused.

        Returns
        -------
        DataFrame
            For a function of both, with the columns estimate, se, lower and upper.
        """
        forecast = self._forecast_that_is(ExactForecast, "compare")  # type: ignore[type-abstract]

        def of_each(before: BaseEquilibrium, after: BaseEquilibrium) -> tuple[pd.Series, pd.Series]:
            return pd.Series(statistic(before)), pd.Series(statistic(after))

        def of_both(before: BaseEquilibrium, after: BaseEquilibrium) -> tuple[pd.Series, pd.Series]:
            value = pd.Series(statistic(before, after))
            return 0.0 * value, value

        try:
            inspect.signature(statistic).bind(self.before)
        except TypeError:
            takes_both = True
        else:
            takes_both = False
        if not takes_both:
            return in_levels(forecast.compared(of_each).table())
        table = forecast.compared(of_both).table()
        return table[["change", "se", "lower", "upper"]].rename(columns={"change": "estimate"})

    def cov(self, times: Sequence[Span | Time] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Give the joint covariance of the changes in `steady_state`, or in `paths`.

        Parameters
        ----------
        times, initial
            As for `paths`. With either, or with no steady state to speak of, the changes are those of the paths.

        Returns
        -------
        DataFrame
            Labelled both ways as that table's rows are.
        """
        return self._forecast.headline(times, initial).linearized().cov

    def bootstrap(
        self,
        n: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        kind: str | None = None,
        progress: bool = True,
        times: Sequence[Span | Time] | None = None,
        initial: Initial | str | None = None,
    ) -> BootstrapResults:
        """Refit on resampled data, and solve both equilibria again, for the changes that `cov` covers.

        As with the delta method, the markets' starts stay as they are.

        Parameters
        ----------
        n, seed, n_jobs, kind, progress
            As for `Results.bootstrap`.
        times, initial
            As for `cov`.

        Returns
        -------
        BootstrapResults
            A draw whose fit or whose equilibrium fails is counted in `n_failed`, with its reason in `failures`.
        """
        forecast = self._forecast_that_is(ExactForecast, "A counterfactual's bootstrap")  # type: ignore[type-abstract]
        change = forecast.change
        check_count("n", n, least=2)
        if change.is_from_pickle:
            raise ValueError(
                "A pickled counterfactual keeps neither the data nor the change. Make it again from the results."
            )
        if not (self.continuous and self.estimate.converged):
            raise ValueError(
                "The fit did not converge, or the equilibrium path is broken, so there is nothing to bootstrap."
            )
        effects = forecast.headline(times, initial)

        def changes_at(draw: Drawn) -> Array | str:
            """Return the changes at a draw's estimates, on the same branches, or else why there are none."""
            try:
                pair = forecast.followed(forecast.estimated, change.case(draw.params, draw.factors))
                return effects.at(pair)["change"].to_numpy()
            except SAMPLE_ERRORS as error:
                return f"{type(error).__name__}: {error}"

        likelihood = change.observations.require()
        kind = resampling_kind(likelihood, self.estimate, kind)
        source = change.fitted if kind == "parametric" else None
        outcomes: list[Array | str] = []
        with muted(), progress_line("counterfactual draws", progress):
            for draw in draw_estimates(likelihood, self.estimate, source, n, seed, n_jobs, progress):
                report(f"{len(outcomes)} of {n}")
                outcomes.append(draw if isinstance(draw, str) else changes_at(draw))
        return BootstrapResults.collect(effects.at(forecast.estimated)["change"], outcomes, kind)

    def summary(self) -> Summary:
        """Tabulate the steady states. Where there are none, or they say little of the sample, tabulate the paths."""
        forecast = self._forecast
        title, table, lead = forecast.overview()
        table = table[["before", "after", "change", "se", "lower", "upper"]]
        path, followed = forecast.how_reached
        facts = [
            ("States before:", f"{self.before.game.n_states:,}"),
            ("Path:", path),
            ("States after:", f"{self.after.game.n_states:,}"),
            ("Followed:", followed),
        ]
        header = ["before", "after", "change", "std err", *interval_header(self.alpha)]
        without_negative_zeros = table.round(9).to_numpy() + 0.0
        cells = [[number(value) for value in row] for row in without_negative_zeros]
        notes = [*lead, *forecast.notes, _CONDITIONAL, *self.estimate.notes]
        return build_summary(title, facts, header, list(table.index), cells, notes)
