"""The distinct transitions of a panel, and the way to their probabilities: one exponential, or a product of several."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Times
from ctnpl_sm.games.states.schedule import number_rows
from ctnpl_sm.games.states.timeline import Timeline
from ctnpl_sm.likelihoods.seen.rates import distinct_keys
from ctnpl_sm.markov.corridors import Corridors
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.piecewise import PiecewiseProbabilities
from ctnpl_sm.markov.uniformization import TransitionProbabilities

Probabilities: TypeAlias = TransitionProbabilities | PiecewiseProbabilities


def distinct_transitions(
    graph: Graph,
    timeline: Timeline | None,
    origin: Array,
    target: Array,
    gap: Array,
    times: Times,
    corridors: Corridors | None = None,
) -> tuple[Probabilities, Array]:
    """Give the probabilities of the distinct transitions, and the number of each observation's.

    Along a calendar, a transition's states are those of the block in force at its middle.
    """
    size, stretch = graph.n_states // graph.n_blocks, None
    if timeline is not None and times is not None:
        start, end = map(timeline.dates, times)
        stretch, first = number_rows(origin // size, start, end, gap)
        pieces = timeline.pieces(origin[first] // size, start[first], end[first], gap[first])
        shift = timeline.placed(origin, size, (start + end) / 2) - origin
        origin, target = origin + shift, target + shift
    ends, cell = distinct_keys(origin.astype(np.int64) * graph.n_states + target, graph.n_states**2)
    if stretch is None and gap.min() == gap.max():
        return TransitionProbabilities(
            graph, *np.divmod(ends, graph.n_states), np.full(len(ends), gap[0]), corridors
        ), cell
    which, kinds = pd.factorize(gap if stretch is None else stretch)
    keys, cell = distinct_keys(cell.astype(np.int64) * len(kinds) + which, len(ends) * len(kinds))
    (origin, target), kind = np.divmod(ends[keys // len(kinds)], graph.n_states), kinds[keys % len(kinds)]
    if stretch is None:
        return TransitionProbabilities(graph, origin, target, kind, corridors), cell
    return PiecewiseProbabilities(graph, origin, target, kind, pieces), cell
