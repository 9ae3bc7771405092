"""Find fixed points of Ψ, stable or not, and follow them as the game changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.choices import index_gap
from ctnpl_sm.equilibrium.policy import BestResponse, WarmStart
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.markov.krylov import solve_batch

_EXACT = 1e-12
_ADEQUATE = 1e-8  # accepted where rounding or an iterative solve allows no better


class Problem(NamedTuple):
    """The equation x = Ψ(params, x) + offset."""

    game: BaseGame
    params: Array
    offset: Array | float = 0.0


def newton(problem: Problem, index: Array, most: int = 40, warm: WarmStart | None = None) -> BestResponse | None:
    """Run Newton's method with a line search; None if it finds no root."""
    game, params, offset = problem
    warm = WarmStart() if warm is None else warm
    response, previous = BestResponse.at(game, params, index, warm, expand=False), np.inf
    for _ in range(most + 1):
        residual, gap = response.index + offset - index, index_gap(index, response.index + offset)
        report(f"equilibrium, residual {gap:.1e}")
        at_limit = gap > 0.5 * previous or not response.valuation.resolvents.is_direct
        if gap < (_ADEQUATE if at_limit else _EXACT):
            return response
        try:
            step = response.equilibrate(residual[:, None].copy(), float(np.clip(gap, 1e-6, 1e-2)))[:, 0]
        except ConvergenceError:
            return None
        for length in 0.5 ** np.arange(12):
            trial = BestResponse.at(game, params, index + length * step, warm, expand=False)
            shrinks = np.linalg.norm(trial.index + offset - trial.beliefs.index) / np.linalg.norm(residual)
            if shrinks < 1 - 1e-4 * length:
                break
        else:
            return response if gap < _ADEQUATE else None
        response, index, previous = trial, trial.beliefs.index, gap
    return None


def _relax(problem: Problem, index: Array, weight: float, most: int, warm: WarmStart) -> Array:
    """Move part of the way to the best response, again and again, until Newton can take over."""
    for _ in range(most):
        response = BestResponse.at(problem.game, problem.params, index, warm, expand=False)
        distance = response.beliefs.distance(response.choices)
        report(f"equilibrium, best responses differ by {distance:.1e}")
        if distance < 0.01 or (distance < 0.1 and not response.valuation.resolvents.is_direct):
            return response.index
        index = response.beliefs.blend(response.choices, weight)
    return index


def _trace(problem: Problem, warm: WarmStart, most: int = 3000) -> BestResponse | None:
    """Trace the roots of x = tΨ(x) + (1 − t)a from t = 0 to 1, by arc length, around any turn.

    Ψ is bounded, so for almost every anchor a that curve arrives.
    """
    n_moves = problem.game.primitives.n_moves
    anchor = np.random.default_rng(0).normal(scale=0.3, size=n_moves)
    weights = np.append(np.full(n_moves, 1 / n_moves), 1.0)

    def solve(point: Array, heading: Array, tangent: bool) -> Array:
        """Take Newton's step across the heading, or else find the curve's tangent."""
        response = BestResponse.at(problem.game, problem.params, point[:-1], warm, expand=False)
        t, pull = point[-1], (response.index - anchor)[:, None]

        def bordered(batch: Array) -> Array:
            top = batch[:-1] - t * response.psi_x(batch[:-1]) - pull * batch[-1]
            return np.vstack([top, (weights * heading) @ batch])

        rhs = np.append(np.zeros(n_moves), 1.0) if tangent else np.append(anchor + t * pull[:, 0] - point[:-1], 0.0)
        return solve_batch(bordered, rhs[:, None], 1e-5)[:, 0]

    def advance(point: Array, heading: Array) -> tuple[Array, Array] | None:
        limit = 0.3
        for _ in range(5):
            step = solve(point, heading, tangent=False)
            point, size = point + step, index_gap(point, point + step)
            if size > limit:
                return None
            if size < 1e-4:
                tangent = solve(point, heading, tangent=True)
                length = np.sqrt(weights @ tangent**2)
                return (point, tangent / length) if length < 1.1 else None  # else it turned too sharply
            limit = size / 2
        return None

    point, length = np.append(anchor, 0.0), 0.1
    heading = solve(point, np.append(np.zeros(n_moves), 1.0), tangent=True)
    heading /= np.sqrt(weights @ heading**2)
    for _ in range(most):
        report(f"equilibrium, homotopy at {point[-1]:.3f}")
        try:
            ahead = advance(point + length * heading, heading)
        except ConvergenceError:
            ahead = None
        if ahead is not None and ahead[0][-1] >= 1:
            share = (1 - point[-1]) / (ahead[0][-1] - point[-1])
            if (root := newton(problem, (point + share * (ahead[0] - point))[:-1], warm=warm)) is not None:
                return root
        elif ahead is not None:
            (point, heading), length = ahead, 1.5 * length
            continue
        length /= 2
        if length < 1e-9:
            break
    return None


def find_fixed_point(game: BaseGame, params: Array, start: Array | None = None) -> BestResponse:
    """Find an equilibrium: the one near `start` if Newton's method reaches one, and else any."""
    problem, warm = Problem(game, params), WarmStart()
    found = None if start is None else newton(problem, start, warm=warm)
    index = np.zeros(game.primitives.n_moves) if start is None else start
    for weight, most in ((0.6, 40), (0.2, 200)):
        if found is None:
            index = _relax(problem, index, weight, most, warm)
            found = newton(problem, index, warm=warm)
    found = found or _trace(problem, warm)
    if found is None:
        raise ConvergenceError(
            "No equilibrium was found: damped iteration, Newton's method and a homotopy all failed. Check the "
            "payoffs' scale against the shocks', which is 1; or solve a milder game and pass its ccp as start=."
        )
    return found


def follow(problem_at: Callable[[float], Problem], index: Array) -> tuple[float, Array]:
    """Follow a root of ``problem_at(0)`` continuously toward ``problem_at(1)``.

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
        found = newton(problem_at(ahead), guess, most=6, warm=warm)
        miss = np.inf if found is None else index_gap(guess, found.beliefs.index)
        if found is None or miss > 0.02:
            step /= 3
            continue
        heading = (found.beliefs.index - index) / (ahead - reached)
        reached, index = ahead, found.beliefs.index
        step *= float(np.clip(0.7 * np.sqrt(0.02 / max(miss, 1e-9)), 1.0, 3.0))
    return reached, index
