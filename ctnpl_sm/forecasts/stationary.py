"""A change that comes unannounced and lasts for ever, in a stationary game whose states are listed."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._limits import MAX_PATH_TIMES
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, as_equilibrium
from ctnpl_sm.exceptions import ConvergenceError, SpecificationError, muted
from ctnpl_sm.forecasts.base import Overview, PathTimes, by_time, with_rows_by_time
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.errors.colouring import Colouring
from ctnpl_sm.forecasts.errors.delta_method import Case, Linearized
from ctnpl_sm.forecasts.exact import ExactForecast, Measure, MeasuredEffects, OneSided, Pair
from ctnpl_sm.forecasts.starting.grouping import Grouping
from ctnpl_sm.forecasts.starting.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.statistics import Statistics, firm_values
from ctnpl_sm.games import BaseGame

_SUMMARY_TIMES = (0, 1, 5, 10)
# The most numbers by block that are held for a colouring, over all its steps. A longer table takes the usual steps.
_MOST_NUMBERS_BY_BLOCK = 30_000_000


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

    @cached_property
    def _coloured(self) -> tuple[Colouring, list[Pair]] | None:
        """A colouring that saves steps of the delta method, if there is one, and the equilibria at its steps."""
        change = self.change
        if self.reached < 1 or change.has_new_game:  # A new game's blocks may hold other markets.
            return None
        colouring = Colouring.of(Case(change.estimate.params, change.new, {}), change.steps, self.before, self.after)
        with suppress(ConvergenceError):
            return None if colouring is None else (colouring, self.around(self.estimated, colouring.steps))
        return None

    def _effects(self, measure: Measure, by_block: Measure) -> MeasuredEffects:
        """Return the effects of a measure, given also the same numbers with a column for each block's part of them."""
        if self._coloured is None:
            return MeasuredEffects(self, measure)
        return _ColouredEffects(self, measure, by_block, *self._coloured)

    def means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> MeasuredEffects:
        """Compare the statistics' means, by statistic and time."""
        when, labels = self._times_since_change(times)
        n_blocks = self.before.game.table.n_blocks
        rows = self._rows_of_paths(labels)

        def paths(side: int, equilibrium: BaseEquilibrium, starts: Iterator[Array], params: Array) -> list[pd.Series]:
            statistics = self._tabulated[side]
            values = statistics.under(equilibrium)
            by_group = (equilibrium.means_over_time(start, values, when, statistics.is_count) for start in starts)
            return [by_time(means, rows[side]) for means in by_group]

        def paths_by_block(
            side: int, equilibrium: BaseEquilibrium, starts: Iterator[Array], params: Array
        ) -> list[pd.DataFrame]:
            statistics = self._tabulated[side]
            values = _apart_by_block(statistics.under(equilibrium), n_blocks)
            is_count = statistics.is_count.repeat(n_blocks)
            by_group = (equilibrium.means_over_time(start, values, when, is_count) for start in starts)
            by_statistic = (means.reshape(len(when), -1, n_blocks).swapaxes(0, 1) for means in by_group)
            return [pd.DataFrame(means.reshape(-1, n_blocks), rows[side]) for means in by_statistic]

        if initial is None:
            initial = "sample" if self.origins.is_absorbing else "steady"
        return self._effects(self._from(initial, by, paths), self._from(initial, by, paths_by_block))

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

    def _long_run_effects(self) -> MeasuredEffects:
        """Compare the statistics' long-run means."""
        n_blocks = self.before.game.table.n_blocks

        def weighted(pair: Pair) -> Iterator[tuple[Array, pd.Index]]:
            """Yield each side's statistics by state, multiplied by its steady state, with their names."""
            shares = self.origins.last_states(pair.params)
            for statistics, equilibrium in zip(self._tabulated, (pair.before, pair.after), strict=True):
                long_run = self.origins.long_run(equilibrium, shares)
                yield long_run[:, None] * statistics.under(equilibrium), statistics.names

        def means(pair: Pair) -> tuple[pd.Series, pd.Series]:
            before, after = (pd.Series(values.sum(axis=0), names) for values, names in weighted(pair))
            return before, after

        def by_block(pair: Pair) -> tuple[pd.DataFrame, pd.DataFrame]:
            sums = ((values.reshape(n_blocks, -1, len(names)).sum(axis=1), names) for values, names in weighted(pair))
            before, after = (pd.DataFrame(values.T, names) for values, names in sums)
            return before, after

        return self._effects(means, by_block)

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The table of the statistics' long-run means."""
        return self._long_run_effects().table()

    def headline(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> MeasuredEffects:
        """Return the steady state's effects, unless paths or groups are asked for or the steady state is absorbing."""
        if times is None and initial is None and not by.needs_ids and not self.origins.is_absorbing:
            return self._long_run_effects()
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


def _apart_by_block(values: Array, n_blocks: int) -> Sparse:
    """Split each column of values by state into a column for each block, which is 0 in the other blocks."""
    state, column = np.indices(values.shape).reshape(2, -1)
    block = state // (len(values) // n_blocks)
    shape = len(values), values.shape[1] * n_blocks
    return sparse.csc_array((values.ravel(), (state, column * n_blocks + block)), shape=shape)


class _ColouredEffects(MeasuredEffects):
    """Effects that are sums over the blocks, whose slopes come from the steps of a colouring."""

    def __init__(
        self, forecast: ExactForecast, measure: Measure, by_block: Measure, colouring: Colouring, nearby: list[Pair]
    ) -> None:
        super().__init__(forecast, measure)
        self._by_block = by_block
        self._colouring = colouring
        self._nearby = nearby

    def linearized(self) -> Linearized:
        """Return the numbers, and their slopes along each independent error."""
        centre = self.at(self._forecast.estimated)
        if len(centre) * self._colouring.reaches.shape[1] * len(self._nearby) > _MOST_NUMBERS_BY_BLOCK:
            return super().linearized()
        with muted():
            sides = zip(*map(self._by_block, self._nearby), strict=True)
            slopes = [
                self._colouring.slopes([part.reindex(centre.index).to_numpy().T for part in side]) for side in sides
            ]
        return Linearized.of_sides(centre, *slopes)
