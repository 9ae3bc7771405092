"""The one search behind every fit, restricted fit and bootstrap draw.

It first takes the quick route: Anderson's method on the NPL map, from the first stage, with Newton's method to finish
if that slows. The result is kept if it converges
and the players' responses to each other are weak at both of its ends, since equilibria multiply only where they are
strong. Otherwise the search also takes the penalty path, which ignores stability, climbs the full likelihood from
where that ends, and solves for the NPL fixed point there by Newton's method. The higher likelihood wins.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.policy import BestResponse
from ctnpl_sm.estimation import diagnosis, first_stage, iteration
from ctnpl_sm.estimation.climb import Peak, climb
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.frequencies import Frequencies
from ctnpl_sm.estimation.iteration import NPLMap
from ctnpl_sm.estimation.objectives import Coordinates, Objective, PseudoLikelihood
from ctnpl_sm.estimation.optimize import Status, is_valid
from ctnpl_sm.estimation.outcome import Outcome, fall
from ctnpl_sm.estimation.penalty import penalty_path
from ctnpl_sm.estimation.persistence import persistence_pvalue
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.likelihoods.protocol import Likelihood

# A bound on r(Ψ_σ). In random games with known move rates, wrong fixed points reached it at one end of their run.
_STRONG = 0.5
# Above so many moves the path takes half a minute or more, so it needs a sign: instability, or a falling likelihood.
_LARGE_GAME, _UNSTABLE = 1_000, 0.9
_HUGE_GAME = 50_000  # above this it can take hours, so the fit warns instead and leaves it to method="penalty"
# The likelihood in a move rate can have several peaks. Up to this size, the path costs less than testing for them.
_TINY_GAME = 200
_RUNAWAY = 1e4  # turns for each move seen, past which a move rate is as good as infinite
_DOUBT, _REJECTION = 1e-2, 1e-4  # p-values against unrestricted choices: to take the path, and to warn
SHORTFALL = 8.0  # log points; on the right branch, NPL's inefficiency rarely costs it more than 4
_PERSISTENCE = 0.01  # the p-value below which a fit is told of hidden types
_PILOT = 0.03  # the tolerance of a fit to part of the sample, which is well within its own sampling error
_CLIMB = (1e-4, 60)  # the tolerance and the most steps of a climb that only has to place NPL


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
        self.likelihood, self.settings, self.primitives = likelihood, settings, likelihood.game.primitives
        self.coordinates = Coordinates(likelihood.is_rate, base, free)
        self.names = np.array(likelihood.param_names)[free]
        self.frequencies = Frequencies(likelihood, base, free, headroom)
        ceiling = np.where(free, _RUNAWAY * self.frequencies.move_hazard, np.nan)
        self.npl = NPLMap(likelihood, self.coordinates, settings.tol, ceiling)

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
        """Choose the payoffs whose best responses are closest to the start's guide, by least squares."""
        p, free = self.primitives, self.coordinates.free
        chosen = np.flatnonzero(free[: p.n_linear])
        params = start.params.copy()
        params[chosen] = 0.0
        valuation = self.npl.valuation(start.index, params)
        if check:
            diagnosis.check_payoffs(valuation, free)
        time = self.frequencies.time
        weights = (time + 0.05 * time.mean())[p.move_origin] * (ChoiceProbabilities(p, start.guide).density + 1e-6)
        miss = start.guide - BestResponse(valuation, params).index
        params[chosen] = valuation.regress(miss[:, None], weights, chosen)[:, 0]
        point = PseudoLikelihood(self.likelihood, self.coordinates, self.coordinates.locate(params), valuation)
        first_stage.require_valid(point)
        if check:
            diagnosis.check_discount(point)
        return point

    def quickly(self, start: Start, guess: Array | None = None, check: bool = False) -> Outcome:
        """Take the route that the settings name, from guessed parameters if they serve and else from fitted ones.

        With `check`, payoffs that the model cannot identify are refused before anything is fitted.
        """
        settings, outcome = self.settings, Outcome([], rivals=[] if start.fit is None else [start.fit])
        route: iteration.Route = iteration.iterate if settings.method == "iterate" else iteration.accelerate
        route, most = (route, settings.maxiter) if settings.steps is None else (iteration.fixed_steps, settings.steps)

        def measured(point: PseudoLikelihood) -> PseudoLikelihood:
            if route is iteration.accelerate and self.primitives.n_moves <= _LARGE_GAME:
                outcome.interaction = max(outcome.interaction, point.response.interaction())
            return point

        if guess is None and route is iteration.accelerate and (pilot := self.likelihood.pilot) is not None:
            rough = Search(
                pilot, dataclasses.replace(settings, tol=_PILOT), self.coordinates.base, self.coordinates.free
            )
            run = rough.quickly(start, None, check).runs[0]
            if run.status is Status.CONVERGED and fall(run) < SHORTFALL:
                start, guess = dataclasses.replace(start, index=run.last.index), self.coordinates.params(run.last.z)
        if guess is not None:
            point = self.npl.point(start.index, self.coordinates.locate(guess))
            if check:
                diagnosis.check_payoffs(point.response.valuation, self.coordinates.free)
            outcome.runs = [route(self.npl, measured(point), most)] if is_valid(point) else []
        if not outcome.runs or outcome.runs[0].status in (Status.FLAT, Status.STALLED):  # a guess may be on a plateau
            outcome.runs = [route(self.npl, measured(self.first_point(start, check)), most)]
        if route is iteration.accelerate:
            outcome.interaction = max(outcome.interaction, outcome.runs[0].interaction)
        return outcome

    def find(self, start: Start, guess: Array | None = None, check: bool = False) -> Outcome:
        """Search as this module describes. The arguments are those of `quickly`."""
        outcome, settings = self.quickly(start, guess, check), self.settings
        if (
            settings.steps is not None
            or settings.method == "iterate"
            or len(outcome.runs[0].history) >= settings.maxiter
        ):
            return outcome
        base, free = self.coordinates.base, self.coordinates.free
        check = check and (self.primitives.n_moves <= _LARGE_GAME or not self.is_safe(outcome))
        if check and (self._free_move_rates & (base > 2 * self.frequencies.params)[: self.primitives.n_params]).any():
            # The first stage puts a move rate near the rate of the moves seen; a user's higher start is tried too.
            other = Search(self.likelihood, settings, base, free, _RUNAWAY / 10)
            outcome.add(other.quickly(first_stage.logit_start(other.frequencies, free, final=False)).runs[0])
        if self.wants_path(outcome):
            self._take_path(
                outcome, start if start.fit else first_stage.logit_start(self.frequencies, free, final=False)
            )
        return outcome

    def wants_path(self, outcome: Outcome) -> bool:
        """Tell whether to take the penalty path."""
        method = self.settings.method
        return method == "penalty" or (
            method == "auto" and self.primitives.n_moves <= _HUGE_GAME and not self.is_safe(outcome)
        )

    def cautions(self, point: Objective) -> list[tuple[str, type[Warning] | None]]:
        """List what more is to be said of a converged fit, each with its warning's class if it is one."""
        pvalue = persistence_pvalue(point)
        if pvalue > _PERSISTENCE:
            return []
        text = (
            f"Markets differ persistently in ways that the game does not explain (p = {pvalue:.1g}). Unobserved market "
            "types can make rivals look harmless: see hidden=."
        )
        return [(text, None)]

    @property
    def _free_move_rates(self) -> Array:
        return self.coordinates.free[: self.primitives.n_params] & self.primitives.is_move_rate

    def is_safe(self, outcome: Outcome) -> bool:
        """Tell whether there is evidence that the quick route ended at the best fixed point."""
        run, size = outcome.runs[0], self.primitives.n_moves
        if run.status is not Status.CONVERGED:
            return size > _LARGE_GAME and run.status is Status.FLAT
        if self._free_move_rates.any() and (
            size <= _TINY_GAME or (size <= _LARGE_GAME and outcome.shortfall(run.llf, _DOUBT))
        ):
            return False
        if size <= _LARGE_GAME:
            return outcome.interaction < _STRONG
        has_fallen = fall(run) > SHORTFALL * self.likelihood.design_effect
        return run.interaction < (_STRONG / 2 if has_fallen else _UNSTABLE)

    def _take_path(self, outcome: Outcome, start: Start) -> None:
        try:
            params, index, unrestricted = penalty_path(self.npl, self.first_point(start), self.frequencies.time)
        except (ConvergenceError, np.linalg.LinAlgError):
            return
        outcome.rivals += [(unrestricted, self.primitives.n_moves), *([start.fit] if start.fit else [])]
        outcome.peak = climb(self.npl, params, index, *_CLIMB)
        if outcome.peak is not None:
            point = outcome.peak.point.pseudo
            outcome.interaction = max(outcome.interaction, point.response.interaction())
            outcome.add(iteration.newton(self.npl, point, self.settings.maxiter))

    def doubt(self, outcome: Outcome, llf: float) -> str | None:
        """Say why a converged fit is probably on the wrong branch; None if nothing suggests so."""
        spread = self.likelihood.design_effect
        if outcome.peak is not None and outcome.peak.llf - llf > SHORTFALL * spread:
            return (
                f"This fixed point is probably on the wrong branch of equilibria: the full likelihood is "
                f"{outcome.peak.llf - llf:,.1f} higher elsewhere, and NPL has no fixed point that good. Use ct.MLE."
            )
        if self.primitives.n_moves > _HUGE_GAME and outcome.peak is None and not self.is_safe(outcome):
            return (
                "The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and the "
                "game is too large for the search to check by default. Check with NPL's method='penalty', "
                "which is slow."
            )
        short = outcome.shortfall(llf, _REJECTION) if self.coordinates.free.all() and spread == 1 else 0.0
        if outcome.interaction >= _STRONG and short > SHORTFALL:
            return (
                f"The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and "
                f"unrestricted choice probabilities fit better by {short:,.1f} log points, beyond chance. Either the "
                "game is misspecified, or another equilibrium made the data. Try n_starts=, and see fit_test()."
            )
        return None

    def failure(self, point: Objective, status: Status, n_iterations: int, peak: Peak | None = None) -> str | None:
        """Say why a search's last point is not an estimate; None if it is one.

        Raises
        ------
        SpecificationError
            If the data say nothing of some parameters.
        """
        weak = self._weak(point)
        if not weak and status is Status.CONVERGED:
            return None
        if (
            peak is not None
            and peak.status is Status.CONVERGED
            and peak.llf > point.llf - 1e-3
            and not self._weak(peak.point)
        ):
            return (
                f"No NPL fixed point was found, but the full likelihood has a maximum, of {peak.llf:.4f}. Use ct.MLE."
            )
        if weak:
            reference = self.first_point(first_stage.given_start(self.frequencies, self.frequencies.pooled_index))
            diagnosis.check_data(self.npl, reference, self.names)
            return (
                diagnosis.describe_runaway(point, reference, weak, self.names, self.coordinates.is_rate)
                + self._no_exits()
            )
        if status is Status.LIMIT:
            other = " or method='auto'" if self.settings.method == "iterate" else ""
            return f"It stopped after {n_iterations} iterations, still moving. Try a larger maxiter={other}."
        return (
            f"It stalled after {n_iterations} iterations; see history. Try other starts (n_starts=), hold weakly "
            "determined parameters with fixed=, or check the specification."
        ) + self._no_exits()

    def _no_exits(self) -> str:
        actions = self.likelihood.game.action_names
        if "exit" not in actions or self.frequencies.moves[self.primitives.move_action == actions.index("exit")].any():
            return ""
        return " No firm ever exits in these data: if none can, build the game with reversible=False."

    def _weak(self, point: Objective) -> list[str]:
        beyond = (point.params > self.npl.ceiling)[self.coordinates.free]
        return diagnosis.weak_parameters(point, point.outer_products, self.names) + self.names[beyond].tolist()

    def maximum(self, outcome: Outcome, settings: Settings, also: Sequence[tuple[Array, Array]] = ()) -> Peak | None:
        """Climb the full likelihood from the best of what a search found, and from other (parameters, index) pairs."""
        best = outcome.runs[0].last.point
        starts = [(best.params, best.choices.index), *also]
        if outcome.peak is not None and not _is_same_branch(outcome.peak.point, best):
            starts.append((outcome.peak.point.params, outcome.peak.point.choices.index))
        peaks = [
            peak for start in starts if (peak := climb(self.npl, *start, settings.tol, settings.maxiter)) is not None
        ]
        if not peaks and settings.estimator == "MLE":  # any equilibrium is better than none
            return climb(self.npl, *starts[0], settings.tol, settings.maxiter, trace=True)
        # A plateau that is clearly higher than a peak means that the peak is not the maximum.
        return max(peaks, key=lambda peak: peak.llf + (peak.status is Status.CONVERGED), default=None)


def _is_same_branch(first: Objective, second: Objective) -> bool:
    """Tell whether two points are so close that a climb from one would find the other's peak."""
    return first.choices.distance(second.choices) < 0.01 and abs(first.llf - second.llf) < 0.1
