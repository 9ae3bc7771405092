"""A test of whether a fit has pooled markets that play different equilibria.

Equilibria branch apart along the direction in which the players' responses to each other feed back most strongly: the
leading eigenvector of Ψ_σ. That direction favours some players, or all of them. If markets play on both sides of the
fitted play, then a market in which those players have been active so far goes on to score well along it. In a Markov
game the past would say nothing of the scores.
"""

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, solver_of, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.inference.persistence import MarketScores
from ctnpl_sm.estimation.objectives import PseudoLikelihood, scores_of_shifts
from ctnpl_sm.games import BaseGame, Task, number_rows
from ctnpl_sm.markov import indicator

_WEAKEST_INTERACTION = 0.05  # the r(Ψ_σ) below which the players hardly respond to each other
_MARKETS_A_STATE = 5  # the fewest, on average, for which observations are compared within their exact state
_SCREEN = 1.0  # the z statistic that the quick look at the data must reach, before the test is made
_POWER_STEPS = 12  # enough to find the direction roughly, which is all that the test's power needs
_PROBE = 4.0  # how far along that direction, in the index, the search for another equilibrium starts
_DISTINCT = 0.05  # the difference in a probability at which another equilibrium would show in data


def pooling_pvalue(point: PseudoLikelihood, interaction: float, level: float) -> float:
    """Return the test's p-value, given r(Ψ_σ). It is 1 unless it is below a level and the game can explain that."""
    game = point.likelihood.game
    if interaction < _WEAKEST_INTERACTION or not game.table.allows(Task.SEVERAL_EQUILIBRIA):
        return 1.0
    is_strong = interaction >= tolerances.STRONG
    if not is_strong and game.primitives.n_moves > tolerances.LARGE:  # It would take long to look for equilibria.
        return 1.0
    markets = MarketScores([point])
    if not markets.are_enough:
        return 1.0
    past, changes = _past_levels_and_changes(game, markets)
    rough_terms = markets.sum_by_market @ (past * changes).sum(axis=1)
    if rough_terms.sum() < _SCREEN * np.linalg.norm(rough_terms):  # Most fits end here, and are spared a sweep.
        return 1.0

    direction = _leading_direction(point.response)
    by_cell = scores_of_shifts(point.evaluation, len(point.params), direction[:, None])[:, 0]
    scores = markets.by_observation(lambda _: by_cell)
    block = markets.origin // game.table.n_local
    favoured_past = (past * _push_on_levels(game, direction)[block]).sum(axis=1)
    pvalue = float(special.ndtr(-markets.statistic(markets.sum_by_market @ (favoured_past * scores))))
    return pvalue if pvalue <= level and (is_strong or _has_other_equilibrium(point.response, direction)) else 1.0


def _past_levels_and_changes(game: BaseGame, markets: MarketScores) -> tuple[Array, Array]:
    """Return each player's mean level in the market so far, and then its next change: by observation and column.

    Both are measured from their means among observations that start in like states.
    """
    origin, target = markets.origin, markets.target
    first = np.searchsorted(markets.market, markets.market)
    n_so_far = np.arange(len(first)) - first + 1
    # The mean in a state that few markets visit would hold their own futures, so many states are grouped coarsely.
    state, examples = number_rows(origin % game.table.n_local)
    are_few = _MARKETS_A_STATE * len(examples) <= markets.market[-1]
    past, changes = [], []
    for name in game.player_columns:
        level = game.table.codes[name][origin]
        alike = state if are_few else number_rows(level, game.activity[origin])[0]
        totals = np.cumsum(level)
        past.append(_demeaned((totals - totals[first] + level[first]) / n_so_far, alike))
        changes.append(_demeaned(game.table.codes[name][target] - level, alike))
    return np.column_stack(past), np.column_stack(changes)


def _demeaned(values: Array, group: Array) -> Array:
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def _push_on_levels(game: BaseGame, direction: Array) -> Array:
    """Return how much a change in the index tends to raise each player's column: by block and column."""
    p = game.primitives
    changes = [
        game.table.codes[name][p.move_target] - game.table.codes[name][p.move_origin] for name in game.player_columns
    ]
    pushes = indicator(p.move_block, p.n_blocks, direction) @ np.column_stack(changes)
    return pushes / (np.linalg.norm(pushes, axis=1, keepdims=True) + 1e-300)


def _leading_direction(response: BestResponse) -> Array:
    """Return the eigenvector of Ψ_σ with the greatest real part, roughly, with a largest entry of 1 in each block."""
    block, n_blocks = timing_of(response.game).independent_blocks
    direction = np.random.default_rng(0).normal(size=len(block))
    shift = None
    for _ in range(_POWER_STEPS):
        image = response.psi_x(direction[:, None])[:, 0]
        # The shift makes a positive eigenvalue outgrow a negative one of the same size.
        shift = shift or float(np.linalg.norm(image) / np.linalg.norm(direction))
        direction = image + shift * direction
        largest = np.full(n_blocks, 1e-300)
        np.maximum.at(largest, block, np.abs(direction))
        direction /= largest[block]
    return direction


def _has_other_equilibrium(response: BestResponse, direction: Array) -> bool:
    """Tell whether Newton's method reaches another equilibrium, from either side along a direction."""
    solver = solver_of(response.game)
    for sign in (1, -1):
        root = solver.newton_from(response.params, response.index + sign * _PROBE * direction)
        if root is not None and root.beliefs.distance(response.choices) > _DISTINCT:
            return True
    return False
