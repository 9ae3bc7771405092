"""The bootstrap, which resamples markets or simulates new samples, and refits the model to each.

A *ladder* is a column that nature moves between levels. If its rates were fitted before the game was, each draw also
multiplies them by factors that carry their sampling error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctnpl_sm._parallel import entropy, replicate, stream
from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium import BaseEquilibrium, carried
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis.failure import failure
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.fixed import drawn_fixed_values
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
    """One draw's estimates, and the factors that it put on the rates of each fitted ladder."""

    params: Array
    factors: dict[str, Array]


def ladder_rates(likelihood: Likelihood, name: str, refit: bool) -> Array:
    """Return the matrix of rates between a column's levels: the game's own, or with `refit` those of the sample."""
    jumps = likelihood.game.primitives.jumps
    level = likelihood.game.table.codes[name]
    n_levels = len(likelihood.game.table.levels[name])
    before, after = level[jumps.origin], level[jumps.target]
    rates = np.zeros((n_levels, n_levels))
    rates[before, after] = jumps.rate.known * (before != after)
    if not refit:
        return rates

    seen = likelihood.imputed
    panel = seen.panel
    is_events = likelihood.panel.sample.scheme == "events" and seen is likelihood
    return fit_rates(rates > 0, level[panel.origin], level[panel.target], panel.gap, seen.weights, is_events)


def _came_from_sample(likelihood: Likelihood, name: str) -> bool:
    """Tell whether a ladder's rates were fitted to these very rows, and not to a longer or another panel."""
    if not likelihood.panel.sample.seen([name]) or not len(likelihood.game.primitives.jumps.rate.known):
        return False
    if likelihood.game.about.ladders[name] is None:  # an older file kept no error, so refitting is all there is
        return True
    in_game = ladder_rates(likelihood, name, refit=False)
    refitted = ladder_rates(likelihood, name, refit=True)
    return np.allclose(in_game, refitted, rtol=0.01, atol=1e-3 * in_game.max())


def _is_rough(likelihood: Likelihood, estimate: Estimate) -> bool:
    """Tell whether the draws stop at the loose `tolerances.DRAWN`, as they do for converged NPL in a large game."""
    settings = estimate.settings
    is_plain = settings.estimator != "MLE" and settings.steps is None
    return is_plain and likelihood.game.primitives.n_moves > tolerances.LARGE


@dataclass(frozen=True, eq=False)
class _Draw:
    """A task that draws one sample, given the draw's number, and refits the model to it.

    Attributes
    ----------
    likelihood : Likelihood
    estimate : Estimate
    base : ndarray
        The default starts of the free parameters, and the values of the others.
    source : BaseEquilibrium or ndarray
        An equilibrium to simulate, or else each market's unit of resampling.
    root : int
        The entropy from which each draw's random numbers are derived.
    ladders : dict of ndarray
        For each ladder that is refitted, the rates on which its draws are centred.
    tangent : Tangent or None
        The estimate's derivatives, if they can spare a resample its search.
    """

    likelihood: Likelihood
    estimate: Estimate
    base: Array
    source: Array | BaseEquilibrium
    root: int
    ladders: dict[str, Array]
    tangent: Tangent | None

    def __call__(self, draw: int) -> Drawn | str:
        rng = stream(self.root, draw)
        copies = None  # of each market, in a resample
        try:
            if isinstance(self.source, BaseEquilibrium):
                sample = self.likelihood.simulated(self.source, self.estimate.params, rng)
            else:
                n_units = int(self.source.max()) + 1
                copies = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[self.source]
                sample = self.likelihood.resampled(copies)
            factors = self._ladder_factors(sample, rng)
            outcome = self._refit(sample.on(sample.game.with_scaled_jumps(factors)), copies, rng)
        except SAMPLE_ERRORS as error:
            return f"{type(error).__name__}: {error}"
        return outcome if isinstance(outcome, str) else Drawn(outcome, factors)

    def _ladder_factors(self, drawn: Likelihood, rng: np.random.Generator) -> dict[str, Array]:
        """Return the factors on each fitted ladder's rates, for one drawn sample.

        A ladder that came from the original sample is refitted. Any other has its rates drawn from their known error.
        """
        game = self.likelihood.game.compiled
        factors: dict[str, Array] = {}
        if set(game.about.ladders) - set(self.ladders):
            root = error_root(game)
            factors.update(factors_of(game, root @ rng.standard_normal(len(root))))
        for name, centre in self.ladders.items():
            is_positive = centre > 1e-6 * centre.max()
            refitted = ladder_rates(drawn, name, refit=True)
            factors[name] = np.divide(refitted, centre, out=np.ones(centre.shape), where=is_positive)
        return factors

    def _refit(self, likelihood: Likelihood, copies: Array | None, rng: np.random.Generator) -> Array | str:
        """Return the estimates on a drawn sample, or the reason why its fit failed."""
        estimate = self.estimate
        settings = estimate.settings
        params = drawn_fixed_values(estimate, likelihood.parameters.scales, rng)
        base = np.where(estimate.free, self.base, params)
        index = estimate.index
        if likelihood.game.table is not self.likelihood.game.table:  # A simulated map has other neighbourhoods.
            index = carried(self.likelihood.game, index, likelihood.game)
        start = Start.at(params, index)
        if settings.estimator == "MLE":
            search = find(Problem.rough(likelihood, base, estimate.free), start, thorough=False)
            peak = maximum(search, settings.tol, settings.maxiter)
            return failure(peak.problem, peak.point, peak.status, len(peak.history)) or peak.point.params

        is_rough = _is_rough(likelihood, estimate)
        enough = tolerances.DRAWN if is_rough else tolerances.ENOUGH
        problem = Problem(likelihood, settings, base, estimate.free, enough=enough)
        if is_rough and problem.npl.enough and not likelihood.is_multimodal:
            # A large game tries two short cuts before a search. Both start at the estimate, whose branch was checked.
            if self.tangent is not None and copies is not None:
                refitted = self.tangent.refit(problem, copies)
                if refitted is not None:
                    point, params = refitted
                    return failure(problem, point, Status.CONVERGED, 0) or params
            found = converge(problem, start)
            if found.is_estimate and found.fall < tolerances.SHORTFALL:
                return failure(found.problem, found.point, found.status, 0) or found.params

        if settings.steps is not None:  # the first stage is part of the estimator, so it is redone
            start = first_stage(problem, settings.start, estimate.start_index, rng)
        best = find(problem, start, params, thorough=False).best
        return failure(best.problem, best.point, best.status, len(best.history)) or best.point.params


def _units(likelihood: Likelihood, estimate: Estimate) -> Array:
    """Return each market's unit of resampling: its cluster, or else the market itself. Warn if the units are few."""
    market = likelihood.panel.market
    labels = market if estimate.clusters is None else estimate.clusters[market]
    present, units = np.unique(labels, return_inverse=True)
    if len(present) == 1:
        raise DataError("The data are one market, so every resample would be the same. Use kind='parametric'.")
    sizes = ClusterSizes.of(likelihood.panel, units)
    if sizes.are_few:
        warn(f"Resampling {sizes.describe()} understates the errors; use kind='parametric'.", InferenceWarning)
    by_market = np.zeros(len(likelihood.panel.traits.labels), dtype=np.int64)
    by_market[market] = units
    return by_market


def resampling_kind(likelihood: Likelihood, estimate: Estimate, kind: str | None) -> str:
    """Check the kind of bootstrap. By default markets are resampled, unless they are too few for that to work."""
    if kind is None and not likelihood.game.table.allows(Task.RESAMPLED_MARKETS):
        return "parametric"
    if kind is None:
        are_few = ClusterSizes.of(likelihood.panel, likelihood.panel.market).are_few
        # Simulated samples would ignore any clusters.
        can_simulate = likelihood.game.table.allows(Task.SIMULATED_SAMPLES) and estimate.clusters is None
        return "parametric" if are_few and can_simulate else "market"
    check_option("kind", kind, ("market", "parametric"))
    likelihood.game.table.require(Task.SIMULATED_SAMPLES if kind == "parametric" else Task.RESAMPLED_MARKETS)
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
    """Refit on `n` samples, which are simulated from `equilibrium`, or resampled if that is None.

    Return each draw's estimates, or the reason why it failed.
    """
    estimate.require_plain("The bootstrap")
    base = np.where(estimate.free, likelihood.parameters.starts, estimate.params)
    names = [name for name in likelihood.game.about.ladders if _came_from_sample(likelihood, name)]
    ladders = {name: ladder_rates(likelihood, name, refit=equilibrium is None) for name in names}
    source = equilibrium or _units(likelihood, estimate)
    tangent = None
    if equilibrium is None and _is_rough(likelihood, estimate) and not likelihood.is_multimodal:
        tangent = Tangent.of(Problem(likelihood, estimate.settings, base, estimate.free), estimate)
    task = _Draw(
        likelihood=likelihood,
        estimate=estimate,
        base=base,
        source=source,
        root=entropy(seed),
        ladders=ladders,
        tangent=tangent,
    )
    outcomes = dict(replicate(task, range(n), n_jobs, "bootstrap", progress, batch=10))
    return [outcomes[draw] for draw in range(n)]
