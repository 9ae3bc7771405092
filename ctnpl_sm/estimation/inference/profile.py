"""Profiles of the full likelihood, and the intervals that invert their likelihood ratio.

A parameter's *profile* is the log likelihood, maximised over the other parameters, as a function of that one. The
*root* at a value is √(2 × the profile's fall from the maximum), which is |z| if the likelihood is quadratic. Clusters,
weights and fitted ladders divide the root by a factor. An interval holds the values whose root is below a critical one.

A *walk* finds a limit of the interval by stepping outward on one *side*, −1 or 1. Walks use the optimizer's coordinate
z, in which rates are in logs. A parameter has *run off* if it is past the bound that stands for zero or infinity.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Estimate, outside_variance
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import full_hessian, variance
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective
from ctnpl_sm.estimation.search.candidate import Peak
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, maximum
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceWarning, InferenceWarning, warn
from ctnpl_sm.games import CHANCE, RATE, from_scale, to_scale
from ctnpl_sm.likelihoods import Likelihood

# The distance in a log rate that stands for infinity or zero: a thousand times the estimate, or a thousandth of it.
_FAR_RATE = np.log(1e3)
# The distance in a payoff that stands for infinity, in standard errors.
_FAR_PAYOFF = 200.0
# The longest step of a walk in a log rate.
_LONGEST_RATE_STEP = 1.5
# The root at which a walk first aims, which is near the 95% limit.
_FIRST_TARGET_ROOT = 2.0
# The root beyond which a p-value is printed as 0.000, however the profile bends.
_ROOT_OF_TINY_PVALUE = 4.5
# A thorough walk in a rate looks for a second peak until the root is this many times the critical one.
_SECOND_PEAK_REACH = 1.7
# The errors allowed in the root at a limit: for an interval that the user asks for, for the summary's own level, and
# for a limit that is needed only roughly.
_FINE_ACCURACY = 2e-3
_SUMMARY_ACCURACY = 0.15
_ROUGH_ACCURACY = 0.6


class _Point(NamedTuple):
    """The maximum of the likelihood at one value of the parameter that is held."""

    llf: float
    params: Array
    play: Array  # the equilibrium's choice index
    cov: Array | None = None  # the covariance of the parameters, given the one that is held


def _covariance(point: Objective) -> Array:
    """Invert the information, with a little added so that a direction that has none does no harm."""
    return np.linalg.inv(point.outer_products + 1e-2 * point.metric)


class _Profile:
    """The most that the likelihood can be at each value of one parameter, walked outward from a point near its top.

    Parameters
    ----------
    problem : Problem
    base : FullLikelihood
        Where the walk starts: the maximum, or the estimate if the likelihood rises for ever along a ridge.
    number : int
        The parameter's position among all the parameters.
    inflation : float
        The factor by which the interval is wider than the likelihood alone makes it.
    highest : float
        The highest likelihood known so far.
    """

    def __init__(self, problem: Problem, base: FullLikelihood, number: int, inflation: float, highest: float) -> None:
        self.problem = problem
        self.base = base
        self.number = number
        self.inflation = inflation
        self._highest = highest
        self.is_rate = bool(problem.likelihood.parameters.is_rate[number])
        self.scale = int(problem.likelihood.parameters.scales[number])
        self.place = int(problem.free[:number].sum())  # the parameter's position among the coordinates

        column = _covariance(base)[self.place]
        self.centre = float(base.z[self.place])
        self.error = float(np.sqrt(column[self.place]))
        self._tangent = column / column[self.place]  # how the coordinates follow this one, if the profile is quadratic

        self.n_climbs = 0
        self.known: dict[float, _Point] = {}  # the points found so far, by coordinate
        self.escapes: dict[int, _Point] = {}  # by side, a far point of a ridge that carries this parameter off for ever
        if base.llf < highest:
            self.at(self.centre)
        else:
            conditional = _covariance(base) - np.outer(column, self._tangent)
            conditional[self.place] = conditional[:, self.place] = 0.0
            cov = base.jacobian @ conditional @ base.jacobian.T
            self.known[self.centre] = _Point(base.llf, base.params, base.choices.index, cov)

    @property
    def best(self) -> _Point:
        """The highest point met."""
        return max(self.known.values(), key=lambda point: point.llf)

    def value(self, z: float) -> float:
        """Turn the parameter's coordinate into its value."""
        return float(np.exp(z) if self.scale == RATE else from_scale(self.scale, z))

    def _has_run_off(self, point: _Point) -> bool:
        """Tell whether some other parameter, such as a move rate, is past its bound at a point."""
        return bool(np.delete(self.problem.npl.runs_off(point.params), self.number).any())

    def _starts(self, z: float) -> list[tuple[Array, Array]]:
        """Return one or two starts for a climb at the coordinate `z`, each as parameters and a choice index.

        Where a rate has run off the likelihood is flat in it, and a climb could not bring it back. So the first start
        is predicted only from points at which nothing has run off. If something has run off at the nearest point, that
        point is the second start.
        """
        side = np.sign(z - self.centre)
        same_side = [x for x, point in self.known.items() if side * (x - self.centre) >= 0 and np.isfinite(point.llf)]
        same_side.sort(key=lambda x: abs(x - z))
        starts = [self._predict(z, [x for x in same_side if not self._has_run_off(self.known[x])])]
        if same_side:
            nearest = self.known[same_side[0]]
            if self._has_run_off(nearest):
                starts.append((nearest.params, nearest.play))
        return starts

    def _predict(self, z: float, nearest: Sequence[float]) -> tuple[Array, Array]:
        """Predict the parameters and the choice index at `z`, from the coordinates of known points, nearest first.

        The prediction extends the line through the first two points. With fewer, it follows the tangent at the base.
        """
        locate = self.problem.coordinates.locate
        if nearest:
            first = self.known[nearest[0]]
            params, play = first.params, first.play
        else:
            params, play = self.base.params, self.base.choices.index

        if len(nearest) > 1:
            second = self.known[nearest[1]]
            share = (z - nearest[0]) / (nearest[1] - nearest[0])
            step = share * (locate(second.params) - locate(params))
            play_change = share * (second.play - play)
        else:
            step = (z - locate(params)[self.place]) * self._tangent
            play_change = self.base.path @ step
        return self.problem.coordinates.params(locate(params) + step), play + play_change

    def at(self, z: float, thorough: bool = False) -> float:
        """Return the profile at the coordinate `z`, or −inf if no equilibrium there can produce the data.

        With `thorough`, the whole search also looks for a higher branch of equilibria.
        """
        if z in self.known and not thorough:
            return self.known[z].llf
        report(f"profile at {self.value(z):.4g}")
        if z in self.known:
            fallback = self.known[z]
            starts = [(fallback.params, fallback.play)]
        else:
            starts = self._starts(z)
            fallback = _Point(-np.inf, *starts[0])
        points = [point for params, index in starts for point in self._climbs(z, params, index, thorough)]
        self.n_climbs += 1
        self.known[z] = max([*points, fallback], key=lambda point: point.llf)
        return self.known[z].llf

    def _climbs(self, z: float, params: Array, index: Array, thorough: bool) -> list[_Point]:
        """Return the maxima that are reached from one start. A rate that has run off at the start is held there."""
        is_own = np.arange(len(params)) == self.number
        params = np.where(is_own, self.value(z), params)
        held = self.problem.holding(params, self.problem.free & ~is_own & ~self.problem.npl.runs_off(params))
        peaks: list[Peak | None] = []
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            if z not in self.known:
                # Refitting the coefficients to the predicted play keeps to the ridge, where a straight line leaves it.
                guess = held.first_point(Start.at(params, index)).params if held.free.any() else params
                peaks.append(climb(held, guess, index, tol=tolerances.SHORT, most=40, gain=tolerances.SETTLED / 100))
            if thorough and held.free.any():
                search = find(held, Start.at(params, index), thorough=False)
                peaks.append(maximum(search, tolerances.SHORT, 40))

        maxima = []
        for point in (peak.point for peak in peaks if peak is not None):
            cov = np.zeros((len(params), len(params)))
            if held.free.any():
                with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
                    cov = point.jacobian @ _covariance(point) @ point.jacobian.T
            maxima.append(_Point(point.llf, point.params, point.choices.index, cov))
        return maxima

    @property
    def highest(self) -> float:
        """The highest likelihood met, here or before."""
        return max(self.best.llf, self._highest)

    def root(self, z: float, thorough: bool = False) -> float:
        """Return the root at the coordinate `z`, which is the fall from the maximum in standard errors."""
        return self._root_of(self.at(z, thorough))

    def _root_of(self, llf: float) -> float:
        return float(np.sqrt(np.clip(2 * (self.highest - llf), 0, 1e4))) / self.inflation

    def _is_endless(self, z: float, side: int) -> bool:
        """Tell whether the profile falls no further beyond `z`.

        That is so if this parameter has run off, or if another has and the profile is flat since the point before.
        """
        point = self.known[z]
        bound = self.problem.npl.bounds[self.number, max(side, 0)]
        if side * (point.params[self.number] - bound) > 0:
            return True
        before = max((x for x in self.known if side * (z - x) > 0), key=lambda x: side * x)
        return self._has_run_off(point) and point.llf > self.known[before].llf - tolerances.SETTLED

    def limit(self, side: int, critical: float, accuracy: float, thorough: bool = False) -> float:
        """Return the coordinate, on one side, beyond which the root stays above a critical value, or ±inf if none.

        `accuracy` is the error allowed in the root there.
        """
        escape = self.escapes.get(side)
        if escape is None or self._root_of(escape.llf) > critical:
            return self._walk(side, critical, accuracy, thorough)

        # The interval has no end on this side. A few points on the way serve the intervals of lower levels.
        lower_critical = 0.8 * self._root_of(escape.llf)
        if lower_critical > 0.5:
            self._walk(side, lower_critical, 0.3, thorough=False)
        z = float(self.problem.coordinates.locate(escape.params)[self.place])
        self.known[z] = escape._replace(cov=None)
        return side * np.inf

    def carried_off(self, side: int) -> tuple[_Point, Array]:
        """Return the last point of an endless side, and the direction in which each parameter goes on for ever.

        A direction is −1, 1, or 0 for a parameter that settles. For example, a move rate can grow without limit if the
        entry cost grows with its logarithm. Such a cost keeps a steady pace along the ridge.
        """
        far = max((z for z, point in self.known.items() if point.cov is not None), key=lambda z: side * z)
        # The paces are measured over the walk's last two steps.
        steps_back = (2 * _LONGEST_RATE_STEP, _LONGEST_RATE_STEP, 0)
        stops = [min(self.known, key=lambda z: abs(z - far + side * back)) for back in steps_back]
        point = self.known[far]
        if len(set(stops)) < 3 or point.cov is None:
            return point, np.zeros(len(point.params))
        earlier, later = np.diff([self.known[z].params for z in stops], axis=0) / np.abs(np.diff(stops))[:, None]
        is_steady = (earlier * later > 0) & (np.abs(later) > 0.7 * np.abs(earlier))
        is_noticeable = np.abs(later) > 0.05 * np.sqrt(np.diag(point.cov))
        return point, np.sign(later) * (is_steady & is_noticeable)

    def _walk(self, side: int, critical: float, accuracy: float, thorough: bool) -> float:
        """Step outward until the root passes a critical value. Return the coordinate where it does, or ±inf."""
        if self.is_rate:
            default_start = float(to_scale(self.scale, self.problem.likelihood.parameters.starts[self.number]))
            farthest = max(_FAR_RATE, abs(self.centre - default_start))
            longest_step = _LONGEST_RATE_STEP
        else:
            farthest = _FAR_PAYOFF * self.error
            longest_step = np.inf
        step = min(_FIRST_TARGET_ROOT * self.error * self.inflation, longest_step / 2)

        distance = 0.0  # from the centre
        inside = 0.0  # the last distance found inside the interval
        outside: float | None = None  # the first distance after that one which is outside
        last_root = 0.0
        while distance < farthest:
            distance = min(distance + step, farthest)
            z = self.centre + side * distance
            root = self.root(z)
            if root > critical and outside is None and thorough:
                root = self.root(z, thorough)  # a higher branch may keep this value inside
            if root <= critical:
                if self._is_endless(z, side):
                    return side * np.inf
                inside = distance
                outside = None
            else:
                outside = outside or distance
            seeks_second_peak = self.is_rate and thorough and root < _SECOND_PEAK_REACH * critical
            if outside is not None and not seeks_second_peak:
                break

            # The next step is scaled to raise the root to its first target, or by 0.9 if that is more.
            wanted_rise = max(0.9, _FIRST_TARGET_ROOT - root)
            last_rise = max(root - last_root, 1e-9)
            step = min(step * float(np.clip(wanted_rise / last_rise, 0.3, 2.5)), longest_step)
            last_root = root

        if outside is None:
            return side * np.inf
        return self.centre + side * self._cross(side, critical, inside, outside, accuracy)

    def _cross(self, side: int, critical: float, inside: float, outside: float, accuracy: float) -> float:
        """Return the distance, between `inside` and `outside`, at which the root is critical, by false position."""
        for _ in range(12):
            low = self.root(self.centre + side * inside) - critical
            high = self.root(self.centre + side * outside) - critical
            share = low / (low - high) if low < 0 < high else 0.5
            if min(abs(low), abs(high)) < accuracy or outside - inside < accuracy * min(self.error, 1.0):
                break
            # A huge root at the outer end would hold false position near the inner end, so the range is halved.
            middle = inside + (outside - inside) * (0.5 if high > 3 * critical else share)
            if self.root(self.centre + side * middle) <= critical:
                inside = middle
            else:
                outside = middle
        return inside + share * (outside - inside)

    def curve(self, criticals: Sequence[float]) -> Array:
        """Walk to two critical roots, closely to the first and roughly to the second, and return the points met.

        As in `Estimate.profiles`, a row holds the parameter's number, its value and the signed root.
        """
        first_critical, last_critical = criticals
        ends = []
        for side in (-1, 1):
            self.limit(side, first_critical, _SUMMARY_ACCURACY)
            ends.append(self.limit(side, last_critical, _ROUGH_ACCURACY))
        low, high = ends
        end_toward_zero = high if self.centre < 0 else low
        if np.isfinite(end_toward_zero):
            self._reach_zero()

        rows = [(self.value(z), root) for z, root in self._signed_roots().items()]
        # On an endless side, the last root holds all the way out.
        if np.isinf(low):
            rows.insert(0, (self.value(low), rows[0][1]))
        if np.isinf(high):
            rows.append((self.value(high), rows[-1][1]))
        return np.column_stack([np.full(len(rows), self.number), rows])

    def _reach_zero(self) -> None:
        """Add a point just past 0, from which the p-value is read, unless that p-value is sure to be tiny."""
        end = min(self.known, key=abs)
        if self.is_rate or min(self.known) < 0 < max(self.known) or end == self.centre:
            return
        extrapolated_root = self.root(end) * self.centre / (self.centre - end)
        if extrapolated_root < _ROOT_OF_TINY_PVALUE:
            self.at(-1e-3 * end)

    def _signed_roots(self) -> dict[float, float]:
        """Return the root at each known coordinate, in ascending order, with a minus sign below the highest point."""
        top = max(self.known, key=lambda z: self.known[z].llf)
        return {z: np.sign(z - top) * self.root(z) for z in sorted(self.known)}

    def ridge(self, inflation: Array, widening: float) -> Array:
        """Return the points that have a covariance, as rows of `Estimate.ridges`.

        `inflation` holds the factor on each parameter's standard error. `widening` is the factor by which fitted
        ladders lowered this profile's roots, and it is undone here.
        """
        scale = np.outer(inflation, inflation)
        rows = []
        for z, root in self._signed_roots().items():
            point = self.known[z]
            if point.cov is not None and np.isfinite(point.cov).all():
                rows.append(np.concatenate([[self.number, widening * root], point.params, (scale * point.cov).ravel()]))
        return np.array(rows)


def widening_of(own_cov: Array, outside_effects: Array | None) -> Array:
    """Return the factor by which the error of outside estimates raises each standard error."""
    own_variance = np.diag(own_cov)
    variance = np.diag(own_cov + outside_variance(outside_effects))
    ratio = np.divide(variance, own_variance, out=np.ones(len(own_variance)), where=own_variance > 0)
    return np.sqrt(ratio)


class Profiles(dict[int, _Profile]):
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
        if estimate.converged and estimate.settings.estimator == "MLE":
            top = climb(problem, *here, tol=tolerances.SHORT / 100, most=300)
        if top is None:
            top = maximum(find(problem, Start.at(*here), thorough=False), tolerances.SHORT / 100, 300, [here])
            problem = top.problem
        return cls(problem, top, here, estimate.clusters, widening_of(estimate.own_cov, estimate.outside_effects))

    def __missing__(self, number: int) -> _Profile:
        if not self.problem.free[number]:
            raise ValueError(
                f"The likelihood has no maximum in {self.problem.likelihood.parameters.names[number]!r}, so it has no "
                "profile."
            )
        inflation = self.inflation[number] * self.widening[number]
        self[number] = _Profile(self.problem, self.base, number, inflation, max(self.top.llf, self.base.llf))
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
        factors[self.problem.free] = np.sqrt(robust / np.diag(directions @ curvature @ directions))
        return factors

    def find_escapes(self, critical: float) -> None:
        """Walk the rates that the data show only indirectly, to find ridges that have no end.

        Each other parameter that such a ridge carries off gets the ridge's far point, among its profile's `escapes`.
        """
        parameters = self.problem.likelihood.parameters
        for number in np.flatnonzero(self.problem.free & parameters.is_rate & parameters.is_indirect).tolist():
            for side in (-1, 1):
                if np.isinf(self[number].limit(side, critical, _ROUGH_ACCURACY)):
                    point, directions = self[number].carried_off(side)
                    for other in np.flatnonzero(directions * ~parameters.is_rate).tolist():
                        self[other].escapes.setdefault(int(directions[other]), point)

    def interval(self, number: int, critical: float) -> tuple[float, float]:
        """Return the lower and upper limits of a parameter's interval. A higher peak on the way restarts the walk."""
        profile = self[number]
        name = self.problem.likelihood.parameters.names[number]
        if not profile.is_rate:
            self.find_escapes(critical)
        for _ in range(3):
            before = profile.best.llf
            low = profile.value(profile.limit(-1, critical, _FINE_ACCURACY, thorough=True))
            high = profile.value(profile.limit(1, critical, _FINE_ACCURACY, thorough=True))
            if profile.best.llf < before + tolerances.SETTLED:
                gain = profile.best.llf - self.top.llf
                if gain > 1 and self.top.status is Status.CONVERGED:
                    warn(
                        f"The likelihood is {gain:.1f} higher at another value of {name!r} than near the estimates. "
                        "The interval is around that maximum; see profile().",
                        InferenceWarning,
                    )
                return low, high
            profile.centre = max(profile.known, key=lambda z: profile.known[z].llf)
        warn(f"The profile in {name!r} kept finding higher peaks, so it gives no interval.", ConvergenceWarning)
        return np.nan, np.nan

    def table(self, number: int, values: Sequence[float] | None, critical: float) -> tuple[Array, Array, Array]:
        """Return some values of a parameter, sorted, and the profile and the likelihood ratio at each.

        By default the values span the interval for the `critical` root.
        """
        profile = self[number]
        if values is None:
            reach = np.log(30) if profile.is_rate else 20 * profile.error  # how far an endless side is shown
            ends = [profile.limit(side, critical, _FINE_ACCURACY, thorough=True) for side in (-1, 1)]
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
