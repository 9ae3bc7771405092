"""Changes that come at a date: a policy that is announced or temporary, or another calendar.

If the fitted firms foresee changes, both equilibria are solved on the same time steps, cut wherever either game
changes, so that the steps' error cancels in the comparison. Otherwise the fitted play is exact, and needs no steps.
Either way, the two agree until firms learn of the change.
"""

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_DATED_PATH_TIMES, MAX_EXPECTATIONS
from ctnpl_sm._reading import Clock, as_frame
from ctnpl_sm._runtime import forget
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import (
    BaseEquilibrium,
    CalendarEquilibrium,
    CalendarSolver,
    CalendarTiming,
    as_equilibrium,
    carried,
    carry_index,
    settle,
    solver_of,
    timing_of,
)
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, check_option, warn
from ctnpl_sm.forecasts.base import Overview, PathTimes, by_time, with_rows_by_time
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.cohorts import Cohorts, started_by
from ctnpl_sm.forecasts.dates import Dating
from ctnpl_sm.forecasts.errors.delta_method import Case
from ctnpl_sm.forecasts.exact import ExactForecast, Measure, MeasuredEffects, OneSided, Pair
from ctnpl_sm.forecasts.starting.grouping import Grouping
from ctnpl_sm.forecasts.starting.origins import Origins, StartsGiven
from ctnpl_sm.forecasts.starting.starts import Starts, needs_posterior, row_starts, sample_starts
from ctnpl_sm.forecasts.statistics import Statistics, firm_values
from ctnpl_sm.games import (
    POLICY,
    BaseGame,
    Ownership,
    Schedule,
    Spans,
    Timeline,
    along,
    dates_within,
    first_step,
    interleaved,
    number_rows,
    switched,
    timeline_of,
)

_STEP_ERRORS = 1e-3, 3e-5  # as for solve, but larger, since the comparison keeps only a part of the steps' error
_AFTERWARDS = 10  # units of time for which paths go on after the last date
_STARTS_IN_WORDS = {
    "steady": "the steady state",
    "sample": "the sample's last rows",
    "first": "the sample's first rows",
}


class DatedForecast(ExactForecast):
    """Two equilibria along one calendar. Markets start in cohorts, each at its own date."""

    before: CalendarEquilibrium
    after: CalendarEquilibrium
    most_times = MAX_DATED_PATH_TIMES
    refusal = "A dated change has no single steady state. Use paths(), as far ahead as you like."

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        fitted = change.fitted
        if timing_of(fitted.game).kind != CalendarTiming.kind:
            raise SpecificationError("A dated change needs continuous time. In discrete time, leave the dates out.")
        if change.has_new_game and change.policy.is_dated:
            raise ValueError(
                "start=, until= and known= date a change in params=, forbid= or owners=. To change a variable from "
                "some date on, give calendar= alone: a Calendar has its own known=."
            )
        self._dating = Dating(change)
        self._has_calendar = self._dating.calendar is not None
        super().__init__(change, statistics)
        self.origins = Origins(change, needs_rows=self._has_calendar)
        self._solve()
        self._tabulated = self._tabulate(statistics, self.before.game, self.after.game)
        forget(self.after.game.table)  # Tabulating filled its caches with every column in every state.

    # Solving

    def thetas(self, case: Case) -> tuple[Array, Array]:
        """Return both games' parameters. Under a policy, the second has each one's value without it and with it."""
        old, new = super().thetas(case)
        return old, new if self._dating.policy is None else interleaved(old, new)

    def _new_game_on_steps(self) -> tuple[BaseGame, BaseGame, Array | None]:
        """Lay the new game along time steps that are cut wherever either game changes.

        Return that game, the same without any ban, and the blocks in which a policy holds.
        """
        old_game, new_game = self.change.fitted.game, self.change.game_without_ban
        old_dates = [schedule.dates_only for schedule in old_game.table.schedules]
        step = min(first_step(old_game.compiled), first_step(new_game.compiled))
        timeline = Timeline(Spans([*old_dates, *self._new_schedules]), step)
        new = along(new_game.compiled, timeline, len(old_dates))
        in_force = None
        if self._dating.policy is not None:
            in_force = timeline.spans.columns[POLICY][timeline.setting] > 0
            new = switched(new, in_force)
            if new.about.stakes != old_game.about.stakes:  # The old owners hold wherever the policy does not.
                new = Ownership.of(old_game.compiled)(new, ~in_force)._replace(about=new.about)
        banned = new if self.change.ban is None else self.change.ban(new, in_force)
        return new_game.of(banned), new_game.of(new), in_force

    @property
    def _new_schedules(self) -> list[Schedule]:
        return [*self.change.game_without_ban.table.schedules, *self._dating.policy_schedules()]

    def _old_game_on(self, steps: Timeline) -> BaseGame:
        """Lay the fitted game on a timeline that has the same visits as the new game's. Its blocks may be far fewer."""
        game = self.change.fitted.game
        # Firms that foresee nothing need only the visits' dates. Each one counts against the limit on expectations.
        if game.table.has_steps or len(steps.visit_date) > MAX_EXPECTATIONS:
            dates = [schedule.dates_only for schedule in self._new_schedules]
        else:
            dates = [steps.visits_as_schedule]
        timeline = Timeline(Spans([*game.table.schedules, *dates]), steps.step, steps.level)
        return game.of(along(game.compiled, timeline))

    def _solve(self) -> None:
        """Solve both games, on time steps that are short enough for the new one."""
        change = self.change
        fitted = change.fitted
        discount_rates = fitted.game.primitives.discount_rates
        if self._dating.policy is not None and np.any(discount_rates(fitted.theta) != discount_rates(change.new)):
            raise SpecificationError("A policy cannot change a discount rate at a date. Pass the new game as game=.")
        old_theta, new_theta = self.thetas(Case(fitted.theta, change.new, {}))
        self.after = cast(CalendarEquilibrium, settle(self._on_first_steps(old_theta, new_theta), *_STEP_ERRORS))
        old_game = self._old_game_on(self.after.timeline)
        self.before = CalendarSolver(old_game).equilibrium(old_theta, carry_index(fitted, old_game))
        self.before.step_error = np.nan

    def _on_first_steps(self, old_theta: Array, new_theta: Array) -> BaseEquilibrium:
        """Solve the new game on its longest time steps, on the branch of the fitted equilibrium."""
        change = self.change
        fitted = change.fitted
        new_game, without_ban, in_force = self._new_game_on_steps()
        index = carry_index(fitted, new_game)

        # Only where the calendar ends can equilibria be several, so only there is the fitted one followed.
        ends = timeline_of(new_game.table).stationary
        if in_force is not None:  # Elsewhere the play is as it was.
            ends = ends[in_force[ends]]
        if len(ends):
            new_ends = new_game.on_blocks(ends)
            unbanned_ends = new_ends if change.ban is None else without_ban.on_blocks(ends)
            old_ends = new_game.table.blocks_in(fitted.game.table)[ends]
            old_index = fitted.index[fitted.game.primitives.moves_of(old_ends)]
            if in_force is not None and change.game_without_ban is fitted.game:
                # The old play is an equilibrium of the new game too, if the policy keeps the old parameters.
                origin = as_equilibrium(unbanned_ends, interleaved(old_theta, old_theta), old_index)
            else:
                origin = as_equilibrium(fitted.game.on_blocks(old_ends), old_theta, old_index)
            index[new_game.primitives.moves_of(ends)] = self._follow(origin, new_ends, new_theta, unbanned_ends)
        return solver_of(new_game).equilibrium(new_theta, index)

    # Dates

    @property
    def _clock(self) -> Clock:
        return self.after.timeline.spans.clock

    @property
    def dates(self) -> dict[str, Any]:
        """When the change is announced, starts and ends, on the scale of the paths."""
        policy = self._dating.policy
        dates = {"first known": self._first_known.min()} if policy is None else policy.finite
        return {name: self._clock.off_scale(np.array([date]))[0] for name, date in dates.items() if np.isfinite(date)}

    @property
    def _policy_dates(self) -> list[float]:
        return [] if self._dating.policy is None else list(self._dating.policy.finite.values())

    @cached_property
    def _first_known(self) -> Array:
        """For each path, the first date at which firms' values differ between the two equilibria.

        A path on which they never do gets the earliest date of the others.
        """
        timeline = self.after.timeline
        old, new = (side.values_by_block[side.timeline.visit_block] for side in (self.before, self.after))
        n_paths = len(timeline.spans.begin)
        if old.shape != new.shape:
            return np.full(n_paths, -np.inf)
        differs = (np.abs(new - old) > 1e-7 * (1 + np.abs(old))).any(axis=1)
        first = np.full(n_paths, np.inf)
        np.minimum.at(first, timeline.visit_path[differs], timeline.visit_date[differs])
        return np.where(first < np.inf, first, first.min() if differs.any() else -np.inf)

    def _usual_times(self, begin: float) -> Array:
        """Return up to about 60 dates, from the first until well after the last change."""
        last = self._dating.last
        last_listed = self.after.timeline.spans.listed_dates.max(initial=begin)
        last_change = max([last, min(last_listed, last + 50), *self._policy_dates])
        end = max(last_change + _AFTERWARDS, begin + 20)
        return begin + np.arange(0, end - begin + 1e-9, np.ceil((end - begin) / 60))

    # Where and when markets start

    @cached_property
    def caveat(self) -> str | None:
        """Why a stationary fit's steady state is a poor start for its markets, if it is."""
        return None if self._has_calendar else self.origins.caveat(self.fitted_statistics)

    @property
    def sample_start(self) -> str:
        """The sample's last rows, or its first if the change reaches back into a calendar."""
        return "first" if self._has_calendar and self._dating.origin < self._dating.last else "sample"

    def _cohorts(self, before: BaseEquilibrium, params: Array, initial: StartsGiven, by: Grouping) -> Cohorts:
        """Say where and when markets start, among the states of the fitted game."""
        known = self.origins.known
        fitted = self.change.fitted
        moved = fitted
        if needs_posterior(known) or not self._has_calendar:  # Only a posterior or a steady state moves with the play.
            index = fitted.index + carried(before.game, before.index - self.before.index, fitted.game)
            moved = as_equilibrium(fitted.game, before.theta, index)

        rows = as_frame(initial)
        if self._has_calendar and rows is not None:
            starts = row_starts(known, rows, params, moved.choices, before.game)
            return self._cohorts_of(starts, by.of_rows(rows, known.market_key))
        if not self._has_calendar or not isinstance(initial, str):
            return self._cohorts_at(self._dating.origin, self.origins.shares(moved, params, initial, by))
        check_option("initial", initial, ("sample", "first", "last"))
        if known.likelihood is not None:
            starts = sample_starts(known, params, moved.choices, before.game.table, first=initial == "first")
            panel = known.likelihood.panel
            weight = None if panel.weight is None else panel.weight[panel.first]
            return self._cohorts_of(starts, by.of_markets(starts.labels), weight)
        if initial == "first":
            raise DataError(
                "This starts from the sample's first rows, which were removed with the data. Say where markets "
                "start with initial=, or use results that were saved with remove_data=False."
            )
        return self._cohorts_at(self._dating.last, self.origins.shares(moved, params, "sample", by))

    def _cohorts_at(self, date: float, shares: Sparse) -> Cohorts:
        """Start all the markets at one date, from each group's distribution over the rows of the fitted game."""
        game = self.before.game
        parts = []
        for group in np.flatnonzero(shares.sum(axis=1)):
            mass = self.origins.carried(shares[[group]].toarray()[0], game).reshape(-1, game.table.n_local)
            path = np.flatnonzero(mass.any(axis=1))
            begin = np.maximum(date, self.after.timeline.spans.begin[path])
            parts.append(Cohorts(path, begin, mass[path], np.full(len(path), group)))
        return Cohorts(*map(np.concatenate, zip(*parts, strict=True)))

    def _cohorts_of(self, starts: Starts, row_group: Array, row_weight: Array | None = None) -> Cohorts:
        """Start each market at the date of its own row."""
        assert starts.times is not None
        n_local = self.before.game.table.n_local
        weight = starts.chance if row_weight is None else starts.chance * row_weight[starts.row]
        path, local = np.divmod(starts.state, n_local)

        def place(entry: int) -> str:
            return f"the start of {starts.labels[starts.row[entry]]}"

        dates = dates_within(self.after.timeline, path, self.change.sample.clock.on_scale(starts.times), place)
        group = row_group[starts.row]
        cohort, first = number_rows(path, dates, group)
        mass = np.bincount(cohort * n_local + local, weight / weight.sum(), len(first) * n_local)
        return Cohorts(path[first], dates[first], mass.reshape(len(first), -1), group[first])

    def _estimated_cohorts(self, initial: StartsGiven) -> Cohorts:
        return self._cohorts(self.before, self.change.estimate.params, initial, Grouping())

    def _cutoff(self, initial: StartsGiven, first_time: float = np.inf) -> float:
        """Return the date by which a market must have started, to count in a table whose times begin at `first_time`.

        Every time in a table then refers to the same markets. A market that joins the sample late has already met the
        true history, so from the first rows only the earlier half are sure to count.
        """
        cohorts = self._estimated_cohorts(initial)
        cutoff = cohorts.date.max()
        if isinstance(initial, str) and initial == "first":
            order = np.argsort(cohorts.date)
            share_started = np.cumsum(cohorts.mass.sum(axis=1)[order])
            cutoff = cohorts.date[order][np.searchsorted(share_started, 0.5 - 1e-9)]
        return float(max(min(cutoff, first_time), cohorts.date.min()))

    def _left_out(self, initial: StartsGiven, cutoff: float) -> str | None:
        """Say which markets start too late to count, if any do."""
        cohorts = self._estimated_cohorts(initial)
        is_late = cohorts.date > cutoff + 1e-9
        if not is_late.any():
            return None
        share = cohorts.mass[is_late].sum()
        dates = dict.fromkeys([self._clock.show(cohorts.date[is_late].min()), self._clock.show(cohorts.date.max())])
        sample = self.change.sample
        count = f"{share:.0%} of the markets"
        if isinstance(initial, str) and sample.weight_scale is None:
            count = f"{share * sample.n_markets:,.0f} markets ({share:.0%})"
        return (
            f"{count} join only at {' to '.join(dates)}, and are left out, so that every time refers to the same "
            "markets. To follow them all, start from initial='sample' and ask for times from the last row on."
        )

    # Measures

    def _from(
        self, initial: StartsGiven | None, by: Grouping, function: OneSided, first_time: float = np.inf
    ) -> Measure:
        if initial is None:
            initial = self.sample_start
        parts = self.origins.groups(initial)
        cutoff = self._cutoff(initial, first_time)
        left_out = self._left_out(initial, cutoff)
        if left_out is not None:
            warn(left_out, InferenceWarning)

        def measure(pair: Pair) -> tuple[pd.Series, pd.Series]:
            in_old_game, in_new_game = [], []
            for part in parts:
                cohorts = self._cohorts(pair.before, pair.params, part.initial, by)
                cohorts = cohorts._replace(mass=part.share * cohorts.mass)
                in_old_game.append(cohorts)
                in_new_game.append(cohorts.in_other_game(pair.before.game.table, pair.after.game.table, part.levels))
            old_starts, groups = started_by(cutoff, in_old_game)
            new_starts, _ = started_by(cutoff, in_new_game)
            before = function(0, pair.before, old_starts, pair.params)
            after = function(1, pair.after, new_starts, pair.params)
            return by.labelled(before, groups), by.labelled(after, groups)

        return measure

    def means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> MeasuredEffects:
        """Compare the statistics' means, by statistic and time."""
        if initial is None:
            has_steady_state = not self._has_calendar and not self.origins.is_absorbing
            initial = "steady" if has_steady_state else self.sample_start
        when, labels = self.path_times(times, self._cutoff(initial) if times is None else np.nan)
        return MeasuredEffects(self, self._means_at(when, labels, initial, by))

    def path_times(self, times: PathTimes | None, begin: float) -> tuple[Array, Array]:
        """Return a path's dates in order, and the labels for them. By default they run from the date `begin`."""
        if times is None:
            when = self._usual_times(begin)
            return when, self._clock.off_scale(when)
        moments = self._read_times(times, numbers_are_dates=self._dating.lists_dates)
        when, first = np.unique(self._dating.on_scale(moments, "times"), return_index=True)
        if not len(when):
            raise ValueError("times must hold one or more finite times.")
        if not moments.is_date.any():
            return when, moments.values[first]
        if self._dating.has_dates:
            return when, self._clock.off_scale(when)
        sample_clock = self.change.sample.clock
        return when, sample_clock.off_scale(when + sample_clock.last)

    def _means_at(self, when: Array, labels: Array, initial: StartsGiven, by: Grouping) -> Measure:
        begin = self._estimated_cohorts(initial).date.min(keepdims=True)
        if not begin[0] - 1e-9 <= when[0] <= when[-1] < np.inf:
            raise ValueError(
                f"times must be finite, and the markets start only at {self._clock.off_scale(begin)[0]}, so none can "
                "be earlier or negative. Along a calendar, earlier dates need initial='first'."
            )
        rows = self._rows_of_paths(labels)

        def paths(side: int, equilibrium: CalendarEquilibrium, cohorts: Cohorts, params: Array) -> list[pd.Series]:
            statistics = self._tabulated[side]
            values = statistics.under(equilibrium)
            by_group = cohorts.means_at(equilibrium, values, when)
            if statistics.is_count.any():
                rates = values[:, statistics.is_count]
                by_group[:, :, statistics.is_count] = cohorts.totals_by(equilibrium, rates, when)
            return [by_time(means, rows[side]) for means in by_group]

        return self._from(initial, by, paths, when[0])

    def _firm_values(
        self, side: int, equilibrium: CalendarEquilibrium, start: Cohorts, params: Array
    ) -> list[pd.Series]:
        cohorts = start.advanced(equilibrium, self._first_known[start.path])
        values = equilibrium.values_at(cohorts.path, cohorts.date)
        masks = (cohorts.group == group for group in range(cohorts.group.max() + 1))
        holdings = self.change.holdings
        return [firm_values(equilibrium.game, cohorts.mass[is_in], values[is_in], holdings) for is_in in masks]

    def _present_values(self, equilibrium: CalendarEquilibrium, start: Cohorts, flows: Array, rate: float) -> Array:
        return start.present_values(equilibrium, flows, rate)

    def overview(self) -> Overview:
        """Show the paths at a few dates, with those of the change among them."""
        initial = self.sample_start if self.caveat or self._has_calendar else "steady"
        cutoff = self._cutoff(initial)
        when = self.summary_dates(cutoff)
        paths = MeasuredEffects(self, self._means_at(when, when, initial, Grouping())).table()
        starts = f"Markets start from {_STARTS_IN_WORDS[initial]}. {self._left_out(initial, cutoff) or ''}".strip()
        return Overview("Counterfactual Paths", with_rows_by_time(paths, self._clock.show), [*self.describe(), starts])

    def summary_dates(self, begin: float) -> Array:
        """Choose a few dates from `begin` on, with those of the change among them."""
        usual = self._usual_times(begin)
        last = self._dating.last
        dates = [date for date in self._policy_dates if date >= usual[0]]
        if not dates:
            dates = [usual[np.searchsorted(usual, (usual[0] + last) / 2)], max(last, usual[0])]
        return np.unique([*dates, min(max(dates) + 1, usual[-1]), usual[len(usual) // 2], usual[-1]])

    def describe(self) -> list[str]:
        """Put the policy's dates in words, or else what firms foresee of the new calendar."""
        policy = self._dating.policy
        if policy is None:
            return timing_of(self.after.game).describe_blocks()
        events = [f"{name} at {self._clock.show(date)}" for name, date in policy.finite.items()]
        if np.isinf(policy.announced):
            events.insert(0, "always known" if policy.announced < 0 else "never foreseen")
        return [f"Policy: {', '.join(events)}."]
