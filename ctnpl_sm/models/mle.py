"""The maximum likelihood estimator."""

from collections.abc import Mapping

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Groups, Params, Seed
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.mle import MLE_COVARIANCES, estimate_mle
from ctnpl_sm.exceptions import check_count, check_option
from ctnpl_sm.markov.kernels import advice_if_slow
from ctnpl_sm.models.base import PseudoModel, check_model
from ctnpl_sm.models.options import read_options
from ctnpl_sm.results.results import Results


class MLE:
    """Estimate a model by maximum likelihood, solving for the equilibrium at every trial.

    It starts from the NPL estimate and follows that equilibrium, stable or not, with analytic
    gradients. It is efficient and allows likelihood-ratio tests; NPL is quicker.

    Parameters
    ----------
    model : SnapshotModel, EventModel or DiscreteTimeModel
    """

    def __init__(self, model: PseudoModel) -> None:
        check_model(model, "MLE")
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
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : mapping, Series or array, optional
            A start to try besides the NPL estimate. The higher maximum is kept.
        cov_type : {"hessian", "opg", "sandwich", "cluster"}
            The inverse Hessian; the inverse outer product of the scores; or the Hessian around that
            product, summed by observation or by cluster.
        fixed, n_starts, seed, groups, cov_kwds, maxiter, disp
            As for `NPL.fit`.

        Returns
        -------
        Results
        """
        check_option("cov_type", cov_type, MLE_COVARIANCES)
        check_count("maxiter", maxiter)
        options = read_options(self.model.likelihood, fixed, start_params, cov_type, groups, cov_kwds, n_starts, seed)
        settings = Settings("MLE", "logit", None, "auto", int(maxiter), 1e-7)
        with advice_if_slow(disp), progress_line("MLE", disp):
            return Results(self.model, estimate_mle(self.model.likelihood, settings, options))
