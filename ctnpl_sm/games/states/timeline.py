"""Calendar time as a stack of blocks: what firms expect from each date on, cut into steps.

A *setting* is a row of each schedule. A *span* is a stretch of time in one setting, together with all that is expected
to follow it; the last lasts for ever. Each surprise starts a new chain of spans, and chains that end alike share
their spans. A *block* is one time step of a span, with its own copy of the states. A *visit* is a stretch during which
a block is in force: history follows each chain only until the next surprise.

Block p is the first of path p, at any length of step. A panel's states are numbered in that block, its path's
*home*, and dates then say which blocks each observation meets.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_EXPECTATIONS
from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import ENDED, POLICY, Schedule, number_rows, pair_keys
from ctnpl_sm.markov.graph import expand_ranges
from ctnpl_sm.markov.linear.chain import Chain
from ctnpl_sm.markov.piecewise import Pieces

_EVEN = 8.0  # steps this near to the next change are equal; beyond, they grow in proportion to the distance


def _check_expectations(count: int) -> None:
    if count > MAX_EXPECTATIONS:
        raise SpecificationError(
            f"The calendars make {count:,} stretches of time that firms expect, counted over the distinct paths and "
            f"again after each surprise; the limit is {MAX_EXPECTATIONS:,}. Use fewer dates, or round the calendars' "
            "values so that more markets share a path."
        )


class Spans:
    """What the schedules make firms expect, whatever the length of a step.

    Attributes
    ----------
    labels : Index or None
    path : ndarray
        By market: markets that share a path in every schedule share one here.
    own : ndarray
        By path, its number in each schedule.
    begin : ndarray
        By path, the first date at which every schedule has a row.
    settings : ndarray
        By setting, its row in each schedule.
    setting, length, following, example : ndarray
        By span; the last is its first entry among the expectations.
    owner, since, until, date, span : ndarray
        The expectations: on a path, between two surprises, a span is expected to start at a date.
    """

    def __init__(self, schedules: Sequence[Schedule]) -> None:
        self.schedules = tuple(schedules)
        self.labels = next((one.labels for one in schedules if one.labels is not None), None)
        paths = [one.paths_of(self.labels) for one in schedules]
        self.path, first = number_rows(*paths)
        self.own = np.column_stack(paths)[first]
        pairs = list(zip(schedules, self.own.T, strict=True))
        self.begin = np.max([one.date[one.starts[own]] for one, own in pairs], axis=0)
        self._expect()
        rows = [
            one.row_at(own[self.owner], np.where(one.known <= self.since, self.date, self.since)) for one, own in pairs
        ]
        setting, first = number_rows(*rows)
        self.settings = np.column_stack(rows)[first]
        self._merge(setting)

    def _expect(self) -> None:
        """List the surprises on each path, and after each the changes that are foreseen."""
        news, changes = [pair_keys(np.arange(len(self.begin)), self.begin)], []
        for one, own in zip(self.schedules, self.own.T, strict=True):
            _check_expectations(np.diff(one.starts)[own].sum())
            path, change = expand_ranges(one.starts[own], one.starts[own + 1])
            path, date = (x[one.date[change] > self.begin[path]] for x in (path, one.date[change]))
            changes.append(pair_keys(path, date))
            news.append(pair_keys(path, np.clip(one.known, self.begin[path], date)))
        surprises = np.unique(np.concatenate(news))
        path, since = surprises.real.astype(np.int64), surprises.imag
        until = np.where(np.diff(path, append=-1) == 0, np.roll(since, -1), np.inf)

        expected = [pair_keys(np.arange(len(since)), since)]
        for one, keys in zip(self.schedules, changes, strict=True):
            following = np.searchsorted(keys, surprises, "right")
            end = np.where(
                one.known <= since, np.searchsorted(keys, pair_keys(path, np.array(np.inf)), "right"), following
            )
            _check_expectations((end - following).sum())
            surprise, change = expand_ranges(following, end)
            expected.append(pair_keys(surprise, keys.imag[change]))
        entries = np.unique(np.concatenate(expected))
        self._surprise, self.date = entries.real.astype(np.int64), entries.imag
        self.owner, self.since, self.until = (x[self._surprise] for x in (path, since, until))

    def _merge(self, setting: Array) -> None:
        """Number the spans back from the end, so that equal futures get one number."""
        entry = np.arange(len(setting))
        depth = np.searchsorted(self._surprise, self._surprise, "right") - 1 - entry
        length = np.where(depth > 0, np.roll(self.date, -1) - self.date, np.inf)
        home = np.where(np.diff(self.owner, prepend=-1) != 0, self.owner, -1)
        self.span, examples, count = np.full(len(entry) + 1, -1), [], 0
        after = np.where(depth > 0, entry + 1, -1)
        for layer in np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1]):
            number, first = number_rows(setting[layer], length[layer].round(9), self.span[after[layer]], home[layer])
            self.span[layer], count = count + number, count + len(first)
            examples.append(layer[first])
        self.layers, self.example = np.cumsum([0, *map(len, examples)]), np.concatenate(examples)
        self.setting, self.length, self.following = (x[self.example] for x in (setting, length, self.span[after]))
        self.span, self.home = self.span[:-1], self.span[:-1][home >= 0]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Every schedule's values, by setting."""
        columns: dict[str, Array] = {}
        for one, row in zip(self.schedules, self.settings.T, strict=True):
            for name, values in one.columns.items():
                columns[name] = np.where(row > 0, values[row], columns[name]) if one.role == "revision" else values[row]
        return columns

    @property
    def categories(self) -> dict[str, tuple[list[Level], bool]]:
        """The levels of the columns that came as a Categorical."""
        return {name: levels for one in self.schedules for name, levels in one.categories.items()}

    @cached_property
    def markets(self) -> Markets | None:
        """The markets, with their paths as blocks and with only their fixed covariates."""
        if self.labels is None:
            return None
        for one, own in zip(self.schedules, self.own.T, strict=True):
            if one.role == "markets":
                covariates = {name: values[own] for name, values in one.columns.items()}
                is_common = all(other is one or other.labels is None for other in self.schedules)
                origin = "markets=" if is_common else "markets= or Calendar"
                return Markets(self.labels, self.path, covariates, one.categories, origin)
        return Markets(self.labels, self.path, {}, {}, "Calendar")

    @cached_property
    def clock(self) -> Clock:
        """A clock that writes the dates as they were given: as real dates, if any were."""
        return next((one.clock for one in self.schedules if one.unit), Clock())

    @cached_property
    def listed_dates(self) -> Array:
        """The dates that the user gave."""
        return np.concatenate([one.listed_dates for one in self.schedules])

    def as_markets(self) -> Markets:
        """Give the settings as a table of markets to compile on. Each market counts once in each of its settings."""
        _, first = number_rows(self.owner, self.setting[self.span])
        starts = np.searchsorted(self.owner[first], np.arange(len(self.begin) + 1))
        market, place = expand_ranges(starts[self.path], starts[self.path + 1])
        levels = {} if self.labels is None else {"market": self.labels.to_flat_index()[market]}
        levels["date"] = self.clock.off_scale(self.date[first[place]])
        labels = pd.MultiIndex.from_arrays(list(levels.values()), names=[f"({name})" for name in levels])
        setting = self.setting[self.span[first[place]]]
        return Markets(labels, setting, self.columns, self.categories, tables=self._tables())

    def _tables(self) -> dict[frozenset[str], tuple[Array, Array]]:
        """Describe the tables that the user gave, as `Markets.tables` does. Lines that never hold are left out."""
        revised = {name for one in self.schedules if one.role == "revision" for name in one.columns}
        tables = {}
        for one, row in zip(self.schedules, self.settings.T, strict=True):
            if one.given is not None and one.role != "deadline":
                lines = one.given[np.isin(one.given, row)]
                rows, setting = np.unique(row, return_index=True)
                line = np.unique(lines, return_index=True)[1]
                by_line, by_setting = setting[np.searchsorted(rows, lines)], line[np.searchsorted(rows, row)]
                tables[frozenset(one.columns) - revised] = by_line, by_setting
        return tables


class Timeline:
    """Spans cut into steps.

    Parameters
    ----------
    spans : Spans
    step : float
        The longest step next to a change, at level 0.
    level : int
        The number of times that every step is halved.

    Attributes
    ----------
    setting, following, depth, length : ndarray
        By block: its setting, the block that is expected next (-1 for none), the number of such links to the end, and
        its length. That is infinite where nothing is expected to change, and once the game has ended.
    visit_path, visit_date, visit_block : ndarray
    """

    def __init__(self, spans: Spans, step: float, level: int = 0) -> None:
        self.spans, self.step, self.level = spans, step, level
        is_last = spans.following < 0
        distance = np.where(is_last, 0.0, spans.length / step)
        graded = np.minimum(distance, _EVEN) + _EVEN * np.log(np.maximum(distance / _EVEN, 1))
        self._count = np.where(is_last, 1, np.maximum(np.ceil(graded - 1e-2), 1).astype(np.int64) * 2**level)
        self._first = np.cumsum(self._count) - self._count
        span, number = expand_ranges(0 * self._count, self._count)
        left = graded[span] * (1 - (number + np.array([[0], [1]])) / self._count[span])
        remaining = step * np.where(left > _EVEN, _EVEN * np.exp(left / _EVEN - 1), left)
        offset = np.where(number == 0, 0.0, step * distance[span] - remaining[0])
        height = np.append(self._count, 0)
        for low, high in itertools.pairwise(spans.layers.tolist()):
            height[low:high] += height[spans.following[low:high]]

        homes = self._first[spans.home]
        order = np.append(homes, np.setdiff1d(np.arange(len(span)), homes))
        self._block = np.argsort(order)
        then = np.where(number + 1 < self._count[span], np.arange(len(span)) + 1, self._first[spans.following[span]])
        self.n_blocks, self.span, self._number, self._offset = len(span), span[order], number[order], offset[order]
        self.setting, self.depth = spans.setting[self.span], (height[span] - 1 - number)[order]
        self.following = np.where(is_last[span], -1, self._block[then])[order]
        self.is_ended = spans.columns.get(ENDED, np.zeros(len(spans.settings)))[self.setting] > 0
        self.length = np.where((self.following < 0) | self.is_ended, np.inf, (remaining[0] - remaining[1])[order])

        used = np.flatnonzero(spans.date < spans.until)
        entry, place = expand_ranges(self._first[spans.span[used]], (self._first + self._count)[spans.span[used]])
        date = spans.date[used[entry]] + offset[place]
        kept = date < spans.until[used[entry]]
        self.visit_path, self.visit_date = spans.owner[used[entry[kept]]], date[kept]
        self.visit_block = self._block[place[kept]]

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """The user's columns, by block."""
        return {name: x[self.setting] for name, x in self.spans.columns.items() if name not in (ENDED, POLICY)}

    @cached_property
    def path(self) -> Array:
        """A path on which each block lies."""
        return self.spans.owner[self.spans.example[self.span]]

    @cached_property
    def stationary(self) -> Array:
        """The blocks in which the game goes on for ever, with no change expected."""
        return np.flatnonzero((self.following < 0) & ~self.is_ended)

    @property
    def has_steps(self) -> bool:
        """Whether any change is foreseen."""
        return bool(np.isfinite(self.length).any())

    @property
    def longest_step(self) -> float:
        """The longest step next to a change; infinite if none is foreseen."""
        lengths = self.length[(self._number + 1 == self._count[self.span]) & np.isfinite(self.length)]
        return float(lengths.max()) if len(lengths) else np.inf

    @cached_property
    def chain(self) -> Chain:
        """The links along which values are carried back."""
        return Chain(self.following, self.depth, self.length)

    @cached_property
    def visit_end(self) -> Array:
        """When each visit ends."""
        return np.where(np.diff(self.visit_path, append=-1) == 0, np.roll(self.visit_date, -1), np.inf)

    @cached_property
    def _visits(self) -> Array:
        return pair_keys(self.visit_path, self.visit_date)

    def dates(self, times: Array) -> Array:
        """Put a panel's times on the scale of the dates here."""
        return self.spans.clock.on_scale(times)

    def visit_at(self, path: Array, date: Array, just_before: bool = False) -> Array:
        """Find the visits in force at some dates. A date before its path begins finds the first."""
        found = np.searchsorted(self._visits, pair_keys(path, date), "left" if just_before else "right") - 1
        return np.maximum(found, np.searchsorted(self.visit_path, path))

    def placed(self, state: Array, size: int, date: Array, just_before: bool = False) -> Array:
        """Move states from their homes, of `size` states each, to the blocks in force at some dates."""
        return self.visit_block[self.visit_at(state // size, date, just_before)] * size + state % size

    def pieces(self, path: Array, start: Array, end: Array, gap: Array | None = None) -> Pieces:
        """Cut stretches of time where the block changes. With `gap`, a stretch's pieces are scaled to sum to it."""
        first = self.visit_at(path, start)
        last = np.maximum(self.visit_at(path, end, just_before=True), first)
        owner, visit = expand_ranges(first, last + 1)
        length = np.minimum(self.visit_end[visit], end[owner])
        length -= np.where(visit == first[owner], start[owner], self.visit_date[visit])
        if gap is not None:
            length = gap[owner] * np.divide(
                length, (end - start)[owner], out=1 + 0 * length, where=(end > start)[owner]
            )
        return Pieces(np.append(0, np.cumsum(last + 1 - first)), self.visit_block[visit], length)

    def step_at(self, span: Array, share: Array) -> Array:
        """Find the block that comes after some share of a span's steps."""
        return self._block[self._first[span] + (share * self._count[span]).astype(np.int64)]

    def blocks_in(self, other: "Timeline", path: Array) -> Array:
        """Find each block's like in another timeline, given the path there of each path here (-1 for none).

        On the same spans it is the step at the same place. Otherwise it is the block in force at the same date, or the
        end of what is expected from there.
        """
        ours, theirs = self.spans, other.spans
        fields = ("path", "date", "span", "setting")
        if self.step == other.step and all(np.array_equal(getattr(ours, x), getattr(theirs, x)) for x in fields):
            return np.where(
                path[self.path] < 0, -1, other.step_at(self.span, (self._number + 0.5) / self._count[self.span])
            )
        entry, is_last = ours.example[self.span], self.following < 0
        date = np.where(is_last, ours.since[entry], ours.date[entry] + self._offset)
        there = path[self.path]
        found = other.visit_block[other.visit_at(np.maximum(there, 0), date)]
        return np.where(there < 0, -1, np.where(is_last, other.chain.last[found], found))
