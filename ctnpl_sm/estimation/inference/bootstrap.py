"""The bootstrap: by market, or parametric."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctnpl_sm._parallel import entropy, replicate, stream
from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis.failure import failure
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.tangent import Tangent
from ctnpl_sm.estimation.search.converge import converge
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, maximum
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS, DataError, InferenceWarning, check_option, warn
from ctnpl_sm.games import Task, error_root, factors_of
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import fit_rates


class Drawn(NamedTuple):
    """One draw's estimates; and for each column whose rates were fitted beforehand, the factors on them."""

    params: Array
    factors: dict[str, Array]


def ladder_rates(likelihood: Likelihood, name: str, refit: bool) -> Array:
    """Give the rates between a column's levels: the game's own, or those that a sample gives."""
    p, level = likelihood.game.primitives, likelihood.game.table.codes[name]
    rates = np.zeros((len(likelihood.game.table.levels[name]),) * 2)
    rates[level[p.jumps.origin], level[p.jumps.target]] = p.jumps.rate.known * (
        level[p.jumps.origin] != level[p.jumps.target]
    )
    if refit:
        seen = likelihood.imputed
        panel, is_events = seen.panel, likelihood.panel.sample.scheme == "events" and seen is likelihood
        rates = fit_rates(rates > 0, level[panel.origin], level[panel.target], panel.gap, seen.weights, is_events)
    return rates


def _came_from_sample(likelihood: Likelihood, name: str) -> bool:
    """Tell whether a ladder's rates were fitted to these very rows, and not to a longer or another panel."""
    if not likelihood.panel.sample.seen([name]) or not len(likelihood.game.primitives.jumps.rate.known):
        return False
    if likelihood.game.about.ladders[name] is None:  # an older file kept no error, so refitting is all there is
        return True
    own, refitted = ladder_rates(likelihood, name, refit=False), ladder_rates(likelihood, name, refit=True)
    return np.allclose(own, refitted, rtol=0.01, atol=1e-3 * own.max())


def _is_rough(likelihood: Likelihood, estimate: Estimate) -> bool:
    """Tell whether draws stop at `DRAWN`: those of a large game, by NPL run to convergence."""
    settings = estimate.settings
    is_plain = settings.estimator != "MLE" and settings.steps is None
    return is_plain and likelihood.game.primitives.n_moves > tolerances.LARGE


@dataclass(frozen=True, eq=False)
class _Draw:
    """Resample and refit. `source` is an equilibrium to simulate, or each market's unit of resampling."""

    likelihood: Likelihood
    estimate: Estimate
    base: Array
    source: Array | BaseEquilibrium
    root: int
    ladders: dict[str, Array]  # for each column that is refitted, the rates on which its draws are centred
    tangent: Tangent | None

    def __call__(self, draw: int) -> Drawn | str:
        rng, copies = stream(self.root, draw), None
        try:
            if isinstance(self.source, BaseEquilibrium):
                drawn = self.likelihood.simulated(self.source, self.estimate.params, rng)
            else:
                n_units = int(self.source.max()) + 1
                copies = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[self.source]
                drawn = self.likelihood.resampled(copies)
            factors = self._ladder_factors(drawn, rng)
            found = self._refit(drawn.on(drawn.game.with_scaled_jumps(factors)), copies, rng)
        except SAMPLE_ERRORS as error:
            return f"{type(error).__name__}: {error}"
        return found if isinstance(found, str) else Drawn(found, factors)

    def _ladder_factors(self, drawn: Likelihood, rng: np.random.Generator) -> dict[str, Array]:
        """Refit the ladders that came from this sample. Draw the rates of any other from their estimated error."""
        game = self.likelihood.game.compiled
        factors: dict[str, Array] = {}
        if set(game.about.ladders) - set(self.ladders):
            root = error_root(game)
            factors.update(factors_of(game, root @ rng.standard_normal(len(root))))
        for name, centre in self.ladders.items():
            is_positive = centre > 1e-6 * centre.max()
            factors[name] = np.divide(
                ladder_rates(drawn, name, True), centre, out=np.ones(centre.shape), where=is_positive
            )
        return factors

    def _refit(self, likelihood: Likelihood, copies: Array | None, rng: np.random.Generator) -> Array | str:
        estimate, settings = self.estimate, self.estimate.settings
        start = Start.at(estimate.params, estimate.index)
        if settings.estimator == "MLE":
            search = find(Problem.rough(likelihood, self.base, estimate.free), start, thorough=False)
            peak = maximum(search, settings.tol, settings.maxiter)
            return failure(peak.problem, peak.point, peak.status, len(peak.history)) or peak.point.params
        is_rough = _is_rough(likelihood, estimate)
        problem = Problem(
            likelihood, settings, self.base, estimate.free, enough=tolerances.DRAWN if is_rough else tolerances.ENOUGH
        )
        if is_rough and problem.npl.enough and not likelihood.is_multimodal:
            if self.tangent is not None and copies is not None and (near := self.tangent.refit(problem, copies)):
                return failure(problem, near[0], Status.CONVERGED, 0) or near[1]
            found = converge(problem, start)  # from the estimate, whose branch has been checked
            if found.is_estimate and found.fall < tolerances.SHORTFALL:
                return failure(found.problem, found.point, found.status, 0) or found.params
        if settings.steps is not None:  # the first stage is part of the estimator, so it is redone
            start = first_stage(problem, settings.start, estimate.start_index, rng)
        best = find(problem, start, estimate.params, thorough=False).best
        return failure(best.problem, best.point, best.status, len(best.history)) or best.point.params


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


def resampling_kind(likelihood: Likelihood, estimate: Estimate, kind: str | None) -> str:
    """Check the kind of bootstrap. By default markets are resampled, unless they are too few for that to work."""
    if kind is None:
        are_few = ClusterSizes.of(likelihood.panel, likelihood.panel.market).are_few
        # Simulated samples would ignore any clusters.
        can_simulate = likelihood.game.table.allows(Task.SIMULATED_SAMPLES) and estimate.clusters is None
        return "parametric" if are_few and can_simulate else "market"
    check_option("kind", kind, ("market", "parametric"))
    if kind == "parametric":
        likelihood.game.table.require(Task.SIMULATED_SAMPLES)
    return kind


def draw_estimates(
    likelihood: Likelihood,
    estimate: Estimate,
    equilibrium: BaseEquilibrium | None,
    n: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
) -> list[Drawn | str]:
    """Refit on n samples, simulated from an equilibrium or else resampled. A failed draw gives its reason."""
    estimate.require_plain("The bootstrap")
    base = np.where(estimate.free, likelihood.parameters.starts, estimate.params)
    names = [name for name in likelihood.game.about.ladders if _came_from_sample(likelihood, name)]
    ladders = {name: ladder_rates(likelihood, name, refit=equilibrium is None) for name in names}
    source, tangent = equilibrium or _units(likelihood, estimate), None
    if equilibrium is None and _is_rough(likelihood, estimate) and not likelihood.is_multimodal:
        tangent = Tangent.of(Problem(likelihood, estimate.settings, base, estimate.free), estimate)
    task = _Draw(likelihood, estimate, base, source, entropy(seed), ladders, tangent)
    outcomes = dict(replicate(task, range(n), n_jobs, "bootstrap", progress, batch=10))
    return [outcomes[draw] for draw in range(n)]
