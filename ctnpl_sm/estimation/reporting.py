"""What NPL and maximum likelihood share after the search: checking the covariance, and packing up the estimate."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.clusters import ClusterSizes
from ctnpl_sm.estimation.diagnosis import weak_parameters
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    InferenceWarning,
    listing,
    warn,
)
from ctnpl_sm.likelihoods.protocol import Likelihood


class Findings:
    """The notes that one fit gathers on the way to its estimate."""

    def __init__(self, likelihood: Likelihood, options: FitOptions) -> None:
        self.likelihood, self.options, self.free = likelihood, options, options.free
        self._notes: list[tuple[str, type[Warning] | None]] = [(text, None) for text in likelihood.panel.sample.remarks]
        self.df = None
        if options.clusters is not None:
            sizes = ClusterSizes.of(likelihood.panel, options.clusters[likelihood.panel.market])
            self.df = sizes.df
            if sizes.are_few:
                self.note(
                    f"With {sizes.describe()}, clustered standard errors are themselves uncertain. Intervals and "
                    f"tests use Student's t with {sizes.df:.1f} degrees of freedom, and are still only approximate.",
                    InferenceWarning,
                )

    def note(self, text: str, category: type[Warning] | None = None) -> None:
        """Add a note to the summary; with a category, it is also issued as a warning."""
        self._notes.append((text, category))

    def covariance(self, point: Objective, compute: Callable[[], Array], failure: str | None) -> Array:
        """Compute the covariance in the coordinates, check it, and carry it to all the parameters."""
        names, size = np.array(self.likelihood.param_names)[self.free], len(self.free)
        if failure is not None:
            self.note(
                f"NOT CONVERGED: these are not estimates, and have no standard errors. {failure}", ConvergenceWarning
            )
            return np.full((size, size), np.nan)
        try:
            cov = compute()
            weak = weak_parameters(point, np.linalg.inv((cov + cov.T) / 2), names)
        except (np.linalg.LinAlgError, ConvergenceError):
            weak = names.tolist()
        if weak:
            self.note(
                f"No standard errors: in equilibrium, {listing(weak)} can change with next to no effect on the fit, "
                "so the estimates are not locally unique. Hold some with fixed=.",
                InferenceWarning,
            )
            return np.full((size, size), np.nan)
        cov = point.jacobian @ cov @ point.jacobian.T
        return (cov + cov.T) / 2

    def table(self, rows: Sequence[Array], extra: list[str], name: str, first: int) -> pd.DataFrame:
        """Label rows that hold the parameters and some more."""
        columns = [*self.likelihood.param_names, *extra]
        index = pd.RangeIndex(first, first + len(rows), name=name)
        return pd.DataFrame(np.reshape(rows, (len(rows), len(columns))), index, columns)

    def estimate(
        self,
        settings: Settings,
        point: Objective,
        beliefs: Array,
        cov: Array,
        converged: bool,
        labels: tuple[str, str],
        history: Sequence[Array],
        fixed_points: Sequence[Array] = (),
        start_index: Array | None = None,
    ) -> Estimate:
        """Issue the warnings and build the estimate. `labels` describe the covariance and the start."""
        panel = self.likelihood.panel
        shares = np.bincount(panel.target[panel.last], minlength=self.likelihood.game.n_states)
        estimate = Estimate(
            settings=settings,
            params=point.params,
            cov=cov,
            free=self.free,
            llf=point.llf,
            converged=converged,
            cov_type=self.options.cov_type,
            cov_label=labels[0],
            start_label=labels[1],
            notes=tuple(text for text, _ in self._notes),
            history=self.table(history, ["llf", "ccp_change"], "iteration", 1),
            fixed_points=self.table(fixed_points, ["llf", "n_starts"], "fixed_point", 0),
            index=point.choices.index,
            start_index=start_index,
            clusters=self.options.clusters,
            beliefs=beliefs,
            df=self.df,
            state_shares=shares / shares.sum(),
        )
        for text, category in self._notes:
            if category is not None:
                warn(text, category)
        return estimate
