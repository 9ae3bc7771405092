"""Change the parameters or the game, and compare the equilibria before and after."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_PATH_TIMES
from ctnpl_sm._reading.clock import Moments
from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._runtime import progress_line, report
from ctnpl_sm._typing import Array, Initial, Params, Seed, Span, Time
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.given_tables import Group, as_rows, by_added_columns, carry_distribution, read_distribution
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.solving.continuation import continue_to
from ctnpl_sm.equilibrium.solving.fixed_point import find_fixed_point
from ctnpl_sm.equilibrium.solving.solve import as_equilibrium
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.inference.bootstrap import Drawn, draw_estimates, resampling_kind
from ctnpl_sm.exceptions import (
    SAMPLE_ERRORS,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    SpecificationError,
    check_count,
    check_option,
    check_positive,
    listing,
    muted,
    warn,
)
from ctnpl_sm.games.arrays.ladder_rates import Factors
from ctnpl_sm.games.base import BaseGame, is_first_row_param
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.markov.long_run import long_run_distribution
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.counterfactuals.delta_method import (
    Case,
    Linearized,
    along_tangent,
    check_smooth,
    levels,
    perturbations,
    steps_around,
    stretched,
)
from ctnpl_sm.results.counterfactuals.intervals import Ridge, in_levels, with_intervals
from ctnpl_sm.results.counterfactuals.statistics import Statistics, by_state, firm_values, tabulate
from ctnpl_sm.results.prediction import Observations, starting_states
from ctnpl_sm.results.tables.escaping import Summary
from ctnpl_sm.results.tables.summary import build_summary, interval_header, number

_CONDITIONAL = (
    "Levels and their errors are conditional on the known rates, and on the sample's mix of markets: neither is "
    "treated as uncertain."
)
_SUMMARY_TIMES = (0, 1, 5, 10)


Change: TypeAlias = Params | Callable[[pd.Series], Params]


Measure = Callable[[BaseEquilibrium, BaseEquilibrium, Array], tuple[pd.Series, pd.Series]]


class _Pair(NamedTuple):
    """Both equilibria at one value of the estimates, as a `Measure` takes them."""

    before: BaseEquilibrium
    after: BaseEquilibrium
    params: Array


class _RidgePoint(NamedTuple):
    """A point of a ridge of the likelihood, and the steps around it that the other parameters' errors make."""

    root: float
    centre: Case
    steps: list[Case]


class Counterfactual:
    """The fitted equilibrium beside the one that follows a change; see `Results.counterfactual`.

    Tables have the columns before, after and change; the standard error of each (se_before, se_after,
    se); and an interval for the change (lower, upper). The errors are by the delta method, and carry
    the estimation error through both equilibria. Where the fit's intervals follow its profile likelihood, so do these.
    `steady_state` and `paths` also give the change in percent of the level before (percent, percent_se, percent_lower,
    percent_upper).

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
    """

    _most_times = MAX_PATH_TIMES

    def __init__(
        self,
        before: BaseEquilibrium,
        estimate: Estimate,
        observations: Observations,
        params: Change | None,
        game: BaseGame | None,
        statistics: Statistics | None,
        alpha: float,
    ) -> None:
        if params is None and game is None:
            raise ValueError("Say what changes: give params=, game=, markets= or calendar=.")
        if game is not None and not (
            isinstance(game, BaseGame) and timing_of(game).kind == timing_of(before.game).kind
        ):
            raise SpecificationError(f"game= must be a {type(before.game).__name__}, like the one that was fitted.")
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        self.before, self._fitted, self.estimate, self.alpha = before, before, estimate, alpha
        self._game = self._changed_game = game or before.game  # the first may later be laid along a timeline
        self._sample = observations.sample
        new = self._new_params(params, before.theta)
        # Only hidden columns need the data: a market's posterior moves with the estimates.
        self._known = observations if observations.sample.hidden else observations._replace(likelihood=None)
        self._market_key, fitted = observations.market_key, before.params
        self._game.check_defined(new)
        changed = [name for name, value in zip(self._game.param_names, new, strict=True) if fitted.get(name) != value]
        check_meanings(before.game, self._game, changed)
        # A bad expression should fail before the solving, and a function would not pickle.
        self._statistics = [(one, self._tabulate(one, statistics)) for one in (before.game, self._game)]
        # The change may be a lambda, which would not pickle, so it is applied now wherever the tables need it.
        self._for_draws: tuple[Observations, Change | None] | None = observations, params
        self._steps = [self._case(params, *step) for step in perturbations(estimate, before.game)]
        self._ridges = [
            [
                _RidgePoint(root, self._case(params, point), [self._case(params, x) for x in steps_around(point, cov)])
                for root, point, cov in ridge
            ]
            for ridge in self._ridges_to_follow()
        ]
        how = (
            "the range over the fit's profile likelihood; errors by the delta method"
            if self._ridges
            else "delta method"
        )
        self._notes = [f"Intervals: {how}, from the fit's covariance ({estimate.cov_label})."]
        with progress_line("counterfactual"):
            self.after = self._solve(new)

    def _case(self, change: Change | None, params: Array, factors: Factors | None = None) -> Case:
        return Case(params, self._new_params(change, params[: len(self._fitted.theta)]), factors or {})

    def _ridges_to_follow(self) -> list[list[tuple[float, Array, Array]]]:
        return self.estimate.ridge_points(self.estimate.critical_value(self.alpha))

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_for_draws": None}

    def _tabulate(self, game: BaseGame, statistics: Statistics | None) -> pd.DataFrame:
        return tabulate(game, statistics)

    def _after_params(self, old: Array, new: Array) -> Array:
        """Give the parameters of the game in which `after` is solved."""
        return new

    def _solve(self, new: Array) -> BaseEquilibrium:
        after = as_equilibrium(self._game, new, self._follow(self.before, self._game, new))
        with suppress(SpecificationError):  # the new game may lack states of the sample, and then has no mix
            self._mix(after, self.estimate.sample.last_states)
        return after

    def _mix(self, equilibrium: BaseEquilibrium, shares: Array) -> BaseEquilibrium:
        """Have an equilibrium's steady state weight markets and closed classes as some shares of the sample do."""
        if self._fitted.mix is not None:
            equilibrium.mix = self._carry(shares, equilibrium.game)
        return equilibrium

    def _follow(self, origin: BaseEquilibrium, game: BaseGame, new: Array) -> Array:
        """Follow a stationary equilibrium to a new game, and record how far that went."""
        self.reached, index = continue_to(origin, game, new)
        if self.continuous:
            return index
        self._notes = [
            f"The equilibrium path breaks {self.reached:.1%} of the way to the counterfactual: the fitted "
            "equilibrium ceases to exist there. 'after' is another equilibrium, to which play need not "
            "jump, and has no intervals. find_equilibria lists the candidates."
        ]
        warn(self._notes[0], ConvergenceWarning)
        return find_fixed_point(game, new, index).beliefs.index

    @property
    def continuous(self) -> bool:
        """Whether `after` was reached by following `before` without a break."""
        return self.reached == 1

    @property
    def dates(self) -> dict[str, Any]:
        """When a dated change is announced, starts and ends, on the scale of `paths`."""
        return {}

    def _new_params(self, change: Change | None, estimates: Array) -> Array:
        old = pd.Series(estimates, self.before.game.param_names)
        given = change(old.copy()) if callable(change) else change
        if given is None:
            given = {}
        if not isinstance(given, Mapping | pd.Series):
            given = dict(zip(self._changed_game.param_names, self._changed_game.param_vector(given), strict=True))
        # A value passed back unchanged is still an estimate.
        fitted = dict(zip(self._sample.initial_names, self.estimate.params[len(old) :], strict=True))
        if not callable(change):
            fitted.update(self.before.params.items())
        given = {name: value for name, value in given.items() if fitted.get(name) != value}
        if odds := [name for name in given if is_first_row_param(name) and name not in self._changed_game.param_names]:
            raise SpecificationError(
                f"A counterfactual cannot change {listing(odds, 2)}: markets keep the posterior of their hidden "
                "columns. For another mix, give paths() initial= rows that have those columns."
            )
        kept = {name: value for name, value in old.items() if name in self._changed_game.param_names}
        return self._changed_game.param_vector(kept | given)

    # Errors and intervals

    @property
    def _estimated(self) -> _Pair:
        return _Pair(self.before, self.after, self.estimate.params)

    def _thetas(self, case: Case) -> tuple[Array, Array]:
        """Give the parameters of the games in which `before` and `after` are solved."""
        old = case.params[: len(self._fitted.theta)]
        return old, self._after_params(old, case.new)

    def _around(self, centre: _Pair, steps: Sequence[Case]) -> list[_Pair]:
        """Give both equilibria at some small steps from a pair, to first order."""
        if not steps:
            return []
        (old, new), factors = zip(*map(self._thetas, steps), strict=True), [step.factors for step in steps]
        sides = along_tangent(centre.before, old, factors), along_tangent(centre.after, new, factors)
        return list(map(_Pair, *sides, (step.params for step in steps)))

    def _followed(self, start: _Pair, case: Case) -> _Pair:
        """Follow both equilibria, each on its own branch, to another value of the estimates."""
        solved = []
        for name, one, params in zip(("before", "after"), start[:2], self._thetas(case), strict=True):
            reached, index = continue_to(one, one.game, params)
            if reached < 1:
                raise ConvergenceError(
                    f"The equilibrium {name} the change ceases to exist on the way to these estimates."
                )
            if (game := one.game.with_scaled_jumps(case.factors)) is not one.game:
                index = find_fixed_point(game, params, index, trace=False).beliefs.index
            solved.append(as_equilibrium(game, params, index))
        return _Pair(solved[0], solved[1], case.params)

    @cached_property
    def _nearby(self) -> list[_Pair]:
        """Both equilibria at each perturbed estimate; none if there can be no intervals."""
        try:
            with progress_line("counterfactual intervals"):
                return self._around(self._estimated, self._steps if self.continuous else [])
        except ConvergenceError:
            warn("An equilibrium vanishes next to the estimates, so there are no intervals.", InferenceWarning)
            return []

    @cached_property
    def _along_ridges(self) -> list[list[tuple[float, _Pair, list[_Pair]]]]:
        """Both equilibria at each point of the ridges and next to it, found by walking out from the highest point."""
        ridges, is_cut_short = [], False
        for ridge in self._ridges if self._nearby else []:
            top, solved = int(np.argmin([abs(point.root) for point in ridge])), {}
            for way in (range(top, len(ridge)), range(top, -1, -1)):
                pair = self._estimated
                try:
                    for place in way:
                        pair = self._followed(pair, ridge[place].centre)
                        solved[place] = ridge[place].root, pair, self._around(pair, ridge[place].steps)
                except SAMPLE_ERRORS:
                    is_cut_short |= abs(ridge[place].root) < self.estimate.critical_value(self.alpha)
            ridges += [[solved[place] for place in sorted(solved)]] if solved else []
        if is_cut_short:
            self._notes.append(
                "An equilibrium ceases to exist at some parameters that the data do not reject. The intervals cover "
                "only those up to which it can be followed, so they may be too narrow."
            )
            warn(self._notes[-1], InferenceWarning)
        return ridges

    def _linearized(self, measure: Measure, centre: _Pair, nearby: Sequence[_Pair]) -> Linearized:
        table = levels(*measure(*centre))
        with muted():
            return Linearized.of(table, [levels(*measure(*pair)).to_numpy() for pair in nearby])

    def _table(self, measure: Measure, is_users: bool = False) -> pd.DataFrame:
        """Tabulate a measure with its errors and intervals. A user's own measure may not be smooth."""
        table = self._linearized(measure, self._estimated, self._nearby)
        with progress_line("counterfactual intervals"):
            points = self._along_ridges
            with muted():
                if is_users and self._nearby:
                    self._check_smooth(measure, table.centre)
                ridges = [self._tables_along(ridge, measure) for ridge in points]
        return self._with_intervals(table, ridges)

    def _tables_along(self, points: Sequence[tuple[float, _Pair, list[_Pair]]], measure: Measure) -> Ridge:
        tables = []
        for root, pair, nearby in points:
            with suppress(ValueError):  # far along a ridge, a rate can be too fast for a long path
                tables.append((root, self._linearized(measure, pair, nearby)))
        return tables

    def _with_intervals(self, table: Linearized, ridges: Sequence[Ridge] = ()) -> pd.DataFrame:
        lowest = pd.concat([values.min() for _, values in self._statistics], axis=1).min(axis=1)
        is_nonnegative = table.centre.index.get_level_values(0).isin(lowest.index[lowest >= 0])
        n_ladder_errors = sum(bool(step.factors) for step in self._steps) // 2
        return with_intervals(table, self.estimate.critical_value(self.alpha), is_nonnegative, ridges, n_ladder_errors)

    def _check_smooth(self, measure: Measure, centre: pd.DataFrame) -> None:
        def at(number: int, stretch: float) -> Array:
            near = self._nearby[number]
            pair = stretched(self.before, near.before, stretch), stretched(self.after, near.after, stretch)
            return levels(*measure(*pair, near.params)).to_numpy()

        check_smooth(centre, np.array([at(number, 1.0) for number in range(len(self._nearby))]), at)

    # Where markets start

    def _variables(self, game: BaseGame) -> pd.DataFrame:
        return next(table for one, table in self._statistics if one.table is game.table)

    def _carry(self, shares: Array, game: BaseGame, levels: Mapping[str, int] | None = None) -> Array:
        return carry_distribution(shares, self._fitted.game.table, game.table, levels)

    def _groups(self, initial: Initial | str) -> list[Group]:
        """Split the starts by their levels in the columns that the new game adds."""
        old, new = self._fitted.game.table, self._changed_game.table
        return by_added_columns(initial, {name: new.levels[name] for name in new.names if name not in old.names})

    def _require_starts(self) -> None:
        if not self.estimate.sample.has_starts:
            raise DataError(
                "This starts from the sample's last rows, which were removed with the data. Say where markets start "
                "with initial=, or use results that were saved with remove_data=False."
            )

    def _start(self, before: BaseEquilibrium, params: Array, initial: Initial | None = None) -> Array:
        """Give the distribution of the sample's last rows, or of a user's, with hidden columns at their posterior."""
        table, known, rows = before.game.table, self._known, None if initial is None else as_frame(initial)
        if isinstance(initial, Mapping) and known.sample.hidden and table.markets is None:
            rows = as_rows(initial)
        if initial is not None and (rows is None or not known.sample.hidden):
            return read_distribution(table, initial if rows is None else known.trimmed(rows), self._market_key)
        if initial is None:
            kept = self.estimate.sample
            moved = 0.0 if kept.last_slopes is None else kept.last_slopes @ (params - self.estimate.params)
            return kept.last_states + moved
        starts = starting_states(
            known, rows, params, ChoiceProbabilities(before.game.primitives, before.index), before.game
        )
        shares = np.bincount(
            starts.market * table.n_local + starts.state % table.n_local, starts.chance, len(table.rows)
        )
        return shares / shares.sum()

    def _long_run(self, equilibrium: BaseEquilibrium, shares: Array | None = None) -> Array:
        """Find the steady state of a panel's rows, mixing closed classes as the sample does."""
        generator, start = equilibrium.generator, None
        if equilibrium.has_traits:  # the mix of markets alone does not settle it
            self._require_starts()
        if equilibrium.n_closed_classes > 1:
            start = self._carry(self.estimate.sample.last_states if shares is None else shares, equilibrium.game)
        return equilibrium.as_recorded(long_run_distribution(generator, start))

    def _shares(self, before: BaseEquilibrium, params: Array, initial: Initial | str) -> Array:
        """Give the distribution of the markets' starts, by row."""
        if not isinstance(initial, str):
            return self._start(before, params, initial)
        check_option("initial", initial, ("sample", "steady"))
        if initial == "sample":
            self._require_starts()
        start = self._start(before, params)
        return start if initial == "sample" else before.game.table.expand(self._long_run(before, start), start)

    def _moments(self, times: Sequence[Span | Time], numbers_are_dates: bool = False) -> Moments:
        """Read the times of a path on the fit's clock."""
        given = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
        given = given if isinstance(given, Sequence | np.ndarray | pd.Index) else list(given)
        if len(given) > self._most_times:
            raise ValueError(
                f"times has {len(given):,} times; the limit here is {self._most_times:,}. Use a coarser grid."
            )
        return self._sample.clock.moments(given, "times", numbers_are_dates)

    def _times(self, times: Sequence[Span | Time] | None) -> tuple[Array, Array]:
        """Give the times since the change, in order, and their labels. The change comes at the sample's end."""
        moments, clock = self._moments(range(21) if times is None else times), self._sample.clock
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

    def _present_values(self, equilibrium: BaseEquilibrium, start: Any, flows: Array, rate: float) -> Array:
        return start @ equilibrium.present_values(flows, rate)

    def _from(self, initial: Initial | str, measure: Callable[[BaseEquilibrium, Any, Array], pd.Series]) -> Measure:
        """Measure a function of an equilibrium, the distribution of the markets' starts, and the estimates."""
        groups = self._groups(initial)

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            parts = [(share * self._shares(before, params, own), levels) for own, share, levels in groups]
            old, new = (
                measure(one, sum(self._carry(shares, one.game, levels) for shares, levels in parts), params)
                for one in (before, after)
            )
            return old, new

        return both

    def __repr__(self) -> str:
        return self.summary().as_text()

    @cached_property
    def _is_absorbing(self) -> bool:
        """Whether the players have stopped moving in the steady state, though they still move in the sample."""
        if not self.estimate.sample.has_starts and self._fitted.has_traits:
            return False
        p, moves = self._fitted.game.primitives, self._fitted.move_hazards * self._fitted.game.primitives.move_firms
        rate = np.bincount(p.move_origin, moves * (p.move_edge >= 0), p.n_states)
        return bool(
            self._long_run(self._fitted) @ rate
            <= 1e-9 * (self._carry(self.estimate.sample.last_states, self._fitted.game) @ rate)
        )

    @cached_property
    def caveat(self) -> str | None:
        """Why the steady state says little of the sample's markets; None if it is near them."""
        if self._is_absorbing:
            return (
                "The steady state is absorbing: every market ends where no firm moves again, whatever the parameters."
            )
        if not self.estimate.sample.has_starts:
            return None
        variables = self._variables(self._fitted.game)
        shares = self._carry(self.estimate.sample.last_states, self._fitted.game)
        now, then = shares @ variables, self._long_run(self._fitted) @ variables
        # One market's last state has no spread of its own, so the steady state's also counts.
        spread = np.sqrt(
            shares @ (variables - now) ** 2
            + self._long_run(self._fitted) @ (variables - then) ** 2 * 9 / self._sample.n_markets
        )
        if not (far := (then - now).abs() > spread + 1e-9).any():
            return None
        name = far.idxmax()
        return (
            f"The steady state is far from the sample: the mean of {name!r} is {then[name]:.3g} there, and "
            f"{now[name]:.3g} in the sample's last rows."
        )

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The long-run mean of each statistic, before and after."""
        if self._is_absorbing:
            warn(f"{self.caveat} Use paths().", InferenceWarning)
        return self._table(self._steady)

    def _steady(self, before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
        shares, old, new = self._start(before, params), self._variables(self.before.game), self._variables(self._game)
        return self._long_run(before, shares) @ old, self._long_run(after, shares) @ new

    def paths(self, times: Sequence[Span | Time] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without an unannounced change at time 0.

        Parameters
        ----------
        times : sequence, optional
            Durations since the change, which comes at the sample's end; or dates. The default is 0, 1, ..., 20.
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start: a state, a row for each market, weights by state, the sample's last
            rows, or the steady state before the change. That is the default, unless it is absorbing.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        return self._table(self._paths(times, initial))

    def _paths(self, times: Sequence[Span | Time] | None, initial: Initial | str | None) -> Measure:
        when, labels = self._times(times)

        def path(equilibrium: BaseEquilibrium, start: Array, _: Array) -> pd.Series:
            columns = self._variables(equilibrium.game)
            return by_time(equilibrium.means_over_time(start, columns.to_numpy(), when), columns.columns, labels)

        if initial is None:
            initial = "sample" if self._is_absorbing else "steady"
        return self._from(initial, path)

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
        return in_levels(self._table(self._from(self._or_sample(initial), self._firm_values)))

    def _or_sample(self, initial: Initial | str | None) -> Initial | str:
        """Give the starts that a user chose, or else the sample's rows at which the change takes hold."""
        return "sample" if initial is None else initial

    def _firm_values(self, equilibrium: BaseEquilibrium, start: Any, _: Array) -> pd.Series:
        n_blocks = equilibrium.game.table.n_blocks
        return firm_values(
            equilibrium.game, start.reshape(n_blocks, -1), equilibrium.response.values.reshape(n_blocks, -1)
        )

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
        elif np.ptp(self.before.game.primitives.discount_rates(self.before.theta)) > 0:
            raise ValueError("The players' discount rates differ, so give discount_rate=.")
        amounts = {id(game.table): by_state(game.table, flows, "flows") for game in (self.before.game, self._game)}

        def total(equilibrium: BaseEquilibrium, start: Array, fitted: Array) -> pd.Series:
            rate = discount_rate or float(self.before.game.primitives.discount_rates(fitted)[0])
            columns = amounts[id(equilibrium.game.table)]
            return pd.Series(self._present_values(equilibrium, start, columns.to_numpy(), rate), columns.columns)

        return in_levels(self._table(self._from(self._or_sample(initial), total)))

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
        try:
            inspect.signature(statistic).bind(self.before)
            takes_one = True
        except TypeError:
            takes_one = False

        def measure(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            for one, estimated in ((before, self.before), (after, self.after)):
                if estimated.mix is not None:
                    self._mix(one, self._start(before, params))
            if takes_one:
                return pd.Series(statistic(before)), pd.Series(statistic(after))
            return 0.0 * (value := pd.Series(statistic(before, after))), value

        table = in_levels(self._table(measure, is_users=True))
        return table if takes_one else table[["change", "se", "lower", "upper"]].rename(columns={"change": "estimate"})

    def _changes(self, times: Sequence[Span | Time] | None, initial: Initial | str | None) -> Measure:
        """Measure the steady state if it is asked for and says something, and else the paths."""
        has_steady_state = self.before.game.table.timeline is None and not self._is_absorbing
        return self._steady if times is None and initial is None and has_steady_state else self._paths(times, initial)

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
        table = self._linearized(self._changes(times, initial), self._estimated, self._nearby)
        return table.cov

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
        check_count("n", n, least=2)
        if self._for_draws is None:
            raise ValueError(
                "A pickled counterfactual keeps neither the data nor the change. Make it again from the results."
            )
        if not (self.continuous and self.estimate.converged):
            raise ValueError(
                "The fit did not converge, or the equilibrium path is broken, so there is nothing to bootstrap."
            )
        (observations, change), measure = self._for_draws, self._changes(times, initial)
        kind = resampling_kind(observations.require(), self.estimate, kind)
        source = self._fitted if kind == "parametric" else None
        outcomes: list[Array | str] = []
        with muted(), progress_line("counterfactual draws", progress):
            for draw in draw_estimates(observations.require(), self.estimate, source, n, seed, n_jobs, progress):
                report(f"{len(outcomes)} of {n}")
                outcomes.append(draw if isinstance(draw, str) else self._redone(draw, change, measure))
        changes = levels(*measure(self.before, self.after, self.estimate.params))["change"]
        return BootstrapResults.collect(changes, outcomes, kind)

    def _redone(self, draw: Drawn, change: Change | None, measure: Measure) -> Array | str:
        """Give the changes at a draw's estimates, on the same branches; or else why there are none."""
        try:
            pair = self._followed(self._estimated, self._case(change, draw.params, draw.factors))
            return levels(*measure(*pair))["change"].to_numpy()
        except SAMPLE_ERRORS as error:
            return f"{type(error).__name__}: {error}"

    def summary(self) -> Summary:
        """Tabulate the steady states; or, if they say little of the sample's markets, the paths from those."""
        title, lead, parts = "Counterfactual Steady State", [], []
        if self.caveat is not None:
            paths = self.paths(_SUMMARY_TIMES, "sample")
            parts = [paths.set_axis([f"{name}, t = {time:g}" for name, time in paths.index])]
            title = "Counterfactual Paths"
            lead = [f"{self.caveat} So the table follows the sample's markets from their last rows."]
        if not self._is_absorbing:
            parts.append(self.steady_state.rename(lambda name: f"{name}, steady" if lead else name))
        return self._summary(title, pd.concat(parts), lead)

    @property
    def _how_reached(self) -> tuple[str, str]:
        return "continuous" if self.continuous else "broken", f"{self.reached:.0%}"

    def _summary(self, title: str, table: pd.DataFrame, lead: list[str]) -> Summary:
        table = table[["before", "after", "change", "se", "lower", "upper"]]
        path, followed = self._how_reached
        facts = [("States before:", f"{self.before.game.n_states:,}"), ("Path:", path)]
        facts += [("States after:", f"{self._game.n_states:,}"), ("Followed:", followed)]
        header = ["before", "after", "change", "std err", *interval_header(self.alpha)]
        cells = [[number(value) for value in row] for row in table.round(9).to_numpy() + 0.0]
        notes = [*lead, *self._notes, _CONDITIONAL, *self.estimate.notes]
        return build_summary(title, facts, header, list(table.index), cells, notes)


def by_time(means: Array, names: pd.Index, times: Array) -> pd.Series:
    """Label means that have a row for each time."""
    return pd.Series(means.T.ravel(), pd.MultiIndex.from_product([names, times], names=["statistic", "time"]))
