"""Climb the full likelihood along one branch of equilibria.

The parameters θ and the indices y that satisfy y = Ψ(θ, y) form a surface, and a climb stays on it. A step is taken
along the tangent, and then brought back to the surface in one of two ways. A *straight* step keeps θ, and solves for y.
A *bent* step also lets the payoffs' coefficients change, so that y stays as near the tangent as it can.

Bent steps follow the narrow, curved ridges that a move rate, a discount rate or an exponent makes. They also go round
a *fold*, where two equilibria merge, and past which a straight step finds none.
"""

from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, Equation, find_fixed_point, newton
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood, regress
from ctnpl_sm.estimation.search.candidate import Candidate, Peak
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status, is_valid, maximize
from ctnpl_sm.exceptions import ConvergenceError

# The most steps of Newton's method by which a trial is brought back to the surface. If it needs more, it went too far.
_MOST_CORRECTIONS = 8
# The residual that is put down to rounding if those steps stop shrinking. Values are huge where firms hardly discount.
_ROUNDING_GAP = 1e-6


def _on_surface(problem: Problem, z: Array, root: BestResponse, near: Array | None = None) -> FullLikelihood:
    """Return the full likelihood in an equilibrium at the coordinates `z`. `near` is the path of a point close by."""
    return FullLikelihood(PseudoLikelihood(problem.likelihood, problem.coordinates, z, root.valuation), near)


def point_at(problem: Problem, params: Array, index: Array, trace: bool = False) -> FullLikelihood | None:
    """Return the full likelihood at `params`, in the equilibrium near `index` if there is one, and otherwise in any.

    With `trace`, the slow homotopy may be used. The result is None if no equilibrium is found, or if the data are
    impossible in it.
    """
    with suppress(ConvergenceError):
        root = find_fixed_point(problem.likelihood.game, params, index, trace)
        point = _on_surface(problem, problem.coordinates.locate(params), root)
        if is_valid(point):
            return point
    return None


def point_nearest(problem: Problem, z: Array, index: Array) -> FullLikelihood | None:
    """Return the full likelihood in an equilibrium near `index`, with the coefficients in `z` replaced to suit it.

    Each correction is Newton's step in the index, less as much of it as a change in the coefficients can make up for.
    The result is None if the corrections do not shrink, or if the equilibrium has no derivative.
    """
    coordinates = problem.coordinates
    chosen = np.flatnonzero(coordinates.free[: problem.primitives.n_linear])
    z = np.append(np.zeros(len(chosen)), z[len(chosen) :])
    params = coordinates.params(z)
    response = BestResponse(problem.npl.valuation(index, params), params)
    if not np.isfinite(response.index).all():
        return None
    weights = response.beliefs.regression_weights
    z[: len(chosen)] = response.valuation.regress((index - response.index)[:, None], weights, chosen)[:, 0]
    response = BestResponse(response.valuation, coordinates.params(z))

    along_coefficients = np.eye(len(params))[:, chosen]
    last_length = np.inf
    with suppress(ConvergenceError):
        for _ in range(_MOST_CORRECTIONS):
            if response.gap < tolerances.EXACT:
                return _on_surface(problem, z, response)
            impulses = np.column_stack([response.psi_theta(along_coefficients), response.index - index])
            changes = response.equilibrate(impulses, float(np.clip(response.gap, 1e-6, 1e-3)))
            path, correction = changes[:, :-1], changes[:, -1:]
            offset = regress(path, correction, weights)
            correction = (correction - path @ offset)[:, 0]
            length = weights @ correction**2
            if not length < last_length:
                return _on_surface(problem, z, response) if response.gap < _ROUNDING_GAP else None
            last_length = length
            z[: len(chosen)] -= offset[:, 0]
            index = index + correction
            params = coordinates.params(z)
            response = BestResponse(problem.npl.valuation(index, params), params)
    return None


def can_bend(problem: Problem) -> bool:
    """Tell whether some coefficient is free, and the game so small that Newton's method may solve for them all."""
    p = problem.primitives
    return bool(problem.free[: p.n_linear].any()) and p.n_moves <= tolerances.PROFILED


def climb_from(problem: Problem, point: FullLikelihood, tol: float, most: int, gain: float = 0.0) -> Peak:
    """Maximise the full likelihood from a valid point.

    The climb ends when a step is shorter than `tol` or promises less than `gain`, or after `most` steps.
    """
    history: list[Array] = []
    latest = point

    def straight(z: Array) -> FullLikelihood | None:
        guess = latest.choices.index + latest.path @ (z - latest.z)
        equation = Equation(problem.likelihood.game, problem.coordinates.params(z))
        try:
            root = newton(equation, guess, most=_MOST_CORRECTIONS, warm=problem.npl.warm)
            return None if root is None else _on_surface(problem, z, root, latest.path)
        except ConvergenceError:  # At a fold, the path has no derivative.
            return None

    def bent(start: FullLikelihood, step: Array) -> FullLikelihood | None:
        return point_nearest(problem, start.z + step, start.choices.index + start.path @ step)

    def accept(point: FullLikelihood) -> None:
        nonlocal latest
        history.append(np.append(point.params, [point.llf, point.choices.distance(latest.choices)]))
        latest = point

    accept(point)
    status = Status.CONVERGED
    if len(point.z):
        optimum = maximize(
            straight,
            point,
            accuracy=tol,
            most=most,
            on_step=accept,
            runs_off=problem.npl.runs_off,
            bend=bent if can_bend(problem) else None,
            gain=gain,
        )
        point = optimum.point
        status = optimum.status
    return Candidate(problem, point, status, history, point.z, point.choices.index)


def climb(
    problem: Problem, params: Array, index: Array, tol: float, most: int, trace: bool = False, gain: float = 0.0
) -> Peak | None:
    """Maximise the full likelihood by `climb_from`, from the `point_at` some parameters. None means there is none."""
    point = point_at(problem, params, index, trace)
    return None if point is None else climb_from(problem, point, tol, most, gain)
