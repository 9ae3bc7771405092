"""Maximise a likelihood by trust-region scoring, with BFGS corrections.

A general optimizer would not do: the information matrix is at hand and nearly exact, it carries over
from one NPL iteration to the next, and a likelihood that rises forever has to be recognised as such.
Lengths are in the points' metric, where 1 is a typical change of 1 in the choice index.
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


class Status(Enum):
    """How a search ended."""

    CONVERGED = auto()
    FLAT = auto()
    STALLED = auto()
    LIMIT = auto()


class Curvature:
    """A positive definite model of minus the Hessian."""

    def __init__(self, point: Objective) -> None:
        self.axes = point.unit_steps
        self._to_axes = np.linalg.inv(self.axes)
        self._measured_at = point.z
        self._adopt(self.axes.T @ point.information @ self.axes)

    def _adopt(self, matrix: Array) -> None:
        values, vectors = np.linalg.eigh(matrix)
        self._matrix, self._spectrum = matrix, (np.maximum(values, 0) + 1e-14 * values.max() + 1e-10, vectors)

    def turn(self, axes: Array, aimed: Array, reached: Array) -> None:
        """Keep the model, along axes that were carried to a point which a bent step reached."""
        if axes is not self.axes:
            self._measured_at = reached - axes @ self.standardize(aimed - self._measured_at)
            self.axes, self._to_axes = axes, np.linalg.inv(axes)

    def length(self, step: Array) -> float:
        """Measure a step."""
        return float(np.linalg.norm(self._to_axes @ step))

    def in_errors(self, step: Array) -> float:
        """Measure a step by the largest change in a coordinate, in its standard errors."""
        values, vectors = self._spectrum
        return float(np.max(np.abs(step) / np.sqrt((self.axes @ vectors) ** 2 @ (1 / values))))

    def standardize(self, z: Array) -> Array:
        """Put coordinates in units where length is Euclidean."""
        return self._to_axes @ z

    def is_stale(self, z: Array, far: float = tolerances.STALE) -> bool:
        """Tell whether the search has moved far since the information was computed."""
        return self.length(z - self._measured_at) > far

    def step(self, gradient: Array, radius: float) -> tuple[Array, float]:
        """Find the best step no longer than about `radius`, and the gain that the model expects."""
        values, vectors = self._spectrum
        slope, damping = vectors.T @ (self.axes.T @ gradient), 0.0
        for _ in range(50):  # Newton's method on 1 / length, which is nearly linear in the damping
            step = slope / (values + damping)
            length = np.linalg.norm(step)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / np.sum(step**2 / (values + damping))
        return self.axes @ (vectors @ step), float(slope @ step - 0.5 * values @ step**2)

    def learn(self, step: Array, start: Objective, end: Objective, axes: Array) -> None:
        """Correct the model for the fall in the gradient over a step, damped to stay positive. `axes` are the end's."""
        s, y = self._to_axes @ step, self.axes.T @ start.gradient - axes.T @ end.gradient
        expected = self._matrix @ s
        bend = s @ expected
        if s @ y < 0.2 * bend:
            y = expected + 0.8 * bend / (bend - s @ y) * (y - expected)
        if bend > 1e-300:
            self._adopt(self._matrix + np.outer(y, y) / (s @ y) - np.outer(expected, expected) / bend)


@dataclass
class Optimum(Generic[AnyObjective]):
    """The last point evaluated, and the short step that remains from it to the maximum."""

    point: AnyObjective
    step: Array
    curvature: Curvature
    status: Status


def is_valid(point: Objective | None) -> bool:
    """Tell whether the likelihood could be evaluated. The gradient goes first: it yields the value too."""
    return point is not None and bool(np.isfinite(point.gradient).all()) and bool(np.isfinite(point.llf))


def _rise(point: Objective, trial: Objective, step: Array, length: float) -> float:
    """Measure a step's gain. Over a short step rounding swamps the change in value, but not the gradients."""
    if length > tolerances.SHORT:
        return trial.llf - point.llf
    return 0.5 * (point.gradient + trial.gradient) @ step


def _adopts(curvature: Curvature, point: Objective, trial: Objective, step: Array, ratio: float, is_bent: bool) -> bool:
    """Let the curvature learn from a trial, and tell whether that gained enough of what was expected to be kept."""
    axes = trial.carried(curvature.axes, point) if is_bent else curvature.axes
    if ratio > -2 or curvature.length(step) < 0.1:
        curvature.learn(step, point, trial, axes)
    if ratio > 1e-4:
        curvature.turn(axes, point.z + step, trial.z)
    return ratio > 1e-4


def maximize(
    objective: Callable[[Array], AnyObjective | None],
    point: AnyObjective,
    curvature: Curvature | None = None,
    accuracy: float = tolerances.EXACT,
    most: int = 200,
    on_step: Callable[[AnyObjective], None] | None = None,
    runs_off: Callable[[Array], Array] = np.isnan,
    bend: Callable[[AnyObjective, Array], AnyObjective] | None = None,
    gain: float = 0.0,
) -> Optimum[AnyObjective]:
    """Climb from a valid point until the step that remains is shorter than `accuracy`, or promises less than `gain`.

    A parameter that `runs_off` ends the climb as a plateau does. `bend` takes the longer steps, if it is given.
    """
    radius, status, setbacks = tolerances.LONG, Status.LIMIT, 0
    for _ in range(most):
        # BFGS cannot repair a singular start, so repeated setbacks also call for fresh information.
        if curvature is None or curvature.is_stale(point.z) or setbacks == 4:
            curvature, setbacks = Curvature(point), 0
        step, expected = curvature.step(point.gradient, radius)
        length = curvature.length(step)
        bounded = length > 0.9 * radius
        report(f"log likelihood {point.llf:.4f}, step {length:.1e}")
        if runs_off(point.params).any():
            status = Status.FLAT
            break
        if not bounded and (length < accuracy or expected < gain or (expected < 1e-15 and length < 1e-4)):
            return Optimum(point, step, curvature, Status.CONVERGED)
        if length > tolerances.SHORT and expected < tolerances.FLAT * length**2:
            status = Status.FLAT
            break
        if radius < 1e-10:
            status = Status.STALLED
            break
        bends = bend is not None and length > tolerances.SHORT
        trial = bend(point, step) if bend and bends else objective(point.z + step)
        ratio = -1.0
        if trial is not None and is_valid(trial):
            ratio = _rise(point, trial, step, length) / expected
            if _adopts(curvature, point, trial, step, ratio, bends):
                point = trial
                if on_step is not None:
                    on_step(point)
        if ratio < 0.1:
            radius, setbacks = length / 3, setbacks + 1
        elif ratio > 0.7:
            radius = min(max(radius, 2 * length), 4 * tolerances.LONG)
    return Optimum(point, np.zeros_like(point.z), curvature or Curvature(point), status)
