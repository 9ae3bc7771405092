"""The advice that depends on what kind of likelihood was fitted."""

from collections.abc import Iterator, Sequence
from functools import singledispatch

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.diagnosis.cautions import misfit, pooled_equilibria, understated_errors
from ctnpl_sm.estimation.estimate import Note
from ctnpl_sm.estimation.inference.scored import Scored
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.estimation.search.candidate import FixedPoint
from ctnpl_sm.estimation.search.identification import check_data
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.likelihoods import Likelihood


class Adviser:
    """The advice on a fit to a panel that is fully seen. Another kind of likelihood overrides what differs."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def likely_cause(self, weak: list[str], flaw: str | None) -> str | None:
        """Blame a failure on the kind of model, given what is undetermined and any flaw. Return None to look on."""
        return None

    def other_cause(self) -> str:
        """Return a sentence to add to the report of a search that stalled or ran out of iterations."""
        return ""

    def check_identified(self, problem: Problem, reference: PseudoLikelihood) -> None:
        """Refuse parameters of which the data say nothing, judging from a point with unremarkable play."""
        check_data(problem.npl, reference, problem.names)

    def comparable_params(self, rival: FixedPoint, params: Array) -> Array:
        """Return a rival's parameters in a form that can be compared with the estimates."""
        return rival.point.params

    def on_lower_peaks(self, gaps: list[float]) -> Iterator[Note]:
        """Comment on other estimates that the search met, given how much lower each is."""
        yield from ()

    def on_errors(self, point: PseudoLikelihood, cov_type: str) -> Iterator[Note]:
        """Comment on the standard errors."""
        yield from understated_errors(point, cov_type)

    def on_model(self, asked: Problem, problem: Problem, point: Objective) -> Iterator[Note]:
        """Comment on whether the model suits the data, given the problem as it was asked and as it was solved."""
        yield from ()

    def on_persistence(self, parts: Sequence[Scored]) -> Iterator[Note]:
        """Comment on whether markets differ persistently in ways that the model lacks."""
        yield from misfit(parts)

    def on_equilibria(self, point: PseudoLikelihood, interaction: float) -> Iterator[Note]:
        """Comment on whether all the markets play one equilibrium, given how strongly the players interact."""
        yield from pooled_equilibria(point, interaction)


@singledispatch
def adviser_for(likelihood: Likelihood) -> Adviser:
    """Return the adviser for a likelihood. Another kind of likelihood may register its own."""
    return Adviser(likelihood)
