"""Maximise a likelihood by trust-region scoring, with BFGS corrections.

A general optimizer would not do, for three reasons. The information matrix is at hand and nearly exact, it carries over
from one NPL iteration to the next, and a likelihood that rises forever has to be recognised as such. Lengths are in the
metric of the `Objective`, in which a step of length 1 typically changes the choice index by 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, TypeVar

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import Objective

AnyObjective = TypeVar("AnyObjective", bound=Objective)

# The next three limit a step's *ratio*, which is its actual gain over the gain that the quadratic model expected.
# A step is kept if its ratio is above this, that is, if it gains next to anything.
_MIN_RATIO_TO_ACCEPT = 1e-4
# Below this ratio the model was poor. The step counts as a setback, and the trust region shrinks.
_MIN_RATIO_TO_KEEP_RADIUS = 0.1
# Above this ratio the model was good, and the trust region may grow.
_MIN_RATIO_TO_GROW_RADIUS = 0.7
# The setbacks after which the information is computed afresh, since BFGS cannot repair a singular start.
_MAX_SETBACKS = 4


class Status(Enum):
    """How a search ended."""

    CONVERGED = auto()
    FLAT = auto()  # The likelihood has a plateau, or a parameter ran off.
    STALLED = auto()  # No step makes progress.
    LIMIT = auto()  # The iterations ran out. A search that is still going has this status too.


class Curvature:
    """A positive definite model of minus the Hessian, which starts as the information at a point.

    Attributes
    ----------
    axes : ndarray
        Steps in z of unit length, as columns. The model is stored in the coordinates along them.
    """

    def __init__(self, point: Objective) -> None:
        self.axes = point.unit_steps
        self._to_axes = np.linalg.inv(self.axes)
        self._measured_at = point.z
        self._adopt(self.axes.T @ point.information @ self.axes)

    def _adopt(self, matrix: Array) -> None:
        """Make a matrix the model, and store its eigenvectors with its eigenvalues raised to be positive."""
        values, vectors = np.linalg.eigh(matrix)
        positive_values = np.maximum(values, 0) + 1e-14 * values.max() + 1e-10
        self._matrix = matrix
        self._spectrum = (positive_values, vectors)

    def turn(self, axes: Array, aimed: Array, reached: Array) -> None:
        """Keep the model but replace its axes, after a bent step that aimed at one z and reached another.

        The bend does not count toward the distance after which the model `is_stale`.
        """
        if axes is not self.axes:
            self._measured_at = reached - axes @ self.standardize(aimed - self._measured_at)
            self.axes = axes
            self._to_axes = np.linalg.inv(axes)

    def length(self, step: Array) -> float:
        """Return the length of a step in z."""
        return float(np.linalg.norm(self._to_axes @ step))

    def in_errors(self, step: Array) -> float:
        """Return the largest change that a step makes in any coordinate, in that coordinate's standard errors."""
        values, vectors = self._spectrum
        errors = np.sqrt((self.axes @ vectors) ** 2 @ (1 / values))
        return float(np.max(np.abs(step) / errors))

    def standardize(self, z: Array) -> Array:
        """Put coordinates in units where length is Euclidean."""
        return self._to_axes @ z

    def is_stale(self, z: Array, far: float = tolerances.STALE) -> bool:
        """Tell whether the search has moved far since the information was computed."""
        return self.length(z - self._measured_at) > far

    def step(self, gradient: Array, radius: float) -> tuple[Array, float]:
        """Return the best step that is no longer than about `radius`, and the gain that the model expects of it."""
        values, vectors = self._spectrum
        slope = vectors.T @ (self.axes.T @ gradient)
        damping = 0.0
        for _ in range(50):  # Newton's method on 1 / length, which is nearly linear in the damping
            step = slope / (values + damping)
            length = np.linalg.norm(step)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / np.sum(step**2 / (values + damping))
        return self.axes @ (vectors @ step), float(slope @ step - 0.5 * values @ step**2)

    def learn(self, step: Array, start: Objective, end: Objective, axes: Array) -> None:
        """Apply the BFGS update for a step from the point `start` to the point `end`, whose axes are `axes`."""
        standard_step = self._to_axes @ step
        fall = self.axes.T @ start.gradient - axes.T @ end.gradient
        expected_fall = self._matrix @ standard_step
        expected_curvature = standard_step @ expected_fall
        actual_curvature = standard_step @ fall
        if actual_curvature < 0.2 * expected_curvature:  # Powell's damping keeps the model positive definite.
            weight = 0.8 * expected_curvature / (expected_curvature - actual_curvature)
            fall = expected_fall + weight * (fall - expected_fall)
        if expected_curvature > 1e-300:
            added = np.outer(fall, fall) / (standard_step @ fall)
            removed = np.outer(expected_fall, expected_fall) / expected_curvature
            self._adopt(self._matrix + added - removed)


@dataclass
class Optimum(Generic[AnyObjective]):
    """The last point evaluated, and the short step that remains from it to the maximum."""

    point: AnyObjective
    step: Array
    curvature: Curvature
    status: Status


def is_valid(point: Objective | None) -> bool:
    """Tell whether the likelihood could be evaluated. The gradient is asked for first, as it yields the value too."""
    return point is not None and bool(np.isfinite(point.gradient).all()) and bool(np.isfinite(point.llf))


def _rise(point: Objective, trial: Objective, step: Array, length: float) -> float:
    """Return a step's gain. Over a short step rounding swamps the change in value, so the gradients measure it."""
    if length > tolerances.SHORT:
        return trial.llf - point.llf
    return 0.5 * (point.gradient + trial.gradient) @ step


def _learn_from_trial(
    curvature: Curvature, point: Objective, trial: Objective, step: Array, *, ratio: float, is_bent: bool
) -> bool:
    """Update the curvature from a trial, and return whether the trial gained enough to be kept.

    `ratio` is the trial's gain over the gain that was expected. A long step that went very wrong is not learnt from.
    """
    axes = trial.carried(curvature.axes, point) if is_bent else curvature.axes
    if ratio > -2 or curvature.length(step) < 0.1:
        curvature.learn(step, point, trial, axes)
    is_accepted = ratio > _MIN_RATIO_TO_ACCEPT
    if is_accepted:
        curvature.turn(axes, point.z + step, trial.z)
    return is_accepted


def maximize(
    objective: Callable[[Array], AnyObjective | None],
    point: AnyObjective,
    curvature: Curvature | None = None,
    accuracy: float = tolerances.EXACT,
    most: int = 200,
    on_step: Callable[[AnyObjective], None] | None = None,
    runs_off: Callable[[Array], Array] = np.isnan,
    bend: Callable[[AnyObjective, Array], AnyObjective | None] | None = None,
    gain: float = 0.0,
) -> Optimum[AnyObjective]:
    """Climb from a valid point to the maximum nearby.

    Parameters
    ----------
    objective : callable
        Returns the point at some coordinates, or None if there is none.
    point : Objective
        The start.
    curvature : Curvature, optional
        A model from an earlier climb, which is updated in place. The default is the information at the start.
    accuracy : float
        The climb has converged when the step that remains is shorter than this.
    most : int
        The most steps to try.
    on_step : callable, optional
        Is called with each point that is accepted.
    runs_off : callable
        Marks the parameters that have run off. Any such parameter ends the climb, as a plateau does.
    bend : callable, optional
        Returns the point, if any, that a step from another leads to. It replaces `objective` for all but short steps.
    gain : float
        The climb has also converged when the step that remains promises less than this.
    """
    radius = tolerances.LONG
    status = Status.LIMIT
    setbacks = 0
    for _ in range(most):
        if curvature is None or curvature.is_stale(point.z) or setbacks == _MAX_SETBACKS:
            curvature = Curvature(point)
            setbacks = 0
        step, expected = curvature.step(point.gradient, radius)
        length = curvature.length(step)
        report(f"log likelihood {point.llf:.4f}, step {length:.1e}")
        if runs_off(point.params).any():
            status = Status.FLAT
            break
        is_at_radius = length > 0.9 * radius
        is_lost_in_rounding = expected < 1e-15 and length < 1e-4
        if not is_at_radius and (length < accuracy or expected < gain or is_lost_in_rounding):
            return Optimum(point, step, curvature, Status.CONVERGED)
        if length > tolerances.SHORT and expected < tolerances.FLAT * length**2:
            status = Status.FLAT
            break
        if radius < 1e-10:
            status = Status.STALLED
            break

        is_bent = bend is not None and length > tolerances.SHORT
        trial = bend(point, step) if bend and is_bent else objective(point.z + step)
        ratio = -1.0
        if trial is not None and is_valid(trial):
            ratio = _rise(point, trial, step, length) / expected
            if _learn_from_trial(curvature, point, trial, step, ratio=ratio, is_bent=is_bent):
                point = trial
                if on_step is not None:
                    on_step(point)
        if ratio < _MIN_RATIO_TO_KEEP_RADIUS:
            radius = length / 3
            setbacks += 1
        elif ratio > _MIN_RATIO_TO_GROW_RADIUS:
            radius = min(max(radius, 2 * length), 4 * tolerances.LONG)
    return Optimum(point, np.zeros_like(point.z), curvature or Curvature(point), status)
