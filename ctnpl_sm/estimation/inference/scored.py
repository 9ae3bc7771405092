"""What the tests of misfit need from a fit. They take a list of parts, each of which holds some whole markets."""

from typing import NamedTuple, TypeAlias

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.likelihoods import Likelihood


class KeptScores(NamedTuple):
    """The attributes of an `Objective` that the tests read, without the valuation that takes most of its memory."""

    likelihood: Likelihood
    params: Array
    choices: ChoiceProbabilities
    scores_by_observation: Array
    shift_scores: Array
    outer_products: Array
    unit_steps: Array

    @classmethod
    def of(cls, point: Objective) -> "KeptScores":
        """Keep the scores of a point."""
        return cls(
            likelihood=point.likelihood,
            params=point.params,
            choices=ChoiceProbabilities(point.choices.primitives, point.choices.index),  # without its cached arrays
            scores_by_observation=point.scores_of(),
            shift_scores=point.shift_scores,
            outer_products=point.outer_products,
            unit_steps=point.unit_steps,
        )

    def scores_of(self, observations: Array | slice = slice(None)) -> Array:
        """Return the scores of some of the likelihood's observations, by default all."""
        return self.scores_by_observation[observations]


# All the parts of one sample have the same `params` and `unit_steps`.
Scored: TypeAlias = Objective | KeptScores
