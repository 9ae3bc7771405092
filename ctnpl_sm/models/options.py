"""Check the arguments that every fit shares, and turn them into arrays."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Groups, Params, Seed
from ctnpl_sm.estimation import FitOptions
from ctnpl_sm.exceptions import DataError, SpecificationError, check_count, check_option, listing
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.panels import Panel


def read_options(
    likelihood: Likelihood,
    fixed: Mapping[str, float] | None,
    start_params: Params | None,
    cov_type: str,
    groups: Groups,
    cov_kwds: Mapping[str, Groups] | None,
    n_starts: int = 1,
    seed: Seed = None,
    intervals: str = "auto",
) -> FitOptions:
    """Read which parameters are held, where the rest start, and how markets are clustered."""
    check_count("n_starts", n_starts)
    check_option("intervals", intervals, ("auto", "wald", "profile"))
    if fixed is not None and not isinstance(fixed, Mapping | pd.Series):
        raise SpecificationError(f"fixed must map parameter names to values, not {fixed!r}.")
    if likelihood.panel.sampling is not None and cov_type in ("hessian", "opg"):
        cov_type = "sandwich"  # Neither holds alone where there are sampling weights.
    held = {} if fixed is None else dict(fixed.items())
    base = likelihood.parameters.vector(held, likelihood.parameters.starts)
    free = np.array([name not in held for name in likelihood.parameters.names])
    if not free.any():
        raise SpecificationError("Every parameter is fixed. To evaluate the likelihood, use model.loglike(params).")
    guess = None if start_params is None else np.where(free, likelihood.parameters.vector(start_params, base), base)
    clusters, label = _read_clusters(likelihood.panel, cov_type, groups, dict(cov_kwds or {}), int(free.sum()))
    likelihood.game.check_defined(base if guess is None else guess)
    return FitOptions(base, free, guess, cov_type, clusters, label, n_starts, seed, intervals)


def _read_clusters(
    panel: Panel, cov_type: str, groups: Groups, cov_kwds: dict[str, Groups], n_free: int
) -> tuple[Array | None, str]:
    if unknown := set(cov_kwds) - ({"groups"} if groups is None else set()):
        raise ValueError(f"cov_kwds takes only 'groups', in place of groups=; got {listing(unknown)}.")
    groups = cov_kwds.get("groups", groups)
    if cov_type != "cluster":
        if groups is not None:
            raise ValueError("groups= has an effect only with cov_type='cluster'; add that.")
        return None, ""
    clusters = panel.traits.clusters(groups)
    count = len(np.unique(clusters[panel.market[panel.first]]))
    if count <= n_free:
        raise DataError(
            f"Clustering needs more clusters than parameters, and there are {count} for {n_free}. Use the "
            "default covariance, which also holds for one long market."
        )
    by = "market"
    if groups is not None:
        by = repr(groups) if isinstance(groups, Hashable) else "the given groups"
    return clusters, f"clustered by {by} ({count:,} clusters)"
