"""Wald's tests and the delta method.

The tests are statsmodels' own, corrected where they would mislead: for parameters that were fixed, for regressors in
large units, and for parameters whose intervals come from the profile likelihood.

Hypotheses are ``matrix @ params = constants``, with a row for each. Throughout, `plain` is statsmodels' results object
for the fit, `given` is the user's hypotheses in any form that patsy reads, and `cov_p` is the user's own covariance.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Estimate
from ctnpl_sm.exceptions import InferenceWarning, listing, warn


def _constraint(names: list[str], given: Any) -> tuple[Array, Array]:
    """Return the matrix and the constants of the user's hypotheses."""
    # Patsy's parser is always used, since statsmodels' other engine trips on the ':' of an interaction.
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except patsy.PatsyError as error:
        raise ValueError(f"{error}\nThe parameters are {listing(names, 40)}.") from error
    return parsed.coefs, parsed.constants[:, 0]


def require_errors(estimate: Estimate, cov_p: Any) -> None:
    """Refuse to test a fit that has no standard errors, unless the user brings a covariance."""
    if not estimate.converged:
        raise ValueError("The fit did not converge, so there is no estimate to test. See results.notes.")
    if cov_p is None and not np.isfinite(estimate.cov).all():
        raise ValueError("The fit has no standard errors, so nothing can be tested. See results.notes for the cause.")


def _refuse_fixed(matrix: Array, estimate: Estimate, names: list[str]) -> None:
    """Refuse hypotheses of which some combination involves only the parameters that were held."""
    rows = matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    estimated = np.linalg.matrix_rank(rows[:, estimate.free]) if estimate.free.any() else 0
    if estimated < np.linalg.matrix_rank(rows):
        held = np.array(names)[~estimate.free & matrix.any(axis=0)]
        raise ValueError(
            f"{listing(held)} was fixed in this fit, and not estimated, so it cannot be tested. Leave it out of the "
            "hypotheses, or fit with it free."
        )


def t_test(
    plain: LikelihoodModelResults, estimate: Estimate, names: list[str], given: Any, cov_p: Any, use_t: bool | None
) -> Any:
    """Test hypotheses one at a time.

    The test of a single parameter agrees with that parameter's interval, and is NaN if the parameter was fixed.
    """
    require_errors(estimate, cov_p)
    matrix, constants = _constraint(names, given)
    test = plain.t_test((matrix, constants), cov_p, use_t)
    fixed = np.asarray(test.sd) == 0
    if np.any(fixed):  # statsmodels would report t = 0
        test.statistic = test.tvalue = np.where(fixed, np.nan, test.tvalue)
        test.pvalue = np.where(fixed.reshape(np.shape(test.pvalue)), np.nan, test.pvalue)
    if cov_p is not None or estimate.profiles is None:
        return test

    # A row that involves one parameter follows that parameter's interval. Any other row stays Wald's.
    single_rows = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
    single = {row: int(np.abs(matrix[row]).argmax()) for row in single_rows}  # the parameter of each such row
    is_in_other_rows = np.delete(matrix, list(single), axis=0).any(axis=0)
    profiled = np.intersect1d(np.flatnonzero(is_in_other_rows), estimate.profiled)
    if len(profiled):
        _warn_of_profiles(np.array(names)[profiled])

    statistics = np.array(test.tvalue, ndmin=1).ravel()
    for row, number in single.items():
        factor = matrix[row, number]
        statistics[row] = np.sign(factor) * estimate.z_statistics(constants[row] / factor)[number]
    test.statistic = test.tvalue = statistics.reshape(np.shape(test.tvalue))
    test.pvalue = estimate.pvalue(np.abs(statistics)).reshape(np.shape(test.pvalue))
    wald_limits = test.conf_int

    def conf_int(alpha: float = 0.05) -> Array:
        limits = wald_limits(alpha)
        for row, number in single.items():
            limits[row] = np.sort(matrix[row, number] * estimate.intervals(alpha)[number])
        return limits

    test.conf_int = conf_int
    return test


def with_profiles(test: Any, estimate: Estimate, names: list[str], matrix: Array, constants: Array) -> Any:
    """Make Wald's test of one parameter agree with its interval. Warn of any other test that involves a profile."""
    involved = np.flatnonzero(matrix.any(axis=0))
    profiled = np.intersect1d(involved, estimate.profiled)
    if not len(profiled):
        return test
    if len(matrix) == len(involved) == 1:
        number = involved[0]
        z = estimate.z_statistics(constants[0] / matrix[0, number])[number]
        test.statistic = test.fvalue = np.reshape(z**2, np.shape(test.statistic))[()]
        test.pvalue = np.reshape(estimate.pvalue(abs(z)), np.shape(test.pvalue))[()]
    else:
        _warn_of_profiles(np.array(names)[profiled])
    return test


def _warn_of_profiles(names: Array) -> None:
    warn(
        f"This is Wald's test, and the likelihood is far from quadratic in {listing(names)}, so it can mislead. Fit "
        "by MLE with and without the restriction, and use compare_lr_test.",
        InferenceWarning,
    )


def terms_with_profiles(tests: Any, estimate: Estimate, names: list[str]) -> Any:
    """Make the rows of single parameters in a table of tests agree with their intervals."""
    z = estimate.z_statistics()
    for number in (n for n in estimate.profiled if names[n] in tests.table.index):
        tests.table.loc[names[number], ["statistic", "pvalue"]] = z[number] ** 2, estimate.pvalue(abs(z[number]))
    return tests


def estimated_part(plain: LikelihoodModelResults, estimate: Estimate, names: list[str]) -> LikelihoodModelResults:
    """Return statsmodels' results for the estimated parameters alone."""
    kept = np.array(names)[estimate.free].tolist()
    model = SimpleNamespace(exog_names=kept, data=SimpleNamespace(param_names=kept, cov_names=kept))
    part = LikelihoodModelResults(
        model, estimate.params[estimate.free], estimate.cov[np.ix_(estimate.free, estimate.free)], use_t=plain.use_t
    )
    part.df_resid = plain.df_resid
    return part


def joint_constraint(
    plain: LikelihoodModelResults, estimate: Estimate, names: list[str], given: Any, cov_p: Any, rescale: bool
) -> tuple[Array, Array]:
    """Return the matrix and the constants of hypotheses that are to be tested jointly.

    With `rescale`, each row is divided by its standard error. Otherwise statsmodels' check of the rank would drop a
    hypothesis on a regressor in large units.
    """
    require_errors(estimate, cov_p)
    matrix, constants = _constraint(names, given)
    _refuse_fixed(matrix, estimate, names)
    scale = np.sqrt(np.diag(plain.cov_params(matrix, cov_p=cov_p))) if rescale else np.ones(len(matrix))
    scale = np.where(scale > 0, scale, 1.0)
    return matrix / scale[:, None], constants / scale


def function_of(params: pd.Series, cov: Array, fun: Callable[[pd.Series], float | pd.Series]) -> pd.DataFrame:
    """Return a function's value at the estimates, and its standard error by the delta method."""

    def at(step: Array | float) -> pd.Series:
        return pd.Series(fun(params + step), dtype=float)

    value = at(0.0)
    steps = 1e-4 * np.sqrt(np.diag(cov))  # for central differences
    slopes = np.column_stack([at(step) - at(-step) for step in np.diag(steps)])
    slopes = slopes / np.where(steps == 0, 1.0, 2 * steps)
    return pd.DataFrame({"estimate": value, "se": np.sqrt(np.diag(slopes @ cov @ slopes.T))})
