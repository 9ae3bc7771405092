"""The NPL map φ(x) = Ψ(θ̃(x), x), and three ways to its fixed points.

`iterate` is the paper's algorithm. It finds only stable fixed points, and near an unstable one it can
drift to another that is wrong. `accelerate` and `newton` solve φ(x) = x as an equation. The first is
quick: near the end it takes one scoring step an iteration, and lets Anderson's method correct the
parameters and the beliefs together. The second stays with the fixed point nearest its start.
"""

import copy
from dataclasses import dataclass, field

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, Valuation, WarmStart, index_gap
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.inference.covariance import NPLJacobian
from ctnpl_sm.estimation.objectives import Coordinates, PseudoLikelihood
from ctnpl_sm.estimation.trust_region import Curvature, Status, is_valid, maximize
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import rougher_series

_MANY_MOVES = 100_000
_LLF_CHANGE = 1e-7  # relative; it is not flat at a fixed point, so its printed digits can settle last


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
    first_interaction: float = 0.0  # an estimate of r(Ψ_σ) at the start, made only in a game that is not large

    @property
    def llf(self) -> float:
        """The pseudo likelihood at the end."""
        return self.last.point.llf


class NPLMap:
    """The map, for one sample and one set of free parameters.

    Parameters
    ----------
    likelihood : Likelihood
    coordinates : Coordinates
    tol : float
        The change in the index and in the parameters at which a fixed point counts as found.
    bounds : ndarray
        For each parameter, a row of the values past which it counts as running off; NaN for none.
    enough : float
        The distance from a fixed point, in standard errors, at which `accelerate` may stop sooner.
    """

    def __init__(
        self, likelihood: Likelihood, coordinates: Coordinates, tol: float, bounds: Array, enough: float = 0.0
    ) -> None:
        self.likelihood, self.coordinates, self.tol, self.bounds = likelihood, coordinates, tol, bounds
        self.warm, self.enough = WarmStart(), enough
        # A move rate, an exponent or a discount rate can be traded against the coefficients.
        p = likelihood.game.primitives
        self.has_ridge = (coordinates.free & ~likelihood.parameters.is_seen_directly)[p.n_linear : p.n_params].any()

    def runs_off(self, params: Array) -> Array:
        """Mark the free parameters that are past their bounds."""
        return self.coordinates.free & ((params < self.bounds[:, 0]) | (params > self.bounds[:, 1]))

    def valuation(self, index: Array, params: Array) -> Valuation:
        """Value some beliefs."""
        game = self.likelihood.game
        return Valuation(game, params, ChoiceProbabilities(game.primitives, index), self.warm)

    def point(self, index: Array, z: Array) -> PseudoLikelihood:
        """Evaluate the pseudo likelihood."""
        return PseudoLikelihood(self.likelihood, self.coordinates, z, self.valuation(index, self.coordinates.params(z)))

    def apply(
        self, point: PseudoLikelihood, curvature: Curvature | None, accuracy: float = tolerances.EXACT, most: int = 200
    ) -> Step:
        """Maximise from a valid point at its beliefs, and best respond."""
        if not point.response.valuation.system.is_direct:
            accuracy = max(accuracy, 10 * tolerances.EXACT)
        found = maximize(
            lambda z: point.moved(z - point.z),
            point,
            curvature,
            accuracy,
            most,
            None,
            self.runs_off,
            PseudoLikelihood.stepped,
        )
        best = found.point
        if found.status is Status.LIMIT and self.is_separated(best.params):
            found.status = Status.FLAT
        z, index = best.z + found.step, best.choices.index + best.push(found.step[:, None])[:, 0]
        gap = max(index_gap(best.response.beliefs.index, index), found.curvature.length(found.step))
        return Step(best, z, index, found.status, gap, found.curvature, found.curvature.standardize(z - point.z))

    def is_separated(self, params: Array) -> bool:
        """Tell whether log odds that may diverge have made most of their outcomes all but certain."""
        parameters = self.likelihood.parameters
        log_odds = params * parameters.may_diverge
        return bool(log_odds @ parameters.metric @ log_odds > tolerances.CERTAIN**2)

    def follow(
        self, step: Step | None, index: Array, z: Array, accuracy: float = tolerances.EXACT, most: int = 200
    ) -> Step | None:
        """Apply the map at new beliefs, reusing any earlier step's curvature; None if that is hopeless.

        Where there is a ridge, new beliefs move it. The coefficients then start where the best response is
        nearest the beliefs, which changes nothing at a fixed point, and the curvature is turned to match.
        """
        valuation, curvature = self.valuation(index, self.coordinates.params(z)), None
        if step is not None and self.has_ridge:
            z = z + step.point.offsetting(valuation, index, self.coordinates.params(z))
        with rougher_series(self.warm.series):
            point = PseudoLikelihood(self.likelihood, self.coordinates, z, valuation)
            if not is_valid(point):
                return None
            if step is not None:
                curvature = copy.copy(step.curvature) if self.has_ridge else step.curvature
                if self.has_ridge:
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

    def begin(self, point: PseudoLikelihood, accuracy: float = tolerances.EXACT, most: int = 200) -> Run:
        """Start a run with one step."""
        run = Run(self.apply(point, None, accuracy, most), Status.LIMIT)
        self.record(run, run.last)
        return run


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


def damped(npl: NPLMap, point: PseudoLikelihood, most: int) -> Step:
    """Move the beliefs only part of the way to the best responses, until the two are near each other."""
    last = npl.apply(point, None, tolerances.UNCHECKED, 8)
    for _ in range(most):
        beliefs, choices = last.point.response.beliefs, last.point.choices
        if beliefs.distance(choices) < 5 * tolerances.NEAR:
            break
        last = npl.follow(last, beliefs.blend(choices, tolerances.DAMPING), last.z, tolerances.UNCHECKED, 2) or last
    return last


class Anderson:
    """Combine the last few images g(u) so that their residuals cancel as nearly as they can."""

    def __init__(self, size: int) -> None:
        self.depth = 0  # the iterations since a fresh start
        self._last = np.empty((2, size))  # the last image and residual
        # Differences need few digits, and a large game's are worth halving.
        self._changes = np.empty((2, tolerances.MEMORY, size), np.float32 if size > _MANY_MOVES else float)
        self._gram = np.empty((tolerances.MEMORY,) * 2)

    def forget(self) -> None:
        """Start afresh."""
        self.depth = 0

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """Propose the next u from g(u) and a scaled g(u) − u."""
        slot, kept = (self.depth - 1) % tolerances.MEMORY, min(self.depth, tolerances.MEMORY)
        for changes, last, new in zip(self._changes, self._last, (image, residual), strict=True):
            if kept:
                np.subtract(new, last, out=changes[slot])
            last[:] = new
        self.depth += 1
        if not kept:
            return image
        (images, residuals), gram = self._changes[:, :kept], self._gram[:kept, :kept]
        gram[slot] = gram[:, slot] = residuals @ residuals[slot]
        scale = np.sqrt(np.diag(gram)) + 1e-300
        moments = residuals @ residual.astype(residuals.dtype, copy=False)
        ridge = max(1e-10, 10 * np.finfo(residuals.dtype).eps) * np.eye(kept)
        weights = np.linalg.solve(gram / np.outer(scale, scale) + ridge, moments / scale)
        return image - (weights / scale).astype(images.dtype) @ images


def _weights(step: Step) -> Array:
    """Weight each index by its effect on the probability, so that near-certain moves cannot dominate."""
    weights = np.sqrt(step.point.choices.weights + 1e-3)
    return weights / np.linalg.norm(weights)


def accelerate(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Solve for the parameters and the beliefs together, by Anderson's method."""
    with npl.warm.loosened():
        npl.warm.tolerance = tolerances.LOOSE
        with rougher_series(npl.likelihood.rough_accuracy):
            z, run = point.z, npl.begin(point, tolerances.UNCHECKED, 8)
        first = point.response.interaction() if len(point.choices.index) <= tolerances.LARGE else 0.0
        del point  # a large game's point is worth freeing
        _mix(npl, run, z, most)
    if (
        run.status is Status.STALLED
        and len(run.last.index) <= 50 * tolerances.LARGE
        and not npl.has_ridge
        and not npl.likelihood.is_multimodal
        and len(run.history) < most
    ):
        finish = newton(npl, run.last.point, min(most - len(run.history), tolerances.PATIENCE))
        if finish.status is Status.CONVERGED:  # a long chain of states can keep the mixing in circles
            run.last, run.status, run.history = finish.last, finish.status, run.history + finish.history
    run.first_interaction = first
    return run


def _is_near_enough(npl: NPLMap, run: Run, before: Array, sizes: list[float]) -> bool:
    """Tell whether the step that remains, and those that the residuals' rate of fall foretells, are negligible."""
    step = run.last
    if not npl.enough or step.status is not Status.CONVERGED or len(sizes) < 3:
        return False
    if len(step.index) <= tolerances.SMALL:  # another iteration costs next to nothing
        return False
    rate, measure = np.sqrt(sizes[-1] / sizes[-3]), step.curvature.in_errors
    if rate > 0.7 or sizes[-1] > 10 * npl.tol or step.gap > 100 * npl.tol:
        return False
    if abs(run.llf - run.history[-2][-2]) > _LLF_CHANGE * max(abs(run.llf), 1000):
        return False
    return bool(measure(step.z - step.point.z) + measure(step.z - before) * rate / (1 - rate) < 1.4 * npl.enough)


class _Mixing:
    """Anderson's method on a run: it extrapolates the coordinates and the index from the last few steps.

    `z` is where the run's last step began. Each way of making a step gives None if it fails.
    """

    def __init__(self, npl: NPLMap, run: Run, z: Array) -> None:
        self.npl, self.run, self.z = npl, run, z
        self.mixer = Anderson(len(z) + len(run.last.index))
        self._weights, self._standardize = _weights(run.last), run.last.curvature.standardize

    def residual(self, step: Step) -> Array:
        """Give how far a step from `z` moved the coordinates and the index."""
        travel = step.travel if self.npl.has_ridge else self._standardize(step.z - self.z)
        return np.concatenate([travel, self._weights * (step.index - step.point.response.beliefs.index)])

    def _from(self, step: Step, is_fresh: bool, accuracy: float = tolerances.UNCHECKED, most: int = 8) -> Step | None:
        self.z = step.z
        return self.npl.follow(None if is_fresh else step, step.index, step.z, accuracy, most)

    def plain_step(self, last: Step) -> Step | None:
        """Apply the map once more after a step."""
        return self._from(last, is_fresh=False)

    def fresh_step(self) -> Step | None:
        """Do the same with the curvature measured anew."""
        self.mixer.forget()
        return self._from(self.run.last, is_fresh=True)

    def climb(self) -> Step | None:
        """Measure the curvature anew and climb far, since in a bent ridge an old one makes every step too short."""
        self.mixer.forget()
        step = self._from(self.run.last, is_fresh=True, accuracy=tolerances.DRIFT, most=30)
        if step is None or step.status is not Status.CONVERGED:
            return step
        if not step.curvature.is_stale(step.point.z, tolerances.DRIFT):
            return step
        self.npl.record(self.run, step)
        return self._from(step, is_fresh=True)

    def extrapolated_step(self, error: Array) -> Step | None:
        """Apply the map at the extrapolated point, unless that is far away or makes the residual much larger."""
        last, step = self.run.last, None
        if last.status is not Status.CONVERGED or len(self.run.history) <= 1:
            self.mixer.forget()
            return None
        reached = np.concatenate([last.z, last.index])
        self.z, index = np.split(self.mixer.extrapolate(reached, error), [len(last.z)])
        if self.npl.has_ridge:
            travel = last.curvature.length(self.z - last.z)
        else:
            travel = float(np.linalg.norm(self._standardize(self.z - last.z)))
        leap = np.hypot(travel, np.linalg.norm(self._weights * (index - last.index)))
        if self.mixer.depth > 1 and leap < tolerances.LONG:
            step = self.npl.follow(last, index, self.z, tolerances.UNCHECKED, 8)
            if step is not None and np.linalg.norm(self.residual(step)) > 3 * np.linalg.norm(error):
                step = None
        if step is None and self.mixer.depth > 1:
            self.mixer.forget()
            self.mixer.extrapolate(reached, error)
        return step


def _is_slow(npl: NPLMap, sizes: list[float]) -> bool:
    """Tell whether the residuals have all but stopped falling."""
    if len(sizes) > 3 and sizes[-1] > 0.5 * sizes[-4]:
        return True
    return bool(npl.has_ridge and len(sizes) > 2 and 0.8 * sizes[-2] < sizes[-1] < tolerances.DRIFT)


def _mix(npl: NPLMap, run: Run, z: Array, most: int) -> None:
    """Carry a run on, until it converges or goes in circles."""
    mixing, before = _Mixing(npl, run, z), z
    sizes: list[float] = []
    best, best_at, flats = np.inf, 0, 0
    # With many markets the information costs little, and it is outdated by beliefs that start far from their end.
    has_many = len(run.last.index) > _MANY_MOVES and npl.likelihood.game.primitives.n_blocks > 1
    is_outdated = has_many and run.last.gap > 2 * tolerances.LONG

    while run.status is Status.LIMIT and len(run.history) < most:
        last = run.last
        error = mixing.residual(last)
        npl.warm.tolerance = float(np.clip(1e-4 * last.gap, 1e-12, tolerances.LOOSE))
        npl.warm.series = min(2e-4 * last.gap, npl.likelihood.rough_accuracy) * (last.gap > 1000 * npl.tol)
        sizes.append(float(np.linalg.norm(error)))
        if sizes[-1] < 0.7 * best:
            best, best_at = sizes[-1], len(run.history)
        flats = flats + 1 if last.status is Status.FLAT else 0
        if flats == 3 or len(run.history) > best_at + tolerances.PATIENCE:
            run.status = Status.FLAT if flats else Status.STALLED
            return
        if _is_near_enough(npl, run, before, sizes):
            run.status = Status.CONVERGED
            return
        before = last.z
        if len(last.index) > _MANY_MOVES and not npl.has_ridge:
            last.point.lighten()
        if _is_slow(npl, sizes) and last.curvature.is_stale(last.z, tolerances.DRIFT):
            step, sizes = mixing.climb(), []
        elif is_outdated and last.gap < tolerances.LONG:
            step, is_outdated = mixing.fresh_step(), False
        else:
            step = mixing.extrapolated_step(error)
        step = step or mixing.plain_step(last)
        if step is None:
            run.status = Status.STALLED
        else:
            npl.record(run, step)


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
            if run.last.status is Status.CONVERGED and len(run.history) < 2 * tolerances.PATIENCE
            else None
        )
        if step is None:
            return Run(run.last, Status.FLAT if run.last.status is Status.FLAT else Status.STALLED, run.history)
        npl.record(run, step)
    return run
