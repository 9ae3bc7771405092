"""The penalty path, which leads to the branch of equilibria that the data point to, whether or not it is stable.

Write θ for the parameters, y for the choice index and Ψ(θ, y) for the best response. The *residual* y − Ψ(θ, y) is zero
in equilibrium. The path takes y as free, and maximises

    llf(θ, y) − μ/2 ‖y − Ψ(θ, y)‖²

for a rising penalty μ, each time from the last maximum. At first y follows the data, and at the end it is an
equilibrium. Each maximum is found by L-BFGS, with the Gauss-Newton matrix as the first guess at the curvature. That
matrix is formed only for small games. In larger ones, conjugate gradients apply its inverse.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse import linalg

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.markov import indicator

# The moves up to which forming the Gauss-Newton matrix is quicker than conjugate gradients.
_DENSE_MOVES = 500
# The most L-BFGS steps at one penalty. The next penalty goes on from wherever they end.
_MAX_STEPS = 25
# The earlier steps that L-BFGS remembers. The Gauss-Newton matrix is renewed at each step, so a few are enough.
_MAX_REMEMBERED_STEPS = 5


class Penalized:
    """The penalized log likelihood at one `point`, a vector that holds the coordinates z and then the index y.

    Attributes
    ----------
    llf : float
        The log likelihood without the penalty.
    score : ndarray
        The gradient of `llf` in z and y.
    """

    def __init__(self, npl: NPLMap, point: Array, penalty: float) -> None:
        self.npl = npl
        self.point = point
        self.penalty = penalty
        self.z, self.index = np.split(point, [int(npl.coordinates.free.sum())])
        self.params = npl.coordinates.params(self.z)
        self.jacobian = npl.coordinates.jacobian(self.params)
        self.response = BestResponse(npl.valuation(self.index, self.params), self.params)
        self.residual = self.index - self.response.index
        choices = npl.coordinates.tamed(self.response.valuation.moves, self.response.beliefs)
        evaluation = npl.likelihood.evaluate(self.params, choices)
        by_param, by_index = evaluation.gradient(npl.likelihood.counts)
        self.score = np.append(by_param @ self.jacobian, by_index)
        self.llf = npl.likelihood.total(evaluation)

    @property
    def value(self) -> float:
        """The penalized log likelihood."""
        return self.llf - 0.5 * self.penalty * float(self.residual @ self.residual)

    @cached_property
    def _residual_gradient(self) -> Array:
        """The gradient of half the squared residual."""
        return self._transposed(self.residual[:, None])[:, 0]

    @property
    def gradient(self) -> Array:
        """The gradient of the penalized log likelihood in z and y."""
        return self.score - self.penalty * self._residual_gradient

    def _forward(self, batch: Array) -> Array:
        """Return the residual's Jacobian times a batch of changes in z and y."""
        d_z, d_index = batch[: len(self.z)], batch[len(self.z) :]
        return d_index - self.response.psi_x(d_index) - self.response.psi_theta(self.jacobian @ d_z)

    def _transposed(self, batch: Array) -> Array:
        """Return the transpose of the residual's Jacobian times a batch of columns by move."""
        by_z = -self.jacobian.T @ self.response.psi_theta_transposed(batch)
        return np.vstack([by_z, batch - self.response.psi_x_transposed(batch)])

    @cached_property
    def _log_slopes(self) -> tuple[Array, Array]:
        """The derivatives of the log rate at which each move, and then each jump, changes the state.

        They are taken at fixed choice probabilities, in the game's parameters that follow the coefficients.
        """
        p = self.response.primitives
        moves = self.response.valuation.moves
        # An event counts if it changes the state, or if it belongs to a move that never does.
        is_counted = (p.edges.of_event >= 0) | (p.edges.of_move < 0)[p.events.move]
        sum_by_move = indicator(np.arange(p.n_moves)[p.events.move], p.n_moves, 1.0 * is_counted)
        move_slopes = sum_by_move @ moves.event_slopes(np.ones(p.n_moves))
        move_rates = moves.pace * moves.success + 1e-300
        jump_rates = p.jump_rates(self.params) / p.seats.firms_struck + 1e-300
        return move_slopes / move_rates[:, None], moves.jump_slopes / jump_rates[:, None]

    def _information(self, batch: Array, exposure: Array) -> Array:
        """Multiply a batch of changes in z and y by the information that the data would hold if every move were seen.

        `exposure` is the sample's time in each state.
        """
        p = self.response.primitives
        likelihood = self.npl.likelihood
        choices = self.response.beliefs
        d_params = self.jacobian @ batch[: len(self.z)]
        d_index = batch[len(self.z) :]
        turns = self.response.valuation.moves.tries(exposure)[:, None]
        # The parameters of any other terms of the likelihood get a rough information, in proportion to the sample.
        of_other_terms = 0.1 * len(likelihood.units.gap) * likelihood.parameters.metric @ d_params
        if timing_of(self.response.game).shows_stays:  # The choices at the turns are then multinomial.
            return np.vstack([self.jacobian.T @ of_other_terms, turns * choices.slope(d_index)])

        # Otherwise each move and each jump is a Poisson count. Its information is its mean times the outer product of
        # the derivative of its log rate.
        by_move, by_jump = self._log_slopes
        nonlinear = slice(p.n_linear, p.n_params)
        probability = choices.probability[:, None]
        weighted_changes = turns * (by_move @ d_params[nonlinear] + choices.slope(d_index) / probability)
        expected_jumps = exposure[p.jumps.origin] * p.jump_rates(self.params)
        of_moves = by_move.T @ (weighted_changes * probability)
        of_jumps = (by_jump.T * expected_jumps) @ by_jump @ d_params[nonlinear]
        by_param = np.zeros(d_params.shape)
        by_param[nonlinear] = of_moves + of_jumps
        return np.vstack([self.jacobian.T @ (by_param + of_other_terms), choices.slope(weighted_changes)])

    def inverse_curvature(self, exposure: Array, damping: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies a vector by the inverse of the Gauss-Newton matrix.

        `exposure` is the sample's time in each state. The matrix `damping` is added to the rows and columns of z.
        """
        size = len(self.point)
        n_z = len(self.z)

        def product(batch: Array) -> Array:
            result = self._information(batch, exposure) + self.penalty * self._transposed(self._forward(batch))
            result[:n_z] += damping @ batch[:n_z]
            return result

        if len(self.index) <= _DENSE_MOVES:
            matrix = product(np.eye(size))
            return partial(np.linalg.solve, matrix + np.diag(1e-12 * np.diag(matrix) + 1e-8))

        # The preconditioner inverts the part for z exactly, and the part for y by a rough diagonal.
        inverse_for_z = np.linalg.pinv(product(np.eye(size, n_z))[:n_z], 1e-14, hermitian=True)
        diagonal_for_y = self.response.valuation.moves.tries(exposure) * self.response.beliefs.weights + self.penalty

        def precondition(vector: Array) -> Array:
            return np.append(inverse_for_z @ vector[:n_z], vector[n_z:] / diagonal_for_y)

        operator = linalg.LinearOperator((size, size), lambda vector: product(vector.reshape(size, 1)), dtype=float)
        preconditioner = linalg.LinearOperator((size, size), precondition, dtype=float)
        return lambda vector: linalg.cg(operator, vector, rtol=1e-3, maxiter=60 + 4 * n_z, M=preconditioner)[0]


def _direction(gradient: Array, memory: list[tuple[Array, Array]], inverse: Callable[[Array], Array]) -> Array:
    """Return L-BFGS's step for a gradient, by the two-loop recursion.

    `memory` holds pairs of an earlier step and the fall in the gradient over it, oldest first. `inverse` multiplies by
    the first guess at the inverse curvature.
    """
    weights = []
    for step, fall in reversed(memory):
        weights.append(step @ gradient / (step @ fall))
        gradient = gradient - weights[-1] * fall
    direction = inverse(gradient)
    for (step, fall), weight in zip(memory, reversed(weights), strict=True):
        direction = direction + (weight - fall @ direction / (step @ fall)) * step
    return direction


def _line_search(current: Penalized, step: Array) -> tuple[Penalized | None, float]:
    """Shorten a step until it leads to a better point. Return that point, or None, and the share of the step taken."""
    for share in 0.4 ** np.arange(8):
        trial = Penalized(current.npl, current.point + share * step, current.penalty)
        is_better = trial.value > current.value
        if is_better and np.isfinite(trial.score).all() and not current.npl.runs_off(trial.params).any():
            return trial, share
    return None, 0.0


def _maximize(current: Penalized, exposure: Array, metric: Array) -> Penalized:
    """Climb by L-BFGS at one penalty, and return the last point. `metric` measures the steps in z."""
    n_z = len(metric)
    memory: list[tuple[Array, Array]] = []
    for _ in range(_MAX_STEPS):
        report(f"penalty {current.penalty:g}, log likelihood {current.llf:.4f}")
        step = _direction(current.gradient, memory, current.inverse_curvature(exposure, 0.01 * metric))
        expected_gain = current.gradient @ step / 2
        if not expected_gain > tolerances.SETTLED:  # NaN stops the climb too.
            break
        length_in_index = np.abs(step[n_z:]).max()
        length_in_z = np.sqrt(step[:n_z] @ metric @ step[:n_z])
        step /= max(1.0, length_in_index / tolerances.LONG, length_in_z / tolerances.LONG)
        trial, share = _line_search(current, step)
        if trial is None:
            break
        fall = current.gradient - trial.gradient
        if step @ fall > 0 and share == 1:
            memory.append((step, fall))
            del memory[:-_MAX_REMEMBERED_STEPS]
        else:  # Far from the maximum, the curvature changes too fast for old steps to tell of it.
            memory = []
        current = trial
    return current


def penalty_path(
    npl: NPLMap, start: PseudoLikelihood, exposure: Array, is_gentle: bool = False
) -> tuple[Array, Array, float]:
    """Follow the path from a point's parameters and beliefs. `exposure` is the sample's time in each state.

    A gentle path starts nearer to the data, and raises the penalty in smaller steps.

    Returns
    -------
    params, index : ndarray
        At the end of the path.
    unrestricted : float
        The highest log likelihood on the way, which is nearly that of unrestricted choice probabilities.
    """
    exponents = np.arange(-2, 9, 0.5) if is_gentle else np.arange(-1, 9)
    penalties = 10.0**exponents
    unrestricted = -np.inf
    current = Penalized(npl, np.append(start.z, start.response.beliefs.index), penalties[0])
    for penalty in penalties:
        current.penalty = penalty
        residual_before = np.linalg.norm(current.residual)
        current = _maximize(current, exposure, start.metric)
        unrestricted = max(unrestricted, current.llf)
        # Past a penalty of 100, the residual should fall as the penalty rises. If it does not, the inexact steps of
        # conjugate gradients have lost the path, and they will not regain it.
        steps_are_inexact = len(current.index) > _DENSE_MOVES
        is_lost = steps_are_inexact and penalty > 100 and np.linalg.norm(current.residual) > residual_before / 2
        if is_lost or np.abs(current.residual).max() < tolerances.NEAR:
            break
    return current.params, current.index, unrestricted
