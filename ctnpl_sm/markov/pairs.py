"""Reduce observed transitions to the distinct ones, ready to have their probabilities computed."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.corridors import Corridors
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.markov.piecewise import Pieces, PiecewiseProbabilities
from ctnpl_sm.markov.reachable_parts import ProbabilitiesInParts, reachable_parts
from ctnpl_sm.markov.uniformization import TransitionProbabilities

Probabilities: TypeAlias = TransitionProbabilities | PiecewiseProbabilities | ProbabilitiesInParts


def distinct_keys(keys: Array, span: int) -> tuple[Array, Array]:
    """Return the sorted distinct values of some keys below `span`, and each key's number among them."""
    if span > 4 * len(keys) + 100_000:
        return np.unique(keys, return_inverse=True)
    is_present = np.bincount(keys, minlength=span) > 0  # This is quicker than sorting.
    return np.flatnonzero(is_present), (np.cumsum(is_present, dtype=np.int32) - 1)[keys]


def _distinct_triples(graph: Graph, origin: Array, target: Array, kind: Array) -> tuple[Array, Array, Array, Array]:
    """Return the distinct (origin, target, kind), sorted, and each observation's number among them."""
    ends, cell = distinct_keys(origin.astype(np.int64) * graph.n_states + target, graph.n_states**2)
    if kind.min() == kind.max():
        kinds = np.full(len(ends), kind[0])
    else:
        number, values = pd.factorize(kind, sort=True)
        keys, cell = distinct_keys(cell.astype(np.int64) * len(values) + number, len(ends) * len(values))
        ends, kinds = ends[keys // len(values)], values[keys % len(values)]
    origins, targets = np.divmod(ends, graph.n_states)
    return origins, targets, kinds, cell


def distinct_pairs(
    graph: Graph, origin: Array, target: Array, gap: Array, corridors: Corridors | None = None
) -> tuple[Probabilities, Array]:
    """Return the distinct transitions of a chain with constant rates, and each observation's number among them."""
    origin, target, gap, cell = _distinct_triples(graph, origin, target, gap)
    return TransitionProbabilities(graph, origin, target, gap, corridors), cell


def distinct_piecewise_pairs(
    graph: Graph, origin: Array, target: Array, stretch: Array, pieces: Pieces
) -> tuple[Probabilities, Array]:
    """Return the distinct transitions of a chain whose rates change, and each observation's number among them.

    `stretch` numbers each observation's span of time, and `pieces` cuts those spans where the rates change. The states
    must be numbered in a block that is in force during their span.
    """
    if len(pieces.block) == len(pieces.starts) - 1:  # No rate changes within any span, which allows quicker sweeps.
        return distinct_pairs(graph, origin, target, pieces.length[stretch])
    origin, target, stretch, cell = _distinct_triples(graph, origin, target, stretch)
    parts = reachable_parts(graph, origin, target)
    if parts is not None:
        return ProbabilitiesInParts(graph, origin, target, stretch, pieces, *parts), cell
    return PiecewiseProbabilities(graph, origin, target, stretch, pieces), cell
