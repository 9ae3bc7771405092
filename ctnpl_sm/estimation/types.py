"""The search for hidden types.

Like types at even odds are a saddle point, so the search splits the markets by something that they show, fits the
game as if that split were the types, and runs NPL on the mixture from there. It tries several splits, sets aside any
that ends with an empty or a duplicated type, and relabels the best so that the types come in one order.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import diagnosis, first_stage, iteration
from ctnpl_sm.estimation.climb import Peak, climb
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.iteration import NPLMap
from ctnpl_sm.estimation.objectives import Coordinates, Objective, PseudoLikelihood
from ctnpl_sm.estimation.optimize import Status, is_valid
from ctnpl_sm.estimation.outcome import Outcome
from ctnpl_sm.estimation.replicate import SAMPLE_ERRORS
from ctnpl_sm.estimation.search import Search
from ctnpl_sm.estimation.splits import N_TRAITS, Splits
from ctnpl_sm.exceptions import InferenceWarning, listing
from ctnpl_sm.likelihoods.latent import LatentLikelihood
from ctnpl_sm.likelihoods.mixture import MixtureLikelihood
from ctnpl_sm.likelihoods.protocol import Likelihood

_SPLIT = "splits of the markets into types"
_RANDOM_SPLITS = 3  # tried only if the others fail
_QUICK_TYPES = 5_000  # moves, above which the first split that works is kept
_ROUGH, _SAME_FIT = 3e-3, 0.1  # the tolerance at which splits are compared, and the error that it leaves in llf
_SHORT = 3  # transitions a market, below which types rest on the form of the payoffs more than on persistence


def search_for(likelihood: Likelihood, settings: Settings, base: Array, free: Array) -> Search:
    """Set up the search that suits a likelihood."""
    if isinstance(likelihood, LatentLikelihood) and likelihood.hidden:
        return TypeSearch(likelihood, settings, base, free)
    return Search(likelihood, settings, base, free)


def default_beliefs(likelihood: Likelihood) -> Array:
    """Give the logit first stage of a model that was given no beliefs."""
    settings, free = Settings("NPL", "logit", 1, "auto", 300, 1e-8), np.ones(len(likelihood.param_names), dtype=bool)
    return (
        search_for(likelihood, settings, likelihood.default_params, free)
        .start("logit", None, np.random.default_rng(0))
        .index
    )


class TypeSearch(Search):
    """The search of a model with hidden columns. It holds any logit coefficient that runs off."""

    likelihood: LatentLikelihood

    def __init__(self, likelihood: LatentLikelihood, settings: Settings, base: Array, free: Array) -> None:
        super().__init__(likelihood, settings, base, free)
        self._asked, self._types, self._rng = self.coordinates, Splits(likelihood), np.random.default_rng(0)

    def _adopt(self, coordinates: Coordinates) -> None:
        self.coordinates, self.names = coordinates, np.array(self.likelihood.param_names)[coordinates.free]
        self.npl = NPLMap(self.likelihood, coordinates, self.settings.tol, self.npl.ceiling)

    def _as_if_seen(self, shares: Mapping[str, Array]) -> Start:
        """Fit the game roughly, with each market's types known in the given shares."""
        n_game, base, free = self.primitives.n_params, self._asked.base, self._asked.free
        moving = (free & ~self.likelihood.is_unseen_rate)[:n_game]
        seen = Search(
            self.likelihood.assigned(shares), Settings("NPL", "logit", None, "auto", 4, 0.1), base[:n_game], moving
        )
        start = first_stage.logit_start(seen.frequencies, moving, final=False)
        last = iteration.accelerate(seen.npl, seen.first_point(start), 4).last
        return Start(
            last.index,
            np.append(last.point.params, base[n_game:]),
            _SPLIT,
            last.index,
            "it is only a guess at the types",
        )

    def start(self, kind: str, given: Array | None, rng: np.random.Generator) -> Start:
        """Make a first stage. One that will leave its mark is a logit, fitted from the types that NPL finds."""
        diagnosis.check_payoffs(
            self.npl.valuation(self.frequencies.pooled_index if given is None else given, self.frequencies.params),
            self._asked.free,
        )
        if given is not None:
            return dataclasses.replace(first_stage.given_start(self.frequencies, given), guide=given)
        if kind == "frequency":
            return super().start(kind, given, rng)
        split = self._as_if_seen(self._types.split(N_TRAITS if kind == "random" else 0, rng))
        if self.settings.steps is None or kind == "random":
            return split
        pilot = TypeSearch(
            self.likelihood,
            dataclasses.replace(self.settings, steps=None, tol=1e-3),
            self._asked.base,
            self._asked.free,
        )
        point = pilot.find(split, check=True).runs[0].last.point
        self._asked = point.coordinates
        self._adopt(point.coordinates)
        self.frequencies.params = np.where(point.coordinates.free, self.frequencies.params, point.params)
        return first_stage.logit_start(
            self.frequencies,
            point.coordinates.free,
            True,
            Start(point.choices.index, point.params, "", point.choices.index),
        )

    def quickly(self, start: Start, guess: Array | None = None, check: bool = False) -> Outcome:
        """Run from a start, holding the logit's coefficients one by one for as long as they alone run off."""
        self._adopt(self._asked)
        outcome = super().quickly(start, start.params if guess is None and start.name == _SPLIT else guess)
        while self._hold(point := outcome.runs[0].last.point, outcome.runs[0].status):
            outcome = super().quickly(
                dataclasses.replace(start, index=point.response.beliefs.index, params=point.params), point.params
            )
        return outcome

    def _hold(self, point: Objective, status: Status) -> bool:
        extra = self.likelihood.panel.sample.initial_names
        weak = self._weak(point) if status is not Status.LIMIT else []
        if status is Status.FLAT and set(weak) <= set(extra) and self.npl.is_separated(point.params):
            weak = weak or [name for name in extra if name in self.names]
        if not weak or not set(weak) <= set(extra) or self._types.flaw(point) is not None:
            return False
        reach = (
            np.abs(point.params)
            * np.sqrt(np.diag(self.likelihood.side_metric))
            * np.isin(self.likelihood.param_names, weak)
        )
        free = self.coordinates.free & (np.arange(len(reach)) != reach.argmax())
        self._adopt(Coordinates(self.likelihood.is_rate, np.where(free, self.coordinates.base, point.params), free))
        return True

    def find(self, start: Start, guess: Array | None = None, check: bool = False) -> Outcome:
        """Search as this module describes. Without `check`, as in a bootstrap draw, one sound split is enough."""
        if self.settings.steps is not None or not self.likelihood.types:
            return self.quickly(start, guess)
        exact, self.settings = self.settings, dataclasses.replace(self.settings, tol=max(self.settings.tol, _ROUGH))
        outcomes = [self.quickly(start, guess)]
        enough = N_TRAITS if check and self.primitives.n_moves <= _QUICK_TYPES else 1
        most = N_TRAITS + _RANDOM_SPLITS if self.primitives.n_moves <= _QUICK_TYPES else 2
        for number in range(int(start.name == _SPLIT), most):
            if len(outcomes) >= enough and any(map(self._is_sound, outcomes)):
                break
            with suppress(*SAMPLE_ERRORS):
                outcomes.append(self.quickly(self._as_if_seen(self._types.split(number, self._rng))))
        best = self._in_order(max(outcomes, key=lambda found: (self._is_sound(found), found.runs[0].llf)))
        self.settings, rough = exact, best.runs[0]
        self._adopt(rough.last.point.coordinates)
        if self._is_sound(best):
            point = rough.last.point
            self._asked, asked = point.coordinates, self._asked
            best = self.quickly(Start(point.choices.index, point.params, "", point.choices.index), point.params)
            self._asked, best.runs[0].history[:0] = asked, rough.history
        point = best.runs[0].last.point
        if self._is_sound(best) and self.wants_path(best):
            self._take_path(best, Start(point.choices.index, point.params, "", point.choices.index))
        return best

    def wants_path(self, outcome: Outcome) -> bool:
        """Take the path where players respond strongly at the end; a split's own start says nothing of that."""
        outcome.interaction = outcome.runs[0].interaction
        return super().wants_path(outcome)

    def _is_sound(self, outcome: Outcome) -> bool:
        return outcome.runs[0].status is Status.CONVERGED and self._types.flaw(outcome.runs[0].last.point) is None

    def _in_order(self, outcome: Outcome) -> Outcome:
        """Refit with the types relabelled, and keep that if it fits as well."""
        point = outcome.runs[0].last.point
        orders = {name: self._types.order(point.params, name) for name in self.likelihood.types}
        if self._is_sound(outcome) and any(np.any(np.diff(order) < 0) for order in orders.values()):
            with suppress(*SAMPLE_ERRORS):
                other = self.quickly(
                    self._as_if_seen(
                        {name: shares[:, orders[name]] for name, shares in self._types.shares(point).items()}
                    )
                )
                if self._is_sound(other) and other.runs[0].llf > point.llf - _SAME_FIT:
                    return other
        return outcome

    def maximum(self, outcome: Outcome, settings: Settings, also: Sequence[tuple[Array, Array]] = ()) -> Peak | None:
        """Climb, holding the logit's coefficients that run off."""
        self._adopt(outcome.runs[0].last.point.coordinates)
        peak = super().maximum(outcome, settings, also)
        while peak is not None and self._hold(peak.point, peak.status):
            peak = climb(self.npl, peak.point.params, peak.point.choices.index, settings.tol, settings.maxiter)
        return peak

    @property
    def _shortness(self) -> str:
        lengths = np.bincount(self.likelihood.panel.market)
        if (usual := np.median(lengths[lengths > 0])) >= _SHORT:
            return ""
        return f" The histories, of {usual:g} transition(s) a market, are too short to tell types apart by persistence."

    def failure(self, point: Objective, status: Status, n_iterations: int, peak: Peak | None = None) -> str | None:
        """Say why the last point is not an estimate; None if it is one."""
        if isinstance(point, PseudoLikelihood):
            self._adopt(point.coordinates)
        weak, flaw = self._weak(point), self._types.flaw(point)
        if status is Status.CONVERGED and not weak and flaw is None:
            return None
        if flaw is None and not weak:
            return (
                f"{super().failure(point, status, n_iterations, peak)} There may be more types than the data "
                f"support.{self._shortness}"
            )
        flaw = (
            flaw or f"There is no maximum in {listing(weak)}, as when one type never moves or is not told from another."
        )
        return (
            f"{flaw} The data may not support this many types: use fewer, or hold some parameters with "
            f"fixed=.{self._shortness}"
        )

    def cautions(self, point: Objective) -> list[tuple[str, type[Warning] | None]]:
        """Note the coefficients held, histories that are too short, and a type that the data could do without."""
        notes: list[tuple[str, type[Warning] | None]] = []
        if (held := self._asked.free & ~self.coordinates.free).any():
            names = listing(np.array(self.likelihood.param_names)[held])
            notes.append(
                (
                    f"Some first rows make a market's type all but certain, so the likelihood has no maximum in {names}"
                    ", held here at a large value. The other errors take that as known. For an estimate of the odds, "
                    "give initial= fewer terms.",
                    None,
                )
            )
        if self._shortness:
            notes.append(
                (
                    self._shortness.strip() + " The types rest on the form of the payoffs and of initial=.",
                    InferenceWarning,
                )
            )
        if (
            isinstance(self.likelihood, MixtureLikelihood)
            and self.settings.steps is None
            and self.primitives.n_moves <= 10 * _QUICK_TYPES
        ):
            notes += [
                (text, InferenceWarning)
                for name in self.likelihood.types
                if (text := self._needless(self.likelihood, point, name))
            ]
        return notes

    def _needless(self, mixture: MixtureLikelihood, point: Objective, name: str) -> str | None:
        """Compare the fit, by BIC, with one in which the smallest type of a column has no markets."""
        sizes = self._types.shares(point)[name].sum(axis=0)
        fewer = NPLMap(mixture.without(name, int(sizes.argmin())), self.coordinates, 1e-2, self.npl.ceiling)
        first = fewer.point(point.choices.index, self.coordinates.locate(point.params))
        if len(sizes) < 2 or not is_valid(first):
            return None
        gain = (point.llf - iteration.accelerate(fewer, first, 15).llf) / mixture.design_effect
        cost = (
            (1 + len(mixture.unseen.terms) / (len(sizes) - 1) / len(mixture.types)) * np.log(len(mixture.units.gap)) / 2
        )
        if gain > cost:
            return None
        return (
            f"The data do not support {len(sizes)} types of {name!r}: with one fewer the log likelihood is only about "
            f"{max(gain, 0):.1f} lower, and BIC asks {cost:.1f} for a type. Its estimates may be noise; see "
            "compare_bootstrap_test."
        )
