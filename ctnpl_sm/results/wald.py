"""Labelled estimates and tests: statsmodels' results interface, with its traps closed."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.exceptions import listing

if TYPE_CHECKING:
    from ctnpl_sm.models.base import PseudoModel

Parameters: TypeAlias = str | int | Sequence[str | int]


def _stock_covariance(name: str) -> property:
    def refuse(self: object) -> NoReturn:
        raise NotImplementedError(
            f"{name} would treat the choice probabilities as known, which misstates a game's errors. Use bse and "
            "cov_params(), and choose the formula with fit(cov_type=...)."
        )

    return property(refuse, doc="Not available: it ignores the error in the choice probabilities.")


class WaldResults(GenericLikelihoodModelResults):
    """Estimates with a covariance, and the tests that need nothing else."""

    model: "PseudoModel"
    covjac, covjhj = _stock_covariance("covjac"), _stock_covariance("covjhj")
    bsejac, bsejhj = _stock_covariance("bsejac"), _stock_covariance("bsejhj")

    def __init__(self, model: "PseudoModel", estimate: Estimate) -> None:
        model = model.with_index(estimate.beliefs)
        self.estimate, self._names = estimate, model.param_names
        params = pd.Series(estimate.params, self._names, copy=True)
        cov = pd.DataFrame(estimate.cov, self._names, self._names, copy=True)
        LikelihoodModelResults.__init__(self, model, params, cov)
        self.endog, self.exog, self.nobs = model.endog, None, model.sample.nobs
        self.df_model = int(estimate.free.sum())
        self.df_resid = self.nobs - self.df_model
        self.cov_type, self.cov_kwds = estimate.cov_type, {"description": estimate.cov_label}
        self.mle_retvals = {"converged": estimate.converged, "iterations": len(estimate.history)}
        self._cache: dict[str, Any] = {}

    @property
    def llf(self) -> float:
        """The log likelihood: a sum over observations, given each market's first state."""
        return self.estimate.llf

    @property
    def use_t(self) -> bool:
        """Whether intervals use Student's t, as they do only with few clusters."""
        return self.estimate.df is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value and not self.use_t:
            raise NotImplementedError("The estimates are asymptotically normal, so there are no t-based intervals.")

    @property
    def df_modelwc(self) -> int:
        """The number of parameters estimated."""
        return self.df_model

    @property
    def bse(self) -> pd.Series:
        """The standard errors; 0 for a fixed parameter."""
        return pd.Series(np.sqrt(np.diag(self.estimate.cov)), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics; NaN for a fixed parameter."""
        return self.params / self.bse.where(self.estimate.free)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the z statistics."""
        return pd.Series(self._two_sided(self.tvalues.abs()), self._names)

    def _two_sided(self, size: Array) -> Array:
        return 2 * (stats.norm.sf(size) if self.estimate.df is None else stats.t.sf(size, self.estimate.df))

    def _positions(self, columns: Parameters) -> list[int]:
        wanted = np.atleast_1d(np.array(columns, dtype=object)).tolist()
        if unknown := [name for name in wanted if isinstance(name, str) and name not in self._names]:
            raise KeyError(f"No parameter {listing(unknown)}; the parameters are {listing(self._names, 40)}.")
        return [self._names.index(name) if isinstance(name, str) else int(name) for name in wanted]

    @property
    def _plain(self) -> LikelihoodModelResults:
        """The same estimates as bare arrays, which statsmodels' own tests expect."""
        plain = LikelihoodModelResults(self.model, self.estimate.params, self.estimate.cov, use_t=self.use_t)
        plain.df_resid = self.estimate.df or self.df_resid
        return plain

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """Give the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, scale, cov_p, other
            As in statsmodels.
        column : str, int or list, optional
            One parameter or several, by name or position.

        Returns
        -------
        DataFrame, ndarray or float
        """
        if r_matrix is not None or other is not None:
            return self._plain.cov_params(r_matrix, column, scale, cov_p, other)
        cov = pd.DataFrame(self._plain.cov_params(scale=scale, cov_p=cov_p), self._names, self._names, copy=True)
        if column is None:
            return cov
        chosen = cov.iloc[self._positions(column), self._positions(column)]
        return chosen if np.ndim(column) else float(chosen.iloc[0, 0])

    def _constraint(self, given: Any) -> tuple[Array, Array]:
        # Always patsy's parser: statsmodels' other engine trips on the ':' of an interaction.
        try:
            parsed = patsy.DesignInfo(self._names).linear_constraint(given)
        except patsy.PatsyError as error:
            raise ValueError(f"{error}\nThe parameters are {listing(self._names, 40)}.") from error
        return parsed.coefs, parsed.constants[:, 0]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, as in statsmodels: ``t_test("FC1 = FC2")``."""
        test = self._plain.t_test(self._constraint(r_matrix), cov_p, use_t)
        if np.any(fixed := np.asarray(test.sd) == 0):  # statsmodels would report t = 0
            test.statistic = test.tvalue = np.where(fixed, np.nan, test.tvalue)
            test.pvalue = np.where(fixed.reshape(np.shape(test.pvalue)), np.nan, test.pvalue)
        return test

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, as in statsmodels: ``wald_test("RS = 0, RN = 0")``."""
        matrix, constants = self._constraint(r_matrix)
        if invcov is None:
            # statsmodels' rank test would drop a restriction on a regressor in large units.
            scale = np.sqrt(np.diag(self._plain.cov_params(matrix, cov_p=cov_p)))
            scale = np.where(scale > 0, scale, 1.0)
            matrix, constants = matrix / scale[:, None], constants / scale
        return self._plain.wald_test((matrix, constants), cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None, scalar: bool = True
    ) -> Any:
        """Test each parameter, and jointly those whose names contain each of `combine_terms`."""
        return super().wald_test_terms(skip_single, extra_constraints, combine_terms, scalar)

    def get_nlfun(self, fun: Callable[[pd.Series], float | pd.Series]) -> pd.DataFrame:
        """Estimate a smooth function of the parameters, with its error by the delta method.

        Parameters
        ----------
        fun : callable
            From the parameters, as a Series, to a number or a Series.

        Returns
        -------
        DataFrame
            With columns estimate and se.
        """
        value, steps = pd.Series(fun(self.params.copy()), dtype=float), 1e-4 * self.bse.to_numpy()
        slopes = np.column_stack(
            [pd.Series(fun(self.params + h)) - pd.Series(fun(self.params - h)) for h in np.diag(steps)]
        )
        slopes = slopes / np.where(steps == 0, 1.0, 2 * steps)
        return pd.DataFrame({"estimate": value, "se": np.sqrt(np.diag(slopes @ self.estimate.cov @ slopes.T))})

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a game has no single formula whose terms could be compared."""
        raise NotImplementedError(
            "t_test_pairwise needs one regression formula, and a game has several payoffs. Name the "
            "comparisons instead, as in t_test('FC1 = FC2, FC1 = FC3')."
        )

    def get_prediction(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a game has no linear predictor."""
        raise NotImplementedError(
            "get_prediction needs a linear predictor, and a game has none. Use predict for point predictions, "
            "and counterfactual(params={}).paths(times, initial) for predictions with standard errors."
        )
