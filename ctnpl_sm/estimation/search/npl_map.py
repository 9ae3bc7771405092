"""The NPL map, and three ways to its fixed points.

Write x for the index that the players believe, θ̃(x) for the maximum of the pseudo likelihood at those beliefs, and
Ψ(θ, x) for the best response. The NPL map is φ(x) = Ψ(θ̃(x), x), and an NPL estimate is θ̃ at a fixed point of φ.

- `iterate` is the paper's algorithm, which applies φ again and again. It finds only stable fixed points, and near an
  unstable one it can drift to another that is wrong.
- `accelerate` solves φ(x) = x as an equation, and is quick. Near the end it takes one scoring step an iteration, and
  lets Anderson's method correct the parameters and the beliefs together.
- `newton` solves that equation by Newton's method, which stays with the fixed point nearest its start.

A *ridge* arises when a move rate, an exponent or a discount rate is free, since each of those can be traded against the
payoffs' coefficients along a narrow, curved path on which the likelihood hardly changes.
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

# The moves above which memory matters, so that a run frees old points and keeps its differences in single precision.
_MOVES_TO_SAVE_MEMORY = 100_000
# The moves above which a game of many markets measures its information a second time, which then costs little.
_MOVES_TO_REMEASURE = 100_000
# The largest relative change in the log likelihood at which a run may stop early. The pseudo likelihood is not flat in
# the beliefs at a fixed point, so its printed digits can be the last thing to settle.
_MAX_LLF_CHANGE = 1e-7
# The most scoring steps in a rough maximisation. The next iteration goes on from wherever they end.
_MAX_ROUGH_STEPS = 8
# The iterations in a row without a maximum after which a run gives up, since one or two may be due to poor beliefs.
_MAX_FAILURES = 3


@dataclass
class Step:
    """One application of the NPL map.

    Attributes
    ----------
    point : PseudoLikelihood
        The last point that was evaluated.
    z, index : ndarray
        The new coordinates and the best response there. Both include the short step that remained from `point`.
    status : Status
        How the maximisation ended.
    gap : float
        The larger of the index's distance from the beliefs and the length of the step that remained.
    curvature : Curvature
        The maximisation's model of the Hessian, which the next step reuses.
    travel : ndarray
        The change in the coordinates since the step began, along the curvature's axes.
    """

    point: PseudoLikelihood
    z: Array
    index: Array
    status: Status
    gap: float
    curvature: Curvature
    travel: Array


@dataclass
class Run:
    """A sequence of steps, of which only the last is kept.

    Each row of `history` holds the parameters, the log likelihood and the largest change in a choice probability.
    """

    last: Step
    status: Status
    history: list[Array] = field(default_factory=list)
    first_interaction: float = 0.0  # an estimate of r(Ψ_σ) at the start, made only in a game that is not large

    @property
    def llf(self) -> float:
        """The pseudo likelihood at the end."""
        return self.last.point.llf


class NPLMap:
    """The NPL map, for one sample and one set of free parameters.

    Parameters
    ----------
    likelihood : Likelihood
    coordinates : Coordinates
    tol : float
        The change in the index and in the parameters at which a fixed point counts as found.
    bounds : ndarray, shape (parameters, 2)
        The lower and upper values past which each parameter counts as running off. NaN means that there is no bound.
    enough : float
        The distance from a fixed point, in standard errors, at which `accelerate` may stop sooner.
    """

    def __init__(
        self, likelihood: Likelihood, coordinates: Coordinates, tol: float, bounds: Array, enough: float = 0.0
    ) -> None:
        self.likelihood = likelihood
        self.coordinates = coordinates
        self.tol = tol
        self.bounds = bounds
        self.enough = enough
        self.warm = WarmStart()
        p = likelihood.game.primitives
        is_free_and_indirect = coordinates.free & ~likelihood.parameters.is_seen_directly
        self.has_ridge = is_free_and_indirect[p.n_linear : p.n_params].any()

    def runs_off(self, params: Array) -> Array:
        """Mark the free parameters that are past their bounds."""
        return self.coordinates.free & ((params < self.bounds[:, 0]) | (params > self.bounds[:, 1]))

    def valuation(self, index: Array, params: Array) -> Valuation:
        """Return the valuation of the beliefs `index` at some parameters."""
        game = self.likelihood.game
        return Valuation(game, params, ChoiceProbabilities(game.primitives, index), self.warm)

    def point(self, index: Array, z: Array) -> PseudoLikelihood:
        """Return the pseudo likelihood at the beliefs `index` and the coordinates `z`."""
        return PseudoLikelihood(self.likelihood, self.coordinates, z, self.valuation(index, self.coordinates.params(z)))

    def apply(
        self, point: PseudoLikelihood, curvature: Curvature | None, accuracy: float = tolerances.EXACT, most: int = 200
    ) -> Step:
        """Apply the map at a valid point's beliefs: maximise from that point, and take the best response there.

        `curvature`, `accuracy` and `most` are those of `maximize`.
        """
        if not point.response.valuation.system.is_direct:  # Iterative solves leave fewer exact digits.
            accuracy = max(accuracy, 10 * tolerances.EXACT)
        optimum = maximize(
            lambda z: point.moved(z - point.z),
            point,
            curvature=curvature,
            accuracy=accuracy,
            most=most,
            runs_off=self.runs_off,
            bend=PseudoLikelihood.stepped,
        )
        best = optimum.point
        if optimum.status is Status.LIMIT and self.is_separated(best.params):
            optimum.status = Status.FLAT
        z = best.z + optimum.step
        index = best.choices.index + best.push(optimum.step[:, None])[:, 0]
        return Step(
            point=best,
            z=z,
            index=index,
            status=optimum.status,
            gap=max(index_gap(best.response.beliefs.index, index), optimum.curvature.length(optimum.step)),
            curvature=optimum.curvature,
            travel=optimum.curvature.standardize(z - point.z),
        )

    def is_separated(self, params: Array) -> bool:
        """Tell whether log odds that may diverge have made most of their outcomes all but certain."""
        parameters = self.likelihood.parameters
        log_odds = params * parameters.may_diverge
        return bool(log_odds @ parameters.metric @ log_odds > tolerances.CERTAIN**2)

    def follow(
        self, step: Step | None, index: Array, z: Array, accuracy: float = tolerances.EXACT, most: int = 200
    ) -> Step | None:
        """Apply the map at the beliefs `index`, starting from `z`. Return None if that point is not valid.

        The curvature of an earlier `step` is reused, if one is given. Where there is a ridge, new beliefs move it. The
        coefficients then start where the best response is nearest the beliefs, which changes nothing at a fixed point,
        and the curvature is turned to match.
        """
        params = self.coordinates.params(z)
        valuation = self.valuation(index, params)
        if step is not None and self.has_ridge:
            z = z + step.point.offsetting(valuation, index, params)
        with rougher_series(self.warm.series):
            point = PseudoLikelihood(self.likelihood, self.coordinates, z, valuation)
            if not is_valid(point):
                return None
            if step is None:
                curvature = None
            elif self.has_ridge:
                curvature = copy.copy(step.curvature)
                curvature.turn(point.carried(curvature.axes, step.point), step.z, z)
            else:
                curvature = step.curvature
            return self.apply(point, curvature, accuracy, most)

    def record(self, run: Run, step: Step) -> None:
        """Add a step to a run, and mark the run as converged if the step has reached a fixed point."""
        response = step.point.response
        run.last = step
        ccp_change = response.beliefs.distance(response.choices)
        run.history.append(np.append(step.point.params, [step.point.llf, ccp_change]))
        report(f"iteration {len(run.history)}, log likelihood {step.point.llf:.4f}, change {step.gap:.1e}")
        if step.status is Status.CONVERGED and step.gap < self.tol:
            run.status = Status.CONVERGED

    def begin(self, point: PseudoLikelihood, accuracy: float = tolerances.EXACT, most: int = 200) -> Run:
        """Start a run with one step."""
        run = Run(self.apply(point, None, accuracy, most), Status.LIMIT)
        self.record(run, run.last)
        return run


def fixed_steps(npl: NPLMap, point: PseudoLikelihood, steps: int) -> Run:
    """Take a fixed number of the paper's steps, and stop sooner only if one of them finds no maximum."""
    run = npl.begin(point)
    while len(run.history) < steps and run.last.status is Status.CONVERGED:
        step = npl.follow(run.last, run.last.index, run.last.z)
        if step is None:
            return Run(run.last, Status.STALLED, run.history)
        npl.record(run, step)
    return Run(run.last, run.last.status, run.history)


def iterate(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Repeat the paper's step until nothing changes, for at most `most` iterations."""
    run = npl.begin(point)
    failures = 0
    while run.status is Status.LIMIT and len(run.history) < most:
        last = run.last
        step = npl.follow(last, last.index, last.z)
        if step is None:
            return Run(last, Status.STALLED, run.history)
        npl.record(run, step)
        failures = 0 if step.status is Status.CONVERGED else failures + 1
        if failures == _MAX_FAILURES:
            run.status = Status.FLAT if step.status is Status.FLAT else Status.STALLED
    return run


def damped(npl: NPLMap, point: PseudoLikelihood, most: int) -> Step:
    """Move the beliefs only part of the way to the best responses until the two are near, and return the last step."""
    last = npl.apply(point, None, tolerances.UNCHECKED, _MAX_ROUGH_STEPS)
    for _ in range(most):
        beliefs = last.point.response.beliefs
        responses = last.point.choices
        if beliefs.distance(responses) < 5 * tolerances.NEAR:
            break
        blended = beliefs.blend(responses, tolerances.DAMPING)
        last = npl.follow(last, blended, last.z, accuracy=tolerances.UNCHECKED, most=2) or last
    return last


class Anderson:
    """Anderson's method for a fixed point u = g(u), where u is a vector of some `size`.

    Call g(u) the *image* of u, and g(u) − u its *residual*. The method combines the last few images with the weights
    under which their residuals cancel as nearly as they can.
    """

    def __init__(self, size: int) -> None:
        self.depth = 0  # the iterations since a fresh start
        self._last = np.empty((2, size))  # the last image and residual
        # The last few changes in the image and in the residual, in a ring buffer. Differences need few digits.
        dtype = np.float32 if size > _MOVES_TO_SAVE_MEMORY else float
        self._changes = np.empty((2, tolerances.MEMORY, size), dtype)
        self._gram = np.empty((tolerances.MEMORY, tolerances.MEMORY))  # the inner products of the residual's changes

    def forget(self) -> None:
        """Drop the earlier iterations, and start afresh."""
        self.depth = 0

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """Return the next u, given the latest image and its residual. The residual may be in any fixed units."""
        slot = (self.depth - 1) % tolerances.MEMORY
        n_kept = min(self.depth, tolerances.MEMORY)
        for changes, last, new in zip(self._changes, self._last, (image, residual), strict=True):
            if n_kept:
                np.subtract(new, last, out=changes[slot])
            last[:] = new
        self.depth += 1
        if not n_kept:
            return image

        # Regress the residual on its earlier changes, and take the same combination of changes off the image.
        image_changes, residual_changes = self._changes[:, :n_kept]
        dtype = self._changes.dtype
        gram = self._gram[:n_kept, :n_kept]
        gram[slot] = gram[:, slot] = residual_changes @ residual_changes[slot]
        scale = np.sqrt(np.diag(gram)) + 1e-300
        moments = residual_changes @ residual.astype(dtype, copy=False)
        regularizer = max(1e-10, 10 * np.finfo(dtype).eps) * np.eye(n_kept)
        weights = np.linalg.solve(gram / np.outer(scale, scale) + regularizer, moments / scale)
        return image - (weights / scale).astype(dtype) @ image_changes


def _weights(step: Step) -> Array:
    """Return each index's weight in a residual, by its effect on the probability, lest near-certain moves dominate."""
    weights = np.sqrt(step.point.choices.weights + 1e-3)
    return weights / np.linalg.norm(weights)


def accelerate(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Solve for the parameters and the beliefs together by Anderson's method, in at most `most` iterations."""
    with npl.warm.loosened():
        npl.warm.tolerance = tolerances.LOOSE
        first_z = point.z
        with rougher_series(npl.likelihood.rough_accuracy):
            run = npl.begin(point, tolerances.UNCHECKED, _MAX_ROUGH_STEPS)
        first_interaction = point.response.interaction() if len(point.choices.index) <= tolerances.LARGE else 0.0
        del point  # A large game's point is worth freeing.
        _mix(npl, run, first_z, most)

    # A long chain of states can keep Anderson's method going in circles, where Newton's method converges.
    if run.status is Status.STALLED and len(run.history) < most and _suits_newton(npl, run):
        finish = newton(npl, run.last.point, min(most - len(run.history), tolerances.PATIENCE))
        if finish.status is Status.CONVERGED:
            run.last = finish.last
            run.status = finish.status
            run.history = run.history + finish.history
    run.first_interaction = first_interaction
    return run


def _suits_newton(npl: NPLMap, run: Run) -> bool:
    """Tell whether Newton's method is worth a try: the game is not huge, and has no ridge and no rival peaks."""
    return len(run.last.index) <= 50 * tolerances.LARGE and not npl.has_ridge and not npl.likelihood.is_multimodal


def _is_near_enough(npl: NPLMap, run: Run, previous_z: Array, residual_norms: list[float]) -> bool:
    """Tell whether all the steps still to come add up to a negligible share of a standard error.

    The future steps are taken to shrink geometrically, at the rate at which the residuals have lately fallen.
    `previous_z` is where the step before the last one ended.
    """
    step = run.last
    if not npl.enough or step.status is not Status.CONVERGED or len(residual_norms) < 3:
        return False
    if len(step.index) <= tolerances.SMALL:  # Another iteration costs next to nothing.
        return False
    rate = np.sqrt(residual_norms[-1] / residual_norms[-3])
    if rate > 0.7 or residual_norms[-1] > 10 * npl.tol or step.gap > 100 * npl.tol:
        return False
    previous_llf = run.history[-2][-2]
    if abs(run.llf - previous_llf) > _MAX_LLF_CHANGE * max(abs(run.llf), 1000):
        return False
    rest_of_this_step = step.curvature.in_errors(step.z - step.point.z)
    future_steps = step.curvature.in_errors(step.z - previous_z) * rate / (1 - rate)
    return bool(rest_of_this_step + future_steps < 1.4 * npl.enough)


class _Mixing:
    """The kinds of step that `accelerate` chooses among. Each returns the new `Step`, or None if it fails.

    Anderson's method works on the coordinates and the index, stacked in one vector. The attribute `z` holds the
    coordinates at which the latest step began.
    """

    def __init__(self, npl: NPLMap, run: Run, z: Array) -> None:
        self.npl = npl
        self.run = run
        self.z = z
        self.mixer = Anderson(len(z) + len(run.last.index))
        # The first step sets the units of the residuals, so that later ones can be compared and combined.
        self._weights = _weights(run.last)
        self._standardize = run.last.curvature.standardize

    def residual(self, step: Step) -> Array:
        """Return how far a step that began at `z` moved the coordinates and the index, as one vector."""
        travel = step.travel if self.npl.has_ridge else self._standardize(step.z - self.z)
        return np.concatenate([travel, self._weights * (step.index - step.point.response.beliefs.index)])

    def _apply_after(
        self, step: Step, is_fresh: bool, accuracy: float = tolerances.UNCHECKED, most: int = _MAX_ROUGH_STEPS
    ) -> Step | None:
        """Apply the map where a step ended. A fresh application measures the curvature anew."""
        self.z = step.z
        return self.npl.follow(None if is_fresh else step, step.index, step.z, accuracy, most)

    def plain_step(self, last: Step) -> Step | None:
        """Apply the map where the step `last` ended, with that step's curvature."""
        return self._apply_after(last, is_fresh=False)

    def fresh_step(self) -> Step | None:
        """Apply the map where the run's last step ended, with the curvature measured anew."""
        self.mixer.forget()
        return self._apply_after(self.run.last, is_fresh=True)

    def climb(self) -> Step | None:
        """Measure the curvature anew and climb far, since on a curved ridge an old one makes every step too short.

        If the climb goes so far that the new curvature is stale too, it is recorded and one more fresh step follows.
        """
        self.mixer.forget()
        step = self._apply_after(self.run.last, is_fresh=True, accuracy=tolerances.DRIFT, most=30)
        if step is None or step.status is not Status.CONVERGED:
            return step
        if not step.curvature.is_stale(step.point.z, tolerances.DRIFT):
            return step
        self.npl.record(self.run, step)
        return self._apply_after(step, is_fresh=True)

    def extrapolated_step(self, residual: Array) -> Step | None:
        """Apply the map at the point that Anderson's method proposes, given the residual of the run's last step.

        Return None if that point is far away, or if it makes the residual much larger.
        """
        last = self.run.last
        if last.status is not Status.CONVERGED or len(self.run.history) <= 1:
            self.mixer.forget()
            return None
        image = np.concatenate([last.z, last.index])
        self.z, index = np.split(self.mixer.extrapolate(image, residual), [len(last.z)])
        if self.mixer.depth <= 1:  # There is nothing yet to extrapolate from.
            return None

        if self.npl.has_ridge:
            leap_in_z = last.curvature.length(self.z - last.z)
        else:
            leap_in_z = float(np.linalg.norm(self._standardize(self.z - last.z)))
        leap_in_index = np.linalg.norm(self._weights * (index - last.index))
        step = None
        if np.hypot(leap_in_z, leap_in_index) < tolerances.LONG:
            step = self.npl.follow(last, index, self.z, tolerances.UNCHECKED, _MAX_ROUGH_STEPS)
            if step is not None and np.linalg.norm(self.residual(step)) > 3 * np.linalg.norm(residual):
                step = None
        if step is None:  # The older steps misled, so only the last is kept.
            self.mixer.forget()
            self.mixer.extrapolate(image, residual)
        return step


def _is_slow(npl: NPLMap, residual_norms: list[float]) -> bool:
    """Tell whether the residuals have all but stopped falling. On a ridge, one short and slow step is sign enough."""
    if len(residual_norms) > 3 and residual_norms[-1] > 0.5 * residual_norms[-4]:
        return True
    if not npl.has_ridge or len(residual_norms) <= 2:
        return False
    return bool(0.8 * residual_norms[-2] < residual_norms[-1] < tolerances.DRIFT)


def _match_accuracy_to_gap(npl: NPLMap, gap: float) -> None:
    """Let the linear solves and the likelihood's series be rough while the fixed point is still far away."""
    npl.warm.tolerance = min(max(1e-4 * gap, 1e-12), tolerances.LOOSE)
    is_far = gap > 1000 * npl.tol
    npl.warm.series = min(2e-4 * gap, npl.likelihood.rough_accuracy) * is_far


def _mix(npl: NPLMap, run: Run, z: Array, most: int) -> None:
    """Add steps to a run whose first step began at `z`, until it converges, goes in circles or has `most` steps."""
    mixing = _Mixing(npl, run, z)
    previous_z = z
    residual_norms: list[float] = []
    norm_at_last_progress = np.inf
    iteration_of_last_progress = 0
    n_flat_steps = 0
    # With many markets the information costs little, and it is outdated by beliefs that start far from their end.
    has_many_markets = len(run.last.index) > _MOVES_TO_REMEASURE and npl.likelihood.game.primitives.n_blocks > 1
    is_outdated = has_many_markets and run.last.gap > 2 * tolerances.LONG

    while run.status is Status.LIMIT and len(run.history) < most:
        last = run.last
        residual = mixing.residual(last)
        _match_accuracy_to_gap(npl, last.gap)
        residual_norms.append(float(np.linalg.norm(residual)))

        # Decide whether to stop.
        if residual_norms[-1] < 0.7 * norm_at_last_progress:
            norm_at_last_progress = residual_norms[-1]
            iteration_of_last_progress = len(run.history)
        n_flat_steps = n_flat_steps + 1 if last.status is Status.FLAT else 0
        if n_flat_steps == _MAX_FAILURES or len(run.history) > iteration_of_last_progress + tolerances.PATIENCE:
            run.status = Status.FLAT if n_flat_steps else Status.STALLED
            return
        if _is_near_enough(npl, run, previous_z, residual_norms):
            run.status = Status.CONVERGED
            return

        # Take the next step. If the kind that is chosen fails, a plain step stands in for it.
        previous_z = last.z
        if len(last.index) > _MOVES_TO_SAVE_MEMORY and not npl.has_ridge:
            last.point.lighten()
        if _is_slow(npl, residual_norms) and last.curvature.is_stale(last.z, tolerances.DRIFT):
            step = mixing.climb()
            residual_norms = []
        elif is_outdated and last.gap < tolerances.LONG:
            step = mixing.fresh_step()
            is_outdated = False
        else:
            step = mixing.extrapolated_step(residual)
        step = step or mixing.plain_step(last)
        if step is None:
            run.status = Status.STALLED
        else:
            npl.record(run, step)


def _newton_step(npl: NPLMap, last: Step) -> Step | None:
    """Take Newton's step in the beliefs, halved until the residual falls. Return None if no such step is found."""
    beliefs = last.point.response.beliefs.index
    weights = _weights(last)
    residual = last.index - beliefs
    jacobian = NPLJacobian(last.point, observed=True)
    try:
        direction = jacobian.solve(residual)
    except (ConvergenceError, np.linalg.LinAlgError):
        return None
    full_length = float(np.linalg.norm(weights * direction))
    for share in 0.5 ** np.arange(6) / max(1.0, full_length):
        step = npl.follow(last, beliefs + share * direction, last.z)
        if step is not None and step.status is Status.CONVERGED:
            remaining = step.index - step.point.response.beliefs.index
            if np.linalg.norm(weights * remaining) < np.linalg.norm(weights * residual):
                return step
    return None


def newton(npl: NPLMap, point: PseudoLikelihood, most: int) -> Run:
    """Solve φ(x) = x by Newton's method, with a line search."""
    run = npl.begin(point)
    while run.status is Status.LIMIT and len(run.history) < most:
        can_go_on = run.last.status is Status.CONVERGED and len(run.history) < 2 * tolerances.PATIENCE
        step = _newton_step(npl, run.last) if can_go_on else None
        if step is None:
            status = Status.FLAT if run.last.status is Status.FLAT else Status.STALLED
            return Run(run.last, status, run.history)
        npl.record(run, step)
    return run
