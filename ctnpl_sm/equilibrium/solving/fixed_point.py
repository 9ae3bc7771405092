"""Find fixed points of Ψ, stable or not, and follow them as the game changes."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import index_gap
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.operator.valuation import WarmStart
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.games import BaseGame
from ctnpl_sm.markov import solve_batch

_EXACT = 1e-12
_ADEQUATE = 1e-8  # accepted where rounding or an iterative solve allows no better


class Equation(NamedTuple):
    """The equation x = Ψ(params, x) + offset."""

    game: BaseGame
    params: Array
    offset: Array | float = 0.0


def newton(equation: Equation, index: Array, most: int = 40, warm: WarmStart | None = None) -> BestResponse | None:
    """Run Newton's method with a line search; None if it finds no root."""
    response, solved = _newton(equation, index, most, WarmStart() if warm is None else warm, persist=False)
    return response if solved.all() else None


def _newton(equation: Equation, index: Array, most: int, warm: WarmStart, persist: bool) -> tuple[BestResponse, Array]:
    """Give the last point, and which blocks are solved there. Each block has a step length of its own.

    With `persist`, the others go on when one fails.
    """
    game, params, offset = equation
    block, n_blocks = timing_of(game).independent_blocks
    starts = np.minimum(np.searchsorted(block, np.arange(n_blocks)), len(block) - 1)

    def size(response: BestResponse) -> Array:
        return np.sqrt(np.add.reduceat((response.index + offset - response.beliefs.index) ** 2, starts))

    response = BestResponse.at(game, params, index, warm, expand=False)
    previous, stuck = np.full(n_blocks, np.inf), np.zeros(n_blocks, bool)
    for turn in range(most + 1):
        residual = response.index + offset - index
        gap = np.maximum.reduceat(np.abs(residual) / (1 + np.abs(index)), starts)
        report(f"equilibrium, residual {gap.max():.1e}")
        at_limit = stuck | (gap > 0.5 * previous) | (not response.valuation.system.is_direct)
        solved = gap < np.where(at_limit, _ADEQUATE, _EXACT)
        going = ~solved & ~stuck
        if not going.any() or turn == most or (not persist and (stuck & ~solved).any()):
            break
        try:
            step = response.equilibrate(residual[:, None].copy(), float(np.clip(gap.max(), 1e-6, 1e-2)))[:, 0]
        except ConvergenceError:
            break
        length, before = going * 1.0, size(response)
        for halvings in range(13):
            trial = BestResponse.at(game, params, index + length[block] * step, warm, expand=False)
            worse = (length > 0) & ~(size(trial) < (1 - 1e-4 * length) * before)
            if not worse.any():
                break
            # A block that is as good as solved gains nothing from shorter steps.
            length[worse] = np.where((halvings < 11) & (gap[worse] >= _ADEQUATE), length[worse] / 2, 0.0)
        stuck |= going & (length == 0)
        response, index, previous = trial, trial.beliefs.index, gap
    return response, solved


def relax(
    equation: Equation, index: Array, weight: float, most: int, near: float, warm: WarmStart, held: Array | None = None
) -> Array:
    """Move part of the way to the best response, again and again, until Newton can take over; but not `held` moves."""
    for _ in range(most):
        with warm.loosened():
            warm.tolerance = min(1e-3 * near, 1e-5)
            response = BestResponse.at(equation.game, equation.params, index, warm, expand=False)
        distance = response.beliefs.distance(response.choices)
        report(f"equilibrium, best responses differ by {distance:.1e}")
        if distance < near or (distance < 10 * near and not response.valuation.system.is_direct):
            return response.index
        moved = response.beliefs.blend(response.choices, weight)
        index = moved if held is None else np.where(held, index, moved)
    return index


def _trace_blocks(equation: Equation, index: Array, solved: Array) -> BestResponse | None:
    """Trace the unsolved blocks one at a time: together, every turn of each curve would hold up the rest."""
    index = index.copy()
    for block in np.flatnonzero(~solved).tolist():
        if (
            root := trace_homotopy(
                Equation(equation.game.on_blocks(np.array([block])), equation.params),
                WarmStart(),
            )
        ) is None:
            return None
        index[equation.game.primitives.move_block == block] = root.beliefs.index
    return newton(equation, index)


class _Homotopy:
    """The curve of roots of x = tΨ(x) + (1 − t)a. A point on it is x followed by t."""

    def __init__(self, equation: Equation, warm: WarmStart, anchor: Array) -> None:
        self.equation, self.warm, self.anchor = equation, warm, anchor
        self._weights = np.append(np.full(len(anchor), 1 / len(anchor)), 1.0)

    def length(self, step: Array) -> float:
        """Measure a step, so that x as a whole counts as much as t."""
        return float(np.sqrt(self._weights @ step**2))

    def solve(self, point: Array, heading: Array, tangent: bool) -> Array:
        """Take Newton's step across the heading, or else find the curve's tangent."""
        response = BestResponse.at(self.equation.game, self.equation.params, point[:-1], self.warm, expand=False)
        t, pull = point[-1], (response.index - self.anchor)[:, None]

        def bordered(batch: Array) -> Array:
            top = batch[:-1] - t * response.psi_x(batch[:-1]) - pull * batch[-1]
            return np.vstack([top, (self._weights * heading) @ batch])

        if tangent:
            rhs = np.append(np.zeros(len(self.anchor)), 1.0)
        else:
            rhs = np.append(self.anchor + t * pull[:, 0] - point[:-1], 0.0)
        return solve_batch(bordered, rhs[:, None], 1e-5)[:, 0]

    def correct(self, point: Array, heading: Array) -> tuple[Array, Array] | None:
        """Bring a predicted point back to the curve, and give the heading there; None if it was too far off."""
        limit = 0.3
        with suppress(ConvergenceError):
            for _ in range(5):
                step = self.solve(point, heading, tangent=False)
                point, size = point + step, index_gap(point, point + step)
                if size > limit:
                    return None
                if size < 1e-4:
                    tangent = self.solve(point, heading, tangent=True)
                    length = self.length(tangent)
                    return (point, tangent / length) if length < 1.1 else None  # else it turned too sharply
                limit = size / 2
        return None


def trace_homotopy(
    equation: Equation, warm: WarmStart, most: int = 3000, anchor: Array | None = None
) -> BestResponse | None:
    """Trace the roots of x = tΨ(x) + (1 − t)a from t = 0 to 1, by arc length, around any turn.

    Ψ is bounded, so for almost every anchor a that curve arrives.
    """
    n_moves = equation.game.primitives.n_moves
    if anchor is None:
        anchor = np.random.default_rng(0).normal(scale=0.3, size=n_moves)
    curve = _Homotopy(equation, warm, anchor)
    point, length = np.append(anchor, 0.0), 0.1
    heading = curve.solve(point, np.append(np.zeros(n_moves), 1.0), tangent=True)
    heading /= curve.length(heading)
    for _ in range(most):
        report(f"equilibrium, homotopy at {point[-1]:.3f}")
        ahead = curve.correct(point + length * heading, heading)
        if ahead is not None and ahead[0][-1] >= 1:
            share = (1 - point[-1]) / (ahead[0][-1] - point[-1])
            if (root := newton(equation, (point + share * (ahead[0] - point))[:-1], warm=warm)) is not None:
                return root
        elif ahead is not None:
            (point, heading), length = ahead, 1.5 * length
            if point[-1] > -1:  # else it has lost the curve, which never returns to t = 0
                continue
        length /= 2
        if length < 1e-9 or point[-1] < -1:
            break
    return None


def stationary_fixed_point(game: BaseGame, params: Array, start: Array | None, trace: bool) -> BestResponse:
    """Find an equilibrium: the one near `start` if Newton's method reaches one, and else any.

    Without `trace`, it gives up short of the homotopy, which is slow and may end anywhere.
    """
    equation, warm = Equation(game, params), WarmStart()
    block = game.primitives.move_block
    index, solved = np.zeros(len(block)) if start is None else start, np.zeros(game.primitives.n_blocks, bool)
    roots = index
    # Without cycles, damped steps settle the states one layer after another, back from the last. An error grows on
    # its way through the layers, so they must go further before Newton's method can take over.
    layered = game.primitives.graph.transient_labels is not None
    rounds = [(0.6, 40, 0.01), (0.7, 600, 1e-6) if layered else (0.2, 200, 0.01)]
    for weight, most, near in ([] if start is None else [(0.0, 0, 0.0)]) + rounds:
        index = np.where(solved[block], roots, relax(equation, index, weight, most, near, warm))
        response, solved = _newton(equation, index, 40, warm, persist=True)
        if solved.all():
            return response
        roots = response.beliefs.index
    found = None
    if trace:
        found = trace_homotopy(equation, warm) if len(solved) == 1 else _trace_blocks(equation, roots, solved)
    if found is None:
        raise ConvergenceError(
            "No equilibrium was found: damped iteration, Newton's method and a homotopy all failed. Check the "
            "payoffs' scale against the shocks', which is 1; or solve a milder game and pass its ccp as start=."
        )
    return found
