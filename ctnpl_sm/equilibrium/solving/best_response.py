"""The paper's policy operator, in public.

Let σ be everyone's choice probabilities and θ the parameters. Υ(θ, σ) gives each player's value of each state when all
players follow σ. Ψ(θ, σ) gives the choice probabilities that are optimal at a turn, given those values. An equilibrium
is a fixed point, σ = Ψ(θ, σ).
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from ctnpl_sm._typing import Array, Params
from ctnpl_sm.equilibrium.base import Beliefs
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.solving.solve import checked_vector, on_clock_of
from ctnpl_sm.equilibrium.solving.solver import solver_of
from ctnpl_sm.games import BaseGame, Task


class BestResponseResults:
    """Ψ(θ, σ) and its derivatives, as `best_response` returns them.

    A *move* is an action that a player can take in a state. The derivatives are those of the moves' probabilities.
    Staying is left out, since it takes what the moves leave.

    Attributes
    ----------
    ccp, values, d_params : DataFrame
    d_ccp : LinearOperator
    moves : MultiIndex
    """

    def __init__(self, response: BestResponse) -> None:
        self._response = response
        self._game = response.game

    @property
    def ccp(self) -> pd.DataFrame:
        """Ψ: the best responses, by state and (player, action)."""
        return self._game.move_table(self._response.choices.exact().probability)

    @property
    def values(self) -> pd.DataFrame:
        """Υ: each player's value of each state, when everyone follows the choice probabilities that were given."""
        return self._response.value_table()

    @cached_property
    def moves(self) -> pd.MultiIndex:
        """The state, the player and the action of each move: the rows of both derivatives.

        Markets with the same covariates share their moves, which are labelled with the first of those markets.
        """
        game = self._game
        p = game.primitives
        states, labels = game.table.shown
        _, first_row = np.unique(np.arange(p.n_states)[states], return_index=True)
        frame = labels[first_row[p.move_origin]].to_frame(index=False)
        state_columns = [column for _, column in frame.items()]
        players = np.array(game.players)[p.move_player]
        actions = np.array(game.action_names)[p.move_action]
        return pd.MultiIndex.from_arrays([*state_columns, players, actions], names=[*labels.names, "player", "action"])

    @property
    def d_params(self) -> pd.DataFrame:
        """Ψ_θ: a row for each of `moves`, and a column for each parameter."""
        response = self._response
        slopes = response.choices.slope(response.psi_theta(np.eye(len(response.params))))
        return pd.DataFrame(slopes, self.moves, self._game.param_names)

    @property
    def d_ccp(self) -> LinearOperator:
        """Ψ_σ: a row and a column for each of `moves`. It multiplies vectors without ever forming the matrix."""
        response = self._response
        size = self._game.primitives.n_moves

        def forward(change: Array) -> Array:
            d_index = response.beliefs.inverse_slope(np.reshape(change, (size, -1)))
            return response.choices.slope(response.psi_x(d_index))

        def backward(weights: Array) -> Array:
            by_index = response.choices.slope(np.reshape(weights, (size, -1)))
            return response.beliefs.inverse_slope(response.psi_x_transposed(by_index))

        return LinearOperator(
            (size, size), matvec=forward, rmatvec=backward, matmat=forward, rmatmat=backward, dtype=float
        )


def best_response(game: BaseGame, params: Params, ccp: Beliefs) -> BestResponseResults:
    """Apply the policy operator Ψ: value some choice probabilities, and respond best to those values.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
        Without a calendar, a deadline or ``approximate=True``.
    params : mapping, Series or array
        As for `solve`.
    ccp : DataFrame or Equilibrium
        What everyone is believed to do, laid out like ``model.ccp``.

    Returns
    -------
    BestResponseResults

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game, params = ct.catalog.two_firm(1)
    >>> ccp = ct.solve(game, params).ccp
    >>> bool((ct.best_response(game, params, ccp).ccp - ccp).abs().max(axis=None) < 1e-10)
    True
    """
    vector = checked_vector(game, params)
    game = on_clock_of(params, game)
    game.table.require(Task.BEST_RESPONSE)
    return BestResponseResults(BestResponse.at(game, vector, solver_of(game).read_beliefs(ccp)))
