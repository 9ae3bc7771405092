"""A change that comes unannounced and lasts for ever, in a stationary game whose states are listed."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_PATH_TIMES
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, as_equilibrium
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.forecasts.base import Overview, PathTimes, by_time, with_rows_by_time
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.exact import ExactForecast, Measure, MeasuredEffects, OneSided, Pair
from ctnpl_sm.forecasts.starting.grouping import Grouping
from ctnpl_sm.forecasts.starting.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.statistics import Statistics, Tabulated, firm_values
from ctnpl_sm.games import BaseGame

_SUMMARY_TIMES = (0, 1, 5, 10)


class StationaryForecast(ExactForecast):
    """Two stationary equilibria. Markets start from a distribution over the states."""

    most_times = MAX_PATH_TIMES

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        super().__init__(change, statistics)
        self.origins = Origins(change)
        self.before = change.fitted
        index = self._follow(self.before, change.game, change.new, change.game_without_ban)
        self.after = as_equilibrium(change.game, change.new, index)
        if self.before.mix is not None:  # The steady state after the change has the sample's mix too.
            with suppress(SpecificationError):  # The new game may lack states of the sample, and then has no mix.
                self.after.mix = self.origins.carried(change.estimate.sample.last_states, change.game)

    @cached_property
    def caveat(self) -> str | None:
        """Why the steady state says little of the sample's markets, if it does."""
        return self.origins.caveat(self.fitted_statistics)

    def _from(self, initial: StartsGiven | None, by: Grouping, function: OneSided) -> Measure:
        origins = self.origins
        parts = origins.groups("sample" if initial is None else initial)

        def measure(pair: Pair) -> tuple[pd.Series, pd.Series]:
            shares = [part.share * origins.shares(pair.before, pair.params, part.initial, by) for part in parts]
            group_mass = np.sum([of_part.sum(axis=1) for of_part in shares], axis=0)
            groups = np.flatnonzero(group_mass)

            def starts_in(game: BaseGame) -> Iterator[Array]:
                """Yield each group's distribution over a game's states."""
                for group in groups:
                    start = np.zeros(game.table.n_states)
                    for of_part, part in zip(shares, parts, strict=True):
                        start += origins.carried(of_part[[group]].toarray()[0], game, part.levels)
                    yield start / group_mass[group]

            before = function(0, pair.before, starts_in(pair.before.game), pair.params)
            after = function(1, pair.after, starts_in(pair.after.game), pair.params)
            return by.labelled(before, groups), by.labelled(after, groups)

        return measure

    def _means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> Measure:
        when, labels = self._times_since_change(times)

        def paths(side: int, equilibrium: BaseEquilibrium, starts: Iterator[Array], params: Array) -> list[pd.Series]:
            statistics = self._tabulated[side]
            values = statistics.under(equilibrium)
            by_group = (equilibrium.means_over_time(start, values, when, statistics.is_count) for start in starts)
            return [by_time(means, statistics.names, labels) for means in by_group]

        if initial is None:
            initial = "sample" if self.origins.is_absorbing else "steady"
        return self._from(initial, by, paths)

    def _firm_values(
        self, side: int, equilibrium: BaseEquilibrium, start: Iterator[Array], params: Array
    ) -> list[pd.Series]:
        n_blocks = equilibrium.game.table.n_blocks
        values = equilibrium.response.values.reshape(n_blocks, -1)
        holdings = self.change.holdings
        return [firm_values(equilibrium.game, mass.reshape(n_blocks, -1), values, holdings) for mass in start]

    def _present_values(self, equilibrium: BaseEquilibrium, start: Iterator[Array], flows: Array, rate: float) -> Array:
        by_state = equilibrium.present_values(flows, rate)
        return np.array([mass @ by_state for mass in start])

    def _long_run_means(self, pair: Pair) -> tuple[pd.Series, pd.Series]:
        shares = self.origins.last_states(pair.params)

        def means(statistics: Tabulated, equilibrium: BaseEquilibrium) -> pd.Series:
            long_run = self.origins.long_run(equilibrium, shares)
            return pd.Series(long_run @ statistics.under(equilibrium), statistics.names)

        return means(self._tabulated[0], pair.before), means(self._tabulated[1], pair.after)

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The table of the statistics' long-run means."""
        return MeasuredEffects(self, self._long_run_means).table()

    def headline(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> MeasuredEffects:
        """Return the steady state's effects, unless paths or groups are asked for or the steady state is absorbing."""
        if times is None and initial is None and not by.needs_ids and not self.origins.is_absorbing:
            return MeasuredEffects(self, self._long_run_means)
        return self.means(times, initial, by)

    def overview(self) -> Overview:
        """Show the steady states. If they say little of the sample's markets, show the paths from those first."""
        if self.caveat is None:
            return Overview("Counterfactual Steady State", self.steady_state, [])
        tables = [with_rows_by_time(self.means(_SUMMARY_TIMES, "sample", Grouping()).table())]
        if not self.origins.is_absorbing:
            tables.append(self.steady_state.rename(lambda name: f"{name}, steady"))
        lead = f"{self.caveat} So the table follows the sample's markets from their last rows."
        return Overview("Counterfactual Paths", pd.concat(tables), [lead])
