"""Change the parameters or the game, and compare the equilibria before and after."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._names import by_plain_name, labelled
from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Initial, Params, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.given_tables import carry_distribution, read_distribution
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.solving.continuation import continue_to
from ctnpl_sm.equilibrium.solving.fixed_point import find_fixed_point
from ctnpl_sm.equilibrium.solving.solve import as_equilibrium
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    InferenceWarning,
    SpecificationError,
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
from ctnpl_sm.results.counterfactuals.delta_method import (
    along_tangent,
    check_smooth,
    perturbations,
    standard_errors,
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
    the estimation error through both equilibria.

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
        self._statistics = [(one, tabulate(one, statistics)) for one in (before.game, self._game)]
        # The change may be a lambda, which would not pickle, so it is applied now wherever it is needed.
        self._steps, size = perturbations(estimate), len(before.theta)
        self._nearby_params = [(old[:size], self._new_params(params, old[:size])) for old in self._steps]
        self._notes = [f"Intervals: delta method, from the fit's covariance ({estimate.cov_label})."]
        with progress_line("counterfactual"):
            self.after = self._solve(new)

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

    def _table(self, measure: Measure, is_users: bool = False) -> pd.DataFrame:
        def levels(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> pd.DataFrame:
            table = pd.concat(measure(before, after, params), axis=1, keys=["before", "after"], sort=False)
            return table.assign(change=table["after"] - table["before"])

        table = levels(self.before, self.after, self.estimate.params)
        table["change"] = table["change"].mask(table["change"].abs() < 1e-13 * table["before"].abs(), 0.0)  # rounding
        errors = np.full(table.shape, np.nan)
        if self._nearby:

            def at(number: int, stretch: float = 1.0) -> Array:
                """Tabulate at one perturbation of the estimates, or so many times as far."""
                pairs = zip((self.before, self.after), self._nearby_params[number], self._nearby[number], strict=True)
                old, new = (
                    as_equilibrium(one.game, *stretched(one, params, index, stretch)) for one, params, index in pairs
                )
                return levels(old, new, self._steps[number]).to_numpy(dtype=float)

            with muted():
                values = np.array([at(number) for number in range(len(self._steps))])
                if is_users:
                    check_smooth(table, values, at)
            errors = standard_errors(values)
        table[["se_before", "se_after", "se"]] = errors
        reach = self.estimate.critical_value(self.alpha) * table["se"]
        return table.assign(lower=table["change"] - reach, upper=table["change"] + reach)

    def _variables(self, game: BaseGame) -> pd.DataFrame:
        return next(table for one, table in self._statistics if one is game)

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

    def _from(
        self, initial: Initial | str, measure: Callable[[BaseEquilibrium, Any, Array], pd.Series]
    ) -> pd.DataFrame:
        """Tabulate a function of an equilibrium, the distribution of the markets' starts, and the estimates."""

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            start = self._shares(before, params, initial)
            old, new = (measure(one, self._carry(start, one.game), params) for one in (before, after))
            return old, new

        return self._table(both)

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
        old, new = self._variables(self.before.game), self._variables(self._game)

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            shares = self._start(before, params)
            return self._long_run(before, shares) @ old, self._long_run(after, shares) @ new

        return self._table(both)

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
        return self._from(initial, self._firm_values)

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
        amounts = {id(game): by_state(game, flows, "flows") for game in (self.before.game, self._game)}

        def total(equilibrium: BaseEquilibrium, start: Array, fitted: Array) -> pd.Series:
            rate = discount_rate or float(self.before.game.primitives.discount_rates(fitted)[0])
            columns = amounts[id(equilibrium.game)]
            return pd.Series(self._present_values(equilibrium, start, columns.to_numpy(), rate), columns.columns)

        return self._from(initial, total)

    def compare(self, statistic: Callable[[BaseEquilibrium], float | pd.Series]) -> pd.DataFrame:
        """Compare any smooth function of an equilibrium, such as `market_structure`.

        Parameters
        ----------
        statistic : callable
            From an equilibrium to a number or a Series. One that simulates has no derivative, and is refused.

        Returns
        -------
        DataFrame
        """
        return self._table(
            lambda before, after, _: (pd.Series(statistic(before)), pd.Series(statistic(after))), is_users=True
        )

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

    def _summary(self, title: str, table: pd.DataFrame, lead: list[str]) -> Summary:
        table = table[["before", "after", "change", "se", "lower", "upper"]]
        facts = [
            ("States before:", f"{self.before.game.n_states:,}"),
            ("Path:", "continuous" if self.continuous else "broken"),
        ]
        facts += [("States after:", f"{self._game.n_states:,}"), ("Followed:", f"{self.reached:.0%}")]
        header = ["before", "after", "change", "std err", *interval_header(self.alpha)]
        cells = [[number(value) for value in row] for row in table.round(9).to_numpy() + 0.0]
        notes = [*lead, *self._notes, _CONDITIONAL, *self.estimate.notes]
        return build_summary(title, facts, header, list(table.index), cells, notes)


def by_time(means: Array, names: pd.Index, times: Array) -> pd.Series:
    """Label means that have a row for each time."""
    return pd.Series(means.T.ravel(), pd.MultiIndex.from_product([names, times], names=["statistic", "time"]))
