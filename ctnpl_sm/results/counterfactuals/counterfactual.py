"""Change the parameters or the game, and compare the equilibria before and after."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._names import by_plain_name, labelled
from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._runtime import progress_line, report
from ctnpl_sm._typing import Array, Initial, Params, Seed, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.given_tables import carry_distribution, read_distribution
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.solving.continuation import continue_to
from ctnpl_sm.equilibrium.solving.fixed_point import find_fixed_point
from ctnpl_sm.equilibrium.solving.solve import as_equilibrium
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.inference.bootstrap import Drawn, draw_estimates
from ctnpl_sm.exceptions import (
    SAMPLE_ERRORS,
    ConvergenceError,
    ConvergenceWarning,
    InferenceWarning,
    SpecificationError,
    check_count,
    check_option,
    check_positive,
    listing,
    muted,
    warn,
)
from ctnpl_sm.games.base import BaseGame, is_first_row_param
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.markov.graph import closed_classes
from ctnpl_sm.markov.long_run import long_run_distribution
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.counterfactuals.delta_method import (
    Compared,
    along_tangent,
    check_smooth,
    compared,
    levels,
    perturbations,
    stretched,
)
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


class Counterfactual:
    """The fitted equilibrium beside the one that follows a change; see `Results.counterfactual`.

    Tables have the columns before, after and change; the standard error of each (se_before, se_after,
    se); and an interval for the change (lower, upper). The errors are by the delta method, and carry
    the estimation error through both equilibria. `steady_state` and `paths` also give the change in percent of the
    level before (percent, percent_se, percent_lower, percent_upper).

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
        self._game, self._sample = game or before.game, observations.sample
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
        self._steps, size = perturbations(estimate), len(before.theta)
        self._nearby_params = [(old[:size], self._new_params(params, old[:size])) for old in self._steps]
        self._notes = [f"Intervals: delta method, from the fit's covariance ({estimate.cov_label})."]
        with progress_line("counterfactual"):
            self.after = self._solve(new)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_for_draws": None}

    def _tabulate(self, game: BaseGame, statistics: Statistics | None) -> pd.DataFrame:
        return tabulate(game, statistics)

    def _after_params(self, old: Array, new: Array) -> Array:
        """Give the parameters of the game in which `after` is solved."""
        return new

    def _solve(self, new: Array) -> BaseEquilibrium:
        return as_equilibrium(self._game, new, self._follow(self.before, self._game, new))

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
        given = (
            change(labelled(estimates, self.before.game.param_names))
            if callable(change)
            else {}
            if change is None
            else change
        )
        if not isinstance(given, Mapping | pd.Series):
            given = dict(zip(self._game.param_names, self._game.param_vector(given), strict=True))
        # A value passed back unchanged is still an estimate.
        fitted = dict(zip(self._sample.initial_names, self.estimate.params[len(old) :], strict=True))
        if not callable(change):
            fitted.update(self.before.params.items())
        given = {name: value for name, value in by_plain_name(given).items() if fitted.get(name) != value}
        if odds := [name for name in given if is_first_row_param(name) and name not in self._game.param_names]:
            raise SpecificationError(
                f"A counterfactual cannot change {listing(odds, 2)}: markets keep the posterior of their hidden "
                "columns. For another mix, give paths() initial= rows that have those columns."
            )
        kept = {name: value for name, value in old.items() if name in self._game.param_names}
        return self._game.param_vector(kept | given)

    @cached_property
    def _nearby(self) -> list[tuple[Array, Array]]:
        """The index of both equilibria at each perturbed estimate; none if there can be no intervals."""
        if not self.continuous or not self._nearby_params:
            return []
        old, new = zip(*self._nearby_params, strict=True)
        try:
            with progress_line("counterfactual intervals"):
                return list(zip(along_tangent(self.before, old), along_tangent(self.after, new), strict=True))
        except ConvergenceError:
            warn("An equilibrium vanishes next to the estimates, so there are no intervals.", InferenceWarning)
            return []

    def _table(self, measure: Measure, is_users: bool = False) -> Compared:
        centre, values = levels(*measure(self.before, self.after, self.estimate.params)), None
        if self._nearby:

            def at(number: int, stretch: float = 1.0) -> Array:
                """Tabulate at one perturbation of the estimates, or so many times as far."""
                pairs = zip((self.before, self.after), self._nearby_params[number], self._nearby[number], strict=True)
                old, new = (
                    as_equilibrium(one.game, *stretched(one, params, index, stretch)) for one, params, index in pairs
                )
                return levels(*measure(old, new, self._steps[number])).to_numpy(dtype=float)

            with muted():
                values = np.array([at(number) for number in range(len(self._steps))])
                if is_users:
                    check_smooth(centre, values, at)
        return compared(centre, values, self.estimate.critical_value(self.alpha))

    def _variables(self, game: BaseGame) -> pd.DataFrame:
        return next(table for one, table in self._statistics if one.table is game.table)

    def _carry(self, shares: Array, game: BaseGame) -> Array:
        return carry_distribution(shares, self._fitted.game.table, game.table)

    def _start(self, before: BaseEquilibrium, params: Array, initial: Initial | None = None) -> Array:
        """Give the distribution of the sample's last rows, or of a user's, with hidden columns at their posterior."""
        table, known, rows = before.game.table, self._known, None if initial is None else as_frame(initial)
        if isinstance(initial, Mapping) and known.sample.hidden and table.markets is None:
            rows = pd.DataFrame({name: pd.Series(np.atleast_1d(value)) for name, value in initial.items()}).ffill()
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
        generator = equilibrium.generator
        start = (
            self._carry(self.estimate.sample.last_states if shares is None else shares, equilibrium.game)
            if closed_classes(generator).max()
            else None
        )
        return equilibrium.as_recorded(long_run_distribution(generator, start))

    def _shares(self, before: BaseEquilibrium, params: Array, initial: Initial | str) -> Array:
        """Give the distribution of the markets' starts, by row."""
        if not isinstance(initial, str):
            return self._start(before, params, initial)
        check_option("initial", initial, ("sample", "steady"))
        start = self._start(before, params)
        return start if initial == "sample" else before.game.table.expand(self._long_run(before, start), start)

    def _times(self, times: Sequence[Span] | None) -> Array:
        spans = range(21) if times is None else times if isinstance(times, Iterable) else [times]
        when = np.unique([float(self._sample.span(span)) for span in spans])
        if not len(when) or not 0 <= when[0] <= when[-1] < np.inf:
            raise ValueError("times must hold one or more finite times, none negative.")
        return when

    def _present_values(self, equilibrium: BaseEquilibrium, start: Any, flows: Array, rate: float) -> Array:
        return start @ equilibrium.present_values(flows, rate)

    def _from(self, initial: Initial | str, measure: Callable[[BaseEquilibrium, Any, Array], pd.Series]) -> Measure:
        """Measure a function of an equilibrium, the distribution of the markets' starts, and the estimates."""

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            start = self._shares(before, params, initial)
            old, new = (measure(one, self._carry(start, one.game), params) for one in (before, after))
            return old, new

        return both

    def __repr__(self) -> str:
        return self.summary().as_text()

    @cached_property
    def _is_absorbing(self) -> bool:
        """Whether the players have stopped moving in the steady state, though they still move in the sample."""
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
        return self._table(self._steady).table

    def _steady(self, before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
        shares, old, new = self._start(before, params), self._variables(self.before.game), self._variables(self._game)
        return self._long_run(before, shares) @ old, self._long_run(after, shares) @ new

    def paths(self, times: Sequence[Span] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without an unannounced change at time 0.

        Parameters
        ----------
        times : sequence of float or Timedelta, optional
            The default is 0, 1, ..., 20.
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start: a state, a row for each market, weights by state, the sample's last
            rows, or the steady state before the change. That is the default, unless it is absorbing.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        return self._table(self._paths(times, initial)).table

    def _paths(self, times: Sequence[Span] | None, initial: Initial | str | None) -> Measure:
        when = self._times(times)

        def path(equilibrium: BaseEquilibrium, start: Array, _: Array) -> pd.Series:
            columns = self._variables(equilibrium.game)
            return by_time(equilibrium.means_over_time(start, columns.to_numpy(), when), columns.columns, when)

        return self._from(("sample" if self._is_absorbing else "steady") if initial is None else initial, path)

    def values(self, initial: Initial | str = "sample") -> pd.DataFrame:
        """Compare the firms' values at the moment at which they learn of the change.

        Values count the shocks that a firm will receive, and are in the shocks' units.

        Parameters
        ----------
        initial : mapping, DataFrame, Series, "sample" or "steady", default "sample"
            Where markets start, as for `paths`.

        Returns
        -------
        DataFrame
            The mean value of one firm, by player; and "all firms", the mean total in a market.
        """
        return self._table(self._from(initial, self._firm_values)).in_levels

    def _firm_values(self, equilibrium: BaseEquilibrium, start: Any, _: Array) -> pd.Series:
        n_blocks = equilibrium.game.table.n_blocks
        return firm_values(
            equilibrium.game, start.reshape(n_blocks, -1), equilibrium.response.values.reshape(n_blocks, -1)
        )

    def discounted(
        self, flows: Statistics, initial: Initial | str = "sample", discount_rate: float | None = None
    ) -> pd.DataFrame:
        """Compare the expected discounted totals of some flows in a market, such as consumer surplus.

        Parameters
        ----------
        flows : mapping
            By name, an expression in the state's columns or a function of the state table: an amount per
            unit of time.
        initial : mapping, DataFrame, Series, "sample" or "steady", default "sample"
            Where markets start, as for `paths`.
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
        amounts = {id(game): by_state(game.table, flows, "flows") for game in (self.before.game, self._game)}

        def total(equilibrium: BaseEquilibrium, start: Array, fitted: Array) -> pd.Series:
            rate = discount_rate or float(self.before.game.primitives.discount_rates(fitted)[0])
            columns = amounts[id(equilibrium.game)]
            return pd.Series(self._present_values(equilibrium, start, columns.to_numpy(), rate), columns.columns)

        return self._table(self._from(initial, total)).in_levels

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
        except TypeError:

            def both(before: BaseEquilibrium, after: BaseEquilibrium, _: Array) -> tuple[pd.Series, pd.Series]:
                return 0.0 * (value := pd.Series(statistic(before, after))), value

            return (
                self._table(both, True).table[["change", "se", "lower", "upper"]].rename(columns={"change": "estimate"})
            )
        return self._table(
            lambda before, after, _: (pd.Series(statistic(before)), pd.Series(statistic(after))), True
        ).in_levels

    def _changes(self, times: Sequence[Span] | None, initial: Initial | str | None) -> Measure:
        """Measure the steady state if it is asked for and says something, and else the paths."""
        has_steady_state = self.before.game.table.timeline is None and not self._is_absorbing
        return self._steady if times is None and initial is None and has_steady_state else self._paths(times, initial)

    def cov(self, times: Sequence[Span] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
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
        return self._table(self._changes(times, initial)).cov

    def bootstrap(
        self,
        n: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        kind: str = "market",
        progress: bool = True,
        times: Sequence[Span] | None = None,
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
        check_option("kind", kind, ("market", "parametric"))
        if self._for_draws is None:
            raise ValueError(
                "A pickled counterfactual keeps neither the data nor the change. Make it again from the results."
            )
        if not (self.continuous and self.estimate.converged):
            raise ValueError(
                "The fit did not converge, or the equilibrium path is broken, so there is nothing to bootstrap."
            )
        (observations, change), measure = self._for_draws, self._changes(times, initial)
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
        old, solved = draw.params[: len(self.before.theta)], []
        try:
            new = self._after_params(old, self._new_params(change, old))
            for name, one, params in (("before", self.before, old), ("after", self.after, new)):
                reached, index = continue_to(one, one.game, params)
                if reached < 1:
                    return f"The equilibrium {name} the change ceases to exist on the way to this draw's estimates."
                if (game := one.game.with_scaled_jumps(draw.factors)) is not one.game:
                    index = find_fixed_point(game, params, index, trace=False).beliefs.index
                solved.append(as_equilibrium(game, params, index))
            return levels(*measure(solved[0], solved[1], draw.params))["change"].to_numpy(dtype=float)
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
