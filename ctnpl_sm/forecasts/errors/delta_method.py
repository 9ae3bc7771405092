"""The delta method through an equilibrium: small steps of the estimates, and the equilibria that go with them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import check_memory, give_memory_back
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, BestResponse, as_equilibrium
from ctnpl_sm.estimation import Estimate
from ctnpl_sm.exceptions import listing
from ctnpl_sm.games import CHANCE, PLAIN, BaseGame, Factors, error_root, factors_of

STEP = 1e-3  # of a standard deviation
_LEVELS = pd.Index(["before", "after", "change", "percent"])
_TANGENT_TOLERANCE = 1e-7  # the relative error allowed in an equilibrium's derivative


class Case(NamedTuple):
    """One value of the estimates, and what it makes of the two games.

    Attributes
    ----------
    params : ndarray
        All the fit's parameters.
    new : ndarray
        The parameters after the change.
    factors : mapping
        Any factors on the rates of fitted ladders.
    """

    params: Array
    new: Array
    factors: Factors


def steps_around(params: Array, cov: Array) -> list[Array]:
    """Step each way along each principal axis of a covariance; none if there is no covariance."""
    if not np.isfinite(cov).all():
        return []
    varies = np.diag(cov) > 0
    scale = np.sqrt(np.diag(cov)[varies])
    values, vectors = np.linalg.eigh(cov[np.ix_(varies, varies)] / np.outer(scale, scale))
    axes = np.zeros((len(values), len(params)))
    axes[:, varies] = (vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]).T
    return [params + sign * STEP * axis for axis in axes for sign in (1, -1)]


def perturbations(estimate: Estimate, game: BaseGame) -> list[tuple[Array, Factors]]:
    """Step each way along each independent error: first the fit's own, and then those of outside estimates."""
    own_cov = estimate.own_cov * np.outer(estimate.free, estimate.free)  # Rounding may leave a trace in the fixed rows.
    steps: list[tuple[Array, Factors]] = [(x, {}) for x in steps_around(estimate.params, own_cov)]
    if estimate.outside_effects is not None:
        ladder_errors = error_root(game.compiled).T
        for number, effect in enumerate(estimate.outside_effects.T):
            for step in (STEP, -STEP):
                factors = factors_of(game.compiled, step * ladder_errors[number]) if number < len(ladder_errors) else {}
                steps.append((estimate.params + step * effect, factors))
    return steps


def _change_in_index(centre: BaseEquilibrium, d_params: Array, ends: Sequence[tuple[Factors, Factors]]) -> Array:
    """Return the equilibrium's change, to first order, with a row for each column of changes in the parameters.

    For each column, `ends` holds the factors on any ladders' rates where that change ends, and then where it starts.
    """
    change = np.empty((d_params.shape[1], len(centre.index)))
    for part, place in centre.slices():
        direct = part.response.psi_theta(d_params)
        for number, (to, start) in enumerate(ends):
            if to or start:
                direct[:, number] += _response_with(part, to) - _response_with(part, start)
        change[:, place.moves] = part.response.equilibrate(direct, _TANGENT_TOLERANCE).T
    give_memory_back(change.size)
    return change


def _response_with(centre: BaseEquilibrium, factors: Factors) -> Array:
    """Return the index of the best responses to an equilibrium, when some ladders' rates are scaled."""
    if not factors:
        return centre.response.index
    return BestResponse.at(centre.game.with_scaled_jumps(factors), centre.theta, centre.index, expand=False).index


def along_tangent(
    centre: BaseEquilibrium, params: Sequence[Array], factors: Sequence[Factors]
) -> list[BaseEquilibrium]:
    """Give the equilibria at nearby parameters and ladders, to first order."""
    change = _change_in_index(centre, np.column_stack(params) - centre.theta[:, None], [(own, {}) for own in factors])
    return list(map(as_equilibrium, map(centre.game.with_scaled_jumps, factors), params, centre.index + change))


def both_ways(centre: BaseEquilibrium, params: Sequence[Array], factors: Sequence[Factors]) -> list[BaseEquilibrium]:
    """Do as `along_tangent` for a step up and a step down in turn, with one solve for each pair.

    The two indices lie opposite each other. A central difference cancels the error of the second order.
    """
    d_params = np.column_stack(params[::2]) - np.column_stack(params[1::2])
    changes = _change_in_index(centre, d_params, list(zip(factors[::2], factors[1::2], strict=True)))
    indices = (centre.index + share * change for change in changes for share in (0.5, -0.5))
    return list(map(as_equilibrium, map(centre.game.with_scaled_jumps, factors), params, indices))


def levels(before: pd.Series, after: pd.Series) -> pd.DataFrame:
    """Put two levels beside their change, and that in percent of the first's size."""
    if before.index is not after.index:
        both = pd.concat([before, after], axis=1, keys=["before", "after"], sort=False)
        before, after = both["before"], both["after"]
    old, new = before.to_numpy(dtype=float), after.to_numpy(dtype=float)
    change = np.where(np.abs(new - old) < 1e-13 * np.abs(old), 0.0, new - old)  # the rest is rounding
    percent = 100 * change / np.where(np.abs(old) > 1e-12, np.abs(old), np.nan)
    return pd.DataFrame(np.column_stack([old, new, change, percent]), before.index, _LEVELS.copy())


def central_differences(values: Sequence[Array]) -> Array:
    """Return the slopes of some values, which come at a step up and a step down in turn."""
    return (np.array(values[::2]) - np.array(values[1::2])) / (2 * STEP)


class Linearized(NamedTuple):
    """A table of `levels`, and its slopes: by independent error of unit variance, by row and by column."""

    centre: pd.DataFrame
    slopes: Array

    @classmethod
    def of(cls, centre: pd.DataFrame, values: Sequence[Array]) -> "Linearized":
        """Take central differences of the same table at pairs of steps. With no steps, the errors are unknown."""
        if not len(values):
            return cls(centre, np.full((1, *centre.shape), np.nan))
        return cls(centre, central_differences(values))

    @classmethod
    def of_sides(cls, centre: pd.DataFrame, d_before: Array, d_after: Array) -> "Linearized":
        """Complete the slopes of the two levels, each of which has a row for each error, with those of the change."""
        before, _, _, percent = centre.to_numpy().T
        size = np.where(np.isnan(percent), np.nan, np.abs(before))
        d_percent = (100 * (d_after - d_before) - percent * np.sign(before) * d_before) / size
        return cls(centre, np.stack([d_before, d_after, d_after - d_before, d_percent], axis=-1))

    @property
    def errors(self) -> Array:
        """The standard errors, by row and column."""
        errors, values = np.sqrt((self.slopes**2).sum(axis=0)), self.centre.to_numpy()
        errors[errors < 1e-11 * np.abs(values[:, :3]).max(axis=1, keepdims=True)] = 0.0
        # Where the two sides agree, what is left of the change's error is only the solver's tolerance.
        move_as_one = (values[:, 2] == 0) & (errors[:, 2] < 10 * _TANGENT_TOLERANCE * errors[:, 0])
        errors[move_as_one, 2] = 0.0
        errors[:, 3] = np.where(np.isnan(values[:, 3]), np.nan, errors[:, 3] * (errors[:, 2] != 0))
        return errors

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of the changes."""
        check_memory(16.0 * len(self.centre) ** 2, "The joint covariance of these changes", "Ask for fewer times.")
        return pd.DataFrame(self.slopes[:, :, 2].T @ self.slopes[:, :, 2], self.centre.index, self.centre.index)


def stretched(centre: BaseEquilibrium, near: BaseEquilibrium, factor: float) -> BaseEquilibrium:
    """Go so many times as far from an equilibrium as one that is near it, keeping the rates above 0."""
    far, scales = centre.theta + factor * (near.theta - centre.theta), centre.game.primitives.scales
    highest = np.where(scales == CHANCE, (1 + centre.theta) / 2, np.inf)
    far = np.where(scales == PLAIN, far, np.clip(far, centre.theta / 2, highest))
    return as_equilibrium(near.game, far, centre.index + factor * (near.index - centre.index))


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
            "as when it is simulated or is a quantile, so the delta method cannot give its error. Compute it "
            "exactly, as from stationary_distribution or transition_matrix; or call it on before and after, with no "
            "error."
        )
