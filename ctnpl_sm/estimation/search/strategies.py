"""The strategies of a search. Each is a generator of attempts, and yields none where it is not called for."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.frequencies import Frequencies
from ctnpl_sm.estimation.first_stages.starts import Start, logit_start, require_valid
from ctnpl_sm.estimation.search.candidate import FixedPoint, Peak
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.converge import converge, off_plateau
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.linearized import linearized_steps
from ctnpl_sm.estimation.search.penalty import penalty_path
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.state import Attempt, Search, promised_gain

# After so many routes have ended on the highest ridge, the search accepts that the ridge leads to no peak.
_ENOUGH_ARRIVALS = 4


def other_move_rates(search: Search) -> Iterator[Attempt]:
    """Start again from faster turns, since the likelihood often has a low peak where some choice is all but certain."""
    problem = search.problem
    is_move_rate = problem.free & (problem.frequencies.move_hazard > 0)
    if not search.thorough or search.is_large or not is_move_rate.any():
        return
    lowest = problem.frequencies.params
    given = np.minimum(problem.coordinates.base, lowest * tolerances.RUNAWAY / 100)
    if search.is_small or not search.best.is_estimate:
        all_rates = [2 * lowest, 5 * lowest]
    elif np.any(is_move_rate & (given > 2 * lowest)):
        all_rates = [given]
    else:
        return
    for rates in all_rates:
        yield Attempt(partial(_from_move_rates, search, is_move_rate, rates))
    search.searched.append(f"{len(all_rates)} other move rate(s)")


def _from_move_rates(search: Search, is_move_rate: Array, rates: Array) -> FixedPoint:
    """Fit roughly with the move rates held at some values, and then set them free."""
    problem = search.problem
    free = problem.free & ~is_move_rate
    frequencies = Frequencies(problem.likelihood, np.where(is_move_rate, rates, problem.coordinates.base), free)
    held = Problem(problem.likelihood, problem.settings, frequencies.params, free, frequencies)
    held = held.with_settings(tol=10 * tolerances.ROUGH)
    first = first_stage(held, "logit", None, np.random.default_rng(0))
    point = converge(held, first).point if free.any() else held.first_point(first)
    return search.restart(Start.at(point.params, point.choices.index))


def way_back_from_plateau(search: Search) -> Iterator[Attempt]:
    """In a large game, which gets no other starts, bring back any coefficients that ran off."""
    back = off_plateau(search.best) if search.thorough and search.is_large else None
    if back is not None:
        yield Attempt(lambda: back)
        search.searched.append("a way back from a plateau")


def _is_held(search: Search) -> Array:
    """Mark the free parameters that the best fixed point holds, because they ran off."""
    return search.problem.free & ~search.best.problem.free


def _released(search: Search, params: Array) -> Array:
    """Put the parameters that are held because they ran off back at their starts, since no climb could return them."""
    return np.where(_is_held(search), search.problem.likelihood.parameters.starts, params)


def release_held_parameters(search: Search) -> Iterator[Attempt]:
    """Set free what ran off on the way, since it may have a maximum where the search has ended."""
    if _is_held(search).any():
        point = search.best.point
        params = _released(search, point.params) if search.problem.npl.is_separated(point.params) else point.params
        yield Attempt(partial(converge, search.problem, Start.at(params, point.choices.index)), tolerances.SAME)


def _peak_near(search: Search, params: Array, index: Array) -> Peak | None:
    """Climb the full likelihood from some parameters and an index, accurately enough to compare peaks.

    A parameter that ran off in the best fixed point is held at first. It is freed if the climb reaches a higher branch,
    where it may have a maximum.
    """
    climb_roughly = partial(climb, tol=tolerances.SHORT / 10, most=60, gain=tolerances.SETTLED / 1e4)
    peak = climb_roughly(search.best.problem, params, index)
    if peak is None or not _is_held(search).any() or peak.llf < search.best.llf + tolerances.LOSS:
        return peak
    released = climb_roughly(search.problem, _released(search, peak.params), peak.index)
    is_better = released is not None and released.has_converged and released.beats(peak, tolerances.SAME)
    return released if is_better else peak


def linearized_steps_from_data(search: Search) -> Iterator[Attempt]:
    """See whether linearized steps lead from the data to the estimate. If they do not, climb from where they end."""
    if not search.data_reveal_play:
        return
    if search.start.fit is None:
        yield Attempt(partial(_fit_logit_start, search))
    search.searched.append("linearized steps from the data")
    llf_before = search.best.llf
    # States that the data never visit can throw long steps off. A small game has other routes, which cost little.
    for reach in [np.inf] if search.is_small else [np.inf, tolerances.LONG / 2]:
        yield Attempt(partial(_take_linearized_steps, search, reach), tolerances.SAME)
        if search.is_large and _has_peak_beside(search, llf_before):  # Other routes would take long, and add little.
            search.is_settled = True
        if search.is_settled:
            return


def _fit_logit_start(search: Search) -> None:
    """Replace a first stage that did not come from the data."""
    search.start = logit_start(search.problem.frequencies, search.problem.free, final=False)
    assert search.start.fit is not None
    search.unrestricted.append(search.start.fit)


def _take_linearized_steps(search: Search, reach: float) -> Peak | None:
    """Settle the search if linearized steps lead to its estimate. Otherwise return the peak beside where they end."""
    best = search.best
    first = best.problem.first_point(search.start)
    require_valid(first)
    params, index, is_home = linearized_steps(best.problem.npl, first, best.point, reach)
    if is_home and _is_determined(best) and not search.rejection(best.llf):
        search.is_settled = True
        return None
    return _peak_near(search, params, index)


def _is_determined(found: FixedPoint) -> bool:
    """Tell whether a candidate is an estimate that the data determine, in equilibrium too."""
    return found.is_estimate and promised_gain(found) < np.inf and not found.problem.undetermined(found.point)


def _has_peak_beside(search: Search, llf: float) -> bool:
    """Tell whether a maximum was found that NPL's inefficiency can explain, and that the data do not reject."""
    peak = search.peak
    if peak is None or not peak.has_converged or search.rejection(peak.llf):
        return False
    gain = (peak.llf - llf) / search.problem.likelihood.design_effect
    return -tolerances.LOSS < gain < tolerances.SHORTFALL


def routes_to_other_equilibria(search: Search) -> Iterator[Attempt]:
    """Climb from the end of the penalty path. In a small game, go on with other routes until the fit is good."""
    if search.is_settled and search.problem.settings.method != "penalty":
        return
    tries_all = search.thorough and search.is_small
    n_tried = 0
    heights: list[float] = []  # the log likelihoods of the routes that found no peak
    for route in itertools.islice(_Routes(search), None if tries_all else 1):
        n_tried += 1
        yield Attempt(partial(_climb_after, search, route, heights), tolerances.SAME)
        if _fits_as_well_as_can_be(search, heights):
            break
    is_reached = search.peak is not None and search.peak.llf > search.best.llf - tolerances.LOSS
    search.is_stranded = not (tries_all or search.is_settled or is_reached)
    more = f", and {n_tried - 1} more routes to an equilibrium" if n_tried > 1 else ""
    search.searched.append(f"the penalty path{more}")


def _climb_after(search: Search, route: Callable[[], tuple[Array, Array]], heights: list[float]) -> Peak | None:
    """Climb from the end of a route, and add the log likelihood to `heights` if the climb finds no peak."""
    peak = _peak_near(search, *route())
    if peak is not None and not peak.has_converged:
        heights.append(peak.llf)
    return peak


def _fits_as_well_as_can_be(search: Search, heights: list[float]) -> bool:
    """Tell whether unrestricted fits do not reject the highest point, and further routes would add nothing.

    That is so if the best fixed point is about as high, or if route after route has ended there on a ridge.
    """
    top = search.highest.llf
    is_matched = search.best.llf > top - tolerances.LOSS and (search.best.is_estimate or search.data_reveal_play)
    n_arrivals = sum(height > top - 2 * tolerances.SAME for height in heights)
    is_exhausted = is_matched or n_arrivals >= _ENOUGH_ARRIVALS
    return is_exhausted and bool(search.unrestricted) and not search.shortfall(top, search.doubt_level)


class _Routes:
    """Ways to parameters and an index near an equilibrium: penalty paths, random starts and other equilibria."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._rng = np.random.default_rng(0)

    def __iter__(self) -> Iterator[Callable[[], tuple[Array, Array]]]:
        search = self._search
        # Where the data do not reveal play by themselves, an estimate is the better guide to it.
        starts_from_best = not search.data_reveal_play and search.best.is_estimate
        yield self._path_from_best if starts_from_best else self._path_from_data
        yield partial(self._path_from_data, is_gentle=True)
        yield self._path_from_best
        for number in range(1, 4):
            yield self._random_fit
            yield self._other_equilibrium
            yield self._other_equilibrium
            yield partial(self._path_from_data, number)

    def _path_from_best(self) -> tuple[Array, Array]:
        return self._path(self._search.highest.as_start)

    def _path_from_data(self, number: int = 0, is_gentle: bool = False) -> tuple[Array, Array]:
        return self._path(self._search.start_from_data(number, self._rng), is_gentle)

    def _path(self, start: Start, is_gentle: bool = False) -> tuple[Array, Array]:
        """Follow the penalty path from a start, and record how well its freest choice probabilities fit."""
        search = self._search
        problem = search.best.problem
        point = problem.first_point(start)
        require_valid(point)
        params, index, llf = penalty_path(problem.npl, point, search.problem.frequencies.time, is_gentle)
        search.unrestricted.append((llf, search.n_free_probabilities))
        if start.fit:
            search.unrestricted.append(start.fit)
        return params, index

    def _other_equilibrium(self) -> tuple[Array, Array]:
        point = self._search.highest.point
        index = point.choices.index
        return point.params, index + self._rng.normal(0, tolerances.LONG, len(index))

    def _random_fit(self) -> tuple[Array, Array]:
        search = self._search
        found = search.restart(first_stage(search.problem, "random", None, self._rng))
        search.add(found, tolerances.SAME)
        return found.point.params, found.point.choices.index
