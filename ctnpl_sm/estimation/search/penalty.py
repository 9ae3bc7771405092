"""The penalty path: to the branch of equilibria that the data point to, whether or not it is stable.

Take the index y as free, and maximise ``llf(θ, y) − μ/2 ‖y − Ψ(θ, y)‖²`` for rising μ, each time from the last
maximum. At first y follows the data, and at the end it is an equilibrium. Each maximum is found by L-BFGS, started
from the Gauss-Newton matrix. That is formed only for small games; otherwise conjugate gradients apply its inverse.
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

_DENSE_MOVES = 500  # up to here, forming the matrix is quicker than iterating


class Penalized:
    """The objective at one point: the coordinates z, followed by y."""

    def __init__(self, npl: NPLMap, point: Array, penalty: float) -> None:
        self.npl, self.point, self.penalty = npl, point, penalty
        self.z, self.index = np.split(point, [int(npl.coordinates.free.sum())])
        self.params = npl.coordinates.params(self.z)
        self.jacobian = npl.coordinates.jacobian(self.params)
        self.response = BestResponse(npl.valuation(self.index, self.params), self.params)
        self.residual = self.index - self.response.index
        evaluation = npl.likelihood.evaluate(
            self.params, npl.coordinates.tamed(self.response.valuation.moves, self.response.beliefs)
        )
        by_param, by_index = evaluation.gradient(npl.likelihood.counts)
        self.score, self.llf = np.append(by_param @ self.jacobian, by_index), npl.likelihood.total(evaluation)

    @property
    def value(self) -> float:
        """The penalized log likelihood."""
        return self.llf - 0.5 * self.penalty * float(self.residual @ self.residual)

    @cached_property
    def _pull(self) -> Array:
        return self._transposed(self.residual[:, None])[:, 0]

    @property
    def gradient(self) -> Array:
        """Its gradient."""
        return self.score - self.penalty * self._pull

    def _forward(self, batch: Array) -> Array:
        """Differentiate the residual."""
        d_z, d_index = batch[: len(self.z)], batch[len(self.z) :]
        return d_index - self.response.psi_x(d_index) - self.response.psi_theta(self.jacobian @ d_z)

    def _transposed(self, batch: Array) -> Array:
        by_z = -self.jacobian.T @ self.response.psi_theta_transposed(batch)
        return np.vstack([by_z, batch - self.response.psi_x_transposed(batch)])

    @cached_property
    def _log_slopes(self) -> tuple[Array, Array]:
        """The derivatives of the log rate at which each move, and each jump, changes the state."""
        p, moves = self.response.primitives, self.response.valuation.moves
        counts = (p.edges.of_event >= 0) | (p.edges.of_move < 0)[p.events.move]
        by_move = indicator(np.arange(p.n_moves)[p.events.move], p.n_moves, 1.0 * counts) @ moves.event_slopes(
            np.ones(p.n_moves)
        )
        by_jump = moves.jump_slopes / (p.jump_rates(self.params) / p.seats.firms_struck + 1e-300)[:, None]
        return by_move / (moves.pace * moves.success + 1e-300)[:, None], by_jump

    def _information(self, batch: Array, exposure: Array) -> Array:
        """Multiply by the information that the moves and jumps would hold if each were seen."""
        p, choices = self.response.primitives, self.response.beliefs
        d_params, d_index = self.jacobian @ batch[: len(self.z)], batch[len(self.z) :]
        moves = self.response.valuation.moves
        turns = moves.tries(exposure)[:, None]
        beside = 0.1 * len(self.npl.likelihood.units.gap) * self.npl.likelihood.parameters.metric @ d_params
        if timing_of(self.response.game).shows_stays:
            return np.vstack([self.jacobian.T @ beside, turns * choices.slope(d_index)])
        (by_move, by_jump), tail = self._log_slopes, slice(p.n_linear, p.n_params)
        weighted = turns * (by_move @ d_params[tail] + choices.slope(d_index) / choices.probability[:, None])
        by_param, jumps = np.zeros(d_params.shape), exposure[p.jumps.origin] * p.jump_rates(self.params)
        by_param[tail] = (
            by_move.T @ (weighted * choices.probability[:, None]) + (by_jump.T * jumps) @ by_jump @ d_params[tail]
        )
        return np.vstack([self.jacobian.T @ (by_param + beside), choices.slope(weighted)])

    def inverse_curvature(self, exposure: Array, damping: Array) -> Callable[[Array], Array]:
        """Give a function that applies the inverse of the Gauss-Newton matrix, with `damping` added for z."""
        size, n_z = len(self.point), len(self.z)

        def product(batch: Array) -> Array:
            out = self._information(batch, exposure) + self.penalty * self._transposed(self._forward(batch))
            out[:n_z] += damping @ batch[:n_z]
            return out

        if len(self.index) <= _DENSE_MOVES:
            matrix = product(np.eye(size))
            return partial(np.linalg.solve, matrix + np.diag(1e-12 * np.diag(matrix) + 1e-8))
        corner = np.linalg.pinv(product(np.eye(size, n_z))[:n_z], 1e-14, hermitian=True)
        diagonal = self.response.valuation.moves.tries(exposure) * self.response.beliefs.weights + self.penalty
        operator = linalg.LinearOperator((size, size), lambda v: product(v.reshape(size, 1)), dtype=float)
        guess = linalg.LinearOperator(
            (size, size), lambda v: np.append(corner @ v[:n_z], v[n_z:] / diagonal), dtype=float
        )
        return lambda v: linalg.cg(operator, v, rtol=1e-3, maxiter=60 + 4 * n_z, M=guess)[0]


def _direction(gradient: Array, memory: list[tuple[Array, Array]], inverse: Callable[[Array], Array]) -> Array:
    """Apply L-BFGS's inverse Hessian, from pairs of a step and the fall in the gradient over it."""
    weights = []
    for step, fall in reversed(memory):
        weights.append(step @ gradient / (step @ fall))
        gradient = gradient - weights[-1] * fall
    direction = inverse(gradient)
    for (step, fall), weight in zip(memory, reversed(weights), strict=True):
        direction = direction + (weight - fall @ direction / (step @ fall)) * step
    return direction


def _maximize(current: Penalized, exposure: Array, metric: Array) -> Penalized:
    memory: list[tuple[Array, Array]] = []
    for _ in range(25):
        report(f"penalty {current.penalty:g}, log likelihood {current.llf:.4f}")
        step = _direction(current.gradient, memory, current.inverse_curvature(exposure, 0.01 * metric))
        if not current.gradient @ step > 2 * tolerances.SETTLED:
            break
        d_z = step[: len(metric)]
        step /= max(
            1.0, np.abs(step[len(metric) :]).max() / tolerances.LONG, np.sqrt(d_z @ metric @ d_z) / tolerances.LONG
        )
        for length in 0.4 ** np.arange(8):
            trial = Penalized(current.npl, current.point + length * step, current.penalty)
            if (
                trial.value > current.value
                and np.isfinite(trial.score).all()
                and not current.npl.runs_off(trial.params).any()
            ):
                break
        else:
            break
        fall = current.gradient - trial.gradient
        # Far from the maximum the curvature changes too fast for old steps to tell of it.
        memory = [*memory[-4:], (length * step, fall)] if step @ fall > 0 and length == 1 else []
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
    unrestricted, penalties = -np.inf, 10.0 ** (np.arange(-2, 9, 0.5) if is_gentle else np.arange(-1, 9))
    current = Penalized(npl, np.append(start.z, start.response.beliefs.index), penalties[0])
    for penalty in penalties:
        current.penalty = penalty
        before, current = np.linalg.norm(current.residual), _maximize(current, exposure, start.metric)
        unrestricted = max(unrestricted, current.llf)
        # By then the residual should fall as the penalty rises. Inexact steps that lose the path do not regain it.
        is_lost = len(current.index) > _DENSE_MOVES and penalty > 100 and np.linalg.norm(current.residual) > before / 2
        if is_lost or np.abs(current.residual).max() < tolerances.NEAR:
            break
    return current.params, current.index, unrestricted
