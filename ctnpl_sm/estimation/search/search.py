"""The one search behind every fit, restricted fit and bootstrap draw. The manual's page on it follows `find`."""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.frequencies import Frequencies
from ctnpl_sm.estimation.first_stages.starts import (
    Start,
    frequency_start,
    given_start,
    logit_start,
    random_start,
    require_valid,
)
from ctnpl_sm.estimation.first_stages.types import N_TRAITS, Types, type_flaw
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.climb import Peak, climb
from ctnpl_sm.estimation.search.hidden_starts import SPLIT, other_orders, relabelled_start, split_start
from ctnpl_sm.estimation.search.identification import check_discount, check_payoffs, check_scale
from ctnpl_sm.estimation.search.linearized import linearized_steps
from ctnpl_sm.estimation.search.outcome import Found, Outcome, is_in_doubt
from ctnpl_sm.estimation.search.penalty import penalty_path
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status, is_valid
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceError
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood
from ctnpl_sm.markov.uniformization import series_accuracy


def first_stage(problem: Problem, kind: str, given: Array | None, rng: np.random.Generator) -> Start:
    """Make the start that the user asked for."""
    frequencies, is_final = problem.frequencies, problem.settings.steps is not None
    if not problem.likelihood.hidden or kind == "frequency":
        if given is not None:
            return given_start(frequencies, given)
        if kind == "random":
            return random_start(frequencies, rng)
        return (
            frequency_start(frequencies, problem.free)
            if kind == "frequency"
            else logit_start(frequencies, problem.free, is_final)
        )
    check_payoffs(
        problem.npl.valuation(frequencies.pooled_index if given is None else given, frequencies.params), problem.free
    )
    if given is not None:
        return dataclasses.replace(given_start(frequencies, given), smooth=given)
    split = split_start(problem, N_TRAITS if kind == "random" else 0, rng)
    if not is_final or kind == "random":
        return split
    # A first stage that leaves its mark on the estimates is a logit, fitted from the types that NPL finds.
    best = find(problem.with_settings(steps=None, tol=tolerances.SHORT), split).best
    held, point, frequencies = best.problem, best.point, copy.copy(frequencies)
    frequencies.params = np.where(held.free, frequencies.params, point.params)
    start = logit_start(frequencies, held.free, True, Start.at(point.params, point.choices.index))
    return dataclasses.replace(start, free=held.free)


def converge(problem: Problem, start: Start, guess: Array | None = None, check: bool = False) -> Found:
    """Run from one start by the route that the settings name. With `check`, first refuse what is not identified."""
    problem = problem if start.free is None else problem.holding(start.params, start.free)
    npl, settings = problem.npl, problem.settings
    route: Callable[[npl_map.NPLMap, PseudoLikelihood, int], npl_map.Run]
    route = npl_map.iterate if settings.method == "iterate" else npl_map.accelerate
    if settings.steps:
        route = npl_map.fixed_steps
    guess = start.params if guess is None and start.has_payoffs else guess
    if guess is None and route is npl_map.accelerate and (part := problem.likelihood.subsample) is not None:
        rough = Problem.rough(part, problem.coordinates.base, problem.free).with_settings(tol=10 * tolerances.ROUGH)
        run = converge(rough, start, check=check).run
        if run.status is Status.CONVERGED and run.fall < tolerances.SHORTFALL:
            start, guess = dataclasses.replace(start, index=run.last.index), problem.coordinates.params(run.last.z)

    def checked(point: PseudoLikelihood) -> PseudoLikelihood:
        if check:
            check_payoffs(point.response.valuation, problem.free)
        require_valid(point)
        if check:
            check_scale(point)
        if check and guess is None:
            check_discount(point)
        return point

    runs, most = [], settings.steps or settings.maxiter
    with series_accuracy(min(npl.tol / 10, tolerances.SERIES) if route is npl_map.accelerate else 0.0):
        if guess is not None and is_valid(point := npl.point(start.index, problem.coordinates.locate(guess))):
            runs.append(route(npl, checked(point), most))
        if not runs or runs[0].status in (Status.FLAT, Status.STALLED):  # a guess may be on a plateau
            runs = [route(npl, checked(problem.first_point(start)), most)]
    point = runs[0].last.point
    if (held := _hold_runaway(problem, point, runs[0].status)) is None:
        return Found(problem, runs[0])
    return converge(held, Start.at(point.params, point.response.beliefs.index))


def _hold_runaway(problem: Problem, point: Objective, status: Status) -> Problem | None:
    """Hold the largest coefficient of `initial=` that runs off, if nothing else does: it makes some types certain."""
    likelihood, odds = problem.likelihood, problem.likelihood.panel.sample.initial_names
    if not odds or status is Status.LIMIT:
        return None
    weak = problem.undetermined(point)
    if status is Status.FLAT and not weak and problem.npl.is_separated(point.params):
        weak = [name for name in odds if name in problem.names]
    if not weak or not set(weak) <= set(odds) or type_flaw(point) is not None:
        return None
    reach = np.abs(point.params) * np.sqrt(np.diag(likelihood.side_metric)) * np.isin(likelihood.param_names, weak)
    return problem.holding(point.params, problem.free & (np.arange(len(reach)) != reach.argmax()))


def find(problem: Problem, start: Start, guess: Array | None = None, thorough: bool = True) -> Outcome:
    """Search for the best NPL fixed point. Unless `thorough`, as in a bootstrap draw, the start is taken to be good."""
    settings = problem.settings
    if settings.steps is None and problem.likelihood.types:
        outcome = _among_types(problem, start, guess, thorough)
    else:
        outcome = Outcome(converge(problem, start, guess, check=thorough))
    outcome.unrestricted += [] if start.fit is None else [start.fit]
    if settings.steps is not None or settings.method == "iterate" or len(outcome.best.run.history) >= settings.maxiter:
        return outcome
    if thorough and problem.primitives.n_moves <= tolerances.LARGE:
        _try_other_move_rates(outcome, problem)
    elif thorough and (back := off_plateau(outcome.best)) is not None:
        outcome.add(back)
        outcome.searched.append("a way back from a plateau")
    run = outcome.best.run
    outcome.interaction = max(run.interaction, run.first_interaction)
    if settings.method == "penalty" or (problem.is_checkable and is_in_doubt(outcome)):
        _check_branch(outcome, problem, start, thorough)
    if (outcome.best.problem.free != problem.free).any():  # what ran off on the way may have a maximum here
        with suppress(*SAMPLE_ERRORS):
            point = outcome.best.point
            outcome.add(converge(problem, Start.at(point.params, point.choices.index)), tolerances.SAME)
    return outcome


def off_plateau(found: Found) -> Found | None:
    """Start again with the coefficients that ran off at 0; None unless that fits better.

    Poor first beliefs can carry a coefficient past its maximum.
    """
    problem, point = found.problem, found.point
    if problem.likelihood.types or np.abs(found.run.last.index).max() <= tolerances.CERTAIN:
        return None
    is_lost = np.isin(problem.likelihood.param_names, problem.undetermined(point))
    is_lost[problem.primitives.n_linear :] = False
    with suppress(*SAMPLE_ERRORS):
        if is_lost.any():
            back = converge(problem, Start.at(np.where(is_lost, 0.0, point.params), point.choices.index))
            return back if back.run.llf > found.run.llf + tolerances.SAME else None
    return None


def _try_other_move_rates(outcome: Outcome, problem: Problem) -> None:
    """Start again from faster turns: the likelihood often has a low peak where some choice is all but certain."""
    likelihood, base, lowest = problem.likelihood, problem.coordinates.base, problem.frequencies.params
    if not (is_rate := problem.free & (problem.frequencies.move_hazard > 0)).any():
        return
    given = np.minimum(base, lowest * tolerances.RUNAWAY / 100)
    rates = (
        [2 * lowest, 5 * lowest]
        if problem.primitives.n_moves <= tolerances.SMALL or not outcome.best.is_estimate
        else []
    )
    rates += [given] if not rates and np.any(is_rate & (given > 2 * lowest)) else []
    for start in rates:
        with suppress(*SAMPLE_ERRORS):
            counted = Frequencies(likelihood, np.where(is_rate, start, base), problem.free & ~is_rate)
            held = Problem(likelihood, problem.settings, counted.params, problem.free & ~is_rate, counted)
            held = held.with_settings(tol=10 * tolerances.ROUGH)
            first = first_stage(held, "logit", None, np.random.default_rng(0))
            point = converge(held, first).point if held.free.any() else held.first_point(first)
            outcome.add(in_order(problem, converge(problem, Start.at(point.params, point.choices.index))))
    outcome.searched += [f"{len(rates)} other move rate(s)"] if rates else []


def _among_types(problem: Problem, start: Start, guess: Array | None, thorough: bool) -> Outcome:
    """Run roughly from several splits, then from the best with its levels in each other order; finish the best."""
    likelihood, rng = problem.likelihood, np.random.default_rng(0)
    assert isinstance(likelihood, LatentLikelihood)
    rough = problem.with_settings(tol=max(problem.settings.tol, tolerances.ROUGH))
    outcome = Outcome(converge(rough, start, guess))
    for number in range(int(start.name == SPLIT), 2 * N_TRAITS):
        if outcome.best.is_estimate and (number >= N_TRAITS or not thorough):
            break
        with suppress(*SAMPLE_ERRORS):
            outcome.add(converge(rough, split_start(rough, number, rng)))
    outcome.searched.append(f"{1 + len(outcome.others)} splits of the markets")
    if thorough and (
        orders := [x for x in other_orders(likelihood) if Types(likelihood).relabelled(outcome.best.point, x) is None]
    ):
        outcome.searched.append(f"{len(orders)} other order(s) of the hidden levels")
        for point, order in itertools.product([outcome.best.point], orders):
            with suppress(*SAMPLE_ERRORS):
                outcome.add(converge(rough, relabelled_start(rough, point, order)), tolerances.SAME)
    best = outcome.best = in_order(rough, outcome.best)
    if best.is_estimate:
        exact = problem.holding(best.point.params, best.problem.free)
        outcome.best = converge(exact, Start.at(best.point.params, best.point.choices.index))
        outcome.best.run.history[:0] = best.run.history
    return outcome


def in_order(problem: Problem, found: Found) -> Found:
    """Refit with the types in their usual order, and keep that if it fits as well."""
    likelihood = problem.likelihood
    if (
        isinstance(likelihood, LatentLikelihood)
        and found.is_estimate
        and (orders := Types(likelihood).disorder(found.point.params))
    ):
        with suppress(*SAMPLE_ERRORS):
            if (other := converge(problem, relabelled_start(problem, found.point, orders))).beats(
                found, -tolerances.SAME
            ):
                return other
    return found


def _check_branch(outcome: Outcome, problem: Problem, start: Start, thorough: bool) -> None:
    """See whether linearized steps lead from the data to the estimate. If not, climb from the ends of other routes."""
    is_small, is_settled, tries = thorough and problem.primitives.n_moves <= tolerances.SMALL, False, 0
    if not problem.likelihood.types:
        if start.fit is None:
            with suppress(*SAMPLE_ERRORS):
                start = logit_start(problem.frequencies, problem.free, final=False)
                outcome.unrestricted += [start.fit] if start.fit else []
        outcome.searched.append("linearized steps from the data")
        is_settled = _try_linearized_steps(outcome, start)
    if is_settled and problem.settings.method != "penalty":
        return
    for route in itertools.islice(_routes(outcome, problem, start), None if is_small else 1):
        tries += 1
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            _climb_from(outcome, *route())
        top = max(outcome.best.run.llf, -np.inf if outcome.peak is None else outcome.peak.llf)
        is_matched = outcome.best.run.llf > top - tolerances.LOSS and (
            outcome.best.is_estimate or not problem.likelihood.types
        )
        level = tolerances.REJECTION if problem.likelihood.types else tolerances.DOUBT
        if is_matched and outcome.unrestricted and not outcome.shortfall(top, level):
            break
    is_reached = outcome.peak is not None and outcome.peak.llf > outcome.best.run.llf - tolerances.LOSS
    outcome.is_stranded = not (is_small or is_settled or is_reached)
    outcome.searched.append(
        "the penalty path" + (f", and {tries - 1} more routes to an equilibrium" if tries > 1 else "")
    )


def _try_linearized_steps(outcome: Outcome, start: Start) -> bool:
    """Take them, and climb from their end unless that is the estimate. Tell whether they settle the doubt."""
    before, size = outcome.best.run.llf, outcome.best.problem.primitives.n_moves
    # States that the data never visit can throw long steps off. A small game has other routes, which cost little.
    for reach in [np.inf] if size <= tolerances.SMALL else [np.inf, tolerances.LONG / 2]:
        best = outcome.best
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            require_valid(first := best.problem.first_point(start))
            params, index, is_home = linearized_steps(best.problem.npl, first, best.point, reach)
            if is_home and best.is_sound and not outcome.rejection(best.run.llf):
                return True
            _climb_from(outcome, params, index)
        if size > tolerances.LARGE and _is_beside(outcome, before):  # the path would take long, and seldom add much
            return True
    return False


def _is_beside(outcome: Outcome, llf: float) -> bool:
    """Tell whether a maximum was found that NPL's inefficiency can explain, and that the data do not reject."""
    if (peak := outcome.peak) is None or peak.status is not Status.CONVERGED or outcome.rejection(peak.llf):
        return False
    return -tolerances.LOSS < (peak.llf - llf) / outcome.best.problem.likelihood.design_effect < tolerances.SHORTFALL


def _climb_from(outcome: Outcome, params: Array, index: Array) -> None:
    """Climb the full likelihood, and keep the peak if it is the highest yet."""
    peak = climb(outcome.best.problem.npl, params, index, tolerances.SHORT / 10, 60, gain=tolerances.SETTLED / 1e4)
    if peak is not None and peak.beats(outcome.peak, tolerances.SAME):
        outcome.add_peak(peak)


def _routes(outcome: Outcome, problem: Problem, start: Start) -> Iterator[Callable[[], tuple[Array, Array]]]:
    """Yield ways to parameters and an index near an equilibrium: penalty paths, other equilibria and random starts."""
    rng, has_types, p = np.random.default_rng(0), bool(problem.likelihood.types), problem.primitives

    def best() -> Start:
        point = (
            outcome.best.point
            if outcome.peak is None or outcome.peak.llf < outcome.best.run.llf
            else outcome.peak.point
        )
        return Start.at(point.params, point.choices.index)

    def from_data(number: int = 0) -> Start:
        if has_types:
            return split_start(problem, number, rng, steps=0)
        return start if start.fit else logit_start(problem.frequencies, problem.free, final=False)

    def path(origin: Callable[[], Start], is_gentle: bool = False) -> tuple[Array, Array]:
        held, first = outcome.best.problem, origin()
        require_valid(point := held.first_point(first))
        params, index, unrestricted = penalty_path(held.npl, point, problem.frequencies.time, is_gentle)
        # Free probabilities can move markets between types, so with types even those of rare states count.
        n_seen = p.n_moves if has_types else np.count_nonzero(problem.frequencies.turns > 1)
        outcome.unrestricted += [(unrestricted, max(int(n_seen), 1)), *([first.fit] if first.fit else [])]
        return params, index

    def other_equilibrium() -> tuple[Array, Array]:
        here = best()
        return here.params, here.index + rng.normal(0, tolerances.LONG, p.n_moves)

    def random_fit() -> tuple[Array, Array]:
        found = converge(problem, first_stage(problem, "random", None, rng))
        outcome.add(in_order(problem, found), tolerances.SAME)
        return found.point.params, found.point.choices.index

    yield partial(path, best if has_types and outcome.best.is_estimate else from_data)
    yield partial(path, from_data, is_gentle=True)
    yield partial(path, best)
    for number in range(1, 4):
        yield from (random_fit, other_equilibrium, other_equilibrium)
        yield partial(
            path, partial(from_data, number) if has_types else partial(random_start, problem.frequencies, rng)
        )


def add_random_starts(problem: Problem, outcome: Outcome, count: int, rng: np.random.Generator) -> list[Array]:
    """Run from random beliefs too; list the distinct fixed points, each with its llf and its number of starts."""
    tried = [(outcome.best, 1), *((found, 0) for found in outcome.others if not problem.likelihood.types)]
    for _ in range(count):
        tried.append((in_order(problem, converge(problem, first_stage(problem, "random", None, rng))), 1))
        outcome.add(tried[-1][0])
    distinct: list[tuple[Objective, Array]] = []
    for found, starts in tried:
        if found.run.status is Status.CONVERGED and problem.settings.steps is None:
            row = next((row for point, row in distinct if is_same_peak(point, found.point)), None)
            if row is None:
                distinct.append((found.point, row := np.append(found.point.params, [found.run.llf, 0])))
            row[-1] += starts
    return sorted((row for _, row in distinct), key=lambda row: -row[-2])


def is_same_peak(first: Objective, second: Objective) -> bool:
    """Tell whether two points are so close that a climb from one would end at the other."""
    return first.choices.distance(second.choices) < tolerances.NEAR and abs(first.llf - second.llf) < tolerances.SAME


def maximum(outcome: Outcome, tol: float, most: int, also: Sequence[tuple[Array, Array]] = ()) -> tuple[Problem, Peak]:
    """Climb the full likelihood from the best of what a search found, and from other (parameters, index) pairs."""
    problem, best = outcome.best.problem, outcome.best.point
    starts = [(best.params, best.choices.index), *also]
    if outcome.peak is not None and not is_same_peak(outcome.peak.point, best):
        starts.append((outcome.peak.point.params, outcome.peak.point.choices.index))
    peaks = [peak for start in starts if (peak := climb(problem.npl, *start, tol, most)) is not None]
    # A plateau that is clearly higher than a peak means that the peak is not the maximum.
    peak = max(peaks, key=lambda peak: peak.llf + (peak.status is Status.CONVERGED), default=None)
    peak = peak or climb(problem.npl, *starts[0], tol, most, trace=True)  # any equilibrium is better than none
    while peak is not None and (held := _hold_runaway(problem, peak.point, peak.status)) is not None:
        problem, peak = held, climb(held.npl, peak.point.params, peak.point.choices.index, tol, most)
    if peak is None:
        raise ConvergenceError("No equilibrium was found at the starting values. Give others in start_params=.")
    return problem, peak
