"""The bootstrap: by market, or parametric."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.estimators.first_stage import Start
from ctnpl_sm.estimators.mle import climb
from ctnpl_sm.estimators.replicate import SAMPLE_ERRORS, entropy, replicate, stream
from ctnpl_sm.estimators.search import Search
from ctnpl_sm.exceptions import ConvergenceWarning, DataError, InferenceWarning, check_count, check_option, warn
from ctnpl_sm.inference.estimate import Estimate
from ctnpl_sm.inference.protocol import Likelihood
from ctnpl_sm.inference.render import Summary
from ctnpl_sm.inference.results import Results
from ctnpl_sm.inference.summary import build_summary, number


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResults:
    """The draws of `Results.bootstrap`.

    Attributes
    ----------
    params : Series
        The original estimates.
    draws : DataFrame
        A row for each draw that converged, indexed by its number.
    failures : Series
        Why each of the others failed. They enter no statistic.
    kind : str
    """

    params: pd.Series
    draws: pd.DataFrame
    failures: pd.Series
    kind: str

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def n_failed(self) -> int:
        """The number of draws that failed."""
        return len(self.failures)

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the draws."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give percentile intervals, with the lower limits in column 0 and the upper in column 1."""
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the estimates with their bootstrap errors and percentile intervals."""
        table = pd.concat([self.params, self.draws.mean(), self.bse, self.conf_int(alpha)], axis=1)
        facts = [("Resampling:", self.kind), ("Intervals:", "percentile")]
        facts += [("Draws:", str(len(self.draws) + self.n_failed)), ("Failed:", str(self.n_failed))]
        header = ["coef", "mean", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        cells = [[number(value) for value in row] for row in table.to_numpy()]
        notes = [f"Failed {count} times: {why}" for why, count in self.failures.value_counts().head(3).items()]
        return build_summary("Bootstrap Results", facts, header, list(table.index), cells, notes)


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
        estimate, recipe = self.estimate, self.estimate.recipe
        search = Search(likelihood, recipe, self.base, estimate.free)
        if recipe.estimator == "MLE":
            climbed = climb(search, estimate.params, estimate.index)
            if climbed is None:
                return "The likelihood cannot be evaluated at the estimates."
            point = climbed[0].point
            return search.failure(point, climbed[0].status, len(climbed[1])) or point.params
        if recipe.steps is None:
            start = Start(estimate.index, estimate.params, "the estimates", estimate.index)
        else:  # the first stage is part of the estimator, so it is redone
            start = search.start(recipe.start, estimate.start_index, rng)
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


def bootstrap(results: Results, n: int, seed: Seed, n_jobs: int | None, kind: str, progress: bool) -> BootstrapResults:
    """Do the work of `Results.bootstrap`."""
    check_count("n", n, least=2)
    check_option("kind", kind, ("market", "parametric"))
    likelihood, estimate, p = results.model.likelihood, results._estimate, results.model.game.primitives
    if not results.converged:
        raise ValueError("The fit did not converge, so there is no estimate to bootstrap. See results.notes.")
    base = np.where(estimate.free, p.default_params, estimate.params)
    source = _units(likelihood, estimate) if kind == "market" else results.equilibrium
    task = _Draw(likelihood, estimate, base, source, entropy(seed))
    outcomes = sorted(replicate(task, range(n), n_jobs, "bootstrap", progress), key=lambda pair: pair[0])

    good = {draw: outcome for draw, outcome in outcomes if not isinstance(outcome, str)}
    draws = pd.DataFrame(list(good.values()), pd.Index(list(good), name="draw"), results.params.index, dtype=float)
    failures = pd.Series({draw: why for draw, why in outcomes if draw not in good}, dtype=object, name="reason")
    if len(failures):
        warn(
            f"{len(failures)} of {n} bootstrap draws failed and are left out, which can understate the errors; see "
            f"failures. The first: {failures.iloc[0]}",
            ConvergenceWarning,
        )
    return BootstrapResults(results.params.copy(), draws, failures.rename_axis("draw"), kind)
