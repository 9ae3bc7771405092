"""Decide, while fitting, which intervals the summary prints: Wald's, or the profile's where Wald's are poor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Note, critical_value
from ctnpl_sm.estimation.inference.covariance import ClusterSizes
from ctnpl_sm.estimation.inference.curvature import curved_coefficients
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.estimation.profiling.curves import profile_limits
from ctnpl_sm.estimation.profiling.profiles import Profiles, widening_of
from ctnpl_sm.estimation.search.candidate import Peak
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.exceptions import InferenceWarning, listing

# Wald's interval is kept if both of the profile's limits are within this many standard errors of its own.
_CLOSE_TO_WALD = 0.1
# The most ridges that a counterfactual follows. Each costs it about ten further tables.
_MOST_RIDGES = 2


class Printed(NamedTuple):
    """What the profiles add to a fit.

    Attributes
    ----------
    curves : ndarray or None
        The profiles that replace Wald's intervals, as rows of `Estimate.profiles`.
    notes : sequence of Note
        What the summary says about its intervals.
    top : Peak or None
        The maximum of the full likelihood near the estimates, if it was found.
    higher : Peak or None
        A higher peak, if a profile met one.
    ridges : ndarray or None
        The points that counterfactuals follow, as rows of `Estimate.ridges`.
    """

    curves: Array | None = None
    notes: Sequence[Note] = ()
    top: Peak | None = None
    higher: Peak | None = None
    ridges: Array | None = None


def printed_intervals(
    problem: Problem, point: Objective, cov: Array, outside_effects: Array | None, clusters: Array | None, choice: str
) -> Printed:
    """Walk every profile if some parameter is curved and the game is small enough, or if the user asked for that.

    A parameter is *curved* if the likelihood may be far from quadratic in it. `cov` is the covariance of the
    coordinates, without the error of outside estimates. `choice` is the user's ``intervals=``: "auto", "wald" or
    "profile".
    """
    is_large = problem.primitives.n_moves > tolerances.PROFILED
    curved = problem.curved(point, cov)
    if not curved and not is_large and choice != "profile":
        curved = curved_coefficients(problem, point, cov)
    if not curved and choice != "profile":
        return Printed()
    advice = (
        f"The likelihood may be far from quadratic in {listing(curved or problem.names)}, so the intervals above, "
        "which are Wald's, can mislead. Use conf_int(method='profile'), or fit with intervals='profile'."
    )
    if choice == "wald":
        return Printed(notes=[(advice, None)])
    here = point.params, point.choices.index
    if is_large and choice == "auto":
        return Printed(notes=[(advice, InferenceWarning)])
    top = climb(problem, *here, tol=tolerances.SHORT, most=100)
    if top is None:
        return Printed(notes=[(advice, InferenceWarning)])

    own_cov = point.jacobian @ cov @ point.jacobian.T
    profiles = Profiles(problem, top, here, clusters, widening_of(own_cov, outside_effects))
    return _walked(profiles, point.params, np.sqrt(np.diag(own_cov)) * profiles.widening, curved)


def _walked(profiles: Profiles, params: Array, errors: Array, curved: Sequence[str]) -> Printed:
    """Walk each of the game's profiles, and keep those whose limits are not Wald's."""
    problem = profiles.problem
    top = profiles.top
    clusters = profiles.clusters
    names = problem.likelihood.parameters.names
    panel = problem.likelihood.panel
    df = None if clusters is None else ClusterSizes.of(panel, clusters[panel.market]).df
    critical = critical_value(0.05, df)

    curves = {}
    gaps = {}  # by parameter, how far the profile's limits are from Wald's, in standard errors
    for number, curve in profiles.curves(df).items():
        wald = params[number] + np.array([-1, 1]) * critical * errors[number]
        gap = np.abs(profile_limits(curve, critical, params[number]) - wald).max() / errors[number]
        if not gap < _CLOSE_TO_WALD:  # true of NaN too
            curves[number] = curve
            gaps[number] = gap

    best = max((profile.best for profile in profiles.values()), key=lambda point: point.llf)
    higher = None
    if best.llf > top.llf + 5 * tolerances.SAME:
        higher = climb(problem, best.params, best.play, tolerances.SHORT, 100)
    cost = f"{profiles.n_climbs} restricted fits"
    if not curves:
        agreement = f"The intervals agree with the profile likelihood's ({cost})."
        return Printed(notes=[(agreement, None)], top=top, higher=higher)

    profiled = [names[number] for number in curves]
    note = (
        f"The likelihood is far from quadratic in {listing(curved or profiled)}. The intervals, z statistics and "
        f"p-values of {listing(profiled, 40)} are the profile likelihood's ({cost}), and are a better guide than "
        "their standard errors."
    )
    # Counterfactuals follow the profiles that differ most from Wald's, among the curved parameters if any has one.
    causes = [number for number in curves if names[number] in curved] or list(curves)
    followed = sorted(causes, key=lambda number: -gaps[number])[:_MOST_RIDGES]
    ridges = [profiles[number].ridge(profiles.inflation, profiles.widening[number]) for number in followed]
    return Printed(np.vstack(list(curves.values())), [(note, None)], top, higher, np.vstack(ridges))
