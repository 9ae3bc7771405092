"""Represent calendar time as a stack of blocks: what firms expect from each date on, cut into time steps.

The module `spans` defines paths, settings, surprises and spans. Two terms are added here:

- A *block* is one time step of a span, with its own copy of the game's states.
- A *visit* is a stretch of time during which a block is really in force. History follows each chain of spans only
  until the next surprise, so some blocks are expected and never visited.

Whatever the length of a step, block p is the first block of path p, and is called the path's *home*. A panel's states
are numbered as if they were in their path's home. An observation's dates then say which blocks it really meets.
"""

import itertools
from functools import cached_property
from typing import Literal

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.states.schedule import ENDED, POLICY, Schedule, pair_keys
from ctnpl_sm.games.states.spans import Spans, next_date_on_path
from ctnpl_sm.markov import Chain, Pieces, expand_ranges

# The distance from the next change, in steps, within which all steps are equal. Further away the change matters less,
# and the steps grow in proportion to the distance.
_EVEN_STEPS = 8.0

# The fraction of a step by which a span may exceed a whole number of steps, without getting one more.
_STEP_COUNT_SLACK = 1e-2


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
        step_of_block = np.append(home_steps, np.delete(np.arange(len(span)), home_steps))
        self._block_of_step = np.empty_like(step_of_block)
        self._block_of_step[step_of_block] = np.arange(len(span))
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

    @cached_property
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
        return next_date_on_path(self.visit_path, self.visit_date)

    @cached_property
    def _visit_keys(self) -> Array:
        return pair_keys(self.visit_path, self.visit_date)

    @property
    def visits_as_schedule(self) -> Schedule:
        """A schedule with no columns that changes, unforeseen, whenever a visit starts."""
        spans = self.spans
        row = np.zeros(len(self.visit_date), np.int64)
        unit = spans.clock.unit if spans.clock.has_dates else None
        return Schedule(
            role="dates",
            labels=spans.labels,
            path=spans.path,
            owner=self.visit_path,
            date=self.visit_date,
            row=row,
            columns={},
            known=np.inf,
            unit=unit,
        )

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

    def blocks_of(self, part: "Timeline", paths: Array) -> Array:
        """Return the block here that holds the middle of each block of `part`.

        `part` is the timeline of some `paths` alone. Its steps may have been halved any number of times.
        """
        expectation_of_span = self.spans.expectations_on(paths)[part.spans.example]
        span_here = self.spans.span[expectation_of_span]
        return self.step_at(span_here[part.span], part.middles)

    @property
    def middles(self) -> Array:
        """For each block, the share of its span's steps that come before the block's middle."""
        return (self._number + 0.5) / self._n_steps[self.span]

    def step_at(self, span: Array, share: Array) -> Array:
        """Return the block that is reached in each `span` after a `share` of its steps, which is from 0 to below 1."""
        number = (share * self._n_steps[span]).astype(np.int64)
        return self._block_of_step[self._first_step[span] + number]

    def blocks_in(self, other: "Timeline", path: Array) -> Array:
        """Return the block of another timeline that corresponds to each block here, or -1 if there is none.

        If the timelines differ only in their level, a block corresponds to the step that holds its middle. Otherwise it
        corresponds to the block that is in force at the same date. The last block of a chain corresponds to the last
        block that firms in the other timeline expect, at the date of the surprise that starts the chain. So does every
        block, if those firms foresee nothing.

        Parameters
        ----------
        other : Timeline
        path : ndarray
            For each path here, its number in `other`, or -1 if `other` lacks it.
        """
        other_path = path[self.path]
        if self._differs_only_in_level(other):
            return np.where(other_path < 0, -1, other.step_at(self.span, self.middles))

        expectation = self.spans.example[self.span]
        is_last = (self.following < 0) | (not other.has_steps)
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
