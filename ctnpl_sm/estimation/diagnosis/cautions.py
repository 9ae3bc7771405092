"""The notes on a converged fit that do not concern its search: few clusters, a cap that is near, and signs of misfit.

Each function yields one note if it has something to say, and otherwise nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import FittedSample, Note
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.curvature import excess_variance
from ctnpl_sm.estimation.inference.drift import drift_pvalue, worst_years
from ctnpl_sm.estimation.inference.persistence import persistence_pvalue
from ctnpl_sm.estimation.inference.pooling import pooling_pvalue
from ctnpl_sm.estimation.inference.scored import Scored
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.exceptions import InferenceWarning

# The discounted chance of reaching the cap on outlets above which the cap may shape the firms' choices.
_MAX_CHANCE_OF_CAP = 0.15
# The p-value below which a test of misfit earns a note on what the game may lack.
_MISFIT_PVALUE = 0.01


def few_clusters(sizes: ClusterSizes | None) -> Iterator[Note]:
    """Warn if the clusters are so few that the standard errors are themselves uncertain."""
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
    table = game.table
    is_at_cap = np.any([table.columns[name] == table.levels[name][-1] for name in game.about.capped], axis=0)
    nearness = timing_of(game).discounted_chance(is_at_cap, sample.last_states, point.params, point.choices)
    if nearness > _MAX_CHANCE_OF_CAP:
        yield (
            f"The cap on outlets is near enough to matter: from the sample's last states, the discounted chance of "
            f"reaching it is {nearness:.0%}. Unless it is a real limit, raise max_outlets and see whether "
            "the estimates move.",
            InferenceWarning,
        )


def misfit(parts: Sequence[Scored]) -> Iterator[Note]:
    """Suggest hidden types, if the markets' past moves predict their later ones beyond what the game explains."""
    pvalue = persistence_pvalue(parts)
    if pvalue <= _MISFIT_PVALUE:
        yield (
            f"Markets differ persistently in ways that the game does not explain (p = {pvalue:.1g}). Unobserved market "
            "types can make rivals look harmless: see hidden=.",
            None,
        )


def pooled_equilibria(point: PseudoLikelihood, interaction: float) -> Iterator[Note]:
    """Suggest several equilibria, if markets differ in the way that the game's equilibria would."""
    pvalue = pooling_pvalue(point, interaction, _MISFIT_PVALUE)
    if pvalue <= _MISFIT_PVALUE:
        size = f"= {pvalue:.1g}" if pvalue > 1e-12 else "< 1e-12"
        yield (
            f"Markets seem to play different equilibria: they differ persistently, in the way that this game's "
            f"equilibria would (p {size}). Pooling them biases every estimate. Build the model with equilibria=2, and "
            "compare it with hidden types, which can look the same.",
            InferenceWarning if pvalue < tolerances.REJECTION else None,
        )


def understated_errors(point: PseudoLikelihood, cov_type: str) -> Iterator[Note]:
    """Say so if the scores vary more than the game implies, unless the chosen covariance is robust to that."""
    if cov_type in ("HC0", "cluster"):
        return
    ratio = excess_variance(point)
    if ratio is not None:
        yield (
            f"The covariances disagree: the scores vary {ratio:.1f} times as much as the game implies, as when markets "
            "differ more than it allows. These standard errors may be too small by that factor. Use "
            "cov_type='cluster', which does not take the game as true.",
            None,
        )


def drift(parts: Sequence[Scored], has_doubts: bool) -> Iterator[Note]:
    """Say so if the rates of the moves shift over time in a way that the game does not follow.

    The note is a warning if the search `has_doubts` of its own, since the drift may be their cause.
    """
    pvalue = drift_pvalue(parts)
    if pvalue > _MISFIT_PVALUE:
        return
    size = f"= {pvalue:.1g}" if pvalue > 1e-12 else "< 1e-12"
    worst = "".join(f" {sentence}" for sentence in worst_years(parts))
    advice = timing_of(parts[0].likelihood.game).drift_advice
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
