"""Represent calendar time as a stack of blocks: what firms expect from each date on, cut into time steps.

These terms are used here:

- A *path* is the history of all the schedules in a market. Markets with the same history share a path.
- A *setting* is one row of each schedule, so it fixes the value of every variable that differs by market or date.
- A *surprise* is a date at which firms learn something that they did not foresee. A path's beginning counts as one.
- A *span* is a stretch of time in one setting, together with all that firms expect to follow it. Each surprise starts
  a new chain of spans, of which the last lasts for ever. Chains that end alike share their spans.
- A *block* is one time step of a span, with its own copy of the game's states.
- A *visit* is a stretch of time during which a block is really in force. History follows each chain of spans only
  until the next surprise, so some blocks are expected and never visited.

`Spans` holds all that is independent of the length of a time step, and `Timeline` adds the blocks and the visits.

Whatever the length of a step, block p is the first block of path p, and is called the path's *home*. A panel's states
are numbered as if they were in their path's home. An observation's dates then say which blocks it really meets.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_EXPECTATIONS
from ctnpl_sm._reading import Clock
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import ENDED, POLICY, Schedule, number_rows, pair_keys
from ctnpl_sm.markov import Chain, Pieces, expand_ranges

# The distance from the next change, in steps, within which all steps are equal. Further away the change matters less,
# and the steps grow in proportion to the distance.
_EVEN_STEPS = 8.0

# The fraction of a step by which a span may exceed a whole number of steps, without getting one more.
_STEP_COUNT_SLACK = 1e-2

# The decimal places to which the lengths of two spans must agree for them to be merged. Dates carry rounding error.
_LENGTH_DECIMALS = 9


def _check_expectations(count: int) -> None:
    """Refuse calendars that make firms expect more stretches of time than the stated limit."""
    if count > MAX_EXPECTATIONS:
        raise SpecificationError(
            f"The calendars make {count:,} stretches of time that firms expect, counted over the distinct paths and "
            f"again after each surprise; the limit is {MAX_EXPECTATIONS:,}. Use fewer dates, or round the calendars' "
            "values so that more markets share a path."
        )


def _next_date_on_path(path: Array, date: Array) -> Array:
    """Return the date of the next entry on each entry's path, or infinity. Entries are sorted by path and date."""
    has_next = np.diff(path, append=-1) == 0
    return np.where(has_next, np.roll(date, -1), np.inf)


class _Changes(NamedTuple):
    """A schedule's changes after their paths begin, as keys of a path and a date: when they come, and are known."""

    happen: Array
    announced: Array


class Spans:
    """What the schedules make firms expect, whatever the length of a time step.

    An *expectation* says that on some path, between two surprises, firms expect a certain span to start at a certain
    date. The expectations are sorted by path, then by surprise, and then by that date.

    Attributes
    ----------
    schedules : tuple of Schedule
    labels : Index or None
        The markets' ids, or None if no schedule tells markets apart.
    path : ndarray
        The path of each market. Markets share a path here if they share one in every schedule.
    own : ndarray, shape (paths, schedules)
        The number that each path has in each schedule.
    begin : ndarray
        For each path, the first date at which every schedule has a row.
    home : ndarray
        The first span of each path.
    settings : ndarray, shape (settings, schedules)
        The row that each setting has in each schedule.
    setting, length, following, example : ndarray
        For each span: its setting, its length, the span that is expected next (-1 for none), and the first expectation
        of it.
    layers : ndarray
        The spans from ``layers[d]`` up to ``layers[d + 1]`` are those that have d more spans after them.
    owner, since, until, date, span : ndarray
        For each expectation: its path, the dates of the surprises that begin and end it, the date at which the span is
        expected to start, and that span.
    """

    def __init__(self, schedules: Sequence[Schedule]) -> None:
        self.schedules = tuple(schedules)
        self.labels = next((schedule.labels for schedule in schedules if schedule.labels is not None), None)
        paths_by_schedule = [schedule.paths_of(self.labels) for schedule in schedules]
        self.path, first_market = number_rows(*paths_by_schedule)
        self.own = np.column_stack(paths_by_schedule)[first_market]
        first_dates = [schedule.date[schedule.starts[own_path]] for schedule, own_path in self._with_own_paths()]
        self.begin = np.max(first_dates, axis=0)

        surprises, changes = self._list_surprises()
        self._list_expectations(surprises, changes)
        setting_of_expectation = self._number_settings()
        self._number_spans(setting_of_expectation)

    def _with_own_paths(self) -> list[tuple[Schedule, Array]]:
        """Pair each schedule with the number that it gives to each of the paths here."""
        return list(zip(self.schedules, self.own.T, strict=True))

    def _list_surprises(self) -> tuple[Array, list[_Changes]]:
        """Return the surprises, as sorted keys of a path and a date; and then each schedule's changes on each path."""
        news = [pair_keys(np.arange(len(self.begin)), self.begin)]
        changes = []
        for schedule, own_path in self._with_own_paths():
            _check_expectations(np.diff(schedule.starts)[own_path].sum())
            path, change = expand_ranges(schedule.starts[own_path], schedule.starts[own_path + 1])
            is_later = schedule.date[change] > self.begin[path]
            path = path[is_later]
            change = change[is_later]
            announced = pair_keys(path, np.maximum(schedule.announcements[change], self.begin[path]))
            changes.append(_Changes(pair_keys(path, schedule.date[change]), announced))
            news.append(announced)
        return np.unique(np.concatenate(news)), changes

    def _list_expectations(self, surprises: Array, changes: list[_Changes]) -> None:
        """Set `owner`, `since`, `until` and `date`, from the two results of `_list_surprises`.

        After a surprise, firms expect one span to start at once, and another at each later change that they foresee.
        """
        path = surprises.real.astype(np.int64)
        since = surprises.imag
        until = _next_date_on_path(path, since)

        expected = [pair_keys(np.arange(len(since)), since)]  # keys of a surprise and a date
        for happen, announced in changes:
            # Firms foresee the schedule's changes from `next_change` up to `stop`.
            next_change = np.searchsorted(happen, surprises, "right")
            stop = np.searchsorted(announced, surprises, "right")
            _check_expectations((stop - next_change).sum())
            surprise, change = expand_ranges(next_change, stop)
            expected.append(pair_keys(surprise, happen.imag[change]))

        expectations = np.unique(np.concatenate(expected))
        self._surprise = expectations.real.astype(np.int64)
        self.date = expectations.imag
        self.owner = path[self._surprise]
        self.since = since[self._surprise]
        self.until = until[self._surprise]

    def _number_settings(self) -> Array:
        """Set `settings`, and return the setting of each expectation."""
        rows = [
            schedule.row_at(own_path[self.owner], self.date, today=self.since)
            for schedule, own_path in self._with_own_paths()
        ]
        setting, first_expectation = number_rows(*rows)
        self.settings = np.column_stack(rows)[first_expectation]
        return setting

    def _number_spans(self, setting: Array) -> None:
        """Set `span`, `home`, `layers` and the attributes by span, given the setting of each expectation.

        Two expectations are of the same span if they have the same setting, the same length and the same next span. The
        spans are therefore numbered from the ends of the chains backward. No two paths share their first span.
        """
        expectation = np.arange(len(setting))
        last_of_chain = np.searchsorted(self._surprise, self._surprise, "right") - 1
        depth = last_of_chain - expectation
        length = np.subtract(np.roll(self.date, -1), self.date, out=np.full(len(depth), np.inf), where=depth > 0)
        next_expectation = np.where(depth > 0, expectation + 1, -1)
        starts_path = np.diff(self.owner, prepend=-1) != 0
        home_of = np.where(starts_path, self.owner, -1)

        span = np.full(len(expectation) + 1, -1)  # the extra entry gives "no expectation", -1, the span -1
        examples = []
        n_spans = 0
        layer_ends = np.cumsum(np.bincount(depth))
        for layer in np.split(np.argsort(depth, kind="stable"), layer_ends[:-1]):
            next_span = span[next_expectation[layer]]
            number, first = number_rows(
                setting[layer], length[layer].round(_LENGTH_DECIMALS), next_span, home_of[layer]
            )
            span[layer] = n_spans + number
            n_spans += len(first)
            examples.append(layer[first])

        self.layers = np.cumsum([0, *map(len, examples)])
        self.example = np.concatenate(examples)
        self.setting = setting[self.example]
        self.length = length[self.example]
        self.following = span[next_expectation[self.example]]
        self.span = span[:-1]
        self.home = self.span[starts_path]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The value of every schedule's variables in each setting."""
        columns: dict[str, Array] = {}
        for schedule, row in zip(self.schedules, self.settings.T, strict=True):
            for name, values in schedule.columns.items():
                if schedule.role == "revision":  # its row 0 leaves the earlier schedule's value in place
                    columns[name] = np.where(row > 0, values[row], columns[name])
                else:
                    columns[name] = values[row]
        return columns

    @property
    def categories(self) -> dict[str, tuple[list[Level], bool]]:
        """For each variable that came as a Categorical, its levels and whether they are ordered."""
        return {name: levels for schedule in self.schedules for name, levels in schedule.categories.items()}

    @cached_property
    def markets(self) -> Markets | None:
        """The markets, with their paths as blocks and with only their fixed covariates; None if there are no ids."""
        if self.labels is None:
            return None
        for schedule, own_path in self._with_own_paths():
            if schedule.role == "markets":
                covariates = {name: values[own_path] for name, values in schedule.columns.items()}
                others_are_common = all(other is schedule or other.labels is None for other in self.schedules)
                origin = "markets=" if others_are_common else "markets= or Calendar"
                return Markets(self.labels, self.path, covariates, schedule.categories, origin)
        return Markets(self.labels, self.path, covariates={}, origin="Calendar")

    @cached_property
    def clock(self) -> Clock:
        """A clock that writes dates as real dates if any schedule was given in real dates, and otherwise as numbers."""
        return next((schedule.clock for schedule in self.schedules if schedule.unit), Clock())

    @cached_property
    def listed_dates(self) -> Array:
        """The dates of the changes that the user gave, in all the schedules."""
        return np.concatenate([schedule.listed_dates for schedule in self.schedules])

    def as_markets(self) -> Markets:
        """Return a table of markets whose blocks are the settings, on which the game can be compiled.

        Each real market comes once for each setting that its firms expect. Its label there includes the date of the
        first such expectation.
        """
        # `first` lists, path after path, the first expectation of each of the path's settings.
        _, first = number_rows(self.owner, self.setting[self.span])
        path_starts = np.searchsorted(self.owner[first], np.arange(len(self.begin) + 1))
        market, position = expand_ranges(path_starts[self.path], path_starts[self.path + 1])
        expectation = first[position]

        levels = {}
        if self.labels is not None:
            levels["(market)"] = self.labels.to_flat_index()[market]
        dates = self.date[expectation]
        levels["(date)"] = self.clock.off_scale(dates) if np.isfinite(dates).all() else dates
        labels = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        setting = self.setting[self.span[expectation]]
        return Markets(labels, setting, self.columns, self.categories, tables=self._tables())

    def _tables(self) -> dict[frozenset[str], tuple[Array, Array]]:
        """Return `Markets.tables` for the settings, which links them to the lines of each table that the user gave.

        Lines whose values never hold are left out, and so are the columns that a revision changes.
        """
        revisions = [schedule for schedule in self.schedules if schedule.role == "revision"]
        revised = {name for revision in revisions for name in revision.columns}
        tables = {}
        for schedule, row_of_setting in zip(self.schedules, self.settings.T, strict=True):
            if schedule.given is None or schedule.role == "deadline":
                continue
            row_of_line = schedule.given[np.isin(schedule.given, row_of_setting)]
            rows, first_setting = np.unique(row_of_setting, return_index=True)
            first_line = np.unique(row_of_line, return_index=True)[1]
            setting_of_line = first_setting[np.searchsorted(rows, row_of_line)]
            line_of_setting = first_line[np.searchsorted(rows, row_of_setting)]
            tables[frozenset(schedule.columns) - revised] = setting_of_line, line_of_setting
        return tables


def _graded(distance: Array) -> Array:
    """Return the number of steps that cover each `distance` before a change, when the steps grow with the distance.

    The distance is measured in the steps next to the change. The result is that distance up to `_EVEN_STEPS`, and grows
    like its logarithm beyond.
    """
    return np.minimum(distance, _EVEN_STEPS) + _EVEN_STEPS * np.log(np.maximum(distance / _EVEN_STEPS, 1))


def _ungraded(n_steps: Array) -> Array:
    """Return the distance before a change that each number of steps covers. This is the inverse of `_graded`."""
    return np.where(n_steps > _EVEN_STEPS, _EVEN_STEPS * np.exp(n_steps / _EVEN_STEPS - 1), n_steps)


class Timeline:
    """Spans that are cut into time steps, each of which is a block.

    The steps are first listed span after span. The blocks are the same steps in another order, with the homes first.

    Parameters
    ----------
    spans : Spans
    step : float
        The longest step next to a change, at level 0.
    level : int
        The number of times that every step is halved.

    Attributes
    ----------
    n_blocks : int
    span, setting : ndarray
        The span and the setting of each block.
    following, depth : ndarray
        For each block, the block that is expected next (-1 for none), and the number of blocks that are expected after
        it in all.
    is_ended : ndarray of bool
        Whether each block lies after the deadline.
    length : ndarray
        The length of each block. It is infinite where nothing is expected to change, and once the game has ended.
    visit_path, visit_date, visit_block : ndarray
        The path, the starting date and the block of each visit. The visits are sorted by path and then by date.
    """

    def __init__(self, spans: Spans, step: float, level: int = 0) -> None:
        self.spans = spans
        self.step = step
        self.level = level

        span, number, offset, length = self._cut_into_steps()

        home_steps = self._first_step[spans.home]
        step_of_block = np.append(home_steps, np.setdiff1d(np.arange(len(span)), home_steps))
        self._block_of_step = np.argsort(step_of_block)
        self.n_blocks = len(span)
        self.span = span[step_of_block]
        self._number = number[step_of_block]
        self._offset = offset[step_of_block]

        self.setting = spans.setting[self.span]
        self.depth = self._steps_to_end()[self.span] - 1 - self._number
        self.following = self._following_blocks(span, number)[step_of_block]
        ended_by_setting = spans.columns.get(ENDED, np.zeros(len(spans.settings)))
        self.is_ended = ended_by_setting[self.setting] > 0
        self.length = np.where((self.following < 0) | self.is_ended, np.inf, length[step_of_block])

        self.visit_path, self.visit_date, self.visit_block = self._list_visits(offset)

    def _cut_into_steps(self) -> tuple[Array, Array, Array, Array]:
        """Set the number of steps in each span and the position of its first step, and list all the steps.

        A span that lasts for ever has a single step, whose length is left at 0 here.

        Returns
        -------
        span, number : ndarray
            The span of each step, and the step's number within that span.
        offset : ndarray
            The time from the start of the span to the start of the step.
        length : ndarray
            The length of each step.
        """
        lasts_for_ever = self.spans.following < 0
        distance = np.where(lasts_for_ever, 0.0, self.spans.length / self.step)
        graded = _graded(distance)
        n_steps_at_level_0 = np.maximum(np.ceil(graded - _STEP_COUNT_SLACK), 1).astype(np.int64)
        self._n_steps = np.where(lasts_for_ever, 1, n_steps_at_level_0 * 2**self.level)
        self._first_step = np.cumsum(self._n_steps) - self._n_steps
        span, number = expand_ranges(np.zeros_like(self._n_steps), self._n_steps)

        # A span's steps are equal on the graded scale. The two rows are for the start and the end of each step.
        steps_taken = number + np.array([[0], [1]])
        graded_left = graded[span] * (1 - steps_taken / self._n_steps[span])
        time_left_at_start, time_left_at_end = self.step * _ungraded(graded_left)
        offset = np.where(number == 0, 0.0, self.step * distance[span] - time_left_at_start)
        return span, number, offset, time_left_at_start - time_left_at_end

    def _steps_to_end(self) -> Array:
        """Return, for each span, the number of steps in it and in all the spans that are expected after it."""
        total = np.append(self._n_steps, 0)  # the extra entry is for "no span", -1
        for low, high in itertools.pairwise(self.spans.layers.tolist()):
            total[low:high] += total[self.spans.following[low:high]]
        return total[:-1]

    def _following_blocks(self, span: Array, number: Array) -> Array:
        """Return the block that is expected after each step, or -1, given each step's span and its number there."""
        next_span = self.spans.following[span]
        span_goes_on = number + 1 < self._n_steps[span]
        next_step = np.where(span_goes_on, np.arange(len(span)) + 1, self._first_step[next_span])
        return np.where(next_span < 0, -1, self._block_of_step[next_step])

    def _list_visits(self, offset: Array) -> tuple[Array, Array, Array]:
        """Return the path, the starting date and the block of each visit, given each step's offset within its span.

        An expected step is visited if it starts before the next surprise.
        """
        spans = self.spans
        fulfilled = np.flatnonzero(spans.date < spans.until)  # the expectations whose span does start
        span = spans.span[fulfilled]
        position, step = expand_ranges(self._first_step[span], self._first_step[span] + self._n_steps[span])
        expectation = fulfilled[position]
        date = spans.date[expectation] + offset[step]
        is_visited = date < spans.until[expectation]
        return spans.owner[expectation[is_visited]], date[is_visited], self._block_of_step[step[is_visited]]

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """The value of each of the user's variables in each block."""
        columns = self.spans.columns
        return {name: values[self.setting] for name, values in columns.items() if name not in (ENDED, POLICY)}

    @cached_property
    def path(self) -> Array:
        """For each block, one of the paths on which it is expected."""
        return self.spans.owner[self.spans.example[self.span]]

    @cached_property
    def stationary(self) -> Array:
        """The blocks in which the game goes on for ever, with no change expected."""
        return np.flatnonzero((self.following < 0) & ~self.is_ended)

    @property
    def has_steps(self) -> bool:
        """Whether firms foresee any change, so that some block has a finite length."""
        return bool(np.isfinite(self.length).any())

    @property
    def longest_step(self) -> float:
        """The length of the longest step that ends in a change, or infinity if firms foresee no change."""
        ends_span = self._number + 1 == self._n_steps[self.span]
        lengths = self.length[ends_span & np.isfinite(self.length)]
        return float(lengths.max()) if len(lengths) else np.inf

    @cached_property
    def chain(self) -> Chain:
        """The links from each block to the next, along which values are carried back in time."""
        return Chain(self.following, self.depth, self.length)

    @cached_property
    def visit_end(self) -> Array:
        """The date at which each visit ends, which is infinite for the last visit of a path."""
        return _next_date_on_path(self.visit_path, self.visit_date)

    @cached_property
    def _visit_keys(self) -> Array:
        return pair_keys(self.visit_path, self.visit_date)

    def dates(self, times: Array) -> Array:
        """Return a panel's times on the scale of the timeline's dates."""
        return self.spans.clock.on_scale(times)

    def visit_at(self, path: Array, date: Array, just_before: bool = False) -> Array:
        """Return the visit that is in force for each pair of a path and a date.

        At the very date on which a visit starts, the result is that visit, or with `just_before` the one before it. A
        date before its path begins gets the path's first visit.
        """
        side: Literal["left", "right"] = "left" if just_before else "right"
        visit = np.searchsorted(self._visit_keys, pair_keys(path, date), side) - 1
        first_of_path = np.searchsorted(self.visit_path, path)
        return np.maximum(visit, first_of_path)

    def placed(self, state: Array, size: int, date: Array, just_before: bool = False) -> Array:
        """Return states that are numbered in their paths' homes, renumbered in the blocks in force at their dates.

        `size` is the number of states in a block, and `just_before` is passed to `visit_at`.
        """
        block = self.visit_block[self.visit_at(state // size, date, just_before)]
        return block * size + state % size

    def pieces(self, path: Array, start: Array, end: Array, gap: Array | None = None) -> Pieces:
        """Cut stretches of time into pieces, at the dates where the block in force changes.

        Parameters
        ----------
        path, start, end : ndarray
            The path of each stretch, and the dates at which it starts and ends.
        gap : ndarray, optional
            A length for each stretch. If it is given, the lengths of a stretch's pieces are scaled to sum to it.
        """
        first = self.visit_at(path, start)
        last = np.maximum(self.visit_at(path, end, just_before=True), first)
        stretch, visit = expand_ranges(first, last + 1)

        # A piece is the overlap of its stretch and its visit, so its length is the earlier end less the later start.
        length = np.minimum(self.visit_end[visit], end[stretch])
        length -= np.where(visit == first[stretch], start[stretch], self.visit_date[visit])
        if gap is not None:
            # A stretch of no length has a single piece, which takes the whole gap.
            share = np.divide(length, (end - start)[stretch], out=np.ones_like(length), where=(end > start)[stretch])
            length = gap[stretch] * share
        starts = np.append(0, np.cumsum(last + 1 - first))
        return Pieces(starts, self.visit_block[visit], length)

    def step_at(self, span: Array, share: Array) -> Array:
        """Return the block that is reached in each `span` after a `share` of its steps, which is from 0 to below 1."""
        number = (share * self._n_steps[span]).astype(np.int64)
        return self._block_of_step[self._first_step[span] + number]

    def blocks_in(self, other: "Timeline", path: Array) -> Array:
        """Return the block of another timeline that corresponds to each block here, or -1 if there is none.

        If the timelines differ only in their level, a block corresponds to the step that holds its middle. Otherwise it
        corresponds to the block that is in force at the same date. The last block of a chain corresponds to the last
        block that firms in the other timeline expect, at the date of the surprise that starts the chain.

        Parameters
        ----------
        other : Timeline
        path : ndarray
            For each path here, its number in `other`, or -1 if `other` lacks it.
        """
        other_path = path[self.path]
        if self._differs_only_in_level(other):
            middle = (self._number + 0.5) / self._n_steps[self.span]
            return np.where(other_path < 0, -1, other.step_at(self.span, middle))

        expectation = self.spans.example[self.span]
        is_last = self.following < 0
        date = np.where(is_last, self.spans.since[expectation], self.spans.date[expectation] + self._offset)
        in_force = other.visit_block[other.visit_at(np.maximum(other_path, 0), date)]
        block = np.where(is_last, other.chain.last[in_force], in_force)
        return np.where(other_path < 0, -1, block)

    def _differs_only_in_level(self, other: "Timeline") -> bool:
        """Tell whether another timeline has the same spans and the same `step`, whatever its level."""
        return self.step == other.step and all(
            np.array_equal(getattr(self.spans, name), getattr(other.spans, name))
            for name in ("path", "date", "span", "setting")
        )
