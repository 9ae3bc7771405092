"""Follow an equilibrium continuously as one game turns into another.

`homotopy` joins the two games by a family of fixed-point equations, one for each t from 0 to 1. `follow` tracks a root
along that family, so that a counterfactual stays on the branch of equilibria on which it started.
"""

import dataclasses
from collections.abc import Callable, Sequence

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

# The most by which a root may miss its prediction, as measured by `index_gap`. Beyond that it may be on another branch.
_MAX_MISS = 0.02
# The step in t below which the path is taken to have turned back.
_MIN_STEP = 1e-7
# The residual that is accepted at the points on the way, for as long as the path is smooth.
_ROUGH_RESIDUAL = 3e-4
# The most steps that may fail on a path that still counts as smooth.
_MOST_REJECTIONS = 3
# The number of random starts from which Newton's method looks for a second equilibrium of the new game.
_UNIQUENESS_STARTS = 10
# An index this far below 0 makes a move so rare that Newton's method can drop it altogether.
_PROHIBITIVE_INDEX = 25.0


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
    """Return the equation of the game whose every payoff, rate and stake lies a share t of the way from old to new.

    That game has two coefficients, 1 − t on the old game's payoffs and t on the new game's, and its rates are known.
    """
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
    weighted_stakes = [share * p.stakes for share, p in ((1 - t, first), (t, second)) if p.stakes is not None]
    primitives = dataclasses.replace(
        first,
        stakes=np.sum(weighted_stakes, axis=0) if weighted_stakes else None,
        jumps=jumps,
        turns=Rates.given((1 - t) * first.move_rates(old_params) + t * second.move_rates(new_params)),
        discount=Rates.given((1 - t) * first.discount_rates(old_params) + t * second.discount_rates(new_params)),
        payoffs=payoffs,
        outcomes=(),
        rate_params=RateParams(np.empty(0), np.empty(0, np.int64)),
    )
    names = (old.players, old.action_names, ["old", "new"])
    game = old.of(old.compiled._replace(primitives=primitives, names=names))
    return Equation(game, np.array([1 - t, t]))


def _positions(names: Sequence[str], among: Sequence[str]) -> Array:
    """Return the position of each name among some others, or -1 where it is absent."""
    return np.array([among.index(name) if name in among else -1 for name in names])


def carried(old: BaseGame, by_move: Array, game: BaseGame) -> Array:
    """Copy an array by move from an old game to a new one. A move that the old game lacks gets 0."""
    old_p, new_p = old.primitives, game.primitives
    # A state, player or action that the old game lacks has the number -1, and so reads the extra 0 on its axis.
    known = np.zeros((old_p.n_states + 1, old_p.n_players + 1, len(old.action_names) + 1))
    known[old_p.move_origin, old_p.move_player, old_p.move_action] = by_move
    old_state = game.table.locate_in(old.table)[new_p.move_origin]
    old_player = _positions(game.players, old.players)[new_p.move_player]
    old_action = _positions(game.action_names, old.action_names)[new_p.move_action]
    return known[old_state, old_player, old_action]


def carry_index(origin: BaseEquilibrium, game: BaseGame) -> Array:
    """Return an equilibrium's index on the moves of a new game. A move that the old game lacks gets even odds."""
    return origin.index if game is origin.game else carried(origin.game, origin.index, game)


def homotopy(origin: BaseEquilibrium, game: BaseGame, params: Array) -> tuple[Callable[[float], Equation], Array]:
    """Connect an equilibrium, at t = 0, to a new game, at t = 1. Return the equation at each t, and the root at 0.

    Within one game, the parameters move in a straight line. Between continuous-time games that have the same moves and
    named, long-lived players, the payoffs and the rates move in a straight line. Any other new game starts with the
    offsets to its payoffs that make the old play an equilibrium, and these offsets are gradually withdrawn.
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
    arrival = _follow_smooth_path(equation_at, index)
    return _follow_any_path(equation_at, index) if arrival is None else (1.0, arrival)


def _longer(step: float, miss: float, most: float) -> float:
    """Return the step after one that missed its prediction by so much. It grows by a factor of up to `most`."""
    # A linear prediction's miss grows with the square of the step. Aim somewhat short of the largest miss allowed.
    return step * float(np.clip(0.7 * np.sqrt(_MAX_MISS / max(miss, 1e-9)), 1.0, most))


def _follow_smooth_path(equation_at: Callable[[float], Equation], index: Array) -> Array | None:
    """Follow a root with rough corrections, and return it at t = 1. Return None at any sign that the path may turn.

    Each prediction lies on the parabola through the last three points, which allows long steps.
    """
    reached, roots = [0.0], [index]
    step = 0.01
    warm = WarmStart()
    n_rejected = 0
    while reached[-1] < 1:
        ahead = 1.0 if reached[-1] + 1.2 * step > 1 else reached[-1] + step
        guess = _extrapolated(reached, roots, ahead)
        # The first point must be finer than the others, since it gives the heading from so short a step.
        goal = _ROUGH_RESIDUAL * min(10 * ahead, 1.0)
        root = newton(equation_at(ahead), guess, most=3, warm=warm, goal=goal)
        miss = np.inf if root is None else index_gap(guess, root.beliefs.index)
        if root is None or miss > _MAX_MISS:
            n_rejected += 1
            if n_rejected > _MOST_REJECTIONS:
                return None
            step /= 2
            continue
        reached, roots = [*reached[-2:], ahead], [*roots[-2:], root.beliefs.index]
        step = _longer(step, miss, most=10.0)
    exact = newton(equation_at(1.0), roots[-1], most=6, warm=warm)
    return None if exact is None or index_gap(roots[-1], exact.beliefs.index) > _MAX_MISS else exact.beliefs.index


def _extrapolated(places: Sequence[float], values: Sequence[Array], place: float) -> Array:
    """Return the value at a place, on the polynomial of the lowest degree through some values at other places."""
    powers = np.vander(np.subtract(places, place), increasing=True)
    weights = np.linalg.inv(powers)[0]  # The polynomial's constant term is its value at the place.
    return weights @ np.asarray(values)


def _follow_any_path(equation_at: Callable[[float], Equation], index: Array) -> tuple[float, Array]:
    """Follow a root with exact corrections and cautious steps, up to where the path turns back, as `follow` does."""
    reached = 0.0
    step = 0.01
    heading = np.zeros_like(index)  # the change in the root for a unit of t, over the last step
    warm = WarmStart()
    while reached < 1 and step > _MIN_STEP:
        ahead = min(reached + step, 1.0)
        guess = index + (ahead - reached) * heading
        root = newton(equation_at(ahead), guess, most=6, warm=warm)
        miss = np.inf if root is None else index_gap(guess, root.beliefs.index)
        if root is None or miss > _MAX_MISS:
            step /= 3
            continue
        heading = (root.beliefs.index - index) / (ahead - reached)
        reached = ahead
        index = root.beliefs.index
        step = _longer(step, miss, most=3.0)
    return reached, index


def continue_to(origin: BaseEquilibrium, game: BaseGame, params: Array) -> tuple[float, Array]:
    """Follow an equilibrium to a new game. Return the share of the way that was reached, and the index there.

    Between games that differ in form, the path is only a device, so it means nothing if the path turns back. The old
    play is then traced to an equilibrium of the new game instead, which counts as reached if no search finds another.
    """
    equation_at, start = homotopy(origin, game, params)
    reached, index = follow(equation_at, start)
    if reached < 1 and game is not origin.game and not _same_moves(origin.game, game):
        equation = Equation(game, params)
        root = trace_homotopy(equation, WarmStart(), first_root=start)
        if root is not None and _seems_unique(equation, root):
            return 1.0, root.beliefs.index
    return reached, index


def continue_to_ban(origin: BaseEquilibrium, banned: BaseGame) -> tuple[float, Array]:
    """Follow an equilibrium to the same game without some of its moves. Return what `continue_to` does.

    Those moves are made ever less likely, as a rising cost would make them, until they are as good as gone.
    """
    game = origin.game
    is_forbidden = carried(banned, np.ones(banned.primitives.n_moves), game) == 0
    penalty = is_forbidden * (np.maximum(origin.index, 0) + _PROHIBITIVE_INDEX)
    reached, index = follow(lambda t: Equation(game, origin.theta, -t * penalty), origin.index)
    index = carried(game, index, banned)
    root = newton(Equation(banned, origin.theta), index) if reached == 1 else None
    return (min(reached, 0.99), index) if root is None else (1.0, root.beliefs.index)


def _seems_unique(equation: Equation, root: BestResponse) -> bool:
    """Tell whether Newton's method, from a few random starts, finds no root other than the one given."""
    rng = np.random.default_rng(0)
    link = link_of(equation.game.primitives)
    others = (newton(equation, link.random_index(rng)) for _ in range(_UNIQUENESS_STARTS))
    return all(other is None or other.beliefs.distance(root.beliefs) < 1e-6 for other in others)
