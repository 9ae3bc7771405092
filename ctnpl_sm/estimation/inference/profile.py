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
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import full_hessian, variance
from ctnpl_sm.estimation.objectives import FullLikelihood
from ctnpl_sm.estimation.search.climb import Peak, climb
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, maximum
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceWarning, InferenceWarning, warn
from ctnpl_sm.games.arrays.scales import CHANCE, RATE, from_scale, to_scale
from ctnpl_sm.likelihoods.base import Likelihood

_FAR_RATE = np.log(1e3)  # a rate this many times its estimate, or this small a part, stands for infinity or zero
_FAR_PAYOFF = 200.0  # the same for a payoff, in standard errors
_USUAL = 2.0  # the root at which a walk first aims, which is near the 95% limit
_BEYOND = 1.7  # times the critical root, where a thorough walk stops looking for a rate's second peak


class _Point(NamedTuple):
    llf: float
    params: Array
    play: Array  # the choice index


class _Profile:
    """The most that the likelihood can be at each value of one parameter, walked outward from the maximum."""

    def __init__(self, problem: Problem, top: FullLikelihood, number: int, inflation: float) -> None:
        self.problem, self.top, self.number, self.inflation = problem, top, number, inflation
        self.is_rate, self.place = bool(problem.likelihood.is_rate[number]), int(problem.free[:number].sum())
        self.scale = int(problem.likelihood.scales[number])
        column = np.linalg.inv(top.outer_products + 1e-2 * top.metric)[self.place]
        self.centre, self.error = float(top.z[self.place]), float(np.sqrt(column[self.place]))
        self._tangent, self.n_climbs = column / column[self.place], 0
        self._is_gone = problem.npl.runs_off(top.params)  # what has run off at the maximum stays where it is
        self.known = {self.centre: _Point(top.llf, top.params, top.choices.index)}

    @property
    def best(self) -> _Point:
        """The highest point met."""
        return max(self.known.values(), key=lambda point: point.llf)

    def value(self, z: float) -> float:
        """Turn the parameter's coordinate into its value."""
        return float(np.exp(z) if self.scale == RATE else from_scale(self.scale, z))

    def _predict(self, z: float) -> tuple[Array, Array]:
        """Extend the line through the two nearest points on the way from the centre, or else the tangent there."""
        side, locate = np.sign(z - self.centre), self.problem.coordinates.locate
        found = [x for x, point in self.known.items() if side * (x - self.centre) >= 0 and np.isfinite(point.llf)]
        near, *rest = sorted(found, key=lambda x: abs(x - z))
        here = self.known[near]
        if rest:
            there, share = self.known[rest[0]], (z - near) / (rest[0] - near)
            step, change = share * (locate(there.params) - locate(here.params)), share * (there.play - here.play)
        else:
            step = (z - near) * self._tangent
            change = self.top.path @ step
        return self.problem.coordinates.params(locate(here.params) + step), here.play + change

    def at(self, z: float, thorough: bool = False) -> float:
        """Maximise over the other parameters; −inf if no equilibrium there can make the data.

        With `thorough`, the whole search looks for a higher branch too.
        """
        if z in self.known and not thorough:
            return self.known[z].llf
        report(f"profile at {self.value(z):.4g}")
        params, index = self.known[z][1:] if z in self.known else self._predict(z)
        is_own = np.arange(len(params)) == self.number
        params = np.where(is_own, self.value(z), np.where(self._is_gone, self.top.params, params))
        held = self.problem.holding(params, self.problem.free & ~is_own & ~self._is_gone)
        peaks: list[Peak | None] = []
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            if z not in self.known:
                # Refitting the coefficients to the predicted play keeps to the ridge, where a straight line leaves it.
                guess = held.first_point(Start.at(params, index)).params if held.free.any() else params
                peaks.append(climb(held.npl, guess, index, tolerances.SHORT, 40, gain=tolerances.SETTLED / 100))
            if thorough and held.free.any():
                outcome = find(held, Start.at(params, index), thorough=False)
                peaks.append(maximum(outcome, tolerances.SHORT, 40)[1])
        self.n_climbs += 1
        found = [_Point(peak.llf, peak.point.params, peak.point.choices.index) for peak in peaks if peak is not None]
        self.known[z] = max([*found, self.known.get(z, _Point(-np.inf, params, index))], key=lambda point: point.llf)
        return self.known[z].llf

    def root(self, z: float, thorough: bool = False) -> float:
        """Measure the fall from the maximum in standard errors."""
        llf = self.at(z, thorough)
        return float(np.sqrt(min(2 * (self.best.llf - llf), 1e4))) / self.inflation

    def _is_endless(self, z: float, side: int) -> bool:
        """Tell whether some rate has run off on the way here, so that the likelihood will fall no further."""
        params, bound = self.known[z].params, self.problem.npl.bounds[self.number, max(side, 0)]
        others = self.problem.npl.runs_off(params) & ~self._is_gone & (np.arange(len(params)) != self.number)
        return bool(others.any() or side * (params[self.number] - bound) > 0)

    def limit(self, side: int, critical: float, accuracy: float, thorough: bool = False) -> float:
        """Find the coordinate, on one side, beyond which the root stays above a critical value; ±inf if none."""
        start = (
            float(to_scale(self.scale, self.problem.likelihood.default_params[self.number]))
            if self.is_rate
            else self.centre
        )
        far = max(_FAR_RATE, abs(self.centre - start)) if self.is_rate else _FAR_PAYOFF * self.error
        longest = 1.5 if self.is_rate else np.inf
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
        top = max(self.known, key=lambda z: self.known[z].llf)
        rows = [(self.value(z), np.sign(z - top) * self.root(z)) for z in sorted(self.known)]
        rows = [(self.value(ends[0]), rows[0][1])] * bool(np.isinf(ends[0])) + rows
        rows += [(self.value(np.inf), rows[-1][1])] * bool(np.isinf(ends[1]))
        return np.column_stack([np.full(len(rows), self.number), rows])


class Profiles(dict[int, _Profile]):
    """The profiles around one maximum, by parameter, each set up when first needed."""

    def __init__(self, problem: Problem, top: Peak, clusters: Array | None) -> None:
        self.problem = problem.with_settings(steps=None, method="auto", tol=tolerances.SHORT)
        self.top = top
        self.clusters = clusters

    @classmethod
    def of_estimate(cls, likelihood: Likelihood, estimate: Estimate) -> "Profiles":
        """Climb the full likelihood from a fit, searching afresh unless that fit was its maximum."""
        problem, here = Problem.rough(likelihood, estimate.params, estimate.free), (estimate.params, estimate.index)
        is_top = estimate.converged and estimate.settings.estimator == "MLE"
        if not is_top or (top := climb(problem.npl, *here, tolerances.SHORT / 100, 300)) is None:
            problem, top = maximum(find(problem, Start.at(*here), thorough=False), tolerances.SHORT / 100, 300, [here])
        return cls(problem, top, estimate.clusters)

    def __missing__(self, number: int) -> _Profile:
        if not self.problem.free[number]:
            raise ValueError(
                f"The likelihood has no maximum in {self.problem.likelihood.param_names[number]!r}, so it has no "
                "profile."
            )
        self[number] = _Profile(
            self.problem, self.top.point, number, self._inflation[int(self.problem.free[:number].sum())]
        )
        return self[number]

    @cached_property
    def _inflation(self) -> Array:
        """How much clusters or weights widen each interval: the robust error over the one that the curvature gives."""
        point = self.top.point
        if self.clusters is None and point.likelihood.panel.sampling is None:
            return np.ones(len(point.z))
        curvature = point.outer_products
        with suppress(*SAMPLE_ERRORS):
            if self.top.status is Status.CONVERGED and not weak_parameters(
                point, observed := -full_hessian(point), self.problem.names
            ):
                curvature = observed
        # Each direction's two variances are compared, so a direction with next to no information does no harm.
        directions = np.linalg.inv(curvature + 1e-6 * point.metric)
        robust = np.diag(variance(point.likelihood, point.scores @ directions, self.clusters))
        return np.sqrt(robust / np.diag(directions @ curvature @ directions))

    def interval(self, number: int, critical: float) -> tuple[float, float]:
        """Give the values whose root is below a critical value. A higher peak met on the way restarts the walk."""
        profile, name = self[number], self.problem.likelihood.param_names[number]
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
        return grid, llf, 2 * (profile.best.llf - llf) / profile.inflation**2
