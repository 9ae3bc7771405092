"""The advice on a fit in which part of the state is unseen."""

from collections.abc import Iterator, Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis.adviser import Adviser, adviser_for
from ctnpl_sm.estimation.estimate import Note
from ctnpl_sm.estimation.hidden.labels import Labels
from ctnpl_sm.estimation.hidden.ordering import in_usual_order
from ctnpl_sm.estimation.inference.scored import Scored
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.candidate import FixedPoint
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.exceptions import InferenceWarning, listing
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood, MixtureLikelihood

# The transitions per market below which a fit warns that its types rest on the form of the payoffs, not on persistence.
_SHORT_HISTORY = 3


class PartlySeenAdviser(Adviser):
    """The advice on a fit to rows that have blanks, or that measure functions of the state."""

    likelihood: LatentLikelihood

    def on_errors(self, point: PseudoLikelihood, cov_type: str) -> Iterator[Note]:
        """Say nothing, since the check of the errors counts changes that such rows do not show."""
        yield from ()


class HiddenColumnsAdviser(PartlySeenAdviser):
    """The advice on a fit that has hidden columns, whose usual trouble is more types than the data support."""

    def likely_cause(self, weak: list[str], flaw: str | None) -> str | None:
        """Blame the types, unless what ran off is a discount rate or an exponent, which do so without types too."""
        p = self.likelihood.game.primitives
        names = np.array(self.likelihood.parameters.names)
        usual_suspects = {*names[p.discount.param[p.discount.param >= 0]], *names[p.payoffs.shape]}
        if flaw is None and (not weak or set(weak) & usual_suspects):
            return None
        cause = flaw or (
            f"There is no maximum in {listing(weak)}, as when one type never moves or is not told from another."
        )
        return (
            f"{cause} The data may not support this many types: use fewer, or hold some parameters with "
            f"fixed=.{_shortness(self.likelihood)}"
        )

    def other_cause(self) -> str:
        """Suggest that there are too many types."""
        return f" There may be more types than the data support.{_shortness(self.likelihood)}"

    def check_identified(self, problem: Problem, reference: PseudoLikelihood) -> None:
        """Refuse nothing. The types are alike at the reference, which would pass for a lack of identification."""

    def comparable_params(self, rival: FixedPoint, params: Array) -> Array:
        """Return a rival's parameters in the labelling of its types that is nearest to the estimates."""
        labels = Labels(self.likelihood)
        images = [labels.mirror_image(rival.point, order) for order in labels.other_orders()]
        options = [image.params for image in images if image is not None]
        if len(options) < len(images):  # The types may differ in costs, which only a refit can swap.
            refit = in_usual_order(rival.problem, rival)
            if abs(refit.llf - rival.llf) < tolerances.SAME / 10:
                options.append(refit.point.params)
        n_game = self.likelihood.game.primitives.n_params
        return min([rival.point.params, *options], key=lambda option: float(np.abs(option - params)[:n_game].sum()))

    def on_lower_peaks(self, gaps: list[float]) -> Iterator[Note]:
        """Say that the starts disagreed."""
        if self.likelihood.types and gaps:
            yield (
                f"The starts disagreed: others ended {', '.join(map(str, gaps))} lower in log likelihood. This is the "
                "highest peak found; n_starts= tries more.",
                None,
            )

    def on_model(self, asked: Problem, problem: Problem, point: Objective) -> Iterator[Note]:
        """Note any coefficients that were held, histories that are too short, and a type that is not needed."""
        likelihood = self.likelihood
        is_held = asked.free & ~problem.free
        if is_held.any():
            names = listing(np.array(likelihood.parameters.names)[is_held])
            yield (
                f"Some first rows make a market's type all but certain, so the likelihood has no maximum in {names}, "
                "held here at a large value. The other errors take that as known. For an estimate of the odds, give "
                "initial= fewer terms.",
                None,
            )
        shortness = _shortness(likelihood)
        if shortness:
            yield f"{shortness.strip()} The types rest on the form of the payoffs and of initial=.", InferenceWarning
        can_refit = problem.settings.steps is None and problem.primitives.n_moves <= 50 * tolerances.LARGE
        if isinstance(likelihood, MixtureLikelihood) and can_refit:
            for name in likelihood.types:
                text = _needless(problem, likelihood, point, name)
                if text is not None:
                    yield text, InferenceWarning

    def on_persistence(self, parts: Sequence[Scored]) -> Iterator[Note]:
        """Say nothing, since the hidden columns are there to explain it."""
        yield from ()

    def on_equilibria(self, point: PseudoLikelihood, interaction: float) -> Iterator[Note]:
        """Say nothing. Hidden columns make a market's moves resemble one another, as several equilibria do."""
        yield from ()


@adviser_for.register
def _adviser(likelihood: LatentLikelihood) -> Adviser:
    return HiddenColumnsAdviser(likelihood) if likelihood.hidden else PartlySeenAdviser(likelihood)


def _shortness(likelihood: Likelihood) -> str:
    """Return a sentence that says that the markets' histories are too short, or "" if they are long enough."""
    panel = likelihood.panel
    market = np.cumsum(panel.first) - 1
    length = np.median(np.bincount(market))
    unit = "transition(s)"
    if panel.sample.scheme == "events":  # A long, quiet spell says as much as many snapshots would.
        p = likelihood.game.primitives
        duration = np.median(np.bincount(market, panel.gap))
        n_turns = duration * p.move_rates(likelihood.parameters.starts[: p.n_params]).max()
        length, unit = max((length, "spell(s)"), (n_turns, "turn(s)"))
    if length >= _SHORT_HISTORY:
        return ""
    return f" The histories, of {length:.2g} {unit} a market, are too short to tell types apart by persistence."


def _needless(problem: Problem, mixture: MixtureLikelihood, point: Objective, name: str) -> str | None:
    """Return a warning if BIC prefers a fit in which the smallest type of a column has no markets, or else None."""
    sizes = mixture.type_shares(point.params, point.choices)[name].sum(axis=0)
    fewer = NPLMap(mixture.without(name, int(sizes.argmin())), problem.coordinates, 1e-2, problem.npl.bounds)
    params = point.params.copy()
    if len(sizes) == 2:  # With one type left, the outcomes' equations are near their starts, which are least squares.
        of_outcomes = np.flatnonzero(problem.primitives.is_outcome_param)
        params[of_outcomes] = mixture.parameters.starts[of_outcomes]
    first = fewer.point(point.choices.index, problem.coordinates.locate(params))
    if len(sizes) < 2 or not is_valid(first):
        return None
    gain = (point.llf - npl_map.accelerate(fewer, first, tolerances.PATIENCE).llf) / mixture.design_effect
    # A type is counted as one parameter of the game, plus its share of the coefficients of the types' odds.
    n_params_of_type = 1 + len(mixture.unseen.terms) / (len(sizes) - 1) / len(mixture.types)
    cost = n_params_of_type * np.log(len(mixture.units.gap)) / 2
    if gain > cost:
        return None
    return (
        f"The data do not support {len(sizes)} types of {name!r}: with one fewer the log likelihood is only about "
        f"{max(gain, 0):.1f} lower, and BIC asks {cost:.1f} for a type. Its estimates may be noise; see "
        "compare_bootstrap_test."
    )
