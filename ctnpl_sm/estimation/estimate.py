"""What a fit found, as plain data: all that results need besides the model."""

import dataclasses
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.estimation.profiling.curves import profile_limits, profile_statistic

Note: TypeAlias = tuple[str, type[Warning] | None]  # a text for the summary, and its warning's class if it is one


@dataclass(frozen=True)
class Settings:
    """How a fit was made, so that the bootstrap can repeat it.

    `start` is "logit", "frequency", "random" or "given". `override` names any method of a user's subclass that
    replaced the likelihood.
    """

    estimator: str
    start: str
    steps: int | None
    method: str
    maxiter: int
    tol: float
    override: str = ""


@dataclass(frozen=True, eq=False)
class FitOptions:
    """What the user asked of one fit, besides its settings.

    Attributes
    ----------
    base, free : ndarray
        The fixed values with the rates' starts, and which parameters are estimated.
    guess : ndarray or None
        The starting parameters, if the user gave any.
    clusters : ndarray or None
        Each market's cluster.
    fixed_errors : ndarray or None
        A square root of the covariance of the fixed values, with a row for every parameter.
    """

    base: Array
    free: Array
    guess: Array | None
    cov_type: str
    clusters: Array | None = None
    cluster_label: str = ""
    n_starts: int = 1
    seed: Seed = None
    intervals: str = "auto"
    fallback: bool = False
    fixed_errors: Array | None = None

    @property
    def is_robust(self) -> bool:
        """Whether NPL's covariance differentiates the score, and so does without the information equality."""
        return self.cov_type in ("HC0", "cluster")


@dataclass(frozen=True, eq=False)
class FittedSample:
    """All that results need of the sample's rows at the estimates. It outlives the rows, and is saved.

    Attributes
    ----------
    last_states : ndarray
        The distribution of the markets' last states, over the rows of the game's tables.
    exposure : ndarray or None
        The time spent in each state. Older files lack it.
    last_slopes : ndarray or None
        With hidden columns, the derivative of `last_states` in each parameter.
    type_shares : ndarray or None
        With hidden columns, each combination's mean posterior and its standard error.
    has_starts : bool
        False once the data are removed, if `last_states` would have given single markets away. It then holds only
        the mix of markets.
    """

    last_states: Array
    exposure: Array | None = None
    last_slopes: Array | None = None
    type_shares: Array | None = None
    has_starts: bool = True

    def without_errors(self) -> "FittedSample":
        """Return a copy in which the standard errors of the types' shares are unknown."""
        if self.type_shares is None:
            return self
        return dataclasses.replace(self, type_shares=self.type_shares * [1.0, np.nan])

    def without_starts(self, mix: Array) -> "FittedSample":
        """Return only what tells of no single market, with a mix of markets in place of their last states."""
        return FittedSample(mix, type_shares=self.type_shares, has_starts=False)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A finished fit.

    Attributes
    ----------
    params, cov, free : ndarray
        Over all the parameters, fixed ones included.
    beliefs, index : ndarray
        The final beliefs, and the fitted choice index Ψ(θ̂, beliefs).
    start_index : ndarray or None
        The start of a fixed-step fit, if it did not come from the data.
    clusters : ndarray or None
        Each market's cluster, if the covariance used them.
    sample : FittedSample
    df : float or None
        The degrees of freedom of the covariance, if its clusters are few.
    profiles : ndarray or None
        Points of the profiles that the summary prints. A row holds a parameter's number, its value, and the signed
        root of the likelihood ratio there.
    n_held : int
        The parameters that the search itself held, where the likelihood had no maximum in them.
    approximation_error : ndarray or None
        If the game is not listed, how far each estimate may be from the exact one, in standard errors.
    ridges : ndarray or None
        Points along the profiles that counterfactuals follow. A row holds the number of the parameter that is held,
        the signed root, all the parameters, and their covariance given the one that is held.
    outside_effects : ndarray or None
        The change in all the parameters along each independent error of what was estimated outside the fit: first the
        rates of fitted ladders, and then any fixed parameters that have a covariance. `cov` includes them.
    """

    settings: Settings
    params: Array
    cov: Array
    free: Array
    llf: float
    converged: bool
    cov_type: str
    cov_label: str
    start_label: str
    notes: tuple[str, ...]
    history: pd.DataFrame
    fixed_points: pd.DataFrame
    beliefs: Array
    index: Array
    start_index: Array | None
    clusters: Array | None
    sample: FittedSample
    df: float | None = None
    profiles: Array | None = None
    n_held: int = 0
    approximation_error: Array | None = None
    ridges: Array | None = None
    outside_effects: Array | None = None

    def critical_value(self, alpha: float) -> float:
        """Return the number of standard errors that an interval at level `alpha` reaches on each side."""
        return critical_value(alpha, self.df)

    def require_plain(self, what: str) -> None:
        """Refuse what would use the package's likelihood, if the fit maximised another."""
        override = self.settings.override
        if override:
            raise NotImplementedError(
                f"{what} cannot honour {override}, which this fit maximised in place of the game's own likelihood. "
                "Use the standard errors, with conf_int, t_test and wald_test."
            )

    def pvalue(self, size: Array) -> Array:
        """Return the two-sided p-values of some absolute z statistics."""
        return 2 * (stats.norm.sf(size) if self.df is None else stats.t.sf(size, self.df))

    @property
    def own_cov(self) -> Array:
        """The covariance that the estimates would have if all that was estimated outside the fit were known."""
        return self.cov - outside_variance(self.outside_effects)

    @property
    def fixed_errors(self) -> Array | None:
        """A square root of the covariance of the fixed values, as in `FitOptions`, or None if they are known."""
        if self.outside_effects is None:
            return None
        errors = self.outside_effects * ~self.free[:, None]
        return errors[:, errors.any(axis=0)] if errors.any() else None

    def _curves(self) -> dict[int, Array]:
        """Return the stored points of each profile, by the parameter's number."""
        rows = np.empty((0, 3)) if self.profiles is None else self.profiles
        return {int(number): rows[rows[:, 0] == number] for number in np.unique(rows[:, 0])}

    @property
    def profiled(self) -> list[int]:
        """The parameters whose intervals are their profiles'."""
        return list(self._curves())

    def wald_intervals(self, alpha: float) -> Array:
        """Return a row for each parameter that holds the lower and upper limits of Wald's interval."""
        critical = self.critical_value(alpha)
        return self.params[:, None] + np.outer(np.sqrt(np.diag(self.cov)), [-critical, critical])

    def intervals(self, alpha: float) -> Array:
        """Return each parameter's limits, which are the profile's where the fit kept one, and otherwise Wald's."""
        limits = self.wald_intervals(alpha)
        for number, curve in self._curves().items():
            limits[number] = profile_limits(curve, self.critical_value(alpha), self.params[number])
        return limits

    def z_statistics(self, values: Array | float = 0.0) -> Array:
        """Test each parameter against a value, in agreement with `intervals`; NaN for a fixed one."""
        values = np.broadcast_to(values, len(self.params))
        statistics = (self.params - values) / np.where(self.free, np.sqrt(np.diag(self.cov)), np.nan)
        for number, curve in self._curves().items():
            if np.isfinite(values[number]):
                statistics[number] = profile_statistic(curve, values[number], self.params[number])
        return statistics

    def ridge_points(self, critical: float) -> list[list[tuple[float, Array, Array]]]:
        """Return, for each ridge, its points up to the first on each side whose root is past a critical value.

        A point is a tuple of the signed root, the parameters, and their covariance given the one that is held.
        """
        if self.ridges is None:
            return []
        n_params = len(self.params)
        ridges = []
        for number in np.unique(self.ridges[:, 0]):
            rows = self.ridges[self.ridges[:, 0] == number]
            absolute_roots = np.abs(rows[:, 1])
            inside = np.flatnonzero(absolute_roots <= max(critical, absolute_roots.min()))
            points = []
            for row in rows[max(inside[0] - 1, 0) : inside[-1] + 2]:
                params = row[2 : 2 + n_params]
                cov = row[2 + n_params :].reshape(n_params, n_params)
                points.append((row[1], params, cov))
            ridges.append(points)
        return ridges

    @property
    def df_model(self) -> int:
        """The number of parameters that were fitted to the data."""
        return int(self.free.sum()) + self.n_held

    @property
    def is_equilibrium(self) -> bool:
        """Whether the fitted index is an equilibrium at the estimates."""
        return self.converged and self.settings.steps is None


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value at level `alpha`, of Student's t or, if `df` is None, of the normal."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df))


def outside_variance(effects: Array | None) -> Array | float:
    """Return the part of a covariance that is due to fitted ladders and to uncertain fixed parameters."""
    return 0.0 if effects is None else effects @ effects.T
