"""How beliefs about play turn payoffs into values, in continuous and in discrete time.

Both timings have one linear form. With E the expected lump sum and shock of a turn, player i's
values v solve ``(ρ_i I − G) v = scale · u_i + spread(λ_i ∘ E_i)``, and the index of a move is its
lump sum plus ``effect @ v``.

In continuous time G is Q(σ), and a move's effect is the value at its target less that at its origin.
In discrete time v is the value just after the choices, G = TF − I for nature's step T and the
players' joint step F, ρ = 1/β − 1, and a move's effect averages over what the rivals choose.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.games import BaseGame, DiscreteTimeGame, LinkedSeats, Moves, Primitives
from ctnpl_sm.markov import Plan, choose_kernels, rows_matrix


class Dynamics(ABC):
    """The pieces of the linear form at some beliefs. Batches have a row for each seat.

    Attributes
    ----------
    generator : sparse array
        G.
    own_effect : sparse array
        From values by seat to each move's effect on its own player.
    flow_scale : ndarray or float
    """

    primitives: Primitives
    moves: Moves
    generator: Sparse
    own_effect: Sparse
    flow_scale: Array | float = 1.0

    @abstractmethod
    def __init__(self, game: BaseGame, params: Array, choices: ChoiceProbabilities) -> None: ...

    @property
    def plan(self) -> Plan:
        """How to solve with the generator."""
        return self.primitives.seat_plan

    @abstractmethod
    def effects(self, values: Array) -> Array:
        """Give each move's effect on every player."""

    def before_turns(self, values: Array, turn_payoff: Array) -> Array:
        """Give each seat's value as users know it, before any choice is made there."""
        return values

    def flow_changes(self, values: Array, own: Array, turn_rate: Array) -> Sparse:
        """Build the matrix from changes in the moves' probabilities to changes in the seats' flows.

        A rival gains the move's effect on it, and the mover gains `own`, both at the rate of the turn.
        """
        p, effects = self.primitives, self.effects(values)
        effects[np.arange(p.n_moves), p.move_player] = own
        effects *= turn_rate[:, None]
        seats = p.seats.find(p.move_origin.astype(np.int32)[:, None], np.arange(p.n_players, dtype=np.int32))
        return rows_matrix(effects, seats, p.n_seats).T

    def seat_generator(self) -> Sparse:
        """Give G with a row for each seat."""
        copies = self.primitives.n_seats // self.generator.shape[0]
        return sparse.kron(self.generator, sparse.eye_array(copies), format="csr")

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Give the product of `flow_changes` with one vector, for games too large to hold that matrix."""
        return self.flow_changes(values, own, turn_rate).dot

    def spread(self, batch: Array, transpose: bool = False) -> Array:
        """Carry what turns pay to the states whose values receive it."""
        return batch

    def rival_effect(self, values: Array) -> Sparse | None:
        """Differentiate the index in the probabilities at fixed values; None if that is zero."""
        return None

    def rate_effects(self, values: Array) -> Array:
        """Differentiate G @ values in each parameter after the coefficients."""
        return np.zeros((values.size, self.primitives.n_params - self.primitives.n_linear))


class ContinuousDynamics(Dynamics):
    """One mover at a time."""

    def __init__(self, game: BaseGame, params: Array, choices: ChoiceProbabilities) -> None:
        self.primitives = choices.primitives
        self.edges = EdgeRates(params, choices)
        self.moves, self.own_effect = self.edges.moves, self.edges.moves.effect
        self.generator = self.primitives.graph.generator(self.edges.rates)

    def effects(self, values: Array) -> Array:
        """Take the expected value at each move's target less that at its origin."""
        p, values = self.primitives, self.primitives.seats.by_state(values)
        out = values[p.events.target]
        out -= values[p.move_origin[p.events.move]]
        return self.moves.expected(out)

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Sum the effects state by state, with no entry for each move and player."""
        if not self.moves.are_sure:
            return super().feedback(values, own, turn_rate)
        p, table = self.primitives, np.ascontiguousarray(self.primitives.seats.by_state(values))
        starts = np.searchsorted(p.move_origin, np.arange(p.n_states + 1)).astype(np.int32)
        target, bonus = p.move_target.astype(np.int32), own - self.moves.gain @ values
        work = 2 * p.n_moves * p.n_players
        return lambda change: (
            choose_kernels(work).drift(starts, target, change * turn_rate, table, p.move_player, bonus).ravel()
        )

    def rate_effects(self, values: Array) -> Array:
        """Differentiate Q @ values in each parameter after the coefficients."""
        graph, values = self.primitives.graph, self.primitives.seats.by_state(values)
        return np.column_stack([(graph.generator(slope) @ values).ravel() for slope in self.edges.rate_slopes.T])


class SeatDynamics(ContinuousDynamics):
    """One mover at a time, where a firm follows the seats' own chain and not the market's (see `games.arrays.seats`).

    A short-lived entrant's row is solved like any other, but nothing depends on it.
    """

    def __init__(self, game: BaseGame, params: Array, choices: ChoiceProbabilities) -> None:
        p = self.primitives = choices.primitives
        self.seats, self.choices, self.moves = cast(LinkedSeats, p.seats), choices, Moves(p, params)
        self.own_effect, self.generator = (
            self.moves.effect,
            self.seats.generator(self.moves.causes(choices.probability)),
        )

    def gains(self, values: Array) -> Sparse:
        """Differentiate G @ values in the causes' rates."""
        return self.seats.gains(values) - self.seats.losses * values[:, None]

    def along(self, values: Array, d_rates: Array) -> Array:
        """Multiply by `gains`."""
        return self.seats.gains(values) @ d_rates - values[:, None] * (self.seats.losses @ d_rates)

    def flow_changes(self, values: Array, own: Array, turn_rate: Array) -> Sparse:
        """Take each link's gain in value, and put `own` in place of the mover's."""
        p, gains = self.primitives, self.gains(values).tocsc()[:, : len(self.primitives.events.target)]
        gains = self.moves.expected_columns(gains)
        return ((gains + p.moves_by_seat * (own - self.moves.gain @ values)) * turn_rate).tocsr()

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Do the same, without the cost of merging the matrices."""
        if not self.moves.are_sure:
            return self.flow_changes(values, own, turn_rate).dot
        p, gains, losses = self.primitives, self.seats.gains(values), self.seats.losses
        bonus, jumps = own - self.moves.gain @ values, np.zeros(len(p.jumps.origin))

        def product(change: Array) -> Array:
            rates = np.append(change * turn_rate, jumps)
            return gains @ rates - values * (losses @ rates) + p.moves_by_seat @ (bonus * rates[: p.n_moves])

        return product

    def rate_effects(self, values: Array) -> Array:
        """Differentiate G @ values in each parameter after the coefficients."""
        slopes = np.vstack([self.moves.event_slopes(self.choices.probability), self.moves.jump_slopes])
        return self.along(values, slopes)


def options_against_staying(p: Primitives) -> Sparse:
    """Build the matrix that takes, for each move, its entry among the options less that of staying."""
    ends = np.column_stack([np.arange(p.n_moves), p.n_moves + p.move_seat])
    return rows_matrix(np.tile([1.0, -1.0], (p.n_moves, 1)), ends, p.n_moves + p.n_seats)


class DiscreteDynamics(Dynamics):
    """Everyone moves at once, and then nature.

    Attributes
    ----------
    joint_step : sparse array
        F, from the state before the choices to the state after.
    """

    def __init__(self, game: DiscreteTimeGame, params: Array, choices: ChoiceProbabilities) -> None:
        p, profiles = game.primitives, game.profiles
        self.primitives, self.game, self.choices, self.moves = p, game, choices, Moves(p, params)
        logs = choices.log_options[profiles.choices]
        joint = logs.sum(axis=1)
        self._rivals = np.exp(joint[:, None] - logs)  # a profile's probability given each player's part
        self._difference = options_against_staying(p)
        shape = (p.n_states, p.n_states)
        self.joint_step = sparse.csr_array((np.exp(joint), (profiles.origin, profiles.target)), shape=shape)
        self.generator = (game.nature_step @ self.joint_step - sparse.eye_array(p.n_states)).tocsr()
        self.flow_scale = (1 + p.discount.known)[p.seats.player, None]
        lands = rows_matrix(np.ones((len(joint), 1)), profiles.target, p.n_states)
        self._effect = (self._difference @ (self._by_option(self._rivals).T @ lands)).tocsr()
        player = np.repeat(p.move_player, np.diff(self._effect.indptr))
        self.own_effect = sparse.csr_array(
            (self._effect.data, p.seats.find(self._effect.indices, player), self._effect.indptr),
            shape=(p.n_moves, p.n_seats),
        )

    @property
    def plan(self) -> Plan:
        """How to solve with the period's transition matrix."""
        return self.game.plan

    def _by_option(self, entries: Array) -> Sparse:
        return rows_matrix(entries, self.game.profiles.choices, len(self.choices.log_options))

    @cached_property
    def period_step(self) -> Sparse:
        """The transition matrix of the state from one period to the next."""
        return (self.joint_step @ self.game.nature_step).tocsr()

    def effects(self, values: Array) -> Array:
        """Take the expected value after each move less that after staying."""
        return self._effect @ self.primitives.seats.by_state(values)

    def before_turns(self, values: Array, turn_payoff: Array) -> Array:
        """Add what the period's choices pay to the expected value after them."""
        return turn_payoff + (self.joint_step @ self.primitives.seats.by_state(values)).ravel()

    def spread(self, batch: Array, transpose: bool = False) -> Array:
        """Take expectations over nature's step, since a turn pays in the next period."""
        nature = self.game.nature_step.T if transpose else self.game.nature_step
        return (nature @ batch.reshape(self.primitives.n_states, -1)).reshape(batch.shape)

    def rival_effect(self, values: Array) -> Sparse:
        """Differentiate each index in what the rivals choose in the same period."""
        weighted = self._by_option(self._rivals * self.primitives.seats.by_state(values)[self.game.profiles.target])
        pairs = (weighted.T @ self._by_option(np.ones_like(self._rivals))).tocoo()
        pairs.data *= (pairs.row != pairs.col) * np.exp(-self.choices.log_options)[pairs.col]
        return self._difference @ pairs @ self._difference.T
