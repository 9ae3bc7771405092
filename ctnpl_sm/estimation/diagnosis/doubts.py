"""Say why an estimate may not be the best: it may be on a wrong branch of equilibria, or have a rival."""

from collections.abc import Iterator

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis.adviser import adviser_for
from ctnpl_sm.estimation.estimate import Note
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.estimation.profiling.curves import profile_limits
from ctnpl_sm.estimation.search.state import Search
from ctnpl_sm.exceptions import InferenceWarning, listing


def wrong_branch(search: Search, llf: float) -> Note | None:
    """Return a warning if a converged fit with log likelihood `llf` may be on the wrong branch, or else None."""
    problem = search.best.problem
    design_effect = problem.likelihood.design_effect
    is_queried = problem.likelihood.panel.sample.is_queried  # then the data, and not the branch, are the likely cause
    if search.peak is not None and search.peak.llf - llf > tolerances.SHORTFALL * design_effect and not is_queried:
        return (
            f"This fixed point is probably on the wrong branch of equilibria: the full likelihood is "
            f"{search.peak.llf - llf:,.1f} higher elsewhere, and the search found no NPL fixed point there. Use "
            "ct.MLE.",
            InferenceWarning,
        )
    if not problem.is_checkable and search.peak is None and search.is_in_doubt():
        return (
            "The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and the "
            "game is too large for the search to check by default. Check with NPL's method='penalty', which is slow.",
            InferenceWarning,
        )
    if search.peak is not None and search.peak.llf - llf > tolerances.LOSS * design_effect:
        return (
            f"NPL is inefficient in this game: the full likelihood is {search.peak.llf - llf:.1f} higher at its own "
            "maximum, so these estimates and their errors are not to be relied on. Use ct.MLE.",
            InferenceWarning,
        )
    if search.unchecked:
        routes = " and the ".join(check.__name__.replace("_", " ") for check in search.unchecked)
        return (
            "The fit may be on the wrong branch of equilibria: the check ran out of its budget, and left unfinished "
            f"the {routes}. NPL's method='penalty' checks with no budget, which is slow.",
            InferenceWarning,
        )
    shortfall = search.rejection(llf)
    if shortfall:
        return (
            f"The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and "
            f"unrestricted choice probabilities fit better by {shortfall:,.1f} log points, beyond chance. Either the "
            "game is misspecified, or another equilibrium made the data. Try n_starts=, and see fit_test().",
            InferenceWarning,
        )
    if search.is_stranded and search.interaction >= tolerances.STRONG:
        return (
            "The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and no "
            "route from the data's own choice probabilities led to it, or to anything better. Try n_starts=.",
            InferenceWarning,
        )
    return None


def needs_mle(search: Search, failure: str | None) -> str | None:
    """Say why the full likelihood's maximum should stand in for NPL's fixed point, if it should."""
    peak = search.peak
    best = search.best
    if peak is None or not peak.has_converged:
        return None
    gain = (peak.llf - best.llf) / best.problem.likelihood.design_effect
    if gain <= (tolerances.LOSS if failure is None else -tolerances.SAME):
        return None
    found = "no NPL fixed point"
    if failure is None:
        found += f" within {gain:,.1f} of it in log likelihood"
    return (
        f"These are maximum likelihood estimates: the search found that maximum, and {found}. NPL is unreliable where "
        "players respond strongly to each other, or where the game does not suit the data. For its own result, fit "
        "with fallback=False."
    )


def unchecked_iteration(search: Search, first: Start) -> Iterator[Note]:
    """Say if the paper's algorithm, which is run with no check of the branch, has met strong responses on its way."""
    best = search.best
    interaction = max(best.point.response.interaction(), search.problem.first_point(first).response.interaction())
    if interaction >= tolerances.STRONG:
        has_fallen = best.fall > tolerances.SHORTFALL * best.problem.likelihood.design_effect
        yield (
            "Iteration may have drifted to a wrong fixed point: the players respond strongly to each other, and "
            "method='iterate' does not check the branch. Compare the fit with method='auto'.",
            InferenceWarning if has_fallen else None,
        )


def rival_peaks(search: Search, point: Objective, cov: Array, profiles: Array | None) -> Iterator[Note]:
    """Warn of a ridge that is higher than the estimate, or of a peak that is about as high and outside its intervals.

    `cov` is the covariance of the parameters, and `profiles` holds any curves that the summary's intervals follow.
    """
    likelihood = search.problem.likelihood
    adviser = adviser_for(likelihood)
    rivals = [found for found in search.rivals if not found.is_at_same_peak(search.best)]
    for found in sorted(rivals, key=lambda found: -found.llf):
        gap = (search.best.llf - found.llf) / likelihood.design_effect
        is_above_estimate = found.llf - point.llf > tolerances.LOSS * likelihood.design_effect  # It may be MLE's.
        has_settled = found.history[-1][-1] < tolerances.NEAR
        if gap < -tolerances.LOSS and is_above_estimate and not found.is_estimate and has_settled:
            yield (
                f"This is only a local maximum: from another start the likelihood rose {-gap:.1f} higher, along a "
                f"ridge in {listing(found.problem.undetermined(found.point)) or 'the types'} that has no peak. "
                "Hold some parameters with fixed=, or use fewer types.",
                InferenceWarning,
            )
            return
        if abs(gap) < tolerances.LOSS:
            params = adviser.comparable_params(found, point.params)
            distance = _errors_apart(params, found.is_estimate, point, cov, profiles)
            if distance.max() > 3:
                name = likelihood.parameters.names[distance.argmax()]
                yield (
                    f"The likelihood has another peak, within {abs(gap):.1f} of this one, at which {name!r} is "
                    f"{params[distance.argmax()]:.3g}. The data do not choose between them, and the intervals cover "
                    "only this one.",
                    InferenceWarning,
                )
                return
    gaps = {round(search.best.llf - found.llf, 1) for found in rivals if found.is_estimate}
    yield from adviser.on_lower_peaks(sorted(gaps - {0.0}))


def _errors_apart(rival: Array, is_estimate: bool, point: Objective, cov: Array, profiles: Array | None) -> Array:
    """Return how many standard errors each of the game's parameters is from a rival's, or 0 if its interval has it."""
    p = point.choices.primitives
    errors = np.sqrt(np.diag(cov))[: p.n_params]
    distance = np.abs(rival - point.params)[: p.n_params] / np.where(errors > 0, errors, np.inf)
    if not is_estimate:  # Along a ridge in a rate, it is the profile's interval that says how far the rate may go.
        distance[p.is_move_rate] = 0.0
    if profiles is not None:
        for number in np.unique(profiles[:, 0]).astype(int):
            low, high = profile_limits(profiles[profiles[:, 0] == number], 1.96, float(point.params[number]))
            if low <= rival[number] <= high:
                distance[number] = 0.0
    return distance
