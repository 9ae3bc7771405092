"""The draws of a bootstrap, and their tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import ConvergenceWarning, warn
from ctnpl_sm.results.tables.escaping import Summary
from ctnpl_sm.results.tables.summary import build_summary, interval_header, number


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResults:
    """The draws of `Results.bootstrap`, or of `Counterfactual.bootstrap`.

    Attributes
    ----------
    params : Series
        The original estimates.
    draws : DataFrame
        A row for each draw that converged, indexed by its number.
    failures : Series
        Why each of the others failed. They enter no statistic.
    kind : str
    """

    params: pd.Series
    draws: pd.DataFrame
    failures: pd.Series
    kind: str

    @classmethod
    def collect(cls, params: pd.Series, outcomes: Sequence[Array | str], kind: str) -> "BootstrapResults":
        """Collect the draws' outcomes, each of which is the estimates or the reason for a failure. Warn of failures."""
        good = {draw: outcome for draw, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
        draws = pd.DataFrame(list(good.values()), pd.Index(list(good), name="draw"), params.index, dtype=float)
        failed = {draw: why for draw, why in enumerate(outcomes) if draw not in good}
        failures = pd.Series(failed, dtype=object, name="reason")
        if len(failures):
            warn(
                f"{len(failures)} of {len(outcomes)} bootstrap draws failed and are left out, which can understate "
                f"the errors; see failures. The first: {failures.iloc[0]}",
                ConvergenceWarning,
            )
        return cls(params.copy(), draws, failures.rename_axis("draw"), kind)

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def n_failed(self) -> int:
        """The number of draws that failed."""
        return len(self.failures)

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the draws."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, with the lower limits in column 0 and the upper in column 1."""
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the estimates with their bootstrap errors and percentile intervals."""
        table = pd.concat([self.params, self.draws.mean(), self.bse, self.conf_int(alpha)], axis=1)
        facts = [("Resampling:", self.kind), ("Intervals:", "percentile")]
        facts += [("Draws:", str(len(self.draws) + self.n_failed)), ("Failed:", str(self.n_failed))]
        header = ["coef", "mean", "std err", *interval_header(alpha)]
        cells = [[number(value) for value in row] for row in table.to_numpy()]
        notes = [f"Failed {count} times: {why}" for why, count in self.failures.value_counts().head(3).items()]
        labels = [", ".join(map(str, label)) if isinstance(label, tuple) else label for label in table.index]
        return build_summary("Bootstrap Results", facts, header, labels, cells, notes)
