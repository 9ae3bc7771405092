"""Continuous paths from one game's equilibrium to another's."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import index_gap
from ctnpl_sm.equilibrium.operator.efforts import link_of
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.operator.valuation import WarmStart
from ctnpl_sm.equilibrium.solving.fixed_point import Equation, newton, trace_homotopy
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.games import BaseGame, Jumps, Payoffs, RateParams, Rates


def _same_moves(old: BaseGame, new: BaseGame) -> bool:
    """Tell whether two games differ only in their payoffs and rates, so that a mean of the two is again a game."""
    first, second = old.primitives, new.primitives
    if not timing_of(old).rates_blend or not all(p.is_plain and p.seats.pattern is None for p in (first, second)):
        return False
    return (
        (old.players, old.action_names, first.shocks) == (new.players, new.action_names, second.shocks)
        and old.table.index.equals(new.table.index)
        and np.array_equal(old.table.rows, new.table.rows)
        and np.array_equal(first.move_seat, second.move_seat)
        and np.array_equal(first.move_action, second.move_action)
        and np.array_equal(first.move_target, second.move_target)
    )


def _blend(old: BaseGame, old_params: Array, new: BaseGame, new_params: Array, t: float) -> Equation:
    """Build the game whose every payoff and rate lies a share t of the way from one game to the other."""
    first, second = old.primitives, new.primitives
    jumps = Jumps(
        origin=np.concatenate([first.jumps.origin, second.jumps.origin]),
        target=np.concatenate([first.jumps.target, second.jumps.target]),
        rate=Rates.given(np.concatenate([(1 - t) * first.jump_rates(old_params), t * second.jump_rates(new_params)])),
    )
    payoffs = Payoffs(
        n_linear=2,
        own_params=np.tile([0, 1], (first.n_players, 1)),
        flow=np.column_stack([first.flow_payoffs(old_params), second.flow_payoffs(new_params)]),
        lump=np.column_stack([first.lump_payoffs(old_params), second.lump_payoffs(new_params)]),
    )
    primitives = dataclasses.replace(
        first,
        jumps=jumps,
        turns=Rates.given((1 - t) * first.move_rates(old_params) + t * second.move_rates(new_params)),
        discount=Rates.given((1 - t) * first.discount_rates(old_params) + t * second.discount_rates(new_params)),
        payoffs=payoffs,
        rate_params=RateParams(np.empty(0), np.empty(0, np.int64)),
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
            others = (newton(equation, link_of(game.primitives).random_index(rng)) for _ in range(10))
            if all(other is None or other.beliefs.distance(root.beliefs) < 1e-6 for other in others):
                return 1.0, root.beliefs.index
    return reached, index
