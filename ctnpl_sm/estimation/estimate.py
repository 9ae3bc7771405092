"""What a fit found, as plain data: all that results need besides the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from ctnpl_sm._typing import Array, Seed


@dataclass(frozen=True)
class Settings:
    """How a fit was made, so that the bootstrap can repeat it.

    `start` is "logit", "frequency", "random" or "given".
    """

    estimator: str
    start: str
    steps: int | None
    method: str
    maxiter: int
    tol: float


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
    """

    last_states: Array
    exposure: Array | None = None
    last_slopes: Array | None = None
    type_shares: Array | None = None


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

    def critical_value(self, alpha: float) -> float:
        """Give the standard errors that an interval reaches on each side."""
        return critical_value(alpha, self.df)

    def pvalue(self, size: Array) -> Array:
        """Give the two-sided p-values of some absolute z statistics."""
        return 2 * (stats.norm.sf(size) if self.df is None else stats.t.sf(size, self.df))

    def intervals(self, alpha: float, profiled: bool = True) -> Array:
        """Give each parameter's limits: Wald's, or the profile's where the fit kept one."""
        critical = self.critical_value(alpha)
        limits = self.params[:, None] + np.outer(np.sqrt(np.diag(self.cov)), [-critical, critical])
        if profiled and self.profiles is not None:
            for number in np.unique(self.profiles[:, 0]):
                limits[int(number)] = profile_limits(self.profiles[self.profiles[:, 0] == number], critical)
        return limits

    @property
    def df_model(self) -> int:
        """The number of parameters that were fitted to the data."""
        return int(self.free.sum()) + self.n_held

    @property
    def is_equilibrium(self) -> bool:
        """Whether the fitted index is an equilibrium at the estimates."""
        return self.converged and self.settings.steps is None


def critical_value(alpha: float, df: float | None) -> float:
    """Give the standard errors that an interval reaches on each side, with or without degrees of freedom."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df))


def profile_limits(curve: Array, critical: float) -> Array:
    """Read an interval off one parameter's rows of `Estimate.profiles`; NaN beyond where they reach."""
    _, values, roots = curve.T
    return np.array([_crossing(values[::-1], -roots[::-1], critical), _crossing(values, roots, critical)])


def _crossing(values: Array, roots: Array, critical: float) -> float:
    """Interpolate the last value whose root is below a critical one. An endless profile ends at 0, 1 or ±inf."""
    last = int(np.flatnonzero(roots <= critical)[-1])
    if last == len(roots) - 1:
        return float(values[last]) if abs(values[last]) in (0, 1, np.inf) else np.nan
    near = slice(max(last - 1, 0), last + 3)
    is_smooth = (
        np.isfinite(values[near]).all() and np.all(np.diff(roots[near]) > 0) and roots[near].max() < 3 * critical
    )
    near = near if is_smooth else slice(last, last + 2)
    return float(interpolate.PchipInterpolator(roots[near], values[near])(critical))
