"""The delta method through an equilibrium: small steps of the estimates, and the equilibria that go with them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.exceptions import listing
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN

STEP = 1e-3  # of a standard deviation


def perturbations(estimate: Estimate) -> list[Array]:
    """Step each way along each principal axis of the covariance; none if there is no covariance."""
    free, params, n_params = estimate.free, estimate.params, len(estimate.params)
    cov = estimate.cov[np.ix_(free, free)]
    if not np.isfinite(cov).all():
        return []
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    axes = np.zeros((len(cov), n_params))
    axes[:, free] = (vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]).T
    return [params + sign * STEP * axis for axis in axes for sign in (1, -1)]


def along_tangent(centre: BaseEquilibrium, params: Sequence[Array]) -> list[Array]:
    """Give the index at nearby parameters, to first order. Central differences cancel the second."""
    response = BestResponse(centre.response.valuation, centre.theta)
    steps = np.column_stack(params) - centre.theta[:, None]
    return list(centre.index + response.equilibrate(response.psi_theta(steps)).T)


class Compared(NamedTuple):
    """A table of levels, changes and percentage changes with their intervals; and the changes' covariance."""

    table: pd.DataFrame
    cov: pd.DataFrame

    @property
    def in_levels(self) -> pd.DataFrame:
        """The table without its percentages."""
        return self.table.loc[:, ~self.table.columns.str.startswith("percent")]


def levels(before: pd.Series, after: pd.Series) -> pd.DataFrame:
    """Put two levels beside their change, and that in percent of the first's size."""
    table = pd.concat([before, after], axis=1, keys=["before", "after"], sort=False)
    change, size = table["after"] - table["before"], table["before"].abs()
    change = change.mask(change.abs() < 1e-13 * size, 0.0)  # rounding
    return table.assign(change=change, percent=100 * change / size.where(size > 1e-12))


def compared(centre: pd.DataFrame, values: Array | None, critical: float, noise: Array | None = None) -> Compared:
    """Add errors to `levels`, from the same at each of the `perturbations`, if there are any.

    `noise` holds further independent errors, such as each simulated path's share of the mean's.
    """
    table = centre.iloc[:, :3].copy()
    slopes = np.full((1, *centre.shape), np.nan) if values is None else (values[::2] - values[1::2]) / (2 * STEP)
    slopes = slopes if noise is None else np.concatenate([slopes, noise])
    errors = np.sqrt((slopes**2).sum(axis=0))
    errors[errors < 1e-11 * np.abs(table.to_numpy(dtype=float)).max(axis=1, keepdims=True)] = 0.0
    table[["se_before", "se_after", "se"]], percent = errors[:, :3], centre["percent"]
    table = table.assign(
        lower=table["change"] - critical * errors[:, 2], upper=table["change"] + critical * errors[:, 2]
    )
    table = table.assign(
        percent=percent, percent_se=np.where(percent.isna(), np.nan, errors[:, 3] * (errors[:, 2] != 0))
    )
    table = table.assign(
        percent_lower=percent - critical * table["percent_se"], percent_upper=percent + critical * table["percent_se"]
    )
    return Compared(table, pd.DataFrame(slopes[:, :, 2].T @ slopes[:, :, 2], table.index, table.index))


def stretched(centre: BaseEquilibrium, params: Array, index: Array, factor: float) -> tuple[Array, Array]:
    """Go so many times as far from an equilibrium along a perturbation, keeping the rates above 0."""
    far = centre.theta + factor * (params - centre.theta)
    scales = centre.game.primitives.scales
    far = np.where(
        scales == PLAIN, far, np.clip(far, centre.theta / 2, np.where(scales == CHANCE, (1 + centre.theta) / 2, np.inf))
    )
    return far, centre.index + factor * (index - centre.index)


def check_smooth(table: pd.DataFrame, values: Array, at: Callable[[int, float], Array]) -> None:
    """Refuse a statistic that is noisy, or that moves in steps: tiny differences say nothing of its error."""
    centre = table.to_numpy(dtype=float)[:, :2]
    near, rounding = values[:, :, :2] - centre, 1e-9 * np.abs(centre) + 1e-14
    slope, bend = (np.abs(near[::2] + sign * near[1::2]).max(axis=0) for sign in (-1, 1))
    is_rough = bend > 0.1 * slope + rounding
    if (is_flat := ~near.any(axis=0)).any():  # it may be a constant, or on one tread of a staircase
        far = np.array([at(number, 0.5 / STEP)[:, :2] for number in range(len(values))])
        is_rough |= is_flat & (np.abs(far - centre) > rounding).any(axis=0)
    if is_rough.any():
        raise ValueError(
            f"The statistic {listing(table.index[is_rough.any(axis=1)])} is not a smooth function of the equilibrium, "
            "as when "
            "it is simulated or is a quantile, so the delta method cannot give its error. Compute it exactly, as from "
            "stationary_distribution or transition_matrix; or call it on before and after, with no error."
        )
