"""The profile of the full likelihood in one parameter, at the values that have been asked for.

A parameter's *profile* is the log likelihood, maximised over the other parameters, as a function of that one. The
*root* at a value is √(2 × the profile's fall from the maximum), which is |z| if the likelihood is quadratic. Clusters,
weights and fitted ladders divide the root by a factor.

Each point of a profile is a restricted fit, which starts from a prediction by the points before it. Points are placed
by the optimizer's coordinate z, in which rates are in logs, and lie on one *side* of the centre, −1 or 1. A parameter
has *run off* if it is past the bound that stands for zero or infinity.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective
from ctnpl_sm.estimation.search.candidate import Peak
from ctnpl_sm.estimation.search.climb import can_bend, climb_from, point_at, point_nearest
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, maximum
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.games import RATE, from_scale

# The most steps of one restricted fit.
_MOST_STEPS = 40
# The gain in log likelihood that the next step must promise, if that fit is to go on.
_LEAST_GAIN = tolerances.SETTLED / 100
# A prediction is no start for a restricted fit if its log likelihood is far below that of the point before it. The fit
# would take long, and might end on a lower peak. The largest fall is the first number, plus the second for each move
# seen, since a larger sample makes more of the same error in the index.
_LARGEST_FALL = 25.0
_LARGEST_FALL_PER_MOVE = 0.01
# The shortest step is this share of a length: the distance from the centre, plus a standard error capped at 1.
_SHORTEST_STEP = 0.05


class Point(NamedTuple):
    """The maximum of the likelihood at one value of the parameter that is held."""

    llf: float
    params: Array
    play: Array  # the equilibrium's choice index
    free: Array | None = None  # the parameters that were fitted, if the point is one of this profile's own fits


class _Restricted(NamedTuple):
    """A problem in which the parameter is held, and the point from which to climb in it."""

    problem: Problem
    start: FullLikelihood


def _covariance(point: Objective) -> Array:
    """Invert the information, with a little added so that a direction that has none does no harm."""
    return np.linalg.inv(point.outer_products + 1e-2 * point.metric)


def _kept(peak: Peak) -> Point:
    """Return what a profile keeps of a restricted fit."""
    return Point(peak.llf, peak.point.params, peak.index, peak.problem.free)


class Profile:
    """The most that the likelihood can be at each value of one parameter.

    Parameters
    ----------
    problem : Problem
    base : FullLikelihood
        The first point: the maximum, or the estimate if the likelihood rises for ever along a ridge.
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

        self._largest_fall = _LARGEST_FALL * inflation**2 + _LARGEST_FALL_PER_MOVE * problem.frequencies.moves.sum()

        self.n_climbs = 0
        self.known: dict[float, Point] = {}  # the points found so far, by coordinate
        self.searched: set[float] = set()  # the coordinates at which other branches of equilibria were looked for
        self.escapes: dict[int, Point] = {}  # by side, a far point of a ridge that carries this parameter off for ever
        if base.llf < highest:
            self.at(self.centre)
        else:
            others = problem.free & (np.arange(len(problem.free)) != number)
            self.known[self.centre] = Point(base.llf, base.params, base.choices.index, others)

    @property
    def best(self) -> Point:
        """The highest point met."""
        return max(self.known.values(), key=lambda point: point.llf)

    def value(self, z: float) -> float:
        """Turn the parameter's coordinate into its value."""
        return float(np.exp(z) if self.scale == RATE else from_scale(self.scale, z))

    def place_of(self, point: Point) -> float:
        """Return this parameter's coordinate at any point."""
        return float(self.problem.coordinates.locate(point.params)[self.place])

    def has_run_off(self, point: Point) -> bool:
        """Tell whether some other parameter, such as a move rate, is past its bound at a point."""
        return bool(np.delete(self.problem.npl.runs_off(point.params), self.number).any())

    def outward(self, side: int) -> list[float]:
        """Return the centre, followed by the known coordinates on one side of it, nearest first."""
        return sorted((z for z in self.known if side * (z - self.centre) >= 0), key=lambda z: side * z)

    def _predictions(self, z: float) -> list[Point]:
        """Return one or two guesses at the point at the coordinate `z`. Their log likelihoods are unknown, and −inf.

        Where a rate has run off the likelihood is flat in it, and a climb could not bring it back. So the first guess
        is made only from points at which nothing has run off. If something has run off at the nearest point, a second
        is made from such points alone.
        """
        same_side = [x for x in self.outward(1 if z > self.centre else -1) if np.isfinite(self.known[x].llf)]
        same_side.sort(key=lambda x: abs(x - z))
        run_off = [x for x in same_side if self.has_run_off(self.known[x])]
        guesses = [self._extrapolated(z, [x for x in same_side if x not in run_off])]
        if run_off and run_off[0] == same_side[0]:
            nearest = self.known[run_off[0]]
            play = self._extrapolated(z, run_off).play if len(run_off) > 1 else nearest.play
            guesses.append(Point(-np.inf, nearest.params, play))
        return guesses

    def _extrapolated(self, z: float, nearest: Sequence[float]) -> Point:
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
        return Point(-np.inf, self.problem.coordinates.params(locate(params) + step), play + play_change)

    def _holding(self, z: float, guess: Point) -> tuple[Problem, Array]:
        """Return the problem at the coordinate `z`, and a guess's parameters there. A rate that has run off is held."""
        is_own = np.arange(len(guess.params)) == self.number
        params = np.where(is_own, self.value(z), guess.params)
        return self.problem.holding(params, self.problem.free & ~is_own & ~self.problem.npl.runs_off(params)), params

    def _start_from(self, z: float, guess: Point, insists: bool) -> _Restricted | None:
        """Bring a guess into equilibrium. Only if the caller `insists` may that equilibrium be far from the guess."""
        held, params = self._holding(z, guess)
        if can_bend(held):
            with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
                start = point_nearest(held, held.coordinates.locate(params), guess.play)
                if start is not None and (is_valid(start) if insists else np.isfinite(start.llf)):
                    return _Restricted(held, start)
            if not insists:
                return None
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            if held.free.any():  # Refitting the coefficients keeps to the ridge, where a straight line leaves it.
                params = held.first_point(Start.at(params, guess.play)).params
            start = point_at(held, params, guess.play)
            return None if start is None else _Restricted(held, start)
        return None

    def _starts(self, z: float, insists: bool) -> list[_Restricted]:
        """Return the starts for restricted fits at the coordinate `z`."""
        report(f"profile at {self.value(z):.4g}")
        guesses = self._predictions(z)
        if insists and self.known:  # A line through two points is no guide if they lie on different peaks.
            guesses.append(self.known[min(self.known, key=lambda x: abs(x - z))])
        starts = [self._start_from(z, guess, insists) for guess in guesses]
        return [start for start in starts if start is not None]

    def _fit(self, z: float, starts: Sequence[_Restricted]) -> None:
        """Climb from each start that has a chance, and record the best as the point at the coordinate `z`."""
        # The prediction, whose log likelihood is −inf, is recorded if no climb succeeds.
        points = self._predictions(z)[:1]
        for held, start in sorted(starts, key=lambda restricted: -restricted.start.llf):
            is_hopeless = start.llf < max(point.llf for point in points) - self._largest_fall
            with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
                if not is_hopeless and is_valid(start):
                    points.append(_kept(climb_from(held, start, tolerances.SHORT, _MOST_STEPS, _LEAST_GAIN)))
        self.n_climbs += 1
        self.known[z] = max(points, key=lambda point: point.llf)

    def _search(self, z: float) -> None:
        """Let the whole search look for a higher branch of equilibria at a known coordinate."""
        self.searched.add(z)
        self.n_climbs += 1
        point = self.known[z]
        held, params = self._holding(z, point)
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            if held.free.any():
                peak = maximum(find(held, Start.at(params, point.play), thorough=False), tolerances.SHORT, _MOST_STEPS)
                if peak.llf > point.llf:
                    self.known[z] = _kept(peak)

    def at(self, z: float, thorough: bool = False) -> float:
        """Return the profile at the coordinate `z`, or −inf if no equilibrium there can produce the data.

        With `thorough`, the whole search also looks for a higher branch of equilibria.
        """
        if z not in self.known:
            self._fit(z, self._starts(z, insists=True))
        if thorough and z not in self.searched:
            self._search(z)
        return self.known[z].llf

    def step(self, origin: float, goal: float) -> float:
        """Add a point on the way from a known coordinate to `goal`, as far as a prediction holds. Return its place."""
        floor = self.known[origin].llf - self._largest_fall
        shortest = _SHORTEST_STEP * (abs(origin - self.centre) + min(self.error, 1.0))
        z = goal
        while z not in self.known:
            starts = self._starts(z, insists=False)
            if any(start.llf > floor for _, start in starts):
                self._fit(z, starts)
            elif abs(z - origin) <= 1.01 * shortest:
                self.at(z)
            else:
                z = origin + math.copysign(max(abs(z - origin) / 2.5, shortest), z - origin)
        return z

    def adopt(self, point: Point) -> None:
        """Fit from another profile's point, which shows that this one's points beyond it are on a lower peak."""
        z = self.place_of(point)
        for beyond in self.outward(1 if z > self.centre else -1):
            if abs(beyond - self.centre) > abs(z - self.centre):
                del self.known[beyond]
                self.searched.discard(beyond)
        start = self._start_from(z, point, insists=True)
        self._fit(z, [] if start is None else [start])
        if self.known[z].llf < point.llf:
            self.known[z] = point._replace(free=None)

    def covariance_at(self, point: Point) -> Array | None:
        """Return the covariance of the parameters at a point, given the one that is held, or None if there is none."""
        if point.free is None:
            return None
        if not point.free.any():
            return np.zeros((len(point.params), len(point.params)))
        with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
            held = self.problem.holding(point.params, point.free)
            there = FullLikelihood(held.npl.point(point.play, held.coordinates.locate(point.params)))
            cov = there.jacobian @ _covariance(there) @ there.jacobian.T
            if np.isfinite(cov).all():
                return cov
        return None

    @property
    def highest(self) -> float:
        """The highest likelihood met, here or before."""
        return max(self.best.llf, self._highest)

    def root(self, z: float) -> float:
        """Return the root at the coordinate `z`, which is the fall from the maximum in standard errors."""
        return self.root_of(self.at(z))

    def root_of(self, llf: float) -> float:
        """Return the root of a log likelihood."""
        return float(np.sqrt(np.clip(2 * (self.highest - llf), 0, 1e4))) / self.inflation

    def signed_roots(self) -> dict[float, float]:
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
        for z, root in self.signed_roots().items():
            point = self.known[z]
            cov = self.covariance_at(point)
            if cov is not None:
                rows.append(np.concatenate([[self.number, widening * root], point.params, (scale * cov).ravel()]))
        return np.array(rows)
