"""Find the NPL and the maximum likelihood estimates of a user's likelihood."""

from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import find_fixed_point, index_gap
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.estimation.overrides.objectives import UsersFullLikelihood, UsersPseudoLikelihood
from ctnpl_sm.estimation.trust_region import Curvature, Status, is_valid, maximize

# The most lengths of Newton's step to try, each half the last. A direction that needs more is of no use.
_MAX_HALVINGS = 8


class Reached(NamedTuple):
    """Where a search ended, and how. Each row of `history` holds the parameters, llf and change in the ccp."""

    point: UsersPseudoLikelihood
    status: Status
    history: list[Array]


def _row(point: Objective, change: float) -> Array:
    """Return a point's row of the history, given the largest change in a choice probability."""
    return np.append(point.params, [point.llf, change])


def iterate(point: UsersPseudoLikelihood, steps: int | None, most: int, tol: float) -> Reached:
    """Run the paper's algorithm: maximise at fixed beliefs, and replace the beliefs by the best responses."""
    history: list[Array] = []
    curvature: Curvature | None = None
    for number in range(1, (steps or most) + 1):
        found = maximize(point.at_coordinates, point, curvature, tolerances.NUMERICAL)
        point = found.point.moved(found.step)
        curvature = found.curvature
        beliefs = point.response.beliefs
        history.append(_row(point, point.choices.distance(beliefs)))
        has_settled = steps is None and index_gap(beliefs.index, point.choices.index) < tol
        if found.status is not Status.CONVERGED or has_settled or number == steps:
            return Reached(point, found.status, history)
        following = point.moved(np.zeros_like(point.z), point.choices.index - beliefs.index)
        if not is_valid(following):
            return Reached(point, Status.STALLED, history)
        point = following
    return Reached(point, Status.LIMIT, history)


def in_equilibrium(point: UsersPseudoLikelihood) -> UsersFullLikelihood:
    """Replace a point's beliefs by the equilibrium near its best responses."""
    root = find_fixed_point(point.likelihood.game, point.params, point.choices.index)
    return UsersFullLikelihood(point.moved(np.zeros_like(point.z), root.beliefs.index - point.response.beliefs.index))


def solve_score(full: UsersFullLikelihood, most: int) -> Reached:
    """Solve for a zero of the pseudo likelihood's score along the equilibrium path, by Newton's method.

    That is an NPL fixed point. Unlike iteration, this keeps to one branch of equilibria, stable or not.
    """
    history = [_row(full, 0.0)]
    for _ in range(min(most, 2 * tolerances.PATIENCE)):
        axes = full.unit_steps
        score = full.pseudo.gradient
        step = -np.linalg.solve(full.slopes(lambda point: point.gradient), score)
        length = np.linalg.norm(np.linalg.solve(axes, step))
        if length < tolerances.NUMERICAL:
            return Reached(full.pseudo, Status.CONVERGED, history)
        step *= min(1.0, tolerances.LONG / length)
        for _ in range(_MAX_HALVINGS):
            trial = full.along_path(step)
            if trial is not None and np.linalg.norm(trial.pseudo.gradient @ axes) < np.linalg.norm(score @ axes):
                break
            step /= 2
        else:
            return Reached(full.pseudo, Status.STALLED, history)
        history.append(_row(trial, trial.choices.distance(full.choices)))
        full = trial
    return Reached(full.pseudo, Status.LIMIT, history)


def climb(full: UsersFullLikelihood, most: int) -> Reached:
    """Maximise the user's likelihood along one branch of equilibria."""
    latest = full
    history = [_row(full, 0.0)]

    def accept(point: UsersFullLikelihood) -> None:
        nonlocal latest
        history.append(_row(point, point.choices.distance(latest.choices)))
        latest = point

    def objective(z: Array) -> UsersFullLikelihood | None:
        return latest.along_path(z - latest.z)

    if not is_valid(full):
        return Reached(full.pseudo, Status.STALLED, history)
    found = maximize(objective, full, accuracy=tolerances.NUMERICAL, most=most, on_step=accept)
    return Reached(found.point.pseudo, found.status, history)
