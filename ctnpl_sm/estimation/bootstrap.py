"""The bootstrap: by market, or parametric."""

from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.estimation.clusters import ClusterSizes
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.mle import placing_search
from ctnpl_sm.estimation.replicate import SAMPLE_ERRORS, entropy, replicate, stream
from ctnpl_sm.estimation.search import Search
from ctnpl_sm.exceptions import DataError, InferenceWarning, warn
from ctnpl_sm.likelihoods.protocol import Likelihood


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
        search = Search(likelihood, settings, self.base, estimate.free)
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
