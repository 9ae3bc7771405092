"""The estimators that users call on a model."""

import dataclasses
from collections.abc import Mapping

from ctnpl_sm._typing import Groups, Params, Seed
from ctnpl_sm.equilibrium import Beliefs
from ctnpl_sm.estimation import MLE_COVARIANCES, MLE_TOLERANCE, NPL_COVARIANCES, STARTS, Settings
from ctnpl_sm.exceptions import check_count, check_option, check_positive
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.fitting import fit_estimate
from ctnpl_sm.models.options import FixedCov, read_options
from ctnpl_sm.models.results import Results


class NPL:
    """Estimate a model by nested pseudo likelihood (Blevins and Kim).

    Parameters
    ----------
    model : SnapshotModel, EventModel or DiscreteTimeModel

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game, params = ct.catalog.five_firm(2)
    >>> panel = ct.solve(game, params).simulate_snapshots(400, 5, seed=0)
    >>> ct.NPL(ct.SnapshotModel(panel, game)).fit().converged
    True
    """

    def __init__(self, model: PseudoModel) -> None:
        _check_model(model, "NPL")
        self.model = model

    def fit(
        self,
        start: str | Beliefs = "logit",
        steps: int | None = None,
        cov_type: str = "sandwich",
        fixed: Mapping[str, float] | None = None,
        method: str = "auto",
        n_starts: int = 1,
        seed: Seed = None,
        *,
        groups: Groups = None,
        cov_kwds: Mapping[str, Groups] | None = None,
        start_params: Params | None = None,
        maxiter: int = 300,
        tol: float = 1e-8,
        disp: bool = True,
        intervals: str = "auto",
        fallback: bool = True,
        fixed_cov: FixedCov = None,
    ) -> Results:
        """Alternate between maximising the pseudo likelihood and updating the beliefs.

        Parameters
        ----------
        start : {"logit", "frequency", "random"}, DataFrame or Equilibrium
            The first beliefs. A table of choice probabilities is taken as known.
        steps : int, optional
            1 is the two-step estimator. The default runs to convergence. So does a fit whose logit start is
            inconsistent, as it is if a move rate is estimated.
        cov_type : {"sandwich", "HC0", "cluster", "prop2", "prop3"}
            "sandwich" is the paper's Proposition 2 for one agent, 3 (with the cross term that it
            omits) after a fixed number of steps, and 4 at convergence. "HC0" is the same with observed
            derivatives, so it does not take the game as true. "cluster" also allows any dependence within a
            cluster. "prop2" and "prop3" are those propositions as printed.
        fixed : mapping, optional
            Values at which to hold some parameters.
        method : {"auto", "iterate", "penalty"}
            "iterate" is the paper's algorithm, with no check. "auto" solves for the fixed point, which is quicker
            and also reaches unstable ones; where players respond strongly to each other, it also checks
            for a branch that fits the data better, within a budget. "penalty" always makes the fullest
            such check, with no budget.
        n_starts : int, default 1
            Add random starts up to this number, and keep the fixed point of highest likelihood. All
            are listed in ``results.fixed_points``.
        seed : int or Generator, optional
            For random starts.
        groups : str or array, optional
            For "cluster", a column that is constant within markets. The default is the market.
        cov_kwds : mapping, optional
            statsmodels' way to give the same: ``{"groups": ...}``.
        start_params : mapping, Series or array, optional
            The default fits the payoffs to the first stage by least squares.
        maxiter : int, default 300
            The most iterations from each start.
        tol : float, default 1e-8
            The change in the log odds of the choices below which iteration stops. It also stops within about 0.001
            standard errors of the fixed point, unless `tol` is below its default or the method is "iterate".
        disp : bool, default True
            Whether a fit that lasts more than a few seconds shows where it stands.
        intervals : {"auto", "wald", "profile"}
            What the summary prints. "auto" walks the profile likelihoods if a move rate, a discount rate, an exponent
            or a hidden rate is loosely determined, and prints their intervals where they differ from Wald's. That
            takes some tens of restricted fits. "wald" never does so, and "profile" always.
        fallback : bool, default True
            If the search meets a maximum of the full likelihood, and no NPL fixed point that is nearly as high, give
            that maximum, with a warning. It needs the default or the clustered covariance.
        fixed_cov : DataFrame or array, optional
            The covariance of some fixed values that were estimated from other data, labelled by parameter; or of all,
            in the order of `fixed`. Their error is carried into every interval, policy and bootstrap.

        Returns
        -------
        Results

        Raises
        ------
        SpecificationError
            If some parameters are not identified. The message names them.

        Warns
        -----
        ConvergenceWarning
            If the fit stops short. `converged` is then False, and there are no standard errors.
        InferenceWarning
            If the standard errors are not valid, as after fixed steps from an inconsistent start.
        """
        check_option("cov_type", cov_type, NPL_COVARIANCES)
        check_option("method", method, ("auto", "iterate", "penalty"))
        check_count("steps", 1 if steps is None else steps)
        check_count("maxiter", maxiter)
        check_positive("tol", tol)
        if steps is not None and n_starts > 1:
            raise ValueError("n_starts compares fixed points, so it needs steps=None.")
        if isinstance(start, str):
            check_option("start", start, STARTS)
        name = start if isinstance(start, str) else "given"
        settings = Settings("NPL", name, steps and int(steps), method, int(maxiter), tol)
        options = read_options(
            self.model.likelihood, fixed, start_params, cov_type, groups, cov_kwds, n_starts, seed, intervals, fixed_cov
        )
        options = dataclasses.replace(options, fallback=fallback and cov_type in MLE_COVARIANCES)
        return Results(*fit_estimate(self.model, settings, options, None if isinstance(start, str) else start, disp))


class MLE:
    """Estimate a model by maximum likelihood, solving for the equilibrium at every trial.

    It starts from the NPL estimate and follows that equilibrium, stable or not, with analytic
    gradients. It is efficient and allows likelihood-ratio tests; NPL is quicker.

    Parameters
    ----------
    model : SnapshotModel, EventModel or DiscreteTimeModel
    """

    def __init__(self, model: PseudoModel) -> None:
        _check_model(model, "MLE")
        self.model = model

    def fit(
        self,
        start_params: Params | None = None,
        cov_type: str = "hessian",
        fixed: Mapping[str, float] | None = None,
        *,
        n_starts: int = 1,
        seed: Seed = None,
        groups: Groups = None,
        cov_kwds: Mapping[str, Groups] | None = None,
        maxiter: int = 300,
        disp: bool = True,
        intervals: str = "auto",
        fixed_cov: FixedCov = None,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : mapping, Series or array, optional
            A start to try besides the NPL estimate. The higher maximum is kept.
        cov_type : {"hessian", "opg", "sandwich", "HC0", "cluster"}
            The inverse Hessian; the inverse outer product of the scores; or the Hessian around that
            product, summed by observation or by cluster. "HC0" is statsmodels' name for "sandwich".
        fixed, n_starts, seed, groups, cov_kwds, maxiter, disp, intervals, fixed_cov
            As for `NPL.fit`.

        Returns
        -------
        Results
        """
        check_option("cov_type", cov_type, MLE_COVARIANCES)
        check_count("maxiter", maxiter)
        options = read_options(
            self.model.likelihood, fixed, start_params, cov_type, groups, cov_kwds, n_starts, seed, intervals, fixed_cov
        )
        settings = Settings("MLE", "logit", None, "auto", int(maxiter), MLE_TOLERANCE)
        return Results(*fit_estimate(self.model, settings, options, None, disp))


def _check_model(model: object, estimator: str) -> None:
    """Insist on one of the package's models."""
    if not isinstance(model, PseudoModel):
        raise TypeError(
            f"{estimator} takes a SnapshotModel, an EventModel or a DiscreteTimeModel, not {type(model).__name__}."
        )
