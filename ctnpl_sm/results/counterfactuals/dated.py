"""Changes that come at a date: a policy that is announced or temporary, or another calendar.

Both equilibria are solved on the same time steps, cut wherever either game changes. So the steps' error cancels in the
comparison, and the two agree exactly until firms learn of the change.
"""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_DATED_PATH_TIMES
from ctnpl_sm._reading.clock import Moments
from ctnpl_sm._reading.frames import as_frame
from ctnpl_sm._reading.times import are_years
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
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, check_option, warn
from ctnpl_sm.games.arrays.switching import interleaved, switched
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.dated.calendar import FORESIGHT
from ctnpl_sm.games.dated.checks import dates_within
from ctnpl_sm.games.states.schedule import POLICY, Schedule, number_rows
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.timeline import Spans, Timeline
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.results.counterfactuals.counterfactual import Change, Counterfactual, Measure, by_time
from ctnpl_sm.results.counterfactuals.statistics import Statistics, firm_values, tabulate
from ctnpl_sm.results.prediction import Observations, Starts, starting_states
from ctnpl_sm.results.tables.escaping import Summary

_ERRORS = 1e-3, 3e-5  # as for solve, but larger: the comparison keeps only a part of the steps' error
_AT_ONCE = 500  # probabilities, up to which a call to carry them costs more than the work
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
    _most_times = MAX_DATED_PATH_TIMES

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
        dated = (game or before.game).table.timeline or before.game.table.timeline
        self._timeline, self._sample = dated, observations.sample
        moments = self._policy_moments(policy)
        # Unless there is a calendar, or the policy has a date, time counts from the sample's last rows.
        self._has_dates = dated is not None or any(x.is_date[0] for x in moments.values())
        self._first, self._last = _extent(observations, dated) if self._has_dates else (0.0, 0.0)
        self._zero = self._last if game is None else self._first
        self._marks = None if game is not None or params is None else self._read_policy(policy, moments)
        super().__init__(before, estimate, observations, params, game, statistics, alpha)
        self._known = self._known if dated is None else observations
        self._statistics = [
            self._statistics[0],
            *((x, tabulate(x, statistics)) for x in (self.before.game, self._game)),
        ]

    def _policy_moments(self, policy: Policy) -> dict[str, Moments]:
        """Read those of a policy's arguments that are times, each by its own type."""
        clock, moments = self._sample.clock, {}
        for name, given in policy._asdict().items():
            if given is not None and not (name == "known" and str(given) in FORESIGHT):
                moments[name] = clock.moments([given], f"{name}=", numbers_are_dates=self._timeline is not None)
                if (
                    isinstance(given, numbers.Real)
                    and not moments[name].is_date[0]
                    and self._is_stray_year(float(given))
                ):
                    raise DataError(
                        f"This fit has no calendar, so {name}= must count time from the sample's last rows, as in "
                        f"start=2, unless the sample's times are years or dates near it; got {given!r}."
                    )
        return moments

    def _is_stray_year(self, number: float) -> bool:
        return self._timeline is None and self._sample.clock.unit == "year" and are_years(np.array(number))

    def _on_timeline(self, moments: Moments, argument: str) -> Array:
        """Put times on the scale of both equilibria. Durations count from `_zero`."""
        if not self._has_dates:
            return moments.since(self._sample.clock.last or 0.0)
        dates = moments.dates(self._zero)
        if self._timeline is None:
            return dates
        path = self._timeline.spans.begin.argmin(keepdims=True).repeat(len(dates))
        return dates_within(self._timeline, path, dates, lambda _: argument)

    def _read_policy(self, policy: Policy, moments: dict[str, Moments]) -> dict[str, float]:
        read = {name: float(self._on_timeline(x, f"{name}=")[0]) for name, x in moments.items()}
        start, until = read.get("start", self._zero), read.get("until", np.inf)
        known = FORESIGHT.get(str(policy.known), read.get("known", start))
        if not -np.inf < start < until or np.isnan(known):
            raise ValueError(f"until= must come after start=, and both must be times; got {policy}.")
        if self._timeline is None and min(start, known if np.isfinite(known) else start) < self._last - 1e-9:
            raise ValueError(
                "The fit has no calendar, so start= and known= count from the sample's last rows. Neither can be "
                "negative, or a date before the sample's end."
            )
        return {"announced": known, "starts": start, "ends": until}

    def _games(self) -> tuple[BaseGame, BaseGame]:
        """Lay both games along one timeline."""
        old, new, policy = self._fitted.game.compiled, self._game.compiled, []
        if (marks := self._marks) is not None:
            begin, clock = self._last if self._timeline is None else -np.inf, self._sample.clock
            rows = Schedule.of_policy(begin, marks["starts"], marks["ends"], marks["announced"])
            is_real = self._timeline is None and self._has_dates and clock.has_dates
            policy = [dataclasses.replace(rows, unit=clock.unit if is_real else None)]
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
        return self.after.timeline.spans.clock.off_scale(dates)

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

    def _or_sample(self, initial: Initial | str | None) -> Initial | str:
        if initial is not None:
            return initial
        return "first" if self._timeline is not None and self._origin < self._last else "sample"

    def _lanes(self, before: BaseEquilibrium, params: Array, initial: Initial | str) -> Lanes:
        """Say where and when markets start, among the states of the fitted game."""
        fitted, rows = self._fitted, as_frame(initial)
        # Only a hidden column's posterior, and a steady state, move with the fitted play.
        index = fitted.index
        if self._sample.hidden or self._timeline is None:
            index = index + carried(before.game, before.index - self.before.index, fitted.game)
        at = as_equilibrium(fitted.game, before.theta, index)
        if self._timeline is None or not (isinstance(initial, str) or rows is not None):
            return self._lanes_at(self._origin, self._shares(at, params, initial))
        if isinstance(initial, str):
            check_option("initial", initial, ("sample", "first", "last"))
            if self._known.likelihood is None:
                if initial == "first":
                    raise DataError(
                        "This starts from the sample's first rows, which were removed with the data. Say where markets "
                        "start with initial=, or use results that were saved with remove_data=False."
                    )
                return self._lanes_at(self._last, self._shares(at, params, "sample"))
        is_first = isinstance(initial, str) and initial == "first"
        starts = starting_states(self._known, rows, params, at.choices, before.game, is_first)
        return self._lanes_of(starts, is_sample=rows is None)

    def _lanes_at(self, date: float, shares: Array) -> Lanes:
        """Start all the markets at one date, from a distribution over the rows of the fitted game."""
        table = self.before.game.table
        mass = carry_distribution(shares, self._fitted.game.table, table).reshape(-1, table.n_local)
        path = np.flatnonzero(mass.any(axis=1))
        return Lanes(path, np.maximum(date, self.after.timeline.spans.begin[path]), mass[path])

    def _lanes_of(self, starts: Starts, is_sample: bool) -> Lanes:
        """Start each market at the date of its own row."""
        assert starts.times is not None
        weight, size = starts.chance, self.before.game.table.n_local
        if is_sample and (panel := self._known.require().panel).weight is not None:
            weight = weight * panel.weight[panel.first][starts.row]
        path, local = np.divmod(starts.state, size)
        dates = self._sample.clock.on_scale(starts.times)
        dates = dates_within(
            self.after.timeline, path, dates, lambda row: f"the start of {starts.labels[starts.row[row]]}"
        )
        lane, first = number_rows(path, dates)
        mass = np.bincount(lane * size + local, weight / weight.sum(), len(first) * size)
        return Lanes(path[first], dates[first], mass.reshape(len(first), -1))

    def _cutoff(self, initial: Initial | str, first_time: float = np.inf) -> float:
        """Give the date by which a market must have started, to count in a table.

        Every time in a table then refers to the same markets. A market that joins the sample late has already met the
        true history, so from the first rows only the earlier half are sure to count.
        """
        lanes = self._lanes(self.before, self.estimate.params, initial)
        order, cutoff = np.argsort(lanes.date), lanes.date.max()
        if isinstance(initial, str) and initial == "first":
            cutoff = lanes.date[order][np.searchsorted(np.cumsum(lanes.mass.sum(axis=1)[order]), 0.5 - 1e-9)]
        return float(max(min(cutoff, first_time), lanes.date.min()))

    def _left_out(self, initial: Initial | str, cutoff: float) -> str | None:
        """Say which markets start too late to count."""
        lanes, show = self._lanes(self.before, self.estimate.params, initial), self.after.timeline.spans.clock.show
        if not (is_late := lanes.date > cutoff + 1e-9).any():
            return None
        share, dates = (
            lanes.mass[is_late].sum(),
            dict.fromkeys(map(show, (lanes.date[is_late].min(), lanes.date.max()))),
        )
        is_counted = isinstance(initial, str) and self._sample.weight_scale is None
        count = (
            f"{share * self._sample.n_markets:,.0f} markets ({share:.0%})"
            if is_counted
            else f"{share:.0%} of the markets"
        )
        return (
            f"{count} join only at {' to '.join(dates)}, and are left out, so that every time refers to the same "
            "markets. To follow them all, start from initial='sample' and ask for times from the last row on."
        )

    @property
    def _origin(self) -> float:
        """Where paths start by default: at the sample's end, unless the change reaches back into it."""
        if self._marks is not None and min(self._marks["announced"], self._marks["starts"]) >= self._last:
            return self._last
        return self._first

    def _from(
        self, initial: Initial | str, measure: Callable[[Any, Any, Array], pd.Series], first_time: float = np.inf
    ) -> Measure:
        groups, cutoff = self._groups(initial), self._cutoff(initial, first_time)
        if (left_out := self._left_out(initial, cutoff)) is not None:
            warn(left_out, InferenceWarning)

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            old, new = [], []
            for own, share, levels in groups:
                lanes = self._lanes(before, params, own)
                old.append(lanes._replace(mass=share * lanes.mass))
                new.append(_in_other_game(old[-1], before.game.table, after.game.table, levels))
            return measure(before, _started_by(cutoff, old), params), measure(after, _started_by(cutoff, new), params)

        return both

    def paths(self, times: Sequence[Any] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without the change.

        Parameters
        ----------
        times : sequence, optional
            Dates of the calendar, or durations. The default runs until well after the last change.
        initial : mapping, DataFrame, Series or str, optional
            With no calendar, as for `Counterfactual.paths`. With one: the sample's "first" rows; its "last", for
            which "sample" is another name; or rows with their dates. The default is the last if the change lies
            wholly after them, and else the first. Markets that start late are left out, with a warning.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        return super().paths(times, initial)

    def _paths(self, times: Sequence[Any] | None, initial: Initial | str | None) -> Measure:
        if initial is None:
            initial = "steady" if self._timeline is None and not self._is_absorbing else self._or_sample(None)
        if times is None:
            when = self._usual_times(self._cutoff(initial))
            return self._paths_at(when, self._shown(when), initial)
        moments = self._moments(times, numbers_are_dates=self._timeline is not None)
        when, first = np.unique(self._on_timeline(moments, "times"), return_index=True)
        if not len(when):
            raise ValueError("times must hold one or more finite times.")
        if not moments.is_date.any():
            return self._paths_at(when, moments.values[first], initial)
        if self._has_dates:
            return self._paths_at(when, self._shown(when), initial)
        return self._paths_at(when, self._sample.clock.off_scale(when + self._sample.clock.last), initial)

    def _paths_at(self, when: Array, labels: Array, initial: Initial | str) -> Measure:
        begun = self._lanes(self.before, self.estimate.params, initial).date.min(keepdims=True)
        if not begun[0] - 1e-9 <= when[0] <= when[-1] < np.inf:
            raise ValueError(
                f"times must be finite, and the markets start only at {self._shown(begun)[0]}, so none can be earlier "
                "or negative. Along a calendar, earlier dates need initial='first'."
            )

        def path(equilibrium: CalendarEquilibrium, lanes: Lanes, _: Array) -> pd.Series:
            columns = self._variables(equilibrium.game)
            return by_time(_means_at(equilibrium, lanes, columns.to_numpy(), when), columns.columns, labels)

        return self._from(initial, path, when[0])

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
        initial = self._or_sample(None) if self.caveat or self._timeline is not None else "steady"
        usual = self._usual_times(self._cutoff(initial))
        marks = [x for x in (self._marks or {}).values() if usual[0] <= x < np.inf]
        marks = marks or [usual[np.searchsorted(usual, (usual[0] + self._last) / 2)], max(self._last, usual[0])]
        when = np.unique([*marks, min(max(marks) + 1, usual[-1]), usual[len(usual) // 2], usual[-1]])
        paths, show = self._table(self._paths_at(when, when, initial)), self.after.timeline.spans.clock.show
        rows = [f"{name}, t = {show(date)}" for name, date in paths.index]
        events = [f"{name} at {show(x)}" for name, x in (self._marks or {}).items() if np.isfinite(x)]
        news = {-np.inf: ["always known"], np.inf: ["never foreseen"]}.get((self._marks or {}).get("announced", 0), [])
        lead = [f"Policy: {', '.join(news + events)}."] if events else timing_of(self._game).describe_blocks()
        where = {"steady": "the steady state", "sample": "the sample's last rows", "first": "the sample's first rows"}
        lead.append(
            f"Markets start from {where[str(initial)]}. {self._left_out(initial, self._cutoff(initial)) or ''}".strip()
        )
        return self._summary("Counterfactual Paths", paths.set_axis(rows), lead)


def _in_other_game(lanes: Lanes, old: StateTable, new: StateTable, levels: dict[str, int]) -> Lanes:
    """Move lanes to the states of a new game, with some levels in the columns that it adds."""
    there = old.match_local(new, levels)
    if lanes.mass[:, there < 0].any():
        raise SpecificationError(
            "The new game lacks a state in which markets start. Keep it, and forbid moves into it with when=."
        )
    return lanes._replace(mass=(indicator(there, new.n_local) @ lanes.mass.T).T)


def _started_by(cutoff: float, parts: Sequence[Lanes]) -> Lanes:
    """Join some lanes, and give all the mass to those that have started by a date."""
    path, date, mass = map(np.concatenate, zip(*parts, strict=True))
    kept = date <= cutoff + 1e-9
    return Lanes(path[kept], date[kept], mass[kept] / mass[kept].sum())


def _means_at(equilibrium: CalendarEquilibrium, lanes: Lanes, values: Array, dates: Array) -> Array:
    """Give the means of some columns of values at sorted dates. Few lanes are carried to many dates at once."""
    timeline, (n_lanes, size) = equilibrium.timeline, lanes.mass.shape
    by_block, means = values.reshape(timeline.n_blocks, size, -1), []
    for batch in np.array_split(dates, -(-len(dates) // max(_AT_ONCE // lanes.mass.size, 1))):
        copies = Lanes(*(np.concatenate([part] * len(batch)) for part in lanes))
        there = _advanced(equilibrium, copies, batch.repeat(n_lanes))
        here = by_block[timeline.visit_block[timeline.visit_at(there.path, there.date)]]
        means.append(np.einsum("ls,lsk->lk", there.mass, here).reshape(len(batch), n_lanes, -1).sum(axis=1))
        lanes = Lanes(*(part[-n_lanes:] for part in there))
    return np.vstack(means)


def _advanced(equilibrium: CalendarEquilibrium, lanes: Lanes, date: Array | float) -> Lanes:
    """Carry the lanes that have started on to a date."""
    end = np.maximum(lanes.date, date)
    return Lanes(lanes.path, end, equilibrium.carry(lanes.mass, lanes.path, lanes.date, end))


def _extent(observations: Observations, timeline: Timeline | None) -> tuple[float, float]:
    """Give the dates at which paths can start: the sample's first and last, or with no calendar only its last."""
    clock = observations.sample.clock
    if clock.first is None or clock.last is None:
        raise DataError("This needs the sample's dates, which the saved file does not hold. Fit again.")
    return clock.last if timeline is None else clock.first, clock.last
