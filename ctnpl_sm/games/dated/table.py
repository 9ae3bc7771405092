"""The state table of a game that has a calendar or a deadline."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array, Level
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.tasks import Task
from ctnpl_sm.games.states.timeline import Timeline
from ctnpl_sm.markov import expand_ranges

_NO_SINGLE = (
    "A game with a calendar or a deadline has no single {what}. Use at(date) for its hazards, and "
    "results.predict or a simulated panel for where markets go."
)


class DatedTable(StateTable):
    """A state table that is stacked once for each time step.

    Markets that face the same covariates and calendars share a *path*. A panel's states lie in the *home* block of
    their path, whatever their date, and `at_times` moves them to the step in force.

    Parameters
    ----------
    columns : mapping
    timeline : Timeline
    """

    qualifier = ", in calendar time"
    refusals: ClassVar[Mapping[Task, str]] = {
        Task.STEADY_STATE: _NO_SINGLE.format(what="steady state"),
        Task.MARKET_STRUCTURE: _NO_SINGLE.format(what="steady state"),
        Task.WHOLE_CHAIN: _NO_SINGLE,
        Task.BEST_RESPONSE: (
            "best_response is not available with a calendar or a deadline, where play changes at every instant and "
            "fits no table. Use solve, and its equilibrium's at(date)."
        ),
        Task.BELIEFS_BY_DATE: (
            "A table by date shows only the expectations that came true, and beliefs need them all. Pass the "
            "equilibrium itself, or a table without dates."
        ),
        Task.DISCRETE_TIME: (
            "Discrete time takes no calendar= or deadline=. Use SnapshotModel with the continuous-time game."
        ),
        Task.STEADY_FIRST_ROWS: (
            "A game with a calendar or a deadline has no steady state for first rows to be drawn from. Use the "
            "default initial=."
        ),
    }

    def __init__(self, columns: Mapping[str, ArrayLike], timeline: Timeline) -> None:
        super().__init__(columns)
        self.timeline = timeline
        self.markets = timeline.spans.markets
        self.level = timeline.level
        self.first_date = timeline.spans.begin.min()
        self._check_names(timeline.covariates)
        self._stack(timeline.n_blocks)

    def with_columns(self, columns: Mapping[str, ArrayLike]) -> "DatedTable":
        """Return a table that has other states in each of the same time steps."""
        return DatedTable(columns, self.timeline)

    def on_timeline(self, timeline: Timeline) -> "DatedTable":
        """Return a table that has the same states in other time steps."""
        return DatedTable(self.given_columns, timeline)

    @property
    def has_steps(self) -> bool:
        """Whether firms foresee any change."""
        return self.timeline.has_steps

    @property
    def n_separate_paths(self) -> int:
        """The number of paths."""
        return len(self.timeline.spans.begin)

    def on_paths(self, paths: Array, level: int) -> "DatedTable":
        """Return the table of some paths alone, with the time steps halved `level` times."""
        return self.on_timeline(Timeline(self.timeline.spans.on_paths(paths), self.timeline.step, level))

    def blocks_of(self, part: StateTable, paths: Array) -> Array:
        """Return the time step here that holds the middle of each time step of a part that `on_paths` made."""
        return self.timeline.blocks_of(timeline_of(part), paths)

    @property
    def covariates(self) -> dict[str, Array]:
        """The covariates and the calendars' variables, by block."""
        return self.timeline.covariates

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        """The schedules of the variables that differ by market or by date."""
        return self.timeline.spans.schedules

    @property
    def uneven_markets(self) -> None:
        """None, since the blocks are time steps."""
        return None

    @property
    def _categories_of_covariates(self) -> dict[str, tuple[list[Level], bool]]:
        return self.timeline.spans.categories

    def blocks_in(self, other: StateTable) -> Array:
        """Return, for each time step, the block that its path's first market has in `other` at the same date."""
        home = super().blocks_in(other)
        if isinstance(other, DatedTable):
            return self.timeline.blocks_in(other.timeline, home)
        return home[self.timeline.path]

    @cached_property
    def shown(self) -> tuple[Array, pd.Index]:
        """The states in the tables that users see, and their labels: each market's rows at each of its time steps."""
        timeline = self.timeline
        # A visit is one time step of one path. Each market is shown at all the visits of its path.
        first = np.searchsorted(timeline.visit_path, timeline.spans.path, "left")
        last = np.searchsorted(timeline.visit_path, timeline.spans.path, "right")
        market, visit = expand_ranges(first, last)
        states = (timeline.visit_block[visit, None] * self.n_local + np.arange(self.n_local)).ravel()
        return states, self.index_at(market, timeline.spans.clock.off_scale(timeline.visit_date[visit]))

    def from_rows(self, by_row: Array) -> Array:
        """Turn an array by row into one by state, which is the same at every date."""
        in_homes = super().from_rows(by_row)
        return in_homes.reshape(self.n_blocks, -1)[self.timeline.path].reshape(in_homes.shape)

    def at_times(self, state: Array, times: Array | None, just_before: bool = False) -> Array:
        """Move a panel's states to the blocks that are in force at their times. Without times, they stay."""
        if times is None:
            return state
        return self.timeline.placed(state, self.n_local, self.timeline.dates(times), just_before)

    def in_settings(self, state: Array, times: Array | None = None) -> Array:
        """Renumber states by the values of their covariates at some times, which the steps' length does not affect."""
        block, local = np.divmod(self.at_times(state, times), self.n_local)
        return self.timeline.setting[block] * self.n_local + local

    def _describe_block(self, block: int) -> list[str]:
        spans = self.timeline.spans
        entry = spans.example[self.timeline.span[block]]
        return [*super()._describe_block(spans.owner[entry]), f"date {spans.clock.show(spans.date[entry])}"]


def timeline_of(table: StateTable) -> Timeline:
    """Return the time steps of a table that is known to have them."""
    assert isinstance(table, DatedTable)
    return table.timeline
