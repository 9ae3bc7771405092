"""What a search has found, and whether another branch of equilibria may fit better."""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.types import type_flaw
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.climb import Peak
from ctnpl_sm.estimation.search.npl_map import Run
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.markov.uniformization import series_accuracy


@dataclass(eq=False)
class Found:
    """Where one start led: its problem, in which coefficients that ran off are held, and its run."""

    problem: Problem
    run: Run

    @property
    def point(self) -> PseudoLikelihood:
        """The last point."""
        return self.run.last.point

    @cached_property
    def is_estimate(self) -> bool:
        """Whether it converged, with no empty or duplicated type."""
        return self.run.status is Status.CONVERGED and type_flaw(self.point) is None

    @property
    def is_sound(self) -> bool:
        """Whether it is an estimate that the data determine, in equilibrium too."""
        return self.is_estimate and _promised_gain(self) < np.inf and not self.problem.undetermined(self.point)

    def beats(self, other: "Found", margin: float = 1e-5) -> bool:
        """Rank estimates by likelihood, above runs with a diagnosis, above the rest."""
        ours, theirs = (
            (x.is_estimate, x.run.status is Status.CONVERGED, x.run.status is Status.FLAT) for x in (self, other)
        )
        return (*ours, self.run.llf) > (*theirs, other.run.llf + margin)


@dataclass
class Outcome:
    """What a search found.

    Attributes
    ----------
    best : Found
    others : list of Found
    peak : Peak or None
        The highest maximum of the full likelihood that the check of the branch met.
    interaction : float
        The largest estimate of r(Ψ_σ) met.
    unrestricted : list of (float, int)
        The log likelihoods of fits that do not impose the game, with their numbers of coefficients.
    searched : list of str
        What was tried besides the first start, for the summary.
    is_stranded : bool
        Whether the check's few routes from the data all failed to reach anything as good as the best.
    """

    best: Found
    others: list[Found] = field(default_factory=list)
    peak: Peak | None = None
    interaction: float = 0.0
    unrestricted: list[tuple[float, int]] = field(default_factory=list)
    searched: list[str] = field(default_factory=list)
    is_stranded: bool = False

    def add(self, found: Found, margin: float = 1e-5) -> None:
        """Keep a run, as the best if it beats that by a margin."""
        if found.beats(self.best, margin):
            self.best, found = found, self.best
        self.others.append(found)

    def add_peak(self, peak: Peak) -> None:
        """Keep a maximum of the full likelihood, and solve for the NPL fixed point beside it."""
        point = peak.point.pseudo
        problem = self.best.problem.holding(point.params, point.coordinates.free)
        self.peak = peak if peak.beats(self.peak) else self.peak
        self.interaction = max(self.interaction, point.response.interaction())
        self.add(Found(problem, npl_map.newton(problem.npl, point, problem.settings.maxiter)))

    def shortfall(self, llf: float, level: float) -> float:
        """Measure how far a fit is below the unrestricted ones, if that is significant at a level; else 0."""
        spread = self.best.problem.likelihood.design_effect
        limits = [((other - llf) / spread, special.chdtri(size, level) / 2) for other, size in self.unrestricted]
        return max((gap for gap, limit in limits if gap > limit), default=0.0)

    def rejection(self, llf: float) -> float:
        """Measure a shortfall that is worth a warning, since no restriction or flaw in the data explains it; else 0."""
        problem = self.best.problem
        if not problem.free.all() or problem.likelihood.panel.sample.is_queried or self.interaction < tolerances.STRONG:
            return 0.0
        return short if (short := self.shortfall(llf, tolerances.REJECTION)) > tolerances.SHORTFALL else 0.0


def is_in_doubt(outcome: Outcome) -> bool:
    """Tell whether another branch of equilibria may fit better."""
    best, interaction = outcome.best, outcome.interaction
    problem, has_types = best.problem, bool(best.problem.likelihood.types)
    is_large, is_strong = problem.primitives.n_moves > tolerances.LARGE, interaction >= tolerances.STRONG
    if not best.is_estimate:
        return not (is_large and (best.run.status is Status.FLAT or has_types))
    has_fallen = best.run.fall > tolerances.SHORTFALL * problem.likelihood.design_effect
    if interaction >= tolerances.UNSTABLE or (has_fallen and interaction >= tolerances.STRONG / 2):
        return True
    # Where the game made the data, the full likelihood is all but flat at NPL's estimate. On a wrong branch it is not.
    if has_types:  # they can stand in for strong responses, and so hide them
        return not is_large and (is_strong or _is_loose(best) or _promised_gain(best) > tolerances.LOSS)
    if not problem.is_checkable:
        return is_strong and _promised_gain(best) > tolerances.LOSS
    is_loose = not is_large and _is_loose(best)
    # These can leave no sign: the data say too little of a loose rate, or of where a calendar ends.
    if interaction > tolerances.CALM or (is_strong and (is_loose or problem.likelihood.game.table.timeline)):
        return True
    return (is_strong or is_loose) and (
        has_fallen or _promised_gain(best) > tolerances.SLOPE or outcome.shortfall(best.run.llf, tolerances.DOUBT) > 0
    )


def _like_the_covariance(found: Found) -> AbstractContextManager[None]:
    """Compute scores as exactly as the covariance needs them, since it uses them again."""
    return series_accuracy(tolerances.SCORES if found.problem.npl.enough else 0.0)


def _is_loose(found: Found) -> bool:
    """Tell whether a rate or an exponent is so loosely determined that its likelihood may have several peaks."""
    problem, point = found.problem, found.point
    if not problem.npl.has_ridge:
        return False
    with _like_the_covariance(found):
        return bool(problem.curved(point, np.linalg.inv(point.outer_products + tolerances.WEAK * point.metric)))


def _promised_gain(found: Found) -> float:
    """Give the gain that a scoring step on the full likelihood promises; infinite if there is no such step."""
    point = found.point
    with suppress(*SAMPLE_ERRORS), _like_the_covariance(found):
        gradient = point.likelihood.counts @ (scores := point.equilibrium_scores)
        information = scores.T @ (point.likelihood.gram @ scores) + tolerances.WEAK * point.metric
        return float(gradient @ np.linalg.solve(information, gradient) / 2 / point.likelihood.design_effect)
    return np.inf
