"""Compare two fits to one panel: nested ones by the likelihood ratio, and others by Vuong's test."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ctnpl_sm._parallel import entropy, replicate
from ctnpl_sm._typing import Array, Seed
from ctnpl_sm.equilibrium import BaseEquilibrium, timing_of
from ctnpl_sm.estimation import Fit, RatioDraw
from ctnpl_sm.exceptions import ConvergenceWarning, check_option, warn
from ctnpl_sm.likelihoods import MANY_MARKETS, Likelihood


class ChiSquareTest(NamedTuple):
    """A statistic that is χ² under the null."""

    statistic: float
    pvalue: float
    df: int


class VuongTest(NamedTuple):
    """Vuong's z, which is positive if the first fit is closer to the data, and its two-sided p-value."""

    statistic: float
    pvalue: float


class BootstrapTest(NamedTuple):
    """A likelihood ratio, its p-value, and the simulated ratios behind that."""

    statistic: float
    pvalue: float
    draws: Array


def _n_types(fit: Fit) -> int:
    return fit.sample.n_types(fit.game.table)


def bootstrap_ratio(
    larger: Fit,
    restricted: Fit,
    equilibrium: BaseEquilibrium,
    n: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
) -> BootstrapTest:
    """Do the work of `Results.compare_bootstrap_test`."""
    one, two = larger.likelihood, restricted.likelihood
    if (
        larger.estimate.settings.estimator != restricted.estimate.settings.estimator
        or not restricted.estimate.is_equilibrium
    ):
        raise ValueError(
            "The test needs two fits by one estimator, NPL to convergence or MLE, and the restricted one must "
            "have converged."
        )
    same_rows = np.array_equal(one.panel.market, two.panel.market) and larger.sample.scheme == restricted.sample.scheme
    if _n_types(larger) <= _n_types(restricted) or not same_rows or _measured(one) != _measured(two):
        raise ValueError(
            "Call this on the fit with more types. Both must be to the same rows and columns, and both or neither must "
            "have initial='steady', which counts the first rows."
        )
    task = RatioDraw(one, larger.estimate, two, restricted.estimate, equilibrium, entropy(seed))
    outcomes = dict(replicate(task, range(n), n_jobs, "bootstrap test", progress))
    draws = np.array([outcomes[number] for number in range(n) if np.isfinite(outcomes[number])])
    if len(draws) < n:
        warn(f"{n - len(draws)} of {n} samples could not be fitted, and are left out.", ConvergenceWarning)
    statistic = max(2 * (larger.estimate.llf - restricted.estimate.llf) / (larger.sample.weight_scale or 1.0), 0.0)
    return BootstrapTest(statistic, float((1 + np.sum(draws >= statistic - 1e-6)) / (1 + len(draws))), draws)


def _measured(likelihood: Likelihood) -> tuple[set[str], bool]:
    """Return what a likelihood's rows measure, and whether its first rows count."""
    return set(likelihood.panel.measured(likelihood.game.table)), likelihood.panel.sample.counts_first_rows


def likelihood_ratio(larger: Fit, restricted: Fit) -> ChiSquareTest:
    """Do the work of `Results.compare_lr_test`."""
    if _n_types(larger) != _n_types(restricted):
        raise ValueError(
            "The likelihood ratio between numbers of hidden types is not χ²: with fewer types a share is on the "
            "boundary at 0, and that type's payoffs are not identified. Use compare_bootstrap_test, or compare "
            "bic_markets."
        )
    if larger.sample.counts_first_rows != restricted.sample.counts_first_rows:
        raise ValueError("Both fits or neither must have initial='steady', which counts the first rows.")
    for fit in (larger, restricted):
        if not fit.estimate.is_equilibrium or (fit.estimate.settings.estimator == "NPL" and len(fit.game.players) > 1):
            raise ValueError(
                "A likelihood-ratio test needs two converged maxima of the full likelihood, and NPL finds one "
                "only for a single agent. Fit both with ct.MLE, or use wald_test."
            )
    if larger.sample.weight_scale or restricted.sample.weight_scale:
        raise ValueError("With sampling weights the likelihood ratio is not χ². Use wald_test, or a profile interval.")
    if larger.sample.digest != restricted.sample.digest:
        raise ValueError("The two fits are not to the same observations, so their likelihoods cannot be compared.")
    df = larger.estimate.df_model - restricted.estimate.df_model
    statistic = 2 * (larger.estimate.llf - restricted.estimate.llf)
    if df <= 0:
        raise ValueError("The restricted fit must have fewer free parameters: call this on the larger fit.")
    if statistic < -1e-5:
        raise ValueError(
            f"The restricted fit has the higher likelihood, by {-statistic / 2:.3g}: the fits are not nested, or "
            "the larger is at a local maximum. Start it from the restricted estimates."
        )
    return ChiSquareTest(max(statistic, 0.0), float(stats.chi2.sf(statistic, df)), df)


def _aligned(own: Likelihood, other: Likelihood) -> Array:
    """Mark the observations that both have. With lagged columns, a discrete-time fit has one more a market."""
    ours, theirs = own.panel, other.panel
    return (
        ~ours.first
        if len(ours.market) > len(theirs.market) and timing_of(own.game).shows_stays
        else np.ones(len(ours.market), bool)
    )


def _natures_terms(own: Likelihood, other: Likelihood, ours: Array, theirs: Array) -> Array:
    """Give the log probability of nature's step into each period, which a discrete-time llf leaves out."""
    table, total = own.game.table, np.zeros(int(ours.sum()))
    rival = timing_of(other.game)
    known = ~own.panel.first[ours] if rival.stepped_columns() else slice(None)
    for name, matrix in timing_of(own.game).transitions.items():
        if not own.panel.sample.seen([name]) or np.array_equal(matrix, rival.transitions.get(name, ())):
            continue
        if rival.stepped_columns():  # neither has a first row's nature, so both take that step as given
            before = table.codes[name][np.roll(own.panel.target, 1)[ours]]
        elif name in other.game.table.names:
            before = table.encode(name, other.game.table.columns[name][other.panel.origin[theirs]])
        else:
            continue

        chance = matrix[before, table.codes[name][own.panel.target[ours]]][known]
        if chance.min() == 0:
            raise ValueError(
                f"The data hold {np.count_nonzero(chance == 0):,} steps of {name!r} to which the discrete-time game's "
                "matrix gives no chance, so its likelihood is zero. Give it a matrix that allows them."
            )
        total[known] += np.log(chance)
    return total


def _shown(likelihood: Likelihood, kept: Array) -> dict[str, Array]:
    """Return what is shown by the rows that end some of the observations."""
    return {name: levels[kept] for name, levels in likelihood.panel.shown_at_ends(likelihood.game.table).items()}


def _check_alike(one: Likelihood, two: Likelihood, rows: tuple[Array, Array]) -> None:
    ours, theirs = (
        _shown(own, kept) | {"": own.panel.market[kept]} for own, kept in zip((one, two), rows, strict=True)
    )
    ranks = [
        (np.unique(ours[name], return_inverse=True)[1], np.unique(theirs.get(name, []), return_inverse=True)[1])
        for name in ours
    ]
    samples = [own.panel.sample for own in (one, two)]
    designs = {(sample.scheme == "events", sample.counts_first_rows, sample.weight_scale is None) for sample in samples}
    if set(ours) != set(theirs) or not all(np.array_equal(*pair) for pair in ranks) or len(designs) > 1:
        raise ValueError(
            "The two fits must explain the same rows of the same columns, both as events or both as snapshots, "
            "with the same weights, and both or neither with initial='steady'. Fit them to one panel."
        )
    blanks = any(codes.min() < 0 for codes in ours.values())
    trimmed = any(not own.panel.is_complete and not kept.all() for own, kept in zip((one, two), rows, strict=True))
    if trimmed or (blanks and samples[0].scheme != samples[1].scheme):
        raise ValueError("Across timings, Vuong's test takes no blank cells, nor lagged= together with hidden columns.")


def vuong(first: Fit, second: Fit, correction: str | None) -> VuongTest:
    """Do the work of `Results.compare_vuong`."""
    if correction is not None:
        check_option("correction", correction, ("aic", "bic"))
    if not (first.estimate.converged and second.estimate.converged):
        raise ValueError("Vuong's test needs two converged fits. See their notes.")
    one, two = first.likelihood, second.likelihood
    rows = _aligned(one, two), _aligned(two, one)
    _check_alike(one, two, rows)
    market, difference = one.panel.market[rows[0]], 0.0
    weights = np.ones(len(market)) if one.panel.weight is None else one.panel.weight[rows[0]]
    for sign, fit, own, other, ours, theirs in ((1, first, one, two, *rows), (-1, second, two, one, *rows[::-1])):
        terms = own.loadings @ fit.point().evaluation.cells
        if own.units is not own.panel:  # a mixture has one term a market, which is put on its first observation
            terms = np.bincount(np.flatnonzero(own.panel.first), terms, len(ours))
        difference = difference + sign * weights * (terms[ours] + _natures_terms(own, other, ours, theirs))
    markets = np.unique(market)
    clusters = next((fit.estimate.clusters for fit in (first, second) if fit.estimate.clusters is not None), None)
    # Neither model need be true, so terms may be correlated within a market. Only a few long ones go term by term.
    if clusters is not None:
        unit = clusters[market]
    else:
        unit = market if len(markets) >= MANY_MARKETS else np.arange(len(market))
    unit = np.unique(unit, return_inverse=True)[1]
    sums, sizes = np.bincount(unit, difference), np.bincount(unit, weights)
    spread = np.linalg.norm(sums - sizes * sums.sum() / sizes.sum())
    if spread < 1e-5:
        raise ValueError("The two fits give every observation the same likelihood, so there is nothing to choose.")
    penalty = {None: 0.0, "aic": 1.0, "bic": np.log(len(market)) / 2}[correction] * (
        first.estimate.df_model - second.estimate.df_model
    )
    statistic = float((sums.sum() - penalty * one.design_effect) / spread)
    return VuongTest(statistic, float(2 * stats.norm.sf(abs(statistic))))
