"""Read intervals and tests off the stored points of one profile likelihood, so that the two always agree.

In this module a *curve* is the table of those points. Each row holds the parameter's number, its value, and the *root*
there, which is the signed square root of the likelihood ratio statistic. An interval holds the values whose root is
within a critical value. A profile that never falls far enough ends in a row at the edge of the parameter's range, which
is 0, 1 or ±inf.
"""

import numpy as np
from scipy import interpolate, optimize

from ctnpl_sm._typing import Array

# The absolute values at which a parameter's range can end.
_RANGE_ENDS = (0.0, 1.0, np.inf)


def profile_limits(curve: Array, critical: float, estimate: float) -> Array:
    """Return the lowest and the highest value whose root is within `critical`. A limit past the curve's end is NaN.

    NPL's estimate is not the maximum of the full likelihood, so the interval is stretched to hold it if need be.
    """
    low = _crossing(*_outward(curve, -1), critical)
    high = _crossing(*_outward(curve, 1), critical)
    return np.array([np.minimum(low, estimate), np.maximum(high, estimate)])


def profile_statistic(curve: Array, value: float, estimate: float) -> float:
    """Return the z statistic for the hypothesis that the parameter equals `value`.

    Its size is the smallest critical value whose interval holds `value`, and its sign is that of ``estimate - value``.
    """
    side = 1 if value > estimate else -1
    values, roots = _outward(curve, side)

    def beyond(critical: float) -> float:
        """Return how far the limit of the interval for a critical value lies past `value`."""
        return float(np.clip(side * (_crossing(values, roots, critical) - value), -1e100, 1e100))

    if value == estimate or beyond(0.0) >= 0:
        return 0.0
    last_root = float(roots[-1])
    if side * (values[-1] - value) < 0:  # Past the curve's end, the root is taken to rise as it has so far.
        reach = side * (values[-1] - estimate)
        growth = abs(value - estimate) / reach if reach > 0 else 1.0
        return -side * last_root * growth
    if _is_endless(values) and beyond(last_root * (1 - 1e-12)) < 0:  # The limit jumps over the value, to the edge.
        return -side * last_root
    return -side * optimize.brentq(beyond, 0.0, last_root, xtol=1e-10)


def _outward(curve: Array, side: int) -> tuple[Array, Array]:
    """Return the values and the roots in order toward one side, -1 or 1, signed so that the roots rise that way."""
    return curve[::side, 1], side * curve[::side, 2]


def _is_endless(values: Array) -> bool:
    """Tell whether a profile reaches the edge of the parameter's range."""
    return abs(values[-1]) in _RANGE_ENDS


def _crossing(values: Array, roots: Array, critical: float) -> float:
    """Return the value at which the roots last rise through `critical`, by monotone interpolation.

    If the curve ends first, the result is NaN, unless it ends at the edge of the parameter's range.
    """
    last = int(np.flatnonzero(roots <= max(critical, roots.min()))[-1])
    if last == len(roots) - 1:
        return float(values[last]) if _is_endless(values) or roots[last] == critical else np.nan
    # Interpolate through two points on each side if they are well behaved, and otherwise through one on each side.
    near = slice(max(last - 1, 0), last + 3)
    is_smooth = np.isfinite(values[near]).all() and np.all(np.diff(roots[near]) > 0)
    if not is_smooth or roots[near].max() > 3 * max(critical, 1.0):
        near = slice(last, last + 2)
    if not np.isfinite(values[near]).all():
        return float(values[last + 1])
    return float(interpolate.PchipInterpolator(roots[near], values[near])(critical))
