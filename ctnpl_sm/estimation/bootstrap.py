"""The bootstrap: by market, or parametric."""

from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stage import Start
from ctnpl_sm.estimation.mle import climb
from ctnpl_sm.estimation.replicate import SAMPLE_ERRORS, entropy, replicate, stream
from ctnpl_sm.estimation.search import Search
from ctnpl_sm.exceptions import DataError, InferenceWarning, warn
from ctnpl_sm.likelihoods.protocol import Likelihood


@dataclass(frozen=True, eq=False)
class _Draw:
    """Resample and refit. `source` is an equilibrium to simulate, or each observation's unit of resampling."""

    likelihood: Likelihood
    estimate: Estimate
    base: Array
    source: Array | BaseEquilibrium
    root: int

    def __call__(self, draw: int) -> Array | str:
        rng = stream(self.root, draw)
        if isinstance(self.source, BaseEquilibrium):
            panel = self.likelihood.simulate(self.source, rng)
        else:
            n_units = int(self.source.max()) + 1
            copies = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)
            panel = self.likelihood.panel.weighted(copies[self.source])
        try:
            return self._refit(type(self.likelihood)(self.likelihood.game, panel), rng)
        except SAMPLE_ERRORS as error:
            return f"{type(error).__name__}: {error}"

    def _refit(self, likelihood: Likelihood, rng: np.random.Generator) -> Array | str:
        estimate, settings = self.estimate, self.estimate.settings
        search = Search(likelihood, settings, self.base, estimate.free)
        if settings.estimator == "MLE":
            climbed = climb(search, estimate.params, estimate.index)
            if climbed is None:
                return "The likelihood cannot be evaluated at the estimates."
            point = climbed[0].point
            return search.failure(point, climbed[0].status, len(climbed[1])) or point.params
        if settings.steps is None:
            start = Start(estimate.index, estimate.params, "the estimates", estimate.index)
        else:  # the first stage is part of the estimator, so it is redone
            start = search.start(settings.start, estimate.start_index, rng)
        run = search.run(start, estimate.params)[0]
        return search.failure(run.last.point, run.status, len(run.history)) or run.last.point.params


def _units(likelihood: Likelihood, estimate: Estimate) -> Array:
    market = likelihood.panel.market
    present, units = np.unique(market if estimate.clusters is None else estimate.clusters[market], return_inverse=True)
    if len(present) == 1:
        raise DataError("The data are one market, so every resample would be the same. Use kind='parametric'.")
    if len(present) < 20:
        warn(f"Resampling only {len(present)} markets understates the errors; use kind='parametric'.", InferenceWarning)
    return units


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
    base = np.where(estimate.free, likelihood.game.primitives.default_params, estimate.params)
    task = _Draw(likelihood, estimate, base, equilibrium or _units(likelihood, estimate), entropy(seed))
    outcomes = dict(replicate(task, range(n), n_jobs, "bootstrap", progress))
    return [outcomes[draw] for draw in range(n)]
