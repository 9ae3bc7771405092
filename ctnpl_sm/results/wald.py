"""Wald's tests and the delta method: statsmodels' own, with their traps closed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults

from ctnpl_sm._names import labelled, plain_name
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import listing


def _constraint(names: list[str], given: Any) -> tuple[Array, Array]:
    # Always patsy's parser: statsmodels' other engine trips on the ':' of an interaction.
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(
            [*map(plain_name, given)] if isinstance(given, list) else plain_name(given)
        )
    except patsy.PatsyError as error:
        raise ValueError(f"{error}\nThe parameters are {listing(names, 40)}.") from error
    return parsed.coefs, parsed.constants[:, 0]


def t_test(plain: LikelihoodModelResults, names: list[str], given: Any, cov_p: Any, use_t: bool | None) -> Any:
    """Test hypotheses one at a time, with NaN where statsmodels would report t = 0 for a fixed parameter."""
    test = plain.t_test(_constraint(names, given), cov_p, use_t)
    if np.any(fixed := np.asarray(test.sd) == 0):
        test.statistic = test.tvalue = np.where(fixed, np.nan, test.tvalue)
        test.pvalue = np.where(fixed.reshape(np.shape(test.pvalue)), np.nan, test.pvalue)
    return test


def joint_constraint(
    plain: LikelihoodModelResults, names: list[str], given: Any, cov_p: Any, rescale: bool
) -> tuple[Array, Array]:
    """Parse hypotheses. Unless they are rescaled, statsmodels' rank test drops one on a regressor in large units."""
    matrix, constants = _constraint(names, given)
    scale = np.sqrt(np.diag(plain.cov_params(matrix, cov_p=cov_p))) if rescale else np.ones(len(matrix))
    scale = np.where(scale > 0, scale, 1.0)
    return matrix / scale[:, None], constants / scale


def function_of(params: pd.Series, cov: Array, fun: Callable[[pd.Series], float | pd.Series]) -> pd.DataFrame:
    """Give a function's value at the estimates, and its standard error."""

    def at(step: Array | float) -> pd.Series:
        return pd.Series(fun(labelled(params.to_numpy() + step, list(params.index))), dtype=float)

    value, steps = at(0.0), 1e-4 * np.sqrt(np.diag(cov))
    slopes = np.column_stack([at(step) - at(-step) for step in np.diag(steps)])
    slopes = slopes / np.where(steps == 0, 1.0, 2 * steps)
    return pd.DataFrame({"estimate": value, "se": np.sqrt(np.diag(slopes @ cov @ slopes.T))})
