"""Read intervals and tests off the stored points of one profile, so that the two always agree.

A *curve* has a row for each point: the parameter's number, its value, and the signed root of the likelihood ratio.
A profile that never falls far enough ends in a row at the edge of the parameter's range: 0, 1 or ±inf.
"""

import numpy as np
from scipy import interpolate, optimize

from ctnpl_sm._typing import Array

_EDGES = (0.0, 1.0, np.inf)


def profile_limits(curve: Array, critical: float, estimate: float) -> Array:
    """Give the values whose root is within a critical one; NaN beyond where the curve reaches.

    NPL's estimate is not the maximum of the full likelihood, so the interval is stretched to hold it if need be.
    """
    low, high = (_crossing(*_outward(curve, side), critical) for side in (-1, 1))
    return np.array([np.minimum(low, estimate), np.maximum(high, estimate)])


def profile_statistic(curve: Array, value: float, estimate: float) -> float:
    """Give the z statistic of a value: the critical root at which the interval first holds it, with a sign."""
    side = 1 if value > estimate else -1
    values, roots = _outward(curve, side)

    def beyond(critical: float) -> float:
        """Tell how far the interval's limit lies past the value."""
        return float(np.clip(side * (_crossing(values, roots, critical) - value), -1e100, 1e100))

    if value == estimate or beyond(0.0) >= 0:
        return 0.0
    last = float(roots[-1])
    if side * (values[-1] - value) < 0:  # past the curve's end, the root is taken to rise as it has so far
        reach = side * (values[-1] - estimate)
        return -side * last * (abs(value - estimate) / reach if reach > 0 else 1.0)
    if _is_endless(values) and beyond(last * (1 - 1e-12)) < 0:
        return -side * last
    return -side * optimize.brentq(beyond, 0.0, last, xtol=1e-10)


def _outward(curve: Array, side: int) -> tuple[Array, Array]:
    """List the values and the roots toward one side, so that the roots rise from negative to positive."""
    return curve[::side, 1], side * curve[::side, 2]


def _is_endless(values: Array) -> bool:
    return abs(values[-1]) in _EDGES


def _crossing(values: Array, roots: Array, critical: float) -> float:
    """Interpolate the last value whose root is below a critical one."""
    last = int(np.flatnonzero(roots <= max(critical, roots.min()))[-1])
    if last == len(roots) - 1:
        return float(values[last]) if _is_endless(values) or roots[last] == critical else np.nan
    near = slice(max(last - 1, 0), last + 3)
    is_smooth = np.isfinite(values[near]).all() and np.all(np.diff(roots[near]) > 0)
    if not is_smooth or roots[near].max() > 3 * max(critical, 1.0):
        near = slice(last, last + 2)
    if not np.isfinite(values[near]).all():
        return float(values[last + 1])
    return float(interpolate.PchipInterpolator(roots[near], values[near])(critical))
