"""A statistic that counts moves."""

from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games import Compiled, Expression, MovesOfAction, PlayerFunction


@dataclass(frozen=True)
class Count:
    """A statistic that counts a market's moves, such as its openings, or adds up what they cost.

    In a counterfactual's `paths` it is the expected total since the start. In `steady_state` it is a rate per unit of
    time, and in `discounted` a present value. A move that fails, by its ``chance=``, counts too.

    Parameters
    ----------
    action : str
        The action whose moves are counted, such as "entry".
    when : str or callable, optional
        A condition that a move must meet. Like a payoff, it sees the state before the move, the covariates, `player`
        and the features. A callable gets ``(states, player)``.
    amount : float, str or callable, default 1
        What each move counts for, written in the same way.

    Examples
    --------
    >>> Count("entry", when="player == 'a'", amount=0.5)
    Count(action='entry', when="player == 'a'", amount=0.5)
    """

    action: str
    when: Expression | None = None
    amount: Expression = 1

    def weights(self, game: Compiled, features: PlayerFunction | None, where: str) -> Array:
        """Return what each of a game's moves adds to the count."""
        moves = MovesOfAction(game, self.action, features)
        if self.when is not None:
            moves = moves.take(moves.meeting(self.when, f"when= of {where}"))
        weights = np.zeros(game.primitives.n_moves)
        weights[moves.numbers] = moves.times * moves.amounts(self.amount, f"amount= of {where}")
        return weights
