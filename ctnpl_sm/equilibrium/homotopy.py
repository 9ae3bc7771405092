"""Continuous paths from one game's equilibrium to another's."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.fixed_point import Problem
from ctnpl_sm.equilibrium.policy import BestResponse
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.game import Game
from ctnpl_sm.games.payoffs import Payoffs


def _same_moves(old: BaseGame, new: BaseGame) -> bool:
    a, b = old.primitives, new.primitives
    return (
        timing_of(old).one_mover
        and a.linked is b.linked is None
        and (old.players, old.action_names, a.errors) == (new.players, new.action_names, b.errors)
        and old.table.index.equals(new.table.index)
        and np.array_equal(old.table.rows, new.table.rows)
        and all(np.array_equal(getattr(a, f), getattr(b, f)) for f in ("move_seat", "move_action", "move_target"))
    )


def _blend(old: BaseGame, old_params: Array, new: BaseGame, new_params: Array, t: float) -> Problem:
    """Build the game whose every payoff and rate lies a share t of the way from one game to the other."""
    a, b = old.primitives, new.primitives
    jump_rate = np.concatenate([(1 - t) * a.jump_rates(old_params), t * b.jump_rates(new_params)])
    primitives = dataclasses.replace(
        a,
        discount=(1 - t) * a.discount_rates(old_params) + t * b.discount_rates(new_params),
        discount_param=np.full(a.n_players, -1),
        payoffs=Payoffs(
            n_linear=2,
            own_params=np.tile([0, 1], (a.n_players, 1)),
            flow=np.column_stack([a.flow_payoffs(old_params), b.flow_payoffs(new_params)]),
            lump=np.column_stack([a.lump_payoffs(old_params), b.lump_payoffs(new_params)]),
        ),
        rate_starts=np.empty(0),
        move_rate=(1 - t) * a.move_rates(old_params) + t * b.move_rates(new_params),
        move_rate_param=np.full(a.n_seats, -1),
        jump_origin=np.concatenate([a.jump_origin, b.jump_origin]),
        jump_target=np.concatenate([a.jump_target, b.jump_target]),
        jump_rate=jump_rate,
        jump_rate_param=np.full(len(jump_rate), -1),
    )
    game = Game.from_arrays(old.table, primitives, old.players, old.action_names, ["old", "new"], old.about)
    return Problem(game, np.array([1 - t, t]))


def carry_index(origin: BaseEquilibrium, game: BaseGame) -> Array:
    """Copy the old play to the moves that the new game shares; its other moves get even odds."""
    old, a, b = origin.game, origin.game.primitives, game.primitives
    # The extra row on each axis answers for a state, player or action that the old game lacks.
    known = np.zeros((a.n_states + 1, a.n_players + 1, len(old.action_names) + 1))
    known[a.move_origin, a.move_player, a.move_action] = origin.index
    player = np.array([old.players.index(name) if name in old.players else -1 for name in game.players])
    action = np.array([old.action_names.index(name) if name in old.action_names else -1 for name in game.action_names])
    return known[game.table.locate_in(old.table)[b.move_origin], player[b.move_player], action[b.move_action]]


def homotopy(origin: BaseEquilibrium, game: BaseGame, params: Array) -> tuple[Callable[[float], Problem], Array]:
    """Connect an equilibrium (at 0) to a new game (at 1); also give the root at 0.

    Parameters move in a straight line, and so do the payoffs and rates of a continuous-time game with
    the same moves and named, long-lived players. Any other game starts with the offsets to its
    payoffs that make the old play an equilibrium, and these are withdrawn.
    """
    if game is origin.game:
        return lambda t: Problem(game, (1 - t) * origin.theta + t * params), origin.index
    if _same_moves(origin.game, game):
        return lambda t: _blend(origin.game, origin.theta, game, params, t), origin.index
    index = carry_index(origin, game)
    offset = index - BestResponse.at(game, params, index, expand=False).index
    return lambda t: Problem(game, params, (1 - t) * offset), index
