"""The draws of the bootstrap test of the number of hidden types.

The likelihood ratio between models with fewer and more types is not χ², because the smaller model lies on the boundary
of the larger. Each draw therefore simulates a sample from the smaller, *restricted* fit, and fits both models to it.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctnpl_sm._parallel import stream
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.search.candidate import Candidate
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, maximum
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS, muted
from ctnpl_sm.likelihoods import Likelihood, likelihood_of, with_rows


@dataclass(frozen=True, eq=False)
class RatioDraw:
    """A function from a draw's number to the likelihood ratio statistic in a simulated sample.

    Attributes
    ----------
    larger, larger_estimate : Likelihood, Estimate
        The model with more types, and its fit to the real data.
    restricted, estimate : Likelihood, Estimate
        The model with fewer types, and its fit to the real data.
    equilibrium : BaseEquilibrium
        The restricted fit's equilibrium, from which the samples are simulated.
    root : int
        The seed from which each draw's random numbers derive.
    """

    larger: Likelihood
    larger_estimate: Estimate
    restricted: Likelihood
    estimate: Estimate
    equilibrium: BaseEquilibrium
    root: int

    def __call__(self, draw: int) -> float:
        """Return one draw's statistic, or NaN if a fit breaks down or the restricted one does not converge."""
        rng = stream(self.root, draw)
        try:
            with muted():
                drawn = self.restricted.simulated(self.equilibrium, self.estimate.params, rng)
                restricted_llf, status = self._refit(drawn, self.estimate, rng)
                # The larger fit need not converge, since it may well have an empty type.
                larger_llf, _ = self._refit(self._in_larger_model(drawn), self.larger_estimate, rng)
        except SAMPLE_ERRORS:
            return np.nan
        return max(2 * (larger_llf - restricted_llf), 0.0) if status is Status.CONVERGED else np.nan

    def _in_larger_model(self, drawn: Likelihood) -> Likelihood:
        """Return the larger model's likelihood of a sample that was drawn from the restricted model."""
        real_panel = self.larger.panel
        unseen, real_origin_pattern, _ = real_panel.patterns
        panel = drawn.panel
        table = drawn.game.table
        larger_local_state = table.match_local(self.larger.game.table)
        n_states = self.larger.game.n_states

        def in_larger_game(state: Array) -> Array:
            return state // table.n_local * n_states + larger_local_state[state % table.n_local]

        origin = in_larger_game(panel.origin)
        target = in_larger_game(panel.target)

        # Find what the larger model measures in each market's first row, and in the row that ends each observation.
        if panel.unseen is None:  # The restricted model sees the whole state.
            first_rows = unseen.patterns[real_origin_pattern[real_panel.first]]
            later_rows = unseen.measures.T[target % n_states]
        else:
            _, origin_pattern, target_pattern = panel.patterns
            patterns = panel.unseen.patterns[:, [panel.unseen.names.index(name) for name in unseen.names]]
            first_rows = patterns[origin_pattern[panel.first]]
            later_rows = patterns[target_pattern]

        gap = panel.gap if panel.sample.scheme == "events" else real_panel.gap  # Only events have simulated times.
        panel = dataclasses.replace(panel, origin=origin, target=target, gap=gap, sample=real_panel.sample)
        return likelihood_of(self.larger.game, with_rows(panel, unseen, first_rows, later_rows))

    @staticmethod
    def _refit(likelihood: Likelihood, original: Estimate, rng: np.random.Generator) -> tuple[float, Status]:
        """Fit a sample roughly by the estimator of an `original` fit. Return the log likelihood and the status."""
        is_outside_game = np.arange(len(original.free)) >= likelihood.game.primitives.n_params
        problem = Problem.rough(likelihood, original.params, original.free | is_outside_game)
        search = find(problem, first_stage(problem, "logit", None, rng))
        end: Candidate[Any] = search.best
        if original.settings.estimator == "MLE":
            end = maximum(search, tol=1e-4, most=original.settings.maxiter)
        return end.llf, end.status
