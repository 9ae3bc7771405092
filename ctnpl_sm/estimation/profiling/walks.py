"""Find the limits of a profile's interval, which holds the values whose root is below a critical one.

A *walk* steps outward on one side until it is outside the interval, and then closes in on the limit. It goes on from
whatever points the profile already has. The module `profile` defines the other words.
"""

from collections.abc import Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.profiling.profile import Point, Profile
from ctnpl_sm.games import to_scale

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
FINE_ACCURACY = 2e-3
_SUMMARY_ACCURACY = 0.15
ROUGH_ACCURACY = 0.6
# The most points that closing in on a limit may add.
_MOST_REFINEMENTS = 12


def limit(profile: Profile, side: int, critical: float, accuracy: float, thorough: bool = False) -> float:
    """Return the coordinate, on one side, beyond which the root stays above a critical value, or ±inf if none.

    `accuracy` is the error allowed in the root there. A `thorough` walk also looks for other branches and peaks.
    """
    if not _escapes(profile, side, critical):
        return _walk(profile, side, critical, accuracy, thorough)

    # The interval has no end on this side. A few points on the way serve the intervals of lower levels.
    escape = profile.escapes[side]
    z = profile.place_of(escape)
    lower_critical = 0.8 * profile.root_of(escape.llf)
    if lower_critical > 0.5 and z not in profile.known:
        _walk(profile, side, lower_critical, 0.3, thorough=False)
    profile.known[z] = escape._replace(free=None)
    return side * np.inf


def learn_from(profile: Profile, others: Sequence[Point], critical: float) -> None:
    """Take in what the points of other profiles show, since each is a lower bound on this profile too.

    If such a point is inside the interval and out of a walk's reach, the interval has no end on that side. If it lies
    past a value that seemed to be outside, the walk was on a lower peak there.
    """
    unrejected = [point for point in others if profile.root_of(point.llf) < critical - _SUMMARY_ACCURACY]
    # A ridge that another walk followed to its own farthest distance may end a little short of this one's.
    farthest = 0.99 * _farthest_distance(profile)
    for side in (-1, 1):
        inside, outside = _inside_and_outside(profile, side, critical)
        if not unrejected or abs(inside[-1] - profile.centre) > farthest or _escapes(profile, side, critical):
            continue
        outermost = max(unrejected, key=lambda point: side * profile.place_of(point))
        distance = side * (profile.place_of(outermost) - profile.centre)
        if distance > farthest:
            profile.escapes[side] = outermost
        elif outside and distance > abs(outside[0] - profile.centre):
            profile.adopt(outermost)


def _escapes(profile: Profile, side: int, critical: float) -> bool:
    """Tell whether a ridge that has no end is known to carry the parameter off to one side, inside the interval."""
    return side in profile.escapes and profile.root_of(profile.escapes[side].llf) <= critical


def _inside_and_outside(profile: Profile, side: int, critical: float) -> tuple[list[float], list[float]]:
    """Divide the known coordinates on one side, from the centre outward, after the last that is in the interval."""
    way = profile.outward(side)
    n_inside = 1 + max((n for n, z in enumerate(way) if profile.root(z) <= critical), default=0)
    return way[:n_inside], way[n_inside:]


def _walk(profile: Profile, side: int, critical: float, accuracy: float, thorough: bool) -> float:
    """Step outward until the root passes a critical value. Return the coordinate where it does, or ±inf."""
    farthest = profile.centre + side * _farthest_distance(profile)
    reach = critical * _SECOND_PEAK_REACH if profile.is_rate and thorough else critical
    while True:
        inside, outside = _inside_and_outside(profile, side, critical)
        way = inside + outside
        is_at_farthest = side * (way[-1] - farthest) >= 0
        if not outside and (is_at_farthest or _is_endless(profile, side, inside)):
            return side * np.inf
        if outside and thorough and outside[0] not in profile.searched:
            profile.at(outside[0], thorough=True)  # A higher branch may keep this value inside.
        elif outside and (is_at_farthest or profile.root(way[-1]) >= reach):
            return _cross(profile, critical, inside[-1], outside[0], accuracy)
        else:
            goal = way[-1] + side * _next_step(profile, way)
            profile.step(way[-1], min(goal, farthest, key=lambda z: side * z))


def _farthest_distance(profile: Profile) -> float:
    """Return the distance from the centre that stands for the end of the parameter's range."""
    if not profile.is_rate:
        return _FAR_PAYOFF * profile.error
    default_start = float(to_scale(profile.scale, profile.problem.likelihood.parameters.starts[profile.number]))
    return max(_FAR_RATE, abs(profile.centre - default_start))


def _next_step(profile: Profile, way: Sequence[float]) -> float:
    """Return the length of a step from the last of some coordinates, which lead outward from the centre."""
    longest = _LONGEST_RATE_STEP if profile.is_rate else np.inf
    if len(way) == 1:
        return min(_FIRST_TARGET_ROOT * profile.error * profile.inflation, longest / 2)
    # The last step is scaled to raise the root to its first target, or by 0.9 if that is more.
    before, last = way[-2:]
    wanted_rise = max(0.9, _FIRST_TARGET_ROOT - profile.root(last))
    last_rise = max(profile.root(last) - profile.root(before), 1e-9)
    step = abs(last - before) * float(np.clip(wanted_rise / last_rise, 0.3, 2.5))
    # Two points that closed in on a limit may be very near each other.
    return min(max(step, 0.1 * abs(last - profile.centre)), longest)


def _is_endless(profile: Profile, side: int, way: Sequence[float]) -> bool:
    """Tell whether the profile falls no further beyond the last of some coordinates, which lead out from the centre.

    That is so if this parameter has run off, or if another has and the profile has lately been flat. For a payoff, only
    a run past an upper bound counts, since a discount rate of zero leaves the payoffs finite.
    """
    if len(way) == 1:
        return False
    point = profile.known[way[-1]]
    well_before = [z for z in way if abs(z - profile.centre) < 0.8 * abs(way[-1] - profile.centre)][-1]
    bounds = profile.problem.npl.bounds
    if side * (point.params[profile.number] - bounds[profile.number, max(side, 0)]) > 0:
        return True
    is_carried = profile.has_run_off(point) and (profile.is_rate or bool((point.params > bounds[:, 1]).any()))
    return is_carried and point.llf > profile.known[well_before].llf - tolerances.SETTLED


def _cross(profile: Profile, critical: float, inside: float, outside: float, accuracy: float) -> float:
    """Return the coordinate, between `inside` and `outside`, at which the root is critical, by false position."""
    for _ in range(_MOST_REFINEMENTS):
        low = profile.root(inside) - critical
        high = profile.root(outside) - critical
        share = low / (low - high) if low < 0 < high else 0.5
        if min(abs(low), abs(high)) < accuracy or abs(outside - inside) < accuracy * min(profile.error, 1.0):
            break
        # A huge root at the outer end would hold false position near the inner end, so the range is halved.
        middle = profile.step(inside, inside + (outside - inside) * (0.5 if high > 3 * critical else share))
        if profile.root(middle) <= critical:
            inside = middle
        else:
            outside = middle
    return inside + share * (outside - inside)


def carried_off(profile: Profile, side: int) -> tuple[Point, Array]:
    """Return the last point of an endless side, and the direction in which each parameter goes on for ever.

    A direction is −1, 1, or 0 for a parameter that settles. For example, a move rate can grow without limit if the
    entry cost grows with its logarithm. Such a cost keeps a steady pace along the ridge.
    """
    far = max((z for z, point in profile.known.items() if point.free is not None), key=lambda z: side * z)
    # The paces are measured over the walk's last two steps.
    steps_back = (2 * _LONGEST_RATE_STEP, _LONGEST_RATE_STEP, 0)
    stops = [min(profile.known, key=lambda z: abs(z - far + side * back)) for back in steps_back]
    point = profile.known[far]
    cov = profile.covariance_at(point)
    if len(set(stops)) < 3 or cov is None:
        return point, np.zeros(len(point.params))
    earlier, later = np.diff([profile.known[z].params for z in stops], axis=0) / np.abs(np.diff(stops))[:, None]
    is_steady = (earlier * later > 0) & (np.abs(later) > 0.7 * np.abs(earlier))
    is_noticeable = np.abs(later) > 0.05 * np.sqrt(np.diag(cov))
    return point, np.sign(later) * (is_steady & is_noticeable)


def curve(profile: Profile, criticals: Sequence[float]) -> Array:
    """Walk to two critical roots, closely to the first and roughly to the second, and return the points met.

    As in `Estimate.profiles`, a row holds the parameter's number, its value and the signed root.
    """
    first_critical, last_critical = criticals
    ends = []
    for side in (-1, 1):
        limit(profile, side, first_critical, _SUMMARY_ACCURACY)
        ends.append(limit(profile, side, last_critical, ROUGH_ACCURACY))
    low, high = ends
    end_toward_zero = high if profile.centre < 0 else low
    if np.isfinite(end_toward_zero):
        _reach_zero(profile)

    rows = [(profile.value(z), root) for z, root in profile.signed_roots().items()]
    # On an endless side, the last root holds all the way out.
    if np.isinf(low):
        rows.insert(0, (profile.value(low), rows[0][1]))
    if np.isinf(high):
        rows.append((profile.value(high), rows[-1][1]))
    return np.column_stack([np.full(len(rows), profile.number), rows])


def _reach_zero(profile: Profile) -> None:
    """Add a point just past 0, from which the p-value is read, unless that p-value is sure to be tiny."""
    end = min(profile.known, key=abs)
    if profile.is_rate or min(profile.known) < 0 < max(profile.known) or end == profile.centre:
        return
    goal = -1e-3 * end
    while end != goal and profile.root(end) * profile.centre / (profile.centre - end) < _ROOT_OF_TINY_PVALUE:
        end = profile.step(end, goal)
