"""Climb the full likelihood along one branch of equilibria."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, Equation, find_fixed_point, newton
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.search.candidate import Candidate, Peak
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status, is_valid, maximize
from ctnpl_sm.exceptions import ConvergenceError


def climb(
    problem: Problem, params: Array, index: Array, tol: float, most: int, trace: bool = False, gain: float = 0.0
) -> Peak | None:
    """Maximise the full likelihood, starting from the equilibrium at `params` that is near `index`.

    The climb ends when a step is shorter than `tol` or promises less than `gain`, or after `most` steps. With `trace`,
    the slow homotopy may be used to find the first equilibrium. The result is None if no equilibrium is found, or if
    the data are impossible in it.
    """
    npl = problem.npl
    likelihood = problem.likelihood
    coordinates = problem.coordinates
    history: list[Array] = []
    latest: FullLikelihood

    def evaluate(root: BestResponse, z: Array, near: Array | None = None) -> FullLikelihood:
        return FullLikelihood(PseudoLikelihood(likelihood, coordinates, z, root.valuation), near)

    def objective(z: Array) -> FullLikelihood | None:
        guess = latest.choices.index + latest.path @ (z - latest.z)
        try:
            root = newton(Equation(likelihood.game, coordinates.params(z)), guess, most=8, warm=npl.warm)
            return None if root is None else evaluate(root, z, latest.path)
        except ConvergenceError:  # where two equilibria merge, the path has no derivative
            return None

    def accept(point: FullLikelihood) -> None:
        nonlocal latest
        history.append(np.append(point.params, [point.llf, point.choices.distance(latest.choices)]))
        latest = point

    try:
        latest = evaluate(find_fixed_point(likelihood.game, params, index, trace), coordinates.locate(params))
    except ConvergenceError:
        return None
    if not is_valid(latest):
        return None
    accept(latest)
    point = latest
    status = Status.CONVERGED
    if len(point.z):
        optimum = maximize(objective, point, accuracy=tol, most=most, on_step=accept, runs_off=npl.runs_off, gain=gain)
        point = optimum.point
        status = optimum.status
    return Candidate(problem, point, status, history, point.z, point.choices.index)
