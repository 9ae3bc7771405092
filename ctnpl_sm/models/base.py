"""The statsmodels model that the three sampling schemes share."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from ctnpl_sm._services import services
from ctnpl_sm._typing import Array, Params
from ctnpl_sm.equilibrium.choices import Choices
from ctnpl_sm.equilibrium.policy import Valuation
from ctnpl_sm.equilibrium.solving import read_beliefs, solve
from ctnpl_sm.exceptions import DataError, SpecificationError
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.inference.points import Coordinates, PseudoPoint
from ctnpl_sm.inference.prediction import predict
from ctnpl_sm.inference.protocol import Likelihood
from ctnpl_sm.inference.results import Results
from ctnpl_sm.panels.columns import read_states
from ctnpl_sm.panels.panel import Panel, Sample

AnyModel = TypeVar("AnyModel", bound="PseudoModel")


class PseudoModel(GenericLikelihoodModel):
    """The likelihood of a panel when players best respond to fixed beliefs, `ccp`.

    Parameters go in by name, or as an array in the order of ``game.param_names``.

    Attributes
    ----------
    game : Game or DiscreteTimeGame
    nobs : int
    ccp : DataFrame
    """

    _game_type: ClassVar[type[BaseGame]]
    _likelihood_type: ClassVar[Any]

    def _check_game(self, game: Any) -> None:
        if not isinstance(game, self._game_type):
            raise SpecificationError(
                f"{type(self).__name__}(data, game) needs a {self._game_type.__name__}, not {type(game).__name__}."
            )

    def _assemble(self, game: BaseGame, sample: Sample, panel: Panel | None, ccp: Any = None) -> None:
        self.game, self.sample, self.nobs = game, sample, sample.nobs
        self._likelihood = None if panel is None else self._likelihood_type(game, panel)
        self._given = None if ccp is None else read_beliefs(game, ccp)
        super().__init__(np.zeros(1) if panel is None else panel.target)
        self.data.xnames, self.data.ynames = game.param_names, "state"
        if panel is None:
            self.endog = self.data.endog = self.data.orig_endog = None

    def initialize(self) -> None:
        """Set the parameter counts, from which statsmodels takes degrees of freedom."""
        self.nparams = self.df_model = len(self.game.param_names)
        self.df_resid = self.nobs - self.nparams

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_valuation"}

    @classmethod
    def from_parts(cls: type[AnyModel], game: BaseGame, sample: Sample, panel: Panel | None) -> AnyModel:
        """Build a model on observations that are already checked, or on none."""
        model = cls.__new__(cls)
        model._assemble(game, sample, panel)
        return model

    @property
    def likelihood(self) -> Likelihood:
        """The observations, reduced to counts."""
        if self._likelihood is None:
            raise DataError(
                "This needs the observations, which were removed. Use results that were saved with "
                "remove_data=False, or fit again."
            )
        return self._likelihood

    @cached_property
    def beliefs(self) -> Choices:
        """The choice probabilities at which the model is evaluated."""
        index = services["first_stage"](self.likelihood) if self._given is None else self._given
        return Choices(self.game.primitives, index)

    @property
    def ccp(self) -> pd.DataFrame:
        """The beliefs, by state and (player, action): as given, or else the logit first stage."""
        return self.game._move_table(self.beliefs.probability)

    def with_ccp(self: AnyModel, ccp: Any) -> AnyModel:
        """Copy the model with other beliefs. The data are shared, and this model is unchanged.

        Parameters
        ----------
        ccp : DataFrame or Equilibrium

        Returns
        -------
        model
        """
        return self.with_index(read_beliefs(self.game, ccp))

    def with_index(self: AnyModel, index: Array) -> AnyModel:
        """Do as `with_ccp`, for beliefs held as an index."""
        model = copy.copy(self)
        model.__dict__.pop("beliefs", None)
        model._given = index
        return model

    def without_data(self: AnyModel) -> AnyModel:
        """Copy the model without its observations."""
        return self.from_parts(self.game, self.sample, None).with_index(self.beliefs.index)

    @cached_property
    def _valuation(self) -> Valuation:
        return Valuation(self.game, self.game.primitives.default_params, self.beliefs)

    def point(self, params: Params, free: Array | None = None) -> PseudoPoint:
        """Evaluate the pseudo likelihood, ready to be differentiated in the free parameters."""
        vector = self.game._vector(params)
        coordinates = Coordinates(self.game.primitives, vector, np.ones(len(vector), bool) if free is None else free)
        return PseudoPoint(self.likelihood, coordinates, coordinates.locate(vector), self._valuation)

    def loglike(self, params: Params) -> float:
        """Compute the log pseudo likelihood: a sum, given each market's first state."""
        return self.point(params).llf

    def loglikeobs(self, params: Params) -> Array:
        """Compute each observation's log pseudo likelihood, in order of market and time."""
        return self.likelihood.loadings @ self.point(params).evaluation.cells

    def nloglike(self, params: Params) -> float:
        """Compute minus `loglike`."""
        return -self.loglike(params)

    def nloglikeobs(self, params: Params) -> Array:
        """Compute minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Params) -> Array:
        """Compute the analytic gradient of `loglike`."""
        return _in_levels(self.point(params))

    def score_obs(self, params: Params) -> Array:
        """Compute the analytic gradient of each of `loglikeobs`."""
        point = self.point(params)
        return self.likelihood.loadings @ (point.scores / np.diag(point.jacobian))

    def hessian(self, params: Params) -> Array:
        """Compute the Hessian of `loglike`, by central differences of the analytic score."""
        point = self.point(params)
        hessian = point.differentiate(lambda step: _in_levels(point.moved(step))) / np.diag(point.jacobian)
        return (hessian + hessian.T) / 2

    def information(self, params: Params) -> Array:
        """Sum the outer products of `score_obs`: the paper's Ω."""
        point = self.point(params)
        return point.outer_products / np.outer(np.diag(point.jacobian), np.diag(point.jacobian))

    def fit(
        self,
        start_params: Params | None = None,
        *,
        cov_type: str = "sandwich",
        fixed: Mapping[str, float] | None = None,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 300,
        disp: bool = True,
    ) -> Results:
        """Maximise the pseudo likelihood once: the two-step estimator.

        Beliefs that were given are taken as known. Otherwise they are the logit first stage, whose
        error enters the covariance. The arguments are those of `NPL.fit`.

        Returns
        -------
        Results
        """
        start = "logit" if self._given is None else self.beliefs
        return services["npl"](self).fit(
            start,
            1,
            cov_type,
            fixed,
            start_params=start_params,
            groups=groups,
            cov_kwds=cov_kwds,
            maxiter=maxiter,
            disp=disp,
        )

    def starting_states(self, exog: pd.DataFrame | None) -> tuple[Array, pd.Index]:
        """Give the states and labels of new rows, or by default of each market's last row."""
        if exog is not None:
            return read_states(exog, self.game.table), exog.index
        panel = self.likelihood.panel
        return panel.target[panel.last], panel.traits.labels[panel.market[panel.last]].rename(panel.traits.market_name)

    def predict(
        self, params: Params, exog: pd.DataFrame | None = None, horizon: float = 1.0, which: str = "mean"
    ) -> pd.DataFrame:
        """Predict under the equilibrium at `params` that is nearest the beliefs; see `Results.predict`."""
        return predict(solve(self.game, params, self.ccp), *self.starting_states(exog), horizon, which)

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the formulas belong to the game."""
        raise NotImplementedError(
            f"A game has several payoffs, so one formula cannot define it. Write them in ct.Game or "
            f"ct.entry_exit_game, and call {cls.__name__}(data, game)."
        )

    def hessian_factor(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the Hessian is not a weighted cross product of regressors."""
        raise NotImplementedError(
            "hessian_factor is for models with one linear index, and a game has none. Use hessian."
        )

    def expandparams(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: parameters are fixed in the call to fit."""
        raise NotImplementedError("The model always takes every parameter. To hold some, use fit(fixed={name: value}).")

    reduceparams = expandparams


def _in_levels(point: PseudoPoint) -> Array:
    return point.gradient / np.diag(point.jacobian)
