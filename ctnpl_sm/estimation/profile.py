"""The profile of the full likelihood in one parameter, and the intervals that invert its likelihood ratio."""

import dataclasses
from contextlib import suppress

import numpy as np
from scipy import optimize

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities, to_index
from ctnpl_sm.estimation.climb import Peak, climb
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.mle import placing_search
from ctnpl_sm.estimation.replicate import SAMPLE_ERRORS
from ctnpl_sm.estimation.search import Search
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.likelihoods.protocol import Likelihood

_TOLERANCE, _MOST_STEPS = 1e-3, 40  # of each restricted climb
_FAR_RATE = np.log(1e3)  # a rate this many times its estimate, or this small a part, stands for infinity or zero
_FAR_PAYOFF = 200.0  # the same for a payoff, in standard errors
_BEYOND = 1.7  # times the critical root, where the walk stops looking for a second peak


class Profile:
    """The most that the likelihood can be at each value of one parameter.

    It is walked outward from the maximum, each climb starting from the last, and where that is not safe the search
    looks for a higher branch too. The *root* at a value is √(2 × the fall from the maximum), which is |z| if the
    likelihood is quadratic.
    """

    def __init__(self, likelihood: Likelihood, top: Peak, number: int) -> None:
        free = top.point.pseudo.coordinates.free
        self.likelihood, self.number, self.is_rate = likelihood, number, bool(likelihood.is_rate[number])
        self.free = free & (np.arange(len(free)) != number)
        point, place = top.point, int(free[:number].sum())
        variance = np.linalg.inv(point.outer_products + 1e-2 * point.metric)[place, place]
        self.centre, self.error, self.llf = float(point.z[place]), float(np.sqrt(variance)), top.llf
        self._known = {self.centre: (top.llf, point.params, point.choices.index)}

    def value(self, z: float) -> float:
        """Turn the parameter's coordinate into its value."""
        return float(np.exp(z)) if self.is_rate else z

    def at(self, z: float, thorough: bool = False) -> float:
        """Maximise over the other parameters; −inf if no equilibrium there can make the data."""
        if z in self._known and not thorough:
            return self._known[z][0]
        report(f"profile at {self.value(z):.4g}")
        inner = [
            known
            for known in self._known
            if abs(known - self.centre) <= abs(z - self.centre) and (known - self.centre) * (z - self.centre) >= 0
        ]
        _, params, index = self._known[min(inner, key=lambda known: abs(known - z))]
        params = np.where(np.arange(len(params)) == self.number, self.value(z), params)
        peaks: list[Peak | None] = []
        with suppress(*SAMPLE_ERRORS):
            search = placing_search(self.likelihood, params, self.free)
            start = Start(index, params, "the last value", self._guide(search, params, index, z, inner))
            # Refitting the payoffs to the same hazards follows the ridge, where the old payoffs would fall off it.
            guess = (
                search.first_point(dataclasses.replace(start, index=start.guide)).params if self.free.any() else params
            )
            peaks.append(climb(search.npl, guess, start.guide, _TOLERANCE, _MOST_STEPS))
            if thorough and self.free.any():
                outcome = search.find(start, guess)
                peaks.append(search.maximum(outcome, dataclasses.replace(search.settings, maxiter=_MOST_STEPS)))
        found = [(peak.llf, peak.point.params, peak.point.choices.index) for peak in peaks if peak is not None]
        self._known[z] = max([*found, self._known.get(z, (-np.inf, params, index))], key=lambda entry: entry[0])
        self.llf = max(self.llf, self._known[z][0])
        return self._known[z][0]

    def _guide(self, search: Search, params: Array, index: Array, z: float, inner: list[float]) -> Array:
        """Give the index that keeps the nearest known point's hazards, as far as the new move rate allows."""
        p, before = search.primitives, self._known[min(inner, key=lambda known: abs(known - z))][1]
        if self.number >= p.n_params or not p.is_move_rate[self.number]:
            return index
        ratio = np.where(p.move_rate_param == self.number, before[self.number] / params[self.number], 1.0)
        shares = ChoiceProbabilities(p, index).probability * ratio[p.move_seat]
        return to_index(p, shares / np.maximum(p.moves_by_seat @ shares / 0.995, 1.0)[p.move_seat])

    def root(self, z: float, thorough: bool = False) -> float:
        """Measure the fall from the maximum in standard errors."""
        llf = self.at(z, thorough)
        return float(np.sqrt(min(2 * (self.llf - llf), 1e4)))

    def limit(self, side: int, critical: float) -> float:
        """Find the coordinate, on one side, beyond which the root stays above a critical value; ±inf if none."""
        far = (
            max(_FAR_RATE, abs(self.centre - np.log(self.likelihood.default_params[self.number])))
            if self.is_rate
            else _FAR_PAYOFF * self.error
        )
        inside, outside, distance = 0.0, None, min(1.05 * critical * self.error, 0.7 if self.is_rate else np.inf)
        while inside < far:
            z = self.centre + side * distance
            root = self.root(z)
            if root > critical and outside is None:
                root = self.root(z, thorough=True)
            if root <= critical:
                inside, outside = distance, None
            elif outside is None:
                outside = distance
            if outside is not None and (not self.is_rate or root > _BEYOND * critical or distance >= far):
                crossing = optimize.brentq(
                    lambda d: self.root(self.centre + side * d) - critical if d else -critical,
                    inside,
                    outside,
                    xtol=2e-3 * min(self.error, 1 if self.is_rate else np.inf),
                )
                return self.centre + side * crossing
            distance = min(distance + min(distance, 1.5 if self.is_rate else np.inf), far)
        return side * np.inf

    def interval(self, critical: float) -> tuple[float, float]:
        """Give the values whose root is below a critical value. A higher peak met on the way restarts the walk."""
        for _ in range(3):
            before = self.llf
            with suppress(ValueError):  # the bracket is lost if the maximum moves
                low, high = self.limit(-1, critical), self.limit(1, critical)
                if self.llf < before + 0.01:
                    return self.value(low), self.value(high)
            self.centre = max(self._known, key=lambda z: self._known[z][0])
        return np.nan, np.nan

    def table(self, values: Array) -> Array:
        """Give the profile at some values, walking outward."""
        coordinates = np.log(values) if self.is_rate else values
        found = {z: self.at(z, thorough=True) for z in sorted(coordinates.tolist(), key=lambda z: abs(z - self.centre))}
        return np.array([found[z] for z in coordinates.tolist()])


def full_maximum(likelihood: Likelihood, estimate: Estimate) -> Peak:
    """Climb the full likelihood from a fit, searching afresh unless that fit was its maximum."""
    search = placing_search(
        likelihood, np.where(estimate.free, likelihood.default_params, estimate.params), estimate.free
    )
    settings, here = dataclasses.replace(search.settings, tol=1e-5), (estimate.params, estimate.index)
    if estimate.converged and estimate.settings.estimator == "MLE":
        peak = climb(search.npl, *here, settings.tol, settings.maxiter)
    else:
        start = Start(estimate.index, estimate.params, "the estimates", estimate.index)
        peak = search.maximum(search.find(start, estimate.params), settings, [here])
    if peak is None:
        raise ConvergenceError("The game has no equilibrium near the estimates, so its likelihood cannot be profiled.")
    return peak
