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
    """Test the number of hidden types by a parametric bootstrap, for `Results.compare_bootstrap_test`.

    The `n` samples are simulated from `equilibrium`, which is that of the restricted fit.
    """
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
    gain = larger.estimate.llf - restricted.estimate.llf
    statistic = max(2 * gain / (larger.sample.weight_scale or 1.0), 0.0)
    n_as_large = np.sum(draws >= statistic - 1e-6)
    return BootstrapTest(statistic, float((1 + n_as_large) / (1 + len(draws))), draws)


def _measured(likelihood: Likelihood) -> tuple[set[str], bool]:
    """Return what a likelihood's rows measure, and whether its first rows count."""
    return set(likelihood.panel.measured(likelihood.game.table)), likelihood.panel.sample.counts_first_rows


def likelihood_ratio(larger: Fit, restricted: Fit) -> ChiSquareTest:
    """Test a restricted fit against a larger one by the χ² likelihood ratio, for `Results.compare_lr_test`."""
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
    """Mark the observations of `own` that `other` has too.

    With lagged columns, a discrete-time fit has one more observation at the start of each market.
    """
    if len(own.panel.market) > len(other.panel.market) and timing_of(own.game).shows_stays:
        return ~own.panel.first
    return np.ones(len(own.panel.market), bool)


def _natures_terms(own: Likelihood, other: Likelihood, ours: Array, theirs: Array) -> Array:
    """Return the log probability of nature's step into each period, which a discrete-time llf leaves out.

    `ours` and `theirs` mark the shared observations in `own` and in `other`. The result has an entry for each of them.
    """
    table = own.game.table
    total = np.zeros(int(ours.sum()))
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
    """Return the level of each measurement in the rows that end the `kept` observations."""
    return {name: levels[kept] for name, levels in likelihood.panel.shown_at_ends(likelihood.game.table).items()}


def _check_alike(one: Likelihood, two: Likelihood, rows: tuple[Array, Array]) -> None:
    """Refuse two likelihoods unless they explain the same data. `rows` marks the shared observations of each."""
    # The markets are compared as one more column, with an empty name.
    ours = _shown(one, rows[0]) | {"": one.panel.market[rows[0]]}
    theirs = _shown(two, rows[1]) | {"": two.panel.market[rows[1]]}
    # Two games may number the same levels differently, so only the ranks must agree.
    same_data = set(ours) == set(theirs) and all(
        np.array_equal(_ranks(ours[name]), _ranks(theirs[name])) for name in ours
    )
    samples = [one.panel.sample, two.panel.sample]
    designs = {(sample.scheme == "events", sample.counts_first_rows, sample.weight_scale is None) for sample in samples}
    if not same_data or len(designs) > 1:
        raise ValueError(
            "The two fits must explain the same rows of the same columns, both as events or both as snapshots, "
            "with the same weights, and both or neither with initial='steady'. Fit them to one panel."
        )
    blanks = any(codes.min() < 0 for codes in ours.values())
    trimmed = any(not own.panel.is_complete and not kept.all() for own, kept in zip((one, two), rows, strict=True))
    if trimmed or (blanks and samples[0].scheme != samples[1].scheme):
        raise ValueError("Across timings, Vuong's test takes no blank cells, nor lagged= together with hidden columns.")


def _ranks(values: Array) -> Array:
    """Return the position of each value among the sorted distinct values."""
    return np.unique(values, return_inverse=True)[1]


def _log_likelihoods(fit: Fit, other: Likelihood, ours: Array, theirs: Array) -> Array:
    """Return a fit's log likelihood of each observation that it shares with another, with nature's steps included.

    `ours` and `theirs` mark those observations in the fit and in `other`.
    """
    own = fit.likelihood
    terms = own.loadings @ fit.point().evaluation.cells
    if own.units is not own.panel:  # a mixture has one term a market, which is put on its first observation
        terms = np.bincount(np.flatnonzero(own.panel.first), terms, len(ours))
    return terms[ours] + _natures_terms(own, other, ours, theirs)


def _independent_units(first: Fit, second: Fit, market: Array) -> Array:
    """Return the unit of each observation, given its market. Vuong's variance takes the units as independent.

    Neither model need be true, so terms may be correlated within a market. The units are therefore the clusters of
    either fit, or else the markets. Only if the markets are few is each observation a unit.
    """
    for fit in (first, second):
        if fit.estimate.clusters is not None:
            return _ranks(fit.estimate.clusters[market])
    if len(np.unique(market)) >= MANY_MARKETS:
        return _ranks(market)
    return np.arange(len(market))


def vuong(first: Fit, second: Fit, correction: str | None) -> VuongTest:
    """Test which of two fits is closer to the data, for `Results.compare_vuong`."""
    if correction is not None:
        check_option("correction", correction, ("aic", "bic"))
    if not (first.estimate.converged and second.estimate.converged):
        raise ValueError("Vuong's test needs two converged fits. See their notes.")
    one, two = first.likelihood, second.likelihood
    rows_of_one = _aligned(one, two)
    rows_of_two = _aligned(two, one)
    _check_alike(one, two, (rows_of_one, rows_of_two))

    market = one.panel.market[rows_of_one]
    weights = np.ones(len(market)) if one.panel.weight is None else one.panel.weight[rows_of_one]
    difference = weights * _log_likelihoods(first, two, rows_of_one, rows_of_two)
    difference = difference - weights * _log_likelihoods(second, one, rows_of_two, rows_of_one)

    unit = _independent_units(first, second, market)
    sums = np.bincount(unit, difference)
    sizes = np.bincount(unit, weights)
    spread = np.linalg.norm(sums - sizes * sums.sum() / sizes.sum())
    if spread < 1e-5:
        raise ValueError("The two fits give every observation the same likelihood, so there is nothing to choose.")

    penalty_per_parameter = {None: 0.0, "aic": 1.0, "bic": np.log(len(market)) / 2}[correction]
    penalty = penalty_per_parameter * (first.estimate.df_model - second.estimate.df_model)
    statistic = float((sums.sum() - penalty * one.design_effect) / spread)
    return VuongTest(statistic, float(2 * stats.norm.sf(abs(statistic))))
