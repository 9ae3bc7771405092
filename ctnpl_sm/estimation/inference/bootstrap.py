"""The bootstrap: by market, or parametric."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctnpl_sm._parallel import entropy, replicate, stream
from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.tangent import Tangent
from ctnpl_sm.estimation.search.diagnosis import failure
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import converge, find, first_stage, maximum
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.exceptions import SAMPLE_ERRORS, DataError, InferenceWarning, check_option, muted, warn
from ctnpl_sm.games.arrays.ladder_rates import error_root, factors_of
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.mixture import likelihood_of
from ctnpl_sm.likelihoods.latent.simulation import with_rows
from ctnpl_sm.markov.rates_from_data import fit_rates


class Drawn(NamedTuple):
    """One draw's estimates; and for each column whose rates were fitted beforehand, the factors on them."""

    params: Array
    factors: dict[str, Array]


def ladder_rates(likelihood: Likelihood, name: str, refit: bool) -> Array:
    """Give the rates between a column's levels: the game's own, or those that a sample gives."""
    p, level = likelihood.game.primitives, likelihood.game.table.codes[name]
    rates = np.zeros((len(likelihood.game.table.levels[name]),) * 2)
    rates[level[p.jump_origin], level[p.jump_target]] = p.jump_rate * (level[p.jump_origin] != level[p.jump_target])
    if refit:
        seen = likelihood.imputed
        panel, is_events = seen.panel, likelihood.panel.sample.scheme == "events" and seen is likelihood
        rates = fit_rates(rates > 0, level[panel.origin], level[panel.target], panel.gap, seen.weights, is_events)
    return rates


def _came_from_sample(likelihood: Likelihood, name: str) -> bool:
    """Tell whether a ladder's rates were fitted to these very rows, and not to a longer or another panel."""
    if name in likelihood.hidden or not len(likelihood.game.primitives.jump_rate):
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
            outcome = find(Problem.rough(likelihood, self.base, estimate.free), start, thorough=False)
            problem, peak = maximum(outcome, settings.tol, settings.maxiter)
            return failure(problem, peak.point, peak.status, len(peak.history)) or peak.point.params
        is_rough = _is_rough(likelihood, estimate)
        problem = Problem(
            likelihood, settings, self.base, estimate.free, enough=tolerances.DRAWN if is_rough else tolerances.ENOUGH
        )
        if is_rough and problem.npl.enough and not likelihood.types:
            if self.tangent is not None and copies is not None and (near := self.tangent.refit(problem, copies)):
                return failure(problem, near[0], Status.CONVERGED, 0) or near[1]
            found = converge(problem, start)  # from the estimate, whose branch has been checked
            if found.is_estimate and found.run.fall < tolerances.SHORTFALL:
                params = found.problem.coordinates.params(found.run.last.z)
                return failure(found.problem, found.point, found.run.status, 0) or params
        if settings.steps is not None:  # the first stage is part of the estimator, so it is redone
            start = first_stage(problem, settings.start, estimate.start_index, rng)
        best = find(problem, start, estimate.params, thorough=False).best
        return failure(best.problem, best.point, best.run.status, len(best.run.history)) or best.point.params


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
        can_simulate = likelihood.game.table.is_whole and estimate.clusters is None  # draws would ignore the clusters
        return "parametric" if are_few and can_simulate else "market"
    check_option("kind", kind, ("market", "parametric"))
    if kind == "parametric":
        likelihood.require_simulation()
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
    base = np.where(estimate.free, likelihood.default_params, estimate.params)
    names = [name for name in likelihood.game.about.ladders if _came_from_sample(likelihood, name)]
    ladders = {name: ladder_rates(likelihood, name, refit=equilibrium is None) for name in names}
    source, tangent = equilibrium or _units(likelihood, estimate), None
    if equilibrium is None and _is_rough(likelihood, estimate) and not likelihood.types:
        tangent = Tangent.of(Problem(likelihood, estimate.settings, base, estimate.free), estimate)
    task = _Draw(likelihood, estimate, base, source, entropy(seed), ladders, tangent)
    outcomes = dict(replicate(task, range(n), n_jobs, "bootstrap", progress, batch=10))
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
        gap = panel.gap if panel.sample.scheme == "events" else self.larger.panel.gap  # only events have drawn times
        panel = dataclasses.replace(panel, origin=origin, target=target, gap=gap, sample=self.larger.panel.sample)
        return likelihood_of(self.larger.game, with_rows(panel, unseen, first, rows))

    @staticmethod
    def _best(likelihood: Likelihood, like: Estimate, rng: np.random.Generator) -> tuple[float, Status]:
        free = like.free | (np.arange(len(like.free)) >= likelihood.game.primitives.n_params)
        problem = Problem.rough(likelihood, like.params, free)
        outcome = find(problem, first_stage(problem, "logit", None, rng))
        end = maximum(outcome, 1e-4, like.settings.maxiter)[1] if like.settings.estimator == "MLE" else outcome.best.run
        return end.llf, end.status
