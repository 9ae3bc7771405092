"""A likelihood at one point, with its derivatives in the coordinates that are being estimated.

A likelihood depends on the parameters θ and on the choice index y. An `Objective` makes both of them functions of the
coordinates z, and its subclasses differ in how y is found. Write Ψ(θ, x) for the best response to the beliefs x, and
Ψ_θ and Ψ_x for its derivatives.

- In the `PseudoLikelihood`, y = Ψ(θ, x) at fixed x, so dy/dθ = Ψ_θ.
- In the `FullLikelihood`, y is an equilibrium y = Ψ(θ, y), so dy/dθ = (I − Ψ_x)⁻¹ Ψ_θ.
"""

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
from ctnpl_sm.markov import series_accuracy, solve_normal_equations

# The most entries, moves × columns, of one batch of derivatives. It bounds the memory that a large game needs.
_CHUNK_ENTRIES = 12_000_000
# The length of a central difference's step, in the metric. It balances the errors of truncation and of rounding.
_DIFFERENCE_STEP = 1e-4


def activity_shifts(game: BaseGame) -> Array:
    """Return columns by move that mark the moves that raise a market's activity, that lower it, and any others."""
    p = game.primitives
    change = game.activity[p.move_target] - game.activity[p.move_origin]
    columns = [change > 0, change < 0]
    if not change.all():
        columns.append(change == 0)
    return np.column_stack(columns).astype(float)


def scores_of_shifts(evaluation: Evaluation, n_params: int, shifts: Array) -> Array:
    """Return each cell's derivative along columns of changes in the index, with the parameters held fixed."""
    with series_accuracy(tolerances.SCORES):
        return evaluation.scores(np.zeros((n_params, shifts.shape[1])), shifts)


def regress(columns: Array, targets: Array, weights: Array) -> Array:
    """Return the coefficients of a weighted least-squares regression of some targets on some columns."""
    weighted = columns.T * weights
    return solve_normal_equations(weighted @ columns, weighted @ targets)


class Coordinates:
    """The free parameters, with rates in logs and chances in log odds, so that they stay in their ranges.

    Parameters
    ----------
    scales : ndarray, shape (parameters,)
        Whether each parameter is plain, a rate or a chance.
    base : ndarray, shape (parameters,)
        A parameter vector that holds the fixed values.
    free : ndarray of bool, shape (parameters,)
        The parameters that have a coordinate.
    fastest : float
        A hazard above which a trial counts as impossible. The series of a likelihood grow with the hazards, so one
        wild trial could otherwise cost more than the whole search.
    """

    def __init__(self, scales: Array, base: Array, free: Array, fastest: float = np.inf) -> None:
        self.base = base
        self.free = free
        self.scales = scales[free]
        self.fastest = fastest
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
        """Return dθ/dz, with a row for each parameter and a column for each coordinate."""
        slopes = 1.0 if self._is_plain else scale_slope(self.scales, params[self.free])
        return np.eye(len(params))[:, self.free] * slopes

    def tamed(self, moves: Moves, choices: ChoiceProbabilities) -> ChoiceProbabilities:
        """Return the choices as they are, or with an index of NaN if they make some hazard faster than `fastest`."""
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
        self.likelihood = likelihood
        self.z = z
        self.params = params
        self.jacobian = jacobian
        self.choices = choices

    @cached_property
    def evaluation(self) -> Evaluation:
        """The likelihood's cells and their derivatives."""
        return self.likelihood.evaluate(self.params, self.choices)

    @abstractmethod
    def push(self, batch: Array) -> Array:
        """Return dy/dz times a batch, which turns columns of changes in z into changes in y."""

    @abstractmethod
    def pull(self, batch: Array) -> Array:
        """Return the transpose of dy/dz times a batch, which turns columns of gradients in y into gradients in z."""

    @cached_property
    def _partials(self) -> tuple[Array, Array]:
        """The partial derivatives of the log likelihood in θ, and in y."""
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
        """The number of columns that `_by_columns` takes at a time, unless it is told otherwise."""
        return self._affordable_width

    def _by_columns(self, function: Callable[[Array], Array], width: int | None = None) -> Array:
        """Apply a function to the identity, `width` columns at a time: by default a few, if the game is large."""
        identity = np.eye(len(self.z))
        width = width or self._width
        if width >= len(identity):
            return function(identity)
        first = function(identity[:, :width])
        result = np.empty((len(first), len(identity)), order="F")
        result[:, :width] = first
        for start in range(width, len(identity), width):
            report(f"derivatives, {start} of {len(identity)}")
            result[:, start : start + width] = function(identity[:, start : start + width])
        return result

    def scores_along(self, batch: Array) -> Array:
        """Return each cell's derivative along columns of changes in z."""
        return self.evaluation.scores(self.jacobian @ batch, self.push(batch))

    @cached_property
    def scores(self) -> Array:
        """Each cell's score."""
        return self._by_columns(self.scores_along)

    def scores_of(self, observations: Array | slice = slice(None)) -> Array:
        """Return the scores of some of the likelihood's observations, by default all."""
        return self.likelihood.loadings_of(observations) @ self.scores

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
        """The best estimate of minus the Hessian that is cheap for this kind of data."""
        root = self._by_columns(lambda batch: self.evaluation.information_root(self.jacobian @ batch, self.push(batch)))
        return root.T @ root

    def _squares(self, weights: Array | None) -> Array:
        """Return the sum over the moves of the outer products of dy/dz, with any weights by move."""
        by_move = 1.0 if weights is None else weights[:, None]
        return self._by_columns(lambda batch: self.pull(self.push(batch) * by_move))

    @cached_property
    def metric(self) -> Array:
        """The matrix M for which ``step @ M @ step`` is the squared length of a step in z.

        That is the step's mean square effect on the index, plus its effect on the log rates. A curve's relative change
        counts too, or else a small coefficient would leave its exponent free to take huge steps. Every tolerance and
        step limit is in this metric, so a regressor's units change nothing.
        """
        p = self.choices.primitives
        parameters = self.likelihood.parameters
        game_jacobian = self.jacobian[: p.n_params]
        unit = self.choices.unit
        weights = unit**-2 if isinstance(unit, np.ndarray) else None
        curve_slopes = np.empty((0, len(self.z)))
        if p.payoffs.curves:
            slopes_here = 2 * p.payoffs.relative_slopes(self.params)
            # A little of the slopes at the starting values keeps a step's length where a curve has stopped responding.
            slopes_at_starts = 0.1 * p.payoffs.relative_slopes(parameters.starts)
            curve_slopes = np.vstack([slopes_here, slopes_at_starts]) @ self.jacobian[p.payoffs.shape]
        of_index = self._squares(weights) / len(self.choices.index)
        of_rates = game_jacobian.T @ Moves(p, self.params).metric @ game_jacobian
        of_curves = curve_slopes.T @ curve_slopes
        of_other_terms = self.jacobian.T @ parameters.metric @ self.jacobian
        return of_index + of_rates + of_curves + of_other_terms

    @cached_property
    def unit_steps(self) -> Array:
        """Steps in z, as columns, that are orthonormal in the metric."""
        scale = np.sqrt(np.maximum(np.diag(self.metric), 1e-300))
        values, vectors = np.linalg.eigh(self.metric / np.outer(scale, scale))
        return vectors / np.sqrt(np.maximum(values, 1e-15)) / scale[:, None]

    def carried(self, directions: Array, start: "Objective") -> Array:
        """Return the directions in z that change the choices here as `directions` do at the nearby point `start`."""
        return directions

    def differentiate(self, function: Callable[[Array], Array]) -> Array:
        """Return the Jacobian at 0 of a vector function of a step in z, by central differences."""
        columns = []
        for number, step in enumerate(_DIFFERENCE_STEP * self.unit_steps.T):
            report(f"second derivatives, {number} of {len(self.z)}")
            columns.append((function(step) - function(-step)) / (2 * _DIFFERENCE_STEP))
        return np.column_stack(columns) @ np.linalg.inv(self.unit_steps)


class PseudoLikelihood(Objective):
    """The pseudo likelihood: y = Ψ(θ, x) at fixed beliefs x."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates, z: Array, valuation: Valuation) -> None:
        params = coordinates.params(z)
        self.coordinates = coordinates
        self.response = BestResponse(valuation, params)
        jacobian = coordinates.jacobian(params)
        choices = coordinates.tamed(self.response.valuation.moves, self.response.choices)
        super().__init__(likelihood, z, params, jacobian, choices)

    def push(self, batch: Array) -> Array:
        """Return Ψ_θ dθ/dz times a batch of changes in z."""
        return self.response.psi_theta(self.jacobian @ batch)

    def pull(self, batch: Array) -> Array:
        """Return the transpose of Ψ_θ dθ/dz times a batch of gradients in y."""
        return self.jacobian.T @ self.response.psi_theta_transposed(batch)

    @property
    def _width(self) -> int:
        """All the columns if the game is solved block by block, and otherwise as many as are affordable."""
        if self.response.valuation.system.blocks is None:
            return super()._width
        return max(super()._width, len(self.z))

    def _squares(self, weights: Array | None) -> Array:
        """Return the sum of the outer products of dy/dz, from the valuation if only coefficients are free."""
        p = self.choices.primitives
        game_jacobian = self.jacobian[: p.n_params]
        if game_jacobian[p.n_linear :].any():
            return super()._squares(weights)
        valuation = self.response.valuation
        gram = valuation.plain_gram if weights is None else valuation.payoff_gram(weights)
        return game_jacobian.T @ gram @ game_jacobian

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
    def equilibrium_path(self) -> Array:
        """The derivative of the equilibrium's index in z, to the accuracy that a standard error needs."""
        return self.response.equilibrate(self.push(np.eye(len(self.z))), tolerances.PATH)

    @cached_property
    def equilibrium_scores(self) -> Array:
        """Each cell's score in the `FullLikelihood`, to the accuracy that a standard error needs."""
        response = self.response
        system = response.valuation.system
        is_affordable = 8 * len(self.z) * len(self.choices.index) <= _CHUNK_ENTRIES
        # With many markets, which are solved block by block, the sweeps are not the main cost.
        if is_affordable and system.blocks is None:
            return self._all_scores_in_one_sweep()
        if is_affordable:
            return self.evaluation.scores(self.jacobian, self.equilibrium_path)

        def along_path(batch: Array) -> Array:
            d_params = self.jacobian @ batch
            return self.evaluation.scores(d_params, response.equilibrate(self.push(batch), tolerances.PATH))

        # A large game's equilibrium path is differentiated a few columns at a time.
        return self._by_columns(along_path, system.batch_width(len(self.z), self._affordable_width))

    def _all_scores_in_one_sweep(self) -> Array:
        """Return the `equilibrium_scores`, and fill in other cached scores from the same sweep of the likelihood.

        More directions cost less than a new sweep. The `shift_scores` are included if a sweep sums a series, and if the
        whole state is seen. With hidden columns, the test of drift takes those scores from another likelihood.
        """
        # Each entry names a cached property, and holds the changes in θ and in y along which it differentiates.
        changes = {"equilibrium_scores": (self.jacobian, self.equilibrium_path)}
        if "scores" not in vars(self):
            changes["scores"] = self.jacobian, self.push(np.eye(len(self.z)))
        if "shift_scores" not in vars(self) and self.likelihood.sums_series and self.likelihood.panel.is_complete:
            shifts = activity_shifts(self.likelihood.game)
            changes["shift_scores"] = np.zeros((len(self.params), shifts.shape[1])), shifts
        d_params, d_index = zip(*changes.values(), strict=True)
        all_scores = self.evaluation.scores(np.hstack(d_params), np.hstack(d_index))
        ends = np.cumsum([part.shape[1] for part in d_params])
        scores = dict(zip(changes, np.hsplit(all_scores, ends[:-1]), strict=True))
        vars(self).update(scores)
        return scores["equilibrium_scores"]

    def stepped(self, step: Array) -> "PseudoLikelihood":
        """Return the point after a long step, with the coefficients adjusted to keep the index on a straight line.

        A move rate or an exponent can be traded against the coefficients along a narrow, curved ridge, which a straight
        step in z would leave.
        """
        params = self.coordinates.params(self.z + step)
        valuation = self.response.valuation.for_params(params)
        if valuation is not self.response.valuation:
            step = step + self.offsetting(valuation, self.choices.index + self.push(step[:, None])[:, 0], params)
        return PseudoLikelihood(self.likelihood, self.coordinates, self.z + step, valuation)

    def offsetting(self, valuation: Valuation, goal: Array, params: Array) -> Array:
        """Return the step in z, in the coefficients alone, that brings a best response nearest to the index `goal`.

        The best response is the one at `params` to the beliefs of `valuation`.
        """
        return self._by_coefficients(valuation, (goal - BestResponse(valuation, params).index)[:, None])[:, 0]

    def carried(self, directions: Array, start: Objective) -> Array:
        """Return the directions, with the coefficients making up for the change in Ψ_θ since the point `start`."""
        valuation = self.response.valuation
        if not isinstance(start, PseudoLikelihood) or start.response.valuation is valuation:
            return directions
        return directions + self._by_coefficients(valuation, start.push(directions) - self.push(directions))

    def _by_coefficients(self, valuation: Valuation, changes: Array) -> Array:
        """Return the steps in z that come closest to columns of changes in the index, by the coefficients alone."""
        chosen = np.flatnonzero(self.coordinates.free[: valuation.primitives.n_linear])
        steps = np.zeros((len(self.z), changes.shape[1]))
        if np.isfinite(changes).all():
            steps[: len(chosen)] = valuation.regress(changes, self.choices.regression_weights, chosen)
        return steps

    def moved(self, step: Array, belief_step: Array | None = None) -> "PseudoLikelihood":
        """Return the point after a step in z, and after any step in the index of the beliefs."""
        valuation = self.response.valuation
        if belief_step is not None:
            beliefs = ChoiceProbabilities(valuation.primitives, valuation.beliefs.index + belief_step)
            valuation = Valuation(valuation.game, self.coordinates.params(self.z + step), beliefs, valuation.warm)
        return PseudoLikelihood(self.likelihood, self.coordinates, self.z + step, valuation)


class FullLikelihood(Objective):
    """The full likelihood: y is the equilibrium, and moves with θ by (I − Ψ_x)⁻¹ Ψ_θ.

    Parameters
    ----------
    pseudo : PseudoLikelihood
        A point whose beliefs are an equilibrium.
    near : ndarray, optional
        The `path` of a point close by, as a first guess at this one's.
    tolerance : float
        The accuracy to which `path` is solved for.

    Attributes
    ----------
    path : ndarray, shape (moves, coordinates)
        dy/dz, the derivative of the equilibrium path.
    """

    def __init__(self, pseudo: PseudoLikelihood, near: Array | None = None, tolerance: float = 1e-10) -> None:
        super().__init__(pseudo.likelihood, pseudo.z, pseudo.params, pseudo.jacobian, pseudo.choices)
        self.pseudo = pseudo
        self.path = pseudo.response.equilibrate(pseudo.push(np.eye(len(pseudo.z))), tolerance, near)

    @cached_property
    def evaluation(self) -> Evaluation:
        """That of the pseudo likelihood, which has the same parameters and choices."""
        return self.pseudo.evaluation

    def push(self, batch: Array) -> Array:
        """Return the changes in the equilibrium index that a batch of changes in z causes."""
        return self.path @ batch

    def pull(self, batch: Array) -> Array:
        """Return the transpose of the path's derivative times a batch of gradients in y."""
        return self.path.T @ batch

    def carried(self, directions: Array, start: Objective) -> Array:
        """Return the directions, with the coefficients making up for the change in the path since the point `start`."""
        n_coefficients = int(self.pseudo.coordinates.free[: self.choices.primitives.n_linear].sum())
        changes = start.push(directions) - self.push(directions)
        carried = directions.copy()
        carried[:n_coefficients] += regress(self.path[:, :n_coefficients], changes, self.choices.regression_weights)
        return carried

    def along_tangent(self, step: Array) -> PseudoLikelihood:
        """Return the pseudo likelihood after a step along the tangent of the equilibrium path.

        The step leaves the path at second order, an error that central differences cancel.
        """
        return self.pseudo.moved(step, self.path @ step)
