"""Halve a calendar's time steps until the equilibrium stops changing.

A game's *level* is the number of times that its time steps have been halved.
"""

import numpy as np

from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.solving.solver import solver_of
from ctnpl_sm.exceptions import InferenceWarning, warn
from ctnpl_sm.games import moves_at_level, timeline_of, top_level

# The error in a choice probability at which the halving stops.
_ADEQUATE_ERROR = 2e-4
# A smaller error, which is pursued for as long as the game is cheap to solve.
_FINE_ERROR = 1e-6
# The most moves that a game may have and still count as cheap.
_MAX_CHEAP_MOVES = 20_000
# The most time steps in a row that a game may have and still count as cheap, since they are solved one after another.
_MAX_CHEAP_DEPTH = 600
# The error in a choice probability above which the user is warned.
_ERROR_WORTH_A_WARNING = 2e-3


def step_error(coarse: BaseEquilibrium, fine: BaseEquilibrium, coarse_move: Array) -> float:
    """Estimate the largest error in the choice probabilities of `fine`, whose time steps are half those of `coarse`.

    The rule is of the second order, so halving the steps quarters the error. What is left is a third of the change.
    `coarse_move` holds the move of `coarse` for each move of `fine`.
    """
    # A step that lasts for ever gets a finite weight, so that its mean is defined.
    length = np.minimum(timeline_of(fine.game.table).length, 1e100).repeat(np.diff(fine.game.primitives.move_starts))
    fine_means = np.bincount(coarse_move, length * _probabilities(fine)) / np.bincount(coarse_move, length)
    return float(np.abs(fine_means - _probabilities(coarse)).max(initial=0)) / 3


def _probabilities(equilibrium: BaseEquilibrium) -> Array:
    """Return the choice probabilities, without leaving them in the equilibrium's cache."""
    return ChoiceProbabilities(equilibrium.game.primitives, equilibrium.index).probability


def _halved(coarse: BaseEquilibrium) -> tuple[BaseEquilibrium, float]:
    """Solve the game again with its time steps halved, starting from an equilibrium. Return that, and its error."""
    give_memory_back(2 * coarse.game.primitives.n_seats)
    game = coarse.game.at_level(coarse.game.table.level + 1)
    coarse_move = moves_at_level(coarse.game.compiled, game.compiled).astype(np.int32)
    fine = solver_of(game).equilibrium(coarse.theta, coarse.index[coarse_move])
    return fine, step_error(coarse, fine, coarse_move)


def settle(found: BaseEquilibrium, adequate: float = _ADEQUATE_ERROR, fine: float = _FINE_ERROR) -> BaseEquilibrium:
    """Halve an equilibrium's time steps as far as is needed, and return the last one with its `step_error`.

    The halving stops at the error `fine` while the game is cheap to solve, and at `adequate` once it is not. The error
    is 0 if nothing is cut into steps, and infinite if the game is too large to halve them even once.
    """
    if not found.game.table.has_steps:
        return found
    first_level = found.game.table.level
    first_depth = int(timeline_of(found.game.table).depth.max())
    error = np.inf
    while found.game.table.level < top_level(found.game.compiled):
        depth = first_depth * 2 ** (found.game.table.level - first_level)
        is_cheap = found.game.primitives.n_moves <= _MAX_CHEAP_MOVES and depth <= _MAX_CHEAP_DEPTH
        if error <= (fine if is_cheap else adequate):
            break
        found, error = _halved(found)
        give_memory_back(found.game.primitives.n_seats)
    if error > _ERROR_WORTH_A_WARNING:
        size = "an unknown error" if np.isinf(error) else f"an error of about {error:.1g}"
        warn(
            f"The game is too large for shorter time steps, which leaves {size} in its choice probabilities. Use "
            "fewer markets at a time, or fewer distinct paths.",
            InferenceWarning,
        )
    found.step_error = error
    return found
