"""Change the parameters or the game, and compare the equilibria before and after."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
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
    check_option,
    check_positive,
    muted,
    warn,
)
from ctnpl_sm.forecasts import (
    By,
    Dependence,
    Effects,
    ExactForecast,
    Forecast,
    Grouping,
    MeasuredEffects,
    StationaryForecast,
    Statistics,
    find_normalizations,
    forecast_of,
    in_levels,
    read_grouping,
)
from ctnpl_sm.games import DatedTable
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.money import Money, differ_in_money
from ctnpl_sm.results.sensitivity import Question, Sensitivity, Study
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

    A dated change has paths, and no steady state. Nor has a fit with ``approximate=True`` or a network, whose means are
    simulated. Its standard errors include the simulation's own, which for the change is also the column monte_carlo_se.

    Attributes
    ----------
    before, after : Equilibrium
        With a network, their markets are the neighbourhoods that could arise.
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
    depends_on_normalization : bool
        Whether the answer would be another one under a scrap value, or a like payoff, that fits the data just as well.
        The summary then shows that answer too.
    n_paths : int
        If the means are simulated, the paths under each equilibrium. Raise it for a smaller monte_carlo_se.
    """

    def __init__(self, forecast: Forecast, dependence: Dependence | None, study: Study | None) -> None:
        self._forecast = forecast
        self._dependence = dependence
        self._study = study
        self.before = forecast.before
        self.after = forecast.after
        self.reached = forecast.reached
        self.estimate = forecast.change.estimate
        self.alpha = forecast.change.alpha

    def __repr__(self) -> str:
        return self.summary().as_text()

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_study": None}  # It holds the data, and the user's functions.

    def _grouping(self, by: By) -> Grouping:
        return read_grouping(by, self._forecast.change.fitted.game)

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
        if not self._forecast.change.fitted.game.table.is_whole:
            raise SpecificationError(self._forecast.refusal.format(what="The observed path"))
        return observed_means(self.as_fit, self._forecast.fitted_statistics)

    @property
    def continuous(self) -> bool:
        """Whether `after` was reached by following `before` without a break."""
        return self.reached == 1

    @property
    def depends_on_normalization(self) -> bool:
        """Whether the answer would be another one under a scrap value, or a like payoff, that fits as well."""
        return self._dependence is not None

    @property
    def notes(self) -> list[str]:
        """What a reader of any table of these effects must know: any ban or new owners, and what is not identified."""
        notes = list(self._forecast.change.description)
        if self._dependence is not None:
            notes.append(
                f"The data do not identify this answer: they are fitted exactly as well with {self._dependence.label}."
            )
        return notes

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
        """If the means are simulated, the number of paths under each equilibrium. On a network, a path is a map."""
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

    def paths(
        self, times: Sequence[Span | Time] | None = None, initial: Initial | str | None = None, by: By = None
    ) -> pd.DataFrame:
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
        by : str or Series, optional
            Groups of markets: a column of the game's ``markets=``, or a Series that is indexed by the markets' ids.
            Each row is then the mean in one group, and the groups are the first level of the index.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        return self._forecast.means(times, initial, self._grouping(by)).table()

    def values(self, initial: Initial | str | None = None, by: By = None) -> pd.DataFrame:
        """Compare the firms' values at the moment at which they learn of the change.

        Values are in the shocks' units, and count what a firm gains by choosing after it sees them.

        Parameters
        ----------
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start, as for `paths`. The default is the sample's last rows; or its first, if the change
            reaches back into a calendar.
        by : str or Series, optional
            Groups of markets, as for `paths`.

        Returns
        -------
        DataFrame
            The mean value of one firm, by player. Then, for each owner that has several firms before or after the
            change, their total in a market; a firm with partial stakes has a row for their weighted sum. Last comes
            "all firms", the mean total in a market.
        """
        return in_levels(self._forecast.values(initial, self._grouping(by)).table())

    def in_money(
        self, unit: str | Mapping[str, float], initial: Initial | str | None = None, by: By = None
    ) -> pd.DataFrame:
        """Compare the firms' `values` in money, allowing for the error in the unit.

        Parameters
        ----------
        unit : str or mapping
            As for `Results.in_money`.
        initial, by
            As for `values`.

        Returns
        -------
        DataFrame
            The table of `values`. Two more columns say whether the levels, and the change, would differ under another
            scrap value that fits the data as well.
        """
        forecast = self._forecast_that_is(ExactForecast, "A value in money")  # type: ignore[type-abstract]
        change = forecast.change
        change.require_repeatable()
        money = Money.read(unit, change.fitted.game, self.estimate)
        grouping = self._grouping(by)
        table = in_levels(forecast.values(initial, grouping).scaled(money.scale).table())

        differs = {column: np.zeros(len(table), bool) for column in ("before", "after", "change")}
        for normalization in find_normalizations(change.fitted, self.estimate.free):
            with muted():
                other = forecast_of(change.renormalized(normalization.step, normalization.offset), None)
                assert isinstance(other, ExactForecast)
                amounts = other.values(initial, grouping).scaled(money.scale).at(other.estimated)
            for column in differs:
                differs[column] |= differ_in_money(table[column].to_numpy(), amounts[column].to_numpy())
        return table.assign(
            levels_rest_on_scrap=differs["before"] | differs["after"], change_rests_on_scrap=differs["change"]
        )

    def discounted(
        self, flows: Statistics, initial: Initial | str | None = None, discount_rate: float | None = None, by: By = None
    ) -> pd.DataFrame:
        """Compare the expected discounted totals of some flows in a market, such as consumer surplus.

        Parameters
        ----------
        flows : mapping
            By name, an expression in the state's columns or a function of the state table: an amount per
            unit of time. Or a `Count`, whose amounts are paid at its moves.
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start, as for `paths`. The default is the sample's last rows; or its first, if the change
            reaches back into a calendar.
        discount_rate : float, optional
            The default is the firms' own in the fitted game. In discrete time, the factor is 1 / (1 + rate).
        by : str or Series, optional
            Groups of markets, as for `paths`.

        Returns
        -------
        DataFrame
        """
        if discount_rate is not None:
            check_positive("discount_rate", discount_rate)
        return in_levels(self._forecast.discounted(flows, initial, self._grouping(by), discount_rate).table())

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

    def cov(
        self,
        times: Sequence[Span | Time] | None = None,
        initial: Initial | str | None = None,
        by: By = None,
        of: str | Statistics | None = None,
        discount_rate: float | None = None,
    ) -> pd.DataFrame:
        """Return the joint covariance of the changes in one of the tables, so that two of its rows can be compared.

        Parameters
        ----------
        times, initial, by
            As for `paths`. With any of them, or with no steady state to speak of, the changes are those of the paths.
            Otherwise they are those of `steady_state`.
        of : "values" or mapping, optional
            "values" stands for the changes in `values`. A mapping of flows stands for those in `discounted`.
        discount_rate : float, optional
            For those flows, as for `discounted`.

        Returns
        -------
        DataFrame
            Labelled both ways as that table's rows are.
        """
        return self._effects(times, initial, by, of, discount_rate).linearized().cov

    def _effects(
        self,
        times: Sequence[Span | Time] | None,
        initial: Initial | str | None,
        by: By,
        of: str | Statistics | None,
        discount_rate: float | None,
    ) -> Effects:
        """Return the effects that the arguments of `cov` stand for."""
        grouping = self._grouping(by)
        if of is not None and times is not None:
            raise ValueError("Values and discounted totals have no times. Give times= or of=, not both.")
        if discount_rate is not None:
            check_positive("discount_rate", discount_rate)
        if of is not None and not isinstance(of, str):
            return self._forecast.discounted(of, initial, grouping, discount_rate)
        if discount_rate is not None:
            raise ValueError("discount_rate= is for flows, which are given as of={name: expression}.")
        if of is None:
            return self._forecast.headline(times, initial, grouping)
        check_option("of", of, ("values",))
        return self._forecast.values(initial, grouping)

    def bootstrap(
        self,
        n: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        kind: str | None = None,
        progress: bool = True,
        times: Sequence[Span | Time] | None = None,
        initial: Initial | str | None = None,
        by: By = None,
        of: str | Statistics | None = None,
        discount_rate: float | None = None,
    ) -> BootstrapResults:
        """Refit on resampled data, and solve both equilibria again, for the changes that `cov` covers.

        As with the delta method, the markets' starts stay as they are.

        Parameters
        ----------
        n, seed, n_jobs, kind, progress
            As for `Results.bootstrap`.
        times, initial, by, of, discount_rate
            As for `cov`.

        Returns
        -------
        BootstrapResults
            A draw whose fit or whose equilibrium fails is counted in `n_failed`, with its reason in `failures`.
        """
        forecast = self._forecast_that_is(ExactForecast, "A counterfactual's bootstrap")  # type: ignore[type-abstract]
        change = forecast.change
        check_count("n", n, least=2)
        change.require_repeatable()
        if not (self.continuous and self.estimate.converged):
            raise ValueError(
                "The fit did not converge, or the equilibrium path is broken, so there is nothing to bootstrap."
            )
        effects = self._effects(times, initial, by, of, discount_rate)
        assert isinstance(effects, MeasuredEffects)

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

    def sensitivity(
        self,
        statistic: str | None = None,
        time: Span | Time | None = None,
        scrap: Sequence[float] | float | None = None,
        move_rate: Sequence[Any] | float | None = None,
        discount_rate: Sequence[Any] | float | None = None,
        errors: Sequence[Any] | str | None = None,
        entrants: Sequence[int] | int | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Sensitivity:
        """Refit the model under other assumptions, one at a time, and repeat the change under each.

        If no assumption is named, it tries a few of each kind that suits the game.

        Parameters
        ----------
        statistic : str, optional
            One of the counterfactual's statistics. The default is the first.
        time : number, date or Timedelta, optional
            The time at which to compare the paths. They start from the sample's last rows, or from its first if the
            change reaches back into a calendar. Without a time, the steady states are compared.
        scrap : list of float, optional
            Other scrap values, which are lump sums that a firm receives at the action "exit".
        move_rate, discount_rate, errors, entrants : list, optional
            Other values of the game's arguments that have these names.
        n_jobs : int, optional
            The number of refits that run at once, as in joblib.
        progress : bool, default True

        Returns
        -------
        Sensitivity
            A refit that fails has an empty row, and its reason is in `failures`.
        """
        self._forecast.change.require_repeatable()
        assert self._study is not None
        names = self._forecast.statistic_names
        statistic = names[0] if statistic is None else statistic
        check_option("statistic", statistic, names)
        if pd.api.types.is_list_like(time):
            raise ValueError(f"time must be one duration or one date, not {time!r}.")
        question = Question(statistic, time)
        own = question.answer(self._forecast)
        given = {"scrap": scrap, "move_rate": move_rate, "discount_rate": discount_rate, "errors": errors}
        others = self._study.answers(question, given | {"entrants": entrants}, n_jobs, progress)
        return Sensitivity.collect(question, own, others, self.alpha)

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
        other_answer, remarks = self._under_other_normalization(table)
        if other_answer is not None:
            table = table.assign(other=other_answer)
            header.append("otherwise")
        without_negative_zeros = table.round(9).to_numpy() + 0.0
        cells = [[number(value) for value in row] for row in without_negative_zeros]
        notes = [*self.notes, *remarks, *lead, *forecast.notes, _CONDITIONAL, *self.estimate.notes]
        return build_summary(title, facts, header, list(table.index), cells, notes)

    def _under_other_normalization(self, table: pd.DataFrame) -> tuple[pd.Series | None, list[str]]:
        """Return the changes in a summary's table under another normalization, if they depend on it, and a note."""
        if self._dependence is None:
            return None, []
        other = self._dependence.forecast
        advice = (
            "A fixed amount that is added to an estimate, as in lambda p: {name: p[name] - 1}, is identified, and so "
            "is a ban. See sensitivity()."
        )
        if other is None or other.reached < 1:
            return None, [f"The change then leads to other play, which could not be followed. {advice}"]
        other.n_paths = self.n_paths
        with muted():
            changes = other.overview().table["change"].reindex(table.index)
        return changes, [f"The column 'otherwise' gives the change in that case. {advice}"]
