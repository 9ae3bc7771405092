"""Record the end of a fit as an `Estimate`, with the notes that every fit may have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.ending import Ending
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, FittedSample, Note, outside_variance
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.exceptions import ConvergenceWarning, warn
from ctnpl_sm.likelihoods import Likelihood


class Noted(NamedTuple):
    """An estimate, and its notes with the warnings that are yet to be given."""

    estimate: Estimate
    notes: list[Note]

    def announced(self) -> Estimate:
        """Give the warnings, and return the estimate."""
        for text, category in self.notes:
            if category is not None:
                warn(text, category)
        return self.estimate


def remarks_on_data(likelihood: Likelihood) -> list[Note]:
    """Repeat, for the summary, what was said when the panel was read."""
    return [(text, None) for text in likelihood.panel.sample.remarks]


def note_on_convergence(steps: int | None, flaw: str) -> Note:
    """Explain why a fit did not stop after the steps that were asked for."""
    text = (
        f"NPL was run to convergence, and not for {steps} step(s), because the logit first stage is "
        f"inconsistent here ({flaw}). To stop early, give consistent beliefs as start= or ccp=."
    )
    return text, None


def note_on_failure(failure: str) -> Note:
    """Warn that a fit has no estimates, and why."""
    return f"NOT CONVERGED: these are not estimates, and have no standard errors. {failure}", ConvergenceWarning


def cluster_sizes(likelihood: Likelihood, options: FitOptions) -> ClusterSizes | None:
    """Measure the clusters, if the covariance uses any."""
    panel = likelihood.panel
    return None if options.clusters is None else ClusterSizes.of(panel, options.clusters[panel.market])


def iterations_table(likelihood: Likelihood, rows: Sequence[Array]) -> pd.DataFrame:
    """Label the history of a fit."""
    return _table(likelihood, rows, "ccp_change", pd.RangeIndex(1, len(rows) + 1, name="iteration"))


def fixed_points_table(likelihood: Likelihood, rows: Sequence[Array]) -> pd.DataFrame:
    """Label the fixed points that a fit has met."""
    return _table(likelihood, rows, "n_starts", pd.RangeIndex(len(rows), name="fixed_point"))


def _table(likelihood: Likelihood, rows: Sequence[Array], last_column: str, index: pd.Index) -> pd.DataFrame:
    """Label rows that hold the parameters, the log likelihood and one more figure."""
    columns = [*likelihood.parameters.names, "llf", last_column]
    values = np.array(rows, dtype=float).reshape(len(rows), len(columns))
    values[:, -2] *= likelihood.panel.sample.weight_scale or 1.0
    return pd.DataFrame(values, index, columns)


def record(
    end: Ending,
    options: FitOptions,
    *,
    sample: FittedSample,
    notes: list[Note],
    start_label: str,
    fixed_points: Sequence[Array],
    start_index: Array | None = None,
    approximation_error: Array | None = None,
) -> Noted:
    """Copy out of an ending all that results need, so that its large arrays can be freed."""
    point = end.point
    likelihood = point.likelihood
    cov = end.params_cov
    sizes = cluster_sizes(likelihood, options)
    estimate = Estimate(
        settings=end.settings,
        params=point.params,
        cov=(cov + cov.T) / 2 + outside_variance(end.outside_effects),
        free=end.problem.free,
        llf=point.llf * (likelihood.panel.sample.weight_scale or 1.0),
        converged=end.failure is None,
        cov_type=options.cov_type,
        cov_label=end.cov_label,
        start_label=start_label,
        notes=tuple(text for text, _ in notes),
        history=iterations_table(likelihood, end.history),
        fixed_points=fixed_points_table(likelihood, fixed_points),
        beliefs=end.pseudo.response.beliefs.index,
        index=point.choices.index,
        start_index=start_index,
        clusters=options.clusters,
        sample=sample,
        df=None if sizes is None else sizes.df,
        profiles=end.printed.curves,
        ridges=end.printed.ridges,
        outside_effects=end.outside_effects,
        approximation_error=approximation_error,
        n_held=int(options.free.sum() - end.problem.free.sum()),
    )
    return Noted(estimate, notes)
