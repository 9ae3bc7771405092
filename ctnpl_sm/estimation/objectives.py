"""A likelihood at one point, with its derivatives in the coordinates that are being estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, Valuation
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.games import PLAIN, BaseGame, Moves, from_scale, scale_slope, to_scale
from ctnpl_sm.likelihoods import Evaluation, Likelihood
from ctnpl_sm.markov import series_accuracy

_CHUNK_ENTRIES = 12_000_000
_DIFFERENCE_STEP = 1e-4


def activity_shifts(game: BaseGame) -> Array:
    """Give columns that mark the moves that raise a market's activity, those that lower it, and any others."""
    p = game.primitives
    step = game.activity[p.move_target] - game.activity[p.move_origin]
    return np.column_stack([step > 0, step < 0] + [step == 0] * (not step.all())).astype(float)


def scores_of_shifts(evaluation: Evaluation, n_params: int, shifts: Array) -> Array:
    """Differentiate each cell along columns of changes in the index alone."""
    with series_accuracy(tolerances.SCORES):
        return evaluation.scores(np.zeros((n_params, shifts.shape[1])), shifts)


class Coordinates:
    """The free parameters, with rates in logs and chances in log odds, so that they stay in their ranges.

    Parameters
    ----------
    scales : ndarray
    base : ndarray
        A parameter vector that holds the fixed values.
    free : ndarray of bool
    fastest : float
        A hazard above which a trial counts as impossible. The series of a likelihood grow with the hazards, so one
        wild trial could otherwise cost more than the whole search.
    """

    def __init__(self, scales: Array, base: Array, free: Array, fastest: float = np.inf) -> None:
        self.base, self.free, self.scales, self.fastest = base, free, scales[free], fastest
        self.is_rate = self.scales != PLAIN
        self._is_plain = not self.is_rate.any()

    def params(self, z: Array) -> Array:
        """Turn coordinates into the whole parameter vector."""
        params = self.base.copy()
        params[self.free] = z if self._is_plain else from_scale(self.scales, z)
        return params

    def locate(self, params: Array) -> Array:
        """Turn a parameter vector into coordinates."""
        return to_scale(self.scales, params[self.free])

    def jacobian(self, params: Array) -> Array:
        """Differentiate the parameter vector in the coordinates."""
        return np.eye(len(params))[:, self.free] * (
            1.0 if self._is_plain else scale_slope(self.scales, params[self.free])
        )

    def tamed(self, moves: Moves, choices: ChoiceProbabilities) -> ChoiceProbabilities:
        """Give some choices as they are, or undefined if a hazard is above `fastest`."""
        if self.fastest < np.inf and (moves.pace * choices.probability).max() > self.fastest:
            return ChoiceProbabilities(choices.primitives, np.nan * choices.index)
        return choices


class Objective(ABC):
    """A likelihood at coordinates z, which set both θ and the choice index y.

    Attributes
    ----------
    jacobian : ndarray
        dθ/dz. `push` and `pull` multiply by dy/dz and its transpose.
    """

    def __init__(
        self, likelihood: Likelihood, z: Array, params: Array, jacobian: Array, choices: ChoiceProbabilities
    ) -> None:
        self.likelihood, self.z, self.params, self.jacobian, self.choices = likelihood, z, params, jacobian, choices
        self.evaluation = likelihood.evaluate(params, choices)

    @abstractmethod
    def push(self, batch: Array) -> Array:
        """Carry columns of changes in z to changes in y."""

    @abstractmethod
    def pull(self, batch: Array) -> Array:
        """Carry columns of gradients in y back to z."""

    @cached_property
    def _partials(self) -> tuple[Array, Array]:
        return self.evaluation.gradient(self.likelihood.counts)

    @cached_property
    def gradient(self) -> Array:
        """The score in z."""
        by_param, by_index = self._partials
        return by_param @ self.jacobian + self.pull(by_index[:, None])[:, 0]

    @cached_property
    def llf(self) -> float:
        """The log likelihood."""
        return self.likelihood.total(self.evaluation)

    @property
    def _affordable_width(self) -> int:
        """The number of columns by move that may be held at once."""
        return max(1, _CHUNK_ENTRIES // len(self.choices.index))

    @property
    def _width(self) -> int:
        return self._affordable_width

    def _by_columns(self, function: Callable[[Array], Array], width: int | None = None) -> Array:
        """Apply a function to the identity, `width` columns at a time: by default a few, if the game is large."""
        identity = np.eye(len(self.z))
        width = width or self._width
        if width >= len(identity):
            return function(identity)
        first = function(identity[:, :width])
        out = np.empty((len(first), len(identity)), order="F")
        out[:, :width] = first
        for start in range(width, len(identity), width):
            report(f"derivatives, {start} of {len(identity)}")
            out[:, start : start + width] = function(identity[:, start : start + width])
        return out

    def scores_along(self, batch: Array) -> Array:
        """Differentiate each cell along columns of changes in z."""
        return self.evaluation.scores(self.jacobian @ batch, self.push(batch))

    @cached_property
    def scores(self) -> Array:
        """Each cell's score."""
        return self._by_columns(self.scores_along)

    @cached_property
    def shift_scores(self) -> Array:
        """Each cell's score along the `activity_shifts`, on which the tests of misfit rest."""
        return scores_of_shifts(self.evaluation, len(self.params), activity_shifts(self.likelihood.game))

    @cached_property
    def outer_products(self) -> Array:
        """Ω, the sum of the outer products of the observations' scores."""
        return self.scores.T @ (self.likelihood.gram @ self.scores)

    @cached_property
    def information(self) -> Array:
        """The scheme's best cheap estimate of minus the Hessian."""
        root = self._by_columns(lambda batch: self.evaluation.information_root(self.jacobian @ batch, self.push(batch)))
        return root.T @ root

    def _squares(self, weights: Array | None) -> Array:
        """Sum the outer products of dy/dz over the moves."""
        return self._by_columns(lambda x: self.pull(self.push(x) * (1.0 if weights is None else weights[:, None])))

    @cached_property
    def metric(self) -> Array:
        """A step's squared length: its mean square effect on the index, plus that on the log rates.

        A nonlinear term's relative change counts too, or a small coefficient would let its exponent run wild.
        Every tolerance and step limit is in this metric, so a regressor's units change nothing.
        """
        p, shapes = self.choices.primitives, np.empty((0, len(self.z)))
        own = self.jacobian[: p.n_params]
        unit = self.choices.unit
        weights = unit**-2 if isinstance(unit, np.ndarray) else None
        if (payoffs := p.payoffs).curves:
            # A little of the slopes at the starts keeps a step's length where a term has stopped responding.
            slopes = [
                2 * payoffs.relative_slopes(self.params),
                0.1 * payoffs.relative_slopes(self.likelihood.parameters.starts),
            ]
            shapes = np.vstack(slopes) @ self.jacobian[payoffs.shape]
        return (
            self._squares(weights) / len(self.choices.index)
            + own.T @ Moves(p, self.params).metric @ own
            + shapes.T @ shapes
            + self.jacobian.T @ self.likelihood.parameters.metric @ self.jacobian
        )

    @cached_property
    def unit_steps(self) -> Array:
        """Columns that are orthonormal in the metric."""
        scale = np.sqrt(np.maximum(np.diag(self.metric), 1e-300))
        values, vectors = np.linalg.eigh(self.metric / np.outer(scale, scale))
        return vectors / np.sqrt(np.maximum(values, 1e-15)) / scale[:, None]

    def carried(self, directions: Array, start: "Objective") -> Array:
        """Turn directions at a point nearby into those that do the same to the choices here."""
        return directions

    def differentiate(self, function: Callable[[Array], Array]) -> Array:
        """Differentiate a vector function of a step in z, by central differences."""
        columns = []
        for number, step in enumerate(_DIFFERENCE_STEP * self.unit_steps.T):
            report(f"second derivatives, {number} of {len(self.z)}")
            columns.append((function(step) - function(-step)) / (2 * _DIFFERENCE_STEP))
        return np.column_stack(columns) @ np.linalg.inv(self.unit_steps)


class PseudoLikelihood(Objective):
    """The pseudo likelihood: y = Ψ(θ, x) at fixed beliefs x."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates, z: Array, valuation: Valuation) -> None:
        params = coordinates.params(z)
        self.coordinates, self.response = coordinates, BestResponse(valuation, params)
        super().__init__(
            likelihood,
            z,
            params,
            coordinates.jacobian(params),
            coordinates.tamed(self.response.valuation.moves, self.response.choices),
        )

    def push(self, batch: Array) -> Array:
        """Multiply by Ψ_θ."""
        return self.response.psi_theta(self.jacobian @ batch)

    def pull(self, batch: Array) -> Array:
        """Multiply by the transpose of Ψ_θ."""
        return self.jacobian.T @ self.response.psi_theta_transposed(batch)

    @property
    def _width(self) -> int:
        return max(super()._width, len(self.z) * (self.response.valuation.system.blocks is not None))

    def _squares(self, weights: Array | None) -> Array:
        p = self.choices.primitives
        if (own := self.jacobian[: p.n_params])[p.n_linear :].any():
            return super()._squares(weights)
        valuation = self.response.valuation
        return own.T @ (valuation.plain_gram if weights is None else valuation.payoff_gram(weights)) @ own

    def lighten(self) -> None:
        """Free the largest arrays of a point that a search has left behind."""
        valuation = self.response.valuation
        valuation.release()
        for choices in (valuation.beliefs, self.choices):
            for name in ("density", "weights", "expected_shock"):
                vars(choices).pop(name, None)
        vars(self).pop("_partials", None)

    @property
    def belief_gradient(self) -> Array:
        """The score in x."""
        return self.response.psi_x_transposed(self._partials[1][:, None])[:, 0]

    @cached_property
    def equilibrium_scores(self) -> Array:
        """The scores of `FullLikelihood`, to the accuracy of a standard error."""
        size, response = len(self.z) * len(self.choices.index), self.response
        # One sweep gives both kinds of score. With many markets, sweeps are not the cost.
        if "scores" not in vars(self) and 8 * size <= _CHUNK_ENTRIES and response.valuation.system.blocks is None:
            direct = self.push(np.eye(len(self.z)))
            parts = [direct, response.equilibrate(direct.copy(), tolerances.PATH)]
            if is_slow := self.likelihood.subsample is not None:  # more directions then cost far less than a new sweep
                parts.append(activity_shifts(self.likelihood.game))
            d_index, d_params = np.hstack(parts), np.tile(self.jacobian, 2)
            found = self.evaluation.scores(np.pad(d_params, [(0, 0), (0, len(d_index.T) - len(d_params.T))]), d_index)
            self.scores, scores, shifted = np.hsplit(found, [len(self.z), 2 * len(self.z)])
            if is_slow:
                self.shift_scores = shifted
            return scores

        def along(batch: Array) -> Array:
            return self.evaluation.scores(
                self.jacobian @ batch, response.equilibrate(self.push(batch), tolerances.PATH)
            )

        # A large game's path is not held all at once.
        return self._by_columns(along, response.valuation.system.batch_width(len(self.z), self._affordable_width))

    def stepped(self, step: Array) -> "PseudoLikelihood":
        """Evaluate after a long step, with the coefficients bent so that the index goes straight.

        A move rate or an exponent can be traded against the coefficients along a narrow, curved ridge, which a
        straight step in z would leave.
        """
        params = self.coordinates.params(self.z + step)
        valuation = self.response.valuation.for_params(params)
        if valuation is not self.response.valuation:
            step = step + self.offsetting(valuation, self.choices.index + self.push(step[:, None])[:, 0], params)
        return PseudoLikelihood(self.likelihood, self.coordinates, self.z + step, valuation)

    def offsetting(self, valuation: Valuation, goal: Array, params: Array) -> Array:
        """Find the step in the coefficients that brings the best response in some valuation nearest to an index."""
        return self._by_coefficients(valuation, (goal - BestResponse(valuation, params).index)[:, None])[:, 0]

    def carried(self, directions: Array, start: Objective) -> Array:
        """Let the coefficients make up for the change in Ψ_θ."""
        if not isinstance(start, PseudoLikelihood) or start.response.valuation is self.response.valuation:
            return directions
        return directions + self._by_coefficients(
            self.response.valuation, start.push(directions) - self.push(directions)
        )

    def _by_coefficients(self, valuation: Valuation, changes: Array) -> Array:
        """Find the steps in z that come closest to some changes in the index, by the coefficients alone."""
        chosen = np.flatnonzero(self.coordinates.free[: valuation.primitives.n_linear])
        steps = np.zeros((len(self.z), changes.shape[1]))
        if np.isfinite(changes).all():
            steps[: len(chosen)] = valuation.regress(changes, self.choices.weights + 1e-6, chosen)
        return steps

    def moved(self, step: Array, belief_step: Array | None = None) -> "PseudoLikelihood":
        """Evaluate at a nearby point."""
        valuation = self.response.valuation
        if belief_step is not None:
            beliefs = ChoiceProbabilities(valuation.primitives, valuation.beliefs.index + belief_step)
            valuation = Valuation(valuation.game, self.coordinates.params(self.z + step), beliefs, valuation.warm)
        return PseudoLikelihood(self.likelihood, self.coordinates, self.z + step, valuation)


class FullLikelihood(Objective):
    """The full likelihood: y is the equilibrium, and moves with θ by (I − Ψ_x)⁻¹ Ψ_θ.

    `pseudo` must be at an equilibrium. `near` is the path's derivative at a point close by.
    """

    def __init__(self, pseudo: PseudoLikelihood, near: Array | None = None, tolerance: float = 1e-10) -> None:
        super().__init__(pseudo.likelihood, pseudo.z, pseudo.params, pseudo.jacobian, pseudo.choices)
        self.pseudo, self.evaluation = pseudo, pseudo.evaluation
        self.path = pseudo.response.equilibrate(pseudo.push(np.eye(len(pseudo.z))), tolerance, near)

    def push(self, batch: Array) -> Array:
        """Move along the equilibrium path."""
        return self.path @ batch

    def pull(self, batch: Array) -> Array:
        """Multiply by the transpose of the path's derivative."""
        return self.path.T @ batch

    def along_tangent(self, step: Array) -> PseudoLikelihood:
        """Step along the path's tangent. It leaves the path at second order, which central differences cancel."""
        return self.pseudo.moved(step, self.path @ step)
