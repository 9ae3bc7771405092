"""The interface to the linear system (ρ − G) v = b, whose solution v is the players' values.

Here ρ is the discount rate, G is the generator of the state, and b holds the expected flows of payoffs. Ψ_x is the
Jacobian of the best responses in the beliefs, and r(Ψ_x) is its spectral radius.

The `Dynamics` say who moves, and so give the generator G. A `ValueSystem` says how the values are held and solved
for: at every state, back in time along a calendar, or on a basis. Any dynamics goes with any system that can hold them.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Protocol

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.dynamics import Dynamics
from ctnpl_sm.equilibrium.operator.feedback import Feedback
from ctnpl_sm.markov import BlockSolver, Operator

# Up to this many moves, forming Ψ_x as a dense matrix is quicker than iterating with it.
_MAX_MOVES_FOR_DENSE_JACOBIAN = 200


class Linearization(Protocol):
    """Ψ at one point, as a system needs it to measure how strongly the players respond to each other."""

    @property
    def params(self) -> Array:
        """The game's θ."""

    @property
    def beliefs(self) -> ChoiceProbabilities:
        """The choices at x."""

    @property
    def feedback(self) -> Feedback:
        """Ψ_x, which is computed only if it is asked for."""


class ValueSystem(ABC):
    """The valuation equation at some beliefs.

    Parameters
    ----------
    dynamics : Dynamics
    discount : ndarray
        Each player's discount rate.

    Attributes
    ----------
    is_direct : bool
        Whether a solve is exact, and gains nothing from a guess.
    blocks : BlockSolver or None
        The solver, if it works block by block.
    needs_terms : bool
        Whether each of the payoffs' terms must be valued by itself, since a solve for their sum would differ.
    """

    is_direct = True
    blocks: BlockSolver | None = None
    needs_terms = False

    def __init__(self, dynamics: Dynamics, discount: Array) -> None:
        self.dynamics = dynamics
        self.primitives = dynamics.primitives
        self.discount = discount

    @abstractmethod
    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Return the values of each column of flows, or multiply by the transpose of that map."""

    @property
    def is_discounted(self) -> Array | bool:
        """Which seats have the discount rate in their equation."""
        return True

    @property
    def shifts(self) -> Array:
        """The ρ in each seat's equation."""
        if self.discount.min() == self.discount.max():
            return np.full(self.primitives.n_seats, self.discount[0])
        return self.discount[self.primitives.seats.player]

    # How the values are held

    def at_seats(self, values: Array) -> Array:
        """Return each seat's value."""
        return values

    def kept(self, by_term: Array) -> Array | None:
        """Return what to keep of the terms' values for `combined`, or None if a solve for their sum is better."""
        return by_term

    def combined(self, kept: Array, weights: Array) -> Array:
        """Add up the terms' values, with a row of weights for each player."""
        return np.einsum("st,st->s", kept, weights.take(self.primitives.seats.player, axis=0))

    def batch_width(self, wanted: int, affordable: int) -> int:
        """Return how many columns to `equilibrate` at once, given how many indices the memory affords."""
        return wanted

    # The players' responses to each other

    def equilibrate(self, feedback: Feedback, batch: Array, tolerance: float, guess: Array | None) -> Array:
        """Multiply by the inverse of I − Ψ_x. The batch may be overwritten."""
        if len(batch) <= _MAX_MOVES_FOR_DENSE_JACOBIAN and self.is_direct:
            identity = np.eye(len(batch))
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(identity - feedback.product(identity), batch)
        return self._equilibrate(feedback, batch, tolerance, guess)

    @abstractmethod
    def _equilibrate(self, feedback: Feedback, batch: Array, tolerance: float, guess: Array | None) -> Array:
        """Multiply by the inverse of I − Ψ_x without forming it."""

    @abstractmethod
    def interaction(self, point: Linearization) -> float:
        """Estimate r(Ψ_x) cheaply."""

    @abstractmethod
    def spectral_radius(self, point: Linearization) -> float:
        """Compute r(Ψ_x)."""


def growth_rate(operator: Operator, size: int, n_steps: int) -> float:
    """Estimate an operator's spectral radius by a few steps of the power method, from a fixed and irregular vector."""
    probe = np.resize(np.cos(np.arange(min(size, 10_007), dtype=float) ** 2), size)[:, None]
    gains = []
    for _ in range(n_steps):
        probe = operator(probe / (np.linalg.norm(probe) + 1e-300))
        gains.append(np.linalg.norm(probe))
    last_gains = gains[-max(2, n_steps // 2) :]
    return float(np.prod(np.power(last_gains, 1 / len(last_gains))))
