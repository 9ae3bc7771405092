"""Halve a calendar's time steps until the equilibrium stops changing.

A game's *level* is the number of times that its time steps have been halved.
"""

import numpy as np

from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.solving.continuation import carried
from ctnpl_sm.equilibrium.solving.solver import find_fixed_point
from ctnpl_sm.exceptions import InferenceWarning, warn
from ctnpl_sm.games import timeline_of, top_level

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


def step_error(coarse: BestResponse, fine: BestResponse) -> float:
    """Estimate the largest error in the choice probabilities of `fine`, whose time steps are half those of `coarse`.

    The rule is of the second order, so halving the steps quarters the error. What is left is a third of the change.
    """
    coarse_move = carried(coarse.game, np.arange(coarse.primitives.n_moves), fine.game).astype(np.int64)
    # A step that lasts for ever gets a finite weight, so that its mean is defined.
    length = np.minimum(timeline_of(fine.game.table).length, 1e100)[fine.primitives.move_block]
    fine_means = np.bincount(coarse_move, length * fine.beliefs.probability) / np.bincount(coarse_move, length)
    return float(np.abs(fine_means - coarse.beliefs.probability).max()) / 3


def refined(root: BestResponse, level: int) -> BestResponse:
    """Solve the game again with the time steps of another level, starting from a root. Return the new root."""
    game = root.game.at_level(level)
    if game is root.game:
        return root
    start = carried(root.game, root.beliefs.index, game)
    return find_fixed_point(game, root.params, start)


def settle(
    root: BestResponse, adequate: float = _ADEQUATE_ERROR, fine: float = _FINE_ERROR
) -> tuple[BestResponse, float]:
    """Halve the time steps as far as is needed. Return the last root, and the estimated error in its probabilities.

    The halving stops at the error `fine` while the game is cheap to solve, and at `adequate` once it is not. The error
    that is returned is 0 if nothing is cut into steps, and infinite if the game is too large to halve them even once.
    """
    timeline = timeline_of(root.game.table)
    if not timeline.has_steps:
        return root, 0.0
    error = np.inf
    while root.game.table.level < top_level(root.game.compiled):
        depth = int(timeline.depth.max()) * 2 ** (root.game.table.level - timeline.level)
        is_cheap = root.primitives.n_moves <= _MAX_CHEAP_MOVES and depth <= _MAX_CHEAP_DEPTH
        if error <= (fine if is_cheap else adequate):
            break
        coarse = root
        root = refined(coarse, coarse.game.table.level + 1)
        error = step_error(coarse, root)
    if error > _ERROR_WORTH_A_WARNING:
        size = "an unknown error" if np.isinf(error) else f"an error of about {error:.1g}"
        warn(
            f"The game is too large for shorter time steps, which leaves {size} in its choice probabilities. Use "
            "fewer markets at a time, or fewer distinct paths.",
            InferenceWarning,
        )
    return root, error
