"""Changes that come at a date: a policy that is announced or temporary, or another calendar.

Both equilibria are solved on the same time steps, cut wherever either game changes. So the steps' error cancels in the
comparison, and the two agree exactly until firms learn of the change.
"""

import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._typing import Array, Initial, Span, Time
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.calendar import CalendarEquilibrium
from ctnpl_sm.equilibrium.given_tables import carry_distribution
from ctnpl_sm.equilibrium.solving.continuation import carried, carry_index
from ctnpl_sm.equilibrium.solving.fixed_point import find_fixed_point
from ctnpl_sm.equilibrium.solving.solve import as_equilibrium
from ctnpl_sm.equilibrium.solving.time_steps import refined, settle
from ctnpl_sm.equilibrium.timing import CalendarTiming, timing_of
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.exceptions import DataError, SpecificationError, check_option, listing
from ctnpl_sm.games.arrays.switching import interleaved, switched
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.calendar import are_years, checked_dates, read_time
from ctnpl_sm.games.states.schedule import POLICY, Schedule, number_rows, off_clock, show_date
from ctnpl_sm.games.states.timeline import Spans, Timeline
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.results.counterfactuals.counterfactual import Change, Counterfactual, Measure, by_time
from ctnpl_sm.results.counterfactuals.statistics import Statistics, firm_values, tabulate
from ctnpl_sm.results.prediction import Observations, starting_states
from ctnpl_sm.results.tables.escaping import Summary

_ERRORS = 1e-3, 3e-5  # as for solve, but larger: the comparison keeps only a part of the steps' error
_LONG_BEFORE = 100  # a number so far below the sample's dates is a duration
_AFTERWARDS = 10  # units of time for which paths go on after the last date


class Policy(NamedTuple):
    """When new parameters start to hold, when they cease to, and when firms learn that: as the user gave them."""

    start: Time | Span | None = None
    until: Time | Span | None = None
    known: Time | Span | None = None


class Lanes(NamedTuple):
    """Parts of the markets: each one's path, its first date, and its mass over a market's states."""

    path: Array
    date: Array
    mass: Array


class DatedCounterfactual(Counterfactual):
    """A counterfactual in calendar time; see `Results.counterfactual`. It has paths, and no steady state.

    Attributes
    ----------
    before, after : Equilibrium
        Each has ``at(date)``.
    dates : dict
        When the change is announced, starts and ends.
    """

    before: CalendarEquilibrium
    after: CalendarEquilibrium

    def __init__(
        self,
        before: BaseEquilibrium,
        estimate: Estimate,
        observations: Observations,
        params: Change | None,
        game: BaseGame | None,
        statistics: Statistics | None,
        alpha: float,
        policy: Policy,
    ) -> None:
        if timing_of(before.game).kind != CalendarTiming.kind:
            raise SpecificationError("A dated change needs continuous time. In discrete time, leave the dates out.")
        if game is not None and policy != Policy():
            raise ValueError(
                "start=, until= and known= date a change in params=. To change a variable from some date on, give "
                "calendar= alone: a Calendar has its own known=."
            )
        # With no calendar at all, time counts from the sample's last rows.
        dated = (game or before.game).table.timeline or before.game.table.timeline
        self._timeline, self._sample = dated, observations.sample
        self._first, self._last = (0.0, 0.0) if dated is None else _extent(observations, dated)
        self._zero = self._last if game is None else self._first
        self._marks = None if game is not None or params is None else self._read_policy(policy)
        super().__init__(before, estimate, observations, params, game, statistics, alpha)
        self._known = self._known if dated is None else observations
        self._statistics = [
            self._statistics[0],
            *((x, tabulate(x, statistics)) for x in (self.before.game, self._game)),
        ]

    def _read_times(self, given: Sequence[Any], argument: str) -> tuple[Array, bool]:
        """Put times on the clock; also tell whether they were durations, which count from `_zero`."""
        spans, timeline = [self._sample.span(x) for x in given], self._timeline
        are_numbers = all(isinstance(x, numbers.Real) for x in spans)
        if timeline is None:
            if not are_numbers or (self._sample.unit == "year" and are_years(np.array(spans, float))):
                raise DataError(
                    f"This fit has no calendar, so {argument} must count time from the sample's last rows, as in "
                    f"start=2; got {listing(given)}."
                )
            return np.array(spans, float), True
        if are_numbers and (
            any(x is not y for x, y in zip(spans, given, strict=True)) or max(spans) < self._first - _LONG_BEFORE
        ):
            return self._zero + np.array(spans, float), True
        times, path = [read_time(x, argument) for x in given], timeline.spans.begin.argmin(keepdims=True)
        return np.concatenate([checked_dates(timeline, path, x, lambda _: argument) for x in times]), False

    def _read_policy(self, policy: Policy) -> dict[str, float]:
        fixed = {"always": -np.inf, "never": np.inf}
        given = {
            name: x
            for name, x in policy._asdict().items()
            if x is not None and not (name == "known" and str(x) in fixed)
        }
        dates = self._read_times(list(given.values()), "start=, until= or known=")[0] if given else np.empty(0)
        read = dict(zip(given, map(float, dates), strict=True))
        start, until = read.get("start", self._zero), read.get("until", np.inf)
        if not -np.inf < start < until or np.isnan(known := fixed.get(str(policy.known), read.get("known", start))):
            raise ValueError(f"until= must come after start=, and both must be times; got {policy}.")
        if self._timeline is None and min(start, known if np.isfinite(known) else 0) < 0:
            raise ValueError("start= and known= count from the sample's last rows, so neither can be negative.")
        return {"announced": known, "starts": start, "ends": until}

    def _games(self) -> tuple[BaseGame, BaseGame]:
        """Lay both games along one timeline."""
        old, new, policy = self._fitted.game.compiled, self._game.compiled, []
        if (marks := self._marks) is not None:
            begin = 0.0 if self._timeline is None else -np.inf
            policy = [Schedule.of_policy(begin, marks["starts"], marks["ends"], marks["announced"])]
        ours, theirs = old.schedules, (*new.schedules, *policy)
        step = min(x.first_step if x.table.timeline is None else x.table.timeline.step for x in (old, new))
        timeline = Timeline(Spans([*(x.dates_only for x in ours), *theirs]), step)
        new = new.along(timeline, len(ours))
        new = switched(new, timeline.spans.columns[POLICY][timeline.setting] > 0) if policy else new
        old = old.along(Timeline(Spans([*ours, *(x.dates_only for x in theirs)]), step))
        return self._fitted.game.of(old), self._game.of(new)

    def _after_params(self, old: Array, new: Array) -> Array:
        return new if self._marks is None else interleaved(old, new)

    def _solve(self, new: Array) -> BaseEquilibrium:
        fitted = self._fitted
        if self._marks is not None:
            if np.any(
                fitted.game.primitives.discount_rates(fitted.theta) != fitted.game.primitives.discount_rates(new)
            ):
                raise SpecificationError(
                    "A policy cannot change a discount rate at a date. Pass the new game as game=."
                )
            new = interleaved(fitted.theta, new)
            self._nearby_params = [(old, interleaved(old, other)) for old, other in self._nearby_params]
        old_game, game = self._games()
        old = find_fixed_point(old_game, fitted.theta, carry_index(fitted, old_game))
        assert game.table.timeline is not None
        index, ends, self.reached = carried(old_game, old.beliefs.index, game), game.table.timeline.stationary, 1.0
        if len(ends):  # only there can equilibria be several, so only those are followed
            part = old_game.of(old_game.compiled.take_blocks(ends))
            root = find_fixed_point(part, fitted.theta, old.beliefs.index[old_game.primitives.moves_of(ends)])
            origin = as_equilibrium(part, fitted.theta, root.beliefs.index)
            index[game.primitives.moves_of(ends)] = self._follow(origin, game.stationary_part, new)
        root, error = settle(find_fixed_point(game, new, index), *_ERRORS)
        old, self._game = refined(old, root.game.level), root.game
        self.before = CalendarEquilibrium(old.game, old.params, old.beliefs.index)
        after = CalendarEquilibrium(root.game, new, root.beliefs.index)
        self.before.step_error, after.step_error = np.nan, error
        return after

    def _shown(self, dates: Array) -> Array:
        return off_clock(dates, self.after.timeline.spans.unit)

    @property
    def dates(self) -> dict[str, Any]:
        """When the change is announced, starts and ends, on the scale of `paths`."""
        marks = self._marks or {"first known": self._news}
        return {name: self._shown(np.array([x]))[0] for name, x in marks.items() if np.isfinite(x)}

    @cached_property
    def _news(self) -> float:
        """The first date at which firms expect anything else than they did."""
        timeline = self.after.timeline
        old, new = (x.response.values.reshape(timeline.n_blocks, -1) for x in (self.before, self.after))
        if old.shape != new.shape:
            return -np.inf
        differs = (np.abs(new - old) > 1e-7 * (1 + np.abs(old))).any(axis=1)[timeline.visit_block]
        return float(timeline.visit_date[differs].min()) if differs.any() else -np.inf

    @cached_property
    def caveat(self) -> str | None:
        """Why a stationary fit's steady state is a poor start for its markets; None if it is near them."""
        return super().caveat if self._timeline is None else None

    @property
    def steady_state(self) -> NoReturn:
        """Not available for a dated change."""
        raise SpecificationError("A dated change has no single steady state. Use paths(), as far ahead as you like.")

    def _lanes(self, before: BaseEquilibrium, params: Array, initial: Initial | str) -> Lanes:
        """Say where and when markets start, among the states of the fitted game."""
        fitted, table = self._fitted, before.game.table
        # Only a hidden column's posterior, and a steady state, move with the fitted play.
        index = fitted.index
        if self._sample.hidden or self._timeline is None:
            index = index + carried(before.game, before.index - self.before.index, fitted.game)
        at = as_equilibrium(fitted.game, before.theta, index)
        rows = as_frame(initial)
        if self._timeline is None or not (isinstance(initial, str) or rows is not None):
            shares = self._shares(at, params, initial)
            mass = carry_distribution(shares, fitted.game.table, table).reshape(-1, table.n_local)
            path = np.flatnonzero(mass.any(axis=1))
            return Lanes(path, np.maximum(self._origin, self.after.timeline.spans.begin[path]), mass[path])
        if isinstance(initial, str):
            check_option("initial", initial, ("sample", "first", "last"))
        is_first = initial == "first" or (initial == "sample" and self._origin < self._last) if rows is None else False
        starts = starting_states(self._known, rows, params, at.choices, before.game, bool(is_first))
        assert starts.times is not None
        weight = starts.chance
        if rows is None and (panel := self._known.require().panel).weight is not None:
            weight = weight * panel.weight[panel.first][starts.row]
        (path, local), timeline = np.divmod(starts.state, table.n_local), self.after.timeline
        date = checked_dates(timeline, path, starts.times, lambda row: f"the start of {starts.labels[starts.row[row]]}")
        lane, first = number_rows(path, date)
        mass = np.bincount(lane * table.n_local + local, weight / weight.sum(), len(first) * table.n_local)
        return Lanes(path[first], date[first], mass.reshape(len(first), -1))

    @property
    def _origin(self) -> float:
        """Where paths start by default: at the sample's end, unless the change reaches back into it."""
        if self._marks is not None and min(self._marks["announced"], self._marks["starts"]) >= self._last:
            return self._last
        return self._first

    def _from(self, initial: Initial | str, measure: Callable[[Any, Any, Array], pd.Series]) -> Measure:
        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            lanes, old, new = self._lanes(before, params, initial), before.game.table, after.game.table
            there = old.match_local(new)
            if lanes.mass[:, there < 0].any():
                raise SpecificationError(
                    "The new game lacks a state in which markets start. Keep it, and forbid moves into it with when=."
                )
            moved = lanes._replace(mass=(indicator(there, new.n_local) @ lanes.mass.T).T)
            return measure(before, lanes, params), measure(after, moved, params)

        return both

    def paths(self, times: Sequence[Any] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without the change.

        Parameters
        ----------
        times : sequence, optional
            Dates of the calendar, or durations. The default runs until well after the last change.
        initial : mapping, DataFrame, Series or str, optional
            With no calendar, as for `Counterfactual.paths`. With one: the sample's "first" or "last" rows, or rows
            with their dates. The default is the last if the change lies wholly after them, and else the first. A
            market counts from its own row on.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        return super().paths(times, initial)

    def _paths(self, times: Sequence[Any] | None, initial: Initial | str | None) -> Measure:
        if initial is None:
            initial = "steady" if self._timeline is None and not self._is_absorbing else "sample"
        begun = self._lanes(self.before, self.estimate.params, initial).date
        if times is None:
            when = self._usual_times(begun.max() if begun.max() >= self._last else begun.min())
            labels = self._shown(when)
        else:
            given = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else [times]
            when, are_spans = (
                (self._times(given), True) if self._timeline is None or not given else self._read_times(given, "times")
            )
            when = np.unique(when)
            labels = when - self._zero if are_spans else self._shown(when)
        if not begun.min() - 1e-9 <= when[0] <= when[-1] < np.inf:
            raise ValueError(
                f"times must be finite, and the markets start only at {self._shown(begun.min(keepdims=True))[0]}. For "
                "earlier dates, start from initial='first'."
            )

        def path(equilibrium: CalendarEquilibrium, lanes: Lanes, _: Array) -> pd.Series:
            columns, timeline = self._variables(equilibrium.game), equilibrium.timeline
            values, means = columns.to_numpy().reshape(timeline.n_blocks, lanes.mass.shape[1], -1), []
            for date in when:
                lanes = _advanced(equilibrium, lanes, date)
                mass = lanes.mass * (lanes.date <= date + 1e-9)[:, None]
                here = values[timeline.visit_block[timeline.visit_at(lanes.path, lanes.date)]]
                means.append(np.einsum("ls,lsk->k", mass, here) / mass.sum())
            return by_time(np.array(means), columns.columns, labels)

        return self._from(initial, path)

    def _usual_times(self, begin: float) -> Array:
        marks = [x for x in (self._marks or {}).values() if np.isfinite(x)]
        listed = self.after.timeline.spans.listed_dates.max(initial=begin)
        end = max(max([self._last, min(listed, self._last + 50), *marks]) + _AFTERWARDS, begin + 20)
        return begin + np.arange(0, end - begin + 1e-9, np.ceil((end - begin) / 60))

    def _firm_values(self, equilibrium: Any, start: Any, _: Array) -> pd.Series:
        lanes = _advanced(equilibrium, start, self._news)
        return firm_values(equilibrium.game, lanes.mass, equilibrium.values_at(lanes.path, lanes.date))

    def _present_values(self, equilibrium: Any, start: Any, flows: Array, rate: float) -> Array:
        """Add up the visits. Each is worth its block's value for ever, less the same from its end."""
        timeline, (path, date, mass) = equilibrium.timeline, start
        for_ever = equilibrium.present_values(flows, rate).reshape(timeline.n_blocks, mass.shape[1], -1)
        for_ever[timeline.is_ended] = 0.0
        total, visit = np.zeros(flows.shape[1]), timeline.visit_at(path, date)
        while len(path):
            value, going = for_ever[timeline.visit_block[visit]], np.isfinite(timeline.visit_end[visit])
            total += np.einsum("ls,lsk->k", mass, value)
            path, date, mass, visit, value = (x[going] for x in (path, date, mass, visit, value))
            if len(path):
                end = timeline.visit_end[visit]
                mass = equilibrium.carry(mass, path, date, end) * np.exp(-rate * (end - date))[:, None]
                total, date, visit = total - np.einsum("ls,lsk->k", mass, value), end, visit + 1
        return total

    def summary(self) -> Summary:
        """Tabulate the paths at a few dates, those of the change among them."""
        initial = "sample" if self.caveat or self._timeline is not None else "steady"
        usual = self._usual_times(self._origin)
        marks = [x for x in (self._marks or {}).values() if usual[0] <= x < np.inf]
        marks = marks or [usual[np.searchsorted(usual, (usual[0] + self._last) / 2)], self._last]
        when = np.unique([*marks, min(max(marks) + 1, usual[-1]), usual[len(usual) // 2], usual[-1]])
        paths = self.paths(list(self._shown(when)), initial)
        unit = self.after.timeline.spans.unit
        rows = [f"{name}, t = {show_date(date, unit)}" for name in paths.index.unique("statistic") for date in when]
        where = "the steady state" if initial == "steady" else "the sample's last rows"
        where = "the sample's first rows" if self._origin < self._last else where
        events = [f"{name} at {show_date(x, unit)}" for name, x in (self._marks or {}).items() if np.isfinite(x)]
        news = {-np.inf: ["always known"], np.inf: ["never foreseen"]}.get((self._marks or {}).get("announced", 0), [])
        lead = [f"Policy: {', '.join(news + events)}."] if events else timing_of(self._game).describe_blocks()
        lead.append(f"Markets start from {where}.")
        return self._summary("Counterfactual Paths", paths.set_axis(rows), lead)


def _advanced(equilibrium: CalendarEquilibrium, lanes: Lanes, date: float) -> Lanes:
    """Carry the lanes that have started on to a date."""
    end = np.maximum(lanes.date, date)
    return Lanes(lanes.path, end, equilibrium.carry(lanes.mass, lanes.path, lanes.date, end))


def _extent(observations: Observations, timeline: Timeline) -> tuple[float, float]:
    """Give the sample's first and last dates."""
    panel = observations.require().panel
    return float(timeline.clock(panel.starts).min()), float(timeline.clock(panel.ends).max())
