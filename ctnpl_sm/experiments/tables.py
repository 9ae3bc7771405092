"""The results of a Monte Carlo study, and the tables that summarise them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctnpl_sm.exceptions import check_option
from ctnpl_sm.results import NamedFrame


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResults:
    """The estimates from every replication of `monte_carlo`, with methods that tabulate them.

    Each table, apart from `summary`, has a row for each estimator and a column for each parameter.

    Attributes
    ----------
    draws : DataFrame
        A row for each parameter of each fit that converged. The columns are replication, estimator, parameter, truth,
        estimate, se and pvalue. The p-value tests that the parameter equals its true value.
    failures : DataFrame
        A row for each fit that failed, with the columns replication, estimator and reason. These fits enter no table.
    estimators : list of str
        The estimators' names.
    n_replications : int
    """

    draws: pd.DataFrame
    failures: pd.DataFrame
    estimators: list[str]
    n_replications: int

    def __repr__(self) -> str:
        failed = ", ".join(f"{name} {count}" for name, count in self.n_failed.items())
        table = self.summary().to_string(float_format="%.4f")
        return f"{self.n_replications} replications (failed: {failed})\n{table}"

    @property
    def n_failed(self) -> pd.Series:
        """The number of failed fits, by estimator."""
        return self.failures["estimator"].value_counts().reindex(self.estimators, fill_value=0).rename("failed")

    @property
    def _error(self) -> pd.Series:
        """The estimate less the true value, for each row of `draws`."""
        return self.draws["estimate"] - self.draws["truth"]

    def _tabulate(self, values: pd.Series, statistic: str = "mean") -> pd.DataFrame:
        """Tabulate a statistic of `values` by estimator and parameter. There is one value for each row of `draws`."""
        table = values.groupby([self.draws["estimator"], self.draws["parameter"]]).agg(statistic).unstack()
        return NamedFrame(table.reindex(index=self.estimators, columns=self.draws["parameter"].unique()))

    def mean(self) -> pd.DataFrame:
        """Tabulate the means of the estimates."""
        return self._tabulate(self.draws["estimate"])

    def std(self) -> pd.DataFrame:
        """Tabulate the standard deviations of the estimates."""
        return self._tabulate(self.draws["estimate"], "std")

    def bias(self) -> pd.DataFrame:
        """Tabulate the biases, which are the means of the estimates less the true values."""
        return self._tabulate(self._error)

    def rmse(self) -> pd.DataFrame:
        """Tabulate the root mean squared errors."""
        return self._tabulate(self._error**2) ** 0.5

    def relative_rmse(self, baseline: str | None = None) -> pd.DataFrame:
        """Tabulate each estimator's root mean squared error divided by that of a baseline estimator.

        The baseline is by default the first estimator. Each ratio uses only the replications in which both converged.
        """
        baseline = self.estimators[0] if baseline is None else baseline
        check_option("baseline", baseline, self.estimators)
        squared_error = self._error**2
        # Give every row the baseline's squared error for the same replication and parameter. Each group has at most one
        # such error, which "max" picks out.
        groups = [self.draws["replication"], self.draws["parameter"]]
        is_baseline = self.draws["estimator"] == baseline
        baseline_squared_error = squared_error.where(is_baseline).groupby(groups).transform("max")
        mse = self._tabulate(squared_error.where(baseline_squared_error.notna()))
        baseline_mse = self._tabulate(baseline_squared_error)
        return (mse / baseline_mse) ** 0.5

    def coverage(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the share of fits whose own confidence interval, at level 1 - `alpha`, holds the true value.

        A fit with no standard error counts as a miss. The share is NaN for a parameter that has no true value, or that
        has a positive standard error in none of the fits.
        """
        covers = (self.draws["pvalue"] >= alpha).astype(float)
        share = self._tabulate(covers.where(self._error.notna()))
        has_standard_errors = self._tabulate(self.draws["se"]) > 0
        return share.where(has_standard_errors, np.nan)

    def summary(self, baseline: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return all the tables side by side, with a row for each estimator and parameter.

        `baseline` is passed to `relative_rmse`, and `alpha` to `coverage`.
        """
        tables = {
            "truth": self._tabulate(self.draws["truth"]),
            "mean": self.mean(),
            "std": self.std(),
            "mean se": self._tabulate(self.draws["se"]),
            "bias": self.bias(),
            "rmse": self.rmse(),
            "relative rmse": self.relative_rmse(baseline),
            "coverage": self.coverage(alpha),
        }
        parameters = tables["mean"].columns
        index = pd.MultiIndex.from_product([self.estimators, parameters], names=["estimator", "parameter"])
        columns = {name: table.to_numpy(dtype=float).ravel() for name, table in tables.items()}
        return NamedFrame(columns, index).dropna(subset="mean")
