"""Continuous paths from one game's equilibrium to another's."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import index_gap, random_index
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.operator.valuation import WarmStart
from ctnpl_sm.equilibrium.solving.fixed_point import Equation, newton, trace_homotopy
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.base import BaseGame


def _same_moves(old: BaseGame, new: BaseGame) -> bool:
    a, b = old.primitives, new.primitives
    return (
        timing_of(old).rates_blend
        and a.linked is b.linked is None
        and a.is_plain
        and b.is_plain
        and (old.players, old.action_names, a.shocks) == (new.players, new.action_names, b.shocks)
        and old.table.index.equals(new.table.index)
        and np.array_equal(old.table.rows, new.table.rows)
        and all(np.array_equal(getattr(a, f), getattr(b, f)) for f in ("move_seat", "move_action", "move_target"))
    )


def _blend(old: BaseGame, old_params: Array, new: BaseGame, new_params: Array, t: float) -> Equation:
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
        rate_scales=None,
        move_rate_terms=None,
        jump_rate_terms=None,
        move_rate=(1 - t) * a.move_rates(old_params) + t * b.move_rates(new_params),
        move_rate_param=np.full(a.n_seats, -1),
        jump_origin=np.concatenate([a.jump_origin, b.jump_origin]),
        jump_target=np.concatenate([a.jump_target, b.jump_target]),
        jump_rate=jump_rate,
        jump_rate_param=np.full(len(jump_rate), -1),
    )
    game = old.of(old.compiled._replace(primitives=primitives, names=(old.players, old.action_names, ["old", "new"])))
    return Equation(game, np.array([1 - t, t]))


def carried(old: BaseGame, by_move: Array, game: BaseGame) -> Array:
    """Copy a value of each move to the moves that a new game shares; its others get 0."""
    a, b = old.primitives, game.primitives
    # The extra row on each axis answers for a state, player or action that the old game lacks.
    known = np.zeros((a.n_states + 1, a.n_players + 1, len(old.action_names) + 1))
    known[a.move_origin, a.move_player, a.move_action] = by_move
    player = np.array([old.players.index(name) if name in old.players else -1 for name in game.players])
    action = np.array([old.action_names.index(name) if name in old.action_names else -1 for name in game.action_names])
    return known[game.table.locate_in(old.table)[b.move_origin], player[b.move_player], action[b.move_action]]


def carry_index(origin: BaseEquilibrium, game: BaseGame) -> Array:
    """Copy the old play to the moves that the new game shares; its other moves get even odds."""
    return origin.index if game is origin.game else carried(origin.game, origin.index, game)


def homotopy(origin: BaseEquilibrium, game: BaseGame, params: Array) -> tuple[Callable[[float], Equation], Array]:
    """Connect an equilibrium (at 0) to a new game (at 1); also give the root at 0.

    Parameters move in a straight line, and so do the payoffs and rates of a continuous-time game with
    the same moves and named, long-lived players. Any other game starts with the offsets to its
    payoffs that make the old play an equilibrium, and these are withdrawn.
    """
    if game is origin.game:
        return lambda t: Equation(game, (1 - t) * origin.theta + t * params), origin.index
    if _same_moves(origin.game, game):
        return lambda t: _blend(origin.game, origin.theta, game, params, t), origin.index
    index = carry_index(origin, game)
    offset = index - BestResponse.at(game, params, index, expand=False).index
    return lambda t: Equation(game, params, (1 - t) * offset), index


def follow(equation_at: Callable[[float], Equation], index: Array) -> tuple[float, Array]:
    """Follow a root of ``equation_at(0)`` continuously toward ``equation_at(1)``.

    A step counts only if Newton's method lands close to where the path was heading, so the root
    cannot hop to another branch.

    Returns
    -------
    reached : float
        1, or the point at which the path turns back.
    index : ndarray
        The root there.
    """
    reached, step, heading, warm = 0.0, 0.01, np.zeros_like(index), WarmStart()
    while reached < 1 and step > 1e-7:
        ahead = min(reached + step, 1.0)
        guess = index + (ahead - reached) * heading
        found = newton(equation_at(ahead), guess, most=6, warm=warm)
        miss = np.inf if found is None else index_gap(guess, found.beliefs.index)
        if found is None or miss > 0.02:
            step /= 3
            continue
        heading = (found.beliefs.index - index) / (ahead - reached)
        reached, index = ahead, found.beliefs.index
        step *= float(np.clip(0.7 * np.sqrt(0.02 / max(miss, 1e-9)), 1.0, 3.0))
    return reached, index


def continue_to(origin: BaseEquilibrium, game: BaseGame, params: Array) -> tuple[float, Array]:
    """Follow an equilibrium to a new game, as `follow` does.

    Between games that differ in form the path is only a device, so its turning back means nothing. Then the old play
    is traced to the new game's equilibrium instead, which counts as reached if no search finds another.
    """
    equation_at, start = homotopy(origin, game, params)
    reached, index = follow(equation_at, start)
    if reached < 1 and game is not origin.game and not _same_moves(origin.game, game):
        equation, rng = Equation(game, params), np.random.default_rng(0)
        if (root := trace_homotopy(equation, WarmStart(), anchor=start)) is not None:
            others = (newton(equation, random_index(game.primitives, rng)) for _ in range(10))
            if all(other is None or other.beliefs.distance(root.beliefs) < 1e-6 for other in others):
                return 1.0, root.beliefs.index
    return reached, index
