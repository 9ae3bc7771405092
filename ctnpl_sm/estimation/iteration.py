"""The NPL map φ(x) = Ψ(θ̃(x), x), and three ways to its fixed points.

`iterate` is the paper's algorithm. It finds only stable fixed points, and near an unstable one it can
drift to another that is wrong. `accelerate` and `newton` solve φ(x) = x as an equation. The first is
quick: near the end it takes one scoring step an iteration, and lets Anderson's method correct the
parameters and the beliefs together. The second stays with the fixed point nearest its start.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities, index_gap
from ctnpl_sm.equilibrium.valuation import Valuation, WarmStart
from ctnpl_sm.estimation.anderson import Anderson
from ctnpl_sm.estimation.covariance import NPLJacobian
from ctnpl_sm.estimation.objectives import Coordinates, PseudoLikelihood
from ctnpl_sm.estimation.optimize import EXACT, Curvature, Status, is_valid, maximize
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.likelihoods.protocol import Likelihood

_UNCHECKED_STEP = 0.3  # a scoring step this short is taken without checking where it lands
_PATIENCE = 15  # iterations with no progress, after which Anderson's method is going in circles
_SLOW, _DRIFT = 3, 0.03  # iterations that should halve the residual, and a distance that outdates the curvature if not
_LOOSEST = 1e-7  # the tolerance of iterative solves far from the fixed point; it tightens with the residual
_CERTAIN = 15.0  # a typical log odds of a type, past which a logit that is still climbing is running off
_LONGEST_LEAP = 2.0  # of an extrapolation, in the index: logit probabilities are not linear beyond it
_MOST_NEWTON_STEPS = 30  # where it converges at all, it takes about five


@dataclass
class Step:
    """One application of the map: the last point evaluated, and the new coordinates and index."""

    point: PseudoLikelihood
    z: Array
    index: Array
    status: Status
    gap: float
    curvature: Curvature
    travel: Array  # from where the step began, in the curvature's units


@dataclass
class Run:
    """A sequence of steps. Each row of `history` holds the parameters, llf and change in the ccp."""

    last: Step
    status: Status
    history: list[Array] = field(default_factory=list)

    @property
    def llf(self) -> float:
        """The pseudo likelihood at the end."""
        return self.last.point.llf

    @cached_property
    def interaction(self) -> float:
        """An estimate of r(Ψ_σ) at the end."""
        return self.last.point.response.interaction()


class NPLMap:
    """The map, for one sample and one set of free parameters.

    Parameters
    ----------
    likelihood : Likelihood
    coordinates : Coordinates
    tol : float
        The change in the index and in the parameters at which a fixed point counts as found.
    ceiling : ndarray
        For each parameter, a value past which it counts as running off; NaN for none.
    """

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates, tol: float, ceiling: Array) -> None:
        self.likelihood, self.coordinates, self.tol, self.ceiling = likelihood, coordinates, tol, ceiling
        self.warm = WarmStart()
        # A move rate, an exponent or a discount rate can be traded against the coefficients.
        p = likelihood.game.primitives
        self.has_valley = (coordinates.free & ~likelihood.is_seen_directly)[p.n_linear : p.n_params].any()

    def valuation(self, index: Array, params: Array) -> Valuation:
        """Value some beliefs."""
        game = self.likelihood.game
        return Valuation(game, params, ChoiceProbabilities(game.primitives, index), self.warm)

    def point(self, index: Array, z: Array) -> PseudoLikelihood:
        """Evaluate the pseudo likelihood."""
        return PseudoLikelihood(self.likelihood, self.coordinates, z, self.valuation(index, self.coordinates.params(z)))

    def apply(
        self, point: PseudoLikelihood, curvature: Curvature | None, accuracy: float = EXACT, most: int = 200
    ) -> Step:
        """Maximise from a valid point at its beliefs, and best respond."""
        if not point.response.valuation.resolvents.is_direct:
            accuracy = max(accuracy, 10 * EXACT)
        found = maximize(
            lambda z: point.moved(z - point.z),
            point,
            curvature,
            accuracy,
            most,
            None,
            self.ceiling,
            PseudoLikelihood.stepped,
        )
        best = found.point
        if found.status is Status.LIMIT and self.is_separated(best.params):
            found.status = Status.FLAT
        z, index = best.z + found.step, best.choices.index + best.push(found.step[:, None])[:, 0]
        gap = max(index_gap(best.response.beliefs.index, index), found.curvature.length(found.step))
        return Step(best, z, index, found.status, gap, found.curvature, found.curvature.standardize(z - point.z))

    def is_separated(self, params: Array) -> bool:
        """Tell whether the first rows' logit makes most markets' types all but certain."""
        return bool(params @ self.likelihood.side_metric @ params > _CERTAIN**2)

    def follow(
        self, step: Step | None, index: Array, z: Array, accuracy: float = EXACT, most: int = 200
    ) -> Step | None:
        """Apply the map at new beliefs, reusing any earlier step's curvature; None if that is hopeless.

        Where there is a valley, new beliefs move it. The coefficients then start where the best response is
        nearest the beliefs, which changes nothing at a fixed point, and the curvature is turned to match.
        """
        valuation, curvature = self.valuation(index, self.coordinates.params(z)), None
        if step is not None and self.has_valley:
            z = z + step.point.offsetting(valuation, index, self.coordinates.params(z))
        point = PseudoLikelihood(self.likelihood, self.coordinates, z, valuation)
        if not is_valid(point):
            return None
        if step is not None:
            curvature = copy.copy(step.curvature) if self.has_valley else step.curvature
            if self.has_valley:
                curvature.turn(point.carried(curvature.axes, step.point), step.z, z)
        return self.apply(point, curvature, accuracy, most)

    def record(self, run: Run, step: Step) -> None:
        """Add a step to a run, and mark the run if the step ends it."""
        response = step.point.response
        run.last = step
        run.history.append(np.append(step.point.params, [step.point.llf, response.beliefs.distance(response.choices)]))
        report(f"iteration {len(run.history)}, log likelihood {step.point.llf:.4f}, change {step.gap:.1e}")
        if step.status is Status.CONVERGED and step.gap < self.tol:
            run.status = Status.CONVERGED

    def begin(self, point: PseudoLikelihood, accuracy: float = EXACT, most: int = 200) -> Run:
        """Start a run with one step."""
        run = Run(self.apply(point, None, accuracy, most), Status.LIMIT)
        self.record(run, run.last)
        return run


Route = Callable[[NPLMap, PseudoLikelihood, int], Run]


def fixed_steps(npl: NPLMap, point: PseudoLikelihood, steps: int) -> Run:
    """Take so many of the paper's steps, stopping only if one has no maximum."""
    run = npl.begin(point)
    while len(run.history) < steps and run.last.status is Status.CONVERGED:
        step = npl.follow(run.last, run.last.index, run.last.z)
        if step is None:
            return Run(run.last, Status.STALLED, run.history)
        npl.record(run, step)
    return Run(run.last, run.last.status, run.history)


def iterate(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Repeat the paper's step until nothing changes."""
    run, failures = npl.begin(point), 0
    while run.status is Status.LIMIT and len(run.history) < most:
        last = run.last
        step = npl.follow(last, last.index, last.z)
        if step is None:
            return Run(last, Status.STALLED, run.history)
        npl.record(run, step)
        failures = 0 if step.status is Status.CONVERGED else failures + 1
        if failures == 3:
            run.status = Status.FLAT if step.status is Status.FLAT else Status.STALLED
    return run


def _weights(step: Step) -> Array:
    """Weight each index by its effect on the probability, so that near-certain moves cannot dominate."""
    weights = np.sqrt(step.point.choices.density + 1e-3)
    return weights / np.linalg.norm(weights)


def accelerate(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Solve for the parameters and the beliefs together, by Anderson's method."""
    with npl.warm.loosened():
        npl.warm.tolerance = _LOOSEST
        z, run = point.z, npl.begin(point, _UNCHECKED_STEP, 8)
        del point  # a large game's point is worth freeing
        is_circling = _mix(npl, run, z, most)
    return _finish(npl, run, most) if is_circling else run


def _mix(npl: NPLMap, run: Run, z: Array, most: int) -> bool:
    """Carry a run on, and tell whether it ended by going in circles."""
    mixer = Anderson()
    weights, standardize = _weights(run.last), run.last.curvature.standardize
    best, best_at, flats, sizes = np.inf, 0, 0, list[float]()

    def residual(step: Step, start: Array) -> Array:
        travel = step.travel if npl.has_valley else standardize(step.z - start)
        return np.concatenate([travel, weights * (step.index - step.point.response.beliefs.index)])

    while run.status is Status.LIMIT and len(run.history) < most:
        last = run.last
        error, npl.warm.tolerance = residual(last, z), float(np.clip(1e-5 * last.gap, 1e-12, _LOOSEST))
        size = float(np.linalg.norm(error))
        if size < 0.7 * best:
            best, best_at = size, len(run.history)
        flats = flats + 1 if last.status is Status.FLAT else 0
        if flats == 3 or len(run.history) > best_at + _PATIENCE:
            run.status = Status.FLAT if flats else Status.STALLED
            return not flats
        step, sizes = None, [*sizes, size]
        if len(sizes) > _SLOW and size > 0.5 * sizes[-1 - _SLOW] and last.curvature.is_stale(last.z, _DRIFT):
            # In a bent valley an old curvature makes every step too short, so measure it anew and climb.
            mixer.forget()
            z, step, sizes = last.z, npl.follow(None, last.index, last.z, _DRIFT, 30), []
            if step is not None and step.status is Status.CONVERGED and step.curvature.is_stale(step.point.z, _DRIFT):
                npl.record(run, step)
                z, step = step.z, npl.follow(None, step.index, step.z, _UNCHECKED_STEP, 8)
        elif last.status is Status.CONVERGED and len(run.history) > 1:
            z, index = np.split(mixer.extrapolate(np.concatenate([last.z, last.index]), error), [len(z)])
            leap = np.hypot(
                (last.curvature.length(z - last.z) if npl.has_valley else np.linalg.norm(standardize(z - last.z))),
                np.linalg.norm(weights * (index - last.index)),
            )
            if mixer.depth > 1 and leap < _LONGEST_LEAP:
                step = npl.follow(last, index, z, _UNCHECKED_STEP, 8)
                if step is None or np.linalg.norm(residual(step, z)) > 3 * size:
                    step = None
            if step is None and mixer.depth > 1:
                mixer.forget()
                mixer.extrapolate(np.concatenate([last.z, last.index]), error)
        else:
            mixer.forget()
        if step is None:
            z, step = last.z, npl.follow(last, last.index, last.z, _UNCHECKED_STEP, 8)
        if step is None:
            run.status = Status.STALLED
        else:
            npl.record(run, step)
    return False


def _finish(npl: NPLMap, run: Run, most: int) -> Run:
    """Hand a run that is going in circles to Newton's method, which ill conditioning does not slow."""
    rest = newton(npl, run.last.point, most - len(run.history))
    if rest.status is Status.CONVERGED:
        return Run(rest.last, rest.status, run.history + rest.history)
    return Run(run.last, Status.STALLED, run.history)


def _newton_step(npl: NPLMap, last: Step) -> Step | None:
    beliefs, weights = last.point.response.beliefs.index, _weights(last)
    residual, derivatives = last.index - beliefs, NPLJacobian(last.point, observed=True)
    try:
        direction = derivatives.solve(residual)
    except (ConvergenceError, np.linalg.LinAlgError):
        return None
    for length in 0.5 ** np.arange(6) / max(1.0, float(np.linalg.norm(weights * direction))):
        step = npl.follow(last, beliefs + length * direction, last.z)
        if step is not None and step.status is Status.CONVERGED:
            remaining = step.index - step.point.response.beliefs.index
            if np.linalg.norm(weights * remaining) < np.linalg.norm(weights * residual):
                return step
    return None


def newton(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Solve φ(x) = x by Newton's method, with a line search."""
    run = npl.begin(point)
    while run.status is Status.LIMIT and len(run.history) < most:
        step = (
            _newton_step(npl, run.last)
            if run.last.status is Status.CONVERGED and len(run.history) < _MOST_NEWTON_STEPS
            else None
        )
        if step is None:
            return Run(run.last, Status.FLAT if run.last.status is Status.FLAT else Status.STALLED, run.history)
        npl.record(run, step)
    return run
