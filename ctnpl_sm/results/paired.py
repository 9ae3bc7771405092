"""A fitted equilibrium and the one that follows a change, with the delta method through both."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Initial, Params
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.fixed_point import find_fixed_point, follow
from ctnpl_sm.equilibrium.homotopy import homotopy
from ctnpl_sm.equilibrium.solving import as_equilibrium
from ctnpl_sm.equilibrium.tables import carry_distribution, read_distribution
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    InferenceWarning,
    SpecificationError,
    check_option,
    listing,
    muted,
    warn,
)
from ctnpl_sm.games.base import BaseGame, is_first_row_param
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.markov.graph import closed_classes
from ctnpl_sm.markov.long_run import long_run_distribution
from ctnpl_sm.results.delta import along_tangent, perturbations, standard_errors
from ctnpl_sm.results.starts import Observations, starting_states
from ctnpl_sm.results.statistics import Statistics, by_state, usual_statistics

Change: TypeAlias = Params | Callable[[pd.Series], Params]
Measure = Callable[[BaseEquilibrium, BaseEquilibrium, Array], tuple[pd.Series, pd.Series]]


class PairedEquilibria:
    """The machinery behind `Counterfactual`."""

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
            raise ValueError("Say what changes: give params=, game= or markets=.")
        if game is not None and not (
            isinstance(game, BaseGame) and timing_of(game).one_mover == before.timing_type.one_mover
        ):
            raise SpecificationError(f"game= must be a {type(before.game).__name__}, like the one that was fitted.")
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        self.before, self.estimate, self.alpha = before, estimate, alpha
        self._game, self._sample = game or before.game, observations.sample
        new = self._new_params(params, before.theta)
        # Only hidden columns need the data: a market's posterior moves with the estimates.
        self._known = observations if observations.sample.hidden else observations._replace(likelihood=None)
        self._market_key, fitted = observations.market_key, before.params
        self._game.check_defined(new)
        changed = [name for name, value in zip(self._game.param_names, new, strict=True) if fitted.get(name) != value]
        check_meanings(before.game, self._game, changed)
        # A bad expression should fail before the solving, and a function would not pickle.
        self._statistics = [
            usual_statistics(one) if statistics is None else by_state(one, statistics, "statistics=")
            for one in (before.game, self._game)
        ]
        # The change may be a lambda, which would not pickle, so it is applied now wherever it is needed.
        self._steps, size = perturbations(estimate), len(before.theta)
        self._nearby_params = [(old[:size], self._new_params(params, old[:size])) for old in self._steps]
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

    def _new_params(self, change: Change | None, estimates: Array) -> Array:
        old = pd.Series(estimates, self.before.game.param_names)
        given = change(old.copy()) if callable(change) else {} if change is None else change
        if not isinstance(given, Mapping | pd.Series):
            given = dict(zip(self._game.param_names, self._game.param_vector(given), strict=True))
        # A value passed back unchanged is still an estimate.
        fitted = dict(zip(self._sample.initial_names, self.estimate.params[len(old) :], strict=True))
        if not callable(change):
            fitted.update(self.before.params.items())
        given = {name: value for name, value in given.items() if fitted.get(name) != value}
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

    def _table(self, measure: Measure) -> pd.DataFrame:
        def levels(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> pd.DataFrame:
            table = pd.concat(measure(before, after, params), axis=1, keys=["before", "after"], sort=False)
            return table.assign(change=table["after"] - table["before"])

        table = levels(self.before, self.after, self.estimate.params)
        table["change"] = table["change"].mask(table["change"].abs() < 1e-13 * table["before"].abs(), 0.0)  # rounding
        errors = np.full(table.shape, np.nan)
        if self._nearby:
            with muted():
                values = [
                    levels(
                        as_equilibrium(self.before.game, params[0], index[0]),
                        as_equilibrium(self._game, params[1], index[1]),
                        step,
                    )
                    for params, index, step in zip(self._nearby_params, self._nearby, self._steps, strict=True)
                ]
            errors = standard_errors(np.array(values))
        table[["se_before", "se_after", "se"]] = errors
        reach = self.estimate.critical_value(self.alpha) * table["se"]
        return table.assign(lower=table["change"] - reach, upper=table["change"] + reach)

    def _variables(self, game: BaseGame) -> pd.DataFrame:
        return self._statistics[game is self._game]

    def _carry(self, shares: Array, game: BaseGame) -> Array:
        return carry_distribution(shares, self.before.game.table, game.table)

    def _start(self, before: BaseEquilibrium, params: Array, initial: Initial | None = None) -> Array:
        """Give the distribution of the sample's last rows, or of a user's, with hidden columns at their posterior."""
        table, known, rows = before.game.table, self._known, None if initial is None else as_frame(initial)
        if isinstance(initial, Mapping) and known.sample.hidden and table.markets is None:
            rows = pd.DataFrame({name: pd.Series(np.atleast_1d(value)) for name, value in initial.items()}).ffill()
        if initial is not None and (rows is None or not known.sample.hidden):
            return read_distribution(table, initial, self._market_key)
        if initial is None and (known.likelihood is None or params is self.estimate.params):
            return self.estimate.state_shares
        choices = ChoiceProbabilities(before.game.primitives, before.index)
        starts = starting_states(known, rows, params, choices, before.game, self.estimate.state_shares)
        panel = None if initial is not None or known.likelihood is None else known.likelihood.panel
        weight = 1.0 if panel is None or panel.weight is None else panel.weight[panel.last][starts.row]
        shares = np.bincount(
            starts.market * table.n_local + starts.state % table.n_local, starts.chance * weight, len(table.rows)
        )
        return shares / shares.sum()

    def _long_run(self, equilibrium: BaseEquilibrium, shares: Array | None = None) -> Array:
        """Find the steady state of a panel's rows, mixing closed classes as the sample does."""
        generator = equilibrium.generator
        start = (
            self._carry(self.estimate.state_shares if shares is None else shares, equilibrium.game)
            if closed_classes(generator).max()
            else None
        )
        return equilibrium.as_recorded(long_run_distribution(generator, start))

    def _from(
        self, initial: Initial | str, measure: Callable[[BaseEquilibrium, Array, Array], pd.Series]
    ) -> pd.DataFrame:
        """Tabulate a function of an equilibrium, the distribution of the markets' starts, and the estimates."""
        if isinstance(initial, str):
            check_option("initial", initial, ("sample", "steady"))

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            start = self._start(before, params, None if isinstance(initial, str) else initial)
            if isinstance(initial, str) and initial == "steady":
                start = before.game.table.expand(self._long_run(before, start), start)
            old, new = (measure(one, self._carry(start, one.game), params) for one in (before, after))
            return old, new

        return self._table(both)
