"""The draws of the bootstrap test of the number of hidden types."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctnpl_sm._parallel import stream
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
    """Simulate a restricted fit, and give the likelihood ratio of a model with more types there; NaN if that fails."""

    larger: Likelihood
    larger_estimate: Estimate
    restricted: Likelihood
    estimate: Estimate
    equilibrium: BaseEquilibrium
    root: int

    def __call__(self, draw: int) -> float:
        """Take one draw."""
        rng = stream(self.root, draw)
        try:
            with muted():
                drawn = self.restricted.simulated(self.equilibrium, self.estimate.params, rng)
                fewer, status = self._best(drawn, self.estimate, rng)
                more, _ = self._best(self._reread(drawn), self.larger_estimate, rng)  # it may well have an empty type
        except SAMPLE_ERRORS:
            return np.nan
        return max(2 * (more - fewer), 0.0) if status is Status.CONVERGED else np.nan

    def _reread(self, drawn: Likelihood) -> Likelihood:
        """Give the larger model of a sample that was drawn from the restricted one."""
        (unseen, pattern, _), panel, table = self.larger.panel.patterns, drawn.panel, drawn.game.table
        local, size = table.match_local(self.larger.game.table), self.larger.game.n_states
        origin, target = (
            end // table.n_local * size + local[end % table.n_local] for end in (panel.origin, panel.target)
        )
        if panel.unseen is None:
            first, rows = unseen.patterns[pattern[self.larger.panel.first]], unseen.measures.T[target % size]
        else:
            columns = panel.unseen.patterns[:, [panel.unseen.names.index(name) for name in unseen.names]]
            first, rows = columns[panel.patterns[1][panel.first]], columns[panel.patterns[2]]
        gap = panel.gap if panel.sample.scheme == "events" else self.larger.panel.gap  # only events have drawn times
        panel = dataclasses.replace(panel, origin=origin, target=target, gap=gap, sample=self.larger.panel.sample)
        return likelihood_of(self.larger.game, with_rows(panel, unseen, first, rows))

    @staticmethod
    def _best(likelihood: Likelihood, like: Estimate, rng: np.random.Generator) -> tuple[float, Status]:
        free = like.free | (np.arange(len(like.free)) >= likelihood.game.primitives.n_params)
        problem = Problem.rough(likelihood, like.params, free)
        search = find(problem, first_stage(problem, "logit", None, rng))
        end: Candidate[Any] = (
            maximum(search, 1e-4, like.settings.maxiter) if like.settings.estimator == "MLE" else search.best
        )
        return end.llf, end.status
