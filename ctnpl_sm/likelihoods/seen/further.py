"""The likelihood of a fully seen panel that has further terms besides its transitions."""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood, SeenLikelihood
from ctnpl_sm.likelihoods.seen.choices import ChoiceLikelihood
from ctnpl_sm.likelihoods.seen.events import EventLikelihood
from ctnpl_sm.likelihoods.seen.snapshots import SnapshotLikelihood
from ctnpl_sm.likelihoods.terms import Parameters, SumOfTerms, TermsAt
from ctnpl_sm.panels import Panel

SCHEMES: dict[str, type[SeenLikelihood]] = {
    "snapshots": SnapshotLikelihood,
    "events": EventLikelihood,
    "discrete time": ChoiceLikelihood,
}


class SumLikelihood(Likelihood):
    """The transitions' log likelihood, plus the panel's further terms.

    Every question about the states, and any simulation, is passed on to the likelihood of the transitions.
    """

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        self.transitions = SCHEMES[panel.sample.scheme](game, panel)
        self.sum = SumOfTerms(self.transitions, game, panel)
        self.loadings = self.sum.loadings
        self.sees_moves = self.transitions.sees_moves
        self.sums_series = self.transitions.sums_series

    @cached_property
    def parameters(self) -> Parameters:
        """The game's parameters, followed by those of the further terms."""
        return self.sum.informed(self.transitions.parameters) + self.sum.own_parameters

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "SumEvaluation":
        """Evaluate each term."""
        return SumEvaluation(self, params, choices)

    @property
    def imputed(self) -> SeenLikelihood:
        """The likelihood of the transitions alone."""
        return self.transitions

    def completed(self, params: Array, choices: ChoiceProbabilities) -> SeenLikelihood:
        """Return the likelihood of the transitions alone."""
        return self.transitions

    def last_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's last state."""
        return self.transitions.last_states(params, choices)

    def opening_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's first state."""
        return self.transitions.opening_states(params, choices)

    def states_seen(self, params: Array, choices: ChoiceProbabilities, values: Array) -> tuple[Array, Array]:
        """Return `values`, which has an entry for each state, at the start and at the end of each transition."""
        return self.transitions.states_seen(params, choices, values)

    def simulated_panel(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int
    ) -> Panel:
        """Simulate the transitions."""
        return self.transitions.simulated_panel(equilibrium, params, rng, copies)


class SumEvaluation(TermsAt):
    """The terms at one point."""

    def __init__(self, likelihood: SumLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        super().__init__(likelihood.sum.terms, params, choices)
        self._likelihood = likelihood

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R such that R'R is the weighted sum of the outer products of the observations' scores."""
        likelihood = self._likelihood
        return np.sqrt(likelihood.weights)[:, None] * (likelihood.loadings @ self.scores(d_params, d_index))
