"""Profiles of the full likelihood, and the intervals that invert their likelihood ratio.

The *root* at a value of a parameter is √(2 × the fall from the maximum), which is |z| if the likelihood is quadratic.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Estimate, ladder_variance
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

_FAR_RATE = np.log(1e3)  # a rate this many times its estimate, or this small a part, stands for infinity or zero
_FAR_PAYOFF = 200.0  # the same for a payoff, in standard errors
_STRIDE = 1.5  # the longest step of a walk in a log rate
_USUAL = 2.0  # the root at which a walk first aims, which is near the 95% limit
_TINY_P = 4.5  # the root beyond which a p-value is printed as 0.000, however the profile bends
_BEYOND = 1.7  # times the critical root, where a thorough walk stops looking for a rate's second peak


class _Point(NamedTuple):
    llf: float
    params: Array
    play: Array  # the choice index
    cov: Array | None = None  # of the parameters, given the one that is held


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
    inflation : float
        The factor by which the interval is wider than the likelihood alone makes it.
    highest : float
        The highest likelihood known so far.
    """

    def __init__(self, problem: Problem, base: FullLikelihood, number: int, inflation: float, highest: float) -> None:
        self.problem, self.base, self.number, self.inflation, self._highest = problem, base, number, inflation, highest
        self.is_rate, self.place = bool(problem.likelihood.parameters.is_rate[number]), int(problem.free[:number].sum())
        self.scale = int(problem.likelihood.parameters.scales[number])
        column = _covariance(base)[self.place]
        self.centre, self.error = float(base.z[self.place]), float(np.sqrt(column[self.place]))
        self._tangent, self.n_climbs = column / column[self.place], 0
        self.known: dict[float, _Point] = {}
        self.escapes: dict[int, _Point] = {}  # by side, a far point of a ridge that carries this parameter off for ever
        if base.llf < highest:
            self.at(self.centre)
        else:
            given = _covariance(base) - np.outer(column, self._tangent)
            given[self.place] = given[:, self.place] = 0.0
            self.known[self.centre] = _Point(
                base.llf, base.params, base.choices.index, base.jacobian @ given @ base.jacobian.T
            )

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
        """List parameters and play from which to climb at a value.

        Where a rate has run off the likelihood is flat in it, and a climb could not bring it back. So a start is
        predicted from the points at which none has, and the nearest of the others is a second one.
        """
        side = np.sign(z - self.centre)
        found = [x for x, point in self.known.items() if side * (x - self.centre) >= 0 and np.isfinite(point.llf)]
        found.sort(key=lambda x: abs(x - z))
        starts = [self._predict(z, [x for x in found if not self._has_run_off(self.known[x])])]
        if found and self._has_run_off(nearest := self.known[found[0]]):
            starts.append((nearest.params, nearest.play))
        return starts

    def _predict(self, z: float, nearest: Sequence[float]) -> tuple[Array, Array]:
        """Extend the line through the two nearest of some points, or else the tangent at the base."""
        locate = self.problem.coordinates.locate
        params, play = self.known[nearest[0]][1:3] if nearest else (self.base.params, self.base.choices.index)
        if len(nearest) > 1:
            there, share = self.known[nearest[1]], (z - nearest[0]) / (nearest[1] - nearest[0])
            step, change = share * (locate(there.params) - locate(params)), share * (there.play - play)
        else:
            step = (z - locate(params)[self.place]) * self._tangent
            change = self.base.path @ step
        return self.problem.coordinates.params(locate(params) + step), play + change

    def at(self, z: float, thorough: bool = False) -> float:
        """Maximise over the other parameters; −inf if no equilibrium there can make the data.

        With `thorough`, the whole search looks for a higher branch too.
        """
        if z in self.known and not thorough:
            return self.known[z].llf
        report(f"profile at {self.value(z):.4g}")
        starts = [self.known[z][1:3]] if z in self.known else self._starts(z)
        found = [point for params, index in starts for point in self._climbs(z, params, index, thorough)]
        self.n_climbs += 1
        self.known[z] = max([*found, self.known.get(z, _Point(-np.inf, *starts[0]))], key=lambda point: point.llf)
        return self.known[z].llf

    def _climbs(self, z: float, params: Array, index: Array, thorough: bool) -> list[_Point]:
        """Maximise from one start. A rate that has run off there stays where it is."""
        is_own = np.arange(len(params)) == self.number
        params = np.where(is_own, self.value(z), params)
        held = self.problem.holding(params, self.problem.free & ~is_own & ~self.problem.npl.runs_off(params))
        peaks: list[Peak | None] = []
        found = []
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            if z not in self.known:
                # Refitting the coefficients to the predicted play keeps to the ridge, where a straight line leaves it.
                guess = held.first_point(Start.at(params, index)).params if held.free.any() else params
                peaks.append(climb(held, guess, index, tolerances.SHORT, 40, gain=tolerances.SETTLED / 100))
            if thorough and held.free.any():
                search = find(held, Start.at(params, index), thorough=False)
                peaks.append(maximum(search, tolerances.SHORT, 40))
        for point in (peak.point for peak in peaks if peak is not None):
            cov = np.zeros((len(params),) * 2)
            with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
                cov = point.jacobian @ _covariance(point) @ point.jacobian.T if held.free.any() else cov
            found.append(_Point(point.llf, point.params, point.choices.index, cov))
        return found

    @property
    def highest(self) -> float:
        """The highest likelihood met, here or before."""
        return max(self.best.llf, self._highest)

    def root(self, z: float, thorough: bool = False) -> float:
        """Measure the fall from the maximum in standard errors."""
        return self._root_of(self.at(z, thorough))

    def _root_of(self, llf: float) -> float:
        return float(np.sqrt(np.clip(2 * (self.highest - llf), 0, 1e4))) / self.inflation

    def _is_endless(self, z: float, side: int) -> bool:
        """Tell whether the likelihood falls no further: this parameter has run off, or another has and it is flat."""
        point, bound = self.known[z], self.problem.npl.bounds[self.number, max(side, 0)]
        if side * (point.params[self.number] - bound) > 0:
            return True
        before = max((x for x in self.known if side * (z - x) > 0), key=lambda x: side * x)
        return self._has_run_off(point) and point.llf > self.known[before].llf - tolerances.SETTLED

    def limit(self, side: int, critical: float, accuracy: float, thorough: bool = False) -> float:
        """Find the coordinate, on one side, beyond which the root stays above a critical value; ±inf if none."""
        if (escape := self.escapes.get(side)) is None or self._root_of(escape.llf) > critical:
            return self._walk(side, critical, accuracy, thorough)
        if (on_the_way := 0.8 * self._root_of(escape.llf)) > 0.5:  # a few points, for intervals of lower levels
            self._walk(side, on_the_way, 0.3, thorough=False)
        self.known[float(self.problem.coordinates.locate(escape.params)[self.place])] = escape._replace(cov=None)
        return side * np.inf

    def carried_off(self, side: int) -> tuple[_Point, Array]:
        """Give the last point of an endless side, and the direction, or 0, in which each parameter goes on for ever.

        A move rate can grow without limit if the entry cost grows with its logarithm. Such a parameter keeps a steady
        pace along the ridge, where the others settle.
        """
        far = max((z for z, point in self.known.items() if point.cov is not None), key=lambda z: side * z)
        stops = [min(self.known, key=lambda z: abs(z - far + side * back)) for back in (2 * _STRIDE, _STRIDE, 0)]
        point = self.known[far]
        if len(set(stops)) < 3 or point.cov is None:
            return point, np.zeros(len(point.params))
        earlier, later = np.diff([self.known[z].params for z in stops], axis=0) / np.abs(np.diff(stops))[:, None]
        is_steady = (earlier * later > 0) & (np.abs(later) > 0.7 * np.abs(earlier))
        return point, np.sign(later) * (is_steady & (np.abs(later) > 0.05 * np.sqrt(np.diag(point.cov))))

    def _walk(self, side: int, critical: float, accuracy: float, thorough: bool) -> float:
        """Step outward until the root passes a critical value, and close in on where it does."""
        start = (
            float(to_scale(self.scale, self.problem.likelihood.parameters.starts[self.number]))
            if self.is_rate
            else self.centre
        )
        far = max(_FAR_RATE, abs(self.centre - start)) if self.is_rate else _FAR_PAYOFF * self.error
        longest = _STRIDE if self.is_rate else np.inf
        inside, outside, step = 0.0, None, min(_USUAL * self.error * self.inflation, longest / 2)
        distance, last = 0.0, 0.0
        while distance < far:
            distance = min(distance + step, far)
            root = self.root(self.centre + side * distance)
            if root > critical and outside is None and thorough:
                root = self.root(self.centre + side * distance, thorough)
            if root <= critical and self._is_endless(self.centre + side * distance, side):
                return side * np.inf
            inside, outside = (distance, None) if root <= critical else (inside, outside or distance)
            if outside is not None and not (self.is_rate and thorough and root < _BEYOND * critical):
                break
            step, last = (
                min(step * float(np.clip(max(0.9, _USUAL - root) / max(root - last, 1e-9), 0.3, 2.5)), longest),
                root,
            )
        if outside is None:
            return side * np.inf
        return self.centre + side * self._cross(side, critical, inside, outside, accuracy)

    def _cross(self, side: int, critical: float, inside: float, outside: float, accuracy: float) -> float:
        """Close in on the distance at which the root is critical, by false position."""
        for _ in range(12):
            low, high = (self.root(self.centre + side * distance) - critical for distance in (inside, outside))
            share = low / (low - high) if low < 0 < high else 0.5
            if min(abs(low), abs(high)) < accuracy or outside - inside < accuracy * min(self.error, 1.0):
                break
            middle = inside + (outside - inside) * (0.5 if high > 3 * critical else share)
            inside, outside = (
                (middle, outside) if self.root(self.centre + side * middle) <= critical else (inside, middle)
            )
        return inside + share * (outside - inside)

    def curve(self, criticals: Sequence[float]) -> Array:
        """Walk past the last critical root, closely at the first; list the points as `Estimate.profiles` does."""
        ends = [[self.limit(side, *goal) for goal in zip(criticals, (0.15, 0.6), strict=True)][-1] for side in (-1, 1)]
        if np.isfinite(ends[int(self.centre < 0)]):
            self._reach_zero()
        rows = [(self.value(z), root) for z, root in self._signed_roots().items()]
        rows = [(self.value(ends[0]), rows[0][1])] * bool(np.isinf(ends[0])) + rows
        rows += [(self.value(ends[1]), rows[-1][1])] * bool(np.isinf(ends[1]))
        return np.column_stack([np.full(len(rows), self.number), rows])

    def _reach_zero(self) -> None:
        """Walk on past 0, for its p-value, unless that is sure to be tiny."""
        end = min(self.known, key=abs)
        if self.is_rate or min(self.known) < 0 < max(self.known) or end == self.centre:
            return
        if self.root(end) * self.centre / (self.centre - end) < _TINY_P:
            self.at(-1e-3 * end)

    def _signed_roots(self) -> dict[float, float]:
        top = max(self.known, key=lambda z: self.known[z].llf)
        return {z: np.sign(z - top) * self.root(z) for z in sorted(self.known)}

    def ridge(self, inflation: Array, widening: float) -> Array:
        """List the points as `Estimate.ridges` does, given the errors' inflation and the widening to undo."""
        scale = np.outer(inflation, inflation)
        return np.array(
            [
                np.concatenate([[self.number, widening * root], point.params, (scale * point.cov).ravel()])
                for z, root in self._signed_roots().items()
                if (point := self.known[z]).cov is not None and np.isfinite(point.cov).all()
            ]
        )


def widening_of(own_cov: Array, ladder_effects: Array | None) -> Array:
    """Give the factor by which the error of fitted ladders raises each standard error."""
    own, whole = np.diag(own_cov), np.diag(own_cov + ladder_variance(ladder_effects))
    return np.sqrt(np.divide(whole, own, out=np.ones(len(own)), where=own > 0))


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
        self.top, self.clusters, self.widening = top, clusters, widening
        self.base = top.point
        if top.status is not Status.CONVERGED or self.problem.npl.runs_off(top.point.params).any():
            self.base = (climb(self.problem, *estimate, tolerances.SHORT, 0) or top).point

    @classmethod
    def of_estimate(cls, likelihood: Likelihood, estimate: Estimate) -> "Profiles":
        """Climb the full likelihood from a fit, searching afresh unless that fit was its maximum."""
        problem, here = Problem.rough(likelihood, estimate.params, estimate.free), (estimate.params, estimate.index)
        is_top = estimate.converged and estimate.settings.estimator == "MLE"
        if not is_top or (top := climb(problem, *here, tolerances.SHORT / 100, 300)) is None:
            top = maximum(find(problem, Start.at(*here), thorough=False), tolerances.SHORT / 100, 300, [here])
            problem = top.problem
        return cls(problem, top, here, estimate.clusters, widening_of(estimate.own_cov, estimate.ladder_effects))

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
        point, factors = self.base, np.ones(len(self.problem.free))
        if self.clusters is None and point.likelihood.panel.sampling is None:
            return factors
        curvature = point.outer_products
        with suppress(*SAMPLE_ERRORS):
            if self.top.status is Status.CONVERGED and not weak_parameters(
                point, observed := -full_hessian(point), self.problem.names
            ):
                curvature = observed
        # Each direction's two variances are compared, so a direction with next to no information does no harm.
        directions = np.linalg.inv(curvature + 1e-6 * point.metric)
        robust = np.diag(variance(point.likelihood, point.scores @ directions, self.clusters))
        factors[self.problem.free] = np.sqrt(robust / np.diag(directions @ curvature @ directions))
        return factors

    def find_escapes(self, critical: float) -> None:
        """Walk the rates that the data do not show, and tell the other profiles of any ridge that has no end."""
        likelihood = self.problem.likelihood
        is_indirect = likelihood.parameters.is_indirect
        for number in np.flatnonzero(self.problem.free & likelihood.parameters.is_rate & is_indirect).tolist():
            for side in (-1, 1):
                if np.isinf(self[number].limit(side, critical, 0.6)):
                    point, directions = self[number].carried_off(side)
                    for other in np.flatnonzero(directions * ~likelihood.parameters.is_rate).tolist():
                        self[other].escapes.setdefault(int(directions[other]), point)

    def interval(self, number: int, critical: float) -> tuple[float, float]:
        """Give the values whose root is below a critical value. A higher peak met on the way restarts the walk."""
        profile, name = self[number], self.problem.likelihood.parameters.names[number]
        if not profile.is_rate:
            self.find_escapes(critical)
        for _ in range(3):
            before = profile.best.llf
            low, high = (profile.value(profile.limit(side, critical, 2e-3, thorough=True)) for side in (-1, 1))
            if profile.best.llf < before + tolerances.SETTLED:
                if (gain := profile.best.llf - self.top.llf) > 1 and self.top.status is Status.CONVERGED:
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
        """Give some values, by default those that span an interval; the profile there; and its likelihood ratio."""
        profile = self[number]
        if values is None:
            reach = np.log(30) if profile.is_rate else 20 * profile.error
            ends = [profile.limit(side, critical, 2e-3, thorough=True) for side in (-1, 1)]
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
        found = {z: profile.at(z, thorough=True) for z in sorted(coordinates, key=lambda z: abs(z - profile.centre))}
        llf = np.array([found[z] for z in coordinates])
        return grid, llf, 2 * (profile.highest - llf) / profile.inflation**2
