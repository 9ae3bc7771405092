"""What firms expect from each date on, as chains of spans. None of it depends on the length of a time step.

These terms are used here:

- A *path* is the history of all the schedules in a market. Markets with the same history share a path.
- A *setting* is one row of each schedule, so it fixes the value of every variable that differs by market or date.
- A *surprise* is a date at which firms learn something that they did not foresee. A path's beginning counts as one.
- A *span* is a stretch of time in one setting, together with all that firms expect to follow it. Each surprise starts
  a new chain of spans, of which the last lasts for ever. Chains that end alike share their spans.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_EXPECTATIONS
from ctnpl_sm._reading import Clock
from ctnpl_sm._runtime import forget
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import Schedule, number_rows, pair_keys
from ctnpl_sm.markov import expand_ranges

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


def next_date_on_path(path: Array, date: Array) -> Array:
    """Return the date of the next entry on each entry's path, or infinity. Entries are sorted by path and date."""
    has_next = np.diff(path, append=-1) == 0
    return np.where(has_next, np.roll(date, -1), np.inf)


def _distinct(sorted_runs: list[Array]) -> Array:
    """Return the distinct keys of some runs, in order. A stable sort only has to merge runs that are sorted."""
    keys = np.sort(np.concatenate(sorted_runs), kind="stable")
    return keys[np.append(True, keys[1:] != keys[:-1])]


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
        surprise_of_expectation = self._list_expectations(surprises, changes)
        setting_of_expectation = self._number_settings()
        self._number_spans(surprise_of_expectation, setting_of_expectation)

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
        return _distinct(news), changes

    def _list_expectations(self, surprises: Array, changes: list[_Changes]) -> Array:
        """Set `owner`, `since`, `until` and `date` from the results of `_list_surprises`, and return the surprises.

        After a surprise, firms expect one span to start at once, and another at each later change that they foresee.
        """
        path = surprises.real.astype(np.int64)
        since = surprises.imag
        until = next_date_on_path(path, since)

        expected = [pair_keys(np.arange(len(since)), since)]  # keys of a surprise and a date
        for happen, announced in changes:
            # Firms foresee the schedule's changes from `next_change` up to `stop`.
            next_change = np.searchsorted(happen, surprises, "right")
            stop = np.searchsorted(announced, surprises, "right")
            _check_expectations((stop - next_change).sum())
            surprise, change = expand_ranges(next_change, stop)
            expected.append(pair_keys(surprise, happen.imag[change]))

        expectations = _distinct(expected)
        surprise = expectations.real.astype(np.int64)
        self.date = expectations.imag.copy()
        self.owner = path[surprise]
        self.since = since[surprise]
        self.until = until[surprise]
        return surprise

    def _number_settings(self) -> Array:
        """Set `settings`, and return the setting of each expectation."""
        rows = [
            schedule.row_at(own_path[self.owner], self.date, today=self.since)
            for schedule, own_path in self._with_own_paths()
        ]
        setting, first_expectation = number_rows(*rows)
        self.settings = np.column_stack(rows)[first_expectation]
        return setting

    def _number_spans(self, surprise: Array, setting: Array) -> None:
        """Set `span`, `home`, `layers` and the attributes by span, given each expectation's surprise and setting.

        Two expectations are of the same span if they have the same setting, the same length and the same next span. The
        spans are therefore numbered from the ends of the chains backward. No two paths share their first span.
        """
        expectation = np.arange(len(setting))
        last_of_chain = np.cumsum(np.bincount(surprise))[surprise] - 1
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

    def expectations_on(self, paths: Array) -> Array:
        """Return the expectations on some paths."""
        return expand_ranges(np.searchsorted(self.owner, paths), np.searchsorted(self.owner, paths, "right"))[1]

    def on_paths(self, paths: Array) -> "Spans":
        """Return the spans of some paths alone, with everything numbered afresh. `paths` must be ascending."""
        part = copy.copy(self)
        forget(part)
        is_kept = np.isin(self.path, paths)
        part.labels = None if self.labels is None else self.labels[is_kept]
        part.path = np.searchsorted(paths, self.path[is_kept])
        part.own = self.own[paths]
        part.begin = self.begin[paths]

        expectations = self.expectations_on(paths)
        part.owner = np.searchsorted(paths, self.owner[expectations])
        part.since = self.since[expectations]
        part.until = self.until[expectations]
        part.date = self.date[expectations]

        # The spans keep their order, and so stay sorted by layer.
        spans, part.example, part.span = np.unique(self.span[expectations], return_index=True, return_inverse=True)
        part.layers = np.unique(np.searchsorted(spans, self.layers))
        part.length = self.length[spans]
        part.following = np.where(self.following[spans] < 0, -1, np.searchsorted(spans, self.following[spans]))
        part.home = np.searchsorted(spans, self.home[paths])
        settings, part.setting = np.unique(self.setting[spans], return_inverse=True)
        part.settings = self.settings[settings]
        return part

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
