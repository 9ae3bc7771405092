"""The bootstrap: by market, or parametric."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.estimation.clusters import ClusterSizes
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.mle import placing_search
from ctnpl_sm.estimation.optimize import Status
from ctnpl_sm.estimation.replicate import SAMPLE_ERRORS, entropy, replicate, stream
from ctnpl_sm.estimation.types import search_for
from ctnpl_sm.exceptions import DataError, InferenceWarning, muted, warn
from ctnpl_sm.likelihoods.mixture import likelihood_of
from ctnpl_sm.likelihoods.protocol import Likelihood
from ctnpl_sm.likelihoods.redraw import with_rows


@dataclass(frozen=True, eq=False)
class _Draw:
    """Resample and refit. `source` is an equilibrium to simulate, or each market's unit of resampling."""

    likelihood: Likelihood
    estimate: Estimate
    base: Array
    source: Array | BaseEquilibrium
    root: int

    def __call__(self, draw: int) -> Array | str:
        rng = stream(self.root, draw)
        try:
            if isinstance(self.source, BaseEquilibrium):
                return self._refit(self.likelihood.simulated(self.source, self.estimate.params, rng), rng)
            n_units = int(self.source.max()) + 1
            copies = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)
            return self._refit(self.likelihood.resampled(copies[self.source]), rng)
        except SAMPLE_ERRORS as error:
            return f"{type(error).__name__}: {error}"

    def _refit(self, likelihood: Likelihood, rng: np.random.Generator) -> Array | str:
        estimate, settings = self.estimate, self.estimate.settings
        start = Start(estimate.index, estimate.params, "the estimates", estimate.index)
        if settings.estimator == "MLE":
            search = placing_search(likelihood, self.base, estimate.free)
            peak = search.maximum(search.find(start, estimate.params), settings)
            if peak is None:
                return "The likelihood cannot be evaluated at the estimates."
            return search.failure(peak.point, peak.status, len(peak.history)) or peak.point.params
        search = search_for(likelihood, settings, self.base, estimate.free)
        if settings.steps is not None:  # the first stage is part of the estimator, so it is redone
            start = search.start(settings.start, estimate.start_index, rng)
        run = search.find(start, estimate.params).runs[0]
        return search.failure(run.last.point, run.status, len(run.history)) or run.last.point.params


def _units(likelihood: Likelihood, estimate: Estimate) -> Array:
    market = likelihood.panel.market
    present, units = np.unique(market if estimate.clusters is None else estimate.clusters[market], return_inverse=True)
    if len(present) == 1:
        raise DataError("The data are one market, so every resample would be the same. Use kind='parametric'.")
    if (sizes := ClusterSizes.of(likelihood.panel, units)).are_few:
        warn(f"Resampling {sizes.describe()} understates the errors; use kind='parametric'.", InferenceWarning)
    by_market = np.zeros(len(likelihood.panel.traits.labels), dtype=np.int64)
    by_market[market] = units
    return by_market


def draw_estimates(
    likelihood: Likelihood,
    estimate: Estimate,
    equilibrium: BaseEquilibrium | None,
    n: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
) -> list[Array | str]:
    """Refit on n samples, simulated from an equilibrium or else resampled. A failed draw gives its reason."""
    base = np.where(estimate.free, likelihood.default_params, estimate.params)
    task = _Draw(likelihood, estimate, base, equilibrium or _units(likelihood, estimate), entropy(seed))
    outcomes = dict(replicate(task, range(n), n_jobs, "bootstrap", progress))
    return [outcomes[draw] for draw in range(n)]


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
        gap = self.larger.panel.gap if panel.sample.scheme == "discrete time" else panel.gap
        panel = dataclasses.replace(panel, origin=origin, target=target, gap=gap, sample=self.larger.panel.sample)
        return likelihood_of(self.larger.game, with_rows(panel, unseen, first, rows))

    @staticmethod
    def _best(likelihood: Likelihood, like: Estimate, rng: np.random.Generator) -> tuple[float, Status]:
        free = like.free | (np.arange(len(like.free)) >= likelihood.game.primitives.n_params)
        search = placing_search(likelihood, np.where(free, likelihood.default_params, like.params), free)
        outcome = search.find(search.start("logit", None, rng), check=True)
        peak = (
            search.maximum(outcome, dataclasses.replace(like.settings, tol=1e-4))
            if like.settings.estimator == "MLE"
            else None
        )
        return (outcome.runs[0].llf, outcome.runs[0].status) if peak is None else (peak.llf, peak.status)
