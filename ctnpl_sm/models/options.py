"""Check the arguments that every fit shares, and turn them into arrays."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array, Groups, Params, Seed
from ctnpl_sm.estimation import FitOptions
from ctnpl_sm.exceptions import DataError, SpecificationError, check_count, check_option, listing
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.panels import Panel

FixedCov: TypeAlias = pd.DataFrame | ArrayLike | None

_ROUNDING = 1e-6  # by how much a matrix of correlations may fail to be one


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
    fixed_cov: FixedCov = None,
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
    errors = None if fixed_cov is None else _read_fixed_cov(fixed_cov, list(held), likelihood.parameters.names)
    return FitOptions(base, free, guess, cov_type, clusters, label, n_starts, seed, intervals, fixed_errors=errors)


def _read_fixed_cov(given: pd.DataFrame | ArrayLike, fixed: list[str], names: list[str]) -> Array | None:
    """Return a square root of the fixed values' covariance, with a row for each of all the parameters' `names`."""
    cov = _labelled_cov(given, fixed)
    matrix = cov.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(matrix).all() or matrix.diagonal().min() < 0:
        raise SpecificationError(
            "fixed_cov= must be positive semidefinite, with finite numbers and no negative variance."
        )

    # Correlations are judged, so that the parameters' units do not matter. A published table has been rounded.
    scale = np.sqrt(matrix.diagonal())
    divisor = np.where(scale > 0, scale, 1e-100)
    correlation = matrix / np.outer(divisor, divisor)
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if np.abs(correlation - correlation.T).max() > _ROUNDING or values.min() < -_ROUNDING:
        raise SpecificationError(
            "fixed_cov= is not symmetric and positive semidefinite, so it is no covariance. Give both triangles, and "
            "variances on the diagonal; a matrix that was rounded may need more digits."
        )
    is_positive = values > 1e-12
    own_root = scale[:, None] * vectors[:, is_positive] * np.sqrt(values[is_positive])
    root = np.zeros((len(names), own_root.shape[1]))
    root[[names.index(name) for name in cov.index]] = own_root
    return root if is_positive.any() else None


def _labelled_cov(given: pd.DataFrame | ArrayLike, fixed: list[str]) -> pd.DataFrame:
    """Return a user's covariance with the names of fixed parameters on both axes, in the same order."""
    if not fixed:
        raise SpecificationError("fixed_cov= is the covariance of the values in fixed=, so give those too.")
    if not isinstance(given, pd.DataFrame):
        if isinstance(given, Mapping | pd.Series) or np.atleast_2d(given).shape != (len(fixed),) * 2:
            raise SpecificationError(
                f"fixed_cov= must be a DataFrame that is labelled by parameter, or a {len(fixed)} × {len(fixed)} "
                f"matrix in the order of fixed=: {listing(fixed, 40)}. For standard errors alone, use "
                f"np.diag(errors**2)."
            )
        return pd.DataFrame(np.atleast_2d(given), fixed, fixed)
    is_square = given.index.is_unique and given.columns.is_unique and set(given.index) == set(given.columns)
    if given.empty or not is_square or not set(given.index) <= set(fixed):
        raise SpecificationError(
            f"fixed_cov= has the rows {listing(given.index)} and the columns {listing(given.columns)}, and fixed= "
            f"holds {listing(fixed)}. Label both axes with the same fixed parameters; any that is left out is taken "
            f"as known."
        )
    return given[given.index]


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
