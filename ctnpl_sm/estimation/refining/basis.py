"""Grow the basis of a game that is not listed, and redraw its anchors, until the estimates settle."""

import copy
import dataclasses
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.unlisted.play import Play, futures
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import FitOptions
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.estimation.refining.grid import Grid
from ctnpl_sm.estimation.search.diagnosis import Note
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import Found, converge, find, first_stage
from ctnpl_sm.exceptions import SAMPLE_ERRORS, DataError, InferenceWarning
from ctnpl_sm.games.listing import TOO_FAST, Listing, Occupancy, anchors_of
from ctnpl_sm.likelihoods.base import Likelihood

_MOST_DEGREE, _MOST_MARGIN = 8, 4
_LAST_FUTURES = 3  # the degree after which play has settled enough for its futures to be kept
_SHARED = 0.3  # of the largest change, counted for every parameter: its own may be small by luck
_MOST_CUT = 0.1  # the chance cut off, above which snapshots are too fast


class _Stage(NamedTuple):
    """A rough fit on one basis, without what is large: where it ended, its errors, and its play."""

    likelihood: Likelihood
    start: Start
    z: Array
    spread: Array | None  # None if it is no estimate
    play: Play
    visited: Occupancy


def _inverse_information(point: Objective) -> Array:
    return np.linalg.inv(point.outer_products + tolerances.WEAK * point.metric)


def _stage(found: Found) -> _Stage:
    point, last, game = found.point, found.run.last, found.problem.likelihood.game
    params, free = found.problem.coordinates.params(last.z), found.problem.free
    z, spread = np.zeros((2, len(params)))
    z[free], spread[free] = last.z, np.sqrt(np.diag(_inverse_information(point)))
    time = point.likelihood.completed(point.params, point.choices).exposure
    keys = Listing.of(game.table).keys[: len(game.table.rows)]
    visited = Occupancy.of(keys, time[: len(keys)] + 0.1 * time.sum() / len(keys))
    start = dataclasses.replace(Start.at(params, last.index), free=free)
    return _Stage(point.likelihood, start, z, spread if found.is_estimate else None, Play.of([point.response]), visited)


def _change(before: _Stage, after: _Stage) -> Array:
    """Measure each estimate's change in its standard errors; 0 for one that either fit held."""
    if before.spread is None or after.spread is None:
        return np.full(len(after.z), np.inf)
    is_free = (before.spread > 0) & (after.spread > 0)
    change = np.divide(np.abs(after.z - before.z), after.spread, out=np.zeros(len(after.z)), where=is_free)
    return np.maximum(change, _SHARED * change.max() * is_free)


def _last_shell(found: Found) -> tuple[Array, float]:
    """Give what the last step of the margin adds: to each estimate, in standard errors, and to a pair's chance."""
    point, game, out = found.point, found.problem.likelihood.game, np.zeros(len(found.problem.free))
    if (
        point.likelihood.panel.sample.scheme != "snapshots"
        or not game.table.corridors
        or not game.table.corridors.margin
    ):
        return out, 0.0
    table = copy.copy(game.table)
    table.corridors = game.table.corridors.narrowed()
    narrow = point.likelihood.on(game.of(game.compiled._replace(table=table)))
    there = PseudoLikelihood(narrow, point.coordinates, point.z, point.response.valuation)
    inverse = _inverse_information(point)
    out[found.problem.free] = np.abs(inverse @ (point.gradient - there.gradient)) / np.sqrt(np.diag(inverse))
    return out, float(-np.expm1((there.llf - point.llf) / point.likelihood.panel.sample.nobs))


def grow_basis(likelihood: Likelihood, options: FitOptions) -> Grid:
    """Fit roughly by NPL with polynomials of rising degree, each on fresh anchors from the futures of the fit before."""
    rng, needed = np.random.default_rng(0 if options.seed is None else options.seed), Listing.of(likelihood.game.table)

    def rough(on: Likelihood) -> Problem:
        return Problem.rough(on, options.base, options.free).with_settings(tol=tolerances.ROUGH / 10)

    def refit(last: _Stage, needed: Listing, pool: Occupancy, degree: int) -> Found | None:
        report(f"basis of degree {degree}")
        _release(last.likelihood)
        if (game := needed.compile(last.likelihood.game, pool, degree, last.play.strengths, rng)) is None:
            return None
        problem = rough(likelihood.on(game))
        if last.spread is None:
            return find(problem, first_stage(problem, "logit", None, rng), options.guess).best
        index = last.play.indices_in(game)[0]
        return converge(problem, dataclasses.replace(last.start, index=index, smooth=index))

    problem = rough(likelihood)
    first = first_stage(problem, "logit", None, rng)
    found: Found | None = (
        find(problem, first, options.guess).best if likelihood.types else converge(problem, first, options.guess, True)
    )
    assert found is not None
    (effect, shell), stages = _last_shell(found), [_stage(found)]
    ratio, pool = min(2 * shell, 1.0), stages[0].visited
    del found, problem
    while effect.max() * ratio > tolerances.BASIS and needed.corridors and needed.corridors.margin < _MOST_MARGIN:
        try:
            wider = needed.joining(likelihood.game.rules, *needed.corridors[:2], needed.corridors.margin + 1)
        except DataError:
            break
        if not wider.corridors or wider.corridors.margin == needed.corridors.margin:  # nothing lies beyond
            ratio = 0.0
            break
        found = refit(stages[0], wider, pool, 1)
        assert found is not None
        needed, inner, (effect, shell), stages = wider, shell, _last_shell(found), [_stage(found)]
        ratio = min(2 * shell / inner, 1.0)
        del found
    if shell * ratio > _MOST_CUT:
        raise DataError(
            TOO_FAST.format(
                f"about {shell * ratio:.0%} of their probability lies beyond the states that can be followed"
            )
        )

    changes = [np.full(len(options.free), np.inf)]
    for degree in range(2, _MOST_DEGREE + 1):
        found = None
        with suppress(*SAMPLE_ERRORS):
            pool = futures(stages[-1].play, stages[-1].visited, rng)[0] if degree <= _LAST_FUTURES else pool
            found = refit(stages[-1], needed, pool, degree)
        if found is None:
            break
        stages.append(_stage(found))
        changes.append(_change(*stages[-2:]))
        if degree > 2 and (
            changes[-1].max() < tolerances.BASIS or (stages[-1].spread is None and stages[-2].spread is None)
        ):
            break
    # A stage is no better than its change from the one before, nor than the next stage's from it.
    errors = np.maximum(changes, [*(np.where(np.isinf(x), 0, x) for x in changes[1:]), changes[-1]])
    best = len(stages) - 1 - int(errors.max(axis=1)[::-1].argmin())
    for stage in stages[:best] + stages[best + 1 :]:
        _release(stage.likelihood)
    stage, total = stages[best], np.where(options.free, errors[best] + effect * ratio, 0.0)
    start = None if stage.spread is None else dataclasses.replace(stage.start, name=first.name, fit=first.fit)
    return Grid(stage.likelihood, start, [_note(stage.likelihood, total, shell * ratio)], total)


def _release(likelihood: Likelihood) -> None:
    assert likelihood.game.primitives.projected is not None
    likelihood.game.primitives.projected.release()


def _note(likelihood: Likelihood, errors: Array, cut: float) -> Note:
    seats = likelihood.game.primitives.projected
    assert seats is not None
    text = (
        f"Approximate: {seats.basis.starts[-1]:,} basis functions of degree up to {seats.basis.degree}, on "
        f"{len(anchors_of(likelihood.game).keys):,} anchor states"
    ) + (f"; paths between snapshots with a chance of about {cut:.1g} are cut off." if cut else ".")
    remedy = "Add what the values depend on with basis=, or make the game small enough to list."
    if np.isinf(errors).any():
        return f"{text} The error that this causes could not be measured, and may be large. {remedy}", InferenceWarning
    name = likelihood.param_names[int(errors.argmax())]
    text += f" The largest approximation_error is {errors.max():.2g} standard errors, in {name!r}."
    if errors.max() <= tolerances.APPROXIMATE:
        return text, None
    return f"{text} That is too large to ignore, and the intervals leave it out. {remedy}", InferenceWarning
