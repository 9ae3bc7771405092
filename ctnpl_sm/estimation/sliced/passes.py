"""Iterate NPL on slices of the markets, so that only one slice's large arrays are held at a time.

The score is a sum over the slices. A *pass* visits every slice, takes one scoring step, and updates the beliefs. It
starts near the estimates, and so needs no line search. Passes that do not converge quickly raise `ConvergenceError`.
"""

from collections.abc import Callable

import numpy as np

from ctnpl_sm._runtime import forget, report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, Valuation
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.refining.time_steps import RoughFit
from ctnpl_sm.estimation.search.npl_map import Anderson
from ctnpl_sm.estimation.sliced.slices import Slice, in_order_of_markets
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov import series_accuracy

# The largest ratio of one pass's residual to the last one's, on average. Slower passes are given up.
_SLOWEST_CONTRACTION = 0.7
# The error, in standard errors, that a rough fit may have. It is small beside the error allowed of a time step.
_ROUGH_ERROR = tolerances.STEP_NPL / 5
# How much less a change in the beliefs counts than one in the estimates, which respond to it only a little. A search of
# the whole sample allows the same.
_SLACK_IN_BELIEFS = 10
# The residual above which a pass is so far from the end that the next one measures the information afresh.
_FAR = 1.0


class Passes:
    """The state of the iteration.

    Parameters
    ----------
    slices : list of Slice
    pilot : PseudoLikelihood
        The end of a fit to some of the markets, from which the passes start.
    n_seen : float
        The number of moves that the data hold.
    most : int
        The most passes that may be made at one level of the time steps.

    Attributes
    ----------
    z : ndarray
        The coordinates at which the next pass will be made.
    history : list of ndarray
        For each pass at this level: the parameters, the log likelihood and the largest change in a choice probability.
    play : list of (ndarray, ndarray)
        For each slice, the index of the beliefs in the last pass, and that of the best responses to them.
    """

    def __init__(self, slices: list[Slice], pilot: PseudoLikelihood, n_seen: float, most: int) -> None:
        self.coordinates = pilot.coordinates
        self.z = pilot.z
        self._metric = pilot.metric
        self._unit_steps = pilot.unit_steps
        self._n_seen = n_seen
        self._most = most
        self._information = np.empty((0, 0))
        self._is_far = True
        self._rate = _SLOWEST_CONTRACTION  # the last ratio of two residuals
        self.move_to(slices)

    def move_to(self, slices: list[Slice]) -> None:
        """Go on with other slices, such as the same markets on shorter time steps."""
        self.slices = slices
        self.history: list[Array] = []
        self.play: list[tuple[Array, Array]] = []
        self._residuals: list[float] = []
        self._mixer = Anderson(len(self.z))

    @property
    def _goal(self) -> float:
        """The residual that ends the fit. The changes still to come add up to the residual over 1 − rate."""
        # As in a search of the whole, their sum may be 1.4 times `ENOUGH`, which is still under 0.001 standard errors.
        return 1.4 * tolerances.ENOUGH * (1 - self._rate)

    @property
    def residual(self) -> float:
        """The size of the last pass's changes, in standard errors. It is infinite before the first at this level."""
        return self._residuals[-1] if self._residuals else np.inf

    @property
    def next_residual(self) -> float:
        """What the next pass's residual is expected to be."""
        return self.residual * self._rate

    @property
    def has_converged(self) -> bool:
        """Whether the last pass met the goal."""
        return self.residual < self._goal

    def rough_fit(self) -> RoughFit:
        """Make passes until the estimates are good enough to measure the error of the time steps."""
        scores: list[Array] = []
        while self._is_far:
            self.make_pass()
        while not scores or self.next_residual > _ROUGH_ERROR:
            scores.clear()
            self.make_pass(lambda point: scores.append(point.scores_of()))
        likelihoods = [part.likelihood for part in self.slices]
        return RoughFit(
            z=self.z,
            free=self.coordinates.free,
            llf=self.history[-1][-2],
            scores=in_order_of_markets(likelihoods, scores),
            weights=in_order_of_markets(likelihoods, [likelihood.weights for likelihood in likelihoods]),
            metric=self._metric,
        )

    def exposures(self) -> list[Array]:
        """Return, for each slice, the time that its markets spent in each state, or are expected to have spent."""
        params = self.history[-1][:-2]
        return [
            part.likelihood.completed(params, ChoiceProbabilities(part.game.primitives, index)).exposure
            for part, (_, index) in zip(self.slices, self.play, strict=True)
        ]

    def make_pass(self, visit: Callable[[PseudoLikelihood], None] | None = None) -> None:
        """Evaluate every slice, show each point to `visit`, and move the parameters and the beliefs."""
        params = self.coordinates.params(self.z)
        llf = ccp_change = squared_index_change = 0.0
        gradient = np.zeros(len(self.z))
        information = np.zeros((len(self.z), len(self.z)))
        index_slopes = []
        self.play.clear()
        with series_accuracy(min(tolerances.ENOUGH / np.sqrt(self._n_seen + 100) / 10, tolerances.SERIES)):
            for part in self.slices:
                point = self._point(part, params)
                if visit is not None:
                    visit(point)
                llf += point.llf
                gradient += point.gradient
                if self._is_far:
                    information += point.information
                ccp_change = max(ccp_change, point.response.beliefs.distance(point.choices))
                squared_index_change += float(np.sum((point.choices.index - part.beliefs) ** 2))
                self.play.append((part.beliefs, point.choices.index))
                index_slopes.append(point.push(np.eye(len(self.z))).astype(np.float32))  # A step needs few digits.
                forget(part.game.primitives.payoffs)
        self.history.append(np.append(params, [llf, ccp_change]))
        report(f"iteration {len(self.history)}, log likelihood {llf:.4f}")

        if self._is_far:
            self._information = information
            self._mixer.forget()
        step = np.linalg.solve(self._information, gradient)
        step_in_errors = step / np.sqrt(np.diag(np.linalg.inv(self._information)))
        residual_in_index = np.sqrt(self._n_seen * squared_index_change / sum(map(len, index_slopes)))
        # The largest change counts too, lest one market that has not settled be lost in the mean.
        residual_in_worst_move = np.sqrt(self._n_seen) * ccp_change / _SLACK_IN_BELIEFS
        residual_in_beliefs = max(residual_in_index, residual_in_worst_move) / _SLACK_IN_BELIEFS
        self._record(max(np.abs(step_in_errors).max(), residual_in_beliefs))
        self._is_far = self.residual > _FAR

        # The new beliefs are the best responses after the step, to first order.
        step = self._mixer.extrapolate(self.z + step, step_in_errors) - self.z
        self.z = self.z + step
        for part, (_, index), slopes in zip(self.slices, self.play, index_slopes, strict=True):
            part.beliefs = index + slopes @ step.astype(np.float32)

    def _point(self, part: Slice, params: Array) -> PseudoLikelihood:
        valuation = Valuation(part.game, params, ChoiceProbabilities(part.game.primitives, part.beliefs))
        point = PseudoLikelihood(part.likelihood, self.coordinates, self.z, valuation)
        if not is_valid(point):
            raise ConvergenceError("The likelihood of a slice cannot be evaluated.")
        point.unit_steps = self._unit_steps  # A slice's own metric is singular if the slice lacks some regressor.
        return point

    def _record(self, residual: float) -> None:
        """Keep a pass's residual, and give up if the residuals fall too slowly."""
        residuals = self._residuals
        residuals.append(residual)
        if len(residuals) > 1:
            self._rate = min(residuals[-1] / residuals[-2], _SLOWEST_CONTRACTION)
        is_on_schedule = residual <= residuals[0] * _SLOWEST_CONTRACTION ** (len(residuals) - 3)
        if not self.has_converged and (not is_on_schedule or len(residuals) >= self._most):
            raise ConvergenceError("The passes over the slices converge too slowly.")
