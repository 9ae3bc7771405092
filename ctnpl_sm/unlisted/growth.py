"""Grow the basis of a game that is not listed, and redraw its anchors, until the estimates settle."""

import copy
import dataclasses
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import forget, give_memory_back, report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import (
    FitOptions,
    FixedPoint,
    Grid,
    Note,
    Objective,
    Problem,
    PseudoLikelihood,
    Settings,
    Start,
    converge,
    find,
    first_stage,
    npl_map,
    off_plateau,
    refine,
    tolerances,
)
from ctnpl_sm.exceptions import SAMPLE_ERRORS, DataError, InferenceWarning, SpecificationError
from ctnpl_sm.likelihoods import Likelihood, SeenLikelihood
from ctnpl_sm.unlisted.compiling.listing import TOO_FAST, Listing, Occupancy, anchors_of
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable, partial_table
from ctnpl_sm.unlisted.solving.play import Play, futures

_MOST_DEGREE, _MOST_MARGIN, _MOST_EFFORT, _MOST_ATTEMPTS = 8, 4, 4, 3
_LAST_FUTURES = 3  # the degree after which futures are kept, if the estimates have nearly settled
_KEPT = 0.05  # the weight that earlier futures keep, since the play may go back toward theirs
_SHARED = 0.3  # of the largest change, counted for every parameter: its own may be small by luck
_LEAST_RATIO = 0.3  # of what the margin's last step added, taken to lie beyond it, since rare pairs need long detours
_MOST_CUT = 0.1  # the chance cut off, above which snapshots are too fast
_PILOT_MOVES = 400_000  # in the states of the part of a large sample on which the basis is grown
_A_RUN = 32  # observations that go into that part together, since each ends where the next begins


class _Stage(NamedTuple):
    """A rough fit on one basis, without what is large: where it ended, its errors, and its play."""

    start: Start
    z: Array
    spread: Array | None  # None if it is no estimate
    play: Play
    anchors: Occupancy
    visited: Occupancy


def _inverse_information(point: Objective) -> Array:
    return np.linalg.inv(point.outer_products + tolerances.WEAK * point.metric)


def _stage(found: FixedPoint) -> _Stage:
    point = found.point
    params = found.params
    free = found.problem.free
    z, spread = np.zeros((2, len(params)))
    z[free], spread[free] = found.z, np.sqrt(np.diag(_inverse_information(point)))
    visited = _visited(point.likelihood, point.likelihood.completed(point.params, point.choices).exposure)
    start, play = dataclasses.replace(Start.at(params, np.empty(0)), free=free), Play.of([point.response])
    light = play._replace(game=play.compiled_at(rules_of(play.game).examples))
    return _Stage(start, z, spread if found.is_estimate else None, light, anchors_of(play.game), visited)


def _is_sound(found: FixedPoint) -> bool:
    """Tell whether a fit converged, and fits about as well as when it began. On unlucky anchors, play runs wild."""
    return found.is_estimate and found.fall < tolerances.SHORTFALL * found.problem.likelihood.design_effect


def _calmly(problem: Problem, start: Start) -> FixedPoint:
    """Converge after some damped steps. Far from the data, best responses can swing between 0 and 1."""
    last = npl_map.damped(problem.npl, problem.first_point(start), 4 * tolerances.PATIENCE)
    return converge(problem, Start.at(problem.coordinates.params(last.z), last.point.response.beliefs.index))


def _change(before: _Stage, after: _Stage) -> Array:
    """Measure each estimate's change in its standard errors; 0 for one that either fit held."""
    if before.spread is None or after.spread is None:
        return np.full(len(after.z), np.inf)
    is_free = (before.spread > 0) & (after.spread > 0)
    change = np.divide(np.abs(after.z - before.z), after.spread, out=np.zeros(len(after.z)), where=is_free)
    return np.maximum(change, _SHARED * change.max() * is_free)


def _last_shell(found: FixedPoint) -> tuple[Array, float]:
    """Give what the last step of the margin adds: to each estimate, in standard errors, and to a pair's chance."""
    point, game, out = found.point, found.problem.likelihood.game, np.zeros(len(found.problem.free))
    table = copy.copy(partial_table(game.table))
    if point.likelihood.panel.sample.scheme != "snapshots" or not table.corridors or not table.corridors.margin:
        return out, 0.0
    table.corridors = table.corridors.narrowed()
    narrow = point.likelihood.on(game.of(game.compiled._replace(table=table)))
    there = PseudoLikelihood(narrow, point.coordinates, point.z, point.response.valuation)
    inverse = _inverse_information(point)
    out[found.problem.free] = np.abs(inverse @ (point.gradient - there.gradient)) / np.sqrt(np.diag(inverse))
    return out, float(-np.expm1((there.llf - point.llf) / point.likelihood.panel.sample.nobs))


def _visited(likelihood: Likelihood, time: Array) -> Occupancy:
    keys = likelihood.game.table.numbers[: len(likelihood.game.table.rows)]
    return Occupancy.of(keys, time[: len(keys)] + 0.1 * time.sum() / len(keys))


class _Growth:
    """The fits of a sample on ever finer bases. It may be a part of a `whole`, which sets how fine they must be."""

    def __init__(self, likelihood: Likelihood, whole: Likelihood, options: FitOptions) -> None:
        self.likelihood, self.whole, self.options = likelihood, whole, options
        self.needed = Listing.of(likelihood.game.table)._replace(share=len(likelihood.panel.gap) / len(whole.panel.gap))
        self.rng, self.start_name = np.random.default_rng(0 if options.seed is None else options.seed), ""
        self.latest: Likelihood | None = None
        self.pool: Occupancy  # the futures from which anchors are drawn
        self.is_cut = True  # until a wider margin is found to add nothing

    def _problem(self, likelihood: Likelihood) -> Problem:
        problem = Problem.rough(likelihood, self.options.base, self.options.free)
        return problem.with_settings(tol=tolerances.ROUGH, maxiter=2 * tolerances.PATIENCE)

    def _futures(self, play: Play, visited: Occupancy) -> Occupancy:
        """Draw futures from the whole sample, whose odd states need anchors too."""
        if (whole := self.whole) is not self.likelihood:
            time = np.bincount(whole.panel.origin, whole.panel.gap * whole.weights, len(whole.game.table.rows))
            visited = _visited(whole, time)
        return futures(play, visited, self.rng)[0]

    def _compiled(self, play: Play, degree: int) -> Problem | None:
        report(f"basis of degree {degree}")
        self.latest = None  # it is large
        game = self.needed.with_basis(play.game, self.pool, degree, play.likeness, play.params[0], self.rng)
        self.latest = None if game is None else self.likelihood.on(game)
        return None if self.latest is None else self._problem(self.latest)

    def _start(self, problem: Problem, last: _Stage | None) -> Start:
        if last is None:
            self.start_name = (start := first_stage(problem, "logit", None, self.rng)).name
            return start
        index = last.play.indices_in(problem.likelihood.game)[0]
        return dataclasses.replace(last.start, index=index, smooth=index)

    def _fitted(self, play: Play, visited: Occupancy, degree: int, last: _Stage | None) -> FixedPoint | None:
        """Fit from a stage, or afresh, on other anchors until the fit is sound; None if the basis is too large."""
        best, guess = None, self.options.guess if last is None else None
        for attempt in range(_MOST_ATTEMPTS):
            if attempt:
                self.pool = self._futures(play, visited).mixed(self.pool, 0.5)
            if (problem := self._compiled(play, degree)) is None:
                return best
            problem = problem.with_settings(tol=10 * tolerances.ROUGH) if degree == 1 else problem
            start = self._start(problem, last)
            if last is None and self.likelihood.is_multimodal:
                return find(problem, start, guess).best
            found = converge(problem, start, guess, check=last is None)
            if _is_sound(found := off_plateau(found) or found):
                return found
            best = found if best is None or found.beats(best) else best
        assert best is not None
        if not best.is_estimate and (calm := _calmly(found.problem, start)).beats(best):
            return calm
        return best

    def first(self) -> tuple[_Stage, Array, float]:
        """Fit on the futures of the data's mean hazards, widening any corridors; give their error and cut too."""
        seen = self._problem(self.likelihood).frequencies
        play = Play.flat(self.likelihood.game, seen.params, seen.pooled_index)
        self.pool = self._futures(play, visited := _visited(self.likelihood, seen.time))
        _release(self.likelihood)
        if (found := self._fitted(play, visited, 1, None)) is None:
            raise SpecificationError("Not even a linear basis fits in memory. Use fewer columns.")
        (effect, shell), stage = _last_shell(found), _stage(found)
        ratio = float(np.clip(2 * shell, _LEAST_RATIO, 1.0))
        while effect.max() * ratio > tolerances.BASIS and self._widen():
            wider = self._compiled(stage.play, 1)
            assert wider is not None
            found = converge(wider.with_settings(maxiter=1), self._start(wider, stage))
            inner, (effect, shell) = shell, _last_shell(found)
            ratio = float(np.clip(2 * shell / inner, _LEAST_RATIO, 1.0))
        return stage, effect * ratio * self.is_cut, shell * ratio * self.is_cut

    def _widen(self) -> bool:
        """Add one to the corridors' margin, if that can be afforded and adds a state."""
        old = self.needed.corridors
        with suppress(DataError):
            if old and old.margin < _MOST_MARGIN:
                self.needed = self.needed.joining(
                    rules_of(self.likelihood.game), old.origin, old.target, old.margin + 1
                )
                self.is_cut = bool(self.needed.corridors and self.needed.corridors.margin > old.margin)
        return bool(old and self.needed.corridors and self.needed.corridors.margin > old.margin)

    def following(self, last: _Stage, degree: int, change: float) -> _Stage | None:
        """Fit on fresh anchors, given the last change; None if the basis would be too large, or the fit breaks down."""
        with suppress(*SAMPLE_ERRORS):
            if degree > _LAST_FUTURES + 1 and change > tolerances.APPROXIMATE:  # by now that is noise from the anchors
                self.needed = self.needed._replace(effort=min(2 * self.needed.effort, _MOST_EFFORT))
            if degree <= _LAST_FUTURES or change > tolerances.APPROXIMATE:
                self.pool = self._futures(last.play, last.visited).mixed(self.pool, _KEPT)
            found = self._fitted(last.play, last.visited, degree, None if last.spread is None else last)
            return None if found is None else _stage(found)
        return None

    def on_the_whole(self, stage: _Stage) -> tuple[Likelihood, Start]:
        """Give the whole sample's likelihood on a stage's anchors and degree, and a start on it."""
        play, final, self.latest = stage.play, self.latest, None
        seats = None if final is None else projected_seats(final.game.primitives)
        if final is None or seats is None or seats.basis is not play.basis or self.whole is not self.likelihood:
            report("the whole sample")
            del final, seats
            give_memory_back()
            listing = self.needed if self.whole is self.likelihood else Listing.of(self.whole.game.table)
            # The basis is fitted again, so that its range takes in every state; at a limit on its size, it is kept.
            game = listing.compile(self.whole.game, stage.anchors, play.basis.degree, play.likeness)
            game = game or listing.compile(self.whole.game, stage.anchors, play.basis, play.likeness)
            assert game is not None
            final = self.whole.on(game)
        index = play.indices_in(final.game)[0]
        give_memory_back()
        return final, dataclasses.replace(stage.start, index=index, smooth=index, name=self.start_name)


def _pilot(likelihood: Likelihood) -> Likelihood | None:
    """Give the likelihood of a part of a large sample. A basis errs about as much there, and it is quicker to grow."""
    game, panel = likelihood.game, likelihood.panel
    every = game.primitives.n_moves // _PILOT_MOVES
    if every < 2 or partial_table(game.table).corridors is not None or not isinstance(likelihood, SeenLikelihood):
        return None
    part = panel.take(np.flatnonzero(np.arange(len(panel.gap)) // _A_RUN % every == 0))
    ends, keys = pd.factorize(game.table.numbers[np.append(part.origin, part.target)])
    listed = Listing(keys, len(keys)).bare(game, Occupancy.of(keys[ends]))
    origin, target = ends.reshape(2, -1)
    return type(likelihood)(listed, dataclasses.replace(part, origin=origin, target=target))


@refine.register
def grow_basis(table: PartialTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Fit roughly by NPL with polynomials of rising degree, each on fresh anchors from the last fit's futures."""
    if (pilot := _pilot(likelihood)) is not None:
        _release(likelihood)
        with suppress(*SAMPLE_ERRORS):  # a part may say too little of some parameter
            grid = _grow(pilot, likelihood, options)
            if grid.errors is not None and np.isfinite(grid.errors).all():
                return grid
    return _grow(likelihood, likelihood, options)


def _errors(changes: list[Array]) -> Array:
    """Give each stage's error: its change from the one before, or the next stage's from it if that is larger."""
    return np.maximum(changes, [*(np.where(np.isinf(x), 0, x) for x in changes[1:]), changes[-1]])


def _grow(likelihood: Likelihood, whole: Likelihood, options: FitOptions) -> Grid:
    growth, precision = _Growth(likelihood, whole, options), np.sqrt(whole.weights.sum() / likelihood.weights.sum())
    stage, cut_errors, cut = growth.first()
    if cut > _MOST_CUT:
        raise DataError(TOO_FAST.format(f"about {cut:.0%} of their probability lies beyond the states followed"))
    stages, changes, setbacks = [stage], [np.full(len(options.free), np.inf)], 0
    for degree in range(2, _MOST_DEGREE + 1):
        if (new := growth.following(stages[-1], degree, changes[-1].max())) is None:
            break
        least = np.max(changes, axis=1).min()
        if new.spread is not None or stages[-1].spread is None:  # play that ran wild would spoil the next anchors too
            # From the third degree on, agreement with the stage before last shows that the one between was noise.
            earlier = [x for x in stages[-2:] if x is stages[-1] or x.play.basis.degree > 2]
            changes.append(precision * min((_change(x, new) for x in earlier), key=np.max))
            stages.append(new)
        # Two degrees can agree by luck, so where one more costs next to nothing they must agree closely.
        is_cheap = len(new.anchors.keys) * rules_of(likelihood.game).moves_a_state <= tolerances.LARGE
        if degree > 2 and changes[-1].max() < tolerances.BASIS / (5 if is_cheap else 1):
            break
        # Higher degrees can be wilder than they are exact, and each takes longer.
        setbacks += new.spread is None or (degree > 3 and changes[-1].max() > least)
        if degree > 2 and setbacks >= 1 + (_errors(changes).max(axis=1).min() > tolerances.APPROXIMATE):
            break
    errors = _errors(changes)
    best = len(stages) - 1 - int(errors.max(axis=1)[::-1].argmin())
    if stages[best].spread is None:  # no error could be measured, but an earlier stage may be an estimate
        best = max((n for n, stage in enumerate(stages) if stage.spread is not None), default=0)
    stage, total = stages[best], np.where(options.free, errors[best] + cut_errors, 0.0)
    final, start = growth.on_the_whole(stage)
    return Grid(final, start, [_note(final, total, cut)], total)


def _release(likelihood: Likelihood) -> None:
    """Free what a model's own game has worked out, since the fit goes on in others."""
    p = likelihood.game.primitives
    forget(p, p.seats, p.payoffs, likelihood, likelihood.game, likelihood.game.table)


def _note(likelihood: Likelihood, errors: Array, cut: float) -> Note:
    seats = projected_seats(likelihood.game.primitives)
    text = (
        f"Approximate: {seats.basis.starts[-1]:,} basis functions of degree up to {seats.basis.degree}, on "
        f"{len(anchors_of(likelihood.game).keys):,} anchor states"
    ) + (f"; paths between snapshots with a chance of about {cut:.1g} are cut off." if cut else ".")
    remedy = "Add what the values depend on with basis=, or make the game small enough to list."
    if np.isinf(errors).any():
        return f"{text} The error that this causes could not be measured, and may be large. {remedy}", InferenceWarning
    name = likelihood.parameters.names[int(errors.argmax())]
    text += f" The largest approximation_error is {errors.max():.2g} standard errors, in {name!r}."
    if errors.max() <= tolerances.APPROXIMATE:
        return text, None
    return f"{text} That is too large to ignore, and the intervals leave it out. {remedy}", InferenceWarning
