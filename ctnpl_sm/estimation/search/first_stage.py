"""Make the first stage that a user asks for."""

from functools import singledispatch

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.first_stages.starts import Start, frequency_start, given_start, logit_start, random_start
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.likelihoods import Likelihood


@singledispatch
def first_stage_for(
    likelihood: Likelihood, problem: Problem, kind: str, given: Array | None, rng: np.random.Generator
) -> Start:
    """Return the first stage of a panel that is fully seen. Another kind of likelihood may register its own."""
    frequencies = problem.frequencies
    if given is not None:
        return given_start(frequencies, given)
    if kind == "random":
        return random_start(frequencies, rng)
    if kind == "frequency":
        return frequency_start(frequencies, problem.free)
    return logit_start(frequencies, problem.free, final=problem.settings.steps is not None)


def first_stage(problem: Problem, kind: str, given: Array | None, rng: np.random.Generator) -> Start:
    """Return the start that has a given index, or else one of a kind: "logit", "frequency" or "random"."""
    return first_stage_for(problem.likelihood, problem, kind, given, rng)
