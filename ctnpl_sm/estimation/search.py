"""From a sample and a settings to NPL fixed points: everything that a fit and a bootstrap draw share."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import fixed_point
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.policy import BestResponse
from ctnpl_sm.estimation import diagnosis, first_stage, iteration
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.frequencies import Frequencies
from ctnpl_sm.estimation.iteration import NPLMap, Run
from ctnpl_sm.estimation.objectives import Coordinates, Objective, PseudoLikelihood
from ctnpl_sm.estimation.optimize import Status, is_valid
from ctnpl_sm.likelihoods.protocol import Likelihood

_RUNAWAY = 1e4  # turns for each move seen, past which a move rate is as good as infinite


def fall(run: Run) -> float:
    """Measure how much worse a run fits at its end than after its first step."""
    return float(run.history[0][-2] - run.llf)


def has_drifted(run: Run, start: Start) -> bool:
    """Tell whether a run ended far from a good start, and fits much worse than it did there."""
    choices = run.last.point.choices
    return (
        fall(run) > 10 + 2 * len(run.last.z)
        and choices.distance(ChoiceProbabilities(choices.primitives, start.index)) > 0.1
    )


class Search:
    """One sample's search for estimates.

    Parameters
    ----------
    likelihood : Likelihood
    settings : Settings
    base : ndarray
        The fixed parameters' values, and the rates' starts.
    free : ndarray of bool
    headroom : float
        As for `Frequencies`.
    """

    def __init__(
        self, likelihood: Likelihood, settings: Settings, base: Array, free: Array, headroom: float = 0.0
    ) -> None:
        self.likelihood, self.settings = likelihood, settings
        self.coordinates = Coordinates(likelihood.game.primitives, base, free)
        self.names = np.array(likelihood.game.param_names)[free]
        self.frequencies = Frequencies(likelihood, base, free, headroom)
        ceiling = np.where(free, _RUNAWAY * self.frequencies.move_hazard, np.nan)
        self.npl = NPLMap(likelihood, self.coordinates, settings.tol, ceiling)

    def from_high_rates(self) -> "Search | None":
        """Set up the same search from the move rates' own starts, if it has lowered any of them.

        The likelihood in a move rate tends to have its peak near the rate of the moves seen, and
        lesser ones or a plateau above. The search starts low, but a user's higher start deserves a try too.
        """
        base, free = self.coordinates.base, self.coordinates.free
        lowered = free & self.likelihood.game.primitives.is_move_rate & (base > 2 * self.frequencies.params)
        return Search(self.likelihood, self.settings, base, free, _RUNAWAY / 10) if lowered.any() else None

    def start(self, kind: str, given: Array | None, rng: np.random.Generator) -> Start:
        """Make a first stage."""
        if given is not None:
            return first_stage.given_start(self.frequencies, given)
        if kind == "random":
            return first_stage.random_start(self.frequencies, rng)
        if kind == "frequency":
            return first_stage.frequency_start(self.frequencies, self.coordinates.free)
        return first_stage.logit_start(self.frequencies, self.coordinates.free, final=self.settings.steps is not None)

    def first_point(self, start: Start, check: bool = False) -> PseudoLikelihood:
        """Choose the payoffs whose best responses are closest to the rough index, by least squares."""
        p, free = self.likelihood.game.primitives, self.coordinates.free
        chosen = free & (np.arange(p.n_params) < p.n_linear)
        params = np.where(chosen, 0.0, start.params)
        valuation = self.npl.valuation(start.index, params)
        if check:
            diagnosis.check_payoffs(valuation, free)
        time = self.frequencies.time
        weights = (time + 0.05 * time.mean())[p.move_origin] * (ChoiceProbabilities(p, start.guide).density + 1e-6)
        gram = valuation.payoff_gram(weights)[np.ix_(chosen, chosen)]
        moments = (valuation.basis[1].T @ (weights * (start.guide - BestResponse(valuation, params).index)))[chosen]
        scale = np.sqrt(np.diag(gram)) + 1e-300
        params[chosen] = (
            np.linalg.solve(gram / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)), moments / scale) / scale
        )
        point = PseudoLikelihood(self.likelihood, self.coordinates, self.coordinates.locate(params), valuation)
        first_stage.require_valid(point)
        return point

    def run(self, start: Start, guess: Array | None = None, check: bool = False) -> list[Run]:
        """Search from one start, and from guessed parameters if there are any. The best run is first.

        With `check`, payoffs that the model cannot identify are refused before anything is fitted.
        """
        settings = self.settings
        route: iteration.Route = iteration.iterate if settings.method == "iterate" else iteration.accelerate
        route, most = (route, settings.maxiter) if settings.steps is None else (iteration.fixed_steps, settings.steps)
        runs = []
        if guess is not None:
            point = self.npl.point(start.index, self.coordinates.locate(guess))
            if check:
                diagnosis.check_payoffs(point.response.valuation, self.coordinates.free)
            runs = [route(self.npl, point, most)] if is_valid(point) else []
        if not runs or runs[0].status in (Status.FLAT, Status.STALLED):  # a guess may lie on a plateau
            runs = [route(self.npl, self.first_point(start, check), most)]
        if route is iteration.accelerate:
            for fallback, origin in (
                (iteration.accelerate, lambda: self._on_equilibrium(start, runs[0])),
                (iteration.newton, lambda: self.first_point(start)),
                (iteration.relax, lambda: self.first_point(start)),
            ):
                left = most - sum(len(run.history) for run in runs)
                if left <= 0 or _is_settled(runs, start):
                    break
                if (first := origin()) is not None:
                    runs.append(fallback(self.npl, first, left))
        best = runs[0]
        for run in runs[1:]:
            best = run if beats(run, best) else best
        return [best, *(run for run in runs if run is not best)]

    def _on_equilibrium(self, start: Start, run: Run) -> PseudoLikelihood | None:
        """Move a start to the best-fitting equilibrium near it, at a run's first or last parameters.

        An unstable direction magnifies the first stage's noise. An equilibrium has none of that noise.
        """
        points = []
        for params in (run.history[0][:-2], run.last.point.params):
            for index in (start.index, 0.5 * start.index):  # from nearer even odds, Newton finds central ones
                root = fixed_point.newton(fixed_point.Problem(self.likelihood.game, params), index, most=20)
                if root is not None:
                    points.append(
                        PseudoLikelihood(
                            self.likelihood, self.coordinates, self.coordinates.locate(params), root.valuation
                        )
                    )
        return max(filter(is_valid, points), key=lambda point: point.llf, default=None)

    def run_widely(self, start: Start, guess: Array | None, rng: np.random.Generator) -> list[Run]:
        """Do as `run`, for a user's own start: check identification, and try high move rates too."""
        runs = self.run(start, guess, check=True)
        other = self.from_high_rates() if self.settings.steps is None and self.settings.method == "auto" else None
        if other is not None and runs[0].status is not Status.LIMIT:
            point = other.first_point(other.start("logit", None, rng))
            runs.append(iteration.accelerate(other.npl, point, self.settings.maxiter))
        return [runs[-1], *runs[:-1]] if beats(runs[-1], runs[0]) else runs

    def failure(self, point: Objective, status: Status, n_iterations: int) -> str | None:
        """Say why a search's last point is not an estimate; None if it is one.

        Raises
        ------
        SpecificationError
            If the data say nothing of some parameters.
        """
        weak = diagnosis.weak_parameters(point, point.outer_products, self.names)
        weak += self.names[(point.params > self.npl.ceiling)[self.coordinates.free]].tolist()
        if weak:
            rough = self.frequencies
            reference = self.first_point(first_stage.given_start(rough, rough.pooled_index))
            diagnosis.check_data(reference, self.names)
            return diagnosis.describe_runaway(point, reference, weak, self.names, self.coordinates.is_rate)
        if status is Status.CONVERGED:
            return None
        if status is Status.LIMIT:
            other = " or method='auto'" if self.settings.method == "iterate" else ""
            return f"It stopped after {n_iterations} iterations, still moving. Try a larger maxiter={other}."
        return (
            f"It stalled after {n_iterations} iterations; see history. Try other starts (n_starts=), hold weakly "
            "determined parameters with fixed=, or check the specification."
        )


def _is_settled(runs: list[Run], start: Start) -> bool:
    """Tell whether the runs so far leave no reason to try another route."""
    converged = [run for run in runs if run.status is Status.CONVERGED]
    if not converged:
        return sum(run.status is Status.FLAT for run in runs) > 1
    best = max(converged, key=lambda run: run.llf)
    if len(runs) == 1:
        # The cheaper a second look is, the less doubt it takes. One agent has no unstable fixed points.
        valuation = best.last.point.response.valuation
        doubt = valuation.primitives.n_moves <= 64 or (valuation.resolvents.is_direct and fall(best) > 1)
        return valuation.primitives.n_players == 1 or not (doubt or has_drifted(best, start))
    has_recovered = best.llf - runs[0].llf > fall(runs[0]) / 2
    return len(runs) > 2 or has_recovered or not has_drifted(runs[0], start)


def rank(run: Run) -> tuple[bool, bool, float]:
    """Order runs: converged ones by likelihood, then those with a diagnosis, then the rest."""
    return run.status is not Status.CONVERGED, run.status is not Status.FLAT, -run.llf


def beats(run: Run, holder: Run) -> bool:
    """Tell whether a run is better than another by more than rounding."""
    return rank(run) < (*rank(holder)[:2], -holder.llf - 1e-5)
