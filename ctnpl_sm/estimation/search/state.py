"""What a search has found so far, and the one loop that adds to it."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start, logit_start, random_start
from ctnpl_sm.estimation.objectives import FullLikelihood
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.candidate import TIE, Candidate, FixedPoint, Peak, end_of_run
from ctnpl_sm.estimation.search.converge import converge, holding_divergent
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import series_accuracy


class Attempt(NamedTuple):
    """One try at a candidate, and the gain in log likelihood by which that must beat the best so far."""

    run: Callable[[], FixedPoint | Peak | None]
    margin: float = TIE


# A strategy proposes attempts one at a time, and sees what each has led to before it proposes the next.
Strategy: TypeAlias = Callable[[Any], Iterable[Attempt]]


class Search:
    """The state of one search. A likelihood that needs another kind of search has a subclass.

    Parameters
    ----------
    problem : Problem
    start : Start
        The first stage.
    thorough : bool
        If false, as in a bootstrap draw, the start is taken to be good and less is tried.

    Attributes
    ----------
    best : Candidate
        The best NPL fixed point, or the best attempt at one.
    others : list of Candidate
    peak : Candidate or None
        The best maximum of the full likelihood, if any was looked for.
    interaction : float
        The largest estimate of r(Ψ_σ) that was met.
    unrestricted : list of (float, int)
        The log likelihoods of fits that do not impose the game, each with its number of coefficients.
    searched : list of str
        What was tried besides the first start, in words for the summary.
    unchecked : list of Strategy
        The checks of the branch that its budget left unfinished.
    is_settled : bool
        Whether a quick check has removed the doubt about the branch of equilibria.
    is_stranded : bool
        Whether the few routes that were tried from the data all failed to reach anything as good as the best.
    """

    best: FixedPoint
    data_reveal_play: ClassVar[bool] = True  # whether a first stage estimates the choice probabilities by itself
    doubt_level: ClassVar[float] = tolerances.DOUBT  # the p-value of a shortfall that calls for further routes

    def __init__(self, problem: Problem, start: Start, thorough: bool) -> None:
        self.problem = problem
        self.start = start
        self.thorough = thorough
        self.others: list[FixedPoint] = []
        self.peak: Peak | None = None
        self.interaction = 0.0
        self.unrestricted = [] if start.fit is None else [start.fit]
        self.searched: list[str] = []
        self.unchecked: list[Strategy] = []
        self.is_settled = False
        self.is_stranded = False

    def begin(self, guess: Array | None) -> None:
        """Find the first candidate."""
        self.best = converge(self.problem, self.start, guess, check=self.thorough)

    def run(self, strategies: Iterable[Strategy]) -> None:
        """Make every attempt of each strategy in turn, and keep what they find. One that breaks down finds nothing."""
        for strategy in strategies:
            for attempt in strategy(self):
                with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
                    self.add(attempt.run(), attempt.margin)

    def add(self, found: Candidate[Any] | None, margin: float = TIE) -> None:
        """Keep a candidate, as the best of its kind if it beats that by a margin."""
        if found is None:
            return
        if isinstance(found.point, FullLikelihood):
            if found.beats(self.peak, margin):
                self.add_peak(found)
        elif found.beats(self.best, margin):
            self.others.append(self.best)
            self.best = found
        else:
            self.others.append(found)

    def add_peak(self, peak: Peak) -> None:
        """Keep a maximum of the full likelihood, and solve for the NPL fixed point beside it."""
        self.note_peak(peak)  # This comes first, since the budget of a check may end at any step.
        ordered = self.ordered_peak(peak, tolerances.SHORT / 10, most=60)
        if self.peak is peak:
            self.peak = ordered
        point = ordered.pseudo
        problem = self.best.problem.holding(point.params, point.coordinates.free)
        self.interaction = max(self.interaction, point.response.interaction())
        found = end_of_run(problem, npl_map.newton(problem.npl, point, problem.settings.maxiter))
        held = holding_divergent(found)
        self.add(self.ordered(found if held is None else converge(held, found.as_start)))

    def note_peak(self, peak: Peak) -> None:
        """Keep a maximum of the full likelihood, if it is the best so far."""
        if peak.beats(self.peak, margin=0.0):
            self.peak = peak

    @property
    def highest(self) -> Candidate[Any]:
        """Whichever of the best fixed point and the peak has the higher likelihood."""
        return self.best if self.peak is None or self.peak.llf < self.best.llf else self.peak

    # What a subclass may do otherwise

    def restart(self, start: Start) -> FixedPoint:
        """Run from another start."""
        return converge(self.problem, start)

    def ordered(self, found: FixedPoint) -> FixedPoint:
        """Return a fixed point with any hidden types in their usual order. A fully seen sample has none."""
        return found

    def ordered_peak(self, peak: Peak, tol: float, most: int) -> Peak:
        """Return a maximum with any hidden types in their usual order. `tol` and `most` are those of `climb`."""
        return peak

    def start_from_data(self, number: int, rng: np.random.Generator) -> Start:
        """Return beliefs that follow the data, whether or not they are an equilibrium. Later numbers are random."""
        if number:
            return random_start(self.problem.frequencies, rng)
        return self.start if self.start.fit else logit_start(self.problem.frequencies, self.problem.free, final=False)

    @property
    def n_free_probabilities(self) -> int:
        """The degrees of freedom of a fit with unrestricted choice probabilities."""
        return max(int(np.count_nonzero(self.problem.frequencies.turns > 1)), 1)

    @property
    def rivals(self) -> list[FixedPoint]:
        """The other candidates that are worth comparing with the best."""
        return [found for found in self.others if found.is_estimate]

    def is_in_doubt(self) -> bool:
        """Tell whether another branch of equilibria may fit better."""
        best = self.best
        if not best.is_estimate:
            return not (self.is_large and best.status is Status.FLAT)
        has_fallen = best.fall > tolerances.SHORTFALL * best.problem.likelihood.design_effect
        if self.interaction >= tolerances.UNSTABLE or (has_fallen and self.interaction >= tolerances.STRONG / 2):
            return True
        return self._shows_signs_of_wrong_branch(has_fallen)

    def _shows_signs_of_wrong_branch(self, has_fallen: bool) -> bool:
        """Look for signs in a fit whose players respond only moderately to each other.

        If the game made the data, the full likelihood is nearly flat at NPL's estimate. On a wrong branch it is not.
        """
        best = self.best
        is_strong = self.interaction >= tolerances.STRONG
        if not best.problem.is_checkable:
            return is_strong and promised_gain(best) > tolerances.LOSS
        has_loose_rate = not self.is_large and is_loose(best)
        leaves_no_sign = has_loose_rate or not timing_of(best.problem.likelihood.game).wrong_branch_shows
        if self.interaction > tolerances.CALM or (is_strong and leaves_no_sign):
            return True
        if not (is_strong or has_loose_rate):
            return False
        return has_fallen or promised_gain(best) > tolerances.SLOPE or self.shortfall(best.llf, tolerances.DOUBT) > 0

    # Measures

    @property
    def is_small(self) -> bool:
        """Whether the game is so small that further attempts cost next to nothing."""
        return self.problem.primitives.n_moves <= tolerances.SMALL

    @property
    def is_large(self) -> bool:
        """Whether the game is so large that an attempt needs a good reason."""
        return self.problem.primitives.n_moves > tolerances.LARGE

    def measure_interaction(self) -> None:
        """Estimate how strongly the players respond to each other at the best candidate, and at its start."""
        self.interaction = max(self.best.point.response.interaction(), self.best.first_interaction)

    def shortfall(self, llf: float, level: float) -> float:
        """Return how far a fit is below the unrestricted ones, or 0 if that is not significant at a level."""
        design_effect = self.problem.likelihood.design_effect
        significant_gaps = []
        for unrestricted_llf, n_coefficients in self.unrestricted:
            gap = (unrestricted_llf - llf) / design_effect
            if gap > special.chdtri(n_coefficients, level) / 2:
                significant_gaps.append(gap)
        return max(significant_gaps, default=0.0)

    def rejection(self, llf: float) -> float:
        """Return a shortfall that is worth a warning, or 0 if a restriction or a flaw in the data may explain it."""
        problem = self.best.problem
        if not problem.free.all() or problem.likelihood.panel.sample.is_queried or self.interaction < tolerances.STRONG:
            return 0.0
        shortfall = self.shortfall(llf, tolerances.REJECTION)
        return shortfall if shortfall > tolerances.SHORTFALL else 0.0


@singledispatch
def search_for(likelihood: Likelihood) -> type[Search]:
    """Return the class of search that a likelihood needs. Another kind of likelihood may register its own."""
    return Search


def _as_for_covariance(found: FixedPoint) -> AbstractContextManager[None]:
    """Have scores computed as exactly as the covariance needs them, since it uses them again."""
    return series_accuracy(tolerances.SCORES if found.problem.npl.enough else 0.0)


def is_loose(found: FixedPoint) -> bool:
    """Tell whether a rate or an exponent is so loosely determined that its likelihood may have several peaks."""
    problem, point = found.problem, found.point
    if not problem.npl.has_ridge:
        return False
    with _as_for_covariance(found):
        return bool(problem.curved(point, np.linalg.inv(point.outer_products + tolerances.WEAK * point.metric)))


def promised_gain(found: FixedPoint) -> float:
    """Return the gain that a scoring step on the full likelihood promises, or infinity if there is no such step."""
    point = found.point
    with suppress(*SAMPLE_ERRORS), _as_for_covariance(found):
        scores = point.equilibrium_scores
        gradient = point.likelihood.counts @ scores
        information = scores.T @ (point.likelihood.gram @ scores) + tolerances.WEAK * point.metric
        return float(gradient @ np.linalg.solve(information, gradient) / 2 / point.likelihood.design_effect)
    return np.inf
