"""Climb the full likelihood along one branch of equilibria."""

from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.solving.fixed_point import Equation, find_fixed_point, newton
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.estimation.trust_region import Status, is_valid, maximize
from ctnpl_sm.exceptions import ConvergenceError


@dataclass
class Peak:
    """Where a climb ended. Each row of `history` holds the parameters, llf and change in the ccp."""

    point: FullLikelihood
    status: Status
    history: list[Array]

    @property
    def llf(self) -> float:
        """The full likelihood there."""
        return self.point.llf

    def beats(self, other: "Peak | None", margin: float = 0.0) -> bool:
        """Tell whether this is higher by a margin; or about as high, and a maximum where the other is none."""
        if other is None:
            return True
        is_firmer = self.status is Status.CONVERGED and other.status is not Status.CONVERGED
        return self.llf > other.llf + (-tolerances.SAME if is_firmer else margin)


def climb(
    npl: NPLMap, params: Array, index: Array, tol: float, most: int, trace: bool = False, gain: float = 0.0
) -> Peak | None:
    """Maximise from the equilibrium near `index`; None if there is none, or the data are impossible in it.

    The climb ends when a step is shorter than `tol`, or promises less than `gain`.
    """
    likelihood, coordinates = npl.likelihood, npl.coordinates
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
    if not len(latest.z):
        return Peak(latest, Status.CONVERGED, history)
    found = maximize(objective, latest, None, tol, most, accept, npl.runs_off, gain=gain)
    return Peak(found.point, found.status, history)
