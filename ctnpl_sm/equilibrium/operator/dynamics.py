"""How beliefs about play turn payoffs into values, in continuous and in discrete time.

Let ρ_i be player i's discount rate, u_i its flow payoff, λ_i the rate of its turns, and E_i the lump sum and shock that
it expects of a turn. Let G be the generator of the state when everyone follows the beliefs. In both timings, the
player's values v solve one linear system, in which ∘ multiplies entry by entry::

    (ρ_i I − G) v = flow_scale · u_i + spread(λ_i ∘ E_i)

The index of a move is then its lump sum plus ``own_effect @ v``. A `Dynamics` supplies G, `flow_scale`, `spread` and
`own_effect`.

In continuous time, G is the intensity matrix Q(σ) at the choice probabilities σ. A move's *effect* on a player is that
player's value at the move's target less its value at the move's origin.

In discrete time, v is the value just after the choices. Let T be the transition matrix of nature's step, F that of the
players' joint step, and β the discount factor. Then G = TF − I and ρ = 1/β − 1, and a move's effect is an average over
what the rivals choose in the same period. The module `discrete_dynamics` implements that timing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.games import BaseGame, LinkedSeats, Moves, Primitives
from ctnpl_sm.markov import Plan, choose_kernels, rows_matrix, transposed


class Dynamics(ABC):
    """The pieces of the valuation equation at some beliefs. A batch has a row for each seat.

    Attributes
    ----------
    generator : sparse array
        G. It has a row for each state if all the players share it, and otherwise a row for each seat.
    own_effect : sparse array
        The matrix from the values by seat to each move's effect on its own player, in units of the index.
    flow_scale : ndarray or float
        The factor on the flow payoffs: 1 in continuous time, and 1/β in discrete time.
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
        """The plan by which to solve linear systems in the generator."""
        return self.primitives.seat_plan

    @abstractmethod
    def effects(self, values: Array) -> Array:
        """Return each move's effect on every player, with shape (n_moves, n_players), given the values by seat."""

    def before_turns(self, values: Array, turn_payoff: Array) -> Array:
        """Return each seat's value before any choice is made there, which is the value that users see."""
        return values

    def flow_changes(self, values: Array, own: Array, turn_rate: Array) -> Sparse:
        """Return the matrix from changes in the moves' probabilities to changes in the seats' flows.

        When a move becomes likelier, each rival gains the move's effect on that rival, and the mover gains `own`. Both
        gains accrue at the rate of the turn.

        Parameters
        ----------
        values : ndarray, shape (n_seats,)
        own : ndarray, shape (n_moves,)
            What the mover gains from each move.
        turn_rate : ndarray, shape (n_moves,)
            The rate of the turns at which each move is offered.
        """
        p = self.primitives
        effects = self.effects(values)
        effects[np.arange(p.n_moves), p.move_player] = own
        effects *= turn_rate[:, None]
        players = np.arange(p.n_players, dtype=np.int32)
        seats_at_origin = p.seats.find(p.move_origin.astype(np.int32)[:, None], players)
        return transposed(rows_matrix(effects, seats_at_origin, p.n_seats))

    def seat_generator(self) -> Sparse:
        """Return G with a row and a column for each seat."""
        copies = self.primitives.n_seats // self.generator.shape[0]
        return sparse.kron(self.generator, sparse.eye_array(copies), format="csr")

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies one vector by `flow_changes`.

        A subclass may do this without forming the matrix, for games that are too large to hold it.
        """
        return self.flow_changes(values, own, turn_rate).dot

    def spread(self, batch: Array, transpose: bool = False) -> Array:
        """Carry the payoffs of turns to the seats whose values receive them. In continuous time they stay in place."""
        return batch

    def rival_effect(self, values: Array) -> Sparse | None:
        """Return the derivative of the index in the probabilities at fixed values, or None if it is zero."""
        return None

    def rate_effects(self, values: Array) -> Array:
        """Return the derivatives of G @ values, with a column for each parameter after the coefficients."""
        return np.zeros((values.size, self.primitives.n_params - self.primitives.n_linear))


class ContinuousDynamics(Dynamics):
    """Continuous time, in which one player moves at a time, and all the players share the market's generator."""

    def __init__(self, game: BaseGame, params: Array, choices: ChoiceProbabilities) -> None:
        self.primitives = choices.primitives
        self.edges = EdgeRates(params, choices)
        self.moves = self.edges.moves
        self.own_effect = self.moves.effect
        self.generator = self.primitives.graph.generator(self.edges.rates)

    def effects(self, values: Array) -> Array:
        """Return each player's expected value at each move's target, less its value at the move's origin."""
        p = self.primitives
        by_state = p.seats.by_state(values)
        change_by_event = by_state[p.events.target]
        change_by_event -= by_state[p.move_origin[p.events.move]]
        return self.moves.expected(change_by_event)

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies one vector by `flow_changes`.

        If all the moves are sure, the function sums their effects state by state, and so stores no entry for each move
        and player.
        """
        if not self.moves.are_sure:
            return super().feedback(values, own, turn_rate)
        p = self.primitives
        by_state = np.ascontiguousarray(p.seats.by_state(values))
        move_starts = np.searchsorted(p.move_origin, np.arange(p.n_states + 1)).astype(np.int32)
        target = p.move_target.astype(np.int32)
        # The kernel gives every player its change in value. The bonus turns the mover's change into `own`.
        bonus = own - self.moves.gain @ values
        work = 2 * p.n_moves * p.n_players

        def product(change: Array) -> Array:
            kernels = choose_kernels(work)
            return kernels.drift(move_starts, target, change * turn_rate, by_state, p.move_player, bonus).ravel()

        return product

    def rate_effects(self, values: Array) -> Array:
        """Return the derivatives of Q @ values, with a column for each parameter after the coefficients."""
        graph = self.primitives.graph
        by_state = self.primitives.seats.by_state(values)
        return np.column_stack([(graph.generator(slope) @ by_state).ravel() for slope in self.edges.rate_slopes.T])


class SeatDynamics(ContinuousDynamics):
    """Continuous time, where a firm follows the seats' own chain and not the market's (see `games.arrays.seats`).

    A *cause* is an event of a move, or one of nature's jumps. Arrays by cause list the events first.

    A short-lived entrant's row is solved like any other, but nothing depends on it.
    """

    def __init__(self, game: BaseGame, params: Array, choices: ChoiceProbabilities) -> None:
        p = choices.primitives
        self.primitives = p
        self.seats = cast(LinkedSeats, p.seats)
        self.choices = choices
        self.moves = Moves(p, params)
        self.own_effect = self.moves.effect
        self.generator = self.seats.generator(self.moves.causes(choices.probability))

    def gains(self, values: Array) -> Sparse:
        """Return the derivatives of G @ values, with a column for the rate of each cause."""
        return self.seats.gains(values) - self.seats.losses * values[:, None]

    def along(self, values: Array, d_rates: Array) -> Array:
        """Return ``gains(values) @ d_rates``, where `d_rates` holds columns of changes in the causes' rates."""
        return self.seats.gains(values) @ d_rates - values[:, None] * (self.seats.losses @ d_rates)

    def flow_changes(self, values: Array, own: Array, turn_rate: Array) -> Sparse:
        """Return the matrix from changes in the moves' probabilities to changes in the seats' flows.

        Each firm gains the change in value along its link, except that the mover gains `own`.
        """
        p = self.primitives
        n_events = len(p.events.target)
        gains = self.gains(values).tocsc()[:, :n_events]
        gains = self.moves.expected_columns(gains)
        bonus = own - self.moves.gain @ values  # turns the mover's change in value into `own`
        return ((gains + p.moves_by_seat * bonus) * turn_rate).tocsr()

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies one vector by `flow_changes`.

        If all the moves are sure, the function applies the parts of that matrix one by one, which saves merging them.
        """
        if not self.moves.are_sure:
            return self.flow_changes(values, own, turn_rate).dot
        p = self.primitives
        gains = self.seats.gains(values)
        losses = self.seats.losses
        bonus = own - self.moves.gain @ values
        d_jump_rates = np.zeros(len(p.jumps.origin))  # Nature does not respond.

        def product(change: Array) -> Array:
            d_rates = np.append(change * turn_rate, d_jump_rates)
            return gains @ d_rates - values * (losses @ d_rates) + p.moves_by_seat @ (bonus * d_rates[: p.n_moves])

        return product

    def rate_effects(self, values: Array) -> Array:
        """Return the derivatives of G @ values, with a column for each parameter after the coefficients."""
        slopes = np.vstack([self.moves.event_slopes(self.choices.probability), self.moves.jump_slopes])
        return self.along(values, slopes)
