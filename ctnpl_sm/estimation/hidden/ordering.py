"""Put the types of an estimate in their usual order. The module `labels` defines an order and a mirror image."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.hidden.labels import Labels
from ctnpl_sm.estimation.hidden.starts import relabelled_start
from ctnpl_sm.estimation.search.candidate import Candidate, FixedPoint
from ctnpl_sm.estimation.search.converge import converge
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import AnyObjective
from ctnpl_sm.exceptions import SAMPLE_ERRORS

# The most that a mirror image's log likelihood may fall short, through rounding or through log odds that ran off.
_MIRROR_LOSS = 1e-3


def _orders_needed(problem: Problem, found: Candidate[Any]) -> dict[str, Array]:
    """Return the usual order of each column that is out of it. A candidate that is no estimate needs none."""
    return Labels(problem.likelihood).disorder(found.point.params) if found.is_estimate else {}


def _mirror_start(problem: Problem, found: Candidate[Any], orders: Mapping[str, Array]) -> Start | None:
    """Return a candidate's mirror image with the log odds of its types refitted, or None if that fits less well."""
    image = Labels(problem.likelihood).mirror_image(found.pseudo, orders)
    if image is None:
        return None
    likelihood = problem.likelihood
    is_odds = problem.free & (np.arange(len(problem.free)) >= problem.primitives.n_params)
    params = np.where(is_odds, likelihood.parameters.starts, image.params)
    if is_odds.any():
        npl = problem.holding(params, is_odds).npl
        first_point = npl.point(image.index, npl.coordinates.locate(params))
        params = npl.apply(first_point, curvature=None).point.params

    # If the user fixed some log odds, they cannot follow their types, and the image fits less well.
    choices = ChoiceProbabilities(problem.primitives, image.index)
    llf = likelihood.total(likelihood.evaluate(params, choices))
    return Start.at(params, image.index) if llf > found.llf - _MIRROR_LOSS else None


def mirrored_into_order(
    problem: Problem, found: Candidate[AnyObjective], refit: Callable[[Start], Candidate[AnyObjective] | None]
) -> Candidate[AnyObjective]:
    """Order an estimate's types one column at a time. A column that has no mirror image stays as it is.

    `refit` takes a mirror image as its start, and returns the candidate that replaces `found`. That candidate's history
    begins with the iterations of `found`.
    """
    for name, order in _orders_needed(problem, found).items():
        with suppress(*SAMPLE_ERRORS):
            start = _mirror_start(problem, found, {name: order})
            image = None if start is None else refit(start)
            if image is not None and image.beats(found, -tolerances.SAME):
                history = found.history + image.history
                found = dataclasses.replace(image, history=history, first_interaction=found.first_interaction)
    return found


def in_usual_order(problem: Problem, found: FixedPoint, others: Sequence[FixedPoint] = ()) -> FixedPoint:
    """Return a fit as good as `found` whose types are in their usual order, or `found` itself if there is none.

    Its mirror image is tried first, then a refit with the types relabelled, and then the `others`, from the highest.
    """
    found = mirrored_into_order(problem, found, partial(converge, problem))
    orders = _orders_needed(problem, found)
    if not orders:
        return found
    candidates = sorted(others, key=lambda other: -other.llf)
    with suppress(*SAMPLE_ERRORS):
        candidates.insert(0, converge(problem, relabelled_start(problem, found.point, orders)))
    for candidate in candidates:
        if candidate.beats(found, -tolerances.SAME) and not _orders_needed(problem, candidate):
            return candidate
    return found
