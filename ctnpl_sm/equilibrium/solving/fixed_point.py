"""Find fixed points of the policy operator Ψ, whether or not they are stable under best responses.

An equilibrium is an index x that solves x = Ψ(x). There are three methods. `relax` iterates damped best responses,
which brings x near a stable equilibrium. `newton` converges quickly from near an equilibrium, even an unstable one.
`trace_homotopy` is slow, but needs no good start. `stationary_fixed_point` combines the three.
"""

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

# The residual at which Newton's method stops. A residual is |Ψ(x) − x| / (1 + |x|), at the move where that is largest.
EXACT_RESIDUAL = 1e-12
# The residual that is accepted where rounding or an iterative solve allows no better.
_ADEQUATE = 1e-8
# The most times that a line search halves a block's step, before it leaves that block where it is.
_MAX_HALVINGS = 11
# The longest first correction to a point that is predicted on a homotopy's curve, as measured by `index_gap`. A longer
# one means that the prediction was too far off.
_MAX_FIRST_CORRECTION = 0.3
# The correction, in the same unit, below which a point counts as on the curve.
_ON_THE_CURVE = 1e-4


class Equation(NamedTuple):
    """The equation x = Ψ(params, x) + offset."""

    game: BaseGame
    params: Array
    offset: Array | float = 0.0


class Round(NamedTuple):
    """The settings of `relax` for one round of damped best responses, which Newton's method follows."""

    weight: float
    most: int
    near: float


def newton(
    equation: Equation, index: Array, most: int = 40, warm: WarmStart | None = None, goal: float = EXACT_RESIDUAL
) -> BestResponse | None:
    """Run at most `most` steps of Newton's method from an index. Return Ψ at the root, or None if none is found.

    A root is a point whose residual is below `goal`.
    """
    response, solved = _newton(equation, index, most, WarmStart() if warm is None else warm, persist=False, goal=goal)
    return response if solved.all() else None


def _newton(
    equation: Equation, index: Array, most: int, warm: WarmStart, persist: bool, goal: float
) -> tuple[BestResponse, Array]:
    """Run Newton's method with a line search. Return Ψ at the last point, and a mask of the blocks solved there.

    Each independent block has a step length of its own. If `persist` is true, the other blocks go on when one is stuck.
    """
    if not len(index):  # A ban has left nothing to choose.
        return BestResponse.at(equation.game, equation.params, index, expand=False), np.ones(1, bool)
    game, params, offset = equation
    move_block, n_blocks = timing_of(game).independent_blocks
    block_starts = np.minimum(np.searchsorted(move_block, np.arange(n_blocks)), len(move_block) - 1)

    def residual_norms(response: BestResponse) -> Array:
        return np.sqrt(np.add.reduceat((response.index + offset - response.beliefs.index) ** 2, block_starts))

    response = BestResponse.at(game, params, index, warm, expand=False)
    previous_gap = np.full(n_blocks, np.inf)
    is_stuck = np.zeros(n_blocks, bool)
    for iteration in range(most + 1):
        residual = response.index + offset - index
        gap = np.maximum.reduceat(np.abs(residual) / (1 + np.abs(index)), block_starts)
        report(f"equilibrium, residual {gap.max():.1e}")
        cannot_improve = is_stuck | (gap > 0.5 * previous_gap) | (not response.valuation.system.is_direct)
        is_solved = gap < np.where(cannot_improve, max(goal, _ADEQUATE), goal)
        is_active = ~is_solved & ~is_stuck
        has_failed = not persist and (is_stuck & ~is_solved).any()
        if not is_active.any() or iteration == most or has_failed:
            break

        step_tolerance = float(np.clip(gap.max(), 1e-6, 1e-2))  # Far from the root, a rough step will do.
        try:
            step = response.equilibrate(residual[:, None].copy(), step_tolerance)[:, 0]
        except ConvergenceError:
            break

        # Halve each block's step until its residual falls enough. The last pass evaluates the lengths that are left.
        length = is_active.astype(float)
        norm_before = residual_norms(response)
        for halvings in range(_MAX_HALVINGS + 2):
            trial = BestResponse.at(game, params, index + length[move_block] * step, warm, expand=False)
            has_fallen = residual_norms(trial) < (1 - 1e-4 * length) * norm_before
            is_rejected = (length > 0) & ~has_fallen
            if not is_rejected.any():
                break
            # A block that is as good as solved gains nothing from shorter steps.
            tries_again = (halvings < _MAX_HALVINGS) & (gap[is_rejected] >= _ADEQUATE)
            length[is_rejected] = np.where(tries_again, length[is_rejected] / 2, 0.0)
        is_stuck |= is_active & (length == 0)
        response = trial
        index = trial.beliefs.index
        previous_gap = gap
    return response, is_solved


def relax(
    equation: Equation, index: Array, weight: float, most: int, near: float, warm: WarmStart, held: Array | None = None
) -> Array:
    """Iterate damped best responses until Newton's method can take over, and return the last index.

    Parameters
    ----------
    equation : Equation
        Its offset is not used.
    index : ndarray, shape (n_moves,)
        The start.
    weight : float
        The share of the way to the best responses that each iteration moves.
    most : int
        The most iterations.
    near : float
        The iteration stops when no probability is this far from its best response, or ten times as far if the values
        are solved for by iteration. The best responses' index is then returned.
    warm : WarmStart
    held : ndarray of bool, shape (n_moves,), optional
        The moves whose index the iterations leave as it is.
    """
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
    """Trace a homotopy in each unsolved block, and return Ψ at the whole game's root, or None if that fails.

    The blocks are traced one at a time. If they were traced together, every turn of each curve would hold up the rest.
    """
    index = index.copy()
    for block in np.flatnonzero(~solved).tolist():
        block_game = equation.game.on_blocks(np.array([block]))
        root = trace_homotopy(Equation(block_game, equation.params), WarmStart())
        if root is None:
            return None
        index[equation.game.primitives.move_block == block] = root.beliefs.index
    return newton(equation, index)


class _Homotopy:
    """The curve of the roots of x = tΨ(x) + (1 − t)a, where the index a is the only root at t = 0.

    A *point* is the vector x followed by the number t. A *heading* is a direction along the curve, in the same layout.
    """

    def __init__(self, equation: Equation, warm: WarmStart, first_root: Array) -> None:
        self.equation = equation
        self.warm = warm
        self.first_root = first_root
        self._weights = np.append(np.full(len(first_root), 1 / len(first_root)), 1.0)

    def length(self, step: Array) -> float:
        """Return the length of a step, in a norm in which x as a whole counts as much as t."""
        return float(np.sqrt(self._weights @ step**2))

    def solve(self, point: Array, heading: Array, tangent: bool) -> Array:
        """Return Newton's step from a point to the curve, at right angles to the heading.

        If `tangent` is true, return the curve's tangent, scaled so that its inner product with the heading is 1.
        """
        index, t = point[:-1], point[-1]
        response = BestResponse.at(self.equation.game, self.equation.params, index, self.warm, expand=False)
        slope_in_t = (response.index - self.first_root)[:, None]

        def bordered_jacobian(batch: Array) -> Array:
            d_index, d_t = batch[:-1], batch[-1]
            d_residual = d_index - t * response.psi_x(d_index) - slope_in_t * d_t
            along_heading = (self._weights * heading) @ batch
            return np.vstack([d_residual, along_heading])

        if tangent:
            rhs = np.append(np.zeros(len(self.first_root)), 1.0)
        else:
            rhs = np.append(self.first_root + t * slope_in_t[:, 0] - index, 0.0)
        return solve_batch(bordered_jacobian, rhs[:, None], 1e-5)[:, 0]

    def correct(self, point: Array, heading: Array) -> tuple[Array, Array] | None:
        """Bring a predicted point back to the curve, and return the corrected point and the heading there.

        Return None if the prediction was too far off, or if the curve has turned too sharply.
        """
        limit = _MAX_FIRST_CORRECTION
        with suppress(ConvergenceError):
            for _ in range(5):
                corrected = point + self.solve(point, heading, tangent=False)
                correction = index_gap(point, corrected)
                point = corrected
                if correction > limit:
                    return None
                if correction < _ON_THE_CURVE:
                    tangent = self.solve(point, heading, tangent=True)
                    # The tangent's length is 1 over the cosine of its angle with the old heading.
                    length = self.length(tangent)
                    return (point, tangent / length) if length < 1.1 else None
                limit = correction / 2
        return None


def trace_homotopy(
    equation: Equation, warm: WarmStart, most: int = 3000, first_root: Array | None = None
) -> BestResponse | None:
    """Trace the roots of x = tΨ(x) + (1 − t)a from t = 0 to 1. Return Ψ at the last root, or None if that fails.

    The index a is `first_root`, which is drawn from a fixed seed by default. The curve is followed by arc length, for
    at most `most` steps, so it may turn back in t on the way. Ψ is bounded, so for almost every a the curve arrives.
    """
    n_moves = equation.game.primitives.n_moves
    if first_root is None:
        first_root = np.random.default_rng(0).normal(scale=0.3, size=n_moves)
    curve = _Homotopy(equation, warm, first_root)
    point = np.append(first_root, 0.0)
    length = 0.1
    heading = curve.solve(point, np.append(np.zeros(n_moves), 1.0), tangent=True)
    heading /= curve.length(heading)
    for _ in range(most):
        report(f"equilibrium, homotopy at {point[-1]:.3f}")
        corrected = curve.correct(point + length * heading, heading)
        if corrected is not None:
            next_point, next_heading = corrected
            if next_point[-1] >= 1:
                # The step has passed t = 1. Interpolate to there, and let Newton's method finish.
                share = (1 - point[-1]) / (next_point[-1] - point[-1])
                crossing = point + share * (next_point - point)
                root = newton(equation, crossing[:-1], warm=warm)
                if root is not None:
                    return root
            else:
                point, heading = next_point, next_heading
                length *= 1.5
                if point[-1] > -1:  # Otherwise the curve is lost, since it never returns to t = 0.
                    continue
        length /= 2
        if length < 1e-9 or point[-1] < -1:
            break
    return None


def _rounds(game: BaseGame, has_start: bool) -> list[Round]:
    """List the rounds of damped best responses to try, in order."""
    rounds = []
    if has_start:  # Newton's method goes first, since best responses would leave an unstable equilibrium.
        rounds.append(Round(weight=0.0, most=0, near=0.0))
    rounds.append(Round(weight=0.6, most=40, near=0.01))
    if game.primitives.graph.transient_labels is None:
        rounds.append(Round(weight=0.2, most=200, near=0.01))
    else:
        # Without cycles, damped steps settle the states one layer after another, back from the last. An error grows on
        # its way through the layers, so the steps must go further before Newton's method can take over.
        rounds.append(Round(weight=0.7, most=600, near=1e-6))
    return rounds


def stationary_fixed_point(game: BaseGame, params: Array, start: Array | None, trace: bool) -> BestResponse:
    """Return Ψ at an equilibrium: the one near `start` if Newton's method reaches one, and otherwise any.

    Without `trace`, the search gives up short of the homotopy, which is slow and may end anywhere.
    """
    equation = Equation(game, params)
    warm = WarmStart()
    move_block = game.primitives.move_block
    index = np.zeros(len(move_block)) if start is None else start
    is_solved = np.zeros(game.primitives.n_blocks, bool)
    newton_index = index
    for weight, most, near in _rounds(game, has_start=start is not None):
        index = relax(equation, index, weight=weight, most=most, near=near, warm=warm)
        # A solved block keeps its root. The others go on from where the best responses left them.
        index = np.where(is_solved[move_block], newton_index, index)
        response, is_solved = _newton(equation, index, 40, warm, persist=True, goal=EXACT_RESIDUAL)
        if is_solved.all():
            return response
        newton_index = response.beliefs.index
    if not trace:
        root = None
    elif len(is_solved) == 1:
        root = trace_homotopy(equation, warm)
    else:
        root = _trace_blocks(equation, newton_index, is_solved)
    if root is None:
        raise ConvergenceError(
            "No equilibrium was found: damped iteration, Newton's method and a homotopy all failed. Check the "
            "payoffs' scale against the shocks', which is 1; or solve a milder game and pass its ccp as start=."
        )
    return root
