"""Intervals for a counterfactual's changes: Wald's, or those that follow the fit's profile likelihood.

A profile interval is the range of the change over all the parameters that a likelihood-ratio test does not reject.
Along a *ridge*, one parameter is held at each of some values, and the others maximise the likelihood. At a point of
it whose root of the likelihood ratio is r, the likelihood is nearly quadratic in those others. So at the critical
value c they can still move the change by √(c² − r²) of its conditional standard errors. The interval is the envelope.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.forecasts.errors.delta_method import Linearized

Ridge: TypeAlias = Sequence[tuple[float, Linearized]]  # the table at each point, with the root there
_BETWEEN = np.linspace(0, 1, 33)  # where the envelope is read between two points of a ridge


class _Effects(NamedTuple):
    """Each row's change and its relative change, on scales on which their errors are near normal; and those errors."""

    values: Array
    errors: Array

    @classmethod
    def of(cls, table: Linearized, in_logs: Array) -> "_Effects":
        """Take the percentage, or in the rows that are marked the log of the ratio."""
        values, errors = table.centre.to_numpy()[:, 2:].copy(), table.errors[:, 2:]
        ratio = np.maximum(1 + values[in_logs, 1] / 100, 1e-12)
        values[in_logs, 1] = np.log(ratio)
        errors[in_logs, 1] /= 100 * ratio
        return cls(values, errors)


def with_intervals(
    table: Linearized, critical: float, is_nonnegative: Array, ridges: Sequence[Ridge] = (), n_outside_errors: int = 0
) -> pd.DataFrame:
    """Add standard errors and intervals to a table of levels. Its last slopes are those of outside estimates.

    A statistic that cannot be negative cannot fall by more than 100%, so its percentage is judged by the log ratio.
    """
    centre, errors = table.centre, table.errors
    in_logs = is_nonnegative & (centre["percent"].to_numpy() > -100 + 1e-9)
    own = _Effects.of(table, in_logs)
    below = above = critical * own.errors
    if ridges:
        low, high = _envelope(ridges, critical, in_logs, own.values)
        outside = _Effects.of(Linearized(centre, table.slopes[len(table.slopes) - n_outside_errors :]), in_logs)
        below, above = (np.hypot(x, critical * outside.errors) for x in (own.values - low, high - own.values))
    lower, upper = own.values - below, own.values + above
    for limits in (lower, upper):
        limits[in_logs, 1] = 100 * np.expm1(np.minimum(limits[in_logs, 1], 700))
    percent = centre["percent"].to_numpy()
    return centre[["before", "after", "change"]].assign(
        se_before=errors[:, 0],
        se_after=errors[:, 1],
        se=errors[:, 2],
        lower=lower[:, 0],
        upper=upper[:, 0],
        percent=percent,
        percent_se=errors[:, 3],
        percent_lower=np.minimum(lower[:, 1], percent),  # the way through the logarithm rounds
        percent_upper=np.maximum(upper[:, 1], percent),
    )


def _envelope(ridges: Sequence[Ridge], critical: float, in_logs: Array, estimates: Array) -> tuple[Array, Array]:
    """Give the least and the greatest effects that any ridge allows, or the estimates if they lie beyond."""
    low, high = estimates.copy(), estimates.copy()
    for ridge in ridges:
        points = [(root, *_Effects.of(table, in_logs)) for root, table in ridge]
        for first, second in zip(points, points[1:] or points, strict=False):
            for share in np.append(_BETWEEN, _crossings(first[0], second[0], critical)):
                root, values, errors = ((1 - share) * a + share * b for a, b in zip(first, second, strict=True))
                if abs(root) <= critical * (1 + 1e-9):
                    reach = np.sqrt(max(critical**2 - root**2, 0.0)) * errors
                    low, high = np.fmin(low, values - reach), np.fmax(high, values + reach)
    return low, high


def _crossings(first: float, second: float, critical: float) -> list[float]:
    """Give the shares of the way from one root to another at which it is critical."""
    ends = (-critical, critical)
    return [(end - first) / (second - first) for end in ends if min(first, second) < end < max(first, second)]


def in_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Leave the percentages out of a table."""
    return table.loc[:, ~table.columns.str.startswith("percent")]
