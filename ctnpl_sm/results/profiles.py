"""The part of the results that comes from profiling the full likelihood."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.climb import Peak
from ctnpl_sm.estimation.covariance import variance
from ctnpl_sm.estimation.profile import Profile, full_maximum
from ctnpl_sm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    InferenceWarning,
    check_option,
    listing,
    muted,
    warn,
)
from ctnpl_sm.results.wald import Parameters, WaldResults

_SYMMETRIC = (0.75, 1.35)  # the root at a Wald limit over its nominal value, within which coverage is near 95%
_QUICK_MOVES = 5_000  # in a larger game a profile takes too long to run for a summary


class ProfileResults(WaldResults):
    """Results that can invert the likelihood ratio."""

    _HELD = ("_top", "_profiles")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in self._HELD}

    @cached_property
    def _top(self) -> Peak:
        return full_maximum(self.model.likelihood, self.estimate)

    @cached_property
    def _profiles(self) -> dict[int, Profile]:
        return {}

    def _profile(self, number: int) -> Profile:
        if number not in self._profiles:
            self._profiles[number] = Profile(self.model.likelihood, self._top, number)
        return self._profiles[number]

    @cached_property
    def _inflation(self) -> Array:
        """How much clusters or weights widen each parameter's interval, beyond what the likelihood ratio allows."""
        estimate, likelihood = self.estimate, self.model.likelihood
        out = np.ones(len(estimate.free))
        if estimate.clusters is not None or likelihood.design_effect != 1:
            point = self._top.point
            inverse = np.linalg.inv(point.outer_products + 1e-6 * point.metric)
            out[point.pseudo.coordinates.free] = np.sqrt(
                np.diag(variance(likelihood, point.scores @ inverse, estimate.clusters)) / np.diag(inverse)
            )
        return out

    def conf_int(self, alpha: float = 0.05, cols: Parameters | None = None, method: str = "wald") -> pd.DataFrame:
        """Give confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
        cols : list, optional
            The parameters wanted, by name or position.
        method : {"wald", "profile"}
            The estimate plus and minus so many standard errors; or the values that a likelihood-ratio
            test does not reject. Those come from the full likelihood, whatever the estimator, and can
            reach 0 or infinity. Each takes about a dozen fits.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        check_option("method", method, ("wald", "profile"))
        critical = self.estimate.critical_value(alpha)
        table = pd.DataFrame({0: self.params - critical * self.bse, 1: self.params + critical * self.bse})
        chosen = list(range(len(table))) if cols is None else self._positions(cols)
        if method == "profile":
            with progress_line("profile"):
                for number in chosen:
                    fixed = (self.estimate.params[number],) * 2
                    table.iloc[number] = self._interval(number, critical) if self.estimate.free[number] else fixed
        return table.iloc[chosen]

    def _interval(self, number: int, critical: float) -> tuple[float, float]:
        profile = self._profile(number)
        limits = profile.interval(critical * self._inflation[number])
        if np.isnan(limits[0]):
            warn(
                f"The profile in {self._names[number]!r} kept finding higher peaks, so it gives no interval.",
                ConvergenceWarning,
            )
        elif profile.llf > self._top.llf + 1 and self.estimate.converged:
            warn(
                f"The likelihood is {profile.llf - self._top.llf:.1f} higher at another value of "
                f"{self._names[number]!r} than near the estimates. The interval is around that maximum; see profile().",
                InferenceWarning,
            )
        return limits

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """Maximise the full likelihood with one parameter held at each of some values; `plots.profile` draws it.

        Parameters
        ----------
        name : str
        values : sequence of float, optional
            The default is 15 values that span the 99% interval.

        Returns
        -------
        DataFrame
            By value: llf, the likelihood-ratio statistic lr, and its pvalue.
        """
        (number,) = self._positions(name)
        if not self.estimate.free[number]:
            raise ValueError(f"{name!r} was fixed in this fit; profile a fit in which it is free.")
        with progress_line("profile"):
            profile, inflation = self._profile(number), self._inflation[number]
            if values is None:
                reach = np.log(30) if profile.is_rate else 20 * profile.error
                ends = [profile.limit(side, self.estimate.critical_value(0.01) * inflation) for side in (-1, 1)]
                low, high = np.where(np.isinf(ends), profile.centre + np.sign(ends) * reach, ends)
                span = np.linspace(low, high, 14)
                values = [profile.value(z) for z in (*span, profile.centre)]
            grid = np.unique(np.asarray(values, dtype=float))
            if not (len(grid) and np.isfinite(grid).all()) or (profile.is_rate and grid[0] <= 0):
                raise ValueError("values must be one or more finite numbers, and positive for a rate.")
            llf = profile.table(grid)
        ratio = 2 * (profile.llf - llf) / inflation**2
        llf = llf * (self.model.sample.weight_scale or 1.0)
        return pd.DataFrame(
            {"llf": llf, "lr": ratio, "pvalue": self._two_sided(np.sqrt(ratio))}, pd.Index(grid, name=name)
        )

    @cached_property
    def shape_notes(self) -> list[str]:
        """A note on the parameters in which the likelihood is far from quadratic, found when first asked for."""
        estimate, p = self.estimate, self.model.game.primitives
        if not estimate.converged or self.model.endog is None or not np.isfinite(estimate.cov).all():
            return []
        with progress_line("summary"), muted():
            suspects = np.flatnonzero(
                estimate.free[: p.n_params] & ~self.model.likelihood.is_seen_directly[: p.n_params]
            )
            bent = [self._names[number] for number in suspects if self._is_bent(number)]
        if not bent:
            return []
        return [
            f"The likelihood is far from quadratic in {listing(bent)}, so the standard errors and intervals above "
            "can mislead. Use conf_int(method='profile'), and see profile(name)."
        ]

    def _is_bent(self, number: int) -> bool:
        estimate, p = self.estimate, self.model.game.primitives
        value, error = estimate.params[number], np.sqrt(estimate.cov[number, number])
        if number < p.n_linear:
            # A coefficient's likelihood bends only as its probabilities near 0 or 1, when its error is huge.
            step = estimate.params + np.eye(len(estimate.params))[number] * error
            return bool(np.abs(p.lump_payoffs(step) - p.lump_payoffs(estimate.params)).max() > 2)
        is_rate = bool(p.is_rate[number])
        if p.n_moves > _QUICK_MOVES or (is_rate and error > value / 4):
            return bool(error > abs(value) / 10)
        with suppress(ConvergenceError):
            profile, inflation = self._profile(number), self._inflation[number]
            centre, reach = profile.value(profile.centre), 2 * profile.error * inflation * (value if is_rate else 1)
            ends = [centre + reach, max(centre - reach, centre / 2) if is_rate else centre - reach]
            roots = [profile.root(np.log(end) if is_rate else end) / (2 * inflation) for end in ends]
            distant = profile.root(np.log(centre + 4 * reach) if is_rate else centre + 4 * reach) / inflation
            return distant < 3 or not all(_SYMMETRIC[0] < root < _SYMMETRIC[1] for root in roots)
        return True
