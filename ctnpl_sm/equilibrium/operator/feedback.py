"""Ψ_x, the derivative of the best responses in the beliefs. It is never formed as a matrix.

Here x is the believed index, and y = Ψ(x) is the index of the best responses.

A change in a move's probability changes each player's flow by that move's effect on the player. The mover also gains
the lump sum and the shock, which leaves y − x in all. That vanishes at a fixed point, and with one player nothing else
is left, which is the paper's Proposition 1. The changes in the flows are then valued, and the values move the index.
Under common ownership, y also counts what the mover's sisters gain, which is no part of the mover's own flow.

A change in the index sets off a round of responses, which sets off another, and so on. Each round is called an *echo*,
and is Ψ_x times the round before it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.dynamics import Dynamics
from ctnpl_sm.exceptions import ConvergenceError

# Above this many moves, summing a few echoes may be quicker than factoring.
WORTH_ECHOES = 20_000
# The tightest relative tolerance that a few echoes can meet.
ECHO_TOLERANCE = 1e-7
# The largest ratio of an echo's norm to the last one's. If they die out more slowly, the sum is given up.
_ECHO_DECAY = 0.3
# The next echo is predicted from the decay of the last. All the echoes still to come are taken to add up to at most
# this many times that prediction.
_ECHO_MARGIN = 4


class Solve(Protocol):
    """The map from flows to values, or its transpose."""

    def __call__(self, rhs: Array, transpose: bool = ..., guess: Array | None = ..., tolerance: float = ...) -> Array:
        """Solve for each column of `rhs`."""


class Feedback:
    """Products with Ψ_x at one point. A batch has a row for each move.

    Parameters
    ----------
    dynamics : Dynamics
    solve : callable
    beliefs : ChoiceProbabilities
        The choices at x.
    index, values : ndarray
        The best responses y, and the values behind them.
    """

    def __init__(
        self, dynamics: Dynamics, solve: Solve, beliefs: ChoiceProbabilities, index: Array, values: Array
    ) -> None:
        self.dynamics = dynamics
        self.beliefs = beliefs
        self._solve = solve
        self._index = index
        self._values = values

    @property
    def _movers_gain(self) -> Array:
        moves = self.dynamics.moves
        gain = self._index - self.beliefs.index
        if moves.scale is not None:
            gain *= moves.scale
        return gain - moves.sisters_part(self._values)

    @cached_property
    def flow_changes(self) -> Sparse:
        """The change in every seat's flow from a change in each move's probability."""
        return self.dynamics.flow_changes(self._values, self._movers_gain, self.dynamics.moves.pace)

    def flow_operator(self) -> Callable[[Array], Array]:
        """Return the product of `flow_changes` with one vector, for a game that is too large to hold that matrix."""
        return self.dynamics.feedback(self._values, self._movers_gain, self.dynamics.moves.pace)

    @cached_property
    def rival_effect(self) -> Sparse | None:
        """The derivative of the index in the probabilities at fixed values. Only discrete time has one."""
        return self.dynamics.rival_effect(self._values)

    def product(self, batch: Array, tolerance: float = 1e-12, flows: Callable[[Array], Array] | None = None) -> Array:
        """Multiply by Ψ_x. If the batch is one column, `flows` may be the `flow_operator`."""
        change = self.beliefs.slope(batch)
        d_flows = self.flow_changes @ change if flows is None else flows(change[:, 0])[:, None]
        d_index = self.dynamics.own_effect @ self._solve(self.dynamics.spread(d_flows), tolerance=tolerance)
        return d_index if self.rival_effect is None else d_index + self.rival_effect @ change

    def transposed_product(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_x."""
        adjoint = self._solve(self.dynamics.own_effect.T @ batch, transpose=True)
        by_probability = self.flow_changes.T @ self.dynamics.spread(adjoint, transpose=True)
        if self.rival_effect is not None:
            by_probability = by_probability + self.rival_effect.T @ batch
        return self.beliefs.slope(by_probability)

    def closed_loop_generator(self) -> Sparse:
        """Return the seats' generator plus the flows' response to the values, which makes one system of the loop."""
        through_choices = self.flow_changes @ (self.beliefs.slope_matrix() @ self.dynamics.own_effect)
        return (self.dynamics.seat_generator() + through_choices).tocsr()

    def add_responses(self, batch: Array, solve_closed_loop: Callable[[Array], Array]) -> Array:
        """Multiply a batch by the inverse of I − Ψ_x. The batch may be overwritten.

        `solve_closed_loop` solves the valuation equation whose generator is `closed_loop_generator`.
        """
        batch = batch if batch.flags.writeable else batch.copy()
        batch += self.dynamics.own_effect @ solve_closed_loop(self.flow_changes @ self.beliefs.slope(batch))
        if not np.isfinite(batch).all():
            raise ConvergenceError("Two equilibria merge here, so the equilibrium has no derivative.")
        return batch


def _column_norms(batch: Array) -> Array:
    return np.sqrt(np.diag(batch.T @ batch))  # For a few long columns, BLAS is quickest.


def echo_series(feedback: Feedback, echo: Array, tolerance: float) -> Array | None:
    """Add an impulse to the rounds of responses that it sets off. Return None unless they die out quickly."""
    scale = _column_norms(echo) + 1e-300
    total = echo.copy()
    size = still_to_come = 1.0
    while still_to_come > tolerance:
        echo = feedback.product(echo)
        total += echo
        last_size = size
        size = float((_column_norms(echo) / scale).max())
        if not size < _ECHO_DECAY * last_size:
            return None
        decay = size / last_size
        still_to_come = size * min(_ECHO_MARGIN * decay, 1.0)
    return total
