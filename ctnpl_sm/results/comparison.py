"""Compare two fits to one panel: nested ones by the likelihood ratio, and others by Vuong's test."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.likelihoods.protocol import Likelihood
from ctnpl_sm.results.wald import WaldResults


class ChiSquareTest(NamedTuple):
    """A statistic that is χ² under the null."""

    statistic: float
    pvalue: float
    df: int


class VuongTest(NamedTuple):
    """Vuong's z, which is positive if the first fit is closer to the data, and its two-sided p-value."""

    statistic: float
    pvalue: float


def likelihood_ratio(larger: WaldResults, restricted: WaldResults) -> ChiSquareTest:
    """Do the work of `Results.compare_lr_test`."""
    for fit in (larger, restricted):
        if not fit.estimate.is_equilibrium or (
            fit.estimate.settings.estimator == "NPL" and len(fit.model.game.players) > 1
        ):
            raise ValueError(
                "A likelihood-ratio test needs two converged maxima of the full likelihood, and NPL finds one "
                "only for a single agent. Fit both with ct.MLE, or use wald_test."
            )
    if larger.model.sample.weight_scale or restricted.model.sample.weight_scale:
        raise ValueError("With sampling weights the likelihood ratio is not χ². Use wald_test, or a profile interval.")
    if larger.model.sample.digest != restricted.model.sample.digest:
        raise ValueError("The two fits are not to the same observations, so their likelihoods cannot be compared.")
    df, statistic = larger.df_model - restricted.df_model, 2 * (larger.llf - restricted.llf)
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
        if len(ours.market) > len(theirs.market) and ours.sample.scheme == "discrete time"
        else np.ones(len(ours.market), bool)
    )


def _natures_terms(own: Likelihood, other: Likelihood, ours: Array, theirs: Array) -> Array:
    """Give the log probability of nature's step into each period, which a discrete-time llf leaves out."""
    table, total = own.game.table, np.zeros(int(ours.sum()))
    known = slice(None) if other.game.transitions is None else ~own.panel.first[ours]
    for name, matrix in (own.game.transitions or {}).items():
        if other.game.transitions is not None:  # neither has a first row's nature, so both take that step as given
            before = table.codes[name][np.roll(own.panel.target, 1)[ours]]
        elif name in other.game.table.names:
            before = table.encode(name, other.game.table.columns[name][other.panel.origin[theirs]])
        else:
            continue
        if name in own.hidden:
            continue
        chance = matrix[before, table.codes[name][own.panel.target[ours]]][known]
        if chance.min() == 0:
            raise ValueError(
                f"The data hold {np.count_nonzero(chance == 0):,} steps of {name!r} to which the discrete-time game's "
                "matrix gives no chance, so its likelihood is zero. Give it a matrix that allows them."
            )
        total[known] += np.log(chance)
    return total


def vuong(first: WaldResults, second: WaldResults, correction: str | None) -> VuongTest:
    """Do the work of `Results.compare_vuong`."""
    if correction is not None:
        check_option("correction", correction, ("aic", "bic"))
    if not (first.estimate.converged and second.estimate.converged):
        raise ValueError("Vuong's test needs two converged fits. See their notes.")
    one, two = first.model.likelihood, second.model.likelihood
    rows, markets = (_aligned(one, two), _aligned(two, one)), one.panel.traits.labels
    seen = [[name for name in own.game.table.names if name not in own.hidden] for own in (one, two)]
    shown = [
        [own.panel.market[kept], *(own.game.table.columns[name][own.panel.target[kept]] for name in sorted(names))]
        for own, kept, names in zip((one, two), rows, seen, strict=True)
    ]
    same = sorted(seen[0]) == sorted(seen[1]) and all(map(np.array_equal, *shown))
    if (
        not same
        or not np.allclose(one.weights[rows[0]], two.weights[rows[1]], 0.05)
        or (one.panel.sample.scheme == "events") != (two.panel.sample.scheme == "events")
    ):
        raise ValueError(
            "The two fits must explain the same rows of the same columns, both as events or both as snapshots. Fit "
            "them to one panel, with the same state columns."
        )
    market, difference = shown[0][0], 0.0
    for sign, fit, own, other, ours, theirs in ((1, first, one, two, *rows), (-1, second, two, one, *rows[::-1])):
        terms = (own.loadings @ fit.model.point(fit.estimate.params).evaluation.cells)[ours]
        difference = difference + sign * own.weights[ours] * (terms + _natures_terms(own, other, ours, theirs))
    clusters = next((fit.estimate.clusters for fit in (first, second) if fit.estimate.clusters is not None), None)
    # Neither model need be true, so terms may be correlated within a market. Only a few long ones go term by term.
    unit = clusters[market] if clusters is not None else market if len(markets) >= 20 else np.arange(len(market))
    unit = np.unique(unit, return_inverse=True)[1]
    sums, sizes = np.bincount(unit, difference), np.bincount(unit, one.weights[rows[0]])
    spread = np.linalg.norm(sums - sizes * sums.sum() / sizes.sum())
    if spread < 1e-5:
        raise ValueError("The two fits give every observation the same likelihood, so there is nothing to choose.")
    penalty = {None: 0.0, "aic": 1.0, "bic": np.log(len(market)) / 2}[correction] * (first.df_model - second.df_model)
    statistic = float((sums.sum() - penalty * one.design_effect) / spread)
    return VuongTest(statistic, float(2 * stats.norm.sf(abs(statistic))))
