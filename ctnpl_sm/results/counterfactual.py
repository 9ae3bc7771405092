"""Change the parameters or the game, and compare the equilibria before and after."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Initial, Params, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.fixed_point import Problem, find_fixed_point, follow, newton
from ctnpl_sm.equilibrium.homotopy import homotopy
from ctnpl_sm.equilibrium.solving import as_equilibrium
from ctnpl_sm.equilibrium.structure import firm_columns
from ctnpl_sm.equilibrium.tables import read_distribution
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.exceptions import ConvergenceWarning, InferenceWarning, SpecificationError, warn
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.formulas import Rows, evaluate
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.markov.graph import closed_classes
from ctnpl_sm.markov.long_run import long_run_distribution
from ctnpl_sm.panels.panel import Sample
from ctnpl_sm.results.render import Summary
from ctnpl_sm.results.summary import build_summary, number

_CONDITIONAL = (
    "Levels and their errors are conditional on the known rates, and on the sample's mix of markets: neither is "
    "treated as uncertain."
)
_STEP = 1e-3  # of a standard deviation, for the delta method's differences
Change: TypeAlias = Params | Callable[[pd.Series], Params]
Measure = Callable[[BaseEquilibrium, BaseEquilibrium], tuple[pd.Series, pd.Series]]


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
    """

    def __init__(
        self,
        before: BaseEquilibrium,
        estimate: Estimate,
        sample: Sample,
        params: Change | None,
        game: BaseGame | None,
        statistics: Mapping[str, str] | None,
        alpha: float,
    ) -> None:
        if params is None and game is None:
            raise ValueError("Say what changes: give params=, game= or both.")
        if game is not None and not (
            isinstance(game, BaseGame) and timing_of(game).one_mover == before.timing_type.one_mover
        ):
            raise SpecificationError(f"game= must be a {type(before.game).__name__}, like the one that was fitted.")
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        self.before, self.estimate, self.alpha = before, estimate, alpha
        self._game, self._statistics = game or before.game, statistics
        new = self._new_params(params, before.theta)
        self._sample, fitted = sample, before.params
        changed = [name for name, value in zip(self._game.param_names, new, strict=True) if fitted.get(name) != value]
        check_meanings(before.game, self._game, changed)
        self._variables(self._game)  # a bad expression should fail before the solving
        # The change may be a lambda, which would not pickle, so it is applied now wherever it is needed.
        self._nearby_params = [(old, self._new_params(params, old)) for old in self._perturbations()]
        self._notes = [f"Intervals: delta method, from the fit's covariance ({estimate.cov_label})."]
        with progress_line("counterfactual"):
            self.reached, index = follow(*homotopy(before, self._game, new))
            self.continuous = self.reached == 1
            if not self.continuous:
                index = find_fixed_point(self._game, new, index).beliefs.index
                self._notes = [
                    f"The equilibrium path breaks {self.reached:.1%} of the way to the counterfactual: the fitted "
                    "equilibrium ceases to exist there. 'after' is another equilibrium, to which play need not "
                    "jump, and has no intervals. find_equilibria lists the candidates."
                ]
                warn(self._notes[0], ConvergenceWarning)
        self.after = as_equilibrium(self._game, new, index)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _new_params(self, change: Change | None, estimates: Array) -> Array:
        old = pd.Series(estimates, self.before.game.param_names)
        given = change(old.copy()) if callable(change) else {} if change is None else change
        if not isinstance(given, Mapping | pd.Series):
            given = dict(zip(self._game.param_names, self._game.param_vector(given), strict=True))
        if not callable(change):  # a value passed back unchanged is still an estimate
            fitted = self.before.params
            given = {name: value for name, value in given.items() if fitted.get(name) != value}
        kept = {name: value for name, value in old.items() if name in self._game.param_names}
        return self._game.param_vector(kept | dict(given.items()))

    def _perturbations(self) -> list[Array]:
        """Step each way along each principal axis of the covariance."""
        estimate = self.estimate
        cov = estimate.cov[np.ix_(estimate.free, estimate.free)]
        if not np.isfinite(cov).all():
            return []
        scale = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        axes = np.zeros((len(cov), len(estimate.params)))
        axes[:, estimate.free] = (vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]).T
        return [estimate.params + sign * _STEP * axis for axis in axes for sign in (1, -1)]

    @cached_property
    def _nearby(self) -> list[list[tuple[BaseGame, Array, Array]]]:
        """Both equilibria at each perturbed estimate; none if there can be no intervals."""
        pairs = []
        with progress_line("counterfactual intervals"):
            for both in self._nearby_params if self.continuous else []:
                pair = []
                for centre, params in zip((self.before, self.after), both, strict=True):
                    root = newton(Problem(centre.game, params), centre.index)
                    if root is None:
                        warn(
                            "An equilibrium vanishes next to the estimates, so there are no intervals.",
                            InferenceWarning,
                        )
                        return []
                    pair.append((centre.game, params, root.beliefs.index))
                pairs.append(pair)
        return pairs

    def _table(self, measure: Measure) -> pd.DataFrame:
        def levels(before: BaseEquilibrium, after: BaseEquilibrium) -> pd.DataFrame:
            table = pd.concat(measure(before, after), axis=1, keys=["before", "after"], sort=False)
            return table.assign(change=table["after"] - table["before"])

        table = levels(self.before, self.after)
        errors = np.full(table.shape, np.nan)
        if self._nearby:
            values = np.array([levels(as_equilibrium(*old), as_equilibrium(*new)) for old, new in self._nearby])
            errors = np.sqrt((((values[::2] - values[1::2]) / (2 * _STEP)) ** 2).sum(axis=0))
        table[["se_before", "se_after", "se"]] = errors
        reach = self.estimate.critical_value(self.alpha) * table["se"]
        return table.assign(lower=table["change"] - reach, upper=table["change"] + reach)

    def _variables(self, game: BaseGame) -> pd.DataFrame:
        """Evaluate the statistics in each state."""
        table = game.table
        if self._statistics is not None:
            rows = Rows(table, np.arange(table.n_states))
            given = self._statistics.items()
            return pd.DataFrame({name: evaluate(code, rows, "statistics=") for name, code in given}, dtype=float)
        firms = firm_columns(game)
        total = {"active firms": sum(table.columns[name] for name in firms)} if firms else {}
        return pd.DataFrame(total | table.numeric(), dtype=float)

    def _carry(self, distribution: Array, game: BaseGame) -> Array:
        """Move a distribution over the fitted game's states to another game's."""
        if game is self.before.game:
            return distribution
        state = self.before.game.table.locate_in(game.table)
        if (lost := (state < 0) & (distribution > 0)).any():
            raise SpecificationError(
                f"The new game lacks the state ({self.before.game.table.describe(int(lost.argmax()))}), so markets "
                "there have nowhere to start. Keep the state and forbid the moves into it with when=, or pass "
                "paths() an initial= that both games have."
            )
        return np.bincount(state[~lost & (state >= 0)], distribution[~lost & (state >= 0)], game.n_states)

    def _long_run(self, equilibrium: BaseEquilibrium) -> Array:
        """Find the steady state of a panel's rows, mixing closed classes as the sample does."""
        generator = equilibrium.generator
        start = self._carry(self.estimate.state_shares, equilibrium.game) if closed_classes(generator).max() else None
        return equilibrium.as_recorded(long_run_distribution(generator, start))

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The long-run mean of each statistic, before and after."""
        old, new = self._variables(self.before.game), self._variables(self._game)
        return self._table(lambda before, after: (self._long_run(before) @ old, self._long_run(after) @ new))

    def paths(self, times: Sequence[Span] | None = None, initial: Initial | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without an unannounced change at time 0.

        Parameters
        ----------
        times : sequence of float or Timedelta, optional
            The default is 0, 1, ..., 20.
        initial : mapping, DataFrame or Series, optional
            Where markets start: a state, a row for each market, or weights by state. The default is
            the steady state before the change.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        spans = range(21) if times is None else times if isinstance(times, Iterable) else [times]
        when = np.unique([float(self._sample.span(span)) for span in spans])
        if not len(when) or not 0 <= when[0] <= when[-1] < np.inf:
            raise ValueError("times must hold one or more finite times, none negative.")
        given = None if initial is None else read_distribution(self.before.game.table, initial)

        def path(equilibrium: BaseEquilibrium, start: Array) -> pd.Series:
            variables, states = self._variables(equilibrium.game), np.arange(equilibrium.game.n_states)
            shares, means = self._carry(start, equilibrium.game)[:, None], []
            for span in np.diff(when, prepend=0.0):
                shares = equilibrium.propagate(shares, states, span, forward=True)
                means.append(shares[:, 0] @ variables.to_numpy())
            index = pd.MultiIndex.from_product([variables.columns, when], names=["statistic", "time"])
            return pd.Series(np.transpose(means).ravel(), index)

        def both(before: BaseEquilibrium, after: BaseEquilibrium) -> tuple[pd.Series, pd.Series]:
            start = self._long_run(before) if given is None else given
            return path(before, start), path(after, start)

        return self._table(both)

    def compare(self, statistic: Callable[[BaseEquilibrium], float | pd.Series]) -> pd.DataFrame:
        """Compare any smooth function of an equilibrium, such as `market_structure`.

        Parameters
        ----------
        statistic : callable
            From an equilibrium to a number or a Series.

        Returns
        -------
        DataFrame
        """
        return self._table(lambda before, after: (pd.Series(statistic(before)), pd.Series(statistic(after))))

    def summary(self) -> Summary:
        """Tabulate the steady states."""
        table = self.steady_state[["before", "after", "change", "se", "lower", "upper"]]
        facts = [
            ("States before:", f"{self.before.game.n_states:,}"),
            ("Path:", "continuous" if self.continuous else "broken"),
        ]
        facts += [("States after:", f"{self._game.n_states:,}"), ("Followed:", f"{self.reached:.0%}")]
        header = ["before", "after", "change", "std err", f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]
        cells = [[number(value) for value in row] for row in table.round(9).to_numpy() + 0.0]
        notes = [*self._notes, _CONDITIONAL, *self.estimate.notes]
        return build_summary("Counterfactual Steady State", facts, header, list(table.index), cells, notes)
