"""What a counterfactual changes: the new game, and its parameters at the estimates and at other values of them."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Params, Span, Time
from ctnpl_sm.equilibrium import BaseEquilibrium, as_equilibrium, timing_of
from ctnpl_sm.estimation import Fit
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.forecasts.errors.delta_method import Case, perturbations
from ctnpl_sm.games import (
    Ban,
    BaseGame,
    Factors,
    Forbidden,
    Offset,
    Owners,
    Ownership,
    check_meanings,
    is_first_row_param,
    with_owners,
)

NewParams: TypeAlias = Params | Callable[[pd.Series], Params]


class Policy(NamedTuple):
    """When new parameters start to hold, when they cease to, and when firms learn that, as the user gave them."""

    start: Time | Span | None = None
    until: Time | Span | None = None
    known: Time | Span | None = None

    @property
    def is_dated(self) -> bool:
        """Whether any of the three was given."""
        return any(time is not None for time in self)


class Request(NamedTuple):
    """The arguments of `Results.counterfactual`, with any new markets or calendar built into `game`."""

    params: NewParams | None
    game: BaseGame | None
    forbid: Forbidden | None
    owners: Owners | None
    policy: Policy
    alpha: float
    feedback: bool = True


class Change:
    """A user's change, checked against a fit.

    Parameters
    ----------
    fit : Fit
    fitted : Equilibrium
        The equilibrium at the estimates.
    request : Request

    Attributes
    ----------
    game : Game
        The game after the change, which may be the fitted one.
    ban : Ban or None
    game_without_ban : Game
        The same before any moves are forbidden, which a ban with dates needs.
    new : ndarray
        Its parameters, at the estimates.
    steps : list of Case
        The small steps of the estimates from which the delta method takes its derivatives, each way in turn.
    observations : Observations
        A pickle keeps neither their likelihood nor the user's `params`, which may be a lambda.
    """

    def __init__(self, fit: Fit, fitted: BaseEquilibrium, request: Request) -> None:
        game = request.game
        alpha = request.alpha
        if all(change is None for change in (request.params, game, request.forbid, request.owners)):
            raise ValueError("Say what changes: give params=, forbid=, owners=, game=, markets= or calendar=.")
        if game is not None and not (
            isinstance(game, BaseGame) and timing_of(game).kind == timing_of(fitted.game).kind
        ):
            raise SpecificationError(f"game= must be a {type(fitted.game).__name__}, like the one that was fitted.")
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        self.observations = fit.observations
        self.estimate = fit.estimate
        self.sample = fit.sample
        self.fitted = fitted
        self.game_without_ban = with_owners(game or fitted.game, request.owners)
        self.ban = None if request.forbid is None else Ban.read(request.forbid, self.game_without_ban)
        self.game = self.game_without_ban if self.ban is None else self.game_without_ban.amended(self.ban)
        self.description = [] if self.ban is None else [self.ban.describe()]
        ownership = Ownership.of(self.game.compiled)
        if ownership != Ownership.of(fitted.game.compiled):
            self.description.append(ownership.describe())
        self.has_new_game = game is not None
        self.policy = request.policy
        self.feedback = request.feedback
        if not request.feedback:
            if not fitted.game.table.has_network:
                raise ValueError("feedback=False holds each market's neighbours as they were, so it needs network=.")
            self.description.append("Without feedback: each market's neighbours move as they do without the change.")
        self.alpha = alpha
        self.is_from_pickle = False
        self._params = request.params
        self._estimates = dict(zip(fit.observations.param_names, fit.estimate.params, strict=True))

        self.new = self._new_params(fitted.theta)
        self.game_without_ban.check_defined(self.new)
        estimates = fitted.params
        named = zip(self.game.param_names, self.new, strict=True)
        supplied = [name for name, value in named if estimates.get(name) != value]
        check_meanings(fitted.game, self.game_without_ban, supplied)
        self.steps = [self.case(step, factors) for step, factors in perturbations(self.estimate, fitted.game)]

    def __copy__(self) -> "Change":
        """Return a copy that keeps what a pickle leaves out."""
        other = object.__new__(Change)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, object]:
        without_data = self.observations._replace(likelihood=None)
        return self.__dict__ | {"observations": without_data, "_params": None, "ban": None, "is_from_pickle": True}

    @property
    def critical_value(self) -> float:
        """The standard errors that an interval reaches on each side."""
        return self.estimate.critical_value(self.alpha)

    @property
    def holdings(self) -> dict[str, dict[str, float]]:
        """The weights by firm of what each owner maximises, before or after the change, under the owner's label."""
        holdings: dict[str, dict[str, float]] = {}
        for game in (self.game, self.fitted.game):
            ownership = Ownership.of(game.compiled)
            for owner, firms in ownership.holdings.items():
                weights = dict.fromkeys(firms, 1.0)
                is_taken = owner in game.players or holdings.get(owner, weights) != weights
                holdings[f"{owner} ({' + '.join(firms)})" if is_taken else owner] = weights
            for firm, stakes in ownership.partial_stakes.items():
                label = " + ".join([firm, *(f"{weight:g} {other}" for other, weight in stakes.items())])
                holdings[label] = {firm: 1.0} | stakes
        return holdings

    def case(self, estimates: Array, factors: Factors | None = None) -> Case:
        """Apply the change to another value of the estimates."""
        assert not self.is_from_pickle
        return Case(estimates, self._new_params(estimates[: len(self.fitted.theta)]), factors or {})

    def require_repeatable(self) -> None:
        """Refuse to apply the change to other estimates, if it is gone or is no longer what it was."""
        if self.is_from_pickle:
            raise ValueError(
                "A pickled counterfactual keeps neither the data nor the change. Make it again from the results."
            )
        if not np.array_equal(self._new_params(self.fitted.theta), self.new):
            raise ValueError(
                "The function in params= no longer gives what it gave when the counterfactual was made, as when it "
                "reads a loop's variable. Bind the value, as in lambda p, cut=cut: ..., and make it again."
            )

    def on_games(self, fitted: BaseEquilibrium, convert: Callable[[BaseGame], BaseGame]) -> "Change":
        """Return the same change to an equilibrium of another game, given what makes that game from the fitted one."""
        other = copy.copy(self)
        other.fitted = fitted
        other.game_without_ban = (
            fitted.game if self.game_without_ban is self.fitted.game else convert(self.game_without_ban)
        )
        other.game = other.game_without_ban if self.ban is None else other.game_without_ban.amended(self.ban)
        return other

    def renormalized(self, step: Array, offset: Offset) -> "Change":
        """Return the same change, without errors, to a fit that has other payoffs and the same play.

        That fit's coefficients differ by `step`, and its known payoffs by `offset`.
        """
        fitted = as_equilibrium(self.fitted.game.amended(offset), self.fitted.theta + step, self.fitted.index)
        other = self.on_games(fitted, lambda game: game.amended(offset))
        other.fitted.mix = self.fitted.mix
        params = self.estimate.params + np.pad(step, (0, len(self.estimate.params) - len(step)))
        other.estimate = dataclasses.replace(self.estimate, params=params, ridges=None)
        other.new = self._new_params(other.fitted.theta)
        other.steps = []
        return other

    def _new_params(self, theta: Array) -> Array:
        """Return the new game's parameters, given the fitted game's."""
        old = pd.Series(theta, self.fitted.game.param_names)
        given = self._params(old.copy()) if callable(self._params) else self._params
        if given is None:
            given = {}
        if not isinstance(given, Mapping | pd.Series):
            given = dict(zip(self.game.param_names, self.game.param_vector(given), strict=True))

        # A value that is passed back unchanged is still an estimate, and keeps its error.
        unchanged = self._estimates
        if callable(self._params):
            unchanged = {name: value for name, value in unchanged.items() if name not in old.index}
        given = {name: value for name, value in given.items() if unchanged.get(name) != value}
        if odds := [name for name in given if is_first_row_param(name) and name not in self.game.param_names]:
            raise SpecificationError(
                f"A counterfactual cannot change {listing(odds, 2)}: markets keep the posterior of their hidden "
                "columns. For another mix, give paths() initial= rows that have those columns."
            )
        wanted = set(self.game.param_names)
        kept = {name: value for name, value in zip(self.fitted.game.param_names, theta, strict=True) if name in wanted}
        return self.game.param_vector(kept | given)
