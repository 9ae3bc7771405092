"""The one search behind every fit, restricted fit and bootstrap draw.

NPL alternates between two steps: maximise the pseudo likelihood at fixed beliefs, and replace the beliefs by the best
responses. `converge` solves for a fixed point of that map from one start. A game may have several, so `find` then
tries a list of strategies, and keeps the best candidate by the ranking of `Candidate`.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ctnpl_sm._runtime import OverBudgetError, within_budget
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.search.candidate import Candidate, FixedPoint, Peak
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.converge import holding_divergent
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.state import Search, Strategy, search_for
from ctnpl_sm.estimation.search.strategies import (
    linearized_steps_from_data,
    other_move_rates,
    release_held_parameters,
    routes_to_other_equilibria,
    way_back_from_plateau,
)
from ctnpl_sm.exceptions import ConvergenceError

OTHER_STARTS: list[Strategy] = [other_move_rates, way_back_from_plateau]
BRANCH_CHECKS: list[Strategy] = [linearized_steps_from_data, routes_to_other_equilibria]


def find(problem: Problem, start: Start, guess: Array | None = None, thorough: bool = True) -> Search:
    """Search for the best NPL fixed point, from a first stage and any guess at the parameters.

    Unless the search is `thorough`, the start is taken to be good, as it is in a bootstrap draw.
    """
    settings = problem.settings
    search = search_for(problem.likelihood)(problem, start, thorough)
    search.begin(guess)
    is_papers_algorithm = settings.steps is not None or settings.method == "iterate"
    if is_papers_algorithm or len(search.best.history) >= settings.maxiter:
        return search
    search.run(OTHER_STARTS)
    search.measure_interaction()
    if settings.method == "penalty":
        search.run(BRANCH_CHECKS)
    elif problem.is_checkable and search.is_in_doubt():
        _check_branch_within_budget(search)
    search.run([release_held_parameters])
    search.best = search.ordered(search.best)
    return search


def _check_branch_within_budget(search: Search) -> None:
    """Make the checks of the branch in turn, and record any that the budget leaves unfinished."""
    search.unchecked = list(BRANCH_CHECKS)
    n_valuations = int(tolerances.BUDGET // search.problem.primitives.n_moves)
    with suppress(OverBudgetError), within_budget("checking the branch", n_valuations):
        for check in BRANCH_CHECKS:
            search.run([check])
            search.unchecked.remove(check)


def add_random_starts(search: Search, count: int, rng: np.random.Generator) -> list[Array]:
    """Run from random beliefs too, and list the distinct fixed points that the search has met, best first.

    Each row holds the parameters, the log likelihood, and the number of the user's starts that led there.
    """
    problem = search.problem
    tried = [(search.best, 1)]
    if search.data_reveal_play:  # Otherwise the others are only rough runs.
        tried += [(found, 0) for found in search.others]
    for _ in range(count):
        found = search.restart(first_stage(problem, "random", None, rng))
        search.add(found)
        tried.append((found, 1))
    if problem.settings.steps is not None:
        return []
    n_starts: dict[FixedPoint, int] = {}
    for found, is_start in tried:
        if found.has_converged:
            first = next((known for known in n_starts if known.is_at_same_peak(found)), found)
            n_starts[first] = n_starts.get(first, 0) + is_start
    best_first = sorted(n_starts, key=lambda found: -found.llf)
    return [np.append(found.point.params, [found.llf, n_starts[found]]) for found in best_first]


def maximum(search: Search, tol: float, most: int, also: Sequence[tuple[Array, Array]] = ()) -> Peak:
    """Climb the full likelihood from the best that a search has found, and from other (parameters, index) pairs."""
    best = search.best
    starts = [(best.problem, best.point.params, best.point.choices.index)]
    starts += [(best.problem, params, index) for params, index in also]
    if search.peak is not None and not search.peak.is_at_same_peak(best):
        starts.append((search.peak.problem, search.peak.params, search.peak.index))
    peaks = [climb(*start, tol, most) for start in starts]
    peak = max((peak for peak in peaks if peak is not None), key=Candidate.rank, default=None)
    if peak is None:  # Any equilibrium is better than none.
        peak = climb(*starts[0], tol, most, trace=True)
    peak = held_where_divergent(peak, tol, most)
    if peak is None:
        raise ConvergenceError("No equilibrium was found at the starting values. Give others in start_params=.")
    return search.ordered_peak(peak, tol, most)


def held_where_divergent(peak: Peak | None, tol: float, most: int) -> Peak | None:
    """Go on with a climb, holding in turn each of the log odds that ran off in it."""
    while peak is not None:
        held = holding_divergent(peak)
        if held is None:
            break
        peak = climb(held, peak.point.params, peak.point.choices.index, tol, most)
    return peak
