"""Halve a calendar's time steps until the equilibrium stops changing."""

import numpy as np

from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.solving.continuation import carried
from ctnpl_sm.equilibrium.solving.solver import find_fixed_point
from ctnpl_sm.exceptions import InferenceWarning, warn
from ctnpl_sm.games import timeline_of, top_level

_ADEQUATE = 2e-4  # the error in a choice probability at which to stop
_FINE, _CHEAP = 1e-6, (20_000, 600)  # a smaller error, pursued up to so many moves and so many steps in a row
_POOR = 2e-3  # an error that is worth a warning


def step_error(coarse: BestResponse, fine: BestResponse) -> float:
    """Estimate the largest error in the finer probabilities: a third of the change, for a second-order rule."""
    parent = carried(coarse.game, np.arange(coarse.primitives.n_moves), fine.game).astype(np.int64)
    length = np.minimum(timeline_of(fine.game.table).length, 1e100)[fine.primitives.move_block]
    means = np.bincount(parent, length * fine.beliefs.probability) / np.bincount(parent, length)
    return float(np.abs(means - coarse.beliefs.probability).max()) / 3


def refined(root: BestResponse, level: int) -> BestResponse:
    """Solve again at another level."""
    game = root.game.at_level(level)
    return (
        root if game is root.game else find_fixed_point(game, root.params, carried(root.game, root.beliefs.index, game))
    )


def settle(root: BestResponse, adequate: float = _ADEQUATE, fine: float = _FINE) -> tuple[BestResponse, float]:
    """Refine an equilibrium as far as is needed, and give its estimated error: 0 if nothing is cut into steps."""
    timeline = timeline_of(root.game.table)
    if not timeline.has_steps:
        return root, 0.0
    error = np.inf
    while root.game.table.level < top_level(root.game.compiled):
        depth = int(timeline.depth.max()) * 2 ** (root.game.table.level - timeline.level)
        if error <= (fine if root.primitives.n_moves <= _CHEAP[0] and depth <= _CHEAP[1] else adequate):
            break
        coarse, root = root, refined(root, root.game.table.level + 1)
        error = step_error(coarse, root)
    if error > _POOR:
        size = "an unknown error" if np.isinf(error) else f"an error of about {error:.1g}"
        warn(
            f"The game is too large for shorter time steps, which leaves {size} in its choice probabilities. Use "
            "fewer markets at a time, or fewer distinct paths.",
            InferenceWarning,
        )
    return root, error
