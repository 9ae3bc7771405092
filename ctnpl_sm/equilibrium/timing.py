"""How beliefs about play turn payoffs into values, in continuous and in discrete time.

Both timings have one linear form. With E the expected lump sum and shock of a turn, player i's
values v solve ``(ρ_i I − G) v = scale · u_i + spread(λ_i ∘ E_i)``, and the index of a move is its
lump sum plus ``effect @ v``.

In continuous time G is Q(σ), and a move's effect is the value at its target less that at its origin.
In discrete time v is the value just after the choices, G = TF − I for nature's step T and the
players' joint step F, ρ = 1/β − 1, and a move's effect averages over what the rivals choose.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.choices import Choices
from ctnpl_sm.equilibrium.edge_rates import EdgeRates
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.primitives import Primitives, rows_matrix


class Timing(ABC):
    """The pieces of the linear form at some beliefs. Blocks have a row for each decision.

    Attributes
    ----------
    generator : sparse array
        G.
    own_effect : sparse array
        From values by decision to each move's effect on its own player.
    flow_scale : ndarray or float
    """

    generator: Sparse
    own_effect: Sparse
    flow_scale: Array | float = 1.0

    @abstractmethod
    def effects(self, values: Array) -> Array:
        """Give each move's effect on every player, from values by (state, player)."""

    def spread(self, block: Array, transpose: bool = False) -> Array:
        """Carry what turns pay to the states whose values receive it."""
        return block

    def rival_effect(self, values: Array) -> Sparse | None:
        """Differentiate the index in the probabilities at fixed values; None if that is zero."""
        return None

    def rate_effects(self, values: Array) -> Array:
        """Differentiate G @ values in each estimated rate."""
        return np.empty((values.size, 0))


class ContinuousTiming(Timing):
    """One mover at a time."""

    def __init__(self, params: Array, choices: Choices) -> None:
        self.primitives = choices.primitives
        self.edges = EdgeRates(params, choices)
        self.generator = self.primitives.graph.generator(self.edges.rates)
        self.own_effect = self.primitives.own_gain

    def effects(self, values: Array) -> Array:
        """Take the value at each move's target less that at its origin."""
        out = values[self.primitives.move_target]
        out -= values[self.primitives.move_origin]
        return out

    def rate_effects(self, values: Array) -> Array:
        """Differentiate Q @ values in each estimated rate."""
        graph = self.primitives.graph
        return np.column_stack([(graph.generator(slope) @ values).ravel() for slope in self.edges.rate_slopes.T])


def options_against_staying(p: Primitives) -> Sparse:
    """Build the matrix that takes, for each move, its entry among the options less that of staying."""
    ends = np.column_stack([np.arange(p.n_moves), p.n_moves + p.move_decision])
    return rows_matrix(np.tile([1.0, -1.0], (p.n_moves, 1)), ends, p.n_moves + p.n_decisions)


class DiscreteTiming(Timing):
    """Everyone moves at once, and then nature.

    Attributes
    ----------
    joint_step : sparse array
        F, from the state before the choices to the state after.
    """

    def __init__(self, game: DiscreteTimeGame, choices: Choices) -> None:
        p, profiles = game.primitives, game._profiles
        self.game, self.choices = game, choices
        logs = choices.log_options[profiles.choices]
        joint = logs.sum(axis=1)
        self._rivals = np.exp(joint[:, None] - logs)  # a profile's probability given each player's part
        self._difference = options_against_staying(p)
        shape = (p.n_states, p.n_states)
        self.joint_step = sparse.csr_array((np.exp(joint), (profiles.origin, profiles.target)), shape=shape)
        self.generator = (game._nature @ self.joint_step - sparse.eye_array(p.n_states)).tocsr()
        self.flow_scale = np.tile(1 + p.discount, p.n_states)[:, None]
        lands = rows_matrix(np.ones((len(joint), 1)), profiles.target, p.n_states)
        self._effect = (self._difference @ (self._by_option(self._rivals).T @ lands)).tocsr()
        player = np.repeat(p.move_player, np.diff(self._effect.indptr))
        self.own_effect = sparse.csr_array(
            (self._effect.data, self._effect.indices * p.n_players + player, self._effect.indptr),
            shape=(p.n_moves, p.n_decisions),
        )

    def _by_option(self, entries: Array) -> Sparse:
        return rows_matrix(entries, self.game._profiles.choices, len(self.choices.log_options))

    @cached_property
    def period_step(self) -> Sparse:
        """The transition matrix of the state from one period to the next."""
        return (self.joint_step @ self.game._nature).tocsr()

    def effects(self, values: Array) -> Array:
        """Take the expected value after each move less that after staying."""
        return self._effect @ values

    def spread(self, block: Array, transpose: bool = False) -> Array:
        """Take expectations over nature's step, since a turn pays in the next period."""
        nature = self.game._nature.T if transpose else self.game._nature
        return (nature @ block.reshape(self.game.n_states, -1)).reshape(block.shape)

    def rival_effect(self, values: Array) -> Sparse:
        """Differentiate each index in what the rivals choose in the same period."""
        weighted = self._by_option(self._rivals * values[self.game._profiles.target])
        pairs = (weighted.T @ self._by_option(np.ones_like(self._rivals))).tocoo()
        pairs.data *= (pairs.row != pairs.col) * np.exp(-self.choices.log_options)[pairs.col]
        return self._difference @ pairs @ self._difference.T


def timing_of(game: BaseGame, params: Array, choices: Choices) -> Timing:
    """Build the linear form that suits the game."""
    if isinstance(game, DiscreteTimeGame):
        return DiscreteTiming(game, choices)
    return ContinuousTiming(params, choices)
