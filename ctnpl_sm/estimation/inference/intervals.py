"""Decide, while fitting, which intervals the summary prints: Wald's, or the profile's where Wald's are poor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import critical_value, profile_limits
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.profile import Profiles
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.estimation.search.climb import Peak, climb
from ctnpl_sm.estimation.search.diagnosis import Note
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.exceptions import InferenceWarning, listing

_AGREES = 0.1  # in standard errors: a profile's limit this close to Wald's leaves Wald's standing


class Printed(NamedTuple):
    """The profiles that replace Wald's intervals, the notes that say so, the maximum and any higher peak."""

    curves: Array | None = None
    notes: Sequence[Note] = ()
    top: Peak | None = None
    higher: Peak | None = None


def printed_intervals(problem: Problem, point: Objective, cov: Array, clusters: Array | None, choice: str) -> Printed:
    """Walk every profile if some parameter is curved and the game is small enough, or if the user asked for that."""
    curved, likelihood = problem.curved(point, cov), problem.likelihood
    if not curved and choice != "profile":
        return Printed()
    advice = (
        f"The likelihood may be far from quadratic in {listing(curved or problem.names)}, so the intervals above, "
        "which "
        "are Wald's, can mislead. Use conf_int(method='profile'), or fit with intervals='profile'."
    )
    if choice == "wald":
        return Printed(notes=[(advice, None)])
    is_large = choice == "auto" and problem.primitives.n_moves > tolerances.PROFILED
    if is_large or (top := climb(problem.npl, point.params, point.choices.index, tolerances.SHORT, 100)) is None:
        return Printed(notes=[(advice, InferenceWarning)])
    df = None if clusters is None else ClusterSizes.of(likelihood.panel, clusters[likelihood.panel.market]).df
    criticals = [critical_value(alpha, df) for alpha in (0.05, 0.01)]
    profiles, errors, curves = (
        Profiles(problem, top, clusters),
        np.sqrt(np.diag(point.jacobian @ cov @ point.jacobian.T)),
        {},
    )
    for number in np.flatnonzero(problem.free[: problem.primitives.n_params]).tolist():
        curve = profiles[number].curve(criticals)
        wald = point.params[number] + np.array([-1, 1]) * criticals[0] * errors[number]
        if not np.abs(profile_limits(curve, criticals[0]) - wald).max() < _AGREES * errors[number]:
            curves[likelihood.param_names[number]] = curve
    best = max((profile.best for profile in profiles.values()), key=lambda found: found.llf)
    higher = (
        climb(problem.npl, best.params, best.play, tolerances.SHORT, 100)
        if best.llf > top.llf + 5 * tolerances.SAME
        else None
    )
    cost = f"{sum(profile.n_climbs for profile in profiles.values())} restricted fits"
    if not curves:
        return Printed(None, [(f"The intervals agree with the profile likelihood's ({cost}).", None)], top, higher)
    note = (
        f"The likelihood is far from quadratic in {listing(curved or curves)}. The intervals of {listing(curves, 40)} "
        "are "
        f"the profile likelihood's ({cost}), and are a better guide than their standard errors and p-values."
    )
    return Printed(np.vstack(list(curves.values())), [(note, None)], top, higher)
