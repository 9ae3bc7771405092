"""The pieces of the valuation equation in discrete time. The module `dynamics` states that equation."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.dynamics import Dynamics
from ctnpl_sm.games import DiscreteTimeGame, Moves, Primitives
from ctnpl_sm.markov import FixedPattern, Plan, compressed, rows_matrix, transposed


def options_against_staying(p: Primitives) -> Sparse:
    """Return the matrix that takes each move's entry of a vector by option, less the entry for staying at its seat.

    The *options* are all the moves, followed by staying at each seat.
    """
    move_and_stay = np.column_stack([np.arange(p.n_moves), p.n_moves + p.move_seat])
    signs = np.tile([1.0, -1.0], (p.n_moves, 1))
    return rows_matrix(signs, move_and_stay, p.n_moves + p.n_seats)


class _Patterns:
    """The parts of a game's dynamics that no beliefs change.

    Attributes
    ----------
    joint_step : FixedPattern
        By state and state, with an entry for each profile.
    option_targets : FixedPattern
        By option and state, with an entry for each profile and player.
    """

    def __init__(self, game: DiscreteTimeGame) -> None:
        p = game.primitives
        origin, options, target = game.profiles
        self.joint_step = FixedPattern(origin, target, (p.n_states, p.n_states))
        shape = (p.n_moves + p.n_seats, p.n_states)
        self.option_targets = FixedPattern(options.ravel(), target.repeat(p.n_players), shape)
        self.against_staying = options_against_staying(p)
        self.identity = sparse.eye_array(p.n_states, format="csr")


_PATTERNS: WeakKeyDictionary[DiscreteTimeGame, _Patterns] = WeakKeyDictionary()


class DiscreteDynamics(Dynamics):
    """Discrete time, in which all the players move at once, and then nature moves.

    A *profile* is a state together with one option for each player, where an option is a move or staying.

    Attributes
    ----------
    joint_step : sparse array
        F, the transition matrix from the state before the choices to the state after them.
    """

    def __init__(self, game: DiscreteTimeGame, params: Array, choices: ChoiceProbabilities) -> None:
        p = game.primitives
        profiles = game.profiles
        self.primitives = p
        self.game = game
        self.choices = choices
        self.moves = Moves(p, params)
        self.flow_scale = (1 + p.discount.known)[p.seats.player, None]

        log_by_player = choices.log_options[profiles.choices]
        log_joint = log_by_player.sum(axis=1)
        # By profile and player: the probability that the player's rivals choose their parts of the profile.
        self._rivals = np.exp(log_joint[:, None] - log_by_player)
        if game not in _PATTERNS:
            _PATTERNS[game] = _Patterns(game)
        patterns = _PATTERNS[game]
        self._against_staying = patterns.against_staying
        self.joint_step = patterns.joint_step.filled(np.exp(log_joint))
        self.generator = game.nature_step @ self.joint_step - patterns.identity

        # By move and state: the probability of ending in the state after the move, less that after staying.
        self._effect = self._against_staying @ patterns.option_targets.filled(self._rivals.ravel())

        # The mover's own effect has the same entries, in the columns of the mover's seats.
        mover = np.repeat(p.move_player, np.diff(self._effect.indptr))
        movers_seat = p.seats.find(self._effect.indices, mover).astype(self._effect.indices.dtype)
        self.own_effect = compressed(
            sparse.csr_array, self._effect.data, movers_seat, self._effect.indptr, (p.n_moves, p.n_seats)
        )

    @property
    def plan(self) -> Plan:
        """The plan by which to solve linear systems in the period's transition matrix."""
        return self.game.plan

    def _by_option(self, entries: Array) -> Sparse:
        """Turn an array by profile and player into a matrix by profile and the option that the player chooses."""
        return rows_matrix(entries, self.game.profiles.choices, len(self.choices.log_options))

    @cached_property
    def period_step(self) -> Sparse:
        """The transition matrix of the state from one period to the next."""
        return (self.joint_step @ self.game.nature_step).tocsr()

    def effects(self, values: Array) -> Array:
        """Return each player's expected value after each move, less its expected value if the mover stays."""
        return self._effect @ self.primitives.seats.by_state(values)

    def before_turns(self, values: Array, turn_payoff: Array) -> Array:
        """Add what the period's choices pay to the expected value after them."""
        return turn_payoff + (self.joint_step @ self.primitives.seats.by_state(values)).ravel()

    def spread(self, batch: Array, transpose: bool = False) -> Array:
        """Take expectations over nature's step, since a turn pays in the next period."""
        nature = self.game.nature_step.T if transpose else self.game.nature_step
        return (nature @ batch.reshape(self.primitives.n_states, -1)).reshape(batch.shape)

    def rival_effect(self, values: Array) -> Sparse:
        """Return the derivative of each index in the rivals' probabilities in the same period, at fixed values."""
        by_state = self.primitives.seats.by_state(values)
        weighted_values = self._by_option(self._rivals * by_state[self.game.profiles.target])
        holds_option = self._by_option(np.ones_like(self._rivals))
        # Entry (a, b) is the part of option a's expected value that comes from the profiles that also hold option b.
        pairs = transposed(transposed(holds_option) @ weighted_values).tocsr()
        option = np.repeat(np.arange(pairs.shape[0]), np.diff(pairs.indptr))
        # That part is proportional to b's probability, so dividing by it differentiates. No option is its own rival.
        pairs.data *= (option != pairs.indices) * np.exp(-self.choices.log_options)[pairs.indices]
        return self._against_staying @ pairs @ transposed(self._against_staying)
