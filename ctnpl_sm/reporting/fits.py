"""Make a table's columns from fits."""

from collections.abc import Sequence

import numpy as np

from ctnpl_sm.models import Results
from ctnpl_sm.reporting.columns import Column, Entry, RowKey
from ctnpl_sm.results import summary


def columns_of_fits(fits: Sequence[Results], alpha: float) -> list[Column]:
    """Return a column for each fit. The sampling scheme and the unit of time are shown only if the fits differ."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    columns = [_column(results, alpha) for results in fits]
    samples = [results.model.sample for results in fits]
    settings = {
        "Sampling": [sample.scheme for sample in samples],
        "Unit of time": [sample.clock.unit for sample in samples],
    }
    for label, values in settings.items():
        if len(set(values)) > 1:
            for column, value in zip(columns, values, strict=True):
                column.facts[label] = value
    return columns


def _column(results: Results, alpha: float) -> Column:
    facts: dict[str, int | float | str] = {
        "Markets": int(results.model.sample.n_markets),
        "Observations": int(results.nobs),
        "Log likelihood": float(results.llf) if results.converged else np.nan,
        "Estimator": summary.estimator_name(results.estimate),
    }
    if not results.converged:
        entries = {RowKey(name): Entry() for name in results.params.index}
        return Column(entries, facts, alpha, ["The fit did not converge, so it has no estimates."], results.notes)

    notes = [f"The covariance is the {results.cov_kwds['description']}."]
    if results.bse.isna().any():
        notes = ["The fit has no standard errors."]
    if results.estimate.n_held:
        notes.append("The likelihood has no maximum in some parameters, which the search therefore fixed.")
    return Column(_entries(results, alpha), facts, alpha, notes, results.notes)


def _entries(results: Results, alpha: float) -> dict[RowKey, Entry]:
    """Return the entry of each parameter of a fit that converged, with the interval that its summary prints."""
    errors = results.bse.to_numpy()
    limits = results.conf_int(alpha).to_numpy()
    profiled = results.estimate.profiled
    entries = {}
    for position, (name, value) in enumerate(results.params.items()):
        if results.estimate.free[position]:
            lower, upper = limits[position]
            entries[RowKey(name)] = Entry(value, errors[position], lower, upper, is_profiled=position in profiled)
        else:
            entries[RowKey(name)] = Entry(value, is_fixed=True)
    return entries
