"""The base of the three models: a likelihood at fixed beliefs, with statsmodels' interface."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from ctnpl_sm._typing import Array, Params, Span, Time
from ctnpl_sm.equilibrium import BaseEquilibrium, Beliefs, ChoiceProbabilities, Valuation, solver_of, timing_of
from ctnpl_sm.estimation import Coordinates, Observations, PseudoLikelihood, default_beliefs
from ctnpl_sm.forecasts import predict
from ctnpl_sm.games import PLAIN, BaseGame, ordered_params
from ctnpl_sm.likelihoods import Likelihood, likelihood_of
from ctnpl_sm.panels import Panel, Sample

AnyModel = TypeVar("AnyModel", bound="PseudoModel")
BY_OBSERVATION = ("loglikeobs", "nloglikeobs")
OBJECTIVES = ("loglike", *BY_OBSERVATION)  # the methods by which a subclass can replace the likelihood


class PseudoModel(GenericLikelihoodModel):
    """The likelihood of a panel when players best respond to fixed beliefs, `ccp`.

    Parameters go in by name, or as an array in the order of `param_names`.

    As in statsmodels, a subclass may override `loglike`, `loglikeobs` or `nloglikeobs`, and every fit then maximises
    what it defines. The derivatives become numerical, unless the subclass overrides them too.

    Attributes
    ----------
    game : Game or DiscreteTimeGame
    nobs : int
    ccp : DataFrame
    """

    scheme: ClassVar[str]
    _by_scheme: ClassVar[dict[str, type["PseudoModel"]]] = {}

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "scheme"):
            cls._by_scheme.setdefault(cls.scheme, cls)

    def __init__(self, game: BaseGame, sample: Sample, panel: Panel | None, ccp: Beliefs | None = None) -> None:
        game = game.at_level(max(game.table.level, ccp.game.table.level)) if isinstance(ccp, BaseEquilibrium) else game
        self.game, self.sample, self.nobs = game, sample, sample.nobs
        self._likelihood = None if panel is None else likelihood_of(game, panel)
        self._given = None if ccp is None else solver_of(game).read_beliefs(ccp)
        super().__init__(np.zeros(1) if panel is None else panel.target)
        self.data.xnames, self.data.ynames = self.param_names, "state"
        if panel is None:
            self.endog = self.data.endog = self.data.orig_endog = None

    @property
    def param_names(self) -> list[str]:
        """The game's parameters, then any of `initial=`."""
        return self.observations.param_names

    def initialize(self) -> None:
        """Set the parameter counts, from which statsmodels takes degrees of freedom."""
        self.nparams = self.df_model = len(self.param_names)
        self.df_resid = self.nobs - self.nparams

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_valuation"}

    @classmethod
    def from_parts(cls, game: BaseGame, sample: Sample, panel: Panel | None) -> "PseudoModel":
        """Build the model of a sample's scheme, on observations that are already checked or on none."""
        model = object.__new__(cls._by_scheme[sample.scheme])
        PseudoModel.__init__(model, game, sample, panel)
        return model

    @property
    def likelihood(self) -> Likelihood:
        """The observations, reduced to counts."""
        return self.observations.require()

    @cached_property
    def beliefs(self) -> ChoiceProbabilities:
        """The choice probabilities at which the model is evaluated."""
        timing_of(self.game).require_values()
        index = default_beliefs(self.likelihood) if self._given is None else self._given
        return ChoiceProbabilities(self.game.primitives, index)

    @property
    def ccp(self) -> pd.DataFrame:
        """The beliefs, by state and (player, action): as given, or else the logit first stage."""
        return self.game.move_table(self.beliefs.exact().probability)

    def with_ccp(self: AnyModel, ccp: Beliefs) -> AnyModel:
        """Copy the model with other beliefs. The data are shared, and this model is unchanged.

        Parameters
        ----------
        ccp : DataFrame or Equilibrium

        Returns
        -------
        model
        """
        model = self
        if (
            isinstance(ccp, BaseEquilibrium)
            and ccp.game.table.level > self.game.table.level
            and self._likelihood is not None
        ):
            model = self.on(self._likelihood.at_level(ccp.game.table.level))
        return model.with_index(solver_of(model.game).read_beliefs(ccp))

    def on(self: AnyModel, likelihood: Likelihood) -> AnyModel:
        """Copy the model onto other time steps, or another basis."""
        if likelihood is self._likelihood:
            return self
        model = copy.copy(self)
        model.__dict__.pop("beliefs", None)
        given = self._given
        if given is not None:
            given = solver_of(self.game).index_after_refining(given, likelihood.game)
        model.__dict__.update(game=likelihood.game, _likelihood=likelihood, _given=given)
        return model

    def on_game(self: AnyModel, game: BaseGame) -> AnyModel:
        """Copy the model, without its beliefs, onto another game that numbers the panel's states in the same way."""
        model = copy.copy(self)
        model.__dict__.pop("beliefs", None)
        PseudoModel.__init__(model, game, self.sample, self.likelihood.panel)
        return model

    def with_index(self: AnyModel, index: Array) -> AnyModel:
        """Do as `with_ccp`, for beliefs held as an index."""
        model = copy.copy(self)
        model.__dict__.pop("beliefs", None)
        model.__dict__["_given"] = index
        return model

    @cached_property
    def _valuation(self) -> Valuation:
        return Valuation(self.game, self.game.primitives.default_params, self.beliefs)

    def point(self, params: Params, free: Array | None = None) -> PseudoLikelihood:
        """Evaluate the pseudo likelihood, ready to be differentiated in the free parameters."""
        vector = self.likelihood.parameters.vector(params)
        timing_of(self.game).require_values()
        self.game.compiled.check_moves(vector)
        coordinates = Coordinates(
            self.likelihood.parameters.scales, vector, np.ones(len(vector), bool) if free is None else free
        )
        return PseudoLikelihood(self.likelihood, coordinates, coordinates.locate(vector), self._valuation)

    @classmethod
    def overrides(cls, *methods: str) -> bool:
        """Tell whether a subclass has replaced any of some methods."""
        return any(getattr(cls, name) is not getattr(PseudoModel, name) for name in methods)

    def _is_numerical(self, derivative: str, *methods: str) -> bool:
        """Tell whether a derivative must follow an override. One that is overridden itself calls for the plain one."""
        return self.overrides(*methods) and not self.overrides(derivative)

    def _slopes(self, function: Callable[[Array], Array | float], params: Params) -> Array:
        """Differentiate a function of the parameters, by central differences."""
        point = self.point(params)
        slopes = point.differentiate(lambda step: np.atleast_1d(function(point.coordinates.params(point.z + step))))
        return slopes / np.diag(point.jacobian)

    def loglike(self, params: Params) -> float:
        """Compute the log pseudo likelihood: a sum, given each market's first state."""
        if self.overrides(*BY_OBSERVATION):
            return float(np.sum(self.loglikeobs(self.likelihood.parameters.vector(params))))
        return self.point(params).llf * self._scale

    @property
    def _scale(self) -> float:
        return self.sample.weight_scale or 1.0

    @property
    def _weights(self) -> Array:
        return self._scale * self.likelihood.weights

    def loglikeobs(self, params: Params) -> Array:
        """Compute each observation's log pseudo likelihood, in order of market and time.

        With permanent hidden types, an observation is a whole market.
        """
        if self.overrides("nloglikeobs") and not self.overrides("loglikeobs"):
            return -self.nloglikeobs(params)
        return self._plain_loglikeobs(params)

    def _plain_loglikeobs(self, params: Params) -> Array:
        return self._weights * (self.likelihood.loadings @ self.point(params).evaluation.cells)

    def nloglike(self, params: Params) -> float:
        """Compute minus `loglike`."""
        return -self.loglike(params)

    def nloglikeobs(self, params: Params) -> Array:
        """Compute minus `loglikeobs`."""
        return -(self.loglikeobs(params) if self.overrides("loglikeobs") else self._plain_loglikeobs(params))

    def score(self, params: Params) -> Array:
        """Compute the gradient of `loglike`, which is analytic unless that is overridden."""
        if self._is_numerical("score", *OBJECTIVES):
            return self._slopes(self.loglike, params)[0]
        return self._scale * _in_levels(self.point(params))

    def score_obs(self, params: Params) -> Array:
        """Compute the gradient of each of `loglikeobs`, likewise."""
        if self._is_numerical("score_obs", *BY_OBSERVATION):
            return self._slopes(self.loglikeobs, params)
        point = self.point(params)
        return self._weights[:, None] * (self.likelihood.loadings @ (point.scores / np.diag(point.jacobian)))

    def hessian(self, params: Params) -> Array:
        """Compute the Hessian of `loglike`, by central differences of the score."""
        if self._is_numerical("hessian", *OBJECTIVES):
            hessian = self._slopes(self.score, params)
            return (hessian + hessian.T) / 2
        point = self.point(params)
        hessian = point.differentiate(lambda step: _in_levels(point.moved(step))) / np.diag(point.jacobian)
        return self._scale * (hessian + hessian.T) / 2

    def information(self, params: Params) -> Array:
        """Sum the outer products of `score_obs`: the paper's Ω."""
        if self.overrides(*BY_OBSERVATION):
            scores = self.score_obs(params)
            return (scores.T / self._weights) @ scores
        point = self.point(params)
        return self._scale * point.outer_products / np.outer(np.diag(point.jacobian), np.diag(point.jacobian))

    @property
    def observations(self) -> Observations:
        """What is known of the sample, for placing new rows."""
        return Observations(self.game, self.sample, self._likelihood)

    def predict(
        self, params: Params, exog: pd.DataFrame | None = None, horizon: Span | Time = 1.0, which: str = "mean"
    ) -> pd.DataFrame:
        """Predict under the equilibrium at `params` that is nearest the beliefs; see `Results.predict`."""
        n_game = self.game.primitives.n_params
        scales = np.append(self.game.primitives.scales, np.full(len(self.param_names) - n_game, PLAIN))
        vector = ordered_params(self.param_names, scales, params, None)
        self.game.check_defined(vector[:n_game])
        solver = solver_of(self.game)
        equilibrium = solver.settled(solver.equilibrium(vector[:n_game], self.beliefs.index))
        return predict(equilibrium, self.observations, exog, vector, self.beliefs, horizon=horizon, which=which)

    @classmethod
    def from_formula(cls, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the formulas belong to the game."""
        raise NotImplementedError(
            f"A game has several payoffs, so one formula cannot define it. Write them in ct.Game or "
            f"ct.entry_exit_game, and call {cls.__name__}(data, game)."
        )

    def hessian_factor(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the Hessian is not a weighted cross product of regressors."""
        raise NotImplementedError(
            "hessian_factor is for models with one linear index, and a game has none. Use hessian."
        )

    def expandparams(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: parameters are fixed in the call to fit."""
        raise NotImplementedError("The model always takes every parameter. To hold some, use fit(fixed={name: value}).")

    reduceparams = expandparams


def _in_levels(point: PseudoLikelihood) -> Array:
    return point.gradient / np.diag(point.jacobian)
