"""The profiles of all of a fit's parameters, and the intervals that invert their likelihood ratios.

The module `profile` defines a profile and its root, and `walks` finds the limits of an interval.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Estimate, critical_value, outside_variance
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import full_hessian, variance
from ctnpl_sm.estimation.profiling import walks
from ctnpl_sm.estimation.profiling.profile import Profile
from ctnpl_sm.estimation.search.candidate import Peak
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, maximum
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceWarning, InferenceWarning, warn
from ctnpl_sm.games import CHANCE, to_scale
from ctnpl_sm.likelihoods import Likelihood

# The most rounds in which each profile learns from the points that the others have added.
_MOST_ROUNDS = 4


def widening_of(own_cov: Array, outside_effects: Array | None) -> Array:
    """Return the factor by which the error of outside estimates raises each standard error."""
    own_variance = np.diag(own_cov)
    variance = np.diag(own_cov + outside_variance(outside_effects))
    ratio = np.divide(variance, own_variance, out=np.ones(len(own_variance)), where=own_variance > 0)
    return np.sqrt(ratio)


class Profiles(dict[int, Profile]):
    """The profiles around one maximum, by parameter, each set up when first needed.

    Parameters
    ----------
    problem : Problem
    top : Peak
    estimate : (ndarray, ndarray)
        The estimates and their play, from which the walks start if the climb to `top` ran off.
    clusters : ndarray or None
    widening : ndarray
        By parameter, the factor by which the error of fitted ladders widens its interval.
    """

    def __init__(
        self, problem: Problem, top: Peak, estimate: tuple[Array, Array], clusters: Array | None, widening: Array
    ) -> None:
        self.problem = problem.with_settings(steps=None, method="auto", tol=tolerances.SHORT)
        self.top = top
        self.clusters = clusters
        self.widening = widening
        self._intervals: dict[tuple[int, float], tuple[float, float]] = {}  # by parameter and critical root
        self.base = top.point
        if top.status is not Status.CONVERGED or self.problem.npl.runs_off(top.point.params).any():
            at_estimate = climb(self.problem, *estimate, tol=tolerances.SHORT, most=0)
            self.base = (at_estimate or top).point

    @classmethod
    def of_estimate(cls, likelihood: Likelihood, estimate: Estimate) -> "Profiles":
        """Climb the full likelihood from a fit, searching afresh unless that fit was its maximum."""
        problem = Problem.rough(likelihood, estimate.params, estimate.free)
        here = (estimate.params, estimate.index)
        top = None
        # A fit of a few steps keeps its start's order of the types. A new search could reorder them.
        has_own_labels = estimate.settings.steps is not None and likelihood.is_multimodal
        if estimate.converged and (estimate.settings.estimator == "MLE" or has_own_labels):
            top = climb(problem, *here, tol=tolerances.SHORT / 100, most=300)
        if top is None:
            top = maximum(find(problem, Start.at(*here), thorough=False), tolerances.SHORT / 100, 300, [here])
            problem = top.problem
        profiles = cls(problem, top, here, estimate.clusters, widening_of(estimate.own_cov, estimate.outside_effects))
        if estimate.profiles is not None:  # A thorough walk should start from all that the fit's own walks found.
            profiles.curves(estimate.df)
        return profiles

    def __missing__(self, number: int) -> Profile:
        if not self.problem.free[number]:
            raise ValueError(
                f"The likelihood has no maximum in {self.problem.likelihood.parameters.names[number]!r}, so it has no "
                "profile."
            )
        inflation = self.inflation[number] * self.widening[number]
        self[number] = Profile(self.problem, self.base, number, inflation, max(self.top.llf, self.base.llf))
        return self[number]

    @cached_property
    def inflation(self) -> Array:
        """How much clusters or weights widen each interval: the robust error over the one that the curvature gives."""
        point = self.base
        factors = np.ones(len(self.problem.free))
        if self.clusters is None and point.likelihood.panel.sampling is None:
            return factors
        curvature = point.outer_products
        if self.top.status is Status.CONVERGED:
            with suppress(*SAMPLE_ERRORS):
                observed = -full_hessian(point)
                if not weak_parameters(point, observed, self.problem.names):
                    curvature = observed
        # Each direction's two variances are compared, so a direction with next to no information does no harm.
        directions = np.linalg.inv(curvature + 1e-6 * point.metric)
        robust = np.diag(variance(point.likelihood, point.scores @ directions, self.clusters))
        plain = np.diag(directions @ curvature @ directions)
        is_measured = (robust > 0) & (plain > 0)
        factors[self.problem.free] = np.sqrt(np.divide(robust, plain, out=np.ones(len(plain)), where=is_measured))
        return factors

    def find_escapes(self, critical: float) -> None:
        """Walk the rates that the data show only indirectly, to find ridges that have no end.

        Each other parameter that such a ridge carries off gets the ridge's far point, among its profile's `escapes`.
        """
        parameters = self.problem.likelihood.parameters
        for number in np.flatnonzero(self.problem.free & parameters.is_rate & parameters.is_indirect).tolist():
            for side in (-1, 1):
                if np.isinf(walks.limit(self[number], side, critical, walks.ROUGH_ACCURACY)):
                    point, directions = walks.carried_off(self[number], side)
                    for other in np.flatnonzero(directions * ~parameters.is_rate).tolist():
                        self[other].escapes.setdefault(int(directions[other]), point)

    def curves(self, df: float | None) -> dict[int, Array]:
        """Return the `walks.curve` of each of the game's free parameters, for its 95% and 99% intervals.

        The profiles are walked in a few rounds, in which each learns from the others' points. `df` is the degrees of
        freedom of the critical values.
        """
        numbers = np.flatnonzero(self.problem.free[: self.problem.primitives.n_params]).tolist()
        criticals = [critical_value(alpha, df) for alpha in (0.05, 0.01)]
        self.find_escapes(criticals[-1])
        curves = {}
        for _ in range(_MOST_ROUNDS):
            n_climbs = self.n_climbs
            # The nonlinear parameters come last in θ. They go first, since their ridges carry the coefficients along.
            for number in reversed(numbers):
                for critical in criticals:
                    self._share_points(number, critical)
                curves[number] = walks.curve(self[number], criticals)
            if self.n_climbs == n_climbs:
                break
        return {number: curves[number] for number in numbers}

    @property
    def n_climbs(self) -> int:
        """The restricted fits that all the profiles have made."""
        return sum(profile.n_climbs for profile in self.values())

    def _share_points(self, number: int, critical: float) -> None:
        """Show one profile the points of all the others."""
        profile = self[number]
        others = [point for other in self.values() if other is not profile for point in other.known.values()]
        walks.learn_from(profile, others, critical)

    def interval(self, number: int, critical: float) -> tuple[float, float]:
        """Return the lower and upper limits of a parameter's interval, and warn if its profile met a higher peak."""
        name = self.problem.likelihood.parameters.names[number]
        # The limits are kept, because a second walk would refine them a little, and one level has one interval.
        limits = self._intervals.get((number, critical)) or self._thorough_limits(number, critical)
        if limits is None:
            warn(f"The profile in {name!r} kept finding higher peaks, so it gives no interval.", ConvergenceWarning)
            return np.nan, np.nan
        self._intervals[number, critical] = limits
        gain = self[number].best.llf - self.top.llf
        if gain > 1 and self.top.status is Status.CONVERGED:
            warn(
                f"The likelihood is {gain:.1f} higher at another value of {name!r} than near the estimates. "
                "The interval is around that maximum; see profile().",
                InferenceWarning,
            )
        return limits

    def _thorough_limits(self, number: int, critical: float) -> tuple[float, float] | None:
        """Walk to both limits, and start again from any higher peak on the way. Return None if that keeps happening."""
        profile = self[number]
        if not profile.is_rate:
            self.find_escapes(critical)
        for _ in range(3):
            before = profile.best.llf
            low = profile.value(walks.limit(profile, -1, critical, walks.FINE_ACCURACY, thorough=True))
            high = profile.value(walks.limit(profile, 1, critical, walks.FINE_ACCURACY, thorough=True))
            if profile.best.llf < before + tolerances.SETTLED:
                return low, high
            profile.centre = max(profile.known, key=lambda z: profile.known[z].llf)
        return None

    def table(self, number: int, values: Sequence[float] | None, critical: float) -> tuple[Array, Array, Array]:
        """Return some values of a parameter, sorted, and the profile and the likelihood ratio at each.

        By default the values span the interval for the `critical` root.
        """
        profile = self[number]
        if values is None:
            reach = np.log(30) if profile.is_rate else 20 * profile.error  # how far an endless side is shown
            ends = [walks.limit(profile, side, critical, walks.FINE_ACCURACY, thorough=True) for side in (-1, 1)]
            low, high = np.where(np.isinf(ends), profile.centre + np.sign(ends) * reach, ends)
            values = [profile.value(z) for z in (*np.linspace(low, high, 14), profile.centre)]
        grid = np.unique(np.asarray(values, dtype=float))
        if (
            not (len(grid) and np.isfinite(grid).all())
            or (profile.is_rate and grid[0] <= 0)
            or (profile.scale == CHANCE and grid[-1] > 1)
        ):
            raise ValueError(
                "values must be one or more finite numbers: positive for a rate, and at most 1 for a chance."
            )

        coordinates = to_scale(profile.scale, grid).tolist()
        # Going outward lets each climb start from the points before it.
        outward = sorted(coordinates, key=lambda z: abs(z - profile.centre))
        llf_at = {z: profile.at(z, thorough=True) for z in outward}
        llf = np.array([llf_at[z] for z in coordinates])
        return grid, llf, 2 * (profile.highest - llf) / profile.inflation**2
