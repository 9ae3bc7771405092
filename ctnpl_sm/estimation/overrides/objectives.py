"""A user's likelihood at one point, with the interface of the package's own."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import Equation, Valuation, newton
from ctnpl_sm.estimation.objectives import Coordinates, FullLikelihood, PseudoLikelihood
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.likelihoods import Likelihood


class Functions(NamedTuple):
    """A user's likelihood at fixed beliefs, as functions of the parameters. Weights have a mean of 1.

    `loglikeobs` and `score` are None where the user did not write them.
    """

    loglike: Callable[[Array], float]
    loglikeobs: Callable[[Array], Array] | None
    score: Callable[[Array], Array] | None


class Override(NamedTuple):
    """The name of the method that a user wrote, and a function from an index of beliefs to the user's `Functions`."""

    name: str
    at_beliefs: Callable[[Array], Functions]


class UsersPseudoLikelihood(PseudoLikelihood):
    """The user's likelihood at fixed beliefs. Its `scores` and its `metric` are still those of the plain one."""

    def __init__(
        self, override: Override, likelihood: Likelihood, coordinates: Coordinates, z: Array, valuation: Valuation
    ) -> None:
        super().__init__(likelihood, coordinates, z, valuation)
        self.override = override
        self.functions = override.at_beliefs(valuation.beliefs.index)

    @classmethod
    def at(cls, override: Override, plain: PseudoLikelihood) -> "UsersPseudoLikelihood":
        """Return the user's likelihood at the coordinates and the beliefs of a plain pseudo likelihood."""
        return cls(override, plain.likelihood, plain.coordinates, plain.z, plain.response.valuation)

    def moved(self, step: Array, belief_step: Array | None = None) -> "UsersPseudoLikelihood":
        """Evaluate at a nearby point."""
        return self.at(self.override, super().moved(step, belief_step))

    def at_coordinates(self, z: Array) -> "UsersPseudoLikelihood":
        """Evaluate elsewhere, with the same beliefs."""
        return self.moved(z - self.z)

    @property
    def plain_llf(self) -> float:
        """The log likelihood without the override."""
        return self.likelihood.total(self.evaluation)

    @cached_property
    def llf(self) -> float:
        """The user's log likelihood; NaN where the game itself is undefined."""
        return self.functions.loglike(self.params) if np.isfinite(self.choices.index).all() else np.nan

    def slopes(self, function: Callable[[Array], Array | float]) -> Array:
        """Differentiate a function of the parameters in the coordinates."""
        return self.differentiate(lambda step: np.atleast_1d(function(self.coordinates.params(self.z + step))))

    @cached_property
    def gradient(self) -> Array:
        """The gradient in z, from the user's score or else by central differences."""
        if not np.isfinite(self.llf):
            return np.full(len(self.z), np.nan)
        if self.functions.score is not None:
            return self.functions.score(self.params) @ self.jacobian
        return self.slopes(self.functions.loglike)[0]

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian in z, by central differences."""
        return -_symmetric(self.differentiate(lambda step: self.moved(step).gradient))


class UsersFullLikelihood(FullLikelihood):
    """The user's likelihood when the beliefs are the equilibrium, and move with the parameters."""

    pseudo: UsersPseudoLikelihood

    def along_tangent(self, step: Array) -> UsersPseudoLikelihood:
        """Step along the equilibrium path's tangent."""
        return self.pseudo.moved(step, self.path @ step)

    def along_path(self, step: Array) -> "UsersFullLikelihood | None":
        """Return the equilibrium after a step in z, or None if Newton's method finds none or two merge there."""
        pseudo = self.pseudo
        z = self.z + step
        equation = Equation(self.likelihood.game, pseudo.coordinates.params(z))
        try:
            root = newton(equation, self.choices.index + self.path @ step, most=8)
            if root is None:
                return None
            there = UsersPseudoLikelihood(pseudo.override, self.likelihood, pseudo.coordinates, z, root.valuation)
            return UsersFullLikelihood(there, self.path)
        except ConvergenceError:
            return None

    @cached_property
    def llf(self) -> float:
        """The user's log likelihood."""
        return self.pseudo.llf

    def slopes(self, function: Callable[[UsersPseudoLikelihood], Array | float]) -> Array:
        """Differentiate a function of the point along the equilibrium path."""
        return self.differentiate(lambda step: np.atleast_1d(function(self.along_tangent(step))))

    @cached_property
    def gradient(self) -> Array:
        """The gradient in z, by central differences. The user's `score` holds the beliefs fixed, so it cannot help."""
        if not np.isfinite(self.llf):
            return np.full(len(self.z), np.nan)
        return self.slopes(lambda point: point.llf)[0]

    def second_slopes(self, function: Callable[[UsersPseudoLikelihood], float]) -> Array:
        """Return the Hessian of a function of the point along the equilibrium path."""

        def gradient(step: Array) -> Array:
            return UsersFullLikelihood(self.along_tangent(step), self.path).slopes(function)[0]

        return _symmetric(self.differentiate(gradient))

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian of the user's log likelihood along the equilibrium path."""
        return -self.second_slopes(lambda point: point.llf)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
