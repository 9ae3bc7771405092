"""The results of a Monte Carlo study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctnpl_sm.exceptions import check_option
from ctnpl_sm.results.tables.escaping import NamedFrame


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResults:
    """The draws of `monte_carlo`. Each table has a row for each estimator and a column for each parameter.

    Attributes
    ----------
    draws : DataFrame
        Tidy: replication, estimator, parameter, truth, estimate, se and pvalue (of the truth), for each fit that
        converged.
    failures : DataFrame
        The replication, estimator and reason of each other fit. They enter no table.
    estimators : list of str
    n_replications : int
    """

    draws: pd.DataFrame
    failures: pd.DataFrame
    estimators: list[str]
    n_replications: int

    def __repr__(self) -> str:
        failed = ", ".join(f"{name} {count}" for name, count in self.n_failed.items())
        return f"{self.n_replications} replications (failed: {failed})\n{self.summary().to_string(float_format='%.4f')}"

    @property
    def n_failed(self) -> pd.Series:
        """The number of failed fits, by estimator."""
        return self.failures["estimator"].value_counts().reindex(self.estimators, fill_value=0).rename("failed")

    @property
    def _error(self) -> pd.Series:
        return self.draws["estimate"] - self.draws["truth"]

    def _by_cell(self, values: pd.Series, how: str = "mean") -> pd.DataFrame:
        cells = values.groupby([self.draws["estimator"], self.draws["parameter"]]).agg(how).unstack()
        return NamedFrame(cells.reindex(index=self.estimators, columns=self.draws["parameter"].unique()))

    def mean(self) -> pd.DataFrame:
        """Tabulate the estimates' means."""
        return self._by_cell(self.draws["estimate"])

    def std(self) -> pd.DataFrame:
        """Tabulate the estimates' standard deviations."""
        return self._by_cell(self.draws["estimate"], "std")

    def bias(self) -> pd.DataFrame:
        """Tabulate the mean errors."""
        return self._by_cell(self._error)

    def rmse(self) -> pd.DataFrame:
        """Tabulate the root mean squared errors."""
        return self._by_cell(self._error**2) ** 0.5

    def relative_rmse(self, baseline: str | None = None) -> pd.DataFrame:
        """Divide each RMSE by that of a baseline (by default the first), over replications that both have."""
        baseline = self.estimators[0] if baseline is None else baseline
        check_option("baseline", baseline, self.estimators)
        own = self._error**2
        keys = [self.draws["replication"], self.draws["parameter"]]
        reference = own.where(self.draws["estimator"] == baseline).groupby(keys).transform("max")
        return (self._by_cell(own.where(reference.notna())) / self._by_cell(reference)) ** 0.5

    def coverage(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate how often each fit's own interval holds the truth. A fit with no standard error misses."""
        covers = (self.draws["pvalue"] >= alpha).astype(float)
        return self._by_cell(covers.where(self._error.notna())).where(self._by_cell(self.draws["se"]) > 0, np.nan)

    def summary(self, baseline: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Put all the tables side by side, with a row for each estimator and parameter."""
        tables = {
            "truth": self._by_cell(self.draws["truth"]),
            "mean": self.mean(),
            "std": self.std(),
            "mean se": self._by_cell(self.draws["se"]),
            "bias": self.bias(),
            "rmse": self.rmse(),
            "relative rmse": self.relative_rmse(baseline),
            "coverage": self.coverage(alpha),
        }
        index = pd.MultiIndex.from_product([self.estimators, tables["mean"].columns], names=["estimator", "parameter"])
        stacked = NamedFrame({name: table.to_numpy(dtype=float).ravel() for name, table in tables.items()}, index)
        return stacked.dropna(subset="mean")
