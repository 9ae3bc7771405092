"""Grow the basis of a game that is not listed, and redraw its anchors, until the estimates settle.

A *stage* is a rough NPL fit on a basis of one degree. Its anchors are drawn from the *futures* of the stage before:
the states that the firms expect to reach from those in the data, with discounted weights. The change in the estimates
from one stage to the next, in standard errors, measures the error of the approximation.

Snapshots add a second error. Each pair of them is followed only through a corridor of states (see `markov.corridors`),
whose margin of detours is widened during the first stage. The *cut* is the estimated share of a pair's probability that
lies outside its corridor.
"""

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

# The highest degree of the basis.
_MOST_DEGREE = 8
# The widest margin of a corridor, in detours.
_MOST_MARGIN = 4
# The largest factor on the usual number of anchors.
_MOST_EFFORT = 4
# The sets of anchors that are tried at one degree, since play can diverge on an unlucky set.
_MOST_ATTEMPTS = 3
# After this degree, new futures are drawn only if the estimates are far from settled.
_LAST_DEGREE_WITH_NEW_FUTURES = 3
# The weight that earlier futures keep in the pool, since the play may go back toward theirs.
_WEIGHT_OF_OLD_FUTURES = 0.05
# Every parameter's change counts as at least this share of the largest, since its own may be small by luck.
_LEAST_SHARE_OF_LARGEST_CHANGE = 0.3
# At least this share of what the margin's last step added is taken to lie beyond it. Rare pairs need long detours.
_LEAST_SHARE_BEYOND_MARGIN = 0.3
# The cut above which snapshots are refused as too fast.
_MOST_CUT = 0.1
# The basis of a large sample is grown on a part of it, the pilot, whose states have about this many moves.
_PILOT_MOVES = 400_000
# The consecutive observations that enter the pilot together. They share states, since each ends where the next begins.
_PILOT_RUN_LENGTH = 32


class _Stage(NamedTuple):
    """What is kept of a rough fit on one basis. The game on which it was fitted is large, and is left out."""

    start: Start  # the estimates, as a start for the next fit
    z: Array  # by parameter, its coordinate, or 0 if it was held
    spread: Array | None  # the standard errors of `z`, or None if the fit gave no estimate
    play: Play
    anchors: Occupancy
    visited: Occupancy  # the states in the data


def _inverse_information(point: Objective) -> Array:
    return np.linalg.inv(point.outer_products + tolerances.WEAK * point.metric)


def _stage(found: FixedPoint) -> _Stage:
    """Reduce a fit to what later stages need of it."""
    point = found.point
    params = found.params
    free = found.problem.free
    z, spread = np.zeros((2, len(params)))
    z[free] = found.z
    spread[free] = np.sqrt(np.diag(_inverse_information(point)))
    visited = _visited(point.likelihood, point.likelihood.completed(point.params, point.choices).exposure)
    start = dataclasses.replace(Start.at(params, np.empty(0)), free=free)
    play = Play.of([point.response])
    # The play needs only the rules and the basis, so it holds the game on the few example states.
    small_game = play.compiled_at(rules_of(play.game).examples)
    return _Stage(
        start=start,
        z=z,
        spread=spread if found.is_estimate else None,
        play=play._replace(game=small_game),
        anchors=anchors_of(play.game),
        visited=visited,
    )


def _is_sound(found: FixedPoint) -> bool:
    """Tell whether a fit converged, and fits about as well as after its first step. Unlucky anchors can spoil both."""
    return found.is_estimate and found.fall < tolerances.SHORTFALL * found.problem.likelihood.design_effect


def _retried_with_damping(found: FixedPoint, start: Start) -> FixedPoint:
    """Fit again from a start, with some damped steps first, and return the better of the two fits.

    Far from the data, undamped best responses can swing between 0 and 1. They may then stall, or settle on a fixed
    point that fits badly.
    """
    problem = found.problem
    with suppress(*SAMPLE_ERRORS):
        last = npl_map.damped(problem.npl, problem.first_point(start), 4 * tolerances.PATIENCE)
        damped = converge(problem, Start.at(problem.coordinates.params(last.z), last.point.response.beliefs.index))
        if damped.beats(found):
            # `_is_sound` measures a fit's fall from its first step. The damped steps may already have lost much of the
            # likelihood, so the fall is measured from the undamped fit's first step.
            damped.history.insert(0, found.history[0])
            return damped
    return found


def _change(before: _Stage, after: _Stage) -> Array:
    """Return each estimate's change between two stages, in standard errors.

    The change is 0 for a parameter that either fit held. All changes are infinite if either fit gave no estimate.
    """
    if before.spread is None or after.spread is None:
        return np.full(len(after.z), np.inf)
    is_free = (before.spread > 0) & (after.spread > 0)
    change = np.divide(np.abs(after.z - before.z), after.spread, out=np.zeros(len(after.z)), where=is_free)
    return np.maximum(change, _LEAST_SHARE_OF_LARGEST_CHANGE * change.max() * is_free)


def _effect_of_last_detour(found: FixedPoint) -> tuple[Array, float]:
    """Measure what the last step of the corridors' margin adds, by narrowing them again.

    Return the change in each estimate, in standard errors, and the share of a typical pair's probability that the step
    adds. Both are 0 if there is no margin.
    """
    point = found.point
    game = found.problem.likelihood.game
    effect = np.zeros(len(found.problem.free))
    table = copy.copy(partial_table(game.table))
    if point.likelihood.panel.sample.scheme != "snapshots" or not table.corridors or not table.corridors.margin:
        return effect, 0.0

    table.corridors = table.corridors.narrowed()
    narrow_likelihood = point.likelihood.on(game.of(game.compiled._replace(table=table)))
    narrow = PseudoLikelihood(narrow_likelihood, point.coordinates, point.z, point.response.valuation)
    inverse = _inverse_information(point)
    effect[found.problem.free] = np.abs(inverse @ (point.gradient - narrow.gradient)) / np.sqrt(np.diag(inverse))
    share_added = -np.expm1((narrow.llf - point.llf) / point.likelihood.panel.sample.nobs)
    return effect, float(share_added)


def _visited(likelihood: Likelihood, time: Array) -> Occupancy:
    """Return the states in the data, each weighted by the time spent in it plus a tenth of the mean time."""
    keys = likelihood.game.table.numbers[: len(likelihood.game.table.rows)]
    return Occupancy.of(keys, time[: len(keys)] + 0.1 * time.sum() / len(keys))


class _Growth:
    """The fits of a sample on ever finer bases. The sample may be a pilot, in which case `whole` sets how fine."""

    def __init__(self, likelihood: Likelihood, whole: Likelihood, options: FitOptions) -> None:
        self.likelihood = likelihood
        self.whole = whole
        self.options = options
        share = len(likelihood.panel.gap) / len(whole.panel.gap)
        self.needed = Listing.of(likelihood.game.table)._replace(share=share)
        self.rng = np.random.default_rng(0 if options.seed is None else options.seed)
        self.start_name = ""
        self.latest: Likelihood | None = None  # the likelihood on the basis that was compiled last
        self.pool: Occupancy  # the futures from which anchors are drawn
        self.is_cut = True  # until a wider margin is found to add nothing

    def _problem(self, likelihood: Likelihood) -> Problem:
        problem = Problem.rough(likelihood, self.options.base, self.options.free)
        return problem.with_settings(tol=tolerances.ROUGH, maxiter=2 * tolerances.PATIENCE)

    def _futures(self, play: Play, visited: Occupancy) -> Occupancy:
        """Draw the futures of the visited states. A pilot uses the whole sample's, whose odd states need anchors."""
        whole = self.whole
        if whole is not self.likelihood:
            time = np.bincount(whole.panel.origin, whole.panel.gap * whole.weights, len(whole.game.table.rows))
            visited = _visited(whole, time)
        return futures(play, visited, self.rng)[0]

    def _compiled(self, play: Play, degree: int) -> Problem | None:
        """Draw anchors from the pool, and set up a fit on a basis of some degree. Return None if that is too large."""
        report(f"basis of degree {degree}")
        self.latest = None  # free the last game before the next is compiled
        game = self.needed.with_basis(
            game=play.game, pool=self.pool, degree=degree, likeness=play.likeness, params=play.params[0], rng=self.rng
        )
        if game is None:
            return None
        self.latest = self.likelihood.on(game)
        return self._problem(self.latest)

    def _start(self, problem: Problem, last: _Stage | None) -> Start:
        """Return a start from the last stage's estimates and play, or from a logit first stage if there is none."""
        if last is None:
            start = first_stage(problem, "logit", None, self.rng)
            self.start_name = start.name
            return start
        index = last.play.indices_in(problem.likelihood.game)[0]
        return dataclasses.replace(last.start, index=index, smooth=index)

    def _fitted(self, play: Play, visited: Occupancy, degree: int, last: _Stage | None) -> FixedPoint | None:
        """Fit on a basis of some degree, starting from the stage `last` if there is one.

        If the fit is not sound, it is tried again with damping, and then on new anchors. Return the first sound fit, or
        else the best. Return None if the basis is too large.
        """
        best = None
        guess = self.options.guess if last is None else None
        for attempt in range(_MOST_ATTEMPTS):
            if attempt:
                self.pool = self._futures(play, visited).mixed(self.pool, 0.5)
            problem = self._compiled(play, degree)
            if problem is None:
                return best
            if degree == 1:
                problem = problem.with_settings(tol=10 * tolerances.ROUGH)
            start = self._start(problem, last)
            if last is None and self.likelihood.is_multimodal:
                return find(problem, start, guess).best
            found = converge(problem, start, guess, check=last is None)
            found = off_plateau(found) or found
            if not _is_sound(found):
                found = _retried_with_damping(found, start)
            if _is_sound(found):
                return found
            if best is None or found.beats(best):
                best = found
        return best

    def first(self) -> tuple[_Stage, Array, float]:
        """Fit on a linear basis, with anchors from the futures of the data's mean hazards, and widen any corridors.

        Return the stage, the error that the corridors leave in each estimate (in standard errors), and the cut.
        """
        seen = self._problem(self.likelihood).frequencies
        play = Play.flat(self.likelihood.game, seen.params, seen.pooled_index)
        visited = _visited(self.likelihood, seen.time)
        self.pool = self._futures(play, visited)
        _release(self.likelihood)
        found = self._fitted(play, visited, 1, None)
        if found is None:
            raise SpecificationError("Not even a linear basis fits in memory. Use fewer columns.")
        effect, added = _effect_of_last_detour(found)
        stage = _stage(found)

        # `ratio` is what lies beyond the margin, relative to what its last step added. It is taken as twice the factor
        # by which the steps' additions shrink.
        ratio = float(np.clip(2 * added, _LEAST_SHARE_BEYOND_MARGIN, 1.0))
        while effect.max() * ratio > tolerances.BASIS and self._widen():
            wider = self._compiled(stage.play, 1)
            assert wider is not None
            found = converge(wider.with_settings(maxiter=1), self._start(wider, stage))
            added_before = added
            effect, added = _effect_of_last_detour(found)
            ratio = float(np.clip(2 * added / added_before, _LEAST_SHARE_BEYOND_MARGIN, 1.0))
        return stage, effect * ratio * self.is_cut, added * ratio * self.is_cut

    def _widen(self) -> bool:
        """Add one to the corridors' margin, if that can be afforded and adds a state. Tell whether the margin grew."""
        old = self.needed.corridors
        if not old or old.margin >= _MOST_MARGIN:
            return False
        try:
            self.needed = self.needed.joining(rules_of(self.likelihood.game), old.origin, old.target, old.margin + 1)
        except DataError:  # the wider corridors hold too many states
            return False
        has_grown = bool(self.needed.corridors and self.needed.corridors.margin > old.margin)
        self.is_cut = has_grown
        return has_grown

    def following(self, last: _Stage, degree: int, change: float) -> _Stage | None:
        """Fit the stage after `last`, on fresh anchors. Return None if the basis is too large or the fit breaks down.

        `change` is the largest change in an estimate at the last stage, in standard errors.
        """
        is_unsettled = change > tolerances.APPROXIMATE
        with suppress(*SAMPLE_ERRORS):
            if degree > _LAST_DEGREE_WITH_NEW_FUTURES + 1 and is_unsettled:
                # At so high a degree the change is noise from the anchors, so more of them are drawn.
                self.needed = self.needed._replace(effort=min(2 * self.needed.effort, _MOST_EFFORT))
            if degree <= _LAST_DEGREE_WITH_NEW_FUTURES or is_unsettled:
                self.pool = self._futures(last.play, last.visited).mixed(self.pool, _WEIGHT_OF_OLD_FUTURES)
            found = self._fitted(last.play, last.visited, degree, None if last.spread is None else last)
            return None if found is None else _stage(found)
        return None

    def on_the_whole(self, stage: _Stage) -> tuple[Likelihood, Start]:
        """Return the whole sample's likelihood on a stage's anchors and degree, and a start on that likelihood."""
        play = stage.play
        final = self.latest
        self.latest = None
        seats = None if final is None else projected_seats(final.game.primitives)
        if final is None or seats is None or seats.basis is not play.basis or self.whole is not self.likelihood:
            report("the whole sample")
            del final, seats
            give_memory_back()
            listing = self.needed if self.whole is self.likelihood else Listing.of(self.whole.game.table)
            # The basis is fitted again, so that its range takes in every state. If the new one would be too large, the
            # stage's own basis is kept.
            game = listing.compile(self.whole.game, stage.anchors, play.basis.degree, play.likeness)
            game = game or listing.compile(self.whole.game, stage.anchors, play.basis, play.likeness)
            assert game is not None
            final = self.whole.on(game)
        index = play.indices_in(final.game)[0]
        give_memory_back()
        return final, dataclasses.replace(stage.start, index=index, smooth=index, name=self.start_name)


def _pilot(likelihood: Likelihood) -> Likelihood | None:
    """Return the likelihood of a part of a large sample, or None if the basis must be grown on the whole.

    A basis errs about as much on the part as on the whole, and is quicker to grow there.
    """
    game = likelihood.game
    panel = likelihood.panel
    every = game.primitives.n_moves // _PILOT_MOVES
    if every < 2 or partial_table(game.table).corridors is not None or not isinstance(likelihood, SeenLikelihood):
        return None
    part = panel.take(np.flatnonzero(np.arange(len(panel.gap)) // _PILOT_RUN_LENGTH % every == 0))

    # The part gets a game on its own states, which are numbered afresh.
    ends, keys = pd.factorize(game.table.numbers[np.append(part.origin, part.target)])
    listed = Listing(keys, len(keys)).bare(game, Occupancy.of(keys[ends]))
    origin, target = ends.reshape(2, -1)
    return type(likelihood)(listed, dataclasses.replace(part, origin=origin, target=target))


@refine.register
def grow_basis(table: PartialTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Fit roughly by NPL with polynomials of rising degree, each on fresh anchors from the last fit's futures."""
    pilot = _pilot(likelihood)
    if pilot is not None:
        _release(likelihood)
        with suppress(*SAMPLE_ERRORS):  # a part may say too little of some parameter
            grid = _grow(pilot, likelihood, options)
            if grid.errors is not None and np.isfinite(grid.errors).all():
                return grid
    return _grow(likelihood, likelihood, options)


def _errors(changes: list[Array]) -> Array:
    """Return the errors by stage and parameter: the larger of the change into a stage and the change out of it.

    A change out of a stage is ignored if it is infinite, which means that it could not be measured.
    """
    changes_out = [np.where(np.isinf(change), 0, change) for change in changes[1:]]
    changes_out.append(changes[-1])  # no stage follows the last
    return np.maximum(changes, changes_out)


def _grow(likelihood: Likelihood, whole: Likelihood, options: FitOptions) -> Grid:
    """Grow the basis on `likelihood`, which is `whole` or its pilot. Return `whole` on the best stage's basis."""
    growth = _Growth(likelihood, whole, options)
    # This factor turns the pilot's standard errors into those of the whole sample, as units of change.
    precision = np.sqrt(whole.weights.sum() / likelihood.weights.sum())
    first, cut_errors, cut = growth.first()
    if cut > _MOST_CUT:
        raise DataError(TOO_FAST.format(f"about {cut:.0%} of their probability lies beyond the states followed"))
    stages, changes = _raise_degree(growth, first, precision)

    errors = _errors(changes)
    best = len(stages) - 1 - int(errors.max(axis=1)[::-1].argmin())  # in a tie, the latest stage wins
    if stages[best].spread is None:  # no error could be measured, but an earlier stage may be an estimate
        best = max((number for number, stage in enumerate(stages) if stage.spread is not None), default=0)
    total_errors = np.where(options.free, errors[best] + cut_errors, 0.0)
    final, start = growth.on_the_whole(stages[best])
    return Grid(final, start, [_note(final, total_errors, cut)], total_errors)


def _raise_degree(growth: _Growth, first: _Stage, precision: float) -> tuple[list[_Stage], list[Array]]:
    """Fit stages of rising degree until the estimates settle, or stop getting better.

    Return the stages, and the change in the estimates at each, in the whole sample's standard errors.
    """
    stages = [first]
    changes = [np.full(len(growth.options.free), np.inf)]
    n_setbacks = 0
    for degree in range(2, _MOST_DEGREE + 1):
        new = growth.following(stages[-1], degree, changes[-1].max())
        if new is None:
            break
        least_change_before = np.max(changes, axis=1).min()

        # A failed fit does not follow a good one, since its wild play would spoil the next anchors too.
        if new.spread is not None or stages[-1].spread is None:
            # From the third degree on, agreement with the stage before last shows that the one between was noise.
            earlier = [stage for stage in stages[-2:] if stage is stages[-1] or stage.play.basis.degree > 2]
            changes.append(precision * min((_change(stage, new) for stage in earlier), key=np.max))
            stages.append(new)

        # Two degrees can agree by luck, so where one more costs next to nothing they must agree closely.
        is_cheap = len(new.anchors.keys) * rules_of(growth.likelihood.game).moves_a_state <= tolerances.LARGE
        if degree > 2 and changes[-1].max() < tolerances.BASIS / (5 if is_cheap else 1):
            break

        # Higher degrees can add more noise than accuracy, and each takes longer. So one setback ends the growth, or
        # two if every stage's error is still worth a warning.
        if new.spread is None or (degree > 3 and changes[-1].max() > least_change_before):
            n_setbacks += 1
        if degree > 2:
            is_still_poor = _errors(changes).max(axis=1).min() > tolerances.APPROXIMATE
            if n_setbacks >= (2 if is_still_poor else 1):
                break
    return stages, changes


def _release(likelihood: Likelihood) -> None:
    """Free what a model's own game has worked out, since the fit goes on in others."""
    p = likelihood.game.primitives
    forget(p, p.seats, p.payoffs, likelihood, likelihood.game, likelihood.game.table)


def _note(likelihood: Likelihood, errors: Array, cut: float) -> Note:
    """Return the summary's note on the approximation, which is a warning if the errors are large or unknown."""
    seats = projected_seats(likelihood.game.primitives)
    text = (
        f"Approximate: {seats.basis.starts[-1]:,} basis functions of degree up to {seats.basis.degree}, on "
        f"{len(anchors_of(likelihood.game).keys):,} anchor states"
    )
    text += f"; paths between snapshots with a chance of about {cut:.1g} are cut off." if cut else "."
    remedy = "Add what the values depend on with basis=, or make the game small enough to list."
    if np.isinf(errors).any():
        return f"{text} The error that this causes could not be measured, and may be large. {remedy}", InferenceWarning
    name = likelihood.parameters.names[int(errors.argmax())]
    text += f" The largest approximation_error is {errors.max():.2g} standard errors, in {name!r}."
    if errors.max() <= tolerances.APPROXIMATE:
        return text, None
    return f"{text} That is too large to ignore, and the intervals leave it out. {remedy}", InferenceWarning
