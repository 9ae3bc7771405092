"""A change that comes unannounced and lasts for ever, in a stationary game whose states are listed."""

from contextlib import suppress
from functools import cached_property

import pandas as pd

from ctnpl_sm._limits import MAX_PATH_TIMES
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, as_equilibrium
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.forecasts.base import Overview, PathTimes, by_time, with_rows_by_time
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.exact import ExactForecast, Measure, MeasuredEffects, OneSided, Pair
from ctnpl_sm.forecasts.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.statistics import Statistics, firm_values

_SUMMARY_TIMES = (0, 1, 5, 10)


class StationaryForecast(ExactForecast):
    """Two stationary equilibria. Markets start from a distribution over the states."""

    most_times = MAX_PATH_TIMES

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        super().__init__(change, statistics)
        self.origins = Origins(change)
        self.before = change.fitted
        self.after = as_equilibrium(change.game, change.new, self._follow(self.before, change.game, change.new))
        if self.before.mix is not None:  # The steady state after the change has the sample's mix too.
            with suppress(SpecificationError):  # The new game may lack states of the sample, and then has no mix.
                self.after.mix = self.origins.carried(change.estimate.sample.last_states, change.game)

    @cached_property
    def caveat(self) -> str | None:
        """Why the steady state says little of the sample's markets, if it does."""
        return self.origins.caveat(self._statistics_in(self.before.game))

    def _from(self, initial: StartsGiven | None, function: OneSided) -> Measure:
        origins = self.origins
        groups = origins.groups("sample" if initial is None else initial)

        def measure(pair: Pair) -> tuple[pd.Series, pd.Series]:
            shares = [group.share * origins.shares(pair.before, pair.params, group.initial) for group in groups]

            def under(equilibrium: BaseEquilibrium) -> pd.Series:
                parts = zip(shares, groups, strict=True)
                start = sum(origins.carried(part, equilibrium.game, group.levels) for part, group in parts)
                return function(equilibrium, start, pair.params)

            return under(pair.before), under(pair.after)

        return measure

    def _means(self, times: PathTimes | None, initial: StartsGiven | None) -> Measure:
        when, labels = self._times_since_change(times)

        def path(equilibrium: BaseEquilibrium, start: Array, params: Array) -> pd.Series:
            statistics = self._statistics_in(equilibrium.game)
            return by_time(equilibrium.means_over_time(start, statistics.to_numpy(), when), statistics.columns, labels)

        if initial is None:
            initial = "sample" if self.origins.is_absorbing else "steady"
        return self._from(initial, path)

    def _firm_values(self, equilibrium: BaseEquilibrium, start: Array, params: Array) -> pd.Series:
        n_blocks = equilibrium.game.table.n_blocks
        values = equilibrium.response.values
        return firm_values(equilibrium.game, start.reshape(n_blocks, -1), values.reshape(n_blocks, -1))

    def _present_values(self, equilibrium: BaseEquilibrium, start: Array, flows: Array, rate: float) -> Array:
        return start @ equilibrium.present_values(flows, rate)

    def _long_run_means(self, pair: Pair) -> tuple[pd.Series, pd.Series]:
        shares = self.origins.last_states(pair.params)
        before = self.origins.long_run(pair.before, shares) @ self._statistics_in(self.before.game)
        after = self.origins.long_run(pair.after, shares) @ self._statistics_in(self.after.game)
        return before, after

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The table of the statistics' long-run means."""
        return MeasuredEffects(self, self._long_run_means).table()

    def headline(self, times: PathTimes | None, initial: StartsGiven | None) -> MeasuredEffects:
        """Return the steady state's effects, unless paths are asked for or the steady state is absorbing."""
        if times is None and initial is None and not self.origins.is_absorbing:
            return MeasuredEffects(self, self._long_run_means)
        return self.means(times, initial)

    def overview(self) -> Overview:
        """Show the steady states. If they say little of the sample's markets, show the paths from those first."""
        if self.caveat is None:
            return Overview("Counterfactual Steady State", self.steady_state, [])
        tables = [with_rows_by_time(self.means(_SUMMARY_TIMES, "sample").table())]
        if not self.origins.is_absorbing:
            tables.append(self.steady_state.rename(lambda name: f"{name}, steady"))
        lead = f"{self.caveat} So the table follows the sample's markets from their last rows."
        return Overview("Counterfactual Paths", pd.concat(tables), [lead])
