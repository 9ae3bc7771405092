"""What a converged fit has to say of itself, besides its search: few clusters, a near cap, and signs of misfit."""

from collections.abc import Iterator

import numpy as np

from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation.estimate import FittedSample, Note
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.curvature import excess_variance
from ctnpl_sm.estimation.inference.drift import drift_pvalue, worst_years
from ctnpl_sm.estimation.inference.persistence import persistence_pvalue
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.exceptions import InferenceWarning

_NEAR_CAP = 0.15  # the share of a firm's discounted future that lies beyond the cap
_MISFIT = 0.01  # the p-value below which a fit is told what it may lack


def few_clusters(sizes: ClusterSizes | None) -> Iterator[Note]:
    """Warn that so few clusters leave the errors uncertain."""
    if sizes is not None and sizes.are_few:
        yield (
            f"With {sizes.describe()}, clustered standard errors are themselves uncertain. Intervals and tests use "
            f"Student's t with {sizes.df:.1f} degrees of freedom, and are still only approximate.",
            InferenceWarning,
        )


def near_cap(point: Objective, sample: FittedSample) -> Iterator[Note]:
    """Warn if firms expect to meet the cap on outlets soon enough for it to shape their choices."""
    game = point.likelihood.game
    if not game.about.capped:
        return
    at_cap = np.any([game.table.columns[name] == game.table.levels[name][-1] for name in game.about.capped], axis=0)
    nearness = timing_of(game).discounted_chance(at_cap, sample.last_states, point.params, point.choices)
    if nearness > _NEAR_CAP:
        yield (
            f"The cap on outlets is near enough to matter: from the sample's last states, the discounted chance of "
            f"reaching it is {nearness:.0%}. Unless it is a real limit, raise max_outlets and see whether "
            "the estimates move.",
            InferenceWarning,
        )


def misfit(point: Objective) -> Iterator[Note]:
    """Point to hidden types, if markets' pasts predict their moves."""
    pvalue = persistence_pvalue(point)
    if pvalue <= _MISFIT:
        yield (
            f"Markets differ persistently in ways that the game does not explain (p = {pvalue:.1g}). Unobserved market "
            "types can make rivals look harmless: see hidden=.",
            None,
        )


def understated_errors(point: PseudoLikelihood, cov_type: str) -> Iterator[Note]:
    """Say if the covariances disagree, under one that takes the game as true."""
    if cov_type not in ("HC0", "cluster") and (ratio := excess_variance(point)) is not None:
        yield (
            f"The covariances disagree: the scores vary {ratio:.1f} times as much as the game implies, as when markets "
            "differ more than it allows. These standard errors may be too small by that factor. Use "
            "cov_type='cluster', which does not take the game as true.",
            None,
        )


def drift(point: Objective, has_doubts: bool) -> Iterator[Note]:
    """Point to calendars, if the moves' rates shift over time in a way that the game does not follow."""
    if (pvalue := drift_pvalue(point)) > _MISFIT:
        return
    size = f"= {pvalue:.1g}" if pvalue > 1e-12 else "< 1e-12"
    worst = "".join(f" {sentence}" for sentence in worst_years(point))
    advice = timing_of(point.likelihood.game).drift_advice
    also = " That may also be the cause of the doubts that follow." if has_doubts else ""
    yield (
        f"The fit is poor over time: moves are too many in some periods and too few in others (p {size}; see "
        f"fit_table(by='year')).{worst} {advice}{also}",
        InferenceWarning if has_doubts else None,
    )


def poor_start(first: Start) -> Iterator[Note]:
    """Warn that a fixed number of steps keeps the faults of its first stage."""
    remedy = "Run to convergence (steps=None), where the start does not matter."
    if first.flaw is not None:
        yield (
            "The standard errors are not valid, and the estimates are biased: the start is inconsistent "
            f"({first.flaw}). {remedy}",
            InferenceWarning,
        )
    elif first.caution is not None:
        yield (
            f"The start is too noisy for the standard errors to be trusted: {first.caution}. {remedy}",
            InferenceWarning,
        )
